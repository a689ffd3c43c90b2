"""Clustered, censored and partly labelled time-to-event data: four published estimators, each with a PyMC model.

The public interface is the names in ``__all__``, and the methods of the objects that they return.
"""

from bayesclust import datasets, errors, simulate
from bayesclust._kinship import carrier_probability
from bayesclust._priors import Priors
from bayesclust._problems import (
    BiasWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    FitWarning,
    SamplingWarning,
)
from bayesclust._pseudo import pseudo_values
from bayesclust._study import simulation_study
from bayesclust._version import __version__
from bayesclust.models.joint import JointModel
from bayesclust.models.mixed_odds import MixedOdds
from bayesclust.models.mixture import MixtureTransformation
from bayesclust.models.robust_odds import RobustOdds
from bayesclust.results.base import load
from bayesclust.results.comparison import compare
from bayesclust.results.hausman import hausman

__all__ = [
    "BiasWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "FitWarning",
    "JointModel",
    "MixedOdds",
    "MixtureTransformation",
    "Priors",
    "RobustOdds",
    "SamplingWarning",
    "__version__",
    "carrier_probability",
    "compare",
    "datasets",
    "errors",
    "hausman",
    "load",
    "pseudo_values",
    "simulate",
    "simulation_study",
]


def __dir__() -> list[str]:
    return list(__all__)
