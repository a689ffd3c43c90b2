"""The table of the groups' own effects, from a posterior's draws of them."""

import numpy as np
import pandas as pd

from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.data.levels import parts_of_effect
from bayesclust.results.heterogeneity import rank_columns
from bayesclust.results.quantity import Draws, key_frame, visible
from frequentist.arrays import Array


def drawn_effects_table(
    encoding: OddsEncoding, number: int, draws: Draws, coefficients: tuple[pd.DataFrame, Array] | None, level: float
) -> pd.DataFrame:
    """Return the mean, sd, interval and rank of one level's effects, or of their totals with the `coefficients`.

    Those are their keys, and (draws, studies, terms, keys). The `draws` hold every level's whitened effects.
    """
    own = encoding.levels[number]
    parts = parts_of_effect(encoding.levels, number, total=coefficients is not None)
    effects = np.sum([draws[f"effects_{k}"][:, groups] @ to_user.T for k, groups, to_user in parts], axis=0)
    study = own.of_groups(encoding.data.follow_up.study)
    keys = pd.DataFrame(index=[0]) if coefficients is None else coefficients[0]
    by_key = []
    for term, key in np.ndindex(len(own.names), len(keys)):
        values = effects[:, :, term] + (0.0 if coefficients is None else coefficients[1][:, study, term, key])
        estimate, se = values.mean(axis=0), values.std(axis=0)
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        cells = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        by_key.append(cells | rank_columns(estimate, se, level, values))

    every_key = key_frame({"term": own.names}).assign(group=own.name).merge(keys, how="cross")
    ids = pd.Index(own.labels, name=own.name or "cluster")
    table = every_key.iloc[np.tile(np.arange(len(every_key)), len(ids))].set_axis(ids.repeat(len(every_key)))
    return visible(
        table.assign(**{name: np.column_stack([cells[name] for cells in by_key]).ravel() for name in by_key[0]})
    )
