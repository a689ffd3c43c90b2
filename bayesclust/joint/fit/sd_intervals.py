"""Intervals for the sds that are near zero, and the associations that such an sd leaves unidentified."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesclust._types import Json
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.predict import estimates
from bayesclust.results.intervals import Profile
from bayesclust.results.quantity import Draws
from frequentist.arrays import Array
from frequentist.joint.sd_profile import sd_profile

# Satterthwaite's interval never reaches zero. It is used for a variance at least this many standard errors above zero;
# below that, the profile likelihood is.
PROFILE_BELOW_Z = 4.0
# An sd whose z against zero is below this has zero in its 95% interval.
CRITICAL_Z = float(special.ndtri(0.975))
# Below this z the data show almost no random effect, and its association is not identified. Above it the association's
# normal interval is wide, but has its nominal coverage.
MIN_IDENTIFIED_Z = 0.5
# An association does not depend on an effect whose standardised design is always smaller than this.
NEGLIGIBLE_DESIGN = 1e-8


@dataclass(frozen=True)
class SdIntervals:
    """The summary's `profiles`, and how far from zero the sds are that the associations rest on.

    `association_z` (associations,) is the largest z against zero among the sds of each one's effects.
    """

    profiles: list[Profile]
    association_z: Array

    @property
    def has_weak_association(self) -> bool:
        """Whether an association rests only on effects near zero, where Wald's test has next to no power."""
        return not (self.association_z >= PROFILE_BELOW_Z).all()

    def unidentified(self, encoding: JointEncoding) -> list[dict[str, Json]]:
        """Return the keys of the associations whose effects are all but zero.

        The data show such a one only through its product with the variance, so its interval is unbounded.
        """
        is_unidentified = np.tile(self.association_z < MIN_IDENTIFIED_Z, encoding.cohort.n_causes)
        return estimates.marked_keys(estimates.association_keys, encoding, is_unidentified)


def sd_intervals(encoding: JointEncoding, draws: Draws, *, has_sound_errors: bool) -> SdIntervals:
    """Profile each sd that is near zero by the delta-method `draws`; or every sd, if those errors are unreliable."""
    cohort = encoding.cohort
    parameters = cohort.layout.unpack(draws["theta"][0])
    variances = estimates.effect_sds(encoding, draws)
    with np.errstate(invalid="ignore"):
        distances = variances.centre() / variances.se() if has_sound_errors else np.zeros(len(variances))
    standardised_sds = np.sqrt(variances.centre()) / encoding.effect_unit

    profiles = []
    for marker, spans in enumerate(cohort.layout.markers):
        for term, effect in enumerate(range(spans.effects.start, spans.effects.stop)):
            if distances[effect] >= PROFILE_BELOW_Z:
                continue
            (keys,) = estimates.as_json(variances.keys.iloc[[effect]])
            try:
                with np.errstate(all="ignore"):
                    curve = sd_profile(cohort, parameters, marker, term).about(standardised_sds[effect])
            # SciPy gives a ValueError for numbers that are not finite.
            except (np.linalg.LinAlgError, ValueError):
                distances[effect] = 0.0
                profiles.append(whole_range(keys))
                continue
            distances[effect] = abs(curve.roots[0])
            profiles.append(Profile(keys, list(curve.sds * encoding.effect_unit[effect]), list(curve.roots)))

    # An effect that may not vary at all can have any correlation with another.
    first, second = estimates.correlated_pairs(encoding)
    is_unknown = np.minimum(distances[first], distances[second]) < CRITICAL_Z
    profiles += [whole_range(own) for own in estimates.marked_keys(estimates.correlation_keys, encoding, is_unknown)]
    return SdIntervals(profiles, _association_z(encoding, distances))


def whole_range(keys: dict[str, Json]) -> Profile:
    """Return a profile that rejects no value."""
    return Profile(keys, values=[0.0], roots=[0.0])


def _association_z(encoding: JointEncoding, distances: Array) -> Array:
    """Return, for each association, the largest of the `distances` of the effects in it; infinite if it has none."""
    cohort = encoding.cohort
    ended = np.flatnonzero(cohort.outcome.event)
    found = []
    for design in cohort.associations.designs(cohort.source_row[ended], cohort.outcome.time[ended]):
        own = distances[cohort.layout.markers[design.marker].effects]
        is_used = np.abs(design.random).max(axis=0) > NEGLIGIBLE_DESIGN
        found.append(own[is_used].max() if is_used.any() else np.inf)
    return np.array(found)
