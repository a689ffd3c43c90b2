"""The baseline hazard of a fit or of a posterior, as jumps in one vector, so that the same code predicts from both."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesclust._problems import ExtrapolationWarning, listing, warn
from bayesclust.data.outcome import align
from bayesclust.data.queries import warn_past_follow_up
from bayesclust.joint.encoding import JointEncoding
from bayesclust.results.quantity import Draws, Quantity, crossed
from bayesclust.results.state import between_knots
from frequentist.arrays import Array, rows_by_group
from frequentist.joint.data import Cohort
from frequentist.joint.prediction import Clock, sum_of_first
from frequentist.joint.risk_sets import BEFORE_ORIGIN, opening_times
from frequentist.joint.time_basis import TimeBasis, prediction_basis
from frequentist.numerics.splines import monotone_basis

# A posterior's smooth baseline is cut into this many cells, each of constant hazard.
MESH_CELLS = 400
# By default the cumulative hazard is tabulated at no more than this many event times.
TABULATED_TIMES = 200
# This stands for an infinite time, which cannot be compared to within rounding.
_FAR_FUTURE = 1e300


@dataclass(frozen=True)
class Baseline(ABC):
    """The hazard at average covariates and with the random effects at zero."""

    encoding: JointEncoding

    @abstractmethod
    def jumps(self, draws: Draws) -> Array:
        """Return (draws, jumps), ordered by stratum and then by time."""

    @abstractmethod
    def position(self, stratum: Array, times: Array) -> Array:
        """Return how many jumps have passed, counted over all strata. A fraction is that share of a jump."""

    @property
    @abstractmethod
    def node_weights(self) -> Array:
        """The jumps' weights on the time nodes: (jumps, time nodes)."""

    @property
    @abstractmethod
    def node_shapes(self) -> Array:
        """The association's shapes at the time nodes: (time nodes, terms)."""

    def clock(self, cohort: Cohort, times: Array) -> Clock:
        """Place each row of follow-up among the jumps, up to its subject's `times` (subjects, times)."""
        opening = opening_times(cohort.outcome.start)
        reached = np.clip(times[cohort.row_subject], opening[:, None], cohort.outcome.time[:, None])
        return Clock(
            opened=self.position(cohort.stratum, opening),
            reached=self.position(cohort.stratum[:, None], reached),
            node_weights=self.node_weights,
            node_shapes=self.node_shapes,
        )

    def cumulative(self, draws: Draws, times: Array, *, at_zero: bool) -> Quantity:
        """Return each stratum's cumulative hazard: with the covariates `at_zero`, or else at their average."""
        hazard = self.encoding.hazard
        strata = np.arange(len(hazard.strata))[:, None]
        # The first column is the hazard of the earlier strata, which every later column includes.
        positions = self.position(strata, np.append(BEFORE_ORIGIN, times)[None])
        totals = np.moveaxis(sum_of_first(self.jumps(draws).T, positions), -1, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            values = totals[:, :, 1:] - totals[:, :, :1]
            if at_zero:
                gamma = hazard.gamma_to_user(draws["theta"][:, self.encoding.cohort.layout.gamma])
                values = values * np.exp(-gamma @ hazard.centre)[:, None, None]
        keys = pd.DataFrame({"stratum": hazard.strata.labels}) if hazard.strata.expressions else pd.DataFrame(index=[0])
        return draws.quantity(crossed(keys, "time", times), values, "log")

    def cumulative_at_events(self, draws: Draws) -> Quantity:
        """Return the cumulative hazard at zero covariates, at event times within each stratum's follow-up."""
        encoding = self.encoding
        event_times = np.unique(encoding.risk_sets.times)
        evenly_spread = np.linspace(0, len(event_times) - 1, TABULATED_TIMES).round().astype(int)
        times = event_times[np.unique(evenly_spread)]
        is_followed = [times <= encoding.last_followed(stratum) for stratum in range(len(encoding.hazard.strata))]
        return self.cumulative(draws, times, at_zero=True).select(np.concatenate(is_followed))


@dataclass(frozen=True)
class StepBaseline(Baseline):
    """A fit's baseline, which jumps at the event times.

    `levels` (jumps,) is the estimate of the log cumulative hazard. Its draws are kept only at the jumps `knots`.
    """

    knots: Array
    levels: Array

    def jumps(self, draws: Draws) -> Array:
        stratum = self.encoding.risk_sets.stratum
        cumulative = np.exp(between_knots(draws["levels"], self.knots, self.levels, np.arange(len(stratum))))
        # Interpolating a draw between knots can make it fall.
        rising = [np.maximum.accumulate(cumulative[:, own], axis=1) for own in rows_by_group(stratum)]
        return np.hstack([np.diff(own, prepend=0.0) for own in rising])

    def position(self, stratum: Array, times: Array) -> Array:
        risk_sets = self.encoding.risk_sets
        with np.errstate(invalid="ignore"):
            aligned = align(np.minimum(times, _FAR_FUTURE), np.unique(risk_sets.times))
        return risk_sets.passed(stratum, aligned).astype(float)

    @cached_property
    def _time_basis(self) -> TimeBasis:
        return prediction_basis(self.encoding.risk_sets.times, self.encoding.association.shapes)

    @property
    def node_weights(self) -> Array:
        return self._time_basis.weights

    @property
    def node_shapes(self) -> Array:
        return self.encoding.association.shapes(self._time_basis.nodes)


@dataclass(frozen=True)
class SplineBaseline(Baseline):
    """A posterior's baseline: a spline with these `knots`. Each jump is its integral over a cell of a fine mesh."""

    knots: Array

    @cached_property
    def _mesh(self) -> Array:
        """The cells' edges. Each interval between knots gets an equal share of the cells."""
        return np.interp(np.linspace(0, 1, MESH_CELLS + 1), np.linspace(0, 1, len(self.knots)), self.knots)

    @cached_property
    def _time_basis(self) -> TimeBasis:
        midpoints = (self._mesh[1:] + self._mesh[:-1]) / 2
        return prediction_basis(midpoints, self.encoding.association.shapes)

    def jumps(self, draws: Draws) -> Array:
        integrals, _ = monotone_basis(self.knots, self._mesh)
        return (draws["slopes"] @ np.diff(integrals, axis=0).T).reshape(len(draws), -1)

    def position(self, stratum: Array, times: Array) -> Array:
        return stratum * MESH_CELLS + np.interp(times, self._mesh, np.arange(MESH_CELLS + 1))

    @property
    def node_weights(self) -> Array:
        return np.tile(self._time_basis.weights, (len(self.encoding.hazard.strata), 1))

    @property
    def node_shapes(self) -> Array:
        return self.encoding.association.shapes(self._time_basis.nodes)


def blank_eventless_windows(table: pd.DataFrame, is_eventless: Array) -> None:
    """Remove the error and the interval from the marked rows of `table`, whose hazard is estimated as exactly 0.

    Every draw agrees on that 0, so the interval would have no width, though the hazard is not known to be 0.
    """
    for column in ("se", "lower", "upper"):
        table[column] = table[column].mask(is_eventless)


def warn_of_eventless_windows(times: Array, start: str) -> None:
    """Warn of `times` that have no event of the data between them and the `start`, which is in words."""
    if len(times):
        warn(
            ExtrapolationWarning(
                f"The data have no event, for such subjects, between {start} and times {listing(np.unique(times))}. The"
                " hazard there is estimated as 0, with no interval. Choose a window that holds an event time."
            )
        )


def warn_past_strata(encoding: JointEncoding, times: Array, stratum: Array) -> None:
    """Warn where a row of `times` (rows, times) runs past the follow-up of that row's `stratum`."""
    labels = encoding.hazard.strata.labels
    for own in np.unique(stratum):
        where = f" in stratum {labels[own]!r}" if len(labels) > 1 else ""
        last = encoding.last_followed(own)
        # The times may be many, and are copied only if they are late.
        is_late = (stratum == own)[:, None] & (times > last)
        warn_past_follow_up(np.unique(times[is_late]), last, where)
