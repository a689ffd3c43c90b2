"""Slow, literal versions of the computations that handle censoring. They share no code with the package."""

import itertools

import numpy as np


def normal_kernel(covariate, bandwidth):
    return np.exp(-(((covariate[:, None] - covariate) / bandwidth) ** 2) / 2)


def weighted_risk(time, event, weight, t):
    """Return one minus the weighted Kaplan-Meier curve at `t`."""
    survival = 1.0
    for at in np.unique(time[event & (time <= t)]):
        at_risk = weight[time >= at].sum()
        survival *= 1 - (weight[event & (time == at)].sum() / at_risk if at_risk else 0.0)
    return 1 - survival


def refitted(time, event, t, weights):
    """Return pseudo-values by leaving each row out in turn; row i's curve weights the rows by weights[i]."""
    values = []
    for i, weight in enumerate(weights):
        without = np.where(np.arange(len(time)) == i, 0.0, weight)
        values.append(
            weight.sum() * weighted_risk(time, event, weight, t)
            - without.sum() * weighted_risk(time, event, without, t)
        )
    return np.array(values)


def uncensored_until(time, event, weight, t):
    """Return the weighted chance of no censoring before `t`. An event hides a censoring at the same time."""
    chance = 1.0
    for at in np.unique(time[~event & (time < t)]):
        censored = weight[~event & (time == at)].sum()
        chance *= 1 - censored / (censored + weight[time > at].sum())
    return chance


def slice_integral(eta, total):
    """Integrate exp(eta'y), and y times that, over the unit cube's slice at `total`, by nested rules."""
    if len(eta) == 1:
        inside = (total >= 0) & (total <= 1)
        return inside * np.exp(eta[0] * total) * np.array([1.0, total])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    found = np.zeros(len(eta) + 1)
    for low, high in itertools.pairwise([0, total % 1, 1]):
        for y, weight in zip(low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2):
            rest = slice_integral(eta[1:], total - y) * weight * np.exp(eta[0] * y)
            found += [rest[0], y * rest[0], *rest[1:]]
    return found


def brute_force_mean(eta, response, replaced):
    """Return one cluster's E(Y | total), over every pattern of its observed members."""
    mass, first = 0.0, np.zeros(len(eta))
    for pattern in map(np.array, itertools.product([0.0, 1.0], repeat=int((~replaced).sum()))):
        rest = response.sum() - pattern.sum()
        inner = slice_integral(eta[replaced], rest) if replaced.any() else np.array([float(rest == 0)])
        weight = np.exp(eta[~replaced] @ pattern)
        mass += weight * inner[0]
        first[~replaced] += weight * inner[0] * pattern
        first[replaced] += weight * inner[1:]
    return first / mass
