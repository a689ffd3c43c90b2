"""A prior that a user puts on one named term. Nothing here imports PyMC."""

from collections.abc import Mapping
from types import MappingProxyType

from bayesclust._options import number, one_of
from bayesclust._types import Json

_ON_POSITIVE_NUMBERS = (
    "Beta",
    "ChiSquared",
    "Exponential",
    "Gamma",
    "HalfCauchy",
    "HalfNormal",
    "HalfStudentT",
    "InverseGamma",
    "Kumaraswamy",
    "LogitNormal",
    "LogNormal",
    "Pareto",
    "Wald",
    "Weibull",
)
_BETWEEN_BOUNDS = ("Triangular", "TruncatedNormal", "Uniform")
_ON_ALL_NUMBERS = (
    "AsymmetricLaplace",
    "Cauchy",
    "Gumbel",
    "Laplace",
    "Logistic",
    "Moyal",
    "Normal",
    "SkewNormal",
    "SkewStudentT",
    "StudentT",
)


class Prior:
    """One of PyMC's continuous distributions, as the prior of a named term, in that term's own units.

    Parameters
    ----------
    distribution
        PyMC's name for it, such as ``"Normal"``, ``"StudentT"``, ``"HalfNormal"`` or ``"TruncatedNormal"``.
    time
        For an odds model's coefficient, which varies in time: the time at which it has this prior. By default that is
        the median event time.
    **parameters
        Numbers, under PyMC's names.

    Examples
    --------
    >>> import bayesclust as bc
    >>> historical = bc.Prior("Normal", mu=-0.5, sigma=0.2, time=24)
    >>> print(historical)
    Normal(mu=-0.5, sigma=0.2)
    >>> priors = bc.Priors(terms={"trt": historical, "sd(Intercept)": bc.Prior("HalfNormal", sigma=1)})
    """

    def __init__(self, distribution: str, *, time: float | None = None, **parameters: float) -> None:
        known = sorted([*_ON_ALL_NUMBERS, *_BETWEEN_BOUNDS, *_ON_POSITIVE_NUMBERS])
        self._distribution = one_of("A prior's distribution", distribution, known)
        self._time = None if time is None else number("A prior's time", time, 0.0)
        self._parameters = {name: number(f"A prior's {name}", value) for name, value in parameters.items()}

    @property
    def distribution(self) -> str:
        """PyMC's name for the distribution."""
        return self._distribution

    @property
    def parameters(self) -> Mapping[str, float]:
        """Its parameters, by name."""
        return MappingProxyType(self._parameters)

    @property
    def time(self) -> float | None:
        """The time at which the prior applies, if one was given."""
        return self._time

    @property
    def _is_positive(self) -> bool:
        return self._distribution in _ON_POSITIVE_NUMBERS or self._parameters.get("lower", -1.0) >= 0

    def _as_json(self) -> dict[str, Json]:
        """Return the keywords that reconstruct this prior."""
        at = {} if self._time is None else {"time": self._time}
        return {"distribution": self._distribution, **self._parameters, **at}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self._as_json() == other._as_json()

    def __hash__(self) -> int:
        return hash(frozenset(self._as_json().items()))

    def __str__(self) -> str:
        given = ", ".join(f"{name}={value:g}" for name, value in self._parameters.items())
        return f"{self._distribution}({given})"

    def __repr__(self) -> str:
        keywords = self._as_json()
        arguments = [repr(keywords.pop("distribution")), *(f"{name}={value!r}" for name, value in keywords.items())]
        return f"Prior({', '.join(arguments)})"
