"""What the simulators of the two odds papers share. Their arrays are (clusters, members), or broadcast to that."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesclust._options import numbers
from bayesclust._types import Numbers
from bayesclust.simulate._common import censoring_scale
from frequentist.arrays import Array

EVENT_TYPES = ("first", "second")

# In both papers, every coefficient is a multiple of log(t / 50).
_CENTRAL_TIME = 50
# Bound on |log(onset / 50)|. A slope near zero would otherwise give onsets of 0 and of infinity.
_LARGEST_LOG_TIME = 40
# Lower bound on the times at which the truth is given, since it takes their logarithms.
_EARLIEST_TIME = 1e-12


def truth_times(times: Numbers) -> Array:
    """Check the times at which the truth is wanted."""
    return numbers("times", times, _EARLIEST_TIME)


def log_time(times: Array) -> Array:
    """Return log(t / 50)."""
    return np.log(times / _CENTRAL_TIME)


def draw_onsets(level: Array, slope: Array, rng: np.random.Generator) -> Array:
    """Draw from ``logit F(t) = level + slope * log(t / 50)``, in the shape of `slope`."""
    log_onset = (rng.logistic(size=slope.shape) - level) / slope
    return _CENTRAL_TIME * np.exp(np.clip(log_onset, -_LARGEST_LOG_TIME, _LARGEST_LOG_TIME))


def draw_uniforms(shape: tuple[int, int], rng: np.random.Generator, *, shared: bool) -> Array:
    """Draw a uniform number for each row, or one that is `shared` by each cluster."""
    n_clusters, size = shape
    return np.broadcast_to(rng.uniform(size=(n_clusters, 1 if shared else size)), shape)


def uniform_censoring(onset: Array, share: float, uniforms: Array) -> Array:
    """Rescale `uniforms` into censoring times, so that the expected share of these onsets censored is `share`."""

    def censored_at(end: float) -> float:
        return float(np.minimum(onset / end, 1).mean())

    return uniforms * censoring_scale(share, censored_at)


def long_frame(columns: Mapping[str, Array], shape: tuple[int, int]) -> pd.DataFrame:
    """Return a row for each member of each cluster, with the cluster's number in ``id``."""
    with_ids = {"id": np.arange(shape[0])[:, None], **columns}
    return pd.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in with_ids.items()})
