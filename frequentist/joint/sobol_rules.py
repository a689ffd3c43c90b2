"""Evenly spread samples of a standard normal vector, for predictions that a product of Gauss's rules serves badly.

Those are a quantile, which a few nodes cannot give; a risk that is nearly a step in the effects; and many effects.
"""

from functools import lru_cache

import numpy as np

from frequentist.joint.effects import Rule
from frequentist.numerics.quadrature import sobol_normal

# The points are spread this much wider than the normal, since the effects' tails are often heavier.
WIDENING = 1.15
# A mixture may have a component far out in the first effect.
MIXTURE_WIDENING = 1.6


@lru_cache(maxsize=512)
def sobol_rule(n_effects: int, size: int, for_mixture: bool, number: int = 0) -> Rule:
    """Return the rule of `sobol_normal` that suits a prediction."""
    widening = np.full(n_effects, WIDENING)
    if for_mixture:
        widening[0] = MIXTURE_WIDENING
    return sobol_normal(size, widening, number)
