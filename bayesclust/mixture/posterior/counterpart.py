"""The mixture transformation model's PyMC counterpart: its data, and data sets drawn from it.

`likelihood.py` states the model, and `graph_priors.py` its priors.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from bayesclust._problems import FitWarning, SamplingWarning
from bayesclust._types import Tensor
from bayesclust.bayes.censoring import Censoring, Events, as_observed
from bayesclust.bayes.coarse_times import units_of_posterior
from bayesclust.bayes.counterpart import MANY_EVENTS, KeptDraws, Start, Values, spread_draws
from bayesclust.bayes.grid import GridCounterpart, draw_nodes, effect_grid
from bayesclust.bayes.levels import integrated
from bayesclust.bayes.named_terms import LinearTerms
from bayesclust.bayes.operations import NUMBERS, Operations
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors
from bayesclust.bayes.tensors import pt
from bayesclust.mixture.data.curves import PERIODS_OF_A_POSTERIOR
from bayesclust.mixture.data.encoding import INTERCEPT, LOADING, MixtureEncoding
from bayesclust.mixture.data.labels import MEMBERSHIP
from bayesclust.mixture.posterior import graph_priors, likelihood
from bayesclust.mixture.posterior.families import FamilySums, on_own_nodes, quick_rule
from bayesclust.mixture.posterior.graph_data import Pieces, in_levels
from bayesclust.mixture.posterior.graph_priors import MixtureTerms, PriorScale
from bayesclust.mixture.posterior.groups import FIRST_KINSHIP_SD, KINSHIP_LOADINGS, KINSHIP_SD, OTHER_EFFECTS
from bayesclust.mixture.posterior.law_graphs import law_graph
from bayesclust.mixture.posterior.likelihood import MixtureData
from bayesclust.mixture.predict.coefficients import coefficient_keys, membership_keys
from bayesclust.results.quantity import join_keys, key_frame
from frequentist.arrays import Array
from frequentist.mixture import npmle
from frequentist.mixture.membership import Regression
from frequentist.survival.histories import is_first_row

# Number of extra starting points for the NPMLE that gives the chains' initial values.
EXTRA_STARTS = 2
# Grid of error values used to invert a law's survival function by interpolation.
ERROR_GRID = np.sinh(np.linspace(-12, 12, 6001))
# Sobol's points sum a family's conditions poorly if, on average, fewer than this many of them count.
FEWEST_EFFECTIVE_NODES = 12
# With this many people, summing their genotypes out at fewer nodes repays a second compilation.
MANY_PEOPLE = 1000
# The number of draws at which either sum is checked.
CHECKED_DRAWS = 8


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
        if encoding.families is not None:
            # Most of a pedigree have no event, and say little of its effect.
            largest_size = min(largest_size, 2 + np.bincount(self._cluster, encoding.outcome.event).max())
        self.resolution = encoding.spreads.min() * min(0.45, 1.2 / np.sqrt(largest_size))
        self.data = self._graph_data()
        is_costly = encoding.specification.is_inherited and len(encoding.outcome) >= MANY_PEOPLE
        self._tries_quick_rule = is_costly and self.has_grid and self.groups.kinship is None

    @cached_property
    def _person(self) -> Array | None:
        """Each row's person, numbered from 0, in a model of families."""
        if self.groups.kinship is not None:
            return self.groups.kinship.group
        return (
            None if self.encoding.families is None else np.unique(self.encoding.families.person, return_inverse=True)[1]
        )

    @cached_property
    def _row_of_person(self) -> Array:
        return np.unique(np.asarray(self._person), return_index=True)[1]

    def _graph_data(self) -> MixtureData:
        encoding = self.encoding
        sample = encoding.sample
        splines = self.scale.splines
        pieces = Pieces.of(
            replace(sample, periods=self.periods), self._units, self._cluster, self._person, splines, self.groups
        )
        conditions = pieces.conditions()
        if conditions is not None and self.groups.kinship is not None and sample.relatives is not None:
            rows = self._row_of_person
            conditions = on_own_nodes(
                conditions, sample.relatives.take(rows), self._cluster[rows], len(self.groups.hierarchy)
            )
        unit = encoding.unit_of_row
        n_units = len(encoding.unit_labels)
        unit_of_cluster = np.zeros(self._cluster.max() + 1, int)
        unit_of_cluster[self._cluster] = unit
        data = MixtureData(
            observed=as_observed(self._first_sample.outcome),
            log_constant=pieces.log_constant(unit, n_units, has_units=self._units is not None),
            nodes=self.nodes_for(),
            outcomes=pieces.outcomes(),
            conditions=conditions,
            event_basis_derivatives=pieces.event_basis_derivatives(),
            laws=tuple(law_graph(law) for law in sample.laws),
            maps=pieces.sample.maps,
            n_clusters=np.array(len(unit_of_cluster)),
            unit_of_cluster=None if np.array_equal(self._cluster, unit) else unit_of_cluster,
            n_units=np.array(n_units),
            are_families=self.groups.on_grid is None or self.groups.hierarchy.has_families,
            n_coefficients=pieces.sample.n_coefficients,
            prior=self._terms.for_graph(self.scale),
        )
        if sample.population is None:
            return data
        each = np.arange(len(sample.population))
        pieces = Pieces.of(replace(sample.population, periods=self.periods), None, each, None, splines, self.groups)
        population = replace(
            data,
            outcomes=pieces.outcomes(),
            conditions=None,
            event_basis_derivatives=pieces.event_basis_derivatives(),
            n_clusters=np.array(len(each)),
            weights=sample.population.outcome.weights,
        )
        return replace(data, population=population)

    @classmethod
    def build(cls, data: MixtureData, priors: Priors, effects: EffectLaw | None) -> Values:
        """Add the priors."""
        return graph_priors.add_priors(data.prior, priors, effects)

    @classmethod
    def log_likelihood(cls, ops: Operations, data: MixtureData, values: Values) -> Tensor:
        """Return each unit's log density on the scale of time."""
        return likelihood.unit_log_likelihood(ops, data, values)

    @classmethod
    def observed_log_density(cls, ops: Operations, data: MixtureData, values: Values) -> Tensor:
        """Add that of any table of incidence, which is no part of a unit's own likelihood."""
        return likelihood.sampled_log_density(ops, data, values)

    @cached_property
    def _family_sums(self) -> FamilySums:
        is_kinship = [grouping.is_kinship for grouping in self.groups.hierarchy.groupings]
        return FamilySums(self.encoding.sample, self._row_of_person, is_kinship, self.data.nodes)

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
        if self.groups.kinship is not None:
            return self._family_sums.pointwise(self.data, draw)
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
        has_funnels = self.data.prior.levels or self.data.prior.curves or self.data.population
        return 0.95 if has_funnels else super().target_accept

    def reported(self, values: Values) -> tuple[pd.DataFrame, Tensor]:
        """Return the linear terms' coefficients, the groupings' sds and the like, and the membership's parameters."""
        linear = [place for place, own in enumerate(self._terms.coefficients.targets) if own.kind != "smooth"]
        keys = [coefficient_keys(self.encoding).iloc[linear]]
        parts = [self.encoding.transform[linear] @ values["coefficients"] if linear else pt.zeros(0)]
        hierarchy = self.groups.hierarchy
        roots = [values[level.root_name] for level in self.data.prior.levels]
        roots += [values["root"]] if "root" in values else []
        roots += [values[KINSHIP_LOADINGS][:1, None, None]] if KINSHIP_LOADINGS in values else []
        for grouping, root in zip(hierarchy.groupings, roots):
            causes = list(self.encoding.cause_keys)
            own = causes[:1] if grouping is self.groups.on_grid or grouping.is_kinship else causes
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
                parts.append(
                    values[KINSHIP_LOADINGS][1:] if grouping.is_kinship else values["loadings"] / grouping.scale[0]
                )
        if MEMBERSHIP in values:
            keys.append(membership_keys(self.encoding))
            is_frequency = self.encoding.membership_coding is None
            parts.append(
                pt.sigmoid(values[MEMBERSHIP]) if is_frequency else self._terms.membership.to_user @ values[MEMBERSHIP]
            )
        return join_keys(keys), pt.concatenate(parts)

    def prior_rows(self) -> list[PriorRow]:
        """Describe every prior in force."""
        return self._terms.rows(self.scale, self.assumptions)

    @property
    def linear_terms(self) -> list[LinearTerms]:
        """The coefficients, with their priors."""
        return [self._terms.coefficients, *([self._terms.membership] if self.encoding.membership_coding else [])]

    def start(self) -> Start:
        """Begin at the coefficients of the fit to the first spells, if that finds any."""
        terms = self._terms.coefficients
        coefficients = np.zeros(len(terms.targets))
        sample = self._first_sample.of_jumps() if self._first_sample.population is None else self._first_sample
        if len(coefficients) and sample.outcome.event.any() and len(self.encoding.steps):
            with np.errstate(all="ignore"):
                estimate = npmle.maximum(npmle.likelihood_of(sample.stacked()), EXTRA_STARTS)
            if estimate.is_finite_maximum:
                coefficients = estimate.parameters.coefficients
        is_straight = ~self.encoding.columns.is_penalised[[own.column for own in self.encoding.coefficients]]
        values = {"standard_coefficients": (coefficients / terms.sd)[is_straight]}
        values |= terms.named_values(terms.to_user @ coefficients)
        for grouping, sds in zip(self.groups.hierarchy.groupings, self._terms.sds):
            count = 1 if grouping is self.groups.on_grid or grouping.is_kinship else self.groups.n_causes
            for (_, named), scale in zip(sds, grouping.scale):
                if named is not None:
                    values[named.name] = np.full(count, self.scale.spread / 2 / scale)
        held = []
        if (kinship := self.data.prior.kinship) is not None:
            # With the effects at zero, only the conditions depend on the sd. The search would send it so high that
            # their quadrature fails.
            held = [KINSHIP_SD if kinship.named is None else kinship.named.name]
            values |= {KINSHIP_SD: np.full(1, FIRST_KINSHIP_SD)} if kinship.named is None else {}
        return Start(values | self._start_of_membership(), terms.named_values(terms.default_sd()), held)

    def _start_of_membership(self) -> dict[str, Array]:
        terms = self._terms.membership
        first = self.encoding.first_membership
        if self.encoding.membership_coding is not None:
            return {"standard_membership": first / terms.sd} | terms.named_values(terms.to_user @ first)
        return {"variant_frequency": expit(first)}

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
        """Return each family's mass at each node, times the chance of its conditions."""
        conditions = self.data.conditions
        if conditions is None or not self.data.are_families or conditions.log_weights is not None:
            return None
        return likelihood.log_mass(NUMBERS, self.data, draw, conditions)

    def refine(self, kept: KeptDraws) -> bool:
        """Refine the grid; and where genotypes are costly to sum out, choose or check a few nodes for each family."""
        has_changed = super().refine(kept)
        if not self._tries_quick_rule:
            return has_changed
        quick = quick_rule(self.data, spread_draws(kept, CHECKED_DRAWS))
        self._tries_quick_rule = quick is not None
        has_changed |= quick is not self.data.quick
        self.data = replace(self.data, quick=quick)
        return has_changed

    @property
    def is_nearly_normal(self) -> bool:
        """Whether many relatives have events, and no effect is sampled. Other models are quick enough as they are."""
        prior = self.data.prior
        is_low_dimensional = prior.kinship is None and prior.curves is None and self.data.population is None
        n_events = (self.encoding.outcome.event & ~self.encoding.sample.given).sum()
        return self.encoding.specification.is_inherited and is_low_dimensional and bool(n_events >= MANY_EVENTS)

    def sampling_warnings(self, kept: KeptDraws) -> list[FitWarning]:
        """Add a warning if, under kinship, too few nodes carry the sum over the families' conditions."""
        warnings = super().sampling_warnings(kept)
        conditions = self.data.conditions
        if conditions is None or conditions.log_weights is None:
            return warnings
        is_sobol = np.ptp(conditions.log_weights, axis=1) == 0
        draws = spread_draws(kept, CHECKED_DRAWS)
        shares = softmax(
            [likelihood.log_mass(NUMBERS, self.data, draw, conditions)[is_sobol] for draw in draws], axis=2
        )
        if is_sobol.any() and (shares**2).sum(axis=2).mean() > 1 / FEWEST_EFFECTIVE_NODES:
            message = (
                "The probands' outcomes, or survival to entry, say so much of the families' effects that the likelihood"
                " under kinship is inexact. Use fit(), which sums over those in another way."
            )
            warnings.append(SamplingWarning(message))
        return warnings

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
        by_cause = [in_levels(self.groups, rows, np.array(cause)) for cause in range(self.groups.n_causes)]
        return np.array(
            [own + likelihood.sampled_effects(NUMBERS, data, values, rows) for own, rows in zip(effect, by_cause)]
        )

    def draw_events(self, values: Values, rng: np.random.Generator) -> Events:
        """Draw the random effects, each subject's subgroup and then their error, all given that they entered.

        Each cause has an error of its own, and the one that comes first is the event. With ``tv()``, whoever has none
        by the end of a period draws again in the next. A row that is given, as a proband's is, keeps its outcome.
        """
        sample = self._first_sample
        # The slopes are (causes, rows, splines), and the level and the hazard are (causes, subgroups, rows).
        baseline = sample.n_strata * np.arange(sample.n_causes)[:, None] + sample.baseline
        slopes = np.atleast_2d(values["slopes"])[baseline]
        coefficients = values.get("coefficients", np.zeros(0)).reshape(sample.n_causes, sample.n_coefficients)
        rows = np.arange(len(sample))
        membership = sample.membership
        if isinstance(sample.membership_model, Regression):
            membership = sample.membership_model.given_labels(values[MEMBERSHIP])
        if self._person is None:
            effects, subgroup = self.draw_effects(values, rng), np.full(len(rows), -1)
        else:
            effects, subgroup = (
                own[..., self._person[self._first_spells]] for own in self._family_sums.draw(self.data, values, rng)
            )
        known = np.atleast_1d(values["intercept"])[baseline] + effects + sample.expected_offset()
        hazards = self._cumulative_hazards
        is_at_risk = sample.at_risk_of(sample.outcome)
        first = np.full(len(rows), np.inf)
        cause = np.ones(len(rows), int)
        for start, basis, design, end in self._starts:
            level = known[:, None] + np.einsum("jcp,kp->kjc", sample.maps, coefficients) @ design.T
            at_start = level + (basis * slopes).sum(axis=2)[:, None]
            so_far = np.stack(
                [np.interp(at_start[:, j], ERROR_GRID, hazard) for j, hazard in enumerate(hazards)], axis=1
            )
            so_far *= (is_at_risk & (start > 0))[:, None]
            chances = softmax(np.log(membership + 1e-300) - so_far.sum(axis=0).T, axis=1)
            subgroup = np.where((subgroup < 0) & (start < end), draw_nodes(chances, rng), subgroup)

            reached = so_far[:, subgroup, rows] + rng.standard_exponential((sample.n_causes, len(rows)))
            errors = np.stack([np.interp(reached, hazard, ERROR_GRID) for hazard in hazards], axis=1)
            rises = (errors - level)[:, subgroup, rows]
            times = np.array([self.scale.splines.times_reaching(*of_cause) for of_cause in zip(slopes, rises)])
            times[~is_at_risk] = np.inf
            has_event = np.isinf(first) & (start < end) & (times.min(axis=0) <= end)
            first = np.where(has_event, np.maximum(times.min(axis=0), start), first)
            cause = np.where(has_event, 1 + times.argmin(axis=0), cause)
        first = first if self._units is None else self._units.around(first)[1]
        return Events(
            np.where(sample.given, sample.outcome.upper, first), np.where(sample.given, sample.outcome.cause, cause)
        )


def _unit_name(encoding: MixtureEncoding) -> str:
    """Return what each pointwise log-likelihood is of."""
    if encoding.outcome_columns.cluster or encoding.families is not None:
        return "cluster"
    return "row" if encoding.histories is None else "subject"
