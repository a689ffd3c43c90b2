"""Coverage of the posteriors, and whether the Dirichlet process finds two modes."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayesclust as bc
from validation import joint, mixture
from validation.common import Runner

SHORT = {"draws": 400, "tune": 300, "chains": 2, "cores": 1, "seed": 0, "progress": False}
MODES = np.array([-1.9, 0.0, 1.9])


def _families(seed: int) -> Any:
    """Design 1 in families of three, with a normal family effect."""
    simulated, rng = bc.simulate.mixture(150, censoring=0, seed=seed), np.random.default_rng([seed, 1])
    onset, censoring = simulated.data["time"] / np.exp(np.repeat(rng.standard_normal(50), 3)), rng.exponential(4, 150)
    data = simulated.data.assign(
        family=np.arange(150) // 3, time=np.minimum(onset, censoring), status=onset <= censoring
    )
    return bc.simulate.Simulated(
        data, pd.concat([simulated.truth, pd.DataFrame({"term": ["sd(Intercept)"], "truth": 1.0})])
    )


def _dependent(seed: int) -> Any:
    """The robust odds paper's dependent design, made to rise by a steeper baseline, so that R is constant in time."""
    rng, cluster, times = np.random.default_rng(seed), np.arange(240) // 3, np.array([43.0, 50.0])
    effect, x = rng.standard_normal(80)[cluster].clip(-3, 3), rng.uniform(size=240)
    z = effect + rng.uniform(-1, 1, 240)
    onset = 50 * np.exp((rng.logistic(size=240) - effect - z) / (9 + 3 * np.sin(np.pi * x) + 2 * z))
    censoring, log_time = rng.uniform(0, 140, 240), np.log(times / 50)
    data = pd.DataFrame(
        {"id": cluster, "x": x, "z": z, "time": np.minimum(onset, censoring), "status": onset <= censoring}
    )
    truth = [
        pd.DataFrame({"term": "z", "time": times, "truth": 1 + 2 * log_time}),
        pd.DataFrame({"term": "s(x)", "time": times, "at": 0.5, "reference": 0.0, "truth": 3 * log_time}),
    ]
    return bc.simulate.Simulated(data, pd.concat(truth))


def _odds(model: Any, terms: str, simulated: Any) -> Any:
    return model(f"Surv(time, status) ~ {terms}", simulated.data, cluster="id", times=simulated.times)


COUNTERPARTS: dict[str, tuple[Any, Any, tuple[str | None, ...]]] = {
    "RobustOdds, 80 clusters of 3, R depends on z": (
        _dependent,
        partial(_odds, bc.RobustOdds, "z + s(x)"),
        ("normal", "dp"),
    ),
    "The same, but R changes with time": (
        partial(bc.simulate.robust_odds, 80, dependent=True, shift=1.0, times=[35, 50]),
        partial(_odds, bc.RobustOdds, "z + s(x)"),
        ("normal", "dp"),
    ),
    "MixedOdds, 120 pairs": (
        partial(bc.simulate.mixed_odds, 120, setting="constant", times=[35, 50]),
        partial(_odds, bc.MixedOdds, "z"),
        ("normal", "dp"),
    ),
    "MixtureTransformation, design 2, 200 rows": (
        partial(bc.simulate.mixture, 200, design=2),
        lambda s: mixture.model(2, s.data),
        (None,),
    ),
    "MixtureTransformation, design 1, 50 families": (
        _families,
        lambda s: mixture.model(1, s.data, cluster="family"),
        ("normal", "dp"),
    ),
    "JointModel, 100 subjects": (
        partial(bc.simulate.joint, 100, association=0.5, effect_sd=1.0),
        joint.model,
        ("normal", "dp"),
    ),
}


def _with_terms(simulator: Any, terms: dict[str, float], seed: int) -> Any:
    simulated = simulator(seed=seed)
    extra = pd.DataFrame({"term": list(terms), "truth": list(terms.values())})
    return bc.simulate.Simulated(
        simulated.data,
        pd.concat([simulated.truth.astype(object), extra], ignore_index=True).astype({"truth": float}),
        simulated.visits,
    )


def _sample(build: Any, effects: str | None, simulated: Any) -> pd.DataFrame:
    """Short chains fall under the usual ESS, so every run is kept and its diagnostics are tabulated."""
    posterior = build(simulated).sample(random_effects=effects, **SHORT)
    checks = {"divergent": posterior.diagnostics["divergences"] > 0, "unmixed": posterior.diagnostics["r_hat"] > 1.05}
    parts = [posterior.summary(), pd.DataFrame({"term": list(checks), "estimate": list(map(float, checks.values()))})]
    return pd.concat(parts + ([posterior.curve("x", at=[0.5], reference=0)] if "at" in simulated.truth else []))


def _shape(simulated: Any) -> pd.DataFrame:
    model = _odds(bc.MixedOdds, "z", simulated)
    posteriors = {name: model.sample(random_effects=name, **SHORT) for name in ("normal", "dp")}
    loo = bc.compare(*posteriors.values(), names=list(posteriors)).loo.set_index("method")
    gain = loo.loc["dp", "elpd"] - loo.loc["normal", "elpd"]
    parts = [
        post.effect_density(MODES).assign(term=[f"{name} {at}" for at in MODES]).drop(columns="at")
        for name, post in posteriors.items()
    ]
    return pd.concat([*parts, pd.DataFrame({"term": ["gain"], "estimate": gain, "se": loo["difference_se"].max()})])


def _two_modes(seed: int, size: int, law: str) -> Any:
    rng, n = np.random.default_rng(seed), 150
    effect = 2 * (
        rng.choice([-0.95, 0.95], n) + np.sqrt(1 - 0.95**2) * rng.standard_normal(n)
        if law == "bimodal"
        else rng.standard_normal(n)
    )
    z = rng.integers(2, size=n * size)
    onset, censoring = (
        50 * np.exp((rng.logistic(size=n * size) - z - np.repeat(effect, size)) / 3),
        rng.uniform(0, 200, n * size),
    )
    data = pd.DataFrame(
        {
            "id": np.repeat(np.arange(n), size),
            "z": z,
            "time": np.minimum(onset, censoring),
            "status": onset <= censoring,
        }
    )
    bumps = stats.norm.pdf(MODES[:, None], [-1.9, 1.9], 2 * np.sqrt(1 - 0.95**2)).mean(axis=1)
    density = bumps if law == "bimodal" else stats.norm.pdf(MODES, 0, 2)
    terms = [f"{name} {at}" for name in ("normal", "dp") for at in MODES]
    truth = pd.DataFrame(
        {"term": [*terms, "gain", "z"], "time": [np.nan] * 7 + [50.0], "truth": [*density, *density, 0.0, 1.0]}
    )
    return bc.simulate.Simulated(data, truth)


def tables(run: Runner) -> dict[str, Any]:
    """Return the coverage table and the two-mode table."""
    coverage, shapes = [], []
    for name, (simulator, build, priors) in COUNTERPARTS.items():
        marked = partial(_with_terms, simulator, {"divergent": 0.0, "unmixed": 0.0})
        study = run(
            f"posterior {name}", marked, {str(effects): partial(_sample, build, effects) for effects in priors}, 0.3
        )
        for effects, table in study.table.groupby("method", sort=False):
            checks, terms = table.set_index("term"), table[table["coverage"].notna()]
            coverage.append(
                {
                    "model": name,
                    "prior": effects,
                    "values": len(terms),
                    "mean coverage": f"{terms['coverage'].mean():.3f}",
                    "range": f"{terms['coverage'].min():.2f} to {terms['coverage'].max():.2f}",
                    "largest bias, in sds": f"{(terms['bias'].abs() / np.sqrt(terms['estimated_variance'])).max():.2f}",
                    "runs with a divergence": round(checks.loc["divergent", "bias"] * checks.loc["divergent", "runs"]),
                    "with R-hat over 1.05": round(checks.loc["unmixed", "bias"] * checks.loc["unmixed", "runs"]),
                    "failed": terms["failures"].max(),
                }
            )
    for law, size in (("bimodal", 2), ("bimodal", 6), ("normal", 6)):
        study = run(f"shape {law} {size}", partial(_two_modes, size=size, law=law), {"both": _shape}, 0.025)
        mean, gains = (
            study.estimates.groupby("term")[["truth", "estimate"]].mean(),
            study.estimates.query("term == 'gain'"),
        )

        def heights(name: str, column: str, mean: pd.DataFrame = mean) -> str:
            return ", ".join(f"{mean.loc[f'{name} {at}', column]:.2f}" for at in MODES)

        shapes.append(
            {
                "effects": law,
                "cluster size": size,
                "true density": heights("dp", "truth"),
                "normal prior": heights("normal", "estimate"),
                "DP prior": heights("dp", "estimate"),
                "mean elpd gain (se)": f"{gains['estimate'].mean():+.1f} ({gains['se'].mean():.1f})",
                "DP ahead by 2 se": f"{(gains['estimate'] > 2 * gains['se']).sum()} of {len(gains)}",
            }
        )
    return {"posterior coverage": pd.DataFrame(coverage), "posterior shape": pd.DataFrame(shapes)}
