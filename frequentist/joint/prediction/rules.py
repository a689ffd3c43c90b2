"""Quadrature rules for predictions, each for a standard normal vector that is then moved to a subject's effects.

Given the effects, a risk is 1 - exp(-H exp(l'b)). In units of the subject's own sds that is a step of width 1 / |l|,
which a rule with nodes h apart integrates with an error of about exp(-pi^2 / (|l| h)). A random slope makes |l| grow
with time, and Gauss-Hermite's few nodes then step over it. Such a risk takes an even grid. A quantile needs more
points than either has, and many effects allow no product of rules, so those take Sobol points.
"""

from functools import cache, lru_cache

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.rules import Rule
from frequentist.numerics.quadrature import gauss_hermite, normal_grid, product_rule, sobol_normal

# By the number of effects, the Gauss-Hermite nodes for each that give a subject's log-likelihood to about 1e-3.
GAUSS_NODES = {1: 21, 2: 9, 3: 6, 4: 4}
# A Dirichlet process's narrow components need an even grid in the first effect: its nodes, and its half-width in sds.
MIXTURE_GRID_NODES = 33
MIXTURE_GRID_HALF_WIDTH = 6.0
GRID_HALF_WIDTH = 6.4
# The most that the log hazard may change from one node to the next. A risk is then right to about 0.001.
LARGEST_STEP = 1.7
# The same limit for keeping Gauss-Hermite nodes in a posterior. It is looser, since each node is evaluated at every
# draw and there is Monte Carlo error anyway.
LARGEST_POSTERIOR_STEP = 2.5
# The sizes of even grid to choose from; and by the number of effects, the most nodes on one axis.
GRID_NODES = np.array([13, 17, 25, 37, 57, 85, 129, 257])
MOST_GRID_NODES = {1: 257, 2: 85, 3: 25, 4: 13}
# Sobol points are spread this much wider than the normal, since the effects' tails are often heavier.
WIDENING = 1.15
# A mixture may have a component far out in the first effect.
MIXTURE_WIDENING = 1.6


def _as_rule(nodes: Array, weights: Array) -> Rule:
    return Rule(len(weights), np.ascontiguousarray(nodes.T), np.log(weights) + (nodes**2).sum(axis=1) / 2, None)


def grid_sizes(steepness: Array, *, for_posterior: bool) -> Array:
    """Return the nodes of an even grid that each subject needs on each axis, or 0 where Gauss-Hermite's will do.

    `steepness` (subjects, effects) is |l| along each axis.
    """
    n_effects = steepness.shape[1]
    gauss_spacing = np.pi / np.sqrt(GAUSS_NODES[n_effects])
    allowed = GRID_NODES[: np.searchsorted(GRID_NODES, MOST_GRID_NODES[n_effects], side="right")]
    wanted = 1 + 2 * GRID_HALF_WIDTH * steepness / LARGEST_STEP
    sizes = allowed[np.minimum(np.searchsorted(allowed, wanted), len(allowed) - 1)]
    is_too_coarse = steepness * gauss_spacing > (LARGEST_POSTERIOR_STEP if for_posterior else LARGEST_STEP)
    return np.where(is_too_coarse, sizes, 0)


@cache
def tensor_rule(sizes: tuple[int, ...], for_mixture: bool) -> Rule:
    """Return a product of even grids of these `sizes`, with Gauss-Hermite's rule on each axis whose size is 0."""
    nodes, weights = gauss_hermite(GAUSS_NODES[len(sizes)], 1)
    axes = [normal_grid(size, GRID_HALF_WIDTH) if size else (nodes[:, 0], weights) for size in sizes]
    if for_mixture and sizes[0] < MIXTURE_GRID_NODES:
        axes[0] = normal_grid(MIXTURE_GRID_NODES, GRID_HALF_WIDTH if any(sizes) else MIXTURE_GRID_HALF_WIDTH)
    nodes, weights = product_rule(axes)
    # A grid's corners have no weight.
    is_kept = np.linalg.norm(nodes, axis=1) <= (GRID_HALF_WIDTH if any(sizes) else np.inf)
    return _as_rule(nodes[is_kept], weights[is_kept])


@lru_cache(maxsize=512)
def sobol_rule(n_effects: int, size: int, for_mixture: bool, number: int = 0) -> Rule:
    """Return `size` of Sobol points. Each `number` scrambles them in another way."""
    widening = np.full(n_effects, WIDENING)
    if for_mixture:
        widening[0] = MIXTURE_WIDENING
    return _as_rule(*sobol_normal(size, widening, number))
