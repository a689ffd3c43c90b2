"""The design that both mixed-odds estimators take, and the checks and summaries that they share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.numerics.covariance import symmetric_basis, to_triangle
from frequentist.numerics.links import Link
from frequentist.odds.mixed.smoothing import Penalty
from frequentist.odds.time_fit import SmoothDetails, TimeFit

# Largest random-effect sd. Beyond it all members of a cluster agree, and the likelihood is flat in the variance.
MAX_SD = 20.0
# A coefficient with a larger variance than this is taken as separated (columns are standardised).
MAX_COEFFICIENT_VARIANCE = 1e6


@dataclass(frozen=True)
class Problem:
    """The model of equation 2.4, without its responses. The designs' columns are standardised.

    Attributes
    ----------
    design
        X, (n, p).
    random
        W, (n, q). With no random effects, q is 0.
    cluster, n_clusters
        Each row's cluster, (n,), numbered from 0; and c.
    link
        The logit in the paper.
    penalty
        The last term of equation 2.5.
    variance
        Omega, (q, q), if it is fixed and not estimated.
    offset
        Added to each row's X xi, (n,), or None. Not from the paper.
    weight
        Each cluster's sampling weight, (c,), or None. It multiplies all that the cluster adds to any sum, as if the
        cluster were there so many times. Not from the paper.
    """

    design: Array
    random: Array
    cluster: Array
    n_clusters: int
    link: Link
    penalty: Penalty
    variance: Array | None = None
    offset: Array | None = None
    weight: Array | None = None

    @cached_property
    def offsets(self) -> Array:
        """Return each row's offset, or 0: (n,)."""
        return np.zeros(len(self.design)) if self.offset is None else self.offset

    @cached_property
    def cluster_weights(self) -> Array:
        """Return each cluster's sampling weight, or 1: (c,)."""
        return np.ones(self.n_clusters) if self.weight is None else self.weight

    @cached_property
    def row_weights(self) -> Array:
        """Return the same for each row, (n,)."""
        return self.cluster_weights[self.cluster]

    @property
    def n_coefficients(self) -> int:
        """Return p."""
        return self.design.shape[1]

    @property
    def n_random_terms(self) -> int:
        """Return q."""
        return self.random.shape[1]

    @property
    def triangle_size(self) -> int:
        """Return k = q (q + 1) / 2, the number of distinct entries in Omega."""
        return self.n_random_terms * (self.n_random_terms + 1) // 2

    @property
    def estimates_variance(self) -> bool:
        """Tell whether there is a covariance to estimate."""
        return self.n_random_terms > 0 and self.variance is None

    def starting_covariance(self) -> Array:
        """Return the Omega, (q, q), from which a search starts."""
        return np.eye(self.n_random_terms) / 2 if self.variance is None else self.variance

    def predictor(self, coefficients: Array, effects: Array) -> Array:
        """Return X xi + W r (equation 2.4), (n,), from `coefficients` (p,) and `effects` (c, q). It has no offset."""
        return self.design @ coefficients + (self.random * effects[self.cluster]).sum(axis=1)

    def failed(self, status: str, direction: Array | None = None) -> TimeFit:
        """Return an empty fit of the right size."""
        return TimeFit.failed(self.n_coefficients + self.triangle_size, self.n_clusters, status, direction)

    def separation(self, inverse: Array) -> Array | None:
        """Return a direction of separation, (p,), if H^-1, (p, p), has an unpenalised coefficient of huge variance."""
        unpenalised = self.penalty.blocks.sum(axis=0) == 0
        variances = np.where(unpenalised, np.diag(inverse), 0.0)
        if variances.max() > MAX_COEFFICIENT_VARIANCE:
            return inverse[variances.argmax()]
        return None

    def coefficient_edf(self, log_smoothing: Array, inverse: Array) -> Array:
        """Return each coefficient's degrees of freedom, (p,): the diagonal of H^-1 N = I - H^-1 S."""
        return 1 - np.diag(inverse) * self.penalty.diagonal(log_smoothing)

    def smooth_details(self, log_smoothing: Array, inverse: Array) -> tuple[SmoothDetails, ...]:
        """Return each smooth's parameter and degrees of freedom."""
        parameters = self.penalty.values(log_smoothing)
        # A smooth's straight line is a column outside its block, and is not penalised.
        edfs = 1 + self.penalty.blocks @ self.coefficient_edf(log_smoothing, inverse)
        return tuple(SmoothDetails(float(parameter), float(edf)) for parameter, edf in zip(parameters, edfs))

    def random_sd(self, covariance: Array) -> float | None:
        """Return the typical sd of a row's random part, which is sqrt(tr Omega) for standardised columns."""
        return float(np.sqrt(np.trace(covariance))) if self.estimates_variance else None

    def smoothing_covariance(self, log_smoothing: Array, inverse: Array, scale: float) -> Array:
        """Return phi H^-1 S H^-1, bordered with zeros for omega to (p + k, p + k). Not from the paper.

        It is the mean square of the penalty's bias, when the penalised coefficients are drawn from the normal prior
        that the penalty stands for.
        """
        squared_bias = scale * (inverse * self.penalty.diagonal(log_smoothing)) @ inverse
        return np.pad(squared_bias, (0, self.triangle_size))


def limited_change(covariance: Array, proposal: Array) -> Array:
    """Return the change, (k,), from a (q, q) `covariance` toward the triangle `proposal`.

    It is shortened so that a variance at most about doubles.
    """
    change = proposal - to_triangle(covariance)
    largest = max(np.abs(change).max(), 1e-300)
    return min(1.0, (1 + np.trace(covariance)) / largest) * change


def moment_design(left: Array, right: Array) -> Array:
    """Return the (n, k) matrix that takes omega to left' Omega right, for each row of `left` and `right`, (n, q)."""
    return np.einsum("na,kab,nb->nk", left, symmetric_basis(left.shape[1]), right)


def identifies_covariance(random: Array, cluster: Array, pairs_only: bool) -> bool:
    """Tell whether the covariances within clusters, with the rows' variances unless `pairs_only`, determine Omega.

    Not from the paper. The covariance of rows a and b of a cluster, W_a' Omega W_b, is linear in omega, so Omega is
    determined when that map has full rank. With E_j the derivative of Omega in omega_j, the map's cross-product is

        the sum over clusters of tr(E_j W'W E_l W'W),    (k, k),

    which needs no list of the pairs. `random` is (n, q) and `cluster` is (n,).
    """
    if random.shape[1] == 1:
        return True
    row_products = random[:, :, None] * random[:, None, :]
    cluster_products = group_sum(row_products, cluster, cluster.max() + 1)
    factors = np.einsum("kab,cbd->kcad", symmetric_basis(random.shape[1]), cluster_products)
    cross_product = np.einsum("kcab,lcba->kl", factors, factors)
    if pairs_only:
        variance_design = moment_design(random, random)
        cross_product -= variance_design.T @ variance_design
    eigenvalues = np.linalg.eigvalsh(cross_product)
    return bool(eigenvalues[0] > 1e-9 * eigenvalues[-1])
