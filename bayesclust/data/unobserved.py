"""Prediction windows in which the risk is not estimable, because nobody in the subject's group was at risk."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._problems import ExtrapolationWarning, listing, warn
from bayesclust._types import Label
from bayesclust.data.outcome import TIE_TOLERANCE
from bayesclust.data.transitions import Transitions
from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.unobserved import Unobserved

ESTIMATE_COLUMNS = ["estimate", "se", "lower", "upper"]


@dataclass(frozen=True)
class PieceWindows:
    """Each piece's `path` and `stratum` (pieces,), and its windows' `start` (pieces, 1) and `end` (pieces, times)."""

    path: Array
    stratum: Array
    start: Array
    end: Array

    @classmethod
    def of(
        cls, path: Array, stratum: Array, start: Array, stop: Array, landmark: Array, times: Array
    ) -> "PieceWindows":
        """Cut each path's windows, from its `landmark` to its `times` (paths, times), to its pieces (start, stop]."""
        if len(path) == len(landmark):
            return cls(path, stratum, landmark[:, None], times)
        start = np.maximum(start, landmark[path])[:, None]
        return cls(path, stratum, start, np.clip(times[path], start, np.maximum(stop[:, None], start)))

    def in_any(self, marks: Array) -> Array:
        """Mark each path's windows, (paths, times), that are marked in any of its pieces."""
        if len(self.path) == self.path[-1] + 1:
            return marks
        return np.logical_or.reduceat(marks, np.flatnonzero(np.diff(self.path, prepend=-1)))


@dataclass(frozen=True)
class RiskGroups:
    """Groups such as strata or subgroups: their `noun` in messages, `labels`, and periods with nobody at risk."""

    noun: str
    labels: Sequence[Label | None]
    unobserved: Unobserved

    @classmethod
    def of(cls, outcome: Outcome, group: Array, noun: str, labels: Sequence[Label | None]) -> "RiskGroups":
        """Find the periods with nobody at risk, from each row's `group`."""
        return cls(noun, labels, Unobserved.of(outcome, np.arange(len(outcome)), group, len(labels)))

    def is_past_follow_up(self, group: Array, times: Array) -> Array:
        """Mark the `times` (rows, times) that are after the last one seen in their row's `group` (rows,)."""
        return times > self.unobserved.last[group, None] * (1 + TIE_TOLERANCE)

    def not_estimable(self, group: Array, start: Array, end: Array, *, warns: bool = True) -> Array:
        """Mark the windows (start, end] whose risk is not estimable, and warn. Both broadcast to (rows, times)."""
        is_late = self.is_past_follow_up(group, end) & (end > start)
        if warns and is_late.any():
            self.warn_past_group_follow_up(group, end, is_late)
        if not len(self.unobserved.matters):
            return is_late
        stretch = self.unobserved.stretch_in(group, start * (1 + TIE_TOLERANCE), end * (1 - TIE_TOLERANCE))
        stretch[end <= start] = -1
        if warns and stretch.max(initial=-1) >= 0:
            self._warn_of_stretches(np.unique(stretch[stretch >= 0]))
        return is_late | (stretch >= 0)

    def not_estimable_along(self, windows: PieceWindows, *, warns: bool = True) -> Array:
        """Mark the windows of covariate paths in which the risk of any piece is not estimable."""
        return windows.in_any(self.not_estimable(windows.stratum, windows.start, windows.end, warns=warns))

    def _where(self, groups: Array) -> str:
        return "" if len(self.labels) == 1 else f" in the {self.noun} {listing(self.labels[own] for own in groups)}"

    def warn_past_group_follow_up(self, group: Array, times: Array, is_late: Array) -> None:
        """Say which of the `times` (rows, times) are marked as late, and in which groups."""
        groups = np.unique(group[is_late.any(axis=1)])
        ends = self.unobserved.last[groups]
        when = f"at {ends[0]:g}" if len(groups) == 1 else f"as early as {ends.min():g}"
        warn(
            ExtrapolationWarning(
                f"Follow-up{self._where(groups)} ends {when}, so the data say nothing about times"
                f" {listing(np.unique(times[is_late]))}. The values there are missing, as is any average over"
                f" them. Ask for times up to {ends.min():g}."
            )
        )

    def _warn_of_stretches(self, stretches: Array) -> None:
        opens = self.unobserved.opens.times[stretches]
        closes = self.unobserved.closes.times[stretches]
        where = self._where(np.unique(self.unobserved.opens.baseline[stretches]))
        when = "" if len(stretches) == 1 else "for a time "
        warn(
            ExtrapolationWarning(
                f"Nobody{where} was at risk {when}between {opens.min():g} and {closes.max():g}, so the data say nothing"
                f" of the hazard then, and a risk over that stretch is missing. Give"
                f" landmark={_rounded_up(closes.max())} or later."
            )
        )


@dataclass(frozen=True)
class BaselineEnds:
    """When follow-up ends for each baseline, in order of cause and then stratum. `group` is (baselines,)."""

    at_risk: RiskGroups
    group: Array
    n_strata: int

    @classmethod
    def of(
        cls, outcome: Outcome, stratum: Array, strata: RiskGroups, n_causes: int, transitions: Transitions | None
    ) -> "BaselineEnds":
        """Find them from rows on the baselines' clock. A move's follow-up is that of the state which it leaves."""
        n_strata = len(strata.labels)
        if transitions is None or outcome.state is None:
            return cls(strata, np.tile(np.arange(n_strata), n_causes), n_strata)
        labels = [
            state if n_strata == 1 else f"{state}, stratum {label}"
            for state in transitions.states
            for label in strata.labels
        ]
        at_risk = RiskGroups.of(outcome, outcome.state * n_strata + stratum, "state", labels)
        group = np.add.outer(transitions.moves.origin * n_strata, np.arange(n_strata))
        return cls(at_risk, group.ravel(), n_strata)

    def in_strata(self, stratum: Array) -> Array:
        """Return when follow-up in each state ends, for rows in these strata: (states, rows)."""
        return self.at_risk.unobserved.last.reshape(-1, self.n_strata)[:, stratum]

    def are_past(self, times: Array, *, warns: bool) -> Array:
        """Mark the `times` that are past each baseline's follow-up: (baselines, times)."""
        for_each = np.broadcast_to(times, (len(self.group), len(times)))
        is_late = self.at_risk.is_past_follow_up(self.group, for_each)
        if warns and is_late.any():
            self.at_risk.warn_past_group_follow_up(self.group, for_each, is_late)
        return is_late


def _rounded_up(time: float) -> str:
    """Return a time rounded up to four significant figures."""
    unit = 10.0 ** (np.floor(np.log10(time)) - 3)
    return f"{np.ceil(time / unit - 1e-9) * unit:g}"


def set_missing(table: pd.DataFrame, is_not_estimable: Array) -> pd.DataFrame:
    """Set the estimates, errors, intervals and p-values to NaN in the marked rows of a table, in place."""
    if is_not_estimable.any():
        for column in table.columns.intersection([*ESTIMATE_COLUMNS, "p_value"]):
            table[column] = np.where(is_not_estimable.ravel(), np.nan, table[column].to_numpy())
    return table
