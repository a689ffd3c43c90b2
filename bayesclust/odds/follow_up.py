"""The rows that an odds estimator is given, and the responses that it makes of them at each time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayesclust._options import positive
from bayesclust.data.limits import check_limit
from frequentist.arrays import Array, resample_clusters
from frequentist.outcome import Outcome
from frequentist.survival import censoring, pseudo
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
class Response:
    """The responses at one time.

    Attributes
    ----------
    values : (rows,)
        Whether the event had happened, or a clipped pseudo-value where the row is `replaced`.
    replaced : (rows,)
        Marks the rows censored before the time.
    pseudo : (rows,)
        Every row's pseudo-value, unclipped.
    pairs
        The pairs seen, with their weights; None unless they were asked for.
    """

    values: Array
    replaced: Array
    pseudo: Array
    pairs: SeenPairs | None = None

    @classmethod
    def joined(cls, parts: Sequence["Response"]) -> "Response":
        """Return several studies' rows as one set, without their pairs."""
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.replaced for part in parts]),
            np.concatenate([part.pseudo for part in parts]),
        )

    @property
    def clipped(self) -> Array:
        """Mark the replaced rows whose pseudo-value lay outside [0, 1]."""
        return self.replaced & ((self.pseudo < 0) | (self.pseudo > 1))


@dataclass(frozen=True)
class FollowUp:
    """The data's rows, or a resample of them. Every array is (rows,).

    Attributes
    ----------
    rows
        Each one's place in the design.
    outcome, cluster, study
        Clusters are numbered from 0, in the order of their studies.
    pseudo_group, censoring_group
        The groups that each have a Kaplan-Meier curve: of the event, and of censoring.
    kernel
        Makes those curves local in a covariate.
    """

    rows: Array
    outcome: Outcome
    cluster: Array
    study: Array
    pseudo_group: Array
    censoring_group: Array
    kernel: Kernel | None

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return int(self.cluster.max()) + 1

    def take(self, rows: Array, cluster: Array) -> "FollowUp":
        """Return these rows, as members of the clusters given."""
        return FollowUp(
            rows=self.rows[rows],
            outcome=self.outcome.take(rows),
            cluster=cluster,
            study=self.study[rows],
            pseudo_group=self.pseudo_group[rows],
            censoring_group=self.censoring_group[rows],
            kernel=None if self.kernel is None else self.kernel.take(rows),
        )

    def resample(self, rng: np.random.Generator) -> "FollowUp":
        """Draw whole clusters with replacement, within each study."""
        return self.take(*resample_clusters(self.cluster, self.study, rng))

    def responses(self, times: Array) -> Iterator[Response]:
        """Yield each time's responses."""
        pseudo_values = pseudo.pseudo_values(self.outcome, times, self.pseudo_group, self.kernel)
        for t, at_time in zip(times, pseudo_values.T):
            values, replaced = pseudo.replace_censored(self.outcome, t, at_time)
            yield Response(values, replaced, at_time)

    def responses_with_pairs(self, times: Array, shared: bool) -> Iterator[Response]:
        """Yield each time's responses and weighted pairs; `shared` says that a cluster has one censoring time."""
        sharing = self.cluster if shared else None
        chances = censoring.chance_seen(self.outcome, times, self.censoring_group, sharing, self.kernel)
        for t, chance, response in zip(times, chances.T, self.responses(times)):
            pairs = censoring.seen_pairs(self.outcome, self.cluster, t, chance, shared)
            yield Response(response.values, response.replaced, response.pseudo, pairs)
