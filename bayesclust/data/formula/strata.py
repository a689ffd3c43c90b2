"""The strata of a formula, each of which has its own baseline."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayesclust._types import Label
from bayesclust.data.choices import Choices
from bayesclust.data.columns import codes_among, levels_of
from bayesclust.data.formula.expressions import Expression
from bayesclust.data.formula.variables import column_of
from bayesclust.data.frames import Table
from frequentist.arrays import Array


@dataclass(frozen=True)
class Strata:
    """The combinations of the formula's ``strata()`` terms that the data have. With no such term there is one.

    Attributes
    ----------
    expressions, levels
        Each term, and its levels.
    combinations
        Each stratum's position in the full cross of those levels.
    fitted
        The rows that the model was given, from which any data-dependent transform takes its constants.
    """

    expressions: list[Expression]
    levels: list[list[Label]]
    combinations: list[int]
    fitted: Table

    @classmethod
    def choose(cls, expressions: list[Expression], rows: Table, choices: Choices) -> "Strata":
        """Find the strata in these rows."""
        levels = [
            choices.value(f"strata {expression.label}", partial(levels_of, column_of(expression, rows)))
            for expression in expressions
        ]
        combinations = choices.value("strata", lambda: levels_of(_combination(expressions, levels, rows, None)))
        return cls(expressions, levels, combinations, rows)

    def __len__(self) -> int:
        return len(self.combinations)

    def of(self, rows: Table) -> Array:
        """Return each row's stratum."""
        combination = _combination(self.expressions, self.levels, rows, None if rows is self.fitted else self.fitted)
        return codes_among("The combination of strata", combination, list(self.combinations))

    def are_unseen(self, rows: Table) -> Array:
        """Mark the rows that are in none of the fitted strata."""
        codes = [
            pd.Index(levels).get_indexer(pd.Index(column_of(expression, rows, self.fitted)))
            for expression, levels in zip(self.expressions, self.levels)
        ]
        combination = np.ravel_multi_index(codes, [len(levels) for levels in self.levels], mode="clip")
        return (np.min(codes, axis=0) < 0) | ~np.isin(combination, self.combinations)

    @cached_property
    def labels(self) -> list[Label | None]:
        """Each stratum's level, or its levels joined by commas; None in a model without strata."""
        if not self.expressions:
            return [None]
        codes_by_term = np.unravel_index(self.combinations, [len(levels) for levels in self.levels])
        by_term = [[levels[code] for code in codes.tolist()] for levels, codes in zip(self.levels, codes_by_term)]
        return [parts[0] if len(parts) == 1 else ", ".join(map(str, parts)) for parts in zip(*by_term)]


def _combination(
    expressions: list[Expression], levels_by_term: list[list[Label]], rows: Table, fitted: Table | None
) -> Array:
    """Return each row's position in the full cross of the terms' levels."""
    position = np.zeros(len(rows), int)
    for expression, levels in zip(expressions, levels_by_term):
        codes = codes_among(expression.label, column_of(expression, rows, fitted), levels)
        position = position * len(levels) + codes
    return position
