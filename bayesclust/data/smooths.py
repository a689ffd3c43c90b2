"""An ``s(...)`` term's knots and columns."""

import numpy as np

from bayesclust._options import number, numbers, one_of, whole_number
from bayesclust._problems import DataError, ExtrapolationWarning, listing, warn
from bayesclust._types import Json
from bayesclust.data.choices import Choices
from bayesclust.data.formula import SmoothTerm
from bayesclust.data.frames import Table, as_numbers
from bayesclust.data.limits import check_limit
from bayesclust.data.outcome import column_of
from frequentist.arrays import Array
from frequentist.numerics import splines


class Smooth:
    """A straight line and then curved columns of unit roughness, all centred over the data.

    With `natural` the basis is a cubic regression spline, and otherwise unpenalised B-splines.
    """

    def __init__(self, term: SmoothTerm, table: Table, choices: Choices, natural: bool) -> None:
        self.name, self.label, self._expression = term.name, f"s({term.name})", term.expression
        x = self.variable(table)
        self._natural = natural
        self._degree = one_of(f"degree in {self.label}", term.options.get("degree", 3), [3] if natural else range(1, 6))
        self.knots = choices.array(f"{self.label} knots", lambda: self._place_knots(x, term.options))
        self.width = self.knots[-1] - self.knots[0]
        self._unit_knots = (self.knots - self.knots[0]) / self.width
        self._spline = (
            splines.natural_splines(self._unit_knots) if natural else splines.b_splines(self._unit_knots, self._degree)
        )
        unit = (x - self.knots[0]) / self.width
        size = self._spline(0.0).size
        if len(np.unique(x)) < size:
            raise DataError(
                f"{self.label} needs at least {size} distinct values, and {self.name!r} has {len(np.unique(x))}. "
                "Use fewer knots=, or a linear term or a factor."
            )
        self._wiggles = choices.array(
            f"{self.label} basis",
            lambda: splines.wiggle_coefficients(self._spline, self._unit_knots, self._degree, unit),
        )
        self._centre = choices.array(f"{self.label} centre", lambda: self._uncentred(x).mean(axis=0))
        self.reference = float(choices.value(f"{self.label} reference", lambda: float(np.median(x))))
        self.quantiles = choices.array(
            f"{self.label} quantiles", lambda: np.quantile(x, [0.02, 0.1, 0.3, 0.7, 0.9, 0.98])
        )
        self.penalty = term.options.get("penalty")
        if self.penalty is not None:
            self.penalty = number(f"penalty in {self.label}", self.penalty, 0.0)
        if self.penalty and not natural:
            raise DataError(
                f"Only MixedOdds penalises smooths. Remove penalty= from {self.label}, and set its flexibility with"
                " knots=."
            )

    def _place_knots(self, x: Array, options: dict[str, Json]) -> Array:
        distinct = np.unique(x)
        spare = len(distinct) - (2 if self._natural else self._degree + 1)
        if spare < self._natural or len(distinct) < 3:
            raise DataError(
                f"{self.label} has too few distinct values to smooth: {listing(distinct)}. Use a linear term or a"
                " factor."
            )
        wanted = options.get("knots", min(8 if self._natural else 2, spare))
        bounds = numbers(f"bounds in {self.label}", options.get("bounds", distinct[[0, -1]]))
        if len(bounds) != 2 or bounds[0] > distinct[0] or bounds[1] < distinct[-1]:
            raise DataError(
                f"bounds in {self.label} must be two numbers that enclose the data, which run from {distinct[0]:g} "
                f"to {distinct[-1]:g}; found {listing(bounds)}."
            )
        if not isinstance(wanted, list | tuple):
            count = whole_number(f"knots in {self.label}, as a count of interior knots,", wanted, int(self._natural))
            check_limit("knots in a smooth", count, "Use fewer.")
            levels = np.linspace(0, 1, count + 2)
            inner = np.quantile(x, levels)
            # Heavy ties would stack the knots.
            inner = inner if (np.diff(inner) > 1e-6 * np.ptp(x)).all() else np.quantile(distinct, levels)
            return np.concatenate([bounds[:1], inner[1:-1], bounds[1:]])
        given = numbers(f"knots in {self.label}", wanted) if len(wanted) else np.zeros(0)
        check_limit("knots in a smooth", len(given), "Use fewer.")
        if "bounds" in options and ((given < bounds[0]) | (given > bounds[1])).any():
            raise DataError(
                f"knots in {self.label} must lie within its bounds, {listing(bounds)}; found {listing(given)}."
            )
        every = np.unique(np.append(given, bounds))
        return every[
            ((every != bounds[0]) | (every == every[0])) & ((every != bounds[1]) | (every == every[-1]))
            | np.isin(every, given)
        ]

    def variable(self, table: Table) -> Array:
        """Return the smoothed variable."""
        return as_numbers(self.name, column_of(self._expression, table))

    def _uncentred(self, x: Array) -> Array:
        unit = (x - self.knots[0]) / self.width
        return np.column_stack([unit, splines.evaluate(self._spline, self._unit_knots, unit) @ self._wiggles])

    def columns(self, x: Array, from_bound: bool = False) -> Array:
        """Return the columns at `x`: centred, or zero at the lower bound."""
        outside = np.abs(x - np.clip(x, self.knots[0], self.knots[-1])) > 1e-9 * self.width
        if outside.any():
            warn(
                ExtrapolationWarning(
                    f"{self.name!r} is outside its boundary knots, {self.knots[0]:g} to {self.knots[-1]:g}, at "
                    f"{listing(x[outside])}. There the smooth goes on as a straight line."
                )
            )
        return self._uncentred(x) - (self._uncentred(self.knots[:1]) if from_bound else self._centre)
