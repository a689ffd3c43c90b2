"""The default weights for censoring: a model of each row's hazard, and an estimate of how far clusters share it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import orth

from bayesclust._options import name_list
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.data.follow_up import CensoringModel, ClusteredFollowUp, Response, combined_codes
from frequentist.arrays import Array
from frequentist.cluster_sizes import design_effects, member_weights
from frequentist.survival.censoring import chance_seen, cluster_weights, seen_pairs
from frequentist.survival.censoring_hazard import CensoringHazard
from frequentist.survival.censoring_model import cluster_means
from frequentist.survival.shared_censoring import Sharing

# Lower bound that keeps the log finite: a row censored long before a time may have probability 0 of reaching it.
_SMALLEST_CHANCE = 1e-300
# Relative singular value below which a combination of standardised columns counts as constant.
_NO_VARIATION = 1e-9
# A cluster with at least this many rows in each censoring group, such as a centre or a trial, gets its own baseline
# hazard of censoring.
ROWS_FOR_OWN_BASELINE = 50


@dataclass(frozen=True)
class EstimatedWeights:
    """Inverse-probability-of-censoring weights that estimate how far a cluster's members share their censoring."""

    encoding: OddsEncoding

    @property
    def uses_curves(self) -> bool:
        """Whether the model asks for Kaplan-Meier curves, which then take the place of a model of the hazard."""
        arguments = self.encoding.arguments
        return arguments.censoring_covariate is not None or arguments.pseudo_values is not None

    @property
    def models_the_terms(self) -> bool:
        """Whether the hazard depends on the formula's own terms, as it does unless the model says otherwise."""
        return not self.uses_curves and self.encoding.arguments.censoring_model is None

    @property
    def are_stabilised(self) -> bool:
        """Whether each weight is multiplied by the chance of being followed to the end.

        That is valid only if the chance depends on nothing but the columns on which the odds are conditional.
        """
        data = self.encoding.data
        conditioned_on = {*data.design.covariates, *data.cells.columns}
        return self.models_the_terms and conditioned_on.issuperset(name_list(self.encoding.arguments.censoring_strata))

    @cached_property
    def _covariates(self) -> Array:
        """The hazard's columns, standardised. A censoring time that a cluster shares can depend only on its means."""
        encoding = self.encoding
        data = encoding.data
        groups = (data.follow_up.cluster, *data.follow_up.inner)
        if data.follow_up.censoring_model is not None:
            given = data.follow_up.censoring_model.covariates
            return np.hstack([given, *(cluster_means(given, group) for group in groups)])
        unpenalised = [layout.own_columns()[:, ~layout.is_penalised] for layout in (encoding.layout, encoding.nuisance)]
        linear = _orthonormal(np.column_stack([*unpenalised, encoding.random_rows(), data.offset]))
        penalised = _orthonormal(data.design.values[:, data.design.is_penalised])
        return np.hstack([linear, *(cluster_means(linear, group) for group in groups), penalised])

    def _member_weights(self, cluster: Array) -> Array:
        """Return the weight of each cluster's rows, (clusters,), so that no large cluster dominates the model."""
        if not self.encoding.has_random_effects:
            return np.ones(cluster.max() + 1)
        return member_weights(np.bincount(cluster))

    def _shows_own_censoring(self, follow_up: ClusteredFollowUp) -> Array:
        """Mark the rows of the clusters that are large enough for baselines of their own.

        Given that baseline their members are censored independently, and the length of follow-up may be associated with
        the cluster's risk. A cluster whose follow-up ends before the time gets weight 0, which is valid only with
        stabilised weights.
        """
        if not (self.are_stabilised and self.encoding.has_random_effects):
            return np.zeros(len(follow_up.rows), bool)
        part = combined_codes(follow_up.cluster, follow_up.censoring_group)
        is_small_part = np.bincount(part)[part] < ROWS_FOR_OWN_BASELINE
        return np.bincount(follow_up.cluster, is_small_part)[follow_up.cluster] == 0

    def _with_pairs(
        self, follow_up: ClusteredFollowUp, t: float, rows: Response, hazard: Array, at_end: Array
    ) -> Response:
        """Add the pairs within each level's groups. A patient's eyes share more censoring than a centre's do."""
        groups = (follow_up.cluster, *follow_up.inner)
        by_level = []
        for number, (group, inner) in enumerate(zip(groups, (*follow_up.inner, None))):
            pair_weight = self._member_weights(group) ** 2
            if (sampling_weight := cluster_weights(follow_up.outcome, group)) is not None:
                pair_weight *= sampling_weight
            # Clusters with their own baselines form a separate stratum whose censorings are ignored, so its sharing is
            # 0.
            is_apart = self._shows_own_censoring(follow_up) & (number == 0)
            study = np.where(is_apart, -1, follow_up.study)
            sharing = Sharing.estimate(hazard, at_end, rows.replaced & ~is_apart, group, study, pair_weight, inner)
            by_level.append(seen_pairs(follow_up.outcome, group, t, np.exp(-hazard), sharing))
        return replace(rows, pairs=by_level[0], inner_pairs=tuple(by_level[1:]))

    def responses(self, follow_up: ClusteredFollowUp, times: Array) -> Iterator[Response]:
        """Yield each time's responses and weighted pairs. Each time's weights come from the censoring before it."""
        if not self.uses_curves:
            yield from (self._modelled(follow_up, t) for t in times)
            return
        chances = chance_seen(follow_up.outcome, times, follow_up.censoring_group, kernel=follow_up.kernel)
        for t, chance, rows in zip(times, chances.T, follow_up.responses(times)):
            hazard = -np.log(np.maximum(chance, _SMALLEST_CHANCE))
            yield self._with_pairs(follow_up, t, rows, hazard, np.zeros(len(hazard)))

    def _stabilising_hazard(self, follow_up: ClusteredFollowUp, at_end: Array) -> Array:
        """Return minus the log of each row's stabilising factor, from its cumulative censoring hazard `at_end`."""
        if not self.are_stabilised:
            return np.zeros(len(at_end))
        if self.encoding.is_robust:
            return at_end
        # A large cluster determines its effect nearly as well with half its rows. So it is weighted as a cluster of its
        # expected uncensored size, and not in proportion to that size, which may be associated with its risk.
        sizes = np.bincount(follow_up.cluster)
        sizes_at_end = np.bincount(follow_up.cluster, np.exp(-at_end))
        gain = np.log(design_effects(sizes) / design_effects(sizes_at_end))[follow_up.cluster]
        return at_end - np.where(self._shows_own_censoring(follow_up), gain, 0.0)

    def _modelled(self, follow_up: ClusteredFollowUp, t: float) -> Response:
        outcome = follow_up.outcome
        counted = replace(outcome, weight=outcome.weights * self._member_weights(follow_up.cluster)[follow_up.cluster])
        covariates = self._covariates[follow_up.rows]
        own_cluster = np.where(self._shows_own_censoring(follow_up), follow_up.cluster + 1, 0)
        group = combined_codes(follow_up.censoring_group, own_cluster)
        hazard = CensoringHazard(counted, t, group, follow_up.cluster, covariates)
        at_end = self._stabilising_hazard(follow_up, hazard.at_end)
        rows = follow_up.known_states(t)
        seen_weight = np.exp(np.where(rows.replaced, -np.inf, hazard.at_exit - at_end))
        rows = replace(rows, seen_weight=seen_weight, censoring_hazard=hazard)
        return self._with_pairs(follow_up, t, rows, hazard.at_exit, at_end)


def _orthonormal(columns: Array) -> Array:
    """Return columns with a mean square of 1 that span the same variation, so that no covariate's origin matters."""
    standardised = CensoringModel.of(columns, np.inf).covariates
    return orth(standardised, rcond=_NO_VARIATION) * np.sqrt(len(columns)) if standardised.any() else columns[:, :0]
