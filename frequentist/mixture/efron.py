"""The fit with Efron's form for ties, where the model is Cox's. Not from the paper.

Efron's partial likelihood is the profile of no nonparametric likelihood, so it has its own estimate and errors.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import null_space

from frequentist.arrays import Array
from frequentist.mixture.covariance import Errors
from frequentist.mixture.newton import LONGEST_STEP, Direction, Estimate, diverging
from frequentist.mixture.sample import Parameters, Penalty, Sample
from frequentist.numerics.newton import maximise, positive_definite
from frequentist.survival.baseline_noise import Chain
from frequentist.survival.cox import Cox


def cox_of(sample: Sample, *, efron: bool) -> Cox:
    """Return the partial likelihood of a sample whose subgroups are known."""
    covariates = sample.expected_covariates()
    return Cox(
        sample.outcome, covariates, sample.baseline, sample.n_baselines, offset=sample.expected_offset(), efron=efron
    )


def penalised_partial_likelihood(cox: Cox, penalty: Penalty | None, coefficients: Array) -> tuple[float, Array, Array]:
    """Return the log partial likelihood with any `penalty`, its score and its information."""
    plain = cox.evaluate(coefficients)
    return plain if penalty is None else penalty.added_to(coefficients, *plain)


def efron_estimate(sample: Sample, start: Array | None = None) -> Estimate:
    """Return the estimate. Its log-likelihood is the partial one less the events, which is the NPMLE's if none tie."""
    cox = cox_of(sample, efron=True)
    objective = partial(penalised_partial_likelihood, cox, sample.penalty)
    best = maximise(objective, np.zeros(sample.n_coefficients) if start is None else start, max_step=LONGEST_STEP)
    parameters = Parameters(best.x, cox.log_cumulative_hazard(cox.terms(best.x)))
    running = best.diverging
    # The coefficients are whitened, so a direction with less information than one event gives may be diverging.
    if best.converged and not running.any() and np.linalg.eigvalsh(best.information).min(initial=np.inf) < 1:
        step = np.linalg.solve(positive_definite(best.information), objective(best.x)[1])
        running = diverging(sample, Direction(replace(parameters, coefficients=step), best.information))
    return Estimate(parameters, best.value - cox.mean_weight.sum(), best.converged, best.iterations, running)


def efron_constrained_maximum(sample: Sample, contrasts: Array, values: Array) -> float:
    """Return the greatest of that log-likelihood with ``contrasts @ coefficients == values``, or NaN."""
    particular = np.linalg.lstsq(contrasts, values, rcond=None)[0]
    estimate = efron_estimate(sample.restricted(particular, null_space(contrasts)))
    return estimate.log_likelihood if estimate.converged else np.nan


class EfronErrors(Errors):
    """The errors of the partial likelihood's estimate, and of H, which is the log of the cumulative hazard Lambda.

    With the coefficients held fixed, row i moves Lambda(t) by w_i times the integral up to t of its martingale over R.
    """

    def __init__(self, sample: Sample, coefficients: Array) -> None:
        self.sample = sample
        self._cox = cox = cox_of(sample, efron=True)
        self._terms = cox.terms(coefficients)
        self.steps = cox.risk_sets.steps
        self.information = cox.information(self._terms) + (0.0 if sample.penalty is None else sample.penalty.precision)
        self.model_covariance = np.linalg.inv(positive_definite(self.information))

    @cached_property
    def _hazard(self) -> Array:
        """Lambda, as (steps, 1)."""
        return self.steps.sums_to(self._cox.by_step(self._terms.jumps))[:, None]

    @property
    def level_sensitivity(self) -> Array:
        drift = self._cox.by_step(self._terms.jumps[:, None] * self._terms.means)
        return -self.steps.sums_to(drift) / self._hazard

    @cached_property
    def _per_unit_risk(self) -> Array:
        """Each jump over R, which is also the model's variance of the jump: (steps, 1)."""
        return self._cox.by_step(self._terms.jumps / self._terms.totals)[:, None]

    @cached_property
    def chain(self) -> Chain:
        jumps = self._cox.by_step(self._terms.jumps)
        return Chain.of_jumps(self.steps, np.log(self._hazard[:, 0]), self._per_unit_risk[:, 0] / jumps**2)

    @cached_property
    def _risk(self) -> Array:
        """w_i r_i, as (rows, 1)."""
        return (self._cox.outcome.weights * np.exp(self._terms.log_risk))[:, None]

    @cached_property
    def _own_event(self) -> Array:
        """Each event's influence on its own jump, with Efron's reduction of its time at risk: (terms, 1)."""
        cox = self._cox
        totals = self._terms.totals[:, None]
        added = cox.outcome.weights[cox.events, None] * cox.among_tied(1 / totals)
        return added + self._risk[cox.events] * cox.spared(self._terms.jumps[:, None] / totals)

    def _profile_scores(self) -> Array:
        return self._cox.row_scores(self._terms)

    def _on_levels(self, weights: Array) -> Array:
        cox = self._cox
        on_jumps = cox.by_step(self._own_event * weights[cox.events])
        on_jumps -= self._per_unit_risk * cox.risk_sets.totals(self._risk * weights)
        return self.steps.sums_to(on_jumps) / self._hazard

    def _on_functions(self, slopes: Array) -> Array:
        cox = self._cox
        in_jumps = self.steps.sums_from(slopes / self._hazard)
        influence = -self._risk * cox.risk_sets.while_at_risk(self._per_unit_risk * in_jumps)
        influence[cox.events] += self._own_event * in_jumps[cox.step]
        return influence
