"""Checks of an odds model's data: censoring that depends on a term, informative cluster size, and coarse times."""

import numpy as np
from scipy.special import ndtri

from bayesclust._problems import BiasWarning, DataWarning, listing
from bayesclust.odds.encoding import OddsEncoding
from bayesclust.odds.follow_up import combined_codes
from bayesclust.results.checks import Check
from frequentist.arrays import Array
from frequentist.few_clusters import effective_number
from frequentist.survival.diagnostics import censoring_scores, rounding_harm, size_trend

# The chance that a test fails on data that meet its assumption.
FALSE_ALARMS = 0.015
# The bias, in standard errors, that a check lets pass. A 95% interval then covers 92%.
HARMLESS_BIAS = 0.5
# Censoring's harm to an effect is about this times its z statistic, times the root of the share of rows censored.
CENSORING_HARM = 0.5
# Under censoring_covariate=, rows are compared within at most this many bands of it, of at least this many rows.
MOST_BANDS = 20
FEWEST_ROWS_IN_BAND = 25
# With fewer effective clusters, DPQL's sandwich is well under the true error.
FEWEST_FOR_DPQL = 15


def robust_checks(encoding: OddsEncoding, censoring: str | None) -> list[Check]:
    """Return the checks of a `RobustOdds` fit, whose pairs are weighted for this `censoring`, if it has pairs.

    Conditioning removes whatever a cluster's members share: its size, a shift in its times, and one censoring time.
    """
    return [] if censoring == "shared" else _dependent_censoring(encoding)


def mixed_checks(encoding: OddsEncoding, has_plain_sandwich: bool) -> list[Check]:
    """Return the checks of a `MixedOdds` fit."""
    checks = _dependent_censoring(encoding) + _coarse_times_in_fit(encoding)
    if encoding.random is not None:
        checks += _informative_size(encoding)
    if has_plain_sandwich:
        checks += _dominant_clusters(encoding)
    return checks


def posterior_checks(encoding: OddsEncoding, has_cluster_effect: bool) -> list[Check]:
    """Return the checks of a posterior. Its likelihood allows censoring to depend on the terms."""
    checks = _coarse_times_in_posterior(encoding)
    if has_cluster_effect:
        checks += _informative_size(encoding)
    return checks


def _censoring_groups(encoding: OddsEncoding) -> Array:
    """Return the groups of rows that the censoring model takes to be alike."""
    follow_up = encoding.data.follow_up
    if follow_up.kernel is None:
        return follow_up.censoring_group
    covariate = follow_up.kernel.covariate
    n_bands = int(np.clip(len(covariate) // FEWEST_ROWS_IN_BAND, 2, MOST_BANDS))
    edges = np.quantile(covariate, np.arange(1, n_bands) / n_bands)
    # The two sides differ for a value that is itself an edge, so a common value has a band of its own.
    band = np.searchsorted(edges, covariate, side="left") + np.searchsorted(edges, covariate, side="right")
    return combined_codes(follow_up.censoring_group, band)


def _dependent_censoring(encoding: OddsEncoding) -> list[Check]:
    data = encoding.data
    design = data.design
    share_censored = float((~encoding.outcome.known_at(data.times[-1])).mean())
    allowed_for = {encoding.arguments.censoring_covariate}
    tested = [j for j, used in enumerate(design.uses) if not design.curved[j] and not set(used) <= allowed_for]
    if not share_censored or not tested:
        return []
    groups = _censoring_groups(encoding)
    z = censoring_scores(encoding.outcome, design.values[:, tested], groups, data.follow_up.cluster, data.times[-1])
    if np.isnan(z).all():
        return []
    largest = float(np.nanmax(np.abs(z)))
    beyond_chance = -ndtri(FALSE_ALARMS / 2 / np.isfinite(z).sum())
    limit = max(beyond_chance, HARMLESS_BIAS / (CENSORING_HARM * np.sqrt(share_censored)))
    warning = None
    if largest > limit:
        terms = list(dict.fromkeys(design.terms[j] for j, own in zip(tested, z) if abs(own) > limit))
        warning = BiasWarning(
            f"Censoring depends on {listing(terms)} (z = {largest:.1f}, with {share_censored:.0%} of rows censored"
            f" before time {data.times[-1]:g}), which biases the estimates. Give the model censoring_strata= for a"
            " factor or censoring_covariate= for a number, or use sample()."
        )
    return [Check("dependent censoring", "largest |z| of a term in the censoring hazard", largest, limit, warning)]


def _informative_size(encoding: OddsEncoding) -> list[Check]:
    data = encoding.data
    if np.ptp(data.sizes) == 0:
        return []
    design = np.hstack([encoding.layout.own_columns(), encoding.nuisance.own_columns()])
    spread = design.std(axis=0)
    standardised = (design - design.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    trend = size_trend(encoding.outcome, standardised, data.cell, data.follow_up.cluster)
    if trend is None or not trend.harm_per_z:
        return []
    limit = max(-ndtri(FALSE_ALARMS / 2), HARMLESS_BIAS / trend.harm_per_z)
    warning = None
    if abs(trend.z) > limit:
        warning = BiasWarning(
            f"Cluster size is informative: members of larger clusters have {'earlier' if trend.z > 0 else 'later'}"
            f" events (z = {abs(trend.z):.1f}). That biases the intercept, the sd and predicted risks. Add the log of"
            " each cluster's size as a term of MixedOdds. A RobustOdds fit() is not affected."
        )
    return [Check("informative cluster size", "|z| of the trend in risk with log size", abs(trend.z), limit, warning)]


def _dominant_clusters(encoding: OddsEncoding) -> list[Check]:
    sizes = encoding.data.sizes
    if np.ptp(sizes) == 0:
        return []
    effective = effective_number(sizes)
    warning = None
    if effective < FEWEST_FOR_DPQL:
        warning = DataWarning(
            f"The {len(sizes)} clusters are so unequal in size that they count as {effective:.0f}, and the sandwich"
            " is too small. Use method='two-stage', which weights them by their sizes."
        )
    return [Check("dominant clusters", "effective number of clusters, by size", effective, FEWEST_FOR_DPQL, warning)]


def _coarse_times(harm: Array, times: Array, cause_and_remedy: str) -> list[Check]:
    worst = float(harm.max())
    warning = None
    if worst > HARMLESS_BIAS:
        warning = BiasWarning(
            f"Times are recorded so coarsely that the risk at time {times[harm.argmax()]:g} may be off by {worst:.1f}"
            f" standard errors, and the intercept with it. {cause_and_remedy}"
        )
    return [Check("coarse times", "bias of a risk, in standard errors", worst, HARMLESS_BIAS, warning)]


def _coarse_times_in_fit(encoding: OddsEncoding) -> list[Check]:
    times = encoding.data.times
    harm = rounding_harm(encoding.outcome, times)
    return _coarse_times(
        harm.between_units + harm.censored_in_unit,
        times,
        "The fit is exact if times= are recorded times, events are rounded up, and censorings are rounded down to the"
        " last time known to be free.",
    )


def _coarse_times_in_posterior(encoding: OddsEncoding) -> list[Check]:
    times = encoding.data.times
    return _coarse_times(
        rounding_harm(encoding.outcome, times).taken_as_exact,
        times,
        "A posterior takes them as exact. Use fit() at recorded times, or move each event to the middle of its unit.",
    )
