"""Intervals for the random-effect sds of a `MixedOdds` fit, and checks of DPQL's bias.

Both depend on how much information one cluster has about its own random effect.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import ndtri

from bayesclust._problems import BiasWarning, DataWarning, FitWarning, listing
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.data.levels import RandomPart
from bayesclust.odds.fit.estimation import HEAVY_REPLACEMENT
from bayesclust.odds.fit.mixed_estimation import LOW_SCALE
from bayesclust.odds.fit.options import FitOptions
from bayesclust.results.checks import Check
from bayesclust.results.intervals import Profile, normal_quantile, t_quantile
from bayesclust.results.quantity import Quantity
from bayesclust.results.state import State
from frequentist.arrays import Array, rows_by_group
from frequentist.numerics.covariance import from_triangle, to_triangle
from frequentist.odds.mixed.cluster_information import (
    ClusterInformation,
    DpqlBias,
    chi_square_limits,
    cluster_information,
    dpql_bias,
    n_between_clusters,
    variance_limits,
)

# Largest tolerated bias, in standard errors. Beyond it a 95% interval covers under 90%.
LARGEST_BIAS = 0.7
# Share of DPQL's downward bias in a variance that may remain after an sd's interval is corrected for it.
UNCORRECTED_SHARE = 1 / 3
# Factor on the approximate bias, which is derived for a random intercept, when there is a random slope. In simulated
# clusters of 4 to 25 rows, it was needed for nine fits in ten to either cover or warn.
RANDOM_SLOPE_FACTOR = 2.8
# Relative bias of an effect per share of rows replaced. In simulations with no random effect it was 0.7 to 0.95.
REPLACEMENT_LOSS = 0.85
# The normal quantiles at which an sd's confidence limits are tabulated.
PROFILE_ROOTS = np.linspace(-6, 6, 49)
# Extra grid points just above a variance of zero, where the sd, its square root, rises steeply.
STEPS_FROM_ZERO = np.append(0.0, np.geomspace(1e-4, 0.3, 9))
# A confidence limit counts as infinite beyond this multiple of the variance plus `cluster_noise`.
UNBOUNDED_RATIO = 1e8
# The same for DPQL with an estimated scale. Its standard error for a variance divides by a derivative that can pass
# through zero in a small sample, and larger limits are an artefact of that.
UNBOUNDED_RATIO_FOR_DPQL = 20.0
# The error of log(v + noise) is taken as at most this, or as sqrt(2 / clusters) if that is more.
LARGEST_LOG_ERROR = 0.5
PERCENTILE_WARNING = (
    "DPQL's sd is too small in clusters like these, and a bootstrap's percentiles do not allow for that. Take the sd's"
    " interval from the plain fit, or use method='two-stage'."
)


@dataclass(frozen=True)
class CovarianceFit:
    """The fit of one random-effect covariance at one time. There is one per study under ``pooling="separate"``.

    Attributes
    ----------
    time_index, covariance_index, level
        Which time, which study's covariance, and which level's block of it.
    information
        A typical cluster's information about its random effects.
    bias
        DPQL's approximate bias; None for two-stage.
    has_unit_scale
        Whether this is DPQL with a scale of 1, which always underestimates the variance.
    variance_factor
        Two-stage's REML-like correction factor for the variance, or 1.
    already_warns
        Whether the fit warns of DPQL's bias here already, for its replaced rows or its low scale.
    """

    time_index: int
    covariance_index: int
    level: RandomPart
    information: ClusterInformation
    bias: DpqlBias | None
    has_unit_scale: bool
    variance_factor: float
    already_warns: bool


def covariance_fits(encoding: OddsEncoding, state: State) -> list[CovarianceFit]:
    """Return the fit of each covariance, at each time that has estimates."""
    n_coefficients = len(encoding.layout)
    random = encoding.random_rows()
    rows_by_covariance = rows_by_group(encoding.covariance_of(encoding.data.cell))
    fits = []
    for time_index, (estimates, report) in enumerate(zip(state.parameters["estimates"], state.facts.by_time)):
        if not np.isfinite(estimates).all():
            continue
        predictor = encoding.whitened @ estimates[:n_coefficients] + encoding.data.offset
        covariances = from_triangle(estimates[n_coefficients:].reshape(encoding.n_covariances, -1))
        for (index, rows), level in product(enumerate(rows_by_covariance), encoding.levels):
            covariance = covariances[index, level.terms, level.terms]
            of_others = random[rows].copy()
            of_others[:, level.terms] = 0.0
            information = cluster_information(
                encoding.link,
                predictor[rows],
                level.whitened[rows],
                level.group[rows],
                covariance,
                encoding.outcome.weights[rows],
                other_variance=((of_others @ covariances[index]) * of_others).sum(axis=1),
            )
            where = f" [{encoding.data.cells.studies[index]}]" if encoding.n_covariances > 1 else ""
            scale = report.get(f"scale{where}")
            bias = None
            already_warns = False
            if scale is not None:
                bias = dpql_bias(encoding.link, information, float(np.trace(covariance)), scale, report["replaced"])
                has_low_scale = scale < LOW_SCALE and FitOptions.from_saved(state.options).scale is None
                already_warns = report["replaced"] > HEAVY_REPLACEMENT or has_low_scale
            factor = report.get(f"variance_factor{where}", 1.0) if level is encoding.levels[0] else 1.0
            fits.append(CovarianceFit(time_index, index, level, information, bias, scale == 1, factor, already_warns))
    return fits


def interval_extras(encoding: OddsEncoding, fits: list[CovarianceFit]) -> dict[str, Array]:
    """Return the fields of `VarianceFacts`, each (times, terms, covariances)."""
    shape = (len(encoding.data.times), len(encoding.random_transform), encoding.n_covariances)
    noise = np.full(shape, np.nan)
    shortfall = np.ones(shape)
    n_clusters = np.full(shape, np.nan)
    n_between = np.zeros(shape)
    for level in encoding.levels:
        n_between[:, level.terms] = _n_between(encoding, level.group)
    endless = np.full(shape, UNBOUNDED_RATIO)
    variance_factor = np.ones(shape)
    for fit in fits:
        place = (fit.time_index, fit.level.terms, fit.covariance_index)
        to_user = fit.level.transform
        n_clusters[place] = fit.information.n_clusters
        variance_factor[place] = fit.variance_factor
        noise[place] = np.diag(to_user @ fit.information.noise @ to_user.T)
        if fit.bias is not None and fit.has_unit_scale:
            shortfall[place] = fit.bias.shortfall
        elif fit.bias is not None:
            endless[place] = UNBOUNDED_RATIO_FOR_DPQL
    return {
        "cluster_noise": noise,
        "shortfall": shortfall,
        "n_clusters": n_clusters,
        "n_between": n_between,
        "endless": endless,
        "variance_factor": variance_factor,
    }


def noise_for_upper_limits(extras: dict[str, Array], variances: Quantity) -> Array:
    """Return ``cluster_noise``, raised where the `variances`' own errors show that it is too small.

    It is that of a typical cluster, and two-stage weights small ones more. An error far above what c clusters would
    give, sqrt(2 / c) (v + noise), comes from those. Taken on the log scale, it would make an upper limit enormous.
    """
    noise = extras["cluster_noise"]
    n_times, n_terms, n_covariances = noise.shape
    estimate, se = (
        np.moveaxis(values.reshape(n_terms, n_covariances, n_times), -1, 0)
        for values in (variances.centre(), variances.se())
    )
    return np.maximum(noise, se / np.maximum(LARGEST_LOG_ERROR, np.sqrt(2 / extras["n_clusters"])) - estimate)


def _n_between(encoding: OddsEncoding, group: Array) -> list[int]:
    """Return, for each covariance, how many of its unpenalised coefficients are estimated between groups alone."""
    rows_by_covariance = rows_by_group(encoding.covariance_of(encoding.data.cell))
    counts = []
    for rows, coefficients in zip(rows_by_covariance, encoding.separate_coefficients()):
        unpenalised = coefficients[~encoding.layout.is_penalised[coefficients]]
        cluster = np.unique(group[rows], return_inverse=True)[1]
        counts.append(n_between_clusters(encoding.whitened[np.ix_(rows, unpenalised)], cluster))
    return counts


@dataclass(frozen=True)
class VarianceFacts:
    """Inputs to the variances' confidence limits, each (variances,). The field names are keys of saved extras.

    Attributes
    ----------
    cluster_noise
        The sampling variance of a cluster's effect, if estimated from that cluster alone.
    shortfall
        The true variance over DPQL's, or 1.
    n_clusters, n_between
        The effective number of clusters, and the coefficients estimated between them. An older file has neither.
    endless
        A limit counts as infinite beyond this multiple of the variance plus `cluster_noise`.
    variance_factor
        The REML-like factor applied to the estimate for those coefficients. The chi-square limit corrects for them
        itself, and so starts from the estimate without it.
    upper_noise
        Takes the place of `cluster_noise` in the upper limits, if it is given.
    """

    cluster_noise: Array
    shortfall: Array
    n_clusters: Array | None = None
    n_between: Array | None = None
    endless: Array | None = None
    variance_factor: Array | None = None
    upper_noise: Array | None = None


def sd_profiles(variances: Quantity, facts: VarianceFacts) -> tuple[Profile, ...]:
    """Return the profile of each sd that has an error.

    The limits are those of `variance_limits`. The upper ones are at least those of `chi_square_limits`, and are
    multiplied by the shortfall.
    """
    noise = facts.cluster_noise
    estimates = np.maximum(variances.centre(), 0.0)
    errors = variances.se()
    df = variances.degrees_of_freedom()
    labels = variances.keys[[column for column in ("term", "group", "time", "study") if column in variances.keys]]
    profiles = []
    for row, keys in enumerate(labels.to_dict("records")):
        if not (errors[row] > 0 and noise[row] > 0):
            continue
        total = estimates[row] + noise[row]
        at_zero = np.log(noise[row] / total) * total / errors[row]
        statistics = t_quantile(PROFILE_ROOTS, df[row])
        near_zero = at_zero + STEPS_FROM_ZERO if at_zero > statistics[0] else []
        statistics = np.union1d(statistics[statistics > at_zero], near_zero)
        limits = np.maximum(variance_limits(estimates[row], errors[row], noise[row], statistics), 0.0)
        roots = normal_quantile(statistics, df[row])
        upper = limits
        if facts.upper_noise is not None:
            upper = variance_limits(estimates[row], errors[row], facts.upper_noise[row], statistics)
        if facts.n_clusters is not None and facts.n_between is not None:
            plain = estimates[row] / (1.0 if facts.variance_factor is None else facts.variance_factor[row])
            least = chi_square_limits(plain, noise[row], facts.n_clusters[row], facts.n_between[row], roots)
            upper = np.maximum(upper, least)
        limits = np.where(statistics > 0, facts.shortfall[row] * upper, limits)
        reached = limits < (UNBOUNDED_RATIO if facts.endless is None else facts.endless[row]) * total
        named = {str(column): label for column, label in keys.items()}
        profiles.append(Profile(named, np.sqrt(limits[reached]).tolist(), roots[reached].tolist()))
    return tuple(profiles)


@dataclass(frozen=True)
class _StandardisedBias:
    """DPQL's bias in one `CovarianceFit`, in standard errors: of its worst coefficient, and of its variance."""

    fit: CovarianceFit
    coefficients: float
    variance: float

    @property
    def uncorrected(self) -> float:
        """The larger of the two, counting only the variance's bias that the sd's interval does not correct."""
        share = UNCORRECTED_SHARE if self.fit.has_unit_scale else 1.0
        factor = RANDOM_SLOPE_FACTOR if len(self.fit.information.matrix) > 1 else 1.0
        return factor * max(self.coefficients, share * self.variance)


def _at_time(state: State, time_index: int) -> tuple[Array, Array]:
    """Return one time's estimates, (parameters,), and their covariance."""
    estimates = state.parameters["estimates"][time_index]
    own_time = slice(time_index * len(estimates), (time_index + 1) * len(estimates))
    return estimates, state.uncertainty[own_time, own_time]


def _z_scores(contrasts: Array, estimates: Array, covariance: Array) -> Array:
    """Return |z| for each of the `contrasts`, (rows, coefficients), of one time's leading parameters."""
    p = contrasts.shape[1]
    errors = np.sqrt(((contrasts @ covariance[:p, :p]) * contrasts).sum(axis=1))
    return np.abs(contrasts @ estimates[:p]) / errors


def _standardised_bias(encoding: OddsEncoding, state: State, fit: CovarianceFit, bias: DpqlBias) -> _StandardisedBias:
    estimates, covariance = _at_time(state, fit.time_index)
    layout = encoding.layout

    # The average predictor stands for the intercept, which depends on the covariates' origins.
    coefficients = encoding.separate_coefficients()[fit.covariance_index]
    slopes = [j for j in coefficients if layout.terms[j] != "Intercept" and not layout.is_penalised[j]]
    rows = encoding.covariance_of(encoding.data.cell) == fit.covariance_index
    contrasts = np.vstack([encoding.transform[slopes], encoding.whitened.mean(axis=0, where=rows[:, None])])
    z_scores = _z_scores(contrasts, estimates, covariance)

    diagonal = to_triangle(np.eye(len(fit.information.matrix)))
    trace = np.kron(np.eye(encoding.n_covariances)[fit.covariance_index], diagonal)
    trace_error = np.sqrt(trace @ covariance[len(layout) :, len(layout) :] @ trace)
    if not trace_error > 0:
        return _StandardisedBias(fit, float((bias.dilution - 1) * z_scores.max()), 0.0)
    # With no cluster effect there is no bias, so the bias is shrunk by max(1 - 1 / z^2, 0), with the variance's z.
    variance_z = trace @ estimates[len(layout) :] / trace_error
    shrinkage = 1 - 1 / max(variance_z**2, 1.0)
    ratio = (1 + shrinkage * (bias.attenuation - 1)) * bias.dilution
    return _StandardisedBias(
        fit, float(abs(ratio - 1) * z_scores.max()), float(shrinkage * abs(bias.variance) / trace_error)
    )


def _standardised_biases(encoding: OddsEncoding, state: State, fits: list[CovarianceFit]) -> list[_StandardisedBias]:
    return [
        _standardised_bias(encoding, state, fit, fit.bias)
        for fit in fits
        if fit.bias is not None and not fit.already_warns
    ]


def dpql_checks(encoding: OddsEncoding, state: State, fits: list[CovarianceFit]) -> list[Check]:
    """Check that DPQL's bias is small beside its errors, at the times where nothing else warns of it."""
    biases = _standardised_biases(encoding, state, fits)
    if not biases:
        return []
    worst = max(biases, key=lambda bias: bias.uncorrected)
    warning = None
    if worst.uncorrected > LARGEST_BIAS:
        warning = BiasWarning(
            "Each cluster holds too little information for DPQL: at time"
            f" {encoding.data.times[worst.fit.time_index]:g}, the equivalent of {4 * worst.fit.information.amount:.1f}"
            f" rows with a risk of 50%. That biases its coefficients or its sd by about {worst.uncorrected:.1f}"
            " standard errors, and more clusters do not help. method='two-stage' is consistent."
        )
    measure = "DPQL's approximate bias, in standard errors"
    return [Check("information in a cluster", measure, worst.uncorrected, LARGEST_BIAS, warning)]


def unbounded_sd_warnings(profiles: Sequence[Profile]) -> tuple[FitWarning, ...]:
    """Warn of the times at which DPQL has no upper 95% limit for an sd."""
    times = [profile.keys["time"] for profile in profiles if np.isinf(profile.interval(ndtri(0.975))[1])]
    if not times:
        return ()
    message = (
        f"DPQL gives a standard deviation no upper limit at times {listing(times)}: in so few rows it cannot separate"
        " the sd from the residual scale. fit() with no method= gives one."
    )
    return (DataWarning(message),)


def replacement_checks(encoding: OddsEncoding, state: State) -> list[Check]:
    """Check a DPQL fit with no variance to estimate, whose effects shrink by about the share of rows replaced.

    A share too small to be warned of alone still matters when the errors are small.
    """
    layout = encoding.layout
    slopes = encoding.transform[(np.array(layout.terms) != "Intercept") & ~layout.is_penalised]
    biases = []
    for time_index, report in enumerate(state.facts.by_time):
        if len(slopes) and report["status"] == "ok" and 0 < report["replaced"] <= HEAVY_REPLACEMENT:
            largest_z = float(_z_scores(slopes, *_at_time(state, time_index)).max())
            biases.append((REPLACEMENT_LOSS * report["replaced"] * largest_z, report["time"], report["replaced"]))
    if not biases:
        return []
    bias, time, replaced = max(biases)
    warning = None
    if bias > LARGEST_BIAS:
        warning = BiasWarning(
            f"At time {time:g}, {replaced:.0%} of rows are replaced by pseudo-values, which pulls effects toward zero"
            f" by about {bias:.1f} standard errors. method='two-stage' is consistent."
        )
    return [Check("replaced rows", "DPQL's approximate bias, in standard errors", bias, LARGEST_BIAS, warning)]


def percentile_warnings(encoding: OddsEncoding, state: State) -> list[FitWarning]:
    """Warn if the bootstrap's percentile interval for an sd has a bias that the fit's own interval corrects."""
    biases = _standardised_biases(encoding, state, covariance_fits(encoding, state))
    if any(bias.uncorrected > LARGEST_BIAS for bias in biases) or all(bias.variance <= LARGEST_BIAS for bias in biases):
        return []
    return [BiasWarning(PERCENTILE_WARNING)]
