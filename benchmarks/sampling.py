"""Time to a first posterior, and the joint model's effective draws a second."""

import tempfile
from typing import Any

import pandas as pd

from benchmarks.common import in_fresh_process, verdict
from validation.defaults import pbc

FIRST = """
import time
started = time.perf_counter()
import bayesclust as bc
seconds = []
for rows in (bc.datasets.retinopathy(), bc.datasets.retinopathy().iloc[20:]):
    bc.RobustOdds("Surv(time, status) ~ trt", rows, cluster="id").sample(seed=1, progress=False)
    seconds.append(time.perf_counter() - started - sum(seconds))
print(seconds)
"""
JMBAYES2_RATE = 73 / 30


def tables() -> dict[str, Any]:
    """Return the sampling table."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}
        cold, warm = in_fresh_process(FIRST, **caches), in_fresh_process(FIRST, **caches)
    posterior = pbc("1 + time").sample(seed=1, cores=1, progress=False)
    seconds, ess = posterior.timings, posterior.diagnostics["ess_bulk"]
    rate = ess / seconds["sample"]
    rows = [
        ("First posterior on retinopathy, with imports: cold cache", f"{cold[0]:.0f} s", ""),
        ("The same in a new process: warm cache", f"{warm[0]:.0f} s", ""),
        ("A second data set in that process", f"{warm[1]:.1f} s", ""),
        ("JointModel on PBC, random slope: compilation", f"{seconds['compile']:.0f} s", ""),
        (
            "Its sampling, on one core", f"{seconds['sample']:.0f} s for an ESS of {ess:.0f}: {rate:.0f} a second",
            verdict(f"{10 * JMBAYES2_RATE:.0f} a second", rate >= 10 * JMBAYES2_RATE and posterior.converged),
        ),
    ]  # fmt: skip
    return {"sampling": pd.DataFrame(rows, columns=["task", "result", "target"])}
