"""Registries and matched studies: large centres, many strata and several causes, under a cap on memory."""

import resource
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from benchmarks.against_r import beside_r
from benchmarks.common import converged, in_fresh_process
from benchmarks.growth import peak_gb

CAP_BYTES = 4_000_000_000
ROWS = 100_000

Work = Callable[[], Any]


def centre_rows(n: int) -> pd.DataFrame:
    """Return rows in 50 centres, with proportional odds given a normal effect, and about 30% censored."""
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"x": rng.normal(size=n), "trt": rng.integers(0, 2, n), "centre": np.arange(n) % 50})
    effect = 0.5 * rng.normal(size=50)[rows["centre"]]
    onset = np.exp(rng.logistic(size=n) - 0.5 * rows["x"] - rows["trt"] - effect)
    end = rng.exponential(3, n)
    return rows.assign(time=np.minimum(onset, end), status=onset <= end)


def cause_rows(n: int, n_causes: int) -> pd.DataFrame:
    """Return rows with proportional hazards of some causes, in 200 hospitals and in pairs."""
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"x": rng.normal(size=n), "trt": rng.integers(0, 2, n)})
    times = rng.exponential(5 * n_causes, (n, 1 + n_causes))
    times[:, 0] = rng.uniform(4, 15, n)
    times[:, 1] *= np.exp(0.5 * rows["trt"] - 0.5 * rows["x"])
    groups = {"hospital": np.arange(n) % 200, "pair": np.arange(n) // 2}
    return rows.assign(time=times.min(axis=1), status=times.argmin(axis=1), **groups)


def _cox(rows: pd.DataFrame, terms: str = "") -> Any:
    causes = {code: f"cause {code}" for code in range(1, rows["status"].max() + 1)}
    model = bc.MixtureTransformation(
        f"Surv(time, status) ~ x + trt{terms}", rows, causes=causes if len(causes) > 1 else None
    )
    return converged(model.fit())


def _odds(kind: Any, n: int, **options: Any) -> Work:
    rows = centre_rows(n)
    return lambda: converged(
        kind("Surv(time, status) ~ x + trt", rows, cluster="centre", times=[1], **options).fit()
    ).summary()


def _matched(n: int) -> Work:
    rows = cause_rows(n, 1)
    return lambda: _cox(rows, " + strata(pair)").summary()


def _hospitals(n: int) -> Work:
    return partial(_cox, cause_rows(n // 4, 10), " + strata(hospital)")


def _of_two_causes(ask: Callable[[Any, pd.DataFrame], Any], n: int) -> Work:
    rows = cause_rows(n, 2)
    return partial(ask, _cox(rows), rows[["x", "trt"]])


def _at_many_times(ask: Callable[..., Any], n: int) -> Work:
    rows = cause_rows(n // 50, 1)
    return partial(ask, _cox(rows), rows[["x", "trt"]], times=np.linspace(0.1, 10, 100))


CASES: dict[str, Callable[[int], Work]] = {
    "RobustOdds in 50 centres, one time": partial(_odds, bc.RobustOdds),
    "MixedOdds, the same": partial(_odds, bc.MixedOdds),
    "MixedOdds with `random=None`, the same": partial(_odds, bc.MixedOdds, random=None),
    "Cox, with each pair a stratum": _matched,
    "Cox on a quarter as many rows, with 200 strata and 10 causes": _hospitals,
    "Its `summary()`": lambda n: _hospitals(n)().summary,
    "With two causes, `calibration`": partial(_of_two_causes, lambda fit, _: fit.calibration(times=5, apparent=True)),
    "`accuracy`": partial(_of_two_causes, lambda fit, _: fit.accuracy(times=5, apparent=True)),
    "`predict` for every row": partial(_of_two_causes, lambda fit, new: fit.predict(new, times=5)),
    "`contrast` for every row": partial(
        _of_two_causes, lambda fit, new: fit.contrast(new, reference={"trt": 0}, times=5)
    ),
    "`contrast`, standardised": partial(
        _of_two_causes, lambda fit, _: fit.contrast({"trt": 1}, reference={"trt": 0}, times=5, average=True)
    ),
    "`predict` for a fiftieth as many rows, at 100 times": partial(
        _at_many_times, lambda fit, new, times: fit.predict(new, times=times)
    ),
    "`contrast`, the same": partial(
        _at_many_times, lambda fit, new, times: fit.contrast(new, reference={"trt": 0}, times=times)
    ),
}


def measure(name: str, n: int) -> list[float]:
    """Return the seconds of a first call, which finds nothing cached, and this process's peak memory in GB."""
    resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))
    work = CASES[name](n)
    started = time.perf_counter()
    work()
    return [time.perf_counter() - started, peak_gb()]


def _growth(name: str) -> dict[str, str]:
    (small, small_gb), (large, large_gb) = (
        in_fresh_process(f"from benchmarks.registries import measure; print(measure({name!r}, {n}))")
        for n in (ROWS, 10 * ROWS)
    )
    return {
        "task": name,
        "seconds, for 100,000 rows and 1,000,000": f"{small:.2f}, {large:.2f}",
        "growth": f"{large / small:.1f}",
        "peak GB": f"{small_gb:.2f}, {large_gb:.2f}",
    }


def _beside_coxph() -> dict[str, Any]:
    rows = cause_rows(ROWS, 1)
    ours = _matched(ROWS)
    answer = ours()[["estimate", "se"]].to_numpy().T.ravel()
    return beside_r("Cox, 50,000 matched pairs as strata", "survival::coxph", rows, ours, answer, 1e-4, "matched")


def tables() -> dict[str, Any]:
    """Return the comparison with R, and the growth of each task."""
    return {"matched": pd.DataFrame([_beside_coxph()]), "registries": pd.DataFrame(map(_growth, CASES))}
