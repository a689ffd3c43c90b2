"""The data and the parameters of the mixture transformation model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from frequentist.arrays import Array
from frequentist.mixture.laws import Law
from frequentist.outcome import Feature, Outcome
from frequentist.survival.histories import subjects_of

Ties: TypeAlias = Literal["breslow", "efron", "interval", "adjusted-interval"]


@dataclass(frozen=True)
class Sample:
    """The observations O_i of section 2, with the form of each subgroup's model.

    Row i's linear predictor in subgroup j is ``eta_ij = design[i] @ maps[j] @ coefficients + offset[i, j]``.

    Attributes
    ----------
    outcome
        The rows of one of its subjects share their subgroup.
    membership : (rows, subgroups)
        The known probabilities q_ij. Each row sums to one.
    design : (rows, columns)
    maps : (subgroups, columns, coefficients)
        Each takes the coefficients to one subgroup's effects of the design's columns. A common effect is in every
        map, and a subgroup's own effect in one.
    laws
        Each subgroup's error law.
    offset : (rows, subgroups) or None
        A known part of the linear predictor.
    stratum : (rows,) or None
        Each of the `n_strata` has its own H.
    cause_index : (rows,) or None
        In a sample that is `stacked`, which of the `n_causes` each row is at risk of, from 0.
    tie_form
        How events at one time count: as in `likelihood`, in `efron`, or in either form of `grouped`.
    """

    outcome: Outcome
    membership: Array
    design: Array
    maps: Array
    laws: list[Law]
    offset: Array | None = None
    stratum: Array | None = None
    n_strata: int = 1
    cause_index: Array | None = None
    n_causes: int = 1
    tie_form: Ties = "breslow"

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def n_coefficients(self) -> int:
        """The length of theta."""
        return self.maps.shape[2]

    @property
    def n_baselines(self) -> int:
        """The number of functions H: one for each cause in each stratum."""
        return self.n_causes * self.n_strata

    @cached_property
    def baseline(self) -> Array:
        """Each row's H, numbered with the stratum fastest. Before stacking, that is the first cause's."""
        stratum = np.zeros(len(self), int) if self.stratum is None else self.stratum
        return stratum if self.cause_index is None else self.cause_index * self.n_strata + stratum

    @property
    def is_grouped(self) -> bool:
        """Whether each event is taken to lie anywhere in its unit of time."""
        return self.tie_form in ("interval", "adjusted-interval")

    @property
    def shares(self) -> Array:
        """Each subgroup's expected share of the rows."""
        return self.membership.mean(axis=0)

    @cached_property
    def has_uncertain_membership(self) -> bool:
        """Whether any row's subgroup is uncertain."""
        return bool(self.membership.max(axis=1).min() < 1)

    @cached_property
    def rows_share_subgroup(self) -> bool:
        """Whether several rows share a subgroup that is uncertain."""
        return self.has_uncertain_membership and Feature.HISTORIES in self.outcome.features()

    @property
    def is_subgroup_specific(self) -> Array:
        """Mark the coefficients that set the subgroups apart, as (coefficients,)."""
        return np.abs(self.maps - self.maps[0]).max(axis=(0, 1), initial=0.0) > 1e-12

    @property
    def informative_events(self) -> float:
        """The information about subgroup differences, as an equivalent number of events with known subgroups.

        The information about a small difference between two subgroups is the sum over events of (q_i - mean q)^2.
        With known subgroups of equal size that is a quarter of the events. So this is four times that sum, for the
        contrast of subgroups that has the least. With competing risks, it is that of the least informative cause, times
        the number of causes.
        """
        least = np.inf
        for cause in range(self.n_causes):
            of_events = self.membership[self.outcome.event & (self.cause_index is None or self.cause_index == cause)]
            centred = of_events - of_events.sum(axis=0) / max(len(of_events), 1)
            # The probabilities sum to one, so one eigenvalue is zero. With two subgroups the other is twice the sum.
            least = min(least, 2 * np.linalg.eigvalsh(centred.T @ centred)[1:].min(initial=np.inf))
        return float(self.n_causes * least)

    def expected_covariates(self) -> Array:
        """Return ``sum_j q_ij design[i] @ maps[j]``, as (rows, coefficients): v_i, where the subgroup is known."""
        total = np.zeros((len(self), self.n_coefficients))
        for probability, subgroup_map in zip(self.membership.T, self.maps):
            total += probability[:, None] * (self.design @ subgroup_map)
        return total

    def expected_offset(self) -> Array:
        """Return the offset averaged over each row's membership, as (rows,)."""
        return np.zeros(len(self)) if self.offset is None else (self.membership * self.offset).sum(axis=1)

    def with_fixed_part(self, coefficients: Array) -> "Sample":
        """Return the sample with what these `coefficients` add to each predictor put into the offset."""
        fixed = self.design @ (self.maps @ coefficients).T
        return replace(self, offset=fixed if self.offset is None else self.offset + fixed)

    def take(self, rows: Array) -> "Sample":
        """Return these rows."""
        return replace(
            self,
            outcome=self.outcome.take(rows),
            membership=self.membership[rows],
            design=self.design[rows],
            offset=None if self.offset is None else self.offset[rows],
            stratum=None if self.stratum is None else self.stratum[rows],
            cause_index=None if self.cause_index is None else self.cause_index[rows],
        )

    def stacked(self) -> "Sample":
        """Return competing risks as a sample of one kind of event, which is the form that every estimator takes.

        Each cause has a copy of all the rows, in which the other causes censor. It has its own columns and its own
        coefficients, one cause after another. A person's copies are rows of one subject.
        """
        if self.n_causes == 1 or self.cause_index is not None:
            return self
        rows = np.tile(np.arange(len(self)), self.n_causes)
        cause_index = np.repeat(np.arange(self.n_causes), len(self))
        copies = self.take(rows)
        is_own = copies.outcome.cause == cause_index + 1
        outcome = replace(
            copies.outcome,
            upper=np.where(is_own, copies.outcome.upper, np.inf),
            cause=is_own.astype(int),
            subject=subjects_of(self.outcome)[rows],
        )
        each_cause = np.eye(self.n_causes)
        return replace(
            copies,
            outcome=outcome,
            cause_index=cause_index,
            design=np.kron(each_cause, self.design),
            maps=np.array([np.kron(each_cause, subgroup_map) for subgroup_map in self.maps]),
        )


@dataclass(frozen=True)
class Parameters:
    """The paper's gamma (section 2.2), or a gradient or a step in it.

    Attributes
    ----------
    coefficients : (coefficients,)
    levels : (event times,)
        H at each of its steps, for one baseline after another.
    """

    coefficients: Array
    levels: Array
