"""Error laws for `MixtureTransformation`.

Each is the law of ``location + scale * e``. Pass one, or a mapping by subgroup, as ``errors=``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from bayesclust._options import number, positive
from bayesclust._problems import DataError
from frequentist.arrays import Array
from frequentist.mixture import laws

__all__ = ["Custom", "ErrorLaw", "ExtremeValue", "Logistic", "Normal", "OddsRate", "StudentT"]


@dataclass(frozen=True)
class ErrorLaw(ABC):
    """What the laws share. For a law of your own, use `Custom`.

    Parameters
    ----------
    location, scale
        The known shift and spread: the law is that of ``location + scale * e``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> law = bc.errors.Normal(scale=0.2)
    >>> isinstance(law, bc.errors.ErrorLaw), law.location, law.scale
    (True, 0.0, 0.2)
    """

    _: KW_ONLY
    location: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        number("location", self.location)
        positive("scale", self.scale)
        # Building the law checks its own parameters.
        self._standard()

    @abstractmethod
    def _standard(self) -> laws.Law:
        """Return the law of e."""

    def _law(self) -> laws.Law:
        """Return the law of ``location + scale * e``."""
        if self.location == 0 and self.scale == 1:
            return self._standard()
        return laws.Shifted(self._standard(), self.location, self.scale)

    def _identity(self) -> str:
        """Return a description that is the same in every release, for a saved result's fingerprint."""
        arguments = [f"{value:.12g}" for name, value in vars(self).items() if name not in ("location", "scale")]
        if self.location != 0:
            arguments.append(f"location={self.location:.12g}")
        if self.scale != 1:
            arguments.append(f"scale={self.scale:.12g}")
        return f"{type(self).__name__}({', '.join(arguments)})"


@dataclass(frozen=True)
class ExtremeValue(ErrorLaw):
    """``S(e) = exp(-exp(e))``: coefficients are log hazard ratios. Its name in ``errors=`` is "extreme-value".

    Parameters
    ----------
    location, scale
        The known shift and spread: the law is that of ``location + scale * e``.

    Examples
    --------
    With one subgroup, this is Cox's model with Breslow's ties.

    >>> import bayesclust as bc
    >>> law = bc.errors.ExtremeValue()
    >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran(), errors=law).fit()
    >>> fit.summary()["estimate"].round(3).tolist()
    [-0.033]
    """

    def _standard(self) -> laws.Law:
        return laws.OddsRate(0.0)


@dataclass(frozen=True)
class Logistic(ErrorLaw):
    """``S(e) = 1 / (1 + exp(e))``: coefficients are log odds ratios. Its name in ``errors=`` is "logistic".

    Parameters
    ----------
    location, scale
        The known shift and spread: the law is that of ``location + scale * e``.

    Examples
    --------
    With one subgroup, this is the proportional odds model.

    >>> import bayesclust as bc
    >>> law = bc.errors.Logistic()
    >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran(), errors=law).fit()
    >>> fit.summary()["estimate"].round(3).tolist()
    [-0.062]
    """

    def _standard(self) -> laws.Law:
        return laws.OddsRate(1.0)


@dataclass(frozen=True)
class OddsRate(ErrorLaw):
    """``S(e) = (1 + r exp(e)) ** (-1 / r)``: extreme-value at ``r = 0`` and logistic at ``r = 1``.

    Parameters
    ----------
    r
        Zero or more. It is the variance of a gamma frailty, of mean 1, in a proportional hazards model.
    location, scale
        The known shift and spread: the law is that of ``location + scale * e``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> law = bc.errors.OddsRate(0.5)
    >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran(), errors=law).fit()
    >>> fit.summary()["estimate"].round(3).tolist()
    [-0.049]
    """

    r: float

    def _standard(self) -> laws.Law:
        return laws.OddsRate(number("r", self.r, 0.0))


@dataclass(frozen=True)
class Normal(ErrorLaw):
    """The normal law. Its name in ``errors=`` is "normal".

    Parameters
    ----------
    location, scale
        The known mean and standard deviation.

    Examples
    --------
    >>> import bayesclust as bc
    >>> law = bc.errors.Normal(scale=2)
    >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran(), errors=law).fit()
    >>> fit.summary()["estimate"].round(3).tolist()
    [-0.072]
    """

    def _standard(self) -> laws.Law:
        return laws.Normal()


@dataclass(frozen=True)
class StudentT(ErrorLaw):
    """Student's t law.

    Parameters
    ----------
    df
        The degrees of freedom, a positive number.
    location, scale
        The known shift and spread: the law is that of ``location + scale * e``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> law = bc.errors.StudentT(5)
    >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran(), errors=law).fit()
    >>> fit.summary()["estimate"].round(3).tolist()
    [-0.041]
    """

    df: float

    def _standard(self) -> laws.Law:
        return laws.StudentT(positive("df", self.df))


@dataclass(frozen=True)
class Custom(ErrorLaw):
    """A law of your own, on the whole real line.

    Parameters
    ----------
    log_density, log_survival
        Smooth functions of an array, such as ``logpdf`` and ``logsf`` from ``scipy.stats``. They are checked against
        each other, and differentiated numerically.
    location, scale
        The known shift and spread: the law is that of ``location + scale * e``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> from scipy.stats import hypsecant
    >>> law = bc.errors.Custom(hypsecant.logpdf, hypsecant.logsf)
    >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran(), errors=law).fit()
    >>> fit.summary()["estimate"].round(3).tolist()
    [-0.051]
    """

    log_density: Callable[[Array], Array]
    log_survival: Callable[[Array], Array]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self._is_one_law():
            raise DataError(
                "log_density and log_survival must describe one law, with a positive density on the whole real line."
            )

    def _is_one_law(self) -> bool:
        """Check at a few points that the density is positive, and is minus the slope of the survival function."""
        law = self._standard()
        points = np.linspace(-3, 3, 13) + 0.1
        step = 1e-5
        density = np.exp(law.log_density(points).value)
        survival_below = np.exp(law.log_survival(points - step).value)
        survival_above = np.exp(law.log_survival(points + step).value)
        return bool(
            np.isfinite(self.log_density(points)).all()
            and (law.log_survival(points).value <= 0).all()
            and np.allclose(density, (survival_below - survival_above) / (2 * step), atol=1e-5)
        )

    def _standard(self) -> laws.Law:
        return laws.Numerical(self.log_density, self.log_survival)

    def _identity(self) -> str:
        survival = np.exp(self._law().log_survival(np.array([-2.0, 0.0, 1.0])).value)
        probes = ", ".join(f"{value:.6g}" for value in survival)
        return f"Custom(survival at -2, 0, 1: {probes})"


def __dir__() -> list[str]:
    return list(__all__)
