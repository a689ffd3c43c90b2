"""What a joint model's maximum likelihood fit keeps, so that it can be ranked among others."""

import hashlib

import numpy as np

from bayesclust.data.encoding import Encoding
from bayesclust.results.aic import Maximised
from frequentist.arrays import Array


def maximised(encoding: Encoding, log_likelihood: float, n_parameters: int, jump_times: Array) -> Maximised:
    """Describe a fit. Strata and the form of ties change its likelihood's scale, and both show in its `jump_times`."""
    outcomes = np.sort(encoding.unit_outcomes()).astype("<u8")
    observed = hashlib.sha256(outcomes.tobytes() + jump_times.astype("<f8").tobytes())
    return Maximised(log_likelihood, n_parameters, observed.hexdigest())
