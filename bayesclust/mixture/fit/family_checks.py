"""Checks of a fit to families, and of one whose membership is estimated."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from bayesclust._problems import BiasWarning, ConvergenceWarning, FitWarning, listing
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.predict.coefficients import SEPARATED_SE
from bayesclust.results.checks import TEST_LEVEL, Check
from frequentist.arrays import Array, group_sum
from frequentist.mixture.banded import Factorisation
from frequentist.mixture.covariance import row_scores
from frequentist.mixture.hierarchy import Hierarchical
from frequentist.mixture.marginal import MarginalLikelihood
from frequentist.mixture.sample import Effects, Sample

# An sd so small that its score is proportional to that of a variance of zero.
SMALL_SD = 0.01
NODES = 3


def _with_family_effect(sample: Sample) -> Sample:
    assert sample.relatives is not None
    effects = Effects(sample.relatives.family, np.ones((len(sample), 1)), np.ones((1, 1), bool), True, True)
    population = None if sample.population is None else _with_family_effect(sample.population)
    return replace(sample, effects=(effects,), population=population)


def check_family_effect(encoding: MixtureEncoding, found: Hierarchical) -> list[Check]:
    """Test, by its score, for a family effect on the first cause that the formula leaves out."""
    if encoding.families is None or encoding.hierarchy:
        return []
    likelihood = MarginalLikelihood(_with_family_effect(found.likelihood.sample), NODES)
    place = likelihood.layout.n_fixed
    at = found.estimate.parameters
    at = replace(at, coefficients=np.insert(at.coefficients, place, SMALL_SD * np.eye(encoding.sample.n_causes)[0]))
    try:
        sensitivity = Factorisation(likelihood.evaluate(at).information).level_sensitivity
    except np.linalg.LinAlgError:
        return []
    in_coefficients, in_levels = row_scores(likelihood, at)
    scores = group_sum(in_coefficients + in_levels @ sensitivity, encoding.unit_of_stacked, len(encoding.unit_labels))
    others = np.delete(scores, likelihood.layout.loadings, axis=1)
    efficient = scores[:, place] - others @ np.linalg.lstsq(others, scores[:, place], rcond=None)[0]
    z_score = float(efficient.sum() / max(np.linalg.norm(efficient), 1e-12))
    limit = float(-ndtri(TEST_LEVEL))
    warning = None
    if z_score > limit:
        warning = BiasWarning(
            f"Relatives are more alike than the formula explains (z = {z_score:.1f}). That biases the subgroups'"
            " effects, and the risks in families that were found through a case. Add (1 | family) to the formula."
        )
    return [Check("family effect", "z of the score for a family effect", z_score, limit, warning)]


def membership_warnings(encoding: MixtureEncoding, covariance: Array) -> list[FitWarning]:
    """Warn of a `Membership`'s coefficients that are infinite, from the `covariance` of the solver's."""
    coding = encoding.membership_coding
    if coding is None:
        return []
    se = np.sqrt(np.diag(coding.to_user @ covariance @ coding.to_user.T)).reshape(-1, len(coding.transform))
    is_infinite = (se * np.maximum(np.ptp(coding.design.values, axis=0), 1e-9) > SEPARATED_SE).any(axis=0)
    if not is_infinite.any():
        return []
    names = listing(name for name, infinite in zip(coding.design.names, is_infinite) if infinite)
    return [
        ConvergenceWarning(
            f"The Membership's coefficient of {names} is running to infinity, as when all of a level are in one"
            " subgroup. Its error means nothing, and the other estimates are sound. Merge levels, or use sample()."
        )
    ]
