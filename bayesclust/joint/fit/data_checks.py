"""The checks of a joint model's data that need no estimate, and the wording of their warnings."""

from collections.abc import Callable

import numpy as np

from bayesclust._problems import BiasWarning, ConvergenceWarning, DataError, listing
from bayesclust.data.whitening import columns_in_direction
from bayesclust.joint.data.curves import is_whitened
from bayesclust.joint.data.encoded_marker import EncodedMarker
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.results.checks import Check, tied_times_check
from frequentist.arrays import Array
from frequentist.joint import diagnostics
from frequentist.joint.start import pooled_regression
from frequentist.joint.ties import NEGLIGIBLE_BIAS, Ties, are_grouped, efron_bias, interval_bias
from frequentist.joint.visits import Visits

# A `residual_share` below this is zero up to rounding error.
LEAST_RESIDUAL_SHARE = 1e-6
# Fraction of events at time 0 that is tolerated: an isolated one does not show that times were rounded down.
MOST_EVENTS_AT_ZERO = 0.02
# With fewer at risk at an event, one jump of the baseline can be most of the cumulative hazard.
LEAST_AT_RISK = 5


def require_residual_variance(marker: EncodedMarker) -> None:
    """Refuse an outcome whose residual variance is zero, where the likelihood is infinite."""
    if marker.coding.family.is_standardised and diagnostics.has_zero_residuals(marker.visits):
        raise DataError(
            f"The formula gives every visit's {marker.name!r} exactly, so there is no residual"
            " variance to estimate. That happens when one value is copied to all of a subject's visits, or when a"
            " covariate is the outcome itself. Use the values as they were measured."
        )


def of_fit(encoding: JointEncoding, ties: Ties, *, has_separated_marker: bool) -> list[Check]:
    """Return the checks for a fit under this form of `ties`, which may have found a marker's coefficient infinite."""
    # A count's own variance is known from its mean, and shows even in a single visit.
    checks = [
        _identified_variances(marker.visits, key)
        for marker, key in zip(encoding.markers, encoding.marker_keys)
        if not diagnostics.may_be_overdispersed(marker.visits)
    ]
    if encoding.cohort.entry.any():
        checks.append(_early_risk_sets(encoding))
    if ties == "interval":
        checks += rounding_checks(encoding.outcome.event_times, encoding.cohort.shapes)
    checks += _small_strata_checks(encoding, ties) if encoding.course is None else coarse_course_checks(encoding)
    if not has_separated_marker:
        followed = {call.marker for call in encoding.association.written.calls.values()}
        checks += [
            _separated_visits(encoding.markers[number], encoding.cohort.unpenalised_visits(number))
            for number in sorted(followed)
            if not encoding.markers[number].coding.family.is_standardised
        ]
    return checks


def _identified_variances(visits: Visits, marker_name: str | None) -> Check:
    """Check that a marker's visits separate its random effects from residual error. One of several markers is named."""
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


def _separated_visits(marker: EncodedMarker, unpenalised: Visits) -> Check:
    """Look for a coefficient that the visits alone would make infinite, and that only the hazard keeps finite."""
    coding = marker.coding
    spread = np.sqrt((coding.fixed.values**2).mean(axis=0))
    to_user = coding.fixed_transform[:, is_whitened(coding.fixed)]
    terms = columns_in_direction(pooled_regression(unpenalised).diverging, to_user, spread, coding.fixed.names)
    warning = None
    if terms:
        warning = BiasWarning(
            f"In a group given by {listing(terms)}, {marker.name!r} is always at one end of its range, so the visits"
            " put that group's trajectory at infinity. The fit keeps it finite only by shrinking the association. Merge"
            " the group with another, or leave those subjects out."
        )
    return Check("separated visits", "coefficients that the visits alone make infinite", len(terms), 0, warning)


def _small_strata_checks(encoding: JointEncoding, ties: Ties) -> list[Check]:
    """Check that some form of ties suits coarse times. None does if few are at risk together."""
    outcome = encoding.outcome
    if ties == "breslow" or not are_grouped(outcome.event_times):
        return []
    stratum = encoding.cohort.stratum[encoding.cohort.last_rows]
    least = min(efron_bias(outcome.event_times), interval_bias(outcome, stratum))
    message = (
        "Times are coarse, and few are at risk together, as in small strata. Efron's form then shrinks a strong effect"
        f" on the hazard, and the interval form inflates it, both by about {least:.1f} standard errors or more. Use"
        " finer times or larger strata."
    )
    return [tied_times_check("the least bias of any form of ties, in standard errors", least, message)]


def coarse_course_checks(encoding: JointEncoding) -> list[Check]:
    """Check that times are fine enough, where follow-up goes on after an event and so they cannot be intervals."""
    event_times = encoding.cohort.of_baselines.event_times
    if encoding.course is None or not are_grouped(event_times):
        return []
    bias = efron_bias(event_times)
    message = (
        "Times are coarse, and with several events in a subject they are not taken as intervals. That shrinks a strong"
        f" effect on a hazard, by about {bias:.1f} standard errors. Use finer times."
    )
    return [tied_times_check("the bias from coarse times, in standard errors", bias, message)]


def rounding_checks(event_times: Array, shapes: Callable[[Array], Array]) -> list[Check]:
    """Check that coarse times may be the ends of their intervals, if the associations' `shapes` change with time."""
    if efron_bias(event_times) <= NEGLIGIBLE_BIAS or not np.ptp(shapes(np.unique(event_times)), axis=0).any():
        return []
    share = float((event_times == 0).mean())
    warning = None
    if share > MOST_EVENTS_AT_ZERO:
        warning = BiasWarning(
            f"Times are coarse, and {share:.0%} of the events are at 0, so they were not rounded up. Each is taken as"
            " the end of its interval, which reads the trajectories too early and biases the associations. The data"
            " cannot say by how much. Add a unit to times that were rounded down, or half of one if they were rounded"
            " to the nearest."
        )
    return [Check("rounding", "share of coarse event times that are 0", share, MOST_EVENTS_AT_ZERO, warning)]


def _early_risk_sets(encoding: JointEncoding) -> Check:
    """Look for events at which few have entered yet, though many do later."""
    outcome = encoding.outcome
    times = np.unique(encoding.outcome.event_times)
    n_entered = np.searchsorted(np.sort(outcome.start), times, side="left")
    at_risk = n_entered - np.searchsorted(np.sort(outcome.time), times, side="left")
    is_early = n_entered < len(outcome) / 2
    least = int(at_risk[is_early].min(initial=len(outcome)))
    warning = None
    if least < LEAST_AT_RISK:
        last = times[is_early & (at_risk < LEAST_AT_RISK)].max()
        warning = BiasWarning(
            f"As few as {least} subjects are at risk at events up to time {last:g}, when most have yet to enter. The"
            " baseline hazard is unstable there, and so is any risk from an earlier landmark. Start follow-up after"
            " that time, or use sample()."
        )
    return Check(
        "early risk sets", "fewest at risk at an event, before half have entered", least, LEAST_AT_RISK, warning
    )
