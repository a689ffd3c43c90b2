"""Delta-method errors of a plain fit's predictions, from their derivatives in the residuals H(t) + eta_j."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesclust.mixture.data.encoding import Covariates
from bayesclust.mixture.predict.coefficients import SEPARATED_SE
from bayesclust.mixture.predict.curves import SubgroupCurves, at_points, ends_of, predictors, rises_of
from bayesclust.mixture.predict.paths import Paths, Points
from bayesclust.mixture.predict.step_baseline import StepBaseline
from bayesclust.results.quantity import DELTA_STEP
from bayesclust.results.risk.derivatives import Derivatives
from frequentist.arrays import Array, summation_matrix
from frequentist.mixture import risk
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
    """

    curves: SubgroupCurves
    steps: StepBaseline
    root: Array
    of_levels: LevelErrors
    is_separated: bool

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

    def of_risks(self, paths: Paths, membership: Array, points: Points, *, by_cause: bool) -> Derivatives:
        """Return the derivatives of `SubgroupCurves.since_landmark`, for paths that have one end."""
        sample = self.curves.sample
        points = points.up_to_the_end()
        residuals = self.curves.residuals_along(paths, points)[:, :, 0]
        is_read = np.isfinite(residuals) & (membership.T[:, :, None] > 0)
        log_survival = np.empty(residuals.shape)
        rates = np.empty(residuals.shape)
        for j, law in enumerate(sample.laws):
            own = law.log_survival(np.where(is_read[:, j], residuals[:, j], 0.0))
            log_survival[:, j] = own.value * is_read[:, j]
            rates[:, j] = -own.slope * is_read[:, j]

        rises = rises_of(log_survival, points)
        is_past = points.of_paths(points.is_past)
        values, in_rises = (risk.incidence_and_slopes if by_cause else risk.survival_and_slopes)(rises * ~is_past)
        counts = points.of_paths(points.counts)
        if len(sample.laws) == 1:
            in_rises = in_rises * (counts & ~is_past)
        else:
            # Hazard before the landmark moves weight away from its subgroup.
            with np.errstate(invalid="ignore"):
                weights = membership.T * np.exp(-(rises * is_past).sum(axis=(0, -1)))
                weights /= weights.sum(axis=0)
            above_mean = values - (weights * values).sum(axis=1, keepdims=True)
            in_rises = np.where(is_past, -above_mean[:, None, :, :, None], in_rises) * (weights[..., None] * counts)
        in_rises[..., :-1] -= in_rises[..., 1:].copy()
        in_rises *= rates

        moved = predictors(sample, self.root, paths.covariates.design[points.piece.ravel()])
        moved = at_points(moved.reshape(*moved.shape[:3], *points.piece.shape), points)
        return self._derivatives(
            in_rises, points.of_paths(self._steps_at(points.times, points.stratum)), moved, is_read
        )

    def of_membership(self, covariates: Covariates, outcome: Outcome, chances: Array) -> Derivatives:
        """Return the derivatives of each subject's `chances` (subjects, subgroups), by subject and then by subgroup."""
        n_causes = self.curves.sample.n_causes
        n_subjects, n_subgroups = chances.shape
        times = ends_of(outcome)
        residuals = self.curves.residuals(covariates, times)

        # Each row's term is differenced in each cause's residual at each of its times.
        units = np.eye(n_causes * times.shape[1]).reshape(-1, n_causes, 1, 1, times.shape[1]).transpose(1, 2, 0, 3, 4)
        no_effect = np.zeros((1, 1))
        above, below = (
            self.curves.log_row_terms(residuals + step * units, outcome, no_effect)
            for step in (DELTA_STEP, -DELTA_STEP)
        )
        with np.errstate(invalid="ignore"):
            in_terms = ((above - below) / (2 * DELTA_STEP)).reshape(n_subgroups, n_causes, times.shape[1], -1)
        subject = subjects_of(outcome)
        own = chances[subject].T
        is_read = np.isfinite(residuals[:, :, 0]) & (own[:, :, None] > 0)
        in_terms = np.where(is_read, in_terms.transpose(1, 0, 3, 2), 0.0)

        # The chance of k has the slope p_k {1(k = j) - p_j} in subgroup j's log-likelihood.
        softmax_slopes = own[:, None] * (np.eye(n_subgroups)[:, :, None] - own)
        slopes = softmax_slopes[:, None, :, :, None] * in_terms
        step = self._steps_at(times, covariates.stratum[:, None])
        moved = predictors(self.curves.sample, self.root, covariates.design)[..., None]
        by_row = self._derivatives(slopes, step, moved, is_read & (own[:, :, None] < 1))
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
