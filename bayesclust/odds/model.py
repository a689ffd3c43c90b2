"""What the two odds models share."""

from dataclasses import replace
from typing import TYPE_CHECKING

from bayesclust.bayes.settings import Assumptions
from bayesclust.model import Model
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.data.specification import Specification
from bayesclust.odds.fit.data_checks import posterior_checks, require_separate_people
from bayesclust.odds.fit.result import OddsFit
from bayesclust.odds.posterior.result import OddsPosterior
from bayesclust.results.checks import Check
from frequentist.arrays import Array

if TYPE_CHECKING:
    from bayesclust.bayes.counterpart import Counterpart


class OddsModel(Model[OddsEncoding, OddsFit, OddsPosterior]):
    """A model for the odds of an event by each time."""

    _fit_class = OddsFit
    _posterior_class = OddsPosterior
    _specification: Specification

    @property
    def times(self) -> Array:
        """The times at which the model is fitted and reported."""
        return self._encoding.data.times.copy()

    def _posterior_checks(self, assumptions: Assumptions) -> list[Check]:
        return posterior_checks(self._encoding, assumptions)

    def _counterpart(self, assumptions: Assumptions) -> "Counterpart":
        require_separate_people(self._encoding)
        return super()._counterpart(assumptions)

    def _keep_rows(self, rows: Array) -> None:
        whole = self._specification
        table = whole.table.take(rows)
        # A fit predicts only between its fitted times, so keep those fixed instead of choosing them from the subset.
        arguments = replace(whole.arguments, times=self.times.tolist())
        self._specification = replace(whole, arguments=arguments, table=table, source=whole.source.of_tables(table))
