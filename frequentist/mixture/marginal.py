"""The likelihood with random effects (Zeng and Lin, 2007). Not from the paper, whose section 6 leaves families open.

    H(T) = -x'beta - z'alpha_j - w'b + e_j

The effects of one grouping, or of two nested ones, are integrated out by the rules of `adaptive`. Those of any others
are coefficients, as `effects` lays out. With l_m(u) the log-likelihood of a mixture of `points` given u, a group adds

    log E exp{sum of l_m(u) over its outcomes} - log E exp{sum of l_m(u) over its entries}

if it is a family. A centre has its entries subtracted inside the first expectation. Each expectation is an *integral*.

The information is Louis's, twice over: what it would be with the subgroups and u known, less the variance of the score
over the subgroups, and less its variance over u. The last couples all of a group's levels of H, so it is kept as outer
products for conjugate gradients.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from frequentist.arrays import Array, GroupSum, summation_matrix
from frequentist.mixture.adaptive import Integrals
from frequentist.mixture.banded import Information, OuterProducts
from frequentist.mixture.effects import Layout
from frequentist.mixture.likelihood import SAFEGUARD_RIDGE, Evaluation, Jumps, Likelihood, Scores
from frequentist.mixture.points import Points, Terms, add_up, psi_curvature
from frequentist.mixture.sample import Parameters, Penalty, Sample
from frequentist.survival.steps import Steps

# The search for the groups' modes. A step moves no predictor by much more than `LONGEST_MODE_STEP`.
MODE_TOLERANCE = 1e-4
MOST_MODE_STEPS = 40
LONGEST_MODE_STEP = 1.0
DIFFERENCE_STEP = 1e-5
# A share of the outer products that is lost only to rounding.
COMPRESSION_LOSS = 1e-10


@dataclass(frozen=True)
class _Sets:
    """Sets of points: the `points` in them (entries,), each one's set `number`, and each set's `integral` (sets,)."""

    points: Array
    number: Array
    integral: Array

    @cached_property
    def _in_order(self) -> tuple[Array, Array]:
        """The points in the order of their sets, and the size of each set."""
        return self.points[np.argsort(self.number, kind="stable")], np.bincount(
            self.number, minlength=len(self.integral)
        )

    def sums(self, values: Array) -> sparse.csr_array:
        """Return the matrix (nodes * sets, points) that adds up each set's points, times `values` (nodes, points)."""
        points, sizes = self._in_order
        starts = np.append(0, np.cumsum(np.tile(sizes, len(values)))).astype(np.int32)
        entries = (values[:, points].ravel(), np.tile(points.astype(np.int32), len(values)), starts)
        return sparse.csr_array(entries, shape=(len(values) * len(sizes), values.shape[1]))


@dataclass(frozen=True)
class Gradients:
    """Vectors in the parameters: in theta and the loadings (`dense`), in the blocks' `effects`, and in the `levels`."""

    dense: Array
    effects: sparse.csr_array
    levels: sparse.csr_array

    def combined(self, weights: sparse.csr_array) -> "Gradients":
        """Return sums of the vectors, with `weights` (sums, vectors)."""
        return Gradients(weights @ self.dense, weights @ self.effects, weights @ self.levels)

    def __add__(self, other: "Gradients") -> "Gradients":
        return Gradients(self.dense + other.dense, self.effects + other.effects, self.levels + other.levels)

    def along(self, rows: Array, coefficient_steps: Array, level_steps: Array) -> Array:
        """Return the products (steps, rows) of these vectors with steps (steps, coefficients) and (steps, levels)."""
        of_dense, of_effects = np.split(coefficient_steps.T, [self.dense.shape[1]])
        return (self.dense[rows] @ of_dense + self.effects[rows] @ of_effects + self.levels[rows] @ level_steps.T).T


@dataclass(frozen=True)
class Given:
    """The integrals at some parameters.

    Attributes
    ----------
    value
        What they add to the log-likelihood.
    nodes, chances : (nodes, dimensions, integrals), (nodes, integrals)
        The values of u, and their chances given the group's outcomes or entries.
    terms
        With a leading axis of nodes.
    """

    value: float
    nodes: Array
    chances: Array
    terms: Terms


@dataclass(frozen=True)
class GroupEffects:
    """The law of each group's u given its outcomes: the `mean` (groups, dimensions), and the `covariance`.

    `slopes` has the mean's derivatives in the parameters, with a vector for each of its entries in order. `with_outer`
    (groups, dimensions, outer dimensions) is u's covariance with the effects of an outer grouping that is integrated.
    """

    mean: Array
    covariance: Array
    slopes: Gradients
    with_outer: Array


class _Sums:
    """The information, as it is added up. The coefficients are the `n_dense`, and then the blocks' effects."""

    def __init__(self, n_dense: int, n_coefficients: int, gaps: Array) -> None:
        self.dense = slice(n_dense)
        self.effects = slice(n_dense, None)
        # Only the corner's lower blocks are filled.
        self.corner = np.zeros((n_coefficients, n_coefficients))
        self.border = np.zeros((len(gaps) + 1, n_coefficients))
        self.diagonal = np.zeros(len(gaps) + 1)
        self.gaps = gaps
        self.coupling: sparse.csr_array | None = None
        self.products: OuterProducts | None = None

    def add_all_but_levels(self, vectors: Gradients, weights: Array) -> OuterProducts:
        """Add the `vectors`' weighted outer products, and return the part in the levels alone, which is left out."""
        weighted = weights[:, None] * vectors.dense
        self.corner[self.dense, self.dense] += vectors.dense.T @ weighted
        self.border[:, self.dense] += vectors.levels.T @ weighted
        if vectors.effects.shape[1]:
            self.corner[self.effects, self.dense] += vectors.effects.T @ weighted
            self.add_effects(sparse.diags_array(weights) @ vectors.effects, vectors.effects, vectors.levels)
        return OuterProducts(vectors.levels, weights)

    def add_effects(self, weighted: sparse.csr_array, effects: sparse.csr_array, levels: sparse.csr_array) -> None:
        """Add the products of `weighted` vectors in the effects with others in the `effects` and the `levels`."""
        by_effect = sparse.csr_array(weighted.T)
        self.corner[self.effects, self.effects] += (by_effect @ effects).toarray()
        with_levels = (by_effect @ levels).tocoo()
        self.border[with_levels.col, self.effects.start + with_levels.row] += with_levels.data

    def add_neighbours(self, products: OuterProducts) -> None:
        """Add outer products that each hold two neighbouring levels."""
        band = products.formed()
        gaps = -band.diagonal(1)
        self.gaps = self.gaps + gaps
        self.diagonal += band.diagonal() - np.append(0.0, gaps) - np.append(gaps, 0.0)

    def add_coupling(self, products: OuterProducts) -> None:
        """Add outer products that each hold a few levels."""
        self.coupling = products.formed() if self.coupling is None else self.coupling + products.formed()

    def information(self) -> Information:
        """Return the sum."""
        self.corner[self.dense, self.effects] = self.corner[self.effects, self.dense].T
        return Information(self.corner, self.border, self.diagonal, self.gaps, self.coupling, self.products)


class MarginalLikelihood(Likelihood):
    """The log-likelihood of a stacked sample that has effects, with `n_nodes` on each axis of u. It has no weights."""

    def __init__(self, sample: Sample, n_nodes: int) -> None:
        outcome = sample.outcome
        self.sample = sample
        self.n_nodes = n_nodes
        self.steps = Steps.at(outcome.event_times, sample.baseline[outcome.event], sample.n_baselines)
        self._points = points = Points(sample, self.steps, has_every_row=True)
        self._n_exact = 0 if sample.is_grouped else int(outcome.event.sum())
        self.ties = np.bincount(points.level_index[: self._n_exact], minlength=len(self.steps))
        self._by_level = GroupSum(points.level_index, len(self.steps))

        layout = Layout.of(sample)
        integrated = layout.integrated[-1] if layout.integrated else None
        rows = points.rows[points.example]
        group = np.zeros(len(rows), int) if integrated is None else integrated.group[rows]
        self.n_groups = 1 if integrated is None else integrated.n_groups
        is_apart = points.is_entry & (integrated is not None and integrated.is_family)
        entered, of_entry = np.unique(group[is_apart], return_inverse=True)
        self._integral_of_mixture = group.copy()
        self._integral_of_mixture[is_apart] = self.n_groups + of_entry
        self._integral = self._integral_of_mixture[points.mixture]
        self._outer_sign = np.append(np.ones(self.n_groups), -np.ones(len(entered)))
        self._inner_sign = np.where(points.is_entry & ~is_apart, -1.0, 1.0)
        parent = np.zeros(len(self._outer_sign), int)
        if is_nested := len(layout.integrated) > 1:
            parent[self._integral_of_mixture] = layout.integrated[0].group[rows]
        self._nesting = Integrals(self._outer_sign, parent, layout.spans[0][1].stop if is_nested else 0)
        every_point = np.arange(len(points))
        self._integrals = _Sets(every_point, self._integral, np.arange(len(self._outer_sign)))
        self._mixtures = _Sets(every_point, points.mixture, self._integral_of_mixture)
        self._set_layout(layout)

    def _set_layout(self, layout: Layout) -> None:
        points = self._points
        self.layout = layout
        cause = self.sample.baseline[points.rows] // self.sample.n_strata
        # A pseudo-row stands for no one, so it has no effects.
        is_real = ~points.is_pseudo_row
        self._loading_columns = layout.loading_columns(points.rows, cause) * is_real
        self._block_columns = sparse.csr_array(
            sparse.diags_array(1.0 * is_real) @ layout.block_columns(points.rows, cause)
        )
        self._dimension = np.nonzero(layout.is_loading)[2]
        # Each search for the modes starts where the last one ended.
        self._modes = np.zeros((layout.n_dimensions, len(self._outer_sign)))

    def with_layout(self, layout: Layout) -> "MarginalLikelihood":
        """Return the same likelihood with the integrated terms in another order."""
        moved = copy.copy(self)
        moved._set_layout(layout)
        return moved

    def with_penalty(self, penalty: Penalty) -> "MarginalLikelihood":
        """Return the same likelihood with a `penalty` on all its coefficients."""
        penalised = copy.copy(self)
        penalised.sample = replace(self.sample, penalty=penalty)
        return penalised

    def _terms(self, fixed: Array, loadings: Array, nodes: Array) -> Terms:
        """Return the terms at the `nodes`, from the points' `fixed` residuals and `loadings` (dimensions, points)."""
        effects = np.zeros((len(nodes), 1, len(self._points)))
        for own_nodes, own_loadings in zip(nodes.swapaxes(0, 1), loadings):
            effects[:, 0] += own_nodes[:, self._integral] * own_loadings
        return self._points.terms(fixed + effects)

    def _slopes_in_mixtures(self, terms: Terms) -> Array:
        """Return the derivative of each integrand's logarithm in each residual: (nodes, subgroups, points)."""
        if len(self.sample.laws) == 1:
            return self._inner_sign[self._points.mixture] * terms.factor * terms.rate
        return (self._inner_sign * terms.posterior)[..., self._points.mixture] * terms.factor * terms.rate

    def _adapted(self, fixed: Array, loadings: Array) -> tuple[Array, Array]:
        """Return each integrand's mode (dimensions, integrals), and a root of its covariance (integrals, ...).

        The curvature is differenced from the gradient.
        """
        n_dimensions, n_integrals = self._modes.shape
        mode = self._modes
        trials = DIFFERENCE_STEP * np.eye(n_dimensions + 1, n_dimensions, -1)[:, :, None]
        longest = LONGEST_MODE_STEP / max(np.sqrt((loadings**2).sum(axis=0).mean()), 0.1)
        for _ in range(MOST_MODE_STEPS):
            slopes = self._slopes_in_mixtures(self._terms(fixed, loadings, mode + trials)).sum(axis=1)
            gradients = np.nan_to_num(add_up(slopes[:, None] * loadings, self._integral, n_integrals))
            curvature = ((gradients[0] - gradients[1:]) / DIFFERENCE_STEP).transpose(2, 0, 1)
            root, standard_step = self._nesting.newton_step(mode, gradients[0], curvature)
            step = np.einsum("iab,bi->ai", root, standard_step)
            mode = mode + step / np.maximum(self._nesting.largest(np.abs(step).max(axis=0)) / longest, 1.0)
            if np.abs(standard_step).max() < MODE_TOLERANCE:
                break
        self._modes = mode
        return mode, root

    def given(self, at: Parameters) -> Given:
        """Return the integrals."""
        points = self._points
        layout = self.layout
        theta, loadings, effects = np.split(at.coefficients, [layout.n_fixed, layout.loadings.stop])
        shared = at.levels[points.level_index] + self._block_columns @ effects
        fixed = self.sample.maps @ theta @ points.design.T + points.offset + shared
        on_points = (np.eye(layout.n_dimensions)[self._dimension].T * loadings) @ self._loading_columns
        n_integrals = len(self._outer_sign)
        mode, root = self._adapted(fixed, on_points) if layout.n_dimensions else (self._modes, np.zeros((1, 0, 0)))
        rule = self._nesting.rule(self.n_nodes, mode, root)
        terms = self._terms(fixed, on_points, rule.nodes)
        at_nodes = add_up(self._inner_sign * terms.value, self._integral_of_mixture, n_integrals)
        value, chances = self._nesting.summed(rule, at_nodes)
        return Given(value, rule.nodes, chances, terms)

    def _gradients(self, sets: _Sets, slopes: Array, nodes: Array, chances: Array | None = None) -> Gradients:
        """Return ``sum of slope v`` over each set's points and the subgroups, at each node.

        v is the residual's derivative in the parameters, and `slopes` is (nodes, subgroups, points). With the nodes'
        `chances` (nodes, integrals), each vector has its mean over the nodes taken off.
        """
        points = self._points
        total = slopes.sum(axis=1)
        in_loadings = np.empty((len(nodes), len(sets.integral), len(self._dimension)))
        for place, (column, dimension) in enumerate(zip(self._loading_columns, self._dimension)):
            sums = add_up((total * column)[:, sets.points], sets.number, len(sets.integral))
            in_loadings[:, :, place] = sums * nodes[:, dimension, sets.integral]
        if chances is not None:
            in_loadings -= np.einsum("qs,qsk->sk", chances, in_loadings)
            slopes = slopes - np.einsum("qa,qja->ja", chances[:, self._integral], slopes)
            total = slopes.sum(axis=1)

        sums = sets.sums(total)
        maps = self.sample.maps
        in_theta = sums @ (points.design @ maps[0])
        for j in range(1, len(maps)):
            in_theta += sets.sums(slopes[:, j]) @ (points.design @ (maps[j] - maps[0]))
        level_index = points.level_index.astype(np.int32)[sums.indices]
        in_levels = sparse.csr_array((sums.data, level_index, sums.indptr), shape=(sums.shape[0], len(self.steps)))
        dense = np.hstack([in_theta, in_loadings.reshape(len(in_theta), -1)])
        return Gradients(dense, sums @ self._block_columns, in_levels)

    def _in_dense(self, weight: Array, nodes: Array) -> Array:
        """Return each point's ``sum of weight v`` in theta and the loadings. `weight` is (nodes, subgroups, points)."""
        by_subgroup = zip(weight.sum(axis=0), self.sample.maps)
        in_theta = sum((own[:, None] * self._points.design) @ own_map for own, own_map in by_subgroup)
        total = weight.sum(axis=1)
        moments = [np.einsum("qa,qa->a", total, own[:, self._integral]) for own in nodes.swapaxes(0, 1)]
        in_loadings = [column * moments[dimension] for column, dimension in zip(self._loading_columns, self._dimension)]
        return np.column_stack([in_theta, *in_loadings])

    def _weights(self, given: Given) -> Array:
        """Return the signed chance of each node and subgroup, as (nodes, subgroups, mixtures)."""
        of_nodes = (self._outer_sign * given.chances)[:, self._integral_of_mixture] * self._inner_sign
        return of_nodes[:, None] * given.terms.posterior

    def evaluate(self, at: Parameters, *, safeguarded: bool = False) -> Evaluation:
        """Return the log-likelihood, with its score and information. If `safeguarded`, only positive parts are kept."""
        points = self._points
        given = self.given(at)
        terms = given.terms
        jumps = Jumps.of(self.steps, self.ties, at.levels)
        weights = self._weights(given)
        at_points = weights[..., points.mixture]
        slopes = at_points * terms.factor * terms.rate
        by_point = slopes.sum(axis=(0, 1))
        in_coefficients = np.append(self._in_dense(slopes, given.nodes).sum(axis=0), by_point @ self._block_columns)
        score = Parameters(in_coefficients, jumps.score + self._by_level(by_point))
        del slopes

        sums = _Sums(self.layout.loadings.stop, len(in_coefficients), jumps.information)
        if safeguarded:
            at_points *= (
                (at_points > 0) * (points.sign > 0) * (np.abs(terms.rate_slope) + SAFEGUARD_RIDGE * terms.rate**2)
            )
        else:
            at_points *= -terms.factor * terms.rate_slope
        self._add_points(sums, at_points, given.nodes)
        del at_points
        if self.sample.is_grouped:
            self._add_rises(sums, given, weights[..., points.mixture_of_event], safeguarded)
        if not safeguarded and self.sample.has_uncertain_membership:
            self._subtract_variance_over_subgroups(sums, given, weights)
        if not safeguarded and len(given.nodes) > 1:
            self._subtract_variance_over_effects(sums, given)
        evaluation = Evaluation(jumps.value + given.value, score, sums.information())
        return evaluation.penalised(self.sample.penalty, at)

    def _subtract_variance_over_effects(self, sums: _Sums, given: Given) -> None:
        """Subtract each integral's variance of the score.

        In an outer group, the part of that which is due to v gives way to the variance of the whole group's score.
        """
        scores = self._centred_scores(given)
        signed = -(self._outer_sign * given.chances).ravel()
        parts = [self._compressed(sums.add_all_but_levels(scores, signed), given.chances)]
        if self._nesting.n_outer:
            chances, means, of_parents = self._scores_given_outer(given, scores)
            parts.append(sums.add_all_but_levels(means, (self._outer_sign * chances).ravel()))
            parts.append(sums.add_all_but_levels(of_parents, -chances[:, self._nesting.first_of_parents].ravel()))
            vectors = sparse.vstack([part.vectors for part in parts], format="csr")
            parts = [OuterProducts(vectors, np.concatenate([part.weights for part in parts]))]
        sums.products = parts[0]

    def _by_outer_node(self, values: Array) -> Array:
        """Return values (nodes, ...) as (nodes of v, nodes of u, ...)."""
        return values.reshape(self.n_nodes**self._nesting.n_outer, -1, *values.shape[1:])

    def _scores_given_outer(self, given: Given, scores: Gradients) -> tuple[Array, Gradients, Gradients]:
        """Return v's chances, and at its nodes each integral's mean of the `scores`, and each outer group's score."""
        chances, to_means, to_sums = self._nesting.means_given_outer(self._by_outer_node(given.chances))
        means = scores.combined(to_means)
        return chances, means, means.combined(to_sums)

    def _compressed(self, products: OuterProducts, chances: Array) -> OuterProducts:
        """Return the same matrix with one vector for each integral, if that can be done.

        It can in Cox's model with a random intercept, where a group's vectors at all the nodes are multiples of one.
        """
        vectors = products.vectors
        by_node = vectors.data.reshape(len(chances), -1)
        starts = vectors.indptr[: chances.shape[1] + 1]
        integral = np.repeat(np.arange(chances.shape[1]), np.diff(starts))
        totals = add_up(by_node, integral, chances.shape[1])
        weights = chances * totals / np.sqrt(np.maximum((chances * totals**2).sum(axis=0), 1e-300))
        single = np.einsum("qa,qa->a", weights[:, integral], by_node)
        whole = np.einsum("qa,qa,qa->", chances[:, integral], by_node, by_node)
        if whole - single @ single > COMPRESSION_LOSS * whole:
            return products
        shape = (chances.shape[1], vectors.shape[1])
        return OuterProducts(
            sparse.csr_array((single, vectors.indices[: len(single)].copy(), starts.copy()), shape=shape),
            -self._outer_sign,
        )

    def _centred_scores(self, given: Given) -> Gradients:
        """Return each integral's score at each node, less its mean over the nodes."""
        return self._gradients(self._integrals, self._slopes_in_mixtures(given.terms), given.nodes, given.chances)

    def _add_points(self, sums: _Sums, weight: Array, nodes: Array) -> None:
        """Add ``sum of weight v v'`` over the nodes, subgroups and points."""
        points = self._points
        theta = slice(self.layout.n_fixed)
        for own, own_map in zip(weight.sum(axis=0), self.sample.maps):
            sums.corner[theta, theta] += own_map.T @ (points.design.T @ (own[:, None] * points.design)) @ own_map
        for place, (column, dimension) in enumerate(zip(self._loading_columns, self._dimension), start=theta.stop):
            of_loading = column * nodes[:, None, dimension, self._integral]
            with_loading = self._in_dense(weight * of_loading, nodes).sum(axis=0)
            sums.corner[place, sums.dense] = sums.corner[sums.dense, place] = with_loading
        in_dense = self._in_dense(weight, nodes)
        total = weight.sum(axis=(0, 1))
        sums.border[:, sums.dense] += self._by_level(in_dense)
        sums.diagonal += self._by_level(total)
        if self._block_columns.shape[1]:
            sums.corner[sums.effects, sums.dense] += self._block_columns.T @ in_dense
            in_levels = summation_matrix(points.level_index, len(self.steps)).T
            sums.add_effects(sparse.diags_array(total) @ self._block_columns, self._block_columns, in_levels)

    @cached_property
    def _rises(self) -> tuple[_Sets, _Sets]:
        """The points of each grouped event's own rise a_c, and of its whole rise a."""
        points = self._points
        integral = self._integral_of_mixture[points.mixture_of_event]
        event = np.arange(len(integral))
        own = _Sets(np.append(points.own_before, points.own_after), np.tile(event, 2), integral)
        return own, _Sets(np.arange(points.after.stop), np.tile(event, 2 * self.sample.n_causes), integral)

    def _add_rises(self, sums: _Sums, given: Given, weight: Array, safeguarded: bool) -> None:
        """Add what the curvature of log a_c + psi(a) gives, with each event's `weight` (nodes, subgroups, events)."""
        points = self._points
        assert points.events is not None
        terms = given.terms
        of_own = weight / terms.own_rise**2
        of_whole = (0.0 if safeguarded else -points.events.share_of_psi) * weight * psi_curvature(terms.whole_rise)
        has_one_cause = self.sample.n_causes == 1
        own_rises, whole_rises = self._rises
        for j, is_own in enumerate(np.eye(len(self.sample.laws))):
            slopes = terms.rate * is_own[:, None]
            slopes[..., points.after] *= -1
            of_band = of_own[:, j] + of_whole[:, j] if has_one_cause else of_own[:, j]
            sums.add_neighbours(
                sums.add_all_but_levels(self._gradients(own_rises, slopes, given.nodes), of_band.ravel())
            )
            if not has_one_cause:
                vectors = self._gradients(whole_rises, slopes, given.nodes)
                sums.add_coupling(sums.add_all_but_levels(vectors, of_whole[:, j].ravel()))

    def _subtract_variance_over_subgroups(self, sums: _Sums, given: Given, weights: Array) -> None:
        """Subtract ``w_j w_l (s_j - s_l) (s_j - s_l)'`` for each pair of subgroups, as `SubjectLikelihood` does."""
        terms = given.terms
        unit = np.eye(len(self.sample.laws))
        for j, other in zip(*np.triu_indices(len(unit), 1)):
            slopes = terms.factor * terms.rate * (unit[j] - unit[other])[:, None]
            pair_weights = -(weights[:, j] * terms.posterior[:, other]).ravel()
            sums.add_coupling(
                sums.add_all_but_levels(self._gradients(self._mixtures, slopes, given.nodes), pair_weights)
            )

    def row_scores(self, at: Parameters) -> Iterator[Scores]:
        """Yield the points' scores. Those of one group add up to its own."""
        points = self._points
        given = self.given(at)
        slopes = self._weights(given)[..., points.mixture] * given.terms.factor * given.terms.rate
        by_point = slopes.sum(axis=(0, 1))
        in_effects = (sparse.diags_array(by_point) @ self._block_columns).toarray()
        of_jump = Jumps.of(self.steps, self.ties, at.levels).slopes[points.level_index]
        of_jump[self._n_exact :] = 0.0
        levels = [(points.level_index, by_point + of_jump), (np.maximum(points.level_index - 1, 0), -of_jump)]
        yield Scores(points.rows, np.hstack([self._in_dense(slopes, given.nodes), in_effects]), levels)

    def group_effects(self, at: Parameters) -> list[GroupEffects]:
        """Return each integrated grouping's effects. A mean's derivative is its covariance with the whole score."""
        given = self.given(at)
        n_integrals = len(self._outer_sign)
        n_outer = self._nesting.n_outer
        groups = np.arange(self.n_groups)
        chances = given.chances[:, groups]
        mean = np.einsum("qg,qag->ga", chances, given.nodes[:, :, groups])
        centred = given.nodes[:, :, groups] - mean.T
        covariance = np.einsum("qg,qag,qbg->gab", chances, centred, centred)
        weighted = chances[:, None] * centred
        scores = self._centred_scores(given)
        v = slice(n_outer)
        u = slice(n_outer, None)
        slopes = _weighted_over_nodes(scores, weighted[:, u], groups, n_integrals)
        if not n_outer:
            return [GroupEffects(mean, covariance, slopes, covariance[:, u, v])]

        _, means, of_parents = self._scores_given_outer(given, scores)
        weighted = self._by_outer_node(weighted).sum(axis=1)
        first = self._nesting.first_of_parents
        slopes += _weighted_over_nodes(means, -weighted[:, u], groups, n_integrals)
        slopes += _weighted_over_nodes(of_parents, weighted[:, u], self._nesting.parent[groups], len(first))
        outer_slopes = _weighted_over_nodes(of_parents, weighted[:, v, first], np.arange(len(first)), len(first))
        return [
            GroupEffects(mean[first, v], covariance[first, v, v], outer_slopes, covariance[first, v, :0]),
            GroupEffects(mean[:, u], covariance[:, u, u], slopes, covariance[:, u, v]),
        ]


def _weighted_over_nodes(vectors: Gradients, weights: Array, owner: Array, n_owners: int) -> Gradients:
    """Return (groups * dimensions) sums of `vectors` (nodes * owners), with `weights` (nodes, dimensions, groups)."""
    n_nodes, n_dimensions, n_groups = weights.shape
    entries = weights.transpose(2, 1, 0)
    vector = np.broadcast_to(owner[:, None, None] + n_owners * np.arange(n_nodes), entries.shape)
    by_entry = (entries.ravel(), vector.ravel(), n_nodes * np.arange(n_groups * n_dimensions + 1))
    return vectors.combined(sparse.csr_array(by_entry, shape=(n_groups * n_dimensions, n_nodes * n_owners)))
