"""The columns on which an odds model's posterior puts independent, equal priors.

Each is a linear combination of the coefficients' own columns and a constant. The weights of that combination also
transform its coefficient back to the user's.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesclust._problems import DataError
from bayesclust.bayes.settings import Priors
from bayesclust.data.whitening import independent_columns, whiten
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.data.layout import Layout
from frequentist.arrays import Array, group_sum


@dataclass(frozen=True)
class PriorColumns:
    """Centred columns, and the map back to the user's coefficients.

    Attributes
    ----------
    values : (rows, columns)
    to_user : (user's coefficients, 1 + columns)
        From the coefficients of a constant and of these columns. The user's are the layout's, the nuisance layout's,
        and a constant that is zero if the formula spans one.
    n_deviations
        The number of trailing columns that are studies' departures from a shared effect.
    smooth_columns : (smooths, columns)
        1 in the curved columns of each smooth, in each of its cells.
    """

    values: Array
    to_user: Array
    n_deviations: int
    smooth_columns: Array


def cluster_mean_columns(encoding: OddsEncoding) -> Array:
    """Return the linear terms' whitened cluster means (clusters, columns), omitting any that the design spans.

    An offset counts as a term here, since a cluster's effect may depend on its mean as on any other covariate's.
    """
    cluster = encoding.data.follow_up.cluster
    sizes = encoding.data.sizes
    linear = encoding.layout.own_columns()[:, ~encoding.layout.is_penalised]
    nuisance = encoding.nuisance.own_columns()[:, ~encoding.nuisance.is_penalised]
    offset = encoding.data.design.offset
    averaged = linear if offset is None else np.column_stack([linear, offset])
    means = group_sum(averaged, cluster, len(sizes)) / sizes[:, None]
    in_model = np.column_stack([np.ones(len(cluster)), linear, nuisance])
    independent = np.array(independent_columns(np.hstack([in_model, means[cluster]]))) - in_model.shape[1]
    columns = np.column_stack([np.ones(len(means)), means[:, independent[independent >= 0]]])
    return (columns @ _orthonormal_combinations(columns, np.eye(columns.shape[1])))[:, 1:]


def prior_columns(encoding: OddsEncoding, priors: Priors, partial_pooling: bool) -> PriorColumns:
    """Whiten the linear terms, and scale each smooth's curved columns together, which makes its prior a penalty."""
    layout = Layout(encoding.data, encoding.layout.coefficients + encoding.nuisance.coefficients)
    columns = np.column_stack([layout.own_columns(), np.ones(len(encoding.outcome))])
    alone = np.eye(columns.shape[1])
    constant = alone[:, -1:]
    is_intercept = np.array(layout.terms) == "Intercept"
    share_of_rows = layout.active[encoding.data.cell].mean(axis=0)
    scaler = _Scaler(layout, columns, priors.smooth / priors.coefficient)

    # Under partial pooling a term's columns for all studies add up to one shared column, and each study deviates.
    pooled = _partly_pooled(layout, is_intercept) if partial_pooling else np.zeros(0, int)
    groups = _sharing_groups(layout, pooled)
    leaders = np.array([members[0] for members in groups])
    shared = np.column_stack([alone[:, members].sum(axis=1) for members in groups])
    shares = np.array([share_of_rows[members].sum() for members in groups])
    is_penalised = layout.is_penalised[leaders]

    unpenalised = _orthonormal_combinations(columns, np.hstack([constant, shared[:, ~is_penalised]]))
    penalised = scaler.combinations(
        shared[:, is_penalised], leaders[is_penalised], shares[is_penalised], against=unpenalised
    )
    levels = _orthonormal_combinations(columns, np.hstack([constant, alone[:, np.flatnonzero(is_intercept)]]))
    deviations = scaler.combinations(alone[:, pooled], pooled, share_of_rows[pooled], against=levels)
    combinations = np.hstack([unpenalised, penalised, deviations])

    may_span_constant = is_intercept if is_intercept.any() else ~layout.is_penalised
    to_user = _with_constant_absorbed(combinations, columns, np.flatnonzero(may_span_constant))
    blocks = [scaler.block_of(leader) for leader in leaders[is_penalised].tolist()]
    smooth_columns = np.zeros((len(set(blocks)), combinations.shape[1]))
    for row, block in enumerate(dict.fromkeys(blocks)):
        smooth_columns[row, unpenalised.shape[1] + np.flatnonzero([own == block for own in blocks])] = 1.0
    return PriorColumns((columns @ combinations)[:, 1:], to_user, len(pooled), smooth_columns[:, 1:])


def free_drift(encoding: OddsEncoding, columns: PriorColumns) -> Array | None:
    """Return the projection (columns, columns) that removes any drift in the coefficients of ``const()`` terms."""
    held = columns.to_user[np.flatnonzero(np.append(encoding.layout.is_constant, encoding.nuisance.is_constant))]
    if not len(held):
        return None
    held = held / np.linalg.norm(held, axis=1, keepdims=True)
    if (np.abs(held[:, 0]) > 1e-8).any():
        raise DataError(
            "With no intercept, a term in const() would hold the baseline itself constant. Keep the intercept."
        )
    return np.eye(held.shape[1] - 1) - np.linalg.pinv(held[:, 1:]) @ held[:, 1:]


def _orthonormal_combinations(columns: Array, combinations: Array) -> Array:
    """Return combinations with the same span as these, whose columns are orthonormal in mean square."""
    made = columns @ combinations
    kept = independent_columns(made)
    return combinations[:, kept] @ whiten(made[:, kept], [""] * len(kept))


def _partly_pooled(layout: Layout, is_intercept: Array) -> Array:
    by_study = np.array([coefficient.study is not None for coefficient in layout.coefficients])
    pooled = np.flatnonzero(by_study & ~is_intercept)
    if not len(pooled):
        raise DataError(
            "partial_pooling needs study= with two or more studies, and some term whose pooling is 'distinct'."
        )
    return pooled


def _sharing_groups(layout: Layout, pooled: Array) -> list[list[int]]:
    """Group the `pooled` coefficients that differ only in their study. Every other one stands alone."""
    groups: dict[object, list[int]] = {}
    for j, coefficient in enumerate(layout.coefficients):
        groups.setdefault((coefficient.column, coefficient.event_type) if j in pooled else j, []).append(j)
    return list(groups.values())


@dataclass(frozen=True)
class _Scaler:
    """Gives a linear term a mean square of 1 in its cells, and a smooth's curved part that of `smooth_size`."""

    layout: Layout
    columns: Array
    smooth_size: float

    @cached_property
    def _names(self) -> list[str]:
        return self.layout.names()

    def block_of(self, coefficient: int) -> Hashable:
        """Return a key that is shared by the coefficients that are scaled together."""
        if not self.layout.is_penalised[coefficient]:
            return coefficient
        return self._names[coefficient], self.layout.coefficients[coefficient].versus

    def combinations(self, combinations: Array, owners: Array, share_of_rows: Array, against: Array) -> Array:
        """Scale the combinations for the coefficients `owners`, after projecting out the orthonormal `against`."""
        overlap = (self.columns @ against).T @ (self.columns @ combinations) / len(self.columns)
        combinations = combinations - against @ overlap
        mean_square = ((self.columns @ combinations) ** 2).mean(axis=0) / share_of_rows
        is_penalised = self.layout.is_penalised[owners]
        blocks = [self.block_of(j) for j in owners.tolist()]
        block_total = np.array([mean_square[[other == block for other in blocks]].sum() for block in blocks])
        return combinations * np.where(is_penalised, self.smooth_size, 1.0) / np.sqrt(block_total)


def _with_constant_absorbed(combinations: Array, columns: Array, candidates: Array) -> Array:
    """Move the added constant's weight onto the `candidates` among the user's columns, if those span a constant."""
    if len(candidates) in independent_columns(columns[:, [*candidates, -1]]):
        return combinations
    as_constant = np.linalg.lstsq(columns[:, candidates], columns[:, -1], rcond=None)[0].round(10)
    absorbed = combinations.copy()
    absorbed[candidates] += np.outer(as_constant, combinations[-1])
    absorbed[-1] = 0.0
    return absorbed
