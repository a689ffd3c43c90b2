"""Predictions for subjects, at each draw of a fit or a posterior."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesclust.bayes.effect_law import EffectMixture
from bayesclust.data.columns import as_numbers
from bayesclust.data.frames import Table
from bayesclust.joint.encoding import JointEncoding
from bayesclust.joint.follow_up import is_last_row
from bayesclust.joint.new_subjects import NewSubjects
from bayesclust.joint.paper_baseline import TimeNodes
from bayesclust.results.quantity import DELTA_STEP, Draws
from frequentist.arrays import Array, blocks, rows_by_group
from frequentist.joint.data import Cohort
from frequentist.joint.effects import NormalMixture, Rule, working_rule
from frequentist.joint.parameters import Parameters
from frequentist.joint.prediction import Forecast, forecast, risk_given_effects
from frequentist.joint.prediction_errors import CovarianceRoot, DeltaMethod, Predicted
from frequentist.joint.prediction_rules import grid_sizes, prediction_rule, steepness
from frequentist.joint.risk_sets import opening_times
from frequentist.outcome import Outcome

# Quadrature needs a covariance that can be inverted. Effects of this variance are zero for every purpose.
NEGLIGIBLE_VARIANCE = 1e-10
# Each block loops over a posterior's draws, which is slow if blocks are small. So their values count for less.
KEPT_DRAW_COST = 0.25
# A prediction holds this many blocks' worth of numbers, as `table_by_row` does.
BLOCKS_AT_ONCE = 4


@dataclass(frozen=True)
class Predictor:
    """Some draws of a result, with what is needed to predict from them."""

    encoding: JointEncoding
    time_nodes: TimeNodes
    draws: Draws

    @cached_property
    def _jumps(self) -> Array:
        """The baseline's jumps: (draws, jumps)."""
        return self.time_nodes.baseline.jumps(self.draws)

    @property
    def _uses_delta_method(self) -> bool:
        return self.draws.kind == "fit" and len(self.draws) > 1

    @property
    def _has_mixture(self) -> bool:
        return self._mixture(0) is not None

    def cost(self, cohort: Cohort, n_times: int, rule: Rule | None = None) -> float:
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
        clock = self.time_nodes.clock(cohort, times)
        rule = rule or working_rule(cohort.n_terms, self._has_mixture)
        modes = np.zeros((cohort.n_subjects, cohort.n_terms))
        for draw, jumps in enumerate(self._jumps):
            parameters = _with_invertible_covariance(cohort.layout.unpack(self.draws["theta"][draw]))
            found = forecast(cohort, clock, parameters, jumps, rule=rule, mixture=self._mixture(draw), start=modes)
            # One draw's modes are a good start for the next's.
            modes = found.modes
            yield found

    def _mixture(self, draw: int) -> NormalMixture | None:
        draws = self.draws
        if "dp_sd" not in draws.arrays:
            return None
        return NormalMixture(draws["dp_weights"][draw], draws["dp_means"][draw], draws["dp_sd"][draw])

    def own_forecasts(self) -> Iterator[Forecast]:
        """Yield each draw's view of the subjects that were fitted, given all of their visits and follow-up."""
        cohort = self.encoding.cohort
        return self.forecasts(cohort, np.full((cohort.n_subjects, 1), np.inf))

    def risk(self, new: NewSubjects, subjects: Array) -> Array:
        """Return the chance of an event between the landmark and each time: (draws, subjects, times).

        A plain fit has two draws here: the estimate, and a step along its standard error.
        """
        cohort = new.cohort.take(subjects)
        times = _landmark_and_times(new, subjects)
        n_times = times.shape[1] - 1
        risks = np.empty((2 if self._uses_delta_method else len(self.draws), len(subjects), n_times))
        sizes, rule_of_subject = np.unique(self._grid_sizes(cohort, times[:, 0]), axis=0, return_inverse=True)
        for own_sizes, members in zip(sizes.tolist(), rows_by_group(rule_of_subject.ravel())):
            rule = prediction_rule(tuple(own_sizes), self._has_mixture)
            for block in blocks(len(members), self.cost(cohort, n_times, rule) / BLOCKS_AT_ONCE):
                own = members[block]
                risks[:, own] = self._risk_on(rule, cohort.take(own), times[own])
        return risks

    def _grid_sizes(self, cohort: Cohort, landmarks: Array) -> Array:
        """Choose each subject's rule, for all the draws and for any time after the landmark."""
        clock = self.time_nodes.clock(cohort, np.column_stack([landmarks, np.full(len(landmarks), np.inf)]))
        is_posterior = self.draws.kind == "posterior"
        central = slice(None) if is_posterior else slice(1)
        parameters = _with_invertible_covariance(cohort.layout.unpack(self.draws["theta"][central].mean(axis=0)))
        jumps = self._jumps[central].mean(axis=0)
        return grid_sizes(steepness(cohort, clock, parameters, jumps), for_posterior=is_posterior)

    def _risk_on(self, rule: Rule, cohort: Cohort, times: Array) -> Array:
        if self._uses_delta_method:
            return _as_draws(self._delta_method(cohort, times, rule).risk())
        return np.array([found.risk() for found in self.forecasts(cohort, times, rule)])

    def marker_mean(self, new: NewSubjects, carried: Table, subjects: Array) -> Array:
        """Return the expected marker, in the user's units and for one trial, with the shape of `risk`."""
        coding = self.encoding.marker
        cohort = new.cohort.take(subjects)
        landmarks = _landmark_and_times(new, subjects)[:, :1]
        fixed, random = self.future_designs(carried.take(subjects), new.query.times[subjects])
        if self._uses_delta_method:
            return coding.to_user(_as_draws(self._delta_method(cohort, landmarks).marker_mean(fixed, random)))
        family = cohort.marker.family
        means = [found.marker_mean(family, fixed, random) for found in self.forecasts(cohort, landmarks)]
        return coding.to_user(np.array(means))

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

    def future_designs(self, carried: Table, times: Array) -> tuple[Array, Array]:
        """Return the fixed and the random design, each (subjects, times, columns)."""
        n_subjects, n_times = times.shape
        table = carried.take(np.repeat(np.arange(n_subjects), n_times))
        visit_time = self.encoding.formulas.visit_time
        if visit_time is not None:
            table = table.with_columns({visit_time: as_numbers("times", times.ravel())})
        fixed, random = self.encoding.marker.designs_at(table)
        return fixed.reshape(n_subjects, n_times, -1), random.reshape(n_subjects, n_times, -1)

    def replicate_risk(self, subjects: Array, times: Array, rng: np.random.Generator) -> Array:
        """Return the risk (draws, subjects, times) of people with these subjects' covariates and new effects."""
        cohort = followed_for_ever(self.encoding.cohort.take(subjects))
        clock = self.time_nodes.clock(cohort, np.tile(times, (len(subjects), 1)))
        standard_effects = EffectMixture.of(self.draws.arrays).draw(len(subjects), cohort.n_terms, rng)
        risks = []
        for theta, jumps, standard in zip(self.draws["theta"], self._jumps, standard_effects):
            parameters = cohort.layout.unpack(theta)
            effects = standard @ np.linalg.cholesky(parameters.covariance).T
            risks.append(risk_given_effects(cohort, clock, parameters, jumps, effects))
        return np.array(risks)


def _as_draws(predicted: Predicted) -> Array:
    return np.array([predicted.estimate, predicted.estimate + DELTA_STEP * predicted.se])


def _landmark_and_times(new: NewSubjects, subjects: Array) -> Array:
    """Return (subjects, 1 + times). A landmark of 0 comes before any event at 0."""
    times = new.query.take(subjects).with_landmark()
    times[:, 0] = opening_times(times[:, 0])
    return times


def _with_invertible_covariance(parameters: Parameters) -> Parameters:
    values, vectors = np.linalg.eigh(parameters.covariance)
    if values[0] < NEGLIGIBLE_VARIANCE:
        return replace(parameters, covariance=(vectors * np.maximum(values, NEGLIGIBLE_VARIANCE)) @ vectors.T)
    return parameters


def followed_for_ever(cohort: Cohort) -> Cohort:
    """Return the cohort with each subject's last covariates carried on without end."""
    outcome = cohort.outcome
    stop = np.where(is_last_row(cohort.row_subject), np.inf, outcome.time)
    no_event = np.zeros(len(outcome), bool)
    endless = Outcome.right_censored(stop, no_event, entry=outcome.entry, subject=outcome.subject)
    return replace(cohort, outcome=endless)
