"""The results of a joint model beyond the paper's."""

from functools import cached_property

import numpy as np

from bayesclust._types import Numbers
from bayesclust.joint.baseline import Baseline, SplineBaseline, StepBaseline
from bayesclust.joint.estimation import FailedRefitError
from bayesclust.joint.general import estimates, estimation
from bayesclust.joint.general.encoding import GeneralEncoding
from bayesclust.joint.general.prediction import GeneralPredictor
from bayesclust.joint.general.separated import InfiniteCoefficients
from bayesclust.joint.results import JointResult
from bayesclust.results import hypotheses
from bayesclust.results.fit import Fit, Replicate
from bayesclust.results.intervals import rows_with
from bayesclust.results.quantity import Draws, Quantity
from frequentist.arrays import Array
from frequentist.joint.general.jumps import Jumps
from frequentist.joint.general.rules import MOST_EFFECTS_FOR_PRODUCTS

# So many of a posterior's draws put a mean within a seventh of its posterior sd, and each is dear with many effects.
POINT_DRAWS = 50


class GeneralResult(JointResult[GeneralEncoding]):
    """What a fit and a posterior of a general joint model share."""

    @cached_property
    def _baseline(self) -> Baseline:
        cohort = self._encoding.cohort
        extras = self._state.extras
        n_baselines = cohort.n_causes * cohort.n_strata
        if self._state.kind == "posterior":
            return SplineBaseline(n_baselines, extras["knots"])
        jumps = self._encoding.jumps
        reading_times = Jumps(cohort, self._state.options["ties"]).read_at(jumps.times)
        return StepBaseline(n_baselines, jumps.baseline, jumps.times, extras["knots"], extras["levels"], reading_times)

    def _log_ratio_at_zero(self) -> Array:
        encoding = self._encoding
        parameters = estimates.parameters_of(encoding, self._draws)
        of_covariates = encoding.hazard.gamma_to_user(parameters.gamma) @ encoding.hazard.centre
        return -of_covariates - parameters.alpha @ encoding.association.centre

    def _infinite_coefficients(self) -> InfiniteCoefficients:
        state = self._state
        return InfiniteCoefficients(self._encoding, state.facts["separated"], state.parameters["theta"])

    @property
    def _point_draws(self) -> Draws:
        return self._draws.point().thinned(POINT_DRAWS)

    def _forecaster(self, draws: Draws) -> GeneralPredictor:
        return GeneralPredictor(self._encoding, draws, self._baseline, self._last_intervals)

    def _coefficients(self, times: Numbers | None = None) -> Quantity:
        found = estimates.coefficients(self._encoding, self._draws, with_associations=self._has_effects)
        return self._without_errors_where_separated(found)

    def _variances(self, times: Numbers | None = None) -> list[Quantity]:
        ancillary = estimates.ancillary(self._encoding, self._draws)
        is_threshold = (ancillary.keys["part"] == "longitudinal").to_numpy()
        parts = [ancillary.select(is_threshold)]
        if self._has_effects:
            parts.append(estimates.effect_sds(self._encoding, self._draws))
            parts.append(estimates.effect_correlations(self._encoding, self._draws))
        parts.append(ancillary.select(~is_threshold))
        return [self._without_errors_on_boundary(part) for part in parts]

    def _without_errors_on_boundary(self, terms: Quantity) -> Quantity:
        """Return a plain fit's terms with no errors for those at the edge of their range. A bootstrap's are sound."""
        is_on_boundary = np.zeros(len(terms), bool)
        if self._state.kind == "fit":
            for keys in self._state.facts["on_boundary"]:
                is_on_boundary |= rows_with(terms.keys, keys)
        return terms.without_errors(is_on_boundary)


class GeneralFit(GeneralResult, Fit[GeneralEncoding]):
    """A maximum likelihood fit of a general joint model. Its cumulative baseline hazards are step functions."""

    def _estimand(self) -> str:
        return "conditional"

    def _run_facts(self) -> dict[str, str]:
        is_sampled = self._encoding.cohort.layout.n_effects > MOST_EFFECTS_FOR_PRODUCTS
        nodes = "Sobol points a subject" if is_sampled else "quadrature nodes a random term"
        errors = f"Louis's information, {self._state.facts['nodes']} {nodes}"
        return self._convergence_facts() | self._error_facts(errors)

    def _likelihood_ratio(self) -> hypotheses.TestCells:
        null = estimation.null_log_likelihood(self._encoding, self._state)
        df = len(self._encoding.association) * self._encoding.cohort.n_causes
        return hypotheses.likelihood_ratio(self._state.facts["log_likelihood"], null, df)

    def _replicate(self, rng: np.random.Generator) -> Replicate:
        try:
            return Replicate(estimation.refit_resample(self._encoding, self._state, rng))
        except FailedRefitError as failure:
            return self._failed_replicate(str(failure))
