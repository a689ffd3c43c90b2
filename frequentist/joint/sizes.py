"""Estimating the sizes of a joint model's penalised terms: its smooths, ``tv()`` terms and groups' effects.

The subjects' effects are integrated by quadrature, as ever. The penalised coefficients are integrated by Laplace's
method, with Louis's information as the working model of `frequentist.penalised`.

Where a marker has groups, maximising over their effects would take a degree of freedom for each from the subjects'
variances. So those are restricted too: the likelihood gains the tangent, in L and phi, of

    -log|I_beta + S_beta| / 2.

For a normal marker with no association, that gives exactly the REML estimates of the linear mixed model.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from frequentist.arrays import Array
from frequentist.joint import em
from frequentist.joint.cohort import Cohort
from frequentist.joint.louis import Likelihood, evaluate, penalised
from frequentist.joint.rules import rule_of, rule_sizes
from frequentist.joint.ties import Ties
from frequentist.penalised import Quadratic, Sized, SizeTest, WorkingModel, estimate_sizes, lower_root

DIFFERENCE_STEP = 1e-5
# The tangent is taken again until the new one would move the estimate by less than this squared distance, in standard
# errors. Each pass gains about two digits.
TANGENT_DECREMENT = 1e-4
MOST_TANGENTS = 8
# A search that has failed this often is left where it is, so that the rounds end.
MOST_FAILURES = 2
# A smaller likelihood ratio is rounding.
NEGLIGIBLE_RATIO = 1e-6


def _quadratic(search: em.Search) -> Quadratic:
    """Return the likelihood near the estimate, without its penalty and with the baselines profiled out."""
    at = search.at.unpenalised
    information = at.information
    score = at.theta_score + search.likelihood.cohort.tangent_in_theta - at.jump_score @ information.solved_border
    # A parameter that is held at its bound must not follow the others.
    is_free = search.step.is_free
    profile = np.where(np.outer(is_free, is_free), information.profile, np.diag(~is_free))
    return Quadratic(at.estimate.theta, score * is_free, profile)


def _under(search: em.Search, likelihood: Likelihood) -> em.Search:
    """Return the same estimate under a `likelihood` that differs only in its penalty, and so needs no quadrature."""
    at = penalised(search.at.unpenalised, likelihood)
    return em.Search(likelihood, at, em.Step.of(likelihood.cohort, at), search.iterations)


def _with_best_sizes(search: em.Search, tolerance: float) -> tuple[em.Search, Sized]:
    cohort = search.likelihood.cohort
    failures = 0

    def fit(precision: Array) -> Quadratic:
        nonlocal search, failures
        search = _under(search, replace(search.likelihood, precision=precision))
        if failures < MOST_FAILURES:
            search = em.maximise(search, tolerance)
            failures += not search.converged
        return _quadratic(search)

    sized = estimate_sizes(cohort.blocks, cohort.layout.size, fit, cohort.sizes)
    likelihood = replace(search.likelihood, cohort=cohort.at_sizes(sized.sizes), precision=None)
    return replace(search, likelihood=likelihood, converged=search.converged and sized.converged), sized


def _tangent(search: em.Search) -> Array:
    """Return the derivatives of ``-log|I_beta + S_beta| / 2`` in L and phi. A coarse rule suffices for those."""
    layout = search.likelihood.cohort.layout
    likelihood = replace(search.likelihood, rule=rule_of(rule_sizes(layout.n_effects)[0], layout.n_effects))
    estimate = search.at.estimate

    def log_determinant(theta: Array) -> float:
        information = evaluate(likelihood, replace(estimate, theta=theta)).information.profile
        return float(np.linalg.slogdet(information[layout.beta, layout.beta])[1])

    steps = DIFFERENCE_STEP * np.eye(layout.size)[layout.root.start :]
    moved = np.array([log_determinant(estimate.theta + step) for step in steps])
    return (log_determinant(estimate.theta) - moved) / (2 * DIFFERENCE_STEP)


def with_sizes(search: em.Search, tolerance: float = em.FINAL_DECREMENT) -> tuple[em.Search, Sized]:
    """Estimate the sizes, and maximise at them to this `tolerance`, from a `search` that is near a maximum."""
    search, sized = _with_best_sizes(search, tolerance)
    if not any(term.is_of_groups and term.among == "beta" for term in search.likelihood.cohort.penalised):
        return search, sized
    for _ in range(MOST_TANGENTS if search.converged else 0):
        cohort = replace(search.likelihood.cohort, tangent=_tangent(search))
        moved = _under(search, replace(search.likelihood, cohort=cohort))
        if not moved.step.decrement > TANGENT_DECREMENT:
            break
        search, sized = _with_best_sizes(moved, tolerance)
    return search, sized


def maximum_likelihood(cohort: Cohort, ties: Ties, rule_size: int | None) -> tuple[em.Maximum, Sized | None]:
    """Return `em.maximum_likelihood` at the best sizes; and those, if the cohort has a penalised term."""
    if not cohort.penalised:
        return em.maximum_likelihood(cohort, ties, rule_size), None
    # The rules are chosen at rough sizes, since a smooth that is too stiff would hide a steep hazard.
    rough, _ = with_sizes(em.rough_maximum(cohort, ties), em.ROUGH_DECREMENT)
    maximum = em.refined_maximum(em.maximise(rough, em.ROUGH_DECREMENT), rule_size)
    search, sized = with_sizes(maximum.search)
    return replace(maximum, search=search), sized


def refit(cohort: Cohort, ties: Ties, rule_size: int, theta: Array) -> tuple[em.Search, float]:
    """Return `em.refit`, with any sizes estimated afresh."""
    search, time_error = em.refit(cohort, ties, rule_size, theta)
    return with_sizes(search)[0] if cohort.penalised else search, time_error


@dataclass(frozen=True)
class Complexity:
    """A `log_likelihood`, and the number of `parameters` to set against it in AIC."""

    log_likelihood: float
    parameters: float


def complexity(search: em.Search, sized: Sized) -> Complexity:
    """Integrate the groups' effects out by Laplace's method, and count a curve's effective coefficients."""
    cohort = search.likelihood.cohort
    parameters = float(cohort.layout.size - cohort.is_penalised.sum())
    for term, block, edf in zip(cohort.penalised, cohort.blocks, sized.model.degrees_of_freedom(sized.sizes)):
        parameters += block.n_sizes if term.is_of_groups else edf

    own = np.ix_(cohort.is_of_groups, cohort.is_of_groups)
    effects = search.at.estimate.theta[cohort.is_of_groups]
    precision = cohort.precision[own]
    log_volume = np.linalg.slogdet(precision)[1] - np.linalg.slogdet(search.at.information.profile[own])[1]
    log_likelihood = search.at.unpenalised.log_likelihood + (log_volume - effects @ precision @ effects) / 2
    return Complexity(float(log_likelihood), parameters)


def zero_sd_test(sized: Sized, block: int, term: int) -> SizeTest:
    """Test that one `term` of a `block` does not differ between groups, by the restricted likelihood ratio.

    Its k - 1 covariances vanish with it, so the null law is an equal mixture of chi-squares on k - 1 and k degrees of
    freedom. With k = 1, that is the one-sided test.
    """
    blocks = list(sized.model.blocks)
    roots = sized.roots
    full = blocks[block].is_free
    is_kept = np.arange(len(full)) != term
    blocks[block] = replace(blocks[block], is_free=full & np.outer(is_kept, is_kept))
    roots[block] = lower_root(roots[block] * is_kept[:, None])
    start = np.concatenate([root[own.is_free][: own.n_sizes] for own, root in zip(blocks, roots)])

    null = WorkingModel(blocks, sized.model.quadratic)
    best = null.best_sizes(start, scan=False) if len(start) else start
    statistic = 2 * (sized.model.restricted_likelihood(sized.sizes)[0] - null.restricted_likelihood(best)[0])
    if statistic < NEGLIGIBLE_RATIO:
        return SizeTest(0.0, 1.0)
    n_removed = int(full.sum() - blocks[block].is_free.sum())
    tails = [special.chdtrc(df, statistic) for df in (n_removed - 1, n_removed) if df]
    return SizeTest(float(statistic), float(sum(tails) / 2))
