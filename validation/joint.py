"""The joint model paper's Tables 1 and 2."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from validation.common import Runner, against, published

TERMS = ["beta0", "beta1", "beta2", "beta3", "gamma1", "gamma2", "psi", "variance"]
TIMES = [0.9, 1.4, 1.9]
SHOWN = ["beta0", "beta1", "psi", "variance", "cumhaz(1.4)"]


def model(simulated: Any, **options: Any) -> Any:
    """Return the paper's model."""
    return bc.JointModel(
        "y ~ x1 + x2 + year + (1 | id)",
        simulated.visits,
        "Surv(time, status) ~ x1 + x2",
        simulated.data,
        visit_time="year",
        **options,
    )


def _simulate(seed: int, n: int, spacing: float) -> Any:
    simulated = bc.simulate.joint(n, spacing=spacing, seed=seed)
    values = [*simulated.truth["truth"][:-1], 0.5, *TIMES]
    truth = pd.DataFrame({"term": TERMS + [f"cumhaz({t})" for t in TIMES], "truth": values})
    return bc.simulate.Simulated(simulated.data, truth, simulated.visits)


def _fit(method: str, simulated: Any) -> pd.DataFrame:
    fit = model(simulated).fit(method=method)
    if not fit.converged:
        raise ValueError(str(fit.warnings[0]))
    table = pd.concat([fit.summary(), fit.baseline(TIMES)], ignore_index=True).assign(term=simulated.truth["term"])
    # The paper tabulates the variance, and a summary gives the sd.
    variance = TERMS.index("variance")
    table.loc[variance, "se"] *= 2 * table.loc[variance, "estimate"]
    table.loc[variance, ["estimate", "lower", "upper"]] **= 2
    return table


def tables(run: Runner) -> dict[str, Any]:
    """Return five terms of each table in full, and a count of the disagreements in all eleven."""
    found = {}
    counts = []
    methods = {method: partial(_fit, method) for method in ("em", "mple")}
    for n in (200, 400):
        for visits, spacing in ((4, 0.3), (4, 0.2), (8, 0.1), (15, 0.05), (25, 0.03)):
            table = run(f"joint {n} {spacing}", partial(_simulate, n=n, spacing=spacing), methods).table.set_index(
                ["method", "term"]
            )
            seen = len(bc.simulate.joint(20_000, spacing=spacing, seed=0).visits) / 20_000
            theirs = published("joint").query("n == @n and visits == @visits").set_index(["method", "term"])
            cells = {}
            for key, row in theirs.iterrows():
                figures = {
                    "bias": row["mean"] - table.loc[key, "truth"],
                    "empirical_variance": row["sd"] ** 2,
                    "estimated_variance": row["mean_se"] ** 2,
                    "coverage": row["coverage"],
                }
                cells[key] = against(table.loc[key], figures)
            for term in SHOWN:
                shown = {
                    f"{method} {name}": cells[method, term][name]
                    for method in methods
                    for name in ("bias", "variance", "coverage")
                }
                found.setdefault(f"joint {n}", []).append({"spacing": spacing, "term": term, **shown})
            differ = {
                name: int(np.sum(["**" in cell[name] for cell in cells.values()]))
                for name in ("bias", "variance", "coverage")
            }
            failed = " / ".join(str(table.loc[method, "failures"].max()) for method in methods)
            counts.append(
                {
                    "n": n,
                    "spacing": spacing,
                    "visits": f"{seen:.1f} / {visits}",
                    **{f"{k} differs": v for k, v in differ.items()},
                    "failed, em / mple": failed,
                }
            )
    return {"joint counts": pd.DataFrame(counts)} | {name: pd.DataFrame(rows) for name, rows in found.items()}
