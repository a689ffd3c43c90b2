"""Which random terms enter the hazard, and their values between visits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesclust._options import name_list, one_of
from bayesclust._problems import DataError
from bayesclust._types import Column
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.term_names import label_for
from bayesclust.data.frames import Table
from bayesclust.joint.formulas import Formulas
from bayesclust.joint.marker_coding import MarkerCoding
from frequentist.arrays import Array
from frequentist.joint.association import SharedEffects
from frequentist.outcome import Outcome


@dataclass(frozen=True)
class AssociationCoding:
    """The random terms as the hazard reads them: each is a function of time, or else constant within a subject.

    Attributes
    ----------
    random, scale
        The random design, and what each of its terms is divided by.
    associated : (terms,)
        Marks the terms that enter the hazard.
    is_timed : (terms,)
        Marks those of them that depend on the column `visit_time`.
    example
        One visit. It fills the columns of the terms that are not wanted, so that the design can be evaluated.
    """

    random: Design
    scale: Array
    associated: Array
    is_timed: Array
    visit_time: str | None
    example: Table

    @classmethod
    def choose(
        cls, association: str | Sequence[str] | None, marker: MarkerCoding, visits: Table, formulas: Formulas
    ) -> "AssociationCoding":
        """Read the option ``association=``."""
        random = marker.random
        visit_time = formulas.visit_time
        associated = _chosen_terms(association, random, formulas.marker_name)
        uses_time = np.array([visit_time in columns for columns in random.uses])
        example = visits.take(np.zeros(1, int))
        return cls(random, marker.random_scale, associated, associated & uses_time, visit_time, example)

    @property
    def names(self) -> list[str]:
        """The terms that enter the hazard."""
        return [self.random.names[term] for term in np.flatnonzero(self.associated)]

    @property
    def subject_columns(self) -> list[str]:
        """The columns of the associated terms that do not depend on time."""
        return [name for term in np.flatnonzero(self.associated & ~self.is_timed) for name in self.random.uses[term]]

    def _terms_at(self, n_rows: int, columns: dict[str, Column]) -> Array:
        """Return the standardised random design (rows, terms), with these columns in place of the example's."""
        table = self.example.take(np.zeros(n_rows, int))
        return self.random.at(table.with_columns(columns), warn_outside=False) / self.scale

    def shapes(self, times: Array) -> Array:
        """Return the terms as functions of time, (times, terms). Those that do not depend on it are 1."""
        timed_names = [self.random.names[term] for term in np.flatnonzero(self.is_timed)]
        if timed_names in ([], [self.visit_time]):
            # The usual case needs no formula to be evaluated, which is slow.
            return np.where(self.is_timed, times[:, None] / self.scale, 1.0)
        return np.where(self.is_timed, self._terms_at(len(times), {str(self.visit_time): times}), 1.0)

    def factors(self, subjects: Table) -> Array:
        """Return the associated terms that do not depend on time, (subjects, terms). The others are 1."""
        values = self._terms_at(len(subjects), {name: subjects.columns[name] for name in self.subject_columns})
        return np.where(self.associated & ~self.is_timed, values, 1.0)

    def own_association(self, visit_subject: Array, subjects: Table, endings: Outcome) -> SharedEffects:
        """Return the association in the data that the design was made from.

        `visit_subject` says whose each row of that design is. `subjects` and `endings` have a row for each subject.
        """
        factors = np.ones((len(subjects), len(self.associated)))
        for term in np.flatnonzero(self.associated):
            if self.random.uses[term] not in ([], [self.visit_time]):
                factors[:, term] = self._own_factor(int(term), visit_subject, subjects)
        event_design = factors * self.shapes(endings.time) * endings.event[:, None]
        return SharedEffects(self.associated, factors, self.shapes, event_design)

    def _own_factor(self, term: int, visit_subject: Array, subjects: Table) -> Array:
        """Return one term's value for each subject: from their visits, or from their own row if they have none."""
        factor = np.full(len(subjects), np.nan)
        if set(self.subject_columns) <= set(subjects.columns):
            factor = self.factors(subjects)[:, term]
        at_visits = self.random.values[:, term] / self.scale[term]
        factor[visit_subject] = at_visits
        changes_within_subjects = (factor[visit_subject] != at_visits).any()
        if self.is_timed[term] or changes_within_subjects or np.isnan(factor).any():
            raise DataError(
                f"The hazard needs the random term {self.random.names[term]!r} at every time, so it must depend on"
                " visit_time= alone, or be constant within subjects and known for each. Give visit_time=, or leave it"
                " out of association=."
            )
        return factor

    def new_association(self, factors: Array) -> SharedEffects:
        """Return the association of new subjects with these `factors`, none of whom has had the event."""
        return SharedEffects(self.associated, factors, self.shapes, np.zeros_like(factors))


def _chosen_terms(association: str | Sequence[str] | None, random: Design, marker_name: str) -> Array:
    """Mark the columns of the random design that are named, themselves or by their formula term."""
    if association == "all":
        return np.ones(len(random.names), bool)
    known = dict.fromkeys(random.names + random.terms)
    asked = [str(name).removeprefix(f"{marker_name}:") for name in name_list(association)]
    named = ["Intercept" if name == "1" else label_for(name, known) for name in asked]
    chosen = [one_of("A term of association", name, known) for name in named]
    return np.isin(random.names, chosen) | np.isin(random.terms, chosen)
