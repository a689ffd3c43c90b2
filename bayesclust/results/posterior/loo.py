"""Ranking posteriors by leave-one-out predictive density."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesclust._problems import DataWarning, SamplingWarning, listing, warn
from bayesclust.results.groups import Groups
from frequentist.arrays import Array


def unknown_order() -> DataWarning:
    """Return the warning for a file whose rows can be matched only by their position."""
    return DataWarning(
        "A posterior's file does not record the order of its rows, so they are matched by position. If the data have"
        " been sorted or shuffled since, the pointwise log-likelihoods belong to other rows. To be sure, sample again."
    )


def loo_table(posteriors: Mapping[str, Groups], orders: Sequence[Array], units: pd.Index | None) -> pd.DataFrame:
    """Return a row for each posterior, best first. `orders` match the units across the posteriors.

    `units` are their ids in that order, if those are known.

    With elpd_i each unit's log predictive density when it is left out, ``elpd = sum_i elpd_i``, and its standard
    error is ``sqrt(n var(elpd_i))``. A difference's error is that of the units' own differences.
    """
    from bayesclust.bayes.compat import leave_one_out

    found = {name: leave_one_out(groups.essential()) for name, groups in posteriors.items()}
    ranked = sorted(found, key=lambda name: -found[name].pointwise.sum())
    pointwise = {name: loo.pointwise[order] for (name, loo), order in zip(found.items(), orders)}
    best = pointwise[ranked[0]]
    root_n = np.sqrt(len(best))
    rows = []
    for name in ranked:
        loo = found[name]
        differences = pointwise[name] - best
        rows.append(
            {
                "method": name,
                "elpd": loo.pointwise.sum(),
                "se": root_n * loo.pointwise.std(),
                "p_loo": loo.effective_parameters,
                "elpd_difference": differences.sum(),
                "difference_se": root_n * differences.std(),
                "unreliable": int((loo.pareto_shapes > loo.good_shape).sum()),
            }
        )
    table = pd.DataFrame(rows)
    is_unreliable = np.any(
        [(loo.pareto_shapes > loo.good_shape)[order] for loo, order in zip(found.values(), orders)], 0
    )
    if is_unreliable.any():
        which = f"{is_unreliable.sum()} {next(iter(posteriors.values())).unit}s"
        if units is not None:
            which += f", {listing(units[is_unreliable])}"
        threshold = min(loo.good_shape for loo in found.values())
        warn(SamplingWarning(f"LOO is unreliable for {which}, whose Pareto shape is above {threshold:.2g}."))
    return table
