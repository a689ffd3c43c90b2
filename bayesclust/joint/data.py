"""The data of the joint model, checked and encoded."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayesclust._options import name_list, one_of, whole_number
from bayesclust._problems import DataError, listing
from bayesclust.data.choices import Choices
from bayesclust.data.design import Design
from bayesclust.data.formula import Formula, columns_in, restore
from bayesclust.data.frames import Table, as_numbers, codes_among, levels_of
from bayesclust.data.limits import check_limit
from bayesclust.data.outcome import TIE_TOLERANCE, as_binary, column_of, read_survival
from bayesclust.data.random_terms import random_design
from bayesclust.data.whitening import whiten
from frequentist.arrays import Array, within_clusters
from frequentist.joint.data import Cohort
from frequentist.joint.families import FAMILIES


@dataclass(frozen=True)
class Formulas:
    """The joint model's formulas, and the names of its special columns."""

    outcome: Formula
    random: Formula
    survival: Formula
    id: str
    visit_time: str | None
    trials: str | int | None

    @property
    def visit_columns(self) -> list[str]:
        """Return the columns that a visit needs."""
        named = [name for name in (self.visit_time, self.trials) if isinstance(name, str)]
        return list(
            dict.fromkeys(self.outcome.response_columns + self.outcome.covariates + self.random.columns + named)
        )

    @property
    def hazard_columns(self) -> list[str]:
        """Return the columns of the hazard's covariates and strata."""
        return self.survival.covariates + columns_in(*self.survival.strata)


@dataclass(frozen=True)
class _Shapes:
    """The random terms as functions of time; those that do not depend on it are 1."""

    design: Design
    example: Table
    visit_time: str | None
    timed: Array
    scale: Array

    def __call__(self, times: Array) -> Array:
        if not self.timed.any() or np.array(self.design.names)[self.timed].tolist() == [self.visit_time]:
            return np.where(self.timed, times[:, None] / self.scale, 1.0)
        table = self.example.take(np.zeros(len(times), int))
        table.columns[str(self.visit_time)] = times
        return np.where(self.timed, self.design.at(table) / self.scale, 1.0)


class JointData:
    """The cohort in standardised units, and the maps back to the user's.

    A normal outcome is `level` plus `unit` times the internal one. The random terms are divided by `random_scale`.
    """

    def __init__(
        self,
        formulas: Formulas,
        visits: Table,
        rows: Table,
        labels: list[Any],
        options: dict[str, Any],
        choices: Choices,
    ) -> None:
        self.formulas, self.family, self.labels = formulas, options["family"], labels
        fixed = Design(formulas.outcome, visits, choices.within("longitudinal"))
        hazard = Design(formulas.survival, rows, choices.within("survival"), intercept="absorbed")
        self.designs, self.random = (
            {"longitudinal": fixed, "survival": hazard},
            random_design(formulas.random, visits, choices),
        )
        if not fixed.names:
            raise DataError("The outcome's formula has no fixed terms. Keep at least the intercept.")
        subject, row_subject = (table.columns[formulas.id].astype(int) for table in (visits, rows))
        ids = np.array(labels, dtype=object)

        outcome, trials = self._read_outcome(visits, ids[subject])
        if np.ptp(outcome / trials) == 0:
            raise DataError(f"The outcome {restore(formulas.outcome.response[0])!r} is the same at every visit.")
        normal = self.family == "normal"
        self.level = choices.value("level", lambda: float(outcome.mean()) * normal * fixed.has_intercept)
        self.unit = choices.value("unit", lambda: float(outcome.std()) if normal else 1.0)
        self.fixed_transform = choices.array("fixed transform", lambda: whiten(fixed.values, fixed.names))
        whiten(self.random.values, self.random.names, where=" among the random terms")
        self.random_scale = choices.array("random scale", lambda: np.sqrt((self.random.values**2).mean(axis=0)))

        self._strata_levels = [
            choices.value(f"strata {restore(text)}", partial(levels_of, column_of(text, rows)))
            for text in formulas.survival.strata
        ]
        self._strata = choices.value("strata", lambda: np.unique(self._stratum_codes(rows)).tolist())
        check_limit("strata", len(self._strata), "Use a covariate in place of strata().")
        stratum = self.stratum_of(rows)
        self.hazard_centre = choices.array("hazard centre", lambda: hazard.values.mean(axis=0))
        size, where = np.sqrt((hazard.values**2).mean(axis=0)), " within strata" * bool(formulas.survival.strata)
        self.hazard_transform = choices.array(
            "hazard transform",
            lambda: whiten(within_clusters(hazard.values, stratum), hazard.names, where=where, size=size),
        )

        self.associated = self._read_association(options["association"])
        timed = np.array([formulas.visit_time in used for used in self.random.uses]) & self.associated
        self._example = visits.take(np.zeros(1, int))
        self.shapes = _Shapes(self.random, self._example, formulas.visit_time, timed, self.random_scale)
        survival = read_survival(formulas.survival, rows, ids[row_subject])
        start = np.zeros(len(rows)) if survival.start is None else survival.start
        self.row_order = order = np.lexsort([start, row_subject])
        check_intervals(
            ids,
            row_subject[order],
            start[order],
            survival.time[order],
            survival.event[order],
            survival.start is not None,
        )
        self.last_row = order[np.searchsorted(row_subject[order], np.arange(len(ids)), side="right") - 1]
        end = survival.time[self.last_row]
        when = self.visit_times(visits)
        if (late := when > end[subject] * (1 + TIE_TOLERANCE)).any():
            raise DataError(
                f"Ids {listing(ids[subject[late]])} have visits after their follow-up ends. Check that "
                f"{formulas.visit_time!r} and the survival times share a unit and an origin, or remove those visits."
            )
        self.visit_order = by_time = np.lexsort([outcome, when, subject])
        factors = self._factors(subject, timed, rows.take(self.last_row))
        self.cohort = Cohort(
            FAMILIES[self.family],
            subject[by_time],
            (outcome[by_time] - self.level) / self.unit,
            trials[by_time],
            fixed.values[by_time] @ self.fixed_transform,
            self.random.values[by_time] / self.random_scale,
            row_subject[order],
            start[order],
            survival.time[order],
            survival.event[order],
            (hazard.values[order] - self.hazard_centre) @ self.hazard_transform,
            stratum[order],
            factors,
            self.shapes,
            self.associated,
            factors * self.shapes(end),
        )

    def visit_times(self, visits: Table) -> Array:
        """Return the visits' times; 0 if the model has none."""
        name = self.formulas.visit_time
        return np.zeros(len(visits)) if name is None else as_numbers(name, visits.columns[name])

    def _read_outcome(self, visits: Table, ids: Array) -> tuple[Array, Array]:
        expression, given = self.formulas.outcome.response[0], self.formulas.trials
        name, values = restore(expression), column_of(expression, visits)
        binary = as_binary(values) if self.family == "bernoulli" and values.dtype.kind != "f" else None
        outcome = as_numbers(name, values if binary is None else binary)
        trials = np.ones(len(visits))
        if given is not None:
            trials = (
                as_numbers(given, visits.columns[given])
                if isinstance(given, str)
                else trials * whole_number("trials", given)
            )
            if (wrong := (trials < 1) | (trials % 1 != 0)).any():
                raise DataError(
                    f"trials must be whole numbers, at least 1; found {listing(trials[wrong])} for ids"
                    f" {listing(ids[wrong])}."
                )
        top = np.inf if self.family == "poisson" else trials
        if self.family != "normal" and (wrong := (outcome < 0) | (outcome > top) | (outcome % 1 != 0)).any():
            rule = {"bernoulli": "0 or 1", "binomial": "a whole number from 0 to its trials", "poisson": "a count"}[
                self.family
            ]
            raise DataError(
                f"With family={self.family!r}, {name!r} must be {rule}, but is {listing(outcome[wrong])} for ids "
                f"{listing(ids[wrong])}. Correct it, or choose another family."
            )
        return outcome, trials

    def _read_association(self, association: Any) -> Array:
        names = self.random.names
        if association == "all":
            return np.ones(len(names), bool)
        chosen = ["Intercept" if str(name) == "1" else name for name in name_list(association)]
        chosen = [one_of("A term of association", name, dict.fromkeys(names + self.random.terms)) for name in chosen]
        return np.isin(names, chosen) | np.isin(self.random.terms, chosen)

    def _factors(self, subject: Array, timed: Array, subjects: Table) -> Array:
        """Return each subject's value of the associated random terms that do not depend on time."""
        factors = np.ones((len(self.labels), len(timed)))
        for a in np.flatnonzero(self.associated):
            name, values = self.random.names[a], self.random.values[:, a] / self.random_scale[a]
            if self.random.uses[a] in ([], [self.formulas.visit_time]):
                continue
            known = set(self.constant_random_columns) <= set(subjects.columns)
            factors[:, a] = self.new_factors(subjects)[:, a] if known else np.nan
            factors[subject, a] = values
            if timed[a] or (factors[subject, a] != values).any() or np.isnan(factors[:, a]).any():
                raise DataError(
                    f"The hazard needs the random term {name!r} at every time, so it must depend on visit_time= alone,"
                    " or be constant within subjects and known for each. Give visit_time=, or leave it out of"
                    " association=."
                )
        return factors

    def _stratum_codes(self, rows: Table) -> Array:
        code = np.zeros(len(rows), int)
        for text, levels in zip(self.formulas.survival.strata, self._strata_levels):
            check_limit("strata", len(levels), "Use a covariate in place of strata().")
            code = code * len(levels) + codes_among(restore(text), column_of(text, rows), levels)
        return code

    def stratum_of(self, rows: Table) -> Array:
        """Return each row's stratum."""
        return codes_among("The combination of strata", self._stratum_codes(rows), self._strata)

    @property
    def strata(self) -> list[Any]:
        """Return the strata's labels."""
        if not self._strata_levels:
            return [None]
        parts = zip(*np.unravel_index(self._strata, [len(levels) for levels in self._strata_levels]))
        labels = [[levels[k] for levels, k in zip(self._strata_levels, part)] for part in parts]
        return [label[0] if len(label) == 1 else ", ".join(map(str, label)) for label in labels]

    def new_factors(self, rows: Table) -> Array:
        """Return the associated random terms that do not depend on time, for new subjects."""
        table = self._example.take(np.zeros(len(rows), int))
        table.columns.update({name: rows.columns[name] for name in self.constant_random_columns})
        return np.where(self.associated & ~self.shapes.timed, self.random.at(table) / self.random_scale, 1.0)

    @property
    def constant_random_columns(self) -> list[str]:
        """Return the columns of associated random terms that do not depend on time."""
        return [name for a in np.flatnonzero(self.associated & ~self.shapes.timed) for name in self.random.uses[a]]

    def new_visits(self, visits: Table) -> tuple[Array, Array, Array, Array]:
        """Return new visits' outcomes, trials, and fixed and random designs, in internal units."""
        outcome, trials = self._read_outcome(visits, np.asarray(visits.columns[self.formulas.id]))
        return (outcome - self.level) / self.unit, trials, *self.outcome_designs(visits)

    def outcome_designs(self, table: Table) -> tuple[Array, Array]:
        """Return the fixed and random designs of new rows, in internal units."""
        return self.designs["longitudinal"].at(table) @ self.fixed_transform, self.random.at(table) / self.random_scale


def check_intervals(ids: Array, subject: Array, start: Array, stop: Array, event: Array, counting: bool) -> None:
    """Check follow-up rows that are sorted by subject and start."""
    same = subject[1:] == subject[:-1]

    def refuse(rows: Array, problem: str) -> None:
        if len(rows):
            raise DataError(problem.format(listing(ids[rows])))

    if not counting:
        refuse(
            subject[1:][same],
            "subjects has more than one row for ids {}. Keep one, or give intervals as Surv(start, stop, event).",
        )
    refuse(
        subject[1:][same & (start[1:] < stop[:-1])],
        "The follow-up intervals overlap for ids {}. Each must start where, or after, the last stops.",
    )
    refuse(
        subject[1:][same & event[:-1]],
        "Follow-up goes on after an event for ids {}. The model takes one final event for each subject.",
    )
    refuse(
        subject[np.append(True, ~same) & (start > 0)],
        "Follow-up starts after time 0 for ids {}. JointModel does not allow for delayed entry: measure time from"
        " entry.",
    )
