"""The smoothing parameters and the variance that a MixedOdds fit may be given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesclust._options import number, numbers, one_of
from bayesclust._problems import DataError, listing
from bayesclust.data.design import Design
from bayesclust.data.smooths import Smooth
from frequentist.arrays import Array


def given_smoothing(smoothing: Any, smooths: list[tuple[str, Smooth]]) -> list[float | None]:
    """Return each named block's smoothing parameter, or None where it is to be chosen."""
    if not isinstance(smoothing, Mapping):
        smoothing = {} if isinstance(smoothing, str) else {smooth.label: smoothing for _, smooth in smooths}
    known = dict.fromkeys(text for name, smooth in smooths for text in (name, smooth.label))
    for name in smoothing:
        one_of("A key of smoothing", name, known)
    given = [
        smoothing.get(name, smoothing.get(smooth.label)) if smooth.penalty is None else smooth.penalty
        for name, smooth in smooths
    ]
    return [None if value is None else number("smoothing", value, 0.0) for value in given]


def given_variance(variance: Any, random: Design | None) -> Array:
    """Return a valid covariance of the random terms."""
    if random is None:
        raise DataError("variance= needs a random effect, and the model has random=None.")
    q, values = len(random.names), numbers("variance", np.ravel(variance))
    matrix = values.reshape(q, q) if len(values) == q * q else np.full((q, q), np.nan)
    if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] < -1e-12 * np.abs(matrix).max():
        raise DataError(
            f"variance must be a valid {q} by {q} covariance of {listing(random.names)}; found {variance!r}."
        )
    return matrix
