"""Joint models with trajectories, several markers or causes: bad input, awkward data, invariance and saving."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import close, same_numbers
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesclust as bc
from frequentist.joint import em

CAUSES = {1: "death", 2: "transplant"}
SIMULATED = bc.simulate.joint_markers(120, seed=4)
VISITS, PEOPLE = SIMULATED.visits, SIMULATED.data
BOTH = ["y1 ~ time + x + (1 | id)", "y2 ~ time + (1 | id)"]
SURVIVAL = "Surv(time, status) ~ x + value(y1) + value(y2)"


def model(formula=BOTH, visits=VISITS, survival=SURVIVAL, people=PEOPLE, **options):
    family = "normal" if isinstance(formula, str) else ["normal", "poisson"]
    options = {"visit_time": "time", "family": family, "causes": CAUSES, "entry": "entry"} | options
    return bc.JointModel(formula, visits, survival, people, **options)


@cache
def usual_fit():
    return model().fit()


def hazard(terms):
    return {"survival": f"Surv(time, status) ~ {terms}"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (hazard("value(y3)"), r"value\(y3\) names no marker.*formula of its own.*'y[12]'"),
        (hazard("value(y1):value(y2)"), "of one marker, alone or times covariates"),
        (hazard("I(value(y1)**2)"), "of one marker, alone or times covariates"),
        (hazard("s(value(y1))"), "of one marker, alone or times covariates"),
        (hazard("area(y1, time_window=2)"), "of one marker, alone or times covariates"),
        (hazard("slope(y1)"), r"'slope\(y1\)' does not vary.*random term"),
        (hazard("value(y1) + area(y1)"), r"'area\(y1\)' is collinear with 'value\(y1\)'"),
        (hazard("x + value(y1)") | {"association": ["y1:Intercept"]}, "'Intercept' is collinear with"),
        ({"formula": "y1 ~ x + (1 | id)"} | hazard("slope(y1)"), r"depends on time.*a term in 'time'"),
        ({"formula": "y1 ~ x + (1 | id)", "visit_time": None} | hazard("area(y1)"), "Give it visit_time="),
        ({"visits": VISITS.assign(y2=np.nan)}, "'y2' is never measured.*leave out"),
        ({"family": ["normal"]}, "family is a list of 1.*has 2.*one for each"),
        ({"visits": [VISITS] * 3}, "visits is a list of 3.*has 2"),
        ({"trials": [None, 5]}, "trials= goes with"),
        ({"formula": [BOTH[0], BOTH[0]]} | hazard("x"), "'y1' has more than one formula"),
        ({"formula": [BOTH[0], "y2 ~ time + (1 | x)"]}, "same column of ids"),
        ({"formula": []}, "at least one marker"),
        (
            {"formula": ["y1 ~ dose + (1 | id)", BOTH[1]], "visits": VISITS.assign(dose=VISITS.index % 2)},
            r"'dose' changes between visits.*Surv\(start, stop, event\) rows",
        ),
        ({"visits": VISITS.assign(x=VISITS.index % 2)}, "'x' changes between visits, or differs from subjects"),
        ({"visit_time": None}, "'time' changes between visits.*give it as visit_time="),
        (
            {"formula": [f"{y} ~ time + (bs(time, df=6) | id)" for y in ("y1", "y2")]},
            "random effects in a joint model is 12, and this needs 14. Keep fewer",
        ),
        ({"association": ["y3:Intercept"]}, "association cannot be 'y3:Intercept'"),
        ({"people": pd.concat([PEOPLE, PEOPLE.head(1)])}, "more than one row for ids 0"),
        (
            {
                "family": ["normal", "ordinal"],
                "visits": VISITS.assign(y2=["low", "high"] * (len(VISITS) // 2) + ["low"] * (len(VISITS) % 2)),
            },
            "need an order",
        ),
        ({"family": "ordinal"}, "levels of an ordinal marker is 20"),
        ({"family": "negative-binomial"}, "'y1' must be a count"),
        (hazard("offset(800 * x)"), "offset is as large as 800"),
        ({"causes": None}, "If they are competing risks, give causes="),
    ],
)
def test_bad_input_is_refused_with_a_remedy(arguments, message):
    with pytest.raises(bc.DataError, match=message):
        model(**arguments)


PAPERS = {"formula": BOTH[0], "survival": "Surv(time, status == 1) ~ x", "causes": None, "entry": None}


@pytest.mark.parametrize(
    ("arguments", "options", "reason"),
    [
        ({"formula": BOTH}, {}, "several markers"),
        ({"survival": "Surv(time, status == 1) ~ value(y1)"}, {}, r"value\(y1\)"),
        ({"family": "t"}, {}, "family='t'"),
        ({"formula": "y1 ~ time + (1 + time:x | id)"}, {}, "'time:x', which changes with a covariate"),
        ({"formula": "y1 ~ time + (1 + time || id)"}, {}, "uncorrelated effects"),
        ({"survival": "Surv(time, status) ~ x", "causes": CAUSES}, {}, "causes="),
        ({"survival": "Surv(entry, time, status == 1) ~ x"}, {}, "delayed entry"),
        ({}, {"ties": "efron"}, "ties='efron'"),
    ],
)
def test_the_mple_is_only_for_the_papers_model(arguments, options, reason):
    with pytest.raises(bc.DataError, match=f"beyond the paper's model: .*{reason}.*Leave out method="):
        model(**PAPERS | arguments).fit(method="mple", **options)


def associations(fit):
    return fit.summary().query("part == 'association'")


def test_shared_effects_join_a_trajectory_only_when_asked():
    formula = "y1 ~ time + (1 + time | id)"
    arguments = PAPERS | {"formula": formula, "survival": "Surv(time, status == 1) ~ value(y1)"}
    assert associations(model(**arguments).fit())["term"].tolist() == ["value(y1)"]
    assert associations(model(**arguments, association=["time"]).fit())["term"].tolist() == ["value(y1)", "time"]
    shared = associations(model(**hazard("x")).fit())
    assert shared[["marker", "cause", "term"]].to_numpy().tolist() == [
        [marker, cause, "Intercept"] for cause in CAUSES.values() for marker in ("y1", "y2")
    ]


def test_an_interaction_with_a_factor_is_coded_as_in_r():
    people = PEOPLE.assign(arm=PEOPLE["x"].map({0: "control", 1: "drug"}))
    contrast = associations(model(people=people, **hazard("arm * value(y1)")).fit()).query("cause == 'death'")
    separate = associations(model(people=people, **hazard("arm + value(y1):arm")).fit()).query("cause == 'death'")
    assert contrast["term"].tolist() == ["value(y1)", "arm[T.drug]:value(y1)"]
    assert separate["term"].tolist() == ["value(y1):arm[control]", "value(y1):arm[drug]"]
    close(contrast["estimate"].cumsum(), separate["estimate"], abs=1e-4)


def test_each_marker_may_have_its_own_visits():
    sparse = VISITS.assign(y2=VISITS["y2"].where((VISITS.index % 2 == 0) & (VISITS["id"] > 10)))
    with pytest.warns(bc.DataWarning, match=r"Dropped \d+ of \d+ visits of 'y2'"):
        together = model(visits=sparse).fit()
    own = sparse.dropna().drop(columns="y1").assign(id=lambda d: d["id"].astype(str))
    apart = model(visits=[VISITS.drop(columns="y2"), own]).fit()
    same_numbers(together.summary(), apart.summary())
    assert f"{len(own)} values of y2" in " ".join(str(apart).split())
    with pytest.raises(bc.DataError, match="ids that subjects lacks: 999"):
        model(visits=[VISITS, VISITS.assign(id=VISITS["id"].replace(3, 999))])


@pytest.mark.study
def test_uncorrelated_effects_have_no_correlation_and_a_lower_likelihood():
    independent = model(formula=[BOTH[0], "y2 ~ time + (1 || id)"]).fit()
    assert not independent.summary()["term"].str.startswith("cor").any()
    ranked = bc.compare(usual_fit(), independent, names=["free", "independent"]).aic.set_index("method")
    assert ranked.loc["free", "parameters"] == ranked.loc["independent", "parameters"] + 1 == len(usual_fit().summary())
    assert ranked.loc["free", "log_likelihood"] > ranked.loc["independent", "log_likelihood"]
    close(ranked["aic"], 2 * ranked["parameters"] - 2 * ranked["log_likelihood"])
    assert ranked["aic"].is_monotonic_increasing and ranked["aic_difference"].iloc[0] == 0
    assert "aic_difference" in str(bc.compare(usual_fit(), independent))


@pytest.mark.parametrize(
    "other",
    [
        {"formula": BOTH[0]} | hazard("x + value(y1)"),
        hazard("strata(x) + value(y1)"),
        {"visits": VISITS.assign(y1=-VISITS["y1"])},
    ],
)
@pytest.mark.filterwarnings("ignore:These results were not all fitted")
def test_aic_refuses_likelihoods_of_other_observations(other):
    with pytest.raises(bc.DataError, match="AIC ranks joint models"):
        _ = bc.compare(usual_fit(), model(**other).fit()).aic


def test_ordinal_levels_may_be_named_and_two_of_them_are_bernoullis():
    graded = pd.Categorical(np.where(VISITS["y2"] > 1, "many", "few"), ["few", "many", "unseen"], ordered=True)
    visits = VISITS.assign(grade=graded, flag=VISITS["y2"] > 1)
    ordinal, binary = (
        model(f"{y} ~ time + (1 | id)", visits, f"Surv(time, status) ~ value({y})", family=family).fit()
        for y, family in (("grade", "ordinal"), ("flag", "bernoulli"))
    )
    table = ordinal.summary().set_index("term")
    close(table.loc["threshold(few|many)", "estimate"], -binary.summary()["estimate"][0], abs=1e-4)
    same_numbers(ordinal.summary().drop(table.index.get_loc("threshold(few|many)")), binary.summary().drop(0), 1e-3)
    close(ordinal.log_likelihood, binary.log_likelihood, abs=1e-6)


@pytest.mark.study
def test_overdispersion_points_to_the_negative_binomial_which_then_passes():
    simulated = bc.simulate.joint_markers(200, family=["normal", "negative-binomial"], seed=1)
    data = {"visits": simulated.visits, "people": simulated.data, "formula": [BOTH[0], "y2 ~ time + x + (1 | id)"]}
    with pytest.warns(bc.BiasWarning, match="overdispersed.*'y2'.*family='negative-binomial'"):
        model(**data).fit()
    size = model(**data, family=["normal", "negative-binomial"]).fit().summary().set_index("term").loc["size"]
    assert abs(np.log(size["estimate"] / 4)) < 3 * size["se"] / size["estimate"]


@pytest.mark.parametrize(
    ("family", "simpler", "term"), [("t", "normal", "df(residual)"), ("negative-binomial", "poisson", "size")]
)
def test_a_family_that_becomes_a_simpler_one_says_so(family, simpler, term):
    # Binomial counts vary less than Poisson's, and have lighter tails than the normal.
    rng = np.random.default_rng(0)
    chance = rng.uniform(0.2, 0.9, len(PEOPLE))[VISITS["id"]]
    visits = VISITS.assign(
        y1=rng.binomial(12, chance) if simpler == "poisson" else 5 * chance + rng.uniform(size=len(chance))
    )
    arguments = {"formula": BOTH[0], "visits": visits} | hazard("value(y1)")
    with pytest.warns(bc.ConvergenceWarning, match=f"is infinite.*use family='{simpler}'"):
        table = model(**arguments, family=family).fit().summary()
    assert table.loc[table["term"] == term, ["se", "lower", "upper"]].isna().all(axis=None)
    same_numbers(table[table["term"] != term], model(**arguments, family=simpler).fit().summary(), 5e-3)


def test_a_group_with_no_events_of_one_cause_is_named_and_the_rest_is_sound():
    people = PEOPLE.assign(spared=(PEOPLE["status"] != 2) & (PEOPLE["id"] % 3 == 0))
    with pytest.warns(bc.ConvergenceWarning, match="'spared' is running to infinity in the hazard of 'transplant'"):
        fit = model(people=people, survival=SURVIVAL + " + spared").fit()
    table = fit.summary()
    assert not fit.converged
    assert table.loc[table["se"].isna(), ["cause", "term"]].to_numpy().tolist() == [["transplant", "spared"]]

    # In the limit, the group is not at risk.
    one_cause = {"people": people, "causes": None}
    with pytest.warns(bc.ConvergenceWarning, match="'spared' is running to infinity"):
        table = model(**one_cause, survival="Surv(time, status == 2) ~ spared + x + value(y1)").fit().summary()
    limit = model(**one_cause, survival="Surv(time, status == 2) ~ offset(-40 * spared) + x + value(y1)").fit()
    same_numbers(table[table["term"] != "spared"], limit.summary(), 2e-3)


def test_a_stratum_with_no_events_of_one_cause_is_reported():
    people = PEOPLE.assign(site=np.where((PEOPLE["status"] != 2) & (PEOPLE["id"] % 3 == 0), "small", "large"))
    with pytest.warns(bc.DataWarning, match="Stratum 'small' has no events of 'transplant'"):
        assert model(people=people, survival=SURVIVAL + " + strata(site)").fit().converged


def test_an_effect_that_does_not_exist_is_warned_of_and_its_interval_reaches_zero():
    noise = np.random.default_rng(0).normal(size=len(VISITS))
    visits = VISITS.assign(y2=noise - 0.5 * pd.Series(noise).groupby(VISITS["id"]).transform("mean"))
    with pytest.warns(bc.ConvergenceWarning, match=r"at zero: 'sd\(Intercept\) \(y2\)"):
        table = model(visits=visits, family="normal", **hazard("value(y1)")).fit().summary()
    sd = table.query("marker == 'y2' and term == 'sd(Intercept)'").iloc[0]
    assert sd["lower"] == 0 and sd["upper"] > 0.05
    assert table.loc[table["term"].str.startswith("cor"), "se"].isna().all()


@pytest.mark.filterwarnings("ignore:.*nodes may be too few")
def test_events_before_most_have_entered_are_warned_of():
    people = PEOPLE[(PEOPLE["entry"] > 1) | (PEOPLE["time"] == PEOPLE["time"].min())]
    with pytest.warns(bc.BiasWarning, match="As few as 1 subjects are at risk"):
        model(people=people, visits=VISITS[VISITS["id"].isin(people["id"])]).fit()


def test_the_area_under_a_step_is_exact():
    built = model("y1 ~ I(time > 1.3) + (1 + I(time > 1.3) | id)", **hazard("area(y1)"))._encoding
    times = np.array([0.4, 1.29, 1.31, 5.0])
    (design,) = built.cohort.associations.designs(np.zeros(4, int), times)
    share_after = design.random[:, 1] * built.markers[0].coding.random_scale[1] / design.random[:, 0]
    close(share_after, np.maximum(1 - 1.3 / times, 0), abs=1e-6)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), unit=st.sampled_from([1 / 12, 365.25]), scale=st.sampled_from([0.01, 40.0]))
def test_row_order_labels_and_units_do_not_matter(seed, unit, scale):
    labels = {number: f"p{label}" for number, label in enumerate(np.random.default_rng(seed).permutation(len(PEOPLE)))}
    visits = VISITS.assign(id=VISITS["id"].map(labels), time=VISITS["time"] * unit, y1=VISITS["y1"] * scale + 300)
    people = PEOPLE.assign(id=PEOPLE["id"].map(labels), time=PEOPLE["time"] * unit, entry=PEOPLE["entry"] * unit)
    shuffled = {"visits": visits.sample(frac=1, random_state=seed), "people": people.sample(frac=1, random_state=seed)}
    table = model(**shuffled).fit().summary()
    expected = usual_fit().summary()
    in_marker_units = np.where(table["part"] == "association", 1 / scale, scale) ** (table["marker"] == "y1")
    factor = in_marker_units / unit ** (table["term"] == "time")
    table.loc[0, ["estimate", "lower", "upper"]] -= 300
    same_numbers(table[["estimate", "se", "lower", "upper"]].div(factor, axis=0), expected, 1e-4)


@pytest.mark.study
@settings(max_examples=3, deadline=None, derandomize=True)
@given(share=st.floats(0.05, 0.95))
def test_cutting_rows_of_follow_up_does_not_matter(share):
    cut = PEOPLE["entry"] + share * (PEOPLE["time"] - PEOPLE["entry"])
    rows = pd.concat([PEOPLE.assign(entry=cut), PEOPLE.assign(time=cut, status=0)])
    fit = model(people=rows, survival=SURVIVAL.replace("(time", "(entry, time"), entry=None).fit()
    same_numbers(fit.summary(), usual_fit().summary(), 1e-5)


def test_labels_and_row_order_do_not_move_sobols_points():
    family = ["normal"] * 4
    simulated = bc.simulate.joint_markers(60, family=family, late=0, seed=1)
    formulas = [f"y{k + 1} ~ time + ({'1' if k else '1 + time'} || id)" for k in range(4)]

    def fit(visits, people):
        return model(formulas, visits, "Surv(time, status) ~ value(y1)", people, family=family).fit(nodes=256).summary()

    relabelled = [frame.assign(id=1000 - frame["id"]).iloc[::-1] for frame in (simulated.visits, simulated.data)]
    same_numbers(fit(*relabelled), fit(simulated.visits, simulated.data))


def test_a_fit_is_saved_and_restored(tmp_path):
    usual_fit().save(tmp_path / "fit.nc")
    for restored in (
        model().load(tmp_path / "fit.nc"),
        bc.load(tmp_path / "fit.nc"),
        pickle.loads(pickle.dumps(usual_fit())),
    ):
        pd.testing.assert_frame_equal(restored.summary(), usual_fit().summary())
        assert bc.compare(restored, usual_fit()).aic["aic_difference"].tolist() == [0, 0]
    with pytest.raises(bc.DataError, match="other data or options"):
        model(**hazard("x + value(y1)")).load(tmp_path / "fit.nc")


def test_the_papers_model_restores_a_fit_with_intervals(tmp_path):
    fit = model(**PAPERS).fit(ties="interval")
    fit.save(tmp_path / "fit.nc")
    restored = model(**PAPERS).load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(restored.summary(), fit.summary())
    assert "each event lies in the interval" in str(restored)


@pytest.mark.study
def test_the_bootstrap_agrees_with_louiss_errors():
    fit = model("y2 ~ time + x + (1 | id)", family="poisson", **hazard("x + value(y2)")).fit()
    resampled = fit.bootstrap(30, seed=1, progress=False)
    assert resampled.n_failed == 0
    # The log of an sd from 30 replicates has an error of 0.13.
    close(np.log(resampled.summary()["se"] / fit.summary()["se"]), 0, abs=0.45)


def test_a_slope_leaves_out_a_step_that_an_event_falls_on():
    step = PEOPLE.query("status == 1 and time > 2")["time"].min()

    def fit(at):
        formula = f"y1 ~ time + as.numeric(time > {at:.17g}):x + (1 + time | id)"
        return associations(model(formula, causes={1: "end", 2: "end"}, **hazard("slope(y1)")).fit())

    same_numbers(fit(step), fit(step + 1e-4), 1e-4)


def test_visits_on_another_clock_are_warned_of_for_each_marker():
    aged = PEOPLE.assign(entry=PEOPLE["entry"] + 20, time=PEOPLE["time"] + 20)
    with pytest.warns(bc.DataWarning, match="visits of 'y[12]', 100% come before their entry.*same origin"):
        model(people=aged)
    with pytest.warns(bc.DataWarning, match="in the same unit"):
        model(visits=[VISITS, VISITS.assign(time=VISITS["time"] / 12)], entry=None)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_a_group_whose_counts_are_all_zero_is_warned_of_though_the_hazard_keeps_it_finite():
    people = PEOPLE.assign(silent=PEOPLE["id"] < 25)
    visits = VISITS.assign(y2=VISITS["y2"] * (VISITS["id"] >= 25))
    with pytest.warns(bc.BiasWarning, match="group given by 'silent', 'y2' is always at one end"):
        model("y2 ~ time + silent + (1 | id)", visits, "Surv(time, status) ~ value(y2)", people, family="poisson").fit()


def test_a_period_may_multiply_a_trajectory_but_cannot_stand_alone():
    early = PEOPLE.assign(time=PEOPLE["time"].clip(upper=3), status=PEOPLE["status"] * (PEOPLE["time"] <= 3), late=0)
    rows = pd.concat([early, PEOPLE.assign(entry=3.0, late=1).query("time > 3")])
    arguments = {"people": rows, "entry": None}
    with pytest.raises(bc.DataError, match="'late' does not vary among those at risk"):
        model(**arguments, survival="Surv(entry, time, status) ~ value(y1) * late")
    assert model(**arguments, survival="Surv(entry, time, status) ~ value(y1) + value(y1):late").fit().converged


def test_aic_does_not_rank_a_density_against_a_probability():
    arguments = {"formula": "y2 ~ time + x + (1 | id)"} | hazard("value(y2)")
    fits = [model(**arguments, family=family).fit() for family in ("normal", "poisson")]
    with pytest.raises(bc.DataError, match="continuous in one model and discrete in another"):
        _ = bc.compare(*fits).aic


def test_the_papers_model_takes_a_term_of_association_under_its_markers_name():
    assert associations(model(**PAPERS, association=["y1:Intercept"]).fit())["term"].tolist() == ["Intercept"]


def test_a_coefficient_that_overshoots_toward_infinity_is_still_named():
    people = PEOPLE.assign(spared=(PEOPLE["status"] != 2) & (PEOPLE["id"] % 5 == 0))
    cohort = model(BOTH[0], people=people, **hazard("spared + value(y1)"))._encoding.cohort
    place = cohort.layout.gamma.stop - 1
    theta = em.rough_maximum(cohort).at.estimate.theta.copy()
    theta[place] = -20.0
    far = em.rough_maximum(cohort, theta=theta)
    assert far.converged and abs(far.step.theta[place]) < 1e-3
    assert np.flatnonzero(np.abs(far.divergent_direction) > 0.1).tolist() == [place]
    assert far.at.information.is_definite(far.step.is_free)
