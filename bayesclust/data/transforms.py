"""The functions that a formula may call: formulaic's, and those that R users expect beside them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform
from formulaic.transforms.contrasts import Contrasts
from numpy.typing import ArrayLike

from bayesclust._options import numbers, whole_number
from bayesclust._problems import DataError, ExtrapolationWarning, listing, warn
from bayesclust._types import Column, Json, Label
from frequentist.arrays import Array
from frequentist.numerics import splines

# The entry of a formula's scope that says whether to warn of a spline outside its bounds.
WARN_OUTSIDE = "warn outside the bounds"


@dataclass(frozen=True)
class Factor:
    """Values that a term takes as levels: in the order `levels`, with `reference` first, and coded by `contrasts`."""

    values: Column
    contrasts: Contrasts | None = None
    levels: Sequence[Label] | None = None
    reference: Label | None = None


def _as_factor(
    values: Column | Factor, contrasts: Contrasts | None = None, *, levels: Sequence[Label] | None = None
) -> Factor:
    """``C(x)``, which a formula may also spell ``factor(x)``."""
    factor = values if isinstance(values, Factor) else Factor(values)
    return replace(factor, contrasts=contrasts, levels=factor.levels if levels is None else list(levels))


def _relevel(values: Column | Factor, ref: Label) -> Factor:
    """R's ``relevel(x, ref)``."""
    return replace(values if isinstance(values, Factor) else Factor(values), reference=ref)


def _warn_outside(x: Array, bounds: Array, function: str, beyond: str) -> None:
    slack = 1e-9 * (bounds[-1] - bounds[0])
    outside = (x < bounds[0] - slack) | (x > bounds[-1] + slack)
    if outside.any():
        warn(
            ExtrapolationWarning(
                f"{function}() is outside its boundary knots, {bounds[0]:g} to {bounds[-1]:g}, at"
                f" {listing(x[outside])}. There it goes on as {beyond}."
            )
        )


@stateful_transform
def _bs(
    x: ArrayLike,
    *arguments: object,
    _state: dict[str, Json],
    _context: Mapping[str, object],
    **options: object,
) -> FactorValues:
    """formulaic's B-splines. Outside their bounds they go on as polynomials, with a warning, as R's do."""
    if "Boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = numbers("Boundary.knots", options.pop("Boundary_knots"))
    if "extrapolation" in options:
        return basis_spline(x, *arguments, _state=_state, **options)
    was_fitted = "knots" in _state
    basis = basis_spline(x, *arguments, _state=_state, extrapolation="extend", **options)
    if was_fitted and _context[WARN_OUTSIDE]:
        bounds = np.array([_state["lower_bound"], _state["upper_bound"]])
        _warn_outside(np.asarray(x), bounds, "bs", "a polynomial, which can swing widely")
    return basis


@stateful_transform
def _ns(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    *,
    Boundary_knots: ArrayLike | None = None,
    _state: dict[str, Json],
) -> FactorValues:
    """R's natural cubic splines, in R's own basis, so that the coefficients are R's too.

    They are the cubic B-splines but the first, turned by a QR decomposition onto those with no curvature at either
    bound. Outside the bounds they are straight lines.
    """
    x = np.asarray(x, dtype=float)
    if "knots" not in _state:
        _state["knots"] = _natural_knots(x, df, knots, Boundary_knots)
    every_knot = _state["knots"]
    basis = splines.b_splines(every_knot, 3)
    curvature_at_bounds = basis(every_knot[[0, -1]], 2)[:, 1:]
    natural = np.linalg.qr(curvature_at_bounds.T, mode="complete")[0][:, 2:]
    values = splines.evaluate(basis, every_knot, x)[:, 1:] @ natural
    columns = dict(enumerate(values.T, start=1))
    return FactorValues(columns, kind="numerical", spans_intercept=False, format="{name}[{field}]", encoded=False)


def _natural_knots(x: Array, df: int | None, knots: ArrayLike | None, bounds: ArrayLike | None) -> Array:
    """Return the interior knots between the two bounds. With `df`, they are at quantiles of x within the bounds."""
    lower, upper = (x.min(), x.max()) if bounds is None else np.sort(numbers("Boundary.knots", bounds))
    if knots is None:
        count = 0 if df is None else whole_number("df in ns()", df) - 1
        interior = np.quantile(x[(x >= lower) & (x <= upper)], np.linspace(0, 1, count + 2)[1:-1])
    else:
        interior = np.sort(numbers("knots in ns()", knots))
    every = np.concatenate([[lower], interior, [upper]])
    if not (np.diff(every) > 0).all():
        raise DataError(
            f"ns() needs distinct knots within its bounds, and has {', '.join(f'{knot:g}' for knot in every)}. Lower"
            " df, or give knots="
        )
    return every


def _vector(*values: object) -> list[object]:
    """R's ``c(...)``."""
    return list(values)


FUNCTIONS: dict[str, object] = {
    **TRANSFORMS,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "log1p": np.log1p,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": np.where,
    "c": _vector,
    "C": _as_factor,
    "relevel": _relevel,
    "bs": _bs,
    "ns": _ns,
}
