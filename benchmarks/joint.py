"""The joint model on a marker's current value, beside joineR and JMbayes2 where R has them."""

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import bayesclust as bc
from benchmarks.common import (
    RSCRIPT,
    converged,
    in_fresh_process,
    in_process_without_caches,
    median_seconds,
    run_rscript,
)
from benchmarks.growth import peak_gb

MARKERS = {"log_bili": "normal", "albumin": "normal", "hepato": "bernoulli"}
LARGE_COHORT = 100_000
JMBAYES2_CHAINS = 3

FIRST_POSTERIOR = """
import json, time
started = time.perf_counter()
from benchmarks.joint import {model}
posterior = {model}().sample(seed=1, progress=False)
seconds = time.perf_counter() - started
print(json.dumps({{"seconds": seconds, "passed": posterior.converged}} | dict(posterior.diagnostics), default=float))
"""


@dataclass(frozen=True)
class Timing:
    """A peer's seconds, with a posterior's least bulk ESS and largest R-hat; and whether it was timed in this run."""

    seconds: float
    ess: float = float("nan")
    r_hat: float = float("nan")
    is_fresh: bool = False

    @property
    def when(self) -> str:
        return "timed in this run" if self.is_fresh else "stored, from another machine"


# CPU seconds of joineR 1.2.9 and JMbayes2 0.6-5 at their defaults, for an R that lacks them.
STORED = {"current_value": Timing(1.6), "three_markers": Timing(55.5, 25.9, 1.10), "causes": Timing(51.6, 5.4, 1.57)}


def _pbc(markers: list[str], status: str, **options: Any) -> Any:
    formulas = [f"{name} ~ time + trt + (1 + time | id)" for name in markers]
    survival = f"Surv(time, {status}) ~ trt + age + " + " + ".join(f"value({name})" for name in markers)
    visits, patients = bc.datasets.pbc_markers(), bc.datasets.pbc_causes()
    family = [MARKERS[name] for name in markers]
    return bc.JointModel(formulas, visits, survival, patients, visit_time="time", family=family, **options)


def current_value() -> Any:
    """Return the model of bilirubin and death."""
    return _pbc(["log_bili"], "status == 1")


def three_markers() -> Any:
    """Return the model of three markers and death."""
    return _pbc(list(MARKERS), "status == 1")


def causes() -> Any:
    """Return the model of bilirubin, death and transplant."""
    return _pbc(["log_bili"], "status", causes={1: "death", 2: "transplant"})


def _peer(case: str) -> Timing:
    if not RSCRIPT.exists():
        return STORED[case]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bc.datasets.pbc_markers().to_csv(folder / "visits.csv", index=False)
        bc.datasets.pbc_causes().to_csv(folder / "patients.csv", index=False)
        seconds = run_rscript(Path(__file__).with_name("joint_peers.R"), case, folder).split()[-1]
        if seconds == "NA":
            return STORED[case]
        if not (folder / "draws.csv").exists():
            return Timing(float(seconds), is_fresh=True)
        from bayesclust.bayes.compat import convergence

        r_hat, ess = convergence(pd.read_csv(folder / "draws.csv").to_numpy(), JMBAYES2_CHAINS)
    return Timing(float(seconds), ess.min(), r_hat.max(), is_fresh=True)


def _by_em(build: Any) -> float:
    return median_seconds(lambda: converged(build().fit()).summary())


def _first_posterior(model: str) -> Timing:
    found = in_process_without_caches(FIRST_POSTERIOR.format(model=model))
    if not found["passed"]:
        raise RuntimeError(f"A benchmark's posterior failed its verdict: {found['verdict']}")
    return Timing(found["seconds"], found["ess_bulk"], found["r_hat"])


def _sampled(timing: Timing) -> str:
    return f"least ESS {timing.ess:.0f} in {timing.seconds:.0f} s, R-hat {timing.r_hat:.2f}"


def measure_cohort(n_subjects: int) -> list[float]:
    """Return the seconds to a table with standard errors, and this process's peak memory in GB."""
    simulated = bc.simulate.joint_markers(n_subjects, family="normal", competing=False, late=0, seed=1)
    started = time.perf_counter()
    formula, survival = "y1 ~ time + x + (1 + time | id)", "Surv(time, status) ~ x + value(y1)"
    model = bc.JointModel(formula, simulated.visits, survival, simulated.data, visit_time="time", family="normal")
    converged(model.fit()).summary()
    return [time.perf_counter() - started, peak_gb()]


def _fits() -> list[tuple[str, ...]]:
    one, joiner = _by_em(current_value), _peer("current_value")
    three = _by_em(three_markers)
    (small, _), (large, memory) = (
        in_fresh_process(f"from benchmarks.joint import measure_cohort; print(measure_cohort({n}))")
        for n in (LARGE_COHORT // 10, LARGE_COHORT)
    )
    return [
        (
            "Bilirubin's current value by EM, with errors",
            f"{one:.2f} s",
            f"joineR at its defaults, with no errors: {joiner.seconds:.2f} s ({joiner.when})",
        ),
        (
            "Three markers by EM, with errors",
            f"{three:.1f} s",
            "",
        ),
        (
            f"{LARGE_COHORT:,} simulated subjects, current value and a random slope, by EM",
            f"{large:.0f} s and {memory:.1f} GB; {small:.1f} s for a tenth",
            "",
        ),
    ]


def _posteriors() -> list[tuple[str, ...]]:
    ours, theirs = _first_posterior("three_markers"), _peer("three_markers")
    ratio = ours.ess / ours.seconds / (theirs.ess / theirs.seconds)
    three = (
        "Three markers, posterior",
        f"{_sampled(ours)}: {ratio:.1f} times its ESS a second",
        f"JMbayes2: {_sampled(theirs)} ({theirs.when})",
    )
    ours, theirs = _first_posterior("causes"), _peer("causes")
    competing = (
        "Competing risks, posterior",
        _sampled(ours),
        f"JMbayes2: {_sampled(theirs)} ({theirs.when})",
    )
    return [three, competing]


def tables() -> dict[str, Any]:
    """Return the comparison."""
    return {"joint": pd.DataFrame([*_fits(), *_posteriors()], columns=["task", "ours", "peer"])}
