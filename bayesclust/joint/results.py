"""What any result of `JointModel` answers. The paper's model and the general one each supply the hooks."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from bayesclust._options import numbers, one_of, suggests_keywords
from bayesclust._problems import DataError
from bayesclust._types import Numbers
from bayesclust.joint.baseline import Baseline
from bayesclust.joint.either import EitherEncoding
from bayesclust.joint.unobserved import blank_eventless_windows, warn_of_eventless_windows, warn_past_strata
from bayesclust.results import hypotheses
from bayesclust.results.model_result import ModelResult
from bayesclust.results.quantity import Quantity, crossed, stack, visible
from frequentist.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


E = TypeVar("E", bound=EitherEncoding)

# By default the cumulative hazard is tabulated at no more than this many event times.
TABULATED_TIMES = 200


class JointResult(ModelResult[E]):
    """A fit or a posterior of `JointModel`: its coefficients, baseline hazard, random effects and predictions.

    Examples
    --------
    >>> import bayesclust as bc
    >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
    >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
    ...                       visit_time="time", family="normal")
    >>> model.fit().summary()["part"].unique().tolist()
    ['longitudinal', 'survival', 'association', 'variance']
    """

    @property
    @abstractmethod
    def _baseline(self) -> Baseline:
        """The baseline hazard, in the form that this kind of result has it."""

    @abstractmethod
    def _log_ratio_at_zero(self) -> Array:
        """Return the log of the hazard with all at zero in the user's units, over `_baseline`: (draws, causes)."""

    @abstractmethod
    def _unbounded_hazards(self, covariates: Array, stratum: Array) -> Array:
        """Mark the hazards (rows, causes) that rest on an infinite coefficient. `covariates` are standardised."""

    def _likelihood_ratio(self) -> hypotheses.TestCells:
        """Test the association against a fit that has none."""
        raise DataError("A posterior has no likelihood-ratio test.")

    @property
    def _has_effects(self) -> bool:
        """Whether the subjects have random effects."""
        return self._state.kind != "posterior" or self._state.options["random_effects"] is not None

    @property
    def _is_separated(self) -> bool:
        return bool(self._state.facts.get("separated"))

    def _effect_axis(self) -> str:
        return "estimate"

    @suggests_keywords
    def baseline(self, times: Numbers | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return the cumulative baseline hazard: that of a subject for whom every term of the hazard is zero.

        Those are the covariates, centred smooths, any offset, the markers' trajectories and shared random effects.

        Parameters
        ----------
        times
            By default the event times, or 200 of them, within each stratum's follow-up.
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            With the columns ``cause`` and ``stratum`` if the model has them. Before the first event of each, a fit has
            no interval.

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> model.fit().baseline([5, 10])["estimate"].round(3).tolist()
        [0.008, 0.036]
        """
        if times is None:
            table = visible(self._cumulative_at_events().table(level)).copy()
            blank_eventless_windows(table, table["estimate"].to_numpy() == 0)
            return table
        times = numbers("times", times, 0.0)
        strata = np.arange(len(self._encoding.hazard.strata))
        warn_past_strata(self._encoding, np.tile(times, (len(strata), 1)), strata)
        table = visible(self._cumulative_at_zero(times).table(level)).copy()
        is_eventless = ((table["estimate"] == 0) & (table["time"] > 0)).to_numpy()
        blank_eventless_windows(table, is_eventless)
        warn_of_eventless_windows(table["time"].to_numpy()[is_eventless], "time 0")
        return table

    def _baseline_keys(self, times: Array) -> pd.DataFrame:
        """Return the keys of each baseline in turn, at these `times`."""
        strata = self._encoding.hazard.strata
        keys = pd.DataFrame({"cause": self._encoding.cause_keys}, dtype=object)
        if strata.expressions:
            keys = keys.merge(pd.DataFrame({"stratum": strata.labels}), how="cross")
        return crossed(keys if self._encoding.causes else keys.drop(columns="cause"), "time", times)

    def _cumulative_at_zero(self, times: Array) -> Quantity:
        hazard = self._encoding.hazard
        n_strata = len(hazard.strata)
        with np.errstate(over="ignore", invalid="ignore"):
            ratio = np.exp(self._log_ratio_at_zero()).repeat(n_strata, axis=1)
            values = self._baseline.cumulative(self._draws, times) * ratio[:, :, None]
        cumulative = self._draws.quantity(self._baseline_keys(times), values, "log")
        if not self._is_separated:
            return cumulative
        at_zero = hazard.standardise(np.zeros((n_strata, len(hazard.centre))))
        return cumulative.without_errors(self._unbounded_hazards(at_zero, np.arange(n_strata)).T.repeat(len(times)))

    def _cumulative_at_events(self) -> Quantity:
        """Return the same, at event times within each stratum's follow-up."""
        encoding = self._encoding
        event_times = np.unique(encoding.outcome.event_times)
        evenly_spread = np.linspace(0, len(event_times) - 1, TABULATED_TIMES).round().astype(int)
        times = event_times[np.unique(evenly_spread)]
        is_followed = [times <= encoding.last_followed(stratum) for stratum in range(len(encoding.hazard.strata))]
        return self._cumulative_at_zero(times).select(np.tile(np.concatenate(is_followed), len(encoding.cause_keys)))

    def _average_cumulative_hazard(self) -> Quantity:
        """Return the baselines in standardised units at a few times, for a posterior's verdict to cover."""
        times = self._default_times()[::3]
        named = self._baseline_keys(times)
        keys = named[["time"]].assign(term="average_cumulative_hazard")
        for column in named.columns.drop("time"):
            keys["term"] += "_" + named[column].astype(str)
        return self._draws.quantity(keys, self._baseline.cumulative(self._draws, times))

    def plot_baseline(self, *, level: float = 0.95) -> "Figure":
        """Plot the cumulative baseline hazard of each stratum, in a panel for each cause.

        Parameters
        ----------
        level
            The bands' pointwise coverage.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> figure = model.fit().plot_baseline()
        """
        from bayesclust.plots.curves import plot_baselines

        steps = self._state.kind != "posterior"
        return plot_baselines(self.baseline(level=level), self._label, self._encoding.time_name, steps)

    @suggests_keywords
    def test(
        self,
        term: str | Sequence[str] = "association",
        *,
        part: str | None = None,
        null: str = "zero",
        method: str = "wald",
    ) -> pd.DataFrame:
        """Test that there is no association, or that a term has no effect.

        Parameters
        ----------
        term
            "association" for all the association parameters together; or a term's name, such as
            "value(log_bili)"; or several to test together.
        part : {None, "longitudinal", "survival", "association"}
            Where the term is. By default there is a test for each part that has it.
        null : {"zero"}
            The hypothesis.
        method : {"wald", "lr"}
            The likelihood ratio tests the association of a ``method="em"`` fit. Prefer it when the association is
            weakly identified.

        Returns
        -------
        pandas.DataFrame
            With ``statistic``, ``df`` and ``p_value``. A term has a row for each ``cause``, and in the longitudinal
            part for each ``marker``. The first row for "association" is of all causes together, and is the only one
            that a likelihood ratio gives.

        Examples
        --------
        >>> import bayesclust as bc
        >>> visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
        >>> model = bc.JointModel("log_bili ~ time + (1 | id)", visits, "Surv(time, status) ~ age", patients,
        ...                       visit_time="time", family="normal")
        >>> model.fit(method="em").test(method="lr")["statistic"].round().tolist()
        [207.0]
        """
        one_of("null", null, ["zero"])
        is_association = isinstance(term, str) and term == "association"
        if is_association:
            one_of("With no term, part", part, [None, "association"])
            part = "association"
            by_name = {"association": self._coefficients()}
        else:
            by_name = self._terms(term)
        coefficients = stack(list(by_name.values()))
        parts = list(dict.fromkeys(coefficients.keys["part"]))
        if is_association and "association" not in parts:
            raise DataError("The model has no association to test.")
        one_of("part", part, [None, *parts])

        if one_of("method", method, ["wald", "lr"]) == "lr":
            if not is_association or self.method != "em":
                raise DataError("The likelihood-ratio test is for the association of a method='em' fit.")
            return hypotheses.test_table([({"part": part, "term": term}, self._likelihood_ratio())], null)

        labels = np.repeat(list(by_name), [len(quantity) for quantity in by_name.values()])
        tests = []
        for keys, rows in _tested_together(coefficients.keys, part, with_all_causes=is_association):
            names = ", ".join(dict.fromkeys(labels[rows]))
            tests.append(({**keys, "term": names}, hypotheses.wald(coefficients.select(rows))))
        return hypotheses.test_table(tests, null)


def _tested_together(
    keys: pd.DataFrame, part: str | None, *, with_all_causes: bool
) -> Iterator[tuple[dict[str, object], Array]]:
    """Yield the keys of each test, and the positions of its coefficients among those that have these `keys`."""
    keys = keys.reindex(columns=["part", "marker", "cause"]).astype(object)
    if part is not None:
        keys = keys[keys["part"] == part]
    # A hazard's terms are tested together, whichever markers they come from.
    equation = keys["marker"].where(keys["part"] == "longitudinal", keys["cause"])
    groups = [own for _, own in keys.groupby([keys["part"], pd.factorize(equation)[0]], sort=False)]
    if with_all_causes and len(groups) > 1:
        groups.insert(0, keys)
    for own in groups:
        yield {name: own[name].iloc[0] for name in keys if own[name].nunique() == 1}, own.index.to_numpy()
