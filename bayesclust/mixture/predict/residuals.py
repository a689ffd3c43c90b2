"""Residuals of the rows that a result was fitted to, from their cumulative hazards."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import xlogy

from bayesclust._problems import DataError
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.results.quantity import key_frame
from frequentist.arrays import Array

KINDS = ["martingale", "deviance", "cox-snell", "schoenfeld"]


def require_exact_times(encoding: MixtureEncoding, purpose: str) -> None:
    """Refuse a `purpose` that needs to know when each event was."""
    if encoding.outcome.has_intervals:
        raise DataError(
            f"{purpose} needs exact event times, and does not allow for intervals. Compare fits with other errors= by"
            " their log_likelihood, or look at a posterior's plot_predictive()."
        )


def residual_table(encoding: MixtureEncoding, expected: Array, kind: str) -> pd.DataFrame:
    """Tabulate one kind under the data's index and in its order, from each stacked row's `expected` events."""
    stacked = encoding.stacked
    n_rows = len(encoding.outcome)
    expected = np.bincount(stacked.baseline // stacked.n_strata * n_rows + stacked.source, expected)
    outcome = replace(encoding.sample, periods=None).stacked().outcome
    event = outcome.event
    martingale = event - expected
    deviance = np.sign(martingale) * np.sqrt(np.maximum(-2 * (martingale + xlogy(event, expected)), 0.0))
    values = {"martingale": martingale, "deviance": deviance, "cox-snell": expected}[kind]

    by_row = np.arange(len(outcome)).reshape(-1, n_rows).T.ravel()
    causes = list(encoding.cause_keys)
    keys = key_frame({"cause": causes * n_rows, "time": outcome.time[by_row]})
    table = keys.assign(event=event[by_row].astype(int), residual=values[by_row])
    return table.set_axis(encoding.table.index.repeat(len(causes)))
