"""The rows of the two odds models, checked and coded: cells, clusters, censoring groups, times and the design."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from bayesclust._options import name_list, numbers
from bayesclust._problems import DataError, listing
from bayesclust._types import Label
from bayesclust.data.choices import Choices
from bayesclust.data.columns import as_numbers, encode_labels, tidy_labels
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.groupings import Grouping
from bayesclust.data.formula.smooths import SmoothForm
from bayesclust.data.limits import check_limit
from bayesclust.data.outcome import align, merge_ties, read_outcome
from bayesclust.data.queries import spread_of_events
from bayesclust.odds.data.cells import Cells, read_cells
from bayesclust.odds.data.follow_up import CensoringModel, ClusteredFollowUp, combined_codes, kernel_bandwidth
from bayesclust.odds.data.levels import formula_groupings, nested_chain
from bayesclust.odds.data.specification import Specification
from frequentist.arrays import Array, rows_by_group
from frequentist.outcome import Outcome
from frequentist.survival.censoring import cluster_weights
from frequentist.survival.kernel import Kernel

# Smallest median size of a censoring stratum. Smaller strata suggest that a continuous column was given as strata.
MIN_GROUP_SIZE = 5


@dataclass(frozen=True)
class Horizon:
    """The end of follow-up: the `time` past which some group's Kaplan-Meier curve is undefined, and that `group`."""

    time: float
    group: str


@dataclass(frozen=True)
class OddsData:
    """The coded data that both odds models use.

    Attributes
    ----------
    cells, cell
        The studies and event types, and each row's cell.
    follow_up
        The outcomes, in their clusters and groups.
    cluster_labels, sizes
        Each cluster's name and number of rows. With bar terms, the clusters are the outermost of the `nested` groups.
    groupings, nested
        Those of the formula's bar terms; and the numbers of the last one and of those that enclose it.
    times, horizon
        The times to fit at, and the last time at which every group is still followed.
    design
        The formula's columns.
    censoring_design
        Those of ``censoring_model``, if there is one.
    """

    cells: Cells
    cell: Array
    follow_up: ClusteredFollowUp
    cluster_labels: list[Label]
    sizes: Array
    times: Array
    horizon: Horizon
    design: Design
    censoring_design: Design | None
    groupings: list[Grouping]
    nested: list[int]

    @property
    def offset(self) -> Array:
        """Each row's offset, or 0."""
        return np.zeros(len(self.cell)) if self.design.offset is None else self.design.offset

    @property
    def weighted_sizes(self) -> Array:
        """Each cluster's number of rows, times its sampling weight."""
        return np.bincount(self.follow_up.cluster, self.follow_up.outcome.weights)


def read_data(specification: Specification, choices: Choices, *, models_risk: bool, smooths: SmoothForm) -> OddsData:
    """Code the rows.

    A model that `models_risk`, and not only contrasts within clusters, has an intercept, and needs someone at risk
    in every cell.
    """
    arguments = specification.arguments
    table = specification.table
    outcome = read_outcome(specification.formula, table, options=specification.options)
    if arguments.cause is not None:
        outcome = outcome.against_the_rest(1 + specification.options.cause_names.index(arguments.cause))

    cells = read_cells(arguments, table, choices)
    cell = cells.number(cells.study_codes(table), cells.type_codes(table))
    groupings = formula_groupings(specification, choices)
    nested = nested_chain(groupings)
    cluster, cluster_labels = _clusters(specification, cells, cell, groupings[nested[0]] if nested else None)
    inner = tuple(groupings[number].group for number in nested[1:])
    _require_weights_by_cluster(specification, outcome, cluster)
    _require_one_row_each(specification, (cluster, *inner)[-1], cell)
    follow_up = replace(_follow_up(specification, choices, outcome, cells, cell, cluster), inner=inner)
    _require_every_cell(cells, cell)
    horizon = _horizon(specification, follow_up, cells, cell, models_risk)
    times = choices.array("times", lambda: _times(specification, outcome, cell, horizon))
    # Within clusters an intercept cancels, unless event types each have one.
    intercept: Literal["as written", "absorbed"] = "as written" if models_risk or cells.n_types > 1 else "absorbed"
    design = Design(
        specification.formula,
        table,
        choices.within("design"),
        intercept=intercept,
        smooths=smooths,
    )

    censoring = None
    if specification.censoring is not None:
        censoring = Design(specification.censoring, table, choices.within("censoring"), intercept="absorbed")
        model = CensoringModel.of(censoring.values, until=min(times[-1], horizon.time))
        follow_up = replace(follow_up, censoring_model=model)
    sizes = np.bincount(cluster)
    return OddsData(cells, cell, follow_up, cluster_labels, sizes, times, horizon, design, censoring, groupings, nested)


def _require_weights_by_cluster(specification: Specification, outcome: Outcome, cluster: Array) -> None:
    by_cluster = cluster_weights(outcome, cluster)
    if by_cluster is None:
        return
    differs = ~np.isclose(outcome.weights, by_cluster[cluster], rtol=1e-9, atol=0)
    if differs.any():
        rows = specification.table.index[np.isin(cluster, cluster[differs])]
        raise DataError(
            f"The weight {specification.options.weights!r} varies within clusters, in rows {listing(rows)}. The odds"
            " models weight whole clusters: give each row one over the chance that its cluster was sampled."
        )


def _require_one_row_each(specification: Specification, cluster: Array, cell: Array) -> None:
    column = specification.arguments.subject
    if column is None:
        return
    member = combined_codes(cluster, cell, specification.table.ids(column)[0])
    is_repeated = np.bincount(member)[member] > 1
    if is_repeated.any():
        raise DataError(
            f"Some values of {column!r} have several rows: {listing(specification.table.index[is_repeated])}. The odds"
            " models take one row for each person and event type. Join each person's rows into one, or use"
            " MixtureTransformation, which takes a history."
        )


def _clusters(
    specification: Specification, cells: Cells, cell: Array, outermost: Grouping | None
) -> tuple[Array, list[Label]]:
    """Return each row's cluster, which is an id within a study, and the clusters' labels."""
    if outermost is None:
        assert specification.arguments.cluster is not None
        ids, id_labels = specification.table.ids(specification.arguments.cluster)
    else:
        ids, id_labels = outermost.group, outermost.labels
    study = cells.study_of(cell)
    cluster = combined_codes(study, ids)
    first_rows = np.unique(cluster, return_index=True)[1]
    if cells.n_studies == 1 or outermost is not None:
        return cluster, [id_labels[code] for code in ids[first_rows]]
    return cluster, [f"{cells.studies[study[row]]}: {id_labels[ids[row]]}" for row in first_rows]


def _follow_up(
    specification: Specification, choices: Choices, outcome: Outcome, cells: Cells, cell: Array, cluster: Array
) -> ClusteredFollowUp:
    """Put the rows into the groups that each have their own Kaplan-Meier curves."""
    arguments = specification.arguments
    columns = specification.table.columns
    strata = [encode_labels(columns[name])[0] for name in name_list(arguments.censoring_strata)]
    censoring_group = combined_codes(cell, *strata)
    if strata and np.median(np.bincount(censoring_group)) < MIN_GROUP_SIZE:
        raise DataError(
            f"censoring_strata cuts {len(cell)} rows into {censoring_group.max() + 1} groups, too small for"
            " Kaplan-Meier curves. For a continuous column use censoring_covariate=."
        )
    as_in_model_b = arguments.pseudo_values is None and arguments.pooling == "shared"
    pooled = arguments.pseudo_values == "pooled" or as_in_model_b
    pseudo_group = combined_codes(cells.type_of(cell), *strata) if pooled else censoring_group
    kernel = None
    if arguments.censoring_covariate is not None:
        covariate = as_numbers(arguments.censoring_covariate, columns[arguments.censoring_covariate])
        bandwidth = choices.value("bandwidth", lambda: kernel_bandwidth(covariate, pseudo_group, arguments.bandwidth))
        kernel = Kernel(covariate, bandwidth)
    elif arguments.bandwidth is not None:
        raise DataError("bandwidth needs censoring_covariate=.")
    return ClusteredFollowUp(
        np.arange(len(cell)), outcome, cluster, cells.study_of(cell), pseudo_group, censoring_group, kernel
    )


def _require_every_cell(cells: Cells, cell: Array) -> None:
    empty = np.flatnonzero(np.bincount(cell, minlength=len(cells)) == 0)
    if len(empty):
        keys = cells.keys(empty).iloc[0]
        raise DataError(
            f"Study {keys['study']!r} has no rows of event type {keys['event_type']!r}, so its effects for that type "
            "cannot be estimated. Drop the study or the type, or fit the study on its own."
        )


def _horizon(
    specification: Specification, follow_up: ClusteredFollowUp, cells: Cells, cell: Array, models_risk: bool
) -> Horizon:
    outcome = follow_up.outcome
    end = outcome.end
    limiting_rows = []
    for rows in rows_by_group(follow_up.censoring_group):
        last = rows[np.lexsort((outcome.censored[rows], end[rows]))[-1]]
        empties_cell = end[last] == end[cell == cell[last]].max()
        # A Kaplan-Meier curve that has reached zero is defined at all later times, but the risk cannot be modelled in a
        # cell with nobody left at risk.
        if outcome.censored[last] or (models_risk and empties_cell):
            limiting_rows.append(last)
    if not limiting_rows:
        return Horizon(float(end.max()), "the data")
    row = min(limiting_rows, key=lambda row: end[row])
    labels = {name.replace("_", " "): label for name, label in cells.keys(cell[[row]]).iloc[0].items()}
    for name in name_list(specification.arguments.censoring_strata):
        labels[name] = tidy_labels([specification.table.columns[name][row]])[0]
    group = " and ".join(f"{name} {label!r}" for name, label in labels.items())
    return Horizon(float(end[row]), group or "the data")


def _times(specification: Specification, outcome: Outcome, cell: Array, horizon: Horizon) -> Array:
    """Return the times given; or event times at which every cell has had an event, and is still followed."""
    if specification.arguments.times is not None:
        times = numbers("times", specification.arguments.times, 0.0)
        check_limit("times", len(times), "Use fewer: results are interpolated between them.")
        return np.unique(align(merge_ties(times), np.unique(outcome.time)))
    by_cell = [outcome.take(rows) for rows in rows_by_group(cell)]
    opens = max(rows.of_cause(1).event_times.min(initial=np.inf) for rows in by_cell)
    closes = min(horizon.time, *(rows.last_time for rows in by_cell))
    event_times = outcome.of_cause(1).event_times
    usable = event_times[(event_times >= opens) & (event_times < closes)]
    return spread_of_events(usable if len(usable) else event_times)
