"""``subject=``: cutting follow-up into rows changes nothing, and a history's likelihood is the person's."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, same_numbers
from hypothesis import given, settings
from hypothesis import strategies as st
from points import GRID, Point
from scipy import optimize, stats

import bayesclust as bc
from bayesclust.results.units import paired, unit_orders_of

MEMBERSHIP = {"a": "q", "b": "p"}
HISTORY = "Surv(start, stop, status)"
CHAINS = "Rows chain"


def people(n=240, seed=0):
    rng = np.random.default_rng(seed)
    p = rng.choice([0.0, 0.3, 1.0], n, p=[0.45, 0.1, 0.45])
    x = rng.normal(size=n)
    onset = rng.exponential(size=n) * np.exp(-0.5 * x - (rng.random(n) < p))
    censoring = rng.uniform(0.5, 3, n)
    columns = {"start": 0.0, "stop": np.minimum(onset, censoring), "status": (onset <= censoring).astype(int)}
    return pd.DataFrame(columns | {"id": np.arange(n), "family": np.arange(n) // 3, "x": x, "p": p, "q": 1 - p})


def cut(rows, times):
    for time in times:
        spans = (rows["start"] < time) & (time < rows["stop"])
        rows = pd.concat([rows[~spans], rows[spans].assign(stop=time, status=0), rows[spans].assign(start=time)])
    return rows


def recurrent(n=60, seed=0):
    """Return histories with a frailty, a late entry for some, a gap for some, and a covariate that changes."""
    rng = np.random.default_rng(seed)
    rows = []
    for person in range(n):
        p = rng.choice([0.1, 0.8])
        frailty = np.exp(rng.normal())
        for start, end in [(0.2 * (person % 2), 1.0), (1.0 + 0.3 * (person % 3 == 0), 2.0)]:
            x = rng.integers(2)
            while start < end:
                stop = min(start + rng.exponential(np.exp(-0.5 * x) / frailty), end)
                rows.append((person, person // 2, start, stop, int(stop < end), x, p, 1 - p))
                start = stop
    return pd.DataFrame(rows, columns=["id", "family", "start", "stop", "status", "x", "p", "q"])


def pointwise(model, effects):
    counterpart = model._counterpart(model._assumptions(effects, None, {}))
    draw = {
        "intercept": np.array(-0.5),
        "slopes": np.linspace(0.5, 1.5, counterpart.data.prior.n_splines),
        "coefficients": np.linspace(0.2, 0.6, counterpart.data.n_coefficients),
    }
    if effects:
        draw["root"] = np.full((1, 1, 1), 0.8)
    return counterpart.pointwise(draw)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(
    times=st.lists(st.floats(0.01, 3), min_size=1, max_size=4),
    order=st.integers(0, 1000),
    cluster=st.sampled_from([None, "family"]),
    errors=st.sampled_from(["extreme-value", "logistic"]),
)
def test_cutting_rows_changes_no_fit(times, order, cluster, errors):
    whole = people()
    pieces = cut(whole, times).sample(frac=1, random_state=order)
    options = {"membership": MEMBERSHIP, "cluster": cluster, "errors": errors}
    uncut = bc.MixtureTransformation("Surv(stop, status) ~ scale(x)", whole, **options)
    joined = bc.MixtureTransformation(f"{HISTORY} ~ scale(x)", pieces, subject="id", **options)

    def answers(model):
        fit = model.fit(se="sandwich")
        membership = fit.predict(kind="membership").sort_index(kind="stable")
        return fit.summary(), fit.bootstrap(3, seed=1, progress=False).summary(), membership

    for expected, found in zip(answers(uncut), answers(joined)):
        same_numbers(found, expected)
    assert joined._encoding.outcome_digest == uncut._encoding.outcome_digest


def test_the_em_and_a_saved_fit_take_cut_rows(tmp_path):
    whole = people()
    model = bc.MixtureTransformation(f"{HISTORY} ~ s(x)", cut(whole, [0.3, 1]), membership=MEMBERSHIP, subject="id")
    model.fit(method="em").save(tmp_path / "fit.nc")
    uncut = bc.MixtureTransformation("Surv(stop, status) ~ s(x)", whole, membership=MEMBERSHIP)
    same_numbers(model.load(tmp_path / "fit.nc").curve("x"), uncut.fit(method="em").curve("x"))


@pytest.mark.bayes
@pytest.mark.parametrize(("cluster", "effects"), [(None, None), ("family", "normal")])
def test_cutting_rows_changes_no_posterior_and_no_unit_of_loo(cluster, effects):
    whole = people().eval("start = stop / 4 * (x > 0)")
    pieces = cut(whole, [0.2, 0.9]).sample(frac=1, random_state=0)
    uncut = bc.MixtureTransformation(f"{HISTORY} ~ x", whole, membership=MEMBERSHIP, cluster=cluster)
    joined = bc.MixtureTransformation(f"{HISTORY} ~ x", pieces, membership=MEMBERSHIP, cluster=cluster, subject="id")
    uncut_order, joined_order = paired([unit_orders_of(uncut._encoding), unit_orders_of(joined._encoding)])
    close(pointwise(joined, effects)[joined_order], pointwise(uncut, effects)[uncut_order], abs=1e-9)


def test_models_with_and_without_a_changing_covariate_have_the_same_units():
    pieces = cut(people(), [0.5]).eval("treated = (start > 0) * (id % 2)")
    encodings = [
        bc.MixtureTransformation(f"{HISTORY} ~ {terms}", pieces, subject="id")._encoding for terms in ("x", "treated")
    ]
    first, second = paired([unit_orders_of(encoding) for encoding in encodings])
    assert np.array_equal(np.array(encodings[0].unit_labels)[first], np.array(encodings[1].unit_labels)[second])
    assert encodings[0].outcome_digest == encodings[1].outcome_digest


@pytest.mark.bayes
@pytest.mark.parametrize(("cluster", "effects"), [(None, "normal"), ("id", "normal"), (None, None)])
def test_the_posterior_of_histories_equals_one_written_person_by_person(cluster, effects):
    data = recurrent(12)
    model = bc.MixtureTransformation(
        f"{HISTORY} ~ x", data, membership=MEMBERSHIP, errors="logistic", subject="id", cluster=cluster
    )
    point = Point(model, effects)
    beta, intercept, *sd = point.reported()["value"]

    def level(time):
        return point.posterior._baseline(np.array([time])).values.item()

    def person(rows):
        """Return each subgroup's chance of the history, and of reaching its start, as (subgroups, effects)."""
        shift = np.array([[0.0], [intercept]]) + sum(sd) * GRID
        first = rows.iloc[0]
        reached = first[["q", "p"]].to_numpy()[:, None] * stats.logistic.sf(level(first.start) + beta * first.x + shift)
        seen = reached
        for row in rows.itertuples():
            at_stop = level(row.stop) + beta * row.x + shift
            seen = seen * stats.logistic.sf(at_stop) / stats.logistic.sf(level(row.start) + beta * row.x + shift)
            if row.status:
                slope = (level(row.stop * (1 + 1e-6)) - level(row.stop * (1 - 1e-6))) / (2e-6 * row.stop)
                seen = seen * stats.logistic.cdf(at_stop) * slope
        return seen, reached

    weights = np.exp(point.log_weights())
    by_person = np.array([person(rows) for _, rows in data.groupby("id")])
    by_unit = by_person.sum(axis=2) @ weights
    close(point.pointwise, np.log(by_unit[:, 0] / by_unit[:, 1]), abs=1e-5)
    close(point.log_densities["follow_up"], point.pointwise, abs=1e-8)

    by_subgroup = by_person[:, 0] @ weights
    expected = by_subgroup / by_subgroup.sum(axis=1, keepdims=True)
    close(point.posterior.predict(kind="membership")["estimate"], expected.ravel(), abs=1e-3)


def test_recurrent_events_get_the_partial_likelihood_with_errors_robust_by_subject():
    data = recurrent(120)
    fit = bc.MixtureTransformation(f"{HISTORY} ~ x", cut(data, [0.5, 1.7]), subject="id").fit()
    x = data["x"].to_numpy()
    events = np.flatnonzero(data["status"])
    times = data["stop"].to_numpy()[events, None]
    at_risk = (data["start"].to_numpy() < times) & (times <= data["stop"].to_numpy())

    def scores_and_information(beta):
        shares = at_risk * np.exp(beta * x)
        shares /= shares.sum(axis=1, keepdims=True)
        centred = x - (shares @ x)[:, None]
        martingale = (np.arange(len(x)) == events[:, None]) - shares
        return np.bincount(data["id"], (centred * martingale).sum(axis=0)), (shares * centred**2).sum()

    beta = optimize.brentq(lambda beta: scores_and_information(beta)[0].sum(), -3, 3)
    scores, information = scores_and_information(beta)
    close(fit.summary()[["estimate", "se"]].iloc[0], [beta, np.linalg.norm(scores) / information], abs=1e-6)
    with pytest.warns(bc.BiasWarning, match="Events recur"):
        fit.predict({"x": 1}, times=[1])


def test_the_bootstrap_resamples_whole_subjects_whose_covariates_change():
    pieces = cut(people(), [0.5]).eval("treated = (start > 0) * (id % 2)")
    by_subject, by_cluster = (
        bc.MixtureTransformation(f"{HISTORY} ~ treated", pieces, **{option: "id"}).fit(se="sandwich")
        for option in ("subject", "cluster")
    )
    same_numbers(by_subject.summary(), by_cluster.summary())
    same_numbers(*(fit.bootstrap(5, seed=1, progress=False).summary() for fit in (by_subject, by_cluster)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": 0.05}, "rows of subjects 7 of 'id' overlap"),
        ({"family": 99}, "Subjects 7 of 'id' are in more than one cluster"),
        ({"p": 0.5, "q": 0.5}, "probabilities of subjects 7 of 'id' change"),
        ({"start": 0.11}, "does not allow for gaps in follow-up .* subjects 7"),
    ],
)
def test_a_history_that_cannot_be_fitted_is_named(change, message):
    whole = people()
    whole.loc[7, ["stop", "p", "q"]] = [1.0, 0.3, 0.7]
    pieces = cut(whole, [0.1]).reset_index(drop=True)
    pieces.loc[pieces.eval("id == 7 and start > 0"), list(change)] = list(change.values())
    with pytest.raises(bc.DataError, match=message):
        bc.MixtureTransformation(f"{HISTORY} ~ x", pieces, membership=MEMBERSHIP, cluster="family", subject="id").fit()


def test_two_eyes_are_not_one_history():
    with pytest.raises(bc.DataError, match=r"all start at 0.*use cluster="):
        bc.MixtureTransformation("Surv(time, status) ~ trt", bc.datasets.retinopathy(), subject="id")


@pytest.mark.bayes
def test_a_gap_before_a_single_event_is_refused_with_a_cluster_effect():
    with_gaps = cut(people(), [0.2, 0.4]).query("not (start == 0.2 and id < 20)")
    model = bc.MixtureTransformation(f"{HISTORY} ~ x", with_gaps, cluster="family", subject="id")
    assert np.isfinite(pointwise(model, None)).all()
    with pytest.raises(bc.DataError, match="does not allow for gaps"):
        model.sample()


def refusal(model, effects):
    try:
        model.priors(random_effects=effects)
    except bc.DataError as error:
        return str(error)


def test_chains_are_warned_of_or_refused_just_where_they_change_an_answer():
    pieces = cut(people(), [0.3, 0.8])
    in_families = bc.MixtureTransformation(f"{HISTORY} ~ x", pieces, membership=MEMBERSHIP, cluster="family")
    assert not in_families.fit().warnings
    assert not refusal(in_families, None)
    with pytest.raises(bc.DataError, match=r"Which rows are one person\?.*subject="):
        in_families.sample()
    for subject in ("id", "row"):
        rows = pieces.assign(row=np.arange(len(pieces)))
        assert not refusal(
            bc.MixtureTransformation(f"{HISTORY} ~ x", rows, cluster="family", subject=subject), "normal"
        )

    alone = bc.MixtureTransformation(f"{HISTORY} ~ x", pieces)
    assert not alone.fit().warnings
    assert "Which rows are one person?" in refusal(alone, None)
    with pytest.warns(bc.BiasWarning, match=CHAINS):
        alone.fit().bootstrap(2, seed=1, progress=False)
    with pytest.warns(bc.BiasWarning, match=CHAINS):
        alone.fit(se="sandwich")
    with pytest.warns(bc.BiasWarning, match=f"{CHAINS}.*independent"):
        bc.MixtureTransformation(f"{HISTORY} ~ x", recurrent()).fit()
    with pytest.warns(bc.BiasWarning, match=f"{CHAINS}.*subgroup may differ"):
        changing = pieces.eval("x = x + (start > 0) * (id % 2)")
        bc.MixtureTransformation(f"{HISTORY} ~ x", changing, membership=MEMBERSHIP, cluster="family").fit()


@pytest.mark.parametrize("cluster", [None, "family"])
def test_ages_in_whole_years_chain_only_when_they_are_cut(cluster):
    rng = np.random.default_rng(0)
    start = rng.integers(30, 60, 2000)
    whole = people(2000).assign(start=start, stop=start + rng.integers(1, 25, 2000))

    def is_warned_of(rows):
        return bool(refusal(bc.MixtureTransformation(f"{HISTORY} ~ x", rows, cluster=cluster), "normal"))

    assert not is_warned_of(whole)
    assert is_warned_of(cut(whole, [50, 60]))
    assert is_warned_of(cut(whole, range(31, 85)))


@pytest.mark.parametrize("model", [bc.RobustOdds, bc.MixedOdds])
def test_the_odds_fits_take_no_pieces(model):
    with pytest.raises(bc.DataError, match="entry"):
        model(f"{HISTORY} ~ x", cut(people(), [0.5]), cluster="family").fit()
