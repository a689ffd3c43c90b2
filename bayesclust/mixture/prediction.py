"""Risks, quantiles and subgroups predicted from any result of the mixture transformation model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesclust._options import numbers, one_of, proportion, suggests_keywords
from bayesclust._problems import DataError
from bayesclust.data.frames import Table, as_frame, read_table
from bayesclust.data.outcome import read_survival
from bayesclust.data.queries import Query, read_query, warn_before_landmark, warn_past_follow_up
from bayesclust.mixture.answers import MixtureEstimates
from bayesclust.mixture.data import read_membership
from bayesclust.models.attached import PREDICTION_DRAWS, conditional_risk
from bayesclust.results.quantity import Draws, key_frame
from frequentist.arrays import Array, log_sum_exp

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MixtureResult(MixtureEstimates):
    """A fit or a posterior of `MixtureTransformation`."""

    def _effect_nodes(self, draws: Draws) -> tuple[Array, Array]:
        """Return the family effect as draws by nodes, and the nodes' weights."""
        return np.zeros((len(draws), 1)), np.ones((len(draws), 1))

    def _subgroup_terms(self, draws: Draws, design: Array, times: Array, density: bool = False) -> Array:
        """Return subgroups by draws by rows by times of the log survival, or of the log density on H's scale."""
        sample = self._model._data.sample
        levels = self._levels(draws, times.ravel()).reshape(len(draws), *times.shape)
        started, (nodes, weights), found = levels > -np.inf, self._effect_nodes(draws), []
        for law, to in zip(sample.laws, sample.maps):
            u = np.where(started, levels, 0.0) + (draws["coefficients"] @ (design @ to).T)[:, :, None]
            total = np.full(u.shape, -np.inf)
            for node, weight in zip(nodes.T[:, :, None, None], weights.T[:, :, None, None]):
                value = (law.log_density if density else law.log_survival)(u + node).value
                total = np.logaddexp(total, value + np.log(np.maximum(weight, 1e-300)))
            found.append(np.where(started, total, 0.0))
        return np.array(found)

    def _rows(self, frame: pd.DataFrame, subgroup: Any) -> tuple[Array, pd.DataFrame, Array, Array]:
        """Return the source rows, keys, design and membership to predict for."""
        data = self._model._data
        given = [name for name in data.membership_columns if name in frame.columns]
        mixed = subgroup is None and (bool(given) or not data.membership_columns)
        table = read_table(frame, data.covariates + data.membership_columns * mixed, table="new_data", drop=False)
        design, source = data.design_at(table), np.arange(len(table))
        if mixed:
            return source, pd.DataFrame(index=source), design, read_membership(table, data.membership_columns)
        chosen = data.subgroups if subgroup is None else [one_of("subgroup", subgroup, data.subgroups)]
        which, source = (
            np.tile([data.subgroups.index(name) for name in chosen], len(table)),
            np.repeat(source, len(chosen)),
        )
        keys = key_frame({"subgroup": [data.subgroups[j] for j in which]})
        return source, keys, design[source], np.eye(len(data.subgroups))[which]

    def _survival(self, draws: Draws, design: Array, membership: Array, times: Array) -> Array:
        return np.einsum("rj,jdrt->drt", membership, np.exp(self._subgroup_terms(draws, design, times)))

    @suggests_keywords
    def predict(
        self,
        new_data: Any = None,
        *,
        times: Any = None,
        kind: str = "risk",
        subgroup: Any = None,
        landmark: Any = None,
        horizon: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the risk by each age (penetrance), or each row's subgroup given its outcome.

        Parameters
        ----------
        new_data
            Covariates; by default the model's own rows. With the membership columns the risk is the mixture's, and
            without them there is a row for each subgroup.
        times
            By default eight that span the event times.
        kind : {"risk", "survival", "membership"}
            "membership" needs the outcome and membership columns too, and takes no times.
        subgroup
            Predict for this subgroup alone.
        landmark, horizon
            Condition on no event by the landmark (a number, one for each row, or a column's name); and, in place
            of `times`, lengths of time after it.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            With `new_data`'s index and order. Any family effect is averaged over.
        """
        frame = self._model._tables["data"].frame() if new_data is None else as_frame(new_data, "new_data")
        draws = self._draws.thinned(PREDICTION_DRAWS)
        if one_of("kind", kind, ["risk", "survival", "membership"]) == "membership":
            if any(option is not None for option in (times, landmark, horizon)):
                raise DataError(
                    "kind='membership' conditions on each row's own outcome, and takes no times, landmark or horizon."
                )
            table = self._membership(draws, frame, level)
            return (
                table
                if subgroup is None
                else table[table["subgroup"] == one_of("subgroup", subgroup, self._model._data.subgroups)]
            )
        source, keys, design, membership = self._rows(frame, subgroup)
        query = read_query(frame, times, landmark, horizon, self._default_times()).take(source)
        moments = query.with_landmark()
        warn_before_landmark(query)
        warn_past_follow_up(query.times, self._model._data.sample.outcome.time.max())

        def compute(rows: slice) -> Array:
            survival = self._survival(draws, design[rows], membership[rows], moments[rows])
            if query.landmark is None:
                survival[:, :, 0] = 1.0
            return conditional_risk(survival, kind)

        return self._by_row(
            compute, keys, query, frame.index[source], len(draws) * membership.shape[1], "probability", level
        )

    def _membership(self, draws: Draws, frame: pd.DataFrame, level: float) -> pd.DataFrame:
        data, formula = self._model._data, self._model._formula
        if not data.membership_columns:
            raise DataError("The model has one subgroup, so there is no membership to predict.")
        table = read_table(
            frame, formula.response_columns + data.covariates + data.membership_columns, table="new_data", drop=False
        )
        outcome, design, count = (
            read_survival(formula, table, need_events=False),
            data.design_at(table),
            len(data.subgroups),
        )
        with np.errstate(divide="ignore"):
            prior = np.log(read_membership(table, data.membership_columns))

        def compute(rows: slice) -> Array:
            # A fit gives no chance to an event before the first one seen, so such an event counts as that early.
            at = np.maximum(outcome.time, data.event_times[0] * outcome.event)[rows, None]
            seen = np.where(
                outcome.event[rows, None],
                *(self._subgroup_terms(draws, design[rows], at, flag) for flag in (True, False)),
            )
            joint = seen[..., 0].transpose(1, 2, 0) + prior[rows]
            return np.exp(joint - log_sum_exp(joint)[..., None])

        query = Query(np.tile(np.arange(count), (len(table), 1)), None)
        result = self._by_row(
            compute, pd.DataFrame(index=range(len(table))), query, frame.index, len(draws), "probability", level
        )
        result.insert(0, "subgroup", np.array(data.subgroups, dtype=object)[result.pop("time").to_numpy()])
        return result

    @suggests_keywords
    def quantile(
        self, new_data: Any = None, probabilities: Any = 0.5, *, subgroup: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the ages by which given shares have had their onset.

        Parameters
        ----------
        new_data, subgroup, level
            As in `predict`.
        probabilities
            The shares; 0.5 gives the median.

        Returns
        -------
        pandas.DataFrame
            The interval inverts the risk's, and ``se`` is that of a normal interval as wide. A value is missing
            where the curve does not reach the share within follow-up.
        """
        shares = np.array([proportion("probabilities", share) for share in numbers("probabilities", probabilities)])
        grid = self._time_grid(2000)
        risk = self.predict(new_data, times=grid, subgroup=subgroup, level=level)
        keys = risk.iloc[:: len(grid)].drop(columns=["time", "estimate", "se", "lower", "upper"])
        table = keys.iloc[np.repeat(np.arange(len(keys)), len(shares))].assign(probability=np.tile(shares, len(keys)))

        def first_reaching(column: str) -> Array:
            reached = risk[column].to_numpy().reshape(-1, 1, len(grid)) >= shares[:, None] - 1e-12
            return np.where(reached.any(axis=2), grid[reached.argmax(axis=2)], np.nan).ravel()

        lower, upper = first_reaching("upper"), first_reaching("lower")
        return table.assign(
            estimate=first_reaching("estimate"),
            se=(upper - lower) / (2 * ndtri((1 + level) / 2)),
            lower=lower,
            upper=upper,
        )

    @suggests_keywords
    def plot_risk(self, new_data: Any = None, *, level: float = 0.95) -> "Figure":
        """Plot penetrance: the risk by age in each subgroup.

        Parameters
        ----------
        new_data
            A few rows of covariates, each of which gets curves; by default one row of average covariates.
        level
            The intervals' coverage.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayesclust.plots.curves import plot_curves

        data, grid, draws = self._model._data, self._time_grid(256), self._draws.thinned(PREDICTION_DRAWS)
        if new_data is None:
            design, titles = np.eye(1, data.sample.design.shape[1]), [""]
        else:
            table: Table = read_table(as_frame(new_data, "new_data"), data.covariates, table="new_data", drop=False)
            design, titles = data.design_at(table), table.row_titles()
        curves = []
        for row, title in zip(design, titles):
            log_survival = self._subgroup_terms(draws, row[None], grid[None])
            for name, values in zip(data.subgroups, log_survival):
                risk = draws.quantity(pd.DataFrame({"time": grid}), -np.expm1(values), "probability").table(level)
                curves.append((", ".join(str(part) for part in (name, title) if part not in (None, "")), risk))
        label = "risk" + " at average covariates" * (new_data is None and bool(data.covariates))
        return plot_curves(curves, self._label, self._about()["axes"]["time"], label, self._state.kind != "posterior")
