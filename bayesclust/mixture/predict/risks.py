"""Risks from a landmark along covariate paths, for any kind of result.

A cause's cumulative incidence is a sum over a grid of earlier times, the *cuts*. The discretisation error falls as the
square of the number of cuts, since only the causes' shares of the hazard are taken as constant between two. So a fit's
estimate uses a fine grid, and its standard error a coarse one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesclust.data.course import FIRST_STATE, Question, Start
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.predict.courses import Courses, as_derivatives
from bayesclust.mixture.predict.curves import SubgroupCurves
from bayesclust.mixture.predict.delta_method import DeltaMethod
from bayesclust.mixture.predict.paths import PathQuery
from bayesclust.mixture.predict.step_baseline import StepBaseline
from bayesclust.results.quantity import DELTA_STEP, Draws
from bayesclust.results.risk.derivatives import Derivatives
from frequentist.arrays import Array, blocks
from frequentist.survival.moves import Cells
from frequentist.survival.steps import Steps

# Largest number of a stratum's event times that are used as cuts for a fit's estimate.
MAX_CUTS = 2000
# Limit on cuts times rows, since with more rows each cut matters less and costs more. `MIN_CUTS` overrides it.
CUTS_TIMES_ROWS = 2e7
MIN_CUTS = 200
# Numbers of cuts for each draw of a posterior or a bootstrap, and for a plain fit's delta-method derivatives.
CUTS_FOR_A_DRAW = 64
CUTS_FOR_DERIVATIVES = 24
# Where the clock starts again in each state, the cells of a fit's estimate, and those of each draw.
FINE_CELLS = 2048
CELLS_FOR_A_DRAW = 192
# Work arrays that are this many times smaller than a block stay in cache.
CACHE_FACTOR = 8


@dataclass(frozen=True)
class Risks:
    """The predictions of one result. Each is of a `kind`: "survival", or "risk", which has a key for each cause.

    Where follow-up goes on after an event, they may also be of the kinds "state" and "count".

    Attributes
    ----------
    encoding, draws
    curves_of
        Returns the curves of some of the draws.
    steps
        Where a fit's H jumps. None for a posterior, whose H is smooth.
    delta_method
        Returns a plain fit's errors. None for any other result.
    is_separated
        Whether some coefficient is infinite.
    in_groups
        Returns those errors for rows that name their groups. They have further directions, which give each row the
        right variance but not the right covariance with another.
    """

    encoding: MixtureEncoding
    draws: Draws
    curves_of: Callable[[Draws], SubgroupCurves]
    steps: StepBaseline | None
    delta_method: Callable[[], DeltaMethod] | None
    is_separated: bool
    in_groups: Callable[[], DeltaMethod] | None = None

    def question(self, kind: str, start: Start) -> Question | None:
        """Return the curves that the person's whole course gives; None if their first event is enough."""
        course = self.encoding.course
        if course is None or not (course.has_several_moves or kind in ("state", "count")):
            return None
        return course.question(kind, start.state)

    def n_keys(self, kind: str, start: Start) -> int:
        """Return the number of values that a path has at each time."""
        if question := self.question(kind, start):
            return len(question.labels)
        return self.encoding.sample.n_causes if kind == "risk" else 1

    def _event_cuts(self, most: int) -> Steps:
        """Return `most` event times of each stratum, and as a last baseline those of all the strata together."""
        sample = self.encoding.sample
        times = np.tile(sample.outcome.event_times, 2)
        stratum = np.append(sample.baseline[sample.outcome.event], np.full(len(times) // 2, sample.n_strata))
        steps = Steps.at(times, stratum, sample.n_strata + 1)
        # Half are evenly spaced in rank, and half are denser at the ends, where events are sparse and hazards can be
        # large.
        size = np.diff(steps.bounds)[steps.baseline]
        rank = np.arange(len(steps)) - steps.bounds[steps.baseline]
        is_cut = (size <= most) | (rank * (most // 2) % size < most // 2)
        is_cut[steps.knots(most // 2)] = True
        return steps.take(is_cut)

    @cached_property
    def _fine_cuts(self) -> Steps:
        return self._event_cuts(int(np.clip(CUTS_TIMES_ROWS / len(self.encoding.sample), MIN_CUTS, MAX_CUTS)))

    @cached_property
    def _cuts_for_derivatives(self) -> Steps:
        return self._event_cuts(CUTS_FOR_DERIVATIVES)

    @cached_property
    def cuts_for_draws(self) -> Steps:
        """The cuts of a cumulative incidence that is taken at every draw."""
        if self.steps is not None:
            return self._event_cuts(CUTS_FOR_A_DRAW)
        outcome = self.encoding.outcome
        event_times = np.unique(outcome.event_times)
        by_rank = event_times[np.linspace(0, len(event_times) - 1, CUTS_FOR_A_DRAW // 2).round().astype(int)]
        times = np.union1d(by_rank, np.linspace(0, outcome.last_time, CUTS_FOR_A_DRAW // 2 + 1)[1:])
        return Steps(times, np.zeros(len(times), int), 1)

    def cost_of_a_path(self, asked: PathQuery, cuts: Steps | None) -> float:
        """Return about how many numbers one draw holds for each path."""
        sample = self.encoding.sample
        n_cuts = 0 if cuts is None else np.diff(cuts.bounds)[:-1].max(initial=len(cuts) // cuts.n_baselines)
        n_points = 2 * asked.paths.count.max() + n_cuts + asked.times.shape[1]
        return float(CACHE_FACTOR * sample.n_causes * len(sample.laws) * n_points)

    def _on(self, draws: Draws, asked: PathQuery, cuts: Steps | None) -> Array:
        curves = self.curves_of(draws)
        found = []
        for block in blocks(len(asked.paths), len(draws) * self.cost_of_a_path(asked, cuts)):
            own = asked.take(block)
            found.append(
                curves.since_landmark(own.paths, own.membership_at(draws), own.points(cuts), by_cause=cuts is not None)
            )
        return np.concatenate(found, axis=1)

    def _courses(self, question: Question, cuts: Steps, n_cells: int) -> Courses:
        encoding = self.encoding
        assert encoding.course is not None
        cells = None
        if encoding.course.resets_clock:
            jumps = None if self.steps is None else encoding.event_times
            cells = Cells.of(encoding.follow_up.last_time, n_cells, jumps, FINE_CELLS)
        return Courses(encoding.course, question, cuts, cells)

    def _blocks_of(self, courses: Courses, asked: PathQuery, n_draws: int) -> Iterator[PathQuery]:
        cost = self.cost_of_a_path(asked, courses.cuts) * len(courses.course.moves.transient)
        if courses.cells is not None:
            cost += 2 * CACHE_FACTOR * len(courses.course.moves) * len(courses.cells.ends_to(asked.times.max()))
        return (asked.take(block) for block in blocks(len(asked.paths), n_draws * cost))

    def _of_course(self, draws: Draws, asked: PathQuery, question: Question) -> Array:
        def on(draws: Draws, cuts: Steps, n_cells: int) -> Array:
            courses = self._courses(question, cuts, n_cells)
            curves = self.curves_of(draws)
            by_block = self._blocks_of(courses, asked, len(draws))
            return np.concatenate([courses.at(curves, own, own.membership_at(draws)) for own in by_block], axis=1)

        if self.steps is None:
            return on(draws, self.cuts_for_draws, CELLS_FOR_A_DRAW)
        values = on(draws.point(), self._fine_cuts, FINE_CELLS)
        if len(draws) == 1:
            return values
        coarse = on(draws, self.cuts_for_draws, CELLS_FOR_A_DRAW)
        return values + (coarse - coarse[0])

    def values(self, draws: Draws, asked: PathQuery, kind: str) -> Array:
        """Return (draws, paths, keys, times). A plain fit gives its estimate alone."""
        if draws.kind == "fit":
            draws = draws.point()
        if question := self.question(kind, asked.start):
            values = np.clip(self._of_course(draws, asked, question), 0.0, np.inf if kind == "count" else 1.0)
        elif self.n_keys(kind, asked.start) == 1:
            survival = self._on(draws, asked, None)
            values = survival if kind == "survival" else 1 - survival
        elif self.steps is None:
            values = self._on(draws, asked, self.cuts_for_draws)
        else:
            values = self._on(draws.point(), asked, self._fine_cuts)
            if len(draws) > 1:
                coarse = self._on(draws, asked, self.cuts_for_draws)
                values = np.clip(values + (coarse - coarse[0]), 0.0, 1.0)
        if self.is_separated:
            # A bootstrap keeps only replicates with finite estimates, so none of its intervals can be trusted.
            values[1:] = np.nan
        return values

    def derivatives(self, asked: PathQuery, kind: str) -> Derivatives:
        """Return a plain fit's derivatives, ordered by time, path and key, so early blocks need few points."""
        assert self.delta_method is not None
        delta_method = self.delta_method()
        n_keys = self.n_keys(kind, asked.start)
        if question := self.question(kind, asked.start):
            courses = self._courses(question, self.cuts_for_draws, CELLS_FOR_A_DRAW)
            by_block = self._blocks_of(courses, asked, CUTS_FOR_DERIVATIVES * len(courses.course.moves))
            found = [as_derivatives(delta_method, *courses.derivatives(delta_method, own)) for own in by_block]
            by_path = np.arange(asked.times.size * n_keys).reshape(*asked.times.shape, n_keys)
            return Derivatives.joined(found).take(by_path.swapaxes(0, 1).ravel())
        cuts = self._cuts_for_derivatives if n_keys > 1 else None
        path = np.tile(np.arange(len(asked.paths)), asked.times.shape[1])
        each = replace(replace(asked, times=asked.times[:, :1]).take(path), times=asked.times.T.reshape(-1, 1))
        parts = []
        for block in blocks(len(path), n_keys * self.cost_of_a_path(each, cuts)):
            own = each.take(block)
            parts.append(delta_method.of_risks(own.paths, own.membership, own.points(cuts), by_cause=n_keys > 1))
            if own.regression is not None:
                moved = own.membership_at(delta_method.moved.draws)
                values = delta_method.curves.since_landmark(own.paths, moved, own.points(cuts), by_cause=n_keys > 1)
                along = ((values[1:] - values[0]) / DELTA_STEP).reshape(len(values) - 1, -1).T
                parts[-1] = replace(parts[-1], along=parts[-1].along + along)
        derivatives = Derivatives.joined(parts)
        return Derivatives(-derivatives.along, -derivatives.slopes) if kind == "risk" and n_keys == 1 else derivatives

    def cost(self, draws: Draws, kind: str) -> float:
        """Return about how many numbers are kept for each path, key and time."""
        sample = self.encoding.sample
        if self.delta_method is None:
            return len(draws)
        return len(draws) + sample.n_causes * (CUTS_FOR_DERIVATIVES if self.n_keys(kind, FIRST_STATE) > 1 else 2)

    def with_errors(self, asked: PathQuery, kind: str) -> Array:
        """Return `values`, with the draws from which each one's standard error is computed."""
        values = self.values(self.draws, asked, kind)
        if self.delta_method is None:
            return values
        by_time = values[0].transpose(2, 0, 1)
        draws = self.derivatives(asked, kind).draws(by_time.ravel(), self.delta_method().variance_left)
        return draws.reshape(-1, *by_time.shape).transpose(0, 2, 3, 1)
