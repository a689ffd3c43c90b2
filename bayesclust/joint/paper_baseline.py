"""A baseline as the paper's model reads it: the effects' share of the hazard is interpolated between time nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesclust.joint.baseline import Baseline, StepBaseline
from bayesclust.joint.encoding import JointEncoding
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.joint.data import Cohort
from frequentist.joint.prediction import Clock
from frequentist.joint.risk_sets import opening_times
from frequentist.joint.time_basis import TimeBasis, prediction_basis


def step_baseline(encoding: JointEncoding, state: State) -> StepBaseline:
    """Return the baseline of the fit in `state`."""
    risk_sets = encoding.risk_sets
    extras = state.extras
    return StepBaseline(
        len(encoding.hazard.strata), risk_sets.stratum, risk_sets.times, extras["knots"], extras["levels"]
    )


@dataclass(frozen=True)
class TimeNodes:
    """The time nodes on which the jumps of a `baseline` draw."""

    encoding: JointEncoding
    baseline: Baseline

    @cached_property
    def _basis(self) -> TimeBasis:
        return prediction_basis(self.baseline.times, self.encoding.association.shapes)

    @cached_property
    def shapes(self) -> Array:
        """The association's shapes at the time nodes: (time nodes, terms)."""
        return self.encoding.association.shapes(self._basis.nodes)

    def clock(self, cohort: Cohort, times: Array) -> Clock:
        """Place each row of follow-up among the jumps, up to its subject's `times` (subjects, times)."""
        opening = opening_times(cohort.outcome.start)
        reached = np.clip(times[cohort.row_subject], opening[:, None], cohort.outcome.time[:, None])
        return Clock(
            opened=self.baseline.position(cohort.stratum, opening),
            reached=self.baseline.position(cohort.stratum[:, None], reached),
            node_weights=self._basis.weights,
            node_shapes=self.shapes,
        )
