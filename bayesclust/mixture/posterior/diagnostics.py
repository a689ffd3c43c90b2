"""The check that a posterior's clusters have sizes that say nothing of their effects."""

import numpy as np
from scipy.special import ndtri

from bayesclust._problems import BiasWarning
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.fit.ties import MAX_BIAS
from bayesclust.results.checks import Check
from frequentist.survival.diagnostics import size_trend

# The chance that the test of cluster size fails on data that meet its assumption.
SIZE_TEST_LEVEL = 0.015


def informative_size(encoding: MixtureEncoding) -> list[Check]:
    """Check that a cluster's size, in people, says nothing of its effect, as the posterior's likelihood assumes."""
    people = encoding.first_spells()
    if people.cluster is None or np.ptp(np.bincount(people.cluster)) == 0:
        return []
    outcome = people.outcome.of_cause(1)
    # The test's hazard knows nothing of entry, so the time of entry is adjusted for as a covariate.
    design = np.column_stack([people.sample.expected_covariates(), outcome.start / outcome.time.max()])
    trend = size_trend(outcome, design, people.sample.baseline, people.cluster)
    if trend is None or not trend.harm_per_z:
        return []
    limit = max(-ndtri(SIZE_TEST_LEVEL / 2), MAX_BIAS / trend.harm_per_z)
    warning = None
    if abs(trend.z) > limit:
        warning = BiasWarning(
            f"Cluster size is informative: members of larger clusters have {'earlier' if trend.z > 0 else 'later'}"
            f" events (z = {abs(trend.z):.1f}). That biases the posterior's H and its predicted risks. Add the log of"
            " each cluster's size as a term."
        )
    return [Check("informative cluster size", "|z| of the trend in risk with log size", abs(trend.z), limit, warning)]
