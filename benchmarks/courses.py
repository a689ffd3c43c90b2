"""Several states beside survival, and recurrent events with death and a frailty, each at two sizes."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bayesclust as bc
from benchmarks.against_r import require_r
from benchmarks.common import converged, in_fresh_process, run_rscript
from benchmarks.growth import peak_gb

STATES = "Illness and death, with occupancy"
# The number of people, the simulator's options, the terms, the model's options, and what is predicted.
TASKS = {
    STATES: (
        100_000,
        {},
        "trt",
        {"causes": {1: "ill", 2: "dead"}, "transitions": {"well": ["ill", "dead"], "ill": ["dead"]}},
        "state",
    ),
    "Relapses and death with a frailty, with the mean count": (
        9_500,
        {"recurrent": True, "frailty_sd": 0.8},
        "trt + (1 | id)",
        {"causes": {1: "relapse", 2: "death"}},
        "count",
    ),
}
AGREEMENT = 1e-3


def _rows(name: str, multiple: int) -> pd.DataFrame:
    return bc.simulate.courses(multiple * TASKS[name][0], **TASKS[name][1], seed=1).data


def measure(name: str, multiple: int) -> list:
    """Return the rows, the seconds from the frame to a prediction with its interval, the peak GB, and its values."""
    _, _, terms, options, kind = TASKS[name]
    rows = _rows(name, multiple)
    started = time.perf_counter()
    fit = bc.MixtureTransformation(f"Surv(start, stop, status) ~ {terms}", rows, subject="id", **options).fit()
    predicted = converged(fit).predict({"trt": 0}, times=[3], kind=kind)
    return [len(rows), time.perf_counter() - started, peak_gb(), predicted["estimate"].tolist()]


def _survivals_seconds(ours: list[float]) -> float:
    require_r()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        _rows(STATES, 1).to_csv(path, index=False)
        seconds, *theirs = map(float, run_rscript(Path(__file__).with_suffix(".R"), path).split())
    if not np.allclose(ours[:2], theirs, rtol=0, atol=AGREEMENT):
        raise RuntimeError(f"survfit gives {theirs} for our {ours}, so the times cannot be compared.")
    return seconds


def tables() -> dict[str, pd.DataFrame]:
    """Return each task's time and memory at its size, and at ten times that."""
    found = []
    for name in TASKS:
        code = "import json; from benchmarks.courses import measure; print(json.dumps(measure({!r}, {})))"
        small, large = (in_fresh_process(code.format(name, multiple)) for multiple in (1, 10))
        found.append(
            {
                "task": name,
                "rows": f"{small[0]:,}",
                "seconds": f"{small[1]:.1f}",
                "survival (s)": f"{_survivals_seconds(small[3]):.1f}" if name == STATES else "",
                "at ten times": f"{large[1]:.1f}",
                "ratio": f"{large[1] / small[1]:.1f}",
                "GB at ten times": f"{large[2]:.2f}",
            }
        )
    return {"courses": pd.DataFrame(found)}
