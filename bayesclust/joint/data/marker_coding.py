"""The visits, from the user's columns and units to the estimators' and back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._options import whole_number
from bayesclust._problems import DataError, listing
from bayesclust._types import Label
from bayesclust.data.choices import Choices
from bayesclust.data.columns import as_numbers, codes_among, levels_of
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.variables import column_of
from bayesclust.data.frames import Table
from bayesclust.data.limits import check_limit
from bayesclust.data.outcome import as_binary
from bayesclust.data.whitening import whiten
from bayesclust.joint.data.curves import standardising
from bayesclust.joint.data.formulas import Formulas
from bayesclust.joint.data.groups import GroupTerms
from frequentist.arrays import Array
from frequentist.joint.families import Family
from frequentist.joint.visits import Visits


@dataclass(frozen=True)
class Measurements:
    """The marker's `values` in the user's units, and their `trials`. Both are (visits,)."""

    values: Array
    trials: Array


def read_measurements(
    formulas: Formulas,
    family: Family,
    visits: Table,
    ids: Array,
    fitted: Table | None = None,
    levels: Sequence[Label] = (),
) -> Measurements:
    """Evaluate the marker, and check that its family can take it. Errors name the visits' `ids`.

    For new visits, `fitted` are those that the model was given. An ordinal marker is numbered by its `levels`.
    """
    name = formulas.marker_name
    column = column_of(formulas.marker.response[0], visits, fitted)
    if family.is_graded:
        column = codes_among(name, column, levels)
    binary = as_binary(column) if family.takes_labels and column.dtype.kind != "f" else None
    values = as_numbers(name, column if binary is None else binary)
    trials = read_trials(formulas.trials, visits, ids)
    wrong = ~family.is_valid(values, trials)
    if wrong.any():
        raise DataError(
            f"With family={family.name!r}, {name!r} must be {family.rule}, but is {listing(values[wrong])} for ids "
            f"{listing(ids[wrong])}. Correct it, or choose another family."
        )
    return Measurements(values, trials)


def read_levels(formulas: Formulas, visits: Table) -> list[Label]:
    """Return an ordinal marker's levels, in order."""
    name = formulas.marker_name
    column = column_of(formulas.marker.response[0], visits)
    levels = levels_of(column)
    is_unordered = not column.ordered if isinstance(column, pd.Categorical) else column.dtype.kind == "O"
    if is_unordered:
        raise DataError(
            f"With family='ordinal', the levels of {name!r} need an order: {listing(levels)}. Give them as numbers, or"
            " as pd.Categorical(values, categories=[lowest, ..., highest], ordered=True)."
        )
    check_limit("levels of an ordinal marker", len(levels), "Merge levels, or use family='normal'.")
    return levels


def read_trials(given: str | int | None, visits: Table, ids: Array) -> Array:
    """Return each visit's trials, from a column's name or one number; 1 if none is given."""
    if given is None:
        return np.ones(len(visits))
    if not isinstance(given, str):
        return np.full(len(visits), float(whole_number("trials", given)))
    trials = as_numbers(given, visits.columns[given])
    wrong = (trials < 1) | (trials % 1 != 0)
    if wrong.any():
        raise DataError(
            f"trials must be whole numbers, at least 1; found {listing(trials[wrong])} for ids {listing(ids[wrong])}."
        )
    return trials


def visit_times(formulas: Formulas, visits: Table) -> Array:
    """Return the visits' times; 0 if the model has none."""
    name = formulas.visit_time
    if name is None or not len(visits):
        return np.zeros(len(visits))
    return as_numbers(name, visits.columns[name])


@dataclass(frozen=True)
class MarkerCoding:
    """The standardised units in which the marker's model is fitted.

    Attributes
    ----------
    fixed, random
        The designs, in the user's units.
    of_groups
        The terms whose effects differ between groups. In standardised units they follow the fixed ones.
    level, unit
        A value in the user's units is `level` plus `unit` times the standardised one.
    fixed_transform : (fixed, fixed)
        The fixed design times this is orthonormal, but for any penalised columns.
    random_scale : (terms,)
        What each random term is divided by.
    levels
        Of an ordinal marker, in order.
    """

    family: Family
    fixed: Design
    random: Design
    of_groups: GroupTerms
    level: float
    unit: float
    fixed_transform: Array
    random_scale: Array
    levels: Sequence[Label]

    @classmethod
    def choose(
        cls,
        family: Family,
        fixed: Design,
        random: Design,
        of_groups: GroupTerms,
        values: Array,
        choices: Choices,
        levels: Sequence[Label],
    ) -> "MarkerCoding":
        """Decide the units from the data, and refuse collinear terms."""
        is_centred = family.is_standardised and fixed.has_intercept
        level = choices.value("level", lambda: float(values.mean()) if is_centred else 0.0)
        unit = choices.value("unit", lambda: float(values.std()) if family.is_standardised else 1.0)

        def whitening(mask: Array, names: list[str]) -> Array:
            return whiten(fixed.values[:, mask], names)

        fixed_transform = choices.array("fixed transform", lambda: standardising(fixed, fixed.values, whitening))
        # The random terms are checked for collinearity but not orthogonalised: each has an association of its own.
        whiten(random.values, random.names, where=" among the random terms")
        random_scale = choices.array("random scale", lambda: np.sqrt((random.values**2).mean(axis=0)))
        return cls(family, fixed, random, of_groups, level, unit, fixed_transform, random_scale, levels)

    @property
    def n_fixed(self) -> int:
        """The number of columns in a standardised fixed design, which has each of the groups' terms once."""
        return len(self.fixed.names) + len(self.of_groups)

    @property
    def effect_unit(self) -> Array:
        """The factor that converts each standardised random effect to the user's units: (terms,)."""
        return self.unit / self.random_scale

    def to_user(self, values: Array) -> Array:
        """Return standardised values of the marker in the user's units."""
        return self.level + self.unit * values

    @property
    def grades(self) -> Array:
        """The numbers that stand for an ordinal marker's levels: the levels themselves, or else their ranks from 0."""
        are_numbers = all(isinstance(level, int | float) for level in self.levels)
        if are_numbers and list(self.levels) == sorted(self.levels):
            return np.array(self.levels, dtype=float)
        return np.arange(len(self.levels), dtype=float)

    def as_reported(self, values: Array) -> Array:
        """Return standardised measurements in the user's units, or as their `grades`."""
        return self.grades[values.astype(int)] if self.family.is_graded else self.to_user(values)

    def _mean_by_grade(self, by_grade: Array, eta: Array, phi: Array) -> Array:
        """Return E[g(y)] = g(last) - sum_j {g(j + 1) - g(j)} P(y <= j), for the values of g `by_grade`."""
        below_last = np.arange(len(self.levels) - 1)
        return by_grade[-1] - self.family.cdf(below_last, np.ones(1), eta[..., None], phi) @ np.diff(by_grade)

    def mean(self, eta: Array, phi: Array) -> Array:
        """Return the mean of one trial, as it is reported."""
        if self.family.is_graded:
            return self._mean_by_grade(self.grades, eta, phi)
        return self.to_user(self.family.mean(eta, phi))

    def variance(self, eta: Array, phi: Array) -> Array:
        """Return the variance of one trial, as it is reported."""
        if self.family.is_graded:
            return np.maximum(self._mean_by_grade(self.grades**2, eta, phi) - self.mean(eta, phi) ** 2, 0.0)
        return self.unit**2 * self.family.variance(eta, phi)

    def beta_to_user(self, beta: Array) -> Array:
        """Return draws of the coefficients, (draws, fixed), in the user's units and without any groups' effects."""
        return (
            self.unit * beta[..., : len(self.fixed.names)] @ self.fixed_transform.T + self.level * self.fixed.at_zero()
        )

    def designs_at(self, table: Table, *, warn_outside: bool = True) -> tuple[Array, Array]:
        """Return the standardised fixed and random designs of new rows."""
        fixed = self.fixed.at(table, warn_outside=warn_outside)
        random = self.random.at(table, warn_outside=warn_outside)
        standardised = self.of_groups.after(fixed @ self.fixed_transform, table, warn_outside=warn_outside)
        return standardised, random / self.random_scale

    def own_visits(self, measurements: Measurements, subject: Array, n_subjects: int, order: Array) -> Visits:
        """Return the visits that the designs were made from, standardised and put in this `order`."""
        offset = self.fixed.offset
        return Visits(
            family=self.family,
            n_subjects=n_subjects,
            subject=subject[order],
            values=(measurements.values[order] - self.level) / self.unit,
            trials=measurements.trials[order],
            fixed=self.of_groups.after(self.fixed.values @ self.fixed_transform)[order],
            random=self.random.values[order] / self.random_scale,
            offset=None if offset is None else offset[order] / self.unit,
        )

    def new_visits(self, formulas: Formulas, visits: Table, subject: Array, n_subjects: int) -> Visits:
        """Return new visits, standardised. They must be sorted by `subject`, and there may be none."""
        offset = None
        if len(visits):
            ids = np.asarray(visits.columns[formulas.id])
            measurements = read_measurements(formulas, self.family, visits, ids, self.fixed.table, self.levels)
            fixed, random = self.designs_at(visits)
            if self.fixed.offset is not None:
                offset = self.fixed.offset_at(visits) / self.unit
        else:
            measurements = Measurements(np.zeros(0), np.zeros(0))
            fixed = np.zeros((0, self.n_fixed))
            random = np.zeros((0, len(self.random.names)))
        values = (measurements.values - self.level) / self.unit
        return Visits(self.family, n_subjects, subject, values, measurements.trials, fixed, random, offset)
