"""The odds models' plain `fit()`: under every kind of censoring, with few clusters, and in the Hausman test."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesclust as bc
from bayesclust.simulate import Simulated
from frequentist.arrays import Array
from frequentist.numerics.quadrature import normal_grid
from validation.common import Runner
from validation.designs import CENTRAL_TIME, Design, RowLaw, uniform_censoring
from validation.follow_up.targets import COVERAGE, LARGEST_BIAS

# A bias may also be this share of the estimates' standard deviation.
LARGEST_BIAS_IN_SE = 0.25
WIDEST = 1.15
TEST_LEVEL = 0.05
MODELS = {"RobustOdds": bc.RobustOdds, "MixedOdds": bc.MixedOdds}
ROBUST = ("RobustOdds",)
MIXED = ("MixedOdds",)


@dataclass(frozen=True)
class Cell:
    """One design, and the `terms` of the `models` fitted to it. Widths are held against the `valid` options' fits."""

    name: str
    simulate: Callable[..., Simulated]
    models: Sequence[str] = tuple(MODELS)
    terms: str = "z"
    time: float = CENTRAL_TIME
    valid: Mapping[str, Any] = field(default_factory=dict)
    share: float = 2.5


def _coin(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return rng.integers(0, 2, len(rows))


def _normal(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return rng.normal(size=len(rows))


def _in_three_clusters(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return (rows["id"] < 3).to_numpy(float)


def _within_three_clusters(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return _in_three_clusters(rng, rows) * _coin(rng, rows)


def _spread_in_few_clusters(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return np.where(rows["id"] < 4, 1.0, 0.05) * _for_each_cluster(rng.normal(size=len(rows)), rows)


def _by_cluster(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return (rows["id"] % 2).to_numpy(float)


def _for_each_cluster(values: Array, rows: pd.DataFrame) -> Array:
    return values[rows["id"]]


def _never(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return np.full(len(rows), np.inf)


def _nearly_shared(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return SHARED(rng, rows) + rng.uniform(0, 0.01, len(rows))


def _partly_shared(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    """The family's follow-up ends, unless a member drops out first."""
    return np.minimum(uniform_censoring(140, shared=True)(rng, rows), rng.exponential(110, len(rows)))


def _at_each_clusters_rate(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return rng.exponential(45, len(rows)) / _for_each_cluster(rng.gamma(1.0, size=len(rows)), rows)


def _by_z(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return rng.exponential(80, len(rows)) * np.exp(-1.5 * (rows["z"] - 0.5))


def _by_z_and_x(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return rng.exponential(80, len(rows)) * np.exp(0.5 - rows["z"] + 0.6 * rows["x"])


def _by_z_not_in_proportion(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    """One group drops out early, and the other is recruited late."""
    return np.where(rows["z"] == 1, rng.uniform(30, 70, len(rows)), 150 * rng.weibull(0.5, len(rows)))


def _shared_by_mean_z(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    mean = rows.groupby("id")["z"].transform("mean")
    return _for_each_cluster(rng.exponential(70, len(rows)), rows) * np.exp(-2 * (mean - 0.5))


def _longer_at_high_risk(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return rng.exponential(70, len(rows)) * np.exp(0.3 * rows["effect"])


def _in_fives(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return 5 * np.floor(_partly_shared(rng, rows) / 5)


INDEPENDENT = uniform_censoring(90)
SHARED = uniform_censoring(90, shared=True)
LIGHT = uniform_censoring(200)
# The robust paper's own terms. `hierarchy_odds.py` studies the penalised smooth.
UNPENALISED = "z + s(x, penalty=0)"


def _effects(sd: float, rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    return sd * rng.standard_normal(shape)


def _design(sizes: Sequence[int], censoring: RowLaw, z: RowLaw = _coin, sd: float = 1.0) -> Design:
    return Design(
        sizes=sizes,
        covariates={"z": z, "x": _normal},
        coefficients={"Intercept": -0.5, "z": 1.0},
        censoring=censoring,
        effects=partial(_effects, sd),
    )


def _simulated(design: Design, truth: Mapping[str, float], seed: int) -> Simulated:
    return Simulated(design.simulate(seed), pd.DataFrame({"term": list(truth), "truth": list(truth.values())}))


def _clusters(sizes: Sequence[int], censoring: RowLaw, z: RowLaw = _coin, sd: float = 1.0) -> Callable[..., Simulated]:
    return partial(_simulated, _design(sizes, censoring, z, sd), {"z": 1.0, "sd(Intercept)": sd})


def _rounded_up(seed: int) -> Simulated:
    simulated = _clusters(PAIRS, _in_fives)(seed)
    return replace(simulated, data=simulated.data.assign(time=5 * np.ceil(simulated.data["time"] / 5)))


def _effect_that_differs_by_centre(seed: int) -> Simulated:
    design = replace(_design([40] * 80, LIGHT, _within_three_clusters), random=("Intercept", "z"))
    return _simulated(replace(design, effects=partial(_effects, 0.7)), {"z": 1.0}, seed)


def _papers(n_clusters: int, censoring: float, seed: int) -> Simulated:
    simulated = bc.simulate.robust_odds(n_clusters, shift=1.5, censoring=censoring, times=[46], seed=seed)
    return replace(simulated, truth=simulated.truth.loc[simulated.truth["term"] == "z", ["term", "truth"]])


PAIRS = [2] * 900
AS_INDEPENDENT = {"censoring": "independent"}
AS_SHARED = {"censoring": "shared"}
CENSORING = [
    Cell("900 pairs, none censored", _clusters(PAIRS, _never), valid=AS_INDEPENDENT),
    Cell("900 pairs, censored independently", _clusters(PAIRS, INDEPENDENT), valid=AS_INDEPENDENT),
    Cell("900 pairs, censored together", _clusters(PAIRS, SHARED), valid=AS_SHARED),
    Cell("3,000 twins, censored 0.01 apart", _clusters([2] * 3000, _nearly_shared, sd=1.5), share=1.5),
    Cell("600 triples, censored partly together", _clusters([3] * 600, _partly_shared)),
    Cell("600 triples, each censored at its own rate", _clusters([3] * 600, _at_each_clusters_rate)),
    Cell("900 pairs, partly together, times in fives", _rounded_up),
    Cell("600 triples, censored by z", _clusters([3] * 600, _by_z)),
    Cell("600 triples, censored by z and x", _clusters([3] * 600, _by_z_and_x), terms="z + x"),
    Cell("600 triples, by z, hazards that cross", _clusters([3] * 600, _by_z_not_in_proportion)),
    Cell("900 pairs, together, by their mean z", _clusters(PAIRS, _shared_by_mean_z)),
    Cell("the robust paper's, 70% censored", partial(_papers, 500, 0.7), ROBUST, UNPENALISED, 46, AS_INDEPENDENT),
]
FEW = [
    Cell("the robust paper's, 50 clusters", partial(_papers, 50, 0.4), ROBUST, UNPENALISED, 46),
    Cell("50 triples, none censored", _clusters([3] * 50, _never), terms="z + x"),
    Cell("50 triples, censored", _clusters([3] * 50, LIGHT), terms="z + x"),
    Cell("100 pairs, censored partly together", _clusters([2] * 100, _partly_shared)),
    Cell("10 centres of 20", _clusters([20] * 10, LIGHT)),
    Cell("20 centres of 50, censored together", _clusters([50] * 20, uniform_censoring(150, shared=True))),
    Cell("30 centres of 60, censored independently", _clusters([60] * 30, INDEPENDENT, sd=0.7), share=1.0),
    Cell("30 centres of 60, followed longer at high risk", _clusters([60] * 30, _longer_at_high_risk), share=1.0),
    Cell("a trial of 20 centres of 30", _clusters([30] * 20, LIGHT, _by_cluster), MIXED),
    Cell("200 pairs and a family of 100", _clusters([2] * 200 + [100], LIGHT)),
    Cell("z is 1 in three of 80 centres", _clusters([20] * 80, LIGHT, _in_three_clusters), MIXED),
    Cell("z varies within three of 80 centres", _clusters([20] * 80, LIGHT, _within_three_clusters)),
    Cell("the same, with an effect that differs by centre", _effect_that_differs_by_centre, ROBUST),
    Cell("z is a number that four of 80 centres spread", _clusters([20] * 80, LIGHT, _spread_in_few_clusters), MIXED),
    Cell("10 centres of 400", _clusters([400] * 10, LIGHT), ROBUST, share=1.0),
]


def _fit(cell: Cell, model: str, options: Mapping[str, Any], simulated: Simulated) -> Any:
    formula = f"Surv(time, status) ~ {cell.terms}"
    return MODELS[model](formula, simulated.data, cluster="id", times=[cell.time]).fit(**options)


def _verdict(row: Any, width: float) -> str:
    allowed = max(LARGEST_BIAS / 100 * abs(row["truth"]), LARGEST_BIAS_IN_SE * np.sqrt(row["empirical_variance"]))
    is_met = {
        "bias": abs(row["bias"]) < allowed,
        "coverage": COVERAGE[0] <= round(100 * row["coverage"], 6) <= COVERAGE[1],
        "width": not width > WIDEST,
    }
    missed = [target for target, met in is_met.items() if not met]
    return f"**missed: {', '.join(missed)}**" if missed else "met"


def _cells(row: Any, width: float = np.nan) -> dict[str, Any]:
    return {
        "term": row["term"],
        "truth": f"{row['truth']:.2f}",
        "bias (MC error)": f"{row['bias']:+.3f} ({row['bias_mcse']:.3f})",
        "sd": f"{np.sqrt(row['empirical_variance']):.3f}",
        "coverage, %": f"{100 * row['coverage']:.1f}",
        "width": "" if np.isnan(width) else f"{width:.2f}",
        "runs": row["runs"],
        "failed": row["failures"],
        "target": _verdict(row, width),
    }


def _rows(run: Runner, cell: Cell) -> list[dict[str, Any]]:
    methods = {model: partial(_fit, cell, model, {}) for model in cell.models}
    if cell.valid:
        methods |= {f"{model}, told": partial(_fit, cell, model, cell.valid) for model in cell.models}
    study = run(f"plain odds {cell.name}", cell.simulate, methods, cell.share)
    widths = (
        study.estimates.eval("upper - lower").groupby([study.estimates["method"], study.estimates["term"]]).median()
    )
    rows = []
    for _, row in study.table[study.table["method"].isin(cell.models)].iterrows():
        model, term = row["method"], row["term"]
        width = widths[model, term] / widths.get((f"{model}, told", term), np.nan)
        rows.append({"design": cell.name, "model": model, **_cells(row, width)})
    return rows


def _true_null(design: Design, seed: int) -> Simulated:
    """The rate of rejection is given as 0, so that a study's "bias" is the rate itself."""
    return _simulated(design, {"rejects": 0.0}, seed)


def _rejects(terms: str, simulated: Simulated) -> pd.DataFrame:
    cell = Cell("", _true_null, terms=terms)
    p_value = bc.hausman(*(_fit(cell, model, {}, simulated) for model in MODELS)).table["p_value"]
    return pd.DataFrame({"term": "rejects", "estimate": (p_value < TEST_LEVEL).astype(float).where(p_value.notna())})


def _one_of_each(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return np.arange(len(rows)) % 2


HAUSMAN = {
    "900 pairs, none censored": (_design(PAIRS, _never), "z"),
    "900 pairs, censored independently": (_design(PAIRS, INDEPENDENT), "z"),
    "900 pairs, censored together": (_design(PAIRS, SHARED), "z"),
    "600 triples, censored by z and x": (_design([3] * 600, _by_z_and_x), "z + x"),
    "200 pairs, one of each treated": (_design([2] * 200, _partly_shared, _one_of_each), "z + x"),
    "50 triples": (_design([3] * 50, LIGHT), "z + x"),
    "15 centres of 20": (_design([20] * 15, LIGHT), "z + x"),
}


def _hausman_table(run: Runner) -> pd.DataFrame:
    rows = []
    for name, (design, terms) in HAUSMAN.items():
        methods = {"hausman": partial(_rejects, terms)}
        row = run(f"plain hausman {name}", partial(_true_null, design), methods, 2.5).table.iloc[0]
        rate = f"{100 * row['bias']:.1f} ({100 * row['bias_mcse']:.1f})"
        rows.append({"design": name, "rejects, % (MC error)": rate, "runs": row["runs"], "no test": row["failures"]})
    return pd.DataFrame(rows)


def _time_lost(z: float) -> float:
    """Return the area under the true marginal risk of `_design`, up to the central time."""
    nodes, weights = normal_grid(41, 6.0)
    times = (np.arange(2000) + 0.5) / 2000 * CENTRAL_TIME
    predictor = -0.5 + z + 3 * np.log(times / CENTRAL_TIME)
    return float((expit(predictor[:, None] + nodes) @ weights).mean() * CENTRAL_TIME)


def _areas(times: Sequence[float] | None, simulated: Simulated) -> pd.DataFrame:
    fit = bc.MixedOdds("Surv(time, status) ~ z", simulated.data, cluster="id", times=times).fit()
    return fit.contrast({"z": 1}, reference={"z": 0}, times=[CENTRAL_TIME], kind="time-lost").drop(columns="time")


def _area_table(run: Runner) -> pd.DataFrame:
    truth = {"time lost": _time_lost(1), "time lost difference": _time_lost(1) - _time_lost(0)}
    simulate = partial(_simulated, _design([2] * 300, LIGHT), truth)
    methods = {"the default eight": partial(_areas, None), "50 alone": partial(_areas, [CENTRAL_TIME])}
    table = run("plain odds areas", simulate, methods).table
    return pd.DataFrame([{"times": row["method"], **_cells(row)} for _, row in table.iterrows()]).drop(columns="width")


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the tables."""
    return {
        "censoring": pd.DataFrame([row for cell in CENSORING for row in _rows(run, cell)]),
        "few": pd.DataFrame([row for cell in FEW for row in _rows(run, cell)]).drop(columns="width"),
        "hausman": _hausman_table(run),
        "areas": _area_table(run),
    }
