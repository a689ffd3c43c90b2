"""A posterior of the mixture transformation model, whose H is a spline in log time."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust._problems import DataError
from bayesclust.bayes.coarse_times import units_of_posterior
from bayesclust.bayes.effect_law import GRID_HALF_WIDTH, EffectMixture
from bayesclust.bayes.log_time import LogTimeSplines
from bayesclust.bayes.settings import Assumptions
from bayesclust.data.formula.groupings import NEW_GROUP
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.data.labels import MEMBERSHIP
from bayesclust.mixture.fit import ties
from bayesclust.mixture.posterior.groups import KINSHIP_EFFECTS, OTHER_EFFECTS, PosteriorGroups, level_suffix
from bayesclust.mixture.predict import groups
from bayesclust.mixture.predict.effects import EffectLaws
from bayesclust.mixture.predict.residuals import NEGLIGIBLE_CHANCE, require_exact_times, residual_table, steps_at_ends
from bayesclust.mixture.result import MixtureResult
from bayesclust.results import hypotheses
from bayesclust.results.posterior.result import Posterior
from bayesclust.results.quantity import Draws, Quantity, crossed
from frequentist.arrays import Array
from frequentist.mixture.membership import Regression
from frequentist.mixture.residuals import cumulative_hazards
from frequentist.mixture.sample import Parameters
from frequentist.outcome import Outcome
from frequentist.survival.histories import is_first_row
from frequentist.survival.ties import Units

if TYPE_CHECKING:
    from bayesclust.mixture.posterior.counterpart import MixtureCounterpart

# A residual is averaged over this many draws.
RESIDUAL_DRAWS = 40


class MixturePosterior(MixtureResult, Posterior[MixtureEncoding]):
    """A posterior of `MixtureTransformation`. With random effects, its coefficients are conditional on them.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran())
    >>> model.sample(seed=1).summary()["term"].tolist()
    ['karno']
    """

    @classmethod
    def _counterpart_for(cls, encoding: MixtureEncoding, assumptions: Assumptions) -> "MixtureCounterpart":
        from bayesclust.mixture.posterior.counterpart import MixtureCounterpart

        return MixtureCounterpart(encoding, assumptions)

    @cached_property
    def _time_units(self) -> Units | None:
        return units_of_posterior(self._encoding.outcome, self._state.assumptions)

    def _as_recorded(self, outcome: Outcome) -> Outcome:
        return outcome if self._time_units is None else self._time_units.as_intervals(outcome)

    def _run_facts(self) -> dict[str, str]:
        if self._encoding.outcome.has_intervals or not ties.has_ties(self._encoding):
            return super()._run_facts()
        form = "times are taken as exact" if self._time_units is None else ties.IN_WORDS["interval"]
        return {"Ties": form + ties.CENSORING_IN_WORDS} | super()._run_facts()

    def _levels(self, draws: Draws, times: Array, baseline: Array) -> Array:
        splines = LogTimeSplines.from_extras(self._state.extras)
        basis = splines.values(times.ravel()).reshape(*times.shape, len(splines))
        intercepts = draws["intercept"].reshape(len(draws), -1)
        slopes = draws["slopes"].reshape(len(draws), -1, len(splines))
        levels = np.empty((len(draws), *times.shape))
        of_each_time = np.broadcast_to(baseline.reshape(len(times), -1), times.shape)
        for own in np.unique(baseline):
            is_own = of_each_time == own
            levels[:, is_own] = intercepts[:, own, None] + slopes[:, own] @ basis[is_own].T
        return np.where(times > 0, levels, -np.inf)

    def _likelihood_ratio(self, contrast_matrix: Array) -> hypotheses.TestResult:
        raise DataError(
            "A posterior has no likelihood-ratio test. Use a fit, or compare posteriors by LOO with bayesclust.compare."
        )

    def _residuals(self, kind: str) -> pd.DataFrame:
        encoding = self._encoding
        require_exact_times(encoding, "A residual")
        if kind == "schoenfeld":
            raise DataError("Schoenfeld's residuals belong to Cox's partial likelihood. Ask a fit() for them.")
        sample = replace(encoding.stacked, tie_form="breslow" if self._time_units is None else "interval")
        draws = self._draws.thinned(RESIDUAL_DRAWS)
        if self._relates_people:
            return self._residuals_in_families(draws, sample.tie_form, kind)
        steps = steps_at_ends(sample)
        levels = self._levels(draws, steps.times[None], steps.baseline[None])[:, 0]

        expected = np.zeros(len(sample))
        for number, at in enumerate(map(Parameters, draws["coefficients"], levels)):
            if isinstance(sample.membership_model, Regression):
                sample = replace(sample, membership=sample.membership_model.given_labels(draws[MEMBERSHIP][number]))
            for effect, chance in self._effects_on_rows({name: own[number] for name, own in draws.arrays.items()}):
                expected += chance * cumulative_hazards(sample.shifted(effect[:, None]), steps, at)
        return residual_table(encoding, expected / len(draws), kind)

    @cached_property
    def _groupings(self) -> PosteriorGroups:
        return PosteriorGroups.of(self._encoding, self._effect_law)

    def _on_the_grid(self, draw: dict[str, Array]) -> tuple[Array, Array]:
        """Return the grid's standard nodes, and their chances (groups, nodes) given each group's outcomes."""
        with np.errstate(over="ignore", under="ignore"):
            _, nodes, chances = self._sampled.counterpart.effects_given_outcomes(draw)
        return nodes[0, :, 0] / draw["root"][0, 0, 0], chances

    def _effects_on_rows(self, draw: dict[str, Array]) -> Iterator[tuple[Array, Array]]:
        """Yield what one draw's effects add to each stacked row at each likely node, and its chance for that row."""
        groupings = self._groupings
        sample = self._encoding.stacked
        row = sample.source
        cause = sample.baseline // sample.n_strata
        known = np.zeros(len(sample))
        for number, grouping in enumerate(groupings.sampled):
            effects = _sampled_effects({name: own[None] for name, own in draw.items()}, number)[0]
            known += (grouping.values[row] * effects[cause, grouping.group[row]]).sum(axis=1)
        if groupings.on_grid is None:
            yield known, np.ones(len(sample))
            return
        group = groupings.on_grid.group[row]
        root = groupings.roots({name: own[None] for name, own in draw.items()})[-1][0]
        loadings = np.einsum("rt,rtk->rk", groupings.on_grid.values[row], root[cause])
        if OTHER_EFFECTS in draw:
            known += (loadings[:, 1:] * draw[OTHER_EFFECTS][group]).sum(axis=1)
        nodes, chances = self._on_the_grid(draw)
        for place in np.flatnonzero(chances.max(axis=0) > NEGLIGIBLE_CHANCE):
            yield known + loadings[:, 0] * nodes[place], chances[group, place]

    def _effect_sd(self) -> Array:
        first = self._groupings.roots(self._draws.arrays)[-1][:, 0, 0]
        return np.linalg.norm(first, axis=1) / self._groupings.hierarchy.groupings[-1].scale[0]

    def _effect_loadings(self) -> tuple[pd.DataFrame, Array]:
        innermost = self._groupings.hierarchy.groupings[-1]
        return pd.DataFrame({"term": innermost.terms[:1]}), self._effect_sd()[:, None, None]

    @property
    def _owners_of_effects(self) -> pd.Index:
        hierarchy = self._groupings.hierarchy
        if not hierarchy.is_named:
            return super()._owners_of_effects
        return pd.Index(hierarchy.groupings[-1].labels, name=hierarchy.groupings[-1].name)

    def _roots(self, draws: Draws) -> list[Array]:
        return self._groupings.roots(draws.arrays)

    def _group_variances(self) -> list[Quantity]:
        return groups.variance_rows(self._encoding, self._groupings.hierarchy, self._draws, self._roots(self._draws))

    def _test_of_sd(self, keys: pd.DataFrame) -> hypotheses.TestResult:
        raise DataError(
            "A posterior has no test that an sd is zero. Ask the model's fit(), or compare posteriors by LOO with"
            " bayesclust.compare."
        )

    def _random_effects(self, level: float, group: str | None, total: bool) -> pd.DataFrame:
        hierarchy = self._groupings.hierarchy
        if not hierarchy or not hierarchy.is_named:
            return super()._random_effects(level, group, total)
        draws = self._prediction_draws
        in_groups = partial(self._in_groups, draws)
        return groups.effects_table(self._encoding, hierarchy, draws, in_groups, level, group=group, total=total)

    @cached_property
    def _drawn_on_the_grid(self) -> dict[int, Array]:
        """`_first_effects` for each number of draws that has been asked for."""
        return {}

    def _first_effects(self, draws: Draws) -> Array:
        """Return a draw of each group's standard effect on the grid, given its outcomes: (draws, groups)."""
        if len(draws) not in self._drawn_on_the_grid:
            drawn = []
            rng = np.random.default_rng(0)
            for number in range(len(draws)):
                nodes, chances = self._on_the_grid({name: own[number] for name, own in draws.arrays.items()})
                drawn.append(_draw_on_grid(nodes, chances, rng))
            self._drawn_on_the_grid[len(draws)] = np.array(drawn)
        return self._drawn_on_the_grid[len(draws)]

    def _in_groups(self, draws: Draws, grouping: int, chosen: Array) -> Array:
        """Return the effects of these groups, as `EffectLaws` has them."""
        groupings = self._groupings
        root = groupings.roots(draws.arrays)[grouping]
        rng = np.random.default_rng(grouping)
        of_new = rng.standard_normal((len(draws), root.shape[3]))
        known = np.maximum(chosen, 0)
        if grouping < len(groupings.sampled):
            effects = _sampled_effects(draws.arrays, grouping)[:, :, known]
        elif groupings.hierarchy.groupings[grouping].is_kinship:
            effects = np.einsum("dctk,dg->dcgt", root, draws[KINSHIP_EFFECTS][:, known])
        else:
            of_new = EffectMixture.of(draws.arrays).draw(1, root.shape[3], rng)[:, 0]
            first = self._first_effects(draws)[:, known] if (chosen >= 0).any() else np.zeros((len(draws), len(known)))
            others = [draws[OTHER_EFFECTS][:, known]] if OTHER_EFFECTS in draws.arrays else []
            effects = np.einsum("dctk,dgk->dcgt", root, np.concatenate([first[:, :, None], *others], axis=2))
        return np.where((chosen == NEW_GROUP)[:, None], np.einsum("dctk,dk->dct", root, of_new)[:, :, None], effects)

    def _also_monitored(self) -> list[Quantity]:
        times = self._encoding.default_times()
        keys = crossed(self._encoding.baseline_keys(), "time", times).assign(term="average_predictor")
        if "stratum" in keys:
            keys["term"] += "_" + keys.pop("stratum").astype(str)
        n_baselines = self._encoding.sample.n_baselines
        levels = self._levels(self._draws, np.tile(times, (n_baselines, 1)), np.arange(n_baselines))
        return [self._draws.quantity(keys, levels)]

    def _effect_laws(self, draws: Draws) -> EffectLaws | None:
        groupings = self._groupings
        if not groupings.hierarchy:
            return None
        roots = groupings.roots(draws.arrays)
        spread = float(self._encoding.spreads.min())
        laws = EffectLaws(groupings.hierarchy, roots, partial(self._in_groups, draws), spread)
        # Normal effects that add up need only one rule between them.
        if self._effect_law != "dp" and groupings.hierarchy.is_named:
            return laws
        half_width = self._state.facts.half_width or GRID_HALF_WIDTH
        nodes = np.linspace(-half_width, half_width, self._state.facts.nodes)
        density = EffectMixture.of(draws.arrays).density(nodes)
        return replace(laws, grid=(nodes, density / density.sum(axis=1, keepdims=True)))

    @cached_property
    def _replicated_rows(self) -> MixtureEncoding:
        if self._encoding.sample.population is not None:
            raise DataError("The retrospective likelihood takes every outcome as given, and so does not predict any.")
        # The observed curve that replicates are compared with needs one event per person, and fixed covariates.
        return self._encoding.first_spells() if self._encoding.has_several_spells else self._encoding

    def _new_effects(self, draws: Draws, rows: Array, rng: np.random.Generator) -> Array:
        """Return (draws, rows) of what fresh effects add, which each group's rows share."""
        groupings = self._groupings
        rows = np.flatnonzero(is_first_row(self._encoding.outcome))[rows]
        total = np.zeros((len(draws), len(rows)))
        for grouping, root in zip(groupings.hierarchy.groupings, groupings.roots(draws.arrays)):
            present, group = np.unique(grouping.group[rows], return_inverse=True)
            law = EffectMixture.of(draws.arrays if grouping is groupings.on_grid else {"normal": root})
            standard = law.draw(len(present), root.shape[3], rng)
            total += np.einsum("rt,dtk,drk->dr", grouping.values[rows], root[:, 0], standard[:, group])
        return total

    def _replicate_risk(self, draws: Draws, rows: Array, grid: Array, rng: np.random.Generator) -> Array:
        sample = self._replicated_rows.sample
        shift = self._new_effects(draws, rows, rng) + sample.expected_offset()[rows]
        periods = sample.periods
        edges = [] if periods is None else periods.edges.tolist()

        def levels_at(times: Array) -> Array:
            levels = self._levels(draws, np.tile(times, (sample.n_strata, 1)), np.arange(sample.n_strata))
            return levels[:, sample.baseline[rows]] + shift[:, :, None]

        log_survival = np.zeros((len(sample.laws), len(draws), len(rows), len(grid)))
        for period, (opens, closes) in enumerate(zip([0.0, *edges], [*edges, np.inf])):
            design = sample.design[rows] if periods is None else periods.design(sample.design[rows], np.array(period))
            times, place = np.unique(np.append(opens, np.clip(grid, opens, closes)), return_inverse=True)
            has_started = times > 0
            levels = levels_at(times[has_started])
            for own, law, subgroup_map in zip(log_survival, sample.laws, sample.maps):
                predictor = draws["coefficients"] @ (design @ subgroup_map).T
                at_times = np.zeros((len(draws), len(rows), len(times)))
                at_times[:, :, has_started] = law.log_survival(levels + predictor[:, :, None]).value
                own += at_times[:, :, place[1:]] - at_times[:, :, :1]
        return 1 - (sample.membership[rows].T[:, None, :, None] * np.exp(log_survival)).sum(axis=0)


def _sampled_effects(values: Mapping[str, Array], number: int) -> Array:
    """Return a sampled grouping's effects (draws, causes, groups, terms), from draws of the kept values."""
    suffix = level_suffix(number)
    return np.einsum("dctk,dcgk->dcgt", values[f"root{suffix}"], values[f"standard{suffix}"])


def _draw_on_grid(nodes: Array, chances: Array, rng: np.random.Generator) -> Array:
    """Draw one value for each row of `chances` (groups, nodes), anywhere within its node's cell."""
    cumulative = np.cumsum(chances, axis=1)
    share = rng.random((len(chances), 1)) * cumulative[:, -1:]
    return nodes[(cumulative[:, :-1] < share).sum(axis=1)] + (rng.random(len(chances)) - 0.5) * (nodes[1] - nodes[0])
