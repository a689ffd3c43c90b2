"""The terms in ``const()``, in a fit: their estimates are pooled over the times."""

from dataclasses import replace

import numpy as np

from bayesclust._problems import ConvergenceWarning, listing
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.odds.constant_effects import Pooling


def _contrasts(encoding: OddsEncoding, size: int) -> Array:
    """Return the constant coefficients as unit-length contrasts of the solver's parameters: (constant terms, size)."""
    held = encoding.transform[encoding.layout.is_constant]
    held = held / np.linalg.norm(held, axis=1, keepdims=True)
    return np.pad(held, [(0, 0), (0, size - held.shape[1])])


def pooled(encoding: OddsEncoding, state: State) -> State:
    """Return a fit's state with the terms in ``const()`` pooled over the times whose status is "ok"."""
    is_usable = np.array([report["status"] == "ok" for report in state.facts.by_time])
    if not encoding.layout.is_constant.any() or not is_usable.any():
        return state
    estimates = state.parameters["estimates"]
    n_times, size = estimates.shape
    covariances = np.einsum("tatb->tab", state.uncertainty.reshape(n_times, size, n_times, size))
    # Variance parameters are not updated, since the one-step update could make them negative.
    is_coefficient = np.arange(size) < len(encoding.layout)
    pooling = Pooling.of(_contrasts(encoding, size), covariances, is_usable, is_coefficient)
    is_left_out = np.isfinite(estimates).all(axis=1) & ~is_usable
    warnings = []
    if is_left_out.any():
        warnings.append(
            ConvergenceWarning(
                f"The fit is not 'ok' at times {listing(encoding.data.times[is_left_out])}, so they are left out of"
                " const()'s pooling and keep their own estimates. Report the pooled value at the other times."
            )
        )
    return replace(
        state,
        warnings=(*state.warnings, *warnings),
        parameters={"estimates": pooling.apply(estimates)},
        uncertainty=pooling.covariance(state.uncertainty),
        extras=state.extras | {"pooling_weights": pooling.weights, "pooling_gains": pooling.gains},
    )


def pooled_replicate(encoding: OddsEncoding, state: State, parameters: Array) -> Array:
    """Pool a bootstrap replicate's `parameters`, concatenated over times, with the original fit's weights."""
    if "pooling_weights" not in state.extras:
        return parameters
    n_times, size = state.parameters["estimates"].shape
    pooling = Pooling(_contrasts(encoding, size), state.extras["pooling_weights"], state.extras["pooling_gains"])
    return pooling.apply(parameters.reshape(n_times, size)).ravel()
