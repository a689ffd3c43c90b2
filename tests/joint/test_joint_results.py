"""The joint model's predictions and scores at their edges, and the errors of a fit's predictions."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from examples import expects_weak_sd
from helpers import close
from released import answers, rows
from released.cases import CASES

import bayesclust as bc
from bayesclust.joint.predict.predictor import Predictor
from frequentist import arrays
from frequentist.joint.prediction import rules

SURVIVAL = "Surv(time, status) ~ x1 + x2"


@pytest.fixture(scope="module")
def simulated():
    return bc.simulate.joint(80, family="normal", association=0.5, slope_sd=0.7, seed=1)


def fit_to(simulated, formula, survival=SURVIVAL, family="normal", subjects=None):
    subjects = simulated.data if subjects is None else subjects
    model = bc.JointModel(formula, simulated.visits, survival, subjects, visit_time="year", family=family)
    return model.fit(method="em")


@pytest.fixture(scope="module")
def fit(simulated):
    return fit_to(simulated, "y ~ year + (1 | id)")


@pytest.fixture(scope="module")
def with_slope(simulated):
    return fit_to(simulated, "y ~ s(year) + (1 + year | id)")


@pytest.fixture
def saved_fit():
    case = CASES["joint-normal-fit"]
    return case.build().load(case.path)


@pytest.fixture
def fine_quadrature(monkeypatch):
    monkeypatch.setitem(rules.GAUSS_NODES, 2, 25)
    rules.tensor_rule.cache_clear()
    yield
    rules.tensor_rule.cache_clear()


def by_stepping(monkeypatch, predict):
    """Return a prediction whose errors come from predicting again after a step in every parameter."""
    with monkeypatch.context() as patch:
        patch.setattr(Predictor, "_takes_derivatives", False)
        return predict()


@pytest.mark.parametrize("kind", ["risk", "survival", "outcome"])
def test_prediction_errors_match_numerical_derivatives_with_slopes_strata_and_intervals(saved_fit, monkeypatch, kind):
    subjects = rows.read("intervals").query("id < 12")
    landmark = 0.2 + 0.02 * subjects["id"]
    options = {"visits": rows.read("normal-visits"), "landmark": landmark, "horizon": [0.4, 0.7], "kind": kind}

    def predict():
        with pytest.warns(bc.DataWarning, match="start after the landmark"):
            return saved_fit.predict(subjects, **options)

    found = predict()
    expected = by_stepping(monkeypatch, predict)
    close(found["estimate"], expected["estimate"], abs=1e-12)
    close(found["se"], expected["se"], rel=1e-3)


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
@pytest.mark.parametrize("kind", ["risk", "outcome"])
def test_prediction_errors_match_numerical_derivatives_in_other_families(monkeypatch, family, kind):
    simulated = bc.simulate.joint(50, family=family, association=0.5, effect_sd=1.2, seed=2)
    fit = fit_to(simulated, "y ~ year + (1 | id)", family=family)

    def predict():
        return fit.predict(simulated.data.head(5), visits=simulated.visits, landmark=0.3, times=[0.6, 1.0], kind=kind)

    close(predict()["se"], by_stepping(monkeypatch, predict)["se"], rel=1e-4)


def test_a_saved_fits_prediction_errors_are_those_of_a_finer_quadrature(saved_fit, request):
    subjects = rows.read("intervals").query("id in [3, 8]")

    def predict():
        options = {"visits": rows.read("normal-visits"), "landmark": 0.3, "times": [0.6, 1.0]}
        return answers.with_warnings(lambda: saved_fit.predict(subjects, **options))[0]

    found = predict()
    released = answers.read("joint-normal-fit")["predict risk"]
    request.getfixturevalue("fine_quadrature")
    finer = predict()
    for column in ("se", "lower", "upper"):
        close(released[column], finer[column], abs=1e-4)
        close(found[column], finer[column], abs=1e-4)


def test_blocks_do_not_change_a_prediction(with_slope, simulated, monkeypatch):
    options = {"visits": simulated.visits, "landmark": 0.3, "times": [0.6, 1.0]}
    whole = with_slope.predict(simulated.data.head(9), **options)
    monkeypatch.setattr(arrays, "BLOCK_SIZE", 3000)
    pd.testing.assert_frame_equal(with_slope.predict(simulated.data.head(9), **options), whole, rtol=1e-6)


@pytest.mark.parametrize("when", ["times", "horizon"])
def test_too_many_values_are_refused_before_they_are_allocated(fit, when):
    new = pd.DataFrame({"x1": np.zeros(5_001), "x2": 0.5})
    tracemalloc.start()
    with pytest.raises(bc.DataError, match="50,000,000, and this needs 50,010,000"):
        fit.predict(new, landmark=0.1, **{when: np.linspace(0.5, 1, 10_000)})
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 20e6


@pytest.mark.parametrize(("kind", "certain"), [("risk", 0.0), ("survival", 1.0)])
def test_a_window_after_the_last_event_has_no_interval(fit, simulated, kind, certain):
    last_event = simulated.data.query("status == 1")["time"].max()
    end = simulated.data["time"].max()
    new = simulated.data.head(2)
    with pytest.warns(bc.ExtrapolationWarning, match="no event, for such subjects, between the landmark and times"):
        table = fit.predict(new, landmark=[last_event, 0.5], times=[last_event, end], kind=kind)
    at_landmark, eventless, *ordinary = (row for _, row in table.iterrows())
    assert at_landmark[["estimate", "lower", "upper"]].tolist() == [certain] * 3
    assert eventless["estimate"] == certain and eventless[["se", "lower", "upper"]].isna().all()
    assert all(row["lower"] < row["estimate"] < row["upper"] for row in ordinary)


def test_the_baseline_before_the_first_event_has_no_interval(fit, simulated):
    first_event = simulated.data.query("status == 1")["time"].min()
    with pytest.warns(bc.ExtrapolationWarning, match="between time 0 and times"):
        table = fit.baseline([0, first_event / 2, first_event])
    assert table["upper"].isna().tolist() == [False, True, False]


def test_a_visit_at_the_landmark_counts_after_passing_through_single_precision(fit, simulated):
    visits = simulated.visits.round({"year": 2})
    widened = visits.assign(year=visits["year"].astype("float32").astype(float))
    assert (widened.loc[visits["year"] == 0.3, "year"] > 0.3).any()
    found, expected = (
        fit.predict(simulated.data, visits=each, landmark=0.3, horizon=[0.5])["estimate"] for each in (widened, visits)
    )
    close(found, expected, abs=1e-6)


def held_out(simulated, time, status):
    return simulated.data.head(len(time)).assign(time=time, status=status)


@pytest.mark.parametrize(
    ("time", "status", "message"),
    [
        ([1.5, 1.6, 1.7], [1, 0, 1], "No subject in new_data has an event between 0.5 and 1"),
        ([0.7, 0.8, 1.0], [1, 0, 1], "No subject in new_data is known to stay free"),
    ],
)
def test_a_missing_auc_is_explained(fit, simulated, time, status, message):
    with pytest.warns(bc.DataWarning, match=message):
        table = fit.accuracy(held_out(simulated, time, status), visits=simulated.visits, landmark=0.5, horizon=0.5)
    assert table["estimate"].isna().tolist() == [True, False]
    assert table["n_failed"].tolist() == [200, 0]


def test_a_landmark_with_nobody_at_risk_is_refused(fit, simulated):
    with pytest.raises(bc.DataError, match=r"at risk after the landmark 0\.5"):
        fit.accuracy(held_out(simulated, [0.2, 0.3], [1, 0]), visits=simulated.visits, landmark=0.5, horizon=0.5)


def test_resamples_without_a_case_are_counted(fit, simulated):
    one_case = held_out(simulated, [0.7] + [1.5] * 19, 1)
    with pytest.warns(bc.DataWarning, match=r"\d+ of 200 resamples give no AUC"):
        table = fit.accuracy(one_case, visits=simulated.visits, landmark=0.5, horizon=0.5, seed=3)
    resamples = np.random.default_rng(3).integers(20, size=(200, 20))
    assert table["n_failed"].tolist() == [(resamples != 0).all(axis=1).sum(), 0]


def test_a_smooths_name_does_not_label_the_association(with_slope):
    assert with_slope.test("s(year)")[["part", "term"]].to_numpy().tolist() == [["longitudinal", "s(year)"]]
    both = with_slope.test("year").set_index("part")
    assert both["term"].to_dict() == {"longitudinal": "s(year)", "association": "year"}
    psi = with_slope.summary().query("part == 'association' and term == 'year'").iloc[0]
    close(both.loc["association", "statistic"], (psi["estimate"] / psi["se"]) ** 2, rel=1e-10)


@expects_weak_sd
def test_a_random_splines_associations_are_tested_together_by_its_name(simulated):
    fit = fit_to(simulated, "y ~ year + (0 + ns(year, 2) | id)")
    by_name = fit.test("ns(year, 2)")
    assert by_name[["part", "df"]].to_numpy().tolist() == [["association", 2]]
    close(by_name["statistic"], fit.test("association")["statistic"], rel=1e-12)
    first_column = fit.summary().query("part == 'association'")["term"].iloc[0]
    assert fit.test(first_column)["df"].tolist() == [1]


@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
def test_the_risk_of_a_subject_whose_slope_is_unknown_equals_a_fine_sum():
    patients = bc.datasets.pbc()
    formula = "log_bili ~ time + (0 + time | id)"
    visits = bc.datasets.pbcseq()
    fit = bc.JointModel(formula, visits, "Surv(time, status) ~ 1", patients, visit_time="time", family="normal").fit()
    estimates = fit.summary().set_index(["part", "term"])["estimate"]
    event_times = np.unique(patients.query("status == 1")["time"])
    jumps = np.diff(fit.baseline(event_times)["estimate"], prepend=0.0)
    standard = np.linspace(-7, 7, 2001)
    log_ratio = estimates["association", "time"] * estimates["variance", "sd(time)"] * standard
    cumulative = np.cumsum(jumps * np.exp(np.outer(log_ratio, event_times)), axis=1)
    expected = np.average(-np.expm1(-cumulative), axis=0, weights=np.exp(-(standard**2) / 2))
    close(fit.predict({"id": [0]}, times=event_times)["estimate"], expected, abs=1e-3)


@expects_weak_sd
def test_a_fits_draws_keep_a_correlation_in_range():
    simulated = bc.simulate.joint(60, spacing=0.3, family="normal", association=0.5, slope_sd=0.4, seed=4)
    fit = fit_to(simulated, "y ~ year + (1 + year | id)")
    row = fit.summary().set_index("term").loc["cor(Intercept, year)"]
    # Normal draws with this error would leave the range.
    assert abs(row["estimate"]) + 3 * row["se"] > 1
    draws = fit.draws()["variance", "cor(Intercept, year)"]
    assert draws.between(-1, 1, inclusive="neither").all()
    close(draws.median(), row["estimate"], abs=0.05)
