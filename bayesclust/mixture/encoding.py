"""The data of the mixture transformation model as arrays.

The user's columns are a one, the common terms and the varying terms, side by side. The solver and the sampler see
them centred, and work with whitened coefficients, so that units and origins cannot matter to either.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesclust._problems import DataError
from bayesclust._types import Label
from bayesclust.data.choices import Choices
from bayesclust.data.design import Design
from bayesclust.data.encoding import Encoding
from bayesclust.data.frames import Table
from bayesclust.data.outcome import read_outcome, require_features
from bayesclust.data.whitening import whiten
from bayesclust.mixture.membership import read_membership, require_identified
from bayesclust.mixture.specification import Specification
from frequentist.arrays import Array
from frequentist.mixture.sample import Sample
from frequentist.outcome import Feature, Outcome

INTERCEPT = "Intercept"


@dataclass(frozen=True, kw_only=True)
class Coefficient:
    """One entry of the paper's theta.

    Attributes
    ----------
    name, term
        Its column's name, and the formula term that the column belongs to.
    design
        "common" for an entry of beta, and "varying" for one of an alpha_j.
    column
        Which of the user's columns it multiplies; 0 for a subgroup's intercept.
    subgroup_index, subgroup
        The number and name of the subgroup whose own effect it is. None for a common effect.
    """

    name: str
    term: str
    design: str
    column: int
    subgroup_index: int | None = None
    subgroup: Label | None = None

    @property
    def label(self) -> str:
        """Its name in a message."""
        return self.name if self.subgroup is None else f"{self.name} [{self.subgroup}]"


@dataclass(frozen=True, kw_only=True, eq=False)
class MixtureEncoding(Encoding):
    """What the fits, the results and the counterpart of a `MixtureTransformation` read.

    Attributes
    ----------
    specification
        The formulas, subgroups and laws.
    sample
        The rows, in the solver's coordinates.
    cluster : (rows,) or None
        Each row's family, numbered from 0.
    coefficients
        What each of the user's coefficients is.
    transform : (coefficients, coefficients)
        The user's coefficients are this times the solver's.
    level_shift : (coefficients,)
        The user's H, at covariates of zero, is the solver's plus this times the solver's coefficients.
    centre : (columns,)
        What is taken from the user's columns to give the sample's design.
    column_sd : (coefficients,)
        The standard deviation of each coefficient's column.
    """

    specification: Specification
    sample: Sample
    cluster: Array | None
    coefficients: Sequence[Coefficient]
    transform: Array
    level_shift: Array
    centre: Array
    column_sd: Array

    @property
    def unit_of_row(self) -> Array:
        """Each row's cluster, or with no clusters its own number."""
        return np.arange(len(self.outcome)) if self.cluster is None else self.cluster

    @property
    def has_random_effects(self) -> bool:
        """Whether there are families."""
        return self.cluster is not None

    @property
    def cluster_or_row(self) -> Array:
        """Each row's independent unit: its family, or else the row itself."""
        return np.arange(len(self.sample)) if self.cluster is None else self.cluster

    @cached_property
    def event_times(self) -> Array:
        """The distinct event times, in order."""
        return np.unique(self.outcome.event_times)

    @property
    def covariates(self) -> list[str]:
        """The data's columns that the terms use."""
        return [name for design in self.designs.values() for name in design.covariates]

    @property
    def coefficient_labels(self) -> list[str]:
        """The coefficients' names for messages."""
        return [coefficient.label for coefficient in self.coefficients]

    def design_at(self, table: Table) -> Array:
        """Return new rows in the coordinates of the sample's design, as (rows, columns)."""
        terms = [design.at(table) for design in self.designs.values()]
        return np.column_stack([np.ones(len(table)), *terms]) - self.centre

    def facts(self) -> dict[str, str]:
        """Return the lines that describe the model above a table, with its subgroups and their laws."""
        specification = self.specification
        laws = [law._identity() for law in specification.laws]
        if not specification.membership_columns:
            return super().facts() | {"Error law": laws[0]}
        parts = [
            f"{name} ({share:.0%}), {law}"
            for name, share, law in zip(specification.subgroups, self.sample.shares, laws)
        ]
        parts.append(f"varying {self.source.options['varying']}")
        return super().facts() | {"Subgroups": "; ".join(parts)}


def encode(specification: Specification, choices: Choices) -> MixtureEncoding:
    """Turn the data into arrays, taking every data-driven decision through `choices`."""
    table = specification.table
    subgroups = specification.subgroups
    outcome = read_outcome(specification.formula, table)
    require_features(outcome, specification.source.model, takes=[Feature.ENTRY])
    membership = read_membership(table, specification.membership_columns)

    # H absorbs the reference subgroup's intercept.
    common = Design(specification.formula, table, choices.within("common"), intercept="absorbed")
    varying = Design(specification.varying, table, choices.within("varying"), intercept="absorbed")
    coefficients = _list_coefficients(common, varying, subgroups)
    if any(coefficient.subgroup is not None for coefficient in coefficients):
        require_identified(membership, subgroups)

    columns = np.column_stack([np.ones(len(table)), common.values, varying.values])
    centre = choices.array("centre", lambda: np.append(0.0, columns[:, 1:].mean(axis=0)))
    maps = _user_maps(coefficients, len(subgroups), columns.shape[1])
    # The first row and column of the whitening belong to H's own level, which is no coefficient.
    whitening = choices.array("transform", lambda: _whitening(columns, maps, membership, coefficients))
    # What centring takes from the other columns goes to the column of ones, so that no predictor changes.
    centred_maps = maps.copy()
    centred_maps[:, 0] += centre @ maps
    sample = Sample(
        outcome=outcome,
        membership=membership,
        design=columns - centre,
        maps=centred_maps @ whitening[:, 1:],
        laws=[law._law() for law in specification.laws],
    )

    if specification.cluster_column is None:
        cluster = None
        unit_labels = list(table.index.to_flat_index())
    else:
        cluster, unit_labels = table.ids(specification.cluster_column)
    return MixtureEncoding(
        source=specification.source,
        choices=choices,
        outcome=outcome,
        table=table,
        time_name=specification.formula.time_name,
        designs={"common": common, "varying": varying},
        counts=_counts(outcome, cluster),
        unit_labels=unit_labels,
        specification=specification,
        sample=sample,
        cluster=cluster,
        coefficients=coefficients,
        transform=whitening[1:, 1:],
        level_shift=whitening[0, 1:],
        centre=centre,
        column_sd=columns.std(axis=0)[[coefficient.column for coefficient in coefficients]],
    )


def _list_coefficients(common: Design, varying: Design, subgroups: list[Label | None]) -> list[Coefficient]:
    """Return the common effects, then the intercepts, then each varying column's effects. Files keep this order."""
    if not varying.wrote_intercept and any("[T." in name for name in varying.names):
        raise DataError(
            "varying= with a factor needs the subgroups' intercepts, or the fit would depend on its first level."
            " Remove '0 +'."
        )

    def own_effects(name: str, term: str, column: int) -> list[Coefficient]:
        return [
            Coefficient(name=name, term=term, design="varying", column=column, subgroup_index=index, subgroup=subgroup)
            for index, subgroup in enumerate(subgroups)
        ]

    coefficients = []
    for column, (name, term) in enumerate(zip(common.names, common.terms), start=1):
        coefficients.append(Coefficient(name=name, term=term, design="common", column=column))
    if varying.wrote_intercept:
        # Only differences of intercepts are identified, so the reference's is fixed at zero.
        coefficients += own_effects(INTERCEPT, INTERCEPT, column=0)[1:]
    for column, (name, term) in enumerate(zip(varying.names, varying.terms), start=1 + len(common.names)):
        coefficients += own_effects(name, term, column)
    return coefficients


def _user_maps(coefficients: list[Coefficient], n_subgroups: int, n_columns: int) -> Array:
    """Return (subgroups, columns, 1 + coefficients), with a 1 where a coefficient is a column's effect in a subgroup.

    A level common to all subgroups comes before the coefficients. It stands for H, so that whitening allows for it.
    """
    maps = np.zeros((n_subgroups, n_columns, 1 + len(coefficients)))
    maps[:, 0, 0] = 1.0
    for place, coefficient in enumerate(coefficients, start=1):
        if coefficient.subgroup_index is None:
            maps[:, coefficient.column, place] = 1.0
        else:
            maps[coefficient.subgroup_index, coefficient.column, place] = 1.0
    return maps


def _whitening(columns: Array, maps: Array, membership: Array, coefficients: list[Coefficient]) -> Array:
    """Return the triangle that whitens the design in which each row is in each subgroup, weighted by its chance."""
    by_subgroup = [
        np.sqrt(probability[:, None]) * (columns @ subgroup_map)
        for probability, subgroup_map in zip(membership.T, maps)
    ]
    names = [INTERCEPT, *(coefficient.label for coefficient in coefficients)]
    remedy = "Remove a term, or keep it in only one of the formula and varying=."
    return whiten(np.vstack(by_subgroup), names, remedy=remedy)


def _counts(outcome: Outcome, cluster: Array | None) -> Mapping[str, int]:
    counts = {"rows": len(outcome), "events": int(outcome.event.sum())}
    if cluster is not None:
        counts["clusters"] = int(cluster.max()) + 1
    return counts
