"""Several states, and recurrent events with death: against R, brute force, simpler models and known truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import case, close, hessian, same_numbers, with_short_illnesses
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, sparse, special

import bayesclust as bc
from frequentist.mixture.banded import OuterProducts
from frequentist.mixture.hierarchy import first_parameters
from frequentist.mixture.marginal import MarginalLikelihood
from frequentist.mixture.npmle import likelihood_of, null_start
from frequentist.mixture.sums import compressed
from frequentist.survival.moves import Cells, Moves, Sojourns, markov_counts

ILLNESS_DEATH = {"causes": {1: "ill", 2: "dead"}, "transitions": {"well": ["ill", "dead"], "ill": ["dead"]}}
RECURRENT = {"causes": {1: "relapse", 2: "death"}}
MGUS = bc.datasets.mgus2_states()
# Well and ill both ways, a recurrence among the ill, and death from either.
CYCLE = Moves(np.array([0, 0, 1, 1, 1]), np.array([1, 2, 0, 1, 2]), 3)
RATES = np.array([0.8, 0.1, 1.5, 2.0, 0.4])


def model(rows, terms="trt", design=ILLNESS_DEATH, **options):
    return bc.MixtureTransformation(f"Surv(start, stop, status) ~ {terms}", rows, subject="id", **design | options)


@pytest.fixture(scope="module")
def mgus():
    return model(MGUS, "age + male").fit(ties="breslow")


def test_coefficients_and_occupancy_are_those_of_survival(mgus):
    reference = case("11-states-mgus2")
    summary = mgus.summary()
    for row in summary.itertuples():
        move = f"{row.state} to {row.cause}"
        close([row.estimate, row.se], [reference[name][move][row.term] for name in ("coef", "se")], abs=1e-5)
    assert len(summary) == 6
    found = mgus.predict(reference["covariates"], times=reference["time"], kind="state")
    for state, expected in reference["occupancy"].items():
        close(found["estimate"][found["state"] == state], expected, abs=1e-5)


def exact_counts(state, time):
    """By one exponential of the generator, with a further state that counts each move."""
    generator = np.zeros((8, 8))
    for move, (origin, target) in enumerate(zip(CYCLE.origin, CYCLE.target)):
        generator[origin, origin] -= RATES[move]
        generator[origin, target] += RATES[move]
        generator[origin, 3 + move] = RATES[move]
    return linalg.expm(time * generator)[state, 3:]


def test_counts_on_either_clock_are_those_of_the_matrix_exponential_when_rates_are_constant():
    rises = np.outer(RATES, [0.001, 0.3, 0.0, 4.0, 0.02])
    found = markov_counts(CYCLE, 1, rises, np.array([1, 4]), np.outer(RATES, [0.1, 30.0]))
    close(found.T, [exact_counts(1, 0.401), exact_counts(1, 34.321)], abs=1e-9)

    cells = Cells.of(4.0, 1000)
    sojourns = Sojourns(CYCLE, RATES[:, None, None] * cells.ends_to(4.0))
    landmark = np.array([[1.0]])
    share, counts = sojourns.counts(CYCLE, 1, sojourns.entries(1), cells.holding(landmark))
    close(share.item(), (CYCLE.net_flow @ exact_counts(0, 1.0))[1], abs=2e-3)
    close(cells.read(counts, np.array([[3.5]]), landmark).ravel() / share.item(), exact_counts(1, 2.5), abs=3e-3)


# Alone, the rows of the ill look like a study that everyone enters late.
@pytest.mark.filterwarnings("ignore::bayesclust.BiasWarning")
@pytest.mark.parametrize("clock", ["study", "state"])
@pytest.mark.parametrize(("ties", "errors"), [("efron", "extreme-value"), ("interval", "logistic")])
def test_each_states_moves_are_the_competing_risks_of_its_own_rows(clock, ties, errors):
    rows = MGUS.iloc[:700]
    terms = "age + male"
    fit = model(rows, terms, clock=clock, errors=errors).fit(ties=ties)
    ill = rows.query("start > 0").eval("status = status == 2")
    ill = ill.assign(stop=ill["stop"] - ill["start"], start=0) if clock == "state" else ill
    apart = [
        model(rows.query("start == 0"), terms, {"causes": {1: "ill", 2: "dead"}}, errors=errors).fit(ties=ties),
        model(ill, terms, {}, errors=errors).fit(ties=ties),
    ]
    same_numbers(fit.summary(), pd.concat([own.summary() for own in apart]), 1e-4)
    close(fit.log_likelihood, sum(own.log_likelihood for own in apart), abs=1e-5)
    close(fit.residuals().query("state == 'ill'")["residual"], apart[1].residuals()["residual"], abs=1e-4)
    new = {"age": 70, "male": 1}
    same_numbers(*(own.predict(new, times=[100], cause="ill") for own in (fit, apart[0])), 5e-3)


@pytest.mark.parametrize("clock", ["study", "state"])
def test_a_shared_frailty_and_uncertain_subgroups_maximise_a_likelihood_written_by_hand(clock):
    rows = bc.simulate.courses(28, frailty_sd=1.5, seed=4).data
    rng = np.random.default_rng(0)
    is_late = (rows["start"] == 0) & (rng.random(len(rows)) < 0.3)
    chance = rng.choice([0.1, 0.9], 29)[rows["id"]]
    rows = rows.assign(start=rows["start"].mask(is_late, rows["stop"] / 4), p=chance, q=1 - chance)
    encoding = model(rows, "trt + (1 | id)", clock=clock, membership={"a": "q", "b": "p"})._encoding
    likelihood = MarginalLikelihood(encoding.stacked, 40)
    at = first_parameters(likelihood.layout, null_start(likelihood_of(encoding.stacked)))
    at = replace(at, coefficients=rng.normal(0.2, 0.3, len(at.coefficients)))
    theta, loadings = at.coefficients[:6].reshape(3, 2), at.coefficients[6:]
    steps = likelihood.steps
    nodes, weights = special.roots_hermitenorm(60)

    def baseline(move, time):
        return np.exp(at.levels[(steps.baseline == move) & (steps.times <= time + 1e-12)]).max(initial=0.0)

    total = 0.0
    for _, own in rows.groupby("id"):
        prior = np.outer([own["q"].iloc[0], own["p"].iloc[0]], weights)
        predictors = (np.array([1.0, own["trt"].iloc[0]]) - encoding.centre) @ encoding.sample.maps @ theta.T
        ratios = np.exp(predictors.T[:, :, None] + loadings[:, None, None] * nodes)
        outcome = np.ones(prior.shape)
        for is_ill, row in enumerate(own.itertuples()):
            origin = row.start if is_ill and clock == "state" else 0.0
            for move, status in [(2, 2)] if is_ill else [(0, 1), (1, 2)]:
                stop = baseline(move, row.stop - origin)
                outcome *= np.exp(-ratios[move] * (stop - is_ill * baseline(move, row.start - origin)))
                if row.status == status:
                    outcome *= ratios[move] * (stop - baseline(move, row.stop - origin - 1e-9))
        entry = np.exp(-sum(ratios[move] * baseline(move, own["start"].iloc[0]) for move in (0, 1)))
        total += np.log((prior * outcome).sum() / (prior * entry).sum())
    close(likelihood.evaluate(at).value, total, abs=1e-6)


def test_the_errors_of_occupancy_are_the_delta_methods_in_every_jump():
    rows = bc.simulate.courses(25, seed=1).data
    fit = model(rows).fit()
    is_ill = (rows["start"] > 0).to_numpy()
    moves = [(~is_ill, 1), (~is_ill, 2), (is_ill, 2)]
    events = [np.flatnonzero(own & (rows["status"] == status)) for own, status in moves]
    move = np.repeat(range(3), [len(own) for own in events])
    event = np.concatenate(events)
    start, stop, trt = (rows[name].to_numpy() for name in ("start", "stop", "trt"))
    at_risk = np.array([own for own, _ in moves])[move] & (start < stop[event, None]) & (stop >= stop[event, None])

    def log_likelihood(values):
        log_hazard = values[3:, None] + values[move, None] * trt
        return log_hazard[np.arange(len(event)), event].sum() - (at_risk * np.exp(log_hazard)).sum()

    def occupancy(values):
        chances = np.eye(3)[0]
        for jump in np.argsort(stop[event])[np.sort(stop[event]) <= 2]:
            origin, target = [(0, 1), (0, 2), (1, 2)][move[jump]]
            moving = chances[origin] * -np.expm1(-np.exp(values[3 + jump] + values[move[jump]]))
            chances = chances + moving * (np.eye(3)[target] - np.eye(3)[origin])
        return chances

    best = optimize.minimize(lambda values: -log_likelihood(values), np.append(np.zeros(3), np.full(len(event), -2.0)))
    slopes = optimize.approx_fprime(best.x, occupancy)
    errors = np.sqrt(np.diag(slopes @ np.linalg.solve(-hessian(log_likelihood, best.x), slopes.T)))
    found = fit.predict({"trt": 1}, times=[2], kind="state")
    close(found["estimate"], occupancy(best.x), abs=1e-4)
    close(found["se"], errors, rel=2e-3)


@pytest.mark.parametrize("design", [{"clock": "study"}, {"clock": "state"}, {"recurrent": True}])
def test_predictions_under_a_frailty_find_the_truth(design):
    simulated = bc.simulate.courses(1000, frailty_sd=0.8, seed=2, **design)
    recurs = "recurrent" in design
    fit = model(simulated.data, "trt + (1 | id)", RECURRENT if recurs else ILLNESS_DEATH | design).fit()
    found = pd.concat(
        [fit.predict({"trt": 0}, times=[1, 3], kind=own) for own in (["state"], ["count", "survival"])[recurs]]
    )
    truth = simulated.truth.dropna(subset="time")["truth"].to_numpy()
    assert (np.abs(found["estimate"] - truth) < 3 * found["se"]).all() and (found["se"] < 0.15 * truth).all()
    if recurs:
        return
    # Those who are ill at 1 are the frailer, and the prediction from there knows that.
    everyone = bc.simulate.courses(200_000, frailty_sd=0.8, seed=3, **design).data
    ill = everyone.query("trt == 0 and 0 < start <= 1 < stop")
    asked = [({}, ill)] + [({"entered": 0.9}, ill.query("start > 0.8"))] * (design["clock"] == "state")
    for options, own in asked:
        stays = fit.predict({"trt": 0}, times=[2], kind="state", state="ill", landmark=1, **options).iloc[0]
        assert abs(stays["estimate"] - (own["stop"] > 2).mean()) < 3 * stays["se"]


def test_time_in_each_state_is_the_area_under_its_chance(mgus):
    new = {"age": 65, "male": 1}
    asked = {"state": "ill", "landmark": 60}
    found = mgus.predict(new, times=[120], kind="time-in-state", **asked)
    with pytest.warns(bc.ExtrapolationWarning, match="between the landmark and times 61,"):
        curves = mgus.predict(new, times=np.arange(60, 120), kind="state", **asked)
    close(found["estimate"], curves.groupby("state", sort=False)["estimate"].sum(), abs=1e-8)
    close(found["estimate"].sum(), 60, abs=1e-8)
    assert (found["lower"] < found["estimate"]).all()
    alive = mgus.contrast(new, reference={"male": 0}, times=[120], kind="restricted-mean", **asked)
    same_numbers(alive.iloc[:1], found.iloc[:1], 1e-5)


def test_mean_counts_are_those_of_survival():
    reference = case("12-mean-count")
    rows = bc.simulate.courses(**reference["simulated"]).data
    fit = model(rows, "strata(trt)", RECURRENT).fit()
    found = fit.predict({"trt": [0, 1]}, times=reference["time"], kind="count")
    close(found["estimate"], reference["count"], rel=1e-6)
    close(
        fit.predict({"trt": [0, 1]}, times=reference["time"], kind="survival")["estimate"],
        reference["survival"],
        rel=1e-6,
    )
    alone = model(rows.eval("status = status == 1"), "strata(trt)", {}).fit()
    found = alone.predict({"trt": [0, 1]}, times=reference["time"], kind="count")
    close(found["estimate"], reference["without_death"], rel=1e-6)
    close(found["se"], reference["without_death_se"], rel=1e-4)


def test_deaths_risk_is_overall_and_counts_are_contrasted():
    rows = bc.simulate.courses(300, recurrent=True, frailty_sd=0.5, seed=1).data
    fit = model(rows, design=RECURRENT).fit()
    last = rows.groupby("id").last().eval("status = status == 2")
    deaths = bc.MixtureTransformation("Surv(stop, status) ~ trt", last).fit()
    close(
        *(
            own["estimate"]
            for own in (fit.predict({"trt": 1}, times=[3], cause="death"), deaths.predict({"trt": 1}, times=[3]))
        ),
        abs=1e-6,
    )
    with pytest.warns(bc.BiasWarning, match="overstate the chance of a first one"):
        fit.predict({"trt": 1}, times=[3], cause="relapse")
    counts = fit.predict({"trt": [1, 0]}, times=[3], kind="count")
    found = fit.contrast({"trt": 1}, reference={"trt": 0}, times=[3], kind="count").set_index("term")
    same_numbers(found.loc[["count", "reference count"]], counts, 1e-6)
    close(found["estimate"]["count ratio"], counts["estimate"].iloc[0] / counts["estimate"].iloc[1], rel=1e-9)
    replicated = fit.bootstrap(60, seed=1, progress=False)
    close(replicated.predict({"trt": [1, 0]}, times=[3], kind="count")["se"], counts["se"], rel=0.3)


@settings(max_examples=5)
@given(seed=st.integers(0, 1000), clock=st.sampled_from(["study", "state"]))
def test_order_labels_units_and_cut_rows_do_not_matter(seed, clock):
    rows = bc.simulate.courses(150, seed=1).data
    rng = np.random.default_rng(seed)
    middle = rows["start"] + rng.uniform(0.2, 0.8, len(rows)) * (rows["stop"] - rows["start"])
    other = pd.concat([rows.assign(stop=middle, status=0), rows.assign(start=middle)]).sample(frac=1, random_state=seed)
    other = other.assign(id="p" + (500 - other["id"]).astype(str), start=12 * other["start"], stop=12 * other["stop"])
    renamed = {"causes": {2: "z", 1: "b"}, "transitions": {"m": ["b", "z"], "b": "z"}}
    first, second = model(rows, clock=clock).fit(), model(other, design=renamed, clock=clock).fit()
    same_numbers(first.summary(), second.summary())
    same_numbers(
        first.predict({"trt": 1}, times=[3], kind="state", state="ill", landmark=1),
        second.predict({"trt": 1}, times=[36], kind="state", state="b", landmark=12),
        1e-4,
    )


def test_tables_tests_plots_and_files_name_both_states(mgus, tmp_path):
    assert mgus.test("male [ill → dead]")[["state", "cause"]].to_numpy().tolist() == [["ill", "dead"]]
    assert len(mgus.test("male [dead]")) == 2
    assert "94 / 106" in str(mgus.table())
    for table in (mgus.baseline([50]), mgus.test_constancy(), mgus.influence("age"), bc.compare(mgus, mgus).table):
        assert set(zip(table["state"], table["cause"])) == {("well", "ill"), ("well", "dead"), ("ill", "dead")}
    assert {"106", "869", "94"} <= {text.get_text() for text in mgus.plot_transitions().axes[0].texts}
    assert [len(axes.collections) for axes in mgus.plot_states({"age": [60, 70], "male": 1}).axes] == [3, 3]
    mgus.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bc.load(tmp_path / "fit.nc").summary(), mgus.summary(), rtol=1e-6)
    same_numbers(model(MGUS, "age + male").load(tmp_path / "fit.nc").summary(), mgus.summary())
    with pytest.raises(bc.DataError, match="other data or options"):
        model(MGUS, "age + male", clock="state").load(tmp_path / "fit.nc")


def test_a_move_that_is_made_twice_makes_each_person_a_cluster():
    rows = bc.simulate.courses(200, recurrent=True, frailty_sd=0.7, seed=1).data
    states = {"causes": {1: "alive", 2: "dead"}, "transitions": {"alive": ["alive", "dead"]}}
    as_states, as_causes = model(rows, design=states).fit(), model(rows, design=RECURRENT).fit()
    same_numbers(as_states.summary(), as_causes.summary())
    same_numbers(*(own.predict({"trt": 1}, times=[2], kind="count").iloc[:1] for own in (as_states, as_causes)))


ROWS = pd.DataFrame(
    {
        "id": [1, 1, 2, 3, 3],
        "start": [0, 2, 0, 0, 1],
        "stop": [2, 5, 3, 1, 4],
        "status": [1, 2, 2, 1, 0],
        "x": [0, 0, 1, 2, 2],
    }
)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS.assign(status=[1, 1, 2, 1, 2]), {}, "Rows 1 make the move 'ill → ill'"),
        (ROWS.assign(status=[2, 1, 2, 1, 2]), {}, "Rows 1 come after their subject entered 'dead'"),
        (ROWS.assign(status=[1, 0, 2, 1, 0]), {}, "Nobody makes the move 'ill → dead'"),
        (ROWS.assign(start=[0, 3, 0, 0, 1]), {}, "Rows 1 start after"),
        (ROWS.assign(x=[None, 0, 1, 2, 2]), {}, "subjects 1 have some rows with missing values"),
        (ROWS.assign(x=[0, 1, 1, 2, 1]), {}, "among those who are 'ill'"),
        (ROWS, {"transitions": {"ill": ["dead"], "well": ["ill", "dead"]}}, "Put the starting state first"),
        (ROWS, {"transitions": {"well": ["ill", "died"]}}, "'died', which no status enters"),
        (ROWS, {"transitions": None, "clock": "state"}, "clock= goes with transitions="),
        (ROWS, {"causes": None}, "needs causes="),
    ],
)
def test_rows_that_the_states_do_not_allow_are_named(rows, options, message):
    with pytest.raises(bc.DataError, match=message):
        model(rows, "x", **options)


def test_questions_that_the_states_cannot_answer_are_refused(mgus):
    new = {"age": 65, "male": 1}
    for options, message in [
        ({"state": "dead", "landmark": 5}, "Nobody leaves 'dead'"),
        ({"state": "ill"}, "Give a landmark="),
        ({"state": "ill", "landmark": 50, "entered": 20}, "does not matter when"),
    ]:
        with pytest.raises(bc.DataError, match=message):
            mgus.predict(new, times=[100], kind="state", **options)
    with pytest.warns(bc.ExtrapolationWarning, match="Nobody was 'ill' at the landmark 1"):
        assert mgus.predict(new, times=[100], kind="state", state="ill", landmark=1)["estimate"].isna().all()
    with pytest.raises(bc.DataError, match="time to a first event"):
        mgus.accuracy(times=[100], apparent=True)
    plain = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
    with pytest.raises(bc.DataError, match="goes on after an event"):
        plain.predict({"karno": 50}, kind="count")


@pytest.mark.bayes
@pytest.mark.parametrize("clock", ["study", "state"])
@pytest.mark.parametrize("is_coarse", [False, True])
def test_a_posteriors_likelihood_is_that_of_each_states_own_rows(clock, is_coarse):
    from bayesclust.mixture.posterior.counterpart import MixtureCounterpart

    rows = MGUS.iloc[:500]
    if is_coarse:
        rows = rows.assign(start=np.ceil(rows["start"] / 24), stop=np.ceil(rows["stop"] / 24) + (rows["start"] > 0))
    whole = model(rows, "age", clock=clock)
    counterpart = MixtureCounterpart(whole._encoding, whole._assumptions(None, None, {"coarse_times": is_coarse}))
    rng = np.random.default_rng(0)
    splines = counterpart.scale.splines
    values = {
        "intercept": rng.normal(-1, 0.2, 3),
        "slopes": rng.uniform(0.5, 1.5, (3, len(splines))),
        "coefficients": rng.normal(size=3),
    }
    predictors = (rows["age"].to_numpy() - whole._encoding.centre[1])[:, None] * whole._encoding.transform.diagonal()

    def cumulative(times):
        levels = values["intercept"] + splines.values(np.maximum(times, 1e-9)) @ values["slopes"].T
        return np.exp(levels + predictors * values["coefficients"]) * (times > 0)[:, None] * at_risk

    is_ill = (rows["start"] > 0).to_numpy()
    at_risk = np.column_stack([~is_ill, ~is_ill, is_ill])
    is_own = at_risk & (rows["status"].to_numpy()[:, None] == [1, 2, 2])
    start, stop = (
        rows[name].to_numpy(float) - (clock == "state") * rows["start"].to_numpy() for name in ("start", "stop")
    )
    has_event = is_own.any(axis=1)
    before = stop - has_event * is_coarse
    expected = (cumulative(start) - cumulative(before)).sum(axis=1)
    if is_coarse:
        rises = (cumulative(stop) - cumulative(before))[has_event]
        expected[has_event] += np.log(-np.expm1(-rises.sum(axis=1)) * rises[is_own[has_event]] / rises.sum(axis=1))
    else:
        expected[has_event] += np.log(
            (cumulative(stop) * (splines.derivatives(stop) @ values["slopes"].T) / stop[:, None])[is_own]
        )
    close(counterpart.pointwise(values), pd.Series(expected).groupby(rows["id"].to_numpy()).sum(), abs=1e-8)
    assert set(counterpart.draw_events(values, rng).cause) == {1, 2}


@pytest.mark.study
@pytest.mark.bayes
@pytest.mark.filterwarnings("ignore::bayesclust.SamplingWarning")
@pytest.mark.parametrize("design", [{"clock": "state"}, {"recurrent": True}])
def test_a_posterior_agrees_with_the_fit(design, tmp_path):
    recurs = "recurrent" in design
    rows = bc.simulate.courses(400, frailty_sd=0.7 * recurs, seed=1, **design).data
    own = model(rows, "trt + (1 | id)", RECURRENT) if recurs else model(rows, **design)
    fit, posterior = own.fit(), own.sample(seed=1, chains=1, draws=200, tune=150, progress=False)
    kind = "count" if recurs else "time-in-state"
    for answer in (lambda result: result.summary(), lambda result: result.predict({"trt": 0}, times=[2], kind=kind)):
        expected, found = answer(fit), answer(posterior)
        assert (np.abs(found["estimate"] - expected["estimate"]) < expected["se"]).all()
        close(found["se"], expected["se"], rel=0.35)
    assert len(posterior.plot_predictive().axes) >= 2 and len(posterior.residuals()) == len(fit.residuals())
    posterior.save(tmp_path / "posterior.nc")
    same_numbers(own.load(tmp_path / "posterior.nc").summary(), posterior.summary())


def test_from_a_known_entry_even_the_shortest_stays_count():
    rows = bc.simulate.courses(300, clock="state", seed=1).data
    ill = rows[rows["start"] > 0]
    stays = (ill["stop"] - ill["start"]).mask(np.arange(len(ill)) < 10, 1e-4)
    rows.loc[ill.index, "stop"] = ill["start"] + stays
    alone = bc.MixtureTransformation("Surv(stay, status == 2) ~ trt", ill.assign(stay=stays)).fit(ties="breslow")
    fit = model(rows, clock="state").fit(ties="breslow")
    for entered, landmark in [(1.0, 1.0), (0.0, 1.0)]:
        found = fit.predict({"trt": 0}, landmark=landmark, state="ill", entered=entered, horizon=1, kind="survival")
        expected = alone.predict({"trt": 0}, landmark=landmark - entered, horizon=1, kind="survival")
        close(found["estimate"], expected["estimate"], abs=0.005)


def test_rows_that_have_left_the_first_state_need_a_state(mgus):
    rows = MGUS[MGUS["id"] == MGUS.query("status == 1 and stop < 30")["id"].iloc[0]]
    for new in (rows, {"age": 60, "male": 0, "state": "ill"}):
        with pytest.raises(bc.DataError, match="have left 'well' by the landmark"):
            mgus.predict(new, landmark=30, horizon=12, kind="state")
    assert len(mgus.predict(rows, landmark=30, state="ill", horizon=12, kind="state")) == 2


def short_illnesses():
    return with_short_illnesses(bc.simulate.courses(400, clock="state", seed=1).data)


def test_a_moves_baseline_ends_with_the_longest_stay_in_its_state():
    fit = model(short_illnesses(), clock="state").fit()
    with pytest.warns(bc.ExtrapolationWarning, match="in the state 'ill' ends at 1"):
        found = fit.baseline([0.9, 2])
    assert found["estimate"].isna().tolist() == [False] * 5 + [True]
    assert fit.baseline().dropna().query("state == 'ill'")["time"].max() <= 1
    assert fit.plot_baseline().axes[2].get_xlabel() == "time in the state"


@pytest.mark.parametrize(
    ("asked", "is_missing"),
    [
        ({"landmark": 2, "state": "ill", "entered": 1.5, "horizon": [0.4, 0.8]}, [False, True]),
        ({"landmark": 2, "state": "ill", "entered": 0, "horizon": [0.2, 0.8]}, [True, True]),
        ({"landmark": 0.5, "state": "ill", "horizon": [0.4, 0.9]}, [False, True]),
        ({"landmark": 3, "state": "ill", "horizon": [0.1, 0.9]}, [True, True]),
        ({"times": [1, 4]}, [False, True]),
    ],
)
def test_a_prediction_is_missing_if_it_rests_on_stays_longer_than_any_seen(asked, is_missing):
    with pytest.warns(bc.ExtrapolationWarning, match="'ill' for 1"):
        found = model(short_illnesses(), clock="state").fit().predict({"trt": 0}, kind="survival", **asked)
    assert found["estimate"].isna().tolist() == is_missing
    whole = model(bc.simulate.courses(400, clock="state", seed=1).data, clock="state").fit()
    assert whole.predict({"trt": 0}, kind="survival", **asked)["estimate"].notna().all()


@pytest.mark.parametrize("true_rank", [1, 2, 3])
def test_outer_products_are_compressed_only_if_nothing_is_lost(true_rank):
    rng = np.random.default_rng(1)
    by_node = rng.normal(size=(4, 7, true_rank)) @ rng.normal(size=(4, true_rank, 6))
    chances = rng.dirichlet(np.ones(7), 4).T
    vectors = sparse.csr_array(by_node.swapaxes(0, 1).reshape(-1, 6))
    products = OuterProducts(vectors, (chances * [1, -1, 2, 1]).ravel())
    found = compressed(products, chances, 2)
    assert len(found.weights) == (8 if true_rank <= 2 else 28)
    close(found.formed().toarray(), products.formed().toarray(), abs=1e-10)


def test_the_longest_stay_is_that_of_the_stratum():
    fit = model(MGUS, "age + strata(male)", clock="state").fit()
    with pytest.warns(bc.ExtrapolationWarning, match="'ill' for 107"):
        found = fit.predict({"age": 60, "male": [0, 1]}, landmark=60, state="ill", horizon=120, kind="survival")
    assert found["estimate"].isna().tolist() == [True, False]
