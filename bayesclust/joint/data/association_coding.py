"""The hazard's associations, from the user's terms and units to the estimators' and back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesclust._options import name_list, one_of
from bayesclust.data.choices import Choices
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.term_names import label_for
from bayesclust.data.frames import Table
from bayesclust.joint.data.association_terms import AssociationTerms
from bayesclust.joint.data.associations import BY_FUNCTION, Association, SharedEffect
from bayesclust.joint.data.marker_coding import MarkerCoding
from bayesclust.joint.data.specification import JointSpecification
from bayesclust.joint.data.trajectories import Trajectory
from frequentist.arrays import Array
from frequentist.joint.cohort import AssociationDesign
from frequentist.joint.visits import Visits
from frequentist.outcome import Outcome


@dataclass(frozen=True, kw_only=True)
class AssociationCoding:
    """Each association is f = scale * multiplier * (its function of the trajectory, over the marker's unit) - centre.

    Those of the survival formula come first, and then any shared effects.

    Attributes
    ----------
    associations, names, terms : (associations,)
        What each is, its name in a table, and its formula term.
    multipliers
        The design of the covariates that multiply those of the survival formula, or None if that has none.
    levels : (associations,)
        Approximate mean of each one's function of its trajectory, over the marker's unit.
    scale, centre : (associations,)
        They make each f about 1 in size and 0 on average, so that no unit matters to a solver or a prior.
    covariates
        For each marker, the columns that its trajectory needs in a row of follow-up; None if no hazard uses it.
    span
        The length of the fitted follow-up.
    """

    markers: Sequence[MarkerCoding]
    associations: list[Association]
    names: list[str]
    terms: list[str]
    written: AssociationTerms
    multipliers: Design | None
    levels: Array
    scale: Array
    centre: Array
    covariates: list[list[str] | None]
    visit_time: str | None
    span: float

    @classmethod
    def choose(
        cls,
        specification: JointSpecification,
        markers: Sequence[MarkerCoding],
        visits: Sequence[Visits],
        choices: Choices,
    ) -> "AssociationCoding":
        """Read the survival formula's associations and the option ``association=``, and decide their units."""
        written = specification.trajectories
        rows = specification.tables.follow_up
        associations: list[Association] = []
        names: list[str] = []
        terms: list[str] = []
        multipliers = None
        if written.calls:
            multipliers = Design(written.formula, _with_ones(rows, written), choices.within("multipliers"))
            calls = [next(written.calls[name] for name in uses if name in written.calls) for uses in multipliers.uses]
            associations += [BY_FUNCTION[call.function](call.marker) for call in calls]
            names += multipliers.names
            terms += multipliers.terms
        for shared in _shared_effects(specification, markers):
            associations.append(shared)
            names.append(markers[shared.marker].random.names[shared.effect])
            terms.append(markers[shared.marker].random.terms[shared.effect])

        endings = specification.follow_up.endings
        values = _multiplier_values(None if multipliers is None else multipliers.values, len(rows), len(associations))
        typical_time = float(np.sqrt(np.mean(endings.time**2))) / 2
        time_units = np.array([typical_time**own.time_power for own in associations])
        # A multiplier of zero is refused later, by name.
        sizes = np.sqrt((values**2).mean(axis=0))
        scale = choices.array("scale", lambda: 1 / (time_units * np.where(sizes > 0, sizes, 1.0)))
        levels = np.array(
            [own.keeps_level * _mean_level(markers[own.marker], visits[own.marker]) for own in associations]
        )
        return cls(
            markers=markers,
            associations=associations,
            names=names,
            terms=terms,
            written=written,
            multipliers=multipliers,
            levels=levels,
            scale=scale,
            centre=choices.array("centre", lambda: scale * values.mean(axis=0) * levels),
            covariates=[_needed_columns(specification, markers, associations, k) for k in range(len(markers))],
            visit_time=specification.formulas[0].visit_time,
            span=choices.value("span", lambda: endings.last_time),
        )

    def __len__(self) -> int:
        return len(self.associations)

    @property
    def columns(self) -> list[str]:
        """The columns that a row of follow-up must have."""
        of_markers = [name for names in self.covariates for name in names or []]
        return list(dict.fromkeys([*self.written.columns, *of_markers]))

    @property
    def alpha_unit(self) -> Array:
        """The log hazard ratio, in the user's units, that a standardised alpha of 1 stands for: (associations,)."""
        return self.scale / np.array([self.markers[own.marker].unit for own in self.associations])

    def on_rows(self, rows: Table, outcome: Outcome) -> "RowAssociations":
        """Return the associations of rows that have the `columns`. `outcome` is theirs, as a cohort has it."""
        trajectories = {
            number: Trajectory(self.markers[number], self.visit_time, rows.only(names), outcome, self.span)
            for number, names in enumerate(self.covariates)
            if names is not None
        }
        written = None if self.multipliers is None else self.multipliers.at(_with_ones(rows, self.written))
        return RowAssociations(self, trajectories, self.scale * _multiplier_values(written, len(rows), len(self)))


@dataclass(frozen=True)
class RowAssociations:
    """The associations of some rows of follow-up, for a `Cohort`. `factors` is (rows, associations)."""

    coding: AssociationCoding
    trajectories: dict[int, Trajectory]
    factors: Array

    def __len__(self) -> int:
        return len(self.coding)

    def designs(self, rows: Array, times: Array) -> list[AssociationDesign]:
        """Return each association, at points that have these `rows` and `times`."""
        coding = self.coding
        distinct = dict.fromkeys(coding.associations)
        evaluated = {own: own.design(self.trajectories[own.marker], rows, times) for own in distinct}
        designs = []
        for own, factor, centre in zip(coding.associations, self.factors[rows].T, coding.centre):
            marker = coding.markers[own.marker]
            fixed, random = np.hsplit(evaluated[own] * factor[:, None], [len(marker.fixed.names)])
            level = own.keeps_level * marker.level / marker.unit
            designs.append(AssociationDesign(own.marker, factor * level - centre, fixed, random))
        return designs

    def shapes(self, times: Array) -> Array:
        """Return (times, shapes): the designs of a few rows, and time itself if any trajectory depends on it."""
        shapes = [np.zeros((len(times), 1))]
        for own in dict.fromkeys(self.coding.associations):
            designs = own.shapes(self.trajectories[own.marker], times)
            if designs is not None:
                # Only a few rows were evaluated, and a term in time that is zero in those may not be in others.
                shapes += [times[:, None], designs]
        return np.hstack(shapes)


def _with_ones(rows: Table, written: AssociationTerms) -> Table:
    return rows.with_columns({name: np.ones(len(rows)) for name in written.calls})


def _multiplier_values(written: Array | None, n_rows: int, n_associations: int) -> Array:
    """Return (rows, associations), from the `written` ones. A shared effect's is 1."""
    values = np.ones((n_rows, n_associations))
    if written is not None:
        values[:, : written.shape[1]] = written
    return values


def _mean_level(marker: MarkerCoding, visits: Visits) -> float:
    """Return the approximate mean of the trajectory, divided by the marker's unit."""
    return marker.level / marker.unit + visits.pooled_level


def _shared_effects(specification: JointSpecification, markers: Sequence[MarkerCoding]) -> list[SharedEffect]:
    """Return those that ``association=`` names: as "time" in every marker that has it, or as "y:time" in one."""
    named: dict[str, list[SharedEffect]] = {}
    every = []
    for number, (formulas, marker) in enumerate(zip(specification.formulas, markers)):
        for effect, labels in enumerate(zip(marker.random.names, marker.random.terms)):
            every.append(SharedEffect(number, effect))
            for label in labels:
                named.setdefault(label, []).append(every[-1])
                named.setdefault(f"{formulas.marker_name}:{label}", []).append(every[-1])
    if specification.association == "all":
        return every
    asked = [
        "Intercept" if str(name) == "1" else label_for(name, named) for name in name_list(specification.association)
    ]
    chosen = [shared for name in asked for shared in named[one_of("A term of association", name, named)]]
    return [shared for shared in every if shared in chosen]


def _needed_columns(
    specification: JointSpecification, markers: Sequence[MarkerCoding], associations: list[Association], marker: int
) -> list[str] | None:
    formulas = specification.formulas[marker]
    own = [association for association in associations if association.marker == marker]
    if not own:
        return None
    shared = [association for association in own if isinstance(association, SharedEffect)]
    if len(shared) < len(own):
        return formulas.trajectory_columns
    used = dict.fromkeys(name for association in shared for name in markers[marker].random.uses[association.effect])
    return [name for name in used if name != formulas.visit_time]
