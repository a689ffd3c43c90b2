"""The score test that the hazard's coefficients and the associations are constant in time. Not from the paper.

Each that is tested is joined by its product with g(t), whose coefficient is zero. The score and Louis's information are
those of the joint likelihood, so the test allows for the trajectories' being estimated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from frequentist.arrays import Array
from frequentist.joint import em
from frequentist.joint.cohort import AssociationDesign, Cohort
from frequentist.joint.louis import Estimate
from frequentist.joint.terms import TimeVaryingTerm
from frequentist.survival.drift import DriftScore

# The hazard is interpolated in time, so g must be smooth. It is drawn through this many quantiles of the event times.
KNOTS = 11


@dataclass(frozen=True)
class _WithDrift:
    """A `cohort`'s associations; then g(t) times some of its `covariates`, and some of its `associations`."""

    cohort: Cohort
    g: Callable[[Array], Array]
    covariates: Array
    associations: Array

    @property
    def time_varying(self) -> Sequence[TimeVaryingTerm]:
        return self.cohort.associations.time_varying

    def __len__(self) -> int:
        return len(self.cohort.associations) + len(self.covariates) + len(self.associations)

    def designs(self, rows: Array, times: Array) -> list[AssociationDesign]:
        cohort = self.cohort
        g = self.g(times)
        fitted = cohort.associations.designs(rows, times)
        by_source = np.argsort(cohort.source_row)
        covariates = cohort.covariates[by_source[np.searchsorted(cohort.source_row[by_source], rows)]][
            :, self.covariates
        ]
        no_fixed = np.zeros((len(rows), cohort.markers[0].fixed.shape[1]))
        no_random = np.zeros((len(rows), cohort.markers[0].random.shape[1]))
        of_covariates = [AssociationDesign(0, g * covariate, no_fixed, no_random) for covariate in covariates.T]
        of_associations = [
            AssociationDesign(own.marker, g * own.constant, g[:, None] * own.fixed, g[:, None] * own.random)
            for own in (fitted[number] for number in self.associations)
        ]
        return [*fitted, *of_covariates, *of_associations]

    def shapes(self, times: Array) -> Array:
        return np.column_stack([self.cohort.associations.shapes(times), self.g(times)])


def _smoothed(g: Callable[[Array], Array], event_times: Array) -> Callable[[Array], Array]:
    """Return a smooth function that follows g, standardised over the events."""
    knots = np.unique(np.quantile(event_times, np.linspace(0, 1, KNOTS), method="inverted_cdf"))
    at_events = g(event_times)
    return PchipInterpolator(knots, (g(knots) - at_events.mean()) / at_events.std())


def drift_score(
    cohort: Cohort, maximum: em.Search, g: Callable[[Array], Array], covariates: Array, associations: Array
) -> DriftScore:
    """Return the score at a `maximum` of the cohort's likelihood: of gamma and then of alpha, each cause by cause.

    `covariates` and `associations` number those that are tested.
    """
    drifting = _WithDrift(cohort, _smoothed(g, cohort.outcome.event_times), covariates, associations)
    wider = replace(cohort, associations=drifting)
    layout = wider.layout
    n_associations = len(cohort.associations)
    n_covariates = len(covariates)
    drifts = layout.places(layout.alpha)[:, n_associations:]
    tested = np.concatenate([drifts[:, :n_covariates].ravel(), drifts[:, n_covariates:].ravel()])
    fitted = np.setdiff1d(np.arange(layout.size), tested)

    estimate = maximum.at.estimate
    theta = np.zeros(layout.size)
    theta[fitted] = estimate.theta
    likelihood = em.likelihood_of(wider, maximum.likelihood.exposure.jumps.ties, maximum.likelihood.rule.size)
    at = em.Search.of(likelihood, Estimate(theta, estimate.sizes, estimate.modes)).at

    order = np.concatenate([fitted[maximum.step.is_free], tested])
    score = at.theta_score - at.jump_score @ at.information.solved_border
    return DriftScore.efficient(
        score[order], at.information.profile[np.ix_(order, order)], len(order) - len(tested), None
    )
