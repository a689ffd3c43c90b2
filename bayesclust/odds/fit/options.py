"""How an odds model is fitted: the checked options of ``fit``, which a result keeps so that it can be refitted."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from bayesclust._options import number, numbers, one_of
from bayesclust._problems import DataError, listing
from bayesclust._types import Json, Numbers
from bayesclust.data.outcome import require_features
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.data.layout import SmoothBlock
from frequentist.outcome import Feature

ESTIMATED = "estimated"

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
        As in ``fit``, but `method` is always the estimator's own name.
    exact_if_uncensored
        Whether this is `RobustOdds`'s default, which takes the exact conditional score at a time with no row replaced.
    censoring
        How far a cluster shares its censoring: `ESTIMATED`, "shared" or "independent". None for the papers' methods.
    criterion, smoothing
        How smoothing parameters are chosen; and for each smooth's block the one given, or None.
    variance, scale
        The random terms' covariance and the residual scale, if they are fixed.
    """

    method: str
    se: str | None
    firth: bool | None = False
    exact_if_uncensored: bool = False
    censoring: str | None = None
    criterion: str = "gacv"
    smoothing: list[float | None] | None = None
    variance: list[list[float]] | None = None
    scale: float | None = None

    @classmethod
    def from_saved(cls, options: Mapping[str, Json]) -> "FitOptions":
        """Read a result's options. Those of format 1 also say how `censoring` was guessed, which no refit needs."""
        return cls(**{field.name: options[field.name] for field in fields(cls) if field.name in options})


def require_fittable(encoding: OddsEncoding, se: str | None) -> None:
    """Refuse outcomes that no odds fit supports, and model-based errors under sampling weights."""
    require_features(encoding.outcome, "fit()", [Feature.CAUSES, Feature.WEIGHTS], _ONLY_IN_A_POSTERIOR)
    if se == "model" and encoding.outcome.weight is not None:
        raise DataError(
            "se='model' does not allow for sampling weights, since a weighted likelihood counts each cluster as"
            " several. Use se=None, the sandwich."
        )


def require_fittable_levels(encoding: OddsEncoding, method: str, censoring: str | None) -> None:
    """Refuse groupings that are crossed, and the options that know of one level alone."""
    names = listing(level.name for level in encoding.levels)
    if len(encoding.data.nested) < len(encoding.data.groupings):
        raise DataError(
            f"fit() does not allow for crossed effects, as those of {names} are: its errors need clusters that are"
            " independent. Use sample(). If one grouping lies within the other, and its ids begin again in each, write"
            " (1 | outer / inner)."
        )
    if len({len(level.labels) for level in encoding.levels}) < len(encoding.levels):
        raise DataError(
            f"Two of {names} divide the rows into the same groups. Write their effects in one term, as in"
            " (1 + x || centre)."
        )
    if len(encoding.levels) > 1 and method == "dpql":
        raise DataError(
            f"DPQL, the paper's method, has one level, and the formula has {names}. Use fit() with no method=, scale="
            " or se=."
        )
    if len(encoding.levels) > 1 and censoring is not None:
        raise DataError(
            "censoring= does not go with nested levels. Leave it out: the fit estimates how far each level shares it."
        )


def named_method(method: str | None, papers: str, consistent: str, asks_for_papers: bool) -> str | None:
    """Return the estimator that ``method=`` names; with none, the paper's if an option `asks_for_papers`, or None."""
    one_of("method", method, [None, consistent, papers, "paper"])
    if method == "paper" or (method is None and asks_for_papers):
        return papers
    return method


def chosen_censoring(censoring: str | None, encoding: OddsEncoding, method: str | None, consistent: str) -> str | None:
    """Return `FitOptions.censoring`. The `method` is None, the `consistent` one, or else the paper's."""
    one_of("censoring", censoring, [None, "shared", "independent"])
    if method in (None, consistent):
        return censoring or ESTIMATED
    if censoring is not None:
        raise DataError(f"censoring= applies only to method={consistent!r}.")
    if encoding.arguments.censoring_model is not None:
        raise DataError(
            f"censoring_model= applies only to method={consistent!r}. method={method!r} replaces"
            " censored rows by pseudo-values, and has no weights for the model to give."
        )
    return None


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
    names = [name for level in encoding.levels for name in level.names]
    size = len(names)
    values = numbers("variance", np.ravel(variance))
    if len(values) == size**2:
        matrix = values.reshape(size, size)
        if np.tril(matrix)[~encoding.random_is_free].any():
            raise DataError("variance must be 0 between terms that the formula makes uncorrelated.")
        if np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] >= -1e-12 * np.abs(matrix).max():
            return matrix.tolist()
    raise DataError(f"variance must be a valid {size} by {size} covariance of {listing(names)}; found {variance!r}.")
