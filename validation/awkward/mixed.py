"""MixedOdds: penalised smooths, DPQL in clusters that hold little information, and standard deviations."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

import bayesclust as bc
from bayesclust.odds.fit.result import OddsFit
from bayesclust.results.base import Result
from bayesclust.simulate import Simulated
from frequentist.arrays import Array
from validation.awkward.rule import Awkward, table
from validation.common import Runner
from validation.designs import CENTRAL_TIME, Design, uniform_censoring

# Follow-up this long censors nobody.
ENDLESS = 1e12
CURVE_POINTS = [0.25, 0.5]
CURVE_REFERENCE = 0.75


def _binary(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return rng.integers(2, size=len(rows))


def _normal(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return rng.normal(size=len(rows))


def _uniform(rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return rng.uniform(size=len(rows))


def _effects(sds: Sequence[float], rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    return rng.standard_normal(shape) * sds


def _clusters(
    n_clusters: int, size: int, sds: Mapping[str, float], intercept: float, end: float, seed: int
) -> Simulated:
    """Simulate an effect of 1 for z, which is normal if it has a random slope, and else binary."""
    design = Design(
        sizes=[size] * n_clusters,
        covariates={"z": _normal if "z" in sds else _binary},
        coefficients={"Intercept": intercept, "z": 1.0},
        censoring=uniform_censoring(end),
        random=list(sds),
        effects=partial(_effects, list(sds.values())),
    )
    truth = {"z": 1.0} | {f"sd({term})": sd for term, sd in sds.items()}
    return Simulated(design.simulate(seed), pd.DataFrame({"term": list(truth), "truth": list(truth.values())}))


def _fit(terms: str, random: str, times: Sequence[float], method: str, simulated: Simulated) -> Result:
    model = bc.MixedOdds(f"Surv(time, status) ~ {terms}", simulated.data, cluster="id", random=random, times=times)
    return model.fit(method=method)


def _at_central_time(result: Result) -> pd.DataFrame:
    assert isinstance(result, OddsFit)
    return result.summary(times=[CENTRAL_TIME])


def _linear(
    name: str,
    n_clusters: int,
    size: int,
    sds: Mapping[str, float],
    *,
    intercept: float = -0.5,
    end: float = ENDLESS,
    times: Sequence[float] = (CENTRAL_TIME,),
    methods: Sequence[str] = ("dpql", "two-stage"),
    meets_assumptions: bool = False,
    share: float = 1.0,
) -> Awkward:
    random = "~ 1 + z" if "z" in sds else "~ 1"
    return Awkward(
        name=name,
        simulate=partial(_clusters, n_clusters, size, sds, intercept, end),
        methods={method: partial(_fit, "z", random, times, method) for method in methods},
        meets_assumptions=meets_assumptions,
        estimates=_at_central_time,
        share=share,
    )


def _wave(x: Array) -> Array:
    return 0.3 * np.sin(2 * np.pi * x)


def _bump(x: Array) -> Array:
    return 0.7 * np.exp(-(((x - 0.5) / 0.12) ** 2))


def _curve_of(curve: Callable[[Array], Array], rng: np.random.Generator, rows: pd.DataFrame) -> Array:
    return curve(rows["x"].to_numpy())


def _curved(curve: Callable[[Array], Array], seed: int) -> Simulated:
    """Simulate 80 clusters of 10, with a curve in x that is faint enough to be taken for a line."""
    design = Design(
        sizes=[10] * 80,
        covariates={"x": _uniform, "curve": partial(_curve_of, curve)},
        coefficients={"Intercept": 0.0, "curve": 1.0},
        censoring=uniform_censoring(ENDLESS),
        effects=partial(_effects, [0.5]),
    )
    truth = curve(np.array(CURVE_POINTS)) - curve(np.array(CURVE_REFERENCE))
    return Simulated(design.simulate(seed), pd.DataFrame({"term": "s(x)", "at": CURVE_POINTS, "truth": truth}))


def _curve_estimates(result: Result) -> pd.DataFrame:
    assert isinstance(result, OddsFit)
    return result.curve("x", at=CURVE_POINTS, reference=CURVE_REFERENCE)


def _smooth(name: str, curve: Callable[[Array], Array]) -> Awkward:
    return Awkward(
        name=name,
        simulate=partial(_curved, curve),
        methods={method: partial(_fit, "s(x)", "~ 1", [CENTRAL_TIME], method) for method in ("dpql", "two-stage")},
        meets_assumptions=True,
        estimates=_curve_estimates,
        share=0.5,
    )


def _papers_data(seed: int) -> Simulated:
    """Simulate the paper's setting A at its first time, and keep the truth of sin(5 pi x)."""
    simulated = bc.simulate.mixed_odds(times=[40], seed=seed)
    return Simulated(simulated.data, simulated.truth.query("term == 's(x)' and event_type == 'first' and study == 2"))


def _papers_fit(method: str, simulated: Simulated) -> Result:
    cells = {"cluster": "id", "study": "study", "event_type": "event"}
    return bc.MixedOdds("Surv(time, status) ~ z + s(x)", simulated.data, times=[40], **cells).fit(method=method)


def _papers_estimates(result: Result) -> pd.DataFrame:
    assert isinstance(result, OddsFit)
    return result.curve("x", at=[0.5], reference=0.0)


DESIGNS = [
    Awkward(
        name="the paper's setting A",
        simulate=_papers_data,
        methods={method: partial(_papers_fit, method) for method in ("dpql", "two-stage")},
        meets_assumptions=True,
        estimates=_papers_estimates,
        share=0.5,
    ),
    _smooth("a faint wave", _wave),
    _smooth("a narrow bump", _bump),
    _linear("1000 pairs", 1000, 2, {"Intercept": 1.0}, share=0.5),
    _linear("150 pairs", 150, 2, {"Intercept": 1.0}),
    _linear("200 pairs, sd 1.4, censored", 200, 2, {"Intercept": 1.4}, end=200, methods=["two-stage"]),
    _linear("300 threes, 5% replaced", 300, 3, {"Intercept": 1.0}, intercept=-2, end=900, methods=["dpql"], share=0.5),
    _linear("200 tens, rare events", 200, 10, {"Intercept": 1.0}, intercept=-3.5, methods=["dpql"], share=0.5),
    _linear("300 pairs, no cluster effect", 300, 2, {"Intercept": 0.0}, meets_assumptions=True),
    _linear("40 clusters of 25", 40, 25, {"Intercept": 0.7}, methods=["dpql"], meets_assumptions=True),
    _linear(
        "between fitted times", 100, 4, {"Intercept": 1.0}, end=300, times=[40, 60], methods=["two-stage"], share=0.5
    ),
    _linear("a random slope", 60, 6, {"Intercept": 1.0, "z": 0.8}, share=0.5),
]


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the table."""
    return {"awkward mixed": table(run, DESIGNS)}
