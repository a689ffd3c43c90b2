"""Exact leave-one-out pseudo-values of the first cause's cumulative incidence.

The estimate is Aalen and Johansen's, which with one cause is one minus the Kaplan-Meier curve.
"""

import numpy as np

from frequentist.arrays import Array, blocks, rows_by_group
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import RiskTable, risk_table
from frequentist.survival.kernel import Kernel, leaving_order, weighted_incidence

# Tolerance within which a pseudo-value is set to exactly 0 or 1.
_ROUNDING = 1e-9
# Lower bound on a weight, as a share of the mean weight, since the jackknife multiplies rounding error by the total.
_LEAST_WEIGHT = 1e-4


def pseudo_values(outcome: Outcome, times: Array, group: Array, kernel: Kernel | None = None) -> Array:
    """Return each row's jackknife pseudo-value of the risk, unclipped.

        Y*_i(t) = n F(t) - (n - 1) F^(-i)(t)

    F is the estimated incidence among the n rows in row i's group, and F^(-i) leaves that row out. The groups
    decide which of the papers' pseudo-values these are:

    - all rows: the robust odds paper's section 2.1.2, example 1;
    - event types: its example 2, and the mixed odds paper's Y^I in section 2.3.1;
    - event types within studies: the mixed odds paper's Y^D in section 2.3.1;
    - any of these within the levels of a covariate: its section 2.3.2.

    Example 2 leaves out a cluster, which is one row of the group. If a cluster has several, we still leave out one.

    Competing causes and sampling weights are not the papers'. With weights, the least counts as one row, n is their
    total, and F^(-i) leaves out one of the rows that row i stands for. A weight of 2 is then a row given twice.

    Parameters
    ----------
    outcome : (rows,)
    times : (times,)
    group : (rows,)
        The rows that share a curve.
    kernel
        If given, each row has a curve of its own, weighted toward the rows near it.

    Returns
    -------
    (rows, times)
    """
    weights = outcome.weights
    copies = np.maximum(weights / max(weights.min(), _LEAST_WEIGHT * weights.mean()), 1.0)
    values = np.empty((len(outcome), len(times)))
    for rows in rows_by_group(group):
        if kernel is None:
            values[rows] = _jackknife(outcome.take(rows), times, copies[rows])
        else:
            values[rows] = _kernel_jackknife(outcome.take(rows), times, copies[rows], kernel.take(rows))
    # The conditional likelihood's measure depends on whether a cluster's total is an integer, so remove rounding error.
    for edge in (0.0, 1.0):
        values[np.abs(values - edge) < _ROUNDING] = edge
    return values


def _own_events(outcome: Outcome, table: RiskTable, weight: Array) -> Array:
    """Return e_k, the `weight` of the first cause's events at each step."""
    return np.bincount(table.step, weight * (outcome.cause == 1), len(table.times))


def _sums_from(gains: Array, n_steps: int) -> Array:
    """Return the sum of the `gains` (steps,) from each step k up to, but not including, `n_steps`: (steps + 1,)."""
    sums = np.zeros(len(gains) + 1)
    sums[:n_steps] = np.cumsum(gains[:n_steps][::-1])[::-1]
    return sums


def _jackknife(outcome: Outcome, times: Array, copies: Array) -> Array:
    """Return one group's pseudo-values (rows, times), without refitting a curve for each row.

    At step k, e_k of the d_k events are of the first cause, r_k rows are at risk, and

        F(t) = sum_{u_k <= t} S_{k-1} e_k / r_k,    S_k = prod_{l <= k} (1 - d_l / r_l)

    Leaving out row i, whose own step is s, takes one from the risk sets up to that step, takes its event from that
    step's counts, and changes no later hazard. So if s comes by time t,

        F^(-i)(t) = F^(-i)(u_s) + (S_s^(-i) / S_s) (F(t) - F(u_s))

    Every row that is followed past t has the same F^(-i)(t). Each row stands for its `copies` (rows,), at least 1.
    """
    n = copies.sum()
    table = risk_table(outcome, copies)
    own_step = table.step
    own_events = _own_events(outcome, table, copies)
    survival = np.append(1.0, np.cumprod(1 - table.events / table.at_risk))
    gains = survival[:-1] * own_events / table.at_risk

    # A row that is alone at risk leaves no one, and so no event: its hazard is 0 whatever the divisor.
    others_at_risk = np.where(table.at_risk > 1 + _ROUNDING, table.at_risk - 1, 1.0)
    # Entry k is the curve before step k, without a row that is followed until then.
    survival_of_others = np.append(1.0, np.cumprod(1 - table.events / others_at_risk))
    incidence_of_others = np.append(0.0, np.cumsum(survival_of_others[:-1] * own_events / others_at_risk))

    share_of_each = survival_of_others[own_step] / others_at_risk[own_step]
    incidence_at_exit = incidence_of_others[own_step] + share_of_each * (own_events[own_step] - (outcome.cause == 1))
    survival_at_exit = survival_of_others[own_step] - share_of_each * (table.events[own_step] - outcome.event)
    # The curve reaches zero only at the last step, after which nothing is gained.
    with_row_at_exit = survival[own_step + 1]
    survival_ratio = survival_at_exit / np.where(with_row_at_exit > 0, with_row_at_exit, 1.0)

    values = np.empty((len(times), len(outcome)))
    for column, n_steps in enumerate(np.searchsorted(table.times, times, side="right")):
        still_to_gain = _sums_from(gains, n_steps)
        after_exit = incidence_at_exit + survival_ratio * still_to_gain[own_step + 1]
        without_row = np.where(own_step < n_steps, after_exit, incidence_of_others[n_steps])
        values[column] = n * still_to_gain[0] - (n - 1) * without_row
    return values.T


def _kernel_jackknife(outcome: Outcome, times: Array, copies: Array, kernel: Kernel) -> Array:
    """Return one group's kernel-weighted pseudo-values (rows, times).

        Y*_i(t) = n_i F_i(t) - (n_i - 1) F_i^(-i)(t),    n_i = sum_j w_ij

    F_i weights row j by w_ij: its `copies`, times a kernel that is 1 at row i. Both papers name this extension
    (sections 2.1.2 and 2.3.2) and give no formula. Ours becomes theirs for a discrete covariate as the bandwidth
    shrinks.
    """
    order = leaving_order(outcome)
    outcome = outcome.take(order)
    kernel = kernel.take(order)
    copies = copies[order]
    n_left = np.searchsorted(outcome.time, times, side="right")

    values = np.empty((len(outcome), len(times)))
    for block in blocks(len(outcome), cost=len(outcome)):
        weights = kernel.weights(kernel.covariate[block]) * copies
        local_size = weights.sum(axis=1, keepdims=True)
        with_row = weighted_incidence(weights, outcome.cause, n_left)

        np.fill_diagonal(weights[:, block], copies[block] - 1)
        without_row = weighted_incidence(weights, outcome.cause, n_left)
        values[order[block]] = local_size * with_row - (local_size - 1) * without_row
    return values


def weighted_pseudo_values(outcome: Outcome, t: float, group: Array, weight: Array) -> Array:
    """Return pseudo-values (rows,) at `t` from curves in which a row counts by its `weight`. Not from the papers.

    They are the infinitesimal jackknife's. With d_k, e_k and r_k as in `_jackknife`, but as shares of the `group`'s
    weight, and with dN_ik and dE_ik marking row i's event of any cause and of the first,

        Y*_i(t) = F(t) + the sum, over u_k <= min(t, its time), of
                  S_{k-1} (dE_ik - e_k / r_k) / r_k  -  (F(t) - F(u_k)) (dN_ik - d_k / r_k) / (r_k - d_k)
    """
    values = np.empty(len(outcome))
    for rows in rows_by_group(group):
        own = outcome.take(rows)
        share = weight[rows] / weight[rows].sum()
        table = risk_table(own, share)
        step = table.step
        hazard = table.events / table.at_risk
        own_hazard = _own_events(own, table, share) / table.at_risk
        survival_before = np.append(1.0, np.cumprod(1 - hazard)[:-1])
        still_to_gain = _sums_from(survival_before * own_hazard, int(np.searchsorted(table.times, t, side="right")))

        gain_by_event = (table.times <= t) * survival_before / table.at_risk
        # Where no one is left there is nothing more to gain, whatever the divisor.
        left = np.where(table.at_risk > table.events, table.at_risk - table.events, 1.0)
        loss_by_event = still_to_gain[1:] / left
        observed = (own.cause == 1) * gain_by_event[step] - own.event * loss_by_event[step]
        expected = np.cumsum(own_hazard * gain_by_event - hazard * loss_by_event)[step]
        values[rows] = still_to_gain[0] + observed - expected
    return values


def replace_censored(outcome: Outcome, t: float, pseudo: Array) -> tuple[Array, Array]:
    """Return the papers' response at `t`, and which rows were replaced.

        Y_i(t) = I(T_i <= t)                     if the row had an event, or was followed until t
               = Y*_i(t), clipped to [0, 1]      if it was censored before t

    This is step 2(a) of the robust odds paper's algorithm in section 2.2, with the clipping that ends its section
    2.1.2; and the mixed odds paper's section 2.3. `pseudo` holds Y*(t). It and both results have shape (rows,).
    A row that had a competing event is a known 0.
    """
    replaced = ~outcome.known_at(t)
    response = np.where(replaced, np.clip(pseudo, 0.0, 1.0), outcome.event_by(t))
    return response, replaced
