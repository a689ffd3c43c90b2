"""The linear predictor of new rows, on the scale whose zero is the reported baseline."""

import numpy as np
import pandas as pd

from bayesclust.data.frames import read_table
from bayesclust.data.queries import check_prediction_size, spread_of_events
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.predict.curves import predictors
from bayesclust.results.quantity import Draws, crossed, visible
from frequentist.arrays import Array, Span, blocks


def linear_predictor_table(
    encoding: MixtureEncoding, draws: Draws, frame: pd.DataFrame, times: Array | None, level: float
) -> pd.DataFrame:
    """Tabulate eta by row, cause and subgroup; and by time, if there are `times` or coefficients that change."""
    sample = encoding.sample
    covariates = encoding.covariates_at(read_table(frame, encoding.covariates, table="new_data", drop=False))
    if times is None and sample.periods is not None:
        # Not `default_times`, which are on the study's clock where tv() follows a state's.
        times = spread_of_events(encoding.outcome.end[encoding.outcome.event])

    def designs(rows: Span) -> list[Array]:
        design = covariates.design[rows]
        if times is None or sample.periods is None:
            return [design] * (1 if times is None else len(times))
        periods = np.searchsorted(sample.periods.edges, times)
        return [sample.periods.design(design, np.full(len(design), period)) for period in periods]

    subgroups = encoding.specification.subgroups if len(sample.laws) > 1 else [None]
    keys = pd.MultiIndex.from_product([encoding.cause_keys, subgroups], names=["cause", "subgroup"]).to_frame(False)
    keys = keys if times is None else crossed(keys, "time", times)
    check_prediction_size(len(frame) * len(keys))
    coefficients = draws["coefficients"]
    by_cause = np.split(coefficients, sample.n_causes, axis=1)
    in_baseline = np.array([own @ encoding.level_shift for own in by_cause]) - encoding.offset_centre
    tables = []
    for block in blocks(len(frame), len(draws) * len(keys)):
        # (causes, subgroups, draws, rows, times)
        eta = np.stack([predictors(sample, coefficients, design) for design in designs(block)], axis=-1)
        eta += covariates.offset[block, None] - in_baseline[:, None, :, None, None]
        own_keys = keys.iloc[np.tile(np.arange(len(keys)), eta.shape[3])].reset_index(drop=True)
        tables.append(draws.quantity(own_keys, eta.transpose(2, 3, 0, 1, 4)).table(level))
    return visible(pd.concat(tables)).set_axis(frame.index.repeat(len(keys)))
