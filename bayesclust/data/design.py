"""From a formula's terms to named columns, the same way for the fit and for new rows."""

import re
import warnings
from functools import partial

import formulaic
import numpy as np
import pandas as pd

from bayesclust._options import suggestion
from bayesclust._problems import DataError
from bayesclust._types import Label
from bayesclust.data.choices import Choices
from bayesclust.data.formula import FUNCTIONS, Formula, alias, columns_in, restore
from bayesclust.data.frames import Table, as_numbers, codes_among, levels_of, refuse_numbers_as_text
from bayesclust.data.limits import check_limit
from bayesclust.data.smooths import Smooth
from frequentist.arrays import Array

_CONTEXT = {name: function for name, function in FUNCTIONS.items() if name != "I"}


class Design:
    """The columns of one formula, in the user's units.

    `names` and `terms` give each column's name and its formula term, and `uses` the data's columns in it;
    `curved` marks a smooth's penalised columns.
    An `intercept` of "absorbed" codes factors as if there were one, and leaves its column out.
    """

    _spec: "formulaic.ModelSpec" = None

    def __init__(
        self, formula: Formula, table: Table, choices: Choices, *, intercept: str = "as written", natural: bool = False
    ) -> None:
        self.covariates = formula.covariates
        self._linear = formula.linear + (" + 1" if intercept == "absorbed" else "")
        self._levels: dict[str, list[Label]] = {}
        self._read_levels(table, choices)
        self._check_width(table)
        self.wrote_intercept = "1" in map(str, formulaic.Formula(formula.linear))
        linear = self._linear_columns(table)
        self.names = [re.sub(r"\.0\]", "]", restore(name)) for name in self._spec.column_names]
        self.terms = [restore(str(term)) for term, columns in self._spec.term_indices.items() for _ in columns]
        self.terms = ["Intercept" if term == "1" else term for term in self.terms]
        self.uses = [columns_in(str(term)) for term, columns in self._spec.term_indices.items() for _ in columns]
        self.has_intercept = "Intercept" in self.terms
        self._skip = int(intercept == "absorbed")
        del self.names[: self._skip], self.terms[: self._skip], self.uses[: self._skip]
        self.smooths: dict[str, Smooth] = {}
        curved = [False] * len(self.names)
        for term in formula.smooths:
            if term.name in self.smooths or term.name in self.terms:
                raise DataError(f"{term.name!r} is in the formula twice. s({term.name}) already holds its linear part.")
            smooth = self.smooths[term.name] = Smooth(term, table, choices, natural)
            size = smooth.columns(smooth.knots[:1]).shape[1]
            self.names += [f"{smooth.label}[{k}]" for k in range(size)]
            self.terms += [smooth.label] * size
            self.uses += [columns_in(term.expression)] * size
            curved += [False] + [True] * (size - 1)
        self.curved = np.array(curved, dtype=bool)
        self.values = self._assemble(linear, table)
        self._unchecked: Table | None = table

    def _read_levels(self, table: Table, choices: Choices) -> None:
        declared = columns_in(*re.findall(r"C\(\s*(v_[0-9a-f]*_)\s*[,)]", self._linear))
        for name in columns_in(self._linear):
            values = table.columns[name]
            if values.dtype.kind == "f" and name not in declared:
                continue
            if isinstance(values, np.ndarray) and name not in declared:
                refuse_numbers_as_text(name, values)
            self._levels[name] = choices.value(f"{name} levels", partial(levels_of, values))
            if len(self._levels[name]) == 1:
                raise DataError(
                    f"{name!r} is {self._levels[name][0]!r} in every row used, so it has no effect to estimate."
                    " Remove it."
                )

    def _check_width(self, table: Table) -> None:
        """Count columns from the levels alone, before a factor of ids can fill memory."""
        try:
            terms = list(formulaic.Formula(self._linear))
        except Exception as error:
            reason = restore(str(error).splitlines()[0])
            raise DataError(f"Could not read the terms {restore(self._linear)[2:].strip()!r}: {reason}") from error
        width = 0.0
        for term in terms:
            sizes = []
            for factor in map(str, term.factors):
                used = columns_in(factor)
                known = [len(self._levels[name]) - 1 for name in used if name in self._levels]
                sizes.append(max(known, default=1))
            width += np.prod(sizes, dtype=float)
        check_limit("columns in a design", width, "Look for a factor with many levels, such as an id.")

    def _linear_columns(self, table: Table) -> Array:
        frame = pd.DataFrame(index=pd.RangeIndex(len(table)))
        for name in columns_in(self._linear):
            values, levels = table.columns[name], self._levels.get(name)
            if levels is None:
                frame[alias(name)] = as_numbers(name, values)
            else:
                frame[alias(name)] = pd.Categorical.from_codes(codes_among(name, values, levels), levels)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
                if self._spec is None:
                    matrix = formulaic.model_matrix(
                        self._linear, frame, context=_CONTEXT, na_action="ignore", output="numpy"
                    )
                    self._spec = matrix.model_spec
                else:
                    matrix = self._spec.get_model_matrix(frame, context=_CONTEXT)
        except Exception as error:
            raise DataError(f"Could not evaluate the formula: {restore(str(error).splitlines()[0])}") from error
        return np.asarray(matrix, dtype=float).reshape(len(table), len(self._spec.column_names))

    def _assemble(self, linear: Array, table: Table) -> Array:
        parts = [smooth.columns(smooth.variable(table), not self.has_intercept) for smooth in self.smooths.values()]
        values = np.hstack([linear[:, self._skip :], *parts])
        for name, column in zip(self.names, values.T):
            as_numbers(name, column)
        return values

    def at(self, table: Table) -> Array:
        """Return the columns for new rows."""
        if self._unchecked is not None:
            self._check_row_by_row(self._unchecked)
            self._unchecked = None
        return self._assemble(self._linear_columns(table), table)

    def _check_row_by_row(self, table: Table) -> None:
        """Refuse a term such as ``I(x - x.mean())``, which would mean something else on other rows."""
        computed = {name for term, used in zip(self.terms, self.uses) if "(" in term for name in used}
        for name in sorted(computed - self._levels.keys()):
            order = np.argsort(table.columns[name], kind="stable")
            for rows in (order[:3], order[-3:]):
                part = table.take(rows)
                again, before = self._assemble(self._linear_columns(part), part), self.values[rows]
                if (
                    moved := np.abs(again - before).max(axis=0)
                    > 1e-6 * self.values.std(axis=0) + 1e-12 * np.abs(before).max(axis=0)
                ).any():
                    raise DataError(
                        f"{self.terms[moved.argmax()]!r} depends on the other rows, so it cannot be computed for new"
                        " ones. Use center(x) or scale(x), or write the number into the formula."
                    )

    def at_zero(self) -> Array:
        """Return the row in which every column but the intercept is zero."""
        return np.array([term == "Intercept" for term in self.terms], dtype=float)

    def term_named(self, option: str, name: str) -> str:
        """Return the formula term that a user means, allowing ``x`` for ``s(x)``."""
        for term in self.terms:
            if str(name).replace(" ", "").replace("`", "") in (
                term.replace(" ", ""),
                term.replace(" ", "").removeprefix("s(").removesuffix(")"),
            ):
                return term
        raise DataError(
            f"{option} names {name!r}, which is not a term of the formula."
            f" {suggestion(name, dict.fromkeys(self.terms))}"
        )
