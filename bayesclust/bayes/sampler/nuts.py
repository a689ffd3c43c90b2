"""Running nutpie on a density."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass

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

# Largest dimension for low-rank mass-matrix adaptation. Above it, there are too few draws to estimate correlations.
MOST_LOW_RANK_DIMENSIONS = 150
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


class _VisitedPoints:
    """The chains' draws, stored here by index. nutpie's trace holds only the indices, so it is cheap to inspect."""

    def __init__(self, tune: int) -> None:
        self._tune = tune
        self._numbers = itertools.count()
        self.points: dict[int, Array | None] = {}

    def recorder(self, *_seeds: int) -> Callable[[Array], dict[str, Array]]:
        """Return the callback that records one chain's draws."""
        own_steps = itertools.count()

        def record(point: Array) -> dict[str, Array]:
            number = next(self._numbers)
            self.points[number] = point.copy() if next(own_steps) >= self._tune else None
            return {"number": np.array([number], float)}

        return record


def run(approximation: Approximation, settings: SamplerSettings, cores: int | None, report: Report | None) -> Run:
    """Sample in the background, so that an interruption is raised and not turned into a short trace."""
    size = len(approximation.mode)
    visited = _VisitedPoints(settings.tune)
    target = from_pyfunc(
        size,
        make_logp_fn=lambda: approximation.standard_density,
        make_expand_fn=visited.recorder,
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(1,)],
        expanded_names=["number"],
        make_initial_point_fn=approximation.draw_start,
    )
    with quiet(), np.errstate(all="ignore"):
        sampler = nutpie.sample(
            target,
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            target_accept=settings.target_accept,
            seed=settings.seed,
            cores=cores,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
            **(low_rank_adaptation(nutpie.sample) if size <= MOST_LOW_RANK_DIMENSIONS else {}),
        )
        try:
            with by_chain_and_draw():
                trace = _wait(sampler, visited, settings, report)
        except RuntimeError as error:
            raise DataError(
                f"The sampler could not start or go on: {error}. Look for extreme covariates, or simplify the model."
            ) from error
        except BaseException:
            sampler.cancel()
            raise
    numbers = group(trace, "posterior")["number"].to_numpy().astype(int).ravel()
    points = np.array([visited.points.pop(number) for number in numbers])
    return Run(approximation.position(points), _for_arviz(group(trace, "sample_stats"), settings))


def _wait(
    sampler: "nutpie.sample._BackgroundSampler",
    visited: _VisitedPoints,
    settings: SamplerSettings,
    report: Report | None,
) -> xr.DataTree:
    divergences = 0
    last_counted = time.monotonic()
    while True:
        try:
            return sampler.wait(timeout=SECONDS_BETWEEN_REPORTS)
        except TimeoutError:
            if report is None:
                continue
        is_past_tuning = len(visited.points) > settings.chains * settings.tune
        if is_past_tuning and time.monotonic() - last_counted > SECONDS_BETWEEN_COUNTS:
            divergences = int(group(sampler.inspect(), "sample_stats")["diverging"].sum())
            last_counted = time.monotonic()
        report(len(visited.points), divergences)


def _for_arviz(statistics: xr.Dataset, settings: SamplerSettings) -> xr.Dataset:
    """Return nutpie's statistics under the names that ArviZ reads."""
    variables = {
        arviz_name: (("chain", "draw"), statistics[nutpie_name].to_numpy())
        for nutpie_name, arviz_name in _STATISTICS.items()
        if nutpie_name in statistics
    }
    return xr.Dataset(variables, {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)})
