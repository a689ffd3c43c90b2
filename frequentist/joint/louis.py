"""The log-likelihood, its score, and Louis's observed information.

Louis (1982) gives the observed information as E[complete information] - Var(complete score), over the effects given the
data. Where visits say much, both terms are a hundred times their difference, and the error of Sobol points would swamp
it.

But his identity holds whatever is taken for the missing data. Here that is u + K (x - x0), with x the parameters, so
that the nodes move with each subject's mode. With I the mean complete information and K = I_uu^-1 I_ux,

    score     = s_x - K's_u
    observed  = I_xx - I_xu K - K'I_ux + K'I_uu K - Var(score).

The score is then nearly the same at every node, and little is left to cancel.
"""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.cohort import Cohort
from frequentist.joint.complete import Complete, complete_derivatives, timing_scores
from frequentist.joint.effects import Nodes, quadratures
from frequentist.joint.information import Information
from frequentist.joint.points import JumpExposure
from frequentist.joint.predictors import HazardPredictors
from frequentist.joint.rules import Rule

# The identity holds for any K, so I_uu may be kept from being singular. The prior alone gives it the eigenvalues 1.
LEAST_EFFECT_INFORMATION = 0.5
# Far from the maximum a late entry can make a jump's expected events negative. A step takes at least this share of
# those seen.
LEAST_EXPECTED_SHARE = 0.5
# A ridge added to each standardised coefficient's information. It is negligible for an estimable coefficient, and keeps
# the information of a diverging one from being lost in rounding.
LEAST_INFORMATION = 1e-6


@dataclass(frozen=True)
class Likelihood:
    """All that the likelihood depends on but the parameters. The `cohort` includes late entries' denominators.

    `edges` are those of the bins in `Information`. A `precision` takes the place of the cohort's own penalty.
    """

    cohort: Cohort
    exposure: JumpExposure
    rule: Rule
    edges: Array
    precision: Array | None = None


@dataclass(frozen=True)
class Estimate:
    """Theta; the `sizes` of the jumps; and the subjects' `modes` of u, or None if none are known to start from."""

    theta: Array
    sizes: Array
    modes: Array | None = None


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood at an estimate, with its score in theta and in the log jumps, and an information.

    All of those include any penalty, and `before_penalty` is then the evaluation without it.
    """

    estimate: Estimate
    log_likelihood: float
    theta_score: Array
    jump_score: Array
    information: Information
    before_penalty: "Evaluation | None" = None

    @property
    def unpenalised(self) -> "Evaluation":
        """The evaluation of the likelihood alone."""
        return self.before_penalty or self


def penalised(at: Evaluation, likelihood: Likelihood) -> Evaluation:
    """Return an evaluation of the likelihood alone, plus ``tangent' theta - theta' S theta / 2``."""
    cohort = likelihood.cohort
    if not cohort.penalised:
        return at
    precision = cohort.precision if likelihood.precision is None else likelihood.precision
    theta = at.estimate.theta
    pull = precision @ theta
    return replace(
        at,
        log_likelihood=at.log_likelihood + (cohort.tangent_in_theta - pull / 2) @ theta,
        theta_score=at.theta_score + cohort.tangent_in_theta - pull,
        information=replace(at.information, corner=at.information.corner + precision),
        before_penalty=at,
    )


def evaluate(likelihood: Likelihood, estimate: Estimate, *, observed: bool = True) -> Evaluation:
    """Add up the subjects. The information is Louis's if `observed`, and else the larger one that an EM step takes."""
    cohort = likelihood.cohort
    layout = cohort.layout
    exposure = likelihood.exposure
    parameters = layout.unpack(estimate.theta)
    of_baselines = _BaselineSums(likelihood, estimate.sizes)
    size = layout.size

    log_likelihood = float(exposure.jumps.events @ np.log(estimate.sizes))
    modes = np.empty((cohort.n_subjects, layout.n_effects))
    theta_score = np.zeros(size)
    corner = np.diag(LEAST_INFORMATION * (np.arange(size) < layout.alpha.stop))
    exposures = exposure.exposure(of_baselines.totals)
    for nodes in quadratures(cohort, exposure.points, exposures, parameters, likelihood.rule, estimate.modes):
        subjects = nodes.batch.subjects
        sign = cohort.sign[subjects]
        complete = complete_derivatives(layout, parameters, nodes, sign, is_exact=observed)
        shift = _shift(complete)
        scores, missing = _scores_and_missing_information(complete, shift, nodes, with_variance=observed)
        if observed and exposure.points.shares is not None:
            in_x, in_u = timing_scores(layout, parameters, nodes)
            missing += _mean_square(in_x - shift.swapaxes(1, 2) @ in_u, nodes)
        scores *= sign[:, None]
        missing *= sign[:, None, None]

        log_likelihood += sign @ nodes.log_likelihood
        modes[subjects] = nodes.laplace.modes
        theta_score += scores[:, :size].sum(axis=0)
        corner += complete.corner - missing[:, :size, :size].sum(axis=0)
        by_place = [
            scores[:, size:, None],
            -sign[:, None, None] * nodes.mean(complete.scores[:, size:])[..., None],
            sign[:, None, None] * complete.border - missing[:, size:, :size],
        ]
        of_baselines.add(nodes.batch.hazard, np.concatenate(by_place, axis=2), missing[:, size:, size:])

    jump_score, information = of_baselines.finished(corner)
    at = Evaluation(replace(estimate, modes=modes), log_likelihood, theta_score, jump_score, information)
    return penalised(at, likelihood)


class _BaselineSums:
    """The derivatives in the exposures as they are added up, and their passage to the log jumps."""

    def __init__(self, likelihood: Likelihood, sizes: Array) -> None:
        self.exposure = likelihood.exposure
        self.edges = likelihood.edges
        self.sizes = sizes
        self.totals = self.exposure.running_totals(sizes)
        cohort = likelihood.cohort
        n_bins = len(self.edges) - 1
        self.by_point = np.zeros((len(self.exposure.points), cohort.n_causes, 2 + cohort.layout.size))
        self.missing = np.zeros((n_bins, n_bins))

    def add(self, hazard: HazardPredictors, by_place: Array, missing: Array) -> None:
        """Add a batch.

        Parameters
        ----------
        by_place : (subjects, places, 2 + theta)
            Each exposure's score, the mean of its relative hazard, and its information with theta.
        missing : (subjects, places, places)
        """
        is_real = hazard.is_real > 0
        if not is_real.any():
            return
        self.by_point[hazard.index[is_real]] = by_place.reshape(*is_real.shape, *self.by_point.shape[1:])[is_real]

        # Padding stands at one of the batch's own points, so that it reaches no other bin.
        points = np.where(is_real, hazard.index, hazard.index.max())
        bins, shares = self.exposure.by_bin(self.totals, points, self.edges)
        shares = (shares * hazard.is_real[..., None, None]).reshape(*by_place.shape[:2], len(bins))
        self.missing[np.ix_(bins, bins)] += np.tensordot(shares, missing @ shares, axes=([0, 1], [0, 1]))

    def finished(self, corner: Array) -> tuple[Array, Information]:
        """Return the score in the log jumps, and the whole information."""
        events = self.exposure.jumps.events
        by_jump = self.sizes[:, None] * self.exposure.to_jumps(self.by_point)
        # The score is the events less those expected, but for K's_u. With that left in, a coarse rule's error would
        # give some information to a direction that has none.
        diagonal = np.maximum(by_jump[:, 1], LEAST_EXPECTED_SHARE * events)
        return events + by_jump[:, 0], Information(corner, by_jump[:, 2:], diagonal, self.missing, self.edges)


def _shift(complete: Complete) -> Array:
    """Return K: (subjects, effects, theta + places)."""
    values, vectors = np.linalg.eigh(complete.of_effects)
    inverse = (vectors / np.maximum(values, LEAST_EFFECT_INFORMATION)[:, None]) @ vectors.swapaxes(1, 2)
    return inverse @ complete.with_effects


def _scores_and_missing_information(
    complete: Complete, shift: Array, nodes: Nodes, *, with_variance: bool
) -> tuple[Array, Array]:
    """Return each subject's score in x = (theta, exposures), and what the formula above takes from I_xx."""
    transposed_shift = shift.swapaxes(1, 2)
    scores = complete.scores - transposed_shift @ complete.effect_scores
    mean_scores = nodes.mean(scores)
    half = transposed_shift @ (complete.with_effects - complete.of_effects @ shift / 2)
    missing = half + half.swapaxes(1, 2)
    if with_variance:
        scores -= mean_scores[..., None]
        missing += _mean_square(scores, nodes)
    return mean_scores, missing


def _mean_square(scores: Array, nodes: Nodes) -> Array:
    """Return E[s s'] for scores (subjects, parameters, nodes), which are overwritten."""
    scores *= np.sqrt(nodes.weights)[:, None]
    return scores @ scores.swapaxes(1, 2)
