"""Several results side by side."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesclust._options import suggests_keywords
from bayesclust._problems import DataError, DataWarning, SamplingWarning, listing, warn
from bayesclust.results import display
from bayesclust.results.base import Result, rows_to_plot, visible
from bayesclust.results.hypotheses import between_levels
from bayesclust.results.quantity import Quantity, join_keys, stack

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VALUES = ["estimate", "se", "lower", "upper"]
_OTHER_ROWS = "These results were not all fitted to the same rows."


def _as_contrasts(quantities: list[Quantity]) -> list[Quantity]:
    """Where one result has a term only as contrasts between event types, give the others' that form too."""
    contrasted = {
        term
        for q in quantities
        if {"versus", "event_type"} <= set(q.keys)
        for term in q.keys["term"][q.keys[["versus", "event_type"]].notna().all(axis=1)]
    }
    found = []
    for quantity in quantities:
        keys = quantity.keys.reindex(columns=["term", "event_type", "versus"])
        rows = (keys["term"].isin(contrasted) & keys["event_type"].notna() & keys["versus"].isna()).to_numpy()
        found.append(
            stack([quantity.select(~rows), between_levels(quantity.select(rows), "event_type")])
            if rows.any()
            else quantity
        )
    return found


class Comparison:
    """Results lined up by term. Made by `compare`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each term and ``method``. ``difference_in_se`` is the estimate less that of the first result with
        the term, in that result's standard errors. It is missing where the two have different ``estimand``.
    """

    def __init__(self, results: dict[str, Result], level: float, simultaneous: bool = False) -> None:
        self._results, self._level, self._simultaneous = results, level, simultaneous
        about = {name: result._about() for name, result in results.items()}
        self._axes = next(iter(about.values()))["axes"]
        several_links = len({facts["link"] for facts in about.values()}) > 1
        quantities = _as_contrasts([stack([result._summary(), result._curves()]) for result in results.values()])
        tables = []
        for (name, facts), quantity in zip(about.items(), quantities):
            estimand = facts["estimand"] + f", {facts['link']}" * several_links
            tables.append(visible(quantity.table(level, simultaneous)).assign(method=name, estimand=estimand))
        keys = join_keys([table.drop(columns=[*_VALUES, "method", "estimand"]) for table in tables])
        table = pd.concat(
            [keys, pd.concat([table[["method", "estimand", *_VALUES]] for table in tables], ignore_index=True)], axis=1
        )
        self._keys, self._row = list(keys), keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
        first = np.unique(self._row, return_index=True)[1][self._row]
        base = table.iloc[first].reset_index(drop=True)
        alike = (table["estimand"] == base["estimand"]) & (first != table.index)
        table["difference_in_se"] = ((table["estimate"] - base["estimate"]) / base["se"]).where(alike)
        order = np.argsort(first, kind="stable")
        self.table, self._row = table.iloc[order].reset_index(drop=True), first[order]
        self._outcomes = {name: facts["outcomes"] for name, facts in about.items()}
        if len(set(self._outcomes.values())) > 1:
            warn(DataWarning(_OTHER_ROWS))

    def _posteriors(self) -> dict[str, Result]:
        return {name: result for name, result in self._results.items() if result._state.kind == "posterior"}

    @cached_property
    def loo(self) -> pd.DataFrame:
        """The posteriors ranked by leave-one-cluster-out predictive density, best first.

        ``elpd_difference`` is from the best, with its own standard error. ``unreliable`` counts the clusters whose
        Pareto shape is above 0.7.
        """
        from bayesclust.bayes.compat import leave_one_out

        posteriors = self._posteriors()
        if not posteriors or len({self._outcomes[name] for name in posteriors}) > 1:
            raise DataError("LOO ranks posteriors of the same outcomes and clusters, and these results are not.")
        found = {name: leave_one_out(result._arviz_groups()) for name, result in posteriors.items()}
        ranked = sorted(found, key=lambda name: -found[name][0].sum())
        rows = []
        for name in ranked:
            pointwise, effective, shapes = found[name]
            gap, root = pointwise - found[ranked[0]][0], np.sqrt(len(pointwise))
            rows.append(
                [
                    name,
                    pointwise.sum(),
                    root * pointwise.std(),
                    effective,
                    gap.sum(),
                    root * gap.std(),
                    int((shapes > 0.7).sum()),
                ]
            )
        table = pd.DataFrame(
            rows, columns=["method", "elpd", "se", "p_loo", "elpd_difference", "difference_se", "unreliable"]
        )
        if table["unreliable"].any():
            warn(
                SamplingWarning(
                    f"LOO is unreliable for up to {table['unreliable'].max()} clusters, whose Pareto shape is above"
                    " 0.7."
                )
            )
        return table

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
        """
        from bayesclust.plots.estimates import plot_estimates

        table = rows_to_plot(self.table, terms)
        if table["estimand"].nunique() > 1:
            table = table.assign(method=table["method"] + " [" + table["estimand"] + "]")
        return plot_estimates(
            table, self._axes, self._level, "simultaneous bands" if self._simultaneous else "intervals"
        )

    def _shown(self) -> tuple[str, dict[str, str], list[pd.DataFrame], list[Any]]:
        table = self.table.set_axis(self._row)
        wide = table[self._keys][~table.index.duplicated()].copy()
        for name in self._results:
            own = table[table["method"] == name]
            cells = [
                f"{display.number(estimate)} ({display.number(se)})" + ("" if np.isnan(gap) else f" [{gap:+.1f}]")
                for estimate, se, gap in zip(own["estimate"], own["se"], own["difference_in_se"])
            ]
            wide[name] = pd.Series(cells, own.index, dtype=object)
        facts = {"Cells": "estimate (standard error) [difference from the first method, in its standard errors]"}
        estimands = table.drop_duplicates("method").groupby("estimand", sort=False)["method"].agg(", ".join)
        if len(estimands) > 1:
            facts["Estimands"] = (
                "; ".join(f"{kind}: {names}" for kind, names in estimands.items())
                + ". These differ by design, so no difference is taken between them."
            )
        sources: dict[str, list[str]] = {}
        for name, result in self._results.items():
            for warning in result.warnings:
                sources.setdefault(str(warning), []).append(name)
        notes = [f"{', '.join(names)}: {warning}" for warning, names in sources.items()]
        if len(set(self._outcomes.values())) > 1:
            notes.append(_OTHER_ROWS)
        ranked = len(self._posteriors()) > 1 and len({self._outcomes[name] for name in self._posteriors()}) == 1
        return "Comparison", facts, [wide, *([self.loo] if ranked else [])], notes

    def __repr__(self) -> str:
        return display.as_text(*self._shown())

    def _repr_html_(self) -> str:
        return display.as_html(*self._shown())


def labelled(results: Sequence[Any], names: Sequence[str] | None) -> dict[str, Result]:
    """Check results, and give each a distinct name."""
    if not results or not all(isinstance(result, Result) for result in results):
        raise DataError(
            "Give results of fit(), bootstrap() or sample(), one after another; found"
            f" {listing(type(r).__name__ for r in results)}."
        )
    models = {result._about()["model"] for result in results}
    if len(models) > 1 and models != {"RobustOdds", "MixedOdds"}:
        raise DataError(f"Results of {listing(sorted(models))} estimate different things, and cannot be lined up.")
    if names is None:
        labels = [result._label for result in results]
        names = [
            label if labels.count(label) == 1 else f"{label} {labels[: k + 1].count(label)}"
            for k, label in enumerate(labels)
        ]
    if len(set(names)) != len(results) or len(names) != len(results):
        raise DataError(f"names must be {len(results)} different names; found {names!r}.")
    return dict(zip(map(str, names), results))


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
        With ``table``, ``loo`` and ``plot()``.
    """
    return Comparison(labelled(results, names), level)
