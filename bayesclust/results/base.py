"""What every result can do, with or without its model's data."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesclust._options import name_list, one_of, suggests_keywords
from bayesclust._problems import FitWarning
from bayesclust.results import display, files
from bayesclust.results.quantity import KEY_ORDER, Quantity, stack
from bayesclust.results.state import State

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def visible(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the internal key columns, and put the others in their usual order."""
    keys = [column for column in table if not column.startswith("_")]
    order = sorted(keys, key=lambda column: KEY_ORDER.index(column) if column in KEY_ORDER else len(KEY_ORDER))
    return table[
        [column for column in order if column not in KEY_ORDER or len(table) == 0 or table[column].notna().any()]
    ]


def spelling(term: str) -> str:
    """Reduce a term to what a user must get right: not its spaces, the order of its factors, or s() and C()."""
    factors = re.sub(r"[ `]", "", term).split(":")
    return ":".join(sorted(re.sub(r"^[sC]\((.*)\)$", r"\1", factor) for factor in factors))


def rows_to_plot(table: pd.DataFrame, terms: str | Sequence[str] | None) -> pd.DataFrame:
    """Return the rows of the terms named; by default all but smooths, unless there is nothing else."""
    if terms is not None:
        known, chosen = list(dict.fromkeys(table["term"])), []
        for term in name_list(terms):
            # A factor's name stands for all its levels.
            alike = [name for name in known if spelling(re.sub(r"\[.*?\]", "", name)) == spelling(str(term))]
            chosen += alike or [one_of("terms", term, known)]
        return table[table["term"].isin(chosen)]
    return table[table["at"].isna()] if "at" in table and table["at"].isna().any() else table


def key_index(keys: pd.DataFrame) -> pd.Index:
    """Return keys as an index, with blanks for those that do not apply."""
    shown = visible(keys)
    # pandas 2 warns of fillna on objects.
    keys = pd.DataFrame(np.where(shown.isna(), "", shown.to_numpy(object)), columns=shown.columns, dtype=object)
    return pd.MultiIndex.from_frame(keys) if keys.shape[1] > 1 else pd.Index(keys.iloc[:, 0] if keys.shape[1] else [])


class Result(ABC):
    """A fit, a bootstrap or a posterior.

    Every table has ``estimate``, ``se``, ``lower`` and ``upper``, and the key columns that apply: ``part``,
    ``term``, ``time``, ``event_type``, ``versus``, ``study`` and ``subgroup``. A posterior gives its median,
    standard deviation and equal-tailed interval.
    """

    _state: State
    _groups: dict[str, Any]

    @abstractmethod
    def _summary(self) -> Quantity:
        """Return the rows of `summary`."""

    @abstractmethod
    def _curves(self) -> Quantity:
        """Return every smooth at a few values, for comparisons."""

    @abstractmethod
    def _about(self) -> dict[str, Any]:
        """Return what a file or a comparison must know of the model."""

    @abstractmethod
    def _heading(self) -> tuple[str, dict[str, str]]:
        """Return the title and the facts shown above the table."""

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
    def _label(self) -> str:
        return self.method + (" bootstrap" if self._state.kind == "bootstrap" else "")

    def _tabulate(self, quantity: Quantity, level: float, simultaneous: bool = False) -> pd.DataFrame:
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
        """
        return self._tabulate(self._summary(), level)

    def draws(self) -> pd.DataFrame:
        """Return the posterior draws or bootstrap replicates of the rows of `summary`, a column for each.

        A plain fit gives 1000 repeatable draws from its normal approximation.
        """
        quantity = self._summary()
        if quantity.kind == "fit":
            deviations = quantity.deviations()
            noise = np.random.default_rng(0).standard_normal((1000, len(deviations))) @ deviations
            quantity = Quantity(quantity.keys, quantity.centre() + noise, "posterior", quantity.scales)
        return pd.DataFrame(quantity.natural()[quantity.kind == "bootstrap" :], columns=key_index(quantity.keys))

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
        """
        from bayesclust.plots.estimates import plot_estimates

        table = rows_to_plot(stack([self._summary(), self._curves()]).table(level), terms)
        return plot_estimates(visible(table).assign(method=self._label), self._about()["axes"], level)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a netCDF file, atomically. The file holds no rows of the data and no ids.

        Parameters
        ----------
        path
            Where to write; ``.nc`` is the usual ending.
        """
        title, facts = self._heading()
        about = self._about() | {"title": title, "heading": facts} | self._identity()
        files.write(files.Record(self._state, about, self._summary(), self._curves(), self._arviz_groups()), path)

    def _arviz_groups(self) -> dict[str, Any]:
        """Return ArviZ's groups. The pointwise log-likelihood is computed only when first needed."""
        for name, group in self._groups.items():
            self._groups[name] = group() if callable(group) else group
        return self._groups

    def _identity(self) -> dict[str, Any]:
        """Return the parts of the description that only a file needs, since they take time to compute."""
        return {}

    @cached_property
    def _shown(self) -> list[pd.DataFrame]:
        return [self.summary()]

    def __repr__(self) -> str:
        return display.as_text(*self._heading(), self._shown, self.warnings)

    def _repr_html_(self) -> str:
        return display.as_html(*self._heading(), self._shown, self.warnings)


class SavedResult(Result):
    """A result read without its data: summaries, draws, plots and comparisons, but no predictions."""

    def __init__(self, record: files.Record) -> None:
        self._record, self._state, self._groups = record, record.state, record.groups

    def _summary(self) -> Quantity:
        return self._record.summary

    def _curves(self) -> Quantity:
        return self._record.curves

    def _about(self) -> dict[str, Any]:
        return self._record.about

    def _heading(self) -> tuple[str, dict[str, str]]:
        return self._record.about["title"], self._record.about["heading"]

    @cached_property
    def idata(self) -> Any:
        """A posterior's draws for ArviZ, with clusters numbered and not named; None for a fit."""
        if not self._groups:
            return None
        from bayesclust.bayes.compat import inference_data

        return inference_data(self._groups)

    def __getattr__(self, name: str) -> Any:
        if name in ("predict", "curve", "baseline", "test", "odds_ratio", "bootstrap", "difference"):
            raise AttributeError(f"{name} needs the data. Build the model again, and use model.load(path).")
        raise AttributeError(f"A saved result has no attribute {name!r}.")


def load(path: str | os.PathLike[str]) -> SavedResult:
    """Read a saved result without the data. For predictions too, use ``model.load``.

    Parameters
    ----------
    path
        A file written by ``save``.

    Returns
    -------
    SavedResult

    Raises
    ------
    DataError
        If the file is damaged, of a newer format, or not a bayesclust result.
    """
    return SavedResult(files.read(path))
