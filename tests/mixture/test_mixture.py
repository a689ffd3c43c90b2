import numpy as np
import pandas as pd
import pytest
from helpers import case, close, data_of, gradient, hessian, same_numbers
from scipy import integrate, optimize, stats

import bayesclust as bc
from bayesclust import errors
from frequentist.mixture import em, laws, npmle
from frequentist.mixture.banded import Factorisation
from frequentist.mixture.likelihood import Likelihood
from frequentist.mixture.sample import Parameters, Sample
from frequentist.outcome import Outcome

MEMBERSHIP = {"first": "p_first", "second": "p_second"}
DESIGNS = {
    1: ("x1 + x2", "~ 0", {"first": "extreme-value", "second": "logistic"}),
    2: ("1", "~ x1 + x2", {"first": "normal", "second": errors.StudentT(5)}),
    3: ("x1 + x2", "~ z", {"first": "normal", "second": errors.Normal(scale=2)}),
}
VETERAN = "Surv(time, status) ~ trt + karno + age + smallcell + adeno + large"


def design_model(design, data, **options):
    terms, varying, error_laws = DESIGNS[(design - 1) % 3 + 1]
    options = {"membership": MEMBERSHIP, "varying": varying, "errors": error_laws} | options
    return bc.MixtureTransformation(f"Surv(time, status) ~ {terms}", data, **options)


def check_cox(fit, reference):
    tolerance, baseline = reference["tolerance"], reference["baseline_cumhaz"]
    close(fit.summary()["estimate"], reference["coef"], abs=tolerance["coef_abs"])
    close(fit.summary()["se"], reference["se"], rel=tolerance["se_rel"])
    close(fit.log_likelihood, reference["npmle_loglik"], abs=tolerance["loglik_abs"])
    close(np.exp(fit.baseline(baseline["time"])["estimate"]), baseline["value"]["all"], rel=tolerance["cumhaz_rel"])


@pytest.mark.parametrize(
    ("name", "formula", "method"),
    [
        ("4-cox-veteran", VETERAN, "newton"),
        ("4-cox-veteran", VETERAN, "em"),
        ("4-cox-pbc-delayed-entry", "Surv(age, exit_age, status) ~ trt + female + log_bili0 + albumin0", "newton"),
    ],
)
def test_matches_coxph(name, formula, method):
    check_cox(bc.MixtureTransformation(formula, data_of(case(name))).fit(method=method, ties="breslow"), case(name))


def test_matches_coxph_with_clusters():
    reference = case("4-cox-retinopathy-cluster")
    model = bc.MixtureTransformation(
        "Surv(time, status) ~ trt + adult + risk + trt:adult", data_of(reference), cluster="id"
    )
    check_cox(model.fit(se="model", ties="breslow"), reference)
    close(
        model.fit(ties="breslow").summary()["se"], reference["se_cluster_robust"], rel=reference["tolerance"]["se_rel"]
    )


def test_known_groups_match_coxph():
    data = bc.datasets.veteran().eval("standard = 1 - trt")
    model = bc.MixtureTransformation(
        "Surv(time, status) ~ age", data, membership={"standard": "standard", "test": "trt"}, varying="~ karno"
    )
    check_cox(model.fit(ties="breslow"), case("4-cox-veteran-known-groups"))


@pytest.mark.parametrize("name", ["4-odds-pbc", "4-odds-veteran", "4-odds-veteran-r0.5"])
@pytest.mark.parametrize("method", ["newton", "em"])
def test_matches_proportional_odds(name, method):
    reference = case(name)
    formula, tolerance = f"Surv(time, status) ~ {' + '.join(reference['coef'])}", reference["tolerance"]
    fit = bc.MixtureTransformation(formula, data_of(reference), errors=errors.OddsRate(reference["r"])).fit(
        method=method, ties="breslow"
    )
    close(fit.summary()["estimate"], reference["coef"], abs=tolerance["coef_abs"])
    close(fit.summary()["se"], reference["se"], rel=tolerance["se_rel"])
    close(fit.log_likelihood, reference["loglik"], abs=tolerance["loglik_abs"])
    baseline = fit.baseline(reference["baseline"]["time"])
    close(np.exp(baseline["estimate"]), reference["baseline"]["Phi"], rel=tolerance["Phi_rel"])
    close(np.exp(baseline["estimate"]) * baseline["se"], reference["baseline"]["Phi_se"], rel=tolerance["se_rel"])


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (errors.ExtremeValue(location=1, scale=2), stats.gumbel_l(1, 2)), (errors.Logistic(), stats.logistic()),
        (errors.Normal(scale=0.2), stats.norm(0, 0.2)), (errors.StudentT(5), stats.t(5)),
        (errors.Custom(stats.hypsecant.logpdf, stats.hypsecant.logsf), stats.hypsecant()),
    ],
)  # fmt: skip
def test_laws_match_scipy_and_stay_finite(law, peer):
    u = np.linspace(-4, 4, 9)
    for function, expected in ((law._law().log_density, peer.logpdf), (law._law().log_survival, peer.logsf)):
        found = function(u)
        close(found.value, expected(u), rel=1e-9, abs=1e-12)
        close(found.slope, (expected(u + 1e-5) - expected(u - 1e-5)) / 2e-5, rel=1e-6, abs=1e-6)
        close(found.curvature, (expected(u + 1e-3) - 2 * expected(u) + expected(u - 1e-3)) / 1e-6, rel=1e-4, abs=1e-5)
        far = function(np.array([-1e6, -800.0, 800.0, 1e6]))
        assert np.isfinite([far.value, far.slope, far.curvature]).all()


@pytest.mark.filterwarnings("ignore:Event times are heavily tied:bayesclust.BiasWarning")
def test_equals_a_direct_maximisation_with_ties_and_delayed_entry(monkeypatch):
    # With so few rows the sandwich would be corrected, which has its own tests.
    monkeypatch.setattr("bayesclust.mixture.fit.few_clusters.FEW_TO_CORRECT", 0)
    data = bc.simulate.mixture(40, design=3, seed=1).data
    data["time"] = data["time"].rank().floordiv(4) + 1
    data["entry"] = np.where(np.arange(40) % 3 == 0, data["time"] // 2, 0)
    times, event = np.unique(data["time"][data["status"] == 1]), data["status"].to_numpy() == 1
    place, entered = (np.searchsorted(times, data[column], side="right") for column in ("time", "entry"))
    peers, shares = (stats.norm(), stats.t(5)), data[["p_first", "p_second"]].to_numpy().T
    x = data["x2"].to_numpy()

    def by_row(theta):
        levels = np.append(-np.inf, np.log(np.cumsum(np.exp(theta[2:]))))
        shifts = theta[0] * x, theta[0] * x + theta[1]
        seen = sum(
            q * np.where(event, law.pdf(levels[place] + s), law.sf(levels[place] + s))
            for q, law, s in zip(shares, peers, shifts)
        )
        reached = sum(q * law.sf(levels[entered] + s) for q, law, s in zip(shares, peers, shifts))
        return np.log(seen / reached) + np.where(event, theta[2:][place - 1] - levels[place], 0)

    best = optimize.minimize(
        lambda theta: -by_row(theta).sum(),
        np.append([0, 0], np.full(len(times), -1.0)),
        options={"gtol": 1e-7},
        jac="3-point",
    )
    inverse = np.linalg.inv(-hessian(lambda theta: by_row(theta).sum(), best.x))
    scores = gradient(by_row, best.x)
    to_levels = gradient(lambda theta: np.append(theta[:2], np.log(np.cumsum(np.exp(theta[2:])))), best.x)
    laws_by_name = {"first": "normal", "second": errors.StudentT(5)}
    model = bc.MixtureTransformation("Surv(entry, time, status) ~ x2", data, membership=MEMBERSHIP, errors=laws_by_name)
    for se, covariance in (("model", inverse), ("sandwich", inverse @ scores @ scores.T @ inverse)):
        fit = model.fit(se=se, ties="breslow")
        close(fit.log_likelihood, -best.fun, abs=1e-8)
        close(fit.summary()["estimate"], best.x[:2], abs=1e-5)
        close(
            [*fit.summary()["se"], *fit.baseline(times)["se"]],
            np.sqrt(np.diag(to_levels.T @ covariance @ to_levels)),
            rel=1e-4,
        )


@pytest.mark.parametrize("design", [1, 2, 3, 4, 5, 6])
def test_designs_are_recovered_and_em_reaches_the_same_maximum(design):
    simulated = bc.simulate.mixture(1500, design=design, seed=design)
    model = design_model(design, simulated.data)
    fit = model.fit()
    if design in (1, 4):
        by_em = model.fit(method="em")
    else:
        with pytest.warns(bc.ConvergenceWarning, match="EM's weights turned negative in round 1"):
            by_em = model.fit(method="em")
    table = fit.summary().merge(simulated.truth)
    assert fit.converged and len(table) == len(simulated.truth)
    assert (np.abs(table["estimate"] - table["truth"]) < 3.5 * table["se"]).all()
    same_numbers(by_em.summary(), fit.summary(), 1e-5)


def test_groupwise_averages_the_groups_by_size():
    data = bc.simulate.mixture(800, seed=2).data
    fit = design_model(1, data).fit(method="groupwise")
    parts = [(len(rows) / 800, design_model(1, rows).fit()) for _, rows in data.groupby("p_first")]
    for ask in (lambda result: result.summary(), lambda result: result.baseline([0.3])):
        close(ask(fit)["estimate"], sum(share * ask(part)["estimate"] for share, part in parts), abs=1e-6)
        close(ask(fit)["se"] ** 2, sum((share * ask(part)["se"]) ** 2 for share, part in parts), rel=1e-5)
    assert fit.bootstrap(5, seed=1, progress=False).n_failed == 0
    with pytest.raises(bc.DataError, match="varying='~ 0'"):
        design_model(2, data).fit(method="groupwise")


@pytest.fixture(scope="module")
def wilms():
    membership = {"favourable": "p_favourable", "unfavourable": "p_unfavourable"}
    return bc.MixtureTransformation(
        "Surv(time, status) ~ I(stage > 2)", bc.datasets.wilms(), membership=membership
    ).fit()


def test_wilms_is_near_the_full_data_and_far_from_the_local_reading(wilms):
    def known(column):
        return (
            bc.MixtureTransformation(f"Surv(time, status) ~ I(stage > 2) + {column}", bc.datasets.wilms())
            .fit()
            .summary()["estimate"][1]
        )

    close(
        [wilms.summary()["estimate"][1], known("unfavourable_central"), known("unfavourable_local")],
        [1.64, 1.60, 1.33],
        abs=0.005,
    )


def test_predictions_follow_from_the_parameters(wilms):
    (stage, histology), level = wilms.summary()["estimate"], wilms.baseline([730])["estimate"].item()
    survival = np.exp(-np.exp(level + stage + np.array([0, histology])))
    close(wilms.predict({"stage": 3}, times=[730], kind="survival")["estimate"], survival, abs=1e-10)
    child = {"stage": 3, "p_favourable": 0.7, "p_unfavourable": 0.3, "time": 730, "status": 0}
    close(wilms.predict(child, times=[730])["estimate"], [1 - survival @ [0.7, 0.3]], abs=1e-10)
    for status, weight in ((0, survival * [0.7, 0.3]), (1, survival * [0.7, 0.3 * np.exp(histology)])):
        close(
            wilms.predict(child | {"status": status}, kind="membership")["estimate"], weight / weight.sum(), abs=1e-10
        )
    assert wilms.predict(child, times=[0])["estimate"].item() == 0
    quartile = wilms.quantile({"stage": 3}, [0.25, 0.9], subgroup="unfavourable")
    around = wilms.predict(
        {"stage": 3}, times=quartile["estimate"].iloc[0] - np.array([0.5, 0]), subgroup="unfavourable"
    )["estimate"]
    assert around.iloc[0] < 0.25 <= around.iloc[1] and np.isnan(quartile["estimate"].iloc[1])


def test_a_positive_coefficient_brings_onset_forward_by_its_years():
    rng = np.random.default_rng(4)
    x = rng.integers(2, size=4000)
    data = pd.DataFrame({"age": 50 - 4 * x + 8 * rng.standard_normal(4000), "status": 1, "x": x})
    fit = bc.MixtureTransformation("Surv(age, status) ~ x", data, errors="normal").fit()
    shift = fit.effect_in_time("x").iloc[0]
    assert fit.summary()["estimate"].item() > 0 and abs(shift["estimate"] + 4) < 3 * shift["se"]
    close(shift["se"], 8 * np.sqrt(4 / 4000), rel=0.2)


def test_likelihood_ratio_and_profile_equal_refits():
    data = bc.simulate.mixture(400, design=3, seed=5).data
    fit = design_model(3, data).fit()
    common = bc.MixtureTransformation(
        "Surv(time, status) ~ x1 + x2 + z", data, membership=MEMBERSHIP, errors=DESIGNS[3][2]
    ).fit()
    close(
        fit.test("z", null="equal", method="lr")["statistic"],
        [2 * (fit.log_likelihood - common.log_likelihood)],
        abs=1e-6,
    )
    contrast = np.array([0, 0, 0, -1, 1])
    close(
        fit.test("z", null="equal")["statistic"],
        [(contrast @ fit.summary()["estimate"]) ** 2 / (contrast @ fit.cov().to_numpy() @ contrast)],
        rel=1e-5,
    )
    assert fit.test(["x1", "z"])["df"].item() == 3
    # A known shift of the second subgroup's errors fixes its intercept.
    limit = fit.profile().set_index("term").loc["Intercept", "upper"]
    fixed = design_model(
        3, data, varying="~ 0 + z", errors={"first": "normal", "second": errors.Normal(location=-limit, scale=2)}
    ).fit()
    close(2 * (fit.log_likelihood - fixed.log_likelihood), stats.chi2.ppf(0.95, 1), abs=1e-4)


def test_the_cluster_bootstrap_sees_duplicated_rows():
    data = bc.simulate.mixture(200, seed=6).data.assign(family=np.arange(200))
    single = design_model(1, data).fit(se="sandwich").summary()
    fit = design_model(1, pd.concat([data] * 3), cluster="family").fit(ties="breslow")
    same_numbers(fit.summary(), single)
    close(fit.bootstrap(200, seed=1, progress=False).summary()["se"], single["se"], rel=0.2)


def test_carrier_probabilities():
    f = 0.1
    close(bc.carrier_probability([0, 1, 2], "parent", f), [f, (1 + f) / 2, 1], abs=1e-12)
    close(
        bc.carrier_probability([0, 1, 2], ["Sister"] * 3, f),
        [f - f**2 / 4, (2 + 3 * f - f**2) / 4, 1 - (1 - f) ** 2 / 4],
        abs=1e-12,
    )
    population = np.array([(1 - f) ** 2, 2 * f * (1 - f), f**2])
    close(bc.carrier_probability([0, 1, 2], "cousin", f, inheritance="recessive") @ population, f**2, abs=1e-12)
    with pytest.raises(bc.DataError, match="Did you mean 'sibling'"):
        bc.carrier_probability(1, "sibbling", f)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(p_first=d["p_first"] - 0.2, p_second=d["p_second"] + 0.2), "negative.*'p_first'"),
        (lambda d: d.assign(p_first=d["p_first"].mask(d.index == 7)), "'p_first' is missing in rows 7"),
        (lambda d: d.assign(p_first=100 * d["p_first"], p_second=100 * d["p_second"]), "percent"),
        (lambda d: d.assign(p_first=0.9 * d["p_first"]), "must sum to 1"),
        (lambda d: d.assign(p_first=0.3, p_second=0.7), "cannot identify 2 subgroups"),
        (lambda d: d.assign(status=0), "no events"),
        (lambda d: d.assign(x2=2 * d["x1"]), "'x2' is collinear with 'x1'"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(bc.DataError, match=message):
        design_model(3, change(bc.simulate.mixture(100, design=3, seed=7).data))


def test_rounded_thirds_are_accepted():
    data = bc.simulate.mixture(300, seed=8).data
    shares = np.array([[0.33, 0.33, 0.33], [1, 0, 0], [0, 1, 0], [0, 0, 1]])[np.arange(300) % 4]
    fits = [
        bc.MixtureTransformation(
            "Surv(time, status) ~ x1", data.assign(**dict(zip("abc", values.T))), membership=dict(zip("ABC", "abc"))
        ).fit()
        for values in (shares, shares / shares.sum(axis=1, keepdims=True))
    ]
    same_numbers(fits[0].summary(), fits[1].summary())


@pytest.mark.parametrize("method", ["newton", "em"])
def test_an_infinite_coefficient_is_named(method):
    data = bc.datasets.veteran().eval("spared = 1 - status")
    with pytest.warns(bc.ConvergenceWarning) as caught:
        fit = bc.MixtureTransformation("Surv(time, status) ~ karno + spared", data).fit(method=method, firth=False)
    assert not fit.converged and "of 'spared' is running to infinity" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:The fit assumes that no one has an onset before:bayesclust.BiasWarning")
@pytest.mark.parametrize(("earliest", "biased"), [(10, False), (50, True)])
def test_onsets_before_anyone_enters_are_warned_of(earliest, biased):
    rng = np.random.default_rng(5)
    x, entry = rng.normal(size=8000), rng.uniform(earliest, 60, 8000)
    onset = 60 * np.exp((rng.logistic(size=8000) - x) / 4)
    data = pd.DataFrame({"entry": entry, "time": np.minimum(onset, 90), "status": onset <= 90, "x": x})[onset > entry]
    fit = bc.MixtureTransformation("Surv(entry, time, status) ~ x", data, errors="logistic").fit()
    row = fit.summary().iloc[0]
    assert (abs(row["estimate"] - 1) > 3 * row["se"]) == biased
    assert ["before the earliest entry" in str(warning) for warning in fit.warnings] == [True] * biased


def test_a_shift_past_the_last_onset_is_warned_of():
    rng = np.random.default_rng(6)
    x = rng.integers(2, size=2000)
    onset = 60 + 5 * x + 8 * rng.standard_normal(2000)
    data = pd.DataFrame({"age": np.minimum(onset, 65), "status": onset <= 65, "x": x})
    with pytest.warns(bc.ExtrapolationWarning, match="understated"):
        bc.MixtureTransformation("Surv(age, status) ~ x", data, errors="normal").fit().effect_in_time("x")


def test_groupwise_says_where_it_has_no_curve():
    data = bc.simulate.mixture(300, seed=2).data
    with pytest.warns(bc.ExtrapolationWarning, match="every group has had an event"):
        design_model(1, data).fit(method="groupwise").baseline([data.query("status == 1")["time"].min()])


def test_groupwise_keeps_each_groups_delayed_entry():
    data = bc.simulate.mixture(600, seed=2).data
    data["entry"] = np.where(data.index % 2, 0.8 * data["time"], 0.0)

    def estimates(rows, method):
        model = bc.MixtureTransformation(
            "Surv(entry, time, status) ~ x1 + x2", rows, membership=MEMBERSHIP, varying="~ 0", errors=DESIGNS[1][2]
        )
        return model.fit(method=method).summary()["estimate"]

    average = sum(len(rows) / len(data) * estimates(rows, "newton") for _, rows in data.groupby("p_first"))
    close(estimates(data, "groupwise"), average, abs=1e-6)


def test_groupwise_names_a_coefficient_that_is_infinite_in_one_group():
    data = bc.simulate.mixture(400, seed=2).data
    data["x1"] = data["x1"].mask(data["p_first"] == 1, 1 - data["status"])
    with pytest.warns(bc.ConvergenceWarning, match="of 'x1' is running to infinity"):
        assert not design_model(1, data).fit(method="groupwise").converged


def test_a_lone_early_event_leaves_cox_coefficients_alone():
    # Its risk set is itself, so it takes the Kaplan-Meier curve to zero and adds nothing to the partial likelihood.
    late = bc.simulate.mixture(1000, seed=1).data.eval("time = time + 1").assign(entry=1.0)
    lone = late.head(1).assign(entry=0.0, time=0.5, status=1)
    formula = "Surv(entry, time, status) ~ x1 + x2"
    with pytest.warns(bc.BiasWarning, match="with only 1 at risk"):
        with_lone = bc.MixtureTransformation(formula, pd.concat([lone, late])).fit()
    without = bc.MixtureTransformation(formula, late.assign(entry=0.0)).fit()
    same_numbers(with_lone.summary(), without.summary())


def test_other_starts_escape_a_maximum_with_the_subgroups_swapped():
    rng = np.random.default_rng(4)
    p_first = rng.choice([0.4, 0.6], 150)
    z = rng.normal(size=150)
    slope = np.where(rng.random(150) < p_first, 3, -3)
    time = rng.exponential(size=150) * np.exp(-slope * z)
    data = pd.DataFrame({"time": time, "status": 1, "z": z, "p_first": p_first, "p_second": 1 - p_first})
    model = bc.MixtureTransformation("Surv(time, status) ~ 1", data, membership=MEMBERSHIP, varying="~ 0 + z")
    from_zero = npmle.maximum(Likelihood(model._encoding.sample), extra_starts=0)
    assert from_zero.is_finite_maximum, "these data must have a second maximum, and zero must lead to it"

    fit = model.fit()
    assert fit.log_likelihood > from_zero.log_likelihood + 1
    close(fit.summary()["estimate"], [3, -3], abs=0.5)
    assert "other starts ended at lower maxima" in repr(fit)


def test_a_pilot_fit_changes_no_answer(monkeypatch):
    model = design_model(3, bc.simulate.mixture(1000, design=3, seed=1).data)
    whole = model.fit()
    monkeypatch.setattr(npmle, "PILOT_ROWS", 250)
    assert npmle._pilot_coefficients(model._encoding.sample, extra_starts=0) is not None
    same_numbers(model.fit().summary(), whole.summary())


@pytest.mark.parametrize("method", ["newton", "em"])
def test_the_size_of_a_block_changes_no_answer(method, monkeypatch):
    data = bc.simulate.mixture(200, seed=1).data.assign(family=np.arange(200) // 2)
    model = design_model(1, data.assign(time=data["time"].rank() // 3), cluster="family")
    whole = model.fit(method=method)
    monkeypatch.setattr("frequentist.arrays.BLOCK_SIZE", 1000)
    assert len(Likelihood(model._encoding.sample).blocks) > 5
    cut = model.fit(method=method)
    same_numbers(cut.summary(), whole.summary())
    same_numbers(cut.baseline(), whole.baseline())


def test_newton_climbs_from_where_the_likelihood_is_not_concave():
    likelihood = Likelihood(tied_sample(200, [laws.StudentT(3), laws.StudentT(3)]))
    near = npmle.null_start(likelihood)
    far = Parameters(near.coefficients, near.levels + 8)
    with pytest.raises(np.linalg.LinAlgError):
        Factorisation(likelihood.evaluate(far).information)
    found = npmle.newton(likelihood, far)
    assert found.is_finite_maximum
    close(found.parameters.coefficients, npmle.newton(likelihood, near).parameters.coefficients, abs=1e-5)


@pytest.mark.filterwarnings("ignore:The coefficient of 'spared' is running to infinity:bayesclust.ConvergenceWarning")
def test_profile_limits_equal_those_of_the_partial_likelihood():
    data = bc.datasets.veteran().eval("spared = 1 - status")
    at_risk = data["time"].to_numpy() >= data.query("status == 1")[["time"]].to_numpy()

    def partial_likelihood(beta, name):
        predictor = beta * data[name]
        return predictor @ data["status"] - np.log(at_risk @ np.exp(predictor)).sum()

    def limits(name):
        fit = bc.MixtureTransformation(f"Surv(time, status) ~ {name}", data).fit(ties="breslow", firth=False)
        estimate, lower, upper = fit.profile().loc[0, ["estimate", "lower", "upper"]]
        return partial_likelihood(estimate, name) - stats.chi2.ppf(0.95, 1) / 2, estimate, lower, upper

    target, estimate, lower, upper = limits("karno")
    assert lower < estimate < upper
    close([partial_likelihood(lower, "karno"), partial_likelihood(upper, "karno")], [target, target], abs=1e-4)

    # No one who is spared has an event, so the likelihood never falls on one side.
    target, _, lower, upper = limits("spared")
    assert lower == -np.inf
    close(partial_likelihood(upper, "spared"), target, abs=1e-4)


# The variances of the gamma frailties that give the two subgroups their odds-rate laws.
FRAILTY_VARIANCES = (0.5, 1.0)


def tied_sample(n, error_laws):
    """Return two uncertain subgroups with tied times. The coefficients: x1, an intercept, and x2 in each."""
    data = bc.simulate.mixture(n, seed=11).data
    time = data["time"].rank().floordiv(3).to_numpy()
    maps = np.zeros((2, 3, 4))
    maps[:, 1, 0] = 1.0
    maps[1, 0, 1] = 1.0
    maps[0, 2, 2] = 1.0
    maps[1, 2, 3] = 1.0
    return Sample(
        outcome=Outcome.right_censored(time, data["status"].to_numpy() == 1),
        membership=data[["p_first", "p_second"]].to_numpy(),
        design=np.column_stack([np.ones(n), data["x1"], data["x2"]]),
        maps=maps,
        laws=error_laws,
    )


class PaperRound:
    """One round of the EM as section 2.2 writes it, integrating over the gamma frailty numerically."""

    def __init__(self, sample, at):
        self.sample = sample
        self.time = sample.outcome.time
        self.event = sample.outcome.event
        self.event_times = np.unique(self.time[self.event])
        self.ties = np.array([(self.event & (self.time == t)).sum() for t in self.event_times])
        phi = np.append(0.0, np.exp(at.levels))[np.searchsorted(self.event_times, self.time, side="right")]
        relative_risk = np.exp(self.predictor(at.coefficients))
        variance = np.array(FRAILTY_VARIANCES)

        def a_and_ra(r):
            psi = stats.gamma.pdf(r, 1 / variance, scale=variance)
            a = (r * relative_risk) ** self.event[:, None] * np.exp(-r * phi[:, None] * relative_risk)
            return np.array([1, r])[:, None, None] * a * sample.membership * psi

        a, ra = integrate.quad_vec(a_and_ra, 0, np.inf, epsabs=1e-12, epsrel=1e-12)[0]
        self.posterior = a / a.sum(axis=1, keepdims=True)
        self.frailty = ra / a.sum(axis=1, keepdims=True)

    def predictor(self, coefficients):
        common, intercept, first, second = coefficients
        _, x1, x2 = self.sample.design.T
        return np.column_stack([common * x1 + first * x2, common * x1 + intercept + second * x2])

    def jumps(self, coefficients):
        """Equation 2."""
        risk = (self.frailty * np.exp(self.predictor(coefficients))).sum(axis=1)
        return self.ties / np.array([risk[self.time >= t].sum() for t in self.event_times])

    def profiled_q(self, coefficients):
        """Q with equation 2 put in, less constants. Its gradient is equation 3."""
        of_events = (self.posterior * self.predictor(coefficients))[self.event].sum()
        return of_events + self.ties @ np.log(self.jumps(coefficients))


@pytest.fixture(scope="module")
def one_round():
    sample = tied_sample(90, [laws.OddsRate(variance) for variance in FRAILTY_VARIANCES])
    likelihood = Likelihood(sample)
    at = Parameters(np.array([0.6, -0.2, 1.4, 1.9]), npmle.null_start(likelihood).levels)
    assert likelihood.ties.max() == 3
    return likelihood, at, PaperRound(sample, at)


def test_the_e_step_equals_the_papers_integrals(one_round):
    likelihood, at, paper = one_round
    risk_weight = paper.frailty * np.exp(paper.predictor(at.coefficients))
    expectations = em.e_step(likelihood, at)
    for expected in expectations:
        close(expected.posterior.T, paper.posterior[expected.block.rows], abs=1e-9)
        close(expected.risk_weight.T, risk_weight[expected.block.rows], rel=1e-8)
    rows = np.concatenate([expected.block.rows for expected in expectations])
    assert sorted(rows) == np.flatnonzero(paper.time >= paper.event_times[0]).tolist()


def test_the_m_step_is_a_newton_step_on_equation_3_and_then_equation_2(one_round):
    likelihood, at, paper = one_round
    step = np.linalg.solve(-hessian(paper.profiled_q, at.coefficients), gradient(paper.profiled_q, at.coefficients))
    assert 0.05 < np.abs(step).max() < em.LONGEST_STEP
    update = em.m_step(likelihood, at, em.e_step(likelihood, at))
    close(update.coefficients, at.coefficients + step, abs=1e-5)
    close(np.exp(update.levels), np.cumsum(paper.jumps(update.coefficients)), rel=1e-8)


def test_the_em_climbs_in_every_round():
    likelihood = Likelihood(tied_sample(300, [laws.OddsRate(0.0), laws.OddsRate(1.0)]))
    at = npmle.null_start(likelihood)
    values = [likelihood.evaluate(at).value]
    for _ in range(15):
        at = em.m_step(likelihood, at, em.e_step(likelihood, at))
        values.append(likelihood.evaluate(at).value)
    assert (np.diff(values) > 0).all()


def test_the_em_reaches_the_maximum_without_newton():
    likelihood = Likelihood(tied_sample(300, [laws.OddsRate(0.0), laws.OddsRate(1.0)]))
    run = em.iterate(likelihood, npmle.null_start(likelihood))
    maximum = npmle.maximum(likelihood, extra_starts=4).parameters
    assert run.breakdown == ""
    close(run.parameters.coefficients, maximum.coefficients, abs=1e-6)
    close(run.parameters.levels, maximum.levels, abs=1e-6)


def test_an_em_that_runs_out_of_rounds_says_so(monkeypatch):
    monkeypatch.setattr(em, "MAX_ROUNDS", 3)
    model = design_model(1, bc.simulate.mixture(200, seed=1).data)
    with pytest.warns(bc.ConvergenceWarning, match="EM had not converged after 3 rounds; Newton's method finished"):
        fit = model.fit(method="em")
    same_numbers(fit.summary(), model.fit().summary())


def test_an_em_that_goes_downhill_says_so(monkeypatch):
    monkeypatch.setattr(em, "m_step", lambda likelihood, at, _: Parameters(at.coefficients - 1, at.levels))
    model = design_model(1, bc.simulate.mixture(200, seed=1).data)
    with pytest.warns(bc.ConvergenceWarning, match="EM lowered the likelihood in round 1; Newton's method finished"):
        fit = model.fit(method="em")
    same_numbers(fit.summary(), model.fit().summary())
