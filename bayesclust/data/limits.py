"""Sizes past which a fit is refused before any memory is spent on it. The manual lists them."""

from typing import SupportsInt

from bayesclust._problems import DataError
from frequentist import few_clusters

LIMITS = {
    "columns in a design": 500,
    "times": 200,
    "coefficients over all times": 6_000,
    "members in a cluster, for the conditional score": 5_000,
    "censored members in a cluster": 200,
    "rows in a kernel-weighted group": 30_000,
    "knots in a smooth": 50,
    "random terms": 4,
    "effects that a fit does not integrate out": 2_000,
    "those effects times the event times": 200_000_000,
    "random effects in a joint model": 12,
    "levels of an ordinal marker": 20,
    "quadrature nodes per subject": 20_000,
    "subgroups": 20,
    "members of one family, for kinship": 2_000,
    "strata in a posterior": 1_000,
    "strata in a joint model": 200,
    "strata in a plot": 200,
    "causes": 10,
    "values in a prediction": 50_000_000,
}
FEW_CLUSTERS = few_clusters.FEW_CLUSTERS


def check_limit(what: str, found: SupportsInt, remedy: str) -> None:
    """Raise if there are more than the limit allows."""
    if int(found) > LIMITS[what]:
        raise DataError(f"The limit on {what} is {LIMITS[what]:,}, and this needs {int(found):,}. {remedy}")
