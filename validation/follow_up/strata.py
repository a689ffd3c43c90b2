"""Many strata: the error of a standardised risk against its spread, and the bias that small strata bring."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from bayesclust.simulate import Simulated
from validation.common import Runner, plain_cells

TIME = 3.0
SLOPE = 0.5
TREATMENT = -0.5
OTHER_HAZARD = 1 / 12
# An sd is known to 1.6% from 2,000 runs, ten times the usual number.
SHARE_FOR_A_SPREAD = 10


def _hazards(n_strata: int) -> np.ndarray:
    return np.geomspace(0.05, 0.2, n_strata)


def _true_risk(n_strata: int, trt: int, other: float) -> float:
    """Return the incidence by `TIME`, averaged over the strata and over a normal covariate."""
    x, weights = np.polynomial.hermite_e.hermegauss(40)
    own = np.outer(_hazards(n_strata), np.exp(SLOPE * x + TREATMENT * trt))
    risk = own / (own + other) * -np.expm1(-(own + other) * TIME)
    return float(risk.mean(axis=0) @ weights / weights.sum())


def _registry(n: int, n_strata: int, has_causes: bool, seed: int) -> Simulated:
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=n), "trt": rng.integers(0, 2, n), "site": rng.integers(0, n_strata, n)})
    own = _hazards(n_strata)[rows["site"]] * np.exp(SLOPE * rows["x"] + TREATMENT * rows["trt"])
    other = rng.exponential(1 / OTHER_HAZARD, n) if has_causes else np.full(n, np.inf)
    times = np.column_stack([rng.uniform(2, 15, n), rng.exponential(1 / own), other])
    treated, untreated = (_true_risk(n_strata, trt, OTHER_HAZARD * has_causes) for trt in (1, 0))
    truth = pd.DataFrame({"term": ["risk", "risk difference"], "truth": [treated, treated - untreated]})
    return Simulated(rows.assign(time=times.min(axis=1), status=times.argmin(axis=1)), truth)


def _standardised(simulated: Simulated) -> pd.DataFrame:
    causes = {1: "own", 2: "other"} if simulated.data["status"].max() > 1 else None
    fit = bc.MixtureTransformation("Surv(time, status) ~ x + trt + strata(site)", simulated.data, causes=causes).fit()
    found = fit.contrast({"trt": 1}, reference={"trt": 0}, times=TIME, average=True)
    return found if causes is None else found[found["cause"] == "own"]


def _spread_rows(run: Runner, n: int, n_strata: int, has_causes: bool) -> list[dict[str, Any]]:
    design = f"{n:,} rows in {n_strata} strata" + ", two causes" * has_causes
    simulator = partial(_registry, n, n_strata, has_causes)
    table = run(f"strata {design}", simulator, {"Cox": _standardised}, SHARE_FOR_A_SPREAD).table
    return [
        {
            "design": design,
            "value": row["term"],
            **plain_cells(row),
            "error / sd": f"{np.sqrt(row['estimated_variance'] / row['empirical_variance']):.3f}",
        }
        for _, row in table.iterrows()
    ]


def _sets(size: int, seed: int) -> Simulated:
    n = 1200
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=n), "site": np.arange(n) // size})
    onset = np.exp(rng.logistic(size=n) - SLOPE * rows["x"] + rng.normal(size=n)[rows["site"]])
    end = rng.exponential(4, n)
    truth = pd.DataFrame({"term": ["x"], "truth": SLOPE})
    return Simulated(rows.assign(time=np.minimum(onset, end), status=onset <= end), truth)


def _proportional_odds(simulated: Simulated) -> Any:
    return bc.MixtureTransformation("Surv(time, status) ~ x + strata(site)", simulated.data, errors="logistic").fit()


def _size_row(run: Runner, size: int) -> dict[str, Any]:
    table = run(f"strata of {size}", partial(_sets, size), {"odds": _proportional_odds}).table
    return {"subjects in a stratum": size, **plain_cells(table.iloc[0])}


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the tables."""
    designs = [(3000, 60, False), (3000, 60, True), (6000, 300, False)]
    return {
        "small strata": pd.DataFrame([_size_row(run, size) for size in (10, 20, 50)]),
        "standardised risks": pd.DataFrame([row for design in designs for row in _spread_rows(run, *design)]),
    }
