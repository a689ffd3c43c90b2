"""Several results side by side."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust._options import one_of, public_call, time_axis
from bayesclust._problems import DataError, DataWarning, warn
from bayesclust._types import Numbers
from bayesclust.results import display
from bayesclust.results.base import Result, labelled
from bayesclust.results.checks import TOLERATED_BIAS
from bayesclust.results.compare.gaps import gaps_in_se, gaps_table
from bayesclust.results.facts import Facts, Maximised
from bayesclust.results.groups import Groups
from bayesclust.results.model_result import ModelResult
from bayesclust.results.posterior.loo import loo_table, unknown_order
from bayesclust.results.posterior.result import Posterior
from bayesclust.results.quantity import visible
from bayesclust.results.ratios import warn_if_no_ratio
from bayesclust.results.report import side_by_side
from bayesclust.results.report.forest import draw_forest
from bayesclust.results.report.lines import Report
from bayesclust.results.report.paper_table import PaperTable
from bayesclust.results.terms import Scope, rows_named
from bayesclust.results.units import paired, stored_unit_orders
from frequentist.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.plots.canvas import GivenAxes

# The number of gaps that a printed comparison explains.
MOST_EXPLAINED = 6
_NO_LOO = (
    "LOO ranks posteriors of the same outcomes and clusters, and these results are not. If they are the same rows in"
    " another order, keep the frame's index when you reorder them."
)
_NO_POINTWISE = (
    "LOO needs each posterior's pointwise log-likelihood, which a default file leaves out. Open the file with"
    " model.load(path), which computes it again."
)
_NO_AIC = (
    "AIC ranks joint models that were fitted by method='em' to the same markers and follow-up, with the same causes,"
    " strata and ties=, and these results are not. A marker that is left out of the hazard must stay in the model; and"
    " one cannot be continuous in one model and discrete in another."
)


class Comparison(display.Shown):
    """Results lined up by term. Made by `compare`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each term, time and ``method``. ``difference_in_se`` is the estimate less that of the first result
        with the term, in that result's standard errors. It is missing where the two have different ``estimand``. For
        a paper's table, see `formatted`.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12])
    >>> bc.compare(model.fit(), model.fit(method="paper")).table["method"].tolist()
    ['weighted-pairs', 'conditional-score']
    """

    def __init__(self, results: dict[str, Result], level: float, simultaneous: bool = False) -> None:
        self._results = results
        self._level = level
        self._simultaneous = simultaneous
        self._reports = {name: result._reported() for name, result in results.items()}
        self.table = self._lined_up(exponentiate=False)
        if not side_by_side.have_same_rows(self._reports):
            warn(DataWarning(side_by_side.OTHER_ROWS))

    def _lined_up(self, exponentiate: bool) -> pd.DataFrame:
        options = {"simultaneous": self._simultaneous, "exponentiate": exponentiate}
        return visible(side_by_side.line_up(self._reports, self._level, **options)).drop(columns="p_value")

    @public_call
    def summary(self, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return `table`, with one row for an estimate that is the same at all times. Its ``time`` is missing.

        Parameters
        ----------
        exponentiate
            As in a result's ``summary``. ``difference_in_se`` is still that of the log ratios.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12])
        >>> comparison = bc.compare(model.fit(), model.fit(method="paper"))
        >>> comparison.summary(exponentiate=True)["measure"].tolist()
        ['odds ratio', 'odds ratio']
        """
        table = side_by_side.with_constants_once(self._lined_up(one_of("exponentiate", exponentiate, [False, True])))
        if exponentiate:
            warn_if_no_ratio(table)
        return table

    @public_call
    def formatted(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        times: Numbers | None = None,
        labels: Mapping[str, str] | None = None,
        exponentiate: bool = True,
        digits: int | None = None,
        p_values: bool = True,
    ) -> PaperTable:
        """Return the table for a paper, with the methods side by side.

        Parameters
        ----------
        terms, times, labels, exponentiate, digits, p_values
            As in a result's ``table``.

        Returns
        -------
        PaperTable

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12])
        >>> latex = bc.compare(model.fit(), model.fit(method="paper")).formatted().to_latex()
        """
        report = Report.of(
            self._reports, self._level, terms=terms, times=times, labels=labels, exponentiate=exponentiate
        )
        return PaperTable(report, digits, p_values)

    @cached_property
    def gaps(self) -> pd.DataFrame:
        """The estimates that are over half a standard error from the first result's, with the likely reasons.

        There is a row for each ``reason`` for each gap, with its ``evidence`` in words. ``gap_in_se`` is the estimate
        of ``method`` less the one that it is set ``against``, whatever their estimands.
        """
        return gaps_table(self.table, self._results)

    @public_call
    def plot_curve(
        self, term: str, *, reference: float | None = None, times: Numbers | None = None, ax: "GivenAxes" = None
    ) -> "Figure":
        """Plot every method's estimate of a smooth, one over another.

        Parameters
        ----------
        term, reference, times, ax
            As in a result's ``plot_curve``. By default, the `reference` and the `times` are the first result's.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> rows = bc.datasets.veteran()
        >>> alone = bc.MixtureTransformation("Surv(time, status) ~ s(karno)", rows).fit()
        >>> adjusted = bc.MixtureTransformation("Surv(time, status) ~ s(karno) + age", rows).fit()
        >>> figure = bc.compare(alone, adjusted, names=["alone", "with age"]).plot_curve("karno")
        """
        from bayesclust.plots.estimates import plot_smooth

        results = {name: result for name, result in self._results.items() if isinstance(result, ModelResult)}
        if len(results) < len(self._results):
            raise DataError("A whole curve needs each result's model. Open a saved one with model.load(path).")
        scope, name = Scope.read(term, self.table)
        # Beside a joint model, one that has only a hazard belongs to the part "survival".
        in_hazard = term.partition(":")[2] if scope.part == "survival" else term
        asked = {
            method: term if "part" in self._reports[method].rows.keys else in_hazard
            for method, result in results.items()
            if any(smooth.answers_to(name) for _, smooth in result._smooths())
        }
        if not asked:
            raise DataError(f"None of these results has the smooth s({name}).")
        method = next(iter(asked))
        first = results[method]
        shown, variable, note, rugs = first._plotted_curve(asked[method], reference, times, self._level)
        base = shown["reference"].iloc[0]
        at = shown["at"].unique()
        own_times = shown["time"].unique() if "time" in shown else None
        tables = []
        for method, own_term in asked.items():
            curve = results[method]._curve(own_term, at, None if pd.isna(base) else base, own_times)
            table = visible(curve.table(self._level)).assign(method=method)
            tables.append(table.assign(part="survival") if "part" in self.table and "part" not in table else table)
        names = first._about().axes | {"variable": variable}
        return plot_smooth(pd.concat(tables), self._colours(), names, note, rugs, ax=ax)

    def _colours(self) -> dict[str, str]:
        from bayesclust.plots.style import colours

        return colours(side_by_side.methods_by_name(self._reports))

    def _posteriors(self) -> dict[str, Groups]:
        return {name: result._groups for name, result in self._results.items() if result._groups is not None}

    def _lacks_pointwise(self) -> bool:
        return any(_is_posterior(result) and result._groups is None for result in self._results.values())

    @cached_property
    def loo(self) -> pd.DataFrame:
        """The posteriors ranked by leave-one-cluster-out predictive density, best first.

        ``elpd_difference`` is from the best, with its own standard error. ``unreliable`` counts the clusters whose
        Pareto shape is above ArviZ's threshold, which is 0.7, or less with under 2200 draws. Clusters are paired by
        their ids, and rows by the frame's index.
        """
        if self._lacks_pointwise():
            raise DataError(_NO_POINTWISE)
        posteriors = self._posteriors()
        orders = self._matching_orders()
        if orders is None:
            raise DataError(_NO_LOO)
        is_recorded = all(stored_unit_orders(self._results[name]._state) for name in posteriors)
        if not is_recorded and any(groups.unit == "row" for groups in posteriors.values()):
            warn(unknown_order())
        first = self._results[next(iter(posteriors))]
        units = first._units[np.argsort(first._stored_places())] if isinstance(first, Posterior) else None
        return loo_table(posteriors, orders, None if units is None else units[orders[0]])

    @cached_property
    def aic(self) -> pd.DataFrame:
        """The joint models' maximum likelihood fits, ranked by Akaike's criterion, best first.

        ``parameters`` leaves out the baseline's jumps, which all the fits share. ``aic_difference`` is from the best.
        """
        if not self._has_aic():
            raise DataError(_NO_AIC)
        return _aic_table({name: result._state.facts for name, result in self._results.items()})

    def _maxima(self) -> list[Maximised]:
        found = [result._state.facts.maximised for result in self._results.values()]
        return [maximum for maximum in found if maximum is not None]

    def _has_aic(self) -> bool:
        return len({maximum.observed for maximum in self._maxima()}) == 1

    def _matching_orders(self) -> list[Array] | None:
        """Return an order of each posterior's units that pairs them, or None if they are not of the same outcomes."""
        posteriors = self._posteriors()
        if not posteriors:
            return None
        results = [self._results[name] for name in posteriors]
        recorded = [stored_unit_orders(result._state) for result in results]
        if all(recorded):
            return paired(recorded)
        # A file without stored unit orders has its units in the order of the data that were sampled.
        known = [unit_orders for unit_orders in (result._unit_orders() for result in results) if unit_orders]
        has_same_rows = side_by_side.have_same_rows({name: self._reports[name] for name in posteriors})
        if not has_same_rows or (known and paired(known) is None):
            return None
        return [np.arange(groups.pointwise.values.shape[2]) for groups in posteriors.values()]

    @public_call
    def plot(
        self, terms: str | Sequence[str] | None = None, *, time_label: str | None = None, ax: "GivenAxes" = None
    ) -> "Figure":
        """Plot every method's estimates and intervals against time; or as `plot_forest`, if none varies with it.

        Parameters
        ----------
        terms
            The terms to show. By default all but smooths, which are shown if there is nothing else.
        time_label
            The label of the time axis. By default, the name of the time column.
        ax
            Matplotlib axes to draw on, one for each panel. A single one is divided among the panels.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12, 24])
        >>> figure = bc.compare(model.fit(), model.fit(method="paper")).plot("trt")
        """
        from bayesclust.plots.estimates import plot_against_time

        names = next(iter(self._reports.values())).about.axes
        names = names | {"time": time_axis(time_label, names["time"])}
        if "time" not in self.table or self.table["time"].isna().any():
            return self.plot_forest(terms, ax=ax)
        table = rows_named(self.table, terms)
        legend = table["method"]
        if table["estimand"].nunique() > 1:
            legend = legend + " [" + table["estimand"] + "]"
        palette = dict(zip(legend, table["method"].map(self._colours())))
        kind = "simultaneous bands" if self._simultaneous else "intervals"
        return plot_against_time(table.assign(method=legend), palette, names, self._level, kind, ax=ax)

    @public_call
    def plot_forest(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        times: Numbers | None = None,
        labels: Mapping[str, str] | None = None,
        exponentiate: bool = True,
        ax: "GivenAxes" = None,
    ) -> "Figure":
        """Plot every method's estimates as a forest, with their numbers beside them. Rows on one scale share an axis.

        Parameters
        ----------
        terms, times, labels, exponentiate
            As in a result's ``table``.
        ax
            As in `plot`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12, 24])
        >>> figure = bc.compare(model.fit(), model.fit(method="paper")).plot_forest(times=24)
        """
        report = Report.of(
            self._reports, self._level, terms=terms, times=times, labels=labels, exponentiate=exponentiate
        )
        return draw_forest(report, ax)

    def _wide_table(self) -> pd.DataFrame:
        """Return a row for each term, and a column of text for each result."""
        table = side_by_side.with_constants_once(self.table)
        is_marked = (gaps_in_se(table).abs() > TOLERATED_BIAS).to_numpy()
        table = table.set_axis(side_by_side.term_numbers(table))
        wide = table[side_by_side.key_columns(table)][~table.index.duplicated()].copy()
        if "time" in wide:
            wide["time"] = wide["time"].astype(object).where(wide["time"].notna(), "all")
        estimates, errors = (
            np.array(display.evenly(table[column], table["se"], "n/a")) for column in ("estimate", "se")
        )
        for name in self._results:
            is_own = (table["method"] == name).to_numpy()
            differences = ["" if np.isnan(gap) else f" [{gap:+.1f}]" for gap in table["difference_in_se"][is_own]]
            marks = [" *" if is_gap else "" for is_gap in is_marked[is_own]]
            parts = zip(estimates[is_own], errors[is_own], _padded(differences), _padded(marks))
            cells = [f"{estimate} ({se}){difference}{mark}" for estimate, se, difference, mark in parts]
            wide[name] = pd.Series(cells, table.index[is_own], dtype=object)
        return wide

    def _page(self) -> display.Page:
        facts = self._described()
        facts["Cells"] = "estimate (standard error)"
        if self.table["difference_in_se"].notna().any():
            facts["Cells"] += " [difference from the first method, in its standard errors]"
        if len(self.gaps):
            facts["Cells"] += "; * marks a gap of over half a standard error"
        methods = self.table.drop_duplicates("method").groupby("estimand", sort=False)["method"].agg(", ".join)
        if len(methods) > 1:
            kinds = "; ".join(f"{estimand}: {names}" for estimand, names in methods.items())
            facts["Estimands"] = f"{kinds}. These differ by design, so a gap between them is expected."
        tables = [self._wide_table()]
        if sum(map(_is_posterior, self._results.values())) > 1:
            if self._lacks_pointwise():
                facts["LOO"] = _NO_POINTWISE
            elif self._matching_orders() is None:
                facts["LOO"] = _NO_LOO
            else:
                tables.append(self.loo)
        every_facts = [result._state.facts for result in self._results.values()]
        # A fit and its own bootstrap have one maximum.
        if len({(own.log_likelihood, own.maximised) for own in every_facts if own.maximised is not None}) > 1:
            if self._has_aic():
                tables.append(self.aic)
            else:
                facts["AIC"] = _NO_AIC
        warnings = side_by_side.warnings_by_source(self._reports)
        return display.Page("Comparison", facts, tables, warnings, self._reasons())

    def _described(self) -> dict[str, str]:
        """Return the lines that give each distinct model, and each sampler's verdict."""
        by_model: dict[str, list[str]] = {}
        for name, report in self._reports.items():
            by_model.setdefault(f"{report.about.model}, {report.about.facts['Formula']}", []).append(name)
        models = [model if len(by_model) == 1 else f"{', '.join(names)}: {model}" for model, names in by_model.items()]
        headings = {name: result._heading()[1] for name, result in self._results.items() if _is_posterior(result)}
        verdicts = [f"{name}: {heading['Diagnostics']}" for name, heading in headings.items()]
        return _numbered("Model", models) | _numbered("Sampler", verdicts)

    def _reasons(self) -> list[str]:
        """Return a paragraph for each term's largest gap from each method, with the largest of all first."""
        gaps = self.gaps
        keys = [column for column in side_by_side.key_columns(self.table) if column not in ("time", "at", "reference")]
        size = gaps["gap_in_se"].abs()
        largest = gaps[size == size.groupby([gaps[key] for key in [*keys, "method"]], dropna=False).transform("max")]
        largest = largest.sort_values("gap_in_se", key=np.abs, ascending=False, kind="stable")
        paragraphs = []
        for _, rows in largest.groupby([*keys, "method"], dropna=False, sort=False):
            first = rows.iloc[0]
            term = ", ".join(str(first[key]) for key in keys if not pd.isna(first[key]))
            when = "" if pd.isna(first.get("time")) else f" at time {first['time']:g}"
            if not pd.isna(first.get("at")):
                when += f", for {first['at']:.4g} against {first['reference']:.4g}"
            gap = f"{first['method']} is {abs(first['gap_in_se']):.1f} standard errors from {first['against']}"
            paragraphs.append(f"* {term}{when}: {gap}. {' '.join(dict.fromkeys(rows['evidence']))}")
        if len(paragraphs) > MOST_EXPLAINED:
            return [*paragraphs[:MOST_EXPLAINED], f"The other {len(paragraphs) - MOST_EXPLAINED} are in gaps."]
        return paragraphs


def _padded(texts: list[str]) -> list[str]:
    """Return texts of one width, so that the numbers before them line up."""
    width = max(map(len, texts), default=0)
    return [text.ljust(width) for text in texts]


def _aic_table(fits: Mapping[str, Facts]) -> pd.DataFrame:
    """Rank the fits that maximise a likelihood by 2 (parameters - log-likelihood), best first."""
    rows = [
        (name, facts.log_likelihood, facts.maximised.parameters, facts.converged)
        for name, facts in fits.items()
        if facts.maximised is not None
    ]
    table = pd.DataFrame(rows, columns=["method", "log_likelihood", "parameters", "converged"])
    aic = 2 * (table["parameters"] - table["log_likelihood"])
    table.insert(3, "aic", aic)
    table.insert(4, "aic_difference", aic - aic.min())
    return table.sort_values("aic", kind="stable", ignore_index=True)


def _is_posterior(result: Result) -> bool:
    return result._state.kind == "posterior"


def _numbered(label: str, lines: list[str]) -> dict[str, str]:
    return {label if len(lines) == 1 else f"{label} {number}": line for number, line in enumerate(lines, start=1)}


def compare(*results: Result, names: Sequence[str] | None = None, level: float = 0.95) -> Comparison:
    """Line up fits, bootstraps and posteriors: of one model, of the two odds models, or of a joint model and Cox's.

    Posteriors of any models can be compared too, to rank them by LOO. Contrasts are compared with contrasts,
    and smooths as differences from one reference value.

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
        With ``table``, ``gaps``, ``loo`` and ``aic``; and ``summary()``, ``formatted()`` and the plots.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12])
    >>> comparison = bc.compare(model.fit(), model.fit(method="paper"), names=["pairs", "paper"])
    >>> comparison.table["estimate"].round(1).tolist()
    [-0.8, -0.8]
    """
    return Comparison(labelled(results, names, any_posteriors=True), level)
