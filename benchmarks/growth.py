"""Time and peak memory at two sizes, each in a fresh process."""

import resource
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from benchmarks import follow_up
from benchmarks.common import converged, in_fresh_process, median_seconds
from validation import joint, mixture
from validation.follow_up.mixture import model_of


def _robust(n: int) -> Callable[[], Any]:
    rows = bc.simulate.robust_odds(n, seed=1).data
    return lambda: bc.RobustOdds("Surv(time, status) ~ z + s(x)", rows, cluster="id", times=[46]).fit()


def _mixed(n: int, method: str) -> Callable[[], Any]:
    rows, options = (
        bc.simulate.mixed_odds((n // 2, n // 2), seed=1).data,
        {"cluster": "id", "study": "study", "event_type": "event", "times": [50]},
    )
    return lambda: bc.MixedOdds("Surv(time, status) ~ z + s(x)", rows, **options).fit(method=method)


def _mixture(n: int) -> Callable[[], Any]:
    rows = bc.simulate.mixture(n, design=3, seed=1).data
    return lambda: mixture.model(3, rows).fit()


def _joint(n: int, method: str) -> Callable[[], Any]:
    simulated = bc.simulate.joint(n, spacing=0.075, seed=1)
    return lambda: joint.model(simulated).fit(method=method)


def _competing_pseudo_values(n: int) -> Callable[[], Any]:
    return partial(follow_up.pseudo_values, follow_up.competing_rows(n))


def _weighted_cox(n: int) -> Callable[[], Any]:
    return partial(follow_up.weighted_cox, follow_up.weighted_rows(n))


def _intervals(n: int) -> Callable[[], Any]:
    return partial(follow_up.interval_fit, follow_up.interval_rows(n))


def _kin_cohort(n: int) -> Callable[[], Any]:
    options = {"correlation": 0.5}
    rows = bc.simulate.kin_cohort(n // 4, seed=1, **options).data
    return lambda: model_of(rows, options).fit()


# Each case's builder, and its larger size.
CASES: dict[str, tuple[Callable[[int], Any], int]] = {
    "RobustOdds, clusters of 3, 40% censored": (_robust, 100_000),
    "MixedOdds by DPQL, subjects, four smooths": (lambda n: _mixed(n, "dpql"), 100_000),
    "MixedOdds by two-stage, the same": (lambda n: _mixed(n, "two-stage"), 100_000),
    "MixtureTransformation, rows, two subgroups": (_mixture, 1_000_000),
    "Pseudo-values of an incidence, rows": (_competing_pseudo_values, 1_000_000),
    "Cox with strata and weights, rows": (_weighted_cox, 1_000_000),
    "Interval-censored NPMLE, rows": (_intervals, 100_000),
    "Kin cohort with death, late entry and families, people": (_kin_cohort, 100_000),
    "JointModel by EM, subjects with 10 visits": (lambda n: _joint(n, "em"), 100_000),
    "JointModel by MPLE, the same": (lambda n: _joint(n, "mple"), 100_000),
}


def peak_gb() -> float:
    if sys.platform == "linux":
        # There, getrusage counts the parent's peak too.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def measure(name: str, size: int) -> list[float]:
    """Return the seconds to a table with standard errors, and this process's peak memory in GB."""
    fit = CASES[name][0](size)

    def work() -> Any:
        result = fit()
        return result if isinstance(result, np.ndarray) else converged(result).summary()

    return [median_seconds(work, 3), peak_gb()]


def tables() -> dict[str, Any]:
    """Return the growth table."""
    rows = []
    for name, (_, size) in CASES.items():
        small, large = (
            in_fresh_process(f"from benchmarks.growth import measure; print(measure({name!r}, {n}))")
            for n in (size // 10, size)
        )
        rows.append(
            {
                "task": name,
                "size": f"{size:,}",
                "seconds, at a tenth and in full": f"{small[0]:.2f}, {large[0]:.1f}",
                "growth": f"{large[0] / small[0]:.1f}",
                "peak GB": f"{small[1]:.2f}, {large[1]:.2f}",
            }
        )
    return {"growth": pd.DataFrame(rows)}
