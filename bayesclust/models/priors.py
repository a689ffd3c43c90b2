"""Priors that the counterparts share. Each adds its variables to the PyMC model in context."""

from typing import Any

import numpy as np

from bayesclust.bayes.operations import Operations, pm, pt
from frequentist.arrays import Array

# The share of a Dirichlet-process effect's variance that lies within its components, if the atoms have variance 1.
WITHIN_COMPONENTS = 0.25


def random_walk_basis(size: int) -> Array:
    """Return the map from standard normals to a first-order walk that sums to zero, of unit average variance."""
    steps = np.diff(np.eye(size), axis=0)
    values, vectors = np.linalg.eigh(steps.T @ steps)
    basis = vectors[:, 1:] / np.sqrt(values[1:]) * np.sign(vectors[0, 1:])
    return basis / np.sqrt((basis**2).sum() / size)


def baseline_slopes(shape: tuple[int, ...], log_slope: Any, sd: float, priors: dict[str, Any]) -> Any:
    """Return positive spline coefficients, along the last axis of `shape`, that wander about a common slope."""
    level = log_slope + sd * pm.Normal("baseline_level", shape=(*shape[:-1], 1))
    walk = pm.Normal("baseline_walk", shape=(*shape[:-1], shape[-1] - 1)) @ random_walk_basis(shape[-1]).T
    return pt.exp(level + priors["baseline_roughness"] * walk)


def covariance_root(count: int, size: int, priors: dict[str, Any], unit: Any = 1.0) -> Any:
    """Return `count` Cholesky factors, with gamma priors on the sds and an LKJ prior on the correlations."""
    sd = unit * pm.Gamma("effect_sd", priors["effect_sd_shape"], priors["effect_sd_rate"], shape=(count, size))
    if size == 1:
        return sd[:, :, None]
    # Independent beta priors on the partial correlations of a vine make exactly the LKJ law.
    rows, columns = np.tril_indices(size, -1)
    shape = priors["correlation"] + (size - 2 - columns) / 2
    partial = 2 * pm.Beta("partial_correlation", shape, shape, shape=(count, len(rows))) - 1
    entries = []
    for row in range(size):
        left = pt.ones(count)
        for column in range(row):
            value = partial[:, row * (row - 1) // 2 + column]
            entries.append(left * value)
            left = left * pt.sqrt(1 - value**2)
        entries += [left] + [pt.zeros(count)] * (size - row - 1)
    return sd[:, :, None] * pt.stack(entries, axis=1).reshape((count, size, size))


def dirichlet_mixture(priors: dict[str, Any]) -> dict[str, Any]:
    """Return a truncated Dirichlet-process mixture of normals, standardised to mean 0 and variance 1."""
    sticks = priors["dp_sticks"]
    concentration = pm.Gamma("dp_concentration", priors["dp_concentration_shape"], priors["dp_concentration_rate"])
    # With z standard normal, 1 - Phi(z) ** (1 / a) is exactly Beta(1, a), and samples far better.
    log_left = pt.log(pt.erfc(-pm.Normal("dp_stick", shape=sticks - 1) / np.sqrt(2)) / 2) / concentration
    left = pt.exp(log_left @ np.tri(sticks, sticks - 1, -1).T)
    weights = left * pt.concatenate([-pt.expm1(log_left), [1.0]])
    atoms = pm.Normal("dp_atom", shape=sticks)
    atoms = np.sqrt(1 - WITHIN_COMPONENTS) * (atoms - weights @ atoms)
    total = pt.sqrt(weights @ atoms**2 + WITHIN_COMPONENTS)
    return {"dp_weights": weights, "dp_means": atoms / total, "dp_sd": np.sqrt(WITHIN_COMPONENTS) / total}


def effect_grid(ops: Operations, nodes: Any, values: dict[str, Any]) -> tuple[Any, Any]:
    """Return the standardised effect's nodes and weights: normal, or the mixture in `values`."""
    if "dp_sd" not in values:
        density = ops.xp.exp(-(nodes**2) / 2)
        return nodes, density / density.sum()
    density = (
        ops.xp.exp(-(((nodes[:, None] - values["dp_means"][None, :]) / values["dp_sd"]) ** 2) / 2)
        @ values["dp_weights"]
        + 1e-200
    )
    weights = density / density.sum()
    return nodes - weights @ nodes, weights
