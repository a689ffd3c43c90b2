"""Everything that a result is, as plain arrays and JSON: what gets saved."""

from dataclasses import dataclass, field, replace

import numpy as np

from bayesclust._problems import FitWarning
from bayesclust._types import Json
from bayesclust.results.intervals import DegreesOfFreedom, Profile
from bayesclust.results.quantity import Draws, Kind, Quantity, delta_draws
from frequentist.arrays import Array


@dataclass(frozen=True)
class State:
    """A fit, a bootstrap or a posterior.

    `parameters` are the estimates, or the posterior's draws with chains run together. A fit's `uncertainty` is the
    covariance of all of them laid end to end, and a bootstrap's is its replicates of that vector. `extras` are
    arrays that carry no uncertainty. `options` repeat the fit, and `facts` describe how it went.
    Four facts are read for every model: ``df`` and ``profiles`` (see `intervals`), ``checks`` (see `checks`), and
    ``separated``, the keys of the coefficients whose estimates are infinite.
    """

    kind: Kind
    method: str
    options: dict[str, Json]
    parameters: dict[str, Array]
    uncertainty: Array = field(default_factory=lambda: np.zeros((0, 0)))
    extras: dict[str, Array] = field(default_factory=dict)
    facts: dict[str, Json] = field(default_factory=dict)
    warnings: tuple[FitWarning, ...] = ()

    def vector(self) -> Array:
        """Return a fit's parameters end to end."""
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
        """The degrees of freedom of a plain fit's intervals. A bootstrap has percentiles instead."""
        return DegreesOfFreedom.from_facts(self.facts if self.kind == "fit" else {})

    def with_intervals(self, summary: Quantity) -> Quantity:
        """Return rows of the summary, with the degrees of freedom and the profiles that their intervals take."""
        df = self.df.with_summary(summary.keys, summary.values)
        return replace(summary, df=df, profiles=Profile.from_facts(self.facts) if self.kind == "fit" else ())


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
