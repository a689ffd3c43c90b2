"""Cheap checks of a model's assumptions, which each result keeps and warns of; and those that the models share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
from scipy.special import ndtri

from bayesclust._problems import BiasWarning, FitWarning
from frequentist.survival.diagnostics import SizeTrend

# Largest bias, in standard errors, that a check tolerates. A 95% interval then covers 92%.
TOLERATED_BIAS = 0.5
# Significance level of a check that is a test: its false-alarm rate on data that meet the assumption.
TEST_LEVEL = 0.015


@dataclass(frozen=True)
class Check:
    """One diagnostic of one fit.

    Attributes
    ----------
    check
        The assumption that is checked, in a word or two, such as "overdispersion".
    measure, value, limit
        The statistic's description, its value, and the threshold above which the check fails.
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


def tied_times_check(measure: str, bias: float, message: str, limit: float = TOLERATED_BIAS) -> Check:
    """Check the `bias`, in standard errors, that tied or coarse times leave. Past the `limit`, warn in `message`."""
    return Check("tied times", measure, bias, limit, BiasWarning(message) if bias > limit else None)


def cluster_size_checks(trend: SizeTrend | None, consequence: str) -> list[Check]:
    """Check that a `trend` in risk with cluster size is neither significant nor large enough to bias a result."""
    if trend is None or not trend.bias_per_z:
        return []
    limit = max(-ndtri(TEST_LEVEL / 2), TOLERATED_BIAS / trend.bias_per_z)
    warning = None
    if abs(trend.z) > limit:
        warning = BiasWarning(
            f"Cluster size is informative: members of larger clusters have {'earlier' if trend.z > 0 else 'later'}"
            f" events (z = {abs(trend.z):.1f}). {consequence}"
        )
    return [Check("informative cluster size", "|z| of the trend in risk with log size", abs(trend.z), limit, warning)]
