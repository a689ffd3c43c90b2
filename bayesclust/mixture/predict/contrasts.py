"""The linear hypotheses that `MixtureResult.test` takes, as matrices on the user's coefficients."""

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, listing
from bayesclust.mixture.data.encoding import INTERCEPT, MixtureEncoding
from bayesclust.results.quantity import key_frame
from frequentist.arrays import Array


def coefficient_keys(encoding: MixtureEncoding) -> pd.DataFrame:
    """Return the key columns of every coefficient."""
    coefficients = encoding.coefficients
    return key_frame(
        {
            "cause": [coefficient.cause for coefficient in coefficients],
            "term": [coefficient.name for coefficient in coefficients],
            "subgroup": [coefficient.subgroup for coefficient in coefficients],
            "_term": [coefficient.term for coefficient in coefficients],
            "_design": [coefficient.design for coefficient in coefficients],
        }
    )


def positions(encoding: MixtureEncoding, keys: pd.DataFrame) -> Array:
    """Return the numbers of the coefficients that have these keys: once each, in the coefficients' own order."""
    numbered = coefficient_keys(encoding).reset_index()
    return numbered.merge(keys.drop_duplicates())["index"].to_numpy()


def all_zero(encoding: MixtureEncoding, chosen: Array) -> Array:
    """Return the (contrasts, coefficients) that vanish if the coefficients numbered `chosen` are zero."""
    return np.eye(len(encoding.coefficients))[chosen]


def equal_in_subgroups(encoding: MixtureEncoding, chosen: Array, terms: object) -> Array:
    """Return the (contrasts, coefficients) that vanish if each chosen column has one effect in all subgroups.

    This is the matrix A of the paper's section 3. `terms` is what the user asked for, for a message.
    """
    if not encoding.specification.membership_columns:
        raise DataError("null='equal' compares subgroups, and the model has no membership=.")
    if any(encoding.coefficients[position].subgroup is None for position in chosen):
        raise DataError(f"{listing([terms])} is common to the subgroups already. Put it in varying= to test that.")
    unit = np.eye(len(encoding.coefficients))
    of_reference: dict[str, int] = {}
    contrasts = []
    for position in chosen:
        name = encoding.coefficients[position].name
        if name == INTERCEPT:
            # The reference's intercept is zero, so the intercepts are equal when the others are zero too.
            contrasts.append(unit[position])
        elif name in of_reference:
            contrasts.append(unit[position] - unit[of_reference[name]])
        else:
            of_reference[name] = position
    return np.array(contrasts)
