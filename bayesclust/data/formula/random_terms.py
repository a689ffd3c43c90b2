"""Small designs that take no smooths, such as the random terms'."""

from bayesclust._problems import DataError
from bayesclust.data.choices import Choices
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.parsing import Formula
from bayesclust.data.frames import Table
from bayesclust.data.limits import check_limit


def random_design(formula: Formula, table: Table, choices: Choices, limit: str = "random terms") -> Design:
    """Encode the random terms, of which there may be no more than the `limit` of that name."""
    formula.refuse(
        "The random part",
        smooths="For a spline, write ns(x, df).",
        time_varying="",
        strata="",
        offsets="",
        random="Write the terms alone, as in '~ 1 + x'.",
    )
    if formula.constant:
        raise DataError("const() holds a fixed effect constant, and does not apply to a random term.")
    design = Design(formula, table, choices.within("random"))
    if not design.names:
        raise DataError("The random part has no terms. Keep at least the intercept.")
    check_limit(limit, len(design.names), "Keep fewer: integration costs grow exponentially with them.")
    return design
