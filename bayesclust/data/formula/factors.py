"""A factor's levels: fixed at the fit, with the reference first, and the same for new rows."""

from dataclasses import dataclass, is_dataclass, replace

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import C
from formulaic.transforms.contrasts import Contrasts, SASContrasts

from bayesclust._options import suggestion
from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust._types import Column, Label
from bayesclust.data.choices import Choices
from bayesclust.data.columns import Storage, codes_among, levels_of, looks_like_numbers, text_not_numbers, tidy_labels
from bayesclust.data.formula.transforms import Factor
from bayesclust.data.frames import Table
from frequentist.arrays import Array

MAX_TEXT_LEVELS = 50
# A categorical with more numeric levels than this may be a misread measurement, and is warned of.
MANY_NUMBERS = 10
# With more than this, and value labels as from SPSS or Stata, it is taken to be one, and is refused.
TOO_MANY_NUMBERS = 20


@dataclass(frozen=True)
class Levels:
    """The `levels` of the variable called `name`, and the `contrasts` that code them; by default against the first."""

    name: str
    levels: list[Label]
    contrasts: Contrasts | None

    def codes(self, values: Column) -> Array:
        """Return each value's place among the levels."""
        return codes_among(self.name, values, self.levels)

    def for_formulaic(self, values: Column, stand_ins: list[str]) -> FactorValues:
        """Return values as a factor whose levels go by these `stand_ins`, so that their spelling cannot matter."""
        contrasts = self.contrasts
        base = getattr(contrasts, "base", None)
        if is_dataclass(contrasts) and isinstance(base, str | int | float):
            contrasts = replace(contrasts, base=stand_ins[self.levels.index(self.reference)])  # type: ignore[type-var]
        return C(pd.Series(pd.Categorical.from_codes(self.codes(values), stand_ins)), contrasts)

    @property
    def reference(self) -> Label:
        """The level that treatment coding compares the others with."""
        base = getattr(self.contrasts, "base", None)
        if isinstance(base, str | int | float):
            return _level_named(self.name, base, self.levels)
        return self.levels[-1 if isinstance(self.contrasts, SASContrasts) else 0]


def read_levels(name: str, factor: Factor, choices: Choices) -> Levels:
    """Return the levels that occur, in the order that the formula or the column gives."""
    levels = choices.levels(f"{name} levels", factor.values)
    if factor.levels is not None:
        written = tidy_labels(factor.levels)
        in_order = [level for wanted in written for level in levels if _is_named(level, wanted)]
        left_out = [level for level in levels if level not in in_order]
        if left_out:
            raise DataError(f"{name!r} leaves out {listing(left_out)}. List every level that occurs, or drop its rows.")
        levels = list(dict.fromkeys(in_order))
    if factor.reference is not None:
        reference = _reference_level(name, factor.reference, levels)
        levels = [reference, *(level for level in levels if level != reference)]
    if len(levels) == 1:
        raise DataError(f"{name!r} is {levels[0]!r} in every row used, so it has no effect to estimate. Remove it.")
    return Levels(name, levels, factor.contrasts)


def _is_named(level: Label, wanted: Label) -> bool:
    """Tell whether a formula's `wanted` is this level. As in R, "2" names the level 2, and "TRUE" a true one."""
    is_same_truth = wanted in ("TRUE", "FALSE") and level == (wanted == "TRUE")
    return level == wanted or str(level) == str(wanted) or is_same_truth


def _reference_level(name: str, wanted: Label, levels: list[Label]) -> Label:
    """Return the level that ``relevel`` names. R takes a number for a place, so one that is also a level must agree."""
    if isinstance(wanted, str | bool) or wanted not in range(1, len(levels) + 1):
        return _level_named(name, wanted, levels)
    by_place = levels[int(wanted) - 1]
    if not _is_named(by_place, wanted) and any(_is_named(level, wanted) for level in levels):
        raise DataError(
            f"In {name!r}, R would take {wanted} for the level in that place, which is {by_place!r}. Name the level in"
            f" quotes: ref='{wanted}' or ref='{by_place}'."
        )
    return by_place


def _level_named(name: str, wanted: Label, levels: list[Label]) -> Label:
    """Return the level that a formula names."""
    for level in levels:
        if _is_named(level, wanted):
            return level
    raise DataError(f"{name!r} has no level {wanted!r} to take as its reference. {suggestion(wanted, levels)}")


def check_bare_factor(name: str, table: Table) -> list[FitWarning]:
    """Refuse, or warn of, a column that a formula takes as a factor only because of how it is stored."""
    values = table.columns[name]
    escape = f"If these really are levels, write C({name})"
    if isinstance(values, np.ndarray):
        if looks_like_numbers(values):
            raise DataError(f"{text_not_numbers(name, values)} {escape} or make the column categorical.")
        distinct = pd.unique(values)
        if len(distinct) > MAX_TEXT_LEVELS:
            raise DataError(
                f"Column {name!r} is text with {len(distinct)} different values: {listing(distinct, 4)}. {escape} or"
                " make the column categorical."
            )
        return []
    levels = levels_of(values)
    texts = [level for level in levels if isinstance(level, str)]
    n_numbers = len(levels) - len(texts)
    is_mixed = bool(texts) and n_numbers > 0
    if n_numbers <= MANY_NUMBERS and not is_mixed:
        return []
    labelled = f", beside the labels {listing(texts)}" if texts else ""
    message = (
        f"Column {name!r} is categorical, with {n_numbers} numbers as levels{labelled}, so each gets a coefficient."
        " A numeric column loads like that from SPSS or Stata when a few of its values have labels. For a slope, read"
        f" the file with convert_categoricals=False, and set any code for a missing value to NaN. {escape}."
    )
    if n_numbers > TOO_MANY_NUMBERS and table.storage_types.get(name) is Storage.LABELLED_NUMBERS:
        raise DataError(message)
    return [DataWarning(message)]
