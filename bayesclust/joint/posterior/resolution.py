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
from bayesclust.bayes.counterpart import KeptDraws, Values, spread_draws
from bayesclust.bayes.operations import NUMBERS, Operations
from bayesclust.joint.data.coarse_times import LastIntervals
from bayesclust.joint.posterior import marginal
from bayesclust.joint.posterior.entry import ENTRY_RULE_SIZES, MOST_ALONG_ONE_DIRECTION, LateEntries
from bayesclust.joint.posterior.graph_data import SampledData
from bayesclust.joint.posterior.likelihood import SurvivalSubmodel
from bayesclust.joint.posterior.pilot import Pilot
from frequentist.arrays import Array
from frequentist.joint.cohort import Cohort

# Number of posterior draws at which an approximation is checked.
CHECKED_DRAWS = 6
# The time nodes suffice if more would move the log-likelihood's differences between those draws by less than this,
# which changes no draw's weight by more than that share.
TIME_TOLERANCE = 0.02
# The time nodes for each row of follow-up, to try in turn. The last is used only for checking the one before it.
TIME_NODE_COUNTS = (3, 4, 6, 8, 12, 18, 27, 40)
# At the pilot fit, the initial number of time nodes must give the subjects' log-likelihoods with errors that add up to
# no more than this.
FIRST_TIME_ERROR = TIME_TOLERANCE / 5
# That check uses a baseline whose log spline coefficients alternate between plus and minus this value.
PROBED_ROUGHNESS = 0.25
# A rule for late entry suffices if a finer one would move the log-likelihood's differences between draws by less.
ENTRY_TOLERANCE = 0.05
# The size of that rule to start with, for one effect and for several.
FIRST_ENTRY_NODES = (32, 64)
# The finer rule has this many times the nodes, and at least this many.
ENTRY_CHECK_FACTOR = 4
FEWEST_CHECKING_NODES = 256

_BySubject: TypeAlias = Callable[[Operations, Values], Array]


def checked_draws(kept: KeptDraws) -> list[Values]:
    """Return the draws at which to check an approximation."""
    return spread_draws(kept, CHECKED_DRAWS)


@dataclass(frozen=True, kw_only=True)
class QuadratureSizes:
    """The sizes of the two rules, with what it takes to build them. A posterior with no effects has no `pilot`."""

    cohort: Cohort
    knots: Array
    pilot: Pilot | None
    intervals: LastIntervals | None
    n_time_nodes: int
    n_entry_nodes: int

    @classmethod
    def first(
        cls, cohort: Cohort, knots: Array, pilot: Pilot | None, intervals: LastIntervals | None
    ) -> "QuadratureSizes":
        """Return the rules to start with."""
        if not np.ptp(cohort.shapes(knots), axis=0).any():
            n_time_nodes = 1
        else:
            n_time_nodes = TIME_NODE_COUNTS[0] if pilot is None else _first_time_nodes(cohort, knots, pilot)
        rules = cls(
            cohort=cohort,
            knots=knots,
            pilot=pilot,
            intervals=intervals,
            n_time_nodes=n_time_nodes,
            n_entry_nodes=FIRST_ENTRY_NODES[cohort.layout.n_effects > 1],
        )
        return rules._with_fewer_entry_nodes()

    def _with_fewer_entry_nodes(self) -> "QuadratureSizes":
        """Take a rule along one direction, if there is one hazard with one association and it suffices at the pilot."""
        cohort = self.cohort
        if self.pilot is None or not cohort.entry.any() or self.pilot.parameters.alpha.size != 1:
            return self
        # The baseline is constant, at the level that expects as many events as there were.
        values = vars(self.pilot.parameters) | {"slopes": np.ones((cohort.n_strata, len(self.knots) + 1))}
        expected = self.follow_up().rows.cumulative_hazard(NUMBERS, values, self.pilot.effects[:, :, None]).sum()
        values["slopes"] = values["slopes"] * cohort.outcome.event.sum() / expected

        def total(rules: QuadratureSizes) -> float:
            entries = rules.entries()
            assert entries is not None
            with np.errstate(over="ignore", under="ignore"):
                return float(entries.log_chances(NUMBERS, values).sum())

        accurate = total(self._finer_at_entry())
        smaller = (replace(self, n_entry_nodes=size) for size in ENTRY_RULE_SIZES if size <= MOST_ALONG_ONE_DIRECTION)
        return next((rules for rules in smaller if abs(total(rules) - accurate) < ENTRY_TOLERANCE), self)

    def follow_up(self) -> SurvivalSubmodel:
        """Return the rows with their time nodes."""
        return SurvivalSubmodel.of(self.cohort, self.knots, self.n_time_nodes, self.intervals)

    def entries(self) -> LateEntries | None:
        """Return the quadrature for the subjects who enter late; None if there are none."""
        if not self.cohort.entry.any():
            return None
        # Time nodes cost most here, and entry comes sooner than the end. Where they are too few, both get more.
        n_time_nodes = self.n_time_nodes // 2 + 1
        parameters = None if self.pilot is None else self.pilot.parameters
        return LateEntries.of(self.cohort, self.knots, n_time_nodes, self.n_entry_nodes, parameters)

    def accurate_entries(self) -> LateEntries | None:
        """Return the same by finer rules, in time as well as in the effects."""
        return replace(self._finer_at_entry(), n_time_nodes=2 * self.n_time_nodes - 1).entries()

    def applied_to(self, data: SampledData) -> SampledData:
        """Return the data with these rules."""
        return replace(data, follow_up=self.follow_up(), entries=self.entries())

    def _finer_in_time(self) -> "QuadratureSizes":
        return replace(self, n_time_nodes=TIME_NODE_COUNTS[TIME_NODE_COUNTS.index(self.n_time_nodes) + 1])

    def _finer_at_entry(self) -> "QuadratureSizes":
        return replace(self, n_entry_nodes=max(ENTRY_CHECK_FACTOR * self.n_entry_nodes, FEWEST_CHECKING_NODES))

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

    def refined(self, data: SampledData, kept: KeptDraws) -> tuple["QuadratureSizes", SampledData]:
        """Return rules that suffice at these draws, or else the finest; and the `data` with them."""
        rules = self
        while rules.n_time_nodes < TIME_NODE_COUNTS[-2] and rules._time_error(data, kept) > TIME_TOLERANCE:
            rules = rules._finer_in_time()
            data = rules.applied_to(data)
        while rules.n_entry_nodes < ENTRY_RULE_SIZES[-1] and rules._entry_error(data, kept) > ENTRY_TOLERANCE:
            rules = replace(rules, n_entry_nodes=ENTRY_RULE_SIZES[ENTRY_RULE_SIZES.index(rules.n_entry_nodes) + 1])
            data = replace(data, entries=rules.entries())
        return rules, data

    def accuracy_warnings(self, data: SampledData, kept: KeptDraws) -> list[FitWarning]:
        """Warn if the nodes do not suffice: they may be at their maximum, or the last run's draws may need more."""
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
    # Under a constant baseline the rule would be Gauss-Legendre, and far more accurate than under a realistic one.
    uneven_slopes = np.exp(PROBED_ROUGHNESS * (-1.0) ** np.arange(len(knots) + 1))
    values = vars(pilot.parameters) | {"slopes": np.tile(uneven_slopes, (cohort.n_causes * cohort.n_strata, 1))}
    effects = pilot.effects[:, :, None]

    def cumulative_hazard(n_time_nodes: int) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return SurvivalSubmodel.of(cohort, knots, n_time_nodes).rows.cumulative_hazard(NUMBERS, values, effects)

    coarser = cumulative_hazard(TIME_NODE_COUNTS[0])
    for n_time_nodes, next_count in pairwise(TIME_NODE_COUNTS):
        finer = cumulative_hazard(next_count)
        # The baseline's level is that at which it expects as many events as there were.
        n_expected = finer.sum(axis=(1, 2), keepdims=True)
        n_events = np.bincount(cohort.outcome.cause)[1:, None, None]
        if (np.abs(finer - coarser) * n_events / n_expected).sum() < FIRST_TIME_ERROR:
            return n_time_nodes
        coarser = finer
    return TIME_NODE_COUNTS[-2]
