"""What the joint model's two PyMC counterparts share: the data, the reported terms, and data sets drawn from them.

`sampled_counterpart` samples each subject's effects, and `grid_counterpart` sums over them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from bayesclust._types import Tensor
from bayesclust.bayes.censoring import Events, as_observed
from bayesclust.bayes.counterpart import EFFECTS, Counterpart, GraphData, KeptDraws, Start, Values, n_draws, one_draw
from bayesclust.bayes.effect_law import DIRICHLET_VALUES, EffectMixture
from bayesclust.bayes.graph_terms import variance_terms
from bayesclust.bayes.named_terms import LinearTerms
from bayesclust.bayes.operations import NUMBERS
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors
from bayesclust.bayes.tensors import pt
from bayesclust.joint import effect_draws, graph_priors
from bayesclust.joint.baseline import SplineBaseline
from bayesclust.joint.coarse_times import LastIntervals
from bayesclust.joint.encoding import JointEncoding
from bayesclust.joint.graph_priors import JointPriorData, JointTerms, PriorCentres
from bayesclust.joint.likelihood import (
    FollowUp,
    Visits,
    fewest_time_nodes,
    marker_predictor,
    shapes_at_time_nodes,
    survival_log_likelihood,
)
from bayesclust.joint.paper_baseline import TimeNodes
from bayesclust.joint.prediction import NEGLIGIBLE_VARIANCE, followed_for_ever
from bayesclust.joint.transport import pilot_fit
from bayesclust.results.quantity import Draws
from frequentist.arrays import Array
from frequentist.joint.data import Cohort
from frequentist.joint.parameters import Parameters
from frequentist.joint.prediction import Clock, risk_given_effects
from frequentist.numerics.covariance import from_triangle

# A drawn event time is found between this many times in each span between the baseline's knots.
MESH_POINTS = 8


@dataclass(frozen=True, kw_only=True)
class JointData(GraphData):
    """What both counterparts' graphs read. `n_subjects` is an array, so that it may change freely."""

    visits: Visits
    follow_up: FollowUp
    prior: JointPriorData
    n_subjects: Array


Data = TypeVar("Data", bound=JointData)


class JointCounterpart(Counterpart[Data]):
    """A joint model with a spline for each stratum's baseline hazard.

    `centres` from other data keep the priors as they were there, as a check by simulation needs.
    """

    unit = "subject"
    title = "JointSurvival"
    encoding: JointEncoding

    def __init__(self, encoding: JointEncoding, assumptions: Assumptions, centres: PriorCentres | None = None) -> None:
        super().__init__(encoding, assumptions)
        cohort = encoding.cohort
        self._cohort = cohort
        self._intervals = LastIntervals.under(assumptions, cohort.outcome, entry=np.zeros(cohort.n_subjects))
        self.centres = centres or PriorCentres.of(encoding, self.priors)
        self.extras = {"knots": self.centres.knots}
        self._terms = JointTerms.of(encoding, assumptions, self.centres)
        n_time_nodes = 1
        if self.effects is not None and encoding.risk_sets.n_time_nodes > 1:
            n_time_nodes = fewest_time_nodes(cohort.association, cohort.outcome.time.max())
        self._node_shapes = shapes_at_time_nodes(cohort, n_time_nodes)
        self._pilot = pilot_fit(cohort, encoding.risk_sets) if self.effects else None

    def shared_data(self) -> JointData:
        """Return the data that each subclass adds to."""
        cohort = self._cohort
        visit_counts = np.bincount(cohort.marker.subject, minlength=cohort.n_subjects)
        return JointData(
            observed=as_observed(self.encoding.outcome),
            log_constant=cohort.marker.log_constant - visit_counts * np.log(self.encoding.marker.unit),
            visits=Visits.of(cohort.marker),
            follow_up=FollowUp.of(cohort, self.centres.knots, self._node_shapes, self._intervals),
            prior=self._terms.for_graph(self.centres),
            n_subjects=np.array(cohort.n_subjects),
        )

    @classmethod
    def build(cls, data: Data, priors: Priors, effects: EffectLaw | None) -> Values:
        """Add the priors."""
        return graph_priors.add_priors(data.prior, priors, effects)

    def prior_rows(self) -> list[PriorRow]:
        """Describe every prior in force."""
        return self._terms.rows(self.centres, self.assumptions)

    @property
    def linear_terms(self) -> list[LinearTerms]:
        """The coefficients, with their priors."""
        return [self._terms.beta, self._terms.gamma]

    def start(self) -> Start:
        """Begin at the pilot fit."""
        return self._terms.start(None if self._pilot is None else self._pilot.estimate.parameters)

    def reported(self, values: Values) -> tuple[pd.DataFrame, Tensor]:
        """Return the coefficients but for smooths', the associations and the variance terms."""
        marker = self.encoding.marker
        found = {}
        for name, terms in (("beta", self._terms.beta), ("gamma", self._terms.gamma)):
            for target, origin, weights in zip(terms.targets, terms.origin, terms.to_user):
                if target.kind != "smooth":
                    found[target.part, target.column] = origin + weights @ values[name]
        for place, target in enumerate(self._terms.psi):
            found[target.part, target.column] = values["psi"][place] / marker.unit
        if self.effects:
            root = marker.effect_unit[:, None] * values["root"]
            for term, value in variance_terms(marker.random.names, root @ root.T).items():
                found["variance", term] = value
        if "dispersion" in values:
            found["variance", "sd(residual)"] = marker.unit * pt.sqrt(values["dispersion"])
        return pd.DataFrame(list(found), columns=["part", "term"]), pt.stack(list(found.values()))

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
        layout = self._cohort.layout
        thetas = [layout.pack(self._as_parameters(one_draw(kept, number))) for number in range(n_draws(kept))]
        others = {name: kept[name] for name in ("slopes", *DIRICHLET_VALUES) if name in kept}
        return {"theta": np.array(thetas)} | others

    def kept_values(self, parameters: Mapping[str, Array]) -> KeptDraws:
        """Undo `parameters`."""
        layout = self._cohort.layout
        kept = dict(parameters)
        theta = kept.pop("theta")
        kept |= {"beta": theta[:, layout.beta], "gamma": theta[:, layout.gamma], "psi": theta[:, layout.psi]}
        if self.effects:
            kept["root"] = np.linalg.cholesky(from_triangle(theta[:, layout.covariance]))
        if self._cohort.marker.family.has_dispersion:
            kept["dispersion"] = theta[:, layout.dispersion.start]
        return kept

    def draw_effects(self, values: Values, rng: np.random.Generator) -> Array:
        """Draw new subjects' effects, in the user's units, as (subjects, terms)."""
        cohort = self._cohort
        law = EffectMixture.of({name: np.asarray(value)[None] for name, value in values.items()})
        standard = law.draw(cohort.n_subjects, cohort.n_terms, rng)[0]
        return standard @ values["root"].T * self.encoding.marker.effect_unit

    def draw_markers(self, values: Values, rng: np.random.Generator) -> list[Array]:
        """Draw the marker, for new subjects whose follow-up was as these ones' was."""
        n_subjects = self._cohort.n_subjects

        def of_follow_up(candidates: Array) -> Array:
            return survival_log_likelihood(NUMBERS, self.data.follow_up, values, list(candidates), n_subjects)

        effects = list(effect_draws.given(of_follow_up, values, n_subjects, rng)[:, :, 0]) if self.effects else []
        return [self.draw_marker_given(values, effects, rng)]

    def draw_marker_given(self, values: Values, effects: list[Array], rng: np.random.Generator) -> Array:
        """Draw the marker at each visit, in the user's units, given the standardised effects of each term."""
        visits = self.data.visits
        eta = marker_predictor(visits, values, effects)
        return self.encoding.marker.to_user(visits.family.draw(rng, visits.trials, eta, values.get("dispersion", 1.0)))

    @cached_property
    def _endless(self) -> tuple[Cohort, SplineBaseline, Array, Clock]:
        """The cohort followed for ever, its baseline, some times up to the end of follow-up, and its clock at those."""
        knots = self.centres.knots
        cohort = followed_for_ever(self._cohort)
        baseline = SplineBaseline(len(self.encoding.hazard.strata), knots)
        times = np.interp(np.arange(MESH_POINTS * (len(knots) - 1) + 1) / MESH_POINTS, np.arange(len(knots)), knots)
        clock = TimeNodes(self.encoding, baseline).clock(cohort, np.tile(times, (cohort.n_subjects, 1)))
        return cohort, baseline, times, clock

    def draw_events(self, values: Values, rng: np.random.Generator) -> Events:
        """Draw the time at which each subject's risk reaches a uniform number; infinite if that is after follow-up."""
        cohort, baseline, times, clock = self._endless
        effects = np.zeros((cohort.n_subjects, cohort.n_terms))
        if self.effects:
            effects = values[EFFECTS] if EFFECTS in values else self.draw_effects(values, rng)
        jumps = baseline.jumps(Draws({"slopes": values["slopes"][None]}, "posterior"))[0]
        standardised = effects / self.encoding.marker.effect_unit
        risk = risk_given_effects(cohort, clock, self._as_parameters(values), jumps, standardised)
        hazard = -np.log1p(-np.minimum(risk, 1 - 1e-16))
        reached = rng.standard_exponential(cohort.n_subjects)
        step = (hazard[:, 1:-1] < reached[:, None]).sum(axis=1)
        before, after = np.take_along_axis(hazard, np.column_stack([step, step + 1]), axis=1).T
        share = (reached - before) / np.maximum(after - before, 1e-300)
        events = Events(np.where(share <= 1, times[step] + share * np.diff(times)[step], np.inf))
        return events if self._intervals is None else self._intervals.as_recorded(events)
