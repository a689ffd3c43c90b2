"""Intervals for a subject's own mean curve, and for a new measurement.

Both come from the distribution of the linear predictor eta given the subject's history, held as weighted points. A
posterior pools the points of its draws. A fit has those of its estimate, each perturbed by a normal error that is
scaled to reproduce the standard error of the expected marker. A new measurement then has the distribution function

    P(y <= v) = sum over the points of  weight * F(v | eta, phi),

which is inverted by bisection.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from bayesclust.joint.data.marker_coding import MarkerCoding
from bayesclust.joint.predict.future_visits import FutureVisits
from bayesclust.joint.predict.predictor import EffectSample
from bayesclust.results.effects import GOLDEN_RATIO
from frequentist.arrays import Array

# Step of the central difference for the derivative of the mean in eta.
SLOPE_STEP = 1e-4
# Bisection for a continuous quantile: the initial half-width of the bracket, in sds (or scales) about the mean, and the
# number of halvings before a final linear interpolation.
INITIAL_BRACKET = 3.0
HALVINGS = 8
# Past this many doublings, whole numbers are no longer exact.
MOST_DOUBLINGS = 52


@dataclass(frozen=True)
class MarkerDistribution:
    """A marker's distribution at some subjects' times.

    Attributes
    ----------
    etas, phis
        For each draw, the points (subjects, times, points) and the family's own parameters.
    weights : (subjects, points of all the draws)
    trials : (subjects, times)
    """

    coding: MarkerCoding
    etas: list[Array]
    phis: list[Array]
    weights: Array
    trials: Array

    @classmethod
    def of(cls, future: FutureVisits, samples: Sequence[EffectSample], subjects: Array) -> "MarkerDistribution":
        """Pool the `samples`, of which these `subjects` are those of the `future`."""
        spans = future.spans
        return cls(
            future.coding,
            etas=[
                future.predictor(own.parameters.beta[spans.beta], own.effects[subjects, spans.effects])
                for own in samples
            ],
            phis=[own.parameters.phi[spans.phi] for own in samples],
            weights=np.hstack([own.weights[subjects] for own in samples]) / len(samples),
            trials=future.trials,
        )

    def _at_points(self, function: Callable[[Array, Array], Array]) -> Array:
        """Return a function of eta and phi, with the points of all the draws on its last axis."""
        return np.concatenate([function(eta, phi) for eta, phi in zip(self.etas, self.phis)], axis=-1)

    def _average(self, at_points: Array) -> Array:
        return (at_points @ self.weights[..., None])[..., 0]

    def with_error(self, se: Array) -> "MarkerDistribution":
        """Add a normal error to eta, which gives the expected marker this `se` (subjects, times)."""
        higher = self._at_points(lambda eta, phi: self.coding.mean(eta + SLOPE_STEP, phi))
        lower = self._at_points(lambda eta, phi: self.coding.mean(eta - SLOPE_STEP, phi))
        slope = np.abs(self._average(higher - lower)) / (2 * SLOPE_STEP)
        sd = np.divide(se, slope, out=np.zeros(se.shape), where=slope > 0)
        # The points are antithetic pairs. Giving both the same error keeps the errors uncorrelated with the effects.
        half = ndtri((0.5 + GOLDEN_RATIO * np.arange(self.etas[0].shape[-1] // 2)) % 1)
        return replace(self, etas=[eta + sd[..., None] * np.tile(half, 2) for eta in self.etas])

    @cached_property
    def _means(self) -> Array:
        return self._at_points(self.coding.mean)

    def _mean_and_variance(self) -> tuple[Array, Array]:
        mean = self._average(self._means)
        return mean, self._average((self._means - mean[..., None]) ** 2)

    def trajectory(self, tail: float) -> Array:
        """Return the mean, sd and two quantiles of the subject's own mean of one trial: (4, subjects, times)."""
        mean, variance = self._mean_and_variance()
        order = np.argsort(self._means, axis=-1)
        shares = np.cumsum(np.take_along_axis(self.weights[:, None], order, axis=-1), axis=-1)
        ranks = np.stack([(shares[..., :-1] < chance).sum(axis=-1) for chance in (tail, 1 - tail)], axis=-1)
        limits = np.take_along_axis(self._means, np.take_along_axis(order, ranks, axis=-1), axis=-1)
        return np.array([mean, np.sqrt(variance), limits[..., 0], limits[..., 1]])

    def measurement(self, tail: float) -> Array:
        """Return the same for a new measurement, which is out of all its trials."""
        mean, between = self._mean_and_variance()
        within = self._average(self._at_points(self.coding.variance))
        sd = np.sqrt(self.trials**2 * between + self.trials * within)
        chances = np.array([tail, 1 - tail])[:, None, None]
        limits = self._continuous_quantiles if self.coding.family.is_standardised else self._whole_quantiles
        return np.array([self.trials * mean, sd, *self.coding.as_reported(limits(chances))])

    def _cdf(self, values: Array) -> Array:
        """Return P(y <= v), for standardised `values` (..., subjects, times)."""
        family = self.coding.family
        trials = self.trials[..., None]
        return self._average(self._at_points(lambda eta, phi: family.cdf(values[..., None], trials, eta, phi)))

    def _whole_quantiles(self, chances: Array) -> Array:
        """Return the least whole numbers at which the distribution function reaches the `chances`."""
        short = np.full((len(chances), *self.trials.shape), -1.0)
        enough = np.zeros(short.shape)
        for _ in range(MOST_DOUBLINGS):
            is_short = self._cdf(enough) < chances
            if not is_short.any():
                break
            short = np.where(is_short, enough, short)
            enough = np.where(is_short, 2 * enough + 1, enough)
        while (enough - short > 1).any():
            middle = np.ceil((short + enough) / 2)
            is_short = self._cdf(middle) < chances
            short = np.where(is_short, middle, short)
            enough = np.where(is_short, enough, middle)
        return enough

    def _continuous_quantiles(self, chances: Array) -> Array:
        """Return the values at which the distribution function reaches the low and the high of the `chances`."""
        family = self.coding.family
        etas = np.concatenate(self.etas, axis=-1)
        centre = self._average(etas)
        spread = np.sqrt(self._average((etas - centre[..., None]) ** 2 + self._at_points(family.spread) ** 2))
        half_width = INITIAL_BRACKET * spread * np.array([-1, 1])[:, None, None]
        for _ in range(MOST_DOUBLINGS):
            at_ends = self._cdf(centre + half_width)
            is_narrow = (at_ends[0] > chances[0]) | (at_ends[1] < chances[1])
            if not is_narrow.any():
                break
            half_width = np.where(is_narrow, 2 * half_width, half_width)

        low, high = centre + half_width
        at_low, at_high = at_ends
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            at_middle = self._cdf(middle)
            is_short = at_middle < chances
            low = np.where(is_short, middle, low)
            at_low = np.where(is_short, at_middle, at_low)
            high = np.where(is_short, high, middle)
            at_high = np.where(is_short, at_high, at_middle)
        return low + (high - low) * (chances - at_low) / (at_high - at_low)
