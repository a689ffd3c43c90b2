"""A formula's smooths: ``s(x)``, and one for each level of g in ``s(x, by=g)``."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from bayesclust._options import number
from bayesclust._problems import DataError
from bayesclust.data.choices import Choices
from bayesclust.data.columns import as_numbers
from bayesclust.data.formula.expressions import columns_in
from bayesclust.data.formula.linear_terms import Covariate, LinearTerms
from bayesclust.data.formula.parsing import Formula, SmoothTerm
from bayesclust.data.formula.smooth_basis import NATURAL_KNOTS, PENALISED_KNOTS, UNPENALISED_KNOTS, SmoothBasis
from bayesclust.data.formula.term_names import label_for, spelling
from bayesclust.data.formula.variables import Values, Variable, one_column
from bayesclust.data.frames import Table
from frequentist.arrays import Array

# How a model takes ``s(x)``. "natural" is always a cubic regression spline, and "unpenalised" a few B-splines.
# "penalised" is the first with more knots; or the second, if the term has ``penalty=0``.
SmoothForm: TypeAlias = Literal["natural", "penalised", "unpenalised"]


@dataclass(frozen=True)
class Multiplier:
    """What a smooth is multiplied by: a numeric `covariate`, or 1 in one `level` of a factor and 0 in the others."""

    covariate: Covariate
    level: int | None

    def mean(self) -> float:
        """Return its mean over the fitted rows."""
        return float(self.of(self.covariate.values).mean())

    def of(self, values: Values) -> Array:
        """Return it at these values of the covariate."""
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
    is_penalised
        Whether the columns after the first `n_straight` have a penalty.
    """

    name: str
    label: str
    basis: SmoothBasis
    penalty: float | None
    uses: list[str]
    variable: Variable
    multiplier: Multiplier | None
    is_penalised: bool

    n_straight = 1

    @property
    def width(self) -> float:
        """The distance between its bounds."""
        return float(self.basis.width)

    @property
    def reference(self) -> float:
        """The value from which differences are taken by default."""
        return self.basis.reference

    @property
    def quantiles(self) -> Array:
        """The values at which it is tabulated and compared."""
        return self.basis.quantiles

    @property
    def observed(self) -> Array:
        """The variable's values, in the fitted rows that the curve applies to."""
        x = _as_x(self.variable, self.variable.values)
        return x if self.multiplier is None else x[self.multiplier.of(self.multiplier.covariate.values) != 0]

    def differences(self, at: Array, reference: float | None) -> Array:
        """Return the (values, columns) that give ``s(at) - s(reference)``."""
        return self.basis.columns(at) - self.basis.columns(np.array([reference]))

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

    def at(self, table: Table, from_bound: bool, warn_outside: bool = True) -> Array:
        """Return the columns on new rows."""
        columns = self.basis.columns(
            _as_x(self.variable, self.variable.at(table)), from_bound, warn_outside=warn_outside
        )
        if self.multiplier is None:
            return columns
        return columns * self.multiplier.of(self.multiplier.covariate.at(table))[:, None]


def _as_x(variable: Variable, values: Values) -> Array:
    return as_numbers(variable.expression.label, one_column(variable, values))


def read_smooths(
    formula: Formula,
    linear: LinearTerms,
    table: Table,
    choices: Choices,
    form: SmoothForm,
    confounders: Array | None = None,
) -> dict[str, Smooth]:
    """Return the formula's smooths by label."""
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
        for smooth in _curves(term, by, name in overall, table, choices, form, confounders):
            if smooth.label in smooths or (by is None and name in main_effects):
                raise DataError(f"{name!r} is in the formula twice. s({name}) already holds its linear part.")
            smooths[smooth.label] = smooth
    return smooths


def _curves(
    term: SmoothTerm,
    by: Covariate | None,
    beside_overall: bool,
    table: Table,
    choices: Choices,
    form: SmoothForm,
    confounders: Array | None,
) -> list[Smooth]:
    """Return a term's curves. Beside an overall smooth, a factor's are differences from its reference level's."""
    name = term.variable.label
    label = f"s({name})" if by is None else f"s({name}):{by.label}"
    variable = Variable(term.variable, table)
    x = _as_x(variable, variable.values)
    penalty = given_penalty(term, label)
    if penalty and form == "unpenalised":
        raise DataError(
            f"This smooth has no penalty. Remove penalty= from {label}, and set its flexibility with knots=."
        )
    is_penalised = form == "natural" or (form == "penalised" and choices.rule(f"{label} is penalised", penalty != 0))
    # A natural spline is cubic, and needs an interior knot.
    asks_for_b_splines = "degree" in term.options or term.options.get("knots") in (0, [])
    natural = form == "natural" or (is_penalised and not asks_for_b_splines)
    penalised_knots = NATURAL_KNOTS if form == "natural" else PENALISED_KNOTS
    n_knots = penalised_knots if is_penalised else UNPENALISED_KNOTS
    # A penalty that is given keeps its plain meaning.
    confounders = confounders if is_penalised and penalty is None else None
    basis = SmoothBasis(
        name, label, x, term.options, choices, natural=natural, n_knots=n_knots, confounders=confounders
    )
    curve = Smooth(name, label, basis, penalty, columns_in(*term.expressions), variable, None, is_penalised)
    if by is None:
        return [curve]
    if by.levels is None:
        return [replace(curve, multiplier=Multiplier(by, None))]
    curves = []
    codes = by.levels.codes(by.values)
    for code, level in enumerate(by.levels.levels):
        if code == 0 and beside_overall:
            continue
        if not is_penalised:
            basis.require_distinct_values(x[np.flatnonzero(codes == code)], f"{label}[{level}]")
        curves.append(replace(curve, label=f"{label}[{level}]", multiplier=Multiplier(by, code)))
    return curves


def given_penalty(term: SmoothTerm, label: str) -> float | None:
    """Return the smoothing parameter that a term fixes, if it does."""
    penalty = term.options.get("penalty")
    return None if penalty is None else number(f"penalty in {label}", penalty, 0.0)
