"""The conditional distribution of subjects' effects given their data: its mode, and adaptive quadrature about it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frequentist.arrays import Array, log_sum_exp
from frequentist.joint.cohort import Cohort
from frequentist.joint.parameters import Parameters
from frequentist.joint.points import Points
from frequentist.joint.predictors import Batch, HazardPredictors, similar_subjects
from frequentist.joint.rules import Rule, rotation_numbers

MAX_STEPS = 60
MAX_HALVINGS = 25
# The search ends with a step whose squared length, in standard deviations, is under this.
MODE_TOLERANCE = 1e-6
# No step moves an effect by more than this many of its prior standard deviations.
LONGEST_STEP = 3.0
# A fall in the log density by less than this is rounding.
ROUNDING = 1e-9


def with_ones(u: Array) -> Array:
    """From (subjects, effects, nodes) to (subjects, 1 + effects, nodes)."""
    return np.concatenate([np.ones_like(u[:, :1]), u], axis=1)


def _log_joint(batch: Batch, etas: list[Array], u: Array) -> Array:
    """Return log p(data | u) - u'u / 2, as (subjects, nodes)."""
    total = -np.einsum("nkq,nkq->nq", u, u) / 2
    for part, eta in zip(batch.parts, etas):
        total += part.log_likelihood(eta)
    return total


def _predictors_at(batch: Batch, u: Array) -> list[Array]:
    extended = with_ones(u)
    return [part.loadings @ extended for part in batch.parts]


def _slope_and_curvature(batch: Batch, etas: list[Array], u: Array) -> tuple[Array, Array]:
    """Return the gradient of the log joint density at one node, and minus its Hessian, made positive definite."""
    gradient = -u
    curvature = np.tile(np.eye(u.shape[1]), (len(u), 1, 1))
    for part, eta in zip(batch.parts, etas):
        found = part.derivatives(eta)
        loadings = part.loadings[:, :, 1:]
        # A t outlier's negative weight is set to zero. A hazard point's comes only from interpolation, and is kept.
        weight = found.weight if isinstance(part, HazardPredictors) else np.maximum(found.weight, 0.0)
        gradient = gradient + loadings.swapaxes(1, 2) @ found.score
        curvature += loadings.swapaxes(1, 2) @ (weight * loadings)
    return gradient, curvature


@dataclass(frozen=True)
class Laplace:
    """Each subject's mode of u, (subjects, effects); and a square root of the Laplace approximation's covariance."""

    modes: Array
    roots: Array

    @classmethod
    def of(cls, batch: Batch, start: Array) -> "Laplace":
        """Find the modes by Newton's method, halving each subject's step until the density does not decrease."""
        u = start[..., None]
        etas = _predictors_at(batch, u)
        value = _log_joint(batch, etas, u)
        for _ in range(MAX_STEPS):
            gradient, curvature = _slope_and_curvature(batch, etas, u)
            step = np.linalg.solve(curvature, gradient)
            decrement = (gradient * step).sum(axis=1, keepdims=True)
            if not np.abs(decrement).max() > MODE_TOLERANCE:
                u = u + step
                break
            # Where interpolation has made the curvature negative, Newton's step points downhill.
            step *= np.sign(decrement) / np.maximum(np.abs(step).max(axis=1, keepdims=True) / LONGEST_STEP, 1.0)
            for _ in range(MAX_HALVINGS):
                etas = _predictors_at(batch, u + step)
                reached = _log_joint(batch, etas, u + step)
                has_fallen = ~(reached >= value - ROUNDING)
                if not (has_fallen & np.isfinite(value)).any():
                    break
                step[has_fallen[:, 0]] /= 2
            u = u + step
            value = reached
        return cls(u[..., 0], _inverse_root(curvature))


def _inverse_root(curvature: Array) -> Array:
    """Return the symmetric root of each inverse, which changes smoothly. The prior alone has the curvature 1."""
    values, vectors = np.linalg.eigh(curvature)
    return (vectors / np.sqrt(np.maximum(values, 1.0))[:, None]) @ vectors.swapaxes(1, 2)


@dataclass(frozen=True)
class Nodes:
    """The quadrature of a batch of subjects.

    Attributes
    ----------
    u : (subjects, effects, nodes)
    etas
        For each of the batch's parts, its predictors (subjects, places, nodes).
    log_mass : (subjects, nodes)
        Each node's share of the subject's likelihood, which lacks the baseline at their event.
    """

    batch: Batch
    laplace: Laplace
    u: Array
    etas: list[Array]
    log_mass: Array

    @classmethod
    def of(cls, batch: Batch, laplace: Laplace, rule: Rule, rotation: Array) -> "Nodes":
        """Move the `rule` to each subject's mode. `rotation` is from `rotation_numbers`."""
        roots = laplace.roots if rule.rotations is None else laplace.roots @ rule.rotations[rotation]
        u = laplace.modes[..., None] + roots @ rule.nodes
        etas = _predictors_at(batch, u)
        log_volume = np.linalg.slogdet(laplace.roots)[1]
        return cls(batch, laplace, u, etas, _log_joint(batch, etas, u) + rule.log_weights + log_volume[:, None])

    @cached_property
    def log_likelihood(self) -> Array:
        """(subjects,)."""
        return log_sum_exp(self.log_mass)

    @cached_property
    def weights(self) -> Array:
        """The probability of each node, given the subject's data: (subjects, nodes)."""
        return np.exp(self.log_mass - self.log_likelihood[:, None])

    def mean(self, values: Array) -> Array:
        """Average (subjects, columns, nodes) over the nodes."""
        return (values @ self.weights[..., None])[..., 0]

    def thinned(self, count: int) -> tuple[Array, Array]:
        """Return u and the weights at `count` nodes, by systematic resampling if there are more."""
        if self.u.shape[2] == count:
            return self.u, self.weights
        shares = (np.arange(count) + 0.5) / count
        chosen = np.array([np.searchsorted(np.cumsum(own[:-1]), shares) for own in self.weights])
        return np.take_along_axis(self.u, chosen[:, None], axis=2), np.full(chosen.shape, 1 / count)


def find_modes(cohort: Cohort, points: Points, exposure: Array, parameters: Parameters, start: Array | None) -> Laplace:
    """Return every subject's mode. `exposure` is (points, causes), and `start` is (subjects, effects)."""
    n_effects = cohort.layout.n_effects
    modes = np.zeros((cohort.n_subjects, n_effects)) if start is None else start.copy()
    roots = np.empty((cohort.n_subjects, n_effects, n_effects))
    for subjects in similar_subjects(cohort, points, n_effects):
        found = Laplace.of(Batch.of(cohort, points, exposure, parameters, subjects), modes[subjects])
        modes[subjects] = found.modes
        roots[subjects] = found.roots
    return Laplace(modes, roots)


def quadratures(
    cohort: Cohort, points: Points, exposure: Array, parameters: Parameters, rule: Rule, start: Array | None = None
) -> Iterator[Nodes]:
    """Yield the nodes of one batch of subjects after another. The arguments are those of `find_modes`."""
    laplace = find_modes(cohort, points, exposure, parameters, start)
    rotation = rotation_numbers(cohort) if rule.is_sobol else np.zeros(cohort.n_subjects, int)
    for subjects in similar_subjects(cohort, points, len(rule)):
        batch = Batch.of(cohort, points, exposure, parameters, subjects)
        yield Nodes.of(batch, Laplace(laplace.modes[subjects], laplace.roots[subjects]), rule, rotation[subjects])
