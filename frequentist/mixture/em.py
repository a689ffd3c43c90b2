"""The paper's EM algorithm, guarded by the observed likelihood.

Each error law is written as a frailty mixture of extreme-value laws. The E-step finds each row's subgroup and
expected frailty, and the M-step is a weighted Cox fit. Normal and t laws are no such mixture, and then some
expected frailties come out negative.
"""

from dataclasses import replace

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.mixture.likelihood import Likelihood
from frequentist.mixture.npmle import MixtureFit, newton, starting_levels
from frequentist.numerics.newton import positive_definite

MAX_ROUNDS = 2000


def _later_sums(values: Array) -> Array:
    return np.cumsum(values[::-1], axis=0)[::-1]


def _round(likelihood: Likelihood, coefficients: Array, levels: Array) -> tuple[Array, Array] | None:
    """Take an E-step and one Newton step of the M-step; return None if a weight is negative."""
    maps, k = likelihood.sample.maps, len(levels)
    observed, weights = np.zeros(likelihood.size), []
    for terms in likelihood.terms:
        _, posterior, _, slope, _ = likelihood.subgroup_terms(terms, coefficients, levels)
        # The expected frailty times exp(linear predictor).
        weights.append(posterior * (terms.is_event - slope) * np.exp(-levels[terms.level]))
        if weights[-1].min() < -1e-12:
            return None
        if terms.is_event:
            observed += likelihood.spread(terms, posterior).sum(axis=0)

    def at_risk(step: Array) -> Array:
        totals = np.zeros(k)
        for terms, weight in zip(likelihood.terms, weights):
            totals += np.bincount(terms.level, (weight * np.exp(maps @ step @ terms.design.T)).sum(axis=0), k)
        return _later_sums(totals)

    risk = at_risk(0 * coefficients)
    cumulative = np.cumsum(likelihood.ties / risk)
    first, information = np.zeros((k, likelihood.size)), np.zeros((likelihood.size,) * 2)
    for terms, weight in zip(likelihood.terms, weights):
        first += group_sum(likelihood.spread(terms, weight), terms.level, k)
        for expected, to in zip(weight * cumulative[terms.level], maps):
            information += to.T @ (terms.design.T @ (terms.design * expected[:, None])) @ to
    means = _later_sums(first) / risk[:, None]
    information -= means.T @ (means * likelihood.ties[:, None])
    step = np.linalg.solve(positive_definite(information), observed - likelihood.ties @ means)
    step *= min(1.0, 1 / np.abs(step).max(initial=1e-9))
    return coefficients + step, np.log(np.cumsum(likelihood.ties / at_risk(step)))


def em(likelihood: Likelihood) -> MixtureFit:
    """Run the EM from zero. Where it cannot go on, finish by Newton and say why in `note`."""
    coefficients, levels = np.zeros(likelihood.size), starting_levels(likelihood)
    value, note = likelihood(coefficients, levels).value, f"EM had not converged after {MAX_ROUNDS} rounds"
    for rounds in range(MAX_ROUNDS):
        with np.errstate(all="ignore"):
            update = _round(likelihood, coefficients, levels)
            if update is None:
                note = f"EM's weights turned negative in round {rounds + 1}, as they do for normal and t errors"
                break
            new_value = likelihood(*update).value
        if not new_value >= value - 1e-10 * abs(value):
            note = f"EM lowered the likelihood in round {rounds + 1}"
            break
        change = max(np.abs(update[0] - coefficients).max(initial=0.0), np.abs(update[1] - levels).max())
        (coefficients, levels), value = update, new_value
        if change < 1e-9 or np.abs(coefficients).max(initial=0.0) > 30:
            # Newton's method has nothing left to do, but it recognises a runaway coefficient.
            return replace(newton(likelihood, coefficients, levels), iterations=rounds + 1)
    fit = newton(likelihood, coefficients, levels)
    return replace(fit, iterations=rounds + fit.iterations, note=f"{note}; Newton's method finished the fit.")
