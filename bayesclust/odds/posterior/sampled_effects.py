"""The standardised effects after the first, as a PyMC variable.

The larger an effect's sd, the more closely a cluster's events fix it. Sampled as standard normals, the effects would
form a funnel with that sd. So each is sampled in units of its rough posterior sd, which leaves the model as it is.
"""

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import EFFECTS
from bayesclust.bayes.priors import stretched_normals
from bayesclust.bayes.tensors import pt
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.posterior.likelihood import OddsGraphData
from bayesclust.odds.posterior.outer_levels import ERROR_VARIANCES
from frequentist.arrays import Array, group_sum

# Their name among the kept values, where they are kept. Under `EFFECTS`, a replicate would not draw them anew.
KEPT_EFFECTS = "kept_effects"


def information(encoding: OddsEncoding) -> Array:
    """Return the rough precision that each cluster's events give its whitened effects.

    It is (clusters, covariances, terms, terms). The first effect takes up a cluster's mean, so only departures count.
    """
    cluster = encoding.innermost_group
    sizes = np.bincount(cluster)
    random = encoding.innermost(encoding.random_rows())
    departures = random - (group_sum(random, cluster, len(sizes)) / sizes[:, None])[cluster]
    has_covariance = encoding.covariance_of(encoding.data.cell)[:, None] == np.arange(encoding.n_covariances)
    weights = has_covariance * encoding.outcome.event[:, None] / ERROR_VARIANCES[encoding.risk_link]
    by_row = np.einsum("rc,ra,rb->rcab", weights, departures, departures)
    return group_sum(by_row.reshape(len(cluster), -1), cluster, len(sizes)).reshape(len(sizes), *by_row.shape[1:])


def add_effects(data: OddsGraphData, root: Tensor, shape: tuple[int, int]) -> Tensor:
    """Add standard normals (clusters, terms after the first). `root` (covariances, terms, terms) loads them."""
    loadings = root[:, :, 1:]
    stretch = pt.sqrt(1 + pt.tensordot(data.effect_information, loadings[:, :, None] * loadings[:, None], 3))
    # The mode is sought with the effects held here. With no spread, they would draw it to an sd of zero.
    start = np.random.default_rng(0).standard_normal(shape)
    return stretched_normals(EFFECTS, stretch, shape, ("cluster", "effect"), start)
