"""From draws of theta to the coefficients and variance terms that are reported, in the user's units."""

import numpy as np
import pandas as pd

from bayesclust.data.formula.design import Design
from bayesclust.joint.encoding import JointEncoding
from bayesclust.results.quantity import Draws, Quantity, variance_terms
from frequentist.arrays import Array
from frequentist.joint.parameters import VARIANCE_FLOOR
from frequentist.numerics.covariance import from_triangle

# The paper's intervals for a variance are Satterthwaite's.
_VARIANCE_SCALE = "chi-square variance"


def design_keys(design: Design, part: str) -> pd.DataFrame:
    """Return the keys of a design's coefficients. The design goes by the name of its `part`."""
    return pd.DataFrame({"term": design.names, "_term": design.terms, "_design": part, "part": part}, dtype=object)


def marker_coefficients(encoding: JointEncoding, draws: Draws) -> Quantity:
    """Return beta."""
    beta = encoding.marker.beta_to_user(draws["theta"][:, encoding.cohort.layout.beta])
    return draws.quantity(design_keys(encoding.marker.fixed, "longitudinal"), beta)


def hazard_coefficients(encoding: JointEncoding, draws: Draws) -> Quantity:
    """Return gamma."""
    gamma = encoding.hazard.gamma_to_user(draws["theta"][:, encoding.cohort.layout.gamma])
    return draws.quantity(design_keys(encoding.hazard.design, "survival"), gamma)


def associations(encoding: JointEncoding, draws: Draws) -> Quantity:
    """Return psi: the log hazard ratio for each unit that a random term adds to the marker's predictor."""
    association = encoding.association
    keys = design_keys(association.random, "association").assign(_design="random")
    keys = keys[association.associated].reset_index(drop=True)
    return draws.quantity(keys, draws["theta"][:, encoding.cohort.layout.psi] / encoding.marker.unit)


def associations_per_sd(encoding: JointEncoding, draws: Draws) -> Quantity:
    """Return psi times its effect's sd, which stays identified as that sd shrinks."""
    psi = associations(encoding, draws)
    sds = effect_sds(encoding, draws)[:, encoding.association.associated]
    return psi.derived(psi.keys.assign(term=psi.keys["term"] + "_per_sd"), psi.values * sds)


def _standardised_covariances(encoding: JointEncoding, draws: Draws) -> Array:
    return from_triangle(draws["theta"][:, encoding.cohort.layout.covariance])


def effect_sds(encoding: JointEncoding, draws: Draws) -> Array:
    """Return the random effects' standard deviations: (draws, terms)."""
    variances = np.einsum("daa->da", _standardised_covariances(encoding, draws))
    return np.sqrt(variances) * encoding.marker.effect_unit


def effect_variances(encoding: JointEncoding, draws: Draws) -> Quantity:
    """Return the random effects' standard deviations and correlations."""
    covariances = _standardised_covariances(encoding, draws)
    if draws.kind != "posterior":
        # The solver stops a variance just above zero.
        estimated = np.diag(covariances[0])
        covariances = covariances - np.diag(np.where(estimated < 2 * VARIANCE_FLOOR, estimated, 0.0))
    unit = encoding.marker.effect_unit
    in_user_units = covariances * np.outer(unit, unit)
    keys = pd.DataFrame({"part": ["variance"]})
    return variance_terms(draws, keys, encoding.marker.random.names, in_user_units[:, None], _VARIANCE_SCALE)


def residual_variance(encoding: JointEncoding, draws: Draws) -> Quantity:
    """Return the square root of the dispersion, for a family that has one."""
    dispersion = draws["theta"][:, encoding.cohort.layout.dispersion] * encoding.marker.unit**2
    keys = pd.DataFrame({"part": ["variance"], "term": ["sd(residual)"]})
    return draws.quantity(keys, dispersion, _VARIANCE_SCALE)
