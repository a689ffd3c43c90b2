"""Single tasks, on one core."""

import statistics
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from benchmarks.common import converged, in_fresh_process, median_seconds
from validation import joint

IMPORT = "import time; started = time.perf_counter(); import bayesclust; print(time.perf_counter() - started)"


def _pbc(random: str) -> Any:
    model = bc.JointModel(
        f"log_bili ~ time + trt + ({random} | id)",
        bc.datasets.pbcseq(),
        "Surv(time, status) ~ trt + age",
        bc.datasets.pbc(),
        visit_time="time",
        family="normal",
    )
    return converged(model.fit(method="em")).summary()


def _odds(rows: pd.DataFrame, times: Any, method: str | None = None) -> Any:
    return converged(bc.RobustOdds("Surv(time, status) ~ z + s(x)", rows, cluster="id", times=times).fit(method=method))


def tables() -> dict[str, Any]:
    """Return the table of tasks."""
    paper, large = (
        bc.simulate.robust_odds(seed=1).data,
        bc.simulate.robust_odds(200, cluster_size=50, censoring=0.63, seed=1).data,
    )
    replaced = _odds(large, [46]).by_time["replaced"].item()
    centres = bc.simulate.clustered_onsets(45, cluster_size=1000, seed=1).data

    def resampled(method: str | None) -> Any:
        return _odds(paper, np.linspace(40, 50, 18), method).bootstrap(100, seed=1, progress=False)

    def in_centres(kind: Any) -> Any:
        return converged(kind("Surv(time, status) ~ z + x", centres, cluster="id", times=[50]).fit())

    timed = [
        ("RobustOdds: 500 clusters, 18 times, 100 bootstrap replicates", partial(resampled, None)),
        ("The same, by the paper's method", partial(resampled, "paper")),
        (f"RobustOdds: 200 clusters of 50, {replaced:.0%} censored, one time", lambda: _odds(large, [46])),
        ("The same, by the paper's method", lambda: _odds(large, [46], "paper")),
        ("RobustOdds: 45 centres of 1,000, one time", partial(in_centres, bc.RobustOdds)),
        ("MixedOdds: the same", partial(in_centres, bc.MixedOdds)),
        ("JointModel by EM: bilirubin, random intercept", lambda: _pbc("1")),
        ("JointModel by EM: bilirubin, random slope", lambda: _pbc("1 + time")),
    ]
    rows = [(task, f"{median_seconds(work):.2f}") for task, work in timed]
    for n, spacing in ((400, 0.3), (400, 0.03)):
        model = joint.model(bc.simulate.joint(n, spacing=spacing, seed=1))
        mple, em = (median_seconds(partial(model.fit, method=method), 7) for method in ("mple", "em"))
        task = f"JointModel: MPLE and EM with errors, {n} subjects, visits every {spacing}"
        rows.append((task, f"{mple:.3f}, {em:.3f}"))
    rows.append(("`import bayesclust`", f"{statistics.median(in_fresh_process(IMPORT) for _ in range(3)):.2f}"))
    return {"tasks": pd.DataFrame(rows, columns=["task", "seconds"])}
