"""Chained rows: rows that start where another stops, as the pieces of one person's history do."""

import numpy as np

from bayesclust._problems import DataError
from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.histories import count_links

# Largest tolerated share of rows that start where another stops. Below it no result changes noticeably.
MAX_CHAINED_SHARE = 0.03


def chained_share(outcome: Outcome, group: Array) -> float:
    """Return the share of rows that start where another of their `group` stops, beyond what chance would give."""
    if not outcome.start.any():
        return 0.0
    return count_links(outcome, group, np.ones(len(outcome), bool)).share_beyond_chance(len(outcome))


def chained_in_words(share: float) -> str:
    """Return the sentence with which every message about chained rows starts."""
    return f"Rows chain: {share:.0%} of them start where another stops, as pieces of one person's history do."


def refuse_chained_rows(outcome: Outcome, group: Array, remedy: str) -> None:
    """Refuse rows that are taken for different people, and chain within their `group`."""
    share = chained_share(outcome, group)
    if share > MAX_CHAINED_SHARE:
        raise DataError(f"{chained_in_words(share)} Which rows are one person? {remedy}")
