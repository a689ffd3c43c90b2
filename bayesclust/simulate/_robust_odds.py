"""The simulator of the robust odds paper's section 3.1."""

import numpy as np

from bayesclust._options import public_call, whole_number
from bayesclust._types import Numbers
from bayesclust.simulate._common import Seed, Simulated, cluster_effects, observe, truth_table
from bayesclust.simulate._odds import (
    EVENT_TYPES,
    draw_onsets,
    draw_uniforms,
    log_time,
    long_frame,
    truth_times,
    uniform_censoring,
)

# The sd of the paper's b, which the dependent design adds to both x and R.
_COMMON_PART_SD = 0.05


@public_call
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
    times: Numbers = (40, 43, 46, 48, 50),
    seed: Seed = None,
) -> Simulated:
    """Simulate the robust odds paper's designs: ``logit F = (3 sin(pi x) + 2 z) log(t / 50) + R``.

    Where that would fall with t, the cluster's R gains a term in log t that makes it rise. The term cancels within
    clusters, so the truth is unchanged.

    Parameters
    ----------
    n_clusters
        The number of clusters.
    cluster_size
        The members of each, at least 2. With `contrast` there are always 2.
    effects : {"normal", "normal-mixture", "normal-beta", "uniform", "bimodal"}
        The law of R: the paper's four, or two clear modes.
    effect_sd
        A factor that multiplies R.
    dependent
        Whether x and z depend on R. If not, x is uniform on (0, 1) and z on (1, 2). If so, z is uniform within 1 of
        R, and x and R share a small normal part.
    contrast
        Simulate model 2.5: each ``id`` has two rows, ``event`` "first" and "second", and the terms are their
        difference. Fit it with ``event_type="event"``.
    shift
        Added to z's coefficient at all times, for an effect that is not near zero at time 50.
    censoring
        The share of rows censored, by uniform times.
    shared_censoring
        Whether a cluster has one censoring time.
    times
        Where to give the truth.
    seed
        Anything that ``numpy.random.default_rng`` takes.

    Returns
    -------
    Simulated
        Columns ``id``, ``time``, ``status``, ``x`` and ``z``. The smooth's truth is at x = 0.5 against 0.

    Examples
    --------
    >>> import bayesclust as bc
    >>> simulated = bc.simulate.robust_odds(100, shift=1.5, times=[50], seed=1)
    >>> simulated.data.shape
    (300, 5)
    >>> simulated.truth[["term", "time", "truth"]]
       term  time  truth
    0     z  50.0    1.5
    1  s(x)  50.0    0.0
    """
    rng = np.random.default_rng(seed)
    times = truth_times(times)
    n_clusters = whole_number("n_clusters", n_clusters)
    if contrast:
        # A subject's two rows have the same covariates, which act on the second alone.
        shape = (n_clusters, len(EVENT_TYPES))
        covariate_shape = (n_clusters, 1)
        has_terms = np.array([0.0, 1.0])
        least_slope = 2
    else:
        shape = (n_clusters, whole_number("cluster_size", cluster_size, 2))
        covariate_shape = shape
        has_terms = np.ones(cluster_size)
        least_slope = 1

    effect = effect_sd * cluster_effects(effects, n_clusters, rng)[:, None]
    x = rng.uniform(size=covariate_shape)
    z = rng.uniform(1, 2, covariate_shape)
    mean_z = 1.5
    if dependent:
        common_part = rng.normal(0, _COMMON_PART_SD, (n_clusters, 1))
        x = x + common_part
        z = effect + rng.uniform(-1, 1, covariate_shape)
        mean_z = 0.0
        effect = effect + common_part

    level = effect + shift * (z - mean_z) * has_terms
    slope = (3 * np.sin(np.pi * x) + 2 * z) * has_terms
    shortfall = np.maximum(least_slope - slope.min(axis=1, keepdims=True), 0.0)
    onset = draw_onsets(level, slope + shortfall, rng)
    censoring_time = uniform_censoring(onset, censoring, draw_uniforms(shape, rng, shared=shared_censoring))

    columns = {**observe(onset, censoring_time), "x": x, "z": z}
    keys: dict[str, object] = {"time": times}
    if contrast:
        columns["event"] = np.array(EVENT_TYPES)
        keys |= {"event_type": "second", "versus": "first"}
    truth = [
        {"term": "z", **keys, "truth": 2 * log_time(times) + shift},
        {"term": "s(x)", **keys, "at": 0.5, "reference": 0.0, "truth": 3 * log_time(times)},
    ]
    return Simulated(long_frame(columns, shape), truth_table(truth))
