"""What the user asked of `JointModel`: read and checked."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from bayesclust._options import one_of
from bayesclust._problems import DataError, listing
from bayesclust._types import Frame, Label
from bayesclust.data.encoding import Source
from bayesclust.data.formula.parsing import parse
from bayesclust.data.frames import as_frame
from bayesclust.data.observed_rows import OutcomeColumns
from bayesclust.data.outcome_options import OutcomeOptions, Status
from bayesclust.data.transitions import GivenTransitions, Transitions
from bayesclust.joint.data.association_terms import AssociationTerms, split_survival
from bayesclust.joint.data.follow_up import SortedFollowUp, read_follow_up
from bayesclust.joint.data.formulas import Formulas, check_formulas
from bayesclust.joint.data.nested_ids import reuse_warning, reused_ids, with_distinct_ids
from bayesclust.joint.data.tables import JointTables, join_tables
from frequentist.joint.families import FAMILIES, Family

T = TypeVar("T")
_LISTS = (list, tuple, np.ndarray)


@dataclass(frozen=True)
class JointSpecification:
    """What the user asked for, checked and joined. `formulas` and `families` have an entry for each marker.

    Attributes
    ----------
    association
        The random terms that enter the hazard as in the paper.
    trajectories
        The hazard's terms in ``value()``, ``slope()`` and ``area()``.
    has_reused_ids
        Whether it takes a subject's group to tell them from others of the same id.
    """

    source: Source
    formulas: Sequence[Formulas]
    families: Sequence[Family]
    tables: JointTables
    association: str | Sequence[str] | None
    trajectories: AssociationTerms
    outcome_options: OutcomeOptions
    has_reused_ids: bool
    transitions: Transitions | None

    @cached_property
    def follow_up(self) -> SortedFollowUp:
        """The rows of follow-up, checked and sorted."""
        tables = self.tables
        labels = np.array(tables.labels, object)
        return read_follow_up(self.formulas[0], tables.follow_up, labels, self.outcome_options, self.transitions)

    @property
    def outcome_columns(self) -> OutcomeColumns:
        """The columns that hold a subject's survival outcome."""
        first = self.formulas[0]
        return OutcomeColumns(
            formula=first.survival,
            options=self.outcome_options,
            fitted=self.tables.follow_up,
            subject=first.id,
            transitions=self.transitions,
        )


def specify(
    formula: str | Sequence[str],
    visits: Frame | Sequence[Frame],
    survival: str,
    subjects: Frame,
    *,
    visit_time: str | None,
    family: str | Sequence[str],
    trials: str | int | Sequence[str | int | None] | None,
    association: str | Sequence[str] | None,
    causes: Mapping[Status, Label] | None,
    censored: Label | Iterable[Label] | None,
    entry: str | None,
    transitions: GivenTransitions | None,
    clock: str | None,
) -> JointSpecification:
    """Read the arguments of `JointModel`."""
    written = list(formula) if isinstance(formula, _LISTS) else [formula]
    if not written:
        raise DataError("Give at least one marker's formula, such as 'y ~ time + (1 | id)'.")
    n_markers = len(written)
    visit_frames = frames_of_markers(visits, n_markers)
    subject_frame = as_frame(subjects, "subjects")
    family_names: list[str] = _for_each("family", family, n_markers)
    families = [FAMILIES[one_of("family", name, FAMILIES)] for name in family_names]
    every_trials = _read_trials(trials, families)

    columns = [name for frame in (*visit_frames, subject_frame) for name in frame.columns]
    markers = [parse(text, columns) for text in written]  # type: ignore[arg-type]
    names = [marker.response[0].label for marker in markers]
    hazard, trajectories = split_survival(parse(survival, columns), names)
    outcome_options = OutcomeOptions.read(hazard, causes=causes, censored=censored, entry=entry, weights=None)
    states = Transitions.read(transitions, outcome_options.cause_names, clock)
    if states is not None and not hazard.has_starts:
        raise DataError("transitions= follows each subject through their rows, so it needs Surv(start, stop, status).")
    formulas = [
        check_formulas(
            marker, hazard, frame, subject_frame, written=str(text), visit_time=visit_time, trials=own_trials
        )
        for marker, frame, text, own_trials in zip(markers, visit_frames, written, every_trials)
    ]
    _check_together(formulas, trajectories)

    naming = id_columns(formulas)
    reused = reused_ids([subject_frame, *visit_frames], naming)
    subject_frame, *visit_frames = with_distinct_ids([subject_frame, *visit_frames], naming, reused)
    followed = sorted({call.marker for call in trajectories.calls.values()})
    tables = join_tables(
        visit_frames, subject_frame, formulas, [*trajectories.columns, *outcome_options.columns], followed
    )

    if isinstance(association, str) and association == "auto":
        association = None if trajectories.calls else "all"
    if isinstance(association, _LISTS):
        association = list(association)
    options = {
        "formula": ";  ".join(map(str, written)),
        "survival": survival,
        "visit_time": visit_time,
        "family": ", ".join(own.name for own in families),
        "trials": every_trials[0] if n_markers == 1 else every_trials,
        "association": association,
        **outcome_options.as_json(),
        **(states.as_json() if states else {}),
    }
    warnings = ((reuse_warning(reused, naming),) if reused else ()) + tables.warnings(formulas)
    source = Source("JointModel", options, (*tables.visits, tables.follow_up), warnings)
    return JointSpecification(
        source, formulas, families, tables, association, trajectories, outcome_options, bool(reused), states
    )


def id_columns(formulas: Sequence[Formulas]) -> list[str]:
    """Return the columns that name a subject: any that their ids are nested in, and then the ids'."""
    return [*dict.fromkeys(name for own in formulas for name in own.of_subject.group[:-1]), formulas[0].id]


def frames_of_markers(visits: Frame | Sequence[Frame], n_markers: int) -> list[pd.DataFrame]:
    """Return each marker's frame of visits, from one frame for all or a list of frames."""
    # A list of records is one frame.
    is_list = isinstance(visits, list | tuple) and len(visits) > 0 and all(hasattr(own, "columns") for own in visits)
    if not is_list:
        return [as_frame(visits, "visits")] * n_markers
    return [as_frame(own, "visits") for own in _for_each("visits", visits, n_markers)]


def _for_each(option: str, given: T | Sequence[T], n_markers: int) -> list[T]:
    """Return a value for each marker, from one for all or a list."""
    if not isinstance(given, _LISTS):
        return [given] * n_markers  # type: ignore[list-item]
    if len(given) != n_markers:
        raise DataError(
            f"{option} is a list of {len(given)}, and the list of markers' formulas has {n_markers}. Give one for each"
            " marker, in the same order, or one for all that is not in a list."
        )
    return list(given)


def _read_trials(
    trials: str | int | Sequence[str | int | None] | None, families: Sequence[Family]
) -> list[str | int | None]:
    """Return each marker's trials. One that is not in a list is for the markers that take any."""
    given: list[str | int | None] = _for_each("trials", trials, len(families))
    if not isinstance(trials, _LISTS) and any(family.takes_trials for family in families):
        given = [own if family.takes_trials else None for own, family in zip(given, families)]
    if any(family.takes_trials != (own is not None) for own, family in zip(given, families)):
        with_trials = " or ".join(repr(name) for name, known in FAMILIES.items() if known.takes_trials)
        raise DataError(f"trials= goes with family={with_trials}: give both, or neither.")
    return given


def _check_together(formulas: Sequence[Formulas], trajectories: AssociationTerms) -> None:
    """Refuse formulas that are valid singly but inconsistent with each other."""
    names = [own.marker_name for own in formulas]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise DataError(f"The marker {listing(repeated)} has more than one formula. Keep one.")
    if len(ids := {own.id for own in formulas}) > 1:
        raise DataError(f"Every marker's random part must name the same column of ids; found {listing(sorted(ids))}.")

    for label, call in trajectories.calls.items():
        own = formulas[call.marker]
        if call.function != "value" and not own.depends_on_time:
            needed = "visit_time=, and a term in it" if own.visit_time is None else f"a term in {own.visit_time!r}"
            raise DataError(
                f"{label} needs a trajectory that depends on time, and that of {own.marker_name!r} does not. Give it"
                f" {needed}, as in '{own.marker_name} ~ time + (1 + time | {own.id})'; or use value()."
            )
