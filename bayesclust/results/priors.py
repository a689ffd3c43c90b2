"""The priors in force, to be printed."""

from collections.abc import Sequence

import pandas as pd

from bayesclust.results import display

_HOW_TO_READ = (
    "Each is in its term's own units, unless it says whitened. The default priors of coefficients are jointly normal,"
    " and are conditioned on any that you name. The source is the field of Priors that sets it."
)


class PriorsInForce(display.Shown):
    """Every prior of a model, which prints as a table. Made by a model's ``priors``, and held by a posterior.

    Examples
    --------
    >>> import bayesclust as bc
    >>> model = bc.MixtureTransformation("Surv(time, status) ~ trt", bc.datasets.veteran())
    >>> sceptical = bc.Priors(terms={"trt": bc.Prior("Normal", mu=0, sigma=0.2)})
    >>> model.priors(priors=sceptical).table.iloc[0].tolist()
    ['trt', 'Normal(mu=0, sigma=0.2)', 'terms']
    """

    def __init__(self, model: str, rows: Sequence[Sequence[str]]) -> None:
        self._model = model
        self._rows = rows

    @property
    def table(self) -> pd.DataFrame:
        """A row for each prior, with its ``term``, the ``prior`` in words, and its ``source``."""
        return pd.DataFrame(self._rows, columns=["term", "prior", "source"])

    def _page(self) -> display.Page:
        # A page truncates long tables, so the table is split to show every prior.
        table = self.table
        pieces = [table.iloc[start : start + display.MAX_ROWS] for start in range(0, len(table), display.MAX_ROWS)]
        return display.Page(f"{self._model}: priors", {"Reading": _HOW_TO_READ}, pieces, ())
