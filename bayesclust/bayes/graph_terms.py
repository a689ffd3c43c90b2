"""Variance terms as expressions in a PyMC model, under the names that a summary gives them."""

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes.tensors import pt


def variance_terms(names: list[str], covariance: Tensor) -> dict[str, Tensor]:
    """Return the sds and correlations of a `covariance` whose last two axes are the terms."""
    sds = [pt.sqrt(covariance[..., term, term]) for term in range(len(names))]
    found = {f"sd({name})": sd for name, sd in zip(names, sds)}
    for second, first in zip(*np.tril_indices(len(names), -1)):
        correlation = covariance[..., int(first), int(second)] / (sds[first] * sds[second])
        found[f"cor({names[first]}, {names[second]})"] = correlation
    return found
