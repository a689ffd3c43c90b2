"""Singletons: design columns and factor levels that occur in only one person or cluster, and so are disclosive."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bayesclust._options import name_list
from bayesclust._types import Json
from bayesclust.data.encoding import Encoding
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.term_names import factors_of, without_level
from frequentist.arrays import Array


@dataclass(frozen=True)
class Singletons:
    """The names of a model's singleton `columns`, and its singleton `levels` by variable."""

    columns: list[str] = field(default_factory=list)
    levels: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, encoding: Encoding) -> "Singletons":
        """Find the singletons in the data."""
        columns = []
        levels: dict[str, list[str]] = {}
        for design in encoding.designs.values():
            unit = _unit_of_rows(design, encoding)
            columns += [name for name, values in zip(design.names, design.values.T) if _is_one(unit[values != 0])]
            for variable, (labels, codes) in design.levels_of_rows().items():
                if own := [label for code, label in enumerate(labels) if _is_one(unit[codes == code])]:
                    levels[variable] = list(dict.fromkeys([*levels.get(variable, []), *own]))
        return cls(columns, levels)

    @classmethod
    def from_counts(cls, designs: Mapping[str, Json]) -> "Singletons":
        """Find the singleton levels from the counts of people in a file's described `designs`."""
        levels = {}
        for design in designs.values():
            for variable, described in design["factors"].items():
                if own := [level["label"] for level in described if _counts_one_person(level["counts"])]:
                    levels[variable] = own
        return cls(levels=levels)

    def among(self, names: list[str]) -> list[str]:
        """Return those of the coefficients' `names` that are estimated from one person or cluster.

        Under treatment coding, that is the singleton level's own coefficient. If the level is the reference, or under
        any other coding, it is every coefficient of its variable.
        """
        factors = {name: set(factors_of(name)) for name in names}
        every_factor = set().union(*factors.values())
        disclosive = set()
        for variable, labels in self.levels.items():
            for label in labels:
                own = every_factor & {f"{variable}[T.{label}]", f"{variable}[{label}]"}
                if not own and label in ("1", "True"):
                    own = every_factor & {variable}
                disclosive |= own or {factor for factor in every_factor if variable in (factor, without_level(factor))}
        return [name for name, own in factors.items() if name in self.columns or own & disclosive]


def _unit_of_rows(design: Design, encoding: Encoding) -> Array:
    """Return each row's cluster number; failing that its subject number; and failing that its row number."""
    named = encoding.outcome_columns
    ids = [name for name in named.cluster or name_list(named.subject) if name in design.table.columns]
    if not ids:
        return np.arange(len(design.table))
    return design.table.frame().groupby(ids, observed=True).ngroup().to_numpy()


def _is_one(units: Array) -> bool:
    return len(units) > 0 and bool((units == units[0]).all())


def _counts_one_person(counts: list[Json]) -> bool:
    """Tell whether the counts total one person. Only the first cause is summed, since each has the same people."""
    return sum(count["people"] for count in counts if count["keys"]["cause"] == counts[0]["keys"]["cause"]) == 1
