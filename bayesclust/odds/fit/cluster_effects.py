"""The clusters' own random effects, from a fit of `MixedOdds`."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.data.follow_up import Response
from bayesclust.results.effects import effects_table
from bayesclust.results.quantity import crossed, key_frame
from frequentist.arrays import Array
from frequentist.odds.mixed.cluster_effects import conditional_modes


def cluster_effects(
    encoding: OddsEncoding, responses: Iterable[Response], predictor: Array, covariances: Array, level: float
) -> pd.DataFrame:
    """Tabulate each cluster's conditional modes at each fitted time.

    `predictor` is (rows, times), and the whitened terms' `covariances` are (studies or 1, times, terms, terms).
    """
    assert encoding.random is not None
    data = encoding.data
    cluster = data.follow_up.cluster
    first_rows = np.unique(cluster, return_index=True)[1]
    own_covariances = covariances[encoding.covariance_of(data.cell[first_rows])]
    to_user = encoding.random.transform
    estimate = np.full((len(first_rows), len(to_user), len(data.times)), np.nan)
    se = estimate.copy()
    for place, rows in enumerate(responses):
        if not (np.isfinite(predictor[:, place]).all() and np.isfinite(own_covariances[:, place]).all()):
            continue
        modes, spread = conditional_modes(
            encoding.link,
            fixed_predictor=predictor[:, place] + data.offset,
            random=encoding.random_rows(),
            covariance=own_covariances[:, place],
            response=rows.values,
            weight=np.ones(len(cluster)) if rows.seen_weight is None else rows.seen_weight,
            cluster=cluster,
        )
        estimate[:, :, place] = modes @ to_user.T
        se[:, :, place] = np.sqrt(np.diagonal(to_user @ spread @ to_user.T, axis1=1, axis2=2))
    keys = crossed(key_frame({"term": encoding.random.design.names}), "time", data.times)
    return effects_table(pd.Index(encoding.unit_labels, name="cluster"), keys, estimate, se, level)
