"""Designs that the papers avoid, the two-stage estimator, and the Hausman test."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from validation import joint
from validation.common import Runner, plain_cells

ODDS_METHODS = {
    "conditional-score": bc.RobustOdds,
    "weighted-pairs": bc.RobustOdds,
    "dpql": bc.MixedOdds,
    "two-stage": bc.MixedOdds,
}
PAIRS = {"papers'": ("conditional-score", "dpql"), "consistent": ("weighted-pairs", "two-stage")}
ODDS_DESIGNS: dict[str, dict[str, Any]] = {
    "no censoring": {"censoring": 0.0},
    "40% censored": {},
    "70% censored": {"censoring": 0.7},
    "70% censored, shared times": {"censoring": 0.7, "shared_censoring": True},
    "40% censored, 50 clusters": {"n_clusters": 50},
    "40% censored, R depends on z": {"dependent": True},
}


def odds_fit(simulated: Any, method: str, terms: str = "z + s(x)", **options: Any) -> Any:
    """Fit one of the four odds methods."""
    return ODDS_METHODS[method](
        f"Surv(time, status) ~ {terms}", simulated.data, cluster="id", times=simulated.times
    ).fit(method=method, **options)


def _bootstrapped(method: str, simulated: Any) -> Any:
    return odds_fit(simulated, method).bootstrap(100, seed=0, progress=False)


def _joint_fit(method: str, simulated: Any) -> Any:
    return joint.model(simulated).fit(method=method)


def _test_data(seed: int, dependence: float, **design: Any) -> Any:
    """Simulate pairs whose z moves with the cluster effect by `dependence`; the true rejection rate is not known."""
    rng, n = np.random.default_rng(seed), 900
    effect = rng.standard_normal((n, 1))
    z = (rng.logistic(size=(n, 2)) < dependence * effect).astype(int)
    onset = 50 * np.exp((rng.logistic(size=(n, 2)) - design["beta"] * z - effect) / 3)
    censoring = design["end"] * rng.uniform(size=(n, 2))
    columns = {
        "id": np.repeat(np.arange(n), 2),
        "z": z,
        "time": np.minimum(onset, censoring),
        "status": onset <= censoring,
    }
    return bc.simulate.Simulated(
        pd.DataFrame({k: np.ravel(v) for k, v in columns.items()}),
        pd.DataFrame(
            {
                "term": [f"{name}, {kind}" for name in PAIRS for kind in ("joint", "classical")],
                "time": 50.0,
                "truth": 0.0,
            }
        ),
    )


def _rare_events(seed: int) -> Any:
    """Pairs with no effect of z, at a time when about a tenth have had the event and few are censored."""
    rng, cluster = np.random.default_rng(seed), np.arange(400) // 2
    onset = 50 * np.exp((rng.logistic(size=400) - rng.standard_normal(200)[cluster]) / 3)
    censoring = rng.uniform(0, 700, 400)
    data = pd.DataFrame(
        {"id": cluster, "z": np.arange(400) % 2, "time": np.minimum(onset, censoring), "status": onset <= censoring}
    )
    return bc.simulate.Simulated(
        data, pd.DataFrame({"term": ["z", "sd(Intercept)"], "time": 21.0, "truth": [0.0, 1.0]})
    )


def _rare_table(run: Runner) -> pd.DataFrame:
    fits: dict[str, dict[str, Any]] = {
        "dpql, se='model'": {"se": "model"},
        "dpql": {},
        "dpql, scale=1": {"scale": 1},
        "two-stage": {"method": "two-stage"},
    }
    methods = {name: partial(odds_fit, terms="z", **({"method": "dpql"} | options)) for name, options in fits.items()}
    table = run("rare events", _rare_events, methods).table
    return pd.DataFrame(
        [{"method": row["method"], "term": row["term"], **plain_cells(row)} for _, row in table.iterrows()]
    )


def _rejects(simulated: Any) -> pd.DataFrame:
    found = []
    for name, methods in PAIRS.items():
        fits = [odds_fit(simulated, method, "z") for method in methods]
        found += [
            bc.hausman(*fits, covariance=kind).table.assign(term=f"{name}, {kind}") for kind in ("joint", "classical")
        ]
    table = pd.concat(found)
    return table.assign(estimate=(table["p_value"] < 0.05).astype(float).where(table["p_value"].notna()))


def tables(run: Runner) -> dict[str, Any]:
    """Return the tables from which the manual's advice is drawn."""
    odds, two_stage, joints, tests = [], [], [], []
    for name, design in ODDS_DESIGNS.items():
        simulator = partial(bc.simulate.robust_odds, shift=1.5, times=[46], **design)
        table = run(
            f"strong {name}", simulator, {method: partial(odds_fit, method=method) for method in ODDS_METHODS}
        ).table
        odds += [
            {"design": name, "method": row["method"], **plain_cells(row)}
            for _, row in table.query("term == 'z'").iterrows()
        ]
    resampled = {
        f"{method}, bootstrap": partial(_bootstrapped, method) for method in ("conditional-score", "weighted-pairs")
    }
    table = run("strong bootstrap", partial(bc.simulate.robust_odds, shift=1.5, times=[46]), resampled, 0.5).table
    odds += [
        {"design": "40% censored", "method": row["method"], **plain_cells(row)}
        for _, row in table.query("term == 'z'").iterrows()
    ]

    for censoring in (0.39, 0.625):
        for by in ("event", "cluster"):
            simulator = partial(
                bc.simulate.mixed_odds, 900, setting="constant", censoring=censoring, censoring_by=by, times=[50]
            )
            methods = {method: partial(odds_fit, method=method, terms="z") for method in ("two-stage", "dpql")}
            table = run(f"two-stage {censoring} {by}", simulator, methods, 2.5).table
            rows = simulator(seed=0).data.eval("status == 0 and time < 50").mean()
            design = {"replaced": f"{rows:.0%}", "censoring": "shared" if by == "cluster" else "independent"}
            two_stage += [
                {**design, "method": row["method"], "term": row["term"], **plain_cells(row)}
                for _, row in table.query("term != 'Intercept'").iterrows()
            ]

    for spacing in (0.3, 0.05):
        simulator = partial(bc.simulate.joint, 400, spacing=spacing, association=1.0, effect_sd=1.5)
        table = run(
            f"joint strong {spacing}", simulator, {method: partial(_joint_fit, method) for method in ("mple", "em")}
        ).table
        shown = table[
            ((table["part"] == "longitudinal") & (table["term"] == "x1"))
            | table["part"].isin(["association", "variance"])
        ]
        joints += [
            {"spacing": spacing, "method": row["method"], "term": f"{row['part']} {row['term']}", **plain_cells(row)}
            for _, row in shown.iterrows()
        ]

    for dependence in (0.0, 0.5):
        for end in (1e9, 125.0, 62.0):
            simulator = partial(_test_data, dependence=dependence, beta=1.5, end=end)
            table = run(f"hausman {dependence} {end}", simulator, {"hausman": _rejects}).table
            rates = {
                row["term"]: f"{row['bias']:.3f}" + f" ({row['failures']} undefined)" * bool(row["failures"])
                for _, row in table.iterrows()
            }
            replaced = simulator(seed=0).data.eval("status == 0 and time < 50").mean()
            tests.append({"null": "false" if dependence else "true", "replaced": f"{replaced:.0%}", **rates})
    return {
        "strong odds": pd.DataFrame(odds),
        "rare events": _rare_table(run),
        "two-stage": pd.DataFrame(two_stage),
        "strong joint": pd.DataFrame(joints),
        "hausman": pd.DataFrame(tests),
    }
