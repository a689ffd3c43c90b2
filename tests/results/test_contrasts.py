"""Contrasts of predictions, and many odds ratios at once."""

import numpy as np
import pandas as pd
import pytest
from examples import Example, expects_known_biases, table
from format_1.make import HERE as SAVED
from format_1.make import stored_model
from helpers import case, close, same_numbers
from hypothesis import given
from hypothesis import strategies as st

import bayesclust as bc
from bayesclust.results.risk import contrasts

R = case("9-contrasts-cox-veteran")
ARMS = {"new_data": {"arm": 1}, "reference": {"arm": 0}}


def veterans():
    return bc.datasets.veteran().eval("arm = 1 * (karno >= 60)")


def cox(rows, **options):
    return bc.MixtureTransformation("Surv(time, status) ~ arm + age + celltype", rows, **options).fit(ties="breslow")


def of(found, term, column="estimate"):
    return found.loc[found["term"] == term, column].to_numpy()


def test_standardised_risks_are_riskregressions():
    expected = case("9-contrasts-cox-mgus2")
    fit = bc.MixtureTransformation("Surv(time, status == 2) ~ male + age", bc.datasets.mgus2()).fit(ties="breslow")
    found = fit.contrast({"male": 1}, reference={"male": 0}, times=expected["times"], average=True)
    for term, name in [("risk", "risk"), ("risk difference", "difference"), ("risk ratio", "ratio")]:
        close(of(found, term), expected[name], abs=expected["tolerance"]["abs"])
        close(of(found, term, "se"), expected[f"{name}_se"], rel=expected["tolerance"]["se_rel"])
    close(of(found, "reference risk"), expected["reference"], abs=expected["tolerance"]["abs"])


def test_risks_and_restricted_means_are_survfits():
    fit = cox(veterans())
    expected = R["at_age_60_large"]
    sides = {"new_data": {"arm": 1, "age": 60, "celltype": "large"}, "reference": {"arm": 0}}
    risks = fit.contrast(**sides, times=90)
    close(risks["estimate"][:2], expected["risk_at_90"], abs=1e-6)
    close(risks["se"][:2], expected["risk_se"], rel=1e-4)
    means = fit.contrast(**sides, times=200, kind="restricted-mean")
    close(means["estimate"][:2], expected["restricted_mean_to_200"], rel=1e-6)
    averaged = fit.contrast(**ARMS, times=200, kind="restricted-mean", average=True)
    close(averaged["estimate"][:2], R["averaged"]["restricted_mean_to_200"], rel=1e-6)


def test_time_lost_to_each_cause_is_survfits():
    model = bc.MixtureTransformation(
        "Surv(time, status) ~ age + male", bc.datasets.mgus2(), causes={1: "progression", 2: "death"}
    )
    sides = {"new_data": {"age": 70, "male": 1}, "reference": {"male": 0}, "times": 120}
    free, progression, death = np.reshape(
        [*case("9-calibration")["mgus2"]["months_in_each_state_at_age_70"].values()], (3, 2)
    )
    fit = model.fit(ties="breslow")
    lost = fit.contrast(**sides, kind="time-lost")
    close(of(lost, "time lost"), [progression[0], death[0]], rel=1e-6)
    close(of(lost, "reference time lost"), [progression[1], death[1]], rel=1e-6)
    close(fit.contrast(**sides, kind="restricted-mean")["estimate"][:2], free, rel=1e-6)


@expects_known_biases
@pytest.mark.parametrize("name", ["mixed", "mixture", "joint"])
def test_each_side_is_the_prediction_and_the_errors_are_joint(name):
    fit = Example(name).model().fit()
    rows = table(name).head(3)
    options = {"times": [0.9, 1.0], "landmark": 0.6}
    found = fit.contrast(rows, reference={"x": 0.1}, **options)
    same_numbers(found.query("term == 'risk'"), fit.predict(rows, **options), 2e-3)
    same_numbers(found.query("term == 'reference risk'"), fit.predict(rows.assign(x=0.1), **options), 2e-3)

    # Two near rows share nearly all their error, so that of their difference is in proportion to the step.
    near, nearer = (fit.contrast(rows, reference=rows[["x"]] + step, **options) for step in (0.02, 0.01))
    close(of(near, "risk difference", "se"), 2 * of(nearer, "risk difference", "se"), rel=0.02)
    assert (of(near, "risk difference", "se") < 0.1 * of(near, "risk", "se")).all()


@expects_known_biases
@pytest.mark.parametrize("name", ["mixture", "joint"])
def test_an_averaged_area_is_that_under_the_mean_prediction(name):
    fit = Example(name).model().fit()
    rows = table(name)
    grid = np.union1d(rows.query("status == 1 and time < 1")["time"], [0, 1])
    survival = 1 - np.nan_to_num(quiet_risks(fit, rows.assign(x=1.0), grid)).mean(axis=0)
    found = fit.contrast({"x": 1}, reference={"x": 0}, times=1, kind="restricted-mean", average=True)
    close(of(found, "restricted mean"), survival[:-1] @ np.diff(grid), rel=1e-5)


def quiet_risks(fit, rows, grid):
    with bc._problems.withholding_warnings():
        return fit.predict(rows, times=grid)["estimate"].to_numpy().reshape(len(rows), -1)


@pytest.mark.bayes
@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
def test_a_posteriors_contrast_is_that_of_its_predictions():
    posterior = stored_model(Example("robust")).load(SAVED / "robust-posterior.nc")
    one = {"x": 0.5, "g": "b"}
    found = posterior.contrast(one, reference={"g": "a"}, times=0.9)
    same_numbers(found.query("term == 'risk'"), posterior.predict(one, times=0.9))
    grid = np.linspace(0, 1, 400)
    area = np.trapezoid(posterior.predict(one, times=grid, kind="survival")["estimate"], grid)
    means = posterior.contrast(one, reference={"g": "a"}, times=1, kind="restricted-mean")
    close(of(means, "restricted mean"), area, abs=0.1 * of(means, "restricted mean", "se")[0])
    assert "p_value" not in found


def test_few_rows_stand_for_all_in_the_errors(monkeypatch):
    fit = cox(veterans())
    from_all = fit.contrast(**ARMS, times=90, average=True)
    monkeypatch.setattr(contrasts, "DEPARTURE_BUDGET", 0)
    from_few = fit.contrast(**ARMS, times=90, average=True)
    close(from_few["estimate"], from_all["estimate"], rel=1e-12)
    close(from_few["se"], from_all["se"], rel=0.05)
    assert not from_few["se"].equals(from_all["se"])


def test_a_weight_counts_as_so_many_rows():
    rows = veterans().assign(w=np.resize([1, 2, 3], 137))
    repeated = rows.loc[rows.index.repeat(rows["w"])]
    with bc._problems.withholding_warnings():
        expected = cox(repeated).contrast(**ARMS, times=90, average=True)
    close(cox(rows, weights="w").contrast(**ARMS, times=90, average=True)["estimate"], expected["estimate"], rel=1e-6)


@given(st.permutations(range(137)), st.sampled_from([1 / 365.25, 24.0]))
def test_row_order_and_units_do_not_matter(order, unit):
    expected = cox(veterans()).contrast(**ARMS, times=200, kind="time-lost", average=True)
    changed = veterans().iloc[order].eval(f"time = time * {unit}")
    found = cox(changed).contrast(**ARMS, times=200 * unit, kind="time-lost", average=True)
    close(found[["estimate", "se"]], expected[["estimate", "se"]].mul([unit, unit, unit, 1], axis=0), rel=1e-5)


def test_subgroups_are_contrasted_by_name():
    fit = Example("mixture").model().fit()
    found = fit.contrast({"x": 0, "g": "a", "subgroup": "second"}, reference={"subgroup": "first"}, times=1)
    same_numbers(found[:2][::-1], fit.predict({"x": 0, "g": "a"}, times=1), 2e-3)
    with pytest.raises(bc.DataError, match="new_data must state its own"):
        fit.contrast({"x": 0, "g": "a"}, reference={"subgroup": "first"})


def test_a_risk_of_zero_has_no_interval():
    with pytest.warns(bc.ExtrapolationWarning, match="exactly 0 or 1"):
        found = cox(veterans()).contrast(**ARMS, times=[0.5, 90], average=True)
    assert found["lower"].isna().tolist() == [True] * 4 + [False] * 4


def test_an_odds_fits_area_does_not_depend_on_the_times_that_it_was_asked_for():
    def area(times):
        model = bc.MixedOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=times)
        return model.fit(method="two-stage").contrast({"trt": 1}, reference={"trt": 0}, times=48, kind="time-lost")

    from_many = area(np.arange(6, 49, 6))
    close(area([48])["estimate"], from_many["estimate"], rel=0.01)
    assert of(from_many, "time lost difference", "upper") < 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"new_data": {"arm": 1, "agee": 1}, "average": True}, "Did you mean 'age'"),
        ({"reference": {"karno": 0}}, "reference sets 'karno'"),
        ({"times": 10, "landmark": 20}, "after the landmark"),
        ({"kind": "rmst"}, "kind cannot be 'rmst'"),
        ({}, "no column 'age' in new_data"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(bc.DataError, match=message):
        cox(veterans()).contrast(**(ARMS | options))


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
def test_averaged_intervals_cover_the_populations_contrast():
    """The covariate is so strong that sampling it is most of the risks' error; and a cluster shares it."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(1_000_000)
    risks = [np.mean(-np.expm1(-np.exp(2.5 * x - 0.7 * arm))) for arm in (1, 0)]
    areas = [np.mean(-np.expm1(-(rate := np.exp(2.5 * x - 0.7 * arm))) / rate) for arm in (1, 0)]
    truth = np.array([[own, other, own - other, own / other] for own, other in (risks, areas)]).ravel()
    covered = []
    for _ in range(400):
        rows = pd.DataFrame({"id": np.arange(300) // 3, "x": rng.standard_normal(100).repeat(3)})
        rows["arm"] = rng.integers(2, size=300)
        onset, censoring = rng.exponential(np.exp(0.7 * rows["arm"] - 2.5 * rows["x"])), rng.uniform(0, 4, 300)
        rows = rows.assign(time=np.minimum(onset, censoring), status=onset < censoring)
        fit = bc.MixtureTransformation("Surv(time, status) ~ arm + x", rows, cluster="id").fit()
        found = pd.concat(
            [fit.contrast(**ARMS, times=1, kind=kind, average=True) for kind in ("risk", "restricted-mean")]
        )
        covered.append((found["lower"] < truth) & (truth < found["upper"]))
    close(np.mean(covered, axis=0), np.full(8, 0.95), abs=3 * np.sqrt(0.95 * 0.05 / 400))


@pytest.fixture(scope="module")
def eyes():
    formula = "Surv(time, status) ~ trt * adult + risk + offset(age / 100)"
    return bc.MixedOdds(formula, bc.datasets.retinopathy(), cluster="id", times=[24]).fit(method="two-stage")


def test_an_odds_ratio_asks_only_for_what_matters(eyes):
    in_full = eyes.odds_ratio({"trt": 1, "adult": 1, "risk": 7, "age": 33}, reference={"trt": 0})
    same_numbers(eyes.odds_ratio({"trt": 1, "adult": 1}, reference={"trt": 0}), in_full)
    with pytest.raises(bc.DataError, match="depends on 'adult', through the term 'trt:adult'"):
        eyes.odds_ratio({"trt": 1}, reference={"trt": 0})
    close(eyes.odds_ratio({"age": 60}, reference={"age": 10})["estimate"], np.exp(0.5), rel=1e-12)


def test_many_odds_ratios_at_once(eyes):
    found = eyes.odds_ratio([{"trt": 1, "adult": 0}, {"risk": 12}], reference=[{"trt": 0}, {"risk": 10}])
    coefficients = eyes.summary().set_index("term")["estimate"]
    close(found["estimate"], np.exp([coefficients["trt"], 2 * coefficients["risk"]]), rel=1e-9)
    assert found["contrast"].tolist() == ["trt = 1 vs 0, adult = 0", "risk = 12 vs 10"]
    against_each = eyes.odds_ratio({"risk": 12}, reference={"risk": [10, 11]})
    close(against_each["estimate"], np.exp(coefficients["risk"] * np.array([2, 1])), rel=1e-9)
    with pytest.raises(bc.DataError, match="one mapping, or 3"):
        eyes.odds_ratio([{"risk": 1}] * 3, reference=[{"risk": 0}] * 2)


def test_a_ratio_between_event_types_needs_the_terms_that_differ_by_type():
    model = bc.MixedOdds(
        "Surv(time, status) ~ lev5fu + age",
        bc.datasets.colon(),
        cluster="id",
        event_type="event",
        by_event="age",
        random=None,
        times=[730],
    )
    fit = model.fit(method="two-stage")
    same_numbers(fit.odds_ratio({"age": 60}), fit.odds_ratio({"age": 60, "lev5fu": 1}))
    with pytest.raises(bc.DataError, match="depends on 'age'"):
        fit.odds_ratio({"lev5fu": 1})


def test_an_average_from_a_landmark_is_over_those_then_at_risk():
    fit = cox(veterans())
    found = fit.contrast(**ARMS, landmark=90, times=180, average=True)
    survivors = veterans().query("time > 90").assign(arm=1)
    close(of(found, "risk"), fit.predict(survivors, landmark=90, times=180)["estimate"].mean(), rel=1e-9)


def test_a_misspelt_covariate_is_not_taken_for_one_that_does_not_matter(eyes):
    with pytest.raises(bc.DataError, match="Did you mean 'risk'"):
        eyes.odds_ratio({"trt": 1, "adult": 0, "Risk": 12}, reference={"trt": 0, "Risk": 9})


def test_several_contrasts_are_named():
    cells = pd.DataFrame({"celltype": ["large", "adeno"]}, index=["b", "a"])
    found = cox(veterans()).contrast(cells, reference={"celltype": "squamous"}, times=90, average=True)
    assert found["contrast"][::4].to_dict() == {
        "b": "celltype = large vs squamous",
        "a": "celltype = adeno vs squamous",
    }


def test_a_time_that_failed_spoils_only_its_own_contrast_and_no_fold():
    model = bc.MixedOdds(
        "Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[0.1, 24], random=None
    )
    with bc._problems.withholding_warnings():
        fit = model.fit()
        assert not len(bc.cross_validate(model, times=24, folds=2, progress=False).failures)
    with pytest.warns(bc.ConvergenceWarning, match="contrasts at times 0.1 have no"):
        found = fit.contrast({"trt": 1}, reference={"trt": 0}, times=[0.1, 24], average=True)
    assert found["se"].isna().tolist() == [True] * 4 + [False] * 4
