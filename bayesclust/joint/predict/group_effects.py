"""From draws to what is reported of centres or trials: their sds and correlations, and each one's own effects."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._types import Json
from bayesclust.data.formula.groupings import Grouping
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.results.heterogeneity import SD_DRAWS, rank_columns
from bayesclust.results.intervals import rows_with
from bayesclust.results.quantity import Draws, Quantity, normal_draws
from frequentist.arrays import Array

# The name, among a result's parameters, of the free entries of the groups' roots.
GROUP_SIZES = "group_sizes"
# The `part` of the hazard's sds, which sets them apart from a marker's of the same name.
FRAILTY = "frailty"


@dataclass(frozen=True, kw_only=True)
class GroupBlock:
    """One grouping's effects on one marker, or on one cause's hazard.

    Attributes
    ----------
    place
        The ``part``, ``marker`` and ``cause`` of the coefficients that the effects are added to.
    level, grouping
        The grouping's number, from the outermost; and the grouping itself, whose rows are the subjects.
    terms, is_free, unit : (terms,), (terms, terms), (terms,)
        The effects' names, the free entries of their root, and what converts each to the user's units.
    number
        Its place among the cohort's penalised terms.
    sizes
        The places of those free entries among the `GROUP_SIZES`.
    positions : (groups + 1, terms)
        The effects' places in theta. The last are those of a group that the fit did not see.
    """

    place: dict[str, Json]
    level: int
    grouping: Grouping
    terms: list[str]
    is_free: Array
    unit: Array
    number: int
    sizes: range
    positions: Array

    def keys_of(self, term: str) -> dict[str, Json]:
        """Return the keys of one of its variance terms."""
        part = FRAILTY if self.place["part"] == "survival" else "variance"
        return self.place | {"part": part, "term": term, "group": self.grouping.name}

    @property
    def correlated_pairs(self) -> list[tuple[int, int]]:
        """The earlier and the later term of each correlation that is estimated."""
        return [(int(first), int(second)) for second, first in np.argwhere(np.tril(self.is_free, -1))]

    def correlation_name(self, first: int, second: int) -> str:
        """Return the name of one of those."""
        return f"cor({self.terms[first]}, {self.terms[second]})"

    @property
    def variance_keys(self) -> pd.DataFrame:
        """The keys of its sds, and then of its correlations."""
        names = [f"sd({term})" for term in self.terms] + [self.correlation_name(*own) for own in self.correlated_pairs]
        return pd.DataFrame([self.keys_of(name) | {"_part": self.place["part"]} for name in names], dtype=object)

    def root(self, sizes: Array) -> Array:
        """Return its root (..., terms, terms) in standardised units, from all the `GROUP_SIZES` (..., sizes)."""
        root = np.zeros((*sizes.shape[:-1], *self.is_free.shape))
        root[..., self.is_free] = sizes[..., self.sizes]
        return root

    def variance_terms(self, draws: Draws) -> Quantity:
        """Return its sds and correlations."""
        root = self.unit[:, None] * self.root(draws[GROUP_SIZES])
        covariance = root @ root.swapaxes(1, 2)
        variances = np.einsum("daa->da", covariance)
        with np.errstate(all="ignore"):
            correlations = [
                np.clip(covariance[:, first, second] / np.sqrt(variances[:, first] * variances[:, second]), -1, 1)
                for first, second in self.correlated_pairs
            ]
        scales = np.array(["variance"] * len(self.terms) + ["correlation"] * len(correlations), dtype=object)
        return Quantity(self.variance_keys, np.column_stack([variances, *correlations]), draws.kind, scales, draws.df)


def group_blocks(encoding: JointEncoding) -> list[GroupBlock]:
    """Return the model's blocks, from the outermost grouping."""
    blocks = []
    number = len(encoding.curves)
    first_size = 0
    for effects in encoding.hierarchy.effects:
        places: list[dict[str, Json]]
        if effects.marker is None:
            terms, unit = encoding.hazard.of_groups, 1.0
            places = [{"part": "survival", "marker": None, "cause": cause} for cause in encoding.cause_keys]
        else:
            coding = encoding.markers[effects.marker].coding
            terms, unit = coding.of_groups, coding.unit
            places = [{"part": "longitudinal", "marker": encoding.marker_keys[effects.marker], "cause": None}]
        own = terms.groupings[terms.numbers.index(effects.grouping)]
        for place in places:
            block = encoding.cohort.blocks[number]
            blocks.append(
                GroupBlock(
                    place=place,
                    level=effects.grouping,
                    grouping=encoding.groups.groupings[effects.grouping],
                    terms=own.terms,
                    is_free=own.is_free,
                    unit=unit / own.scale,
                    number=number,
                    sizes=range(first_size, first_size + block.n_sizes),
                    positions=block.positions,
                )
            )
            number += 1
            first_size += block.n_sizes
    return sorted(blocks, key=lambda block: block.level)


def beyond_own_effect(
    encoding: JointEncoding, draws: Draws, coefficients: Quantity, keys: dict[str, Json], members: Array
) -> Array:
    """Return what a term has in some groups or subjects besides their own effect: (draws, groups or subjects).

    That is its coefficient, and its effect in each grouping that they lie within. `keys` are the coefficient's, and
    `members` (subjects,) numbers each subject's group.
    """
    example = np.unique(members, return_index=True)[1]
    total = (
        coefficients.values[:, rows_with(coefficients.keys, keys)].sum(axis=1, keepdims=True).repeat(len(example), 1)
    )
    for block in group_blocks(encoding):
        outer = block.grouping.group
        is_outer = len(block.grouping) < len(example) and np.array_equal(outer[example][members], outer)
        if is_outer and block.place | {"term": keys["term"]} == keys and keys["term"] in block.terms:
            term = block.terms.index(keys["term"])
            total += block.unit[term] * draws["theta"][:, block.positions[outer[example], term]]
    return total


def effects_tables(
    encoding: JointEncoding, draws: Draws, group: str, coefficients: Quantity | None, level: float
) -> list[pd.DataFrame]:
    """Return each term's effects in the grouping of this name, with ranks; as totals, given the `coefficients`."""
    tables = []
    for block in group_blocks(encoding):
        for number, term in enumerate(block.terms if block.grouping.name == group else []):
            keys = block.place | {"term": term}
            values = block.unit[number] * draws["theta"][:, block.positions[:-1, number]]
            if coefficients is not None:
                values = values + beyond_own_effect(encoding, draws, coefficients, keys, block.grouping.group)
            effects = draws.quantity(
                pd.DataFrame([keys | {"group": group}] * len(block.grouping), dtype=object), values
            )
            table = effects.table(level)
            joint_draws = normal_draws(effects, SD_DRAWS) if draws.kind == "fit" else values
            ranks = rank_columns(table["estimate"].to_numpy().round(9), table["se"].to_numpy(), level, joint_draws)
            tables.append(table.assign(**ranks).set_axis(pd.Index(block.grouping.labels, name=group)))
    return tables
