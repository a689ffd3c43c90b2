"""Starting values, and the first choice of time nodes."""

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.cohort import Cohort
from frequentist.joint.families import NUMPY
from frequentist.joint.jumps import Jumps
from frequentist.joint.louis import Estimate, Likelihood
from frequentist.joint.parameters import Parameters
from frequentist.joint.time_basis import TimeBasis, time_basis
from frequentist.joint.visits import Visits
from frequentist.numerics.newton import Maximum, maximise

# In standardised units: the sd of each marker's first effect, and of its others.
FIRST_SD = 0.7
OTHER_SD = 0.4
# A start needs only a rough regression.
ROUGH_DECREMENT = 1e-4
ROUGH_STEPS = 8
# The initial time nodes are accurate for a log hazard ratio of this size across a shape's range. A fit checks them.
PROBED_LOG_RATIO = 3
# Where the baselines start again in each state, the shapes are probed from these quantiles of the times of doing so.
PROBED_CLOCK_STARTS = (0.0, 0.75, 0.9, 1.0)


def first_basis(cohort: Cohort, jumps: Jumps) -> TimeBasis:
    """Return time nodes that follow the hazard's shapes in time."""
    clock_starts = np.unique(np.quantile(cohort.clock_start, PROBED_CLOCK_STARTS, method="nearest"))

    def shapes(times: Array) -> Array:
        return np.hstack([cohort.shapes(start + times) for start in clock_starts])

    return time_basis(jumps.reading_times, shapes, PROBED_LOG_RATIO)


def starting_parameters(cohort: Cohort) -> Parameters:
    """Start from regressions that ignore subjects, with no association."""
    layout = cohort.layout
    sds = np.full(layout.n_effects, OTHER_SD)
    sds[[spans.effects.start for spans in layout.markers]] = FIRST_SD
    unpenalised = map(cohort.unpenalised_visits, range(len(cohort.markers)))
    regressions = [pooled_regression(visits, ROUGH_DECREMENT, ROUGH_STEPS).x for visits in unpenalised]
    beta = np.zeros(layout.beta.stop)
    beta[~cohort.is_penalised[layout.beta]] = np.concatenate(regressions)
    return Parameters(
        beta=beta,
        gamma=np.zeros(layout.places(layout.gamma).shape),
        alpha=np.zeros(layout.places(layout.alpha).shape),
        root=np.diag(sds),
        phi=np.concatenate([visits.family.first_phi(visits.values) for visits in cohort.markers]),
    )


def starting_estimate(likelihood: Likelihood, theta: Array | None = None) -> Estimate:
    """Return `theta`, or else `starting_parameters`, with the Nelson-Aalen estimate of each baseline."""
    cohort = likelihood.cohort
    exposure = likelihood.exposure
    points = exposure.points
    relative_risk = cohort.sign[points.subject] * np.exp(cohort.offset[points.row])
    at_risk = exposure.to_jumps(np.tile(relative_risk[:, None, None], (1, cohort.n_causes, 1)))[:, 0]
    if theta is None:
        theta = cohort.layout.pack(starting_parameters(cohort))
    return Estimate(theta, exposure.jumps.events / at_risk)


def flat_beta(visits: Visits) -> Array:
    """Return the beta that comes nearest to giving every visit the pooled mean, at an average offset."""
    return np.linalg.lstsq(visits.fixed, np.full(len(visits), visits.pooled_level), rcond=None)[0]


def pooled_regression(visits: Visits, tolerance: float = 1e-13, max_steps: int = 100) -> Maximum:
    """Fit a marker's beta with no random effects, and with phi at its start."""
    family = visits.family
    phi = family.first_phi(visits.values)
    design = visits.fixed

    def objective(beta: Array) -> tuple[float, Array, Array]:
        eta = visits.fixed_predictor(beta)
        value = family.log_density(NUMPY, visits.values, visits.trials, eta, phi).sum()
        found = family.eta_derivatives(visits.values, visits.trials, eta, phi)
        return float(value), found.score @ design, design.T @ (design * np.abs(found.weight)[:, None])

    return maximise(objective, flat_beta(visits), tolerance=tolerance, max_iterations=max_steps)
