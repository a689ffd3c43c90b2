"""Small-sample corrections of the sandwich, and degrees of freedom, for coefficients that rest on few clusters."""

from dataclasses import dataclass

import numpy as np

from bayesclust._problems import DataWarning, FitWarning, listing
from bayesclust.data.limits import FEW_CLUSTERS
from bayesclust.mixture.data.encoding import MixtureEncoding
from bayesclust.mixture.predict.coefficients import keys_of
from bayesclust.results.checks import Check
from bayesclust.results.intervals import DegreesOfFreedom, TermDf
from frequentist.arrays import Array
from frequentist.few_clusters import degrees_of_freedom, effective_by_term, effective_number
from frequentist.mixture.leverage import Leverage

# Below this effective number of clusters, one cluster determines a coefficient, so the between-cluster variance cannot
# be estimated.
ONE_CLUSTER = 1.5
# CR2 is applied below this effective number of clusters. Above it, CR2 changes a standard error by about 3% or less,
# and Student's t alone is enough.
FEW_TO_CORRECT = 15
# A bootstrap warns below this effective number of clusters. In simulations, an uncorrected interval covered about 80%
# for a term that set 3 clusters apart, and 92% for 10.
FEW_TO_RESAMPLE = 8


@dataclass(frozen=True)
class ClusterCounts:
    """The effective numbers of independent units: (sum of shares)^2 / sum of squared shares.

    Attributes
    ----------
    encoding, leverage
    overall
        The number with the units' sizes as shares. It applies to H.
    by_coefficient : (coefficients,)
        The number with the units' shares of each reported coefficient's variance. It is infinite for a coefficient
        about which the covariates carry no information.
    """

    encoding: MixtureEncoding
    leverage: Leverage
    overall: float
    by_coefficient: Array

    @classmethod
    def of(cls, encoding: MixtureEncoding) -> "ClusterCounts":
        """Compute the effective numbers of clusters."""
        sample = encoding.sample
        leverage = Leverage(sample, encoding.unit_of_row)
        of_one_cause = encoding.transform[: sample.n_coefficients, : sample.n_coefficients]
        by_cause = [leverage] * sample.n_causes
        if sample.moves is not None:
            at_risk = map(np.flatnonzero, sample.at_risk_of(sample.outcome))
            by_cause = [Leverage(sample.take(rows), encoding.unit_of_row[rows]) for rows in at_risk]
        effective = np.concatenate([effective_by_term(own.variance_shares(of_one_cause)) for own in by_cause])
        overall = effective_number(np.bincount(encoding.unit_of_follow_up, encoding.follow_up.weight))
        return cls(encoding, leverage, overall, np.where(effective > 0, effective, np.inf))

    @property
    def are_few(self) -> Array:
        """Mark the coefficients whose plain sandwich is too small. The others keep it, and so agree with R's."""
        return (self.by_coefficient < FEW_TO_CORRECT) | (self.overall < FEW_CLUSTERS)

    def corrected(self, influence: Array) -> Array:
        """Return the clusters' `influence` (clusters, coefficients), with CR2's correction of those coefficients."""
        if not self.are_few.any():
            return influence
        by_cause = influence.reshape(len(influence), self.encoding.sample.n_causes, -1)
        added = self.leverage.correction(by_cause).reshape(influence.shape)
        transform = self.encoding.transform
        return influence + np.linalg.solve(transform, self.are_few[:, None] * (transform @ added.T)).T

    def at_least_model_variance(self, sandwich: Array, model: Array) -> Array:
        """Return the sandwich, with at least the model's variance for each coefficient that rests on one cluster."""
        for contrast in self.encoding.transform[self.by_coefficient < ONE_CLUSTER]:
            loadings = model @ contrast
            variance = contrast @ loadings
            shortfall = max(variance - contrast @ sandwich @ contrast, 0.0)
            sandwich = sandwich + np.outer(loadings, loadings) * shortfall / variance**2
        return sandwich

    @property
    def _overall_df(self) -> float:
        return degrees_of_freedom(self.overall) if self.overall < FEW_CLUSTERS else np.inf

    @property
    def df_by_coefficient(self) -> Array:
        """Each coefficient's degrees of freedom."""
        own = [degrees_of_freedom(count) if count < FEW_CLUSTERS else np.inf for count in self.by_coefficient]
        return np.minimum(own, self._overall_df)

    def degrees_of_freedom(self) -> DegreesOfFreedom | None:
        """Return the degrees of freedom of all that the fit reports, or None if all are infinite."""
        encoding = self.encoding
        df = self.df_by_coefficient
        terms = [
            TermDf(keys_of(encoding.coefficients[number]), df[number], encoding.transform[number].tolist())
            for number in np.flatnonzero(df < self._overall_df).tolist()
        ]
        return DegreesOfFreedom([self._overall_df], terms=terms) if terms or self._overall_df < np.inf else None

    def _labels_under(self, limit: float) -> list[str]:
        """Name the linear terms' coefficients that rest on fewer clusters than this."""
        encoding = self.encoding
        is_named = (self.by_coefficient < limit) & ~encoding.is_in_a_curve
        return [label for label, chosen in zip(encoding.coefficient_labels, is_named) if chosen]

    @property
    def corrected_labels(self) -> list[str]:
        """The names of the coefficients that `are_few`."""
        return [label for label, few in zip(self.encoding.coefficient_labels, self.are_few) if few]

    def check(self) -> Check:
        """Check that no coefficient rests on one cluster, with whose own effect it would be confounded."""
        alone = self._labels_under(ONE_CLUSTER)
        warning = None
        if alone:
            unit = "cluster" if self.encoding.cluster is not None else "person"
            warning = DataWarning(
                f"The coefficient of {listing(alone)} rests on one {unit}, so the data cannot tell it from that"
                f" {unit}'s own effect. Its error is at least the model's, and may still be too small. Merge the"
                " level, or transform the covariate."
            )
        least = float(self.by_coefficient.min(initial=self.overall))
        return Check("few clusters", "smallest effective number of clusters", least, ONE_CLUSTER, warning)

    def bootstrap_warnings(self) -> list[FitWarning]:
        """Warn of clusters that are too few to resample."""
        remedy = "Use the intervals of fit(), which allow for that."
        if self.overall < FEW_CLUSTERS:
            return [
                DataWarning(
                    f"With fewer than {FEW_CLUSTERS} clusters a bootstrap's intervals are too narrow, and these count"
                    f" as {self.overall:.1f}. {remedy}"
                )
            ]
        few = self._labels_under(FEW_TO_RESAMPLE)
        if not few:
            return []
        return [
            DataWarning(
                f"The coefficient of {listing(few)} rests on fewer than {FEW_TO_RESAMPLE} clusters, as with a rare"
                f" level or extreme values, so a bootstrap's interval for it is too narrow. {remedy}"
            )
        ]
