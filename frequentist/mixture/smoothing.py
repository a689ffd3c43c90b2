"""The sizes of the smooths in a model with no random effects. Not from the paper."""

from collections.abc import Sequence
from dataclasses import replace

from frequentist.arrays import Array
from frequentist.mixture import npmle
from frequentist.mixture.banded import Factorisation
from frequentist.mixture.efron import cox_of, efron_estimate
from frequentist.mixture.intervals import IntervalLikelihood
from frequentist.mixture.newton import Estimate
from frequentist.mixture.sample import Penalty, Sample
from frequentist.penalised import TOLERANCE, Block, Quadratic, Sized, estimate_sizes

# An interval-censored fit is only smooth in pieces, so its sizes cannot settle as finely.
TOLERANCE_WITH_INTERVALS = 1e-3


def smooth_estimate(sample: Sample, blocks: Sequence[Block]) -> tuple[Sized, Estimate]:
    """Return the sizes of these `blocks` of a stacked sample, and the penalised estimate that goes with them.

    It raises `LinAlgError` if the information in H is not positive definite.
    """
    estimate: Estimate | None = None
    cox = cox_of(sample, efron=True) if sample.tie_form == "efron" else None
    likelihood = None if cox is not None else npmle.likelihood_of(sample)

    def fit(precision: Array) -> Quadratic:
        nonlocal estimate
        penalised = replace(sample, penalty=Penalty.of(precision))
        if likelihood is None:
            assert cox is not None
            estimate = efron_estimate(penalised, None if estimate is None else estimate.parameters.coefficients)
            information = cox.evaluate(estimate.parameters.coefficients)[2]
        else:
            likelihood.sample = penalised
            if estimate is None:
                estimate = npmle.maximum(likelihood, npmle.EXTRA_STARTS)
            else:
                again = npmle.local_maximum(likelihood, estimate.parameters)
                estimate = replace(
                    again, other_maxima=estimate.other_maxima, iterations=estimate.iterations + again.iterations
                )
            at = estimate.parameters
            reduced, at = likelihood.at_jumps(at) if isinstance(likelihood, IntervalLikelihood) else (likelihood, at)
            information = Factorisation(reduced.evaluate(at).information).profile_information - precision
        coefficients = estimate.parameters.coefficients
        return Quadratic(coefficients, precision @ coefficients, information)

    tolerance = TOLERANCE_WITH_INTERVALS if sample.outcome.has_intervals else TOLERANCE
    sized = estimate_sizes(blocks, sample.n_coefficients, fit, tolerance=tolerance)
    assert estimate is not None
    return sized, replace(estimate, converged=estimate.converged and sized.converged)
