"""Integrating out effects that are correlated by kinship, by expectation propagation (Minka, 2001). Not from the paper.

Each person has standard effects u_i: their own, and their family's if there is one. With at most one event a person,
Laplace's approximation is poor. Here each person's likelihood l_i is instead replaced by a *site*,

    s_i(u) = shift_i' u - u' precision_i u / 2

which makes the family's law q normal. The person's *tilted* law is q times exp(l_i - s_i), and is summed by
Gauss-Hermite quadrature. The sites are changed until each tilted law has the mean and the covariance that q has. Then

    log L = log E exp(sum_i s_i) + sum_i log E_q exp(l_i - s_i)

and its score is the sum of the persons' scores under their tilted laws. Where subgroups are inherited, a site also has
a *message* for each subgroup, q is the product of the normal law and that of the genotypes, and the subgroups' chances
are matched too.

That value is too low where relatives' tilted laws are skewed alike, so an sd among identical twins would be 3% too
small. The `correction` (Opper, Paquet and Winther, 2013) has the tilted cumulants k_i of orders 3 and 4, in q's
standard units, and q's correlations rho:

    sum over pairs i < j and orders r of  k_ir k_jr rho_ij^r / r!

q also takes the genotypes as independent of the effects, though an event is put down to one or the other. That alone
would make an sd beside a common variant a fifth too small. So there are like terms of orders 1 and 2, in which k_ir is
the cumulant with a mark of the subgroup, and which are multiplied by the marks' correlation.

The axes are those of `marginal`, with an *integral* for each person.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import factorial

import numpy as np
from scipy import sparse

from frequentist.arrays import Array, log_sum_exp, rows_by_group
from frequentist.mixture.membership import LEAST_VARIANCE, Mixed, Mixing, mix_independent
from frequentist.mixture.points import add_up
from frequentist.numerics.quadrature import gauss_hermite, product_rule
from frequentist.pedigree.tree import Relatives

# The sweeps end when no tilted moment differs from q's by more than this, in q's standard units.
TOLERANCE = 1e-7
MOST_SWEEPS = 200
# One sweep moves a mean by at most this many sds, and a variance by at most this factor.
LONGEST_MOVE = 2.0
LARGEST_RATIO = 4.0
LEAST_DAMPING = 0.1
# Along a direction that the likelihood ignores, this many nodes are exact for every moment that is used.
NODES_ACROSS = 3


@dataclass(frozen=True)
class Families:
    """Families of one size: their `integrals` (families, people), and the `prior` covariance of all their effects.

    That is (families, people * dimensions, people * dimensions), with a person's effects side by side.
    """

    integrals: Array
    prior: Array


def families_by_size(relatives: Relatives, side: Array, is_kinship: Sequence[bool]) -> list[Families]:
    """Gather integrals, which are the rows of `relatives`, by their family and `side`.

    A dimension that `is_kinship` has the relationship matrix as its covariance, and any other is shared by the family.
    """
    by_size: dict[int, list[tuple[Array, Array]]] = {}
    is_own = np.diag(np.array(is_kinship, float))
    for integrals in rows_by_group(2 * relatives.family + side):
        relationship = relatives.tree.relationship(relatives.member[integrals])
        prior = np.kron(relationship, is_own) + np.kron(np.ones(relationship.shape), np.eye(len(is_own)) - is_own)
        by_size.setdefault(len(integrals), []).append((integrals, prior))
    return [Families(*map(np.array, zip(*own))) for own in by_size.values()]


@dataclass(frozen=True)
class Sites:
    """What stands for each person's likelihood.

    Attributes
    ----------
    precision, shift : (integrals, dimensions, dimensions), (integrals, dimensions)
    messages : (subgroups, mixtures)
    """

    precision: Array
    shift: Array
    messages: Array

    def toward(self, other: "Sites", share: float) -> "Sites":
        """Return the sites that lie this `share` of the way to the `other` ones."""
        return Sites(
            self.precision + share * (other.precision - self.precision),
            self.shift + share * (other.shift - self.shift),
            self.messages + share * (other.messages - self.messages),
        )


@dataclass(frozen=True)
class Normal:
    """The normal part of q.

    Attributes
    ----------
    mean, root : (integrals, dimensions), (integrals, dimensions, dimensions)
        Each person's, with a square root of their covariance.
    covariances
        The whole families', like their priors.
    value : (integrals,)
        log E exp(sum of s_i), on each family's first person.
    """

    mean: Array
    root: Array
    covariances: list[Array]
    value: Array

    @classmethod
    def of(cls, families: Sequence[Families], sites: Sites) -> "Normal":
        """Return it, or raise `LinAlgError` if the sites give no proper law. The prior may be singular."""
        mean = np.empty(sites.shift.shape)
        own_covariance = np.empty(sites.precision.shape)
        value = np.zeros(len(mean))
        covariances = []
        for own in families:
            by_person = own.prior.reshape(*own.prior.shape[:2], -1, sites.shift.shape[1])
            system = np.einsum("fria,fiab->frib", by_person, sites.precision[own.integrals]).reshape(own.prior.shape)
            system += np.eye(system.shape[1])
            sign, log_determinant = np.linalg.slogdet(system)
            if not (sign > 0).all():
                raise np.linalg.LinAlgError("the sites give no proper law")
            covariance = np.linalg.solve(system, own.prior)
            shift = sites.shift[own.integrals].reshape(len(system), -1)
            means = np.einsum("frs,fs->fr", covariance, shift)
            mean[own.integrals] = means.reshape(*own.integrals.shape, -1)
            own_covariance[own.integrals] = np.einsum("fiaib->fiab", _by_pairs(covariance, own))
            value[own.integrals[:, 0]] = ((shift * means).sum(axis=1) - log_determinant) / 2
            covariances.append(covariance)
        return cls(mean, np.linalg.cholesky(own_covariance), covariances, value)

    def turned_to(self, loadings: Array) -> "Normal":
        """Return the law of two effects with roots whose second axis leaves ``loadings' u`` unchanged."""
        along = loadings @ self.root
        angle = np.arctan2(along[:, 1], along[:, 0])
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return replace(self, root=self.root @ turn.transpose(2, 0, 1))

    def correlations(self, own: Families, covariance: Array) -> Array:
        """Return these families' `covariance` between different people, in standard units and `_by_pairs`."""
        to_standard = np.linalg.inv(self.root[own.integrals])
        found = np.einsum("fiab,fibkc->fiakc", to_standard, _by_pairs(covariance, own))
        found = np.einsum("fiakc,fkdc->fiakd", found, to_standard)
        people = np.arange(found.shape[1])
        found[:, people, :, people] = 0.0
        return found


def _by_pairs(matrices: Array, families: Families) -> Array:
    """Return the families' `matrices` as (families, people, entries, people, entries)."""
    n_families, n_people = families.integrals.shape
    return matrices.reshape(n_families, n_people, -1, n_people, matrices.shape[1] // n_people)


@dataclass(frozen=True)
class Tilted:
    """The tilted laws.

    Attributes
    ----------
    value : (integrals,)
        Those of one family add up to its log-likelihood.
    standard, weights : (nodes, dimensions), (nodes,)
        The rule, in q's standard units.
    nodes, chances : (nodes, dimensions, integrals), (nodes, integrals)
        The same as values of u, and their chances.
    mixed
        The subgroups' chances at each node.
    normal, of_genotypes
        The parts of q. The second is at one node, and is None unless subgroups are inherited.
    messages : (subgroups, mixtures)
        Those that would match the subgroups' chances.
    """

    value: Array
    standard: Array
    weights: Array
    nodes: Array
    chances: Array
    mixed: Mixed
    normal: Normal
    of_genotypes: Mixed | None
    messages: Array


@dataclass(frozen=True)
class Persons:
    """The persons' likelihoods at some parameters.

    Attributes
    ----------
    log_likelihood
        Takes nodes to what a `Mixing` mixes.
    loadings : (causes, dimensions)
        What each cause multiplies the effects by.
    of_membership
        The membership's parameters.
    """

    log_likelihood: Callable[[Array], Array]
    loadings: Array
    of_membership: Array


class Propagation:
    """The sites of some `families`, which go on from wherever they last settled.

    `integral` (mixtures,) is the integral of each of the `mixing`'s mixtures. Those that are not `is_free` have a fixed
    subgroup, and each integral has one that is.
    """

    def __init__(self, families: Sequence[Families], mixing: Mixing, integral: Array, is_free: Array) -> None:
        self.families = families
        self.mixing = mixing
        self._integral = integral
        n_integrals = sum(own.integrals.size for own in families)
        self._mixture = np.zeros(n_integrals, int)
        self._mixture[integral[is_free]] = np.flatnonzero(is_free)
        shape = (n_integrals, families[0].prior.shape[1] // families[0].integrals.shape[1])
        self._sites = Sites(np.zeros((*shape, shape[1])), np.zeros(shape), np.zeros(mixing.log_prior.shape))

    def _tilted(self, sites: Sites, persons: Persons, n_nodes: int) -> Tilted:
        normal = Normal.of(self.families, sites)
        standard, weights = gauss_hermite(n_nodes, normal.mean.shape[1])
        if persons.loadings.shape == (1, 2):
            # One cause sees only one sum of its two effects.
            normal = normal.turned_to(persons.loadings[0])
            along, across = (gauss_hermite(n, 1) for n in (n_nodes, NODES_ACROSS))
            standard, weights = product_rule([(axis[:, 0], own) for axis, own in (along, across)])
        nodes = normal.mean.T + np.tensordot(standard, normal.root.T, 1)
        by_subgroup = persons.log_likelihood(nodes)
        of_genotypes = None
        if self.mixing.links_relatives:
            of_genotypes = self.mixing.mix(sites.messages[None], persons.of_membership)
            mixed = mix_independent(by_subgroup + np.log(np.maximum(of_genotypes.posterior, 1e-300)) - sites.messages)
        else:
            mixed = self.mixing.mix(by_subgroup, persons.of_membership)
        pulled = np.einsum("abi,qbi->qai", np.ascontiguousarray(sites.precision.T), nodes)
        at_sites = (nodes * (sites.shift.T - pulled / 2)).sum(axis=1)
        log_joint = np.log(weights)[:, None] + add_up(mixed.value, self._integral, len(normal.mean)) - at_sites
        value = log_sum_exp(log_joint, axis=0)
        log_chances = log_joint - value
        messages = sites.messages
        if of_genotypes is not None:
            messages = log_sum_exp((log_chances[:, self._integral] - mixed.value)[:, None] + by_subgroup, axis=0)
            messages = messages - messages.max(axis=0)
            value = value + np.bincount(self._integral, of_genotypes.value[0], len(value))
            mixed = replace(mixed, score=of_genotypes.score.repeat(len(nodes), axis=0))
        chances = np.exp(log_chances)
        return Tilted(value + normal.value, standard, weights, nodes, chances, mixed, normal, of_genotypes, messages)

    def _matched(self, sites: Sites, tilted: Tilted) -> tuple[Sites, float]:
        """Return the sites that would give q the tilted moments, and the largest difference in those."""
        mean = tilted.chances.T @ tilted.standard
        covariance = np.tensordot(tilted.chances.T, tilted.standard[:, :, None] * tilted.standard[:, None], 1)
        variances, axes = np.linalg.eigh(covariance - mean[:, :, None] * mean[:, None])
        difference = max(np.abs(mean).max(), np.abs(variances - 1).max())
        if tilted.of_genotypes is not None:
            of_subgroups = np.einsum("qm,qjm->jm", tilted.chances[:, self._integral], tilted.mixed.posterior)
            difference = max(difference, np.abs(of_subgroups - tilted.of_genotypes.posterior[0]).max())

        precision = np.einsum("iak,ik,ibk->iab", axes, 1 / np.clip(variances, 1 / LARGEST_RATIO, LARGEST_RATIO), axes)
        to_standard = np.linalg.inv(tilted.normal.root)
        added = to_standard.swapaxes(1, 2) @ (precision - np.eye(mean.shape[1])) @ to_standard
        pull = np.einsum("iba,ibc,ic->ia", to_standard, precision, np.clip(mean, -LONGEST_MOVE, LONGEST_MOVE))
        shift = sites.shift + pull + np.einsum("iab,ib->ia", added, tilted.normal.mean)
        return Sites(sites.precision + added, shift, tilted.messages), float(difference)

    def solve(self, persons: Persons, n_nodes: int, tolerance: float = TOLERANCE) -> Tilted:
        """Return the tilted laws, with `n_nodes` on each axis. Their value is NaN if the sites do not settle."""
        sites = self._sites
        tilted = self._tilted(sites, persons, n_nodes)
        damping = 1.0
        last_difference = np.inf
        for _ in range(MOST_SWEEPS):
            if not np.isfinite(tilted.value).all():
                break
            matched, difference = self._matched(sites, tilted)
            if difference < tolerance:
                self._sites = sites
                return tilted
            damping = max(damping / 2, LEAST_DAMPING) if difference > 0.9 * last_difference else min(1.2 * damping, 1.0)
            last_difference = difference
            moved = sites.toward(matched, damping)
            try:
                tilted, sites = self._tilted(moved, persons, n_nodes), moved
            except np.linalg.LinAlgError:
                continue
        return replace(tilted, value=np.full(len(tilted.value), np.nan))

    def correction(self, tilted: Tilted) -> Array:
        """Return what the cumulants add to the `tilted` values, (integrals,). Those of one family make its whole."""
        # The first two moments are the normal law's, so the next two differ from its own by the cumulants.
        excess = (tilted.chances.T - tilted.weights)[:, None]
        response = self.response(tilted)
        with_marks = response.chances_times_marks()
        added = np.zeros(len(excess))
        for own, covariance in zip(self.families, tilted.normal.covariances):
            correlations = tilted.normal.correlations(own, covariance)
            over_pairs = partial(_over_pairs, tilted.standard, correlations)
            of_constants = np.ones_like(correlations[:, :, :1, :, :1])
            for order in (3, 4):
                added[own.integrals] += over_pairs(excess[own.integrals], of_constants, order)
            if with_marks.shape[1]:
                of_marks = response.between_marks(own)
                for order in (1, 2):
                    added[own.integrals] += over_pairs(with_marks[own.integrals], of_marks, order)
        return added

    def draw(self, tilted: Tilted, rng: np.random.Generator) -> Array:
        """Draw everyone's effects together from q, as (dimensions, integrals)."""
        effects = tilted.normal.mean.copy()
        for own, covariance in zip(self.families, tilted.normal.covariances):
            variances, axes = np.linalg.eigh(covariance)
            noise = np.sqrt(np.maximum(variances, 0.0)) * rng.standard_normal(variances.shape)
            effects[own.integrals] += np.einsum("frs,fs->fr", axes, noise).reshape(*own.integrals.shape, -1)
        return effects.T

    def response(self, tilted: Tilted) -> "Response":
        """Return how relatives' tilted laws answer a change in one another's likelihood."""
        return Response(self.families, self.mixing, tilted, self._mixture)


def _over_pairs(standard: Array, correlations: Array, weights: Array, of_factors: Array, order: int) -> Array:
    """Return half of each person's terms of one `order` in the `correction`, as (families, people).

    The cumulants are sums over the nodes, with `weights` (families, people, factors, nodes), of the powers of
    `standard`. `correlations` and `of_factors` are those of the effects and of the factors, `_by_pairs`.
    """
    powers = standard
    for _ in range(order - 1):
        powers = np.einsum("q...,qa->q...a", powers, standard)
    cumulants = np.tensordot(weights, powers, 1)
    carried = np.einsum("fimkn,fim...->fik...n", of_factors, cumulants)
    for _ in range(order):
        carried = np.einsum("fiakd,fika...->fik...d", correlations, carried)
    products = carried.sum(axis=1) * cumulants
    return products.reshape(*products.shape[:2], -1).sum(axis=2) / (2 * factorial(order))


@dataclass(frozen=True)
class Response:
    """The part of the second derivative that links relatives.

    Let T be a person's matched *statistics*, made orthonormal under q, with the covariance D under their tilted law;
    O the covariance under q between different people's; and B the tilted covariance of T with the person's score.
    Differentiating the matched moments adds to the log-likelihood's second derivative

        B' M B        M = O {I + (I - D) O}^-1

    Arrays that are flat in the statistics run by statistic and then by integral.
    """

    families: Sequence[Families]
    mixing: Mixing
    tilted: Tilted
    mixture: Array

    @cached_property
    def _whitening(self) -> Array:
        """What makes the marks of subgroups 2, 3 and so on orthonormal, or 0 if known: (integrals, marks, marks)."""
        if self.tilted.of_genotypes is None:
            return np.zeros((len(self.mixture), 0, 0))
        chances = self.tilted.of_genotypes.posterior[0][1:, self.mixture].T
        variances, axes = np.linalg.eigh(chances[:, :, None] * (np.eye(chances.shape[1]) - chances[:, None]))
        scale = (variances > LEAST_VARIANCE) / np.sqrt(np.maximum(variances, LEAST_VARIANCE))
        return np.einsum("iak,ik,ibk->iab", axes, scale, axes)

    @property
    def _chances(self) -> Array:
        """The tilted chances, as (nodes, subgroups, integrals)."""
        return self.tilted.chances[:, None] * self.tilted.mixed.posterior[:, :, self.mixture]

    @cached_property
    def statistics(self) -> Array:
        """T less its tilted mean, as (statistics, nodes, subgroups, integrals): u, its products, and the marks."""
        standard = self.tilted.standard
        first, second = np.triu_indices(standard.shape[1])
        of_effects = np.hstack([standard, standard[:, first] * standard[:, second] / np.sqrt(1 + (first == second))])
        chances = self._chances
        found = [np.broadcast_to(own[:, None, None], chances.shape) for own in of_effects.T]
        for weights in self._whitening.transpose(1, 2, 0):
            found.append(np.broadcast_to(np.vstack([np.zeros(len(self.mixture)), weights]), chances.shape))
        return np.array([own - (chances * own).sum(axis=(0, 1)) for own in found])

    @cached_property
    def _tilted_covariance(self) -> Array:
        return np.einsum("sqji,tqji->ist", self._chances * self.statistics, self.statistics)

    @cached_property
    def _of_marks(self) -> sparse.csr_array:
        assert self.tilted.of_genotypes is not None
        return self.mixing.covariance(self.tilted.of_genotypes, slice(1))

    def chances_times_marks(self) -> Array:
        """Return each node's tilted chance times the mean of each mark there, as (integrals, marks, nodes)."""
        n_marks = self._whitening.shape[1]
        if not n_marks:
            return np.zeros((len(self.mixture), 0, len(self.tilted.weights)))
        return np.einsum("qji,mqji->imq", self._chances, self.statistics[-n_marks:])

    def between_marks(self, own: Families) -> Array:
        """Return the marks' correlations under q, as (families, people, marks, people, marks)."""
        first = self.mixture[own.integrals][:, :, None]
        marks = first + self.mixing.log_prior.shape[1] * np.arange(self._whitening.shape[1])
        rows, columns = np.broadcast_arrays(marks[:, :, :, None, None], marks[:, None, None])
        covariance = self._of_marks[rows.ravel(), columns.ravel()].reshape(rows.shape)
        whitening = self._whitening[own.integrals]
        return np.einsum("fiab,fibkc,fkdc->fiakd", whitening, covariance, whitening)

    def _between(self, own: Families, covariance: Array) -> Array:
        """Return O, as (families, people, statistics, people, statistics)."""
        linear = self.tilted.normal.correlations(own, covariance)
        n_families, n_people, n_dimensions = linear.shape[:3]
        between = np.zeros((n_families, *[n_people, len(self.statistics)] * 2))
        between[:, :, :n_dimensions, :, :n_dimensions] = linear
        pairs = list(enumerate(zip(*np.triu_indices(n_dimensions)), start=n_dimensions))
        for row, (a, b) in pairs:
            for column, (c, d) in pairs:
                products = linear[:, :, a, :, c] * linear[:, :, b, :, d] + linear[:, :, a, :, d] * linear[:, :, b, :, c]
                between[:, :, row, :, column] = products / np.sqrt((1 + (a == b)) * (1 + (c == d)))
        if n_marks := self._whitening.shape[1]:
            between[:, :, -n_marks:, :, -n_marks:] = self.between_marks(own)
        between[:, np.arange(n_people), :, np.arange(n_people)] = 0.0
        return between

    @cached_property
    def links(self) -> sparse.csr_array:
        """M, flat in the statistics."""
        n_statistics, n_integrals = len(self.statistics), len(self.mixture)
        blocks = []
        places = []
        for own, covariance in zip(self.families, self.tilted.normal.covariances):
            between = self._between(own, covariance)
            size = own.integrals.shape[1] * n_statistics
            shortfall = np.eye(n_statistics) - self._tilted_covariance[own.integrals]
            system = (shortfall @ between.reshape(*between.shape[:3], size)).reshape(-1, size, size) + np.eye(size)
            # M is symmetric, and this is its transpose.
            blocks.append(np.linalg.solve(system.swapaxes(1, 2), between.reshape(-1, size, size)))
            places.append((own.integrals[:, :, None] + n_integrals * np.arange(n_statistics)).reshape(-1, size))
        entries = np.concatenate([block.ravel() for block in blocks])
        columns = np.concatenate([own.repeat(own.shape[1], axis=0).ravel() for own in places])
        lengths = np.concatenate([np.full(own.size, own.shape[1]) for own in places])
        by_family = sparse.csr_array((entries, columns, np.append(0, np.cumsum(lengths))))
        return by_family[np.argsort(np.concatenate([own.ravel() for own in places]))]

    def to_means(self) -> sparse.csr_array:
        """Return ``root (I + D M)``, which takes B to the derivatives of u's means, by integral and then dimension."""
        n_integrals, n_dimensions = self.tilted.normal.mean.shape

        def flat(by_integral: Array) -> sparse.csr_array:
            integral, dimension, statistic = np.indices(by_integral.shape).reshape(3, -1)
            places = (integral * n_dimensions + dimension, statistic * n_integrals + integral)
            return sparse.csr_array((by_integral.ravel(), places))

        root = self.tilted.normal.root @ np.eye(n_dimensions, len(self.statistics))
        return flat(root) + flat(root @ self._tilted_covariance) @ self.links
