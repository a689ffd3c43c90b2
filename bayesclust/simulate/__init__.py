"""Seeded simulators of the papers' designs, and of ours. Each returns simulated data together with the truth.

Examples
--------
>>> import bayesclust as bc
>>> simulated = bc.simulate.robust_odds(100, seed=1)
>>> len(simulated.data)
300
"""

from bayesclust.simulate._clustered_onsets import clustered_onsets
from bayesclust.simulate._common import Simulated
from bayesclust.simulate._courses import courses
from bayesclust.simulate._families import families
from bayesclust.simulate._joint import joint
from bayesclust.simulate._joint_centres import joint_centres
from bayesclust.simulate._joint_markers import joint_markers
from bayesclust.simulate._kin_cohort import kin_cohort
from bayesclust.simulate._mixed_odds import mixed_odds
from bayesclust.simulate._mixture import mixture
from bayesclust.simulate._multicentre import multicentre
from bayesclust.simulate._robust_odds import robust_odds

__all__ = [
    "Simulated",
    "clustered_onsets",
    "courses",
    "families",
    "joint",
    "joint_centres",
    "joint_markers",
    "kin_cohort",
    "mixed_odds",
    "mixture",
    "multicentre",
    "robust_odds",
]
