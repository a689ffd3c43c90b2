"""The profile likelihood: maxima under linear constraints, for likelihood-ratio tests and profile intervals.

Section 2.4 profiles out H to get the information for Wald's intervals. The tests and intervals here use the height
of the profile itself, and are not in the paper.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import brentq

from frequentist.arrays import Array
from frequentist.mixture.npmle import likelihood_of, local_maximum
from frequentist.mixture.sample import Parameters, Sample

# Multiples of the step that are tried in turn to bracket a profile limit. Past the last, the limit is infinite.
SEARCH_STEPS = (1.2, 2, 4, 8, 16)
# A curve of signed roots is traced until they exceed this size, which covers any confidence level up to 99.9%.
MAX_ROOT = 3.5
# Target increase in the signed root per step. A step that gives over twice this is halved.
ROOT_STEP = 0.7
MAX_CURVE_STEPS = 30
# Halving stops once a step is no longer than the first step divided by this.
SHORTEST_STEP_DIVISOR = 16


@dataclass(frozen=True)
class ProfileLikelihood:
    """The profile of a log-likelihood, plain or penalised, about its maximum.

    Attributes
    ----------
    coefficients : (coefficients,)
        Where the maximum is.
    maximum
    constrained
        Takes `contrasts` (constraints, coefficients) and `values` (constraints,) to the greatest log-likelihood with
        ``contrasts @ coefficients == values``, or to NaN if none is found.
    """

    coefficients: Array
    maximum: float
    constrained: Callable[[Array, Array], float]

    def root(self, contrast: Array, value: float) -> float:
        """Return ``sign(value - estimate) sqrt(2 {maximum - l(value)})`` for one `contrast` (coefficients,)."""
        fall = self.maximum - self.constrained(contrast[None], np.array([value]))
        return float(np.sign(value - contrast @ self.coefficients) * np.sqrt(2 * np.maximum(fall, 0.0)))


@dataclass(frozen=True)
class RootCurve:
    """Increasing `values` of a contrast, and the signed `roots` at them."""

    values: Array
    roots: Array


def constrained_maximum(sample: Sample, starts: Sequence[Parameters], contrasts: Array, values: Array) -> float:
    """Return the greatest log-likelihood with ``contrasts @ coefficients == values``, or NaN if none is found.

    `contrasts` is (constraints, coefficients) and `values` is (constraints,). The coefficients that satisfy them are
    ``particular + basis @ free``, so the constrained model is an ordinary one in `free`, with an offset. It is
    maximised from the feasible point nearest to each of the `starts`.
    """
    particular = np.linalg.lstsq(contrasts, values, rcond=None)[0]
    basis = null_space(contrasts)
    likelihood = likelihood_of(sample.restricted(particular, basis))

    tried: list[Parameters] = []
    for start in starts:
        projected = Parameters(basis.T @ start.coefficients, start.levels)
        # Starts that differed only in what is constrained have become one.
        if not any(np.allclose(projected.coefficients, earlier.coefficients) for earlier in tried):
            tried.append(projected)
    ends = [local_maximum(likelihood, start) for start in tried]
    return max((end.log_likelihood for end in ends if end.converged), default=np.nan)


def profile_limit(profile: ProfileLikelihood, contrast: Array, step: float, critical: float) -> float:
    """Return the value of ``contrast @ coefficients`` at which the signed root reaches the size `critical`.

    `contrast` is (coefficients,). The search leaves the estimate in multiples of `step`, whose sign picks the lower
    or the upper limit. The result is infinite if the profile never falls so far, and NaN if a fit fails.
    """

    def excess(value: float) -> float:
        return abs(profile.root(contrast, value)) - critical

    centre = float(contrast @ profile.coefficients)
    inner = centre
    for multiple in SEARCH_STEPS:
        outer = centre + multiple * step
        outer_excess = excess(outer)
        if np.isnan(outer_excess):
            return np.nan
        if outer_excess > 0:
            return float(brentq(excess, inner, outer, xtol=1e-6 * abs(step)))
        inner = outer
    return float(np.sign(step) * np.inf)


def root_curve(
    profile: ProfileLikelihood, contrast: Array, first_step: float, *, reach: float, to_normal: Callable[[float], float]
) -> RootCurve:
    """Follow the signed root each way from the estimate, until it passes `MAX_ROOT` or has gone as far as `reach`.

    `to_normal` makes each root standard normal, where it is not so already. The root at zero is always computed, so
    that a p-value read from the curve is exact.
    """

    def root(value: float) -> float:
        return to_normal(profile.root(contrast, value))

    centre = float(contrast @ profile.coefficients)
    found = {0.0: root(0.0), centre: 0.0}
    for direction in (-1.0, 1.0):
        value = centre
        step = first_step
        for _ in range(MAX_CURVE_STEPS):
            trial = value + direction * step
            found[trial] = root(trial)
            rise = abs(found[trial] - found[value])
            if not rise < 2 * ROOT_STEP and step > first_step / SHORTEST_STEP_DIVISOR:
                # The fit failed, or the step was too long to interpolate over.
                step /= 2
                continue
            if np.isnan(rise):
                break
            value = trial
            if abs(found[value]) > MAX_ROOT or abs(value - centre) > reach:
                break
            step *= ROOT_STEP / max(rise, ROOT_STEP / 2)
    values, roots = np.array([point for point in sorted(found.items()) if np.isfinite(point[1])]).T
    return RootCurve(values, roots)
