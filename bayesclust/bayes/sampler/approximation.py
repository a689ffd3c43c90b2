"""The Laplace approximation to the posterior, which gives the chains' starting points and preconditions the sampler.

Chains started at arbitrary points can settle in a distant local mode, and spend most of their tuning on learning the
scale of each direction. So the sampler works on y, where ``position = mode + root y``. This linear reparameterisation
does not change the posterior.

Random effects, and variables that a user has added, are fixed at their starting values in the search for the mode,
since a joint mode over them can lie at a variance of zero. So are a Dirichlet process's components: they change places
as the chains run, and the curvature at one mode misleads at the others.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from bayesclust._problems import DataError
from bayesclust.bayes.sampler.density import Density
from frequentist.arrays import Array

MAX_ITERATIONS = 300
DIFFERENCE_STEP = 1e-5
# Lower bound on the eigenvalues of the negative Hessian. The priors alone give about 1 in every direction, so a much
# smaller value holds only near the mode.
MIN_CURVATURE = 0.5
# Overdispersion of the starting points, as a multiple of the approximation's standard deviations.
JITTER = 2.0
# A starting point's distance from the mode is halved while its drop in log density exceeds this multiple of the drop
# expected under the approximation.
MAX_DENSITY_DROP = 2.0
MAX_HALVINGS = 20
# Sd of the random offset of starting values that no fit gave. A block of normals with a learned scale has almost no
# likelihood gradient at zero, so the search must start away from there.
START_OFFSET = 0.5


@dataclass(frozen=True)
class Approximation:
    """The posterior mode, and a square root of the inverse negative Hessian there.

    Attributes
    ----------
    density
        The log posterior density and its gradient, as a function of a position.
    mode : (size,)
    searched : (k,)
        Indices of the entries that were optimised. The others are not rotated or rescaled.
    root : (k, k)
    """

    density: Density
    mode: Array
    searched: Array
    root: Array

    @classmethod
    def find(cls, density: Density, start: Array, searched: Array, unit: Array, is_guess: Array) -> "Approximation":
        """Find the mode from `start`, whose entries have scales `unit`. `is_guess` marks those that no fit gave."""
        scale = unit[searched]

        def position_at(steps: Array) -> Array:
            position = start.copy()
            position[searched] += scale * steps
            return position

        def loss(steps: Array) -> tuple[float, Array]:
            value, gradient = density(position_at(steps))
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                # The line search backtracks from a huge value, but would stop at an infinite one.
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
        if len(self.searched) == len(self.mode):
            return self.mode + standard @ self.root.T
        step = standard.copy()
        step[..., self.searched] = standard[..., self.searched] @ self.root.T
        return self.mode + step

    def standard_density(self, standard: Array) -> tuple[float, Array]:
        """Return the log density at y, up to a constant, and its gradient in y."""
        value, gradient = self.density(self.position(standard))
        # Indexing takes a tenth of a small model's time, and no other chain can run meanwhile.
        if len(self.searched) == len(self.mode):
            return value, gradient @ self.root
        gradient = gradient.copy()
        gradient[self.searched] = gradient[self.searched] @ self.root
        return value, gradient

    def draw_start(self, seed: int) -> Array:
        """Draw a chain's starting value of y."""
        standard = np.random.default_rng(seed).standard_normal(len(self.mode))
        standard[self.searched] *= JITTER
        lowest = self.density(self.mode)[0] - MAX_DENSITY_DROP * (standard @ standard) / 2
        for _ in range(MAX_HALVINGS):
            if self.standard_density(standard)[0] > lowest:
                break
            standard /= 2
        return standard
