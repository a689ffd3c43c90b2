"""Several markers, two causes and late entry, each against a known truth."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from validation.common import Runner

CAUSES = {1: "death", 2: "transplant"}
LARGEST_BIAS = 0.05
COVERAGE = (0.92, 0.98)


def model(simulated: Any, family: list[str], **options: Any) -> Any:
    """Return the model that the data were simulated from."""
    names = [f"y{number + 1}" for number in range(len(family))]
    formulas = [f"{name} ~ time + x + ({'1 + time' if name == 'y1' else '1'} | id)" for name in names]
    survival = "Surv(time, status) ~ x + " + " + ".join(f"value({name})" for name in names)
    causes = CAUSES if simulated.data["status"].max() > 1 else None
    options = {"visit_time": "time", "family": family, "causes": causes, "entry": "entry"} | options
    return bc.JointModel(formulas, simulated.visits, survival, simulated.data, **options)


def _fit(simulated: Any, family: list[str], ties: str | None = None, **options: Any) -> Any:
    return model(simulated, family, **options).fit(ties=ties)


def _in_whole_years(simulated: Any, ties: str) -> Any:
    """Record each death at the end of its year, in follow-up that ends at year 4."""
    people = simulated.data
    people = people.assign(time=np.ceil(people["time"].clip(upper=4)), status=people["status"] * (people["time"] <= 4))
    return _fit(bc.simulate.Simulated(people, simulated.truth, simulated.visits.query("time <= 4")), ["normal"], ties)


def _coverage_cell(share: float) -> str:
    return f"{share:.1%}" if COVERAGE[0] <= round(share, 3) <= COVERAGE[1] else f"**{share:.1%}**"


def _cells(row: pd.Series) -> dict[str, Any]:
    """Return a row's figures, in bold where they miss their aim."""
    bias = row["bias"] / abs(row["truth"])
    bias_cell = f"{bias:+.1%} ({row['bias_mcse'] / abs(row['truth']):.1%})"
    owners = [str(row[key]) for key in ("marker", "cause") if not pd.isna(row.get(key))]
    return {
        "part": row["part"],
        "term": f"`{row['term']}`".replace("|", r"\|") + (f" ({', '.join(owners)})" if owners else ""),
        "truth": f"{row['truth']:g}",
        "bias (MC error)": bias_cell if abs(bias) < LARGEST_BIAS else f"**{bias_cell}**",
        "coverage": _coverage_cell(row["coverage"]),
        "failed": f"{row['failures']} of {row['runs'] + row['failures']}",
    }


def _two_markers(run: Runner) -> pd.DataFrame:
    family = ["normal", "poisson"]
    simulator = partial(bc.simulate.joint_markers, 600, family=family)
    study = run("two markers", simulator, {"em": partial(_fit, family=family)})
    return pd.DataFrame([_cells(row) for _, row in study.table.iterrows()])


def _families(run: Runner) -> pd.DataFrame:
    rows = []
    for name in ("negative-binomial", "t", "ordinal"):
        simulator = partial(bc.simulate.joint_markers, 400, family=[name], competing=False, late=0)
        table = run(f"family {name}", simulator, {"em": partial(_fit, family=[name])}).table
        rows += [{"family": name} | _cells(row) for _, row in table.iterrows()]
    return pd.DataFrame(rows)


def _whole_years(run: Runner) -> pd.DataFrame:
    simulator = partial(bc.simulate.joint_markers, 1000, family=["normal"], competing=False, late=0)
    methods = {ties: partial(_in_whole_years, ties=ties) for ties in ("breslow", "efron", "interval")}
    table = run("whole years", simulator, methods).table.query("part in ['survival', 'association']")
    return pd.DataFrame([{"ties": row["method"]} | _cells(row) for _, row in table.iterrows()])


def _held(
    fit: Any, people: pd.DataFrame, earlier: pd.DataFrame, following: pd.DataFrame, markers: list[str]
) -> pd.DataFrame:
    """Mark whether each interval holds the `following` visit, which is each person's first after the `earlier` ones."""
    last_seen = earlier.groupby("id")["time"].max()
    found = []
    waits = (following["time"] - following["id"].map(last_seen)).round(9)
    for wait, visits in following.groupby(waits):
        new = people.set_index("id", drop=False).loc[visits["id"]]
        when = {"landmark": last_seen[visits["id"]].to_numpy(), "horizon": wait}
        for kind in ("measurement", "outcome"):
            table = fit.predict(new, visits=earlier, **when, kind=kind)
            for marker in markers:
                limits = table[table["marker"] == marker]
                seen = visits[marker].to_numpy()
                is_held = (limits["lower"] <= seen) & (seen <= limits["upper"])
                found.append(pd.DataFrame({"marker": marker, "kind": kind, "held": is_held}))
    return pd.concat(found)


def _held_in_pbc() -> pd.DataFrame:
    visits, patients = bc.datasets.pbc_markers(), bc.datasets.pbc_causes()
    formulas = ["log_bili ~ time + (1 + time | id)", "albumin ~ time + (1 | id)"]
    survival = "Surv(time, status) ~ age + value(log_bili) + value(albumin)"
    found = []
    for half in (0, 1):
        training = {"visits": visits[visits["id"] % 2 == half], "subjects": patients[patients["id"] % 2 == half]}
        fit = bc.JointModel(
            formulas, survival=survival, **training, visit_time="time", family="normal", causes=CAUSES
        ).fit()
        others = visits[visits["id"] % 2 != half]
        following = others.query("time > 2.5").groupby("id").head(1)
        found.append(_held(fit, patients, others.query("time <= 2.5"), following, ["log_bili", "albumin"]))
    return pd.concat(found)


def _held_in_simulation() -> pd.DataFrame:
    fit = _fit(bc.simulate.joint_markers(500, seed=11), ["normal", "poisson"])
    others = bc.simulate.joint_markers(1500, seed=12)
    by_subject = others.visits.groupby("id")
    held = _held(fit, others.data, by_subject.head(2), by_subject.nth(2), ["y1", "y2"])
    return held.replace({"marker": {"y1": "normal", "y2": "Poisson"}})


def _next_visits() -> pd.DataFrame:
    rows = []
    for data, held in (("PBC", _held_in_pbc()), ("simulated", _held_in_simulation())):
        for marker, own in held.groupby("marker", sort=False):
            shares = own.groupby("kind")["held"].mean()
            cells = {
                '`kind="measurement"`': _coverage_cell(shares["measurement"]),
                '`kind="outcome"`': f"{shares['outcome']:.0%}",
            }
            rows.append({"data": data, "marker": marker, "visits": len(own) // 2} | cells)
    return pd.DataFrame(rows)


def tables(run: Runner) -> dict[str, Any]:
    """Return the page's tables."""
    studies = {"two markers": _two_markers(run), "families": _families(run), "whole years": _whole_years(run)}
    return studies | {"next visits": _next_visits()}
