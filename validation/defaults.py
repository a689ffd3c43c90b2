"""Default sampling on real and simulated data, and how far the answers move with the smoothing priors."""

import json
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

import bayesclust as bc
from validation import mixture
from validation.common import Runner
from validation.designs import Design, uniform_censoring


def _eyes(model: Any, terms: str = "trt", **options: Any) -> Any:
    return model(
        f"Surv(time, status) ~ {terms}", bc.datasets.retinopathy(), cluster="id", times=[12, 24, 36, 48], **options
    )


def _wilms() -> Any:
    membership = {"favourable": "p_favourable", "unfavourable": "p_unfavourable"}
    return bc.MixtureTransformation("Surv(time, status) ~ I(stage > 2)", bc.datasets.wilms(), membership=membership)


def pbc(random: str = "1") -> Any:
    """Return the joint model of hepatomegaly and death."""
    return bc.JointModel(
        f"hepato ~ time + trt + ({random} | id)",
        bc.datasets.pbcseq(),
        "Surv(time, status) ~ trt + age",
        bc.datasets.pbc(),
        visit_time="time",
    )


def _studies() -> Any:
    data = bc.simulate.mixed_odds((200, 250), seed=0).data
    return bc.MixedOdds(
        "Surv(time, status) ~ z + x", data, cluster="id", study="study", event_type="event", times=[40, 50, 60]
    )


def _slopes() -> Any:
    """Clusters of six, whose intercept and effect of z both have sd 1."""
    design = Design(
        sizes=[6] * 100,
        covariates={"z": lambda rng, rows: rng.standard_normal(len(rows))},
        coefficients={"Intercept": 0.0, "z": 1.0},
        random=("Intercept", "z"),
        censoring=uniform_censoring(200),
        draw_order=("covariates", "effects", "errors"),
    )
    data = design.simulate(seed=0)
    return bc.MixedOdds("Surv(time, status) ~ z", data, cluster="id", random="~ 1 + z", times=[35, 50])


def _mixture(design: int) -> Any:
    return mixture.model(design, bc.simulate.mixture(design=design, seed=0).data)


def _rats() -> Any:
    return bc.RobustOdds("Surv(time, status) ~ rx", bc.datasets.rats(), cluster="litter")


def _colon() -> Any:
    return bc.MixedOdds(
        "Surv(time, status) ~ lev5fu", bc.datasets.colon(), cluster="id", event_type="event", times=[180, 730, 1826]
    )


SEEDS = range(1, 11)
DP = {"random_effects": "dp"}
# How to build each model, and the options that it is sampled with.
CASES: dict[str, tuple[Callable[[], Any], dict[str, Any]]] = {
    "RobustOdds, retinopathy": (lambda: _eyes(bc.RobustOdds), {}),
    "RobustOdds, retinopathy, DP": (lambda: _eyes(bc.RobustOdds), DP),
    "RobustOdds, rats": (_rats, {}),
    "RobustOdds, rats, DP": (_rats, DP),
    "MixedOdds, retinopathy, with a smooth": (lambda: _eyes(bc.MixedOdds, "trt + s(age)"), {}),
    "MixedOdds, retinopathy, cloglog and a random slope": (
        lambda: _eyes(bc.MixedOdds, link="cloglog", random="~ 1 + trt"),
        {},
    ),
    "MixedOdds, simulated, with a random slope": (_slopes, {}),
    "MixedOdds, two simulated studies": (_studies, {}),
    "MixedOdds, two simulated studies, partial pooling": (_studies, {"partial_pooling": True}),
    "MixedOdds, colon": (_colon, {}),
    "MixtureTransformation, Wilms": (_wilms, {}),
    "MixtureTransformation, design 1": (partial(_mixture, 1), {}),
    "MixtureTransformation, design 2": (partial(_mixture, 2), {}),
    "MixtureTransformation, design 3": (partial(_mixture, 3), {}),
    "JointModel, PBC": (pbc, {}),
    "JointModel, PBC, DP": (pbc, DP),
    "JointModel, PBC, random slope": (lambda: pbc("1 + time"), {}),
}

BASELINE = "baseline_roughness halved, doubled"
TIME = "time_trend and time_roughness halved, doubled"
SMOOTH = "smooth halved, doubled"
STICKS = "dp_sticks 20"
# The settings of the priors that each change tries, and the changes that each model is put through.
CHANGES: dict[str, list[dict[str, float]]] = {
    BASELINE: [{"baseline_roughness": 0.25}, {"baseline_roughness": 1.0}],
    TIME: [{"time_trend": 0.1, "time_roughness": 0.075}, {"time_trend": 0.4, "time_roughness": 0.3}],
    SMOOTH: [{"smooth": 0.375}, {"smooth": 1.5}],
    STICKS: [{"dp_sticks": 20}],
}
SENSITIVITY = {
    "MixedOdds, retinopathy, with a smooth": [BASELINE, TIME, SMOOTH],
    "RobustOdds, retinopathy, DP": [STICKS],
    "MixtureTransformation, Wilms": [BASELINE],
    "JointModel, PBC": [BASELINE],
}


def _sampled(run: Runner, name: str, priors: dict[str, Any], seed: int = 1) -> dict[str, Any]:
    """Sample with the defaults, or read what an earlier call kept."""
    settings = " ".join(f"{key} {value}" for key, value in priors.items())
    path = run.folder / f"default {name} {settings} seed {seed}.json"
    if not path.exists():
        print(path.stem, flush=True)
        build, options = CASES[name]
        with warnings.catch_warnings(action="ignore", category=bc.FitWarning):
            posterior = build().sample(priors=bc.Priors(**priors), seed=seed, cores=1, progress=False, **options)
            estimates = bc.compare(posterior).table[["estimate", "se"]].to_dict("list")
        found = {
            "passed": posterior.converged,
            "draws": posterior._state.sampler.draws,
            "began_again": bool(posterior._state.facts.discarded),
        }
        path.write_text(json.dumps(posterior.diagnostics | found | estimates))
    return json.loads(path.read_text())


def _diagnostics_row(run: Runner, name: str) -> dict[str, Any]:
    by_seed = pd.DataFrame([_sampled(run, name, {}, seed) for seed in SEEDS])
    return {
        "model": name,
        "passed": f"{by_seed['passed'].sum()} of {len(SEEDS)}",
        "draws a chain": f"{by_seed['draws'].min()} to {by_seed['draws'].max()}",
        "began again": by_seed["began_again"].sum(),
        "largest R-hat": f"{by_seed['r_hat'].max():.3f}",
        "least bulk ESS": int(by_seed["ess_bulk"].min()),
        "least tail ESS": int(by_seed["ess_tail"].min()),
    }


def _largest_move(run: Runner, name: str, priors: dict[str, float]) -> float:
    """Return the furthest that any estimate moves under these priors, in the default posterior's sds."""
    default = _sampled(run, name, {})
    changed = _sampled(run, name, priors)
    moves = (pd.Series(changed["estimate"]) - default["estimate"]) / default["se"]
    return moves.abs().max()


def _joint_against_em(run: Runner) -> str:
    """Say how far the joint posterior lies from maximum likelihood, whose baseline has no smoothing at all."""
    fit = pbc().fit(method="em").summary()
    is_slope = ((fit["part"] == "longitudinal") & (fit["term"] == "time")).to_numpy()
    posterior = _sampled(run, "JointModel, PBC", {})
    gaps = (posterior["estimate"] - fit["estimate"]) / posterior["se"]
    return (
        f"On PBC, the joint posterior's time slope is {gaps[is_slope].item():+.2f} posterior sds from EM's, and no"
        f" term is further than {gaps.abs().max():.2f}."
    )


def tables(run: Runner) -> dict[str, pd.DataFrame | str]:
    """Return the diagnostics table, the sensitivity table, and a sentence on the joint model."""
    tasks = [(name, {}, seed) for name in CASES for seed in SEEDS]
    for name, changes in SENSITIVITY.items():
        tasks += [(name, priors, 1) for change in changes for priors in CHANGES[change]]
    Parallel(n_jobs=run.jobs)(delayed(_sampled)(run, *task) for task in tasks)
    diagnostics = [_diagnostics_row(run, name) for name in CASES]
    sensitivity = []
    for name in CASES:
        for change in SENSITIVITY.get(name, []):
            moves = [f"{_largest_move(run, name, priors):.2f}" for priors in CHANGES[change]]
            sensitivity.append({"model": name, "change": change, "largest move, in posterior sds": ", ".join(moves)})
    return {
        "default sampling": pd.DataFrame(diagnostics),
        "sensitivity": pd.DataFrame(sensitivity),
        "against EM": _joint_against_em(run),
    }
