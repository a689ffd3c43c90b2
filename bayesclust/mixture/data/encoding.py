"""The data of the mixture transformation model as arrays.

The design's columns are a constant, the common terms and the varying terms, side by side. The solver and the sampler
see them centred, and work with whitened coefficients, so that the covariates' units and origins affect neither. "The
user's" coefficients are those that are reported, and "the solver's" are the whitened ones. A penalised column is only
scaled, which keeps the penalty diagonal.

With ``subject=``, a row here is a spell: the user's rows are joined wherever one only continues another.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import logit

from bayesclust._options import name_list
from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust._types import Label
from bayesclust.data.choices import Choices
from bayesclust.data.encoding import Encoding, hash_by_group
from bayesclust.data.formula.design import Curve, Design, penalty_block
from bayesclust.data.formula.smooths import SmoothForm
from bayesclust.data.formula.strata import Strata
from bayesclust.data.frames import Table, read_table
from bayesclust.data.observed_rows import OutcomeColumns
from bayesclust.data.outcome import read_outcome, require_features
from bayesclust.data.time_dependent import TimeDependentCovariates
from bayesclust.data.unobserved import RiskGroups
from bayesclust.data.whitening import whiten
from bayesclust.errors import ExtremeValue
from bayesclust.mixture.data import hierarchy as groupings
from bayesclust.mixture.data.curves import Columns
from bayesclust.mixture.data.families import EncodedFamilies, inheritance_of, require_same_families
from bayesclust.mixture.data.hierarchy import Hierarchy
from bayesclust.mixture.data.histories import Histories, as_spells, require_one_history_each
from bayesclust.mixture.data.incidence import as_cohort
from bayesclust.mixture.data.labels import MEMBERSHIP, MembershipCoding, first_guess
from bayesclust.mixture.data.membership import read_membership, require_identified
from bayesclust.mixture.data.specification import Specification
from frequentist.arrays import Array, Span, within_clusters
from frequentist.mixture.intervals import TurnbullIntervals
from frequentist.mixture.laws import interquartile_range
from frequentist.mixture.marginal import steps_of
from frequentist.mixture.membership import MembershipModel, Regression
from frequentist.mixture.sample import Penalty, Sample
from frequentist.outcome import Feature, Outcome
from frequentist.pedigree.tree import Relatives
from frequentist.penalised import Block, first_sizes, precision_of
from frequentist.survival.histories import events_recur, find_spells, is_first_row, join, subjects_of
from frequentist.survival.steps import Steps
from frequentist.survival.unobserved import Unobserved

INTERCEPT = "Intercept"
# Name of the factor loading by which each cause after the first multiplies the standardised family effect.
LOADING = f"loading({INTERCEPT})"
# Strata with fewer subjects than this, on average, are treated as matched sets.
SMALL_STRATUM = 10
NORMAL_INTERQUARTILE_RANGE = 1.35
_REFUSALS = {
    Feature.CAUSES: (
        "MixtureTransformation does not allow for competing risks together with interval or left censoring. The"
        " posteriors of the odds models do. Or, if the intervals are short, take each event at its interval's middle."
    )
}


@dataclass(frozen=True, kw_only=True)
class Coefficient:
    """One entry of the paper's theta.

    Attributes
    ----------
    name, term
        Its column's name, and the formula term that the column belongs to.
    design
        "common" for an entry of beta, and "varying" for one of an alpha_j.
    column
        Which of the user's columns it multiplies; 0 for a subgroup's intercept.
    subgroup_index, subgroup
        The number and name of the subgroup whose own effect it is. None for a common effect.
    cause
        The cause whose hazard it is in, if the model has ``causes=``.
    """

    name: str
    term: str
    design: str
    column: int
    subgroup_index: int | None = None
    subgroup: Label | None = None
    cause: Label | None = None

    @property
    def label(self) -> str:
        """Its name in a message."""
        return self.name + "".join(f" [{key}]" for key in (self.cause, self.subgroup) if key is not None)


@dataclass(frozen=True)
class Covariates:
    """Rows in the sample's coordinates.

    Attributes
    ----------
    design, offset, stratum : (rows, columns), (rows,), (rows,)
    slopes
        By a grouping's name, the columns (rows, terms) of its random terms, unless it has only an intercept.
    groups
        By a grouping's name, each row's group as `Grouping.groups_in` has it. Any other grouping is averaged over.
    """

    design: Array
    offset: Array
    stratum: Array
    slopes: Mapping[str, Array] = field(default_factory=dict)
    groups: Mapping[str, Array] = field(default_factory=dict)

    def take(self, rows: Array | Span) -> "Covariates":
        """Return these rows."""
        slopes = {name: values[rows] for name, values in self.slopes.items()}
        groups = {name: group[rows] for name, group in self.groups.items()}
        return Covariates(self.design[rows], self.offset[rows], self.stratum[rows], slopes, groups)


@dataclass(frozen=True)
class PenalisedCurve:
    """A penalised `curve` for one cause and subgroup: its `first` coefficient, and the `block` of its curved ones.

    `trend` is the place of a ``tv()`` term's coefficient of its trend.
    """

    curve: Curve
    first: Coefficient
    block: Block
    trend: int | None


@dataclass(frozen=True, kw_only=True, eq=False)
class MixtureEncoding(Encoding):
    """What the fits, the results and the counterpart of a `MixtureTransformation` read.

    Attributes
    ----------
    specification
        The formulas, subgroups and laws.
    sample
        The rows, in the solver's coordinates. Its coefficients are those of one cause.
    strata
    cluster : (rows,) or None
        Each row's independent group, numbered from 0: its cluster, or else its outermost group. Where events recur and
        there are neither, it is the row's subject.
    hierarchy, has_subject_effects
        The groupings of a fit; and whether a posterior gives each subject an effect, since events recur.
    columns, curves
        The designs' columns, and their penalised curves.
    histories
        None with no ``subject=``.
    coefficients
        What each of the user's coefficients is, for one cause after another.
    transform : (coefficients, coefficients)
        The user's coefficients are this times the solver's.
    level_shift : (coefficients of one cause,)
        The user's H, at covariates of zero, is the solver's plus this times the solver's coefficients, less the
        `offset_centre`.
    centre, offset_centre : (columns,), ()
        What is subtracted from the user's columns and offset to give the sample's.
    column_range : (coefficients,)
        The range of each coefficient's column, and 1 for a subgroup's intercept.
    families, membership_coding
        None unless the specification has families, or a `Membership`.
    """

    specification: Specification
    sample: Sample
    strata: Strata
    cluster: Array | None
    hierarchy: Hierarchy
    has_subject_effects: bool
    columns: Columns
    curves: Sequence[PenalisedCurve]
    histories: Histories | None
    coefficients: Sequence[Coefficient]
    transform: Array
    level_shift: Array
    centre: Array
    offset_centre: float
    column_range: Array
    families: EncodedFamilies | None = None
    membership_coding: MembershipCoding | None = None

    @property
    def has_pedigree(self) -> bool:
        """Whether the model reads a pedigree."""
        return self.specification.families is not None and self.specification.families.pedigree is not None

    @property
    def is_ascertained(self) -> bool:
        """Whether the families were found through probands, and so are no sample of the population."""
        return self.sample.is_given is not None

    @property
    def is_plainly_censored(self) -> bool:
        """Whether that holds, and each row can also be simulated without its family or a model for its subgroup."""
        return super().is_plainly_censored and self.families is None and self.membership_coding is None

    @cached_property
    def first_membership(self) -> Array:
        """Where the search for the membership's parameters starts."""
        model = self.sample.membership_model
        if isinstance(model, Regression):
            return first_guess(model)
        return np.zeros(0) if model is None else np.full(model.n_parameters, logit(model.frequency))

    @property
    def has_several_spells(self) -> bool:
        """Whether any subject has more than one row, for a recurrence, a gap or a change of covariates."""
        return Feature.HISTORIES in self.outcome.features()

    @cached_property
    def unit_of_row(self) -> Array:
        """Each row's independent unit: its family, or else its subject, or else the row itself."""
        if self.cluster is not None:
            return self.cluster
        if self.outcome.subject is not None and self.has_several_spells:
            return self.outcome.subject
        return np.arange(len(self.outcome))

    @property
    def follow_up(self) -> Outcome:
        """The outcome, with each subject's rows joined whatever their covariates do."""
        return self.outcome if self.histories is None else self.histories.follow_up

    @property
    def unit_of_follow_up(self) -> Array:
        """The unit of each row of `follow_up`."""
        if self.histories is None:
            return self.unit_of_row
        unit_of_subject = np.zeros(len(self.histories.labels), int)
        unit_of_subject[self.outcome.subject] = self.unit_of_row
        return unit_of_subject[self.follow_up.subject]

    def unit_outcomes(self) -> Array:
        """Return a hash of each unit's follow-up, which does not depend on how that is cut into rows."""
        follow_up = self.follow_up
        columns = [follow_up.start, follow_up.lower, follow_up.upper, follow_up.cause]
        return hash_by_group(columns, self.unit_of_follow_up, len(self.unit_labels))

    @property
    def signed_times(self) -> Array:
        """The ends of `follow_up`, negated where censored, in sorted order."""
        return np.sort(np.where(self.follow_up.censored, -self.follow_up.time, self.follow_up.time))

    @property
    def has_random_effects(self) -> bool:
        """Whether there are groups, or subjects whose events recur."""
        has_clusters = self.cluster if self.families is None else self.specification.cluster_column
        return has_clusters is not None or bool(self.hierarchy)

    @property
    def has_proportional_hazards(self) -> bool:
        """Whether every subgroup's errors have the standard extreme-value law."""
        return all(law == ExtremeValue() for law in self.specification.laws)

    @cached_property
    def spreads(self) -> Array:
        """Each subgroup's errors' spread: their interquartile range, over the standard normal's."""
        ranges = [interquartile_range([law], np.ones(1)) for law in self.sample.laws]
        return np.array(ranges) / NORMAL_INTERQUARTILE_RANGE

    @cached_property
    def has_small_strata(self) -> bool:
        """Whether the strata are so small that they are matched sets, rather than groups with a hazard to estimate."""
        return len(self.strata) > 1 and self.stratum_size < SMALL_STRATUM

    @cached_property
    def stratum_size(self) -> float:
        """The number of subjects in an event's stratum, as a harmonic mean over the events."""
        stratum = self.sample.baseline
        of_subjects = stratum
        if self.outcome.subject is not None:
            of_subjects = pd.unique(self.outcome.subject * len(self.strata) + stratum) % len(self.strata)
        return float(1 / np.mean(1 / np.bincount(of_subjects)[stratum[self.outcome.event]]))

    @cached_property
    def strata_at_risk(self) -> RiskGroups:
        """When each stratum had nobody at risk."""
        return RiskGroups.of(self.outcome, self.sample.baseline, "stratum", self.strata.labels)

    @cached_property
    def subgroups_at_risk(self) -> RiskGroups:
        """When nobody who could be in each subgroup was at risk."""
        subgroups = self.specification.subgroups
        rows, subgroup = np.nonzero(self.sample.membership)
        return RiskGroups("subgroup", subgroups, Unobserved.of(self.outcome, rows, subgroup, len(subgroups)))

    @cached_property
    def time_dependent(self) -> TimeDependentCovariates:
        """The covariates that change between a subject's rows."""
        return (
            TimeDependentCovariates.of(self.table, self.outcome, self.covariates)
            if self.histories
            else TimeDependentCovariates.nothing()
        )

    def first_spells(self) -> "MixtureEncoding":
        """Return the encoding of each subject's first spell alone, which gives the time to the first event."""
        rows = np.flatnonzero(is_first_row(self.outcome))
        return replace(
            self,
            outcome=self.outcome.take(rows),
            table=self.table.take(rows),
            sample=self.sample.take(rows),
            cluster=None if self.cluster is None else self.cluster[rows],
        )

    @cached_property
    def stacked(self) -> Sample:
        """The sample as the estimators take it, with a copy of the rows for each cause."""
        return self.sample.stacked()

    @property
    def unit_of_stacked(self) -> Array:
        """The independent unit of each of those rows."""
        return self.unit_of_row[self.stacked.source]

    @property
    def smooth_blocks(self) -> list[Block]:
        """The penalised curves' blocks."""
        return [curve.block for curve in self.curves]

    @property
    def is_in_a_curve(self) -> Array:
        """Mark the coefficients of smooths and ``tv()`` terms, which have no row in the summary."""
        return np.array([own.term in self.designs[own.design].curves for own in self.coefficients], bool)

    @cached_property
    def posterior_hierarchy(self) -> Hierarchy:
        """The groupings of a posterior."""
        return groupings.of_posterior(
            self.hierarchy, self.specification, self.table, with_subjects=self.has_subject_effects
        )

    @property
    def is_crossed(self) -> bool:
        """Whether some group spans several of the units, which are then not independent."""
        return not all(grouping.lies_within(self.unit_of_row) for grouping in self.hierarchy.groupings)

    @cached_property
    def jumps(self) -> TurnbullIntervals | None:
        """Turnbull's intervals, if any event lies in an interval."""
        return TurnbullIntervals.of(self.sample) if self.outcome.has_intervals else None

    @cached_property
    def steps(self) -> Steps:
        """The times at which a fit's H may jump, for each cause and stratum."""
        if self.jumps is not None:
            return self.jumps.steps
        return steps_of(self.stacked)

    @cached_property
    def event_times(self) -> Array:
        """The distinct times of events, with the right ends of any intervals, in order."""
        found = np.unique(self.outcome.end[self.outcome.event])
        return found if self.jumps is None and self.sample.population is None else np.union1d(found, self.steps.times)

    def baseline_keys(self) -> pd.DataFrame:
        """Return the cause and stratum of each H, in the columns that the model has."""
        causes = pd.DataFrame({"cause": pd.Series(self.cause_keys, dtype=object)})
        keys = causes.merge(pd.DataFrame({"stratum": pd.Series(self.strata.labels, dtype=object)}), how="cross")
        return keys.dropna(axis=1)

    @property
    def covariates(self) -> list[str]:
        """The data's columns that a prediction needs."""
        return list(dict.fromkeys(self.specification.covariates))

    @property
    def coefficient_labels(self) -> list[str]:
        """The coefficients' names for messages."""
        return [coefficient.label for coefficient in self.coefficients]

    def covariates_at(self, table: Table) -> Covariates:
        """Return new rows in the sample's coordinates."""
        design = self.columns.averaged([design.at(table) for design in self.columns.designs.values()]) - self.centre
        offset = self.designs["common"].offset_at(table) - self.offset_centre
        slopes = {own.name: own.values_at(table) for own in self.hierarchy.groupings if own.terms != [INTERCEPT]}
        return Covariates(design, offset, self.strata.of(table), slopes)

    def facts(self) -> dict[str, str]:
        """Return the lines that describe the model above a table, with its subgroups and their laws."""
        specification = self.specification
        laws = [law._identity() for law in specification.laws]
        facts = super().facts()
        if self.histories is not None:
            n_subjects = len(self.histories.labels)
            facts["Data"] = f"{n_subjects:,} subjects, {facts['Data'].partition(' rows, ')[2]}"
            facts["Subjects"] = f"{n_subjects:,}, given in {len(specification.table):,} rows"
            if self.cluster is not None and specification.cluster_column is None and not self.hierarchy:
                facts["Subjects"] += "; events recur, so each is a cluster"
        if self.hierarchy:
            facts["Groups"] = self.hierarchy.in_words()
        if self.strata.expressions:
            facts["Strata"] = f"{len(self.strata)}, each with its own H"
        if self.families is not None:
            facts["Families"] = self.families.in_words()
        if self.is_ascertained:
            facts["Likelihood"] = (
                "conditional on the probands"
                if self.sample.population is None
                else "retrospective: of the genotypes given all outcomes, with the population's incidence"
            )
        if specification.labels is not None:
            facts["Membership"] = specification.labels.in_words()
        if len(specification.subgroups) == 1:
            return facts | {"Error law": laws[0]}
        parts = [
            f"{name} ({share:.0%}), {law}"
            for name, share, law in zip(specification.subgroups, self.sample.shares, laws)
        ]
        parts.append(f"varying {self.source.options['varying']}")
        return facts | {"Subgroups": "; ".join(parts)}


def encode(specification: Specification, choices: Choices, smooths: SmoothForm = "penalised") -> MixtureEncoding:
    """Turn the data into arrays, taking every data-driven decision through `choices`."""
    table = specification.table
    subgroups = specification.subgroups
    outcome = read_outcome(specification.formula, table, options=specification.outcome_options)
    causes = specification.outcome_options.cause_names
    histories = None
    if specification.subject_column is not None:
        subject, labels = table.ids(specification.subject_column)
        outcome = replace(outcome, subject=subject)
        require_one_history_each(specification, table, outcome, labels)
        histories = Histories(labels, follow_up=join(outcome, find_spells(outcome)))
        table, outcome = as_spells(specification, table, outcome)
    require_features(outcome, specification.source.model, takes=_supported_features(outcome), messages=_REFUSALS)
    if outcome.weight is not None:
        outcome = replace(outcome, weight=outcome.weight / outcome.weight.mean())
    # A model without strata stores no choice about them, to match the saved format.
    strata = Strata.choose(
        specification.formula.strata, table, choices if specification.formula.strata else Choices({})
    )
    stratum = strata.of(table)
    families = _read_families(specification, table, outcome)
    is_given = _rows_that_are_given(specification, families, outcome)
    membership, membership_model, membership_coding = _read_subgroups(specification, table, families, choices)

    # H absorbs the reference subgroup's intercept.
    common, varying = (
        Design(
            formula, table, choices.within(name), intercept="absorbed", smooths=smooths, event_times=outcome.event_times
        )
        for name, formula in [("common", specification.formula), ("varying", specification.varying)]
    )
    designs = {"common": common, "varying": varying}
    layout = Columns(designs)
    if layout.is_of_time.any() and outcome.has_intervals:
        raise DataError(
            "tv() needs to know when each event was, and does not go with interval or left censoring. The odds models'"
            " effects change with time, and their posteriors take intervals."
        )
    coefficients = _list_coefficients(common, varying, subgroups)
    if any(coefficient.subgroup is not None for coefficient in coefficients):
        require_identified(membership if is_given is None or is_given.all() else membership[~is_given], subgroups)

    columns = layout.averaged([common.values, varying.values])
    centre = choices.array("centre", lambda: np.append(0.0, columns[:, 1:].mean(axis=0)))
    maps = _user_maps(coefficients, len(subgroups), columns.shape[1])
    # The first row and column of the whitening belong to H's own level, which is no coefficient.
    is_whitened = ~(layout.is_penalised | layout.is_of_time)[[0, *(own.column for own in coefficients)]]
    whitened = [coefficient for coefficient, chosen in zip(coefficients, is_whitened[1:]) if chosen]

    def find_whitening() -> Array:
        found = np.diag(1 / layout.sizes(outcome.event_times)[[0, *(own.column for own in coefficients)]])
        found[np.ix_(is_whitened, is_whitened)] = _whitening(columns, maps[:, :, is_whitened], membership, whitened)
        return found

    whitening = choices.array("transform", find_whitening)
    # The means that centring subtracts are added to the constant's coefficient, so no linear predictor changes.
    centred_maps = maps.copy()
    centred_maps[:, 0] += centre @ maps
    if len(strata) > 1:
        _require_variation_within_strata(columns, maps[:, :, is_whitened], membership, stratum, whitened)
    offset_centre = 0.0 if common.offset is None else float(choices.array("offset centre", common.offset.mean))
    if causes:
        coefficients = [replace(coefficient, cause=cause) for cause in causes for coefficient in coefficients]
    transform = np.kron(np.eye(outcome.n_causes), whitening[1:, 1:])
    curves = _penalised_curves(designs, coefficients, 1 / np.diag(transform))
    blocks = [curve.block for curve in curves]
    hierarchy = groupings.of_formula(specification, table, outcome, choices)
    sample = Sample(
        outcome=outcome,
        membership=membership,
        design=columns - centre,
        maps=centred_maps @ whitening[:, 1:],
        laws=[law._law() for law in specification.laws],
        offset=None if common.offset is None else np.tile((common.offset - offset_centre)[:, None], len(subgroups)),
        stratum=stratum if len(strata) > 1 else None,
        n_strata=len(strata),
        n_causes=outcome.n_causes,
        # Until a fit has found the smooths' sizes, they are moderate ones.
        penalty=Penalty.of(precision_of(blocks, first_sizes(blocks), len(transform))) if blocks else None,
        periods=layout.periods(outcome.event_times),
        effects=groupings.effects_of(hierarchy, outcome, choices, integrates_all=families is not None),
        membership_model=membership_model,
        relatives=None if families is None else families.relatives,
        is_given=is_given,
    )

    cluster, unit_labels = _read_units(specification, table, outcome, histories)
    unit_columns = name_list(specification.cluster_column)
    if families is not None and specification.families is not None:
        cluster, unit_labels, unit_columns = (
            families.relatives.family,
            families.labels,
            name_list(specification.families.column),
        )
    elif hierarchy and not unit_columns and (outermost := groupings.outermost_unit(hierarchy, outcome)) is not None:
        cluster, unit_labels, unit_columns = outermost.group, outermost.labels, list(outermost.columns)
    # A posterior that was saved with clusters and no effect of its subjects keeps that model.
    recurs = histories is not None and events_recur(outcome)
    has_subject_effects = recurs and (specification.cluster_column is None or choices.rule("subjects' effects", True))
    column_range = np.append(1.0, np.ptp(columns[:, 1:], axis=0))
    encoding = MixtureEncoding(
        source=specification.source,
        choices=choices,
        outcome=outcome,
        table=table,
        outcome_columns=OutcomeColumns(
            formula=specification.formula,
            options=specification.outcome_options,
            fitted=specification.table,
            subject=specification.subject_column,
            cluster=unit_columns,
            stated=specification.subgroup_columns,
            may_be_blank=specification.subgroup_columns[:1] if specification.labels else [],
        ),
        time_name=specification.formula.time_name,
        designs=designs | ({MEMBERSHIP: membership_coding.design} if membership_coding else {}),
        counts=_counts(
            outcome if histories is None else histories.follow_up,
            None if (hierarchy or families) and not specification.cluster_column else cluster,
        )
        | _what_is_explained(specification, table, families),
        unit_labels=unit_labels,
        specification=specification,
        causes=causes,
        sample=sample,
        strata=strata,
        cluster=cluster,
        hierarchy=hierarchy,
        has_subject_effects=has_subject_effects,
        columns=layout,
        curves=curves,
        histories=histories,
        coefficients=coefficients,
        transform=transform,
        level_shift=whitening[0, 1:],
        centre=centre,
        offset_centre=offset_centre,
        column_range=np.where(column_range > 0, column_range, 1.0)[
            [coefficient.column for coefficient in coefficients]
        ],
        families=families,
        membership_coding=membership_coding,
    )
    if specification.families is not None and specification.families.incidence is not None:
        population = _population(encoding, specification.families.incidence)
        encoding = replace(encoding, sample=replace(sample, population=population))
    return replace(
        encoding, own_warnings=(*_baselines_without_events(encoding), *(families.warnings if families else ()))
    )


def _read_families(specification: Specification, table: Table, outcome: Outcome) -> EncodedFamilies | None:
    if specification.families is None:
        return None
    if events_recur(outcome):
        raise DataError(
            "Genotype, proband= and kinship() do not go with recurrent events. Fit the rows up to each first event."
        )
    families = EncodedFamilies.of(specification.families, specification.labels, table, subjects_of(outcome))
    columns = [*filter(None, [specification.families.column, specification.cluster_column])]
    require_same_families(families.relatives.family, table, columns, families.labels)
    if specification.has_kinship:
        families.require_relatives(beside_family=len(specification.formula.random) > 1)
    return families


def _rows_that_are_given(
    specification: Specification, families: EncodedFamilies | None, outcome: Outcome
) -> Array | None:
    """Mark the rows whose outcomes the likelihood is conditioned on, if the families were found through any."""
    if families is None or specification.families is None or specification.families.proband is None:
        return None
    if specification.families.incidence is not None:
        return np.ones(len(outcome), bool)
    if not np.isin(1 + np.arange(outcome.n_causes), outcome.cause[~families.is_proband]).all():
        raise DataError(
            "Only probands have events, of some cause or of all. The likelihood is conditional on those, so it needs"
            " events among their relatives."
        )
    return families.is_proband


def _read_subgroups(
    specification: Specification, table: Table, families: EncodedFamilies | None, choices: Choices
) -> tuple[Array, MembershipModel | None, MembershipCoding | None]:
    """Return the subgroups' probabilities (rows, subgroups), or a guess at them and their model."""
    labels = specification.labels
    if labels is None:
        return read_membership(table, specification.membership_columns), None, None
    if families is not None and families.membership is not None:
        is_retrospective = specification.families is not None and specification.families.incidence is not None
        return families.membership, inheritance_of(labels, is_retrospective=is_retrospective), None
    coding = MembershipCoding.choose(labels, table, choices.within(MEMBERSHIP))
    regression = coding.of(table.frame())
    return regression.given_labels(first_guess(regression)), regression, coding


def _what_is_explained(specification: Specification, table: Table, families: EncodedFamilies | None) -> dict[str, int]:
    """Count what a likelihood has besides outcomes, or lacks of them. Results can be compared only if these agree."""
    counts = {}
    if families is not None and families.is_proband.any():
        counts["probands"] = len(np.unique(families.person[families.is_proband]))
    labels = specification.labels
    is_retrospective = specification.families is not None and specification.families.incidence is not None
    if labels is not None and (labels.is_modelled or is_retrospective):
        name = "genotypes to explain" if is_retrospective else "labelled rows"
        counts[name] = int((table.columns[labels.column] != "").sum())
    return counts


def _population(encoding: MixtureEncoding, incidence: pd.DataFrame) -> Sample:
    """Return the table's cohort, in which each row is a family and has the average covariates."""
    sample = encoding.sample
    strata, outcome = as_cohort(incidence, encoding.causes, encoding.outcome.last_time)
    stratum = encoding.strata.of(read_table(strata, list(strata)))
    if lacking := [label for number, label in enumerate(encoding.strata.labels) if number not in stratum]:
        raise DataError(f"incidence has no rows for the stratum {listing(lacking)}.")
    assert sample.membership_model is not None and not isinstance(sample.membership_model, Regression)
    each = np.arange(len(outcome))
    return replace(
        sample,
        outcome=outcome,
        membership=np.tile(sample.membership_model.in_population, (len(outcome), 1)),
        design=np.tile(np.eye(1, len(encoding.centre)), (len(outcome), 1)),
        offset=None,
        stratum=None if sample.stratum is None else stratum,
        penalty=None,
        effects=tuple(replace(own, group=each, values=np.ones((len(outcome), 1))) for own in sample.effects),
        relatives=Relatives.unrelated(each, each),
        is_given=None,
    )


def _supported_features(outcome: Outcome) -> set[Feature]:
    """Return the supported features. Intervals exclude competing risks, whose probability would need an integral."""
    return set(Feature) - {Feature.CAUSES} if outcome.has_intervals else set(Feature)


def _baselines_without_events(encoding: MixtureEncoding) -> tuple[FitWarning, ...]:
    """Warn of a stratum with no events. Among matched sets that is usual, and loses nothing."""
    if len(encoding.strata) == 1 or encoding.has_small_strata:
        return ()
    warnings = []
    for number, cause in enumerate(encoding.causes or [""], start=1):
        n_events = np.bincount(encoding.sample.baseline, encoding.outcome.cause == number, len(encoding.strata))
        if empty := [label for label, count in zip(encoding.strata.labels, n_events) if not count]:
            events = f"events of {cause!r}" if encoding.causes else "events"
            warnings.append(
                DataWarning(
                    f"The stratum {listing(empty)} has no {events}, so a fit gives it a risk of 0, and a posterior one"
                    " that rests on the prior. Merge it with another."
                )
            )
    return tuple(warnings)


def _require_variation_within_strata(
    columns: Array, maps: Array, membership: Array, stratum: Array, coefficients: list[Coefficient]
) -> None:
    """Refuse a term that the strata's own baselines would absorb."""
    by_subgroup = columns @ maps[:, :, 1:]
    expected = (membership.T[:, :, None] * by_subgroup).sum(axis=0)
    stratum_means = expected - within_clusters(expected, stratum)
    centred = np.vstack(np.sqrt(membership.T)[:, :, None] * (by_subgroup - stratum_means))
    names = [coefficient.label for coefficient in coefficients]
    size = np.sqrt((expected**2).mean(axis=0))
    whiten(centred, names, where=" within strata", remedy="Remove it, or take it out of strata().", size=size)


def _read_units(
    specification: Specification, table: Table, outcome: Outcome, histories: Histories | None
) -> tuple[Array | None, list[Label]]:
    """Return each row's cluster, if there are clusters, and the labels of the units of `unit_of_row`."""
    if specification.cluster_column is not None:
        return table.ids(specification.cluster_column)
    if histories is None or outcome.subject is None:
        return None, list(table.index.to_flat_index())
    if events_recur(outcome):
        return outcome.subject, histories.labels
    if len(outcome) > len(histories.labels):
        return None, histories.labels
    return None, [histories.labels[subject] for subject in outcome.subject]


def _list_coefficients(common: Design, varying: Design, subgroups: list[Label | None]) -> list[Coefficient]:
    """Return the common effects, then the intercepts, then each varying column's effects. Files keep this order."""
    if not varying.wrote_intercept and any("[T." in name for name in varying.names):
        raise DataError(
            "varying= with a factor needs the subgroups' intercepts, or the fit would depend on its first level."
            " Remove '0 +'."
        )

    def own_effects(name: str, term: str, column: int) -> list[Coefficient]:
        return [
            Coefficient(name=name, term=term, design="varying", column=column, subgroup_index=index, subgroup=subgroup)
            for index, subgroup in enumerate(subgroups)
        ]

    coefficients = []
    for column, (name, term) in enumerate(zip(common.names, common.terms), start=1):
        coefficients.append(Coefficient(name=name, term=term, design="common", column=column))
    if varying.wrote_intercept:
        # Only differences of intercepts are identified, so the reference's is fixed at zero.
        coefficients += own_effects(INTERCEPT, INTERCEPT, column=0)[1:]
    for column, (name, term) in enumerate(zip(varying.names, varying.terms), start=1 + len(common.names)):
        coefficients += own_effects(name, term, column)
    return coefficients


def _penalised_curves(
    designs: Mapping[str, Design], coefficients: list[Coefficient], column_size: Array
) -> list[PenalisedCurve]:
    """Return each penalised curve, for each cause and subgroup. `column_size` is (coefficients,)."""
    places: dict[tuple[str, str, Label | None, Label | None], list[int]] = {}
    for place, own in enumerate(coefficients):
        places.setdefault((own.design, own.term, own.cause, own.subgroup), []).append(place)
    found = []
    for (design, term, _, _), own_places in places.items():
        curve = designs[design].curves.get(term)
        if curve is not None and curve.is_penalised and curve.n_columns > curve.n_straight:
            curved = np.array(own_places[curve.n_straight :])
            block = penalty_block(curve, curved, column_size[curved])
            trend = own_places[1] if term in designs[design].time_varying else None
            found.append(PenalisedCurve(curve, coefficients[own_places[0]], block, trend))
    return found


def _user_maps(coefficients: list[Coefficient], n_subgroups: int, n_columns: int) -> Array:
    """Return (subgroups, columns, 1 + coefficients), with a 1 where a coefficient is a column's effect in a subgroup.

    A level common to all subgroups comes before the coefficients. It represents H's intercept, so that the whitening
    adjusts for it.
    """
    maps = np.zeros((n_subgroups, n_columns, 1 + len(coefficients)))
    maps[:, 0, 0] = 1.0
    for place, coefficient in enumerate(coefficients, start=1):
        if coefficient.subgroup_index is None:
            maps[:, coefficient.column, place] = 1.0
        else:
            maps[coefficient.subgroup_index, coefficient.column, place] = 1.0
    return maps


def _whitening(columns: Array, maps: Array, membership: Array, coefficients: list[Coefficient]) -> Array:
    """Return the triangular matrix that whitens the design with a copy of each row per subgroup, weighted by q_ij."""
    by_subgroup = [
        np.sqrt(probability[:, None]) * (columns @ subgroup_map)
        for probability, subgroup_map in zip(membership.T, maps)
    ]
    names = [INTERCEPT, *(coefficient.label for coefficient in coefficients)]
    remedy = "Remove a term, or keep it in only one of the formula and varying=."
    return whiten(np.vstack(by_subgroup), names, remedy=remedy)


def _counts(outcome: Outcome, cluster: Array | None) -> dict[str, int]:
    counts = {"rows": len(outcome), "events": int(outcome.event.sum())}
    if cluster is not None:
        counts["clusters"] = int(cluster.max()) + 1
    return counts
