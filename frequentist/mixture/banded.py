"""Solving with an information matrix that is tridiagonal but for a dense border. None of this is in the paper.

With the coefficients first and the levels of H after them, the matrix is

    | A  B' |
    | B  D  |

and D is tridiagonal. Eliminating D costs time linear in the number of levels.

A term that involves two non-adjacent levels adds a sparse coupling to D. Conjugate gradients then solve with D, in a
few steps that each solve with its tridiagonal part.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, lapack

from frequentist.arrays import Array, blocks, recursion
from frequentist.numerics.conjugate_gradients import conjugate_gradients

# Conjugate gradients end when the residual, in the norm of the tridiagonal part, has shrunk by this factor.
SOLVER_TOLERANCE = 1e-10
# Up to this many levels, a dense Cholesky factorisation of a coupled D is faster than conjugate gradients.
MAX_DENSE_LEVELS = 400


@dataclass(frozen=True)
class OuterProducts:
    """The matrix ``sum_v weights[v] vectors[v] vectors[v]'``, which can be far denser than its sparse `vectors`."""

    vectors: sparse.csr_array
    weights: Array

    def dot(self, columns: Array) -> Array:
        """Multiply `columns` (levels, columns) by it."""
        products = self.vectors @ columns
        products *= self.weights[:, None]
        return self.vectors.T @ products

    def formed(self) -> sparse.csr_array:
        """Return the matrix itself."""
        return sparse.csr_array(self.vectors.T @ (sparse.diags_array(self.weights) @ self.vectors))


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
    coupling : (event times, event times), sparse, or None
        More of D.
    products
        The rest of D, if there is more.
    """

    corner: Array
    border: Array
    diagonal: Array
    gaps: Array
    coupling: sparse.csr_array | None = None
    products: OuterProducts | None = None

    @property
    def whole_diagonal(self) -> Array:
        """The diagonal of D's tridiagonal part."""
        return self.diagonal + np.append(0.0, self.gaps) + np.append(self.gaps, 0.0)

    def __add__(self, other: "Information") -> "Information":
        couplings = [own.coupling for own in (self, other) if own.coupling is not None]
        couplings += [] if other.products is None else [other.products.formed()]
        coupling = sum(couplings[1:], couplings[0]) if couplings else None
        corner, border = self.corner + other.corner, self.border + other.border
        return Information(
            corner, border, self.diagonal + other.diagonal, self.gaps + other.gaps, coupling, self.products
        )

    def with_more(self, columns: Array, border: Array) -> "Information":
        """Return it with more coefficients, from their `columns` of the new corner and of the `border`."""
        n_old = len(self.corner)
        corner = np.block(
            [[self.corner, columns[:n_old]], [columns[:n_old].T, (columns[n_old:] + columns[n_old:].T) / 2]]
        )
        return replace(self, corner=corner, border=np.hstack([self.border, border]))


class Factorisation:
    """The information with the levels eliminated. It raises `LinAlgError` unless D is positive definite.

    The error that a loose `tolerance` leaves in the profile information is about its square.

    Attributes
    ----------
    level_sensitivity : (event times, coefficients)
        -D^-1 B. At a maximum, it is the derivative of section 2.4's H(t_k, theta) in theta.
    profile_information : (coefficients, coefficients)
        The Schur complement A - B' D^-1 B. At a maximum it is minus the second derivative of the profile
        log-likelihood, which section 2.4 approximates by differences.
    """

    def __init__(self, information: Information, tolerance: float = SOLVER_TOLERANCE) -> None:
        self._information = information
        self._tolerance = tolerance
        self._rest = [part for part in (information.coupling, information.products) if part is not None]
        # LAPACK's wrapper refuses a matrix of size one, so a detached unit row is always appended.
        padded_diagonal = np.append(information.whole_diagonal, 1.0)
        padded_subdiagonal = np.append(-information.gaps, 0.0)
        # D = L P L', with the pivots on the diagonal of P, and the multipliers below the unit diagonal of L.
        self._pivots, self._multipliers, failed = lapack.dpttrf(padded_diagonal, padded_subdiagonal)
        if failed or not np.isfinite(self._pivots).all():
            raise np.linalg.LinAlgError("the information in H is not positive definite")
        self._cholesky = None
        if self._rest and len(information.diagonal) <= MAX_DENSE_LEVELS:
            upper_band = np.diag(information.whole_diagonal) - np.diag(information.gaps, 1)
            rest = sum(part.formed() if isinstance(part, OuterProducts) else part for part in self._rest)
            self._cholesky = cho_factor(upper_band + sparse.csr_array(rest).toarray(), lower=False, check_finite=False)
        self.level_sensitivity = -self.solve_levels(information.border)
        self.profile_information = information.corner + information.border.T @ self.level_sensitivity

    def solve_levels(self, right_side: Array) -> Array:
        """Return ``D^-1 right_side``, for a `right_side` of (event times,) or (event times, columns)."""
        if not right_side.size:
            return right_side
        columns = right_side.reshape(len(right_side), -1)
        if self._cholesky is not None:
            return cho_solve(self._cholesky, right_side, check_finite=False)
        if not self._rest:
            return self._solve_band(columns).reshape(right_side.shape)
        solution = np.empty(columns.shape)
        for own in blocks(columns.shape[1], len(columns)):
            solution[:, own] = conjugate_gradients(self._solve_band, self._times_rest, columns[:, own], self._tolerance)
        return solution.reshape(right_side.shape)

    def _times_rest(self, columns: Array) -> Array:
        first, *others = (part.dot(columns) for part in self._rest)
        return sum(others, first)

    def _solve_band(self, columns: Array) -> Array:
        padded = np.zeros((len(columns) + 1, columns.shape[1]), order="F")
        padded[:-1] = columns
        solution, _ = lapack.dpttrs(self._pivots, self._multipliers, padded, overwrite_b=True)
        return solution[:-1]

    @property
    def is_markov(self) -> bool:
        """Whether D is tridiagonal with no negative gap, so D^-1 is a positively correlated Markov covariance."""
        return not self._rest and bool((self._information.gaps >= 0).all())

    def inverse_band(self) -> tuple[Array, Array]:
        """Return the diagonal of V = D^-1 (event times,), and what lies next to it (event times - 1,).

        D must have no coupling. With the ratios c_k = -multiplier_k,

            V_kk = 1 / pivot_k + c_k^2 V_(k+1)(k+1)
            V_k(k+1) = c_k V_(k+1)(k+1)
        """
        ratios = -self._multipliers[:-1]
        diagonal = recursion(1 / self._pivots[:-1], ratios**2, backward=True)
        return diagonal, ratios * diagonal[1:]
