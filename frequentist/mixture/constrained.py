"""Fits under linear constraints, for likelihood-ratio tests and profile intervals."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import brentq

from frequentist.arrays import Array
from frequentist.mixture.likelihood import Likelihood, Sample
from frequentist.mixture.npmle import newton, starting_levels


def constrained_maximum(sample: Sample, coefficients: Array, levels: Array, contrast: Array, value: Array) -> float:
    """Return the greatest log-likelihood with ``contrast @ coefficients == value``, or NaN if none is found."""
    fixed, free = np.linalg.lstsq(contrast, value, rcond=None)[0], null_space(contrast)
    likelihood = Likelihood(replace(sample, maps=sample.maps @ free, offset=sample.design @ (sample.maps @ fixed).T))
    starts = [(free.T @ coefficients, levels), (np.zeros(free.shape[1]), starting_levels(likelihood))]
    fits = [newton(likelihood, *start) for start in starts]
    return max((fit.log_likelihood for fit in fits if fit.converged), default=np.nan)


def profile_limit(sample: Sample, coefficients: Array, levels: Array, row: Array, step: float, target: float) -> float:
    """Return where the profile log-likelihood of ``row @ coefficients`` falls to `target`, searching by `step`."""

    def excess(value: float) -> float:
        return constrained_maximum(sample, coefficients, levels, row[None], np.array([value])) - target

    inner = float(row @ coefficients)
    for multiple in (1.2, 2, 4, 8, 16):
        outer = float(row @ coefficients) + multiple * step
        gap = excess(outer)
        if np.isnan(gap):
            return np.nan
        if gap < 0:
            return float(brentq(excess, inner, outer, xtol=1e-6 * abs(step)))
        inner = outer
    return float(np.sign(step) * np.inf)
