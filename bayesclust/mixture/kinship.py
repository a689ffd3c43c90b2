"""Carrier probabilities for a kin-cohort study."""

from typing import Any

import numpy as np
import pandas as pd

from bayesclust._options import numbers, one_of, proportion, suggests_keywords
from bayesclust._problems import DataError, listing
from frequentist.arrays import Array

# The chances of sharing 0, 1 and 2 alleles by descent with the proband.
_SHARING = {
    **dict.fromkeys(["self", "identical twin"], (0.0, 0.0, 1.0)),
    **dict.fromkeys(["parent", "mother", "father", "offspring", "child", "son", "daughter"], (0.0, 1.0, 0.0)),
    **dict.fromkeys(["sibling", "sister", "brother"], (0.25, 0.5, 0.25)),
    **dict.fromkeys(["half-sibling", "grandparent", "grandchild", "aunt", "uncle", "niece", "nephew"], (0.5, 0.5, 0.0)),
    "cousin": (0.75, 0.25, 0.0),
    **dict.fromkeys(["spouse", "unrelated"], (1.0, 0.0, 0.0)),
}


@suggests_keywords
def carrier_probability(
    proband_alleles: Any, relationship: Any, allele_frequency: float, *, inheritance: str = "dominant"
) -> Array:
    """Return the chance that a relative carries a variant, by Mendel's rules and Hardy-Weinberg equilibrium.

    Parameters
    ----------
    proband_alleles
        The proband's copies of the variant, 0, 1 or 2, for each relative.
    relationship
        Each relative's relation to the proband: "parent", "offspring", "sibling", "half-sibling", "grandparent",
        "grandchild", "aunt", "uncle", "niece", "nephew", "cousin", "spouse" or "self".
    allele_frequency
        The variant's frequency in the population.
    inheritance : {"dominant", "recessive"}
        Whether a carrier has at least one copy, or two.

    Returns
    -------
    numpy.ndarray

    Examples
    --------
    >>> import bayesclust as bc
    >>> bc.carrier_probability([1, 0], "parent", 0.01).round(3).tolist()
    [0.505, 0.01]
    """
    copies, f = numbers("proband_alleles", proband_alleles), proportion("allele_frequency", allele_frequency)
    if not np.isin(copies, [0, 1, 2]).all():
        raise DataError(f"proband_alleles must be 0, 1 or 2; found {listing(copies)}.")
    codes, names = pd.factorize(np.atleast_1d(np.asarray(relationship, dtype=object)), use_na_sentinel=False)
    sharing = np.array([_SHARING[one_of("relationship", str(name).strip().casefold(), _SHARING)] for name in names])[
        codes
    ]
    if 1 not in (len(copies), len(sharing)) and len(copies) != len(sharing):
        raise DataError(f"There are {len(copies)} values of proband_alleles and {len(sharing)} of relationship.")
    if one_of("inheritance", inheritance, ["dominant", "recessive"]) == "dominant":
        given = [1 - (1 - f) ** 2, 1 - (1 - copies / 2) * (1 - f), copies > 0]
    else:
        given = [f**2, copies / 2 * f, copies == 2]
    return sharing[:, 0] * given[0] + sharing[:, 1] * given[1] + sharing[:, 2] * given[2]
