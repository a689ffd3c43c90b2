"""A table of parents, read and checked."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesclust._options import public_call, suggestion
from bayesclust._problems import DataError, DataWarning, listing, warn
from bayesclust._types import Frame, Label
from bayesclust.data.columns import canonical_id, is_missing, tidy_labels
from bayesclust.data.frames import Table, as_frame, read_table, require
from bayesclust.data.limits import check_limit
from bayesclust.data.outcome import as_binary
from frequentist.arrays import Array
from frequentist.pedigree.tree import NO_PARENT, Tree

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.plots.canvas import GivenAxes

UNKNOWN = "0"


def as_text(frame: pd.DataFrame, name: str) -> Array:
    """Return a column's labels as text, in which 2.0 is "2" and a missing cell is ""."""
    text = np.full(len(frame), "", dtype=object)
    is_present = ~is_missing(frame[name])
    if is_present.any():
        codes, labels = read_table(frame[[name]][is_present], [name]).ids(name)
        text[is_present] = np.array([str(label).strip() for label in labels], dtype=object)[codes]
    return text


# What a column of identical twins may hold for someone who is none.
NO_TWIN = ("0", "no", "n", "false", "dz", "dizygotic", "fraternal")


def read_marks(frame: pd.DataFrame, name: str, meaning: str) -> Array:
    """Return a column of 0 and 1, or of yes and no, as marks. A blank is 0."""
    text = as_text(frame, name)
    marks = as_binary(np.where(text == "", "0", text))
    if marks is None:
        raise DataError(
            f"{name!r} must be 1 for {meaning} and 0 or blank for anyone else; found {listing(sorted({*text}))}."
        )
    return marks


def _shown(text: str) -> Label:
    """Return an id for a table or a message: as a number, if it was one."""
    return int(text) if text.removeprefix("-").isdecimal() and str(int(text)) == text else text


class Pedigree:
    """Families, from a table of each person's parents.

    People with no outcome belong in it, since they pass on their genes. Relatives may have children together.

    Parameters
    ----------
    people
        A pandas or Polars frame with a row for each person, or several that agree. It may be the model's own data.
    id, father, mother
        The columns of ids. An unknown parent is 0 or blank, and is taken for an unrelated person with no other child.
        A parent who has an id and no row is added as a founder, with a warning.
    family
        The column of families, within which ids need only be unique. By default a family is everyone who is connected.
    twin
        The column that marks identical twins: those with the same parents and the same value. 0, a blank,
        "no" and "DZ" mark nobody.

    Examples
    --------
    >>> import bayesclust as bc
    >>> people = {"id": [1, 2, 3, 4], "father": [0, 0, 1, 1], "mother": [0, 0, 2, 2]}
    >>> tree = bc.Pedigree(people)
    >>> tree
    Pedigree of 4 people in 1 family, with 2 founders
    >>> tree.kinship().loc[3].tolist()
    [0.25, 0.25, 0.5, 0.25]
    """

    @public_call
    def __init__(
        self,
        people: Frame,
        *,
        id: str = "id",
        father: str = "father",
        mother: str = "mother",
        family: str | None = None,
        twin: str | None = None,
    ) -> None:
        self._frame = as_frame(people, "people").copy()
        self._columns = {"id": id, "father": father, "mother": mother, "family": family, "twin": twin}
        self._id = id
        self._family_column = family
        require(self._frame, [name for name in self._columns.values() if name is not None], "people")
        read_table(self._frame, [id, *filter(None, [family])], table="people", drop=False)
        listed = self._read_listed()
        self._people = self._with_unlisted_parents(listed)
        self._keys = pd.MultiIndex.from_frame(self._people[["family", "id"]])
        self._father, self._mother = (
            self._numbers(self._people["family"], self._people[own]) for own in ("father", "mother")
        )
        self._family, self._family_labels = self._read_families()
        self._require_one_sex()
        self._tree, self._member = self._as_tree(self._generations(), self._first_twins())

    def __len__(self) -> int:
        return len(self._people)

    def __repr__(self) -> str:
        n_families = len(self._family_labels)
        n_founders = ((self._father == NO_PARENT) & (self._mother == NO_PARENT)).sum()
        families = "1 family" if n_families == 1 else f"{n_families:,} families"
        return f"Pedigree of {len(self):,} people in {families}, with {n_founders:,} founders"

    @staticmethod
    def _in_family(rows: pd.DataFrame, column: str = "id") -> str:
        """Name, for a message, those of some `rows` who are in the first one's family."""
        family = rows["family"].iloc[0]
        own = rows[rows["family"] == family]
        others = f" (and others in {rows['family'].nunique() - 1} more families)" if len(own) < len(rows) else ""
        return listing(map(_shown, own[column])) + (f" in family {_shown(family)!r}" if family else "") + others

    def _named(self, people: Array | Sequence[int]) -> str:
        """Name some people and their family, for a message."""
        families = [str(self._family_labels[number]) for number in self._family[people]]
        return self._in_family(self._people.iloc[people].assign(family=families))

    def _read_listed(self) -> pd.DataFrame:
        """Return a row of text for each person, in an order that does not depend on the frame's."""
        text = {role: as_text(self._frame, name) if name else "" for role, name in self._columns.items()}
        people = pd.DataFrame(text, dtype=object)
        parents = people[["father", "mother"]]
        is_zero = people["id"] == UNKNOWN
        if not is_zero.any():
            people[["father", "mother"]] = parents.mask(parents == UNKNOWN, "")
        elif (parents[is_zero] == UNKNOWN).any(axis=None) or (parents == UNKNOWN).all(axis=1).any():
            raise DataError(
                f"{self._in_family(people[is_zero])} is a person's id, and also stands for an unknown parent. Number"
                " the people from 1, or leave unknown parents blank."
            )
        people["twin"] = people["twin"].mask(people["twin"].str.casefold().isin(NO_TWIN), "")
        people = people.drop_duplicates()
        if (is_repeated := people.duplicated(["family", "id"])).any():
            remedy = "Correct them." if self._family_column else "If ids are numbered within families, give family=."
            raise DataError(
                f"The rows of {self._in_family(people[is_repeated])} differ in their parents or twins. {remedy}"
            )
        return self._in_order(people)

    @staticmethod
    def _in_order(people: pd.DataFrame) -> pd.DataFrame:
        """Sort by family and id, with shorter text first, so that whole numbers are in their own order."""
        keys = [own for name in ("id", "family") for own in (people[name].to_numpy(str), people[name].str.len())]
        return people.iloc[np.lexsort(keys)].reset_index(drop=True)

    def _with_unlisted_parents(self, listed: pd.DataFrame) -> pd.DataFrame:
        parents = pd.concat([listed[["family", role]].rename(columns={role: "id"}) for role in ("father", "mother")])
        parents = parents[parents["id"] != ""].drop_duplicates()
        is_listed = pd.MultiIndex.from_frame(parents).isin(pd.MultiIndex.from_frame(listed[["family", "id"]]))
        unlisted = parents[~is_listed]
        if unlisted.empty:
            return listed
        if listed["id"].is_unique and (is_elsewhere := unlisted["id"].isin(listed["id"])).any():
            raise DataError(
                f"The parent {self._in_family(unlisted[is_elsewhere])} is listed in another family. Join the families,"
                " or leave out family=, and everyone who is connected is one family."
            )
        spellings = set(zip(listed["family"], map(canonical_id, listed["id"])))
        is_misspelt = np.array([key in spellings for key in zip(unlisted["family"], map(canonical_id, unlisted["id"]))])
        if is_misspelt.any():
            raise DataError(
                f"The parent {self._in_family(unlisted[is_misspelt])} differs from a listed id only by case, spaces or"
                " leading zeros. Read all three columns of ids as text, and write them alike."
            )
        warn(
            DataWarning(f"The parent {self._in_family(unlisted)} has no row, and is taken for a founder. Check the id.")
        )
        return pd.concat([listed, self._in_order(unlisted).assign(father="", mother="", twin="")], ignore_index=True)

    def _numbers(self, families: Array | pd.Series, ids: Array | pd.Series) -> Array:
        """Return the people's numbers; `NO_PARENT` for any who are not here."""
        return self._keys.get_indexer(pd.MultiIndex.from_arrays([families, ids]))

    def _read_families(self) -> tuple[Array, list[Label]]:
        """Return each person's family, and the families' labels. With no column, one is named for its first person."""
        if self._family_column is not None:
            codes, labels = pd.factorize(self._people["family"])
            return codes, [_shown(label) for label in labels]
        child = np.tile(np.arange(len(self)), 2)
        parent = np.append(self._father, self._mother)
        links = (child[parent != NO_PARENT], parent[parent != NO_PARENT])
        _, component = connected_components(sparse.coo_array((np.ones(len(links[0])), links), (len(self),) * 2))
        # Twins whose parents are unknown are connected only by their mark.
        first = np.unique(component, return_index=True)[1]
        by_mark = pd.Series(first[component]).groupby(self._twin_keys()).transform("min").to_numpy()
        joined = pd.Series(by_mark).groupby(component).transform("min").to_numpy()
        first, codes = np.unique(joined, return_inverse=True)
        return codes, [_shown(label) for label in self._people["id"].iloc[first]]

    def _twin_keys(self) -> Array:
        """Return a number for each person, which only identical twins share."""
        people = self._people
        keys = people.assign(id=people["id"].where(people["twin"] == "", ""))
        return keys.groupby(list(keys), sort=False).ngroup().to_numpy()

    def _first_twins(self) -> Array:
        """Return the first of each person's identical twins, who for most is themselves."""
        _, first, place, counts = np.unique(
            self._twin_keys(), return_index=True, return_inverse=True, return_counts=True
        )
        alone = self._people.assign(family=self._family)[(self._people["twin"] != "") & (counts[place] == 1)]
        if (is_apart := alone.duplicated(["family", "twin"], keep=False)).any():
            raise DataError(
                f"The twins {self._named(alone.index[is_apart].to_numpy())} have different parents. Correct them."
            )
        first_twin = first[place]
        has_both = (self._father != NO_PARENT) & (self._mother != NO_PARENT)
        if (of_twins := has_both & (first_twin[self._father] == first_twin[self._mother])).any():
            raise DataError(
                f"The parents of {self._named(np.flatnonzero(of_twins))} are marked as each other's identical twins."
                f" Leave {self._columns['twin']!r} blank for anyone who has none."
            )
        return first_twin

    def _require_one_sex(self) -> None:
        both = np.setdiff1d(np.intersect1d(self._father, self._mother), [NO_PARENT])
        if len(both):
            children = np.flatnonzero((self._father == both[0]) | (self._mother == both[0]))
            raise DataError(
                f"{self._named(both)} is both a father and a mother: see the children {self._named(children)}. Correct"
                " them. If the id stands for an unknown parent, write 0."
            )

    def _generations(self) -> Array:
        """Return each person's longest line of known ancestors."""
        parents = np.column_stack([self._father, self._mother]).tolist()
        try:
            order = list(
                TopologicalSorter({child: set(own) - {NO_PARENT} for child, own in enumerate(parents)}).static_order()
            )
        except CycleError as error:
            raise DataError(
                f"Each of {self._named(error.args[1][1:])} is their own ancestor. Correct their parents."
            ) from None
        # The last entry is an unknown parent's.
        generation = [0] * len(self) + [-1]
        for child in order:
            generation[child] = 1 + max(generation[parent] for parent in parents[child])
        return np.array(generation[:-1])

    def _as_tree(self, generation: Array, first_twin: Array) -> tuple[Tree, Array]:
        """Return the tree, with a founder for each unknown parent beside a known one; and each person's member."""
        parents = np.column_stack([self._father, self._mother])
        parents = np.where(parents == NO_PARENT, NO_PARENT, first_twin[parents])
        is_member = first_twin == np.arange(len(self))
        lacks_one = is_member & ((parents == NO_PARENT).sum(axis=1) == 1)
        parents[lacks_one[:, None] & (parents == NO_PARENT)] = len(self) + np.arange(lacks_one.sum())
        parents = np.vstack([parents, np.full((lacks_one.sum(), 2), NO_PARENT)])
        family = np.append(self._family, self._family[lacks_one])
        order = np.lexsort([np.append(generation, np.zeros(lacks_one.sum())), family])
        order = order[np.append(is_member, np.ones(lacks_one.sum(), bool))[order]]
        place = np.full(len(parents) + 1, NO_PARENT)
        place[order] = np.arange(len(order))
        return Tree(place[parents[order, 0]], place[parents[order, 1]], family[order]), place[first_twin]

    @property
    def _key_columns(self) -> list[str]:
        """The columns that name a person: the id, after the family if that is needed."""
        return [self._id] if self._people["id"].is_unique else [str(self._family_column), self._id]

    def _people_of(self, frame: pd.DataFrame, table: str = "the data") -> Array:
        """Return the number of each row's person."""
        read_table(frame, self._key_columns, table=table, drop=False)
        ids = as_text(frame, self._id)
        families = as_text(frame, self._key_columns[0]) if len(self._key_columns) > 1 else np.full(len(ids), "")
        is_by_id = len(self._key_columns) == 1
        found = pd.Index(self._people["id"]).get_indexer(ids) if is_by_id else self._numbers(families, ids)
        if (found == NO_PARENT).any():
            absent = pd.DataFrame({"family": families, "id": ids})[found == NO_PARENT]
            raise DataError(f"{self._in_family(absent)} of {table} is not in the pedigree. Give everyone a row there.")
        return found

    def _in_columns_of(self, frame: pd.DataFrame) -> "Pedigree":
        """Return the pedigree of new rows that have this one's columns of parents; or else this one."""
        if not {self._columns["father"], self._columns["mother"]} <= set(frame.columns):
            return self
        optional = {role: name for role in ("family", "twin") if (name := self._columns[role]) in frame.columns}
        father, mother = str(self._columns["father"]), str(self._columns["mother"])
        return Pedigree(frame, id=self._id, father=father, mother=mother, **optional)

    def _as_table(self) -> Table:
        """Return all that a model's answer depends on."""
        return Table({name: self._people[name].to_numpy(object) for name in self._people}, self._people.index, {}, 0)

    def _of_family(self, family: Label | None) -> Array:
        """Return the numbers of one family's people."""
        labels = [str(label) for label in self._family_labels]
        if family is None and len(labels) == 1:
            return np.arange(len(self))
        if family is None or str(tidy_labels([family])[0]) not in labels:
            raise DataError(f"Name one of the {len(labels):,} families. {suggestion(family, self._family_labels)}")
        return np.flatnonzero(self._family == labels.index(str(tidy_labels([family])[0])))

    @public_call
    def kinship(self, family: Label | None = None) -> pd.DataFrame:
        """Return the kinship coefficients in one family.

        Parameters
        ----------
        family
            Its label; not needed if there is only one. With no column of families, that is its first person's id.

        Returns
        -------
        pandas.DataFrame
            By id and id: the chance that an allele drawn from each is the same by descent. It is 1/4 for a parent and a
            child. A person's own is 1/2, or more if their parents are related.

        Examples
        --------
        >>> import bayesclust as bc
        >>> tree = bc.Pedigree({"id": [1, 2, 3, 4], "father": [0, 1, 1, 2], "mother": [0, 0, 0, 0]})
        >>> tree.kinship().loc[4].tolist()
        [0.125, 0.25, 0.0625, 0.5]
        """
        people = self._of_family(family)
        check_limit("members of one family, for kinship", len(people), "Split the family.")
        ids = pd.Index([_shown(label) for label in self._people["id"].iloc[people]], name=self._id)
        return pd.DataFrame(self._tree.relationship(self._member[people]) / 2, index=ids, columns=ids)

    @public_call
    def plot(
        self,
        family: Label | None = None,
        *,
        male: str | None = None,
        affected: str | None = None,
        proband: str | None = None,
        note: str | None = None,
        ax: "GivenAxes" = None,
    ) -> "Figure":
        """Draw one family, with squares for men, circles for women, and diamonds where the sex is unknown.

        Parameters
        ----------
        family
            As in `kinship`.
        male, affected, proband
            Columns of the people's frame, with 1 or 0. The affected are filled, and a proband has an arrow. Without
            `male`, only parents have a sex.
        note
            A column to print under each id, such as the age or the genotype.
        ax
            Matplotlib axes to draw on.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> people = bc.simulate.families(3, seed=1).data
        >>> figure = bc.Pedigree(people, family="family").plot(1, male="male", affected="status", proband="proband")
        """
        from bayesclust.plots.pedigree import Drawn, plot_pedigree

        people = self._of_family(family)
        require(self._frame, filter(None, [male, affected, proband, note]), "people")
        person = self._people_of(self._frame)

        def marked(name: str | None, meaning: str) -> Array:
            return np.isin(people, person[read_marks(self._frame, name, meaning)] if name else [])

        is_male = marked(male, "a man") | np.isin(people, self._father)
        has_sex = np.isin(people, person[~is_missing(self._frame[male])] if male else []) | np.isin(
            people, self._mother
        )
        notes = np.full(len(self), "", dtype=object)
        notes[person] = as_text(self._frame, note) if note else ""
        place = np.full(len(self) + 1, NO_PARENT)
        place[people] = np.arange(len(people))
        drawn = Drawn(
            parents=place[np.column_stack([self._father, self._mother])[people]],
            member=self._member[people],
            sex=np.select([is_male, has_sex], ["male", "female"], "unknown"),
            is_affected=marked(affected, "someone affected"),
            is_proband=marked(proband, "a proband"),
            ids=self._people["id"].iloc[people].tolist(),
            notes=notes[people].tolist(),
        )
        return plot_pedigree(drawn, f"Family {self._family_labels[self._family[people[0]]]}", ax=ax)
