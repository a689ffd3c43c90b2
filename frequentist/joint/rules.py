"""Quadrature rules for a standard normal vector: Gauss-Hermite for a few effects, and Sobol points for more."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import stats

from frequentist.arrays import Array
from frequentist.joint.cohort import Cohort
from frequentist.numerics.quadrature import gauss_hermite, sobol_normal

MOST_EFFECTS_FOR_PRODUCTS = 4
# Nodes for each effect to try in turn, by the number of effects; and beyond that, points in all.
NODE_COUNTS = {
    1: (5, 9, 15, 25, 41, 65, 101, 161),
    2: (3, 5, 9, 13, 19, 27, 37, 55, 81),
    3: (3, 4, 6, 9, 13, 19, 27),
    4: (3, 4, 5, 7, 9, 11),
}
SOBOL_SIZES = (128, 512, 1024, 2048, 4096, 8192, 16384)
# Sobol points are spread this much wider than the normal at the mode, since the effects' tails are often heavier.
WIDENING = 1.3
N_ROTATIONS = 256
# The rotations are the same in every fit.
SEED = 0
# Values that agree to this many places, in standardised units, count as tied in choosing a subject's rotation.
TIED_PLACES = 8


@dataclass(frozen=True)
class Rule:
    """Nodes and weights for a standard normal vector.

    Attributes
    ----------
    size
        The nodes for each effect, in a product rule; or else the number of points.
    nodes : (effects, nodes)
    log_weights : (nodes,)
        Each weight over the normal density at its node, less that density's constant.
    rotations : (rotations, effects, effects) or None
        Sobol points are rotated differently for different subjects, so that their errors do not add up.
    """

    size: int
    nodes: Array
    log_weights: Array
    rotations: Array | None

    def __len__(self) -> int:
        return len(self.log_weights)

    @property
    def is_sobol(self) -> bool:
        """Whether this is importance sampling on Sobol points, whose error falls slowly."""
        return self.rotations is not None


def rule_sizes(n_effects: int) -> tuple[int, ...]:
    """Return the sizes of rule to try in turn."""
    return NODE_COUNTS.get(n_effects, SOBOL_SIZES)


@cache
def rule_of(size: int, n_effects: int) -> Rule:
    """Return the rule of this `size`. A number of Sobol points is rounded up to a power of two."""
    rotations = None
    if n_effects <= MOST_EFFECTS_FOR_PRODUCTS:
        nodes, weights = gauss_hermite(size, n_effects)
    else:
        size = 2 ** int(np.ceil(np.log2(size)))
        nodes, weights = sobol_normal(size, np.full(n_effects, WIDENING))
        rotations = stats.ortho_group.rvs(n_effects, N_ROTATIONS, random_state=SEED)
    return Rule(size, np.ascontiguousarray(nodes.T), np.log(weights) + (nodes**2).sum(axis=1) / 2, rotations)


def rotation_numbers(cohort: Cohort) -> Array:
    """Choose each subject's rotation from the ranks of their own data, which no label or order of rows changes."""
    ranks = stats.rankdata(cohort.outcome.time[cohort.last_rows], method="dense")
    for visits in cohort.markers:
        totals = visits.sum_by_subject(visits.values).round(TIED_PLACES)
        ranks = ranks + stats.rankdata(totals, method="dense")
    return ranks.astype(int) % N_ROTATIONS
