"""Faster convergence for fixed-point iterations."""

import numpy as np

from frequentist.arrays import Array


class Anderson:
    """Anderson mixing: combine the last few updates so that their residuals cancel.

    A residual that grows clears the history, which falls back to the plain iteration.
    """

    def __init__(self, memory: int = 6, max_jump: float = 1.0) -> None:
        self._memory, self._max_jump = memory, max_jump
        self._updates: list[Array] = []
        self._residuals: list[Array] = []

    def next(self, current: Array, update: Array) -> Array:
        """Return the point to try next, given that the iteration maps `current` to `update`."""
        residual = update - current
        if self._residuals and residual @ residual > 2 * self._residuals[-1] @ self._residuals[-1]:
            self._updates, self._residuals = [], []
        self._updates = [*self._updates[-self._memory :], update]
        self._residuals = [*self._residuals[-self._memory :], residual]
        if len(self._updates) == 1:
            return update
        changes = np.diff(self._residuals, axis=0)
        mixing = np.linalg.lstsq(changes @ changes.T, changes @ residual, rcond=1e-13)[0]
        jump = -mixing @ np.diff(self._updates, axis=0)
        # A jump against the iteration's own direction heads for a fixed point that repels it.
        if (residual + jump) @ residual < 0:
            return update
        return update + jump * min(1.0, self._max_jump / max(np.abs(jump).max(), 1e-300))
