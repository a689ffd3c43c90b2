"""Scores of predicted risks, with intervals from resampled clusters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._options import whole_number
from bayesclust._problems import DataError, DataWarning, warn
from bayesclust.results.quantity import Draws
from bayesclust.results.risk.windows import WINDOW_KEYS, Window, windows_of
from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.accuracy import Scorer
from frequentist.survival.calibration_slope import CalibrationSlope
from frequentist.survival.concordance import Concordance
from frequentist.survival.kaplan_meier import aalen_johansen

RESAMPLES = 200


@dataclass(frozen=True)
class Score:
    """A score's `name` in messages, its `terms`, and their values when all have one risk, given the overall risk."""

    name: str
    terms: list[str]
    scorer: Callable[[Outcome, Array, float, Array], Callable[[Array], Array]]
    without_model: Callable[[float], list[float]]


ACCURACY = Score("AUC", ["auc", "brier"], Scorer, lambda risk: [0.5, risk * (1 - risk)])
CONCORDANCE = Score("concordance", ["uno", "harrell"], Concordance, lambda _: [0.5, 0.5])
SLOPE = Score("slope", ["slope"], CalibrationSlope, lambda _: [np.nan])


def with_comparator(predictions: pd.DataFrame, comparator: pd.DataFrame) -> pd.DataFrame:
    """Add a comparator's risks and folds to a long table. Both must predict the same outcomes."""
    shared = [*(key for key in WINDOW_KEYS if key in predictions or key in comparator), "_row", "_end", "_cause"]
    if set(shared) <= set(predictions) & set(comparator):
        theirs = comparator[[*shared, "risk", "_fold"]].rename(
            columns={"risk": "_comparator_risk", "_fold": "_comparator_fold"}
        )
        paired = predictions.merge(theirs, on=shared)
        if len(paired) == len(predictions) == len(comparator):
            return paired
    raise DataError(
        "versus= must predict for the same subjects, outcomes and windows, with the same names of causes, event types"
        " and studies. Build both models on the same rows."
    )


def accuracy_table(predictions: pd.DataFrame, level: float, seed: int, score: Score = ACCURACY) -> pd.DataFrame:
    """Return the scores of each window of a long table; and their differences from a comparator's, if it has one."""
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    states: dict[tuple[object, ...], dict[str, object]] = {}
    tables = []
    for window in windows_of(predictions):
        # Every horizon and cause uses the same resamples, so that a score does not depend on which others are
        # requested.
        subjects = tuple(value for key, value in window.keys.items() if key not in ("cause", "time"))
        rng.bit_generator.state = states.setdefault(subjects, dict(rng.bit_generator.state))
        tables.append(_scores(window, score, rng, level))
    return pd.concat(tables, ignore_index=True)


def _scores(window: Window, score: Score, rng: np.random.Generator, level: float) -> pd.DataFrame:
    """Return a window's scores, with percentile intervals."""
    endings = window.endings
    cluster = window.cluster
    n_clusters = cluster.max() + 1
    columns = [("risk", "_fold"), ("_comparator_risk", "_comparator_fold")]
    scorers = [
        score.scorer(endings, window.rows[risk].to_numpy(), window.end, window.rows[fold].to_numpy())
        for risk, fold in columns
        if risk in window.rows
    ]

    def scored(times_drawn: Array) -> Array:
        own, *comparators = (scorer(times_drawn[cluster]) for scorer in scorers)
        return np.concatenate([own, *(own - comparator for comparator in comparators)])

    estimate = scored(np.ones(n_clusters))
    replicates = np.array(
        [scored(np.bincount(rng.integers(n_clusters, size=n_clusters), minlength=n_clusters)) for _ in range(RESAMPLES)]
    )
    n_failed = np.isnan(replicates).sum(axis=0)
    _warn_of_unreliable_scores(window, score.name, estimate[0], int(n_failed[0]))
    window.warn_if_few_clusters()
    if n_clusters == 1:
        replicates[:] = np.nan

    terms = [*score.terms, *(f"{term} difference" for term in score.terms)][: len(estimate)]
    labels = {key: pd.Series([value] * len(terms), dtype=object) for key, value in window.keys.items()}
    times = {key: float(labels.pop(key)[0]) for key in ("landmark", "time")}
    keys = pd.DataFrame(labels | {"term": terms} | times | window.counts)
    table = Draws({}, "bootstrap").quantity(keys, np.vstack([estimate, replicates])).table(level)

    overall_risk = float(1 - aalen_johansen(endings, 1).at(window.end))
    without_model = score.without_model(overall_risk) + [np.nan] * len(score.terms)
    return table.assign(n_failed=n_failed, without_model=without_model[: len(terms)])


def _warn_of_unreliable_scores(window: Window, name: str, estimate: float, n_failed: int) -> None:
    """Say why a score is missing, from the window or from `n_failed` of its resamples."""
    endings = window.endings
    is_case = endings.event_by(window.end)
    n_cases = int(is_case.sum())
    n_controls = int((endings.known_at(window.end) & ~is_case).sum())
    if not n_cases:
        message = f"No subject in new_data has an event {window}, so there is no {name}. Choose a longer horizon."
    elif not n_controls and np.isnan(estimate):
        message = (
            f"No subject in new_data is known to stay free of the event {window}, so there is no {name}. Choose a"
            " shorter horizon."
        )
    elif endings.time.max() < window.end:
        message = f"No subject is followed for the whole window {window}, so its scores mislead. Choose a shorter one."
    elif np.isnan(estimate):
        message = (
            f"There is no {name} {window}: too few subjects with and without an event can be compared. Score more"
            " subjects, or use fewer folds. A slope also needs risks that differ, and overlap between the two kinds."
        )
    elif n_failed:
        message = (
            f"{n_cases} subjects have an event {window} and {n_controls} stay free of it, so {n_failed} of {RESAMPLES}"
            f" resamples give no {name}. The interval leaves them out, and is probably too narrow. Score"
            " more subjects, or choose another horizon."
        )
    else:
        return
    warn(DataWarning(message))
