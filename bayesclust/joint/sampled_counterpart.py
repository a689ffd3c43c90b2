"""The joint model's usual counterpart, which samples each subject's effects."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesclust._problems import ConvergenceWarning, FitWarning
from bayesclust._progress import Update
from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import EFFECTS, FOLLOW_UP, KeptDraws, Values, n_draws, one_draw
from bayesclust.bayes.custom_variable import add_observed, add_transported
from bayesclust.bayes.effect_law import DIRICHLET_VALUES
from bayesclust.bayes.operations import NUMBERS, Operations
from bayesclust.bayes.settings import Assumptions, Backend, EffectLaw, SamplerDefaults
from bayesclust.bayes.tensors import TENSORS, pt
from bayesclust.joint import likelihood
from bayesclust.joint.counterpart import JointCounterpart, JointData
from bayesclust.joint.effects_prior import log_effect_density, lower_inverse
from bayesclust.joint.encoding import JointEncoding
from bayesclust.joint.graph_priors import PriorCentres
from bayesclust.joint.likelihood import TIME_NODE_LADDER, FollowUp, hazard_at_zero, shapes_at_time_nodes
from bayesclust.joint.transport import Transport
from frequentist.arrays import Array, log_sum_exp
from frequentist.joint.effects import ConditionalEffects, Rule, working_rule
from frequentist.numerics.quadrature import gauss_hermite

# The observed variable of the repeated outcome.
MARKER = "marker"
# An approximation is checked at so many draws.
CHECKED_DRAWS = 6
# The time nodes suffice if more would move the log-likelihood's differences between those draws by less than this,
# which changes no draw's weight by more than that share.
TIME_TOLERANCE = 0.02
# Quadrature nodes need only be centred near the mode: this is the squared distance allowed, in standard deviations.
CENTRING_TOLERANCE = 0.3
# A quicker rule, of one of these sizes for each term, is used if it gives every subject's log-likelihood this nearly.
QUICK_NODES = (3, 4, 5, 7, 9)
POINTWISE_TOLERANCE = 0.01
JUDGING_NODES = 25


@dataclass(frozen=True, kw_only=True)
class SampledData(JointData):
    """The data, with what only this counterpart reads.

    Attributes
    ----------
    transport
        The coordinates in which the effects are sampled; None if the model has no effects.
    measured, visit_constant : (visits,)
        The marker in the user's units, and the part of its log density that no parameter enters.
    shape
        The numbers of subjects and of random terms.
    """

    transport: Transport | None
    measured: Array
    visit_constant: Array
    shape: tuple[int, int]


def _by_term(data: SampledData, values: Values) -> list[Tensor]:
    """Return the standardised effects, as (subjects,) for each term. A model without any has an empty list."""
    if EFFECTS not in values:
        return []
    return [values[EFFECTS][:, term] / data.prior.effect_unit[term] for term in range(data.shape[1])]


def _given_effects(ops: Operations, data: SampledData, values: Values, effects: list[Tensor]) -> Tensor:
    """Return each subject's log-likelihood less its constant, as (subjects,) or (subjects, nodes)."""
    kernels = likelihood.visit_log_kernels(ops, data.visits, values, effects)
    of_visits = ops.group_sum(kernels, data.visits.subject, data.n_subjects)
    return of_visits + likelihood.survival_log_likelihood(ops, data.follow_up, values, effects, data.n_subjects)


def _by_transport(data: SampledData, rule: Rule, ops: Operations, values: Values) -> Tensor:
    """Return each subject's log-likelihood, by a rule that is moved to where the pilot fit puts their effects."""
    assert data.transport is not None
    nodes, weights = rule
    inverse_root = lower_inverse(values["root"], data.shape[1])
    by_node, log_jacobian = data.transport.effects(ops.xp, values["beta"], inverse_root, nodes.T[:, :, None])
    effects = [own.T for own in by_node]
    log_mass = _given_effects(ops, data, values, effects) + log_effect_density(ops, values, inverse_root, effects)
    return ops.log_sum_exp(log_mass + np.log(weights) + (nodes**2).sum(axis=1) / 2) + log_jacobian + data.log_constant


def checked_draws(kept: KeptDraws) -> list[Values]:
    """Return a few draws, spread over the chains, at which to check an approximation."""
    return [one_draw(kept, number) for number in np.linspace(0, n_draws(kept) - 1, CHECKED_DRAWS).astype(int)]


def defaults_with_sampled_effects(effects: EffectLaw | None, usual: SamplerDefaults) -> SamplerDefaults:
    """Adjust the `usual` settings. A mixture's narrow components need smaller steps, and mix more slowly."""
    if effects == "dp":
        return SamplerDefaults(draws=3000, target_accept=0.98)
    # In the transport's coordinates the effects are so nearly normal that longer steps are safe.
    return replace(usual, target_accept=0.8) if effects else usual


class SampledCounterpart(JointCounterpart[SampledData]):
    """A joint model of any family, with normal effects, a Dirichlet process, or none."""

    def __init__(self, encoding: JointEncoding, assumptions: Assumptions, centres: PriorCentres | None = None) -> None:
        super().__init__(encoding, assumptions, centres)
        cohort = encoding.cohort
        marker = cohort.marker
        self.data = SampledData(
            **vars(self.shared_data()),
            transport=None if self._pilot is None else Transport.from_pilot(cohort, self._pilot),
            measured=encoding.marker.to_user(marker.values),
            visit_constant=marker.family.log_constant(marker.values, marker.trials) - np.log(encoding.marker.unit),
            shape=(cohort.n_subjects, cohort.n_terms),
        )

    def sampler_defaults(self) -> SamplerDefaults:
        """Return the settings that suit sampled effects, if there are any."""
        return defaults_with_sampled_effects(self.effects, super().sampler_defaults())

    def coordinates(self) -> dict[str, Sequence[object]]:
        """Add the subjects, their random terms and their visits."""
        return super().coordinates() | {
            "subject": self.encoding.unit_labels,
            "effect": self.encoding.marker.random.names,
            "visit": self.encoding.encoded_marker.order.tolist(),
        }

    def observe(self, data: SampledData, values: Values) -> None:
        """Add the subjects' effects, and then their marker and their follow-up given those."""
        if data.transport is not None:
            values = values | {EFFECTS: self._add_effects(data, data.transport, values)}

        def of_marker(given: Values) -> Tensor:
            return (
                likelihood.visit_log_kernels(TENSORS, data.visits, given, _by_term(data, given)) + data.visit_constant
            )

        def of_survival(given: Values) -> Tensor:
            effects = _by_term(data, given)
            return likelihood.survival_log_likelihood(TENSORS, data.follow_up, given, effects, data.n_subjects)

        add_observed(
            MARKER,
            data.visits.family.name.title(),
            _only(values, "beta", "dispersion", EFFECTS),
            observed=data.measured,
            dims=("visit",),
            log_likelihood=of_marker,
            draw=self.draw_marker,
        )
        add_observed(
            FOLLOW_UP,
            self.title,
            values,
            observed=data.observed,
            dims=("subject", "field"),
            log_likelihood=of_survival,
            draw=self.draw_follow_up,
            owner=self,
        )

    def _add_effects(self, data: SampledData, transport: Transport, values: Values) -> Tensor:
        """Add the effects (subjects, terms) in the user's units. The sampler moves them as `Transport` says."""
        n_subjects, n_terms = data.shape

        def log_units(given: Values) -> Tensor:
            return n_subjects * pt.log(given["unit"]).sum()

        def standardised(effects: Tensor, given: Values) -> list[Tensor]:
            return [effects[:, term] / given["unit"][term] for term in range(n_terms)]

        def transport_of(given: Values) -> Transport:
            return Transport(**_only(given, *vars(transport)))

        def log_density(effects: Tensor, given: Values) -> Tensor:
            inverse_root = lower_inverse(given["root"], n_terms)
            kernels = log_effect_density(TENSORS, given, inverse_root, standardised(effects, given))
            return kernels.sum() - log_units(given) - n_subjects * n_terms * np.log(2 * np.pi) / 2

        def to_sampled(effects: Tensor, given: Values) -> Tensor:
            inverse_root = lower_inverse(given["root"], n_terms)
            by_term = transport_of(given).standard(pt, given["beta"], inverse_root, standardised(effects, given))
            return pt.stack(by_term, axis=1)

        def from_sampled(standard: Tensor, given: Values) -> tuple[Tensor, Tensor]:
            inverse_root = lower_inverse(given["root"], n_terms)
            by_term, log_jacobian = transport_of(given).effects(pt, given["beta"], inverse_root, standard.T)
            return pt.stack(by_term, axis=1) * given["unit"], log_jacobian.sum() + log_units(given)

        # PyMC lets a change of coordinates read only the variable's own inputs. Beta enters nothing else.
        of_coordinates = {"beta": values["beta"], "unit": data.prior.effect_unit, **vars(transport)}
        return add_transported(
            EFFECTS,
            "SubjectEffects",
            _only(values, "root", *DIRICHLET_VALUES) | of_coordinates,
            shape=data.shape,
            dims=("subject", "effect"),
            log_density=log_density,
            draw=self.draw_effects,
            to_sampled=to_sampled,
            from_sampled=from_sampled,
        )

    def draw_marker(self, values: Values, rng: np.random.Generator) -> Array:
        """Draw the marker at each observed visit, in the user's units."""
        return self.draw_marker_given(values, _by_term(self.data, values), rng)

    @classmethod
    def log_likelihood(cls, ops: Operations, data: SampledData, values: Values) -> Tensor:
        """Return each subject's log density of their marker and follow-up, given their effects."""
        return _given_effects(ops, data, values, _by_term(data, values)) + data.log_constant

    def pointwise(self, draw: Values) -> Array:
        """Return each subject's log-likelihood, with their effects integrated out by adaptive quadrature."""
        if self.data.transport is None:
            return self.log_likelihood(NUMBERS, self.data, draw)
        return self._about_modes(draw, self._working_rule)

    @property
    def _working_rule(self) -> Rule:
        return working_rule(self.data.shape[1], for_mixture=self.effects == "dp")

    def _about_modes(self, draw: Values, rule: Rule) -> Array:
        data = self.data
        assert data.transport is not None
        effects, log_weights = self._quadrature(draw, data.transport, rule)
        log_prior = log_effect_density(NUMBERS, draw, lower_inverse(draw["root"], data.shape[1]), effects)
        return data.log_constant + log_sum_exp(_given_effects(NUMBERS, data, draw, effects) + log_prior + log_weights)

    def _quadrature(self, draw: Values, transport: Transport, rule: Rule) -> tuple[list[Array], Array]:
        """Return nodes about each subject's mode, as (subjects, nodes) for each term, and their log weights."""
        cohort = self._cohort
        parameters = self._as_parameters(draw)
        exposure = cohort.sum_by_subject(hazard_at_zero(NUMBERS, self.data.follow_up, draw).exposure)
        conditional = ConditionalEffects.of(cohort, parameters, exposure, self._node_shapes)
        laplace = conditional.laplace(transport.mean(parameters.beta, conditional.precision), CENTRING_TOLERANCE)
        effects, log_weights = laplace.adapt(rule)
        return [np.ascontiguousarray(effects[:, :, term]) for term in range(cohort.n_terms)], log_weights

    def every_pointwise(self, kept: KeptDraws, backend: Backend, update: Update) -> Array:
        """Use a small rule that need not seek each subject's mode, if one proves accurate at a few draws."""
        rule = self._quick_rule(kept) if self.effects and backend == "jax" else None
        if rule is None:
            return super().every_pointwise(kept, backend, update)
        from bayesclust.bayes.sampler import jax_backend

        return jax_backend.at_every_draw(partial(_by_transport, self.data, rule), kept, update)

    def _quick_rule(self, kept: KeptDraws) -> Rule | None:
        n_terms = self.data.shape[1]
        full_rule = self._working_rule
        # The working rule's own error can exceed the tolerance, so a finer one is the judge where that is affordable.
        is_finer = len(full_rule[1]) < JUDGING_NODES**n_terms and n_terms <= 2
        judge = gauss_hermite(JUDGING_NODES, n_terms) if is_finer else full_rule
        draws = checked_draws(kept)
        with np.errstate(over="ignore", under="ignore"):
            exact = np.array([self._about_modes(draw, judge) for draw in draws])
            smaller = [gauss_hermite(size, n_terms) for size in QUICK_NODES if size**n_terms < len(full_rule[1])]
            for rule in [*smaller, full_rule]:
                quick = np.array([_by_transport(self.data, rule, NUMBERS, draw) for draw in draws])
                if np.abs(quick - exact).max() < POINTWISE_TOLERANCE:
                    return rule
        return None

    def refine(self, kept: KeptDraws) -> bool:
        """Add time nodes until they suffice at these draws, and tell whether any were added."""
        before = self.data.follow_up.n_time_nodes
        while self.data.follow_up.n_time_nodes < TIME_NODE_LADDER[-2] and self._time_error(kept) > TIME_TOLERANCE:
            self._add_time_nodes()
        return self.data.follow_up.n_time_nodes > before

    def doubts(self, kept: KeptDraws) -> list[FitWarning]:
        """Warn if even the most time nodes do not suffice."""
        if self.data.follow_up.n_time_nodes < TIME_NODE_LADDER[-2]:
            return []
        error = self._time_error(kept)
        if error <= TIME_TOLERANCE:
            return []
        return [
            ConvergenceWarning(
                "Some subjects' hazards change too fast to be interpolated in time: finer steps would move the"
                f" log-likelihood by {error:.2g}. Use smoother random terms, or leave them out of association=."
            )
        ]

    def _add_time_nodes(self) -> None:
        """Go one rung up the ladder."""
        rung = TIME_NODE_LADDER.index(self.data.follow_up.n_time_nodes)
        self._node_shapes = shapes_at_time_nodes(self._cohort, TIME_NODE_LADDER[rung + 1])
        follow_up = FollowUp.of(self._cohort, self.extras["knots"], self._node_shapes, self._intervals)
        self.data = replace(self.data, follow_up=follow_up)

    def _time_error(self, kept: KeptDraws) -> float:
        """Return the range, over a few draws, of what the next rung adds to the log-likelihood."""
        if self.data.follow_up.n_time_nodes == 1:
            return 0.0
        finer = copy.copy(self)
        finer._add_time_nodes()
        return float(np.ptp([(finer.pointwise(draw) - self.pointwise(draw)).sum() for draw in checked_draws(kept)]))


def _only(values: Values, *names: str) -> Values:
    return {name: values[name] for name in names if name in values}
