"""The nonparametric log-likelihood of events that lie in intervals. Not from the paper.

A row whose event lies in (L, R] adds

    log sum_j q_j [S_j{H(L) + eta_j} - S_j{H(R) + eta_j}]

A censored row has an infinite R, and an exact time has L just before it. A delayed entry is a censored row with a
negative weight. H may jump only in Turnbull's intervals, and many of those jumps are zero at the maximum.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from frequentist.arrays import Array, group_sum, log_sum_exp, rows_by_group
from frequentist.mixture.banded import Information
from frequentist.mixture.likelihood import Evaluation, Scores
from frequentist.mixture.sample import Parameters, Sample
from frequentist.survival.steps import NO_STEP, Steps
from frequentist.survival.turnbull import innermost_intervals


@dataclass(frozen=True)
class TurnbullIntervals:
    """The intervals in which H may jump.

    Attributes
    ----------
    steps
        The right ends of Turnbull's intervals in which H stays finite.
    left_ends : (steps,)
        Their left ends. The data say nothing of where between the two ends a jump lies.
    last_left, last_right : (baselines,)
        The interval in which survival reaches zero, because no one was seen to survive it; infinite if there is none.
    """

    steps: Steps
    left_ends: Array
    last_left: Array
    last_right: Array

    @classmethod
    def of(cls, sample: Sample) -> "TurnbullIntervals":
        """Find Turnbull's intervals in each stratum, but for those in which no event can lie.

        A jump there could raise the likelihood only through the late entries. The NPMLE of exact times has none there
        either.
        """
        last = np.full((2, sample.n_baselines), np.inf)
        lefts, rights, baselines = [], [], []
        # Someone last seen at their entry adds nothing, so a level that only they made would be left undetermined.
        followed = np.flatnonzero(sample.outcome.event | (sample.outcome.lower > sample.outcome.start))
        for among_followed in rows_by_group(sample.baseline[followed]):
            rows = followed[among_followed]
            outcome = sample.outcome.take(rows)
            baseline = sample.baseline[rows[0]]
            found = innermost_intervals(outcome)
            first = np.searchsorted(found.right, outcome.lower, side="right") - outcome.is_exact
            end = np.searchsorted(found.right, outcome.upper, side="right")
            n_places = len(found.right) + 1
            n_events = np.cumsum(
                np.bincount(first, outcome.event, n_places) - np.bincount(end, outcome.event, n_places)
            )
            kept = np.flatnonzero(n_events[:-1] > 0)
            if len(kept) and first.max() <= kept[-1]:
                last[:, baseline] = found.left[kept[-1]], found.right[kept[-1]]
                kept = kept[:-1]
            lefts.append(found.left[kept])
            rights.append(found.right[kept])
            baselines.append(np.full(len(kept), baseline))
        steps = Steps(np.concatenate(rights), np.concatenate(baselines), sample.n_baselines)
        return cls(steps, np.concatenate(lefts), *last)


@dataclass(frozen=True)
class _End:
    """One end of every term's interval.

    Attributes
    ----------
    level_index : (terms,)
        0 where H is infinite there, in which case the slopes are 0.
    slope, curvature : (subgroups, terms)
        The first and second derivatives of the term's probability in that subgroup's residual, over the probability.
    """

    level_index: Array
    slope: Array
    curvature: Array


class IntervalLikelihood:
    """The log-likelihood of one sample. It has a term for each row, and one for each entry after H's first jump.

    Attributes
    ----------
    sample, jumps
    steps
        Those at which H has a level of its own: all of the `jumps`, or the ones chosen by `on`.
    """

    def __init__(self, sample: Sample) -> None:
        outcome = sample.outcome
        self.sample = sample
        self.jumps = TurnbullIntervals.of(sample)
        self.steps = steps = self.jumps.steps
        baseline = sample.baseline

        just_before = steps.last_by(outcome.lower, baseline, strictly=True)
        left = np.where(outcome.is_exact, just_before, steps.last_by(outcome.lower, baseline))
        is_closed = outcome.upper < self.jumps.last_right[baseline]
        right = np.where(is_closed, steps.last_by(outcome.upper, baseline), NO_STEP)
        at_entry = np.where(outcome.start > 0, steps.last_by(outcome.start, baseline), NO_STEP)
        late = np.flatnonzero(at_entry != NO_STEP)

        self._rows = np.concatenate([np.arange(len(sample)), late])
        self._multiplier = np.concatenate([outcome.weights, -outcome.weights[late]])
        # NO_STEP stands for an H of minus infinity at a left end, and of plus infinity at a right end.
        self._left = np.concatenate([left, at_entry[late]])
        self._right = np.concatenate([right, np.full(len(late), NO_STEP)])
        self._design = sample.design[self._rows]
        self._offset = 0.0 if sample.offset is None else sample.offset[self._rows].T
        with np.errstate(divide="ignore"):
            self._log_membership = np.log(sample.membership[self._rows]).T

    def support(self, levels: Array) -> Array:
        """Mark the steps at which these `levels` do jump. Before a baseline's first jump they are minus infinity."""
        return levels > np.where(self.steps.is_first, -np.inf, np.roll(levels, 1))

    def on(self, support: Array) -> "IntervalLikelihood":
        """Return the likelihood of an H that jumps only at the steps marked in `support`."""
        new_index = np.append(self.steps.last_among(support), NO_STEP)
        reduced = copy.copy(self)
        reduced.steps = self.steps.take(support)
        reduced._left = new_index[self._left]
        reduced._right = new_index[self._right]
        return reduced

    def at_jumps(self, at: Parameters) -> tuple["IntervalLikelihood", Parameters]:
        """Return the likelihood and the parameters with only the levels at which H does jump."""
        support = self.support(at.levels)
        return self.on(support), replace(at, levels=at.levels[support])

    def predictor(self, coefficients: Array) -> Array:
        """Return eta_ij, with the offset, as (subgroups, terms)."""
        return self.sample.maps @ coefficients @ self._design.T + self._offset

    def _terms(self, at: Parameters) -> tuple[Array, _End, _End]:
        """Return each term's log probability (terms,), and its derivatives at its left and its right end."""
        predictor = self.predictor(at.coefficients)
        shape = (2, *predictor.shape)
        log_survival = np.empty(shape)
        log_density = np.full(shape, -np.inf)
        density_slope = np.zeros(shape)
        for side, (index, where_infinite) in enumerate([(self._left, 0.0), (self._right, -np.inf)]):
            log_survival[side] = np.where(index == NO_STEP, where_infinite, 0.0)
            finite = np.flatnonzero((index != NO_STEP) & (at.levels[index] > -np.inf))
            for j, law in enumerate(self.sample.laws):
                residual = predictor[j, finite] + at.levels[index[finite]]
                density = law.log_density(residual)
                log_survival[side, j, finite] = law.log_survival(residual).value
                log_density[side, j, finite] = density.value
                density_slope[side, j, finite] = density.slope

        # A trial step can close an event's interval. The value is then minus infinity, and the step is rejected.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            log_chance = log_survival[0] + np.log(-np.expm1(log_survival[1] - log_survival[0]))
            value = log_sum_exp(log_chance + self._log_membership, axis=0)
            relative_density = np.exp(log_density + self._log_membership - value)
            slopes = [-relative_density[0], relative_density[1]]
            left, right = (
                _End(np.maximum(index, 0), slope, slope * own_density_slope)
                for index, slope, own_density_slope in zip((self._left, self._right), slopes, density_slope)
            )
        return value, left, right

    def _covariates(self, weight: Array) -> Array:
        """Return ``sum_j weight[j, i] v_ij`` as (terms, coefficients)."""
        by_subgroup = [(own[:, None] * self._design) @ own_map for own, own_map in zip(weight, self.sample.maps)]
        return np.add.reduce(by_subgroup)

    def _by_level(self, end: _End, values: Array) -> Array:
        return group_sum(values, end.level_index, len(self.steps))

    def in_levels(self, at: Parameters) -> tuple[float, Array, Array]:
        """Return the log-likelihood, its score in the levels, and the sums of the terms' squared scores in each."""
        value, *ends = self._terms(at)
        score = np.zeros(len(self.steps))
        squares = np.zeros(len(self.steps))
        with np.errstate(invalid="ignore", over="ignore"):
            for end in ends:
                slope = end.slope.sum(axis=0)
                score += self._by_level(end, self._multiplier * slope)
                squares += self._by_level(end, np.abs(self._multiplier) * slope**2)
            penalty = 0.0 if self.sample.penalty is None else self.sample.penalty.at(at.coefficients)
            return _finite_or_lowest(self._multiplier @ value) + penalty, score, squares

    def evaluate(self, at: Parameters, *, safeguarded: bool = False) -> Evaluation:
        """Return the log-likelihood, with its score and information.

        With b the derivative of an end's residual in the parameters, a term's score is s = sum of slope b, over both
        ends and all subgroups. Its information is s s' - sum of curvature b b'. If `safeguarded`, it is s s' alone, and
        nothing for an entry: a positive definite matrix, for use far from the maximum.
        """
        log_chance, left, right = self._terms(at)
        multiplier = self._multiplier
        of_squares = np.maximum(multiplier, 0.0) if safeguarded else multiplier
        of_curvature = 0.0 if safeguarded else multiplier
        coefficient_scores = self._covariates(left.slope + right.slope)

        corner = coefficient_scores.T @ (of_squares[:, None] * coefficient_scores)
        for curvature, subgroup_map in zip(of_curvature * (left.curvature + right.curvature), self.sample.maps):
            corner -= subgroup_map.T @ (self._design.T @ (curvature[:, None] * self._design)) @ subgroup_map

        level_score = np.zeros(len(self.steps))
        diagonal = np.zeros(len(self.steps))
        border = np.zeros((len(self.steps), len(corner)))
        for end in (left, right):
            slope = end.slope.sum(axis=0)
            curvature = of_curvature * end.curvature
            level_score += self._by_level(end, multiplier * slope)
            diagonal += self._by_level(end, of_squares * slope**2 - curvature.sum(axis=0))
            border += self._by_level(
                end, (of_squares * slope)[:, None] * coefficient_scores - self._covariates(curvature)
            )

        between_ends = of_squares * left.slope.sum(axis=0) * right.slope.sum(axis=0)
        return Evaluation(
            _finite_or_lowest(multiplier @ log_chance),
            Parameters(multiplier @ coefficient_scores, level_score),
            self._with_pairs_of_ends(corner, border, diagonal, between_ends),
        ).penalised(self.sample.penalty, at)

    def _with_pairs_of_ends(self, corner: Array, border: Array, diagonal: Array, between_ends: Array) -> Information:
        """Add what each term puts between the levels of its two ends: to the band if they are neighbours."""
        n_levels = len(self.steps)
        is_pair = (self._left != NO_STEP) & (self._right != NO_STEP)
        are_neighbours = is_pair & (self._right == self._left + 1)
        gaps = -np.bincount(self._left[are_neighbours], between_ends[are_neighbours], n_levels - 1)
        diagonal = diagonal - np.append(0.0, gaps) - np.append(gaps, 0.0)
        apart = is_pair & ~are_neighbours
        above = sparse.csr_array((between_ends[apart], (self._left[apart], self._right[apart])), shape=(n_levels,) * 2)
        return Information(corner, border, diagonal, gaps, coupling=(above + above.T).tocsr())

    def row_scores(self, at: Parameters) -> Iterator[Scores]:
        """Yield the terms' scores."""
        _, left, right = self._terms(at)
        coefficients = self._multiplier[:, None] * self._covariates(left.slope + right.slope)
        levels = [(end.level_index, self._multiplier * end.slope.sum(axis=0)) for end in (left, right)]
        yield Scores(self._rows, coefficients, levels)


def _finite_or_lowest(value: Array) -> float:
    return float(value) if np.isfinite(value) else -np.inf
