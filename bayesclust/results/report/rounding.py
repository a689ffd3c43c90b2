"""Estimates, intervals and p-values as a journal prints them."""

import numpy as np

USUAL_DECIMALS = 2
MOST_DECIMALS = 8
# Numbers at least this large are written with an exponent.
TOO_LONG = 1e6


def with_interval(estimate: float, lower: float, upper: float, *, decimals: int, is_ratio: bool) -> str:
    """Return "0.36 (0.20, 0.65)"."""
    if np.isnan(estimate):
        return "no estimate"
    shown, low, high = (_rounded(value, decimals, is_ratio) for value in (estimate, lower, upper))
    if np.isnan(lower) and np.isnan(upper):
        return f"{shown} (no interval)"
    return f"{shown} ({low}, {high})"


def decimals_needed(estimate: float, lower: float, upper: float, is_ratio: bool) -> int:
    """Return two, or as many decimals as tell an estimate from its limits, and a ratio from zero."""
    distinct = {value for value in (estimate, lower, upper) if np.isfinite(value)}
    for decimals in range(USUAL_DECIMALS, MOST_DECIMALS + 1):
        rounded = {round(value, decimals) for value in distinct}
        hides_ratio = is_ratio and len(distinct) > 1 and round(estimate, decimals) == 0
        if len(rounded) == len(distinct) and not hides_ratio:
            return decimals
    return USUAL_DECIMALS


def _rounded(value: float, decimals: int, is_ratio: bool) -> str:
    if np.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    if abs(value) >= TOO_LONG:
        return f"{value:.1e}"
    if is_ratio and value > 0 and round(value, decimals) == 0:
        return f"<{10.0**-decimals:.{decimals}f}"
    return f"{value:.{decimals}f}"


def p_value(value: float, *, is_bound: bool = False) -> str:
    """Return three decimals. An upper bound is shown with "<"."""
    if np.isnan(value):
        return ""
    if value < 0.001:
        return "<0.001"
    if is_bound:
        return f"<{np.ceil(1000 * value) / 1000:.3f}"
    return ">0.999" if value > 0.999 else f"{value:.3f}"
