"""What a model takes from its families: who is related, who was typed, and through whom each family was found."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesclust._problems import DataError, DataWarning, FitWarning, listing
from bayesclust._types import Label
from bayesclust.data.formula.parsing import INTERCEPT, Formula
from bayesclust.data.frames import Table
from bayesclust.data.limits import check_limit
from bayesclust.mixture.data.labels import Labels
from bayesclust.mixture.data.pedigree import Pedigree, as_text, read_marks
from frequentist.arrays import Array, group_sum, rows_by_group
from frequentist.mixture.membership import Inheritance, Locus
from frequentist.pedigree.peeling import IMPOSSIBLE, TooManyLoops
from frequentist.pedigree.tree import Relatives

# Where the search for an allele frequency starts.
FIRST_FREQUENCY = 0.02


@dataclass(frozen=True, kw_only=True, eq=False)
class Families:
    """A model's families, as they were given.

    Attributes
    ----------
    pedigree
        None if the probands' families are the groups of a `column`.
    frame
        The columns that the model uses, on all the rows, complete or not.
    proband, incidence
        The column of probands, and the population's table.
    """

    pedigree: Pedigree | None
    column: str | None
    frame: pd.DataFrame
    proband: str | None
    incidence: pd.DataFrame | None

    def as_tables(self, labels: Labels | None) -> list[Table]:
        """Return what the answer depends on, beyond the complete rows."""
        names = [*filter(None, [self.proband, labels and labels.column])]
        frames = [] if self.pedigree is None else [self.frame[self.pedigree._key_columns + names]]
        frames += [] if self.incidence is None else [self.incidence]
        tables = [Table({name: as_text(own, name) for name in own}, own.index, {}, 0) for own in frames]
        return tables + ([] if self.pedigree is None else [self.pedigree._as_table()])


def with_family_terms(formula: Formula, pedigree: Pedigree | None) -> Formula:
    """Check a formula's ``kinship()``, and return it with the family's column where an id alone names nobody."""
    for term in formula.random:
        if not term.is_kinship:
            continue
        if pedigree is None:
            raise DataError(f"{term.name} needs the parents. Give pedigree=bc.Pedigree(people, ...).")
        if term.group != (pedigree._id,):
            raise DataError(f"kinship() takes the pedigree's column of ids: write (1 | kinship({pedigree._id})).")
    if pedigree is None:
        return formula
    keys = tuple(pedigree._key_columns)
    terms = [replace(own, group=keys, nested_in=keys[:-1]) if own.is_kinship else own for own in formula.random]
    return replace(formula, random=terms)


def family_column(formula: Formula, pedigree: Pedigree | None, cluster: str | None, frame: pd.DataFrame) -> str | None:
    """Return the data's column of families, and refuse any random term but a family's effect and kinship."""
    shared = [term for term in formula.random if not term.is_kinship]
    if (
        len(shared) > 1
        or any(own.terms.terms != [INTERCEPT] for own in formula.random)
        or (shared and shared[0].group[1:])
    ):
        raise DataError(
            "With Genotype, proband= or kinship(), the random terms can only be (1 | family) and (1 | kinship(id))."
            " Give centres as strata(), or as a factor."
        )
    named = [*(term.group[0] for term in shared), *filter(None, [cluster])]
    if pedigree is None and not named:
        raise DataError("proband= needs to know the families. Write (1 | family) in the formula, or give pedigree=.")
    of_pedigree = None if pedigree is None or pedigree._family_column not in frame.columns else pedigree._family_column
    return named[0] if named else of_pedigree


def require_same_families(family: Array, table: Table, columns: list[str], labels: list[Label]) -> None:
    """Refuse a column of groups that are not the rows' families."""
    for name in columns:
        pairs = pd.DataFrame({"family": family, "group": table.ids(name)[0]}).drop_duplicates()
        differs = pairs["family"].duplicated(keep=False) | pairs["group"].duplicated(keep=False)
        if differs.any():
            raise DataError(
                f"The groups of {name!r} must be the families, and are not for the families"
                f" {listing(labels[number] for number in pairs['family'][differs])}. Give the Pedigree family={name!r},"
                " or write a centre as strata() or a factor."
            )


def relatives_in(pedigree: Pedigree, frame: pd.DataFrame, labels: Labels | None, proband: str | None) -> Relatives:
    """Return the relatives of all the `frame`'s rows, with their tests and their probands."""
    person = pedigree._people_of(frame)
    member = pedigree._member[person]
    n_members = len(pedigree._tree)
    may_have = np.ones((n_members, 3), bool)
    if labels is not None and labels.genotype is not None:
        may_have = group_sum(1.0 * ~labels.states(frame), member, n_members) == 0
        if (conflicts := ~may_have.any(axis=1)).any():
            raise DataError(
                f"{labels.column!r} differs between the rows of one person, or between identical twins: see"
                f" {pedigree._named(np.unique(person[conflicts[member]]))}. Correct it."
            )
    is_proband = np.zeros(n_members, bool)
    if proband is not None:
        is_proband[member[read_marks(frame, proband, "a proband")]] = True
    return Relatives(pedigree._tree, member, may_have, is_proband)


def inheritance_of(labels: Labels, *, is_retrospective: bool) -> Inheritance:
    """Return a `Genotype` as the estimators take it."""
    assert labels.genotype is not None
    frequency = labels.genotype._frequency
    is_modelled = frequency is None or is_retrospective
    return Inheritance(labels.subgroup_of_state, frequency or FIRST_FREQUENCY, frequency is None, is_modelled)


def given_tests(pedigree: Pedigree, relatives: Relatives, inheritance: Inheritance) -> Array:
    """Return the rows' chances (rows, subgroups) given the tests alone. Refuse tests or loops that cannot be summed."""
    try:
        locus = Locus(relatives, inheritance, relatives.member, only_probands=False)
    except TooManyLoops as error:
        members = relatives.tree.with_ancestors(np.union1d(relatives.member, _typed(relatives)))[error.members]
        raise DataError(
            f"There are too many loops to sum the genotypes exactly, around {_members_named(pedigree, members)}. Break"
            " some: give a parent who is related to their partner a second id, with no parents of its own."
        ) from None
    peeled = locus.of_tests()
    impossible = np.flatnonzero(peeled.log_likelihood[:, 0] < IMPOSSIBLE / 2)
    if len(impossible):
        others = f" So do those of {len(impossible) - 1} more families." if len(impossible) > 1 else ""
        members = _breaking_mendel(relatives, inheritance, impossible[0])
        raise DataError(
            f"The genotypes of {_members_named(pedigree, members)} break Mendel's rules.{others} Correct the test or"
            " the parent that is wrong, or leave a doubtful test blank. A new mutation is not allowed for."
        )
    chances = locus.subgroups(peeled.chances())[0].T
    return chances / chances.sum(axis=1, keepdims=True)


def _typed(relatives: Relatives) -> Array:
    """Return the typed members of the rows' families."""
    return np.flatnonzero(~relatives.may_have.all(axis=1) & np.isin(relatives.tree.family, relatives.family))


def _members_named(pedigree: Pedigree, members: Array) -> str:
    return pedigree._named(np.flatnonzero(np.isin(pedigree._member, members)))


def _breaking_mendel(relatives: Relatives, inheritance: Inheritance, family: int) -> Array:
    """Return members of a `family` whose tests cannot all be true, but could be without any one of them."""
    own = relatives.take(np.flatnonzero(relatives.family == family))
    for member in _typed(own):
        fewer = replace(own, may_have=own.may_have | (np.arange(len(own.tree)) == member)[:, None])
        if Locus(fewer, inheritance, own.member, only_probands=False).of_tests().log_likelihood.min() < IMPOSSIBLE / 2:
            own = fewer
    return _typed(own)


@dataclass(frozen=True)
class EncodedFamilies:
    """The families of a model's complete rows.

    Attributes
    ----------
    relatives
        With only the families that have such rows.
    labels
        Those families'.
    person, is_proband : (rows,)
        Each row's number in the pedigree, if there is one; and whether it is a proband's.
    membership : (rows, subgroups) or None
        For a `Genotype`, the chances given the tests.
    warnings
    """

    relatives: Relatives
    labels: list[Label]
    person: Array
    is_proband: Array
    membership: Array | None
    warnings: tuple[FitWarning, ...]

    @classmethod
    def of(cls, families: Families, labels: Labels | None, table: Table, subject: Array) -> "EncodedFamilies":
        """Read those of a `table`, whose rows are of each `subject`."""
        if families.pedigree is None:
            return cls._of_groups(families, table, subject)
        pedigree = families.pedigree
        everyone = relatives_in(pedigree, families.frame, labels, families.proband)
        person = pedigree._people_of(table.frame())
        relatives = replace(everyone, member=pedigree._member[person])
        membership = None
        if labels is not None and labels.genotype is not None:
            membership = given_tests(pedigree, relatives, inheritance_of(labels, is_retrospective=False))

        present = np.unique(relatives.family)
        names = [pedigree._family_labels[family] for family in present]
        probands = np.zeros(0, int)
        warnings: tuple[FitWarning, ...] = ()
        if families.proband is not None:
            probands = np.unique(
                pedigree._people_of(families.frame)[read_marks(families.frame, families.proband, "a proband")]
            )
            _require_probands(families.proband, np.isin(present, pedigree._family[probands]), names)
            warnings = _of_incomplete_probands(np.isin(pedigree._family[np.setdiff1d(probands, person)], present).sum())
            if membership is not None:
                warnings += _check_tests(relatives, is_retrospective=families.incidence is not None)
        return cls(relatives.renumbered(), names, person, np.isin(person, probands), membership, warnings)

    @classmethod
    def _of_groups(cls, families: Families, table: Table, subject: Array) -> "EncodedFamilies":
        assert families.column is not None and families.proband is not None
        family, names = table.ids(families.column)
        has_proband = as_text(families.frame, families.column)[
            read_marks(families.frame, families.proband, "a proband")
        ]
        _require_probands(families.proband, np.isin([str(name).strip() for name in names], has_proband), names)
        is_proband = np.isin(subject, subject[read_marks(table.frame(), families.proband, "a proband")])
        warnings = _of_incomplete_probands(len(names) - len(np.unique(family[is_proband])))
        return cls(Relatives.unrelated(family, subject), names, subject, is_proband, None, warnings)

    def in_words(self) -> str:
        """Return the line that describes them above a table."""
        n_typed = (~self.relatives.may_have.all(axis=1)).sum()
        return f"{len(self.labels):,}" + ("" if self.membership is None else f", with {n_typed:,} people typed")

    def require_relatives(self, *, beside_family: bool) -> None:
        """Refuse kinship where the families are too large, or it cannot be told from chance or from their effect."""
        relatives = self.relatives
        check_limit("members of one family, for kinship", np.diff(relatives.tree.bounds).max(), "Split the family.")
        people = relatives.take(np.unique(self.person, return_index=True)[1])
        found: set[float] = set()
        for rows in rows_by_group(people.family):
            found |= set(relatives.tree.relationship(people.member[rows])[np.triu_indices(len(rows), 1)])
            if len(found - {0.0}) and len(found) > beside_family:
                return
        if not found - {0.0}:
            raise DataError("No two people with an outcome are related, so kinship() cannot be told from chance.")
        raise DataError(
            "All the people with an outcome in a family are equally related, as siblings are, so kinship() cannot be"
            " told from the family's effect. Keep one of the two terms. For twins, give the Pedigree twin=."
        )


def _require_probands(column: str, has_proband: Array, labels: list[Label]) -> None:
    if not has_proband.all():
        lacking = listing(label for label, has_one in zip(labels, has_proband) if not has_one)
        raise DataError(
            f"The families {lacking} have no proband in {column!r}. Mark the person through whom each was found, or"
            " leave those families out. If they were drawn from the population, mark any one member."
        )


def _check_tests(relatives: Relatives, *, is_retrospective: bool) -> tuple[FitWarning, ...]:
    """Refuse a retrospective likelihood that has nothing to explain, and warn of probands with no test."""
    is_present = np.isin(relatives.tree.family, relatives.family)
    is_typed = ~relatives.may_have.all(axis=1)
    if is_retrospective and not (is_present & is_typed & ~relatives.is_proband).any():
        raise DataError(
            "Only probands have been tested. The retrospective likelihood is that of their relatives' tests, so it says"
            " nothing here. Test some relatives; or, if each family was found through its proband alone, leave out"
            " incidence=."
        )
    if not (count := (is_present & ~is_typed & relatives.is_proband).sum()):
        return ()
    message = (
        f"{count} probands have no test, so they are taken to have been chosen whatever they carry. If their families"
        " were studied for having the variant, mark them as carriers, or its effect will be far too large."
    )
    return (DataWarning(message),)


def _of_incomplete_probands(count: int) -> tuple[FitWarning, ...]:
    if not count:
        return ()
    message = (
        f"{count} probands have no complete row, so the likelihood cannot allow for their outcomes. If relatives are"
        " alike, risks are then too high. Fill in those rows."
    )
    return (DataWarning(message),)
