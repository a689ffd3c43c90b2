"""Accuracy, calibration and cross-validation."""

import numpy as np
import pandas as pd
import pytest
from examples import Example, expects_known_biases, table, visits
from helpers import auc_and_brier, case, close, same_numbers
from hypothesis import given
from hypothesis import strategies as st

import bayesclust as bc
from bayesclust.data.overlap import count_fitted_rows
from frequentist.outcome import Outcome

expects_fold_warnings = pytest.mark.filterwarnings("ignore:.* folds warned")


def cox_model(terms, rows, **options):
    return bc.MixtureTransformation(f"Surv(time, status) ~ {terms}", rows, **options)


def test_scores_and_their_differences_are_riskregressions():
    expected = case("9-accuracy-cox-veteran")
    veterans = bc.datasets.veteran()
    large, small = (cox_model(terms, veterans[::2]).fit(ties="breslow") for terms in ("karno + celltype", "age"))
    found = large.accuracy(veterans[1::2], times=expected["times"], versus=small)
    for term, rows in found.groupby("term"):
        close(rows["estimate"], expected[term.replace(" ", "_")], abs=expected["tolerance"]["abs"])
        close(rows["se"], expected[f"{term.replace(' ', '_')}_se"], rel=expected["tolerance"]["se_rel"])
    close(found.query("term == 'brier'")["without_model"], expected["null_brier"], abs=1e-9)


def test_observed_risks_are_survfits_with_causes_weights_and_clusters():
    expected = case("9-calibration")
    mgus = cox_model("age + male", bc.datasets.mgus2(), causes={1: "progression", 2: "death"}).fit(ties="breslow")
    found = dict(list(mgus.calibration(times=120, groups=4, apparent=True).groupby("cause")))
    eyes = cox_model("trt + risk", bc.datasets.retinopathy().eval("w = 1 + id % 3"), weights="w", cluster="id")
    found["eyes"] = eyes.fit(ties="breslow").calibration(times=36, groups=4, apparent=True)
    for name, rows in found.items():
        in_r = expected["retinopathy"] if name == "eyes" else expected["mgus2"][name]
        close(
            rows[["predicted", "estimate", "se"]][:4].T,
            [in_r[key] for key in ("predicted", "observed", "se")],
            abs=1e-6,
        )


JMBAYES = case("8-bayes-pbc-bilirubin")
HAZARD = "Surv(time, status == 1) ~ trt + age"


def at_risk_at_three_years():
    return bc.datasets.pbc_causes().set_index("id").loc[JMBAYES["accuracy"]["id"]].reset_index()


@pytest.fixture(scope="module")
def bilirubin():
    marker = "log_bili ~ time + trt + (1 + time | id)"
    seen, patients = bc.datasets.pbc_markers(), bc.datasets.pbc_causes()
    return bc.JointModel(marker, seen, f"{HAZARD} + value(log_bili)", patients, visit_time="time", family="normal")


def test_jmbayes2_s_own_risks_get_its_scores():
    patients = at_risk_at_three_years()
    outcome = Outcome.right_censored(patients["time"].to_numpy(), (patients["status"] == 1).to_numpy())
    exact = JMBAYES["accuracy"]["from_the_risks_below"]
    close(auc_and_brier(outcome, np.array(JMBAYES["accuracy"]["risk"]), 5), [exact["auc"], exact["brier"]], abs=1e-12)


@pytest.mark.study
def test_our_risks_are_the_models_and_jmbayes2_s_make_too_much_of_survival_so_far(bilirubin):
    """Each patient's effects, given their visits, are weighted by exp(-c H(3)). The model has c = 1."""
    fit = bilirubin.fit()
    level, slope, shift, of_trt, of_age, alpha, sd_0, sd_1, rho, noise = fit.summary()["estimate"]
    deaths = np.unique(bc.datasets.pbc_causes().query("status == 1 and time <= 5")["time"])
    jumps = np.diff(fit.baseline(deaths)["estimate"], prepend=0)
    precision = np.linalg.inv([[sd_0**2, rho * sd_0 * sd_1], [rho * sd_0 * sd_1, sd_1**2]])
    nodes, node_weights = np.polynomial.hermite_e.hermegauss(24)
    standard = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1)
    patients = at_risk_at_three_years()
    seen = bc.datasets.pbc_markers().query("time <= 3")
    risks = []
    for patient in patients.itertuples():
        own = seen[seen["id"] == patient.id]
        design = np.column_stack([np.ones(len(own)), own["time"]])
        line = np.array([level + shift * patient.trt, slope])
        covariance = np.linalg.inv(precision + design.T @ design / noise**2)
        mean = line + covariance @ design.T @ (own["log_bili"] - design @ line) / noise**2
        start, rise = mean[:, None] + np.linalg.cholesky(covariance) @ standard
        value = start[:, None] + rise[:, None] * deaths
        hazard = jumps * np.exp(of_trt * patient.trt + of_age * patient.age + alpha * value)
        so_far, to_come = hazard[:, deaths <= 3].sum(axis=1), hazard[:, deaths > 3].sum(axis=1)
        weights = [np.outer(node_weights, node_weights).ravel() * np.exp(-c * so_far) for c in (1, 20)]
        risks.append([np.average(-np.expm1(-to_come), weights=own_weights) for own_weights in weights])
    right, overweighted = np.transpose(risks)
    close(fit.predict(patients, visits=seen, landmark=3, times=5)["estimate"], right, abs=1e-3)
    theirs = np.array(JMBAYES["accuracy"]["risk"])
    assert np.abs(theirs - overweighted).mean() < 0.2 * np.abs(theirs - right).mean()


@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
@pytest.mark.parametrize("how", ["fit", pytest.param("sample", marks=[pytest.mark.study, pytest.mark.bayes])])
def test_a_joint_model_ranks_as_jmbayes2_does_and_beats_cox(bilirubin, how):
    expected = JMBAYES["accuracy"]
    seen, patients = bc.datasets.pbc_markers(), bc.datasets.pbc_causes()
    joint = bilirubin.fit() if how == "fit" else bilirubin.sample(seed=1, progress=False)
    cox = bc.MixtureTransformation(HAZARD, patients).fit()
    found = joint.accuracy(patients, visits=seen, landmark=3, times=5, versus=cox, apparent=True).set_index("term")
    close(found["estimate"]["auc"], expected["from_the_risks_below"]["auc"], abs=JMBAYES["tolerance"]["auc_abs"])
    # Its risks are too low, as the test above shows, and so its Brier score is no target.
    assert found["estimate"]["brier"] < expected["from_the_risks_below"]["brier"]
    assert found.loc["auc", ["at_risk", "events"]].tolist() == [expected["n_at_risk"], expected["n_events"]]
    alone = cox.accuracy(patients, landmark=3, times=5, apparent=True)["estimate"]
    close(found["estimate"][2:], found["estimate"][:2].to_numpy() - alone, abs=1e-12)
    assert found["lower"]["auc difference"] > 0


@expects_known_biases
@pytest.mark.parametrize("name", ["mixed", "mixture", "joint"])
def test_the_models_own_rows_are_scored_only_if_asked_for_by_name(name):
    fit = Example(name).model().fit()
    given_data = {"new_data": table(name), "visits": visits() if name == "joint" else None}
    window = {"landmark": 0.6, "times": 1.0}
    some = given_data | {"new_data": table(name).sample(frac=0.5, random_state=0).reset_index(drop=True)}
    for score in (fit.accuracy, fit.calibration, fit.plot_calibration):
        for rows in ({}, given_data, some):
            with pytest.raises(bc.DataError, match=r"cross_validate.*apparent=True"):
                score(**rows, **window)
    same_numbers(fit.accuracy(**window, apparent=True), fit.accuracy(**given_data, **window, apparent=True))
    at_risk = table(name).query("time > 0.6")
    predicted = fit.predict(at_risk, **window, **({"visits": visits()} if name == "joint" else {}))["estimate"]
    everyone = fit.calibration(**window, apparent=True).iloc[-1]
    close(everyone[["at_risk", "predicted"]], [len(at_risk), predicted.mean()], rel=1e-6)


def test_a_rivals_own_rows_and_a_few_fitted_rows_among_new_ones_are_refused():
    veterans = bc.datasets.veteran()
    half, everyone = (cox_model("karno + age", rows).fit() for rows in (veterans[::2], veterans))
    with pytest.raises(bc.DataError, match="fitted to 68 of the 68 rows"):
        half.accuracy(veterans[1::2], times=90, versus=everyone)
    with pytest.raises(bc.DataError, match="fitted to 3 of the 71 rows"):
        half.accuracy(pd.concat([veterans[1::2], veterans[:6:2]]), times=90)


def coarse_rows(rng, n, n_times):
    """Rows of few kinds, so that most new ones are the same as some fitted one. Each table numbers its own ids."""
    rows = pd.DataFrame({"time": rng.integers(1, n_times + 1, n), "status": rng.integers(2, size=n)})
    return rows.assign(x=rng.integers(2, size=n), id=np.arange(n) // 2)


@pytest.mark.parametrize(("n_times", "cluster"), [(3, None), (3, "id"), (40, None), (1000, "id")])
def test_new_rows_that_equal_fitted_ones_by_chance_are_scored(n_times, cluster):
    rng = np.random.default_rng(0)
    fitted = coarse_rows(rng, 150, n_times)
    columns = cox_model("x", fitted, cluster=cluster)._encoding.outcome_columns
    assert not any(count_fitted_rows(columns, coarse_rows(rng, n, n_times)) for n in [5, 40, 150, 1000] * 5)
    assert count_fitted_rows(columns, fitted.sample(frac=1, random_state=0).reset_index(drop=True)) == 150
    assert count_fitted_rows(columns, fitted.sample(60, random_state=0)) == 60


def test_intervals_resample_whole_clusters():
    veterans = bc.datasets.veteran().assign(id=np.arange(137))
    fit = cox_model("karno", veterans, cluster="id").fit()
    twice = pd.concat([veterans] * 2)
    same_numbers(fit.accuracy(twice, times=90, apparent=True), fit.accuracy(veterans, times=90, apparent=True))
    same_numbers(
        fit.calibration(twice, times=90, groups=2, apparent=True),
        fit.calibration(veterans, times=90, groups=2, apparent=True),
    )


def test_a_history_is_scored_on_the_covariates_in_force_at_the_landmark():
    whole = bc.datasets.veteran().assign(id=np.arange(137), start=0.0)
    fit = bc.MixtureTransformation("Surv(start, time, status) ~ karno", whole, subject="id").fit()
    late = whole.query("time > 40")
    cut = pd.concat(
        [
            whole.query("time <= 40"),
            late.assign(time=10.0, status=0, karno=10),
            late.assign(start=10.0, time=40.0, status=0),
            late.assign(start=40.0, karno=99),
        ]
    )
    same_numbers(
        fit.accuracy(cut, landmark=20, horizon=70, apparent=True),
        fit.accuracy(whole, landmark=20, horizon=70, apparent=True),
    )


def test_event_types_are_scored_apart():
    colon = bc.datasets.colon()
    model = bc.MixedOdds(
        "Surv(time, status) ~ lev5fu + obstruct", colon, cluster="id", event_type="event", times=[730], random=None
    )
    fit = model.fit(method="two-stage")
    both = fit.accuracy(colon, apparent=True)
    close(
        both.query("event_type == 'death'")["estimate"],
        fit.accuracy(colon.query("is_death == 1"), apparent=True)["estimate"],
        rel=1e-12,
    )
    assert both["at_risk"].tolist() == [929] * 4
    with pytest.raises(bc.DataError, match="no column 'event'"):
        fit.accuracy(colon.drop(columns="event"))


def test_tied_risks_stay_together_and_a_group_with_no_event_has_an_interval():
    rats = bc.datasets.rats()
    found = cox_model("female", rats).fit().calibration(times=70, apparent=True)
    assert found["group"].tolist() == [1, 2, "all"] and found["events"][0] == 0
    n_known = len(rats.query("female == 0 and time >= 70"))
    close(found.loc[0, ["estimate", "lower", "upper"]], [0, 0, 1 - 0.025 ** (1 / n_known)], abs=1e-9)


def test_a_group_that_is_not_followed_to_the_end_has_no_observed_risk():
    rows = bc.datasets.retinopathy()
    rows = rows.assign(status=rows["status"].where((rows["trt"] == 0) | (rows["time"] < 30), 0))
    rows["time"] = rows["time"].where(rows["trt"] == 0, rows["time"].clip(upper=30))
    with bc._problems.withholding_warnings():
        fit = cox_model("trt", rows).fit()
    with pytest.warns(bc.DataWarning, match="In 1 groups nobody is followed"):
        assert fit.calibration(times=40, apparent=True)["estimate"].isna().tolist() == [True, False, False]


@expects_known_biases
def test_what_cannot_be_scored_is_refused():
    with pytest.raises(bc.DataError, match="RobustOdds fit has none"):
        Example("robust").model().fit().calibration(apparent=True)
    with pytest.raises(bc.DataError, match="give these subjects' visits="):
        Example("joint").model().fit().accuracy(table("joint"), times=1)
    with pytest.raises(bc.DataError, match="events lie between visits"):
        bc.cross_validate(bc.MixtureTransformation("Interval(left, right) ~ age", bc.datasets.pbc_hepato()))
    patients = bc.datasets.pbc_causes()
    by_cause = cox_model("age", patients, causes={1: "death", 2: "transplant"}).fit()
    any_event = bc.MixtureTransformation("Surv(time, status > 0) ~ age", patients).fit()
    with pytest.raises(bc.DataError, match="same subjects, outcomes and windows"):
        by_cause.accuracy(patients, times=5, versus=any_event, apparent=True)


@expects_known_biases
@expects_fold_warnings
@pytest.mark.parametrize("name", ["mixed", "mixture", "joint"])
def test_each_fold_is_predicted_by_a_model_built_on_the_others(name):
    rows = table(name)
    example = Example(name)
    validated = bc.cross_validate(example.model(), landmark=0.6, times=1.0, folds=3, progress=False)
    found = validated.predictions
    assert found.index.tolist() == rows.query("time > 0.6").index.tolist()

    model = example.model()
    observed_rows = bc.data.observed_rows.ObservedRows.read(model._encoding.outcome_columns, model._encoding.own_rows())
    fold = bc._study.cross_validation._deal(observed_rows, 3, 0)
    others = rows[fold != 2]
    by_hand = example.model(others, seen=visits()[visits()["id"].isin(others["id"])]).fit()
    held_out = rows.loc[found.index[found["fold"] == 2]]
    expected = by_hand.predict(held_out, landmark=0.6, times=1.0, **({"visits": visits()} if name == "joint" else {}))
    close(found.query("fold == 2")["risk"], expected["estimate"], abs=1e-6)


def test_folds_keep_clusters_whole_and_share_the_events():
    rats = bc.datasets.rats()
    found = bc.cross_validate(cox_model("rx", rats, cluster="litter"), times=100, folds=5, progress=False).predictions
    assert (found["fold"].groupby(rats["litter"]).nunique() == 1).all()
    assert np.ptp(rats["status"].groupby(found["fold"]).sum()) <= rats.groupby("litter")["status"].sum().max()


@expects_fold_warnings
def test_cross_validation_sees_through_noise():
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.standard_normal((137, 25))).add_prefix("noise")
    rows = bc.datasets.veteran().join(noise)
    overfitted = cox_model(" + ".join(noise), rows)
    apparent = overfitted.fit().accuracy(rows, times=90, apparent=True).set_index("term")
    validated = bc.cross_validate(overfitted, times=90, progress=False)
    honest = validated.accuracy().set_index("term")
    assert honest["lower"]["auc"] < 0.5 < apparent["lower"]["auc"]
    assert apparent["estimate"]["brier"] < honest["without_model"]["brier"] < honest["estimate"]["brier"]
    true_signal = bc.cross_validate(cox_model("karno", rows.iloc[::-1]), times=90, progress=False)
    assert true_signal.accuracy(versus=validated).set_index("term")["upper"]["brier difference"] < 0


def test_a_model_with_no_covariate_has_an_auc_of_a_half():
    validated = bc.cross_validate(cox_model("1", bc.datasets.veteran()), times=90, progress=False)
    assert validated.predictions["risk"].nunique() > 1
    close(validated.accuracy()["estimate"][0], 0.5, abs=1e-12)


@expects_fold_warnings
def test_a_failed_fold_is_counted_and_shown():
    rows = bc.datasets.veteran()
    rows.loc[0, "celltype"] = "rare"
    with pytest.warns(bc.ConvergenceWarning, match="1 of 5 folds failed"):
        validated = bc.cross_validate(cox_model("celltype", rows), times=90, folds=5, progress=False)
    assert "rare" in validated.failures["reason"].item() and "1 failed" in repr(validated)
    assert 0 not in validated.predictions.index and validated.accuracy()["at_risk"][0] == len(validated.predictions)
    with pytest.raises(bc.DataError, match=r"Every fold failed.*RobustOdds fit has none"):
        bc.cross_validate(Example("robust").model(), folds=2, progress=False)


def test_a_fit_function_must_use_the_folds_model():
    model = cox_model("karno", bc.datasets.veteran())
    with pytest.raises(TypeError, match="the model that it is given"):
        bc.cross_validate(model, fit=lambda _: model.fit(), progress=False)
    with pytest.raises(bc.DataError, match="give it unfitted"):
        bc.cross_validate(model.fit())


@given(st.permutations(range(137)), st.sampled_from([1 / 365.25, 24.0]))
def test_row_order_and_units_change_no_score(order, unit):
    def scores(rows, end):
        validated = bc.cross_validate(cox_model("karno + age", rows), times=end, folds=2, progress=False)
        return pd.concat([validated.accuracy(), validated.calibration(groups=2)])

    veterans = bc.datasets.veteran()
    same_numbers(scores(veterans.iloc[order].eval(f"time = time * {unit}"), 90 * unit), scores(veterans, 90))


def test_a_gap_is_not_time_at_risk():
    whole = bc.datasets.veteran().assign(id=np.arange(137), start=0.0)
    fit = bc.MixtureTransformation("Surv(start, time, status) ~ karno", whole, subject="id").fit()
    is_away = (whole["time"] > 60) & (whole["id"] % 2 == 0)
    until_the_gap = pd.concat([whole[~is_away], whole[is_away].assign(time=30.0, status=0)])
    with_gaps = pd.concat([until_the_gap, whole[is_away].assign(start=60.0)])
    for landmark in (10, 40):
        found, expected = (
            fit.accuracy(rows, landmark=landmark, times=90, apparent=True) for rows in (with_gaps, until_the_gap)
        )
        pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(bc.DataError, match="make averages, scores and folds wrong"):
        bc.MixtureTransformation("Surv(start, time, status) ~ karno", whole, cluster="id").fit().calibration(
            pd.concat([whole.eval("time = time / 2").assign(status=0), whole.eval("start = time / 2")]), times=30
        )


def test_few_clusters_are_warned_of_and_widen_an_observed_risk():
    rows = bc.datasets.veteran().assign(centre=np.arange(137))
    fit = cox_model("karno", rows, cluster="centre").fit()
    with pytest.warns(bc.DataWarning, match="only 1 of the clusters, and so have no interval"):
        found = fit.accuracy(rows.assign(centre=1), times=90, apparent=True)
    assert found["estimate"].notna().all() and found["lower"].isna().all()
    with pytest.warns(bc.DataWarning, match="only 2 of the clusters"):
        in_two = fit.calibration(rows.eval("centre = centre % 2"), times=90, apparent=True).iloc[-1]
    apart = fit.calibration(rows, times=90, apparent=True).iloc[-1]
    assert in_two["upper"] - in_two["lower"] > 3 * (apart["upper"] - apart["lower"])


def test_two_models_of_the_same_rows_get_the_same_folds():
    rows = bc.datasets.pbc().drop_duplicates("time").eval("youth = -age")
    first, second = (
        bc.cross_validate(cox_model(term, rows), times=5, folds=3, progress=False) for term in ("age", "youth")
    )
    close(first.accuracy(versus=second)["estimate"][2:], [0, 0], abs=1e-9)
