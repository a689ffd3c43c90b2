"""The chance of each cause from a landmark on, in one subgroup, and its derivatives. Not from the paper.

Time is cut at some points, and each cause's cumulative hazard is read at each. If cause k's rises by a_k between two
points after the landmark, and all of them by a, then that piece adds to the cause's incidence

    S(its start) phi(a) a_k        phi(a) = {1 - exp(-a)} / a

So the incidences and survival sum to 1. This is the form in R's survival package, if every jump has a piece of its own.

The first axis of every array is the causes, and its last is the points.
"""

import numpy as np

from frequentist.arrays import Array

# Under this, the slope of phi is taken from its series.
SMALL_RISE = 1e-4
# Replaces an increment of zero in phi, to avoid 0 / 0. At this value phi is 1.
MIN_RISE = 1e-300


def _phi(rise: Array) -> Array:
    rise = np.where(rise == 0, MIN_RISE, rise)
    return -np.expm1(-rise) / rise


def _before_each(values: Array) -> Array:
    """Return the sum of the values before each point."""
    return np.cumsum(values, axis=-1) - values


def incidence(rises: Array, last: Array, further: Array) -> Array:
    """Return each cause's incidence at some times, as (causes, ..., times).

    `rises` (causes, ..., points) are the a_k of the piece that ends at each point. Each time lies after the point
    numbered `last` (..., times), and the hazards rise by `further` (causes, ..., times) from there to it.
    """
    whole = rises.sum(axis=0)
    survival = np.exp(-np.cumsum(whole, axis=-1))
    share = _phi(whole)
    share[..., 1:] *= survival[..., :-1]
    at_points = np.take_along_axis(np.cumsum(share * rises, axis=-1), last[None], axis=-1)
    return at_points + np.take_along_axis(survival, last, axis=-1) * _phi(further.sum(axis=0)) * further


def incidence_and_slopes(rises: Array) -> tuple[Array, Array]:
    """Return F_k at the last point, (causes, ...), and its slopes in the `rises`, (k, l, ..., points).

    dF_k / da_l = S(the piece's start) {phi(a) 1(k = l) + phi'(a) a_k} - what the later pieces add to F_k
    """
    whole = rises.sum(axis=0)
    survival = np.exp(-_before_each(whole))
    phi = _phi(whole)
    phi_slope = np.where(
        whole < SMALL_RISE, whole / 3 - 1 / 2, ((1 - whole * phi) - phi) / np.maximum(whole, SMALL_RISE)
    )
    so_far = np.cumsum(survival * phi * rises, axis=-1)
    in_any = survival * phi_slope * rises - (so_far[..., -1:] - so_far)
    slopes = np.repeat(in_any[:, None], len(rises), axis=1)
    for cause in range(len(rises)):
        slopes[cause, cause] += survival * phi
    return so_far[..., -1], slopes


def survival_and_slopes(rises: Array) -> tuple[Array, Array]:
    """Return overall survival and its slopes, shaped as in `incidence_and_slopes` with a first axis of length 1."""
    survival = np.exp(-rises.sum(axis=(0, -1)))
    return survival[None], np.broadcast_to(-survival[..., None], (1, *rises.shape))
