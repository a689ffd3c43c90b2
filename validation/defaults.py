"""Default sampling on real and simulated data, and how far the answers move with the priors' fixed settings."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from validation import mixture
from validation.common import Runner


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
    rng, cluster = np.random.default_rng(0), np.arange(600) // 6
    z, effects = rng.standard_normal(600), rng.standard_normal((100, 2))[cluster]
    onset = 50 * np.exp((rng.logistic(size=600) - effects[:, 0] - (1 + effects[:, 1]) * z) / 3)
    censoring = rng.uniform(0, 200, 600)
    data = pd.DataFrame({"id": cluster, "z": z, "time": np.minimum(onset, censoring), "status": onset <= censoring})
    return bc.MixedOdds("Surv(time, status) ~ z", data, cluster="id", random="~ 1 + z", times=[35, 50])


def _rats() -> Any:
    return bc.RobustOdds("Surv(time, status) ~ rx", bc.datasets.rats(), cluster="litter")


def _colon() -> Any:
    return bc.MixedOdds(
        "Surv(time, status) ~ lev5fu", bc.datasets.colon(), cluster="id", event_type="event", times=[180, 730, 1826]
    )


DP = {"random_effects": "dp"}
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
    **{
        f"MixtureTransformation, design {k}": (
            lambda k=k: mixture.model(k, bc.simulate.mixture(design=k, seed=0).data),
            {},
        )
        for k in (1, 2, 3)
    },
    "JointModel, PBC": (pbc, {}),
    "JointModel, PBC, DP": (pbc, DP),
    "JointModel, PBC, random slope": (lambda: pbc("1 + time"), {}),
}
CHANGES: dict[str, list[dict[str, Any]]] = {
    "baseline_roughness halved, doubled": [{"baseline_roughness": 0.25}, {"baseline_roughness": 1.0}],
    "time_trend and time_roughness halved, doubled": [
        {"time_trend": 0.1, "time_roughness": 0.075},
        {"time_trend": 0.4, "time_roughness": 0.3},
    ],
    "smooth halved, doubled": [{"smooth": 0.375}, {"smooth": 1.5}],
    "dp_sticks 20": [{"dp_sticks": 20}],
}
SENSITIVITY = {
    "MixedOdds, retinopathy, with a smooth": list(CHANGES)[:3],
    "RobustOdds, retinopathy, DP": list(CHANGES)[3:],
    "MixtureTransformation, Wilms": list(CHANGES)[:1],
    "JointModel, PBC": list(CHANGES)[:1],
}


def _sampled(run: Runner, name: str, priors: dict[str, Any]) -> dict[str, Any]:
    """Sample with the defaults, or read what an earlier call kept."""
    path = run.folder / f"default {name} {' '.join(f'{key} {value}' for key, value in priors.items())}.json"
    if not path.exists():
        print(path.stem, flush=True)
        build, options = CASES[name]
        posterior = build().sample(
            priors=bc.Priors(**priors), seed=1, cores=max(run.jobs, 1), progress=False, **options
        )
        notes = [
            str(warning).split(":")[0] for warning in posterior.warnings if isinstance(warning, bc.SamplingWarning)
        ]
        path.write_text(
            json.dumps(
                {
                    **posterior.diagnostics,
                    "notes": notes,
                    **bc.compare(posterior).table[["estimate", "se"]].to_dict("list"),
                }
            )
        )
    return json.loads(path.read_text())


def tables(run: Runner) -> dict[str, Any]:
    """Return the diagnostics table and the sensitivity table."""
    clean, moved = [], []
    for name in CASES:
        base = _sampled(run, name, {})
        clean.append(
            {
                "model": name,
                "R-hat": f"{base['r_hat']:.3f}",
                "bulk ESS": round(base["ess_bulk"]),
                "divergences": base["divergences"],
                "warning": "; ".join(base["notes"]),
            }
        )
        for change in SENSITIVITY.get(name, []):
            shifts = [
                ((pd.Series(_sampled(run, name, priors)["estimate"]) - base["estimate"]).abs() / base["se"]).max()
                for priors in CHANGES[change]
            ]
            moved.append(
                {
                    "model": name,
                    "change": change,
                    "largest move, in posterior sds": ", ".join(f"{shift:.2f}" for shift in shifts),
                }
            )
    return {"default sampling": pd.DataFrame(clean), "sensitivity": pd.DataFrame(moved)}
