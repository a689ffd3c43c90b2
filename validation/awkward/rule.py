"""The rule that every awkward design is held to, and its table.

A 95% interval covers at least 90%, or the fit warns. So at most 10% of fits may mislead, by giving with no warning an
interval that misses the truth. Where the data meet the model's assumptions, under 10% of fits may fail a check.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bayesclust.results.base import Result
from bayesclust.simulate import Simulated
from validation.common import VALUES, Runner

MOST_MISLED = 0.10
MOST_FALSE_ALARMS = 0.10
# Whether a fit warned, and whether it failed a check, pass through the study as the estimates of two further terms.
_WARNED = "(warned)"
_FAILED_CHECK = "(failed a check)"


@dataclass(frozen=True, kw_only=True)
class Awkward:
    """One design.

    Attributes
    ----------
    name
        A few words, which also fix the seed.
    simulate
        Takes ``seed``. The truth has the key columns of the rows to report, among them ``term``.
    methods
        Each fits a simulated data set.
    meets_assumptions
        Whether every check that fails on these data is a false alarm.
    estimates
        The table to look the truth up in.
    share
        The number of runs, as a share of the usual.
    """

    name: str
    simulate: Callable[..., Simulated]
    methods: Mapping[str, Callable[[Simulated], Result]]
    meets_assumptions: bool = False
    estimates: Callable[[Result], pd.DataFrame] = Result.summary
    share: float = 1.0


def _with_flags(design: Awkward, seed: int) -> Simulated:
    simulated = design.simulate(seed=seed)
    flags = pd.DataFrame({"term": [_WARNED, _FAILED_CHECK], "truth": 0.0})
    return replace(simulated, truth=pd.concat([simulated.truth, flags], ignore_index=True))


def _estimates_and_flags(design: Awkward, method: str, simulated: Simulated) -> pd.DataFrame:
    result = design.methods[method](simulated)
    raised = [bool(result.warnings), not result.checks["passed"].all()]
    flags = pd.DataFrame({"term": [_WARNED, _FAILED_CHECK], "estimate": np.array(raised, float)})
    return pd.concat([design.estimates(result), flags], ignore_index=True)


def _percent(share: float, is_over: bool = False) -> str:
    if np.isnan(share):
        return "n/a"
    return f"**{share:.0%}**" if is_over else f"{share:.0%}"


def _as_text(labels: Iterable[object]) -> str:
    given = [label for label in labels if pd.notna(label)]
    return ", ".join(f"{label:g}" if isinstance(label, float) else str(label) for label in given)


def _rows(design: Awkward, method: str, estimates: pd.DataFrame) -> list[dict[str, str | int]]:
    """Return a row of cells for each true value. A fit that raised an error has no flags, and counts as a warning."""
    flags = estimates[estimates["term"].isin([_WARNED, _FAILED_CHECK])]
    flags = flags.pivot(index="run", columns="term", values="estimate")
    warned = flags[_WARNED].fillna(1.0).astype(bool)
    failed_check = flags[_FAILED_CHECK].mean()
    too_many_alarms = design.meets_assumptions and failed_check >= MOST_FALSE_ALARMS

    targets = estimates[~estimates["term"].isin([_WARNED, _FAILED_CHECK])]
    keys = [column for column in targets if column not in ("run", "method", "truth", *VALUES)]
    rows = []
    for labels, runs in targets.groupby(keys, dropna=False, sort=False):
        runs = runs.set_index("run")
        has_interval = runs["lower"].notna() & runs["upper"].notna()
        covers = (runs["lower"] <= runs["truth"]) & (runs["truth"] <= runs["upper"])
        misled = (~covers & ~warned).mean()
        rows.append(
            {
                "design": design.name + (" (A)" if design.meets_assumptions else ""),
                "method": method,
                "term": _as_text(labels),
                "truth": f"{runs['truth'].mean():.2f}",
                "median": f"{runs['estimate'].median():.2f}",
                "runs": len(runs),
                "no interval": int((~has_interval).sum()),
                "coverage": _percent(covers[has_interval].mean()),
                "warned": _percent(warned.mean()),
                "failed a check": _percent(failed_check, too_many_alarms),
                "misled": _percent(misled, misled > MOST_MISLED),
            }
        )
    return rows


def table(run: Runner, designs: Iterable[Awkward]) -> pd.DataFrame:
    """Run the designs, and return a row for each method and true value. A breach of the rule is in bold."""
    rows = []
    for design in designs:
        methods = {name: partial(_estimates_and_flags, design, name) for name in design.methods}
        study = run(f"awkward {design.name} {' '.join(methods)}", partial(_with_flags, design), methods, design.share)
        for method, estimates in study.estimates.groupby("method", sort=False):
            rows += _rows(design, method, estimates)
    return pd.DataFrame(rows)
