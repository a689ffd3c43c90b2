"""The priors of the coefficients that a fit penalises: curves' curved columns, and groups' effects.

A curve's coefficients are normal, with the fit's roughness penalty as their precision, and a size that is learned.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesclust._types import Tensor
from bayesclust.bayes import priors as shared
from bayesclust.bayes.counterpart import Values
from bayesclust.bayes.levels import Level, correlated_sets
from bayesclust.bayes.named_terms import NamedPrior, Target
from bayesclust.bayes.settings import Priors
from bayesclust.bayes.tensors import pt
from bayesclust.joint.data.encoding import JointEncoding
from bayesclust.joint.predict.group_effects import GROUP_SIZES, GroupBlock, group_blocks
from frequentist.arrays import Array, group_sum
from frequentist.joint.cohort import Cohort
from frequentist.joint.terms import Coefficients, PenalisedTerm

# In standardised units: about the information in one visit of a measurement, and of any other marker; and the variance
# of a subject's own effect. They only set the coordinates in which penalised coefficients are sampled.
VISIT_INFORMATION = {True: 4.0, False: 0.25}
SUBJECT_VARIANCE = 0.5
# A level's prior is for effects of this size, in standardised units.
LEVEL_SIZE = 1.0


@dataclass(frozen=True, kw_only=True)
class CurvePrior:
    """Coefficients ``size * scale * standard normals``. Unless the size `is_learned`, the `scale` includes it.

    `information` (columns,) is roughly what the data say of each coefficient.
    """

    name: str
    n_columns: int
    scale: Array
    information: Array
    is_learned: bool

    def add(self, priors: Priors) -> Tensor:
        """Add its variables to the PyMC model in context, and return the coefficients."""
        sds = self.scale
        if self.is_learned:
            sds = sds * priors.smooth * shared.curve_size_factor(f"{self.name}_size", priors)
        return sds * shared.stretched_normals(self.name, pt.sqrt(1 + sds**2 * self.information), (self.n_columns,))


def _curve_information(cohort: Cohort, term: PenalisedTerm) -> Array:
    """Return roughly the information about each curved column that the linear one leaves: (columns,)."""
    columns = term.block.positions[0, 0] + np.arange(-1, len(term.block.positions))
    if term.among == "beta":
        visits = cohort.markers[term.owner]
        weight = VISIT_INFORMATION[visits.family.is_standardised]
        # Taking this share of each subject's mean away makes their visits uncorrelated.
        counts = np.maximum(np.bincount(visits.subject, minlength=visits.n_subjects), 1)
        share = 1 - 1 / np.sqrt(1 + SUBJECT_VARIANCE * weight * counts)
        means = visits.sum_by_subject(visits.fixed[:, columns]) / counts[:, None]
        values = np.sqrt(weight) * (visits.fixed[:, columns] - (share[:, None] * means)[visits.subject])
    else:
        ended = np.flatnonzero(cohort.outcome.cause == term.owner + 1)
        times = cohort.outcome.time[ended]
        if term.among == "gamma":
            values = cohort.covariates_at(ended, times)[:, columns]
        else:
            (own,) = (each for each in cohort.associations.time_varying if columns[0] in each.columns)
            values = np.sqrt(SUBJECT_VARIANCE) * own.at(times)[:, 1:]
    linear, curved = np.hsplit(values, [1])
    return ((curved - linear @ np.linalg.lstsq(linear, curved, rcond=None)[0]) ** 2).sum(axis=0)


@dataclass(frozen=True, kw_only=True)
class PenalisedPriors:
    """The penalised terms among beta, gamma or alpha.

    Attributes
    ----------
    free_entries
        For each level, the places of the free entries in its flattened root.
    order : (coefficients,)
        Each coefficient's place, if the unpenalised ones are followed by the curves' and then by the levels'.
    """

    curves: tuple[CurvePrior, ...]
    levels: tuple[Level, ...]
    free_entries: tuple[Array, ...]
    order: Array

    @classmethod
    def of(
        cls, encoding: JointEncoding, among: Coefficients, named: Mapping[Target, NamedPrior | None]
    ) -> "PenalisedPriors | None":
        """Return those among some coefficients, if there are any. `named` has the priors of the groups' sds."""
        cohort = encoding.cohort
        span = getattr(cohort.layout, among)
        numbers = [number for number, term in enumerate(cohort.penalised) if term.among == among]
        if not numbers:
            return None
        curves = [
            CurvePrior(
                name=f"curve_{number}",
                n_columns=len(block.positions),
                scale=np.ravel(block.scale) * (block.fixed_size or 1.0),
                information=_curve_information(cohort, cohort.penalised[number]),
                is_learned=block.fixed_size is None,
            )
            for number, block in enumerate(cohort.blocks[: len(encoding.curves)])
            if number in numbers
        ]
        blocks = sorted((own for own in group_blocks(encoding) if own.number in numbers), key=lambda own: own.number)
        positions = [cohort.blocks[number].positions.ravel() - span.start for number in numbers]
        return cls(
            curves=tuple(curves),
            levels=tuple(level_of(encoding, own, named) for own in blocks),
            free_entries=tuple(np.flatnonzero(own.is_free) for own in blocks),
            order=np.argsort(np.concatenate([np.flatnonzero(~cohort.is_penalised[span]), *positions])),
        )

    def add(self, unpenalised: Tensor | None, priors: Priors, values: Values) -> Tensor:
        """Add the variables, and return all the coefficients, flattened. The levels' sizes join those in `values`."""
        parts = [] if unpenalised is None else [unpenalised.ravel()]
        parts += [curve.add(priors) for curve in self.curves]
        sizes = [values[GROUP_SIZES]] if GROUP_SIZES in values else []
        for level, free_entries in zip(self.levels, self.free_entries):
            own = level.add(priors, LEVEL_SIZE)
            parts.append(level.effects(own).ravel())
            sizes.append(own[level.root_name].ravel()[free_entries])
        if sizes:
            values[GROUP_SIZES] = pt.concatenate(sizes)
        return pt.concatenate(parts)[self.order]


def sd_targets(block: GroupBlock) -> list[Target]:
    """Return the sds of some groups' effects, as a prior may name them."""
    keys = block.keys_of("")
    labels = [str(keys[name]) for name in ("marker", "cause", "group") if keys[name] is not None]
    also_in = tuple(f" [{label}]" for label in labels)
    return [
        Target(column=name, term=name, where=f" [{', '.join(labels)}]", also_in=also_in, part=keys["part"], kind="sd")
        for name in (f"sd({term})" for term in block.terms)
    ]


def level_of(encoding: JointEncoding, block: GroupBlock, named: Mapping[Target, NamedPrior | None]) -> Level:
    """Return what the graph needs of some groups' effects, with those of a group that has no data."""
    cohort = encoding.cohort
    term = cohort.penalised[block.number]
    columns = term.block.positions
    if term.among == "gamma":
        information = (cohort.covariates[cohort.outcome.cause == term.owner + 1] ** 2).sum(axis=0)[columns]
    else:
        visits = cohort.markers[term.owner]
        of_subjects = group_sum(visits.fixed[:, columns.ravel()] ** 2, visits.subject, visits.n_subjects)
        of_subjects *= VISIT_INFORMATION[visits.family.is_standardised]
        information = (of_subjects / (1 + SUBJECT_VARIANCE * of_subjects)).sum(axis=0).reshape(columns.shape)
    return Level(
        suffix=f"_{block.number}",
        shape=(1, len(columns), len(block.terms)),
        information=information[None],
        sets=correlated_sets(block.is_free),
        named=tuple(named[target] for target in sd_targets(block)),
        unit=block.unit,
    )
