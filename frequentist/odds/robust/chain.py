"""Moments of a cluster's responses given their total.

Given the total W, the responses have the density of the paper's equation S.8,

    f(y | W) = exp(sum_j eta_j y_j) / Z,    Z = integral of exp(sum_j eta_j y_j) over {y : sum_j y_j = W}

Section S.1.6 takes its moments by listing the 2^m patterns of the observed members, and by cubature over the
replaced ones. Here the partial sums S_k = y_1 + ... + y_k form a Markov chain, and the sufficient statistic is a
weighted sum of its states. One backward and one forward pass therefore give its mean and covariance, with no
enumeration:

    forward_k(s)  = the integral over members 1 to k, with S_k = s
    backward_k(s) = the integral over members k + 1 to m, which must add up to W - s
    S_k has the density forward_k(s) backward_k(s) / Z

A state array is such a function of s, and has the axes (unit interval, half, node, cluster). Observed members move
the sum by 0 or 1. Replaced members convolve it with an exponentially tilted uniform; the result is analytic between
the integers and the integers shifted by the total's fractional part, so each unit interval is cut there into two
halves that carry Gauss nodes. With no replaced member s is an integer, and the two middle axes have length 1.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.numerics.quadrature import running_integral, unit_gauss

_MOST_NODES = 80


@dataclass(frozen=True)
class Moments:
    """The moments of each cluster's partial sums S_1, ..., S_{m-1}, given its total.

    Attributes
    ----------
    log_normaliser : (clusters,)
        log Z.
    mean_sums : (members - 1, clusters)
        E(S_k | W).
    covariance : (directions, directions, clusters)
        The covariance of the statistics sum_k d_k S_k, one for each direction d.
    """

    log_normaliser: Array
    mean_sums: Array
    covariance: Array


@dataclass(frozen=True)
class _Chain:
    """The values that a partial sum can take, the chain's two ends, and the step between its states.

    Attributes
    ----------
    sums : a state array
        s, at each node.
    measure : (half, node, cluster), or (1,) for counting
        The nodes' weights.
    first_forward, last_backward : state arrays
        forward_1 and backward_{m-1}, each of which involves one member.
    eta, odds : (members, clusters)
        The linear predictor and its exponential. Padding has odds of 0, so that its response is always 0.
    n_replaced
        As in `conditional_moments`.
    half_lengths : (half, cluster)
        The total's fractional part, and one minus it.
    """

    sums: Array
    measure: Array
    first_forward: Array
    last_backward: Array
    eta: Array
    odds: Array
    n_replaced: int
    half_lengths: Array

    def step_forward(self, state: Array, member: int) -> Array:
        """Return the integral of state(s - y) exp(eta y) over a member's response y. Leading axes are kept."""
        return self._add(state, member, self.half_lengths)

    def step_backward(self, state: Array, member: int) -> Array:
        """Return the integral of state(s + y) exp(eta y) over a member's response y."""
        # Gauss nodes are symmetric, so this is a forward step along the reversed axis of s.
        reversed_state = state[::-1, ::-1, ::-1]
        return self._add(reversed_state, member, self.half_lengths[::-1])[::-1, ::-1, ::-1]

    def _add(self, state: Array, member: int, half_lengths: Array) -> Array:
        if member < self.n_replaced - 1:
            return _add_replaced(state, self.eta[member], half_lengths)
        return _add_observed(state, self.odds[member])


def conditional_moments(eta: Array, present: Array, total: Array, n_replaced: int, directions: Array) -> Moments:
    """Run the chain for clusters of one padded shape.

    Parameters
    ----------
    eta, present : (members, clusters)
        The linear predictor. `present` is false for padding.
    total : (clusters,)
        W, each cluster's sum of responses.
    n_replaced
        0, or at least 2. The replaced members are the first ``n_replaced - 1`` and the last.
    directions : (members - 1, directions, clusters)
        The weights d_k of the partial sums, in the statistics whose covariance is wanted.
    """
    chain = _build_chain(eta, present, total, n_replaced)
    return _forward_pass(chain, _backward_pass(chain), directions)


def node_count(n_replaced: int, spread: float) -> int:
    """Return the Gauss nodes per half interval that keep the error under 1e-9.

    The rule is empirical. A state is a polynomial whose degree grows with `n_replaced`, times exponentials whose
    rates are bounded by `spread`.
    """
    return min(int(7 + n_replaced / 3 + spread / 2), _MOST_NODES)


def _build_chain(eta: Array, present: Array, total: Array, n_replaced: int) -> _Chain:
    odds = np.exp(eta) * present
    integers = np.arange(int(total.max()) + 1).reshape(-1, 1, 1, 1)
    fraction = total % 1
    half_lengths = np.stack([fraction, 1 - fraction])
    if n_replaced:
        spread = float(np.ptp(eta, axis=0).max() + np.abs(eta).max())
        nodes, weights = unit_gauss(node_count(n_replaced, spread))
        sums = integers + _positions(nodes, half_lengths)
        measure = half_lengths[:, None] * weights[:, None]
        first_forward = np.exp(eta[0] * sums[0]) * (integers == 0)
        last_response = total - sums
        possible = (last_response >= 0) & (last_response <= 1)
        last_backward = np.exp(eta[-1] * np.clip(last_response, 0, 1)) * possible
    else:
        sums = integers
        measure = np.ones(1)
        first_forward = (sums == 0) + odds[0] * (sums == 1)
        last_backward = (sums == total) + odds[-1] * (sums == total - 1)
    return _Chain(sums, measure, first_forward, last_backward, eta, odds, n_replaced, half_lengths)


def _backward_pass(chain: _Chain) -> list[Array]:
    """Return backward_{m-1}, ..., backward_1. All but the first are rescaled, to stay within a float's range."""
    backwards = [chain.last_backward]
    for member in range(len(chain.eta) - 2, 0, -1):
        backward = chain.step_backward(backwards[-1], member)
        backwards.append(backward / _sum_over_states(backward))
    return backwards


def _forward_pass(chain: _Chain, backwards: list[Array], directions: Array) -> Moments:
    """Return the moments, using up `backwards` from its end.

    With c_k = S_k - E(S_k), the covariance of the statistics along directions a and b is H_ab + H_ba, where

        H_ab = sum_k a_k E[c_k (sum_{l < k} b_l c_l + b_k c_k / 2)]

    The inner sum is carried along the chain, as a state array for each direction.
    """
    n_sums, n_directions, n_clusters = directions.shape
    mean_sums = np.empty((n_sums, n_clusters))
    half_covariance = np.zeros((n_directions, n_directions, n_clusters))
    log_rescaling = np.zeros(n_clusters)

    # Row 0 is the forward density, and the others are it weighted by each inner sum. One step moves them all.
    states = np.zeros((1 + n_directions, *chain.first_forward.shape))
    states[0] = chain.first_forward
    for k in range(n_sums):
        if k > 0:
            states = chain.step_forward(states, member=k)
            scale = _sum_over_states(states[0])
            states /= scale
            log_rescaling += np.log(scale)
        forward = states[0]
        earlier_terms = states[1:]
        backward = backwards.pop() * chain.measure

        density = forward * backward
        mass = _sum_over_states(density)
        mean_sums[k] = _sum_over_states(density * chain.sums) / mass

        centred = chain.sums - mean_sums[k]
        own_term = directions[k][:, None, None, None] * (centred * forward)
        expectation = _sum_over_states((earlier_terms + own_term / 2) * (backward * centred)) / mass
        half_covariance += directions[k][:, None] * expectation
        states[1:] += own_term

    # The last backward state was never rescaled, so the last mass lacks only the forward states' scales.
    log_normaliser = log_rescaling + np.log(mass)
    return Moments(log_normaliser, mean_sums, half_covariance + half_covariance.transpose(1, 0, 2))


def _add_observed(state: Array, odds: Array) -> Array:
    """Return state(s) + odds state(s - 1): the recursion of the elementary symmetric polynomials."""
    result = state.copy()
    result[..., 1:, :, :, :] += odds * state[..., :-1, :, :, :]
    return result


def _add_replaced(state: Array, eta: Array, half_lengths: Array) -> Array:
    """Return the integral of state(s - y) exp(eta y) over y in [0, 1].

    At s = k + p, for an integer k and p in [0, 1), write g_k(u) = state(k + u) exp(-eta u). The integral is

        exp(eta p) [integral_0^p g_k(u) du + exp(eta) integral_p^1 g_{k-1}(u) du]
    """
    nodes, weights = unit_gauss(state.shape[-2])
    tilt = np.exp(eta * _positions(nodes, half_lengths))
    integrand = state * (half_lengths[:, None] / tilt)

    # Within each half: over all of it, up to each node, and on from each node.
    whole_half = weights @ integrand
    up_to_node = running_integral(len(nodes)) @ integrand
    from_node = whole_half[..., None, :] - up_to_node

    # Within each unit interval: the second half comes after all of the first.
    up_to_node[..., 1, :, :] += whole_half[..., 0, None, :]
    from_node[..., 0, :, :] += whole_half[..., 1, None, :]

    integral = up_to_node
    integral[..., 1:, :, :, :] += np.exp(eta) * from_node[..., :-1, :, :, :]
    return integral * tilt


def _positions(nodes: Array, half_lengths: Array) -> Array:
    """Return where the nodes lie in a unit interval, with the axes (half, node, cluster)."""
    positions = half_lengths[:, None] * nodes[:, None]
    positions[1] += half_lengths[0]
    return positions


def _sum_over_states(state: Array) -> Array:
    """Add up the three axes of s, leaving (..., cluster)."""
    return state.reshape(*state.shape[:-4], -1, state.shape[-1]).sum(axis=-2)
