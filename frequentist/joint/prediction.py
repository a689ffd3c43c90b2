"""Dynamic prediction for subjects known to be alive at a landmark."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.joint.data import Cohort, Parameters
from frequentist.joint.effects import Nodes, NormalMixture, working_rule


@dataclass(frozen=True)
class Clock:
    """Where intervals lie among the baseline's jumps, counted over all strata; a fraction is part of a jump.

    `opened` is by intervals, and `reached` by intervals and times, of which the first is the landmark. `weights`
    and `node_shapes` are the jumps' time basis.
    """

    opened: Array
    reached: Array
    weights: Array
    node_shapes: Array

    def exposure(self, cohort: Cohort, gamma: Array, jumps: Array) -> Array:
        """Return subjects by times by time nodes of the cumulative hazard at zero effects."""
        steps = np.vstack([self.weights * jumps[:, None], np.zeros(self.weights.shape[1])])
        running = np.cumsum(steps, axis=0) - steps

        def upto(position: Array) -> Array:
            whole = position.astype(int)
            return running[whole] + (position - whole)[..., None] * steps[whole]

        by_row = (upto(self.reached) - upto(self.opened)[:, None]) * np.exp(cohort.covariates @ gamma)[:, None, None]
        return group_sum(by_row, cohort.row_subject, cohort.n_subjects)


def given_history(
    cohort: Cohort, clock: Clock, parameters: Parameters, jumps: Array, shape: NormalMixture | None, start: Array
) -> tuple[Nodes, Array, Array]:
    """Return the effects given the history to the landmark, their modes, and survival from then to each time."""
    exposure = clock.exposure(cohort, parameters.gamma, jumps)
    subjects = cohort.given(parameters, exposure[:, 0], clock.node_shapes)
    modes, spread = subjects.modes(start)
    nodes = subjects.integrate(modes, spread, working_rule(modes.shape[1], shape is not None), shape)
    hazard = np.maximum(nodes.risk @ (exposure[:, 1:] - exposure[:, :1]).transpose(0, 2, 1), 0.0)
    return nodes, modes, 1 + np.einsum("nq,nqt->nt", nodes.weights, np.expm1(-hazard))
