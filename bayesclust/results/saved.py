"""A result read from a file without its model."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn

from bayesclust.results.base import Result
from bayesclust.results.files import netcdf
from bayesclust.results.priors import PriorsInForce
from bayesclust.results.quantity import Quantity

if TYPE_CHECKING:
    from bayesclust.bayes.compat import InferenceData

_NEED_THE_DATA = (
    "predict",
    "predict_relative",
    "linear_predictor",
    "heritability",
    "twin_concordance",
    "curve",
    "baseline",
    "test",
    "odds_ratio",
    "bootstrap",
    "difference",
    "extend",
    "to_arviz",
    "random_effects",
    "residuals",
    "influence",
    "test_constancy",
    "plot_risk",
    "plot_states",
    "plot_transitions",
    "plot_baseline",
)


class SavedResult(Result):
    """A result read without its data: summaries, draws, plots and comparisons, but no predictions. Made by `load`.

    Examples
    --------
    >>> import bayesclust as bc
    >>> bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit().save("veteran.nc")
    >>> bc.load("veteran.nc").method
    'newton'
    """

    def __init__(self, record: netcdf.Record) -> None:
        self._stored = record
        self._state = record.state
        # Only a posterior with its log-likelihood can be ranked in a comparison.
        self._groups = record.groups if record.groups is not None and record.groups.pointwise.is_known else None

    def _summary(self) -> Quantity:
        return self._stored.summary

    def _curves(self) -> Quantity:
        return self._stored.curves

    def _about(self) -> netcdf.About:
        return self._stored.about

    def _heading(self) -> tuple[str, dict[str, str]]:
        return self._stored.title, self._stored.heading

    @property
    def _label(self) -> str:
        return self._stored.title.removeprefix(f"{self._stored.about.model}: ")

    def _record(self) -> netcdf.Record:
        return self._stored

    @cached_property
    def idata(self) -> "InferenceData | None":
        """A posterior's draws for ArviZ; None for a fit. A default file has no log-likelihood: use ``model.load``."""
        if self._stored.groups is None:
            return None
        from bayesclust.bayes.compat import inference_data

        groups = self._stored.groups.by_name()
        groups.pop("free_variables", None)
        return inference_data(groups)

    @property
    def priors(self) -> PriorsInForce | None:
        """A posterior's priors, which print as a table; None for a fit, or if the file does not list them."""
        rows = self._state.facts.priors
        return None if rows is None else PriorsInForce(self._stored.about.model, rows)

    def __getattr__(self, name: str) -> NoReturn:
        if name in _NEED_THE_DATA:
            raise AttributeError(f"{name} needs the data. Build the model again, and use model.load(path).")
        raise AttributeError(f"A saved result has no attribute {name!r}.")


def load(path: str | os.PathLike[str]) -> SavedResult:
    """Read a saved result without the data. For predictions and LOO too, use ``model.load``.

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

    Examples
    --------
    >>> import bayesclust as bc
    >>> bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran()).fit().save("veteran.nc")
    >>> bc.load("veteran.nc").summary()["estimate"].round(3).tolist()
    [-0.033]
    """
    return SavedResult(netcdf.read(path))
