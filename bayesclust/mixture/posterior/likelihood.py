"""The mixture posterior's likelihood: H is a monotone spline in log time, and subgroups are summed out.

    H(t) = intercept + sum_k slopes_k I_k(log t)
    u_ij = H(y_i) + eta_ij + b

Given its family's effect b, an event adds H'(y_i) sum_j q_ij f_j(u_ij) to the likelihood, and a censored row adds
sum_j q_ij S_j(u_ij). An interval has the fall in S_j between its ends. The effect is summed over a grid.

Each cause and stratum has its own intercept and slopes, and each cause a copy of the rows, as in `Sample.stacked`. A
family has one standardised effect, which the first cause multiplies by its sd, and each other by a loading. Where
times are coarse, the probability of any event in a unit of time is divided among the causes in proportion to the
increments of their cumulative hazards.

Any other grouping's effects are sampled, and so are a family's slopes. A *cluster* here is a group on the grid, or a
unit if there is no grid.

Where a subject has several rows, the sum over j is of the product over them all, since the subgroup is the person's.
Each spell after the first is divided by S_j at its start, inside both sums. Only survival to the subject's first entry
is conditioned on outside them.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.grid import GridData, effect_grid
from bayesclust.bayes.operations import Operations
from bayesclust.mixture.posterior.graph_priors import MixturePriorData
from bayesclust.mixture.posterior.groups import OTHER_EFFECTS
from bayesclust.mixture.posterior.law_graphs import LawGraph
from frequentist.arrays import Array

Contribution: TypeAlias = Literal["density", "survival", "interval", "inverse survival"]
# Lower bound on the cumulative hazard's increment over an interval. It keeps the log probability finite when both ends
# are far out in a tail.
_MIN_RISE = 1e-100


@dataclass(frozen=True, kw_only=True)
class CauseCopies:
    """Each cause's copy of the interval-censored events: its `event` (rows,), and `is_own`, 1 if of that cause."""

    event: Array
    is_own: Array
    n_events: Array


@dataclass(frozen=True, kw_only=True)
class InGroups:
    """Each row's `values` (rows, terms) of a sampled grouping's terms, and its `place` among the causes' groups."""

    values: Array
    place: Array


@dataclass(frozen=True, kw_only=True)
class Rows:
    """Rows that make the same kind of contribution to the likelihood.

    Attributes
    ----------
    factor
        The kind of contribution: f, S, S(left) - S(right), or 1 / S.
    basis : (rows, splines)
        I_k(log t) at each row's time, or at its interval's right end.
    left_basis, has_left_end : (rows, splines), (rows,)
        For intervals: the same at the left end, and 0 where that is the origin or else 1.
    copies
        For intervals with competing risks.
    design : (rows, columns)
    offset, baseline, cause, subject : (rows,)
        Each is None where the model has no need of it.
    cluster : (rows,)
    log_membership : (subgroups, rows)
    grid_values : (rows, terms) or None
        The terms of the grid's grouping, unless that has only an intercept.
    in_levels
        For each sampled grouping.
    """

    factor: Contribution
    basis: Array
    left_basis: Array | None = None
    has_left_end: Array | None = None
    copies: CauseCopies | None = None
    design: Array
    offset: Array | None
    baseline: Array | None
    cause: Array | None
    subject: Array | None
    cluster: Array
    log_membership: Array
    grid_values: Array | None = None
    in_levels: tuple[InGroups, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Subjects:
    """Each subject's `cluster` (subjects,) and `log_membership` (subgroups, subjects), and their number, as ()."""

    cluster: Array
    log_membership: Array
    n_subjects: Array


@dataclass(frozen=True, kw_only=True)
class MixtureData(GridData):
    """What the graph is built from.

    Attributes
    ----------
    outcomes
        The groups of rows that are present, in this order: exact events, censorings, intervals, and the starts of the
        spells after each subject's first.
    entries
        The entries of each subject's first spell; None if none is after time 0.
    subjects
        None if each has one row.
    event_basis_derivatives : (exact events, splines) or None
        The derivatives of I_k in log t.
    laws
        Each subgroup's error law.
    maps : (subgroups, columns, coefficients)
        As in `Sample`.
    n_clusters : ()
        An array, so that it can change with no second compilation.
    unit_of_cluster, n_units : (clusters,), ()
        The first is None if each cluster is a unit.
    are_families
        Whether a cluster is seen only if all its members enter, as in `Effects`.
    n_coefficients
    prior
        The priors' inputs.
    """

    outcomes: tuple[Rows, ...]
    entries: Rows | None
    subjects: Subjects | None
    event_basis_derivatives: Array | None
    laws: tuple[LawGraph, ...]
    maps: Array
    n_clusters: Array
    unit_of_cluster: Array | None
    n_units: Array
    are_families: bool
    n_coefficients: int
    prior: MixturePriorData


def _along_slopes(values: Values, basis: Array, baseline: Array | None) -> Tensor:
    """Return sum_k slopes_k basis_k, with each row's own slopes, as (rows,)."""
    return basis @ values["slopes"] if baseline is None else (basis * values["slopes"][baseline]).sum(axis=1)


def family_effects(ops: Operations, data: MixtureData, values: Values) -> tuple[Tensor, Tensor]:
    """Return the effects b_q (causes, nodes), and their weights w_q (nodes,). With none there is one node, at zero."""
    if "root" not in values:
        return np.zeros((data.prior.n_causes, 1)), np.ones(1)
    nodes, weights = effect_grid(ops, data.nodes, values)
    loadings = values["root"][0, 0, :1]
    if "loadings" in values:
        loadings = ops.xp.concatenate([loadings, values["loadings"]])
    return loadings[:, None] * nodes[None, :], weights


def sampled_effects(ops: Operations, data: MixtureData, values: Values, in_levels: tuple[InGroups, ...]) -> Tensor:
    """Return what the sampled groupings add to each row's predictor, as (rows,); or zero."""
    total = 0.0
    for level, rows in zip(data.prior.levels, in_levels):
        effects = level.effects(values).reshape((-1, level.shape[2]))
        total = total + (rows.values * ops.xp.take(effects, rows.place, axis=0)).sum(axis=1)
    return total


def _log_chance_within(ops: Operations, rises: Tensor, copies: CauseCopies | None) -> Tensor:
    """Return the log chance of each row's event in its interval, given none before, from the hazards' `rises` there."""
    xp = ops.xp
    if copies is None:
        return xp.log(-xp.expm1(-rises))
    whole = xp.take(ops.group_sum(rises, copies.event, copies.n_events), copies.event, axis=0)
    return copies.is_own[:, None] * (xp.log(-xp.expm1(-whole)) + xp.log(rises) - xp.log(whole))


def _subgroup_terms(ops: Operations, data: MixtureData, values: Values, rows: Rows, effects: Tensor) -> list[Tensor]:
    """Return the log of each row's factor in each subgroup, at the `family_effects`, as (rows, nodes)."""
    xp = ops.xp
    known = values["intercept"] if rows.baseline is None else values["intercept"][rows.baseline]
    if rows.offset is not None:
        known = known + rows.offset
    known = known + sampled_effects(ops, data, values, rows.in_levels)
    effect = effects[0][None, :] if rows.cause is None else xp.take(effects, rows.cause, axis=0)
    if rows.grid_values is not None and OTHER_EFFECTS in values:
        loadings = rows.grid_values @ values["root"][0]
        effect = loadings[:, :1] * effect_grid(ops, data.nodes, values)[0][None, :]
        known = known + (loadings[:, 1:] * xp.take(values[OTHER_EFFECTS], rows.cluster, axis=0)).sum(axis=1)
    elif rows.grid_values is not None:
        effect = rows.grid_values[:, :1] * effect
    by_subgroup = []
    for j, law in enumerate(data.laws):
        level = known + rows.design @ (data.maps[j] @ values["coefficients"]) if data.n_coefficients else known
        residual = (level + _along_slopes(values, rows.basis, rows.baseline))[:, None] + effect
        term = law.log_density(ops, residual) if rows.factor == "density" else law.log_survival(ops, residual)
        if rows.left_basis is not None and rows.has_left_end is not None:
            at_left = (level + _along_slopes(values, rows.left_basis, rows.baseline))[:, None] + effect
            until_left = rows.has_left_end[:, None] * law.log_survival(ops, at_left)
            term = until_left + _log_chance_within(ops, xp.maximum(until_left - term, _MIN_RISE), rows.copies)
        by_subgroup.append(-term if rows.factor == "inverse survival" else term)
    return by_subgroup


def _log_mass(ops: Operations, data: MixtureData, values: Values, groups: tuple[Rows, ...]) -> Tensor:
    """Return the log of w_q times each cluster's factors in these `groups` of rows, as (clusters, nodes)."""
    effects, weights = family_effects(ops, data, values)
    by_group = [_subgroup_terms(ops, data, values, rows, effects) for rows in groups]

    def mixed(by_subgroup: list[Tensor], owners: Rows | Subjects) -> Tensor:
        terms = ops.log_add([own + owners.log_membership[j][:, None] for j, own in enumerate(by_subgroup)])
        return ops.group_sum(terms, owners.cluster, data.n_clusters)

    subjects = data.subjects
    if subjects is None:
        by_cluster = sum(mixed(by_subgroup, rows) for by_subgroup, rows in zip(by_group, groups))
    else:
        by_subject = [
            sum(ops.group_sum(terms, rows.subject, subjects.n_subjects) for terms, rows in zip(of_subgroup, groups))
            for of_subgroup in zip(*by_group)
        ]
        by_cluster = mixed(by_subject, subjects)
    return by_cluster + ops.xp.log(weights)[None, :]


def log_mass_of_outcomes(ops: Operations, data: MixtureData, values: Values) -> Tensor:
    """Return log w_q P(the members' outcomes | b_q) without the factors H'(y_i), as (clusters, nodes).

    Unless the clusters are families, each member's outcome is given that they reached their entry.
    """
    log_mass = _log_mass(ops, data, values, data.outcomes)
    if data.entries is None or data.are_families:
        return log_mass
    log_weights = ops.xp.log(family_effects(ops, data, values)[1])[None, :]
    return log_mass - log_mass_of_entries(ops, data, data.entries, values) + log_weights


def log_mass_of_entries(ops: Operations, data: MixtureData, entries: Rows, values: Values) -> Tensor:
    """Return log w_q P(all members reach their entry | b_q), as (clusters, nodes)."""
    return _log_mass(ops, data, values, (entries,))


def cluster_log_likelihood(ops: Operations, data: MixtureData, values: Values) -> Tensor:
    """Return each cluster's log density in log time, as (clusters,). It is the exact events' log slopes of H, and

    log sum_q w_q P(the members' outcomes | b_q) - log sum_q w_q P(all reach their entry | b_q).
    """

    def over_nodes(log_mass: Tensor) -> Tensor:
        return ops.log_sum_exp(log_mass) if "root" in values else log_mass[:, 0]

    total = over_nodes(log_mass_of_outcomes(ops, data, values))
    if data.event_basis_derivatives is not None:
        events = data.outcomes[0]
        log_slopes = ops.xp.log(_along_slopes(values, data.event_basis_derivatives, events.baseline))
        total = total + ops.group_sum(log_slopes, events.cluster, data.n_clusters)
    if data.entries is None or not data.are_families:
        return total
    # A family is seen only if all its members reached their entry, which says something about its effect.
    return total - over_nodes(log_mass_of_entries(ops, data, data.entries, values))


def unit_log_likelihood(ops: Operations, data: MixtureData, values: Values) -> Tensor:
    """Return each unit's log density on the scale of time, given any sampled effects, as (units,)."""
    by_cluster = cluster_log_likelihood(ops, data, values)
    if data.unit_of_cluster is None:
        return by_cluster + data.log_constant
    return ops.group_sum(by_cluster, data.unit_of_cluster, data.n_units) + data.log_constant
