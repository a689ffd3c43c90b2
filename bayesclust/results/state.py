"""The state of a result, as plain arrays and JSON. This is what gets saved."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesclust._problems import FitWarning
from bayesclust._types import Json
from bayesclust.bayes.settings import Assumptions, SamplerSettings
from bayesclust.results.facts import Facts
from bayesclust.results.intervals import DegreesOfFreedom
from bayesclust.results.quantity import Draws, Kind, Quantity, delta_draws
from frequentist.arrays import Array


@dataclass(frozen=True)
class State:
    """A fit, a bootstrap or a posterior.

    `parameters` are the estimates, or the posterior draws with the chains concatenated. A fit's `uncertainty` is the
    covariance of the flattened parameters, and a bootstrap's is its replicates of that vector. `extras` are arrays
    treated as fixed. `facts` hold convergence and diagnostics. `options` reproduce the result, and are read through
    each model's ``FitOptions``, or a posterior's `assumptions` and `sampler`.
    """

    kind: Kind
    method: str
    options: dict[str, Json]
    parameters: dict[str, Array]
    uncertainty: Array = field(default_factory=lambda: np.zeros((0, 0)))
    extras: dict[str, Array] = field(default_factory=dict)
    facts: Facts = field(default_factory=Facts)
    warnings: tuple[FitWarning, ...] = ()

    @cached_property
    def assumptions(self) -> Assumptions:
        """A posterior's priors, and the law of its random effects."""
        return Assumptions.from_options(self.options)

    @property
    def sampler(self) -> SamplerSettings:
        """The settings that a posterior was drawn with."""
        return SamplerSettings.from_options(self.options)

    @property
    def levels(self) -> Array:
        """The estimate of a step baseline at each of its jumps."""
        return self.extras["levels"]

    @property
    def knots(self) -> Array:
        """The jumps at which a step baseline's uncertainty is kept, or the knots of a spline baseline."""
        return self.extras.get("knots", np.zeros(0, int))

    def vector(self) -> Array:
        """Return a fit's parameters flattened into one vector."""
        return np.concatenate([values.ravel() for values in self.parameters.values()])

    def draws(self) -> Draws:
        """Return the parameters with a leading axis of draws."""
        if self.kind == "posterior":
            return Draws(self.parameters, self.kind)
        point = self.vector()
        flat = delta_draws(point, self.uncertainty) if self.kind == "fit" else np.vstack([point, self.uncertainty])
        shaped = {}
        start = 0
        for name, values in self.parameters.items():
            shaped[name] = flat[:, start : start + values.size].reshape(len(flat), *values.shape)
            start += values.size
        return Draws(shaped, self.kind, self.df.with_draws(flat))

    @property
    def df(self) -> DegreesOfFreedom:
        """The degrees of freedom of a fit's Wald intervals. A bootstrap has percentiles instead."""
        df = self.facts.df
        return df if df is not None and (self.kind == "fit" or df.imputations) else DegreesOfFreedom()

    def with_intervals(self, summary: Quantity) -> Quantity:
        """Return rows of the summary, with the degrees of freedom and the profiles that their intervals take."""
        df = self.df.with_summary(summary.keys, summary.values)
        return replace(summary, df=df, profiles=tuple(self.facts.profiles) if self.kind == "fit" else ())


def between_knots(at_knots: Array, knots: Array, full: Array, places: Array) -> Array:
    """Return draws of a step function at the jumps numbered `places`.

    The estimate, `full`, is exact at every jump. Each draw's departure from it is interpolated between knots.
    """
    position = np.interp(places, knots, np.arange(len(knots)))
    left = position.astype(int)
    right = np.minimum(left + 1, len(knots) - 1)
    share = position - left
    at_left = at_knots[:, left] - at_knots[0, left]
    at_right = at_knots[:, right] - at_knots[0, right]
    return full[places] + at_left * (1 - share) + np.where(share > 0, at_right, 0.0) * share
