"""The design that both mixed-odds estimators take, and the checks and summaries that they share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frequentist.arrays import Array, Span, group_sum
from frequentist.numerics.covariance import nearest_valid, symmetric_basis, to_triangle
from frequentist.numerics.links import Link
from frequentist.odds.linearity import PenalisedEquation
from frequentist.odds.mixed.smoothing import Penalty
from frequentist.odds.smoothing_bias import undersmoothing
from frequentist.odds.time_fit import SmoothDetails, TimeFit, Undersmoothing

# Largest random-effect sd. Beyond it all members of a cluster agree, and the likelihood is flat in the variance.
MAX_SD = 20.0
# A coefficient with a larger variance than this is taken as separated (columns are standardised).
MAX_COEFFICIENT_VARIANCE = 1e6


@dataclass(frozen=True)
class Level:
    """One level of a hierarchy: each row's `group`, (n,), numbered from 0; and the `terms` of W that a group shares."""

    group: Array
    terms: Span

    @property
    def n_groups(self) -> int:
        """Return the number of its groups."""
        return int(self.group.max()) + 1

    @property
    def n_terms(self) -> int:
        """Return the number of its terms."""
        return self.terms.stop - self.terms.start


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
    is_free
        Marks the entries of Omega's lower triangle, (q, q), that may differ from zero; None for all. Not from the
        paper.
    inner
        The levels within the clusters, from the outermost, for two-stage. Their terms are the last of W, and Omega has
        a block for each level. Not from the paper.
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
    is_free: Array | None = None
    inner: tuple[Level, ...] = ()

    @property
    def levels(self) -> tuple[Level, ...]:
        """Return every level, from that of the clusters."""
        n_terms = self.inner[0].terms.start if self.inner else self.n_random_terms
        return Level(self.cluster, slice(0, n_terms)), *self.inner

    @cached_property
    def free_entries(self) -> Array:
        """Mark the entries of omega, (k,), that may differ from zero."""
        return np.ones(self.triangle_size, bool) if self.is_free is None else to_triangle(self.is_free)

    def entries_of(self, level: Level) -> Array:
        """Mark the entries of omega, (k,), that make up one level's covariance."""
        row, column = np.tril_indices(self.n_random_terms)
        return (column >= level.terms.start) & (row < level.terms.stop)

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

    def undersmoothing(self, log_smoothing: Array, information: Array, scale: float) -> Undersmoothing | None:
        """Return the change to the errors of a lighter penalty than the one that was chosen, if any was."""
        penalty = self.penalty
        ridge = penalty.diagonal(log_smoothing)
        return undersmoothing(
            penalty.blocks, penalty.free, ridge, information, scale=scale, n_others=self.triangle_size
        )

    def penalised_equation(
        self, log_smoothing: Array, coefficients: Array, information: Array, score_covariance: Array
    ) -> PenalisedEquation:
        """Return what the tests of the smooths need."""
        ridge = self.penalty.diagonal(log_smoothing)
        return PenalisedEquation(self.penalty.blocks > 0, coefficients, ridge, information, score_covariance)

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


def nearest_with_zeros(target: Array, metric: Array, free_entries: Array) -> Array:
    """Return `nearest_valid` among the triangles, (k,), that are zero but for their `free_entries`.

    Those make up blocks on the diagonal, which a projection keeps apart. So the others need only some weight.
    """
    filled = metric + np.diag(~free_entries) * np.diag(metric).mean()
    return nearest_valid(target * free_entries, filled) * free_entries


def limited_change(covariance: Array, proposal: Array) -> Array:
    """Return the change, (k,), from a (q, q) `covariance` toward the triangle `proposal`.

    It is shortened so that a variance at most about doubles.
    """
    change = proposal - to_triangle(covariance)
    largest = max(np.abs(change).max(), 1e-300)
    return min(1.0, (1 + np.trace(covariance)) / largest) * change


def moment_design(left: Array, right: Array) -> Array:
    """Return the (n, k) matrix that takes omega to left' Omega right, for each row of `left` and `right`, (n, q)."""
    n, q = left.shape
    basis = symmetric_basis(q)
    return (left[:, :, None] * right[:, None]).reshape(n, q * q) @ basis.reshape(len(basis), q * q).T


def identifies_covariance(random: Array, cluster: Array, is_free: Array, pairs_only: bool) -> bool:
    """Tell whether the covariances within clusters, with the rows' variances unless `pairs_only`, determine Omega.

    Not from the paper. The covariance of rows a and b of a cluster, W_a' Omega W_b, is linear in omega, so Omega is
    determined when that map has full rank. With E_j the derivative of Omega in omega_j, the map's cross-product is

        the sum over clusters of tr(E_j W'W E_l W'W),    (k, k),

    which needs no list of the pairs. `random` is (n, q), `cluster` is (n,), and `is_free` is as in `Problem`.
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
    free = to_triangle(is_free)
    eigenvalues = np.linalg.eigvalsh(cross_product[np.ix_(free, free)])
    return bool(eigenvalues[0] > 1e-9 * eigenvalues[-1])
