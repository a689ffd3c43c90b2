"""What the counterpart of a model of families adds: effects that follow kinship, and sums over whole families."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special, stats

from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.operations import NUMBERS
from bayesclust.mixture.data.labels import MEMBERSHIP
from bayesclust.mixture.posterior import likelihood
from bayesclust.mixture.posterior.groups import in_families
from bayesclust.mixture.posterior.likelihood import Factors, MixtureData
from frequentist.arrays import Array, group_sum, log_sum_exp
from frequentist.mixture.given_family import GivenFamily
from frequentist.mixture.propagation import Persons
from frequentist.mixture.sample import Sample
from frequentist.numerics.quadrature import gauss_hermite
from frequentist.pedigree.tree import Relatives

# The conditions of a family's one person are summed by Gauss-Hermite rules with this many nodes on each of one or two
# axes. Those of several people are summed over Sobol's points, in mirrored pairs.
NODES_FOR_ONE = {1: 21, 2: 11}
SOBOL_NODES = 128
# The value of a family's likelihood is stationary in its sites, so they need not settle finely.
POINTWISE_TOLERANCE = 1e-2
# The numbers of nodes that are tried about each family's mode. A rule is kept if its error in the log-likelihood has an
# sd under the second number, over some draws.
QUICK_NODES = (5, 7, 11)
QUICK_TOLERANCE = 0.1


def _rule(relatives: Relatives, people: Array, n_dimensions: int) -> tuple[Array, Array]:
    """Return nodes (dimensions, people, nodes) and weights (nodes,) for the effects of some `people` of one family."""
    if len(people) == 1:
        standard, weights = gauss_hermite(NODES_FOR_ONE[n_dimensions], n_dimensions)
    else:
        # Each family has a scrambling of its own, so that their errors do not add up.
        sequence = stats.qmc.Sobol(len(people) + n_dimensions - 1, seed=int(relatives.family[people[0]]))
        half = special.ndtri(sequence.random(SOBOL_NODES // 2))
        standard, weights = np.vstack([half, -half]), np.full(SOBOL_NODES, 1 / SOBOL_NODES)
    shared = [np.tile(standard[:, 0], (len(people), 1))] * (n_dimensions - 1)
    variances, axes = np.linalg.eigh(relatives.tree.relationship(relatives.member[people]))
    # Sobol's first coordinates are the most even, so they take the directions of most variance.
    root = (axes * np.sqrt(np.maximum(variances, 0.0)))[:, ::-1]
    return np.array([*shared, root @ standard[:, n_dimensions - 1 :].T]), weights


def on_own_nodes(conditions: Factors, relatives: Relatives, cluster: Array, n_dimensions: int) -> Factors:
    """Give the conditions' rows nodes for all their effects. `relatives` and `cluster` have a row for each person."""
    people = np.unique(np.concatenate([np.asarray(rows.person) for rows in conditions.rows]))
    rules = [(own, *_rule(relatives, own, n_dimensions)) for own in in_families(relatives, people)]
    n_nodes = max(len(weights) for _, _, weights in rules)
    nodes = np.zeros((n_dimensions, len(cluster), n_nodes))
    weights = np.tile(np.eye(1, n_nodes), (cluster.max() + 1, 1))
    for own, own_nodes, own_weights in rules:
        nodes[:, own, : len(own_weights)] = own_nodes
        weights[cluster[own[0]], : len(own_weights)] = own_weights
    rows = tuple(replace(own, nodes=nodes[:, own.person]) for own in conditions.rows)
    return replace(conditions, rows=rows, log_weights=np.log(np.maximum(weights, 1e-300)))


def _of_outcomes(data: MixtureData, draws: list[Values], factors: Factors) -> Array:
    """Return the log of all the families' `factors` together, at each draw."""
    return np.array([log_sum_exp(likelihood.log_mass(NUMBERS, data, draw, factors)).sum() for draw in draws])


def quick_rule(data: MixtureData, draws: list[Values]) -> Factors | None:
    """Return the outcomes on Gauss-Hermite nodes about each family's mode, if few agree with the grid at these `draws`.

    A rule that the `data` have already is kept if it agrees. A new one must do so with room to spare.
    """
    log_masses = np.array([likelihood.log_mass(NUMBERS, data, draw, data.outcomes) for draw in draws])
    on_grid = log_sum_exp(log_masses).sum(axis=1)
    if data.quick is not None and np.std(_of_outcomes(data, draws, data.quick) - on_grid) < QUICK_TOLERANCE:
        return data.quick
    chances = special.softmax(log_masses, axis=2).mean(axis=0)
    mean = chances @ data.nodes
    sd = np.sqrt(chances @ data.nodes**2 - mean**2)[:, None]
    for n_nodes in QUICK_NODES:
        standard, weights = gauss_hermite(n_nodes, 1)
        nodes = mean[:, None] + sd * standard.T
        rows = tuple(replace(own, nodes=nodes[None, own.cluster]) for own in data.outcomes.rows)
        quick = replace(data.outcomes, rows=rows, log_weights=np.log(weights * sd) + (standard.T**2 - nodes**2) / 2)
        if np.std(_of_outcomes(data, draws, quick) - on_grid) < QUICK_TOLERANCE / 3:
            return quick
    return None


@dataclass(frozen=True)
class FamilySums:
    """Sums over the families of a `sample`, in which each person has one of these `rows`."""

    sample: Sample
    rows: Array
    is_kinship: list[bool]
    grid: Array

    @cached_property
    def _given_family(self) -> GivenFamily:
        return GivenFamily(self.sample, self.rows, self.is_kinship, (self.grid, special.softmax(-(self.grid**2) / 2)))

    def _persons(self, data: MixtureData, values: Values, factors: Factors | None) -> Persons:
        def by_person(nodes: Array) -> Array:
            total = np.zeros((len(self.rows), len(data.laws), len(nodes)))
            for rows in () if factors is None else factors.rows:
                at_nodes = replace(rows, nodes=nodes.transpose(1, 2, 0)[:, rows.person])
                terms = np.stack(likelihood.subgroup_terms(NUMBERS, data, values, at_nodes), axis=1)
                total += group_sum(terms, np.asarray(rows.person), len(total))
            return total.T

        loadings = np.reshape(likelihood.effect_loadings(NUMBERS, values), (len(self.is_kinship), data.prior.n_causes))
        return Persons(by_person, loadings.T, values.get(MEMBERSHIP, np.zeros(0)))

    def pointwise(self, data: MixtureData, values: Values) -> Array:
        """Return each family's log-likelihood, with all its effects integrated out."""
        hidden = self._given_family.solve(self._persons(data, values, data.outcomes), POINTWISE_TOLERANCE)
        rest = likelihood.log_slopes_less_conditions(NUMBERS, data, values) + np.zeros(int(data.n_clusters))
        return hidden.log_likelihood + likelihood.by_unit(NUMBERS, data, rest) + data.log_constant

    def draw(self, data: MixtureData, values: Values, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw what the effects add (causes, people), and the subgroups (people,), given tests and conditions."""
        persons = self._persons(data, values, data.conditions)
        standard, subgroup = self._given_family.draw(persons, rng)
        return persons.loadings @ standard, subgroup
