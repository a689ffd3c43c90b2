"""Exact leave-one-out pseudo-values of one minus the Kaplan-Meier curve."""

import numpy as np

from frequentist.arrays import Array, blocks, rows_by_group
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import risk_table
from frequentist.survival.kernel import Kernel, leaving_order, weighted_survival


def pseudo_values(outcome: Outcome, times: Array, group: Array, kernel: Kernel | None = None) -> Array:
    """Return unclipped pseudo-values, rows by times, within each group.

    With a `kernel`, each row's curve weights the other rows by it.
    """
    values = np.empty((len(outcome), len(times)))
    for rows in rows_by_group(group):
        if kernel is None:
            values[rows] = _jackknife(outcome.take(rows), times)
        else:
            values[rows] = _kernel_jackknife(outcome.take(rows), times, kernel.take(rows))
    # Whether a cluster's total is an integer decides its measure, so rounding must not.
    for edge in (0.0, 1.0):
        values[np.abs(values - edge) < 1e-9] = edge
    return values


def _jackknife(outcome: Outcome, times: Array) -> Array:
    n = len(outcome)
    distinct, place, events, at_risk = risk_table(outcome)
    full = 1 - events / at_risk
    others = np.maximum(at_risk - 1, 1)
    # Leaving a row out shrinks the risk sets up to its own time, and changes nothing later.
    shrunk = np.append(1.0, np.cumprod(1 - events / others))
    through_own_time = shrunk[place] * (1 - (events[place] - outcome.event) / others[place])
    values = np.empty((len(times), n))
    for column, passed in enumerate(np.searchsorted(distinct, times, side="right")):
        remaining = np.append(np.cumprod(full[:passed][::-1])[::-1], 1.0)
        left_out = np.where(place < passed, through_own_time * remaining[np.minimum(place + 1, passed)], shrunk[passed])
        values[column] = 1 - n * remaining[0] + (n - 1) * left_out
    return values.T


def _kernel_jackknife(outcome: Outcome, times: Array, kernel: Kernel) -> Array:
    order = leaving_order(outcome)
    outcome = outcome.take(order)
    kernel = kernel.take(order)
    n_left = np.searchsorted(outcome.time, times, side="right")[None, :]
    values = np.empty((len(outcome), len(times)))
    for block in blocks(len(outcome), len(outcome)):
        weights = kernel.weights(kernel.covariate[block])
        total = weights.sum(axis=1, keepdims=True)
        with_row = weighted_survival(weights, outcome.event, n_left)
        np.fill_diagonal(weights[:, block], 0.0)
        without_row = weighted_survival(weights, outcome.event, n_left)
        values[order[block]] = 1 - total * with_row + (total - 1) * without_row
    return values


def replace_censored(outcome: Outcome, t: float, pseudo: Array) -> tuple[Array, Array]:
    """Return the papers' response at `t`, and which rows hold a clipped pseudo-value in place of 0 or 1."""
    replaced = ~outcome.known_at(t)
    return np.where(replaced, np.clip(pseudo, 0.0, 1.0), outcome.event_by(t)), replaced
