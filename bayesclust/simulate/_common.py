"""What the simulators share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bayesclust._options import one_of
from bayesclust._problems import DataError
from bayesclust.results.quantity import join_keys
from frequentist.arrays import Array

# Each law of the cluster effect, and its sd.
EFFECT_LAWS = {
    "normal": 1.0,
    "normal-mixture": ((1 + 1) / 2 + (1 + 0.25**2) / 2) ** 0.5,
    "normal-beta": ((1 + 1) / 2 + 10 / 21 / 2 - (1 / 6) ** 2) ** 0.5,
    "uniform": 5 / 12**0.5,
    "bimodal": 1.0,
}


@dataclass(frozen=True)
class Simulated:
    """Simulated data, and what they were simulated from.

    Attributes
    ----------
    data
        The rows to fit; for the joint model, the subjects.
    truth
        The true values in the column ``truth``, with the key columns of a result's tables. Rows with ``at`` are
        a smooth's curve.
    visits
        For the joint model, the visits.
    """

    data: pd.DataFrame
    truth: pd.DataFrame
    visits: pd.DataFrame | None = None

    @property
    def times(self) -> Array:
        """The times at which the truth is given."""
        return np.unique(self.truth["time"].dropna()) if "time" in self.truth else np.zeros(0)


def truth_table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Build the truth from rows whose values may be arrays over time."""
    frames = [
        pd.DataFrame(
            {name: value if np.ndim(value) else [value] * np.size(row["truth"]) for name, value in row.items()}
        )
        for row in rows
    ]
    table = join_keys(frames)
    return table[[*table.columns.drop("truth"), "truth"]]


def cluster_effects(law: str, n: int, rng: np.random.Generator) -> Array:
    """Draw effects of mean zero: the robust odds paper's four laws, or two clear modes with sd 1."""
    left, normal = rng.random(n) < 0.5, rng.standard_normal(n)
    if one_of("effects", law, EFFECT_LAWS) == "normal-mixture":
        return np.where(left, normal - 1, 1 + 0.25 * normal)
    if law == "normal-beta":
        return np.where(left, normal - 1, rng.beta(4, 2, n)) + 1 / 6
    if law == "bimodal":
        return np.where(left, -0.95, 0.95) + np.sqrt(1 - 0.95**2) * normal
    return normal if law == "normal" else rng.uniform(-2.5, 2.5, n)


def censoring_scale(share: float, censored_at: Callable[[float], float]) -> float:
    """Return the scale of the censoring times at which `censored_at`, a falling share, equals `share`."""
    if not 0 <= share < 1:
        raise DataError(f"censoring must be a share, from 0 up to 1; found {share!r}.")
    return np.inf if share == 0 else float(np.exp(brentq(lambda x: censored_at(np.exp(x)) - share, -60, 200)))


def observe(onset: Array, censoring: Array) -> dict[str, Array]:
    """Return the time and status that are seen."""
    return {"time": np.minimum(onset, censoring), "status": (onset <= censoring).astype(int)}
