"""The test that a penalised smooth is a straight line, at one time. From neither paper.

It is the restricted likelihood ratio of the working model in `penalised.py`. An estimating equation is no likelihood,
so the statistic's null law is simulated from the covariance that the equation's terms really have.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.penalised import Block, Quadratic, SizeTest, WorkingModel


@dataclass(frozen=True)
class PenalisedEquation:
    """An equation ``U - S xi = 0`` at its solution.

    Attributes
    ----------
    blocks : (smooths, p)
        Marks each smooth's curved columns.
    coefficients, ridge : (p,)
        xi, and the diagonal of S.
    information, score_covariance : (p, p)
        Minus the derivative of U, and its covariance.
    """

    blocks: Array
    coefficients: Array
    ridge: Array
    information: Array
    score_covariance: Array

    def degrees_of_freedom(self) -> Array:
        """Return each smooth's effective number of coefficients, with its straight line: (smooths,)."""
        inverse = np.linalg.inv(self.information + np.diag(self.ridge))
        return 1 + self.blocks @ (1 - np.diag(inverse) * self.ridge)

    def test_of_linearity(self, smooth: int) -> SizeTest:
        """Test that one `smooth` has no curved part, with the others' penalties as they are."""
        # The equation is divided by its dispersion along the smooth, which gives it a likelihood's scale there.
        flat = ~self.blocks.any(axis=0)
        own = self.blocks[smooth]
        beyond_flat = np.eye(len(own))[own]
        beyond_flat[:, flat] = -np.linalg.solve(self.information[flat][:, flat], self.information[flat][:, own]).T
        information = np.trace(beyond_flat @ self.information @ beyond_flat.T)
        variance = np.trace(beyond_flat @ self.score_covariance @ beyond_flat.T)
        if not (information > 0 and variance > 0):
            return SizeTest(np.nan, np.nan)
        dispersion = variance / information

        ridge = self.ridge / dispersion
        quadratic = Quadratic(self.coefficients, ridge * self.coefficients, self.information / dispersion)
        blocks = [Block.of_smooth(np.flatnonzero(block), 1 / np.sqrt(ridge[block])) for block in self.blocks]
        model = WorkingModel(blocks, quadratic)
        return model.test_of_size(np.ones(len(blocks)), smooth, self.score_covariance / dispersion**2)
