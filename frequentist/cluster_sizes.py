"""How two-stage weights clusters of unequal sizes. Not from the paper.

The m members of a cluster share its random effect, so their mean is as noisy as that of m / D independent rows, with
the design effect D = 1 + (m - 1) rho. Each row is weighted by 1 / D, and each pair by the product of its rows' weights.
However large a cluster is, it then counts as about 1 / rho rows, and as about 1 / (2 rho^2) pairs of such rows.

The weights depend on the sizes alone, so any rho gives consistent equations. With equal sizes they are all 1.
"""

import numpy as np

from frequentist.arrays import Array

# About the correlation of two members' responses under a random intercept with an sd of 1.
WORKING_CORRELATION = 0.2


def design_effects(sizes: Array) -> Array:
    """Return D, in the shape of `sizes`."""
    return 1 + (sizes - 1) * WORKING_CORRELATION


def member_weights(sizes: Array) -> Array:
    """Return the weight of each cluster's rows, (clusters,), scaled to average 1 over all the rows."""
    weights = design_effects(sizes).min() / design_effects(sizes)
    return weights / np.average(weights, weights=sizes)
