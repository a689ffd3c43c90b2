"""The concordance index, the calibration slope and the linear predictor."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import bayesclust as bc
from frequentist.outcome import Outcome
from frequentist.survival.calibration_slope import CalibrationSlope
from frequentist.survival.concordance import Concordance

VETERANS = bc.datasets.veteran()


def uncensored_before(time, cause, weight, at):
    chance = 1.0
    for step in np.unique(time[(cause == 0) & (time < at)]):
        censored = weight[(time == step) & (cause == 0)].sum()
        chance *= 1 - censored / (censored + weight[time > step].sum())
    return chance


def tied_sample(seed):
    rng = np.random.default_rng(seed)
    time = rng.integers(1, 9, 40).astype(float)
    cause = rng.choice([0, 1, 1, 2], 40)
    weight = rng.uniform(0.5, 2, 40)
    outcome = Outcome(time, np.where(cause > 0, time, np.inf), cause, weight=weight)
    return outcome, rng.integers(1, 12, 40) / 12, rng.integers(2, size=40)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_concordance_is_that_of_listing_every_pair(seed):
    outcome, risk, fold = tied_sample(seed)
    time, cause, weight = outcome.time, outcome.cause, outcome.weights
    chance = [uncensored_before(time, cause, weight, own) for own in time]
    credit, pairs = np.zeros(2), np.zeros(2)
    for i in np.flatnonzero((cause == 1) & (time <= 6)):
        for j in np.flatnonzero(fold == fold[i]):
            outlasts = time[j] > time[i] or (time[j] == time[i] and cause[j] != 1)
            if outlasts or cause[j] == 2:
                own = weight[i] * weight[j] * np.array([1 / chance[i] / chance[i if outlasts else j], 1])
                pairs += own
                credit += own * ((risk[i] > risk[j]) + (risk[i] == risk[j]) / 2)
    close(Concordance(outcome, risk, 6.0, fold)(np.ones(40)), credit / pairs, abs=1e-10)


def test_harrells_index_is_survivals():
    fit = bc.MixtureTransformation("Surv(time, status) ~ karno", VETERANS).fit()
    found = fit.concordance(times=999, apparent=True).set_index("term")
    # concordance(coxph(Surv(time, status) ~ karno, veteran)), and the same with timewt = "n/G2".
    close(found.loc[["harrell", "uno"], "estimate"], [0.7092799, 0.6993361], abs=1e-4)
    assert found.loc["harrell", "se"] == pytest.approx(0.02256, rel=0.15)


def test_the_slope_maximises_the_weighted_likelihood():
    outcome, risk, fold = tied_sample(3)
    time, cause = outcome.time, outcome.cause
    chance = np.array([uncensored_before(time, cause, outcome.weights, min(own, 6)) for own in time])
    weight = outcome.weights * ((cause > 0) | (time >= 6)) / chance

    def deviance(line):
        fitted = 1 - np.exp(-np.exp(line[0] + line[1] * np.log(-np.log(1 - risk))))
        return -weight @ np.log(np.where((cause == 1) & (time <= 6), fitted, 1 - fitted))

    close(CalibrationSlope(outcome, risk, 6.0, fold)(np.ones(40)), optimize.minimize(deviance, [0, 0]).x[1:], abs=1e-4)


def test_the_slope_is_the_true_effect_over_the_fitted_one():
    rng = np.random.default_rng(0)

    def sample(effect):
        x = rng.normal(size=4000)
        onset, end = rng.exponential(np.exp(-effect * x)), rng.uniform(0, 3, 4000)
        return pd.DataFrame({"x": x, "time": np.minimum(onset, end), "status": onset <= end})

    fit = bc.MixtureTransformation("Surv(time, status) ~ x", sample(1.0)).fit()
    found = fit.calibration_slope(sample(0.5), times=1).iloc[0]
    assert abs(found["estimate"] - 0.5 / fit.summary()["estimate"][0]) < 3 * found["se"] < 0.12


def test_the_models_own_rows_are_refused_and_cross_validation_compares_two():
    models = [bc.MixtureTransformation(f"Surv(time, status) ~ {term}", VETERANS) for term in ("karno", "age")]
    for call in ("concordance", "calibration_slope"):
        with pytest.raises(bc.DataError, match=rf"cross_validate\(model, ...\).{call}"):
            getattr(models[0].fit(), call)(times=90)
    score, age = (bc.cross_validate(model, times=200, progress=False) for model in models)
    found = score.concordance(versus=age).set_index("term")["estimate"]
    assert found["uno difference"] == pytest.approx(found["uno"] - age.concordance()["estimate"][0])


def test_one_risk_for_all_has_no_slope_and_says_so():
    fit = bc.MixtureTransformation("Surv(time, status) ~ 1", VETERANS).fit()
    with pytest.warns(bc.DataWarning, match="There is no slope"):
        assert fit.calibration_slope(times=90, apparent=True)["estimate"].isna().all()
    assert (fit.concordance(times=90, apparent=True)["estimate"] == 0.5).all()


def test_the_linear_predictor_is_the_sum_of_the_terms():
    fit = bc.MixtureTransformation("Surv(time, status) ~ karno + trt + offset(age / 100)", VETERANS).fit()
    summary = fit.summary()
    found = fit.linear_predictor()
    close(
        found["estimate"], VETERANS[["karno", "trt"]] @ summary["estimate"].to_numpy() + VETERANS["age"] / 100, abs=1e-9
    )
    close(fit.linear_predictor({"karno": 0, "trt": 1, "age": 50})["se"], summary["se"][1:], abs=1e-6)


def test_with_the_baseline_it_gives_each_subgroups_risk():
    histology = {"favourable": "p_favourable", "unfavourable": "p_unfavourable"}
    fit = bc.MixtureTransformation("Surv(time, status) ~ stage", bc.datasets.wilms(), membership=histology).fit()
    new = {"stage": [1, 3]}
    eta = fit.linear_predictor(new)["estimate"] + fit.baseline([700])["estimate"].item()
    close(-np.expm1(-np.exp(eta)), fit.predict(new, times=[700])["estimate"], abs=1e-8)


def test_a_changing_effect_is_taken_at_each_time():
    fit = bc.MixtureTransformation("Surv(time, status) ~ tv(karno)", VETERANS).fit()
    close(fit.linear_predictor({"karno": 50})["time"], fit.predict({"karno": 50})["time"], abs=0)
    low, high = fit.linear_predictor({"karno": [50, 51]}, times=[10, 150])["estimate"].to_numpy().reshape(2, 2)
    close(high - low, fit.curve("karno", at=[10, 150])["estimate"], abs=0.003)


def test_an_odds_models_gives_the_odds_with_the_baseline():
    eyes = bc.datasets.retinopathy()
    formula = "Surv(time, status) ~ trt + s(age) + offset(risk / 10)"
    fit = bc.MixedOdds(formula, eyes, cluster="id", times=[24, 48]).fit()
    new = eyes[["trt", "age", "risk"]][:5]
    eta = fit.linear_predictor(new)["estimate"] + np.tile(fit.baseline()["estimate"], len(new))
    close(special.expit(eta), fit.predict(new, random_effect=0)["estimate"], abs=1e-8)
    close(fit.linear_predictor()["estimate"][:10], fit.linear_predictor(new)["estimate"], abs=1e-12)


def test_that_of_a_robust_fit_is_the_log_odds_ratio_against_zero():
    fit = bc.RobustOdds("Surv(time, status) ~ trt + risk", bc.datasets.retinopathy(), cluster="id", times=[24]).fit()
    new = {"trt": [0, 1], "risk": 9}
    columns = ["estimate", "lower", "upper"]
    ratios = fit.odds_ratio(new, reference={"trt": 0, "risk": 0})
    close(fit.linear_predictor(new)[columns], np.log(ratios[columns]), abs=1e-5)


@pytest.mark.filterwarnings("ignore::bayesclust.DataWarning")
def test_a_joint_models_has_each_marker_at_its_mean_given_the_visits():
    simulated = bc.simulate.courses(200, recurrent=True, frailty_sd=0.8, seed=1)
    rows = simulated.data.assign(dose=lambda own: own.groupby("id").cumcount() % 2)
    hazard = "Surv(start, stop, status) ~ trt + dose + value(y) + offset(trt / 2)"
    options = {"visit_time": "year", "family": "normal", "causes": {1: "relapse", 2: "death"}}
    fit = bc.JointModel("y ~ year + (1 | id)", simulated.visits, hazard, rows, **options).fit()
    new = rows[rows["id"].isin(rows.query("start > 0 and stop > 2")["id"].unique()[:4])]
    asked = {"visits": simulated.visits, "landmark": 2, "times": [2]}
    marker = fit.predict(new, kind="outcome", **asked)["estimate"].to_numpy()
    in_force = new.query("start < 2 <= stop")
    found = fit.linear_predictor(new, **asked)
    for cause, own in fit.summary().groupby("cause"):
        trt, dose, association = own["estimate"]
        expected = (trt + 0.5) * in_force["trt"] + dose * in_force["dose"] + association * marker
        close(found["estimate"][found["cause"] == cause], expected, abs=1e-6)
    pd.testing.assert_frame_equal(fit.linear_predictor(new, visits=simulated.visits, landmark=2), found)
    with pytest.raises(bc.DataError, match="earlier events"):
        fit.linear_predictor(in_force[["id", "trt", "dose"]], **asked)


def test_with_no_visits_a_joint_models_has_the_error_of_its_coefficients():
    visits, patients = bc.datasets.pbcseq().query("id <= 100"), bc.datasets.pbc().query("id <= 100")
    formulas = ("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age")
    fit = bc.JointModel(*formulas, patients, visit_time="time", family="normal").fit()
    of_age = fit.summary().query("term == 'age'")[["estimate", "se"]]
    close(fit.linear_predictor({"age": 50})[["estimate", "se"]], 50 * of_age, rel=1e-4)


def test_a_smooth_that_is_straight_is_tested_as_a_line():
    smooth, line = (
        bc.MixtureTransformation(f"Surv(time, status) ~ {term}", bc.datasets.pbc()).fit().test("age")
        for term in ("s(age)", "age")
    )
    assert smooth["df"].item() < 1.1
    close(np.log(smooth["p_value"]), np.log(line["p_value"]), rel=0.05)
