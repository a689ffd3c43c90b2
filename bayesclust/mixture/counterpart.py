"""The mixture transformation model's counterpart: H is a monotone spline in log time, and subgroups are summed out.

    H(t) = intercept + sum_k slopes_k I_k(log t)
    u_ij = H(y_i) + eta_ij + b

Given its family's effect b, an event adds H'(y_i) sum_j q_ij f_j(u_ij) to the likelihood, and a censored row adds
sum_j q_ij S_j(u_ij). The effect is summed over a grid. The priors are in units of the errors' spread, so that they
mean the same under any law.

Where a subject has several spells, the sum over j is of the product over them all, since the subgroup is the person's.
Each spell after the first is divided by S_j at its start, inside both sums. Only survival to the subject's first entry
is conditioned on outside them.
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
from frequentist.survival.histories import is_first_row, subjects_of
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
    n_splines, n_coefficients
    spread
        The errors' spread, averaged over the subgroups.
    typical_level, typical_log_slope
        The centres of the priors on H at the splines' centre, and on the log of its slope in log time.
    """

    events: Rows
    censorings: Rows | None
    entries: Rows | None
    subjects: Subjects | None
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
    """The PyMC model of a `MixtureTransformation`. With no families, each subject is a cluster of its own."""

    def __init__(self, encoding: MixtureEncoding, assumptions: Assumptions) -> None:
        super().__init__(assumptions)
        sample = encoding.sample
        outcome = encoding.outcome
        cluster = encoding.unit_of_row
        sizes = np.bincount(cluster)
        splines = LogTimeSplines.spanning(outcome, self.priors.baseline_splines)
        log_event_times = np.log(outcome.event_times)
        spreads = np.array([interquartile_range([law], np.ones(1)) for law in sample.laws]) / NORMAL_INTERQUARTILE_RANGE
        spread = float(sample.shares @ spreads)
        log_membership = np.log(np.maximum(sample.membership.T, 1e-300))

        def rows(time: Array, chosen: Array, are_events: bool) -> Rows:
            return Rows(
                are_events=are_events,
                basis=splines.values(time[chosen]),
                design=sample.design[chosen],
                cluster=cluster[chosen],
                log_membership=log_membership[:, chosen],
            )

        # Survival to time 0 is certain, so a censoring or an entry there adds nothing.
        is_censored = outcome.censored & (outcome.time > 0)
        is_first = is_first_row(outcome)
        enters_late = is_first & (outcome.start > 0)

        subjects = None
        if encoding.has_several_spells:
            subject = subjects_of(outcome)
            _, row_of_subject = np.unique(subject, return_index=True)
            subjects = Subjects(
                restarts=rows(outcome.start, ~is_first, are_events=False),
                of_events=subject[outcome.event],
                of_censorings=subject[is_censored] if is_censored.any() else None,
                of_restarts=subject[~is_first],
                cluster=cluster[row_of_subject],
                log_membership=log_membership[:, row_of_subject],
                n_subjects=np.array(len(row_of_subject)),
            )

        self.unit = _unit_name(encoding)
        self.extras = splines.as_extras()
        # The grid must resolve the narrowest law, and the largest family's likelihood, which narrows with its size.
        self.resolution = spreads.min() * min(0.45, 1.2 / np.sqrt(sizes.max()))
        self.data = MixtureData(
            nodes=grid_nodes(self.resolution),
            events=rows(outcome.time, outcome.event, are_events=True),
            censorings=rows(outcome.time, is_censored, are_events=False) if is_censored.any() else None,
            entries=rows(outcome.start, enters_late, are_events=False) if enters_late.any() else None,
            subjects=subjects,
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

        if effects or data.subjects is not None:
            total = _cluster_terms(TENSORS, data, values).sum()
        else:
            total = _independent_total(TENSORS, data, values)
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


def _unit_name(encoding: MixtureEncoding) -> str:
    """Return what each pointwise log-likelihood is of."""
    if encoding.specification.cluster_column is not None:
        return "cluster"
    return "row" if encoding.histories is None else "subject"


def _typical_level(sample: Sample, time: float) -> float:
    """Return the H that gives the Kaplan-Meier risk by `time` if no covariate matters."""
    risk = np.clip(1 - kaplan_meier(sample.outcome).at(np.array([time])), 1e-3, 0.9)
    return mixture_quantile(sample.laws, sample.shares, risk).item()


def _log_slopes(ops: Operations, data: MixtureData, values: Values) -> Tensor:
    """Return the log of H's derivative in log time, as (events,)."""
    return ops.xp.log(data.event_basis_derivatives @ values["slopes"])


def _subgroup_terms(
    ops: Operations, data: MixtureData, values: Values, rows: Rows, effects: Tensor | None
) -> list[Tensor]:
    """Return log f_j(u_ij) or log S_j(u_ij) for each j: as (rows,), or at `effects` (nodes,) as (rows, nodes)."""
    level = values["intercept"] + rows.basis @ values["slopes"]
    by_subgroup = []
    for j, law in enumerate(data.laws):
        residual = level
        if data.n_coefficients:
            residual = residual + rows.design @ (data.maps[j] @ values["coefficients"])
        if effects is not None:
            residual = residual[:, None] + effects[None, :]
        log_law = law.log_density if rows.are_events else law.log_survival
        by_subgroup.append(log_law(ops, residual))
    return by_subgroup


def _row_terms(ops: Operations, data: MixtureData, values: Values, rows: Rows, effects: Tensor | None = None) -> Tensor:
    """Return log sum_j q_ij f_j(u_ij), or the same of S_j: as (rows,), or at `effects` (nodes,) as (rows, nodes)."""
    log_membership = rows.log_membership if effects is None else rows.log_membership[:, :, None]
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

    if data.subjects is not None:
        of_subjects = _history_terms(ops, data, data.subjects, values, effects)
        of_outcomes = ops.group_sum(of_subjects, data.subjects.cluster, data.n_clusters)
    elif data.censorings is not None:
        of_outcomes = given_effect(data.events) + given_effect(data.censorings)
    else:
        of_outcomes = given_effect(data.events)
    log_likelihood = ops.log_sum_exp(of_outcomes + log_weights)
    if data.entries is None:
        return log_likelihood
    # A family is seen only if all its members reached their entry, which says something about its effect.
    return log_likelihood - ops.log_sum_exp(given_effect(data.entries) + log_weights)
