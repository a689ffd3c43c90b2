"""The robust odds paper's Tables 1, 2 and S.2 to S.4."""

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
    ).fit(se=None if model is bc.RobustOdds else "model")

    def at(x: float, z: int) -> tuple[list[dict[str, Any]], list[int]]:
        if contrast:
            return [{"x": x, "z": z, "event": event} for event in ("second", "first")], [1, -1]
        return [{"x": x, "z": z}, {"x": 0, "z": 0}], [1, -(model is bc.RobustOdds)]

    (high, signs), (low, _) = at(0.5, 1), at(0.5, 0)
    parts = [predictor(fit, high + low, signs + [-sign for sign in signs]).assign(term="beta")]
    parts.append(predictor(fit, low, signs).assign(term="alpha"))
    return pd.concat(parts + [predictor(fit, *at(x, 0)).assign(term="alpha over x", at=x) for x in SPOTS])


def tables(run: Runner) -> dict[str, Any]:
    """Return the five tables."""
    methods = {"conditional-score": partial(_fit, bc.RobustOdds), "dpql": partial(_fit, bc.MixedOdds)}
    theirs, found = published("robust_odds"), {}
    cells = [(c, d, law, 0.7 if c else 0.4) for c in (0, 1) for d in (0, 1) for law in LAWS]
    for contrast, dependent, law, censoring in cells + [(c, d, "normal", 0.0) for c in (0, 1) for d in (0, 1)]:
        design = {"contrast": bool(contrast), "dependent": bool(dependent), "effects": law, "censoring": censoring}
        simulator = partial(_simulate, n_clusters=1300 if censoring == 0.7 else 500, **design)
        study = run(f"robust {contrast} {dependent} {law} {censoring}", simulator, methods)
        for table in ["S.4"] if not censoring else ["S.2", "S.3"] if contrast else ["1", "2"]:
            pointwise = table in ("2", "S.3")
            for method in methods:
                label = ("two types, " if contrast else "one type, ") * (
                    not censoring
                ) + f"{law}, {'dependent' if dependent else 'independent'}"
                row = {"design": label, "method": method}
                for term in ["beta", "alpha"] + ["alpha over x"] * (not pointwise):
                    ours = study.table.query("method == @method and term == @term")
                    match = theirs.query(
                        "table == @table and contrast == @contrast and dependent == @dependent and effects == @law and"
                        " method == @method and term == @term"
                    )
                    shown = against(
                        ours.query("time == 46").iloc[0] if pointwise else averaged(ours),
                        match.reset_index().reindex([0]).iloc[0],
                    )
                    row |= {f"{term} {name}": cell for name, cell in shown.items() if pointwise or name != "estimated"}
                found.setdefault(f"robust {table}", []).append(row | {"failed": int(ours["failures"].max())})
    return {name: pd.DataFrame(rows) for name, rows in found.items()}
