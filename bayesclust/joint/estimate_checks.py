"""Checks of a joint fit's own estimate: that it is finite, identified, and computed finely enough in time."""

from bayesclust._problems import ConvergenceWarning, DataError, listing
from bayesclust._types import Json
from bayesclust.joint.encoded_marker import EncodedMarker
from bayesclust.joint.encoding import JointEncoding
from bayesclust.joint.sd_intervals import LEAST_DISTANCE, unidentified_associations
from bayesclust.results.checks import Check
from bayesclust.results.state import State
from frequentist.joint import diagnostics
from frequentist.joint.refinement import HARMFUL_TIME_ERROR
from frequentist.joint.visits import Visits

# A share under this is zero but for rounding.
LEAST_RESIDUAL_SHARE = 1e-6

_WHERE = {"longitudinal": "the outcome's model", "survival": "the hazard", "association": "the hazard"}
_USUAL_CAUSE = {
    "longitudinal": "a group's outcome never varies",
    "survival": "a group has no events",
    "association": "there are very few events",
}


def require_noise(marker: EncodedMarker) -> None:
    """Refuse an outcome whose residual variance is zero, where the likelihood is infinite."""
    if marker.coding.family.is_standardised and diagnostics.leaves_no_noise(marker.visits):
        raise DataError(
            f"The formula gives every visit's {marker.name!r} exactly, so there is no residual"
            " variance to estimate. That happens when one value is copied to all of a subject's visits, or when a"
            " covariate is the outcome itself. Use the values as they were measured."
        )


def estimate_checks(encoding: JointEncoding, state: State) -> list[Check]:
    """Return the checks that apply to this fit, from the facts that it recorded."""
    checks = [separation_check(state.facts["separated"])]
    # A count's own variance is known from its mean, and shows even in a single visit.
    if not diagnostics.may_be_overdispersed(encoding.cohort.marker):
        checks.append(identified_variances(encoding.cohort.marker))
    if encoding.association.names:
        checks.append(_identified_association(encoding, state))
    if not encoding.risk_sets.basis.is_exact:
        checks.append(interpolation_check(state.facts["time_error"]))
    return checks


def separation_check(separated: list[dict[str, Json]]) -> Check:
    """Warn of the coefficients with these keys, which are infinite."""
    sentences = []
    for part, where in _WHERE.items():
        own = [keys for keys in separated if keys["part"] == part]
        owners = [keys.get("marker" if part == "longitudinal" else "cause") for keys in own]
        for owner in dict.fromkeys(owners):
            terms = listing([keys["term"] for keys, its_owner in zip(own, owners) if its_owner == owner])
            place = where if owner is None else f"{where} of {owner!r}"
            sentences.append(
                f"The coefficient of {terms} is running to infinity in {place}, as when {_USUAL_CAUSE[part]}."
            )
    warning = None
    if sentences:
        warning = ConvergenceWarning(
            f"{' '.join(sentences)} Such a term has no standard error or p-value, and a prediction that rests on it"
            " has no interval. Remove the term, merge the group with another, or use sample()."
        )
    return Check("separation", "coefficients with no finite estimate", len(separated), 0, warning)


def identified_variances(visits: Visits, marker_name: str | None = None) -> Check:
    """Check that a marker's visits can tell its effects from noise. One of several markers is named."""
    share = diagnostics.residual_share(visits)
    whose = "" if marker_name is None else f" of {marker_name!r}"
    warning = None
    if share < LEAST_RESIDUAL_SHARE:
        warning = ConvergenceWarning(
            f"The visits{whose} cannot tell the random effects from a visit's own noise, as when everyone has one"
            " visit, or has two at the same times and a random slope. The sds, the association and their intervals are"
            " then not to be trusted. Remove a random term; or, with one visit each, use the outcome as a covariate in"
            " a Cox model."
        )
    measure = "share of a visit's noise that the effects cannot imitate"
    return Check("identified variances", measure, share, LEAST_RESIDUAL_SHARE, warning)


def _identified_association(encoding: JointEncoding, state: State) -> Check:
    distance = min(state.facts["sd_distances"][name] for name in encoding.association.names)
    unidentified = unidentified_associations(encoding, state.facts)
    warning = None
    if unidentified:
        warning = ConvergenceWarning(
            f"The association of {listing(unidentified)} is not identified, because that random effect's sd may be"
            f" zero (z = {distance:.2f}, under {LEAST_DISTANCE:.2f}). It has no standard error or p-value, and the"
            " hazard's other coefficients may be too large. Remove the random term, leave it out of association=, or"
            " use sample()."
        )
    measure = "least z of an associated sd against zero"
    return Check("identified association", measure, distance, LEAST_DISTANCE, warning)


def interpolation_check(error: float) -> Check:
    """Judge by how many standard errors finer time nodes would move a fit."""
    warning = None
    if error > HARMFUL_TIME_ERROR:
        warning = ConvergenceWarning(
            f"Some subjects' hazards change too fast to be interpolated in time: finer steps would move the estimates"
            f" by about {error:.2g} standard errors. Leave the terms that depend on time out of association=, or use"
            " sample()."
        )
    return Check("interpolation in time", "error of the hazard, in standard errors", error, HARMFUL_TIME_ERROR, warning)
