"""Each subgroup's survival and density at new covariates, for every draw of a result."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesclust.mixture.separation import is_boundless
from bayesclust.results.quantity import Draws
from frequentist.arrays import Array, group_sum
from frequentist.mixture.sample import Sample
from frequentist.outcome import Outcome
from frequentist.survival.histories import is_first_row, subjects_of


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
        Takes (rows, times) to H, as (draws, rows, times); minus infinity where no event can yet have happened.
    family_effect
    is_separated
        Whether some coefficient is infinite. Whatever rests on one is then NaN in every draw but the estimate.
    """

    sample: Sample
    draws: Draws
    levels_at: Callable[[Array], Array]
    family_effect: FamilyEffect
    is_separated: bool = False

    def log_survival(self, design: Array, times: Array) -> Array:
        """Return the log survival, as (subgroups, draws, rows, times)."""
        residuals = self._residuals(design, times)
        return self._log_average(lambda effect: self._log_law(residuals, effect, density=False))

    def mixed_survival(self, design: Array, membership: Array, times: Array) -> Array:
        """Return sum_j q_j S_j as (draws, rows, times), from a `membership` of (rows, subgroups)."""
        probability = membership.T[:, None, :, None]
        # A subgroup that a row is not in must not pass its NaN on.
        return np.where(probability > 0, probability * np.exp(self.log_survival(design, times)), 0.0).sum(axis=0)

    def log_histories(self, design: Array, outcome: Outcome) -> Array:
        """Return the log-likelihood of each subject's rows, but for H's slopes, as (subgroups, draws, subjects).

        It is the product of f at each event and S at each censoring, over S at the start of each row but the first.
        Subjects are numbered from 0, with none left out.
        """
        subject = subjects_of(outcome)
        later = ~is_first_row(outcome)
        at_stop = self._residuals(design, outcome.time[:, None])
        at_restart = self._residuals(design[later], outcome.start[later, None])

        def given(effect: Array) -> Array:
            if_event = self._log_law(at_stop, effect, density=True)
            if_censored = self._log_law(at_stop, effect, density=False)
            terms = np.where(outcome.event[:, None], if_event, if_censored)
            terms[:, :, later] -= self._log_law(at_restart, effect, density=False)
            return np.moveaxis(group_sum(np.moveaxis(terms, 2, 0), subject, subject.max() + 1), 0, 2)

        return self._log_average(given)[..., 0]

    def _residuals(self, design: Array, times: Array) -> Array:
        """Return H(t) + eta_j, as (subgroups, draws, rows, times)."""
        predictors = self.draws["coefficients"] @ (design @ self.sample.maps).transpose(0, 2, 1)
        residuals = self.levels_at(times) + predictors[..., None]
        if self.is_separated:
            for of_subgroup in residuals:
                of_subgroup[1:, is_boundless(of_subgroup, self.draws.kind)] = np.nan
        return residuals

    def _log_law(self, residuals: Array, effect: Array, density: bool) -> Array:
        """Return log f or log S at `residuals` plus one `effect` (draws,), in their shape; 0 before H starts."""
        found = np.empty(residuals.shape)
        for j, law in enumerate(self.sample.laws):
            log_law = law.log_density if density else law.log_survival
            is_finite = np.isfinite(residuals[j])
            value = log_law(np.where(is_finite, residuals[j], 0.0) + effect[:, None, None]).value
            found[j] = np.where(is_finite, value, np.where(np.isnan(residuals[j]), np.nan, 0.0))
        return found

    def _log_average(self, given: Callable[[Array], Array]) -> Array:
        """Return the log of the mean of exp(`given`(b)) over the effect b, as (subgroups, draws, rows, times)."""
        effects = self.family_effect.values.T
        log_weights = np.log(np.maximum(self.family_effect.weights.T, 1e-300))[:, :, None, None]
        total = given(effects[0]) + log_weights[0]
        # One node at a time, so that memory does not grow with the nodes.
        for effect, log_weight in zip(effects[1:], log_weights[1:]):
            total = np.logaddexp(total, given(effect) + log_weight)
        return total
