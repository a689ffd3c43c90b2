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

from bayesclust._problems import DataError
from bayesclust._types import Label
from bayesclust.data.encoding import Encoding, hash_by_group
from bayesclust.data.formula.design import Curve
from bayesclust.data.formula.strata import Strata
from bayesclust.data.frames import Table
from bayesclust.data.outcome import merge_ties
from bayesclust.data.time_dependent import TimeDependentCovariates
from bayesclust.data.unobserved import BaselineEnds, RiskGroups
from bayesclust.errors import ExtremeValue
from bayesclust.mixture.data import hierarchy as groupings
from bayesclust.mixture.data.curves import Columns
from bayesclust.mixture.data.families import EncodedFamilies
from bayesclust.mixture.data.hierarchy import Hierarchy
from bayesclust.mixture.data.histories import Histories
from bayesclust.mixture.data.labels import MembershipCoding, first_guess
from bayesclust.mixture.data.specification import Specification
from frequentist.arrays import Array, Span
from frequentist.mixture.intervals import TurnbullIntervals
from frequentist.mixture.laws import interquartile_range
from frequentist.mixture.marginal import steps_of
from frequentist.mixture.membership import Regression
from frequentist.mixture.sample import Sample
from frequentist.outcome import Feature, Outcome
from frequentist.penalised import Block
from frequentist.survival.histories import is_first_row
from frequentist.survival.steps import Steps
from frequentist.survival.unobserved import Unobserved

INTERCEPT = "Intercept"
# Name of the factor loading by which each cause after the first multiplies the standardised family effect.
LOADING = f"loading({INTERCEPT})"
# Strata with fewer subjects than this, on average, are treated as matched sets.
SMALL_STRATUM = 10
NORMAL_INTERQUARTILE_RANGE = 1.35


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
    def other_evidence(self) -> dict[str, int]:
        """The counts of any probands, and of any labels that the likelihood explains."""
        return {name: count for name, count in self.counts.items() if name not in ("rows", "events", "clusters")}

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

    @property
    def on_study_clock(self) -> Outcome:
        """The outcome, with the times that the user gave."""
        outcome = self.outcome
        if outcome.clock_start is None:
            return outcome
        start, stop = merge_ties(np.append(outcome.start, outcome.time) + np.tile(outcome.clock_start, 2)).reshape(
            2, -1
        )
        return replace(outcome, lower=stop, upper=np.where(outcome.event, stop, np.inf), entry=start, clock_start=None)

    @cached_property
    def strata_at_risk(self) -> RiskGroups:
        """When each stratum had nobody at risk."""
        return RiskGroups.of(self.on_study_clock, self.sample.baseline, "stratum", self.strata.labels)

    @cached_property
    def baseline_ends(self) -> BaselineEnds:
        """When follow-up ends for each H."""
        sample = self.sample
        return BaselineEnds.of(self.outcome, sample.baseline, self.strata_at_risk, sample.n_causes, self.transitions)

    @cached_property
    def subgroups_at_risk(self) -> RiskGroups:
        """When nobody who could be in each subgroup was at risk."""
        subgroups = self.specification.subgroups
        rows, subgroup = np.nonzero(self.sample.membership)
        return RiskGroups("subgroup", subgroups, Unobserved.of(self.on_study_clock, rows, subgroup, len(subgroups)))

    @cached_property
    def time_dependent(self) -> TimeDependentCovariates:
        """The covariates that change between a subject's rows."""
        return (
            TimeDependentCovariates.of(self.table, self.on_study_clock, self.covariates)
            if self.histories
            else TimeDependentCovariates.nothing()
        )

    def first_spells(self) -> "MixtureEncoding":
        """Return the encoding of each subject's first spell alone, which gives the time to the first event."""
        rows = np.flatnonzero(is_first_row(self.outcome))
        moves = self.sample.moves
        return replace(
            self,
            causes=self.causes if moves is None else self.causes[: (moves.origin == 0).sum()],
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

    def require_scorable(self) -> None:
        """Refuse to score families that were found or typed, or matched sets."""
        super().require_scorable()
        if self.is_ascertained or self.specification.is_inherited:
            raise DataError(
                "Scores need a risk for each row, in a sample of the population. Found families are no such sample, and"
                " an untyped person's risk depends on their family. Compare posteriors by LOO, with bayesclust.compare."
            )
        if self.has_small_strata:
            raise DataError(
                "The strata are matched sets, and a set's risk is made of its own members' outcomes, so a score of it"
                " means nothing. To score the covariates, fit a model with the sets as cluster= in place of strata()."
            )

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
