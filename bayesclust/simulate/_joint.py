"""The simulator of the joint model paper (section 4, equations 4.1 and 4.2)."""

import numpy as np
import pandas as pd

from bayesclust._options import one_of, positive, public_call, whole_number
from bayesclust.simulate._common import EFFECT_LAWS, Simulated, cluster_effects, observe, truth_table
from frequentist.arrays import Array, ragged_range
from frequentist.joint.families import FAMILIES, CanonicalFamily

# The paper's design. Its baseline hazard is 1.
BETA = {"Intercept": -1.0, "x1": 1.0, "x2": -0.5, "year": -0.2}
GAMMA = {"x1": -0.1, "x2": 0.1}
CENSORING_RANGE = (0.4, 2.4)
# For the families that have them, which the paper does not simulate.
TRIALS = 5
RESIDUAL_SD = 0.5


@public_call
def joint(
    n_subjects: int = 200,
    *,
    spacing: float = 0.1,
    family: str = "bernoulli",
    association: float = -0.1,
    effects: str = "normal",
    effect_sd: float = 0.5**0.5,
    slope_sd: float = 0.0,
    seed: int | np.random.SeedSequence | np.random.Generator | None = None,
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
        A binomial outcome has 5 ``trials``, and a normal one a residual sd of 0.5. `joint_markers` has more families.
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

    Examples
    --------
    >>> import bayesclust as bc
    >>> simulated = bc.simulate.joint(100, family="poisson", association=0.5, seed=1)
    >>> len(simulated.data), simulated.visits.columns.tolist()
    (100, ['id', 'year', 'y'])
    """
    rng = np.random.default_rng(seed)
    n = whole_number("n_subjects", n_subjects)
    x1 = rng.integers(2, size=n)
    x2 = rng.uniform(size=n)
    intercept = effect_sd * cluster_effects(effects, n, rng)
    slope = slope_sd * rng.standard_normal(n)

    initial_hazard = np.exp(GAMMA["x1"] * x1 + GAMMA["x2"] * x2 + association * intercept)
    onset = rng.exponential(size=n) / initial_hazard
    if slope_sd and association:
        onset = onset_under_growth(onset, association * slope)
    seen = observe(onset, rng.uniform(*CENSORING_RANGE, n))
    subjects = pd.DataFrame({"id": np.arange(n), **seen, "x1": x1, "x2": x2})

    visit_counts = (seen["time"] // positive("spacing", spacing)).astype(int) + 1
    subject = np.repeat(np.arange(n), visit_counts)
    year = spacing * ragged_range(np.zeros(n, int), visit_counts)
    initial_eta = BETA["Intercept"] + BETA["x1"] * x1 + BETA["x2"] * x2 + intercept
    eta = initial_eta[subject] + (BETA["year"] + slope[subject]) * year

    of_the_paper = {name: law for name, law in FAMILIES.items() if isinstance(law, CanonicalFamily)}
    law = of_the_paper[one_of("family", family, of_the_paper)]
    visits = pd.DataFrame({"id": subject, "year": year})
    trials = np.full(len(visits), TRIALS if law.takes_trials else 1)
    if law.takes_trials:
        visits["trials"] = trials
    visits["y"] = law.draw(rng, trials, eta, RESIDUAL_SD**2 if law.has_dispersion else 1.0)

    truth = _truth(association, effect_sd * EFFECT_LAWS[effects], slope_sd, law.has_dispersion)
    return Simulated(subjects, truth, visits)


def onset_under_growth(steady_onset: Array, growth: Array) -> Array:
    """Return the onsets when the hazard is multiplied by exp(growth t), from those when it is not.

    The cumulative hazards are equal where (exp(growth t) - 1) / growth is the steady onset. A falling hazard may never
    get there.
    """
    scaled = growth * steady_onset
    just_above_minus_one = -1 + 1e-15
    return np.where(scaled > -1, np.log1p(np.maximum(scaled, just_above_minus_one)) / growth, np.inf)


def _truth(association: float, intercept_sd: float, slope_sd: float, has_dispersion: bool) -> pd.DataFrame:
    associations = {"Intercept": association}
    variances = {"sd(Intercept)": intercept_sd}
    if slope_sd:
        associations["year"] = association
        variances["sd(year)"] = slope_sd
        variances["cor(Intercept, year)"] = 0.0
    if has_dispersion:
        variances["sd(residual)"] = RESIDUAL_SD
    parts = {"longitudinal": BETA, "survival": GAMMA, "association": associations, "variance": variances}
    rows = []
    for part, terms in parts.items():
        rows += [{"part": part, "term": term, "truth": value} for term, value in terms.items()]
    return truth_table(rows)
