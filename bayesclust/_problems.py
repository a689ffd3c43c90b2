"""The errors and warnings that a user can catch."""

import sys
import warnings
from collections.abc import Iterable
from typing import Any


class DataError(ValueError):
    """The data, a formula, an option or a file cannot be used. The message says why, and what to do."""


class FitWarning(UserWarning):
    """A result is doubtful. Every such warning is also kept in the result's ``warnings``."""


class DataWarning(FitWarning):
    """Rows were dropped, or the data look mistaken or too thin."""


class ConvergenceWarning(FitWarning):
    """An estimate, or some of a bootstrap's replicates, could not be found or lies on a boundary."""


class BiasWarning(FitWarning):
    """The method is known to be biased for data like these. The message names one that is not."""


class ExtrapolationWarning(FitWarning):
    """A prediction lies outside what the data cover."""


class SamplingWarning(FitWarning):
    """The posterior draws fail a diagnostic."""


WARNING_CLASSES: dict[str, type[FitWarning]] = {kind.__name__: kind for kind in FitWarning.__subclasses__()}


def warn(*problems: FitWarning) -> None:
    """Issue warnings at the line of the user's code that called into the package."""
    frame: Any = sys._getframe()
    depth = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("bayesclust."):
        frame, depth = frame.f_back, depth + 1
    for problem in problems:
        warnings.warn(problem, stacklevel=depth)


def listing(values: Iterable[Any], most: int = 6) -> str:
    """Return the first few distinct values as text, for a message."""
    plain = (value.tolist() if hasattr(value, "tolist") else value for value in values)
    distinct = list(dict.fromkeys(f"{value:.10g}" if isinstance(value, float) else repr(value) for value in plain))
    return ", ".join(distinct[:most]) + (f" and {len(distinct) - most} more" if len(distinct) > most else "")
