"""Coverage of the posteriors, and whether the Dirichlet process finds two modes."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayesclust as bc
from bayesclust.simulate import Simulated
from frequentist.arrays import Array
from validation import joint, mixture
from validation.common import Runner
from validation.designs import CENTRAL_TIME, Design, normal_effects, uniform_censoring

SHORT = {"draws": 400, "tune": 300, "chains": 2, "cores": 1, "seed": 0, "progress": False, "backend": "numba"}
UNMIXED_R_HAT = 1.05

# The study of shapes has effects of sd 2. Before that scaling, the bimodal law has its modes at -0.95 and 0.95.
EFFECT_SD = 2
UNIT_MODE = 0.95
UNIT_SPREAD = np.sqrt(1 - UNIT_MODE**2)
# Where the density is read: at the two modes, and in the dip between them.
DENSITY_POINTS = EFFECT_SD * np.array([-UNIT_MODE, 0.0, UNIT_MODE])
EFFECT_PRIORS = ("normal", "dp")


def _families(seed: int) -> Simulated:
    """Design 1 in families of three, with a normal family effect."""
    n_families = 50
    family = np.repeat(np.arange(n_families), 3)
    unrelated = bc.simulate.mixture(len(family), censoring=0, seed=seed)
    rng = np.random.default_rng([seed, 1])
    onset = unrelated.data["time"] / np.exp(rng.standard_normal(n_families)[family])
    censoring = rng.exponential(4, len(family))
    data = unrelated.data.assign(family=family, time=np.minimum(onset, censoring), status=onset <= censoring)
    family_sd = pd.DataFrame({"term": ["sd(Intercept)"], "truth": 1.0})
    return Simulated(data, pd.concat([unrelated.truth, family_sd]))


def _dependent(seed: int) -> Simulated:
    """The robust odds paper's dependent design, made to rise by a steeper baseline, so that R is constant in time."""
    design = Design(
        sizes=[3] * 80,
        effects=lambda rng, shape: rng.standard_normal(shape).clip(-3, 3),
        covariates={
            "x": lambda rng, rows: rng.uniform(size=len(rows)),
            "z": lambda rng, rows: rows["effect"] + rng.uniform(-1, 1, len(rows)),
        },
        coefficients={"Intercept": 0.0, "z": 1.0},
        slope=lambda rows: 9 + 3 * np.sin(np.pi * rows["x"]) + 2 * rows["z"],
        censoring=uniform_censoring(140),
    )
    times = np.array([43.0, 50.0])
    log_time = np.log(times / CENTRAL_TIME)
    truth = [
        pd.DataFrame({"term": "z", "time": times, "truth": 1 + 2 * log_time}),
        pd.DataFrame({"term": "s(x)", "time": times, "at": 0.5, "reference": 0.0, "truth": 3 * log_time}),
    ]
    return Simulated(design.simulate(seed), pd.concat(truth))


def _odds(model: Any, terms: str, simulated: Simulated) -> Any:
    return model(f"Surv(time, status) ~ {terms}", simulated.data, cluster="id", times=simulated.times)


# Each study's simulator, how to build its model, and the priors for the cluster effect that it is sampled with.
COUNTERPARTS: dict[str, tuple[Any, Any, tuple[str | None, ...]]] = {
    "RobustOdds, 80 clusters of 3, R depends on z": (
        _dependent,
        partial(_odds, bc.RobustOdds, "z + s(x, penalty=0)"),
        EFFECT_PRIORS,
    ),
    "MixedOdds, 120 pairs": (
        partial(bc.simulate.mixed_odds, 120, setting="constant", times=[35, 50]),
        partial(_odds, bc.MixedOdds, "z"),
        EFFECT_PRIORS,
    ),
    "MixtureTransformation, design 2, 200 rows": (
        partial(bc.simulate.mixture, 200, design=2),
        lambda simulated: mixture.model(2, simulated.data),
        (None,),
    ),
    "MixtureTransformation, design 1, 50 families": (
        _families,
        lambda simulated: mixture.model(1, simulated.data, cluster="family"),
        EFFECT_PRIORS,
    ),
    "JointModel, 100 subjects": (
        partial(bc.simulate.joint, 100, association=0.5, effect_sd=1.0),
        joint.model,
        EFFECT_PRIORS,
    ),
}


def _with_terms(simulator: Any, terms: dict[str, float], seed: int) -> Simulated:
    """Simulate, and add these terms to the truth, so that a study tabulates them too."""
    simulated = simulator(seed=seed)
    extra = pd.DataFrame({"term": list(terms), "truth": list(terms.values())})
    truth = pd.concat([simulated.truth.astype(object), extra], ignore_index=True)
    return Simulated(simulated.data, truth.astype({"truth": float}), simulated.visits)


def _sample(build: Any, effects: str | None, simulated: Simulated) -> pd.DataFrame:
    """Short chains fall under the usual ESS, so every run is kept and its diagnostics are tabulated."""
    posterior = build(simulated).sample(random_effects=effects, **SHORT)
    divergent = posterior.diagnostics["divergences"] > 0
    unmixed = posterior.diagnostics["r_hat"] > UNMIXED_R_HAT
    checks = pd.DataFrame({"term": ["divergent", "unmixed"], "estimate": [float(divergent), float(unmixed)]})
    parts = [posterior.summary(), checks]
    if "at" in simulated.truth:
        parts.append(posterior.curve("x", at=[0.5], reference=0))
    return pd.concat(parts)


def _runs_with(check: str, table: pd.DataFrame) -> int:
    """Count the runs that failed a check. Its truth is 0, so its "bias" is their share."""
    row = table.set_index("term").loc[check]
    return round(row["bias"] * row["runs"])


def _coverage_table(run: Runner) -> pd.DataFrame:
    rows = []
    for name, (simulator, build, priors) in COUNTERPARTS.items():
        with_checks = partial(_with_terms, simulator, {"divergent": 0.0, "unmixed": 0.0})
        methods = {str(prior): partial(_sample, build, prior) for prior in priors}
        study = run(f"posterior {name}", with_checks, methods, share=0.3)
        for prior, table in study.table.groupby("method", sort=False):
            terms = table[table["coverage"].notna()]
            bias_in_sds = terms["bias"].abs() / np.sqrt(terms["estimated_variance"])
            rows.append(
                {
                    "model": name,
                    "prior": prior,
                    "values": len(terms),
                    "mean coverage": f"{terms['coverage'].mean():.3f}",
                    "range": f"{terms['coverage'].min():.2f} to {terms['coverage'].max():.2f}",
                    "largest bias, in sds": f"{bias_in_sds.max():.2f}",
                    "runs with a divergence": _runs_with("divergent", table),
                    f"with R-hat over {UNMIXED_R_HAT}": _runs_with("unmixed", table),
                    "failed": terms["failures"].max(),
                }
            )
    return pd.DataFrame(rows)


def _density_terms(prior: str) -> list[str]:
    """Return the names under which a study keeps one prior's density at each point."""
    return [f"{prior} {at}" for at in DENSITY_POINTS]


def _bimodal_effects(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    """Draw effects of sd 1, from two narrow normals."""
    modes = rng.choice([-UNIT_MODE, UNIT_MODE], shape)
    return modes + UNIT_SPREAD * rng.standard_normal(shape)


def _two_modes(seed: int, size: int, law: str) -> Simulated:
    """Simulate clusters of one `size`, whose effects are "bimodal" or "normal". The truth holds their density."""
    if law == "bimodal":
        unit_effects = _bimodal_effects
        modes = EFFECT_SD * np.array([-UNIT_MODE, UNIT_MODE])
        density = stats.norm.pdf(DENSITY_POINTS[:, None], modes, EFFECT_SD * UNIT_SPREAD).mean(axis=1)
    else:
        unit_effects = normal_effects
        density = stats.norm.pdf(DENSITY_POINTS, 0, EFFECT_SD)
    design = Design(
        sizes=[size] * 150,
        effects=lambda rng, shape: EFFECT_SD * unit_effects(rng, shape),
        covariates={"z": lambda rng, rows: rng.integers(2, size=len(rows))},
        coefficients={"z": 1.0, "Intercept": 0.0},
        censoring=uniform_censoring(200),
    )
    truth = []
    for prior in EFFECT_PRIORS:
        truth += [(term, np.nan, height) for term, height in zip(_density_terms(prior), density)]
    truth += [("gain", np.nan, 0.0), ("z", 50.0, 1.0)]
    return Simulated(design.simulate(seed), pd.DataFrame(truth, columns=["term", "time", "truth"]))


def _shape(simulated: Simulated) -> pd.DataFrame:
    """Return the effects' density under each prior, and the Dirichlet process's gain in elpd over the normal."""
    model = _odds(bc.MixedOdds, "z", simulated)
    posteriors = {prior: model.sample(random_effects=prior, **SHORT) for prior in EFFECT_PRIORS}
    parts = []
    for prior, posterior in posteriors.items():
        density = posterior.effect_density(DENSITY_POINTS)
        parts.append(density.assign(term=_density_terms(prior)).drop(columns="at"))
    loo = bc.compare(*posteriors.values(), names=list(posteriors)).loo.set_index("method")
    gain = loo.loc["dp", "elpd"] - loo.loc["normal", "elpd"]
    parts.append(pd.DataFrame({"term": ["gain"], "estimate": gain, "se": loo["difference_se"].max()}))
    return pd.concat(parts)


def _heights(by_term: pd.Series, prior: str) -> str:
    return ", ".join(f"{height:.2f}" for height in by_term[_density_terms(prior)])


def _shape_table(run: Runner) -> pd.DataFrame:
    rows = []
    for law, size in (("bimodal", 2), ("bimodal", 6), ("normal", 6)):
        study = run(f"shape {law} {size}", partial(_two_modes, size=size, law=law), {"both": _shape}, share=0.025)
        means = study.estimates.groupby("term")[["truth", "estimate"]].mean()
        gains = study.estimates.query("term == 'gain'")
        clearly_ahead = gains["estimate"] > 2 * gains["se"]
        rows.append(
            {
                "effects": law,
                "cluster size": size,
                "true density": _heights(means["truth"], "dp"),
                "normal prior": _heights(means["estimate"], "normal"),
                "DP prior": _heights(means["estimate"], "dp"),
                "mean elpd gain (se)": f"{gains['estimate'].mean():+.1f} ({gains['se'].mean():.1f})",
                "DP ahead by 2 se": f"{clearly_ahead.sum()} of {len(gains)}",
            }
        )
    return pd.DataFrame(rows)


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the coverage table and the two-mode table."""
    return {"posterior coverage": _coverage_table(run), "posterior shape": _shape_table(run)}
