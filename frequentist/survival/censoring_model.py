"""A Cox model for censoring, and the chances of being seen that it gives. Both odds papers leave this open.

A row of group g, with the covariates v, stays uncensored until u with the chance

    G(u | v) = exp(-L_g(u) exp(v' gamma))

An event of any cause ends what is seen of the censoring time. At a tie events come first, as in `censoring_curve`.
Only the censorings before some time enter, since no later one hides a state. So the model need not hold at the end of
a study, where everyone left is censored whatever their covariates.
"""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array, group_sum, within_clusters
from frequentist.outcome import Outcome
from frequentist.survival.censoring import cluster_follow_up
from frequentist.survival.cox import Cox
from frequentist.survival.steps import NO_STEP

# Within-group variance below which a combination of standardised covariates counts as constant.
_NO_VARIANCE = 1e-10


def censoring_as_event(outcome: Outcome, until: float) -> tuple[Outcome, Array]:
    """Return the outcome whose events are the censorings before `until`, on a rank scale; and the distinct times.

    At the k-th distinct time, the rank is 2 k for a row that had an event and 2 k + 1 for one that was censored.
    """
    distinct, place = np.unique(outcome.time, return_inverse=True)
    rank = 2.0 * place + outcome.censored
    reversed_outcome = Outcome.right_censored(rank, outcome.censored & (outcome.time < until))
    return replace(reversed_outcome, weight=outcome.weight), distinct


def cluster_means(covariates: Array, cluster: Array) -> Array:
    """Give each row its cluster's mean of the `covariates` (rows, columns), for a censoring time that they share."""
    sizes = np.bincount(cluster)
    return (group_sum(covariates, cluster, len(sizes)) / sizes[:, None])[cluster]


def varying_part(covariates: Array, group: Array) -> Array:
    """Return orthonormal columns for what varies of standardised `covariates` (rows, columns) within each `group`.

    The rest has no bearing on a stratified model. Groups are numbered from 0, with none missing.
    """
    centred = within_clusters(covariates, group)
    variances, directions = np.linalg.eigh(centred.T @ centred / len(centred))
    varies = variances > _NO_VARIANCE
    return centred @ directions[:, varies] / np.sqrt(variances[varies])


@dataclass(frozen=True)
class ModelledChances:
    """The `chance` (rows, times) that each state is known, and whether the Cox model has a finite maximum."""

    chance: Array
    converged: bool


def modelled_chance_seen(
    outcome: Outcome, times: Array, group: Array, covariates: Array, until: float, cluster: Array | None = None
) -> ModelledChances:
    """Return p_j = G(min(T_j, t)- | v_j), with Efron's form for tied censorings.

    Parameters
    ----------
    outcome : (rows,)
    times : (times,)
    group : (rows,)
        The rows that share a baseline L.
    covariates : (rows, columns)
        Standardised.
    until
        Censorings from this time on are left out.
    cluster : (rows,) or None
        If given, its members share one censoring time. Each cluster then counts once in a group, and has its members'
        mean covariates.
    """
    group = np.unique(group, return_inverse=True)[1]
    follow_up = outcome
    counted = np.arange(len(outcome))
    if cluster is not None:
        follow_up = cluster_follow_up(outcome, cluster).take(cluster)
        covariates = cluster_means(covariates, cluster)
        counted = np.unique(cluster * (group.max() + 1) + group, return_index=True)[1]

    censorings, distinct = censoring_as_event(follow_up.take(counted), until)
    if not censorings.event.any():
        return ModelledChances(np.ones((len(outcome), len(times))), converged=True)

    covariates = varying_part(covariates, group)
    cox = Cox(censorings, covariates[counted], group[counted], int(group.max()) + 1, offset=0.0, efron=True)
    best = cox.maximum()
    log_baseline = cox.log_cumulative_hazard(cox.terms(best.x))

    needed_until = np.minimum(outcome.time[:, None], times)
    step = cox.risk_sets.steps.last_by(2.0 * np.searchsorted(distinct, needed_until), group)
    log_hazard = np.where(step == NO_STEP, -np.inf, log_baseline[step] + (covariates @ best.x)[:, None])
    # A row far from the others may be censored for certain long before a time. Its state there is then not known.
    with np.errstate(over="ignore"):
        return ModelledChances(np.exp(-np.exp(log_hazard)), best.converged and not best.diverging.any())
