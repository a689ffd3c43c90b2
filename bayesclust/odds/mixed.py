"""MixedOdds."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesclust._options import one_of, positive, suggests_keywords
from bayesclust._problems import BiasWarning, ConvergenceWarning, DataError, DataWarning, FitWarning, listing
from bayesclust.bayes.settings import Priors
from bayesclust.data.formula import parse
from bayesclust.data.frames import as_frame
from bayesclust.data.limits import FEW_CLUSTERS
from bayesclust.data.random_terms import random_design
from bayesclust.data.smooths import Smooth
from bayesclust.data.whitening import whiten
from bayesclust.odds.data import FollowUp, OddsData, Response
from bayesclust.odds.detail_columns import detail_columns
from bayesclust.odds.layout import Layout, mixed_layout
from bayesclust.odds.mixed_options import given_smoothing, given_variance
from bayesclust.odds.model import HEAVY_REPLACEMENT, OddsModel
from bayesclust.odds.results import OddsFit, OddsPosterior
from frequentist.arrays import Array, rows_by_group
from frequentist.mixed_odds.dpql import dpql
from frequentist.mixed_odds.problem import Problem, identifies_covariance
from frequentist.mixed_odds.smoothing import Penalty
from frequentist.mixed_odds.two_stage import two_stage
from frequentist.numerics.links import LINKS
from frequentist.time_fit import FitDetails, TimeFit, side_by_side

# Responses that are nearly all 0 or 1 have a scale near 1. Well under that, random effects have absorbed the noise.
LOW_SCALE = 0.6


class MixedOdds(OddsModel):
    """Time-varying odds across studies and event types, with normal random effects and penalised smooths.

    The model is ``link P(T <= t) = beta0(t) + gamma_e(t) + omega_s(t) + z'beta_es(t) + alpha_es(x, t) + w'R(t)``,
    for event type e and study s, with R independent of the covariates.

    Parameters
    ----------
    formula
        ``"Surv(time, event) ~ terms"``. ``s(x)`` is a penalised cubic regression spline.
    data, cluster, times, censoring_strata, event_type, reference_event, by_event, censoring_covariate, bandwidth
        As in `RobustOdds`. A cluster is an id within a study.
    study
        The column of studies.
    pooling : {"distinct", "shared", "separate"} or mapping
        The paper's models A (effects by study, one covariance), B (one set of effects) and C (a fit for each
        study). A mapping such as ``{"age": "shared"}`` pools term by term; terms left out are distinct.
        Where a term has an effect for every study and event type, so does the intercept, or the fit would depend on
        the term's origin. ``{"Intercept": "additive"}`` gives the paper's form, which has no such interaction.
    random
        The random terms, such as ``"~ 1 + z"``, or None for none.
    link : {"logit", "cloglog"}
        With "cloglog", effects are log hazard ratios if they are constant in time.
    pseudo_values : {None, "by-study", "pooled"}
        Where the Kaplan-Meier curves come from. By default by study; DPQL pools them under "shared", as the paper does.
    """

    _consistent_method = "two-stage"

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
        study: str | None = None,
        pooling: str | Mapping[str, str] = "distinct",
        random: str | None = "~ 1",
        link: str = "logit",
        pseudo_values: str | None = None,
        censoring_covariate: str | None = None,
        bandwidth: float | None = None,
    ) -> None:
        self._link = one_of("link", link, LINKS)
        one_of("pseudo_values", pseudo_values, [None, "by-study"] + ["pooled"] * (pooling != "separate"))
        options = {
            "formula": formula, "cluster": cluster, "times": times, "censoring_strata": censoring_strata,
            "event_type": event_type, "reference_event": reference_event, "by_event": by_event, "study": study,
            "pooling": dict(pooling) if isinstance(pooling, Mapping) else pooling, "random": random, "link": link,
            "pseudo_values": pseudo_values,
            "censoring_covariate": censoring_covariate, "bandwidth": bandwidth,
        }  # fmt: skip
        frame = as_frame(data)
        self._random_formula = None if random is None else parse(random, frame.columns, response=False)
        self._read(frame, options, self._random_formula)

    def _has_effects(self) -> bool:
        return self._random is not None

    def _encode(self) -> list[FitWarning]:
        table, pooling = self._tables["data"], self._options["pooling"]
        data = self._data = OddsData(self._formula, table, self._options, self._choices, mixed=True)
        data.check_follow_up()
        layout = self._layout = mixed_layout(data, self._options["by_event"], pooling)
        if not len(layout):
            raise DataError("The formula has no terms. Keep at least the intercept.")
        self._nuisance = Layout(data, [])
        self._n_covariances = len(data.studies) if pooling == "separate" else 1
        self._describe()
        columns = layout.expand()
        self._transform = self._choices.array("transform", lambda: self._whitening(columns))
        self._whitened = columns @ self._transform
        if self._random_formula is not None:
            random = self._random = random_design(self._random_formula, table, self._choices)
            self._random_transform = self._choices.array(
                "random transform", lambda: whiten(random.values, random.names)
            )
        return []

    def _whitening(self, columns: Array) -> Array:
        """Whiten the unpenalised columns, within each study if they are fitted separately."""
        layout, transform = self._layout, np.eye(len(self._layout))
        names, remedy = np.array(layout.names()), "Remove a term, or share it through by_event= or pooling=."
        for own in self._study_columns():
            straight = own[~layout.curved[own]]
            transform[np.ix_(straight, straight)] = whiten(
                columns[:, straight], names[straight].tolist(), remedy=remedy
            )
        return transform

    def _study_columns(self) -> list[Array]:
        if self._n_covariances == 1:
            return [np.arange(len(self._layout))]
        return rows_by_group(np.array([coefficient.study for coefficient in self._layout.coefficients]))

    @suggests_keywords
    def fit(
        self,
        *,
        method: str = "dpql",
        se: str | None = None,
        smoothing: str | float | Mapping[str, float] = "gacv",
        variance: Any = None,
        scale: float | None = None,
        censoring: str | None = None,
    ) -> OddsFit:
        """Fit at each time.

        Parameters
        ----------
        method : {"dpql", "two-stage"}
            The paper's estimator, or a consistent one.
        se : {None, "model", "sandwich"}
            By default the cluster sandwich. DPQL with a fixed scale reports the paper's model-based errors, which
            can be far too small once the scale is estimated.
        smoothing : {"gacv", "reml", "ml"}, number or mapping
            How to choose the smoothing parameters, or their values: the multipliers of the integrated squared
            second derivative. A mapping's keys are as in ``by_time``, such as ``"s(age) [death]"`` or ``"s(age)"``;
            GACV chooses the rest. ``s(x, penalty=)`` in the formula takes precedence.
        variance
            Fixes the random-effect variance, or covariance matrix.
        scale
            Fixes DPQL's residual scale. By default it is 1 while all responses are 0 or 1, and else estimated.
        censoring : {None, "shared", "independent"}
            For two-stage: whether a cluster has one censoring time. By default inferred from the data.

        Returns
        -------
        OddsFit
            A time that cannot be fitted has missing estimates, and its reason in ``by_time``.
        """
        one_of("method", method, ["dpql", "two-stage"])
        one_of("se", se, [None, "sandwich"] + ["model"] * (method == "dpql"))
        if scale is not None and method != "dpql":
            raise DataError("scale= applies only to method='dpql'.")
        if self._random is not None and variance is None:
            self._check_covariance()
        rows = self._data.follow_up
        fixed_scale = scale is not None or rows.outcome.known_at(self._data.times[-1]).all()
        options = {
            "method": method,
            "se": se or ("model" if method == "dpql" and fixed_scale else "sandwich"),
            "criterion": (
                one_of("smoothing", smoothing, ["gacv", "reml", "ml"]) if isinstance(smoothing, str) else "gacv"
            ),
            "smoothing": given_smoothing(smoothing, self._smooths()),
            "variance": None if variance is None else given_variance(variance, self._random).tolist(),
            "scale": None if scale is None else positive("scale", scale),
        }
        return self._estimate(options | self._censoring(method, censoring))

    def _check_covariance(self) -> None:
        if self._data.sizes.max() < 2:
            raise DataError("Every cluster has one row, so a random effect cannot be estimated. Use random=None.")
        if not self._covariance_is_identified(pairs_only=False):
            raise DataError(
                f"The data cannot identify the covariance of {self._options['random']!r}. A random term needs to vary"
                " within clusters, or take three or more values. Remove it, or fix variance=."
            )

    def _covariance_is_identified(self, pairs_only: bool) -> bool:
        random, cluster = self._random_rows(), self._data.follow_up.cluster
        return all(
            identifies_covariance(random[rows], cluster[rows], pairs_only) for rows in rows_by_group(self._owners())
        )

    def _smooths(self) -> list[tuple[str, Smooth]]:
        """Return each penalised block's name and smooth."""
        names, terms = self._layout.names(), self._layout.keys()["_term"]
        by_label = {smooth.label: smooth for smooth in self._data.design.smooths.values()}
        return [(names[j], by_label[terms[j]]) for j in self._layout.smooth_blocks().argmax(axis=1)]

    def _fit_times(
        self, follow_up: FollowUp, options: dict[str, Any], start: Array | None
    ) -> Iterator[tuple[TimeFit, Response]]:
        smooths, blocks = self._smooths(), self._layout.smooth_blocks()
        cubed = np.array([smooth.width**3 for _, smooth in smooths])
        given = np.array(options["smoothing"], dtype=float) / cubed
        random = np.zeros((len(self._whitened), 0)) if self._random is None else self._random_rows()
        variance = options["variance"]
        if variance is not None:
            back = np.linalg.inv(self._random_transform)
            variance = back @ variance @ back.T
        # A resample holds the data's noise and its own. Unless told, the criterion takes repeated rows for signal.
        noise_factor = 1.0 if start is None else 2.0
        columns, parts = self._study_columns(), []
        for study, own in enumerate(columns):
            rows = np.flatnonzero((follow_up.study == study) | (len(columns) == 1))
            part = follow_up.take(rows, follow_up.cluster[rows] - follow_up.cluster[rows].min())
            mine = np.flatnonzero(blocks[:, own].any(axis=1))
            # A zero penalty becomes a negligible one, which keeps a smooth solvable where its cell has no rows.
            penalty = Penalty(blocks[mine][:, own], np.maximum(given[mine], 1e-14), options["criterion"], noise_factor)
            design = self._whitened[part.rows][:, own]
            problem = Problem(
                design, random[part.rows], part.cluster, part.n_clusters, LINKS[self._link], penalty, variance
            )
            parts.append((problem, self._responses(part, options)))
        for _ in self._data.times:
            responses, fits = [next(part[1]) for part in parts], []
            for (problem, _), response, study in zip(parts, responses, self._data.studies):
                fit = _fit_one(problem, response, options["scale"])
                fits.append(
                    fit
                    if fit.status == "ok" or len(parts) == 1
                    else replace(fit, status=f"{fit.status} in study {study!r}")
                )
            values, replaced, pseudo = map(np.concatenate, zip(*((r.values, r.replaced, r.pseudo) for r in responses)))
            yield side_by_side(fits, columns), Response(values, replaced, pseudo, None)

    def _detail_columns(self, details: FitDetails) -> dict[str, float]:
        smooths = self._smooths()
        if not details.studies:
            return detail_columns(details, smooths)
        blocks = self._layout.smooth_blocks()
        columns: dict[str, float] = {}
        for study, own, in_study in zip(self._data.studies, self._study_columns(), details.studies):
            own_smooths = [smooths[k] for k in np.flatnonzero(blocks[:, own].any(axis=1))]
            columns |= detail_columns(in_study, own_smooths, suffix=f" [{study}]")
        return columns

    def _covariance_at(self, fit: TimeFit, se: str | None) -> Array:
        return fit.model_covariance if se == "model" else fit.influence.T @ fit.influence + fit.smoothing_covariance

    def _doubts(
        self, by_time: list[dict[str, Any]], details: list[FitDetails], options: dict[str, Any]
    ) -> list[FitWarning]:
        found: list[FitWarning] = []
        if options["se"] == "sandwich" and len(self._data.sizes) < FEW_CLUSTERS:
            found.append(
                DataWarning(f"With {len(self._data.sizes)} clusters the sandwich is too small. Prefer the posterior.")
            )
        if self._random is None or options["variance"] is not None:
            return found
        if not self._covariance_is_identified(pairs_only=True):
            found.append(
                DataWarning(
                    "The clusters are too small or too alike to separate the random terms"
                    f" {listing(self._random.names)}. Their covariance rests on the link's shape alone. Remove a term."
                )
            )
        return found + _inflation_doubts(by_time, details, options["scale"] is None)

    @suggests_keywords
    def sample(
        self,
        *,
        random_effects: str | None = "normal",
        partial_pooling: bool = False,
        cluster_means: bool = False,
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
        partial_pooling
            Whether to shrink the studies' distinct effects toward common ones, by an amount learnt from the data.
            Each study keeps its own intercept.
        cluster_means
            Whether the cluster effect may depend on the clusters' mean covariates.

        Returns
        -------
        OddsPosterior
        """
        options = self._bayes_options(
            random_effects, priors, partial_pooling=partial_pooling, cluster_means=cluster_means
        )
        return self._sample(options, draws, tune, chains, cores, target_accept, seed, progress)

    @suggests_keywords
    def to_pymc(
        self,
        *,
        random_effects: str | None = "normal",
        partial_pooling: bool = False,
        cluster_means: bool = False,
        priors: Priors | None = None,
    ) -> Any:
        """Build the ``pymc.Model`` that `sample` would, on the internal standardised scale."""
        options = self._bayes_options(
            random_effects, priors, partial_pooling=partial_pooling, cluster_means=cluster_means
        )
        return self._counterpart(options).model()


def _fit_one(problem: Problem, response: Response, scale: float | None) -> TimeFit:
    if response.pairs is not None:
        return two_stage(problem, response.pseudo, response.values, response.pairs)
    binary = ((response.values == 0) | (response.values == 1)).all()
    return dpql(problem, response.values, 1.0 if scale is None and binary else scale)


def _inflation_doubts(
    by_time: list[dict[str, Any]], details: list[FitDetails], estimates_scale: bool
) -> list[FitWarning]:
    """Warn of the times whose random effect is very large, or has absorbed the residual noise."""
    large = []
    shrunk = []
    for row, at_time in zip(by_time, details):
        if any(study.random_sd is not None and study.random_sd > 4 for study in at_time.by_study):
            large.append(row["time"])
        low_scale = any(study.scale is not None and study.scale < LOW_SCALE for study in at_time.by_study)
        if low_scale and estimates_scale and row["replaced"] <= HEAVY_REPLACEMENT:
            shrunk.append(row["time"])
    found: list[FitWarning] = []
    if large:
        found.append(
            ConvergenceWarning(
                f"The random-effect sd is above 4 at times {listing(large)}: members of a cluster nearly always agree."
                " Conditional effects are then poorly determined; report marginal risks from predict(), by"
                " method='two-stage'."
            )
        )
    if shrunk:
        found.append(
            BiasWarning(
                f"The estimated scale is under {LOW_SCALE} at times {listing(shrunk)}, as happens when events are rare"
                " or clusters agree closely. That inflates the random effect and the coefficients. method='two-stage'"
                " is consistent."
            )
        )
    return found
