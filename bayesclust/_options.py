"""Checks on arguments."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import ParamSpec, TypeVar

import numpy as np

from bayesclust._problems import DataError, listing
from frequentist.arrays import Array

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the nearest known name, or else lists them."""
    known = list(known)
    folded = {str(option).casefold().strip(): option for option in known}
    near = difflib.get_close_matches(str(name).casefold().strip(), folded, n=1)
    if near:
        return f"Did you mean {listing([folded[near[0]]])}?"
    return f"Choose from {listing(known, 15)}." if known else "There are none."


def one_of(option: str, value: object, allowed: Iterable[T]) -> T:
    """Return the allowed value that equals `value`."""
    allowed = list(allowed)
    if value is None or np.isscalar(value):
        for candidate in allowed:
            if candidate == value:
                return candidate
    raise DataError(f"{option} cannot be {value!r}. {suggestion(value, allowed)}")


def name_list(value: str | Sequence[str] | None) -> list[str]:
    """Return None, one name or several as a list."""
    if value is None:
        return []
    if isinstance(value, list | tuple):
        return list(value)
    return [value]  # type: ignore[list-item]


def whole_number(option: str, value: object, least: int = 1) -> int:
    """Return `value` if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{option} must be a whole number, at least {least}; found {value!r}.")
    return int(value)


def positive(option: str, value: object) -> float:
    """Return `value` if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise DataError(f"{option} must be a positive number; found {value!r}.")
    return float(value)


def proportion(option: str, value: object) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise DataError(f"{option} must lie between 0 and 1, and not be a percentage; found {listing([value])}.")
    return float(value)


def as_decimals(values: Array) -> Array:
    """Return single-precision numbers as the shortest decimals that round to them: 0.3, and not 0.30000001."""
    distinct, place = np.unique(values, return_inverse=True)
    return distinct.astype(str).astype(float)[place].reshape(values.shape)


def numbers(option: str, values: object, least: float = -np.inf) -> Array:
    """Return one or more finite numbers as a vector."""
    if isinstance(values, set | frozenset):
        values = sorted(values)
    array = np.atleast_1d(np.asarray(values))
    try:
        if array.dtype.kind in "mMUS":
            raise TypeError
        array = as_decimals(array) if array.dtype == np.float32 else array.astype(float)
    except (TypeError, ValueError):
        raise DataError(f"{option} must be plain numbers; found {listing(array.ravel())}.") from None
    if array.ndim > 1 or not len(array):
        raise DataError(f"{option} must be a number or a flat list of at least one; found shape {array.shape}.")
    wrong = ~np.isfinite(array) | (array < least)
    if wrong.any():
        floor = f" and at least {least:g}" if np.isfinite(least) else ""
        raise DataError(f"{option} must be finite{floor}; found {listing(array[wrong])}.")
    return array


def number(option: str, value: object, least: float = -np.inf) -> float:
    """Return one finite number."""
    found = numbers(option, value, least)
    if len(found) > 1:
        raise DataError(f"{option} must be one number; found {listing(found)}.")
    return float(found[0])


def time_axis(time_label: object, column: str) -> str:
    """Return the user's label for a time axis; or, if they gave none, the name of the times' `column`."""
    if time_label is None:
        return column
    if not isinstance(time_label, str):
        raise DataError(f"time_label must be text, such as 'Years since entry'; found {time_label!r}.")
    return time_label


def public_call(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function that users call.

    A misspelt keyword's error offers the near name, which Python itself does only from 3.13. And a tiny probability
    rounds to zero as it should, even if the user has asked NumPy to raise every error.
    """
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in known:
                owner = function.__qualname__.removesuffix(".__init__")
                raise TypeError(f"{owner}() has no option {name!r}. {suggestion(name, known)}")
        with np.errstate(under="ignore"):
            return function(*args, **kwargs)

    return checked


def with_switches(method: Callable[P, R], owner: type, defaults: Mapping[str, bool]) -> Callable[P, R]:
    """Return `method` for the class `owner`, with these keywords in place of the ``**`` in its signature.

    Help and completion then show that class's own options, and any other keyword is refused.
    """

    @functools.wraps(method)
    def own(*args: P.args, **kwargs: P.kwargs) -> R:
        return method(*args, **kwargs)

    signature = inspect.signature(method)
    parameters = [parameter for parameter in signature.parameters.values() if parameter.kind != parameter.VAR_KEYWORD]
    for name, default in defaults.items():
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=bool))
    own.__qualname__ = f"{owner.__name__}.{method.__name__}"
    own.__dict__["__signature__"] = signature.replace(parameters=parameters)
    return public_call(own)
