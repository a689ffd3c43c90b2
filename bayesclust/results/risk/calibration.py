"""Predicted risks against observed ones, in groups of similar predicted risk."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesclust._options import proportion, whole_number
from bayesclust._problems import DataWarning, warn
from bayesclust.results.risk.windows import Window, windows_of
from frequentist.survival.observed_risk import observed_risk

# Risks that agree to this many decimals are tied, and stay in one group.
TIED_DECIMALS = 10
EVERYONE = "all"


def calibration_table(predictions: pd.DataFrame, groups: int, level: float) -> pd.DataFrame:
    """Return, for each window of a long table, a row for each group and then one for everyone."""
    groups = whole_number("groups", groups)
    level = proportion("level", level)
    rows = []
    for window in windows_of(predictions):
        window.warn_if_few_clusters()
        own_rows = [{**window.keys, "group": name, **_compared(group, level)} for name, group in _split(window, groups)]
        if n_unknown := sum(np.isnan(row["estimate"]) for row in own_rows[:-1]):
            warn(
                DataWarning(
                    f"In {n_unknown} groups nobody is followed for the whole window {window}, so they have no observed"
                    " risk. Choose fewer groups, or a shorter window."
                )
            )
        rows += own_rows
    return pd.DataFrame(rows)


def _split(window: Window, n_groups: int) -> Iterator[tuple[int | str, Window]]:
    """Yield groups of about equal size, from the lowest risks to the highest; and then everyone."""
    middle_rank = window.rows["risk"].round(TIED_DECIMALS).rank() - 0.5
    place = (middle_rank * n_groups // len(window.rows)).to_numpy()
    for number, (_, rows) in enumerate(window.rows.groupby(place), start=1):
        yield number, Window(window.keys, rows)
    yield EVERYONE, window


def _compared(group: Window, level: float) -> dict[str, float]:
    endings = group.endings
    observed = observed_risk(endings, group.cluster, group.end)
    lower, upper = observed.interval(level)
    return {
        **group.counts,
        "predicted": float(np.average(group.rows["risk"], weights=endings.weights)),
        "estimate": observed.estimate,
        "se": observed.se,
        "lower": lower,
        "upper": upper,
    }
