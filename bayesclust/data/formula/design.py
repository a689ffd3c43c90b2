"""From a formula's terms to named columns, the same way for the fit and for new rows."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from bayesclust._options import suggestion
from bayesclust._problems import DataError, FitWarning
from bayesclust.data.choices import Choices
from bayesclust.data.columns import as_numbers
from bayesclust.data.formula.expressions import columns_in
from bayesclust.data.formula.linear_terms import LinearTerms, require_distinct, term_label
from bayesclust.data.formula.parsing import INTERCEPT, Formula
from bayesclust.data.formula.smooths import Smooth, SmoothForm, read_smooths
from bayesclust.data.formula.term_names import label_for
from bayesclust.data.formula.time_varying import TimeVarying, read_time_varying
from bayesclust.data.formula.variables import Values, Variable, one_column
from bayesclust.data.frames import Table
from frequentist.arrays import Array
from frequentist.penalised import Block

# A smooth of a variable, or of time.
Curve: TypeAlias = Smooth | TimeVarying


class ComparedLevel(NamedTuple):
    """A level's `label`, the name of its `column` in a design (None for the reference), and which `rows` have it."""

    label: str
    column: str | None
    rows: Array


class Design:
    """The columns of one formula, in the user's units: the linear terms', and then each curve's.

    An `intercept` of "absorbed" codes factors as if there were one, and leaves its column out. `smooths` is the form
    that those take. A formula with ``tv()`` needs the `event_times`. Such a term's columns all hold its centred
    variable, and a row's design at a time is its design here times the `time_factors`. `confounders` (rows, terms)
    are terms outside the design whose coefficients a smooth's penalty must not bias. A row of NaN is left out.

    Attributes
    ----------
    table, values : (rows, columns)
        The fitted rows, and the design on them.
    offset : (rows,) or None
        The sum of the formula's offsets on those rows.
    names, terms, uses, is_penalised : (columns,)
        Each column's name, its formula term, the data's columns in it, and whether it is one of a curve's curved
        columns.
    constant_terms
        The terms that were written inside ``const()``.
    smooths, time_varying, curves
        By label: the ``s()`` terms, the ``tv()`` terms, and both.
    covariates
        The data's columns that any term uses.
    has_intercept, wrote_intercept
        Whether factors are coded against an intercept, and whether the formula itself has one.
    """

    def __init__(
        self,
        formula: Formula,
        table: Table,
        choices: Choices,
        *,
        intercept: Literal["as written", "absorbed"] = "as written",
        smooths: SmoothForm = "unpenalised",
        event_times: Array | None = None,
        confounders: Array | None = None,
    ) -> None:
        self.table = table
        self.covariates = formula.covariates
        self.wrote_intercept = INTERCEPT in formula.terms
        self.has_intercept = self.wrote_intercept or intercept == "absorbed"
        terms = formula.terms if self.has_intercept == self.wrote_intercept else [INTERCEPT, *formula.terms]
        self._linear = LinearTerms(terms, table, choices)
        self._kept = slice(1, None) if intercept == "absorbed" else slice(None)
        self.smooths: dict[str, Smooth] = read_smooths(formula, self._linear, table, choices, smooths, confounders)
        self.time_varying: dict[str, TimeVarying] = {}
        if event_times is None:
            formula.refuse("This formula", time_varying="It belongs in the formula of a hazard.")
        else:
            self.time_varying = read_time_varying(formula, table, event_times, choices)
        self.curves: dict[str, Curve] = {**self.smooths, **self.time_varying}

        self.names = self._linear.names[self._kept]
        self.terms = [term_label(term) for term in self._linear.terms[self._kept]]
        self.uses = [columns_in(*term) for term in self._linear.terms[self._kept]]
        self.constant_terms = [term_label(term) for term in formula.constant]
        is_penalised = [False] * len(self.names)
        for label, smooth in self.curves.items():
            for k in range(smooth.n_columns):
                self.names.append(f"{label}[{k}]")
                self.terms.append(label)
                self.uses.append(smooth.uses)
                is_penalised.append(k >= smooth.n_straight)
        require_distinct(self.names)
        self.is_penalised = np.array(is_penalised, dtype=bool)
        smooth_columns = [smooth.fitted_columns(self._from_bound) for smooth in self.curves.values()]
        self.values = self._side_by_side(self._linear.values, smooth_columns)
        self._offsets = [Variable(expression, table) for expression in formula.offsets]
        self.offset = (
            self._total_offset([offset.values for offset in self._offsets], len(table)) if self._offsets else None
        )

    def _total_offset(self, values: list[Values], n_rows: int) -> Array:
        total = np.zeros(n_rows)
        for offset, own in zip(self._offsets, values):
            total += as_numbers(f"offset({offset.expression.label})", one_column(offset, own))
        return total

    def offset_at(self, table: Table) -> Array:
        """Return the sum of the offsets for new rows, which is zero if the formula has none."""
        return self._total_offset([offset.at(table) for offset in self._offsets], len(table))

    @property
    def warnings(self) -> list[FitWarning]:
        """Warnings about how columns were coded."""
        return self._linear.warnings

    @property
    def references(self) -> dict[str, str]:
        """Each factor's reference level, by the variable's label."""
        return self._linear.references

    @property
    def _from_bound(self) -> bool:
        """With no intercept to absorb their centring, smooths are zero at their lower bound."""
        return not self.has_intercept

    def _side_by_side(self, linear: Array, smooths: list[Array]) -> Array:
        values = np.hstack([linear[:, self._kept], *smooths])
        for name, column in zip(self.names, values.T):
            as_numbers(name, column)
        return values

    def at(self, table: Table, *, warn_outside: bool = True) -> Array:
        """Return the columns for new rows; by default with a warning where a spline is outside its bounds."""
        smooth_columns = [smooth.at(table, self._from_bound, warn_outside) for smooth in self.curves.values()]
        return self._side_by_side(self._linear.at(table, warn_outside), smooth_columns)

    def time_factors(self, times: Array) -> Array:
        """Return what each column is multiplied by at these `times`, as (times, columns). It is 1 outside ``tv()``."""
        of_terms = [term.basis.columns(times) for term in self.time_varying.values()]
        n_others = len(self.names) - sum(term.n_columns for term in self.time_varying.values())
        return np.hstack([np.ones((len(times), n_others)), *of_terms])

    def at_zero(self) -> Array:
        """Return the row in which every column but the intercept is zero."""
        return np.array([term == "Intercept" for term in self.terms], dtype=float)

    def compared_levels(self) -> dict[str, list[ComparedLevel]]:
        """Return the levels of each main effect that compares them with a reference. A column of 0 and 1 has two."""
        found = {}
        for term, covariate in self._linear.covariates.items():
            if term not in self.terms:
                continue
            if covariate.levels is not None:
                labels = [str(level) for level in covariate.levels.levels]
                columns = [f"{term}[T.{label}]" for label in labels]
                codes = covariate.levels.codes(covariate.values)
            elif term in self.names and set(np.unique(codes := self.values[:, self.names.index(term)])) == {0, 1}:
                labels = ["False", "True"] if covariate.is_logical else ["0", "1"]
                columns = ["", term]
            else:
                continue
            levels = [
                ComparedLevel(label, column if column in self.names else None, codes == code)
                for code, (label, column) in enumerate(zip(labels, columns))
            ]
            if sum(level.column is None for level in levels) == 1:
                found[term] = levels
        return found

    def levels_of_rows(self) -> dict[str, tuple[list[str], Array]]:
        """Return the labels of each factor or column of 0 and 1, in any term, and each row's place among them."""
        found = {}
        for variable, covariate in self._linear.covariates.items():
            values = covariate.values
            if covariate.levels is not None:
                found[variable] = [str(level) for level in covariate.levels.levels], covariate.levels.codes(values)
            elif isinstance(values, np.ndarray) and values.ndim == 1 and np.isin(values, [0, 1]).all():
                found[variable] = ["False", "True"] if covariate.is_logical else ["0", "1"], values.astype(int)
        return found

    def has_levels_of(self, column: str) -> bool:
        """Tell whether some factor is made from this column, so that values not seen in the fit may be invalid."""
        return any(own.levels is not None and column in own.columns for own in self._linear.covariates.values())

    def terms_named(self, option: str, name: str) -> list[str]:
        """Return the formula terms that a user means, allowing ``x`` for the smooths of x."""
        wanted = label_for(name, self.terms)
        found = [wanted] if wanted in self.terms else []
        found = found or [label for label, smooth in self.curves.items() if smooth.answers_to(str(name))]
        if not found:
            raise DataError(
                f"{option} names {name!r}, which is not a term of the formula."
                f" {suggestion(name, dict.fromkeys(self.terms))}"
            )
        return found


def penalty_block(curve: Curve, positions: Array, column_size: Array) -> Block:
    """Return the block of a penalised curve, whose curved columns have this root mean square.

    The coefficients at the `positions` are those of the columns divided by it. The block's size is then the typical
    size of the curved part. A given ``penalty`` p takes ``p / 2`` times the integral of the squared second derivative
    from the log-likelihood.
    """
    whole = float(np.linalg.norm(column_size))
    fixed_size = whole * np.sqrt(curve.width**3 / curve.penalty) if curve.penalty else None
    return Block.of_smooth(positions, column_size / whole, fixed_size)
