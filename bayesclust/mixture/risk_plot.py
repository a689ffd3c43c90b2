"""Risk curves by subgroup and covariates, with a panel for each cause."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust._types import Frame
from bayesclust.data.frames import as_frame, read_table
from bayesclust.mixture.curves import SubgroupCurves
from bayesclust.mixture.encoding import Covariates, MixtureEncoding
from bayesclust.mixture.incidence import Incidence
from bayesclust.mixture.prediction import in_subgroups, last_times, warn_if_separated
from bayesclust.results import risk_groups
from frequentist.arrays import Array

if TYPE_CHECKING:
    from bayesclust.plots.curves import CurvePanel


def risk_panels(
    encoding: MixtureEncoding, curves: SubgroupCurves, new_data: Frame | None, grid: Array, level: float
) -> list["CurvePanel"]:
    """Return the risk over `grid` of each new row in each subgroup; by default at each stratum's average covariates."""
    from bayesclust.plots.curves import CurvePanel

    if new_data is None:
        # The design is centred, so average covariates are a one and then zeros.
        n_strata = len(encoding.strata)
        design = np.tile(np.eye(1, len(encoding.centre)), (n_strata, 1))
        covariates = Covariates(design, np.zeros(n_strata), np.arange(n_strata))
        titles = ["" if label is None else f"stratum {label}" for label in encoding.strata.labels]
        groups = {title: encoding.sample.baseline == stratum for stratum, title in enumerate(titles)}
        shared = "at average covariates" if len(encoding.centre) > 1 else ""
    else:
        table = read_table(as_frame(new_data, "new_data"), encoding.covariates, table="new_data", drop=False)
        covariates = encoding.covariates_at(table)
        titles = risk_groups.differing_columns(table).row_titles()
        groups = dict(risk_groups.matching_rows(encoding.table, table))
        shared = risk_groups.shared_values(table)
    at_risk = {label: encoding.outcome.take(rows) for label, rows in risk_groups.or_everyone(groups).items()}
    cases = in_subgroups(encoding, covariates, pd.Index(titles), encoding.specification.subgroups)
    cases = cases.for_causes(encoding, None)

    ends = last_times(curves.sample)
    by_cause: dict[object, dict[str, pd.DataFrame]] = {}
    for number, (title, (_, keys)) in enumerate(zip(cases.index, cases.keys.iterrows())):
        own = slice(number, number + 1)
        given = (cases.covariates.take(own), cases.membership[own])
        if cases.cause is None:
            risk = 1 - curves.mixed_survival(*given, grid[None])
        else:
            risk = Incidence(curves).by(*given, grid[None], cases.cause[own])
        risks = curves.draws.quantity(pd.DataFrame({"time": grid}), risk, "probability").table(level)
        label = risk_groups.joined(keys.get("subgroup"), title)
        by_cause.setdefault(keys.get("cause"), {})[label] = risks[grid <= ends[cases.covariates.stratum[number]]]
    warn_if_separated(curves, pd.concat([risks for own in by_cause.values() for risks in own.values()]))
    return [
        CurvePanel(risk_groups.joined(cause, shared), own, at_risk, bool(shared)) for cause, own in by_cause.items()
    ]
