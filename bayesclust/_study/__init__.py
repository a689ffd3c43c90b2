"""Fitting a model many times: simulation studies, cross-validation, and imputed data."""

from bayesclust._study.cross_validation import cross_validate
from bayesclust._study.pooling import pool
from bayesclust._study.study import simulation_study
from bayesclust._study.summary import SimulationStudy

__all__ = ["SimulationStudy", "cross_validate", "pool", "simulation_study"]
