"""One cluster's information about its random effects, and its consequences for the variance. Not from the paper.

A row's information about its linear predictor is d = F'^2 / {F (1 - F)}, and a cluster's about its effects is
M = W' diag(d) W. For the logit, d is at most 1/4, and is far less if events are rare: rows alone do not measure it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtr

from frequentist.arrays import Array, group_sum, within_clusters
from frequentist.few_clusters import effective_number
from frequentist.numerics.links import Link
from frequentist.odds.mixed.marginal import marginal_curve

SMALLEST_BINOMIAL_VARIANCE = 1e-12
# Cap on `own_share`. If nearly all clusters have one row, DPQL's `shortfall` would otherwise be infinite.
LARGEST_OWN_SHARE = 0.9
# Within-cluster variance below which a standardised column counts as constant within clusters.
NO_SPREAD = 1e-9
# Coefficient of the second-order term in DPQL's `shortfall`. It is fitted to large samples of clusters of 2 to 30 rows,
# with risks of 5% to 50% and sds of 0.5 to 2.
SHORTFALL_CURVATURE = 1.6


@dataclass(frozen=True)
class ClusterInformation:
    """The information in a typical cluster. Clusters are weighted as in the estimate of the variance.

    Attributes
    ----------
    matrix
        M, (q, q).
    own_share
        The share of a cluster's squared information that comes from each row's own square: 1 / m, for m equal rows.
    n_clusters
        The effective number of clusters behind the variance.
    """

    matrix: Array
    own_share: float
    n_clusters: float

    @property
    def amount(self) -> float:
        """Return I = tr(M) / q, the information about each effect."""
        return float(np.trace(self.matrix)) / len(self.matrix)

    @property
    def noise(self) -> Array:
        """Return M^-1, (q, q): the covariance of the error, if a cluster's effects were estimated from it alone."""
        return np.linalg.pinv(self.matrix, hermitian=True)


def cluster_information(
    link: Link,
    fixed_predictor: Array,
    random: Array,
    cluster: Array,
    covariance: Array,
    weight: Array | None = None,
    other_variance: Array | float = 0.0,
) -> ClusterInformation:
    """Return the information at X xi, (n,), and Omega, (q, q), for standardised random terms W, (n, q).

    A cluster has the weight {tr M / (1 + tr Omega M)}^2, which for one term is its information about the variance.
    Its sampling `weight`, given for each of its rows, (n,), multiplies that. `other_variance`, (n,), is that of
    the other levels' random parts.
    """
    row_variance = np.maximum(((random @ covariance) * random).sum(axis=1) + other_variance, 0.0)
    marginal = marginal_curve(link, fixed_predictor, row_variance)
    binomial_variance = np.maximum(marginal.mean * (1 - marginal.mean), SMALLEST_BINOMIAL_VARIANCE)
    by_row = (marginal.slope**2 / binomial_variance)[:, None, None] * random[:, :, None] * random[:, None, :]
    n_clusters = cluster.max() + 1
    by_cluster = group_sum(by_row, cluster, n_clusters)

    damping = 1 / (1 + (by_cluster * covariance).sum(axis=(1, 2))) ** 2
    if weight is not None:
        damping *= np.bincount(cluster, weight) / np.maximum(np.bincount(cluster), 1)
    weights = damping * np.trace(by_cluster, axis1=1, axis2=2) ** 2
    own_weights = damping[cluster] * np.trace(by_row, axis1=1, axis2=2) ** 2
    return ClusterInformation(
        matrix=np.average(by_cluster, axis=0, weights=weights),
        own_share=min(float(own_weights.sum() / weights.sum()), LARGEST_OWN_SHARE),
        n_clusters=effective_number(weights),
    )


def variance_limits(estimate: float, se: float, noise: float, roots: Array) -> Array:
    """Return the variances that lie so many standard errors, `roots`, from the estimate. Some may be negative.

    The error of an estimated variance v is proportional to v + noise, where `noise` is the variance of one cluster's
    estimate of its own effect. So log(v + noise) has a constant error, and the limits are taken on that scale. It is
    the log of v when clusters are large, is nearly v itself when they are small, and is finite at zero.
    """
    total = estimate + noise
    with np.errstate(over="ignore"):
        return estimate + total * np.expm1(roots * se / total)


def chi_square_limits(estimate: float, noise: float, n_clusters: float, n_between: float, roots: Array) -> Array:
    """Return the limits of a variance v at these normal `roots`, if each effect were observed with normal error.

    Then c (estimate + noise) / (v + noise) is chi-square on c - b degrees of freedom, for c clusters and b coefficients
    that are estimated between them. With few clusters its upper limit lies well above that of `variance_limits`: the
    estimate does not allow for those b, and its error is itself uncertain.
    """
    df = max(n_clusters - n_between, 1.0)
    return n_clusters * (estimate + noise) / chdtri(df, ndtr(roots)) - noise


def n_between_clusters(design: Array, cluster: Array) -> int:
    """Return how many directions of a standardised `design`, (n, p), are constant within every `cluster`, (n,)."""
    centred = within_clusters(design, cluster)
    return int((np.linalg.eigvalsh(centred.T @ centred) < NO_SPREAD * len(design)).sum())


@dataclass(frozen=True)
class DpqlBias:
    """DPQL's approximate asymptotic bias, which does not shrink with the number of clusters.

    Attributes
    ----------
    shortfall
        With a scale of 1, the true variance over DPQL's.
    variance
        The true tr(Omega) less DPQL's.
    attenuation
        A true coefficient over DPQL's: the attenuation due to the random-effect variance that DPQL leaves out.
    dilution
        The same ratio, for the attenuation due to rows replaced by pseudo-values.
    """

    shortfall: float
    variance: float
    attenuation: float
    dilution: float


def dpql_bias(link: Link, information: ClusterInformation, variance: float, scale: float, replaced: float) -> DpqlBias:
    """Approximate the bias of a fit with tr(Omega) = `variance`, phi = `scale`, and a share of its rows `replaced`.

    Let L be the variance of the normal law that is as steep as the link at its median, and I the information.

    1. The responses' own scale is about 1 - replaced. What phi lacks of that, DPQL has put between clusters, so
       with the right scale its variance would be v_1 = v - (1 - replaced - phi) / I.
    2. DPQL expects a row's product with itself to grow with the variance, as a pair's does, but a 0/1 response's
       cannot. That loses the `own_share` of a small variance, and the link's curvature loses more of a large one:
       the truth is about v_1 {1 + 1.6 v_1 / (I L^2)} / (1 - own share).
    3. Effects that are left out attenuate coefficients by sqrt(1 + their variance / L). DPQL restores only the variance
       of its predicted effects, v^2 I / (phi + v I). Replaced rows attenuate them further, by about their share.
    """
    amount = information.amount
    median_slope = link.curve(link.forward(np.array(0.5)))[1]
    latent_variance = float(1 / (2 * np.pi * median_slope**2))

    at_own_scale = max(variance - (1 - replaced - scale) / amount, 0.0)
    curvature_loss = SHORTFALL_CURVATURE * at_own_scale / (amount * latent_variance**2)
    shortfall = (1 + curvature_loss) / (1 - information.own_share)
    true_variance = shortfall * at_own_scale

    predicted_variance = variance**2 * amount / (scale + variance * amount)
    attenuation = np.sqrt((latent_variance + true_variance) / (latent_variance + predicted_variance))
    return DpqlBias(shortfall, true_variance - variance, float(attenuation), 1 + replaced)
