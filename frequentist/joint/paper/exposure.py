"""The hazard with the random effects at zero, and the sums over risk sets that it weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from frequentist.arrays import Array, summation_matrix
from frequentist.joint.paper.data import Cohort
from frequentist.joint.paper.risk_sets import RiskSets


@dataclass(frozen=True)
class Exposure:
    """The exposure and its derivatives, at one gamma and one baseline.

        H_im = sum over subject i's rows, and the jumps k that each is at risk for, of a_km Lambda{t_k} exp(Z gamma)

    This is the integral of equation 3.3 at b = 0, shared out over the time nodes by the weights a_km.
    """

    cohort: Cohort
    risk_sets: RiskSets
    gamma: Array
    jumps: Array

    @cached_property
    def relative_risk(self) -> Array:
        """exp(Z gamma): (rows,)."""
        return np.exp(self.cohort.log_relative_risk(self.gamma))

    @cached_property
    def by_row(self) -> Array:
        """Each row's share of H_im: (rows, time nodes)."""
        return self.risk_sets.accumulate(self.jumps) * self.relative_risk[:, None]

    @cached_property
    def by_subject(self) -> Array:
        """H_im: (subjects, time nodes)."""
        return self.cohort.sum_by_subject(self.by_row)

    @cached_property
    def gamma_gradient(self) -> Array:
        """dH_im / dgamma: (subjects, time nodes, covariates)."""
        return self.cohort.sum_by_subject(self.by_row[:, :, None] * self.cohort.covariates[:, None])

    @cached_property
    def _risk_weighted_sum(self) -> sparse.csr_array:
        return summation_matrix(self.cohort.row_subject, self.cohort.n_subjects, self.relative_risk).tocsr()

    def change_along(self, log_jumps: Array) -> Array:
        """Return sum_k (dH_im / dlog Lambda{t_k}) log_jumps[k].

        From directions (jumps, columns) to (subjects, time nodes, columns).
        """
        by_row = self.risk_sets.accumulate(self.jumps[:, None] * log_jumps)
        by_subject = self._risk_weighted_sum @ by_row.reshape(len(by_row), -1)
        return by_subject.reshape(-1, *by_row.shape[1:])

    def jump_gradient(self, by_subject: Array) -> Array:
        """Return sum_im (dH_im / dlog Lambda{t_k}) by_subject[i, m], which is the transpose of `change_along`.

        From (subjects, time nodes, columns) to (jumps, columns).
        """
        return self.jump_gradient_of_rows(by_subject[self.cohort.row_subject])

    def jump_gradient_of_rows(self, by_row: Array) -> Array:
        """Return the same for values that differ between a subject's rows: (rows, time nodes, columns)."""
        return self.jumps[:, None] * self.risk_sets.at_risk(by_row * self.relative_risk[:, None, None])
