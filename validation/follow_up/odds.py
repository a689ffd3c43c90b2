"""The odds models under competing risks, late entry, visits, weights, offsets and dependent censoring."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from bayesclust.simulate import Simulated
from validation.common import Runner
from validation.follow_up.targets import SHORT, verdict

TIMES = [50.0]
# About 2% of rows are then censored by 50.
LITTLE_DROPOUT = {"dropout": 0.0005}
LARGE_CLUSTERS = LITTLE_DROPOUT | {"n_clusters": 100, "cluster_size": 30}


@dataclass(frozen=True)
class Cell:
    """One `method` on one `design`: the simulator's options, the model's, a `share` of the runs, and the `fit`'s."""

    design: str
    method: str
    simulated: dict[str, Any]
    options: dict[str, Any] = field(default_factory=dict)
    share: float = 1.0
    fit: dict[str, Any] = field(default_factory=dict)


def _fits(design: str, **simulated: Any) -> list[Cell]:
    """Return all four methods. The papers' get little censoring, and DPQL large clusters or no cluster effect."""
    without_effect = simulated | LITTLE_DROPOUT | {"n_clusters": 600, "effect_sd": 0}
    cells = [
        Cell(design, "conditional-score", simulated | LITTLE_DROPOUT | {"n_clusters": 600}),
        Cell(design, "weighted-pairs", simulated | {"n_clusters": 600}),
        Cell(design, "two-stage", simulated | {"n_clusters": 600}),
        Cell(f"{design}; no cluster effect", "dpql", without_effect, {"random": None}),
    ]
    # Every large cluster has an onset, so all would have the same weight.
    return cells if "share_sampled" in simulated else [*cells, Cell(design, "dpql", simulated | LARGE_CLUSTERS)]


DEPENDENT = {"n_clusters": 1000, "dependent_censoring": True, "dropout": 0.007}
EVERYTHING = DEPENDENT | {"competing": True, "offset": True, "share_sampled": 0.25}
CONSISTENT = ("weighted-pairs", "two-stage")
FITS = [
    *_fits("competing death", competing=True),
    *_fits("weights", share_sampled=0.25),
    *_fits("offset", offset=True),
    *(Cell("dependent censoring", method, DEPENDENT) for method in CONSISTENT),
    *(Cell("all four together", method, EVERYTHING) for method in CONSISTENT),
]
CONTROLS = [
    Cell("none of these", "dpql", LARGE_CLUSTERS),
    *(
        Cell("dependent censoring, ignored", method, DEPENDENT, fit={"censoring": "independent"})
        for method in CONSISTENT
    ),
]
FOLLOWED = {"n_clusters": 200, "competing": True, "late_entry": True, "visit_gap": 1, "offset": True}
STRONG_FRAILTY = {"n_clusters": 200, "late_entry": True, "effect_sd": 2}
POSTERIORS = [
    Cell("competing death", "MixedOdds", {"n_clusters": 200, "competing": True}, share=0.25),
    Cell("late entry, strong frailty", "MixedOdds", STRONG_FRAILTY, share=0.25),
    Cell("yearly visits", "MixedOdds", {"n_clusters": 200, "visit_gap": 1}, share=0.25),
    Cell("offset", "MixedOdds", {"n_clusters": 200, "offset": True}, share=0.25),
    Cell("all four together", "RobustOdds", FOLLOWED, share=0.15),
]
# A bias that comes from too few clusters shrinks here. One that comes from a wrong likelihood does not.
MORE_CLUSTERS = [
    Cell("late entry, strong frailty; 800 clusters", "MixedOdds", STRONG_FRAILTY | {"n_clusters": 800}, share=0.5),
    Cell("all four together; 800 clusters", "RobustOdds", FOLLOWED | {"n_clusters": 800}, share=0.15),
]


def _estimate(cell: Cell, simulated: Simulated) -> Any:
    data = simulated.data
    response = "Interval(left, right, status)" if "left" in data else "Surv(time, status)"
    formula = f"{response} ~ z + x" + (" + offset(known)" if "known" in data else "")
    is_robust = cell.method in ("conditional-score", "weighted-pairs", "RobustOdds")
    model = (bc.RobustOdds if is_robust else bc.MixedOdds)(
        formula,
        data,
        cluster="id",
        times=TIMES,
        causes={1: "onset", 2: "death"} if cell.simulated.get("competing") else None,
        entry="entry" if "entry" in data else None,
        weights="weight" if "weight" in data else None,
        **cell.options,
    )
    # One short chain never passes the verdict, so a posterior is scored by its summary.
    return (
        model.sample(**SHORT).summary() if cell.method.endswith("Odds") else model.fit(method=cell.method, **cell.fit)
    )


def _rows(run: Runner, cell: Cell) -> list[dict[str, Any]]:
    simulator = partial(bc.simulate.clustered_onsets, times=TIMES, **cell.simulated)
    name = f"follow-up odds {cell.design} {cell.method}"
    rows = []
    for _, row in run(name, simulator, {cell.method: partial(_estimate, cell)}, cell.share).table.iterrows():
        bias = 100 * row["bias"] / row["truth"]
        coverage = 100 * row["coverage"]
        rows.append(
            {
                "design": cell.design,
                "method": cell.method,
                "term": row["term"],
                "runs": row["runs"],
                "failed": row["failures"],
                "bias, % (MC error)": f"{bias:+.1f} ({100 * row['bias_mcse'] / abs(row['truth']):.1f})",
                # The error is that of a true 95%, since an observed 100% would have none.
                "coverage, % (MC error)": f"{coverage:.1f} ({100 * np.sqrt(0.95 * 0.05 / row['runs']):.1f})",
                "target": verdict(bias, [round(coverage, 6)]),
            }
        )
    return rows


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the tables."""
    studies = {"fits": FITS, "controls": CONTROLS, "posteriors": POSTERIORS, "more clusters": MORE_CLUSTERS}
    return {name: pd.DataFrame([row for cell in cells for row in _rows(run, cell)]) for name, cells in studies.items()}
