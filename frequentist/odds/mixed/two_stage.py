"""A consistent alternative to DPQL at one time. Not from the paper, whose model (equation 2.4) it fits.

The coefficients solve the marginal mean equation, against the unclipped pseudo-values y of all rows:

    U = X' diag(a F' / h) (y - F) - S xi = 0,    h = F (1 - F),

where F' is the derivative of F in X xi, and a is a row's weight from `cluster_sizes`, or 1 with no random effect.
A sampling weight multiplies a. Under a model for censoring, y is instead the 0/1 state, and a is multiplied by a weight
s for the chance that the state is known, which averages 1 and is 0 where it is not known.
The covariance solves the equation T = 0 of `pair_likelihood`. Minus the expected derivatives of the two are

               in xi        in omega
        U      H = N + S    B
        T      C            J

Each round takes a step of Fisher scoring with that matrix, and the same matrix is the bread of the sandwich.

With nested levels, F integrates the sum of all the levels' effects, and the clusters are the outermost groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.cluster_sizes import design_effects, member_weights
from frequentist.few_clusters import (
    FEW_CLUSTERS,
    are_few,
    degrees_of_freedom,
    effective_by_term,
    effective_number,
    jackknife,
    larger_of_model_and_sandwich,
)
from frequentist.numerics.acceleration import DampedIteration
from frequentist.numerics.covariance import from_triangle, square_root, to_triangle
from frequentist.odds.mixed.cluster_information import n_between_clusters
from frequentist.odds.mixed.criteria import LeastSquares
from frequentist.odds.mixed.marginal import MarginalCurve, marginal_curve
from frequentist.odds.mixed.pair_likelihood import PairEquation, PairSet, pair_equation, pair_sets
from frequentist.odds.mixed.problem import MAX_SD, Problem, limited_change, moment_design, nearest_with_zeros
from frequentist.odds.mixed.score_variance import score_covariance, variance_shares
from frequentist.odds.mixed.smoothing import choose
from frequentist.odds.time_fit import FitDetails, TimeFit
from frequentist.survival.censoring_hazard import CensoringHazard
from frequentist.survival.pairs import AnyPairs

MAX_ROUNDS = 200
TOLERANCE = 1e-7
# After this many rounds, a step longer than 1 is taken as a cycle that damping has not broken, and the fit fails.
SETTLING_ROUNDS = 40
# Initial rounds in which only the coefficients are updated, since they start from zero.
WARM_UP_ROUNDS = 2
# Rounds in which smoothing parameters are updated. They are then fixed, since they can cycle between two minima.
SMOOTHING_ROUNDS = range(2, 60)
DAMPING_ROUNDS = range(9, MAX_ROUNDS)
MIXING_ROUNDS = range(WARM_UP_ROUNDS + 1, 100)
# Largest change in a row's X xi in one round, in units of sqrt(1 + tr Omega), the factor by which F is attenuated.
LONGEST_STEP = 4.0
SMALLEST_BINOMIAL_VARIANCE = 1e-12
# Cap on sqrt(tr Omega) with several random terms. In small samples one variance often diverges while the coefficients
# and risks do not, and the cost of the integrals grows with tr Omega.
LARGEST_JOINT_SD = 5.0


@dataclass(frozen=True)
class _MeanEquation:
    """The marginal mean equation at some xi and omega, without its penalty.

    Attributes
    ----------
    coefficients, covariance
        xi, (p,), and Omega, (q, q).
    fixed_predictor, marginal, residual, binomial_variance
        X xi with any offset, F, y - F and h; all (n,).
    instruments
        diag(a F' / h) X, (n, p).
    score, information
        U + S xi, (p,), and N = X' diag(a F'^2 / h) X, (p, p).
    pearson, scale
        P, the sum of a s (y - F)^2 / h; and phi = P / (n - p), which only the smooths use.
    """

    coefficients: Array
    covariance: Array
    fixed_predictor: Array
    marginal: MarginalCurve
    residual: Array
    binomial_variance: Array
    instruments: Array
    score: Array
    information: Array
    pearson: float
    scale: float


@dataclass(frozen=True)
class _Profile:
    """The pair equation with xi profiled out: xi is the solution of the mean equation at each omega.

    Attributes
    ----------
    equation
        T, J and C.
    coefficient_slopes
        The derivative of that xi in omega, -H^-1 B, (p, k).
    inverse_information
        (J - C H^-1 B)^-1, (k, k).
    """

    equation: PairEquation
    coefficient_slopes: Array
    inverse_information: Array

    def triangle_change(self, pair_score: Array, coefficient_change: Array) -> Array:
        """Return (J - C H^-1 B)^-1 (T - C H^-1 U), (..., k), from T, (..., k), and H^-1 U, (..., p)."""
        return (pair_score - coefficient_change @ self.equation.cross_information.T) @ self.inverse_information.T

    def joint_change(self, coefficient_change: Array, triangle_change: Array) -> Array:
        """Return the change in xi and omega, (..., p + k), from H^-1 U, (..., p), and the change in omega."""
        following = triangle_change @ self.coefficient_slopes.T
        return np.concatenate([coefficient_change + following, triangle_change], axis=-1)


def two_stage(
    problem: Problem,
    pseudo: Array,
    response: Array,
    pairs: AnyPairs,
    jackknife_if_few: bool = False,
    *,
    seen_weight: Array | None = None,
    hazard: CensoringHazard | None = None,
    terms: Array | None = None,
    inner_pairs: Sequence[AnyPairs] = (),
) -> TimeFit:
    """Fit from the unclipped `pseudo` values of all rows, and the 0/1 `response` of the `pairs` seen; both (n,).

    With `seen_weight`, (n,), which is s up to a constant, `pseudo` holds the known states. If the weights come from a
    model of censoring's `hazard`, the influences allow for its estimation. With `jackknife_if_few`, they are the
    jackknife's if the clusters are few: in all, or for one of the contrasts of xi in `terms`, (terms, p). If they are
    few in all, the covariance is also `_restricted`. `inner_pairs` are those seen within each inner level's groups.
    """
    if np.ptp(pseudo) == 0:
        return problem.failed("every response is the same")
    if problem.estimates_variance and not all(len(own) for own in [pairs, *inner_pairs]):
        return problem.failed("no pair seen")
    sets = pair_sets(problem, response, [pairs, *inner_pairs]) if problem.estimates_variance else []
    variance_design = moment_design(problem.random, problem.random) * problem.free_entries
    weight = _cluster_weights(problem)[problem.cluster]
    seen = np.ones(len(weight)) if seen_weight is None else seen_weight / np.average(seen_weight, weights=weight)
    point = _as_point(problem, _starting_coefficients(problem), problem.starting_covariance())
    equation = _mean_equation(problem, pseudo, weight, seen, variance_design, point)
    log_smoothing = problem.penalty.neutral(equation.information)
    iteration = DampedIteration(len(point), DAMPING_ROUNDS, MIXING_ROUNDS)
    for round_number in range(1, MAX_ROUNDS):
        warming_up = round_number <= WARM_UP_ROUNDS
        if round_number in SMOOTHING_ROUNDS:
            log_smoothing = choose(_as_least_squares(equation), problem.penalty, log_smoothing)
        ridge = problem.penalty.diagonal(log_smoothing)
        try:
            inverse = np.linalg.inv(equation.information + np.diag(ridge))
        except np.linalg.LinAlgError:
            return problem.failed("separation")
        direction = problem.separation(inverse)
        if direction is not None:
            return problem.failed("separation", direction)

        correction = inverse @ (equation.score - ridge * equation.coefficients)
        profile = None
        if problem.estimates_variance and warming_up:
            correction = np.append(correction, np.zeros(problem.triangle_size))
        elif problem.estimates_variance:
            profile = _profile(problem, response, sets, variance_design, equation, inverse)
            correction = _joint_correction(problem, profile, equation.covariance, correction)
        if not np.isfinite(correction).all() or np.trace(equation.covariance) > MAX_SD**2:
            return problem.failed("variance running to infinity")
        if np.abs(correction).max() < TOLERANCE and not warming_up:
            errors = _errors(problem, equation, profile, inverse, hazard, terms, jackknife_if_few)
            fit = _time_fit(problem, equation, errors, log_smoothing, inverse, round_number)
            if profile is None or fit.details.error_df is None:
                return fit
            return _restricted(problem, profile, fit)
        if round_number > SETTLING_ROUNDS and np.abs(correction).max() > 1:
            break

        point = _as_point(problem, equation.coefficients, equation.covariance)
        fraction = _safe_fraction(problem, equation.covariance, correction)
        point = iteration.next(round_number, point, correction, fraction)
        equation = _mean_equation(problem, pseudo, weight, seen, variance_design, point)
    return problem.failed("did not converge")


def _starting_coefficients(problem: Problem) -> Array:
    """Return zeros, (p,); or the unpenalised coefficients that cancel most of an offset, which may be far from zero."""
    coefficients = np.zeros(problem.n_coefficients)
    if problem.offset is not None:
        unpenalised = problem.penalty.blocks.sum(axis=0) == 0
        coefficients[unpenalised] = -np.linalg.lstsq(problem.design[:, unpenalised], problem.offset, rcond=None)[0]
    return coefficients


def _as_point(problem: Problem, coefficients: Array, covariance: Array) -> Array:
    """Return what the rounds iterate on: xi, and then omega if it is estimated."""
    return np.append(coefficients, to_triangle(covariance)) if problem.estimates_variance else coefficients


def _covariance_at(problem: Problem, point: Array) -> Array:
    """Return the Omega, (q, q), of a point."""
    if not problem.estimates_variance:
        return problem.starting_covariance()
    # Anderson mixing can give an indefinite matrix. The square root sets any negative eigenvalue to zero.
    root = square_root(from_triangle(point[problem.n_coefficients :]))
    return from_triangle(to_triangle(root @ root.T) * problem.free_entries)


def _cluster_weights(problem: Problem) -> Array:
    """Return a for each cluster's rows, (c,). With no random effect there is no weighting by cluster size."""
    if not problem.n_random_terms:
        return problem.cluster_weights
    return problem.cluster_weights * member_weights(np.bincount(problem.cluster))


def _mean_equation(
    problem: Problem, pseudo: Array, weight: Array, seen: Array, variance_design: Array, point: Array
) -> _MeanEquation:
    """Evaluate the mean equation at a point, where a is `weight` times s, which is `seen`; both are (n,).

    `variance_design`, (n, k), takes omega to each row's W' Omega W.
    """
    n, p = problem.design.shape
    coefficients = point[:p]
    covariance = _covariance_at(problem, point)
    fixed_predictor = problem.design @ coefficients + problem.offsets
    row_variance = np.maximum(variance_design @ to_triangle(covariance), 0.0)
    marginal = marginal_curve(problem.link, fixed_predictor, row_variance)
    residual = pseudo - marginal.mean
    binomial_variance = np.maximum(marginal.mean * (1 - marginal.mean), SMALLEST_BINOMIAL_VARIANCE)
    instruments = problem.design * (weight * seen * marginal.slope / binomial_variance)[:, None]
    pearson = float((weight * (seen * residual) ** 2 / binomial_variance).sum())
    return _MeanEquation(
        coefficients=coefficients,
        covariance=covariance,
        fixed_predictor=fixed_predictor,
        marginal=marginal,
        residual=residual,
        binomial_variance=binomial_variance,
        instruments=instruments,
        score=residual @ instruments,
        information=instruments.T @ (problem.design * marginal.slope[:, None]),
        pearson=pearson,
        scale=pearson / max(n - p, 1),
    )


def _as_least_squares(equation: _MeanEquation) -> LeastSquares:
    """Return the least-squares problem that a scoring step for xi solves: (N + S) new xi = N xi + the score."""
    right_side = equation.information @ equation.coefficients + equation.score
    return LeastSquares(
        information=equation.information,
        right_side=right_side,
        rss_quadratic=equation.information,
        rss_linear=right_side,
        scale=equation.scale,
        n_rows=len(equation.residual),
        pearson=equation.pearson,
    )


def _profile(
    problem: Problem,
    response: Array,
    sets: Sequence[PairSet],
    variance_design: Array,
    equation: _MeanEquation,
    inverse: Array,
) -> _Profile:
    """Evaluate the pair equation, and eliminate xi with B = X' diag(a F' / h) (d F / d omega), (p, k)."""
    triangle = to_triangle(equation.covariance)
    of_pairs = pair_equation(problem, response, sets, equation.fixed_predictor, triangle, equation.marginal)
    mean_slopes = variance_design * equation.marginal.variance_slope[:, None]
    coefficient_slopes = -inverse @ (equation.instruments.T @ mean_slopes)
    information = of_pairs.information + of_pairs.cross_information @ coefficient_slopes
    return _Profile(of_pairs, coefficient_slopes, np.linalg.pinv(information))


def _joint_correction(problem: Problem, profile: _Profile, covariance: Array, coefficient_change: Array) -> Array:
    """Return the scoring step for xi and omega, (p + k,), from H^-1 U. It keeps each level's covariance valid."""
    triangle = to_triangle(covariance)
    target = triangle + profile.triangle_change(profile.equation.scores.sum(axis=0), coefficient_change)
    proposal = np.zeros(len(target))
    for level in problem.levels:
        own = problem.entries_of(level)
        metric = profile.equation.information[np.ix_(own, own)]
        proposal[own] = nearest_with_zeros(target[own], metric, problem.free_entries[own])
    if len(covariance) > 1:
        proposal = proposal / max(np.trace(from_triangle(proposal)) / LARGEST_JOINT_SD**2, 1.0)
    return profile.joint_change(coefficient_change, limited_change(covariance, proposal))


def _safe_fraction(problem: Problem, covariance: Array, correction: Array) -> float:
    """Return the most of a `correction` that can be taken within `LONGEST_STEP`."""
    predictor_change = problem.design @ correction[: problem.n_coefficients]
    allowed = LONGEST_STEP * np.sqrt(1 + np.trace(covariance))
    return min(1.0, allowed / np.abs(predictor_change).max(initial=1e-9))


def _influence(
    problem: Problem, equation: _MeanEquation, profile: _Profile | None, inverse: Array, hazard: CensoringHazard | None
) -> Array:
    """Return each cluster's influence, (c, p + k): the scoring step that its own terms of U and T would give.

    This includes its effect on all rows' weights, through the estimated `hazard` of censoring. Kaplan-Meier curves, and
    how far censoring is shared, are taken as known.
    """

    def by_cluster(of_rows: Array) -> Array:
        return group_sum(of_rows, problem.cluster, problem.n_clusters)

    row_scores = equation.instruments * equation.residual[:, None]
    if hazard is not None:
        # A row's weight is exp(H), so its score is its own derivative in H.
        row_scores = row_scores + hazard.influence(row_scores)
    coefficient_change = by_cluster(row_scores) @ inverse
    if profile is None:
        return np.hstack([coefficient_change, np.zeros((problem.n_clusters, problem.triangle_size))])

    pair_scores = profile.equation.scores
    if hazard is not None:
        pair_scores = pair_scores + by_cluster(hazard.influence(profile.equation.hazard_slopes))
    return profile.joint_change(coefficient_change, profile.triangle_change(pair_scores, coefficient_change))


@dataclass(frozen=True)
class _Leverage:
    """How the clusters share the two equations' information.

    Attributes
    ----------
    total
        Each one's share, (c,).
    effective_clusters
        The smaller of two effective numbers of clusters: for all coefficients together, which one sparsely informed
        term can reduce, and for omega.
    overall
        The smaller of those for the overall mean, which does not depend on the terms, and for omega.
    """

    total: Array
    effective_clusters: float
    overall: float


def _leverage(problem: Problem, equation: _MeanEquation, profile: _Profile | None, inverse: Array) -> _Leverage:
    """Return tr(H^-1 N_i) + tr(J^-1 J_i), and the effective numbers of clusters.

    A cluster's noise in the mean equation is its information times a D, which is the same for all once they are
    weighted. Without weights, a large cluster has more of the noise than of the information.
    """
    by_row = ((equation.instruments @ inverse) * problem.design).sum(axis=1) * equation.marginal.slope
    of_mean = group_sum(by_row, problem.cluster, problem.n_clusters)
    sizes = np.bincount(problem.cluster)
    noise_factor = _cluster_weights(problem) * design_effects(sizes)
    of_terms = effective_number(of_mean * noise_factor)
    of_average = effective_number(_cluster_weights(problem) * sizes * noise_factor)
    if profile is None:
        return _Leverage(of_mean, of_terms, of_average)
    pairs = profile.equation
    of_pairs = np.einsum("kl,clk->c", np.linalg.pinv(pairs.information), pairs.cluster_information)
    of_omega = effective_number(of_pairs)
    return _Leverage(of_mean + of_pairs, min(of_terms, of_omega), min(of_average, of_omega))


def _share_of_cluster(
    problem: Problem, equation: _MeanEquation, profile: _Profile | None, inverse: Array, cluster: int
) -> Array:
    """Return A^-1 A_i, (p + k, p + k), where A is the matrix at the head of this file and A_i one cluster's part."""
    rows = np.flatnonzero(problem.cluster == cluster)
    design = problem.design[rows]
    marginal = equation.marginal
    variance_design = moment_design(problem.random[rows], problem.random[rows]) * problem.free_entries
    slopes = np.hstack([design * marginal.slope[rows, None], variance_design * marginal.variance_slope[rows, None]])
    # Each column of A_i goes through the scoring step, as the terms of U and T do in `_influence`.
    coefficient_change = slopes.T @ equation.instruments[rows] @ inverse
    if profile is None:
        return np.pad(coefficient_change.T, ((0, problem.triangle_size), (0, 0)))
    pairs = profile.equation
    pair_slopes = np.vstack([design.T @ pairs.cross_by_row[rows], pairs.cluster_information[cluster].T])
    return profile.joint_change(coefficient_change, profile.triangle_change(pair_slopes, coefficient_change)).T


@dataclass(frozen=True)
class _Errors:
    """The clusters' `influence`, (c, p + k); the `covariance`; and the `details` that say how many clusters count."""

    influence: Array
    covariance: Array
    details: FitDetails


def _errors(
    problem: Problem,
    equation: _MeanEquation,
    profile: _Profile | None,
    inverse: Array,
    hazard: CensoringHazard | None,
    terms: Array | None,
    jackknife_if_few: bool,
) -> _Errors:
    """Return the sandwich, or what takes its place if the clusters are few: in all, or for some of the `terms`."""
    influence = _influence(problem, equation, profile, inverse, hazard)
    sandwich = influence.T @ influence
    leverage = _leverage(problem, equation, profile, inverse)
    details = FitDetails(effective_clusters=leverage.effective_clusters)
    terms = np.zeros((0, problem.n_coefficients)) if terms is None else terms
    by_row = equation.instruments @ (inverse @ terms.T)
    shares = variance_shares(problem, equation.marginal, equation.binomial_variance, equation.covariance, by_row)
    by_term = effective_by_term(shares)
    is_from_few_clusters = by_term < FEW_CLUSTERS
    sizes = np.bincount(problem.cluster, problem.row_weights)
    are_few_overall = are_few(problem.n_clusters, leverage.overall, sizes)
    if not jackknife_if_few or not (are_few_overall or is_from_few_clusters.any()):
        return _Errors(influence, sandwich, details)

    influence = jackknife(influence, leverage.total, partial(_share_of_cluster, problem, equation, profile, inverse))
    df = np.full(len(terms), np.inf)
    if are_few_overall:
        covariance = influence.T @ influence
        df[is_from_few_clusters] = [degrees_of_freedom(effective) for effective in by_term[is_from_few_clusters]]
        details = replace(details, error_df=degrees_of_freedom(leverage.overall))
    else:
        model = shares.sum(axis=0)[is_from_few_clusters]
        covariance, df[is_from_few_clusters] = _bounded_by_model(
            sandwich, profile, inverse, terms[is_from_few_clusters], model, by_term[is_from_few_clusters]
        )
    return _Errors(influence, covariance, replace(details, df_by_term=tuple(df.tolist())))


def _bounded_by_model(
    sandwich: Array, profile: _Profile | None, inverse: Array, terms: Array, model: Array, effective_clusters: Array
) -> tuple[Array, Array]:
    """Return the covariance in which these `terms` (terms, p) have at least their `model` variances, and their df.

    The model-based variance is reliable because all clusters inform omega. `model` is conditional on omega, whose own
    uncertainty is added here.
    """
    p = len(inverse)
    if profile is not None:
        through_omega = terms @ profile.coefficient_slopes
        model = model + ((through_omega @ sandwich[p:, p:]) * through_omega).sum(axis=1)
    of_sandwich = ((terms @ sandwich[:p, :p]) * terms).sum(axis=1)
    variance, df = larger_of_model_and_sandwich(model, of_sandwich, effective_clusters)
    # Each column changes one of these terms alone, and the other coefficients by their regression on it.
    moves = np.linalg.solve(terms @ inverse @ terms.T, terms @ inverse).T
    return sandwich + np.pad((moves * (variance - of_sandwich)) @ moves.T, (0, len(sandwich) - p)), df


def _time_fit(
    problem: Problem,
    equation: _MeanEquation,
    errors: _Errors,
    log_smoothing: Array,
    inverse: Array,
    n_rounds: int,
) -> TimeFit:
    """Return xi and omega, with their errors. Those that are reported stand as the model covariance."""
    smoothing_covariance = problem.smoothing_covariance(log_smoothing, inverse, equation.scale)
    penalised = None
    if len(problem.penalty.blocks):
        of_score = score_covariance(
            problem, equation.marginal, equation.covariance, equation.instruments, equation.residual, inverse
        )
        penalised = problem.penalised_equation(log_smoothing, equation.coefficients, equation.information, of_score)
    return TimeFit(
        parameters=np.append(equation.coefficients, to_triangle(equation.covariance)),
        model_covariance=errors.covariance + smoothing_covariance,
        influence=errors.influence,
        smoothing_covariance=smoothing_covariance,
        undersmoothing=problem.undersmoothing(log_smoothing, equation.information, equation.scale),
        details=replace(
            errors.details,
            edf=float(problem.coefficient_edf(log_smoothing, inverse).sum()),
            smooths=problem.smooth_details(log_smoothing, inverse),
            equation=penalised,
            random_sd=problem.random_sd(equation.covariance),
            iterations=n_rounds,
        ),
    )


def _restricted(problem: Problem, profile: _Profile, fit: TimeFit) -> TimeFit:
    """Correct the covariance for the degrees of freedom used by between-cluster coefficients, as REML does.

    With c effective clusters, and b coefficients that are estimated between them, omega and its errors are multiplied
    by c / (c - b). xi is adjusted so that the marginal risks stay as they were. Inner levels lose nothing to those
    coefficients, and are left alone.
    """
    p = problem.n_coefficients
    unpenalised = problem.penalty.blocks.sum(axis=0) == 0
    n_between = n_between_clusters(problem.design[:, unpenalised], problem.cluster)
    assert fit.details.error_df is not None
    n_clusters = fit.details.error_df + 1
    gain = n_between / max(n_clusters - n_between, n_between, 1)

    is_of_clusters = problem.entries_of(problem.levels[0])

    def inflated(values: Array) -> Array:
        return values + profile.joint_change(np.zeros(p), gain * is_of_clusters * values[..., p:])

    parameters = inflated(fit.parameters)
    influence = inflated(fit.influence)
    return replace(
        fit,
        parameters=parameters,
        influence=influence,
        model_covariance=influence.T @ influence + fit.smoothing_covariance,
        details=replace(
            fit.details, random_sd=problem.random_sd(from_triangle(parameters[p:])), variance_factor=1 + gain
        ),
    )
