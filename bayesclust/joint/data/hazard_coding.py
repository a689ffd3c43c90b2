"""The hazard's covariates and strata, from the user's columns and units to the estimators' and back.

A hazard with collinear terms is refused here.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesclust._problems import DataError
from bayesclust.data.choices import Choices
from bayesclust.data.formula.design import Design
from bayesclust.data.formula.strata import Strata
from bayesclust.data.limits import check_limit
from bayesclust.data.transitions import Transitions
from bayesclust.data.whitening import whiten
from bayesclust.joint.data.curves import columns_of, standardising
from bayesclust.joint.data.groups import GroupTerms
from frequentist.arrays import Array, within_clusters
from frequentist.joint.cohort import Cohort, opening_times
from frequentist.joint.families import LARGEST_LOG_RATE
from frequentist.joint.terms import TimeVaryingTerm

# Number of event times at which collinearity is first checked. Before a term is refused the check is repeated at more
# times, with rows x times at most the second number.
FIRST_TIMES = 5
MOST_ROWS_BY_TIMES = 2_000_000
# A slope is a numerical derivative, so even a constant one varies by rounding error. The collinearity tolerance is
# multiplied by this factor to allow for that.
SLOPE_ROUNDING = 1e5
# An offset must leave room for the other terms, under the cap on a log hazard.
LARGEST_OFFSET = 0.75 * LARGEST_LOG_RATE


@dataclass(frozen=True)
class HazardCoding:
    """The standardised units in which the hazard is fitted. Its baseline is that of the average covariates.

    Attributes
    ----------
    design
        The covariates, in the user's units.
    of_groups
        The terms whose effects differ between groups. In standardised units they follow the covariates.
    centre : (covariates,)
    transform : (covariates, covariates)
        The covariates times this are orthonormal within strata, but for penalised columns and ``tv()`` terms.
    """

    design: Design
    of_groups: GroupTerms
    strata: Strata
    centre: Array
    transform: Array

    @classmethod
    def choose(
        cls, design: Design, of_groups: GroupTerms, strata: Strata, stratum: Array, choices: Choices
    ) -> "HazardCoding":
        """Decide the units from the data, whose rows are in each `stratum`, and refuse collinear terms."""
        check_limit("strata in a joint model", len(strata), "Merge the small ones, or leave out strata().")

        def whitening(mask: Array, names: list[str]) -> Array:
            values = design.values[:, mask]
            where = " within strata" if strata.expressions else ""
            return whiten(within_clusters(values, stratum), names, where=where, size=np.sqrt((values**2).mean(axis=0)))

        centre = choices.array("hazard centre", lambda: design.values.mean(axis=0))
        transform = choices.array("hazard transform", lambda: standardising(design, design.values - centre, whitening))
        return cls(design, of_groups, strata, centre, transform)

    @property
    def time_varying(self) -> tuple[TimeVaryingTerm, ...]:
        """The ``tv()`` terms, as a cohort has them."""
        curves = self.design.time_varying.values()
        return tuple(TimeVaryingTerm(columns_of(self.design, curve), curve.basis.columns) for curve in curves)

    def standardise(self, covariates: Array) -> Array:
        """Return (rows, covariates) in the units of the fit."""
        return (covariates - self.centre) @ self.transform

    def gamma_to_user(self, gamma: Array) -> Array:
        """Return draws of the coefficients, (draws, covariates), in the user's units and without groups' effects."""
        return gamma[..., : len(self.centre)] @ self.transform.T


def require_estimable(
    cohort: Cohort, transitions: Transitions | None, covariates: dict[int, str], associations: dict[int, str]
) -> None:
    """Refuse a term that the baseline or the others would absorb, among those whose names are given by column."""
    largest_offset = np.abs(cohort.offset).max()
    if largest_offset > LARGEST_OFFSET:
        raise DataError(
            f"The hazard's offset is as large as {largest_offset:g}. An offset is a log hazard ratio: take its log, or"
            " subtract a constant."
        )
    if not covariates and not associations:
        return
    groups = {"at risk": np.ones(len(cohort.outcome), bool)}
    if transitions is not None:
        states = transitions.moves.transient
        groups = {f"who are {transitions.states[state]!r}": cohort.outcome.state == state for state in states}
    for who, is_among in groups.items():
        compare = partial(_compare_at_risk, cohort, covariates, associations, who, is_among)
        try:
            compare(FIRST_TIMES)
        except DataError:
            compare(max(FIRST_TIMES, MOST_ROWS_BY_TIMES // len(cohort.outcome)))


def _compare_at_risk(
    cohort: Cohort, covariates: dict[int, str], associations: dict[int, str], who: str, is_among: Array, n_times: int
) -> None:
    """Look for collinear terms within the risk sets of up to `n_times` event times, in the rows that are marked."""
    outcome = cohort.of_baselines
    event_times = np.unique(outcome.time[outcome.event & is_among])
    places = np.linspace(0, len(event_times) - 1, min(n_times, len(event_times)))
    times = event_times[places.round().astype(int)]
    start = opening_times(np.maximum(outcome.start, cohort.entry[cohort.row_subject] - cohort.clock_start))
    rows, probe = np.nonzero(is_among[:, None] & (start[:, None] < times) & (times <= outcome.time[:, None]))
    _, risk_set = np.unique(probe * cohort.n_strata + cohort.stratum[rows], return_inverse=True)

    at_random = _associations_at_random(cohort, rows, cohort.clock_start[rows] + times[probe])
    values = np.column_stack([cohort.covariates[rows][:, list(covariates)], *(at_random[own] for own in associations)])
    whiten(
        within_clusters(values, risk_set),
        [*covariates.values(), *associations.values()],
        where=f" among those {who} at one time",
        remedy="Remove a term of the hazard, or give the marker a random term that makes it differ, such as a slope.",
        size=SLOPE_ROUNDING * np.sqrt((values**2).mean(axis=0)),
    )


def _associations_at_random(cohort: Cohort, rows: Array, times: Array) -> list[Array]:
    """Return each association at these points, for coefficients and effects that are drawn at random."""
    layout = cohort.layout
    rng = np.random.default_rng(0)
    beta = rng.standard_normal(layout.beta.stop)
    effects = rng.standard_normal((cohort.n_subjects, layout.n_effects))[cohort.row_subject[rows]]
    columns = []
    for design in cohort.associations.designs(rows, times):
        spans = layout.markers[design.marker]
        random_part = (design.random * effects[:, spans.effects]).sum(axis=1)
        columns.append(design.constant + design.fixed @ beta[spans.beta] + random_part)
    return columns
