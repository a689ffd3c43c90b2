"""The table of each cluster's or subject's own random effects, from their means and sds."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesclust._options import proportion
from bayesclust.results.quantity import visible
from frequentist.arrays import Array


def effects_table(units: pd.Index, keys: pd.DataFrame, estimate: Array, se: Array, level: float) -> pd.DataFrame:
    """Return normal intervals, indexed by the `units`. `estimate` and `se` are (units, rows of `keys`)."""
    estimate, se = estimate.ravel(), se.ravel()
    half_width = ndtri((1 + proportion("level", level)) / 2) * se
    table = keys.iloc[np.tile(np.arange(len(keys)), len(units))].set_axis(units.repeat(len(keys)))
    return visible(table.assign(estimate=estimate, se=se, lower=estimate - half_width, upper=estimate + half_width))
