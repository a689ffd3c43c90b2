"""A formula's coefficients that change with time: ``tv(x)`` adds ``beta(t) (x - its mean)`` to a hazard's predictor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from bayesclust._options import numbers, one_of
from bayesclust._problems import DataError, listing
from bayesclust._types import Json
from bayesclust.data.choices import Choices
from bayesclust.data.formula.linear_terms import Covariate
from bayesclust.data.formula.parsing import Formula
from bayesclust.data.formula.smooth_basis import NATURAL_KNOTS, QUANTILE_LEVELS, SmoothBasis
from bayesclust.data.formula.smooths import Multiplier, given_penalty
from bayesclust.data.formula.term_names import label_for
from bayesclust.data.frames import Table
from frequentist.arrays import Array

# A natural spline with one interior knot needs this many distinct times.
FEWEST_TIMES = 3
# The rank of a time is interpolated between this many quantiles of the events.
RANK_POINTS = 11


class TimeBasis:
    """The columns of beta(t): a constant, a scale g(t) of time, and the curved columns of a natural spline in g(t).

    By default g is the share of the `event_times` up to t, smoothed. So the curve may bend wherever the events are, and
    no change of time's origin or units matters. All columns but the first are centred over the events, and beta(t) is
    constant outside their range. `options` are those of the term with this `label`, with ``knots`` and ``bounds`` as
    times.

    Attributes
    ----------
    times, quantiles
        The events' times, and their `QUANTILE_LEVELS`.
    spline
        The basis in g(t).
    """

    def __init__(self, label: str, event_times: Array, options: dict[str, Json], choices: Choices) -> None:
        distinct = np.unique(event_times[event_times > 0])
        if len(distinct) < FEWEST_TIMES:
            raise DataError(
                f"{label} needs events at {FEWEST_TIMES} or more times; found {listing(distinct)}. Use a constant"
                " effect."
            )
        self.times = np.maximum(event_times, distinct[0])
        self.quantiles = np.quantile(self.times, QUANTILE_LEVELS)
        self._range = distinct[[0, -1]]
        self._scale: Callable[[Array], Array] = np.log
        if one_of(f"scale in {label}", options.get("scale", "rank"), ["rank", "log"]) == "rank":
            ends = choices.array(f"{label} ranks", lambda: _times_and_ranks(self.times))
            self._scale = PchipInterpolator(*ends)
            self._range = ends[0, [0, -1]]
        on_the_scale = dict(options)
        for option in ("knots", "bounds"):
            if isinstance(options.get(option), list | tuple):
                given = numbers(f"{option} in {label}", options[option])
                if given.min() <= 0:
                    raise DataError(f"{option} in {label} are times, and must be above 0; found {listing(given)}.")
                on_the_scale[option] = self._scaled(given).tolist()
        self.spline = SmoothBasis(
            "time",
            label,
            self._scaled(self.times),
            on_the_scale,
            choices,
            natural=True,
            n_knots=NATURAL_KNOTS,
            of_time=True,
        )
        self.n_columns = 1 + self.spline.n_columns

    def _scaled(self, times: Array) -> Array:
        return self._scale(np.clip(times, *self._range))

    def columns(self, times: Array) -> Array:
        """Return the columns at these `times`, as (times, columns)."""
        return np.column_stack([np.ones(len(times)), self.spline.columns(self._scaled(times), warn_outside=False)])


def _times_and_ranks(times: Array) -> Array:
    """Return some of the events' `times` over their mid-ranks as shares, as (2, at most `RANK_POINTS`)."""
    ordered = np.sort(times)
    chosen = np.unique(np.quantile(ordered, np.linspace(0, 1, RANK_POINTS), method="nearest"))
    ranks = np.searchsorted(ordered, chosen) + np.searchsorted(ordered, chosen, side="right")
    return np.array([chosen, ranks / (2 * len(ordered))])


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
        """The distance between the spline's bounds, on its scale of time."""
        return float(self.basis.spline.width)

    @property
    def quantiles(self) -> Array:
        """The times at which it is drawn and compared."""
        return self.basis.quantiles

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

    def at(self, table: Table, from_bound: bool, warn_outside: bool = True) -> Array:
        """Return the same on new rows."""
        return self._repeated(self.multiplier.of(self.multiplier.covariate.at(table, warn_outside)))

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
