"""The simulator of the mixture transformation paper."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesclust._options import one_of, suggests_keywords, whole_number
from bayesclust.simulate._common import Simulated, censoring_scale, observe, truth_table

_CENSORING = {1: 0.25, 2: 0.2, 3: 0.2, 4: 0.25, 5: 0.2, 6: 0.25}


@suggests_keywords
def mixture(n: int = 300, *, design: int = 1, censoring: float | None = None, seed: Any = None) -> Simulated:
    """Simulate the mixture transformation paper's six designs, with two subgroups, "first" and "second".

    The paper gives no sample size, probabilities or intercepts. Here the chance of the first subgroup is 1, 0.6,
    0.2 or 0.16, each as likely, and where the subgroups have their own effects the second's intercept is 0.5.

    Parameters
    ----------
    n
        Rows.
    design : {1, 2, 3, 4, 5, 6}
        1: common effects of ``x1`` and ``x2``, with extreme-value and logistic errors. 2: both effects vary by
        subgroup, with normal and t(5) errors. 3: both are common and that of ``z`` varies, with normal errors of
        scale 1 and 2. In these H is log t; 4 to 6 repeat them with H = logit t.
    censoring
        The share censored, by exponential times; by default the paper's, 20% or 25%.
    seed
        Anything that ``numpy.random.default_rng`` takes.

    Returns
    -------
    Simulated
        Columns ``time``, ``status``, ``x1``, ``x2``, ``z``, ``p_first``, ``p_second`` and the hidden ``subgroup``.
    """
    rng, n = np.random.default_rng(seed), whole_number("n", n)
    form = (one_of("design", design, _CENSORING) - 1) % 3 + 1
    chance = rng.choice([1.0, 0.6, 0.2, 0.16], n)
    second = rng.random(n) >= chance
    columns = {
        "x1": rng.integers(2, size=n),
        "x2": rng.standard_normal(n) if form == 3 else rng.uniform(-1, 1, n),
        "z": rng.uniform(-1, 1, n),
    }
    effects: dict[str, Any]
    if form == 1:
        effects, errors = {"x1": 1.0, "x2": 2.0}, (np.log(rng.exponential(size=n)), rng.logistic(size=n))
    elif form == 2:
        effects, errors = {"x1": (1.0, 1.5), "x2": (2.0, 3.0)}, (rng.standard_normal(n), rng.standard_t(5, n))
    else:
        effects, errors = {"x1": 1.0, "x2": 1.5, "z": (2.0, 3.0)}, (rng.standard_normal(n), 2 * rng.standard_normal(n))
    level = np.where(second, errors[1] - 0.5 * (form > 1), errors[0])
    truth: list[dict[str, Any]] = [{"term": "Intercept", "subgroup": "second", "truth": 0.5}] * (form > 1)
    for name, effect in effects.items():
        level = level - columns[name] * np.broadcast_to(effect, 2)[second.astype(int)]
        groups = zip(["first", "second"], effect) if np.ndim(effect) else [(None, effect)]
        truth += [{"term": name, "subgroup": group, "truth": value} for group, value in groups]
    onset = np.exp(level) if design <= 3 else expit(level)
    share = _CENSORING[design] if censoring is None else censoring
    censored = rng.exponential(size=n) * censoring_scale(share, lambda mean: float(-np.expm1(-onset / mean).mean()))
    hidden = {"p_first": chance, "p_second": 1 - chance, "subgroup": np.where(second, "second", "first")}
    return Simulated(pd.DataFrame(observe(onset, censored) | columns | hidden), truth_table(truth))
