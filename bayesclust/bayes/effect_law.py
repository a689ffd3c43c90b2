"""Posterior draws of the distribution of a standardised random effect. Nothing here imports PyMC."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from frequentist.arrays import Array
from frequentist.joint.mixture import NormalMixture

# Default half-width of the integration grid, in standard deviations of the effect.
GRID_HALF_WIDTH = 4.5
# The kept values that describe a Dirichlet process: the components' weights, the first effect's mean in each and its sd
# within them, and the concentration. A process on all the effects also has their means (components, effects), and the
# Cholesky factor of their covariance within a component.
DIRICHLET_VALUES = ("dp_weights", "dp_means", "dp_sd", "dp_concentration", "dp_centres", "dp_root")
# The switch that puts a joint model's process on all the effects.
DP_ON_ALL_EFFECTS = "dp_on_all_effects"
# The free variables whose entries belong to single components.
DP_ATOMS = "dp_atoms"
DP_BREAKS = "dp_breaks"


@dataclass(frozen=True)
class EffectMixture:
    """The standardised random effects as a mixture of normals. A normal effect has one component.

    Attributes
    ----------
    weights : (draws, components)
    centres, root : (draws, components, terms), (draws, terms, terms)
        The means and the common Cholesky factor of all the effects that the mixture is on, which may be only the first.
    """

    weights: Array
    centres: Array
    root: Array

    @classmethod
    def of(cls, parameters: Mapping[str, Array]) -> "EffectMixture":
        """Read the mixture from a posterior's parameters, each of which has a leading axis of draws."""
        if "dp_centres" in parameters:
            return cls(parameters["dp_weights"], parameters["dp_centres"], parameters["dp_root"])
        if "dp_weights" in parameters:
            return cls._of_first(parameters["dp_weights"], parameters["dp_means"], parameters["dp_sd"][:, None])
        shape = (len(next(iter(parameters.values()))), 1)
        return cls._of_first(np.ones(shape), np.zeros(shape), np.ones(shape))

    @classmethod
    def _of_first(cls, weights: Array, means: Array, sd: Array) -> "EffectMixture":
        return cls(weights, means[:, :, None], sd[:, :, None])

    @property
    def means(self) -> Array:
        """The first effect's mean in each component: (draws, components)."""
        return self.centres[:, :, 0]

    @property
    def sd(self) -> Array:
        """The first effect's sd within every component: (draws, 1)."""
        return self.root[:, 0, :1]

    def at_draw(self, number: int) -> NormalMixture:
        """Return one draw's mixture."""
        return NormalMixture(self.weights[number], self.centres[number], self.root[number])

    def blended(self, correlation: Array) -> "EffectMixture":
        """Return the law of r u + sqrt(1 - r^2) z, for this effect u, an independent normal z, and r (draws, 1)."""
        sd = np.sqrt((correlation * self.sd) ** 2 + 1 - correlation**2)
        return self._of_first(self.weights, correlation * self.means, sd)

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
        """Return new standardised effects (draws, clusters, terms). Terms beyond the mixture's are normal."""
        effects = rng.standard_normal((len(self.weights), n_clusters, n_terms))
        uniform = rng.random((len(self.weights), n_clusters, 1))
        component = (uniform > np.cumsum(self.weights, axis=1)[:, None, :-1]).sum(axis=2)
        centres = np.take_along_axis(self.centres, component[:, :, None], axis=1)
        mixed = slice(self.centres.shape[2])
        effects[:, :, mixed] = centres + effects[:, :, mixed] @ self.root.swapaxes(1, 2)
        return effects


def mixture_at(draw: Mapping[str, Array]) -> NormalMixture:
    """Return the Dirichlet process in one draw of the kept values."""
    own = {name: np.asarray(draw[name])[None] for name in DIRICHLET_VALUES if name in draw}
    return EffectMixture.of(own).at_draw(0)
