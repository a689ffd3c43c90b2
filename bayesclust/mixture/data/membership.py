"""The probabilities of belonging to each subgroup, read and checked."""

import numpy as np

from bayesclust._problems import DataError, listing
from bayesclust._types import Label
from bayesclust.data.columns import as_numbers
from bayesclust.data.frames import Table
from frequentist.arrays import Array

# A probability given to two decimals is off by at most this.
ROUNDING = 0.005
# An eigenvalue under this share of the largest counts as zero.
RANK_TOLERANCE = 1e-10


def read_membership(table: Table, columns: list[str]) -> Array:
    """Return (rows, subgroups) of probabilities that sum to one; sums that are off only by rounding are rescaled."""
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
    wrong = np.abs(total - 1) > ROUNDING * len(columns) + 1e-9
    if wrong.any():
        raise DataError(
            f"The membership columns {listing(columns)} must sum to 1, but sum to {listing(total[wrong].round(6))} in "
            f"rows {listing(table.index[wrong])}. Give a column for every subgroup, the reference included."
        )
    return np.maximum(values, 0.0) / total[:, None]


def require_identified(membership: Array, subgroups: list[Label | None]) -> None:
    """Refuse membership vectors that lack full rank: the paper's condition (g), in appendix A.2."""
    empty = [name for name, largest in zip(subgroups, membership.max(axis=0)) if largest == 0]
    if empty:
        raise DataError(f"Subgroup {listing(empty)} has probability 0 in every row. Remove it.")
    eigenvalues = np.linalg.eigvalsh(membership.T @ membership)
    rank = (eigenvalues > RANK_TOLERANCE * eigenvalues[-1]).sum()
    if rank < len(subgroups):
        distinct = np.unique(membership.round(4), axis=0)
        examples = ", ".join(str(tuple(vector)) for vector in distinct[:4].tolist())
        raise DataError(
            f"The membership vectors cannot identify {len(subgroups)} subgroups: they have rank {rank}, such as"
            f" {examples}. Rows must differ in their probabilities; or merge subgroups."
        )
