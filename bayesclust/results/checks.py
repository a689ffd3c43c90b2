"""Cheap checks of a model's assumptions, which each result keeps and warns of."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from bayesclust._problems import FitWarning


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


class CheckRow(NamedTuple):
    """A `Check` as a result keeps it."""

    check: str
    measure: str
    value: float
    limit: float
    passed: bool


def warnings_of(checks: Iterable[Check]) -> tuple[FitWarning, ...]:
    """Return the warnings of the checks that failed."""
    return tuple(check.warning for check in checks if check.warning is not None)


def rows_of(checks: Iterable[Check]) -> tuple[CheckRow, ...]:
    """Return what a result keeps of its checks, beside their warnings."""
    return tuple(
        CheckRow(check.check, check.measure, float(check.value), float(check.limit), check.warning is None)
        for check in checks
    )


def checks_table(rows: Sequence[CheckRow]) -> pd.DataFrame:
    """Return the table that ``checks()`` gives."""
    table = pd.DataFrame(list(rows), columns=list(CheckRow._fields))
    return table.astype({"value": float, "limit": float, "passed": bool})
