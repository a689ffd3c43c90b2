"""The mixture model on awkward data: ties, few clusters, weak membership, separation, and risks with no events."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import close, same_numbers
from scipy import linalg, optimize, stats

import bayesclust as bc
from frequentist.mixture import npmle
from frequentist.mixture.constrained import constrained_maximum
from frequentist.mixture.leverage import Leverage
from frequentist.mixture.likelihood import Likelihood
from validation.awkward.mixture import kin

MEMBERSHIP = {"a": "q", "b": "p"}
FORMULA = "Surv(time, status) ~ x"
WEAK = "ignore:The membership probabilities say little:bayesclust.BiasWarning"
RUNAWAY = "ignore:The coefficient of:bayesclust.ConvergenceWarning"


def onsets(n, seed, chances=(0.02, 0.5, 0.98)):
    rng = np.random.default_rng(seed)
    p = rng.choice(chances, n)
    x = rng.normal(size=n)
    onset = 10 * rng.exponential(size=n) * np.exp(-0.7 * x - (rng.random(n) < p))
    censoring = rng.exponential(15, n)
    return pd.DataFrame(
        {"time": np.minimum(onset, censoring), "status": onset <= censoring, "x": x, "p": p, "q": 1 - p}
    )


def posterior_warnings(model, **switches):
    checks = model._posterior_checks(model._assumptions("normal", None, switches))
    return [str(check.warning) for check in checks if check.warning]


def test_whole_years_are_warned_of_only_where_the_user_asks_to_take_them_as_exact():
    exact = onsets(3000, seed=0).eval("status = status and time < 20")
    exact["time"] = exact["time"].clip(upper=20).where(exact["status"], np.ceil(exact["time"].clip(upper=20)))
    rounded = exact.assign(time=np.ceil(exact["time"]))
    models = [bc.MixtureTransformation(FORMULA, rows, membership=MEMBERSHIP) for rows in (exact, rounded)]
    right = models[0].fit().summary().iloc[0]
    with pytest.warns(bc.BiasWarning, match="heavily tied"):
        shrunk = models[1].fit(ties="breslow")
    bias = (right["estimate"] - shrunk.summary()["estimate"][0]) / right["se"]
    assert shrunk.checks.set_index("check").loc["tied times", "value"] >= bias > 2
    close(models[1].fit().summary()["estimate"][0], right["estimate"], abs=right["se"] / 2)
    assert [len(posterior_warnings(model, coarse_times=False)) for model in models] == [0, 1]
    assert not posterior_warnings(models[1])


def test_one_large_cluster_makes_many_clusters_few():
    data = onsets(400, seed=1).assign(family=np.minimum(np.arange(400) // 2, 150), x=np.arange(400) % 2)
    row = bc.MixtureTransformation(FORMULA, data, cluster="family").fit().summary().iloc[0]
    effective = 400**2 / (150 * 2**2 + 100**2)
    close((row["upper"] - row["estimate"]) / row["se"], stats.t.ppf(0.975, effective - 1), abs=1e-6)


@pytest.mark.parametrize(("dependence", "is_warned_of"), [(0.0, False), (0.6, True)])
def test_a_posterior_is_warned_of_informative_cluster_size(dependence, is_warned_of):
    rng = np.random.default_rng(0)
    effect = rng.normal(size=400)
    family = np.repeat(np.arange(400), 1 + rng.poisson(np.exp(0.7 + dependence * effect)))
    x = rng.normal(size=len(family))
    time = rng.exponential(size=len(family)) * np.exp(-0.7 * x - effect[family])
    data = pd.DataFrame({"time": time, "status": 1, "x": x, "family": family, "size": np.bincount(family)[family]})
    found = posterior_warnings(bc.MixtureTransformation(FORMULA, data, cluster="family"))
    assert ["size is informative" in message for message in found] == [True] * is_warned_of
    assert not posterior_warnings(bc.MixtureTransformation(f"{FORMULA} + log(size)", data, cluster="family"))


def weak_model(seed):
    return bc.MixtureTransformation(FORMULA, onsets(500, seed, chances=(0.01, 0.08)), membership=MEMBERSHIP)


@pytest.mark.filterwarnings(WEAK)
def test_weak_membership_gets_the_profile_interval_and_the_likelihood_ratio_test():
    with pytest.warns(bc.BiasWarning, match="use its profile"):
        fit = weak_model(seed=2).fit()
    row = fit.summary().iloc[1]
    limits = fit.profile().iloc[1][["lower", "upper"]].to_numpy(float)
    assert np.abs(limits - (row["estimate"] + np.array([-1.96, 1.96]) * row["se"])).max() > 0.5 * row["se"]
    close(row[["lower", "upper"]].to_numpy(float), limits, abs=0.1 * row["se"])
    close(row["p_value"], fit.test("Intercept")["p_value"].item(), abs=1e-6)


@pytest.mark.filterwarnings(WEAK, "ignore:EM ended at a lower maximum:bayesclust.ConvergenceWarning")
@pytest.mark.parametrize("method", ["newton", "em"])
def test_weak_membership_reaches_the_highest_point_of_a_grid(method):
    model = weak_model(seed=2)
    encoding = model._encoding
    from_zero = npmle.maximum(Likelihood(encoding.sample), extra_starts=0)
    highest = max(
        constrained_maximum(encoding.sample, [from_zero.parameters], encoding.transform[1:], np.array([value]))
        for value in np.linspace(-6, 6, 25)
    )
    assert highest > from_zero.log_likelihood + 0.01, "these data must have a second maximum"
    assert model.fit(method=method).log_likelihood >= highest


def test_informative_membership_keeps_walds_interval():
    fit = bc.MixtureTransformation(FORMULA, onsets(400, seed=0), membership=MEMBERSHIP).fit()
    table = fit.summary()
    close(table["upper"], table["estimate"] + stats.norm.ppf(0.975) * table["se"], abs=1e-9)
    assert fit.checks.set_index("check").loc["weak membership", "passed"]


def with_spared_group(n=300):
    data = onsets(n, seed=2, chances=(0.2, 0.8)).assign(family=np.arange(n) // 2)
    return data.assign(spared=(~data["status"] & (data.index % 3 == 0)).astype(int))


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "newton"),
        ({}, "em"),
        ({"cluster": "family"}, "newton"),
        ({"errors": "normal"}, "newton"),
        ({"membership": MEMBERSHIP, "varying": "~ 0"}, "groupwise"),
    ],
)
@pytest.mark.parametrize("term", ["spared", "I(1 - spared)"])
def test_a_group_with_no_events_has_no_interval_and_leaves_the_rest_alone(options, method, term):
    data = with_spared_group()
    with pytest.warns(bc.ConvergenceWarning, match=r"of '[^x]*spared\)?' is running to infinity"):
        fit = bc.MixtureTransformation(f"{FORMULA} + {term}", data, **options).fit(method=method, firth=False)
    table = fit.summary()
    assert table.loc[1, ["se", "lower", "upper", "p_value"]].isna().all()
    assert fit.test(term)["p_value"].isna().all() and fit.test(["x", term])["p_value"].isna().all()
    close(fit.test("x")["p_value"].item(), table["p_value"][0], rel=1e-6)
    with pytest.warns(bc.ConvergenceWarning, match="1 of 2 predictions have no interval"):
        risk = fit.predict({"x": 0.3, "spared": [0, 1], "p": 0.2, "q": 0.8}, times=[8])
    assert risk.loc[1, ["se", "lower", "upper"]].isna().all()
    if method != "groupwise":
        others = bc.MixtureTransformation(FORMULA, data.query("spared == 0"), **options).fit()
        close(table.loc[0, ["estimate", "se"]], others.summary().loc[0, ["estimate", "se"]], abs=1e-4)
        close(risk.loc[0], others.predict({"x": 0.3}, times=[8]).loc[0], abs=1e-4)


def test_one_eventless_row_in_thousands_is_named():
    data = onsets(20_000, seed=0)
    data["rare"] = (data.index == data.query("not status")["time"].idxmax()).astype(int)
    with pytest.warns(bc.ConvergenceWarning, match="of 'rare' is running to infinity"):
        bc.MixtureTransformation(f"{FORMULA} + rare", data).fit(firth=False)


@pytest.mark.filterwarnings(RUNAWAY)
def test_separation_is_saved_and_leaves_no_likelihood_ratio_p_value(tmp_path):
    model = bc.MixtureTransformation(f"{FORMULA} + spared", with_spared_group())
    model.fit(firth=False).save(tmp_path / "fit.nc")
    for result in (bc.load(tmp_path / "fit.nc"), model.load(tmp_path / "fit.nc")):
        assert result.summary()["p_value"].isna().tolist() == [False, True]
    assert result.test("spared", method="lr")["p_value"].isna().all()


def penalised_partial_likelihood(data, columns):
    """Return the function, written risk set by risk set."""
    x = data[columns].to_numpy(float)

    def value(beta):
        total = 0.0
        information = np.zeros((len(beta), len(beta)))
        for row in np.flatnonzero(data["status"]):
            time = data["time"].iloc[row]
            at_risk = x[(entry < time) & (time <= exit_)]
            weights = np.exp(at_risk @ beta)
            total += x[row] @ beta - np.log(weights.sum())
            information += np.cov(at_risk.T, aweights=weights, ddof=0)
        return total + np.linalg.slogdet(information)[1] / 2

    entry = data["entry"].to_numpy()
    exit_ = data["time"].to_numpy()
    return value


def test_firths_estimate_and_limits_equal_brute_force():
    data = with_spared_group(40).assign(p=lambda rows: rows.index % 2, q=lambda rows: 1 - rows["p"])
    data["time"] = np.ceil(5 * data["time"]) / 5
    data["entry"] = data["time"] / np.pi * (data["x"] > 0.5)
    model = bc.MixtureTransformation("Surv(entry, time, status) ~ x + spared", data, membership=MEMBERSHIP)
    fit = model.fit(firth=True, ties="breslow")
    penalised = penalised_partial_likelihood(data, ["x", "spared", "p"])
    best = optimize.minimize(lambda beta: -penalised(beta), np.zeros(3))
    table = fit.summary()
    close(table["estimate"], best.x, abs=1e-4)

    def statistic(value):
        held = optimize.minimize(lambda free: -penalised(np.insert(free, 1, value)), best.x[[0, 2]])
        return 2 * (held.fun - best.fun)

    close([statistic(limit) for limit in table.loc[1, ["lower", "upper"]]], [3.841, 3.841], abs=0.05)
    close(fit.profile().loc[1, ["lower", "upper"]], table.loc[1, ["lower", "upper"]], abs=0.02)
    p_values = [table["p_value"][1], fit.test("spared", method="lr")["p_value"].item()]
    close(p_values, [stats.chi2.sf(statistic(0.0), 1)] * 2, abs=1e-5)


def test_firths_sandwich_is_never_under_the_models_error():
    model = bc.MixtureTransformation(f"{FORMULA} + spared", with_spared_group(), cluster="family")
    robust = model.fit(firth=True)
    assert (robust.summary()["se"] >= model.fit(firth=True, se="model").summary()["se"] - 1e-9).all()
    with pytest.warns(bc.BiasWarning, match="bootstrap of Firth's"):
        assert robust.bootstrap(3, seed=1, progress=False).n_failed == 0


@pytest.mark.parametrize(
    ("options", "method", "message"),
    [
        ({"errors": "logistic"}, "newton", "not all standard extreme-value"),
        ({"membership": MEMBERSHIP}, "newton", "subgroups are uncertain"),
        ({}, "em", "does not go with method='em'"),
    ],
)
def test_firths_penalty_is_refused_where_there_is_no_partial_likelihood(options, method, message):
    with pytest.raises(bc.DataError, match=f"firth=True.*{message}"):
        bc.MixtureTransformation(FORMULA, onsets(100, seed=0), **options).fit(method=method, firth=True)


def test_a_window_with_no_event_has_no_interval():
    data = onsets(200, seed=0).eval("status = status and time < 15")
    fit = bc.MixtureTransformation(FORMULA, data).fit()
    first = data.query("status")["time"].min()
    with pytest.warns(bc.ExtrapolationWarning, match="No event was seen by"):
        early = fit.predict({"x": 0}, times=[0, first / 2, first])
    assert early["upper"].isna().tolist() == [False, True, False]
    with pytest.warns(bc.ExtrapolationWarning, match="No event was seen between"):
        late = fit.predict({"x": [0, 0]}, landmark=[5, 16], times=[20])
    assert late["upper"].isna().tolist() == [False, True]


def test_many_times_for_one_row_take_bounded_memory():
    fit = bc.MixtureTransformation(FORMULA, onsets(600, seed=0)).fit()
    times = np.linspace(1, 20, 200_000)
    tracemalloc.start()
    table = fit.predict({"x": 0.5}, times=times)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 100e6
    same_numbers(table.iloc[::50_000], fit.predict({"x": 0.5}, times=times[::50_000]))


def in_centres(n_treated):
    rows = onsets(400, seed=3).assign(centre=np.arange(400) // 4)
    return rows.assign(treated=1.0 * (rows["centre"] < n_treated))


def critical_values(table):
    return ((table["upper"] - table["estimate"]) / table["se"]).to_numpy()


def plain_sandwich(model, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bayesclust.mixture.fit.few_clusters.FEW_TO_CORRECT", 0)
        return model.fit(**options)


@pytest.mark.parametrize("options", [{}, {"ties": "efron"}, {"ties": "interval"}])
def test_a_term_that_rests_on_three_centres_has_its_own_error_and_degrees_of_freedom(options):
    rows = in_centres(3).assign(x=np.arange(400) % 2)
    model = bc.MixtureTransformation(f"{FORMULA} + treated", rows, cluster="centre")
    fit = model.fit(**options)
    table = fit.summary()
    # A difference of two means gives each cluster the weight 1 / (the size of its group).
    squared_weights = np.repeat([1 / 3, 1 / 97], [3, 97]) ** 2
    effective = squared_weights.sum() ** 2 / (squared_weights**2).sum()
    close(fit.checks.set_index("check").loc["few clusters", "value"], effective, rel=1e-8)
    close(critical_values(table), [stats.norm.ppf(0.975), stats.t.ppf(0.975, effective - 1)], rel=0.01)
    close(fit.test("treated")["p_value"], table["p_value"][1], rel=1e-6)
    # The variance of a mean of three has n - 1 in place of n.
    growth = table["se"] / plain_sandwich(model, **options).summary()["se"]
    close(growth[0], 1.0, rel=1e-8)
    close(growth[1], np.sqrt(3 / 2), rel=0.04)
    assert "CR2 and Student's t for 'treated'" in str(fit)
    with pytest.warns(bc.DataWarning, match="'treated' rests on fewer than 8 clusters"):
        fit.bootstrap(2, seed=0, progress=False)


@pytest.mark.parametrize("causes", [None, {1: "onset", 2: "death"}])
def test_only_the_risks_that_rest_on_those_centres_have_few_degrees_of_freedom(causes, monkeypatch):
    rows = in_centres(3).assign(status=lambda rows: rows["status"] * (1 + (rows.index % 2) * bool(causes)))
    model = bc.MixtureTransformation("Surv(time, status) ~ treated", rows, cluster="centre", causes=causes)

    def widths():
        risks = model.fit().predict({"treated": [0, 1]}, times=5).groupby(level=0).head(1)
        return (risks["upper"] - risks["lower"]).to_numpy()

    with_t = widths()
    monkeypatch.setattr("bayesclust.mixture.fit.few_clusters.FEW_CLUSTERS", 0)
    untreated, treated = with_t / widths()
    assert untreated < 1.02 and treated > 1.2


def test_the_correction_is_bell_and_mccaffreys():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(7), [2, 3, 5, 8, 13, 4, 1])
    rows = onsets(36, seed=0).assign(z=rng.normal(size=7)[cluster])
    sample = bc.MixtureTransformation(f"{FORMULA} + z", rows)._encoding.sample
    x = sample.expected_covariates() - sample.expected_covariates().mean(axis=0)
    residuals = rng.normal(size=36)
    to_coefficients = np.linalg.pinv(x)
    plain, corrected = [], []
    for own in cluster == np.arange(7)[:, None]:
        hat = x[own] @ to_coefficients[:, own]
        plain.append(to_coefficients[:, own] @ residuals[own])
        corrected.append(
            to_coefficients[:, own] @ np.linalg.solve(linalg.sqrtm(np.eye(own.sum()) - hat), residuals[own])
        )
    close(plain + Leverage(sample, cluster).correction(np.array(plain)[:, None])[:, 0], corrected, abs=1e-10)


def test_a_term_in_one_centre_is_named_and_has_at_least_the_models_error():
    model = bc.MixtureTransformation(f"{FORMULA} + treated", in_centres(1), cluster="centre")
    with pytest.warns(bc.DataWarning, match="'treated' rests on one cluster"):
        table = model.fit().summary()
    close(table["se"][1], model.fit(se="model").summary()["se"][1], rel=1e-8)


@pytest.mark.parametrize("options", [{}, {"cluster": "family"}])
def test_a_group_with_no_events_is_penalised_by_default_and_tested_by_its_profile(options, tmp_path):
    model = bc.MixtureTransformation(f"{FORMULA} + spared", with_spared_group(), **options)
    fit = model.fit()
    same_numbers(fit.summary(), model.fit(firth=True).summary())
    assert fit.converged and "without which 'spared' would be infinite" in str(fit)
    fit.save(tmp_path / "fit.nc")
    test = model.load(tmp_path / "fit.nc").test("spared").iloc[0]
    assert test["method"] == "lr"
    close(test["p_value"], fit.summary()["p_value"][1], rel=0.01)
    assert "Firth" not in str(bc.MixtureTransformation(FORMULA, with_spared_group(), **options).fit())


def test_one_cluster_has_no_sandwich_and_no_bootstrap():
    model = bc.MixtureTransformation(FORMULA, onsets(60, seed=0).assign(centre=1), cluster="centre")
    with pytest.raises(bc.DataError, match="all the rows are in one"):
        model.fit()
    with pytest.raises(bc.DataError, match="all the rows are in one"):
        model.fit(se="model").bootstrap(2, seed=0, progress=False)


def test_a_bootstrap_of_few_clusters_warns_whatever_the_fits_errors():
    rows = onsets(60, seed=0).assign(centre=np.arange(60) % 3)
    fit = bc.MixtureTransformation(FORMULA, rows, cluster="centre").fit(se="model")
    with pytest.warns(bc.DataWarning, match="a bootstrap's intervals are too narrow, and these count as 3"):
        fit.bootstrap(3, seed=0, progress=False)


def test_a_wald_p_value_that_the_profile_contradicts_is_replaced():
    rows = kin(seed=4, n=600, chances=(0.01, 0.08)).data
    rows["entry"] = np.where(rows.index % 2, rows["time"] / 10, 0.0)
    membership = {"other": "p_other", "carrier": "p_carrier"}
    with pytest.warns(bc.BiasWarning, match="membership probabilities say little"):
        fit = bc.MixtureTransformation("Surv(entry, time, status) ~ x", rows, membership=membership).fit()
    assert fit.test("Intercept", method="wald")["p_value"].item() < 1e-6
    close(fit.summary()["p_value"].iloc[-1], fit.test("Intercept")["p_value"].item(), rel=0.05)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:Event times are heavily tied:bayesclust.BiasWarning")
def test_firths_p_value_is_small_for_a_covariate_that_orders_the_events():
    rows = bc.datasets.veteran().assign(order=lambda rows: -rows["time"].rank())
    row = bc.MixtureTransformation("Surv(time, status) ~ order + karno", rows).fit(firth=True).summary().iloc[0]
    assert row["lower"] > 0 and row["p_value"] < 1e-6
