"""The law of the subjects' effects in a posterior, written once for PyTensor and for NumPy.

The effects are L w, where L is the Cholesky factor of their covariance. All of w is standard normal, but that under a
Dirichlet process its first entry has the mixture's law. The other effects are then normal given the first.
"""

from typing import TypeAlias

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.operations import Operations

# The rows of a small lower-triangular matrix, each up to its diagonal. A graph of such scalars compiles far sooner
# than one with matrix factorisations, and each entry may be an array over subjects.
Triangle: TypeAlias = list[list[Tensor]]


def lower_inverse(root: Tensor, size: int) -> Triangle:
    """Invert a lower-triangular matrix (size, size) by forward substitution."""
    inverse: Triangle = []
    for row in range(size):
        entries = []
        for column in range(row):
            known = sum(root[row, k] * inverse[k][column] for k in range(column, row))
            entries.append(-known / root[row, row])
        inverse.append([*entries, 1 / root[row, row]])
    return inverse


def log_effect_density(ops: Operations, values: Values, inverse_root: Triangle, effects: list[Tensor]) -> Tensor:
    """Return the log density of each subject's effects, less (terms / 2) log(2 pi).

    `effects` has an array for each term, and the result has the shape of each.
    """
    whitened = [sum(entry * effect for entry, effect in zip(row, effects)) for row in inverse_root]
    log_densities = [-(own**2) / 2 for own in whitened]
    if "dp_sd" in values:
        log_densities[0] = log_mixture_density(ops, values, whitened[0])
    log_determinant = sum(ops.xp.log(values["root"][term, term]) for term in range(len(effects)))
    return sum(log_densities) - log_determinant


def log_mixture_density(ops: Operations, values: Values, at: Tensor) -> Tensor:
    """Return the log density of a Dirichlet process's mixture, less log(2 pi) / 2, in the shape of `at`."""
    distance = (at.ravel()[:, None] - values["dp_means"][None, :]) / values["dp_sd"]
    # The offset keeps the logarithm of an empty component finite.
    log_heights = ops.xp.log(values["dp_weights"] / values["dp_sd"] + 1e-200)
    return ops.log_sum_exp(log_heights[None, :] - distance**2 / 2).reshape(at.shape)
