"""Several results side by side."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust._options import suggests_keywords
from bayesclust._problems import DataError, DataWarning, listing, warn
from bayesclust.results import display
from bayesclust.results.aic import Maximised, aic_table
from bayesclust.results.base import Result
from bayesclust.results.groups import Groups
from bayesclust.results.hypotheses import between_levels
from bayesclust.results.loo import loo_table, unknown_order
from bayesclust.results.quantity import Quantity, join_keys, stack, visible
from bayesclust.results.terms import rows_to_plot
from bayesclust.results.units import paired, stored_lineups
from frequentist.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOT_KEYS = ["method", "estimand", "estimate", "se", "lower", "upper"]
_OTHER_ROWS = "These results were not all fitted to the same rows."
_NO_LOO = (
    "LOO ranks posteriors of the same outcomes and clusters, and these results are not. If they are the same rows in"
    " another order, keep the frame's index when you reorder them."
)
_NO_AIC = (
    "AIC ranks joint models that were fitted by method='em' to the same markers and follow-up, with the same causes,"
    " strata and ties=, and these results are not. A marker that is left out of the hazard must stay in the model; and"
    " one cannot be continuous in one model and discrete in another."
)


def _as_contrasts(quantities: list[Quantity]) -> list[Quantity]:
    """Where one result has a term only as contrasts between event types, give the others' that form too."""
    every_keys = [quantity.keys.reindex(columns=["term", "event_type", "versus"]) for quantity in quantities]
    contrasted = {term for keys in every_keys for term in keys.dropna()["term"]}
    found = []
    for quantity, keys in zip(quantities, every_keys):
        by_type = (keys["term"].isin(contrasted) & keys["event_type"].notna() & keys["versus"].isna()).to_numpy()
        if by_type.any():
            quantity = stack([quantity.select(~by_type), between_levels(quantity.select(by_type), "event_type")])
        found.append(quantity)
    return found


class Comparison(display.Shown):
    """Results lined up by term. Made by `compare`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each term and ``method``. ``difference_in_se`` is the estimate less that of the first result with
        the term, in that result's standard errors. It is missing where the two have different ``estimand``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12])
    >>> bc.compare(model.fit(), model.fit(method="weighted-pairs")).table["method"].tolist()
    ['conditional-score', 'weighted-pairs']
    """

    def __init__(self, results: dict[str, Result], level: float, simultaneous: bool = False) -> None:
        self._results = results
        self._level = level
        self._simultaneous = simultaneous
        self._about = {name: result._about() for name, result in results.items()}
        keys, values = self._long_table()
        self._keys = list(keys)
        table = pd.concat([keys, values], axis=1)

        # Each row is set against the first row with the same keys, and is moved up beside it.
        term = keys.groupby(self._keys, dropna=False, sort=False).ngroup().to_numpy()
        first_row = np.unique(term, return_index=True)[1][term]
        first = table.iloc[first_row].reset_index(drop=True)
        comparable = (table["estimand"] == first["estimand"]) & (first_row != table.index)
        table["difference_in_se"] = ((table["estimate"] - first["estimate"]) / first["se"]).where(comparable)
        order = np.argsort(first_row, kind="stable")
        self.table = table.iloc[order].reset_index(drop=True)
        self._term_of_row = first_row[order]
        if not self._same_rows(list(results)):
            warn(DataWarning(_OTHER_ROWS))

    def _long_table(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the key columns and the other columns of all the results' rows, one result after another."""
        several_links = len({about.link for about in self._about.values()}) > 1
        quantities = [stack([result._summary(), result._curves()]) for result in self._results.values()]
        tables = []
        for (name, about), quantity in zip(self._about.items(), _as_contrasts(quantities)):
            estimand = f"{about.estimand}, {about.link}" if several_links else about.estimand
            table = visible(quantity.table(self._level, self._simultaneous))
            tables.append(table.assign(method=name, estimand=estimand))
        keys = join_keys([table.drop(columns=_NOT_KEYS) for table in tables])
        return keys, pd.concat([table[_NOT_KEYS] for table in tables], ignore_index=True)

    def _same_rows(self, names: Sequence[str]) -> bool:
        return len({self._about[name].outcomes for name in names}) == 1

    def _posteriors(self) -> dict[str, Groups]:
        return {name: result._groups for name, result in self._results.items() if result._groups is not None}

    @cached_property
    def loo(self) -> pd.DataFrame:
        """The posteriors ranked by leave-one-cluster-out predictive density, best first.

        ``elpd_difference`` is from the best, with its own standard error. ``unreliable`` counts the clusters whose
        Pareto shape is above ArviZ's threshold, which is 0.7, or less with under 2200 draws. Clusters are paired by
        their ids, and rows by the frame's index.
        """
        posteriors = self._posteriors()
        orders = self._unit_orders()
        if orders is None:
            raise DataError(_NO_LOO)
        is_recorded = all(stored_lineups(self._results[name]._state) for name in posteriors)
        if not is_recorded and any(groups.unit == "row" for groups in posteriors.values()):
            warn(unknown_order())
        return loo_table(posteriors, orders)

    @cached_property
    def aic(self) -> pd.DataFrame:
        """The joint models' maximum likelihood fits, ranked by Akaike's criterion, best first.

        ``parameters`` leaves out the baseline's jumps, which all the fits share. ``aic_difference`` is from the best.
        """
        if not self._has_aic():
            raise DataError(_NO_AIC)
        return aic_table(self._maxima(), {name: result.converged for name, result in self._results.items()})

    def _maxima(self) -> dict[str, Maximised]:
        found = {name: Maximised.from_facts(result._state.facts) for name, result in self._results.items()}
        return {name: maximum for name, maximum in found.items() if maximum is not None}

    def _has_aic(self) -> bool:
        return len({maximum.observed for maximum in self._maxima().values()}) == 1

    def _unit_orders(self) -> list[Array] | None:
        """Return an order of each posterior's units that pairs them, or None if they are not of the same outcomes."""
        posteriors = self._posteriors()
        if not posteriors:
            return None
        results = [self._results[name] for name in posteriors]
        recorded = [stored_lineups(result._state) for result in results]
        if all(recorded):
            return paired(recorded)
        # A file that does not say how its units stand has them in the order of the data that were sampled.
        known = [lineups for lineups in (result._lineups() for result in results) if lineups]
        if not self._same_rows(list(posteriors)) or (known and paired(known) is None):
            return None
        return [np.arange(groups.pointwise.values.shape[2]) for groups in posteriors.values()]

    @suggests_keywords
    def plot(self, terms: str | Sequence[str] | None = None) -> "Figure":
        """Plot every method's estimates and intervals together.

        Parameters
        ----------
        terms
            The terms to show. By default all but smooths, which are shown if there is nothing else.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12, 24])
        >>> figure = bc.compare(model.fit(), model.fit(method="weighted-pairs")).plot("trt")
        """
        from bayesclust.plots.estimates import plot_estimates

        table = rows_to_plot(self.table, terms)
        if table["estimand"].nunique() > 1:
            table = table.assign(method=table["method"] + " [" + table["estimand"] + "]")
        axes = next(iter(self._about.values())).axes
        return plot_estimates(table, axes, self._level, "simultaneous bands" if self._simultaneous else "intervals")

    def _wide_table(self) -> pd.DataFrame:
        """Return a row for each term, and a column of text for each result."""
        table = self.table.set_axis(self._term_of_row)
        wide = table[self._keys][~table.index.duplicated()].copy()
        for name in self._results:
            own = table[table["method"] == name]
            cells = []
            for estimate, se, difference in zip(own["estimate"], own["se"], own["difference_in_se"]):
                cell = f"{display.number(estimate)} ({display.number(se)})"
                cells.append(cell if np.isnan(difference) else f"{cell} [{difference:+.1f}]")
            wide[name] = pd.Series(cells, own.index, dtype=object)
        return wide

    def _notes(self) -> list[str]:
        """Return each distinct warning once, after the names of the results that raised it."""
        sources: dict[str, list[str]] = {}
        for name, result in self._results.items():
            for warning in result.warnings:
                sources.setdefault(str(warning), []).append(name)
        notes = [f"{', '.join(names)}: {warning}" for warning, names in sources.items()]
        if not self._same_rows(list(self._results)):
            notes.append(_OTHER_ROWS)
        return notes

    def _page(self) -> display.Page:
        facts = {"Cells": "estimate (standard error) [difference from the first method, in its standard errors]"}
        methods = self.table.drop_duplicates("method").groupby("estimand", sort=False)["method"].agg(", ".join)
        if len(methods) > 1:
            kinds = "; ".join(f"{estimand}: {names}" for estimand, names in methods.items())
            facts["Estimands"] = f"{kinds}. These differ by design, so no difference is taken between them."
        tables = [self._wide_table()]
        if len(self._posteriors()) > 1:
            if self._unit_orders() is None:
                facts["LOO"] = _NO_LOO
            else:
                tables.append(self.loo)
        if len(set(self._maxima().values())) > 1:
            if self._has_aic():
                tables.append(self.aic)
            else:
                facts["AIC"] = _NO_AIC
        return display.Page("Comparison", facts, tables, self._notes())


def labelled(results: Sequence[Result], names: Sequence[str] | None) -> dict[str, Result]:
    """Check results, and give each a distinct name."""
    if not results or not all(isinstance(result, Result) for result in results):
        raise DataError(
            "Give results of fit(), bootstrap() or sample(), one after another; found"
            f" {listing(type(result).__name__ for result in results)}."
        )
    abouts = [result._about() for result in results]
    models = {about.model for about in abouts}
    # Models that state the risk by each time on a link have coefficients of one kind.
    if len(models) > 1 and any(about.link is None for about in abouts):
        raise DataError(f"Results of {listing(sorted(models))} estimate different things, and cannot be lined up.")
    if names is None:
        names = _numbered_if_repeated([result._label for result in results])
    if len(set(names)) != len(results) or len(names) != len(results):
        raise DataError(f"names must be {len(results)} different names; found {names!r}.")
    return dict(zip(map(str, names), results))


def _numbered_if_repeated(labels: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    names = []
    for label in labels:
        seen[label] += 1
        names.append(label if labels.count(label) == 1 else f"{label} {seen[label]}")
    return names


def compare(*results: Result, names: Sequence[str] | None = None, level: float = 0.95) -> Comparison:
    """Line up fits, bootstraps and posteriors of one model, or of the two odds models.

    Contrasts are compared with contrasts, and smooths as differences from one reference value.

    Parameters
    ----------
    *results
        Any number; differences are taken from the first.
    names
        Their labels; by default their methods.
    level
        The intervals' coverage.

    Returns
    -------
    Comparison
        With ``table``, ``loo``, ``aic`` and ``plot()``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12])
    >>> comparison = bc.compare(model.fit(), model.fit(method="weighted-pairs"), names=["paper", "pairs"])
    >>> comparison.table["estimate"].round(1).tolist()
    [-0.8, -0.8]
    """
    return Comparison(labelled(results, names), level)
