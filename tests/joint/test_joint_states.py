"""Several states and recurrent events in the joint model, against likelihoods and predictions written by hand."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, special, stats

import bayesclust as bc

ILLNESS_DEATH = {"causes": {1: "ill", 2: "dead"}, "transitions": {"well": ["ill", "dead"], "ill": ["dead"]}}
RECURRENT = {"causes": {1: "relapse", 2: "death"}}
# Each move's origin and target.
MOVES = {False: [(0, 1), (0, 2), (1, 2)], True: [(0, 0), (0, 1)]}
GRID = np.linspace(-6, 6, 241)


def model(rows, visits, recurrent=False, terms="trt + value(y)", clock=None):
    options = (RECURRENT if recurrent else ILLNESS_DEATH) | {"clock": clock}
    survival = f"Surv(start, stop, status) ~ {terms}"
    return bc.JointModel("y ~ year + (1 | id)", visits, survival, rows, visit_time="year", family="normal", **options)


@dataclass
class ByHand:
    """The model in the user's units, from a fit's printed numbers. `jumps` is (moves, event times)."""

    recurrent: bool
    estimates: np.ndarray
    times: np.ndarray
    jumps: np.ndarray

    def parts(self):
        n = len(self.jumps)
        return np.split(self.estimates, [2, 2 + n, 2 + 2 * n, 3 + 2 * n])

    def hazards(self, trt):
        """Return (grid, moves, times)."""
        beta, gamma, alpha, sd, _ = self.parts()
        value = beta[0] + beta[1] * self.times + sd * GRID[:, None, None]
        return self.jumps * np.exp(gamma[:, None] * trt + alpha[:, None] * value)

    def log_mass(self, rows, visits, until=np.inf):
        beta, _, _, sd, residual = self.parts()
        seen = visits[visits["year"] <= until]
        mean = beta[0] + beta[1] * seen["year"].to_numpy() + sd * GRID[:, None]
        total = stats.norm.logpdf(seen["y"].to_numpy(), mean, residual).sum(axis=1) + stats.norm.logpdf(GRID)
        state = 0
        for row in rows.itertuples():
            hazards = self.hazards(row.trt)
            is_followed = (row.start < self.times) & (self.times <= min(row.stop, until))
            own = [move for move, (origin, _) in enumerate(MOVES[self.recurrent]) if origin == state]
            total -= hazards[:, own][:, :, is_followed].sum(axis=(1, 2))
            if row.status and row.stop <= until:
                move = row.status - 1 if state == 0 else 2
                total += np.log(hazards[:, move, np.searchsorted(self.times, row.stop)])
                state = MOVES[self.recurrent][move][1]
        return total + np.log(GRID[1] - GRID[0])

    def log_likelihood(self, data):
        by_id = dict(list(data.visits.groupby("id")))
        return sum(special.logsumexp(self.log_mass(rows, by_id[id])) for id, rows in data.data.groupby("id"))

    def occupancy(self, trt, state, start, stop):
        """Return (grid, states), and with recurrences their count in the last."""
        hazards = self.hazards(trt)
        chances = np.tile(np.eye(3)[state], (len(GRID), 1))
        for step in np.flatnonzero((start < self.times) & (self.times <= stop)):
            generator = np.zeros((len(GRID), 3, 3))
            for move, (origin, target) in enumerate(MOVES[self.recurrent]):
                generator[:, origin, 2 if origin == target else target] += hazards[:, move, step]
                generator[:, origin, origin] -= hazards[:, move, step] * (origin != target)
            chances = np.einsum("gi,gij->gj", chances, linalg.expm(generator))
        return chances


@pytest.fixture(scope="module", params=[False, True], ids=["states", "recurrent"])
def fitted(request):
    data = bc.simulate.courses(60, recurrent=request.param, frailty_sd=0.8, seed=1)
    fit = model(data.data, data.visits, request.param).fit(nodes=25)
    times = np.sort(data.data.query("status > 0")["stop"].to_numpy())
    cumulative = fit.baseline(times)["estimate"].to_numpy().reshape(-1, len(times))
    return data, fit, ByHand(request.param, fit.summary()["estimate"].to_numpy(), times, np.diff(cumulative, prepend=0))


pytestmark = pytest.mark.filterwarnings("ignore:The data have no event:bayesclust.ExtrapolationWarning")


def test_the_fit_is_the_maximum_of_the_likelihood(fitted):
    data, fit, hand = fitted
    best = hand.log_likelihood(data)
    assert fit.log_likelihood == pytest.approx(best, abs=0.01)
    direction = np.random.default_rng(0).normal(size=len(hand.estimates)) * fit.summary()["se"].to_numpy() / 100
    above, below = (
        ByHand(hand.recurrent, hand.estimates + step, hand.times, hand.jumps).log_likelihood(data)
        for step in (direction, -direction)
    )
    assert abs(above - below) < 0.1 * (2 * best - above - below)


def test_predictions_use_the_visits_and_the_events_so_far(fitted):
    data, fit, hand = fitted
    alive = data.data.groupby("id")["stop"].max().loc[lambda ends: ends > 2].index
    had_event = data.data.query("status == 1 and stop < 1.5")["id"]
    ids = sorted([alive.intersection(had_event)[0], alive.difference(had_event)[0]])
    rows = data.data[data.data["id"].isin(ids)]
    kind = "count" if hand.recurrent else "state"
    found = fit.predict(rows, visits=data.visits, landmark=1.5, times=[3], kind=kind)
    expected = []
    for id, own in rows.groupby("id"):
        weights = special.softmax(hand.log_mass(own, data.visits[data.visits["id"] == id], 1.5))
        state = int(id in set(had_event) and not hand.recurrent)
        mean = weights @ hand.occupancy(own["trt"].iloc[0], state, 1.5, 3)
        expected += list(mean[2:] if hand.recurrent else mean[state:])
    close(found["estimate"], expected, abs=2e-3)
    assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"])).all()
    assert hand.recurrent or set(found["from_state"]) == {"well", "ill"}


def test_with_only_a_state_each_effect_is_weighted_by_its_chance_of_that(fitted):
    _, fit, hand = fitted
    state = int(not hand.recurrent)
    weights = stats.norm.pdf(GRID) * hand.occupancy(1, 0, 0, 1.5)[:, state]
    dead = weights @ hand.occupancy(1, state, 1.5, 3)[:, 1 + state] / weights.sum()
    options = {"landmark": 1.5, "times": [3]} | ({"state": "ill"} if state else {})
    close(fit.predict({"trt": 1}, kind="survival", **options)["estimate"], [1 - dead], abs=2e-3)
    contrast = fit.contrast({"trt": 1}, reference={"trt": 0}, kind="survival", **options)
    close(contrast["estimate"][:1], [1 - dead], abs=2e-3)


def test_residuals_add_to_zero_and_a_file_keeps_the_answers(fitted, tmp_path):
    data, fit, hand = fitted
    close(fit.residuals("martingale").groupby("cause").sum(), np.zeros(len(hand.jumps)), abs=0.05)
    fit.save(tmp_path / "fit.nc")
    restored = model(data.data, data.visits, hand.recurrent).load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(restored.summary(), fit.summary())
    assert hand.recurrent or fit.summary()["state"].dropna().tolist() == ["well", "well", "ill"] * 2


@settings(max_examples=2, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_order_labels_and_cut_rows_do_not_matter(fitted, seed):
    data, _, hand = fitted
    middle = (data.data["start"] + data.data["stop"]) / 2
    rows = pd.concat([data.data.assign(stop=middle, status=0), data.data.assign(start=middle)], ignore_index=True)
    rows, visits = (
        own.sample(frac=1, random_state=seed).assign(id=lambda own: -own["id"]) for own in (rows, data.visits)
    )
    close(model(rows, visits, hand.recurrent).fit(nodes=25).summary()["estimate"], hand.estimates, abs=1e-3)


def test_rows_that_cannot_be_a_course_are_named():
    data = bc.simulate.courses(60, frailty_sd=0.8, seed=1)
    rows, visits = data.data, data.visits
    was_ill = rows["id"].duplicated()
    with pytest.raises(bc.DataError, match="ill → ill"):
        model(rows.assign(status=rows["status"].mask(was_ill, 1)), visits)
    with pytest.raises(bc.DataError, match="Nobody makes the move 'ill → dead'"):
        model(rows.assign(status=rows["status"].mask(was_ill, 0)), visits)
    with pytest.raises(bc.DataError, match=r"nobody has that event twice.*transitions="):
        model(rows, visits, recurrent=True)
    with pytest.raises(bc.DataError, match="one status on all their rows"):
        model(rows.assign(status=rows.groupby("id")["status"].transform("first")), visits, recurrent=True)
    with pytest.raises(bc.DataError, match="among those who are 'well'"):
        model(rows.assign(since=rows["start"]), visits, terms="since")
    with pytest.raises(bc.DataError, match="follow-up after an event"):
        model(rows, visits, terms="trt").fit(method="paper")
    relapses = bc.simulate.courses(60, recurrent=True, seed=1)
    with pytest.raises(bc.DataError, match="enter late"):
        model(relapses.data[1:], relapses.visits, recurrent=True)


def test_questions_that_the_rows_contradict_are_refused(fitted):
    data, fit, hand = fitted
    dead = data.data.query("status == 2 and stop < 2")["id"].iloc[0]
    rows = data.data[data.data["id"] == dead]
    with pytest.raises(bc.DataError, match=f"Ids {dead} have had a final event"):
        fit.predict(rows, visits=data.visits, landmark=2)
    with pytest.raises(bc.DataError, match="transitions=" if hand.recurrent else "another state"):
        fit.predict(rows, visits=data.visits, landmark=1e-6, state="ill")


@pytest.mark.bayes
@pytest.mark.study
@pytest.mark.parametrize(("recurrent", "clock"), [(False, "study"), (False, "state"), (True, None)])
def test_a_posterior_agrees_with_the_fit(recurrent, clock):
    data = bc.simulate.courses(300, recurrent=recurrent, clock=clock or "study", frailty_sd=0.8, seed=1)
    built = model(data.data, data.visits, recurrent, clock=clock)
    # The marker rises with time, so a prior that smooths a baseline moves the association too. The fit has none.
    weak = bc.Priors(hazard_coefficient=10, baseline_roughness=3, smoothing_spread=0)
    fit, posterior = built.fit(), built.sample(priors=weak, seed=1, progress=False)
    summary = fit.summary()
    assert (abs(posterior.summary()["estimate"] - summary["estimate"]) < 0.5 * summary["se"]).all()
    kind = "count" if recurrent else "state"
    found = [own.predict({"trt": 0}, times=[3], kind=kind) for own in (fit, posterior)]
    assert (abs(found[1]["estimate"] - found[0]["estimate"]) < 0.5 * found[0]["se"]).all()
    assert (abs(found[1]["se"] / found[0]["se"] - 1) < 0.2).all()
    assert posterior.plot_predictive().axes
