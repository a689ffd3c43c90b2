"""What the two odds models share: reading the data, and gathering fits at single times into one result."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesclust._options import name_list, numbers, one_of
from bayesclust._parallel import one_thread
from bayesclust._problems import BiasWarning, ConvergenceWarning, DataError, FitWarning, listing
from bayesclust.data.design import Design
from bayesclust.data.formula import Formula, parse
from bayesclust.data.frames import Table, as_frame, read_table, require
from bayesclust.data.limits import check_limit
from bayesclust.data.whitening import blame
from bayesclust.models.base import Model
from bayesclust.odds.data import FollowUp, OddsData, Response
from bayesclust.odds.detail_columns import detail_columns
from bayesclust.odds.layout import Layout
from bayesclust.odds.prior_columns import prior_columns
from bayesclust.odds.results import OddsFit, OddsPosterior
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.survival.censoring import share_censored_alone
from frequentist.time_fit import FitDetails, TimeFit, covariance_over_times

if TYPE_CHECKING:
    from bayesclust.models.counterpart import Counterpart

# Above this share of replaced rows, the papers' estimators are noticeably pulled toward zero.
HEAVY_REPLACEMENT = 0.1


class OddsModel(Model[OddsFit, OddsPosterior]):
    """A model for the odds of an event by each time.

    The solver's coefficients times `_transform` are the user's, in the order of `_layout`. `_nuisance` holds the
    main effects that only a posterior estimates.
    """

    _fit_class, _posterior_class = OddsFit, OddsPosterior
    _consistent_method: str
    _data: OddsData
    _layout: Layout
    _nuisance: Layout
    _transform: Array
    _link = "logit"
    _random: Design | None = None
    _random_transform = np.ones((1, 1))
    _n_covariances = 1
    _cluster_means = False

    def _read(self, data: Any, options: dict[str, Any], extra: Formula | None = None) -> None:
        frame = as_frame(data)
        self._formula = parse(options["formula"], frame.columns)
        self._formula.refuse(
            type(self).__name__,
            strata="For censoring that differs by group, use censoring_strata=.",
            random="Give the cluster as cluster=, and MixedOdds's random terms as random=.",
        )
        roles = [options.get(name) for name in ("event_type", "study", "censoring_covariate")]
        named = [
            options["cluster"],
            *(name for name in roles if name is not None),
            *name_list(options["censoring_strata"]),
        ]
        require(frame, named)
        table = read_table(frame, self._formula.columns + named + (extra.columns if extra else []))
        if options["times"] is not None:
            options["times"] = np.unique(numbers("times", options["times"], 0.0)).tolist()
        self._set_up(options, {"data": table}, table.warnings(exempt=self._formula.response_columns))

    def _describe(self) -> None:
        data = self._data
        self._designs, self._unit_labels = {"fixed": data.design}, data.cluster_labels
        self._counts = {"rows": len(data.cell), "clusters": len(data.sizes), "events": int(data.follow_up.event.sum())}
        if len(data.studies) > 1:
            self._counts["studies"] = len(data.studies)
        check_limit("coefficients over all times", len(self._layout) * len(data.times), "Use fewer times or knots.")

    @property
    def times(self) -> Array:
        """The times at which the model is fitted and reported."""
        return self._data.times.copy()

    def _outcomes(self) -> tuple[Array | None, Array, Array, Table]:
        return None, self._data.follow_up.time, self._data.follow_up.event, self._tables["data"]

    def _random_rows(self) -> Array:
        """Return the whitened random design, or an intercept if the model states none."""
        if self._random is None:
            return np.ones((len(self._data.cell), 1))
        return self._random.values @ self._random_transform

    def _owners(self) -> Array:
        """Return which covariance each row has."""
        return self._data.follow_up.study * (self._n_covariances > 1)

    def _censoring(self, method: str, censoring: str | None) -> dict[str, Any]:
        """Settle how pairs are weighted, for the method that weights them."""
        one_of("censoring", censoring, [None, "shared", "independent"])
        if method != self._consistent_method:
            if censoring is not None:
                raise DataError(f"censoring= applies only to method={self._consistent_method!r}.")
            return {"censoring": None}
        sizes, follow_up = self._data.sizes, self._data.follow_up
        check_limit(
            "within-cluster pairs", (sizes * (sizes - 1) / 2).sum(), "Use the default method, or smaller clusters."
        )
        alone = share_censored_alone(follow_up.outcome, follow_up.cluster)
        guess = "shared" if alone < 0.5 else "independent"
        return {"censoring": censoring or guess, "censoring_inferred": censoring is None, "censored_alone": alone}

    def _responses(self, follow_up: FollowUp, options: dict[str, Any]) -> Iterator[Response]:
        if options["censoring"] is not None and self._options.get("pseudo_values") is None:
            # Pooled pseudo-values are biased when studies differ in both censoring and covariates.
            follow_up = replace(follow_up, pseudo_group=follow_up.censoring_group)
        return follow_up.responses(
            self._data.times, None if options["censoring"] is None else options["censoring"] == "shared"
        )

    @abstractmethod
    def _fit_times(
        self, follow_up: FollowUp, options: dict[str, Any], start: Array | None
    ) -> Iterator[tuple[TimeFit, Response]]:
        """Yield the fit and the responses at each time."""

    @abstractmethod
    def _covariance_at(self, fit: TimeFit, se: str | None) -> Array:
        """Return one time's covariance, of the kind asked for."""

    def _cancelled_covariates(self) -> list[str]:
        """Return the columns whose main effects the model does not estimate."""
        return []

    def _detail_columns(self, details: FitDetails) -> dict[str, float]:
        """Return the columns that one time's details add to ``by_time``."""
        return detail_columns(details)

    def _doubts(
        self, by_time: list[dict[str, Any]], details: list[FitDetails], options: dict[str, Any]
    ) -> list[FitWarning]:
        return []

    def _estimate(self, options: dict[str, Any]) -> OddsFit:
        fits: list[TimeFit] = []
        by_time: list[dict[str, Any]] = []
        with one_thread():
            for t, (fit, response) in zip(self._data.times, self._fit_times(self._data.follow_up, options, None)):
                fits.append(fit)
                details = self._detail_columns(fit.details)
                by_time.append({"time": float(t), "status": self._status(fit), **response.shares(), **details})
            covariance = covariance_over_times(fits, [self._covariance_at(fit, options["se"]) for fit in fits])
        problems = self._doubts(by_time, [fit.details for fit in fits], options)
        if options.get("censoring_inferred") and 0.1 < options["censored_alone"] < 0.7:
            problems.append(
                BiasWarning(
                    f"Censoring is only partly shared within clusters ({options['censored_alone']:.0%} of it leaves"
                    f" other members followed), and is taken as {options['censoring']}. Compare with the other"
                    " censoring=."
                )
            )
        failures: dict[str, list[float]] = {}
        for row in by_time:
            failures.setdefault(row["status"], []).append(row["time"])
        if failures.keys() - {"ok"}:
            reasons = "; ".join(f"{status} at {listing(times)}" for status, times in failures.items() if status != "ok")
            problems.append(
                ConvergenceWarning(f"Some times have no estimate: {reasons}. Choose other times or fewer terms.")
            )
        worst = max(by_time, key=lambda row: row["replaced"] * (row["status"] == "ok"))
        if (
            options["method"] != self._consistent_method
            and worst["replaced"] > HEAVY_REPLACEMENT
            and worst["status"] == "ok"
        ):
            problems.append(
                BiasWarning(
                    f"At time {worst['time']:g}, {worst['replaced']:.0%} of rows are replaced by pseudo-values, which "
                    f"pulls effects toward zero. method={self._consistent_method!r} is consistent."
                )
            )
        parameters = {"estimates": np.array([fit.parameters for fit in fits])}
        facts = {"by_time": by_time, "converged": list(failures) == ["ok"]}
        return self._finish(
            State("fit", options["method"], options, parameters, covariance, {}, facts, tuple(problems))
        )

    def _status(self, fit: TimeFit) -> str:
        if fit.direction is None or not fit.direction.any():
            return fit.status
        spread = self._layout.expand().std(axis=0)
        names = blame(fit.direction, self._transform, np.where(spread > 0, spread, 1.0), self._layout.names())
        return f"{fit.status} ({', '.join(names)})"

    def _replicate(self, state: State, rng: np.random.Generator) -> tuple[Array, str]:
        start = state.parameters["estimates"]
        fits = [fit for fit, _ in self._fit_times(self._data.follow_up.resample(rng), state.options, start)]
        reasons = [
            fit.status for fit, original in zip(fits, start) if fit.status != "ok" and np.isfinite(original).all()
        ]
        return np.concatenate([fit.parameters for fit in fits]), reasons[0] if reasons else ""

    def _counterpart(self, options: dict[str, Any]) -> "Counterpart":
        from bayesclust.odds.counterpart import OddsCounterpart

        data, options = self._data, {"cluster_means": self._cluster_means} | options
        if options.get("partial_pooling") and self._n_covariances > 1:
            raise DataError("partial_pooling joins the studies, and pooling='separate' keeps them apart. Choose one.")
        columns = prior_columns(data, self._layout, self._nuisance, options)
        return OddsCounterpart(data.follow_up, columns, self._random_rows(), self._owners(), self._link, options)
