"""Centres, smooths and coefficients that change with time in the joint model, each against a known truth."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayesclust as bc
from bayesclust.simulate import Simulated
from bayesclust.simulate._joint_centres import ASSOCIATION, BETA, GAMMA, fading, joint_centres, wave
from validation.common import VALUES, Runner
from validation.joint_markers import COVERAGE, LARGEST_BIAS

N_SUBJECTS = 300
# A posterior is one short chain, and has this share of a fit's runs.
SHORT_CHAIN = {"draws": 400, "tune": 150, "chains": 1, "cores": 1, "progress": False, "seed": 1}
POSTERIOR_SHARE = 0.15
NO_CENTRES = {"marker_sd": 0.0, "hazard_sd": 0.0}
# A smooth is judged by its rise from the wave's trough at 0.3 to its crests; a tv() term, at these times.
TROUGH = 0.3
CRESTS = np.array([0.1, 0.5, 0.9])
TIMES = np.array([0.25, 1.0, 3.0])
# The rows that are shares of the runs, and have no truth.
SHARE = "share"


@dataclass(frozen=True)
class Cell:
    """A model's `marker` and `hazard` terms, the simulator's `options`, and its `share` of the usual runs."""

    marker: str
    hazard: str
    options: Mapping[str, float] = field(default_factory=dict)
    share: float = 1.0


_CENTRES = "time + trt + x + (1 | centre / id)", "trt + x + value(y) + (1 + trt || centre)"
_SMOOTHS = "time + trt + s(x) + (1 | id)", "trt + s(x) + value(y)"
_IN_TIME = "time + trt + x + (1 | id)", "tv(trt) + x + tv(value(y))"
CELLS = {
    "ten centres": Cell(*_CENTRES, {"treatment_sd": 0.5}),
    "sds of zero": Cell(*_CENTRES, NO_CENTRES),
    "straight line": Cell(*_SMOOTHS, NO_CENTRES),
    "wave": Cell(*_SMOOTHS, NO_CENTRES | {"marker_wave": 2.0, "hazard_wave": 2.0}),
    "constant effects": Cell(*_IN_TIME, NO_CENTRES, share=0.5),
    "fading effects": Cell(*_IN_TIME, NO_CENTRES | {"early_treatment": -1.0, "early_association": 0.5}, share=0.5),
}


def model(cell: Cell, simulated: Simulated) -> Any:
    """Return the model that the data were simulated from."""
    survival = f"Surv(time, status) ~ {cell.hazard}"
    return bc.JointModel(
        f"y ~ {cell.marker}", simulated.visits, survival, simulated.data, visit_time="time", family="normal"
    )


def _named(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table whose one key, ``term``, has the group or the point in it."""
    keys = table.reindex(columns=["group", "at"])
    places = [
        f" [{group}]" if group == "centre" else "" if pd.isna(at) else f" at {at:g}" for group, at in keys.to_numpy()
    ]
    return table.assign(term=table["part"] + ": " + table["term"] + places).filter(["term", "truth", *VALUES])


def _true_curves(cell: Cell) -> pd.DataFrame:
    def option(name: str) -> float:
        return cell.options.get(name, 0.0)

    def rises(slope: float, height: float) -> np.ndarray:
        return slope * (CRESTS - TROUGH) + height * (wave(CRESTS) - wave(np.array(TROUGH)))

    curves = [
        ("longitudinal", "s(x)", CRESTS, rises(BETA["x"], option("marker_wave"))),
        ("survival", "s(x)", CRESTS, rises(GAMMA["x"], option("hazard_wave"))),
        ("survival", "tv(trt)", TIMES, GAMMA["trt"] + option("early_treatment") * fading(TIMES)),
        ("association", "tv(value(y))", TIMES, ASSOCIATION + option("early_association") * fading(TIMES)),
    ]
    rows = [(part, term, *point) for part, term, *points in curves if term in cell.hazard for point in zip(*points)]
    return pd.DataFrame(rows, columns=["part", "term", "at", "truth"])


def _shares(cell: Cell, *, is_fit: bool) -> list[str]:
    """Name what else a run records."""
    if "centre" in cell.hazard:
        tested = ["variance: sd(Intercept)", "frailty: sd(Intercept)", "frailty: sd(trt)"] if is_fit else []
        return [*(f"{name} is found above 0" for name in tested), "new centres within `predict_group`'s interval"]
    curves = _true_curves(cell).drop_duplicates(["part", "term"])
    null = "straight" if "s(x)" in cell.hazard else "constant"
    return [f"{part}: {term} is found not {null}" for part, term in zip(curves["part"], curves["term"])]


def _simulate(cell: Cell, is_fit: bool, seed: Any) -> Simulated:
    simulated = joint_centres(N_SUBJECTS, seed=seed, **cell.options)
    truth = simulated.truth
    is_kept = truth["term"].isin(cell.hazard.split(" + ")) | truth["term"].str.startswith("sd(")
    is_kept |= (truth["part"] == "longitudinal") & (truth["term"] == "trt")
    is_kept &= (truth["term"] != "sd(residual)") & ((truth["group"] != "centre") | ("centre" in cell.hazard))
    is_kept &= (truth["part"] != "longitudinal") | (truth["term"] == "trt")
    others = _shares(cell, is_fit=is_fit) + ([] if is_fit else ["runs with a divergence"])
    shares = pd.DataFrame({"term": [f"{SHARE}: {name}" for name in others], "truth": 0.0})
    tables = [_named(own) for own in (truth[is_kept], _true_curves(cell)) if len(own)]
    return replace(simulated, truth=pd.concat([*tables, shares], ignore_index=True))


def _estimates(cell: Cell, is_fit: bool, simulated: Simulated) -> pd.DataFrame:
    result = model(cell, simulated).fit() if is_fit else model(cell, simulated).sample(**SHORT_CHAIN)
    if is_fit and not result.converged:
        raise ArithmeticError("did not converge")
    tables = [result.summary()]
    if "centre" in cell.hazard:
        names = ["variance:sd(Intercept) [centre]", "frailty:sd(Intercept)", "frailty:sd(trt)"] if is_fit else []
        shares = [result.test(name)["p_value"].item() < 0.05 for name in names]
        ends = result.predict_group("trt")[["lower", "upper"]].to_numpy()[0]
        shares.append(np.diff(stats.norm.cdf(ends, GAMMA["trt"], cell.options.get("treatment_sd", 1e-9))).item())
    else:
        if "s(x)" in cell.hazard:
            tables.append(result.curve("x", at=CRESTS, reference=TROUGH))
        else:
            tables += [result.curve(name, at=TIMES) for name in ("trt", "value(y)")]
        shares = list(result.smooths()["p_value"] < 0.05)
    if not is_fit:
        shares.append(result.diagnostics["divergences"] > 0)
    terms = simulated.truth["term"]
    others = pd.DataFrame({"term": terms[terms.str.startswith(SHARE)], "estimate": np.array(shares, float)})
    return pd.concat([*map(_named, tables), others], ignore_index=True)


def _cells(method: str, row: pd.Series) -> dict[str, str]:
    """Return a row's figures, in bold where they miss their aim. The bias of a true zero is not a share."""
    if row["term"].startswith(SHARE):
        return {f"{method}: bias (MC error)": "", f"{method}: coverage, or share": f"{row['bias']:.1%}"}
    bias = f"{row['bias']:+.3f} ({row['bias_mcse']:.3f})"
    if row["truth"]:
        share = row["bias"] / row["truth"]
        bias = f"{share:+.1%} ({row['bias_mcse'] / abs(row['truth']):.1%})"
        bias = bias if abs(share) < LARGEST_BIAS else f"**{bias}**"
    coverage = f"{row['coverage']:.1%}"
    coverage = coverage if COVERAGE[0] <= round(row["coverage"], 3) <= COVERAGE[1] else f"**{coverage}**"
    # A posterior's interval for an sd never holds zero itself.
    is_judged = method == "fit" or row["truth"] != 0
    return {f"{method}: bias (MC error)": bias, f"{method}: coverage, or share": coverage if is_judged else ""}


def study(run: Runner, name: str, method: str) -> pd.DataFrame:
    """Return the table of one cell, by "fit" or "posterior"."""
    cell = CELLS[name]
    is_fit = method == "fit"
    methods = {method: partial(_estimates, cell, is_fit)}
    share = cell.share * (1.0 if is_fit else POSTERIOR_SHARE)
    return run(f"joint hierarchy, {name}, {method}", partial(_simulate, cell, is_fit), methods, share=share).table


def _table(run: Runner, name: str) -> pd.DataFrame:
    rows: dict[str, dict[str, str]] = {}
    counts = {"term": "runs (failed)"}
    for method in ("fit", "posterior"):
        table = study(run, name, method)
        for _, row in table.iterrows():
            term = row["term"].removeprefix(f"{SHARE}: ")
            truth = "" if row["term"].startswith(SHARE) else f"{row['truth']:.2f}"
            rows.setdefault(term, {"term": term, "truth": truth}).update(_cells(method, row))
        failed = table["failures"].max()
        counts[f"{method}: bias (MC error)"] = f"{(table['runs'] + table['failures']).max()} ({failed})"
    return pd.DataFrame([*rows.values(), counts])


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return a table for each cell."""
    return {name: _table(run, name) for name in CELLS}
