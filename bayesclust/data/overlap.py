"""Whether rows that are given as new are among those that a model was fitted to.

New people can have a fitted row's values by chance, and often do where times and covariates are coarse. So matches
count only if there are far more of them than the fitted rows' own repeats would explain.
"""

import numpy as np
import pandas as pd
from scipy import special

from bayesclust.data.frames import read_table
from bayesclust.data.observed_rows import OutcomeColumns
from bayesclust.data.outcome_options import open_ends
from frequentist.arrays import Array

# Matches count as overlap only if their number has a binomial tail probability under this, were all rows new.
SIGNIFICANCE_LEVEL = 1e-4
# An index or an id is taken to name the same person in both tables if at least this share of the rows with a common
# label have the same values.
MIN_AGREEMENT = 0.95


def count_fitted_rows(columns: OutcomeColumns, frame: pd.DataFrame) -> int:
    """Return how many rows of `frame` the model was fitted to, or 0 if chance can explain those that look so."""
    fitted = columns.fitted.frame()
    names = [name for name in fitted if name in frame.columns]
    new = read_table(frame, names, table="new_data", empty=True, blanks=open_ends(columns.formula)).frame()
    ids = [name for name in [*columns.cluster, columns.subject] if name in names]
    both = pd.concat([fitted[names].astype(object), new.astype(object)])
    values = _codes(both.drop(columns=ids))
    is_new = np.arange(len(both)) >= len(fitted)

    if np.array_equal(np.sort(values[is_new]), np.sort(values[~is_new])):
        return len(new)
    labels = [both.index.to_flat_index().factorize()[0], *([_codes(both[ids])] if ids else [])]
    return max(_by_values(values, is_new), *(_by_label(label, values, is_new) for label in labels))


def _codes(table: pd.DataFrame) -> Array:
    """Number the distinct rows."""
    return table.reset_index(drop=True).groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()


def _by_values(values: Array, is_new: Array) -> int:
    """Count matches by value. By chance, a new row matches a fitted one about as often as fitted rows repeat."""
    counts = np.bincount(values[~is_new])
    n_repeated = counts[counts > 1].sum()
    n_single = (counts == 1).sum()
    # Upper 99% confidence limit for the share of repeated rows. Repeats come in pairs, so they count half.
    chance = special.betaincinv(n_repeated / 2 + 1, n_single / 2, 0.99) if n_single else 1.0
    return _beyond_chance(np.isin(values[is_new], values[~is_new]), chance)


def _by_label(label: Array, values: Array, is_new: Array) -> int:
    """Count matches by label and value. By chance, two rows agree as often as two fitted rows do."""
    pairs = label * (values.max() + 1) + values
    shares_label = np.isin(label[is_new], label[~is_new])
    agrees = np.isin(pairs[is_new], pairs[~is_new])[shares_label]
    if not len(agrees) or agrees.mean() < MIN_AGREEMENT:
        return 0
    counts = np.bincount(values[~is_new])
    n_fitted = counts.sum()
    of_two = ((counts * (counts - 1)).sum() + 1) / n_fitted**2
    rows_with_a_label = n_fitted / len(np.unique(label[~is_new]))
    return _beyond_chance(agrees, min(of_two * rows_with_a_label, 1.0))


def _beyond_chance(matches: Array, chance: float) -> int:
    n_matches = int(matches.sum())
    return n_matches if n_matches and special.bdtrc(n_matches - 1, len(matches), chance) < SIGNIFICANCE_LEVEL else 0
