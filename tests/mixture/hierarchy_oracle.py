"""Awkward grouped rows, and their likelihood with random effects, written person by person from its definition."""

import numpy as np
import pandas as pd
from scipy import stats

import bayesclust as bc

LAWS = [stats.gumbel_l, stats.logistic]
GRID = np.linspace(-6, 6, 61)
GRID_WEIGHTS = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()
SUBGROUPS = {"membership": {"a": "p_a", "b": "p_b"}, "errors": {"a": "extreme-value", "b": "logistic"}}


def grouped_rows(n=60, *, causes=1, late=False, rounded=False, seed=0):
    """Return families of one to four people, in three centres."""
    rng = np.random.default_rng(seed)
    family = np.repeat(np.arange(n), rng.integers(1, 5, n))[:n]
    x = rng.normal(size=n)
    time = 0.3 + rng.exponential(np.exp(-x / 2 - rng.normal(size=n)[family]))
    entry = late * (rng.random(n) < 0.5) * rng.uniform(0, 0.9, n) * time
    status = (rng.random(n) < 0.75) * rng.integers(1, causes + 1, n)
    if rounded:
        # The last time is censored, so that no unit of time takes everyone who is at risk.
        entry, time = np.minimum(np.floor(2 * entry), 5), np.minimum(np.ceil(2 * time), 7)
        status *= time < 7
    chance = rng.choice([0.1, 0.5, 1.0], n)
    columns = {"family": family, "centre": family % 3, "x": x, "entry": entry, "time": time, "status": status}
    return pd.DataFrame(columns | {"p_a": chance, "p_b": 1 - chance})


def model_of(rows, terms, **options):
    causes = {1: "one", 2: "two"} if rows["status"].max() > 1 else None
    entry = "entry" if rows["entry"].any() else None
    return bc.MixtureTransformation(f"Surv(time, status) ~ x + {terms}", rows, causes=causes, entry=entry, **options)


def log_likelihood(rows, groups, chances, *, are_families):
    """Return the sum over `groups` of the log of their integrals.

    ``chances(row)`` gives the chances of a person's outcome and entry at each node, and the nodes' weights.
    """
    total = 0.0
    for _, members in rows.groupby(groups):
        outcomes, entries, weights = zip(*(chances(row) for row in members.itertuples()))
        outcome, entry = np.prod(outcomes, axis=0), np.prod(entries, axis=0)
        total += np.log(weights[0] @ outcome / (weights[0] @ entry) if are_families else weights[0] @ (outcome / entry))
    return total


def person_chances(row, residual, jump, *, is_grouped, n_causes):
    """Return the chances of a person's outcome and of their entry, mixed over the subgroups.

    ``residual(time, cause, subgroup)`` is H plus the predictor at each node, and ``jump(time, cause)`` is H'.
    """
    outcome = entry = 0.0
    for subgroup, (law, share) in enumerate(zip(LAWS, [row.p_a, row.p_b])):

        def log_survival(time, law=law, subgroup=subgroup):
            return np.array([law.logsf(residual(time, cause, subgroup)) for cause in range(n_causes)])

        at_end = log_survival(row.time)
        chance = np.exp(at_end.sum(axis=0))
        own = row.status - 1
        if row.status and is_grouped:
            before = log_survival(row.time - 0.5)
            rises = before - at_end
            chance = (np.exp(before.sum(axis=0)) - chance) * rises[own] / np.maximum(rises.sum(axis=0), 1e-300)
        elif row.status:
            chance = np.exp(np.delete(at_end, own, axis=0).sum(axis=0)) * law.pdf(residual(row.time, own, subgroup))
            chance = chance * jump(row.time, own)
        outcome = outcome + share * chance
        entry = entry + share * np.exp(log_survival(row.entry).sum(axis=0))
    return outcome, entry
