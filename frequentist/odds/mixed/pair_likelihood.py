"""Two-stage's estimating equation for the covariance. Not from the paper.

A pair of rows in a cluster has one of four outcomes: neither has the event by t0, the second alone, the first alone,
or both. The equation is the score, in omega, of

    the sum over the pairs seen of w log(pi of the pair's outcome),

where pi is a chance with the random effects integrated out. The weight w is that of the cluster's size, from
`cluster_sizes`, times its sampling weight, over the chance that the pair is seen.

With nested levels, a pair belongs to the innermost level at which it has one group. It shares the effects of that level
and of those outside it, and takes the weight of that group's size. A level's entries of omega take the score of its own
pairs alone. So the many pairs between a centre's patients do not swamp the few within a patient, and the noise of
those few does not reach the centres' covariance. J is then not symmetric.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.cluster_sizes import design_effects
from frequentist.odds.mixed.marginal import MarginalCurve, PairChance, both_events, both_events_given_one_effect
from frequentist.odds.mixed.problem import Level, Problem, moment_design
from frequentist.survival.pairs import AnyPairs, Pairs, SeenPairs, condensed, sharing_of

# Lower bound on an outcome's probability. That is a difference of integrals, so smaller values are rounding error.
SMALLEST_CHANCE = 1e-12
# Approximate number of values held per pair, which sets the size of a block of pairs.
_ARRAYS_PER_PAIR = 16


@dataclass(frozen=True)
class PairSet:
    """Some `pairs`, taken to belong to a `level`. `weight`, (n,), is that of each row's pairs."""

    pairs: AnyPairs
    level: Level
    weight: Array


def pair_sets(problem: Problem, response: Array, within_groups: Sequence[AnyPairs]) -> list[PairSet]:
    """Return the sets that the equation sums over, from the pairs seen `within_groups` of each level.

    A level's own pairs are all those in its groups, less those in the groups of the next. Subtracting them, and not
    leaving them out, lets alike rows of different inner groups be merged.
    """
    sets = []
    for number, (level, pairs) in enumerate(zip(problem.levels, within_groups, strict=True)):
        weight = problem.row_weights / design_effects(np.bincount(level.group))[level.group] ** 2
        sets.append(PairSet(pairs, level, weight))
        if number + 1 < len(within_groups):
            inner = within_groups[number + 1]
            if isinstance(inner, SeenPairs) and isinstance(pairs, SeenPairs):
                inner = replace(inner, shared=pairs.shared)
            sets.append(PairSet(inner, level, -weight))
    read = (problem.design, problem.random, response, problem.offsets)
    return [replace(own, pairs=condensed(own.pairs, *read)) for own in sets]


@dataclass(frozen=True)
class PairEquation:
    """The equation at some xi and omega. With sums over the pairs seen, and in J and C over all four outcomes:

    Attributes
    ----------
    scores
        The sum of w (d pi / d omega) / pi in each cluster, (c, k).
    cluster_information
        Each cluster's part of J, the sum of w (d pi / d omega) (d pi / d omega)' / pi, (c, k, k). J is minus the
        expected derivative in omega.
    cross_by_row
        Each row's sum of w (d pi / d omega) (d pi / d eta) / pi, in its own eta = X xi, (n, k).
    cross_information
        C, the sum of w (d pi / d omega) (d pi / d xi)' / pi, (k, p): minus the expected derivative in xi.
    hazard_slopes
        The equation's derivatives in each row's cumulative hazard of censoring, (n, k); zeros if sharing is assumed.
    """

    scores: Array
    cluster_information: Array
    cross_by_row: Array
    cross_information: Array
    hazard_slopes: Array

    @property
    def information(self) -> Array:
        """Return J, (k, k)."""
        return self.cluster_information.sum(axis=0)


@dataclass(frozen=True)
class _PairTerms:
    """What each pair adds: to T, (pairs, k); to J, (pairs, k, k); and to its two rows' part of C, (2, pairs, k)."""

    scores: Array
    information: Array
    cross_by_member: Array


def pair_equation(
    problem: Problem,
    response: Array,
    sets: Sequence[PairSet],
    fixed_predictor: Array,
    triangle: Array,
    marginal: MarginalCurve,
) -> PairEquation:
    """Evaluate the equation at X xi, (n,), and omega, (k,), where the rows have the curve `marginal`.

    `response`, (n,), is 0 or 1 in the rows of the pairs.
    """
    n_rows = len(response)
    k = len(triangle)
    scores = np.zeros((problem.n_clusters, k))
    information = np.zeros((problem.n_clusters, k, k))
    cross_by_row = np.zeros((n_rows, k))
    hazard_slopes = np.zeros((n_rows, k))
    for own in sets:
        sharing = sharing_of(own.pairs)
        for block in own.pairs.blocks(_ARRAYS_PER_PAIR + k**2):
            weighted = replace(block, weight=block.weight * own.weight[block.first])
            terms = _pair_terms(problem, response, weighted, own.level, fixed_predictor, triangle, marginal)
            cluster = problem.cluster[block.first]
            scores += group_sum(terms.scores, cluster, problem.n_clusters)
            information += group_sum(terms.information, cluster, problem.n_clusters)
            members = np.append(block.first, block.second)
            cross_by_row += group_sum(terms.cross_by_member.reshape(-1, k), members, n_rows)
            if sharing is not None:
                hazard_slopes += sharing.sum_by_row(block.first, block.second, terms.scores)
    return PairEquation(scores, information, cross_by_row, cross_by_row.T @ problem.design, hazard_slopes)


def _pair_terms(
    problem: Problem,
    response: Array,
    pairs: Pairs,
    level: Level,
    fixed_predictor: Array,
    triangle: Array,
    marginal: MarginalCurve,
) -> _PairTerms:
    """Return the terms of one block of pairs."""
    members = np.stack([pairs.first, pairs.second])
    moments_design = _moments_design(problem.random[pairs.first], problem.random[pairs.second], level.terms.stop)
    moments_design *= problem.free_entries
    both = _both_events(problem, fixed_predictor, members, moments_design @ triangle)
    first = _one_event(marginal, pairs.first, member=0)
    second = _one_event(marginal, pairs.second, member=1)

    # Axes: o is the outcome, m the member, v the moment, n the pair, and k and l are entries of omega.
    chance = _four_outcomes(first.value, second.value, both.value, certain=1.0)
    predictor_slopes = _four_outcomes(first.predictor_slopes, second.predictor_slopes, both.predictor_slopes)
    moment_slopes = _four_outcomes(first.moment_slopes, second.moment_slopes, both.moment_slopes)
    triangle_slopes = np.einsum("ovn,vnk->onk", moment_slopes, moments_design)
    outcome_scores = triangle_slopes * (pairs.weight / np.maximum(chance, SMALLEST_CHANCE))[:, :, None]
    outcome_scores *= problem.entries_of(level)

    outcome = (2 * response[pairs.first] + response[pairs.second]).astype(int)
    return _PairTerms(
        scores=outcome_scores[outcome, np.arange(len(outcome))],
        information=np.einsum("onk,onl->nkl", outcome_scores, triangle_slopes),
        cross_by_member=np.einsum("onk,omn->mnk", outcome_scores, predictor_slopes),
    )


def _both_events(problem: Problem, fixed_predictor: Array, members: Array, moments: Array) -> PairChance:
    """Return the chance of both events, from the pairs' `members` (2, pairs) and their `moments` (3, pairs)."""
    link = problem.link
    rows, place = np.unique(members, return_inverse=True)
    place = place.reshape(members.shape)
    # What is computed once for each row, or each kind of row, saves work only if rows are in many pairs.
    if len(rows) >= members.shape[1] / 2:
        return both_events(link, fixed_predictor[members], np.maximum(moments[:2], 0.0), moments[2])
    if not np.ptp(problem.random[rows], axis=0).any():
        variance, _, shared = np.maximum(moments[:, 0], 0.0)
        return both_events_given_one_effect(link, fixed_predictor[rows], shared, place, max(variance - shared, 0.0))

    described = np.column_stack([fixed_predictor[rows], problem.random[rows]])
    first_kind, second_kind = np.unique(described, axis=0, return_inverse=True)[1].ravel()[place]
    _, distinct, like = np.unique(first_kind * len(rows) + second_kind, return_index=True, return_inverse=True)
    moments = moments[:, distinct]
    both = both_events(link, fixed_predictor[members[:, distinct]], np.maximum(moments[:2], 0.0), moments[2])
    return PairChance(both.value[like], both.predictor_slopes[:, like], both.moment_slopes[:, like])


def _moments_design(first: Array, second: Array, n_shared: int) -> Array:
    """Return the linear map from omega to a pair's two variances and covariance, (3, pairs, k), given its rows of W."""
    shared = first * (np.arange(first.shape[1]) < n_shared)
    return np.stack([moment_design(first, first), moment_design(second, second), moment_design(shared, second)])


def _one_event(marginal: MarginalCurve, rows: Array, member: int) -> PairChance:
    """Return F, the chance that one `member` (0 or 1) of each pair has the event. Its rows are `rows`, (pairs,)."""
    predictor_slopes = np.zeros((2, len(rows)))
    predictor_slopes[member] = marginal.slope[rows]
    moment_slopes = np.zeros((3, len(rows)))
    moment_slopes[member] = marginal.variance_slope[rows]
    return PairChance(marginal.mean[rows], predictor_slopes, moment_slopes)


def _four_outcomes(first: Array, second: Array, both: Array, certain: float = 0.0) -> Array:
    """Stack the chances, or their derivatives, of the outcomes numbered 2 y_first + y_second.

    `certain` is the same quantity for a sure event: 1 for a chance, and 0 for a derivative.
    """
    neither = both - first - second + certain
    return np.stack([neither, second - both, first - both, both])
