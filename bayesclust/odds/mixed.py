"""MixedOdds."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

from bayesclust._options import one_of, positive, public_call
from bayesclust._problems import DataError
from bayesclust._types import Frame, Label, Numbers
from bayesclust.data.choices import Choices
from bayesclust.data.outcome_options import Status
from bayesclust.odds.data.encoding import OddsEncoding, encode_mixed
from bayesclust.odds.data.specification import RANDOM_INTERCEPT, Arguments, read_specification
from bayesclust.odds.fit.data_checks import mixed_checks
from bayesclust.odds.fit.mixed_estimation import MixedEstimator, unidentified_level
from bayesclust.odds.fit.mixed_information import (
    covariance_fits,
    dpql_checks,
    interval_extras,
    noise_for_upper_limits,
    replacement_checks,
    unbounded_sd_warnings,
)
from bayesclust.odds.fit.options import (
    FitOptions,
    chosen_censoring,
    given_smoothing,
    given_variance,
    named_method,
    require_fittable,
    require_fittable_levels,
)
from bayesclust.odds.fit.result import OddsFit
from bayesclust.odds.model import OddsModel
from bayesclust.results.state import State
from frequentist.numerics.links import LINKS


class MixedOdds(OddsModel):
    """Time-varying odds across studies and event types, with normal random effects and penalised smooths.

    The model is ``link P(T <= t) = beta0(t) + gamma_e(t) + omega_s(t) + z'beta_es(t) + alpha_es(x, t) + w'R(t)``,
    for event type e and study s, with R independent of the covariates.

    Parameters
    ----------
    formula
        ``"Surv(time, event) ~ terms"``. ``s(x)`` is a penalised cubic regression spline, and ``offset(x)`` has a
        coefficient of 1. `sample` also takes ``Interval(left, right)``, for an event between two times.
        Random terms are written as in lme4: ``(1 + z | centre)``; ``(1 + z || centre)``, with no correlation;
        ``(1 | centre / id)``; and, for `sample` alone, ``(1 | a) + (1 | b)``. ``tv(x)`` is x.
    cluster
        The column of cluster ids, if the formula has no random term. A cluster, or any group, is an id within a study.
    data, times, censoring_strata, event_type, reference_event, by_event, censoring_covariate, bandwidth
        As in `RobustOdds`.
    study
        The column of studies.
    pooling : {"distinct", "shared", "separate"} or mapping
        The paper's models A (effects by study, one covariance), B (one set of effects) and C (a fit for each
        study). A mapping such as ``{"age": "shared"}`` pools term by term; terms left out are distinct.
        Where a term has an effect for every study and event type, so does the intercept, or the fit would depend on
        the term's origin. ``{"Intercept": "additive"}`` gives the paper's form, which has no such interaction.
    random
        The random terms of `cluster`, such as ``"~ 1 + z"``, or None for none.
    link : {"logit", "cloglog"}
        With "cloglog", effects are log hazard ratios if they are constant in time.
    pseudo_values : {None, "by-study", "pooled"}
        Where the Kaplan-Meier curves behind pseudo-values come from. DPQL takes them by study, and pools them under
        "shared", as the paper does. Two-stage uses them only if this is given.
    causes, censored, cause, entry, weights, censoring_model, subject
        As in `RobustOdds`.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.MixedOdds("Surv(time, status) ~ trt + adult", bc.datasets.retinopathy(), cluster="id", times=[24])
    >>> model.fit().summary()["term"].tolist()
    ['Intercept', 'trt', 'adult', 'sd(Intercept)']
    >>> rows = bc.simulate.clustered_onsets(n_centres=10, seed=1).data  # simulated
    >>> model = bc.MixedOdds("Surv(time, status) ~ z + (1 | centre / id)", rows, times=[50])
    >>> model.fit().summary()["group"].tolist()
    [None, None, 'centre', 'id']
    """

    _switches: ClassVar[Mapping[str, bool]] = {
        "partial_pooling": False,
        "cluster_means": False,
        "varying_effect": False,
        "coarse_times": True,
    }

    @public_call
    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        cluster: str | None = None,
        times: Numbers | None = None,
        censoring_strata: str | Sequence[str] | None = None,
        event_type: str | None = None,
        reference_event: Label | None = None,
        by_event: str | Sequence[str] | None = None,
        study: str | None = None,
        pooling: str | Mapping[str, str] = "distinct",
        random: str | None = RANDOM_INTERCEPT,
        link: str = "logit",
        pseudo_values: str | None = None,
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
        one_of("link", link, LINKS)
        sources = [None, "by-study"] if pooling == "separate" else [None, "by-study", "pooled"]
        one_of("pseudo_values", pseudo_values, sources)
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
            study=study,
            pooling=dict(pooling) if isinstance(pooling, Mapping) else pooling,
            random=random,
            link=link,
            pseudo_values=pseudo_values,
        )
        self._specification = read_specification(
            type(self).__name__, data, arguments, causes=causes, censored=censored, entry=entry, weights=weights
        )
        self._set_up()

    def _encode(self, choices: Choices) -> OddsEncoding:
        return encode_mixed(self._specification, choices)

    @public_call
    def fit(
        self,
        *,
        method: str | None = None,
        se: str | None = None,
        smoothing: str | float | Mapping[str, float] = "gacv",
        variance: Numbers | None = None,
        scale: float | None = None,
        censoring: str | None = None,
    ) -> OddsFit:
        """Fit at each time.

        Parameters
        ----------
        method : {None, "two-stage", "paper", "dpql"}
            By default two-stage, which is consistent. "paper", or "dpql", is the paper's estimator, which shrinks
            effects. `scale` and ``se="model"`` are its alone, and select it.
        se : {None, "model", "sandwich"}
            By default the cluster sandwich, corrected where few clusters inform a term. DPQL with a fixed scale
            reports the paper's model-based errors, which can be far too small once the scale is estimated, and do not
            allow for sampling weights.
        smoothing : {"gacv", "reml", "ml"}, number or mapping
            How to choose the smoothing parameters, or their values: the multipliers of the integrated squared
            second derivative. A mapping's keys are as in ``by_time``, such as ``"s(age) [death]"`` or ``"s(age)"``;
            GACV chooses the rest. ``s(x, penalty=)`` in the formula takes precedence. Errors allow for the
            bias of a parameter that is chosen, and take one that is given as right.
        variance
            Fixes the random-effect variance, or covariance matrix. With several levels it has a block for each.
        scale
            Fixes DPQL's residual scale. By default it is 1 while all responses are 0 or 1, and else estimated.
        censoring : {None, "shared", "independent"}
            For two-stage, as in `RobustOdds.fit`.

        Returns
        -------
        OddsFit
            A time that cannot be fitted has missing estimates, and its reason in ``by_time``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> eyes = bc.datasets.retinopathy()
        >>> model = bc.MixedOdds("Surv(time, status) ~ trt + s(age)", eyes, cluster="id", times=[24, 36])
        >>> model.fit(smoothing="reml").converged
        True
        """
        encoding = self._encoding
        method = named_method(method, "dpql", "two-stage", scale is not None or se == "model") or "two-stage"
        require_fittable(encoding, se)
        require_fittable_levels(encoding, method, censoring)
        one_of("se", se, [None, "sandwich", "model"] if method == "dpql" else [None, "sandwich"])
        if scale is not None and method != "dpql":
            raise DataError("scale= applies only to method='dpql'.")
        if encoding.random is not None and variance is None:
            self._check_covariance()
        if se is None:
            scale_is_fixed = scale is not None or encoding.outcome.known_at(self.times[-1]).all()
            se = "model" if method == "dpql" and scale_is_fixed and encoding.outcome.weight is None else "sandwich"
        options = FitOptions(
            method=method,
            se=se,
            censoring=chosen_censoring(censoring, encoding, method, "two-stage"),
            criterion=one_of("smoothing", smoothing, ["gacv", "reml", "ml"]) if isinstance(smoothing, str) else "gacv",
            smoothing=given_smoothing(smoothing, encoding.layout.smooth_blocks()),
            variance=None if variance is None else given_variance(variance, encoding),
            scale=None if scale is None else positive("scale", scale),
        )
        state = MixedEstimator(encoding, options).estimate()
        checks = mixed_checks(encoding, options)
        if encoding.random is not None and variance is None:
            fits = covariance_fits(encoding, state)
            state = self._with_sd_profiles(replace(state, extras=state.extras | interval_extras(encoding, fits)))
            checks += dpql_checks(encoding, state, fits)
        elif method == "dpql":
            checks += replacement_checks(encoding, state)
        return self._finish(state, checks)

    def _with_sd_profiles(self, state: State) -> State:
        """Keep the sds' profiles at the fitted times, so that a file gives their intervals without its model."""
        if state.method == "two-stage":
            noise = noise_for_upper_limits(state.extras, OddsFit(self._encoding, state)._own_variances(None))
            state = replace(state, extras=state.extras | {"upper_noise": noise})
        profiles = OddsFit(self._encoding, state)._sd_profiles(self.times)
        warnings = unbounded_sd_warnings(profiles) if state.method == "dpql" else ()
        facts = replace(state.facts, profiles=profiles)
        return replace(state, facts=facts, warnings=(*state.warnings, *warnings))

    def _check_covariance(self) -> None:
        if self._encoding.data.sizes.max() < 2:
            raise DataError("Every cluster has one row, so a random effect cannot be estimated. Use random=None.")
        if level := unidentified_level(self._encoding, pairs_only=False):
            terms = repr(self._encoding.arguments.random) if level.name is None else f"the terms of {level.name!r}"
            raise DataError(
                f"The data cannot identify the covariance of {terms}. A random term needs"
                " to vary within clusters, or take three or more values. Remove it, or fix variance=."
            )
