"""Bias and coverage of the odds models' levels and smooths, in fits and in posteriors, and the sizes of their tests."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesclust as bc
from bayesclust.simulate import Simulated
from validation.common import Runner

TIME = 50.0
LEVEL = 0.05
# A posterior takes about ten times as long as a fit.
POSTERIOR_SHARE = 0.1
# Centres hold many pairs, and their fits take several times as long as the others.
LARGE_SHARE = 0.5
SAMPLER = {"draws": 300, "tune": 150, "chains": 1, "cores": 1, "seed": 1, "progress": False}
# A smooth is read over its fall from -1 to 1, and over a wave's rebound from 1 to 2.
SPANS = [(-1.0, 1.0), (1.0, 2.0)]
# The targets that differ between runs. Each is judged by its coverage alone.
EFFECTS, KNOWN_RISKS, NEW_RISK = "a centre's effect", "a known centre's risk", "a new centre's risk"
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


@dataclass(frozen=True)
class Cell:
    """A formula's `terms`, and the `design` of `bc.simulate.clustered_onsets` that gives its `results` their data."""

    terms: str
    design: dict[str, Any]
    model: Any = bc.MixedOdds
    options: dict[str, Any] = field(default_factory=dict)
    results: tuple[str, ...] = ("fit",)

    def build(self, simulated: Simulated) -> Any:
        """Return the model."""
        return self.model(f"Surv(time, status) ~ {self.terms}", simulated.data, times=[TIME], **self.options)


PAIRS = {"n_clusters": 500, "cluster_size": 2, "effect_sd": 1.5}
CENTRES = {"n_clusters": 500, "cluster_size": 2, "n_centres": 10, "centre_sd": 0.5, "effect_sd": 1.0}
TRIAL = {"n_clusters": 800, "cluster_size": 1, "n_centres": 10, "effect_sd": 0.0, "centre_slope_sd": 0.5}
NESTED = "z + x + (1 | centre / id)"
ROBUST = {"model": bc.RobustOdds, "options": {"cluster": "id"}}
WAVE = PAIRS | {"wave": -1.0}
BOTH = ("fit", "posterior")
CELLS = {
    "500 pairs, `tv(z) + s(x) + (1 | id)`, a line": Cell("tv(z) + s(x) + (1 | id)", PAIRS),
    "The same, a wave": Cell("tv(z) + s(x) + (1 | id)", WAVE),
    "RobustOdds, 500 pairs, `z + s(x)`, a line": Cell("z + s(x)", PAIRS, **ROBUST, results=BOTH),
    "RobustOdds, a wave": Cell("z + s(x)", WAVE, **ROBUST, results=BOTH),
    "RobustOdds, a wave in 5,000 pairs": Cell("z + s(x)", WAVE | {"n_clusters": 5000}, **ROBUST),
    "500 pairs in 10 centres, `(1 | centre / id)`": Cell(NESTED, CENTRES, results=BOTH),
    "The same, centres alike": Cell(NESTED, CENTRES | {"centre_sd": 0.0}, results=BOTH),
    "The same, pairs alike": Cell(NESTED, CENTRES | {"effect_sd": 0.0}),
    "1,000 pairs in 60 centres": Cell(NESTED, CENTRES | {"n_clusters": 1000, "n_centres": 60}),
    "800 people in 10 centres, `(1 + z || centre)`": Cell("z + x + (1 + z || centre)", TRIAL, results=BOTH),
    "500 pairs and 10 raters, `(1 | id) + (1 | rater)`": Cell(
        "z + x + (1 | id) + (1 | rater)", PAIRS | {"n_raters": 10}, results=("posterior",)
    ),
}

# Designs with few or small clusters: the random term whose sd is judged, the design, and the sds that are tried.
SMALL = {
    "10 clusters of 20": ("1", {"n_clusters": 10, "cluster_size": 20}, (0.3, 2.0)),
    "25 clusters of 6": ("1", {"n_clusters": 25, "cluster_size": 6}, (0.3, 2.0)),
    "50 clusters of 3": ("1", {"n_clusters": 50, "cluster_size": 3}, (0.3, 2.0)),
    "300 people in 12 centres, the sd of z": ("z", {"n_clusters": 300, "cluster_size": 1, "n_centres": 12}, (0.3, 1.5)),
}


def _calibrated(terms: str, simulated: Simulated) -> Any:
    return bc.MixedOdds(f"Surv(time, status) ~ {terms}", simulated.data, times=[20, 35])


_PILOT = partial(bc.simulate.clustered_onsets, 60, cluster_size=2, n_centres=6, n_raters=5, seed=0)
# For `calibration.py`: how to build each model, and its pilot data.
CALIBRATION = {
    f"MixedOdds, 60 pairs {where}": (partial(_calibrated, terms), _PILOT)
    for where, terms in {
        "in 6 centres with uncorrelated slopes": "z + (1 + z || centre) + (1 | id)",
        "crossed with 5 raters": "z + (1 | id) + (1 | rater)",
    }.items()
}


def _true_risk(effect: np.ndarray, inner_sd: float) -> np.ndarray:
    """Return the risk at z = 0 and x = 0 in centres with these effects, averaged over their clusters."""
    return expit(-1 + effect[:, None] + inner_sd * NODES) @ WEIGHTS / WEIGHTS.sum()


def _simulate(cell: Cell, seed: int) -> Simulated:
    """Add the smooth's spans, the centres' own effects and risks, and places for the tests, to the truth."""
    design = cell.design
    simulated = bc.simulate.clustered_onsets(**design, times=[TIME], seed=seed)
    truth = simulated.truth.reindex(columns=["term", "group", "truth"]).query("term not in ['s(x)', 'Intercept']")
    if "| id" in cell.terms:
        truth = truth.assign(
            group=truth["group"].astype(object).mask(truth["term"].eq("sd(Intercept)") & truth["group"].isna(), "id")
        )
    added = [
        {"term": f"test of {row.term}", "group": row.group, "truth": row.truth}
        for row in truth.itertuples()
        if "sd(" in row.term
    ]
    if "s(x)" in cell.terms:
        wave = design.get("wave", 0.0)
        for start, end in SPANS:
            rise = -0.7 * (end - start) + wave * (np.sin(2 * end) - np.sin(2 * start))
            added.append({"term": f"s(x), {start:g} to {end:g}", "truth": rise})
        added += [{"term": "test of linearity", "truth": abs(wave)}, {"term": "edf", "truth": 0.0}]
    if "n_centres" in design:
        # The centres' effects are the simulator's first draws.
        sd = design.get("centre_sd", 0.5)
        effects = sd * np.random.default_rng(seed).standard_normal(design["n_centres"])
        risks = _true_risk(
            np.append(effects, sd * np.random.default_rng([seed, 1]).standard_normal(10)), design["effect_sd"]
        )
        added += [{"term": EFFECTS, "group": centre, "truth": own} for centre, own in enumerate(effects)]
        terms = [KNOWN_RISKS] * len(effects) + [NEW_RISK] * 10
        added += [
            {"term": term, "group": centre, "truth": risk} for centre, (term, risk) in enumerate(zip(terms, risks))
        ]
    truth = pd.concat([truth, pd.DataFrame(added, dtype=object)]).astype({"truth": float})
    return replace(simulated, truth=truth)


def _answers(cell: Cell, is_fit: bool, simulated: Simulated) -> pd.DataFrame:
    """Return the estimates of `_simulate`'s targets. That of a test is whether it rejects."""
    model = cell.build(simulated)
    result = model.fit() if is_fit else model.sample(**SAMPLER)
    if is_fit and not result.converged:
        raise ValueError(result.by_time["status"].item())
    summary = result.summary()
    tables = [summary]
    for term in summary["term"].unique() if is_fit else []:
        if term.startswith("sd("):
            tests = result.test(term)
            tables.append(tests.assign(term=f"test of {term}", estimate=tests["p_value"].lt(LEVEL) * 1.0))
    if "s(x)" in cell.terms:
        for start, end in SPANS:
            tables.append(result.curve("x", at=[end], reference=start).assign(term=f"s(x), {start:g} to {end:g}"))
        smooths = result.smooths()
        tables.append(smooths.assign(term="test of linearity", estimate=smooths["p_value"].lt(LEVEL) * 1.0))
        tables.append(smooths.assign(term="edf", estimate=smooths["edf"]))
    if "n_centres" in cell.design:
        effects = result.random_effects(group="centre").query("term == 'Intercept'")
        tables.append(effects.assign(term=EFFECTS, group=effects.index))
        centres = np.arange(cell.design["n_centres"] + 10)
        terms = np.where(centres < cell.design["n_centres"], KNOWN_RISKS, NEW_RISK)
        tables.append(result.predict({"z": 0, "x": 0, "centre": centres}).assign(term=terms, group=centres))
    return pd.concat(
        [table.astype({"term": object} | ({"group": object} if "group" in table else {})) for table in tables]
    )


def _marked(text: str, is_missed: bool) -> str:
    return f"**{text}**" if is_missed else text


def _rows(name: str, study: Any, is_fit: bool) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Return the rows of the table of estimates, and of that of tests."""
    estimates = study.estimates.dropna(subset="estimate")
    is_pooled = estimates["term"].isin([EFFECTS, KNOWN_RISKS, NEW_RISK]) | estimates["group"].isna()
    labels = estimates["term"].where(is_pooled, estimates["term"] + " [" + estimates["group"].astype(str) + "]")
    first = {
        "design": name.replace("|", "\\|"),
        "runs (failed)": f"{study.estimates['run'].nunique()} ({len(study.failures)})",
    }
    rows: list[dict[str, Any]] = []
    tests = []
    for label, own in estimates.groupby(labels, sort=False):
        truth = own["truth"].mean()
        if label == "edf":
            tests[-1]["mean edf"] = f"{own['estimate'].mean():.1f}"
        elif label.startswith("test of"):
            rate = own["estimate"].mean()
            cells = {"result": "fit" if is_fit else "posterior", "test of": label.removeprefix("test of ")}
            rejected = _marked(f"{rate:.3f}", not truth and rate > 0.08)
            tests.append(
                {"design": first["design"], **cells, "null is": "false" if truth else "true", "rejected": rejected}
            )
        else:
            error = own["estimate"] - own["truth"]
            coverage = own["truth"].between(own["lower"], own["upper"]).mean()
            row = (dict.fromkeys(first, "") if rows else first) | {
                "target": label,
                "truth": "",
                "bias (MC error)": "",
                "bias, %": "",
            }
            if label not in (EFFECTS, KNOWN_RISKS, NEW_RISK):
                row |= {"truth": f"{truth:.2f}", "bias (MC error)": f"{error.mean():+.3f} ({error.sem():.3f})"}
                if truth:
                    row["bias, %"] = _marked(f"{100 * error.mean() / truth:+.1f}", abs(error.mean() / truth) > 0.05)
            rows.append(row | {"coverage": _marked(f"{coverage:.3f}", not 0.92 <= coverage <= 0.98)})
    return rows, tests


def study_of(run: Runner, name: str, is_fit: bool) -> Any:
    """Run one cell."""
    cell = CELLS[name]
    method = "fit" if is_fit else "posterior"
    methods = {method: partial(_answers, cell, is_fit)}
    is_large = "n_centres" in cell.design or cell.design["n_clusters"] > PAIRS["n_clusters"]
    share = (LARGE_SHARE if is_large else 1.0) if is_fit else POSTERIOR_SHARE
    return run(f"hierarchy odds {method} {name}", partial(_simulate, cell), methods, share=share)


def _small_fit(term: str, simulated: Simulated) -> Any:
    random = "(1 | id)" if term == "1" else f"(1 + {term} | centre)"
    fit = bc.MixedOdds(f"Surv(time, status) ~ z + x + {random}", simulated.data, times=[TIME]).fit()
    if not fit.converged:
        raise ValueError(fit.by_time["status"].item())
    return fit.summary().assign(group=None if term == "1" else "centre")


def few_clusters(run: Runner) -> pd.DataFrame:
    """Return the coverage of an sd's interval in small designs, and how often it lies wholly below the truth."""
    rows = []
    for name, (term, design, sds) in SMALL.items():
        for sd in sds:
            sizes = {"effect_sd": sd} if term == "1" else {"effect_sd": 0.0, "centre_slope_sd": sd}
            simulate = partial(bc.simulate.clustered_onsets, **design, **sizes, times=[TIME])
            share = 1.0 if term == "1" else LARGE_SHARE
            study = run(f"hierarchy odds {name} {sd}", simulate, {"fit": partial(_small_fit, term)}, share)
            own = study.estimates[study.estimates["term"] == ("sd(Intercept)" if term == "1" else f"sd({term})")]
            own = own.dropna(subset="estimate")
            coverage = own["truth"].between(own["lower"], own["upper"]).mean()
            rows.append(
                {
                    "design": name,
                    "sd": sd,
                    "runs (failed)": f"{study.estimates['run'].nunique()} ({len(study.failures)})",
                    "coverage": _marked(f"{coverage:.3f}", not 0.92 <= coverage <= 0.98),
                    "upper limit too low": f"{(own['upper'] < sd).mean():.3f}",
                }
            )
    return pd.DataFrame(rows)


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the tables."""
    found: dict[str, list[dict[str, Any]]] = {"fits": [], "posteriors": [], "tests": []}
    for table, is_fit in [("fits", True), ("posteriors", False)]:
        for name, cell in CELLS.items():
            if ("fit" if is_fit else "posterior") in cell.results:
                rows, tests = _rows(name, study_of(run, name, is_fit), is_fit)
                found[table] += rows
                found["tests"] += tests
    return {name: pd.DataFrame(rows) for name, rows in found.items()} | {"few clusters": few_clusters(run)}
