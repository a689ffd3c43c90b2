"""Scoring a joint model's predicted risks on held-out subjects."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._options import numbers, positive
from bayesclust._problems import DataError, DataWarning, warn
from bayesclust._types import Frame, Numbers
from bayesclust.data.frames import Table, read_table
from bayesclust.data.outcome import align, read_outcome
from bayesclust.joint.follow_up import is_last_row
from bayesclust.joint.formulas import Formulas
from bayesclust.joint.new_subjects import Request, read_new_subjects
from bayesclust.joint.prediction import Predictor
from bayesclust.results.quantity import Draws
from frequentist.arrays import Array, blocks
from frequentist.outcome import Outcome
from frequentist.survival.accuracy import auc_and_brier

RESAMPLES = 200


@dataclass(frozen=True)
class _HeldOut:
    """The caller's `frame`, with each row's `outcome` and `subject`; and how each subject's follow-up ends."""

    frame: pd.DataFrame
    outcome: Outcome
    subject: Array
    endings: Outcome


def accuracy_table(
    predictor: Predictor,
    frame: pd.DataFrame,
    visits: Frame,
    *,
    landmarks: Numbers,
    horizon: float,
    level: float,
    seed: int,
) -> pd.DataFrame:
    """Return the AUC and the Brier score over the window that follows each landmark."""
    encoding = predictor.encoding
    held_out = _read_held_out(encoding.formulas, frame, encoding.hazard.design.table)
    rng = np.random.default_rng(seed)
    observed_times = np.unique(held_out.outcome.time)
    tables = []
    for landmark in align(numbers("landmark", landmarks, 0.0), observed_times):
        end = align(np.array([landmark + positive("horizon", horizon)]), observed_times).item()
        endings, risk = _risks_in_window(predictor, held_out, visits, landmark, end)
        resamples = rng.integers(len(risk), size=(RESAMPLES, len(risk)))
        estimate = auc_and_brier(endings, risk, end)
        replicates = np.array([auc_and_brier(endings.take(drawn), risk[drawn], end) for drawn in resamples])
        n_failed = np.isnan(replicates).sum(axis=0)
        _warn_of_missing_auc(endings, landmark, end, n_failed=int(n_failed[0]))
        keys = {
            "term": ["auc", "brier"],
            "landmark": landmark,
            "time": end,
            "at_risk": len(risk),
            "events": int(endings.event_by(end).sum()),
        }
        scores = Draws({}, "bootstrap").quantity(pd.DataFrame(keys), np.array([estimate, *replicates]))
        tables.append(scores.table(level).assign(n_failed=n_failed))
    return pd.concat(tables, ignore_index=True)


def _warn_of_missing_auc(endings: Outcome, landmark: float, end: float, *, n_failed: int) -> None:
    """Say why the AUC is missing, from the window or from `n_failed` of its resamples."""
    is_case = endings.event_by(end)
    n_cases = int(is_case.sum())
    n_controls = int((endings.known_at(end) & ~is_case).sum())
    window = f"between {landmark:g} and {end:g}"
    if not n_cases:
        message = f"No subject in new_data has an event {window}, so there is no AUC. Choose a longer horizon."
    elif not n_controls:
        message = (
            f"No subject in new_data is known to stay free of the event {window}, so there is no AUC. Choose a shorter"
            " horizon."
        )
    elif n_failed:
        message = (
            f"{n_cases} subjects have an event {window} and {n_controls} stay free of it, so {n_failed} of {RESAMPLES}"
            " resamples lack one kind and give no AUC. The interval leaves them out, and is probably too narrow. Score"
            " more subjects, or choose another horizon."
        )
    else:
        return
    warn(DataWarning(message))


def _read_held_out(formulas: Formulas, frame: pd.DataFrame, fitted: Table) -> _HeldOut:
    table = read_table(frame, [formulas.id, *formulas.survival.response_columns], table="new_data", drop=False)
    outcome = read_outcome(formulas.survival, table, fitted=fitted)
    subject, labels = table.ids(formulas.id)
    if formulas.visit_time is None:
        raise DataError("accuracy must leave out visits after the landmark, and so needs a model with visit_time=.")
    if outcome.entry is None and len(labels) < len(subject):
        raise DataError(f"new_data must have one row for each {formulas.id!r}.")
    order = np.lexsort([outcome.time, subject])
    last_rows = order[is_last_row(subject[order])]
    return _HeldOut(frame, outcome, subject, replace(outcome.take(last_rows), entry=None))


def _risks_in_window(
    predictor: Predictor, held_out: _HeldOut, visits: Frame, landmark: float, end: float
) -> tuple[Outcome, Array]:
    """Return how follow-up ends for those at risk at the landmark, and their predicted risk by `end`."""
    # Covariate values that begin after the landmark are not yet known at it.
    known_rows = np.flatnonzero(held_out.outcome.start <= landmark)
    request = Request(default_times=np.array([end]), landmark=landmark)
    new = read_new_subjects(predictor.encoding, held_out.frame.iloc[known_rows], visits, request)
    subject = held_out.subject[known_rows[new.last_rows]]
    # Sorting by id makes the resamples the same in any order of the rows.
    by_id = np.argsort(subject, kind="stable")
    at_risk = by_id[held_out.endings.time[subject[by_id]] > landmark]
    endings = held_out.endings.take(subject[at_risk])
    if not len(at_risk):
        raise DataError(f"No subject in new_data is at risk after the landmark {landmark:g}. Choose an earlier window.")
    if endings.time.max() < end:
        raise DataError(
            f"No subject in new_data is followed from the landmark {landmark:g} to {end:g}. Choose an earlier window."
        )
    risk = np.empty(len(at_risk))
    for block in blocks(len(at_risk), predictor.cost(new.cohort, 1)):
        risk[block] = np.median(predictor.risk(new, at_risk[block])[:, :, 0], axis=0)
    return endings, risk
