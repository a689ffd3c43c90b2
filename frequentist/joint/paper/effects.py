"""Each subject's random effects given their data: the mode, and adaptive quadrature around it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frequentist.arrays import Array, log_sum_exp
from frequentist.joint.families import LARGEST_LOG_RATE
from frequentist.joint.paper.data import Cohort, Marker
from frequentist.joint.paper.parameters import Parameters
from frequentist.numerics.covariance import invert_each

MAX_MODE_STEPS = 100
MAX_HALVINGS = 40
# A relative fall in a log density that rounding could explain.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Laplace:
    """The normal approximation to each subject's effects, on which equation 3.5 rests.

    `modes` (subjects, terms) is b~_i, and `covariances` (subjects, terms, terms) is the inverse of kappa_i''(b~_i).
    """

    modes: Array
    covariances: Array

    def adapt(self, rule: tuple[Array, Array]) -> tuple[Array, Array]:
        """Move a rule to each subject: b = b~_i + L_i z, where L_i L_i' is their covariance. This is R in 3.12.

        The rule has nodes z (nodes, terms) and weights (nodes,) for a standard normal vector.
        Returns the effects (subjects, nodes, terms) and log weights (subjects, nodes), with which

            (2 pi)^(-terms / 2) integral g(b) db = sum over nodes of exp(log weight) g(effects).
        """
        standard, weights = rule
        is_scalar = self.modes.shape[1] == 1
        roots = np.sqrt(self.covariances) if is_scalar else np.linalg.cholesky(self.covariances)
        effects = self.modes[:, None] + standard @ roots.swapaxes(1, 2)
        log_jacobian = np.log(np.einsum("naa->na", roots)).sum(axis=1)
        log_weights = np.log(weights) + (standard**2).sum(axis=1) / 2
        return effects, log_jacobian[:, None] + log_weights


@dataclass(frozen=True)
class Integrand:
    """The model at some values of the effects.

    Attributes
    ----------
    log_density : (subjects, nodes)
        -kappa_i(b), less terms that are free of b.
    eta : (visits, nodes)
    frailty : (subjects, nodes, time nodes)
    """

    log_density: Array
    eta: Array
    frailty: Array


@dataclass(frozen=True)
class Nodes:
    """Each subject's effects given their data, as a discrete distribution: E[q(b_i)] is a weighted sum (equation 3.12).

    Attributes
    ----------
    effects : (subjects, nodes, terms)
    weights : (subjects, nodes)
        Each subject's sum to one.
    log_marginal : (subjects,)
        The log of the subject's factor in equation 3.1, less Delta_i (log lambda_s(V_i) + Z_i(V_i) gamma).
    eta : (visits, nodes)
    frailty : (subjects, nodes, time nodes)
    """

    effects: Array
    weights: Array
    log_marginal: Array
    eta: Array
    frailty: Array

    def mean(self, values: Array) -> Array:
        """Average (subjects, nodes, columns) over the nodes, to (subjects, columns)."""
        return (self.weights[:, None] @ values)[:, 0]


@dataclass(frozen=True)
class ConditionalEffects:
    """The distribution of each subject's effects, given their data and with everything else held fixed.

    Attributes
    ----------
    exposure : (subjects, time nodes)
        H_im.
    loading : (subjects, time nodes, terms)
        Z~_i(t_m) o psi, so that log r_im(b) is ``loading @ b``.
    event_loading : (subjects, terms)
        Delta_i Z~_i(V_i) o psi.
    """

    marker: Marker
    parameters: Parameters
    exposure: Array
    loading: Array
    event_loading: Array

    @classmethod
    def of(cls, cohort: Cohort, parameters: Parameters, exposure: Array, node_shapes: Array) -> "ConditionalEffects":
        """Build it for this cohort. `node_shapes` are the association's shapes at the exposure's time nodes."""
        association = cohort.association
        psi = association.psi_by_term(parameters.psi)
        loading = association.design(node_shapes * psi)
        return cls(cohort.marker, parameters, exposure, loading, association.event_design * psi)

    @cached_property
    def precision(self) -> Array:
        """The inverse of Sigma_b."""
        return np.linalg.inv(self.parameters.covariance)

    @cached_property
    def _fixed_predictor(self) -> Array:
        return self.marker.fixed_predictor(self.parameters.beta)

    def evaluate(self, effects: Array) -> Integrand:
        """Evaluate equations 3.3 and 3.4 at `effects` (subjects, nodes, terms). Up to terms that are free of b,

        -kappa_i(b) = sum_j log f(Y_ij | eta_ij) + Delta_i Z~_i(V_i) (psi o b) - sum_m H_im r_im(b)
                      - b' Sigma_b^-1 b / 2.
        """
        marker = self.marker
        eta = self._fixed_predictor[:, None]
        for term in range(effects.shape[2]):
            eta = eta + marker.random[:, term, None] * effects[:, :, term][marker.subject]
        frailty = self._frailty(effects)
        # Interpolation weights can be negative, and so can their sum where the hazard is huge. Such effects must get
        # no weight, and a hazard of zero would give them the most.
        cumulative_hazard = np.abs(np.einsum("nqm,nm->nq", frailty, self.exposure))
        at_event_less_penalty = np.einsum(
            "nqa,nqa->nq", effects, self.event_loading[:, None] - effects @ self.precision / 2
        )
        log_density = marker.log_kernel(eta, self.parameters.dispersion) - cumulative_hazard + at_event_less_penalty
        return Integrand(log_density, eta, frailty)

    def _frailty(self, effects: Array) -> Array:
        """Return r_im(b), as (subjects, nodes, time nodes). It is the largest array, and is worked on in place."""
        loading = self.loading.swapaxes(1, 2)
        # With one term the two products are equal, and the first is much the faster.
        log_frailty = effects * loading if effects.shape[2] == 1 else effects @ loading
        np.minimum(log_frailty, LARGEST_LOG_RATE, out=log_frailty)
        return np.exp(log_frailty, out=log_frailty)

    def _derivatives(self, effects: Array, at: Integrand) -> tuple[Array, Array]:
        """Return -kappa' (subjects, terms) and kappa'' (subjects, terms, terms) at one b each (equations 3.6, 3.8).

        With L_im the loading,

            -kappa_i'(b) = X~_i' score_i + Delta_i Z~_i(V_i) o psi - sum_m H_im r_im(b) L_im - Sigma_b^-1 b
            kappa_i''(b) = X~_i' W_i X~_i + sum_m H_im r_im(b) L_im L_im' + Sigma_b^-1.
        """
        marker = self.marker
        visits = marker.derivatives(at.eta[:, 0], self.parameters.dispersion)
        hazard = at.frailty[:, 0] * self.exposure
        hazard_loading = self.loading * hazard[:, :, None]

        gradient = marker.sum_by_subject(marker.random * visits.score[:, None])
        gradient += self.event_loading - hazard_loading.sum(axis=1)
        gradient -= effects @ self.precision

        curvature = marker.random_cross_product(visits.weight, marker.random)
        curvature += hazard_loading.swapaxes(1, 2) @ self.loading
        curvature += self.precision
        return gradient, curvature

    def laplace(self, start: Array, tolerance: float = 1e-9) -> Laplace:
        """Solve kappa_i'(b) = 0 from `start` (subjects, terms), by repeating step 1 of section 3.2.

        It stops when every subject's squared step, in their own standard deviations, is under `tolerance`.
        """
        modes = start
        at = self.evaluate(modes[:, None])
        for _ in range(MAX_MODE_STEPS):
            gradient, curvature = self._derivatives(modes, at)
            covariances = invert_each(curvature)
            step = np.einsum("nab,nb->na", covariances, gradient)
            decrements = (step * gradient).sum(axis=1)
            if decrements.max(initial=0.0) < tolerance:
                return Laplace(modes + step, covariances)
            modes, at = self._step_uphill(modes, step, at.log_density[:, 0])
        return Laplace(modes, covariances)

    def _step_uphill(self, effects: Array, step: Array, log_density: Array) -> tuple[Array, Integrand]:
        """Take each subject's step, halved until it does not lower their density."""
        lowest_allowed = log_density - ROUNDING * (1 + np.abs(log_density))
        for _ in range(MAX_HALVINGS):
            at = self.evaluate((effects + step)[:, None])
            is_uphill = at.log_density[:, 0] >= lowest_allowed
            if is_uphill.all():
                break
            step = np.where(is_uphill[:, None], step, step / 2)
        return effects + step, at

    def integrate(self, laplace: Laplace, rule: tuple[Array, Array]) -> Nodes:
        """Integrate over the effects by adaptive quadrature (equations 3.2 and 3.12).

        marginal_i = (2 pi)^(-terms / 2) |Sigma_b|^(-1/2) integral exp{-kappa_i(b)} db
        """
        covariance = self.parameters.covariance
        effects, log_weights = laplace.adapt(rule)
        at = self.evaluate(effects)
        log_mass = at.log_density + log_weights
        log_total = log_sum_exp(log_mass)
        weights = np.exp(log_mass - log_total[:, None])
        log_marginal = log_total + self.marker.log_constant - np.linalg.slogdet(covariance).logabsdet / 2
        return Nodes(effects, weights, log_marginal, at.eta, at.frailty)
