"""Seeded replicates through joblib, with the same numbers on any number of workers."""

import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import cache
from numbers import Integral
from typing import TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

from bayesclust._options import whole_number
from bayesclust._problems import DataError
from bayesclust._progress import progress_bar
from bayesclust._quiet import quiet

T = TypeVar("T")

# Each batch is sent the data anew, so fewer are cheaper; more keep the workers evenly busy and the progress moving.
BATCHES_PER_WORKER = 10
# A fresh seed is below this, which keeps it short enough to copy from a printed result.
FRESH_SEED_LIMIT = 2**31


def resolve_seed(seed: int | None) -> int:
    """Return the seed, or a fresh one that the result can record."""
    if seed is None:
        return int(np.random.default_rng().integers(FRESH_SEED_LIMIT))
    return whole_number("seed", seed, 0)


def replicate_seed(seed: int, number: int) -> np.random.SeedSequence:
    """Return replicate `number`'s own stream, which does not depend on who runs it or when."""
    return np.random.SeedSequence(seed, spawn_key=(number,))


@cache
def _thread_pools() -> ThreadpoolController:
    """Return the process's thread pools. Finding them means a search of every loaded library, so it is done once."""
    return ThreadpoolController()


class _ThreadLimit:
    """BLAS's limit belongs to the whole process: the first thread to enter sets it, and the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._lift = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._lift.enter_context(_thread_pools().limit(limits=1))
            self._holders += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._lift.close()


_ONE_THREAD = _ThreadLimit()


def one_thread() -> AbstractContextManager[None]:
    """Return a context that holds BLAS to one thread: workers then do not compete, and sums round alike."""
    return _ONE_THREAD


def run_replicates(
    work: Callable[[int], T],
    numbers: Sequence[int],
    n_jobs: int | None,
    label: str,
    progress: bool,
    batch: int | None = None,
) -> Iterator[tuple[int, T]]:
    """Yield each number with ``work(number)``, in order. A worker is given `batch` numbers at a time."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise DataError(f"n_jobs must be a number of workers, or -1 for every core; found {n_jobs!r}.")
    size = batch or _batch_size(len(numbers), n_jobs)
    batches = [numbers[start : start + size] for start in range(0, len(numbers), size)]
    tasks = (joblib.delayed(_run_batch)(work, own_numbers) for own_numbers in batches)

    # pandas and SciPy set warning filters for a moment, and in overlapping threads such a filter can stay. Whatever
    # the workers leave, the filters are put back here.
    with warnings.catch_warnings(), progress_bar(label, len(numbers), progress) as update:
        outcomes = _workers(n_jobs)(tasks)
        done = 0
        try:
            for finished in outcomes:
                done += len(finished)
                update(done)
                yield from finished
        finally:
            if isinstance(outcomes, Generator):
                # Closing early is what makes joblib stop its workers; it would also warn of the unused results.
                with quiet():
                    outcomes.close()


def _batch_size(count: int, n_jobs: int | None) -> int:
    workers = joblib.effective_n_jobs(n_jobs)
    if workers == 1:
        return 1
    return max(1, count // (BATCHES_PER_WORKER * workers))


def _workers(n_jobs: int | None) -> joblib.Parallel:
    """Return workers that hand back each batch as it ends, if the user's back end can, or else all at the end."""
    backend, _ = joblib.parallel.get_active_backend()
    can_stream = getattr(backend, "supports_return_generator", False)
    return joblib.Parallel(n_jobs=n_jobs, return_as="generator" if can_stream else "list")


def _run_batch(work: Callable[[int], T], numbers: Sequence[int]) -> list[tuple[int, T]]:
    with one_thread():
        return [(number, work(number)) for number in numbers]
