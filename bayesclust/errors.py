"""Error laws for `MixtureTransformation`.

Each is the law of ``location + scale * e``. Pass one, or a mapping by subgroup, as ``errors=``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from bayesclust._options import number, positive
from bayesclust._problems import DataError
from frequentist.arrays import Array
from frequentist.mixture import laws

__all__ = ["Custom", "ErrorLaw", "ExtremeValue", "Logistic", "Normal", "OddsRate", "StudentT"]


@dataclass(frozen=True)
class ErrorLaw(ABC):
    """What the laws share. For a law of your own, use `Custom`.

    Attributes
    ----------
    location, scale
        Known shift and spread.
    """

    _: KW_ONLY
    location: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        number("location", self.location)
        positive("scale", self.scale)
        self._standard()

    @abstractmethod
    def _standard(self) -> laws.Law:
        """Return the law of e."""

    def _law(self) -> laws.Law:
        plain = self.location == 0 and self.scale == 1
        return self._standard() if plain else laws.Shifted(self._standard(), self.location, self.scale)

    def _identity(self) -> str:
        """Return a description that is the same in every release, for a saved result's fingerprint."""
        shape = [f"{value:.12g}" for name, value in vars(self).items() if name not in ("location", "scale")]
        shape += [
            f"{name}={value:.12g}"
            for name, default in (("location", 0), ("scale", 1))
            if (value := getattr(self, name)) != default
        ]
        return f"{type(self).__name__}({', '.join(shape)})"


@dataclass(frozen=True)
class ExtremeValue(ErrorLaw):
    """``S(e) = exp(-exp(e))``: coefficients are log hazard ratios. Its name in ``errors=`` is "extreme-value"."""

    def _standard(self) -> laws.Law:
        return laws.OddsRate(0.0)


@dataclass(frozen=True)
class Logistic(ErrorLaw):
    """``S(e) = 1 / (1 + exp(e))``: coefficients are log odds ratios. Its name in ``errors=`` is "logistic"."""

    def _standard(self) -> laws.Law:
        return laws.OddsRate(1.0)


@dataclass(frozen=True)
class OddsRate(ErrorLaw):
    """``S(e) = (1 + r exp(e)) ** (-1 / r)``: extreme-value at ``r = 0`` and logistic at ``r = 1``."""

    r: float

    def _standard(self) -> laws.Law:
        return laws.OddsRate(number("r", self.r, 0.0))


@dataclass(frozen=True)
class Normal(ErrorLaw):
    """The normal law. Its name in ``errors=`` is "normal"."""

    def _standard(self) -> laws.Law:
        return laws.Normal()


@dataclass(frozen=True)
class StudentT(ErrorLaw):
    """Student's t law with `df` degrees of freedom."""

    df: float

    def _standard(self) -> laws.Law:
        return laws.StudentT(positive("df", self.df))


@dataclass(frozen=True)
class Custom(ErrorLaw):
    """A law of your own, on the whole real line, such as ``Custom(law.logpdf, law.logsf)`` from ``scipy.stats``.

    Attributes
    ----------
    log_density, log_survival
        Smooth functions of an array. They are checked against each other, and differentiated numerically.
    """

    log_density: Callable[[Array], Any]
    log_survival: Callable[[Array], Any]

    def __post_init__(self) -> None:
        super().__post_init__()
        at = np.linspace(-3, 3, 13) + 0.1
        law = self._standard()
        density, survival = law.log_density(at)[0], law.log_survival(at)[0]
        slope = (np.exp(law.log_survival(at - 1e-5)[0]) - np.exp(law.log_survival(at + 1e-5)[0])) / 2e-5
        if not (
            np.isfinite(self.log_density(at)).all()
            and (survival <= 0).all()
            and np.allclose(np.exp(density), slope, atol=1e-5)
        ):
            raise DataError(
                "log_density and log_survival must describe one law, with a positive density on the whole real line."
            )

    def _standard(self) -> laws.Law:
        return laws.Numerical(self.log_density, self.log_survival)

    def _identity(self) -> str:
        probes = ", ".join(f"{value:.6g}" for value in np.exp(self._law().log_survival(np.array([-2.0, 0.0, 1.0]))[0]))
        return f"Custom(survival at -2, 0, 1: {probes})"


def __dir__() -> list[str]:
    return list(__all__)
