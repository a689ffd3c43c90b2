"""RobustOdds."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bayesclust._options import one_of, suggests_keywords
from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust.bayes.settings import Priors
from bayesclust.data.frames import encode_labels
from bayesclust.data.limits import FEW_CLUSTERS, check_limit
from bayesclust.data.whitening import whiten
from bayesclust.odds.data import FollowUp, OddsData, Response
from bayesclust.odds.layout import robust_layouts
from bayesclust.odds.model import OddsModel
from bayesclust.odds.results import OddsFit, OddsPosterior
from frequentist.arrays import Array, within_clusters
from frequentist.robust_odds.estimators import conditional_score, weighted_pairs
from frequentist.time_fit import FitDetails, TimeFit


class RobustOdds(OddsModel):
    """Time-varying odds with a cluster effect of any distribution, which may depend on the covariates.

    The model is ``logit P(T <= t) = alpha(x, t) + z'beta(t) + R(t)``. Conditioning on each cluster's total removes
    R, so only contrasts within clusters are estimated.

    Parameters
    ----------
    formula
        ``"Surv(time, event) ~ terms"``. ``s(x)`` is an unpenalised B-spline.
    data
        A pandas or Polars frame with a row for each member of each cluster. It is not changed.
    cluster
        The column of cluster ids.
    times
        The times to fit at. By default eight event times, from their 20th to their 90th percentile.
    censoring_strata
        One or more columns within whose levels censoring is independent of the covariates.
    event_type
        The column that tells a cluster's rows apart by kind of event. Terms that are constant within clusters are
        then estimated as differences from the reference type.
    reference_event
        The reference type; by default the first in order.
    by_event
        The terms that get an effect for each event type; by default all.
    censoring_covariate, bandwidth
        A continuous column that censoring depends on, and the sd of the normal kernel that weights by it.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12, 24])
    >>> model.fit().summary()["estimate"].round(2).tolist()
    [-0.85, -1.11]
    """

    _consistent_method = "weighted-pairs"
    _cluster_means = True

    @suggests_keywords
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        cluster: str,
        times: Any = None,
        censoring_strata: str | Sequence[str] | None = None,
        event_type: str | None = None,
        reference_event: Any = None,
        by_event: str | Sequence[str] | None = None,
        censoring_covariate: str | None = None,
        bandwidth: float | None = None,
    ) -> None:
        options = {
            "formula": formula,
            "cluster": cluster,
            "times": times,
            "censoring_strata": censoring_strata,
            "event_type": event_type,
            "reference_event": reference_event,
            "by_event": by_event,
            "censoring_covariate": censoring_covariate,
            "bandwidth": bandwidth,
        }
        self._read(data, options)

    def _encode(self) -> list[FitWarning]:
        data = self._data = OddsData(self._formula, self._tables["data"], self._options, self._choices, mixed=False)
        if data.sizes.max() < 2:
            raise DataError(
                f"Every value of {self._options['cluster']!r} has one row, so there is nothing to compare within"
                " clusters."
            )
        self._layout, self._nuisance = robust_layouts(data, self._options["by_event"])
        self._describe()
        columns = self._layout.expand()
        centred = within_clusters(columns, data.follow_up.cluster)
        remedy = "Remove a term, leave it out of by_event, or use MixedOdds."
        size = np.sqrt((columns**2).mean(axis=0))
        self._transform = self._choices.array(
            "transform",
            lambda: whiten(centred, self._layout.names(), where=" within clusters", remedy=remedy, size=size),
        )
        self._whitened = centred @ self._transform
        dropped = [data.design.terms[j] for j in np.setdiff1d(self._nuisance.column, self._layout.column)]
        message = (
            f"{listing(dropped)} is constant within every cluster, so only its interactions are estimated. MixedOdds"
            " gives its own effect."
        )
        return [DataWarning(message)] * bool(dropped)

    @suggests_keywords
    def fit(self, *, method: str = "conditional-score", se: str | None = None, censoring: str | None = None) -> OddsFit:
        """Fit at each time.

        Parameters
        ----------
        method : {"conditional-score", "weighted-pairs"}
            The paper's estimator, or one that stays consistent under heavy censoring.
        se : {None, "sandwich", "model"}
            By default the cluster sandwich; with under 30 informative clusters, the larger of the two. "model" is
            valid only for the conditional score with no censoring.
        censoring : {None, "shared", "independent"}
            For weighted pairs: whether a cluster has one censoring time. By default inferred from the data.

        Returns
        -------
        OddsFit
            A time that cannot be fitted has missing estimates, and its reason in ``by_time``.
        """
        one_of("method", method, ["conditional-score", "weighted-pairs"])
        one_of("se", se, [None, "sandwich", "model"] if method == "conditional-score" else [None, "sandwich"])
        if method == "conditional-score":
            rows = self._data.follow_up
            unknown = ~rows.outcome.known_at(min(self._data.times[-1], rows.time.max()))
            check_limit(
                "censored members in a cluster",
                np.bincount(rows.cluster, unknown).max(),
                "Use method='weighted-pairs'.",
            )
        return self._estimate({"method": method, "se": se, **self._censoring(method, censoring)})

    def _fit_times(
        self, follow_up: FollowUp, options: dict[str, Any], start: Array | None
    ) -> Iterator[tuple[TimeFit, Response]]:
        design, cluster, n = self._whitened[follow_up.rows], follow_up.cluster, follow_up.n_clusters
        previous = None
        for k, response in enumerate(self._responses(follow_up, options)):
            guess = previous if start is None else start[k]
            if self._data.times[k] > self._data.horizon:
                fit = TimeFit.failed(design.shape[1], n, f"past the end of follow-up in {self._data.first_to_end}")
            elif response.pairs is None:
                fit = conditional_score(design, response.values, response.replaced, cluster, n, guess)
            else:
                fit = weighted_pairs(design, response.values, response.pairs, cluster, n, guess)
            previous = fit.parameters
            yield fit, response

    def _cancelled_covariates(self) -> list[str]:
        codes = {name: encode_labels(self._tables["data"].columns[name])[0] for name in self._data.design.covariates}
        return [
            name
            for name, code in codes.items()
            if not within_clusters(code[:, None], self._data.follow_up.cluster).any()
        ]

    def _covariance_at(self, fit: TimeFit, se: str | None) -> Array:
        sandwich = fit.influence.T @ fit.influence
        if se == "model":
            return fit.model_covariance
        if se == "sandwich" or not _has_few_clusters(fit.details):
            return sandwich
        to_user = self._transform
        ratio = np.diag(to_user @ sandwich @ to_user.T) / np.diag(to_user @ fit.model_covariance @ to_user.T)
        widen = np.linalg.solve(to_user, np.sqrt(np.maximum(ratio, 1.0))[:, None] * to_user)
        return widen @ fit.model_covariance @ widen.T

    def _doubts(
        self, by_time: list[dict[str, Any]], details: list[FitDetails], options: dict[str, Any]
    ) -> list[FitWarning]:
        thin = [row["time"] for row, at_time in zip(by_time, details) if _has_few_clusters(at_time)]
        if not thin or options["se"] == "model":
            return []
        action = (
            "Analytic errors are the larger of the sandwich and the model-based one"
            if options["se"] is None
            else "Use se=None"
        )
        return [
            DataWarning(
                f"Fewer than {FEW_CLUSTERS} clusters are informative at times {listing(thin)}, too few for the sandwich"
                f" or a bootstrap. {action}."
            )
        ]

    @suggests_keywords
    def sample(
        self,
        *,
        random_effects: str | None = "normal",
        cluster_means: bool = True,
        priors: Priors | None = None,
        draws: int | None = None,
        tune: int = 500,
        chains: int = 4,
        cores: int | None = None,
        target_accept: float | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> OddsPosterior:
        """Sample the exact censored likelihood. The other options are those of `Model.sample`.

        Parameters
        ----------
        cluster_means
            Whether the cluster effect may depend on the clusters' mean covariates, as the paper allows.

        Returns
        -------
        OddsPosterior
        """
        options = self._bayes_options(random_effects, priors, cluster_means=cluster_means)
        return self._sample(options, draws, tune, chains, cores, target_accept, seed, progress)

    @suggests_keywords
    def to_pymc(
        self, *, random_effects: str | None = "normal", cluster_means: bool = True, priors: Priors | None = None
    ) -> Any:
        """Build the ``pymc.Model`` that `sample` would, on the internal standardised scale."""
        return self._counterpart(self._bayes_options(random_effects, priors, cluster_means=cluster_means)).model()


def _has_few_clusters(details: FitDetails) -> bool:
    """Tell whether a time was fitted, from too few informative clusters for the sandwich."""
    return details.informative_clusters is not None and details.informative_clusters < FEW_CLUSTERS
