"""Each subgroup's survival, density and cumulative incidence at new covariates, for every draw of a result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesclust._types import Label
from bayesclust.mixture.encoding import Covariates
from bayesclust.mixture.separation import is_boundless
from bayesclust.mixture.step_baseline import StepBaseline
from bayesclust.results.quantity import Draws
from frequentist.arrays import Array, group_sum
from frequentist.mixture.sample import Sample
from frequentist.outcome import Outcome
from frequentist.survival.histories import is_first_row, subjects_of


@dataclass(frozen=True)
class FamilyEffect:
    """The law of the family effect b: its `values` (causes, draws, nodes), and their `weights` (draws, nodes)."""

    values: Array
    weights: Array

    @classmethod
    def none(cls, n_draws: int) -> "FamilyEffect":
        """Return an effect that is always zero."""
        return cls(np.zeros((1, n_draws, 1)), np.ones((n_draws, 1)))


@dataclass(frozen=True)
class SubgroupCurves:
    """S_j{H(t) + eta_j + b} and f_j{H(t) + eta_j + b}, averaged over the family effect b.

    With competing risks each cause has its own H and eta, and -log S_j is that cause's cumulative hazard. In each
    method `times` is (rows, times).

    Attributes
    ----------
    sample
        Gives the subgroups' laws and maps.
    strata
        The strata's labels.
    draws
        Gives the coefficients.
    levels_at
        Takes draws, times (rows, times) and each row's baseline to H, as (draws, rows, times). That is minus infinity
        where no event can yet have happened.
    family_effect
    steps
        Where a fit's H jumps. None for a posterior, whose H is smooth.
    is_separated
        Whether some coefficient is infinite. Whatever rests on one is then NaN in every draw but the estimate.
    """

    sample: Sample
    strata: Sequence[Label | None]
    draws: Draws
    levels_at: Callable[[Draws, Array, Array], Array]
    family_effect: FamilyEffect
    steps: StepBaseline | None = None
    is_separated: bool = False

    def log_survival(self, covariates: Covariates, times: Array) -> Array:
        """Return the log of freedom from every cause, as (subgroups, draws, rows, times)."""
        residuals = self.residuals(covariates, times)
        return self._log_average(lambda effect: self.log_law(residuals, effect).sum(axis=0))

    def mixed_survival(self, covariates: Covariates, membership: Array, times: Array) -> Array:
        """Return sum_j q_j S_j as (draws, rows, times), from a `membership` of (rows, subgroups)."""
        return _mixed(membership, np.exp(self.log_survival(covariates, times)))

    def mixed_incidence(
        self, covariates: Covariates, membership: Array, times: Array, cause: Array, grid: Array
    ) -> Array:
        """Return the cumulative incidence of each row's `cause` (rows,), from 0, as (draws, rows, times).

        Time is cut at the `grid` and at the row's own times. If cause k's cumulative hazard rises by a_k in a piece,
        and all of them by a, then that piece adds

            S(its start) (1 - exp(-a)) a_k / a

        So the incidences and survival sum to 1. It is R's survival's form, if the grid holds every jump.
        """
        n_rows, n_times = times.shape
        grid = grid[grid < times.max()]
        cuts = np.hstack([times, np.broadcast_to(grid, (n_rows, len(grid)))])
        order = np.argsort(cuts, axis=1, kind="stable")
        place_of_time = np.argsort(order, axis=1)[:, :n_times]
        residuals = self.residuals(covariates, np.take_along_axis(cuts, order, axis=1))
        is_own = (np.arange(self.sample.n_causes)[:, None] == cause)[:, None, None, :, None]

        incidence = np.zeros((len(self.sample.laws), len(self.draws), n_rows, n_times))
        for effect, weight in zip(np.moveaxis(self.family_effect.values, 2, 0), self.family_effect.weights.T):
            rises = -np.diff(self.log_law(residuals, effect), prepend=0.0)
            total = rises.sum(axis=0)
            falls = -np.diff(np.exp(-np.cumsum(total, axis=-1)), prepend=1.0)
            own_share = np.divide((is_own * rises).sum(axis=0), total, out=np.zeros(total.shape), where=total != 0)
            at_cuts = np.cumsum(falls * own_share, axis=-1)
            incidence += weight[:, None, None] * np.take_along_axis(at_cuts, place_of_time[None, None], axis=-1)
        return _mixed(membership, incidence)

    def log_histories(self, covariates: Covariates, outcome: Outcome) -> Array:
        """Return the log-likelihood of each subject's rows, but for H's slopes, as (subgroups, draws, subjects).

        It is the product of f at each event and S at each censoring, over S at the start of each row but the first.
        An interval has the fall in S, times its cause's share of the hazard in it. Subjects are numbered from 0,
        with none left out.
        """
        subject = subjects_of(outcome)
        later = ~is_first_row(outcome)
        between = outcome.is_interval
        is_own_cause = outcome.cause == 1 + np.arange(self.sample.n_causes)[:, None]
        is_own_event = outcome.is_exact & is_own_cause
        at_stop = self.residuals(covariates, outcome.lower[:, None])
        at_restart = self.residuals(covariates.take(later), outcome.start[later, None])
        at_upper = self.residuals(covariates.take(between), outcome.upper[between, None])

        def given(effect: Array) -> Array:
            if_event = self.log_law(at_stop, effect, density=True)
            terms = np.where(is_own_event[:, None, None, :, None], if_event, self.log_law(at_stop, effect)).sum(axis=0)
            terms[:, :, later] -= self.log_law(at_restart, effect).sum(axis=0)
            with np.errstate(divide="ignore", invalid="ignore"):
                rises = self.log_law(at_stop[:, :, :, between], effect) - self.log_law(at_upper, effect)
                terms[:, :, between] += np.log(-np.expm1(-rises.sum(axis=0)))
                if self.sample.n_causes > 1:
                    own_rise = (is_own_cause[:, None, None, between, None] * rises).sum(axis=0)
                    terms[:, :, between] += np.log(own_rise / rises.sum(axis=0))
            return np.moveaxis(group_sum(np.moveaxis(terms, 2, 0), subject, subject.max() + 1), 0, 2)

        return self._log_average(given)[..., 0]

    def residuals(self, covariates: Covariates, times: Array) -> Array:
        """Return H(t) + eta_j, as (causes, subgroups, draws, rows, times)."""
        sample = self.sample
        columns = (covariates.design @ sample.maps).transpose(0, 2, 1)
        by_cause = []
        for cause, coefficients in enumerate(np.split(self.draws["coefficients"], sample.n_causes, axis=1)):
            levels = self.levels_at(self.draws, times, cause * sample.n_strata + covariates.stratum)
            residuals = levels + (coefficients @ columns + covariates.offset)[..., None]
            if self.is_separated:
                for of_subgroup in residuals:
                    of_subgroup[1:, is_boundless(of_subgroup, self.draws.kind)] = np.nan
            by_cause.append(residuals)
        return np.array(by_cause)

    def log_law(self, residuals: Array, effect: Array, density: bool = False) -> Array:
        """Return log S or log f at `residuals` plus one `effect` (causes, draws), in their shape; 0 before H starts."""
        found = np.empty(residuals.shape)
        for j, law in enumerate(self.sample.laws):
            log_law = law.log_density if density else law.log_survival
            own = residuals[:, j]
            is_finite = np.isfinite(own)
            value = log_law(np.where(is_finite, own, 0.0) + effect[:, :, None, None]).value
            found[:, j] = np.where(is_finite, value, np.minimum(-own, 0.0))
        return found

    def _log_average(self, given: Callable[[Array], Array]) -> Array:
        """Return the log of the mean of exp(`given`(b)) over the effect b, as (subgroups, draws, rows, times)."""
        effects = np.moveaxis(self.family_effect.values, 2, 0)
        log_weights = np.log(np.maximum(self.family_effect.weights.T, 1e-300))[:, :, None, None]
        total = given(effects[0]) + log_weights[0]
        # One node at a time, so that memory does not grow with the nodes.
        for effect, log_weight in zip(effects[1:], log_weights[1:]):
            total = np.logaddexp(total, given(effect) + log_weight)
        return total


def _mixed(membership: Array, by_subgroup: Array) -> Array:
    probability = membership.T[:, None, :, None]
    # A subgroup that a row is not in must not pass its NaN on.
    return np.where(probability > 0, probability * by_subgroup, 0.0).sum(axis=0)
