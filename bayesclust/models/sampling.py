"""Compiling a counterpart once, and sampling it with nutpie."""

import contextlib
import inspect
import time
from collections import OrderedDict
from functools import partial
from typing import Any

import numpy as np

from bayesclust._problems import DataError
from bayesclust._progress import progress_bar
from bayesclust.bayes.compat import group, quiet, xr
from bayesclust.models.counterpart import Counterpart
from bayesclust.results.state import State
from frequentist.arrays import Array

with quiet():
    import nutpie

# The last nutpie for Python 3.11 cannot say how far it has got.
REPORTS_PROGRESS = "progress_callback" in inspect.signature(nutpie.sample).parameters

_COMPILED: OrderedDict[str, tuple[Any, list[str]]] = OrderedDict()
_CACHE_SIZE = 12
# nutpie's names for the statistics that ArviZ reads.
_STATISTICS = {
    "diverging": "diverging", "energy": "energy", "n_steps": "n_steps", "logp": "lp", "depth": "tree_depth",
    "step_size": "step_size", "mean_tree_accept": "acceptance_rate",
}  # fmt: skip


def compiled(counterpart: Counterpart, progress: bool) -> tuple[Any, list[str]]:
    """Return the compiled model holding this counterpart's data, and the names of the values to keep."""
    key = counterpart.key()
    if key not in _COMPILED:
        with progress_bar("Compiling the model, once for each structure", None, progress), quiet():
            model = counterpart.model()
            names = [variable.name for variable in model.deterministics]
            _COMPILED[key] = nutpie.compile_pymc_model(model, var_names=names, freeze_model=False), names
        if len(_COMPILED) > _CACHE_SIZE:
            _COMPILED.popitem(last=False)
    _COMPILED.move_to_end(key)
    program, names = _COMPILED[key]
    for name, values in counterpart.inputs().items():
        # nutpie keeps only the inputs that the graph reads, and has no public list of them.
        with contextlib.suppress(KeyError):
            program = program.with_data(**{name: values})
    return program, names


def _pointwise(counterpart: Counterpart, kept: dict[str, Array], chains: int, progress: bool) -> Any:
    count, values = len(next(iter(kept.values()))), []
    with (
        progress_bar("Pointwise log-likelihood", count, progress) as update,
        np.errstate(over="ignore", under="ignore"),
    ):
        for draw in range(count):
            values.append(counterpart.pointwise({name: draws[draw] for name, draws in kept.items()}))
            update(draw)
    array, dimensions = np.reshape(values, (chains, count // chains, -1)), ("chain", "draw", counterpart.unit)
    return xr.Dataset(
        {"outcome": (dimensions, array)}, {name: np.arange(size) for name, size in zip(dimensions, array.shape)}
    )


def sample(
    counterpart: Counterpart, options: dict[str, Any], cores: int | None, progress: bool
) -> tuple[State, dict[str, Any]]:
    """Return the posterior's state and ArviZ's groups, with the log-likelihood as a function that computes it."""
    seconds = {"compile": 0.0, "sample": 0.0}
    settings = {name: options[name] for name in ("draws", "tune", "chains", "seed", "target_accept")}
    total = options["chains"] * (options["draws"] + options["tune"]) if REPORTS_PROGRESS else None
    for attempt in range(3):
        started = time.perf_counter()
        program, names = compiled(counterpart, progress)
        ready = time.perf_counter()
        with progress_bar("Sampling" + " again, on a finer grid" * bool(attempt), total, progress) as update, quiet():
            trace = _run(program, settings, cores, update)
        seconds = {
            "compile": seconds["compile"] + ready - started,
            "sample": seconds["sample"] + time.perf_counter() - ready,
        }
        posterior = group(trace, "posterior")
        kept = {name: posterior[name].to_numpy().reshape(-1, *posterior[name].shape[2:]) for name in names}
        if attempt == 2 or not counterpart.refine(kept):
            break
    statistics = group(trace, "sample_stats")
    statistics = xr.Dataset(
        {
            ours: (("chain", "draw"), statistics[theirs].to_numpy())
            for theirs, ours in _STATISTICS.items()
            if theirs in statistics
        },
        {"chain": np.arange(options["chains"]), "draw": np.arange(options["draws"])},
    )
    facts = {
        "divergences": int(statistics["diverging"].sum()),
        "seconds": seconds,
        "nodes": len(counterpart.data.get("nodes", [])),
    }
    qualities = [options["random_effects"] or "no random effect"] + ["partial pooling"] * options.get(
        "partial_pooling", False
    )
    state = State(
        "posterior", f"posterior ({', '.join(qualities)})", options, counterpart.parameters(kept),
        extras=counterpart.extras, facts=facts, warnings=tuple(counterpart.doubts(kept)),
    )  # fmt: skip
    return state, {
        "sample_stats": statistics,
        "log_likelihood": partial(_pointwise, counterpart, kept, options["chains"], progress),
    }


def _run(program: Any, settings: dict[str, Any], cores: int | None, update: Any) -> Any:
    """Sample in the background, so that an interruption is raised and not turned into a short trace."""
    done = [0]

    def note(chains: list[Any]) -> None:
        done[0] = sum(chain.finished_draws for chain in chains)

    settings = settings | ({"progress_callback": note} if REPORTS_PROGRESS else {})
    sampler = nutpie.sample(program, cores=cores, save_warmup=False, progress_bar=False, blocking=False, **settings)
    try:
        while True:
            try:
                return sampler.wait(timeout=0.2)
            except TimeoutError:
                update(done[0])
    except RuntimeError as error:
        raise DataError(
            f"The sampler could not start or go on: {error}. Look for extreme covariates, or simplify the model."
        ) from error
    except BaseException:
        sampler.cancel()
        raise
