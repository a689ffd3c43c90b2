"""A fit's H: a step function for each cause and stratum."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesclust._problems import DataError, ExtrapolationWarning, listing, warn
from bayesclust.data.outcome import align
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.results.quantity import Draws
from bayesclust.results.state import State, between_knots
from frequentist.arrays import Array
from frequentist.mixture.covariance import events_at
from frequentist.outcome import Outcome
from frequentist.survival.steps import NO_STEP, Steps

# A stored level larger than this in size is infinite: it is plus or minus `MINUS_INFINITY`, or interpolated from that.
LARGEST_LEVEL = 1e100


@dataclass(frozen=True)
class StepBaseline:
    """The H of a fit. In each method `times` is (rows, times), and `baseline` is (rows,), or in `at` has either shape.

    Attributes
    ----------
    encoding
    support
        The numbers of those of the encoding's steps at which H does jump.
    levels : (jumps,)
    knots
        The numbers of the jumps at which a bootstrap's draws hold H. A plain fit has none.
    """

    encoding: MixtureEncoding
    support: Array
    levels: Array
    knots: Array

    @classmethod
    def of(cls, encoding: MixtureEncoding, state: State) -> "StepBaseline":
        """Return the H that a fit holds."""
        levels = state.levels
        support = state.extras.get("support", np.arange(len(levels)))
        return cls(encoding, support, levels, state.knots)

    @cached_property
    def steps(self) -> Steps:
        """The jumps."""
        return self.encoding.steps.take(self.support)

    @cached_property
    def n_events(self) -> Array:
        """The events at each jump. Those in an interval are counted at the last jump that it holds."""
        return events_at(self.steps, self.encoding.stacked)

    def index(self, times: Array, baseline: Array) -> Array:
        """Return the number of the last jump by each time, or `NO_STEP`."""
        return self.steps.last_by(align(times, self.encoding.event_times), baseline)

    def as_intervals(self, outcome: Outcome) -> Outcome:
        """Return the outcome with each event in the unit of time that ends at the last fitted event time by then."""
        times = self.encoding.event_times
        place = np.maximum(np.searchsorted(times, align(outcome.time, times), side="right") - 1, 0)
        before = np.append(times[0] - 1, times)[place]
        return replace(outcome, lower=np.where(outcome.event, before, outcome.lower))

    def has_ended(self, times: Array, baseline: Array) -> Array:
        """Mark the times by which an interval-censored fit's survival is zero."""
        if self.encoding.jumps is None:
            return np.zeros(times.shape, bool)
        return (
            align(times, self.encoding.event_times) >= self.encoding.jumps.last_right[baseline.reshape(len(times), -1)]
        )

    def at(self, draws: Draws, times: Array, baseline: Array) -> Array:
        """Return (draws, rows, times) of H. A plain fit's draws hold only its estimate."""
        index = self.index(times, baseline)
        started = index != NO_STEP
        index = np.maximum(index, 0)
        too_early = started & (self.levels[index] < -LARGEST_LEVEL)
        if too_early.any():
            warn(
                ExtrapolationWarning(
                    "The groupwise H starts only once every group has had an event, so it gives no risk at times"
                    f" {listing(times[too_early])}. Use method='newton'."
                )
            )
        if len(draws) == 1:
            levels = self.levels[index][None]
        elif len(self.knots):
            levels = between_knots(draws["levels"], self.knots, self.levels, index.ravel()).reshape(-1, *times.shape)
        else:
            raise DataError(
                "This bootstrap resampled whole strata, so it has no replicates of any one stratum's H. Its"
                " coefficients are sound. Take risks and baselines from the fit itself."
            )
        levels = np.where(~started | (levels < -LARGEST_LEVEL), -np.inf, levels)
        return np.where(self.has_ended(times, baseline) | (levels > LARGEST_LEVEL), np.inf, levels)

    def next_determined(self, times: Array, baseline: Array) -> Array:
        """Move each time at which an interval-censored fit does not determine H to the next visit at which it does."""
        jumps = self.encoding.jumps
        if jumps is None:
            return times
        aligned = align(times, np.union1d(self.encoding.event_times, jumps.left_ends))
        following = self.steps.n_passed(aligned, baseline)
        has_next_jump = following < self.steps.bounds[baseline + 1, None]
        next_opens = np.append(jumps.left_ends[self.support], np.inf)[following]
        next_closes = np.append(self.steps.times, np.inf)[following]
        opens = np.where(has_next_jump, next_opens, jumps.last_left[baseline, None])
        closes = np.where(has_next_jump, next_closes, jumps.last_right[baseline, None])
        return np.where((opens < aligned) & ~self.has_ended(times, baseline), closes, times)

    def warn_inside_intervals(self, times: Array, baseline: Array) -> None:
        """Warn of times at which an interval-censored fit does not determine H."""
        inside = self.next_determined(times, baseline) > times
        if inside.any():
            warn(
                ExtrapolationWarning(
                    f"Times {listing(times[inside])} lie between visits, where the fit knows that the risk rises but"
                    " not when. It gives the value at the visit before, which is too low, and a risk's interval spans"
                    " both visits. Ask for the times of visits, or use sample(), whose H is smooth."
                )
            )
