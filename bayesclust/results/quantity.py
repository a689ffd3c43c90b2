"""Estimates with their uncertainty, from a fit, a bootstrap or a posterior.

Anything a result reports is computed for a leading axis of draws. For a posterior those are its draws. For a fit,
draw 0 is the estimate, and the rest are either bootstrap replicates or tiny steps from the estimate along a square
root of its covariance, which gives the delta method with no derivative written by hand.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from bayesclust._options import proportion
from bayesclust._types import Json
from bayesclust.data.transitions import with_states_apart
from bayesclust.results.intervals import DegreesOfFreedom, Profile, normal_quantile, rows_with, t_quantile
from frequentist import rubin
from frequentist.arrays import Array
from frequentist.numerics.covariance import square_root

DELTA_STEP = 1e-6
# Largest logit-scale standard error for which a probability's interval is taken on that scale. Beyond it, the interval
# would approach (0, 1) however small the error of the probability itself.
MAX_LOGIT_SE = 1.5
KEY_ORDER = ["part", "marker", "state", "cause", "term", "group", "time", "event_type", "versus", "study", "subgroup"]

Kind: TypeAlias = Literal["fit", "bootstrap", "posterior"]


@dataclass(frozen=True)
class _Scale:
    """A transformation for Wald intervals: the function, its inverse, and its derivative."""

    forward: Callable[[Array], Array]
    back: Callable[[Array], Array]
    slope: Callable[[Array], Array]


SCALES = {
    "log": _Scale(np.log, np.exp, lambda x: 1 / x),
    "probability": _Scale(special.logit, special.expit, lambda x: 1 / (x * (1 - x))),
    "correlation": _Scale(np.arctanh, np.tanh, lambda x: 1 / (1 - x**2)),
}
# Multiplies a half-width to give the offsets of the lower and upper limits.
_BOTH_WAYS = np.array([[-1], [1]])
_NORMAL = DegreesOfFreedom()


@dataclass(frozen=True)
class Draws:
    """Named arrays with a leading axis of draws."""

    arrays: dict[str, Array]
    kind: Kind
    df: DegreesOfFreedom = _NORMAL

    def __getitem__(self, name: str) -> Array:
        return self.arrays[name]

    def __len__(self) -> int:
        return len(next(iter(self.arrays.values())))

    def thinned(self, most: int) -> "Draws":
        """Return at most `most` evenly spaced draws of a posterior; other kinds need all of theirs."""
        step = -(-len(self) // most) if self.kind == "posterior" else 1
        return replace(self, arrays={name: values[::step] for name, values in self.arrays.items()})

    def point(self) -> "Draws":
        """Return a fit's estimate alone, or a few hundred draws of a posterior."""
        if self.kind == "posterior":
            return self.thinned(200)
        return replace(self, arrays={name: values[:1] for name, values in self.arrays.items()})

    def quantity(self, keys: pd.DataFrame, values: Array, scale: str = "identity") -> "Quantity":
        """Label values computed from these draws. A variance is reported as its square root."""
        return Quantity(
            keys.reset_index(drop=True),
            values.reshape(len(values), len(keys)),
            self.kind,
            np.full(len(keys), scale, dtype=object),
            self.df,
        )


@dataclass(frozen=True)
class Quantity:
    """Draws, `values` (draws, estimates), of the estimates that the rows of `keys` describe.

    A fit has Wald intervals on each estimate's scale, unless `df` or one of the `profiles` replaces them.
    """

    keys: pd.DataFrame
    values: Array
    kind: Kind
    scales: Array
    df: DegreesOfFreedom = _NORMAL
    profiles: tuple[Profile, ...] = ()

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def _is_variance(self) -> Array:
        return (self.scales == "variance") | (self.scales == "chi-square variance")

    def is_variance_at_zero(self) -> Array:
        """Mark the variances estimated as zero, whose square roots have no standard error."""
        return self._is_variance & ~(self.centre() > 0)

    def select(self, rows: Array | pd.Series | pd.Index) -> "Quantity":
        """Return some of the estimates, by mask or position."""
        rows = np.asarray(rows)
        keys = self.keys.iloc[rows].reset_index(drop=True)
        return replace(self, keys=keys, values=self.values[:, rows], scales=self.scales[rows])

    def without_errors(self, rows: Array) -> "Quantity":
        """Return a fit's estimates with no error, interval or p-value for those marked, such as infinite ones."""
        values = self.values.copy()
        values[1:, rows] = np.nan
        return replace(self, values=values)

    def without_errors_for(self, keys: Iterable[Mapping[str, Json]]) -> "Quantity":
        """Apply `without_errors` to the estimates that match any of these `keys`."""
        is_named = np.zeros(len(self), bool)
        for own in keys:
            is_named |= rows_with(self.keys, own)
        return self.without_errors(is_named) if is_named.any() else self

    def lacks_errors(self) -> Array:
        """Mark the estimates that have no standard error."""
        return ~np.isnan(self.centre()) & np.isnan(self.se())

    def derived(self, keys: pd.DataFrame, values: Array) -> "Quantity":
        """Return other estimates computed from the same draws."""
        return Draws({}, self.kind, self.df).quantity(keys, values)

    def natural(self) -> Array:
        """Return the draws on the reported scale, on which variances become standard deviations."""
        return np.where(self._is_variance, np.sqrt(np.maximum(self.values, 0.0)), self.values)

    def centre(self) -> Array:
        """Return the estimate, or the posterior median."""
        return np.median(self.values, axis=0) if self.kind == "posterior" else self.values[0]

    def deviations(self) -> Array:
        """Return rows whose cross-product is the covariance. A failed replicate's are zero."""
        if self.kind == "fit":
            return (self.values[1:] - self.values[0]) / DELTA_STEP
        sample = self.values if self.kind == "posterior" else self.values[1:]
        found = np.isfinite(sample)
        count = found.sum(axis=0)
        centred = np.where(found, sample - np.where(found, sample, 0.0).sum(axis=0) / np.maximum(count, 1), 0.0)
        return centred / np.sqrt(np.where((count > 1) & ~np.isinf(sample).any(axis=0), count - 1, np.nan))

    def se(self) -> Array:
        """Return the standard errors."""
        with np.errstate(invalid="ignore"):
            return np.where(np.isnan(self.centre()), np.nan, np.sqrt((self.deviations() ** 2).sum(axis=0)))

    def degrees_of_freedom(self) -> Array:
        """Return the degrees of freedom of each standard error: infinite, unless it comes from few clusters."""
        return self.df.of(self.keys, self.values)

    def missing_information(self) -> Array:
        """Return each pooled estimate's fraction of missing information."""
        if self.kind == "fit":
            share = np.where(self.se() > 0, self.df.share_between(self.values), np.nan)
            return rubin.missing_information(share, self.degrees_of_freedom())
        by_frame = self.natural().reshape(self.df.imputations, -1, len(self))
        between = (rubin.steps_between(by_frame.mean(axis=1)) ** 2).sum(axis=0)
        with np.errstate(invalid="ignore"):
            return between / (between + by_frame.var(axis=1).mean(axis=0))

    def z_scores(self) -> Array:
        """Return z statistics: the normal equivalent of each estimate's t statistic, or its profile's signed root."""
        with np.errstate(divide="ignore", invalid="ignore"):
            z_scores = normal_quantile(self.centre() / self.se(), self.degrees_of_freedom())
        for profile in self.profiles if self.kind == "fit" else ():
            z_scores[rows_with(self.keys, profile.keys) & ~np.isnan(z_scores)] = profile.z_score()
        return z_scores

    def p_values(self) -> Array:
        """Return two-sided p-values against zero, of the same kind as the intervals."""
        normal = 2 * special.ndtr(-np.abs(self.z_scores()))
        if self.kind == "fit":
            return normal
        sample = self.values[1:]
        beyond = np.minimum((sample <= 0).sum(axis=0), (sample >= 0).sum(axis=0))
        return np.where(
            np.isnan(normal), np.nan, np.minimum(2 * (beyond + 1) / ((~np.isnan(sample)).sum(axis=0) + 1), 1)
        )

    def tested_p_values(self) -> Array:
        """Return the p-values that a table shows: none for a posterior, or for what cannot be negative."""
        if self.kind == "posterior":
            return np.full(len(self), np.nan)
        return np.where(self.scales == "identity", self.p_values(), np.nan)

    def largest_deviations(self) -> Array:
        """Return draws from the null distribution of the largest absolute standardised estimate."""
        se = self.se()
        usable = se > 0
        if not usable.any():
            return np.array([np.nan])
        if self.kind == "fit":
            standard = self.deviations()[:, usable] / se[usable]
            # The symmetric root is unique, so the fixed normal draws give one answer in any coordinates.
            values, vectors = np.linalg.eigh(standard.T @ standard)
            root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
            return np.abs(np.random.default_rng(0).standard_normal((20_000, len(root))) @ root).max(axis=1)
        sample = self.values if self.kind == "posterior" else self.values[1:]
        standard = np.abs(sample - self.centre())[:, usable] / se[usable]
        return np.nanmax(standard[np.isfinite(standard).any(axis=1)], axis=1)

    def groups(self, across: list[str]) -> list[Array]:
        """Return the positions of estimates that differ only in the key columns `across`."""
        others = [column for column in self.keys if column not in across]
        if not others:
            return [np.arange(len(self))]
        codes = self.keys.groupby(others, dropna=False, sort=False).ngroup().to_numpy()
        return [np.flatnonzero(codes == code) for code in range(codes.max(initial=-1) + 1)]

    def table(self, level: float, simultaneous: bool = False) -> pd.DataFrame:
        """Return the keys with estimate, se, lower and upper; `simultaneous` intervals hold over all times at once."""
        tail = (1 - proportion("level", level)) / 2
        with np.errstate(all="ignore"):
            if self.kind == "fit":
                estimate, se = self.centre().copy(), self.se()
                critical = self._band_critical(level) if simultaneous else np.full(len(self), -special.ndtri(tail))
                ends = self._normal_interval(estimate, se, t_quantile(critical, self.degrees_of_freedom()))
                lower, upper = self._with_profiles(ends, critical)
                rows = self._is_variance
                estimate[rows] = np.sqrt(np.maximum(estimate[rows], 0.0))
                se[rows] = np.where(estimate[rows] > 0, se[rows] / (2 * estimate[rows]), np.nan)
            else:
                reported = replace(self, values=self.natural())
                estimate, se = reported.centre(), reported.se()
                lower, upper = reported._band_of_draws(level) if simultaneous else reported._percentiles(tail)
        return self.keys.assign(estimate=estimate, se=se, lower=lower, upper=upper)

    def _with_profiles(self, ends: Array, critical: Array) -> Array:
        """Return the lower and upper limits, with those of each profiled estimate read from its profile."""
        if not self.profiles:
            return ends
        ends = ends.copy()
        for profile in self.profiles:
            for row in np.flatnonzero(rows_with(self.keys, profile.keys)):
                ends[:, row] = profile.interval(critical[row])
        return self._within_range(ends)

    def _band_critical(self, level: float) -> Array:
        """Return each estimate's critical value for a band that is simultaneous over its times."""
        critical = np.full(len(self), special.ndtri((1 + level) / 2))
        for rows in self.groups(["time"]):
            if len(rows) > 1 or self.kind != "fit":
                critical[rows] = np.quantile(self.select(rows).largest_deviations(), level)
        return critical

    def _percentiles(self, tail: float) -> Array:
        sample = self.values if self.kind == "posterior" else self.values[1:]
        # An estimate with no draws is filled with zeros, to avoid NumPy's warning. Its limits are set to NaN below.
        has_draws = ~np.isnan(sample).all(axis=0)
        sample = np.where(has_draws, sample, 0.0)
        quantile = np.nanquantile if np.isnan(sample).any() else np.quantile
        # Replicates take the rank (n + 1) p, as in R's boot. NumPy's rule would narrow the interval when they are few.
        method: Literal["linear", "weibull"] = "linear" if self.kind == "posterior" else "weibull"
        ends = quantile(np.clip(sample, -1e300, 1e300), [tail, 1 - tail], axis=0, method=method)
        ends = np.where(np.abs(ends) > 1e200, ends * np.inf, ends)
        return np.where(has_draws, ends, np.nan) + 0 * self.centre()

    def _band_of_draws(self, level: float) -> Array:
        """Return a simultaneous band, built on each estimate's transformed scale unless a draw is on its boundary."""
        values = self.values.copy()
        rows_by_scale = {}
        for name, scale in SCALES.items():
            inside = (np.isfinite(scale.forward(values)) | np.isnan(values)).all(axis=0)
            rows = rows_by_scale[scale] = (self.scales == name) & inside
            values[:, rows] = scale.forward(values[:, rows])
        working = replace(self, values=values)
        ends = working.centre() + _BOTH_WAYS * working._band_critical(level) * working.se()
        for scale, rows in rows_by_scale.items():
            ends[:, rows] = scale.back(ends[:, rows])
        return self._within_range(ends)

    def _within_range(self, ends: Array) -> Array:
        least = np.select([self.scales == "identity", self.scales == "correlation"], [-np.inf, -1.0], 0.0)
        return np.clip(ends, least, np.where(np.isin(self.scales, ["probability", "correlation"]), 1.0, np.inf))

    def _normal_interval(self, estimate: Array, se: Array, critical: Array) -> Array:
        ends = estimate + _BOTH_WAYS * critical * se
        for name, scale in SCALES.items():
            rows = (self.scales == name) & (se > 0) & np.isfinite(scale.forward(estimate))
            if name == "probability":
                rows &= se * scale.slope(estimate) < MAX_LOGIT_SE
            half_widths = (ends - estimate)[:, rows] * scale.slope(estimate[rows])
            ends[:, rows] = scale.back(scale.forward(estimate[rows]) + half_widths)
        # Satterthwaite's interval; under one degree of freedom it no longer surrounds the estimate sensibly.
        df = 2 * (estimate / se) ** 2
        usable = (self.scales == "chi-square variance") & (df >= 1) & np.isfinite(df)
        ends = self._within_range(ends)
        quantiles = special.chdtri(df[usable], special.ndtr(_BOTH_WAYS * critical[usable]))
        ends[:, usable] = df[usable] * estimate[usable] / quantiles
        return np.where(self._is_variance, np.sqrt(ends), ends)


def normal_draws(quantity: Quantity, count: int) -> Array:
    """Return repeatable draws from a fit's normal approximation, on the reported scale.

    Each estimate is normal on the scale of its interval, so that a correlation stays between -1 and 1.
    """
    deviations = quantity.deviations()
    estimate = quantity.centre()
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((count, len(deviations))) @ deviations
    with np.errstate(all="ignore"):
        se = quantity.se()
        df = quantity.degrees_of_freedom()
        noise = np.where(np.isinf(df) | (se == 0), noise, se * t_quantile(noise / se, df))
        values = estimate + noise
        for name, scale in SCALES.items():
            rows = (quantity.scales == name) & np.isfinite(scale.forward(estimate))
            values[:, rows] = scale.back(scale.forward(estimate[rows]) + noise[:, rows] * scale.slope(estimate[rows]))
    is_correlation = quantity.scales == "correlation"
    values[:, is_correlation] = np.clip(values[:, is_correlation], -1.0, 1.0)
    return replace(quantity, values=values).natural()


def stack(quantities: list[Quantity]) -> Quantity:
    """Join quantities that come from the same draws."""
    quantities = [quantity for quantity in quantities if len(quantity)] or quantities[:1]
    return Quantity(
        join_keys([quantity.keys for quantity in quantities]),
        np.hstack([quantity.values for quantity in quantities]),
        quantities[0].kind,
        np.concatenate([quantity.scales for quantity in quantities]),
        quantities[0].df,
        tuple(profile for quantity in quantities for profile in quantity.profiles),
    )


def join_keys(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate key frames, in the usual column order, without turning whole-number labels into floats."""
    names = in_key_order(dict.fromkeys(name for frame in frames for name in frame))
    columns: dict[str, list[object]] = {name: [] for name in names}
    for frame in frames:
        for name, values in columns.items():
            values.extend(frame[name] if name in frame else [None] * len(frame))
    return key_frame(columns)


def in_key_order(names: Iterable[str]) -> list[str]:
    """Return column names with the usual keys first, in their usual order."""
    return sorted(names, key=lambda name: KEY_ORDER.index(name) if name in KEY_ORDER else len(KEY_ORDER))


def visible(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the internal key columns and those that never apply, and put the others in their usual order."""
    table = with_states_apart(table)
    names = in_key_order(name for name in table if not name.startswith("_"))
    return table[[name for name in names if name not in KEY_ORDER or len(table) == 0 or table[name].notna().any()]]


def key_index(keys: pd.DataFrame) -> pd.Index:
    """Return keys as an index, with blanks for those that do not apply."""
    shown = visible(keys)
    # pandas 2 warns of fillna on objects.
    keys = pd.DataFrame(np.where(shown.isna(), "", shown.to_numpy(object)), columns=shown.columns, dtype=object)
    if keys.shape[1] > 1:
        return pd.MultiIndex.from_frame(keys)
    return pd.Index(keys.iloc[:, 0] if keys.shape[1] else [])


def key_frame(columns: Mapping[str, Iterable[object]]) -> pd.DataFrame:
    """Build keys, leaving out label columns that never apply."""
    frame = {}
    for name, values in columns.items():
        if name not in KEY_ORDER or name == "time":
            frame[name] = pd.Series(values)
        elif name == "term" or any(not pd.isna(value) for value in values):
            frame[name] = pd.Series([None if pd.isna(value) else value for value in values], dtype=object)
    return pd.DataFrame(frame)


def crossed(keys: pd.DataFrame, name: str, values: Array) -> pd.DataFrame:
    """Repeat each row of `keys` for each of `values`, which become the column `name`."""
    repeated = keys.iloc[np.repeat(np.arange(len(keys)), len(values))].reset_index(drop=True)
    repeated[name] = np.tile(values, len(keys))
    return repeated


def delta_draws(point: Array, covariance: Array) -> Array:
    """Return the estimate, and then a tiny step from it along each column of a root of the covariance."""
    if not np.isfinite(covariance).all():
        return np.vstack([point, np.full(len(point), np.nan)])
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    varies = scale > 0
    steps = np.zeros((varies.sum() + 1, len(point)))
    correlation = covariance[varies][:, varies] / np.outer(scale[varies], scale[varies])
    steps[1:, varies] = square_root(correlation).T * scale[varies]
    return point + DELTA_STEP * steps


def with_minimal_root(values: Array, n_kept: int = 0) -> Array:
    """Return a fit's draws (1 + steps, estimates) with the same covariance, and at most one step per estimate.

    A fit's steps are a root of the covariance of all its parameters, so they disclose a coefficient's covariance with
    each jump of the baseline. The symmetric root of the estimates' own correlation matrix does not. The last `n_kept`
    steps stay as they are.
    """
    if n_kept:
        return np.vstack([with_minimal_root(values[:-n_kept]), values[-n_kept:]])
    estimate = values[0]
    if len(values) - 1 <= len(estimate):
        return values
    with np.errstate(invalid="ignore"):
        steps = values[1:] - estimate
    size = np.sqrt((steps**2).sum(axis=0))
    varies = np.isfinite(size) & (size > 0)
    fewest = np.tile(np.where(np.isfinite(size), 0.0, np.nan), (len(estimate), 1))
    _, singular_values, vectors = np.linalg.svd(steps[:, varies] / size[varies], full_matrices=False)
    fewest[np.ix_(varies, varies)] = (vectors.T * singular_values) @ vectors * size[varies]
    return np.vstack([estimate, estimate + fewest])


def variance_terms(
    draws: Draws, keys: pd.DataFrame, names: list[str], covariance: Array, scale: str = "variance"
) -> Quantity:
    """Return standard deviations and correlations, from `covariance` (draws, rows of `keys`, terms, terms)."""
    found = [
        draws.quantity(keys.assign(term=f"sd({name})"), covariance[..., a, a], scale) for a, name in enumerate(names)
    ]
    for b, a in zip(*np.tril_indices(len(names), -1)):
        with np.errstate(all="ignore"):
            correlation = covariance[..., a, b] / np.sqrt(covariance[..., a, a] * covariance[..., b, b])
        found.append(
            draws.quantity(keys.assign(term=f"cor({names[a]}, {names[b]})"), np.clip(correlation, -1, 1), "correlation")
        )
    return stack(found)
