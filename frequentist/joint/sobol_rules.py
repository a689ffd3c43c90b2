"""Evenly spread samples of a standard normal vector, for predictions that a product of Gauss's rules serves badly.

Those are a quantile, which a few nodes cannot give; a risk that is nearly a step in the effects; and many effects.
"""

from functools import lru_cache

import numpy as np
from scipy import special, stats

from frequentist.joint.effects import Rule

# The points are spread this much wider than the normal, since the effects' tails are often heavier.
WIDENING = 1.15
# A mixture may have a component far out in the first effect.
MIXTURE_WIDENING = 1.6
# The points are the same in every prediction.
SEED = 0


@lru_cache(maxsize=512)
def sobol_rule(n_effects: int, size: int, for_mixture: bool, number: int = 0) -> Rule:
    """Return `size` points, a power of two, in mirrored pairs; and weights that are exact up to the third moments.

    Rules of one size take their turns along Sobol's sequence by `number`, so that together they make a finer rule.
    """
    sequence = stats.qmc.Sobol(n_effects, seed=SEED)
    if number:
        sequence.fast_forward(number * size // 2)
    widening = np.full(n_effects, WIDENING)
    if for_mixture:
        widening[0] = MIXTURE_WIDENING
    half = widening * special.ndtri(sequence.random(size // 2))
    nodes = np.vstack([half, -half])
    weights = special.softmax(nodes**2 @ (widening**-2 - 1) / 2)
    covariance = nodes.T @ (nodes * weights[:, None])
    return np.linalg.solve(np.linalg.cholesky(covariance), nodes.T).T, weights
