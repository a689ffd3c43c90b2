"""Penalised blocks of coefficients, whose sizes are estimated: smooths, and the effects of centres.

From none of the papers. In a block, group g has the coefficients ``scale_g * (L u_g)``, where u_g is standard normal
and L is a lower-triangular *root*. A smooth is a block with one term, whose groups are its curved columns. The free
entries of all the roots are the *sizes*. A size of zero is an ordinary point, and no boundary.

Near an estimate, any log-likelihood is about quadratic in the coefficients, once its baselines are profiled out. That
is the *working model*. With the unpenalised coefficients integrated out under a flat prior, it leaves
``c' x - x' P x / 2`` in the penalised ones, ``x = T u``. So the sizes have the restricted log-likelihood

    m = c' T (I + T' P T)^-1 T' c / 2 - log|I + T' P T| / 2

`estimate_sizes` alternates between fitting and maximising m. Its fixed point is that of Fellner and Schall's updates.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse, special

from frequentist.arrays import Array
from frequentist.numerics.acceleration import Anderson
from frequentist.numerics.newton import maximise, positive_definite

# Columns are scaled so that a size is on the scale of the linear predictor. Under this it counts as zero.
LEAST_SIZE = 1e-4
# The sizes that are tried for each block, since the restricted likelihood of a smooth can have two maxima.
TRIED_SIZES = np.geomspace(0.003, 300, 11)
FIRST_SIZE = 0.3
DIFFERENCE_STEP = 1e-5
MOST_ROUNDS = 60
# From these rounds on the sizes are found by Anderson's mixing; and then move only half way, to end any oscillation.
MIXED_FROM = 2
DAMPED_FROM = 15
# The rounds end when new sizes would move the coefficients by less than this squared distance, in standard errors.
TOLERANCE = 1e-11
# A profile is traced until its signed root passes `MAX_ROOT`, in steps of about `ROOT_STEP`.
MAX_ROOT = 3.5
ROOT_STEP = 0.5
MOST_PROFILE_STEPS = 25
# A size's uncertainty is averaged over the part of its profile within this signed root.
AVERAGED_ROOT = 3.2
NULL_DRAWS = 4000


@dataclass(frozen=True)
class Block:
    """Coefficients that share a penalty.

    Attributes
    ----------
    positions : (groups, terms)
        Their places among all the coefficients.
    is_free : (terms, terms)
        Marks the entries of the root that may differ from zero. It is the identity if the terms are uncorrelated.
    scale : (groups, terms), or 1
    fixed_size
        The size of a block of one term, if that is given and not estimated.
    is_smooth
        Whether its groups are a smooth's columns, and not centres or the like.
    """

    positions: Array
    is_free: Array
    scale: Array | float = 1.0
    fixed_size: float | None = None
    is_smooth: bool = False

    @classmethod
    def of_smooth(cls, positions: Array, scale: Array | float = 1.0, fixed_size: float | None = None) -> "Block":
        """Return the block of a smooth's curved columns. `positions` and `scale` are (columns,)."""
        return cls(positions[:, None], np.ones((1, 1), bool), np.reshape(scale, (-1, 1)), fixed_size, is_smooth=True)

    @property
    def n_sizes(self) -> int:
        """The number of its sizes that are estimated."""
        return int(self.is_free.sum()) if self.fixed_size is None else 0

    def root(self, sizes: Array) -> Array:
        """Return L, from the block's own `sizes`."""
        root = np.zeros(self.is_free.shape)
        root[self.is_free] = sizes if self.fixed_size is None else self.fixed_size
        return root

    def with_first(self, term: int) -> tuple["Block", Array]:
        """Return the same block with this `term` first, so that its sd is a size; and the terms' new order."""
        order = np.append(term, np.delete(np.arange(len(self.is_free)), term))
        return self.in_order(order), order

    def in_order(self, order: Array) -> "Block":
        """Return the same block with its terms in this `order`."""
        is_free = np.tril((self.is_free | self.is_free.T)[np.ix_(order, order)])
        scale = np.broadcast_to(self.scale, self.positions.shape)[:, order]
        return replace(self, positions=self.positions[:, order], is_free=is_free, scale=scale)


def lower_root(loadings: Array) -> Array:
    """Return the lower-triangular L with ``L L' = loadings loadings'``, even if that is singular."""
    # The ridge keeps the factorisation unique, so that uncorrelated terms stay apart.
    return np.linalg.cholesky(loadings @ loadings.T + 1e-14 * np.eye(len(loadings)))


def roots_of(blocks: Sequence[Block], sizes: Array) -> list[Array]:
    """Return each block's root, from all the `sizes`."""
    ends = np.cumsum([block.n_sizes for block in blocks])
    return [block.root(own) for block, own in zip(blocks, np.split(sizes, ends[:-1]))]


def precision_of(blocks: Sequence[Block], sizes: Array, n_coefficients: int) -> Array:
    """Return S (coefficients, coefficients), for the penalty ``theta' S theta / 2``."""
    precision = np.zeros((n_coefficients, n_coefficients))
    for block, root in zip(blocks, roots_of(blocks, sizes)):
        values, vectors = np.linalg.eigh(root @ root.T)
        inverse = (vectors / np.maximum(values, LEAST_SIZE**2)) @ vectors.T
        scale = np.broadcast_to(block.scale, block.positions.shape)
        precision[block.positions[:, :, None], block.positions[:, None]] = inverse / (
            scale[:, :, None] * scale[:, None]
        )
    return precision


@dataclass(frozen=True)
class Quadratic:
    """A log-likelihood without its penalty, near some `coefficients`: its `score` and `information` there.

    Baselines are profiled out of both. `is_settled` is false if whatever they leave out may still move.
    """

    coefficients: Array
    score: Array
    information: Array
    is_settled: bool = True


@dataclass(frozen=True)
class SizeProfile:
    """The profile of one sd: increasing `values`, their signed `roots`, and all the `sizes` (values, sizes) at each."""

    values: Array
    roots: Array
    sizes: Array


@dataclass(frozen=True)
class SizeTest:
    """The restricted likelihood ratio for a size of zero."""

    statistic: float
    p_value: float


def trace_profile(
    fall: Callable[[float], float], estimate: float, se: float, root_step: float = ROOT_STEP
) -> tuple[Array, Array]:
    """Follow an sd's profile each way from its `estimate`, and return increasing values with their signed roots.

    `fall` gives the drop in log-likelihood at a value, or NaN. It is called with values that move steadily outward, on
    one side and then the other. The curve includes zero if the root there is within `MAX_ROOT`. The roots are about
    `root_step` apart.
    """
    found = {estimate: 0.0}
    for direction in (-1.0, 1.0):
        value = estimate
        step = root_step * se
        for _ in range(MOST_PROFILE_STEPS):
            trial = max(value + direction * step, 0.0)
            if trial == value:
                break
            root = direction * np.sqrt(2 * np.maximum(fall(trial), 0.0))
            if np.isnan(root):
                break
            found[trial] = root
            if abs(root) > MAX_ROOT:
                break
            step *= np.clip(root_step / max(abs(root - found[value]), 1e-9), 0.5, 2.0)
            value = trial
    values, roots = np.array(sorted(found.items())).T
    return values, roots


def confidence_weights(roots: Array) -> Array:
    """Return each point's share of the law under which a profile's signed root is standard normal."""
    roots = np.maximum.accumulate(roots)
    edges = np.concatenate([[-np.inf], (roots[1:] + roots[:-1]) / 2, [np.inf]])
    weights = np.diff(special.ndtr(np.minimum(edges, AVERAGED_ROOT)))
    return weights / weights.sum()


def _growth(change: Array, covariance: Array) -> Array:
    """Return a `change` in the directions in which it adds to a `covariance`. Units do not matter."""
    values, vectors = linalg.eigh(change, positive_definite(covariance + np.diag(np.abs(np.diag(change))) * 1e-8))
    loadings = np.linalg.inv(vectors).T
    return (loadings * np.maximum(values, 0.0)) @ loadings.T


class WorkingModel:
    """The quadratic approximation to a log-likelihood, as a linear mixed model."""

    def __init__(self, blocks: Sequence[Block], quadratic: Quadratic) -> None:
        self.blocks = blocks
        self.quadratic = quadratic
        self._penalised = np.concatenate([block.positions.ravel() for block in blocks])
        self._flat = np.setdiff1d(np.arange(len(quadratic.score)), self._penalised)
        self._scale = np.concatenate([np.broadcast_to(own.scale, own.positions.shape).ravel() for own in blocks])
        self._spans = np.split(np.arange(len(self._scale)), np.cumsum([own.positions.size for own in blocks])[:-1])

        information = quadratic.information
        self._flat_covariance = np.linalg.inv(positive_definite(information[np.ix_(self._flat, self._flat)]))
        cross = information[np.ix_(self._flat, self._penalised)]
        # (flat, penalised): how the best unpenalised coefficients follow the others.
        self._follow = -self._flat_covariance @ cross
        reduced = information[np.ix_(self._penalised, self._penalised)] + cross.T @ self._follow
        # A mixture's likelihood need not be concave in a direction that the penalty holds.
        values, vectors = np.linalg.eigh(reduced * np.outer(self._scale, self._scale))
        self._information = (vectors * np.maximum(values, 0.0)) @ vectors.T
        score = quadratic.score[self._penalised] + quadratic.score[self._flat] @ self._follow
        self._linear = self._scale * score + self._information @ (quadratic.coefficients[self._penalised] / self._scale)

    def _to_effects(self, sizes: Array) -> sparse.csr_array:
        """Return T, without the scales."""
        entries = []
        columns = []
        for block, span, root in zip(self.blocks, self._spans, roots_of(self.blocks, sizes)):
            entries.append(np.tile(root.ravel(), len(block.positions)))
            columns.append(span.reshape(block.positions.shape).repeat(len(root), axis=0).ravel())
        row_lengths = np.repeat([len(own.is_free) for own in self.blocks], [len(span) for span in self._spans])
        row_starts = np.append(0, np.cumsum(row_lengths))
        return sparse.csr_array((np.concatenate(entries), np.concatenate(columns), row_starts))

    def _solved(self, sizes: Array) -> tuple[sparse.csr_array, Array, Array, Array, float]:
        """Return T, T' P, (I + T' P T)^-1, the best u, and m."""
        to_effects = self._to_effects(sizes)
        weighted = to_effects.T @ self._information
        factor = linalg.cho_factor(np.eye(len(weighted)) + to_effects.T @ weighted.T, lower=True)
        inverse = linalg.cho_solve(factor, np.eye(len(weighted)))
        linear = to_effects.T @ self._linear
        standard = inverse @ linear
        return to_effects, weighted, inverse, standard, linear @ standard / 2 - np.log(np.diag(factor[0])).sum()

    def _with_scores(self, sizes: Array) -> tuple[float, list[Array]]:
        """Return m, and `size_scores`. The gradient in T is ``(c - P T u) u' - P T (I + T' P T)^-1``."""
        _, weighted, inverse, standard, value = self._solved(sizes)
        residual = self._linear - standard @ weighted
        scores = []
        for block, span in zip(self.blocks, self._spans):
            own = span.reshape(block.positions.shape)
            traces = np.einsum("xga,xgb->gab", weighted[:, own], inverse[:, own])
            by_group = residual[own][:, :, None] * standard[own][:, None] - traces
            scores.append(by_group[:, block.is_free][:, : block.n_sizes])
        return value, scores

    def size_scores(self, sizes: Array) -> list[Array]:
        """Return, for each block, each group's part of m's gradient in the block's sizes: (groups, sizes)."""
        return self._with_scores(sizes)[1]

    def restricted_likelihood(self, sizes: Array) -> tuple[float, Array]:
        """Return m, and its gradient in the sizes."""
        value, scores = self._with_scores(sizes)
        return value, np.concatenate([own.sum(axis=0) for own in scores])

    def _with_curvature(self, sizes: Array, free: Array) -> tuple[float, Array, Array]:
        """Return m, with its gradient and information in the sizes numbered `free`."""
        value, gradient = self.restricted_likelihood(sizes)
        steps = DIFFERENCE_STEP * (np.abs(sizes) + 0.01)
        moved = [self.restricted_likelihood(sizes + step)[1] for step in np.diag(steps)[free]]
        information = (gradient - np.reshape(moved, (len(free), len(sizes))))[:, free] / steps[free, None]
        return value, gradient[free], (information + information.T) / 2

    def _maximum(self, start: Array, free: Array) -> tuple[Array, float]:
        """Maximise m over the sizes numbered `free`."""

        def filled(values: Array) -> Array:
            sizes = start.copy()
            sizes[free] = values
            return sizes

        # Zero is stationary in any size, so no search starts there.
        first = np.where(np.abs(start[free]) < 10 * LEAST_SIZE, 10 * LEAST_SIZE, start[free])
        longest = max(1.0, np.abs(start).max(initial=0.0))
        best = maximise(lambda values: self._with_curvature(filled(values), free), first, max_step=longest)
        return filled(np.where(np.abs(best.x) < LEAST_SIZE, 0.0, best.x)), best.value

    def _first_size(self, block: int) -> int:
        return sum(own.n_sizes for own in self.blocks[:block])

    def best_sizes(self, start: Array, *, scan: bool) -> Array:
        """Return the sizes that maximise m. With `scan`, each block of one size first tries `TRIED_SIZES`."""
        sizes = start
        for number, block in enumerate(self.blocks):
            if scan and block.n_sizes == 1:
                is_own = np.arange(len(sizes)) == self._first_size(number)
                trials = [sizes, *(np.where(is_own, size, sizes) for size in TRIED_SIZES)]
                sizes = max(trials, key=lambda trial: self._solved(trial)[-1])
        return self._maximum(sizes, np.arange(len(sizes)))[0]

    def posterior(self, sizes: Array) -> tuple[Array, Array]:
        """Return the best coefficients for these `sizes`, and their covariance, which is (P + S)^-1."""
        to_effects, _, inverse, standard, _ = self._solved(sizes)
        quadratic = self.quadratic
        change = self._scale * (to_effects @ standard) - quadratic.coefficients[self._penalised]
        # (coefficients, penalised): how all of them follow the penalised ones.
        follow = np.zeros((len(quadratic.score), len(change)))
        follow[self._flat] = self._follow
        follow[self._penalised] = np.eye(len(change))
        coefficients = quadratic.coefficients + follow @ change
        coefficients[self._flat] += self._flat_covariance @ quadratic.score[self._flat]
        loadings = (follow * self._scale) @ to_effects
        covariance = loadings @ inverse @ loadings.T
        covariance[np.ix_(self._flat, self._flat)] += self._flat_covariance
        return coefficients, covariance

    def size_covariance(self, sizes: Array) -> Array:
        """Return the inverse of m's information, with no variance in any direction that is flat."""
        values, vectors = np.linalg.eigh(self._with_curvature(sizes, np.arange(len(sizes)))[2])
        is_curved = values > 1e-6
        return (vectors[:, is_curved] / values[is_curved]) @ vectors[:, is_curved].T

    def degrees_of_freedom(self, sizes: Array) -> list[float]:
        """Return each block's effective number of coefficients."""
        shrinkage = np.diag(self._solved(sizes)[2])
        return [float((1 - shrinkage[span]).sum()) for span in self._spans]

    def _sizes_for(self, other: "WorkingModel", sizes: Array, block: int, order: Array) -> Array:
        """Return these `sizes` as those of the `other` model, which has a block's terms in this `order`."""
        own = slice(self._first_size(block), self._first_size(block + 1))
        moved = sizes.copy()
        moved[own] = lower_root(roots_of(self.blocks, sizes)[block][order])[other.blocks[block].is_free]
        return moved

    def _reordered(self, sizes: Array, block: int, term: int, is_last: bool) -> tuple["WorkingModel", Array, Array]:
        """Return the model and the sizes with a block's `term` first or last, and the terms' new order."""
        order = np.roll(self.blocks[block].with_first(term)[1], -1 if is_last else 0)
        blocks = [own.in_order(order) if number == block else own for number, own in enumerate(self.blocks)]
        model = WorkingModel(blocks, self.quadratic) if (np.diff(order) < 0).any() else self
        return model, self._sizes_for(model, sizes, block, order), order

    def fall_at_zero(self, sizes: Array, block: int, term: int) -> float:
        """Return how far m falls from its maximum at `sizes` when one `term` of a `block` has an sd of zero."""
        model, estimate, _ = self._reordered(sizes, block, term, is_last=False)
        is_held = np.arange(len(sizes)) == self._first_size(block)
        return (
            model._solved(estimate)[-1] - model._maximum(np.where(is_held, 0.0, estimate), np.flatnonzero(~is_held))[1]
        )

    def profile(self, sizes: Array, block: int, term: int, *, given_others: bool = False) -> SizeProfile:
        """Return the profile of m in the sd of one `term` of a `block`, or in its sd `given_others` of the block.

        With G groups an sd's signed root is centred near ``sqrt(2 / (G - 1)) / 3``, and not zero, so that is taken off.
        """
        model, estimate, order = self._reordered(sizes, block, term, is_last=given_others)
        held = self._first_size(block + 1) - 1 if given_others else self._first_size(block)
        others = np.delete(np.arange(len(sizes)), held)
        maximum = model._solved(estimate)[-1]
        sd = float(estimate[held]) if estimate[held] > LEAST_SIZE else 0.0
        found = {sd: estimate}

        def fall(value: float) -> float:
            start = found[min(found, key=lambda tried: abs(tried - value))].copy()
            start[held] = value
            found[value], height = model._maximum(start, others)
            return maximum - height

        # A rough error, from one group's information and the number of groups.
        of_term = np.diag(model._information)[model._spans[block]].reshape(-1, len(order))[:, order == term]
        variance_se = np.sqrt(2 / max(((of_term / (1 + sd**2 * of_term)) ** 2).sum(), 1e-12))
        values, roots = trace_profile(fall, sd, np.sqrt(sd**2 + variance_se) - sd)
        in_own_order = [model._sizes_for(self, found[value], block, np.argsort(order)) for value in values]
        own = self.blocks[block]
        centre = 0.0 if own.is_smooth else np.sqrt(2 / max(len(own.positions) - 1, 1)) / 3
        return SizeProfile(values, roots - centre, np.array(in_own_order))

    def added_covariance(self, sizes: Array, profiles: Mapping[tuple[int, int], SizeProfile]) -> Array:
        """Return what the uncertainty of the sizes adds to the coefficients' covariance.

        Each sd in turn is averaged over its profile, by `confidence_weights`. With few groups that widens an interval
        about as Student's t would, and it still does so where an sd is estimated as zero. A correlation that is
        estimated as 1 may stay so along those profiles. So the same is done with each term's sd given the others, and
        the result is as wide as both.
        """
        estimate, covariance = self.posterior(sizes)

        def averaged(over: Iterable[SizeProfile]) -> Array:
            added = np.zeros(covariance.shape)
            for profile in over:
                for weight, own_sizes in zip(confidence_weights(profile.roots), profile.sizes):
                    mean, own_covariance = self.posterior(own_sizes)
                    added += weight * (own_covariance - covariance + np.outer(mean - estimate, mean - estimate))
            return added

        added = _growth(averaged(profiles.values()), covariance)
        correlated = [key for key in profiles if np.tril(self.blocks[key[0]].is_free, -1).any()]
        if correlated:
            given_others = {key: self.profile(sizes, *key, given_others=True) for key in correlated}
            added += _growth(averaged(({**profiles, **given_others}).values()) - added, covariance)
        return added

    def z_without(self, sizes: Array, block: int, place: int, score_covariance: Array | None = None) -> float:
        """Return the z statistic of the unpenalised coefficient at `place`, in the model without a `block`."""
        is_own = np.isin(np.arange(len(sizes)), np.arange(self._first_size(block), self._first_size(block + 1)))
        coefficients, covariance = self.posterior(np.where(is_own, 0.0, sizes))
        variance = covariance[place, place]
        if score_covariance is not None:
            variance += covariance[place] @ (score_covariance - self.quadratic.information) @ covariance[place]
        return float(coefficients[place] / np.sqrt(variance))

    def test_of_size(self, sizes: Array, block: int, score_covariance: Array | None = None) -> SizeTest:
        """Test that a `block` of one term has a size of zero, with the others at their `sizes`.

        In the eigenvectors of the block's information, with eigenvalues d_i and standardised scores z_i,

            statistic = max over t of sum_i {z_i^2 t d_i / (1 + t d_i) - log(1 + t d_i)}

        Its null law is simulated, and smoothed as a mass at zero and a scaled chi-square (Greven and others, 2008). A
        `score_covariance` (coefficients, coefficients) takes the place of the information, for a robust test.
        """
        span = self._spans[block]
        to_effects = self._to_effects(sizes).toarray()
        to_effects[:, span] = 0.0
        weighted = self._information @ to_effects
        # (block, penalised): takes a score to its part that the other blocks do not explain.
        unexplained = np.eye(len(weighted))[span]
        unexplained -= weighted[span] @ np.linalg.solve(np.eye(len(weighted)) + to_effects.T @ weighted, to_effects.T)
        values, vectors = np.linalg.eigh(unexplained @ self._information[:, span])
        is_informed = values > 1e-10 * max(values.max(), 1e-300)
        if not is_informed.any():
            return SizeTest(np.nan, np.nan)
        values = values[is_informed]
        to_standard = (vectors[:, is_informed] / np.sqrt(values)).T @ unexplained

        null_covariance = np.eye(len(values))
        if score_covariance is not None:
            of_scores = np.zeros((len(values), len(score_covariance)))
            of_scores[:, self._penalised] = to_standard * self._scale
            of_scores[:, self._flat] = (to_standard * self._scale) @ self._follow.T
            null_covariance += of_scores @ (score_covariance - self.quadratic.information) @ of_scores.T
        # The eigenvectors' signs are arbitrary, so they are fixed by the scores, and the draws do not depend on them.
        observed = to_standard @ self._linear
        signs = np.where(observed < 0, -1.0, 1.0)
        spread, directions = np.linalg.eigh(null_covariance * np.outer(signs, signs))
        root = (directions * np.sqrt(np.maximum(spread, 0.0))) @ directions.T
        simulated = np.random.default_rng(0).standard_normal((NULL_DRAWS, len(values))) @ root

        signal = np.outer(np.geomspace(0.01 / values.max(), 1e4 / values.min(), 400), values)
        ratios = np.vstack([observed, simulated]) ** 2 @ (signal / (1 + signal)).T - np.log1p(signal).sum(axis=1)
        statistics = np.maximum(ratios.max(axis=1), 0.0)
        positive = statistics[1:][statistics[1:] > 0]
        if not statistics[0] or not len(positive):
            return SizeTest(float(statistics[0]), 1.0 if not statistics[0] else 0.0)
        tail = len(positive) / NULL_DRAWS * special.chdtrc(1, statistics[0] / positive.mean())
        return SizeTest(float(statistics[0]), float(tail))


@dataclass(frozen=True)
class Sized:
    """The estimated `sizes`, the working `model` at the last fit, and how the rounds went."""

    model: WorkingModel
    sizes: Array
    converged: bool
    rounds: int

    @property
    def roots(self) -> list[Array]:
        """Each block's root."""
        return roots_of(self.model.blocks, self.sizes)

    @property
    def precision(self) -> Array:
        """The penalty S."""
        return precision_of(self.model.blocks, self.sizes, len(self.model.quadratic.score))

    @cached_property
    def profiles(self) -> dict[tuple[int, int], SizeProfile]:
        """The profile of each estimated sd, by the numbers of its block and term."""
        return {
            (number, term): self.model.profile(self.sizes, number, term)
            for number, block in enumerate(self.model.blocks)
            for term in range(len(block.is_free) if block.n_sizes else 0)
        }

    def added_covariance(self) -> Array:
        """Return what the uncertainty of the sizes adds to the coefficients' covariance."""
        return self.model.added_covariance(self.sizes, self.profiles)


def first_sizes(blocks: Sequence[Block]) -> Array:
    """Return the sizes to start from: uncorrelated terms, each of a moderate size."""
    by_block = [FIRST_SIZE * np.eye(len(block.is_free))[block.is_free][: block.n_sizes] for block in blocks]
    return np.concatenate([np.zeros(0), *by_block])


def _is_without_spread(blocks: Sequence[Block], sizes: Array) -> Array:
    return np.concatenate([~root.any(axis=1) for root in roots_of(blocks, sizes)])


def estimate_sizes(
    blocks: Sequence[Block],
    n_coefficients: int,
    fit: Callable[[Array], Quadratic],
    start: Array | None = None,
    tolerance: float = TOLERANCE,
) -> Sized:
    """Find the sizes that are best for the working model at their own fit.

    `fit` takes a penalty S. It maximises, or at least raises, the log-likelihood less ``theta' S theta / 2``, from
    where it last ended. Its last call is with the penalty of the sizes that are returned.
    """
    sizes = first_sizes(blocks) if start is None else start
    mixer = Anderson(memory=2, max_jump=0.1)
    for round_number in range(1, MOST_ROUNDS + 1):
        precision = precision_of(blocks, sizes, n_coefficients)
        quadratic = fit(precision)
        model = WorkingModel(blocks, quadratic)
        better = model.best_sizes(sizes, scan=start is None and round_number <= 2)
        change = model.posterior(better)[0] - model.posterior(sizes)[0]
        distance = change @ (quadratic.information + precision) @ change
        gain = model.restricted_likelihood(better)[0] - model.restricted_likelihood(sizes)[0]
        has_same_zeros = np.array_equal(_is_without_spread(blocks, better), _is_without_spread(blocks, sizes))
        converged = max(distance, gain) < tolerance * max(1.0, len(change) / 10) and has_same_zeros
        if (converged and quadratic.is_settled) or round_number == MOST_ROUNDS:
            break
        if round_number >= DAMPED_FROM:
            sizes = np.where(better == 0, 0.0, (sizes + better) / 2)
        elif round_number >= MIXED_FROM and has_same_zeros and (sizes * better >= 0).all():
            sizes = np.where(better == 0, 0.0, mixer.next(sizes, better))
        else:
            sizes = better
    return Sized(model, sizes, converged and quadratic.is_settled, round_number)
