"""Risk curves by subgroup and covariates, with a panel for each cause."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, listing
from bayesclust.data.frames import Table, read_table
from bayesclust.data.limits import check_limit
from bayesclust.data.queries import Query
from bayesclust.mixture.data.encoding import Covariates, MixtureEncoding
from bayesclust.mixture.predict.paths import NewPeople, Paths, read_people
from bayesclust.mixture.predict.prediction import in_subgroups, risk_table
from bayesclust.mixture.predict.risks import Risks
from bayesclust.results.risk import risk_groups
from bayesclust.results.risk.plotted import given_landmark, without_gaps
from frequentist.arrays import Array
from frequentist.survival.unobserved import best_landmark

if TYPE_CHECKING:
    from bayesclust.plots.curves import CurvePanel


def risk_panels(
    risks: Risks, frame: pd.DataFrame | None, grid: Array, landmark: float | None, level: float
) -> list["CurvePanel"]:
    """Return the risk over `grid` of each new person in each subgroup; by default at each stratum's average covariates.

    All the curves start at the `landmark`, and the title says so. By default that is where they can be drawn over the
    most events, which is the origin unless nobody was at risk for a stretch that matters.
    """
    from bayesclust.plots.curves import CurvePanel

    encoding = risks.encoding
    if frame is None:
        people = _average_people(encoding)
        titles = ["" if label is None else f"stratum {label}" for label in encoding.strata.labels]
        groups = {title: encoding.sample.baseline == stratum for stratum, title in enumerate(titles)}
        shared = "at average covariates" if len(encoding.centre) > 1 else ""
    else:
        people = read_people(encoding, frame, in_groups=True)
        table = _time_fixed_columns(encoding, frame, people)
        titles = risk_groups.differing_columns(table).row_titles()
        groups = dict(risk_groups.matching_rows(encoding.table, table))
        shared = risk_groups.shared_values(table)
    at_risk = {label: encoding.on_study_clock.take(rows) for label, rows in risk_groups.or_everyone(groups).items()}
    cases = in_subgroups(encoding, people, pd.Index(titles), encoding.specification.subgroups)

    start = _best_landmark(encoding, people) if landmark is None else landmark
    query = Query.of_all(
        len(cases), np.union1d(start, grid[grid > start]), np.full(len(cases), start) if start else None
    )
    table = risk_table(risks, cases, query, "risk", None, level, is_whole_curve=True)
    shared = risk_groups.joined(shared, given_landmark(start))

    by_cause: dict[object, dict[str, pd.DataFrame]] = {}
    for first in range(0, len(table), query.times.shape[1]):
        curve = table.iloc[first : first + query.times.shape[1]]
        keys = curve.iloc[0]
        label = risk_groups.joined(keys.get("subgroup"), curve.index[0])
        by_cause.setdefault(keys.get("cause"), {})[label] = without_gaps(curve)
    return [
        CurvePanel(risk_groups.joined(cause, shared), own, at_risk, bool(shared)) for cause, own in by_cause.items()
    ]


def _best_landmark(encoding: MixtureEncoding, people: NewPeople) -> float:
    of_strata = encoding.strata_at_risk.unobserved.stretches_of(people.paths.covariates.stratum[people.paths.first])
    of_subgroups = encoding.subgroups_at_risk.unobserved.stretches_of(np.arange(len(encoding.specification.subgroups)))
    return best_landmark(np.vstack([of_strata, of_subgroups]), encoding.follow_up.event_times, people.entry.max())


def _average_people(encoding: MixtureEncoding) -> NewPeople:
    """Return someone with the average covariates in each stratum."""
    if set_by_time := encoding.time_dependent.set_by_time:
        raise DataError(
            f"Time alone sets {listing(set_by_time)}, so there are no average covariates to plot. Give new_data."
        )
    n_strata = len(encoding.strata)
    check_limit("strata in a plot", n_strata, "Give new_data, with the strata that you want.")
    # The design is centred, so average covariates are a one and then zeros.
    design = np.tile(np.eye(1, len(encoding.centre)), (n_strata, 1))
    each = np.arange(n_strata)
    slopes = {own.name: np.tile(own.values.mean(axis=0), (n_strata, 1)) for own in encoding.hierarchy.groupings}
    return NewPeople(
        Paths.of_rows(Covariates(design, np.zeros(n_strata), each, slopes)), each, np.zeros(n_strata), each
    )


def _time_fixed_columns(encoding: MixtureEncoding, frame: pd.DataFrame, people: NewPeople) -> Table:
    """Return each person's values of the columns that change along no path. Paths have their subjects' ids too."""
    names = [name for name in encoding.covariates if name not in encoding.time_dependent.set_by_time]
    names += [name for name in encoding.hierarchy.columns if name in frame and frame[name].notna().all()]
    if len(people.last_rows) < len(frame):
        by_person = frame[names].groupby(people.person).nunique().max()
        names = [str(encoding.specification.subject_column), *(name for name in names if by_person[name] == 1)]
    return read_table(frame.iloc[people.last_rows], dict.fromkeys(names), table="new_data", drop=False)
