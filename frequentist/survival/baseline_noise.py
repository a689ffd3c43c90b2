"""The variance of any linear function of fitted baselines, given the coefficients. From none of the papers.

A function is a row of `slopes`, a sparse matrix (functions, steps) of its derivatives in the levels H(t_k). The levels'
covariance is never formed, so the cost is linear in the slopes, whatever the number of steps and of strata.

The model-based errors are often a Markov chain in time, and the variances are then exact. Other errors are exact at
some knots of each stratum, and between two knots are approximated by such a chain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from frequentist.arrays import Array, blocks, ragged_range, recursion, rows_by_group
from frequentist.survival.steps import Steps

# Multiplies (steps, columns) by the levels' covariance.
Product: TypeAlias = Callable[[Array], Array]
# From slopes (functions, steps) to the functions' variances (functions,).
Noise: TypeAlias = Callable[[sparse.csr_array], Array]

# Number of knots per stratum, divided among its causes; and the smallest number for one cause.
KNOTS = 256
FEWEST_KNOTS = 64


def choose_knots(steps: Steps, n_causes: int) -> Array:
    """Return the numbers of the steps that are knots. Each baseline's first and last are among them."""
    return steps.knots(max(KNOTS // n_causes, FEWEST_KNOTS))


@dataclass(frozen=True)
class Chain:
    """Errors e_k = rho_k e_(k-1) + a new error, which are independent between baselines.

    For steps j < k of one baseline, the covariance is ``V_jj rho_(j+1) ... rho_k``.

    Attributes
    ----------
    baseline, variances : (steps,)
        Each step's baseline, and V_kk.
    log_carried : (steps,)
        The sum of log rho within the baseline, up to each step.
    """

    baseline: Array
    variances: Array
    log_carried: Array

    @classmethod
    def of_band(cls, steps: Steps, variances: Array, with_next: Array) -> "Chain":
        """Return the chain with these `variances`, in which each level has this covariance `with_next` (steps - 1,)."""
        log_rho = np.log(np.maximum(with_next / variances[:-1], 1e-300))
        return cls(steps.baseline, variances, steps.sums_to(np.where(steps.is_first, 0.0, np.append(0.0, log_rho))))

    @classmethod
    def of_jumps(cls, steps: Steps, levels: Array, relative_variances: Array) -> "Chain":
        """Return the chain of H if the jumps of exp(H) are independent, with these variances over their squares."""
        rho = np.exp(-np.where(steps.is_first, np.inf, np.diff(levels, prepend=0.0)))
        variances = recursion((1 - rho) ** 2 * relative_variances, rho[1:] ** 2)
        return cls(steps.baseline, variances, -levels)

    def take(self, steps: Array) -> "Chain":
        """Return the chain at some of its steps, by sorted number."""
        return Chain(self.baseline[steps], self.variances[steps], self.log_carried[steps])

    def _covariance(self, earlier: Array, later: Array) -> Array:
        return self.variances[earlier] * np.exp(self.log_carried[later] - self.log_carried[earlier])

    def variance(self, slopes: sparse.csr_array) -> Array:
        """Return ``sum_k g_k (g_k V_kk + 2 c_k)`` for each row g, where c_k = sum over j < k of g_j V_jk."""
        slopes.sort_indices()
        step = slopes.indices.astype(np.intp)
        function = np.repeat(np.arange(slopes.shape[0]), np.diff(slopes.indptr))
        goes_on = (np.diff(function) == 0) & (np.diff(self.baseline[step]) == 0)
        carried = np.exp(np.where(goes_on, np.diff(self.log_carried[step]), 0.0)) * goes_on
        own = slopes.data * self.variances[step]
        own_and_earlier = recursion(own, carried)
        return np.bincount(function, slopes.data * (2 * own_and_earlier - own), slopes.shape[0])

    def given_knots(self, knots: Array) -> sparse.csr_array:
        """Return the weights (steps, knots) that give each error's expectation from those at the two knots about it."""
        step = np.arange(len(self.variances))
        left = np.searchsorted(knots, step, side="right") - 1
        inside = np.flatnonzero(knots[left] != step)
        before = knots[left[inside]]
        after = knots[left[inside] + 1]
        across = self._covariance(before, after)
        with_before = self._covariance(before, inside)
        with_after = self._covariance(inside, after)
        determinant = self.variances[before] * self.variances[after] - across**2
        of_left = np.ones(len(step))
        of_left[inside] = (self.variances[after] * with_before - across * with_after) / determinant
        of_right = (self.variances[before] * with_after - across * with_before) / determinant
        places = (np.append(step, inside), np.append(left, left[inside] + 1))
        return sparse.csr_array((np.append(of_left, of_right), places), shape=(len(step), len(knots)))


@dataclass(frozen=True)
class AtKnots:
    """Errors that are not a Markov chain, such as the sandwich's.

    Attributes
    ----------
    steps, n_strata
        A baseline's number is cause * `n_strata` + stratum.
    whole, within_strata
        Multiply by the covariance, and by that with zeros between different strata.
    chain
        A Markov approximation to the errors, used between knots.
    """

    steps: Steps
    n_strata: int
    whole: Product
    within_strata: Product
    chain: Chain

    @cached_property
    def _knots(self) -> Array:
        return choose_knots(self.steps, self.steps.n_baselines // self.n_strata)

    @cached_property
    def _weights(self) -> sparse.csr_array:
        return self.chain.given_knots(self._knots)

    @cached_property
    def _stratum(self) -> Array:
        """Each knot's stratum."""
        return self.steps.baseline[self._knots] % self.n_strata

    @cached_property
    def _sizes(self) -> Array:
        return np.bincount(self._stratum, minlength=self.n_strata)

    @cached_property
    def _place(self) -> Array:
        """Each knot's place among its stratum's."""
        by_stratum = np.argsort(self._stratum, kind="stable")
        return np.argsort(by_stratum) - (np.cumsum(self._sizes) - self._sizes)[self._stratum]

    @cached_property
    def _covariances(self) -> tuple[Array, Array]:
        """Each stratum's covariance at its knots, flattened and laid end to end; and where each one starts.

        One product gives a column of every stratum's at once.
        """
        starts = np.append(0, np.cumsum(self._sizes**2))
        entries = np.empty(starts[-1])
        size = self._sizes[self._stratum]
        row_start = starts[self._stratum] + self._place * size
        for block in blocks(self._sizes.max(), len(self.steps) / 2):
            places = np.arange(block.start, block.stop)
            units = np.zeros((len(self.steps), len(places)))
            units[self._knots] = self._place[:, None] == places
            exists = places < size[:, None]
            entries[(row_start[:, None] + places)[exists]] = self.within_strata(units)[self._knots][exists]
        return entries, starts

    def variance(self, slopes: sparse.csr_array) -> Array:
        """Return each function's variance. That of one which reads several strata is exact."""
        function = np.repeat(np.arange(slopes.shape[0]), np.diff(slopes.indptr))
        stratum = self.steps.baseline[slopes.indices] % self.n_strata
        changes = (np.diff(function) == 0) & (np.diff(stratum) != 0)
        reads_several = np.bincount(function[1:][changes], minlength=slopes.shape[0]) > 0
        if not reads_several.any():
            return self._in_one_stratum(slopes)
        variance = np.empty(slopes.shape[0])
        variance[reads_several] = self._exactly(slopes[reads_several])
        variance[~reads_several] = self._in_one_stratum(slopes[~reads_several])
        return variance

    def _in_one_stratum(self, slopes: sparse.csr_array) -> Array:
        at_knots = slopes @ self._weights
        variance = self.chain.variance(slopes) - self.chain.take(self._knots).variance(at_knots)
        functions = np.flatnonzero(np.diff(at_knots.indptr))
        if not len(functions):
            return variance
        entries, starts = self._covariances
        strata = self._stratum[at_knots.indices[at_knots.indptr[functions]]]
        for own in rows_by_group(strata):
            stratum = strata[own[0]]
            size = self._sizes[stratum]
            covariance = entries[starts[stratum] : starts[stratum + 1]].reshape(size, size)
            for block in blocks(len(own), size):
                chosen = functions[own[block]]
                variance[chosen] += self._quadratic_form(at_knots, chosen, covariance)
        return variance

    def _quadratic_form(self, at_knots: sparse.csr_array, chosen: Array, covariance: Array) -> Array:
        """Return the variances of the `chosen` functions of one stratum's knots, from the knots that they use."""
        counts = at_knots.indptr[chosen + 1] - at_knots.indptr[chosen]
        entry = ragged_range(at_knots.indptr[chosen], counts)
        place = self._place[at_knots.indices[entry]]
        is_used = np.bincount(place, minlength=len(covariance)) > 0
        dense = np.zeros((len(chosen), is_used.sum()))
        dense[np.repeat(np.arange(len(chosen)), counts), np.cumsum(is_used)[place] - 1] = at_knots.data[entry]
        return (dense @ covariance[is_used][:, is_used] * dense).sum(axis=1)

    def _exactly(self, slopes: sparse.csr_array) -> Array:
        """Take a product for each function, or for each step that any of them reads if those are fewer."""
        n_steps = len(self.steps)
        used = np.unique(slopes.indices)
        variance = np.zeros(slopes.shape[0])
        if len(variance) <= len(used):
            for block in blocks(len(variance), n_steps):
                columns = slopes[block].toarray().T
                variance[block] = (columns * self.whole(columns)).sum(axis=0)
            return variance
        for block in blocks(len(used), max(n_steps, len(variance))):
            units = 1.0 * (np.arange(n_steps)[:, None] == used[block])
            variance += ((slopes @ units) * (slopes @ self.whole(units))).sum(axis=1)
        return variance


@dataclass(frozen=True)
class LevelErrors:
    """The errors of a fit's levels: their regression on the other parameters, and the residual variance.

    Attributes
    ----------
    moves : (directions, steps)
        The levels' expected change along each row of a root of the other parameters' covariance.
    noise
        Gives the residual variances, before the `overlap` is subtracted.
    overlap : (directions, steps) or None
        Components that both `moves` and `noise` include, whose squares are subtracted to avoid counting them twice.
    """

    moves: Array
    noise: Noise
    overlap: Array | None = None

    @cached_property
    def _by_step(self) -> tuple[Array, Array | None]:
        """The `moves` and the `overlap`, laid out as a sparse product reads them."""
        return np.ascontiguousarray(self.moves.T), None if self.overlap is None else np.ascontiguousarray(
            self.overlap.T
        )

    def along(self, slopes: sparse.csr_array) -> Array:
        """Return each function's expected changes, as (functions, directions)."""
        return slopes @ self._by_step[0]

    def variance_left(self, slopes: sparse.csr_array) -> Array:
        """Return each function's variance, given the other parameters."""
        variance = self.noise(slopes)
        if self.overlap is not None:
            variance = variance - ((slopes @ self._by_step[1]) ** 2).sum(axis=1)
        return np.maximum(variance, 0.0)
