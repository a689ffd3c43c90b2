"""What the user tells an odds model: its arguments, and the rows and formulas read from them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._options import name_list, numbers, one_of
from bayesclust._problems import DataError
from bayesclust._types import Frame, Label, Numbers
from bayesclust.data.encoding import Source
from bayesclust.data.formula.parsing import Formula, parse
from bayesclust.data.frames import Table, as_frame, require
from bayesclust.data.outcome_options import OutcomeOptions, Status, read_rows


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """The constructors' arguments, except those of `OutcomeOptions`. The last five are `MixedOdds`'s alone."""

    formula: str
    cluster: str
    times: Numbers | None
    censoring_strata: str | Sequence[str] | None
    event_type: str | None
    reference_event: Label | None
    by_event: str | Sequence[str] | None
    censoring_covariate: str | None
    bandwidth: float | None
    cause: Label | None = None
    censoring_model: str | None = None
    subject: str | None = None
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
    censoring: Formula | None
    options: OutcomeOptions
    table: Table
    source: Source


def read_specification(
    model: str,
    data: Frame,
    arguments: Arguments,
    *,
    causes: Mapping[Status, Label] | None,
    censored: Label | Iterable[Label] | None,
    entry: str | None,
    weights: str | None,
) -> Specification:
    """Parse the formulas and read the data, for the class named `model`."""
    frame = as_frame(data)
    random = None if arguments.random is None else parse(arguments.random, frame.columns, response=False)
    formula = parse(arguments.formula, frame.columns)
    formula.refuse(
        model,
        strata="For censoring that differs by group, use censoring_strata=.",
        random="Give the cluster as cluster=, and MixedOdds's random terms as random=.",
    )
    options = OutcomeOptions.read(formula, causes=causes, censored=censored, entry=entry, weights=weights)
    arguments = replace(arguments, cause=_own_cause(arguments.cause, options))
    censoring = _censoring_formula(arguments, formula, frame)

    optional = (arguments.event_type, arguments.study, arguments.censoring_covariate, arguments.subject)
    named = [arguments.cluster, *(name for name in optional if name is not None)]
    named += name_list(arguments.censoring_strata)
    require(frame, named)
    in_other_formulas = [name for other in (random, censoring) if other is not None for name in other.columns]
    table, warnings = read_rows(frame, formula, options, named + in_other_formulas)
    if arguments.times is not None:
        arguments = replace(arguments, times=np.unique(numbers("times", arguments.times, 0.0)).tolist())
    given = vars(arguments) | options.as_json()
    if arguments.censoring_model is not None:
        # Its spacing must not change the fingerprint.
        given["censoring_model"] = "".join(arguments.censoring_model.split())
    source = Source(model, given, [table], tuple(warnings))
    return Specification(arguments, formula, random, censoring, options, table, source)


def _own_cause(cause: Label | None, options: OutcomeOptions) -> Label | None:
    """Return the name of the cause whose incidence is modelled; None with no ``causes=``."""
    if options.causes:
        return options.cause_names[0] if cause is None else one_of("cause", cause, options.cause_names)
    if cause is not None:
        raise DataError("cause= needs causes=, which names each status, as in {1: 'onset', 2: 'death'}.")
    return None


def _censoring_formula(arguments: Arguments, formula: Formula, frame: pd.DataFrame) -> Formula | None:
    if arguments.censoring_model is None:
        return None
    if arguments.censoring_covariate is not None:
        raise DataError("Give censoring_model= or censoring_covariate=, not both. The model can hold that covariate.")
    if arguments.pseudo_values is not None:
        raise DataError("A fit with censoring_model= uses no pseudo-values. Leave out pseudo_values=.")

    censoring = parse(arguments.censoring_model, frame.columns, response=False)
    censoring.refuse("censoring_model", strata="Use censoring_strata=.", offsets="", random="")
    if not censoring.covariates:
        raise DataError("censoring_model needs a term, as in '~ age + trt'. Leave it out if censoring depends on none.")
    for name in censoring.covariates:
        if name in formula.ending_columns:
            raise DataError(f"{name!r} is the outcome, so it cannot be a term of censoring_model.")
    return censoring
