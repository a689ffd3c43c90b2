"""The mixture posterior's likelihood: H is a monotone spline in log time, and subgroups are summed out.

    H(t) = intercept + sum_k slopes_k I_k(log t)
    u_ij = H(y_i) + eta_ij + b

Given its family's effect b, an event adds H'(y_i) sum_j q_ij f_j(u_ij) to the likelihood, and a censored row adds
sum_j q_ij S_j(u_ij). The effect is summed over a grid.

Where a subject has several spells, the sum over j is of the product over them all, since the subgroup is the person's.
Each spell after the first is divided by S_j at its start, inside both sums. Only survival to the subject's first entry
is conditioned on outside them.
"""

from dataclasses import dataclass

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.grid import GridData, effect_grid
from bayesclust.bayes.operations import Operations
from bayesclust.mixture.graph_priors import MixturePriorData
from bayesclust.mixture.law_graphs import LawGraph
from frequentist.arrays import Array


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
class Subjects:
    """Whose the rows are, where some subjects have several spells.

    Attributes
    ----------
    restarts
        The starts of the spells after each subject's first.
    of_events, of_censorings, of_restarts : (rows of that kind,)
        Each row's subject. `of_censorings` is None where there are no censorings.
    cluster : (subjects,)
    log_membership : (subgroups, subjects)
    n_subjects : ()
    """

    restarts: Rows
    of_events: Array
    of_censorings: Array | None
    of_restarts: Array
    cluster: Array
    log_membership: Array
    n_subjects: Array


@dataclass(frozen=True, kw_only=True)
class MixtureData(GridData):
    """What the graph is built from.

    Attributes
    ----------
    events, censorings, entries
        None where there are no such rows after time 0. The entries are those of each subject's first spell.
    subjects
        None if each has one spell.
    event_basis_derivatives : (events, splines)
        The derivatives of I_k in log t, at the events.
    laws
        Each subgroup's error law.
    maps : (subgroups, columns, coefficients)
        As in `Sample`.
    n_clusters : ()
        An array, so that it can change with no second compilation.
    n_coefficients
    prior
        What the priors read.
    """

    events: Rows
    censorings: Rows | None
    entries: Rows | None
    subjects: Subjects | None
    event_basis_derivatives: Array
    laws: tuple[LawGraph, ...]
    maps: Array
    n_clusters: Array
    n_coefficients: int
    prior: MixturePriorData


def _log_slopes(ops: Operations, data: MixtureData, values: Values) -> Tensor:
    """Return the log of H's derivative in log time, as (events,)."""
    return ops.xp.log(data.event_basis_derivatives @ values["slopes"])


def _subgroup_terms(ops: Operations, data: MixtureData, values: Values, rows: Rows, effects: Tensor) -> list[Tensor]:
    """Return log f_j(u_ij) or log S_j(u_ij) for each j, at `effects` (nodes,), as (rows, nodes)."""
    level = values["intercept"] + rows.basis @ values["slopes"]
    by_subgroup = []
    for j, law in enumerate(data.laws):
        residual = level
        if data.n_coefficients:
            residual = residual + rows.design @ (data.maps[j] @ values["coefficients"])
        residual = residual[:, None] + effects[None, :]
        log_law = law.log_density if rows.are_events else law.log_survival
        by_subgroup.append(log_law(ops, residual))
    return by_subgroup


def _row_terms(ops: Operations, data: MixtureData, values: Values, rows: Rows, effects: Tensor) -> Tensor:
    """Return log sum_j q_ij f_j(u_ij), or the same of S_j, at `effects` (nodes,), as (rows, nodes)."""
    log_membership = rows.log_membership[:, :, None]
    by_subgroup = _subgroup_terms(ops, data, values, rows, effects)
    return ops.log_add([terms + log_membership[j] for j, terms in enumerate(by_subgroup)])


def _history_terms(ops: Operations, data: MixtureData, subjects: Subjects, values: Values, effects: Tensor) -> Tensor:
    """Return log sum_j q_j P(a subject's spells | subgroup j) at `effects` (nodes,), as (subjects, nodes)."""

    def by_subject(rows: Rows, subject: Array | None) -> list[Tensor]:
        by_subgroup = _subgroup_terms(ops, data, values, rows, effects)
        return [ops.group_sum(terms, subject, subjects.n_subjects) for terms in by_subgroup]

    of_events = by_subject(data.events, subjects.of_events)
    of_restarts = by_subject(subjects.restarts, subjects.of_restarts)
    totals = [events - restarts for events, restarts in zip(of_events, of_restarts)]
    if data.censorings is not None:
        of_censorings = by_subject(data.censorings, subjects.of_censorings)
        totals = [total + censorings for total, censorings in zip(totals, of_censorings)]
    return ops.log_add([total + subjects.log_membership[j][:, None] for j, total in enumerate(totals)])


def family_effects(ops: Operations, data: MixtureData, values: Values) -> tuple[Tensor, Tensor]:
    """Return the effects b_q and their weights w_q, each (nodes,). With no family effect there is one node, at zero."""
    if "root" not in values:
        return np.zeros(1), np.ones(1)
    nodes, weights = effect_grid(ops, data.nodes, values)
    return values["root"][0, 0, 0] * nodes, weights


def _given_effects(ops: Operations, data: MixtureData, values: Values, rows: Rows, effects: Tensor) -> Tensor:
    """Add up these rows' terms within clusters, as (clusters, nodes)."""
    return ops.group_sum(_row_terms(ops, data, values, rows, effects), rows.cluster, data.n_clusters)


def log_mass_of_outcomes(ops: Operations, data: MixtureData, values: Values) -> Tensor:
    """Return log w_q P(the members' outcomes | b_q) but for H's slopes, as (clusters, nodes)."""
    effects, weights = family_effects(ops, data, values)
    if data.subjects is not None:
        of_subjects = _history_terms(ops, data, data.subjects, values, effects)
        of_outcomes = ops.group_sum(of_subjects, data.subjects.cluster, data.n_clusters)
    else:
        of_outcomes = _given_effects(ops, data, values, data.events, effects)
        if data.censorings is not None:
            of_outcomes = of_outcomes + _given_effects(ops, data, values, data.censorings, effects)
    return of_outcomes + ops.xp.log(weights)[None, :]


def log_mass_of_entries(ops: Operations, data: MixtureData, entries: Rows, values: Values) -> Tensor:
    """Return log w_q P(all members reach their entry | b_q), as (clusters, nodes)."""
    effects, weights = family_effects(ops, data, values)
    return _given_effects(ops, data, values, entries, effects) + ops.xp.log(weights)[None, :]


def cluster_log_likelihood(ops: Operations, data: MixtureData, values: Values) -> Tensor:
    """Return each cluster's log density in log time, as (clusters,). It is the events' log slopes of H, and

    log sum_q w_q P(the members' outcomes | b_q) - log sum_q w_q P(all reach their entry | b_q).
    """

    def over_nodes(log_mass: Tensor) -> Tensor:
        return ops.log_sum_exp(log_mass) if "root" in values else log_mass[:, 0]

    total = ops.group_sum(_log_slopes(ops, data, values), data.events.cluster, data.n_clusters)
    total = total + over_nodes(log_mass_of_outcomes(ops, data, values))
    if data.entries is None:
        return total
    # A family is seen only if all its members reached their entry, which says something about its effect.
    return total - over_nodes(log_mass_of_entries(ops, data, data.entries, values))
