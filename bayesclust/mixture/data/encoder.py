"""Turning the mixture model's specification into its `MixtureEncoding`, and refusing what cannot be fitted."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesclust._options import name_list
from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust._types import Label
from bayesclust.data.choices import Choices
from bayesclust.data.formula.design import Design, penalty_block
from bayesclust.data.formula.smooths import SmoothForm
from bayesclust.data.formula.strata import Strata
from bayesclust.data.frames import Table, read_table
from bayesclust.data.observed_rows import OutcomeColumns
from bayesclust.data.outcome import read_outcome, require_features
from bayesclust.data.whitening import whiten
from bayesclust.mixture.data import hierarchy as groupings
from bayesclust.mixture.data.curves import Columns
from bayesclust.mixture.data.encoding import (
    INTERCEPT,
    Coefficient,
    MixtureEncoding,
    PenalisedCurve,
)
from bayesclust.mixture.data.families import EncodedFamilies, inheritance_of, require_same_families
from bayesclust.mixture.data.histories import Histories, as_spells, require_one_history_each
from bayesclust.mixture.data.incidence import as_cohort
from bayesclust.mixture.data.labels import MEMBERSHIP, MembershipCoding, first_guess
from bayesclust.mixture.data.membership import read_membership, require_identified
from bayesclust.mixture.data.specification import Specification
from frequentist.arrays import Array, within_clusters
from frequentist.mixture.membership import MembershipModel, Regression
from frequentist.mixture.sample import Penalty, Sample
from frequentist.outcome import Feature, Outcome
from frequentist.pedigree.tree import Relatives
from frequentist.penalised import first_sizes, precision_of
from frequentist.survival.histories import events_recur, events_repeat, find_spells, join, subjects_of

_IN_STRATA = "Remove it, or take it out of strata()."
_IN_STATES = "Every move has a coefficient of every term. Remove the term, or fit the moves out of each state apart."
_REFUSALS = {
    Feature.CAUSES: (
        "MixtureTransformation does not allow for competing risks together with interval or left censoring. The"
        " posteriors of the odds models do. Or, if the intervals are short, take each event at its interval's middle."
    )
}


def encode(specification: Specification, choices: Choices, smooths: SmoothForm = "penalised") -> MixtureEncoding:
    """Turn the data into arrays, taking every data-driven decision through `choices`."""
    table = specification.table
    subgroups = specification.subgroups
    outcome = read_outcome(specification.formula, table, options=specification.outcome_options)
    causes = specification.outcome_options.cause_names
    transitions = specification.transitions
    histories = None
    if specification.subject_column is not None:
        subject, labels = table.ids(specification.subject_column)
        outcome = replace(outcome, subject=subject)
        require_one_history_each(specification, table, outcome, labels)
        if transitions is not None:
            outcome = transitions.follow(outcome, causes, table.index)
            transitions.require_every_move(outcome)
            causes = transitions.labels
        histories = Histories(labels, follow_up=join(outcome, find_spells(outcome)))
        table, outcome = as_spells(specification, table, outcome)
        outcome = outcome if transitions is None else transitions.on_own_clock(outcome)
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
        _require_variation(
            columns, maps[:, :, is_whitened], membership, stratum, whitened, " within strata", _IN_STRATA
        )
    for state in [] if transitions is None else transitions.moves.transient:
        own = outcome.state == state
        where = f" among those who are {transitions.states[state]!r}" if transitions else ""
        _require_variation(
            columns[own], maps[:, :, is_whitened], membership[own], stratum[own], whitened, where, _IN_STATES
        )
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
        moves=None if transitions is None else transitions.moves,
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
    recurs = histories is not None and events_repeat(outcome)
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
            transitions=transitions,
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
    if events_recur(outcome) or specification.transitions is not None:
        raise DataError(
            "Genotype, proband= and kinship() do not go with recurrent events or several states. Fit the rows up to"
            " each first event."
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
    strata, outcome = as_cohort(incidence, encoding.causes, encoding.outcome)
    if encoding.strata.expressions:
        # A registry's table may have strata that the families lack, as when only women have outcomes.
        used = np.flatnonzero(~encoding.strata.are_unseen(read_table(strata, list(strata))))
        if not len(used):
            raise DataError(f"incidence has no rows for the stratum {listing(encoding.strata.labels)}.")
        strata, outcome = strata.iloc[used], outcome.take(used)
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


def _require_variation(
    columns: Array,
    maps: Array,
    membership: Array,
    stratum: Array,
    coefficients: list[Coefficient],
    where: str,
    remedy: str,
) -> None:
    """Refuse a term that the strata's own baselines would absorb."""
    by_subgroup = columns @ maps[:, :, 1:]
    expected = (membership.T[:, :, None] * by_subgroup).sum(axis=0)
    stratum_means = expected - within_clusters(expected, np.unique(stratum, return_inverse=True)[1])
    centred = np.vstack(np.sqrt(membership.T)[:, :, None] * (by_subgroup - stratum_means))
    names = [coefficient.label for coefficient in coefficients]
    size = np.sqrt((expected**2).mean(axis=0))
    whiten(centred, names, where=where, remedy=remedy, size=size)


def _read_units(
    specification: Specification, table: Table, outcome: Outcome, histories: Histories | None
) -> tuple[Array | None, list[Label]]:
    """Return each row's cluster, if there are clusters, and the labels of the units of `unit_of_row`."""
    if specification.cluster_column is not None:
        return table.ids(specification.cluster_column)
    if histories is None or outcome.subject is None:
        return None, list(table.index.to_flat_index())
    if events_repeat(outcome):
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
