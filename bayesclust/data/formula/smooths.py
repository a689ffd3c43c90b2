"""A formula's smooths: ``s(x)``, and one for each level of g in ``s(x, by=g)``."""

from dataclasses import dataclass

import numpy as np

from bayesclust._options import number
from bayesclust._problems import DataError
from bayesclust.data.choices import Choices
from bayesclust.data.columns import as_numbers
from bayesclust.data.formula.expressions import columns_in
from bayesclust.data.formula.linear_terms import Covariate, LinearTerms
from bayesclust.data.formula.parsing import Formula, SmoothTerm
from bayesclust.data.formula.smooth_basis import SmoothBasis
from bayesclust.data.formula.term_names import label_for, spelling
from bayesclust.data.formula.variables import Values, Variable, one_column
from bayesclust.data.frames import Table
from frequentist.arrays import Array


@dataclass(frozen=True)
class _Multiplier:
    """What a smooth is multiplied by: a numeric `covariate`, or 1 in one `level` of a factor and 0 in the others."""

    covariate: Covariate
    level: int | None

    def of(self, values: Values) -> Array:
        if self.covariate.levels is None:
            return as_numbers(self.covariate.label, values)
        return (self.covariate.levels.codes(values) == self.level).astype(float)


@dataclass(frozen=True)
class Smooth:
    """One curve.

    Attributes
    ----------
    name, label
        The variable, such as "age"; and the term, such as "s(age)" or "s(age):sex[male]".
    basis
        Its knots and columns.
    penalty
        The smoothing parameter, if the formula fixes it.
    uses
        The data's columns in it.
    """

    name: str
    label: str
    basis: SmoothBasis
    penalty: float | None
    uses: list[str]
    variable: Variable
    multiplier: _Multiplier | None

    @property
    def n_columns(self) -> int:
        """The number of its columns."""
        return self.basis.n_columns

    def answers_to(self, name: str) -> bool:
        """Tell whether a user's name means this smooth: by its label, its variable, or the term as written."""
        names = [self.label, self.name, f"s({self.name})"]
        if self.multiplier is not None:
            by = self.multiplier.covariate.label
            names += [f"s({self.name}):{by}", f"s({self.name}, by={by})"]
        return label_for(name, names) in names

    def fitted_columns(self, from_bound: bool) -> Array:
        """Return the columns on the fitted rows: centred, or zero at the lower bound."""
        columns = self.basis.columns(_as_x(self.variable, self.variable.values), from_bound)
        if self.multiplier is None:
            return columns
        return columns * self.multiplier.of(self.multiplier.covariate.values)[:, None]

    def at(self, table: Table, from_bound: bool) -> Array:
        """Return the columns on new rows."""
        columns = self.basis.columns(_as_x(self.variable, self.variable.at(table)), from_bound)
        if self.multiplier is None:
            return columns
        return columns * self.multiplier.of(self.multiplier.covariate.at(table))[:, None]


def _as_x(variable: Variable, values: Values) -> Array:
    return as_numbers(variable.expression.label, one_column(variable, values))


def read_smooths(
    formula: Formula, linear: LinearTerms, table: Table, choices: Choices, natural: bool
) -> dict[str, Smooth]:
    """Return the formula's smooths by label. `natural` ones are penalised cubic regression splines."""
    main_effects = [term[0].label for term in formula.terms if len(term) == 1]
    overall = [term.variable.label for term in formula.smooths if term.by is None]
    smooths: dict[str, Smooth] = {}
    for term in formula.smooths:
        name = term.variable.label
        if term.by is not None and term.by.label not in main_effects:
            for effect in main_effects:
                if spelling(effect) == spelling(term.by.label):
                    raise DataError(f"Write the by= of s({name}) as its own term is written: by={effect}.")
            raise DataError(
                f"s({name}, by={term.by.label}) is centred, so it needs {term.by.label!r} as a term of its own too."
                " Add it to the formula."
            )
        by = None if term.by is None else linear.covariates[term.by.label]
        for smooth in _curves(term, by, name in overall, table, choices, natural):
            if smooth.label in smooths or (by is None and name in main_effects):
                raise DataError(f"{name!r} is in the formula twice. s({name}) already holds its linear part.")
            smooths[smooth.label] = smooth
    return smooths


def _curves(
    term: SmoothTerm, by: Covariate | None, beside_overall: bool, table: Table, choices: Choices, natural: bool
) -> list[Smooth]:
    """Return a term's curves. Beside an overall smooth, a factor's are differences from its reference level's."""
    name = term.variable.label
    label = f"s({name})" if by is None else f"s({name}):{by.label}"
    variable = Variable(term.variable, table)
    x = _as_x(variable, variable.values)
    basis = SmoothBasis(name, label, x, term.options, choices, natural)
    penalty = _fixed_penalty(term, label, natural)
    uses = columns_in(*term.expressions)
    if by is None:
        return [Smooth(name, label, basis, penalty, uses, variable, None)]
    if by.levels is None:
        return [Smooth(name, label, basis, penalty, uses, variable, _Multiplier(by, None))]
    curves = []
    codes = by.levels.codes(by.values)
    for code, level in enumerate(by.levels.levels):
        if code == 0 and beside_overall:
            continue
        if not natural:
            basis.require_distinct_values(x[np.flatnonzero(codes == code)], f"{label}[{level}]")
        curves.append(Smooth(name, f"{label}[{level}]", basis, penalty, uses, variable, _Multiplier(by, code)))
    return curves


def _fixed_penalty(term: SmoothTerm, label: str, natural: bool) -> float | None:
    if term.options.get("penalty") is None:
        return None
    penalty = number(f"penalty in {label}", term.options["penalty"], 0.0)
    if penalty and not natural:
        raise DataError(
            f"Only MixedOdds penalises smooths. Remove penalty= from {label}, and set its flexibility with knots=."
        )
    return penalty
