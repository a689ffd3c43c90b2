"""The simulator of the mixed odds paper's section 3.1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesclust._options import numbers, one_of, public_call, whole_number
from bayesclust._types import Numbers
from bayesclust.simulate._common import EFFECT_LAWS, Seed, Simulated, TruthRow, cluster_effects, observe, truth_table
from bayesclust.simulate._odds import (
    EVENT_TYPES,
    draw_onsets,
    draw_uniforms,
    log_time,
    long_frame,
    truth_times,
    uniform_censoring,
)
from frequentist.arrays import Array


@dataclass(frozen=True)
class _Setting:
    """The paper's coefficients, each as a multiple of g(t) = log(t / 50).

    Attributes
    ----------
    intercept, second_type, second_study
        beta_0, gamma_2 and omega_2.
    z, smooths
        beta_es and alpha_es(x), by event type and then by study.
    """

    intercept: float
    second_type: float
    second_study: float
    z: Sequence[Sequence[float]]
    smooths: Sequence[Sequence[Callable[[Array], Array]]]


_SETTINGS = {
    "A": _Setting(
        intercept=0.25,
        second_type=0.25,
        second_study=1.0,
        z=[[1.0, 0.25], [0.25, 1.0]],
        smooths=[
            [lambda x: 2 * x, lambda x: np.sin(5 * np.pi * x)],
            [lambda x: 2 * np.sin(np.pi * x), lambda x: x],
        ],
    ),
    "B": _Setting(
        intercept=1.0,
        second_type=0.25,
        second_study=0.0,
        z=[[1.0, 1.0], [0.25, 0.25]],
        smooths=[
            [lambda x: 2 * x, lambda x: 2 * x],
            [lambda x: np.sin(5 * np.pi * x), lambda x: np.sin(5 * np.pi * x)],
        ],
    ),
    # Not the paper's. Its effect of z is no multiple of g(t), and is added separately.
    "constant": _Setting(
        intercept=3.0,
        second_type=0.0,
        second_study=0.0,
        z=[[0.0, 0.0], [0.0, 0.0]],
        smooths=[[np.zeros_like, np.zeros_like], [np.zeros_like, np.zeros_like]],
    ),
}


@public_call
def mixed_odds(
    n_clusters: int | Sequence[int] = (400, 500),
    *,
    setting: str = "A",
    effects: str = "normal",
    effect_sd: float = 1.0,
    censoring: Numbers = (0.4, 0.5),
    censoring_by: str = "event",
    times: Numbers = (40, 45, 50, 55, 60),
    seed: Seed = None,
) -> Simulated:
    """Simulate the mixed odds paper's designs: two event types for each subject, in two studies.

    Parameters
    ----------
    n_clusters
        Subjects in each of one or two studies.
    setting : {"A", "B", "constant"}
        The paper's distinct and shared parameters, or ``logit F = 3 log(t / 50) + z + R`` with z drawn for each
        row. In B the intercept is ``log(t / 50)``, four times the paper's, which lets some curves fall with t.
    effects : {"normal", "normal-mixture", "normal-beta", "uniform", "bimodal"}
        The law of the subject's effect R, as in `robust_odds`.
    effect_sd
        A factor that multiplies R.
    censoring
        The share censored by uniform times: one number, or two for the groups of `censoring_by`.
    censoring_by : {"event", "z", "cluster"}
        The shares are for the two event types, or for z = 1 and z = 0; or each subject has one censoring time.
    times
        Where to give the truth.
    seed
        Anything that ``numpy.random.default_rng`` takes.

    Returns
    -------
    Simulated
        Columns ``id``, ``study``, ``event``, ``time``, ``status``, ``x`` and ``z``. The truth has the keys of
        ``pooling="distinct"``, and gives each smooth at x = 0.5 against 0. With smooths it has no intercepts,
        since those depend on how the smooths are centred.

    Examples
    --------
    >>> import bayesclust as bc
    >>> simulated = bc.simulate.mixed_odds((40, 50), seed=1)
    >>> simulated.data["study"].value_counts(sort=False).to_dict()
    {1: 80, 2: 100}
    """
    rng = np.random.default_rng(seed)
    times = truth_times(times)
    terms = _SETTINGS[one_of("setting", setting, _SETTINGS)]
    study_sizes = [whole_number("n_clusters", size) for size in np.atleast_1d(n_clusters)]
    n_studies = one_of("The number of studies", len(study_sizes), [1, 2])
    n_subjects = sum(study_sizes)
    shape = (n_subjects, len(EVENT_TYPES))

    study = np.repeat(np.arange(n_studies), study_sizes)[:, None]
    x = rng.uniform(size=(n_subjects, 1))
    z = rng.integers(2, size=shape if setting == "constant" else (n_subjects, 1))
    level = effect_sd * cluster_effects(effects, n_subjects, rng)[:, None]
    if setting == "constant":
        level = level + z
    onset = draw_onsets(level, _slope(terms, study, x, z), rng)
    censoring_time = _censoring_times(onset, z, censoring, censoring_by, rng)
    columns = {"study": study + 1, "event": np.array(EVENT_TYPES), **observe(onset, censoring_time), "x": x, "z": z}

    g = log_time(times)
    truth: list[TruthRow] = [{"term": "sd(Intercept)", "truth": np.full(len(g), effect_sd * EFFECT_LAWS[effects])}]
    if setting == "constant":
        truth.append({"term": "Intercept", "truth": terms.intercept * g})
        truth.append({"term": "z", "truth": np.ones(len(g))})
    else:
        truth += _truth_by_cell(terms, n_studies, g)
    return Simulated(long_frame(columns, shape), truth_table([{**row, "time": times} for row in truth]))


def _slope(terms: _Setting, study: Array, x: Array, z: Array) -> Array:
    """Return what multiplies g(t) in each row's logit, of shape (subjects, event types)."""
    event_type = np.arange(len(EVENT_TYPES))
    intercept = terms.intercept + terms.second_type * event_type + terms.second_study * study
    z_effect = np.array(terms.z)[event_type, study]
    smooth = np.hstack([np.where(study == 0, in_first(x), in_second(x)) for in_first, in_second in terms.smooths])
    return intercept + z_effect * z + smooth


def _censoring_times(onset: Array, z: Array, censoring: Numbers, by: str, rng: np.random.Generator) -> Array:
    """Draw uniform censoring times, of shape (subjects, event types), that censor each group's share."""
    shares = np.broadcast_to(numbers("censoring", censoring), 2)
    by = one_of("censoring_by", by, ["event", "z", "cluster"])
    if by == "event":
        group = np.arange(len(EVENT_TYPES))
    elif by == "z":
        group = 1 - z
    else:
        group = np.zeros(1, int)
        shares = shares.mean(keepdims=True)

    uniforms = draw_uniforms((len(onset), len(EVENT_TYPES)), rng, shared=by == "cluster")
    censoring_time = np.empty(onset.shape)
    for k in np.unique(group):
        rows = np.broadcast_to(group == k, onset.shape)
        censoring_time[rows] = uniform_censoring(onset[rows], shares[k], uniforms[rows])
    return censoring_time


def _truth_by_cell(terms: _Setting, n_studies: int, g: Array) -> list[TruthRow]:
    """Return the effect of z, and the smooth at 0.5 against 0, for each event type and study."""
    truth: list[TruthRow] = []
    for event_type, study in np.ndindex(len(EVENT_TYPES), n_studies):
        cell = {"event_type": EVENT_TYPES[event_type], "study": study + 1 if n_studies > 1 else None}
        smooth = terms.smooths[event_type][study](np.array(0.5))
        truth.append({"term": "z", **cell, "truth": terms.z[event_type][study] * g})
        truth.append({"term": "s(x)", **cell, "at": 0.5, "reference": 0.0, "truth": smooth * g})
    return truth
