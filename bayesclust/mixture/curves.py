"""Each subgroup's survival and density at new covariates, for every draw of a result."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesclust.results.quantity import Draws
from frequentist.arrays import Array
from frequentist.mixture.sample import Sample


@dataclass(frozen=True)
class FamilyEffect:
    """The law of the family effect b, as its `values` and their `weights`, both (draws, nodes)."""

    values: Array
    weights: Array

    @classmethod
    def none(cls, n_draws: int) -> "FamilyEffect":
        """Return an effect that is always zero."""
        return cls(np.zeros((n_draws, 1)), np.ones((n_draws, 1)))


@dataclass(frozen=True)
class SubgroupCurves:
    """S_j{H(t) + eta_j + b} and f_j{H(t) + eta_j + b}, averaged over the family effect b.

    In each method `design` is (rows, columns), in the sample's coordinates, and `times` is (rows, times).

    Attributes
    ----------
    sample
        Gives the subgroups' laws and maps.
    draws
        Gives the coefficients.
    levels_at
        Takes (times,) to H, as (draws, times); minus infinity where no event can yet have happened.
    family_effect
    """

    sample: Sample
    draws: Draws
    levels_at: Callable[[Array], Array]
    family_effect: FamilyEffect

    def log_survival(self, design: Array, times: Array) -> Array:
        """Return the log survival, as (subgroups, draws, rows, times)."""
        return self._log_average(design, times, density=False)

    def log_density(self, design: Array, times: Array) -> Array:
        """Return the log density on the scale of H, as (subgroups, draws, rows, times); 0 before H starts."""
        return self._log_average(design, times, density=True)

    def mixed_survival(self, design: Array, membership: Array, times: Array) -> Array:
        """Return sum_j q_j S_j as (draws, rows, times), from a `membership` of (rows, subgroups)."""
        return np.einsum("rj,jdrt->drt", membership, np.exp(self.log_survival(design, times)))

    def _log_average(self, design: Array, times: Array, density: bool) -> Array:
        levels = self.levels_at(times.ravel()).reshape(len(self.draws), *times.shape)
        started = levels > -np.inf
        finite_levels = np.where(started, levels, 0.0)
        effects = self.family_effect.values
        log_weights = np.log(np.maximum(self.family_effect.weights, 1e-300))
        by_subgroup = []
        for law, subgroup_map in zip(self.sample.laws, self.sample.maps):
            log_law = law.log_density if density else law.log_survival
            predictor = self.draws["coefficients"] @ (design @ subgroup_map).T
            residual = finite_levels + predictor[:, :, None]
            # One node at a time, so that memory does not grow with the nodes.
            total = np.full(residual.shape, -np.inf)
            for effect, log_weight in zip(effects.T, log_weights.T):
                at_node = log_law(residual + effect[:, None, None]).value
                total = np.logaddexp(total, at_node + log_weight[:, None, None])
            by_subgroup.append(np.where(started, total, 0.0))
        return np.array(by_subgroup)
