"""Profile intervals in a fit's summary, where the likelihood is too far from quadratic for Wald's."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from bayesclust._problems import BiasWarning, listing
from bayesclust.mixture.data.encoding import Coefficient, MixtureEncoding
from bayesclust.mixture.predict.coefficients import keys_of
from bayesclust.results.checks import Check
from bayesclust.results.intervals import Profile, normal_quantile
from frequentist.arrays import Array
from frequentist.mixture.constrained import MAX_ROOT, ROOT_STEP, ProfileLikelihood, constrained_maximum, root_curve
from frequentist.mixture.efron import efron_constrained_maximum
from frequentist.mixture.firth import PenalisedLikelihood
from frequentist.mixture.npmle import EXTRA_STARTS, has_weak_membership, likelihood_of, starting_points
from frequentist.mixture.sample import Parameters, Sample

CRITICAL = float(ndtri(0.975))
# Wald's interval is kept if the profile's signed roots at its limits are within this of 1.96 in size. At 1.96 - 0.4,
# the tail probability is 6%.
MAX_DEPARTURE = 0.4
# The same tolerance under Firth's penalty, where Wald's interval is used only if it nearly equals the profile interval.
MAX_DEPARTURE_WITH_PENALTY = 0.02
# A profile is traced until the coefficient, times its column's range, is this far from the estimate. A limit that has
# not been reached by then is infinite.
PROFILE_RANGE = 25.0
# With at least this many informative events per coefficient, a few fits near the estimate show whether Wald's interval
# holds. With fewer, the profile can rise again far away, so all of it is traced.
MIN_EVENTS_FOR_LOCAL_CHECK = 8


@dataclass(frozen=True)
class Profiled:
    """The `profiles` that replace Wald's intervals, the related `checks`, and `Profiler.inflation`."""

    profiles: tuple[Profile, ...] = ()
    checks: tuple[Check, ...] = ()
    inflation: tuple[float, ...] = ()


def profile_likelihood(
    sample: Sample,
    estimate: Parameters,
    maximum: float,
    *,
    firth: bool,
    has_other_maxima: bool = False,
) -> ProfileLikelihood:
    """Return the profile about an `estimate` with the log-likelihood `maximum`; with `firth`, the penalised one.

    Each constrained fit starts from the estimate and from zero. If membership is weak, or the likelihood
    `has_other_maxima`, it takes the scattered starts of the unconstrained search too.
    """
    coefficients = estimate.coefficients
    if firth:
        penalised = PenalisedLikelihood(sample)
        peak = penalised.evaluate(coefficients).value
        return ProfileLikelihood(coefficients, peak, partial(penalised.constrained_maximum, coefficients))
    if sample.tie_form == "efron":
        return ProfileLikelihood(coefficients, maximum, partial(efron_constrained_maximum, sample))
    extra_starts = EXTRA_STARTS if has_other_maxima or has_weak_membership(sample) else 0
    starts = [estimate, *starting_points(likelihood_of(sample), extra_starts)]
    return ProfileLikelihood(coefficients, maximum, partial(constrained_maximum, sample, starts))


@dataclass(frozen=True)
class Profiler:
    """The profile likelihood of each of a fit's coefficients. A "root" is a signed root of the likelihood ratio.

    Attributes
    ----------
    encoding, likelihood
    model_se, se : (coefficients,)
        The errors from the information, and those reported. Where a sandwich is the larger, the roots are divided
        by the ratio, as in Rao and Scott's correction, since the likelihood takes the rows to be independent.
    df : (coefficients,)
        The degrees of freedom of those errors, and so of the roots.
    """

    encoding: MixtureEncoding
    likelihood: ProfileLikelihood
    model_se: Array
    se: Array
    df: Array

    @property
    def inflation(self) -> Array:
        """Each coefficient's ratio of reported to model-based error, at least 1. Its roots are divided by this."""
        return np.maximum(self.se / self.model_se, 1.0)

    def _linear(self) -> list[int]:
        """Return the numbers of the coefficients that have a row in the summary."""
        return np.flatnonzero(~self.encoding.is_in_a_curve).tolist()

    def _wald_limits(self, number: int) -> Array:
        estimate = self.encoding.transform[number] @ self.likelihood.coefficients
        return estimate + CRITICAL * self.model_se[number] * np.array([-1.0, 1.0])

    def _departure(self, number: int) -> float:
        """Return how far from 1.96 the size of the root is, at the worse of Wald's limits; infinite if a fit fails."""
        roots = [self.likelihood.root(self.encoding.transform[number], limit) for limit in self._wald_limits(number)]
        return float(np.nan_to_num(np.abs(np.abs(roots) - CRITICAL), nan=np.inf, posinf=np.inf).max())

    def _profile(self, number: int) -> Profile:
        reach = PROFILE_RANGE / self.encoding.column_range[number]
        first_step = min(ROOT_STEP * self.model_se[number], reach / 10)
        curve = root_curve(
            self.likelihood,
            self.encoding.transform[number],
            first_step,
            reach=max(reach, 10 * first_step),
            to_normal=lambda root: float(normal_quantile(root / self.inflation[number], self.df[number])),
        )
        return Profile(keys_of(self.encoding.coefficients[number]), curve.values.tolist(), curve.roots.tolist())

    def with_penalty(self) -> Profiled:
        """Profile each of Firth's estimates."""
        wanted = [number for number in self._linear() if self._departure(number) > MAX_DEPARTURE_WITH_PENALTY]
        return Profiled(profiles=tuple(self._profile(number) for number in wanted), inflation=tuple(self.inflation))

    def with_weak_membership(self) -> Profiled:
        """Profile each subgroup-specific coefficient whose Wald interval is inaccurate, and warn of any such."""
        sample = self.encoding.stacked
        needs_whole_profile = sample.informative_events < MIN_EVENTS_FOR_LOCAL_CHECK * sample.is_subgroup_specific.sum()
        profiles = []
        failing = []
        largest = 0.0
        for number in self._linear():
            coefficient = self.encoding.coefficients[number]
            if coefficient.subgroup is None:
                continue
            departure = max(self._departure(number), self._departure_at_zero(number))
            if departure > MAX_DEPARTURE or needs_whole_profile:
                profile = self._profile(number)
                departure = max(departure, self._departure_further_out(number, profile))
            if departure > MAX_DEPARTURE:
                profiles.append(profile)
                failing.append(coefficient)
            largest = max(largest, departure)
        return Profiled(tuple(profiles), (membership_check(sample, failing, largest),), tuple(self.inflation))

    def _departure_at_zero(self, number: int) -> float:
        """Return by how much a significant Wald statistic (capped at `MAX_ROOT`) exceeds the signed root at zero."""
        wald = abs(self._wald_limits(number).mean()) / self.model_se[number]
        if wald < CRITICAL:
            return 0.0
        root = self.likelihood.root(self.encoding.transform[number], 0.0)
        return float(np.nan_to_num(min(wald, MAX_ROOT) - abs(root)))

    def _departure_further_out(self, number: int, profile: Profile) -> float:
        """Return how far under 1.96 the size of the root falls anywhere outside Wald's interval."""
        estimate = self._wald_limits(number).mean()
        is_outside = np.abs(np.array(profile.values) - estimate) > CRITICAL * max(
            self.se[number], self.model_se[number]
        )
        return float(CRITICAL - np.abs(profile.roots)[is_outside].min(initial=CRITICAL))


def membership_check(sample: Sample, failing: list[Coefficient], departure: float) -> Check:
    """Warn of the coefficients whose Wald intervals are `failing`. The `departure` is 0 where none was sought."""
    warning = None
    if failing:
        warning = BiasWarning(
            "The membership probabilities say little about the subgroups: they are worth about"
            f" {sample.informative_events:.0f} events among people whose subgroups are known. The likelihood of"
            f" {listing([coefficient.label for coefficient in failing])} is far from quadratic, so summary() and"
            " test() use its profile. Its standard error and the intervals of predictions are unreliable: use sample()"
            " for those."
        )
    measure = "difference between the signed root of the likelihood ratio and Wald's z"
    return Check("weak membership", measure, departure, MAX_DEPARTURE, warning)
