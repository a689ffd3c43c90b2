"""The paper's model's predictions for subjects, at each draw of a fit or a posterior."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat

import numpy as np

from bayesclust.bayes.effect_law import EffectMixture
from bayesclust.joint.coarse_times import LastIntervals, design_at_middles
from bayesclust.joint.encoding import JointEncoding
from bayesclust.joint.follow_up import is_last_row, without_end
from bayesclust.joint.forecaster import BLOCKS_AT_ONCE, EffectSample, Forecaster, MarkerDraw, OwnSubjects
from bayesclust.joint.future_visits import FutureVisits
from bayesclust.joint.new_subjects import NewSubjects
from bayesclust.joint.paper_baseline import TimeNodes
from bayesclust.results.quantity import DELTA_STEP
from frequentist.arrays import Array, blocks, rows_by_group
from frequentist.joint.data import Cohort, Marker
from frequentist.joint.effects import Rule, working_rule
from frequentist.joint.general.parameters import MarkerSpans
from frequentist.joint.parameters import Parameters
from frequentist.joint.prediction import Forecast, forecast, risk_given_effects
from frequentist.joint.prediction_errors import CovarianceRoot, DeltaMethod, Predicted
from frequentist.joint.prediction_rules import grid_sizes, prediction_rule, steepness

# Quadrature needs a covariance that can be inverted. Effects of this variance are zero for every purpose.
NEGLIGIBLE_VARIANCE = 1e-10
# Each block loops over a posterior's draws, which is slow if blocks are small. So their values count for less.
KEPT_DRAW_COST = 0.25


@dataclass(frozen=True)
class Predictor(Forecaster):
    """The predictions of the paper's model, whose baseline has these `time_nodes`.

    `intervals` are those of the fitted subjects' events, if times were taken as coarse.
    """

    encoding: JointEncoding
    time_nodes: TimeNodes
    intervals: LastIntervals | None = None
    keeps_all_draws: bool = False

    @property
    def integration_cost(self) -> float:
        return 0.0 if self._uses_delta_method else super().integration_cost

    def jointly(self) -> "Predictor":
        return replace(self, keeps_all_draws=True)

    @cached_property
    def _jumps(self) -> Array:
        """The baseline's jumps: (draws, jumps)."""
        return self.time_nodes.baseline.jumps(self.draws)

    @property
    def _uses_delta_method(self) -> bool:
        return self.draws.kind == "fit" and len(self.draws) > 1

    def _cohort_of(self, new: NewSubjects) -> Cohort:
        coding = self.encoding.association
        factors = coding.factors(new.rows)[is_last_row(new.row_subject)]
        return Cohort(
            Marker.of(new.markers[0]), new.outcome, new.covariates, new.stratum, coding.new_association(factors)
        )

    def cost(self, new: NewSubjects) -> float:
        return self._cost(self._cohort_of(new), new.query.times.shape[1])

    def _cost(self, cohort: Cohort, n_times: int, rule: Rule | None = None) -> float:
        """Return about how many numbers a prediction holds for each of these subjects, on this `rule`."""
        _, weights = rule or working_rule(cohort.n_terms, self._has_mixture)
        n_nodes = len(weights)
        n_time_nodes = len(self.time_nodes.shapes)
        visits_each = len(cohort.marker) / max(cohort.n_subjects, 1)
        rows_each = len(cohort.outcome) / max(cohort.n_subjects, 1)
        for_each_node = visits_each + n_time_nodes + cohort.layout.size
        if self._uses_delta_method:
            for_the_errors = cohort.layout.size + rows_each * len(self.draws)
        else:
            for_the_errors = KEPT_DRAW_COST * len(self.draws)
        for_each_time = n_nodes + rows_each * n_time_nodes + for_the_errors
        return n_nodes * for_each_node + n_times * for_each_time

    def forecasts(self, cohort: Cohort, times: Array, rule: Rule | None = None) -> Iterator[Forecast]:
        """Yield each draw's forecast. `times` (subjects, 1 + times) has the landmark, and then the later times."""
        return self._forecasts_on(cohort, times, repeat(rule or working_rule(cohort.n_terms, self._has_mixture)))

    def _forecasts_on(self, cohort: Cohort, times: Array, rules: Iterable[Rule]) -> Iterator[Forecast]:
        clock = self.time_nodes.clock(cohort, times)
        modes = np.zeros((cohort.n_subjects, cohort.n_terms))
        for draw, (jumps, rule) in enumerate(zip(self._jumps, rules)):
            parameters = _with_invertible_covariance(cohort.layout.unpack(self.draws["theta"][draw]))
            found = forecast(cohort, clock, parameters, jumps, rule=rule, mixture=self._mixture(draw), start=modes)
            # One draw's modes are a good start for the next's.
            modes = found.modes
            yield found

    def _marker_draw(self, parameters: Parameters) -> MarkerDraw:
        has_dispersion = self.encoding.cohort.marker.family.has_dispersion
        phi = np.array([np.log(parameters.dispersion) / 2] if has_dispersion else [])
        spans = MarkerSpans(slice(0, len(parameters.beta)), slice(0, len(parameters.covariance)), slice(0, len(phi)))
        return MarkerDraw(parameters.beta, phi, [spans])

    def own_subjects(self) -> Iterator[OwnSubjects]:
        cohort = self.encoding.cohort
        if self.intervals is not None:
            association = replace(cohort.association, event_design=design_at_middles(cohort, self.intervals))
            cohort = replace(cohort, outcome=self.intervals.at_middles(cohort.outcome), association=association)
        for found in self.forecasts(cohort, np.full((cohort.n_subjects, 1), np.inf)):
            nodes = found.nodes
            yield OwnSubjects(
                self._marker_draw(found.parameters),
                mean=nodes.mean(nodes.effects),
                mean_square=nodes.mean(nodes.effects**2),
                expected_events=found.expected_events()[:, None],
            )

    def effect_samples(self, new: NewSubjects, n_points: int) -> list[EffectSample]:
        landmarks = new.landmark_and_times()[:, :1]
        return [
            EffectSample(self._marker_draw(found.parameters), found.nodes.effects.swapaxes(1, 2), found.nodes.weights)
            for found in self._forecasts_on(self._cohort_of(new), landmarks, self._sampling_rules(n_points))
        ]

    def risk(self, new: NewSubjects) -> Array:
        cohort = self._cohort_of(new)
        times = new.landmark_and_times()
        n_times = times.shape[1] - 1
        n_draws = 2 if self._uses_delta_method and not self.keeps_all_draws else len(self.draws)
        risks = np.empty((n_draws, len(new), n_times))
        sizes, rule_of_subject = np.unique(self._grid_sizes(cohort, times[:, 0]), axis=0, return_inverse=True)
        for own_sizes, members in zip(sizes.tolist(), rows_by_group(rule_of_subject.ravel())):
            rule = prediction_rule(tuple(own_sizes), self._has_mixture)
            for block in blocks(len(members), self._cost(cohort, n_times, rule) / BLOCKS_AT_ONCE):
                own = members[block]
                risks[:, own] = self._risk_on(rule, cohort.take(own), times[own])
        return risks[:, :, None]

    def _grid_sizes(self, cohort: Cohort, landmarks: Array) -> Array:
        """Choose each subject's rule, for all the draws and for any time after the landmark."""
        clock = self.time_nodes.clock(cohort, np.column_stack([landmarks, np.full(len(landmarks), np.inf)]))
        is_posterior = self.draws.kind == "posterior"
        central = slice(None) if is_posterior else slice(1)
        parameters = _with_invertible_covariance(cohort.layout.unpack(self.draws["theta"][central].mean(axis=0)))
        jumps = self._jumps[central].mean(axis=0)
        return grid_sizes(steepness(cohort, clock, parameters, jumps), for_posterior=is_posterior)

    def _risk_on(self, rule: Rule, cohort: Cohort, times: Array) -> Array:
        if not self._uses_delta_method:
            return np.array([found.risk() for found in self.forecasts(cohort, times, rule)])
        predicted = self._delta_method(cohort, times, rule).risk()
        if not self.keeps_all_draws:
            return _as_draws(predicted)
        steps = DELTA_STEP * np.moveaxis(predicted.changes, 2, 0)
        return np.concatenate([predicted.estimate[None], predicted.estimate + steps])

    def marker_means(self, new: NewSubjects, futures: Sequence[FutureVisits]) -> Array:
        (future,) = futures
        cohort = self._cohort_of(new)
        landmarks = new.landmark_and_times()[:, :1]
        if self._uses_delta_method:
            means = _as_draws(self._delta_method(cohort, landmarks).marker_mean(future.fixed, future.random))
        else:
            family = cohort.marker.family
            forecasts = self.forecasts(cohort, landmarks)
            means = np.array([found.marker_mean(family, future.fixed, future.random) for found in forecasts])
        return future.coding.to_user(means)[:, :, None]

    @cached_property
    def _covariance_root(self) -> CovarianceRoot:
        """The root along which a plain fit's draws step from its estimate."""
        theta = self.draws["theta"]
        jumps = self._jumps
        return CovarianceRoot((theta[1:] - theta[0]).T / DELTA_STEP, (jumps[1:] - jumps[0]).T / DELTA_STEP)

    def _delta_method(self, cohort: Cohort, times: Array, rule: Rule | None = None) -> DeltaMethod:
        at_estimate = next(self.forecasts(cohort, times, rule))
        clock = self.time_nodes.clock(cohort, times)
        return DeltaMethod(cohort, clock, self._jumps[0], at_estimate, self._covariance_root)

    def replicate_risk(self, subjects: Array, times: Array, rng: np.random.Generator) -> Array:
        cohort = followed_for_ever(self.encoding.cohort.take(subjects))
        clock = self.time_nodes.clock(cohort, np.tile(times, (len(subjects), 1)))
        standard_effects = EffectMixture.of(self.draws.arrays).draw(len(subjects), cohort.n_terms, rng)
        risks = []
        for theta, jumps, standard in zip(self.draws["theta"], self._jumps, standard_effects):
            parameters = cohort.layout.unpack(theta)
            effects = standard @ np.linalg.cholesky(parameters.covariance).T
            risks.append(risk_given_effects(cohort, clock, parameters, jumps, effects))
        return np.array(risks)[:, :, None]


def _as_draws(predicted: Predicted) -> Array:
    return np.array([predicted.estimate, predicted.estimate + DELTA_STEP * predicted.se])


def _with_invertible_covariance(parameters: Parameters) -> Parameters:
    values, vectors = np.linalg.eigh(parameters.covariance)
    if values[0] < NEGLIGIBLE_VARIANCE:
        return replace(parameters, covariance=(vectors * np.maximum(values, NEGLIGIBLE_VARIANCE)) @ vectors.T)
    return parameters


def followed_for_ever(cohort: Cohort) -> Cohort:
    """Return the cohort with each subject's last covariates carried on without end."""
    return replace(cohort, outcome=without_end(cohort.outcome))
