"""Which form for tied times a fit or a posterior takes, and the bias that is left under each."""

from dataclasses import dataclass

import numpy as np

from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.fit.checks import why_not_cox
from bayesclust.results.checks import Check, tied_times_check
from frequentist.arrays import Array
from frequentist.mixture.efron import efron_estimate
from frequentist.mixture.laws import OddsRate, interquartile_range
from frequentist.mixture.newton import Estimate
from frequentist.mixture.sample import Ties
from frequentist.survival.steps import Steps
from frequentist.survival.ties import TiedHazards, breslow_shrinkage, rounding_lag, tied_share

# Largest bias, in standard errors, at which Efron's form is kept, since it is what R's users check against.
MAX_BIAS_OF_EFRON = 0.2
# Bias, in standard errors, below which ties are negligible. It is low because it is estimated before any effect is
# known.
NEGLIGIBLE_BIAS = 0.01
# The grouped-time likelihood is adjusted if it would inflate effects by more than this share.
MAX_INFLATION = 0.02
# Above this inflation, as in matched pairs, Efron's form is less biased than even the adjusted form.
MAX_INFLATION_TO_ADJUST = 0.45
# In simulations, ties shrank effects 1.4 times as much under normal errors as in Cox's model, and twice under logistic.
SHRINKAGE_BEYOND_COX = 2.0
# Upper bound on the estimated shrinkage s, which keeps s / (1 - s) finite.
MAX_SHRINKAGE = 0.9

_MEASURE = "bias, in standard errors"
IN_WORDS: dict[Ties, str] = {
    "breslow": "Breslow's form",
    "efron": "Efron's form",
    "interval": "each event lies in the unit of time that ends at its time",
    "adjusted-interval": "each event lies in the unit of time that ends at its time, adjusted for small risk sets",
}
CENSORING_IN_WORDS = "; a row censored at t was free of the event through t"


@dataclass(frozen=True)
class Choice:
    """The chosen `form`. For Efron's, also the `estimate` used to assess it, and the `checks` of its bias."""

    form: Ties
    estimate: Estimate | None = None
    checks: tuple[Check, ...] = ()


def has_ties(encoding: MixtureEncoding) -> bool:
    """Tell whether two events of one stratum and state, of any causes, share a time."""
    event = encoding.outcome.event
    group = encoding.sample.risk_group
    times = Steps.at(encoding.outcome.event_times, group[event], int(group.max()) + 1)
    return bool(len(times) < event.sum())


def choose(encoding: MixtureEncoding) -> Choice:
    """Return the simplest form for ties whose bias is negligible."""
    sample = encoding.sample
    outcome = encoding.outcome
    # Under the retrospective likelihood, no event of the families' gives H a jump.
    if outcome.has_intervals or sample.population is not None or not has_ties(encoding):
        return Choice("breslow")
    if why_not_cox(encoding) is not None:
        tied = TiedHazards.of(outcome, sample.risk_group, np.ones((len(sample), sample.n_causes)))
        bias = (tied.own + tied.competing).mean() / 2 * np.sqrt(outcome.event.sum())
        return Choice("breslow") if bias < NEGLIGIBLE_BIAS else _grouped(tied)

    estimate = efron_estimate(encoding.stacked)
    by_cause = estimate.parameters.coefficients.reshape(sample.n_causes, sample.n_coefficients)
    predictors = sample.expected_covariates() @ by_cause.T
    log_risk = predictors + sample.expected_offset()[:, None]
    tied = TiedHazards.of(outcome, sample.risk_group, np.exp(log_risk - log_risk.max(axis=0)))
    bias = tied.bias_of_efron(predictors[outcome.event], outcome.cause[outcome.event])
    if bias > MAX_BIAS_OF_EFRON and tied.inflation < MAX_INFLATION_TO_ADJUST:
        return _grouped(tied)
    message = (
        "Event times are heavily tied, in strata too small to estimate each unit of time's own hazard. Efron's form is"
        f" the best that they allow, and shrinks effects by roughly {bias:.1f} standard errors. Use finer times, or"
        " larger strata."
    )
    return Choice("efron", estimate, (tied_times_check(_MEASURE, bias, message),))


def _grouped(tied: TiedHazards) -> Choice:
    return Choice("adjusted-interval" if tied.inflation > MAX_INFLATION else "interval")


def _shrinkage(encoding: MixtureEncoding, coefficients: Array) -> float:
    """Return the approximate share by which Breslow's form shrinks each effect."""
    sample = encoding.stacked
    # A shift in H is a log relative risk in Cox's model. Other laws are brought to that scale by their spread.
    to_cox_scale = interquartile_range([OddsRate(0)], np.ones(1)) / interquartile_range(sample.laws, sample.shares)
    log_risk = to_cox_scale * (sample.expected_covariates() @ coefficients + sample.expected_offset())
    relative_risk = np.exp(log_risk - log_risk.max())
    shrinkage = breslow_shrinkage(sample.outcome, relative_risk, sample.baseline)
    if not encoding.has_proportional_hazards:
        shrinkage *= SHRINKAGE_BEYOND_COX
    return min(shrinkage, MAX_SHRINKAGE)


def check_breslow(encoding: MixtureEncoding, coefficients: Array, z_scores: Array) -> Check:
    """Check that Breslow's form biases no coefficient, nor the risk, by much against its standard error.

    `coefficients` are the solver's, and `z_scores` the user's estimates over their errors.
    """
    outcome = encoding.outcome
    n_events = outcome.event.sum()
    shrinkage = _shrinkage(encoding, coefficients) if len(encoding.steps) < n_events else 0.0
    # The cumulative hazard shrinks too. Half way through the events it is about this many standard errors from zero.
    of_baseline = np.sqrt(n_events / 2)
    bias = shrinkage / (1 - shrinkage) * np.nanmax(np.append(np.abs(z_scores), of_baseline))
    message = (
        f"Event times are heavily tied: on average {tied_share(outcome):.1%} of those at risk fail at once. Breslow's"
        f" form then shrinks effects and risks by roughly {shrinkage:.0%}, or up to {bias:.1f} standard errors. fit()"
        " with no method= or ties= does not."
    )
    return tied_times_check(_MEASURE, bias, message)


def check_exact_times(encoding: MixtureEncoding) -> Check:
    """Check a posterior that takes times as exact. A smooth H absorbs the rounding, so the bias is in the risks."""
    bias = rounding_lag(encoding.outcome)
    remedy = "sample() with no coarse_times= takes them as intervals."
    if encoding.outcome.has_intervals:
        remedy = "Give those events as intervals too."
    message = (
        f"Event times are heavily tied: on average {tied_share(encoding.outcome):.1%} of those at risk fail at once."
        " This posterior takes them as exact. If they were rounded up or down, its risks are half a unit late or early,"
        f" about {bias:.1f} standard errors. {remedy}"
    )
    return tied_times_check("bias of a risk, in standard errors", bias, message)
