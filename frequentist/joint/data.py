"""The joint model's data and parameters, and sums over risk sets."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from frequentist.arrays import Array, group_sum, ragged_range, summation_matrix
from frequentist.joint.effects import Subjects
from frequentist.joint.families import Family
from frequentist.joint.time_basis import time_basis
from frequentist.numerics.covariance import from_triangle, to_triangle


@dataclass(frozen=True)
class Cohort:
    """Visits and follow-up intervals, each sorted by subject (and intervals then by time).

    Random term a enters subject i's hazard at time t as ``factors[i, a] * shapes(t)[a]`` if `associated[a]`.
    `final_design` holds those values at the end of each subject's follow-up.
    """

    family: Family
    subject: Array
    outcome: Array
    trials: Array
    fixed: Array
    random: Array
    row_subject: Array
    start: Array
    stop: Array
    event: Array
    covariates: Array
    stratum: Array
    factors: Array
    shapes: Callable[[Array], Array]
    associated: Array
    final_design: Array

    @property
    def n_subjects(self) -> int:
        """Return the number of subjects."""
        return len(self.factors)

    def take(self, subjects: Array) -> "Cohort":
        """Return these subjects, renumbered; one drawn twice counts as two."""

        def rows(owner: Array) -> tuple[Array, Array]:
            first = np.searchsorted(owner, subjects)
            counts = np.searchsorted(owner, subjects, side="right") - first
            return ragged_range(first, counts), np.repeat(np.arange(len(subjects)), counts)

        (visits, subject), (intervals, row_subject) = rows(self.subject), rows(self.row_subject)
        changes = {name: getattr(self, name)[visits] for name in ("outcome", "trials", "fixed", "random")}
        changes |= {
            name: getattr(self, name)[intervals] for name in ("start", "stop", "event", "covariates", "stratum")
        }
        changes |= {name: getattr(self, name)[subjects] for name in ("factors", "final_design")}
        return replace(self, subject=subject, row_subject=row_subject, **changes)

    def given(self, parameters: "Parameters", exposure: Array, node_shapes: Array) -> Subjects:
        """Return the model for the effects alone; `node_shapes` are the shapes at the exposure's time nodes."""
        psi = np.zeros(len(self.associated))
        psi[self.associated] = parameters.psi
        return Subjects(
            self.family,
            self.subject,
            self.outcome,
            self.trials,
            self.fixed @ parameters.beta,
            self.random,
            parameters.dispersion,
            exposure,
            (self.factors * psi)[:, None] * node_shapes,
            self.event_design * psi,
            parameters.covariance,
        )

    @cached_property
    def event_design(self) -> Array:
        """Return each subject's random terms at their event, or zeros if they had none."""
        return self.final_design * np.bincount(self.row_subject, self.event, self.n_subjects)[:, None]


@dataclass(frozen=True)
class Parameters:
    """All but the baseline hazard. As a vector: beta, gamma, psi, the covariance's triangle, then any dispersion."""

    beta: Array
    gamma: Array
    psi: Array
    covariance: Array
    dispersion: float

    def vector(self, has_dispersion: bool) -> Array:
        """Return the parameters as one vector."""
        extra = [self.dispersion] * has_dispersion
        return np.concatenate([self.beta, self.gamma, self.psi, to_triangle(self.covariance), extra])

    def slices(self) -> list[slice]:
        """Return where each field lies in the vector."""
        q = len(self.covariance)
        ends = np.cumsum([0, len(self.beta), len(self.gamma), len(self.psi), q * (q + 1) // 2, 1]).tolist()
        return [slice(a, b) for a, b in itertools.pairwise(ends)]

    def like(self, vector: Array) -> "Parameters":
        """Return parameters of the same shape with these values."""
        beta, gamma, psi, triangle, extra = (vector[part] for part in self.slices())
        return Parameters(beta, gamma, psi, from_triangle(triangle), float(extra[0]) if len(extra) else 1.0)


class RiskSets:
    """The baseline hazard's jumps, ordered by stratum and time, and which of them each interval is at risk for."""

    def __init__(self, cohort: Cohort) -> None:
        distinct = self._distinct = np.unique(cohort.stop[cohort.event])
        keys, self.ties = np.unique(self._key(cohort.stratum, cohort.stop)[cohort.event], return_counts=True)
        self._keys = keys
        self.stratum, self.times = keys // (len(distinct) + 1), distinct[keys % (len(distinct) + 1) - 1]
        # An interval that starts at 0 is at risk for an event at 0.
        self.first = self.passed(cohort.stratum, np.where(cohort.start > 0, cohort.start, -1.0))
        self.last = self.passed(cohort.stratum, cohort.stop)
        basis = time_basis(self.times, lambda times: cohort.shapes(times) * cohort.associated)
        self.weights, self.node_shapes = basis.weights, cohort.shapes(basis.nodes)
        size = len(keys) + 1
        self._edges = (summation_matrix(self.first, size) - summation_matrix(self.last, size)).tocsr()

    def _key(self, stratum: Array, time: Array) -> Array:
        return stratum * (len(self._distinct) + 1) + np.searchsorted(self._distinct, time, side="right")

    def passed(self, stratum: Array, time: Array) -> Array:
        """Count the jumps in earlier strata, and in this one up to and at `time`."""
        return np.searchsorted(self._keys, self._key(stratum, time), side="right")

    def accumulate(self, jumps: Array) -> Array:
        """Return each interval's cumulative baseline hazard, shared out over the time nodes.

        `jumps` may have trailing axes, which are kept.
        """
        shared = self.weights.reshape(*self.weights.shape, *[1] * (jumps.ndim - 1)) * jumps[:, None]
        running = np.concatenate([np.zeros((1, *shared.shape[1:])), np.cumsum(shared, axis=0)])
        return running[self.last] - running[self.first]

    def at_risk(self, values: Array) -> Array:
        """Return, at each jump, the sum over intervals at risk of `values` (intervals by time nodes by anything).

        This is the transpose of `accumulate`. It sums from the end, where the risk sets are small.
        """
        edges = (self._edges @ values.reshape(len(values), values[0].size)).reshape(
            len(self.ties) + 1, *values.shape[1:]
        )
        return -np.einsum("km,km...->k...", self.weights, np.cumsum(edges[:0:-1], axis=0)[::-1])


def subject_exposure(cohort: Cohort, gamma: Array, cumulative: Array) -> Array:
    """Return each subject's cumulative hazard at zero random effects, by time node."""
    return group_sum(cumulative * np.exp(cohort.covariates @ gamma)[:, None], cohort.row_subject, cohort.n_subjects)


@dataclass(frozen=True)
class JointFit:
    """Estimates, the baseline hazard's jumps, and each subject's modal effects."""

    parameters: Parameters
    jumps: Array
    modes: Array
    converged: bool
    iterations: int
