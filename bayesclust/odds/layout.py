"""Which coefficients an odds model has: each is a design column, switched on in some cells."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesclust._options import name_list, one_of
from bayesclust._problems import DataError, listing
from bayesclust.data.limits import check_limit
from bayesclust.odds.data import OddsData
from frequentist.arrays import Array, within_clusters


@dataclass(frozen=True)
class Coefficient:
    """A design column within an event type and a study (None for all). `versus` labels a contrast's reference."""

    column: int
    event_type: int | None = None
    study: int | None = None
    versus: Any = None


class Layout:
    """A list of coefficients, and their columns for any rows."""

    def __init__(self, data: OddsData, coefficients: list[Coefficient]) -> None:
        check_limit("columns in a design", len(coefficients), "Share effects with by_event= or pooling=.")
        self._data, self.coefficients = data, coefficients
        self.column = np.array([c.column for c in coefficients], dtype=int)
        self.curved = data.design.curved[self.column]
        study, kind = np.divmod(np.arange(data.n_cells), len(data.event_types))
        self.active = np.ones((data.n_cells, len(coefficients)), bool)
        for j, c in enumerate(coefficients):
            self.active[:, j] = ((kind == c.event_type) | (c.event_type is None)) & (
                (study == c.study) | (c.study is None)
            )

    def __len__(self) -> int:
        return len(self.coefficients)

    def expand(self, values: Array | None = None, cell: Array | None = None) -> Array:
        """Return the coefficients' columns for design rows in given cells; by default the model's own."""
        values = self._data.design.values if values is None else values
        return values[:, self.column] * self.active[self._data.cell if cell is None else cell]

    def keys(self) -> dict[str, list[Any]]:
        """Return each coefficient's labels."""
        data = self._data
        return {
            "term": [data.design.names[c.column] for c in self.coefficients],
            "event_type": [None if c.event_type is None else data.event_types[c.event_type] for c in self.coefficients],
            "versus": [c.versus for c in self.coefficients],
            "study": [None if c.study is None else data.studies[c.study] for c in self.coefficients],
            "_term": [data.design.terms[c.column] for c in self.coefficients],
        }

    def names(self) -> list[str]:
        """Return names for messages; a smooth's columns all go by the smooth's name."""
        keys = self.keys()
        return [
            (term if name.startswith("s(") else name) + "".join(f" [{label}]" for label in labels if not pd.isna(label))
            for name, term, *labels in zip(keys["term"], keys["_term"], keys["event_type"], keys["study"])
        ]

    def smooth_blocks(self) -> Array:
        """Return a 0/1 row over the coefficients for each smooth in each of its cells, marking its curved columns."""
        names = np.array(self.names())
        blocks = [(names == name) & self.curved for name in dict.fromkeys(names[self.curved])]
        return np.array(blocks, dtype=float).reshape(len(blocks), len(self))


def _by_event(data: OddsData, by_event: Any) -> Array:
    design = data.design
    if len(data.event_types) == 1:
        return np.zeros(len(design.terms), bool)
    chosen = design.terms if by_event is None else [design.term_named("by_event", name) for name in name_list(by_event)]
    return np.isin(design.terms, [*chosen, "Intercept"])


def robust_layouts(data: OddsData, by_event: Any) -> tuple[Layout, Layout]:
    """Return the coefficients that the conditional score identifies, and the main effects that cancel from it."""
    design, types = data.design, range(len(data.event_types))
    spread = np.abs(within_clusters(design.values, data.follow_up.cluster)).max(axis=0, initial=0.0)
    constant = spread <= 1e-13 * np.abs(design.values).max(axis=0, initial=0.0)
    split = _by_event(data, by_event)
    # The main effect of an interaction, as in trt * sex, is needed to code that; it cancels harmlessly.
    varying = [set(used) for used, fixed in zip(design.uses, constant) if not fixed]
    lost = constant & ~split & np.array([not any(set(used) < other for other in varying) for used in design.uses], bool)
    if lost.any():
        names = listing(np.array(Layout(data, [Coefficient(j) for j in range(len(split))]).names())[lost])
        remedy = "Add it to by_event" if len(types) > 1 else "Interact it with a term that varies, give event_type="
        raise DataError(
            f"{names} is constant within every cluster, so it cancels from the conditional score. {remedy} to "
            "estimate how its effect differs between event types, or use MixedOdds."
        )
    kept: list[Coefficient] = []
    for j in range(len(split)):
        if constant[j]:
            kept += [Coefficient(j, e, versus=data.event_types[0]) for e in types[1:] if split[j]]
        else:
            kept += [Coefficient(j, e) for e in types] if split[j] else [Coefficient(j)]
    if not kept:
        raise DataError("The formula has no term that varies within clusters. Add one, or give event_type=.")
    return Layout(data, kept), Layout(data, [Coefficient(int(j)) for j in np.flatnonzero(constant)])


def mixed_layout(data: OddsData, by_event: Any, pooling: Any) -> Layout:
    """Return the coefficients of the paper's model A, B or C, or of pooling term by term."""
    design, types, studies = data.design, range(len(data.event_types)), range(len(data.studies))
    if isinstance(pooling, Mapping):
        rule = {}
        for name, how in pooling.items():
            term = design.term_named("pooling", name)
            rule[term] = one_of(
                f"pooling of {name}", how, ["distinct", "shared"] + ["additive"] * (term == "Intercept")
            )
    else:
        rule = dict.fromkeys(design.terms, one_of("pooling", pooling, ["distinct", "shared", "separate"]))
    by_event = _by_event(data, by_event)
    # Slopes for every cell, about intercepts that only add up, would make the fit depend on the covariates' origins.
    interacts = rule.get("Intercept") != "additive" and any(
        split and term != "Intercept" and rule.get(term) != "shared" for term, split in zip(design.terms, by_event)
    )
    found: list[Coefficient] = []
    for j, (term, split) in enumerate(zip(design.terms, by_event)):
        own: list[int | None] = [*studies] if len(studies) > 1 and rule.get(term) != "shared" else [None]
        if term != "Intercept":
            found += [Coefficient(j, e, s) for s in own for e in (types if split else [None])]
        elif pooling == "separate":
            for s in own:
                found += [Coefficient(j, None, s), *(Coefficient(j, e, s, data.event_types[0]) for e in types[1:])]
        else:
            found.append(Coefficient(j))
            found += [
                Coefficient(j, e, s, data.event_types[0]) for s in (own if interacts else [None]) for e in types[1:]
            ]
            found += [Coefficient(j, None, s, data.studies[0]) for s in own[1:]]
    return Layout(data, found)
