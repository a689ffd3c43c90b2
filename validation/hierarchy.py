"""Random terms, smooths and ``tv()`` in the mixture model: bias and coverage of fits and posteriors."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from bayesclust.simulate import Simulated, multicentre
from validation.common import Runner, solved

LEVEL = 0.05
# The middle one of the ten centres, and the time of its risk.
CENTRE = 5
TIME = 1.0


@dataclass(frozen=True)
class Cell:
    """A design, the terms that are fitted after ``trt + x``, the model's options, and whether to sample it too.

    A slow design has only a `share` of the runs.
    """

    simulator: Callable[..., Simulated]
    terms: str
    options: dict[str, Any] = field(default_factory=dict)
    is_sampled: bool = False
    response: str = "Surv(time, status)"
    share: float = 1.0


def _pairs(family_sd: float, **options: Any) -> Callable[..., Simulated]:
    return partial(multicentre, 800, centre_sd=0.0, family_size=2, family_sd=family_sd, **options)


def _entering_late(seed: int) -> Simulated:
    """Pairs that are seen only if both members reach their entry, which about half do."""
    simulated = multicentre(1600, centre_sd=0.0, family_size=2, family_sd=1.0, seed=seed)
    rng = np.random.default_rng(seed + 1)
    rows = simulated.data.assign(entry=rng.uniform(0, 0.6, 1600) * (rng.random(1600) < 0.7))
    return replace(simulated, data=rows[(rows["time"] > rows["entry"]).groupby(rows["family"]).transform("all")])


def _uncertain_subgroups(seed: int) -> Simulated:
    """Pairs in whole tenths of time, with a subgroup that is known only as a probability, and a competing cause."""
    rng = np.random.default_rng(seed)
    n = 1200
    family = np.arange(n) // 2
    rows = pd.DataFrame({"family": family, "trt": rng.integers(2, size=n), "x": rng.normal(size=n)})
    chance = rng.choice([0.02, 0.5, 0.98], n)
    effect = rng.normal(size=n // 2)[family]
    predictor = -0.7 * rows["trt"] + rows["x"] + 1.5 * (rng.random(n) < chance) - 1 + effect
    times = np.column_stack(
        [
            rng.uniform(0.5, 4, n).round(1),
            rng.exponential(np.exp(-predictor)),
            rng.exponential(3 * np.exp(-0.5 * effect)),
        ]
    )
    rows = rows.assign(time=np.ceil(10 * times.min(axis=1) - 1e-9), status=times.argmin(axis=1), p=chance, q=1 - chance)
    truth = pd.DataFrame(
        {
            "cause": ["onset"] * 4 + ["death"],
            "term": ["trt", "x", "Intercept", "sd(Intercept)", "loading(Intercept)"],
            "truth": [-0.7, 1.0, 1.5, 1.0, 0.5],
        }
    )
    return Simulated(rows, truth)


def _recurrent(seed: int) -> Simulated:
    """Three hundred people in ten centres, with about one and a half events each."""
    simulated = multicentre(300, family_sd=0.8, seed=seed)
    rng = np.random.default_rng(seed + 1)
    people = simulated.data.assign(x=simulated.data["x"] / 2)
    rates = np.exp(people["centre_effect"] - 0.7 * people["trt"] + people["x"] + 0.8 * rng.normal(size=300))
    rows = []
    for person, rate, end in zip(people.to_dict("records"), rates, rng.uniform(0.5, 2, 300)):
        stops = np.append(np.sort(rng.uniform(0, end, rng.poisson(rate * end))), end)
        rows += [
            person | {"start": start, "time": stop, "status": int(stop < end)}
            for start, stop in zip([0, *stops], stops)
        ]
    return replace(simulated, data=pd.DataFrame(rows))


def _small_families(seed: int) -> Simulated:
    """Two hundred and fifty families of two people, each with two times. A family has two events on average."""
    rng = np.random.default_rng(seed)
    row = np.arange(1000)
    rows = pd.DataFrame({"family": row // 4, "id": row // 2, "trt": row % 2, "x": rng.normal(size=1000)})
    effect = rng.normal(0, 1.0, 250)[rows["family"]] + rng.normal(0, 0.7, 500)[rows["id"]]
    onset = rng.exponential(np.exp(0.7 * rows["trt"] - rows["x"] - effect))
    end = rng.exponential(1.5, 1000)
    truth = {
        "term": ["trt", "x", "sd(Intercept)", "sd(Intercept)"],
        "group": [None, None, "family", "id"],
        "truth": [-0.7, 1.0, 1.0, 0.7],
    }
    return Simulated(rows.assign(time=np.minimum(onset, end), status=(onset <= end).astype(int)), pd.DataFrame(truth))


def _alone(**options: Any) -> Callable[..., Simulated]:
    return partial(multicentre, 1000, centre_sd=0.0, **options)


CELLS = {
    "400 pairs, sd 1.5": Cell(_pairs(1.5), "(1 | family)", is_sampled=True),
    "400 pairs, sd 0": Cell(_pairs(0.0), "(1 | family)"),
    "400 pairs, logistic errors": Cell(_pairs(1.5, errors="logistic"), "(1 | family)", {"errors": "logistic"}),
    "pairs that enter late": Cell(_entering_late, "(1 | family)", {"entry": "entry"}),
    "pairs with uncertain subgroups, two causes and ties": Cell(
        _uncertain_subgroups,
        "(1 | family)",
        {"membership": {"other": "q", "carrier": "p"}, "causes": {1: "onset", 2: "death"}},
    ),
    "ten centres, with a slope": Cell(partial(multicentre, slope_sd=0.4), "(1 + trt | centre)", is_sampled=True),
    "ten centres, with an uncorrelated slope": Cell(partial(multicentre, slope_sd=0.4), "(1 + trt || centre)"),
    "ten centres, both sds 0": Cell(partial(multicentre, centre_sd=0.0), "(1 + trt || centre)"),
    "300 centres, with a slope": Cell(partial(multicentre, 3000, centres=300, slope_sd=0.6), "(1 + trt || centre)"),
    "pairs in ten centres": Cell(
        partial(multicentre, 800, family_size=2, family_sd=1.0), "(1 | centre / family)", is_sampled=True
    ),
    "pairs in 250 small families": Cell(_small_families, "(1 | family / id)", share=0.5),
    "recurrent events in ten centres": Cell(_recurrent, "(1 | centre / family)", response="Surv(start, time, status)"),
    "ten centres crossed with 30 surgeons": Cell(
        partial(multicentre, surgeons=30, surgeon_sd=0.4), "(1 | centre) + (1 | surgeon)", is_sampled=True
    ),
    "a straight line": Cell(_alone(smooth="line"), "s(w)", is_sampled=True),
    "a wave": Cell(_alone(smooth="wave"), "s(w)", is_sampled=True),
    "a constant effect": Cell(_alone(drift="constant"), "tv(z)"),
    "a wave in time": Cell(_alone(drift="wave"), "tv(z)", is_sampled=True),
    "a sharp turn in time": Cell(_alone(drift="sharp"), "tv(z)"),
}


def with_centres(cell: Cell, seed: int) -> Simulated:
    """Add to the truth one centre's effect and risk, and the treatment's effect in a new centre."""
    simulated = cell.simulator(seed=seed)
    if "| centre)" not in cell.terms or "surgeon" in cell.terms or simulated.data["centre"].max() > 10:
        return simulated
    centre = simulated.data[simulated.data["centre"] == CENTRE].iloc[0]
    own = centre["centre_effect"]
    slope_sd = simulated.truth.set_index("term").loc["sd(trt)", "truth"]
    values = {
        "a centre's effect": own,
        "trt in a centre": -0.7 + centre["centre_slope"],
        "a centre's risk": -np.expm1(-TIME * np.exp(own)),
        "trt in a new centre": -0.7 + slope_sd * np.random.default_rng(seed + 1).normal(),
    }
    more = pd.DataFrame({"term": list(values), "truth": list(values.values())})
    return replace(simulated, truth=pd.concat([simulated.truth, more], ignore_index=True))


def estimates(cell: Cell, is_posterior: bool, simulated: Simulated) -> pd.DataFrame:
    model = bc.MixtureTransformation(f"{cell.response} ~ trt + x + {cell.terms}", simulated.data, **cell.options)
    result = solved(model, is_posterior)
    truth = simulated.truth
    tables = [result.summary()]
    if "at" in truth:
        points = truth.dropna(subset="at")
        reference = points["reference"].iloc[0] if "reference" in points else None
        tables.append(result.curve(points["term"].iloc[0], at=points["at"], reference=reference))
    if "a centre's risk" in set(truth["term"]):
        effects = result.random_effects().loc[[CENTRE]]
        risk = result.predict({"trt": 0, "x": 0.0, "centre": CENTRE}, times=TIME)
        asked = {"a centre's effect": effects[effects["term"] == "Intercept"], "a centre's risk": risk}
        asked["trt in a centre"] = result.random_effects(total=True).query("term == 'trt'").loc[[CENTRE]]
        asked["trt in a new centre"] = result.predict_group("trt")
        tables += [table.assign(term=term, group=None) for term, table in asked.items()]
    return pd.concat(tables, ignore_index=True)


def rows_of(name: str, study: Any) -> list[dict[str, Any]]:
    """Return a row for each true value, with a curve's points together."""
    rows = []
    table = study.table.reindex(columns=[*dict.fromkeys([*study.table, "group", "cause"])])
    for (term, group, cause), own in table.groupby(["term", "group", "cause"], dropna=False, sort=False):
        size = own["truth"].abs().mean()
        worst = own.loc[own["bias"].abs().idxmax()]
        is_random = "centre" in term
        is_relative = size > 0 and not is_random
        rows.append(
            {
                "design": name,
                "value": ", ".join(str(key) for key in (term, group, cause) if pd.notna(key)),
                "truth": "" if len(own) > 1 or is_random else f"{worst['truth']:g}",
                "bias (MC error)": f"{worst['bias']:+.3f} ({worst['bias_mcse']:.3f})",
                "as a share": f"{abs(worst['bias']) / size:.1%}" if is_relative else "",
                "coverage": f"{own['coverage'].mean():.3f}",
                "runs": int(own["runs"].min()),
                "failed": int(own["failures"].max()),
            }
        )
    return rows


def _rejects(cell: Cell, simulated: Simulated) -> pd.DataFrame:
    fit = bc.MixtureTransformation(f"{cell.response} ~ trt + x + {cell.terms}", simulated.data).fit()
    tests = fit.test("sd(Intercept)") if "|" in cell.terms else fit.smooths()
    return pd.DataFrame({"term": ["trt"], "estimate": float(tests["p_value"].iloc[0] < LEVEL)})


def tables(run: Runner, only: str = "") -> dict[str, pd.DataFrame]:
    """Return the tables, of the designs whose names have `only` in them."""
    cells = {name: cell for name, cell in CELLS.items() if only in name}
    fits = []
    for name, cell in cells.items():
        fits += rows_of(
            name,
            run(f"hierarchy {name}", partial(with_centres, cell), {"fit": partial(estimates, cell, False)}, cell.share),
        )
    tests = []
    for name in ["400 pairs, sd 0", "ten centres, both sds 0", "a straight line", "a constant effect"]:
        if name in cells:
            row = run(
                f"hierarchy test {name}", cells[name].simulator, {"fit": partial(_rejects, cells[name])}
            ).table.iloc[0]
            tests.append({"design": name, "rejected at 5%": f"{row['mean_estimate']:.3f}", "runs": row["runs"]})
    return {"fits": pd.DataFrame(fits), "tests": pd.DataFrame(tests)}
