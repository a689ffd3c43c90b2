"""Cheap checks of a model's assumptions, which each result keeps and warns of."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pandas as pd

from bayesclust._problems import FitWarning
from bayesclust._types import Json

COLUMNS = ["check", "measure", "value", "limit", "passed"]


@dataclass(frozen=True)
class Check:
    """One diagnostic of one fit.

    Attributes
    ----------
    check
        The assumption at stake, in a word or two, such as "overdispersion".
    measure, value, limit
        What was measured, in words; what it came to; and the value past which the check fails.
    warning
        None if the check passed. Otherwise it names the cause and gives a remedy.
    """

    check: str
    measure: str
    value: float
    limit: float
    warning: FitWarning | None


def warnings_of(checks: Iterable[Check]) -> tuple[FitWarning, ...]:
    """Return the warnings of the checks that failed."""
    return tuple(check.warning for check in checks if check.warning is not None)


def as_facts(checks: Iterable[Check]) -> dict[str, Json]:
    """Return what a result keeps of its checks, beside their warnings."""
    rows = [
        [check.check, check.measure, float(check.value), float(check.limit), check.warning is None] for check in checks
    ]
    return {"checks": rows}


def checks_table(facts: Mapping[str, Json]) -> pd.DataFrame:
    """Return a row for each check that a result's facts hold."""
    table = pd.DataFrame(facts.get("checks", []), columns=COLUMNS)
    return table.astype({"value": float, "limit": float, "passed": bool})
