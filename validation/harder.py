"""Designs that the papers avoid, the two-stage estimator, and the Hausman test."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from bayesclust.simulate import Simulated
from validation import joint
from validation.common import Runner, plain_cells
from validation.designs import Design, uniform_censoring

ODDS_METHODS = {
    "conditional-score": bc.RobustOdds,
    "weighted-pairs": bc.RobustOdds,
    "dpql": bc.MixedOdds,
    "two-stage": bc.MixedOdds,
}
ODDS_DESIGNS: dict[str, dict[str, Any]] = {
    "no censoring": {"censoring": 0.0},
    "40% censored": {},
    "70% censored": {"censoring": 0.7},
    "70% censored, shared times": {"censoring": 0.7, "shared_censoring": True},
    "40% censored, 50 clusters": {"n_clusters": 50},
    "40% censored, R depends on z": {"dependent": True},
}
# The two fits that each Hausman test compares, and its two kinds of covariance.
PAIRS = {"papers'": ("conditional-score", "dpql"), "consistent": ("weighted-pairs", "two-stage")}
COVARIANCES = ("joint", "classical")
TEST_LEVEL = 0.05


def odds_fit(simulated: Simulated, method: str, terms: str = "z + s(x)", **options: Any) -> Any:
    """Fit one of the four odds methods. Weighted pairs take the paper's own splines, as the conditional score does."""
    if method == "weighted-pairs":
        terms = terms.replace("s(x)", "s(x, penalty=0)")
    model = ODDS_METHODS[method](f"Surv(time, status) ~ {terms}", simulated.data, cluster="id", times=simulated.times)
    return model.fit(method=method, **options)


def _bootstrapped(method: str, simulated: Simulated) -> Any:
    return odds_fit(simulated, method).bootstrap(100, seed=0, progress=False)


def _joint_fit(method: str, simulated: Simulated) -> Any:
    return joint.model(simulated).fit(method=method)


def _share_replaced(simulated: Simulated) -> str:
    """Return the share of rows that are censored before time 50, as a percentage."""
    share = simulated.data.eval("status == 0 and time < 50").mean()
    return f"{share:.0%}"


def _strong_odds_table(run: Runner) -> pd.DataFrame:
    """Return all four methods on the robust odds paper's design, with an effect of z that is far from zero."""
    strong_effect = partial(bc.simulate.robust_odds, shift=1.5, times=[46])
    fits = {method: partial(odds_fit, method=method) for method in ODDS_METHODS}
    bootstraps = {
        f"{method}, bootstrap": partial(_bootstrapped, method) for method in ("conditional-score", "weighted-pairs")
    }
    studies = []
    for name, design in ODDS_DESIGNS.items():
        studies.append((name, run(f"strong {name}", partial(strong_effect, **design), fits)))
    studies.append(("40% censored", run("strong bootstrap", strong_effect, bootstraps, share=0.5)))

    rows = []
    for name, study in studies:
        for _, row in study.table.query("term == 'z'").iterrows():
            rows.append({"design": name, "method": row["method"], **plain_cells(row)})
    return pd.DataFrame(rows)


def _rare_events(seed: int) -> Simulated:
    """Pairs with no effect of z, at a time when about a tenth have had the event and few are censored."""
    design = Design(
        sizes=[2] * 200,
        covariates={"z": lambda rng, rows: np.arange(len(rows)) % 2},
        coefficients={"Intercept": 0.0},
        censoring=uniform_censoring(700),
        draw_order=("errors", "effects", "covariates"),
    )
    truth = pd.DataFrame({"term": ["z", "sd(Intercept)"], "time": 21.0, "truth": [0.0, 1.0]})
    return Simulated(design.simulate(seed), truth)


def _rare_table(run: Runner) -> pd.DataFrame:
    methods = {
        "dpql, se='model'": partial(odds_fit, terms="z", method="dpql", se="model"),
        "dpql": partial(odds_fit, terms="z", method="dpql"),
        "dpql, scale=1": partial(odds_fit, terms="z", method="dpql", scale=1),
        "two-stage": partial(odds_fit, terms="z", method="two-stage"),
    }
    table = run("rare events", _rare_events, methods).table
    rows = [{"method": row["method"], "term": row["term"], **plain_cells(row)} for _, row in table.iterrows()]
    return pd.DataFrame(rows)


def _two_stage_table(run: Runner) -> pd.DataFrame:
    methods = {method: partial(odds_fit, method=method, terms="z") for method in ("two-stage", "dpql")}
    rows = []
    for censoring in (0.39, 0.625):
        for by, kind in (("event", "independent"), ("cluster", "shared")):
            simulator = partial(
                bc.simulate.mixed_odds, 900, setting="constant", censoring=censoring, censoring_by=by, times=[50]
            )
            table = run(f"two-stage {censoring} {by}", simulator, methods, share=2.5).table
            design = {"replaced": _share_replaced(simulator(seed=0)), "censoring": kind}
            for _, row in table.query("term != 'Intercept'").iterrows():
                rows.append({**design, "method": row["method"], "term": row["term"], **plain_cells(row)})
    return pd.DataFrame(rows)


def _strong_joint_table(run: Runner) -> pd.DataFrame:
    methods = {method: partial(_joint_fit, method) for method in ("mple", "em")}
    rows = []
    for spacing in (0.3, 0.05):
        simulator = partial(bc.simulate.joint, 400, spacing=spacing, association=1.0, effect_sd=1.5)
        table = run(f"joint strong {spacing}", simulator, methods).table
        shown = table.query("(part == 'longitudinal' and term == 'x1') or part in ['association', 'variance']")
        for _, row in shown.iterrows():
            term = f"{row['part']} {row['term']}"
            rows.append({"spacing": spacing, "method": row["method"], "term": term, **plain_cells(row)})
    return pd.DataFrame(rows)


def _test_data(seed: int, dependence: float, beta: float, end: float) -> Simulated:
    """Simulate pairs whose z moves with the cluster effect by `dependence`, with censoring up to `end`.

    The true rejection rate is not known. It is given as 0, so that a study's "bias" is the rate itself.
    """

    def draw_z(rng: np.random.Generator, rows: pd.DataFrame) -> pd.Series:
        return (rng.logistic(size=len(rows)) < dependence * rows["effect"]).astype(int)

    design = Design(
        sizes=[2] * 900,
        covariates={"z": draw_z},
        coefficients={"z": beta, "Intercept": 0.0},
        censoring=uniform_censoring(end),
    )
    tests = [f"{name}, {covariance}" for name in PAIRS for covariance in COVARIANCES]
    return Simulated(design.simulate(seed), pd.DataFrame({"term": tests, "time": 50.0, "truth": 0.0}))


def _rejects(simulated: Simulated) -> pd.DataFrame:
    """Return each Hausman test's verdict as its estimate: 1 if it rejects, and missing if it is undefined."""
    tests = []
    for name, methods in PAIRS.items():
        fits = [odds_fit(simulated, method, "z") for method in methods]
        for covariance in COVARIANCES:
            test = bc.hausman(*fits, covariance=covariance)
            tests.append(test.table.assign(term=f"{name}, {covariance}"))
    table = pd.concat(tests)
    rejected = (table["p_value"] < TEST_LEVEL).astype(float)
    return table.assign(estimate=rejected.where(table["p_value"].notna()))


def _hausman_table(run: Runner) -> pd.DataFrame:
    rows = []
    for dependence in (0.0, 0.5):
        for end in (1e9, 125.0, 62.0):
            simulator = partial(_test_data, dependence=dependence, beta=1.5, end=end)
            table = run(f"hausman {dependence} {end}", simulator, {"hausman": _rejects}).table
            cells = {"null": "false" if dependence else "true", "replaced": _share_replaced(simulator(seed=0))}
            for _, test in table.iterrows():
                cells[test["term"]] = f"{test['bias']:.3f}"
                if test["failures"]:
                    cells[test["term"]] += f" ({test['failures']} undefined)"
            rows.append(cells)
    return pd.DataFrame(rows)


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the tables from which the manual's advice is drawn."""
    return {
        "strong odds": _strong_odds_table(run),
        "rare events": _rare_table(run),
        "two-stage": _two_stage_table(run),
        "strong joint": _strong_joint_table(run),
        "hausman": _hausman_table(run),
    }
