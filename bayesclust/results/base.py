"""What every result can do, with or without its model's data."""

import os
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust._options import suggests_keywords
from bayesclust._problems import FitWarning
from bayesclust.results import display, files
from bayesclust.results.checks import checks_table
from bayesclust.results.groups import Groups
from bayesclust.results.quantity import Quantity, key_index, normal_draws, stack, visible
from bayesclust.results.state import State
from bayesclust.results.terms import rows_to_plot
from bayesclust.results.units import Lineup, stored_lineups

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NORMAL_DRAWS = 1000


class Result(display.Shown):
    """A fit, a bootstrap or a posterior.

    Every table has ``estimate``, ``se``, ``lower`` and ``upper``, and the key columns that apply: ``part``,
    ``marker``, ``cause``, ``term``, ``time``, ``event_type``, ``versus``, ``study`` and ``subgroup``. A posterior gives
    its median, standard deviation and equal-tailed interval.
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
    def _about(self) -> files.About:
        """Return what a comparison or a plot must know of the model."""

    @abstractmethod
    def _heading(self) -> tuple[str, dict[str, str]]:
        """Return the title and the facts shown above the table."""

    @abstractmethod
    def _record(self) -> files.Record:
        """Return what a file holds."""

    def _lineups(self) -> dict[str, Lineup]:
        """Return the ways to line up the units that have a pointwise log-likelihood, so far as they are known."""
        return stored_lineups(self._state)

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
        return bool(self._state.facts["converged"])

    @property
    def checks(self) -> pd.DataFrame:
        """The checks of the model's assumptions that were made with the result, a row for each.

        The columns are ``check``, the ``measure`` taken, its ``value``, its ``limit``, and whether it ``passed``.
        One that did not pass is among the `warnings`, with a remedy.
        """
        return checks_table(self._state.facts)

    @property
    def _label(self) -> str:
        return f"{self.method} bootstrap" if self._state.kind == "bootstrap" else self.method

    def _tabulate(self, quantity: Quantity, level: float, simultaneous: bool = False) -> pd.DataFrame:
        """Return a quantity's table, with a fit's p-values or a posterior's diagnostics."""
        table = visible(quantity.table(level, simultaneous))
        if quantity.kind == "posterior":
            from bayesclust.bayes.compat import convergence

            r_hat, ess = convergence(quantity.natural(), self._state.options["chains"])
            return table.assign(r_hat=r_hat, ess_bulk=ess)
        return table.assign(p_value=np.where(quantity.scales == "identity", quantity.p_values(), np.nan))

    @suggests_keywords
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients and variance terms.

        Parameters
        ----------
        level
            The intervals' coverage.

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
        """
        return self._tabulate(self._summary(), level)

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
        values = normal_draws(quantity, NORMAL_DRAWS) if quantity.kind == "fit" else quantity.natural()
        if quantity.kind == "bootstrap":
            # The first row is the estimate itself.
            values = values[1:]
        return pd.DataFrame(values, columns=key_index(quantity.keys))

    def plot(self, terms: str | Sequence[str] | None = None, *, level: float = 0.95) -> "Figure":
        """Plot the rows of `summary` with their intervals: against time if they vary with it.

        Parameters
        ----------
        terms
            The terms to show; by default all.
        level
            The intervals' coverage.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> fit = bc.MixtureTransformation("Surv(time, status) ~ karno + age", bc.datasets.veteran()).fit()
        >>> fit.plot("karno").savefig("karno.png")
        """
        from bayesclust.plots.estimates import plot_estimates

        table = rows_to_plot(stack([self._summary(), self._curves()]).table(level), terms)
        return plot_estimates(visible(table).assign(method=self._label), self._about().axes, level)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a netCDF file, atomically. The file holds no rows of the data and no ids.

        Parameters
        ----------
        path
            Where to write; ``.nc`` is the usual ending.

        Examples
        --------
        >>> import bayesclust as bc
        >>> bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit().save("veteran.nc")
        """
        files.write(self._record(), path)

    @cached_property
    def _shown_summary(self) -> pd.DataFrame:
        return self.summary()

    def _page(self) -> display.Page:
        title, facts = self._heading()
        return display.Page(title, facts, [self._shown_summary], self.warnings)
