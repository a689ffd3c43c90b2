"""A joint model's data as arrays, with the maps back to the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesclust._problems import DataWarning, FitWarning, listing
from bayesclust._types import Label
from bayesclust.data.choices import Choices
from bayesclust.data.encoding import Encoding, hash_by_group
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.groupings import reused_id_warnings
from bayesclust.data.formula.smooths import SmoothForm
from bayesclust.data.formula.strata import Strata
from bayesclust.data.limits import check_limit
from bayesclust.data.time_dependent import TimeDependentCovariates
from bayesclust.joint.data.association_coding import AssociationCoding
from bayesclust.joint.data.carried import with_carried
from bayesclust.joint.data.curves import PenalisedCurve, columns_of, is_whitened, penalised_curves
from bayesclust.joint.data.encoded_marker import EFFECTS_LIMIT, EncodedMarker, encode_marker, visit_time_warnings
from bayesclust.joint.data.follow_up import GivenRows, is_first_row
from bayesclust.joint.data.groups import Groups
from bayesclust.joint.data.hazard_coding import HazardCoding, require_estimable
from bayesclust.joint.data.specification import JointSpecification
from frequentist.arrays import Array
from frequentist.joint.cohort import Cohort
from frequentist.joint.families import Ancillary
from frequentist.joint.hierarchy import Hierarchy
from frequentist.joint.jumps import Jumps
from frequentist.joint.ties import Ties, are_tied, default_form
from frequentist.outcome import Outcome
from frequentist.survival.histories import events_recur, find_spells, join, subjects_of

# Keys of a model's stored choices: one for its markers, and three flags that let a file saved by an earlier version
# reproduce its answers.
MARKERS = "markers"
CHI_SQUARE_SDS = "chi-square sds"
PRODUCT_RULES = "product rules"
EVERY_JUMP = "every jump"
# The name of the design that has the curves of the associations inside tv().
ASSOCIATION_IN_TIME = "association in time"


@dataclass(frozen=True, kw_only=True, eq=False)
class JointEncoding(Encoding):
    """A joint model's data. The base class's `outcome` and `table` have a row for each subject.

    That row ends at their first event. Its units are the subjects; or if there are groups above them, the outermost
    groups.

    Attributes
    ----------
    markers, hazard, association
        The maps between the user's columns and units, and those of the cohort.
    cohort
        The arrays that the estimators and the PyMC model read.
    groups, hierarchy, ungrouped
        Any groupings above the subject, what the estimators know of them, and the cohort before it is spread over them.
    spells
        If follow-up goes on after an event, a row for each stretch between events.
    curves
        The penalised smooths and ``tv()`` terms, which are the first of the cohort's penalised terms.
    has_chi_square_sds
        Whether an sd's interval is Satterthwaite's, as in the paper. If not, it is normal on the log scale.
    has_product_rules
        Whether predictions use product quadrature, and a fit's use analytic derivatives, where possible. If not, they
        use a few Sobol points.
    cuts_at_every_jump
        Whether a prediction's integral over time is split at every jump of the baseline, and so is exact at every draw.
        That is slow, and changes only its fifth digit.
    """

    markers: Sequence[EncodedMarker]
    hazard: HazardCoding
    association: AssociationCoding
    cohort: Cohort
    groups: Groups
    hierarchy: Hierarchy
    ungrouped: Cohort
    spells: Outcome | None
    curves: Sequence[PenalisedCurve]
    subject_labels: Sequence[Label]
    has_reused_ids: bool
    has_chi_square_sds: bool
    has_product_rules: bool
    cuts_at_every_jump: bool

    def facts(self) -> dict[str, str]:
        """Return the lines that describe the model above a table."""
        facts = super().facts() | {"Family": self.source.options["family"]}
        if self.has_groups:
            facts["Groups"] = ", ".join(f"{len(own):,} by {own.name}" for own in self.groups.groupings)
        return facts

    def own_rows(self) -> pd.DataFrame:
        """Return the rows of follow-up, with the columns of any associated terms that only the visits were given."""
        rows = super().own_rows()
        for marker, visits, names in zip(self.markers, self.source.tables, self.association.covariates):
            id_column = marker.formulas.id
            for name in names or []:
                if name not in rows:
                    rows[name] = rows[id_column].map(visits.frame().groupby(id_column)[name].first())
        return rows

    @property
    def follow_up(self) -> Outcome:
        """The outcome, with every event."""
        return self.outcome if self.spells is None else self.spells

    @property
    def has_groups(self) -> bool:
        """Whether there is a grouping above the subject."""
        return bool(self.groups.groupings)

    @property
    def unit_of_row(self) -> Array:
        """The number of each subject's unit."""
        return self.groups.of_subjects[:, 0] if self.has_groups else np.arange(len(self.outcome))

    def text_ids(self) -> frozenset[str]:
        """Add the subjects' ids, which are not the units' if there are groups."""
        return Encoding.text_ids(self) | Encoding.text_ids(replace(self, unit_labels=self.subject_labels))

    def unit_outcomes(self) -> Array:
        """Return a hash of each unit's follow-up and measurements."""
        hashes = np.zeros(len(self.unit_labels), np.uint64)
        np.add.at(hashes, self.unit_of_row, self.subject_outcomes())
        return hashes

    def subject_outcomes(self) -> Array:
        """Return a hash of each subject's follow-up and measurements."""
        outcome = self.follow_up
        hashes = hash_by_group([outcome.start, outcome.time, outcome.cause], subjects_of(outcome), len(self.outcome))
        for marker in self.markers:
            hashes += marker.hashes
        return hashes

    @property
    def subject_index(self) -> pd.Index:
        """The subjects' ids, in the cohort's order."""
        return pd.Index(self.subject_labels, name=self.markers[0].formulas.id)

    @property
    def marker_keys(self) -> Sequence[str | None]:
        """Each marker's key in a table. A model of one marker has no such column, so its key is None."""
        return [marker.name for marker in self.markers] if len(self.markers) > 1 else [None]

    @property
    def constant_covariates(self) -> Array:
        """The hazard's columns that have one coefficient for all times, and no penalty."""
        return np.flatnonzero(is_whitened(self.hazard.design))

    @property
    def effect_unit(self) -> Array:
        """The factor that converts each standardised random effect to the user's units: (effects,)."""
        return np.concatenate([marker.coding.effect_unit for marker in self.markers])

    @property
    def ancillary(self) -> list[tuple[EncodedMarker, Ancillary]]:
        """Each entry of phi: its marker, and what it is."""
        return [(marker, own) for marker in self.markers for own in marker.coding.family.ancillary]

    @property
    def log_jacobian(self) -> Array:
        """Each subject's log-likelihood in standardised units minus that in the user's units: (subjects,)."""
        return np.sum([marker.log_jacobian for marker in self.markers], axis=0)

    @cached_property
    def jumps(self) -> Jumps:
        """The jumps of a fit's baseline hazards. Efron's jumps at one time are reported as one."""
        return Jumps(self.cohort)

    @cached_property
    def default_ties(self) -> Ties:
        """The form of ties that suits these data."""
        if self.spells is not None:
            return "efron" if are_tied(self.cohort.of_baselines.event_times) else "breslow"
        return default_form(self.outcome, self.cohort.stratum[self.cohort.last_rows])

    @cached_property
    def given_rows(self) -> GivenRows:
        """The strata's time at risk and the time-varying covariates, from the user's own rows."""
        return GivenRows.of(self.outcome_columns, self.hazard.strata, self.markers[0].formulas.id)

    @cached_property
    def time_dependent(self) -> TimeDependentCovariates:
        """The covariates that change between a subject's rows."""
        return self.given_rows.time_dependent


def marker_design_name(name: str) -> str:
    """Return the name under which a marker's fixed design is among the encoding's."""
    return f"longitudinal {name}"


def encode(specification: JointSpecification, choices: Choices, smooths: SmoothForm = "penalised") -> JointEncoding:
    """Check the data, standardise them, and sort them by subject and time. `smooths` is the form of ``s(x)``."""
    formulas = specification.formulas
    tables = specification.tables
    labels = np.array(tables.labels, dtype=object)
    follow_up = specification.follow_up
    transitions = specification.transitions

    groups = Groups.read(specification, choices)
    of_markers = choices.within(MARKERS)
    markers = [
        encode_marker(specification, number, groups, smooths, of_markers.within(own.marker_name))
        for number, own in enumerate(formulas)
    ]
    n_effects = [len(marker.coding.random.names) for marker in markers]
    check_limit(EFFECTS_LIMIT, sum(n_effects), "Keep fewer random terms, or fewer markers.")
    visits = tuple(marker.visits for marker in markers)

    survival = formulas[0].survival
    of_hazard = choices.within("survival")
    event_times = follow_up.outcome.event_times
    covariates = Design(
        survival,
        tables.follow_up,
        of_hazard,
        intercept="absorbed",
        smooths=smooths,
        event_times=event_times,
        confounders=_associated_levels(specification, markers),
    )
    group_terms = groups.terms_of(survival.random, tables.follow_up, of_hazard)
    strata = Strata.choose(survival.strata, tables.follow_up, choices)
    stratum = strata.of(tables.follow_up)
    hazard = HazardCoding.choose(covariates, group_terms, strata, stratum, choices)
    codings = [marker.coding for marker in markers]
    association = AssociationCoding.choose(specification, codings, visits, choices.within("association"))

    outcome = from_time_zero(follow_up.outcome)
    rows = tables.follow_up.take(follow_up.order)
    for own, table, names in zip(formulas, tables.visits, association.covariates):
        rows = with_carried(rows, outcome, own, table, names or [], labels)
    curves = _penalised_curves(markers, hazard, association, outcome.n_causes)
    ungrouped = Cohort(
        markers=visits,
        outcome=outcome,
        entry=follow_up.entry,
        sign=np.ones(len(labels)),
        covariates=group_terms.after(hazard.standardise(covariates.values))[follow_up.order],
        offset=np.zeros(len(rows)) if covariates.offset is None else covariates.offset[follow_up.order],
        stratum=stratum[follow_up.order],
        source_row=np.arange(len(rows)),
        associations=association.on_rows(rows, outcome),
        is_correlated=np.repeat([own.is_correlated for own in formulas], n_effects),
        n_causes=outcome.n_causes,
        n_strata=len(strata),
        origin=None if transitions is None else transitions.moves.origin,
        in_states=transitions.on_own_clock(outcome) if transitions and transitions.resets_clock else None,
        time_varying=hazard.time_varying,
        penalised=tuple(own.term for own in curves),
    )
    hierarchy = groups.hierarchy([coding.of_groups for coding in codings], group_terms, outcome.n_causes)
    cohort = hierarchy.spread(ungrouped, groups.of_subjects)
    if not choices.are_saved:
        require_estimable(ungrouped, transitions, *_constant_effects(covariates, association))

    causes = specification.outcome_options.cause_names if transitions is None else transitions.labels
    goes_on = transitions is not None or events_recur(follow_up.outcome)
    first_endings = follow_up.outcome.take(follow_up.first_endings)
    designs = {marker_design_name(marker.name): marker.coding.fixed for marker in markers} | {"survival": covariates}
    if association.multipliers is not None:
        designs["association"] = association.multipliers
    if association.in_time is not None:
        designs[ASSOCIATION_IN_TIME] = association.in_time
    return JointEncoding(
        source=specification.source,
        choices=choices,
        outcome=replace(first_endings, entry=follow_up.entry if follow_up.entry.any() else None, subject=None),
        table=tables.follow_up.take(follow_up.order[follow_up.first_endings]),
        spells=join(follow_up.outcome, find_spells(follow_up.outcome)) if goes_on else None,
        outcome_columns=specification.outcome_columns,
        time_name=survival.time_name,
        designs=designs,
        counts=_counts(cohort, markers),
        unit_labels=groups.groupings[0].labels if groups.groupings else tables.labels,
        subject_labels=tables.labels,
        has_reused_ids=specification.has_reused_ids,
        own_warnings=(
            *reused_id_warnings([*survival.random, *(term for own in formulas for term in own.of_groups)], rows),
            *_baselines_without_events(cohort, strata, causes),
            *(warning for marker in markers for warning in visit_time_warnings(marker, follow_up.entry, outcome)),
        ),
        causes=causes,
        markers=markers,
        hazard=hazard,
        association=association,
        cohort=cohort,
        groups=groups,
        hierarchy=hierarchy,
        ungrouped=ungrouped,
        curves=curves,
        has_chi_square_sds=choices.rule(CHI_SQUARE_SDS, applies=True),
        has_product_rules=choices.rule(PRODUCT_RULES, applies=True),
        cuts_at_every_jump=choices.has(EVERY_JUMP),
    )


def _associated_levels(specification: JointSpecification, markers: Sequence[EncodedMarker]) -> Array | None:
    """Return the levels (rows, markers) of those whose trajectories are in the hazard, on each subject's last row."""
    associated = {call.marker for call in specification.trajectories.calls.values()}
    if not associated or not specification.formulas[0].survival.smooths:
        return None
    levels = np.full((len(specification.tables.follow_up), len(associated)), np.nan)
    levels[specification.follow_up.last_rows] = np.column_stack(
        [markers[number].levels for number in sorted(associated)]
    )
    return levels


def _penalised_curves(
    markers: Sequence[EncodedMarker], hazard: HazardCoding, association: AssociationCoding, n_causes: int
) -> list[PenalisedCurve]:
    """Return each marker's, and then those of each cause."""
    curves: list[PenalisedCurve] = []
    for number, coding in enumerate(marker.coding for marker in markers):
        curves += penalised_curves(coding.fixed, "beta", number, coding.fixed_transform, coding.unit)
    for cause in range(n_causes):
        curves += penalised_curves(hazard.design, "gamma", cause, hazard.transform)
        curves += association.penalised_curves(cause)
    return curves


def _constant_effects(design: Design, association: AssociationCoding) -> tuple[dict[int, str], dict[int, str]]:
    """Name, by column, the covariates and the associations that the data alone must identify."""
    covariates = {int(column): design.names[column] for column in np.flatnonzero(is_whitened(design))}
    covariates |= {columns_of(design, curve).start: label for label, curve in design.time_varying.items()}
    associations = dict(enumerate(association.names[: association.n_constant]))
    return covariates, associations | {own.term.columns.start: own.curve.label for own in association.timed}


def from_time_zero(outcome: Outcome) -> Outcome:
    """Return sorted rows of follow-up, with each subject's first row extended back to time 0."""
    subject = np.arange(len(outcome)) if outcome.subject is None else outcome.subject
    return replace(outcome, entry=np.where(is_first_row(subject), 0.0, outcome.start), subject=subject)


def _counts(cohort: Cohort, markers: Sequence[EncodedMarker]) -> dict[str, int]:
    counts = {"subjects": cohort.n_subjects}
    for marker in markers:
        counts["visits" if len(markers) == 1 else f"values of {marker.name}"] = len(marker.visits)
    counts["events"] = int(cohort.outcome.event.sum())
    n_unseen = cohort.n_subjects - len(np.unique(np.concatenate([visits.subject for visits in cohort.markers])))
    if n_unseen:
        counts["subjects with no visit"] = n_unseen
    return counts


def _baselines_without_events(cohort: Cohort, strata: Strata, causes: Sequence[object]) -> list[FitWarning]:
    warnings: list[FitWarning] = []
    for number, cause in enumerate(causes or [None], start=1):
        eventless = np.setdiff1d(cohort.stratum, cohort.stratum[cohort.outcome.cause == number])
        if len(eventless):
            named = listing([strata.labels[stratum] for stratum in eventless])
            kind = "" if cause is None else f" of {cause!r}"
            message = f"Stratum {named} has no events{kind}. It is kept, and a fit gives it a baseline hazard of zero."
            warnings.append(DataWarning(message))
    return warnings
