"""Standard errors of a joint fit's baselines in several strata, for the computing cost of a single stratum.

Given theta, the strata's baselines are independent, so long as no subject moves between them. A fit then keeps only
theta's covariance, with two extras: the ``sensitivity`` of the log cumulative hazards at the knots to theta, and the
``roots`` of each stratum's own covariance of them. Its delta-method draws are a step for each entry of theta, and then
steps that move every stratum at once. Those are correct for any quantity that depends on one stratum; a contrast treats
each stratum's contribution separately.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesclust.results.quantity import DELTA_STEP, Draws
from bayesclust.results.state import State
from frequentist.arrays import Array, rows_by_group
from frequentist.joint.cohort import Cohort
from frequentist.numerics.covariance import square_root
from frequentist.survival.steps import Steps


def are_independent(cohort: Cohort) -> bool:
    """Tell whether there are several strata, and nobody moves between them."""
    moves = (np.diff(cohort.row_subject) == 0) & (np.diff(cohort.stratum) != 0)
    return bool(cohort.stratum.any() and not moves.any())


def level_errors(
    jumps: Steps, n_strata: int, sizes: Array, knots: Array, solve: Callable[[Array], Array], solved_border: Array
) -> dict[str, Array]:
    """Return the two extras, for `jumps` of these `sizes` (jumps,), at those of them numbered `knots`.

    `solve` multiplies (jumps, columns) by the inverse of the log jumps' own information, and `solved_border` is that
    of the information's border. One column serves a knot of every stratum.
    """
    cumulative = jumps.sums_to(sizes)[knots, None]
    by_stratum = rows_by_group(jumps.baseline[knots] % n_strata)
    at_knots = np.zeros((len(jumps), max(map(len, by_stratum))))
    for own in by_stratum:
        at_knots[knots[own], np.arange(len(own))] = 1 / cumulative[own, 0]

    def of_levels(in_log_jumps: Array) -> Array:
        return jumps.sums_to(sizes[:, None] * in_log_jumps)[knots] / cumulative

    covariances = of_levels(solve(sizes[:, None] * jumps.sums_from(at_knots)))
    roots = np.zeros(covariances.shape)
    for own in by_stratum:
        covariance = covariances[own, : len(own)]
        roots[own, : len(own)] = square_root((covariance + covariance.T) / 2)
    return {"sensitivity": -of_levels(solved_border), "roots": roots}


def n_steps_by_stratum(state: State) -> int:
    """Return how many of a result's last draws each move every stratum at once."""
    return state.extras["roots"].shape[1] if state.kind == "fit" and "roots" in state.extras else 0


def with_levels(state: State) -> State:
    """Return a fit's state with the log cumulative hazards at the knots among its parameters."""
    extras = {name: values for name, values in state.extras.items() if name not in ("sensitivity", "roots")}
    return replace(state, parameters=state.parameters | {"levels": state.levels[state.knots]}, extras=extras)


def draws_of(state: State) -> Draws:
    """Return any result's draws, with the log cumulative hazards at the knots."""
    draws = state.draws()
    if "levels" in draws.arrays or state.kind != "fit":
        return draws
    theta = next(iter(draws.arrays.values()))
    levels = state.levels[state.knots]
    with_theta = levels + (theta - theta[0]) @ state.extras["sensitivity"].T
    given_theta = levels + DELTA_STEP * state.extras["roots"].T
    arrays = {name: np.vstack([own, np.tile(own[0], (len(given_theta), 1))]) for name, own in draws.arrays.items()}
    arrays["levels"] = np.vstack([with_theta, given_theta])
    return replace(draws, arrays=arrays)
