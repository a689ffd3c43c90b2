"""Pooling completed frames: against Rubin's rules by hand, in every model, and with frames that are wrong."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import bayesclust as bc

pytestmark = pytest.mark.filterwarnings("ignore:Dropped:bayesclust.DataWarning")


def with_gaps(data, column, n_frames=4):
    """Hide a fifth of a column, and fill it from the rest at random."""
    rng = np.random.default_rng(0)
    incomplete = data.assign(**{column: data[column].mask(rng.random(len(data)) < 0.2)})
    donors = incomplete[column].dropna().to_numpy()
    fills = [pd.Series(rng.choice(donors, len(data)), data.index) for _ in range(n_frames)]
    return incomplete, [incomplete.fillna({column: own}) for own in fills]


VETERANS, FRAMES = with_gaps(bc.datasets.veteran(), "karno")


def cox(data, terms="karno + trt"):
    return bc.MixtureTransformation(f"Surv(time, status) ~ {terms}", data)


def rubin(estimates, errors):
    m = len(estimates)
    between = (1 + 1 / m) * np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between
    return np.mean(estimates, axis=0), np.sqrt(total), between / total


def by_hand(tables):
    return rubin([own["estimate"] for own in tables], [own["se"] for own in tables])


@pytest.fixture(scope="module")
def pooled():
    return bc.pool(cox(VETERANS), FRAMES, progress=False)


def test_the_summary_follows_rubins_rules_with_barnard_and_rubins_df(pooled):
    estimate, se, share = by_hand([cox(frame).fit().summary() for frame in FRAMES])
    complete = VETERANS["status"].sum() - 2
    df = 1 / (share**2 / 3 + (complete + 3) / ((complete + 1) * complete * (1 - share)))
    found = pooled.summary()
    close(found["estimate"], estimate, abs=1e-7)
    close(found["se"], se, abs=1e-6)
    close(found["upper"], estimate + stats.t.ppf(0.975, df) * se, abs=1e-5)
    close(found["p_value"], 2 * stats.t.sf(np.abs(estimate) / se, df), abs=1e-5)
    close(found["fmi"], (share / (1 - share) + 2 / (df + 3)) * (1 - share), abs=1e-5)
    close(pooled.test("karno")["p_value"], found["p_value"][:1], abs=1e-6)


def test_risks_are_pooled_on_the_logit_scale_and_differences_as_they_are(pooled):
    fits = [cox(frame).fit() for frame in FRAMES]
    risks = [fit.predict({"karno": 60, "trt": 1}, times=[50, 200]) for fit in fits]
    logit, se, _ = rubin(
        [special.logit(own["estimate"]) for own in risks],
        [own["se"] / own["estimate"] / (1 - own["estimate"]) for own in risks],
    )
    found = pooled.predict({"karno": 60, "trt": 1}, times=[50, 200])
    close(found["estimate"], special.expit(logit), abs=1e-7)
    close(found["se"], se * special.expit(logit) * special.expit(-logit), abs=1e-5)

    def difference(result):
        table = result.contrast({"trt": 1}, reference={"trt": 0}, times=[100], average=True)
        return table[table["term"] == "risk difference"]

    close(difference(pooled)[["estimate", "se"]].to_numpy().T, by_hand(list(map(difference, fits)))[:2], abs=1e-5)


def test_a_smooth_has_the_same_knots_in_every_frame():
    result = bc.pool(cox(VETERANS, "s(karno)"), FRAMES, progress=False)
    asked = {"at": [30, 80], "reference": 60}
    estimate, se, _ = by_hand([own.curve("karno", **asked) for own in result.results])
    close(result.curve("karno", **asked)["estimate"], estimate, abs=1e-7)
    close(result.curve("karno", **asked)["se"], se, abs=1e-4)
    assert result.test("karno")["df"].item() < 5


@pytest.mark.parametrize("kind", [bc.RobustOdds, bc.MixedOdds])
def test_the_odds_models_pool(kind):
    eyes, frames = with_gaps(bc.datasets.retinopathy(), "risk", 2)

    def model(data):
        return kind("Surv(time, status) ~ trt + risk", data, cluster="id", times=[24, 48])

    result = bc.pool(model(eyes), frames, progress=False)
    asked = {"new_data": {"risk": 10}, "reference": {"risk": 9}}
    of_risk = [own.query("term == 'risk'") for own in (result.summary(), *(model(f).fit().summary() for f in frames))]
    close(of_risk[0][["estimate", "se"]].to_numpy().T, by_hand(of_risk[1:])[:2], abs=1e-3)
    columns = ["estimate", "lower", "upper"]
    close(np.log(result.odds_ratio(**asked)[columns]), of_risk[0][columns], abs=1e-4)


def test_a_joint_model_pools_and_keeps_the_visits_of_the_subjects_it_would_drop():
    visits = bc.datasets.pbcseq().query("id <= 100")
    patients, frames = with_gaps(bc.datasets.pbc().query("id <= 100"), "age", 2)

    def model(subjects):
        formulas = (
            "log_bili ~ time + (1 | id)",
            visits.drop(columns="age", errors="ignore"),
            "Surv(time, status) ~ age",
        )
        return bc.JointModel(*formulas, subjects, visit_time="time", family="normal")

    result = bc.pool(model(patients), frames, progress=False)
    found = result.summary()[:4]
    close(
        found[["estimate", "se"]].to_numpy().T,
        by_hand([model(own).fit().summary()[:4] for own in frames])[:2],
        abs=1e-4,
    )
    assert result.predict(frames[0][:1], visits=visits, horizon=3)["fmi"].between(0, 1).all()
    predictors = model(patients).imputation_predictors()
    close(predictors["mean_log_bili"], visits.groupby("id")["log_bili"].mean(), abs=1e-12)


def test_the_imputers_predictors_are_the_status_and_nelson_and_aalens_hazard():
    found = cox(VETERANS).imputation_predictors()
    time, status = VETERANS["time"].to_numpy(), VETERANS["status"].to_numpy()
    steps = status / (time[:, None] <= time).sum(axis=1)
    close(found["cumulative_hazard"], (time[:, None] >= time) @ steps, abs=1e-12)
    close(found["events"], status, abs=0)


def test_it_prints_tabulates_compares_plots_and_saves(pooled, tmp_path):
    assert "Rubin's rules" in str(pooled)
    assert not pooled.warnings
    assert "karno" in pooled.table().to_markdown()
    assert len(bc.compare(pooled, cox(FRAMES[0]).fit()).summary()) == 4
    assert pooled.plot_risk({"karno": [40, 80], "trt": 0}).axes
    pooled.save(tmp_path / "pooled.nc")
    pd.testing.assert_frame_equal(bc.load(tmp_path / "pooled.nc").summary(), pooled.summary())
    restored = cox(VETERANS).load(tmp_path / "pooled.nc", completed=FRAMES)
    new = {"karno": 50, "trt": 0}
    pd.testing.assert_frame_equal(restored.predict(new), pooled.predict(new))
    with pytest.raises(bc.DataError, match="completed"):
        cox(VETERANS).load(tmp_path / "pooled.nc")


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_the_order_of_rows_and_of_frames_does_not_matter(pooled, seed):
    shuffled = VETERANS.sample(frac=1, random_state=seed)
    frames = [frame.loc[shuffled.index, ["karno"]].reset_index(drop=True) for frame in FRAMES[::-1]]
    pd.testing.assert_frame_equal(bc.pool(cox(shuffled), frames, progress=False).summary(), pooled.summary())


@pytest.mark.study
def test_workers_give_the_same_answer(pooled):
    pd.testing.assert_frame_equal(bc.pool(cox(VETERANS), FRAMES, n_jobs=2, progress=False).summary(), pooled.summary())


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        (
            [FRAMES[0], FRAMES[1].assign(trt=lambda own: own["trt"].mask(own.index == 7, 5))],
            "frame 2 differs.*'trt' in rows 7",
        ),
        ([FRAMES[0], FRAMES[1][:-1]], "has 136 rows"),
        ([FRAMES[0], FRAMES[0]], "all the same"),
        ([FRAMES[0], VETERANS], "still lack values"),
        (FRAMES[:1], "two or more"),
        (FRAMES[0], "a list of completed frames"),
    ],
)
def test_wrong_frames_are_named(frames, message):
    with pytest.raises(bc.DataError, match=message):
        bc.pool(cox(VETERANS), frames, progress=False)


def test_the_warning_of_dropped_rows_points_here_unless_only_outcomes_are_missing():
    with pytest.warns(bc.DataWarning, match="use bayesclust.pool"):
        cox(VETERANS)
    with pytest.warns(bc.DataWarning, match=r"\(time: 1\)\.$"):
        cox(FRAMES[0].assign(time=VETERANS["time"].mask(VETERANS.index == 0)))


@pytest.mark.bayes
@pytest.mark.study
def test_posteriors_join_their_draws(pooled, tmp_path):
    result = bc.pool(cox(VETERANS), FRAMES, fit=lambda own: own.sample(seed=1, progress=False), progress=False)
    found, fitted = result.summary(), pooled.summary()
    estimate, se, _ = by_hand([own.summary() for own in result.results])
    assert (abs(found["estimate"] - estimate) < 0.1 * se).all()
    assert (abs(found["se"] / se - 1) < 0.1).all()
    assert (abs(found["estimate"] - fitted["estimate"]) < 0.4 * se).all()
    new = {"karno": 50, "trt": 0}
    close(result.predict(new, times=[100])["estimate"], pooled.predict(new, times=[100])["estimate"], abs=0.03)
    result.save(tmp_path / "pooled.nc")
    close(bc.load(tmp_path / "pooled.nc").summary()["estimate"], found["estimate"], abs=1e-6)
    restored = cox(VETERANS).load(tmp_path / "pooled.nc", completed=FRAMES)
    close(restored.predict(new, times=[100])["estimate"], result.predict(new, times=[100])["estimate"], abs=1e-6)


def test_an_sd_is_tested_by_the_rule_of_its_interval():
    data = bc.datasets.retinopathy()[:160]
    eyes, frames = with_gaps(data, "risk", 2)
    result = bc.pool(cox(eyes, "trt + risk + (1 | id)"), frames, progress=False)
    p_value = result.test("sd(Intercept)")["p_value"].item()
    lower = [result.summary(level=1 - 2 * tail)["lower"].iloc[-1] for tail in (p_value / 1.5, p_value * 1.5)]
    assert lower[0] == 0 < lower[1]


def test_the_pooled_states_are_drawn():
    rows = bc.datasets.mgus2_states().query("id <= 400")
    ages, filled = with_gaps(rows.groupby("id")[["age"]].first(), "age", 2)
    incomplete, *frames = (rows.assign(age=rows["id"].map(own["age"])) for own in (ages, *filled))
    states = {"causes": {1: "ill", 2: "dead"}, "transitions": {"well": ["ill", "dead"], "ill": ["dead"]}}
    model = bc.MixtureTransformation("Surv(start, stop, status) ~ age", incomplete, subject="id", **states)
    result = bc.pool(model, frames, progress=False)

    def outline(own):
        return own.plot_states({"age": 70}).axes[0].collections[0].get_paths()[0].vertices

    close(outline(result), np.mean([outline(own) for own in result.results], axis=0), abs=1e-12)


def test_a_baseline_is_pooled_while_every_frames_stratum_is_followed():
    visits, patients = bc.datasets.pbcseq().query("id <= 80"), bc.datasets.pbc().query("id <= 80")
    is_last = patients["time"] >= patients.query("status == 1")["time"].max()
    arm = (patients["id"] % 2).mask(is_last)
    formulas = ("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age + strata(arm)")
    model = bc.JointModel(*formulas, patients.assign(arm=arm), visit_time="time", family="normal", association=None)
    result = bc.pool(model, [patients.assign(arm=arm.fillna(own)) for own in (0, 1)], progress=False)
    ends = [own.baseline().groupby("stratum")["time"].max() for own in (result, *result.results)]
    assert (ends[1] != ends[2]).all()
    close(ends[0], np.minimum(ends[1], ends[2]), abs=0)
