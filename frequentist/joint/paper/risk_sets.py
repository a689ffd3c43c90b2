"""The baseline hazard's jumps, and sums over the rows that are at risk at each.

The cumulative baseline hazard of a stratum steps only at that stratum's event times (section 3). The jumps of all
strata lie in one vector, by stratum and then by time, so each row is at risk for one unbroken run of them. Every sum
below is therefore a difference of running totals, and costs time in proportion to the rows.

Under Breslow's form, which is the paper's, d events at one time share a jump. Efron's gives each its own, and those who
fail then miss the share l / d of the jump numbered l from 0. That is taken off the same running totals.
"""

import copy

import numpy as np

from frequentist.arrays import Array, summation_matrix
from frequentist.joint.cohort import opening_times
from frequentist.joint.paper.data import Cohort
from frequentist.joint.time_basis import TimeBasis, time_basis
from frequentist.survival.steps import TiedSteps


class RiskSets:
    """A cohort's jumps, and which of them each row is at risk for.

    Attributes
    ----------
    stratum, times, events : (jumps,)
        Where each jump is, and the number of events there.
    last_of_each_time
        The last of the jumps at each distinct stratum and time.
    basis
        The interpolation in time. It starts as a first guess, which `refinement` improves.
    node_weights : (jumps, time nodes)
        a_km, by which a function of time at jump k is interpolated from its values at the time nodes.
    node_shapes : (time nodes, terms)
        The association's shapes at the time nodes.
    """

    def __init__(self, cohort: Cohort, *, efron: bool = False) -> None:
        outcome = cohort.outcome
        n_baselines = int(cohort.stratum.max()) + 1
        tied = TiedSteps.at(outcome.event_times, cohort.stratum[outcome.event], n_baselines, efron=efron)
        self._steps = tied.steps
        self.events = tied.events
        self.stratum = tied.steps.baseline
        self.times = tied.steps.times
        self.last_of_each_time = tied.last_of_each_time

        self._has_shares = len(tied.steps) > len(tied.breslow)
        if self._has_shares:
            # (Breslow's jumps, rows): who fails at each.
            ending = tied.breslow.n_passed(outcome.time, cohort.stratum, strictly=True) * outcome.event
            self._failing = summation_matrix(ending, len(tied.breslow), outcome.event.astype(float))
            # (Breslow's jumps, jumps): the shares that they miss.
            self._missed = summation_matrix(tied.distinct, len(tied.breslow), tied.missed_share)

        # Each row is at risk for the jumps in range(first, end).
        self._first = self._passed(cohort.stratum, opening_times(outcome.start))
        self._end = self._passed(cohort.stratum, outcome.time)
        entering = summation_matrix(self._first, len(self) + 1)
        leaving = summation_matrix(self._end, len(self) + 1)
        self._net_leaving = (leaving - entering).tocsr()

        association = cohort.association
        self._shapes = association.shapes
        self._take_basis(time_basis(self.times, lambda times: association.shapes(times) * association.associated))

    def _take_basis(self, basis: TimeBasis) -> None:
        self.basis = basis
        self.node_weights = basis.weights
        self.node_shapes = self._shapes(basis.nodes)
        times_used = np.zeros((len(self) + 1, len(basis.nodes)), np.int32)
        np.cumsum(basis.weights != 0, axis=0, out=times_used[1:])
        # (rows, time nodes): whether any jump for which the row is at risk draws on the node.
        self._uses_node = times_used[self._end] > times_used[self._first]

    def on_basis(self, basis: TimeBasis) -> "RiskSets":
        """Return the same risk sets, with another interpolation of their times."""
        other = copy.copy(self)
        other._take_basis(basis)
        return other

    def __len__(self) -> int:
        return len(self.events)

    @property
    def n_time_nodes(self) -> int:
        """The number of time nodes: 1 if the association does not change with time."""
        return len(self.node_shapes)

    def _passed(self, stratum: Array, time: Array) -> Array:
        """Count the jumps in earlier strata, and in this one up to and at `time`."""
        return self._steps.n_passed(*np.broadcast_arrays(time, stratum))

    def accumulate(self, jumps: Array) -> Array:
        """Return each row's cumulative baseline hazard, shared out over the time nodes.

            result[row, m] = sum over the jumps k for which the row is at risk of a_km jumps[k]

        From (jumps, ...) to (rows, time nodes, ...).
        """
        trailing_axes = tuple(range(2, jumps.ndim + 1))
        steps = np.expand_dims(self.node_weights, trailing_axes) * jumps[:, None]
        running = np.zeros((len(self) + 1, *steps.shape[1:]))
        np.cumsum(steps, axis=0, out=running[1:])
        totals = running[self._end] - running[self._first]
        if self._has_shares:
            totals -= (self._failing.T @ (self._missed @ steps.reshape(len(self), -1))).reshape(totals.shape)
        return totals

    def at_risk(self, values: Array) -> Array:
        """Return sums over each jump's risk set, as in the denominator of equation 3.11.

            result[k] = sum over the rows at risk for jump k, and over m, of a_km values[row, m]

        From (rows, time nodes, ...) to (jumps, ...). This is the transpose of `accumulate`.
        """
        if self.n_time_nodes > 1:
            # A steep hazard is huge at nodes past its row's end. Added and taken off again, it would swamp the others.
            values = np.where(np.expand_dims(self._uses_node, tuple(range(2, values.ndim))), values, 0.0)
        flat = values.reshape(len(values), values[0].size)
        net_leaving = (self._net_leaving @ flat).reshape(len(self) + 1, *values.shape[1:])
        # Summing from the end, where the risk sets are small, keeps those from being lost in rounding.
        by_time_node = np.cumsum(net_leaving[:0:-1], axis=0)[::-1]
        if self._has_shares:
            by_time_node -= (self._missed.T @ (self._failing @ flat)).reshape(by_time_node.shape)
        return np.einsum("km,km...->k...", self.node_weights, by_time_node)
