"""Tests that some quantities are zero, and the contrasts that turn other hypotheses into that one."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesclust._options import one_of
from bayesclust._problems import DataError
from bayesclust.results.quantity import Quantity, join_keys, stack


def chi_square_tail(statistic: float, df: int) -> float:
    """Return the upper tail probability, or NaN with no degrees of freedom."""
    return float(special.chdtrc(df, max(statistic, 0.0))) if df else np.nan


def wald(quantity: Quantity) -> dict[str, Any]:
    """Test by the quadratic form in the inverse covariance."""
    se = quantity.se()
    usable = se > 0
    standard = quantity.deviations()[:, usable] / se[usable]
    values, vectors = np.linalg.eigh(standard.T @ standard)
    kept = values > 1e-9
    statistic = float(((quantity.centre()[usable] / se[usable] @ vectors[:, kept]) ** 2 / values[kept]).sum())
    df = int(kept.sum())
    return {
        "method": "wald",
        "statistic": statistic if df else np.nan,
        "df": df,
        "p_value": chi_square_tail(statistic, df),
    }


def supremum(quantity: Quantity) -> dict[str, Any]:
    """Test by the largest standardised estimate, which rejects just when the simultaneous band excludes zero."""
    se = quantity.se()
    if not (se > 0).any():
        return {"method": "supremum", "statistic": np.nan, "df": np.nan, "p_value": np.nan}
    statistic = float((np.abs(quantity.centre()[se > 0]) / se[se > 0]).max())
    null = quantity.largest_deviations()
    p_value = (1 + (null >= statistic).sum()) / (1 + len(null))
    if quantity.kind == "fit":
        # Simulation cannot resolve the far tail, where Bonferroni's bound is the sharper.
        alone = 2 * special.ndtr(-statistic)
        p_value = np.clip(p_value, alone, alone * (se > 0).sum())
    return {"method": "supremum", "statistic": statistic, "df": np.nan, "p_value": float(p_value)}


def between_levels(quantity: Quantity, column: str, versus: Any = None) -> Quantity:
    """Return each level of a key column less the level `versus`, by default the first."""
    keys = quantity.keys.reindex(columns=[*dict.fromkeys([*quantity.keys, "event_type", "versus", column])]).astype(
        {"event_type": object, "versus": object}
    )
    # A contrast is between event types if its row has one, and otherwise between studies.
    ready = (keys["versus"].notna() & (keys["event_type"].notna() == (column == "event_type"))).to_numpy()
    other = keys["versus"].notna() & ~ready
    keys.loc[other, "event_type"] = [
        f"{a} vs {b}" if column == "study" else a for a, b in keys.loc[other, ["event_type", "versus"]].to_numpy()
    ]
    quantity = replace(quantity, keys=keys.assign(versus=keys["versus"].where(ready, None)))
    labelled, found = quantity.select(keys[column].notna()), [quantity.select(np.zeros(0, int))]
    for rows in labelled.groups([column]) if len(labelled) else []:
        own, values = labelled.keys.iloc[rows], labelled.values[:, rows]
        if not pd.isna(reference := own["versus"].iloc[0]):
            own = pd.concat([own.head(1).assign(**{column: reference}), own]).astype({column: object})
            values = np.column_stack([0 * values[:, 0], values])
        levels = own[column].tolist()
        base = 0 if versus is None else levels.index(one_of("versus", versus, levels))
        rest = np.arange(len(levels)) != base
        found.append(labelled.derived(own[rest].assign(versus=levels[base]), values[:, rest] - values[:, [base]]))
    result = stack(found)
    if not len(result):
        raise DataError(
            f"This has one value for every {column.replace('_', ' ')} in the model, so there is no difference to take."
        )
    return result


def from_time_average(quantity: Quantity) -> Quantity:
    """Return each thing less its average over the times at which it was estimated."""
    values = quantity.values.copy()
    for rows in quantity.groups(["time"]):
        found = rows[np.isfinite(quantity.centre()[rows])]
        if len(found) < 2:
            raise DataError("Testing that an effect is constant needs estimates at two or more times.")
        values[:, rows] -= quantity.values[:, found].mean(axis=1, keepdims=True)
    return quantity.derived(quantity.keys, values)


def test_table(rows: list[tuple[dict[str, Any], dict[str, Any]]], null: str) -> pd.DataFrame:
    """Return the tidy table of tests, from each one's keys and outcome."""
    keys = join_keys([pd.DataFrame([key], dtype=object) for key, _ in rows])
    return pd.concat([keys, pd.DataFrame([{"null": null, **outcome} for _, outcome in rows])], axis=1)


def likelihood_ratio(full: float, null: float, df: int) -> dict[str, Any]:
    """Test by twice the difference of two maximised log-likelihoods."""
    statistic = float(np.maximum(2 * (full - null), 0.0))
    return {"method": "lr", "statistic": statistic, "df": df, "p_value": chi_square_tail(statistic, df)}
