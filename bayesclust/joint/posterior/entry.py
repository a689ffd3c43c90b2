"""The probability of surviving to a late entry, with the effects integrated out by a fixed rule.

That probability is the mean of exp{-Lambda(entry | b)} over b = L u. The hazard changes fast along only a few
directions of u, which a pilot fit finds for each subject. So the rule is a product along those, with the most nodes
where the hazard is steepest. All the other directions share one antithetic pair of nodes, which gives each its
variance. Each subject shifts the product's grids differently, so that their errors do not add up.

Under a Dirichlet process the first direction is the first effect's, on a grid whose weights follow the mixture.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.operations import Operations
from bayesclust.joint.posterior.likelihood import Spells, log_mixture_density
from frequentist.arrays import Array
from frequentist.joint.cohort import Cohort
from frequentist.joint.parameters import Parameters
from frequentist.numerics.quadrature import gauss_hermite

# The numbers of quadrature nodes to try in turn. A Dirichlet process's grid makes each several times as large.
ENTRY_RULE_SIZES = (32, 64, 128, 256, 512, 1024, 2048)
# With n nodes along a direction in which the log hazard has the sd s, the error is about {s^2 / (s^2 + this)}^n.
ERROR_SCALE = 2.0
# The posterior's directions differ from the pilot's, so none is taken to have a smaller sd than this.
LEAST_SD = 0.15
# A direction with at least this many nodes uses an even grid, and one with fewer uses Gauss-Hermite quadrature.
LEAST_FOR_GRID = 5
# A mixture's grid at the smallest size: its number of nodes, its half-width in sds, and the factor by which it reduces
# the nodes left for the other directions.
MIXTURE_NODES = 25
MIXTURE_HALF_WIDTH = 5.0
MIXTURE_COST = 8
# The shifts, and the signs within the antithetic pairs, are the same in every posterior.
SEED = 0


@dataclass(frozen=True, kw_only=True)
class LateEntries:
    """The subjects who enter late.

    Attributes
    ----------
    subject : (late,)
        Their numbers in the cohort.
    before
        A spell for each, from time 0 to their entry. These number the late subjects alone.
    nodes : (effects, late, nodes)
        Values of u.
    log_weights, first : (late, nodes), (nodes,)
        Under a Dirichlet process the weights lack the mixture's density, at these values of the first effect.
    """

    subject: Array
    before: Spells
    nodes: Array
    log_weights: Array
    first: Array

    @classmethod
    def of(
        cls, cohort: Cohort, knots: Array, n_time_nodes: int, size: int, pilot: Parameters | None, is_mixture: bool
    ) -> "LateEntries":
        """Return a rule of about `size` nodes; or of one, if the hazard has no associations."""
        late = np.flatnonzero(cohort.entry > 0)
        spells = Spells.between(
            cohort, cohort.first_rows[late], np.zeros(len(late)), cohort.entry[late], knots, n_time_nodes
        )
        before = replace(spells, subject=np.arange(len(late)))
        n_effects = cohort.layout.n_effects
        if pilot is None or not before.associations:
            nodes = np.zeros((n_effects, len(late), 1))
            return cls(subject=late, before=before, nodes=nodes, log_weights=nodes[0], first=np.zeros(1))
        axes, sds = _axes(before, pilot, is_mixture)
        standard, log_weights = _rule(size, sds, len(late), is_mixture)
        nodes = np.ascontiguousarray((axes @ standard).swapaxes(0, 1))
        return cls(subject=late, before=before, nodes=nodes, log_weights=log_weights, first=standard[0, 0].copy())

    def log_chances(self, ops: Operations, values: Values) -> Tensor:
        """Return each late subject's log probability of having no event before their entry: (late,)."""
        effects = ops.xp.tensordot(values["root"], self.nodes, 1) if self.before.associations else self.nodes
        cumulative = self.before.cumulative_hazard(ops, values, effects).sum(axis=0)
        log_weights = self.log_weights
        if "dp_sd" in values:
            log_weights = log_weights + log_mixture_density(ops, values, self.first)[None]
        return ops.log_sum_exp(log_weights - cumulative) - ops.log_sum_exp(log_weights)

    def by_subject(self, ops: Operations, values: Values, n_subjects: int) -> Tensor:
        """Return the same for every subject, with 0 for those who are followed from time 0."""
        return ops.group_sum(self.log_chances(ops, values), self.subject, n_subjects)


def _rule(size: int, sds: Array, n_late: int, is_mixture: bool) -> tuple[Array, Array]:
    """Return nodes (late, effects, nodes) and their log weights, for directions in which the log hazard has `sds`."""
    rng = np.random.default_rng(SEED)
    lines = []
    if is_mixture:
        lines.append(_mixture_axis_rule(size, n_late))
        size //= MIXTURE_COST
        sds = sds[1:]
    if len(sds):
        lines += [_normal_axis_rule(count, sd, n_late, rng) for count, sd in zip(_node_counts(size, sds), sds)]

    counts = np.array([own.shape[1] for own, _ in lines])
    places = np.indices(counts.tolist()).reshape(len(lines), -1)
    nodes = np.stack([own[:, place] for (own, _), place in zip(lines, places)], axis=1)
    log_weights = np.sum([own[:, place] for (_, own), place in zip(lines, places)], axis=0)
    if counts.min() > 1:
        return nodes, log_weights
    signs = rng.choice([-1.0, 1.0], nodes.shape) * (counts == 1)[:, None]
    return np.concatenate([nodes + signs, nodes - signs], axis=2), np.tile(log_weights, 2)


def _mixture_axis_rule(size: int, n_late: int) -> tuple[Array, Array]:
    """Return an even grid with equal weights, each (late, nodes). It grows wider with `size`, as well as finer."""
    growth = size / ENTRY_RULE_SIZES[0]
    grid = MIXTURE_HALF_WIDTH * growth ** (1 / 10) * np.linspace(-1, 1, round(MIXTURE_NODES * growth ** (1 / 3)))
    return np.tile(grid, (n_late, 1)), np.zeros((n_late, len(grid)))


def _normal_axis_rule(count: int, sd: float, n_late: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return nodes and log weights, each (late, count). A grid's width balances the errors of its tails and steps."""
    if count < LEAST_FOR_GRID:
        nodes, weights = gauss_hermite(count, 1)
        return np.tile(nodes[:, 0], (n_late, 1)), np.tile(np.log(weights), (n_late, 1))
    half_width = (np.pi**2 * count / max(sd, 1.0)) ** (1 / 3)
    shifts = (rng.permutation(n_late)[:, None] + 0.5) / n_late
    grid = half_width * (2 * (np.arange(count) + shifts) / count - 1)
    return grid, -(grid**2) / 2


def _node_counts(size: int, sds: Array) -> Array:
    """Give a node to the direction with the largest error, for as long as the rule stays within its `size`."""
    rates = sds**2 / (sds**2 + ERROR_SCALE)
    counts = np.ones(len(sds), int)
    while True:
        more = counts.copy()
        # The antithetic pair does nearly as well as two nodes would.
        more[np.argmax(np.maximum(counts, 1.5) * np.log(rates))] += 1
        if more.prod() * (2 if more.min() == 1 else 1) > size:
            return counts
        counts = more


def _axes(before: Spells, pilot: Parameters, is_mixture: bool) -> tuple[Array, Array]:
    """Return each subject's orthogonal directions of u, as columns, from the steepest; and each one's typical sd."""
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
    variances = np.einsum("nak,nab,nbk->k", axes, spread, axes) / exposure.sum()
    return axes, np.sqrt(variances + LEAST_SD**2)
