"""The functions that a formula may call: formulaic's, and those that R users expect beside them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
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
    values: Column | Factor,
    contrasts: Contrasts | list[Label] | None = None,
    *,
    levels: Sequence[Label] | None = None,
    labels: Sequence[Label] | None = None,
) -> Factor:
    """``C(x)``, which a formula may also spell ``factor(x)``. R's second argument is the levels."""
    if isinstance(contrasts, list) and np.ndim(contrasts) == 1:
        return _as_factor(values, levels=contrasts, labels=labels)
    factor = values if isinstance(values, Factor) else Factor(values)
    if labels is not None:
        return Factor(_labelled(factor.values, levels, labels), contrasts, list(labels))
    return replace(factor, contrasts=contrasts, levels=factor.levels if levels is None else list(levels))


def _labelled(values: Column, levels: Sequence[Label] | None, labels: Sequence[Label]) -> Array:
    """Return each value's label."""
    if levels is None or len(levels) != len(labels):
        raise DataError("give labels= with as many levels=, as in factor(sex, levels=c(1, 2), labels=c('m', 'f'))")
    values = np.asarray(values, dtype=object)
    places = pd.Index(levels, dtype=object).get_indexer(pd.Index(values, dtype=object))
    if (places < 0).any():
        raise DataError(f"levels= leaves out {listing(values[places < 0])}. List every level that occurs")
    return np.array(labels, dtype=object)[places]


def _cut(
    x: ArrayLike,
    breaks: ArrayLike,
    labels: Sequence[Label] | None = None,
    include_lowest: bool = False,
    right: bool = True,
) -> Factor:
    """R's ``cut(x, breaks)``. A value outside the breaks is an error, where R would drop its row."""
    x = np.asarray(x, dtype=float)
    edges = np.unique(np.asarray(breaks, dtype=float))
    if len(edges) < 3:
        raise DataError("give three or more different breaks, as in cut(age, c(-Inf, 50, 65, Inf))")
    places = np.searchsorted(edges, x, side="left" if right else "right") - 1
    edge_names = [f"{edge:.12g}".replace("inf", "Inf") for edge in edges]
    intervals = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(edge_names)]
    if include_lowest and right:
        places[x == edges[0]] = 0
        intervals[0] = "[" + intervals[0][1:]
    elif include_lowest:
        places[x == edges[-1]] = len(intervals) - 1
        intervals[-1] = intervals[-1][:-1] + "]"
    outside = (places < 0) | (places >= len(intervals))
    if outside.any():
        raise DataError(f"no interval holds {listing(x[outside])}. Widen the breaks, to -Inf and Inf if need be")
    if labels is not None and not (isinstance(labels, list) and len(labels) == len(intervals)):
        raise DataError(f"give {len(intervals)} labels, one for each interval")
    levels: Sequence[Label] = intervals if labels is None else labels
    return Factor(np.array(levels, dtype=object)[places], levels=levels)


def _as_numeric(values: Column | Factor) -> Array:
    """R's ``as.numeric(x)``, but not of a factor, where R gives the levels' places and people expect their values."""
    if isinstance(values, Factor) or isinstance(values.dtype, pd.CategoricalDtype):
        raise DataError("a factor has no numbers of its own. Store the scores that you mean as a column")
    return np.asarray(values, dtype=float)


def _log(x: ArrayLike, base: float | None = None) -> Array:
    """R's ``log(x, base)``. NumPy's second argument is where to write the answer."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _relevel(values: Column | Factor, ref: Label) -> Factor:
    """R's ``relevel(x, ref)``."""
    return replace(values if isinstance(values, Factor) else Factor(values), reference=ref)


def _warn_outside(x: Array, bounds: Array, function: str, beyond: str) -> None:
    tolerance = 1e-9 * (bounds[-1] - bounds[0])
    outside = (x < bounds[0] - tolerance) | (x > bounds[-1] + tolerance)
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
    df: int | None = None,
    knots: ArrayLike | None = None,
    degree: int = 3,
    *arguments: object,
    _state: dict[str, Json],
    _context: Mapping[str, object],
    **options: object,
) -> FactorValues:
    """formulaic's B-splines. Outside their bounds they go on as polynomials, with a warning, as R's do."""
    if "Boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = numbers("Boundary.knots", options.pop("Boundary_knots"))
    if knots is not None:
        knots = sorted(np.ravel(knots).tolist())
    if "extrapolation" in options:
        return basis_spline(x, df, knots, degree, *arguments, _state=_state, **options)
    was_fitted = "knots" in _state
    if not was_fitted:
        # As in R, only the values within the bounds place the knots.
        basis_spline(x, df, knots, degree, *arguments, _state=_state, extrapolation="clip", **options)
        if (np.diff(_state["knots"]) < 0).any():
            raise DataError(
                f"bs() needs knots within its bounds, {_state['lower_bound']:g} to {_state['upper_bound']:g}"
            )
    basis = basis_spline(x, df, knots, degree, *arguments, _state=_state, extrapolation="extend", **options)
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
    "log": _log,
    "floor": np.floor,
    "ceiling": np.ceil,
    "mean": np.mean,
    "median": np.median,
    "sd": lambda x: np.std(x, ddof=1),
    "quantile": lambda x, probs: np.quantile(x, probs),
    "as_numeric": _as_numeric,
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
    "cut": _cut,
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

_ONE_SMOOTH_VARIABLE = "A smooth takes one variable. Write s(x, by=g), or ns(x, 3) * ns(z, 3)."
_IN_PLACE_OF = {
    "pspline": "Write s(x).",
    "rcs": "Write ns(x, df), with df one less than the number of knots.",
    "te": _ONE_SMOOTH_VARIABLE,
    "ti": _ONE_SMOOTH_VARIABLE,
    "ordered": "Write factor(x, levels=c(...)), which compares each level with the first.",
    "interaction": "Write factor(a) * factor(b).",
    "tt": "For an effect that changes with time, write tv(x). The odds models' effects do so already.",
}


def advice_on_unknown(function: str) -> str:
    """Return what to say of a function that a formula does not have."""
    advice = _IN_PLACE_OF.get(function, "Compute it beforehand as a column, or use NumPy's functions, as in np.sin(x).")
    return f"formulas have no function {function}(). {advice}"
