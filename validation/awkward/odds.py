"""The odds models on unequal clusters, under separation, and where size or the clock is informative."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import bayesclust as bc
from bayesclust.results.base import Result
from bayesclust.simulate import Simulated
from frequentist.arrays import Array
from validation.awkward.rule import Awkward, table
from validation.common import Runner
from validation.designs import CENTRAL_TIME, Design, RowLaw, uniform_censoring

EVERY_TERM = {"Intercept": 0.0, "z": 1.0, "sd(Intercept)": 1.0}
YEAR = 5
MANY_PAIRS = [2] * 200


def _coin(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return rng.integers(0, 2, len(rows))


def _by_cluster(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return (rows["id"] % 2).to_numpy(float)


def _never(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return np.full(len(rows), np.inf)


def _design(sizes: Sequence[int], censoring: RowLaw = _never, z: RowLaw = _coin, effect: float = 1.0) -> Design:
    return Design(sizes=sizes, covariates={"z": z}, coefficients={"Intercept": 0.0, "z": effect}, censoring=censoring)


def _simulated(rows: pd.DataFrame, truth: Mapping[str, float]) -> Simulated:
    return Simulated(rows, pd.DataFrame({"term": list(truth), "truth": list(truth.values())}))


def _from_design(design: Design, truth: Mapping[str, float], seed: int) -> Simulated:
    return _simulated(design.simulate(seed), truth)


def _lognormal_sizes(n_clusters: int, censoring: RowLaw, truth: Mapping[str, float], seed: int) -> Simulated:
    rng = np.random.default_rng(seed)
    sizes = np.clip(rng.lognormal(2, 1.3, n_clusters), 1, 300).astype(int)
    return _from_design(_design(sizes.tolist(), censoring), truth, int(rng.integers(2**32)))


def _informative_sizes(strength: float, truth: Mapping[str, float], seed: int) -> Simulated:
    rng = np.random.default_rng(seed)
    effects = rng.normal(size=(400, 1))
    sizes = 1 + rng.poisson(np.exp(0.7 + strength * effects[:, 0]))
    design = replace(_design(sizes.tolist()), effects=lambda rng, shape: effects)
    return _from_design(design, truth, int(rng.integers(2**32)))


def _whole_years(censoring_rounded: Callable[[Array], Array], truth: Mapping[str, float], seed: int) -> Simulated:
    """Round events up to a whole `YEAR`, and censorings as given. Rounded down, they end follow-up there."""
    rng = np.random.default_rng(seed)
    rows = _design([3] * 400).simulate(int(rng.integers(2**32)))
    censoring = rng.exponential(2 * CENTRAL_TIME, len(rows))
    recorded_censoring = YEAR * censoring_rounded(censoring / YEAR)
    status = rows["time"] <= np.minimum(censoring, recorded_censoring)
    time = np.where(status, YEAR * np.ceil(rows["time"] / YEAR), recorded_censoring)
    return _simulated(rows.assign(time=time, status=status), truth)


def _papers_design(seed: int) -> Simulated:
    simulated = bc.simulate.robust_odds(times=[46], seed=seed)
    return replace(simulated, truth=simulated.truth.loc[simulated.truth["term"] == "z", ["term", "truth"]])


def _fit(method: str, simulated: Simulated, terms: str = "z", time: float = CENTRAL_TIME) -> Result:
    name, _, penalty = method.partition(", ")
    formula = f"Surv(time, status) ~ {terms}"
    if name in ("dpql", "two-stage"):
        return bc.MixedOdds(formula, simulated.data, cluster="id", times=[time]).fit(method=name)
    model = bc.RobustOdds(formula, simulated.data, cluster="id", times=[time])
    return model.fit(method=name, firth=True if penalty else None)


def _methods(*names: str, terms: str = "z", time: float = CENTRAL_TIME) -> dict[str, Callable[[Simulated], Result]]:
    return {name: partial(_fit, name, terms=terms, time=time) for name in names}


Z_ONLY = {"z": 1.0}
CONSISTENT = _methods("weighted-pairs", "two-stage")
CONDITIONAL = _methods("conditional-score", "weighted-pairs")
TWO_STAGE = _methods("two-stage")
FIRTH = _methods("conditional-score, Firth", "weighted-pairs")
LIGHT = uniform_censoring(4 * CENTRAL_TIME)
SHARED = uniform_censoring(3 * CENTRAL_TIME, shared=True)


def _row(
    name: str,
    simulate: Callable[..., Simulated],
    methods: Mapping[str, Callable[[Simulated], Result]],
    clean: bool = False,
) -> Awkward:
    return Awkward(name=name, simulate=simulate, methods=methods, meets_assumptions=clean, share=0.5)


def _fixed(design: Design, truth: Mapping[str, float] = Z_ONLY) -> Callable[..., Simulated]:
    return partial(_from_design, design, truth)


DESIGNS = [
    _row("the paper's", _papers_design, _methods("weighted-pairs", terms="z + s(x, penalty=0)", time=46), clean=True),
    _row("200 pairs and one of 100", _fixed(_design([*MANY_PAIRS, 100])), CONDITIONAL, clean=True),
    _row("200 pairs and one of 100", _fixed(_design([*MANY_PAIRS, 100]), EVERY_TERM), TWO_STAGE, clean=True),
    _row("200 pairs and one of 30", _fixed(_design([*MANY_PAIRS, 30])), _methods("weighted-pairs"), clean=True),
    _row(
        "200 pairs and one of 500, censored together",
        _fixed(_design([*MANY_PAIRS, 500], SHARED)),
        _methods("weighted-pairs"),
        clean=True,
    ),
    _row(
        "200 pairs and one of 500, censored together",
        _fixed(_design([*MANY_PAIRS, 500], SHARED), EVERY_TERM),
        TWO_STAGE,
        clean=True,
    ),
    _row("100 lognormal sizes", partial(_lognormal_sizes, 100, _never, Z_ONLY), _methods("weighted-pairs"), clean=True),
    _row("40 lognormal sizes, censored", partial(_lognormal_sizes, 40, LIGHT, EVERY_TERM), TWO_STAGE, clean=True),
    _row("10 clusters of 20", _fixed(_design([20] * 10, LIGHT)), CONSISTENT, clean=True),
    _row(
        "a trial of 8 clusters of 30",
        _fixed(_design([30] * 8, z=_by_cluster), EVERY_TERM),
        _methods("dpql", "two-stage"),
        clean=True,
    ),
    _row("60 pairs, often separated", _fixed(_design([2] * 60, effect=3.0), {"z": 3.0}), FIRTH, clean=True),
    _row(
        "60 triples, censored, often separated",
        _fixed(_design([3] * 60, LIGHT, effect=4.0), {"z": 4.0}),
        _methods("weighted-pairs", "conditional-score, Firth"),
        clean=True,
    ),
    _row("informative size", partial(_informative_sizes, 0.6, EVERY_TERM), TWO_STAGE),
    _row("weakly informative size", partial(_informative_sizes, 0.12, {"Intercept": 0.0}), TWO_STAGE),
    _row("whole years, censorings rounded down", partial(_whole_years, np.floor, {"z": 1.0}), CONSISTENT, clean=True),
    _row("whole years, censorings rounded up", partial(_whole_years, np.ceil, {"Intercept": 0.0, "z": 1.0}), TWO_STAGE),
]


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the table of these designs."""
    return {"awkward odds": table(run, DESIGNS)}
