"""A joint model's predictions: against brute force, R's answers and held-out data."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import auc_and_brier, case, close, same_numbers
from hypothesis import given, settings
from hypothesis import strategies as st
from prediction_oracle import Graded, Oracle, oracle_of
from scipy import stats

import bayesclust as bc
from bayesclust.bayes.settings import Assumptions
from bayesclust.joint.posterior.result import JointPosterior
from bayesclust.joint.predict import predictor
from bayesclust.results.state import State
from frequentist import arrays
from frequentist.numerics.splines import monotone_basis
from frequentist.outcome import Outcome

CAUSES = {1: "death", 2: "transplant"}
TWO = {"y1": "normal", "y2": "poisson"}
FOUR = {"y1": "t", "y2": "binomial", "y3": "ordinal", "y4": "poisson"}
KINDS = ["risk", "survival", "outcome", "trajectory", "measurement"]
SLOPE = "y1 ~ time + x + (1 + time | id)"
HAZARD = "Surv(time, status) ~ x + value(y1) + slope(y1) + area(y2)"


def quiet_fit(model, **options):
    """Fit, whatever the checks say. These tests are of what follows from the estimate."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.BiasWarning)
        warnings.simplefilter("ignore", bc.ConvergenceWarning)
        return model.fit(**options)


def two_markers(visits, subjects, survival=HAZARD, causes=CAUSES):
    formulas = [SLOPE, "y2 ~ time + x + (1 | id)"]
    options = {"visit_time": "time", "family": list(TWO.values()), "causes": causes, "entry": "entry"}
    return bc.JointModel(formulas, visits, survival, subjects, **options)


@pytest.fixture(scope="module")
def simulated():
    return bc.simulate.joint_markers(200, seed=1)


@pytest.fixture(scope="module")
def fit(simulated):
    return quiet_fit(two_markers(simulated.visits, simulated.data), nodes=4)


@pytest.fixture(scope="module")
def oracle(fit, simulated):
    return oracle_of(fit, TWO, simulated.data)


@pytest.fixture(scope="module")
def early(simulated):
    """Three subjects who are followed from time 0 to past time 2."""
    return simulated.data.query("entry == 0 and time > 2").head(3)


def visits_of(visits, subject):
    return visits[visits["id"] == subject.id]


@pytest.mark.parametrize("name", ["7a-joint-value-pbc", "7b-joint-causes-pbc-value"])
def test_the_baseline_at_zero_trajectories_is_the_references(name):
    reference = case(name)
    expected = reference["direct_maximum"]["current_value_form"]["baseline_cumhaz"]
    causes = CAUSES if len(expected) > 1 else None
    survival = f"Surv(time, {'status' if causes else 'status == 1'}) ~ trt + age + value(log_bili)"
    data = (bc.datasets.pbc_markers(), survival, bc.datasets.pbc_causes())
    options = {"visit_time": "time", "family": "normal", "causes": causes}
    found = bc.JointModel("log_bili ~ time + trt + (1 + time | id)", *data, **options).fit()
    table = found.baseline(reference["baseline_time"][1:])
    close(table["estimate"], np.ravel([own[1:] for own in expected.values()]), rel=0.005)
    assert ("cause" in table) == bool(causes) and (table["lower"] > 0).all()


@pytest.mark.parametrize("columns", [["y1", "y2"], ["y2"], []])
def test_incidences_match_brute_force_and_add_up(fit, oracle, simulated, early, columns):
    subject = next(early.itertuples())
    visits = visits_of(simulated.visits, subject)[["id", "time", *columns]]
    options = {"visits": visits if columns else None, "landmark": 1.0, "times": [2.5, 5.0]}
    with pytest.warns(bc.DataWarning, match="no column for 'y1'") if columns == ["y2"] else warnings.catch_warnings():
        risk = fit.predict(early.head(1), **options)
        survival = fit.predict(early.head(1), kind="survival", **options)

    weights = oracle.weights(subject.x, visits, 1.0)
    expected = np.array([oracle.incidence(subject.x, weights, 1.0, time) for time in options["times"]])
    assert risk["cause"].tolist() == ["death", "death", "transplant", "transplant"] and "cause" not in survival
    close(risk["estimate"], expected.T.ravel(), abs=0.002)
    close(risk.groupby("time")["estimate"].sum().to_numpy() + survival["estimate"], [1, 1], abs=1e-12)


def check_markers(result, oracle, new, visits, landmark, time, **future):
    """Compare the three kinds with brute force, for a result whose parameters have no uncertainty."""
    x = new["x"].item()
    weights = oracle.weights(x, visits, landmark)
    tables = {
        kind: result.predict(new, visits=visits, landmark=landmark, times=[time], kind=kind, level=0.8).set_index(
            "marker"
        )
        for kind in KINDS[2:]
    }
    for marker, family in oracle.families.items():
        law = oracle.law(marker, x, time, **future)
        means = law.mean() / (future["trials"] if family == "binomial" else 1)
        mean = weights @ means
        sd = np.sqrt(weights @ (means - mean) ** 2)
        outcome, trajectory, measurement = (table.loc[marker] for table in tables.values())
        close([outcome["estimate"], trajectory["estimate"]], [mean, mean], abs=0.03 * sd)
        close(trajectory["se"], sd, rel=0.04)
        close([weights @ (means <= trajectory[end]) for end in ("lower", "upper")], [0.1, 0.9], abs=0.01)

        centre = weights @ law.mean()
        spread = np.sqrt(weights @ (law.var() + (law.mean() - centre) ** 2))
        close(measurement[["estimate", "se"]], [centre, spread], abs=0.03 * spread)
        for limit, chance in zip(measurement[["lower", "upper"]], [0.1, 0.9]):
            if family in ("normal", "t"):
                close(weights @ law.cdf(limit), chance, abs=0.005)
            else:
                assert (
                    limit % 1 == 0 and weights @ law.cdf(limit - 1) - 0.005 < chance < weights @ law.cdf(limit) + 0.005
                )


def known_exactly(fit):
    """Return the fit as a bootstrap whose replicates all equal the estimate."""
    state = fit._state
    facts = replace(state.facts, replicates=2, seed=0)
    return type(fit)(
        fit._encoding, replace(state, kind="bootstrap", uncertainty=np.tile(state.vector(), (2, 1)), facts=facts)
    )


@pytest.mark.study
def test_every_family_matches_brute_force_with_trials_exposure_and_levels():
    data = bc.simulate.joint_markers(120, family=list(FOUR.values()), competing=False, late=0, spacing=1.5, seed=2)
    visits = data.visits.assign(y3=Graded.levels[data.visits["y3"].astype(int)], exposure=1 + data.visits.index % 2)
    formulas = [
        SLOPE,
        *(f"y{k} ~ time + x + (1 | id)" for k in (2, 3)),
        "y4 ~ time + x + offset(log(exposure)) + (1 | id)",
    ]
    survival = "Surv(time, status) ~ x + value(y1) + value(y3)"
    options = {"visit_time": "time", "family": list(FOUR.values()), "trials": "trials"}
    fit = quiet_fit(bc.JointModel(formulas, visits, survival, data.data, **options), nodes=128)
    oracle = oracle_of(fit, FOUR, data.data)
    new = data.data.head(1).assign(trials=20, exposure=3.0)
    own = visits[visits["id"] == new["id"].item()]
    check_markers(known_exactly(fit), oracle, new, own, 0.5, 2.0, trials=20, exposure=3.0)

    risk = fit.predict(new, visits=own, landmark=0.5, times=[4.0])
    close(
        risk["estimate"],
        oracle.incidence(new["x"].item(), oracle.weights(new["x"].item(), own, 0.5), 0.5, 4.0),
        abs=0.002,
    )
    figure = fit.plot_prediction(new, visits=own, landmark=0.5)
    assert [label.get_text() for label in figure.axes[2].get_yticklabels()] == ["10", "20", "30", "50"]
    close(figure.axes[1].lines[0].get_ydata(), own["y2"].head(1) / 5, abs=1e-12)


def test_a_fits_trajectory_adds_the_parameters_variance_to_the_effects(fit, simulated, early):
    options = {"visits": simulated.visits, "landmark": 2.0, "horizon": [1.0], "marker": "y1"}
    of_parameters = fit.predict(early, kind="outcome", **options)["se"]
    of_effects = known_exactly(fit).predict(early, kind="trajectory", **options)["se"]
    both = fit.predict(early, kind="trajectory", **options)["se"]
    close(both**2 - of_effects**2, of_parameters**2, rel=0.1)


def test_errors_on_the_coarse_rule_are_those_on_the_fine_one(fit, simulated, early, monkeypatch):
    options = {"visits": simulated.visits, "landmark": 1.0, "horizon": [1.0, 4.0]}
    coarse = fit.predict(early.head(1), **options)
    monkeypatch.setattr(predictor, "COARSE_FOR_STEPS", predictor.FINE)
    close(coarse["se"], fit.predict(early.head(1), **options)["se"], rel=0.03)


def as_posterior(fit, *, law, n_draws=8, **mixture):
    """Return the fit's estimate as every draw of a posterior with smooth baselines; and those as fine steps."""
    knots = np.array([0.0, 2.0, 5.0, 8.0])
    edges = np.linspace(0, 8, 161)
    integrals, _ = monotone_basis(knots, edges)
    slopes = np.outer([0.1, 0.05], np.linspace(1, 2, integrals.shape[1]))
    layout = fit._encoding.cohort.layout
    theta = fit._state.parameters["theta"].copy()
    root = layout.unpack(theta).root
    theta[layout.root] = (root * np.sign(np.diag(root)))[layout.root_entries]
    if law is None:
        theta[layout.root] = theta[layout.alpha] = 0.0
    values = {"theta": theta, "slopes": slopes, **mixture}
    parameters = {name: np.array([value] * n_draws) for name, value in values.items()}
    state = State(
        "posterior", "posterior", Assumptions(law, bc.Priors(), {}).as_options(), parameters, extras={"knots": knots}
    )
    posterior = JointPosterior(fit._encoding, state)
    cumulative = posterior.baseline(edges[edges < 7])
    jumps = {cause: np.diff(rows["estimate"]) for cause, rows in cumulative.groupby("cause", sort=False)}
    return posterior, ((edges[1:] + edges[:-1]) / 2)[: len(jumps["death"])], jumps


def test_a_dirichlet_process_with_a_smooth_baseline_matches_brute_force(fit, simulated, early):
    shares, means, sd = np.array([0.8, 0.2]), np.array([-0.45, 1.8]), np.sqrt(0.19)
    posterior, times, jumps = as_posterior(fit, law="dp", n_draws=32, dp_weights=shares, dp_means=means, dp_sd=sd)
    grid = np.linspace(-6, 6, 4001)
    cdf = stats.norm.cdf(grid[:, None], means, sd) @ shares
    oracle = Oracle(fit.summary(), TWO, times, jumps, first_effect=lambda uniform: np.interp(uniform, cdf, grid))
    new = early.head(1)
    x = new["x"].item()
    visits = simulated.visits[simulated.visits["id"] == new["id"].item()]

    unseen = oracle.incidence(x, oracle.weights(x, visits.head(0), 0.0), 0.0, 3.0)
    close(posterior.predict(new, landmark=0, times=[3.0])["estimate"], unseen, abs=0.002)
    seen = oracle.incidence(x, oracle.weights(x, visits, 0.5), 0.5, 3.0)
    close(posterior.predict(new, visits=visits, landmark=0.5, times=[3.0])["estimate"], seen, abs=0.002)
    check_markers(posterior, oracle, new, visits, 0.5, 1.0)

    rows = np.full(500, new.index[0])
    replicates = posterior._predictor(posterior._draws).replicate_risk(rows, np.array([3.0]), np.random.default_rng(0))
    close(replicates.mean(axis=(0, 1, 3)), unseen, abs=0.01)


def test_a_process_on_all_effects_predicts_as_one_on_the_first_where_they_are_the_same(fit, simulated, early):
    shares, means, sd = np.array([0.8, 0.2]), np.array([-0.45, 1.8]), np.sqrt(0.19)
    of_first = {"dp_weights": shares, "dp_means": means, "dp_sd": sd}
    identity = np.eye(fit._encoding.cohort.layout.n_effects)
    of_all = {"dp_centres": np.outer(means, identity[0]), "dp_root": identity + (sd - 1) * np.diag(identity[0])}
    first, _, _ = as_posterior(fit, law="dp", **of_first)
    every, _, _ = as_posterior(fit, law="dp", **of_first, **of_all)
    options = {"visits": simulated.visits, "landmark": 0.5, "times": [3.0]}
    close(every.predict(early, **options)["estimate"], first.predict(early, **options)["estimate"], abs=0.002)
    trajectories = [own.predict(early, kind="trajectory", **options) for own in (every, first)]
    for column in ("estimate", "lower", "upper"):
        close(trajectories[0][column], trajectories[1][column], abs=0.2 * trajectories[1]["se"].max())


def test_a_posterior_with_no_effects_ignores_the_visits(fit, simulated, early):
    posterior, _, _ = as_posterior(fit, law=None)
    cumulative = posterior.baseline([1.0, 4.0])["estimate"].to_numpy().reshape(2, 2)
    gamma = fit.summary().query("part == 'survival'")["estimate"].to_numpy()
    expected = np.exp(-np.exp(np.outer(early["x"], gamma)) @ np.diff(cumulative)[:, 0])
    options = {"visits": simulated.visits, "landmark": 1.0, "times": [4.0]}
    close(posterior.predict(early, kind="survival", **options)["estimate"], expected, rel=1e-9)
    close(posterior.predict(early, kind="trajectory", **options)["se"], np.zeros(6), abs=1e-9)
    with pytest.raises(bc.DataError, match="no random effect"):
        posterior.random_effects()


def test_effects_and_residuals_match_brute_force_from_entry(fit, oracle, simulated):
    effects = fit.random_effects()
    martingale = fit.residuals("martingale")
    response = fit.residuals("response")
    # Brute force needs a subject with few visits.
    subject = next(simulated.data.query("entry > 1 and status == 1 and 0.5 < time - entry < 1.5").itertuples())
    visits = visits_of(simulated.visits, subject)
    at_event = oracle.hazards(subject.x, subject.time - 1e-9, subject.time)[0, :, 0]
    weights = oracle.weights(subject.x, visits, subject.time) * at_event
    weights /= weights.sum()

    means = [weights @ own for own in oracle.effects.values()]
    assert list(zip(*effects.loc[subject.id, ["marker", "term"]].T.to_numpy())) == oracle.names
    close(effects.loc[subject.id, "estimate"], means, abs=0.01)
    expected = oracle.hazards(subject.x, subject.entry, subject.time).sum(axis=2) @ weights
    close(martingale.xs(subject.id, level="id"), np.array([1, 0]) - expected, abs=0.005)
    intercept, slope = (weights @ own for own in oracle.line("y2", subject.x))
    rate = np.exp(intercept + slope * visits["time"])
    close(visits["y2"] - response["y2"][visits.index], rate, rel=0.01)
    close(fit.residuals()["y2"][visits.index], response["y2"][visits.index] / np.sqrt(rate), rel=0.01)


def test_a_trajectorys_covariate_follows_the_rows(simulated):
    people = simulated.data.query("entry == 0").assign(start=0.0, on=0.0, status=lambda d: (d["status"] > 0) * 1)
    switched = people.query("time > 1.1 and id % 2 == 0")
    before = switched.assign(time=1.1, status=0)
    rows = pd.concat([people.drop(switched.index), before, switched.assign(start=1.1, on=1.0)], ignore_index=True)
    visits = simulated.visits[simulated.visits["id"].isin(people["id"])]
    visits = visits.assign(on=1.0 * (visits["id"].isin(switched["id"]) & (visits["time"] > 1.1)))
    visits = visits.assign(y1=visits["y1"] + visits["on"])
    survival = "Surv(start, time, status) ~ value(y1)"
    fit = quiet_fit(
        bc.JointModel("y1 ~ time + on + (1 | id)", visits, survival, rows, visit_time="time", family="normal")
    )
    terms = fit.summary().query("part != 'variance'").set_index("term")["estimate"]
    planned = rows[rows["id"] == switched["id"].iloc[0]]
    options = {"visits": visits, "landmark": 1.0, "times": [1.05, 3.0]}

    with pytest.warns(bc.DataWarning, match="start after the landmark"):
        changed = fit.predict(planned, kind="outcome", **options)["estimate"].to_numpy()
    close(changed - fit.predict(planned.head(1), kind="outcome", **options)["estimate"], [0, terms["on"]], abs=1e-9)
    # With no visits and no follow-up the effect has its prior law, and a row that starts late is carried back to 0.
    times = np.unique(rows.query("status == 1 and time <= 3")["time"])
    jumps = np.diff(fit.baseline(times)["estimate"], prepend=0.0)
    sd = fit.summary().set_index("term").loc["sd(Intercept)", "estimate"]
    effects = stats.norm.ppf((np.arange(2000) + 0.5) / 2000, scale=sd)[:, None]
    for given_rows, on in [(planned, times > 1.1), (planned.tail(1), 1.0)]:
        trajectory = terms["Intercept"] + terms["time"] * times + terms["on"] * on + effects
        with pytest.warns(bc.DataWarning, match="after the landmark"):
            found = fit.predict(given_rows, landmark=0, times=[3.0], kind="survival")
        close(found["estimate"], np.exp(-np.exp(terms["value(y1)"] * trajectory) @ jumps).mean(), abs=1e-4)
    with pytest.raises(bc.DataError, match="'on' changes between visits"):
        fit.predict(planned.head(1), visits=visits, landmark=planned["time"].max(), horizon=0.1)


@settings(max_examples=2)
@given(seed=st.integers(0, 1000), unit=st.sampled_from([0.01, 365.25]))
def test_predictions_ignore_order_labels_and_units(fit, simulated, early, seed, unit):
    def disguised(frame):
        frame = frame.sample(frac=1, random_state=seed).assign(id=lambda d: "p" + (d["id"] * 7 % 211).astype(str))
        return frame.assign(**{name: frame[name] * unit for name in ("time", "entry", "y1") if name in frame})

    visits = disguised(simulated.visits)
    other = quiet_fit(two_markers(visits, disguised(simulated.data), causes={2: "b", 1: "a"}), nodes=4)
    new = disguised(early.head(1))
    options = {"visits": simulated.visits, "landmark": 1.6, "horizon": [2.0]}
    in_lists = {"visits": [visits.drop(columns="y2"), visits.drop(columns="y1")], "landmark": 1.6 * unit}
    in_lists["horizon"] = [2.0 * unit]
    same_numbers(other.predict(new, cause="a", **in_lists), fit.predict(early.head(1), cause="death", **options), 1e-4)
    found = other.predict(new, kind="measurement", **in_lists)
    found.loc[found["marker"] == "y1", ["estimate", "se", "lower", "upper"]] /= unit
    same_numbers(found, fit.predict(early.head(1), kind="measurement", **options), 1e-4)


@pytest.mark.study
@pytest.mark.parametrize("kind", ["risk", "measurement"])
def test_blocks_and_neighbours_change_nothing(fit, simulated, early, monkeypatch, kind):
    fit = known_exactly(fit)
    early = early.head(2)
    options = {"visits": simulated.visits, "landmark": [0.0, 2.0], "horizon": [1.5, 3.0], "kind": kind}
    together = fit.predict(early, **options)
    assert together.index.equals(early.index.repeat(4))
    monkeypatch.setattr(arrays, "BLOCK_SIZE", 1)
    same_numbers(fit.predict(early, **options), together, 1e-5)


@pytest.mark.study
def test_new_measurements_are_covered(fit):
    held_out = bc.simulate.joint_markers(500, seed=7)
    visits = held_out.visits
    landmarks = visits.groupby("id")["time"].nth(1).set_axis(visits.groupby("id")["id"].nth(1))
    following = visits.groupby("id").nth(2)
    new = held_out.data.set_index("id", drop=False).loc[following["id"]]
    options = {"landmark": landmarks.loc[new.index], "horizon": 0.75, "kind": "measurement", "marker": "y1"}
    table = fit.predict(new, visits=visits, **options)
    close(table["time"], following["time"], abs=1e-9)
    values = following["y1"].to_numpy()
    assert 0.92 <= ((table["lower"] <= values) & (values <= table["upper"])).mean() <= 0.98


def test_the_landmark_respects_entry(fit, simulated):
    late = simulated.data.query("entry > 1").head(1)
    assert fit.predict(late, horizon=2.0, landmark="entry").equals(fit.predict(late, times=late["entry"] + 2.0))
    with pytest.warns(bc.DataWarning, match="enter after the landmark"):
        fit.predict(late, landmark=0.5, horizon=2.0)

    subjects = simulated.data.query("entry > 0.5")
    visits = simulated.visits[simulated.visits["id"].isin(subjects["id"])]
    options = {"visit_time": "time", "family": "normal", "entry": "entry"}
    all_late = quiet_fit(
        bc.JointModel("y1 ~ time + (1 | id)", visits, "Surv(time, status > 0) ~ x", subjects, **options)
    )
    with pytest.warns(bc.ExtrapolationWarning, match=r"Nobody was at risk between 0 and 0\.5"):
        assert all_late.predict({"x": 0}, times=[4.0])["estimate"].isna().all()


def test_a_window_with_no_event_of_one_cause_has_no_interval_for_it(fit, simulated):
    first_death = simulated.data.query("status == 1 and time > 2")["time"].min()
    with pytest.warns(bc.ExtrapolationWarning, match="no event of 'transplant'"):
        table = fit.predict({"x": 0}, landmark=first_death - 1e-6, times=[first_death]).set_index("cause")
    assert table.loc["death", "lower"] > 0
    assert table.loc["transplant", "estimate"] == 0 and np.isnan(table.loc["transplant", "upper"])
    with pytest.warns(bc.ExtrapolationWarning, match="Follow-up ends"):
        fit.predict({"x": 0}, times=[20.0])


def test_what_rests_on_an_infinite_coefficient_has_no_interval(simulated):
    subjects = simulated.data.assign(spared=lambda d: 1 * ((d["status"] != 2) & (d["id"] % 5 == 0)))
    subjects["clear"] = 1 * (subjects["id"] % 7 == 0)
    visits = simulated.visits.assign(y2=lambda d: d["y2"] * (d["id"] % 7 != 0))
    formulas = ["y1 ~ time + (1 | id)", "y2 ~ clear + (1 | id)"]
    options = {"visit_time": "time", "family": list(TWO.values()), "causes": CAUSES, "entry": "entry"}
    model = bc.JointModel(formulas, visits, "Surv(time, status) ~ spared + value(y1)", subjects, **options)
    fit = quiet_fit(model)
    new = pd.DataFrame({"spared": [0, 1], "clear": [1, 0]})

    assert fit.predict(new, times=[4.0])["se"].isna().tolist() == [False, False, True, True]
    for kind in KINDS[2:]:
        assert fit.predict(new, times=[4.0], kind=kind)["upper"].isna().tolist() == [False, True, False, False]
    assert fit.baseline([4.0])["se"].between(0, 1).all()
    assert fit.predict(new.head(1), times=[4.0])["se"].between(0.01, 0.1).all()


def test_tests_have_a_row_for_each_cause_and_marker(fit):
    summary = fit.summary().query("term == 'x'")
    tests = fit.test("x")
    keys = ["part", "marker", "cause"]
    assert tests[keys].fillna("").values.tolist() == summary[keys].fillna("").values.tolist()
    close(tests["p_value"], summary["p_value"], rel=1e-6)
    assert fit.test()["df"].tolist() == [6, 3, 3] and fit.test()["cause"].tolist()[1:] == list(CAUSES.values())
    assert fit.test("value(y1)")["marker"].tolist() == ["y1", "y1"]
    assert fit.test(["value(y1)", "area(y2)"])["df"].tolist() == [2, 2]


def test_smooths_have_a_curve_for_each_marker_and_cause(simulated):
    subjects = simulated.data.assign(z=np.random.default_rng(0).uniform(0, 1, len(simulated.data)))
    visits = simulated.visits.assign(y1=simulated.visits["y1"] + 8 * subjects["z"].to_numpy()[simulated.visits["id"]])
    formulas = ["y1 ~ s(z) + (1 | id)", "y2 ~ s(z) + (1 | id)"]
    options = {"visit_time": "time", "family": "normal", "causes": CAUSES, "association": None}
    fit = quiet_fit(bc.JointModel(formulas, visits, "Surv(time, status) ~ s(z)", subjects, **options))
    curve = fit.curve("z", at=[0.9], reference=0.1)
    assert curve["marker"].tolist()[:2] == ["y1", "y2"] and curve["cause"].tolist()[2:] == list(CAUSES.values())
    assert abs(curve["estimate"].iloc[0] - 6.4) < 3 * curve["se"].iloc[0]
    assert len({axes.get_title() for axes in fit.plot_curve("z").axes}) == 4


def test_accuracy_by_cause_is_riskregressions():
    reference = case("9-accuracy-causes-pbc")
    patients = bc.datasets.pbc_causes()
    outcome = Outcome(
        patients["time"].to_numpy(),
        np.where(patients["status"] > 0, patients["time"], np.inf),
        patients["status"].to_numpy(),
    )
    risk = (patients["age"].round() / 100).to_numpy()
    assert len(reference["scores"]) == 4
    for row in reference["scores"]:
        found = auc_and_brier(outcome.against_the_rest(row["cause"]), risk, row["time"])
        close(found, [row["auc"], row["brier"]], abs=reference["tolerance"]["abs"])


@pytest.mark.filterwarnings("ignore:.*resamples give no AUC")
def test_accuracy_scores_each_causes_prediction_among_those_who_have_entered(fit):
    held_out = bc.simulate.joint_markers(80, seed=3)
    subjects = held_out.data
    table = fit.accuracy(subjects, visits=held_out.visits, landmark=[1.0, 2.0], horizon=[2.0, 3.0])
    assert len(table) == 16 and (table["lower"] < table["upper"]).all()

    at_risk = subjects.query("entry <= 1 < time")
    risks = known_exactly(fit).predict(at_risk, visits=held_out.visits, landmark=1.0, horizon=3.0)
    for status, cause in CAUSES.items():
        kinds = np.select([at_risk["status"] == 0, at_risk["status"] == status], [0, 1], 2)
        outcome = Outcome(at_risk["time"].to_numpy(), np.where(kinds > 0, at_risk["time"], np.inf), kinds)
        rows = table[table["cause"] == cause].query("landmark == 1 and time == 4")
        close(
            rows["estimate"],
            auc_and_brier(outcome, risks.loc[risks["cause"] == cause, "estimate"].to_numpy(), 4.0),
            abs=1e-6,
        )
        assert rows["at_risk"].tolist() == [len(at_risk)] * 2 and len(at_risk) < (subjects["time"] > 1).sum()
    alone = fit.accuracy(subjects, visits=held_out.visits, landmark=1.0, horizon=3.0)
    same_numbers(alone, table.query("landmark == 1 and time == 4"))


def test_the_plots_say_what_they_show(fit, simulated, early):
    def legends(figure):
        return [text.get_text() for axes in figure.axes if axes.get_legend() for text in axes.get_legend().get_texts()]

    figure = fit.plot_prediction(early.head(1), visits=simulated.visits, landmark=2.0, level=0.9)
    assert [axes.get_ylabel().split("\n")[0] for axes in figure.axes] == ["y1", "y2", "cumulative incidence"]
    assert {"own trajectory, 90%", "new measurement, 90%", "death, 90%", "transplant, 90%"} <= set(legends(figure))
    one = bc.simulate.joint(60, family="normal", seed=1)
    survival = "Surv(time, status) ~ x1"
    paper = bc.JointModel(
        "y ~ year + (1 | id)", one.visits, survival, one.data, visit_time="year", family="normal"
    ).fit()
    figure = paper.plot_prediction(one.data.head(1), visits=one.visits, landmark=0.3)
    assert {"own trajectory, 95%", "new measurement, 95%", "survival, 95%"} <= set(legends(figure))

    assert [axes.get_title() for axes in fit.plot_baseline().axes] == ["death", "transplant"]
    assert [axes.get_title() for axes in fit.plot_random_effects().axes] == [
        "y1: Intercept",
        "y1: time",
        "y2: Intercept",
    ]
    strips = {axes.get_yticklabels()[0].get_text(): axes for axes in fit.plot("time").axes}
    assert strips["longitudinal: y1: time"].get_xlim() != strips["longitudinal: y2: time"].get_xlim()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cause": "relapse"}, "cause cannot be 'relapse'"),
        ({"cause": "death", "kind": "survival"}, "cause= goes with kind='risk'"),
        ({"marker": "y1"}, "marker= chooses"),
        ({"marker": "y3", "kind": "outcome"}, "marker cannot be 'y3'"),
        ({"visits": pd.DataFrame({"id": [0], "time": [0.0]})}, "'y1'"),
        ({"visits": [pd.DataFrame({"id": [0]})] * 3}, "list of 3"),
    ],
)
def test_bad_requests_are_refused(fit, options, message):
    with pytest.raises(bc.DataError, match=message):
        fit.predict({"id": 0, "x": 1}, **options)
