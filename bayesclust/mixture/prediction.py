"""Tables of risks, subgroups and quantiles for new rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesclust._options import one_of
from bayesclust._problems import DataError
from bayesclust._types import Frame, Label
from bayesclust.data.frames import as_frame, read_table
from bayesclust.data.outcome import read_outcome
from bayesclust.data.queries import Query, warn_before_landmark, warn_past_follow_up
from bayesclust.mixture.curves import SubgroupCurves
from bayesclust.mixture.encoding import MixtureEncoding
from bayesclust.mixture.membership import read_membership
from bayesclust.results.prediction import conditional_risk, table_by_row
from bayesclust.results.quantity import crossed, key_frame
from frequentist.arrays import Array, Span, log_sum_exp


@dataclass(frozen=True)
class Cases:
    """What to predict for: each new row as the mixture that it is, or once in each of some subgroups.

    Attributes
    ----------
    source_row : (cases,)
        Each case's position in the new data.
    index, keys
        Each case's label in the new data, and its key columns.
    design : (cases, columns)
    membership : (cases, subgroups)
    """

    source_row: Array
    index: pd.Index
    keys: pd.DataFrame
    design: Array
    membership: Array


def read_cases(encoding: MixtureEncoding, frame: pd.DataFrame, subgroup: Label | None) -> Cases:
    """Return the rows in one `subgroup`; or else as mixtures if they have membership, and in every subgroup if not."""
    subgroups = encoding.specification.subgroups
    membership_columns = encoding.specification.membership_columns
    has_membership = not membership_columns or any(name in frame.columns for name in membership_columns)
    rows = np.arange(len(frame))
    if subgroup is None and has_membership:
        table = read_table(frame, encoding.covariates + membership_columns, table="new_data", drop=False)
        return Cases(
            source_row=rows,
            index=frame.index[rows],
            keys=pd.DataFrame(index=rows),
            design=encoding.design_at(table),
            membership=read_membership(table, membership_columns),
        )

    design = encoding.design_at(read_table(frame, encoding.covariates, table="new_data", drop=False))
    chosen = subgroups if subgroup is None else [one_of("subgroup", subgroup, subgroups)]
    source_row = np.repeat(rows, len(chosen))
    subgroup_index = np.tile([subgroups.index(name) for name in chosen], len(rows))
    return Cases(
        source_row=source_row,
        index=frame.index[source_row],
        keys=key_frame({"subgroup": [subgroups[index] for index in subgroup_index]}),
        design=design[source_row],
        membership=np.eye(len(subgroups))[subgroup_index],
    )


def risk_table(curves: SubgroupCurves, cases: Cases, query: Query, kind: str, level: float) -> pd.DataFrame:
    """Tabulate S(t) / S(landmark), or one less that, where S = sum_j q_j S_j. `query` has a row for each case."""
    warn_before_landmark(query)
    warn_past_follow_up(query.times, curves.sample.outcome.time.max())
    landmark_and_times = query.with_landmark()

    def compute(rows: Span) -> Array:
        survival = curves.mixed_survival(cases.design[rows], cases.membership[rows], landmark_and_times[rows])
        if query.landmark is None:
            # With no landmark, an event at time 0 counts toward the risk.
            survival[:, :, 0] = 1.0
        return conditional_risk(survival, kind)

    cost = len(curves.draws) * cases.membership.shape[1]
    return table_by_row(
        curves.draws, compute, cases.keys, query, cases.index, cost=cost, scale="probability", level=level
    )


def membership_table(
    encoding: MixtureEncoding, curves: SubgroupCurves, frame: pd.DataFrame, level: float
) -> pd.DataFrame:
    """Tabulate each row's chance of each subgroup: in proportion to q_j f_j after an event, and q_j S_j otherwise."""
    specification = encoding.specification
    if not specification.membership_columns:
        raise DataError("The model has one subgroup, so there is no membership to predict.")
    columns = specification.formula.response_columns + encoding.covariates + specification.membership_columns
    table = read_table(frame, columns, table="new_data", drop=False)
    outcome = read_outcome(specification.formula, table, fitted=encoding.table)
    design = encoding.design_at(table)
    with np.errstate(divide="ignore"):
        log_prior = np.log(read_membership(table, specification.membership_columns))
    # A fit gives no chance to an event before the first one seen, so such an event counts as that early.
    time = np.where(outcome.event, np.maximum(outcome.time, encoding.event_times[0]), outcome.time)

    def compute(rows: Span) -> Array:
        if_event = curves.log_density(design[rows], time[rows, None])[..., 0]
        if_censored = curves.log_survival(design[rows], time[rows, None])[..., 0]
        log_likelihood = np.where(outcome.event[rows], if_event, if_censored)
        log_joint = np.moveaxis(log_likelihood, 0, -1) + log_prior[rows]
        return np.exp(log_joint - log_sum_exp(log_joint)[..., None])

    # The table is laid out with the subgroups' numbers in the place of times, and they are then named.
    subgroups = np.array(specification.subgroups, dtype=object)
    query = Query(np.tile(np.arange(len(subgroups)), (len(table), 1)), landmark=None)
    no_keys = pd.DataFrame(index=range(len(table)))
    result = table_by_row(
        curves.draws, compute, no_keys, query, frame.index, cost=len(curves.draws), scale="probability", level=level
    )
    result.insert(0, "subgroup", subgroups[result.pop("time").to_numpy()])
    return result


def quantile_table(risk: pd.DataFrame, grid: Array, probabilities: Array, level: float) -> pd.DataFrame:
    """Invert a table of each case's `risk` at the times `grid`: give the first time that reaches each probability."""

    def first_reaching(column: str) -> Array:
        by_case = risk[column].to_numpy().reshape(-1, 1, len(grid))
        reached = by_case >= probabilities[:, None] - 1e-12
        return np.where(reached.any(axis=2), grid[reached.argmax(axis=2)], np.nan).ravel()

    # The higher a risk, the sooner it reaches a probability.
    lower = first_reaching("upper")
    upper = first_reaching("lower")
    case_keys = risk.iloc[:: len(grid)].drop(columns=["time", "estimate", "se", "lower", "upper"])
    keys = crossed(case_keys, "probability", probabilities).set_axis(case_keys.index.repeat(len(probabilities)))
    return keys.assign(
        estimate=first_reaching("estimate"),
        se=(upper - lower) / (2 * ndtri((1 + level) / 2)),
        lower=lower,
        upper=upper,
    )


def labelled_risks(
    encoding: MixtureEncoding, curves: SubgroupCurves, new_data: Frame | None, grid: Array, level: float
) -> list[tuple[str, pd.DataFrame]]:
    """Return a label and a table of the risk over `grid` for each new row in each subgroup, to be plotted."""
    if new_data is None:
        # The design is centred, so average covariates are a one and then zeros.
        design = np.eye(1, len(encoding.centre))
        titles = [""]
    else:
        table = read_table(as_frame(new_data, "new_data"), encoding.covariates, table="new_data", drop=False)
        design = encoding.design_at(table)
        titles = table.row_titles()
    found = []
    for row, title in zip(design, titles):
        by_subgroup = curves.log_survival(row[None], grid[None])
        for subgroup, log_survival in zip(encoding.specification.subgroups, by_subgroup):
            risk = curves.draws.quantity(pd.DataFrame({"time": grid}), -np.expm1(log_survival), "probability")
            label = ", ".join(str(part) for part in (subgroup, title) if part not in (None, ""))
            found.append((label, risk.table(level)))
    return found
