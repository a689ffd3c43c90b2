"""A prediction answers the question that was asked, or is refused."""

import numpy as np
import pandas as pd
import pytest
from examples import table, visits
from helpers import REFERENCE, case, close, same_numbers
from hypothesis import given
from hypothesis import strategies as st

import bayesclust as bc

NUMBERS = ["estimate", "se", "lower", "upper"]


def split_at(rows, day):
    """Cut follow-up at a day, with a column `late` that is 1 after it."""
    first = rows.assign(start=0.0, stop=rows["time"].clip(upper=day), late=0)
    first["status"] *= rows["time"] <= day
    later = rows[rows["time"] > day]
    return pd.concat([first, later.assign(start=float(day), stop=later["time"], late=1)], ignore_index=True)


@pytest.fixture(scope="module")
def pieces():
    return split_at(bc.datasets.veteran().reset_index(names="person"), 60)


@pytest.fixture(scope="module")
def changing_effect(pieces):
    formula = "Surv(start, stop, status) ~ trt + karno + trt:late + karno:late"
    return bc.MixtureTransformation(formula, pieces, subject="person").fit(ties="breslow")


@pytest.fixture(scope="module")
def heart():
    rows = pd.read_csv(REFERENCE / "heart.csv")
    return bc.MixtureTransformation("Surv(start, stop, status) ~ age + transplant", rows, subject="id").fit(
        ties="efron"
    )


def test_a_path_has_survfits_curve_and_error_through_a_gap_and_from_a_late_start(heart):
    reference = case("survfit-strata-paths")["paths"]
    found = heart.predict(pd.DataFrame(reference["new"]).iloc[[4, 0, 5, 2, 1, 3]], times=reference["times"]).sort_index(
        kind="stable"
    )
    assert found.index.unique().tolist() == [1, 4, 5] and found["landmark"].unique().tolist() == [0, 10]
    close(found["estimate"], reference["risk"], abs=1e-7)
    close(found["se"], reference["se"], rel=1e-6)


@given(cuts=st.lists(st.floats(1, 399), min_size=1, max_size=4, unique=True), landmark=st.sampled_from([None, 20, 40]))
def test_cutting_a_path_changes_nothing(heart, cuts, landmark):
    def risks(starts):
        starts = np.unique([0, 30, *np.round(starts, 3)])
        path = pd.DataFrame(
            {"id": 7, "start": starts, "stop": [*starts[1:], 400], "age": 50, "transplant": starts >= 30}
        )
        return heart.predict(path, times=[50, 300], landmark=landmark)

    same_numbers(risks(cuts), risks([]), 1e-7)


def by_hand(fit, rows, end):
    """Return each row's risk from two landmark predictions, one in each period."""
    early = fit.predict(rows.assign(late=0), times=60, kind="survival")["estimate"]
    return 1 - early * fit.predict(rows.assign(late=1), landmark=60, times=end, kind="survival")["estimate"]


def test_a_column_that_time_sets_follows_the_time(changing_effect, pieces):
    patient = pd.DataFrame({"trt": [1], "karno": 90})
    close(changing_effect.predict(patient, times=200)["estimate"], by_hand(changing_effect, patient, 200), abs=1e-12)
    everyone = bc.datasets.veteran()[["trt", "karno"]]
    own = changing_effect.predict(times=200)
    assert len(own) == 137
    close(np.sort(own["estimate"]), np.sort(by_hand(changing_effect, everyone, 200)), abs=1e-12)
    close(
        changing_effect.calibration(times=200, apparent=True)["predicted"].tail(1), [own["estimate"].mean()], abs=1e-9
    )
    assert len(changing_effect.plot_risk(pieces.query("person < 2")).axes[0].lines) == 2


def test_a_standardised_contrast_follows_the_time_too(changing_effect):
    everyone = bc.datasets.veteran()[["trt", "karno"]]
    arms = [by_hand(changing_effect, everyone.assign(trt=trt), 200).mean() for trt in (1, 0)]
    found = changing_effect.contrast({"trt": 1}, reference={"trt": 0}, times=200, average=True)
    close(found["estimate"][:3], [*arms, arms[0] - arms[1]], abs=1e-10)


def test_a_path_may_change_its_stratum_and_have_causes():
    rows = bc.datasets.mgus2().reset_index(names="person").head(500)
    options = {"causes": {1: "progression", 2: "death"}, "subject": "person"}
    whole, by_period = (
        bc.MixtureTransformation(f"Surv(start, stop, status) ~ age{terms}", split_at(rows, 60), **options).fit(
            ties="efron"
        )
        for terms in ("", " + strata(late)")
    )
    found, expected = (fit.predict({"age": [60, 80]}, times=[50, 150]) for fit in (by_period, whole))
    close(found["estimate"], expected["estimate"], abs=1e-8)
    close(found["se"], expected["se"], rel=0.003)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"late": 0}, "time alone sets 'late': it changes for everyone at 60"),
        ({"person": 1, "start": [0, 30], "stop": [30, 400], "late": [0, 1]}, "time alone sets 'late'"),
        ({"start": [0, 60], "stop": [60, 400], "late": [0, 1]}, "Give 'person' in new_data"),
        ({"person": 1, "start": [0, 30], "stop": [60, 400]}, "overlap a later row of the same subject"),
    ],
)
def test_a_path_that_is_in_doubt_is_refused(changing_effect, rows, message):
    with pytest.raises(bc.DataError, match=message):
        changing_effect.predict({"trt": 1, "karno": 90} | rows, times=200)


def test_rows_that_chain_are_not_taken_for_people_in_a_model_with_no_subject(pieces):
    fit = bc.MixtureTransformation("Surv(start, stop, status) ~ karno + karno:late", pieces).fit()
    with pytest.raises(bc.DataError, match="Build the model with subject="):
        fit.predict(pieces.query("person == 0"), times=200)


def test_an_average_needs_each_changing_covariate_to_be_set(heart):
    with pytest.raises(bc.DataError, match="'transplant' changes during follow-up"):
        heart.contrast({"age": 5}, reference={"age": 0}, times=100, average=True)
    assert len(heart.contrast({"age": 5, "transplant": 0}, reference={"age": 0}, times=100, average=True)) == 4


def test_a_joint_model_follows_a_column_that_time_sets():
    rows = split_at(table("joint").astype({"status": int}), 0.5)
    survival = "Surv(start, stop, status) ~ x + x:late"
    fit = bc.JointModel("y ~ year + (1 | id)", visits(), survival, rows, visit_time="year").fit()
    path = pd.DataFrame({"id": -1, "x": 1.0, "start": [0, 0.5], "late": [0, 1]})
    with pytest.warns(bc.DataWarning, match="start after the landmark"):
        along_the_path = fit.predict(path, times=0.9)
    same_numbers(fit.predict({"x": 1.0}, times=0.9), along_the_path)
    averaged = fit.contrast({"x": 1.0}, reference={"x": 0.0}, times=0.9, average=True)
    close(averaged["estimate"][:1], along_the_path["estimate"], abs=1e-9)
    with pytest.raises(bc.DataError, match="time alone sets 'late'"):
        fit.predict({"x": 1.0, "late": 0}, times=0.9)


@pytest.fixture(scope="module")
def sites():
    """Site a is followed from 0 to 10, b from 4 to 10, and c from 0 to 5."""
    rng = np.random.default_rng(0)
    site = np.repeat(["a", "b", "c"], 400)
    onset = rng.exponential(8, 1200)
    end = np.where(site == "c", 5.0, 10.0)
    rows = pd.DataFrame({"site": site, "x": rng.normal(size=1200), "entry": 4.0 * (site == "b"), "id": range(1200)})
    rows = rows.assign(
        time=np.minimum(onset, end), status=onset < end, **{name: 1.0 * (site == name) for name in "abc"}
    )
    return rows.query("time > entry")


def require_no_risk_where_nobody_was(ask):
    """`ask` takes a site, a landmark and times."""
    with pytest.warns(bc.ExtrapolationWarning, match="Nobody in the .* 'b' was at risk between 0 and 4.*landmark=4 "):
        assert ask("b", 0, [2, 8])[NUMBERS].isna().all(axis=None)
    with pytest.warns(bc.ExtrapolationWarning, match="Follow-up in the .* 'c' ends at 5, .* about times 8"):
        assert ask("c", 0, [4, 8])["estimate"].isna().tolist() == [False, True]
    close(ask("b", 4, [8])["estimate"], [1 - np.exp(-0.5)], abs=0.08)
    close(ask("a", 0, [8])["estimate"], [1 - np.exp(-1)], abs=0.08)


SHORT_RUN = {"draws": 100, "tune": 100, "chains": 1, "seed": 1, "progress": False}


def test_no_risk_is_given_where_a_stratum_had_nobody_at_risk(sites):
    fit = bc.MixtureTransformation("Surv(entry, time, status) ~ x + strata(site)", sites).fit()
    require_no_risk_where_nobody_was(
        lambda site, at, times: fit.predict({"x": 0, "site": site}, landmark=at, times=times)
    )

    with pytest.warns(bc.ExtrapolationWarning, match="Nobody in the stratum 'b'"):
        contrast = fit.contrast({"x": 0, "site": "a"}, reference={"site": "b"}, times=8)
        assert np.isnan(fit.quantile({"x": 0, "site": "b"})["estimate"]).all()
    assert contrast["estimate"].isna().tolist() == [False, True, True, True]
    with pytest.warns(bc.ExtrapolationWarning, match="'c' ends at 5|stratum 'b'"):
        assert fit.contrast({"x": 1}, reference={"x": 0}, times=8, average=True)["estimate"].isna().all()
    with pytest.warns(bc.FitWarning) as raised:
        scored = fit.calibration(times=8, apparent=True)
    assert scored["at_risk"].iloc[-1] == 400 and any("400 of the 800 subjects" in str(one.message) for one in raised)
    assert "given no event by 4" in fit.plot_risk().axes[0].get_title()


def test_no_risk_is_given_where_a_subgroup_had_nobody_at_risk(sites):
    fit = bc.MixtureTransformation("Surv(entry, time, status) ~ x", sites, membership={own: own for own in "abc"}).fit()
    require_no_risk_where_nobody_was(
        lambda site, at, times: fit.predict({"x": 0}, subgroup=site, landmark=at, times=times)
    )


def test_no_risk_is_given_where_a_joint_models_stratum_had_nobody_at_risk(sites):
    rng = np.random.default_rng(1)
    seen = sites.loc[sites.index.repeat(2), ["id", "entry"]].rename(columns={"entry": "year"})
    seen["y"] = rng.normal(size=1200)[seen["id"]] + rng.normal(size=len(seen))
    survival = "Surv(time, status) ~ x + strata(site)"
    model = bc.JointModel("y ~ 1 + (1 | id)", seen, survival, sites, visit_time="year", family="normal", entry="entry")
    fit = model.fit()
    require_no_risk_where_nobody_was(
        lambda site, at, times: fit.predict({"x": 0, "site": site}, landmark=at, times=times)
    )


@pytest.mark.bayes
@pytest.mark.filterwarnings("ignore::bayesclust.SamplingWarning")
def test_no_risk_is_given_where_a_study_had_nobody_at_risk(sites):
    model = bc.MixedOdds("Surv(entry, time, status) ~ x", sites, cluster="id", study="site", times=[4.5])
    posterior = model.sample(random_effects=None, **SHORT_RUN)
    require_no_risk_where_nobody_was(
        lambda site, at, times: posterior.predict({"x": 0, "site": site}, landmark=at, times=times)
    )


@pytest.mark.parametrize(("first_entry", "is_given"), [(15, True), (45, False)])
def test_a_risk_from_birth_is_given_only_if_few_onsets_can_come_before_the_first_entry(first_entry, is_given):
    rng = np.random.default_rng(0)
    onset = 70 * rng.weibull(4, 4000)
    rows = pd.DataFrame(
        {"entry": rng.uniform(first_entry, 60, 4000), "time": np.minimum(onset, 80), "status": onset < 80}
    )
    fit = bc.MixtureTransformation("Surv(entry, time, status) ~ 1", rows.query("time > entry")).fit()
    if is_given:
        close(fit.predict({"any": 0}, times=70)["estimate"], [1 - np.exp(-1)], abs=0.03)
    else:
        with pytest.warns(bc.ExtrapolationWarning, match="Nobody was at risk between 0 and 45"):
            assert fit.predict({"any": 0}, times=70)["estimate"].isna().all()


def test_illness_and_death_are_not_taken_for_recurrences():
    events = bc.datasets.colon()
    relapse, death = (events[events["event"] == name].set_index("id") for name in ("recurrence", "death"))
    is_ill = (relapse["status"] == 1) & (relapse["time"] < death["time"])
    well = death.assign(
        start=0, time=relapse["time"].where(is_ill, death["time"]), state=(2 * death["status"]).mask(is_ill, 1)
    )
    rows = pd.concat([well, death.assign(start=relapse["time"], state=2 * death["status"])[is_ill]]).reset_index()
    with_causes = bc.MixtureTransformation(
        "Surv(start, time, state) ~ age", rows, subject="id", causes={1: "ill", 2: "dead"}
    )
    for call in (with_causes.fit, with_causes.sample):
        with pytest.raises(bc.DataError, match=r"Rows go on after 'ill'.*nobody has it twice"):
            call()
    with pytest.raises(bc.DataError, match="Rows go on after the event"):
        bc.MixtureTransformation("Surv(start, time, state == 1) ~ age", rows, subject="id").fit()
    assert bc.MixtureTransformation("Surv(start, time, state == 2) ~ age", rows, subject="id").fit().converged


@pytest.mark.filterwarnings("error:new_data names the:bayesclust.DataWarning")
@pytest.mark.parametrize("kind", [bc.MixedOdds, bc.MixtureTransformation])
def test_a_cluster_of_the_fit_is_not_ignored_in_silence(kind):
    fit = kind("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id").fit()
    named = {"trt": 1, "id": [5, 14]}
    for ask in (fit.predict, fit.plot_risk, lambda rows: fit.contrast(rows, reference={"trt": 0})):
        with pytest.warns(bc.DataWarning, match="names the clusters 5, 14 in 'id'.* the population's"):
            ask(named)
    # For a new cluster, the population's risk is the right one.
    same_numbers(fit.predict({"trt": 1, "id": -1}), fit.predict({"trt": 1}))


@pytest.fixture(scope="module")
def lettered():
    rows, seen = (own.assign(id="P" + own["id"].astype(str)) for own in (table("joint"), visits()))
    return (
        bc.JointModel("y ~ year + (1 | id)", seen, "Surv(time, status) ~ x", rows, visit_time="year").fit(),
        rows,
        seen,
    )


@pytest.mark.filterwarnings("error:new_data names the:bayesclust.DataWarning")
def test_a_subject_of_the_fit_is_not_predicted_for_in_silence_without_their_visits(lettered):
    fit, rows, _ = lettered
    with pytest.warns(bc.DataWarning, match="names the subjects 'P0'.*Give visits="):
        fit.predict(rows.head(1), times=0.8)


@pytest.mark.parametrize("spelling", ["P1 ", "p1", "P01", " P 1"])
def test_visits_whose_id_only_looks_like_a_patients_are_refused(lettered, spelling):
    fit, rows, seen = lettered
    with pytest.raises(bc.DataError, match=f"the id {spelling!r}, which differs from new_data's 'P1'"):
        fit.predict(rows.head(2), visits=seen.replace({"id": {"P1": spelling}}), landmark=0.2, times=0.8)


@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
@pytest.mark.parametrize(
    "kind", ["fit", "bootstrap", pytest.param("posterior", marks=[pytest.mark.bayes, pytest.mark.study])]
)
@pytest.mark.parametrize("name", ["mixed", "causes", "joint"])
def test_an_answer_does_not_depend_on_the_other_times_or_rows(name, kind, monkeypatch):
    monkeypatch.setattr("bayesclust.results.risk.contrasts.DEPARTURE_BUDGET", 0)
    rows = table(name if name != "causes" else "mixture")
    if name == "causes":
        rows["status"] *= 1 + rows.index % 2
        model = bc.MixtureTransformation("Surv(time, status) ~ x + g", rows, causes={1: "a", 2: "b"})
    elif name == "mixed":
        model = bc.MixedOdds("Surv(time, status) ~ x + g", rows, cluster="id", times=[0.6, 0.8, 1.0])
    else:
        model = bc.JointModel("y ~ year + (1 | id)", visits(), "Surv(time, status) ~ x + g", rows, visit_time="year")
    result = model.sample(**SHORT_RUN | {"draws": 20}) if kind == "posterior" else model.fit()
    if kind == "bootstrap":
        result = result.bootstrap(6, seed=1, progress=False)

    # The last row lies far outside the data, where a risk can fall with time.
    new = pd.DataFrame({"x": [0.3, 0.9, -25.0], "g": ["a", "b", "c"]})
    asks = [
        lambda rows, times: result.predict(rows, times=times),
        lambda rows, times: result.contrast(rows, reference={"x": 0}, times=times),
        lambda rows, times: result.contrast(rows[["g"]], reference={"g": "a"}, times=times, average=True),
    ]
    if (name, kind) != ("mixed", "bootstrap"):
        asks.append(lambda rows, times: result.contrast(rows, reference={"x": 0}, times=times, kind="time-lost"))
    for ask in asks:
        among = ask(new, [0.65, 0.8, 0.95]).query("time == 0.8")
        for row in (1, 2):
            alone = ask(new.loc[[row]], [0.8])[NUMBERS]
            np.testing.assert_allclose(alone, among.loc[[row], NUMBERS], rtol=1e-4, atol=1e-7)


@pytest.fixture(scope="module")
def by_age():
    rows = bc.datasets.pbc().eval("exit_age = age + time")
    with bc._problems.withholding_warnings():
        return bc.MixtureTransformation("Surv(age, exit_age, status) ~ log_bili0 + strata(female)", rows).fit()


def test_a_plot_starts_where_most_events_can_be_shown_and_not_after_a_late_gap(by_age):
    """Among the men, nobody is at risk for a while before 44, and again at 74."""
    assert "43.8987" in by_age.plot_risk().axes[0].get_title()
    woman = {"log_bili0": 0, "female": 1}
    curve = by_age.plot_risk(woman, landmark=50).axes[0].lines[0]
    expected = by_age.predict(woman, landmark=50, times=curve.get_xdata()[5:])
    close(curve.get_ydata()[5:], expected["estimate"], abs=1e-12)


def test_a_quantile_takes_a_landmark_and_says_when_a_gap_hides_it(by_age):
    woman = {"log_bili0": 0, "female": 1}
    median = by_age.quantile(woman, landmark=50)["estimate"].item()
    risks = by_age.predict(woman, landmark=50, times=[median - 1e-4, median])["estimate"]
    assert risks.iloc[0] < 0.5 <= risks.iloc[1]
    with pytest.warns(bc.ExtrapolationWarning, match="at risk between 74"):
        assert by_age.quantile({"log_bili0": -2, "female": 0}, 0.9, landmark=50)["estimate"].isna().all()


def test_rows_of_one_subject_without_starts_are_not_taken_for_people_in_silence(heart):
    with pytest.warns(bc.DataWarning, match="The subjects 7 have several rows in new_data"):
        assert len(heart.predict({"id": 7, "age": 50, "transplant": [0, 1]}, times=100)) == 2


def test_cross_validation_leaves_out_only_those_whose_stratum_a_fold_never_saw():
    rows = bc.datasets.veteran().assign(site=lambda d: np.where(d.index == 5, "rare", d["trt"].astype(str)))
    model = bc.MixtureTransformation("Surv(time, status) ~ karno + strata(site)", rows)
    validated = bc.cross_validate(model, times=90, folds=5, progress=False)
    with pytest.warns(bc.DataWarning, match="1 of the 137 subjects have no predicted risk"):
        assert validated.calibration()["at_risk"].iloc[-1] == 136


def test_the_risks_of_matched_sets_are_not_scored():
    fit = bc.MixtureTransformation("Surv(time, status) ~ trt + strata(id)", bc.datasets.retinopathy()).fit()
    with pytest.raises(bc.DataError, match="made of its own members' outcomes"):
        fit.calibration(times=36, apparent=True)
