"""The fit with Efron's form for ties, where the model is Cox's. Not from the paper.

Efron's partial likelihood is the profile of no nonparametric likelihood, so it has its own estimate and covariance.
The covariances are laid out as in `covariance`: the coefficients, and then H at the `knots`.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from frequentist.arrays import Array, blocks, group_sum
from frequentist.mixture.newton import Estimate
from frequentist.mixture.sample import Parameters, Sample
from frequentist.numerics.newton import positive_definite
from frequentist.survival.cox import Cox, Terms


def cox_of(sample: Sample, *, efron: bool) -> Cox:
    """Return the partial likelihood of a sample whose subgroups are known."""
    covariates = sample.expected_covariates()
    return Cox(
        sample.outcome, covariates, sample.baseline, sample.n_baselines, offset=sample.expected_offset(), efron=efron
    )


def efron_estimate(sample: Sample) -> Estimate:
    """Return the estimate. Its log-likelihood is the partial one less the events, which is the NPMLE's if none tie."""
    cox = cox_of(sample, efron=True)
    best = cox.maximum()
    parameters = Parameters(best.x, cox.log_cumulative_hazard(cox.terms(best.x)))
    return Estimate(parameters, best.value - cox.mean_weight.sum(), best.converged, best.iterations, best.diverging)


def efron_constrained_maximum(sample: Sample, contrasts: Array, values: Array) -> float:
    """Return the greatest of that log-likelihood with ``contrasts @ coefficients == values``, or NaN."""
    particular = np.linalg.lstsq(contrasts, values, rcond=None)[0]
    estimate = efron_estimate(replace(sample.with_fixed_part(particular), maps=sample.maps @ null_space(contrasts)))
    return estimate.log_likelihood if estimate.converged else np.nan


def efron_covariance(sample: Sample, coefficients: Array, knots: Array, cluster: Array | None) -> Array:
    """Return the model's covariance; or the sandwich, by each row's `cluster` (rows,), if that is given."""
    cox = cox_of(sample, efron=True)
    terms = cox.terms(coefficients)
    steps = cox.risk_sets.steps
    inverse = np.linalg.inv(positive_definite(cox.information(terms)))

    # H is the log of the cumulative hazard, whose derivative in the coefficients is minus the sum of jump times mean.
    hazard = steps.sums_to(cox.by_step(terms.jumps))[knots]
    drift = steps.sums_to(cox.by_step(terms.jumps[:, None] * terms.means))[knots]
    sensitivity = np.vstack([np.eye(len(coefficients)), -drift / hazard[:, None]])
    of_levels = slice(len(coefficients), None)

    if cluster is None:
        variance = steps.sums_to(cox.by_step(terms.jumps / terms.totals))[knots]
        same_baseline = steps.baseline[knots, None] == steps.baseline[knots]
        covariance = sensitivity @ inverse @ sensitivity.T
        covariance[of_levels, of_levels] += (
            same_baseline * np.minimum.outer(variance, variance) / np.outer(hazard, hazard)
        )
        return covariance

    through_coefficients = cox.row_scores(terms) @ inverse
    on_hazard = _HazardInfluence(cox, terms, sample.baseline, knots)
    order = np.argsort(cluster, kind="stable")
    n_clusters = cluster.max() + 1
    first_places = np.searchsorted(cluster[order], np.arange(n_clusters + 1))
    covariance = np.zeros((len(sensitivity),) * 2)
    for part in blocks(n_clusters, len(sensitivity) * len(sample) / n_clusters):
        rows = order[first_places[part.start] : first_places[part.stop]]
        by_row = through_coefficients[rows] @ sensitivity.T
        by_row[:, of_levels] += on_hazard.of(rows) / hazard
        influence = group_sum(by_row, cluster[rows] - part.start, part.stop - part.start)
        covariance += influence.T @ influence
    return covariance


class _HazardInfluence:
    """Each row's influence on the cumulative hazard at the knots, with the coefficients held still.

    It is w_i times the integral, up to the knot, of the row's martingale over R.
    """

    def __init__(self, cox: Cox, terms: Terms, baseline: Array, knots: Array) -> None:
        risk_sets = cox.risk_sets
        weights = cox.outcome.weights
        per_unit_risk = (terms.jumps / terms.totals)[:, None]
        running = np.append(0.0, risk_sets.steps.sums_to(cox.by_step(per_unit_risk[:, 0])))
        self._knots = knots
        self._baseline = baseline
        self._knot_baseline = risk_sets.steps.baseline[knots]
        self._leaves = risk_sets.leaves
        self._at_knots = running[knots + 1]
        self._at_exit = running[risk_sets.leaves + 1]
        self._at_entry = running[risk_sets.enters + 1]
        self._weighted_risk = weights * np.exp(terms.log_risk)
        self._of_event = np.zeros(len(weights))
        own_jump = weights[cox.events] * cox.among_tied(1 / terms.totals[:, None])[:, 0]
        self._of_event[cox.events] = own_jump + self._weighted_risk[cox.events] * cox.spared(per_unit_risk)[:, 0]

    def of(self, rows: Array) -> Array:
        """Return (rows, knots)."""
        at_entry = self._at_entry[rows, None]
        exposure = np.clip(self._at_knots, at_entry, self._at_exit[rows, None]) - at_entry
        influence = self._of_event[rows, None] * (self._knots >= self._leaves[rows, None])
        influence -= self._weighted_risk[rows, None] * exposure
        return influence * (self._baseline[rows, None] == self._knot_baseline)
