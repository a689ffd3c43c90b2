"""MixtureTransformation with no options: coarse times, terms that rest on few clusters, and small samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr

import bayesclust as bc
from bayesclust.simulate import Simulated
from validation.common import Runner
from validation.follow_up.mixture import AGES, CARRIERS, model_of
from validation.follow_up.targets import COVERAGE, LARGEST_BIAS, SHORT

LAWS = {"extreme-value": stats.gumbel_l, "logistic": stats.logistic, "normal": stats.norm}
CAUSES = {1: "onset", 2: "death"}
EFFECT = 1.0
CARRIER_EFFECT = 1.0
EFFECT_ON_DEATH = -0.7
# Risks are of onset by this year, for someone with x = 0 who is no carrier.
YEAR = 3.0
LAST_YEAR = 6
# A bias that is over the largest share is still no miss if it is under this many standard deviations of the estimate.
LARGEST_BIAS_IN_SD = 0.25
LARGEST_WIDTH_RATIO = 1.15
# With fewer, the noise in the limits themselves costs coverage.
POSTERIOR_DRAWS = 1000


def years(
    *,
    seed: int,
    n: int,
    errors: str = "extreme-value",
    chances: Sequence[float] = (),
    is_continuous: bool = False,
    death: bool = False,
    stratum_size: int | None = None,
    dropout: float = 0.0,
    unit: float = 1.0,
) -> Simulated:
    """Simulate H(t) = log(t / 5) for six years, with each time rounded up to a whole `unit`, or exact if that is 0.

    x is 0 or 1, or else standard normal. People drop out at the yearly rate `dropout`, at times that are rounded too.
    """
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n) if is_continuous else rng.integers(2, size=n)
    chance = rng.choice(chances or [0.0], n)
    predictor = EFFECT * x + CARRIER_EFFECT * (rng.random(n) < chance)
    onset = 5 * np.exp(LAWS[errors].rvs(size=n, random_state=rng) - predictor)
    dies = rng.exponential(5, n) * np.exp(-EFFECT_ON_DEATH * x) if death else np.full(n, np.inf)
    leaves = np.minimum(rng.exponential(1 / dropout, n), LAST_YEAR) if dropout else np.full(n, LAST_YEAR)
    ends = np.array([leaves, onset, dies])
    time = unit * np.ceil(ends.min(axis=0) / unit) if unit else ends.min(axis=0)
    data = pd.DataFrame({"time": time, "status": ends.argmin(axis=0), "x": x})
    truth = [{"term": "x", "truth": EFFECT}]
    if chances:
        data = data.assign(p_carrier=chance, p_other=1 - chance)
        truth.append({"term": "Intercept", "truth": CARRIER_EFFECT})
    if stratum_size:
        return Simulated(data.assign(site=np.arange(n) // stratum_size), pd.DataFrame(truth))
    risk = -np.expm1(-2 * YEAR / 5) / 2 if death else LAWS[errors].cdf(np.log(YEAR / 5))
    table = pd.DataFrame([*truth, {"term": "risk", "truth": risk}])
    if death:
        of_death = pd.DataFrame([{"term": "x", "cause": "death", "truth": EFFECT_ON_DEATH}])
        table = pd.concat([table.assign(cause="onset"), of_death], ignore_index=True)
    return Simulated(data, table)


def kin_in_whole_years(*, seed: int, n_families: int) -> Simulated:
    """Simulate a kin cohort with late entry, competing death and families, and round every age up."""
    simulated = bc.simulate.kin_cohort(n_families, correlation=0.5, times=AGES, seed=seed)
    data = simulated.data.assign(time=np.ceil(simulated.data["time"]), entry=np.ceil(simulated.data["entry"]))
    return Simulated(data.query("entry < time"), simulated.truth.query("cause == 'onset'"))


def centres(
    *,
    seed: int,
    sizes: Sequence[int],
    n_treated: int,
    correlation: float,
    errors: str = "extreme-value",
    unit: float = 0,
) -> Simulated:
    """Simulate centres whose patients share part of a normal score, so that the marginal model holds.

    x marks the first `n_treated` centres, and z is each patient's own.
    """
    rng = np.random.default_rng(seed)
    centre = np.repeat(np.arange(len(sizes)), sizes)
    x = 1.0 * (centre < n_treated)
    z = rng.normal(size=len(centre))
    shared = rng.normal(size=len(sizes))[centre]
    score = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.normal(size=len(centre))
    onset = 5 * np.exp(LAWS[errors].isf(ndtr(score)) - EFFECT * x - z / 2)
    leaves = rng.integers(1, 3 * LAST_YEAR, len(centre))
    time = np.minimum(unit * np.ceil(onset / unit) if unit else onset, leaves)
    data = pd.DataFrame({"time": time, "status": onset <= leaves, "x": x, "z": z, "centre": centre})
    return Simulated(data, pd.DataFrame({"term": ["x", "z"], "truth": [EFFECT, 0.5]}))


def rare_group(*, seed: int) -> Simulated:
    """Simulate 150 people, of whom 25 have so low a hazard that one time in six they have no events."""
    rng = np.random.default_rng(seed)
    x = 1 * (np.arange(150) < 25)
    onset = 25 * rng.exponential(size=150) * np.exp(1.7 * x)
    data = pd.DataFrame({"time": np.minimum(onset, 10), "status": onset <= 10, "x": x})
    return Simulated(data, pd.DataFrame({"term": ["x"], "truth": [-1.7]}))


@dataclass(frozen=True)
class Design:
    """A simulator, which takes ``seed``; the error law; the `share` of the runs; and options to `compare` with."""

    name: str
    simulate: Callable[..., Simulated]
    errors: str = "extreme-value"
    share: float = 2.0
    compare: dict[str, Any] = field(default_factory=dict)


def _in_years(name: str, share: float = 2.0, errors: str = "extreme-value", **options: Any) -> Design:
    return Design(name, partial(years, errors=errors, **options), errors, share, compare={"ties": "breslow"})


def _in_centres(name: str, errors: str = "extreme-value", **options: Any) -> Design:
    return Design(name, partial(centres, errors=errors, **options), errors)


UNCERTAIN = (0.02, 0.5, 0.98)
TIES = [
    _in_years("Cox, 4,000 people", n=4000),
    _in_years("Cox, 200 people", n=200),
    _in_years("Cox, 50 people, normal x", n=50, is_continuous=True),
    _in_years("Cox, 100 strata of 15", share=1.0, n=1500, stratum_size=15),
    _in_years("Cox, competing death", n=2000, death=True),
    _in_years("Cox, 10% drop out each year", n=1000, dropout=0.1),
    _in_years("logistic errors", errors="logistic", n=1000),
    _in_years("normal errors, 60 people", errors="normal", n=60),
    _in_years("uncertain carriers", n=1000, chances=UNCERTAIN),
    _in_years("uncertain carriers, 150 people", n=150, chances=UNCERTAIN),
    _in_years("uncertain carriers, competing death", share=1.0, n=1000, chances=UNCERTAIN, death=True),
    Design("kin cohort", partial(kin_in_whole_years, n_families=400), share=1.0, compare={"ties": "breslow"}),
]
CLUSTERS = [
    _in_centres("3 of 80 centres of 10", sizes=[10] * 80, n_treated=3, correlation=0.3),
    _in_centres(
        "the same, logistic errors, whole years", "logistic", sizes=[10] * 80, n_treated=3, correlation=0.3, unit=1
    ),
    _in_centres("3 of 80 centres, of 5, 15 and 40", sizes=[5, 15, 40] + [10] * 77, n_treated=3, correlation=0.3),
    _in_centres("8 of 80 centres of 10", sizes=[10] * 80, n_treated=8, correlation=0.3),
    _in_centres("5 of 10 centres of 30", sizes=[30] * 10, n_treated=5, correlation=0.3),
    Design("a group that often has no events", rare_group),
]
CLEAN = [
    Design("Cox, exact times", partial(years, n=300, unit=0), share=0.25, compare={"method": "paper"}),
    Design("Cox, days", partial(years, n=300, unit=1 / 365), share=0.25, compare={"method": "paper"}),
    Design(
        "uncertain carriers, weeks",
        partial(years, n=300, unit=1 / 52, chances=UNCERTAIN),
        share=0.25,
        compare={"method": "paper"},
    ),
    Design(
        "40 of 80 centres that do not differ",
        partial(centres, sizes=[10] * 80, n_treated=40, correlation=0),
        share=0.25,
        compare={"se": "model"},
    ),
    Design(
        "10 of 20 centres that do not differ",
        partial(centres, sizes=[20] * 20, n_treated=10, correlation=0),
        share=0.25,
        compare={"se": "model"},
    ),
]
POSTERIORS = [
    _in_years("Cox, 500 people", share=1.5, n=500),
    _in_years("uncertain carriers, competing death", share=1.5, n=400, chances=UNCERTAIN, death=True),
]


def _model(design: Design, data: pd.DataFrame) -> bc.MixtureTransformation:
    if "entry" in data:
        return model_of(data, {"correlation": 0.5})
    terms = {"x": "x", "z": "z", "site": "strata(site)"}
    return bc.MixtureTransformation(
        f"Surv(time, status) ~ {' + '.join(term for column, term in terms.items() if column in data)}",
        data,
        errors=design.errors,
        membership=CARRIERS if "p_carrier" in data else None,
        causes=CAUSES if data["status"].max() > 1 else None,
        cluster="centre" if "centre" in data else None,
    )


def _estimates(design: Design, options: dict[str, Any] | None, simulated: Simulated) -> pd.DataFrame:
    """Return the summary and the risks of a fit with these `options`, or with None of a posterior."""
    data = simulated.data
    model = _model(design, data)
    result = model.sample(**SHORT | {"draws": POSTERIOR_DRAWS}) if options is None else model.fit(**options)
    if options is not None and not result.converged:
        raise ArithmeticError("The fit did not converge.")
    tables = [result.summary()]
    if "entry" in data:
        tables.append(result.predict({"x": 0}, times=AGES).assign(term="risk"))
    elif "risk" in simulated.truth["term"].tolist():
        tables.append(result.predict({"x": 0, "p_carrier": 0, "p_other": 1}, times=YEAR).assign(term="risk"))
    return pd.concat(tables)


def _study(run: Runner, design: Design, label: str, options: dict[str, Any] | None, share: float | None = None) -> Any:
    name = f"plain call mixture {label} {design.name}"
    return run(name, design.simulate, {label: partial(_estimates, design, options)}, share or design.share)


def _name(row: pd.Series) -> str:
    keys = [row[key] for key in ("term", "cause", "subgroup", "time") if key in row and pd.notna(row[key])]
    return ", ".join(f"{key:g}" if isinstance(key, float) else str(key) for key in keys)


def _rows(run: Runner, design: Design, options: dict[str, Any] | None) -> list[dict[str, Any]]:
    table = _study(run, design, "posterior" if options is None else "default", options).table
    rows = []
    for _, row in table.iterrows():
        bias = 100 * row["bias"] / row["truth"]
        in_sd = abs(row["bias"]) / np.sqrt(row["empirical_variance"])
        coverage = round(100 * row["coverage"], 6)
        is_met = {
            "bias": abs(bias) < LARGEST_BIAS or in_sd < LARGEST_BIAS_IN_SD,
            "coverage": COVERAGE[0] <= coverage <= COVERAGE[1],
        }
        missed = [target for target, met in is_met.items() if not met]
        rows.append(
            {
                "design": design.name,
                "value": _name(row),
                "runs": row["runs"],
                "failed": row["failures"],
                "bias, % (MC error)": f"{bias:+.1f} ({100 * row['bias_mcse'] / abs(row['truth']):.1f})",
                "bias / sd": f"{in_sd:.2f}",
                "coverage, %": f"{coverage:.1f}",
                "target": f"**missed: {', '.join(missed)}**" if missed else "met",
            }
        )
    if options is not None and design.compare:
        # The old form's bias is large, so a few runs show it.
        other = _study(run, design, "breslow", design.compare, share=0.2).table
        for row, bias in zip(rows, 100 * other["bias"] / other["truth"], strict=True):
            row["Breslow's bias, %"] = f"{bias:+.0f}"
    return rows


def _widths(run: Runner, design: Design) -> dict[str, str]:
    methods = {"default": partial(_estimates, design, {}), "other": partial(_estimates, design, design.compare)}
    estimates = run(f"plain call mixture widths {design.name}", design.simulate, methods, design.share).estimates
    widths = estimates.eval("width = upper - lower").pivot_table("width", "term", "method")
    ratio = (widths["default"] / widths["other"]).max()
    return {
        "design": design.name,
        "against": ", ".join(f'`{name}="{value}"`' for name, value in design.compare.items()),
        "largest ratio of mean widths": f"{ratio:.2f}",
        "target": "met" if ratio <= LARGEST_WIDTH_RATIO else "**missed**",
    }


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the tables."""
    return {
        "ties": pd.DataFrame([row for design in TIES for row in _rows(run, design, {})]),
        "clusters": pd.DataFrame([row for design in CLUSTERS for row in _rows(run, design, {})]),
        "widths": pd.DataFrame([_widths(run, design) for design in CLEAN]),
        "posteriors": pd.DataFrame([row for design in POSTERIORS for row in _rows(run, design, None)]),
    }
