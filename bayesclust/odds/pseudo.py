"""Pseudo-values as a function of their own."""

from typing import Any

import numpy as np
import pandas as pd

from bayesclust._options import numbers, suggests_keywords
from bayesclust._problems import DataError
from bayesclust.data.frames import as_frame, as_numbers, encode_labels, read_table
from bayesclust.data.limits import check_limit
from bayesclust.data.outcome import align, as_events, as_times, merge_ties
from bayesclust.data.queries import warn_past_follow_up
from bayesclust.odds.data import combined_codes, kernel_bandwidth
from frequentist.arrays import Array, rows_by_group
from frequentist.outcome import Outcome
from frequentist.survival import pseudo
from frequentist.survival.kernel import Kernel


@suggests_keywords
def pseudo_values(
    time: Any, event: Any, times: Any, strata: Any = None, *, covariate: Any = None, bandwidth: float | None = None
) -> Array:
    """Return exact leave-one-out pseudo-values of the risk, one minus the Kaplan-Meier curve.

    They are valid when censoring is independent of the covariates, within strata.

    Parameters
    ----------
    time, event
        Each row's follow-up time, and 1 if it ended in an event or 0 if it was censored.
    times
        The times to evaluate the risk at.
    strata
        Labels, or a frame or list of several sets of them, whose groups each get their own curve: event types,
        studies, censoring strata.
    covariate, bandwidth
        A continuous variable that censoring depends on, and the sd of the normal kernel that weights by it. The
        default is Silverman's rule.

    Returns
    -------
    numpy.ndarray
        Rows by times. The values are not clipped, and many lie just outside 0 and 1.

    Examples
    --------
    >>> import bayesclust as bc
    >>> bc.pseudo_values([1, 2, 3, 4], [1, 0, 1, 1], [3]).round(2).ravel().tolist()
    [1.0, 0.5, 1.5, -0.5]
    """
    columns = {"time": time, "event": event} | ({} if covariate is None else {"covariate": covariate})
    if hasattr(strata, "columns") or np.ndim(strata) == 2:
        frame = as_frame(strata) if hasattr(strata, "columns") else pd.DataFrame(strata)
        frame = frame.T if frame.shape[0] != np.size(time) == frame.shape[1] else frame
        columns |= {f"strata {k + 1}": frame.iloc[:, k] for k in range(frame.shape[1])}
    elif strata is not None:
        columns["strata"] = strata
    lengths = {name: np.shape(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1 or len(lengths["time"]) != 1:
        raise DataError(f"The arguments must be vectors of one length; their shapes are {lengths}.")
    by_position = {
        name: values.array if isinstance(values, pd.Series) else np.asarray(values) for name, values in columns.items()
    }
    table = read_table(pd.DataFrame(by_position), columns, table="the arguments", drop=False).columns
    time = merge_ties(as_times("time", table["time"]))
    times = align(numbers("times", times, 0.0), np.unique(time))
    check_limit("values in a prediction", len(time) * len(times), "Ask for fewer times at once.")
    group = combined_codes(
        np.zeros(len(time), int), *(encode_labels(table[name])[0] for name in table if name.startswith("strata"))
    )
    event = as_events("event", table["event"], "{}")
    # A curve that has reached zero is known for ever.
    ends = [time[rows].max() for rows in rows_by_group(group) if not event[rows][time[rows] == time[rows].max()].all()]
    warn_past_follow_up(times, min(ends, default=np.inf))
    outcome = Outcome.right_censored(time, event)
    if covariate is None:
        if bandwidth is not None:
            raise DataError("bandwidth needs covariate=.")
        return pseudo.pseudo_values(outcome, times, group)
    covariate = as_numbers("covariate", table["covariate"])
    return pseudo.pseudo_values(outcome, times, group, Kernel(covariate, kernel_bandwidth(covariate, group, bandwidth)))
