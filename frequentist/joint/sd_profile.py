"""The profile likelihood of a random effect's sd, for intervals near zero. This is not from the paper.

It is the likelihood of the marker's visits alone. The joint one is irregular at an sd of zero: an association can grow
as the sd shrinks, so that any chance link between the visits and survival counts as evidence against zero. With an sd
of zero the visits' own likelihood is exact, and near zero the follow-up says little about the sd.

The covariance is taken as L L', with L lower triangular and the profiled term first. Its sd is then L's first entry,
and the other entries are free of any constraint.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate, special, stats

from frequentist.arrays import Array
from frequentist.joint import louis
from frequentist.joint.cohort import Cohort
from frequentist.joint.em import likelihood_of, upper_bounds
from frequentist.joint.families.canonical import Normal
from frequentist.joint.parameters import Parameters
from frequentist.joint.rules import rule_sizes
from frequentist.numerics.newton import positive_definite

# Newton decrements at which to stop: for the overall maximum, and for a point of the profile. Half the last decrement,
# which one more step would gain, is added to the log-likelihood.
PEAK_DECREMENT = 0.01
PROFILE_DECREMENT = 0.2
MAX_STEPS = 20
MAX_HALVINGS = 8
MIN_CURVATURE = 1e-6
# A zero on L's diagonal is a stationary point, so the search for the peak starts this far from one.
STARTING_VARIANCE = 0.01
# Above the peak, the profile is followed in steps of about this many standard errors, until the signed root of the
# likelihood ratio reaches `LAST_ROOT`.
ROOT_STEP = 1.3
LAST_ROOT = 3.5
MAX_POINTS_ABOVE = 8
# No step multiplies the distance from the peak by more than this.
LARGEST_GROWTH = 4.0
# If the root of the likelihood ratio against an sd of zero is at most this, the maximum is taken to be at zero.
NEGLIGIBLE_ROOT = 0.1
CURVE_POINTS = 60
# Added to a covariance, so that it has a Cholesky factor.
NEGLIGIBLE_VARIANCE = 1e-6


@dataclass(frozen=True)
class SdProfile:
    """Increasing `sds` that start at zero, and the signed `roots` of their likelihood ratios, each N(0, 1) if true."""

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
class _Maximum:
    """The `last` evaluation of a search, and the `theta` and `value` that one more step would reach."""

    last: louis.Evaluation
    theta: Array
    value: float


class _VisitsLikelihood:
    """The likelihood of one marker, without the follow-up, and with the profiled `term` put first."""

    def __init__(self, cohort: Cohort, parameters: Parameters, marker: int, term: int) -> None:
        spans = cohort.layout.markers[marker]
        visits = cohort.markers[marker]
        order = np.append(term, np.delete(np.arange(visits.random.shape[1]), term))
        is_correlated = cohort.is_correlated[spans.effects]
        alone = Cohort.of_visits(replace(visits, random=visits.random[:, order]), is_correlated)
        own_terms = [own for own in cohort.penalised if (own.among, own.owner) == ("beta", marker)]
        alone = replace(alone, penalised=tuple(replace(own, owner=0) for own in own_terms))
        self.layout = alone.layout
        # The coarsest rule is exact for a normal marker, and too rough for any other.
        size_index = 0 if isinstance(visits.family, Normal) else 1
        self._likelihood = likelihood_of(alone, "breslow", rule_sizes(len(order))[size_index])
        self._upper_bounds = upper_bounds(alone)

        root = parameters.root[spans.effects][order]
        start = Parameters(
            beta=parameters.beta[spans.beta],
            gamma=np.zeros(0),
            alpha=np.zeros(0),
            root=np.linalg.cholesky(root @ root.T + STARTING_VARIANCE * np.eye(len(order))),
            phi=parameters.phi[spans.phi],
        )
        self._start = self._at(self.layout.pack(start), modes=None)

    @property
    def sd_place(self) -> int:
        """The place in theta of the profiled sd."""
        return self.layout.root.start

    @property
    def first_column(self) -> Array:
        """The places in theta of L's first column: the profiled sd, and what gives its covariances."""
        return self.sd_place + np.flatnonzero(self.layout.root_entries[1] == 0)

    def _at(self, theta: Array, modes: Array | None) -> louis.Evaluation:
        return louis.evaluate(
            self._likelihood, louis.Estimate(np.minimum(theta, self._upper_bounds), np.ones(1), modes)
        )

    def _maximise(self, at: louis.Evaluation, is_free: Array, tolerance: float) -> _Maximum:
        """Maximise over the entries of theta that are marked. Evaluations are slow, so the last is skipped."""
        for _ in range(MAX_STEPS):
            theta = at.estimate.theta
            free = is_free & ((theta < self._upper_bounds) | (at.theta_score < 0))
            information = positive_definite(at.information.corner[np.ix_(free, free)], MIN_CURVATURE)
            step = np.zeros(len(theta))
            step[free] = np.linalg.solve(information, at.theta_score[free])
            decrement = float(step @ at.theta_score)
            step /= max(np.abs(step).max(), 1.0)
            if decrement < tolerance:
                return _Maximum(at, theta + step, at.log_likelihood + decrement / 2)
            higher = self._uphill(at, step)
            if higher is None:
                break
            at = higher
        return _Maximum(at, at.estimate.theta, at.log_likelihood)

    def _uphill(self, at: louis.Evaluation, step: Array) -> louis.Evaluation | None:
        for halvings in range(MAX_HALVINGS):
            trial = self._at(at.estimate.theta + step / 2**halvings, at.estimate.modes)
            if trial.log_likelihood > at.log_likelihood:
                return trial
        return None

    def at_sd(self, sd: float, near: _Maximum) -> _Maximum:
        """Maximise with the first term's sd held, starting from a maximum that is `near`."""
        theta = near.theta.copy()
        theta[self.sd_place] = sd
        is_free = np.arange(len(theta)) != self.sd_place
        theta[is_free] += self._nuisance_shift(near, sd, is_free)
        if sd == 0:
            # The term's covariances vanish with it, and the other terms keep theirs.
            parameters = self.layout.unpack(theta)
            others = parameters.root[1:]
            root = np.zeros(parameters.root.shape)
            root[1:, 1:] = np.linalg.cholesky(others @ others.T + NEGLIGIBLE_VARIANCE * np.eye(len(others)))
            theta = self.layout.pack(replace(parameters, root=root))
            is_free[self.first_column] = False
        return self._maximise(self._at(theta, near.last.estimate.modes), is_free, PROFILE_DECREMENT)

    def _nuisance_shift(self, near: _Maximum, sd: float, is_free: Array) -> Array:
        """Return about how far the other parameters' maximum moves with the sd. It is nearly linear in the variance."""
        information = near.last.information.corner
        of_others = positive_definite(information[np.ix_(is_free, is_free)], MIN_CURVATURE)
        slope = -np.linalg.solve(of_others, information[is_free, self.sd_place])
        before = max(near.theta[self.sd_place], np.sqrt(STARTING_VARIANCE))
        shift = slope * (sd**2 - near.theta[self.sd_place] ** 2) / (2 * before)
        return shift / max(np.abs(shift).max(initial=0.0), 1.0)

    def peak(self) -> _Maximum:
        """Maximise over everything. A column of L may change its sign freely, and the first is made positive."""
        maximum = self._maximise(self._start, np.ones(self.layout.size, bool), PEAK_DECREMENT)
        theta = maximum.theta.copy()
        if theta[self.sd_place] < 0:
            theta[self.first_column] *= -1
        return replace(maximum, theta=theta)


def sd_profile(cohort: Cohort, parameters: Parameters, marker: int, term: int) -> SdProfile:
    """Return sign(sd - peak) sqrt(2 (l_max - l(sd))) for a `marker`'s random `term`, from zero to above the peak."""
    likelihood = _VisitsLikelihood(cohort, parameters, marker, term)
    peak = likelihood.peak()
    peak_sd = peak.theta[likelihood.sd_place]
    at_zero = likelihood.at_sd(0.0, peak)
    highest = max(peak.value, at_zero.value)

    def distance(maximum: _Maximum) -> float:
        return float(np.sqrt(2 * max(highest - maximum.value, 0.0)))

    sds = [0.0]
    roots = [0.0]
    if distance(at_zero) > NEGLIGIBLE_ROOT:
        halfway = likelihood.at_sd(peak_sd / np.sqrt(2), peak)
        shrinkage = _boundary_root(distance(at_zero), len(likelihood.first_column)) / distance(at_zero)
        sds = [0.0, peak_sd / np.sqrt(2), peak_sd]
        roots = [-shrinkage * distance(at_zero), -shrinkage * min(distance(halfway), distance(at_zero)), 0.0]

    # The root is nearly linear in the variance, so each step up is scaled by what the last one gained.
    peak_variance = sds[-1] ** 2
    excess = ROOT_STEP * _rough_variance_error(peak, likelihood.sd_place)
    maximum = peak
    for _ in range(MAX_POINTS_ABOVE):
        sds.append(np.sqrt(peak_variance + excess))
        maximum = likelihood.at_sd(sds[-1], maximum)
        root = max(distance(maximum), roots[-1])
        roots.append(root)
        if root >= LAST_ROOT:
            break
        excess *= min((1 + ROOT_STEP / max(root, NEGLIGIBLE_ROOT)) ** 1.5, LARGEST_GROWTH)

    fine_sds = np.union1d(np.linspace(0.0, sds[-1], CURVE_POINTS), sds)
    fine_roots = interpolate.PchipInterpolator(np.square(sds), roots)(fine_sds**2)
    return SdProfile(fine_sds, fine_roots)


def _rough_variance_error(peak: _Maximum, place: int) -> float:
    """Return how far the variance moves when the sd, at this `place` in theta, rises by its standard error."""
    sd = peak.theta[place]
    covariance = np.linalg.inv(positive_definite(peak.last.information.corner, MIN_CURVATURE))
    # On a flat peak the curvature says nothing, and a step of the sd's own size will do.
    step = min(np.sqrt(covariance[place, place]), max(sd, np.sqrt(STARTING_VARIANCE)))
    return float((sd + step) ** 2 - sd**2)


def _boundary_root(distance: float, n_terms: int) -> float:
    """Return the normal deviate that has the same tail as a likelihood ratio of `distance` squared at an sd of zero.

    The term's covariances with the others vanish too, so the ratio's distribution is an equal mixture of chi-squares on
    ``n_terms - 1`` and ``n_terms`` degrees of freedom. With one term the deviate is `distance` itself.
    """
    if n_terms == 1:
        return distance
    log_tails = stats.chi2.logsf(distance**2, [n_terms - 1, n_terms])
    deviate = -special.ndtri_exp(special.logsumexp(log_tails, b=0.5))
    return float(np.clip(deviate, 0.0, distance))
