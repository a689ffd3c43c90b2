"""Scoring a model on clusters that it was not fitted to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from operator import methodcaller
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust._options import public_call, whole_number
from bayesclust._parallel import run_replicates
from bayesclust._problems import (
    ConvergenceWarning,
    DataError,
    FitWarning,
    warn,
    why_unconverged,
    withholding_warnings,
)
from bayesclust._types import Numbers
from bayesclust.data.observed_rows import ObservedRows
from bayesclust.model import Model
from bayesclust.results import display
from bayesclust.results.quantity import visible
from bayesclust.results.risk.accuracy import CONCORDANCE, SLOPE, accuracy_table, with_comparator
from bayesclust.results.risk.calibration import calibration_table
from bayesclust.results.risk.result import RiskResult
from bayesclust.results.risk.windows import LandmarkWindows, read_windows
from frequentist.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.plots.canvas import GivenAxes


@dataclass(frozen=True)
class _Fold:
    """One fold's long table of predictions, with its fit's `method` and `warnings`; or else the `failure`."""

    predictions: pd.DataFrame | None = None
    method: str = ""
    warnings: tuple[FitWarning, ...] = ()
    failure: str | None = None


class CrossValidation(display.Shown):
    """The outcome of `cross_validate`. It prints its `accuracy`.

    Attributes
    ----------
    predictions : pandas.DataFrame
        Each subject's ``risk`` in each window, from the fit that left out their ``fold``. It has the data's index.
    failures : pandas.DataFrame
        The ``fold`` and ``reason`` of each fit that raised an error or did not converge. Its subjects are not scored.
    warnings : tuple
        The first warning of each kind that the folds' fits raised, with how many raised one.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran())
    >>> validated = bc.cross_validate(model, times=90, progress=False)
    >>> validated.predictions.columns.tolist(), len(validated.failures)
    (['time', 'landmark', 'fold', 'risk'], 0)
    """

    def __init__(self, folds: Sequence[_Fold], index: pd.Index, facts: dict[str, str], time_name: str) -> None:
        failed = [(number, fold.failure) for number, fold in enumerate(folds, start=1) if fold.failure is not None]
        self.failures = pd.DataFrame(failed, columns=["fold", "reason"])
        if len(failed) == len(folds):
            raise DataError(f"Every fold failed. The first: {failed[0][1]}")
        self.warnings = _counted_warnings(folds)
        if failed:
            message = (
                f"{len(failed)} of {len(folds)} folds failed, and their subjects are not scored, which may flatter the"
                f" model. The first: {failed[0][1]}"
            )
            self.warnings = (ConvergenceWarning(message), *self.warnings)

        long = pd.concat([fold.predictions for fold in folds if fold.predictions is not None], ignore_index=True)
        self._index = index
        self._long = long
        self._method = next(fold.method for fold in folds if fold.failure is None)
        self._facts = facts | {"Folds": f"{len(folds)}, of whole clusters; {len(failed)} failed"}
        self._time_name = time_name
        shown = visible(long.drop(columns="risk")).assign(fold=long["_fold"], risk=long["risk"])
        self.predictions = shown.set_axis(index[long["_row"]]).iloc[np.argsort(long["_row"].to_numpy(), kind="stable")]

    def _by_label(self) -> pd.DataFrame:
        """Return the long table with rows identified by the data's index labels, so that two models can be paired."""
        if not self._index.is_unique:
            raise DataError("versus= pairs rows by the data's index, which has repeats. Call reset_index() first.")
        return self._long.assign(_row=self._index.to_flat_index()[self._long["_row"]])

    @public_call
    def accuracy(self, *, versus: "CrossValidation | None" = None, level: float = 0.95, seed: int = 0) -> pd.DataFrame:
        """Return the AUC and the Brier score of the held-out predictions.

        The AUC compares subjects only within a fold. The intervals resample clusters and do not fit again.

        Parameters
        ----------
        versus
            The cross-validation of another model of the same rows and windows. Rows are paired by the data's index.
        level, seed
            As in a result's ``accuracy``.

        Returns
        -------
        pandas.DataFrame
            As a result's ``accuracy`` does.

        Examples
        --------
        >>> import bayesclust as bc
        >>> veterans = bc.datasets.veteran()
        >>> models = [bc.MixtureTransformation(f"Surv(time, status) ~ {term}", veterans) for term in ("karno", "age")]
        >>> score, age = (bc.cross_validate(model, times=90, progress=False) for model in models)
        >>> score.accuracy(versus=age)["term"].tolist()
        ['auc', 'brier', 'auc difference', 'brier difference']
        """
        return accuracy_table(self._beside(versus), level, seed)

    def _beside(self, versus: "CrossValidation | None") -> pd.DataFrame:
        if versus is None:
            return self._long
        if not isinstance(versus, CrossValidation):
            raise DataError(f"versus must be a result of cross_validate(); found {type(versus).__name__}.")
        if len(self.failures) or len(versus.failures):
            raise DataError("versus= needs every subject scored by both models, and some folds failed: see failures.")
        return with_comparator(self._by_label(), versus._by_label())

    @public_call
    def concordance(
        self, *, versus: "CrossValidation | None" = None, level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """Return Uno's and Harrell's concordance of the held-out predictions, from the pairs within each fold.

        Parameters
        ----------
        versus, level, seed
            As in `accuracy`.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran())
        >>> bc.cross_validate(model, times=365, progress=False).concordance()["term"].tolist()
        ['uno', 'harrell']
        """
        return accuracy_table(self._beside(versus), level, seed, CONCORDANCE)

    @public_call
    def calibration_slope(self, *, level: float = 0.95, seed: int = 0) -> pd.DataFrame:
        """Return the calibration slope of the held-out predictions. Under 1, the model is overfitted.

        Parameters
        ----------
        level, seed
            As in `accuracy`.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran())
        >>> bc.cross_validate(model, times=90, progress=False).calibration_slope()["term"].tolist()
        ['slope']
        """
        return accuracy_table(self._long, level, seed, SLOPE).drop(columns="without_model")

    @public_call
    def calibration(self, *, groups: int = 5, level: float = 0.95) -> pd.DataFrame:
        """Return the held-out predictions beside the observed risk, in groups of similar predicted risk.

        Parameters
        ----------
        groups, level
            As in a result's ``calibration``.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran())
        >>> bc.cross_validate(model, times=90, progress=False).calibration(groups=2)["group"].tolist()
        [1, 2, 'all']
        """
        return calibration_table(self._long, groups, level)

    @public_call
    def plot_calibration(self, *, groups: int = 5, level: float = 0.95, ax: "GivenAxes" = None) -> "Figure":
        """Plot `calibration`, with a panel for each window.

        Parameters
        ----------
        groups, level, ax
            As in a result's ``plot_calibration``.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran())
        >>> figure = bc.cross_validate(model, times=90, progress=False).plot_calibration()
        """
        from bayesclust.plots.calibration import plot_calibration

        return plot_calibration(
            self.calibration(groups=groups, level=level), self._method, self._time_name, level, ax=ax
        )

    @cached_property
    def _shown_accuracy(self) -> pd.DataFrame:
        return self.accuracy()

    def _page(self) -> display.Page:
        return display.Page(f"Cross-validation: {self._method}", self._facts, [self._shown_accuracy], self.warnings)


def _counted_warnings(folds: Sequence[_Fold]) -> tuple[FitWarning, ...]:
    by_kind: dict[type[FitWarning], list[FitWarning]] = {}
    for fold in folds:
        for kind, first in {type(warning): warning for warning in reversed(fold.warnings)}.items():
            by_kind.setdefault(kind, []).append(first)
    return tuple(kind(f"{len(own)} of {len(folds)} folds warned, as in: {own[0]}") for kind, own in by_kind.items())


@public_call
def cross_validate(
    model: Model,
    *,
    landmark: Numbers = 0,
    horizon: Numbers | None = None,
    times: Numbers | None = None,
    fit: Callable[[Model], RiskResult] | None = None,
    folds: int = 10,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> CrossValidation:
    """Predict each cluster's risks from a fit to the other clusters, to score the model as on new data.

    A cluster, or else a subject, is never split, and each fold gets a similar share of the events. Each fold's fit
    takes its own knots, centring and smoothing.

    Parameters
    ----------
    model
        Any of the four models, not yet fitted. `RobustOdds` predicts risk only from a posterior.
    landmark, horizon, times
        The windows, as in a result's ``accuracy``.
    fit
        A function that fits a fold's model, such as ``lambda model: model.fit(method="two-stage")`` or
        ``lambda model: model.sample(seed=1, progress=False)``. By default ``fit()``.
    folds
        The number of folds that the clusters are divided into.
    seed
        Gives the same folds, and the same answer on any number of workers.
    n_jobs
        Workers, as in joblib: -1 for every core. By default one, or what ``joblib.parallel_config`` sets, such as Dask.
    progress
        Whether to show progress.

    Returns
    -------
    CrossValidation
        With ``accuracy()``, ``calibration()``, ``plot_calibration()``, ``predictions`` and ``failures``.

    Warns
    -----
    ConvergenceWarning
        If some folds failed.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran())
    >>> scores = bc.cross_validate(model, times=90, progress=False).accuracy()
    >>> scores.set_index("term")["estimate"].round(2).to_dict()
    {'auc': 0.86, 'brier': 0.18}
    """
    if not isinstance(model, Model):
        raise DataError(f"cross_validate fits the model itself, so give it unfitted; found {type(model).__name__}.")
    if not (fit is None or callable(fit)):
        raise DataError(f"fit must be a function, as in fit=lambda model: model.fit(method='em'); found {fit!r}.")
    encoding = model._encoding
    encoding.require_scorable()
    observed_rows = ObservedRows.read(encoding.outcome_columns, encoding.own_rows())
    windows_by_landmark = read_windows(observed_rows, landmark, horizon, times, encoding.default_times())
    fold_of_row = _deal(observed_rows, whole_number("folds", folds, 2), whole_number("seed", seed, 0))

    work = partial(_run_fold, model, fit or methodcaller("fit"), observed_rows, windows_by_landmark, fold_of_row)
    finished = run_replicates(work, range(1, folds + 1), n_jobs, "Cross-validation", progress, batch=1)
    facts = {name: encoding.facts()[name] for name in ("Formula", "Data")}
    validated = CrossValidation([fold for _, fold in finished], observed_rows.frame.index, facts, encoding.time_name)
    warn(*validated.warnings)
    return validated


def _deal(observed_rows: ObservedRows, n_folds: int, seed: int) -> Array:
    """Return each row's fold, from 1. Clusters are shuffled, sorted by their events, and assigned in turn."""
    n_clusters = observed_rows.cluster.max() + 1
    if n_folds > n_clusters // 2:
        raise DataError(
            f"The AUC is taken within folds, so each needs several clusters. With {n_clusters}, folds can be at most"
            f" {n_clusters // 2}."
        )
    causes = range(1, observed_rows.outcome.n_causes + 1)
    events = [np.bincount(observed_rows.cluster, observed_rows.outcome.cause == cause) for cause in causes]
    order = np.lexsort([np.random.default_rng(seed).permutation(n_clusters), *events])
    return (np.argsort(order) % n_folds + 1)[observed_rows.cluster]


def _run_fold(
    model: Model,
    fit: Callable[[Model], RiskResult],
    observed_rows: ObservedRows,
    windows_by_landmark: list[LandmarkWindows],
    fold_of_row: Array,
    number: int,
) -> _Fold:
    is_held_out = fold_of_row == number
    try:
        with withholding_warnings():
            training = model._on_rows(np.flatnonzero(~is_held_out))
            result = fit(training)
            if not isinstance(result, RiskResult) or result._encoding.source is not training._encoding.source:
                raise TypeError("fit must return a fit or a posterior of the model that it is given.")
            if not all(result._has_converged_at(np.append(own.landmark, own.ends)) for own in windows_by_landmark):
                return _Fold(failure=why_unconverged(result.warnings))
            predictions = result._predictions(
                observed_rows, model._encoding.own_visits(), windows_by_landmark, is_held_out
            )
    except (ValueError, ArithmeticError) as error:
        return _Fold(failure=f"{type(error).__name__}: {error}")
    return _Fold(predictions.assign(_fold=number) if len(predictions) else None, result._label, result.warnings)
