"""How finely a joint posterior integrates over time, and over the effects of those who enter late.

A rule is judged at a few draws, by the range of what a finer one would add to the log-likelihood. A constant would not
change the posterior, and a range of r changes no draw's weight by more than that share.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from bayesclust._problems import ConvergenceWarning, FitWarning
from bayesclust.bayes.counterpart import (
    KeptDraws,
    Values,
    n_draws,
    one_draw,
)
from bayesclust.bayes.operations import NUMBERS, Operations
from bayesclust.joint.data.coarse_times import LastIntervals
from bayesclust.joint.posterior import marginal
from bayesclust.joint.posterior.entry import ENTRY_NODE_LADDER, Entries
from bayesclust.joint.posterior.graph_data import SampledData
from bayesclust.joint.posterior.likelihood import FollowUp
from bayesclust.joint.posterior.pilot import Pilot
from frequentist.arrays import Array
from frequentist.joint.cohort import Cohort

# An approximation is checked at so many draws.
CHECKED_DRAWS = 6
# The time nodes suffice if more would move the log-likelihood's differences between those draws by less than this,
# which changes no draw's weight by more than that share.
TIME_TOLERANCE = 0.02
# The time nodes for each row of follow-up, to try in turn. The last rung is kept for checking the one before it.
TIME_NODE_LADDER = (3, 4, 6, 8, 12, 18, 27, 40)
# At the pilot fit, the first rung must give the subjects' log-likelihoods with errors that add up to no more than this.
FIRST_TIME_ERROR = TIME_TOLERANCE / 5
# The log slopes of the baseline that it is tried with rise and fall by this much.
PROBED_ROUGHNESS = 0.25
# A rule for late entry suffices if a finer one would move the log-likelihood's differences between draws by less.
ENTRY_TOLERANCE = 0.05
# That finer rule is so many rungs up.
ENTRY_RUNGS_AHEAD = 2

_BySubject: TypeAlias = Callable[[Operations, Values], Array]


def checked_draws(kept: KeptDraws) -> list[Values]:
    """Return a few draws, spread over the chains, at which to check an approximation."""
    return [one_draw(kept, number) for number in np.linspace(0, n_draws(kept) - 1, CHECKED_DRAWS).astype(int)]


@dataclass(frozen=True, kw_only=True)
class Resolution:
    """The sizes of the two rules, with what it takes to build them. A posterior with no effects has no `pilot`."""

    cohort: Cohort
    knots: Array
    pilot: Pilot | None
    is_mixture: bool
    intervals: LastIntervals | None
    n_time_nodes: int
    n_entry_nodes: int

    @classmethod
    def first(
        cls, cohort: Cohort, knots: Array, pilot: Pilot | None, is_mixture: bool, intervals: LastIntervals | None
    ) -> "Resolution":
        """Return the rules to start with."""
        is_level = not np.ptp(cohort.associations.shapes(knots), axis=0).any()
        return cls(
            cohort=cohort,
            knots=knots,
            pilot=pilot,
            is_mixture=is_mixture,
            intervals=intervals,
            n_time_nodes=1 if pilot is None or is_level else _first_time_nodes(cohort, knots, pilot),
            n_entry_nodes=ENTRY_NODE_LADDER[1 if cohort.layout.n_effects > 1 else 0],
        )

    def follow_up(self) -> FollowUp:
        """Return the rows with their time nodes."""
        return FollowUp.of(self.cohort, self.knots, self.n_time_nodes, self.intervals)

    def entries(self) -> Entries | None:
        """Return those who enter late, if any do."""
        if not self.cohort.entry.any():
            return None
        # Time nodes cost most here, and entry comes sooner than the end. Where they are too few, both get more.
        n_time_nodes = self.n_time_nodes // 2 + 1
        parameters = None if self.pilot is None else self.pilot.parameters
        return Entries.of(self.cohort, self.knots, n_time_nodes, self.n_entry_nodes, parameters, self.is_mixture)

    def accurate_entries(self) -> Entries | None:
        """Return the same by finer rules, in time as well as in the effects."""
        return replace(self._finer_at_entry(), n_time_nodes=2 * self.n_time_nodes - 1).entries()

    def applied_to(self, data: SampledData) -> SampledData:
        """Return the data with these rules."""
        return replace(data, follow_up=self.follow_up(), entries=self.entries())

    def _finer_in_time(self) -> "Resolution":
        return replace(self, n_time_nodes=TIME_NODE_LADDER[TIME_NODE_LADDER.index(self.n_time_nodes) + 1])

    def _finer_at_entry(self) -> "Resolution":
        return replace(self, n_entry_nodes=self.n_entry_nodes * 2**ENTRY_RUNGS_AHEAD)

    def _time_error(self, data: SampledData, kept: KeptDraws) -> float:
        if self.n_time_nodes == 1:
            return 0.0
        rule = marginal.quick_rules(data.shape[1])[0]
        finer = self._finer_in_time().applied_to(data)
        return _range_of_change(partial(data.by_quick_rule, rule), partial(finer.by_quick_rule, rule), kept)

    def _entry_error(self, data: SampledData, kept: KeptDraws) -> float:
        if data.entries is None:
            return 0.0
        finer = replace(data, entries=self._finer_at_entry().entries())
        return _range_of_change(data.log_entry_chances, finer.log_entry_chances, kept)

    def refined(self, data: SampledData, kept: KeptDraws) -> tuple["Resolution", SampledData]:
        """Return rules that suffice at these draws, or else the finest; and the `data` with them."""
        rules = self
        while rules.n_time_nodes < TIME_NODE_LADDER[-2] and rules._time_error(data, kept) > TIME_TOLERANCE:
            rules = rules._finer_in_time()
            data = rules.applied_to(data)
        while rules.n_entry_nodes < ENTRY_NODE_LADDER[-1] and rules._entry_error(data, kept) > ENTRY_TOLERANCE:
            rules = replace(rules, n_entry_nodes=2 * rules.n_entry_nodes)
            data = replace(data, entries=rules.entries())
        return rules, data

    def sampling_warnings(self, data: SampledData, kept: KeptDraws) -> list[FitWarning]:
        """Warn if the nodes do not suffice: they may be the most there are, or the last run may have strayed."""
        found: list[FitWarning] = []
        if (error := self._time_error(data, kept)) > TIME_TOLERANCE:
            found.append(
                ConvergenceWarning(
                    "Some subjects' hazards change too fast to be interpolated in time: finer steps would move the"
                    f" log-likelihood by {error:.2g}. Use a smoother trajectory, or split the rows of follow-up where"
                    " it has a step or a kink."
                )
            )
        if (error := self._entry_error(data, kept)) > ENTRY_TOLERANCE:
            found.append(
                ConvergenceWarning(
                    "The chance of surviving to a late entry is not computed accurately: a finer rule would move the"
                    f" log-likelihood by {error:.2g}. Move the origin of time nearer to the entries, or use fewer"
                    " associations."
                )
            )
        return found


def _range_of_change(coarser: _BySubject, finer: _BySubject, kept: KeptDraws) -> float:
    with np.errstate(over="ignore", under="ignore"):
        return float(np.ptp([(finer(NUMBERS, draw) - coarser(NUMBERS, draw)).sum() for draw in checked_draws(kept)]))


def _first_time_nodes(cohort: Cohort, knots: Array, pilot: Pilot) -> int:
    """Return the fewest time nodes that suffice at the pilot fit."""
    # Under a level baseline the rule would be Gauss's, and far more exact than under a real one.
    wavy = np.exp(PROBED_ROUGHNESS * (-1.0) ** np.arange(len(knots) + 1))
    values = vars(pilot.parameters) | {"slopes": np.tile(wavy, (cohort.n_causes * cohort.n_strata, 1))}
    effects = pilot.effects[:, :, None]

    def cumulative_hazard(n_time_nodes: int) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return FollowUp.of(cohort, knots, n_time_nodes).rows.cumulative_hazard(NUMBERS, values, effects)

    coarser = cumulative_hazard(TIME_NODE_LADDER[0])
    for n_time_nodes, next_rung in pairwise(TIME_NODE_LADDER):
        finer = cumulative_hazard(next_rung)
        # The baseline's level is that at which it expects as many events as there were.
        n_expected = finer.sum(axis=(1, 2), keepdims=True)
        n_events = np.bincount(cohort.outcome.cause)[1:, None, None]
        if (np.abs(finer - coarser) * n_events / n_expected).sum() < FIRST_TIME_ERROR:
            return n_time_nodes
        coarser = finer
    return TIME_NODE_LADDER[-2]
