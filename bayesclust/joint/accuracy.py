"""Scoring a joint model's predicted risks on held-out subjects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._options import numbers, positive
from bayesclust._problems import DataError, DataWarning, warn
from bayesclust._types import Frame, Label, Numbers
from bayesclust.data.frames import read_table
from bayesclust.data.outcome import align, read_outcome
from bayesclust.joint.either import EitherEncoding
from bayesclust.joint.follow_up import is_last_row
from bayesclust.joint.forecaster import Forecaster
from bayesclust.joint.new_subjects import Request, read_new_subjects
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
    forecaster: Forecaster,
    frame: pd.DataFrame,
    visits: Frame | Sequence[Frame],
    *,
    landmarks: Numbers,
    horizons: Numbers,
    level: float,
    seed: int,
) -> pd.DataFrame:
    """Return each cause's AUC and Brier score, over the window of each length that follows each landmark."""
    encoding = forecaster.encoding
    held_out = _read_held_out(encoding, frame)
    lengths = np.array([positive("horizon", length) for length in numbers("horizon", horizons).tolist()])
    rng = np.random.default_rng(seed)
    observed_times = np.union1d(held_out.outcome.time, held_out.outcome.start)
    tables = []
    for landmark in align(numbers("landmark", landmarks, 0.0), observed_times):
        ends = align(landmark + lengths, observed_times)
        endings, risks = _risks_in_windows(forecaster, held_out, visits, landmark, ends)
        # The same resamples serve every window and cause, so that asking for more changes none.
        resamples = rng.integers(len(endings), size=(RESAMPLES, len(endings)))
        for place, end in enumerate(ends.tolist()):
            for number, cause in enumerate(encoding.cause_keys):
                window = _Window(endings.against_the_rest(number + 1), risks[:, number, place], landmark, end, cause)
                tables.append(window.scores(resamples, level))
    table = pd.concat(tables, ignore_index=True)
    return table if encoding.causes else table.drop(columns="cause")


@dataclass(frozen=True)
class _Window:
    """The `endings` of those at risk at a `landmark`, with this `cause` first; and their `risk` of it by the `end`."""

    endings: Outcome
    risk: Array
    landmark: float
    end: float
    cause: Label | None

    def scores(self, resamples: Array, level: float) -> pd.DataFrame:
        """Return the AUC and the Brier score, with percentile intervals from the `resamples` (resamples, subjects)."""
        endings = self.endings
        estimate = auc_and_brier(endings, self.risk, self.end)
        replicates = np.array([auc_and_brier(endings.take(drawn), self.risk[drawn], self.end) for drawn in resamples])
        n_failed = np.isnan(replicates).sum(axis=0)
        _warn_of_missing_auc(self, n_failed=int(n_failed[0]))
        keys = {
            "cause": pd.Series([self.cause] * 2, dtype=object),
            "term": ["auc", "brier"],
            "landmark": self.landmark,
            "time": self.end,
            "at_risk": len(endings),
            "events": int(endings.event_by(self.end).sum()),
        }
        scores = Draws({}, "bootstrap").quantity(pd.DataFrame(keys), np.array([estimate, *replicates]))
        return scores.table(level).assign(n_failed=n_failed)


def _warn_of_missing_auc(scored: _Window, *, n_failed: int) -> None:
    """Say why the AUC is missing, from the window or from `n_failed` of its resamples."""
    endings = scored.endings
    end = scored.end
    is_case = endings.event_by(end)
    n_cases = int(is_case.sum())
    n_controls = int((endings.known_at(end) & ~is_case).sum())
    window = f"between {scored.landmark:g} and {end:g}"
    if scored.cause is not None:
        window = f"of {scored.cause!r} {window}"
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


def _read_held_out(encoding: EitherEncoding, frame: pd.DataFrame) -> _HeldOut:
    formulas = encoding.markers[0].formulas
    options = encoding.outcome_options
    columns = [formulas.id, *formulas.survival.response_columns, *options.columns]
    table = read_table(frame, columns, table="new_data", drop=False)
    # Without causes or an entry, an error about the status must not point to options that are no remedy here.
    given_options = options if options.causes or options.entry else None
    outcome = read_outcome(formulas.survival, table, options=given_options, fitted=encoding.hazard.design.table)
    subject, labels = table.ids(formulas.id)
    if formulas.visit_time is None:
        raise DataError("accuracy must leave out visits after the landmark, and so needs a model with visit_time=.")
    if not formulas.survival.has_starts and len(labels) < len(subject):
        raise DataError(f"new_data must have one row for each {formulas.id!r}.")
    order = np.lexsort([outcome.time, subject])
    last_rows = order[is_last_row(subject[order])]
    return _HeldOut(frame, outcome, subject, replace(outcome.take(last_rows), entry=None))


def _risks_in_windows(
    forecaster: Forecaster, held_out: _HeldOut, visits: Frame | Sequence[Frame], landmark: float, ends: Array
) -> tuple[Outcome, Array]:
    """Return how follow-up ends for those at risk at the landmark, and their risks (subjects, causes, ends)."""
    # Subjects who enter after the landmark, and covariate values that begin after it, are not yet known at it.
    known_rows = np.flatnonzero(held_out.outcome.start <= landmark)
    if not len(known_rows):
        raise DataError(f"No subject in new_data has entered by the landmark {landmark:g}. Choose a later one.")
    request = Request(default_times=ends, landmark=landmark)
    new = read_new_subjects(forecaster.encoding, held_out.frame.iloc[known_rows], visits, request)
    subject = held_out.subject[known_rows[new.last_rows]]
    # Sorting by id makes the resamples the same in any order of the rows.
    by_id = np.argsort(subject, kind="stable")
    at_risk = by_id[held_out.endings.time[subject[by_id]] > landmark]
    endings = held_out.endings.take(subject[at_risk])
    if not len(at_risk):
        raise DataError(f"No subject in new_data is at risk after the landmark {landmark:g}. Choose an earlier window.")
    if endings.time.max() < ends.max():
        raise DataError(
            f"No subject in new_data is followed from the landmark {landmark:g} to {ends.max():g}. Choose an earlier"
            " window."
        )
    risks = np.empty((len(at_risk), len(forecaster.encoding.cause_keys), len(ends)))
    for block in blocks(len(at_risk), forecaster.cost(new)):
        risks[block] = np.median(forecaster.risk(new.take(at_risk[block])), axis=0)
    return endings, risks
