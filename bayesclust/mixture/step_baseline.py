"""A fit's H: a step function for each cause and stratum, whose uncertainty is kept at some of its steps."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesclust._problems import ExtrapolationWarning, listing, warn
from bayesclust.data.outcome import align
from bayesclust.mixture.encoding import MixtureEncoding
from bayesclust.results.state import State, baseline_knots, between_knots
from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.steps import NO_STEP, Steps

# The covariance of H is kept at about this many steps in all, and at no fewer than so many of each baseline's.
BASELINE_KNOTS = 256
FEWEST_KNOTS = 8
# A stored level of more than this size was `FAR_BELOW` or its negative, or interpolated from one, and is infinite.
LARGEST_LEVEL = 1e100


def choose_knots(steps: Steps) -> Array:
    """Return the numbers of the steps at which to keep the covariance, with each baseline's first and last."""
    most = max(BASELINE_KNOTS // len(steps.spans), FEWEST_KNOTS)
    return np.concatenate([span.start + baseline_knots(span.stop - span.start, most) for span in steps.spans])


@dataclass(frozen=True)
class StepBaseline:
    """The H of a fit. In each method `times` is (rows, times), and `baseline` is (rows,).

    Attributes
    ----------
    encoding
    support
        The numbers of those of the encoding's steps at which H does jump.
    levels : (jumps,)
    knots
        The numbers of the jumps at which the draws hold H.
    """

    encoding: MixtureEncoding
    support: Array
    levels: Array
    knots: Array

    @classmethod
    def of(cls, encoding: MixtureEncoding, state: State) -> "StepBaseline":
        """Return the H that a fit holds."""
        levels = state.extras["levels"]
        return cls(encoding, state.extras.get("support", np.arange(len(levels))), levels, state.extras["knots"])

    @cached_property
    def steps(self) -> Steps:
        """The jumps."""
        return self.encoding.steps.take(self.support)

    @cached_property
    def n_events(self) -> Array:
        """The events at each jump. Those in an interval are counted at the last jump that it holds."""
        sample = self.encoding.stacked
        event = sample.outcome.event
        step = self.steps.last_by(sample.outcome.upper[event], sample.baseline[event])
        return np.maximum(np.bincount(step[step != NO_STEP], minlength=len(self.steps)), 1)

    def index(self, times: Array, baseline: Array) -> Array:
        """Return the number of the last jump by each time, or `NO_STEP`."""
        return self.steps.last_by(align(times, self.encoding.event_times), baseline)

    def as_intervals(self, outcome: Outcome) -> Outcome:
        """Return the outcome with each event in an interval that holds just the last of the fit's event times by it."""
        times = self.encoding.event_times
        place = np.maximum(np.searchsorted(times, align(outcome.time, times), side="right") - 1, 0)
        before = np.append(times[0] - 1, times)[place]
        return replace(outcome, lower=np.where(outcome.event, before, outcome.lower))

    def has_ended(self, times: Array, baseline: Array) -> Array:
        """Mark the times by which an interval-censored fit's survival is zero."""
        if self.encoding.jumps is None:
            return np.zeros(times.shape, bool)
        return align(times, self.encoding.event_times) >= self.encoding.jumps.last_right[baseline, None]

    def at(self, at_knots: Array, times: Array, baseline: Array) -> Array:
        """Return (draws, rows, times) of H, from its draws `at_knots`."""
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
        levels = between_knots(at_knots, self.knots, self.levels, index.ravel()).reshape(len(at_knots), *times.shape)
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

    def variance_between_knots(self, landmark_and_times: Array, baseline: Array) -> Array:
        """Return the relative variance of the hazard over each window that interpolating between knots leaves out.

        A window of n events has about 1 / n. If it holds the share f_g of the n_g events between two knots, the draws
        give it only sum_g f_g^2 n_g / n^2. Only the gaps at its two ends are partly held. The result is (rows, times).
        """
        so_far = np.append(0, np.cumsum(self.n_events))
        passed = so_far[self.steps.n_passed(align(landmark_and_times, self.encoding.event_times), baseline)]
        at_knots = np.append(0, so_far[self.knots + 1])
        gap = np.clip(np.searchsorted(at_knots, passed) - 1, 0, len(at_knots) - 2)
        size = np.diff(at_knots)[gap]
        share = (passed - at_knots[gap]) / size
        lost = share * (1 - share) * size
        held = share[:, 1:] - share[:, :1]
        missing = np.where(gap[:, 1:] == gap[:, :1], held * (1 - held) * size[:, 1:], lost[:, :1] + lost[:, 1:])
        return missing / np.maximum(passed[:, 1:] - passed[:, :1], 1) ** 2
