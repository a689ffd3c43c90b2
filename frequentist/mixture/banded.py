"""Solving with an information matrix that is tridiagonal but for a dense border. None of this is in the paper.

With the coefficients first and the levels of H after them, the matrix is

    | A  B' |
    | B  D  |

and D is tridiagonal. Eliminating D costs time linear in the number of levels.

A term that holds two distant levels adds a sparse coupling to D. Conjugate gradients then solve with D, in a few
steps that each solve with its tridiagonal part.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, lapack, solve_banded

from frequentist.arrays import Array, Span, blocks

# Conjugate gradients end when the residual, in the norm of the tridiagonal part, has shrunk by this factor.
SOLVER_TOLERANCE = 1e-10
MAX_SOLVER_STEPS = 2000
# With no more levels than this, a coupled D is sooner factorised whole.
MOST_DENSE_LEVELS = 400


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
        The rest of D.
    """

    corner: Array
    border: Array
    diagonal: Array
    gaps: Array
    coupling: sparse.csr_array | None = None

    @property
    def whole_diagonal(self) -> Array:
        """The diagonal of D's tridiagonal part."""
        return self.diagonal + np.append(0.0, self.gaps) + np.append(self.gaps, 0.0)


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
        self._information = information
        self._coupling = information.coupling
        # LAPACK's wrapper refuses a matrix of size one, so a detached unit row is always appended.
        padded_diagonal = np.append(information.whole_diagonal, 1.0)
        padded_subdiagonal = np.append(-information.gaps, 0.0)
        # D = L P L', with the pivots on the diagonal of P, and the multipliers below the unit diagonal of L.
        self._pivots, self._multipliers, failed = lapack.dpttrf(padded_diagonal, padded_subdiagonal)
        if failed or not np.isfinite(self._pivots).all():
            raise np.linalg.LinAlgError("the information in H is not positive definite")
        self._cholesky = None
        if self._coupling is not None and len(information.diagonal) <= MOST_DENSE_LEVELS:
            upper_band = np.diag(information.whole_diagonal) - np.diag(information.gaps, 1)
            self._cholesky = cho_factor(upper_band + self._coupling.toarray(), lower=False, check_finite=False)
        self.level_sensitivity = -self.solve_levels(information.border)
        self.profile_information = information.corner + information.border.T @ self.level_sensitivity

    def solve_levels(self, right_side: Array) -> Array:
        """Return ``D^-1 right_side``, for a `right_side` of (event times,) or (event times, columns)."""
        if not right_side.size:
            return right_side
        columns = right_side.reshape(len(right_side), -1)
        if self._cholesky is not None:
            return cho_solve(self._cholesky, right_side, check_finite=False)
        solve = self._solve_band if self._coupling is None else self._conjugate_gradients
        return solve(columns).reshape(right_side.shape)

    def _solve_band(self, columns: Array) -> Array:
        padded = np.zeros((len(columns) + 1, columns.shape[1]), order="F")
        padded[:-1] = columns
        solution, _ = lapack.dpttrs(self._pivots, self._multipliers, padded, overwrite_b=True)
        return solution[:-1]

    def _conjugate_gradients(self, columns: Array) -> Array:
        """Solve for all the `columns` at once, which SciPy's version cannot, and notice if D is not definite."""
        solution = np.zeros(columns.shape)
        residual = columns
        direction = self._solve_band(residual)
        # The band times the direction follows the direction's own recursion, so it is never multiplied out.
        band_product = residual
        size = (residual * direction).sum(axis=0)
        target = SOLVER_TOLERANCE**2 * size
        for _ in range(MAX_SOLVER_STEPS):
            is_open = size > target
            if not is_open.any():
                return solution
            product = band_product + self._coupling @ direction
            curvature = (direction * product).sum(axis=0)
            if not (curvature[is_open] > 0).all():
                break
            length = np.divide(size, curvature, out=np.zeros(len(size)), where=is_open)
            solution += length * direction
            residual = residual - length * product
            preconditioned = self._solve_band(residual)
            new_size = (residual * preconditioned).sum(axis=0)
            carried = np.divide(new_size, size, out=np.zeros(len(size)), where=is_open)
            direction = preconditioned + carried * direction
            band_product = residual + carried * band_product
            size = new_size
        raise np.linalg.LinAlgError("the information in H is not positive definite")

    def inverse_columns(self, knots: Array) -> Iterator[tuple[Span, Array]]:
        """Yield the columns of D^-1 numbered `knots`, a few at a time: which of the knots, and (event times, those)."""
        n_levels = len(self._pivots) - 1
        for part in blocks(len(knots), n_levels / 8):
            chosen = knots[part]
            unit_columns = np.zeros((n_levels, len(chosen)))
            unit_columns[chosen, np.arange(len(chosen))] = 1.0
            yield part, self.solve_levels(unit_columns)

    def level_sandwich(self, filling: sparse.csr_array, knots: Array) -> Array:
        """Return ``D^-1 filling D^-1`` at the rows and columns `knots`, as (knots, knots)."""
        if self._coupling is None:
            between = self._between_knots(knots)
            inverse = self.level_inverse(knots)
            return inverse @ (between.T @ filling @ between).toarray() @ inverse
        found = np.zeros((len(knots),) * 2)
        for part, columns in self.inverse_columns(knots):
            found[:, part] = self.solve_levels(filling @ columns)[knots]
        return found

    def _between_knots(self, knots: Array) -> sparse.csr_array:
        """Return F (event times, knots), such that D^-1's columns at the knots are F times its block at the knots.

        Off the knots, such a column x has D x = 0. If D is tridiagonal, x there follows from the knots on either side.
        One of those has an even number and the other an odd one, so two right sides give every weight.
        """
        gaps = self._information.gaps
        n_levels = len(gaps) + 1
        is_knot = np.isin(np.arange(n_levels), knots)
        right_sides = np.zeros((n_levels, 2))
        right_sides[knots, np.arange(len(knots)) % 2] = 1.0
        from_neighbours = np.zeros((n_levels, 2))
        from_neighbours[1:] += gaps[:, None] * right_sides[:-1]
        from_neighbours[:-1] += gaps[:, None] * right_sides[1:]
        right_sides[~is_knot] = from_neighbours[~is_knot]

        off_diagonal = np.where(is_knot[1:] | is_knot[:-1], 0.0, -gaps)
        diagonal = np.where(is_knot, 1.0, self._information.whole_diagonal)
        bands = np.stack([np.append(0.0, off_diagonal), diagonal, np.append(off_diagonal, 0.0)])
        weights = solve_banded((1, 1), bands, right_sides)

        knot_after = np.cumsum(is_knot)
        knot: Array = np.concatenate([knot_after - 1, knot_after])
        level = np.tile(np.arange(n_levels), 2)
        exists = (knot >= 0) & (knot < len(knots))
        level, knot = level[exists], knot[exists]
        return sparse.csr_array((weights[level, knot % 2], (level, knot)), shape=(n_levels, len(knots)))

    def level_inverse(self, knots: Array) -> Array:
        """Return D^-1 at the sorted rows and columns `knots`, as (knots, knots), without forming the rest.

        With no coupling, and the ratios c_k = -multiplier_k, the entries of V = D^-1 follow from

            V_kk = 1 / pivot_k + c_k^2 V_(k+1)(k+1)
            V_jk = c_j c_(j+1) ... c_(k-1) V_kk        for j < k
        """
        if self._coupling is not None:
            return np.hstack([np.zeros((len(knots), 0)), *(own[knots] for _, own in self.inverse_columns(knots))])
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
