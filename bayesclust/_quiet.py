"""Silencing other libraries' notices about themselves, without harm to the user's warnings or logs.

`warnings.catch_warnings` puts back the whole list of filters as it found it. When threads overlap, the last to leave
puts back another's filters for good. So each call here adds entries of its own, and takes just those away.
"""

import gc
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

_ARVIZ = ("arviz", "arviz_base", "arviz_plots", "arviz_stats")
_LIBRARIES = (*_ARVIZ, "jax", "joblib", "numba", "nutpie", "pymc", "pytensor")
# A library's warning may be laid at the door of the code that called it, or of the code that it called.
_MODULES = re.compile(rf"({'|'.join([*_LIBRARIES, 'bayesclust', 'numpy', 'scipy', 'xarray'])})(\.|$)")
# These speak while they are being imported, before they could be found among the existing loggers.
_EARLY_LOGGERS = (
    "arviz",
    "arviz.preview",
    "pytensor.configdefaults",
    "pytensor.link.c.cmodule",
    "pytensor.tensor.blas",
)


@contextmanager
def quiet() -> Iterator[None]:
    """Drop the libraries' warnings, and their log records below an error. The package's own warnings pass."""
    with _ignoring_libraries(), ExitStack() as undo:
        errors_only = _ErrorsOnly()
        existing = [name for name in list(logging.root.manager.loggerDict) if name.partition(".")[0] in _LIBRARIES]
        for logger in map(logging.getLogger, [*existing, *_EARLY_LOGGERS]):
            logger.addFilter(errors_only)
            undo.callback(logger.removeFilter, errors_only)
        yield


@contextmanager
def quiet_import() -> Iterator[None]:
    """Be `quiet`, and also undo the warning filters that a library adds as it is imported."""
    with warnings.catch_warnings(), quiet(), without_collection():
        yield


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector, which takes a fifth of the time to import a library or to rewrite a graph."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _ErrorsOnly(logging.Filter):
    def filter(self, record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR


@contextmanager
def _ignoring_libraries() -> Iterator[None]:
    # `warnings.filterwarnings` would replace an equal entry, which another thread may still need.
    entry = ("ignore", None, Warning, _MODULES, 0)
    filters: list[object] = warnings.filters  # type: ignore[assignment]
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)
