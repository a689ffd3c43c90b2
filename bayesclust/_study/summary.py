"""From a study's runs to its table of bias, variance and coverage."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._problems import ConvergenceWarning, listing, warn
from bayesclust._study.runs import ESTIMATE_COLUMNS, Run
from bayesclust.results import display

_VALUE_COLUMNS = ["truth", *ESTIMATE_COLUMNS]
_NUMERIC_KEYS = ["time", "at", "reference"]


@dataclass(frozen=True, repr=False)
class SimulationStudy(display.Shown):
    """The outcome of `simulation_study`. It prints the chief columns of its table.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each method and true value, with the columns:

        - ``method``, the truth's key columns, and ``truth``, which is averaged over the runs;
        - ``bias``, the mean of the estimate less the truth, and ``empirical_variance``, the variance of it;
        - ``estimated_variance``, the mean squared standard error;
        - ``coverage``, the share of intervals that hold the truth;
        - ``failure_rate``, the share of runs with no finite estimate;
        - ``mse``, the mean squared error;
        - the Monte Carlo error of each of those six, in a column that ends in ``_mcse``;
        - ``mean_estimate``, ``median_estimate`` and ``median_bias``; and ``mean_se`` and ``median_se``;
        - the counts ``runs`` that gave an estimate, ``intervals`` among them that the coverage is of, and
          ``failures`` that gave no estimate.

        A true value that a method never reports has no row for that method.
    estimates : pandas.DataFrame
        Every run's estimates: ``run``, ``method``, the key columns, ``truth``, ``estimate``, ``se``, ``lower`` and
        ``upper``. The last four are NaN where a fit failed.
    failures : pandas.DataFrame
        The ``run``, ``method`` and ``reason`` of each fit that raised an error or did not converge.

    Examples
    --------
    >>> import bayesclust as bc
    >>> def cox(simulated):
    ...     return bc.MixtureTransformation("Surv(time, status) ~ x1 + x2", simulated.data).fit()
    >>> study = bc.simulation_study(bc.simulate.mixture, {"cox": cox}, 3, progress=False)
    >>> study.table["runs"].tolist()
    [3, 3]
    >>> len(study.estimates), len(study.failures)
    (6, 0)
    """

    table: pd.DataFrame
    estimates: pd.DataFrame
    failures: pd.DataFrame

    def _page(self) -> display.Page:
        runs = self.estimates["run"].nunique()
        facts = {"Runs": f"{runs}, with {len(self.failures)} failed fits; Monte Carlo errors are in table"}
        shown = [column for column in self.table if not column.endswith(("_mcse", "_rate", "_estimate", "_se"))]
        return display.Page("Simulation study", facts, [self.table[shown]], [])


def summarise(runs: Sequence[Run]) -> SimulationStudy:
    """Return the study of these runs, and warn of any method that gave no estimate."""
    rows = _rows_of(runs)
    keys = [column for column in rows if column not in ("run", "given", *_VALUE_COLUMNS)]
    estimates = _without_unreported(rows, keys)

    groups = [group for _, group in estimates.groupby(keys, dropna=False, sort=False)]
    labels = pd.concat([group[keys].head(1) for group in groups], ignore_index=True)
    measures = pd.DataFrame([_performance(group) for group in groups])
    table = pd.concat([labels, measures], axis=1)

    failed = [(run.run, failure.method, failure.reason) for run in runs for failure in run.failures]
    failures = pd.DataFrame(failed, columns=["run", "method", "reason"])
    study = SimulationStudy(table, estimates, failures)
    _warn_of_methods_without_estimates(study, truth_keys=[key for key in keys if key != "method"])
    return study


def _rows_of(runs: Sequence[Run]) -> pd.DataFrame:
    """Return every run's rows. Labels stay objects, so that a whole number beside a missing one is not made a float."""
    rows = pd.DataFrame([{"run": run.run, **row} for run in runs for row in run.rows], dtype=object)
    floats = {column: float for column in [*_VALUE_COLUMNS, *_NUMERIC_KEYS] if column in rows}
    return rows.astype({"run": int, "given": bool, **floats})


def _without_unreported(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Drop the true values that a method never reports: they are not its failures, unless it reports nothing at all."""
    ever_reported = rows.groupby(keys, dropna=False)["given"].transform("any")
    reports_nothing = ~rows.groupby("method")["given"].transform("any")
    return rows[ever_reported | reports_nothing].drop(columns="given").reset_index(drop=True)


def _performance(rows: pd.DataFrame) -> dict[str, float]:
    """Return one method's performance at one true value, from its row in each run.

    A measure that is a mean over runs has the standard error of that mean as its Monte Carlo error. With
    errors ``e_i = estimate_i - truth_i`` in the n runs that gave an estimate, the values are ``e_i`` for the bias and
    ``(e_i - mean(e))^2 n / (n - 1)`` for the empirical variance. The failure rate p has the binomial error
    ``sqrt(p (1 - p) / N)``, over all N runs.
    """
    fitted = rows[np.isfinite(rows["estimate"])]
    n = len(fitted)
    error = fitted["estimate"] - fitted["truth"]
    intervals = fitted.dropna(subset=["lower", "upper"])
    covered = intervals["truth"].between(intervals["lower"], intervals["upper"])
    by_run = {
        "bias": error,
        "empirical_variance": (error - error.mean()) ** 2 * n / max(n - 1, 1),
        "estimated_variance": fitted["se"] ** 2,
        "coverage": covered.astype(float),
    }

    measures = {"truth": rows["truth"].mean()}
    for name, values in by_run.items():
        measures[name] = values.mean()
        measures[f"{name}_mcse"] = values.sem()
    failure_rate = 1 - n / len(rows)
    return measures | {
        "failure_rate": failure_rate,
        "failure_rate_mcse": np.sqrt(failure_rate * (1 - failure_rate) / len(rows)),
        "runs": n,
        "intervals": len(intervals),
        "failures": len(rows) - n,
        "mse": (error**2).mean(),
        "mse_mcse": (error**2).sem(),
        "mean_estimate": fitted["estimate"].mean(),
        "median_estimate": fitted["estimate"].median(),
        "median_bias": error.median(),
        "mean_se": fitted["se"].mean(),
        "median_se": fitted["se"].dropna().median(),
    }


def _warn_of_methods_without_estimates(study: SimulationStudy, truth_keys: list[str]) -> None:
    for method, rows in study.table.groupby("method", sort=False):
        if rows["runs"].any():
            continue
        reasons = study.failures.loc[study.failures["method"] == method, "reason"]
        reason = reasons.iloc[0] if len(reasons) else f"no row matches the truth's keys, {listing(truth_keys)}"
        warn(ConvergenceWarning(f"Method {method!r} gave no estimate in any run: {reason}"))
