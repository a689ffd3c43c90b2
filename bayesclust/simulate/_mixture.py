"""The simulator of the mixture transformation paper's section 4."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesclust._options import one_of, public_call, whole_number
from bayesclust.simulate._common import Seed, Simulated, TruthRow, censoring_scale, observe, truth_table
from frequentist.arrays import Array

# The share censored in each design.
_CENSORING = {1: 0.25, 2: 0.2, 3: 0.2, 4: 0.25, 5: 0.2, 6: 0.25}
_CHANCES_OF_FIRST = [1.0, 0.6, 0.2, 0.16]


@dataclass(frozen=True)
class _Form:
    """One of three forms of ``H(T) = error - intercept - sum of effects``.

    Attributes
    ----------
    common, by_subgroup
        The effects that the subgroups share, and those that each has its own of.
    second_intercept
        The first subgroup's is 0.
    x2, first_error, second_error
        Each takes the generator and a count, and draws that many.
    """

    common: Mapping[str, float]
    by_subgroup: Mapping[str, tuple[float, float]]
    second_intercept: float
    x2: Callable[[np.random.Generator, int], Array]
    first_error: Callable[[np.random.Generator, int], Array]
    second_error: Callable[[np.random.Generator, int], Array]


_FORMS = [
    _Form(
        common={"x1": 1.0, "x2": 2.0},
        by_subgroup={},
        second_intercept=0.0,
        x2=lambda rng, n: rng.uniform(-1, 1, n),
        first_error=lambda rng, n: np.log(rng.exponential(size=n)),
        second_error=lambda rng, n: rng.logistic(size=n),
    ),
    _Form(
        common={},
        by_subgroup={"x1": (1.0, 1.5), "x2": (2.0, 3.0)},
        second_intercept=0.5,
        x2=lambda rng, n: rng.uniform(-1, 1, n),
        first_error=lambda rng, n: rng.standard_normal(n),
        second_error=lambda rng, n: rng.standard_t(5, n),
    ),
    _Form(
        common={"x1": 1.0, "x2": 1.5},
        by_subgroup={"z": (2.0, 3.0)},
        second_intercept=0.5,
        x2=lambda rng, n: rng.standard_normal(n),
        first_error=lambda rng, n: rng.standard_normal(n),
        second_error=lambda rng, n: 2 * rng.standard_normal(n),
    ),
]


@public_call
def mixture(n: int = 300, *, design: int = 1, censoring: float | None = None, seed: Seed = None) -> Simulated:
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

    Examples
    --------
    >>> import bayesclust as bc
    >>> simulated = bc.simulate.mixture(200, design=1, seed=1)
    >>> simulated.data.shape
    (200, 8)
    >>> simulated.truth[["term", "truth"]]
      term  truth
    0   x1    1.0
    1   x2    2.0
    """
    rng = np.random.default_rng(seed)
    n = whole_number("n", n)
    design = one_of("design", design, _CENSORING)
    form = _FORMS[(design - 1) % len(_FORMS)]

    chance_of_first = rng.choice(_CHANCES_OF_FIRST, n)
    in_second = rng.random(n) >= chance_of_first
    covariates = {"x1": rng.integers(2, size=n), "x2": form.x2(rng, n), "z": rng.uniform(-1, 1, n)}
    first_error = form.first_error(rng, n)
    second_error = form.second_error(rng, n)

    transformed_onset = np.where(in_second, second_error - form.second_intercept, first_error)
    for name, effect in form.common.items():
        transformed_onset -= covariates[name] * effect
    for name, (first_effect, second_effect) in form.by_subgroup.items():
        transformed_onset -= covariates[name] * np.where(in_second, second_effect, first_effect)
    onset = np.exp(transformed_onset) if design <= len(_FORMS) else expit(transformed_onset)

    def censored_at(mean: float) -> float:
        return float(-np.expm1(-onset / mean).mean())

    share = _CENSORING[design] if censoring is None else censoring
    censoring_time = rng.exponential(size=n) * censoring_scale(share, censored_at)
    columns = {
        **observe(onset, censoring_time),
        **covariates,
        "p_first": chance_of_first,
        "p_second": 1 - chance_of_first,
        "subgroup": np.where(in_second, "second", "first"),
    }
    return Simulated(pd.DataFrame(columns), truth_table(_truth(form)))


def _truth(form: _Form) -> list[TruthRow]:
    truth: list[TruthRow] = []
    if form.by_subgroup:
        truth.append({"term": "Intercept", "subgroup": "second", "truth": form.second_intercept})
    for name, effect in form.common.items():
        truth.append({"term": name, "subgroup": None, "truth": effect})
    for name, (first_effect, second_effect) in form.by_subgroup.items():
        truth.append({"term": name, "subgroup": "first", "truth": first_effect})
        truth.append({"term": name, "subgroup": "second", "truth": second_effect})
    return truth
