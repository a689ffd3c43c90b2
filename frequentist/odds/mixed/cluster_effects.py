"""Each cluster's own random effects at one time, given the estimates: the b of the paper's DPQL, as conditional modes.

With b = L u and L L' = Omega, the mode of u maximises  sum_j w_j {y_j log p_j + (1 - y_j) log(1 - p_j)} - u'u / 2,
where p_j is the risk at x_j' xi + w_j' b. Its covariance is the inverse of Fisher's information there.

Nested levels are predicted in turn, from the outermost. Each takes those outside it at their modes, and integrates
those inside it out of p_j. A joint mode would not do: it shrinks the inner effects, and moves the outer to make up.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.numerics.covariance import symmetric_basis, to_triangle
from frequentist.numerics.links import Link
from frequentist.odds.mixed.marginal import MarginalCurve, marginal_curve
from frequentist.odds.mixed.problem import Level, moment_design
from frequentist.odds.time_fit import symmetric_root

MAX_STEPS = 100
# A cluster has reached its mode once its step in u is shorter than this.
TOLERANCE = 1e-9
# No step in u is longer, since Fisher's scoring overshoots from far away.
LONGEST_STEP = 1.0
SMALLEST_VARIANCE = 1e-12


def _curve(link: Link, predictor: Array, inner_variance: Array | None) -> MarginalCurve:
    if inner_variance is None:
        return MarginalCurve(*link.curve(predictor))
    return marginal_curve(link, predictor, inner_variance)


def _gain(curve: MarginalCurve) -> Array:
    """Return p' / {p (1 - p)}, which takes a row's residual to its score."""
    return curve.slope / np.maximum(curve.mean * (1 - curve.mean), SMALLEST_VARIANCE)


def conditional_modes(
    link: Link,
    *,
    fixed_predictor: Array,
    random: Array,
    covariance: Array,
    response: Array,
    weight: Array,
    cluster: Array,
    inner_variance: Array | None = None,
) -> tuple[Array, Array]:
    """Return the modes (clusters, q) and their covariances (clusters, q, q).

    `random` is (rows, q), and the effects' `covariance` is (clusters, q, q). All else is (rows,).
    """
    variances, directions = np.linalg.eigh(covariance)
    root = directions * np.sqrt(np.maximum(variances, 0.0))[:, None]
    loadings = np.einsum("ra,rab->rb", random, root[cluster])
    n_clusters, n_terms = variances.shape
    u = np.zeros((n_clusters, n_terms))
    for _ in range(MAX_STEPS):
        curve = _curve(link, fixed_predictor + (loadings * u[cluster]).sum(axis=1), inner_variance)
        gain = weight * _gain(curve)
        score = group_sum((gain * (response - curve.mean))[:, None] * loadings, cluster, n_clusters) - u
        by_row = (gain * curve.slope)[:, None, None] * loadings[:, :, None] * loadings[:, None]
        inverse = np.linalg.inv(group_sum(by_row, cluster, n_clusters) + np.eye(n_terms))
        step = np.einsum("cab,cb->ca", inverse, score)
        length = np.linalg.norm(step, axis=1, keepdims=True)
        u += step * LONGEST_STEP / np.maximum(length, LONGEST_STEP)
        if length.max() < TOLERANCE:
            break
    return np.einsum("cab,cb->ca", root, u), root @ inverse @ root.swapaxes(1, 2)


@dataclass(frozen=True)
class PredictedEffects:
    """One level's effects are about ``modes + slopes (the parameters' errors) + noise z``, for a standard normal z.

    Attributes
    ----------
    modes : (groups, terms)
    slopes : (groups, terms, p + k)
        Their derivatives in xi and omega.
    noise : (groups, terms, q)
        z has an entry for each term of every level, since an error in a centre's effect moves those of its patients.
    """

    modes: Array
    slopes: Array
    noise: Array


def predicted_effects(
    link: Link,
    levels: Sequence[Level],
    *,
    design: Array,
    fixed_predictor: Array,
    random: Array,
    covariance: Array,
    likely_covariance: Array,
    response: Array,
    weight: Array,
) -> list[PredictedEffects]:
    """Return each level's effects, with errors that allow for those of the parameters. Not from the paper.

    A group's mode solves b = Omega s, where s is its score. With M its information, and d the change that the
    parameters and the outer effects make in each row's p over p',

        db = (I + Omega M)^-1 (dOmega s - Omega sum_j w_j p'_j^2 d_j W_j / {p_j (1 - p_j)})

    Its error given the parameters has the covariance (I + Omega M)^-1 Omega. Both are taken at the `likely_covariance`,
    which is not zero even if the estimate is. Covariances are (q, q), `design` is (rows, p), `random` is
    (rows, q), and all else is (rows,).
    """
    n_terms = len(covariance)
    basis = symmetric_basis(n_terms)
    n_parameters = design.shape[1] + len(basis)
    of_omega = slice(design.shape[1], n_parameters)
    predictor = fixed_predictor
    # (rows, p + k + q): the predictor's derivatives in the parameters and in z.
    changes = np.pad(design, ((0, 0), (0, len(basis) + n_terms)))
    found = []
    for number, level in enumerate(levels):
        own = level.terms
        columns = random[:, own]
        inner = random * (np.arange(n_terms) >= own.stop)
        inner_design = moment_design(inner, inner)
        inner_variance = np.maximum(inner_design @ to_triangle(covariance), 0.0) if own.stop < n_terms else None
        design_effect = _design_effect(
            link, levels[number + 1 :], predictor, inner_variance, random, covariance, weight
        )
        modes, _ = conditional_modes(
            link,
            fixed_predictor=predictor,
            random=columns,
            covariance=np.broadcast_to(covariance[own, own], (level.n_groups, level.n_terms, level.n_terms)),
            response=response,
            weight=weight / design_effect,
            cluster=level.group,
            inner_variance=inner_variance,
        )

        predictor = predictor + (columns * modes[level.group]).sum(axis=1)
        curve = _curve(link, predictor, inner_variance)
        instruments = columns * (weight / design_effect * _gain(curve))[:, None]
        risk_changes = curve.slope[:, None] * changes
        risk_changes[:, of_omega] += curve.variance_slope[:, None] * inner_design
        score = _sums(level, instruments, (response - curve.mean)[:, None])[:, :, 0]
        information = _sums(level, instruments, curve.slope[:, None] * columns)
        likely = likely_covariance[own, own]
        damping = np.linalg.inv(np.eye(level.n_terms) + likely @ information)
        likely_score = np.einsum("gba,gb->ga", damping, score + np.einsum("gab,gb->ga", information, modes))
        pulls = -likely @ _sums(level, instruments, risk_changes)
        pulls[:, :, of_omega] += np.einsum("kab,gb->gak", basis[:, own, own], likely_score)
        slopes = damping @ pulls
        slopes[:, :, n_parameters + own.start : n_parameters + own.stop] = symmetric_root(damping @ likely)

        changes = changes + np.einsum("ra,rax->rx", columns, slopes[level.group])
        found.append(PredictedEffects(modes, *np.split(slopes, [n_parameters], axis=2)))
    return found


def _sums(level: Level, instruments: Array, values: Array) -> Array:
    """Return each group's cross-product of `instruments` (rows, a) and `values` (rows, b), as (groups, a, b)."""
    return group_sum(instruments[:, :, None] * values[:, None], level.group, level.n_groups)


def _design_effect(
    link: Link,
    inner_levels: Sequence[Level],
    predictor: Array,
    inner_variance: Array | None,
    random: Array,
    covariance: Array,
    weight: Array,
) -> Array:
    """Return the factor, (rows,), by which a row's correlation with others in its inner groups lowers its weight."""
    curve = _curve(link, predictor, inner_variance)
    information = weight * _gain(curve) * curve.slope
    factor = np.ones(len(weight))
    for level in inner_levels:
        columns = random[:, level.terms]
        weighted = information[:, None] * columns
        of_others = group_sum(weighted, level.group, level.n_groups)[level.group] - weighted
        factor += np.maximum(((columns @ covariance[level.terms, level.terms]) * of_others).sum(axis=1), 0.0)
    return factor
