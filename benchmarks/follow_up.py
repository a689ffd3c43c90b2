"""Competing risks, weights and intervals beside R's, on the same simulated rows."""

from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from benchmarks.against_r import beside_r, run_r
from benchmarks.common import converged

KNOWN = {"known": True, "entry": None, "seed": 1}


def competing_rows(n: int) -> pd.DataFrame:
    """Return rows with two causes."""
    return bc.simulate.kin_cohort(n // 4, **KNOWN).data


def pseudo_values(rows: pd.DataFrame) -> Any:
    """Return the first cause's pseudo-values."""
    return bc.pseudo_values(rows["time"], rows["status"], [50, 60, 70], cause=1)


def weighted_rows(n: int) -> pd.DataFrame:
    """Return rows in two strata, with weights."""
    rows = bc.simulate.kin_cohort(n // 4, death=False, strata=True, offset=True, **KNOWN).data
    return rows.assign(weight=np.random.default_rng(1).uniform(0.5, 2, len(rows)))


def weighted_cox(rows: pd.DataFrame, ties: str = "breslow") -> Any:
    """Fit them, with robust errors."""
    formula = "Surv(time, status) ~ x + p_carrier + o + strata(site)"
    return bc.MixtureTransformation(formula, rows, weights="weight").fit(ties=ties)


def interval_rows(n: int) -> pd.DataFrame:
    """Return rows with visits every five years, on dates of each person's own."""
    rows = bc.simulate.kin_cohort(n // 4, death=False, **KNOWN).data
    phase = np.random.default_rng(1).uniform(0, 5, len(rows))
    left = phase + 5 * np.floor((rows["time"] - phase) / 5)
    return rows.assign(left=left.clip(lower=0), right=(left + 5).where(rows["status"] == 1))


def interval_fit(rows: pd.DataFrame) -> Any:
    """Fit them, with profile errors."""
    return bc.MixtureTransformation("Interval(left, right) ~ x + p_carrier", rows).fit()


def _pseudo_row() -> dict[str, Any]:
    rows = competing_rows(100_000)
    answer = pseudo_values(rows)[:50].ravel()
    task = "pseudo-values of an incidence, 100,000 rows, 3 times"
    return beside_r(task, "survival::pseudo", rows, lambda: pseudo_values(rows), answer, 1e-3, case="incidence")


def _cox_row(ties: str) -> dict[str, Any]:
    rows = weighted_rows(100_000)

    def ours() -> Any:
        return converged(weighted_cox(rows, ties)).summary()

    answer = ours()[["estimate", "se"]].to_numpy().T.ravel()
    task = f"Cox, 100,000 rows, strata, weights and robust errors, {ties.title()}'s ties"
    return beside_r(task, "survival::coxph", rows, ours, answer, 1e-4, case=ties)


def _interval_rows() -> list[dict[str, Any]]:
    rows = interval_rows(10_000)
    if run_r("has_icenreg", rows.head(1)) != "TRUE":
        return [{"task": "interval-censored NPMLE", "peer": "`icenReg::ic_sp`", "R (s)": "not installed"}]

    def ours() -> Any:
        return converged(interval_fit(rows)).summary()

    answer = ours()["estimate"]
    task = "interval-censored NPMLE, 10,000 rows, with errors; R has"
    return [
        beside_r(f"{task} none", "icenReg::ic_sp", rows, ours, answer, 1e-4),
        beside_r(f"{task} 100 bootstrap replicates", "icenReg::ic_sp", rows, ours, answer, 1e-4, case="bootstrap"),
    ]


def tables() -> dict[str, Any]:
    """Return the comparison."""
    return {"follow-up": pd.DataFrame([_pseudo_row(), _cox_row("breslow"), _cox_row("efron"), *_interval_rows()])}
