"""The markers' predictive check: their mean and spread over time, in the data and in replicates.

Subjects with bad markers leave early, so a marker's observed course is not its trajectory. A replicate allows for that.
It has the data's visits, with new effects that are drawn given each subject's follow-up, but not given their markers.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust._options import time_axis
from bayesclust.bayes.named_terms import variable_name
from bayesclust.data.encoding import Encoding
from bayesclust.joint.data.encoded_marker import EncodedMarker
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.results.panels import MarkerCheck, groups_of
from bayesclust.results.posterior.replicates import Observed
from frequentist.arrays import Array
from frequentist.survival.histories import subjects_of

if TYPE_CHECKING:
    from bayesclust.bayes.counterpart import Counterpart, Data, KeptDraws

# The observed variable of a marker, and its dimension.
MARKER = "marker"
VISIT = "visit"
# The maximum number of periods into which visits are pooled, and the approximate minimum of visits per period.
MOST_PERIODS = 8
LEAST_VISITS = 25
PERCENTILES = (10, 90)


def marker_names(encoding: JointEncoding, stem: str) -> list[str]:
    """Return the name that each marker's variable, or its dimension, has in the PyMC model and for ArviZ."""
    return [stem if key is None else variable_name(f"{stem}_{key}") for key in encoding.marker_keys]


def observed_markers(encoding: JointEncoding) -> list[Observed]:
    """Return the markers for ArviZ, with the names and coordinates that they have in the PyMC model."""
    found = []
    for marker, name, dimension in zip(encoding.markers, marker_names(encoding, MARKER), marker_names(encoding, VISIT)):
        # ArviZ tells a discrete variable by its type.
        values = marker.measured.values.astype(float if marker.coding.family.is_standardised else np.int64)
        found.append(Observed(name, dimension, values, marker.order, encoding.unit_of_row[marker.visits.subject]))
    return found


def marker_checks(
    counterpart: "Counterpart[Data]",
    kept: "KeptDraws",
    markers: Sequence[EncodedMarker],
    by: str | None,
    time_label: str | None,
    rng: np.random.Generator,
) -> list[MarkerCheck]:
    """Return a panel for each marker and level of `by`, from a replicate at each of the `kept` draws."""
    encoding = counterpart.encoding
    draws = [dict(zip(kept, values)) for values in zip(*kept.values())]
    replicates = zip(*(counterpart.draw_markers(draw, rng) for draw in draws))
    panels = []
    for marker, replicated in zip(markers, replicates):
        time_name, times = _time_axis(encoding, marker, time_label)
        values = np.vstack([marker.measured.values, *replicated]) / marker.measured.trials
        for title, subjects in groups_of(encoding, by):
            visits = np.isin(marker.visits.subject, subjects)
            if visits.any():
                table = _by_period(marker, times[visits], values[:, visits])
                panels.append(MarkerCheck(title, time_name, _value_name(marker), table))
    return panels


def _time_axis(encoding: Encoding, marker: EncodedMarker, label: str | None) -> tuple[str, Array]:
    """Return the visits' times; or, if they have none, those at which their subjects' follow-up ends."""
    if marker.formulas.visit_time is None:
        name = time_axis(label, encoding.time_name)
        ends = np.zeros(len(encoding.outcome))
        np.maximum.at(ends, subjects_of(encoding.follow_up), encoding.follow_up.time)
        return f"{name} at the end of follow-up", ends[marker.visits.subject]
    return time_axis(label, marker.formulas.visit_time), marker.times


def _value_name(marker: EncodedMarker) -> str:
    family = marker.coding.family
    if family.is_graded:
        return f"{marker.name}, lowest level 0"
    return f"{marker.name}, for each trial" if family.takes_trials else marker.name


def _by_period(marker: EncodedMarker, times: Array, values: Array) -> pd.DataFrame:
    """Summarise `values` (1 + replicates, visits), of which the first are the data's."""
    n_periods = int(np.clip(len(times) // LEAST_VISITS, 1, MOST_PERIODS))
    period = np.searchsorted(np.quantile(times, np.arange(1, n_periods) / n_periods), times)
    family = marker.coding.family
    # The percentiles of a marker with a few levels would only jump between them.
    has_percentiles = not (family.is_graded or family.takes_labels)
    rows = []
    for number in np.unique(period):
        own = values[:, period == number]
        statistics = {"mean": own.mean(axis=1)}
        if has_percentiles:
            statistics |= {f"{share}th percentile": np.percentile(own, share, axis=1) for share in PERCENTILES}
        for name, found in statistics.items():
            rows.append((name, times[period == number].mean(), found[0], *np.quantile(found[1:], [0.5, 0.025, 0.975])))
    return pd.DataFrame(rows, columns=["statistic", "time", "observed", "estimate", "lower", "upper"])
