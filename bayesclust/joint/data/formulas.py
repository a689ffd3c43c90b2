"""The joint model's two formulas, read and checked."""

from dataclasses import dataclass, replace

import pandas as pd

from bayesclust._problems import DataError
from bayesclust.data.formula.expressions import columns_in
from bayesclust.data.formula.parsing import Formula
from bayesclust.data.frames import require


@dataclass(frozen=True)
class Formulas:
    """The formulas of the marker, its random terms and the hazard; and the names of the special columns.

    `trials` is a column's name, or one number for every visit.
    """

    marker: Formula
    random: Formula
    survival: Formula
    id: str
    visit_time: str | None
    trials: str | int | None

    @property
    def marker_name(self) -> str:
        """The repeated outcome, as the user wrote it."""
        return self.marker.response[0].label

    @property
    def visit_columns(self) -> list[str]:
        """The columns that a visit needs."""
        special = [name for name in (self.visit_time, self.trials) if isinstance(name, str)]
        names = self.marker.response_columns + self.marker.covariates + self.random.columns + special
        return list(dict.fromkeys(names))

    @property
    def is_correlated(self) -> bool:
        """Whether the random terms were written with one bar."""
        return self.marker.random[0].is_correlated

    @property
    def _predictor_columns(self) -> list[str]:
        without_offsets = replace(self.marker, offsets=[], removed=[])
        return list(dict.fromkeys(without_offsets.covariates + self.random.columns))

    @property
    def depends_on_time(self) -> bool:
        """Whether the marker's trajectory has a term in `visit_time`."""
        return self.visit_time in self._predictor_columns

    @property
    def trajectory_columns(self) -> list[str]:
        """The columns that the marker's trajectory needs besides time. An offset is no part of it."""
        return [name for name in self._predictor_columns if name != self.visit_time]

    @property
    def hazard_columns(self) -> list[str]:
        """The columns of the hazard's covariates and strata."""
        return self.survival.covariates + columns_in(*self.survival.strata)


def check_formulas(
    marker: Formula,
    survival: Formula,
    visits: pd.DataFrame,
    *,
    written: str,
    visit_time: str | None,
    trials: str | int | None,
) -> Formulas:
    """Check that each formula has the parts that it should. `written` is the marker's, as the user gave it."""
    if marker.is_survival or not _has_one_grouping_column(marker):
        raise DataError(
            f"The first formula needs an outcome and one random part, as in 'y ~ x + (1 | id)'; found {written!r}."
        )
    marker.refuse(
        "The outcome's formula",
        time_varying="Write the product with time, as in x:time.",
        strata="Strata belong in the survival formula.",
    )
    survival.refuse(
        "The survival formula",
        time_varying="",
        random="Choose the random terms that enter the hazard with association=.",
    )
    if survival.is_interval:
        raise DataError("JointModel does not allow for interval or left censoring. Write Surv(time, event).")
    if visit_time is not None:
        require(visits, [visit_time], "visits")
    random = marker.random[0]
    formulas = Formulas(marker, random.terms, survival, random.group[0], visit_time, trials)
    _refuse_borrowing_the_survival_outcome(formulas, visits)
    return formulas


def _has_one_grouping_column(marker: Formula) -> bool:
    return len(marker.random) == 1 and len(marker.random[0].group) == 1


def _refuse_borrowing_the_survival_outcome(formulas: Formulas, visits: pd.DataFrame) -> None:
    """A column that the visits lack is taken from the subjects, where "time" may well be the time of death."""
    for name in formulas.visit_columns:
        if name in formulas.survival.ending_columns and name not in visits.columns:
            message = (
                f"visits has no column {name!r}, and in subjects it is the survival outcome, which cannot be a"
                " covariate."
            )
            if formulas.visit_time is not None:
                message += f" The visits' time is {formulas.visit_time!r}."
            raise DataError(message)
