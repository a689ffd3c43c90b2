"""A posterior of an odds model: coefficients that are splines in log time."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesclust._problems import DataError, ExtrapolationWarning, warn
from bayesclust._types import Numbers
from bayesclust.bayes.coarse_times import units_of_posterior
from bayesclust.bayes.effect_law import EffectMixture
from bayesclust.bayes.log_time import LogTimeSplines
from bayesclust.bayes.settings import Assumptions
from bayesclust.data.formula.groupings import NEW_GROUP
from bayesclust.data.queries import warn_past_follow_up
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.posterior.group_effects import drawn_effects_table
from bayesclust.odds.posterior.prior_columns import cluster_mean_columns
from bayesclust.odds.posterior.varying_effect import MULTIPLIER_SD, RESIDUAL_VALUES
from bayesclust.odds.posterior.varying_effect_risk import VaryingEffectDraws
from bayesclust.odds.predict.rows import NEW_CLUSTER, Rows, own_rows
from bayesclust.odds.result import OddsResult
from bayesclust.results.panels import Panel
from bayesclust.results.posterior.result import Posterior
from bayesclust.results.quantity import Draws, Quantity
from bayesclust.results.risk.prediction import PREDICTION_DRAWS
from frequentist.arrays import Array, blocks
from frequentist.odds.mixed.marginal import mean_probability

if TYPE_CHECKING:
    from bayesclust.odds.posterior.counterpart import OddsCounterpart

# A warning is raised if a predicted risk decreases with time by more than this, in more than this share of draws.
NOTICEABLE_FALL = 1e-4
NOTICEABLE_SHARE = 0.05
# Number of grid times over which the running maximum of a decreasing predictor is taken.
HELD_AT_TIMES = 100
# The groups' own effects are drawn for as many draws as make about this many numbers, but for at least so many.
MOST_DRAWN_EFFECTS = 20_000_000
FEWEST_DRAWS = 200
_HELD_LEVEL = "Some rows lie where the data are so sparse that risk would fall with time. It is held level there."


class OddsPosterior(OddsResult, Posterior[OddsEncoding]):
    """A posterior of `RobustOdds` or `MixedOdds`. It is continuous in time.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
    >>> model.sample(seed=1).predict({"trt": 1}, times=[6, 60])["time"].tolist()
    [6.0, 60.0]
    """

    # A coefficient at time t is ``level + I(log t) @ shape``. They are the layout's, then the nuisance layout's, then
    # that of a constant which the formula may lack.

    @classmethod
    def _counterpart_for(cls, encoding: OddsEncoding, assumptions: Assumptions) -> "OddsCounterpart":
        from bayesclust.odds.posterior.counterpart import OddsCounterpart

        return OddsCounterpart(encoding, assumptions)

    def _run_facts(self) -> dict[str, str]:
        if units_of_posterior(self._encoding.outcome, self._state.assumptions) is None:
            return super()._run_facts()
        return {"Ties": "each event lies anywhere in the unit of time that ends at its time"} | super()._run_facts()

    def _varying_effect(self, draws: Draws) -> VaryingEffectDraws | None:
        """Return the draws wrapped for a cluster effect that changes with time; None if the effect is constant."""
        return (
            VaryingEffectDraws(self._encoding, draws, self._state.facts.nodes)
            if MULTIPLIER_SD in draws.arrays
            else None
        )

    def _basis(self, times: Array) -> Array:
        """Return the I-splines at `times`, along a new last axis."""
        return LogTimeSplines.from_extras(self._state.extras).values(times.ravel()).reshape(*times.shape, -1)

    def _coefficients_at(self, draws: Draws, times: Array) -> Array:
        warn_past_follow_up(times, self._encoding.outcome.last_time)
        every = draws["level"][:, None] + self._basis(times) @ draws["shape"]
        return every[:, :, : len(self._encoding.layout)]

    def _predictor(self, draws: Draws, values: Array, cell: Array, times: Array) -> Array:
        """Each row may have its own `times`."""
        design = self._encoding.posterior_design(values, cell)
        level = draws["level"] @ design.T
        spline_weights = (draws["shape"] @ design.T).transpose(2, 0, 1)
        rise = spline_weights @ self._basis(times).swapaxes(-1, -2)
        return level[:, :, None] + rise.swapaxes(0, 1)

    def _baseline(self, times: Array) -> Quantity:
        warn_past_follow_up(times, self._encoding.outcome.last_time)
        baseline = super()._baseline(times)
        varying = self._varying_effect(self._draws)
        if varying is None:
            return baseline
        data = self._encoding.data
        at_zero = np.tile(data.design.at_zero(), (len(data.cells), 1))
        shift = varying.average_shift(at_zero, np.arange(len(data.cells)), self._basis(times))
        return baseline.derived(baseline.keys, baseline.values + shift.reshape(baseline.values.shape))

    def _covariance_at(self, draws: Draws, times: Array) -> Array | None:
        if self._effect_law is None:
            return None
        if varying := self._varying_effect(draws):
            return varying.covariance(self._basis(times))
        roots = self._roots(draws)
        return (roots @ roots.swapaxes(2, 3))[:, :, None]

    def _roots(self, draws: Draws) -> Array:
        """Return the Cholesky factor of all the levels' whitened terms: (draws, covariances, terms, terms)."""
        levels = self._encoding.levels
        if len(levels) < 2:
            return draws["root"]
        roots = np.zeros((len(draws), 1, levels[-1].terms.stop, levels[-1].terms.stop))
        for number, level in enumerate(levels):
            roots[:, :, level.terms, level.terms] = draws["root" if level is levels[-1] else f"root_{number}"]
        return roots

    @property
    def _owners_of_effects(self) -> pd.Index:
        random = self._encoding.random
        return super()._owners_of_effects if random is None else pd.Index(random.labels, name=random.name or "cluster")

    @cached_property
    def _draws_with_groups(self) -> Draws:
        """Some draws, with each level's whitened effects (draws, groups, terms), and a new group's (draws, terms)."""
        encoding = self._encoding
        n_effects = sum(len(level.labels) * len(level.names) for level in encoding.levels)
        draws = self._draws.thinned(int(np.clip(MOST_DRAWN_EFFECTS // n_effects, FEWEST_DRAWS, PREDICTION_DRAWS)))
        counterpart = cast("OddsCounterpart", self._sampled.counterpart)
        kept = counterpart.kept_values(draws.arrays)
        rng = np.random.default_rng(0)
        with np.errstate(over="ignore", under="ignore"):
            innermost = [
                counterpart.draw_own_effects({name: values[number] for name, values in kept.items()}, rng)
                for number in range(len(draws))
            ]
        arrays = dict(draws.arrays)
        for number, level in enumerate(encoding.levels):
            n_terms = len(level.names)
            if level is encoding.random:
                standard, new = np.array(innermost), EffectMixture.of(kept).draw(1, n_terms, rng)
            else:
                standard, new = draws[f"standard_{number}"][:, 0], rng.standard_normal((len(draws), 1, n_terms))
            # A new group's effects stay standardised, since its covariance may be that of any study.
            roots = self._roots(draws)[:, encoding.covariance_of(level.of_groups(encoding.data.cell))]
            arrays[f"effects_{number}"] = np.einsum("dgab,dgb->dga", roots[:, :, level.terms, level.terms], standard)
            arrays[f"new_{number}"] = new[:, 0]
        return replace(draws, arrays=arrays)

    def _of_named_groups(self, draws: Draws, rows: Rows) -> Array:
        """Return what the groups that the `rows` name add to their predictors: (draws, rows)."""
        added = np.zeros((len(draws), len(rows)))
        loadings = self._loadings(draws, rows.random, rows.cell)
        for number, (level, group) in enumerate(zip(self._encoding.levels, rows.groups.T)):
            known = group >= 0
            added[:, known] += (draws[f"effects_{number}"][:, group[known]] * rows.random[known, level.terms]).sum(
                axis=2
            )
            new = group == NEW_GROUP
            added[:, new] += (loadings[:, new, level.terms] * draws[f"new_{number}"][:, None]).sum(axis=2)
        return added

    def _random_effects(self, level: float, group: str | None, total: bool) -> pd.DataFrame:
        encoding = self._encoding
        if self._effect_law is None or not encoding.levels:
            return super()._random_effects(level, group, total)
        if total and ("cluster_means" in self._draws.arrays or self._varying_effect(self._draws)):
            raise DataError("total= does not allow for cluster_means or varying_effect. Sample without those.")

        def tabulate(number: int) -> pd.DataFrame:
            if not (encoding.has_bar_terms or total):
                return super(OddsPosterior, self)._random_effects(level, None, total=False)
            own = encoding.levels[number]
            draws = self._draws_with_groups
            added = self._with_coefficients(draws, own, encoding.data.times) if total else None
            return drawn_effects_table(encoding, number, draws, added, level)

        return self._effects_by_level(group, total, tabulate)

    def _test_of_sd(self, term: str, times: Numbers | None) -> pd.DataFrame:
        raise DataError(
            "A posterior gives an sd of exactly zero no probability. Read its interval, compare() the posterior with"
            " one that lacks the term, or ask MixedOdds's fit() for the test."
        )

    def _variances(self, times: Numbers | None = None) -> list[Quantity]:
        found = super()._variances(times)
        if "study_spread" in self._draws.arrays:
            keys = pd.DataFrame({"term": "sd(between studies)", "time": self._times(times)})
            keys = self._encoding.with_cause(keys)
            variance = np.repeat(self._draws["study_spread"][:, None] ** 2, len(keys), axis=1)
            found.append(self._draws.quantity(keys, variance, "variance"))
        return found

    def _also_monitored(self) -> list[Quantity]:
        data = self._encoding.data
        average_row = data.design.values.mean(axis=0, keepdims=True)
        values = self._predictor(self._draws, average_row, np.zeros(1, int), data.times) + data.offset.mean()
        found = [self._draws.quantity(pd.DataFrame({"term": "average_predictor", "time": data.times}), values)]
        if self._encoding.has_competing_events:
            row = replace(own_rows(self._encoding).take(slice(0, 1)), values=average_row, cell=np.zeros(1, int))
            curve = self._competing_curve(self._draws, row, data.times[None])
            found.append(self._draws.quantity(pd.DataFrame({"term": "competing_curve", "time": data.times}), curve))
        return found

    def _intercept_loadings(self) -> Array:
        """Return what each standardised effect adds to the user's first random term: (draws, terms).

        The sampler's terms are whitened, so its own first effect is the one at the slopes' mean covariates.
        """
        root = self._draws["root"][:, 0]
        random = self._encoding.random
        return root[:, 0] if random is None else random.transform[0] @ root

    def _effect_sd(self) -> Array:
        return np.linalg.norm(self._intercept_loadings(), axis=1)

    def _effect_loadings(self) -> tuple[pd.DataFrame, Array]:
        encoding = self._encoding
        random = encoding.random
        keys = pd.DataFrame({"term": ["Intercept"] if random is None else random.names})
        if encoding.n_covariances > 1:
            keys = pd.DataFrame({"study": encoding.data.cells.studies}).merge(keys, how="cross")
        roots = self._draws["root"] if random is None else random.transform @ self._draws["root"]
        return keys, roots.reshape(len(roots), len(keys), -1)

    def _effect_mixture(self) -> EffectMixture:
        # Only the first standardised effect may be other than normal.
        correlation = self._intercept_loadings()[:, :1] / self._effect_sd()[:, None]
        return super()._effect_mixture().blended(correlation)

    def _loadings(self, draws: Draws, random: Array, cell: Array) -> Array:
        """Return what each standardised effect adds to rows with this `random` design: (draws, rows, terms)."""
        return np.einsum("ra,drab->drb", random, self._roots(draws)[:, self._encoding.covariance_of(cell)])

    def _risk(self, draws: Draws, rows: Rows, times: Array, effect: float | None, by_row: bool = False) -> Array:
        # Rows often repeat, and each distinct one needs an integral for every draw.
        described = np.column_stack(
            [rows.values, rows.cell, rows.random, rows.cluster, rows.offset, rows.groups, times]
        )
        _, first, place = np.unique(described, axis=0, return_index=True, return_inverse=True)
        rows = rows.take(first)
        times = times[first]
        eta = self._rising_predictor(draws, rows, times) + self._own_cluster_means(draws, rows)
        eta += rows.offset[:, None]
        if rows.names_a_group.any():
            eta += self._of_named_groups(draws, rows)[:, :, None]
        varying = self._varying_effect(draws)
        if effect is None and varying:
            risk = varying.marginal_risk(rows, eta, self._loadings(draws, rows.random, rows.cell), self._basis(times))
        elif effect is None and self._effect_law is not None:
            risk = self._marginal_risk(draws, rows, eta)
        else:
            shift = varying.average_shift(rows.values, rows.cell, self._basis(times)) if varying else 0.0
            risk = self._encoding.link.probability(eta + shift + (effect or 0.0))
        return np.where(times > 0, risk, 0.0)[:, place.ravel()]

    def _rising_predictor(self, draws: Draws, rows: Rows, times: Array) -> Array:
        """Return `_predictor`, kept from falling with time, which it can do only at the edge of the data or beyond.

        It is replaced by its running maximum on a grid fixed by the data, so that the risk at one time does not depend
        on which other times are asked for.
        """
        eta = self._predictor(draws, rows.values, rows.cell, times)
        spline_weights = draws["shape"] @ self._encoding.posterior_design(rows.values, rows.cell).T
        may_fall = np.flatnonzero((spline_weights < 0).any(axis=(0, 1)))
        outcome = self._encoding.outcome
        ends = outcome.end[outcome.event]
        grid = np.geomspace(ends[ends > 0].min(), outcome.last_time, HELD_AT_TIMES)
        for block in blocks(len(may_fall), len(draws) * len(grid)):
            own = may_fall[block]
            highest = np.maximum.accumulate(self._predictor(draws, rows.values[own], rows.cell[own], grid), axis=2)
            passed = np.searchsorted(grid, times[own]) - 1
            earlier = np.where(passed >= 0, np.take_along_axis(highest, passed[None], axis=2), -np.inf)
            held = np.maximum(eta[:, own], earlier)
            link = self._encoding.link
            falls = (link.probability(held) - link.probability(eta[:, own])).max(axis=2) > NOTICEABLE_FALL
            if falls.mean(axis=0).max() > NOTICEABLE_SHARE:
                warn(ExtrapolationWarning(_HELD_LEVEL))
            eta[:, own] = held
        return eta

    def _risk_and_survival(self, draws: Draws, rows: Rows, times: Array, effect: float | None) -> tuple[Array, Array]:
        """S(t) = 1 - F(t) - (1 - F(tau)) G(t) is linear in F, so it holds of the marginal F too.

        Past the end of follow-up, t takes the place of tau, which keeps S above zero.
        """
        end = np.full((len(rows), 1), self._encoding.outcome.last_time)
        risk, at_end = np.split(self._risk(draws, rows, np.hstack([times, end]), effect), [-1], axis=2)
        return risk, 1 - risk - (1 - np.maximum(risk, at_end)) * self._competing_curve(draws, rows, times)

    def _competing_curve(self, draws: Draws, rows: Rows, times: Array) -> Array:
        """Return G of `general_likelihood.py`, as (draws, rows, times)."""
        extras = self._state.extras
        splines = LogTimeSplines(extras["competing_knots"], float(extras["competing_centre"]))
        level = draws["competing_level"] @ self._encoding.posterior_design(rows.values, rows.cell).T
        rise = (draws["competing_slopes"] @ splines.values(times.ravel()).T).reshape(len(draws), *times.shape)
        return np.where(times > 0, expit(level[:, :, None] + rise), 0.0)

    def _plotted_risks(self, draws: Draws, panels: list[Panel], times: Array) -> list[Array]:
        if not self._encoding.outcome.start.any():
            return super()._plotted_risks(draws, panels, times)
        return self._replicated_estimates(panels, times, np.random.default_rng(0))

    def _marginal_risk(self, draws: Draws, rows: Rows, eta: Array) -> Array:
        """Average the risk over the random effects: a normal integral for each component and each cluster offset."""
        encoding = self._encoding
        loadings = self._loadings(draws, rows.unnamed_random(encoding), rows.cell)[:, :, None]
        on_grid = 0 if encoding.random is None else encoding.random.first
        first = loadings[..., on_grid]
        others = np.delete(loadings, on_grid, axis=-1)
        mixture = EffectMixture.of(draws.arrays)
        offsets, offset_variance = self._new_cluster_means(draws, rows)
        variance = (first * mixture.sd[:, :, None]) ** 2 + (others**2).sum(axis=-1) + offset_variance
        risk = np.zeros(eta.shape)
        for weight, mean in zip(mixture.weights.T[:, :, None, None], mixture.means.T[:, :, None, None]):
            for offset in offsets.T[:, :, None, None]:
                given = mean_probability(self._encoding.link, eta + offset + first * mean, variance, rough=True)
                risk += weight / offsets.shape[1] * given
        return risk

    def _own_cluster_means(self, draws: Draws, rows: Rows) -> Array:
        """Return what the cluster means add to the predictor of the data's own rows."""
        if "cluster_means" not in draws.arrays or (rows.cluster == NEW_CLUSTER).any():
            return np.zeros(1)
        means = cluster_mean_columns(self._encoding)
        return (draws["cluster_means"] @ means[rows.cluster].T)[:, :, None]

    def _new_cluster_means(self, draws: Draws, rows: Rows) -> tuple[Array, Array]:
        """Return the cluster means' term for a new cluster: a few equally likely values, and a residual variance."""
        if "offsets" not in draws.arrays or (rows.cluster != NEW_CLUSTER).all():
            return np.zeros((len(draws), 1)), np.zeros(1)
        return draws["offsets"], draws["offset_variance"][:, None, None]

    def _replicate_risk(self, draws: Draws, rows: Array, grid: Array, rng: np.random.Generator) -> Array:
        own = own_rows(self._encoding).take(rows)
        eta = self._predictor(draws, own.values, own.cell, grid) + self._own_cluster_means(draws, own)
        eta += own.offset[:, None]
        if self._effect_law is not None:
            encoding = self._encoding
            clusters, place = np.unique(encoding.innermost_group[rows], return_inverse=True)
            effects = EffectMixture.of(draws.arrays).draw(len(clusters), draws["root"].shape[-1], rng)
            loadings = self._loadings(draws, own.random, own.cell)
            # A replicate has new groups at the innermost level, within the same outer ones.
            standard = [
                draws[f"standard_{number}"][:, 0, level.group[rows]]
                for number, level in enumerate(encoding.levels[:-1])
            ]
            eta += (loadings * np.dstack([*standard, effects[:, place]])).sum(axis=2, keepdims=True)
            if varying := self._varying_effect(draws):
                residuals = rng.choice(RESIDUAL_VALUES, effects.shape[:2])
                eta += varying.own_rise(own, effects[:, place, 0], residuals[:, place], self._basis(grid))
        return self._encoding.link.probability(eta)
