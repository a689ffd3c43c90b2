"""The odds fits with competing risks, sampling weights, offsets and a model for censoring. Most data are simulated."""

import numpy as np
import pandas as pd
import pytest
from helpers import case, close, gradient, same_numbers
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize, root
from scipy.special import expit

import bayesclust as bc
from bayesclust.odds.fit.mixed_estimation import MixedEstimator
from bayesclust.odds.fit.options import FitOptions
from bayesclust.odds.fit.result import OddsFit
from bayesclust.odds.fit.robust_estimation import RobustEstimator
from frequentist.numerics.links import LINKS
from frequentist.odds.mixed.problem import Problem
from frequentist.odds.mixed.smoothing import Penalty
from frequentist.odds.mixed.two_stage import two_stage
from frequentist.outcome import Outcome
from frequentist.survival import pseudo
from frequentist.survival.censoring_model import modelled_chance_seen
from frequentist.survival.kernel import Kernel
from frequentist.survival.pairs import Pairs

CAUSES = {1: "onset", 2: "death"}
FORMULA = "Surv(time, status) ~ z + x"
METHODS = ["conditional-score", "weighted-pairs", "dpql", "two-stage"]
CONSISTENT = ["weighted-pairs", "two-stage"]
pytestmark = [
    pytest.mark.filterwarnings("ignore:At time .* replaced by pseudo-values:bayesclust.BiasWarning"),
    pytest.mark.filterwarnings("ignore:Each cluster holds too little:bayesclust.BiasWarning"),
]


def cohort(n_clusters=200, seed=1, **options):
    return bc.simulate.clustered_onsets(n_clusters, competing=True, offset=True, seed=seed, **options).data


def model_for(method, data, formula=FORMULA, **options):
    kind = bc.RobustOdds if method in METHODS[:2] else bc.MixedOdds
    return kind(formula, data, cluster="id", **({"times": [45, 55], "causes": CAUSES} | options))


def unpenalised(method):
    return {"firth": False} if method == "weighted-pairs" else {}


def fit(method, data, formula=FORMULA, censoring=None, **options):
    return model_for(method, data, formula, **options).fit(method=method, censoring=censoring, **unpenalised(method))


def incidence(time, status, weight, t):
    """Return Aalen and Johansen's estimate for status 1, by a loop over the times."""
    survival, total = 1.0, 0.0
    for u in np.unique(time[(time <= t) & (weight > 0)]):
        at_risk = weight[time >= u].sum()
        total += survival * weight[(time == u) & (status == 1)].sum() / at_risk
        survival *= 1 - weight[(time == u) & (status > 0)].sum() / at_risk
    return total


def outcome_of(time, status, weight=None):
    return Outcome(time, np.where(status > 0, time, np.inf), status, weight=weight)


def mgus2_pseudo_values(cause, times):
    data = bc.datasets.mgus2()
    return bc.pseudo_values(data["time"], data["status"], times, cause=cause)


@pytest.mark.parametrize(("cause", "name"), [(1, "progression"), (2, "death")])
def test_pseudo_values_match_r(cause, name):
    reference = case("6a-pseudo-incidence-mgus2")
    found = mgus2_pseudo_values(cause, [at["t0"] for at in reference["results"]])
    close(found.T, [at["pseudo"][name] for at in reference["results"]], abs=reference["tolerance"]["pseudo_abs"])


@pytest.mark.parametrize(("cause", "name"), [(1, "progression"), (2, "death")])
def test_regression_on_pseudo_values_matches_geepack(cause, name):
    reference = case("6a-gee-incidence-mgus2")
    tolerance = reference["tolerance"]
    covariates = bc.datasets.mgus2()[["age", "male", "mspike"]].to_numpy(float)
    complete = np.isfinite(covariates).all(axis=1)
    n = int(complete.sum())
    response = mgus2_pseudo_values(cause, reference["t0"])[complete].ravel()
    design = np.hstack([np.tile(np.eye(3), (n, 1)), np.repeat(covariates[complete], 3, axis=0)])

    no_penalty = Penalty(np.zeros((0, 6)), np.zeros(0), "gacv")
    problem = Problem(design, design[:, :0], np.repeat(np.arange(n), 3), n, LINKS["logit"], no_penalty)
    binomial = two_stage(problem, response, response, Pairs(*np.zeros((3, 0), int)))
    expected = reference["results"][name]["binomial"]
    close(binomial.parameters, expected["coef"], abs=tolerance["coef_abs"])
    close(np.sqrt(np.diag(binomial.model_covariance)), expected["se_sandwich"], rel=tolerance["se_rel"])

    coefficients = binomial.parameters
    for _ in range(60):
        mean = expit(design @ coefficients)
        slopes = design * (mean * (1 - mean))[:, None]
        scores = (slopes * (response - mean)[:, None]).reshape(n, 3, -1).sum(axis=1)
        influence = scores @ np.linalg.inv(slopes.T @ slopes)
        coefficients = coefficients + influence.sum(axis=0)
    expected = reference["results"][name]["constant"]
    close(coefficients, expected["coef"], abs=tolerance["coef_abs"])
    close(np.linalg.norm(influence, axis=0), expected["se_sandwich"], rel=tolerance["se_rel"])


@given(st.integers(0, 10_000), st.integers(1, 14), st.booleans(), st.booleans())
def test_pseudo_values_are_refits_without_each_row(seed, n, is_weighted, is_local):
    rng = np.random.default_rng(seed)
    time, status, covariate = rng.integers(0, 6, n).astype(float), rng.integers(0, 3, n), rng.normal(size=n)
    weight = rng.uniform(0.2, 2, n) if is_weighted else np.ones(n)
    times = np.array([0.0, 2.0, 3.5, 9.0])
    kernel = Kernel(covariate, 0.8) if is_local else None
    found = pseudo.pseudo_values(outcome_of(time, status, weight), times, np.zeros(n, int), kernel)
    for row in range(n):
        counts = weight / weight.min() * (np.exp(-((covariate - covariate[row]) ** 2) / 1.28) if is_local else 1)
        without = counts - np.eye(n)[row]
        expected = [
            counts.sum() * incidence(time, status, counts, t) - without.sum() * incidence(time, status, without, t)
            for t in times
        ]
        close(found[row], expected, abs=1e-8)


def test_infinitesimal_pseudo_values_are_the_slopes_of_the_incidence():
    rng = np.random.default_rng(0)
    time, status, weight = rng.integers(1, 9, 25).astype(float), rng.integers(0, 3, 25), rng.uniform(0.5, 2, 25)
    slopes = gradient(lambda moved: incidence(time, status, moved, 6), weight)
    found = pseudo.weighted_pseudo_values(outcome_of(time, status), 6, np.zeros(25, int), weight)
    close(found, incidence(time, status, weight, 6) + weight.sum() * slopes, abs=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_with_no_censoring_a_competing_event_is_one_that_never_comes(method):
    data = cohort(dropout=0)
    died = data["status"] == 2
    never = data.assign(time=data["time"].mask(died, 80), status=data["status"].mask(died, 0))
    found = fit(method, data).summary()
    assert set(found["cause"]) == {"onset"}
    same_numbers(found, fit(method, never, causes=None).summary())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("follow_up", ["plain", "shared", "kernel", "modelled"])
def test_a_weight_counts_its_cluster_so_many_times(method, follow_up):
    data = cohort(150)
    options = {"times": [50]}
    if follow_up == "shared":
        end = np.random.default_rng(0).uniform(30, 150, 150)[data["id"]]
        data = cohort(150, dropout=0)
        data = data.assign(time=np.minimum(data["time"], end), status=data["status"] * (data["time"] <= end))
        data = data.drop(range(0, 450, 7))
    elif follow_up == "kernel":
        options |= {"censoring_covariate": "x", "bandwidth": 0.7}
    elif follow_up == "modelled":
        options |= {"censoring_model": "~ z + x"} if method in CONSISTENT else {"censoring_strata": "z"}
    data["weight"] = 1 + (data["id"] % 3 == 0)
    twice = pd.concat([data, data[data["weight"] == 2].assign(id=lambda rows: rows["id"] + 1000)])

    formula = FORMULA + " + offset(known)"
    weighted = model_for(method, data, formula, weights="weight", **options)._encoding
    repeated = model_for(method, twice, formula, **options)._encoding
    estimates = [estimates_of(method, encoding, shared=follow_up == "shared") for encoding in (weighted, repeated)]
    # A repeated censoring is a tie, which Efron's form does not treat as a weight.
    is_efron = "censoring_model" in options
    close(*estimates, abs=2e-3 if is_efron else 1e-6)


def estimates_of(method, encoding, shared):
    """Return the estimates with no checks of the data, which would take repeated clusters for coarse times."""

    censoring = ("shared" if shared else "independent") if method in CONSISTENT else None
    options = FitOptions(method=method, se="sandwich", censoring=censoring, smoothing=[])
    state = (RobustEstimator if encoding.is_robust else MixedEstimator)(encoding, options).estimate()
    return OddsFit(encoding, state).summary()["estimate"]


@pytest.mark.parametrize("method", METHODS)
def test_weighted_errors_are_the_slopes_of_the_estimate_in_each_weight(method):
    """With no censoring and no random effect the sandwich is exactly the infinitesimal jackknife."""
    data = cohort(70, dropout=0, cluster_size=4)
    options = {"times": [50], "weights": "weight"} | ({} if method in METHODS[:2] else {"random": None})
    weight = np.random.default_rng(0).uniform(0.7, 1.5, 70)

    def fitted(log_weight):
        model = model_for(method, data.assign(weight=np.exp(log_weight)[data["id"]]), **options)
        return model.fit(method=method, se="sandwich", **unpenalised(method))

    found = fitted(np.log(weight))
    at_time, _ = next(found._estimator.fit_times())
    influence = at_time.influence @ found._encoding.transform.T
    close(found.summary()["se"], np.linalg.norm(influence, axis=0), rel=1e-5)
    for step, expected in zip(1e-3 * np.eye(70)[:6], influence):
        moved = fitted(np.log(weight) + step).summary()["estimate"] - found.summary()["estimate"]
        close(moved / 1e-3, expected, rel=2e-3, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_an_offset_of_a_term_moves_only_its_coefficient(method):
    data = cohort()
    plain = fit(method, data)
    moved = fit(method, data.assign(shift=3 * data["x"] + 40), FORMULA + " + offset(shift)")
    expected = plain.summary()
    for column in ("estimate", "lower", "upper"):
        expected[column] -= expected["term"].map({"x": 3, "Intercept": 40}).fillna(0)
    same_numbers(moved.summary(), expected, 1e-5)

    new, reference = {"z": 1, "x": 1, "shift": 43}, {"x": 0, "shift": 40}
    same_numbers(moved.odds_ratio(new, reference=reference), plain.odds_ratio(new, reference={"x": 0}), 1e-5)
    if method in METHODS[2:]:
        same_numbers(moved.predict(new), plain.predict(new), 1e-5)


@pytest.mark.parametrize("method", METHODS[:2])
def test_firths_fit_takes_a_large_offset(method):
    plain, moved = (
        model_for(method, cohort(80), formula, times=[50]).fit(method=method, firth=True).summary()
        for formula in (FORMULA, FORMULA + " + offset(30 * x)")
    )
    close(moved["estimate"], plain["estimate"] - [0, 30], abs=1e-5)


def test_dpql_warns_when_a_few_clusters_hold_most_of_the_weight():
    data = cohort().assign(w=lambda rows: np.where(rows["id"] < 8, 100, 1))
    with pytest.warns(bc.DataWarning, match="unequal in size and weight that their effective number is 12"):
        fit("dpql", data, weights="w", random=None)


def test_offsets_tell_apart_the_rows_of_a_large_cluster():
    data = cohort(40, cluster_size=30, dropout=0)
    found = fit("weighted-pairs", data, "Surv(time, status) ~ z + offset(known)", times=[50]).summary()
    rows = data.assign(y=(data["status"] == 1) & (data["time"] <= 50))
    pairs = rows[rows["y"]].merge(rows[~rows["y"]], on="id")
    z, known = pairs["z_x"] - pairs["z_y"], pairs["known_x"] - pairs["known_y"]
    close(found["estimate"], root(lambda beta: [z @ expit(-z * beta[0] - known)], [0.0]).x, abs=1e-6)


def cox_chances(time, status, covariates, group, t):
    """Return G(min(T, t)-) by Efron's partial likelihood of the censorings before t, written out."""
    terms = []
    for g, u in sorted(set(zip(group[(status == 0) & (time < t)], time[(status == 0) & (time < t)]))):
        tied = (group == g) & (time == u) & (status == 0)
        terms.append((g, u, tied, tied | ((group == g) & (time > u))))

    def totals(beta, tied, at_risk):
        risk = np.exp(covariates @ beta)
        return risk[at_risk].sum() - np.arange(tied.sum()) / tied.sum() * risk[tied].sum()

    def loss(beta):
        return sum(np.log(totals(beta, *sets)).sum() - (covariates[sets[0]] @ beta).sum() for _, _, *sets in terms)

    beta = minimize(loss, np.zeros(covariates.shape[1]), jac="3-point", tol=1e-8).x
    baseline = sum((1 / totals(beta, *sets)).sum() * (group == g) * (u < time) for g, u, *sets in terms)
    return np.exp(-baseline * np.exp(covariates @ beta))


@pytest.mark.parametrize("shared", [False, True])
def test_censoring_model_is_efrons_with_events_first(shared):
    data = cohort(60, dependent_censoring=True).assign(time=lambda rows: np.ceil(rows["time"] / 8))
    time, status, cluster = (data[name].to_numpy() for name in ("time", "status", "id"))
    covariates, group = data[["z", "x"]].to_numpy(), cluster % 2
    found = modelled_chance_seen(
        outcome_of(time, status), np.array([7.0]), group, covariates, 7.0, cluster if shared else None
    )
    if shared:
        whole = data.groupby("id").agg({"time": "max", "status": "min", "z": "mean", "x": "mean"})
        last = time == whole["time"].to_numpy()[cluster]
        columns = whole["time"].to_numpy(), whole["status"].to_numpy(), whole[["z", "x"]].to_numpy()
        close(found.chance[last, 0], cox_chances(*columns, np.arange(60) % 2, 7)[cluster[last]], abs=1e-6)
    else:
        close(found.chance[:, 0], cox_chances(time, status, covariates, group, 7), abs=1e-6)


def test_two_stage_under_a_censoring_model_is_a_weighted_logistic_regression():
    data = cohort(80, dependent_censoring=True, dropout=0.005)
    found = fit("two-stage", data, times=[50], random=None, censoring_model="~ z + x", censoring="independent")
    time, status = data["time"].to_numpy(), data["status"].to_numpy()
    design = np.column_stack([np.ones(240), data[["z", "x"]]])
    weight = ((status > 0) | (time >= 50)) / cox_chances(time, status, design[:, 1:], np.zeros(240), 50)
    state = (status == 1) & (time <= 50)
    expected = root(lambda beta: (weight * (state - expit(design @ beta))) @ design, np.zeros(3)).x
    close(found.summary()["estimate"], expected, abs=1e-5)
    close(found.by_time["largest_weight"], [weight.max()], rel=1e-5)


def test_the_censoring_check_asks_for_a_model_and_then_tests_only_what_it_lacks():
    data = cohort(1500, dependent_censoring=True, dropout=0.005)
    # "known" goes with z, and censoring does not depend on it beyond that.
    formula = FORMULA + " + known"
    with pytest.warns(bc.BiasWarning, match="depends on 'z', 'x', 'known'.*censoring_model="):
        fit("weighted-pairs", data, formula, censoring="independent")
    with pytest.warns(bc.BiasWarning, match="depends on 'x' "):
        fit("weighted-pairs", data, formula, censoring_model="~ z")
    checks = fit("weighted-pairs", data, formula, censoring_model="~ z + x").checks.set_index("check")
    assert checks.loc["dependent censoring", "passed"]


def test_a_censoring_model_warns_of_its_own_faults():
    data = cohort(100)
    with pytest.warns(bc.ConvergenceWarning, match="censoring_model did not converge"):
        fit(
            "weighted-pairs",
            data.assign(rare=(data["status"] > 0) & (data["id"] < 3)),
            censoring_model="~ rare",
            censoring="independent",
        )

    data = cohort(300, dependent_censoring=True)
    data.loc[data.query("time > 55").index[0], ["x", "z"]] = -3.5, 1
    with pytest.warns(bc.DataWarning, match="a row has a weight of up to"):
        fit("weighted-pairs", data, censoring_model="~ z + x")


@given(st.integers(0, 10_000), st.sampled_from(METHODS), st.sampled_from([1e-3, 12.0, 1e5]))
def test_order_labels_and_units_do_not_matter(seed, method, unit):
    data = cohort(150, share_sampled=0.5)
    formula = FORMULA + " + offset(known)"
    options = {"weights": "weight"} | ({"censoring_model": "~ z + x"} if method in CONSISTENT else {})
    changed = data.sample(frac=1, random_state=seed).assign(
        id=lambda rows: "family " + (500 - rows["id"]).astype(str),
        status=lambda rows: rows["status"].map({0: "alive", 1: "ill", 2: "dead"}),
        time=lambda rows: rows["time"] * unit,
        weight=lambda rows: rows["weight"] * unit,
    )
    names = {"causes": {"dead": "death", "ill": "onset"}, "censored": "alive", "cause": "onset"}
    found = fit(method, changed, formula, times=[50 * unit], **names, **options)
    same_numbers(found.summary(), fit(method, data, formula, times=[50], **options).summary(), 1e-5)


def test_everything_downstream_names_the_cause(tmp_path):
    data = cohort(400, share_sampled=0.5).assign(site=lambda rows: rows["id"] % 2)
    options = {"weights": "weight", "censoring_model": "~ z + x"}
    formula = FORMULA + " + offset(known)"
    model = model_for("two-stage", data, formula, **options)
    mixed = model.fit(method="two-stage")
    robust = fit("weighted-pairs", data, formula, **options)
    by_site = fit("two-stage", data, FORMULA + " + s(known)", study="site", pooling="separate", **options)
    new = {"z": 1, "x": 0, "known": 0.3}
    mixed.save(tmp_path / "fit.nc")
    resampled = mixed.bootstrap(40, seed=1, progress=False)
    tables = [
        mixed.summary(simultaneous=True),
        mixed.baseline(),
        mixed.predict(new),
        mixed.test("z"),
        robust.odds_ratio(new, reference={"z": 0}),
        by_site.curve("known"),
        by_site.difference(new_data=new, between="study"),
        resampled.summary(),
        bc.hausman(robust, mixed).table,
        bc.compare(robust, mixed).table,
        bc.load(tmp_path / "fit.nc").summary(),
    ]
    assert all(set(table["cause"]) == {"onset"} for table in tables)
    same_numbers(model.load(tmp_path / "fit.nc").predict(new), mixed.predict(new))
    close(resampled.summary()["se"], mixed.summary()["se"], rel=0.4)
    with pytest.raises(bc.DataError, match="other data or options"):
        model_for("two-stage", data, formula, cause="death", **options).load(tmp_path / "fit.nc")


def test_the_risk_of_progression_in_mgus2_is_its_cumulative_incidence():
    reference = case("6a-pseudo-incidence-mgus2")["results"][:3]
    causes = {1: "progression", 2: "death"}
    times = [at["t0"] for at in reference]
    model = bc.MixedOdds(
        "Surv(time, status) ~ 1", bc.datasets.mgus2(), cluster="id", random=None, causes=causes, times=times
    )
    found = model.fit(method="two-stage").predict(pd.DataFrame(index=[0]))
    close(found["estimate"], [at["incidence"]["progression"] for at in reference], abs=1e-6)


def hausman_of(data, **mixed_options):
    return bc.hausman(fit("weighted-pairs", data), fit("two-stage", data, **mixed_options))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: model_for("dpql", d, causes=None), "status == 2.*competing risks, give causes="),
        (lambda d: model_for("dpql", d, causes=None, cause="onset"), "cause= needs causes="),
        (lambda d: model_for("dpql", d, cause="onsett"), "cause.*'onset'"),
        (lambda d: model_for("dpql", d, FORMULA + " + strata(z)"), "takes no strata"),
        (lambda d: model_for("dpql", d.assign(w=1 + (d.index == 4)), weights="w"), "varies within.*rows 3, 4, 5"),
        (lambda d: fit("dpql", d.assign(e=d["time"] / 2), entry="e"), r"delayed entry.*sample\(\)"),
        (lambda d: fit("weighted-pairs", d.assign(e=d["time"] / 2), "Surv(e, time, status) ~ z"), "delayed entry"),
        (lambda d: fit("two-stage", cohort(visit_gap=1), "Interval(left, right, status) ~ z"), r"interval.*sample\("),
        (lambda d: model_for("dpql", d, weights="w").fit(se="model"), "se='model' does not allow for sampling"),
        (lambda d: model_for("dpql", d, weights="w").sample(), "posterior does not allow for sampling weights"),
        (lambda d: fit("dpql", d, censoring_model="~ z"), "only to method='two-stage'"),
        (lambda d: fit(METHODS[0], d, censoring_model="~ z"), "only to method='weighted-pairs'"),
        (lambda d: model_for("dpql", d, censoring_model="~ z", censoring_covariate="x"), "not both"),
        (lambda d: model_for("dpql", d, censoring_model="~ z", pseudo_values="pooled"), "no pseudo-values"),
        (lambda d: model_for("dpql", d, censoring_model="~ 1"), "needs a term"),
        (lambda d: model_for("dpql", d, censoring_model="~ time"), "is the outcome"),
        (lambda d: fit("two-stage", d).predict({"z": 1, "x": 0}, kind="survival"), "any cause"),
        (lambda d: fit("two-stage", d).predict({"z": 1, "x": 0}, landmark=45), "any cause"),
        (lambda d: hausman_of(d, cause="death"), "same cause"),
        (lambda d: hausman_of(d, weights="w"), "different sampling weights"),
        (lambda d: hausman_of(d, formula=FORMULA + " + offset(known)"), "different offsets"),
        (
            lambda d: bc.hausman(*(fit(method, d, weights="w") for method in CONSISTENT), covariance="classical"),
            "assumes an efficient fit",
        ),
        (lambda d: bc.pseudo_values(d["time"], d["status"], [50]), "event == 2.*give cause="),
        (lambda d: bc.pseudo_values(d["time"], d["status"], [50], cause=3), "some event has"),
        (lambda d: bc.pseudo_values([1, 2], ["ill", "alive"], [1], cause="ill"), "0 for censoring"),
    ],
)
def test_refusals(call, message):
    data = cohort().assign(w=lambda rows: 1 + rows["id"] % 2)
    with pytest.raises(bc.DataError, match=message):
        call(data)


def test_the_simulator_has_the_incidence_that_it_states():
    simulated = bc.simulate.clustered_onsets(20_000, competing=True, share_sampled=0.3, dropout=0, effect_sd=0, seed=1)
    data = simulated.data
    truth = simulated.truth.query("time == 60").set_index("term")["truth"]
    expected = expit(truth["Intercept"] + truth["z"] * data["z"] + truth["x"] * data["x"])
    residual = ((data["status"] == 1) & (data["time"] <= 60)) - expected
    assert abs(np.average(residual, weights=data["weight"])) < 0.01 < residual.mean()
