"""The profile likelihood: maxima under linear constraints, for likelihood-ratio tests and profile intervals.

Section 2.4 profiles out H to get the information for Wald's intervals. The tests and intervals here use the height
of the profile itself, and are not in the paper.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import brentq

from frequentist.arrays import Array
from frequentist.mixture.likelihood import Likelihood
from frequentist.mixture.npmle import newton, null_start
from frequentist.mixture.sample import Parameters, Sample

# How many steps from the estimate to look for a limit, in turn. Past the last, it is taken to be infinite.
SEARCH_STEPS = (1.2, 2, 4, 8, 16)


def constrained_maximum(sample: Sample, estimate: Parameters, contrasts: Array, values: Array) -> float:
    """Return the greatest log-likelihood with ``contrasts @ coefficients == values``, or NaN if none is found.

    `contrasts` is (constraints, coefficients) and `values` is (constraints,). The coefficients that satisfy them are
    ``particular + basis @ free``, so the constrained model is an ordinary one in `free`, with an offset. The search
    starts from the unconstrained `estimate`, and again from zero.
    """
    particular = np.linalg.lstsq(contrasts, values, rcond=None)[0]
    basis = null_space(contrasts)
    offset = sample.design @ (sample.maps @ particular).T
    likelihood = Likelihood(replace(sample, maps=sample.maps @ basis, offset=offset))

    projected = Parameters(basis.T @ estimate.coefficients, estimate.levels)
    ends = [newton(likelihood, start) for start in (projected, null_start(likelihood))]
    return max((end.log_likelihood for end in ends if end.converged), default=np.nan)


def profile_limit(sample: Sample, estimate: Parameters, contrast: Array, step: float, target: float) -> float:
    """Return the value of ``contrast @ coefficients`` at which the profile log-likelihood falls to `target`.

    `contrast` is (coefficients,). The search leaves the `estimate` in multiples of `step`, whose sign picks the
    lower or the upper limit. The result is infinite if the profile never falls so far, and NaN if a fit fails.
    """

    def excess(value: float) -> float:
        return constrained_maximum(sample, estimate, contrast[None], np.array([value])) - target

    centre = float(contrast @ estimate.coefficients)
    inner = centre
    for multiple in SEARCH_STEPS:
        outer = centre + multiple * step
        outer_excess = excess(outer)
        if np.isnan(outer_excess):
            return np.nan
        if outer_excess < 0:
            return float(brentq(excess, inner, outer, xtol=1e-6 * abs(step)))
        inner = outer
    return float(np.sign(step) * np.inf)
