"""The data of the mixture transformation model, checked and encoded."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesclust import errors
from bayesclust._options import one_of
from bayesclust._problems import DataError, listing
from bayesclust.data.choices import Choices
from bayesclust.data.design import Design
from bayesclust.data.formula import Formula
from bayesclust.data.frames import Table, as_numbers, encode_labels
from bayesclust.data.outcome import read_survival
from bayesclust.data.whitening import whiten
from frequentist.arrays import Array
from frequentist.mixture.sample import Sample
from frequentist.outcome import Outcome

_NAMED_LAWS = {"extreme-value": errors.ExtremeValue(), "logistic": errors.Logistic(), "normal": errors.Normal()}


def read_laws(given: Any, subgroups: list[Any]) -> list[errors.ErrorLaw]:
    """Return each subgroup's error law, from one for all or a mapping."""
    if isinstance(given, Mapping):
        if set(given) != set(subgroups):
            raise DataError(f"errors must give a law for each subgroup, {listing(subgroups)}; found {listing(given)}.")
        each = [given[name] for name in subgroups]
    else:
        each = [given] * len(subgroups)
    if classes := [law.__name__ for law in each if isinstance(law, type)]:
        raise DataError(f"errors needs a law, not its class: write {classes[0]}(...).")
    return [
        law if isinstance(law, errors.ErrorLaw) else _NAMED_LAWS[one_of("errors", law, _NAMED_LAWS)] for law in each
    ]


def read_membership(table: Table, columns: list[str]) -> Array:
    """Return rows of probabilities that sum to one; sums that are off only by rounding are mended."""
    if not columns:
        return np.ones((len(table), 1))
    values = np.column_stack([as_numbers(name, table.columns[name]) for name in columns])
    total = values.sum(axis=1)
    for name, column in zip(columns, values.T):
        if (column < -1e-12).any():
            raise DataError(f"Probabilities cannot be negative, but {name!r} has {listing(column[column < 0])}.")
    if np.abs(np.median(total) - 100) < 2:
        raise DataError(
            f"The membership columns {listing(columns)} sum to 100, so they are in percent. Divide them by 100."
        )
    if (wrong := np.abs(total - 1) > 0.005 * len(columns) + 1e-9).any():
        raise DataError(
            f"The membership columns {listing(columns)} must sum to 1, but sum to {listing(total[wrong].round(6))} in "
            f"rows {listing(table.index[wrong])}. Give a column for every subgroup, the reference included."
        )
    return np.maximum(values, 0.0) / total[:, None]


class MixtureData:
    """The rows, with the subgroups' predictors in whitened coordinates.

    The user's coefficients are `transform` times the solver's, and the user's H is the solver's plus
    `level_shift` times them. `slots` gives each coefficient's design ("common" or "varying"), column and subgroup.
    """

    def __init__(
        self,
        formula: Formula,
        varying: Formula,
        table: Table,
        membership: dict[Any, str],
        laws: list[errors.ErrorLaw],
        choices: Choices,
    ) -> None:
        survival, self.subgroups = read_survival(formula, table), list(membership) or [None]
        self.membership_columns = list(membership.values())
        shares = read_membership(table, self.membership_columns)
        self.designs = {
            name: Design(part, table, choices.within(name), intercept="absorbed")
            for name, part in (("common", formula), ("varying", varying))
        }
        common, own, groups = self.designs["common"], self.designs["varying"], range(len(self.subgroups))
        if not own.wrote_intercept and any("[T." in name for name in own.names):
            raise DataError(
                "varying= with a factor needs the subgroups' intercepts, or the fit would depend on its first level."
                " Remove '0 +'."
            )
        self.slots: list[tuple[str, int | None, int | None]] = [("common", k, None) for k in range(len(common.names))]
        self.slots += [("varying", None, j) for j in groups[1:] if own.wrote_intercept]
        self.slots += [("varying", k, j) for k in range(len(own.names)) for j in groups]
        if len(self.slots) > len(common.names) and len(groups) > 1:
            self._check_identified(shares)

        raw = np.column_stack([np.ones(len(table)), common.values, own.values])
        self._centre = choices.array("centre", lambda: np.append(0.0, raw[:, 1:].mean(axis=0)))
        maps = np.zeros((len(groups), raw.shape[1], 1 + len(self.slots)))
        maps[:, 0, 0] = 1.0
        for place, (name, k, j) in enumerate(self.slots, start=1):
            column = 0 if k is None else 1 + k + len(common.names) * (name == "varying")
            maps[slice(None) if j is None else j, column, place] = 1.0

        def whitening() -> Array:
            stacked = np.vstack([np.sqrt(share[:, None]) * (raw @ to) for share, to in zip(shares.T, maps)])
            return whiten(
                stacked,
                ["Intercept", *self.names()],
                remedy="Remove a term, or keep it in only one of the formula and varying=.",
            )

        whole = choices.array("transform", whitening)
        self.transform, self.level_shift = whole[1:, 1:], whole[0, 1:]
        self.spread = raw.std(axis=0)[maps.max(axis=0).argmax(axis=0)[1:]]
        maps[:, 0] += self._centre @ maps
        design = raw - self._centre
        self.sample = Sample(
            Outcome.right_censored(survival.time, survival.event, entry=survival.start),
            shares,
            design,
            maps @ whole[:, 1:],
            [law._law() for law in laws],
        )
        self.event_times = np.unique(survival.time[survival.event])

    def _check_identified(self, shares: Array) -> None:
        values = np.linalg.eigvalsh(shares.T @ shares)
        if (empty := shares.max(axis=0) == 0).any():
            raise DataError(
                f"Subgroup {listing(np.array(self.subgroups, dtype=object)[empty])} has probability 0 in every row."
                " Remove it."
            )
        if values[0] < 1e-10 * values[-1]:
            vectors = ", ".join(str(tuple(row)) for row in np.unique(shares.round(4), axis=0)[:4].tolist())
            raise DataError(
                f"The membership vectors cannot identify {len(values)} subgroups: they have rank"
                f" {(values > 1e-10 * values[-1]).sum()}, such as {vectors}. Rows must differ in their probabilities;"
                " or merge subgroups."
            )

    def keys(self) -> dict[str, list[Any]]:
        """Return each coefficient's labels."""
        return {
            "term": ["Intercept" if k is None else self.designs[name].names[k] for name, k, _ in self.slots],
            "subgroup": [None if j is None else self.subgroups[j] for _, _, j in self.slots],
            "_term": ["Intercept" if k is None else self.designs[name].terms[k] for name, k, _ in self.slots],
            "_design": [name for name, _, _ in self.slots],
        }

    def names(self) -> list[str]:
        """Return the coefficients' names for messages."""
        keys = self.keys()
        return [term if group is None else f"{term} [{group}]" for term, group in zip(keys["term"], keys["subgroup"])]

    @property
    def covariates(self) -> list[str]:
        """Return the columns that the terms use."""
        return [name for design in self.designs.values() for name in design.covariates]

    def design_at(self, table: Table) -> Array:
        """Return new rows in the coordinates of the sample's design."""
        return (
            np.column_stack([np.ones(len(table)), *(design.at(table) for design in self.designs.values())])
            - self._centre
        )


def cluster_codes(table: Table, column: str | None) -> tuple[Array | None, list[Any]]:
    """Return each row's cluster and the clusters' labels; with no clusters, None and the rows' own labels."""
    return (None, list(table.index.to_flat_index())) if column is None else encode_labels(table.columns[column])
