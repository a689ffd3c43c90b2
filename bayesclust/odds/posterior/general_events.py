"""Drawing events and their causes, given the entries, from the model of `general_likelihood.py`.

That model has a latent form. Let T follow F, and T' follow G. The event is T's if T comes by tau, and otherwise is
whichever comes first.
"""

import numpy as np
from scipy.special import softmax

from bayesclust.bayes.censoring import Events
from bayesclust.bayes.grid import draw_nodes
from bayesclust.bayes.log_time import LogTimeSplines
from bayesclust.odds.posterior.general_likelihood import Incidences
from frequentist.arrays import Array

# Event times are at least this multiple of the entry time, since inverting the splines on a grid is inexact.
JUST_AFTER = 1 + 1e-9


def draw_events(
    incidences: Incidences,
    entry: Array,
    own: LogTimeSplines,
    competing: LogTimeSplines | None,
    rng: np.random.Generator,
) -> Events:
    """Draw each cluster's node given that all its members enter, and then each member's event given its `entry`."""
    data = incidences.data
    curves = incidences.curves
    late = incidences.seen.entries
    n_rows = len(entry)
    weights = softmax(incidences.log_mass_of_entries(), axis=1)
    node = draw_nodes(np.broadcast_to(weights, (int(data.n_clusters), weights.shape[1])), rng)[data.cluster]

    level = curves.level + curves.loading * curves.nodes[node]
    slopes = curves.slopes
    if curves.cluster_slopes is not None and curves.multiplier_less_one is not None:
        slopes = slopes + curves.multiplier_less_one[node, None] * curves.cluster_slopes

    def own_time(hazard: Array) -> Array:
        return np.maximum(own.times_reaching(slopes, _predictor_at(hazard, data.link) - level), JUST_AFTER * entry)

    at_entry = np.zeros(n_rows)
    if late is not None:
        at_entry[late.rows] = incidences.hazard(late.rows, late.own)[np.arange(len(late.rows)), node[late.rows]]
    if competing is None:
        return Events(own_time(at_entry + rng.exponential(size=n_rows)))

    competing_at_entry = np.zeros(n_rows)
    if late is not None and late.competing is not None:
        competing_at_entry[late.rows] = np.logaddexp(0, incidences.competing_predictor(late.rows, late.competing))
    errors = _predictor_at(competing_at_entry + rng.exponential(size=n_rows), "logit")
    rises = errors - data.design @ incidences.values["competing_level"]
    competing_time = competing.times_reaching(incidences.values["competing_slopes"][None], rises)
    competing_time = np.maximum(competing_time, JUST_AFTER * entry)

    # Given no event of its own cause by its entry, a row has one by tau, or else must have escaped the others so far.
    at_end = np.maximum(incidences.hazard_at_end[np.arange(n_rows), node], at_entry)
    own_by_end = -np.expm1(at_entry - at_end)
    escaped = np.exp(at_entry - at_end - competing_at_entry)
    is_own_by_end = rng.random(n_rows) * (own_by_end + escaped) < own_by_end
    before_end = at_entry - np.log1p(-own_by_end * rng.random(n_rows))
    time = own_time(np.where(is_own_by_end, before_end, at_end + rng.exponential(size=n_rows)))

    is_own = is_own_by_end | (time < competing_time)
    return Events(np.where(is_own, time, competing_time), np.where(is_own, 1, 2))


def _predictor_at(hazard: Array, link: str) -> Array:
    """Return the eta at which -log(1 - F) is this `hazard`."""
    hazard = np.maximum(hazard, 1e-300)
    return hazard + np.log(-np.expm1(-hazard)) if link == "logit" else np.log(hazard)
