"""The checks that are made at a joint model's estimate, and the wording of their warnings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesclust._parallel import one_thread
from bayesclust._problems import BiasWarning, ConvergenceWarning, FitWarning, listing
from bayesclust._types import Json
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.fit import data_checks
from bayesclust.joint.fit.paper import PaperEstimator, general_theta
from bayesclust.joint.fit.sd_intervals import MIN_IDENTIFIED_Z, SdIntervals
from bayesclust.joint.fit.solution import Solution
from bayesclust.joint.predict import estimates
from bayesclust.results.checks import Check, tied_times_check
from bayesclust.results.quantity import Draws, Quantity, stack
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.joint import diagnostics
from frequentist.joint.em import likelihood_of, rough_maximum
from frequentist.joint.families import Family
from frequentist.joint.louis import Estimate, Likelihood
from frequentist.joint.ties import FORMS, Ties
from frequentist.joint.time_basis import MAX_TIME_ERROR

# A standardised variance below this is on the boundary, at zero.
BOUNDARY_VARIANCE = 1e-4
# A 95% interval covers 93% once its centre is off by this many standard errors.
TIES_BIAS_LIMIT = 0.4
# A standardised residual scale below this is treated as zero.
COLLAPSED_SCALE = 1e-3
# A 95% interval covers 90% once its centre is off by 0.65 standard errors. The MPLE can be off by more, because its
# shrunken estimates vary less than their errors say.
LAPLACE_ERROR_LIMIT = 0.85
LEVEL = 0.95
# Intervals cover 90% at a variance ratio of 1.4. Where large counts carry the excess, the ratio understates the harm.
DISPERSION_LIMIT = 1.2
# In a small study the ratio must also be this many standard errors above 1, which chance gives in about 1% of fits.
DISPERSION_Z = 2.5

_WHERE = {"longitudinal": "the outcome's model", "survival": "the hazard", "association": "the hazard"}
_USUAL_CAUSE = {
    "longitudinal": "a group's outcome never varies",
    "survival": "a group has no events",
    "association": "there are very few events",
}


@dataclass(frozen=True)
class Findings:
    """A fit's own `warnings` and its `checks`; and the keys of the terms `on_boundary`, which can have no error."""

    warnings: tuple[FitWarning, ...]
    checks: list[Check]
    on_boundary: list[dict[str, Json]]


def examine(
    encoding: JointEncoding,
    solution: Solution,
    draws: Draws,
    intervals: SdIntervals,
    *,
    asked_ties: Ties | None,
    asked_nodes: int | None,
) -> Findings:
    """Check a fit, given its delta-method `draws`. One that did not converge gets fewer checks."""
    ties = solution.jumps.ties
    has_separated_marker = any(keys["part"] == "longitudinal" for keys in solution.separated)
    checks = data_checks.of_fit(encoding, ties, has_separated_marker=has_separated_marker)
    effects, on_boundary = _effects_check(encoding, draws)
    checks += [_separation_check(solution.separated), effects]
    if len(encoding.association):
        checks.append(_association_check(encoding, intervals))
    if solution.time_error is not None:
        checks.append(_interpolation_check(solution.time_error))
    if not solution.converged:
        # A boundary is the usual cause, and its warning says so.
        return Findings(() if effects.warning else (_not_converged(encoding, solution, draws),), checks, on_boundary)

    theta = draws["theta"][0]
    if any(diagnostics.may_be_overdispersed(visits) for visits in encoding.cohort.markers):
        likelihood = likelihood_of(encoding.cohort, ties, solution.n_nodes)
        checks += _dispersion_checks(encoding, likelihood, Estimate(theta, solution.sizes))
    if asked_ties is not None and _shrinks_more_than_the_default(encoding, asked_ties):
        checks.append(_ties_check(encoding, solution, draws))
    warnings = [] if effects.warning else _numerical_warnings(solution, were_nodes_asked=asked_nodes is not None)
    warnings += [
        ConvergenceWarning(f"The estimate of {own.term!r} for {marker.name!r} is infinite. {own.remedy}")
        for (marker, own), is_at_bound in zip(encoding.ancillary, solution.is_at_bound)
        if is_at_bound
    ]
    on_boundary += estimates.marked_keys(estimates.ancillary_keys, encoding, solution.is_at_bound)
    return Findings(tuple(warnings), checks, on_boundary)


def posterior_checks(encoding: JointEncoding) -> list[Check]:
    """Return the checks of overdispersion, made at a rough fit."""
    if not any(diagnostics.may_be_overdispersed(visits) for visits in encoding.cohort.markers):
        return []
    # A posterior is often used because the fit diverges, so this one may overflow. Checks that are not finite are
    # dropped.
    with one_thread(), np.errstate(all="ignore"):
        search = rough_maximum(encoding.cohort)
        checks = _dispersion_checks(encoding, search.likelihood, search.at.estimate)
    return [check for check in checks if np.isfinite(check.value)]


def _in_words(keys: "pd.Series | dict[str, Json]") -> str:
    """Name a row of the summary."""
    within = [str(keys[name]) for name in ("marker", "cause") if not pd.isna(keys.get(name))]
    return f"{keys['term']} ({', '.join(within)})" if within else str(keys["term"])


def _not_converged(encoding: JointEncoding, solution: Solution, draws: Draws) -> FitWarning:
    remedy = "Leave out any method= or nodes=, or try fewer random terms or associations, or sample()."
    phi = draws["theta"][0, encoding.cohort.layout.phi]
    for (marker, own), value in zip(encoding.ancillary, phi):
        if own.kind == "scale" and np.exp(value) < COLLAPSED_SCALE:
            remedy = (
                f"The residual scale of {marker.name!r} is falling to zero, as when subjects repeat one value at most"
                " of their visits. Use family='normal' or 'ordinal'."
            )
    return ConvergenceWarning(f"The fit did not converge in {solution.iterations} steps. {remedy}")


def _numerical_warnings(solution: Solution, *, were_nodes_asked: bool) -> list[FitWarning]:
    if not solution.is_definite:
        message = (
            "Louis's information is not positive definite, so the standard errors are unreliable. Leave out any"
            " method=, or use bootstrap()."
        )
    elif solution.node_error > solution.node_tolerance:
        remedy = "Raise nodes=, or leave it out." if were_nodes_asked else "Remove a random term, or use sample()."
        message = (
            f"{solution.n_nodes} quadrature nodes may be too few: changing them moves the estimates by"
            f" {solution.node_error:.2g} standard errors. {remedy}"
        )
    else:
        return []
    return [ConvergenceWarning(message)]


def _separation_check(separated: list[dict[str, Json]]) -> Check:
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


def _effects_check(encoding: JointEncoding, draws: Draws) -> tuple[Check, list[dict[str, Json]]]:
    """Look for a covariance of the effects that is on its boundary. Return also the correlations with no errors."""
    covariance = estimates.effect_covariances(encoding, draws.point())[0]
    variances = np.diag(covariance)
    is_zero = variances < BOUNDARY_VARIANCE
    is_singular = np.linalg.eigvalsh(covariance[np.ix_(~is_zero, ~is_zero)]).min(initial=1.0) < BOUNDARY_VARIANCE

    sentences = []
    if is_zero.any():
        named = listing([_in_words(keys) for _, keys in estimates.sd_keys(encoding)[is_zero].iterrows()])
        sentences.append(f"A random-effect variance is at zero: {named}.")
    if is_singular:
        sentences.append(
            "The random effects' correlations are singular, as when one is at 1: an effect is a combination of the"
            " others. The correlations have no errors."
        )
    if sentences and len(encoding.association):
        sentences.append(
            "An association that rests on such an effect is not identified, and its errors are unreliable."
        )
    warning = None
    if sentences:
        warning = ConvergenceWarning(f"{' '.join(sentences)} Remove a random term, write it with ||, or use sample().")

    measure = "least eigenvalue of the standardised effects' covariance"
    check = Check("identified effects", measure, np.linalg.eigvalsh(covariance)[0], BOUNDARY_VARIANCE, warning)
    first, second = estimates.correlated_pairs(encoding)
    return check, estimates.marked_keys(
        estimates.correlation_keys, encoding, is_zero[first] | is_zero[second] | is_singular
    )


def _association_check(encoding: JointEncoding, intervals: SdIntervals) -> Check:
    distance = intervals.association_z.min()
    unidentified = intervals.unidentified(encoding)
    warning = None
    if unidentified:
        warning = ConvergenceWarning(
            f"The association of {listing(map(_in_words, unidentified))} is not identified, because the sd of the"
            f" random effect that it rests on may be zero (z = {distance:.2f}, under {MIN_IDENTIFIED_Z:.2f}). It has no"
            " standard error or p-value, and the hazard's other coefficients may be too large. Remove the random term"
            " or that association, or use sample()."
        )
    measure = "least z of an associated sd against zero"
    return Check("identified association", measure, distance, MIN_IDENTIFIED_Z, warning)


def _interpolation_check(error: float) -> Check:
    """Judge by how many standard errors finer time nodes would move a fit."""
    warning = None
    if error > MAX_TIME_ERROR:
        warning = ConvergenceWarning(
            f"Some subjects' hazards change too fast to be interpolated in time: finer steps would move the estimates"
            f" by about {error:.2g} standard errors. Leave the terms that depend on time out of association=, or use"
            " sample()."
        )
    return Check("interpolation in time", "error of the hazard, in standard errors", error, MAX_TIME_ERROR, warning)


def _dispersion_checks(encoding: JointEncoding, likelihood: Likelihood, estimate: Estimate) -> list[Check]:
    """Return a check for each marker of counts whose family fixes their variance."""
    return [
        _dispersion_check(dispersion, encoding.markers[number].name, encoding.markers[number].coding.family)
        for number, dispersion in diagnostics.dispersions(likelihood, estimate).items()
    ]


def _dispersion_check(dispersion: diagnostics.Dispersion, marker_name: str, family: Family) -> Check:
    """Judge how much more a marker's counts vary than their family allows."""
    limit = max(DISPERSION_LIMIT, 1 + DISPERSION_Z * dispersion.null_se)
    warning = None
    if dispersion.ratio > limit:
        other_family = "Use family='negative-binomial'"
        if family.takes_trials:
            other_family = "Model a transformed share with family='normal', or a rare count with 'negative-binomial'"
        warning = BiasWarning(
            f"The counts are overdispersed: given a subject's effects, {marker_name!r} has"
            f" {dispersion.ratio:.1f} times the variance that family={family.name!r} allows. Intervals"
            f" are then too narrow, the random effects' sd too large, and the association too small. {other_family};"
            " or add any missing term or random slope. A fit's bootstrap() widens the intervals, but leaves the bias."
        )
    return Check("overdispersion", "the counts' variance over the family's", dispersion.ratio, limit, warning)


def _shrinks_more_than_the_default(encoding: JointEncoding, ties: Ties) -> bool:
    # Events of different baselines are not tied, unless their times stand for intervals.
    are_tied = encoding.default_ties == "interval" or bool((encoding.jumps.events > 1).any())
    return are_tied and FORMS.index(encoding.default_ties) > FORMS.index(ties)


def _ties_check(encoding: JointEncoding, solution: Solution, draws: Draws) -> Check:
    """Judge a fit by its distance from that under the default form of ties, which shrinks effects less."""
    better = encoding.default_ties
    theta = draws["theta"][0]
    shift = diagnostics.shift_between_ties(encoding.cohort, theta, solution.sizes, solution.jumps.ties, better)
    keys, changes = estimates.coefficient_changes(encoding, theta, shift)
    coefficients = estimates.coefficients(encoding, draws).without_errors_for(solution.separated)
    with np.errstate(divide="ignore", invalid="ignore"):
        distances = np.nan_to_num(np.abs(changes) / coefficients.se(), posinf=0.0)
    worst = int(distances.argmax())
    jumps = encoding.jumps
    message = (
        f"Tied times shrink the hazard's coefficients and the associations, by about {distances[worst]:.1f} standard"
        f" errors for {_in_words(keys.iloc[worst])!r} ({keys['part'].iloc[worst]}): {jumps.events.sum():.0f} events"
        f" fall on {len(jumps.event_times)} times. Leave out any method= and ties=, or use fit(ties={better!r})."
    )
    measure = "the largest bias from tied times, in standard errors"
    return tied_times_check(measure, distances[worst], message, TIES_BIAS_LIMIT)


def _every_term(encoding: JointEncoding, draws: Draws) -> Quantity:
    parts = (estimates.coefficients, estimates.effect_sds, estimates.effect_correlations, estimates.ancillary)
    return stack([part(encoding, draws) for part in parts])


def _in_standard_errors(terms: Quantity, corrected: Array) -> Array:
    """Return how far each estimate is from its `corrected` value; 0 if it has no interval that could mislead.

    An sd's interval is asymmetric, so the standard error is read from the side of the interval that faces that value.
    """
    table = terms.table(LEVEL)
    estimate = table["estimate"].to_numpy()
    facing_limit = np.where(corrected > estimate, table["upper"], table["lower"])
    se = np.abs(facing_limit - estimate) / ndtri((1 + LEVEL) / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(np.abs(corrected - estimate) / se, posinf=0.0)


def laplace_check(estimator: PaperEstimator, solution: Solution, state: State, draws: Draws) -> Check:
    """Judge the MPLE by its distance from maximum likelihood, which grows as the subjects' information falls."""
    encoding = estimator.encoding
    stepped = general_theta(encoding, estimator.toward_maximum_likelihood(solution)[None])
    corrected = _every_term(encoding, Draws({"theta": stepped}, "fit")).natural()[0]
    terms = state.with_intervals(_every_term(encoding, draws).without_errors_for(solution.separated))
    distances = _in_standard_errors(terms, corrected)
    warning = None
    if distances.max() > LAPLACE_ERROR_LIMIT:
        worst = terms.keys.iloc[distances.argmax()]
        warning = BiasWarning(
            f"A subject's visits reveal {estimator.reliability(solution):.0%} of the variance of their effects, too"
            f" little for the MPLE: its estimate of {worst['term']!r} ({worst['part']}) is about {distances.max():.1f}"
            " standard errors from maximum likelihood. Leave out method=, for maximum likelihood."
        )
    measure = "the MPLE's largest distance from maximum likelihood, in standard errors"
    return Check("information in a cluster", measure, distances.max(), LAPLACE_ERROR_LIMIT, warning)
