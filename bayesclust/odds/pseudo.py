"""Pseudo-values as a function of their own."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesclust._options import numbers, public_call
from bayesclust._problems import DataError, listing
from bayesclust._types import Column, Frame, Label, Numbers
from bayesclust.data.columns import as_numbers, encode_labels
from bayesclust.data.frames import Table, as_frame, read_table
from bayesclust.data.limits import check_limit
from bayesclust.data.outcome import align, as_events, as_times, merge_ties
from bayesclust.data.queries import warn_past_follow_up
from bayesclust.odds.data.follow_up import combined_codes, kernel_bandwidth
from frequentist.arrays import Array, rows_by_group
from frequentist.outcome import Outcome
from frequentist.survival import pseudo
from frequentist.survival.kernel import Kernel


@public_call
def pseudo_values(
    time: Numbers,
    event: ArrayLike,
    times: Numbers,
    strata: ArrayLike | Frame | None = None,
    *,
    covariate: Numbers | None = None,
    bandwidth: float | None = None,
    cause: Label | None = None,
) -> Array:
    """Return exact leave-one-out pseudo-values of the risk, one minus the Kaplan-Meier curve.

    With `cause`, the risk is that cause's cumulative incidence, by Aalen and Johansen's estimate.
    They are valid when censoring is independent of the covariates, within strata.

    Parameters
    ----------
    time, event
        Each row's follow-up time, and 1 if it ended in an event or 0 if it was censored. With `cause`, every status
        but 0 is a kind of event.
    times
        The times to evaluate the risk at.
    strata
        Labels, or a frame or list of several sets of them, whose groups each get their own curve: event types,
        studies, censoring strata.
    covariate, bandwidth
        A continuous variable that censoring depends on, and the sd of the normal kernel that weights by it. The
        default is Silverman's rule.
    cause
        For competing risks, the status whose incidence is wanted.

    Returns
    -------
    numpy.ndarray
        Rows by times. The values are not clipped, and many lie just outside 0 and 1.

    Examples
    --------
    >>> import bayesclust as bc
    >>> bc.pseudo_values([1, 2, 3, 4], [1, 0, 1, 1], [3]).round(2).ravel().tolist()
    [1.0, 0.5, 1.5, -0.5]
    >>> bc.pseudo_values([1, 2, 3, 4], [2, 0, 1, 1], [3], cause=1).round(2).ravel().tolist()
    [0.0, 0.5, 1.5, -0.5]
    """
    strata_columns = _strata_columns(strata, np.size(time))
    covariate_column = {} if covariate is None else {"covariate": covariate}
    columns = _as_table({"time": time, "event": event, **covariate_column, **strata_columns}).columns
    time = merge_ties(as_times("time", columns["time"]))
    times = align(numbers("times", times, 0.0), np.unique(time))
    check_limit("values in a prediction", len(time) * len(times), "Ask for fewer times at once.")
    group = combined_codes(np.zeros(len(time), int), *(encode_labels(columns[name])[0] for name in strata_columns))
    causes = _causes(columns["event"], cause)
    outcome = Outcome(time, np.where(causes > 0, time, np.inf), causes)
    warn_past_follow_up(times, min(_last_known_time(outcome.take(rows)) for rows in rows_by_group(group)))
    kernel = None
    if covariate is not None:
        covariate = as_numbers("covariate", columns["covariate"])
        kernel = Kernel(covariate, kernel_bandwidth(covariate, group, bandwidth))
    elif bandwidth is not None:
        raise DataError("bandwidth needs covariate=.")
    return pseudo.pseudo_values(outcome, times, group, kernel)


def _causes(status: Column, cause: Label | None) -> Array:
    """Return 0 for censoring, 1 for the event or the `cause` wanted, and 2 for any other cause."""
    if cause is None:
        competing = "give cause=, the status whose incidence you want, with 0 for censoring"
        return as_events("event", status, "{}", competing=competing).astype(int)

    codes, statuses = encode_labels(status)
    if 0 not in statuses and any(isinstance(label, str) for label in statuses):
        raise DataError(f"With cause=, event must be a number that is 0 for censoring; found {listing(statuses)}.")
    events = [label for label in statuses if label != 0]
    if cause not in events:
        raise DataError(f"cause must be a status that some event has ({listing(events)}); found {cause!r}.")
    numbers_by_status = dict.fromkeys(events, 2) | {cause: 1}
    return np.array([numbers_by_status.get(label, 0) for label in statuses])[codes]


def _strata_columns(strata: ArrayLike | Frame | None, n_rows: int) -> dict[str, ArrayLike]:
    """Return one set of labels, a frame of several or a list of several, as named columns."""
    if strata is None:
        return {}
    if hasattr(strata, "columns"):
        frame = as_frame(strata)
    elif np.ndim(np.asarray(strata, dtype=object)) == 2:
        frame = pd.DataFrame(strata)
    else:
        return {"strata": strata}  # type: ignore[dict-item]
    if frame.shape[0] != n_rows and frame.shape[1] == n_rows:
        frame = frame.T
    return {f"strata {k + 1}": frame.iloc[:, k] for k in range(frame.shape[1])}


def _as_table(vectors: dict[str, ArrayLike]) -> Table:
    """Line the vectors up by position, whatever their indexes."""
    shapes = {name: np.shape(values) for name, values in vectors.items()}
    if len(set(shapes.values())) > 1 or len(shapes["time"]) != 1:
        raise DataError(f"The arguments must be vectors of one length; their shapes are {shapes}.")
    by_position = {
        name: values.array if isinstance(values, pd.Series) else np.asarray(values) for name, values in vectors.items()
    }
    return read_table(pd.DataFrame(by_position), vectors, table="the arguments", drop=False)


def _last_known_time(outcome: Outcome) -> float:
    """Return the time up to which the Kaplan-Meier curve is defined; infinite if it has reached zero."""
    last = outcome.time.max()
    return float(last) if outcome.censored[outcome.time == last].any() else np.inf
