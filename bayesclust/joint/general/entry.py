"""The chance of surviving to a late entry, with the effects integrated out by a fixed rule.

That chance is the mean of exp{-Lambda(entry | b)} over b = L u. The hazard changes fastest along one direction of u,
which a pilot fit finds for each subject. So the rule is an even grid along it, with a mirrored pair of Sobol's points
across it at each step. Every subject shifts those points differently, so that their errors do not add up.

Under a Dirichlet process the grid lies along the first effect, whose law the weights must follow.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.operations import Operations
from bayesclust.joint.effects_prior import log_mixture_density
from bayesclust.joint.general.likelihood import Spells
from frequentist.arrays import Array
from frequentist.joint.general.cohort import Cohort
from frequentist.joint.general.parameters import Parameters

# The sizes of rule to try in turn.
ENTRY_NODE_LADDER = (32, 64, 128, 256, 512, 1024, 2048)
# The smallest grid reaches so many sds each way. Each doubling adds to that, so that a finer rule checks the tails too.
HALF_WIDTH = 5.0
WIDER_BY = 0.5
# The shifts of Sobol's points are the same in every posterior.
SEED = 0


@dataclass(frozen=True, kw_only=True)
class Entries:
    """The subjects who enter late.

    Attributes
    ----------
    subject : (late,)
        Their numbers in the cohort.
    before
        A spell for each, from time 0 to their entry. These number the late subjects alone.
    nodes : (effects, late, nodes)
        Values of u.
    grid : (nodes,)
        Where each lies along the grid.
    """

    subject: Array
    before: Spells
    nodes: Array
    grid: Array

    @classmethod
    def of(
        cls, cohort: Cohort, knots: Array, n_time_nodes: int, size: int, pilot: Parameters | None, is_mixture: bool
    ) -> "Entries":
        """Return a rule of `size` nodes; or of one, if the hazard has no associations."""
        late = np.flatnonzero(cohort.entry > 0)
        spells = Spells.between(
            cohort, cohort.first_rows[late], np.zeros(len(late)), cohort.entry[late], knots, n_time_nodes
        )
        before = replace(spells, subject=np.arange(len(late)))
        n_effects = cohort.layout.n_effects
        if pilot is None or not before.associations:
            return cls(subject=late, before=before, nodes=np.zeros((n_effects, len(late), 1)), grid=np.zeros(1))
        grid, standard = _standard_rule(size, n_effects, len(late))
        nodes = _axes(before, pilot, is_mixture) @ standard
        return cls(subject=late, before=before, nodes=np.ascontiguousarray(nodes.swapaxes(0, 1)), grid=grid)

    def log_chances(self, ops: Operations, values: Values) -> Tensor:
        """Return each late subject's log chance of having no event before their entry: (late,)."""
        effects = ops.xp.tensordot(values["root"], self.nodes, 1) if self.before.associations else self.nodes
        cumulative = self.before.cumulative_hazard(ops, values, effects).sum(axis=0)
        log_heights = log_mixture_density(ops, values, self.grid) if "dp_sd" in values else -(self.grid**2) / 2
        return ops.log_sum_exp(log_heights[None] - cumulative) - ops.log_sum_exp(log_heights[None])[0]

    def by_subject(self, ops: Operations, values: Values, n_subjects: int) -> Tensor:
        """Return the same for every subject, with 0 for those who are followed from time 0."""
        return ops.group_sum(self.log_chances(ops, values), self.subject, n_subjects)


def _standard_rule(size: int, n_effects: int, n_late: int) -> tuple[Array, Array]:
    """Return the grid (nodes,), and the nodes (late, effects, nodes) with the grid as their first coordinate."""
    half_width = HALF_WIDTH + WIDER_BY * np.log2(size / ENTRY_NODE_LADDER[0])
    if n_effects == 1:
        grid = np.linspace(-half_width, half_width, size)
        return grid, np.tile(grid, (n_late, 1, 1))
    # Sobol's first coordinate is evenly spaced, and the others are spread evenly along it.
    uniform = stats.qmc.Sobol(n_effects, scramble=False).random(size // 2).T
    grid = np.tile(half_width * (2 * uniform[0] + 2 / size - 1), 2)
    shifts = np.random.default_rng(SEED).random((n_late, n_effects - 1, 1))
    across = special.ndtri((uniform[1:] + shifts) % 1)
    mirrored = np.concatenate([across, -across], axis=2)
    # Most of the error that is left would be that of the points' variances.
    mirrored /= np.sqrt(mirrored**2 @ special.softmax(-(grid**2) / 2))[..., None]
    return grid, np.concatenate([np.tile(grid, (n_late, 1, 1)), mirrored], axis=1)


def _axes(before: Spells, pilot: Parameters, is_mixture: bool) -> Array:
    """Return each subject's orthogonal axes of u, as columns, from that on which their hazard depends most."""
    n_effects = len(pilot.root)
    # (late, causes, time nodes, effects): the derivatives of g in u.
    loadings = sum(
        np.einsum("c,jtn,jk->nctk", alpha, own.random, pilot.root[own.of_effects])
        for alpha, own in zip(pilot.alpha.T, before.associations)
    )
    exposure = np.abs(before.splines.sum(axis=0))
    spread = np.einsum("tn,ncta,nctb->nab", exposure, loadings, loadings)
    free = slice(1 if is_mixture else 0, None)
    axes = np.tile(np.eye(n_effects), (len(spread), 1, 1))
    axes[:, free, free] = np.linalg.eigh(spread[:, free, free]).eigenvectors[:, :, ::-1]
    return axes
