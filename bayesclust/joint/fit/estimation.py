"""Fitting the encoded data or a resample of them, with either estimator, and storing the solution as a `State`."""

import hashlib
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayesclust._parallel import one_thread
from bayesclust._problems import BiasWarning, DataError, FitWarning
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.fit import checks, penalties
from bayesclust.joint.fit.few_subjects import with_small_sample_correction
from bayesclust.joint.fit.general import GeneralEstimator
from bayesclust.joint.fit.paper import PAPER_THETA, PaperEstimator, beyond_the_paper, in_general_parameters
from bayesclust.joint.fit.sd_intervals import sd_intervals
from bayesclust.joint.fit.solution import Estimator, Solution
from bayesclust.joint.options import FitOptions
from bayesclust.joint.predict import estimates
from bayesclust.joint.predict.group_effects import GROUP_SIZES, group_blocks
from bayesclust.results.checks import Check
from bayesclust.results.constancy import require_testable, score_tests, time_transform
from bayesclust.results.facts import Facts, Maximised
from bayesclust.results.quantity import Draws
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.joint import em
from frequentist.joint.cohort import Cohort
from frequentist.joint.drift import drift_score
from frequentist.joint.influence import influence
from frequentist.joint.jumps import Jumps
from frequentist.joint.ties import Ties
from frequentist.joint.time_basis import MAX_TIME_ERROR, RoughShapeError

# The log of a cumulative hazard of zero, kept finite.
LOG_OF_ZERO = -700.0

_NO_MAXIMUM_WITH_INTERVALS = (
    "The times are coarse, and taken as intervals they do not bound the estimates, as when few subjects leave an"
    " association free to be infinite. This fit takes Efron's form, which shrinks the hazard's coefficients and the"
    " associations. sample() takes intervals, and its priors keep the estimates finite."
)


def _estimator_for(encoding: JointEncoding, method: str, ties: Ties) -> Estimator:
    """Return the paper's estimator where it applies. Its EM finds the same maximum as the general one, and sooner."""
    # Only the general estimator has the interval form. It also fits coarse times under Efron's form, which is their
    # fallback.
    has_coarse_times = ties == "interval" or (ties, encoding.default_ties) == ("efron", "interval")
    if has_coarse_times or beyond_the_paper(encoding):
        return GeneralEstimator(encoding)
    return PaperEstimator(encoding, method)


def estimator_of(encoding: JointEncoding, state: State) -> Estimator:
    """Return the estimator that made a fit."""
    return PaperEstimator(encoding, state.method) if PAPER_THETA in state.parameters else GeneralEstimator(encoding)


def fit_state(
    encoding: JointEncoding, method: str, ties: Ties | None, nodes: int | None, *, small_sample: bool
) -> tuple[State, list[Check]]:
    """Fit by "em" or "mple", and return the checks too. If `ties` or `nodes` is None it is chosen from the data.

    `small_sample` says whether to widen the intervals of terms that rest on few subjects.
    """
    form = ties or encoding.default_ties
    estimator = _estimator_for(encoding, method, form)
    problems: tuple[FitWarning, ...] = ()
    with one_thread():
        try:
            solution = estimator.solve(form, nodes)
        except RoughShapeError as error:
            raise DataError(f"Could not put the marker in the hazard: {error}. Leave out that association.") from error
        if (ties, form, nodes) == (None, "interval", None) and not solution.is_sound:
            by_efron = estimator.solve("efron", nodes)
            if by_efron.is_sound:
                solution, problems = by_efron, (BiasWarning(_NO_MAXIMUM_WITH_INTERVALS),)

        state = _as_state(solution, method, nodes)
        if solution.penalties is not None:
            encoding = replace(encoding, cohort=solution.penalties.cohort)
            state = penalties.with_penalties(encoding, state, solution.penalties.sized)
        draws = in_general_parameters(encoding, state.draws())
        intervals = sd_intervals(encoding, draws, has_sound_errors=solution.converged and solution.is_definite)
        findings = checks.examine(encoding, solution, draws, intervals, asked_ties=ties, asked_nodes=nodes)

        log_likelihood = _in_user_units(encoding, solution.log_likelihood)
        facts = Facts(
            converged=solution.converged and not solution.separated,
            iterations=solution.iterations,
            nodes=solution.n_nodes,
            log_likelihood=log_likelihood,
            separated=solution.separated,
            unidentified=intervals.unidentified(encoding),
            on_boundary=findings.on_boundary,
            profiles=intervals.profiles,
        )
        if method == "em":
            maximised = _maximised(encoding, solution)
            facts = replace(facts, maximised=maximised, weak_effects=intervals.has_weak_association)
        if solution.penalties is not None:
            sized = solution.penalties.sized
            facts = replace(
                facts,
                profiles=[*facts.profiles, *penalties.group_profiles(encoding, sized)],
                on_boundary=[*facts.on_boundary, *penalties.correlations_on_boundary(encoding, sized)],
                smooths=penalties.smoothness(encoding, sized),
            )
        state = replace(state, facts=facts, warnings=problems + findings.warnings)
        found = findings.checks
        if isinstance(estimator, PaperEstimator) and method == "mple" and solution.converged:
            found = [*found, checks.laplace_check(estimator, solution, state, draws)]
    if small_sample and solution.converged:
        state = with_small_sample_correction(encoding, state, draws, solution.effects)
    return state, found


def _as_state(solution: Solution, method: str, nodes: int | None) -> State:
    """Return the estimates with their errors. Efron's jumps at one time are held as one."""
    jumps = solution.jumps
    levels = np.log(jumps.cumulative(solution.sizes))[jumps.last_of_each_time]
    parameters = {solution.theta_name: solution.theta}
    if not solution.errors_by_stratum:
        parameters["levels"] = levels[solution.knots]
    return State(
        kind="fit",
        method=method,
        options=asdict(FitOptions(nodes, jumps.ties, whole_intervals=False)),
        parameters=parameters,
        uncertainty=solution.covariance,
        extras={"knots": solution.knots, "levels": levels, **solution.errors_by_stratum},
    )


def _in_user_units(encoding: JointEncoding, log_likelihood: float) -> float:
    return float(log_likelihood - encoding.log_jacobian.sum())


def _maximised(encoding: JointEncoding, solution: Solution) -> Maximised:
    """Return the parameter count and a hash of the observations, which say which fits AIC can compare.

    Strata and the form of ties change its likelihood's scale, and both show in its jumps' times. So does whether a
    marker has a density or a probability.
    """
    jump_times = solution.jumps.read_at(solution.jumps.times)
    outcomes = np.sort(encoding.subject_outcomes()).astype("<u8")
    with_densities = sum(
        int(marker.hashes.sum()) for marker in encoding.markers if marker.coding.family.is_standardised
    )
    observed = hashlib.sha256(outcomes.tobytes() + jump_times.astype("<f8").tobytes() + str(with_densities).encode())
    size = encoding.cohort.layout.size if solution.penalties is None else solution.penalties.complexity.parameters
    return Maximised(size, observed.hexdigest())


def null_log_likelihood(encoding: JointEncoding, estimator: Estimator, state: State) -> float:
    """Return the maximised log-likelihood with no association, on the fit's quadrature rule; NaN if not converged."""
    with one_thread():
        return _in_user_units(encoding, estimator.null_log_likelihood(state))


def _maximum_near(encoding: JointEncoding, state: State, theta: Array) -> tuple[Cohort, em.Search]:
    """Return the cohort under a fit's own likelihood, and the maximum of that which lies near `theta`."""
    cohort = penalties.cohort_as_fitted(encoding, state)
    return cohort, em.refit(cohort, FitOptions.of(state).ties, state.facts.nodes, theta)[0]


def require_convergence_for_influence(state: State) -> None:
    """Refuse a fit that has no maximum to be pulled."""
    if not state.facts.converged:
        raise DataError("influence() needs a fit that converged, with no coefficient running to infinity.")


def parameters_without_group(encoding: JointEncoding, state: State, group: int) -> dict[str, Array] | None:
    """Return theta and the groups' sizes from a fit without one of the outermost groups; None if that fails."""
    subjects, groups = encoding.groups.resampled(np.delete(np.arange(len(encoding.unit_labels)), group))
    if not _can_be_fitted(encoding.cohort.take(subjects)):
        return None
    refit = GeneralEstimator(encoding).refit_groups(state, subjects, groups)
    if not refit.converged or refit.has_infinite_coefficient:
        return None
    return {"theta": refit.theta, GROUP_SIZES: refit.group_sizes}


def subject_influence(encoding: JointEncoding, state: State, theta: Array) -> Array:
    """Return each subject's first-order pull on the general theta: (subjects, theta)."""
    require_convergence_for_influence(state)
    return influence(_maximum_near(encoding, state, theta)[1])


def theta_without(encoding: JointEncoding, estimator: Estimator, state: State, subject: int) -> Array | None:
    """Return the general theta from a fit without one subject; None if that fails."""
    others = np.delete(np.arange(encoding.cohort.n_subjects), subject)
    if not _can_be_fitted(encoding.cohort.take(others)):
        return None
    refit = estimator.refit(state, others)
    if not refit.converged or refit.has_infinite_coefficient:
        return None
    name = PAPER_THETA if PAPER_THETA in state.parameters else "theta"
    return in_general_parameters(encoding, Draws({name: refit.theta[None]}, "bootstrap"))["theta"][0]


def _can_be_fitted(cohort: Cohort) -> bool:
    has_every_cause = np.bincount(cohort.outcome.cause, minlength=cohort.n_causes + 1)[1:].all()
    return bool(has_every_cause) and not any(visits.is_constant for visits in cohort.markers)


def constancy_table(encoding: JointEncoding, state: State, theta: Array, transform: str) -> pd.DataFrame:
    """Test each term of the hazard for a time-varying effect, at the likelihood's maximum near `theta`.

    A ``tv()`` term is not tested, and of a penalised smooth only the linear part is.
    """
    covariates = encoding.constant_covariates
    associations = np.arange(encoding.association.n_constant)
    n_causes = encoding.cohort.n_causes
    by_part = [(estimates.hazard_keys(encoding), covariates), (estimates.association_keys(encoding), associations)]
    keys = pd.concat([own.iloc[np.arange(len(own)).reshape(n_causes, -1)[:, kept].ravel()] for own, kept in by_part])
    require_testable(len(keys), state.facts.converged, encoding.follow_up)
    with one_thread():
        cohort, maximum = _maximum_near(encoding, state, theta)
        require_testable(len(keys), maximum.converged, encoding.follow_up)
        drift = drift_score(cohort, maximum, time_transform(encoding.follow_up, transform), covariates, associations)
    of_covariates = encoding.hazard.transform[np.ix_(covariates, covariates)]
    to_user = block_diag(*[of_covariates] * n_causes, np.eye(n_causes * len(associations)))
    return score_tests(drift.transformed(to_user), keys, encoding.follow_up, list(encoding.cause_keys))


class FailedRefitError(Exception):
    """A resample could not be fitted. The message is the reason under which it is counted."""


def refit_resample(encoding: JointEncoding, estimator: Estimator, state: State, rng: np.random.Generator) -> Array:
    """Draw subjects, or else the outermost groups, with replacement, and fit them as `state` was fitted.

    Return its parameters, end to end.
    """
    drawn = rng.integers(len(encoding.unit_labels), size=len(encoding.unit_labels))
    subjects, groups = encoding.groups.resampled(drawn) if encoding.has_groups else (drawn, None)
    cohort = encoding.cohort.take(subjects)
    if not _can_be_fitted(cohort):
        raise FailedRefitError("no events, or one outcome")

    if groups is None:
        refit = estimator.refit(state, subjects)
    else:
        refit = GeneralEstimator(encoding).refit_groups(state, subjects, groups)
    if refit.time_error > MAX_TIME_ERROR:
        raise FailedRefitError("a hazard too steep in time")
    if not refit.converged:
        raise FailedRefitError("did not converge")
    if refit.has_infinite_coefficient:
        raise FailedRefitError("a coefficient running to infinity")

    # The resample may have no jump of its own at the original fit's knots.
    knots = state.knots
    jumps = Jumps(cohort, FitOptions.of(state).ties)
    baseline = encoding.jumps.baseline[knots]
    last_jump = jumps.passed(baseline, encoding.jumps.times[knots]) - 1
    has_jumped = (last_jump >= 0) & (jumps.baseline[last_jump] == baseline)
    levels = np.where(has_jumped, np.log(jumps.cumulative(refit.sizes))[last_jump], LOG_OF_ZERO)
    theta = refit.theta.copy()
    for block in group_blocks(encoding):
        theta[block.positions[-1]] = block.root(refit.group_sizes) @ rng.standard_normal(len(block.terms))
    return np.concatenate([theta, refit.group_sizes, levels])
