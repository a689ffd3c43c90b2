"""The base of the joint model's PyMC counterpart: the priors, the reported terms, and simulation of data.

Its subclasses treat the random effects differently: `sampled_counterpart` samples each subject's effects, and
`grid_counterpart` sums over them.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayesclust._types import Tensor
from bayesclust.bayes.censoring import Events, as_observed
from bayesclust.bayes.counterpart import (
    EFFECTS,
    Counterpart,
    KeptDraws,
    Start,
    Values,
    n_draws,
    one_draw,
)
from bayesclust.bayes.effect_law import DIRICHLET_VALUES
from bayesclust.bayes.named_terms import LinearTerms
from bayesclust.bayes.operations import NUMBERS
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors
from bayesclust.joint.data.coarse_times import LastIntervals
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.posterior import effect_draws, graph_priors, group_likelihood, marginal
from bayesclust.joint.posterior.event_draws import EventMesh
from bayesclust.joint.posterior.graph_data import JointData
from bayesclust.joint.posterior.graph_summary import reported_terms
from bayesclust.joint.posterior.likelihood import MarkerSubmodel, SurvivalSubmodel
from bayesclust.joint.posterior.pilot import Pilot
from bayesclust.joint.posterior.prior_terms import JointTerms, PriorCentres
from bayesclust.joint.predict.group_effects import GROUP_SIZES
from frequentist.arrays import Array
from frequentist.joint.parameters import Parameters
from frequentist.joint.start import starting_parameters

Data = TypeVar("Data", bound=JointData)

# The size of the rule that gives each subject's chance of a component. They are needed to only two places.
MOST_NODES_FOR_CHANCES = 32


class JointCounterpart(Counterpart[Data]):
    """A joint model with a spline for each baseline hazard.

    `centres` from other data keep the priors as they were there, as simulation-based calibration needs.
    """

    unit = "subject"
    title = "JointSurvival"
    encoding: JointEncoding

    def __init__(self, encoding: JointEncoding, assumptions: Assumptions, centres: PriorCentres | None = None) -> None:
        super().__init__(encoding, assumptions)
        if encoding.has_groups:
            self.unit = "cluster"
        self.centres = centres or PriorCentres.of(encoding, assumptions)
        self._terms = JointTerms.of(encoding, assumptions, self.centres)
        # With no effects there is nothing to be associated with.
        cohort = encoding.cohort if self.effects else encoding.cohort.without_associations()
        self._cohort = cohort
        self._knots = self.centres.knots
        self.extras = {"knots": self._knots}
        self._pilot = Pilot.of(cohort) if self.effects else None
        self._intervals = LastIntervals.under(assumptions, cohort.outcome, cohort.entry)

    def _shared_data(self, follow_up: SurvivalSubmodel) -> JointData:
        """Return the data that each subclass adds to."""
        cohort = self._cohort
        return JointData(
            observed=as_observed(self.encoding.outcome),
            log_constant=-self.encoding.log_jacobian,
            markers=tuple(
                MarkerSubmodel.of(visits, spans) for visits, spans in zip(cohort.markers, cohort.layout.markers)
            ),
            follow_up=follow_up,
            prior=self._terms.for_graph(),
            n_effects=cohort.layout.n_effects,
        )

    # The model

    @classmethod
    def build(cls, data: Data, priors: Priors, effects: EffectLaw | None) -> Values:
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

    def reported(self, values: Values) -> tuple[pd.DataFrame, Tensor]:
        """Return the coefficients but for smooths', the associations and the variance terms."""
        return reported_terms(self.encoding, values)

    def component_chances(self, draw: Values) -> Array:
        """Integrate the effects out within each component: (subjects, components)."""
        assert self._pilot is not None
        data = self.data
        rule = [each for each in marginal.quick_rules(data.n_effects) if len(each) <= MOST_NODES_FOR_CHANCES][-1]
        log_mass = marginal.by_pilot_quadrature(
            data.markers, data.follow_up, self._pilot.reparameterisation, rule, NUMBERS, draw
        )
        return softmax(log_mass, axis=1)

    def qualities(self) -> list[str]:
        """Say if a Dirichlet process is on all the effects."""
        return ["dp on all effects"] if self.data.prior.n_mixed > 1 else super().qualities()

    # Draws, as a result holds them

    def _as_parameters(self, draw: Values) -> Parameters:
        zeros = self.encoding.cohort.layout.unpack(np.zeros(self.encoding.cohort.layout.size))
        return replace(zeros, **{name: draw[name] for name in vars(zeros) if name in draw})

    def parameters(self, kept: KeptDraws) -> dict[str, Array]:
        """Return the draws as the fit's theta and groups' sizes, the baselines' coefficients, and any mixture."""
        layout = self.encoding.cohort.layout
        thetas = [layout.pack(self._as_parameters(one_draw(kept, number))) for number in range(n_draws(kept))]
        return {"theta": np.array(thetas)} | {
            name: kept[name] for name in (GROUP_SIZES, "slopes", *DIRICHLET_VALUES) if name in kept
        }

    def kept_values(self, parameters: Mapping[str, Array]) -> KeptDraws:
        """Undo `parameters`."""
        kept = dict(parameters)
        blocks = vars(self.encoding.cohort.layout.unpack(kept.pop("theta")))
        absent = () if self.effects else ("alpha", "root")
        return kept | {name: block for name, block in blocks.items() if block.size and name not in absent}

    # New data

    def draw_effects(self, values: Values, rng: np.random.Generator) -> Array:
        """Draw new subjects' effects, in the user's units, as (subjects, effects)."""
        return (
            effect_draws.from_population(values, self._cohort.n_subjects, 1, rng)[:, :, 0].T * self.encoding.effect_unit
        )

    def draw_marker(self, number: int, values: Values, rng: np.random.Generator) -> Array:
        """Draw one marker at each of its visits, in the user's units. Ordinal levels are numbered from 0."""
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

    def _in_new_groups(self, values: Values, rng: np.random.Generator) -> Values:
        """Return the values with new effects for any outermost groups, which are then the independent units."""
        if not self.encoding.has_groups:
            return values
        kept = {name: np.asarray(value)[None] for name, value in values.items()}
        standard = rng.standard_normal(group_likelihood.standard_effects(self.encoding, kept).shape)
        return one_draw(group_likelihood.with_outermost_effects(self.encoding, kept, standard), 0)

    def draw_events(self, values: Values, rng: np.random.Generator) -> Events:
        """Draw each subject's first event after their entry; at an infinite time, if it is after all follow-up."""
        if self.effects and EFFECTS not in values:
            values = self._in_new_groups(values, rng)
            values = values | {EFFECTS: self.draw_effects(values, rng)}
        events = self._event_mesh.draw(values, self.data.effects(NUMBERS, values), rng)
        return events if self._intervals is None else self._intervals.as_recorded(events)
