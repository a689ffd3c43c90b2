"""The data of the two odds models, checked and encoded."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesclust._options import name_list, numbers, one_of, positive
from bayesclust._problems import DataError, listing
from bayesclust.data.choices import Choices
from bayesclust.data.design import Design
from bayesclust.data.formula import Formula
from bayesclust.data.frames import Table, as_numbers, codes_among, encode_labels, tidy_labels
from bayesclust.data.limits import check_limit
from bayesclust.data.outcome import align, merge_ties, read_survival
from bayesclust.data.queries import spread_of_events
from frequentist.arrays import Array, resample_clusters, rows_by_group
from frequentist.outcome import Outcome
from frequentist.survival import censoring, pseudo
from frequentist.survival.kernel import Kernel


def combined_codes(*codes: Array) -> Array:
    """Number the combinations that occur, in sorted order."""
    result = codes[0]
    for code in codes[1:]:
        result = np.unique(result * (code.max() + 1) + code, return_inverse=True)[1]
    return result


def kernel_bandwidth(covariate: Array, group: Array, bandwidth: float | None) -> float:
    """Return the bandwidth given, or Silverman's rule for a group of average size."""
    check_limit("rows in a kernel-weighted group", np.bincount(group).max(), "Cut the covariate into strata instead.")
    if bandwidth is not None:
        return positive("bandwidth", bandwidth)
    return float(1.06 * covariate.std() * (len(covariate) / len(np.unique(group))) ** -0.2) or 1.0


@dataclass(frozen=True)
class Response:
    """The responses at one time. `pairs` is None unless they were asked for."""

    values: Array
    replaced: Array
    pseudo: Array
    pairs: censoring.Pairs | None

    def shares(self) -> dict[str, float]:
        """Return the shares of all rows that were replaced, and that were clipped too."""
        clipped = self.replaced & ((self.pseudo < 0) | (self.pseudo > 1))
        return {"replaced": float(self.replaced.mean()), "clipped": float(clipped.mean())}


@dataclass(frozen=True)
class FollowUp:
    """Outcomes and clusters. `rows` point into the design; the groups are those of the Kaplan-Meier curves."""

    rows: Array
    time: Array
    event: Array
    cluster: Array
    study: Array
    pseudo_group: Array
    censoring_group: Array
    covariate: Array | None
    bandwidth: float

    @property
    def n_clusters(self) -> int:
        """Return the number of clusters."""
        return int(self.cluster.max()) + 1

    @property
    def outcome(self) -> Outcome:
        """Return the rows' outcome."""
        return Outcome.right_censored(self.time, self.event)

    def take(self, rows: Array, cluster: Array) -> "FollowUp":
        """Return these rows, as members of the clusters given."""
        names = ("rows", "time", "event", "study", "pseudo_group", "censoring_group")
        covariate = None if self.covariate is None else self.covariate[rows]
        return replace(
            self, cluster=cluster, covariate=covariate, **{name: getattr(self, name)[rows] for name in names}
        )

    def resample(self, rng: np.random.Generator) -> "FollowUp":
        """Draw whole clusters with replacement, within each study."""
        return self.take(*resample_clusters(self.cluster, self.study, rng))

    def responses(self, times: Array, shared: bool | None = None) -> Iterator[Response]:
        """Yield each time's responses; with `shared` true or false, the weighted pairs too."""
        outcome = self.outcome
        kernel = None if self.covariate is None else Kernel(self.covariate, self.bandwidth)
        values = pseudo.pseudo_values(outcome, times, self.pseudo_group, kernel)
        if shared is not None:
            cluster = self.cluster if shared else None
            chance = censoring.chance_seen(outcome, times, self.censoring_group, cluster, kernel)
        for k, t in enumerate(times):
            pairs = None if shared is None else censoring.seen_pairs(outcome, self.cluster, t, chance[:, k], shared)
            yield Response(*pseudo.replace_censored(outcome, t, values[:, k]), values[:, k], pairs)


class OddsData:
    """Both odds models' rows. A cell is a study and an event type, numbered with the event type fastest."""

    def __init__(self, formula: Formula, table: Table, options: dict[str, Any], choices: Choices, mixed: bool) -> None:
        survival = read_survival(formula, table)
        if survival.start is not None:
            raise DataError("The odds models take Surv(time, event): pseudo-values do not allow for delayed entry.")
        self.event_column, self.study_column = options["event_type"], options.get("study")
        if self.event_column is None and (options["reference_event"] is not None or options["by_event"] is not None):
            raise DataError("reference_event and by_event need event_type=, the column that holds each row's type.")
        self.event_types = self._levels(self.event_column, table, choices)
        if options["reference_event"] is not None:
            reference = one_of("reference_event", options["reference_event"], self.event_types)
            self.event_types = [reference, *(label for label in self.event_types if label != reference)]
        self.studies = self._levels(self.study_column, table, choices)
        kind, study = self.codes(table)
        self.cell = study * len(self.event_types) + kind
        check_limit("columns in a design", len(self.event_types) * len(self.studies), "Check event_type= and study=.")

        ids, labels = encode_labels(table.columns[options["cluster"]])
        cluster = combined_codes(study, ids)
        first = np.unique(cluster, return_index=True)[1]
        self.cluster_labels = [labels[k] for k in ids[first]]
        if len(self.studies) > 1:
            self.cluster_labels = [f"{self.studies[s]}: {label}" for s, label in zip(study[first], self.cluster_labels)]
        self.sizes = np.bincount(cluster)
        check_limit("members in a cluster", self.sizes.max(), f"Check that {options['cluster']!r} is the cluster's id.")

        strata = [encode_labels(table.columns[name])[0] for name in name_list(options["censoring_strata"])]
        group = combined_codes(self.cell, *strata)
        if strata and np.median(np.bincount(group)) < 5:
            raise DataError(
                f"censoring_strata cuts {len(group)} rows into {group.max() + 1} groups, too small for Kaplan-Meier "
                "curves. For a continuous column use censoring_covariate=."
            )
        pooled = options.get("pseudo_values") == "pooled" or (
            options.get("pseudo_values") is None and options.get("pooling") == "shared"
        )
        pseudo_group = combined_codes(kind, *strata) if pooled else group
        covariate, bandwidth = None, 1.0
        if (name := options["censoring_covariate"]) is not None:
            covariate = as_numbers(name, table.columns[name])
            bandwidth = choices.value(
                "bandwidth", lambda: kernel_bandwidth(covariate, pseudo_group, options["bandwidth"])
            )
        elif options["bandwidth"] is not None:
            raise DataError("bandwidth needs censoring_covariate=.")
        self.follow_up = FollowUp(
            np.arange(len(table)),
            survival.time,
            survival.event,
            cluster,
            study,
            pseudo_group,
            group,
            covariate,
            bandwidth,
        )
        self._check_cells()
        self.horizon, self.first_to_end = self._horizon(table, name_list(options["censoring_strata"]), mixed)
        self.times = choices.array("times", lambda: self._times(options["times"]))
        intercept = "as written" if mixed or len(self.event_types) > 1 else "absorbed"
        self.design = Design(formula, table, choices.within("design"), intercept=intercept, natural=mixed)

    @staticmethod
    def _levels(column: str | None, table: Table, choices: Choices) -> list[Any]:
        return (
            [None]
            if column is None
            else choices.value(f"{column} levels", lambda: encode_labels(table.columns[column])[1])
        )

    def codes(self, table: Table) -> tuple[Array, Array]:
        """Return each row's event type and study, as numbers; -1 where the table lacks the column."""

        def coded(column: str | None, levels: list[Any]) -> Array:
            if column in table.columns:
                return codes_among(str(column), table.columns[str(column)], levels)
            return np.full(len(table), -1 if len(levels) > 1 else 0)

        return coded(self.event_column, self.event_types), coded(self.study_column, self.studies)

    def cell_keys(self, cells: Array) -> pd.DataFrame:
        """Return the event type and study of these cells, for the columns that the model has."""
        study, kind = np.divmod(cells, len(self.event_types))
        keys = pd.DataFrame(index=range(len(cells)))
        if self.event_column is not None:
            keys["event_type"] = pd.Series(np.array(self.event_types, dtype=object)[kind], dtype=object)
        if self.study_column is not None:
            keys["study"] = pd.Series(np.array(self.studies, dtype=object)[study], dtype=object)
        return keys

    @property
    def n_cells(self) -> int:
        """Return the number of cells."""
        return len(self.event_types) * len(self.studies)

    def _check_cells(self) -> None:
        for cell in np.flatnonzero(np.bincount(self.cell, minlength=self.n_cells) == 0):
            keys = self.cell_keys(np.array([cell])).iloc[0]
            raise DataError(
                f"Study {keys['study']!r} has no rows of event type {keys['event_type']!r}, so that cell's effects "
                "cannot be estimated. Drop the study or the type, or fit the study on its own."
            )

    def _times(self, given: Any) -> Array:
        time, event = self.follow_up.time, self.follow_up.event
        if given is not None:
            times = numbers("times", given, 0.0)
            check_limit("times", len(times), "Use fewer: results are interpolated between them.")
            return np.unique(align(merge_ties(times), np.unique(time)))
        cells = rows_by_group(self.cell)
        opens = max(time[rows][event[rows]].min(initial=np.inf) for rows in cells)
        closes = min(self.horizon, *(time[rows].max() for rows in cells))
        usable = event & (time >= opens) & (time < closes)
        return spread_of_events(time, usable if usable.any() else event)

    def _horizon(self, table: Table, strata: list[str], mixed: bool) -> tuple[float, str]:
        """Return the time past which some group's Kaplan-Meier curve is unknown, and that group's name."""
        time, event = self.follow_up.time, self.follow_up.event
        last = [
            rows[np.lexsort((~event[rows], time[rows]))[-1]] for rows in rows_by_group(self.follow_up.censoring_group)
        ]
        # A curve that has reached zero is known for ever, but a cell with no one left cannot be fitted.
        ends = [
            row for row in last if not event[row] or (mixed and time[row] == time[self.cell == self.cell[row]].max())
        ]
        if not ends:
            return float(time.max()), "the data"
        row = min(ends, key=lambda row: time[row])
        labels = {name.replace("_", " "): label for name, label in self.cell_keys(self.cell[[row]]).iloc[0].items()}
        labels |= {name: tidy_labels([table.columns[name][row]])[0] for name in strata}
        return float(time[row]), " and ".join(f"{name} {label!r}" for name, label in labels.items()) or "the data"

    def check_follow_up(self) -> None:
        """Refuse times that some study, event type or censoring stratum did not reach."""
        if len(late := self.times[self.times > self.horizon]):
            raise DataError(
                f"Follow-up in {self.first_to_end} ends at {self.horizon:g}, before times {listing(late)}. "
                f"Use times up to {self.horizon:g}."
            )
