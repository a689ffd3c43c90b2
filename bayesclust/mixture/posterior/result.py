"""A posterior of the mixture transformation model, whose H is a spline in log time."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust._problems import DataError
from bayesclust._types import Numbers
from bayesclust.bayes.coarse_times import units_of_posterior
from bayesclust.bayes.effect_law import GRID_HALF_WIDTH, EffectMixture
from bayesclust.bayes.log_time import LogTimeSplines
from bayesclust.bayes.settings import Assumptions
from bayesclust.mixture.data.encoding import INTERCEPT, LOADING, MixtureEncoding
from bayesclust.mixture.fit import ties
from bayesclust.mixture.predict.curves import FamilyEffect
from bayesclust.mixture.predict.residuals import require_exact_times, residual_table
from bayesclust.mixture.result import MixtureResult
from bayesclust.results import hypotheses
from bayesclust.results.posterior.result import Posterior
from bayesclust.results.quantity import Draws, Quantity, crossed, key_frame, variance_terms
from frequentist.arrays import Array
from frequentist.mixture.residuals import cumulative_hazards
from frequentist.mixture.sample import Parameters
from frequentist.outcome import Outcome
from frequentist.survival.steps import Steps
from frequentist.survival.ties import Units

if TYPE_CHECKING:
    from bayesclust.mixture.posterior.counterpart import MixtureCounterpart

# A residual is averaged over this many draws, and over the nodes at which some cluster has more than this chance.
RESIDUAL_DRAWS = 40
NEGLIGIBLE_CHANCE = 1e-6


class MixturePosterior(MixtureResult, Posterior[MixtureEncoding]):
    """A posterior of `MixtureTransformation`. With a family effect, its coefficients are conditional on it.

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
        times = np.append(sample.outcome.start, sample.outcome.time)
        steps = Steps.at(times[times > 0], np.tile(sample.baseline, 2)[times > 0], sample.n_baselines)
        cause_of_step = steps.baseline // encoding.sample.n_strata
        draws = self._draws.thinned(RESIDUAL_DRAWS)
        levels = self._levels(draws, steps.times[None], steps.baseline[None])[:, 0]

        expected = np.zeros(len(sample))
        for coefficients, own_levels, (effects, weights) in zip(
            draws["coefficients"], levels, self._effect_laws(draws)
        ):
            for effect, weight in zip(effects.T, weights.T):
                at = Parameters(coefficients, own_levels + effect[cause_of_step])
                expected += weight[encoding.unit_of_stacked] * cumulative_hazards(sample, steps, at)
        return residual_table(encoding, expected / len(draws), kind)

    def _effect_laws(self, draws: Draws) -> Iterator[tuple[Array, Array]]:
        """Yield each draw's effects (causes, nodes), and their chances (units, nodes) given each unit's outcomes."""
        if self._effect_law is None:
            no_effect = np.zeros((self._encoding.sample.n_causes, 1)), np.ones((len(self._encoding.unit_labels), 1))
            yield from [no_effect] * len(draws)
            return
        counterpart = self._sampled.counterpart
        kept = counterpart.kept_values(draws.arrays)
        loadings = _loadings(draws)
        for number, own in enumerate(loadings):
            with np.errstate(over="ignore", under="ignore"):
                _, nodes, weights = counterpart.effects_given_outcomes({name: kept[name][number] for name in kept})
            is_likely = weights.max(axis=0) > NEGLIGIBLE_CHANCE
            yield np.outer(own / own[0], nodes[0, is_likely, 0]), weights[:, is_likely]

    def _effect_sd(self) -> Array:
        return _family_sd(self._draws)

    def _variances(self, times: Numbers | None = None) -> list[Quantity]:
        if self._effect_law is None:
            return []
        draws = self._draws
        first, *others = self._encoding.cause_keys
        of_first = key_frame({"cause": [first]}).reindex([0])
        found = [variance_terms(draws, of_first, [INTERCEPT], draws["root"] ** 2)]
        if others:
            found.append(draws.quantity(key_frame({"cause": others}).assign(term=LOADING), draws["loadings"]))
        return found

    def _also_monitored(self) -> list[Quantity]:
        times = self._encoding.default_times()
        keys = crossed(self._encoding.baseline_keys(), "time", times).assign(term="average_predictor")
        if "stratum" in keys:
            keys["term"] += "_" + keys.pop("stratum").astype(str)
        n_baselines = self._encoding.sample.n_baselines
        levels = self._levels(self._draws, np.tile(times, (n_baselines, 1)), np.arange(n_baselines))
        return [self._draws.quantity(keys, levels)]

    def _family_effect(self, draws: Draws) -> FamilyEffect:
        if self._effect_law is None:
            return FamilyEffect.none(len(draws))
        half_width = self._state.facts.half_width or GRID_HALF_WIDTH
        nodes = np.linspace(-half_width, half_width, self._state.facts.nodes)
        density = EffectMixture.of(draws.arrays).density(nodes)
        return FamilyEffect(_loadings(draws).T[:, :, None] * nodes, density / density.sum(axis=1, keepdims=True))

    @cached_property
    def _replicated_rows(self) -> MixtureEncoding:
        # The observed curve that replicates are compared with needs one event per person, and fixed covariates.
        return self._encoding.first_spells() if self._encoding.has_several_spells else self._encoding

    def _new_family_effects(self, draws: Draws, rows: Array, rng: np.random.Generator) -> Array:
        """Return (draws, rows) of fresh effects, shared within each family."""
        if self._effect_law is None:
            return np.zeros((len(draws), len(rows)))
        families, family_index = np.unique(self._replicated_rows.unit_of_row[rows], return_inverse=True)
        standard = EffectMixture.of(draws.arrays).draw(len(families), 1, rng)[:, :, 0]
        return _family_sd(draws)[:, None] * standard[:, family_index]

    def _replicate_risk(self, draws: Draws, rows: Array, grid: Array, rng: np.random.Generator) -> Array:
        sample = self._replicated_rows.sample
        levels = self._levels(draws, np.tile(grid, (sample.n_strata, 1)), np.arange(sample.n_strata))
        shift = self._new_family_effects(draws, rows, rng) + sample.expected_offset()[rows]
        levels = levels[:, sample.baseline[rows]] + shift[:, :, None]
        survival = np.zeros((len(draws), len(rows), len(grid)))
        for law, subgroup_map, probability in zip(sample.laws, sample.maps, sample.membership[rows].T):
            predictor = draws["coefficients"] @ (sample.design[rows] @ subgroup_map).T
            survival += probability[:, None] * np.exp(law.log_survival(levels + predictor[:, :, None]).value)
        return 1 - survival


def _family_sd(draws: Draws) -> Array:
    """Return (draws,) of the family effect's sd, which is stored as a single Cholesky factor of size one."""
    return draws["root"][:, 0, 0, 0]


def _loadings(draws: Draws) -> Array:
    """Return (draws, causes) of what the standardised family effect is multiplied by."""
    return np.column_stack([_family_sd(draws), draws.arrays.get("loadings", np.zeros((len(draws), 0)))])
