"""Predictions for subjects, at each draw of a fit, a bootstrap or a posterior.

Each prediction is an integral over the subject's effects and over time. It is computed on fine rules at one central
draw. A fit's delta-method draws follow from the derivatives there. Otherwise each draw's difference from the central
one is computed on coarse rules, whose error is nearly the same at both and so cancels, and added to the fine value.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from bayesclust.bayes.effect_law import EffectMixture
from bayesclust.joint.data.coarse_times import LastIntervals
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.data.follow_up import without_end
from bayesclust.joint.predict.baseline import Baseline
from bayesclust.joint.predict.courses import CourseMeans, Lattice, StayMeans
from bayesclust.joint.predict.future_visits import FutureVisits
from bayesclust.joint.predict.group_effects import GROUP_SIZES
from bayesclust.joint.predict.new_subjects import NewSubjects
from bayesclust.results.quantity import DELTA_STEP, Draws
from frequentist.arrays import Array, blocks, rows_by_group
from frequentist.joint.cohort import BEFORE_ORIGIN, Cohort, covering_rows, opening_times
from frequentist.joint.effects import Nodes, with_ones
from frequentist.joint.parameters import Parameters
from frequentist.joint.points import Points
from frequentist.joint.prediction.delta_method import CovarianceRoot, DeltaMethod
from frequentist.joint.prediction.forecast import (
    Draw,
    Forecast,
    incidence,
    log_hazards,
    segment_hazards,
    within_last_interval,
)
from frequentist.joint.prediction.rules import GAUSS_NODES, grid_sizes, sobol_rule, tensor_rule
from frequentist.joint.prediction.segments import Segments, cut_times
from frequentist.joint.prediction.stays import ENTRANTS_OF_A_CELL
from frequentist.joint.predictors import HazardPredictors
from frequentist.joint.rules import Rule
from frequentist.survival.moves import Cells

# Quadrature is repeated for each of a posterior's draws, and so a prediction uses at most this many.
JOINT_PREDICTION_DRAWS = 500
# Memory allowed for a prediction, as a multiple of the usual size of one of `blocks`.
BLOCKS_AT_ONCE = 4
# Approximate number of array elements processed in one subject's quadrature over their effects and over time.
QUADRATURE_COST = 5000
# Approximate number of array elements in the designs of one segment or time.
DESIGN_COST = 30
# Number of Sobol points for the fitted subjects' means at one draw, with too many effects for a product rule.
FITTED_SUBJECT_POINTS = 512
# Follow-up that has more whole units of time than this is as good as continuous.
MOST_UNITS = 2048


@dataclass(frozen=True)
class Resolution:
    """How finely to integrate.

    Attributes
    ----------
    cuts
        The most times at which follow-up is cut.
    grids
        By the number of effects, the nodes on each axis of an even grid.
    points
        The number of Sobol points, for any other number of effects.
    cells
        The number into which the future is cut, where the baselines start again in each state.
    """

    cuts: int
    grids: dict[int, int]
    points: int
    cells: int


FINE = Resolution(cuts=256, grids={1: 257, 2: 49}, points=2048, cells=96)
COARSE = Resolution(cuts=40, grids={1: 65}, points=256, cells=16)
# Where the baselines step, the causes' hazards do not rise together in a segment, so a risk needs narrower ones.
COARSE_FOR_STEPS = replace(COARSE, cuts=128)


def has_rules_by_subject(encoding: JointEncoding) -> bool:
    """Tell whether each subject gets a product rule, used at every draw, sized by `Forecast.steepness`.

    That suits one hazard with shared effects alone. A trajectory or a competing cause takes a `Resolution`'s rule.
    """
    cohort = encoding.cohort
    is_plain = cohort.n_causes == 1 and encoding.course is None and not encoding.association.written.calls
    return is_plain and cohort.layout.n_effects in GAUSS_NODES and encoding.has_product_rules


@dataclass(frozen=True)
class EffectSample:
    """At one draw's `parameters`, subjects' `effects` (subjects, effects, points) and `weights` (subjects, points)."""

    parameters: Parameters
    effects: Array
    weights: Array


@dataclass(frozen=True)
class FittedSubjects:
    """At one draw's `parameters`, means over the effects of the subjects that were fitted, given all of their data.

    Attributes
    ----------
    mean, mean_square : (subjects, effects)
        Of b.
    expected_events : (subjects, causes)
        The cumulative hazard from entry to the end of follow-up.
    """

    parameters: Parameters
    mean: Array
    mean_square: Array
    expected_events: Array


class _Target(Protocol):
    """What is predicted, for a block of `subjects` with their `forecast`, at the `nodes` of a batch of them."""

    def means(self, subjects: Array, forecast: Forecast, draw: Draw, nodes: Nodes) -> Array:
        """Return (subjects, causes or markers, times)."""


@runtime_checkable
class _WithDerivatives(Protocol):
    """A target whose delta method is analytic."""

    def with_derivatives(self, subjects: Array, draw: Draw, delta: DeltaMethod) -> tuple[Array, Array]:
        """Return its means, and their derivatives (subjects, causes or markers, times, directions)."""


@dataclass(frozen=True)
class _Incidence:
    """Each cause's incidence by the `times` (subjects, times)."""

    times: Array

    def _passed(self, subjects: Array, forecast: Forecast, nodes: Nodes) -> Array:
        return forecast.future.passed(nodes.batch.subjects, self.times[subjects[nodes.batch.subjects]])

    def means(self, subjects: Array, forecast: Forecast, draw: Draw, nodes: Nodes) -> Array:
        future = log_hazards(forecast.cohort, forecast.future, draw, nodes.batch.subjects)
        return incidence(segment_hazards(future, nodes.u), nodes.weights, self._passed(subjects, forecast, nodes))

    def with_derivatives(self, subjects: Array, draw: Draw, delta: DeltaMethod) -> tuple[Array, Array]:
        forecast, nodes = delta.forecast, delta.nodes
        future = log_hazards(forecast.cohort, forecast.future, draw, nodes.batch.subjects)
        hazards = segment_hazards(future, nodes.u)
        passed = self._passed(subjects, forecast, nodes)
        return incidence(hazards, nodes.weights, passed), delta.of_incidence(future, hazards, passed)


@dataclass(frozen=True)
class _MarkerMeans:
    """The expected markers at these `futures`, in the user's units and for one trial."""

    futures: Sequence[FutureVisits]

    def _predictors(self, subjects: Array, draw: Draw, nodes: Nodes) -> Iterator[tuple[FutureVisits, Array]]:
        parameters = draw.parameters
        for future in self.futures:
            visits = future.take(subjects[nodes.batch.subjects])
            spans = future.spans
            yield visits, visits.predictor(parameters.beta[spans.beta], parameters.root[spans.effects] @ nodes.u)

    def means(self, subjects: Array, forecast: Forecast, draw: Draw, nodes: Nodes) -> Array:
        by_marker = [
            nodes.mean(visits.coding.mean(eta, draw.parameters.phi[visits.spans.phi]))
            for visits, eta in self._predictors(subjects, draw, nodes)
        ]
        return np.stack(by_marker, axis=1)

    def with_derivatives(self, subjects: Array, draw: Draw, delta: DeltaMethod) -> tuple[Array, Array]:
        by_marker = [
            delta.of_marker_mean(visits.spans, visits.coding.mean, eta, visits.fixed, visits.random)
            for visits, eta in self._predictors(subjects, draw, delta.nodes)
        ]
        return self.means(subjects, delta.forecast, draw, delta.nodes), np.stack(by_marker, axis=1)


@dataclass(frozen=True)
class _LogRatios:
    """Each cause's expected log hazard ratio to its baseline, at the `times` (subjects, times)."""

    times: Array

    def means(self, subjects: Array, forecast: Forecast, draw: Draw, nodes: Nodes) -> Array:
        cohort = forecast.cohort
        batch = nodes.batch.subjects
        times = self.times[subjects]
        rows = covering_rows(cohort.outcome.start, cohort.row_subject, times)
        points = Points.of(cohort, rows.ravel(), times.ravel(), np.zeros(times.size, bool))
        no_exposure = np.zeros((len(points), cohort.n_causes))
        loadings = HazardPredictors.of(cohort, points, no_exposure, draw.parameters, batch).loadings
        by_place = nodes.mean(loadings @ with_ones(nodes.u))
        return by_place.reshape(len(batch), -1, cohort.n_causes).swapaxes(1, 2)


@dataclass(frozen=True)
class _Integral:
    """A `target` at `n_times` for each of a `cohort`'s subjects, on a `rule` of their own if they have one.

    `future` is as the bounds of `Segments.of`, and starts where each one's known history ends.
    """

    cohort: Cohort
    future: Array
    target: _Target
    n_times: int
    rule: Rule | None = None


@dataclass(frozen=True)
class Predictor:
    """Some `draws` of a result, with its `baseline`.

    `intervals` are those of the fitted subjects' events, if times were taken as coarse.
    """

    encoding: JointEncoding
    draws: Draws
    baseline: Baseline
    intervals: LastIntervals | None = None

    def for_groups(self, groups: Array) -> "Predictor":
        """Return the predictor for new subjects in these `groups` (subjects, groupings).

        Where some stand for the population, its cohort and its draws have the groups' effects among the subjects' own.
        """
        encoding = self.encoding
        hierarchy = encoding.hierarchy.for_subjects(groups)
        if not hierarchy.integrated:
            return self
        cohort = hierarchy.spread(encoding.ungrouped, encoding.groups.of_subjects)
        theta = hierarchy.integrated_theta(
            encoding.cohort.layout, cohort.layout, self.draws["theta"], self.draws[GROUP_SIZES]
        )
        draws = replace(self.draws, arrays=self.draws.arrays | {"theta": theta})
        return replace(self, encoding=replace(encoding, hierarchy=hierarchy, cohort=cohort), draws=draws)

    @cached_property
    def _jumps(self) -> Array:
        return self.baseline.jumps(self.draws)

    def _draw(self, number: int) -> Draw:
        draws = self.draws
        mixture = EffectMixture.of(draws.arrays).at_draw(number) if "dp_sd" in draws.arrays else None
        return Draw(self.encoding.cohort.layout.unpack(draws["theta"][number]), self._jumps[number], mixture)

    @cached_property
    def _each_draw(self) -> list[Draw]:
        return [self._draw(number) for number in range(len(self.draws))]

    @cached_property
    def _central(self) -> int:
        """The number of a fit's estimate, or of the posterior's draw that is nearest to its mean."""
        if self.draws.kind != "posterior":
            return 0
        theta = self.draws["theta"]
        sd = theta.std(axis=0)
        return int(np.linalg.norm((theta - theta.mean(axis=0)) / np.where(sd > 0, sd, 1.0), axis=1).argmin())

    # The rules

    @property
    def _n_effects(self) -> int:
        return self.encoding.cohort.layout.n_effects

    @property
    def _resets_clock(self) -> bool:
        return self.encoding.cohort.in_states is not None

    @property
    def _has_mixture(self) -> bool:
        """Whether a rule must be fine along the first effect. A mixture of all the effects places its own nodes."""
        return "dp_sd" in self.draws.arrays and "dp_centres" not in self.draws.arrays

    @property
    def _takes_derivatives(self) -> bool:
        """Whether the delta method is analytic. That holds the nodes fixed, for which Sobol points are too inexact."""
        is_on_grid = self._n_effects in FINE.grids and self.encoding.has_product_rules
        return self.draws.kind == "fit" and (is_on_grid or has_rules_by_subject(self.encoding))

    @property
    def _gauss_rule(self) -> Rule:
        return tensor_rule((0,) * self._n_effects, self._has_mixture)

    def _rule(self, resolution: Resolution) -> Rule:
        if has_rules_by_subject(self.encoding):
            return self._gauss_rule
        if self._n_effects in resolution.grids:
            return tensor_rule((resolution.grids[self._n_effects],) * self._n_effects, self._has_mixture)
        return sobol_rule(self._n_effects, resolution.points, self._has_mixture)

    def _sampling_rules(self, n_points: int) -> list[Rule]:
        """Return different Sobol points for each draw, so that their errors do not add up."""
        return [sobol_rule(self._n_effects, n_points, self._has_mixture, number) for number in range(len(self.draws))]

    @cached_property
    def _is_proportional(self) -> bool:
        """Whether a row's hazard is a constant multiple of one baseline, so that cutting it would change nothing."""
        cohort = self.encoding.cohort
        return cohort.n_causes == 1 and not np.ptp(cohort.shapes(np.unique(self.baseline.times)), axis=0).any()

    def _cuts(self, resolution: Resolution) -> Array:
        if self._is_proportional:
            return np.zeros(0)
        return (
            self.baseline.edges if self.encoding.cuts_at_every_jump else cut_times(self.baseline.times, resolution.cuts)
        )

    # Costs

    @property
    def integration_cost(self) -> float:
        """The approximate number of array elements processed for a subject's risk at each draw."""
        return 0.0 if self._takes_derivatives and self.encoding.course is None else QUADRATURE_COST

    def cost(self, new: NewSubjects) -> float:
        """Return the approximate memory that a prediction needs per subject, in array elements."""
        n_keys = max(self.encoding.cohort.n_causes + (self.encoding.course is not None), len(new.markers))
        return n_keys * (len(self.draws) + DESIGN_COST) * (new.query.times.shape[1] + 1)

    # New subjects

    def _cohort_of(self, new: NewSubjects) -> Cohort:
        ungrouped = replace(
            self.encoding.ungrouped,
            markers=new.markers,
            outcome=new.outcome,
            in_states=new.outcome if self._resets_clock else None,
            entry=np.zeros(len(new)),
            sign=np.ones(len(new)),
            covariates=new.covariates,
            offset=new.offset,
            stratum=new.stratum,
            source_row=np.arange(len(new.outcome)),
            associations=self.encoding.association.on_rows(new.rows, new.outcome),
        )
        if (past := new.past) is not None:
            ungrouped = ungrouped.with_events(past.subject, past.time, past.cause, past.state)
        return self.encoding.hierarchy.spread(ungrouped, new.groups)

    def _segments(self, cohort: Cohort, bounds: Array, cuts: Array, *, with_events: bool = False) -> Segments:
        jumps = self._jumps[self._central]
        at_jump_times = self.encoding.cuts_at_every_jump
        return Segments.of(
            cohort, self.baseline, jumps, cuts, bounds, with_events=with_events, at_jump_times=at_jump_times
        )

    def _forecasts(
        self, cohort: Cohort, known_until: Array, future: Array, resolution: Resolution, *, was_seen: bool = False
    ) -> Iterator[tuple[Array, Forecast, Array]]:
        """Yield blocks of subjects: their numbers, their forecast, and their modes at the central draw.

        Each one's history ends at `known_until` (subjects,). Their `future` is as the bounds of `Segments.of`.
        It has every move's hazard, unless it `was_seen`, in which case its states are known.
        """
        cuts = self._cuts(resolution)
        history = np.column_stack([np.full(len(known_until), BEFORE_ORIGIN), known_until])
        n_visits = sum(len(visits) for visits in cohort.markers) / cohort.n_subjects
        for block in blocks(cohort.n_subjects, DESIGN_COST * (len(cuts) + future.shape[1] + n_visits)):
            subjects = np.arange(block.start, block.stop)
            own = cohort.take(subjects)
            if self._resets_clock and not was_seen:
                later = Segments.between(own, future[block], self._unit_of_time)
            else:
                later = self._segments(own if was_seen else replace(own, origin=None), future[block], cuts)
            forecast = Forecast(own, self._segments(own, history[block], cuts, with_events=True), later)
            yield subjects, forecast, forecast.modes(self._draw(self._central))

    def _by_quadratures(self, request: _Integral, draws: list[Draw], resolution: Resolution) -> Array:
        """Return the target at these `draws`, by one quadrature at each."""
        cohort, future, target = request.cohort, request.future, request.target
        rule = request.rule or self._rule(resolution)
        n_values = request.n_times
        if isinstance(target, StayMeans):
            future = target.edges(resolution.cells)
            n_values = future.shape[1] * ENTRANTS_OF_A_CELL * len(target.moves)
        by_block = []
        for subjects, forecast, modes in self._forecasts(cohort, future[:, 0], future, resolution):
            by_draw = []
            for draw in draws:
                runs = forecast.nodes(draw, rule, modes, n_values=n_values)
                by_draw.append(np.concatenate([target.means(subjects, forecast, draw, nodes) for nodes in runs]))
            by_block.append(by_draw)
        return np.concatenate(by_block, axis=1)

    @cached_property
    def _covariance_root(self) -> CovarianceRoot:
        """The square root of the covariance, recovered from a fit's delta-method draws."""
        theta = self.draws["theta"]
        return CovarianceRoot.of((theta[1:] - theta[0]) / DELTA_STEP, (self._jumps[1:] - self._jumps[0]) / DELTA_STEP)

    def _by_derivatives(self, request: _Integral) -> Array:
        """Return the target at a fit's delta-method draws, from one quadrature at its estimate."""
        cohort, future, target = request.cohort, request.future, request.target
        assert isinstance(target, _WithDerivatives)
        rule = request.rule or self._rule(FINE)
        draw = self._draw(0)
        n_values = request.n_times * cohort.n_causes * (1 + self._n_effects)
        by_run = []
        for subjects, forecast, modes in self._forecasts(cohort, future[:, 0], future, FINE):
            for nodes in forecast.nodes(draw, rule, modes, n_values=n_values):
                delta = DeltaMethod(forecast, nodes, draw.parameters, self._covariance_root)
                estimate, derivatives = target.with_derivatives(subjects, draw, delta)
                steps = DELTA_STEP * np.moveaxis(derivatives, 3, 0)
                by_run.append(np.concatenate([estimate[None], estimate + steps]))
        return np.concatenate(by_run, axis=1)

    def _at_every_draw(self, request: _Integral, for_differences: Resolution) -> Array:
        """Return (draws, subjects, causes or markers, times)."""
        has_errors = len(self.draws) > 1 and np.isfinite(self.draws["theta"]).all()
        if has_errors and self._takes_derivatives and isinstance(request.target, _WithDerivatives):
            return self._by_derivatives(request)
        fine = self._by_quadratures(request, [self._draw(self._central)], FINE)
        if not has_errors:
            return np.concatenate([fine, np.full((len(self.draws) - 1, *fine.shape[1:]), np.nan)])
        coarse = self._by_quadratures(request, self._each_draw, for_differences)
        return fine + (coarse - coarse[self._central])

    def _risk_rules(self, cohort: Cohort, landmarks: Array) -> Iterator[tuple[Array, Rule | None]]:
        """Yield groups of subjects, with any rule of their own. That suits all the draws, and any later time."""
        if not has_rules_by_subject(self.encoding):
            yield np.arange(cohort.n_subjects), None
            return
        draw = self._draw(self._central)
        for_ever = np.column_stack([landmarks, np.full(len(landmarks), np.inf)])
        forecasts = self._forecasts(cohort, landmarks, for_ever, COARSE)
        steepness = np.concatenate([forecast.steepness(draw, modes) for _, forecast, modes in forecasts])
        by_subject = grid_sizes(steepness, for_posterior=self.draws.kind == "posterior")
        sizes, rule_of_subject = np.unique(by_subject, axis=0, return_inverse=True)
        for own, members in zip(sizes.tolist(), rows_by_group(rule_of_subject.ravel())):
            yield members, tensor_rule(tuple(own), self._has_mixture)

    def risk(self, new: NewSubjects) -> Array:
        """Return each cause's incidence between the landmark and each time: (draws, subjects, causes, times)."""
        cohort = self._cohort_of(new)
        bounds = new.landmark_and_times()
        n_times = bounds.shape[1] - 1
        for_differences = COARSE if self.draws.kind == "posterior" else COARSE_FOR_STEPS
        risk = np.empty((len(self.draws), len(new), cohort.n_causes, n_times))
        for members, rule in self._risk_rules(cohort, bounds[:, 0]):
            request = _Integral(cohort.take(members), bounds[members], _Incidence(bounds[members, 1:]), n_times, rule)
            risk[:, members] = self._at_every_draw(request, for_differences)
        # The coarse rule's error can take a risk slightly outside [0, 1].
        np.maximum(risk, 0.0, out=risk)
        risk /= np.maximum(risk.sum(axis=2, keepdims=True), 1.0)
        return risk

    @cached_property
    def _unit_of_time(self) -> float:
        """The unit whose multiples are the only times at which the baselines jump; 0 if there is none."""
        cells = Cells.of(self.encoding.follow_up.last_time, 1, self.baseline.edges, MOST_UNITS)
        return cells.length if cells.is_exact and self.draws.kind != "posterior" else 0.0

    def of_course(self, new: NewSubjects, kind: str) -> Array:
        """Return the curves of a `kind`, for subjects who are all in one state: (draws, subjects, curves, times)."""
        course = self.encoding.course
        assert course is not None
        state = int(new.state[0])
        bounds = new.landmark_and_times()
        cohort = self._cohort_of(new)
        question = course.question(kind, state)
        is_known = new.past is not None
        target = CourseMeans(course.moves, question, state, bounds, is_known)
        if self._resets_clock:
            lattice = Lattice(self._unit_of_time, cohort.clock_start[cohort.last_rows])
            last_time = self.encoding.follow_up.last_time
            times = lattice.floor(bounds)
            target = StayMeans(course.moves, question, state, times, is_known, self.baseline, lattice, last_time)
        future = bounds if target.is_known else np.column_stack([np.full(len(new), BEFORE_ORIGIN), bounds])
        request = _Integral(cohort, future, target, bounds.shape[1] * len(course.moves))
        return np.clip(self._at_every_draw(request, COARSE), 0.0, np.inf if kind == "count" else 1.0)

    def marker_means(self, new: NewSubjects, futures: Sequence[FutureVisits]) -> Array:
        """Return the expected markers, in the user's units and for one trial: (draws, subjects, futures, times)."""
        landmarks = new.landmark_and_times()[:, :1]
        request = _Integral(self._cohort_of(new), landmarks, _MarkerMeans(futures), new.query.times.shape[1])
        return self._at_every_draw(request, COARSE)

    def log_ratios(self, new: NewSubjects) -> Array:
        """Return the expected log hazard ratios to the standardised baselines: (draws, subjects, causes, times)."""
        landmarks = new.landmark_and_times()[:, :1]
        n_values = new.query.times.shape[1] * self.encoding.cohort.n_causes
        request = _Integral(self._cohort_of(new), landmarks, _LogRatios(new.query.times), n_values)
        return self._at_every_draw(request, COARSE)

    @property
    def _resolution_for_all_draws(self) -> Resolution:
        return FINE if len(self.draws) == 1 else COARSE

    def effect_samples(self, new: NewSubjects, n_points: int) -> list[EffectSample]:
        """Return `n_points` weighted points for each subject, at each draw."""
        cohort = self._cohort_of(new)
        landmarks = new.landmark_and_times()[:, :1]
        effects = np.empty((len(self.draws), len(new), self._n_effects, n_points))
        weights = np.empty((len(self.draws), len(new), n_points))
        rules = self._sampling_rules(n_points)
        forecasts = self._forecasts(cohort, landmarks[:, 0], landmarks, self._resolution_for_all_draws)
        for subjects, forecast, modes in forecasts:
            for number, (draw, rule) in enumerate(zip(self._each_draw, rules)):
                for nodes in forecast.nodes(draw, rule, modes):
                    own = subjects[nodes.batch.subjects]
                    u, weights[number, own] = nodes.thinned(n_points)
                    effects[number, own] = draw.parameters.root @ u
        return [EffectSample(draw.parameters, *own) for draw, *own in zip(self._each_draw, effects, weights)]

    # The subjects that were fitted

    def _fitted_subject_rules(self) -> list[Rule]:
        is_one_draw = len(self.draws) == 1
        if has_rules_by_subject(self.encoding) or (is_one_draw and self._n_effects in GAUSS_NODES):
            return [self._gauss_rule] * len(self.draws)
        return self._sampling_rules(FITTED_SUBJECT_POINTS if is_one_draw else COARSE.points // 4)

    def fitted_subjects(self) -> Iterator[FittedSubjects]:
        """Yield each draw's means for the subjects that were fitted."""
        rules = self._fitted_subject_rules()
        cohort = self.encoding.cohort
        ends = cohort.outcome.time[cohort.last_rows]
        last_free = ends.copy()
        if self.intervals is not None:
            # Events at 0 are the only ones whose interval does not end at their time.
            failing = cohort.outcome.event[cohort.last_rows]
            last_free[failing] = np.where(self.intervals.lower < ends[failing], self.intervals.lower, BEFORE_ORIGIN)
        observed = np.column_stack([opening_times(cohort.entry), last_free, ends])
        mean = np.empty((len(self.draws), cohort.n_subjects, self._n_effects))
        mean_square = np.empty(mean.shape)
        expected = np.empty((len(self.draws), cohort.n_subjects, cohort.n_causes))
        for subjects, forecast, modes in self._forecasts(
            cohort, ends, observed, self._resolution_for_all_draws, was_seen=True
        ):
            n_survived = forecast.future.passed(np.arange(len(subjects)), last_free[subjects, None])
            for number, (draw, rule) in enumerate(zip(self._each_draw, rules)):
                for nodes in forecast.nodes(draw, rule, modes):
                    own = subjects[nodes.batch.subjects]
                    effects = draw.parameters.root @ nodes.u
                    at_risk = log_hazards(forecast.cohort, forecast.future, draw, nodes.batch.subjects)
                    hazards = segment_hazards(at_risk, nodes.u)
                    if self.intervals is not None:
                        nodes, hazards = within_last_interval(nodes, hazards, n_survived[nodes.batch.subjects])
                    mean[number, own] = nodes.mean(effects)
                    mean_square[number, own] = nodes.mean(effects**2)
                    expected[number, own] = nodes.mean(hazards.sum(axis=1))
        for number, draw in enumerate(self._each_draw):
            yield FittedSubjects(draw.parameters, mean[number], mean_square[number], expected[number])

    def replicate_risk(self, subjects: Array, times: Array, rng: np.random.Generator) -> Array:
        """Return `risk` from time 0, for people with the covariates of these fitted subjects and with new effects."""
        cohort = self.encoding.cohort.take(subjects)
        cohort = replace(cohort, outcome=without_end(cohort.outcome)).in_first_state()
        bounds = np.tile(np.append(BEFORE_ORIGIN, times), (len(subjects), 1))
        segments = self._segments(cohort, bounds, self._cuts(COARSE))
        everyone = np.arange(len(subjects))
        passed = segments.passed(everyone, bounds[:, 1:])
        new_effects = EffectMixture.of(self.draws.arrays).draw(len(subjects), self._n_effects, rng)
        certain = np.ones((len(subjects), 1))
        risks = []
        for draw, u in zip(self._each_draw, new_effects):
            hazards = segment_hazards(log_hazards(cohort, segments, draw, everyone), u[..., None])
            risks.append(incidence(hazards, certain, passed))
        return np.array(risks)
