"""Starting values for both estimators. The paper gives none."""

import numpy as np

from frequentist.joint.paper.data import Cohort
from frequentist.joint.paper.parameters import Estimate, Parameters
from frequentist.joint.paper.risk_sets import RiskSets
from frequentist.joint.start import ROUGH_DECREMENT, ROUGH_STEPS, pooled_regression

# The first effect's variance, where the family has no dispersion to measure it by.
FIRST_VARIANCE = 0.5
# Each other effect's variance, as a share of the first's.
OTHER_VARIANCE_SHARE = 0.3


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
