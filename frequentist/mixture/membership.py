"""How subgroups are summed out, when their probabilities are stated, estimated or inherited. Not from the paper.

A *mixture* is one person's terms: their outcome, or else what the likelihood is conditioned on. A `Mixing` takes each
mixture's log-likelihood in each subgroup to its log-likelihood with the subgroups summed out, and to the chance of each
subgroup given the data. The axes are (nodes, subgroups, mixtures), where a node is a value of the random effects.
"""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import sparse, special

from frequentist.arrays import Array, Span, group_sum, log_sum_exp
from frequentist.pedigree.peeling import IMPOSSIBLE, Peeled, Peeling, log_hardy_weinberg
from frequentist.pedigree.tree import Relatives

COPIES = np.arange(3)
# A subgroup whose indicator has less variance than this is as good as known.
LEAST_VARIANCE = 1e-9


@dataclass(frozen=True)
class Regression:
    """Membership by multinomial logistic regression: ``log(q_ij / q_i1) = design[i] @ gamma_j``.

    The parameters are gamma_2, gamma_3 and so on. `design` is (rows, columns), and `may_be` (rows, subgroups) marks
    the subgroups that a row's label allows: one if it is known, and otherwise all.
    """

    design: Array
    may_be: Array

    @property
    def n_parameters(self) -> int:
        """The number of parameters."""
        return (self.may_be.shape[1] - 1) * self.design.shape[1]

    def take(self, rows: Array | Span) -> "Regression":
        """Return these rows."""
        return Regression(self.design[rows], self.may_be[rows])

    def log_prior(self, parameters: Array) -> Array:
        """Return log q (..., rows, subgroups), whatever the labels, from `parameters` (..., parameters)."""
        gamma = parameters.reshape(*parameters.shape[:-1], -1, self.design.shape[1])
        others = self.design @ gamma.swapaxes(-1, -2)
        return special.log_softmax(np.concatenate([np.zeros((*others.shape[:-1], 1)), others], axis=-1), axis=-1)

    def given_labels(self, parameters: Array) -> Array:
        """Return the chances (..., rows, subgroups), which are 0 and 1 where the subgroup is known."""
        return special.softmax(np.where(self.may_be, self.log_prior(parameters), -np.inf), axis=-1)


@dataclass(frozen=True)
class Inheritance:
    """Membership by the genotype at one locus, in Hardy-Weinberg equilibrium among founders.

    Attributes
    ----------
    subgroup
        That of each number of copies.
    frequency
        The variant's. If it `is_estimated`, this is only a start, and its logit is the one parameter.
    is_modelled
        Whether the likelihood has the chance of the typed genotypes, and is not conditional on them.
    """

    subgroup: tuple[int, ...]
    frequency: float
    is_estimated: bool
    is_modelled: bool

    @property
    def n_parameters(self) -> int:
        """The number of parameters."""
        return int(self.is_estimated)

    def take(self, rows: Array) -> "Inheritance":
        """Return itself, since it has nothing by row."""
        return self

    def frequency_at(self, parameters: Array) -> float:
        """Return the variant's frequency."""
        return float(np.clip(special.expit(parameters[0]), 1e-100, 1 - 1e-15)) if self.is_estimated else self.frequency

    @property
    def to_subgroups(self) -> Array:
        """Marks each genotype's subgroup, as (subgroups, 3)."""
        return np.eye(max(self.subgroup) + 1)[:, self.subgroup]

    @property
    def in_population(self) -> Array:
        """The subgroups' shares at its own frequency: (subgroups,)."""
        return self.to_subgroups @ np.exp(log_hardy_weinberg(self.frequency))


MembershipModel: TypeAlias = Regression | Inheritance


@dataclass(frozen=True)
class Mixed:
    """What summing the subgroups out gives. Relatives have one value and one score, which is on one of them.

    Attributes
    ----------
    value : (nodes, mixtures)
    posterior : (nodes, subgroups, mixtures)
    score : (nodes, mixtures, parameters)
        The value's derivatives in the membership's parameters.
    peeled
        Where subgroups are inherited, the law of the genotypes in each `Locus`.
    """

    value: Array
    posterior: Array
    score: Array
    peeled: tuple[Peeled, ...] = ()


def mix_independent(log_joint: Array) -> Mixed:
    """Sum the subgroups out of each mixture alone. `log_joint` has the log of their probabilities added."""
    no_score = np.zeros((*log_joint.shape[:-2], log_joint.shape[-1], 0))
    if log_joint.shape[-2] == 1:
        return Mixed(log_joint[..., 0, :], np.ones(log_joint.shape), no_score)
    value = log_sum_exp(log_joint, axis=-2)
    return Mixed(value, np.exp(log_joint - value[..., None, :]), no_score)


class Mixing:
    """The mixing of independent people, whose probabilities are stated: `log_prior` is (subgroups, mixtures)."""

    links_relatives = False

    def __init__(self, log_prior: Array) -> None:
        self.log_prior = log_prior

    def mix(self, log_likelihood: Array, parameters: Array) -> Mixed:
        """Sum the subgroups out."""
        return mix_independent(log_likelihood + self.log_prior)

    def covariance(self, mixed: Mixed, nodes: Span) -> sparse.csr_array:
        """If it `links_relatives`, return the covariance of the marks of subgroups 2, 3 and so on, at some `nodes`.

        The marks run by subgroup, then by node and then by mixture.
        """
        raise NotImplementedError

    def draw(self, mixed: Mixed, rng: np.random.Generator) -> Array:
        """Draw each mixture's subgroup, from what was `mixed` at one node."""
        cumulative = mixed.posterior[0].cumsum(axis=0)
        return (cumulative[:-1] < rng.random(cumulative.shape[1])).sum(axis=0)


class EstimatedMixing(Mixing):
    """That of a `Regression` with a row for each mixture. Only those that are `is_free` follow it."""

    def __init__(self, log_prior: Array, regression: Regression, is_free: Array) -> None:
        super().__init__(log_prior)
        self._regression = regression
        self._is_free = is_free

    def mix(self, log_likelihood: Array, parameters: Array) -> Mixed:
        """Sum the subgroups out. A known label adds the log of its own chance."""
        regression = self._regression
        log_prior = regression.log_prior(parameters).T
        with_labels = np.where(regression.may_be.T, log_prior, -np.inf)
        mixed = mix_independent(log_likelihood + np.where(self._is_free, with_labels, self.log_prior))
        excess = (mixed.posterior - np.exp(log_prior))[:, 1:] * self._is_free
        score = np.einsum("qjm,mc->qmjc", excess, regression.design)
        return replace(mixed, score=score.reshape(*mixed.value.shape, -1))


class Locus:
    """The sum over the genotypes of some people, of those who were typed, and of all their ancestors.

    Attributes
    ----------
    tree, peeling
    place : (people,)
        Each person's number in that tree.
    log_evidence : (3, members)
        0 for a genotype that a member's test allows.
    n_families
    """

    def __init__(self, relatives: Relatives, inheritance: Inheritance, people: Array, *, only_probands: bool) -> None:
        """Take the members who are `people`; and the tests of everyone in the rows' families, or `only_probands`."""
        whole = relatives.tree
        counts = np.isin(whole.family, relatives.family) & (relatives.is_proband | (not only_probands))
        may_have = relatives.may_have | ~counts[:, None]
        members = whole.with_ancestors(np.union1d(people, np.flatnonzero(~may_have.all(axis=1))))
        self.inheritance = inheritance
        self.tree = whole.take(members)
        self.peeling = Peeling.of(self.tree)
        self.place = np.searchsorted(members, people)
        self.log_evidence = IMPOSSIBLE * ~may_have[members].T
        self.n_families = len(whole.bounds) - 1

    def log_prior(self, frequency: float) -> Array:
        """Return the members' terms apart from their outcomes: (3, members)."""
        return self.log_evidence + np.outer(log_hardy_weinberg(frequency), self.tree.is_founder)

    def of_tests(self) -> Peeled:
        """Peel the tests alone, at the inheritance's own frequency."""
        return self.peeling.peel(self.log_prior(self.inheritance.frequency)[:, :, None], self.n_families)

    def log_constant(self) -> Array:
        """Return what makes each family's log-likelihood conditional on its tests, if it is to be: (families,)."""
        return np.zeros(self.n_families) if self.inheritance.is_modelled else -self.of_tests().log_likelihood[:, 0]

    def peel(self, log_likelihood: Array, frequency: float) -> Peeled:
        """Peel, given the people's `log_likelihood` (nodes, subgroups, people)."""
        by_member = group_sum(np.maximum(log_likelihood, IMPOSSIBLE / 10).T, self.place, len(self.tree))
        terms = by_member.swapaxes(0, 1)[list(self.inheritance.subgroup)] + self.log_prior(frequency)[:, :, None]
        return self.peeling.peel(terms, self.n_families)

    def subgroups(self, chances: Array) -> Array:
        """Return the people's chances (nodes, subgroups, people), from the members' (3, members, nodes)."""
        return np.tensordot(self.inheritance.to_subgroups, chances[:, self.place], 1).transpose(2, 0, 1)

    def score(self, chances: Array, frequency: float) -> Array:
        """Return the derivatives in the frequency's logit, as (families, nodes): the founders' excess of copies."""
        founders = self.tree.is_founder
        excess = np.tensordot(COPIES - 2 * frequency, chances[:, founders], 1)
        return group_sum(excess, self.tree.family[founders], self.n_families)


@dataclass(frozen=True)
class _Side:
    """The outcomes or the conditions of all the families.

    Attributes
    ----------
    locus, mixtures
    families, carrier, sign : (families that have any,)
        The mixture that carries each one's value, and the sign that it is given there.
    log_constant : (all families,)
    """

    locus: Locus
    mixtures: Array
    families: Array
    carrier: Array
    sign: Array
    log_constant: Array


class InheritedMixing(Mixing):
    """That of `relatives` with a row for each mixture. Only those that are `is_free` inherit their subgroups.

    Those that are `is_condition` are summed apart from the outcomes, and with only the probands' tests.
    """

    links_relatives = True

    def __init__(
        self, log_prior: Array, inheritance: Inheritance, relatives: Relatives, is_free: Array, is_condition: Array
    ) -> None:
        super().__init__(log_prior)
        self._inheritance = inheritance
        self._fixed = np.flatnonzero(~is_free)
        self._sides = []
        families = np.unique(relatives.family)
        carrier = np.zeros(families.max() + 1, int)
        has_typed_proband = (relatives.is_proband & ~relatives.may_have.all(axis=1))[
            np.isin(relatives.tree.family, families)
        ].any()
        for of_conditions in (False, True):
            mixtures = np.flatnonzero(is_free & (is_condition == of_conditions))
            if not len(mixtures) and not has_typed_proband:
                continue
            # A proband who has a test and no outcome has no mixture. Their family's outcomes then carry the condition.
            carrier[relatives.family[mixtures]] = mixtures
            sign = np.where(is_condition[carrier[families]] == of_conditions, 1.0, -1.0)
            locus = Locus(relatives, inheritance, relatives.member[mixtures], only_probands=of_conditions)
            self._sides.append(_Side(locus, mixtures, families, carrier[families], sign, locus.log_constant()))

    def mix(self, log_likelihood: Array, parameters: Array) -> Mixed:
        """Sum the genotypes out."""
        n_nodes, _, n_mixtures = log_likelihood.shape
        value = np.zeros((n_nodes, n_mixtures))
        posterior = np.empty(log_likelihood.shape)
        score = np.zeros((n_nodes, n_mixtures, self._inheritance.n_parameters))
        fixed = mix_independent(log_likelihood[:, :, self._fixed] + self.log_prior[:, self._fixed])
        value[:, self._fixed] = fixed.value
        posterior[:, :, self._fixed] = fixed.posterior

        frequency = self._inheritance.frequency_at(parameters)
        found = []
        for side in self._sides:
            peeled = side.locus.peel(log_likelihood[:, :, side.mixtures], frequency)
            chances = peeled.chances()
            value[:, side.carrier] += side.sign * (peeled.log_likelihood.T + side.log_constant)[:, side.families]
            posterior[:, :, side.mixtures] = side.locus.subgroups(chances)
            if self._inheritance.is_estimated:
                score[:, side.carrier, 0] += side.sign * side.locus.score(chances, frequency)[side.families].T
            found.append(peeled)
        return Mixed(value, posterior, score, tuple(found))

    def covariance(self, mixed: Mixed, nodes: Span) -> sparse.csr_array:
        """Return the covariance of the marks of subgroups 2, 3 and so on, which is zero between families."""
        posterior = mixed.posterior[nodes]
        n_nodes, n_subgroups, n_mixtures = posterior.shape
        n_marks = (n_subgroups - 1) * n_nodes * n_mixtures
        subgroup = np.array(self._inheritance.subgroup)
        total = sparse.csr_array((n_marks, n_marks))
        for side, peeled in zip(self._sides, mixed.peeled):
            chances = posterior[:, subgroup][:, :, side.mixtures]
            node, genotype, person = np.nonzero((subgroup[:, None] > 0) & (chances * (1 - chances) > LEAST_VARIANCE))
            if not len(node):
                continue
            term = (genotype * peeled.n_members + side.locus.place[person]) * n_nodes + node
            mark = ((subgroup[genotype] - 1) * n_nodes + node) * n_mixtures + side.mixtures[person]
            shape = (3 * peeled.n_members * n_nodes, n_marks)
            total += peeled.covariance(sparse.csr_array((np.ones(len(term)), (term, mark)), shape=shape), nodes)
        return total

    def draw(self, mixed: Mixed, rng: np.random.Generator) -> Array:
        """Draw the subgroups of relatives together."""
        subgroup = super().draw(mixed, rng)
        for side, peeled in zip(self._sides, mixed.peeled):
            subgroup[side.mixtures] = side.locus.subgroups(peeled.draw(rng))[0].argmax(axis=0)
        return subgroup
