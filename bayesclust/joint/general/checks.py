"""The checks that are made with a general joint fit, and the wording of their warnings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._parallel import one_thread
from bayesclust._problems import BiasWarning, ConvergenceWarning, FitWarning, listing
from bayesclust._types import Json
from bayesclust.data.whitening import blame
from bayesclust.joint.checks import dispersion_check, rounding_checks, small_strata_checks
from bayesclust.joint.encoded_marker import EncodedMarker
from bayesclust.joint.estimate_checks import identified_variances, interpolation_check, separation_check
from bayesclust.joint.estimation import default_ties, too_few_nodes
from bayesclust.joint.general import estimates
from bayesclust.joint.general.encoding import GeneralEncoding
from bayesclust.results.checks import Check
from bayesclust.results.quantity import Draws, Quantity, visible
from frequentist.arrays import Array
from frequentist.joint.diagnostics import may_be_overdispersed
from frequentist.joint.general import diagnostics
from frequentist.joint.general.em import Maximum, Search, rough_maximum
from frequentist.joint.general.start import pooled_regression
from frequentist.joint.ties import FORMS, Ties

# A coefficient is infinite if the last step moves it by this share of what it moves the one that runs fastest.
RUNAWAY_SHARE = 0.1
# An effect may not exist if its sd is within this many standard errors of zero.
LEAST_SD_DISTANCE = 1.0
# With an eigenvalue under this, a correlation matrix is singular for every purpose.
LEAST_EIGENVALUE = 1e-4
# A 95% interval covers 93% once its centre is off by this many standard errors.
TIES_BIAS_LIMIT = 0.4
# In standardised units, a residual scale that means zero.
COLLAPSED_SCALE = 1e-3
# With fewer at risk at an event, one jump of the baseline can be most of the cumulative hazard.
LEAST_AT_RISK = 5


@dataclass(frozen=True)
class Findings:
    """What a fit's checks found.

    Attributes
    ----------
    separated, on_boundary
        The keys of the coefficients that are infinite, and of the other terms that can have no standard error.
    """

    warnings: tuple[FitWarning, ...]
    checks: list[Check]
    separated: list[dict[str, Json]]
    on_boundary: list[dict[str, Json]]


def examine(
    encoding: GeneralEncoding, maximum: Maximum, draws: Draws, ties: Ties | None, nodes: int | None
) -> Findings:
    """Check a fit, whose delta method has these `draws`. One that did not converge gets only the checks of its data.

    `ties` and `nodes` are what the user asked for, if anything.
    """
    search = maximum.search
    checks = [
        identified_variances(marker.visits, marker.name if len(encoding.markers) > 1 else None)
        for marker in encoding.markers
        if not may_be_overdispersed(marker.visits)
    ]
    if encoding.cohort.entry.any():
        checks.append(_early_risk_sets(encoding))
    form = search.likelihood.exposure.jumps.ties
    if form == "interval":
        checks += rounding_checks(encoding.outcome.event_times, encoding.cohort.associations.shapes)
    checks += small_strata_checks(encoding, form)
    separated = _infinite_coefficients(encoding, search, draws) if search.converged else []
    if not any(keys["part"] == "longitudinal" for keys in separated):
        checks += [_separated_visits(marker) for marker in encoding.markers if not marker.coding.family.is_standardised]
    if not search.converged:
        return Findings((_not_converged(encoding, search),), checks, [], [])

    sds, unsure_correlations = _effects_check(encoding, draws)
    held_warnings, held = _held_ancillary(encoding, search)
    checks += [separation_check(separated), sds, *dispersion_checks(encoding, search)]
    if not search.likelihood.exposure.basis.is_exact:
        checks.append(interpolation_check(maximum.time_error))
    better_ties = _better_form(encoding, ties)
    if better_ties is not None:
        checks.append(_ties_check(encoding, search, draws, better_ties))
    warnings = (*_numerical_warnings(maximum, nodes), *held_warnings)
    return Findings(warnings, checks, separated, unsure_correlations + held)


def _as_json(keys: pd.DataFrame) -> list[dict[str, Json]]:
    shown = visible(keys).astype(object)
    return [
        {str(name): None if pd.isna(value) else value for name, value in row.items()} for _, row in shown.iterrows()
    ]


def _in_words(keys: pd.Series) -> str:
    """Name a row of the summary."""
    within = [str(keys[name]) for name in ("marker", "cause") if not pd.isna(keys.get(name))]
    return f"{keys['term']} ({', '.join(within)})" if within else str(keys["term"])


def _not_converged(encoding: GeneralEncoding, search: Search) -> FitWarning:
    remedy = "Leave out any nodes=, or try fewer random terms or associations, or sample()."
    phi = search.at.estimate.theta[encoding.cohort.layout.phi]
    for (marker, own), value in zip(encoding.ancillary, phi):
        if own.kind == "scale" and np.exp(value) < COLLAPSED_SCALE:
            remedy = (
                f"The residual scale of {marker.name!r} is falling to zero, as when subjects repeat one value at most"
                " of their visits. Use family='normal' or 'ordinal'."
            )
    return ConvergenceWarning(f"The fit did not converge in {search.iterations} steps. {remedy}")


def _separated_visits(marker: EncodedMarker) -> Check:
    """Look for a coefficient that the visits alone would make infinite, and that only the hazard holds back."""
    coding = marker.coding
    spread = np.sqrt((coding.fixed.values**2).mean(axis=0))
    terms = blame(pooled_regression(marker.visits).diverging, coding.fixed_transform, spread, coding.fixed.names)
    warning = None
    if terms:
        warning = BiasWarning(
            f"In a group given by {listing(terms)}, {marker.name!r} is always at one end of its range, so the visits"
            " put that group's trajectory at infinity. The fit keeps it finite only by shrinking the association. Merge"
            " the group with another, or leave those subjects out."
        )
    return Check("separated visits", "coefficients that the visits alone make infinite", len(terms), 0, warning)


def _numerical_warnings(maximum: Maximum, nodes: int | None) -> list[FitWarning]:
    search = maximum.search
    if not search.at.information.is_definite(search.step.is_free):
        message = (
            "Louis's information is not positive definite, so the standard errors are unreliable. Use bootstrap()."
        )
        return [ConvergenceWarning(message)]
    if maximum.node_error > maximum.node_tolerance:
        return [too_few_nodes(search.likelihood.rule.size, maximum.node_error, were_asked=nodes is not None)]
    return []


def _stepped(encoding: GeneralEncoding, draws: Draws, step: Array) -> Quantity:
    """Return the coefficients at the estimate, and then after a `step` in theta."""
    theta = draws["theta"][0]
    return estimates.coefficients(encoding, Draws({"theta": np.array([theta, theta + step])}, "bootstrap"))


def _infinite_coefficients(encoding: GeneralEncoding, search: Search, draws: Draws) -> list[dict[str, Json]]:
    """Name the user's coefficients that make up a last step which gains nothing, and yet is long."""
    if not search.running_away.any():
        return []
    stepped = _stepped(encoding, draws, search.running_away)
    markers = [marker.coding for marker in encoding.markers]
    n_causes = encoding.cohort.n_causes
    # How far a coefficient of 1 moves its standardised linear predictor.
    reach = [
        *(np.sqrt((marker.fixed.values**2).mean(axis=0)) / marker.unit for marker in markers),
        np.tile(encoding.hazard.design.values.std(axis=0), n_causes),
        np.tile(1 / encoding.association.alpha_unit, n_causes),
    ]
    moved = np.abs(np.diff(stepped.values, axis=0)[0]) * np.concatenate(reach)
    return _as_json(stepped.keys[moved > RUNAWAY_SHARE * moved.max()])


def _effects_check(encoding: GeneralEncoding, draws: Draws) -> tuple[Check, list[dict[str, Json]]]:
    """Look for effects that may not exist, or that others determine. Return also the correlations with no errors."""
    sds = estimates.effect_sds(encoding, draws)
    distances = sds.centre() / sds.se()
    is_absent = distances < LEAST_SD_DISTANCE
    root = estimates.parameters_of(encoding, draws.point()).root[0, ~is_absent]
    directions = root / np.linalg.norm(root, axis=1, keepdims=True)
    is_singular = np.linalg.eigvalsh(directions @ directions.T).min(initial=1.0) < LEAST_EIGENVALUE

    sentences = []
    if is_absent.any():
        named = listing([_in_words(keys) for _, keys in sds.keys[is_absent].iterrows()])
        sentences.append(
            f"{named} may be zero, and then an association that rests on that effect is not identified, and its"
            " interval is not to be trusted."
        )
    if is_singular:
        sentences.append(
            "The random effects' correlations are singular: one effect is a combination of the others. The"
            " correlations have no errors, and associations with both may not be identified."
        )
    warning = None
    if sentences:
        warning = ConvergenceWarning(f"{' '.join(sentences)} Remove a random term, write it with ||, or use sample().")

    first, second = estimates.correlated_pairs(encoding)
    unsure = estimates.correlation_keys(encoding)[is_absent[first] | is_absent[second] | is_singular]
    least = 0.0 if is_singular else float(distances.min())
    measure = "least z of an effect's sd against zero; 0 if the correlations are singular"
    return Check("identified effects", measure, least, LEAST_SD_DISTANCE, warning), _as_json(unsure)


def _held_ancillary(encoding: GeneralEncoding, search: Search) -> tuple[list[FitWarning], list[dict[str, Json]]]:
    """Warn of each family that has become a simpler one, and return the keys of the parameters at their bounds."""
    is_held = ~search.step.is_free[encoding.cohort.layout.phi]
    warnings: list[FitWarning] = [
        ConvergenceWarning(f"The estimate of {own.term!r} for {marker.name!r} is infinite. {own.remedy}")
        for (marker, own), held in zip(encoding.ancillary, is_held)
        if held
    ]
    return warnings, _as_json(estimates.ancillary_keys(encoding)[is_held])


def dispersion_checks(encoding: GeneralEncoding, search: Search) -> list[Check]:
    """Return a check for each marker of counts whose family fixes their variance."""
    return [
        dispersion_check(dispersion, encoding.markers[number].name, encoding.markers[number].coding.family)
        for number, dispersion in diagnostics.dispersions(search).items()
    ]


def posterior_checks(encoding: GeneralEncoding) -> list[Check]:
    """Return the checks of overdispersion, made at a rough fit."""
    if not any(may_be_overdispersed(visits) for visits in encoding.cohort.markers):
        return []
    # A posterior is the remedy for a fit that runs away, whose numbers can overflow. What is not finite is not judged.
    with one_thread(), np.errstate(all="ignore"):
        checks = dispersion_checks(encoding, rough_maximum(encoding.cohort))
    return [check for check in checks if np.isfinite(check.value)]


def _better_form(encoding: GeneralEncoding, ties: Ties | None) -> Ties | None:
    """Return the default form for ties, if the one that was asked for shrinks effects more."""
    default = default_ties(encoding)
    return default if ties is not None and FORMS.index(default) > FORMS.index(ties) else None


def _ties_check(encoding: GeneralEncoding, search: Search, draws: Draws, better: Ties) -> Check:
    """Judge a fit by its distance from that under a `better` form for ties."""
    stepped = _stepped(encoding, draws, diagnostics.step_to(better, search))
    distances = np.abs(np.diff(stepped.values, axis=0)[0]) / estimates.coefficients(encoding, draws).se()
    worst = int(np.nan_to_num(distances).argmax())
    warning = None
    if distances[worst] > TIES_BIAS_LIMIT:
        jumps = encoding.jumps
        warning = BiasWarning(
            f"Tied times shrink the hazard's coefficients and the associations, by about {distances[worst]:.1f}"
            f" standard errors for {_in_words(stepped.keys.iloc[worst])}: {jumps.events.sum():.0f} events fall"
            f" on {len(jumps.event_times)} times. Leave out ties=, or use fit(ties={better!r})."
        )
    return Check(
        "ties", "the largest bias from tied times, in standard errors", distances[worst], TIES_BIAS_LIMIT, warning
    )


def _early_risk_sets(encoding: GeneralEncoding) -> Check:
    """Look for events at which few have entered yet, though many do later."""
    outcome = encoding.outcome
    times = encoding.jumps.event_times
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
