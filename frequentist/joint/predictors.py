"""Some subjects' visits and points, as arrays that are padded to one length, each a linear function of u.

Sums within subjects are then products of small matrices, which is several times as fast as adding up ragged rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.cohort import Cohort
from frequentist.joint.families import LARGEST_LOG_RATE, NUMPY, Derivatives, Family
from frequentist.joint.last_interval import Shares
from frequentist.joint.parameters import MarkerSpans, Parameters
from frequentist.joint.points import Points
from frequentist.joint.visits import Visits

# A batch has about this many subjects x places x nodes, so that its work arrays stay near the cache.
BATCH_SIZE = 150_000
# The fixed cost of a batch, as an equivalent number of nodes.
OVERHEAD_NODES = 20


@dataclass(frozen=True, kw_only=True)
class Predictors(ABC):
    """One part of some subjects' likelihood. A "place" is a visit, or one cause at one point.

    Attributes
    ----------
    loadings : (subjects, places, 1 + effects)
        Each linear predictor is its loadings times (1, u).
    """

    loadings: Array

    @abstractmethod
    def log_likelihood(self, eta: Array) -> Array:
        """From the predictors (subjects, places, nodes), return (subjects, nodes)."""

    @abstractmethod
    def derivatives(self, eta: Array) -> Derivatives:
        """Differentiate each place's log-likelihood in its predictor. Padding gives zeros."""


@dataclass(frozen=True, kw_only=True)
class VisitPredictors(Predictors):
    """One marker's visits.

    Attributes
    ----------
    is_real : (subjects, visits)
        1, or 0 for padding.
    values, trials : (subjects, visits, 1)
    fixed, random : (subjects, visits, the marker's fixed or effects)
    """

    family: Family
    phi: Array
    spans: MarkerSpans
    is_real: Array
    values: Array
    trials: Array
    fixed: Array
    random: Array

    @classmethod
    def of(cls, visits: Visits, spans: MarkerSpans, parameters: Parameters, subjects: Array) -> "VisitPredictors":
        """Gather these subjects' visits."""
        index, is_real = _padded(visits.subject, subjects)
        fixed = visits.fixed[index] * is_real[..., None]
        random = visits.random[index] * is_real[..., None]
        at_zero = fixed @ parameters.beta[spans.beta]
        if visits.offset is not None:
            at_zero += visits.offset[index]
        return cls(
            loadings=np.concatenate([at_zero[..., None], random @ parameters.root[spans.effects]], axis=-1),
            family=visits.family,
            phi=parameters.phi[spans.phi],
            spans=spans,
            is_real=is_real,
            values=visits.values[index][..., None],
            trials=visits.trials[index][..., None],
            fixed=fixed,
            random=random,
        )

    def add_up(self, by_visit: Array) -> Array:
        """From (subjects, visits, nodes) to (subjects, nodes), without the padding."""
        return (self.is_real[:, None] @ by_visit)[:, 0]

    def log_likelihood(self, eta: Array) -> Array:
        return self.add_up(self.family.log_density(NUMPY, self.values, self.trials, eta, self.phi))

    def derivatives(self, eta: Array) -> Derivatives:
        found = self.family.eta_derivatives(self.values, self.trials, eta, self.phi)
        is_real = self.is_real[..., None]
        return Derivatives(found.score * is_real, found.weight * is_real)


@dataclass(frozen=True, kw_only=True)
class HazardPredictors(Predictors):
    """The log hazards g, whose places are by point and then by cause.

    Attributes
    ----------
    index, is_real : (subjects, points)
    events, exposure : (subjects, places, 1)
    covariates : (subjects, points, covariates)
    fixed, random : (subjects, points, associations, fixed or effects)
        X and Z, in all of beta and of b.
    associations : (subjects, points, associations, 1 + effects)
        The loadings of each f.
    is_last_interval : (subjects, places, 1) or None
        If events lie in intervals, 1 at the places of the point that stands for a subject's last.
    shares : each (subjects, 1, 1), or None
        Those of that interval.
    """

    index: Array
    is_real: Array
    events: Array
    exposure: Array
    covariates: Array
    fixed: Array
    random: Array
    associations: Array
    is_last_interval: Array | None
    shares: Shares | None
    n_causes: int

    @classmethod
    def of(
        cls, cohort: Cohort, points: Points, exposure: Array, parameters: Parameters, subjects: Array
    ) -> "HazardPredictors":
        """Gather these subjects' points. `exposure` is (points, causes)."""
        index, is_real = _padded(points.subject, subjects)
        n_effects = len(parameters.root)
        shape = (*index.shape, len(points.associations))
        constant = np.zeros(shape)
        fixed = np.zeros((*shape, len(parameters.beta)))
        random = np.zeros((*shape, n_effects))
        for number, design in enumerate(points.associations):
            spans = cohort.layout.markers[design.marker]
            own = design.take(index)
            constant[:, :, number] = own.constant
            fixed[:, :, number, spans.beta] = own.fixed
            random[:, :, number, spans.effects] = own.random

        at_zero = constant + np.tensordot(fixed, parameters.beta, 1)
        associations = np.concatenate([at_zero[..., None], np.tensordot(random, parameters.root, 1)], axis=-1)
        rows = points.row[index]
        covariates = cohort.covariates[rows] if points.covariates is None else points.covariates[index]
        loadings = by_cause(parameters.alpha, associations)
        loadings[..., 0] += covariates @ parameters.gamma.T + cohort.offset[rows][..., None]

        places = (len(subjects), index.shape[1] * cohort.n_causes)
        is_last_interval = shares = None
        if points.shares is not None:
            survived, failing = points.shares.survived[index] * is_real, points.shares.failing[index] * is_real
            is_last_interval = np.repeat(survived + failing > 0, cohort.n_causes, axis=1)[..., None].astype(float)
            shares = Shares(survived.sum(axis=1)[:, None, None], failing.sum(axis=1)[:, None, None])
        return cls(
            loadings=(loadings * is_real[..., None, None]).reshape(*places, 1 + n_effects),
            index=index,
            is_real=is_real,
            events=(points.events[index] * is_real[..., None]).reshape(*places, 1),
            exposure=(exposure[index] * is_real[..., None]).reshape(*places, 1),
            covariates=covariates,
            fixed=fixed,
            random=random,
            associations=associations,
            is_last_interval=is_last_interval,
            shares=shares,
            n_causes=cohort.n_causes,
        )

    def relative_hazard(self, eta: Array) -> Array:
        """Return exp(g)."""
        capped = np.minimum(eta, LARGEST_LOG_RATE)
        return np.exp(capped, out=capped)

    def last_hazard(self, relative_hazard: Array) -> Array:
        """Return S of `last_interval`, as (subjects, 1, nodes). It is 0 for a subject who has no such interval."""
        assert self.is_last_interval is not None
        return (self.exposure * self.is_last_interval).swapaxes(1, 2) @ relative_hazard

    def share_moments(self, relative_hazard: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of the share of that interval at risk, each (subjects, 1, nodes)."""
        assert self.shares is not None
        return self.shares.moments(self.last_hazard(relative_hazard))

    def log_likelihood(self, eta: Array) -> Array:
        relative_hazard = self.relative_hazard(eta)
        of_events = self.events.swapaxes(1, 2) @ eta
        survived = self.exposure
        if self.is_last_interval is not None and self.shares is not None:
            of_events += self.shares.log_chance(self.last_hazard(relative_hazard))
            survived = self.exposure * (1 - self.is_last_interval)
        cumulative = survived.swapaxes(1, 2) @ relative_hazard
        # Negative interpolation weights can make a huge hazard negative. Take its size, as clipping would give zero.
        return (of_events - np.abs(cumulative))[:, 0]

    def derivatives(self, eta: Array) -> Derivatives:
        relative_hazard = self.relative_hazard(eta)
        expected = self.exposure * relative_hazard
        if self.is_last_interval is None:
            return Derivatives(self.events - expected, expected)
        total = self.last_hazard(relative_hazard)
        mean, variance = self.share_moments(relative_hazard)
        # The weight is exact for one cause. It serves only to find a mode, and to shape a rule.
        weight = expected * np.where(self.is_last_interval, np.maximum(mean - variance * total, 0.0), 1.0)
        return Derivatives(self.events - expected * np.where(self.is_last_interval, mean, 1.0), weight)


def by_cause(alpha: Array, by_association: Array) -> Array:
    """Weight (subjects, points, associations, columns) by alpha, giving (subjects, points, causes, columns)."""
    return np.tensordot(by_association, alpha, axes=(2, 1)).swapaxes(2, 3).copy()


def _padded(owner: Array, subjects: Array) -> tuple[Array, Array]:
    """Return each subject's rows among those of a sorted `owner`, as (subjects, most rows), and which are real."""
    first = np.searchsorted(owner, subjects)
    counts = np.searchsorted(owner, subjects, side="right") - first
    place = np.arange(counts.max(initial=0))
    is_real = place < counts[:, None]
    return np.where(is_real, first[:, None] + place, 0), is_real.astype(float)


@dataclass(frozen=True)
class Batch:
    """All the parts of the likelihood of these `subjects`, given their effects."""

    subjects: Array
    visits: list[VisitPredictors]
    hazard: HazardPredictors

    @classmethod
    def of(cls, cohort: Cohort, points: Points, exposure: Array, parameters: Parameters, subjects: Array) -> "Batch":
        """Gather these subjects. `exposure` is (points, causes)."""
        markers = zip(cohort.markers, cohort.layout.markers)
        visits = [VisitPredictors.of(own, spans, parameters, subjects) for own, spans in markers]
        return cls(subjects, visits, HazardPredictors.of(cohort, points, exposure, parameters, subjects))

    @property
    def parts(self) -> list[Predictors]:
        """Each marker's visits, and then the hazard."""
        return [*self.visits, self.hazard]


def similar_subjects(cohort: Cohort, points: Points, n_nodes: int) -> Iterator[Array]:
    """Cut the subjects into batches of bounded size. Each has few strata, and needs little padding."""
    n_subjects = cohort.n_subjects
    n_visits = np.sum([np.bincount(visits.subject, minlength=n_subjects) for visits in cohort.markers], axis=0)
    n_places = np.bincount(points.subject, minlength=n_subjects) * cohort.n_causes
    order = np.lexsort([n_visits, n_places, cohort.stratum[cohort.first_rows]])

    start = 0
    room = BATCH_SIZE // (n_nodes + OVERHEAD_NODES)
    while start < n_subjects:
        next_up = order[start : start + room + 1]
        width = 1 + np.maximum.accumulate(n_visits[next_up]) + np.maximum.accumulate(n_places[next_up])
        size = max(1, int(np.count_nonzero(width * np.arange(1, len(width) + 1) <= room)))
        yield next_up[:size]
        start += size
