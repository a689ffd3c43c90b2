"""The interval-censored NPMLE."""

import numpy as np
import pandas as pd
import pytest
from helpers import case, cases, close, gradient, same_numbers
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import bayesclust as bc
from frequentist.mixture import npmle
from frequentist.mixture.sample import Parameters
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import aalen_johansen
from frequentist.survival.turnbull import turnbull

CARRIERS = {"other": "p_other", "carrier": "p_carrier"}
LIVER = "Interval(left, right) ~ trt + age + log_bili0"


@pytest.fixture(scope="module")
def liver():
    return bc.MixtureTransformation(LIVER, bc.datasets.pbc_hepato()).fit()


@pytest.mark.parametrize("name", cases("6d-*"))
def test_fits_match_icenreg(name):
    reference = case(name)
    tolerance = reference["tolerance"]
    errors = "extreme-value" if name.endswith("ph") else "logistic"
    fit = bc.MixtureTransformation(LIVER, bc.datasets.pbc_hepato(), errors=errors).fit()
    close(fit.summary()["estimate"], reference["coef"], abs=tolerance["coef_abs"])
    close(fit.summary()["se"], reference["se_profile"], rel=tolerance["se_rel"])
    close(fit.log_likelihood, reference["loglik"], abs=tolerance["loglik_abs"])
    baseline = pd.DataFrame({key: reference["baseline"][key] for key in ("time", "survival")}).dropna()
    survival = fit.predict(reference["baseline"]["means"], times=baseline["time"], kind="survival")
    close(survival["estimate"], baseline["survival"], abs=tolerance["survival_abs"])


def awkward_rows(n_families, seed):
    """Return uncertain carriers with late entry, weights, strata and an offset, of whom some have exact times."""
    options = {"death": False, "visit_gap": 8, "offset": True, "strata": True, "weighted": True}
    rows = bc.simulate.kin_cohort(n_families, seed=seed, **options).data
    is_exact = rows["right"].notna() & (rows["id"] % 4 == 0)
    middle = (rows["left"] + rows["right"]) / 2
    return rows.assign(left=rows["left"].mask(is_exact, middle), right=rows["right"].mask(is_exact, middle))


def awkward_model(rows, errors="logistic", **options):
    formula = "Interval(left, right) ~ x + offset(o) + strata(site)"
    options = {"weights": "weight"} | options
    return bc.MixtureTransformation(formula, rows, membership=CARRIERS, errors=errors, entry="entry", **options)


def written_out(rows, laws, slope, carrier, level_at):
    """Return the log-likelihood, where ``level_at(times, site)`` is H."""

    def survival(times):
        residual = level_at(times.to_numpy(), rows["site"].to_numpy()) + slope * rows["x"] + rows["o"]
        return rows["p_other"] * laws[0].sf(residual) + rows["p_carrier"] * laws[1].sf(residual + carrier)

    left = rows["left"] - 1e-7 * (rows["left"] == rows["right"])
    chance = survival(left) - survival(rows["right"].fillna(0)) * rows["right"].notna()
    return np.log(chance / survival(rows["entry"])) @ rows["weight"] / rows["weight"].mean()


def test_no_rising_h_at_any_times_is_more_likely_than_the_estimate():
    rows = awkward_rows(25, seed=1)
    laws = (stats.logistic, stats.t(5))
    model = awkward_model(rows, {"other": "logistic", "carrier": bc.errors.StudentT(5)})
    likelihood = npmle.likelihood_of(model._encoding.stacked)
    estimate = npmle.maximum(likelihood, 4)
    assert estimate.converged

    # H may jump at every time in the data, and not only in Turnbull's intervals.
    times = np.unique(rows[["left", "right", "entry"]].stack().dropna())

    def loss(point):
        with np.errstate(all="ignore"):
            levels = np.log(np.cumsum(point[2:].reshape(2, -1) ** 2, axis=1))
            levels = np.pad(levels, [(0, 0), (1, 0)], constant_values=-np.inf)
            value = written_out(
                rows, laws, *point[:2], lambda at, site: levels[site, np.searchsorted(times, at, "right")]
            )
        return -value

    encoding = model._encoding
    coefficients = encoding.transform @ estimate.parameters.coefficients
    shift = encoding.level_shift @ estimate.parameters.coefficients - encoding.offset_centre
    index = encoding.steps.last_by(np.tile(times, (2, 1)), np.arange(2))
    phi = np.where(index < 0, 0.0, np.exp(estimate.parameters.levels[index] + shift))
    phi = np.where(times >= encoding.jumps.last_right[:, None], 1e30, phi)
    at_estimate = np.append(coefficients, np.sqrt(np.diff(phi, prepend=0.0)))
    close(-loss(at_estimate), estimate.log_likelihood, abs=1e-6)
    is_exact = (rows["left"] == rows["right"]).to_numpy()[:, None]
    # As with exact times, H is taken to jump only where an event may lie. Under late entry that is a restriction.
    may_hold = (times <= rows[["right"]].to_numpy()) & (times > rows[["left"]].to_numpy() - 1e-9 * is_exact)
    for place in 2 + np.flatnonzero([may_hold[rows["site"] == site].any(axis=0) for site in (0, 1)]):
        moved = at_estimate.copy()
        moved[place] = np.sqrt(moved[place] ** 2 + 1e-4)
        assert -loss(moved) < estimate.log_likelihood + 1e-7
    close(optimize.approx_fprime(coefficients, lambda own: loss(np.append(own, at_estimate[2:]))), [0, 0], abs=1e-4)


def test_the_score_and_information_are_the_likelihoods_derivatives():
    likelihood = npmle.likelihood_of(awkward_model(awkward_rows(15, seed=2), "normal")._encoding.stacked)
    point = np.append([0.3, -0.2], np.linspace(-2, 1, len(likelihood.steps)))

    def evaluate(at):
        return likelihood.evaluate(Parameters(at[:2], at[2:]))

    def score(at):
        return np.append(evaluate(at).score.coefficients, evaluate(at).score.levels)

    close(score(point), gradient(lambda at: evaluate(at).value, point), abs=1e-5)
    found = evaluate(point).information
    levels = np.diag(found.whole_diagonal) - np.diag(found.gaps, 1) - np.diag(found.gaps, -1) + found.coupling.toarray()
    close(np.block([[found.corner, found.border.T], [found.border, levels]]), -gradient(score, point), abs=1e-4)


@pytest.mark.filterwarnings("ignore:Times .* lie between visits")
def test_current_status_with_no_covariate_is_the_isotonic_regression():
    rng = np.random.default_rng(0)
    visit = np.sort(rng.uniform(0, 2, 300))
    found = rng.exponential(size=300) < visit
    rows = pd.DataFrame({"left": np.where(found, np.nan, visit), "right": np.where(found, visit, np.nan)})
    fit = bc.MixtureTransformation("Interval(left, right) ~ 1", rows, errors="normal").fit()
    expected = optimize.isotonic_regression(found).x
    inside = (expected > 0) & (expected < 1)
    close(fit.predict({}, times=visit[inside])["estimate"].head(inside.sum()), expected[inside], abs=1e-5)
    outcome = Outcome(np.where(found, 0, visit), np.where(found, visit, np.inf), found.astype(int))
    close(1 - turnbull(outcome).at(visit), expected, abs=0.02)


def test_turnbulls_curve_of_exact_times_is_aalen_and_johansens():
    rows = bc.simulate.kin_cohort(100, weighted=True, seed=3).data
    time, cause, entry, weight = (rows[name].to_numpy() for name in ("time", "status", "entry", "weight"))
    outcome = Outcome(time, np.where(cause > 0, time, np.inf), cause, entry=entry, weight=weight)
    for own in (1, 2):
        close(turnbull(outcome, own).at(time), aalen_johansen(outcome, own).at(time), abs=1e-5)


def test_whole_years_as_intervals_do_not_shrink_the_effect():
    rng = np.random.default_rng(1)
    x = rng.integers(2, size=6000)
    year = np.ceil(rng.exponential(2 / np.exp(0.7 * x)))
    rows = pd.DataFrame({"x": x, "time": np.minimum(year, 4), "status": year <= 4})
    with pytest.warns(bc.BiasWarning, match="heavily tied"):
        assert (
            bc.MixtureTransformation("Surv(time, status) ~ x", rows).fit(ties="breslow").summary()["upper"].item()
            < 0.65
        )
    fit = bc.MixtureTransformation("Interval(time - status, time, status) ~ x", rows).fit()
    assert fit.summary()["lower"].item() < 0.7 < fit.summary()["upper"].item()
    close(fit.predict({"x": 0}, times=[1, 3])["estimate"], -np.expm1([-0.5, -1.5]), abs=0.02)
    with pytest.warns(bc.ExtrapolationWarning, match="Times 2.5 lie between visits"):
        fit.predict({"x": 0}, times=[2, 2.5])


@given(seed=st.integers(0, 99), unit=st.sampled_from([1 / 365.25, 24.0]), blank=st.sampled_from([np.inf, None, ""]))
def test_order_units_and_the_spelling_of_open_ends_change_nothing(liver, seed, unit, blank):
    rows = bc.datasets.pbc_hepato().sample(frac=1, random_state=seed)
    right = pd.Series([blank if np.isnan(end) else end * unit for end in rows["right"]], rows.index)
    rows = rows.assign(left=rows["left"].replace(0, np.nan) * unit, right=right, age=rows["age"] * unit)
    table = bc.MixtureTransformation(LIVER, rows).fit().summary()
    same_numbers(table.iloc[[0, 2]], liver.summary().iloc[[0, 2]], 1e-4)


def test_doubling_a_weight_is_doubling_the_row():
    rows = awkward_rows(150, seed=4)
    chosen = rows["id"] % 3 == 0
    doubled = awkward_model(rows.assign(weight=rows["weight"] * (1 + chosen))).fit()
    close(
        doubled.summary()["estimate"],
        awkward_model(pd.concat([rows, rows[chosen]])).fit().summary()["estimate"],
        abs=1e-4,
    )


def test_the_profile_and_the_sandwich_agree_roughly_and_results_are_saved(liver, tmp_path):
    model = bc.MixtureTransformation(LIVER, bc.datasets.pbc_hepato())
    wald = liver.summary()
    close(liver.profile()[["lower", "upper"]].T / wald["se"], wald[["lower", "upper"]].T / wald["se"], abs=0.2)
    close(liver.test("trt", method="lr")["statistic"], liver.test("trt")["statistic"], rel=0.1)
    close(model.fit(se="sandwich").summary()["se"], wald["se"], rel=0.1)
    replicates = liver.bootstrap(10, seed=1, progress=False)
    assert replicates.n_failed == 0
    row = bc.datasets.pbc_hepato().head(2)
    for result in (liver, replicates):
        result.save(tmp_path / "liver.nc")
        same_numbers(model.load(tmp_path / "liver.nc").predict(row), result.predict(row), 1e-12)
        assert result.quantile(row)["estimate"].notna().all()


def test_at_regular_visits_the_bootstrap_agrees_with_the_sandwich():
    rows = bc.simulate.kin_cohort(200, death=False, entry=None, visit_gap=10, correlation=0.6, known=True, seed=5).data
    fit = bc.MixtureTransformation("Interval(left, right) ~ x + p_carrier", rows, cluster="family").fit()
    replicates = fit.bootstrap(150, seed=1, progress=False)
    # The bootstrap's own error is 6%.
    close(replicates.summary()["se"], fit.summary()["se"], rel=0.2)
    close(replicates.baseline([50, 70])["se"], fit.baseline([50, 70])["se"], rel=0.2)


def test_a_group_that_is_never_found_is_named():
    rows = bc.datasets.pbc_hepato().assign(spared=lambda d: d["right"].isna() & (d["id"] % 3 == 0))
    with pytest.warns(bc.ConvergenceWarning, match="spared.*running to infinity"):
        assert not bc.MixtureTransformation("Interval(left, right) ~ trt + spared", rows).fit().converged


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model: model.fit(method="em"), "EM does not allow for interval"),
        (lambda model: model.fit(method="groupwise"), "does not allow for interval"),
        (lambda model: model.fit(ties="efron"), "some events lie in intervals"),
        (lambda model: model.fit(firth=True), "some events lie in intervals"),
        (lambda model: model.fit().residuals(), "does not allow for intervals"),
        (lambda model: model.fit().test_constancy(), "does not allow for intervals"),
        (lambda model: model.fit().effect_in_time("trt"), "in a fit for intervals"),
    ],
)
def test_what_intervals_rule_out_is_refused_by_name(ask, message):
    with pytest.raises(bc.DataError, match=message):
        ask(bc.MixtureTransformation(LIVER, bc.datasets.pbc_hepato()))


def test_an_open_end_stays_open_in_an_expression_of_several_columns():
    rows = bc.datasets.pbc_hepato().assign(origin=100.0)
    written = bc.MixtureTransformation("Interval(origin + left, origin + right) ~ log_bili0", rows).fit()
    computed = rows.eval("left = left + 100").eval("right = right + 100")
    expected = bc.MixtureTransformation("Interval(left, right) ~ log_bili0", computed).fit()
    pd.testing.assert_frame_equal(written.summary(), expected.summary())
    with pytest.raises(bc.DataError, match="open ends or missing values"):
        bc.MixtureTransformation("Interval(left, origin + right) ~ log_bili0", rows)


def test_a_risk_between_visits_has_limits_that_span_both():
    rows = bc.simulate.kin_cohort(200, death=False, entry=None, visit_gap=10, seed=1).data
    fit = bc.MixtureTransformation("Interval(left, right) ~ x", rows).fit()
    person = {"x": 0}
    before, after = fit.predict(person, times=[70, 80]).to_dict("records")
    with pytest.warns(bc.ExtrapolationWarning, match="between visits"):
        (between,) = fit.predict(person, times=[75]).to_dict("records")
    close([between[name] for name in ("estimate", "lower")], [before["estimate"], before["lower"]])
    close(between["upper"], after["upper"])

    longest = fit.predict(person, times=[80], landmark=50)
    shortest = fit.predict(person, times=[70], landmark=60)
    with pytest.warns(bc.ExtrapolationWarning, match="between visits"):
        window = fit.predict(person, times=[75], landmark=55)
    close(window["lower"], shortest["lower"])
    close(window["upper"], longest["upper"])


def test_people_last_seen_at_their_entry_change_nothing():
    rows = bc.simulate.kin_cohort(150, death=False, visit_gap=5, errors="logistic", seed=1).data
    followed = rows[(rows["status"] == 1) | (rows["left"] > rows["entry"])]
    ages = np.linspace(40, 60, 300)
    seen_once = pd.DataFrame({"entry": ages, "left": ages, "right": np.nan, "x": 0.0})
    fits = [
        bc.MixtureTransformation("Interval(left, right) ~ x", data, entry="entry", errors="logistic").fit()
        for data in (followed, pd.concat([followed, seen_once], ignore_index=True))
    ]
    assert fits[1].converged
    close(fits[1].summary()[["estimate", "se"]], fits[0].summary()[["estimate", "se"]], abs=1e-4)


@pytest.mark.filterwarnings("ignore::bayesclust.BiasWarning")
def test_the_search_leaves_its_start_when_few_enter_early():
    rows = bc.datasets.pbc_hepato()
    formula = "Interval(age + left / 365.25, age + right / 365.25) ~ log_bili0"
    fit = bc.MixtureTransformation(formula, rows, entry="age", errors="logistic").fit()
    assert fit.converged
    assert fit.summary()["lower"].item() > 0
    assert any("few who entered first" in str(warning) for warning in fit.warnings)
