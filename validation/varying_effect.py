"""The RobustOdds posterior when the cluster effect changes with time, and the cost of allowing for that."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from bayesclust.simulate import Simulated
from validation.common import Runner

TIMES = np.array([25.0, 35.0, 50.0, 65.0])
SHORT = {"draws": 300, "tune": 150, "chains": 1, "seed": 0, "progress": False, "backend": "numba"}


def _own_slopes(pace_sd: float, seed: int) -> Simulated:
    """Simulate 150 clusters of 3, each with an effect of sd 1 and a lognormal slope in log time of its own."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(150), 3)
    z = rng.integers(2, size=len(cluster))
    slope = 2 * np.exp(pace_sd * rng.standard_normal(150))[cluster] + 0.5 * z
    onset = 50 * np.exp((rng.logistic(size=len(cluster)) - rng.standard_normal(150)[cluster] - z) / slope)
    end = rng.uniform(0, 200, len(cluster))
    data = pd.DataFrame({"id": cluster, "z": z, "time": np.minimum(onset, end), "status": onset <= end})
    return Simulated(data, pd.DataFrame({"term": "z", "time": TIMES, "truth": 1 + 0.5 * np.log(TIMES / 50)}))


def _dependent(n_clusters: int, seed: int) -> Simulated:
    return bc.simulate.robust_odds(n_clusters, dependent=True, shift=1.0, times=TIMES, seed=seed)


def _sample(varying_effect: bool, simulated: Simulated) -> pd.DataFrame:
    has_smooth = "x" in simulated.data
    formula = "Surv(time, status) ~ z + s(x, penalty=0)" if has_smooth else "Surv(time, status) ~ z"
    posterior = bc.RobustOdds(formula, simulated.data, cluster="id", times=TIMES).sample(
        varying_effect=varying_effect, **SHORT
    )
    curves = [posterior.curve("x", at=[0.5], reference=0)] if has_smooth else []
    return pd.concat([posterior.summary(), *curves])


# Each design's simulator, its share of the usual runs, and the values of varying_effect that it is sampled with.
DESIGNS: dict[str, tuple[Any, float, tuple[bool, ...]]] = {
    "the paper's dependent design, 80 clusters": (partial(_dependent, 80), 0.5, (True,)),
    "the same, 1000 clusters": (partial(_dependent, 1000), 0.15, (True,)),
    "slopes with a log sd of 0.5, 150 clusters": (partial(_own_slopes, 0.5), 0.25, (True, False)),
    "a constant effect, 150 clusters": (partial(_own_slopes, 0.0), 0.25, (True, False)),
}


def _by_time(values: pd.Series, digits: int = 2) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the table."""
    rows = []
    for name, (simulator, share, switches) in DESIGNS.items():
        methods = {str(switch): partial(_sample, switch) for switch in switches}
        study = run(f"varying effect {name}", simulator, methods, share)
        for (switch, term), table in study.table.groupby(["method", "term"], sort=False):
            sds = np.sqrt(table["estimated_variance"])
            rows.append(
                {
                    "design": name,
                    "varying_effect": switch,
                    "term": term,
                    "runs": table["runs"].max(),
                    "failed": table["failures"].max(),
                    "coverage": _by_time(table["coverage"]),
                    "bias, in sds": _by_time(table["bias"] / sds, 1),
                    "mean sd": f"{sds.mean():.3f}",
                }
            )
    return {"varying effect": pd.DataFrame(rows)}
