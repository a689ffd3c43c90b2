"""The design that both mixed-odds estimators take."""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.mixed_odds.smoothing import Penalty
from frequentist.numerics.covariance import symmetric_basis, to_triangle
from frequentist.numerics.links import Link
from frequentist.time_fit import FitDetails, SmoothDetails, TimeFit

# Past this, clusters are all-or-nothing and the likelihood is flat in the variance.
MAX_SD = 20.0


@dataclass(frozen=True)
class Problem:
    """Fixed and random designs, with standardised columns. `variance`, if given, fixes the covariance."""

    design: Array
    random: Array
    cluster: Array
    n_clusters: int
    link: Link
    penalty: Penalty
    variance: Array | None = None

    @property
    def estimates_variance(self) -> bool:
        """Tell whether there is a covariance to estimate."""
        return self.random.shape[1] > 0 and self.variance is None

    def failed(self, status: str, direction: Array | None = None) -> TimeFit:
        """Return an empty fit of the right size."""
        q = self.random.shape[1]
        return TimeFit.failed(self.design.shape[1] + q * (q + 1) // 2, self.n_clusters, status, direction)

    def uninformed(self, inverse: Array) -> Array:
        """Return a direction whose rows have all been fitted as certain, which is separation; or zeros."""
        variances = np.diag(inverse) * (self.penalty.blocks.sum(axis=0) == 0)
        return inverse[variances.argmax()] * (variances.max() > 1e6)

    def details(self, log_free: Array, inverse: Array, covariance: Array) -> FitDetails:
        """Return each smooth's parameter and degrees of freedom, and the typical sd of a row's random part."""
        kept = 1 - np.diag(inverse) * self.penalty.diagonal(log_free)
        smooths = tuple(
            SmoothDetails(parameter=float(value), edf=float(block @ kept + 1))
            for value, block in zip(self.penalty.values(log_free), self.penalty.blocks)
        )
        random_sd = float(np.sqrt(np.trace(covariance))) if self.estimates_variance else None
        return FitDetails(edf=float(kept.sum()), smooths=smooths, random_sd=random_sd)


def limit_growth(covariance: Array, proposal: Array) -> float:
    """Return the fraction of a covariance step to take, so that a variance at most about doubles."""
    change = np.abs(proposal - to_triangle(covariance)).max()
    return min(1.0, (1 + np.trace(covariance)) / max(change, 1e-300))


def identifies_covariance(random: Array, cluster: Array, pairs_only: bool) -> bool:
    """Tell whether the covariances within clusters, with the rows' variances unless `pairs_only`, determine it."""
    if random.shape[1] == 1:
        return True
    basis, products = symmetric_basis(random.shape[1]), random[:, :, None] * random[:, None]
    totals = np.einsum("kab,cbd->kcad", basis, group_sum(products, cluster, cluster.max() + 1))
    gram = np.einsum("kcab,lcba->kl", totals, totals)
    if pairs_only:
        own = np.einsum("kab,nab->nk", basis, products)
        gram -= own.T @ own
    values = np.linalg.eigvalsh(gram)
    return bool(values[0] > 1e-9 * values[-1])
