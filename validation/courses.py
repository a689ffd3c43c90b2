"""Occupancy and mean counts under a shared frailty; and pooling, when what is missing depends on the outcome."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesclust as bc
from bayesclust.simulate import Simulated
from validation.common import Runner, solved

FRAILTY_SD = 0.8
TIME = 3.0
IMPUTATIONS = 10
# The share of the usual runs that a posterior has. Those on each state's clock are not sampled.
POSTERIOR_SHARE = 0.2
ILLNESS_DEATH = {"causes": {1: "ill", 2: "dead"}, "transitions": {"well": ["ill", "dead"], "ill": ["dead"]}}
RECURRENT = {"causes": {1: "relapse", 2: "death"}}
# The simulator's options, the model's, whether that is the joint model, and the share of the usual runs.
CELLS: dict[str, tuple[dict[str, Any], dict[str, Any], bool, float]] = {
    "Relapses and death": ({"recurrent": True}, RECURRENT, False, 1.0),
    "Illness and death": ({}, ILLNESS_DEATH, False, 2.0),
    "The same, on each state's clock": ({"clock": "state"}, ILLNESS_DEATH | {"clock": "state"}, False, 0.5),
    "Relapses and death, with a marker": ({"recurrent": True}, RECURRENT, True, 0.5),
    "Illness and death, with a marker": ({}, ILLNESS_DEATH, True, 0.5),
    "With a marker, on each state's clock": ({"clock": "state"}, ILLNESS_DEATH | {"clock": "state"}, True, 0.5),
}


def course(design: dict[str, Any], seed: int) -> Simulated:
    """Keep, of the true curves, only the values at `TIME`."""
    simulated = bc.simulate.courses(1000, frailty_sd=FRAILTY_SD, seed=seed, **design)
    truth = simulated.truth
    return Simulated(simulated.data, truth[truth["time"].fillna(TIME) == TIME], simulated.visits)


def of_course(options: dict[str, Any], is_joint: bool, is_posterior: bool, simulated: Simulated) -> pd.DataFrame:
    survival = "Surv(start, stop, status) ~ trt"
    if is_joint:
        formulas = ("y ~ year + (1 | id)", simulated.visits, survival, simulated.data)
        result = solved(bc.JointModel(*formulas, visit_time="year", family="normal", **options), is_posterior)
    else:
        model = bc.MixtureTransformation(f"{survival} + (1 | id)", simulated.data, subject="id", **options)
        result = solved(model, is_posterior)
    kinds = {"state": "occupancy"} if "transitions" in options else {"count": "count", "survival": "survival"}
    curves = [result.predict({"trt": 0}, times=[TIME], kind=kind).assign(term=term) for kind, term in kinds.items()]
    found = pd.concat([result.summary().query("term == 'trt'"), *curves], ignore_index=True)
    return found.drop(columns=["part", "landmark"], errors="ignore")


def incomplete(seed: int) -> Simulated:
    """Five hundred people. Half lack x, and those with an early event the most often."""
    rng = np.random.default_rng(seed)
    z = rng.integers(2, size=500)
    x = 0.5 * z + rng.normal(size=500)
    onset = rng.exponential(2 * np.exp(-0.5 * x + 0.5 * z))
    time = np.minimum(onset, rng.uniform(0.5, 3, 500))
    is_missing = rng.random(500) < expit(-1 + 2.5 * (onset == time) * (time < 1) + 0.5 * z)
    rows = pd.DataFrame({"time": time, "status": 1 * (onset == time), "x": np.where(is_missing, np.nan, x), "z": z})
    return Simulated(rows, pd.DataFrame({"term": ["x", "z", "risk"], "truth": [0.5, -0.5, -np.expm1(-0.5)]}))


def _imputed(rows: pd.DataFrame, predictors: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Draw x from its Bayesian linear regression on z and the outcome's predictors."""
    design = np.column_stack([np.ones(len(rows)), rows["z"], predictors, rows["z"] * predictors["cumulative_hazard"]])
    is_seen = rows["x"].notna().to_numpy()
    seen = design[is_seen]
    estimate, (squares,), *_ = np.linalg.lstsq(seen, rows["x"][is_seen])
    variance = squares / rng.chisquare(len(seen) - len(estimate))
    coefficients = rng.multivariate_normal(estimate, variance * np.linalg.inv(seen.T @ seen))
    return rows.fillna({"x": pd.Series(rng.normal(design @ coefficients, np.sqrt(variance)))})


def of_incomplete(pools: bool, simulated: Simulated) -> pd.DataFrame:
    model = bc.MixtureTransformation("Surv(time, status) ~ x + z", simulated.data)
    rng = np.random.default_rng(int(simulated.data["time"].sum() * 1e6))
    frames = (_imputed(simulated.data, model.imputation_predictors(), rng) for _ in range(IMPUTATIONS))
    result = bc.pool(model, frames, n_jobs=1, progress=False) if pools else model.fit()
    risk = result.predict({"x": 0, "z": 0}, times=[1]).drop(columns="time").assign(term="risk")
    return pd.concat([result.summary(), risk], ignore_index=True)


def _rows(label: dict[str, str], table: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {
            **{name: value or row[name] for name, value in label.items()},
            "value": ", ".join(filter(pd.notna, [row["term"], row.get("state"), row.get("cause")])),
            "truth": f"{row['truth']:.3g}",
            "bias (MC error)": f"{row['bias'] / row['truth']:+.1%} ({row['bias_mcse'] / abs(row['truth']):.1%})",
            "coverage": f"{row['coverage']:.3f}",
            "runs (failed)": f"{row['runs']:.0f} ({row['failures']:.0f})",
        }
        for row in table.to_dict("records")
    ]


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the tables of the courses' fits and posteriors, and that of pooling."""
    methods = {"pooled": partial(of_incomplete, True), "complete rows": partial(of_incomplete, False)}
    pooled = _rows({"method": ""}, run("pooling", incomplete, methods).table)
    courses = []
    posteriors = []
    for name, (design, options, is_joint, share) in CELLS.items():
        study = run(
            f"courses {name}", partial(course, design), {"fit": partial(of_course, options, is_joint, False)}, share
        )
        courses += _rows({"design": name}, study.table)
        if "clock" not in design:
            methods = {"posterior": partial(of_course, options, is_joint, True)}
            study = run(f"courses posterior {name}", partial(course, design), methods, POSTERIOR_SHARE)
            posteriors += _rows({"design": name}, study.table)
    return {"courses": pd.DataFrame(courses), "posteriors": pd.DataFrame(posteriors), "pooling": pd.DataFrame(pooled)}
