"""What a fit says of infinite coefficients: their names, and the predictions that rest on them."""

from dataclasses import dataclass

import numpy as np

from bayesclust.data.formula.design import Design
from bayesclust.data.whitening import blame
from bayesclust.joint.encoding import JointEncoding
from frequentist.arrays import Array
from frequentist.joint.separation import LEAST_REACH

# In standardised units, a coefficient with this variance is running away.
RUNAWAY_VARIANCE = 400


@dataclass(frozen=True)
class _Part:
    """One part's coefficients: how they were standardised, and their `infinite` directions and `covariance` there."""

    design: Design
    columns: Array
    transform: Array
    infinite: Array
    covariance: Array

    def unbounded_terms(self) -> list[str]:
        """Name the columns that an infinite direction moves, or else those in a direction of huge variance."""
        spread = np.sqrt((self.columns**2).mean(axis=0))
        reach = np.linalg.norm(self.transform @ self.infinite, axis=1) * spread
        names = [self.design.names[column] for column in np.flatnonzero(reach > LEAST_REACH)]
        # A coefficient can also run away together with the random effects, which no fixed direction shows.
        variances = np.diag(self.covariance)
        if variances.max(initial=0.0) > RUNAWAY_VARIANCE:
            names += blame(self.covariance[variances.argmax()], self.transform, spread, self.design.names)
        return list(dict.fromkeys(names))


def unbounded_coefficients(encoding: JointEncoding, covariance: Array) -> list[dict[str, str]]:
    """Return the keys of the coefficients that the data do not bound. `covariance` starts with that of theta."""
    layout = encoding.cohort.layout
    marker = encoding.marker
    hazard = encoding.hazard
    parts = {
        "longitudinal": _Part(
            design=marker.fixed,
            columns=marker.fixed.values,
            transform=marker.fixed_transform,
            infinite=encoding.separation.marker.infinite,
            covariance=covariance[layout.beta, layout.beta],
        ),
        "survival": _Part(
            design=hazard.design,
            columns=hazard.design.values - hazard.centre,
            transform=hazard.transform,
            infinite=encoding.separation.hazard.infinite,
            covariance=covariance[layout.gamma, layout.gamma],
        ),
    }
    found = [{"part": name, "term": term} for name, part in parts.items() for term in part.unbounded_terms()]
    if not encoding.separation.hazard.is_at_limit:
        # The covariates alone tell who has each event, which leaves nothing for the effects to explain.
        found += [{"part": "association", "term": term} for term in encoding.association.names]
    return found


@dataclass(frozen=True)
class InfiniteDirections:
    """The hazards and the means that rest on the infinite coefficients of a fit of the paper's model."""

    encoding: JointEncoding

    def in_hazards(self, covariates: Array, stratum: Array) -> Array:
        """Mark the log hazards (rows, 1) that have no finite estimate. `covariates` are standardised.

        The baseline takes up whatever the infinite directions add at a stratum's events. So a row's hazard is finite
        only if it lies as far along those directions as each of those events does.
        """
        cohort = self.encoding.cohort
        directions = self.encoding.separation.hazard
        is_unbounded = np.zeros(len(stratum), bool)
        for own in np.intersect1d(stratum, self.encoding.risk_sets.stratum):
            at_events = cohort.covariates[cohort.outcome.event & (cohort.stratum == own)]
            events_differ = directions.reaches_infinity(at_events - at_events[0]).any()
            rows = stratum == own
            is_unbounded[rows] = events_differ | directions.reaches_infinity(covariates[rows] - at_events[0])
        return is_unbounded[:, None]

    def in_marker(self, number: int, fixed: Array) -> Array:
        """Mark the rows of the marker's standardised design (..., fixed) whose predictor has no finite estimate."""
        return self.encoding.separation.marker.reaches_infinity(fixed)
