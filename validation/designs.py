"""A simulator of clustered log-logistic times, for the studies that go beyond the papers' designs.

Member j of cluster i has its event by time t with the chance F, where

    logit F = slope_ij log(t / 50) + sum over terms of (coefficient + R_i) x_ij

and R_i is the cluster's effect on that term, if it is random. So the coefficients are the odds models' true values at
time 50, and at every time if the slope is the same for all rows.

Examples
--------
Pairs and one large cluster, where z depends on the cluster's effect and censoring depends on z:

>>> design = Design(
...     sizes=[2] * 200 + [30],
...     covariates={"z": lambda rng, rows: rng.normal(rows["effect"])},
...     coefficients={"Intercept": 0.0, "z": 1.0},
...     censoring=lambda rng, rows: rng.uniform(0, np.where(rows["z"] > 0, 100, 300)),
... )
>>> rows = design.simulate(seed=1)
>>> len(rows), list(rows.columns)
(430, ['id', 'z', 'time', 'status'])
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from frequentist.arrays import Array

CENTRAL_TIME = 50

# Draws the clusters' effects, in the shape given: (clusters, random terms).
EffectLaw: TypeAlias = Callable[[np.random.Generator, tuple[int, int]], Array]

# Draws a value for each row. It sees the column "id", the covariates drawn so far, and the row's cluster effects:
# "effect" for the intercept, and "effect of z" for a random slope on z.
RowLaw: TypeAlias = Callable[[np.random.Generator, pd.DataFrame], ArrayLike]


def normal_effects(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    """Draw independent standard normal effects."""
    return rng.standard_normal(shape)


def uniform_censoring(end: float, *, shared: bool = False) -> RowLaw:
    """Return the law of censoring times that are uniform up to `end`: one for each row, or `shared` by a cluster."""

    def draw(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
        if shared:
            return rng.uniform(0, end, rows["id"].nunique())[rows["id"]]
        return rng.uniform(0, end, len(rows))

    return draw


@dataclass(frozen=True, kw_only=True)
class Design:
    """How to simulate one data set.

    Attributes
    ----------
    sizes
        The members of each cluster.
    covariates
        Each covariate's law, in the order in which they are drawn.
    coefficients
        The true coefficient of "Intercept", and of each covariate that has an effect at time 50. Every random term
        is among them.
    censoring
        The law of the censoring times.
    random
        The terms whose coefficients vary between clusters.
    effects
        The law of that variation.
    slope
        What multiplies log(t / 50): a positive number, or a function of the rows that gives one for each.
    draw_order
        The order of the draws before the censoring times; "errors" are the rows' logistic errors. It changes the data
        for a seed, and not their law. A covariate can depend on the effects only if they come first.
    """

    sizes: Sequence[int]
    covariates: Mapping[str, RowLaw]
    coefficients: Mapping[str, float]
    censoring: RowLaw
    random: Sequence[str] = ("Intercept",)
    effects: EffectLaw = normal_effects
    slope: float | Callable[[pd.DataFrame], ArrayLike] = 3.0
    draw_order: Sequence[Literal["effects", "covariates", "errors"]] = ("effects", "covariates", "errors")

    def __post_init__(self) -> None:
        # Such a term would be left out of the times in silence, and a study would run on the wrong truth.
        without_coefficient = [term for term in self.random if term not in self.coefficients]
        if without_coefficient:
            raise ValueError(f"The random terms {without_coefficient} are not in coefficients. Give each one, even 0.")

    def simulate(self, seed: int) -> pd.DataFrame:
        """Return the rows: ``id``, the covariates, ``time`` and ``status``."""
        rng = np.random.default_rng(seed)
        n_clusters = len(self.sizes)
        cluster = np.repeat(np.arange(n_clusters), self.sizes)
        rows = pd.DataFrame({"id": cluster, "Intercept": 1.0})
        for part in self.draw_order:
            if part == "effects":
                effects = self.effects(rng, (n_clusters, len(self.random)))
                for term, effect in zip(self.random, effects.T):
                    rows[_effect_column(term)] = effect[cluster]
            elif part == "covariates":
                for name, law in self.covariates.items():
                    rows[name] = law(rng, rows)
            else:
                rows["error"] = rng.logistic(size=len(rows))

        onset = self._onsets(rows)
        censoring_time = self.censoring(rng, rows)
        seen = rows[["id", *self.covariates]]
        return seen.assign(time=np.minimum(onset, censoring_time), status=onset <= censoring_time)

    def _onsets(self, rows: pd.DataFrame) -> pd.Series:
        """Return the time at which each row's logit F reaches its logistic error."""
        remainder = rows["error"]
        for term, coefficient in self.coefficients.items():
            effect = rows[_effect_column(term)] if term in self.random else 0.0
            remainder = remainder - (coefficient + effect) * rows[term]
        slope = self.slope(rows) if callable(self.slope) else self.slope
        return CENTRAL_TIME * np.exp(remainder / slope)


def _effect_column(term: str) -> str:
    return "effect" if term == "Intercept" else f"effect of {term}"
