"""The coefficients of an odds model. Each is a design column restricted to some studies and event types."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesclust._options import name_list, one_of
from bayesclust._problems import DataError, listing
from bayesclust._types import Label
from bayesclust.data.formula.smooths import Smooth
from bayesclust.data.limits import check_limit
from bayesclust.odds.data.coded_rows import OddsData
from frequentist.arrays import Array, within_clusters


@dataclass(frozen=True)
class Coefficient:
    """A design column within an event type and a study (None for all). `versus` labels a contrast's reference."""

    column: int
    event_type: int | None = None
    study: int | None = None
    versus: Label | None = None


@dataclass(frozen=True)
class SmoothBlock:
    """One smooth in one cell, with its own penalty. `is_penalised` (coefficients,) marks its penalised coefficients."""

    name: str
    smooth: Smooth
    is_penalised: Array


class Layout:
    """A list of coefficients, and their columns for any rows.

    Attributes
    ----------
    column, is_penalised, terms : (coefficients,)
        Each one's design column, whether that is a smooth's penalised column, and its formula term.
    is_constant : (coefficients,)
        Whether ``const()`` holds it the same at all times.
    active : (cells, coefficients)
        The cells to which each coefficient applies.
    """

    def __init__(self, data: OddsData, coefficients: list[Coefficient]) -> None:
        check_limit("columns in a design", len(coefficients), "Share effects with by_event= or pooling=.")
        self._data = data
        self.coefficients = coefficients
        self.column = np.array([coefficient.column for coefficient in coefficients], dtype=int)
        self.is_penalised = data.design.is_penalised[self.column]
        self.terms = [data.design.terms[column] for column in self.column]
        self.is_constant = np.array([term in data.design.constant_terms for term in self.terms], dtype=bool)
        every_cell = np.arange(len(data.cells))
        self.active = np.ones((len(every_cell), len(coefficients)), bool)
        for j, coefficient in enumerate(coefficients):
            if coefficient.event_type is not None:
                self.active[:, j] &= data.cells.type_of(every_cell) == coefficient.event_type
            if coefficient.study is not None:
                self.active[:, j] &= data.cells.study_of(every_cell) == coefficient.study

    def __len__(self) -> int:
        return len(self.coefficients)

    @property
    def is_effect(self) -> Array:
        """Mark the linear terms, and the differences between studies or event types: (coefficients,).

        The others are a smooth's columns, and the intercept, which depends on where the covariates are zero.
        """
        smooths = self._data.design.smooths
        is_level = [term == "Intercept" and each.versus is None for term, each in zip(self.terms, self.coefficients)]
        return ~np.array(is_level, bool) & ~np.isin(self.terms, list(smooths))

    @property
    def has_roughness_penalty(self) -> Array:
        """Mark the curved columns, (coefficients,), but for those of B-splines that a fit leaves free."""
        with_penalty = [label for label, smooth in self._data.design.smooths.items() if smooth.is_penalised]
        return self.is_penalised & np.isin(self.terms, with_penalty)

    def expand(self, values: Array, cell: Array) -> Array:
        """Return the coefficients' columns (rows, coefficients) for design rows in given cells."""
        return values[:, self.column] * self.active[cell]

    def own_columns(self) -> Array:
        """Return the coefficients' columns for the rows that the model is fitted to."""
        return self.expand(self._data.design.values, self._data.cell)

    def keys(self) -> dict[str, Sequence[Label | None]]:
        """Return each coefficient's labels."""
        cells = self._data.cells
        return {
            "term": [self._data.design.names[column] for column in self.column],
            "event_type": [_label(cells.event_types, each.event_type) for each in self.coefficients],
            "versus": [each.versus for each in self.coefficients],
            "study": [_label(cells.studies, each.study) for each in self.coefficients],
            "_term": self.terms,
        }

    def names(self) -> list[str]:
        """Return names for messages, such as "age [death] [2]". A smooth's columns all go by the smooth's name."""
        keys = self.keys()
        smooths = self._data.design.smooths
        names = []
        for column, term, event_type, study in zip(keys["term"], self.terms, keys["event_type"], keys["study"]):
            where = "".join(f" [{label}]" for label in (event_type, study) if label is not None)
            names.append(f"{term if term in smooths else column}{where}")
        return names

    def smooth_blocks(self) -> list[SmoothBlock]:
        """Return each smooth in each of its cells."""
        names = np.array(self.names())
        smooths = self._data.design.smooths
        blocks = []
        for name in dict.fromkeys(names[self.is_penalised].tolist()):
            is_penalised = (names == name) & self.is_penalised
            blocks.append(SmoothBlock(name, smooths[self.terms[is_penalised.argmax()]], is_penalised))
        return blocks


def _label(levels: list[Label | None], code: int | None) -> Label | None:
    return None if code is None else levels[code]


def _varies_by_event(data: OddsData, by_event: str | Sequence[str] | None) -> Array:
    """Mark the design's columns that get an effect for each event type."""
    design = data.design
    if data.cells.n_types == 1:
        return np.zeros(len(design.terms), bool)
    named = [term for name in name_list(by_event) for term in design.terms_named("by_event", name)]
    chosen = design.terms if by_event is None else named
    return np.isin(design.terms, [*chosen, "Intercept"])


def robust_layouts(data: OddsData, by_event: str | Sequence[str] | None) -> tuple[Layout, Layout]:
    """Return the coefficients that the conditional score identifies, and the main effects that cancel from it."""
    design = data.design
    event_types = range(data.cells.n_types)
    within = np.abs(within_clusters(design.values, data.follow_up.cluster)).max(axis=0, initial=0.0)
    cancels = within <= 1e-13 * np.abs(design.values).max(axis=0, initial=0.0)
    by_type = _varies_by_event(data, by_event)
    _refuse_cancelled_terms(data, cancels, by_type)
    identified: list[Coefficient] = []
    for column in range(len(design.names)):
        if cancels[column] and by_type[column]:
            identified += [Coefficient(column, e, versus=data.cells.event_types[0]) for e in event_types[1:]]
        elif by_type[column]:
            identified += [Coefficient(column, e) for e in event_types]
        elif not cancels[column]:
            identified.append(Coefficient(column))
    if not identified:
        raise DataError("The formula has no term that varies within clusters. Add one, or give event_type=.")
    return Layout(data, identified), Layout(data, [Coefficient(int(column)) for column in np.flatnonzero(cancels)])


def _refuse_cancelled_terms(data: OddsData, cancels: Array, by_type: Array) -> None:
    uses = [set(used) for used in data.design.uses]
    varying = [used for used, constant in zip(uses, cancels) if not constant]
    # The main effect of an interaction, as in trt * sex, is needed to code that; it cancels harmlessly.
    in_interaction = np.array([any(used < other for other in varying) for used in uses], bool)
    lost = np.flatnonzero(cancels & ~by_type & ~in_interaction)
    if not len(lost):
        return
    names = listing(Layout(data, [Coefficient(int(column)) for column in lost]).names())
    has_types = data.cells.n_types > 1
    remedy = "Add it to by_event" if has_types else "Interact it with a term that varies, give event_type="
    raise DataError(
        f"{names} is constant within every cluster, so it cancels from the conditional score. {remedy} to "
        "estimate how its effect differs between event types, or use MixedOdds."
    )


def _pooling_by_term(data: OddsData, pooling: str | Mapping[str, str] | None) -> dict[str, str]:
    """Return how each formula term is pooled over the studies."""
    if not isinstance(pooling, Mapping):
        return dict.fromkeys(data.design.terms, one_of("pooling", pooling, ["distinct", "shared", "separate"]))
    rule = dict.fromkeys(data.design.terms, "distinct")
    for name, how in pooling.items():
        for term in data.design.terms_named("pooling", name):
            allowed = ["distinct", "shared", "additive"] if term == "Intercept" else ["distinct", "shared"]
            rule[term] = one_of(f"pooling of {name}", how, allowed)
    return rule


def mixed_layout(
    data: OddsData, by_event: str | Sequence[str] | None, pooling: str | Mapping[str, str] | None
) -> Layout:
    """Return the coefficients of the paper's model A, B or C, or of pooling term by term."""
    cells = data.cells
    rule = _pooling_by_term(data, pooling)
    by_type = _varies_by_event(data, by_event)
    has_slopes_by_cell = any(
        own_type and term != "Intercept" and rule[term] != "shared"
        for term, own_type in zip(data.design.terms, by_type)
    )
    found: list[Coefficient] = []
    for column, term in enumerate(data.design.terms):
        by_study = cells.n_studies > 1 and rule[term] != "shared"
        studies: Sequence[int | None] = range(cells.n_studies) if by_study else [None]
        event_types: Sequence[int | None] = range(cells.n_types) if by_type[column] else [None]
        other_types = range(1, cells.n_types)
        if term != "Intercept":
            found += [Coefficient(column, e, s) for s in studies for e in event_types]
        elif pooling == "separate":
            for s in studies:
                found.append(Coefficient(column, None, s))
                found += [Coefficient(column, e, s, cells.event_types[0]) for e in other_types]
        else:
            # With a slope for every cell, merely additive intercepts would make the fit depend on the covariates'
            # origins.
            gamma_studies = studies if has_slopes_by_cell and rule[term] != "additive" else [None]
            beta_0 = Coefficient(column)
            gamma = [Coefficient(column, e, s, cells.event_types[0]) for s in gamma_studies for e in other_types]
            omega = [Coefficient(column, None, s, cells.studies[0]) for s in studies[1:]]
            found += [beta_0, *gamma, *omega]
    return Layout(data, found)
