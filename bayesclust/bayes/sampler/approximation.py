"""A normal approximation to the posterior at its mode: where the chains start, and the axes along which they move.

Chains that start anywhere can settle in a far local mode, and spend most of their tuning on finding the scale of each
direction. So the sampler moves y, where ``position = mode + root y``. That is only a change of variables.

Clusters' effects, and variables that a user has added, are held at their starts while the mode is sought. A joint mode
over those can lie where a variance is zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from bayesclust._problems import DataError
from bayesclust.bayes.sampler.density import Density
from frequentist.arrays import Array

MAX_ITERATIONS = 300
DIFFERENCE_STEP = 1e-5
# The priors alone give a curvature of about 1 in every direction, so much less is a quirk of the mode.
MIN_CURVATURE = 0.5
# Chains start this many of the approximation's standard deviations apart, in each direction.
JITTER = 2.0
# A start is halved while its density lies more than so many times as far below the mode's as expected.
MAX_DENSITY_DROP = 2.0
MAX_HALVINGS = 20
# A block of normals whose size is learned has no pull from the data where all are zero, so the search begins off it.
START_OFFSET = 0.5


@dataclass(frozen=True)
class Approximation:
    """The mode, and a root of the covariance there.

    Attributes
    ----------
    density
        Of a position.
    mode : (size,)
    searched : (k,)
        The entries over which the mode was sought. The others keep their own axes.
    root : (k, k)
    """

    density: Density
    mode: Array
    searched: Array
    root: Array

    @classmethod
    def find(cls, density: Density, start: Array, searched: Array, unit: Array, is_guess: Array) -> "Approximation":
        """Climb from `start`, whose entries have typical sizes `unit`. `is_guess` marks those that no fit gave."""
        scale = unit[searched]

        def position_at(steps: Array) -> Array:
            position = start.copy()
            position[searched] += scale * steps
            return position

        def loss(steps: Array) -> tuple[float, Array]:
            value, gradient = density(position_at(steps))
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                # A line search backs away from a huge value, and stops at an infinite one.
                return 1e30, np.zeros(len(steps))
            return -value, -scale * gradient[searched]

        if not np.isfinite(density(start)[0]):
            raise DataError(
                "The sampler could not start: the model has no density at its starting values. Look for extreme"
                " covariates, and for a prior that is in other units than its term."
            )
        offset = START_OFFSET * is_guess[searched] * np.random.default_rng(0).standard_normal(len(searched))
        steps = minimize(loss, offset, jac=True, method="L-BFGS-B", options={"maxiter": MAX_ITERATIONS, "maxcor": 30}).x

        at_mode = loss(steps)[1]
        moved = np.array([loss(steps + DIFFERENCE_STEP * axis)[1] for axis in np.eye(len(steps))])
        curvature = (moved - at_mode) / DIFFERENCE_STEP
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        root = (vectors / np.sqrt(np.maximum(np.abs(values), MIN_CURVATURE))) @ vectors.T
        return cls(density, position_at(steps), searched, scale[:, None] * root)

    def position(self, standard: Array) -> Array:
        """Return the position at y, or at each row of a matrix of them."""
        step = standard.copy()
        step[..., self.searched] = standard[..., self.searched] @ self.root.T
        return self.mode + step

    def standard_density(self, standard: Array) -> tuple[float, Array]:
        """Return the log density at y, up to a constant, and its gradient in y."""
        value, gradient = self.density(self.position(standard))
        gradient = gradient.copy()
        gradient[self.searched] = gradient[self.searched] @ self.root
        return value, gradient

    def draw_start(self, seed: int) -> Array:
        """Return a chain's first y."""
        standard = np.random.default_rng(seed).standard_normal(len(self.mode))
        standard[self.searched] *= JITTER
        lowest = self.density(self.mode)[0] - MAX_DENSITY_DROP * (standard @ standard) / 2
        for _ in range(MAX_HALVINGS):
            if self.standard_density(standard)[0] > lowest:
                break
            standard /= 2
        return standard
