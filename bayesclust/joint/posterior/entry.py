"""The probability of surviving to a late entry, with the effects integrated out by a fixed rule.

That probability is the mean of exp{-Lambda(entry | b)} over b = L u. The hazard changes fast along only a few
directions of u, which a pilot fit finds for each subject. Each subject shifts a rule's grids differently, so that their
errors do not add up. There are two kinds of rule:

- A small one has nodes along the steepest direction alone, which it turns with L at each draw. The hazard is replaced
  by its mean over the other directions, which is that of a lognormal variable.
- A large one is a product along all the steep directions, with the most nodes where the hazard is steepest. The other
  directions share one antithetic pair of nodes, which gives each its variance.

Under a Dirichlet process the rule is applied within each component.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.operations import NUMBERS, Operations
from bayesclust.joint.posterior.likelihood import Spells, components
from frequentist.arrays import Array, log_sum_exp
from frequentist.joint.cohort import Cohort
from frequentist.joint.parameters import Parameters
from frequentist.numerics.quadrature import gauss_hermite

# The numbers of quadrature nodes to try in turn, and the most that lie along one direction alone.
ENTRY_RULE_SIZES = (10, 16, 32, 64, 128, 256, 512, 1024, 2048)
MOST_ALONG_ONE_DIRECTION = 16
# With n nodes along a direction in which the log hazard has the sd s, the error is about {s^2 / (s^2 + this)}^n.
ERROR_SCALE = 2.0
# The posterior's directions differ from the pilot's, so none is taken to have a smaller sd than this.
LEAST_SD = 0.15
# A direction with at least this many nodes uses an even grid, and one with fewer uses Gauss-Hermite quadrature.
LEAST_FOR_GRID = 5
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
    nodes, log_weights : (directions, late, nodes), (late, nodes)
        The rule: values of u, or of its part along the `steepest` direction.
    steepest : (effects, late) or None
        Given if the rule has one direction. Each subject's log hazard is about ``steepest'b`` plus a constant.
    """

    subject: Array
    before: Spells
    nodes: Array
    log_weights: Array
    steepest: Array | None
    n_effects: int

    @classmethod
    def of(cls, cohort: Cohort, knots: Array, n_time_nodes: int, size: int, pilot: Parameters | None) -> "LateEntries":
        """Return a rule of about `size` nodes; or of one, if the hazard has no associations."""
        late = np.flatnonzero(cohort.entry > 0)
        spells = Spells.between(
            cohort, cohort.first_rows[late], np.zeros(len(late)), cohort.entry[late], knots, n_time_nodes
        )
        before = replace(spells, subject=np.arange(len(late)))
        n_effects = cohort.layout.n_effects
        steepest = None
        if pilot is None or not before.associations:
            nodes, log_weights = np.zeros((len(late), n_effects, 1)), np.zeros((len(late), 1))
        elif size <= MOST_ALONG_ONE_DIRECTION:
            axes, sds = _axes(before, pilot)
            nodes, log_weights = _rule(size, sds[:1], len(late))
            steepest = np.linalg.solve(pilot.root.T, axes[:, :, 0].T)
        else:
            axes, sds = _axes(before, pilot)
            standard, log_weights = _rule(size, sds, len(late))
            nodes = axes @ standard
        return cls(
            subject=late,
            before=before,
            nodes=np.ascontiguousarray(nodes.swapaxes(0, 1)),
            log_weights=log_weights - log_sum_exp(log_weights)[:, None],
            steepest=steepest,
            n_effects=n_effects,
        )

    def log_chances(self, ops: Operations, values: Values) -> Tensor:
        """Return each late subject's log probability of having no event before their entry: (late,)."""
        xp = ops.xp
        before = self.before
        no_effects = xp.zeros((self.n_effects, self.subject.shape[0], 1))
        if not before.associations:
            return -before.cumulative_hazard(ops, values, no_effects).sum(axis=0)[:, 0]

        log_weights, centres, within = components(ops, values, self.n_effects)
        root = values["root"] @ within
        # The hazards have the axes (causes, time nodes, late), and then those of the components and the nodes.
        at_zero = before.baseline(values["slopes"]) * xp.exp(before.log_relative_hazard(values, no_effects)[..., 0])
        at_centres = at_zero[..., None] * xp.exp(before.loadings(ops, values, values["root"] @ centres))
        at_nodes = xp.exp(self._log_ratio_at_nodes(ops, before.loadings(ops, values, root), root))
        cumulative = (at_centres[..., :, None] * at_nodes[..., None, :]).sum(axis=(0, 1))
        # Negative interpolation weights can make a huge hazard negative.
        log_mass = log_weights[None, :, None] + self.log_weights[:, None, :] - xp.abs(cumulative)
        return ops.log_sum_exp(log_mass.reshape((self.subject.shape[0], -1)))

    def _log_ratio_at_nodes(self, ops: Operations, loadings: Tensor, root: Tensor) -> Tensor:
        """Return what each node adds to the log hazard, whose `loadings` (..., late, effects) are on ``root^-1 b``."""
        if self.steepest is None:
            return sum(loadings[..., effect, None] * self.nodes[effect] for effect in range(self.n_effects))
        direction = self.steepest.T @ root
        along = (loadings * direction).sum(axis=-1) / ops.xp.sqrt((direction**2).sum(axis=-1))
        variance_across = (loadings**2).sum(axis=-1) - along**2
        return along[..., None] * self.nodes[0] + variance_across[..., None] / 2

    def by_subject(self, ops: Operations, values: Values, n_subjects: int) -> Tensor:
        """Return the same for every subject, with 0 for those who are followed from time 0."""
        return ops.group_sum(self.log_chances(ops, values), self.subject, n_subjects)


def _rule(size: int, sds: Array, n_late: int) -> tuple[Array, Array]:
    """Return nodes (late, directions, nodes) and their log weights, for directions where the log hazard has `sds`."""
    rng = np.random.default_rng(SEED)
    lines = [_normal_axis_rule(count, sd, n_late, rng) for count, sd in zip(_node_counts(size, sds), sds)]
    counts = np.array([own.shape[1] for own, _ in lines])
    places = np.indices(counts.tolist()).reshape(len(lines), -1)
    nodes = np.stack([own[:, place] for (own, _), place in zip(lines, places)], axis=1)
    log_weights = np.sum([own[:, place] for (_, own), place in zip(lines, places)], axis=0)
    if counts.min() > 1:
        return nodes, log_weights
    signs = rng.choice([-1.0, 1.0], nodes.shape) * (counts == 1)[:, None]
    return np.concatenate([nodes + signs, nodes - signs], axis=2), np.tile(log_weights, 2)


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


def _axes(before: Spells, pilot: Parameters) -> tuple[Array, Array]:
    """Return each subject's orthogonal directions of u, as columns, from the steepest; and each one's typical sd."""
    # (late, causes, time nodes, effects): the derivatives of g in u.
    loadings = np.moveaxis(before.loadings(NUMBERS, vars(pilot), pilot.root), 2, 0)
    exposure = np.abs(before.splines.sum(axis=0))
    spread = np.einsum("tn,ncta,nctb->nab", exposure, loadings, loadings)
    axes = np.linalg.eigh(spread).eigenvectors[:, :, ::-1]
    variances = np.einsum("nak,nab,nbk->k", axes, spread, axes) / exposure.sum()
    return axes, np.sqrt(variances + LEAST_SD**2)
