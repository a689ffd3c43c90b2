"""The few delta-method draws that a risk needs, in place of one for every knot of H.

A risk depends on the coefficients and on H at two times: its own, and its row's first, which is the landmark. So
after the estimate, it needs only

- a draw for each coefficient, in which H moves as it is expected to, given the coefficients;
- a draw for what is left of H at the first time, in which H at each other time moves as expected, given that;
- a draw for what is then left of H at each time.

These give each value its exact variance. They do not give the covariance of two values, so they serve no band.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesclust.results.quantity import DELTA_STEP, Draws
from frequentist.arrays import Array


@dataclass(frozen=True)
class _Place:
    """Where event times lie among the knots: the knot to the `left` and the `right`, and the `share` of the way."""

    left: Array
    right: Array
    share: Array


class PairedDraws:
    """A plain fit's draws, for values that each hold H at two times.

    `draws` are the fit's own. `knots` (knots,) numbers the event times at which they hold H, and `step_variances`
    (event times,) is roughly the variance of each of H's steps.

    Attributes
    ----------
    draws
        The estimate, a draw for each coefficient, and two more that equal the estimate until `levels` moves them.
    """

    def __init__(self, draws: Draws, knots: Array, step_variances: Array) -> None:
        n_coefficients = draws["coefficients"].shape[1]
        deviations = {name: values[1:] - values[0] for name, values in draws.arrays.items()}
        # Rotating the draws keeps their cross-product. After this one, only the first few move the coefficients.
        rotation = np.linalg.qr(deviations["coefficients"], mode="complete")[0].T
        arrays = {}
        for name, values in draws.arrays.items():
            estimate = values[0]
            moved = estimate + rotation[:n_coefficients] @ deviations[name]
            arrays[name] = np.vstack([estimate, moved, estimate, estimate])
        df = draws.df
        if df.term_deviations is not None:
            # The terms are coefficients, which the last two draws leave alone.
            df = replace(df, term_deviations=np.pad(rotation[:n_coefficients] @ df.term_deviations, [(0, 2), (0, 0)]))
        self.draws = replace(draws, arrays=arrays, df=df)

        left_over = rotation[n_coefficients:] @ deviations["levels"] / DELTA_STEP
        self._knot_covariance = left_over.T @ left_over
        self._knots = knots
        self._variance_between_knots = np.append(np.diff(np.cumsum(step_variances)[knots]), 0.0)

    def _place(self, level_index: Array) -> _Place:
        position = np.interp(level_index, self._knots, np.arange(len(self._knots)))
        left = position.astype(int)
        return _Place(left, np.minimum(left + 1, len(self._knots) - 1), position - left)

    def _covariance(self, one: _Place, other: _Place, with_bridge: Array) -> Array:
        """Return the covariance of H at two sets of times, given the coefficients.

        H's error is interpolated between knots. About that line it wanders as a Brownian bridge does, which is
        nothing beside the error of H itself, but is most of the error of its rise over a short window. So it
        is added in the rows marked `with_bridge` (rows, 1), which are those with a landmark.
        """

        def with_knot(knot: Array) -> Array:
            at_left = self._knot_covariance[knot, other.left]
            return at_left + other.share * (self._knot_covariance[knot, other.right] - at_left)

        covariance = (1 - one.share) * with_knot(one.left) + one.share * with_knot(one.right)
        bridge = np.minimum(one.share, other.share) - one.share * other.share
        in_one_gap = with_bridge & (one.left == other.left)
        return covariance + np.where(in_one_gap, bridge * self._variance_between_knots[one.left], 0.0)

    def levels(self, at_draws: Array, level_index: Array) -> Array:
        """Return H with its last two draws moved, as (draws, rows, times).

        `at_draws` (draws, rows, times) is H interpolated from `draws`. `level_index` (rows, times) numbers the last
        event time by each time, and is -1 before the first.
        """
        with_bridge = (level_index[:, :1] >= 0) & (level_index.shape[1] > 1)
        first = self._place(level_index[:, :1])
        each = self._place(level_index)

        first_sd = np.sqrt(np.maximum(self._covariance(first, first, with_bridge), 0.0))
        with_first = self._covariance(first, each, with_bridge) / np.where(first_sd > 0, first_sd, np.inf)
        remaining_variance = np.maximum(self._covariance(each, each, with_bridge) - with_first**2, 0.0)
        remaining_sd = np.where(level_index == level_index[:, :1], 0.0, np.sqrt(remaining_variance))

        levels = at_draws.copy()
        levels[-2] += DELTA_STEP * with_first
        levels[-1] += DELTA_STEP * remaining_sd
        return levels
