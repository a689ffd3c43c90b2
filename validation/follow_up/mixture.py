"""The mixture model under competing risks, late entry, visits, weights, strata, offsets and changing covariates."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from bayesclust.simulate import Simulated
from validation.common import Runner
from validation.follow_up.targets import SHORT, verdict

AGES = [60.0, 75.0]
CARRIERS = {"other": "p_other", "carrier": "p_carrier"}


@dataclass(frozen=True)
class Cell:
    """One design: the simulator's options, those of ``fit`` or None to sample, and a `share` of the runs."""

    design: str
    simulated: dict[str, Any]
    fit: dict[str, Any] | None = field(default_factory=dict)
    share: float = 1.0


ONSET_ALONE = {"death": False, "entry": None}
EVERYTHING = {"correlation": 0.5, "exposure": True, "offset": True, "strata": True, "weighted": True}
FITS = [
    Cell("competing death", {"entry": None}),
    Cell("late entry, competing death, families", {"correlation": 0.5}),
    Cell("the same, logistic errors", {"correlation": 0.5, "errors": "logistic"}),
    Cell("yearly visits", ONSET_ALONE | {"visit_gap": 1}),
    Cell(
        "visits every 5 years from late entry, logistic errors", {"death": False, "visit_gap": 5, "errors": "logistic"}
    ),
    Cell(
        "visits every 10 years, weights, families",
        ONSET_ALONE | {"visit_gap": 10, "weighted": True, "correlation": 0.5},
    ),
    Cell("weights", ONSET_ALONE | {"weighted": True}),
    Cell("offset and strata", ONSET_ALONE | {"offset": True, "strata": True}),
    Cell("a covariate that changes", ONSET_ALONE | {"exposure": True}),
    Cell("all but visits together", EVERYTHING),
    Cell("ages in whole years, known carriers, Efron's ties", ONSET_ALONE | {"known": True}, {"ties": "efron"}),
]
FRAILTY = {"n_families": 300, "family_size": 3, "entry": "families", "effect_sd": 1.5}
POSTERIORS = [
    Cell("late entry, competing death", {"n_families": 200}, None, 0.3),
    Cell("the same, with strong frailty", FRAILTY, None, 0.2),
    Cell("yearly visits from late entry", {"n_families": 200, "death": False, "visit_gap": 1}, None, 0.3),
    Cell(
        "offset, strata, a covariate that changes",
        {"n_families": 200, "death": False, "offset": True, "strata": True, "exposure": True},
        None,
        0.3,
    ),
]
LAWS_TRIED = [
    ("Cox's model, known carriers", {"known": True}, "extreme-value"),
    ("uncertain carriers, logistic errors", {"errors": "logistic"}, "logistic"),
    ("the same, in families, with weights", {"errors": "logistic", "correlation": 0.5, "weighted": True}, "logistic"),
    ("logistic errors taken for extreme-value", {"errors": "logistic"}, "extreme-value"),
]


def _simulate(cell: Cell, seed: int) -> Simulated:
    simulated = bc.simulate.kin_cohort(**{"n_families": 400} | cell.simulated, times=AGES, seed=seed)
    if (cell.fit or {}).get("ties") != "efron":
        return simulated
    # An onset is rounded up, and a censoring down to the last birthday without one.
    data = simulated.data
    return Simulated(data.assign(time=np.floor(data["time"]) + data["status"]), simulated.truth)


def model_of(data: pd.DataFrame, simulated: dict[str, Any], errors: str | None = None) -> bc.MixtureTransformation:
    """Return the model from which a kin cohort was simulated, with these options; or that with other `errors`."""
    terms = {"x": "x", "exposed": "exposed", "o": "offset(o)", "site": "strata(site)"}
    response = "Interval(left, right)" if "left" in data else "Surv(time, status)"
    return bc.MixtureTransformation(
        f"{response} ~ {' + '.join(term for column, term in terms.items() if column in data)}",
        data,
        membership=CARRIERS,
        errors=errors or simulated.get("errors", "extreme-value"),
        causes={1: "onset", 2: "death"} if simulated.get("death", True) else None,
        entry="entry",
        cluster="family" if simulated.get("correlation") or simulated.get("effect_sd") else None,
        subject="id" if "exposed" in data else None,
        weights="weight" if "weight" in data else None,
    )


def _estimate(cell: Cell, simulated: Simulated) -> pd.DataFrame:
    model = model_of(simulated.data, cell.simulated)
    result = model.sample(**SHORT) if cell.fit is None else model.fit(**cell.fit)
    # One short chain never passes the verdict, so only a fit can fail here.
    if cell.fit is not None and not result.converged:
        raise ArithmeticError("The fit did not converge.")
    risks = result.predict({"x": 0, "exposed": 0, "o": 0, "site": 0}, times=AGES)
    return pd.concat([result.summary(), risks.assign(term="risk")])


def _rows(run: Runner, cell: Cell) -> list[dict[str, Any]]:
    name = f"follow-up mixture {'posterior' if cell.fit is None else 'fit'} {cell.design}"
    table = run(name, partial(_simulate, cell), {"mixture": partial(_estimate, cell)}, cell.share).table
    rows = []
    for of_what, own in table.groupby(np.where(table["term"] == "risk", "risks", "terms")):
        bias = 100 * own["bias"] / own["truth"]
        error = 100 * own["bias_mcse"] / own["truth"].abs()
        worst = bias.abs().idxmax()
        coverage = (100 * own["coverage"]).round(6)
        # A posterior's few runs cannot place one value's coverage within six points, so its mean is judged.
        judged = coverage if cell.fit is not None else [coverage.mean()]
        rows.append(
            {
                "design": cell.design,
                "values": f"{len(own)} {of_what}",
                "runs": own["runs"].min(),
                "failed": own["failures"].max(),
                "largest bias, % (MC error)": f"{bias[worst]:+.1f} ({error[worst]:.1f})",
                "coverage, %: mean (range)": f"{coverage.mean():.1f} ({coverage.min():.1f} to {coverage.max():.1f})",
                "target": verdict(bias[worst], judged),
            }
        )
    return rows[::-1]


def _cohort_with_test(options: dict[str, Any], seed: int) -> Simulated:
    data = bc.simulate.kin_cohort(250, **options, seed=seed).data
    return Simulated(data, pd.DataFrame({"cause": ["onset", "death"], "term": "all terms", "truth": 0.0}))


def _rejects(options: dict[str, Any], errors: str, simulated: Simulated) -> pd.DataFrame:
    tests = model_of(simulated.data, options, errors).fit().test_constancy()
    return tests.assign(estimate=(tests["p_value"] < 0.05).astype(float))


def _test_row(run: Runner, design: str, options: dict[str, Any], errors: str) -> dict[str, Any]:
    methods = {"test": partial(_rejects, options, errors)}
    table = run(f"follow-up constancy {design}", partial(_cohort_with_test, options), methods).table
    rates = {f"rejects at 5%: {row.cause}": f"{row.bias:.1%}" for row in table.itertuples()}
    return {"design": design, "runs": table["runs"].min(), "failed": table["failures"].max(), **rates}


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the tables."""
    return {
        "mixture fits": pd.DataFrame([row for cell in FITS for row in _rows(run, cell)]),
        "constancy": pd.DataFrame([_test_row(run, *design) for design in LAWS_TRIED]),
        "mixture posteriors": pd.DataFrame([row for cell in POSTERIORS for row in _rows(run, cell)]),
    }
