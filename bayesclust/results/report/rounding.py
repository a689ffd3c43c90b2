"""Estimates, intervals and p-values as a journal prints them."""

import numpy as np

USUAL_DECIMALS = 2
MOST_DECIMALS = 8
# Numbers at least this large are written with an exponent.
TOO_LONG = 1e6


def with_interval(estimate: float, lower: float, upper: float, *, digits: int | None, is_ratio: bool) -> str:
    """Return "0.36 (0.20, 0.65)". By default with two decimals, or more if needed to distinguish the three."""
    if np.isnan(estimate):
        return "no estimate"
    decimals = _decimals_needed(estimate, lower, upper, is_ratio) if digits is None else digits
    shown, low, high = (_rounded(value, decimals, is_ratio) for value in (estimate, lower, upper))
    if np.isnan(lower) and np.isnan(upper):
        return f"{shown} (no interval)"
    return f"{shown} ({low}, {high})"


def _decimals_needed(estimate: float, lower: float, upper: float, is_ratio: bool) -> int:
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
    """Return two decimals, or three below 0.1, where the third can matter. An upper bound is shown with "<"."""
    if np.isnan(value):
        return ""
    if value < 0.001:
        return "<0.001"
    if is_bound:
        return f"<{np.ceil(1000 * value) / 1000:.3f}"
    if value > 0.99:
        return ">0.99"
    return f"{value:.3f}" if value < 0.1 else f"{value:.2f}"
