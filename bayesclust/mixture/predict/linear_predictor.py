"""The linear predictor of new rows, on the scale whose zero is the reported baseline."""

import numpy as np
import pandas as pd

from bayesclust._problems import DataError
from bayesclust.data.frames import read_table
from bayesclust.data.queries import check_prediction_size
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.predict.curves import predictors
from bayesclust.results.quantity import Draws, visible
from frequentist.arrays import blocks


def linear_predictor_table(
    encoding: MixtureEncoding, draws: Draws, frame: pd.DataFrame, time: float | None, level: float
) -> pd.DataFrame:
    """Tabulate eta by row, cause and subgroup. Coefficients that change are taken at the `time`."""
    sample = encoding.sample
    covariates = encoding.covariates_at(read_table(frame, encoding.covariates, table="new_data", drop=False))
    design = covariates.design
    if sample.periods is not None:
        if time is None:
            raise DataError("With tv() the linear predictor changes with time. Give time=.")
        design = sample.periods.design(design, np.full(len(design), np.searchsorted(sample.periods.edges, time)))

    subgroups = encoding.specification.subgroups if len(sample.laws) > 1 else [None]
    keys = pd.MultiIndex.from_product([encoding.cause_keys, subgroups], names=["cause", "subgroup"]).to_frame(False)
    check_prediction_size(len(frame) * len(keys))
    coefficients = draws["coefficients"]
    by_cause = np.split(coefficients, sample.n_causes, axis=1)
    in_baseline = np.array([own @ encoding.level_shift for own in by_cause]) - encoding.offset_centre
    tables = []
    for block in blocks(len(frame), len(draws) * len(keys)):
        eta = predictors(sample, coefficients, design[block]) + covariates.offset[block] - in_baseline[:, None, :, None]
        own_keys = keys.iloc[np.tile(np.arange(len(keys)), eta.shape[3])].reset_index(drop=True)
        tables.append(draws.quantity(own_keys, eta.transpose(2, 3, 0, 1)).table(level))
    return visible(pd.concat(tables)).set_axis(frame.index.repeat(len(keys)))
