"""The AUC and the Brier score of predicted risks, with intervals from resampled clusters."""

import numpy as np
import pandas as pd

from bayesclust._options import whole_number
from bayesclust._problems import DataError, DataWarning, warn
from bayesclust.results.quantity import Draws
from bayesclust.results.risk.windows import WINDOW_KEYS, Window, windows_of
from frequentist.arrays import Array
from frequentist.survival.accuracy import Scorer
from frequentist.survival.kaplan_meier import aalen_johansen

RESAMPLES = 200
_CHANCE_AUC = 0.5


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


def accuracy_table(predictions: pd.DataFrame, level: float, seed: int) -> pd.DataFrame:
    """Return the scores of each window of a long table; and their differences from a comparator's, if it has one."""
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    states: dict[tuple[object, ...], dict[str, object]] = {}
    tables = []
    for window in windows_of(predictions):
        # Every horizon and cause uses the same resamples, so that a score does not depend on which others are
        # requested.
        subjects = tuple(value for key, value in window.keys.items() if key not in ("cause", "time"))
        rng.bit_generator.state = states.setdefault(subjects, dict(rng.bit_generator.state))
        tables.append(_scores(window, rng, level))
    return pd.concat(tables, ignore_index=True)


def _scores(window: Window, rng: np.random.Generator, level: float) -> pd.DataFrame:
    """Return a window's AUC and Brier score, with percentile intervals."""
    endings = window.endings
    cluster = window.cluster
    n_clusters = cluster.max() + 1
    columns = [("risk", "_fold"), ("_comparator_risk", "_comparator_fold")]
    scorers = [
        Scorer(endings, window.rows[risk].to_numpy(), window.end, window.rows[fold].to_numpy())
        for risk, fold in columns
        if risk in window.rows
    ]

    def score(times_drawn: Array) -> Array:
        own, *comparators = (scorer(times_drawn[cluster]) for scorer in scorers)
        return np.concatenate([own, *(own - comparator for comparator in comparators)])

    estimate = score(np.ones(n_clusters))
    replicates = np.array(
        [score(np.bincount(rng.integers(n_clusters, size=n_clusters), minlength=n_clusters)) for _ in range(RESAMPLES)]
    )
    n_failed = np.isnan(replicates).sum(axis=0)
    _warn_of_unreliable_scores(window, int(n_failed[0]))
    window.warn_if_few_clusters()
    if n_clusters == 1:
        replicates[:] = np.nan

    terms = ["auc", "brier", "auc difference", "brier difference"][: len(estimate)]
    labels = {key: pd.Series([value] * len(terms), dtype=object) for key, value in window.keys.items()}
    times = {key: float(labels.pop(key)[0]) for key in ("landmark", "time")}
    keys = pd.DataFrame(labels | {"term": terms} | times | window.counts)
    table = Draws({}, "bootstrap").quantity(keys, np.vstack([estimate, replicates])).table(level)

    overall_risk = float(1 - aalen_johansen(endings, 1).at(window.end))
    without_model = [_CHANCE_AUC, overall_risk * (1 - overall_risk), np.nan, np.nan]
    return table.assign(n_failed=n_failed, without_model=without_model[: len(terms)])


def _warn_of_unreliable_scores(window: Window, n_failed: int) -> None:
    """Say why the AUC is missing, from the window or from `n_failed` of its resamples."""
    endings = window.endings
    is_case = endings.event_by(window.end)
    n_cases = int(is_case.sum())
    n_controls = int((endings.known_at(window.end) & ~is_case).sum())
    if not n_cases:
        message = f"No subject in new_data has an event {window}, so there is no AUC. Choose a longer horizon."
    elif not n_controls:
        message = (
            f"No subject in new_data is known to stay free of the event {window}, so there is no AUC. Choose a shorter"
            " horizon."
        )
    elif endings.time.max() < window.end:
        message = f"No subject is followed for the whole window {window}, so its scores mislead. Choose a shorter one."
    elif n_failed:
        message = (
            f"{n_cases} subjects have an event {window} and {n_controls} stay free of it, so {n_failed} of {RESAMPLES}"
            " resamples lack one kind and give no AUC. The interval leaves them out, and is probably too narrow. Score"
            " more subjects, or choose another horizon."
        )
    else:
        return
    warn(DataWarning(message))
