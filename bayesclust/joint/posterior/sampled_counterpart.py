"""The joint model's usual counterpart, which samples each subject's effects."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayesclust._parallel import one_thread
from bayesclust._problems import FitWarning, SamplingWarning, warn
from bayesclust._progress import Update
from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import (
    EFFECTS,
    FOLLOW_UP,
    KeptDraws,
    Values,
    n_draws,
    one_draw,
)
from bayesclust.bayes.custom_variable import add_observed
from bayesclust.bayes.operations import NUMBERS, Operations
from bayesclust.bayes.settings import Assumptions, Backend
from bayesclust.bayes.tensors import TENSORS
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.posterior import effect_draws, group_likelihood, marginal
from bayesclust.joint.posterior.counterpart import JointCounterpart
from bayesclust.joint.posterior.graph_data import SampledData
from bayesclust.joint.posterior.likelihood import given_effects
from bayesclust.joint.posterior.marker_check import MARKER, VISIT, marker_names
from bayesclust.joint.posterior.prior_terms import PriorCentres
from bayesclust.joint.posterior.resolution import QuadratureSizes, checked_draws
from bayesclust.joint.posterior.subject_effects import add_effects
from bayesclust.joint.predict import estimates
from frequentist.arrays import Array

# The most that a quick rule's corrected pointwise values may be off by, in root mean square over subjects and draws.
POINTWISE_TOLERANCE = 0.02


class SampledCounterpart(JointCounterpart[SampledData]):
    """A joint model of any markers, associations and causes, with normal effects, a Dirichlet process, or none."""

    def __init__(self, encoding: JointEncoding, assumptions: Assumptions, centres: PriorCentres | None = None) -> None:
        super().__init__(encoding, assumptions, centres)
        self._resolution = QuadratureSizes.first(self._cohort, self._knots, self._pilot, self._intervals)
        self.data = SampledData(
            **vars(self._shared_data(self._resolution.follow_up())),
            entries=self._resolution.entries(),
            reparameterisation=None if self._pilot is None else self._pilot.reparameterisation,
            measured=tuple(marker.measured.values.astype(float) for marker in encoding.markers),
            log_units=np.log([marker.coding.unit for marker in encoding.markers]),
            shape=(self._cohort.n_subjects, self._cohort.layout.n_effects),
        )

    # The model

    @property
    def target_accept(self) -> float:
        """In the pilot's coordinates normal effects are so nearly independent that longer steps are safe."""
        if self.encoding.has_groups:
            # A few groups leave their sd a long tail, where the curvature differs.
            return 0.95
        return 0.8 if self.effects == "normal" else super().target_accept

    def coordinates(self) -> dict[str, Sequence[object]]:
        """Add the subjects, their random terms and each marker's visits."""
        effects = [name if key is None else f"{key}:{name}" for key, name in estimates.effect_names(self.encoding)]
        dimensions = marker_names(self.encoding, VISIT)
        visits = {name: own.order.tolist() for name, own in zip(dimensions, self.encoding.markers)}
        return super().coordinates() | {"subject": self.encoding.subject_labels, "effect": effects, **visits}

    def observe(self, data: SampledData, values: Values) -> None:
        """Add the subjects' effects, and then their markers and their follow-up given those."""
        if data.reparameterisation is not None:
            effects = add_effects(
                data.reparameterisation, values, data.prior.effect_unit, data.shape, self.draw_effects
            )
            values = values | {EFFECTS: effects}

        def of_marker(number: int, given: Values) -> Tensor:
            log_densities = data.markers[number].log_densities(TENSORS, given, data.effects(TENSORS, given))
            return log_densities[:, 0] - data.log_units[number]

        def of_follow_up(given: Values) -> Tensor:
            from_time_zero = data.follow_up.log_likelihood(TENSORS, given, data.effects(TENSORS, given))
            return from_time_zero[:, 0] - data.log_entry_chances(TENSORS, given)

        names = zip(marker_names(self.encoding, MARKER), marker_names(self.encoding, VISIT))
        for number, (name, visit) in enumerate(names):
            add_observed(
                name,
                data.markers[number].family.name.title().replace("-", ""),
                {name: values[name] for name in ("beta", "phi", EFFECTS) if name in values},
                observed=data.measured[number],
                dims=(visit,),
                log_likelihood=partial(of_marker, number),
                draw=partial(self.draw_marker, number),
            )
        add_observed(
            FOLLOW_UP,
            self.title,
            values,
            observed=data.observed,
            dims=("subject", "field"),
            log_likelihood=of_follow_up,
            draw=self.draw_follow_up,
            owner=self,
        )

    @classmethod
    def log_likelihood(cls, ops: Operations, data: SampledData, values: Values) -> Tensor:
        """Return each subject's log density of their markers and follow-up given their effects and their entry."""
        from_time_zero = given_effects(ops, data.markers, data.follow_up, values, data.effects(ops, values))[:, 0]
        return from_time_zero - data.log_entry_chances(ops, values) + data.log_constant

    def draw_effects(self, values: Values, rng: np.random.Generator) -> Array:
        """Draw (subjects, effects), in the user's units, for new subjects who have survived to these ones' entries."""
        effects = super().draw_effects(values, rng)
        entries = self.data.entries
        if entries is not None:
            given_entry = effect_draws.given(
                lambda candidates: -entries.before.cumulative_hazard(NUMBERS, values, candidates).sum(axis=0),
                values,
                len(entries.subject),
                rng,
            )
            effects[entries.subject] = given_entry[:, :, 0].T * self.encoding.effect_unit
        return effects

    # The effects integrated out

    def pointwise(self, draw: Values) -> Array:
        """Return each unit's log-likelihood, with its effects integrated out by adaptive quadrature."""

        def of_subjects(kept: KeptDraws) -> Array:
            return self._accurate([one_draw(kept, 0)])

        return self._of_units({name: np.asarray(value)[None] for name, value in draw.items()}, of_subjects)[0]

    def _of_units(self, kept: KeptDraws, of_subjects: Callable[[KeptDraws], Array]) -> Array:
        if self.encoding.has_groups:
            return group_likelihood.of_groups(self.encoding, kept, of_subjects)
        return of_subjects(kept)

    def _accurate(self, draws: Sequence[Values]) -> Array:
        data = self.data
        if data.reparameterisation is None:
            return np.array([self.log_likelihood(NUMBERS, data, draw) for draw in draws])
        mixes_first_effect = self.effects == "dp" and data.prior.n_mixed == 1
        adaptive = marginal.AdaptiveQuadrature(self._cohort, data.follow_up, mixes_first_effect, self._intervals)
        finer = replace(data, entries=self._resolution.accurate_entries())
        with one_thread(), np.errstate(over="ignore", under="ignore"):
            found = [
                adaptive.log_likelihood(self._as_parameters(draw), draw) - finer.log_entry_chances(NUMBERS, draw)
                for draw in draws
            ]
        return np.array(found) + data.log_constant

    def every_pointwise(self, kept: KeptDraws, backend: Backend, update: Update) -> Array:
        """Use the smallest quick rule that is accurate at a few draws, once each subject's mean error is removed."""
        if self.data.reparameterisation is None and not self.encoding.has_groups:
            return super().every_pointwise(kept, backend, update)
        draws = checked_draws(kept)
        accurate = self._accurate(draws)
        for rule in marginal.quick_rules(self.data.shape[1]):
            quick = partial(self.data.by_quick_rule, rule)
            errors = np.array([quick(NUMBERS, draw) for draw in draws]) - accurate
            remainder = np.sqrt(errors.var(axis=0, ddof=1).mean())
            if remainder < POINTWISE_TOLERANCE:
                break
        else:
            warn(
                SamplingWarning(
                    f"Each subject's log-likelihood is accurate only to about {remainder:.2g}, because their effects"
                    " are far from normal given their data. Do not rely on small differences in LOO."
                )
            )

        def of_subjects(draws: KeptDraws) -> Array:
            if backend == "jax":
                from bayesclust.bayes.sampler import jax_backend

                return jax_backend.at_every_draw(quick, draws, update) - errors.mean(axis=0)
            found = np.empty((n_draws(draws), self.data.shape[0]))
            for number in range(len(found)):
                found[number] = quick(NUMBERS, one_draw(draws, number))
                update(number)
            return found - errors.mean(axis=0)

        return self._of_units(kept, of_subjects)

    # The rules in time, and for late entry

    def refine(self, kept: KeptDraws) -> bool:
        """Add nodes until they suffice at these draws, and tell whether any were added."""
        before = self._resolution
        self._resolution, self.data = before.refined(self.data, kept)
        return self._resolution is not before

    def sampling_warnings(self, kept: KeptDraws) -> list[FitWarning]:
        """Warn if the nodes do not suffice."""
        return self._resolution.accuracy_warnings(self.data, kept)
