"""Time to a first posterior beside version 1.0.0, each in a new process with empty caches."""

import subprocess
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.common import in_fresh_process, verdict

RELEASED_COMMIT = "75e7576"
REPOSITORY = Path(__file__).parent.parent
TIMES_AS_FAST = 6
POINTWISE_SECONDS = 3

EYES = 'bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12, 24, 36, 48])'
PBC = """bc.JointModel(
    "hepato ~ time + trt + (1 + time | id)", bc.datasets.pbcseq(), "Surv(time, status) ~ trt + age", bc.datasets.pbc(),
    visit_time="time",
)"""
FIRST = """
import json, sys, time
sys.path.insert(0, {source!r})
started = time.perf_counter()
import bayesclust as bc
posterior = {model}.sample(seed=1, progress=False)
sampled = time.perf_counter()
posterior.idata["log_likelihood"]["outcome"].to_numpy()
seconds = {{"sample": sampled - started, "pointwise": time.perf_counter() - sampled}}
print(json.dumps(seconds | {{"passed": posterior.converged, "ess": posterior.diagnostics["ess_bulk"]}}))
"""


def _first_posterior(model: str, source: Path | str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}
        return in_fresh_process(FIRST.format(model=model, source=str(source)), **caches)


def _row(task: str, before: dict[str, Any], now: dict[str, Any]) -> tuple[str, ...]:
    ratio = before["sample"] / now["sample"]
    target = verdict(f"{TIMES_AS_FAST} times, and passing", ratio >= TIMES_AS_FAST and now["passed"])
    shown = [
        f"{each['sample']:.0f} s, ESS {each['ess']:.0f}" + ("" if each["passed"] else ", failed")
        for each in (before, now)
    ]
    return task, *shown, f"{ratio:.1f}", target


def tables() -> dict[str, Any]:
    """Return the table for the installed generation of PyMC."""
    with tempfile.TemporaryDirectory() as released:
        archive = subprocess.run(["git", "archive", RELEASED_COMMIT], cwd=REPOSITORY, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", released], input=archive.stdout, check=True)
        eyes, pbc = ([_first_posterior(model, source) for source in (released, REPOSITORY)] for model in (EYES, PBC))
    before, now = (each["pointwise"] for each in pbc)
    target = verdict(f"under {POINTWISE_SECONDS} s", now < POINTWISE_SECONDS)
    rows = [
        _row("The README's first posterior", *eyes),
        _row("JointModel on PBC, with a random slope", *pbc),
        ("Its pointwise log-likelihood", f"{before:.0f} s", f"{now:.1f} s", f"{before / now:.1f}", target),
    ]
    table = pd.DataFrame(rows, columns=["task", "1.0.0", "now", "times as fast", "target"])
    return {f"sampling PyMC {version('pymc').partition('.')[0]}": table}
