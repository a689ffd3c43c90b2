"""How a result reports its groupings: their sds and correlations, and each group's own effects."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayesclust._options import one_of
from bayesclust._problems import DataError
from bayesclust.mixture.data.encoding import INTERCEPT, LOADING, MixtureEncoding
from bayesclust.mixture.data.hierarchy import Hierarchy
from bayesclust.results.heterogeneity import rank_columns
from bayesclust.results.quantity import Draws, Quantity, key_frame, variance_terms, visible
from frequentist.arrays import Array

# A fitted correlation this near to 1 or -1 is at the edge of its range, where it has no standard error.
EDGE_OF_CORRELATION = 1e-4
# The most groups whose ranks come from joint draws of a fit, and the number of those.
MOST_JOINTLY_RANKED = 500
RANK_DRAWS = 2000


def variance_rows(
    encoding: MixtureEncoding, hierarchy: Hierarchy, draws: Draws, roots: Sequence[Array]
) -> list[Quantity]:
    """Return the sds and correlations of each grouping, from its root (draws, causes, terms, dimensions).

    Families have the sd of the first cause, and a loading for each other.
    """
    found = []
    for number, (grouping, root) in enumerate(zip(hierarchy.groupings, roots)):
        causes = list(encoding.cause_keys)
        n_own = 1 if hierarchy.is_family(number) else len(causes)
        keys = key_frame({"cause": causes, "group": [grouping.name if hierarchy.is_named else None] * len(causes)})
        keys = keys.reindex(range(len(causes)))
        in_units = root / grouping.scale[:, None]
        covariance = in_units[:, :n_own] @ in_units[:, :n_own].swapaxes(2, 3)
        terms = variance_terms(draws, keys[:n_own], grouping.terms, covariance, "chi-square variance")
        are_free = grouping.is_free[np.tril_indices(len(grouping.terms), -1)]
        terms = terms.select(np.append(np.ones(len(grouping.terms), bool), are_free).repeat(n_own))
        if draws.kind == "fit":
            terms = terms.without_errors(
                (terms.scales == "correlation") & (1 - np.abs(terms.centre()) < EDGE_OF_CORRELATION)
            )
        found.append(terms)
        if n_own < len(causes):
            # A fit's u may have either sign, and the first cause's loading says which.
            first = in_units[: 1 if draws.kind == "fit" else None, :1, 0, 0]
            found.append(
                draws.quantity(keys[1:].assign(term=LOADING), in_units[:, 1:, 0, 0] * np.where(first < 0, -1, 1))
            )
    return found


def effects_table(
    encoding: MixtureEncoding,
    hierarchy: Hierarchy,
    draws: Draws,
    in_groups: Callable[[int, Array], Array],
    level: float,
    *,
    group: str | None,
    total: bool,
) -> pd.DataFrame:
    """Return the table of ``random_effects``. `in_groups` is as in `EffectLaws`, for these `draws`."""
    names = [grouping.name for grouping in hierarchy.groupings]
    chosen = range(len(names)) if group is None else [names.index(one_of("group", group, names))]
    tables = []
    for number in chosen:
        grouping = hierarchy.groupings[number]
        effects = in_groups(number, np.arange(len(grouping))) / grouping.scale
        is_own_variance = draws.kind == "fit" and encoding.sample.effects[number].is_integrated
        causes = encoding.cause_keys[: 1 if hierarchy.is_family(number) and not total else None]
        for cause, label in enumerate(causes):
            for term, name in enumerate(grouping.terms):
                values = effects[:, cause, :, term]
                if total:
                    values = values + _added_to(encoding, hierarchy, draws, in_groups, (number, cause, name))
                keys = key_frame({"cause": [label], "term": [name], "group": [grouping.name]})
                own = draws.quantity(keys.iloc[np.zeros(len(grouping), int)], values)
                table = visible(own.table(level))
                joint = values if draws.kind == "posterior" else None if is_own_variance else _joint_draws(own)
                ranks = rank_columns(table["estimate"].to_numpy(), table["se"].to_numpy(), level, joint)
                tables.append(table.assign(**ranks).set_axis(pd.Index(grouping.labels, tupleize_cols=False)))
    return pd.concat(tables).rename_axis(names[chosen[0]] if len(chosen) == 1 else "id")


def _joint_draws(effects: Quantity) -> Array | None:
    """Return draws of a fit's effects from their joint normal law. What they share then leaves their ranks alone."""
    deviations = effects.deviations()
    if len(effects) > MOST_JOINTLY_RANKED or not np.isfinite(deviations).all():
        return None
    # The symmetric root, in order of size, makes the draws the same under any labels.
    order = np.argsort(effects.centre(), kind="stable")
    _, singular_values, vectors = np.linalg.svd(deviations[:, order], full_matrices=False)
    noise = np.random.default_rng(0).standard_normal((RANK_DRAWS, len(order))) @ (vectors.T * singular_values) @ vectors
    return effects.centre() + noise[:, np.argsort(order)]


def _added_to(
    encoding: MixtureEncoding,
    hierarchy: Hierarchy,
    draws: Draws,
    in_groups: Callable[[int, Array], Array],
    which: tuple[int, int, str],
) -> Array:
    """Return what a grouping's effect on a cause and a term is added to: its coefficient, and outer groups' effects."""
    number, cause, name = which
    rest = np.zeros((len(draws), 1))
    for place, own in enumerate(encoding.coefficients):
        curve = encoding.designs[own.design].curves.get(own.term)
        if name == INTERCEPT or own.cause != encoding.cause_keys[cause] or name not in (own.name, curve and curve.name):
            continue
        if curve is not None or own.subgroup is not None:
            raise DataError(f"{name!r} has no one coefficient, and so no one effect in a group. Leave out total=.")
        rest = rest + (draws["coefficients"] @ encoding.transform[place])[:, None]
    for (inner, outer), parent in hierarchy.parents.items():
        grouping = hierarchy.groupings[outer]
        if inner == number and name in grouping.terms:
            effects = in_groups(outer, np.arange(len(grouping))) / grouping.scale
            rest = rest + effects[:, cause, :, grouping.terms.index(name)][:, parent]
    return rest
