"""What every family declares. The fit, the posterior, prediction and the simulator read nothing else of it.

A family is the distribution of one measurement y, given its linear predictor eta and the family's ancillary parameters
phi, such as a residual sd. Each of those is on a scale where it may take any value: see `Ancillary`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar, Literal, Protocol, TypeVar

import numpy as np
from scipy.special import gammaln

from frequentist.arrays import Array

# The exponential of this is finite.
LARGEST_EXPONENT = 700.0
# Cap on a log rate, since a search may try extreme values. The exponential of this is still finite when it is squared
# and summed.
LARGEST_LOG_RATE = 200.0
# NumPy refuses to draw a count whose mean nears the largest integer, which a draw from a prior can reach.
LARGEST_DRAWN_LOG_RATE = 30.0
# Starting value of the log residual scale, in standardised units.
FIRST_LOG_SCALE = -0.5


class ArrayOperations(Protocol):
    """What a log density may use beyond arithmetic, so that it runs on NumPy's arrays and on PyTensor's."""

    @property
    def xp(self) -> ModuleType:
        """The module that has ``exp``, ``log``, ``minimum`` and the other names that both libraries share."""

    def softplus(self, x: Array) -> Array:
        """Return log(1 + exp(x))."""

    def log_gamma(self, x: Array) -> Array:
        """Return the log of the gamma function."""


class _NumpyOperations:
    xp = np

    def softplus(self, x: Array) -> Array:
        # Several times as fast as np.logaddexp, and much of a binary marker's fit is spent here.
        values = np.minimum(x, LARGEST_EXPONENT)
        np.exp(values, out=values)
        values += 1
        return np.log(values, out=values)

    def log_gamma(self, x: Array) -> Array:
        return gammaln(x)


NUMPY: ArrayOperations = _NumpyOperations()


@dataclass(frozen=True)
class Derivatives:
    """The first derivative of log f in eta, and minus the second. Both broadcast to eta's shape."""

    score: Array
    weight: Array


@dataclass(frozen=True)
class Ancillary:
    """One of a family's own parameters.

    Attributes
    ----------
    term
        Its name in a table.
    kind
        A "scale" is the log of a spread in the marker's units. A "shape" is the log of a number with no unit. A
        "threshold" is a value of eta, and each exceeds the one before.
    most, remedy
        Its upper bound, at which the family reduces to a simpler one; and the advice to print if a fit reaches it.
    """

    term: str
    kind: Literal["scale", "shape", "threshold"]
    most: float = np.inf
    remedy: str = ""

    @property
    def part(self) -> str:
        """Its part of a table. Thresholds stand for an intercept, and so belong with the coefficients."""
        return "longitudinal" if self.kind == "threshold" else "variance"

    def to_user(self, xp: ModuleType, value: Array, unit: float) -> Array:
        """Return it as it is reported, for a marker that was standardised by the scale `unit`."""
        if self.kind == "threshold":
            return value
        return xp.exp(value) * (unit if self.kind == "scale" else 1.0)


@dataclass(frozen=True)
class AncillaryDerivatives:
    """Derivatives of log f that involve phi.

    Attributes
    ----------
    scores, crosses
        For each parameter, d log f / d phi and -d2 log f / d phi d eta, in eta's shape.
    information : (ancillary, ancillary)
        -d2 log f / d phi d phi', added up with the weights that were given.
    """

    scores: list[Array]
    crosses: list[Array]
    information: Array


@dataclass(frozen=True)
class Family(ABC):
    """A marker's distribution. In every method, `y`, `trials` and `eta` broadcast together, and `phi` is (ancillary,).

    Attributes
    ----------
    name
        What ``family=`` is given.
    rule
        The values that `is_valid` allows, in words that follow "must be".
    takes_trials
        Whether each value is out of a number of trials that the user gives. If not, `trials` is 1.
    takes_labels
        Whether labels, such as "no" and "yes", may stand for 0 and 1.
    is_standardised
        Whether the values are centred and scaled before the fit. Those of any other family are whole numbers.
    is_graded
        Whether the values number ordered levels from 0, whose thresholds take the place of an intercept.
    interval_scale
        The scale on which an interval for the mean is symmetric.
    ratio
        The ratio that a coefficient is the log of, if the link makes it one.
    """

    name: ClassVar[str]
    rule: ClassVar[str]
    takes_trials: ClassVar[bool]
    takes_labels: ClassVar[bool]
    is_standardised: ClassVar[bool]
    is_graded: ClassVar[bool] = False
    interval_scale: ClassVar[Literal["identity", "log", "probability"]]
    ratio: ClassVar[str | None] = None

    @property
    def ancillary(self) -> tuple[Ancillary, ...]:
        """What each entry of phi is."""
        return ()

    def with_levels(self, names: tuple[str, ...]) -> "Family":
        """Return the family for an ordinal marker with these levels."""
        return self

    def first_phi(self, y: Array) -> Array:
        """Return the phi from which to start a fit to these values."""
        return np.zeros(0)

    @abstractmethod
    def log_density(self, ops: ArrayOperations, y: Array, trials: Array, eta: Array, phi: Array) -> Array:
        """Return log f, with every constant."""

    @abstractmethod
    def eta_derivatives(self, y: Array, trials: Array, eta: Array, phi: Array) -> Derivatives:
        """Differentiate log f in eta."""

    def phi_derivatives(self, y: Array, eta: Array, phi: Array, weights: Array) -> AncillaryDerivatives:
        """Differentiate log f in phi. The `weights` have eta's shape."""
        return AncillaryDerivatives([], [], np.zeros((0, 0)))

    @abstractmethod
    def mean(self, eta: Array, phi: Array) -> Array:
        """Return the mean of one trial."""

    @abstractmethod
    def spread(self, eta: Array, phi: Array) -> Array:
        """Return the standard deviation of one trial; or its scale, in a family that may have no variance."""

    def variance(self, eta: Array, phi: Array) -> Array:
        """Return the variance of one trial."""
        return self.spread(eta, phi) ** 2

    @abstractmethod
    def cdf(self, y: Array, trials: Array, eta: Array, phi: Array) -> Array:
        """Return the probability of a value that is at most y."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, trials: Array, eta: Array, phi: Array) -> Array:
        """Draw a value at each eta."""

    @abstractmethod
    def link(self, mean: float) -> float:
        """Return the eta at which one trial has this mean."""

    @abstractmethod
    def is_valid(self, y: Array, trials: Array) -> Array:
        """Mark the values that the distribution can take."""


FAMILIES: dict[str, Family] = {}

FamilyClass = TypeVar("FamilyClass", bound=type[Family])


def register(family: FamilyClass) -> FamilyClass:
    """Make a family available under its name."""
    FAMILIES[family.name] = family()
    return family


def is_count(y: Array) -> Array:
    """Mark the whole numbers that are not negative."""
    return (y >= 0) & (y % 1 == 0)
