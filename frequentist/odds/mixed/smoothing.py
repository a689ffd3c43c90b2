"""The smooths' penalty, and the search for its parameters."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.numerics.newton import maximise
from frequentist.odds.mixed.criteria import CRITERIA, LeastSquares, Solution

# Search range of log(lambda) about `Penalty.neutral`: from an effectively unpenalised smooth to a straight line.
SEARCH_BELOW = 12.0
SEARCH_ABOVE = 18.0


@dataclass(frozen=True)
class Penalty:
    """The penalty xi' S xi of equation 2.5, where S is the sum of lambda K over the smooths.

    Each smooth's basis is rotated so that its K is 1 on the diagonal for its curved columns, and 0 elsewhere.

    Attributes
    ----------
    blocks
        The diagonal of each K, (smooths, p).
    given
        Each lambda, (smooths,), or NaN for the m that are to be chosen.
    criterion
        What chooses them: "gacv", "reml" or "ml".
    noise_factor
        The criterion takes the noise to be this many times what the residuals show.
    """

    blocks: Array
    given: Array
    criterion: str
    noise_factor: float = 1.0

    @property
    def free(self) -> Array:
        """Mark the smooths whose parameter is to be chosen."""
        return np.isnan(self.given)

    def values(self, log_smoothing: Array) -> Array:
        """Return every lambda, (smooths,), from the logs of the chosen ones, (m,)."""
        values = self.given.copy()
        values[self.free] = np.exp(log_smoothing)
        return values

    def diagonal(self, log_smoothing: Array) -> Array:
        """Return the diagonal of S, (p,)."""
        return self.values(log_smoothing) @ self.blocks

    def neutral(self, information: Array) -> Array:
        """Return each log(lambda), (m,), that matches the geometric mean of its columns' `information`, (p, p)."""
        blocks = self.blocks[self.free]
        log_information = np.log(np.maximum(np.diag(information), 1e-300))
        return blocks @ log_information / blocks.sum(axis=1)


def choose(model: LeastSquares, penalty: Penalty, start: Array) -> Array:
    """Return the log(lambda), (m,), that minimise the penalty's criterion, by Newton's method from `start`."""
    if not len(start):
        return start
    criterion = CRITERIA[penalty.criterion]
    noisier = model.with_noise_times(penalty.noise_factor)
    free_blocks = penalty.blocks[penalty.free]

    def objective(log_smoothing: Array) -> tuple[float, Array, Array]:
        solution = Solution.solve(noisier, penalty.diagonal(log_smoothing), free_blocks, log_smoothing)
        score = criterion(noisier, solution)
        return -score.value, -score.gradient, score.hessian

    neutral = penalty.neutral(model.information)
    bounds = (neutral - SEARCH_BELOW, neutral + SEARCH_ABOVE)
    return maximise(objective, start, bounds=bounds, tolerance=1e-7, max_step=3.0).x
