"""What the user tells an odds model: its arguments, and the rows and formulas read from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesclust._options import name_list, numbers
from bayesclust._types import Frame, Label, Numbers
from bayesclust.data.encoding import Source
from bayesclust.data.formula import Formula, parse
from bayesclust.data.frames import Table, as_frame, read_table, require


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """The constructors' arguments, which they document. The last five are `MixedOdds`'s alone."""

    formula: str
    cluster: str
    times: Numbers | None
    censoring_strata: str | Sequence[str] | None
    event_type: str | None
    reference_event: Label | None
    by_event: str | Sequence[str] | None
    censoring_covariate: str | None
    bandwidth: float | None
    study: str | None = None
    pooling: str | Mapping[str, str] | None = None
    random: str | None = None
    link: str | None = None
    pseudo_values: str | None = None


@dataclass(frozen=True)
class Specification:
    """The arguments, with their formulas parsed and the complete rows of the columns that they name."""

    arguments: Arguments
    formula: Formula
    random: Formula | None
    table: Table
    source: Source


def read_specification(model: str, data: Frame, arguments: Arguments) -> Specification:
    """Parse the formulas and read the data, for the class named `model`."""
    frame = as_frame(data)
    random = None if arguments.random is None else parse(arguments.random, frame.columns, response=False)
    formula = parse(arguments.formula, frame.columns)
    formula.refuse(
        model,
        strata="For censoring that differs by group, use censoring_strata=.",
        random="Give the cluster as cluster=, and MixedOdds's random terms as random=.",
    )
    optional = (arguments.event_type, arguments.study, arguments.censoring_covariate)
    named = [arguments.cluster, *(name for name in optional if name is not None)]
    named += name_list(arguments.censoring_strata)
    require(frame, named)
    table = read_table(frame, formula.columns + named + (random.columns if random else []))
    if arguments.times is not None:
        arguments = replace(arguments, times=np.unique(numbers("times", arguments.times, 0.0)).tolist())
    warnings = tuple(table.warnings(exempt=formula.response_columns))
    return Specification(arguments, formula, random, table, Source(model, vars(arguments), [table], warnings))
