"""Residuals of the rows that an odds result was fitted to, at each of the model's times."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesclust._problems import DataError
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.results.quantity import visible
from frequentist.arrays import Array


def require_pseudo_values(encoding: OddsEncoding) -> None:
    """Refuse follow-up whose state at a time has no pseudo-value."""
    if encoding.outcome.has_intervals or encoding.outcome.start.any():
        raise DataError(
            "These residuals rest on pseudo-values, which do not allow for intervals or late entry. Look at"
            " plot_predictive()."
        )


def residual_table(encoding: OddsEncoding, risk: Array, kind: str) -> pd.DataFrame:
    """Tabulate each row's pseudo-value less its marginal `risk` (rows, times), under the data's index."""
    data = encoding.data
    follow_up = replace(data.follow_up, pseudo_group=data.follow_up.censoring_group)
    residuals = np.column_stack([rows.pseudo for rows in follow_up.responses(data.times)]) - risk
    if kind == "pearson":
        with np.errstate(divide="ignore", invalid="ignore"):
            residuals /= np.sqrt(risk * (1 - risk))
    row, time = np.indices(risk.shape).reshape(2, -1)
    table = data.cells.keys(data.cell[row]).assign(time=data.times[time], residual=residuals.ravel())
    return visible(table).set_axis(encoding.table.index[row])
