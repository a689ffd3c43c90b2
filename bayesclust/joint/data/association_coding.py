"""The hazard's associations, from the user's terms and units to the estimators' and back."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesclust._options import name_list, one_of
from bayesclust._problems import DataError
from bayesclust.data.choices import Choices
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.expressions import Expression
from bayesclust.data.formula.parsing import Formula, SmoothTerm
from bayesclust.data.formula.term_names import label_for
from bayesclust.data.formula.time_varying import TimeVarying
from bayesclust.data.frames import Table
from bayesclust.joint.data.association_terms import AssociationTerms
from bayesclust.joint.data.associations import BY_FUNCTION, Association, SharedEffect
from bayesclust.joint.data.curves import PenalisedCurve, sizes_in_time
from bayesclust.joint.data.marker_coding import MarkerCoding
from bayesclust.joint.data.specification import JointSpecification
from bayesclust.joint.data.trajectories import Trajectory
from frequentist.arrays import Array
from frequentist.joint.cohort import AssociationDesign
from frequentist.joint.terms import TimeVaryingTerm
from frequentist.joint.visits import Visits
from frequentist.outcome import Outcome

_IN_TV = re.compile(r"\s*tv\((.*)\)\s*")


@dataclass(frozen=True)
class TimedAssociation:
    """An association whose coefficient is a `curve` in time, and the `term` that has its columns."""

    curve: TimeVarying
    term: TimeVaryingTerm


@dataclass(frozen=True, kw_only=True)
class AssociationCoding:
    """Each association is f = scale * multiplier * (its function of the trajectory, over the marker's unit) - centre.

    Those of the survival formula come first, and then any shared effects. Last are those inside ``tv()``, each
    repeated for every function of time.

    Attributes
    ----------
    associations, names, terms : (associations,)
        What each is, its name in a table, and its formula term.
    multipliers
        The design of the covariates that multiply those of the survival formula, or None if that has none.
    in_time, timed
        The design that has the curves of those inside ``tv()``, if there are any; and each of them.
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
    in_time: Design | None
    timed: list[TimedAssociation]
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
            for column in _constant_columns(multipliers, written):
                call = next(written.calls[name] for name in multipliers.uses[column] if name in written.calls)
                associations.append(BY_FUNCTION[call.function](call.marker))
                names.append(multipliers.names[column])
                terms.append(multipliers.terms[column])
        constant, changing = _shared_effects(specification, markers)
        for shared in constant:
            associations.append(shared)
            names.append(markers[shared.marker].random.names[shared.effect])
            terms.append(markers[shared.marker].random.terms[shared.effect])

        endings = specification.follow_up.endings
        in_time, curves = _curves_in_time(specification, markers, changing, choices)
        timed = []
        for own, curve in curves:
            columns = range(len(names), len(names) + curve.n_columns)
            weights = 1 / choices.array(f"{curve.label} sizes", partial(sizes_in_time, curve))
            timed.append(TimedAssociation(curve, TimeVaryingTerm(columns, curve.basis.columns, weights)))
            associations += [own] * curve.n_columns
            names += [f"{curve.label}[{column}]" for column in range(curve.n_columns)]
            terms += [curve.label] * curve.n_columns

        values = _multiplier_values(multipliers, written, rows, len(associations))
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
            in_time=in_time,
            timed=timed,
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
        units = self.scale / np.array([self.markers[own.marker].unit for own in self.associations])
        for own in self.timed:
            units[own.term.columns] *= own.term.weights
        return units

    @property
    def n_constant(self) -> int:
        """The number of associations that come before those inside ``tv()``."""
        return self.timed[0].term.columns.start if self.timed else len(self)

    def penalised_curves(self, cause: int) -> list[PenalisedCurve]:
        """Return those of one cause, numbered from 0."""
        return [
            PenalisedCurve.of(own.curve, own.term.columns, "alpha", cause, self.alpha_unit)
            for own in self.timed
            if own.curve.is_penalised
        ]

    def on_rows(self, rows: Table, outcome: Outcome) -> "RowAssociations":
        """Return the associations of rows that have the `columns`. `outcome` is theirs, as a cohort has it."""
        trajectories = {
            number: Trajectory(self.markers[number], self.visit_time, rows.only(names), outcome, self.span)
            for number, names in enumerate(self.covariates)
            if names is not None
        }
        values = _multiplier_values(self.multipliers, self.written, rows, len(self))
        return RowAssociations(self, trajectories, self.scale * values)


@dataclass(frozen=True)
class RowAssociations:
    """The associations of some rows of follow-up, for a `Cohort`. `factors` is (rows, associations)."""

    coding: AssociationCoding
    trajectories: dict[int, Trajectory]
    factors: Array

    def __len__(self) -> int:
        return len(self.coding)

    @property
    def time_varying(self) -> list[TimeVaryingTerm]:
        """The associations inside ``tv()``."""
        return [own.term for own in self.coding.timed]

    def designs(self, rows: Array, times: Array) -> list[AssociationDesign]:
        """Return each association, at points that have these `rows` and `times`."""
        coding = self.coding
        distinct = dict.fromkeys(coding.associations)
        evaluated = {own: own.design(self.trajectories[own.marker], rows, times) for own in distinct}
        in_time = np.ones((len(rows), len(self)))
        for term in self.time_varying:
            in_time[:, term.columns] = term.at(times)
        designs = []
        for own, factor, centre in zip(
            coding.associations, (in_time * self.factors[rows]).T, (in_time * coding.centre).T
        ):
            marker = coding.markers[own.marker]
            fixed, random = np.hsplit(evaluated[own] * factor[:, None], [marker.n_fixed])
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


def _constant_columns(multipliers: Design, written: AssociationTerms) -> list[int]:
    """Return the multipliers' columns, but for those that a ``tv()`` term stands for."""
    timed = [term.variable.label for term in written.time_varying]
    return [column for column, name in enumerate(multipliers.names) if name not in timed]


def _multiplier_values(
    multipliers: Design | None, written: AssociationTerms, rows: Table, n_associations: int
) -> Array:
    """Return (rows, associations). That of a shared effect, or of a ``tv()`` term, is 1."""
    values = np.ones((len(rows), n_associations))
    if multipliers is not None:
        columns = _constant_columns(multipliers, written)
        values[:, : len(columns)] = multipliers.at(_with_ones(rows, written))[:, columns]
    return values


def _curves_in_time(
    specification: JointSpecification, markers: Sequence[MarkerCoding], shared: list[SharedEffect], choices: Choices
) -> tuple[Design | None, list[tuple[Association, TimeVarying]]]:
    """Return a design of ones with a ``tv()`` term for each such association; and the associations, with those."""
    written = specification.trajectories
    terms = {term.variable.label: term for term in written.time_varying}
    calls = {name: written.calls[name] for name in terms}
    named = [(BY_FUNCTION[call.function](call.marker), name) for name, call in calls.items()]
    for own in shared:
        name = markers[own.marker].random.names[own.effect]
        terms[name] = SmoothTerm(Expression.of_column(name), None, {})
        named.append((own, name))
    if not terms:
        return None, []

    own_choices = choices.within("in time")
    for term in terms.values():
        # The association is centred, and the column of ones that stands for it must not be.
        own_choices.value(f"tv({term.variable.label}) mean", lambda: 0.0)
    rows = specification.tables.follow_up
    design = Design(
        Formula([], [], [], [], time_varying=list(terms.values())),
        rows.with_columns({name: np.ones(len(rows)) for name in terms}),
        own_choices,
        intercept="absorbed",
        event_times=specification.follow_up.outcome.event_times,
    )
    curves = dict(zip(terms, design.time_varying.values()))
    return design, [(own, curves[name]) for own, name in named]


def _mean_level(marker: MarkerCoding, visits: Visits) -> float:
    """Return the approximate mean of the trajectory, divided by the marker's unit."""
    return marker.level / marker.unit + visits.pooled_level


def _shared_effects(
    specification: JointSpecification, markers: Sequence[MarkerCoding]
) -> tuple[list[SharedEffect], list[SharedEffect]]:
    """Return those that ``association=`` names alone, and those that it names inside ``tv()``.

    "time" is that term in every marker that has it, and "y:time" in one.
    """
    named: dict[str, list[SharedEffect]] = {}
    every = []
    for number, (formulas, marker) in enumerate(zip(specification.formulas, markers)):
        for effect, labels in enumerate(zip(marker.random.names, marker.random.terms)):
            every.append(SharedEffect(number, effect))
            for label in labels:
                named.setdefault(label, []).append(every[-1])
                named.setdefault(f"{formulas.marker_name}:{label}", []).append(every[-1])
    if specification.association == "all":
        return every, []
    constant: list[SharedEffect] = []
    changing: list[SharedEffect] = []
    for given in name_list(specification.association):
        in_tv = _IN_TV.fullmatch(str(given))
        name = in_tv[1] if in_tv else given
        label = "Intercept" if str(name) == "1" else label_for(name, named)
        (changing if in_tv else constant).extend(named[one_of("A term of association", label, named)])
    if set(constant) & set(changing):
        raise DataError(
            "association= names a term both alone and inside tv(), which holds its constant effect already. Keep one."
        )
    return [shared for shared in every if shared in constant], [shared for shared in every if shared in changing]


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
