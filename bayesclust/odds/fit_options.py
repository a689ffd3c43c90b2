"""How an odds model is fitted: the checked options of ``fit``, which a result keeps so that it can be refitted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayesclust._options import number, numbers, one_of
from bayesclust._problems import DataError, listing
from bayesclust._types import Numbers
from bayesclust.data.limits import check_limit
from bayesclust.data.outcome import require_features
from bayesclust.odds.encoding import OddsEncoding
from bayesclust.odds.layout import SmoothBlock
from frequentist.outcome import Feature
from frequentist.survival.censoring import share_censored_alone

_ONLY_IN_A_POSTERIOR = {
    Feature.ENTRY: (
        "fit() does not allow for delayed entry. Those who had the event before they could enter are missing, so"
        " neither pseudo-values nor conditioning on a cluster's total is valid. Use sample(), which allows for it."
    ),
    Feature.INTERVALS: (
        "fit() does not allow for interval or left censoring. A row whose interval holds a fitted time has no known"
        " state there, and pseudo-values need exact times. Use sample(), which allows for it."
    ),
}


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """A saved fit holds these by name. The last four are `MixedOdds`'s alone.

    Attributes
    ----------
    method, se, firth
        As in ``fit``.
    censoring
        "shared" or "independent", for a method that weights pairs; None for the papers' methods.
    censoring_inferred, censored_alone
        Whether that was read off the data, and the evidence: the share of censoring that left other members followed.
    criterion, smoothing
        How smoothing parameters are chosen; and for each smooth's block the one given, or None.
    variance, scale
        The random terms' covariance and the residual scale, if they are fixed.
    """

    method: str
    se: str | None
    firth: bool = False
    censoring: str | None = None
    censoring_inferred: bool = False
    censored_alone: float | None = None
    criterion: str = "gacv"
    smoothing: list[float | None] | None = None
    variance: list[list[float]] | None = None
    scale: float | None = None


def require_fittable(encoding: OddsEncoding, se: str | None) -> None:
    """Refuse the outcomes that no odds fit can take, and errors that its weights would make wrong."""
    require_features(encoding.outcome, "fit()", [Feature.CAUSES, Feature.WEIGHTS], _ONLY_IN_A_POSTERIOR)
    if se == "model" and encoding.outcome.weight is not None:
        raise DataError(
            "se='model' does not allow for sampling weights, since a weighted likelihood counts each cluster as"
            " several. Use se=None, the sandwich."
        )


def with_censoring(
    options: FitOptions, censoring: str | None, encoding: OddsEncoding, pairwise_method: str
) -> FitOptions:
    """Settle how pairs are weighted, if the method is the one that weights them."""
    one_of("censoring", censoring, [None, "shared", "independent"])
    if options.method != pairwise_method:
        if censoring is not None:
            raise DataError(f"censoring= applies only to method={pairwise_method!r}.")
        if encoding.arguments.censoring_model is not None:
            raise DataError(
                f"censoring_model= applies only to method={pairwise_method!r}. method={options.method!r} replaces"
                " censored rows by pseudo-values, and has no weights for the model to give."
            )
        return options
    sizes = encoding.data.sizes
    check_limit("within-cluster pairs", (sizes * (sizes - 1) / 2).sum(), "Use the default method, or smaller clusters.")
    alone = share_censored_alone(encoding.outcome, encoding.data.follow_up.cluster)
    inferred = "shared" if alone < 0.5 else "independent"
    return replace(options, censoring=censoring or inferred, censoring_inferred=censoring is None, censored_alone=alone)


def given_smoothing(smoothing: str | float | Mapping[str, float], blocks: list[SmoothBlock]) -> list[float | None]:
    """Return each block's smoothing parameter, or None where it is to be chosen."""
    by_name: Mapping[str, float]
    if isinstance(smoothing, str):
        by_name = {}
    elif isinstance(smoothing, Mapping):
        by_name = smoothing
    else:
        by_name = {block.smooth.label: smoothing for block in blocks}
    known = dict.fromkeys(name for block in blocks for name in (block.name, block.smooth.label))
    for name in by_name:
        one_of("A key of smoothing", name, known)
    given = []
    for block in blocks:
        value = block.smooth.penalty
        if value is None:
            value = by_name.get(block.name, by_name.get(block.smooth.label))
        given.append(None if value is None else number("smoothing", value, 0.0))
    return given


def given_variance(variance: Numbers, encoding: OddsEncoding) -> list[list[float]]:
    """Return a valid covariance of the random terms."""
    if encoding.random is None:
        raise DataError("variance= needs a random effect, and the model has random=None.")
    names = encoding.random.design.names
    size = len(names)
    values = numbers("variance", np.ravel(variance))
    if len(values) == size**2:
        matrix = values.reshape(size, size)
        if np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] >= -1e-12 * np.abs(matrix).max():
            return matrix.tolist()
    raise DataError(f"variance must be a valid {size} by {size} covariance of {listing(names)}; found {variance!r}.")
