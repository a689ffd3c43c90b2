"""The odds posteriors' likelihood with entries, intervals and competing events. It runs on PyTensor and on NumPy.

Given its cluster's effect, a row has the incidence F(t) of `likelihood.py`. All other causes together have

    F_other(t) = (1 - F(tau)) G(t),    logit G(t) = a' + x'b' + sum_k c'_k J_k(log t)

where tau is the end of follow-up and J_k are I-splines of their own. So the incidences never sum past 1, and the chance
of no event is S(t) = 1 - F(t) - F_other(t). G does not depend on the cluster's effect. A row contributes

    an event at t           the density of its cause's incidence
    an event in (l, u]      the rise of that incidence from l to u
    no event by t           S(t)

A cluster is seen only if all its members reach their entries e_j with no event. With w_q the nodes' weights, its
likelihood is therefore

    sum_q w_q prod_j (row j's contribution at node q)  /  sum_q w_q prod_j S_j(e_j at node q)

Chances are taken through H = -log(1 - F), which keeps both tails accurate. In `Values`, (a', b') is "competing_level",
and c' is "competing_slopes".
"""

from dataclasses import dataclass
from functools import cached_property

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.operations import Operations
from bayesclust.odds.posterior import likelihood
from bayesclust.odds.posterior.likelihood import LARGEST_PREDICTOR, Curves, OddsGraphData
from bayesclust.odds.posterior.observations import Basis, CauseEvents, EventFree, Observations

_TINY = 1e-300


@dataclass(frozen=True)
class Incidences:
    """The data's rows at one value of the parameters. Arrays are (rows asked for, nodes), unless they say otherwise."""

    ops: Operations
    data: OddsGraphData
    values: Values

    @property
    def seen(self) -> Observations:
        """The rows, grouped by type of observation."""
        assert self.data.observations is not None
        return self.data.observations

    @cached_property
    def curves(self) -> Curves:
        """The modelled cause's predictors."""
        return likelihood.curves(self.ops, self.data, self.values)

    def _predictor(self, rows: Tensor, basis: Basis) -> Tensor:
        """Return eta, as one product of a factor by rows and a factor by nodes."""
        xp = self.ops.xp
        curves = self.curves
        fixed = curves.level[rows] + basis.zero_time_offset + (curves.slopes[rows] * basis.values).sum(axis=1)
        by_row = [fixed, curves.loading[rows]]
        by_node = [xp.ones_like(curves.nodes), curves.nodes]
        if curves.cluster_slopes is not None:
            by_row.append((curves.cluster_slopes[rows] * basis.values).sum(axis=1))
            by_node.append(curves.multiplier_less_one)
        return xp.stack(by_row, axis=1) @ xp.stack(by_node)

    def _as_hazard(self, eta: Tensor) -> Tensor:
        if self.data.link == "logit":
            return self.ops.softplus(eta)
        return self.ops.xp.exp(self.ops.xp.minimum(eta, LARGEST_PREDICTOR))

    def hazard(self, rows: Tensor, basis: Basis) -> Tensor:
        """Return H."""
        return self._as_hazard(self._predictor(rows, basis))

    @cached_property
    def hazard_at_end(self) -> Tensor:
        """H(tau), for every row."""
        # Taking the one row out and adding its axis back tells PyTensor that it broadcasts.
        at_end = Basis(self.seen.at_end.values[0][None, :], self.seen.at_end.zero_time_offset[0])
        return self.hazard(slice(None), at_end)

    def competing_predictor(self, rows: Tensor, basis: Basis) -> Tensor:
        """Return logit G, as (rows,)."""
        level = self.data.design[rows] @ self.values["competing_level"]
        return level + basis.zero_time_offset + basis.values @ self.values["competing_slopes"]

    def log_survival(self, free: EventFree) -> Tensor:
        """Return log S = -H(t) + log(1 - G(t) exp(H(t) - H(tau)))."""
        xp = self.ops.xp
        hazard = self.hazard(free.rows, free.own)
        if free.competing is None:
            return -hazard
        never_own = xp.exp(xp.minimum(hazard - self.hazard_at_end[free.rows], 0.0))
        competing = self.ops.expit(self.competing_predictor(free.rows, free.competing))
        return xp.log(xp.maximum(1 - competing[:, None] * never_own, _TINY)) - hazard

    def _log_rise(self, lower_hazard: Tensor, upper_hazard: Tensor) -> Tensor:
        """Return log(exp(-H_lower) - exp(-H_upper))."""
        xp = self.ops.xp
        return xp.log(-xp.expm1(-xp.maximum(upper_hazard - lower_hazard, _TINY))) - lower_hazard

    def _own_events(self, events: CauseEvents) -> list[tuple[Tensor, Tensor]]:
        """Return the rows of each kind of event, and their log contributions. A density is in log time."""
        xp = self.ops.xp
        found = []
        if events.exact is not None:
            rows = events.exact.rows
            eta = self._predictor(rows, events.exact.basis)
            rate = (self.curves.slopes[rows] * events.exact.derivatives).sum(axis=1)[:, None]
            if self.curves.cluster_slopes is not None and self.curves.multiplier_less_one is not None:
                cluster_rate = (self.curves.cluster_slopes[rows] * events.exact.derivatives).sum(axis=1)
                rate = rate + cluster_rate[:, None] * self.curves.multiplier_less_one[None, :]
            # F' is exp(eta - 2 H) under the logit link, and exp(eta - H) under the complementary log-log.
            log_slope = eta - (2 if self.data.link == "logit" else 1) * self._as_hazard(eta)
            found.append((rows, log_slope + xp.log(xp.maximum(rate, _TINY))))
        if events.in_intervals is not None:
            rows = events.in_intervals.rows
            lower = self.hazard(rows, events.in_intervals.lower)
            found.append((rows, self._log_rise(lower, self.hazard(rows, events.in_intervals.upper))))
        return found

    def _competing_events(self, events: CauseEvents) -> list[tuple[Tensor, Tensor]]:
        """Return the same for the other causes."""
        softplus = self.ops.softplus
        of_timing = []
        if events.exact is not None:
            eta = self.competing_predictor(events.exact.rows, events.exact.basis)
            rate = events.exact.derivatives @ self.values["competing_slopes"]
            of_timing.append((events.exact.rows, eta - 2 * softplus(eta) + self.ops.xp.log(rate)))
        if events.in_intervals is not None:
            rows = events.in_intervals.rows
            lower = softplus(self.competing_predictor(rows, events.in_intervals.lower))
            upper = softplus(self.competing_predictor(rows, events.in_intervals.upper))
            of_timing.append((rows, self._log_rise(lower, upper)))
        return [(rows, log_chance[:, None] - self.hazard_at_end[rows]) for rows, log_chance in of_timing]

    def _log_mass(self, contributions: list[tuple[Tensor, Tensor]]) -> Tensor:
        """Return the log of each node's weight times each cluster's product of these, as (clusters, nodes)."""
        total = self.ops.xp.log(self.curves.weights)[None, :]
        for rows, values in contributions:
            total = total + self.ops.group_sum(values, self.data.cluster[rows], self.data.n_clusters)
        return total

    def log_mass_of_outcomes(self) -> Tensor:
        """Return the log terms of the likelihood's numerator, as (clusters, nodes)."""
        seen = self.seen
        contributions = self._own_events(seen.own)
        if seen.competing is not None:
            contributions += self._competing_events(seen.competing)
        if seen.censored is not None:
            contributions.append((seen.censored.rows, self.log_survival(seen.censored)))
        return self._log_mass(contributions)

    def log_mass_of_entries(self) -> Tensor:
        """Return those of its denominator. If no row enters late, they are (1, nodes)."""
        entries = self.seen.entries
        return self._log_mass([] if entries is None else [(entries.rows, self.log_survival(entries))])


def log_mass_at_nodes(ops: Operations, data: OddsGraphData, values: Values) -> Tensor:
    """Return the log of each node's weight times each cluster's likelihood there, up to a constant in each cluster."""
    return Incidences(ops, data, values).log_mass_of_outcomes()


def cluster_log_likelihood(ops: Operations, data: OddsGraphData, values: Values) -> Tensor:
    """Return each cluster's log density in log time, given that it is seen, with its first effect summed out."""
    incidences = Incidences(ops, data, values)
    of_outcomes = ops.log_sum_exp(incidences.log_mass_of_outcomes())
    if incidences.seen.entries is None:
        return of_outcomes
    return of_outcomes - ops.log_sum_exp(incidences.log_mass_of_entries())
