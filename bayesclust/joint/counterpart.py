"""What the joint model's two PyMC counterparts share: the data, the priors, and the pointwise log-likelihood.

`sampled_counterpart` samples each subject's effects, and `grid_counterpart` sums over them.
"""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from bayesclust.bayes.counterpart import Counterpart, KeptDraws, Values
from bayesclust.bayes.effect_law import DIRICHLET_VALUES
from bayesclust.bayes.operations import NUMBERS, pm, pt
from bayesclust.bayes.priors import baseline_slopes, covariance_root, dirichlet_mixture
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors
from bayesclust.joint.effects_prior import log_effect_density, lower_inverse
from bayesclust.joint.encoding import JointEncoding
from bayesclust.joint.likelihood import (
    FollowUp,
    Visits,
    baseline_spline_knots,
    fewest_time_nodes,
    given_effects,
    hazard_at_zero,
    shapes_at_time_nodes,
)
from bayesclust.joint.prediction import NEGLIGIBLE_VARIANCE
from bayesclust.joint.transport import Transport
from frequentist.arrays import Array, log_sum_exp
from frequentist.joint.data import Cohort
from frequentist.joint.effects import ConditionalEffects, working_rule
from frequentist.joint.families import NUMPY
from frequentist.joint.parameters import Parameters

# The prior sd of the baseline hazard's log level, about the crude event rate.
BASELINE_LEVEL_SD = 1.5
# Quadrature nodes need only be centred near the mode: this is the squared distance allowed, in standard deviations.
CENTRING_TOLERANCE = 0.3


@dataclass(frozen=True, kw_only=True)
class PriorCentres:
    """Where the priors are centred, in standardised units.

    Attributes
    ----------
    beta_mean, beta_sd : (fixed,)
        At its mean, beta gives every visit the pooled mean of the marker.
    log_rate
        Of events, for each unit of follow-up.
    """

    beta_mean: Array
    beta_sd: Array
    log_rate: float
    n_fixed: int
    n_terms: int

    @classmethod
    def of(cls, cohort: Cohort, priors: Priors) -> "PriorCentres":
        """Return the centres for this cohort."""
        marker = cohort.marker
        outcome = cohort.outcome
        beta_of_ones = np.linalg.lstsq(marker.fixed, np.ones(len(marker)), rcond=None)[0]
        # The columns are orthonormal, so only a constant one can make nearly all of a column of ones.
        is_intercept = np.abs(beta_of_ones) > 0.99
        return cls(
            beta_mean=marker.pooled_predictor * beta_of_ones,
            beta_sd=np.where(is_intercept, priors.intercept, priors.coefficient),
            log_rate=float(np.log(outcome.event.sum() / (outcome.time - outcome.start).sum())),
            n_fixed=marker.fixed.shape[1],
            n_terms=cohort.n_terms,
        )


@dataclass(frozen=True, kw_only=True)
class JointData:
    """What both counterparts' graphs read."""

    visits: Visits
    follow_up: FollowUp
    centres: PriorCentres


def add_priors(data: JointData, priors: Priors, effects: EffectLaw | None) -> Values:
    """Add every parameter but the subjects' effects to the PyMC model in context."""
    centres = data.centres
    follow_up = data.follow_up
    values = {}
    values["beta"] = centres.beta_mean + centres.beta_sd * pm.Normal("standard_beta", shape=centres.n_fixed)
    baseline_shape = (follow_up.n_strata, follow_up.n_splines)
    values["slopes"] = baseline_slopes(baseline_shape, centres.log_rate, BASELINE_LEVEL_SD, priors)
    if follow_up.n_covariates:
        values["gamma"] = priors.hazard_coefficient * pm.Normal("standard_gamma", shape=follow_up.n_covariates)
    if effects:
        values["root"] = covariance_root(1, centres.n_terms, priors)[0]
    if effects and follow_up.associated_terms:
        # The log hazard ratio per sd stays identified as the sd shrinks; psi does not.
        associated = np.array(follow_up.associated_terms)
        per_sd = priors.hazard_coefficient * pm.Normal("standard_association", shape=len(associated))
        values["psi"] = per_sd / pt.sqrt((values["root"][associated] ** 2).sum(axis=1))
    if effects == "dp":
        values |= dirichlet_mixture(priors)
    if data.visits.family.has_dispersion:
        values["dispersion"] = pm.Gamma("residual_sd", priors.effect_sd_shape, priors.effect_sd_rate) ** 2
    return values


Data = TypeVar("Data", bound=JointData)


class JointCounterpart(Counterpart[Data]):
    """A joint model with a spline for each stratum's baseline hazard.

    Attributes
    ----------
    transport
        The approximation to each subject's effects; None if the model has none. Each subclass sets it.
    """

    unit = "subject"
    transport: Transport | None

    def __init__(self, encoding: JointEncoding, assumptions: Assumptions) -> None:
        super().__init__(assumptions)
        cohort = encoding.cohort
        self._cohort = cohort
        self.extras = {"knots": baseline_spline_knots(cohort, self.priors.baseline_splines)}
        n_time_nodes = 1
        if self.effects is not None and encoding.risk_sets.n_time_nodes > 1:
            n_time_nodes = fewest_time_nodes(cohort.association, cohort.outcome.time.max())
        self._node_shapes = shapes_at_time_nodes(cohort, n_time_nodes)
        log_jacobian = np.bincount(cohort.marker.subject, minlength=cohort.n_subjects) * np.log(encoding.marker.unit)
        self._log_constant = cohort.marker.log_constant - log_jacobian

    def shared_data(self) -> JointData:
        """Return the data that each subclass adds to."""
        return JointData(
            visits=Visits.of(self._cohort.marker),
            follow_up=FollowUp.of(self._cohort, self.extras["knots"], self._node_shapes),
            centres=PriorCentres.of(self._cohort, self.priors),
        )

    def _as_parameters(self, draw: Values) -> Parameters:
        cohort = self._cohort
        covariance = draw["root"] @ draw["root"].T if self.effects else NEGLIGIBLE_VARIANCE * np.eye(cohort.n_terms)
        return Parameters(
            beta=draw["beta"],
            gamma=draw.get("gamma", np.zeros(0)),
            psi=draw.get("psi", np.zeros(cohort.association.n_associated)),
            covariance=covariance,
            dispersion=float(draw.get("dispersion", 1.0)),
        )

    def parameters(self, kept: KeptDraws) -> dict[str, Array]:
        """Return the draws as the fit's theta, the baseline's coefficients, and any mixture."""
        thetas = []
        for number in range(len(kept["beta"])):
            draw = {name: values[number] for name, values in kept.items()}
            thetas.append(self._cohort.layout.pack(self._as_parameters(draw)))
        others = {name: kept[name] for name in ("slopes", *DIRICHLET_VALUES) if name in kept}
        return {"theta": np.array(thetas)} | others

    def pointwise(self, draw: Values) -> Array:
        """Return each subject's log-likelihood, with their effects integrated out by adaptive quadrature."""
        cohort = self._cohort
        hazard = hazard_at_zero(NUMPY, self.data.follow_up, draw)
        event_subjects = cohort.row_subject[cohort.outcome.event]
        free_of_effects = self._log_constant + np.bincount(event_subjects, hazard.event_log_hazard, cohort.n_subjects)
        if self.transport is None:
            return free_of_effects + self._log_likelihood_given(draw, hazard.exposure, [])
        effects, log_weights = self._quadrature(draw, hazard.exposure, self.transport)
        log_prior = log_effect_density(NUMBERS, draw, lower_inverse(draw["root"], cohort.n_terms), effects)
        log_likelihood = self._log_likelihood_given(draw, hazard.exposure, effects)
        return free_of_effects + log_sum_exp(log_likelihood + log_prior + log_weights)

    def _log_likelihood_given(self, draw: Values, exposure: Array, effects: list[Array]) -> Array:
        """Add up the terms that depend on the effects, within subjects."""
        terms = given_effects(NUMPY, self.data.visits, self.data.follow_up, exposure, draw, effects)
        of_visits = self._cohort.marker.sum_by_subject(terms.visit_log_kernel)
        return of_visits + terms.event_log_frailty - self._cohort.sum_by_subject(terms.cumulative_hazard)

    def _quadrature(self, draw: Values, exposure: Array, transport: Transport) -> tuple[list[Array], Array]:
        """Return nodes about each subject's mode, as (subjects, nodes) for each term, and their log weights."""
        cohort = self._cohort
        parameters = self._as_parameters(draw)
        conditional = ConditionalEffects.of(cohort, parameters, cohort.sum_by_subject(exposure), self._node_shapes)
        laplace = conditional.laplace(transport.mean(parameters.beta, conditional.precision), CENTRING_TOLERANCE)
        effects, log_weights = laplace.adapt(working_rule(cohort.n_terms, for_mixture=self.effects == "dp"))
        return [np.ascontiguousarray(effects[:, :, term]) for term in range(cohort.n_terms)], log_weights
