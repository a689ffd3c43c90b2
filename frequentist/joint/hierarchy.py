"""Groups above the subject, such as centres or trials. Not from the paper.

A group adds ``z' c_g`` to a marker's trajectory, or to each cause's log hazard, with c_g normal. The effects of
different groupings, markers and causes are independent.

An *ungrouped* cohort has each z once, as the last columns of a marker's fixed design or of the hazard's covariates.
`Hierarchy.spread` copies those into a set of columns for each group, whose coefficients are a penalised block. A last,
spare set belongs to no fitted group. Its effects keep their prior, so they are those of a group that was not seen.

For the population, a grouping is *integrated*: its z join the subject's own random terms, and the usual quadrature
averages over both. Those of the hazard enter it as shared effects, with an association of 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from frequentist.arrays import Array
from frequentist.joint.cohort import AssociationDesign, Associations, Cohort
from frequentist.joint.parameters import Layout
from frequentist.joint.terms import PenalisedTerm, TimeVaryingTerm
from frequentist.penalised import Block

# In place of a group's number, for a subject who stands for the population.
POPULATION = -1


@dataclass(frozen=True, eq=False)
class GroupEffects:
    """The effects that the `grouping` of this number has on one `marker`, or if that is None on the hazard.

    `is_free` (terms, terms) marks the entries of their covariance's root that may differ from zero.
    """

    marker: int | None
    grouping: int
    is_free: Array

    @property
    def n_terms(self) -> int:
        """The number of effects that a group has."""
        return len(self.is_free)


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """All the groupings above the subject, of which there may be none.

    Attributes
    ----------
    effects
        Those on each marker in turn, and then those on the hazard.
    n_groups
        For each grouping, without the spare group.
    integrated
        The numbers of the groupings in which some subjects stand for the `POPULATION`.
    """

    effects: tuple[GroupEffects, ...]
    n_groups: tuple[int, ...]
    n_markers: int
    n_causes: int
    integrated: tuple[int, ...] = ()

    def for_subjects(self, groups: Array) -> "Hierarchy":
        """Return the hierarchy that serves subjects in these `groups` (subjects, groupings)."""
        return replace(self, integrated=tuple(np.flatnonzero((groups == POPULATION).any(axis=0)).tolist()))

    def on(self, marker: int | None) -> list[GroupEffects]:
        """Return the effects on one marker, or on the hazard."""
        return [own for own in self.effects if own.marker == marker]

    def n_copies(self, effects: GroupEffects) -> int:
        """Return how many independent sets of these effects a group has: on the hazard, one for each cause."""
        return self.n_causes if effects.marker is None else 1

    def roots(self, sizes: Array) -> list[Array]:
        """Return each of the `effects`' roots, (draws, copies, terms, terms), from all their `sizes` (draws, sizes)."""
        roots = []
        for own in self.effects:
            root = np.zeros((len(sizes), self.n_copies(own), *own.is_free.shape))
            entries, sizes = np.hsplit(sizes, [self.n_copies(own) * int(own.is_free.sum())])
            root[:, :, own.is_free] = entries.reshape(*root.shape[:2], -1)
            roots.append(root)
        return roots

    def _n_integrated(self, marker: int | None) -> int:
        return sum(self.n_copies(own) * own.n_terms for own in self.on(marker) if own.grouping in self.integrated)

    def _split(self, marker: int | None, columns: Array) -> tuple[Array, list[Array]]:
        """Return ungrouped `columns` (..., columns) without the groups' terms, and each grouping's terms."""
        counts = [own.n_terms for own in self.on(marker)]
        ends = columns.shape[-1] - sum(counts) + np.cumsum([0, *counts])
        others, *terms = np.split(columns, ends[:-1], axis=-1)
        return others, terms

    def _columns(self, marker: int | None, columns: Array, groups: Array) -> tuple[Array, list[Array]]:
        """Return the spread columns, and each integrated grouping's terms where they are for the population.

        `groups` (..., groupings) broadcasts against the leading axes of `columns`.
        """
        others, terms = self._split(marker, columns)
        spread = [others]
        integrated = []
        for own, values in zip(self.on(marker), terms):
            group = groups[..., own.grouping, None]
            is_member = group == np.arange(self.n_groups[own.grouping] + 1)
            by_group = is_member[..., None] * values[..., None, :]
            spread.append(by_group.reshape(*values.shape[:-1], is_member.shape[-1] * own.n_terms))
            if own.grouping in self.integrated:
                integrated.append(values * (group == POPULATION))
        return np.concatenate(spread, axis=-1), integrated

    def marker_designs(self, marker: int, fixed: Array, random: Array, groups: Array) -> tuple[Array, Array]:
        """Return a marker's designs (..., columns) for subjects in these `groups`, from its ungrouped ones."""
        if not self.effects:
            return fixed, random
        fixed, integrated = self._columns(marker, fixed, groups)
        # Every effect must belong to a marker, so the hazard's are the last one's, with no part in its visits.
        n_unused = self._n_integrated(None) * (marker == self.n_markers - 1)
        return fixed, np.concatenate([random, *integrated, np.zeros((*random.shape[:-1], n_unused))], axis=-1)

    def spread(self, cohort: Cohort, groups: Array) -> Cohort:
        """Return an ungrouped `cohort` with its subjects in these `groups` (subjects, groupings)."""
        if not self.effects:
            return cohort
        markers = []
        for number, visits in enumerate(cohort.markers):
            fixed, random = self.marker_designs(number, visits.fixed, visits.random, groups[visits.subject])
            markers.append(replace(visits, fixed=fixed, random=random))
        row_groups = groups[cohort.row_subject]
        covariates, shared = self._columns(None, cohort.covariates, row_groups)
        associations = _GroupedAssociations(
            hierarchy=self,
            ungrouped=cohort.associations,
            source_row=cohort.source_row,
            groups=row_groups,
            shared=np.hstack([covariates[:, :0], *(np.tile(own, self.n_causes) for own in shared)]),
            last_widths=(markers[-1].fixed.shape[1], markers[-1].random.shape[1]),
        )
        n_effects = sum(visits.random.shape[1] for visits in markers)
        return replace(
            cohort,
            markers=tuple(markers),
            covariates=covariates,
            source_row=np.arange(len(covariates)),
            associations=associations,
            is_correlated=np.ones(n_effects, bool) if self.integrated else cohort.is_correlated,
            penalised=(*cohort.penalised, *self._penalised(cohort)),
        )

    def _penalised(self, ungrouped: Cohort) -> list[PenalisedTerm]:
        """Return a term for each copy of each of the `effects`, in order."""
        terms = []
        for marker in (*range(self.n_markers), None):
            columns = ungrouped.covariates if marker is None else ungrouped.markers[marker].fixed
            first = self._split(marker, columns)[0].shape[1]
            for own in self.on(marker):
                positions = first + np.arange((self.n_groups[own.grouping] + 1) * own.n_terms).reshape(-1, own.n_terms)
                block = Block(positions, own.is_free)
                if marker is None:
                    terms += [
                        PenalisedTerm.of("gamma", each, block, is_of_groups=True) for each in range(self.n_causes)
                    ]
                else:
                    terms.append(PenalisedTerm.of("beta", marker, block, is_of_groups=True))
                first += positions.size
        return terms

    def integrated_theta(self, fitted: Layout, integrated: Layout, theta: Array, sizes: Array) -> Array:
        """Return draws of `theta` in the layout of an `integrated` cohort. `sizes` are as in `roots`."""
        parameters = fitted.unpack(theta)
        root = np.zeros((len(theta), integrated.n_effects, integrated.n_effects))
        is_subjects = np.zeros(integrated.n_effects, bool)
        for before, after in zip(fitted.markers, integrated.markers):
            is_subjects[after.effects][: before.effects.stop - before.effects.start] = True
        of_subjects = np.flatnonzero(is_subjects)
        root[:, of_subjects[:, None], of_subjects] = parameters.root

        places = np.flatnonzero(~is_subjects)
        causes: list[int] = []
        for own, roots in zip(self.effects, self.roots(sizes)):
            for copy in range(self.n_copies(own) * (own.grouping in self.integrated)):
                own_places, places = np.split(places, [own.n_terms])
                root[:, own_places[:, None], own_places] = roots[:, copy]
                causes += [copy] * own.n_terms * (own.marker is None)
        of_groups = np.tile(np.eye(self.n_causes)[:, causes], (len(theta), 1, 1))
        alpha = np.concatenate([parameters.alpha, of_groups], axis=2).reshape(len(theta), -1)
        free_entries = root[:, *integrated.root_entries]
        return np.hstack([theta[:, : fitted.gamma.stop], alpha, free_entries, parameters.phi])


@dataclass(frozen=True, kw_only=True)
class _GroupedAssociations:
    """The associations of a spread cohort: the `ungrouped` ones, and then the hazard's integrated effects.

    Attributes
    ----------
    source_row, groups, shared : (rows,), (rows, groupings), (rows, integrated effects of the hazard)
    last_widths
        The numbers of fixed and of random columns that the last marker has.
    """

    hierarchy: Hierarchy
    ungrouped: Associations
    source_row: Array
    groups: Array
    shared: Array
    last_widths: tuple[int, int]

    def __len__(self) -> int:
        return len(self.ungrouped) + self.shared.shape[1]

    @property
    def time_varying(self) -> Sequence[TimeVaryingTerm]:
        return self.ungrouped.time_varying

    def designs(self, rows: Array, times: Array) -> list[AssociationDesign]:
        designs = []
        for own in self.ungrouped.designs(self.source_row[rows], times):
            fixed, random = self.hierarchy.marker_designs(own.marker, own.fixed, own.random, self.groups[rows])
            designs.append(replace(own, fixed=fixed, random=random))
        n_fixed, n_random = self.last_widths
        no_fixed = np.zeros((len(rows), n_fixed))
        for effect, values in enumerate(self.shared[rows].T, start=n_random - self.shared.shape[1]):
            random = np.outer(values, np.arange(n_random) == effect)
            designs.append(AssociationDesign(self.hierarchy.n_markers - 1, np.zeros(len(rows)), no_fixed, random))
        return designs

    def shapes(self, times: Array) -> Array:
        return self.ungrouped.shapes(times)
