"""Derivatives of a batch's complete-data log-likelihood, given u: the score at each node, and the mean information.

They are taken in theta, in u, and in the exposure of each place of the hazard, through which the baseline acts.
A "place" is one term of the likelihood: a visit, or one cause at one point in time.

Each place has a linear predictor eta, in which its log-likelihood has the score s and the weight w. The gradient of eta
in (theta, u) is linear in (1, u): it is G'(1, u), for a matrix G. So the information is

    sum over places of  G' E[w (1, u)(1, u)'] G  -  E[s times the second derivatives of eta],

and the nodes enter only through those few moments.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.effects import Nodes, with_ones
from frequentist.joint.parameters import Layout, Parameters, within
from frequentist.joint.predictors import VisitPredictors, by_cause


@dataclass(frozen=True)
class Complete:
    """The complete-data derivatives.

    Attributes
    ----------
    scores : (subjects, theta + places, nodes)
        In theta, and then in each exposure.
    effect_scores : (subjects, effects, nodes)
        In u.
    corner : (theta, theta)
        The information about theta, added up over the subjects with their signs.
    border : (subjects, places, theta)
        That between the exposures and theta. There is none among the exposures.
    with_effects : (subjects, effects, theta + places)
    of_effects : (subjects, effects, effects)
    """

    scores: Array
    effect_scores: Array
    corner: Array
    border: Array
    with_effects: Array
    of_effects: Array


def complete_derivatives(
    layout: Layout, parameters: Parameters, nodes: Nodes, sign: Array, *, is_exact: bool
) -> Complete:
    """Differentiate each part. Unless `is_exact`, eta's second derivatives are left out, as in Gauss-Newton."""
    sums = _Sums(layout, parameters, nodes, sign, is_exact)
    for visits, eta in zip(nodes.batch.visits, nodes.etas):
        sums.add_marker(visits, eta)
    return sums.with_hazard()


def timing_scores(layout: Layout, parameters: Parameters, nodes: Nodes) -> tuple[Array, Array]:
    """Return how far the scores fall when an event comes later in its interval, by one standard deviation of U.

    They are linear in U (see `last_interval`), so the product of this with itself is their variance given u. The
    shapes are those of `Complete.scores` and `Complete.effect_scores`.
    """
    hazard = nodes.batch.hazard
    assert hazard.is_last_interval is not None
    relative_hazard = hazard.relative_hazard(nodes.etas[-1])
    _, variance = hazard.share_moments(relative_hazard)
    sums = _Sums(layout, parameters, nodes, sign=np.ones(len(nodes.u)), is_exact=False)
    sums.scores[:, layout.size :] = hazard.is_last_interval * np.sqrt(variance) * relative_hazard
    sums.add_hazard_scores(hazard.exposure * sums.scores[:, layout.size :])
    in_u = sums.chain_b_scores()
    return sums.scores, in_u


class _Sums:
    """The derivatives as they are added up, part by part."""

    def __init__(self, layout: Layout, parameters: Parameters, nodes: Nodes, sign: Array, is_exact: bool) -> None:
        self.layout = layout
        self.parameters = parameters
        self.nodes = nodes
        self.sign = sign
        self.is_exact = is_exact
        n_subjects, n_effects, n_nodes = nodes.u.shape
        n_places = nodes.batch.hazard.loadings.shape[1]
        self.scores = np.zeros((n_subjects, layout.size + n_places, n_nodes))
        # The score in b = L u, from which those in L and in u follow.
        self.b_scores = np.zeros(nodes.u.shape)
        self.corner = np.zeros((layout.size, layout.size))
        # The rows of u in the information about (theta, u).
        self.effect_rows = np.zeros((n_subjects, n_effects, layout.size + n_effects))
        self.root_places = np.arange(layout.root.start, layout.root.stop)

    @cached_property
    def _weighted(self) -> Array:
        """(1, u) times the nodes' weights: (subjects, nodes, 1 + effects)."""
        return (with_ones(self.nodes.u) * self.nodes.weights[:, None]).swapaxes(1, 2)

    @cached_property
    def _weighted_pairs(self) -> Array:
        """The lower triangle of (1, u)(1, u)', times the weights: (subjects, nodes, pairs)."""
        rows, columns = np.tril_indices(1 + self.layout.n_effects)
        return (with_ones(self.nodes.u)[:, rows] * self._weighted.swapaxes(1, 2)[:, columns]).swapaxes(1, 2)

    def _second_moments(self, values: Array) -> Array:
        """Return E[values (1, u)(1, u)'], from (subjects, places, nodes)."""
        size = 1 + self.layout.n_effects
        rows, columns = np.tril_indices(size)
        pair = np.zeros((size, size), int)
        pair[rows, columns] = pair[columns, rows] = np.arange(len(rows))
        return (values @ self._weighted_pairs)[:, :, pair]

    def _gradients(self, random: Array) -> Array:
        """Return G (subjects, places, 1 + effects, theta + effects), so far as eta holds ``random @ L @ u``."""
        layout = self.layout
        rows, columns = layout.root_entries
        gradients = np.zeros((*random.shape[:2], 1 + layout.n_effects, layout.size + layout.n_effects))
        gradients[:, :, 1 + columns, self.root_places] = random[:, :, rows]
        gradients[:, :, 0, layout.size :] = random @ self.parameters.root
        return gradients

    def _add_information(self, gradients: Array, weighted_gradients: Array) -> None:
        """Add G' M G, given G and M G."""
        size = self.layout.size
        signed = (gradients * self.sign[:, None, None, None]).reshape(-1, gradients.shape[-1])
        self.corner += (signed.T @ weighted_gradients.reshape(signed.shape))[:size, :size]
        self.effect_rows += gradients[:, :, 0, size:].swapaxes(1, 2) @ weighted_gradients[:, :, 0]

    def _add_crosses(self, places: Array, crosses: Array) -> None:
        """Add the information (subjects, places, theta + effects) between these `places` of theta and the others."""
        size = self.layout.size
        total = np.tensordot(self.sign, crosses[..., :size], 1)
        self.corner[places] += total
        self.corner[:, places] += total.T
        self.effect_rows[:, :, places] += crosses[..., size:].swapaxes(1, 2)

    def add_marker(self, visits: VisitPredictors, eta: Array) -> None:
        """Add one marker's visits."""
        layout = self.layout
        spans = visits.spans
        in_eta = visits.derivatives(eta)
        self.scores[:, spans.beta] += visits.fixed.swapaxes(1, 2) @ in_eta.score
        self.b_scores[:, spans.effects] += visits.random.swapaxes(1, 2) @ in_eta.score

        random = np.zeros((*eta.shape[:2], layout.n_effects))
        random[:, :, spans.effects] = visits.random
        gradients = self._gradients(random)
        gradients[:, :, 0, spans.beta] = visits.fixed
        self._add_information(gradients, self._second_moments(in_eta.weight) @ gradients)
        if len(visits.phi):
            self._add_ancillary(visits, eta, gradients)

    def _add_ancillary(self, visits: VisitPredictors, eta: Array, gradients: Array) -> None:
        own = within(self.layout.phi, visits.spans.phi)
        weights = (visits.is_real * self.sign[:, None])[..., None] * self.nodes.weights[:, None]
        in_phi = visits.family.phi_derivatives(visits.values, eta, visits.phi, weights)
        self.scores[:, own] = np.stack([visits.add_up(score) for score in in_phi.scores], axis=1)
        self.corner[own, own] += in_phi.information

        # Padding has no gradient, and so adds nothing here.
        moments = np.stack([cross @ self._weighted for cross in in_phi.crosses], axis=1)
        n_subjects, n_phi, n_visits, n_moments = moments.shape
        flat_moments = moments.reshape(n_subjects, n_phi, n_visits * n_moments)
        flat_gradients = gradients.reshape(n_subjects, n_visits * n_moments, gradients.shape[-1])
        self._add_crosses(np.arange(own.start, own.stop), flat_moments @ flat_gradients)

    def with_hazard(self) -> Complete:
        """Add the hazard, which is the last part, and return the whole."""
        layout = self.layout
        hazard = self.nodes.batch.hazard
        relative_hazard = hazard.relative_hazard(self.nodes.etas[-1])
        if hazard.is_last_interval is not None:
            mean_share, _ = hazard.share_moments(relative_hazard)
            relative_hazard *= np.where(hazard.is_last_interval, mean_share, 1.0)
        np.negative(relative_hazard, out=self.scores[:, layout.size :])
        score = hazard.events - hazard.exposure * relative_hazard

        gradients = self.add_hazard_scores(score)
        # The weight is the exposure times exp(g), so these are also the derivatives in the exposure.
        per_exposure = self._second_moments(relative_hazard) @ gradients
        self._add_information(gradients, hazard.exposure[..., None] * per_exposure)
        if self.is_exact:
            self._add_alpha_second_derivatives(score @ self._weighted)

        through_b = self.chain_b_scores()
        if self.is_exact:
            rows, columns = layout.root_entries
            # The second derivative of b_j in L_jk and u_k is 1.
            self.effect_rows[:, columns, self.root_places] -= self.nodes.mean(self.b_scores)[:, rows]

        size = layout.size
        of_exposure = per_exposure[:, :, 0]
        return Complete(
            scores=self.scores,
            effect_scores=through_b - self.nodes.u,
            corner=self.corner,
            border=of_exposure[..., :size],
            with_effects=np.concatenate([self.effect_rows[..., :size], of_exposure[..., size:].swapaxes(1, 2)], axis=2),
            of_effects=self.effect_rows[..., size:] + np.eye(layout.n_effects),
        )

    def chain_b_scores(self) -> Array:
        """Set the scores in L from those in b, and return those in u."""
        rows, columns = self.layout.root_entries
        self.scores[:, self.layout.root] = self.b_scores[:, rows] * self.nodes.u[:, columns]
        return self.parameters.root.T @ self.b_scores

    def add_hazard_scores(self, score: Array) -> Array:
        """Add the hazard's scores, from those in g (subjects, places, nodes), and return its G."""
        layout = self.layout
        hazard = self.nodes.batch.hazard
        n_subjects, n_places, n_nodes = score.shape
        alpha = self.parameters.alpha
        fixed = by_cause(alpha, hazard.fixed).reshape(n_subjects, n_places, layout.beta.stop)
        random = by_cause(alpha, hazard.random).reshape(n_subjects, n_places, layout.n_effects)
        self.scores[:, layout.beta] += fixed.swapaxes(1, 2) @ score
        self.b_scores += random.swapaxes(1, 2) @ score
        gradients = self._gradients(random)
        gradients[:, :, 0, layout.beta] = fixed

        _, n_points, n_associations, n_moments = hazard.associations.shape
        flat_associations = hazard.associations.reshape(n_subjects, n_points, n_associations * n_moments)
        extended = with_ones(self.nodes.u)
        for cause, (of_gamma, of_alpha) in enumerate(zip(layout.places(layout.gamma), layout.places(layout.alpha))):
            own = slice(cause, None, layout.n_causes)
            self.scores[:, of_gamma] = hazard.covariates.swapaxes(1, 2) @ score[:, own]
            by_moment = flat_associations.swapaxes(1, 2) @ score[:, own]
            by_moment = by_moment.reshape(n_subjects, n_associations, n_moments, n_nodes)
            self.scores[:, of_alpha] = np.einsum("nakq,nkq->naq", by_moment, extended)
            gradients[:, own, 0, of_gamma] = hazard.covariates
            gradients[:, own, :, of_alpha] = hazard.associations.swapaxes(2, 3)
        return gradients

    def _add_alpha_second_derivatives(self, score_moments: Array) -> None:
        """Add the terms from g's being a product of alpha with beta, L and u. The argument is E[s (1, u)]."""
        layout = self.layout
        hazard = self.nodes.batch.hazard
        rows, columns = layout.root_entries
        for cause, of_alpha in enumerate(layout.places(layout.alpha)):
            moments = score_moments[:, cause :: layout.n_causes]
            with_random = np.einsum("npk,npaj->najk", moments, hazard.random)
            second_derivatives = np.zeros((len(moments), len(of_alpha), layout.size + layout.n_effects))
            second_derivatives[..., layout.beta] = np.einsum("np,npaj->naj", moments[..., 0], hazard.fixed)
            second_derivatives[..., layout.root] = with_random[:, :, rows, 1 + columns]
            second_derivatives[..., layout.size :] = with_random[..., 0] @ self.parameters.root
            self._add_crosses(of_alpha, -second_derivatives)
