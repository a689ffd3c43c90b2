"""The fit with Efron's form for ties, where the model is Cox's. Not from the paper.

Efron's partial likelihood is the profile of no nonparametric likelihood, so it has its own estimate and covariance.
The covariances are laid out as in `covariance`: the coefficients, and then H at the `knots`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from frequentist.arrays import Array, group_sum
from frequentist.mixture.newton import Direction, Estimate, diverging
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
    running = best.diverging
    # The coefficients are whitened, so a direction with less information than one event's is suspect.
    if best.converged and not running.any() and np.linalg.eigvalsh(best.information).min(initial=np.inf) < 1:
        step = np.linalg.solve(positive_definite(best.information), cox.evaluate(best.x)[1])
        running = diverging(sample, Direction(replace(parameters, coefficients=step), best.information))
    return Estimate(parameters, best.value - cox.mean_weight.sum(), best.converged, best.iterations, running)


def efron_constrained_maximum(sample: Sample, contrasts: Array, values: Array) -> float:
    """Return the greatest of that log-likelihood with ``contrasts @ coefficients == values``, or NaN."""
    particular = np.linalg.lstsq(contrasts, values, rcond=None)[0]
    estimate = efron_estimate(replace(sample.with_fixed_part(particular), maps=sample.maps @ null_space(contrasts)))
    return estimate.log_likelihood if estimate.converged else np.nan


def efron_covariance(
    sample: Sample,
    coefficients: Array,
    knots: Array,
    cluster: Array | None,
    correct: Callable[[Array], Array] | None = None,
) -> Array:
    """Return the model's covariance; or the sandwich, by each row's `cluster` (rows,), if that is given.

    `correct` is as in `covariance.sandwich_covariance`.
    """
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

    n_clusters = cluster.max() + 1
    through_coefficients = group_sum(cox.row_scores(terms), cluster, n_clusters) @ inverse
    if correct is not None:
        through_coefficients = correct(through_coefficients)
    amounts, shapes = _hazard_influence(cox, terms, sample.baseline, knots)
    in_cluster = sparse.csr_array((np.ones(len(cluster)), (cluster, np.arange(len(cluster)))))
    amounts = in_cluster @ amounts

    # A cluster's influence is sensitivity @ its through_coefficients + on_levels @ its amounts.
    on_levels = np.vstack([np.zeros((len(coefficients), len(shapes))), shapes.T / hazard[:, None]])
    cross = on_levels @ (amounts.T @ through_coefficients) @ sensitivity.T
    of_coefficients = sensitivity @ (through_coefficients.T @ through_coefficients) @ sensitivity.T
    return of_coefficients + cross + cross.T + on_levels @ (amounts.T @ amounts).toarray() @ on_levels.T


def _hazard_influence(cox: Cox, terms: Terms, baseline: Array, knots: Array) -> tuple[sparse.csr_array, Array]:
    """Return each row's influence on the cumulative hazard at the knots, with the coefficients held still.

    It is w_i times the integral, up to the knot, of the row's martingale over R. With A the running sum of each jump
    over R, and r_i the row's weighted risk, that is

        -r_i {A(t) - A(entry)} 1(t >= entry) + [its event's term + r_i {A(t) - A(exit)}] 1(t >= exit)

    So it is returned as a product: of sparse amounts (rows, 2 knots), and shapes (2 knots, knots). The shapes are a
    step at each knot, and then A times each step, within the knot's own baseline.
    """
    risk_sets = cox.risk_sets
    weights = cox.outcome.weights
    per_unit_risk = (terms.jumps / terms.totals)[:, None]
    running = np.append(0.0, risk_sets.steps.sums_to(cox.by_step(per_unit_risk[:, 0])))
    risk = weights * np.exp(terms.log_risk)
    of_event = np.zeros(len(weights))
    own_jump = weights[cox.events] * cox.among_tied(1 / terms.totals[:, None])[:, 0]
    of_event[cox.events] = own_jump + risk[cox.events] * cox.spared(per_unit_risk)[:, 0]

    n_knots = len(knots)
    knot_baseline = risk_sets.steps.baseline[knots]
    steps = np.triu(knot_baseline[:, None] == knot_baseline)
    shapes = np.vstack([steps, steps * running[knots + 1]])

    # A row that no jump reaches enters and leaves at the same knot, whichever that is, and its amounts cancel.
    first_knot = np.minimum(np.searchsorted(knot_baseline, baseline), n_knots - 1)
    enters = np.maximum(np.searchsorted(knots, risk_sets.enters), first_knot)
    leaves = np.maximum(np.searchsorted(knots, risk_sets.leaves), first_knot)
    entries = [
        (enters, risk * running[risk_sets.enters + 1]),
        (leaves, of_event - risk * running[risk_sets.leaves + 1]),
        (n_knots + enters, -risk),
        (n_knots + leaves, risk),
    ]
    columns, values = (np.concatenate(parts) for parts in zip(*entries))
    rows = np.tile(np.arange(len(weights)), len(entries))
    return sparse.csr_array((values, (rows, columns)), shape=(len(weights), 2 * n_knots)), shapes
