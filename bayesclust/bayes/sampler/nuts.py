"""Running nutpie on a density, in chains that can be stopped, judged, and then continued without tuning again."""

import ctypes
import itertools
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import joblib
import numpy as np
import xarray as xr

from bayesclust._problems import DataError
from bayesclust._quiet import quiet, quiet_import
from bayesclust.bayes.compat import by_chain_and_draw, group, low_rank_adaptation
from bayesclust.bayes.sampler.approximation import Approximation
from bayesclust.bayes.settings import SamplerSettings
from frequentist.arrays import Array

with quiet_import():
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

# Low-rank mass-matrix adaptation estimates correlations, for which it needs few dimensions and many tuning steps.
MOST_LOW_RANK_DIMENSIONS = 150
LEAST_LOW_RANK_TUNE = 400
SECONDS_BETWEEN_REPORTS = 0.1
# Counting divergences copies the whole trace, so it is done less often.
SECONDS_BETWEEN_COUNTS = 1.0
# ArviZ's name for each of nutpie's statistics.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "n_steps",
    "logp": "lp",
    "depth": "tree_depth",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}

# A progress callback. It takes the iterations done by all chains, and the number of divergences after tuning.
Report = Callable[[int, int], None]


@dataclass(frozen=True)
class Run:
    """The `positions` (draws, size) of all chains one after another, and ArviZ's ``sample_stats``."""

    positions: Array
    statistics: xr.Dataset


class _Gate:
    """Lets `cores` chains run at once, and holds each when it has done the allowed number of iterations.

    nutpie's own ``cores`` would run some chains to their end before it began the others.
    """

    def __init__(self, cores: int) -> None:
        self._cores = cores
        self._changed = threading.Condition()
        self._allowed = 0
        self._running: set[int] = set()
        self._held: set[int] = set()
        self.is_open = False

    def pass_through(self, chain: int, iterations: int) -> None:
        """Wait until a chain that has done these `iterations` may do another."""
        if iterations < self._allowed and chain in self._running:
            return
        with self._changed:
            self._running.discard(chain)
            if iterations == self._allowed:
                self._held.add(chain)
            self._changed.notify_all()
            self._changed.wait_for(
                lambda: self.is_open or (iterations < self._allowed and len(self._running) < self._cores)
            )
            self._running.add(chain)

    def allow(self, iterations: int) -> None:
        """Let every chain go on to this total."""
        with self._changed:
            self._allowed = iterations
            self._held.clear()
            self._changed.notify_all()

    def holds(self, n_chains: int, timeout: float) -> bool:
        """Wait for that many chains to have done all their iterations, and return whether they have."""
        with self._changed:
            return self._changed.wait_for(lambda: len(self._held) == n_chains, timeout)

    def open(self) -> None:
        """Hold no chain again. nutpie cannot stop one that is held."""
        with self._changed:
            self.is_open = True
            self._changed.notify_all()


class Chains:
    """Chains in background threads, so that an interruption is raised and not turned into a short trace.

    Their draws do not depend on where they were stopped, or on `cores`.
    """

    def __init__(self, approximation: Approximation, settings: SamplerSettings, cores: int | None) -> None:
        self._approximation = approximation
        self._settings = settings
        self._gate = _Gate(cores or joblib.cpu_count())
        self._chain_numbers = itertools.count()
        self._point_numbers = itertools.count()
        # The draws are stored here by number. nutpie's trace holds only the numbers, so it is cheap to inspect.
        self._points: dict[int, Array | None] = {}

    def _recorder(self, *_seeds: int) -> Callable[[Array], dict[str, Array]]:
        """Return the callback that records one chain's draws."""
        chain = next(self._chain_numbers)
        own_iterations = itertools.count()
        # Python would otherwise build and free the state of nutpie's thread at each gradient, which takes a quarter of
        # a small model's time.
        thread_state = [ctypes.pythonapi.PyGILState_Ensure()]

        def record(point: Array) -> dict[str, Array]:
            iterations = next(own_iterations)
            self._gate.pass_through(chain, iterations)
            if self._gate.is_open and thread_state:
                ctypes.pythonapi.PyGILState_Release(thread_state.pop())
            number = next(self._point_numbers)
            self._points[number] = point.copy() if iterations >= self._settings.tune else None
            return {"number": np.array([number], float)}

        return record

    @contextmanager
    def started(self, most_draws: int, least_tree_depth: int = 0) -> Iterator["Chains"]:
        """Start the chains, which may then be advanced to at most `most_draws`, and stop them on leaving."""
        settings = self._settings
        size = len(self._approximation.mode)
        learns_correlations = size <= MOST_LOW_RANK_DIMENSIONS and settings.tune >= LEAST_LOW_RANK_TUNE
        target = from_pyfunc(
            size,
            make_logp_fn=lambda: self._approximation.standard_density,
            make_expand_fn=self._recorder,
            expanded_dtypes=[np.dtype(float)],
            expanded_shapes=[(1,)],
            expanded_names=["number"],
            make_initial_point_fn=self._approximation.draw_start,
        )
        with quiet():
            self._sampler = nutpie.sample(
                target,
                # A chain is held as it offers the draw after its last.
                draws=most_draws + 1,
                tune=settings.tune,
                chains=settings.chains,
                target_accept=settings.target_accept,
                mindepth=least_tree_depth,
                maxdepth=settings.max_depth,
                seed=settings.seed,
                cores=settings.chains,
                save_warmup=False,
                progress_bar=False,
                blocking=False,
                **(low_rank_adaptation(nutpie.sample) if learns_correlations else {}),
            )
        try:
            yield self
        finally:
            self._gate.open()
            self._sampler.cancel()

    def advance(self, draws: int, report: Report | None) -> Run:
        """Go on until each chain has this many draws, and return them all."""
        self._gate.allow(self._settings.tune + draws)
        with quiet(), by_chain_and_draw():
            try:
                self._wait(report)
            except RuntimeError as error:
                raise DataError(
                    f"The sampler could not start or go on: {error}. Look for extreme covariates, or simplify the"
                    " model."
                ) from error
            trace = self._sampler.inspect()
        numbers = group(trace, "posterior")["number"].to_numpy().astype(int).ravel()
        points = np.array([self._points[number] for number in numbers])
        return Run(self._approximation.position(points), _for_arviz(group(trace, "sample_stats")))

    def _wait(self, report: Report | None) -> None:
        settings = self._settings
        divergences = 0
        last_counted = time.monotonic()
        while not self._gate.holds(settings.chains, SECONDS_BETWEEN_REPORTS):
            # This raises the error of any chain that has failed.
            with suppress(TimeoutError):
                self._sampler.wait(timeout=1e-3)
            if report is None:
                continue
            is_past_tuning = len(self._points) > settings.chains * settings.tune
            if is_past_tuning and time.monotonic() - last_counted > SECONDS_BETWEEN_COUNTS:
                divergences = int(group(self._sampler.inspect(), "sample_stats")["diverging"].sum())
                last_counted = time.monotonic()
            report(len(self._points), divergences)


def _for_arviz(statistics: xr.Dataset) -> xr.Dataset:
    """Return nutpie's statistics under the names that ArviZ reads."""
    variables = {
        arviz_name: (("chain", "draw"), statistics[nutpie_name].to_numpy())
        for nutpie_name, arviz_name in _STATISTICS.items()
        if nutpie_name in statistics
    }
    return xr.Dataset(variables, {name: np.arange(statistics.sizes[name]) for name in ("chain", "draw")})
