"""The log-likelihood, its score, and Louis's observed information.

Louis (1982) gives the observed information as E[complete information] - Var(complete score), over the effects given the
data. Where visits say much, both terms are a hundred times their difference, and a sampled rule's error would swamp it.

But his identity holds whatever is taken for the missing data. Here that is u + K (x - x0), with x the parameters, so
that the nodes move with each subject's mode. With I the mean complete information and K = I_uu^-1 I_ux,

    score     = s_x - K's_u
    observed  = I_xx - I_xu K - K'I_ux + K'I_uu K - Var(score).

The score is then nearly the same at every node, and little is left to cancel.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.general.cohort import Cohort
from frequentist.joint.general.complete import Complete, complete_derivatives
from frequentist.joint.general.effects import Nodes, quadratures
from frequentist.joint.general.information import Information
from frequentist.joint.general.points import JumpExposure
from frequentist.joint.general.rules import Rule

# The identity holds for any K, so I_uu may be kept from being singular. The prior alone gives it the eigenvalues 1.
LEAST_EFFECT_INFORMATION = 0.5
# Far from the maximum a late entry can make a jump's expected events negative. A step takes at least this share of
# those seen.
LEAST_EXPECTED_SHARE = 0.5


@dataclass(frozen=True)
class Likelihood:
    """All that the likelihood depends on but the parameters. The `cohort` includes any divisors of late entries.

    `edges` are those of the cells in `Information`.
    """

    cohort: Cohort
    exposure: JumpExposure
    rule: Rule
    edges: Array


@dataclass(frozen=True)
class Estimate:
    """Theta; the `sizes` of the jumps; and the subjects' `modes` of u, or None if none are known to start from."""

    theta: Array
    sizes: Array
    modes: Array | None = None


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood at an estimate, with its score in theta and in the log jumps, and an information."""

    estimate: Estimate
    log_likelihood: float
    theta_score: Array
    jump_score: Array
    information: Information


def evaluate(likelihood: Likelihood, estimate: Estimate, *, observed: bool = True) -> Evaluation:
    """Add up the subjects. The information is Louis's if `observed`, and else the larger one that an EM step takes."""
    cohort = likelihood.cohort
    layout = cohort.layout
    exposure = likelihood.exposure
    jumps = exposure.jumps
    parameters = layout.unpack(estimate.theta)
    totals = exposure.running_totals(estimate.sizes)
    size = layout.size

    log_likelihood = float(jumps.events @ np.log(estimate.sizes))
    modes = np.empty((cohort.n_subjects, layout.n_effects))
    theta_score = np.zeros(size)
    corner = np.zeros((size, size))
    # Each exposure's information with theta, and then its score.
    by_point = np.zeros((len(exposure.points), cohort.n_causes, size + 1))
    missing_by_cell = np.zeros((len(likelihood.edges) - 1,) * 2)

    for nodes in quadratures(
        cohort, exposure.points, exposure.exposure(totals), parameters, likelihood.rule, estimate.modes
    ):
        subjects = nodes.batch.subjects
        sign = cohort.sign[subjects]
        complete = complete_derivatives(layout, parameters, nodes, sign, is_exact=observed)
        scores, missing = _scores_and_missing_information(complete, nodes, with_variance=observed)
        scores *= sign[:, None]
        missing *= sign[:, None, None]

        log_likelihood += sign @ nodes.log_likelihood
        modes[subjects] = nodes.laplace.modes
        theta_score += scores[:, :size].sum(axis=0)
        corner += complete.corner - missing[:, :size, :size].sum(axis=0)

        hazard = nodes.batch.hazard
        if hazard.is_real.any():
            border = sign[:, None, None] * complete.border - missing[:, size:, :size]
            by_place = np.concatenate([border, scores[:, size:, None]], axis=2)
            is_real = hazard.is_real > 0
            by_point[hazard.index[is_real]] = by_place.reshape(*is_real.shape, cohort.n_causes, -1)[is_real]

            cells, shares = exposure.by_cell(
                totals, np.where(is_real, hazard.index, hazard.index.max()), likelihood.edges
            )
            shares = (shares * hazard.is_real[..., None, None]).reshape(len(subjects), -1, len(cells))
            missing_shares = missing[:, size:, size:] @ shares
            missing_by_cell[np.ix_(cells, cells)] += np.tensordot(shares, missing_shares, axes=([0, 1], [0, 1]))

    by_jump = estimate.sizes[:, None] * exposure.to_jumps(by_point)
    expected_events = -by_jump[:, -1]
    diagonal = np.maximum(expected_events, LEAST_EXPECTED_SHARE * jumps.events)
    return Evaluation(
        estimate=Estimate(estimate.theta, estimate.sizes, modes),
        log_likelihood=log_likelihood,
        theta_score=theta_score,
        jump_score=jumps.events - expected_events,
        information=Information(corner, by_jump[:, :-1], diagonal, missing_by_cell, likelihood.edges),
    )


def _scores_and_missing_information(complete: Complete, nodes: Nodes, *, with_variance: bool) -> tuple[Array, Array]:
    """Return each subject's score in x = (theta, exposures), and what the formula above takes from I_xx."""
    values, vectors = np.linalg.eigh(complete.of_effects)
    inverse = (vectors / np.maximum(values, LEAST_EFFECT_INFORMATION)[:, None]) @ vectors.swapaxes(1, 2)
    shift = inverse @ complete.with_effects
    transposed_shift = shift.swapaxes(1, 2)

    scores = complete.scores - transposed_shift @ complete.effect_scores
    mean_scores = nodes.mean(scores)
    half = transposed_shift @ (complete.with_effects - complete.of_effects @ shift / 2)
    missing = half + half.swapaxes(1, 2)
    if with_variance:
        scores -= mean_scores[..., None]
        scores *= np.sqrt(nodes.weights)[:, None]
        missing += scores @ scores.swapaxes(1, 2)
    return mean_scores, missing
