"""What the two odds models' estimators share: gathering fits at single times into one result."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayesclust._parallel import one_thread
from bayesclust._problems import BiasWarning, ConvergenceWarning, DataWarning, FitWarning, listing
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.data.follow_up import ClusteredFollowUp, Response
from bayesclust.odds.data.layout import SmoothBlock
from bayesclust.odds.fit.constant_terms import pooled
from bayesclust.odds.fit.options import ESTIMATED, FitOptions
from bayesclust.odds.fit.separation import SeparatedTerms, coefficient_keys, separated_and_unbounded, terms_along
from bayesclust.odds.fit.weights import EstimatedWeights
from bayesclust.results.facts import Facts
from bayesclust.results.fit import Replicate
from bayesclust.results.intervals import DegreesOfFreedom, TermDf
from bayesclust.results.smoothness import Smoothness
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.odds.time_fit import FitDetails, TimeFit, covariance_over_times

# Share of rows replaced by pseudo-values above which the papers' estimators are noticeably biased toward zero.
HEAVY_REPLACEMENT = 0.1

# A censoring weight is reported as extreme if it exceeds both this value and this share of the total weight.
EXTREME_WEIGHT = 20.0
EXTREME_SHARE = 0.01
# Statuses of a time with no usable data, where no particular term is the cause of the failure.
NO_DATA = ("no informative cluster", "past the end of follow-up")


@dataclass(frozen=True)
class CensoringReport:
    """Diagnostics of the censoring model at one time: convergence, the largest weight, and its share of the total."""

    converged: bool
    largest_weight: float
    largest_share: float

    @classmethod
    def of(cls, rows: Response) -> "CensoringReport | None":
        """Return the report on these responses; None if they come from no such model."""
        if rows.seen_weight is None:
            return None
        largest = float(rows.seen_weight.max())
        return cls(rows.censoring_converged, largest, largest / len(rows.seen_weight))

    @property
    def is_extreme(self) -> bool:
        """Whether one row's weight is so large that it may dominate the estimates."""
        return self.largest_weight > EXTREME_WEIGHT and self.largest_share > EXTREME_SHARE


@dataclass(frozen=True)
class TimeReport:
    """The outcome at one time: the `fit`, the `status` shown to the user, and the shares of rows replaced and clipped.

    Where some terms are `separated`, the fit may still have estimates, which pseudo-values have kept finite.
    """

    time: float
    fit: TimeFit
    status: str
    replaced: float
    clipped: float
    separated: SeparatedTerms | None
    censoring: CensoringReport | None


@dataclass(frozen=True)
class OddsEstimator(ABC):
    """One method, with its options, on one model's data."""

    encoding: OddsEncoding
    options: FitOptions

    # The advice that a warning gives on how to get finite estimates under separation.
    SEPARATION_REMEDY: ClassVar[str]

    @abstractmethod
    def fit_times(self) -> Iterator[tuple[TimeFit, Response]]:
        """Yield the fit and the responses at each time."""

    @abstractmethod
    def refit_times(self, resample: ClusteredFollowUp, estimates: Array) -> Iterator[tuple[TimeFit, Response]]:
        """Do the same for a bootstrap resample, given the data's own `estimates` (times, parameters)."""

    @abstractmethod
    def covariance_at(self, fit: TimeFit) -> Array:
        """Return one time's covariance, of the kind that the options ask for."""

    @abstractmethod
    def df_by_term(self, fit: TimeFit) -> Array:
        """Return each coefficient's degrees of freedom, (coefficients,); infinite if many clusters inform it."""

    @abstractmethod
    def detail_columns(self, details: FitDetails) -> dict[str, float]:
        """Return the columns that one time's details add to ``by_time``."""

    @abstractmethod
    def model_warnings(self, reports: list[TimeReport]) -> list[FitWarning]:
        """Return the warnings that belong to this model."""

    @abstractmethod
    def separation_at(self, t: float, fit: TimeFit) -> SeparatedTerms | None:
        """Return the terms that are separated, or not identified, among the rows whose state at `t` is known."""

    @abstractmethod
    def smooth_blocks(self) -> list[list[SmoothBlock]]:
        """Return the penalised smooths of each separate fit, in the order of its equation's blocks."""

    def smoothness(self) -> list[Smoothness]:
        """Fit every time, and return each penalised smooth's degrees of freedom and its test of linearity."""
        found = []
        with one_thread():
            for t, (fit, _) in zip(self.encoding.data.times, self.fit_times()):
                for blocks, details in zip(self.smooth_blocks(), fit.details.by_study):
                    if details.equation is None:
                        continue
                    for number, (block, edf) in enumerate(zip(blocks, details.equation.degrees_of_freedom())):
                        keys = coefficient_keys(self.encoding, int(block.is_penalised.argmax()), t)
                        test = details.equation.test_of_linearity(number)
                        found.append(Smoothness(keys | {"term": block.smooth.label}, edf, test.statistic, test.p_value))
        return found

    @cached_property
    def weights(self) -> EstimatedWeights:
        """The default weights for censoring."""
        return EstimatedWeights(self.encoding)

    def responses(self, follow_up: ClusteredFollowUp, times: Array) -> Iterator[Response]:
        """Yield each time's responses, with the pairs if the method weights them."""
        if self.options.censoring is None:
            return follow_up.responses(times)
        if self.encoding.arguments.pseudo_values is None:
            # Pooled pseudo-values are biased when studies differ in both censoring and covariates.
            follow_up = replace(follow_up, pseudo_group=follow_up.censoring_group)
        if self.options.censoring == ESTIMATED:
            return self.weights.responses(follow_up, times)
        return follow_up.responses_with_pairs(times, shared=self.options.censoring == "shared")

    def estimate(self) -> State:
        """Fit every time, and return the estimates with their covariance over all times."""
        with one_thread():
            reports = [
                self._report(float(t), fit, rows) for t, (fit, rows) in zip(self.encoding.data.times, self.fit_times())
            ]
            fits = [report.fit.undersmoothed() for report in reports]
            covariance = covariance_over_times(fits, [self.covariance_at(fit) for fit in fits])
        by_time = [
            {
                "time": report.time,
                "status": report.status,
                "replaced": report.replaced,
                "clipped": report.clipped,
                **self.detail_columns(report.fit.details),
                **({} if report.censoring is None else {"largest_weight": report.censoring.largest_weight}),
            }
            for report in reports
        ]
        warnings = [
            *self.model_warnings(reports),
            *_censoring_model_warnings(reports),
            *self._failures(reports),
            *self._separation_warnings(reports),
            *self._shrinkage(reports),
        ]
        separated, unbounded = separated_and_unbounded(self.encoding, [report.separated for report in reports])
        facts = Facts(
            converged=all(report.status == "ok" for report in reports),
            by_time=by_time,
            df=self._degrees_of_freedom(reports),
            separated=separated,
            unbounded=unbounded,
        )
        state = State(
            kind="fit",
            method=self.options.method,
            options=asdict(self.options),
            parameters={"estimates": np.array([fit.parameters for fit in fits])},
            uncertainty=covariance,
            facts=facts,
            warnings=tuple(warnings),
        )
        with one_thread():
            return pooled(self.encoding, self.finished(state, reports))

    def finished(self, state: State, reports: list[TimeReport]) -> State:
        """Return the `state` with any facts and warnings that are specific to this model."""
        return state

    def replicate(self, estimates: Array, rng: np.random.Generator) -> Replicate:
        """Refit a resample of the clusters. A time that also failed in the original fit is not counted as a failure."""
        resample = self.encoding.data.follow_up.resample(rng)
        fits = [fit for fit, _ in self.refit_times(resample, estimates)]
        was_fitted = [np.isfinite(at_time).all() for at_time in estimates]
        failures = [fit.status for fit, expected in zip(fits, was_fitted) if expected and fit.status != "ok"]
        return Replicate(self.replicate_parameters(fits, rng), failures[0] if failures else None)

    def replicate_parameters(self, fits: list[TimeFit], rng: np.random.Generator) -> Array:
        """Return a replicate's parameters, concatenated over its `fits`."""
        return np.concatenate([fit.parameters for fit in fits])

    def _report(self, t: float, fit: TimeFit, rows: Response) -> TimeReport:
        has_both_states = len(np.unique(self.encoding.outcome.event_by(t)[self.encoding.outcome.known_at(t)])) == 2
        separated = None
        if fit.status == "ok" or (has_both_states and not fit.status.startswith(NO_DATA)):
            separated = self.separation_at(t, fit)
        if separated is not None and fit.status != "ok" and not separated.diverges:
            # The fit failed for lack of information, which its own status already reports.
            separated = None
        status = self._status(fit, separated)
        # Stabilised weights are bounded, so they need no check for extreme values.
        is_bounded = self.options.censoring == ESTIMATED and self.weights.are_stabilised
        censoring = None if is_bounded else CensoringReport.of(rows)
        return TimeReport(t, fit, status, rows.share(rows.replaced), rows.share(rows.clipped), separated, censoring)

    def _degrees_of_freedom(self, reports: list[TimeReport]) -> DegreesOfFreedom | None:
        """Return the degrees of freedom at each time, and those of each term that has fewer, if any are finite."""
        values = [report.fit.details.least_error_df for report in reports]
        terms = []
        for place, report in enumerate(reports):
            if report.fit.status != "ok":
                continue
            own_df = self.df_by_term(report.fit)
            for column in np.flatnonzero(own_df < values[place]).tolist():
                keys = coefficient_keys(self.encoding, column, report.time)
                first = place * len(report.fit.parameters)
                terms.append(TermDf(keys, own_df[column], self.encoding.transform[column].tolist(), first))
        if np.isinf(values).all() and not terms:
            return None
        return DegreesOfFreedom(values, [report.time for report in reports], terms)

    def _status(self, fit: TimeFit, separated: SeparatedTerms | None) -> str:
        """Return a fit's status, with the terms that caused any failure."""
        if separated is not None:
            return f"{'separation' if separated.diverges else 'not identified'} ({', '.join(separated.names)})"
        if fit.direction is None or not fit.direction.any():
            return fit.status
        return f"{fit.status} ({', '.join(terms_along(self.encoding, fit.direction))})"

    def _failures(self, reports: list[TimeReport]) -> list[FitWarning]:
        failed = [report for report in reports if report.fit.status != "ok"]
        if not failed:
            return []
        message = f"Some times have no estimate: {_reasons(failed)}. Choose other times or fewer terms."
        if any(report.separated for report in failed):
            message += f" test() gives a separated term no p-value unless times= avoids those. {self.SEPARATION_REMEDY}"
        elif self.encoding.random is not None and not all(report.status.startswith(NO_DATA) for report in failed):
            message += " If the data say little of the random terms, use fewer of those, or sample()."
        return [ConvergenceWarning(message)]

    def _separation_warnings(self, reports: list[TimeReport]) -> list[FitWarning]:
        kept_finite = [report for report in reports if report.fit.status == "ok" and report.separated]
        if not kept_finite:
            return []
        message = (
            f"Some terms have no finite estimate from the uncensored rows: {_reasons(kept_finite)}. Their values at"
            " those times mean nothing, and have no error or p-value."
            " Merge levels, or choose other times or fewer terms."
        )
        if any(report.status.startswith("separation") for report in kept_finite):
            message += f" {self.SEPARATION_REMEDY}"
        return [ConvergenceWarning(message)]

    def _shrinkage(self, reports: list[TimeReport]) -> list[FitWarning]:
        fitted = [report for report in reports if report.fit.status == "ok"]
        if self.options.censoring is not None or not fitted:
            return []
        worst = max(fitted, key=lambda report: report.replaced)
        if worst.replaced <= HEAVY_REPLACEMENT:
            return []
        return [
            BiasWarning(
                f"At time {worst.time:g}, {worst.replaced:.0%} of rows are replaced by pseudo-values, which "
                "pulls effects toward zero. The default method is consistent."
            )
        ]


def _censoring_model_warnings(reports: list[TimeReport]) -> list[FitWarning]:
    by_time = {report.time: report.censoring for report in reports if report.censoring is not None}
    found: list[FitWarning] = []
    if not all(censoring.converged for censoring in by_time.values()):
        found.append(
            ConvergenceWarning(
                "censoring_model did not converge to finite coefficients, as happens when a level of a term is never"
                " censored, or few rows are. Give it fewer terms, or move a factor to censoring_strata=."
            )
        )
    extreme = {time: censoring.largest_weight for time, censoring in by_time.items() if censoring.is_extreme}
    if extreme:
        found.append(
            DataWarning(
                f"Under the model for censoring, a row has a weight of up to {max(extreme.values()):.0f} at times"
                f" {listing(extreme)}, since few like it stay uncensored. The estimates there are unstable, and their"
                " errors too small. Use earlier times or fewer terms in it, or sample()."
            )
        )
    return found


def _reasons(reports: list[TimeReport]) -> str:
    """Return each status, with the times that have it."""
    times_by_status: dict[str, list[float]] = {}
    for report in reports:
        times_by_status.setdefault(report.status, []).append(report.time)
    return "; ".join(f"{status} at {listing(times)}" for status, times in times_by_status.items())


def reported(columns: dict[str, float | None]) -> dict[str, float]:
    """Return the details that apply."""
    return {name: value for name, value in columns.items() if value is not None}
