"""The joint model's two formulas, read and checked."""

from dataclasses import dataclass, replace

import pandas as pd

from bayesclust._problems import DataError
from bayesclust.data.formula.expressions import columns_in
from bayesclust.data.formula.parsing import Formula, RandomTerm
from bayesclust.data.frames import require


@dataclass(frozen=True)
class Formulas:
    """The formulas of the marker and the hazard, the subject's random term, and the names of the special columns.

    `trials` is a column's name, or one number for every visit.
    """

    marker: Formula
    of_subject: RandomTerm
    survival: Formula
    visit_time: str | None
    trials: str | int | None

    @property
    def id(self) -> str:
        """The column of the subjects' ids."""
        return self.of_subject.group[-1]

    @property
    def random(self) -> Formula:
        """The terms of a subject's own effects."""
        return self.of_subject.terms

    @property
    def of_groups(self) -> list[RandomTerm]:
        """The marker's random terms for groups of subjects."""
        return [term for term in self.marker.random if term is not self.of_subject]

    @property
    def random_columns(self) -> list[str]:
        """The columns that any of the marker's random terms use, but for the ids."""
        return [name for term in self.marker.random for name in term.terms.columns]

    @property
    def group_columns(self) -> list[str]:
        """The columns that name the groups above the subject, in the marker or in the hazard."""
        names = [name for term in (*self.marker.random, *self.survival.random) for name in term.group]
        return [name for name in dict.fromkeys(names) if name != self.id]

    @property
    def marker_name(self) -> str:
        """The repeated outcome, as the user wrote it."""
        return self.marker.response[0].label

    @property
    def visit_columns(self) -> list[str]:
        """The columns that a visit needs."""
        special = [name for name in (self.visit_time, self.trials) if isinstance(name, str)]
        names = self.marker.response_columns + self.marker.covariates + self.random_columns + special
        return list(dict.fromkeys(names))

    @property
    def is_correlated(self) -> bool:
        """Whether the subject's random terms were written with one bar."""
        return self.of_subject.is_correlated

    @property
    def _predictor_columns(self) -> list[str]:
        without_offsets = replace(self.marker, offsets=[], removed=[])
        return list(dict.fromkeys(without_offsets.covariates + self.random_columns))

    @property
    def depends_on_time(self) -> bool:
        """Whether the marker's trajectory has a term in `visit_time`."""
        return self.visit_time in self._predictor_columns

    @property
    def trajectory_columns(self) -> list[str]:
        """The columns that the marker's trajectory needs besides time. An offset is no part of it."""
        return [name for name in self._predictor_columns if name != self.visit_time]

    @property
    def hazard_columns(self) -> list[str]:
        """The columns of the hazard's covariates, random terms and strata."""
        in_random_terms = [name for term in self.survival.random for name in term.terms.columns]
        return self.survival.covariates + in_random_terms + columns_in(*self.survival.strata)


def check_formulas(
    marker: Formula,
    survival: Formula,
    visits: pd.DataFrame,
    subjects: pd.DataFrame,
    *,
    written: str,
    visit_time: str | None,
    trials: str | int | None,
) -> Formulas:
    """Check that each formula has the parts that it should. `written` is the marker's, as the user gave it."""
    if marker.is_survival or not any(len(term.group) == 1 for term in marker.random):
        raise DataError(
            f"The first formula needs an outcome and one random part, as in 'y ~ x + (1 | id)'; found {written!r}."
        )
    marker.refuse(
        "The outcome's formula",
        time_varying="Write the product with time, as in x:time.",
        strata="Strata belong in the survival formula.",
    )
    if survival.is_interval:
        raise DataError("JointModel does not allow for interval or left censoring. Write Surv(time, event).")
    if visit_time is not None:
        require(visits, [visit_time], "visits")
    formulas = Formulas(marker, _subjects_term(marker, visits, subjects), survival, visit_time, trials)
    _require_groups_of_subjects(formulas)
    _refuse_borrowing_the_survival_outcome(formulas, visits)
    return formulas


def _subjects_term(marker: Formula, visits: pd.DataFrame, subjects: pd.DataFrame) -> RandomTerm:
    """Return the random term whose last column joins the two frames, and that divides the subjects most finely."""

    def fineness(term: RandomTerm) -> tuple[bool, int]:
        columns = [name for name in term.group if name in subjects.columns]
        joins = term.group[-1] in visits.columns and term.group[-1] in columns
        require(subjects, columns, "subjects")
        return joins, len(subjects[columns].astype(str).drop_duplicates())

    return marker.random[0] if len(marker.random) == 1 else max(reversed(marker.random), key=fineness)


def _require_groups_of_subjects(formulas: Formulas) -> None:
    """Refuse any further random term that is for a subject, or for part of one."""
    name = formulas.id
    if any(name in term.group for term in formulas.survival.random):
        raise DataError(
            f"The survival formula takes no random term for {name!r}, only for a centre or the like. Choose the"
            " subject's random terms that enter the hazard with association=."
        )
    if any(name in term.group for term in formulas.of_groups):
        raise DataError(
            f"The formula of {formulas.marker_name!r} takes one random part for {name!r}, and none for groups within a"
            f" subject. Write the effects together, as in (1 + time | {name}); or with ||, if they are uncorrelated."
        )


def _refuse_borrowing_the_survival_outcome(formulas: Formulas, visits: pd.DataFrame) -> None:
    """A column that the visits lack is taken from the subjects, where "time" may well be the time of death."""
    for name in formulas.visit_columns:
        if name in formulas.survival.ending_columns and name not in visits.columns:
            message = (
                f"visits has no column {name!r}, and in subjects it is the survival outcome, which cannot be a"
                " covariate."
            )
            if formulas.visit_time is not None:
                message += f" The visits' time is {formulas.visit_time!r}."
            raise DataError(message)
