"""The data and the parameters of the mixture transformation model."""

from dataclasses import dataclass, replace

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
        Right-censored times, with or without delayed entry.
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
