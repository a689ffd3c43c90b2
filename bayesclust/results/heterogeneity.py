"""How far groups differ: an effect in a new group, the median ratio between two groups, and the groups' ranks.

All but the ranks are functions of a summary alone, so they serve any model, and a file that is opened without its data.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from bayesclust._options import one_of
from bayesclust._problems import DataError, listing
from bayesclust.results.intervals import rows_with
from bayesclust.results.quantity import Quantity, join_keys, normal_draws, visible
from bayesclust.results.ratios import RatioRule, ratios_by_rule
from frequentist.arrays import Array

# The keys in which a coefficient must agree with an sd, wherever the sd has them.
_SHARED_KEYS = ("marker", "state", "cause", "time", "event_type", "study")
# The number of draws of a fit's sds.
SD_DRAWS = 2000
# The median of |b - b'| for two standard normal effects.
MEDIAN_GAP = np.sqrt(2) * special.ndtri(0.75)
# Ranks are simulated with about this many numbers in all, and between these numbers of draws.
RANKED_NUMBERS = 1e7
RANK_DRAWS = (100, 2000)


def sd_rows(summary: Quantity, term: str, group: str | None) -> Quantity:
    """Return the rows of the summary that are sds of `term`: in one grouping, or in all."""
    keys = summary.keys
    terms = [name[3:-1] for name in keys["term"].unique() if name.startswith("sd(") and name != "sd(residual)"]
    if term not in terms:
        found = f"Those that do are {listing(terms)}." if terms else "Give the model a random term."
        raise DataError(f"The effect of {term!r} does not differ between groups in this model. {found}")
    rows = summary.select(keys["term"] == f"sd({term})")
    if group is None:
        return rows
    known = list(rows.keys["group"].dropna().unique()) if "group" in rows.keys else []
    if not known:
        raise DataError("This model has one grouping. Leave out group=.")
    return rows.select(rows.keys["group"] == one_of("group", group, known))


def sd_draws(sds: Quantity) -> Array:
    """Return draws (draws, sds). A fit's follow each sd's profile, which is not zero even if the estimate is."""
    if sds.kind != "fit":
        return sds.natural()[sds.kind == "bootstrap" :]
    draws = normal_draws(sds, SD_DRAWS)
    roots = special.ndtri((np.arange(SD_DRAWS) + 0.5) / SD_DRAWS)
    for profile in sds.profiles:
        for row in np.flatnonzero(rows_with(sds.keys, profile.keys)):
            in_order = np.interp(roots, np.maximum.accumulate(profile.roots), profile.values)
            draws[:, row] = np.random.default_rng(row).permutation(in_order)
    return draws


def _in_new_group(effect: Quantity | None, sds: Quantity, level: float) -> dict[str, float]:
    """Return the cells of ``effect + sd * z``, for a standard normal z. The variances of all the `sds` add up."""
    variances = (sd_draws(sds) ** 2).sum(axis=1)
    estimate = 0.0 if effect is None else float(effect.centre()[0])
    centres = np.full(len(variances), estimate)
    if effect is not None and effect.kind == "fit":
        variances = variances + effect.se()[0] ** 2
    elif effect is not None:
        centres = effect.values[effect.kind == "bootstrap" :, 0]
    is_known = np.isfinite(centres + variances)
    if not is_known.any():
        return {"estimate": estimate, "se": np.nan, "lower": np.nan, "upper": np.nan, "chance_above_zero": np.nan}
    centres = centres[is_known]
    spreads = np.sqrt(np.maximum(variances[is_known], 1e-300))

    def chance_below(value: float) -> float:
        return float(special.ndtr((value - centres) / spreads).mean())

    def quantile(share: float) -> float:
        ends = centres + spreads * special.ndtri(share)
        return float(optimize.brentq(lambda value: chance_below(value) - share, ends.min() - 1e-9, ends.max() + 1e-9))

    return {
        "estimate": estimate,
        "se": float(np.sqrt(centres.var() + (spreads**2).mean())),
        "lower": quantile((1 - level) / 2),
        "upper": quantile((1 + level) / 2),
        "chance_above_zero": 1 - chance_below(0.0),
    }


def _places(sds: Quantity) -> list[tuple[dict[str, object], Quantity]]:
    """Return each cause, time and so on that has sds of its own, with those sds."""
    shared = [name for name in (*_SHARED_KEYS, "_part") if name in sds.keys]
    found = []
    for rows in sds.groups([name for name in sds.keys if name not in shared]):
        place = sds.keys[shared].iloc[rows[0]].dropna().to_dict()
        found.append((place, sds.select(rows)))
    return found


def _coefficients_of(summary: Quantity, term: str) -> Quantity:
    """Return the coefficients that a random `term` is added to."""
    coefficients = summary.select(summary.keys["term"] == term)
    keys = coefficients.keys.reindex(columns=["part", "subgroup", "versus"])
    # A subgroup's intercept is a difference, and an association's is a loading.
    is_difference = keys[["subgroup", "versus"]].notna().any(axis=1) & (term == "Intercept")
    return coefficients.select(~is_difference & (keys["part"] != "association"))


def new_group_table(summary: Quantity, term: str, group: str | None, level: float) -> pd.DataFrame:
    """Return `term`'s effect in a new group, with the hidden keys.

    A random intercept has no coefficient in a hazard, and is then the difference from the median group. An sd with the
    hidden key ``_part`` belongs to the coefficients of that ``part``.
    """
    coefficients = _coefficients_of(summary, term)
    keys = []
    cells = []
    for place, sds in _places(sd_rows(summary, term, group)):
        place = {name.removeprefix("_"): value for name, value in place.items()}
        named = {"group": ", ".join(sds.keys["group"].dropna()) or None} if "group" in sds.keys else {}
        rows = np.flatnonzero(rows_with(coefficients.keys, place))
        for row in rows:
            keys.append(coefficients.keys.iloc[[row]].assign(**named))
            cells.append(_in_new_group(coefficients.select(np.array([row])), sds, level))
        if not len(rows):
            keys.append(pd.DataFrame([{**place, "term": term, **named}], dtype=object))
            cells.append(_in_new_group(None, sds, level))
    return pd.concat([join_keys(keys), pd.DataFrame(cells)], axis=1)


def as_ratios(table: pd.DataFrame, rules: Sequence[RatioRule], *, has_level: bool) -> pd.DataFrame:
    """Return a table of effects as ratios where they are log ratios, with a column ``measure``.

    If the intercept `has_level`, as a coefficient, it is no comparison and stays as it is.
    """
    ratios = ratio_of(table, rules)
    is_ratio = np.array([ratio is not None for ratio in ratios]) & ~(has_level & (table["term"] == "Intercept"))
    table = table.copy()
    for column in ("estimate", "lower", "upper"):
        table[column] = np.where(is_ratio, np.exp(np.where(is_ratio, table[column], 0.0)), table[column])
    table["se"] *= np.where(is_ratio, table["estimate"], 1.0)
    table.insert(list(table).index("estimate"), "measure", np.where(is_ratio, np.array(ratios), "coefficient"))
    return table


def has_level(summary: Quantity) -> bool:
    """Tell whether the summary has an intercept that random intercepts are added to."""
    return len(_coefficients_of(summary, "Intercept")) > 0


def forest_tables(
    summary: Quantity, effects: pd.DataFrame, term: str, group: str | None, rules: Sequence[RatioRule], level: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the groups' `effects`, and beneath them the mean effect and that in a new group; as ratios if they can."""
    mean = _coefficients_of(summary, term).table(level)
    new = new_group_table(summary, term, group, level)
    named = [mean.set_axis(["mean"] * len(mean)), new.set_axis([f"a new {effects.index.name}"] * len(new))]
    overall = pd.concat([table for table in named if len(table)])
    is_level = has_level(summary)
    return as_ratios(effects, rules, has_level=is_level), as_ratios(overall, rules, has_level=is_level)


def ratio_of(keys: pd.DataFrame, rules: Sequence[RatioRule]) -> list[str | None]:
    """Return the ratio that a difference in each row's linear predictor is the log of."""
    return ratios_by_rule(keys.assign(term=None, part=keys.get("_part", keys.get("part"))), rules)


def median_ratios(summary: Quantity, rules: Sequence[RatioRule], level: float) -> pd.DataFrame:
    """Return ``exp(MEDIAN_GAP sd)`` for each random intercept whose scale is that of a log ratio."""
    sds = sd_rows(summary, "Intercept", None)
    ratios = ratio_of(sds.keys, rules)
    if not any(ratios):
        raise DataError(
            "No random intercept is on the scale of a log ratio, so there is no median ratio. Read its sd instead."
        )
    table = sds.table(level).assign(term="Intercept")
    for column in ("estimate", "lower", "upper"):
        table[column] = np.exp(MEDIAN_GAP * table[column])
    table["se"] *= MEDIAN_GAP * table["estimate"]
    table.insert(list(table).index("estimate"), "measure", [f"median {ratio}" for ratio in ratios])
    return visible(table[[ratio is not None for ratio in ratios]]).reset_index(drop=True)


def rank_columns(estimate: Array, se: Array, level: float, draws: Array | None = None) -> dict[str, Array]:
    """Return each group's rank from the lowest, and its interval.

    `estimate` and `se` are (groups,). With no joint `draws` (draws, groups), the groups' errors are independent
    normals.
    """
    if draws is None:
        count = int(np.clip(RANKED_NUMBERS / len(estimate), *RANK_DRAWS))
        # Each group takes the noise of its place in order, so that labels cannot matter.
        place = np.argsort(np.lexsort([se.round(9), estimate.round(9)]))
        draws = estimate + se * np.random.default_rng(0).standard_normal((count, len(estimate)))[:, place]
    ranks = np.argsort(np.argsort(draws, axis=1), axis=1) + 1
    lower, upper = np.quantile(ranks, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
    rank = stats.rankdata(estimate.round(12), method="average", nan_policy="omit")
    # With no spread to go by, any order is as likely as another.
    is_tied = not np.nanmax(se, initial=0.0) > 0
    return {
        "rank": rank,
        "rank_lower": np.where(is_tied, 1, np.minimum(lower, rank)),
        "rank_upper": np.where(is_tied, len(rank), np.maximum(upper, rank)),
    }


def with_ranks(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """Return a table of groups' effects with `rank_columns`, taken within each term, unless it has them already."""
    if "rank" in table:
        return table
    keys = [name for name in table if name not in ("estimate", "se", "lower", "upper")]
    columns = {name: np.empty(len(table)) for name in ("rank", "rank_lower", "rank_upper")}
    for rows in table.groupby(keys, dropna=False, sort=False).indices.values():
        own = rank_columns(table["estimate"].to_numpy()[rows], table["se"].to_numpy()[rows], level)
        for name, values in own.items():
            columns[name][rows] = values
    return table.assign(**columns)
