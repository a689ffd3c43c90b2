"""Posterior draws of the distribution of a standardised random effect. Nothing here imports PyMC."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from frequentist.arrays import Array

# Default half-width of the integration grid, in standard deviations of the effect.
GRID_HALF_WIDTH = 4.5
# The kept values that describe a Dirichlet process.
DIRICHLET_VALUES = ("dp_weights", "dp_means", "dp_sd")


@dataclass(frozen=True)
class EffectMixture:
    """The first random effect divided by its sd, as a mixture of normals. A normal effect has one component.

    Attributes
    ----------
    weights, means : (draws, components)
    sd : (draws, 1)
        Common to the components.
    """

    weights: Array
    means: Array
    sd: Array

    @classmethod
    def of(cls, parameters: Mapping[str, Array]) -> "EffectMixture":
        """Read the mixture from a posterior's parameters, each of which has a leading axis of draws."""
        if "dp_weights" in parameters:
            return cls(parameters["dp_weights"], parameters["dp_means"], parameters["dp_sd"][:, None])
        shape = (len(next(iter(parameters.values()))), 1)
        return cls(np.ones(shape), np.zeros(shape), np.ones(shape))

    def blended(self, correlation: Array) -> "EffectMixture":
        """Return the law of r u + sqrt(1 - r^2) z, for this effect u, an independent normal z, and r (draws, 1)."""
        sd = np.sqrt((correlation * self.sd) ** 2 + 1 - correlation**2)
        return EffectMixture(self.weights, correlation * self.means, sd)

    def _distances(self, at: Array) -> Array:
        """Return the points standardised by each component's mean and sd, as (draws, components, points)."""
        return (at[..., None, :] - self.means[:, :, None]) / self.sd[:, :, None]

    def density(self, at: Array) -> Array:
        """Return the density (draws, points) at `at`, which is (points,) or (draws, points)."""
        components = np.exp(-(self._distances(at) ** 2) / 2) / np.sqrt(2 * np.pi)
        return np.einsum("dk,dka->da", self.weights / self.sd, components)

    def cdf(self, at: Array) -> Array:
        """Return the distribution function, with the shapes of `density`."""
        return np.einsum("dk,dka->da", self.weights, ndtr(self._distances(at)))

    def draw(self, n_clusters: int, n_terms: int, rng: np.random.Generator) -> Array:
        """Return new standardised effects (draws, clusters, terms). Terms after the first are normal."""
        effects = rng.standard_normal((len(self.weights), n_clusters, n_terms))
        uniform = rng.random((len(self.weights), n_clusters, 1))
        component = (uniform > np.cumsum(self.weights, axis=1)[:, None, :-1]).sum(axis=2)
        centres = np.take_along_axis(self.means, component, axis=1)
        effects[:, :, :1] = centres[:, :, None] + self.sd[:, :, None] * effects[:, :, :1]
        return effects
