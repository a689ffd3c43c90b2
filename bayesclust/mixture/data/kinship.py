"""Carrier probabilities for a kin-cohort study."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesclust._options import numbers, one_of, proportion, public_call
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


def _sharing(relationship: ArrayLike) -> Array:
    """Return each relative's chances of sharing 0, 1 and 2 alleles by descent, as (relatives, 3)."""
    labels = np.atleast_1d(np.asarray(relationship, dtype=object))
    codes, distinct = pd.factorize(labels, use_na_sentinel=False)
    names = [one_of("relationship", str(label).strip().casefold(), _SHARING) for label in distinct]
    return np.array([_SHARING[name] for name in names])[codes]


@public_call
def carrier_probability(
    proband_alleles: ArrayLike, relationship: ArrayLike, allele_frequency: float, *, inheritance: str = "dominant"
) -> Array:
    """Return the chance that a relative carries a variant, by Mendel's rules and Hardy-Weinberg equilibrium.

    If the probands were chosen for being affected, a fit to their relatives alone gives risks that are too high. Give
    the model the probands' rows too, with ``proband=``, a `Pedigree` and a `Genotype`.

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
    copies = numbers("proband_alleles", proband_alleles)
    frequency = proportion("allele_frequency", allele_frequency)
    if not np.isin(copies, [0, 1, 2]).all():
        raise DataError(f"proband_alleles must be 0, 1 or 2; found {listing(copies)}.")
    sharing = _sharing(relationship)
    if 1 not in (len(copies), len(sharing)) and len(copies) != len(sharing):
        raise DataError(f"There are {len(copies)} values of proband_alleles and {len(sharing)} of relationship.")

    # A shared allele is one of the proband's two, at random. An allele that is not shared comes from the population.
    shared_is_variant = copies / 2
    if one_of("inheritance", inheritance, ["dominant", "recessive"]) == "dominant":
        if_none_shared = 1 - (1 - frequency) ** 2
        if_one_shared = 1 - (1 - shared_is_variant) * (1 - frequency)
        if_both_shared = copies > 0
    else:
        if_none_shared = frequency**2
        if_one_shared = shared_is_variant * frequency
        if_both_shared = copies == 2
    return sharing[:, 0] * if_none_shared + sharing[:, 1] * if_one_shared + sharing[:, 2] * if_both_shared
