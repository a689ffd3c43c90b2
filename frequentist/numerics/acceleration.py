"""Faster and steadier convergence for fixed-point iterations."""

import numpy as np

from frequentist.arrays import Array

# Anderson mixing starts once no entry of a correction exceeds this, since it assumes a nearly linear iteration.
MIXING_RADIUS = 0.3
# A correction that reverses more than this share of the previous one counts as an oscillation.
OSCILLATION = 0.5
SMALLEST_DAMPING = 0.1


class Anderson:
    """Anderson mixing: combine the last few updates so that their residuals cancel.

    With updates g and residuals f = g - x, and the rows of dG and dF their successive differences, the next point is
    g - dG' a, where a minimises |f - dF' a|. `memory` is the most differences kept, and `max_jump` is the furthest
    that any entry goes from g. A residual that grows clears the history, which falls back to the plain iteration.
    """

    def __init__(self, memory: int = 6, max_jump: float = 1.0) -> None:
        self._memory = memory
        self._max_jump = max_jump
        self._updates: list[Array] = []
        self._residuals: list[Array] = []

    def next(self, current: Array, update: Array) -> Array:
        """Return the point to try next, given that the iteration maps `current` to `update`."""
        residual = update - current
        if self._residuals and residual @ residual > 2 * self._residuals[-1] @ self._residuals[-1]:
            self._updates = []
            self._residuals = []
        self._updates = [*self._updates[-self._memory :], update]
        self._residuals = [*self._residuals[-self._memory :], residual]
        if len(self._updates) == 1:
            return update
        changes = np.diff(self._residuals, axis=0)
        mixing = np.linalg.lstsq(changes @ changes.T, changes @ residual, rcond=1e-13)[0]
        jump = -mixing @ np.diff(self._updates, axis=0)
        # A jump against the iteration's own direction leads toward an unstable fixed point.
        if (residual + jump) @ residual < 0:
            return update
        longest = max(np.abs(jump).max(), 1e-300)
        return update + jump * min(1.0, self._max_jump / longest)


class DampedIteration:
    """Steps toward a fixed point, shortened when they oscillate, and mixed by `Anderson` when they are small.

    Parameters
    ----------
    size
        The length of a point.
    damping_rounds
        The rounds in which an oscillation halves all later steps. Early rounds overshoot and then settle unaided.
    mixing_rounds
        The rounds in which small steps are mixed. After them the plain iteration is used.
    """

    def __init__(self, size: int, damping_rounds: range, mixing_rounds: range) -> None:
        self.last_correction = np.zeros(size)
        self._damping_rounds = damping_rounds
        self._mixing_rounds = mixing_rounds
        self._damping = 1.0
        self._mixer = Anderson()

    def next(self, round_number: int, point: Array, correction: Array, fraction: float) -> Array:
        """Return the point to try next, given that this round maps `point` to `point + correction`.

        `fraction` is the largest share of the correction that the caller allows.
        """
        last = self.last_correction
        if round_number in self._damping_rounds and correction @ last < -OSCILLATION * (last @ last):
            self._damping = max(self._damping / 2, SMALLEST_DAMPING)
        self.last_correction = correction
        update = point + self._damping * fraction * correction
        if round_number in self._mixing_rounds and np.abs(correction).max() < MIXING_RADIUS:
            return self._mixer.next(point, update)
        return update
