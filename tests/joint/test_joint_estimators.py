"""The joint model is one model: its estimators agree, and an option that does nothing changes no answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import close, same_numbers
from released import rows
from scipy import optimize, stats

import bayesclust as bc
from bayesclust.joint.fit import estimation
from bayesclust.joint.fit.general import GeneralEstimator
from bayesclust.joint.predict import predictor

KINDS = ["risk", "survival", "outcome", "trajectory", "measurement"]
NUMBERS = ["estimate", "se", "lower", "upper"]


def by_general_estimator(model, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimation, "_estimator_for", lambda encoding, method, ties: GeneralEstimator(encoding))
        fit = model.fit(**options)
    assert "theta" in fit._state.parameters
    return fit


@pytest.fixture(scope="module")
def study():
    """Tied times, a random slope, strata, offsets, and a covariate that changes."""
    data = bc.simulate.joint(100, family="normal", association=0.8, slope_sd=0.9, spacing=0.3, seed=1)
    people = data.data.assign(start=0.0, time=np.ceil(data.data["time"] * 100) / 100, known=data.data["id"] % 3 / 4)
    first = people.assign(time=people["time"] / 2, status=0)
    intervals = pd.concat([first, people.assign(start=first["time"], x2=1 - people["x2"])], ignore_index=True)
    return replace(data, data=intervals)


@pytest.fixture(scope="module")
def both(study):
    formula = "y ~ year + offset(known) + (1 + year | id)"
    survival = "Surv(start, time, status) ~ x2 + offset(known) + strata(x1)"
    model = bc.JointModel(formula, study.visits, survival, study.data, visit_time="year", family="normal")
    papers = model.fit(nodes=9)
    assert "paper_theta" in papers._state.parameters and papers.ties == "efron"
    return papers, by_general_estimator(model, nodes=9)


def test_the_general_estimator_gives_the_papers_intervals_and_checks(both):
    papers, general = both
    close(papers.log_likelihood, general.log_likelihood, abs=1e-3)
    same_numbers(papers.summary(), general.summary(), 2e-3)
    assert papers.checks[["check", "passed"]].equals(general.checks[["check", "passed"]])


def test_the_general_estimator_gives_the_papers_other_answers(both):
    papers, general = both
    for ask in (lambda own: own.baseline([0.5, 1.0]), lambda own: own.random_effects()):
        same_numbers(ask(general), ask(papers), 0.001)
    for kind in ("pearson", "martingale"):
        pd.testing.assert_series_equal(general.residuals(kind), papers.residuals(kind), atol=0.001)
    for method in ("wald", "lr"):
        pd.testing.assert_frame_equal(general.test(method=method), papers.test(method=method), rtol=0.01)
    close(*(fit.bootstrap(2, seed=1, progress=False).draws() for fit in both), rel=2e-3, abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*start after the landmark")
@pytest.mark.parametrize("kind", KINDS)
def test_the_general_estimator_gives_the_papers_predictions(both, study, kind):
    options = {"visits": study.visits, "landmark": 0.35, "horizon": [0.4, 1.0], "kind": kind}
    same_numbers(*(own.predict(study.data.query("id < 4"), **options) for own in both), 0.002)


@pytest.mark.parametrize("method", [None, "paper"])
@pytest.mark.parametrize(
    ("formula", "hazard", "options"),
    [
        ("y ~ year + offset(0 * year) + (1 | id)", "x1", {}),
        ("y ~ year + (1 | id)", "x1 + offset(0 * x1)", {}),
        ("y ~ year + (1 || id)", "x1", {}),
        ("y ~ year + (1 | id)", "x1", {"entry": "zero"}),
        ("y ~ year + (1 | id)", "x1", {"causes": {1: "death"}}),
        ("y ~ year + (1 | id)", "x1", {"association": "all"}),
    ],
)
def test_an_option_that_does_nothing_changes_no_answer(formula, hazard, options, method):
    data = bc.simulate.joint(60, family="normal", effect_sd=0.4, seed=2)

    def answers(formula, hazard, **options):
        survival = f"Surv(time, status) ~ {hazard}"
        people = data.data.assign(zero=0.0)
        model = bc.JointModel(formula, data.visits, survival, people, visit_time="year", family="normal", **options)
        fit = model.fit(method=method)
        risks = fit.predict(people.head(2), visits=data.visits, landmark=0.3, times=[0.8])
        return pd.concat([fit.summary(), risks])[NUMBERS], fit.checks

    found, checks = answers(formula, hazard, **options)
    expected, expected_checks = answers("y ~ year + (1 | id)", "x1")
    close(found, expected, rel=1e-9, abs=1e-9)
    pd.testing.assert_frame_equal(checks, expected_checks)


def test_an_sd_near_zero_has_its_profile_interval_in_any_model():
    rng = np.random.default_rng(4)
    n, m = 120, 4
    people = pd.DataFrame({"id": range(n), "time": 4 + rng.exponential(size=n), "status": 1 + np.arange(n) % 2})
    visits = pd.DataFrame({"id": np.arange(n).repeat(m), "year": np.tile(np.arange(float(m)), n)})
    visits["weak"] = 0.3 * rng.normal(size=n).repeat(m) + rng.normal(size=n * m)
    visits["clear"] = rng.normal(size=n).repeat(m) + 0.3 * rng.normal(size=n * m)
    formulas = ["clear ~ 1 + (1 || id)", "weak ~ 1 + (1 || id)"]
    survival = "Surv(time, status) ~ value(clear)"
    model = bc.JointModel(formulas, visits, survival, people, family="normal", causes={1: "a", 2: "b"})
    found = model.fit().summary().query("marker == 'weak' and term == 'sd(Intercept)'").iloc[0]

    values = visits["weak"].to_numpy().reshape(n, m)

    def deviance(sd):
        def given_noise(noise):
            return (
                -2
                * stats.multivariate_normal(np.full(m, values.mean()), sd**2 + noise * np.eye(m)).logpdf(values).sum()
            )

        return optimize.minimize_scalar(given_noise, bounds=(0.3, 3), method="bounded").fun

    least = optimize.minimize_scalar(deviance, bounds=(0, 1), method="bounded")
    close(found["estimate"], least.x, abs=1e-3)
    close(deviance(found["upper"]) - least.fun, stats.chi2.ppf(0.95, 1), abs=0.15)
    lower_rise = deviance(found["lower"]) - least.fun
    assert lower_rise < 3.84 if found["lower"] == 0 else abs(lower_rise - 3.84) < 0.15


@pytest.mark.parametrize("kind", ["risk", "outcome"])
@pytest.mark.parametrize(
    ("formula", "family", "hazard", "causes"),
    [
        ("y1 ~ time + (1 + time | id)", "t", "x + value(y1):x + slope(y1)", None),
        (["y1 ~ time + (1 | id)", "y4 ~ time + (1 | id)"], ["normal", "ordinal"], "x + value(y1) + area(y4)", True),
    ],
    ids=["one cause", "two causes"],
)
@pytest.mark.filterwarnings("ignore::bayesclust.ConvergenceWarning")
def test_a_predictions_derivatives_are_those_of_finite_differences(monkeypatch, formula, family, hazard, causes, kind):
    visits, people = rows.read("marker-visits"), rows.read("patients")
    survival = f"Surv(time, status{'' if causes else ' > 0'}) ~ {hazard} + strata(site)"
    options = {"causes": {1: "first", 2: "second"}} if causes else {}
    fit = bc.JointModel(formula, visits, survival, people, visit_time="time", family=family, **options).fit()

    def predict():
        return fit.predict(people.head(2), visits=visits, landmark=1.5, times=[4.5, 6.0], kind=kind)

    found = predict()
    monkeypatch.setattr(predictor.Predictor, "_takes_derivatives", False)
    monkeypatch.setattr(predictor, "COARSE_FOR_STEPS", predictor.FINE)
    monkeypatch.setattr(predictor, "COARSE", predictor.FINE)
    assert found["se"].notna().all()
    close(found[NUMBERS], predict()[NUMBERS], rel=2e-5, abs=1e-7)


def test_time_may_be_a_factor_in_a_marker_whose_intercept_is_shared():
    data = bc.simulate.joint(60, family="normal", spacing=0.5, seed=1)
    visits = data.visits.query("year < 1.2")
    fits = [
        bc.JointModel(formula, visits, "Surv(time, status) ~ x1", data.data, visit_time="year", family="normal").fit()
        for formula in ("y ~ C(year) + (1 | id)", f"y ~ poly(year, {visits['year'].nunique() - 1}) + (1 | id)")
    ]
    same_numbers(*(fit.predict(data.data.head(2), visits=visits, landmark=0.6, times=[0.9]) for fit in fits))
