"""Simulated clusters for the odds models' tests, and their conditional likelihoods written out in full."""

from itertools import combinations, product

import numpy as np
import pandas as pd

FORMULA = "Surv(time, status) ~ z"


def simulate(sizes, seed=0, effects=None, mean_censoring=np.inf):
    """Return rows with logit P(T <= t) = 2 log(t / 10) + z + R, where R has an sd of 1. x has no effect."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    effects = rng.normal(size=len(sizes)) if effects is None else effects
    z = rng.integers(0, 2, len(cluster))
    onset = 10 * np.exp((rng.logistic(size=len(z)) - z - effects[cluster]) / 2)
    rows = pd.DataFrame({"id": cluster, "z": z, "x": rng.normal(size=len(z)), "onset": onset})
    return censored(rows, mean_censoring * rng.exponential(size=len(z)))


def censored(rows, at):
    return rows.assign(time=np.minimum(rows["onset"], at), status=rows["onset"] <= at)


def row_of(result, term):
    return result.summary().set_index("term").loc[term]


def discordant_pairs(rows, columns):
    """Return each discordant pair's difference of `columns`, its cluster, and one over that cluster's size less 1."""
    found = []
    for cluster, members in rows.groupby("id"):
        early = members["time"] <= 10
        values = members[columns].to_numpy(float)
        found += [[*(a - b), cluster, 1 / (len(members) - 1)] for a, b in product(values[early], values[~early])]
    found = np.array(found)
    return found[:, :-2], found[:, -2], found[:, -1]


def brute_force_penalised(method, rows, columns):
    """Return the penalised log-likelihood, from a list of every pattern of events or of every pair."""
    if method == "weighted-pairs":
        difference, _, weight = discordant_pairs(rows, columns)
        # With no effects, a cluster's pairs are m / (2 (m - 1)) times as steep as its likelihood.
        weight = weight * weight.sum() / (weight @ ((1 + weight) / 2))
        sets = [(np.array([d, 0 * d]), d, w) for d, w in zip(difference, weight)]
    else:
        sets = []
        for _, members in rows.groupby("id"):
            values = members[columns].to_numpy(float)
            early = (members["time"] <= 10).to_numpy()
            sums = [values[list(chosen)].sum(axis=0) for chosen in combinations(range(len(values)), early.sum())]
            sets.append((np.array(sums), values[early].sum(axis=0), 1.0))

    def penalised(coefficients):
        value = 0.0
        information = 0.0
        for sums, seen, weight in sets:
            eta = sums @ coefficients
            normaliser = np.logaddexp.reduce(eta)
            chance = np.exp(eta - normaliser)
            centred = sums - chance @ sums
            value += weight * (seen @ coefficients - normaliser)
            information += weight * centred.T @ (centred * chance[:, None])
        return value + np.linalg.slogdet(information)[1] / 2

    return penalised
