"""Moments of a cluster's responses given their total.

The partial sums of the responses form a Markov chain, and the sufficient statistic is a weighted sum of its
states. One backward and one forward pass therefore give its mean and covariance, with no enumeration.

A state array has the axes (unit interval, half, node, cluster). Observed members move the sum by 0 or 1. Replaced
members convolve it with a tilted uniform; the result is analytic between the integers and the integers shifted by
the total's fractional part, so each unit interval is cut there into two halves that carry Gauss nodes.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.numerics.quadrature import running_integral, unit_gauss


@dataclass(frozen=True)
class Moments:
    """Per cluster (last axis): the log normaliser, mean partial sums, and covariance along the directions."""

    log_normaliser: Array
    mean_sums: Array
    covariance: Array


def node_count(n_replaced: int, spread: float) -> int:
    """Return the Gauss nodes per half interval that keep the error under 1e-9."""
    return min(int(7 + n_replaced / 3 + spread / 2), 80)


def _add_observed(state: Array, odds: Array) -> Array:
    result = state.copy()
    result[..., 1:, :, :, :] += odds * state[..., :-1, :, :, :]
    return result


def _add_replaced(state: Array, eta: Array, lengths: Array) -> Array:
    nodes, weights = unit_gauss(state.shape[-2])
    tilt = np.exp(eta * _positions(nodes, lengths))
    integrand = state * (lengths[:, None] / tilt)
    halves = weights @ integrand
    from_start = running_integral(len(nodes)) @ integrand
    to_end = halves[..., None, :] - from_start
    from_start[..., 1, :, :] += halves[..., 0, None, :]
    to_end[..., 0, :, :] += halves[..., 1, None, :]
    from_start[..., 1:, :, :, :] += np.exp(eta) * to_end[..., :-1, :, :, :]
    return from_start * tilt


def _positions(nodes: Array, lengths: Array) -> Array:
    positions = lengths[:, None] * nodes[:, None]
    positions[1] += lengths[0]
    return positions


def _total(state: Array) -> Array:
    return state.reshape(*state.shape[:-4], -1, state.shape[-1]).sum(axis=-2)


def conditional_moments(eta: Array, present: Array, total: Array, n_replaced: int, directions: Array) -> Moments:
    """Run the chain for clusters of one padded shape.

    Parameters
    ----------
    eta, present
        Members by clusters. `present` is false for padding.
    total
        Each cluster's sum of responses.
    n_replaced
        0, or at least 2. The replaced members are the first ``n_replaced - 1`` and the last.
    directions
        Partial sums by directions by clusters: the weights of the sums whose covariance is wanted.
    """
    size = len(eta)
    odds = np.exp(eta) * present
    units = np.arange(int(total.max()) + 1).reshape(-1, 1, 1, 1)
    if n_replaced:
        fraction = total % 1
        lengths = np.stack([fraction, 1 - fraction])
        nodes, weights = unit_gauss(node_count(n_replaced, float(np.ptp(eta, axis=0).max() + np.abs(eta).max())))
        sums, measure = units + _positions(nodes, lengths), lengths[:, None] * weights[:, None]
        forward = np.exp(eta[0] * sums[0]) * (units == 0)
        rest = total - sums
        backward = np.exp(eta[-1] * np.clip(rest, 0, 1)) * ((rest >= 0) & (rest <= 1))
    else:
        sums, measure = units, np.ones(1)
        forward = (units == 0) + odds[0] * (units == 1)
        backward = (units == total) + odds[-1] * (units == total - 1)

    def add(state: Array, member: int, mirrored: bool = False) -> Array:
        if member < n_replaced - 1:
            return _add_replaced(state, eta[member], lengths[::-1] if mirrored else lengths)
        return _add_observed(state, odds[member])

    futures = [backward]
    for member in range(size - 2, 0, -1):
        backward = add(futures[-1][::-1, ::-1, ::-1], member, mirrored=True)[::-1, ::-1, ::-1]
        futures.append(backward / _total(backward))

    n_directions, n_clusters = directions.shape[1:]
    mean_sums = np.empty((size - 1, n_clusters))
    half_covariance = np.zeros((n_directions, n_directions, n_clusters))
    log_normaliser = np.zeros(n_clusters)
    # Row 0 is the forward density; the others weight it by the centred statistic so far.
    stack = np.zeros((1 + n_directions, *forward.shape))
    stack[0] = forward
    for member in range(size - 1):
        if member:
            stack = add(stack, member)
            scale = _total(stack[0])
            stack /= scale
            log_normaliser += np.log(scale)
        future = futures.pop() * measure
        joint = stack[0] * future
        mass = _total(joint)
        mean_sums[member] = _total(joint * sums) / mass
        centred = sums - mean_sums[member]
        own = directions[member][:, None, None, None] * (centred * stack[0])
        half_covariance += directions[member][:, None] * (_total((stack[1:] + own / 2) * (future * centred)) / mass)
        stack[1:] += own
    return Moments(log_normaliser + np.log(mass), mean_sums, half_covariance + half_covariance.transpose(1, 0, 2))
