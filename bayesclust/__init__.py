"""Clustered, censored and partly labelled time-to-event data: four published estimators, each with a PyMC model.

The public interface is the names in ``__all__``, and the methods of the objects that they return.
"""

from bayesclust import datasets, errors, simulate
from bayesclust._problems import (
    BiasWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    FitWarning,
    SamplingWarning,
)
from bayesclust._study import cross_validate, pool, simulation_study
from bayesclust._version import __version__
from bayesclust.bayes.prior import Prior
from bayesclust.bayes.settings import Priors
from bayesclust.joint.model import JointModel
from bayesclust.mixture.data.kinship import carrier_probability
from bayesclust.mixture.data.labels import Genotype, Membership
from bayesclust.mixture.data.pedigree import Pedigree
from bayesclust.mixture.model import MixtureTransformation
from bayesclust.odds.fit.hausman import hausman
from bayesclust.odds.mixed import MixedOdds
from bayesclust.odds.pseudo import pseudo_values
from bayesclust.odds.robust import RobustOdds
from bayesclust.results.compare.comparison import compare
from bayesclust.results.saved import load

__all__ = [
    "BiasWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "FitWarning",
    "Genotype",
    "JointModel",
    "Membership",
    "MixedOdds",
    "MixtureTransformation",
    "Pedigree",
    "Prior",
    "Priors",
    "RobustOdds",
    "SamplingWarning",
    "__version__",
    "carrier_probability",
    "compare",
    "cross_validate",
    "datasets",
    "errors",
    "hausman",
    "load",
    "pool",
    "pseudo_values",
    "simulate",
    "simulation_study",
]


def __dir__() -> list[str]:
    return list(__all__)
