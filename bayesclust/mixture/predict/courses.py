"""The chance of each state, and the expected number of each event, averaged over subgroups and random effects.

Being in a state at the landmark weights each subgroup and effect by its chance of that. Nothing else of the past is
known.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bayesclust.data.course import Course, Question
from bayesclust.mixture.predict.curves import SubgroupCurves
from bayesclust.mixture.predict.delta_method import DeltaMethod
from bayesclust.mixture.predict.effects import EffectLaws
from bayesclust.mixture.predict.paths import PathQuery
from bayesclust.results.quantity import DELTA_STEP, Draws
from bayesclust.results.risk.derivatives import Derivatives
from frequentist.arrays import Array, summation_matrix
from frequentist.mixture.sample import BEFORE_THE_ORIGIN
from frequentist.survival.moves import Cells, Sojourns, markov_counts
from frequentist.survival.steps import NO_STEP, Steps

# A plain fit's H is moved at about this many jumps of each baseline, and at those by the times that are asked for,
# unless they are more than the second number.
KNOTS = 24
MOST_EXACT_TIMES = 32
# With the time of entering a state, entries within this share of the follow-up count as like it.
ENTRY_WINDOW = 0.05


@dataclass(frozen=True)
class Courses:
    """Answers to a `question` about a `course`: on `cuts` of the study's clock, or in `cells` of a state's."""

    course: Course
    question: Question
    cuts: Steps
    cells: Cells | None

    def _markov(self, curves: SubgroupCurves, asked: PathQuery) -> Iterator[tuple[Array, Array, Array]]:
        moves, state = self.course.moves, asked.start.state
        points = asked.points(self.cuts)
        last = points.of_paths(points.last)[None, None]
        is_future = ~points.of_paths(points.is_past)
        before = replace(asked, landmark=np.full(len(asked.paths), BEFORE_THE_ORIGIN), times=asked.landmark[:, None])
        past = before.points(self.cuts)
        by_node = zip(curves.rises_by_node(asked.paths, points), curves.rises_by_node(asked.paths, past))
        for (rises, further, weight), (past_rises, to_landmark, _) in by_node:
            share = np.ones(1)
            if _is_mixed(curves) and asked.landmark.max() >= 0:
                made = markov_counts(moves, 0, past_rises, past.of_paths(past.last)[None, None], to_landmark)
                share = np.maximum((state == 0) + np.tensordot(moves.net_flow[state], made, 1), 0.0)
            answers = [
                own.of(markov_counts(own.moves, state, rises * is_future, last, further))
                for own in self.question.readings
            ]
            yield share * np.concatenate(answers), share, weight

    def _renewal(self, curves: SubgroupCurves, asked: PathQuery, cells: Cells) -> Iterator[tuple[Array, Array, Array]]:
        start = asked.start
        ends = np.tile(cells.ends_to(asked.times.max()), (len(asked.paths), 1))
        points = replace(asked, landmark=np.full(len(ends), BEFORE_THE_ORIGIN), times=ends).points(None)
        last = points.of_paths(points.last)[None, None, None]
        # From a known entry time is counted on the state's own clock, so that no short stay is rounded into the past.
        origin = start.entered or 0.0
        landmark, times = asked.landmark[:, None] - origin, asked.times - origin
        for rises, further, weight in curves.rises_by_node(asked.paths, points):
            sojourns = Sojourns(self.course.moves, np.take_along_axis(rises.cumsum(axis=-1), last, axis=-1) + further)
            entries = sojourns.entries(start.state)
            chance = np.ones((*entries.shape[:-1], 1))
            if start.entered is not None:
                is_near = np.abs(ends[0] - start.entered) <= max(ENTRY_WINDOW * cells.span, cells.length)
                chance = (entries @ is_near)[..., None] if _is_mixed(curves) else chance
                entries = np.ones_like(chance) * (np.arange(ends.shape[1]) == 0)
            answers = []
            for own in self.question.readings:
                share, counts = sojourns.counts(own.moves, start.state, entries, cells.holding(landmark))
                at_times = cells.read(counts, times, landmark)
                answers.append(np.tensordot(own.weights, at_times, 1) + np.multiply.outer(own.constant, share))
            yield chance * np.concatenate(answers), chance * share, weight

    def at(self, curves: SubgroupCurves, asked: PathQuery, membership: Array) -> Array:
        """Return (draws, paths, keys, times). The `membership` is as in `SubgroupCurves.since_landmark`."""
        at_birth = membership.reshape(-1, *membership.shape[-2:]).transpose(2, 0, 1)
        by_node = self._markov(curves, asked) if self.cells is None else self._renewal(curves, asked, self.cells)
        total: Array | float = 0.0
        reached: Array | float = 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            for answers, share, weight in by_node:
                chance = (weight[:, None] * at_birth)[..., None]
                total = total + np.where(chance > 0, chance * answers, 0.0).sum(axis=1)
                reached = reached + np.where(chance > 0, chance * share, 0.0).sum(axis=0)
            return np.moveaxis(np.divide(total, reached), 0, 2)

    def derivatives(self, delta_method: DeltaMethod, asked: PathQuery) -> tuple[Array, Array, Array]:
        """Return a plain fit's differences along its directions and in H at some knots, and those knots' numbers.

        The first two are (directions or knots, paths, keys, times). Between knots, H's error is interpolated.
        """
        baseline = delta_method.steps
        steps = baseline.steps
        point = delta_method.curves.draws
        fixed = replace(_roughly(delta_method.moved), levels_at=lambda _, *where: baseline.at(point, *where))
        along = self.at(fixed, asked, asked.membership_at(delta_method.moved.draws))

        knots = steps.knots(KNOTS)
        times = np.union1d(asked.times, asked.landmark)
        if len(times) <= MOST_EXACT_TIMES:
            exact = baseline.index(np.tile(times, (steps.n_baselines, 1)), np.arange(steps.n_baselines))
            knots = np.union1d(knots, exact[exact != NO_STEP])
        strata = asked.paths.covariates.stratum[asked.paths.padded()[0]]
        is_read = np.isin(steps.baseline[knots] % delta_method.curves.sample.n_strata, strata)
        moved = np.zeros((1 + is_read.sum(), len(knots)))
        moved[1 + np.arange(is_read.sum()), is_read] = DELTA_STEP
        at_knots = replace(baseline, knots=knots)
        draws = Draws({"levels": moved}, "fit")
        curves = replace(_roughly(delta_method.curves), levels_at=lambda _, *where: at_knots.at(draws, *where))
        in_levels = self.at(curves, asked, asked.membership)
        return (along[1:] - along[0]) / DELTA_STEP, (in_levels[1:] - in_levels[0]) / DELTA_STEP, knots[is_read]


def as_derivatives(delta_method: DeltaMethod, along: Array, in_levels: Array, knots: Array) -> Derivatives:
    """Return what `Courses.derivatives` found, ordered by path, time and key."""
    n_estimates = int(np.prod(in_levels.shape[1:]))
    by_estimate, at_knots = (own.transpose(1, 3, 2, 0).reshape(n_estimates, -1) for own in (along, in_levels))
    to_steps = summation_matrix(knots, len(delta_method.steps.steps)).T
    slopes = sparse.csr_array(sparse.csr_array(at_knots) @ to_steps)
    total = delta_method.of_levels.along(slopes) + (by_estimate if by_estimate.size else 0.0)
    return Derivatives(total + np.nan if delta_method.is_separated else total, slopes)


def _roughly(curves: SubgroupCurves) -> SubgroupCurves:
    effects = curves.effects
    return replace(curves, effects=replace(effects, is_rough=True)) if isinstance(effects, EffectLaws) else curves


def _is_mixed(curves: SubgroupCurves) -> bool:
    return curves.effects is not None or len(curves.sample.laws) > 1
