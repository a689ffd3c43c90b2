"""Priors that the counterparts share. Each adds its variables to the PyMC model in context."""

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.operations import pm, pt
from bayesclust.bayes.settings import Priors
from frequentist.arrays import Array

# The share of a Dirichlet-process effect's variance that lies within its components, if the atoms have variance 1.
WITHIN_COMPONENTS = 0.25


def random_walk_basis(size: int) -> Array:
    """Return the map (size, size - 1) from standard normals to a first-order walk.

    The walk sums to zero, and has unit variance on average over its steps.
    """
    steps = np.diff(np.eye(size), axis=0)
    values, vectors = np.linalg.eigh(steps.T @ steps)
    basis = vectors[:, 1:] / np.sqrt(values[1:]) * np.sign(vectors[0, 1:])
    return basis / np.sqrt((basis**2).sum() / size)


def baseline_slopes(shape: tuple[int, ...], log_slope: Tensor, sd: float, priors: Priors) -> Tensor:
    """Return positive spline coefficients c_k, along the last axis of `shape`.

    ``log c_k = level + baseline_roughness * walk_k``, where the level is normal about `log_slope` with this `sd`.
    """
    *curves, n_splines = shape
    level = log_slope + sd * pm.Normal("baseline_level", shape=(*curves, 1))
    walk = pm.Normal("baseline_walk", shape=(*curves, n_splines - 1)) @ random_walk_basis(n_splines).T
    return pt.exp(level + priors.baseline_roughness * walk)


def covariance_root(count: int, size: int, priors: Priors, unit: Tensor = 1.0) -> Tensor:
    """Return Cholesky factors (count, size, size), with gamma priors on the sds and LKJ on the correlations."""
    sd = unit * pm.Gamma("effect_sd", priors.effect_sd_shape, priors.effect_sd_rate, shape=(count, size))
    if size == 1:
        return sd[:, :, None]
    # Independent beta priors on the partial correlations of a vine make exactly the LKJ law.
    rows, columns = np.tril_indices(size, -1)
    shape = priors.correlation + (size - 2 - columns) / 2
    partial = 2 * pm.Beta("partial_correlation", shape, shape, shape=(count, len(rows))) - 1
    entries = []
    for row in range(size):
        remaining_length = pt.ones(count)
        for column in range(row):
            correlation = partial[:, row * (row - 1) // 2 + column]
            entries.append(remaining_length * correlation)
            remaining_length = remaining_length * pt.sqrt(1 - correlation**2)
        entries.append(remaining_length)
        entries.extend(pt.zeros(count) for _ in range(row + 1, size))
    return sd[:, :, None] * pt.stack(entries, axis=1).reshape((count, size, size))


def dirichlet_mixture(priors: Priors) -> Values:
    """Return a truncated Dirichlet-process mixture of normals, standardised to mean 0 and variance 1.

    By stick breaking, ``weight_k = v_k prod_{j < k} (1 - v_j)`` with v_k from Beta(1, concentration).
    """
    sticks = priors.dp_sticks
    concentration = pm.Gamma("dp_concentration", priors.dp_concentration_shape, priors.dp_concentration_rate)
    # With z standard normal, 1 - Phi(z) ** (1 / a) is exactly Beta(1, a), and samples far better.
    uniform = pt.erfc(-pm.Normal("dp_stick", shape=sticks - 1) / np.sqrt(2)) / 2
    log_share_left = pt.log(uniform) / concentration
    stick_left = pt.exp(log_share_left @ np.tri(sticks, sticks - 1, -1).T)
    weights = stick_left * pt.concatenate([-pt.expm1(log_share_left), [1.0]])
    atoms = pm.Normal("dp_atom", shape=sticks)
    means = np.sqrt(1 - WITHIN_COMPONENTS) * (atoms - weights @ atoms)
    total_sd = pt.sqrt(weights @ means**2 + WITHIN_COMPONENTS)
    return {"dp_weights": weights, "dp_means": means / total_sd, "dp_sd": np.sqrt(WITHIN_COMPONENTS) / total_sd}
