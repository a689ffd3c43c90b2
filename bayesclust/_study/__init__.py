"""Fitting a model many times: simulation studies, and cross-validation."""

from bayesclust._study.cross_validation import cross_validate
from bayesclust._study.study import simulation_study
from bayesclust._study.summary import SimulationStudy

__all__ = ["SimulationStudy", "cross_validate", "simulation_study"]
