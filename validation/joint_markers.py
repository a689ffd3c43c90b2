"""Several markers, two causes and late entry, each against a known truth."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from validation.common import Runner

CAUSES = {1: "death", 2: "transplant"}
LARGEST_BIAS = 0.05
COVERAGE = (0.92, 0.98)


def model(simulated: Any, family: list[str], **options: Any) -> Any:
    """Return the model that the data were simulated from."""
    names = [f"y{number + 1}" for number in range(len(family))]
    formulas = [f"{name} ~ time + x + ({'1 + time' if name == 'y1' else '1'} | id)" for name in names]
    survival = "Surv(time, status) ~ x + " + " + ".join(f"value({name})" for name in names)
    causes = CAUSES if simulated.data["status"].max() > 1 else None
    options = {"visit_time": "time", "family": family, "causes": causes, "entry": "entry"} | options
    return bc.JointModel(formulas, simulated.visits, survival, simulated.data, **options)


def _fit(simulated: Any, family: list[str], ties: str = "breslow", **options: Any) -> Any:
    return model(simulated, family, **options).fit(ties=ties)


def _in_whole_years(simulated: Any, ties: str) -> Any:
    """Record each death at the end of its year, in follow-up that ends at year 4."""
    people = simulated.data
    people = people.assign(time=np.ceil(people["time"].clip(upper=4)), status=people["status"] * (people["time"] <= 4))
    return _fit(bc.simulate.Simulated(people, simulated.truth, simulated.visits.query("time <= 4")), ["normal"], ties)


def _cells(row: pd.Series) -> dict[str, Any]:
    """Return a row's figures, in bold where they miss their aim."""
    bias = row["bias"] / abs(row["truth"])
    bias_cell = f"{bias:+.1%} ({row['bias_mcse'] / abs(row['truth']):.1%})"
    coverage_cell = f"{row['coverage']:.1%}"
    owners = [str(row[key]) for key in ("marker", "cause") if not pd.isna(row.get(key))]
    return {
        "part": row["part"],
        "term": f"`{row['term']}`" + (f" ({', '.join(owners)})" if owners else ""),
        "truth": f"{row['truth']:g}",
        "bias (MC error)": bias_cell if abs(bias) < LARGEST_BIAS else f"**{bias_cell}**",
        "coverage": coverage_cell
        if COVERAGE[0] <= round(row["coverage"], 3) <= COVERAGE[1]
        else f"**{coverage_cell}**",
        "failed": f"{row['failures']} of {row['runs'] + row['failures']}",
    }


def _two_markers(run: Runner) -> pd.DataFrame:
    family = ["normal", "poisson"]
    simulator = partial(bc.simulate.joint_markers, 600, family=family)
    study = run("two markers", simulator, {"em": partial(_fit, family=family)})
    return pd.DataFrame([_cells(row) for _, row in study.table.iterrows()])


def _families(run: Runner) -> pd.DataFrame:
    rows = []
    for name in ("negative-binomial", "t", "ordinal"):
        simulator = partial(bc.simulate.joint_markers, 400, family=[name], competing=False, late=0)
        table = run(f"family {name}", simulator, {"em": partial(_fit, family=[name])}).table
        rows += [{"family": name} | _cells(row) for _, row in table.iterrows()]
    return pd.DataFrame(rows)


def _whole_years(run: Runner) -> pd.DataFrame:
    simulator = partial(bc.simulate.joint_markers, 1000, family=["normal"], competing=False, late=0)
    methods = {ties: partial(_in_whole_years, ties=ties) for ties in ("breslow", "efron")}
    table = run("whole years", simulator, methods).table.query("part in ['survival', 'association']")
    return pd.DataFrame([{"ties": row["method"]} | _cells(row) for _, row in table.iterrows()])


def tables(run: Runner) -> dict[str, Any]:
    """Return the page's tables."""
    return {"two markers": _two_markers(run), "families": _families(run), "whole years": _whole_years(run)}
