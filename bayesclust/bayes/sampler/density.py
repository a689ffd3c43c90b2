"""A PyMC model's log density, as a function of one vector that holds all its free variables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.tensors import pm
from frequentist.arrays import Array, Span

# From a position to the log density and its gradient. Any number of threads may call it at once.
Density: TypeAlias = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class Positions:
    """The slice and shape of each free variable, by name, in the unconstrained vector that is sampled."""

    spans: dict[str, Span]
    shapes: dict[str, tuple[int, ...]]

    @classmethod
    def of(cls, model: "pm.Model", point: dict[str, Array]) -> "Positions":
        """Concatenate the variables, with the shapes that they have in a PyMC `point`."""
        spans = {}
        shapes = {}
        start = 0
        for variable in model.free_RVs:
            value = point[model.rvs_to_values[variable].name]
            spans[variable.name] = slice(start, start + value.size)
            shapes[variable.name] = value.shape
            start += value.size
        return cls(spans, shapes)

    def __len__(self) -> int:
        return max(span.stop for span in self.spans.values())

    def vector(self, model: "pm.Model", point: dict[str, Array]) -> Array:
        """Flatten a PyMC `point` into a position vector."""
        return np.concatenate([point[model.rvs_to_values[model[name]].name].ravel() for name in self.spans])

    def in_place_of_values(self, model: "pm.Model", position: Tensor) -> dict[Tensor, Tensor]:
        """Return the part of a symbolic `position` that stands for each of the model's value variables."""
        replacements = {}
        for name, span in self.spans.items():
            value = model.rvs_to_values[model[name]]
            replacements[value] = value.type.filter_variable(position[span].reshape(self.shapes[name]))
        return replacements
