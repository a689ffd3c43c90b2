"""The baselines and predictions of a joint fit that rest on an infinite coefficient."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from bayesclust._types import Json
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.predict import estimates
from bayesclust.results.intervals import rows_with
from frequentist.arrays import Array

# A row depends on a divergent direction if its component along it exceeds this, in units of its columns' spread.
DIRECTION_TOLERANCE = 1e-6
# Infinite coefficients that add this much to a visit's linear predictor have put its mean at the end of its range.
SATURATED_PREDICTOR = 8.0


@dataclass(frozen=True)
class InfiniteCoefficients:
    """The coefficients of a fit that have these `keys` in its summary, whose estimate is `theta`."""

    encoding: JointEncoding
    keys: Sequence[Mapping[str, Json]]
    theta: Array

    def _among(self, keys: pd.DataFrame) -> Array:
        return np.any([rows_with(keys, own) for own in self.keys], axis=0)

    def _of_marker(self, number: int) -> Array:
        ends = np.cumsum([len(marker.coding.fixed.names) for marker in self.encoding.markers])
        return np.split(self._among(estimates.marker_keys(self.encoding)), ends)[number]

    def in_hazards(self, covariates: Array, stratum: Array) -> Array:
        """Mark the log hazards (rows, causes) that have no finite estimate. `covariates` are standardised.

        A baseline absorbs whatever the infinite coefficients add at its events. So a row's hazard is finite only if
        they add the same to it as to each of those.
        """
        encoding = self.encoding
        cohort = encoding.cohort
        by_cause = (cohort.n_causes, -1)
        is_infinite = self._among(estimates.hazard_keys(encoding)).reshape(by_cause)
        through_markers = self._among(estimates.association_keys(encoding)).reshape(by_cause).any(axis=1)
        through_markers |= any(self._of_marker(own.marker).any() for own in encoding.association.associations)

        to_columns = np.linalg.inv(encoding.hazard.transform) / encoding.hazard.design.values.std(axis=0)
        is_unbounded = np.tile(through_markers, (len(stratum), 1))
        for cause in np.flatnonzero(is_infinite.any(axis=1)):
            to_infinite = to_columns[:, is_infinite[cause]]
            is_event = cohort.outcome.cause == cause + 1
            for own in np.intersect1d(stratum, cohort.stratum[is_event]):
                at_events = cohort.covariates[is_event & (cohort.stratum == own), : len(to_columns)] @ to_infinite
                rows = covariates[stratum == own, : len(to_columns)] @ to_infinite
                is_unbounded[stratum == own, cause] |= _leaves_span(rows - at_events[0], at_events - at_events[0])
        return is_unbounded

    def in_marker(self, number: int, fixed: Array) -> Array:
        """Mark the rows of a marker's standardised design (..., fixed) whose predictor has no finite estimate."""
        coding = self.encoding.markers[number].coding
        is_infinite = self._of_marker(number)
        if not is_infinite.any():
            return np.zeros(fixed.shape[:-1], bool)
        beta = self.theta[self.encoding.cohort.layout.markers[number].beta]
        seen = coding.fixed.values[:, is_infinite]
        is_finite = np.abs(seen @ coding.beta_to_user(beta)[is_infinite]) < SATURATED_PREDICTOR * coding.unit
        spread = np.sqrt((seen**2).mean(axis=0))
        columns = (fixed[..., : len(is_infinite)] @ np.linalg.inv(coding.fixed_transform))[..., is_infinite]
        return _leaves_span(columns / spread, seen[is_finite] / spread)


def _leaves_span(rows: Array, finite: Array) -> Array:
    """Mark the `rows` (..., columns) that are no combination of the `finite` ones; all, if those have full rank."""
    values, vectors = linalg.eigh(finite.T @ finite / max(len(finite), 1))
    directions = vectors[:, values < DIRECTION_TOLERANCE**2]
    if not directions.size:
        return np.ones(rows.shape[:-1], bool)
    return np.linalg.norm(rows @ directions, axis=-1) > DIRECTION_TOLERANCE
