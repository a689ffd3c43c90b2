"""Each subject's random effects given their data: the mode, and adaptive quadrature around it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from frequentist.arrays import Array, group_sum, log_sum_exp, summation_matrix
from frequentist.joint.families import Family
from frequentist.numerics.covariance import invert_each
from frequentist.numerics.quadrature import gauss_hermite, normal_grid, product_rule

# Weights, means and their common sd.
NormalMixture: TypeAlias = tuple[Array, Array, float]


def working_rule(q: int, mixture: bool) -> tuple[Array, Array]:
    """Return a rule good to about 1e-3 a subject. A mixture's bumps need an even grid in the first effect."""
    nodes, weights = gauss_hermite({1: 21, 2: 9, 3: 6, 4: 4}[q], 1)
    rules = [(nodes[:, 0], weights)] * q
    return product_rule([normal_grid(33, 6.0), *rules[1:]] if mixture else rules)


@dataclass(frozen=True)
class Nodes:
    """Quadrature over the effects: `effects` is subjects by nodes by terms, and `weights` sum to one by subject.

    `mean`, `variance` (per visit) and `risk` (per subject and time node) are kept for derivatives.
    """

    effects: Array
    weights: Array
    log_marginal: Array
    eta: Array
    mean: Array
    variance: Array
    risk: Array


@dataclass(frozen=True)
class Subjects:
    """Everything but the effects, held fixed.

    The survival part's log-likelihood is ``event_loading'b - sum_m exposure_m exp(loading_m'b)``, up to terms free
    of b. `loading` is subjects by time nodes by random terms, with the association already multiplied in.
    """

    family: Family
    subject: Array
    outcome: Array
    trials: Array
    offset: Array
    random: Array
    dispersion: float
    exposure: Array
    loading: Array
    event_loading: Array
    covariance: Array

    @cached_property
    def precision(self) -> Array:
        """Return the inverse of the covariance."""
        return np.linalg.inv(self.covariance)

    @cached_property
    def _add_up(self) -> Any:
        return summation_matrix(self.subject, len(self.exposure))

    def _log_joint(self, effects: Array) -> tuple[Array, ...]:
        eta = self.offset[:, None]
        for a in range(effects.shape[2]):
            eta = eta + self.random[:, a, None] * effects[:, :, a][self.subject]
        cumulant, mean, variance = self.family.moments(eta)
        value = self._add_up @ (self.outcome[:, None] * eta - self.trials[:, None] * cumulant) / self.dispersion
        if effects.shape[2] == 1:
            exponent = effects * self.loading.transpose(0, 2, 1)
        else:
            exponent = effects @ self.loading.transpose(0, 2, 1)
        risk = np.exp(np.minimum(exponent, 200.0, out=exponent), out=exponent)
        value -= np.maximum(np.einsum("nqm,nm->nq", risk, self.exposure), 0.0)
        value += np.einsum("nqa,nqa->nq", effects, self.event_loading[:, None] - effects @ self.precision / 2)
        return value, eta, mean, variance, risk

    def visit_curvature(self, variance: Array) -> Array:
        """Return Z'WZ for each subject, given each visit's variance per trial."""
        weighted = self.random * (self.trials * variance / self.dispersion)[:, None]
        return group_sum(weighted[:, :, None] * self.random[:, None], self.subject, len(self.exposure))

    def modes(self, start: Array, tolerance: float = 1e-9) -> tuple[Array, Array]:
        """Return each subject's mode, and the inverse of the curvature there."""
        mode, at = start, self._log_joint(start[:, None])
        for _ in range(100):
            value, _, mean, variance, risk = at
            residual = (self.outcome - self.trials * mean[:, 0]) / self.dispersion
            expected = self.loading * (risk[:, 0] * self.exposure)[:, :, None]
            gradient = self._add_up @ (self.random * residual[:, None]) + self.event_loading
            gradient -= expected.sum(axis=1) + mode @ self.precision
            curvature = self.visit_curvature(variance[:, 0]) + self.precision
            inverse = invert_each(curvature + np.einsum("nma,nmb->nab", expected, self.loading))
            step = np.einsum("nab,nb->na", inverse, gradient)
            if (step * gradient).sum(axis=1).max(initial=0.0) < tolerance:
                return mode + step, inverse
            for _ in range(40):
                at = self._log_joint((mode + step)[:, None])
                worse = ~(at[0] >= value - 1e-9 * (1 + np.abs(value)))[:, 0]
                if not worse.any():
                    break
                step[worse] /= 2
            mode = mode + step
        return mode, inverse

    def integrate(
        self, mode: Array, spread: Array, rule: tuple[Array, Array], shape: NormalMixture | None = None
    ) -> Nodes:
        """Apply a rule for the standard normal, moved to each `mode` and scaled to covariance `spread`.

        `shape` is the law of the first effect over its sd, if that is not normal.
        """
        standard, weights = rule
        root = np.sqrt(spread) if spread.shape[1] == 1 else np.linalg.cholesky(spread)
        effects = mode[:, None] + standard @ root.transpose(0, 2, 1)
        value, eta, mean, variance, risk = self._log_joint(effects)
        value += np.log(weights) + (standard**2).sum(axis=1) / 2
        if shape is not None:
            first = effects[:, :, 0] / np.sqrt(self.covariance[0, 0])
            value += (
                log_sum_exp(np.log(shape[0] / shape[2] + 1e-300) - ((first[..., None] - shape[1]) / shape[2]) ** 2 / 2)
                + first**2 / 2
            )
        total = log_sum_exp(value)
        constant = self._add_up @ self.family.constant(self.outcome, self.trials, self.dispersion)
        jacobian = np.log(np.einsum("naa->na", root)).sum(axis=1) - np.linalg.slogdet(self.covariance)[1] / 2
        return Nodes(effects, np.exp(value - total[:, None]), total + constant + jacobian, eta, mean, variance, risk)
