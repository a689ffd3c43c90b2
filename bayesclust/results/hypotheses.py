"""Tests that some quantities are zero, and the contrasts that turn other hypotheses into that one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from bayesclust._options import one_of
from bayesclust._problems import DataError
from bayesclust.data.transitions import with_states_apart
from bayesclust.results.quantity import Quantity, in_key_order, join_keys, stack
from frequentist.arrays import Array

# A test's ``method``, ``statistic``, ``df`` and ``p_value``: its cells in a table of tests.
TestResult: TypeAlias = dict[str, str | float]


def chi_square_tail(statistic: float, df: float) -> float:
    """Return the upper tail probability, or NaN with no degrees of freedom."""
    return float(special.chdtrc(df, max(statistic, 0.0))) if df else np.nan


def _testable(quantity: Quantity) -> Array:
    """Mark the estimates that enter a test. None does if any lacks a standard error, as under separation."""
    return (quantity.se() > 0) & ~quantity.lacks_errors().any()


def wald(quantity: Quantity, penalised_away: float = 0.0) -> TestResult:
    """Test by the quadratic form in the inverse covariance.

    Where the covariance has only d degrees of freedom, the form in q estimates is Hotelling's T-squared:
    ``T2 (d - q + 1) / (d q)`` has the F law on q and d - q + 1 degrees of freedom. A penalty holds some
    coefficients near zero under the null, so the number `penalised_away` do not count in q.
    """
    se = quantity.se()
    usable = _testable(quantity)
    standard = quantity.deviations()[:, usable] / se[usable]
    values, vectors = np.linalg.eigh(standard.T @ standard)
    kept = values > 1e-9
    z_scores = quantity.centre()[usable] / se[usable]
    statistic = float(((z_scores @ vectors[:, kept]) ** 2 / values[kept]).sum())
    df = min(int(kept.sum()), len(quantity) - penalised_away)
    error_df = quantity.degrees_of_freedom()[usable].min(initial=np.inf)
    if np.isinf(error_df):
        p_value = chi_square_tail(statistic, df)
    else:
        denominator_df = max(error_df - df + 1, 1.0)
        p_value = float(special.fdtrc(df, denominator_df, statistic * denominator_df / (error_df * df)))
    return {"method": "wald", "statistic": statistic if df else np.nan, "df": df, "p_value": p_value}


def supremum(quantity: Quantity) -> TestResult:
    """Test by the largest standardised estimate, which rejects just when the simultaneous band excludes zero."""
    usable = _testable(quantity)
    if not usable.any():
        return {"method": "supremum", "statistic": np.nan, "df": np.nan, "p_value": np.nan}
    statistic = float(np.abs(quantity.z_scores()[usable]).max())
    null = quantity.largest_deviations()
    p_value = (1 + (null >= statistic).sum()) / (1 + len(null))
    if quantity.kind == "fit":
        # Simulation cannot resolve the far tail, so the p-value is kept between the unadjusted one and Bonferroni's
        # bound.
        alone = 2 * special.ndtr(-statistic)
        p_value = np.clip(p_value, alone, alone * usable.sum())
    return {"method": "supremum", "statistic": statistic, "df": np.nan, "p_value": float(p_value)}


def between_levels(quantity: Quantity, column: str, versus: object = None) -> Quantity:
    """Return each level of a key column less the level `versus`, by default the first."""
    quantity = _contrasts_only_along(quantity, column)
    labelled = quantity.select(quantity.keys[column].notna())
    found = [quantity.select(np.zeros(0, int))]
    for rows in labelled.groups([column]) if len(labelled) else []:
        keys = labelled.keys.iloc[rows]
        values = labelled.values[:, rows]
        reference = keys["versus"].iloc[0]
        if not pd.isna(reference):
            # These are differences already, so their reference level joins them with a value of zero.
            keys = pd.concat([keys.head(1).assign(**{column: reference}), keys]).astype({column: object})
            values = np.column_stack([0 * values[:, 0], values])
        levels = keys[column].tolist()
        base = 0 if versus is None else levels.index(one_of("versus", versus, levels))
        others = np.arange(len(levels)) != base
        found.append(labelled.derived(keys[others].assign(versus=levels[base]), values[:, others] - values[:, [base]]))
    result = stack(found)
    if not len(result):
        raise DataError(
            f"This has one value for every {column.replace('_', ' ')} in the model, so there is no difference to take."
        )
    return result


def _contrasts_only_along(quantity: Quantity, column: str) -> Quantity:
    """Clear ``versus`` where it refers to another key than `column`. A contrast of types keeps it in its label."""
    names = dict.fromkeys([*quantity.keys, "event_type", "versus", column])
    keys = quantity.keys.reindex(columns=list(names)).astype({"event_type": object, "versus": object})
    # A contrast is between event types if its row has one, and otherwise between studies.
    is_contrast = keys["versus"].notna()
    along_column = is_contrast & (keys["event_type"].notna() == (column == "event_type"))
    if column == "study":
        across = is_contrast & ~along_column
        pairs = keys.loc[across, ["event_type", "versus"]].to_numpy()
        keys.loc[across, "event_type"] = [f"{level} vs {reference}" for level, reference in pairs]
    return replace(quantity, keys=keys.assign(versus=keys["versus"].where(along_column, None)))


def from_time_average(quantity: Quantity) -> Quantity:
    """Return each estimate less its average over the times at which it was estimated."""
    values = quantity.values.copy()
    for rows in quantity.groups(["time"]):
        found = rows[np.isfinite(quantity.centre()[rows])]
        if len(found) < 2:
            raise DataError("Testing that an effect is constant needs estimates at two or more times.")
        values[:, rows] -= quantity.values[:, found].mean(axis=1, keepdims=True)
    return quantity.derived(quantity.keys, values)


def trend_in_time(quantity: Quantity, g: Mapping[float, float]) -> Quantity:
    """Return each estimate's slope on `g`, which is given at each time. Each time is weighted by its precision."""
    firsts = []
    slopes = []
    for rows in quantity.groups(["time"]):
        firsts.append(rows[0])
        own = quantity.select(rows)
        own = own.select(own.se() > 0)
        if len(own) < 2:
            raise DataError("Testing that an effect is constant needs estimates at two or more times.")
        precision = 1 / own.se() ** 2
        scores = own.keys["time"].map(g).to_numpy(float)
        centred = scores - np.average(scores, weights=precision)
        slopes.append(own.values @ (precision * centred) / (precision @ centred**2))
    return quantity.derived(quantity.keys.iloc[firsts].drop(columns="time"), np.column_stack(slopes))


def test_table(rows: Sequence[tuple[Mapping[str, object], TestResult]], null: str) -> pd.DataFrame:
    """Return the tidy table of tests, from each one's keys and outcome."""
    keys = join_keys([pd.DataFrame([key], dtype=object) for key, _ in rows])
    keys = with_states_apart(keys)
    return pd.concat(
        [keys[in_key_order(keys)], pd.DataFrame([{"null": null, **outcome} for _, outcome in rows])], axis=1
    )


def likelihood_ratio(full: float, null: float, df: int) -> TestResult:
    """Test by twice the difference of two maximised log-likelihoods."""
    statistic = float(np.maximum(2 * (full - null), 0.0))
    return {"method": "lr", "statistic": statistic, "df": df, "p_value": chi_square_tail(statistic, df)}


def score_test(statistic: float, df: int) -> TestResult:
    """Test by a score's quadratic form in its inverse variance."""
    return {"method": "score", "statistic": statistic, "df": df, "p_value": chi_square_tail(statistic, df)}
