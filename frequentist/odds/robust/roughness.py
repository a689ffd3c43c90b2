"""A penalty on the smooths' roughness, for the conditional likelihoods. Not from the paper, whose splines have none.

The estimate maximises l(theta) - theta' S theta / 2, where the diagonal S is zero but for the smooths' curved columns.
Each smooth's size maximises the restricted likelihood of `penalised.py`, at each time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.numerics.newton import maximise
from frequentist.odds.robust.likelihood import Evaluation, Likelihood
from frequentist.penalised import Block, Quadratic, estimate_sizes

# While the sizes are sought, the other coefficients have this precision, which keeps them finite under separation.
WEAK_PRECISION = 1e-4
# S is at most this multiple of the largest information. That makes a smooth straight, and the system is well posed.
STIFFEST = 1e6


@dataclass(frozen=True)
class Smoothed:
    """A likelihood `plain`, less the penalty whose diagonal is `ridge`, (columns,). Call it with the coefficients."""

    plain: Likelihood
    ridge: Array

    @property
    def n_informative(self) -> int:
        """The clusters that add anything."""
        return self.plain.n_informative

    def __call__(self, coefficients: Array) -> Evaluation:
        """Evaluate. The informative clusters share the penalty's gradient, so that their scores sum to zero."""
        plain = self.plain(coefficients)
        pull = self.ridge * coefficients
        is_informative = plain.scores.any(axis=1) if plain.scores.any() else np.ones(len(plain.scores), bool)
        scores = plain.scores - np.outer(is_informative / is_informative.sum(), pull)
        return Evaluation(plain.value - pull @ coefficients / 2, scores, plain.information + np.diag(self.ridge))


@dataclass(frozen=True)
class Roughness:
    """The smooths' `blocks`; and the diagonal of S, (columns,), if that is given and not to be estimated."""

    blocks: Sequence[Block]
    ridge: Array | None = None

    def penalties(self, n_columns: int) -> Array:
        """Return the diagonal of each smooth's penalty at a size of 1: (smooths, columns)."""
        penalties = np.zeros((len(self.blocks), n_columns))
        for penalty, block in zip(penalties, self.blocks):
            penalty[block.positions] = 1 / np.square(block.scale)
        return penalties

    def estimate(self, likelihood: Likelihood, start: Array) -> tuple[Array, bool]:
        """Return the diagonal of S, and whether its sizes converged. The search begins at the coefficients `start`."""
        coefficients = start
        is_curved = self.penalties(len(start)).any(axis=0)
        stiffest = STIFFEST * max(np.diag(likelihood(start).information).max(), WEAK_PRECISION)
        weak = WEAK_PRECISION * ~is_curved

        def fit(precision: Array) -> Quadratic:
            nonlocal coefficients
            ridge = np.minimum(np.diag(precision), stiffest)
            smoothed = Smoothed(likelihood, ridge + weak)

            def objective(at: Array) -> tuple[float, Array, Array]:
                evaluation = smoothed(at)
                return evaluation.value, evaluation.gradient, evaluation.information

            best = maximise(objective, coefficients)
            coefficients = best.x
            return Quadratic(coefficients, ridge * coefficients, best.information - np.diag(ridge), best.converged)

        sized = estimate_sizes(self.blocks, len(start), fit)
        return np.minimum(np.diag(sized.precision), stiffest), sized.converged
