"""The questions that any result of an odds model answers."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesclust._options import number, numbers, one_of, suggests_keywords
from bayesclust._problems import DataError
from bayesclust.data.frames import as_frame
from bayesclust.data.queries import Query, read_query, warn_before_landmark
from bayesclust.models.attached import PREDICTION_DRAWS, AttachedResult, conditional_risk
from bayesclust.odds.rows import Rows, new_rows, odds_contrasts
from bayesclust.results import hypotheses
from bayesclust.results.base import visible
from bayesclust.results.quantity import Draws, Quantity, crossed, key_frame, stack, variance_terms
from frequentist.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class OddsResult(AttachedResult):
    """A fit or a posterior of `RobustOdds` or `MixedOdds`. A fit interpolates linearly between its times."""

    @abstractmethod
    def _coefficients_at(self, draws: Draws, times: Array) -> Array:
        """Return draws by times by coefficients in the user's units: the layout's, then any nuisance ones."""

    @abstractmethod
    def _covariance_at(self, draws: Draws, times: Array) -> Array | None:
        """Return draws by studies (or one) by times (or one) of the whitened random terms' covariance."""

    @abstractmethod
    def _risk(self, draws: Draws, rows: Rows, times: Array, effect: float | None) -> Array:
        """Return draws by rows by times of the risk; `times` has a row for each."""

    def _require_level(self, what: str) -> None:
        """Raise if the result has no absolute risk."""

    @property
    def _effect_axis(self) -> str:  # type: ignore[override]
        return "log odds ratio" if self._model._link == "logit" else "effect on log cumulative hazard"

    def _default_times(self) -> Array:
        return self._model.times

    def _times(self, times: Any) -> Array:
        return self._default_times() if times is None else numbers("times", times, 0.0)

    def _coefficients(self, times: Any = None) -> Quantity:
        times, layout = self._times(times), self._model._layout
        values = self._coefficients_at(self._draws, times)[:, :, : len(layout)]
        keys = crossed(key_frame(layout.keys()).assign(_design="fixed"), "time", times)
        return self._draws.quantity(keys, values.transpose(0, 2, 1))

    def _variances(self, times: Any = None) -> list[Quantity]:
        model, times = self._model, self._times(times)
        covariance = self._covariance_at(self._draws, times)
        if covariance is None:
            return []
        keys = key_frame({"study": model._data.studies}) if covariance.shape[1] > 1 else pd.DataFrame(index=[0])
        names = ["Intercept"] if model._random is None else model._random.names
        user = model._random_transform @ covariance @ model._random_transform.T
        user = np.broadcast_to(user, (*user.shape[:2], len(times), *user.shape[3:]))
        return [variance_terms(self._draws, crossed(keys, "time", times), names, user)]

    @suggests_keywords
    def summary(self, level: float = 0.95, *, times: Any = None, simultaneous: bool = False) -> pd.DataFrame:
        """Return the coefficients and variance terms at each time.

        Parameters
        ----------
        level
            The intervals' coverage.
        times
            By default the model's.
        simultaneous
            Whether each term's intervals form a band that holds at all these times at once.

        Returns
        -------
        pandas.DataFrame
            A row with ``versus`` is a difference from that event type or study.
        """
        return self._tabulate(self._summary(times), level, simultaneous)

    @suggests_keywords
    def baseline(self, times: Any = None, *, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """Return the linear predictor with covariates, centred smooths and random effects at zero.

        The options are those of `summary`. A `RobustOdds` fit has no baseline.

        Returns
        -------
        pandas.DataFrame
            A row for each event type, study and time, on the link's scale.
        """
        self._require_level("baseline")
        return visible(self._baseline(times).table(level, simultaneous))

    def _baseline(self, times: Any) -> Quantity:
        data, times = self._model._data, self._times(times)
        cells = np.arange(data.n_cells)
        design = self._columns(np.tile(data.design.at_zero(), (len(cells), 1)), cells)
        values = self._coefficients_at(self._draws, times) @ design.T
        return self._draws.quantity(crossed(data.cell_keys(cells), "time", times), values.transpose(0, 2, 1))

    def _columns(self, values: Array, cell: Array) -> Array:
        """Return the columns that `_coefficients_at` multiplies."""
        return self._model._layout.expand(values, cell)

    @suggests_keywords
    def odds_ratio(
        self,
        new_data: Any,
        *,
        reference: Any = None,
        times: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return odds ratios within a cluster, of an event by each time.

        Parameters
        ----------
        new_data
            Covariates. Rows without an event type or a study are repeated for each.
        reference
            The covariates to compare with: a mapping, one row, or a row for each. Columns left out keep the row's
            own values. With none, each event type is compared with the reference type at the row's covariates.
        times, level, simultaneous
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            With `new_data`'s index. If `RobustOdds` is asked about a covariate that is constant within clusters, it
            gives the ratio between event types of that odds ratio, and fills in ``versus``.
        """
        if self._model._link != "logit":
            raise DataError(
                "Odds ratios need link='logit'. With 'cloglog', exp(coefficient) is a ratio of cumulative hazards."
            )
        frame, times = as_frame(new_data, "new_data"), self._times(times)
        source, keys, weights = odds_contrasts(self._model, frame, reference)
        coefficients = self._coefficients_at(self._draws, times)[:, :, : weights.shape[1]]
        query = Query(np.tile(times, (len(source), 1)), None)

        def compute(rows: slice) -> Array:
            return np.exp(coefficients @ weights[rows].T).transpose(0, 2, 1)

        return self._by_row(compute, keys, query, frame.index[source], len(self._draws), "log", level, simultaneous)

    @suggests_keywords
    def predict(
        self,
        new_data: Any,
        *,
        times: Any = None,
        kind: str = "risk",
        landmark: Any = None,
        horizon: Any = None,
        random_effect: float | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return the risk of an event by each time, which never falls with time.

        Parameters
        ----------
        new_data
            Covariates. Rows without an event type or a study are repeated for each.
        times
            By default the model's. A fit answers only from its first time to its last.
        kind : {"risk", "survival"}
            The chance of an event by each time, or of none.
        landmark
            Condition on no event by this time: a number, one for each row, or a column's name.
        horizon
            In place of `times`, lengths of time after the landmark.
        random_effect
            By default the risk is marginal: averaged over clusters. A number gives the curve of a cluster whose
            random part has that value, such as 0 for a typical one. With cluster means in a posterior, the
            average is over the observed clusters whatever the row's covariates: a standardised risk.
        level, simultaneous
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            With `new_data`'s index and order.
        """
        self._require_level("predict")
        one_of("kind", kind, ["risk", "survival"])
        effect = None if random_effect is None else number("random_effect", random_effect)
        if effect and self._estimand() == "marginal":
            raise DataError("random_effect= needs a result with a random effect.")
        frame, draws = as_frame(new_data, "new_data"), self._draws.thinned(PREDICTION_DRAWS)
        rows = new_rows(self._model, frame)
        query = read_query(frame, times, landmark, horizon, self._default_times()).take(rows.source)
        moments = query.with_landmark()
        warn_before_landmark(query)

        def compute(block: slice) -> Array:
            values = conditional_risk(1 - self._risk(draws, rows.take(block), moments[block], effect), kind)
            return values if draws.kind == "fit" else np.clip(values, 0, 1)

        keys, index = self._model._data.cell_keys(rows.cell), frame.index[rows.source]
        return self._by_row(compute, keys, query, index, len(draws), "probability", level, simultaneous)

    def _subject(self, term: Any, new_data: Any, times: Any, at: Any, reference: float | None) -> tuple[str, Quantity]:
        """Return the name and values of what a difference or a test is about: terms, smooths' curves, or risks."""
        if (term is None) == (new_data is None):
            raise DataError("Give either a term's name, or new_data= for risks.")
        if term is not None:
            found = {
                name: (
                    self._curve(own.keys["_term"].iloc[0], at, reference, times, 10)
                    if self._is_smooth(own).any()
                    else own
                )
                for name, own in self._terms(term, times).items()
            }
            return ", ".join(found), stack(list(found.values()))
        self._require_level("A risk")
        data, times, draws = self._model._data, self._times(times), self._draws.thinned(PREDICTION_DRAWS)
        frame = as_frame(new_data, "new_data")
        rows = new_rows(self._model, frame)
        keys = crossed(
            data.cell_keys(rows.cell).assign(
                term="risk", row=frame.index[rows.source].to_flat_index(), _row=rows.source
            ),
            "time",
            times,
        )
        return "risk", draws.quantity(keys, self._risk(draws, rows, np.tile(times, (len(rows.cell), 1)), None))

    @suggests_keywords
    def difference(
        self,
        term: str | None = None,
        *,
        between: str,
        versus: Any = None,
        new_data: Any = None,
        at: Any = None,
        reference: float | None = None,
        times: Any = None,
        level: float = 0.95,
        simultaneous: bool = True,
    ) -> pd.DataFrame:
        """Return differences between studies or event types, with a band that holds at all times at once.

        Parameters
        ----------
        term
            A coefficient or a smooth.
        between : {"study", "event_type"}
            The key whose levels are compared.
        versus
            The level that the others are compared with; by default the first.
        new_data
            In place of `term`, covariates at which to compare marginal risks; leave out the `between` column.
        at, reference
            For a smooth, as in `curve`.
        times, level, simultaneous
            As in `summary`. Call this on a bootstrap for the paper's joint band.

        Returns
        -------
        pandas.DataFrame
        """
        _, subject = self._subject(term, new_data, times, at, reference)
        return visible(self._between(subject, between, versus).table(level, simultaneous))

    def _between(self, subject: Quantity, between: Any, versus: Any) -> Quantity:
        return hypotheses.between_levels(subject, one_of("between", between, ["study", "event_type"]), versus)

    @suggests_keywords
    def test(
        self,
        term: str | Sequence[str] | None = None,
        *,
        null: str | None = None,
        between: str | None = None,
        versus: Any = None,
        new_data: Any = None,
        at: Any = None,
        reference: float | None = None,
        times: Any = None,
    ) -> pd.DataFrame:
        """Test a hypothesis at all times at once, by the largest standardised estimate.

        Parameters
        ----------
        term
            A coefficient, a factor or a smooth; or several, to test together.
        null : {"zero", "constant", "equal"}
            That the effect is zero at every time (the default), the same at every time, or the same `between`
            levels (the default if that is given).
        between, versus, new_data, at, reference, times
            As in `difference`.

        Returns
        -------
        pandas.DataFrame
            ``statistic`` and ``p_value`` for each event type and study. From a posterior, ``p_value`` is the
            probability outside the narrowest simultaneous band that holds the null.
        """
        null = one_of("null", null or ("equal" if between else "zero"), ["zero", "constant", "equal"])
        if versus is not None and between is None:
            raise DataError("versus= needs between=, the key whose levels are compared.")
        name, subject = self._subject(term, new_data, times, at, reference)
        if null == "equal" or between is not None:
            subject = self._between(subject, between, versus)
        if null == "constant":
            subject = hypotheses.from_time_average(subject)
        varying, rows = ["time", "term", "_term", "at", "reference"], []
        for group in subject.groups(varying):
            keys = subject.keys.iloc[group[0]].drop(varying, errors="ignore").to_dict()
            rows.append(({"term": name, **keys}, hypotheses.supremum(subject.select(group))))
        return visible(hypotheses.test_table(rows, null))

    @suggests_keywords
    def plot_risk(self, *, by: str | None = None, level: float = 0.95) -> "Figure":
        """Plot the fitted risk, averaged over the data's rows, on the Kaplan-Meier estimate: a check of the link.

        Parameters
        ----------
        by
            A column of the model whose levels each get a panel. Studies and event types always do.
        level
            The band's pointwise coverage.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayesclust.plots.checks import plot_over_kaplan_meier

        self._require_level("plot_risk")
        times, draws, every = self._default_times(), self._draws.thinned(200), self._own_rows()
        grid, panels = np.linspace(0, self._model._data.follow_up.time.max(), 400), []
        for title, rows, observed in self._observed_curves(by, grid):
            rows = rows if len(rows) <= 400 else np.random.default_rng(0).choice(rows, 400, replace=False)
            risk = self._risk(draws, every.take(rows), np.tile(times, (len(rows), 1)), None).mean(axis=1)
            panels.append(
                (title, observed, draws.quantity(pd.DataFrame({"time": times}), risk, "probability").table(level))
            )
        return plot_over_kaplan_meier(
            grid, panels, self._label, f"{self._label}, {self._model._link} link", self._about()["axes"]
        )

    def _own_rows(self) -> Rows:
        data, random = self._model._data, self._model._random_rows()
        return Rows(np.arange(len(data.cell)), data.design.values, data.cell, random, data.follow_up.cluster)
