"""Coefficients whose estimates are infinite, and the predictions that rest on them.

The search stops far out, where the information along the way it was running is all but zero. So whatever moves with
such a coefficient has a standard error in the hundreds or more, and whatever does not has an ordinary one.
"""

import numpy as np

from bayesclust._types import Json
from bayesclust.mixture.data.encoding import Coefficient, MixtureEncoding
from frequentist.arrays import Array
from frequentist.mixture.newton import Estimate

# In a separated fit, a linear predictor with a standard error above this moves with an infinite coefficient.
SEPARATED_SE = 50.0
# A coefficient is named if the runaway moves its term by this share of the most that it moves any.
MIN_SHARE = 0.1


def separated_coefficients(encoding: MixtureEncoding, estimate: Estimate, se: Array) -> list[Coefficient]:
    """Return the coefficients that are running to infinity. `se` (coefficients,) holds the user's errors."""
    if not estimate.diverging.any():
        return []
    movement = np.abs(encoding.transform @ estimate.diverging) * encoding.column_range
    is_separated = (movement > MIN_SHARE * movement.max()) | (se * encoding.column_range > SEPARATED_SE)
    return [coefficient for coefficient, chosen in zip(encoding.coefficients, is_separated) if chosen]


def keys_of(coefficient: Coefficient) -> dict[str, Json]:
    """Return the keys that pick out a coefficient's row of a summary."""
    keys: dict[str, Json] = {"term": coefficient.name, "subgroup": coefficient.subgroup}
    return keys if coefficient.cause is None else keys | {"cause": coefficient.cause}
