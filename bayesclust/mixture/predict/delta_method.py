"""Delta-method errors of a plain fit's predictions, from their derivatives in the residuals H(t) + eta_j."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import softmax

from bayesclust.mixture.data.encoding import Covariates
from bayesclust.mixture.predict.coefficients import SEPARATED_SE
from bayesclust.mixture.predict.curves import SubgroupCurves, at_points, ends_of, predictors, rises_of
from bayesclust.mixture.predict.effects import RowEffects
from bayesclust.mixture.predict.paths import Paths, Points
from bayesclust.mixture.predict.step_baseline import StepBaseline
from bayesclust.results.quantity import DELTA_STEP
from bayesclust.results.risk.derivatives import Derivatives
from frequentist.arrays import Array, summation_matrix
from frequentist.mixture import risk
from frequentist.mixture.points import add_up
from frequentist.numerics.covariance import square_root
from frequentist.outcome import Outcome
from frequentist.survival.baseline_noise import LevelErrors
from frequentist.survival.histories import subjects_of


@dataclass(frozen=True)
class DeltaMethod:
    """A plain fit's `curves` at its estimate, and its errors.

    Attributes
    ----------
    curves, steps
    root : (directions, coefficients)
        A square root of the coefficients' covariance. The fit's draws step along its rows.
    of_levels
    is_separated
        Whether some coefficient is infinite. Any quantity that depends on it then has derivatives of NaN.
    moved
        The curves at the estimate and after a `DELTA_STEP` in each direction, for their random effects.
    """

    curves: SubgroupCurves
    steps: StepBaseline
    root: Array
    of_levels: LevelErrors
    is_separated: bool
    moved: SubgroupCurves

    def variance_left(self, slopes: sparse.csr_array) -> Array:
        """Return the variance that H adds, given the coefficients, to functions with these derivatives in H."""
        return self.of_levels.variance_left(slopes)

    def _steps_at(self, times: Array, stratum: Array) -> Array:
        """Return the step of each cause's H by each time, as (causes, rows, times). It is 0 where there is none."""
        sample = self.curves.sample
        by_cause = [self.steps.index(times, own * sample.n_strata + stratum) for own in range(sample.n_causes)]
        return np.maximum(by_cause, 0)

    def _derivatives(self, slopes: Array, step: Array, moved_predictors: Array, is_read: Array) -> Derivatives:
        """Return the derivatives of quantities with these `slopes` in the residuals, by row and then by key.

        `slopes` is (keys, causes, subgroups, rows, points), and `is_read` has the last four axes. `step` broadcasts to
        (causes, rows, points), and `moved_predictors` to (causes, subgroups, directions, rows, points).
        """
        n_keys, _, _, n_rows, _ = slopes.shape
        by_thing = slopes.sum(axis=2).transpose(2, 0, 1, 3)
        is_entry = by_thing != 0
        steps = np.broadcast_to(step.transpose(1, 0, 2)[:, None], by_thing.shape)
        ends = np.cumsum(is_entry.sum(axis=(2, 3)))
        in_steps = sparse.csr_array(
            (by_thing[is_entry], steps[is_entry], np.append(0, ends)), shape=(len(ends), len(self.steps.steps))
        )
        in_predictors = slopes.sum(axis=-1, keepdims=True) if moved_predictors.shape[-1] == 1 else slopes
        along = np.einsum("kcjrp,cjdrp->rkd", in_predictors, moved_predictors).reshape(len(ends), len(self.root))
        along += self.of_levels.along(in_steps)
        if self.is_separated:
            moved = moved_predictors + self.of_levels.moves[:, step].swapaxes(0, 1)[:, None]
            is_unbounded = is_read & (np.linalg.norm(moved, axis=2) > SEPARATED_SE)
            along.reshape(n_rows, n_keys, -1)[is_unbounded.any(axis=(0, 1, 3))] = np.nan
        return Derivatives(along, in_steps)

    def _with_effects(
        self, derivatives: Derivatives, effects: RowEffects, slopes: Array, in_loadings: Array
    ) -> Derivatives:
        """Add what the random effects' own movement gives.

        `slopes` is as in `_derivatives`, and `in_loadings` (keys, causes, rows, points, dimensions) is the same in each
        loading. The `effects` have been taken to those points.
        """
        if self.moved.effects is None:
            return derivatives
        along = np.zeros((slopes.shape[3], len(slopes), len(self.root)))
        for values, own_slopes in [
            (effects.shift[..., None], slopes.sum(axis=2)[..., None]),
            (effects.loadings, in_loadings),
        ]:
            if values.shape[1] > 1:
                own_slopes = own_slopes.sum(axis=3, keepdims=True) if values.shape[3] == 1 else own_slopes
                moves = np.broadcast_to(
                    (values[:, 1:] - values[:, :1]) / DELTA_STEP, (len(values), len(self.root), *own_slopes.shape[2:])
                )
                along += np.einsum("kcrpa,cdrpa->rkd", own_slopes, moves)
        return replace(derivatives, along=derivatives.along + along.reshape(derivatives.along.shape))

    def _given_effect(
        self, residuals: Array, is_read: Array, points: Points, by_cause: bool
    ) -> tuple[Array, Array, Array, Array]:
        """Return what `of_risks` needs at one value of the random effects.

        That is each subgroup's values (keys, subgroups, paths), their slopes in the rises of the cumulative hazard,
        each rise's slope in its residual, and the cumulative hazard by the landmark (subgroups, paths).
        """
        log_survival = np.empty(residuals.shape)
        rates = np.empty(residuals.shape)
        for j, law in enumerate(self.curves.sample.laws):
            own = law.log_survival(np.where(is_read[:, j], residuals[:, j], 0.0))
            log_survival[:, j] = own.value * is_read[:, j]
            rates[:, j] = -own.slope * is_read[:, j]
        rises = rises_of(log_survival, points)
        is_past = points.of_paths(points.is_past)
        values, in_rises = (risk.incidence_and_slopes if by_cause else risk.survival_and_slopes)(rises * ~is_past)
        return values, in_rises, rates, (rises * is_past).sum(axis=(0, -1))

    def of_risks(self, paths: Paths, membership: Array, points: Points, *, by_cause: bool) -> Derivatives:
        """Return the derivatives of `SubgroupCurves.since_landmark`, for paths that have one end."""
        sample = self.curves.sample
        points = points.up_to_the_end()
        residuals = self.curves.residuals_along(paths, points)[:, :, 0]
        is_read = np.isfinite(residuals) & (membership.T[:, :, None] > 0)
        is_past = points.of_paths(points.is_past)
        counts = points.of_paths(points.counts)
        effects = self.moved.effects_at(paths.covariates, points.piece)
        loadings = np.moveaxis(at_points(np.moveaxis(effects.loadings, -1, 0), points), 0, -1)
        effects = replace(effects, shift=at_points(effects.shift, points), loadings=loadings)

        def at_each_node() -> Iterator[tuple[Array, Array, Array, Array]]:
            for effect, weight in effects.at_estimate().each():
                values, in_rises, rates, past = self._given_effect(residuals + effect, is_read, points, by_cause)
                yield values, in_rises, rates, weight * membership.T * np.exp(-past)

        slopes: Array | float = 0.0
        in_loadings: Array | float = 0.0
        is_mixed = len(sample.laws) * len(effects.nodes) > 1
        with np.errstate(invalid="ignore", divide="ignore"):
            if is_mixed:
                sums = [
                    (weights.sum(axis=0), (weights * values).sum(axis=1)) for values, _, _, weights in at_each_node()
                ]
                reached, total = (np.sum(own, axis=0) for own in zip(*sums))
            for node, (values, in_rises, rates, weights) in zip(effects.nodes, at_each_node()):
                if is_mixed:
                    # Hazard before the landmark moves weight away from its subgroup, and from its node.
                    above_mean = values - (total / reached)[:, None]
                    in_rises = np.where(is_past, -above_mean[:, None, :, :, None], in_rises)
                    in_rises = in_rises * ((weights / reached)[..., None] * counts)
                else:
                    in_rises = in_rises * (counts & ~is_past)
                in_rises[..., :-1] -= in_rises[..., 1:].copy()
                in_rises *= rates
                slopes = slopes + in_rises
                in_loadings = in_loadings + in_rises.sum(axis=2)[..., None] * node

        moved = predictors(sample, self.root, paths.covariates.design[points.piece.ravel()])
        moved = at_points(moved.reshape(*moved.shape[:3], *points.piece.shape), points)
        step = points.of_paths(self._steps_at(points.times, points.stratum))
        derivatives = self._derivatives(np.asarray(slopes), step, moved, is_read)
        return self._with_effects(derivatives, effects, np.asarray(slopes), np.asarray(in_loadings))

    def of_membership(self, covariates: Covariates, outcome: Outcome, chances: Array) -> Derivatives:
        """Return the derivatives of each subject's `chances` (subjects, subgroups), by subject and then by subgroup."""
        n_causes = self.curves.sample.n_causes
        n_subjects, n_subgroups = chances.shape
        times = ends_of(outcome)
        residuals = self.curves.residuals(covariates, times)

        # Each row's term is differenced in each cause's residual at each of its times.
        units = np.eye(n_causes * times.shape[1]).reshape(-1, n_causes, 1, 1, times.shape[1]).transpose(1, 2, 0, 3, 4)
        subject = subjects_of(outcome)
        own = chances[subject].T
        is_read = np.isfinite(residuals[:, :, 0]) & (own[:, :, None] > 0)
        effects = self.moved.effects_of_histories(covariates, subject)
        # Given a subgroup, each node counts by its chance given the subject's outcome.
        log_masses = [
            add_up(self.curves.log_row_terms(residuals, outcome, effect)[:, 0], subject, n_subjects) + np.log(weight)
            for effect, weight in effects.at_estimate().each()
        ]
        with np.errstate(invalid="ignore"):
            shares = np.nan_to_num(softmax(log_masses, axis=0), nan=1.0)[:, :, subject]
        by_node = []
        for share, (effect, _) in zip(shares, effects.at_estimate().each()):
            above, below = (
                self.curves.log_row_terms(residuals + step * units, outcome, effect)
                for step in (DELTA_STEP, -DELTA_STEP)
            )
            with np.errstate(invalid="ignore"):
                in_terms = ((above - below) / (2 * DELTA_STEP)).reshape(n_subgroups, n_causes, times.shape[1], -1)
                by_node.append(np.where(is_read, in_terms.transpose(1, 0, 3, 2) * share[:, :, None], 0.0))

        # The chance of k has the slope p_k {1(k = j) - p_j} in subgroup j's log-likelihood.
        softmax_slopes = own[:, None] * (np.eye(n_subgroups)[:, :, None] - own)
        slopes = softmax_slopes[:, None, :, :, None] * np.sum(by_node, axis=0)
        in_loadings = np.einsum("kjr,qcjrp,qa->kcrpa", softmax_slopes, by_node, effects.nodes)
        step = self._steps_at(times, covariates.stratum[:, None])
        moved = predictors(self.curves.sample, self.root, covariates.design)[..., None]
        by_row = self._derivatives(slopes, step, moved, is_read & (own[:, :, None] < 1))
        by_row = self._with_effects(by_row, effects, slopes, in_loadings)
        thing = (subject[:, None] * n_subgroups + np.arange(n_subgroups)).ravel()
        return by_row.combined(summation_matrix(thing, n_subjects * n_subgroups).tocsr())

    def of_levels_at(self, times: Array, baseline: Array) -> Derivatives:
        """Return the derivatives of H at average covariates, at `times` (rows, times), by row and then by time."""
        step = self.steps.index(times, baseline).ravel()
        slopes = summation_matrix(np.maximum(step, 0), len(self.steps.steps)).T.tocsr()
        return Derivatives(self.of_levels.along(slopes), slopes)

    def joint_steps(self, derivatives: Derivatives) -> Array:
        """Return (directions + quantities, quantities): a square root of the joint covariance of a few quantities."""
        n_things = len(derivatives.along)
        first, second = np.divmod(np.arange(n_things**2), n_things)
        of_sums = self.variance_left(derivatives.slopes[first] + derivatives.slopes[second]).reshape(n_things, n_things)
        variances = np.diag(of_sums) / 4
        covariance = (of_sums - variances - variances[:, None]) / 2
        is_known = np.isfinite(covariance).all()
        return np.vstack([derivatives.along.T, square_root(covariance).T if is_known else covariance])
