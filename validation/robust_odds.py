"""The robust odds paper's Tables 1, 2 and S.2 to S.4."""

import itertools
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from validation.common import Runner, against, averaged, predictor, published

LAWS = ["normal", "normal-mixture", "normal-beta", "uniform"]
SPOTS = np.linspace(0.1, 0.9, 5)


def _simulate(seed: int, **design: Any) -> Any:
    simulated = bc.simulate.robust_odds(seed=seed, **design)
    truth = simulated.truth[["term", "time", "truth"]].replace({"z": "beta", "s(x)": "alpha"})
    curve = {"term": "alpha over x", "time": 46.0, "at": SPOTS, "truth": 3 * np.sin(np.pi * SPOTS) * np.log(46 / 50)}
    return bc.simulate.Simulated(simulated.data, pd.concat([truth, pd.DataFrame(curve)]))


def _fit(model: Any, simulated: Any) -> pd.DataFrame:
    """Return beta, and alpha at 0.5 and over x. The paper's alpha holds the intercept wherever that is identified."""
    contrast = "event" in simulated.data
    # The paper gives no number of knots. Its variances lie between those of two and of four.
    smooth = f"s(x, knots=4, bounds={(-0.3, 1.3) if simulated.data['x'].min() < 0 else (0, 1)})"
    formula = f"Surv(time, status) ~ z + {smooth if model is bc.RobustOdds else 's(x)'}"
    fit = model(
        formula, simulated.data, cluster="id", times=simulated.times, event_type="event" if contrast else None
    ).fit(method="paper", se=None if model is bc.RobustOdds else "model")

    def at(x: float, z: int) -> tuple[list[dict[str, Any]], list[int]]:
        if contrast:
            return [{"x": x, "z": z, "event": event} for event in ("second", "first")], [1, -1]
        return [{"x": x, "z": z}, {"x": 0, "z": 0}], [1, -(model is bc.RobustOdds)]

    (high, signs), (low, _) = at(0.5, 1), at(0.5, 0)
    parts = [predictor(fit, high + low, signs + [-sign for sign in signs]).assign(term="beta")]
    parts.append(predictor(fit, low, signs).assign(term="alpha"))
    return pd.concat(parts + [predictor(fit, *at(x, 0)).assign(term="alpha over x", at=x) for x in SPOTS])


def _designs() -> list[tuple[int, int, str, float]]:
    """Return each design: whether it has two event types, whether it is dependent, its law, and its censoring."""
    kinds = list(itertools.product((0, 1), (0, 1)))
    censored = [(contrast, dependent, law, 0.7 if contrast else 0.4) for contrast, dependent in kinds for law in LAWS]
    uncensored = [(contrast, dependent, "normal", 0.0) for contrast, dependent in kinds]
    return censored + uncensored


def _cells(ours: pd.DataFrame, theirs: pd.DataFrame, pointwise: bool) -> dict[str, Any]:
    """Set one method's results beside the paper's: at time 46 if `pointwise`, and otherwise averaged."""
    cells: dict[str, Any] = {}
    terms = ["beta", "alpha"] if pointwise else ["beta", "alpha", "alpha over x"]
    for term in terms:
        own = ours[ours["term"] == term]
        figures = own.query("time == 46").iloc[0] if pointwise else averaged(own)
        # Where the paper has no row, this gives one of missing values.
        printed = theirs[theirs["term"] == term].reset_index().reindex([0]).iloc[0]
        for name, cell in against(figures, printed).items():
            if pointwise or name != "estimated":
                cells[f"{term} {name}"] = cell
    cells["failed"] = int(own["failures"].max())
    return cells


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the five tables."""
    methods = {"conditional-score": partial(_fit, bc.RobustOdds), "dpql": partial(_fit, bc.MixedOdds)}
    paper = published("robust_odds")
    rows_by_table: dict[str, list[dict[str, Any]]] = {}
    for contrast, dependent, law, censoring in _designs():
        design = {"contrast": bool(contrast), "dependent": bool(dependent), "effects": law, "censoring": censoring}
        # The paper states 1300 clusters for two event types at 70% censoring. Its Table S.4 states no size, and its
        # variances with two types are those of that design.
        simulator = partial(_simulate, n_clusters=1300 if contrast else 500, **design)
        study = run(f"robust {contrast} {dependent} {law} {censoring}", simulator, methods)
        same_design = paper.query("contrast == @contrast and dependent == @dependent and effects == @law")

        label = f"{law}, {'dependent' if dependent else 'independent'}"
        if not censoring:
            label = f"{'two types' if contrast else 'one type'}, {label}"
            in_tables = ["S.4"]
        elif contrast:
            in_tables = ["S.2", "S.3"]
        else:
            in_tables = ["1", "2"]

        for table, method in itertools.product(in_tables, methods):
            ours = study.table.query("method == @method")
            theirs = same_design.query("table == @table and method == @method")
            cells = _cells(ours, theirs, pointwise=table in ("2", "S.3"))
            rows_by_table.setdefault(f"robust {table}", []).append({"design": label, "method": method, **cells})
    return {name: pd.DataFrame(rows) for name, rows in rows_by_table.items()}
