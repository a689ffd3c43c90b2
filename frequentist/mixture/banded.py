"""Solving with an information matrix that is tridiagonal but for a dense border. None of this is in the paper.

With the coefficients first and the levels of H after them, the matrix is

    | A  B' |
    | B  D  |

and D is tridiagonal. Eliminating D costs time linear in the number of levels.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from frequentist.arrays import Array


@dataclass(frozen=True)
class Information:
    """The blocks of the matrix.

    Attributes
    ----------
    corner : (coefficients, coefficients)
        A.
    border : (event times, coefficients)
        B.
    diagonal : (event times,)
        What the rows' terms add to the diagonal of D.
    gaps : (event times - 1,)
        The information about each gap between neighbouring levels. It adds to their two places on the diagonal of D,
        and its negative lies between them.
    """

    corner: Array
    border: Array
    diagonal: Array
    gaps: Array


class Factorisation:
    """The information with the levels eliminated. It raises `LinAlgError` unless D is positive definite.

    Attributes
    ----------
    level_sensitivity : (event times, coefficients)
        -D^-1 B. At a maximum, it is the derivative of section 2.4's H(t_k, theta) in theta.
    profile_information : (coefficients, coefficients)
        The Schur complement A - B' D^-1 B. At a maximum it is minus the second derivative of the profile
        log-likelihood, which section 2.4 approximates by differences.
    """

    def __init__(self, information: Information) -> None:
        diagonal = information.diagonal + np.append(0.0, information.gaps) + np.append(information.gaps, 0.0)
        # LAPACK's wrapper refuses a matrix of size one, so a detached unit row is always appended.
        padded_diagonal = np.append(diagonal, 1.0)
        padded_subdiagonal = np.append(-information.gaps, 0.0)
        # D = L P L', with the pivots on the diagonal of P, and the multipliers below the unit diagonal of L.
        self._pivots, self._multipliers, failed = lapack.dpttrf(padded_diagonal, padded_subdiagonal)
        if failed or not np.isfinite(self._pivots).all():
            raise np.linalg.LinAlgError("the information in H is not positive definite")
        self.level_sensitivity = -self.solve_levels(information.border)
        self.profile_information = information.corner + information.border.T @ self.level_sensitivity

    def solve_levels(self, right_side: Array) -> Array:
        """Return ``D^-1 right_side``, for a `right_side` of (event times,) or (event times, columns)."""
        if not right_side.size:
            return right_side
        columns = right_side.reshape(len(right_side), -1)
        padded = np.zeros((len(columns) + 1, columns.shape[1]), order="F")
        padded[:-1] = columns
        solution, _ = lapack.dpttrs(self._pivots, self._multipliers, padded, overwrite_b=True)
        return solution[:-1].reshape(right_side.shape)

    def level_inverse(self, knots: Array) -> Array:
        """Return D^-1 at the sorted rows and columns `knots`, as (knots, knots), without forming the rest.

        With the ratios c_k = -multiplier_k, the entries of V = D^-1 follow from

            V_kk = 1 / pivot_k + c_k^2 V_(k+1)(k+1)
            V_jk = c_j c_(j+1) ... c_(k-1) V_kk        for j < k
        """
        ratios = np.maximum(-self._multipliers, 1e-300)
        # The first recursion is an upper bidiagonal system, here in LAPACK's banded storage.
        bands = np.stack([np.append(0.0, -(ratios**2)), np.ones(len(self._pivots))])
        whole_diagonal, _ = lapack.dtbtrs(bands, 1 / self._pivots[:, None], uplo="U")
        diagonal = whole_diagonal[knots, 0]

        log_products = np.append(0.0, np.cumsum(np.log(ratios)))[knots]
        position = np.arange(len(knots))
        earlier = np.minimum.outer(position, position)
        later = np.maximum.outer(position, position)
        return diagonal[later] * np.exp(log_products[later] - log_products[earlier])
