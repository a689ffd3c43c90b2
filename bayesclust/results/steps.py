"""A plain fit's draws, in a form that says nothing but their covariance."""

import numpy as np

from frequentist.arrays import Array


def with_minimal_root(values: Array) -> Array:
    """Return a fit's draws (1 + steps, things) with at most one step for each thing, and the same covariance.

    A fit steps along a root of the covariance of all its parameters. The steps of a coefficient then show how it
    covaries with each jump of the baseline. Those of the symmetric root of the things' own correlations do not.
    """
    estimate = values[0]
    if len(values) - 1 <= len(estimate):
        return values
    with np.errstate(invalid="ignore"):
        steps = values[1:] - estimate
    size = np.sqrt((steps**2).sum(axis=0))
    varies = np.isfinite(size) & (size > 0)
    fewest = np.tile(np.where(np.isfinite(size), 0.0, np.nan), (len(estimate), 1))
    _, singular_values, vectors = np.linalg.svd(steps[:, varies] / size[varies], full_matrices=False)
    fewest[np.ix_(varies, varies)] = (vectors.T * singular_values) @ vectors * size[varies]
    return np.vstack([estimate, estimate + fewest])
