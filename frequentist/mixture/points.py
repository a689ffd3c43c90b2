"""A likelihood's terms as sums over *points*, each of which is a row at one level of H. Not from the paper.

A point adds log f or log S at its residual. The points of one person, or of one row where subgroups are known, make a
*mixture* over the subgroups, as in `subjects`. Their entry is another mixture, which divides the likelihood. With
grouped times an event has a point just before its time and one at it, for each cause: see `grouped`.

A person who is given, as a proband is, has their whole outcome in place of their entry. Their event is a density at the
last level of H by then, or at the first. Its jump would cancel, so it has none.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array, group_sum
from frequentist.mixture.membership import Mixed, mix_independent
from frequentist.mixture.sample import Sample
from frequentist.survival.cox import RiskSets
from frequentist.survival.histories import starts_at_entry, subjects_of
from frequentist.survival.steps import NO_STEP, Steps

# Lower bound on an increment of the cumulative hazard, which underflows far out in a subgroup's lower tail. Its square
# does not underflow.
MIN_RISE = 1e-140
# Under this, the derivatives of psi are taken from their series.
SMALL_RISE = 1e-2


def _psi_slope(rise: Array) -> Array:
    large = np.maximum(rise, SMALL_RISE)
    small = np.minimum(rise, SMALL_RISE)
    series = -1 / 2 + small / 12 - small**3 / 720
    return np.where(rise < SMALL_RISE, series, -1 / large - np.exp(-large) / np.expm1(-large))


def psi_curvature(rise: Array) -> Array:
    large = np.maximum(rise, SMALL_RISE)
    small = np.minimum(rise, SMALL_RISE)
    return np.where(rise < SMALL_RISE, 1 / 12 - small**2 / 240, large**-2 - np.exp(-large) / np.expm1(-large) ** 2)


@dataclass(frozen=True)
class GroupedEvents:
    """A stacked sample's events of any cause.

    Attributes
    ----------
    rows : (causes, events)
        Each event's row in each cause's copy.
    is_at_risk, is_own : (causes, events)
        Mark the causes that the row was at risk of, as in `Sample.copies`; and the event's own.
    unit : (events,)
        A number for each distinct stratum and time.
    exhausts_risk_set : (events,)
        Marks those at a time when everyone at risk has an event.
    share_of_psi : (events,)
        k, or 1 with no adjustment.
    """

    rows: Array
    is_at_risk: Array
    is_own: Array
    unit: Array
    exhausts_risk_set: Array
    share_of_psi: Array

    @classmethod
    def of(cls, sample: Sample) -> "GroupedEvents":
        """Find the events of a stacked sample, and their units of time."""
        copies, is_at_risk = sample.copies()
        by_cause = sample.outcome.event[copies] & is_at_risk
        counts = ~sample.given[copies[0]]
        has_event = by_cause.any(axis=0) & counts
        of_any_cause = replace(sample.outcome.take(copies[0]), cause=has_event.astype(int))
        of_any_cause = replace(of_any_cause, upper=np.where(has_event, of_any_cause.lower, np.inf))
        group = sample.risk_group[copies[0]]
        risk_sets = RiskSets(of_any_cause, group, int(group.max()) + 1)
        unit = risk_sets.leaves[has_event]
        n_tied = np.bincount(unit)[unit]
        exhausts_risk_set = n_tied == risk_sets.totals(1.0 * counts)[unit]
        is_adjusted = exhausts_risk_set | (sample.tie_form == "adjusted-interval")
        rows, is_at_risk, is_own = (own[:, has_event] for own in (copies, is_at_risk, by_cause))
        return cls(rows, is_at_risk, is_own, unit, exhausts_risk_set, 1 - is_adjusted / n_tied)

    def log_chance(self, own_rise: Array, whole_rise: Array) -> Array:
        """Return ``log a_c + psi(a)``, with any adjustment, from a_c and a. All three are (..., events)."""
        psi = np.log(-np.expm1(-whole_rise) / whole_rise)
        return np.log(own_rise) + self.share_of_psi * psi - (1 - self.share_of_psi) * whole_rise

    def share_at_risk(self, whole_rise: Array) -> Array:
        """Return minus the derivative of `log_chance` in a: the expected share of the unit before the event."""
        return (1 - self.share_of_psi) - self.share_of_psi * _psi_slope(whole_rise)

    def with_pseudo_rows(self, values: Array) -> Array:
        """Return `values` (rows, columns) at `rows`, by cause; a unit that exhausts its risk set has its mean."""
        found = values[self.rows.T]
        if self.exhausts_risk_set.any():
            unit = np.unique(self.unit[self.exhausts_risk_set], return_inverse=True)[1]
            totals = group_sum(found[self.exhausts_risk_set], unit, unit.max() + 1)
            found[self.exhausts_risk_set] = totals[unit] / np.bincount(unit)[unit, None, None]
        return np.concatenate(found.swapaxes(0, 1))


def add_up(values: Array, group: Array, n_groups: int) -> Array:
    """Add up `values` (..., points) within each `group` (points,), giving (..., groups)."""
    by_row = [np.bincount(group, row, n_groups) for row in values.reshape(-1, len(group))]
    return np.reshape(by_row, (*values.shape[:-1], n_groups))


@dataclass(frozen=True)
class Terms:
    """The terms at given residuals. Each array may have further leading axes.

    Attributes
    ----------
    mixed
        With the subgroups summed out.
    rate, rate_slope : (subgroups, points)
        The first and second derivatives of log S, or of log f, in the point's residual.
    factor : (subgroups, points)
        The derivative of the mixture's log-likelihood, given the subgroup, in that log S or log f.
    own_rise, whole_rise : (subgroups, grouped events)
        a_c and a.
    """

    mixed: Mixed
    rate: Array
    rate_slope: Array
    factor: Array
    own_rise: Array
    whole_rise: Array

    @property
    def value(self) -> Array:
        """Each mixture's log-likelihood: (mixtures,)."""
        return self.mixed.value

    @property
    def posterior(self) -> Array:
        """The subgroups' chances given the data: (subgroups, mixtures)."""
        return self.mixed.posterior


def _with_given(
    sample: Sample, owner: Array, rows: Array, times: Array, numbers: Array, signs: Array
) -> list[tuple[Array, Array, Array, Array]]:
    """Return the points that are no jump's event, with each given person's outcome again in place of their entry.

    The given events come last.
    """
    is_given = sample.given[rows]
    is_entry = numbers % 3 == 1
    kept = ~(is_given & is_entry)
    again = is_given & ~is_entry
    events = np.flatnonzero(sample.outcome.event & sample.given)
    return [
        (rows[kept], times[kept], numbers[kept], signs[kept]),
        (rows[again], times[again], numbers[again] + 1, signs[again]),
        *((events, sample.outcome.time[events], 3 * owner[events] + side, np.ones(len(events))) for side in (0, 1)),
    ]


class Points:
    """The points of a stacked sample: the events', and then the censorings and the starts, if it `has_every_row`.

    Attributes
    ----------
    events
        None if times are exact.
    rows, level_index, mixture, sign : (points,)
        The `sign` multiplies the point's log S or log f, apart from its place in the rises.
    design, offset : (points, columns), (subgroups, points) or zero
    is_pseudo_row : (points,)
    log_membership : (subgroups, mixtures)
    before, after
        The points of the grouped events' copies, just before their times and at them.
    own_before, own_after, mixture_of_event : (grouped events,)
    is_entry, example : (mixtures,)
        Marks those that divide the likelihood; and the number of one of each mixture's points.
    last_free, is_censored : (rows,)
        The rows that add a plain log S, and its time.
    """

    def __init__(self, sample: Sample, steps: Steps, *, has_every_row: bool) -> None:
        outcome = sample.outcome
        self._laws = sample.laws
        self.events = events = GroupedEvents.of(sample) if sample.is_grouped else None
        just_before = np.nextafter(outcome.time, -np.inf)
        self.last_free = outcome.time.copy()
        self.is_censored = outcome.censored.copy()
        owner = subjects_of(outcome) if has_every_row else np.arange(len(sample))

        # A person's outcome is the mixture numbered 3 i, their entry 3 i + 1, and row i's pseudo-row has 3 i + 2.
        if events is None:
            of_events = np.flatnonzero(outcome.event & ~sample.given)
            event_times = outcome.time[of_events]
            event_numbers = 3 * owner[of_events]
            event_signs = np.ones(len(of_events))
        else:
            event_rows = events.rows.ravel()
            has_pseudo_row = np.tile(events.exhausts_risk_set, sample.n_causes)
            self.last_free[event_rows] = just_before[event_rows]
            self.is_censored[event_rows] = has_pseudo_row
            of_events = np.tile(event_rows, 2)
            event_times = np.append(just_before[event_rows], outcome.time[event_rows])
            event_times[~np.tile(events.is_at_risk.ravel(), 2)] = -np.inf
            first_copy = events.rows[0]
            of_event = np.where(events.exhausts_risk_set, 3 * first_copy + 2, 3 * owner[first_copy])
            event_numbers = np.tile(of_event, 2 * sample.n_causes)
            event_signs = np.append(~has_pseudo_row, np.zeros(len(event_rows)))
            self.before = slice(len(event_rows))
            self.after = slice(len(event_rows), len(of_events))
            self.own_before = np.arange(len(event_rows)).reshape(events.rows.shape).T[events.is_own.T]
            self.own_after = self.own_before + len(event_rows)
        self._n_densities = len(of_events) if events is None else 0

        censored = np.flatnonzero(self.is_censored & has_every_row)
        late = np.flatnonzero((outcome.start > 0) & has_every_row)
        is_entry = starts_at_entry(outcome)[late] if len(late) else np.zeros(0, bool)
        # The other points: each one's row, time, mixture's number and sign.
        others = [
            (censored, self.last_free[censored], 3 * owner[censored], np.ones(len(censored))),
            (late, outcome.start[late], 3 * owner[late] + is_entry, np.where(is_entry, 1.0, -1.0)),
        ]
        self._n_given_events = 0
        if sample.is_given is not None:
            others = _with_given(sample, owner, *(np.concatenate(column) for column in zip(*others)))
            self._n_given_events = 2 * int((outcome.event & sample.is_given).sum())
        self._others, other_times, other_numbers, other_signs = (np.concatenate(column) for column in zip(*others))
        self.rows = np.concatenate([of_events, self._others])
        baseline = sample.baseline[self.rows]
        level_index = steps.last_by(np.append(event_times, other_times), baseline)
        is_early = (level_index == NO_STEP) & (np.diff(steps.bounds)[baseline] > 0)
        is_early[: len(self) - self._n_given_events] = False
        level_index[is_early] = steps.bounds[baseline[is_early]]
        self._not_started = np.flatnonzero(level_index == NO_STEP)
        self.level_index = np.maximum(level_index, 0)
        self.design = self._at_points(sample.design)
        self.offset = 0.0 if sample.offset is None else self._at_points(sample.offset).T

        numbers = np.append(event_numbers, other_numbers)
        used, self.example, self.mixture = np.unique(numbers, return_index=True, return_inverse=True)
        self.mixture_of_event = self.mixture[: 0 if events is None else events.rows.shape[1]]
        self.is_entry = used % 3 == 1
        self.is_pseudo_row = numbers % 3 == 2
        self.sign = np.append(event_signs, other_signs)
        membership = self._at_points(sample.membership)[self.example]
        is_pseudo_row = used % 3 == 2
        membership[is_pseudo_row] = np.eye(len(sample.laws))[membership[is_pseudo_row].argmax(axis=1)]
        with np.errstate(divide="ignore"):
            self.log_membership = np.log(membership.T, order="C")

    def __len__(self) -> int:
        return len(self.rows)

    def _at_points(self, values: Array) -> Array:
        if self.events is None:
            return values[self.rows]
        of_events = self.events.with_pseudo_rows(values)
        return np.concatenate([of_events, of_events, values[self._others]])

    def _log_laws(self, residual: Array) -> Array:
        """Return log f or log S and two derivatives, as (3, ..., subgroups, points). Before H starts, all are 0."""
        found = np.empty((3, *residual.shape))
        densities = slice(self._n_densities)
        survivals = slice(self._n_densities, len(self) - self._n_given_events)
        given = slice(survivals.stop, None)
        for j, law in enumerate(self._laws):
            for log_law, points in [
                (law.log_density, densities),
                (law.log_survival, survivals),
                (law.log_density, given),
            ]:
                own = log_law(residual[..., j, points])
                for derivative, values in zip(found, (own.value, own.slope, own.curvature)):
                    derivative[..., j, points] = values
        found[..., self._not_started] = 0.0
        return found

    def terms(self, residual: Array, mix: Callable[[Array], Mixed] | None = None) -> Terms:
        """Return the terms at these residuals (..., subgroups, points). By default they `mix` as the sample states."""
        log_likelihood, *derivatives = self.given_subgroups(residual)
        mixed = mix_independent(log_likelihood + self.log_membership) if mix is None else mix(log_likelihood)
        return Terms(mixed, *derivatives)

    def given_subgroups(self, residual: Array) -> tuple[Array, ...]:
        """Return the mixtures' log-likelihoods (..., subgroups, mixtures), and then the arrays of `Terms`."""
        log_law, rate, rate_slope = self._log_laws(residual)
        log_joint = add_up(self.sign * log_law, self.mixture, len(self.example))
        factor = np.broadcast_to(self.sign, residual.shape)
        own_rise = whole_rise = np.zeros((*residual.shape[:-1], 0))
        if self.events is not None:
            is_own = self.events.is_own
            rises = (log_law[..., self.before] - log_law[..., self.after]).reshape(*residual.shape[:-1], *is_own.shape)
            own_rise = np.maximum((is_own * rises).sum(axis=-2), MIN_RISE)
            whole_rise = np.maximum(rises.sum(axis=-2), MIN_RISE)
            log_joint += add_up(self.events.log_chance(own_rise, whole_rise), self.mixture_of_event, len(self.example))
            in_rises = is_own / own_rise[..., None, :] - self.events.share_at_risk(whole_rise)[..., None, :]
            factor = factor.copy()
            factor[..., self.before] += in_rises.reshape(*residual.shape[:-1], -1)
            factor[..., self.after] -= in_rises.reshape(*residual.shape[:-1], -1)
        return log_joint, rate, rate_slope, factor, own_rise, whole_rise
