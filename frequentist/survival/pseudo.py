"""Exact leave-one-out pseudo-values of one minus the Kaplan-Meier curve."""

import numpy as np

from frequentist.arrays import Array, blocks, rows_by_group
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import risk_table
from frequentist.survival.kernel import Kernel, leaving_order, weighted_survival

# A pseudo-value this near 0 or 1 differs from it by rounding alone.
_ROUNDING = 1e-9


def pseudo_values(outcome: Outcome, times: Array, group: Array, kernel: Kernel | None = None) -> Array:
    """Return each row's jackknife pseudo-value of the risk, unclipped.

        Y*_i(t) = n F(t) - (n - 1) F^(-i)(t)

    F is one minus the Kaplan-Meier curve of the n rows in row i's group, and F^(-i) leaves that row out. The groups
    decide which of the papers' pseudo-values these are:

    - all rows: the robust odds paper's section 2.1.2, example 1;
    - event types: its example 2, and the mixed odds paper's Y^I in section 2.3.1;
    - event types within studies: the mixed odds paper's Y^D in section 2.3.1;
    - any of these within the levels of a covariate: its section 2.3.2.

    Example 2 leaves out a cluster, which is one row of the group. If a cluster has several, we still leave out one.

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
    values = np.empty((len(outcome), len(times)))
    for rows in rows_by_group(group):
        if kernel is None:
            values[rows] = _jackknife(outcome.take(rows), times)
        else:
            values[rows] = _kernel_jackknife(outcome.take(rows), times, kernel.take(rows))
    # Whether a cluster's total is an integer decides its measure, so rounding must not.
    for edge in (0.0, 1.0):
        values[np.abs(values - edge) < _ROUNDING] = edge
    return values


def _jackknife(outcome: Outcome, times: Array) -> Array:
    """Return one group's pseudo-values (rows, times), without refitting a curve for each row.

    Leaving out row i, whose own step is s and whose event indicator is delta_i, takes one from the risk sets up to
    that step and changes nothing later. With K steps by time t, and s among them,

        S^(-i)(t) = prod_{k < s} (1 - d_k / (r_k - 1))  *  (1 - (d_s - delta_i) / (r_s - 1))
                    *  prod_{s < k <= K} (1 - d_k / r_k)

    If the row is followed past t, there is only the first product, over all K steps. Then

        Y*_i(t) = 1 - n S(t) + (n - 1) S^(-i)(t)
    """
    n = len(outcome)
    table = risk_table(outcome)
    own_step = table.step
    factors = 1 - table.events / table.at_risk

    # A row that is alone at risk leaves no one, and so no event: its factor is 1 whatever the divisor.
    others_at_risk = np.maximum(table.at_risk - 1, 1)
    # Entry k is the first product, over the steps before k.
    survival_of_others = np.append(1.0, np.cumprod(1 - table.events / others_at_risk))
    own_factor = 1 - (table.events[own_step] - outcome.event) / others_at_risk[own_step]
    through_own_step = survival_of_others[own_step] * own_factor

    values = np.empty((len(times), n))
    for column, n_steps in enumerate(np.searchsorted(table.times, times, side="right")):
        # Entry k is the product of the whole group's factors from step k until t. A ratio of running products
        # would be 0 / 0 once the curve has reached zero.
        from_step = np.append(np.cumprod(factors[:n_steps][::-1])[::-1], 1.0)
        after_own_step = from_step[np.minimum(own_step + 1, n_steps)]
        with_row = from_step[0]
        without_row = np.where(own_step < n_steps, through_own_step * after_own_step, survival_of_others[n_steps])
        values[column] = 1 - n * with_row + (n - 1) * without_row
    return values.T


def _kernel_jackknife(outcome: Outcome, times: Array, kernel: Kernel) -> Array:
    """Return one group's kernel-weighted pseudo-values (rows, times).

        Y*_i(t) = n_i F_i(t) - (n_i - 1) F_i^(-i)(t),    n_i = sum_j w_ij

    F_i weights row j by the kernel w_ij, and w_ii = 1. Both papers name this extension (sections 2.1.2 and 2.3.2) and
    give no formula. Ours becomes theirs for a discrete covariate as the bandwidth shrinks.
    """
    order = leaving_order(outcome)
    outcome = outcome.take(order)
    kernel = kernel.take(order)
    n_left = np.searchsorted(outcome.time, times, side="right")[None, :]
    values = np.empty((len(outcome), len(times)))
    for block in blocks(len(outcome), cost=len(outcome)):
        weights = kernel.weights(kernel.covariate[block])
        local_size = weights.sum(axis=1, keepdims=True)
        with_row = weighted_survival(weights, outcome.event, n_left)
        np.fill_diagonal(weights[:, block], 0.0)
        without_row = weighted_survival(weights, outcome.event, n_left)
        values[order[block]] = 1 - local_size * with_row + (local_size - 1) * without_row
    return values


def weighted_pseudo_values(outcome: Outcome, t: float, group: Array, weight: Array) -> Array:
    """Return pseudo-values (rows,) at `t` from weighted Kaplan-Meier curves. Not from the papers.

    They are the infinitesimal jackknife's. With d_k and r_k the weighted events and risk set, as shares of the
    `group`'s weight, and dN_ik marking row i's event,

        Y*_i(t) = 1 - S(t) + S(t) sum_{u_k <= min(t, its time)} (dN_ik - d_k / r_k) / (r_k - d_k)
    """
    values = np.empty(len(outcome))
    for rows in rows_by_group(group):
        own = outcome.take(rows)
        step = risk_table(own).step
        share = weight[rows] / weight[rows].sum()
        event = own.event_by(t)
        events = np.bincount(step, share * event)
        at_risk = np.cumsum(np.bincount(step, share)[::-1])[::-1]
        hazard = events / at_risk
        survival = np.prod(1 - hazard)
        # Where no one is left the curve is at zero, and so is the term that this divides.
        left = np.where(at_risk > events, at_risk - events, 1.0)
        values[rows] = 1 - survival + survival * (event / left[step] - np.cumsum(hazard / left)[step])
    return values


def replace_censored(outcome: Outcome, t: float, pseudo: Array) -> tuple[Array, Array]:
    """Return the papers' response at `t`, and which rows were replaced.

        Y_i(t) = I(T_i <= t)                     if the row had its event, or was followed until t
               = Y*_i(t), clipped to [0, 1]      if it was censored before t

    This is step 2(a) of the robust odds paper's algorithm in section 2.2, with the clipping that ends its section
    2.1.2; and the mixed odds paper's section 2.3. `pseudo` holds Y*(t). It and both results have shape (rows,).
    """
    replaced = ~outcome.known_at(t)
    response = np.where(replaced, np.clip(pseudo, 0.0, 1.0), outcome.event_by(t))
    return response, replaced
