"""The hazard's covariates and strata, from the user's columns and units to the estimators' and back."""

from dataclasses import dataclass

import numpy as np

from bayesclust.data.choices import Choices
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.strata import Strata
from bayesclust.data.limits import check_limit
from bayesclust.data.whitening import whiten
from frequentist.arrays import Array, within_clusters


@dataclass(frozen=True)
class HazardCoding:
    """The standardised units in which the hazard is fitted. Its baseline is that of the average covariates.

    Attributes
    ----------
    design
        The covariates, in the user's units.
    centre : (covariates,)
    transform : (covariates, covariates)
        The covariates times this are orthonormal within strata.
    """

    design: Design
    strata: Strata
    centre: Array
    transform: Array

    @classmethod
    def choose(cls, design: Design, strata: Strata, stratum: Array, choices: Choices) -> "HazardCoding":
        """Decide the units from the data, whose rows are in each `stratum`, and refuse collinear terms."""
        check_limit("strata in a joint model", len(strata), "Merge the small ones, or leave out strata().")

        def whitening() -> Array:
            size = np.sqrt((design.values**2).mean(axis=0))
            where = " within strata" if strata.expressions else ""
            return whiten(within_clusters(design.values, stratum), design.names, where=where, size=size)

        centre = choices.array("hazard centre", lambda: design.values.mean(axis=0))
        return cls(design, strata, centre, choices.array("hazard transform", whitening))

    def standardise(self, covariates: Array) -> Array:
        """Return (rows, covariates) in the units of the fit."""
        return (covariates - self.centre) @ self.transform

    def gamma_to_user(self, gamma: Array) -> Array:
        """Return draws of the coefficients, (draws, covariates), in the user's units."""
        return gamma @ self.transform.T
