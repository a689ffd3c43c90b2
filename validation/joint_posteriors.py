"""Default posteriors of three joint models of the PBC data, beside long runs of JMbayes2."""

import json
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import bayesclust as bc
from bayesclust._types import Json
from bayesclust.joint.posterior.result import JointPosterior
from bayesclust.joint.predict import estimates
from frequentist.arrays import Array
from validation.common import Runner

REFERENCES = Path(__file__).parent.parent / "tests" / "reference"
FAMILIES = {"log_bili": "normal", "albumin": "normal", "hepato": "bernoulli"}
MARKERS = {"bilirubin": ["log_bili"], "three-markers": list(FAMILIES), "causes": ["log_bili"]}
CAUSES = {1: "death", 2: "transplant"}
SEED = 1


def model_of(case: str) -> bc.JointModel:
    """Return the model of one of the reference cases."""
    markers = MARKERS[case]
    status = "status" if case == "causes" else "status == 1"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped 61", bc.DataWarning)
        return bc.JointModel(
            [f"{marker} ~ time + trt + (1 + time | id)" for marker in markers],
            bc.datasets.pbc_markers(),
            f"Surv(time, {status}) ~ trt + age + {' + '.join(f'value({marker})' for marker in markers)}",
            bc.datasets.pbc_causes(),
            visit_time="time",
            family=[FAMILIES[marker] for marker in markers],
            causes=CAUSES if case == "causes" else None,
        )


def _pairs(posterior: JointPosterior, theirs: Json) -> Iterator[tuple[str, Array, Json]]:
    """Yield each reference parameter's name, our draws of it, and the reference's summary."""
    summary = posterior._summary()
    markers = list(theirs["beta"])
    keys = summary.keys.reindex(columns=["part", "marker", "cause", "term"])

    def draws(part: str, term: str, marker: str = "", cause: str = "") -> Array:
        is_own = (keys["part"] == part) & (keys["term"] == term)
        if marker and len(markers) > 1:
            is_own &= keys["marker"] == marker
        if cause:
            is_own &= keys["cause"] == cause
        return summary.natural()[:, np.flatnonzero(is_own).item()]

    for marker, terms in theirs["beta"].items():
        for term, own in terms.items():
            yield f"{marker}: {term.strip('()')}", draws("longitudinal", term.strip("()"), marker), own
    for marker, own in theirs["residual_sd"].items():
        yield f"{marker}: sd(residual)", draws("variance", "sd(residual)", marker), own
    for block, part in (("gamma", "survival"), ("alpha", "association")):
        for name, own in theirs[block].items():
            term, _, cause = name.partition(":")
            yield f"{cause or 'death'}: {term}", draws(part, term, cause=cause), own
    encoding = posterior._encoding
    root = estimates.parameters_of(encoding, posterior._draws).root * encoding.effect_unit[:, None]
    for name, own in theirs["random_covariance"].items():
        row, column = json.loads(name.removeprefix("D"))
        yield name, (root[:, row - 1] * root[:, column - 1]).sum(axis=1), own


def beside_reference(case: str, posterior: JointPosterior) -> pd.DataFrame:
    """Return a row for each parameter, with both means and sds, and whether they agree at the reference's tolerance."""
    reference = json.loads((REFERENCES / f"8-bayes-pbc-{case}-long.json").read_text())
    tolerance = reference["tolerance"]
    rows = []
    for name, draws, theirs in _pairs(posterior, reference["posterior"]):
        allowed = tolerance["mean_in_posterior_sds"] * theirs["sd"] + tolerance["plus_mcse"] * theirs["mcse_mean"]
        share = abs(draws.mean() - theirs["mean"]) / allowed
        # The reference's sd is no target for a covariate of the hazard that is also in a marker's mean.
        has_sd = name not in [f"{cause}: trt" for cause in CAUSES.values()]
        sd_ratio = draws.std() / theirs["sd"] if has_sd else np.nan
        agrees = share <= 1 and not abs(sd_ratio - 1) > tolerance["sd_rel"]
        rows.append((name, draws.mean(), draws.std(), theirs["mean"], theirs["sd"], share, sd_ratio, agrees))
    return pd.DataFrame(rows, columns=["term", "mean", "sd", "their mean", "their sd", "share", "sd ratio", "agrees"])


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Sample each model once, with the default settings."""
    overview = []
    hazards = []
    for case in MARKERS:
        posterior = model_of(case).sample(seed=SEED, cores=run.jobs, progress=False)
        assert isinstance(posterior, JointPosterior)
        table = beside_reference(case, posterior)
        diagnostics = posterior.diagnostics
        furthest = table.loc[table["share"].idxmax()]
        overview.append(
            {
                "model": case,
                "verdict": str(diagnostics["verdict"]).partition(":")[0],
                "R-hat": f"{diagnostics['r_hat']:.3f}",
                "least bulk ESS": f"{diagnostics['ess_bulk']:.0f}",
                "parameters that agree": f"{table['agrees'].sum()} of {len(table)}",
                "furthest mean, as a share of its tolerance": f"{furthest['share']:.2f} (`{furthest['term']}`)",
                "our sds over theirs": f"{table['sd ratio'].min():.2f} to {table['sd ratio'].max():.2f}",
            }
        )
        for _, row in table[table["term"].str.startswith(tuple(CAUSES.values())) | ~table["agrees"]].iterrows():
            hazards.append(
                {
                    "model": case,
                    "term": f"`{row['term']}`",
                    "bayesclust": f"{row['mean']:.3f} ({row['sd']:.3f})",
                    "JMbayes2": f"{row['their mean']:.3f} ({row['their sd']:.3f})",
                    "agrees": "yes" if row["agrees"] else "**no**",
                }
            )
    return {"overview": pd.DataFrame(overview), "hazards": pd.DataFrame(hazards)}
