"""Intervals for the sds that are near zero, and the associations that such an sd leaves unidentified."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesclust._types import Json
from bayesclust.joint.encoding import JointEncoding
from bayesclust.results.intervals import Profile
from frequentist.arrays import Array
from frequentist.joint.data import Cohort
from frequentist.joint.parameters import VARIANCE_FLOOR, Estimate
from frequentist.joint.sd_profile import sd_profile

# Satterthwaite's interval never reaches zero. It serves for a variance that is this many standard errors from there.
CLEAR_OF_ZERO = 4.0
# An sd that is nearer to zero than this has zero in its 95% interval.
HOLDS_ZERO = float(special.ndtri(0.975))
# Nearer than this, the data show next to no effect, and its association means nothing. Further out the association's
# normal interval is wide, and covers.
LEAST_DISTANCE = 0.5


@dataclass(frozen=True)
class SdIntervals:
    """The summary's `profiles`, and each random term's sd's `distances` from zero, as normal deviates."""

    profiles: list[Profile]
    distances: dict[str, float]

    def as_facts(self) -> dict[str, Json]:
        """Return what a fit keeps of these."""
        return {"profiles": [profile.as_fact() for profile in self.profiles], "sd_distances": self.distances}


def sd_intervals(encoding: JointEncoding, cohort: Cohort, estimate: Estimate, covariance: Array | None) -> SdIntervals:
    """Profile each sd that is not clear of zero. `covariance` starts with theta's; None if it cannot be trusted."""
    names = encoding.marker.random.names
    variances = np.diag(estimate.parameters.covariance)
    distances = np.zeros(len(names))
    if covariance is not None:
        rows, columns = np.tril_indices(len(names))
        distances = variances / np.sqrt(np.diag(covariance)[cohort.layout.covariance][rows == columns])

    profiles = []
    for term in np.flatnonzero(~(distances >= CLEAR_OF_ZERO)):
        # The solver stops a variance just above zero.
        sd = np.sqrt(variances[term]) if variances[term] >= 2 * VARIANCE_FLOOR else 0.0
        try:
            with np.errstate(all="ignore"):
                curve = sd_profile(cohort, estimate, int(term)).about(sd)
        except np.linalg.LinAlgError:
            distances[term] = 0.0
            profiles.append(_whole_range(f"sd({names[term]})"))
            continue
        distances[term] = abs(curve.roots[0])
        sds = curve.sds * encoding.marker.effect_unit[term]
        profiles.append(Profile({"part": "variance", "term": f"sd({names[term]})"}, list(sds), list(curve.roots)))

    # An effect that may not vary at all can have any correlation with another.
    for first, second in itertools.combinations(range(len(names)), 2):
        if min(distances[first], distances[second]) < HOLDS_ZERO:
            profiles.append(_whole_range(f"cor({names[first]}, {names[second]})"))
    return SdIntervals(profiles, dict(zip(names, distances.tolist())))


def _whole_range(term: str) -> Profile:
    """Return a profile that rejects no value."""
    return Profile({"part": "variance", "term": term}, values=[0.0], roots=[0.0])


def unidentified_associations(encoding: JointEncoding, facts: dict[str, Json]) -> list[str]:
    """Name the terms in the hazard whose sds are all but zero, by a fit's facts.

    The data show psi only through its product with the variance, so its interval is then unbounded.
    """
    distances = facts.get("sd_distances", {})
    return [name for name in encoding.association.names if distances.get(name, np.inf) < LEAST_DISTANCE]
