"""Dynamic prediction from any result of the joint model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesclust._options import number, numbers, one_of, positive, suggests_keywords
from bayesclust._problems import DataError, DataWarning, warn
from bayesclust.data.formula import restore
from bayesclust.data.frames import as_frame, encode_labels, read_table
from bayesclust.data.outcome import align, read_survival
from bayesclust.data.queries import warn_before_landmark
from bayesclust.joint.answers import JointEstimates
from bayesclust.joint.new_subjects import NewSubjects, future_designs, read_new_subjects
from bayesclust.results.quantity import Draws
from frequentist.arrays import Array
from frequentist.outcome import Outcome
from frequentist.survival.accuracy import auc_and_brier

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each draw needs its own quadrature for every subject.
JOINT_PREDICTION_DRAWS = 500


class JointResult(JointEstimates):
    """A fit or a posterior of `JointModel`."""

    def _new(self, frame: pd.DataFrame, visits: Any, times: Any, landmark: Any, horizon: Any, kind: str) -> NewSubjects:
        data = self._model._data
        if visits is not None and data.formulas.visit_time is None:
            if landmark is None:
                raise DataError(
                    "The model has no visit_time=, so it cannot tell how long these subjects are known to have"
                    " survived. Give landmark=, or build the model with visit_time=."
                )
            warn(DataWarning("The model has no visit_time=, so every visit given is used, whatever the landmark."))
        if kind == "outcome" and data.formulas.visit_time is None:
            warn(DataWarning("The model has no visit_time=, so the expected outcome is the same at all times."))
        request = (times, landmark, horizon, self._default_times())
        new = read_new_subjects(data, frame, visits, request, kind == "outcome")
        self._warn_past_strata(
            new.query.times, new.cohort.stratum[np.append(np.diff(new.cohort.row_subject) > 0, True)]
        )
        return new

    def _forecast(self, draws: Draws, new: NewSubjects, rows: slice, kind: str) -> Array:
        """Return draws by subjects by times."""
        data, subjects = self._model._data, np.arange(new.cohort.n_subjects)[rows]
        cohort, moments = new.cohort.take(subjects), new.query.with_landmark()[rows]
        moments[moments[:, 0] == 0, 0] = -1.0
        histories = self._histories(draws, cohort, moments[:, :1] if kind == "outcome" else moments)
        if new.carried is None:
            survival = np.array([survival for *_, survival in histories])
            return survival if kind == "survival" else 1 - survival
        fixed, random = future_designs(data, new.carried.take(subjects), new.query.times[rows])
        found = []
        for parameters, nodes, _, _ in histories:
            eta = (fixed @ parameters.beta)[:, None] + nodes.effects @ random.transpose(0, 2, 1)
            found.append(np.einsum("nq,nqt->nt", nodes.weights, cohort.family.moments(eta)[1]))
        return data.level + data.unit * np.array(found)

    @suggests_keywords
    def predict(
        self,
        new_data: Any,
        *,
        visits: Any = None,
        times: Any = None,
        kind: str = "risk",
        landmark: Any = None,
        horizon: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict for subjects who are alive at a landmark, given their visits up to it.

        Parameters
        ----------
        new_data
            A row for each subject, with their id and covariates. For covariates that change, give rows with the
            start column too; the last values are carried forward. Rows that start after the landmark are taken as
            planned, with a warning.
        visits
            Their visits. Those after the landmark, or of other ids, are not used.
        times
            By default eight that span the event times.
        kind : {"risk", "survival", "outcome"}
            The chance of an event by each time, or of none; or the expected outcome (for each trial, if binomial).
        landmark
            A number, one for each row, or a column's name. By default each subject's last visit, or 0.
        horizon
            In place of `times`, lengths of time after the landmark.
        level
            The intervals' coverage. They show the uncertainty of the parameters, with the subject's effects
            averaged over.

        Returns
        -------
        pandas.DataFrame
            With `new_data`'s index and order, and a column ``landmark``.
        """
        one_of("kind", kind, ["risk", "survival", "outcome"])
        frame, draws = as_frame(new_data, "new_data"), self._draws.thinned(JOINT_PREDICTION_DRAWS)
        new = self._new(frame, visits, times, landmark, horizon, kind)
        if kind != "outcome":
            warn_before_landmark(new.query)
        outcome_scale = {"normal": "identity", "poisson": "log"}.get(self._model._data.family, "probability")
        scale, keys = outcome_scale if kind == "outcome" else "probability", pd.DataFrame(index=range(len(new.source)))
        cost = max(len(draws), 10 ** len(self._model._data.associated) * 4)
        return self._by_row(
            lambda rows: self._forecast(draws, new, rows, kind),
            keys,
            new.query,
            frame.index[new.source],
            cost,
            scale,
            level,
        )

    @suggests_keywords
    def plot_prediction(
        self,
        new_data: Any,
        *,
        visits: Any = None,
        landmark: Any = None,
        until: float | None = None,
        level: float = 0.95,
    ) -> "Figure":
        """Plot one subject's visits and expected outcome, above their survival past the landmark.

        Parameters
        ----------
        new_data, visits, landmark, level
            As in `predict`, for one subject.
        until
            The last time shown; by default the last event time.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayesclust.plots.curves import plot_forecast

        data, frame = self._model._data, as_frame(new_data, "new_data")
        if data.formulas.visit_time is None:
            raise DataError("plot_prediction places the visits in time, and so needs a model with visit_time=.")
        new = self._new(frame, visits, None, landmark, None, "risk")
        if len(new.source) != 1:
            raise DataError(f"plot_prediction shows one subject, and new_data has {len(new.source)}.")
        start = float(new.query.with_landmark()[0, 0])
        end = max(self._model._risk_sets.times.max(), start) if until is None else number("until", until, start)
        options = {"visits": visits, "landmark": start, "level": level}
        outcome = self.predict(frame, times=np.linspace(0, end, 40), kind="outcome", **options)
        survival = self.predict(frame, times=np.linspace(start, end, 120), kind="survival", **options)
        when = data.visit_times(new.history) if len(new.history) else np.zeros(0)
        seen = (when, data.level + data.unit * new.cohort.outcome / new.cohort.trials)
        names = (self._about()["axes"]["time"], restore(data.formulas.outcome.response[0]))
        return plot_forecast(seen, outcome, survival, self._label, names)

    @suggests_keywords
    def accuracy(
        self, new_data: Any, *, visits: Any, landmark: Any, horizon: float, level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """Return the time-dependent AUC and Brier score of the predicted risks, weighted for censoring.

        Use subjects that the model was not fitted to. Censoring is taken to be independent of their risk.

        Parameters
        ----------
        new_data, visits
            Held-out subjects with their outcomes, and their visits.
        landmark
            One or more times. Each scores the subjects still at risk then, on their visits up to then.
        horizon
            The length of the window after the landmark.
        level, seed
            Coverage, and the seed, of percentile intervals from 200 resamples of these subjects.

        Returns
        -------
        pandas.DataFrame
            A row for each landmark and ``term``, "auc" or "brier", with the counts ``at_risk`` and ``events``.
        """
        formulas, frame, tables = self._model._data.formulas, as_frame(new_data, "new_data"), []
        table = read_table(frame, [formulas.id, *formulas.survival.response_columns], table="new_data", drop=False)
        outcome, ids = read_survival(formulas.survival, table), encode_labels(table.columns[formulas.id])[0]
        if formulas.visit_time is None:
            raise DataError("accuracy must leave out visits after the landmark, and so needs a model with visit_time=.")
        if outcome.start is None and len(np.unique(ids)) < len(ids):
            raise DataError(f"new_data must have one row for each {formulas.id!r}.")
        order = np.lexsort([outcome.time, ids])
        final_row = order[np.append(np.diff(ids[order]) > 0, True)]
        rng, known = np.random.default_rng(seed), np.unique(outcome.time)
        for start in align(numbers("landmark", landmark, 0.0), known):
            end = float(align(np.array([start + positive("horizon", horizon)]), known)[0])
            # Covariate values that begin after the landmark are not yet known at it.
            seen = np.flatnonzero(np.ones(len(ids)) if outcome.start is None else outcome.start <= start)
            new = self._new(frame.iloc[seen], visits, end, start, None, "risk")
            last = final_row[ids[seen[new.source]]]
            rows = np.argsort(ids[last], kind="stable")
            rows = rows[outcome.time[last[rows]] > start]
            time, event = outcome.time[last[rows]], outcome.event[last[rows]]
            if not len(rows) or time.max() < end:
                raise DataError(
                    f"No subject in new_data is followed from the landmark {start:g} to {end:g}. Choose an earlier"
                    " window."
                )
            risk = np.median(self._forecast(self._draws.point(), new, slice(None), "risk")[:, rows, 0], axis=0)
            samples = [np.arange(len(rows)), *rng.integers(len(rows), size=(200, len(rows)))]
            followed = Outcome.right_censored(time, event)
            values = np.array([auc_and_brier(followed.take(drawn), risk[drawn], end) for drawn in samples])
            counts = {"at_risk": len(rows), "events": int((event & (time <= end)).sum())}
            keys = pd.DataFrame({"term": ["auc", "brier"], "landmark": start, "time": end, **counts})
            tables.append(Draws({}, "bootstrap").quantity(keys, values).table(level))
        return pd.concat(tables, ignore_index=True)
