"""Checks of an odds model's data: dependent censoring, informative cluster size, coarse times and rare levels."""

import numpy as np
from scipy.special import ndtri

from bayesclust._problems import BiasWarning, DataWarning, listing
from bayesclust.bayes.coarse_times import units_of_posterior
from bayesclust.bayes.settings import Assumptions
from bayesclust.data.chained_rows import refuse_chained_rows
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.data.follow_up import combined_codes
from bayesclust.odds.fit.options import ESTIMATED, FitOptions
from bayesclust.odds.fit.weights import EstimatedWeights
from bayesclust.results.checks import TEST_LEVEL, TOLERATED_BIAS, Check, cluster_size_checks, tied_times_check
from frequentist.arrays import Array
from frequentist.few_clusters import FEW_CLUSTERS, clusters_of_rarest_level, effective_number
from frequentist.survival.censoring_model import cluster_means
from frequentist.survival.diagnostics import censoring_scores, rounding_bias, size_trend

# Dependent censoring biases an effect by about this * |z| * sqrt(share of rows censored) standard errors.
CENSORING_BIAS_PER_Z = 0.5
# Under censoring_covariate=, the test is stratified by quantile bands of that covariate: their largest number, and
# their smallest size in rows.
MOST_BANDS = 20
FEWEST_ROWS_IN_BAND = 25
# Smallest effective number of clusters for DPQL's sandwich. With fewer it is well under the true error.
FEWEST_FOR_DPQL = 15
# Fewest clusters that must inform a factor level. With fewer, the sandwich interval for its effect can cover under 90%.
FEWEST_FOR_LEVEL = 10
# The same for two-stage. A level seen in only one cluster gives no check of the model-based variance.
FEWEST_FOR_TWO_STAGE = 2


def robust_checks(encoding: OddsEncoding, options: FitOptions) -> list[Check]:
    """Return the checks of a `RobustOdds` fit.

    Conditioning removes whatever a cluster's members share: its size, a shift in its times, and one censoring time.
    """
    checks = [] if options.censoring == "shared" else _dependent_censoring(encoding, options.censoring)
    is_papers_sandwich = options.censoring is None and options.se is None and not options.firth
    if is_papers_sandwich or options.se == "sandwich":
        checks += _rare_level(encoding, FEWEST_FOR_LEVEL, "use fit() with no options")
    return checks


def mixed_checks(encoding: OddsEncoding, options: FitOptions) -> list[Check]:
    """Return the checks of a `MixedOdds` fit."""
    checks = _dependent_censoring(encoding, options.censoring) + _coarse_times_in_fit(encoding)
    if encoding.random is not None:
        checks += _informative_size(encoding)
    if options.method == "two-stage":
        checks += _rare_level(encoding, FEWEST_FOR_TWO_STAGE, "use sample()")
    elif options.se == "sandwich":
        checks += _dominant_clusters(encoding) + _rare_level(encoding, FEWEST_FOR_LEVEL, "use fit() with no options")
    return checks


def posterior_checks(encoding: OddsEncoding, assumptions: Assumptions) -> list[Check]:
    """Return the checks of a posterior. Its likelihood allows censoring to depend on the terms."""
    takes_times_as_exact = units_of_posterior(encoding.outcome, assumptions) is None
    checks = _coarse_times_in_posterior(encoding) if takes_times_as_exact else []
    checks += _censoring_beyond_the_terms(encoding)
    if encoding.outcome.start.any():
        # Under delayed entry all members must be event-free at entry, so size is associated with risk even if the model
        # holds.
        return checks
    if assumptions.random_effects is not None:
        checks += _informative_size(encoding)
    return checks


def _censoring_groups(encoding: OddsEncoding) -> Array:
    """Return the strata within which the censoring distribution is assumed to be the same."""
    follow_up = encoding.data.follow_up
    if follow_up.kernel is None:
        return follow_up.censoring_group
    covariate = follow_up.kernel.covariate
    n_bands = int(np.clip(len(covariate) // FEWEST_ROWS_IN_BAND, 2, MOST_BANDS))
    edges = np.quantile(covariate, np.arange(1, n_bands) / n_bands)
    # The left and right searches differ for a value equal to an edge, so a heavily tied value gets its own band.
    band = np.searchsorted(edges, covariate, side="left") + np.searchsorted(edges, covariate, side="right")
    return combined_codes(follow_up.censoring_group, band)


def _dependent_censoring(encoding: OddsEncoding, censoring: str | None) -> list[Check]:
    if censoring == ESTIMATED and EstimatedWeights(encoding).models_the_terms:
        return []
    data = encoding.data
    design = data.design
    share_censored = float(np.average(~encoding.outcome.known_at(data.times[-1]), weights=encoding.outcome.weights))
    allowed_for = {encoding.arguments.censoring_covariate}
    if data.censoring_design is not None:
        allowed_for = set(data.censoring_design.covariates)
    tested = [j for j, used in enumerate(design.uses) if not design.is_penalised[j] and not set(used) <= allowed_for]
    columns = design.values[:, tested]
    names = [design.terms[j] for j in tested]
    in_offset_alone = set(design.covariates).difference(allowed_for, *design.uses)
    if design.offset is not None and in_offset_alone:
        columns = np.column_stack([columns, design.offset])
        names.append("offset")
    if not share_censored or not names:
        return []

    cluster = data.follow_up.cluster
    modelled = None
    if data.follow_up.censoring_model is not None:
        modelled = data.follow_up.censoring_model.covariates
        if censoring == "shared":
            modelled = cluster_means(modelled, cluster)
        elif censoring == ESTIMATED:
            modelled = np.hstack([modelled, cluster_means(modelled, cluster)])
    z = censoring_scores(encoding.outcome, columns, _censoring_groups(encoding), cluster, data.times[-1], modelled)
    if np.isnan(z).all():
        return []
    largest = float(np.nanmax(np.abs(z)))
    beyond_chance = -ndtri(TEST_LEVEL / 2 / np.isfinite(z).sum())
    limit = max(beyond_chance, TOLERATED_BIAS / (CENSORING_BIAS_PER_Z * np.sqrt(share_censored)))
    warning = None
    if largest > limit:
        terms = list(dict.fromkeys(name for name, own in zip(names, z) if abs(own) > limit))
        warning = BiasWarning(
            f"Censoring depends on {listing(terms)} (z = {largest:.1f}, with {share_censored:.0%} of rows censored"
            f" before time {data.times[-1]:g}), which biases the estimates. fit() allows for that by default, if"
            " the model has no censoring_covariate= or pseudo_values=, and any censoring_model= holds these terms."
        )
    return [Check("dependent censoring", "largest |z| of a term in the censoring hazard", largest, limit, warning)]


def _censoring_beyond_the_terms(encoding: OddsEncoding) -> list[Check]:
    """Check that ``censoring_model`` uses only the formula's columns.

    A posterior's likelihood is valid if censoring depends on those, and cannot adjust for any others.
    """
    data = encoding.data
    if data.censoring_design is None:
        return []
    in_model = {*data.design.covariates, *data.cells.columns}
    others = [name for name in data.censoring_design.covariates if name not in in_model]
    warning = None
    if others:
        warning = BiasWarning(
            f"A posterior does not use censoring_model=. It allows censoring to depend on the formula's terms, which"
            f" lack {listing(others)}. If that bears on the event too, add it to the formula, or use fit()."
        )
    return [Check("dependent censoring", "columns of censoring_model not in the formula", len(others), 0, warning)]


def require_separate_people(encoding: OddsEncoding) -> None:
    """Refuse rows that look like (start, stop] intervals of one person, unless ``subject=`` identifies the people."""
    if encoding.arguments.subject is None:
        remedy = (
            "Join each person's rows into one, or use MixtureTransformation with subject=. If every row is a different"
            " person, give subject= a column that numbers them."
        )
        refuse_chained_rows(encoding.outcome, encoding.innermost_group, remedy)


def _informative_size(encoding: OddsEncoding) -> list[Check]:
    data = encoding.data
    if np.ptp(data.sizes) == 0:
        return []
    design = np.hstack([encoding.layout.own_columns(), encoding.nuisance.own_columns()])
    spread = design.std(axis=0)
    standardised = (design - design.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    trend = size_trend(encoding.outcome.of_cause(1), standardised, data.cell, data.follow_up.cluster)
    consequence = (
        "That biases the intercept, the sd and predicted risks. Add the log of each cluster's size as a term of"
        " MixedOdds. A RobustOdds fit() is not affected."
    )
    return cluster_size_checks(trend, consequence)


def _dominant_clusters(encoding: OddsEncoding) -> list[Check]:
    sizes = encoding.data.weighted_sizes
    # With few clusters the fit warns of their number already.
    if np.ptp(sizes) == 0 or len(sizes) < FEW_CLUSTERS:
        return []
    effective = effective_number(sizes)
    warning = None
    if effective < FEWEST_FOR_DPQL:
        measure = "size" if encoding.outcome.weight is None else "size and weight"
        warning = DataWarning(
            f"The {len(sizes)} clusters are so unequal in {measure} that their effective number is"
            f" {effective:.0f}, and the sandwich is too small. Use method='two-stage', which weights them by"
            " their sizes."
        )
    return [Check("dominant clusters", "effective number of clusters, by size", effective, FEWEST_FOR_DPQL, warning)]


def _rare_level(encoding: OddsEncoding, enough: int, remedy: str) -> list[Check]:
    """Check that `enough` clusters hold each level of a factor or binary term, in each study and event type."""
    # With few clusters in all, a fit with the plain sandwich warns of their number already.
    if enough == FEWEST_FOR_LEVEL and len(encoding.data.sizes) < FEW_CLUSTERS:
        return []
    columns = encoding.layout.own_columns()
    terms = np.array(encoding.layout.terms)
    counts = {}
    for term in dict.fromkeys(terms.tolist()):
        count = clusters_of_rarest_level(columns[:, terms == term], encoding.data.follow_up.cluster, encoding.is_robust)
        if count is not None:
            counts["study or event type" if term == "Intercept" else term] = count
    if not counts:
        return []
    fewest = min(counts.values())
    warning = None
    if fewest < enough:
        rare = [term for term, count in counts.items() if count < enough]
        warning = DataWarning(
            f"A level of {listing(rare)} is informed by only {fewest} of the {len(encoding.data.sizes)} clusters, so"
            f" the errors of its effects may be far too small, in a bootstrap too. Merge levels, or {remedy}."
        )
    return [Check("rare level", "fewest clusters that inform a level of a term", fewest, enough, warning)]


def _coarse_times(bias: Array, times: Array, cause_and_remedy: str) -> list[Check]:
    worst = float(bias.max())
    message = (
        f"Times are recorded so coarsely that the risk at time {times[bias.argmax()]:g} may be off by {worst:.1f}"
        f" standard errors, and the intercept with it. {cause_and_remedy}"
    )
    return [tied_times_check("bias of a risk, in standard errors", worst, message)]


def _coarse_times_in_fit(encoding: OddsEncoding) -> list[Check]:
    times = encoding.data.times
    bias = rounding_bias(encoding.outcome, times)
    return _coarse_times(
        bias.between_units + bias.censored_in_unit,
        times,
        "The fit is exact if times= are recorded times, events are rounded up, and censorings are rounded down to the"
        " last time known to be free. Otherwise write Interval(left, right), and use sample().",
    )


def _coarse_times_in_posterior(encoding: OddsEncoding) -> list[Check]:
    if encoding.outcome.of_cause(1).has_intervals:
        return []
    times = encoding.data.times
    return _coarse_times(
        rounding_bias(encoding.outcome, times).taken_as_exact,
        times,
        "This posterior takes them as exact. Leave out coarse_times=, or write Interval(left, right).",
    )
