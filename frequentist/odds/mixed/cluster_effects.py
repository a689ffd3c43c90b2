"""Each cluster's own random effects at one time, given the estimates: the b of the paper's DPQL, as conditional modes.

With b = L u and L L' = Omega, the mode of u maximises  sum_j w_j {y_j log p_j + (1 - y_j) log(1 - p_j)} - u'u / 2,
where p_j is the risk at x_j' xi + w_j' b. Its covariance is the inverse of Fisher's information there.
"""

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.numerics.links import Link

MAX_STEPS = 100
# A cluster has reached its mode once its step in u is shorter than this.
TOLERANCE = 1e-9
# No step in u is longer, since Fisher's scoring overshoots from far away.
LONGEST_STEP = 1.0
SMALLEST_VARIANCE = 1e-12


def conditional_modes(
    link: Link,
    *,
    fixed_predictor: Array,
    random: Array,
    covariance: Array,
    response: Array,
    weight: Array,
    cluster: Array,
) -> tuple[Array, Array]:
    """Return the modes (clusters, q) and their covariances (clusters, q, q).

    `random` is (rows, q), and the effects' `covariance` is (clusters, q, q). All else is (rows,).
    """
    variances, directions = np.linalg.eigh(covariance)
    root = directions * np.sqrt(np.maximum(variances, 0.0))[:, None]
    loadings = np.einsum("ra,rab->rb", random, root[cluster])
    n_clusters, n_terms = variances.shape
    u = np.zeros((n_clusters, n_terms))
    for _ in range(MAX_STEPS):
        risk, slope, _ = link.curve(fixed_predictor + (loadings * u[cluster]).sum(axis=1))
        gain = weight * slope / np.maximum(risk * (1 - risk), SMALLEST_VARIANCE)
        score = group_sum((gain * (response - risk))[:, None] * loadings, cluster, n_clusters) - u
        by_row = (gain * slope)[:, None, None] * loadings[:, :, None] * loadings[:, None]
        inverse = np.linalg.inv(group_sum(by_row, cluster, n_clusters) + np.eye(n_terms))
        step = np.einsum("cab,cb->ca", inverse, score)
        length = np.linalg.norm(step, axis=1, keepdims=True)
        u += step * LONGEST_STEP / np.maximum(length, LONGEST_STEP)
        if length.max() < TOLERANCE:
            break
    return np.einsum("cab,cb->ca", root, u), root @ inverse @ root.swapaxes(1, 2)
