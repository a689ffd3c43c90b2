"""A joint model's predictions by brute force, in the user's units, from the printed tables alone.

The effects are drawn from their prior, and weighted by the chance of a subject's history.
"""

import numpy as np
from scipy import stats
from scipy.special import expit, ndtri

N_POINTS = 2**15


class Oracle:
    """A model whose markers are ``time + x`` with a random intercept, and for the first a random slope too.

    The hazards may have ``x``, and the ``value``, ``slope`` and ``area`` of each marker.
    """

    def __init__(self, summary, families, times, jumps, first_effect=ndtri):
        """`jumps` has each cause's rises at the `times`. `first_effect` gives the quantiles of its standard law."""
        self.table = summary.reindex(columns=["part", "marker", "cause", "term", "estimate"]).fillna({"marker": "y1"})
        self.families = families
        self.times = times
        self.jumps = jumps
        self.names = [("y1", "Intercept"), ("y1", "time")] + [(name, "Intercept") for name in list(families)[1:]]
        uniform = stats.qmc.Sobol(len(self.names), seed=5).random(N_POINTS)
        standard = np.column_stack([first_effect(uniform[:, 0]), ndtri(uniform[:, 1:])])
        self.effects = dict(zip(self.names, (standard @ np.linalg.cholesky(self.covariance()).T).T))

    def term(self, term, **keys):
        rows = self.table[self.table["term"] == term]
        for name, value in keys.items():
            rows = rows if value is None else rows[rows[name] == value]
        return rows["estimate"].item() if len(rows) else 0.0

    def covariance(self):
        sds = [self.term(f"sd({term})", marker=marker) for marker, term in self.names]
        correlations = np.eye(len(sds))
        for i, j in zip(*np.triu_indices(len(sds), 1)):
            (first, a), (second, b) = self.names[i], self.names[j]
            name = f"cor({a}, {b})" if first == second else f"cor({first}:{a}, {second}:{b})"
            correlations[i, j] = correlations[j, i] = self.term(name)
        return correlations * np.outer(sds, sds)

    def line(self, marker, x):
        """Return the trajectory's intercept and slope, each (points, 1)."""
        intercept, slope, of_x = (
            self.term(name, part="longitudinal", marker=marker) for name in ("Intercept", "time", "x")
        )
        intercept = intercept + of_x * x + self.effects[marker, "Intercept"]
        slope = slope + self.effects.get((marker, "time"), np.zeros(N_POINTS))
        return intercept[:, None], slope[:, None]

    def law(self, marker, x, time, trials=1, exposure=1.0):
        """Return SciPy's law of a measurement at each point."""
        intercept, slope = self.line(marker, x)
        eta = (intercept + slope * time)[:, 0]
        family = self.families[marker]
        if family == "normal":
            return stats.norm(eta, self.term("sd(residual)", marker=marker))
        if family == "t":
            return stats.t(self.term("df(residual)", marker=marker), eta, self.term("scale(residual)", marker=marker))
        if family == "poisson":
            return stats.poisson(exposure * np.exp(eta))
        if family == "binomial":
            return stats.binom(trials, expit(eta))
        is_threshold = self.table["term"].str.startswith("threshold") & (self.table["marker"] == marker)
        return Graded(eta, self.table.loc[is_threshold, "estimate"].to_numpy())

    def hazards(self, x, after, until):
        """Return each cause's hazards (points, times), at the baseline's times in a window."""
        inside = (self.times > after) & (self.times <= until)
        times = self.times[inside]
        by_cause = []
        for cause, jumps in self.jumps.items():
            at_zero = self.term("x", part="survival", cause=cause) * x
            per_time = 0.0
            for marker in self.families:
                intercept, slope = self.line(marker, x)
                value, of_slope, area = (self.term(f"{f}({marker})", cause=cause) for f in ("value", "slope", "area"))
                at_zero = at_zero + (value + area) * intercept + of_slope * slope
                per_time = per_time + (value + area / 2) * slope
            by_cause.append(jumps[inside] * np.exp(at_zero + per_time * times))
        return np.array(by_cause)

    def weights(self, x, visits, landmark):
        log_weights = -self.hazards(x, -1, landmark).sum(axis=(0, 2))
        for _, visit in visits[visits["time"] <= landmark].iterrows():
            for marker in self.families:
                if not np.isnan(visit.get(marker, np.nan)):
                    law = self.law(marker, x, visit["time"], visit.get("trials", 1), visit.get("exposure", 1.0))
                    log_weights += (law.logpdf if hasattr(law, "logpdf") else law.logpmf)(visit[marker])
        weights = np.exp(log_weights - log_weights.max())
        return weights / weights.sum()

    def incidence(self, x, weights, landmark, time):
        hazards = self.hazards(x, landmark, time)
        alive = np.ones(N_POINTS)
        incidence = np.zeros((len(hazards), N_POINTS))
        for step in np.moveaxis(hazards, 2, 0):
            total = step.sum(axis=0)
            incidence += alive * (1 - np.exp(-total)) * step / total
            alive *= np.exp(-total)
        return incidence @ weights


class Graded:
    """The cumulative logit, whose levels are 10, 20, 30 and 50."""

    levels = np.array([10, 20, 30, 50])

    def __init__(self, eta, thresholds):
        self.chances = np.diff(expit(thresholds - eta[:, None]), prepend=0.0, append=1.0, axis=1)

    def logpmf(self, value):
        return np.log(self.chances @ (self.levels == value))

    def cdf(self, value):
        return self.chances @ (self.levels <= value)

    def mean(self):
        return self.chances @ self.levels

    def var(self):
        return self.chances @ self.levels**2 - self.mean() ** 2


def oracle_of(fit, families, subjects):
    times = np.unique(subjects.loc[subjects["status"] > 0, "time"])
    cumulative = fit.baseline()
    assert cumulative["time"].unique().tolist() == times.tolist()
    by_cause = cumulative.groupby("cause", sort=False) if "cause" in cumulative else [(None, cumulative)]
    jumps = {cause: np.diff(rows["estimate"], prepend=0.0) for cause, rows in by_cause}
    return Oracle(fit.summary(), families, times, jumps)
