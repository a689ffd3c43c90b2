"""Detecting (start, stop] rows that have different ids but are evidently one person's follow-up."""

import numpy as np

from bayesclust._problems import DataError
from bayesclust.joint.data.specification import JointSpecification
from frequentist.outcome import Outcome
from frequentist.survival.histories import count_links

# The ids are trusted unless more than this fraction of late entrants, beyond chance, start where another is censored.
MAX_CHAINED_SHARE = 0.5


def refuse_chained_ids(specification: JointSpecification) -> None:
    """Refuse ids that mostly start where another id is censored. Each piece would get random effects of its own."""
    formulas = specification.formulas[0]
    follow_up = specification.follow_up
    n_late = int(np.count_nonzero(follow_up.entry))
    # entry= states explicitly that each row is a separate person with delayed entry.
    if not n_late or not formulas.survival.has_starts:
        return
    endings = follow_up.endings
    spans = Outcome.right_censored(endings.time, endings.event, entry=follow_up.entry)
    share = count_links(spans, np.zeros(len(spans), int), spans.censored).share_beyond_chance(n_late)
    if share > MAX_CHAINED_SHARE:
        raise DataError(
            f"Rows chain across values of {formulas.id!r}: of those that start after 0, at least {share:.0%} start just"
            " where another is censored, as pieces of one person's history do. Which rows are one person? Name the"
            f" column that says so in the random part, in place of {formulas.id!r}. If these are different people, give"
            " their starts as entry=."
        )
