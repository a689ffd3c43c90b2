"""The checks of the mixture transformation model's data: tied times, few clusters, and informative cluster size."""

import numpy as np
from scipy.special import ndtri

from bayesclust._problems import BiasWarning, DataWarning, FitWarning, listing
from bayesclust.data.limits import FEW_CLUSTERS
from bayesclust.mixture.checks import why_not_cox
from bayesclust.mixture.encoding import MixtureEncoding
from bayesclust.results.checks import Check, warnings_of
from frequentist.arrays import Array, group_sum, rows_by_group
from frequentist.few_clusters import effective_number
from frequentist.mixture.laws import OddsRate, interquartile_range
from frequentist.survival.diagnostics import size_trend
from frequentist.survival.histories import subjects_of
from frequentist.survival.ties import breslow_shrinkage, rounding_lag, tied_share

# A bias of this many standard errors takes a 95% interval's coverage to 92%.
MOST_BIAS = 0.5
# In simulations, ties shrank effects 1.4 times as much under normal errors as in Cox's model, and twice under logistic.
SHRINKAGE_BEYOND_COX = 2.0
MOST_SHRINKAGE = 0.9
# The chance that the test of cluster size fails on data that meet its assumption.
FALSE_ALARMS = 0.015
# In simulations, intervals covered about 80% for a term that set 3 clusters apart, 90% for 6, and 92% for 10.
FEW_CLUSTERS_FOR_A_TERM = 8


def _ties_remedy(encoding: MixtureEncoding, *, in_fit: bool) -> str:
    if encoding.sample.n_causes == 1 and not encoding.has_several_spells:
        remedy = (
            "Give each event's unit of time as an Interval(), such as Interval(time - status, time, status) for years"
            " that were rounded up."
        )
    else:
        remedy = (
            "Interval() does not go with causes or histories, so spread each event at random over the unit in which it"
            " lies, such as time - uniform(0, 1) for years that were rounded up."
        )
    return (
        f"{remedy} fit(ties='efron') removes most of the bias too."
        if in_fit and why_not_cox(encoding) is None
        else remedy
    )


def _shrinkage(encoding: MixtureEncoding, coefficients: Array) -> float:
    """Return about what share of each effect the ties take away."""
    sample = encoding.stacked
    # A shift in H is a log relative risk in Cox's model. Other laws are brought to that scale by their spread.
    to_cox_scale = interquartile_range([OddsRate(0)], np.ones(1)) / interquartile_range(sample.laws, sample.shares)
    log_risk = to_cox_scale * (sample.expected_covariates() @ coefficients + sample.expected_offset())
    relative_risk = np.exp(log_risk - log_risk.max())
    with_events = [rows for rows in rows_by_group(sample.baseline) if sample.outcome.event[rows].any()]
    by_baseline = [breslow_shrinkage(sample.outcome.take(rows), relative_risk[rows]) for rows in with_events]
    shrinkage = float(np.average(by_baseline, weights=[sample.outcome.event[rows].sum() for rows in with_events]))
    if not encoding.has_proportional_hazards:
        shrinkage *= SHRINKAGE_BEYOND_COX
    return min(shrinkage, MOST_SHRINKAGE)


def ties_in_fit(encoding: MixtureEncoding, coefficients: Array, z_scores: Array) -> Check:
    """Check that ties bias no coefficient, nor the risk, by much against its standard error.

    `coefficients` are the solver's, and `z_scores` the user's estimates over their errors.
    """
    outcome = encoding.outcome
    n_events = outcome.event.sum()
    shrinkage = _shrinkage(encoding, coefficients) if len(encoding.steps) < n_events else 0.0
    # The cumulative hazard shrinks too. Half way through the events it is about this many errors from zero.
    of_baseline = np.sqrt(n_events / 2)
    bias = shrinkage / (1 - shrinkage) * np.nanmax(np.append(np.abs(z_scores), of_baseline))
    warning = None
    if bias > MOST_BIAS:
        warning = BiasWarning(
            f"Event times are heavily tied: on average {tied_share(outcome):.1%} of those at risk fail at once. That"
            f" shrinks effects and risks by roughly {shrinkage:.0%}, or up to {bias:.1f} standard errors."
            f" {_ties_remedy(encoding, in_fit=True)}"
        )
    return Check("tied times", "bias, in standard errors", bias, MOST_BIAS, warning)


def ties_in_posterior(encoding: MixtureEncoding) -> Check:
    """Check that ties bias no risk by much. A smooth H takes up the rounding, and leaves the coefficients alone."""
    bias = rounding_lag(encoding.outcome)
    warning = None
    if bias > MOST_BIAS:
        warning = BiasWarning(
            f"Event times are heavily tied: on average {tied_share(encoding.outcome):.1%} of those at risk fail at"
            " once. The posterior takes them as exact. Its coefficients bear that well, but if times were rounded up"
            f" or down, its risks are half a unit late or early, about {bias:.1f} standard errors."
            f" {_ties_remedy(encoding, in_fit=False)}"
        )
    return Check("tied times", "bias of a risk, in standard errors", bias, MOST_BIAS, warning)


def effective_clusters(encoding: MixtureEncoding) -> float:
    """Return (sum of sizes)^2 / sum of squared sizes: how many equal clusters would give as steady a sandwich."""
    return effective_number(np.bincount(encoding.unit_of_follow_up, encoding.follow_up.weight))


def few_clusters(encoding: MixtureEncoding) -> Check:
    """Check that a sandwich rests on enough clusters, of which none is much of the data."""
    effective = effective_clusters(encoding)
    n_clusters = len(encoding.unit_labels)
    warning = None
    if effective < FEW_CLUSTERS:
        count = f"There are {n_clusters}"
        is_weighted = encoding.outcome.weight is not None
        if round(effective) < n_clusters:
            count += f", so unequal in {'weight' if is_weighted else 'size'} that they count as {effective:.1f}"
        remedy = "Compare with se='model', or with sample(), which models the cluster effect."
        if is_weighted:
            remedy = "Compare with a fit whose largest weights are trimmed."
        units = "clusters" if encoding.cluster is not None else "people"
        warning = DataWarning(
            f"With fewer than {FEW_CLUSTERS} {units} the sandwich is too small. {count}. Intervals use Student's t,"
            f" and may still be too narrow. {remedy}"
        )
    return Check("few clusters", "effective number of clusters", effective, FEW_CLUSTERS, warning)


def bootstrap_doubts(encoding: MixtureEncoding) -> list[FitWarning]:
    """Warn of clusters that are too few to resample. A fit with sandwich errors has been warned of them already."""
    effective = effective_clusters(encoding)
    if effective >= FEW_CLUSTERS:
        return list(warnings_of(few_clusters_for_a_term(encoding)))
    return [
        DataWarning(
            f"With fewer than {FEW_CLUSTERS} clusters a bootstrap's intervals are too narrow, and these count as"
            f" {effective:.1f}. Compare with the fit's own, or with sample(), which models the cluster effect."
        )
    ]


def few_clusters_for_a_term(encoding: MixtureEncoding) -> list[Check]:
    """Check that no coefficient rests on a few of the clusters, as does a treatment that only three centres gave.

    Least squares on the same covariates would estimate a coefficient as sum_i a_i y_i. A cluster's share of it is
    taken as the sum of its a_i^2, with each row counted in proportion to its part of its subject's follow-up.
    """
    smooths = {label for design in encoding.designs.values() for label in design.smooths}
    # Every cause has the same covariates.
    per_cause = encoding.sample.n_coefficients
    linear = [number for number, each in enumerate(encoding.coefficients[:per_cause]) if each.term not in smooths]
    if not linear:
        return []
    outcome = encoding.outcome
    subject = subjects_of(outcome)
    length = np.maximum(outcome.time - outcome.start, np.finfo(float).tiny)
    weight = length / np.bincount(subject, length)[subject]
    covariates = encoding.sample.expected_covariates()
    centred = covariates - np.average(covariates, axis=0, weights=weight)
    loadings = (
        centred @ np.linalg.pinv(centred.T @ (weight[:, None] * centred)) @ encoding.transform[linear, :per_cause].T
    )
    shares = group_sum(weight[:, None] * loadings**2, encoding.unit_of_row, len(encoding.unit_labels))
    effective = np.array([effective_number(own) for own in shares.T])
    warning = None
    if effective.min() < FEW_CLUSTERS_FOR_A_TERM:
        failing = np.array(linear)[effective < FEW_CLUSTERS_FOR_A_TERM]
        warning = DataWarning(
            f"The coefficient of {listing([encoding.coefficients[number].label for number in failing])} rests on as"
            f" few as {effective.min():.1f} clusters, as with a rare level or extreme values. Its sandwich error is"
            " then too small, and so is a bootstrap's. Merge the level or transform the covariate; or compare with"
            " se='model', or with sample(), which models the cluster effect."
        )
    measure = "least effective number of clusters for a coefficient"
    return [Check("few clusters for a term", measure, float(effective.min()), FEW_CLUSTERS_FOR_A_TERM, warning)]


def informative_size(encoding: MixtureEncoding) -> list[Check]:
    """Check that a cluster's size, in people, says nothing of its effect, as the posterior's likelihood assumes."""
    people = encoding.first_spells()
    if people.cluster is None or np.ptp(np.bincount(people.cluster)) == 0:
        return []
    outcome = people.outcome.of_cause(1)
    # The test's hazard knows nothing of entry, so the time of entry is adjusted for as a covariate.
    design = np.column_stack([people.sample.expected_covariates(), outcome.start / outcome.time.max()])
    trend = size_trend(outcome, design, people.sample.baseline, people.cluster)
    if trend is None or not trend.harm_per_z:
        return []
    limit = max(-ndtri(FALSE_ALARMS / 2), MOST_BIAS / trend.harm_per_z)
    warning = None
    if abs(trend.z) > limit:
        warning = BiasWarning(
            f"Cluster size is informative: members of larger clusters have {'earlier' if trend.z > 0 else 'later'}"
            f" events (z = {abs(trend.z):.1f}). That biases the posterior's H and its predicted risks. Add the log of"
            " each cluster's size as a term."
        )
    return [Check("informative cluster size", "|z| of the trend in risk with log size", abs(trend.z), limit, warning)]
