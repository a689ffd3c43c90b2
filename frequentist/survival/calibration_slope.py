"""The calibration slope of predicted risks over a window of time."""

import numpy as np

from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.accuracy import StayingUncensored

_MAX_STEPS = 100
_TOLERANCE = 1e-8
# Risks are kept this far from 0 and 1, where their transform is infinite.
_EDGE = 1e-12


class CalibrationSlope:
    """The slope b of the outcomes on the predictions, in any resample of the rows.

        cloglog P(an event of the first cause by `end`) = a + b cloglog(risk)

    It is fitted as a binomial regression, with the weights of `Scorer`, whose arguments these are. In Cox's model
    cloglog(risk) is the linear predictor, but for a constant. All the folds share one line.
    """

    def __init__(self, outcome: Outcome, risk: Array, end: float, fold: Array) -> None:
        self._weights = outcome.weights
        self._staying_uncensored = StayingUncensored(outcome, end)
        self._is_known = outcome.known_at(end)
        self._is_case = outcome.event_by(end)
        self._predictor = np.log(-np.log1p(-np.clip(risk, _EDGE, 1 - _EDGE)))

    def __call__(self, times_drawn: Array) -> Array:
        """Return the slope (1,). It is NaN unless the risks of the cases and the controls overlap."""
        sampled = self._weights * times_drawn
        weight = self._is_known * sampled / self._staying_uncensored(sampled)
        used = weight > 0
        return np.array([_cloglog_slope(self._predictor[used], self._is_case[used], weight[used])])


def _cloglog_slope(x: Array, is_case: Array, weight: Array) -> float:
    cases, controls = x[is_case], x[~is_case]
    if not len(cases) or not len(controls) or cases.min() >= controls.max() or controls.min() >= cases.max():
        return np.nan
    design = np.column_stack([np.ones(len(x)), x - x.mean()])

    def hazard_and_likelihood(line: Array) -> tuple[Array, float]:
        hazard = np.exp(np.clip(design @ line, -100, 100))
        return hazard, float(weight @ np.where(is_case, np.log(-np.expm1(-hazard)), -hazard))

    line = np.array([np.log(-np.log1p(-np.average(is_case, weights=weight))), 0.0])
    hazard, likelihood = hazard_and_likelihood(line)
    for _ in range(_MAX_STEPS):
        chance = -np.expm1(-hazard)
        score = np.where(is_case, hazard * np.exp(-hazard) / chance, -hazard)
        curvature = np.where(is_case, score * (hazard / chance - 1), hazard)
        step = np.linalg.lstsq(design.T @ (design * (weight * curvature)[:, None]), design.T @ (weight * score))[0]
        while (trial := hazard_and_likelihood(line + step))[1] < likelihood and np.abs(step).max() > _TOLERANCE:
            step /= 2
        line = line + step
        hazard, likelihood = trial
        if np.abs(step).max() <= _TOLERANCE:
            return float(line[1])
    return np.nan
