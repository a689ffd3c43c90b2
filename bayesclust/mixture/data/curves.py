"""Where a model's smooths and ``tv()`` terms stand among its columns and coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesclust.data.formula.design import Curve, Design
from bayesclust.data.formula.time_varying import TimeVarying
from frequentist.arrays import Array, group_sum
from frequentist.mixture.sample import Periods

# A tv() coefficient is exact at every event time if there are at most `MOST_EXACT_TIMES`. Otherwise it is held at its
# mean over the events in each of `PERIODS`, which keeps the cost linear in the rows. A posterior takes fewer.
MOST_EXACT_TIMES = 100
PERIODS = 32
PERIODS_OF_A_POSTERIOR = 16


@dataclass(frozen=True)
class Columns:
    """The columns of some `designs`, side by side after a constant."""

    designs: Mapping[str, Design]

    @cached_property
    def _curves(self) -> list[tuple[Curve | None, int]]:
        """Each column's curve, if it has one, and its place among that term's columns."""
        return [(None, 0)] + [
            (design.curves.get(term), column - design.terms.index(term))
            for design in self.designs.values()
            for column, term in enumerate(design.terms)
        ]

    @cached_property
    def is_penalised(self) -> Array:
        """Mark the columns that have a penalty."""
        return np.array(
            [bool(curve and curve.is_penalised and place >= curve.n_straight) for curve, place in self._curves]
        )

    @cached_property
    def is_of_time(self) -> Array:
        """Mark the columns of ``tv()`` terms, but for the first of each, which has its average effect."""
        return np.array([isinstance(curve, TimeVarying) and place > 0 for curve, place in self._curves])

    def averaged(self, by_design: list[Array]) -> Array:
        """Join the designs' values (rows, columns), with each ``tv()`` coefficient at its average over the events."""
        joined = np.column_stack([np.ones(len(by_design[0])), *by_design])
        joined[:, self.is_of_time] = 0.0
        return joined

    def _time_factors(self, times: Array) -> Array:
        return np.column_stack([np.ones(len(times)), *(design.time_factors(times) for design in self.designs.values())])

    def sizes(self, event_times: Array) -> Array:
        """Return each column's root mean square, over the rows and the events' times."""
        of_rows = np.concatenate([[1.0], *((design.values**2).mean(axis=0) for design in self.designs.values())])
        of_times = (self._time_factors(event_times) ** 2).mean(axis=0) if self.is_of_time.any() else 1.0
        return np.sqrt(np.maximum(of_rows * of_times, 1e-300))

    def periods(self, event_times: Array, count: int = PERIODS, most_exact: int = MOST_EXACT_TIMES) -> Periods | None:
        """Return the periods of the ``tv()`` terms, if there are any. They are shorter at the two ends."""
        is_of_time = self.is_of_time
        if not is_of_time.any():
            return None
        edges = np.unique(event_times)
        if len(edges) > max(most_exact, count):
            shares = (1 - np.cos(np.pi * np.arange(1, count + 1) / count)) / 2
            edges = np.unique(np.quantile(event_times, shares, method="inverted_cdf"))
        period = np.searchsorted(edges, event_times)
        factors = group_sum(self._time_factors(event_times), period, len(edges)) / np.bincount(period)[:, None]
        source = np.maximum.accumulate(np.where(is_of_time, 0, np.arange(len(is_of_time))))
        return Periods(edges[:-1], factors, source)
