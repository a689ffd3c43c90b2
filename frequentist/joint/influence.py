"""Each subject's influence on the estimate: their efficient score, times the covariance. Not from the paper.

Row k of the covariance is a direction in theta, along which the best log jumps move too. A subject's influence on
theta_k is the derivative of their own log-likelihood along it.
"""

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.effects import quadratures
from frequentist.joint.em import Search
from frequentist.joint.louis import Estimate, Likelihood

# The step of the central difference, in standard errors.
DIFFERENCE_STEP = 1e-3


def subject_log_likelihoods(likelihood: Likelihood, estimate: Estimate) -> Array:
    """Return (subjects,), each less the log of their chance of reaching any late entry."""
    cohort = likelihood.cohort
    exposure = likelihood.exposure
    jumps = exposure.jumps
    exposures = exposure.exposure(exposure.running_totals(estimate.sizes))
    parameters = cohort.layout.unpack(estimate.theta)
    found = np.empty(cohort.n_subjects)
    for nodes in quadratures(cohort, exposure.points, exposures, parameters, likelihood.rule, estimate.modes):
        found[nodes.batch.subjects] = nodes.log_likelihood

    # Under Efron's form, tied events share the jumps of their time equally.
    mean_log_size = np.bincount(jumps.distinct, np.log(estimate.sizes)) / np.bincount(jumps.distinct)
    outcome = cohort.of_baselines
    baseline = ((outcome.cause - 1) * cohort.n_strata + cohort.stratum)[outcome.event]
    at_events = mean_log_size[jumps.distinct[jumps.before(baseline, outcome.event_times)]]
    np.add.at(found, cohort.row_subject[outcome.event], at_events)

    assert cohort.late_subjects is not None
    own, denominators = np.split(found, [cohort.n_subjects - len(cohort.late_subjects)])
    own[cohort.late_subjects] -= denominators
    return own


def influence(maximum: Search) -> Array:
    """Return (subjects, theta): about how far each subject moves the estimate."""
    estimate = maximum.at.estimate
    information = maximum.at.information
    covariance = information.inverse_profile(maximum.step.is_free)

    def along(direction: Array) -> Array:
        sizes = estimate.sizes * np.exp(-information.solved_border @ direction)
        return subject_log_likelihoods(maximum.likelihood, Estimate(estimate.theta + direction, sizes, estimate.modes))

    columns = []
    for direction, variance in zip(covariance, np.diag(covariance)):
        step = DIFFERENCE_STEP / np.sqrt(variance) if variance > 0 else 1.0
        columns.append((along(step * direction) - along(-step * direction)) / (2 * step))
    return np.column_stack(columns)
