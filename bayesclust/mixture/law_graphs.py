"""Error laws as graphs: in closed form for the odds-rate family, and from a table for any other."""

from typing import Any

import numpy as np

from bayesclust.bayes.operations import Operations
from frequentist.arrays import Array
from frequentist.mixture import laws

# The table is even in asinh(u), so that it is fine near zero and still reaches 80,000 each way.
_REACH, _CELLS = 12.0, 3000


def law_data(law: laws.Law) -> tuple[str, dict[str, Array]]:
    """Return the form of a law's graph, and the arrays that it reads."""
    base, location, scale = (law.base, law.location, law.scale) if isinstance(law, laws.Shifted) else (law, 0.0, 1.0)
    data = {"location": np.array(float(location)), "scale": np.array(float(scale))}
    if isinstance(base, laws.OddsRate):
        return ("odds-rate", data | {"r": np.array(base.r)}) if base.r else ("extreme-value", data)
    z = np.linspace(-_REACH, _REACH, _CELLS + 1)
    for name, function in (("density", base.log_density), ("survival", base.log_survival)):
        found = function(np.sinh(z))
        value, slope = found.value, found.slope
        rise, slope = np.diff(value), slope * np.cosh(z) * (z[1] - z[0])
        # Cubic Hermite coefficients of each cell.
        data[name] = np.array(
            [value[:-1], slope[:-1], 3 * rise - 2 * slope[:-1] - slope[1:], slope[:-1] + slope[1:] - 2 * rise]
        )
    return "table", data


def log_law(ops: Operations, form: str, data: dict[str, Any], u: Any, density: bool) -> Any:
    """Return the log density or the log survival at `u`."""
    xp = ops.xp
    u = (u - data["location"]) / data["scale"]
    jacobian = xp.log(data["scale"]) if density else 0.0
    if form == "table":
        position = (xp.clip(xp.arcsinh(u), -_REACH, _REACH - 1e-9) + _REACH) * (_CELLS / (2 * _REACH))
        # Clipped again as integers, since a NaN must not become an index outside the table.
        cell = xp.clip(ops.constant(xp.floor(position)).astype("int64"), 0, _CELLS - 1)
        x, table = position - cell, data["density" if density else "survival"]
        a, b, c, d = (table[power][cell.ravel()].reshape(x.shape) for power in range(4))
        return a + x * (b + x * (c + x * d)) - jacobian
    r = data.get("r", 0.0)
    survival = -xp.exp(xp.minimum(u, 100.0)) if form == "extreme-value" else -ops.softplus(u + xp.log(r)) / r
    return u + (1 + r) * survival - jacobian if density else survival
