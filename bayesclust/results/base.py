"""What every result can do, with or without its model's data."""

import os
from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust._options import one_of, proportion, public_call, time_axis
from bayesclust._problems import DataError, FitWarning, listing
from bayesclust._types import Numbers
from bayesclust.results import display, heterogeneity
from bayesclust.results.checks import checks_table
from bayesclust.results.files import netcdf
from bayesclust.results.groups import Groups
from bayesclust.results.quantity import Quantity, key_index, normal_draws, stack, visible, with_minimal_root
from bayesclust.results.ratios import exponentiated, warn_if_no_ratio
from bayesclust.results.report.forest import draw_forest
from bayesclust.results.report.lines import Report
from bayesclust.results.report.paper_table import PaperTable
from bayesclust.results.report.side_by_side import Reported
from bayesclust.results.state import State
from bayesclust.results.terms import rows_named
from bayesclust.results.units import UnitOrder, stored_unit_orders

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.plots.canvas import GivenAxes

NORMAL_DRAWS = 1000


class Result(display.Shown):
    """A fit, a bootstrap or a posterior.

    Every table has ``estimate``, ``se``, ``lower`` and ``upper``, and the key columns that apply: ``part``,
    ``marker``, ``cause``, ``term``, ``group``, ``time``, ``event_type``, ``versus``, ``study`` and ``subgroup``. A
    posterior gives its median, standard deviation and equal-tailed interval.
    """

    _state: State
    _groups: Groups | None

    @abstractmethod
    def _summary(self) -> Quantity:
        """Return the rows of `summary`."""

    @abstractmethod
    def _curves(self) -> Quantity:
        """Return every smooth at a few values, for comparisons."""

    @abstractmethod
    def _about(self) -> netcdf.About:
        """Return the description of the model that comparisons and plots need."""

    @abstractmethod
    def _heading(self) -> tuple[str, dict[str, str]]:
        """Return the title and the facts shown above the table."""

    @abstractmethod
    def _record(self) -> netcdf.Record:
        """Return the record that `save` writes."""

    def _record_with_data(self) -> netcdf.Record:
        """Return the record that ``save(data=True)`` writes."""
        return self._record()

    def _unit_orders(self) -> dict[str, UnitOrder]:
        """Return the known orderings of the units that have a pointwise log-likelihood."""
        return stored_unit_orders(self._state)

    @property
    def method(self) -> str:
        """The estimator's name, or for a posterior ``"posterior (normal)"`` and the like."""
        return self._state.method

    @property
    def warnings(self) -> tuple[FitWarning, ...]:
        """The warnings raised while the data were read and the result was computed."""
        return self._state.warnings

    @property
    def converged(self) -> bool:
        """Whether every estimate was found, or a posterior passed its diagnostics."""
        return self._state.facts.converged

    @property
    def checks(self) -> pd.DataFrame:
        """The checks of the model's assumptions that were made with the result, a row for each.

        The columns are ``check``, the ``measure`` taken, its ``value``, its ``limit``, and whether it ``passed``.
        One that did not pass is among the `warnings`, with a remedy.
        """
        return checks_table(self._state.facts.checks)

    @property
    def _label(self) -> str:
        return f"{self.method} bootstrap" if self._state.kind == "bootstrap" else self.method

    def _reported(self) -> Reported:
        rows = stack([self._summary(), self._curves()])
        return Reported(self._about(), rows, self.warnings, self.converged, self._label)

    def _tabulate(
        self, quantity: Quantity, level: float, simultaneous: bool = False, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return a quantity's table, with a fit's p-values or a posterior's diagnostics."""
        table = visible(quantity.table(level, simultaneous))
        if one_of("exponentiate", exponentiate, [False, True]):
            table = exponentiated(table, quantity, self._about().ratios)
            warn_if_no_ratio(table)
        if quantity.kind == "posterior":
            from bayesclust.bayes.compat import convergence

            # Completed frames have different posteriors, so each one's chains are judged apart.
            by_frame = np.split(quantity.natural(), max(quantity.df.imputations, 1))
            r_hat, ess = np.array([convergence(own, self._state.sampler.chains) for own in by_frame]).swapaxes(0, 1)
            table = table.assign(r_hat=r_hat.max(axis=0), ess_bulk=ess.sum(axis=0))
        else:
            table = table.assign(p_value=quantity.tested_p_values())
        return table.assign(fmi=quantity.missing_information()) if quantity.df.imputations else table

    @public_call
    def summary(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return the coefficients and variance terms.

        Parameters
        ----------
        level
            The intervals' coverage.
        exponentiate
            Whether to give each log ratio as a ratio, with its own error. Other rows stay as they are, and the column
            ``measure`` says what each row is.

        Returns
        -------
        pandas.DataFrame
            Fits add ``p_value``, which a bootstrap takes from its percentiles; posteriors add ``r_hat`` and
            ``ess_bulk``. Smooths are in ``curve``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit()
        >>> fit.summary(level=0.9)[["term", "estimate", "lower", "upper"]].round(3)
            term  estimate  lower  upper
        0  karno    -0.033 -0.042 -0.025
        >>> fit.summary(exponentiate=True)[["term", "measure", "estimate"]].round(3)
            term       measure  estimate
        0  karno  hazard ratio     0.967
        """
        return self._tabulate(self._summary(), level, exponentiate=exponentiate)

    @public_call
    def table(
        self,
        *others: "Result",
        names: Sequence[str] | None = None,
        terms: str | Sequence[str] | None = None,
        times: Numbers | None = None,
        labels: Mapping[str, str] | None = None,
        exponentiate: bool = True,
        level: float = 0.95,
        digits: int | None = None,
        p_values: bool = True,
    ) -> PaperTable:
        """Return the table for a paper: ratios with their intervals, reference levels, and counts of events.

        Parameters
        ----------
        *others, names
            More results, whose columns stand beside this one's; and a heading for each result, by default its method.
        terms, times
            The terms to show, by default all but smooths; and for the odds models, which of their times.
        labels
            The names to print for terms and their levels, as in ``{"trt": "Treatment", "trt[1]": "Laser"}``.
        exponentiate, level
            As in `summary`.
        digits
            The decimals of all estimates. By default two, or more if any could not otherwise be told from its limits.
        p_values
            Whether fits get a column of them.

        Returns
        -------
        PaperTable
            With ``to_markdown``, ``to_latex``, ``to_html``, ``to_excel`` and ``to_frame``.

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[24])
        >>> paper, pairs = model.fit(method="conditional-score"), model.fit(method="weighted-pairs")
        >>> table = paper.table(pairs, names=["paper", "pairs"])
        >>> table.to_frame()["paper: odds ratio (95% CI)"].tolist()
        ['1 (reference)', '0.33 (0.18, 0.61)']
        """
        results = {name: result._reported() for name, result in labelled([self, *others], names).items()}
        report = Report.of(results, level, terms=terms, times=times, labels=labels, exponentiate=exponentiate)
        return PaperTable(report, digits, p_values)

    @public_call
    def predict_group(
        self, term: str = "Intercept", *, group: str | None = None, level: float = 0.95, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return a term's effect in a new group, such as the next centre, with its prediction interval.

        The interval allows for the spread between groups, taken as normal, and for the uncertainty of that spread and
        of the mean effect.

        Parameters
        ----------
        term
            A random term. In a hazard, "Intercept" gives the new group's difference from the median group.
        group
            The grouping in which it is new. By default it is new in all that have the term.
        level, exponentiate
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            ``chance_above_zero`` is the chance that the effect in that group is positive, or its ratio above 1.

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.MixtureTransformation("Surv(time, status) ~ trt + (1 + trt || id)", bc.datasets.retinopathy())
        >>> model.fit().predict_group("trt").columns.tolist()
        ['term', 'group', 'estimate', 'se', 'lower', 'upper', 'chance_above_zero']
        """
        summary = self._summary()
        if {f"s({term})", f"tv({term})"} & set(self._curves().keys["term"]):
            raise DataError(f"{term!r} has a curve and no one coefficient, so it has no one effect in a group.")
        table = heterogeneity.new_group_table(summary, term, group, proportion("level", level))
        if one_of("exponentiate", exponentiate, [False, True]):
            table = heterogeneity.as_ratios(table, self._about().ratios, has_level=heterogeneity.has_level(summary))
            warn_if_no_ratio(table)
        return visible(table)

    @public_call
    def median_ratio(self, level: float = 0.95) -> pd.DataFrame:
        """Return the median hazard ratio, or odds ratio, between two groups drawn at random.

        It compares like people in the group of higher risk and in the other, where any random slope's variable is 0.
        For a random intercept with the sd s it is exp(0.954 s), so it can be set beside the terms' own ratios.

        Parameters
        ----------
        level
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            A row for each grouping. ``measure`` says which ratio it is.

        Examples
        --------
        >>> import bayesclust as bc
        >>> model = bc.MixtureTransformation("Surv(time, status) ~ trt + (1 | id)", bc.datasets.retinopathy())
        >>> model.fit().median_ratio()["measure"].tolist()
        ['median hazard ratio']
        """
        return heterogeneity.median_ratios(self._summary(), self._about().ratios, level)

    def draws(self) -> pd.DataFrame:
        """Return the posterior draws or bootstrap replicates of the rows of `summary`, a column for each.

        Returns
        -------
        pandas.DataFrame
            A plain fit gives 1000 repeatable draws from its normal approximation.

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno + age", bc.datasets.veteran()).fit()
        >>> fit.draws().shape
        (1000, 2)
        """
        quantity = self._summary()
        values = quantity.natural()
        if quantity.kind == "fit":
            # A saved file holds only the minimal root of the covariance, and must give the same draws.
            fewest = replace(quantity, values=with_minimal_root(quantity.values, quantity.df.imputations))
            values = normal_draws(self._state.with_intervals(fewest), NORMAL_DRAWS)
        if quantity.kind == "bootstrap":
            # The first row is the estimate itself.
            values = values[1:]
        return pd.DataFrame(values, columns=key_index(quantity.keys))

    @public_call
    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        time_label: str | None = None,
        ax: "GivenAxes" = None,
    ) -> "Figure":
        """Plot the rows of `summary` against time, with their intervals; or as `plot_forest`, if none varies with it.

        Parameters
        ----------
        terms
            The terms to show; by default all.
        level
            The intervals' coverage.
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
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno + age", bc.datasets.veteran()).fit()
        >>> fit.plot("karno").savefig("karno.png")
        """
        from bayesclust.plots.estimates import plot_against_time
        from bayesclust.plots.style import colours

        names = self._about().axes
        names = names | {"time": time_axis(time_label, names["time"])}
        rows = self._reported().rows
        if "time" not in rows.keys:
            return self.plot_forest(terms, level=level, ax=ax)
        table = visible(rows_named(rows.table(level), terms))
        palette = colours({self._label: self._label})
        return plot_against_time(table.assign(method=self._label), palette, names, level, ax=ax)

    @public_call
    def plot_forest(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        times: Numbers | None = None,
        labels: Mapping[str, str] | None = None,
        exponentiate: bool = True,
        level: float = 0.95,
        ax: "GivenAxes" = None,
    ) -> "Figure":
        """Plot the rows of `table` as a forest, with their numbers beside them. Rows on one scale share an axis.

        Parameters
        ----------
        terms, times, labels, exponentiate, level
            As in `table`.
        ax
            As in `plot`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ celltype + karno", bc.datasets.veteran()).fit()
        >>> figure = fit.plot_forest(labels={"karno": "Karnofsky score"})
        """
        results = {self._label: self._reported()}
        report = Report.of(results, level, terms=terms, times=times, labels=labels, exponentiate=exponentiate)
        return draw_forest(report, ax)

    @public_call
    def save(self, path: str | os.PathLike[str], *, data: bool = False) -> None:
        """Write the result to a netCDF file, atomically. Unless asked, it shows nothing about any one person.

        `bayesclust.load` reads its summary, and the model's ``load`` the rest, which only the model's data can unlock.

        Parameters
        ----------
        path
            Where to write; ``.nc`` is the usual ending.
        data
            Whether to leave everything readable: the baseline, the knots, and the values that warnings quote. A
            posterior then adds its pointwise log-likelihood, each patient's time, event and markers, the clusters' ids
            and any sampled effects, with the other groups of ``to_arviz``. Share it only as you would the data.

        Examples
        --------
        >>> import bayesclust as bc
        >>> bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit().save("veteran.nc")
        """
        data = one_of("data", data, [False, True])
        netcdf.write(self._record_with_data() if data else self._record(), path, data=data)

    @cached_property
    def _shown_summary(self) -> pd.DataFrame:
        return self.summary()

    def _page(self) -> display.Page:
        title, facts = self._heading()
        return display.Page(title, facts, [self._shown_summary], self.warnings)


def labelled(
    results: Sequence[Result], names: Sequence[str] | None, *, any_posteriors: bool = False
) -> dict[str, Result]:
    """Check results, and give each a distinct name."""
    if not results or not all(isinstance(result, Result) for result in results):
        raise DataError(
            "Give results of fit(), bootstrap() or sample(), one after another; found"
            f" {listing(type(result).__name__ for result in results)}."
        )
    abouts = [result._about() for result in results]
    models = {about.model for about in abouts}
    can_be_ranked = any_posteriors and all(result._state.kind == "posterior" for result in results)
    if len(models) > 1 and not (can_be_ranked or _are_of_one_kind(abouts)):
        raise DataError(f"Results of {listing(sorted(models))} estimate different things, and cannot be lined up.")
    if names is None:
        names = _numbered_if_repeated([result._label for result in results])
    if len(set(names)) != len(results) or len(names) != len(results):
        raise DataError(f"names must be {len(results)} different names; found {names!r}.")
    return dict(zip(map(str, names), results))


def _are_of_one_kind(abouts: Sequence[netcdf.About]) -> bool:
    """Tell whether the models all describe the risk by each time through a link, or all have log hazard ratios."""
    if any(about.link is not None for about in abouts):
        return all(about.link is not None for about in abouts)
    # The last rule is the default, for coefficients that no other rule covers.
    return all(str(about.ratios[-1].ratio).endswith("hazard ratio") for about in abouts)


def _numbered_if_repeated(labels: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    names = []
    for label in labels:
        seen[label] += 1
        names.append(label if labels.count(label) == 1 else f"{label} {seen[label]}")
    return names
