"""A pilot fit, which sets the sampler's parameterisation and quadrature rules. A poor one costs only speed."""

from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from bayesclust._parallel import one_thread
from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from frequentist.arrays import Array
from frequentist.joint import em
from frequentist.joint.cohort import Cohort
from frequentist.joint.effects import Nodes, quadratures, with_ones
from frequentist.joint.parameters import Layout, Parameters
from frequentist.joint.predictors import Predictors, by_cause
from frequentist.joint.start import starting_estimate

# A predictor with less variance than this, given the data, does not depend on the effects.
LEAST_VARIANCE = 1e-12


@dataclass(frozen=True, kw_only=True)
class Reparameterisation:
    """Each subject's log-likelihood for b, approximated as (g_i - K_i x)' b - b' C_i b / 2.

    Here x is beta and then alpha. With P_i = C_i + Sigma^-1, the effects then have about the mean P_i^-1 (g_i - K_i x)
    and the covariance P_i^-1, and the sampler works on their standardised difference from that mean. This is only a
    change of variables: it is non-centred where a subject's data say little, and centred where they say much.

    Attributes
    ----------
    gradient : (effects, subjects)
        g_i.
    cross_curvature : (x, effects * subjects)
        K_i.
    curvature : (effects, effects, subjects)
        C_i.
    first_precision, first_weights : (subjects,), (effects, subjects)
        With the other effects integrated out at the pilot's Sigma, the log-likelihood for the first is about
        ``h_i b - t_i b^2 / 2``. These are t_i, and the weights of ``g_i - K_i x`` in h_i.
    """

    gradient: Array
    cross_curvature: Array
    curvature: Array
    first_precision: Array
    first_weights: Array

    def linear_term(self, xp: ModuleType, values: Values) -> Tensor:
        """Return g_i - K_i x, as (effects, subjects)."""
        blocks = [values[name].ravel() for name in ("beta", "alpha") if name in values]
        if not blocks:
            return self.gradient
        return self.gradient - (xp.concatenate(blocks) @ self.cross_curvature).reshape(self.gradient.shape)


@dataclass(frozen=True)
class Pilot:
    """Rough `parameters`, each subject's mean `effects` (effects, subjects) and the `reparameterisation`."""

    parameters: Parameters
    effects: Array
    reparameterisation: Reparameterisation

    @classmethod
    def of(cls, cohort: Cohort) -> "Pilot":
        """Take a few of EM's steps. Unlike Newton's, those stop short of a variance of 0 or an infinite coefficient."""
        with one_thread(), np.errstate(all="ignore"):
            likelihood = em.likelihood_of(cohort, "breslow")
            estimate = em.initial_em_steps(likelihood, starting_estimate(likelihood)).at.estimate
            parameters = cohort.layout.unpack(estimate.theta)
            exposure = likelihood.exposure
            exposures = exposure.exposure(exposure.running_totals(estimate.sizes))
            batches = quadratures(
                likelihood.cohort, exposure.points, exposures, parameters, likelihood.rule, estimate.modes
            )
            return cls._from_nodes(cohort, likelihood.cohort.n_subjects, parameters, batches)

    @classmethod
    def _from_nodes(cls, cohort: Cohort, n_all: int, parameters: Parameters, batches: Iterator[Nodes]) -> "Pilot":
        """Replace each score by its regression on its predictor, given the data.

        With s its mean and -W its slope, C_i = Z'WZ and g_i = Z's + C_i E(b_i) + K_i x. For beta, K_i = Z'WX.
        """
        layout = cohort.layout
        n_effects = layout.n_effects
        means = np.zeros((n_all, n_effects))
        scores = np.zeros((n_all, n_effects))
        curvatures = np.zeros((n_all, n_effects, n_effects + layout.beta.stop))
        in_alpha = _AlphaCurvature(layout, parameters, cohort.n_subjects, n_all)
        for nodes in batches:
            in_alpha.add(nodes)
            subjects = nodes.batch.subjects
            means[subjects] = nodes.mean(nodes.u) @ parameters.root.T
            for part, eta, design in zip(nodes.batch.parts, nodes.etas, _designs(nodes, layout, parameters)):
                score, weight = _regression(nodes, part, eta)
                random = design[..., :n_effects].swapaxes(1, 2)
                scores[subjects] += (random @ score[..., None])[..., 0]
                curvatures[subjects] += random @ (weight[..., None] * design)

        # The pseudo-subjects for delayed entry come after the real ones.
        own = slice(cohort.n_subjects)
        curvature, cross_curvature = np.split(curvatures[own], [n_effects], axis=2)
        cross_curvature = np.concatenate([cross_curvature, in_alpha.total()], axis=2)
        x = np.append(parameters.beta, parameters.alpha)
        gradient = scores[own] + np.einsum("nab,nb->na", curvature, means[own]) + cross_curvature @ x
        covariance = parameters.root @ parameters.root.T
        with_first = np.linalg.solve(np.eye(n_effects) + covariance @ curvature, covariance[:, 0])
        reparameterisation = Reparameterisation(
            gradient=np.ascontiguousarray(gradient.T),
            cross_curvature=cross_curvature.T.reshape(len(x), gradient.size),
            curvature=np.ascontiguousarray(curvature.T),
            first_precision=np.maximum(1 / with_first[:, 0] - 1 / covariance[0, 0], 0.0),
            first_weights=np.ascontiguousarray((with_first / with_first[:, :1]).T),
        )
        return cls(parameters, means[own].T, reparameterisation)


class _AlphaCurvature:
    """Adds up K_i for alpha. For one cause and association it is Z'W f - Z_f's, with Z_f the association's own design.

    Gamma and the baseline make up for a change in alpha. So f is taken less its regression on 1 and the covariates.
    """

    def __init__(self, layout: Layout, parameters: Parameters, n_subjects: int, n_all: int) -> None:
        self._alpha = parameters.alpha
        self._n_subjects = n_subjects
        n_causes, n_associations = parameters.alpha.shape
        n_columns = n_associations + 1 + parameters.gamma.shape[1]
        self._by_subject = np.zeros((n_all, n_causes, layout.n_effects, n_columns))
        self._cross_products = np.zeros((n_causes, n_columns - n_associations, n_columns))

    def add(self, nodes: Nodes) -> None:
        """Add a batch of subjects."""
        hazard = nodes.batch.hazard
        subjects = nodes.batch.subjects
        n_causes, n_associations = self._alpha.shape
        shape = (*hazard.is_real.shape, n_causes)
        derivatives = hazard.derivatives(nodes.etas[-1])
        score = nodes.mean(derivatives.score).reshape(shape)
        # (subjects, points, causes, 1 + effects): the mean of W (1, u).
        weighted_nodes = with_ones(nodes.u) * nodes.weights[:, None]
        moments = (derivatives.weight @ weighted_nodes.swapaxes(1, 2)).reshape(*shape, weighted_nodes.shape[1])
        others = np.concatenate([hazard.is_real[..., None], hazard.covariates], axis=2)
        with_f = np.einsum("npck,npak->npca", moments, hazard.associations)
        weighted = np.concatenate([with_f, moments[..., :1] * others[:, :, None]], axis=3)
        found = np.einsum("npck,npcj->nckj", by_cause(self._alpha, hazard.random), weighted)
        found[..., :n_associations] -= np.einsum("npak,npc->ncka", hazard.random, score)
        self._by_subject[subjects] = found
        is_subject = subjects < self._n_subjects
        self._cross_products += np.einsum("npi,npcj->cij", others[is_subject], weighted[is_subject])

    def total(self) -> Array:
        """Return (subjects, effects, causes * associations)."""
        n_associations = self._alpha.shape[1]
        with_f, with_others = np.split(self._cross_products, [n_associations], axis=2)
        of_f, of_others = np.split(self._by_subject[: self._n_subjects], [n_associations], axis=3)
        adjusted = of_f - of_others @ np.linalg.pinv(with_others) @ with_f
        return adjusted.swapaxes(1, 2).reshape(self._n_subjects, adjusted.shape[2], self._alpha.size)


def _designs(nodes: Nodes, layout: Layout, parameters: Parameters) -> Iterator[Array]:
    """Yield each part's (subjects, places, effects + fixed): what its predictors take from all of b, and of beta."""
    for visits in nodes.batch.visits:
        random = np.zeros((*visits.is_real.shape, layout.n_effects))
        fixed = np.zeros((*visits.is_real.shape, layout.beta.stop))
        random[..., visits.spans.effects] = visits.random
        fixed[..., visits.spans.beta] = visits.fixed
        yield np.concatenate([random, fixed], axis=2)
    hazard = nodes.batch.hazard
    design = by_cause(parameters.alpha, np.concatenate([hazard.random, hazard.fixed], axis=3))
    yield design.reshape(*hazard.loadings.shape[:2], design.shape[3])


def _regression(nodes: Nodes, part: Predictors, eta: Array) -> tuple[Array, Array]:
    """Return each place's mean score given the data, and minus the slope of its regression on the predictor.

    That slope reproduces the effects' covariance, where the curvature at the mode would miss a long tail. It is kept
    from being negative, so that C_i is a precision.
    """
    score = np.broadcast_to(part.derivatives(eta).score, eta.shape)
    centred = eta - nodes.mean(eta)[..., None]
    slope = nodes.mean(score * centred) / (nodes.mean(centred**2) + LEAST_VARIANCE)
    return nodes.mean(score), np.maximum(-slope, 0.0)
