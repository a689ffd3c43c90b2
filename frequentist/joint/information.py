"""The information about theta and the logs of all the jumps, and how to solve with it in time linear in the jumps.

    I = [corner  border']
        [border  D - M  ]

D is diagonal: each jump's expected events. M is the missing information, due to the unobserved effects. It changes
slowly from one jump to the next, so it is kept only as its sums M_c over bins of consecutive jumps. With F the bins'
indicators and N = F'DF, Woodbury's identity then gives

    (D - M)^-1 = D^-1 + F {(N - M_c)^-1 - N^-1} F'.

That is exact while each bin has one jump. Otherwise its error is of second order in the bins' width.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from frequentist.arrays import Array
from frequentist.joint.jumps import Jumps
from frequentist.numerics.newton import positive_definite

# Lower bound on the eigenvalues of the information used for a step, relative to its diagonal.
MIN_CURVATURE = 1e-10
MIN_BINS_PER_BASELINE = 6


def bin_edges(jumps: Jumps, most: int) -> Array:
    """Return the edges of about `most` bins with equal numbers of jumps, each within one baseline."""
    edges = [np.array([len(jumps)])]
    for own in jumps.by_baseline:
        n_bins = max(MIN_BINS_PER_BASELINE, most * len(own) // len(jumps))
        edges.append(own[np.arange(n_bins) * len(own) // n_bins])
    return np.unique(np.concatenate(edges))


@dataclass(frozen=True)
class Information:
    """The blocks of I.

    Attributes
    ----------
    corner, border : (theta, theta), (jumps, theta)
    diagonal : (jumps,)
    missing : (bins, bins)
        M_c.
    edges : (bins + 1,)
    """

    corner: Array
    border: Array
    diagonal: Array
    missing: Array
    edges: Array

    @cached_property
    def _bin_correction(self) -> Array | None:
        """(N - M_c)^-1 - N^-1; or None if the jumps' block is not positive definite."""
        events = np.add.reduceat(self.diagonal, self.edges[:-1])
        try:
            factor = linalg.cho_factor(np.diag(events) - self.missing)
        except linalg.LinAlgError:
            return None
        return linalg.cho_solve(factor, np.eye(len(events))) - np.diag(1 / events)

    def solve_jumps(self, right: Array) -> Array:
        """Return (D - M)^-1 times (jumps, columns). If D - M is not positive definite, D stands for it."""
        solution = right / self.diagonal[:, None]
        if self._bin_correction is None:
            return solution
        by_bin = self._bin_correction @ np.add.reduceat(right, self.edges[:-1])
        return solution + np.repeat(by_bin, np.diff(self.edges), axis=0)

    @cached_property
    def solved_border(self) -> Array:
        """Minus the derivative of the profiled log jumps in theta: (jumps, theta)."""
        return self.solve_jumps(self.border)

    @cached_property
    def profile(self) -> Array:
        """The information about theta, with the baselines profiled out."""
        profile = self.corner - self.border.T @ self.solved_border
        return (profile + profile.T) / 2

    def inverse_profile(self, is_free: Array) -> Array:
        """Return the covariance of theta, with zeros for the parameters that are not free."""
        inverse = np.zeros(self.corner.shape)
        free = np.ix_(is_free, is_free)
        inverse[free] = np.linalg.inv(positive_definite(self.profile[free], MIN_CURVATURE))
        return inverse

    def is_definite(self, is_free: Array) -> bool:
        """Tell whether the information about the free parameters and the jumps is positive definite."""
        profile = self.profile[np.ix_(is_free, is_free)]
        return self._bin_correction is not None and bool(np.linalg.eigvalsh(profile)[0] > 0)

    def covariance(self, is_free: Array, gradients: Array, added: Array | float = 0.0) -> Array:
        """Return the covariance of theta, followed by some functions with these `gradients` (jumps, functions).

        Theta's is `added` to, and the functions follow.
        """
        of_theta = self.inverse_profile(is_free) + added
        through_theta = -gradients.T @ self.solved_border
        cross = through_theta @ of_theta
        of_functions = gradients.T @ self.solve_jumps(gradients) + cross @ through_theta.T
        return np.block([[of_theta, cross.T], [cross, of_functions]])
