"""The clustered follow-up that an odds estimator takes, and the responses derived from it at each time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesclust._options import positive
from bayesclust.data.limits import check_limit
from frequentist.arrays import Array, resample_clusters
from frequentist.outcome import Outcome
from frequentist.survival import censoring, pseudo
from frequentist.survival.censoring_hazard import CensoringHazard
from frequentist.survival.censoring_model import modelled_chance_seen
from frequentist.survival.kernel import Kernel
from frequentist.survival.pairs import SeenPairs


def combined_codes(first: Array, *others: Array) -> Array:
    """Number the combinations of codes that occur, in sorted order."""
    combined = first
    for codes in others:
        combined = np.unique(combined * (codes.max() + 1) + codes, return_inverse=True)[1]
    return combined


def kernel_bandwidth(covariate: Array, group: Array, bandwidth: float | None) -> float:
    """Return the bandwidth given, or Silverman's ``1.06 sd n^(-1/5)`` for a group of average size n."""
    check_limit("rows in a kernel-weighted group", np.bincount(group).max(), "Cut the covariate into strata instead.")
    if bandwidth is not None:
        return positive("bandwidth", bandwidth)
    group_size = len(covariate) / len(np.unique(group))
    return float(1.06 * covariate.std() * group_size**-0.2) or 1.0


@dataclass(frozen=True)
class CensoringModel:
    """The standardised `covariates` (rows, columns) of a Cox model for the censorings that come before `until`."""

    covariates: Array
    until: float

    @classmethod
    def of(cls, columns: Array, until: float) -> "CensoringModel":
        """Standardise a design's `columns`."""
        spread = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), np.inf)
        return cls((columns - columns.mean(axis=0)) / spread, float(until))

    def take(self, rows: Array) -> "CensoringModel":
        """Return the model of these rows."""
        return replace(self, covariates=self.covariates[rows])


@dataclass(frozen=True)
class Response:
    """The responses at one time.

    Attributes
    ----------
    values : (rows,)
        Whether the event had happened, or a clipped pseudo-value where the row is `replaced`.
    replaced : (rows,)
        Marks the rows censored before the time.
    pseudo : (rows,)
        Every row's pseudo-value, unclipped. Under a model for censoring there are none, and it repeats `values`.
    weight : (rows,)
        The sampling weights.
    pairs
        The within-cluster pairs whose states are both known, with their weights; None unless they were asked for.
    seen_weight : (rows,) or None
        Under a model for censoring, each row's inverse-probability-of-censoring weight; 0 if its state is unknown.
    censoring_converged
        Whether any such model has a finite maximum.
    censoring_hazard
        That model, if the errors are to allow for its having been estimated.
    inner_pairs
        As `pairs`, within the groups of each inner level.
    """

    values: Array
    replaced: Array
    pseudo: Array
    weight: Array
    pairs: SeenPairs | None = None
    seen_weight: Array | None = None
    censoring_converged: bool = True
    censoring_hazard: CensoringHazard | None = None
    inner_pairs: tuple[SeenPairs, ...] = ()

    @classmethod
    def joined(cls, parts: Sequence["Response"]) -> "Response":
        """Return several studies' rows as one set, without their pairs."""
        seen_weights = [part.seen_weight for part in parts if part.seen_weight is not None]
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.replaced for part in parts]),
            np.concatenate([part.pseudo for part in parts]),
            np.concatenate([part.weight for part in parts]),
            seen_weight=np.concatenate(seen_weights) if seen_weights else None,
            censoring_converged=all(part.censoring_converged for part in parts),
        )

    @property
    def clipped(self) -> Array:
        """Mark the replaced rows whose pseudo-value lay outside [0, 1]."""
        return self.replaced & ((self.pseudo < 0) | (self.pseudo > 1))

    def share(self, marked: Array) -> float:
        """Return the share of the rows that are `marked`, by their sampling weights."""
        return float(np.average(marked, weights=self.weight))


@dataclass(frozen=True)
class ClusteredFollowUp:
    """The data's rows, or a resample of them. Every array is (rows,).

    Attributes
    ----------
    rows
        Each row's index in the design.
    outcome, cluster, study
        Clusters are numbered from 0, in the order of their studies.
    pseudo_group, censoring_group
        The groups that each have a Kaplan-Meier curve: of the event, and of censoring.
    kernel
        If given, those curves are kernel-weighted in a covariate.
    censoring_model
        If given, a Cox model for censoring replaces both curves.
    inner
        Each row's group at each level within the clusters, from the outermost.
    """

    rows: Array
    outcome: Outcome
    cluster: Array
    study: Array
    pseudo_group: Array
    censoring_group: Array
    kernel: Kernel | None
    censoring_model: CensoringModel | None = None
    inner: tuple[Array, ...] = ()

    @property
    def cluster_weights(self) -> Array | None:
        """Each cluster's sampling weight, (clusters,); None if there are none."""
        return censoring.cluster_weights(self.outcome, self.cluster)

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return int(self.cluster.max()) + 1

    def take(self, rows: Array, cluster: Array) -> "ClusteredFollowUp":
        """Return these rows, as members of the clusters given."""
        return ClusteredFollowUp(
            rows=self.rows[rows],
            outcome=self.outcome.take(rows),
            cluster=cluster,
            study=self.study[rows],
            pseudo_group=self.pseudo_group[rows],
            censoring_group=self.censoring_group[rows],
            kernel=None if self.kernel is None else self.kernel.take(rows),
            censoring_model=None if self.censoring_model is None else self.censoring_model.take(rows),
            inner=tuple(combined_codes(cluster, group[rows]) for group in self.inner),
        )

    def resample(self, rng: np.random.Generator) -> "ClusteredFollowUp":
        """Draw whole clusters with replacement, within each study."""
        return self.take(*resample_clusters(self.cluster, self.study, rng))

    def responses(self, times: Array) -> Iterator[Response]:
        """Yield each time's responses."""
        pseudo_values = pseudo.pseudo_values(self.outcome, times, self.pseudo_group, self.kernel)
        for t, at_time in zip(times, pseudo_values.T):
            values, replaced = pseudo.replace_censored(self.outcome, t, at_time)
            yield Response(values, replaced, at_time, self.outcome.weights)

    def known_states(self, t: float) -> Response:
        """Return the responses at `t` with no pseudo-values. A row that would be replaced has 0."""
        state = self.outcome.event_by(t).astype(float)
        return Response(state, ~self.outcome.known_at(t), state, self.outcome.weights)

    def responses_with_pairs(self, times: Array, shared: bool) -> Iterator[Response]:
        """Yield each time's responses and weighted pairs; `shared` says that a cluster has one censoring time."""
        if self.censoring_model is not None:
            yield from self._modelled_responses(self.censoring_model, times, shared)
            return
        sharing = self.cluster if shared else None
        chances = censoring.chance_seen(self.outcome, times, self.censoring_group, sharing, self.kernel)
        for t, chance, response in zip(times, chances.T, self.responses(times)):
            pairs = censoring.seen_pairs(self.outcome, self.cluster, t, chance, shared)
            yield replace(response, pairs=pairs)

    def _modelled_responses(self, model: CensoringModel, times: Array, shared: bool) -> Iterator[Response]:
        """Yield each time's known states, weighted by a Cox model that is fitted to these rows' censoring."""
        outcome = self.outcome
        sharing = self.cluster if shared else None
        fitted = modelled_chance_seen(outcome, times, self.censoring_group, model.covariates, model.until, sharing)
        for t, chance in zip(times, fitted.chance.T):
            rows = self.known_states(t)
            yield replace(
                rows,
                pairs=censoring.seen_pairs(outcome, self.cluster, t, chance, shared),
                seen_weight=np.divide(1, chance, out=np.zeros(len(chance)), where=~rows.replaced),
                censoring_converged=fitted.converged,
            )
