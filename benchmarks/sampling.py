"""Time to a first posterior, in a new process with empty caches."""

from importlib.metadata import version
from typing import Any

import pandas as pd

from benchmarks.common import in_process_without_caches

EYES = 'bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12, 24, 36, 48])'
PBC = """bc.JointModel(
    "hepato ~ time + trt + (1 + time | id)", bc.datasets.pbcseq(), "Surv(time, status) ~ trt + age", bc.datasets.pbc(),
    visit_time="time",
)"""
FIRST = """
import json, time
started = time.perf_counter()
import bayesclust as bc
posterior = {model}.sample(seed=1, progress=False)
sampled = time.perf_counter()
posterior.idata["log_likelihood"]["outcome"].to_numpy()
seconds = {{"sample": sampled - started, "pointwise": time.perf_counter() - sampled}}
print(json.dumps(seconds | {{"passed": posterior.converged, "ess": posterior.diagnostics["ess_bulk"]}}))
"""


def _row(task: str, model: str) -> tuple[str, ...]:
    found = in_process_without_caches(FIRST.format(model=model))
    verdict = "passed" if found["passed"] else "failed"
    return task, f"{found['sample']:.0f}", f"{found['ess']:.0f}", verdict, f"{found['pointwise']:.1f}"


def tables() -> dict[str, Any]:
    """Return the table for the installed generation of PyMC."""
    rows = [_row("The README's first posterior", EYES), _row("JointModel on PBC, with a random slope", PBC)]
    table = pd.DataFrame(rows, columns=["task", "seconds", "least ESS", "verdict", "pointwise log-likelihood (s)"])
    return {f"sampling PyMC {version('pymc').partition('.')[0]}": table}
