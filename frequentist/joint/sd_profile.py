"""The profile likelihood of a random effect's sd, for intervals near zero. This is not from the paper.

It is the likelihood of the visits alone. The joint one is irregular at an sd of zero: psi can grow as the sd shrinks,
so that any chance link between the visits and survival counts as evidence against zero. With an sd of zero the visits'
own likelihood is exact, and near zero the follow-up says little about the sd.

The covariance is taken as L L', with L lower triangular and the profiled term first. Its sd is then L's first entry,
and the other entries are free of any constraint.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate, special, stats

from frequentist.arrays import Array
from frequentist.joint import em, louis
from frequentist.joint.data import Cohort
from frequentist.joint.parameters import VARIANCE_FLOOR, Estimate
from frequentist.joint.risk_sets import RiskSets
from frequentist.numerics.covariance import symmetric_basis, to_triangle
from frequentist.numerics.newton import positive_definite

# Newton's method stops at this decrement, and adds the half of it that one more step would gain.
PEAK_DECREMENT = 0.01
PROFILE_DECREMENT = 0.2
MAX_STEPS = 20
MAX_HALVINGS = 8
CURVATURE_FLOOR = 1e-6
# A zero on L's diagonal is a stationary point, so the search for the peak starts this far from one.
STARTING_VARIANCE = 0.01
# Above the peak, the profile is followed in steps of about this many standard errors, out to the last root.
ROOT_STEP = 1.3
LAST_ROOT = 3.5
MAX_POINTS_ABOVE = 8
# No step multiplies the distance from the peak by more than this.
LARGEST_GROWTH = 4.0
# A peak that is no higher than this above the likelihood at zero is taken to be at zero.
NEGLIGIBLE_ROOT = 0.1
CURVE_POINTS = 60


@dataclass(frozen=True)
class SdProfile:
    """Increasing `sds` that start at zero, and at each a `root` that is standard normal if that sd is the true one."""

    sds: Array
    roots: Array

    def about(self, estimate: float) -> "SdProfile":
        """Return the curve with its root of zero at `estimate`, by stretching the side that the estimate is on.

        The joint model's estimate is not quite the peak of the visits' likelihood. Every interval only grows.
        """
        peak = self.sds[self.roots <= 0].max()
        is_below = self.roots < 0
        is_above = self.roots > 0
        below = self.sds[is_below] * (estimate / peak if estimate < peak else 1.0)
        above = self.sds[is_above] + max(estimate - peak, 0.0)
        sds = np.concatenate([below, [estimate], above])
        return SdProfile(sds, np.concatenate([self.roots[is_below], [0.0], self.roots[is_above]]))


@dataclass(frozen=True)
class _Point:
    """The visits' log-likelihood, with its derivatives, at x = (L's triangle, beta, any log dispersion)."""

    x: Array
    value: float
    score: Array
    information: Array
    modes: Array


@dataclass(frozen=True)
class _Summit:
    """The last `point` of a climb, and the `x` and `value` that one more step would reach."""

    point: _Point
    x: Array
    value: float


class _VisitsLikelihood:
    """The joint likelihood with no association, in which the hazard's part is a constant."""

    def __init__(self, cohort: Cohort, estimate: Estimate, term: int) -> None:
        order = np.append(term, np.delete(np.arange(cohort.n_terms), term))
        marker = replace(cohort.marker, random=cohort.marker.random[:, order])
        no_covariates = cohort.covariates[:, :0]
        self.cohort = replace(cohort.without_association(), marker=marker, covariates=no_covariates, offset=None)
        self.risk_sets = RiskSets(self.cohort)
        self.n_nodes = em.NODE_LADDERS[cohort.n_terms][0]
        self.rows, self.columns = np.tril_indices(cohort.n_terms)
        number_at_risk = self.risk_sets.at_risk(np.ones((len(cohort.outcome), 1)))
        self.jumps = self.risk_sets.events / number_at_risk

        parameters = estimate.parameters
        covariance = parameters.covariance[np.ix_(order, order)] + STARTING_VARIANCE * np.eye(cohort.n_terms)
        log_dispersion = [np.log(parameters.dispersion)] if marker.family.has_dispersion else []
        start = np.concatenate([to_triangle(np.linalg.cholesky(covariance)), parameters.beta, log_dispersion])
        self.start = self.at(start, estimate.modes[:, order])

    def factor(self, x: Array) -> Array:
        """Return L: (terms, terms)."""
        factor = np.zeros((self.cohort.n_terms,) * 2)
        factor[self.rows, self.columns] = x[: len(self.rows)]
        return factor

    def at(self, x: Array, modes: Array) -> _Point:
        """Evaluate Louis's formulas, and carry them from theta to x by the chain rule.

        With J = dtheta / dx, and G the symmetric matrix for which the likelihood changes by tr(G dSigma_b),

            score = J' (theta's score),    information = J' (theta's information) J - curvature,

        where the curvature is 2 G_ac between L_ab and L_cb, and the score itself for the log dispersion.
        """
        layout = self.cohort.layout
        n_terms = self.cohort.n_terms
        of_factor = slice(0, len(self.rows))
        of_beta = slice(of_factor.stop, of_factor.stop + layout.beta.stop)
        of_dispersion = slice(of_beta.stop, None)
        factor = self.factor(x)
        dispersion = np.exp(x[of_dispersion])

        theta = np.empty(layout.size)
        theta[layout.beta] = x[of_beta]
        theta[layout.covariance] = to_triangle(factor @ factor.T + VARIANCE_FLOOR * np.eye(n_terms))
        theta[layout.dispersion] = dispersion
        estimate = Estimate(layout.unpack(theta), self.jumps, modes, iterations=0)
        evaluation = louis.evaluate(self.cohort, self.risk_sets, estimate, self.n_nodes)

        # The derivative of L L' in L_ab is this matrix plus its transpose.
        one_sided = np.eye(n_terms)[self.rows][:, :, None] * factor.T[self.columns][:, None, :]
        jacobian = np.zeros((layout.size, len(x)))
        jacobian[layout.beta, of_beta] = np.eye(layout.beta.stop)
        jacobian[layout.covariance, of_factor] = to_triangle(one_sided + one_sided.swapaxes(1, 2)).T
        jacobian[layout.dispersion, of_dispersion] = dispersion
        score = evaluation.score.theta @ jacobian

        basis = symmetric_basis(n_terms)
        gradient = np.einsum("k,kab->ab", evaluation.score.theta[layout.covariance] / basis.sum(axis=(1, 2)), basis)
        same_column = self.columns[:, None] == self.columns
        information = jacobian.T @ evaluation.observed.corner @ jacobian
        information[of_factor, of_factor] -= 2 * gradient[np.ix_(self.rows, self.rows)] * same_column
        information[of_dispersion, of_dispersion] -= score[of_dispersion]
        return _Point(x, evaluation.log_likelihood, score, information, evaluation.subjects.modes)

    def climb(self, point: _Point, free: Array, tolerance: float) -> _Summit:
        """Maximise over the entries of x that are marked `free`. An evaluation is dear, so the last is left out."""
        for _ in range(MAX_STEPS):
            information = positive_definite(point.information[np.ix_(free, free)], CURVATURE_FLOOR)
            step = np.zeros(len(point.x))
            step[free] = np.linalg.solve(information, point.score[free])
            decrement = float(step @ point.score)
            if decrement < tolerance:
                return _Summit(point, point.x + step, point.value + decrement / 2)
            higher = self._uphill(point, step / max(np.abs(step).max(), 1.0))
            if higher is None:
                break
            point = higher
        return _Summit(point, point.x, point.value)

    def _uphill(self, point: _Point, step: Array) -> _Point | None:
        for halvings in range(MAX_HALVINGS):
            trial = self.at(point.x + step / 2**halvings, point.modes)
            if trial.value > point.value:
                return trial
        return None

    def at_sd(self, sd: float, near: _Summit) -> _Summit:
        """Maximise with the first term's sd held, starting from a summit that is `near`."""
        x = near.x.copy()
        x[0] = sd
        free = np.arange(len(x)) > 0
        if sd == 0:
            # The term's covariances vanish with it, and the other terms keep theirs.
            others = self.factor(x)[1:]
            factor = np.zeros((self.cohort.n_terms,) * 2)
            factor[1:, 1:] = np.linalg.cholesky(others @ others.T + VARIANCE_FLOOR * np.eye(len(others)))
            x[: len(self.rows)] = to_triangle(factor)
            free[: len(self.rows)] = self.columns > 0
        return self.climb(self.at(x, near.point.modes), free, PROFILE_DECREMENT)

    def peak(self) -> _Summit:
        """Maximise over everything. A column of L may change its sign freely, and the first is made positive."""
        summit = self.climb(self.start, np.ones(len(self.start.x), bool), PEAK_DECREMENT)
        x = summit.x.copy()
        if x[0] < 0:
            x[np.flatnonzero(self.columns == 0)] *= -1
        return replace(summit, x=x)


def sd_profile(cohort: Cohort, estimate: Estimate, term: int) -> SdProfile:
    """Return sign(sd - peak) sqrt(2 (l_max - l(sd))) for one random `term`, from zero to well above the peak."""
    likelihood = _VisitsLikelihood(cohort, estimate, term)
    peak = likelihood.peak()
    at_zero = likelihood.at_sd(0.0, peak)
    highest = max(peak.value, at_zero.value)

    def distance(summit: _Summit) -> float:
        return float(np.sqrt(2 * max(highest - summit.value, 0.0)))

    sds = [0.0]
    roots = [0.0]
    if distance(at_zero) > NEGLIGIBLE_ROOT:
        halfway = likelihood.at_sd(peak.x[0] / np.sqrt(2), peak)
        shrinkage = _boundary_root(distance(at_zero), cohort.n_terms) / distance(at_zero)
        sds = [0.0, halfway.x[0], peak.x[0]]
        roots = [-shrinkage * distance(at_zero), -shrinkage * min(distance(halfway), distance(at_zero)), 0.0]

    # The root is nearly straight in the variance, so each step up is scaled by what the last one gained.
    peak_variance = sds[-1] ** 2
    excess = ROOT_STEP * _rough_variance_error(peak)
    summit = peak
    for _ in range(MAX_POINTS_ABOVE):
        summit = likelihood.at_sd(np.sqrt(peak_variance + excess), summit)
        root = max(distance(summit), roots[-1])
        sds.append(summit.x[0])
        roots.append(root)
        if root >= LAST_ROOT:
            break
        excess *= min((1 + ROOT_STEP / max(root, NEGLIGIBLE_ROOT)) ** 1.5, LARGEST_GROWTH)

    fine_sds = np.union1d(np.linspace(0.0, sds[-1], CURVE_POINTS), sds)
    fine_roots = interpolate.PchipInterpolator(np.square(sds), roots)(fine_sds**2)
    return SdProfile(fine_sds, fine_roots)


def _rough_variance_error(peak: _Summit) -> float:
    """Return how far the variance moves when the sd rises by its standard error."""
    sd_error = np.sqrt(np.linalg.inv(positive_definite(peak.point.information, CURVATURE_FLOOR))[0, 0])
    # On a flat peak the curvature says nothing, and a step of the sd's own size will do.
    step = min(sd_error, max(peak.x[0], np.sqrt(STARTING_VARIANCE)))
    return float((peak.x[0] + step) ** 2 - peak.x[0] ** 2)


def _boundary_root(distance: float, n_terms: int) -> float:
    """Return the normal deviate that has the same tail as a likelihood ratio of `distance` squared at an sd of zero.

    The term's covariances with the others vanish too, so the ratio's law is an equal mixture of chi-squares on
    ``n_terms - 1`` and ``n_terms`` degrees of freedom. With one term the deviate is `distance` itself.
    """
    if n_terms == 1:
        return distance
    log_tails = stats.chi2.logsf(distance**2, [n_terms - 1, n_terms])
    deviate = -special.ndtri_exp(special.logsumexp(log_tails, b=0.5))
    return float(np.clip(deviate, 0.0, distance))
