"""Seeded replicates through joblib, with the same numbers on any number of workers."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from bayesclust._options import whole_number
from bayesclust._problems import DataError
from bayesclust._progress import progress_bar

T = TypeVar("T")


def resolve_seed(seed: int | None) -> int:
    """Return the seed, or a fresh one that the result can record."""
    return int(np.random.default_rng().integers(2**31)) if seed is None else whole_number("seed", seed, 0)


def replicate_seed(seed: int, number: int) -> np.random.SeedSequence:
    """Return replicate `number`'s own stream, which does not depend on who runs it or when."""
    return np.random.SeedSequence(seed, spawn_key=(number,))


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> Any:
    """Return a context that holds BLAS to one thread: workers then do not compete, and sums round alike."""
    return _thread_pools().limit(limits=1)


def _run_batch(work: Callable[[int], T], numbers: Sequence[int]) -> list[tuple[int, T]]:
    with one_thread():
        return [(number, work(number)) for number in numbers]


def run_replicates(
    work: Callable[[int], T],
    numbers: Sequence[int],
    n_jobs: int | None,
    label: str,
    progress: bool,
    batch: int | None = None,
) -> Iterator[tuple[int, T]]:
    """Yield each number with ``work(number)``, in order."""
    import joblib

    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise DataError(f"n_jobs must be a number of workers, or -1 for every core; found {n_jobs!r}.")
    workers = joblib.effective_n_jobs(n_jobs)
    size = batch or (1 if workers == 1 else max(1, len(numbers) // (10 * workers)))
    tasks = (joblib.delayed(_run_batch)(work, numbers[start : start + size]) for start in range(0, len(numbers), size))
    backend = joblib.parallel.get_active_backend()[0]
    streaming = getattr(backend, "supports_return_generator", False)
    with progress_bar(label, len(numbers), progress) as update:
        outcomes, done = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if streaming else "list")(tasks), 0
        try:
            for finished in outcomes:
                done += len(finished)
                update(done)
                yield from finished
        finally:
            # Closing early is what makes joblib stop its workers; it would also warn of the unused results.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                getattr(outcomes, "close", lambda: None)()
