"""RobustOdds."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar

import numpy as np

from bayesclust._options import one_of, public_call
from bayesclust._problems import DataError
from bayesclust._types import Frame, Label, Numbers
from bayesclust.data.choices import Choices
from bayesclust.data.limits import check_limit
from bayesclust.data.outcome_options import Status
from bayesclust.odds.data.encoding import OddsEncoding, encode_robust
from bayesclust.odds.data.specification import Arguments, read_specification
from bayesclust.odds.fit.data_checks import robust_checks
from bayesclust.odds.fit.options import FitOptions, chosen_censoring, named_method, require_fittable
from bayesclust.odds.fit.result import OddsFit
from bayesclust.odds.fit.robust_estimation import EXACT, PAIRS, RobustEstimator
from bayesclust.odds.model import OddsModel

# Limits on the sum of squared cluster sizes, in total or per row, within which the default uses the exact score.
MOST_EXACT_WORK = 1e7
MOST_EXACT_WORK_FOR_A_ROW = 200


class RobustOdds(OddsModel):
    """Time-varying odds with a cluster effect of any distribution, which may depend on the covariates.

    The model is ``logit P(T <= t) = alpha(x, t) + z'beta(t) + R(t)``. Conditioning on each cluster's total removes
    R, so only contrasts within clusters are estimated.

    Parameters
    ----------
    formula
        ``"Surv(time, event) ~ terms"``. ``s(x)`` is a penalised cubic regression spline, whose smoothness is
        estimated at each time. With ``penalty=0``, and in the paper's method, it is an unpenalised B-spline.
        ``offset(x)`` has a coefficient of 1, and ``tv(x)`` is x. `sample` also takes ``Interval(left, right)``, for an
        event between two times.
    data
        A pandas or Polars frame with a row for each member of each cluster. It is not changed.
    cluster
        The column of cluster ids.
    times
        The times to fit at. By default eight event times, from their 20th to their 90th percentile.
    censoring_strata
        One or more columns whose levels each have their own hazard of censoring. The default method of `fit` allows
        for the formula's own terms without this.
    event_type
        The column that tells a cluster's rows apart by kind of event. Terms that are constant within clusters are
        then estimated as differences from the reference type.
    reference_event
        The reference type; by default the first in order.
    by_event
        The terms that get an effect for each event type; by default all.
    censoring_covariate, bandwidth
        A continuous column that censoring depends on, and the sd of the normal kernel that weights by it.
    causes, censored
        For competing risks, the name of each status that is an event, as in ``{1: "onset", 2: "death"}``; and the
        status or statuses of censoring, by default 0.
    cause
        The name of the cause whose cumulative incidence is modelled; by default the first.
    entry
        The column of times at which follow-up starts, for `sample`. A cluster is taken to be seen only if all its
        members reach their entries.
    weights
        The column of sampling weights, for `fit`. A cluster's rows must all have the same.
    censoring_model
        The terms of a Cox model for censoring, such as ``"~ age + trt"``; by default the formula's own. The paper's
        method has no such model.
    subject
        The column of subject ids. A person has one row for each event type. `sample` asks for this if
        rows with late entry look like pieces of one person's history.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12, 24])
    >>> model.fit().summary()["estimate"].round(2).tolist()
    [-0.84, -1.13]
    """

    _switches: ClassVar[Mapping[str, bool]] = {"cluster_means": True, "varying_effect": True, "coarse_times": True}

    @public_call
    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        cluster: str,
        times: Numbers | None = None,
        censoring_strata: str | Sequence[str] | None = None,
        event_type: str | None = None,
        reference_event: Label | None = None,
        by_event: str | Sequence[str] | None = None,
        censoring_covariate: str | None = None,
        bandwidth: float | None = None,
        causes: Mapping[Status, Label] | None = None,
        censored: Label | Iterable[Label] | None = None,
        cause: Label | None = None,
        entry: str | None = None,
        weights: str | None = None,
        censoring_model: str | None = None,
        subject: str | None = None,
    ) -> None:
        arguments = Arguments(
            formula=formula,
            cluster=cluster,
            times=times,
            censoring_strata=censoring_strata,
            event_type=event_type,
            reference_event=reference_event,
            by_event=by_event,
            censoring_covariate=censoring_covariate,
            bandwidth=bandwidth,
            cause=cause,
            censoring_model=censoring_model,
            subject=subject,
        )
        self._specification = read_specification(
            type(self).__name__, data, arguments, causes=causes, censored=censored, entry=entry, weights=weights
        )
        self._set_up()

    def _encode(self, choices: Choices) -> OddsEncoding:
        return encode_robust(self._specification, choices)

    @public_call
    def fit(
        self,
        *,
        method: str | None = None,
        se: str | None = None,
        censoring: str | None = None,
        firth: bool | None = None,
    ) -> OddsFit:
        """Fit at each time.

        Parameters
        ----------
        method : {None, "weighted-pairs", "paper", "conditional-score"}
            By default weighted pairs, which are consistent under censoring; but at a time before which no row is
            censored, the exact conditional score. "paper", or "conditional-score", is the paper's estimator, which
            replaces censored rows by pseudo-values and so shrinks effects. Its smooths have no penalty.
        se : {None, "sandwich", "model"}
            By default the cluster sandwich. If few clusters inform some term, each error is at least the model's,
            and has its own degrees of freedom. "model" gives the paper's errors, and selects its estimator.
        censoring : {None, "shared", "independent"}
            By default the weights allow censoring to depend on the terms, and estimate how far a cluster shares it.
            The others state that it depends on no term, and that a cluster has one censoring time or independent ones.
        firth
            Whether to add Firth's penalty, which reduces small-sample bias and keeps separated terms finite.
            By default weighted pairs always have it, the exact score where it has few pairs, and the paper's estimator
            never. With few pairs, or with True, intervals and p-values come from the penalised profile likelihood.

        Returns
        -------
        OddsFit
            A time that cannot be fitted has missing estimates, and its reason in ``by_time``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24, 48])
        >>> model.fit().by_time["status"].tolist()
        ['ok', 'ok']
        """
        method = named_method(method, EXACT, PAIRS, asks_for_papers=se == "model")
        model = self._with_papers_smooths() if method == EXACT else self
        encoding = model._encoding
        require_fittable(encoding, se)
        one_of("se", se, [None, "sandwich", "model"] if method == EXACT else [None, "sandwich"])
        firth = None if one_of("firth", firth, [None, False, True]) is None else bool(firth)
        if firth and se == "sandwich":
            raise DataError("The sandwich alone collapses under separation, so firth=True cannot take it. Use se=None.")
        if firth and encoding.layout.is_constant.any():
            raise DataError(
                "firth=True takes its intervals from each time's own profile, which const() cannot pool. Leave it out:"
                " the default method has the penalty wherever it is needed."
            )
        if method == EXACT:
            self._check_cluster_sizes()
        is_uncensored = encoding.outcome.known_at(min(self.times[-1], encoding.data.horizon.time)).all()
        may_be_exact = method is None and self._exact_score_is_quick()
        options = FitOptions(
            method=method or (EXACT if is_uncensored and may_be_exact else PAIRS),
            se=se,
            firth=bool(firth) if method == EXACT else firth,
            exact_if_uncensored=may_be_exact,
            censoring=chosen_censoring(censoring, encoding, method, PAIRS),
        )
        return model._finish(RobustEstimator(encoding, options).estimate(), robust_checks(encoding, options))

    def _with_papers_smooths(self) -> "RobustOdds":
        """Return the model with unpenalised B-splines. A saved fit's choices record that it had those."""
        if not self._encoding.layout.has_roughness_penalty.any():
            return self
        model = copy.copy(self)
        model._encoding = encode_robust(self._specification, Choices({}), smooths="unpenalised")
        return model

    def _exact_score_is_quick(self) -> bool:
        """Tell whether the exact score is cheap enough.

        Its cost grows with the squared cluster sizes, and in large clusters weighted pairs are nearly as precise.
        """
        sizes = np.bincount(self._encoding.data.follow_up.cluster)
        return bool(sizes @ sizes <= max(MOST_EXACT_WORK, MOST_EXACT_WORK_FOR_A_ROW * sizes.sum()))

    def _check_cluster_sizes(self) -> None:
        outcome = self._encoding.outcome
        largest = np.bincount(self._encoding.data.follow_up.cluster).max()
        check_limit("members in a cluster, for the conditional score", largest, "Use the default method.")
        replaced = ~outcome.known_at(min(self.times[-1], outcome.time.max()))
        most = np.bincount(self._encoding.data.follow_up.cluster, replaced).max()
        check_limit("censored members in a cluster", most, "Use the default method.")
