"""The mixture transformation model's PyMC counterpart: its data, and data sets drawn from it.

`likelihood.py` states the model, and `graph_priors.py` its priors.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayesclust._types import Tensor
from bayesclust.bayes.censoring import Censoring, Events, as_observed
from bayesclust.bayes.coarse_times import units_of_posterior
from bayesclust.bayes.counterpart import KeptDraws, Start, Values
from bayesclust.bayes.grid import GridCounterpart, draw_nodes, effect_grid
from bayesclust.bayes.levels import integrated
from bayesclust.bayes.named_terms import LinearTerms
from bayesclust.bayes.operations import NUMBERS, Operations
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors
from bayesclust.bayes.tensors import pt
from bayesclust.mixture.data.curves import PERIODS_OF_A_POSTERIOR
from bayesclust.mixture.data.encoding import INTERCEPT, LOADING, MixtureEncoding
from bayesclust.mixture.posterior import graph_priors, likelihood
from bayesclust.mixture.posterior.graph_priors import MixtureTerms, PriorScale
from bayesclust.mixture.posterior.groups import OTHER_EFFECTS
from bayesclust.mixture.posterior.law_graphs import law_graph
from bayesclust.mixture.posterior.likelihood import CauseCopies, Contribution, InGroups, MixtureData, Rows, Subjects
from bayesclust.mixture.predict.coefficients import coefficient_keys
from bayesclust.results.quantity import join_keys, key_frame
from frequentist.arrays import Array
from frequentist.mixture import npmle
from frequentist.survival.histories import is_first_row, subjects_of

# Number of extra starting points for the NPMLE that gives the chains' initial values.
EXTRA_STARTS = 2
# Grid of error values used to invert a law's survival function by interpolation.
ERROR_GRID = np.sinh(np.linspace(-12, 12, 6001))


class MixtureCounterpart(GridCounterpart[MixtureData]):
    """The PyMC model of a `MixtureTransformation`. With no families, each subject is a cluster of its own.

    The observed variable holds each subject's first spell, since only that is simulated. Its log density is that of the
    whole history. A `scale` from other data keeps the priors as they were there, as simulation-based calibration needs.
    """

    title = "MixtureOnset"
    encoding: MixtureEncoding

    def __init__(self, encoding: MixtureEncoding, assumptions: Assumptions, scale: PriorScale | None = None) -> None:
        super().__init__(encoding, assumptions)
        self.scale = scale or PriorScale.of(encoding, self.priors)
        self.unit = _unit_name(encoding)
        self._units = units_of_posterior(encoding.outcome, assumptions)
        self.extras = self.scale.splines.as_extras()
        self._terms = MixtureTerms.of(encoding, assumptions, self.scale)
        self._first_spells = np.flatnonzero(is_first_row(encoding.outcome))
        self._first_sample = encoding.sample.take(self._first_spells)
        self.groups = self._terms.groups
        self._cluster = encoding.unit_of_row if self.groups.on_grid is None else self.groups.on_grid.group
        self.periods = encoding.columns.periods(encoding.outcome.event_times, PERIODS_OF_A_POSTERIOR, most_exact=0)
        # The grid must resolve the narrowest law, and the largest family's likelihood, which narrows with its size.
        largest_size = np.bincount(self._cluster).max()
        self.resolution = encoding.spreads.min() * min(0.45, 1.2 / np.sqrt(largest_size))
        self.data = self._graph_data()

    def _graph_data(self) -> MixtureData:
        encoding = self.encoding
        pieces = replace(encoding.sample, periods=self.periods).in_periods()
        recorded = replace(
            pieces.outcome, entry=None if pieces.outcome.entry is None else np.maximum(pieces.outcome.start, 0.0)
        )
        recorded = recorded if self._units is None else self._units.as_intervals(recorded)
        sample = replace(pieces, outcome=recorded).stacked()
        assert sample.source is not None
        source = sample.source
        outcome = sample.outcome
        cluster = self._cluster[source]
        n_clusters = cluster.max() + 1
        unit = encoding.unit_of_row[source]
        n_units = len(encoding.unit_labels)
        on_grid = self.groups.on_grid
        splines = self.scale.splines
        log_membership = np.log(np.maximum(sample.membership.T, 1e-300))
        subject = subjects_of(outcome)
        _, row_of_subject = np.unique(subject, return_index=True)
        has_subjects = len(row_of_subject) < len(sample)

        def rows(factor: Contribution, time: Array, chosen: Array) -> Rows:
            return Rows(
                factor=factor,
                basis=splines.values(time[chosen]),
                design=sample.design[chosen],
                offset=None if sample.offset is None else sample.expected_offset()[chosen],
                baseline=sample.baseline[chosen] if sample.n_baselines > 1 else None,
                cause=None if sample.cause_index is None else sample.cause_index[chosen],
                subject=subject[chosen] if has_subjects else None,
                cluster=cluster[chosen],
                log_membership=log_membership[:, chosen],
                grid_values=None if on_grid is None or on_grid.terms == [INTERCEPT] else on_grid.values[source[chosen]],
                in_levels=self._in_levels(source[chosen], sample.baseline[chosen] // sample.n_strata),
            )

        is_first = np.tile(is_first_row(recorded), sample.n_causes)
        # Every cause's copy of a row whose event lies in an interval is at risk for a part of that.
        between = np.tile(recorded.is_interval, sample.n_causes)
        # Survival to time 0 is certain, so a censoring or an entry there adds nothing.
        plain_factors: list[tuple[Contribution, Array, Array]] = [
            ("density", outcome.time, outcome.is_exact),
            ("survival", outcome.time, outcome.censored & ~between & (outcome.time > 0)),
            ("inverse survival", outcome.start, ~is_first),
        ]
        outcomes = [rows(factor, time, chosen) for factor, time, chosen in plain_factors if chosen.any()]
        if outcome.has_intervals:
            upper = np.tile(recorded.upper, sample.n_causes)
            has_left_end = outcome.lower[between] > 0
            left_basis = splines.values(np.where(has_left_end, outcome.lower[between], upper[between]))
            falls = rows("interval", upper, between)
            if sample.n_causes > 1:
                n_events = recorded.is_interval.sum()
                copies = CauseCopies(
                    event=np.tile(np.arange(n_events), sample.n_causes),
                    is_own=outcome.event[between].astype(float),
                    n_events=np.array(n_events),
                )
                falls = replace(falls, copies=copies)
            outcomes.append(replace(falls, left_basis=left_basis, has_left_end=has_left_end.astype(float)))
        enters_late = is_first & (outcome.start > 0)
        exact_times = outcome.time[outcome.is_exact]
        # The graph's densities are of log time. This turns each cluster's into one of time.
        log_constant = -np.bincount(unit[outcome.is_exact], np.log(exact_times), n_units).astype(float)
        if self._units is not None:
            # Probability per unit of time is a density too, so LOO can compare this with a posterior of exact times.
            lengths = (outcome.upper - outcome.lower)[outcome.is_interval]
            log_constant -= np.bincount(unit[outcome.is_interval], np.log(lengths), n_units)
        subjects = Subjects(
            cluster=cluster[row_of_subject],
            log_membership=log_membership[:, row_of_subject],
            n_subjects=np.array(len(row_of_subject)),
        )
        unit_of_cluster = np.zeros(n_clusters, int)
        unit_of_cluster[cluster] = unit
        return MixtureData(
            observed=as_observed(self._first_sample.outcome),
            log_constant=log_constant,
            nodes=self.nodes_for(),
            outcomes=tuple(outcomes),
            entries=rows("survival", outcome.start, enters_late) if enters_late.any() else None,
            subjects=subjects if has_subjects else None,
            event_basis_derivatives=splines.derivatives(exact_times) if len(exact_times) else None,
            laws=tuple(law_graph(law) for law in sample.laws),
            maps=sample.maps,
            n_clusters=np.array(n_clusters),
            unit_of_cluster=None if np.array_equal(cluster, unit) else unit_of_cluster,
            n_units=np.array(n_units),
            are_families=on_grid is None or self.groups.hierarchy.has_families,
            n_coefficients=sample.n_coefficients,
            prior=self._terms.for_graph(self.scale),
        )

    def _in_levels(self, rows: Array, cause: Array) -> tuple[InGroups, ...]:
        """Return the sampled groupings of these `rows` of the encoding, each at risk of a `cause`."""
        return tuple(
            InGroups(values=own.values[rows], place=cause * len(own) + own.group[rows]) for own in self.groups.sampled
        )

    @classmethod
    def build(cls, data: MixtureData, priors: Priors, effects: EffectLaw | None) -> Values:
        """Add the priors."""
        return graph_priors.add_priors(data.prior, priors, effects)

    @classmethod
    def log_likelihood(cls, ops: Operations, data: MixtureData, values: Values) -> Tensor:
        """Return each unit's log density on the scale of time."""
        return likelihood.unit_log_likelihood(ops, data, values)

    @cached_property
    def _effects_of_units(self) -> tuple[str, Array] | None:
        """The name of any sampled effects that each belong to one whole unit, and each unit's group."""
        unit = self.encoding.unit_of_row
        names = [level.standard_name for level in self.data.prior.levels]
        for name, grouping in zip([*names, OTHER_EFFECTS], self.groups.hierarchy.groupings):
            is_sampled = name != OTHER_EFFECTS or len(grouping.terms) > 1
            if is_sampled and len(grouping) == len(self.encoding.unit_labels) and grouping.lies_within(unit):
                group_of_unit = np.zeros(len(grouping), int)
                group_of_unit[unit] = grouping.group
                return name, group_of_unit
        return None

    def pointwise(self, draw: Values) -> Array:
        """Return each unit's log-likelihood, with its own effects integrated out, given any other sampled ones."""
        if self._effects_of_units is None:
            return super().pointwise(draw)
        name, group_of_unit = self._effects_of_units
        # The groups' axis is the last but one.
        by_group = np.moveaxis(draw[name], -2, 0)

        def at(by_unit: Array) -> Array:
            moved = np.moveaxis(by_unit[np.argsort(group_of_unit)].reshape(by_group.shape), 0, -2)
            return self.log_likelihood(NUMBERS, self.data, draw | {name: moved})

        return integrated(at, by_group[group_of_unit].reshape(len(by_group), -1))

    @property
    def target_accept(self) -> float:
        """The acceptance rate to try first. Sampled effects and curves form mild funnels with their sizes."""
        has_funnels = self.data.prior.levels or self.data.prior.curves
        return 0.95 if has_funnels else super().target_accept

    def reported(self, values: Values) -> tuple[pd.DataFrame, Tensor]:
        """Return the linear terms' coefficients, and the groupings' sds, correlations and loadings."""
        linear = [place for place, own in enumerate(self._terms.coefficients.targets) if own.kind != "smooth"]
        keys = [coefficient_keys(self.encoding).iloc[linear]]
        parts = [self.encoding.transform[linear] @ values["coefficients"] if linear else pt.zeros(0)]
        hierarchy = self.groups.hierarchy
        roots = [values[level.root_name] for level in self.data.prior.levels] + [values.get("root")]
        for grouping, root in zip(hierarchy.groupings, roots):
            causes = list(self.encoding.cause_keys)
            own = causes[:1] if grouping is self.groups.on_grid else causes
            group = grouping.name if hierarchy.is_named else None
            sds = pt.sqrt((root**2).sum(axis=2))
            terms = {f"sd({name})": sds[:, term] / grouping.scale[term] for term, name in enumerate(grouping.terms)}
            for second, first in zip(*np.nonzero(np.tril(grouping.is_free, -1))):
                covariance = (root[:, first] * root[:, second]).sum(axis=1)
                terms[f"cor({grouping.terms[first]}, {grouping.terms[second]})"] = covariance / (
                    sds[:, first] * sds[:, second]
                )
            keys += [
                key_frame({"cause": own, "term": [name] * len(own), "group": [group] * len(own)}) for name in terms
            ]
            parts += terms.values()
            if others := causes[len(own) :]:
                keys.append(
                    key_frame({"cause": others, "term": [LOADING] * len(others), "group": [group] * len(others)})
                )
                parts.append(values["loadings"] / grouping.scale[0])
        return join_keys(keys), pt.concatenate(parts)

    def prior_rows(self) -> list[PriorRow]:
        """Describe every prior in force."""
        return self._terms.rows(self.scale, self.assumptions)

    @property
    def linear_terms(self) -> list[LinearTerms]:
        """The coefficients, with their priors."""
        return [self._terms.coefficients]

    def start(self) -> Start:
        """Begin at the coefficients of the fit to the first spells, if that finds any."""
        terms = self._terms.coefficients
        coefficients = np.zeros(len(terms.targets))
        if len(coefficients) and self._first_sample.outcome.event.any() and len(self.encoding.steps):
            with np.errstate(all="ignore"):
                estimate = npmle.maximum(npmle.likelihood_of(self._first_sample.stacked()), EXTRA_STARTS)
            if estimate.is_finite_maximum:
                coefficients = estimate.parameters.coefficients
        is_straight = ~self.encoding.columns.is_penalised[[own.column for own in self.encoding.coefficients]]
        values = {"standard_coefficients": (coefficients / terms.sd)[is_straight]}
        values |= terms.named_values(terms.to_user @ coefficients)
        for grouping, sds in zip(self.groups.hierarchy.groupings, self._terms.sds):
            count = 1 if grouping is self.groups.on_grid else self.groups.n_causes
            for (_, named), scale in zip(sds, grouping.scale):
                if named is not None:
                    values[named.name] = np.full(count, self.scale.spread / 2 / scale)
        return Start(values, terms.named_values(terms.default_sd()))

    def parameters(self, kept: KeptDraws) -> dict[str, Array]:
        """Return the draws, whose coefficients are in the fit's coordinates already."""
        no_coefficients = np.zeros((len(kept["slopes"]), 0))
        return {"coefficients": no_coefficients} | kept

    def kept_values(self, parameters: Mapping[str, Array]) -> KeptDraws:
        """Return the parameters as they are."""
        return dict(parameters)

    def effects_given_outcomes(self, draw: Values) -> tuple[list[str], Array, Array]:
        """Return each family's effect, on the first cause."""
        effects, _ = likelihood.family_effects(NUMBERS, self.data, draw)
        weights = softmax(likelihood.log_mass_of_outcomes(NUMBERS, self.data, draw), axis=1)
        return [INTERCEPT], effects[:1, :, None], weights

    def log_mass_given_entry(self, draw: Values) -> Array | None:
        """Return each family's mass at each node, times the chance that all its members entered."""
        entries = self.data.entries
        if entries is None or not self.data.are_families:
            return None
        return likelihood.log_mass_of_entries(NUMBERS, self.data, entries, draw)

    @property
    def has_grid(self) -> bool:
        """Whether any effect is summed over the grid."""
        return self.groups.on_grid is not None

    def grid_sd(self, kept: KeptDraws) -> Array:
        """Return draws of the largest of the causes' loadings."""
        assert self.groups.on_grid is not None
        sd = np.abs(kept["root"][:, 0, :, 0]) @ np.quantile(np.abs(self.groups.on_grid.values), 0.95, axis=0)
        return np.maximum(sd, np.abs(kept["loadings"]).max(axis=1)) if "loadings" in kept else sd

    @property
    def unit_of_observed(self) -> Array:
        """The unit of each subject's first spell."""
        return self.encoding.unit_of_row[self._first_spells]

    @cached_property
    def censoring(self) -> Censoring:
        """The censoring distribution of the first spells."""
        return Censoring(self._first_sample.outcome)

    @cached_property
    def _cumulative_hazards(self) -> list[Array]:
        """Each subgroup's cumulative hazard, -log S, on the `ERROR_GRID`, forced to be non-decreasing."""
        laws = self.encoding.sample.laws
        return [np.maximum.accumulate(np.minimum(-law.log_survival(ERROR_GRID).value, 1e300)) for law in laws]

    @cached_property
    def _starts(self) -> list[tuple[Array, Array, Array, float]]:
        """For each period: each first spell's start in it, H's basis there, its design, and the period's end."""
        sample = self._first_sample
        edges = [] if self.periods is None else self.periods.edges.tolist()
        found = []
        for period, (opens, closes) in enumerate(zip([0.0, *edges], [*edges, np.inf])):
            start = np.maximum(sample.outcome.start, opens)
            design = sample.design if self.periods is None else self.periods.design(sample.design, np.array(period))
            found.append((start, self.scale.splines.values_on_mesh(start), design, closes))
        return found

    def draw_effects(self, values: Values, rng: np.random.Generator) -> Array:
        """Draw what the random effects add to each first spell's predictor, given entry: (causes, rows).

        Those of the units and of the grid are new, and any others are the draw's own, as they are in `pointwise`.
        """
        data = self.data
        rows = self._first_spells
        if self._effects_of_units is not None:
            name, _ = self._effects_of_units
            values = values | {name: rng.standard_normal(values[name].shape)}
        effects, weights = likelihood.family_effects(NUMBERS, data, values)
        weights = np.broadcast_to(weights, (int(data.n_clusters), len(weights)))
        if (log_mass := self.log_mass_given_entry(values)) is not None:
            weights = softmax(log_mass, axis=1)
        node = draw_nodes(weights, rng)[self._cluster[rows]]
        effect = effects[:, node]
        if OTHER_EFFECTS in values and self.groups.on_grid is not None:
            first = effect_grid(NUMBERS, data.nodes, values)[0][node]
            standard = np.column_stack([first, values[OTHER_EFFECTS][self._cluster[rows]]])
            effect = (self.groups.on_grid.values[rows] @ values["root"][0] * standard).sum(axis=1)[None]
        elif self.groups.on_grid is not None:
            effect = effect * self.groups.on_grid.values[rows, 0]
        by_cause = [self._in_levels(rows, np.array(cause)) for cause in range(self.groups.n_causes)]
        return np.array(
            [own + likelihood.sampled_effects(NUMBERS, data, values, rows) for own, rows in zip(effect, by_cause)]
        )

    def draw_events(self, values: Values, rng: np.random.Generator) -> Events:
        """Draw the random effects, each subject's subgroup and then their error, all given that they entered.

        Each cause has an error of its own, and the one that comes first is the event. With ``tv()``, whoever has none
        by the end of a period draws again in the next.
        """
        sample = self._first_sample
        # The slopes are (causes, rows, splines), and the level and the hazard are (causes, subgroups, rows).
        baseline = sample.n_strata * np.arange(sample.n_causes)[:, None] + sample.baseline
        slopes = np.atleast_2d(values["slopes"])[baseline]
        coefficients = values.get("coefficients", np.zeros(0)).reshape(sample.n_causes, sample.n_coefficients)
        known = np.atleast_1d(values["intercept"])[baseline] + self.draw_effects(values, rng) + sample.expected_offset()
        hazards = self._cumulative_hazards
        rows = np.arange(len(sample))
        subgroup = np.full(len(rows), -1)
        first = np.full(len(rows), np.inf)
        cause = np.ones(len(rows), int)
        for start, basis, design, end in self._starts:
            level = known[:, None] + np.einsum("jcp,kp->kjc", sample.maps, coefficients) @ design.T
            at_start = level + (basis * slopes).sum(axis=2)[:, None]
            so_far = np.stack(
                [np.interp(at_start[:, j], ERROR_GRID, hazard) for j, hazard in enumerate(hazards)], axis=1
            )
            so_far[:, :, start == 0] = 0.0
            chances = softmax(np.log(sample.membership + 1e-300) - so_far.sum(axis=0).T, axis=1)
            subgroup = np.where((subgroup < 0) & (start < end), draw_nodes(chances, rng), subgroup)

            reached = so_far[:, subgroup, rows] + rng.standard_exponential((sample.n_causes, len(rows)))
            errors = np.stack([np.interp(reached, hazard, ERROR_GRID) for hazard in hazards], axis=1)
            rises = (errors - level)[:, subgroup, rows]
            times = np.array([self.scale.splines.times_reaching(*of_cause) for of_cause in zip(slopes, rises)])
            has_event = np.isinf(first) & (start < end) & (times.min(axis=0) <= end)
            first = np.where(has_event, np.maximum(times.min(axis=0), start), first)
            cause = np.where(has_event, 1 + times.argmin(axis=0), cause)
        return Events(first if self._units is None else self._units.around(first)[1], cause)


def _unit_name(encoding: MixtureEncoding) -> str:
    """Return what each pointwise log-likelihood is of."""
    if encoding.outcome_columns.cluster:
        return "cluster"
    return "row" if encoding.histories is None else "subject"
