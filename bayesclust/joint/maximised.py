"""What a joint model's maximum likelihood fit keeps, so that it can be ranked among others."""

import hashlib

import numpy as np

from bayesclust.joint.either import EitherEncoding
from bayesclust.results.compare.aic import Maximised
from frequentist.arrays import Array


def maximised(encoding: EitherEncoding, log_likelihood: float, jump_times: Array) -> Maximised:
    """Describe a fit.

    Strata and the form of ties change its likelihood's scale, and both show in its `jump_times`. So does whether a
    marker has a density or a probability.
    """
    outcomes = np.sort(encoding.unit_outcomes()).astype("<u8")
    with_densities = sum(
        int(marker.hashes.sum()) for marker in encoding.markers if marker.coding.family.is_standardised
    )
    observed = hashlib.sha256(outcomes.tobytes() + jump_times.astype("<f8").tobytes() + str(with_densities).encode())
    return Maximised(log_likelihood, encoding.cohort.layout.size, observed.hexdigest())
