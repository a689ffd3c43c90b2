"""Exact leave-one-out pseudo-values of one minus the Kaplan-Meier curve."""

import numpy as np

from frequentist.arrays import Array, blocks, rows_by_group
from frequentist.survival.kaplan_meier import risk_table


def pseudo_values(
    time: Array, event: Array, times: Array, group: Array, covariate: Array | None = None, bandwidth: float = 1.0
) -> Array:
    """Return unclipped pseudo-values, rows by times, within each group.

    With a `covariate`, each row's curve weights the other rows by a normal kernel in it.
    """
    values = np.empty((len(time), len(times)))
    for rows in rows_by_group(group):
        if covariate is None:
            values[rows] = _jackknife(time[rows], event[rows], times)
        else:
            values[rows] = _kernel_jackknife(time[rows], event[rows], times, covariate[rows] / bandwidth)
    # Whether a cluster's total is an integer decides its measure, so rounding must not.
    for edge in (0.0, 1.0):
        values[np.abs(values - edge) < 1e-9] = edge
    return values


def _jackknife(time: Array, event: Array, times: Array) -> Array:
    n = len(time)
    distinct, place, events, at_risk = risk_table(time, event)
    full = 1 - events / at_risk
    others = np.maximum(at_risk - 1, 1)
    # Leaving a row out shrinks the risk sets up to its own time, and changes nothing later.
    shrunk = np.append(1.0, np.cumprod(1 - events / others))
    through_own_time = shrunk[place] * (1 - (events[place] - event) / others[place])
    values = np.empty((len(times), n))
    for column, passed in enumerate(np.searchsorted(distinct, times, side="right")):
        remaining = np.append(np.cumprod(full[:passed][::-1])[::-1], 1.0)
        left_out = np.where(place < passed, through_own_time * remaining[np.minimum(place + 1, passed)], shrunk[passed])
        values[column] = 1 - n * remaining[0] + (n - 1) * left_out
    return values.T


def _kernel_jackknife(time: Array, event: Array, times: Array, position: Array) -> Array:
    order = np.lexsort((~event, time))
    event, position = event[order], position[order]
    passed = np.searchsorted(time[order], times, side="right")

    def survival(weights: Array) -> Array:
        at_risk = np.cumsum(weights[:, ::-1], axis=1)[:, ::-1]
        curve = np.cumprod(1 - weights * event / np.maximum(at_risk, 1e-300), axis=1)
        return np.where(passed > 0, curve[:, passed - 1], 1.0)

    values = np.empty((len(time), len(times)))
    for block in blocks(len(time), len(time)):
        weights = np.exp(-((position[block, None] - position) ** 2) / 2)
        total, with_row = weights.sum(axis=1, keepdims=True), survival(weights)
        np.fill_diagonal(weights[:, block], 0.0)
        values[order[block]] = 1 - total * with_row + (total - 1) * survival(weights)
    return values


def is_known(time: Array, event: Array, t: float) -> Array:
    """Mark the rows whose state at `t` was seen. A row censored at exactly `t` is known to be free then."""
    return event | (time >= t)


def replace_censored(time: Array, event: Array, t: float, pseudo: Array) -> tuple[Array, Array]:
    """Return the papers' response at `t`, and which rows hold a clipped pseudo-value in place of 0 or 1."""
    replaced = ~is_known(time, event, t)
    return np.where(replaced, np.clip(pseudo, 0.0, 1.0), event & (time <= t)), replaced
