"""The summaries, tests and predictions that fits and posteriors of the odds models share."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from bayesclust._options import number, numbers, one_of, public_call
from bayesclust._problems import DataError, DataWarning, listing, warn
from bayesclust._types import Frame, Label, Numbers
from bayesclust.data.formula.groupings import NEW_GROUP, given_in_words
from bayesclust.data.frames import as_frame
from bayesclust.data.queries import Query, read_query, warn_before_landmark
from bayesclust.data.unobserved import set_missing
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.data.levels import RandomPart
from bayesclust.odds.predict.contrasts import listed_pairs, odds_contrasts
from bayesclust.odds.predict.fitted_risk import from_link_scale, to_link_scale
from bayesclust.odds.predict.residuals import require_pseudo_values, residual_table
from bayesclust.odds.predict.risk_plot import risk_panels
from bayesclust.odds.predict.rows import Rows, encode_rows, in_named_groups, new_rows, own_rows, read_new_table
from bayesclust.results import hypotheses
from bayesclust.results.constancy import tested_together, time_transform
from bayesclust.results.intervals import DegreesOfFreedom
from bayesclust.results.panels import OBSERVED_POINTS, Panel, estimator_name, panels_of
from bayesclust.results.quantity import (
    Draws,
    Quantity,
    crossed,
    in_key_order,
    key_frame,
    stack,
    variance_terms,
    visible,
)
from bayesclust.results.ratios import RatioRule
from bayesclust.results.report.levels import Counted
from bayesclust.results.risk import risk_groups
from bayesclust.results.risk.prediction import conditional_risk, table_by_row
from bayesclust.results.risk.reference_rows import contrast_name
from bayesclust.results.risk.result import RiskResult
from bayesclust.results.risk.risk_curves import RiskCurves, RiskRequest, with_landmark
from bayesclust.results.terms import Scope
from frequentist.arrays import Array, Span, blocks, rows_by_group, weighted_sums
from frequentist.survival.unobserved import best_landmark

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.plots.canvas import GivenAxes
    from bayesclust.plots.curves import CurvePanel

# Most rows over which a plotted risk is averaged, and most posterior draws used for it.
PLOTTED_ROWS = 400
PLOTTED_DRAWS = 200
# Number of time points on a posterior's plotted curve.
PLOTTED_TIMES = 80
# Number of posterior draws over which a residual's risk is averaged.
RESIDUAL_DRAWS = 40
# Number of covariate values at which a smooth is compared or tested.
TESTED_POINTS = 10


class OddsResult(RiskResult[OddsEncoding]):
    """A fit or a posterior of `RobustOdds` or `MixedOdds`. A fit interpolates linearly between its times.

    Examples
    --------
    >>> import bayesclust as bc
    >>> eyes = bc.datasets.retinopathy()
    >>> fit = bc.RobustOdds("Surv(time, status) ~ trt", eyes, cluster="id", times=[12, 24]).fit()
    >>> fit.summary(times=[18])["estimate"].round(2).tolist()
    [-0.98]
    """

    @abstractmethod
    def _coefficients_at(self, draws: Draws, times: Array) -> Array:
        """Return the layout's coefficients (draws, times, coefficients), in the user's units."""

    @abstractmethod
    def _predictor(self, draws: Draws, values: Array, cell: Array, times: Array) -> Array:
        """Return the linear predictor (draws, rows, times) of design rows in given cells, with no random part."""

    @abstractmethod
    def _covariance_at(self, draws: Draws, times: Array) -> Array | None:
        """Return the whitened random terms' covariance: (draws, studies or 1, times or 1, terms, terms)."""

    @abstractmethod
    def _risk(self, draws: Draws, rows: Rows, times: Array, effect: float | None, by_row: bool = False) -> Array:
        """Return the risk (draws, rows, times) at `times` (rows, times): marginal, or given a random `effect`.

        With `by_row`, the draws need not preserve the covariance between rows, and so may be fewer.
        """

    @abstractmethod
    def _risk_and_survival(self, draws: Draws, rows: Rows, times: Array, effect: float | None) -> tuple[Array, Array]:
        """Return `_risk`, and the chance of no event of any cause, where there are competing events."""

    @property
    @abstractmethod
    def _draws_with_groups(self) -> Draws:
        """The draws from which `_risk` also answers for rows that name a group."""

    @abstractmethod
    def _test_of_sd(self, term: str, times: Numbers | None) -> pd.DataFrame:
        """Return the tests that the sds of this name are zero at all these times."""

    def _prediction_cost(self, draws: Draws, n_times: int) -> float:
        """Return about how many numbers a prediction holds for each row and time."""
        return len(draws)

    def _spans_without_events(self, rows: Rows, landmark_and_times: Array) -> Array:
        """Mark each row's times, (rows, times), whose risk since the landmark is zero only as no event was observed."""
        return np.zeros(landmark_and_times[:, 1:].shape, bool)

    def _contrasts_by_row(self, times: Array) -> Callable[[Array], Array]:
        """Return a function from weights (rows, coefficients) to contrasts (draws, rows, times).

        The draws need not preserve the covariance between rows.
        """
        coefficients = self._coefficients_at(self._draws, times)
        is_unfitted = np.isnan(coefficients).all(axis=2)

        def contrasts(weights: Array) -> Array:
            # A separated coefficient has no draws, which must affect only the ratios that involve it.
            values = weighted_sums(coefficients, weights.T)
            values[is_unfitted] = np.nan
            return values.swapaxes(1, 2)

        return contrasts

    def _needs_profiles(self, times: Array) -> bool:
        """Tell whether an answer at these `times` uses a fitted time whose intervals come from a profile."""
        return False

    def _with_profiles(self, log_ratios: Quantity) -> Quantity:
        """Attach penalised profiles to linear functions of the coefficients, at the times that use them."""
        return log_ratios

    def _require_wald(self, times: Array) -> None:
        """Raise if a function of the estimates at these `times` has no valid normal approximation."""

    def _require_absolute_risk(self, what: str) -> None:
        """Raise if the result has no absolute risk."""

    def _has_separated_term(self, subject: Quantity, times: Array) -> Array:
        """Mark the quantities, at these `times`, that have no estimate because their term is separated."""
        return np.zeros(len(subject), bool)

    def _effect_axis(self) -> str:
        return "log odds ratio" if self._encoding.risk_link == "logit" else "effect on log cumulative hazard"

    def _ratio_rules(self) -> list[RatioRule]:
        if self._encoding.risk_link == "logit":
            return [RatioRule({}, "odds ratio")]
        hazard = "subdistribution hazard" if self._encoding.has_competing_events else "hazard"
        return [RatioRule({}, f"cumulative {hazard} ratio")]

    def _counted(self, design: str) -> Counted:
        encoding = self._encoding
        cells = encoding.data.cells.keys(encoding.data.cell)
        return Counted(np.arange(len(cells)), encoding.outcome.cause, encoding.cause_keys, cells)

    def _coefficient_times(self) -> Array:
        return self._encoding.data.times

    def _times(self, times: Numbers | None) -> Array:
        return self._encoding.default_times() if times is None else numbers("times", times, 0.0)

    def _coefficients(self, times: Numbers | None = None) -> Quantity:
        times = self._times(times)
        keys = self._encoding.with_cause(key_frame(self._encoding.layout.keys()).assign(_design="fixed"))
        values = self._coefficients_at(self._draws, times)
        return self._draws.quantity(crossed(keys, "time", times), values.transpose(0, 2, 1))

    def _variances(self, times: Numbers | None = None) -> list[Quantity]:
        encoding = self._encoding
        times = self._times(times)
        covariance = self._covariance_at(self._draws, times)
        if covariance is None:
            return []
        n_draws, n_covariances, _, n_terms, _ = covariance.shape
        covariance = np.broadcast_to(covariance, (n_draws, n_covariances, len(times), n_terms, n_terms))
        keys = key_frame({"study": encoding.data.cells.studies}) if n_covariances > 1 else pd.DataFrame(index=[0])
        keys = crossed(encoding.with_cause(keys), "time", times)
        if not encoding.levels:
            return [variance_terms(self._draws, keys, ["Intercept"], covariance)]
        found = []
        for level in encoding.levels:
            own = level.transform @ covariance[..., level.terms, level.terms] @ level.transform.T
            terms = variance_terms(self._draws, keys.assign(group=level.name), level.names, own)
            found.append(terms.select((terms.scales == "variance") | terms.keys["term"].isin(level.correlations)))
        return found

    def _with_coefficients(self, draws: Draws, level: RandomPart, times: Array) -> tuple[pd.DataFrame, Array]:
        """Return keys, and the coefficients that a level's effects are added to: (draws, studies, terms, keys).

        The keys are the times, and the event types if those differ in any such coefficient.
        """
        layout = self._encoding.layout
        cells = self._encoding.data.cells
        if smoothed := [own.name for own in self._encoding.data.design.smooths.values() if own.name in level.names]:
            raise DataError(
                f"{listing(smoothed)} has no one coefficient, and so no one effect in a group. Leave out total=."
            )
        is_own = np.array(level.names)[:, None] == np.array(layout.keys()["term"])
        weights = (layout.active[:, None] & is_own).reshape(cells.n_studies, cells.n_types, *is_own.shape)
        keys = key_frame({"event_type": cells.event_types})
        if (weights == weights[:, :1]).all():
            weights, keys = weights[:, :1], pd.DataFrame(index=[0])
        totals = weighted_sums(self._coefficients_at(draws, times), weights.reshape(-1, len(layout)).T.astype(float))
        by_study = totals.reshape(len(draws), len(times), *weights.shape[:3]).transpose(0, 2, 4, 3, 1)
        return crossed(keys, "time", times), by_study.reshape(*by_study.shape[:3], -1)

    def _effects_by_level(
        self, group: str | None, total: bool, tabulate: Callable[[int], pd.DataFrame]
    ) -> pd.DataFrame:
        """Join the tables of the levels that ``group=`` asks for. A `total` names the study of its coefficient."""
        encoding = self._encoding
        keys = encoding.layout.keys()
        by_study = {term for term, study in zip(keys["term"], keys["study"]) if study is not None}
        tables = []
        for place in self._levels_named(group):
            table = tabulate(place)
            level = encoding.levels[place]
            if total and by_study & set(level.names):
                study = encoding.data.cells.keys(level.of_groups(encoding.data.cell))["study"].to_numpy()
                study = np.where(table["term"].isin(by_study), study.repeat(len(table) // len(study)), None)
                table = visible(table.assign(study=study))
            tables.append(table)
        return tables[0] if len(tables) == 1 else visible(pd.concat(tables)).rename_axis("id")

    def _levels_named(self, group: str | None) -> list[int]:
        """Return the numbers of the levels that ``group=`` asks for. That of ``cluster=`` goes by its column."""
        encoding = self._encoding
        names = [level.name or encoding.arguments.cluster for level in encoding.levels]
        return list(range(len(names))) if group is None else [names.index(one_of("group", group, names))]

    @public_call
    def summary(
        self,
        level: float = 0.95,
        *,
        times: Numbers | None = None,
        simultaneous: bool = False,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Return the coefficients and variance terms at each time.

        Parameters
        ----------
        level
            The intervals' coverage.
        times
            By default the model's.
        simultaneous
            Whether each term's intervals form a band that holds at all these times at once.
        exponentiate
            Whether to give each log ratio as a ratio, with its own error. Other rows stay as they are, and the column
            ``measure`` says what each row is.

        Returns
        -------
        pandas.DataFrame
            A row with ``versus`` is a difference from that event type or study.

        Examples
        --------
        >>> import bayesclust as bc
        >>> eyes = bc.datasets.retinopathy()
        >>> fit = bc.RobustOdds("Surv(time, status) ~ trt", eyes, cluster="id", times=[12, 24]).fit()
        >>> fit.summary(simultaneous=True)[["term", "time", "estimate"]].round(2)
          term  time  estimate
        0  trt  12.0     -0.84
        1  trt  24.0     -1.13
        """
        return self._tabulate(self._summary(times), level, simultaneous, exponentiate)

    @public_call
    def baseline(
        self, times: Numbers | None = None, *, level: float = 0.95, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return the linear predictor with covariates, centred smooths, offsets and random effects at zero.

        A `RobustOdds` fit has no baseline.

        Parameters
        ----------
        times, level, simultaneous
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            A row for each event type, study and time, on the link's scale.

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.MixedOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12, 24])
        >>> fit = model.fit()
        >>> fit.baseline()["estimate"].round(1).tolist()
        [-1.6, -0.8]
        """
        self._require_absolute_risk("baseline")
        return visible(self._baseline(self._times(times)).table(level, simultaneous))

    def _baseline(self, times: Array) -> Quantity:
        data = self._encoding.data
        every_cell = np.arange(len(data.cells))
        at_zero = np.tile(data.design.at_zero(), (len(every_cell), 1))
        keys = crossed(self._encoding.with_cause(data.cells.keys(every_cell)), "time", times)
        return self._draws.quantity(keys, self._predictor(self._draws, at_zero, every_cell, times))

    @public_call
    def linear_predictor(
        self, new_data: Frame | None = None, *, times: Numbers | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return each row's linear predictor, or prognostic index: its terms times their coefficients, and any offset.

        It has no random effect, and no intercept of any event type or study; `odds_ratio` compares event types. Added
        to `baseline`, it gives the log odds of an event by each time, or the link's own scale, for a cluster whose
        effect is zero. That of a `RobustOdds` fit lacks the terms that are constant within clusters.

        Parameters
        ----------
        new_data
            Covariates; by default the model's own rows. Rows without an event type or a study are repeated for each.
        times, level
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            With `new_data`'s index, and a row for each ``time``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> eyes = bc.datasets.retinopathy()
        >>> fit = bc.RobustOdds("Surv(time, status) ~ trt", eyes, cluster="id", times=[12, 24]).fit()
        >>> fit.linear_predictor({"trt": 1})["estimate"].round(2).tolist()
        [-0.84, -1.13]
        """
        encoding = self._encoding
        frame = encoding.own_rows() if new_data is None else as_frame(new_data, "new_data")
        rows = encode_rows(encoding, read_new_table(encoding, frame, with_random=False), with_random=False)
        terms = rows.values - encoding.data.design.at_zero()
        times = self._times(times)
        query = Query.of_all(len(rows), times)
        sums = self._contrasts_by_row(times)

        def compute(block: Span) -> Array:
            return sums(encoding.layout.expand(terms[block], rows.cell[block])) + rows.offset[block, None]

        keys = encoding.with_cause(encoding.data.cells.keys(rows.cell))
        index = frame.index[rows.source]
        cost = self._prediction_cost(self._draws, len(times))
        return table_by_row(self._draws, compute, keys, query, index, cost=cost, scale="identity", level=level)

    @public_call
    def odds_ratio(
        self,
        new_data: Frame | Sequence[Mapping[str, Label]],
        *,
        reference: Frame | Sequence[Mapping[str, Label]] | None = None,
        times: Numbers | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return odds ratios within a cluster, of an event by each time.

        Parameters
        ----------
        new_data
            Covariates, with a row for each contrast. Only those that the ratio depends on are needed. Rows without an
            event type or a study are repeated for each. For contrasts of different covariates, give a list of mappings.
        reference
            The covariates to compare with: one row, or one for each. Columns left out keep the row's own values. With
            none, each event type is compared with the reference type at the row's covariates.
        times, level, simultaneous
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            With `new_data`'s index. If `RobustOdds` is asked about a covariate that is constant within clusters, it
            gives the ratio between event types of that odds ratio, and fills in ``versus``. A list's rows are named in
            a column ``contrast``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> eyes = bc.datasets.retinopathy()
        >>> fit = bc.RobustOdds("Surv(time, status) ~ trt", eyes, cluster="id", times=[12, 24]).fit()
        >>> fit.odds_ratio({"trt": 1}, reference={"trt": 0})["estimate"].round(2).tolist()
        [0.43, 0.32]
        >>> fit = bc.MixedOdds("Surv(time, status) ~ trt + age", eyes, cluster="id", times=[24]).fit()
        >>> fit.odds_ratio([{"trt": 1}, {"age": 30}], reference=[{"trt": 0}, {"age": 20}])["contrast"].tolist()
        ['trt = 1 vs 0', 'age = 30 vs 20']
        """
        if self._encoding.risk_link != "logit":
            raise DataError(
                "Odds ratios need link='logit'. With 'cloglog', exp(coefficient) is a ratio of cumulative hazards."
            )
        times = self._times(times)
        if not isinstance(new_data, list | tuple) and not isinstance(reference, list | tuple):
            return self._odds_ratios(cast(Frame, new_data), cast(Frame | None, reference), times, level, simultaneous)
        tables = []
        for place, (own, other) in enumerate(listed_pairs(new_data, reference)):
            table = self._odds_ratios(own, other, times, level, simultaneous)
            tables.append(table.assign(contrast=contrast_name(own, other)).set_axis([place] * len(table)))
        table = pd.concat(tables)
        return table[["contrast", *in_key_order(table.columns.drop("contrast"))]]

    def _odds_ratios(
        self, new_data: Frame, reference: Frame | None, times: Array, level: float, simultaneous: bool
    ) -> pd.DataFrame:
        contrasts = odds_contrasts(self._encoding, as_frame(new_data, "new_data"), reference)
        log_ratios = self._contrasts_by_row(times)

        def with_offset(rows: Span) -> Array:
            return log_ratios(contrasts.weights(rows)) + contrasts.offset(rows)[:, None]

        def compute(rows: Span) -> Array:
            return np.exp(with_offset(rows))

        query = Query.of_all(len(contrasts.index), times)
        table = table_by_row(
            self._draws,
            compute,
            contrasts.keys,
            query,
            contrasts.index,
            cost=self._prediction_cost(self._draws, len(times)),
            scale="log",
            level=level,
            simultaneous=simultaneous,
        )
        if self._needs_profiles(times):
            keys = query.keys(contrasts.keys.assign(_row=np.arange(len(contrasts.index))))
            profiled = self._with_profiles(self._draws.quantity(keys, with_offset(slice(0, len(contrasts.index)))))
            with np.errstate(over="ignore"):
                table[["lower", "upper"]] = np.exp(profiled.table(level, simultaneous)[["lower", "upper"]].to_numpy())
        return table

    @public_call
    def predict(
        self,
        new_data: Frame,
        *,
        times: Numbers | None = None,
        kind: str = "risk",
        landmark: Numbers | str | None = None,
        horizon: Numbers | None = None,
        random_effect: float | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return the risk of an event by each time, which never falls with time.

        Parameters
        ----------
        new_data
            Covariates. Rows without an event type or a study are repeated for each. A row that has the grouping column
            of a bar term gets that group's own risk. If the group is new, it gets the median group's, with an interval
            that spans the groups. Any level at which it names no group is averaged over.
        times
            By default the model's. A fit answers only from its first time to its last.
        kind : {"risk", "survival"}
            The chance of an event by each time, or of none. With competing risks these are the modelled cause's
            cumulative incidence, and freedom from every cause, which only a posterior has.
        landmark
            Condition on no event by this time: a number, one for each row, or a column's name. With competing risks
            that is no event of any cause, and needs a posterior.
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
            With `new_data`'s index and order. A risk is missing over a stretch in which nobody of its study and event
            type was at risk. If the rows have a grouping column, ``given`` says whose effects were used.

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.MixedOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12, 24])
        >>> fit = model.fit()
        >>> fit.predict({"trt": [0, 1]}, times=[24])["estimate"].round(2).tolist()
        [0.37, 0.19]
        """
        self._require_absolute_risk("predict")
        one_of("kind", kind, ["risk", "survival"])
        effect = None if random_effect is None else number("random_effect", random_effect)
        if effect and self._estimand() == "marginal":
            raise DataError("random_effect= needs a result with a random effect.")
        frame = as_frame(new_data, "new_data")
        rows = new_rows(self._encoding, frame)
        if self._encoding.has_bar_terms and self._estimand() == "conditional":
            rows = in_named_groups(self._encoding, rows, frame)
        else:
            self._warn_of_unused_clusters(frame)
        is_named = rows.names_a_group
        if effect is not None and is_named.any():
            raise DataError(
                "new_data names a group, which has its own effect. Leave out its column, or random_effect=."
            )
        query = read_query(frame, times, landmark, horizon, self._encoding.default_times()).take(rows.source)
        warn_before_landmark(query)
        landmark_and_times = query.with_landmark()

        def tabulate(own: Array | Span) -> pd.DataFrame:
            return self._risk_table(rows.take(own), query.take(own), frame.index, kind, effect, level, simultaneous)

        # The population, known groups and new ones each have their own sources of error.
        parts = rows_by_group(is_named.astype(int) + (rows.groups == NEW_GROUP).any(axis=1))
        if len(parts) == 1:
            table = tabulate(slice(0, len(rows)))
        else:
            places = np.arange(query.times.size).reshape(query.times.shape)[np.concatenate(parts)]
            table = pd.concat([tabulate(part) for part in parts]).iloc[np.argsort(places.ravel())].copy()
        if any(grouping.columns[-1] in frame.columns for grouping in self._encoding.data.groupings):
            words = given_in_words(
                {own.name: group for own, group in zip(self._encoding.data.groupings, rows.groups.T)}
            )
            table.insert(list(table).index("estimate"), "given", words.repeat(query.times.shape[1]))
        is_unobserved = self._is_unobserved(rows, landmark_and_times)
        if query.landmark is not None:
            without_events = self._spans_without_events(rows, landmark_and_times) & ~is_unobserved
            _drop_empty_intervals(table, without_events.ravel(), kind)
        return set_missing(table, is_unobserved)

    def _risk_table(
        self,
        rows: Rows,
        query: Query,
        index: pd.Index,
        kind: str,
        effect: float | None,
        level: float,
        simultaneous: bool,
    ) -> pd.DataFrame:
        """Tabulate the predictions of `rows` that are all of the population, of known groups, or of new ones."""
        in_groups = bool(rows.names_a_group.any())
        draws = self._draws_with_groups if in_groups else self._prediction_draws
        if in_groups and not (rows.groups == NEW_GROUP).any():
            # A known group's error comes from its own rows, however few the groups are.
            draws = replace(draws, df=DegreesOfFreedom())
        landmark_and_times = query.with_landmark()
        keys = self._encoding.data.cells.keys(rows.cell)
        has_landmark = query.landmark is not None
        link = self._encoding.link
        # A group's effect is normal on the link's scale, and may be too uncertain for the delta method on any other.
        on_link_scale = in_groups and draws.kind == "fit" and not has_landmark

        def compute(block: Span) -> Array:
            own_times = landmark_and_times[block]
            values = self._given_landmark(draws, rows.take(block), own_times, kind, has_landmark, effect, by_row=True)
            return to_link_scale(link, values, kind) if on_link_scale else values

        cost = self._prediction_cost(draws, query.times.shape[1])
        table = table_by_row(
            draws,
            compute,
            self._encoding.with_cause(keys) if kind == "risk" else keys,
            query,
            index[rows.source],
            cost=max(cost, len(draws) * len(self._encoding.data.times)) if in_groups else cost,
            scale="identity" if on_link_scale else "probability",
            level=level,
            simultaneous=simultaneous,
        )
        return from_link_scale(link, table, kind) if on_link_scale else table

    def _warn_of_unused_clusters(self, frame: pd.DataFrame) -> None:
        if not self._encoding.has_bar_terms:
            super()._warn_of_unused_clusters(frame)
            return
        columns = [name for grouping in self._encoding.data.groupings for name in grouping.columns]
        if unused := [name for name in columns if name in frame.columns and name not in self._risk_covariates()]:
            warn(
                DataWarning(
                    f"new_data names groups in {listing(unused)}, but this answer is the population's. Only predict()"
                    " and plot_risk() take a group's own effects, from a result that has them."
                )
            )

    def _is_unobserved(self, rows: Rows, landmark_and_times: Array) -> Array:
        """Mark the (rows, times) with no estimate, because the row's cell had nobody at risk in part of the window."""
        return self._encoding.cells_at_risk.not_estimable(
            rows.cell, landmark_and_times[:, :1], landmark_and_times[:, 1:]
        )

    def _given_landmark(
        self,
        draws: Draws,
        rows: Rows,
        landmark_and_times: Array,
        kind: str,
        has_landmark: bool,
        effect: float | None = None,
        by_row: bool = False,
    ) -> Array:
        """Return the risk or survival (draws, rows, times) of rows that are free of any event at their first time."""
        if self._encoding.has_competing_events and (kind == "survival" or has_landmark):
            risk, survival = self._risk_and_survival(draws, rows, landmark_and_times, effect)
            values = conditional_risk(survival, kind) if kind == "survival" else _risk_since(risk, survival)
        else:
            values = conditional_risk(1 - self._risk(draws, rows, landmark_and_times, effect, by_row), kind)
        # A plain fit's draws are finite-difference steps for the delta method, and clipping would distort them.
        return values if draws.kind == "fit" else np.clip(values, 0, 1)

    def _risk_covariates(self) -> list[str]:
        of_random = [name for level in self._encoding.levels for name in level.covariates]
        return [*self._encoding.data.design.covariates, *of_random, *self._encoding.data.cells.columns]

    def _risk_curves(self, frame: pd.DataFrame, request: RiskRequest) -> RiskCurves:
        self._require_absolute_risk("This")
        rows = new_rows(self._encoding, frame)
        keys = self._encoding.data.cells.keys(rows.cell)

        def compute(draws: Draws, cases: Array, times: Array) -> Array:
            own_times = with_landmark(request.landmark, times, len(cases))
            return self._given_landmark(draws, rows.take(cases), own_times, request.kind, request.landmark > 0)

        def cost(draws: Draws, n_times: int) -> float:
            return len(draws) * (n_times + len(self._encoding.data.times))

        return RiskCurves(
            source=rows.source,
            keys=self._encoding.with_cause(keys) if request.kind == "risk" else keys,
            compute=compute,
            cost=cost,
            is_not_estimable=self._is_unobserved(rows, with_landmark(request.landmark, request.times, len(rows))),
            stratum=np.zeros(len(rows), int),
        )

    def _subject(
        self,
        term: str | Sequence[str] | None,
        new_data: Frame | None,
        times: Numbers | None,
        at: Numbers | None,
        reference: float | None,
    ) -> tuple[str, Quantity]:
        """Return the name and values of what a difference or a test is about: terms, smooths' curves, or risks."""
        if (term is None) == (new_data is None):
            raise DataError("Give either a term's name, or new_data= for risks.")
        if new_data is not None:
            return "risk", self._marginal_risks(new_data, times)
        found = self._terms(term, times)
        for name, coefficients in found.items():
            if self._is_smooth(coefficients).any():
                curves = self._curve(coefficients.keys["_term"].iloc[0], at, reference, times, TESTED_POINTS)
                found[name] = curves.select(curves.keys["term"] == coefficients.keys["_term"].iloc[0])
        return ", ".join(found), stack(list(found.values()))

    def _marginal_risks(self, new_data: Frame, times: Numbers | None) -> Quantity:
        self._require_absolute_risk("A risk")
        times = self._times(times)
        draws = self._prediction_draws
        frame = as_frame(new_data, "new_data")
        self._warn_of_unused_clusters(frame)
        rows = new_rows(self._encoding, frame)
        keys = self._encoding.with_cause(self._encoding.data.cells.keys(rows.cell))
        keys = keys.assign(term="risk", row=frame.index[rows.source].to_flat_index(), _row=rows.source)
        risk = self._risk(draws, rows, np.tile(times, (len(rows), 1)), None)
        risk = np.where(self._is_unobserved(rows, with_landmark(0.0, times, len(rows))), np.nan, risk)
        return draws.quantity(crossed(keys, "time", times), risk)

    @public_call
    def difference(
        self,
        term: str | None = None,
        *,
        between: str,
        versus: Label | None = None,
        new_data: Frame | None = None,
        at: Numbers | None = None,
        reference: float | None = None,
        times: Numbers | None = None,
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

        Examples
        --------
        >>> import bayesclust as bc
        >>> rows = bc.simulate.mixed_odds(seed=1).data  # simulated
        >>> model = bc.MixedOdds("Surv(time, status) ~ z", rows, cluster="id", study="study", times=[45, 55])
        >>> model.fit().difference("z", between="study")[["time", "versus", "study"]]
           time versus study
        0  45.0      1     2
        1  55.0      1     2
        """
        _, subject = self._subject(term, new_data, times, at, reference)
        return visible(_between(subject, between, versus).table(level, simultaneous))

    @public_call
    def test(
        self,
        term: str | Sequence[str] | None = None,
        *,
        null: str | None = None,
        between: str | None = None,
        versus: Label | None = None,
        new_data: Frame | None = None,
        at: Numbers | None = None,
        reference: float | None = None,
        times: Numbers | None = None,
    ) -> pd.DataFrame:
        """Test a hypothesis at all times at once, by the largest standardised estimate.

        Parameters
        ----------
        term
            A coefficient, a factor or a smooth; or several, to test together. Or in a fit, an sd such as
            "sd(Intercept)", which has a one-sided test in each grouping.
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

        Examples
        --------
        >>> import bayesclust as bc
        >>> eyes = bc.datasets.retinopathy()
        >>> fit = bc.RobustOdds("Surv(time, status) ~ trt", eyes, cluster="id", times=[12, 24]).fit()
        >>> bool(fit.test("trt")["p_value"].item() < 0.01)
        True
        >>> bool(fit.test("trt", null="constant")["p_value"].item() < 0.05)
        False
        """
        null = one_of("null", null or ("equal" if between else "zero"), ["zero", "constant", "equal"])
        if versus is not None and between is None:
            raise DataError("versus= needs between=, the key whose levels are compared.")
        if isinstance(term, str) and Scope.read(term, self._summary().keys)[1].strip().startswith("sd("):
            if null != "zero" or between is not None or new_data is not None:
                raise DataError("An sd is tested only against zero. Leave out null=, between= and new_data=.")
            return self._test_of_sd(term, times)
        name, subject = self._subject(term, new_data, times, at, reference)
        separated = self._has_separated_term(subject, self._times(times))
        # A test skips a time with no estimate. A separated one is infinite, the strongest evidence, and must not be
        # skipped.
        subject = subject.without_errors(separated)
        subject.values[0, separated] = 0.0
        if null == "equal" or between is not None:
            subject = _between(subject, between, versus)
        if null == "constant":
            if held := set(subject.keys.get("_term", ())) & set(self._encoding.data.design.constant_terms):
                raise DataError(f"const() holds {listing(sorted(held))} constant. To test that, fit without it.")
            self._require_wald(self._times(times))
            subject = hypotheses.from_time_average(subject)
        elif self._needs_profiles(self._times(times)):
            subject = self._with_profiles(subject)
        tested_together = ["time", "term", "_term", "at", "reference", "_profiled"]
        tests = []
        for rows in subject.groups(tested_together):
            keys = subject.keys.iloc[rows[0]].drop(tested_together, errors="ignore").to_dict()
            tests.append(({"term": name, **keys}, hypotheses.supremum(subject.select(rows))))
        return visible(hypotheses.test_table(tests, null))

    def _constancy(self, transform: str) -> pd.DataFrame:
        times = self._times(None)
        self._require_wald(times)
        coefficients = self._coefficients()
        keys = coefficients.keys
        may_vary = ~keys["_term"].isin([*self._encoding.data.design.constant_terms, "Intercept"])
        if not may_vary.any():
            raise DataError("The test is of effects that may vary with time, and the model has none.")
        g = time_transform(self._encoding.outcome, transform)(times)
        trends = hypotheses.trend_in_time(coefficients.select(may_vary), dict(zip(times, g)))
        tests = [(own, hypotheses.wald(trends.select(rows))) for own, rows in tested_together(trends.keys)]
        return visible(hypotheses.test_table(tests, "constant"))

    @public_call
    def residuals(self, kind: str = "pearson") -> pd.DataFrame:
        """Return each row's residual at each of the model's times: its pseudo-value, less its marginal risk.

        With no censoring before a time, a pseudo-value is 1 for an event by then, and else 0. With censoring, the
        residuals average zero at given covariates if the model holds and censoring does not depend on those. A
        `RobustOdds` fit has no risks, and so no residuals.

        Parameters
        ----------
        kind : {"pearson", "response"}
            Whether to divide by the binomial standard deviation at that risk.

        Returns
        -------
        pandas.DataFrame
            With the data's index, and the columns ``time`` and ``residual``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.MixedOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12, 24])
        >>> model.fit().residuals().shape
        (788, 2)
        """
        one_of("kind", kind, ["pearson", "response"])
        self._require_absolute_risk("A residual")
        require_pseudo_values(self._encoding)
        draws = self._draws.point().thinned(RESIDUAL_DRAWS)
        rows = own_rows(self._encoding)
        times = np.tile(self._encoding.data.times, (len(rows), 1))
        parts = blocks(len(rows), self._prediction_cost(draws, times.shape[1]) * times.shape[1])
        risk = np.vstack([self._risk(draws, rows.take(part), times[part], None).mean(axis=0) for part in parts])
        return residual_table(self._encoding, risk, kind)

    @property
    def _curve_form(self) -> str:
        return "smooth" if self._state.kind == "posterior" else "points"

    @property
    def _risk_axis(self) -> str:
        return f"cumulative incidence of {self._encoding.causes[0]}" if self._encoding.causes else "risk"

    def _baseline_panels(self, level: float) -> tuple[list["CurvePanel"], str]:
        from bayesclust.plots.curves import CurvePanel

        times = self._times(None)
        if self._state.kind == "posterior":
            times = np.linspace(times[0], times[-1], PLOTTED_TIMES if len(times) > 1 else 1)
        table = self.baseline(times, level=level)
        cells = self._encoding.data.cells
        curves: dict[str, dict[str, pd.DataFrame]] = {}
        every_cell = np.arange(len(cells))
        by_cell = np.split(np.arange(len(table)), len(cells))
        for study, event_type, rows in zip(cells.study_of(every_cell), cells.type_of(every_cell), by_cell):
            title = "" if cells.study_column is None else f"{cells.study_column} = {cells.studies[study]}"
            curves.setdefault(title, {})[risk_groups.joined(cells.event_types[event_type])] = table.iloc[rows]
        name = "baseline log odds" if self._encoding.risk_link == "logit" else "baseline log cumulative hazard"
        return [CurvePanel(title, own) for title, own in curves.items()], name

    def _risk_panels(
        self, frame: pd.DataFrame | None, times: Array | None, landmark: float | None, level: float
    ) -> list["CurvePanel"] | None:
        self._require_absolute_risk("plot_risk")
        if frame is None:
            return None
        encoding = self._encoding
        rows = new_rows(encoding, frame)
        unobserved = encoding.cells_at_risk.unobserved
        if landmark is None:
            landmark = best_landmark(unobserved.stretches_of(rows.cell), encoding.outcome.event_times)
        if self._state.kind == "posterior" and times is None:
            last_event = encoding.outcome.end[encoding.outcome.event].max()
            grid = np.linspace(landmark, min(last_event, unobserved.last[rows.cell].min()), PLOTTED_TIMES)
        else:
            grid = np.unique(self._times(times))
        risks = self.predict(frame, times=grid[grid >= landmark], landmark=landmark or None, level=level)
        return risk_panels(encoding, frame, risks, landmark)

    def _plot_over_observed(
        self, by: str | None, times: Array | None, landmark: float | None, level: float, time_name: str, ax: "GivenAxes"
    ) -> "Figure":
        """Under late entry the data's estimate is not of the rows' average risk, so the band is of its replicates."""
        from bayesclust.plots.checks import plot_over_observed

        self._require_absolute_risk("plot_risk")
        if landmark:
            return super()._plot_over_observed(by, times, landmark, level, time_name, ax)
        times = np.unique(self._times(times))
        draws = self._draws.thinned(PLOTTED_DRAWS)
        outcome = self._encoding.outcome
        grid = np.linspace(0, outcome.last_time, OBSERVED_POINTS)
        panels = panels_of(self._encoding, by)

        found = []
        for panel, risk in zip(panels, self._plotted_risks(draws, panels, times)):
            band = draws.quantity(pd.DataFrame({"time": times}), risk, "probability").table(level)
            found.append((panel.title, panel.risk(outcome, grid), band))

        legend = f"{self._label}, {self._encoding.risk_link} link"
        names = {"time": time_name, "observed": estimator_name(outcome)}
        return plot_over_observed(grid, found, self._label, legend, names, ax=ax)

    def _plotted_risks(self, draws: Draws, panels: list[Panel], times: Array) -> list[Array]:
        """Return each panel's risk (draws, times), averaged over its rows by their sampling weights."""
        every_row = own_rows(self._encoding)
        found = []
        for panel in panels:
            rows = panel.rows
            if len(rows) > PLOTTED_ROWS:
                rows = np.random.default_rng(0).choice(rows, PLOTTED_ROWS, replace=False)
            risk = self._risk(draws, every_row.take(rows), np.tile(times, (len(rows), 1)), None)
            found.append(np.average(risk, axis=1, weights=self._encoding.outcome.weights[rows]))
        return found


def _risk_since(risk: Array, survival: Array) -> Array:
    """Return (F(t) - F(s)) / S(s), from F and S at the landmark s and then at the times, along the last axis."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return (risk[..., 1:] - risk[..., :1]) / survival[..., :1]


def _drop_empty_intervals(table: pd.DataFrame, without_events: Array, kind: str) -> None:
    """Remove the errors and intervals of these rows of a prediction, which would imply that no event can happen."""
    if not without_events.any():
        return
    # Each time has its own weights for censoring, so two fits with no event between them can still differ a little.
    table.loc[without_events, "estimate"] = 0.0 if kind == "risk" else 1.0
    table.loc[without_events, ["se", "lower", "upper"]] = np.nan
    warn(
        DataWarning(
            f"The data have no event between the landmark and times {listing(table['time'].to_numpy()[without_events])}"
            ", so the risk there is estimated as 0 and has no interval. Ask about a span that holds events."
        )
    )


def _between(subject: Quantity, between: str | None, versus: Label | None) -> Quantity:
    return hypotheses.between_levels(subject, one_of("between", between, ["study", "event_type"]), versus)
