"""Random terms, smooths and ``tv()`` in Cox's model: beside R's, at ten times the size, and as a posterior."""

import time
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

import bayesclust as bc
from benchmarks.against_r import beside_r
from benchmarks.common import converged, in_fresh_process, in_process_without_caches
from benchmarks.growth import peak_gb


@dataclass(frozen=True)
class Task:
    """The `terms` after ``trt + x``, the number of rows, R's peer and its case, and the simulator's options."""

    terms: str
    n: int
    peer: str
    case: str
    design: dict[str, Any] = field(default_factory=dict)

    def rows(self, n: int) -> pd.DataFrame:
        """Simulate so many rows."""
        return bc.simulate.multicentre(n, **{"centre_sd": 0.0, **self.design}, seed=1).data

    def fit(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Go from the data frame to the table of estimates."""
        return converged(bc.MixtureTransformation(f"Surv(time, status) ~ trt + x + {self.terms}", rows).fit()).summary()


TASKS = {
    "a frailty, in groups of 20": Task(
        "(1 | family)", 100_000, "coxme::coxme", "frailty", {"family_size": 20, "family_sd": 0.7}
    ),
    "those groups in 100 centres": Task(
        "(1 | centre / family)",
        100_000,
        "coxme::coxme",
        "nested",
        {"family_size": 20, "family_sd": 0.7, "centres": 100, "centre_sd": 0.5},
    ),
    "a smooth of 15 columns": Task("s(w)", 100_000, "mgcv::gam", "smooth", {"smooth": "wave"}),
    "tv(), of 10 columns; R has 4, unpenalised": Task("tv(z)", 10_000, "survival::coxph", "tt", {"drift": "wave"}),
}
_POSTERIOR = """
import json, time
import bayesclust as bc
started = time.perf_counter()
model = bc.MixtureTransformation("Surv(start, stop, status) ~ trt + age + (1 | centre / id)", bc.datasets.cgd())
posterior = model.sample(seed={seed}, progress=False)
print(json.dumps([time.perf_counter() - started, posterior.diagnostics]))
"""


def measure(name: str, n: int) -> list[float]:
    """Return the seconds that a task takes on `n` rows, and this process's peak memory in GB."""
    rows = TASKS[name].rows(n)
    started = time.perf_counter()
    TASKS[name].fit(rows)
    return [time.perf_counter() - started, peak_gb()]


def peer_table() -> pd.DataFrame:
    """Return our times beside R's. The two coefficients must agree to 0.01, since the estimators are not the same."""
    found = []
    for name, task in TASKS.items():
        rows = task.rows(task.n)
        answer = task.fit(rows)["estimate"][:2]
        label = f"{task.n:,} rows, {name}"
        found.append(
            beside_r(label, task.peer, rows, lambda task=task, rows=rows: task.fit(rows), answer, 0.01, task.case, 1)
        )
    return pd.DataFrame(found)


def growth_table() -> pd.DataFrame:
    """Return each task's time and memory at its size, and at ten times that."""
    found = []
    for name, task in TASKS.items():
        code = "import json; from benchmarks.hierarchy import measure; print(json.dumps(measure({!r}, {})))"
        (seconds, memory), (longer, more) = (in_fresh_process(code.format(name, n)) for n in (task.n, 10 * task.n))
        cells = {"seconds": f"{seconds:.1f}", "at ten times": f"{longer:.1f}", "ratio": f"{longer / seconds:.1f}"}
        found.append(
            {"task": f"{task.n:,} rows, {name}", **cells, "GB": f"{memory:.2f}", "GB at ten times": f"{more:.2f}"}
        )
    return pd.DataFrame(found)


def posterior_table() -> pd.DataFrame:
    """Return the default posterior of three levels on cgd, in a new process with nothing compiled, for three seeds."""
    found = []
    for seed in (1, 2, 3):
        seconds, diagnostics = in_process_without_caches(_POSTERIOR.format(seed=seed))
        verdict = diagnostics["verdict"].partition(":")[0]
        found.append(
            {"seed": seed, "seconds": f"{seconds:.1f}", "bulk ESS": round(diagnostics["ess_bulk"]), "verdict": verdict}
        )
    return pd.DataFrame(found)


def tables() -> dict[str, pd.DataFrame]:
    """Return the three tables."""
    return {
        "hierarchy beside R": peer_table(),
        "hierarchy growth": growth_table(),
        "hierarchy posterior": posterior_table(),
    }
