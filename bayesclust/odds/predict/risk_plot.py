"""Risk curves at chosen covariates, with a panel for each study."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.predict.rows import encode_rows, read_new_table
from bayesclust.results.risk import risk_groups
from bayesclust.results.risk.plotted import given_landmark

if TYPE_CHECKING:
    from bayesclust.plots.curves import CurvePanel


def risk_panels(
    encoding: OddsEncoding, frame: pd.DataFrame, risks: pd.DataFrame, landmark: float
) -> list["CurvePanel"]:
    """Return a panel for each study, with a curve for each row and event type, as in the mixed odds paper's Figure 2.

    `risks` is `frame`'s prediction.
    """
    from bayesclust.plots.curves import CurvePanel

    cells = encoding.data.cells
    table = read_new_table(encoding, frame, with_random=True)
    rows = encode_rows(encoding, table, with_random=True)
    # Rows that differ only in their groups have different curves.
    ids = [name for grouping in encoding.data.groupings for name in grouping.columns if name in frame.columns]
    labels = {name: frame[name].astype(object).fillna("any").to_numpy() for name in ids}
    table = replace(table, columns=labels | dict(table.columns))
    covariates = table.only([name for name in table.columns if name not in cells.columns])
    titles = risk_groups.differing_columns(covariates).row_titles()
    shared = risk_groups.shared_values(covariates)
    like_each_row = risk_groups.matching_rows(encoding.table, covariates)
    by_case = np.split(np.arange(len(risks)), len(rows))

    panels = []
    for study in np.unique(cells.study_of(rows.cell)):
        curves = {}
        groups = {}
        for case in np.flatnonzero(cells.study_of(rows.cell) == study):
            event_type = cells.event_types[cells.type_of(rows.cell[case])]
            group, is_like = like_each_row[rows.source[case]]
            curves[risk_groups.joined(event_type, titles[rows.source[case]])] = risks.iloc[by_case[case]]
            groups[risk_groups.joined(event_type, group)] = is_like & (encoding.data.cell == rows.cell[case])
        study_name = None if cells.study_column is None else f"{cells.study_column} = {cells.studies[study]}"
        at_risk = {label: encoding.outcome.take(own) for label, own in risk_groups.or_everyone(groups).items()}
        title = risk_groups.joined(study_name, shared, given_landmark(landmark))
        panels.append(CurvePanel(title, curves, at_risk, bool(shared)))
    return panels
