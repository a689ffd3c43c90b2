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
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from frequentist.arrays import Array, Span, group_sum, summation_matrix
from frequentist.mixture.banded import Information
from frequentist.mixture.likelihood import SAFEGUARD_RIDGE, Evaluation, Kind, Likelihood, Scores
from frequentist.mixture.points import Points, Terms, psi_curvature
from frequentist.mixture.sample import Parameters, Sample
from frequentist.survival.steps import Steps


class GroupedLikelihood(Likelihood):
    """The log-likelihood of one stacked sample.

    A censoring or an entry that is a mixture by itself is just as it is with exact times, and stays in the `blocks`.
    Every other term is a sum over `Points`.
    """

    def __init__(self, sample: Sample) -> None:
        outcome = sample.outcome
        self.sample = sample
        self.steps = Steps.at(outcome.event_times, sample.baseline[outcome.event], sample.n_baselines)
        # No jump has a term of its own.
        self.ties = np.zeros(len(self.steps), int)
        self._points = points = Points(sample, self.steps, has_every_row=sample.rows_share_subgroup)
        assert points.events is not None
        self._events = points.events
        self.blocks = []
        if not sample.rows_share_subgroup:
            self.blocks = self._blocks(Kind.CENSORING, points.last_free, points.is_censored)
            self.blocks += self._blocks(Kind.ENTRY, outcome.start, outcome.start > 0)
        self._multiplier = np.where(points.is_entry, -1.0, 1.0) * outcome.weights[points.rows[points.example]]

    def _terms(self, at: Parameters) -> Terms:
        points = self._points
        predictor = self.sample.maps @ at.coefficients @ points.design.T + points.offset
        return points.terms(predictor + at.levels[points.level_index])

    def row_scores(self, at: Parameters) -> Iterator[Scores]:
        """Yield the blocks' scores, and then the points'."""
        yield from super().row_scores(at)
        terms = self._terms(at)
        slopes = (self._multiplier * terms.posterior)[:, self._points.mixture] * terms.factor * terms.rate
        by_subgroup = [(own[:, None] * self._points.design) @ own_map for own, own_map in zip(slopes, self.sample.maps)]
        yield Scores(self._points.rows, np.add.reduce(by_subgroup), [(self._points.level_index, slopes.sum(axis=0))])

    def evaluate(self, at: Parameters, *, safeguarded: bool = False) -> Evaluation:
        """Return the log-likelihood, with its score and information.

        The information is Louis's. Given the subgroup, it has a part from each point's own curvature, and a part from
        each event that is a multiple of the outer product of a rise's gradient. The missing information, the variance
        of the score over the subgroups, is then subtracted. If `safeguarded`, only positive parts are kept.
        """
        of_blocks = super().evaluate(at, safeguarded=safeguarded)
        terms = self._terms(at)
        weight = self._multiplier * terms.posterior
        at_points = weight[:, self._points.mixture]
        slopes = at_points * terms.factor * terms.rate
        score = Parameters(
            of_blocks.score.coefficients + np.einsum("jc,jcp->p", slopes @ self._points.design, self.sample.maps),
            of_blocks.score.levels + np.bincount(self._points.level_index, slopes.sum(axis=0), len(self.steps)),
        )

        if safeguarded:
            is_positive = (at_points > 0) & (self._points.sign > 0)
            curvature = is_positive * (np.abs(terms.rate_slope) + SAFEGUARD_RIDGE * terms.rate**2)
        else:
            curvature = -terms.factor * terms.rate_slope
        information = self._plus_points(of_blocks.information, at_points * curvature)
        information = self._plus_rises(information, terms, weight[:, self._points.mixture_of_event], safeguarded)
        if not safeguarded and self.sample.has_uncertain_membership:
            information = self._less_missing_information(information, terms)
        return Evaluation(of_blocks.value + float(self._multiplier @ terms.value), score, information)

    def _by_level(self, points: Array | Span, weight: Array) -> sparse.csc_array:
        """Return the matrix (levels, points) that adds up these points by level, with a `weight` (points,)."""
        return summation_matrix(self._points.level_index[points], len(self.steps), weight)

    def _plus_points(self, information: Information, weight: Array) -> Information:
        """Add ``sum_j weight[j, i] b_ij b_ij'`` over the points, with b_ij as in `Likelihood`."""
        corner = information.corner
        border = information.border
        for own, own_map in zip(weight, self.sample.maps):
            corner = corner + own_map.T @ (self._points.design.T @ (own[:, None] * self._points.design)) @ own_map
            border = border + self._by_level(slice(None), own) @ self._points.design @ own_map
        diagonal = information.diagonal + np.bincount(self._points.level_index, weight.sum(axis=0), len(self.steps))
        return replace(information, corner=corner, border=border, diagonal=diagonal)

    def _plus_rises(self, information: Information, terms: Terms, weight: Array, safeguarded: bool) -> Information:
        """Add what the curvature of log a_c + psi(a) gives, with each event's `weight` (subgroups, events)."""
        of_own = weight / terms.own_rise**2
        of_whole = (0.0 if safeguarded else -self._events.share_of_psi) * weight * psi_curvature(terms.whole_rise)
        has_one_cause = self.sample.n_causes == 1
        own_design = self._points.design[self._points.own_before]
        for j, own_map in enumerate(self.sample.maps):
            before = terms.rate[j, self._points.own_before]
            after = -terms.rate[j, self._points.own_after]
            in_coefficients = (before + after)[:, None] * (own_design @ own_map)
            of_band = of_own[j] + of_whole[j] if has_one_cause else of_own[j]
            information = self._plus_neighbours(information, of_band, in_coefficients, before, after)
            if not has_one_cause:
                slopes = np.concatenate([terms.rate[j, self._points.before], -terms.rate[j, self._points.after]])
                event = np.arange(len(slopes)) % len(before)
                in_coefficients = (
                    group_sum(slopes[:, None] * self._points.design[: len(slopes)], event, len(before)) @ own_map
                )
                information = self._plus_coupled(information, of_whole[j], in_coefficients, slopes, event)
        return information

    def _less_missing_information(self, information: Information, terms: Terms) -> Information:
        """Subtract each mixture's variance of its score given the subgroup, as `SubjectLikelihood` does."""
        slopes = terms.factor * terms.rate
        if self.sample.rows_share_subgroup:
            n_mixtures = len(self._multiplier)
            scores = [group_sum(own[:, None] * self._points.design, self._points.mixture, n_mixtures) for own in slopes]
        else:
            scores = [
                (own[self._points.before] + own[self._points.after])[:, None] * self._points.design[self._points.before]
                for own in slopes
            ]
        scores = [own @ own_map for own, own_map in zip(scores, self.sample.maps)]

        for j, other in zip(*np.triu_indices(len(slopes), 1)):
            weight = -self._multiplier * terms.posterior[j] * terms.posterior[other]
            in_coefficients = scores[j] - scores[other]
            in_levels = slopes[j] - slopes[other]
            if self.sample.rows_share_subgroup:
                information = self._plus_coupled(information, weight, in_coefficients, in_levels, self._points.mixture)
            else:
                ends = (in_levels[self._points.before], in_levels[self._points.after])
                information = self._plus_neighbours(
                    information, weight[self._points.mixture_of_event], in_coefficients, *ends
                )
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
        for points, slope in [(self._points.own_before, before), (self._points.own_after, after)]:
            border = border + self._by_level(points, weight * slope) @ in_coefficients
            diagonal = diagonal + np.bincount(self._points.level_index[points], weight * slope**2, n_levels)
        gaps = -np.bincount(self._points.level_index[self._points.own_after], weight * before * after, n_levels)[1:]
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
        places = (vector, self._points.level_index[: len(slopes)])
        in_levels = sparse.csr_array((slopes, places), shape=(len(weight), len(self.steps)))
        weighted = weight[:, None] * in_coefficients
        coupling = (in_levels.T @ (sparse.diags_array(weight) @ in_levels)).tocsr()
        return replace(
            information,
            corner=information.corner + in_coefficients.T @ weighted,
            border=information.border + in_levels.T @ weighted,
            coupling=coupling if information.coupling is None else information.coupling + coupling,
        )
