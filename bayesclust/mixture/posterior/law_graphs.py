"""Error laws as PyTensor graphs: in closed form for the odds-rate family, and interpolated for any other.

A law's class fixes the graph, and its floats and arrays are inputs, so laws of one class share a compiled model.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.operations import Operations
from frequentist.mixture import laws

# A table is evenly spaced in asinh(u) between plus and minus this, so it is fine near zero and still reaches |u| =
# 80,000.
TABLE_LIMIT = 12.0
TABLE_INTERVALS = 3000
# Upper bound on u in exp(u), which keeps the log-likelihood of an extreme proposal finite.
LARGEST_EXPONENT = 100.0


class LawGraph(Protocol):
    """What the counterpart needs of an error law. Both methods work elementwise."""

    def log_density(self, ops: Operations, u: Tensor) -> Tensor:
        """Return log f(u)."""

    def log_survival(self, ops: Operations, u: Tensor) -> Tensor:
        """Return log S(u)."""


@dataclass(frozen=True)
class ExtremeValue:
    """The extreme-value law."""

    def log_density(self, ops: Operations, u: Tensor) -> Tensor:
        """Return log f(u) = u + log S(u)."""
        return u + self.log_survival(ops, u)

    def log_survival(self, ops: Operations, u: Tensor) -> Tensor:
        """Return log S(u) = -e^u."""
        return -ops.xp.exp(ops.xp.minimum(u, LARGEST_EXPONENT))


@dataclass(frozen=True)
class OddsRate:
    """The odds-rate law with r above zero."""

    r: float

    def log_density(self, ops: Operations, u: Tensor) -> Tensor:
        """Return log f(u) = u + (1 + r) log S(u)."""
        return u + (1 + self.r) * self.log_survival(ops, u)

    def log_survival(self, ops: Operations, u: Tensor) -> Tensor:
        """Return log S(u) = -log(1 + r e^u) / r."""
        return -ops.softplus(u + ops.xp.log(self.r)) / self.r


@dataclass(frozen=True)
class Tabulated:
    """Any law, by cubic Hermite interpolation. Each table is (powers 0 to 3, intervals)."""

    density_table: Tensor
    survival_table: Tensor

    @classmethod
    def of(cls, law: laws.Law) -> "Tabulated":
        """Tabulate a law from its values and slopes at the intervals' edges."""
        edges = np.linspace(-TABLE_LIMIT, TABLE_LIMIT, TABLE_INTERVALS + 1)
        # The derivative of u in the position within an interval.
        stretch = np.cosh(edges) * (edges[1] - edges[0])

        def cubics(at_edges: laws.Derivatives) -> Tensor:
            rise = np.diff(at_edges.value)
            slope = at_edges.slope * stretch
            left = slope[:-1]
            right = slope[1:]
            return np.array([at_edges.value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])

        return cls(cubics(law.log_density(np.sinh(edges))), cubics(law.log_survival(np.sinh(edges))))

    def log_density(self, ops: Operations, u: Tensor) -> Tensor:
        """Return log f(u)."""
        return _interpolate(ops, self.density_table, u)

    def log_survival(self, ops: Operations, u: Tensor) -> Tensor:
        """Return log S(u)."""
        return _interpolate(ops, self.survival_table, u)


def _interpolate(ops: Operations, table: Tensor, u: Tensor) -> Tensor:
    xp = ops.xp
    within_reach = xp.clip(xp.arcsinh(u), -TABLE_LIMIT, TABLE_LIMIT - 1e-9)
    position = (within_reach + TABLE_LIMIT) * (TABLE_INTERVALS / (2 * TABLE_LIMIT))
    # Clipped again as integers, since a NaN must not become an index outside the table.
    interval = xp.clip(ops.constant(xp.floor(position)).astype("int64"), 0, TABLE_INTERVALS - 1)
    fraction = position - interval
    constant, linear, quadratic, cubic = (table[power][interval.ravel()].reshape(fraction.shape) for power in range(4))
    return constant + fraction * (linear + fraction * (quadratic + fraction * cubic))


@dataclass(frozen=True)
class Shifted:
    """The law of ``location + scale * e``, where e has the law `base`."""

    base: LawGraph
    location: float
    scale: float

    def log_density(self, ops: Operations, u: Tensor) -> Tensor:
        """Return log f(u) = log f_base{(u - location) / scale} - log scale."""
        return self.base.log_density(ops, (u - self.location) / self.scale) - ops.xp.log(self.scale)

    def log_survival(self, ops: Operations, u: Tensor) -> Tensor:
        """Return log S(u) = log S_base{(u - location) / scale}."""
        return self.base.log_survival(ops, (u - self.location) / self.scale)


def _standard_graph(law: laws.Law) -> LawGraph:
    if not isinstance(law, laws.OddsRate):
        return Tabulated.of(law)
    return ExtremeValue() if law.r == 0 else OddsRate(float(law.r))


def law_graph(law: laws.Law) -> LawGraph:
    """Return a law's graph. It always has a location and a scale, so that giving either needs no compilation."""
    if isinstance(law, laws.Shifted):
        return Shifted(_standard_graph(law.base), float(law.location), float(law.scale))
    return Shifted(_standard_graph(law), location=0.0, scale=1.0)
