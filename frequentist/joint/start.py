"""Starting values for both estimators. The paper gives none."""

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.data import Cohort, Marker
from frequentist.joint.families import NUMPY
from frequentist.joint.parameters import Estimate, Parameters
from frequentist.joint.risk_sets import RiskSets
from frequentist.numerics.newton import Maximum, maximise

# The first effect's variance, where the family has no dispersion to measure it by.
FIRST_VARIANCE = 0.5
# Each other effect's variance, as a share of the first's.
OTHER_VARIANCE_SHARE = 0.3
# A start needs only a rough regression.
ROUGH_DECREMENT = 1e-4
ROUGH_STEPS = 8


def starting_values(cohort: Cohort, risk_sets: RiskSets) -> Estimate:
    """Start from a regression that ignores subjects, and from the Nelson-Aalen estimate."""
    marker = cohort.marker
    beta = pooled_regression(marker, ROUGH_DECREMENT, ROUGH_STEPS).x
    if marker.family.has_dispersion:
        # Half of what the regression leaves goes to the visits, and half to the first effect.
        residuals = marker.family.pearson_residuals(marker.values, marker.trials, marker.fixed_predictor(beta))
        dispersion = float(np.var(residuals)) / 2
        first_variance = dispersion
    else:
        dispersion = 1.0
        first_variance = FIRST_VARIANCE
    variances = np.full(cohort.n_terms, OTHER_VARIANCE_SHARE * first_variance)
    variances[0] = first_variance
    parameters = Parameters(
        beta=beta,
        gamma=np.zeros(cohort.covariates.shape[1]),
        psi=np.zeros(cohort.association.n_associated),
        covariance=np.diag(variances),
        dispersion=dispersion,
    )
    relative_risk = np.exp(cohort.log_relative_risk(parameters.gamma))
    total_at_risk = risk_sets.at_risk(np.tile(relative_risk[:, None], risk_sets.n_time_nodes))
    modes = np.zeros((cohort.n_subjects, cohort.n_terms))
    return Estimate(parameters, risk_sets.events / total_at_risk, modes, iterations=0)


def pooled_regression(marker: Marker, tolerance: float = 1e-13, max_steps: int = 100) -> Maximum:
    """Fit beta (fixed,) in the generalised linear model with no random effects."""
    design = marker.fixed

    def objective(beta: Array) -> tuple[float, Array, Array]:
        eta = marker.fixed_predictor(beta)
        value = marker.family.log_kernel(NUMPY, marker.values, marker.trials, eta, 1.0).sum()
        visits = marker.derivatives(eta, 1.0)
        return float(value), visits.score @ design, design.T @ (design * visits.weight[:, None])

    flat_beta = np.linalg.lstsq(design, np.full(len(marker), marker.pooled_predictor), rcond=None)[0]
    return maximise(objective, flat_beta, tolerance=tolerance, max_iterations=max_steps)
