"""Which parts of a counterpart's data a compiled model takes as inputs, and which parts shape its graph.

The data are frozen dataclasses, which may hold tuples and other dataclasses. One rule divides their fields:

- An array or a float is an input. The graph holds only a symbolic variable in its place, so it may change freely, in
  value and in length.
- Anything else (a count, a flag, a name, None, a family) is structure, and the graph may branch on it.

The graph is built from these fields alone. So two data sets with the same `structure` have the same graph.
"""

import copy
from collections.abc import Callable, Hashable, Iterator
from dataclasses import fields, is_dataclass
from typing import TypeVar, cast

import numpy as np

from bayesclust._types import Tensor
from frequentist.arrays import Array

T = TypeVar("T")


def _is_input(value: object) -> bool:
    return isinstance(value, np.ndarray | float)


def _parts(value: object) -> Iterator[tuple[str, object]]:
    """Yield the name and value of each field of a dataclass, or each item of a tuple."""
    if is_dataclass(value):
        for field in fields(value):
            yield field.name, getattr(value, field.name)
    elif isinstance(value, tuple):
        for position, item in enumerate(value):
            yield str(position), item


def structure(value: object) -> Hashable:
    """Return the structure of `value`, with only each input's dtype and ndim: the compilation cache's key."""
    if _is_input(value):
        array = np.asarray(value)
        return array.dtype.name, array.ndim
    if is_dataclass(value) or isinstance(value, tuple):
        return cast(Hashable, (type(value), *(structure(part) for _, part in _parts(value))))
    return value


def inputs(value: object, name: str) -> dict[str, Array]:
    """Return every input within `value`, under its name in the PyMC model."""
    if _is_input(value):
        return {name: np.asarray(value)}
    found: dict[str, Array] = {}
    for part_name, part in _parts(value):
        found |= inputs(part, f"{name}_{part_name}")
    return found


def with_variables(value: T, name: str, variable: Callable[[str, Array], Tensor]) -> T:
    """Return a copy of `value` in which ``variable(name, array)`` stands for each input."""
    if _is_input(value):
        return variable(name, np.asarray(value))
    parts = {part_name: with_variables(part, f"{name}_{part_name}", variable) for part_name, part in _parts(value)}
    if isinstance(value, tuple):
        return cast(T, tuple(parts.values()))
    if not parts:
        return value
    # Copying bypasses the constructor, whose checks apply to numbers and not to symbolic variables.
    symbolic = copy.copy(value)
    for part_name, part in parts.items():
        object.__setattr__(symbolic, part_name, part)
    return symbolic
