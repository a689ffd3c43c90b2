"""Seeded simulators of the papers' designs. Each returns simulated data together with the truth."""

from bayesclust.simulate._common import Simulated
from bayesclust.simulate._joint import joint
from bayesclust.simulate._mixture import mixture
from bayesclust.simulate._odds import mixed_odds, robust_odds

__all__ = ["Simulated", "joint", "mixed_odds", "mixture", "robust_odds"]
