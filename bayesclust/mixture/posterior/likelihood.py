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

A family's likelihood is divided by that of its *conditions*: its probands' outcomes, and its other members' survival to
their entry. Inherited subgroups are summed out by the stages of `frequentist.pedigree.peeling`. Effects that follow
kinship are sampled, but in the conditions all effects are summed over fixed nodes.
"""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.grid import GridData, effect_grid
from bayesclust.bayes.operations import Operations
from bayesclust.mixture.data.labels import MEMBERSHIP
from bayesclust.mixture.posterior.graph_priors import MixturePriorData
from bayesclust.mixture.posterior.groups import KINSHIP_EFFECTS, KINSHIP_LOADINGS, OTHER_EFFECTS
from bayesclust.mixture.posterior.law_graphs import LawGraph
from frequentist.arrays import Array
from frequentist.pedigree.peeling import IMPOSSIBLE, Stage

Contribution: TypeAlias = Literal["density", "survival", "interval", "inverse survival"]
# Lower bound on the cumulative hazard's increment over an interval. It keeps the log probability finite when both ends
# are far out in a tail.
_MIN_RISE = 1e-100
_TINY = 1e-150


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
    person : (rows,) or None
        In a model of families.
    nodes : (dimensions, rows, nodes) or None
        Values of the standard effects that take the place of the grid and of the sampled ones.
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
    person: Array | None = None
    nodes: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Subjects:
    """Each subject's `cluster` (subjects,) and `log_membership` (subgroups, subjects), and their number, as ().

    If membership is estimated they have a `design` (subjects, columns), and `log_membership` only rules subgroups out.
    """

    cluster: Array
    log_membership: Array
    n_subjects: Array
    design: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Members:
    """The members of pedigrees, who take the place of `Subjects` where subgroups are inherited.

    Attributes
    ----------
    stages, cluster
        Those of their `Peeling`, and the cluster of each of its last messages.
    subgroup
        That of each genotype.
    log_prior : (3, members)
        The tests' terms, and the founders' at an allele frequency that is given, or else of one half.
    is_founder : (members,)
    log_constant : (clusters,)
    n_subjects : ()
    """

    stages: tuple[Stage, ...]
    cluster: Array
    subgroup: tuple[int, ...]
    log_prior: Array
    is_founder: Array
    log_constant: Array
    n_subjects: Array


@dataclass(frozen=True, kw_only=True)
class Factors:
    """Groups of `rows`, and the `subjects` among whom their subgroups are summed out; None if each is a row.

    If the rows have their own nodes, `log_weights` (clusters, nodes) has those nodes' weights.
    """

    rows: tuple[Rows, ...]
    subjects: Subjects | Members | None
    log_weights: Array | None = None


@dataclass(frozen=True, kw_only=True)
class MixtureData(GridData):
    """What the graph is built from.

    Attributes
    ----------
    outcomes
        Their first group of rows has the exact events that are not conditioned on, if there are any.
    conditions
        The entries of the subjects' first spells, and the probands' outcomes; None if there are neither.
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
    quick
        The `outcomes` on a few nodes about each family's own mode, if the sampler takes those in place of the grid.
    population
        The cohort of a table of incidence, in which each cluster has one of the `weights`.
    """

    outcomes: Factors
    conditions: Factors | None
    event_basis_derivatives: Array | None
    laws: tuple[LawGraph, ...]
    maps: Array
    n_clusters: Array
    unit_of_cluster: Array | None
    n_units: Array
    are_families: bool
    n_coefficients: int
    prior: MixturePriorData
    population: "MixtureData | None" = None
    weights: Array | None = None
    quick: Factors | None = None


def _along_slopes(values: Values, basis: Array, baseline: Array | None) -> Tensor:
    """Return sum_k slopes_k basis_k, with each row's own slopes, as (rows,)."""
    return basis @ values["slopes"] if baseline is None else (basis * values["slopes"][baseline]).sum(axis=1)


def family_effects(ops: Operations, data: MixtureData, values: Values) -> tuple[Tensor, Tensor]:
    """Return the effects b_q (causes, nodes), and their weights w_q (nodes,). With none there is one node, at zero."""
    if "root" not in values:
        return np.zeros((data.prior.n_causes, 1)), np.ones(1)
    nodes, weights = effect_grid(ops, data.nodes, values)
    return effect_loadings(ops, values)[0][:, None] * nodes[None, :], weights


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


def effect_loadings(ops: Operations, values: Values) -> list[Tensor]:
    """Return what each cause multiplies the family's standard effect by, and the person's own: those that there are."""
    found = []
    if "root" in values:
        first = values["root"][0, 0, :1]
        found.append(ops.xp.concatenate([first, values["loadings"]]) if "loadings" in values else first)
    return found + ([values[KINSHIP_LOADINGS]] if KINSHIP_LOADINGS in values else [])


def _effects(ops: Operations, data: MixtureData, values: Values, rows: Rows) -> tuple[Tensor, Tensor]:
    """Return what the effects add to the rows' predictors: at every node (rows,), and at each (rows or 1, nodes)."""
    xp = ops.xp

    def of_rows(by_cause: Tensor) -> Tensor:
        return by_cause[:1] if rows.cause is None else xp.take(by_cause, rows.cause, axis=0)

    if rows.nodes is not None:
        by_dimension = enumerate(effect_loadings(ops, values))
        return 0.0, sum((of_rows(own)[:, None] * rows.nodes[place] for place, own in by_dimension), np.zeros((1, 1)))
    known = sampled_effects(ops, data, values, rows.in_levels)
    if KINSHIP_EFFECTS in values:
        known = known + of_rows(values[KINSHIP_LOADINGS]) * xp.take(values[KINSHIP_EFFECTS], rows.person, axis=0)
    if rows.grid_values is not None and OTHER_EFFECTS in values:
        loadings = rows.grid_values @ values["root"][0]
        known = known + (loadings[:, 1:] * xp.take(values[OTHER_EFFECTS], rows.cluster, axis=0)).sum(axis=1)
        return known, loadings[:, :1] * effect_grid(ops, data.nodes, values)[0][None, :]
    effects = family_effects(ops, data, values)[0]
    effect = effects[0][None, :] if rows.cause is None else xp.take(effects, rows.cause, axis=0)
    return known, effect if rows.grid_values is None else rows.grid_values[:, :1] * effect


def subgroup_terms(ops: Operations, data: MixtureData, values: Values, rows: Rows) -> list[Tensor]:
    """Return the log of each row's factor in each subgroup, as (rows, nodes)."""
    xp = ops.xp
    known = values["intercept"] if rows.baseline is None else values["intercept"][rows.baseline]
    if rows.offset is not None:
        known = known + rows.offset
    at_every_node, effect = _effects(ops, data, values, rows)
    known = known + at_every_node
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


def _messages(ops: Operations, tables: list[Tensor], stage: Stage) -> Tensor:
    """Return a stage's messages, in the order that `Stage` gives, from each genotype's `tables` (columns, nodes)."""
    xp = ops.xp
    peak = ops.constant(xp.maximum(xp.maximum(tables[0], tables[1]), tables[2]))
    relative = [xp.exp(own - peak) for own in tables]
    first = peak.shape[0] - stage.sibship.shape[0]
    # The tiny term keeps PyTensor from stabilising this sum a second time.
    sums = peak[:first] + xp.log((relative[0] + relative[1] + relative[2])[:first] + _TINY)
    none, one, two = (own[first:] for own in relative)
    mendel = [(none + one) / 2, (one + two) / 2, (none + 2 * one + two) / 4]
    # A genotype that is impossible has no weight beside the others, but its log must stay finite.
    of_heterozygotes = [
        xp.where(own > _TINY, peak[first:] + xp.log(own + _TINY), peak[first:] + IMPOSSIBLE) for own in mendel
    ]
    of_couples = [*(own[first:] for own in tables), *of_heterozygotes]
    return xp.concatenate([sums, *(ops.group_sum(own, stage.sibship, stage.n_sibships) for own in of_couples)])


def _peeled(ops: Operations, data: MixtureData, values: Values, members: Members, by_subgroup: list[Tensor]) -> Tensor:
    """Sum the genotypes out of the members' terms (members, nodes) in each subgroup, giving (clusters, nodes)."""
    xp = ops.xp
    log_prior = members.log_prior
    if MEMBERSHIP in values:
        logit = values[MEMBERSHIP][0]
        of_founders = np.arange(3) * logit - 2 * ops.softplus(logit) + np.log(4)
        log_prior = log_prior + of_founders[:, None] * members.is_founder[None, :]
    messages = None
    for stage in members.stages:
        owner = stage.own[: stage.own.shape[0] // 3]
        transmission = stage.transmission.reshape((3, -1))
        outcomes = [xp.take(own, owner, axis=0) for own in by_subgroup]
        tables = []
        for copies, subgroup in enumerate(members.subgroup):
            at_every_node = xp.take(log_prior[copies], owner, axis=0) + transmission[copies]
            table = outcomes[subgroup] + at_every_node[:, None]
            if messages is not None:
                table = ops.add_at(table, stage.target[::3], xp.take(messages, stage.source[copies::3], axis=0))
            tables.append(table)
        messages = _messages(ops, tables, stage)
    return ops.group_sum(messages, members.cluster, data.n_clusters) + members.log_constant[:, None]


def _log_membership(ops: Operations, values: Values, owners: Rows | Subjects, n_subgroups: int) -> list[Tensor]:
    """Return the log of each owner's chance of each subgroup; and of their label, if that is modelled."""
    stated = [owners.log_membership[j] for j in range(n_subgroups)]
    if isinstance(owners, Rows) or owners.design is None:
        return stated
    coefficients = values[MEMBERSHIP].reshape((n_subgroups - 1, -1))
    logits = [ops.xp.zeros_like(stated[0]), *(owners.design @ coefficients[j] for j in range(n_subgroups - 1))]
    total = ops.log_add(logits)
    return [own + logit - total for own, logit in zip(stated, logits)]


def _log_likelihood(ops: Operations, data: MixtureData, values: Values, factors: Factors) -> Tensor:
    """Return the log of each cluster's `factors` at each node, as (clusters, nodes)."""
    by_group = [subgroup_terms(ops, data, values, rows) for rows in factors.rows]

    def mixed(by_subgroup: list[Tensor], owners: Rows | Subjects) -> Tensor:
        log_membership = _log_membership(ops, values, owners, len(by_subgroup))
        terms = ops.log_add([own + chance[:, None] for own, chance in zip(by_subgroup, log_membership)])
        return ops.group_sum(terms, owners.cluster, data.n_clusters)

    subjects = factors.subjects
    if subjects is None:
        return sum(mixed(by_subgroup, rows) for by_subgroup, rows in zip(by_group, factors.rows))
    by_subject = [
        sum(ops.group_sum(terms, rows.subject, subjects.n_subjects) for terms, rows in zip(of_subgroup, factors.rows))
        for of_subgroup in zip(*by_group)
    ]
    if isinstance(subjects, Members):
        return _peeled(ops, data, values, subjects, by_subject)
    return mixed(by_subject, subjects)


def log_mass(ops: Operations, data: MixtureData, values: Values, factors: Factors) -> Tensor:
    """Return the log of w_q times each cluster's `factors`, as (clusters, nodes)."""
    if factors.log_weights is not None:
        return _log_likelihood(ops, data, values, factors) + factors.log_weights
    return _log_likelihood(ops, data, values, factors) + ops.xp.log(family_effects(ops, data, values)[1])[None, :]


def log_mass_of_outcomes(ops: Operations, data: MixtureData, values: Values) -> Tensor:
    """Return log w_q P(the members' outcomes | b_q) without the factors H'(y_i), as (clusters, nodes).

    Unless the clusters are families, each member's outcome is given that they reached their entry.
    """
    of_outcomes = log_mass(ops, data, values, data.outcomes)
    if data.conditions is None or data.are_families:
        return of_outcomes
    return of_outcomes - _log_likelihood(ops, data, values, data.conditions)


def log_slopes_less_conditions(ops: Operations, data: MixtureData, values: Values) -> Tensor:
    """Return each cluster's log slopes of H at its exact events, less any log chance of its family's conditions."""
    total = 0.0
    if data.event_basis_derivatives is not None:
        events = data.outcomes.rows[0]
        log_slopes = ops.xp.log(_along_slopes(values, data.event_basis_derivatives, events.baseline))
        total = ops.group_sum(log_slopes, events.cluster, data.n_clusters)
    if data.conditions is None or not data.are_families:
        return total
    # A family is seen only if its conditions hold, which says something about its effect.
    of_conditions = log_mass(ops, data, values, data.conditions)
    has_nodes = "root" in values or data.conditions.log_weights is not None
    return total - (ops.log_sum_exp(of_conditions) if has_nodes else of_conditions[:, 0])


def cluster_log_likelihood(ops: Operations, data: MixtureData, values: Values) -> Tensor:
    """Return each cluster's log density in log time, as (clusters,). It is the exact events' log slopes of H, and

    log sum_q w_q P(the members' outcomes | b_q) - log sum_q w_q P(the conditions | b_q).
    """
    of_outcomes = log_mass_of_outcomes(ops, data, values)
    total = ops.log_sum_exp(of_outcomes) if "root" in values else of_outcomes[:, 0]
    return total + log_slopes_less_conditions(ops, data, values)


def by_unit(ops: Operations, data: MixtureData, by_cluster: Tensor) -> Tensor:
    """Add the clusters' terms up within the units."""
    return by_cluster if data.unit_of_cluster is None else ops.group_sum(by_cluster, data.unit_of_cluster, data.n_units)


def unit_log_likelihood(ops: Operations, data: MixtureData, values: Values) -> Tensor:
    """Return each unit's log density on the scale of time, given any sampled effects, as (units,)."""
    return by_unit(ops, data, cluster_log_likelihood(ops, data, values)) + data.log_constant


def sampled_log_density(ops: Operations, data: MixtureData, values: Values) -> Tensor:
    """Return `unit_log_likelihood` as it is sampled, with that of any table of incidence shared among the units."""
    of_units = unit_log_likelihood(ops, data if data.quick is None else replace(data, outcomes=data.quick), values)
    if data.population is None:
        return of_units
    population = replace(data.population, nodes=data.nodes)
    return of_units + (population.weights * cluster_log_likelihood(ops, population, values)).sum() / data.n_units
