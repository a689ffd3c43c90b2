"""Smooths and ``tv()`` terms in standardised units.

Their columns are scaled but not whitened, so that a penalty stays diagonal and a function of time has one column.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayesclust.data.formula.design import Curve, Design, penalty_block
from bayesclust.data.formula.time_varying import TimeVarying
from frequentist.arrays import Array
from frequentist.joint.terms import Coefficients, PenalisedTerm


def columns_of(design: Design, curve: Curve) -> range:
    """Return a curve's columns in its design."""
    first = design.terms.index(curve.label)
    return range(first, first + curve.n_columns)


def is_whitened(design: Design) -> Array:
    """Mark the columns that have no penalty, and no function of time."""
    is_marked = np.ones(len(design.names), bool)
    for curve in design.curves.values():
        if isinstance(curve, TimeVarying):
            is_marked[columns_of(design, curve)] = False
        elif curve.is_penalised:
            is_marked[columns_of(design, curve)[curve.n_straight :]] = False
    return is_marked


def sizes_in_time(curve: TimeVarying) -> Array:
    """Return the root mean square of each of its functions of time, over the events: (columns,)."""
    return np.sqrt((curve.basis.columns(curve.observed) ** 2).mean(axis=0))


def standardising(design: Design, values: Array, whitening: Callable[[Array, list[str]], Array]) -> Array:
    """Return the transform (columns, columns) that gives each of the design's `values` a mean square of 1.

    `whitening` returns that of the columns which it is given the mask and the names of.
    """
    sizes = np.sqrt((values**2).mean(axis=0))
    for curve in design.time_varying.values():
        sizes[columns_of(design, curve)] *= sizes_in_time(curve)
    transform = np.diag(1 / np.where(sizes > 0, sizes, 1.0))
    mask = is_whitened(design)
    transform[np.ix_(mask, mask)] = whitening(mask, [design.names[column] for column in np.flatnonzero(mask)])
    return transform


@dataclass(frozen=True)
class PenalisedCurve:
    """A `curve`, with the `term` by which the estimators know its curved columns."""

    curve: Curve
    term: PenalisedTerm

    @classmethod
    def of(
        cls, curve: Curve, columns: range, among: Coefficients, owner: int, to_user: Array, unit: float = 1.0
    ) -> "PenalisedCurve":
        """Penalise a curve that has these `columns` among its owner's.

        A standardised coefficient times `unit` and its entry of `to_user` (all the owner's columns,) is the user's.
        """
        curved = np.array(columns[curve.n_straight :])
        block = penalty_block(curve, curved, 1 / to_user[curved])
        if block.fixed_size is not None:
            block = replace(block, fixed_size=block.fixed_size / unit)
        return cls(curve, PenalisedTerm.of(among, owner, block))


def penalised_curves(
    design: Design, among: Coefficients, owner: int, transform: Array, unit: float = 1.0
) -> Iterator[PenalisedCurve]:
    """Yield those of a design that is standardised by this `transform`, for an outcome in this `unit`."""
    for curve in design.curves.values():
        if curve.is_penalised:
            yield PenalisedCurve.of(curve, columns_of(design, curve), among, owner, np.diag(transform), unit)
