"""The columns of a formula's linear terms. We evaluate each variable, and formulaic codes and multiplies them.

formulaic gives some names a special meaning, so it is passed placeholders for the variables and their levels.
"""

import math
import re
from collections import Counter
from collections.abc import Set
from functools import cached_property

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm

from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust._types import Column
from bayesclust.data.choices import Choices
from bayesclust.data.columns import Storage, as_numbers, codes_among, levels_of
from bayesclust.data.formula.expressions import Expression
from bayesclust.data.formula.factors import Levels, check_bare_factor, read_levels
from bayesclust.data.formula.parsing import Term
from bayesclust.data.formula.transforms import Factor
from bayesclust.data.formula.variables import Values, Variable
from bayesclust.data.frames import Table
from bayesclust.data.limits import check_limit
from frequentist.arrays import Array

_MANY_COLUMNS = (
    "Look for a factor with many levels, such as an id. Centres or matched sets go in cluster=, or in"
    " MixtureTransformation's strata()."
)


class Covariate:
    """A variable of a formula's terms: numbers, or a factor with its `levels`. `warnings` are about that coding."""

    def __init__(self, expression: Expression, table: Table, choices: Choices) -> None:
        self.label = expression.label
        self.columns = expression.columns
        self._variable = Variable(expression, table)
        self._fitted = table
        self.levels: Levels | None = None
        self.warnings: list[FitWarning] = []
        values = self._variable.values
        if _holds_labels(values) and expression.column is not None:
            self.warnings = check_bare_factor(expression.column, table)
        # A saved result can hold levels for a numeric column. They were fitted as levels, and so they stay.
        if _holds_labels(values) or choices.has(f"{self.label} levels"):
            factor = values if isinstance(values, Factor) else Factor(values)
            self.levels = read_levels(self.label, factor, choices)
        self.values = _without_coding(values)
        is_comparison = isinstance(values, np.ndarray) and values.dtype.kind == "b"
        self.is_logical = is_comparison or table.storage_types.get(expression.column or "") is Storage.BOOLEAN

    @property
    def width(self) -> int:
        """The fewest columns that it makes."""
        if self.levels is not None:
            return len(self.levels.levels) - 1
        return len(self.values) if isinstance(self.values, dict) else math.prod(np.asarray(self.values).shape[1:])

    def at(self, table: Table, warn_outside: bool = True) -> Values:
        """Return the values on new rows, whose columns must be of the kinds that were fitted."""
        columns = {name: self._as_fitted(name, table.columns[name]) for name in self._variable.expression.columns}
        return _without_coding(self._variable.at(table.with_columns(columns), warn_outside=warn_outside))

    def _as_fitted(self, name: str, values: Column) -> Column:
        fitted = self._fitted.columns[name]
        if isinstance(fitted, pd.Categorical):
            codes = codes_among(name, values, list(fitted.categories))
            return pd.Categorical.from_codes(codes, dtype=fitted.dtype)
        if fitted.dtype.kind == "f":
            return as_numbers(name, values)
        levels = self._text_levels[name]
        return np.array(levels, dtype=object)[codes_among(name, values, levels)]

    @cached_property
    def _text_levels(self) -> dict[str, list[object]]:
        columns = self._fitted.only(self._variable.expression.columns).columns
        return {name: list(levels_of(values)) for name, values in columns.items() if values.dtype.kind == "O"}


def _holds_labels(values: Values) -> bool:
    return isinstance(values, Factor | pd.Categorical) or (isinstance(values, np.ndarray) and values.dtype.kind == "O")


def _without_coding(values: Values) -> Values:
    return values.values if isinstance(values, Factor) else values


def term_label(term: Term) -> str:
    """Return a term as it is shown, such as "trt:age"."""
    return ":".join(variable.label for variable in term) or "Intercept"


class LinearTerms:
    """The columns of some terms.

    Attributes
    ----------
    values : (rows, columns)
        On the fitted rows.
    names, terms : (columns,)
        Each column's name, such as "trt:stage[T.2]", and its term.
    covariates
        The variables, by label.
    warnings
        Warnings about how the variables were coded.
    """

    def __init__(self, terms: list[Term], table: Table, choices: Choices) -> None:
        variables = {variable.label: variable for term in terms for variable in term}
        self.covariates = {label: Covariate(variable, table, choices) for label, variable in variables.items()}
        self.warnings = [warning for covariate in self.covariates.values() for warning in covariate.warnings]
        self._levels = {label: own.levels for label, own in self.covariates.items() if own.levels is not None}
        for label, covariate in self.covariates.items():
            if choices.rule(f"{label} as a factor", covariate.is_logical and _lacks_a_margin(label, terms)):
                self._levels[label] = Levels(label, [False, True], None)
        self.warnings += _where_r_leaves_out_a_margin(terms, self._levels.keys())
        self._text_of: list[str] = []
        self._stand_in = {label: self._new_stand_in(label) for label in self.covariates}
        self._level_stand_ins = {
            label: [self._new_stand_in(str(level)) for level in own.levels] for label, own in self._levels.items()
        }
        # Counting first keeps a factor of ids from filling memory.
        width = sum(math.prod(self.covariates[variable.label].width for variable in term) for term in terms)
        check_limit("columns in a design", width, _MANY_COLUMNS)
        self._spec = formulaic.ModelSpec(
            formula=[self._formulaic_term(term) for term in terms], na_action="ignore", output="numpy"
        )
        matrix = self._matrix({label: covariate.values for label, covariate in self.covariates.items()}, len(table))
        self._spec = matrix.model_spec
        self.names: list[str] = [self._name_of(column) for column in self._spec.column_names]
        self.terms = [term for term, coded in zip(terms, self._spec.structure) for _ in coded.columns]
        self.values = np.asarray(matrix, dtype=float).reshape(len(table), len(self.names))

    def _new_stand_in(self, text: str) -> str:
        self._text_of.append(text)
        return f"<{len(self._text_of) - 1}>"

    def _formulaic_term(self, term: Term) -> FormulaicTerm:
        factors = [FormulaicFactor(self._stand_in[variable.label], eval_method="lookup") for variable in term]
        return FormulaicTerm(factors or [FormulaicFactor("1", eval_method="literal")])

    def _name_of(self, column: str) -> str:
        """Return a column's name in the user's words. A logical that is compared with its false rows has no level."""
        for label, stand_ins in self._level_stand_ins.items():
            if self.covariates[label].levels is None:
                column = column.replace(f"[T.{stand_ins[1]}]", "")
        return re.sub(r"<(\d+)>", lambda found: self._text_of[int(found[1])], column)

    @property
    def references(self) -> dict[str, str]:
        """Each factor's reference level, by the variable's label."""
        return {label: str(levels.reference) for label, levels in self._levels.items()}

    def _for_formulaic(self, label: str, values: Values) -> Values:
        if label in self._levels:
            return self._levels[label].for_formulaic(values, self._level_stand_ins[label])
        if isinstance(values, np.ndarray) and values.ndim == 1:
            return as_numbers(label, values)
        return values

    def at(self, table: Table, warn_outside: bool) -> Array:
        """Return the columns for new rows."""
        values = {label: covariate.at(table, warn_outside) for label, covariate in self.covariates.items()}
        return np.asarray(self._matrix(values, len(table)), dtype=float).reshape(len(table), len(self.names))

    def _matrix(self, values: dict[str, Values], n_rows: int) -> formulaic.ModelMatrix:
        context = {stand_in: self._for_formulaic(label, values[label]) for label, stand_in in self._stand_in.items()}
        try:
            return self._spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(n_rows)), context=context)
        except (FormulaicError, ValueError, TypeError, AttributeError) as error:
            raise DataError(f"Could not evaluate the formula: {self._name_of(str(error).splitlines()[0])}") from error


def _lacks_a_margin(label: str, terms: list[Term]) -> bool:
    """Tell whether a variable is in an interaction, such as ``flag:x``, whose margin, ``x``, is not a term.

    R takes a logical for a factor, and so there gives it a column for its false rows too. Anywhere else it is 0 or 1.
    """
    present = [{variable.label for variable in term} for term in terms]
    return any(label in labels and labels - {label} not in present for labels in present)


def _where_r_leaves_out_a_margin(terms: list[Term], factors: Set[str]) -> list[FitWarning]:
    """Warn of a term such as ``x:g`` in ``x:z + x:g``. R takes ``x:z`` to stand for ``x``, and so loses a column."""
    present = [[variable.label for variable in term] for term in terms]
    for place, labels in enumerate(present):
        for factor in (label for label in labels if label in factors and len(labels) > 1):
            margin = [label for label in labels if label != factor]
            beside_margin = [set(own) - set(margin) for own in present[:place] if set(own) >= set(margin)]
            if beside_margin and not any(others <= factors for others in beside_margin):
                return [
                    DataWarning(
                        f"{':'.join(labels)!r} has no {':'.join(margin)!r} beside it. It is fitted in every level of"
                        f" {factor!r}, where R would leave out the reference level, because of an earlier term. Add"
                        f" {':'.join(margin)!r} to the formula, and both fit this model."
                    )
                ]
    return []


def require_distinct(names: list[str]) -> None:
    """Refuse columns that would share a name, since one would then stand for both in every table."""
    if shared := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(
            f"Two of the formula's columns would both be called {listing(shared)}. Rename a column or level."
        )
