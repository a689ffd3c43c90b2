"""Quadrature rules that are fine enough for a subject's risk. This is not from the paper.

Given the effects, a risk is 1 - exp(-H exp(l' b)). In units of the subject's own sds that is a step of width 1 / |l|,
which a rule with nodes h apart integrates with an error of about exp(-pi^2 / (|l| h)). A random slope makes |l| grow
with time, so the working rule steps over the risk of a subject whose slope is little known.
"""

from functools import cache

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.data import Cohort
from frequentist.joint.effects import MIXTURE_GRID_NODES, WORKING_NODES, ConditionalEffects, Rule, working_rule
from frequentist.joint.parameters import Parameters
from frequentist.joint.prediction import Clock
from frequentist.numerics.quadrature import gauss_hermite, normal_grid, product_rule

# The most that the log hazard may change from one node to the next. A risk is then right to about 0.001.
LARGEST_STEP = 1.7
# A posterior pays for each node at every draw, and has Monte Carlo error besides. It keeps the working rule up to here.
BEARABLE_STEP = 2.5
# An axis that needs more than the working rule gets an even grid, of the first of these sizes that will do.
GRID_NODES = np.array([13, 17, 25, 37, 57, 85, 129, 257])
GRID_HALF_WIDTH = 6.4
# The most nodes on one axis, by the number of terms.
MOST_NODES = {1: 257, 2: 85, 3: 25, 4: 13}


def steepness(cohort: Cohort, clock: Clock, parameters: Parameters, jumps: Array) -> Array:
    """Return |l| along each axis of the subjects' adapted rules: (subjects, terms).

    The `clock` has the landmark and one later time. Between them, l is averaged as a root mean square over the hazard.
    """
    exposure = clock.exposure(cohort, parameters.gamma, jumps)
    conditional = ConditionalEffects.of(cohort, parameters, exposure[:, 0], clock.node_shapes)
    laplace = conditional.laplace(np.zeros((cohort.n_subjects, cohort.n_terms)))
    loading = conditional.loading @ np.linalg.cholesky(laplace.covariances)
    later = np.abs(exposure[:, 1] - exposure[:, 0])
    shares = later / np.maximum(later.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    return np.sqrt(np.einsum("nm,nma->na", shares, loading**2))


def grid_sizes(steepness: Array, *, for_posterior: bool) -> Array:
    """Return the nodes that each subject needs on each axis, or 0 where the working rule's will do."""
    n_terms = steepness.shape[1]
    working_spacing = np.pi / np.sqrt(WORKING_NODES[n_terms])
    allowed = GRID_NODES[: np.searchsorted(GRID_NODES, MOST_NODES[n_terms], side="right")]
    wanted = 1 + 2 * GRID_HALF_WIDTH * steepness / LARGEST_STEP
    sizes = allowed[np.minimum(np.searchsorted(allowed, wanted), len(allowed) - 1)]
    is_too_coarse = steepness * working_spacing > (BEARABLE_STEP if for_posterior else LARGEST_STEP)
    return np.where(is_too_coarse, sizes, 0)


@cache
def prediction_rule(sizes: tuple[int, ...], for_mixture: bool) -> Rule:
    """Return the rule for one subject's `grid_sizes`, less the corners, which have no weight."""
    n_terms = len(sizes)
    if not any(sizes):
        return working_rule(n_terms, for_mixture)
    if for_mixture:
        sizes = (max(sizes[0], MIXTURE_GRID_NODES), *sizes[1:])
    working_nodes, working_weights = gauss_hermite(WORKING_NODES[n_terms], 1)
    working = (working_nodes[:, 0], working_weights)
    nodes, weights = product_rule([normal_grid(size, GRID_HALF_WIDTH) if size else working for size in sizes])
    is_inside = np.linalg.norm(nodes, axis=1) <= GRID_HALF_WIDTH
    return nodes[is_inside], weights[is_inside]
