"""Each subgroup's survival, density and cumulative incidence at new covariates, for every draw of a result."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayesclust.mixture.data.encoding import Covariates
from bayesclust.mixture.predict.effects import NO_EFFECTS, EffectLaws, KnownEffects, RowEffects
from bayesclust.mixture.predict.paths import Paths, Points
from bayesclust.results.quantity import Draws
from frequentist.arrays import Array, group_sum
from frequentist.mixture import risk
from frequentist.mixture.sample import Sample
from frequentist.outcome import Outcome
from frequentist.survival.histories import is_first_row, subjects_of


@dataclass(frozen=True)
class SubgroupCurves:
    """S_j{H(t) + eta_j + b} and f_j{H(t) + eta_j + b}, averaged over the random effects b.

    With competing risks each cause has its own H and eta, and -log S_j is that cause's cumulative hazard. A residual
    is H(t) + eta_j, and an array of them is (causes, subgroups, draws, rows, times).

    Attributes
    ----------
    sample
        Gives the subgroups' laws and maps.
    draws
        Gives the coefficients.
    levels_at
        Takes draws, times (rows, times) and the baseline of each to H, as (draws, rows, times). That is minus infinity
        where no event can yet have happened.
    effects
        None if there are no random effects.
    """

    sample: Sample
    draws: Draws
    levels_at: Callable[[Draws, Array, Array], Array]
    effects: EffectLaws | KnownEffects | None

    def effects_at(self, covariates: Covariates, piece: Array) -> RowEffects:
        """Return the random effects on the rows numbered `piece` (rows, pieces)."""
        return NO_EFFECTS if self.effects is None else self.effects.at(covariates, piece)

    def residuals(self, covariates: Covariates, times: Array) -> Array:
        """Return the residuals of rows at their `times` (rows, times)."""
        levels = self._levels(times, np.broadcast_to(covariates.stratum[:, None], times.shape))
        return levels + self._predictors(covariates)[..., None]

    def residuals_along(self, paths: Paths, points: Points) -> Array:
        """Return the residuals of paths at their points."""
        predictors = self._predictors(paths.covariates.take(points.piece.ravel()))
        by_piece = predictors.reshape(*predictors.shape[:3], *points.piece.shape)
        return points.of_paths(self._levels(points.times, points.stratum)) + at_points(by_piece, points)

    def _levels(self, times: Array, stratum: Array) -> Array:
        n_strata = self.sample.n_strata
        by_cause = [self.levels_at(self.draws, times, own * n_strata + stratum) for own in range(self.sample.n_causes)]
        return np.array(by_cause)[:, None]

    def _predictors(self, covariates: Covariates) -> Array:
        return predictors(self.sample, self.draws["coefficients"], covariates.design) + covariates.offset

    def log_law(self, residuals: Array, effect: Array | float = 0.0, density: bool = False) -> Array:
        """Return log S or log f at `residuals` plus an `effect`, in their shape; 0 before H starts."""
        found = np.empty(np.broadcast_shapes(residuals.shape, np.shape(effect)[1:]))
        for j, law in enumerate(self.sample.laws):
            log_law = law.log_density if density else law.log_survival
            own = residuals[:, j] + effect if np.any(effect) else residuals[:, j]
            is_infinite = ~np.isfinite(own)
            found[:, j] = log_law(np.where(is_infinite, 0.0, own)).value
            found[:, j][is_infinite] = np.minimum(-own[is_infinite], 0.0)
        return found

    def rises_by_node(self, paths: Paths, points: Points) -> Iterator[tuple[Array, Array, Array]]:
        """Yield, at each node of the random effects, the cumulative hazards' rises, with the node's weight (draws,).

        The first rises are to each point from the one before, and the second to each end from its last point.
        """
        at_cuts = self.residuals_along(paths, points)
        ends = points.at_ends()
        at_ends = self.residuals_along(paths, ends)
        last = points.of_paths(points.last)[None, None, None]
        for effect, weight in self.effects_at(paths.covariates, points.piece).each():
            log_survival = self.log_law(at_cuts, at_points(effect, points))
            further = np.take_along_axis(log_survival, last, axis=-1) - self.log_law(at_ends, at_points(effect, ends))
            yield rises_of(log_survival, points), further, weight

    def since_landmark(self, paths: Paths, membership: Array, points: Points, *, by_cause: bool) -> Array:
        """Return each cause's incidence, or else survival, given no event by the landmark: (draws, paths, keys, ends).

        The `membership` (paths, subgroups), or (draws, paths, subgroups), is that at birth. Reaching the landmark then
        weights each subgroup and b.
        """
        last = points.of_paths(points.last)[None, None]
        is_past = points.of_paths(points.is_past)
        at_birth = membership.reshape(-1, *membership.shape[-2:]).transpose(2, 0, 1)
        total: Array | float = 0.0
        reached: Array | float = 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            for rises, further, weight in self.rises_by_node(paths, points):
                n_past = is_past.sum(axis=1).max()
                past = np.where(is_past[:, :n_past], rises[..., :n_past], 0.0)
                rises[..., :n_past] -= past
                if by_cause:
                    values = risk.incidence(rises, last, further)
                else:
                    so_far = np.take_along_axis(np.cumsum(rises.sum(axis=0), axis=-1), last, axis=-1)
                    values = np.exp(-so_far - further.sum(axis=0))[None]
                chance = weight[:, None] * at_birth * np.exp(-past.sum(axis=(0, -1)))
                # A NaN from a subgroup of probability 0 must not propagate.
                total = total + np.where(chance[..., None] > 0, chance[..., None] * values, 0.0).sum(axis=1)
                reached = reached + chance.sum(axis=0)[..., None]
            return np.moveaxis(np.divide(total, reached), 0, 2)

    def log_histories(self, covariates: Covariates, outcome: Outcome) -> Array:
        """Return the log-likelihood of each subject's rows, without the factors H'(t), as (subgroups, draws, subjects).

        Subjects are numbered from 0, with none left out.
        """
        subject = subjects_of(outcome)
        residuals = self.residuals(covariates, ends_of(outcome))
        total: Array = np.array(-np.inf)
        for effect, weight in self.effects_of_histories(covariates, subject).each():
            by_row = np.moveaxis(self.log_row_terms(residuals, outcome, effect), 2, 0)
            by_subject = np.moveaxis(group_sum(by_row, subject, subject.max() + 1), 0, 2)
            total = np.logaddexp(total, by_subject + np.log(np.maximum(weight, 1e-300))[:, None])
        return total

    def effects_of_histories(self, covariates: Covariates, subject: Array) -> RowEffects:
        """Return the random effects on rows of these subjects, with one piece for each row."""
        # As pieces of one path, the rows keep loadings that differ between them apart.
        is_one_each = len(subject) == subject.max() + 1
        rows = np.arange(len(subject))
        if is_one_each:
            return self.effects_at(covariates, rows[:, None])
        found = self.effects_at(covariates, rows[None])
        return replace(found, shift=found.shift.swapaxes(2, 3), loadings=found.loadings.swapaxes(2, 3))

    def log_row_terms(self, residuals: Array, outcome: Outcome, effect: Array) -> Array:
        """Return each row's log-likelihood term, (subgroups, draws, rows), from the residuals at `ends_of` it.

        It is f at an event or S at a censoring, over S at the row's start unless it is the subject's first. An interval
        has the fall in S, times its cause's share of the hazard in it.
        """
        is_at_risk = self.sample.at_risk_of(outcome)[:, None, None, :, None]
        residuals = np.where(is_at_risk, residuals + effect[:, None], -np.inf)
        later = ~is_first_row(outcome)
        between = outcome.is_interval
        is_own_cause = (outcome.cause == 1 + np.arange(self.sample.n_causes)[:, None])[:, None, None]
        at_stop = self.log_law(residuals[..., :1])[..., 0]
        if_event = self.log_law(residuals[..., :1], density=True)[..., 0]
        terms = np.where(is_own_cause & outcome.is_exact, if_event, at_stop).sum(axis=0)
        terms[..., later] -= self.log_law(residuals[..., later, 1:2])[..., 0].sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            rises = at_stop[..., between] - self.log_law(residuals[..., between, 2:])[..., 0]
            terms[..., between] += np.log(-np.expm1(-rises.sum(axis=0)))
            if self.sample.n_causes > 1:
                terms[..., between] += np.log((is_own_cause[..., between] * rises).sum(axis=0) / rises.sum(axis=0))
        return terms


def ends_of(outcome: Outcome) -> Array:
    """Return the times that a row's likelihood reads, as (rows, 3): its stop, its start, and its interval's end."""
    return np.column_stack([outcome.lower, outcome.start, outcome.end])


def predictors(sample: Sample, coefficients: Array, design: Array) -> Array:
    """Return eta_j with no offset, (causes, subgroups, draws, rows), from `coefficients` (draws, coefficients)."""
    columns = (design @ sample.maps).transpose(0, 2, 1)
    return np.array([own @ columns for own in np.split(coefficients, sample.n_causes, axis=1)])


def at_points(by_piece: Array, points: Points) -> Array:
    """Return values (..., paths, most pieces) at each point's piece, or as they are if no path has several."""
    if by_piece.shape[-1] == 1:
        return by_piece
    place = points.of_paths(points.place)
    return np.take_along_axis(by_piece, place.reshape(*[1] * (by_piece.ndim - 2), *place.shape), axis=-1)


def rises_of(log_survival: Array, points: Points) -> Array:
    """Return the cumulative hazard between each point and the one before, or the origin, in the same shape."""
    rises = np.negative(log_survival)
    rises[..., 1:] += log_survival[..., :-1]
    return rises if points.counts.all() else np.where(points.of_paths(points.counts), rises, 0.0)
