"""Finding ``value()``, ``slope()`` and ``area()`` among the terms of the survival formula."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from bayesclust._options import suggestion
from bayesclust._problems import DataError
from bayesclust.data.formula.expressions import Expression
from bayesclust.data.formula.linear_terms import term_label
from bayesclust.data.formula.parsing import Formula, SmoothTerm, Term

FUNCTIONS = ("value", "slope", "area")


@dataclass(frozen=True)
class TrajectoryCall:
    """A call such as ``value(y)``: its `function`, and the number of its `marker`."""

    function: str
    marker: int


@dataclass(frozen=True)
class AssociationTerms:
    """The terms of the hazard that have a trajectory in them.

    Attributes
    ----------
    formula
        Those terms, in which each call has become a column of its own name. With those columns set to 1, its design
        is what multiplies each trajectory, and factors are coded as they would be beside any numeric covariate.
    calls
        By that name.
    time_varying
        The calls that are inside ``tv()``. Each is a term of the `formula` too, so that a factor beside it is coded
        against a reference.
    """

    formula: Formula
    calls: dict[str, TrajectoryCall]
    time_varying: list[SmoothTerm]

    @property
    def columns(self) -> list[str]:
        """The data's columns that multiply a trajectory."""
        return [name for name in self.formula.covariates if name not in self.calls]


def split_survival(survival: Formula, marker_names: Sequence[str]) -> tuple[Formula, AssociationTerms]:
    """Return the survival formula without its associations, and those."""
    in_smooths = [variable for smooth in survival.smooths for variable in smooth.expressions]
    in_random_terms = [variable for random in survival.random for term in random.terms.terms for variable in term]
    for variable in [*in_smooths, *in_random_terms, *survival.offsets, *survival.strata]:
        if _mentions_trajectory(variable):
            raise _not_linear(variable.label)

    plain = []
    associated = []
    calls = {}
    for term in survival.terms:
        found = [variable for variable in term if _mentions_trajectory(variable)]
        if not found:
            plain.append(term)
            continue
        if len(found) > 1:
            raise _not_linear(term_label(term))
        calls[found[0].label] = _read_call(found[0], marker_names)
        associated.append(_with_column_for(found[0], term))

    timed = [term for term in survival.time_varying if _mentions_trajectory(term.variable)]
    for variable in (own.variable for own in timed):
        label = variable.label
        calls[label] = _read_call(variable, marker_names)
        if label in map(term_label, associated):
            raise DataError(f"{label!r} is in the formula twice. tv({label}) already holds its constant effect.")
        associated.insert(0, (Expression.of_column(label),))

    hazard = replace(
        survival,
        terms=plain,
        removed=[variable for variable in survival.removed if not _mentions_trajectory(variable)],
        time_varying=[term for term in survival.time_varying if not _mentions_trajectory(term.variable)],
    )
    of_columns = [replace(term, variable=Expression.of_column(term.variable.label)) for term in timed]
    return hazard, AssociationTerms(Formula(associated, [], [], []), calls, of_columns)


def _mentions_trajectory(variable: Expression) -> bool:
    return any(function in FUNCTIONS for function in variable.functions())


def _with_column_for(call: Expression, term: Term) -> Term:
    return tuple(Expression.of_column(call.label) if variable is call else variable for variable in term)


def _not_linear(label: str) -> DataError:
    return DataError(
        f"The hazard takes value(), slope() or area() of one marker, alone or times covariates, as in value(y):trt;"
        f" found {label!r}. To change a marker's scale, do so in its own formula."
    )


def _read_call(variable: Expression, marker_names: Sequence[str]) -> TrajectoryCall:
    function = variable.functions()[0]
    call = variable.call_of(function)
    if function not in FUNCTIONS or call is None or call.keywords or len(call.args) != 1:
        raise _not_linear(variable.label)
    name = variable.part(call.args[0]).label
    if name not in marker_names:
        raise DataError(
            f"{variable.label} names no marker. Give {name!r} a formula of its own, or name a marker as the left side"
            f" of its formula has it. {suggestion(name, marker_names)}"
        )
    return TrajectoryCall(function, list(marker_names).index(name))
