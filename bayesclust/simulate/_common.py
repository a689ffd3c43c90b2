"""What the simulators share.

A seed must keep giving the same data, so the order of a simulator's draws is part of its interface.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bayesclust._options import one_of
from bayesclust._problems import DataError
from bayesclust.results.quantity import join_keys
from frequentist.arrays import Array

Seed: TypeAlias = int | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator | None

# A row of the truth: its keys, and its value under "truth". Any of them may be an array over time.
TruthRow: TypeAlias = Mapping[str, object]

# The bimodal law's modes lie this far on either side of zero.
_MODE = 0.95
# An even mixture of Normal(-1, 1), and of Beta(4, 2) with its mean of 2 / 3.
_NORMAL_BETA_MEAN = -1 / 6
_BETA_MEAN_SQUARE = 10 / 21

# Each distribution of the cluster effect, and its sd. A mixture's second moment is the average of its components'.
EFFECT_LAWS = {
    "normal": 1.0,
    "normal-mixture": ((1 + 1) / 2 + (1 + 0.25**2) / 2) ** 0.5,
    "normal-beta": ((1 + 1) / 2 + _BETA_MEAN_SQUARE / 2 - _NORMAL_BETA_MEAN**2) ** 0.5,
    "uniform": 5 / 12**0.5,
    "bimodal": 1.0,
}

# Root-finding bracket for the log scale of the censoring times; wide enough even if a few onsets are extreme.
_LOG_SCALE_BRACKET = (-60, 200)


@dataclass(frozen=True)
class Simulated:
    """Simulated data, and what they were simulated from.

    Parameters
    ----------
    data
        The rows to fit; for the joint model, the subjects.
    truth
        The true values in the column ``truth``, with the key columns of a result's tables. Rows with ``at`` are
        a smooth's curve.
    visits
        For the joint model, the visits.
    incidence
        For families, that of the population in which they were found.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesclust as bc
    >>> rows = pd.DataFrame({"time": [3.0, 5.0], "status": [1, 0], "z": [1, 0]})
    >>> truth = pd.DataFrame({"term": ["z"], "truth": [0.7]})
    >>> bc.simulate.Simulated(rows, truth).truth
      term  truth
    0    z    0.7
    """

    data: pd.DataFrame
    truth: pd.DataFrame
    visits: pd.DataFrame | None = None
    incidence: pd.DataFrame | None = None

    @property
    def times(self) -> Array:
        """The times at which the truth is given, in order; none if it does not depend on time.

        Examples
        --------
        >>> import bayesclust as bc
        >>> bc.simulate.robust_odds(50, times=[50, 40], seed=1).times.tolist()
        [40.0, 50.0]
        """
        if "time" not in self.truth:
            return np.zeros(0)
        return np.unique(self.truth["time"].dropna())


def truth_table(rows: Sequence[TruthRow]) -> pd.DataFrame:
    """Build the truth, with its values in the last column."""
    frames = []
    for row in rows:
        n_values = np.asarray(row["truth"]).size
        columns = {name: value if np.asarray(value).ndim else [value] * n_values for name, value in row.items()}
        frames.append(pd.DataFrame(columns))
    table = join_keys(frames)
    key_columns = table.columns.drop("truth")
    return table[[*key_columns, "truth"]]


def cluster_effects(law: str, n: int, rng: np.random.Generator) -> Array:
    """Draw `n` effects of mean zero: the four laws of the robust odds paper's section 3.1, or two modes with sd 1."""
    law = one_of("effects", law, EFFECT_LAWS)
    in_lower_part = rng.random(n) < 0.5
    normal = rng.standard_normal(n)
    if law == "normal":
        return normal
    if law == "normal-mixture":
        return np.where(in_lower_part, normal - 1, 1 + 0.25 * normal)
    if law == "normal-beta":
        return np.where(in_lower_part, normal - 1, rng.beta(4, 2, n)) - _NORMAL_BETA_MEAN
    if law == "uniform":
        return rng.uniform(-2.5, 2.5, n)
    return np.where(in_lower_part, -_MODE, _MODE) + np.sqrt(1 - _MODE**2) * normal


def censoring_scale(share: float, censored_at: Callable[[float], float]) -> float:
    """Return the scale of the censoring times at which `censored_at`, the decreasing share censored, is `share`."""
    if not 0 <= share < 1:
        raise DataError(f"censoring must be a share, from 0 up to 1; found {share!r}.")
    if share == 0:
        return np.inf

    def excess(log_scale: float) -> float:
        return censored_at(np.exp(log_scale)) - share

    return float(np.exp(brentq(excess, *_LOG_SCALE_BRACKET)))


def observe(onset: Array, censoring: Array) -> dict[str, Array]:
    """Return the observed time and status under right censoring."""
    return {"time": np.minimum(onset, censoring), "status": (onset <= censoring).astype(int)}
