"""What the user tells an odds model: its arguments, and the rows and formulas read from them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._options import name_list, numbers, one_of
from bayesclust._problems import DataError
from bayesclust._types import Frame, Label, Numbers
from bayesclust.data.encoding import Source
from bayesclust.data.formula.groupings import reused_id_warnings
from bayesclust.data.formula.parsing import Formula, parse
from bayesclust.data.frames import Table, as_frame, require
from bayesclust.data.outcome_options import OutcomeOptions, Status, read_rows

# The default of ``random=``.
RANDOM_INTERCEPT = "~ 1"


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """The constructors' arguments, except those of `OutcomeOptions`. The last five are `MixedOdds`'s alone."""

    formula: str
    cluster: str | None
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
    """The arguments, with their formulas parsed and the complete rows of the columns that they name.

    `random` holds the terms of ``random=``. It is None if the `formula` has bar terms.
    """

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
    formula = _without_tv(parse(arguments.formula, frame.columns))
    formula.refuse(model, strata="For censoring that differs by group, use censoring_strata=.")
    if model == "RobustOdds":
        formula.refuse(model, random="It conditions the effect of cluster= away. For random terms, use MixedOdds.")
    _require_one_spelling(arguments, formula)
    random = None
    if arguments.random is not None and not formula.random:
        random = parse(arguments.random, frame.columns, response=False)
    options = OutcomeOptions.read(formula, causes=causes, censored=censored, entry=entry, weights=weights)
    arguments = replace(arguments, cause=_own_cause(arguments.cause, options))
    censoring = _censoring_formula(arguments, formula, frame)

    optional = (
        arguments.cluster,
        arguments.event_type,
        arguments.study,
        arguments.censoring_covariate,
        arguments.subject,
    )
    named = [name for name in optional if name is not None]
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
    source = Source(model, given, [table], (*warnings, *reused_id_warnings(formula.random, table)))
    return Specification(arguments, formula, random, censoring, options, table, source)


def _without_tv(formula: Formula) -> Formula:
    """Write each ``tv(x)`` as x, since every effect in an odds model varies with time."""
    terms = list(formula.terms)
    for term in formula.time_varying:
        name = term.variable.label
        if term.options:
            raise DataError(
                f"In an odds model tv({name}) is {name}, which has an effect at each of times=. Leave out"
                f" {next(iter(term.options))}=."
            )
        if [name] in [[variable.label for variable in own] for own in formula.constant]:
            raise DataError(f"{name!r} is in both tv() and const(). Keep one of the two.")
        if [name] not in [[variable.label for variable in own] for own in terms]:
            terms.append((term.variable,))
    return replace(formula, terms=sorted(terms, key=len), time_varying=[]) if formula.time_varying else formula


def _require_one_spelling(arguments: Arguments, formula: Formula) -> None:
    """Refuse groups that are given neither as ``cluster=`` nor by bar terms, or in both ways that disagree."""
    cluster = arguments.cluster
    if not formula.random:
        if cluster is None:
            raise DataError(
                "Say which rows belong together: give cluster= the column of their ids, or in MixedOdds write a term"
                " such as (1 | centre)."
            )
        return
    if arguments.random is None or "".join(arguments.random.split()) != "".join(RANDOM_INTERCEPT.split()):
        raise DataError("The formula has random terms, and so does not go with random=. Leave that out.")
    first = formula.random[0].group[0]
    if cluster is not None and any(term.group[0] != cluster for term in formula.random):
        raise DataError(
            f"The formula's random terms say which rows belong together. Leave out cluster={cluster!r}. To give it"
            f" an effect too, nest the two with the outer first, as in (1 | {first} / id), or add (1 | {cluster})."
        )
    if any(arguments.study in term.group for term in formula.random):
        raise DataError(
            f"study={arguments.study!r} gives each study its own coefficients, and a random term gives it a random"
            " effect. Keep one of the two."
        )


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
