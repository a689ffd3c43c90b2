"""The errors of the estimate: of the coefficients, and of H given those.

A, B and D are the blocks of the information I, as in `banded`, and

    I^-1 = G P^-1 G' + | 0  0    |        P = A - B' D^-1 B        G = | identity |
                       | 0  D^-1 |                                     | -D^-1 B  |

The sandwich is not from the paper, whose section 6 leaves families open. If a cluster has the score (e_c, l_c) in the
coefficients and the levels, its influence is

    I^-1 (e_c, l_c) = G m_c + (0, D^-1 l_c)        m_c = P^-1 (e_c - B' D^-1 l_c)
"""

from abc import ABC, abstractmethod
from functools import cached_property, partial

import numpy as np
from scipy import linalg, sparse

from frequentist.arrays import Array, GroupSum, group_sum
from frequentist.mixture.banded import SOLVER_TOLERANCE, Factorisation
from frequentist.mixture.newton import AnyLikelihood
from frequentist.mixture.sample import Parameters, Sample
from frequentist.numerics.newton import positive_definite
from frequentist.survival.baseline_noise import AtKnots, Chain, LevelErrors, Noise
from frequentist.survival.histories import subjects_of
from frequentist.survival.steps import NO_STEP, Steps


class Errors(ABC):
    """The influence functions of an estimate, from its rows' scores. A `cluster` is (rows,), numbered from 0.

    Attributes
    ----------
    sample, steps
    information, model_covariance : (coefficients, coefficients)
        P and P^-1, with any penalty.
    """

    sample: Sample
    steps: Steps
    information: Array
    model_covariance: Array

    @property
    @abstractmethod
    def level_sensitivity(self) -> Array:
        """The derivative of the profiled levels in the coefficients, -D^-1 B: (steps, coefficients)."""

    @property
    @abstractmethod
    def chain(self) -> Chain:
        """The Gaussian Markov chain whose covariance is D^-1, or roughly so."""

    @abstractmethod
    def _profile_scores(self) -> Array:
        """Return each row's e - B' D^-1 l, as (rows, coefficients)."""

    @abstractmethod
    def _on_levels(self, weights: Array) -> Array:
        """Add up the rows' D^-1 l with these `weights` (rows, columns), giving (steps, columns)."""

    @abstractmethod
    def _on_functions(self, slopes: Array) -> Array:
        """Return each row's D^-1 l times the `slopes` (steps, functions), as (rows, functions)."""

    def model_noise(self) -> Noise:
        """Return the variances under D^-1."""
        return self.chain.variance

    def influence(self, cluster: Array) -> Array:
        """Return the m_c, as (clusters, coefficients). Their cross-product is the coefficients' sandwich."""
        return group_sum(self._profile_scores(), cluster, cluster.max() + 1) @ self.model_covariance

    def of_levels_by_model(self, root: Array) -> LevelErrors:
        """Return H's model-based errors, given a square `root` (directions, coefficients) of `model_covariance`."""
        return LevelErrors(root @ self.level_sensitivity.T, self.model_noise())

    def of_levels_by_sandwich(self, root: Array, cluster: Array, influence: Array) -> LevelErrors:
        """Return H's sandwich errors. The clusters' m_c are the `influence`."""
        n_strata = self.sample.n_strata
        stratum = self.sample.baseline % n_strata
        in_strata = np.unique(cluster * n_strata + stratum, return_inverse=True)[1]
        # In a stratum that has one cluster, the l_c is zero at the estimate. Its subjects are used as the units
        # instead.
        n_clusters = np.bincount(stratum[np.unique(in_strata, return_index=True)[1]], minlength=n_strata)
        is_alone = n_clusters[stratum] == 1

        def product(unit: Array) -> partial[Array]:
            unit = np.where(is_alone, unit.max() + 1 + subjects_of(self.sample.outcome), unit)
            return partial(self._sandwich_product, GroupSum(unit, unit.max() + 1))

        noise = AtKnots(self.steps, n_strata, product(cluster), product(in_strata), self.chain)
        with_levels = np.linalg.pinv(root.T) @ self._on_levels(influence[cluster]).T
        return LevelErrors(root @ self.level_sensitivity.T + with_levels, noise.variance, overlap=with_levels)

    def _sandwich_product(self, by_unit: GroupSum, columns: Array) -> Array:
        """Return ``D^-1 (sum_c l_c l_c') D^-1`` times the `columns` (steps, columns)."""
        return self._on_levels(by_unit(self._on_functions(columns))[by_unit.group])


class LikelihoodErrors(Errors):
    """The errors of the NPMLE, whose I^-1 is the variance of theorem 1.

    The theorem differentiates in Phi. At a maximum, differentiating in H = log Phi is the delta method applied to it.
    Section 2.4's interval inverts one diagonal entry of P, which is too narrow for correlated estimates; this
    inverts the whole. A `profile`, if one is given, takes the place of P. It raises `LinAlgError` unless D is positive
    definite.
    """

    def __init__(
        self,
        likelihood: AnyLikelihood,
        at: Parameters,
        profile: Array | None = None,
        *,
        tolerance: float = SOLVER_TOLERANCE,
    ) -> None:
        self.sample = likelihood.sample
        self.steps = likelihood.steps
        self._likelihood = likelihood
        self._at = at
        self._factors = Factorisation(likelihood.evaluate(at).information, tolerance)
        self.information = self._factors.profile_information if profile is None else profile
        self.model_covariance = np.linalg.inv(positive_definite(self.information))

    @property
    def level_sensitivity(self) -> Array:
        return self._factors.level_sensitivity

    @cached_property
    def chain(self) -> Chain:
        if self._factors.is_markov:
            return Chain.of_band(self.steps, *self._factors.inverse_band())
        # A jump of d events has a relative error of about 1 / sqrt(d).
        return Chain.of_jumps(self.steps, self._at.levels, 1 / events_at(self.steps, self.sample))

    def model_noise(self) -> Noise:
        if self._factors.is_markov:
            return self.chain.variance
        solve = self._factors.solve_levels
        return AtKnots(self.steps, self.sample.n_strata, solve, solve, self.chain).variance

    @cached_property
    def _scores(self) -> tuple[Array, sparse.csr_array]:
        return row_scores(self._likelihood, self._at)

    def _profile_scores(self) -> Array:
        in_coefficients, in_levels = self._scores
        return in_coefficients + in_levels @ self.level_sensitivity

    def _on_levels(self, weights: Array) -> Array:
        return self._factors.solve_levels(self._scores[1].T @ weights)

    def _on_functions(self, slopes: Array) -> Array:
        return self._scores[1] @ self._factors.solve_levels(slopes)


def row_scores(likelihood: AnyLikelihood, at: Parameters) -> tuple[Array, sparse.csr_array]:
    """Return the rows' e, (rows, coefficients), and their l, (rows, steps)."""
    n_rows = len(likelihood.sample)
    in_coefficients = np.zeros((n_rows, len(at.coefficients)))
    # Each entry holds some scores in the levels, with the rows and the levels that they belong to.
    entries = []
    for scores in likelihood.row_scores(at):
        np.add.at(in_coefficients, scores.rows, scores.coefficients)
        entries += [(values, scores.rows, level_index) for level_index, values in scores.levels]
    values, rows, level_indices = (np.concatenate(parts) for parts in zip(*entries))
    return in_coefficients, sparse.csr_array((values, (rows, level_indices)), shape=(n_rows, len(at.levels)))


def events_at(steps: Steps, sample: Sample) -> Array:
    """Count a stacked sample's events at each step. One in an interval counts at the last step that this holds."""
    event = sample.outcome.event
    step = steps.last_by(sample.outcome.upper[event], sample.baseline[event])
    return np.maximum(np.bincount(step[step != NO_STEP], minlength=len(steps)), 1)


def raised_to_model(sandwich: Array, model: Array, below: float) -> Array:
    """Return the coefficients' sandwich, with the model's variance where it has under `below` times as much.

    A group with no events has scores of nearly zero, so the sandwich takes its coefficient to be well known. The
    directions that are compared are the eigenvectors of the sandwich relative to the model's covariance.
    """
    ratios, directions = linalg.eigh(sandwich, positive_definite(model))
    is_short = ratios < below
    loadings = model @ directions[:, is_short]
    return sandwich + (loadings * (1 - ratios[is_short])) @ loadings.T
