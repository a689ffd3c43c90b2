"""The joint model with baselines that start again in each state, against sums written by hand."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from helpers import close, with_short_illnesses
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, special, stats

import bayesclust as bc
from bayesclust.bayes.operations import NUMBERS
from frequentist.joint.prediction.stays import Stays
from frequentist.numerics.splines import monotone_basis
from frequentist.survival.moves import Moves

ILLNESS_DEATH = {"causes": {1: "ill", 2: "dead"}, "transitions": {"well": ["ill", "dead"], "ill": ["dead"]}}
GRID = np.linspace(-6, 6, 121)
pytestmark = pytest.mark.filterwarnings("ignore:The data have no event:bayesclust.ExtrapolationWarning")


def model(rows, visits, terms="trt + value(y)", marker="y ~ year + (1 | id)", clock="state"):
    survival = f"Surv(start, stop, status) ~ {terms}"
    return bc.JointModel(
        marker, visits, survival, rows, visit_time="year", family="normal", clock=clock, **ILLNESS_DEATH
    )


def simulated(n, *, in_quarters=False):
    data = bc.simulate.courses(n, clock="state", frailty_sd=0.8, seed=1)
    rows = data.data
    if in_quarters:
        stay = np.ceil(4 * (rows["stop"] - rows["start"])) / 4
        stop = stay.groupby(rows["id"]).cumsum()
        rows = rows.assign(start=stop - stay, stop=stop)
    return rows, data.visits


@dataclass
class ByHand:
    """The model from a fit's printed numbers. `jumps` is (moves, stays), for the lengths of stay that end in a move."""

    estimates: np.ndarray
    stays: np.ndarray
    jumps: np.ndarray

    @classmethod
    def of(cls, fit, rows):
        stays = np.unique((rows["stop"] - rows["start"])[rows["status"] > 0])
        with pytest.warns(bc.ExtrapolationWarning, match="in the state 'ill' ends"):
            cumulative = fit.baseline(stays)["estimate"].ffill().to_numpy().reshape(3, -1)
        return cls(fit.summary()["estimate"].to_numpy(), stays, np.diff(cumulative, prepend=0))

    def hazards(self, trt, entered):
        """Return (grid, moves, stays)."""
        beta, gamma, alpha, sd, _ = np.split(self.estimates, [2, 5, 8, 9])
        value = beta[0] + beta[1] * (entered + self.stays) + sd * GRID[:, None, None]
        return self.jumps * np.exp(gamma[:, None] * trt + alpha[:, None] * value)

    def log_mass(self, rows, visits, until=np.inf):
        intercept, slope, *_, sd, residual = self.estimates
        seen = visits[visits["year"] <= until]
        mean = intercept + slope * seen["year"].to_numpy() + sd * GRID[:, None]
        total = stats.norm.logpdf(seen["y"].to_numpy(), mean, residual).sum(axis=1) + stats.norm.logpdf(GRID)
        for state, row in enumerate(rows.itertuples()):
            hazards = self.hazards(row.trt, row.start)[:, [2] if state else [0, 1]]
            total -= hazards[:, :, self.stays <= min(row.stop, until) - row.start].sum(axis=(1, 2))
            if row.status and row.stop <= until:
                total += np.log(hazards[:, 0 if state else row.status - 1, self.stays == row.stop - row.start][:, 0])
        return total + np.log(GRID[1] - GRID[0])

    def log_likelihood(self, rows, visits):
        by_id = dict(list(visits.groupby("id")))
        return sum(special.logsumexp(self.log_mass(own, by_id[id])) for id, own in rows.groupby("id"))

    def still_ill(self, trt, entered, start, stop):
        is_within = (start - entered < self.stays) & (self.stays <= stop - entered)
        return np.exp(-self.hazards(trt, entered)[:, 2, is_within].sum(axis=1))

    def from_well(self, trt, start, onsets_until, stop):
        """Return the chance of being well at `onsets_until`, and that of falling ill by then and living to `stop`."""
        hazards = self.hazards(trt, 0.0)
        well, ill = np.ones(len(GRID)), np.zeros(len(GRID))
        for step in np.flatnonzero((start < self.stays) & (self.stays <= onsets_until)):
            total = hazards[:, :2, step].sum(axis=1)
            onsets = well * -np.expm1(-total) * hazards[:, 0, step] / np.maximum(total, 1e-300)
            ill += onsets * self.still_ill(trt, self.stays[step], 0.0, stop)
            well *= np.exp(-total)
        return well, ill


@pytest.fixture(scope="module")
def fitted():
    rows, visits = simulated(100)
    fit = model(rows, visits).fit(nodes=25)
    return rows, visits, fit, ByHand.of(fit, rows)


def test_the_fit_is_the_maximum_of_the_likelihood(fitted):
    rows, visits, fit, hand = fitted
    best = hand.log_likelihood(rows, visits)
    assert fit.log_likelihood == pytest.approx(best, abs=0.01)
    direction = np.random.default_rng(0).normal(size=len(hand.estimates)) * fit.summary()["se"].to_numpy() / 100
    above, below = (
        ByHand(hand.estimates + step, hand.stays, hand.jumps).log_likelihood(rows, visits)
        for step in (direction, -direction)
    )
    assert abs(above - below) < 0.1 * (2 * best - above - below)


def both_models(rows, visits):
    """Return the joint fit with no association, and the mixture model's."""
    survival = "Surv(start, stop, status) ~ trt"
    options = {"clock": "state", **ILLNESS_DEATH}
    formulas = ("y ~ year + (1 | id)", visits, survival, rows)
    joint = bc.JointModel(*formulas, visit_time="year", family="normal", association=None, **options).fit(ties="efron")
    return joint, bc.MixtureTransformation(survival, rows, subject="id", **options).fit(ties="efron")


def test_with_no_association_the_hazards_are_the_mixture_models():
    rows, visits = simulated(150, in_quarters=True)
    rows = rows.assign(start=rows["start"].mask((rows["start"] == 0) & (rows["stop"] > 1) & (rows["id"] % 3 == 0), 0.5))
    joint, alone = both_models(rows, visits)
    close(joint.summary().query("term == 'trt'")["estimate"], alone.summary()["estimate"], abs=1e-3)


def test_predictions_use_the_visits_and_the_time_of_falling_ill(fitted):
    rows, visits, fit, hand = fitted
    ill = rows.query("0 < start < 1.2 and stop > 1.5")["id"].iloc[0]
    well = rows.query("start == 0 and stop > 1.5")["id"].iloc[0]
    chosen = pd.concat([rows[rows["id"] == id] for id in (ill, well)])
    found = fit.predict(chosen, visits=visits, landmark=1.5, times=[3], kind="state").query("state != 'dead'")
    expected = []
    for id, own in chosen.groupby("id", sort=False):
        weights = special.softmax(hand.log_mass(own, visits[visits["id"] == id], 1.5))
        trt, entered = own.iloc[-1][["trt", "start"]]
        chances = [hand.still_ill(trt, entered, 1.5, 3)] if id == ill else hand.from_well(trt, 1.5, 3, 3)
        expected += [weights @ chance for chance in chances]
    close(found["estimate"], expected, abs=2e-3)
    assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"])).all()


def test_with_only_a_state_every_onset_is_weighted_and_whole_units_are_exact():
    rows, visits = simulated(100, in_quarters=True)
    fit = model(rows, visits).fit()
    hand = ByHand.of(fit, rows)
    at_landmark, later = (stats.norm.pdf(GRID) @ hand.from_well(1, 0, 1.5, stop)[1] for stop in (1.5, 3))
    found = fit.predict({"trt": 1}, kind="survival", landmark=1.5, state="ill", times=[3])
    close(found["estimate"], [later / at_landmark], abs=1e-5)


def test_in_whole_units_any_times_have_the_mixture_models_answers_if_there_is_no_association():
    rows, visits = simulated(150, in_quarters=True)
    joint, alone = both_models(rows, visits)
    for options in (
        {"times": [*np.arange(2, 16) / 8, 5]},
        {"times": [2, 2.6], "landmark": 1.4, "state": "ill"},
    ):
        found, expected = (fit.predict({"trt": 0}, kind="survival", **options) for fit in (joint, alone))
        close(found["estimate"], expected["estimate"], abs=1e-3)


def test_an_event_is_of_the_row_that_it_ends(fitted):
    rows, visits, _, _ = fitted
    rows = rows.assign(x=np.random.default_rng(0).normal(size=len(rows)))
    fit = model(rows, visits, "x + value(y) + value(y):x").fit()
    ill = rows.query("0 < start < 1.2 and stop > 1.5").iloc[[0]]
    well = rows[rows["id"].isin(ill["id"])].iloc[[0]].assign(x=-2.0)
    ill = ill.assign(x=2.0)
    moment = ill.assign(stop=ill["start"] + 1e-4, status=0, x=-2.0)
    at_once, later = (
        fit.predict(pd.concat(own), visits=visits, landmark=1.5, times=[3], kind="outcome")["estimate"]
        for own in ([well, ill], [well, moment, ill.assign(start=moment["stop"])])
    )
    close(at_once, later, abs=1e-3)


def test_many_times_are_interpolated_and_earlier_ones_are_certain(fitted):
    _, _, fit, _ = fitted
    curve = fit.predict({"trt": 0}, times=np.linspace(0, 3, 121), kind="state")
    few = fit.predict({"trt": 0}, times=[0, 2.1], kind="state")
    close(curve.groupby("time")["estimate"].sum(), np.ones(121), abs=1e-9)
    close(curve[np.isclose(curve["time"], 2.1)]["estimate"], few.query("time > 0")["estimate"], abs=0.005)
    assert few.query("time == 0")["estimate"].tolist() == [1, 0, 0]
    with pytest.raises(bc.DataError, match="leave out entered="):
        fit.contrast({"trt": 1}, reference={"trt": 0}, landmark=2, times=[3], state="ill", entered=1)


@dataclass
class ConstantRates:
    """Baselines with one jump each, which is spread evenly over a hundred units of time."""

    def position(self, baseline, times):
        return baseline + np.maximum(times, 0) / 100


@pytest.mark.parametrize("recovery", [0.5, 200.0], ids=["long stays", "stays far shorter than a cell"])
def test_constant_rates_with_a_way_back_give_the_matrix_exponential(recovery):
    moves = Moves(np.array([0, 0, 1, 1]), np.array([1, 2, 0, 2]), 3)
    rates = np.array([0.8, 0.1, recovery, 0.6])
    baseline = np.broadcast_to(np.arange(4)[:, None, None], (4, 1, 96))
    edges = np.linspace(0, 3, 97)[None]
    stays = Stays.of(moves, ConstantRates(), 100 * rates, baseline, edges, np.zeros(1), np.ones((4, 1, 96, 1)))
    counts = stays.flows(moves.target, stays.everyone_in(0), np.ones((1, 96), bool)).sum(axis=2).ravel()
    generator = np.zeros((3, 3))
    generator[moves.origin, moves.target] = rates
    expected = linalg.expm(3 * (generator - np.diag(generator.sum(axis=1))))[0]
    np.testing.assert_allclose(np.eye(3)[0] + moves.net_flow @ counts, expected, rtol=0.01)


def test_residuals_add_to_zero_and_a_file_keeps_the_clock(fitted, tmp_path):
    rows, visits, fit, _ = fitted
    close(fit.residuals("martingale").groupby("cause").sum(), np.zeros(3), abs=0.05)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(model(rows, visits).load(tmp_path / "fit.nc").baseline([1]), fit.baseline([1]))
    with pytest.raises(bc.DataError):
        model(rows, visits, clock="study").load(tmp_path / "fit.nc")


@settings(max_examples=2, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_order_labels_and_cut_rows_do_not_matter(fitted, seed):
    rows, visits, _, hand = fitted
    middle = (rows["start"] + rows["stop"]) / 2
    rows = pd.concat([rows.assign(stop=middle, status=0), rows.assign(start=middle)], ignore_index=True)
    rows, visits = (own.sample(frac=1, random_state=seed).assign(id=lambda own: -own["id"]) for own in (rows, visits))
    close(model(rows, visits).fit(nodes=25).summary()["estimate"], hand.estimates, abs=1e-3)


@pytest.mark.bayes
def test_the_posteriors_likelihood_is_the_integral_of_the_hazard():
    from bayesclust.joint.posterior.likelihood import SurvivalSubmodel

    rows, visits = simulated(40)
    cohort = model(rows, visits)._encoding.cohort
    knots = np.array([0.0, 0.7, 2.0, 6.0])
    rng = np.random.default_rng(0)
    values = {"beta": np.array([0.1, 0.4]), "alpha": rng.normal(size=(3, 1)), "slopes": rng.uniform(0.2, 1, (3, 5))}
    effects = rng.normal(size=(1, cohort.n_subjects, 1))
    found = SurvivalSubmodel.of(cohort, knots, 12).log_likelihood(NUMBERS, values, effects)

    expected = np.zeros(cohort.n_subjects)
    for number, row in enumerate(rows.itertuples()):
        times = np.linspace(row.start, row.stop, 1001)
        (design,) = cohort.associations.designs(np.full(len(times), number), times)
        marker = design.constant + design.fixed @ values["beta"] + design.random @ effects[:, row.id - 1, 0]
        hazards = values["slopes"] @ monotone_basis(knots, times - row.start)[1].T * np.exp(values["alpha"] * marker)
        hazards = hazards[[2] if row.start else [0, 1]]
        expected[row.id - 1] -= integrate.simpson(hazards.sum(axis=0), x=times)
        expected[row.id - 1] += np.log(hazards[0 if row.start else row.status - 1, -1]) if row.status else 0.0
    close(found[:, 0], expected, abs=1e-4)


def test_nothing_is_said_of_stays_longer_than_any_that_was_seen():
    rows, visits = simulated(200)
    rows = with_short_illnesses(rows)
    visits = visits[visits["year"] <= visits["id"].map(rows.groupby("id")["stop"].max())]
    fit = model(rows, visits).fit()
    with pytest.warns(bc.ExtrapolationWarning, match="in the state 'ill' ends at 1"):
        assert fit.baseline([0.9, 2])["estimate"].isna().tolist() == [False] * 5 + [True]
    new = pd.DataFrame({"id": 0, "trt": 0, "start": [0, 1.5], "stop": [1.5, 2], "status": [1, 0]})
    with pytest.warns(bc.ExtrapolationWarning, match="'ill' for 1"):
        found = fit.predict(new, landmark=2, horizon=[0.4, 0.8], kind="survival")
    assert found["estimate"].isna().tolist() == [False, True]
    with pytest.warns(bc.ExtrapolationWarning, match="'ill' for 1"):
        assert fit.predict({"trt": 0}, landmark=3, state="ill", horizon=0.9)["estimate"].isna().all()
