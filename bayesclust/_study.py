"""Simulation studies: bias, variance and coverage, with their Monte Carlo errors."""

import json
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesclust._options import suggests_keywords, whole_number
from bayesclust._parallel import replicate_seed, run_replicates
from bayesclust._problems import ConvergenceWarning, DataError, FitWarning, SamplingWarning, listing, warn
from bayesclust.models.attached import AttachedResult
from bayesclust.results import display
from bayesclust.results.model_result import ModelResult
from bayesclust.simulate import Simulated

_VALUES = ["truth", "estimate", "se", "lower", "upper"]


@dataclass(frozen=True)
class SimulationStudy:
    """The outcome of `simulation_study`.

    Attributes
    ----------
    table : pandas.DataFrame
        For each method and true value: ``bias``, ``empirical_variance``, ``estimated_variance`` (the mean squared
        standard error), ``coverage`` and ``failure_rate``, each with its Monte Carlo error in a column ending in
        ``_mcse``; and the counts ``runs`` that gave an estimate, ``intervals`` among them that the coverage is of,
        and ``failures`` that gave no estimate.
    estimates : pandas.DataFrame
        Every run's estimates.
    failures : pandas.DataFrame
        The ``run``, ``method`` and ``reason`` of each fit that raised an error or did not converge.
    """

    table: pd.DataFrame
    estimates: pd.DataFrame
    failures: pd.DataFrame

    def _shown(self) -> tuple[str, dict[str, str], list[pd.DataFrame], list[str]]:
        facts = {
            "Runs": (
                f"{self.estimates['run'].nunique()}, with {len(self.failures)} failed fits; Monte Carlo errors are in"
                " table"
            )
        }
        return (
            "Simulation study",
            facts,
            [self.table[[c for c in self.table if not c.endswith(("_mcse", "_rate"))]]],
            [],
        )

    def __repr__(self) -> str:
        return display.Page(*self._shown()).as_text()

    def _repr_html_(self) -> str:
        return display.Page(*self._shown()).as_html()


def _tidy(result: Any, truth: pd.DataFrame) -> pd.DataFrame:
    """Return a result's summary, with its smooths at the points where the truth has them."""
    if isinstance(result, pd.DataFrame):
        return result
    if not isinstance(result, AttachedResult | ModelResult):
        raise TypeError(f"A method must return a fit, a posterior or a data frame; found {type(result).__name__}.")
    tables, labels = [result.summary()], [smooth.label for _, smooth in result._smooths()]
    if "at" in truth:
        for (term, reference), rows in truth[truth["term"].isin(labels)].groupby(["term", "reference"]):
            tables.append(result.curve(term, at=rows["at"].unique(), reference=reference))
    return pd.concat([table.astype(object) for table in tables])


def _key(row: Mapping[str, Any], names: list[str]) -> tuple[Any, ...]:
    return tuple(None if pd.isna(value := row.get(name)) else value for name in names)


def _reason(result: Any) -> str:
    kinds = ConvergenceWarning | SamplingWarning
    return " ".join(str(warning) for warning in getattr(result, "warnings", ()) if isinstance(warning, kinds))


def _mark(simulated: Simulated) -> list[Any]:
    """Return a few numbers that tell one simulator from another, and survive a change of library versions."""
    tables = [table for table in (simulated.data, simulated.visits) if table is not None]
    sums = [[*table.shape, f"{np.abs(table.select_dtypes('number')).sum().sum():.9g}"] for table in tables]
    return [*sums, simulated.truth["truth"].round(9).tolist()]


def _run(simulator: Callable[..., Simulated], methods: Mapping[str, Any], seed: int, run: int) -> dict[str, Any]:
    simulated = simulator(seed=int(replicate_seed(seed, run).generate_state(1, np.uint64)[0]) >> 1)
    if not isinstance(simulated, Simulated) or "truth" not in simulated.truth:
        raise DataError("The simulator must return bayesclust.simulate.Simulated(data, truth), with a column 'truth'.")
    names = [name for name in simulated.truth if name != "truth"]
    truth, rows, failures = simulated.truth.astype(object).to_dict("records"), [], []
    for method, fit in methods.items():
        found: dict[Any, Any] = {}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)
                result = fit(simulated)
                # An odds fit marks its failed times one by one; any other unconverged result fails whole.
                if not getattr(result, "converged", True):
                    failures.append({"method": method, "reason": _reason(result)})
                if getattr(result, "converged", True) or hasattr(result, "by_time"):
                    for row in _tidy(result, simulated.truth).to_dict("records"):
                        if found.setdefault(_key(row, names), row) is not row and any(
                            _key(t, names) == _key(row, names) for t in truth
                        ):
                            raise TypeError(
                                f"Method {method!r} gives several rows for {_key(row, names)}. Add their key columns to"
                                " the truth."
                            )
        except (ValueError, ArithmeticError) as error:
            failures.append({"method": method, "reason": f"{type(error).__name__}: {error}"})
        for target in truth:
            match = found.get(_key(target, names))
            values = {name: float(match.get(name, np.nan)) if match else np.nan for name in _VALUES[1:]}
            rows.append(
                {
                    "method": method,
                    **dict(zip(names, _key(target, names))),
                    "truth": target["truth"],
                    **values,
                    "given": bool(match),
                }
            )
    return {"run": run, "rows": rows, "failures": failures}


def _read_checkpoint(path: Path, header: dict[str, Any]) -> dict[int, Any]:
    """Return the finished runs, and cut off a line that an interruption left half written."""
    if not path.exists() or not path.stat().st_size:
        path.write_text(json.dumps(header) + "\n")
        return {}
    first, *lines, unfinished = [*path.read_bytes().split(b"\n"), b""][: max(2, path.read_bytes().count(b"\n") + 1)]
    if first != json.dumps(header).encode():
        raise DataError(
            f"{str(path)!r} is not this study's checkpoint: its seed, methods or simulator differ. Use another path."
        )
    os.truncate(path, path.stat().st_size - len(unfinished))
    return {record["run"]: record for record in map(json.loads, lines)}


def _summarise(rows: pd.DataFrame) -> dict[str, float]:
    good = rows[np.isfinite(rows["estimate"])]
    n, error, failed = len(good), good["estimate"] - good["truth"], 1 - len(good) / len(rows)
    bounded = good.dropna(subset=["lower", "upper"])
    covered = (bounded["lower"] <= bounded["truth"]) & (bounded["truth"] <= bounded["upper"])
    samples = {
        "bias": error,
        "empirical_variance": (error - error.mean()) ** 2 * n / max(n - 1, 1),
        "estimated_variance": good["se"] ** 2,
        "coverage": covered.astype(float),
    }
    found = {"truth": rows["truth"].mean()}
    for name, values in samples.items():
        found |= {name: values.mean(), f"{name}_mcse": values.sem()}
    return found | {
        "failure_rate": failed,
        "failure_rate_mcse": np.sqrt(failed * (1 - failed) / len(rows)),
        "runs": n,
        "intervals": len(bounded),
        "failures": len(rows) - n,
    }


@suggests_keywords
def simulation_study(
    simulator: Callable[..., Simulated],
    methods: Mapping[str, Callable[[Simulated], Any]],
    n: int = 200,
    *,
    seed: int = 0,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> SimulationStudy:
    """Fit many simulated data sets in several ways, and compare the estimates with the truth.

    Parameters
    ----------
    simulator
        Called as ``simulator(seed=...)``; returns a `bayesclust.simulate.Simulated`.
    methods
        Functions by name. Each takes the simulated data and returns a fit, a posterior, or a data frame with the
        truth's key columns and ``estimate``, ``se``, ``lower`` and ``upper``. A ``ValueError`` or an unconverged
        result counts as a failure, and is not run again.
    n
        The number of data sets.
    seed
        Gives the same study on any number of workers.
    n_jobs, progress
        As in ``bootstrap``.
    checkpoint
        A file that each finished run is added to. The same call then resumes, and a larger `n` extends the study.
        Delete the file if you change what a method does.

    Returns
    -------
    SimulationStudy
    """
    n, seed = whole_number("n", n, 2), whole_number("seed", seed, 0)
    if not isinstance(methods, Mapping) or not methods or not all(map(callable, [simulator, *methods.values()])):
        raise DataError("Give a simulator function, and methods as a mapping from names to functions.")
    if not all(isinstance(name, str) for name in methods):
        raise DataError(f"The methods' names must be text; found {listing(methods)}.")
    path, done = None if checkpoint is None else Path(checkpoint), {}
    if path is not None:
        mark = _mark(simulator(seed=seed))
        done = _read_checkpoint(
            path, {"bayesclust_study": 1, "seed": seed, "methods": list(methods), "simulator": mark}
        )
    remaining = [run for run in range(n) if run not in done]
    for run, record in run_replicates(
        partial(_run, simulator, methods, seed), remaining, n_jobs, "Simulation", progress, batch=1
    ):
        done[run] = json.loads(line := json.dumps(record, default=lambda value: value.item()))
        if path is not None:
            with path.open("a") as file:
                file.write(line + "\n")
    estimates = pd.DataFrame([{"run": run, **row} for run in range(n) for row in done[run]["rows"]], dtype=object)
    estimates = estimates.astype(
        {"run": int, "given": bool}
        | {name: float for name in [*_VALUES, "time", "at", "reference"] if name in estimates}
    )
    failures = pd.DataFrame(
        [{"run": run, **row} for run in range(n) for row in done[run]["failures"]], columns=["run", "method", "reason"]
    )
    keys = [name for name in estimates if name not in ("run", "given", *_VALUES)]
    # A true value that a method never reports is not its failure, unless it reports nothing at all.
    reported = estimates.groupby(keys, dropna=False)["given"].transform("any") | ~estimates.groupby("method")[
        "given"
    ].transform("any")
    estimates = estimates[reported].drop(columns="given").reset_index(drop=True)
    groups = [rows for _, rows in estimates.groupby(keys, dropna=False, sort=False)]
    table = pd.concat(
        [pd.concat([rows[keys].head(1) for rows in groups], ignore_index=True), pd.DataFrame(map(_summarise, groups))],
        axis=1,
    )
    for method in table.groupby("method", sort=False)["runs"].sum().loc[lambda runs: runs == 0].index:
        reasons = [
            *failures["reason"][failures["method"] == method],
            f"no row matches the truth's keys, {listing(keys[1:])}",
        ]
        warn(ConvergenceWarning(f"Method {method!r} gave no estimate in any run: {reasons[0]}"))
    return SimulationStudy(table, estimates, failures)
