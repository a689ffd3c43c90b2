"""Simulators of the two odds papers."""

from typing import Any

import numpy as np
import pandas as pd

from bayesclust._options import numbers, one_of, suggests_keywords, whole_number
from bayesclust.simulate._common import EFFECT_LAWS, Simulated, censoring_scale, cluster_effects, observe, truth_table
from frequentist.arrays import Array


def _onsets(level: Array, slope: Array, rng: np.random.Generator) -> Array:
    """Draw from ``logit F(t) = level + slope * log(t / 50)``."""
    return 50 * np.exp(np.clip((rng.logistic(size=level.shape) - level) / slope, -40, 40))


def _uniform_censoring(onset: Array, share: float, uniform: Array) -> Array:
    return uniform * censoring_scale(share, lambda end: float(np.minimum(onset / end, 1).mean()))


@suggests_keywords
def robust_odds(
    n_clusters: int = 500,
    *,
    cluster_size: int = 3,
    effects: str = "normal",
    effect_sd: float = 1.0,
    dependent: bool = False,
    contrast: bool = False,
    shift: float = 0.0,
    censoring: float = 0.4,
    shared_censoring: bool = False,
    times: Any = (40, 43, 46, 48, 50),
    seed: Any = None,
) -> Simulated:
    """Simulate the robust odds paper's designs: ``logit F = (3 sin(pi x) + 2 z) log(t / 50) + R``.

    Where that would fall with t, the cluster's R gains a term in log t that makes it rise. The term cancels within
    clusters, so the truth is unchanged.

    Parameters
    ----------
    n_clusters, cluster_size
        The size of the data set.
    effects : {"normal", "normal-mixture", "normal-beta", "uniform", "bimodal"}
        The law of R: the paper's four, or two clear modes.
    effect_sd
        A factor that multiplies R.
    dependent
        Whether x and z depend on R.
    contrast
        Simulate model 2.5: each ``id`` has two rows, ``event`` "first" and "second", and the terms are their
        difference. Fit it with ``event_type="event"``.
    shift
        Added to z's coefficient at all times, for an effect that is not near zero at time 50.
    censoring, shared_censoring
        The share of rows censored, by uniform times; and whether a cluster has one such time.
    times
        Where to give the truth.
    seed
        Anything that ``numpy.random.default_rng`` takes.

    Returns
    -------
    Simulated
        Columns ``id``, ``time``, ``status``, ``x`` and ``z``. The smooth's truth is at x = 0.5 against 0.
    """
    rng, times = np.random.default_rng(seed), numbers("times", times, 1e-12)
    n, m = whole_number("n_clusters", n_clusters), 2 if contrast else whole_number("cluster_size", cluster_size, 2)
    effect, drawn = effect_sd * cluster_effects(effects, n, rng)[:, None], (n, 1 if contrast else m)
    x, z = rng.uniform(size=drawn), rng.uniform(1, 2, drawn)
    if dependent:
        link = rng.normal(0, 0.05, (n, 1))
        effect, x, z = effect + link, x + link, effect + rng.uniform(-1, 1, drawn)
    scale = np.array([0.0, 1.0]) if contrast else np.ones(m)
    slope = (3 * np.sin(np.pi * x) + 2 * z) * scale
    slope = slope + np.maximum((2 if contrast else 1) - slope.min(axis=1, keepdims=True), 0.0)
    onset = _onsets(effect + shift * (z - (0 if dependent else 1.5)) * scale, slope, rng)
    uniform = np.broadcast_to(rng.uniform(size=(n, 1 if shared_censoring else m)), (n, m))
    columns = {
        "id": np.arange(n)[:, None],
        **observe(onset, _uniform_censoring(onset, censoring, uniform)),
        "x": x,
        "z": z,
    }
    columns |= {"event": np.array(["first", "second"])} if contrast else {}
    data = pd.DataFrame({name: np.broadcast_to(values, (n, m)).ravel() for name, values in columns.items()})
    keys: dict[str, Any] = {"time": times} | ({"event_type": "second", "versus": "first"} if contrast else {})
    log_time = np.log(times / 50)
    truth = [
        {"term": "z", **keys, "truth": 2 * log_time + shift},
        {"term": "s(x)", **keys, "at": 0.5, "reference": 0.0, "truth": 3 * log_time},
    ]
    return Simulated(data, truth_table(truth))


# Multipliers of log(t / 50), by event type and then study.
_SETTINGS: dict[str, dict[str, Any]] = {
    "A": {
        "intercept": 0.25, "study": 1.0, "z": [[1.0, 0.25], [0.25, 1.0]],
        "x": [[lambda x: 2 * x, lambda x: np.sin(5 * np.pi * x)], [lambda x: 2 * np.sin(np.pi * x), lambda x: x]],
    },
    "B": {
        "intercept": 1.0, "study": 0.0, "z": [[1.0, 1.0], [0.25, 0.25]],
        "x": [[lambda x: 2 * x] * 2, [lambda x: np.sin(5 * np.pi * x)] * 2],
    },
    "constant": {"intercept": 3.0, "study": 0.0, "z": [[0.0, 0.0]] * 2, "x": [[lambda x: 0 * x] * 2] * 2},
}  # fmt: skip


@suggests_keywords
def mixed_odds(
    n_clusters: Any = (400, 500),
    *,
    setting: str = "A",
    effects: str = "normal",
    effect_sd: float = 1.0,
    censoring: Any = (0.4, 0.5),
    censoring_by: str = "event",
    times: Any = (40, 45, 50, 55, 60),
    seed: Any = None,
) -> Simulated:
    """Simulate the mixed odds paper's designs: two event types for each subject, in two studies.

    Parameters
    ----------
    n_clusters
        Subjects in each of one or two studies.
    setting : {"A", "B", "constant"}
        The paper's distinct and shared parameters, or ``logit F = 3 log(t / 50) + z + R`` with z drawn for each
        row. In B the intercept is ``log(t / 50)``, four times the paper's, which lets some curves fall with t.
    effects, effect_sd
        As in `robust_odds`.
    censoring
        The share censored by uniform times: one number, or two for the groups of `censoring_by`.
    censoring_by : {"event", "z", "cluster"}
        The shares are for the two event types, or for z = 1 and z = 0; or each subject has one censoring time.
    times, seed
        As in `robust_odds`.

    Returns
    -------
    Simulated
        Columns ``id``, ``study``, ``event``, ``time``, ``status``, ``x`` and ``z``. The truth has the keys of
        ``pooling="distinct"``, and gives each smooth at x = 0.5 against 0. With smooths it has no intercepts,
        since those depend on how the smooths are centred.
    """
    rng, times = np.random.default_rng(seed), numbers("times", times, 1e-12)
    terms = _SETTINGS[one_of("setting", setting, _SETTINGS)]
    sizes = [whole_number("n_clusters", size) for size in np.atleast_1d(n_clusters)]
    one_of("The number of studies", len(sizes), [1, 2])
    n, study = sum(sizes), np.repeat(np.arange(len(sizes)), sizes)[:, None]
    x, z, kind = rng.uniform(size=(n, 1)), rng.integers(2, size=(n, 2 if setting == "constant" else 1)), np.arange(2)
    type_effect = 0.25 * (setting != "constant")
    smooth = np.hstack([np.where(study == 0, first(x), second(x)) for first, second in terms["x"]])
    slope = (
        terms["intercept"]
        + type_effect * kind
        + terms["study"] * study
        + np.array(terms["z"])[kind, study] * z
        + smooth
    )
    onset = _onsets(
        effect_sd * cluster_effects(effects, n, rng)[:, None] + z * (setting == "constant") + 0 * slope, slope, rng
    )

    shares, censored = np.broadcast_to(numbers("censoring", censoring), 2), np.empty((n, 2))
    by = one_of("censoring_by", censoring_by, ["event", "z", "cluster"])
    group = np.broadcast_to({"event": kind, "z": 1 - z, "cluster": 0 * kind}[by], (n, 2))
    uniform = np.broadcast_to(rng.uniform(size=(n, 1 if by == "cluster" else 2)), (n, 2))
    for k in np.unique(group):
        censored[group == k] = _uniform_censoring(
            onset[group == k], shares.mean() if by == "cluster" else shares[k], uniform[group == k]
        )
    types = ["first", "second"]
    columns = {
        "id": np.arange(n)[:, None],
        "study": study + 1,
        "event": np.array(types),
        **observe(onset, censored),
        "x": x,
        "z": z,
    }
    data = pd.DataFrame({name: np.broadcast_to(values, (n, 2)).ravel() for name, values in columns.items()})

    g = np.log(times / 50)
    truth: list[dict[str, Any]] = [{"term": "sd(Intercept)", "truth": effect_sd * EFFECT_LAWS[effects] + 0 * g}]
    if setting == "constant":
        truth += [{"term": "Intercept", "truth": terms["intercept"] * g}, {"term": "z", "truth": 1 + 0 * g}]
    else:
        for e, s in np.ndindex(2, len(sizes)):
            cell = {"event_type": types[e], "study": s + 1 if len(sizes) > 1 else None}
            truth.append({"term": "z", **cell, "truth": terms["z"][e][s] * g})
            truth.append({"term": "s(x)", **cell, "at": 0.5, "reference": 0.0, "truth": terms["x"][e][s](0.5) * g})
    return Simulated(data, truth_table([row | {"time": times} for row in truth]))
