"""A multi-centre trial with a marker, whose terms may be curved or change with time. The design is our own."""

import numpy as np
import pandas as pd

from bayesclust._options import number, positive, public_call, whole_number
from bayesclust._problems import DataError
from bayesclust.simulate._common import Seed, Simulated, TruthRow, truth_table
from frequentist.arrays import Array, ragged_range

BETA = {"Intercept": 0.5, "time": 0.3, "trt": -0.5, "x": 1.0}
GAMMA = {"trt": -0.5, "x": 1.0}
ASSOCIATION = 0.7
RATE = 0.1
SUBJECT_SD = 0.8
RESIDUAL_SD = 0.5
# Everyone is censored between these times.
CENSORING_RANGE = (2.0, 5.0)
# The largest centre has about this many times the subjects of the smallest.
SIZE_RATIO = 8.0
# The hazard is taken as constant within each of this many steps of follow-up.
TIME_STEPS = 500


def wave(x: Array) -> Array:
    """Return sin(5 pi x), which has two and a half periods on (0, 1)."""
    return np.sin(5 * np.pi * x)


def fading(time: Array) -> Array:
    """Return exp(-time), which takes an effect from 1 to nearly 0 within follow-up."""
    return np.exp(-time)


@public_call
def joint_centres(
    n_subjects: int = 400,
    *,
    n_centres: int = 10,
    marker_sd: float = 0.5,
    hazard_sd: float = 0.5,
    treatment_sd: float = 0.0,
    marker_wave: float = 0.0,
    hazard_wave: float = 0.0,
    early_treatment: float = 0.0,
    early_association: float = 0.0,
    spacing: float = 0.5,
    seed: Seed = None,
) -> Simulated:
    """Simulate a trial in centres of unequal size, with a normal marker whose current value drives the hazard.

    The trajectory is ``m = 0.5 + 0.3 time - 0.5 trt + x + centre + subject``, where x is uniform on (0, 1) and the
    subjects' sd is 0.8. Visits have a residual sd of 0.5. The hazard is ``0.1 exp(-0.5 trt + x + 0.7 m + centre)``, and
    censoring is uniform on (2, 5). A centre's effects are independent normals.

    Parameters
    ----------
    n_subjects, n_centres
        The largest centre has about eight times the subjects of the smallest.
    marker_sd, hazard_sd, treatment_sd
        The sds between centres of the marker's level, of the log hazard, and of the treatment's log hazard ratio.
    marker_wave, hazard_wave
        These times ``sin(5 pi x)`` are added to the trajectory, and to the log hazard.
    early_treatment, early_association
        These times ``exp(-time)`` are added to the treatment's log hazard ratio, and to the association.
    spacing
        The time between visits, which start at 0.
    seed
        Anything that ``numpy.random.default_rng`` takes.

    Returns
    -------
    Simulated
        ``data`` has ``id``, ``centre``, ``time``, ``status``, ``trt`` and ``x``; ``visits`` has ``id``, ``time`` and
        ``y``. ``truth`` leaves out the terms that are curves.

    Examples
    --------
    >>> import bayesclust as bc
    >>> simulated = bc.simulate.joint_centres(200, treatment_sd=0.3, seed=1)
    >>> simulated.data["centre"].nunique(), simulated.visits.columns.tolist()
    (10, ['id', 'time', 'y'])
    """
    n = whole_number("n_subjects", n_subjects)
    if whole_number("n_centres", n_centres) > n:
        raise DataError(f"n_centres must be at most n_subjects, {n}; found {n_centres}.")
    sds = [
        number(name, sd, 0.0)
        for name, sd in (("marker_sd", marker_sd), ("hazard_sd", hazard_sd), ("treatment_sd", treatment_sd))
    ]
    rng = np.random.default_rng(seed)
    centre = _centres(n, n_centres)
    in_marker, in_hazard, in_treatment = (sds * rng.standard_normal((n_centres, 3)))[centre].T
    trt = rng.integers(2, size=n)
    x = rng.uniform(size=n)

    level = BETA["Intercept"] + BETA["trt"] * trt + BETA["x"] * x + number("marker_wave", marker_wave) * wave(x)
    level += in_marker + SUBJECT_SD * rng.standard_normal(n)
    constant = (
        (GAMMA["trt"] + in_treatment) * trt + GAMMA["x"] * x + number("hazard_wave", hazard_wave) * wave(x) + in_hazard
    )
    early = number("early_treatment", early_treatment), number("early_association", early_association)
    onset = _onsets(level, constant, trt, early, rng)
    end = rng.uniform(*CENSORING_RANGE, n)
    time = np.minimum(onset, end)
    subjects = pd.DataFrame(
        {
            "id": np.arange(n),
            "centre": centre + 1,
            "time": time,
            "status": (onset <= end).astype(int),
            "trt": trt,
            "x": x,
        }
    )

    visit_counts = (time // positive("spacing", spacing)).astype(int) + 1
    subject = np.repeat(np.arange(n), visit_counts)
    visit_time = spacing * ragged_range(np.zeros(n, int), visit_counts)
    y = level[subject] + BETA["time"] * visit_time + RESIDUAL_SD * rng.standard_normal(len(subject))
    curves = {
        ("longitudinal", "x"): marker_wave,
        ("survival", "x"): hazard_wave,
        ("survival", "trt"): early_treatment,
        ("association", "value(y)"): early_association,
    }
    truth = [row for row in _truth(*sds) if not curves.get((str(row["part"]), str(row["term"])))]
    return Simulated(subjects, truth_table(truth), pd.DataFrame({"id": subject, "time": visit_time, "y": y}))


def _centres(n_subjects: int, n_centres: int) -> Array:
    """Return each subject's centre. Every centre has one, and the rest are shared out in a geometric progression."""
    shares = np.cumsum(np.geomspace(1, SIZE_RATIO, n_centres))
    ends = np.round((n_subjects - n_centres) * shares / shares[-1]).astype(int)
    return np.repeat(np.arange(n_centres), 1 + np.diff(ends, prepend=0))


def _onsets(level: Array, constant: Array, trt: Array, early: tuple[float, float], rng: np.random.Generator) -> Array:
    """Invert each subject's cumulative hazard, step by step. An onset after all follow-up is infinite."""
    width = CENSORING_RANGE[1] / TIME_STEPS
    remaining = rng.exponential(size=len(level))
    onset = np.full(len(level), np.inf)
    for start in width * np.arange(TIME_STEPS):
        middle = start + width / 2
        of_treatment, of_association = np.multiply(early, fading(middle))
        trajectory = level + BETA["time"] * middle
        hazard = RATE * np.exp(constant + of_treatment * trt + (ASSOCIATION + of_association) * trajectory)
        ends_here = (remaining > 0) & (remaining <= hazard * width)
        onset[ends_here] = start + (remaining / hazard)[ends_here]
        remaining -= hazard * width
    return onset


def _truth(marker_sd: float, hazard_sd: float, treatment_sd: float) -> list[TruthRow]:
    rows = [
        *(("longitudinal", term, None, value) for term, value in BETA.items()),
        *(("survival", term, None, value) for term, value in GAMMA.items()),
        ("association", "value(y)", None, ASSOCIATION),
        ("variance", "sd(Intercept)", "centre", marker_sd),
        ("frailty", "sd(Intercept)", "centre", hazard_sd),
        ("frailty", "sd(trt)", "centre", treatment_sd),
        ("variance", "sd(Intercept)", "id", SUBJECT_SD),
        ("variance", "sd(residual)", None, RESIDUAL_SD),
    ]
    return [dict(zip(("part", "term", "group", "truth"), row)) for row in rows]
