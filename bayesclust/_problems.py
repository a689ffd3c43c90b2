"""The errors and warnings that a user can catch."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np


class DataError(ValueError):
    """The data, a formula, an option or a file cannot be used. The message says why, and what to do.

    Examples
    --------
    >>> import bayesclust as bc
    >>> try:
    ...     bc.MixtureTransformation("Surv(time, status) ~ karn", bc.datasets.veteran())
    ... except bc.DataError as error:
    ...     print(error)
    There is no column 'karn' in the data. Did you mean 'karno'?
    """


class FitWarning(UserWarning):
    """A result is doubtful. Every such warning is also kept in the result's ``warnings``.

    Examples
    --------
    To stop a script at the first one:

    >>> import warnings
    >>> import bayesclust as bc
    >>> with warnings.catch_warnings(action="error", category=bc.FitWarning):
    ...     fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
    """


class DataWarning(FitWarning):
    """Rows were dropped, or the data look mistaken or too thin.

    Examples
    --------
    >>> import bayesclust as bc
    >>> fit = bc.MixtureTransformation("Surv(time, status) ~ nodes", bc.datasets.colon(), cluster="id").fit()
    >>> print(fit.warnings[0])
    Dropped 36 of 1858 rows for missing values (nodes: 36). To keep them, impute the covariates and use bayesclust.pool.
    """


class ConvergenceWarning(FitWarning):
    """An estimate, or some of a bootstrap's replicates, could not be found or lies on a boundary.

    Examples
    --------
    >>> import bayesclust as bc
    >>> too_early = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[0.1])
    >>> isinstance(too_early.fit().warnings[0], bc.ConvergenceWarning)
    True
    """


class BiasWarning(FitWarning):
    """The method is known to be biased for data like these. The message names one that is not.

    Examples
    --------
    >>> import bayesclust as bc
    >>> late = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[48])
    >>> isinstance(late.fit(method="conditional-score").warnings[0], bc.BiasWarning)
    True
    """


class ExtrapolationWarning(FitWarning):
    """A prediction lies outside what the data cover.

    Examples
    --------
    >>> import warnings
    >>> import bayesclust as bc
    >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
    >>> with warnings.catch_warnings(action="ignore", category=bc.ExtrapolationWarning):
    ...     risk = fit.predict({"karno": 60}, times=[2000])
    """


class SamplingWarning(FitWarning):
    """The posterior draws fail a diagnostic.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
    >>> isinstance(model.sample(draws=20, seed=1).warnings[-1], bc.SamplingWarning)
    True
    """


WARNING_CLASSES: dict[str, type[FitWarning]] = {kind.__name__: kind for kind in FitWarning.__subclasses__()}
_DROPPED = "Dropped "
_WITHHELD = ContextVar("withheld", default=False)


@contextmanager
def withholding_warnings() -> Iterator[None]:
    """Keep `warn` from issuing anything, in this thread alone. Results still list their warnings."""
    token = _WITHHELD.set(True)
    try:
        yield
    finally:
        _WITHHELD.reset(token)


def warn(*problems: FitWarning) -> None:
    """Issue warnings at the line of the user's code that called into the package."""
    if _WITHHELD.get():
        return
    frame = sys._getframe()
    depth = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("bayesclust."):
        frame = frame.f_back
        depth += 1
    for problem in problems:
        warnings.warn(problem, stacklevel=depth)


def why_unconverged(problems: Iterable[FitWarning]) -> str:
    """Return what a result's warnings say of its failure to converge."""
    return " ".join(str(problem) for problem in problems if isinstance(problem, ConvergenceWarning | SamplingWarning))


TO_KEEP_DROPPED = " To keep them, impute the covariates and use bayesclust.pool."


def dropped(count: int, total: int, what_and_why: str) -> DataWarning:
    """Return the warning that `count` of a `total` were left out of the analysis."""
    return DataWarning(f"{_DROPPED}{count} of {total} {what_and_why}.")


def tells_of_dropped(problem: FitWarning) -> bool:
    """Tell whether a warning is from `dropped`. A saved result keeps only a warning's class and words."""
    return str(problem).startswith(_DROPPED)


def listing(values: Iterable[object], most: int = 6) -> str:
    """Return the first few distinct values as text, for a message."""
    plain = (value.tolist() if isinstance(value, np.generic | np.ndarray) else value for value in values)
    distinct = list(dict.fromkeys(f"{value:.10g}" if isinstance(value, float) else repr(value) for value in plain))
    shown = ", ".join(distinct[:most])
    return f"{shown} and {len(distinct) - most} more" if len(distinct) > most else shown
