"""The odds models' PyMC counterpart: its data, and its draws in the user's terms.

`likelihood.py` and `general_likelihood.py` state the model, and `graph_priors.py` its priors.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayesclust._problems import DataError, ExtrapolationWarning, FitWarning, SamplingWarning
from bayesclust._types import Tensor
from bayesclust.bayes.censoring import Censoring, Events, as_observed
from bayesclust.bayes.coarse_times import units_of_posterior
from bayesclust.bayes.counterpart import EFFECTS, MANY_EVENTS, KeptDraws, Start, Values, n_draws, one_draw
from bayesclust.bayes.grid import SD_QUANTILE, GridCounterpart, draw_nodes, effect_grid, logistic_resolution
from bayesclust.bayes.levels import correlated_sets
from bayesclust.bayes.log_time import LogTimeSplines
from bayesclust.bayes.named_terms import LinearTerms
from bayesclust.bayes.operations import NUMBERS, Operations
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors
from bayesclust.bayes.tensors import TENSORS
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.fit.mixed_estimation import LARGE_SD
from bayesclust.odds.posterior import (
    general_events,
    general_likelihood,
    graph_priors,
    graph_summary,
    likelihood,
    sampled_effects,
)
from bayesclust.odds.posterior.general_likelihood import Incidences
from bayesclust.odds.posterior.graph_priors import CompetingPriorData, Departures, OddsPriorData
from bayesclust.odds.posterior.likelihood import OddsGraphData
from bayesclust.odds.posterior.named_priors import OddsTerms
from bayesclust.odds.posterior.new_clusters import summarise_clusters
from bayesclust.odds.posterior.observations import PREDICTOR_AT_TIME_ZERO, EventFree, Observations
from bayesclust.odds.posterior.outer_levels import OuterLevel, by_outermost_group
from bayesclust.odds.posterior.prior_columns import cluster_mean_columns, free_drift, prior_columns
from bayesclust.odds.posterior.sampled_effects import KEPT_EFFECTS
from bayesclust.odds.posterior.varying_effect import CovariatePatterns
from frequentist.arrays import Array, log_sum_exp
from frequentist.numerics.quadrature import gauss_hermite, normal_grid_for, product_rule
from frequentist.outcome import Outcome

# Largest cluster size for which the likelihood is computed as a product over members, which is faster than a sum of
# logs.
PRODUCT_SIZE = 6
# Few events in small clusters leave room for a large sd. Their first grid allows for 1 + this over the root of the
# events' number, up to the second value, which saves compiling a finer one.
SD_ALLOWANCE = 14.0
LARGEST_FIRST_SD = 4.0
# Clusters with fewer members than this for each random term take trajectories of at least this depth.
FEWEST_MEMBERS_PER_TERM = 1.5
DEPTH_IN_SMALL_CLUSTERS = 6
# Approximate number of distinct rows subsampled to find the spread of the random design.
SPREAD_SAMPLE = 2000
# The sd of the standard logistic distribution. Divided by the sd of the log event times, it is a typical slope in log
# time.
LOGISTIC_SD = 1.8
# Refinement of the grid under a varying effect, where each of the three values of v gets only every third node.
FINER_WITH_VARYING_EFFECT = 1.2
# Under delayed entry, follow-up is taken to begin when this many rows have entered. A risk before then that is above
# the second value is warned of as an extrapolation.
FEWEST_ENTERED = 10
MOST_RISK_BEFORE_ENTRY = 0.05
# Approximate number of draws over which the median of that risk is taken.
CHECKED_DRAWS = 20


@dataclass(frozen=True)
class TimeScale:
    """What the priors take from the event times: the baseline's splines, and the centre for its log slope.

    Any `competing` events have a scale of their own.
    """

    splines: LogTimeSplines
    typical_log_slope: float
    competing: "TimeScale | None" = None

    @classmethod
    def of(cls, encoding: OddsEncoding, priors: Priors) -> "TimeScale":
        """Return the scale of these data."""
        outcome = encoding.outcome
        own = cls._spanning(outcome.of_cause(1), priors)
        if not encoding.has_competing_events:
            return own
        others = outcome.of_cause(2)
        # Competing events that are all at one time cannot place knots, so the times of all events are used.
        return replace(own, competing=cls._spanning(others if np.ptp(others.event_times) > 0 else outcome, priors))

    @classmethod
    def _spanning(cls, outcome: Outcome, priors: Priors) -> "TimeScale":
        splines = LogTimeSplines.spanning(outcome, priors.baseline_splines)
        return cls(splines, float(np.log(LOGISTIC_SD / np.log(outcome.event_times).std())))

    @property
    def competing_splines(self) -> LogTimeSplines | None:
        """The splines of the competing events' curve, if there is one."""
        return None if self.competing is None else self.competing.splines

    def as_extras(self) -> dict[str, Array]:
        """Return the splines as a result holds them."""
        of_others = {} if self.competing is None else self.competing.as_extras()
        return self.splines.as_extras() | {f"competing_{name}": values for name, values in of_others.items()}


class OddsCounterpart(GridCounterpart[OddsGraphData]):
    """The first random effect is summed over a grid, and any others are sampled.

    A `scale` from other data keeps the priors as they were there, as a check by simulation needs.
    """

    title = "OddsOnset"
    encoding: OddsEncoding

    def __init__(self, encoding: OddsEncoding, assumptions: Assumptions, scale: TimeScale | None = None) -> None:
        super().__init__(encoding, assumptions)
        switches = assumptions.switches
        self._partial_pooling = switches.get("partial_pooling", False)
        if self._partial_pooling and encoding.n_covariances > 1:
            raise DataError("partial_pooling joins the studies, and pooling='separate' keeps them apart. Choose one.")
        self._has_varying_effect = bool(switches.get("varying_effect") and self.effects)
        for switch in ("varying_effect", "cluster_means"):
            if switches.get(switch) and self.effects and encoding.has_bar_terms:
                raise DataError(
                    f"{switch} does not go with random terms in the formula, whose groups' own risks cannot allow for"
                    " it. For one level, give the model cluster= and random= in their place."
                )
        if self._has_varying_effect and encoding.random is not None and not encoding.random.designs[0].has_intercept:
            raise DataError("varying_effect lets the random intercept change with time, and random= has no intercept.")

        if self.effects and encoding.outcome.start.any() and encoding.innermost(encoding.random_rows()).shape[1] > 1:
            raise DataError(
                "Delayed entry does not go with more than one random term: the chance that a cluster is seen must be"
                " integrated over all its effects, and only one is. Keep one term in random=, or at the innermost"
                " level."
            )

        self._units = units_of_posterior(encoding.outcome, assumptions)
        self.scale = scale or TimeScale.of(encoding, self.priors)
        self.extras = self.scale.as_extras()
        self._columns = prior_columns(encoding, self.priors, self._partial_pooling)
        self._terms = OddsTerms.of(encoding, assumptions, self._columns, np.exp(self.scale.splines.centre))
        # Without effects, the innermost groups mean nothing.
        self._cluster = encoding.innermost_group if self.effects else encoding.data.follow_up.cluster
        self._sizes = sizes = np.bincount(self._cluster)
        self._means = np.zeros((len(sizes), 0))
        if switches["cluster_means"] and self.effects:
            self._means = cluster_mean_columns(encoding)
        # The complementary log-log curve bends about twice as sharply.
        self.resolution = logistic_resolution(sizes.max()) / (1 if encoding.risk_link == "logit" else 2)
        if self._has_varying_effect:
            self.resolution /= FINER_WITH_VARYING_EFFECT
        self.data = self._graph_data()

    def _prior_data(self) -> OddsPriorData:
        encoding = self.encoding
        columns = self._columns
        terms = self._terms
        to_whitened = None
        if encoding.random is not None and any(terms.sds):
            to_whitened = np.linalg.inv(encoding.random.transform) * terms.effect_unit
        # An active lower bound shifts whole clusters, which would distort the intercept and the effects of
        # cluster-level terms. So only RobustOdds, which does not report those, has one.
        has_lower_bound = self._has_varying_effect and encoding.is_robust
        others = self.scale.competing
        return OddsPriorData(
            distinct=None if has_lower_bound else np.unique(columns.values.round(10), axis=0),
            typical_log_slope=self.scale.typical_log_slope,
            mean_offset=float(encoding.data.offset.mean()),
            competing=None if others is None else CompetingPriorData(len(others.splines), others.typical_log_slope),
            smooth_columns=columns.smooth_columns if len(columns.smooth_columns) else None,
            free_drift=free_drift(encoding, columns),
            named=terms.coefficients.for_graph(),
            named_basis=self.scale.splines.values(terms.times[terms.coefficients.named]),
            named_sds=terms.sds,
            named_spread=terms.spread,
            effect_unit=terms.effect_unit,
            to_whitened=to_whitened,
            correlated_sets=(1,) if encoding.random is None else correlated_sets(encoding.random.is_free),
            departures=Departures.of(columns.values, columns.n_deviations, int(encoding.outcome.event.sum())),
            n_splines=len(self.scale.splines),
            n_columns=columns.values.shape[1],
            n_means=self._means.shape[1],
            n_deviations=columns.n_deviations,
            n_covariances=encoding.n_covariances,
            has_varying_effect=self._has_varying_effect,
            has_lower_bound=has_lower_bound,
        )

    def _graph_data(self) -> OddsGraphData:
        encoding = self.encoding
        outcome = encoding.outcome if self._units is None else self._units.as_intervals(encoding.outcome)
        cluster = self._cluster
        sizes = self._sizes
        unit = encoding.unit_of_row
        n_units = len(encoding.unit_labels)
        splines = self.scale.splines
        design = np.column_stack([np.ones(len(outcome)), self._columns.values])
        random = encoding.innermost(encoding.random_rows())
        patterns, pattern_of_cluster = (
            CovariatePatterns.of(design, cluster, self._means) if self._has_varying_effect else (None, None)
        )

        observations = None
        is_product = bool(self.effects) and sizes.max() <= PRODUCT_SIZE
        if not encoding.is_plainly_censored or outcome.has_intervals:
            observations = Observations.of(outcome, splines, self.scale.competing_splines)
            is_product = False
        rows, is_real = (
            _padded(cluster, sizes) if is_product else (np.arange(len(outcome)), np.ones(len(outcome), bool))
        )
        # Where each of the data's own rows is among the graph's.
        self._own_rows = np.flatnonzero(is_real)[np.argsort(rows[is_real])]
        is_followed = is_real & (outcome.time[rows] > 0)
        event = (is_real & outcome.event[rows]).astype(float)
        times = np.where(is_followed, outcome.time[rows], np.exp(splines.centre))
        # This turns a density in log time into one in time.
        log_constant = -np.bincount(unit[outcome.is_exact], np.log(outcome.lower[outcome.is_exact]), n_units)
        if self._units is not None:
            # An interval's probability divided by its length is a density, so LOO can compare this with a posterior of
            # exact times.
            lengths = (outcome.upper - outcome.lower)[outcome.is_interval]
            log_constant = log_constant - np.bincount(unit[outcome.is_interval], np.log(lengths), n_units)
        likely_sd = min(1 + SD_ALLOWANCE / np.sqrt(outcome.event.sum()), LARGEST_FIRST_SD)
        n_sampled = max(len(self._terms.sds) - 1, 0)
        unit_of_cluster = unit[np.unique(cluster, return_index=True)[1]]
        return OddsGraphData(
            observed=as_observed(encoding.outcome),
            log_constant=log_constant.astype(float),
            nodes=self.nodes_for(likely_sd if is_product else 0.0),
            prior=self._prior_data(),
            link=encoding.risk_link,
            design=design[rows],
            offset=encoding.data.offset[rows],
            basis=splines.values(times),
            basis_derivatives=splines.derivatives(times) * event[:, None],
            event=event,
            zero_time_offset=np.where(is_followed, 0.0, PREDICTOR_AT_TIME_ZERO),
            cluster=cluster[rows],
            n_clusters=np.array(len(sizes)),
            cluster_means=self._means[cluster[rows]],
            random=random[rows],
            covariance_of_row=encoding.covariance_of(encoding.data.cell)[rows],
            patterns=patterns,
            pattern_of_row=None if pattern_of_cluster is None else pattern_of_cluster[cluster[rows]],
            padded_size=int(sizes.max()) if is_product else 0,
            effect_information=sampled_effects.information(encoding) if n_sampled else None,
            kept_effects=(len(sizes), n_sampled) if n_sampled and encoding.has_bar_terms else None,
            outer=tuple(
                OuterLevel.of(encoding, number, named, rows) for number, named in enumerate(self._terms.outer_sds)
            ),
            unit_of_cluster=None if np.array_equal(unit_of_cluster, np.arange(len(sizes))) else unit_of_cluster,
            observations=observations,
        )

    @classmethod
    def build(cls, data: OddsGraphData, priors: Priors, effects: EffectLaw | None) -> Values:
        """Add the priors."""
        values = graph_priors.add_priors(data.prior, priors, effects)
        if data.patterns is not None and data.prior.has_lower_bound:
            # The data identify only the intercept plus the lower bound's mean shift. Sampling that sum removes a curved
            # ridge from the posterior.
            _, _, shift = likelihood.cluster_slope_terms(TENSORS, data, data.patterns, values)
            values["intercept"] = values["intercept"] - shift[data.pattern_of_row].mean()
        for outer in data.outer:
            values |= outer.add(priors)
        if data.kept_effects is not None:
            values[KEPT_EFFECTS] = sampled_effects.add_effects(data, values["root"], data.kept_effects)
        return values

    @classmethod
    def log_likelihood(cls, ops: Operations, data: OddsGraphData, values: Values) -> Tensor:
        """Return each unit's log density on the scale of time."""
        by_cluster = cls._by_cluster(ops, data, values)
        if data.unit_of_cluster is not None:
            by_cluster = ops.group_sum(by_cluster, data.unit_of_cluster, data.log_constant.shape[0])
        return by_cluster + data.log_constant

    @staticmethod
    def _by_cluster(ops: Operations, data: OddsGraphData, values: Values) -> Tensor:
        form = likelihood if data.observations is None else general_likelihood
        return form.cluster_log_likelihood(ops, data, values)

    @property
    def _sampled_shape(self) -> tuple[int, int]:
        """The clusters, and the random terms after the first."""
        return int(self.data.n_clusters), max(len(self._terms.sds) - 1, 0)

    def key(self) -> tuple[object, ...]:
        """Add the number of clusters, if each has effects to sample. Otherwise any number shares a compiled model."""
        return super().key(), self._sampled_shape if self._sampled_shape[1] else None

    def coordinates(self) -> dict[str, Sequence[object]]:
        """Add the axes of any sampled effects."""
        if not self._sampled_shape[1]:
            return super().coordinates()
        assert self.encoding.random is not None
        return super().coordinates() | {"cluster": self.encoding.random.labels, "effect": self._terms.effect_names[1:]}

    def observe(self, data: OddsGraphData, values: Values) -> None:
        """Add the standardised effects after the first, and then the outcomes."""
        if KEPT_EFFECTS in values:
            values = {EFFECTS if name == KEPT_EFFECTS else name: value for name, value in values.items()}
        elif self._sampled_shape[1]:
            values = values | {EFFECTS: sampled_effects.add_effects(data, values["root"], self._sampled_shape)}
        super().observe(data, values)

    def reported(self, values: Values) -> tuple[pd.DataFrame, Tensor]:
        """Return the coefficients and variance terms at the model's times."""
        return graph_summary.summary(self.encoding, self.data, self._columns.to_user, self.scale.splines, values)

    def prior_rows(self) -> list[PriorRow]:
        """Describe every prior in force."""
        rows = self._terms.rows(self.data.prior, self.assumptions)
        for outer, level in zip(self.data.outer, self.encoding.levels):
            rows += [row for row in outer.prior_rows(level, self.priors) if row not in rows]
        return rows

    @property
    def linear_terms(self) -> list[LinearTerms]:
        """The coefficients, with their priors."""
        return [self._terms.coefficients]

    def start(self) -> Start:
        """Begin with no effects. The priors are centred on the data's own time scale."""
        coefficients = self._terms.coefficients
        values = coefficients.named_values(coefficients.default_mean())
        for named, unit in zip(self._terms.sds, self._terms.effect_unit):
            if named is not None:
                values[named.name] = np.full(self.encoding.n_covariances, unit)
        for outer in self.data.outer:
            values |= outer.start()
        if self._terms.spread is not None:
            values[self._terms.spread.name] = np.array(self.priors.study_spread)
        return Start(values, coefficients.named_values(coefficients.default_sd()))

    def _other_effects(self, draw: Values) -> tuple[Array, Array]:
        """Return a rule for the effects that were sampled: nodes (nodes, terms after the first), and weights."""
        n_sampled = self._sampled_shape[1]
        if n_sampled == 0:
            return np.zeros((1, 0)), np.ones(1)
        if n_sampled > 1:
            return gauss_hermite(11 - 2 * n_sampled, n_sampled)
        largest = np.abs(likelihood.loadings(self.data, draw)[:, 1]).max()
        return product_rule([normal_grid_for(float(largest), 2 * self.resolution, 5.0)])

    def _with_effects(self, draw: Values, others: Array) -> Values:
        return draw | {EFFECTS: np.broadcast_to(others, self._sampled_shape)} if len(others) else draw

    def pointwise(self, draw: Values) -> Array:
        """Return each unit's log density, with the sampled effects that are its own integrated out too."""
        nodes, weights = self._other_effects(draw)

        def by_cluster(values: Values) -> Array:
            given = [self._by_cluster(NUMBERS, self.data, self._with_effects(values, others)) for others in nodes]
            return log_sum_exp(np.array(given) + np.log(weights)[:, None], axis=0)

        return (
            by_outermost_group(self.encoding, self.data.outer, by_cluster, draw, self._cluster) + self.data.log_constant
        )

    def log_mass_given_entry(self, draw: Values) -> Array | None:
        """Return each cluster's mass at each node, times the chance that all its members entered."""
        if self.data.observations is None or self.data.observations.entries is None:
            return None
        return Incidences(NUMBERS, self.data, draw).log_mass_of_entries()

    def effects_given_outcomes(self, draw: Values) -> tuple[list[str], Array, Array]:
        """Return each cluster's effects at the median event time, beyond what its mean covariates explain."""
        others, weights = self._other_effects(draw)
        first, _ = effect_grid(NUMBERS, self.data.nodes, draw)
        form = likelihood if self.data.observations is None else general_likelihood
        log_mass = [
            form.log_mass_at_nodes(NUMBERS, self.data, self._with_effects(draw, own)) + np.log(weight)
            for own, weight in zip(others, weights)
        ]
        standard = np.column_stack([np.tile(first, len(others)), np.repeat(others, len(first), axis=0)])
        random = self.encoding.random
        roots = draw["root"] if random is None else random.transform @ draw["root"]
        return self._terms.effect_names, standard @ roots.swapaxes(1, 2), softmax(np.hstack(log_mass), axis=1)

    def draw_own_effects(self, draw: Values, rng: np.random.Generator) -> Array:
        """Draw each cluster's standardised effects, (clusters, terms), given its outcomes and one draw."""
        form = likelihood if self.data.observations is None else general_likelihood
        first, _ = effect_grid(NUMBERS, self.data.nodes, draw)
        if KEPT_EFFECTS in draw:
            others, weights = draw[KEPT_EFFECTS][None], np.ones(1)
        else:
            nodes, weights = self._other_effects(draw)
            others = np.broadcast_to(nodes[:, None], (len(nodes), *self._sampled_shape))
        log_mass = [
            form.log_mass_at_nodes(NUMBERS, self.data, draw | {EFFECTS: own}) + np.log(weight)
            for own, weight in zip(others, weights)
        ]
        other, node = np.divmod(draw_nodes(softmax(np.hstack(log_mass), axis=1), rng), len(first))
        # A draw may lie anywhere in its node's cell, so that quantiles are not confined to the nodes.
        within_cell = (rng.random(len(node)) - 0.5) * (first[1] - first[0])
        return np.column_stack([first[node] + within_cell, others[other, np.arange(len(node))]])

    @property
    def covariance_of_unit(self) -> Array:
        """Which covariance each cluster has."""
        found = np.zeros(int(self.data.n_clusters), int)
        found[self.data.cluster] = self.data.covariance_of_row
        return found

    @cached_property
    def censoring(self) -> Censoring:
        """Each study, event type and censoring stratum has its own."""
        return Censoring(self.encoding.outcome, self.encoding.data.follow_up.censoring_group)

    def draw_events(self, values: Values, rng: np.random.Generator) -> Events:
        """Draw each cluster's node, and then the time at which each member's predictor reaches a draw of its error."""
        if self._sampled_shape[1] and EFFECTS not in values:
            values = values | {EFFECTS: rng.standard_normal(self._sampled_shape)}
        if self.data.observations is not None:
            incidences = Incidences(NUMBERS, self.data, values)
            entry = self.encoding.outcome.start
            splines = (self.scale.splines, self.scale.competing_splines)
            events = general_events.draw_events(incidences, entry, *splines, rng)
            return events if self._units is None else replace(events, time=self._units.around(events.time)[1])

        curves = likelihood.curves(NUMBERS, self.data, values)
        rows = self._own_rows
        weights = np.broadcast_to(curves.weights, (int(self.data.n_clusters), len(curves.weights)))
        node = draw_nodes(weights, rng)[self.data.cluster[rows]]
        level = curves.level[rows] + curves.loading[rows] * curves.nodes[node]
        slopes = curves.slopes[rows]
        if curves.cluster_slopes is not None and curves.multiplier_less_one is not None:
            slopes = slopes + curves.multiplier_less_one[node, None] * curves.cluster_slopes[rows]
        errors = self.encoding.link.forward(rng.random(len(rows)))
        return Events(self.scale.splines.times_reaching(slopes, errors - level))

    def grid_sd(self, kept: KeptDraws) -> Array:
        """Return draws of an upper quantile, over rows, of the first effect's absolute loading."""
        rows = np.unique(self.data.random, axis=0)
        rows = rows[:: max(1, len(rows) // SPREAD_SAMPLE)]
        return np.quantile(np.abs(kept["root"][..., 0] @ rows.T), SD_QUANTILE, axis=2).max(axis=1)

    def qualities(self) -> list[str]:
        """Add partial pooling, if it was asked for."""
        return [*super().qualities(), "partial pooling"] if self._partial_pooling else super().qualities()

    @property
    def target_accept(self) -> float:
        """A lower bound that is active in only some clusters needs short steps."""
        patterns = self.data.patterns
        if self.data.prior.has_lower_bound and patterns is not None and patterns.n_patterns > 1:
            return 0.95
        return super().target_accept

    @property
    def is_nearly_normal(self) -> bool:
        """Whether there are many events, and neither sampled effects nor a Dirichlet process."""
        is_low_dimensional = self.effects != "dp" and len(self._terms.sds) <= 1 and not self.data.outer
        return is_low_dimensional and bool(self.encoding.outcome.event.sum() >= MANY_EVENTS)

    @property
    def least_tree_depth(self) -> int:
        """Small clusters hardly fix several effects' sds, which then move far more slowly than the effects turn."""
        n_terms = len(self._terms.sds)
        are_small = self._sizes.mean() < FEWEST_MEMBERS_PER_TERM * n_terms
        return DEPTH_IN_SMALL_CLUSTERS if n_terms > 1 and are_small else 0

    def sampling_warnings(self, kept: KeptDraws) -> list[FitWarning]:
        """Warn of a cluster effect so large that its distribution, more than the data, sets the coefficients."""
        found = super().sampling_warnings(kept) + self._risk_before_entry_warnings(kept)
        sd = np.median(np.linalg.norm(kept["root"][:, :, 0], axis=-1), axis=0).max() if self.effects else 0.0
        if sd > LARGE_SD:
            found.append(
                SamplingWarning(
                    f"The cluster effect's sd is {sd:.1f}: members of a cluster nearly always agree. Conditional"
                    " effects then depend strongly on the effect's distribution and prior; report marginal risks"
                    " from predict()."
                )
            )
        return found

    def _risk_before_entry_warnings(self, kept: KeptDraws) -> list[FitWarning]:
        """Warn if much of the risk comes before nearly anyone has entered, where the splines only extrapolate."""
        entry = self.encoding.outcome.start
        begins = np.sort(entry)[:FEWEST_ENTERED][-1]
        by_then = EventFree.of(np.full(len(entry), begins), self.scale.splines, self.scale.competing_splines)
        if by_then is None:
            return []
        survival = []
        for number in range(0, n_draws(kept), max(1, n_draws(kept) // CHECKED_DRAWS)):
            incidences = Incidences(NUMBERS, self.data, one_draw(kept, number))
            survival.append(np.mean(np.exp(incidences.log_survival(by_then)) @ incidences.curves.weights))
        risk = 1 - np.median(survival)
        if risk <= MOST_RISK_BEFORE_ENTRY:
            return []
        return [
            ExtrapolationWarning(
                f"Fewer than {FEWEST_ENTERED} rows are followed before time {begins:g}, and the posterior puts"
                f" {risk:.0%} of rows' events before then. Risks from time 0, and the odds ratios, rest on that"
                " extrapolation. Report predict(landmark=), or count time from when follow-up begins."
            )
        ]

    def parameters(self, kept: KeptDraws) -> dict[str, Array]:
        """Return the user's coefficients as a level, and a shape (draws, splines, coefficients) on the I-splines."""
        found = dict(kept)
        slopes = found.pop("slopes")
        count, n_splines = slopes.shape
        level = np.column_stack([found.pop("intercept"), found.pop("coefficients", np.zeros((count, 0)))])
        drift = found.pop("drift", np.zeros((count, 0, n_splines)))
        to_relative_slopes = np.concatenate([np.ones((count, 1, n_splines)), drift], axis=1)
        shape = (to_relative_slopes * slopes[:, None]).swapaxes(1, 2)
        if self._has_varying_effect:
            found["average_slopes"] = slopes
        if "competing_level" in found:
            found["competing_level"] = found["competing_level"] @ self._columns.to_user.T
        design = self.data.design[self._own_rows]
        found |= summarise_clusters(kept, to_relative_slopes, design, self._cluster, self._means)
        return {"level": level @ self._columns.to_user.T, "shape": shape @ self._columns.to_user.T, **found}

    def kept_values(self, parameters: Mapping[str, Array]) -> KeptDraws:
        """Undo `parameters`. Under partial pooling many values give one predictor, and any of them serves."""
        to_user = self._columns.to_user
        size = np.linalg.norm(to_user, axis=1) + 1e-300
        from_user = np.linalg.pinv(to_user / size[:, None]) / size
        level = parameters["level"] @ from_user.T
        shape = (parameters["shape"] @ from_user.T).swapaxes(1, 2)
        slopes = shape[:, 0]
        found = dict(parameters)
        if "competing_level" in found:
            found["competing_level"] = found["competing_level"] @ from_user.T
        return found | {
            "intercept": level[:, 0],
            "coefficients": level[:, 1:],
            "slopes": slopes,
            "drift": shape[:, 1:] / slopes[:, None],
        }


def _padded(cluster: Array, sizes: Array) -> tuple[Array, Array]:
    """Return the row at each position of the padded layout, and whether it is a real row and not padding."""
    order = np.argsort(cluster, kind="stable")
    first = np.cumsum(sizes) - sizes
    place = np.arange(sizes.max())[:, None]
    return order[first + np.minimum(place, sizes - 1)].ravel(), (place < sizes).ravel()
