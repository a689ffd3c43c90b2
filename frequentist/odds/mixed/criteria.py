"""Criteria for the smoothing parameters of a penalised least-squares problem, with two derivatives in log(lambda).

Section 2.2 names GACV and leaves its formula to mgcv, which these follow. UBRE, REML and ML are not from the paper.
Up to constants, and with H = N + S, the criteria to minimise are

    GACV    RSS + 2 P tau / (n - tau)
    UBRE    RSS + 2 phi tau                   in place of GACV when phi is known
    REML    Q / phi + log|H| - log|S|
    ML      Q / phi + log|H_c| - log|S|

RSS is the weighted residual sum of squares, P is Pearson's statistic, Q = (u - X xi)' V^-1 (u - X xi) + xi' S xi,
H_c is H in the curved (penalised) columns alone, and |S| is the product of the non-zero entries of S.
Below, rho = log(lambda), and S_j = lambda_j K_j is the derivative of S in rho_j.
"""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array


@dataclass(frozen=True)
class LeastSquares:
    """A weighted least-squares problem for xi, from which any random effects have been eliminated.

    Attributes
    ----------
    information, right_side
        N, (p, p), and b, (p,). The coefficients solve (N + S) xi = b.
    rss_quadratic, rss_linear
        G, (p, p), and g, (p,), where RSS = xi' G xi - 2 g' xi + a constant. Without random effects they are N and b.
    scale, n_rows
        phi; and n, or the rows' total sampling weight.
    random_edf
        The degrees of freedom that the random effects take.
    pearson
        P, or None if the scale is known.
    reweighting_gradient
        Least squares holds the weights and P fixed, though they depend on xi. This, (p,), is the gradient in xi
        that the criterion has through them, or None to leave it out.
    """

    information: Array
    right_side: Array
    rss_quadratic: Array
    rss_linear: Array
    scale: float
    n_rows: float
    random_edf: float = 0.0
    pearson: float | None = None
    reweighting_gradient: Array | None = None

    def with_noise_times(self, factor: float) -> "LeastSquares":
        """Return the same problem, with phi and P multiplied by `factor`."""
        pearson = None if self.pearson is None else factor * self.pearson
        return replace(self, scale=factor * self.scale, pearson=pearson)

    def edf(self, inverse: Array) -> float:
        """Return tau = tr(H^-1 G) + the random effects' degrees of freedom, which is the hat matrix's trace."""
        return float((inverse * self.rss_quadratic).sum() + self.random_edf)


@dataclass(frozen=True)
class Solution:
    """The solution of a `LeastSquares` at given smoothing parameters.

    Attributes
    ----------
    log_smoothing, ranks
        rho, and the rank of each K; both (m,).
    ridge, ridge_slopes
        The diagonal of S, (p,), and of each S_j, (m, p).
    penalised_information, inverse
        H and H^-1, (p, p).
    coefficients, coefficient_slopes
        xi = H^-1 b, (p,), and its derivatives xi_j = -H^-1 S_j xi, (m, p).
    """

    log_smoothing: Array
    ranks: Array
    ridge: Array
    ridge_slopes: Array
    penalised_information: Array
    inverse: Array
    coefficients: Array
    coefficient_slopes: Array

    @classmethod
    def solve(cls, model: LeastSquares, ridge: Array, free_blocks: Array, log_smoothing: Array) -> "Solution":
        """Solve `model`. `free_blocks`, (m, p), marks the columns of each smooth whose parameter is being chosen."""
        ridge_slopes = free_blocks * ridge
        penalised_information = model.information + np.diag(ridge)
        inverse = np.linalg.inv(penalised_information)
        coefficients = inverse @ model.right_side
        return cls(
            log_smoothing=log_smoothing,
            ranks=free_blocks.sum(axis=1),
            ridge=ridge,
            ridge_slopes=ridge_slopes,
            penalised_information=penalised_information,
            inverse=inverse,
            coefficients=coefficients,
            coefficient_slopes=-(ridge_slopes * coefficients) @ inverse,
        )


@dataclass(frozen=True)
class Term:
    """A criterion or a part of one, with its gradient, (m,), and Hessian, (m, m), in rho."""

    value: float
    gradient: Array
    hessian: Array

    def __add__(self, other: "Term") -> "Term":
        return Term(self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian)


@dataclass(frozen=True)
class Optimism:
    """What GACV or UBRE adds to RSS, for having been fitted to the same rows, with its two derivatives in tau."""

    value: float
    slope: float
    curvature: float


def optimism(model: LeastSquares, edf: float) -> Optimism:
    """Return UBRE's 2 phi tau if the scale is known, and otherwise GACV's 2 P tau / (n - tau)."""
    if model.pearson is None:
        return Optimism(value=2 * model.scale * edf, slope=2 * model.scale, curvature=0.0)
    residual_df = max(model.n_rows - edf, 1e-3)
    slope = 2 * model.pearson * model.n_rows / residual_df**2
    return Optimism(value=2 * model.pearson * edf / residual_df, slope=slope, curvature=2 * slope / residual_df)


def gacv(model: LeastSquares, solution: Solution) -> Term:
    """Return GACV = RSS + 2 P tau / (n - tau) (section 2.2); or UBRE = RSS + 2 phi tau, if the scale is known."""
    criterion = _residual_sum_of_squares(model, solution) + _optimism_term(model, solution)
    return _with_reweighting(criterion, model, solution)


def reml(model: LeastSquares, solution: Solution) -> Term:
    """Return Q / phi + log|H| - log|S|: minus twice the log-likelihood, with every coefficient integrated out."""
    criterion = _penalised_sum_of_squares(model, solution)
    criterion += _log_determinant(solution.penalised_information, solution.inverse, solution.ridge_slopes)
    criterion += _minus_log_ridge_determinant(solution)
    return _with_reweighting(criterion, model, solution)


def ml(model: LeastSquares, solution: Solution) -> Term:
    """Return Q / phi + log|H_c| - log|S|: minus twice the log-likelihood, with the curved ones integrated out."""
    curved = solution.ridge > 0
    curved_information = solution.penalised_information[curved][:, curved]
    curved_inverse = np.linalg.inv(curved_information)
    criterion = _penalised_sum_of_squares(model, solution)
    criterion += _log_determinant(curved_information, curved_inverse, solution.ridge_slopes[:, curved])
    criterion += _minus_log_ridge_determinant(solution)
    return _with_reweighting(criterion, model, solution)


CRITERIA = {"gacv": gacv, "reml": reml, "ml": ml}


def _linear_in_coefficients(vector: Array, solution: Solution) -> Term:
    """Return v' xi, for a fixed `vector` v, (p,).

    Its Hessian is v' xi_jl, where xi_jl = [j = l] xi_j - H^-1 S_j xi_l - H^-1 S_l xi_j.
    """
    gradient = solution.coefficient_slopes @ vector
    mixed = (solution.ridge_slopes * (solution.inverse @ vector)) @ solution.coefficient_slopes.T
    return Term(float(solution.coefficients @ vector), gradient, np.diag(gradient) - mixed - mixed.T)


def _with_reweighting(criterion: Term, model: LeastSquares, solution: Solution) -> Term:
    """Add to a criterion, to first order, what it gains through the weights as xi changes."""
    if model.reweighting_gradient is None:
        return criterion
    return criterion + _linear_in_coefficients(model.reweighting_gradient, solution)


def _residual_sum_of_squares(model: LeastSquares, solution: Solution) -> Term:
    """Return RSS = xi' G xi - 2 g' xi, without its constant.

    Its derivatives are those of its tangent plane in xi, with 2 xi_j' G xi_l added to the Hessian.
    """
    half_gradient = model.rss_quadratic @ solution.coefficients - model.rss_linear
    value = solution.coefficients @ (half_gradient - model.rss_linear)
    tangent = _linear_in_coefficients(2 * half_gradient, solution)
    curvature = 2 * solution.coefficient_slopes @ model.rss_quadratic @ solution.coefficient_slopes.T
    return Term(float(value), tangent.gradient, tangent.hessian + curvature)


def _optimism_term(model: LeastSquares, solution: Solution) -> Term:
    """Return `optimism` as a function of rho.

    With M = H^-1 G H^-1, the derivatives of tau are tau_j = -tr(S_j M) and
    tau_jl = [j = l] tau_j + 2 tr(S_j H^-1 S_l M).
    """
    ridge_slopes = solution.ridge_slopes
    sandwich = solution.inverse @ model.rss_quadratic @ solution.inverse
    edf_gradient = -ridge_slopes @ np.diag(sandwich)
    edf_hessian = np.diag(edf_gradient) + 2 * ridge_slopes @ (solution.inverse * sandwich) @ ridge_slopes.T
    in_edf = optimism(model, model.edf(solution.inverse))
    hessian = in_edf.slope * edf_hessian + in_edf.curvature * np.outer(edf_gradient, edf_gradient)
    return Term(in_edf.value, in_edf.slope * edf_gradient, hessian)


def _penalised_sum_of_squares(model: LeastSquares, solution: Solution) -> Term:
    """Return Q / phi, without its constant. At the solution, Q = u' V^-1 u - b' xi.

    The derivatives of Q are Q_j = xi' S_j xi and Q_jl = [j = l] Q_j + 2 xi' S_j xi_l.
    """
    ridge_times_coefficients = solution.ridge_slopes * solution.coefficients
    value = -solution.coefficients @ model.right_side
    gradient = ridge_times_coefficients @ solution.coefficients
    hessian = np.diag(gradient) + 2 * ridge_times_coefficients @ solution.coefficient_slopes.T
    return Term(float(value) / model.scale, gradient / model.scale, hessian / model.scale)


def _log_determinant(matrix: Array, inverse: Array, ridge_slopes: Array) -> Term:
    """Return log|H|, for H or H_c as `matrix`, given its `inverse` and the S_j in the same columns.

    Its gradient is tr(H^-1 S_j), and its Hessian is [j = l] tr(H^-1 S_j) - tr(H^-1 S_j H^-1 S_l).
    """
    gradient = ridge_slopes @ np.diag(inverse)
    hessian = np.diag(gradient) - ridge_slopes @ inverse**2 @ ridge_slopes.T
    return Term(float(np.linalg.slogdet(matrix).logabsdet), gradient, hessian)


def _minus_log_ridge_determinant(solution: Solution) -> Term:
    """Return -log|S|, which is minus the sum of rank(K_j) rho_j, and a constant from any given lambda."""
    m = len(solution.ranks)
    return Term(float(-solution.ranks @ solution.log_smoothing), -solution.ranks, np.zeros((m, m)))
