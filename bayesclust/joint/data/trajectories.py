"""A marker's designs at any time in a row of follow-up, and their integrals over time."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayesclust.data.frames import Table
from bayesclust.joint.data.curves import is_whitened
from bayesclust.joint.data.follow_up import is_first_row
from bayesclust.joint.data.marker_coding import MarkerCoding
from frequentist.arrays import Array, blocks
from frequentist.numerics.quadrature import unit_gauss
from frequentist.outcome import Outcome

# Maximum number of covariate profiles used to judge how smooth a trajectory is in time.
PROBED_PROFILES = 8
# Adaptive Gauss-Legendre integration: the nodes per interval; the change in an interval's integral, in standardised
# units and relative to the length of follow-up, above which it is halved; and the maximum number of halvings.
GAUSS_NODES = 5
INTEGRAL_TOLERANCE = 1e-8
MOST_HALVINGS = 22
# Approximate memory used to evaluate a formula, in array elements per design column.
FORMULA_COST = 2


class Trajectory:
    """One marker's standardised designs, fixed and then random, as functions of a row of follow-up and a time.

    Rows that agree in the marker's covariates share a "profile", and a formula is evaluated once for each profile
    and time.

    Parameters
    ----------
    covariates
        The rows' values of the columns that are needed, but for `visit_time`. The others are those of the first visit.
    outcome
        The same rows, sorted by subject and time, each subject's first from 0.
    span
        The length of the fitted follow-up.
    """

    def __init__(
        self, marker: MarkerCoding, visit_time: str | None, covariates: Table, outcome: Outcome, span: float
    ) -> None:
        self.marker = marker
        self.span = span
        self._visit_time = visit_time
        self._outcome = outcome
        self._profile = np.zeros(len(outcome), int)
        if covariates.columns:
            frame = covariates.frame()
            self._profile = frame.groupby(list(frame.columns), observed=True).ngroup().to_numpy()
        examples = np.unique(self._profile, return_index=True)[1]
        first_visit = marker.fixed.table.take(np.zeros(len(examples), int))
        self._profiles = first_visit.with_columns(covariates.take(examples).columns)
        self._width = marker.n_fixed + len(marker.random.names)

    def at(self, rows: Array, times: Array) -> Array:
        """Return the designs: (points, fixed + effects)."""
        return self._of_profiles(self._profile[rows], times)

    @property
    def depends_on_time(self) -> bool:
        """Whether any fixed or random term does."""
        marker = self.marker
        uses = [*marker.fixed.uses, *marker.random.uses, marker.of_groups.covariates]
        return any(self._visit_time in columns for columns in uses)

    def is_timed(self, effect: int) -> bool:
        """Tell whether the random term of this number depends on time."""
        return self._visit_time in self.marker.random.uses[effect]

    def random_term(self, effect: int, rows: Array, times: Array) -> Array:
        """Return one column of the random design: (points,). The others need not exist between visits."""
        return self._random_term(effect, self._profile[rows], times)

    def _random_term(self, effect: int, profiles: Array, times: Array) -> Array:
        random = self.marker.random
        scale = self.marker.random_scale[effect]
        if not self.is_timed(effect):
            return random.at(self._profiles, warn_outside=False)[profiles, effect] / scale
        if random.names[effect] == self._visit_time:
            # The usual case needs no formula to be evaluated, which is slow.
            return times / scale
        column = self._evaluated(profiles, times, lambda table: random.at(table, warn_outside=False)[:, [effect]], 1)
        return column[:, 0] / scale

    def _of_profiles(self, profiles: Array, times: Array) -> Array:
        def both_designs(table: Table) -> Array:
            return np.hstack(self.marker.designs_at(table, warn_outside=False))

        return self._evaluated(profiles, times, both_designs, self._width)

    def _evaluated(self, profiles: Array, times: Array, design: Callable[[Table], Array], width: int) -> Array:
        """Return (points, width), evaluating the `design` once for each distinct profile and time."""
        distinct_times, time_codes = np.unique(times, return_inverse=True)
        pairs, pair_of_point = np.unique(profiles * len(distinct_times) + time_codes, return_inverse=True)
        designs = np.empty((len(pairs), width))
        for block in blocks(len(pairs), FORMULA_COST * self._width):
            profile, time_code = np.divmod(pairs[block], len(distinct_times))
            table = self._profiles.take(profile)
            if self._visit_time is not None:
                table = table.with_columns({self._visit_time: distinct_times[time_code]})
            designs[block] = design(table)
        return designs[pair_of_point]

    @cached_property
    def _probed(self) -> Array:
        return np.unique(np.linspace(0, len(self._profiles) - 1, PROBED_PROFILES).astype(int))

    def shapes(self, times: Array, effect: int | None = None) -> Array:
        """Return the designs of a few profiles side by side, as (times, columns); or one random term's alone."""
        points = np.tile(self._probed, len(times)), np.repeat(times, len(self._probed))
        if effect is not None:
            return self._random_term(effect, *points).reshape(len(times), -1)
        # A smooth's penalised columns are far rougher than the curve that they add up to.
        designs = np.delete(self._of_profiles(*points), np.flatnonzero(~is_whitened(self.marker.fixed)), axis=1)
        return designs.reshape(len(times), -1)

    def integral(self, rows: Array, times: Array) -> Array:
        """Return the designs' integrals from time 0, through the subject's earlier rows: (points, fixed + effects)."""
        return self._before_row[rows] + self._from_zero(self._profile[rows], times)

    def _gauss(self, profiles: Array, starts: Array, stops: Array) -> Array:
        widths = stops - starts
        total = np.zeros((len(profiles), self._width))
        for node, weight in zip(*unit_gauss(GAUSS_NODES)):
            total += weight * self._of_profiles(profiles, starts + node * widths)
        return total * widths[:, None]

    def _over_pieces(self, profiles: Array, edges: Array) -> Array:
        """Return each profile's integral between each two `edges`: (profiles, pieces, fixed + effects)."""
        n_profiles = len(profiles)
        every_pair = np.repeat(profiles, len(edges) - 1)
        integrals = self._gauss(every_pair, np.tile(edges[:-1], n_profiles), np.tile(edges[1:], n_profiles))
        return integrals.reshape(n_profiles, -1, self._width)

    @cached_property
    def _edges(self) -> Array:
        """Edges of intervals on which the Gauss rule is accurate. They cluster at spline knots and discontinuities."""
        edges = np.array([0.0, self.span])
        for _ in range(MOST_HALVINGS):
            middles = (edges[:-1] + edges[1:]) / 2
            halves = self._over_pieces(self._probed, np.union1d(edges, middles))
            change = halves[:, ::2] + halves[:, 1::2] - self._over_pieces(self._probed, edges)
            is_rough = np.abs(change).max(axis=(0, 2)) > INTEGRAL_TOLERANCE * self.span
            if not is_rough.any():
                break
            edges = np.union1d(edges, middles[is_rough])
        return edges

    @cached_property
    def _at_edges(self) -> Array:
        pieces = self._over_pieces(np.arange(len(self._profiles)), self._edges)
        return np.cumsum(np.pad(pieces, [(0, 0), (1, 0), (0, 0)]), axis=1)

    def _from_zero(self, profiles: Array, times: Array) -> Array:
        piece = np.searchsorted(self._edges, times, side="right") - 1
        return self._at_edges[profiles, piece] + self._gauss(profiles, self._edges[piece], times)

    @cached_property
    def _before_row(self) -> Array:
        """The correction to the integral for earlier rows with other covariates: (rows, fixed + effects)."""
        outcome = self._outcome
        changes = np.zeros((len(outcome), self._width))
        if outcome.subject is None:
            return changes
        is_first = is_first_row(outcome.subject)
        later = np.flatnonzero(~is_first)
        starts = outcome.start[later]
        changes[later] = self._from_zero(self._profile[later - 1], starts) - self._from_zero(
            self._profile[later], starts
        )
        running = np.cumsum(changes, axis=0)
        return running - running[is_first][np.cumsum(is_first) - 1]
