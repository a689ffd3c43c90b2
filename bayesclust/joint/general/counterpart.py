"""The PyMC counterpart of a general joint model. It samples each subject's effects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayesclust._parallel import one_thread
from bayesclust._problems import FitWarning, SamplingWarning, warn
from bayesclust._progress import Update
from bayesclust._types import Tensor
from bayesclust.bayes.censoring import Events, as_observed
from bayesclust.bayes.counterpart import (
    EFFECTS,
    FOLLOW_UP,
    Counterpart,
    KeptDraws,
    Start,
    Values,
    n_draws,
    one_draw,
)
from bayesclust.bayes.custom_variable import add_observed
from bayesclust.bayes.effect_law import DIRICHLET_VALUES
from bayesclust.bayes.named_terms import LinearTerms, variable_name
from bayesclust.bayes.operations import NUMBERS, Operations
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.settings import Assumptions, Backend, EffectLaw, Priors, SamplerDefaults
from bayesclust.bayes.tensors import TENSORS
from bayesclust.joint import effect_draws
from bayesclust.joint.coarse_times import LastIntervals
from bayesclust.joint.general import estimates, graph_priors, marginal
from bayesclust.joint.general.encoding import GeneralEncoding
from bayesclust.joint.general.event_draws import EventMesh
from bayesclust.joint.general.graph_data import GeneralData
from bayesclust.joint.general.graph_summary import reported_terms
from bayesclust.joint.general.likelihood import Marker, given_effects
from bayesclust.joint.general.pilot import Pilot
from bayesclust.joint.general.prior_terms import GeneralTerms
from bayesclust.joint.general.resolution import Resolution
from bayesclust.joint.general.subject_effects import add_effects
from bayesclust.joint.likelihood import baseline_spline_knots
from bayesclust.joint.sampled_counterpart import MARKER, checked_draws, defaults_with_sampled_effects
from frequentist.arrays import Array
from frequentist.joint.general.parameters import Parameters
from frequentist.joint.general.start import starting_parameters

# The most that a quick rule's corrected pointwise values may be off by, in root mean square over subjects and draws.
POINTWISE_TOLERANCE = 0.02
# More effects than this mix more slowly, and give the verdict dozens of correlations to pass.
FEW_EFFECTS = 4
DRAWS_WITH_MANY_EFFECTS = 2000


class GeneralCounterpart(Counterpart[GeneralData]):
    """A joint model of any markers, associations and causes, with normal effects, a Dirichlet process, or none."""

    unit = "subject"
    title = "JointSurvival"
    encoding: GeneralEncoding

    def __init__(self, encoding: GeneralEncoding, assumptions: Assumptions) -> None:
        super().__init__(encoding, assumptions)
        self._terms = GeneralTerms.of(encoding, assumptions)
        # With no effects there is nothing to be associated with.
        cohort = encoding.cohort if self.effects else encoding.cohort.without_associations()
        self._cohort = cohort
        self._knots = baseline_spline_knots(cohort.outcome, self.priors.baseline_splines)
        self.extras = {"knots": self._knots}
        self._pilot = Pilot.of(cohort) if self.effects else None
        self._intervals = LastIntervals.under(assumptions, cohort.outcome, cohort.entry)
        self._resolution = Resolution.first(cohort, self._knots, self._pilot, self.effects == "dp", self._intervals)
        self.data = GeneralData(
            observed=as_observed(encoding.outcome),
            log_constant=-encoding.log_jacobian,
            markers=tuple(Marker.of(visits, spans) for visits, spans in zip(cohort.markers, cohort.layout.markers)),
            follow_up=self._resolution.follow_up(),
            entries=self._resolution.entries(),
            transport=None if self._pilot is None else self._pilot.transport,
            prior=self._terms.for_graph(n_splines=len(self._knots) + 1),
            measured=tuple(marker.measured.values.astype(float) for marker in encoding.markers),
            log_units=np.log([marker.coding.unit for marker in encoding.markers]),
            shape=(cohort.n_subjects, cohort.layout.n_effects),
        )

    # The model

    @classmethod
    def build(cls, data: GeneralData, priors: Priors, effects: EffectLaw | None) -> Values:
        """Add the priors."""
        return graph_priors.add_priors(data.prior, priors, effects)

    def prior_rows(self) -> list[PriorRow]:
        """Describe every prior in force."""
        return self._terms.rows()

    @property
    def linear_terms(self) -> list[LinearTerms]:
        """The coefficients, with their priors."""
        return [self._terms.beta, self._terms.gamma]

    def start(self) -> Start:
        """Begin at the pilot fit."""
        return self._terms.start(starting_parameters(self._cohort) if self._pilot is None else self._pilot.parameters)

    def sampler_defaults(self) -> SamplerDefaults:
        """Return the settings that suit sampled effects, if there are any."""
        usual = super().sampler_defaults()
        if self.effects and self.data.shape[1] > FEW_EFFECTS:
            usual = replace(usual, draws=DRAWS_WITH_MANY_EFFECTS)
        return defaults_with_sampled_effects(self.effects, usual)

    def reported(self, values: Values) -> tuple[pd.DataFrame, Tensor]:
        """Return the coefficients but for smooths', the associations and the variance terms."""
        return reported_terms(self.encoding, values)

    def _marker_names(self, name: str) -> list[str]:
        return [name if key is None else variable_name(f"{name}_{key}") for key in self.encoding.marker_keys]

    def coordinates(self) -> dict[str, Sequence[object]]:
        """Add the subjects, their random terms and each marker's visits."""
        effects = [name if key is None else f"{key}:{name}" for key, name in estimates.effect_names(self.encoding)]
        visits = {name: own.order.tolist() for name, own in zip(self._marker_names("visit"), self.encoding.markers)}
        return super().coordinates() | {"subject": self.encoding.unit_labels, "effect": effects, **visits}

    def observe(self, data: GeneralData, values: Values) -> None:
        """Add the subjects' effects, and then their markers and their follow-up given those."""
        if data.transport is not None:
            effects = add_effects(data.transport, values, data.prior.effect_unit, data.shape, self.draw_effects)
            values = values | {EFFECTS: effects}

        def of_marker(number: int, given: Values) -> Tensor:
            log_densities = data.markers[number].log_densities(TENSORS, given, data.effects(TENSORS, given))
            return log_densities[:, 0] - data.log_units[number]

        def of_follow_up(given: Values) -> Tensor:
            from_time_zero = data.follow_up.log_likelihood(TENSORS, given, data.effects(TENSORS, given))
            return from_time_zero[:, 0] - data.log_entry_chances(TENSORS, given)

        for number, (name, visit) in enumerate(zip(self._marker_names(MARKER), self._marker_names("visit"))):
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
    def log_likelihood(cls, ops: Operations, data: GeneralData, values: Values) -> Tensor:
        """Return each subject's log density of their markers and follow-up given their effects, less their entry's."""
        from_time_zero = given_effects(ops, data.markers, data.follow_up, values, data.effects(ops, values))[:, 0]
        return from_time_zero - data.log_entry_chances(ops, values) + data.log_constant

    # Draws, as a result holds them

    def _as_parameters(self, draw: Values) -> Parameters:
        zeros = self.encoding.cohort.layout.unpack(np.zeros(self.encoding.cohort.layout.size))
        return replace(zeros, **{name: draw[name] for name in vars(zeros) if name in draw})

    def parameters(self, kept: KeptDraws) -> dict[str, Array]:
        """Return the draws as the fit's theta, the baselines' coefficients, and any mixture."""
        layout = self.encoding.cohort.layout
        thetas = [layout.pack(self._as_parameters(one_draw(kept, number))) for number in range(n_draws(kept))]
        return {"theta": np.array(thetas)} | {
            name: kept[name] for name in ("slopes", *DIRICHLET_VALUES) if name in kept
        }

    def kept_values(self, parameters: Mapping[str, Array]) -> KeptDraws:
        """Undo `parameters`."""
        kept = dict(parameters)
        blocks = vars(self.encoding.cohort.layout.unpack(kept.pop("theta")))
        absent = () if self.effects else ("alpha", "root")
        return kept | {name: block for name, block in blocks.items() if block.size and name not in absent}

    # New data

    def draw_effects(self, values: Values, rng: np.random.Generator) -> Array:
        """Draw (subjects, effects), in the user's units, for new subjects who have survived to these ones' entries."""
        effects = effect_draws.from_law(values, self._cohort.n_subjects, 1, rng)
        entries = self.data.entries
        if entries is not None:
            effects[:, entries.subject] = effect_draws.given(
                lambda candidates: -entries.before.cumulative_hazard(NUMBERS, values, candidates).sum(axis=0),
                values,
                len(entries.subject),
                rng,
            )
        return effects[:, :, 0].T * self.encoding.effect_unit

    def draw_marker(self, number: int, values: Values, rng: np.random.Generator) -> Array:
        """Draw one marker at each of its visits, in the user's units. A graded marker's levels are numbered from 0."""
        marker = self.data.markers[number]
        eta = marker.eta(values, self.data.effects(NUMBERS, values))[:, 0]
        standardised = marker.family.sample(rng, marker.trials, eta, marker.phi(values))
        return self.encoding.markers[number].coding.to_user(standardised)

    def draw_markers(self, values: Values, rng: np.random.Generator) -> list[Array]:
        """Draw every marker, for new subjects whose follow-up was as these ones' was."""
        if self.effects:
            log_likelihood = partial(self.data.follow_up.log_likelihood, NUMBERS, values)
            effects = effect_draws.given(log_likelihood, values, self._cohort.n_subjects, rng)
            values = values | {EFFECTS: effects[:, :, 0].T * self.encoding.effect_unit}
        return [self.draw_marker(number, values, rng) for number in range(len(self.data.markers))]

    @cached_property
    def _event_mesh(self) -> EventMesh:
        return EventMesh(self._cohort, self._knots)

    def draw_events(self, values: Values, rng: np.random.Generator) -> Events:
        """Draw each subject's first event after their entry; at an infinite time, if it is after all follow-up."""
        if self.effects and EFFECTS not in values:
            values = values | {EFFECTS: self.draw_effects(values, rng)}
        events = self._event_mesh.draw(values, self.data.effects(NUMBERS, values), rng)
        return events if self._intervals is None else self._intervals.as_recorded(events)

    # The effects integrated out

    def pointwise(self, draw: Values) -> Array:
        """Return each subject's log-likelihood, with their effects integrated out by adaptive quadrature."""
        return self._accurate([draw])[0]

    def _accurate(self, draws: Sequence[Values]) -> Array:
        data = self.data
        if data.transport is None:
            return np.array([self.log_likelihood(NUMBERS, data, draw) for draw in draws])
        about_modes = marginal.AboutModes(self._cohort, data.follow_up, self.effects == "dp", self._intervals)
        finer = replace(data, entries=self._resolution.accurate_entries())
        with one_thread(), np.errstate(over="ignore", under="ignore"):
            found = [
                about_modes.log_likelihood(self._as_parameters(draw), draw) - finer.log_entry_chances(NUMBERS, draw)
                for draw in draws
            ]
        return np.array(found) + data.log_constant

    def every_pointwise(self, kept: KeptDraws, backend: Backend, update: Update) -> Array:
        """Use the smallest quick rule that is accurate at a few draws, once each subject's mean error is removed."""
        if self.data.transport is None:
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
        if backend == "jax":
            from bayesclust.bayes.sampler import jax_backend

            return jax_backend.at_every_draw(quick, kept, update) - errors.mean(axis=0)
        found = np.empty((n_draws(kept), self.data.shape[0]))
        for number in range(len(found)):
            found[number] = quick(NUMBERS, one_draw(kept, number))
            update(number)
        return found - errors.mean(axis=0)

    # The rules in time, and for late entry

    def refine(self, kept: KeptDraws) -> bool:
        """Add nodes until they suffice at these draws, and tell whether any were added."""
        before = self._resolution
        self._resolution, self.data = before.refined(self.data, kept)
        return self._resolution is not before

    def doubts(self, kept: KeptDraws) -> list[FitWarning]:
        """Warn if the nodes do not suffice."""
        return self._resolution.doubts(self.data, kept)
