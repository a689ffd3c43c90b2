"""The data and the parameters of the mixture transformation model."""

from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array
from frequentist.mixture.laws import Law
from frequentist.outcome import Outcome


@dataclass(frozen=True)
class Sample:
    """The observations O_i of section 2, with the form of each subgroup's model.

    Row i's linear predictor in subgroup j is ``eta_ij = design[i] @ maps[j] @ coefficients + offset[i, j]``.

    Attributes
    ----------
    outcome
        Right-censored times, with or without delayed entry. Each row is mixed over the subgroups by itself, so a
        subject may have several rows only if their subgroup is known.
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
    """

    outcome: Outcome
    membership: Array
    design: Array
    maps: Array
    laws: list[Law]
    offset: Array | None = None

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def n_coefficients(self) -> int:
        """The length of theta."""
        return self.maps.shape[2]

    @property
    def shares(self) -> Array:
        """Each subgroup's expected share of the rows."""
        return self.membership.mean(axis=0)

    @property
    def has_uncertain_membership(self) -> bool:
        """Whether any row's subgroup is in doubt."""
        return bool(self.membership.max(axis=1).min() < 1)

    @property
    def is_own_coefficient(self) -> Array:
        """Mark the coefficients that set the subgroups apart, as (coefficients,)."""
        return np.abs(self.maps - self.maps[0]).max(axis=(0, 1), initial=0.0) > 1e-12

    @property
    def informative_events(self) -> float:
        """How much the probabilities can tell the subgroups apart, in events.

        The information about a small difference between two subgroups is the sum over events of (q_i - mean q)^2.
        With known subgroups of equal size that is a quarter of the events. So this is four times that sum, for the
        contrast of subgroups that has the least.
        """
        of_events = self.membership[self.outcome.event]
        centred = of_events - of_events.mean(axis=0)
        # The probabilities sum to one, so the least eigenvalue is zero. With two subgroups the other is twice the sum.
        eigenvalues = np.linalg.eigvalsh(centred.T @ centred)
        return float(2 * eigenvalues[1:].min(initial=np.inf))

    def expected_covariates(self) -> Array:
        """Return ``sum_j q_ij design[i] @ maps[j]``, as (rows, coefficients): v_i, where the subgroup is known."""
        total = np.zeros((len(self), self.n_coefficients))
        for probability, subgroup_map in zip(self.membership.T, self.maps):
            total += probability[:, None] * (self.design @ subgroup_map)
        return total

    def take(self, rows: Array) -> "Sample":
        """Return these rows."""
        return replace(
            self,
            outcome=self.outcome.take(rows),
            membership=self.membership[rows],
            design=self.design[rows],
            offset=None if self.offset is None else self.offset[rows],
        )


@dataclass(frozen=True)
class Parameters:
    """The paper's gamma (section 2.2), or a gradient or a step in it.

    Attributes
    ----------
    coefficients : (coefficients,)
    levels : (event times,)
        H at each distinct event time.
    """

    coefficients: Array
    levels: Array
