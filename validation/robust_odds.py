"""The robust odds paper's Tables 1, 2 and S.2 to S.4."""

from functools import partial
from typing import Any

import pandas as pd

import bayesclust as bc
from validation.common import Runner, against, averaged, predictor, published

LAWS = ["normal", "normal-mixture", "normal-beta", "uniform"]


def _simulate(seed: int, **design: Any) -> Any:
    simulated = bc.simulate.robust_odds(seed=seed, **design)
    truth = simulated.truth[["term", "time", "truth"]].replace({"z": "beta", "s(x)": "alpha"})
    return bc.simulate.Simulated(simulated.data, truth)


def _fit(model: Any, simulated: Any) -> pd.DataFrame:
    """Return beta and alpha(0.5). The paper's alpha holds the intercept wherever that is identified."""
    contrast = "event" in simulated.data
    smooth = "s(x, bounds=(-0.3, 1.3))" if simulated.data["x"].min() < 0 else "s(x, bounds=(0, 1))"
    formula = f"Surv(time, status) ~ z + {smooth if model is bc.RobustOdds else 's(x)'}"
    fit = model(
        formula, simulated.data, cluster="id", times=simulated.times, event_type="event" if contrast else None
    ).fit(se=None if model is bc.RobustOdds else "model")
    if contrast:
        rows = [{"x": 0.5, "z": z, "event": event} for z in (0, 1) for event in ("second", "first")]
        beta, alpha = predictor(fit, rows, [-1, 1, 1, -1]), predictor(fit, rows, [1, -1, 0, 0])
    else:
        rows = [{"x": 0.5, "z": 1}, {"x": 0.5, "z": 0}, {"x": 0, "z": 0}]
        beta, alpha = predictor(fit, rows, [1, -1, 0]), predictor(fit, rows, [0, 1, -(model is bc.RobustOdds)])
    return pd.concat([beta.assign(term="beta"), alpha.assign(term="alpha")])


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
                for term in ("beta", "alpha"):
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
