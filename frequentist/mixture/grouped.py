"""The grouped-time likelihood, in which an event recorded at t lies anywhere in the unit of time that ends at t.

Not from the paper. H jumps at the event times, as in `likelihood`, and an event at t has the chance S(t-) - S(t). A row
that is censored at t has survived that jump, and one that enters at t was not at risk of it, as in Kaplan and Meier's
curve.

With competing risks, whoever has one cause at t was at risk of the others for only a part of the unit. Let cause c's
cumulative hazard rise there by a_c = log S_c(t-) - log S_c(t), and all of them by a. If the causes keep their shares of
the hazard within the unit, then in a given subgroup an event of cause c adds

    sum over causes of log S(t-) + log a_c + psi(a)        psi(a) = log[{1 - exp(-a)} / a]

With one cause that is log{S(t-) - S(t)}. With no terms, the maximum is Aalen and Johansen's estimate.

A jump for each risk set of r rows makes effects too large by about 1 / r. The adjusted form removes most of that. With
d events in a unit, it has ``k psi(a) - (1 - k) a`` in place of psi(a), where k = 1 - 1 / d. An event that is tied with
no other then counts as in Cox's partial likelihood, and with no terms the jumps are close to Efron's.

Where everyone at risk has an event at once, the maximum has an infinite jump, and those rows give S(t-) alone. So they
are censored just before t, and as many pseudo-rows with their mean covariates set a finite jump, by the adjusted form.
The pseudo-rows are identical, so their maximised likelihood does not depend on the other parameters, and they change no
other estimate.

The likelihood reads log S at *points*, each of which is a row at one level of H. The points of one person, or of one
row where subgroups are known, make a *mixture* over the subgroups, as in `subjects`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from frequentist.arrays import Array, Span, group_sum, log_sum_exp, summation_matrix
from frequentist.mixture.banded import Information
from frequentist.mixture.likelihood import SAFEGUARD_RIDGE, Evaluation, Kind, Likelihood, Scores
from frequentist.mixture.sample import Parameters, Sample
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


def _psi_curvature(rise: Array) -> Array:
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
    is_own : (causes, events)
        Marks the copy of the event's cause.
    unit : (events,)
        A number for each distinct stratum and time.
    exhausts_risk_set : (events,)
        Marks those at a time when everyone at risk has an event.
    share_of_psi : (events,)
        k, or 1 with no adjustment.
    """

    rows: Array
    is_own: Array
    unit: Array
    exhausts_risk_set: Array
    share_of_psi: Array

    @classmethod
    def of(cls, sample: Sample) -> "GroupedEvents":
        """Find the events of a stacked sample, and their units of time."""
        by_cause = sample.outcome.event.reshape(sample.n_causes, -1)
        n_rows = by_cause.shape[1]
        has_event = by_cause.any(axis=0)
        of_any_cause = replace(sample.outcome.take(slice(n_rows)), cause=has_event.astype(int))
        of_any_cause = replace(of_any_cause, upper=np.where(has_event, of_any_cause.lower, np.inf))
        risk_sets = RiskSets(of_any_cause, sample.baseline[:n_rows], sample.n_strata)
        unit = risk_sets.leaves[has_event]
        n_tied = np.bincount(unit)[unit]
        exhausts_risk_set = n_tied == risk_sets.totals(np.ones(n_rows))[unit]
        is_adjusted = exhausts_risk_set | (sample.tie_form == "adjusted-interval")
        rows = np.flatnonzero(has_event) + n_rows * np.arange(sample.n_causes)[:, None]
        return cls(rows, by_cause[:, has_event], unit, exhausts_risk_set, 1 - is_adjusted / n_tied)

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


@dataclass(frozen=True)
class _Terms:
    """The terms at given parameters.

    Attributes
    ----------
    value : (mixtures,)
    posterior : (subgroups, mixtures)
    rate, rate_slope : (subgroups, points)
        The first and second derivatives of log S in the point's residual.
    factor : (subgroups, points)
        The derivative of the mixture's log-likelihood, given the subgroup, in that log S.
    own_rise, whole_rise : (subgroups, events)
        a_c and a.
    """

    value: Array
    posterior: Array
    rate: Array
    rate_slope: Array
    factor: Array
    own_rise: Array
    whole_rise: Array


class GroupedLikelihood(Likelihood):
    """The log-likelihood of one stacked sample.

    A censoring or an entry that is a mixture by itself is just as it is with exact times, and stays in the `blocks`.
    The points are every event's copies just before its time, then the same at its time, and then any other
    censorings and entries.
    """

    def __init__(self, sample: Sample) -> None:
        outcome = sample.outcome
        self.sample = sample
        self.steps = Steps.at(outcome.event_times, sample.baseline[outcome.event], sample.n_baselines)
        # No jump has a term of its own.
        self.ties = np.zeros(len(self.steps), int)
        self._events = events = GroupedEvents.of(sample)
        event_rows = events.rows.ravel()
        has_pseudo_row = np.tile(events.exhausts_risk_set, sample.n_causes)

        just_before = np.nextafter(outcome.time, -np.inf)
        last_free = outcome.time.copy()
        last_free[event_rows] = just_before[event_rows]
        is_censored = np.ones(len(sample), bool)
        is_censored[event_rows] = has_pseudo_row
        enters_late = outcome.start > 0
        self.blocks = []
        if not sample.rows_share_subgroup:
            self.blocks = self._blocks(Kind.CENSORING, last_free, is_censored)
            self.blocks += self._blocks(Kind.ENTRY, outcome.start, enters_late)
        censored = np.flatnonzero(is_censored & sample.rows_share_subgroup)
        late = np.flatnonzero(enters_late & sample.rows_share_subgroup)

        others = np.concatenate([censored, late])
        self._rows = np.concatenate([event_rows, event_rows, others])
        times = [just_before[event_rows], outcome.time[event_rows], last_free[censored], outcome.start[late]]
        level_index = self.steps.last_by(np.concatenate(times), sample.baseline[self._rows])
        self._has_started = level_index != NO_STEP
        self._level_index = np.maximum(level_index, 0)

        def at_points(values: Array) -> Array:
            of_events = events.with_pseudo_rows(values)
            return np.concatenate([of_events, of_events, values[others]])

        self._design = at_points(sample.design)
        self._offset = 0.0 if sample.offset is None else at_points(sample.offset).T
        self._before = slice(len(event_rows))
        self._after = slice(len(event_rows), 2 * len(event_rows))
        self._own_before = np.arange(len(event_rows)).reshape(events.rows.shape).T[events.is_own.T]
        self._own_after = self._own_before + len(event_rows)

        # A person's outcome has the number 3 i, their entry 3 i + 1, and row i's pseudo-row has 3 i + 2.
        owner = subjects_of(outcome) if sample.rows_share_subgroup else np.arange(len(sample))
        first_copy = events.rows[0]
        of_event = np.where(events.exhausts_risk_set, 3 * first_copy + 2, 3 * owner[first_copy])
        is_entry = starts_at_entry(outcome)[late] if len(late) else np.zeros(0, bool)
        numbers = [np.tile(of_event, 2 * sample.n_causes), 3 * owner[censored], 3 * owner[late] + is_entry]
        used, example, self._mixture = np.unique(np.concatenate(numbers), return_index=True, return_inverse=True)
        self._mixture_of_event = self._mixture[: len(of_event)]
        self._multiplier = np.where(used % 3 == 1, -1.0, 1.0) * outcome.weights[self._rows[example]]
        # What each point's log S is multiplied by, apart from its place in the rises.
        self._sign = np.concatenate(
            [~has_pseudo_row, np.zeros(len(event_rows)), np.ones(len(censored)), np.where(is_entry, 1.0, -1.0)]
        )
        membership = at_points(sample.membership)[example]
        is_pseudo_row = used % 3 == 2
        membership[is_pseudo_row] = np.eye(len(sample.laws))[membership[is_pseudo_row].argmax(axis=1)]
        with np.errstate(divide="ignore"):
            self._log_membership = np.log(membership.T, order="C")

    def _terms(self, at: Parameters) -> _Terms:
        sample = self.sample
        residual = sample.maps @ at.coefficients @ self._design.T + self._offset + at.levels[self._level_index]
        log_survival, rate, rate_slope = np.empty((3, *residual.shape))
        for j, law in enumerate(sample.laws):
            own = law.log_survival(residual[j])
            log_survival[j] = self._has_started * own.value
            rate[j] = self._has_started * own.slope
            rate_slope[j] = self._has_started * own.curvature

        is_own = self._events.is_own
        rises = (log_survival[:, self._before] - log_survival[:, self._after]).reshape(-1, *is_own.shape)
        own_rise = np.maximum((is_own * rises).sum(axis=1), MIN_RISE)
        whole_rise = np.maximum(rises.sum(axis=1), MIN_RISE)
        of_events = self._events.log_chance(own_rise, whole_rise)
        exposure = self._events.share_at_risk(whole_rise)
        in_rises = (is_own / own_rise[:, None] - exposure[:, None]).reshape(len(residual), -1)
        factor = np.tile(self._sign, (len(residual), 1))
        factor[:, self._before] += in_rises
        factor[:, self._after] -= in_rises

        log_joint = self._log_membership.copy()
        for j, own_joint in enumerate(log_joint):
            own_joint += np.bincount(self._mixture, self._sign * log_survival[j])
            own_joint += np.bincount(self._mixture_of_event, of_events[j], len(own_joint))
        value = log_sum_exp(log_joint, axis=0)
        return _Terms(value, np.exp(log_joint - value), rate, rate_slope, factor, own_rise, whole_rise)

    def row_scores(self, at: Parameters) -> Iterator[Scores]:
        """Yield the blocks' scores, and then the points'."""
        yield from super().row_scores(at)
        terms = self._terms(at)
        slopes = (self._multiplier * terms.posterior)[:, self._mixture] * terms.factor * terms.rate
        by_subgroup = [(own[:, None] * self._design) @ own_map for own, own_map in zip(slopes, self.sample.maps)]
        yield Scores(self._rows, np.add.reduce(by_subgroup), [(self._level_index, slopes.sum(axis=0))])

    def evaluate(self, at: Parameters, *, safeguarded: bool = False) -> Evaluation:
        """Return the log-likelihood, with its score and information.

        The information is Louis's. Given the subgroup, it has a part from each point's own curvature, and a part from
        each event that is a multiple of the outer product of a rise's gradient. The missing information, the variance
        of the score over the subgroups, is then subtracted. If `safeguarded`, only positive parts are kept.
        """
        of_blocks = super().evaluate(at, safeguarded=safeguarded)
        terms = self._terms(at)
        weight = self._multiplier * terms.posterior
        at_points = weight[:, self._mixture]
        slopes = at_points * terms.factor * terms.rate
        score = Parameters(
            of_blocks.score.coefficients + np.einsum("jc,jcp->p", slopes @ self._design, self.sample.maps),
            of_blocks.score.levels + np.bincount(self._level_index, slopes.sum(axis=0), len(self.steps)),
        )

        if safeguarded:
            is_positive = (at_points > 0) & (self._sign > 0)
            curvature = is_positive * (np.abs(terms.rate_slope) + SAFEGUARD_RIDGE * terms.rate**2)
        else:
            curvature = -terms.factor * terms.rate_slope
        information = self._plus_points(of_blocks.information, at_points * curvature)
        information = self._plus_rises(information, terms, weight[:, self._mixture_of_event], safeguarded)
        if not safeguarded and self.sample.has_uncertain_membership:
            information = self._less_missing_information(information, terms)
        return Evaluation(of_blocks.value + float(self._multiplier @ terms.value), score, information)

    def _by_level(self, points: Array | Span, weight: Array) -> sparse.csc_array:
        """Return the matrix (levels, points) that adds up these points by level, with a `weight` (points,)."""
        return summation_matrix(self._level_index[points], len(self.steps), weight)

    def _plus_points(self, information: Information, weight: Array) -> Information:
        """Add ``sum_j weight[j, i] b_ij b_ij'`` over the points, with b_ij as in `Likelihood`."""
        corner = information.corner
        border = information.border
        for own, own_map in zip(weight, self.sample.maps):
            corner = corner + own_map.T @ (self._design.T @ (own[:, None] * self._design)) @ own_map
            border = border + self._by_level(slice(None), own) @ self._design @ own_map
        diagonal = information.diagonal + np.bincount(self._level_index, weight.sum(axis=0), len(self.steps))
        return replace(information, corner=corner, border=border, diagonal=diagonal)

    def _plus_rises(self, information: Information, terms: _Terms, weight: Array, safeguarded: bool) -> Information:
        """Add what the curvature of log a_c + psi(a) gives, with each event's `weight` (subgroups, events)."""
        of_own = weight / terms.own_rise**2
        of_whole = (0.0 if safeguarded else -self._events.share_of_psi) * weight * _psi_curvature(terms.whole_rise)
        has_one_cause = self.sample.n_causes == 1
        own_design = self._design[self._own_before]
        for j, own_map in enumerate(self.sample.maps):
            before = terms.rate[j, self._own_before]
            after = -terms.rate[j, self._own_after]
            in_coefficients = (before + after)[:, None] * (own_design @ own_map)
            of_band = of_own[j] + of_whole[j] if has_one_cause else of_own[j]
            information = self._plus_neighbours(information, of_band, in_coefficients, before, after)
            if not has_one_cause:
                slopes = np.concatenate([terms.rate[j, self._before], -terms.rate[j, self._after]])
                event = np.arange(len(slopes)) % len(before)
                in_coefficients = group_sum(slopes[:, None] * self._design[: len(slopes)], event, len(before)) @ own_map
                information = self._plus_coupled(information, of_whole[j], in_coefficients, slopes, event)
        return information

    def _less_missing_information(self, information: Information, terms: _Terms) -> Information:
        """Subtract each mixture's variance of its score given the subgroup, as `SubjectLikelihood` does."""
        slopes = terms.factor * terms.rate
        if self.sample.rows_share_subgroup:
            n_mixtures = len(self._multiplier)
            scores = [group_sum(own[:, None] * self._design, self._mixture, n_mixtures) for own in slopes]
        else:
            scores = [(own[self._before] + own[self._after])[:, None] * self._design[self._before] for own in slopes]
        scores = [own @ own_map for own, own_map in zip(scores, self.sample.maps)]

        for j, other in zip(*np.triu_indices(len(slopes), 1)):
            weight = -self._multiplier * terms.posterior[j] * terms.posterior[other]
            in_coefficients = scores[j] - scores[other]
            in_levels = slopes[j] - slopes[other]
            if self.sample.rows_share_subgroup:
                information = self._plus_coupled(information, weight, in_coefficients, in_levels, self._mixture)
            else:
                ends = (in_levels[self._before], in_levels[self._after])
                information = self._plus_neighbours(information, weight[self._mixture_of_event], in_coefficients, *ends)
        return information

    def _plus_neighbours(
        self, information: Information, weight: Array, in_coefficients: Array, before: Array, after: Array
    ) -> Information:
        """Add each event's `weight` times the outer product of a vector that involves its own cause's two levels.

        The vector is `in_coefficients` (events, coefficients), and `before` and `after` (events,) in those levels.
        """
        n_levels = len(self.steps)
        border = information.border
        diagonal = information.diagonal
        for points, slope in [(self._own_before, before), (self._own_after, after)]:
            border = border + self._by_level(points, weight * slope) @ in_coefficients
            diagonal = diagonal + np.bincount(self._level_index[points], weight * slope**2, n_levels)
        gaps = -np.bincount(self._level_index[self._own_after], weight * before * after, n_levels)[1:]
        return Information(
            corner=information.corner + in_coefficients.T @ (weight[:, None] * in_coefficients),
            border=border,
            diagonal=diagonal - np.append(0.0, gaps) - np.append(gaps, 0.0),
            gaps=information.gaps + gaps,
            coupling=information.coupling,
        )

    def _plus_coupled(
        self, information: Information, weight: Array, in_coefficients: Array, slopes: Array, vector: Array
    ) -> Information:
        """Add weighted outer products of vectors in any levels. The first points add their slopes to their `vector`."""
        places = (vector, self._level_index[: len(slopes)])
        in_levels = sparse.csr_array((slopes, places), shape=(len(weight), len(self.steps)))
        weighted = weight[:, None] * in_coefficients
        coupling = (in_levels.T @ (sparse.diags_array(weight) @ in_levels)).tocsr()
        return replace(
            information,
            corner=information.corner + in_coefficients.T @ weighted,
            border=information.border + in_levels.T @ weighted,
            coupling=coupling if information.coupling is None else information.coupling + coupling,
        )
