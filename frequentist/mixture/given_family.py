"""Each person's effects and subgroup, given all that is known of their family. Not from the paper."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, log_sum_exp
from frequentist.mixture import propagation
from frequentist.mixture.points import add_up
from frequentist.mixture.propagation import Persons, Propagation, Tilted, families_by_size
from frequentist.mixture.sample import Sample

# The nodes on each axis under kinship, by the number of axes. A family's effect adds one only with several causes.
KINSHIP_NODES = {1: 12, 2: 8}


@dataclass(frozen=True)
class Hidden:
    """The law of what is hidden.

    Attributes
    ----------
    log_likelihood : (families,)
    nodes, chances : (nodes, dimensions, people), (nodes, people)
        Values of each person's standard effects, and their chances.
    posterior : (nodes, subgroups, people)
        The subgroups' chances at each.
    tilted
        Under kinship, the whole of what `propagation` found.
    """

    log_likelihood: Array
    nodes: Array
    chances: Array
    posterior: Array
    tilted: Tilted | None = None

    @property
    def joint(self) -> Array:
        """The chance of each node and subgroup together."""
        return self.chances[:, None] * self.posterior


class GivenFamily:
    """The sums over the families of a sample with `relatives`, in which each person has one of these `rows`.

    `is_kinship` has an entry for each dimension of the effects. A family's effect alone is summed over the `grid` of
    nodes (nodes,) and their weights.
    """

    def __init__(self, sample: Sample, rows: Array, is_kinship: list[bool], grid: tuple[Array, Array]) -> None:
        assert sample.relatives is not None
        everyone = np.ones(len(rows), bool)
        relatives = sample.relatives.take(rows)
        self._family = relatives.family
        self._mixing = sample.mixing(rows, is_condition=~everyone, is_free=everyone, has_conditions=False)
        self._grid = grid if is_kinship else (np.zeros(1), np.ones(1))
        self._n_dimensions = len(is_kinship)
        self._propagation = None
        if any(is_kinship):
            families = families_by_size(relatives, ~everyone, is_kinship)
            self._propagation = Propagation(families, self._mixing, np.arange(len(rows)), everyone)

    def solve(self, persons: Persons, tolerance: float = propagation.TOLERANCE) -> Hidden:
        """Return the law. The `persons`' log-likelihoods are (nodes, subgroups, people)."""
        n_families = self._family.max() + 1
        if self._propagation is not None:
            tilted = self._propagation.solve(persons, KINSHIP_NODES[min(persons.loadings.shape)], tolerance)
            value = np.bincount(self._family, tilted.value + self._propagation.correction(tilted))
            # Sites that did not settle give no chances either.
            return Hidden(value, tilted.nodes, tilted.chances + 0 * tilted.value, tilted.mixed.posterior, tilted)
        values, weights = self._grid
        nodes = np.broadcast_to(values[:, None, None], (len(values), self._n_dimensions, len(self._family)))
        mixed = self._mixing.mix(persons.log_likelihood(nodes), persons.of_membership)
        log_joint = np.log(weights)[:, None] + add_up(mixed.value, self._family, n_families)
        value = log_sum_exp(log_joint, axis=0)
        return Hidden(value, nodes, np.exp(log_joint - value)[:, self._family], mixed.posterior)

    def draw(self, persons: Persons, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw everyone's standard effects (dimensions, people), and then their subgroups (people,)."""
        hidden = self.solve(persons, tolerance=1e-3)
        if self._propagation is not None and hidden.tilted is not None:
            effects = self._propagation.draw(hidden.tilted, rng)
        else:
            share = rng.random(self._family.max() + 1)[self._family]
            node = (hidden.chances.cumsum(axis=0)[:-1] < share).sum(axis=0)
            effects = hidden.nodes[node, :, np.arange(len(node))].T
        mixed = self._mixing.mix(persons.log_likelihood(effects[None]), persons.of_membership)
        return effects, self._mixing.draw(mixed, rng)
