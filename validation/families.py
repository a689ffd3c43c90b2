"""Penetrance from pedigrees, however they were found; kinship; and a membership that is estimated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesclust as bc
from bayesclust.simulate import Simulated, families
from validation.common import Runner, solved

AGE = 70.0
RARE = 0.02
# A sample of the population needs a commoner variant, to hold enough carriers.
COMMON = 0.1
UNCORRECTED_SHARE = 0.25


@dataclass(frozen=True)
class Cell:
    """The options of the simulator, and the terms that are fitted. Each method has a `share` of the usual runs."""

    design: dict[str, Any]
    terms: str = "male + (1 | family)"
    is_frequency_known: bool = True
    share: float = 1.0
    posterior_share: float = 0.0

    @property
    def found_by(self) -> str:
        return self.design.get("found_by", "proband")

    def simulate(self, seed: int) -> Simulated:
        """Keep, of the true risks, only the carriers' by `AGE`."""
        simulated = families(**self.design, seed=seed)
        truth = simulated.truth
        truth = truth[(truth["term"] != "risk") | ((truth["subgroup"] == "carrier") & (truth["time"] == AGE))]
        return Simulated(simulated.data, truth.drop(columns="time"), incidence=simulated.incidence)

    def _model(self, rows: pd.DataFrame, terms: str, **options: Any) -> bc.MixtureTransformation:
        frequency = self.design.get("allele_frequency", RARE) if self.is_frequency_known else None
        return bc.MixtureTransformation(
            f"Surv(age, status) ~ {terms}",
            rows,
            pedigree=bc.Pedigree(rows, family="family"),
            membership=bc.Genotype("carrier", allele_frequency=frequency),
            **options,
        )

    def corrected(self, simulated: Simulated) -> bc.MixtureTransformation:
        """Return the model that allows for the way in which the families were found."""
        proband = None if self.found_by == "population" else "proband"
        incidence = simulated.incidence if self.found_by == "cases" else None
        return self._model(simulated.data, self.terms, proband=proband, incidence=incidence)

    def uncorrected(self, simulated: Simulated) -> bc.MixtureTransformation:
        """Return the model of the relatives alone, with no effect of the family, and errors that are robust to it."""
        rows = simulated.data
        return self._model(rows.assign(age=rows["age"].mask(rows["proband"] == 1)), "male", cluster="family")


NUCLEAR = {"n_families": 600}
THREE = {"n_families": 200, "generations": 3}
POPULATION = {"found_by": "population", "allele_frequency": COMMON}
CLINIC = {"found_by": "cases"}
KINSHIP = "male + (1 | kinship(id))"
POLYGENIC = {"family_sd": 0.0, "kinship_sd": 1.0, "hazard": 2.0}
FOUND = {
    "600 nuclear, from the population": Cell(NUCLEAR | POPULATION, share=4.0),
    "600 nuclear, through a proband": Cell(NUCLEAR, posterior_share=0.15),
    "600 nuclear, by several cases": Cell(NUCLEAR | CLINIC, "strata(male) + (1 | family)", share=0.5),
    "200 of three generations, from the population": Cell(THREE | POPULATION),
    "200 of three generations, through a proband": Cell(THREE),
    "200 of three generations, by several cases": Cell(THREE | CLINIC, "strata(male) + (1 | family)", share=0.2),
}
OTHERS = {
    "600 nuclear, through a proband, the frequency estimated": Cell(NUCLEAR, is_frequency_known=False, share=0.25),
    "600 nuclear, by several cases, no family effect": Cell(
        NUCLEAR | CLINIC | {"family_sd": 0.0}, "strata(male)", share=0.25, posterior_share=0.5
    ),
    "600 nuclear, from the population, kinship": Cell(
        NUCLEAR | POPULATION | POLYGENIC, KINSHIP, share=0.15, posterior_share=0.2
    ),
    "600 nuclear, through a proband, kinship": Cell(NUCLEAR | POLYGENIC, KINSHIP, share=0.15),
}


def estimates(model_of: Callable[[Simulated], Any], is_posterior: bool, simulated: Simulated) -> pd.DataFrame:
    result = solved(model_of(simulated), is_posterior)
    risk = result.predict({"male": 0}, times=[AGE], subgroup="carrier").assign(term="risk", subgroup="carrier")
    return pd.concat([result.summary(), risk.drop(columns="time")], ignore_index=True)


def twins(seed: int) -> Simulated:
    """Five hundred pairs of identical twins and as many of fraternal ones, with both kinds of effect."""
    rng = np.random.default_rng(seed)
    family = np.arange(2000) // 2
    is_identical = family % 2 == 0
    in_common = rng.normal(size=1000)[family]
    genetic = np.where(is_identical, in_common, np.sqrt(0.5) * (in_common + rng.normal(size=2000)))
    x = rng.normal(size=2000)
    onset = rng.exponential(np.exp(-0.5 * x - genetic - 0.8 * rng.normal(size=1000)[family]))
    end = rng.uniform(0, 3, 2000)
    people = {"id": np.tile([1, 2], 1000), "father": 3, "mother": 4, "twin": 1 * is_identical}
    rows = pd.DataFrame({"family": family, **people, "x": x, "time": np.minimum(onset, end), "status": onset <= end})
    truth = {"term": ["x", *["sd(Intercept)"] * 2], "group": [None, "kinship(id)", "family"], "truth": [0.5, 1.0, 0.8]}
    return Simulated(rows, pd.DataFrame(truth))


def _of_twins(simulated: Simulated) -> pd.DataFrame:
    tree = bc.Pedigree(simulated.data, family="family", twin="twin")
    formula = "Surv(time, status) ~ x + (1 | family) + (1 | kinship(id))"
    return solved(bc.MixtureTransformation(formula, simulated.data, pedigree=tree), False).summary()


def labelled(seed: int) -> Simulated:
    """A thousand people. 70% of those with an event have their subgroup labelled, and 15% of the others."""
    rng = np.random.default_rng(seed)
    z, x = rng.normal(size=(2, 1000))
    is_severe = rng.random(1000) < expit(-1 + z)
    onset = rng.exponential(np.exp(-0.5 * x - 1.5 * is_severe))
    time = np.minimum(onset, rng.uniform(0, 0.8, 1000))
    is_labelled = rng.random(1000) < np.where(onset == time, 0.7, 0.15)
    kind = np.where(is_labelled, np.where(is_severe, "severe", "mild"), None)
    truth = {
        "part": [None, None, "membership", "membership"],
        "term": ["x", "Intercept", "Intercept", "z"],
        "truth": [0.5, 1.5, -1.0, 1.0],
    }
    rows = pd.DataFrame({"time": time, "status": onset == time, "x": x, "z": z, "kind": kind})
    return Simulated(rows, pd.DataFrame(truth))


def of_labelled(is_posterior: bool, simulated: Simulated) -> pd.DataFrame:
    model = bc.MixtureTransformation("Surv(time, status) ~ x", simulated.data, membership=bc.Membership("kind ~ z"))
    return solved(model, is_posterior).summary()


def rows_of(design: str, study: Any, only: str | None = None) -> list[dict[str, Any]]:
    """Return a row for each true value that was estimated, or for `only` one term."""
    table = study.table[study.table["runs"] > 0]
    names = {"risk": f"carriers' risk by {AGE:g}", "Intercept": "the subgroups' log ratio"}
    return [
        {
            "design": design,
            "method": row["method"],
            "value": f"membership:{row['term']}"
            if pd.notna(row.get("part"))
            else ", ".join(filter(pd.notna, [names.get(row["term"], row["term"]), row.get("group")])),
            "truth": f"{row['truth']:.3g}",
            "bias (MC error)": f"{row['bias'] / row['truth']:+.1%} ({row['bias_mcse'] / abs(row['truth']):.1%})",
            "coverage": f"{row['coverage']:.3f}",
            "runs": int(row["runs"]),
            "failed": int(row["failures"]),
        }
        for row in table.to_dict("records")
        if only in (None, row["term"])
    ]


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the table of penetrance, and that of everything else."""
    penetrance = []
    others = []
    for name, cell in (FOUND | OTHERS).items():
        study = run(f"families {name}", cell.simulate, {"fit": partial(estimates, cell.corrected, False)}, cell.share)
        penetrance += rows_of(name, study, "risk")
        others += [row for row in rows_of(name, study) if row not in penetrance]
        if name in FOUND:
            methods = {"uncorrected": partial(estimates, cell.uncorrected, False)}
            study = run(f"families uncorrected {name}", cell.simulate, methods, UNCORRECTED_SHARE)
            penetrance += rows_of(name, study, "risk")
    others += rows_of("1,000 pairs of twins", run("families twins", twins, {"fit": _of_twins}, 0.1))
    study = run("families labelled", labelled, {"fit": partial(of_labelled, False)})
    others += rows_of("1,000 people, some labelled", study)
    return {"penetrance": pd.DataFrame(penetrance), "others": pd.DataFrame(others)}
