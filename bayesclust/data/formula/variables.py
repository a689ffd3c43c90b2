"""Evaluating a formula's expression on the fitted rows, and then on new rows in just the same way."""

import ast
from collections.abc import Iterator
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.utils.stateful_transforms import stateful_eval

from bayesclust._problems import DataError, FitWarning
from bayesclust._types import Column, Json
from bayesclust.data.columns import encode_labels, looks_like_numbers, text_not_numbers
from bayesclust.data.formula.expressions import Expression
from bayesclust.data.formula.operators import OPERATOR_FUNCTIONS, with_coercions
from bayesclust.data.formula.transforms import FUNCTIONS, WARN_OUTSIDE, Factor, advice_on_unknown
from bayesclust.data.frames import Table
from frequentist.arrays import Array

# One column; values to take as levels; or a transform's several columns.
Values: TypeAlias = Column | Factor | FactorValues

# Number of rows of each column, spread from its minimum to its maximum, on which an expression is evaluated singly to
# detect dependence on other rows.
TRIAL_ROWS = 7


class Variable:
    """An expression with its `values` on the fitted rows.

    The constants that a transform such as ``center`` or ``bs`` takes from those rows are kept for new ones. An
    expression that depends on other rows in any other way, such as ``x - x.mean()`` or ``x.rank()``, can be fitted, but
    is refused for new rows.
    """

    def __init__(self, expression: Expression, table: Table) -> None:
        self.expression = expression
        self._fitted = table.only(expression.columns)
        self._learnt: dict[str, Json] = {}
        self.values = self._evaluate(self._fitted, warn_outside=False)

    def at(self, table: Table, *, warn_outside: bool = True) -> Values:
        """Return the values on new rows."""
        if self._depends_on_other_rows:
            raise DataError(
                f"{self.expression.label!r} depends on the other rows, so it cannot be computed for new ones. Use"
                " center(x) or scale(x), or write the number into the formula."
            )
        return self._evaluate(table, warn_outside)

    def _run(self, expression: Expression, table: Table, warn_outside: bool = False) -> object:
        columns = {stand_in: pd.Series(table.columns[name]) for stand_in, name in expression.stand_ins}
        scope = {**FUNCTIONS, **OPERATOR_FUNCTIONS, **columns, WARN_OUTSIDE: warn_outside}
        with np.errstate(all="ignore"):
            return stateful_eval(with_coercions(expression.code), scope, None, self._learnt, None)

    def _evaluate(self, table: Table, warn_outside: bool) -> Values:
        expression = self.expression
        if expression.column is not None:
            return table.columns[expression.column]
        try:
            values = self._run(expression, table, warn_outside)
        except FitWarning:
            # The user has made warnings into errors.
            raise
        except NameError as error:
            raise DataError(f"Could not evaluate {expression.label!r}: {advice_on_unknown(str(error.name))}") from error
        except Exception as error:
            for name in expression.columns:
                if looks_like_numbers(table.columns[name]) and not isinstance(error, DataError):
                    raise text_not_numbers(name, table.columns[name]) from error
            cause = str(error).splitlines()[0].rstrip(".")
            raise DataError(f"Could not evaluate {expression.label!r}: {cause}.") from error
        if isinstance(values, Factor):
            return Factor(
                self._one_column(values.values, len(table)), values.contrasts, values.levels, values.reference
            )
        if isinstance(values, dict | pd.DataFrame) or np.asarray(values).ndim == 2:
            return values
        return self._one_column(values, len(table))

    def _one_column(self, values: object, n_rows: int) -> Column:
        if isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype):
            return values.array
        array = np.asarray(values)
        if array.shape not in ((), (n_rows,)):
            raise DataError(f"{self.expression.label!r} must give one value for each row; found shape {array.shape}.")
        return np.broadcast_to(array, n_rows).astype(object if array.dtype.kind == "U" else array.dtype)

    @cached_property
    def _depends_on_other_rows(self) -> bool:
        if self.expression.column is not None:
            return False
        if any(
            self._is_summary(self.expression.part(node)) for node in _branches_outside_options(self.expression.tree)
        ):
            return True
        # Ranks, running sums and the like give one value for each row, but it depends on the other rows.
        n_rows = len(self._fitted)
        trials = [np.arange(n_rows)[::-1]]
        for column in self._fitted.columns.values():
            order = np.argsort(encode_labels(column)[0], kind="stable")
            trials.extend(order[np.linspace(0, n_rows - 1, TRIAL_ROWS).astype(int)][:, None])
        fitted = _as_matrix(self.values)
        return not all(self._gives_the_same(rows, fitted) for rows in trials)

    def _is_summary(self, part: Expression) -> bool:
        """Tell whether a part of the expression reduces a column to a number or a few, as a mean does."""
        if not part.columns:
            return False
        values = self._run(part, self._fitted)
        is_data = np.isscalar(values) or isinstance(values, np.ndarray | pd.Series)
        return is_data and np.shape(np.asarray(values))[:1] != (len(self._fitted),)

    def _gives_the_same(self, rows: Array, fitted: Array) -> bool:
        try:
            again = _as_matrix(self._evaluate(self._fitted.take(rows), warn_outside=False))
        except DataError:
            return False
        if again.shape != fitted[rows].shape or fitted.dtype.kind == "O":
            return np.array_equal(again, fitted[rows])
        return np.allclose(again, fitted[rows], rtol=1e-12, atol=1e-6 * fitted.std(axis=0))


def _branches_outside_options(node: ast.AST) -> Iterator[ast.expr]:
    """Yield every branch of a syntax tree, except the options of a transform that stores their fitted values."""
    if isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
        yield node
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and hasattr(FUNCTIONS.get(ast.unparse(node.func)), "__is_stateful_transform__"):
        children = list(node.args[:1])
    if not isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
        for child in children:
            yield from _branches_outside_options(child)


def _as_matrix(values: Values) -> Array:
    """Return any values as (rows, columns), of floats or else of labels."""
    if isinstance(values, Factor):
        values = values.values
    array = np.column_stack(list(values.values())) if isinstance(values, dict) else np.asarray(values)
    return array.reshape(len(array), -1).astype(object if array.dtype.kind == "O" else float)


def one_column(variable: Variable, values: Values) -> Column:
    """Return a variable's values where they must be a single column: a response, a stratum, or a smooth's variable."""
    if isinstance(values, Factor):
        return values.values
    if isinstance(values, dict | pd.DataFrame) or np.ndim(values) != 1:
        raise DataError(f"{variable.expression.label!r} must give one value for each row, and gives several.")
    return values


def column_of(expression: Expression, table: Table, fitted: Table | None = None) -> Column:
    """Evaluate an expression to one value for each row. For new rows, `fitted` are those that the model was given."""
    variable = Variable(expression, table if fitted is None else fitted)
    return one_column(variable, variable.values if fitted is None else variable.at(table))
