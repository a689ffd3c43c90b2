"""Risk curves of new subjects before any visit, with a panel for each cause."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust.data.frames import read_table
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.predict.new_subjects import hazard_columns
from bayesclust.results.risk import risk_groups
from bayesclust.results.risk.plotted import given_landmark, without_gaps

if TYPE_CHECKING:
    from bayesclust.plots.curves import CurvePanel


def risk_panels(
    encoding: JointEncoding, subjects: pd.DataFrame, risks: pd.DataFrame, landmark: float
) -> list["CurvePanel"]:
    """Lay out `risks`, which run by subject, cause and time. `subjects` has a row of covariates for each."""
    from bayesclust.plots.curves import CurvePanel

    names = [name for name in dict.fromkeys(hazard_columns(encoding)) if name in subjects.columns]
    table = read_table(subjects, names, table="new_data", drop=False)
    titles = risk_groups.differing_columns(table).row_titles()
    shared = risk_groups.shared_values(table)
    counted = table.only([name for name in names if name in encoding.table.columns])
    groups = risk_groups.or_everyone(dict(risk_groups.matching_rows(encoding.table, counted)))
    at_risk = {label: encoding.outcome.take(rows) for label, rows in groups.items()}

    causes = list(risks["cause"].unique()) if "cause" in risks else [None]
    places = np.arange(len(risks)).reshape(len(subjects), len(causes), -1)
    panels = []
    for cause, by_subject in zip(causes, places.swapaxes(0, 1)):
        curves = {title: without_gaps(risks.iloc[rows]) for title, rows in zip(titles, by_subject)}
        title = risk_groups.joined(cause, shared, given_landmark(landmark))
        panels.append(CurvePanel(title, curves, at_risk, bool(shared)))
    return panels
