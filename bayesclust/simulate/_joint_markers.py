"""Markers whose current values drive competing risks, in a cohort that some enter late. The design is our own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._options import name_list, number, one_of, positive, public_call, whole_number
from bayesclust._problems import DataError
from bayesclust.simulate._common import Seed, Simulated, TruthRow, truth_table
from bayesclust.simulate._joint import TRIALS, onset_under_growth
from frequentist.arrays import Array, ragged_range
from frequentist.joint.families import FAMILIES, Family

BETA = {"Intercept": 0.5, "time": 0.2, "x": -0.5}
# Every marker has a random intercept, and the first has a slope too. Any two effects have this correlation.
INTERCEPT_SD = 1.0
SLOPE_SD = 0.25
CORRELATION = 0.4
# A family's own parameters, by their kind.
SCALE = 0.5
SHAPE = 4.0
THRESHOLDS = (-1.0, 0.5, 2.0)
LAST_ENTRY = 3.0
# Everyone is censored between these times.
CENSORING_RANGE = (4.0, 8.0)
MOST_MARKERS = 11


@dataclass(frozen=True)
class _Cause:
    """A hazard of ``rate * exp(x_effect x + first m_1(t) + others * the mean of the other m_k(t))``."""

    name: str
    rate: float
    x_effect: float
    first: float
    others: float

    def associations(self, n_markers: int) -> Array:
        return np.append(self.first, np.full(n_markers - 1, self.others / max(n_markers - 1, 1)))


CAUSES = (_Cause("death", 0.03, 0.6, 1.0, 0.5), _Cause("transplant", 0.08, -0.6, 0.5, -0.5))


@public_call
def joint_markers(
    n_subjects: int = 500,
    *,
    family: str | Sequence[str] = ("normal", "poisson"),
    competing: bool = True,
    late: float = 0.7,
    spacing: float = 0.75,
    seed: Seed = None,
) -> Simulated:
    """Simulate markers whose current values drive the hazards of death and of a transplant.

    Marker k has the trajectory ``m_k = 0.5 + 0.2 time - 0.5 x + b_k``, and the first has a random slope too. With m the
    mean of the other markers' trajectories, the hazard of death is ``0.03 exp(0.6 x + m_1 + 0.5 m)``, and that of a
    transplant is ``0.08 exp(-0.6 x + 0.5 m_1 - 0.5 m)``. Censoring is uniform on (4, 8).

    Parameters
    ----------
    n_subjects
        Subjects who enter. Those whose event comes before their entry are never seen.
    family
        The law of each marker, as `JointModel` names them. A binomial marker has 5 ``trials``; a residual scale is 0.5;
        a size or degrees of freedom is 4; and an ordinal marker has the grades 0 to 3, and no intercept.
    competing
        Whether there are transplants.
    late
        The share of people who would enter late, at a time that is uniform on (0, 3).
    spacing
        The time between visits, which start at entry.
    seed
        Anything that ``numpy.random.default_rng`` takes.

    Returns
    -------
    Simulated
        ``data`` has ``id``, ``entry``, ``time``, ``status`` (1 for death, 2 for a transplant) and ``x``. ``visits`` has
        ``id``, ``time``, and the markers ``y1``, ``y2`` and so on.

    Examples
    --------
    >>> import bayesclust as bc
    >>> simulated = bc.simulate.joint_markers(100, family=["normal", "ordinal"], seed=1)
    >>> simulated.visits.columns.tolist()
    ['id', 'time', 'y1', 'y2']
    """
    n_subjects = whole_number("n_subjects", n_subjects)
    grades = tuple(str(grade) for grade in range(len(THRESHOLDS) + 1))
    families = [FAMILIES[one_of("family", name, FAMILIES)].with_levels(grades) for name in name_list(family)]
    if not 1 <= len(families) <= MOST_MARKERS:
        raise DataError(f"family must name from 1 to {MOST_MARKERS} markers' laws; found {len(families)}.")
    if number("late", late, 0.0) > 1:
        raise DataError(f"late must be a share, from 0 to 1; found {late!r}.")
    causes = CAUSES if competing else CAUSES[:1]
    rng = np.random.default_rng(seed)

    people = _entrants(n_subjects, families, causes, late, rng)
    while len(people) < n_subjects:
        people = pd.concat([people, _entrants(n_subjects, families, causes, late, rng)], ignore_index=True)
    people = people.iloc[:n_subjects].reset_index(drop=True).rename_axis("id").reset_index()

    visit_counts = ((people["time"] - people["entry"]) // positive("spacing", spacing)).to_numpy(int) + 1
    at_visits = people.loc[people.index.repeat(visit_counts)].reset_index(drop=True)
    time = at_visits["entry"] + spacing * ragged_range(np.zeros(n_subjects, int), visit_counts)
    visits = pd.DataFrame({"id": at_visits["id"], "time": time})
    if any(law.takes_trials for law in families):
        visits["trials"] = TRIALS
    for k, law in enumerate(families):
        eta = (at_visits[f"level {k}"] + at_visits[f"slope {k}"] * time).to_numpy()
        trials = np.full(len(eta), TRIALS if law.takes_trials else 1)
        visits[f"y{k + 1}"] = law.sample(rng, trials, eta, _phi(law))
    return Simulated(people[["id", "entry", "time", "status", "x"]].copy(), _truth(families, causes), visits)


def _phi(family: Family) -> Array:
    if family.is_graded:
        return np.array(THRESHOLDS)
    return np.log([SCALE if own.kind == "scale" else SHAPE for own in family.ancillary])


def _entrants(
    n: int, families: Sequence[Family], causes: Sequence[_Cause], late: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Draw `n` people, and return those who reach their entry, with each trajectory's level at 0 and slope."""
    n_markers = len(families)
    x = rng.integers(2, size=n)
    common = np.sqrt(CORRELATION) * rng.standard_normal((n, 1))
    standard = common + np.sqrt(1 - CORRELATION) * rng.standard_normal((n, n_markers + 1))
    intercepts = [0.0 if law.is_graded else BETA["Intercept"] for law in families]
    levels = intercepts + BETA["x"] * x[:, None] + INTERCEPT_SD * standard[:, 1:]
    slopes = np.full((n, n_markers), BETA["time"])
    slopes[:, 0] += SLOPE_SD * standard[:, 0]

    ends = [rng.uniform(*CENSORING_RANGE, n)]
    for cause in causes:
        alpha = cause.associations(n_markers)
        initial_hazard = cause.rate * np.exp(cause.x_effect * x + levels @ alpha)
        ends.append(onset_under_growth(rng.exponential(size=n) / initial_hazard, slopes @ alpha))
    entry = rng.uniform(0, LAST_ENTRY, n) * (rng.random(n) < late)

    people = pd.DataFrame({"entry": entry, "time": np.min(ends, axis=0), "status": np.argmin(ends, axis=0), "x": x})
    for k in range(n_markers):
        people[f"level {k}"] = levels[:, k]
        people[f"slope {k}"] = slopes[:, k]
    return people[people["time"] > people["entry"]]


def _truth(families: Sequence[Family], causes: Sequence[_Cause]) -> pd.DataFrame:
    names = [f"y{k + 1}" for k in range(len(families))]
    marker_keys = names if len(names) > 1 else [None]
    rows: list[TruthRow] = []

    def add(part: str, term: str, truth: float, marker: str | None = None, cause: str | None = None) -> None:
        rows.append({"part": part, "marker": marker, "cause": cause, "term": term, "truth": truth})

    for key, law in zip(marker_keys, families):
        for term, value in BETA.items():
            if term != "Intercept" or not law.is_graded:
                add("longitudinal", term, value, key)
        add("variance", "sd(Intercept)", INTERCEPT_SD, key)
        for own, phi in zip(law.ancillary, _phi(law)):
            add(own.part, own.term, float(own.to_user(np, phi, 1.0)), key)
    for cause in causes:
        cause_key = cause.name if len(causes) > 1 else None
        add("survival", "x", cause.x_effect, cause=cause_key)
        for name, key, alpha in zip(names, marker_keys, cause.associations(len(names))):
            add("association", f"value({name})", alpha, key, cause_key)

    add("variance", "sd(time)", SLOPE_SD, marker_keys[0])
    add("variance", "cor(Intercept, time)", CORRELATION, marker_keys[0])
    for k, name in enumerate(names[1:], start=1):
        for earlier in ["y1:time", *(f"{other}:Intercept" for other in names[:k])]:
            add("variance", f"cor({earlier}, {name}:Intercept)", CORRELATION)
    return truth_table(rows)
