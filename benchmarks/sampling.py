"""Time to a posterior in a new process: with empty caches, and then as when a notebook is run again."""

import tempfile
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from benchmarks.common import in_process_with_caches

FIRST = """
import json, time
started = time.perf_counter()
from benchmarks.sampling import TASKS
posterior = TASKS[{task!r}]().sample(seed=1, progress=False)
found = {{"seconds": time.perf_counter() - started, "passed": posterior.converged}}
print(json.dumps(found | {{"ess": posterior.diagnostics["ess_bulk"]}}))
"""


def _eyes() -> Any:
    return bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12, 24, 36, 48])


def _rats() -> Any:
    return bc.RobustOdds("Surv(time, status) ~ rx", bc.datasets.rats(), cluster="litter")


def _bilirubin(enters_late: bool = False) -> Any:
    """Return a joint model of PBC. Any late entries are simulated, within the first two years."""
    visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
    if enters_late:
        patients = patients.assign(entry=np.random.default_rng(0).uniform(0, 2, len(patients))).query("entry < time")
    return bc.JointModel(
        "log_bili ~ time + trt + (1 + time | id)",
        visits[visits["id"].isin(patients["id"])],
        "Surv(time, status) ~ trt + age + value(log_bili)",
        patients,
        visit_time="time",
        family="normal",
        entry="entry" if enters_late else None,
    )


TASKS = {
    "The README's first posterior": _eyes,
    "RobustOdds on rats": _rats,
    "JointModel on PBC's bilirubin, with a random slope": _bilirubin,
    "The same, with simulated late entry": lambda: _bilirubin(enters_late=True),
}


def _row(task: str) -> tuple[str, ...]:
    with tempfile.TemporaryDirectory() as folder:
        first, again = (in_process_with_caches(FIRST.format(task=task), folder) for _ in range(2))
    verdict = "passed" if first["passed"] else "failed"
    return task, f"{first['seconds']:.1f}", f"{again['seconds']:.1f}", f"{first['ess']:.0f}", verdict


def tables() -> dict[str, Any]:
    """Return the table for the installed generation of PyMC."""
    table = pd.DataFrame(map(_row, TASKS), columns=["task", "first run (s)", "run again (s)", "least ESS", "verdict"])
    return {f"sampling PyMC {version('pymc').partition('.')[0]}": table}
