"""The score for a drift in time: for theta in ``coefficients + theta g(t)``, at theta = 0, for a given function g."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.numerics.newton import positive_definite


@dataclass(frozen=True)
class DriftScore:
    """The `score` (coefficients,) for theta, and its `variance` once the fit's own parameters are allowed for."""

    score: Array
    variance: Array

    @classmethod
    def efficient(cls, score: Array, information: Array, n_fitted: int, unit_scores: Array | None) -> "DriftScore":
        """Return that of the parameters after the first `n_fitted`; robust with `unit_scores` (units, parameters)."""
        fitted = slice(n_fitted)
        tested = slice(n_fitted, None)
        explained = np.linalg.solve(positive_definite(information[fitted, fitted]), information[fitted, tested])
        efficient_score = score[tested] - score[fitted] @ explained
        if unit_scores is None:
            return cls(efficient_score, information[tested, tested] - information[tested, fitted] @ explained)
        by_unit = unit_scores[:, tested] - unit_scores[:, fitted] @ explained
        return cls(efficient_score, by_unit.T @ by_unit)

    def transformed(self, transform: Array) -> "DriftScore":
        """Return the score for ``transform @ theta``."""
        inverse = np.linalg.inv(transform)
        return DriftScore(self.score @ inverse, inverse.T @ self.variance @ inverse)
