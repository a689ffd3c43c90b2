"""Student's t and profile intervals, for the cases in which a fit's Wald interval would mislead."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import interpolate, special

from bayesclust._types import Json
from frequentist.arrays import Array, blocks
from frequentist.rubin import barnard_rubin

# With more degrees of freedom than this, Student's quantile is within 0.2% of the normal one.
_AS_GOOD_AS_NORMAL = 1000


def rows_with(keys: pd.DataFrame, wanted: Mapping[str, Json]) -> Array:
    """Mark the rows whose key columns hold all the `wanted` values. None stands for a key that does not apply."""
    found = np.ones(len(keys), bool)
    for column, value in wanted.items():
        if column not in keys:
            found &= value is None
        elif value is None:
            found &= keys[column].isna().to_numpy()
        else:
            found &= (keys[column] == value).to_numpy()
    return found


@dataclass(frozen=True)
class TermDf:
    """The degrees of freedom, `df`, of a term whose standard error is estimated from few clusters.

    Attributes
    ----------
    keys
        Its row of the summary, such as ``{"term": "trt", "time": 24.0}``.
    first, contrast
        The term is `contrast` times the fit's flattened parameters, starting at index `first`.
    """

    keys: Mapping[str, Json]
    df: float
    contrast: Sequence[float]
    first: int = 0

    def value(self, parameters: Array) -> Array:
        """Return the term, (draws,), from `parameters` (draws, parameters)."""
        return parameters[:, self.first : self.first + len(self.contrast)] @ np.asarray(self.contrast)


@dataclass(frozen=True)
class DegreesOfFreedom:
    """The degrees of freedom of Student's t for any estimate of a fit; infinite where the normal law applies.

    `values` bounds the degrees of freedom of every estimate at each of the `times`; with no `times` it has one entry.
    Some `terms` have fewer. If an estimate has correlation r with such a term, the share r^2 of its variance is
    estimated with that term's df, and Satterthwaite's rule gives it df / r^4.

    Attributes
    ----------
    imputations
        In a pooled result, the number of completed frames. `values` is then the complete data's, and a fit's last steps
        are the frames' departures from their mean. A posterior's draws run frame by frame.
    term_deviations : (steps, terms)
        Each term's changes along the fit's delta-method steps, normalised so that inner products are correlations.
    """

    values: Sequence[float] = (np.inf,)
    times: Sequence[float] | None = None
    terms: Sequence[TermDf] = ()
    term_deviations: Array | None = field(default=None, compare=False)
    imputations: int = 0

    def as_json(self) -> Json:
        """Return these as JSON, which has no infinity."""
        values = [float(value) if np.isfinite(value) else None for value in self.values]
        times = None if self.times is None else [float(time) for time in self.times]
        terms = [
            asdict(term) | {"df": float(term.df), "contrast": list(map(float, term.contrast))} for term in self.terms
        ]
        pooled = {"imputations": self.imputations} if self.imputations else {}
        return {"values": values, "times": times, "terms": terms, **pooled}

    @classmethod
    def from_json(cls, stored: Mapping[str, Json]) -> Self:
        """Read what `as_json` wrote."""
        values = [np.inf if value is None else value for value in stored["values"]]
        terms = [TermDf(**term) for term in stored.get("terms", ())]
        return cls(values, stored["times"], terms, imputations=stored.get("imputations", 0))

    def with_draws(self, parameters: Array) -> Self:
        """Set `term_deviations` from a fit's delta-method draws of its `parameters`, (1 + steps, parameters)."""
        return self._with_term_draws([term.value(parameters) for term in self.terms])

    def with_summary(self, keys: pd.DataFrame, values: Array) -> Self:
        """Set `term_deviations` from the summary's draws, (1 + steps, rows of `keys`), which every result has."""
        return self._with_term_draws([values[:, rows_with(keys, term.keys)].sum(axis=1) for term in self.terms])

    def _with_term_draws(self, draws_by_term: list[Array]) -> Self:
        if not draws_by_term:
            return self
        draws = np.column_stack(draws_by_term)
        return replace(self, term_deviations=_of_unit_length(draws[1:] - draws[0]))

    def of(self, keys: pd.DataFrame, values: Array) -> Array:
        """Return the degrees of freedom of the estimates with these `keys` and draws `values` (draws, estimates)."""
        reciprocals = 1 / np.asarray(self.values, float)
        by_row = np.full(len(keys), reciprocals.max())
        if self.times is not None and "time" in keys:
            at_time = np.interp(keys["time"].to_numpy(float, na_value=np.nan), self.times, reciprocals)
            by_row = np.where(np.isnan(at_time), by_row, at_time)
        if self.terms:
            by_row = np.maximum(by_row, self._reciprocals_through_terms(values))
        with np.errstate(divide="ignore"):
            if self.imputations:
                return barnard_rubin(self.share_between(values), self.imputations, 1 / by_row)
            return 1 / by_row

    def share_between(self, values: Array) -> Array:
        """Return the share of each variance that lies between imputations, from a pooled fit's draws."""
        return (_of_unit_length(values[1:] - values[0])[-self.imputations :] ** 2).sum(axis=0)

    def _reciprocals_through_terms(self, values: Array) -> Array:
        """Return the largest r^4 / df over the terms, for each estimate."""
        df = np.array([term.df for term in self.terms])
        if self.term_deviations is None or len(self.term_deviations) > len(values) - 1:
            # The correlations with the terms are unknown for these draws, so use the smallest df of any term.
            return np.full(values.shape[1], 1 / df.min())
        reciprocals = np.empty(values.shape[1])
        for columns in blocks(values.shape[1], cost=len(values) + len(df)):
            # Steps beyond the fit's own are uncorrelated with the terms.
            steps = _of_unit_length(values[1:, columns] - values[0, columns])[: len(self.term_deviations)]
            correlations = steps.T @ self.term_deviations
            reciprocals[columns] = (np.square(correlations**2) / df).max(axis=1)
        return np.where(reciprocals > 1 / _AS_GOOD_AS_NORMAL, reciprocals, 0.0)


def _of_unit_length(columns: Array) -> Array:
    """Scale each column to unit norm. A column whose norm is zero or NaN becomes zeros."""
    with np.errstate(all="ignore"):
        scaled = columns / np.sqrt((columns**2).sum(axis=0))
    return np.where(np.isfinite(scaled), scaled, 0.0)


def t_quantile(normal_quantile: Array, df: Array) -> Array:
    """Return the t quantile that has the same tail probability as this normal quantile."""
    if np.isinf(df).all():
        # Student's quantile is slow, and a prediction can have millions of values.
        return normal_quantile
    tail = special.ndtr(-np.abs(normal_quantile))
    widened = -np.sign(normal_quantile) * special.stdtrit(np.where(np.isinf(df), 1.0, df), tail)
    return np.where(np.isinf(df), normal_quantile, widened)


def normal_quantile(t_statistic: Array, df: Array) -> Array:
    """Return the normal quantile that has the same tail probability as this t statistic."""
    tail = special.stdtr(np.where(np.isinf(df), 1.0, df), -np.abs(t_statistic))
    return np.where(np.isinf(df), t_statistic, -np.sign(t_statistic) * special.ndtri(tail))


@dataclass(frozen=True)
class Profile:
    """A test statistic over a range of values of one parameter, inverted to give its intervals and p-value.

    Attributes
    ----------
    keys
        The row's key columns, such as ``{"term": "trt", "time": 24.0}``.
    values
        Increasing values, on the scale that is reported: an sd, and not a variance.
    roots
        At each value, a statistic that is standard normal if that value is the true one, and that rises with it.
        For a profile likelihood it is ``sign(value - estimate) sqrt(2 (l_max - l(value)))``.
    """

    keys: Mapping[str, Json]
    values: Sequence[float]
    roots: Sequence[float]

    def as_json(self) -> Json:
        """Return this as JSON."""
        return {"keys": dict(self.keys), "values": list(map(float, self.values)), "roots": list(map(float, self.roots))}

    def _monotone_envelope(self) -> tuple[Array, Array]:
        """Return the values and roots of the profile's strictly increasing envelope.

        If the profile is not monotone, its outermost crossing is used, so that the interval covers the whole confidence
        set.
        """
        values = np.asarray(self.values, float)
        roots = np.asarray(self.roots, float)
        least_beyond = np.minimum.accumulate(roots[::-1])[::-1]
        most_before = np.maximum.accumulate(roots)
        envelope = np.where(roots > 0, np.maximum(least_beyond, 0.0), np.minimum(most_before, 0.0))
        # Of equal roots, the value furthest from the centre is the one to keep.
        rises_after = np.append(np.diff(envelope) > 0, True)
        rises_before = np.insert(np.diff(envelope) > 0, 0, True)
        kept = np.where(envelope > 0, rises_after, rises_before)
        return values[kept], envelope[kept]

    def interval(self, critical: float) -> tuple[float, float]:
        """Return the values whose roots are within `critical` of zero. An end that is never reached is infinite."""
        values, roots = self._monotone_envelope()
        if len(values) < 2:
            return -np.inf, np.inf
        value_at = interpolate.PchipInterpolator(roots, values)
        lower = float(value_at(-critical)) if roots[0] <= -critical else -np.inf
        upper = float(value_at(critical)) if roots[-1] >= critical else np.inf
        return lower, upper

    def z_score(self) -> float:
        """Return the z statistic for a value of zero. If zero is outside the profile, return the bound at its end."""
        values, roots = self._monotone_envelope()
        if len(values) < 2:
            return 0.0
        crossings = interpolate.PchipInterpolator(roots, values).solve(0.0, extrapolate=False)
        return -float(crossings[0] if len(crossings) else np.interp(0.0, values, roots))
