"""A trial in centres of unequal size, with families, a smooth and an effect that changes with time."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

from bayesclust._options import number, one_of, public_call, whole_number
from bayesclust._problems import DataError
from bayesclust.simulate._common import Seed, Simulated, TruthRow, censoring_scale, observe, truth_table
from frequentist.arrays import Array

TREATMENT = -0.7
X_EFFECT = 1.0
# The largest centre has this many times the families of the smallest.
SIZE_RATIO = 10
_SMOOTHS: dict[str, Callable[[Array], Array]] = {"line": lambda w: 2 * w, "wave": lambda w: np.sin(5 * np.pi * w)}
_DRIFTS: dict[str, Callable[[Array], Array]] = {
    "constant": lambda t: np.ones(len(t)),
    "wave": lambda t: 1 + 0.7 * np.sin(2 * np.pi * t / (t + 0.3)),
    "sharp": lambda t: 1 + 0.7 * np.sin(2 * np.pi * np.minimum(t, 1.0)),
}
_VALUES = np.array([0.1, 0.3, 0.7, 0.9])
_REFERENCE = 0.4
_TIMES = np.array([0.03, 0.1, 0.3, 0.75])
_TIME_GRID = np.append(0.0, np.geomspace(1e-4, 1e9, 8000))


@public_call
def multicentre(
    n: int = 1000,
    *,
    centres: int = 10,
    centre_sd: float = 0.5,
    slope_sd: float = 0.0,
    family_size: int = 1,
    family_sd: float = 0.0,
    surgeons: int = 0,
    surgeon_sd: float = 0.0,
    smooth: str | None = None,
    drift: str | None = None,
    errors: str = "extreme-value",
    censoring: float = 0.3,
    seed: Seed = None,
) -> Simulated:
    """Simulate a multi-centre trial, for `MixtureTransformation` with random terms.

    The model is ``log T = -eta + e``. The predictor eta has -0.7 for ``trt``, which is 0 or 1, and 1 for a standard
    normal ``x``. Every random effect is normal, and independent of the others.

    Parameters
    ----------
    n
        The number of people.
    centres, centre_sd, slope_sd
        The number of centres, of which the largest is ten times the smallest; and the sds between them of the intercept
        and of the effect of ``trt``.
    family_size, family_sd
        The people in each ``family`` of a centre, and the sd of its effect.
    surgeons, surgeon_sd
        The number of values of ``surgeon``, which is crossed with the centres, and the sd of its effect.
    smooth : {None, "line", "wave"}
        Adds ``2 w`` or ``sin(5 pi w)``, for a uniform ``w``.
    drift : {None, "constant", "wave", "sharp"}
        Adds a log hazard ratio of ``z``, which is 0 or 1. That is 1; or ``1 + 0.7 sin(2 pi u)``, where u is
        ``t / (t + 0.3)`` for a wave over all of follow-up, and ``min(t, 1)`` for one that ends in a sharp turn.
    errors : {"extreme-value", "logistic", "normal"}
        The law of e.
    censoring
        The share who are censored, at exponential times.
    seed
        Anything that ``numpy.random.default_rng`` takes.

    Returns
    -------
    Simulated
        The data have each centre's true ``centre_effect`` and ``centre_slope`` too.

    Examples
    --------
    >>> import bayesclust as bc
    >>> trial = bc.simulate.multicentre(600, slope_sd=0.3, seed=1)
    >>> fit = bc.MixtureTransformation("Surv(time, status) ~ trt + x + (1 + trt || centre)", trial.data).fit()
    >>> fit.summary()["term"].tolist()
    ['trt', 'x', 'sd(Intercept)', 'sd(trt)']
    """
    n = whole_number("n", n, 2)
    centres = whole_number("centres", centres)
    family = np.arange(n) // whole_number("family_size", family_size)
    one_of("errors", errors, ["extreme-value", "logistic", "normal"])
    if one_of("drift", drift, [None, *_DRIFTS]) and errors != "extreme-value":
        raise DataError("drift= is a hazard ratio that changes with time, and needs errors='extreme-value'.")
    rng = np.random.default_rng(seed)

    shares = np.cumsum(np.geomspace(1, SIZE_RATIO, centres))
    centre = np.searchsorted(shares / shares[-1], (family + 0.5) / (family[-1] + 1))
    surgeon = rng.integers(max(whole_number("surgeons", surgeons, 0), 1), size=n)
    columns = {"centre": centre + 1, "family": family + 1, "trt": rng.integers(2, size=n), "x": rng.standard_normal(n)}
    truth: list[TruthRow] = [{"term": "trt", "truth": TREATMENT}, {"term": "x", "truth": X_EFFECT}]

    def effect(name: str, term: str, group_name: str, group: Array, sd: float) -> Array:
        truth.append({"term": f"sd({term})", "group": group_name, "truth": number(name, sd, 0.0)})
        return sd * rng.standard_normal(group.max() + 1)[group]

    centre_effect = effect("centre_sd", "Intercept", "centre", centre, centre_sd)
    centre_slope = effect("slope_sd", "trt", "centre", centre, slope_sd)
    predictor = centre_effect + (TREATMENT + centre_slope) * columns["trt"] + X_EFFECT * columns["x"]
    predictor += effect("family_sd", "Intercept", "family", family, family_sd)
    if surgeons:
        columns["surgeon"] = surgeon + 1
        predictor += effect("surgeon_sd", "Intercept", "surgeon", surgeon, surgeon_sd)
    if one_of("smooth", smooth, [None, *_SMOOTHS]) is not None:
        curve = _SMOOTHS[str(smooth)]
        columns["w"] = rng.random(n)
        predictor += curve(columns["w"])
        differences = curve(_VALUES) - curve(np.array(_REFERENCE))
        truth.append({"term": "s(w)", "at": _VALUES, "reference": _REFERENCE, "truth": differences})

    if errors == "extreme-value":
        error = -rng.gumbel(size=n)
    else:
        error = rng.logistic(size=n) if errors == "logistic" else rng.normal(size=n)
    onset = np.exp(error - predictor)
    if drift is not None:
        columns["z"] = rng.integers(2, size=n)
        cumulative_hazard = cumulative_trapezoid(np.exp(_DRIFTS[drift](_TIME_GRID)), _TIME_GRID, initial=0)
        onset = np.where(columns["z"], np.interp(onset, cumulative_hazard, _TIME_GRID), onset)
        truth.append({"term": "tv(z)", "at": _TIMES, "truth": _DRIFTS[drift](_TIMES)})

    scale = censoring_scale(censoring, lambda scale: float(-np.expm1(-onset / scale).mean()))
    seen = observe(onset, scale * rng.standard_exponential(n))
    data = pd.DataFrame(columns | seen | {"centre_effect": centre_effect, "centre_slope": centre_slope})
    return Simulated(data, truth_table(truth))
