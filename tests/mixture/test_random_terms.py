"""Fits with random terms: R's answers, what users ask of them, what must not matter, and bad input."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import case, close, data_of, same_numbers
from hierarchy_oracle import GRID, GRID_WEIGHTS, SUBGROUPS, grouped_rows, model_of
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import special

import bayesclust as bc
from bayesclust.mixture.fit.hierarchy import Solved, fitted_parameters
from bayesclust.results.quantity import Draws

NESTED = "Surv(start, stop, status) ~ trt + age + (1 | centre / id)"
SLOPES = "Surv(time, status) ~ trt + x + (1 + x | centre) + (1 | family)"
few = settings(max_examples=2, phases=[Phase.generate])
ignores_sizes = pytest.mark.filterwarnings("ignore:.*Add the log of each cluster's size:bayesclust.BiasWarning")


def fit(formula, rows, ties=None, **options):
    return bc.MixtureTransformation(formula, rows, **options).fit(ties=ties)


@pytest.fixture(scope="module")
def nested():
    return fit(NESTED, bc.datasets.cgd())


@pytest.fixture(scope="module")
def trial():
    return bc.simulate.multicentre(240, centres=6, centre_sd=0.8, family_size=2, family_sd=0.8, seed=1).data


@pytest.fixture(scope="module")
def with_slopes(trial):
    return fit(SLOPES, trial)


@pytest.mark.parametrize(("name", "terms"), [("rats", "rx + (1 | litter)"), ("retinopathy", "trt + risk + (1 | id)")])
def test_a_frailty_is_the_exact_maximum(name, terms):
    reference = case(f"9a-frailty-{name}")
    found = fit(f"Surv(time, status) ~ {terms}", data_of(reference), "breslow")
    table = found.summary()
    close(table["estimate"], [*reference["coef"].values(), reference["sd"]], abs=0.002)
    close(table["se"], [*reference["se"].values(), reference["sd_se"]], rel=0.02)
    close(found.log_likelihood, reference["loglik"], abs=0.002)


def test_nested_levels_agree_with_coxme():
    reference = case("9b-nested-cgd")
    table = fit(NESTED, bc.datasets.cgd(), "breslow").summary()
    sds = np.sqrt([reference["variances"][name][0] for name in ("centre", "centre/id")])
    assert table["group"].tolist() == [None, None, "centre", "id"]
    assert (abs(table["estimate"] - [*reference["coef"].values(), *sds]) < table["se"] / 2).all()


def test_the_test_of_an_sd_is_half_the_tail_of_the_likelihood_ratio():
    rats = bc.datasets.rats()
    with_it = fit("Surv(time, status) ~ rx + (1 | litter)", rats, "breslow")
    statistic = 2 * (with_it.log_likelihood - fit("Surv(time, status) ~ rx", rats, "breslow").log_likelihood)
    found = with_it.test("sd(Intercept)").iloc[0]
    close(found["statistic"], statistic, abs=0.005)
    close(found["p_value"], special.chdtrc(1, statistic) / 2, rel=0.01)
    assert with_it.summary(1 - 2.2 * found["p_value"])["lower"].iloc[1] > 0
    assert with_it.summary(1 - 1.8 * found["p_value"])["lower"].iloc[1] == 0


@pytest.mark.parametrize("level", [0.95, 0.99])
def test_the_limits_of_a_well_known_sd_are_where_the_likelihood_ratio_rejects(level):
    rows = bc.simulate.multicentre(1000, centre_sd=0.0, family_size=2, family_sd=1.5, seed=1).data
    found = fit("Surv(time, status) ~ trt + x + (1 | family)", rows)
    sd = found.summary(level).iloc[-1]
    assert sd["estimate"] > 12 * sd["se"]
    profile = Solved.of(found._encoding, found._state).found.profile_in_sd(0, 0)
    roots = [np.sqrt(2 * profile.fall(sd[limit])) for limit in ("lower", "upper")]
    close(roots, [special.ndtri((1 + level) / 2)] * 2, abs=0.03)


@pytest.mark.parametrize("n_groups", [5, 100])
def test_groups_that_are_alike_have_an_sd_of_zero_with_an_interval(n_groups):
    """Each group is a copy of the same four people, or of eighty."""
    one = bc.simulate.multicentre(400 // n_groups, centre_sd=0.0, censoring=0.2, seed=3).data
    rows = pd.concat([one.assign(site=site, time=one["time"] * (1 + 1e-4 * site)) for site in range(n_groups)])
    found = fit("Surv(time, status) ~ (1 | site)", rows)
    sd = found.summary().iloc[0]
    assert found.converged and sd["estimate"] == sd["lower"] == 0 < sd["upper"]
    assert found.test("sd(Intercept)")["p_value"].item() == 1
    assert (found.random_effects()["se"] > 0).all() and found.predict_group()["upper"].item() > 0


def test_the_subjects_are_found_from_the_innermost_term_or_given_a_frailty(nested):
    cgd = bc.datasets.cgd()
    same_numbers(fit(NESTED, cgd, subject="id").summary(), nested.summary(), 1e-9)
    only_centres = fit("Surv(start, stop, status) ~ trt + age + (1 | centre)", cgd, subject="id")
    same_numbers(only_centres.summary(), nested.summary(), 1e-9)
    assert "128 of id, added to the formula's" in str(only_centres)


def test_an_id_in_two_centres_is_two_people(nested):
    cgd = bc.datasets.cgd()
    renumbered = cgd.assign(id=cgd.groupby("centre")["id"].rank(method="dense").astype(int))
    with pytest.warns(bc.DataWarning, match="each is another 'id' there: there are 128 in all, and not 26"):
        found = fit(NESTED, renumbered)
    same_numbers(found.summary(), nested.summary(), 1e-4)
    assert found.random_effects(group="id").index[0] == "1: 1"
    asked = {"trt": 1, "age": 10, "centre": 2, "id": 1}
    same_numbers(found.predict(asked, times=200), nested.predict(asked, times=200), 1e-4)


@few
@given(seed=st.integers(0, 1000), unit=st.sampled_from([1e-3, 365.25]))
def test_row_order_labels_and_units_do_not_matter(trial, with_slopes, seed, unit):
    names = {old: f"<{new}>" for old, new in enumerate(np.random.default_rng(seed).permutation(200))}
    changed = trial.assign(centre=trial["centre"].map(names), family=trial["family"].map(names))
    found = fit(
        SLOPES, changed.assign(time=unit * trial["time"], x=unit * trial["x"]).sample(frac=1, random_state=seed)
    )
    columns = ["estimate", "lower", "upper"]
    in_units = np.where(found.summary()["term"].isin(["x", "sd(x)"]), unit, 1.0)[:, None]
    # A correlation of 1 or -1 has no interval.
    close((found.summary()[columns] * in_units).fillna(9), with_slopes.summary()[columns].fillna(9), abs=2e-3)
    own = found.predict({"trt": 1, "x": unit, "centre": names[3]}, times=unit)
    close(own[columns], with_slopes.predict({"trt": 1, "x": 1, "centre": 3}, times=1)[columns], abs=1e-3)


@few
@given(share=st.floats(0.1, 0.9))
def test_cut_rows_do_not_matter(nested, share):
    cgd = bc.datasets.cgd()
    middle = cgd["start"] + share * (cgd["stop"] - cgd["start"])
    pieces = pd.concat([cgd.assign(stop=middle, status=0), cgd.assign(start=middle)])
    same_numbers(fit(NESTED, pieces).summary(), nested.summary(), 1e-5)


def test_a_double_bar_is_two_terms_with_no_correlation(trial):
    double = fit("Surv(time, status) ~ x + (1 + x || centre)", trial).summary()
    assert double["term"].tolist() == ["x", "sd(Intercept)", "sd(x)"]
    same_numbers(fit("Surv(time, status) ~ x + (1 | centre) + (0 + x | centre)", trial).summary(), double, 1e-9)


def test_the_order_of_integrated_terms_does_not_change_their_profiles():
    rows = bc.simulate.multicentre(400, centres=80, slope_sd=1.0, centre_sd=1.0, seed=2).data.eval("other = 1 - trt")
    first, second = (
        fit(f"Surv(time, status) ~ trt + x + (0 + {terms} | centre)", rows).summary().set_index("term")
        for terms in ("trt + other", "other + trt")
    )
    sds = ["sd(trt)", "sd(other)"]
    close(first.loc[sds, ["estimate", "lower", "upper"]], second.loc[sds, ["estimate", "lower", "upper"]], abs=0.01)


def test_the_three_risks_follow_from_the_reported_numbers(with_slopes):
    table = with_slopes.summary().set_index(["term", "group"])["estimate"]
    x = 0.5
    level = with_slopes.baseline(1.0)["estimate"].item() + table["trt"].item() + x * table["x"].item()
    sd, slope_sd, family_sd = table["sd(Intercept)"]["centre"], table["sd(x)"].item(), table["sd(Intercept)"]["family"]
    of_centres = sd**2 + (x * slope_sd) ** 2 + 2 * x * sd * slope_sd * table["cor(Intercept, x)"].item()
    own = with_slopes.random_effects(group="centre").loc[3, "estimate"] @ [1, x]
    family = with_slopes.random_effects(group="family").loc[1, "estimate"]
    first = with_slopes.random_effects(group="centre").loc[1, "estimate"] @ [1, x]

    def risk(shift, variance):
        return GRID_WEIGHTS @ -np.expm1(-np.exp(level + shift + np.sqrt(variance) * GRID))

    new = pd.DataFrame({"trt": 1, "x": x, "centre": [3, 77, None, None], "family": [None, None, None, 1]})
    found = with_slopes.predict(new, times=1.0)
    expected = [
        risk(own, family_sd**2),
        risk(0, family_sd**2),
        risk(0, family_sd**2 + of_centres),
        risk(first + family, 0),
    ]
    close(found["estimate"], expected, abs=1e-5)
    assert found["given"].tolist() == ["its centre", "a new centre", "the population", "its centre, its family"]
    assert found["se"].iloc[1] > max(found["se"].iloc[[0, 2]])
    close(with_slopes.predict({"trt": 1, "x": x}, times=1.0)["se"], found["se"].iloc[2], rel=1e-4)


@ignores_sizes
@pytest.mark.parametrize("kind", ["risk", "membership"])
def test_the_errors_of_predictions_are_the_delta_methods_in_every_parameter(kind):
    rows = grouped_rows(110, causes=2, rounded=True, seed=4)
    found = model_of(rows, "(1 | family)", **SUBGROUPS).fit(ties="interval")
    options = {"times": 4, "landmark": 1} if kind == "risk" else {"kind": kind}
    new = rows.drop(columns="family").query("p_a < 1").head(3)
    at = fitted_parameters(found._state)
    information = found._solved.found.likelihood.evaluate(at).information
    levels = np.diag(information.whole_diagonal) - np.diag(information.gaps, 1) - np.diag(information.gaps, -1)
    levels = levels + information.coupling.toarray() + information.products.formed().toarray()
    whole = np.block([[information.corner, information.border.T], [information.border, levels]])

    # Steps along a root of the whole covariance, taken as a bootstrap's replicates, go through no derivative.
    steps = np.linalg.cholesky(np.linalg.inv(whole)).T
    point = np.append(at.coefficients, at.levels)
    moved = found.bootstrap(2, seed=1, progress=False)
    draws = point + 1e-5 * np.vstack([np.zeros(len(point)), steps, -steps])
    parts = np.split(draws, np.cumsum([found._layout.n_fixed, 2]), axis=1)
    moved._draws = Draws(dict(zip(["coefficients", "loadings", "levels"], parts)), "bootstrap")
    numerical = moved.predict(new, **options)["se"] / 1e-5 * np.sqrt((2 * len(steps) - 1) / 2)
    close(found.predict(new, **options)["se"], numerical, rel=2e-3)


def test_scores_and_averages_never_use_a_groups_own_effect(with_slopes, trial):
    population = with_slopes.predict(trial.drop(columns=["centre", "family"]).assign(trt=1), times=1.0)
    average = with_slopes.contrast({"trt": 1}, reference={"trt": 0}, times=1.0, average=True)
    close(average["estimate"].iloc[0], population["estimate"].mean(), abs=1e-6)
    with pytest.warns(bc.DataWarning, match="does not use a cluster's own effect"):
        with_slopes.contrast({"trt": 1, "x": 0, "centre": 3}, reference={"trt": 0}, times=1.0)


def test_heterogeneity_in_the_users_terms(with_slopes):
    table = with_slopes.summary().set_index(["term", "group"])
    ratios = with_slopes.median_ratio()
    assert ratios["measure"].unique().tolist() == ["median hazard ratio"]
    close(ratios[["estimate", "upper"]], np.exp(0.95387 * table.loc["sd(Intercept)", ["estimate", "upper"]]), rel=1e-4)
    new = with_slopes.predict_group("x").iloc[0]
    mean = table.loc["x"].iloc[0]
    assert new["estimate"] == mean["estimate"] and new["lower"] < mean["lower"] and new["upper"] > mean["upper"]

    own, total = (
        with_slopes.random_effects(group="centre", total=total).query("term == 'x'") for total in (False, True)
    )
    close(total["estimate"], own["estimate"] + mean["estimate"], abs=1e-9)
    assert own["rank"].tolist() == own["estimate"].rank().tolist()
    assert own["rank"].between(own["rank_lower"], own["rank_upper"]).all()
    forest = with_slopes.plot_groups("x").axes[0]
    assert [label.get_text() for label in forest.get_yticklabels()][-2:] == ["mean", "a new centre"]


def test_martingale_residuals_add_up_to_each_groups_score(nested):
    """At the estimate, a group's residuals add up to its effect over the variance."""
    residuals = nested.residuals()["residual"].groupby(bc.datasets.cgd()["id"]).sum()
    sd = nested.summary()["estimate"].iloc[-1]
    close(residuals, nested.random_effects(group="id")["estimate"] / sd**2, abs=2e-3)


def test_one_step_pulls_are_near_the_refits():
    rows = bc.simulate.multicentre(900, centres=30, seed=5).data
    formula = "Surv(time, status) ~ x + (1 | centre)"
    found = fit(formula, rows)
    pulls = found.influence().query("method == 'one step'")
    centre = pulls.query("term != 'x'")["pull"].abs().idxmax()
    without = fit(formula, rows[rows["centre"] != centre]).summary()["estimate"]
    close(pulls.loc[centre, "pull"], found.summary()["estimate"] - without, rel=0.35, abs=1e-3)


def test_a_cluster_gives_robust_errors_and_must_hold_whole_groups():
    rows = bc.simulate.multicentre(1200, centres=60, slope_sd=1.0, family_size=2, family_sd=0.7, seed=6).data
    formula = "Surv(time, status) ~ trt + x + (1 | family)"
    by_model, robust = (fit(formula, rows, cluster=cluster).summary() for cluster in (None, "centre"))
    close(robust["estimate"], by_model["estimate"], abs=1e-9)
    assert robust["se"].iloc[0] > 1.3 * by_model["se"].iloc[0]
    with pytest.raises(bc.DataError, match=r"must hold whole groups.*\(1 \| centre / family\)"):
        bc.MixtureTransformation("Surv(time, status) ~ x + (1 | centre)", rows, cluster="family")


def test_the_bootstrap_draws_outermost_groups():
    rows = bc.simulate.multicentre(480, centres=48, centre_sd=0.8, seed=7).data.assign(
        odd=lambda rows: rows["centre"] % 2
    )
    found = fit("Surv(time, status) ~ odd + x + (1 | centre)", rows)
    resampled = found.bootstrap(30, seed=1, progress=False)
    assert resampled.n_failed == 0
    # An sd from 30 replicates has a relative error of 13%.
    close(resampled.summary()["se"], found.summary()["se"], rel=0.4)
    close(
        resampled.predict({"odd": 0, "x": 0}, times=1)["se"], found.predict({"odd": 0, "x": 0}, times=1)["se"], rel=0.4
    )
    with pytest.raises(bc.DataError, match="no replicates of any one group's effects"):
        resampled.predict({"odd": 0, "x": 0, "centre": 2}, times=1)


def test_crossed_effects_are_found_and_have_no_bootstrap():
    simulated = bc.simulate.multicentre(1500, surgeons=25, surgeon_sd=0.6, seed=8)
    found = fit("Surv(time, status) ~ trt + x + (1 | surgeon) + (1 | centre)", simulated.data)
    effects = found.random_effects(group="centre")["estimate"]
    assert np.corrcoef(effects, simulated.data.groupby("centre")["centre_effect"].first())[0, 1] > 0.85
    assert found.summary()["group"].tolist()[2:] == ["centre", "surgeon"]
    with pytest.raises(bc.DataError, match="crossed terms leave none"):
        found.bootstrap(2)


def test_each_cause_has_its_own_centres_and_shares_its_families():
    rows = bc.simulate.multicentre(300, centres=5, family_size=3, family_sd=1.0, seed=9).data
    rows["status"] *= np.random.default_rng(0).integers(1, 3, 300)
    found = fit("Surv(time, status) ~ x + (1 | centre / family)", rows, causes={1: "a", 2: "b"})
    assert found.summary()[["cause", "term", "group"]].to_numpy().tolist()[2:] == [
        ["a", "sd(Intercept)", "centre"],
        ["b", "sd(Intercept)", "centre"],
        ["a", "sd(Intercept)", "family"],
        ["b", "loading(Intercept)", "family"],
    ]
    new = pd.DataFrame({"x": 0.0, "centre": [None, 2, 77]})
    risks = found.predict(new, times=1)["estimate"].groupby(level=0).sum()
    close(risks, 1 - found.predict(new, times=1, kind="survival")["estimate"], abs=1e-6)


def test_a_saved_fit_keeps_its_answers_and_shows_no_group(trial, tmp_path):
    rows = trial.assign(centre="Clinic" + trial["centre"].map("ABCDEFG".__getitem__))
    model = bc.MixtureTransformation(SLOPES, rows)
    found = model.fit()
    found.save(tmp_path / "fit.nc")
    assert b"Clinic" not in (tmp_path / "fit.nc").read_bytes()
    same_numbers(bc.load(tmp_path / "fit.nc").predict_group("x"), found.predict_group("x"), 1e-4)
    restored = model.load(tmp_path / "fit.nc")
    same_numbers(restored.random_effects(), found.random_effects(), 1e-6)
    same_numbers(restored.predict(rows.head(3), times=1), found.predict(rows.head(3), times=1), 1e-6)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 | one)", {}, "Every row has the same 'one'"),
        ("(1 | row)", {}, "Each 'row' is one person with at most one event"),
        ("(1 + odd | centre)", {}, r"'odd' is constant within each 'centre'.*write \(1 \| centre\)"),
        ("(1 | centre) + (x | centre)", {}, "Two random terms give each 'centre' an effect of 'Intercept'"),
        ("(1 | centre) + (1 | copy)", {}, "divide the rows into the same groups"),
        ("(1 | centre / copy)", {}, "divide the rows into the same groups"),
        ("(1 | log(centre))", {}, "columns of ids after the bar"),
        ("(s(x) | centre)", {}, "The random part takes no s"),
        ("(1 | centre)", {"weights": "weight"}, "do not go with weights="),
        ("(1 + x | family)", {"causes": {1: "a", 2: "b"}}, "Competing causes share one effect"),
        ("frailty(family)", {}, r"write \(1 \| id\)"),
    ],
)
def test_bad_terms_are_refused_with_a_remedy(trial, terms, options, message):
    rows = trial.assign(
        one=1, row=np.arange(240), odd=trial["centre"] % 2, copy=-trial["centre"], weight=1 + trial["trt"]
    )
    if "causes" in options:
        rows["status"] *= 1 + rows["trt"]
    with pytest.raises(bc.DataError, match=message):
        bc.MixtureTransformation(f"Surv(time, status) ~ x + {terms}", rows, **options)


@pytest.mark.parametrize("options", [{"method": "paper"}, {"firth": True}, {"ties": "efron"}])
def test_options_that_take_no_random_terms_are_refused_by_name(trial, options):
    with pytest.raises(bc.DataError, match=f"Random terms do not go with {next(iter(options))}="):
        bc.MixtureTransformation("Surv(time, status) ~ x + (1 | centre)", trial).fit(**options)


def test_times_that_are_the_same_within_groups_do_not_pass_as_converged():
    rows = pd.DataFrame({"pair": np.arange(60) // 2, "time": 1 + np.arange(60.0), "status": 1})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fit("Surv(time, status) ~ (1 | pair)", rows)
    assert not found.converged and any(own.category is bc.ConvergenceWarning for own in caught)


def small_families(n_families, seed=0):
    """Families of two people, who each have two times."""
    rng = np.random.default_rng(seed)
    row = np.arange(4 * n_families)
    rows = pd.DataFrame({"family": row // 4, "id": row // 2, "x": rng.normal(size=len(row))})
    effect = rng.normal(0, 1.0, n_families)[rows["family"]] + rng.normal(0, 0.7, 2 * n_families)[rows["id"]]
    onset = rng.exponential(np.exp(-rows["x"] - effect))
    end = rng.exponential(1.0, len(row))
    return rows.assign(time=np.minimum(onset, end), status=(onset <= end).astype(int))


def test_small_families_above_people_are_integrated_too(tmp_path):
    rows = small_families(250)
    model = bc.MixtureTransformation("Surv(time, status) ~ x + (1 | family / id)", rows)
    found = model.fit()
    summary = found.summary()
    assert found.converged and "family by" in str(found) and "restricted" not in str(found)
    assert (np.abs(summary["estimate"] - [1.0, 1.0, 0.7]) < 2.5 * summary["se"]).all()

    # The law of one person's whole effect given their family's times, on a grid, with the parameters as known.
    beta, family_sd, own_sd = summary["estimate"]
    family = rows[:4]
    hazard = np.exp(found.baseline(times=family["time"])["estimate"].to_numpy() + beta * family["x"].to_numpy())
    effect = family_sd * GRID[:, None] + own_sd * GRID
    by_row = [np.exp(status * effect - own * np.exp(effect)) for status, own in zip(family["status"], hazard)]
    chances = by_row[0] * by_row[1] * GRID_WEIGHTS * (GRID_WEIGHTS * (by_row[2] * by_row[3] @ GRID_WEIGHTS))[:, None]
    chances /= chances.sum()
    mean = (chances * effect).sum()
    whole = found.random_effects(group="id", total=True).iloc[0]
    close(whole["estimate"], mean, abs=1e-3)
    close(whole["se"], np.sqrt((chances * (effect - mean) ** 2).sum()), rel=0.05)

    found.save(tmp_path / "fit.nc")
    person = {"x": 0.0, "family": 0, "id": 1}
    same_numbers(model.load(tmp_path / "fit.nc").predict(person, times=1.0), found.predict(person, times=1.0))


def test_sparse_groups_that_cannot_be_integrated_are_refused():
    rows = small_families(100).assign(surgeon=np.arange(400) % 97)
    with pytest.raises(bc.DataError, match=r"Each 'surgeon' has 2\.\d events on average.*Use sample\(\)"):
        fit("Surv(time, status) ~ x + (1 | surgeon) + (1 | id)", rows)
