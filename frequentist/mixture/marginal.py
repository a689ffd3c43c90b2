"""The likelihood with random effects (Zeng and Lin, 2007). Not from the paper, whose section 6 leaves families open.

    H(T) = -x'beta - z'alpha_j - w'b + e_j

The effects of one grouping, or of two nested ones, are integrated out by the rules of `adaptive`. Those of any others
are coefficients, as `effects` lays out. With l_m(u) the log-likelihood of a mixture of `points` given u, a group adds

    log E exp{sum of l_m(u) over its outcomes} - log E exp{sum of l_m(u) over its entries}

if it is a family. A centre has its entries subtracted inside the first expectation. Each expectation is an *integral*.
A proband's outcome takes the place of their entry, so the likelihood is conditioned on it. `membership` sums the
subgroups out. Under kinship each person is an integral, and `propagation` links those of a family.

The information is Louis's, twice over: what it would be with the subgroups and u known, less the variance of the score
over the subgroups, and less its variance over u. The last couples all of a group's levels of H, so it is kept as outer
products for conjugate gradients. Its rows for the membership's few parameters are differenced from the score.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from frequentist.arrays import Array, GroupSum, summation_matrix
from frequentist.mixture.adaptive import Integrals
from frequentist.mixture.banded import Information, OuterProducts
from frequentist.mixture.effects import Layout
from frequentist.mixture.likelihood import SAFEGUARD_RIDGE, Evaluation, Jumps, Likelihood, Scores
from frequentist.mixture.membership import Inheritance
from frequentist.mixture.points import Points, Terms, add_up, psi_curvature
from frequentist.mixture.propagation import Persons, Propagation, Tilted, families_by_size
from frequentist.mixture.sample import Parameters, Penalty, Sample
from frequentist.mixture.sums import Gradients, Sums, compressed
from frequentist.survival.steps import Steps

# The search for the groups' modes. A step moves no predictor by much more than `LONGEST_MODE_STEP`.
MODE_TOLERANCE = 1e-4
MOST_MODE_STEPS = 40
LONGEST_MODE_STEP = 1.0
DIFFERENCE_STEP = 1e-5
MEMBERSHIP_STEP = 1e-4
# An estimated allele frequency gains this many copies of each allele, as under Jeffreys's prior, so that it is never 0.
ADDED_ALLELES = 0.5
# A population has few rows, with weights in the thousands that multiply a rule's error. So it takes this many times the
# nodes.
FINER_FOR_POPULATION = 4
# The covariance of relatives' genotypes is found for as many nodes as make about this many mixtures.
MIXTURES_AT_ONCE = 30_000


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
    tilted
        None unless there is kinship.
    """

    value: float
    nodes: Array
    chances: Array
    terms: Terms
    tilted: Tilted | None = None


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


class MarginalLikelihood(Likelihood):
    """The log-likelihood of a stacked sample that `needs_marginal`, with `n_nodes` on each axis of u.

    Only a sample's `population` has weights, and there each row is a family.
    """

    def __init__(self, sample: Sample, n_nodes: int) -> None:
        outcome = sample.outcome
        self.sample = sample
        self.n_nodes = n_nodes
        self.steps = steps_of(sample)
        self._points = points = Points(sample, self.steps, has_every_row=True)
        self._n_exact = 0 if sample.is_grouped else int((outcome.event & ~sample.given).sum())
        exact = slice(self._n_exact)
        self.ties = np.bincount(points.level_index[exact], outcome.weights[points.rows[exact]], len(self.steps))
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
        if integrated is None:
            self._inner_sign *= outcome.weights[rows]
        else:
            self._outer_sign[group] = outcome.weights[rows]
        parent = np.zeros(len(self._outer_sign), int)
        if is_nested := len(layout.integrated) > 1 and not layout.has_kinship:
            parent[self._integral_of_mixture] = layout.integrated[0].group[rows]
        self._nesting = Integrals(self._outer_sign, parent, layout.spans[0][1].stop if is_nested else 0)
        every_point = np.arange(len(points))
        self._integrals = _Sets(every_point, self._integral, np.arange(len(self._outer_sign)))
        self._mixtures = _Sets(every_point, points.mixture, self._integral_of_mixture)
        self._set_layout(layout)

        is_free = ~points.is_pseudo_row[points.example]
        self._mixing = sample.mixing(
            rows, is_condition=points.is_entry, is_free=is_free, log_prior=points.log_membership
        )
        self._propagation = self._by_kinship(rows, is_free) if layout.has_kinship else None
        self._population = None
        if sample.population is not None:
            # Only as intervals do its many tied events fix H and say nothing else. Breslow's form would shrink effects.
            self._population = MarginalLikelihood(replace(sample.population, tie_form="interval"), n_nodes)

    def _by_kinship(self, rows: Array, is_free: Array) -> Propagation:
        """Link the integrals of each family's outcomes, and those of its conditions. Each mixture has one of `rows`."""
        assert self.sample.relatives is not None
        row_of_integral = np.zeros(len(self._outer_sign), int)
        row_of_integral[self._integral_of_mixture] = rows
        is_kinship = [own.is_kinship for own in self.layout.integrated]
        families = families_by_size(self.sample.relatives.take(row_of_integral), self._outer_sign < 0, is_kinship)
        return Propagation(families, self._mixing, self._integral_of_mixture, is_free)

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

    def _residuals(self, fixed: Array, loadings: Array, nodes: Array) -> Array:
        """Return the residuals at the `nodes`, from the points' `fixed` ones and `loadings` (dimensions, points)."""
        effects = np.zeros((len(nodes), 1, len(self._points)))
        for own_nodes, own_loadings in zip(nodes.swapaxes(0, 1), loadings):
            effects[:, 0] += own_nodes[:, self._integral] * own_loadings
        return fixed + effects

    def _terms(self, residuals: Array, of_membership: Array) -> Terms:
        return self._points.terms(residuals, lambda log_likelihood: self._mixing.mix(log_likelihood, of_membership))

    def _slopes_in_mixtures(self, terms: Terms) -> Array:
        """Return the derivative of each integrand's logarithm in each residual: (nodes, subgroups, points)."""
        if len(self.sample.laws) == 1:
            return self._inner_sign[self._points.mixture] * terms.factor * terms.rate
        return (self._inner_sign * terms.posterior)[..., self._points.mixture] * terms.factor * terms.rate

    def _adapted(self, fixed: Array, loadings: Array, of_membership: Array) -> tuple[Array, Array]:
        """Return each integrand's mode (dimensions, integrals), and a root of its covariance (integrals, ...).

        The curvature is differenced from the gradient.
        """
        n_dimensions, n_integrals = self._modes.shape
        mode = self._modes
        trials = DIFFERENCE_STEP * np.eye(n_dimensions + 1, n_dimensions, -1)[:, :, None]
        longest = LONGEST_MODE_STEP / max(np.sqrt((loadings**2).sum(axis=0).mean()), 0.1)
        for _ in range(MOST_MODE_STEPS):
            terms = self._terms(self._residuals(fixed, loadings, mode + trials), of_membership)
            slopes = self._slopes_in_mixtures(terms).sum(axis=1)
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
        theta, loadings, effects, of_membership = layout.split(at.coefficients)
        shared = at.levels[points.level_index] + self._block_columns @ effects
        fixed = self.sample.maps @ theta @ points.design.T + points.offset + shared
        on_points = (np.eye(layout.n_dimensions)[self._dimension].T * loadings) @ self._loading_columns
        if self._propagation is not None:
            return self._given_kinship(self._propagation, at, fixed, on_points)
        n_integrals = len(self._outer_sign)
        mode, root = self._modes, np.zeros((1, 0, 0))
        if layout.n_dimensions:
            mode, root = self._adapted(fixed, on_points, of_membership)
        rule = self._nesting.rule(self.n_nodes, mode, root)
        terms = self._terms(self._residuals(fixed, on_points, rule.nodes), of_membership)
        at_nodes = add_up(self._inner_sign * terms.value, self._integral_of_mixture, n_integrals)
        value, chances = self._nesting.summed(rule, at_nodes)
        return Given(value, rule.nodes, chances, terms)

    def _given_kinship(self, propagation: Propagation, at: Parameters, fixed: Array, loadings: Array) -> Given:
        def log_likelihood(nodes: Array) -> Array:
            return self._points.given_subgroups(self._residuals(fixed, loadings, nodes))[0]

        _, free_loadings, _, of_membership = self.layout.split(at.coefficients)
        by_cause = self.layout.root(free_loadings).sum(axis=1)
        tilted = propagation.solve(Persons(log_likelihood, by_cause, of_membership), self.n_nodes)
        terms = self._points.terms(self._residuals(fixed, loadings, tilted.nodes), lambda _: tilted.mixed)
        return Given(float(self._outer_sign @ tilted.value), tilted.nodes, tilted.chances, terms, tilted)

    def correction(self, at: Parameters) -> float:
        """Return what should be added to the value under kinship. The score and the information leave it out."""
        if self._propagation is None:
            return 0.0
        tilted = self.given(at).tilted
        assert tilted is not None
        return float(self._outer_sign @ self._propagation.correction(tilted))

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

    def _node_weights(self, given: Given) -> Array:
        """Return the signed chance of each node, as (nodes, mixtures)."""
        return (self._outer_sign * given.chances)[:, self._integral_of_mixture] * self._inner_sign

    def _weights(self, given: Given) -> Array:
        """Return the signed chance of each node and subgroup, as (nodes, subgroups, mixtures)."""
        return self._node_weights(given)[:, None] * given.terms.posterior

    def _membership_scores(self, given: Given) -> Array:
        """Return each mixture's score in the membership's parameters, as (mixtures, parameters)."""
        return np.einsum("qm,qmk->mk", self._node_weights(given), given.terms.mixed.score)

    def _score(self, given: Given) -> Parameters:
        """Return the integrals' score."""
        slopes = self._weights(given)[..., self._points.mixture] * given.terms.factor * given.terms.rate
        by_point = slopes.sum(axis=(0, 1))
        in_dense = self._in_dense(slopes, given.nodes).sum(axis=0)
        parts = [in_dense, by_point @ self._block_columns, self._membership_scores(given).sum(axis=0)]
        return Parameters(np.concatenate(parts), self._by_level(by_point))

    def evaluate(self, at: Parameters, *, safeguarded: bool = False) -> Evaluation:
        """Return the log-likelihood, with its score and information. If `safeguarded`, only positive parts are kept."""
        evaluation = self._of_rows(at, safeguarded)
        for added in self._beyond_the_rows(at, safeguarded):
            evaluation += added
        return evaluation.penalised(self.sample.penalty, at)

    def _beyond_the_rows(self, at: Parameters, safeguarded: bool) -> Iterator[Evaluation]:
        """Yield what the population's incidence adds, and what keeps an allele frequency above zero."""
        if self._population is not None:
            self._population.n_nodes = FINER_FOR_POPULATION * self.n_nodes
            yield self._population._of_rows(at, safeguarded)
        if isinstance(self.sample.membership_model, Inheritance) and self.layout.n_membership:
            logit = at.coefficients[-1]
            frequency = special.expit(logit)
            is_own = 1.0 * (np.arange(len(at.coefficients)) == self.layout.membership.start)
            sums = Sums(0, len(is_own), np.zeros(len(at.levels) - 1))
            sums.corner[-1, -1] = 2 * ADDED_ALLELES * frequency * (1 - frequency)
            score = Parameters(ADDED_ALLELES * (1 - 2 * frequency) * is_own, np.zeros(len(at.levels)))
            yield Evaluation(ADDED_ALLELES * special.log_expit([logit, -logit]).sum(), score, sums.information())

    def value_beyond_the_rows(self, at: Parameters) -> float:
        """Return the part of the value that is no likelihood of the sample's own rows."""
        return float(sum(added.value for added in self._beyond_the_rows(at, safeguarded=True)))

    def _of_rows(self, at: Parameters, safeguarded: bool) -> Evaluation:
        given = self.given(at)
        jumps = Jumps.of(self.steps, self.ties, at.levels)
        score = self._score(given)
        information = self._information(given, jumps, safeguarded or not np.isfinite(given.value))
        if self.layout.n_membership:
            steps = MEMBERSHIP_STEP * np.eye(len(at.coefficients))[self.layout.membership]
            moved = [self._score(self.given(replace(at, coefficients=at.coefficients + step))) for step in steps]
            information = information.with_more(
                np.column_stack([score.coefficients - own.coefficients for own in moved]) / MEMBERSHIP_STEP,
                np.column_stack([score.levels - own.levels for own in moved]) / MEMBERSHIP_STEP,
            )
        return Evaluation(jumps.value + given.value, replace(score, levels=score.levels + jumps.score), information)

    def _information(self, given: Given, jumps: Jumps, safeguarded: bool) -> Information:
        """Return the information in all but the membership's parameters."""
        points = self._points
        terms = given.terms
        weights = self._weights(given)
        at_points = weights[..., points.mixture]
        sums = Sums(self.layout.loadings.stop, self.layout.of_blocks.stop, jumps.information)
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
        if safeguarded:
            return sums.information()
        if self._mixing.links_relatives and given.tilted is None:
            self._subtract_variance_over_genotypes(sums, given)
        elif self.sample.has_uncertain_membership or self.sample.membership_model is not None:
            self._subtract_variance_over_subgroups(sums, given, weights)
        if len(given.nodes) > 1:
            self._subtract_variance_over_effects(sums, given)
        if self._propagation is not None and given.tilted is not None:
            response = self._propagation.response(given.tilted)
            signs = sparse.diags_array(-np.tile(self._outer_sign, len(response.statistics)))
            sums.add_linked(self._covariances_with_score(given, response.statistics), signs @ response.links)
        return sums.information()

    def _covariances_with_score(self, given: Given, statistics: Array) -> Gradients:
        """Return B of `propagation.Response`, from its `statistics`."""
        weighted = given.chances[:, None, self._integral] * self._slopes_in_mixtures(given.terms)
        weighted *= ~self._points.is_pseudo_row
        over_nodes = summation_matrix(np.tile(np.arange(len(self._outer_sign)), len(weighted)), len(self._outer_sign))
        by_statistic = [
            self._gradients(self._integrals, weighted * own[..., self._integral], given.nodes).combined(
                over_nodes.tocsr()
            )
            for own in statistics
        ]
        return Gradients.stacked(by_statistic)

    def _subtract_variance_over_genotypes(self, sums: Sums, given: Given) -> None:
        """Subtract each family's variance of its score at each node, from the covariance of its subgroups' marks."""
        terms = given.terms
        unit = np.eye(len(self.sample.laws))
        slopes = terms.factor * terms.rate
        weights = self._node_weights(given)
        together = max(MIXTURES_AT_ONCE // weights.shape[1], 1)
        for first in range(0, len(weights), together):
            own = slice(first, first + together)
            differences = [
                self._gradients(self._mixtures, slopes[own] * (marks - unit[0])[:, None], given.nodes[own])
                for marks in unit[1:]
            ]
            signed = sparse.diags_array(-np.tile(weights[own].ravel(), len(differences)))
            sums.add_linked(Gradients.stacked(differences), signed @ self._mixing.covariance(terms.mixed, own))

    def _subtract_variance_over_effects(self, sums: Sums, given: Given) -> None:
        """Subtract each integral's variance of the score.

        In an outer group, the part of that which is due to v gives way to the variance of the whole group's score.
        """
        scores = self._centred_scores(given)
        signed = -(self._outer_sign * given.chances).ravel()
        at_nodes = sums.add_all_but_levels(scores, signed)
        parts = [compressed(at_nodes, given.chances, self.sample.n_causes)]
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

    def _centred_scores(self, given: Given) -> Gradients:
        """Return each integral's score at each node, less its mean over the nodes."""
        return self._gradients(self._integrals, self._slopes_in_mixtures(given.terms), given.nodes, given.chances)

    def _add_points(self, sums: Sums, weight: Array, nodes: Array) -> None:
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

    def _add_rises(self, sums: Sums, given: Given, weight: Array, safeguarded: bool) -> None:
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

    def _subtract_variance_over_subgroups(self, sums: Sums, given: Given, weights: Array) -> None:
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
        in_membership = np.zeros((len(points), self.layout.n_membership))
        in_membership[points.example] = self._membership_scores(given)
        yield Scores(points.rows, np.hstack([self._in_dense(slopes, given.nodes), in_effects, in_membership]), levels)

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
        if given.tilted is not None:
            return self._effects_by_kinship(given, mean, covariance)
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

    def _effects_by_kinship(self, given: Given, mean: Array, covariance: Array) -> list[GroupEffects]:
        """Return any family's effect, as its first member has it; and then the people's own."""
        assert self._propagation is not None and given.tilted is not None
        response = self._propagation.response(given.tilted)
        of_score = self._covariances_with_score(given, response.statistics)
        to_means = response.to_means()
        n_people, n_dimensions = mean.shape
        slopes = of_score.combined(to_means[n_dimensions * np.arange(n_people) + n_dimensions - 1])
        own = GroupEffects(mean[:, -1:], covariance[:, -1:, -1:], slopes, covariance[:, -1:, :-1])
        if n_dimensions == 1:
            return [own]
        families, people = self.layout.integrated
        first = people.group[np.unique(families.group, return_index=True)[1]]
        slopes = of_score.combined(to_means[n_dimensions * first])
        return [GroupEffects(mean[first, :1], covariance[first, :1, :1], slopes, covariance[first, :1, :0]), own]


def steps_of(sample: Sample) -> Steps:
    """Return the times at which a stacked sample's H jumps."""
    jumping = sample.of_jumps()
    return Steps.at(jumping.outcome.event_times, jumping.baseline[jumping.outcome.event], sample.n_baselines)


def _weighted_over_nodes(vectors: Gradients, weights: Array, owner: Array, n_owners: int) -> Gradients:
    """Return (groups * dimensions) sums of `vectors` (nodes * owners), with `weights` (nodes, dimensions, groups)."""
    n_nodes, n_dimensions, n_groups = weights.shape
    entries = weights.transpose(2, 1, 0)
    vector = np.broadcast_to(owner[:, None, None] + n_owners * np.arange(n_nodes), entries.shape)
    by_entry = (entries.ravel(), vector.ravel(), n_nodes * np.arange(n_groups * n_dimensions + 1))
    return vectors.combined(sparse.csr_array(by_entry, shape=(n_groups * n_dimensions, n_nodes * n_owners)))
