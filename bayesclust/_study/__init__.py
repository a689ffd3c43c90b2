"""Simulation studies: bias, variance and coverage, with their Monte Carlo errors."""

from bayesclust._study.study import simulation_study
from bayesclust._study.summary import SimulationStudy

__all__ = ["SimulationStudy", "simulation_study"]
