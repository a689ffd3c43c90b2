"""The knots and the basis of a smooth."""

import numpy as np

from bayesclust._options import numbers, one_of, whole_number
from bayesclust._problems import DataError, ExtrapolationWarning, listing, warn
from bayesclust._types import Json
from bayesclust.data.choices import Choices
from bayesclust.data.limits import check_limit
from frequentist.arrays import Array
from frequentist.confounded_smooth import freeing_shapes
from frequentist.numerics import splines

# Default numbers of interior knots: many if a penalty limits the curve's roughness, and few if there is none.
PENALISED_KNOTS = 14
UNPENALISED_KNOTS = 2
# Those of MixedOdds, as in mgcv's default, and of tv().
NATURAL_KNOTS = 8
# Quantiles of x. A curve is drawn between the first and the last, and results are compared at the others.
QUANTILE_LEVELS = [0.02, 0.1, 0.3, 0.7, 0.9, 0.98]


class SmoothBasis:
    """A linear column, then nonlinear columns scaled to unit roughness penalty, all centred over the data `x`.

    With `natural` the basis is a cubic regression spline, and otherwise B-splines. `name` is the variable's, and `key`
    that of the basis among the `choices`. `n_knots` is the default number of interior knots. A basis `of_time` is that
    of ``tv()``, whose bounds need not enclose the data. The shapes that any `confounders` (rows, terms) have in x are
    nearly free of the penalty.

    Attributes
    ----------
    knots, width
        The knots with the two bounds, and the distance between those.
    reference, quantiles
        The median of x, and its `QUANTILE_LEVELS`.
    """

    def __init__(
        self,
        name: str,
        key: str,
        x: Array,
        options: dict[str, Json],
        choices: Choices,
        *,
        natural: bool,
        n_knots: int,
        of_time: bool = False,
        confounders: Array | None = None,
    ) -> None:
        self._name = name
        self._label = key if of_time else f"s({name})"
        self._n_knots = n_knots
        self._of_time = of_time
        self._natural = natural
        self._degree = one_of(f"degree in {self._label}", options.get("degree", 3), [3] if natural else range(1, 6))
        self.knots = choices.array(f"{key} knots", lambda: self._place_knots(x, options))
        self.width = self.knots[-1] - self.knots[0]
        self._unit_knots = self._on_unit_interval(self.knots)
        if natural:
            self._spline = splines.natural_splines(self._unit_knots)
        else:
            self._spline = splines.b_splines(self._unit_knots, self._degree)
        self.n_columns = self._spline(0.0).size - 1
        self.require_distinct_values(x, self._label)
        self._curved_coefficients = choices.array(f"{key} basis", lambda: self._curved_basis(x, confounders))
        self._centre = choices.array(f"{key} centre", lambda: self._uncentred(x).mean(axis=0))
        self.reference = float(choices.value(f"{key} reference", lambda: float(np.median(x))))
        self.quantiles = choices.array(f"{key} quantiles", lambda: np.quantile(x, QUANTILE_LEVELS))

    def _curved_basis(self, x: Array, confounders: Array | None) -> Array:
        unit = self._on_unit_interval(x)
        coefficients = splines.penalised_basis_coefficients(self._spline, self._unit_knots, self._degree, unit)
        if confounders is None:
            return coefficients
        curved = splines.evaluate(self._spline, self._unit_knots, unit) @ coefficients
        return coefficients @ freeing_shapes(unit, curved, confounders)

    def require_distinct_values(self, x: Array, label: str) -> None:
        """Refuse values too few to determine the basis and a constant."""
        n_distinct = len(np.unique(x))
        if n_distinct <= self.n_columns:
            raise DataError(
                f"{label} needs at least {self.n_columns + 1} distinct values, and {self._name!r} has {n_distinct}. "
                "Use fewer knots=, or a linear term or a factor."
            )

    def _place_knots(self, x: Array, options: dict[str, Json]) -> Array:
        distinct = np.unique(x)
        # A natural spline with no interior knot is a straight line.
        fewest = 1 if self._natural else 0
        most = len(distinct) - (2 if self._natural else self._degree + 1)
        if most < fewest or len(distinct) < 3:
            raise DataError(
                f"{self._label} has too few distinct values to smooth: {listing(distinct)}. Use a linear term or a"
                " factor."
            )
        bounds = numbers(f"bounds in {self._label}", options.get("bounds", distinct[[0, -1]]))
        if self._of_time and (len(bounds) != 2 or bounds[0] >= bounds[1]):
            raise DataError(f"bounds in {self._label} must be two times, with the earlier first.")
        if self._of_time:
            x = np.clip(x, *bounds)
            distinct = np.unique(x)
        elif len(bounds) != 2 or bounds[0] > distinct[0] or bounds[1] < distinct[-1]:
            raise DataError(
                f"bounds in {self._label} must be two numbers that enclose the data, which run from {distinct[0]:g} "
                f"to {distinct[-1]:g}; found {listing(bounds)}."
            )
        wanted = options.get("knots", min(self._n_knots, most))
        if isinstance(wanted, list | tuple):
            return self._given_knots(wanted, bounds, bounds_were_given="bounds" in options)
        count = whole_number(f"knots in {self._label}, as a count of interior knots,", wanted, fewest)
        check_limit("knots in a smooth", count, "Use fewer.")
        levels = np.linspace(0, 1, count + 2)
        quantiles = np.quantile(x, levels)
        if not (np.diff(quantiles) > 1e-6 * np.ptp(x)).all():
            # Heavy ties would make knots coincide.
            quantiles = np.quantile(distinct, levels)
        return np.concatenate([bounds[:1], quantiles[1:-1], bounds[1:]])

    def _given_knots(self, wanted: list[float] | tuple[float, ...], bounds: Array, bounds_were_given: bool) -> Array:
        given = numbers(f"knots in {self._label}", wanted) if len(wanted) else np.zeros(0)
        check_limit("knots in a smooth", len(given), "Use fewer.")
        if bounds_were_given and ((given < bounds[0]) | (given > bounds[1])).any():
            raise DataError(
                f"knots in {self._label} must lie within its bounds, {listing(bounds)}; found {listing(given)}."
            )
        # A knot beyond the data becomes the bound on that side.
        with_bounds = np.append(given, bounds)
        return np.unique([with_bounds.min(), *given, with_bounds.max()])

    def _on_unit_interval(self, x: Array) -> Array:
        return (x - self.knots[0]) / self.width

    def _uncentred(self, x: Array) -> Array:
        unit = self._on_unit_interval(x)
        return np.column_stack(
            [unit, splines.evaluate(self._spline, self._unit_knots, unit) @ self._curved_coefficients]
        )

    def columns(self, x: Array, from_bound: bool = False, *, warn_outside: bool = True) -> Array:
        """Return the columns at `x`: centred, or zero at the lower bound."""
        outside = np.abs(x - np.clip(x, self.knots[0], self.knots[-1])) > 1e-9 * self.width
        if warn_outside and outside.any():
            warn(
                ExtrapolationWarning(
                    f"{self._name!r} is outside its boundary knots, {self.knots[0]:g} to {self.knots[-1]:g}, at "
                    f"{listing(x[outside])}. There the smooth goes on as a straight line."
                )
            )
        return self._uncentred(x) - (self._uncentred(self.knots[:1]) if from_bound else self._centre)
