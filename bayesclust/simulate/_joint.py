"""The simulator of the joint model paper."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesclust._options import one_of, positive, suggests_keywords, whole_number
from bayesclust.simulate._common import EFFECT_LAWS, Simulated, cluster_effects, observe, truth_table
from frequentist.arrays import ragged_range
from frequentist.joint.families import FAMILIES


@suggests_keywords
def joint(
    n_subjects: int = 200,
    *,
    spacing: float = 0.1,
    family: str = "bernoulli",
    association: float = -0.1,
    effects: str = "normal",
    effect_sd: float = 0.5**0.5,
    slope_sd: float = 0.0,
    seed: Any = None,
) -> Simulated:
    """Simulate the joint model paper's design, or a variant of it.

    The outcome's predictor is ``-1 + x1 - 0.5 x2 - 0.2 year + b``, the hazard is
    ``exp(-0.1 x1 + 0.1 x2 + psi b)``, and censoring is uniform on (0.4, 2.4).

    Parameters
    ----------
    n_subjects
        Subjects.
    spacing
        The time between visits, which start at 0.
    family : {"bernoulli", "binomial", "poisson", "normal"}
        A binomial outcome has 5 ``trials``, and a normal one a residual sd of 0.5.
    association
        Psi, for every random term.
    effects, effect_sd
        The law of the random intercept, as in `robust_odds`, and a factor that multiplies it.
    slope_sd
        The sd of an independent normal random slope on ``year``; 0 for none.
    seed
        Anything that ``numpy.random.default_rng`` takes.

    Returns
    -------
    Simulated
        ``data`` has ``id``, ``time``, ``status``, ``x1`` and ``x2``; ``visits`` has ``id``, ``year`` and ``y``.
    """
    rng, n = np.random.default_rng(seed), whole_number("n_subjects", n_subjects)
    x1, x2 = rng.integers(2, size=n), rng.uniform(size=n)
    intercept, slope = effect_sd * cluster_effects(effects, n, rng), slope_sd * rng.standard_normal(n)
    onset = rng.exponential(size=n) / np.exp(-0.1 * x1 + 0.1 * x2 + association * intercept)
    if slope_sd and association:
        # A falling hazard may never bring the event.
        growth = association * slope
        onset = np.where(growth * onset > -1, np.log1p(np.maximum(growth * onset, -1 + 1e-15)) / growth, np.inf)
    subjects = pd.DataFrame({"id": np.arange(n), **observe(onset, rng.uniform(0.4, 2.4, n)), "x1": x1, "x2": x2})

    counts = (subjects["time"].to_numpy() // positive("spacing", spacing)).astype(int) + 1
    owner, year = np.repeat(np.arange(n), counts), spacing * ragged_range(np.zeros(n, int), counts)
    eta = (-1 + x1 - 0.5 * x2 + intercept)[owner] + (slope[owner] - 0.2) * year
    visits = pd.DataFrame({"id": owner, "year": year})
    if one_of("family", family, FAMILIES) == "binomial":
        visits = visits.assign(trials=5, y=rng.binomial(5, expit(eta)))
    elif family == "normal":
        visits["y"] = rng.normal(eta, 0.5)
    else:
        visits["y"] = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, expit(eta))

    parts = {
        "longitudinal": {"Intercept": -1.0, "x1": 1.0, "x2": -0.5, "year": -0.2},
        "survival": {"x1": -0.1, "x2": 0.1},
        "association": dict.fromkeys(["Intercept", "year"] if slope_sd else ["Intercept"], association),
        "variance": (
            {"sd(Intercept)": effect_sd * EFFECT_LAWS[effects]}
            | ({"sd(year)": slope_sd, "cor(Intercept, year)": 0.0} if slope_sd else {})
            | ({"sd(residual)": 0.5} if family == "normal" else {})
        ),
    }
    truth = [
        {"part": part, "term": term, "truth": value} for part, terms in parts.items() for term, value in terms.items()
    ]
    return Simulated(subjects, truth_table(truth), visits)
