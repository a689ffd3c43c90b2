"""One marker's visits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from frequentist.arrays import Array, group_sum, ragged_range, summation_matrix
from frequentist.joint.families import Family


@dataclass(frozen=True)
class Visits:
    """A marker's visits, sorted by subject. A subject may have none.

    Attributes
    ----------
    subject, values, trials : (visits,)
        Whose visit each is, Y_ij, and how many trials it is out of.
    fixed : (visits, fixed)
        X_ij.
    random : (visits, terms)
        X~_ij.
    offset : (visits,) or None
        A known part of eta: a log exposure, or an infinite coefficient (see `paper.separation`).
    """

    family: Family
    n_subjects: int
    subject: Array
    values: Array
    trials: Array
    fixed: Array
    random: Array
    offset: Array | None = None

    def __len__(self) -> int:
        return len(self.subject)

    @property
    def is_constant(self) -> bool:
        """Whether the visits, if there are any, all have the same value for each trial."""
        return len(self) == 0 or bool(np.ptp(self.values / self.trials) == 0)

    @property
    def pooled_predictor(self) -> float:
        """The eta that gives the mean of all visits, any offset included."""
        return self.family.link(self.values.sum() / self.trials.sum())

    @property
    def pooled_level(self) -> float:
        """The same, less the average offset."""
        return self.pooled_predictor - (0.0 if self.offset is None else float(self.offset.mean()))

    @cached_property
    def _summation(self) -> sparse.csc_array:
        return summation_matrix(self.subject, self.n_subjects)

    def sum_by_subject(self, by_visit: Array) -> Array:
        """Add up (visits,) or (visits, columns) within subjects."""
        return self._summation @ by_visit

    def fixed_predictor(self, beta: Array) -> Array:
        """Return X_ij beta, with any offset: (visits,)."""
        return self.fixed @ beta if self.offset is None else self.fixed @ beta + self.offset

    def predictor(self, beta: Array, effects: Array) -> Array:
        """Return eta_ij = X_ij beta + X~_ij b_i (equation 2.1), as (visits,), for `effects` (subjects, terms)."""
        return self.fixed_predictor(beta) + (self.random * effects[self.subject]).sum(axis=1)

    def random_cross_product(self, weight: Array, design: Array) -> Array:
        """Return X~_i' W_i D_i, as (subjects, terms, columns), for W (visits,) and a design D (visits, columns)."""
        weighted = self.random * weight[:, None]
        return group_sum(weighted[:, :, None] * design[:, None], self.subject, self.n_subjects)

    def take(self, subjects: Array) -> Self:
        """Return these subjects' visits, with the subjects numbered in that order."""
        visits, subject = rows_of(subjects, self.subject)
        return type(self)(
            family=self.family,
            n_subjects=len(subjects),
            subject=subject,
            values=self.values[visits],
            trials=self.trials[visits],
            fixed=self.fixed[visits],
            random=self.random[visits],
            offset=None if self.offset is None else self.offset[visits],
        )


def rows_of(subjects: Array, owner: Array) -> tuple[Array, Array]:
    """Return the rows of each of `subjects` in turn, given their sorted `owner`; and each row's index in `subjects`."""
    first = np.searchsorted(owner, subjects)
    counts = np.searchsorted(owner, subjects, side="right") - first
    return ragged_range(first, counts), np.repeat(np.arange(len(subjects)), counts)
