"""The checks that are made with a joint model's fit or posterior, and the wording of their warnings."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from bayesclust._parallel import one_thread
from bayesclust._problems import BiasWarning
from bayesclust.joint import estimates, stratified
from bayesclust.joint.either import EitherEncoding
from bayesclust.joint.encoding import JointEncoding
from bayesclust.joint.estimation import fit_state, on_fitted_basis, ties_of
from bayesclust.joint.paper_baseline import step_baseline
from bayesclust.results.checks import Check
from bayesclust.results.intervals import rows_with
from bayesclust.results.quantity import Draws, Quantity, stack
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.joint import diagnostics
from frequentist.joint.families import Family
from frequentist.joint.parameters import Estimate
from frequentist.joint.ties import HARMLESS_BIAS, Ties, are_grouped, efron_bias, interval_bias

# A 95% interval covers 90% once its centre is off by 0.65 standard errors. The MPLE can be off by more, because its
# shrunken estimates vary less than their errors say.
LAPLACE_ERROR_LIMIT = 0.85
LEVEL = 0.95
# The loss to ties is measured from shrunken estimates and predicted effects. In simulations an association's bias was
# up to three times as large.
TIES_BIAS_LIMIT = 0.25
# Intervals cover 90% at a variance ratio of 1.4. Where large counts carry the excess, the ratio understates the harm.
DISPERSION_LIMIT = 1.2
# In a small study the ratio must also be this many standard errors above 1, which chance gives in about 1% of fits.
DISPERSION_Z = 2.5
# A stray event at 0 says nothing of how the others were rounded.
MOST_EVENTS_AT_ZERO = 0.02
# A 95% interval covers 92% once its centre is off by this many standard errors.
LEAST_TIES_BIAS_LIMIT = 0.5


@dataclass(frozen=True)
class _Fitted:
    """A fit: its `state`, the `draws` of its delta method, and the estimators' own `estimate`."""

    encoding: JointEncoding
    state: State
    draws: Draws
    estimate: Estimate

    @classmethod
    def of(cls, encoding: JointEncoding, state: State) -> "_Fitted":
        encoding = on_fitted_basis(encoding, state)
        cohort = encoding.cohort
        draws = stratified.draws_of(state)
        jumps = step_baseline(encoding, state).jumps(draws.point())[0]
        no_effects = np.zeros((cohort.n_subjects, cohort.n_terms))
        estimate = Estimate(cohort.layout.unpack(state.parameters["theta"]), jumps, no_effects, iterations=0)
        modes = diagnostics.effect_modes(cohort, encoding.risk_sets, estimate)
        return cls(encoding, state, draws, replace(estimate, modes=modes))

    def as_reported(self, terms: Quantity) -> Quantity:
        """Return terms with the summary's intervals, which an infinite coefficient does not have."""
        is_separated = np.zeros(len(terms), bool)
        for keys in self.state.facts["separated"]:
            is_separated |= rows_with(terms.keys, keys)
        return self.state.with_intervals(terms.without_errors(is_separated))


def fit_checks(encoding: JointEncoding, state: State) -> list[Check]:
    """Return the checks that apply to this fit. One that did not converge has been warned of, and gets none.

    If its only trouble is an infinite coefficient, the other terms have errors, and so are checked.
    """
    is_only_separated = bool(state.facts["separated"]) and not state.warnings
    if not state.facts["converged"] and not is_only_separated:
        return []
    with one_thread():
        fitted = _Fitted.of(encoding, state)
        checks = []
        if state.method == "mple":
            checks.append(_laplace_check(fitted))
        if ties_of(state) == "breslow" and diagnostics.has_tied_events(encoding.risk_sets):
            checks.append(_ties_check(fitted))
        checks += small_strata_checks(encoding, ties_of(state))
        if diagnostics.may_be_overdispersed(encoding.cohort.marker):
            checks.append(_dispersion_check(fitted))
    return checks


def posterior_checks(encoding: JointEncoding) -> list[Check]:
    """Return the check of overdispersion, made at a quick fit."""
    if not diagnostics.may_be_overdispersed(encoding.cohort.marker):
        return []
    state = fit_state(encoding, "mple", nodes=None)
    # A posterior is the remedy for a fit that runs away, whose numbers can overflow. What is not finite is not judged.
    with one_thread(), np.errstate(all="ignore"):
        check = _dispersion_check(_Fitted.of(encoding, state))
    return [check] if np.isfinite(check.value) else []


def _hazard_effects(encoding: JointEncoding, draws: Draws) -> Quantity:
    return stack([estimates.hazard_coefficients(encoding, draws), estimates.associations(encoding, draws)])


def _every_term(encoding: JointEncoding, draws: Draws) -> Quantity:
    parts = [
        estimates.marker_coefficients(encoding, draws),
        _hazard_effects(encoding, draws),
        estimates.effect_variances(encoding, draws),
    ]
    if encoding.cohort.marker.family.has_dispersion:
        parts.append(estimates.residual_variance(encoding, draws))
    return stack(parts)


@dataclass(frozen=True)
class _WorstTerm:
    """The term, in words, whose bias is the most `standard_errors`."""

    name: str
    standard_errors: float

    @classmethod
    def among(cls, terms: Quantity, corrected: Array) -> "_WorstTerm":
        """Compare estimates with `corrected` ones.

        An sd's interval is lopsided, so the standard error is read from the side of the interval that faces them.
        """
        table = terms.table(LEVEL)
        estimate = table["estimate"].to_numpy()
        facing_limit = np.where(corrected > estimate, table["upper"], table["lower"])
        se = np.abs(facing_limit - estimate) / ndtri((1 + LEVEL) / 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.abs(corrected - estimate) / se
        # A term with no standard error has no interval that could mislead.
        ratios = np.where(np.isfinite(ratios), ratios, 0.0)
        if not len(ratios):
            return cls("", 0.0)
        worst = terms.keys.iloc[ratios.argmax()]
        return cls(f"{worst['term']!r} ({worst['part']})", float(ratios.max()))


def _laplace_check(fitted: _Fitted) -> Check:
    """Judge the MPLE by its distance from maximum likelihood, which grows as the subjects' information falls."""
    encoding = fitted.encoding
    separation = encoding.separation
    cohort = separation.limiting_cohort(encoding.cohort)
    theta = separation.in_limit(fitted.draws["theta"][0])
    limiting = replace(fitted.estimate, parameters=cohort.layout.unpack(theta))
    step = diagnostics.step_to_maximum_likelihood(cohort, encoding.risk_sets, limiting)
    terms = fitted.as_reported(_every_term(encoding, fitted.draws))
    stepped = _every_term(encoding, Draws({"theta": separation.in_full(theta + step)[None]}, "fit"))
    worst = _WorstTerm.among(terms, stepped.natural()[0])
    warning = None
    if worst.standard_errors > LAPLACE_ERROR_LIMIT:
        revealed = diagnostics.reliability(encoding.cohort.marker, fitted.estimate)
        warning = BiasWarning(
            f"A subject's visits reveal {revealed:.0%} of the variance of their effects, too little for the MPLE: its"
            f" estimate of {worst.name} is about {worst.standard_errors:.1f} standard errors from maximum likelihood."
            " Leave out method=, for maximum likelihood."
        )
    measure = "the MPLE's largest distance from maximum likelihood, in standard errors"
    return Check("information", measure, worst.standard_errors, LAPLACE_ERROR_LIMIT, warning)


def _ties_check(fitted: _Fitted) -> Check:
    encoding = fitted.encoding
    lost = diagnostics.shrinkage_by_ties(encoding.cohort, fitted.estimate)
    effects = fitted.as_reported(_hazard_effects(encoding, fitted.draws))
    # The share lost reaches 1 only if every event takes its whole risk set.
    kept = max(1 - lost, np.finfo(float).eps)
    worst = _WorstTerm.among(effects, effects.centre() / kept)
    warning = None
    if worst.standard_errors > TIES_BIAS_LIMIT:
        risk_sets = encoding.risk_sets
        warning = BiasWarning(
            f"Tied times shrink the hazard's coefficients and the association by {lost:.0%} or more, which is at least"
            f" {worst.standard_errors:.1f} standard errors for {worst.name}: {risk_sets.events.sum()} events fall on"
            f" {len(np.unique(risk_sets.times))} times. fit() with no method= or ties= allows for them."
        )
    measure = "the largest bias from tied times, in standard errors"
    return Check("ties", measure, worst.standard_errors, TIES_BIAS_LIMIT, warning)


def small_strata_checks(encoding: EitherEncoding, ties: Ties) -> list[Check]:
    """Check that some form of ties suits coarse times. None does if few are at risk together."""
    outcome = encoding.outcome
    if ties == "breslow" or not are_grouped(outcome.event_times):
        return []
    stratum = encoding.cohort.stratum[encoding.cohort.last_rows]
    least = min(efron_bias(outcome.event_times), interval_bias(outcome, stratum))
    warning = None
    if least > LEAST_TIES_BIAS_LIMIT:
        warning = BiasWarning(
            "Times are coarse, and few are at risk together, as in small strata. Efron's form then shrinks a strong"
            f" effect on the hazard, and the interval form inflates it, both by about {least:.1f} standard errors or"
            " more. Use finer times or larger strata."
        )
    measure = "the least bias of any form of ties, in standard errors"
    return [Check("small risk sets", measure, least, LEAST_TIES_BIAS_LIMIT, warning)]


def rounding_checks(event_times: Array, shapes: Callable[[Array], Array]) -> list[Check]:
    """Check that coarse times may be the ends of their intervals, if the associations' `shapes` change with time."""
    if efron_bias(event_times) <= HARMLESS_BIAS or not np.ptp(shapes(np.unique(event_times)), axis=0).any():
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


def _dispersion_check(fitted: _Fitted) -> Check:
    encoding = fitted.encoding
    dispersion = diagnostics.dispersion_ratio(encoding.cohort, encoding.risk_sets, fitted.estimate)
    return dispersion_check(dispersion, encoding.formulas.marker_name, encoding.marker.family)


def dispersion_check(dispersion: diagnostics.Dispersion, marker_name: str, family: Family) -> Check:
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
