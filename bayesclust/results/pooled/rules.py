"""Pooling the draws, the quantities and the tables that each completed frame gives."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
from scipy import special

from bayesclust._problems import DataError
from bayesclust.data.unobserved import ESTIMATE_COLUMNS
from bayesclust.results.facts import Keys
from bayesclust.results.intervals import DegreesOfFreedom, Profile, rows_with
from bayesclust.results.quantity import DELTA_STEP, SCALES, Draws, Quantity
from frequentist import rubin
from frequentist.arrays import Array

# A pooled profile is read at each frame's own values, and for a frame that has none, at these numbers of errors.
PROFILE_REACH = np.linspace(-5, 5, 21)


def pooled_steps(by_frame: Sequence[Array]) -> Array:
    """Return a fit's draws whose covariance is Rubin's, from each frame's (1 + steps, ...)."""
    estimates = np.array([own[0] for own in by_frame])
    within = np.concatenate([own[1:] - own[0] for own in by_frame]) / np.sqrt(len(by_frame))
    return estimates.mean(axis=0) + np.concatenate(
        [0 * within[:1], within, DELTA_STEP * rubin.steps_between(estimates)]
    )


def joined_chains(by_frame: Sequence[Array], chains: int) -> Array:
    """Return the frames' posterior draws one after another. All are cut to the shortest, so that they count alike."""
    length = min(map(len, by_frame)) // chains
    cut = [own.reshape(chains, -1, *own.shape[1:])[:, :length].reshape(-1, *own.shape[1:]) for own in by_frame]
    return np.concatenate(cut)


def pooled_draws(by_frame: Sequence[Draws], df: DegreesOfFreedom, chains: int) -> Draws:
    """Pool the parameters, which mean the same in every frame because the model's choices were held fixed."""
    first = by_frame[0]
    arrays = {name: [own[name] for own in by_frame] for name in first.arrays}
    alike = {name: own for name, own in arrays.items() if len({values.shape[1:] for values in own}) == 1}
    if first.kind == "posterior":
        return Draws({name: joined_chains(own, chains) for name, own in alike.items()}, "posterior", df)
    return Draws({name: pooled_steps(own) for name, own in alike.items()}, "fit", df)


def pooled_quantity(by_frame: Sequence[Quantity], df: DegreesOfFreedom, chains: int) -> Quantity:
    """Pool estimates, on the scales of their intervals."""
    first = by_frame[0]
    if first.kind == "posterior":
        return replace(first, values=joined_chains([own.values for own in by_frame], chains), df=df)
    with np.errstate(all="ignore"):
        values = pooled_steps([own.values for own in by_frame])
        for name, scale in SCALES.items():
            estimates = np.array([own.values[0] for own in by_frame])
            rows = (first.scales == name) & np.isfinite(scale.forward(estimates)).all(axis=0)
            values[:, rows] = scale.back(pooled_steps([scale.forward(own.values[:, rows]) for own in by_frame]))
    profiled = {str(profile.keys): profile.keys for own in by_frame for profile in own.profiles}
    rows_profiled = [(keys, np.flatnonzero(rows_with(first.keys, keys))) for keys in profiled.values()]
    profiles = [
        _pooled_profile([own.select(row) for own in by_frame], keys) for keys, row in rows_profiled if len(row) == 1
    ]
    return replace(first, values=values, df=df, profiles=tuple(filter(None, profiles)))


def _pooled_profile(by_frame: Sequence[Quantity], keys: Keys) -> Profile | None:
    """Combine one estimate's profiles. A frame that needed none has a normal one."""
    profiles = []
    for own in by_frame:
        estimate, se = own.table(0.95)[["estimate", "se"]].iloc[0]
        normal = Profile(keys, (estimate + se * PROFILE_REACH).tolist(), PROFILE_REACH.tolist())
        profiles.append(next((profile for profile in own.profiles if profile.keys == keys), normal))
    values = np.unique(np.concatenate([profile.values for profile in profiles]))
    if not np.isfinite(values).all():
        return None
    values = np.quantile(values, np.linspace(0, 1, 10 * len(PROFILE_REACH)))
    roots = rubin.mean_root(np.array([np.interp(values, profile.values, profile.roots) for profile in profiles]))
    return Profile(keys, values.tolist(), roots.tolist())


def rows_in_every_frame(tables: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """Return the rows whose keys are in all the tables. A stratum that was imputed may end sooner in some."""
    keys = [pd.MultiIndex.from_frame(own.drop(columns=ESTIMATE_COLUMNS)) for own in tables]
    shared = reduce(pd.MultiIndex.intersection, keys)
    return [table[own.isin(shared)].reset_index(drop=True) for table, own in zip(tables, keys)]


def pooled_table(
    tables: Sequence[pd.DataFrame], scales: Array | str, unit: Array | float, df: DegreesOfFreedom, level: float
) -> pd.DataFrame:
    """Pool tables of the same rows by Rubin's rules. Each row's estimate over its `unit` is pooled on its scale."""
    first = tables[0]
    keys = first.columns.difference([*ESTIMATE_COLUMNS, "p_value"])
    if not all(own[keys].equals(first[keys]) for own in tables):
        raise DataError("The completed frames give different rows here, so they cannot be pooled. Give new_data.")
    scale_of_row = np.broadcast_to(np.asarray(scales, dtype=object), len(first))
    no_keys = pd.DataFrame(index=range(len(first)))
    by_frame = []
    for own in tables:
        estimate, se = own[["estimate", "se"]].to_numpy(float).T / unit
        by_frame.append(Quantity(no_keys, np.array([estimate, estimate + DELTA_STEP * se]), "fit", scale_of_row))
    pooled = pooled_quantity(by_frame, df, chains=0)
    numbers = pooled.table(level)[ESTIMATE_COLUMNS].to_numpy().T * unit
    table = first.assign(**dict(zip(ESTIMATE_COLUMNS, numbers)))
    if "p_value" in first:
        with np.errstate(all="ignore"):
            tested = np.where(scale_of_row == "log", np.log(pooled.values), pooled.values)
            p_values = 2 * special.ndtr(-np.abs(replace(pooled, values=tested).z_scores()))
        table["p_value"] = np.where(first["p_value"].isna(), np.nan, p_values)
    return table.assign(fmi=pooled.missing_information())
