"""A formula's coefficients that change with time: ``tv(x)`` adds ``beta(t) (x - its mean)`` to a hazard's predictor."""

from dataclasses import dataclass

import numpy as np

from bayesclust._options import numbers
from bayesclust._problems import DataError, listing
from bayesclust._types import Json
from bayesclust.data.choices import Choices
from bayesclust.data.formula.linear_terms import Covariate
from bayesclust.data.formula.parsing import Formula
from bayesclust.data.formula.smooth_basis import PENALISED_KNOTS, SmoothBasis
from bayesclust.data.formula.smooths import Multiplier, given_penalty
from bayesclust.data.formula.term_names import label_for
from bayesclust.data.frames import Table
from frequentist.arrays import Array

# A natural spline with one interior knot needs this many distinct times.
FEWEST_TIMES = 3


class TimeBasis:
    """The columns of beta(t): a constant, log t, and a natural spline's curved columns.

    All but the first are centred over the `event_times`, and beta(t) is constant outside their range. `options` are
    those of the term with this `label`, with ``knots`` and ``bounds`` as times.

    Attributes
    ----------
    times
        The events' times.
    in_log_time
        The spline's basis.
    """

    def __init__(self, label: str, event_times: Array, options: dict[str, Json], choices: Choices) -> None:
        distinct = np.unique(event_times[event_times > 0])
        if len(distinct) < FEWEST_TIMES:
            raise DataError(
                f"{label} needs events at {FEWEST_TIMES} or more times; found {listing(distinct)}. Use a constant"
                " effect."
            )
        self.times = np.maximum(event_times, distinct[0])
        self._range = distinct[[0, -1]]
        in_logs = dict(options)
        for option in ("knots", "bounds"):
            if isinstance(options.get(option), list | tuple):
                given = numbers(f"{option} in {label}", options[option])
                if given.min() <= 0:
                    raise DataError(f"{option} in {label} are times, and must be above 0; found {listing(given)}.")
                in_logs[option] = np.log(given).tolist()
        self.in_log_time = SmoothBasis(
            "time", label, np.log(self.times), in_logs, choices, natural=True, n_knots=PENALISED_KNOTS, of_time=True
        )
        self.n_columns = 1 + self.in_log_time.n_columns

    def columns(self, times: Array) -> Array:
        """Return the columns at these `times`, as (times, columns)."""
        log_times = np.log(np.clip(times, *self._range))
        return np.column_stack([np.ones(len(times)), self.in_log_time.columns(log_times, warn_outside=False)])


@dataclass(frozen=True)
class TimeVarying:
    """One coefficient beta(t). It offers what results need of a `Smooth`, with times in the place of values.

    Attributes
    ----------
    name, label
        The variable, such as "karno"; and the term, such as "tv(karno)" or "tv(sex)[T.male]".
    basis
    penalty
        The smoothing parameter, if the formula fixes it.
    multiplier, centre
        The variable, and its mean.
    """

    name: str
    label: str
    basis: TimeBasis
    penalty: float | None
    multiplier: Multiplier
    centre: float

    n_straight = 2
    reference = None

    @property
    def is_penalised(self) -> bool:
        """Whether its curved columns have a penalty."""
        return self.penalty != 0

    @property
    def n_columns(self) -> int:
        """The number of its columns."""
        return self.basis.n_columns

    @property
    def uses(self) -> list[str]:
        """The data's columns in it."""
        return self.multiplier.covariate.columns

    @property
    def width(self) -> float:
        """The distance between the spline's bounds, in log time."""
        return float(self.basis.in_log_time.width)

    @property
    def quantiles(self) -> Array:
        """The times at which it is drawn and compared."""
        return np.exp(self.basis.in_log_time.quantiles)

    @property
    def observed(self) -> Array:
        """The events' times."""
        return self.basis.times

    def answers_to(self, name: str) -> bool:
        """Tell whether a user's name means this term."""
        names = [self.label, self.name, f"tv({self.name})"]
        return label_for(name, names) in names

    def differences(self, at: Array, reference: float | None) -> Array:
        """Return the (times, columns) that give beta at the times `at`, less beta at any `reference` time."""
        columns = self.basis.columns(at)
        return columns if reference is None else columns - self.basis.columns(np.array([reference]))

    def fitted_columns(self, from_bound: bool) -> Array:
        """Return the centred variable on the fitted rows, once for each column. The basis is still to multiply it."""
        return self._repeated(self.multiplier.of(self.multiplier.covariate.values))

    def at(self, table: Table, from_bound: bool) -> Array:
        """Return the same on new rows."""
        return self._repeated(self.multiplier.of(self.multiplier.covariate.at(table)))

    def _repeated(self, values: Array) -> Array:
        return np.tile((values - self.centre)[:, None], self.n_columns)


def read_time_varying(formula: Formula, table: Table, event_times: Array, choices: Choices) -> dict[str, TimeVarying]:
    """Return the formula's ``tv()`` terms by label. A factor has one for each level but its first."""
    main_effects = [term[0].label for term in formula.terms if len(term) == 1]
    main_effects += [term.variable.label for term in formula.smooths if term.by is None]
    found: dict[str, TimeVarying] = {}
    for term in formula.time_varying:
        name = term.variable.label
        label = f"tv({name})"
        if name in main_effects:
            raise DataError(f"{name!r} is in the formula twice. {label} already holds its constant effect.")
        main_effects.append(name)
        covariate = Covariate(term.variable, table, choices)
        if covariate.levels is None and covariate.width != 1:
            raise DataError(f"tv() takes one number or one factor, and {name!r} has several columns.")
        basis = TimeBasis(label, event_times, term.options, choices)
        levels: dict[str, int | None] = {label: None}
        if covariate.levels is not None:
            levels = {f"{label}[T.{level}]": code for code, level in enumerate(covariate.levels.levels) if code}
        for own_label, code in levels.items():
            multiplier = Multiplier(covariate, code)
            centre = choices.value(f"{own_label} mean", multiplier.mean)
            found[own_label] = TimeVarying(name, own_label, basis, given_penalty(term, label), multiplier, centre)
    return found
