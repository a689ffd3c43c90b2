"""The data of the paper's estimators: a marker's visits, the same subjects' follow-up, and what links the two."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.joint.families import NUMPY, CanonicalFamily, Derivatives
from frequentist.joint.paper.parameters import Layout
from frequentist.joint.visits import Visits, rows_of
from frequentist.outcome import Outcome


@dataclass(frozen=True)
class Marker(Visits):
    """The visits of the paper's one marker."""

    family: CanonicalFamily

    @classmethod
    def of(cls, visits: Visits) -> "Marker":
        """Return visits whose family is one of the paper's."""
        if not isinstance(visits.family, CanonicalFamily):
            raise TypeError(f"The {visits.family.name} family has no canonical link.")
        return cls(**{field.name: getattr(visits, field.name) for field in fields(visits)})

    @cached_property
    def log_constant(self) -> Array:
        """The part of each subject's log density that no parameter changes: (subjects,)."""
        return self.sum_by_subject(self.family.log_constant(self.values, self.trials))

    def log_kernel(self, eta: Array, dispersion: float) -> Array:
        """Return the first sum of equation 3.3, less `log_constant`: from (visits, nodes) to (subjects, nodes)."""
        by_visit = self.family.log_kernel(NUMPY, self.values[:, None], self.trials[:, None], eta, dispersion)
        return self.sum_by_subject(by_visit)

    def derivatives(self, eta: Array, dispersion: float) -> Derivatives:
        """Return each visit's derivatives in `eta`, which is (visits,) or (visits, nodes)."""
        if eta.ndim == 1:
            return self.family.derivatives(self.values, self.trials, eta, dispersion)
        return self.family.derivatives(self.values[:, None], self.trials[:, None], eta, dispersion)


@dataclass(frozen=True)
class SharedEffects:
    """The paper's association: the log hazard gains Z~_i(t) (psi o b_i) (equation 2.2).

    Each term of Z~_i(t) is a subject's factor times a shape in time that all subjects share. A random intercept has 1
    for both, a slope on time has the shape t, and a slope on a subject's dose has the dose as its factor.

    Attributes
    ----------
    associated : (terms,)
        Marks the random terms that enter the hazard. The others have a psi of zero, which is not a parameter.
    factors : (subjects, terms)
    shapes
        From (times,) to (times, terms).
    event_design : (subjects, terms)
        Delta_i Z~_i(V_i): the terms at each subject's event, or zeros for one who had none.
    """

    associated: Array
    factors: Array
    shapes: Callable[[Array], Array]
    event_design: Array

    @property
    def n_associated(self) -> int:
        """The length of psi."""
        return int(self.associated.sum())

    def design(self, node_shapes: Array) -> Array:
        """Return Z~_i(t_m), as (subjects, time nodes, terms).

        `node_shapes` are the shapes at the time nodes: (time nodes, terms), or each subject's own on a leading axis.
        """
        return self.factors[:, None] * node_shapes

    def psi_by_term(self, psi: Array) -> Array:
        """Spread psi (associated,) over all of the random terms (terms,), with zeros for the others."""
        by_term = np.zeros(len(self.associated))
        by_term[self.associated] = psi
        return by_term

    def take(self, subjects: Array) -> "SharedEffects":
        """Return the association of these subjects."""
        return replace(self, factors=self.factors[subjects], event_design=self.event_design[subjects])

    def removed(self) -> "SharedEffects":
        """Return the null hypothesis, under which no term enters the hazard."""
        return replace(self, associated=np.zeros_like(self.associated))


@dataclass(frozen=True)
class Cohort:
    """Subjects' visits and follow-up. Every subject has at least one row of follow-up.

    Attributes
    ----------
    outcome
        The rows of follow-up, sorted by subject and then by time. Only a subject's last row may end in an event.
    covariates : (rows, covariates)
        Z_i(t) over each row.
    stratum : (rows,)
        Numbered from 0.
    offset : (rows,) or None
        A known part of the log hazard: the user's, and that of any infinite coefficient (see `separation`).
    """

    marker: Marker
    outcome: Outcome
    covariates: Array
    stratum: Array
    association: SharedEffects
    offset: Array | None = None

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return self.marker.n_subjects

    @property
    def n_terms(self) -> int:
        """The number of random effects that each subject has."""
        return self.marker.random.shape[1]

    @property
    def row_subject(self) -> Array:
        """Whose follow-up each row is: (rows,)."""
        return np.arange(len(self.outcome)) if self.outcome.subject is None else self.outcome.subject

    @cached_property
    def event_covariates(self) -> Array:
        """The sum of Delta_i Z_i(V_i) over subjects: (covariates,)."""
        return self.outcome.event @ self.covariates

    @cached_property
    def layout(self) -> Layout:
        """Where the parameters of a model for this cohort lie in theta."""
        return Layout.of_sizes(
            fixed=self.marker.fixed.shape[1],
            covariates=self.covariates.shape[1],
            associated=self.association.n_associated,
            terms=self.n_terms,
            has_dispersion=self.marker.family.has_dispersion,
        )

    def log_relative_risk(self, gamma: Array) -> Array:
        """Return Z gamma, with any offset: (rows,)."""
        return self.covariates @ gamma if self.offset is None else self.covariates @ gamma + self.offset

    def without_association(self) -> "Cohort":
        """Return the cohort under the null hypothesis, that no random term enters the hazard."""
        return replace(self, association=self.association.removed())

    def sum_by_subject(self, by_row: Array) -> Array:
        """Add up the leading axis, of rows, within subjects."""
        return group_sum(by_row, self.row_subject, self.n_subjects)

    def take(self, subjects: Array) -> "Cohort":
        """Return these subjects, numbered in that order. One who is drawn twice counts as two."""
        rows, row_subject = rows_of(subjects, self.row_subject)
        return Cohort(
            marker=self.marker.take(subjects),
            outcome=replace(self.outcome.take(rows), subject=row_subject),
            covariates=self.covariates[rows],
            stratum=self.stratum[rows],
            association=self.association.take(subjects),
            offset=None if self.offset is None else self.offset[rows],
        )
