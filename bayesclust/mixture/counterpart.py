"""The mixture transformation model's counterpart: H is a monotone spline in log time, and subgroups are summed out.

    H(t) = intercept + sum_k slopes_k I_k(log t)
    u_ij = H(y_i) + eta_ij + b

Given its family's effect b, an event adds H'(y_i) sum_j q_ij f_j(u_ij) to the likelihood, and a censored row adds
sum_j q_ij S_j(u_ij). The effect is summed over a grid. The priors are in units of the errors' spread, so that they
mean the same under any law.
"""

from dataclasses import dataclass

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import KeptDraws, Values
from bayesclust.bayes.grid import GridCounterpart, GridData, effect_grid, grid_nodes
from bayesclust.bayes.log_time import LogTimeSplines
from bayesclust.bayes.operations import NUMBERS, TENSORS, Operations, pm
from bayesclust.bayes.priors import baseline_slopes, covariance_root, dirichlet_mixture
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors
from bayesclust.mixture.encoding import MixtureEncoding
from bayesclust.mixture.law_graphs import LawGraph, law_graph
from frequentist.arrays import Array
from frequentist.mixture.laws import interquartile_range, mixture_quantile
from frequentist.mixture.sample import Sample
from frequentist.survival.kaplan_meier import kaplan_meier

# A law's spread is its interquartile range over the standard normal's.
NORMAL_INTERQUARTILE_RANGE = 1.35
# The logistic law's spread. `Priors` states the family effect's sd on that law's scale.
LOGISTIC_SPREAD = 1.6
# In units of the spread: a whitened coefficient's prior sd, and H's rise over one sd of the log event times.
COEFFICIENT_UNIT = 2
TYPICAL_RISE = 1.1


@dataclass(frozen=True, kw_only=True)
class Rows:
    """Rows that enter the likelihood alike: the events, the censorings, or the delayed entries.

    Attributes
    ----------
    are_events
        Whether they add a density, or else a survival.
    basis : (rows, splines)
        I_k(log t) at each row's time.
    design : (rows, columns)
    cluster : (rows,)
    log_membership : (subgroups, rows)
    """

    are_events: bool
    basis: Array
    design: Array
    cluster: Array
    log_membership: Array


@dataclass(frozen=True, kw_only=True)
class MixtureData(GridData):
    """What the graph is built from.

    Attributes
    ----------
    events, censorings, entries
        None where there are no such rows after time 0.
    event_basis_derivatives : (events, splines)
        The derivatives of I_k in log t, at the events.
    laws
        Each subgroup's error law.
    maps : (subgroups, columns, coefficients)
        As in `Sample`.
    n_clusters : ()
        An array, so that it can change with no second compilation.
    n_splines, n_coefficients
    spread
        The errors' spread, averaged over the subgroups.
    typical_level, typical_log_slope
        The centres of the priors on H at the splines' centre, and on the log of its slope in log time.
    """

    events: Rows
    censorings: Rows | None
    entries: Rows | None
    event_basis_derivatives: Array
    laws: tuple[LawGraph, ...]
    maps: Array
    n_clusters: Array
    n_splines: int
    n_coefficients: int
    spread: float
    typical_level: float
    typical_log_slope: float


class MixtureCounterpart(GridCounterpart[MixtureData]):
    """The PyMC model of a `MixtureTransformation`. With no families, each row is a cluster of its own."""

    def __init__(self, encoding: MixtureEncoding, assumptions: Assumptions) -> None:
        super().__init__(assumptions)
        sample = encoding.sample
        outcome = encoding.outcome
        cluster = encoding.cluster_or_row
        sizes = np.bincount(cluster)
        splines = LogTimeSplines.spanning(outcome, self.priors.baseline_splines)
        log_event_times = np.log(outcome.event_times)
        spreads = np.array([interquartile_range([law], np.ones(1)) for law in sample.laws]) / NORMAL_INTERQUARTILE_RANGE
        spread = float(sample.shares @ spreads)

        def rows(time: Array, chosen: Array, are_events: bool) -> Rows:
            return Rows(
                are_events=are_events,
                basis=splines.values(time[chosen]),
                design=sample.design[chosen],
                cluster=cluster[chosen],
                log_membership=np.log(np.maximum(sample.membership[chosen].T, 1e-300)),
            )

        # Survival to time 0 is certain, so a censoring or an entry there adds nothing.
        is_censored = outcome.censored & (outcome.time > 0)
        enters_late = outcome.start > 0

        self.unit = "row" if encoding.cluster is None else "cluster"
        self.extras = splines.as_extras()
        # The grid must resolve the narrowest law, and the largest family's likelihood, which narrows with its size.
        self.resolution = spreads.min() * min(0.45, 1.2 / np.sqrt(sizes.max()))
        self.data = MixtureData(
            nodes=grid_nodes(self.resolution),
            events=rows(outcome.time, outcome.event, are_events=True),
            censorings=rows(outcome.time, is_censored, are_events=False) if is_censored.any() else None,
            entries=rows(outcome.start, enters_late, are_events=False) if enters_late.any() else None,
            event_basis_derivatives=splines.derivatives(outcome.event_times),
            laws=tuple(law_graph(law) for law in sample.laws),
            maps=sample.maps,
            n_clusters=np.array(len(sizes)),
            n_splines=len(splines),
            n_coefficients=sample.n_coefficients,
            spread=spread,
            typical_level=_typical_level(sample, np.exp(splines.centre)),
            typical_log_slope=float(np.log(TYPICAL_RISE * spread / log_event_times.std())),
        )
        # The graph's densities are of log time. This turns each cluster's into one of time.
        self._log_jacobian = -np.bincount(self.data.events.cluster, log_event_times, len(sizes))

    @classmethod
    def build(cls, data: MixtureData, priors: Priors, effects: EffectLaw | None) -> Values:
        """Add the priors and the likelihood."""
        values = {
            "intercept": data.typical_level + data.spread * priors.intercept * pm.Normal("standard_intercept"),
            "slopes": baseline_slopes((data.n_splines,), data.typical_log_slope, 1.0, priors),
        }
        if data.n_coefficients:
            coefficient_sd = COEFFICIENT_UNIT * data.spread * priors.coefficient
            values["coefficients"] = coefficient_sd * pm.Normal("standard_coefficients", shape=data.n_coefficients)
        if effects:
            values["root"] = covariance_root(1, 1, priors, unit=data.spread / LOGISTIC_SPREAD)
        if effects == "dp":
            values |= dirichlet_mixture(priors)

        total = _cluster_terms(TENSORS, data, values).sum() if effects else _independent_total(TENSORS, data, values)
        pm.Potential("likelihood", total + _log_slopes(TENSORS, data, values).sum())
        return values

    def pointwise(self, draw: Values) -> Array:
        """Return each cluster's, or row's, log density on the scale of time."""
        data = self.data
        log_slopes = np.bincount(data.events.cluster, _log_slopes(NUMBERS, data, draw), int(data.n_clusters))
        return _cluster_terms(NUMBERS, data, draw) + log_slopes + self._log_jacobian

    def parameters(self, kept: KeptDraws) -> dict[str, Array]:
        """Return the draws, whose coefficients are in the fit's coordinates already."""
        no_coefficients = np.zeros((len(kept["slopes"]), 0))
        return {"coefficients": no_coefficients} | kept


def _typical_level(sample: Sample, time: float) -> float:
    """Return the H that gives the Kaplan-Meier risk by `time` if no covariate matters."""
    risk = np.clip(1 - kaplan_meier(sample.outcome).at(np.array([time])), 1e-3, 0.9)
    return mixture_quantile(sample.laws, sample.shares, risk).item()


def _log_slopes(ops: Operations, data: MixtureData, values: Values) -> Tensor:
    """Return the log of H's derivative in log time, as (events,)."""
    return ops.xp.log(data.event_basis_derivatives @ values["slopes"])


def _row_terms(ops: Operations, data: MixtureData, values: Values, rows: Rows, effects: Tensor | None = None) -> Tensor:
    """Return log sum_j q_ij f_j(u_ij), or the same of S_j: as (rows,), or at `effects` (nodes,) as (rows, nodes)."""
    level = values["intercept"] + rows.basis @ values["slopes"]
    by_subgroup = []
    for j, law in enumerate(data.laws):
        residual = level
        if data.n_coefficients:
            residual = residual + rows.design @ (data.maps[j] @ values["coefficients"])
        log_membership = rows.log_membership[j]
        if effects is not None:
            residual = residual[:, None] + effects[None, :]
            log_membership = log_membership[:, None]
        log_law = law.log_density if rows.are_events else law.log_survival
        by_subgroup.append(log_law(ops, residual) + log_membership)
    return ops.log_add(by_subgroup)


def _independent_total(ops: Operations, data: MixtureData, values: Values) -> Tensor:
    """Return the sum of `_cluster_terms` where there is no family effect, with no grid and no grouping."""
    total = _row_terms(ops, data, values, data.events).sum()
    if data.censorings is not None:
        total = total + _row_terms(ops, data, values, data.censorings).sum()
    if data.entries is not None:
        total = total - _row_terms(ops, data, values, data.entries).sum()
    return total


def _cluster_terms(ops: Operations, data: MixtureData, values: Values) -> Tensor:
    """Return each cluster's log-likelihood but for H's slopes, as (clusters,).

    With the effects b_q and their weights w_q, it is

        log sum_q w_q P(the members' outcomes | b_q) - log sum_q w_q P(all reach their entry | b_q)
    """
    if "root" in values:
        nodes, weights = effect_grid(ops, data.nodes, values)
        effects = values["root"][0, 0, 0] * nodes
    else:
        effects = np.zeros(1)
        weights = np.ones(1)
    log_weights = ops.xp.log(weights)[None, :]

    def given_effect(rows: Rows) -> Tensor:
        """Return (clusters, nodes)."""
        return ops.group_sum(_row_terms(ops, data, values, rows, effects), rows.cluster, data.n_clusters)

    of_outcomes = given_effect(data.events)
    if data.censorings is not None:
        of_outcomes = of_outcomes + given_effect(data.censorings)
    log_likelihood = ops.log_sum_exp(of_outcomes + log_weights)
    if data.entries is None:
        return log_likelihood
    # A family is seen only if all its members reached their entry, which says something about its effect.
    return log_likelihood - ops.log_sum_exp(given_effect(data.entries) + log_weights)
