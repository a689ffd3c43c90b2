"""A general model's predictions for subjects, at each draw of a fit or a posterior.

There are hundreds of draws, and each needs a quadrature over the effects and over time. So the prediction is made
finely at one central draw. Every other draw departs from that by as much as it does on a coarse rule, whose error is
nearly the same at both, and so cancels.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from bayesclust.bayes.effect_law import EffectMixture
from bayesclust.joint.baseline import Baseline
from bayesclust.joint.coarse_times import LastIntervals
from bayesclust.joint.follow_up import without_end
from bayesclust.joint.forecaster import EffectSample, Forecaster, MarkerDraw, OwnSubjects
from bayesclust.joint.future_visits import FutureVisits
from bayesclust.joint.general.encoding import GeneralEncoding
from bayesclust.joint.new_subjects import NewSubjects
from frequentist.arrays import Array, blocks
from frequentist.joint.effects import WORKING_NODES, Rule, working_rule
from frequentist.joint.general.cells import Cells, cut_times
from frequentist.joint.general.cohort import Cohort
from frequentist.joint.general.effects import Nodes
from frequentist.joint.general.forecast import Draw, Outlook, cell_hazards, incidence, within_last_interval
from frequentist.joint.prediction_rules import prediction_rule
from frequentist.joint.risk_sets import BEFORE_ORIGIN, opening_times
from frequentist.joint.sobol_rules import sobol_rule

# From one draw and the law of the effects of a run of subjects, some means: (subjects, causes or markers, times).
Means: TypeAlias = Callable[[Draw, Nodes], Array]


@dataclass(frozen=True)
class Resolution:
    """How finely to integrate.

    Attributes
    ----------
    cuts
        The most times at which follow-up is cut.
    grids
        By the number of effects, the nodes on each axis of an even grid.
    points
        Sobol's, for any other number of effects.
    """

    cuts: int
    grids: dict[int, int]
    points: int

    def rule(self, n_effects: int, for_mixture: bool) -> Rule:
        """Return the rule for so many effects."""
        if n_effects in self.grids:
            return prediction_rule((self.grids[n_effects],) * n_effects, for_mixture)
        return sobol_rule(n_effects, self.points, for_mixture)


FINE = Resolution(cuts=256, grids={1: 257, 2: 49}, points=2048)
COARSE = Resolution(cuts=40, grids={1: 65}, points=256)
# Where the baselines step, the causes' hazards do not rise together in a cell, so a risk needs narrower ones.
COARSE_FOR_STEPS = replace(COARSE, cuts=128)
# The fitted subjects' means are smooth in the effects. Beyond a product rule's reach, they take so many points.
OWN_POINTS = 512
# A cell or a time holds about this many numbers in its designs.
DESIGN_COST = 30


@dataclass(frozen=True)
class GeneralPredictor(Forecaster):
    """The predictions of a general model, whose draws have this `baseline`.

    `intervals` are those of the fitted subjects' events, if times were taken as coarse.
    """

    encoding: GeneralEncoding
    baseline: Baseline
    intervals: LastIntervals | None = None

    @cached_property
    def _each_draw(self) -> list[Draw]:
        layout = self.encoding.cohort.layout
        return [
            Draw(layout.unpack(theta), jumps, self._mixture(number))
            for number, (theta, jumps) in enumerate(zip(self.draws["theta"], self.baseline.jumps(self.draws)))
        ]

    @cached_property
    def _central(self) -> int:
        """The number of a fit's estimate, or of the posterior's draw that is nearest to its mean."""
        if self.draws.kind != "posterior":
            return 0
        theta = self.draws["theta"]
        sd = theta.std(axis=0)
        return int(np.linalg.norm((theta - theta.mean(axis=0)) / np.where(sd > 0, sd, 1.0), axis=1).argmin())

    def _marker_draw(self, draw: Draw) -> MarkerDraw:
        return MarkerDraw(draw.parameters.beta, draw.parameters.phi, self.encoding.cohort.layout.markers)

    def _cohort_of(self, new: NewSubjects) -> Cohort:
        return replace(
            self.encoding.cohort,
            markers=new.markers,
            outcome=new.outcome,
            entry=np.zeros(len(new)),
            sign=np.ones(len(new)),
            covariates=new.covariates,
            offset=new.offset,
            stratum=new.stratum,
            source_row=np.arange(len(new.outcome)),
            associations=self.encoding.association.on_rows(new.rows, new.outcome),
        )

    def _cells(self, cohort: Cohort, bounds: Array, resolution: Resolution, *, with_events: bool = False) -> Cells:
        cuts = cut_times(self.baseline.times, resolution.cuts)
        jumps = self._each_draw[self._central].jumps
        return Cells.of(cohort, self.baseline, jumps, cuts, bounds, with_events=with_events)

    def _outlooks(
        self, cohort: Cohort, known_until: Array, future: Array, resolution: Resolution
    ) -> Iterator[tuple[Array, Outlook, Array]]:
        """Yield blocks of subjects: their numbers, their outlook, and their modes at the central draw.

        Each one's history ends at `known_until` (subjects,). Their `future` is as the bounds of `Cells.of`.
        """
        history = np.column_stack([np.full(len(known_until), BEFORE_ORIGIN), known_until])
        n_visits = sum(len(visits) for visits in cohort.markers) / cohort.n_subjects
        for block in blocks(cohort.n_subjects, DESIGN_COST * (resolution.cuts + future.shape[1] + n_visits)):
            subjects = np.arange(block.start, block.stop)
            own = cohort.take(subjects)
            outlook = Outlook(
                own,
                history=self._cells(own, history[block], resolution, with_events=True),
                future=self._cells(own, future[block], resolution),
            )
            yield subjects, outlook, outlook.modes(self._each_draw[self._central])

    def _at_every_draw(
        self, new: NewSubjects, future: Array, means_for: Callable[[Array, Outlook], Means], for_departures: Resolution
    ) -> Array:
        """Return (draws, subjects, causes or markers, times). `means_for` takes a block's subjects and outlook."""
        cohort = self._cohort_of(new)
        n_times = new.query.times.shape[1]

        def at(draws: list[Draw], resolution: Resolution) -> Array:
            rule = resolution.rule(cohort.layout.n_effects, self._has_mixture)
            by_block = []
            for subjects, outlook, modes in self._outlooks(cohort, future[:, 0], future, resolution):
                means = means_for(subjects, outlook)
                by_draw = [
                    np.concatenate([means(draw, nodes) for nodes in outlook.nodes(draw, rule, modes, n_values=n_times)])
                    for draw in draws
                ]
                by_block.append(by_draw)
            return np.concatenate(by_block, axis=1)

        fine = at([self._each_draw[self._central]], FINE)
        if len(self.draws) == 1:
            return fine
        if not np.isfinite(self.draws["theta"]).all():
            # The fit has no covariance.
            return np.concatenate([fine, np.full(fine.shape, np.nan)])
        coarse = at(self._each_draw, for_departures)
        return fine + (coarse - coarse[self._central])

    def cost(self, new: NewSubjects) -> float:
        n_keys = max(self.encoding.cohort.n_causes, len(new.markers))
        return n_keys * (len(self.draws) + DESIGN_COST) * (new.query.times.shape[1] + 1)

    def risk(self, new: NewSubjects) -> Array:
        bounds = new.landmark_and_times()

        def incidence_for(subjects: Array, outlook: Outlook) -> Means:
            passed = outlook.future.passed(bounds[subjects, 1:])

            def means(draw: Draw, nodes: Nodes) -> Array:
                own = nodes.batch.subjects
                hazards = cell_hazards(outlook.cohort, outlook.future, draw, own, nodes.u)
                return incidence(hazards, nodes.weights, passed[own])

            return means

        for_departures = COARSE if self.draws.kind == "posterior" else COARSE_FOR_STEPS
        risk = self._at_every_draw(new, bounds, incidence_for, for_departures)
        # A departure may overstep by as much as the coarse rule errs. A plain fit's are too small to do so.
        risk = np.maximum(risk, 0.0)
        return risk / np.maximum(risk.sum(axis=2, keepdims=True), 1.0)

    def marker_means(self, new: NewSubjects, futures: Sequence[FutureVisits]) -> Array:
        spans = self.encoding.cohort.layout.markers

        def markers_for(subjects: Array, outlook: Outlook) -> Means:
            def means(draw: Draw, nodes: Nodes) -> Array:
                parameters = draw.parameters
                by_marker = []
                for future in futures:
                    own = spans[future.number]
                    visits = future.take(subjects[nodes.batch.subjects])
                    eta = visits.predictor(parameters.beta[own.beta], parameters.root[own.effects] @ nodes.u)
                    by_marker.append(nodes.mean(future.coding.mean(eta, parameters.phi[own.phi])))
                return np.stack(by_marker, axis=1)

            return means

        return self._at_every_draw(new, new.landmark_and_times()[:, :1], markers_for, COARSE)

    @property
    def _resolution_for_all_draws(self) -> Resolution:
        return FINE if len(self.draws) == 1 else COARSE

    def effect_samples(self, new: NewSubjects, n_points: int) -> list[EffectSample]:
        cohort = self._cohort_of(new)
        landmarks = new.landmark_and_times()[:, :1]
        effects = np.empty((len(self.draws), len(new), cohort.layout.n_effects, n_points))
        weights = np.empty((len(self.draws), len(new), n_points))
        rules = self._sampling_rules(n_points)
        outlooks = self._outlooks(cohort, landmarks[:, 0], landmarks, self._resolution_for_all_draws)
        for subjects, outlook, modes in outlooks:
            for number, (draw, rule) in enumerate(zip(self._each_draw, rules)):
                for nodes in outlook.nodes(draw, rule, modes):
                    own = subjects[nodes.batch.subjects]
                    effects[number, own] = draw.parameters.root @ nodes.u
                    weights[number, own] = nodes.weights
        return [EffectSample(self._marker_draw(draw), *own) for draw, *own in zip(self._each_draw, effects, weights)]

    def _own_rules(self) -> list[Rule]:
        n_effects = self.encoding.cohort.layout.n_effects
        if len(self.draws) > 1:
            return self._sampling_rules(COARSE.points // 4)
        if n_effects in WORKING_NODES:
            return [working_rule(n_effects, self._has_mixture)]
        return self._sampling_rules(OWN_POINTS)

    def own_subjects(self) -> Iterator[OwnSubjects]:
        cohort = self.encoding.cohort
        ends = cohort.outcome.time[cohort.last_rows]
        last_free = ends.copy()
        if self.intervals is not None:
            # Events at 0 are the only ones whose interval does not end at their time.
            failing = cohort.outcome.event[cohort.last_rows]
            last_free[failing] = np.where(self.intervals.lower < ends[failing], self.intervals.lower, BEFORE_ORIGIN)
        observed = np.column_stack([opening_times(cohort.entry), last_free, ends])
        mean = np.empty((len(self.draws), cohort.n_subjects, cohort.layout.n_effects))
        mean_square = np.empty(mean.shape)
        expected = np.empty((len(self.draws), cohort.n_subjects, cohort.n_causes))
        rules = self._own_rules()
        for subjects, outlook, modes in self._outlooks(cohort, ends, observed, self._resolution_for_all_draws):
            n_survived = outlook.future.passed(last_free[subjects, None])
            for number, (draw, rule) in enumerate(zip(self._each_draw, rules)):
                for nodes in outlook.nodes(draw, rule, modes):
                    own = subjects[nodes.batch.subjects]
                    effects = draw.parameters.root @ nodes.u
                    hazards = cell_hazards(outlook.cohort, outlook.future, draw, nodes.batch.subjects, nodes.u)
                    if self.intervals is not None:
                        nodes, hazards = within_last_interval(nodes, hazards, n_survived[nodes.batch.subjects])
                    mean[number, own] = nodes.mean(effects)
                    mean_square[number, own] = nodes.mean(effects**2)
                    expected[number, own] = nodes.mean(hazards.sum(axis=1))
        for number, draw in enumerate(self._each_draw):
            yield OwnSubjects(self._marker_draw(draw), mean[number], mean_square[number], expected[number])

    def replicate_risk(self, subjects: Array, times: Array, rng: np.random.Generator) -> Array:
        cohort = self.encoding.cohort.take(subjects)
        cohort = replace(cohort, outcome=without_end(cohort.outcome))
        bounds = np.tile(np.append(BEFORE_ORIGIN, times), (len(subjects), 1))
        cells = self._cells(cohort, bounds, COARSE)
        passed = cells.passed(bounds[:, 1:])
        everyone = np.arange(len(subjects))
        new_effects = EffectMixture.of(self.draws.arrays).draw(len(subjects), cohort.layout.n_effects, rng)
        certain = np.ones((len(subjects), 1))
        return np.array(
            [
                incidence(cell_hazards(cohort, cells, draw, everyone, u[..., None]), certain, passed)
                for draw, u in zip(self._each_draw, new_effects)
            ]
        )
