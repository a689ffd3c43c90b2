"""What the studies share."""

import re
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from bayesclust.odds.predict.rows import new_rows

VALUES = ["estimate", "se", "lower", "upper"]


@dataclass(frozen=True)
class Runner:
    """Runs one cell of a study, or resumes it. Each cell's seed comes from its name."""

    runs: int
    jobs: int
    folder: Path

    def __call__(self, name: str, simulator: Callable[..., Any], methods: Mapping[str, Any], share: float = 1.0) -> Any:
        """Run `share` times the usual number of data sets."""
        path = self.folder / f"{re.sub(r'[^A-Za-z0-9.]+', '-', name)}.jsonl"
        print(name, flush=True)
        runs = max(2, round(share * self.runs))
        return bc.simulation_study(
            simulator, methods, runs, seed=zlib.crc32(name.encode()), n_jobs=self.jobs, checkpoint=path, progress=False
        )


def solved(model: Any, is_posterior: bool) -> Any:
    """Return a short posterior, or a fit that converged."""
    if is_posterior:
        return model.sample(seed=1, chains=2, draws=400, tune=150, cores=1, progress=False)
    fit = model.fit()
    if not fit.converged:
        raise ArithmeticError("did not converge")
    return fit


def published(name: str) -> pd.DataFrame:
    """Return a paper's figures."""
    return pd.read_csv(Path(__file__).parent / "published" / f"{name}.csv", dtype={"table": str, "simulation": str})


def beside(ours: float, theirs: float, error: float | None = None, digits: int = 3) -> str:
    """Return "ours / theirs", in bold if they differ by over three Monte Carlo errors of the difference."""
    text = f"{ours:.{digits}f} / " + ("n/a" if pd.isna(theirs) else f"{theirs:.{digits}f}")
    return f"**{text}**" if error is not None and abs(ours - theirs) > 3 * error + 0.5 * 10**-digits else text


def against(ours: Any, theirs: Any, their_runs: int = 1000) -> dict[str, str]:
    """Return the cells that set a row of our table beside a published one."""
    spread = np.sqrt(ours["empirical_variance"] / ours["runs"] + theirs["empirical_variance"] / their_runs)
    both = np.sqrt(1 + ours["runs"] / their_runs)
    pooled = (ours["coverage"] + theirs["coverage"]) / 2
    return {
        "bias": beside(ours["bias"], theirs["bias"], spread),
        "variance": beside(
            ours["empirical_variance"], theirs["empirical_variance"], ours["empirical_variance_mcse"] * both
        ),
        "estimated": beside(
            ours["estimated_variance"], theirs["estimated_variance"], ours["estimated_variance_mcse"] * both
        ),
        "coverage": beside(
            ours["coverage"], theirs["coverage"], np.sqrt(pooled * (1 - pooled) / ours["runs"]) * both, 2
        ),
    }


def averaged(table: pd.DataFrame) -> pd.Series:
    """Average a study's rows as the papers do, with the bias taken absolute first."""
    return table.assign(bias=table["bias"].abs()).mean(numeric_only=True)


def plain_cells(row: Any) -> dict[str, Any]:
    """Return the cells for a row that has no published counterpart."""
    return {
        "truth": f"{row['truth']:.2f}",
        "bias (MC error)": f"{row['bias']:+.3f} ({row['bias_mcse']:.3f})",
        "sd": f"{np.sqrt(row['empirical_variance']):.3f}",
        "coverage": f"{row['coverage']:.3f}",
        "failed": int(row["failures"]),
    }


def predictor(fit: Any, rows: list[dict[str, Any]], signs: list[int]) -> pd.DataFrame:
    """Return a signed sum of an odds fit's linear predictors at each time.

    The papers tabulate such sums, which the package does not report because they depend on where smooths are zero.
    """
    encoded = new_rows(fit._encoding, pd.DataFrame(rows))
    times = fit._encoding.data.times
    predictors = fit._predictor(fit._draws, encoded.values, encoded.cell, times)
    return fit._draws.quantity(pd.DataFrame({"time": times}), np.array(signs) @ predictors).table(0.95)
