"""A cause's cumulative incidence, which needs H at every earlier time, for every draw of a result."""

from dataclasses import replace

import numpy as np

from bayesclust.mixture.curves import FamilyEffect, SubgroupCurves
from bayesclust.mixture.encoding import Covariates
from bayesclust.results.quantity import DELTA_STEP, Draws
from bayesclust.results.state import baseline_knots
from frequentist.arrays import Array

# Time is cut at so many of the event times for each draw, and at so many for a fit's estimate. The error of cutting
# falls as the square of their number, since only the causes' shares of the hazard are taken as level in a piece.
CUTS_FOR_A_DRAW = 64
CUTS_FOR_THE_ESTIMATE = 2000


class Incidence:
    """The incidences that some `curves` give. In each method `times` is (rows, times), and `cause` is (rows,)."""

    def __init__(self, curves: SubgroupCurves) -> None:
        self._curves = curves
        event_times = np.unique(curves.sample.outcome.event_times)
        by_rank = event_times[np.linspace(0, len(event_times) - 1, CUTS_FOR_A_DRAW // 2).round().astype(int)]
        # Events thin out at both ends, where the hazards can still be large.
        by_time = np.linspace(0, curves.sample.outcome.last_time, CUTS_FOR_A_DRAW // 2 + 1)[1:]
        self._coarse = np.union1d(by_rank, by_time)
        self._fine = event_times[baseline_knots(len(event_times), CUTS_FOR_THE_ESTIMATE)]

    @property
    def draws(self) -> Draws:
        """The curves' draws, with degrees of freedom that know of the one that `since_landmark` adds to a fit's."""
        draws = self._curves.draws
        if draws.df.term_deviations is None:
            return draws
        return replace(draws, df=replace(draws.df, term_deviations=np.pad(draws.df.term_deviations, [(0, 1), (0, 0)])))

    def cost(self, n_times: int) -> float:
        """Return about how many numbers are held for each row and time."""
        curves = self._curves
        cuts = len(curves.draws) * (len(self._coarse) + n_times) + len(self._fine)
        return curves.sample.n_causes * len(curves.sample.laws) * cuts / n_times

    def by(self, covariates: Covariates, membership: Array, times: Array, cause: Array) -> Array:
        """Return (draws, rows, times). A fit's other draws depart from its estimate as they do on the coarse cuts."""
        curves = self._curves
        coarse = curves.mixed_incidence(covariates, membership, times, cause, self._coarse)
        if curves.steps is None:
            return coarse
        at_estimate = replace(
            curves, draws=curves.draws.point(), family_effect=FamilyEffect.none(1), is_separated=False
        )
        values = at_estimate.mixed_incidence(covariates, membership, times, cause, self._fine) + (coarse - coarse[0])
        return values if curves.draws.kind == "fit" else np.clip(values, 0.0, 1.0)

    def since_landmark(
        self, covariates: Covariates, membership: Array, landmark_and_times: Array, cause: Array
    ) -> Array:
        """Return the chance of the cause after the first time, given no event by then, as (draws, rows, times).

        A plain fit gets one more draw, for the noise of the events between two knots.
        """
        curves = self._curves
        incidence = self.by(covariates, membership, landmark_and_times, cause)
        at_landmark = curves.mixed_survival(covariates, membership, landmark_and_times[:, :1])
        with np.errstate(divide="ignore", invalid="ignore"):
            risk = (incidence[..., 1:] - incidence[..., :1]) / at_landmark
        if curves.steps is None or curves.draws.kind != "fit":
            return risk
        baseline = cause * curves.sample.n_strata + covariates.stratum
        relative_sd = np.sqrt(curves.steps.variance_between_knots(landmark_and_times, baseline))
        return np.concatenate([risk, risk[:1] * (1 + DELTA_STEP * relative_sd * (1 - risk[:1]))])
