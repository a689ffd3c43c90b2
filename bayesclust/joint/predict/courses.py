"""A subject's whole course: the chance of each state, and the expected count of each event, given their visits.

Given the effects, the moves are a Markov process, unless the baselines start again in each state. If the subject's
earlier events are known, their likelihood is part of the history that the effects are conditioned on. Otherwise each
node is weighted by its chance of the state at the landmark.
"""

from dataclasses import dataclass

import numpy as np

from bayesclust.data.course import Question
from frequentist.arrays import Array
from frequentist.joint.cohort import BEFORE_ORIGIN
from frequentist.joint.effects import Nodes, with_ones
from frequentist.joint.prediction.forecast import Draw, Forecast, log_hazards, segment_hazards
from frequentist.joint.prediction.segments import JumpPlaces
from frequentist.joint.prediction.stays import Stays
from frequentist.survival.moves import Moves, markov_counts

# On each state's clock, at least this many of the times are ends of cells. The others are interpolated between those.
EXACT_TIMES = 32
# The most cells before a landmark.
MOST_CELLS_BEFORE = 128
# A time that is within this share of a unit of a lattice is on it.
ROUNDING = 1e-6


@dataclass(frozen=True)
class CourseMeans:
    """The answers to a `question`, for subjects who are in one `state` at the first of their `times`.

    `times` is (subjects, 1 + times). Unless their past `is_known`, their future's segments start at time 0.
    """

    moves: Moves
    question: Question
    state: int
    times: Array
    is_known: bool

    def means(self, subjects: Array, forecast: Forecast, draw: Draw, nodes: Nodes) -> Array:
        """Return (subjects, answers, times)."""
        batch = nodes.batch.subjects
        hazards = segment_hazards(log_hazards(forecast.cohort, forecast.future, draw, batch), nodes.u)
        # (moves, subjects, nodes, steps), with a first step of no hazard for the times that come before any segment.
        rises = np.pad(hazards.transpose(2, 0, 3, 1), [(0, 0), (0, 0), (0, 0), (1, 0)])
        passed = forecast.future.passed(batch, self.times[subjects[batch]])[:, None]
        at_landmark, at_times = passed[..., :1], passed[..., 1:]
        nothing = np.zeros((len(self.moves), 1, 1, 1))

        weights = nodes.weights[..., None]
        if not self.is_known and at_landmark.any():
            made = markov_counts(self.moves, 0, rises[..., : at_landmark.max() + 1], at_landmark, nothing)
            chance = (self.state == 0) + np.tensordot(self.moves.net_flow[self.state], made, 1)
            weights = weights * np.maximum(chance, np.finfo(float).tiny)
            weights = weights / weights.sum(axis=1, keepdims=True)

        future = rises * (np.arange(rises.shape[-1]) > at_landmark)
        answers = [
            own.of(markov_counts(own.moves, self.state, future, at_times, nothing)) for own in self.question.readings
        ]
        return (np.concatenate(answers) * weights).sum(axis=2).swapaxes(0, 1)


@dataclass(frozen=True)
class Lattice:
    """The times at which subjects can move: whole `unit`s after they `entered` (subjects,) a state. 0 allows any."""

    unit: float
    entered: Array

    def floor(self, times: Array) -> Array:
        """Return the last such time by each of some `times` (subjects, times). One before the origin stays."""
        if not self.unit:
            return times
        entered = self.entered[:, None]
        return np.where(times < 0, times, entered + self.unit * np.floor((times - entered) / self.unit + ROUNDING))


@dataclass(frozen=True)
class StayMeans(CourseMeans):
    """The same, where the baselines at these `places` start again in each state.

    The `times` are on the subjects' `lattice`. `last_time` is the end of the fitted follow-up.
    """

    places: JumpPlaces
    lattice: Lattice
    last_time: float

    def edges(self, n_cells: int) -> Array:
        """Return the ends of each subject's cells: about `n_cells` after their landmark, and more at their times."""
        landmark = self.times[:, :1]
        start = np.maximum(landmark, 0.0)
        times = np.sort(np.maximum(self.times[:, 1:], start), axis=1)
        end = np.clip(self.last_time, start, times[:, -1:])
        # An early time needs narrow cells, however late the last is.
        edges = start + (end - start) * np.linspace(0, 1, n_cells + 1) ** 2
        first = landmark
        if not self.is_known:
            first = np.full_like(landmark, BEFORE_ORIGIN)
            # Who leaves within a short horizon depends on just when they entered.
            horizon = np.maximum(np.median(times, axis=1, keepdims=True) - start, np.finfo(float).eps)
            n_before = np.clip(np.ceil(start / horizon), n_cells // 2, MOST_CELLS_BEFORE)
            edges = np.hstack([edges, start * np.minimum(np.arange(n_before.max() + 1) / n_before, 1)])
        by_rank = np.linspace(0, times.shape[1] - 1, min(times.shape[1], max(n_cells, EXACT_TIMES)))
        return np.hstack([first, landmark, times[:, by_rank.round().astype(int)], self.lattice.floor(edges)])

    def _stays(self, forecast: Forecast, draw: Draw, nodes: Nodes) -> tuple[Stays, Array]:
        """Return the hazards of a batch, and the ends of its cells: (subjects, cells + 1)."""
        cohort, cells, batch = forecast.cohort, forecast.future, nodes.batch.subjects
        future = log_hazards(cohort, cells, draw, batch)
        relative = future.relative_hazard(future.loadings @ with_ones(nodes.u))
        relative = relative.reshape(*future.index.shape, len(self.moves), nodes.u.shape[2]).transpose(2, 0, 1, 3)
        # Padding has no width, and so no hazard.
        edges = np.hstack([cells.start[future.index[:, :1]], cells.stop[future.index]])
        is_real = np.hstack([future.is_real[:, :1], future.is_real]) > 0
        edges = np.maximum.accumulate(np.where(is_real, edges, BEFORE_ORIGIN), axis=1)
        stratum = cohort.stratum[cells.points.row[future.index]]
        baseline = np.arange(len(self.moves))[:, None, None] * cohort.n_strata + stratum
        entered = cohort.clock_start[cohort.last_rows[batch]]
        return Stays.of(self.moves, self.places, draw.jumps, baseline, edges, entered, relative), edges

    def means(self, subjects: Array, forecast: Forecast, draw: Draw, nodes: Nodes) -> Array:
        """Return (subjects, answers, times)."""
        times = self.times[subjects[nodes.batch.subjects]]
        landmark, times = times[:, :1], times[:, 1:]
        readings = self.question.readings
        if (times <= landmark).all():
            nothing = np.zeros((len(self.moves), *times.shape))
            return np.concatenate([own.of(nothing) for own in readings]).swapaxes(0, 1)

        stays, edges = self._stays(forecast, draw, nodes)
        is_future = edges[:, 1:] > landmark
        occupancy = stays.everyone_in(self.state if self.is_known else 0)
        stays.flows(self.moves.target, occupancy, ~is_future)
        chance = np.maximum(occupancy[self.state].sum(axis=1) * nodes.weights, np.finfo(float).tiny)
        weights = nodes.weights / chance.sum(axis=1, keepdims=True)

        answers = []
        for reading in readings:
            in_state = {state: own * (state == self.state) for state, own in occupancy.items()}
            flows = (stays.flows(reading.moves.target, in_state, is_future) @ weights[..., None])[..., 0]
            counts = np.cumsum(np.pad(flows, [(0, 0), (0, 0), (1, 0)]), axis=2)
            at_times = [list(map(np.interp, times, edges, of_move)) for of_move in counts]
            answers.append(reading.of(np.array(at_times)))
        return np.concatenate(answers).swapaxes(0, 1)
