"""Each person's chance of each subgroup, given their outcome."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesclust._problems import DataError
from bayesclust.data.frames import Table, read_table
from bayesclust.data.outcome import read_outcome
from bayesclust.data.outcome_options import open_ends
from bayesclust.data.queries import Query
from bayesclust.mixture.data.encoding import Covariates, MixtureEncoding
from bayesclust.mixture.data.histories import as_spells, require_one_history_each
from bayesclust.mixture.data.labels import MEMBERSHIP
from bayesclust.mixture.predict.prediction import read_new_membership, warn_if_separated
from bayesclust.mixture.predict.risks import Risks
from bayesclust.results.quantity import DELTA_STEP
from bayesclust.results.risk.prediction import table_by_row
from frequentist.arrays import Array, Span, log_sum_exp
from frequentist.mixture.sample import cut
from frequentist.outcome import Outcome
from frequentist.survival.histories import subjects_of

# The column that keeps each row's position in the new data.
_ROW = " position"


def as_histories(
    encoding: MixtureEncoding, table: Table, outcome: Outcome, as_recorded: Callable[[Outcome], Outcome]
) -> tuple[Table, Covariates, Outcome]:
    """Return new rows as the likelihood reads them. `as_recorded` puts coarse times into their intervals."""
    covariates = encoding.covariates_at(table)
    periods = encoding.sample.periods
    if periods is not None:
        rows, period, outcome = cut(outcome, periods.edges)
        table = table.take(rows)
        covariates = covariates.take(rows)
        covariates = replace(covariates, design=periods.design(covariates.design, period))
    # A fit gives probability 0 to an event before the first one seen, so such an event is moved to that time.
    steps = encoding.steps
    first_times = np.zeros(steps.n_baselines)
    first_times[steps.baseline[steps.is_first]] = steps.times[steps.is_first]
    earliest = first_times[np.maximum(outcome.cause - 1, 0) * len(encoding.strata) + covariates.stratum]
    upper = np.maximum(outcome.upper, earliest)
    outcome = replace(outcome, lower=np.where(outcome.is_exact, upper, outcome.lower), upper=upper)
    return table, covariates, as_recorded(outcome)


def membership_table(
    risks: Risks,
    frame: pd.DataFrame,
    level: float,
    as_recorded: Callable[[Outcome], Outcome],
) -> pd.DataFrame:
    """Tabulate each person's chance of each subgroup, in proportion to q_j times the likelihood of their outcome.

    A subject with several rows has one answer, under the index of the last of them.
    """
    encoding = risks.encoding
    specification = encoding.specification
    if len(specification.subgroups) == 1:
        raise DataError("The model has one subgroup, so there is no membership to predict.")
    columns = specification.formula.response_columns + encoding.covariates + specification.membership_columns
    subject_column = specification.subject_column if specification.subject_column in frame.columns else None
    options = specification.outcome_options
    columns += [name for name in (subject_column, options.entry) if name is not None]
    table = read_table(frame, columns, table="new_data", drop=False, blanks=open_ends(specification.formula))
    table = table.with_columns({_ROW: np.arange(len(table))})
    outcome = read_outcome(specification.formula, table, options=options, fitted=specification.table)
    if subject_column is not None:
        subject, labels = table.ids(subject_column)
        require_one_history_each(specification, table, replace(outcome, subject=subject), labels)
        outcome = replace(outcome, subject=pd.factorize(subject)[0])
        if encoding.transitions is not None:
            outcome = encoding.transitions.follow(outcome, options.cause_names, table.index)
        table, outcome = as_spells(specification, table, outcome)
        outcome = outcome if encoding.transitions is None else encoding.transitions.on_own_clock(outcome)
    elif encoding.transitions is not None:
        raise DataError(f"new_data needs the column {specification.subject_column!r}, to follow each person's states.")
    table, covariates, outcome = as_histories(encoding, table, outcome, as_recorded)
    subject = subjects_of(outcome)
    by_subject = np.lexsort([outcome.time + (0.0 if outcome.clock_start is None else outcome.clock_start), subject])
    n_spells = np.bincount(subject)
    ends = np.cumsum(n_spells)
    last_rows = by_subject[ends - 1]
    stated, regression = read_new_membership(encoding, frame.iloc[table.columns[_ROW][last_rows]], risks.draws)

    def log_priors(people: Span) -> Array:
        """Return the log chances before the outcome, as (draws or 1, people, subgroups)."""
        with np.errstate(divide="ignore"):
            if regression is None:
                return np.log(stated[None, people])
            return np.log(regression.take(people).given_labels(risks.draws[MEMBERSHIP]))

    curves = risks.curves_of(risks.draws if risks.delta_method is None else risks.draws.point())

    def compute(people: Span) -> Array:
        rows = by_subject[ends[people.start] - n_spells[people.start] : ends[people.stop - 1]]
        histories = replace(outcome.take(rows), subject=subject[rows] - people.start)
        log_likelihood = np.moveaxis(curves.log_histories(covariates.take(rows), histories), 0, -1)
        log_prior = log_priors(people)
        log_joint = np.where(log_prior > -np.inf, log_likelihood + log_prior, -np.inf)
        with np.errstate(invalid="ignore", over="ignore"):
            chances = np.exp(log_joint - log_sum_exp(log_joint)[..., None])
        if risks.delta_method is None:
            if risks.is_separated:
                chances[1:] = np.nan
            return chances
        delta_method = risks.delta_method()
        derivatives = delta_method.of_membership(covariates.take(rows), histories, chances[0])
        if regression is not None:
            along = ((chances[1:] - chances[0]) / DELTA_STEP).reshape(len(chances) - 1, -1).T
            derivatives = replace(derivatives, along=derivatives.along + along)
        return derivatives.draws(chances[0].ravel(), delta_method.variance_left)

    # The table is laid out with the subgroups' numbers in the place of times, and they are then named.
    subgroups = np.array(specification.subgroups, dtype=object)
    query = Query(np.tile(np.arange(len(subgroups)), (len(last_rows), 1)), landmark=None)
    no_keys = pd.DataFrame(index=range(len(last_rows)))
    index = table.index[last_rows]
    cost = 3 * encoding.sample.n_causes * (len(risks.draws) + 3 * encoding.sample.n_causes) * n_spells.mean()
    result = table_by_row(risks.draws, compute, no_keys, query, index, cost=cost, scale="probability", level=level)
    result.insert(0, "subgroup", subgroups[result.pop("time").to_numpy()])
    warn_if_separated(risks, result)
    return result
