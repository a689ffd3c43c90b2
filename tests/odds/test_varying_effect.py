"""A cluster effect that changes with time, against the model written out cluster by cluster."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import close
from points import Point
from scipy import stats
from scipy.special import expit

import bayesclust as bc
from bayesclust.odds.predict.rows import own_rows

pytestmark = [pytest.mark.bayes, pytest.mark.filterwarnings("ignore:Follow-up ends at:bayesclust.ExtrapolationWarning")]

# Every pair of a standardised effect and a value of the slope multiplier's residual.
EFFECTS, RESIDUALS = (
    grid.ravel() for grid in np.meshgrid(np.linspace(-7, 7, 141), np.sqrt(1.5) * np.array([-1, 0, 1]))
)


class WrittenOut:
    """Clusters of one `size` but for two, whose z depends on their effect."""

    def __init__(self, size, effects="normal", n_clusters=20):
        simulated = bc.simulate.robust_odds(n_clusters, cluster_size=size, dependent=True, seed=1)
        self.data = simulated.data.drop([0, 7]).sample(frac=1, random_state=0)
        self.model = bc.RobustOdds("Surv(time, status) ~ z + x", self.data, cluster="id", times=[30, 60])
        self.point = Point(self.model, effects)
        self.draw = {name: values[0] for name, values in self.point.posterior._draws.arrays.items()}
        self.splines = self.point.counterpart.scale.splines
        weights = np.exp(self.point.log_weights(EFFECTS))
        self.weights = weights / weights.sum()
        loading, sd = self.draw["pace_loading"], self.draw["pace_sd"]
        self.multipliers = np.exp(loading * EFFECTS + sd * RESIDUALS - (loading**2 + sd**2) / 2)

    def design(self, rows):
        return np.column_stack([rows["z"], rows["x"], np.ones(len(rows))])

    def cluster_terms(self, cluster):
        """Return a cluster's offset, its minimum slope, and what its means add to that."""
        relative = (
            self.design(self.data[self.data["id"] == cluster]) @ self.draw["shape"].T / self.draw["average_slopes"]
        )
        below = np.maximum(relative.mean(axis=0) - relative, 0)
        min_slope = relative.mean(axis=0) - ((below**8).sum(axis=0) + 0.05**8) ** (1 / 8)
        means = self.point.counterpart._means[cluster]
        return means @ self.draw["cluster_means"], min_slope, means @ self.draw["mean_drift"]

    def curves(self, rows, offset, min_slope, mean_drift):
        """Return the rows' levels (rows, nodes), and their slopes (rows, nodes, splines)."""
        draw = self.draw
        excess = min_slope + mean_drift - draw["least_pace"]
        bounded = draw["least_pace"] + (excess + np.hypot(excess, 0.1)) / 2
        of_cluster = draw["average_slopes"] * (self.multipliers[:, None] * bounded - min_slope)
        offset = offset + draw["floor_level"] * np.mean(bounded - min_slope - mean_drift)
        level = (self.design(rows) @ draw["level"])[:, None] + offset + draw["root"].item() * EFFECTS
        return level, (self.design(rows) @ draw["shape"].T)[:, None] + of_cluster

    def likelihood_at_nodes(self, cluster):
        rows = self.data[self.data["id"] == cluster]
        times = rows["time"].to_numpy()
        level, slopes = self.curves(rows, *self.cluster_terms(cluster))
        assert (slopes > 0).all()
        eta = level + np.einsum("rqk,rk->rq", slopes, self.splines.values(times))
        rate = np.einsum("rqk,rk->rq", slopes, self.splines.derivatives(times)) / times[:, None]
        return np.where(rows[["status"]] == 1, stats.logistic.pdf(eta) * rate, stats.logistic.sf(eta)).prod(axis=0)

    def risk(self, rows, cluster_terms, times):
        level, slopes = self.curves(rows, *cluster_terms)
        return np.einsum("rqt,q->rt", expit(level[:, :, None] + slopes @ self.splines.values(times).T), self.weights)


@pytest.mark.parametrize(("size", "effects"), [(3, "normal"), (3, "dp"), (8, "normal")])
def test_the_likelihood(size, effects):
    written = WrittenOut(size, effects)
    expected = [np.log(written.likelihood_at_nodes(cluster) @ written.weights) for cluster in range(20)]
    close(written.point.pointwise, expected, abs=1e-4)
    close(written.point.log_densities["follow_up"], written.point.pointwise, abs=1e-8)


def test_risks_of_the_datas_own_rows_and_of_a_new_one():
    written = WrittenOut(3, n_clusters=60)
    posterior = written.point.posterior
    times = np.array([20.0, 50.0, 70.0])
    found = posterior._risk(
        posterior._draws, own_rows(posterior._encoding).take(np.arange(4)), np.tile(times, (4, 1)), None
    )
    rows = [written.data.iloc[[row]] for row in range(4)]
    close(found[0], [written.risk(row, written.cluster_terms(row["id"].item()), times)[0] for row in rows], abs=1e-4)

    new = written.data.head(1).assign(z=0.3, x=0.5)
    own_slope = written.design(new)[0] @ written.draw["shape"].T / written.draw["average_slopes"]
    in_each = []
    for offset, min_slope, mean_drift in map(written.cluster_terms, range(60)):
        in_each.append(written.risk(new, (offset, np.minimum(min_slope, own_slope), mean_drift), times)[0])
    # Six typical clusters stand for the sixty.
    close(posterior.predict(new, times=times)["estimate"], np.mean(in_each, axis=0), abs=0.01)


def test_a_typical_clusters_curve_has_the_lower_bound_that_keeps_it_rising():
    written = WrittenOut(3, n_clusters=60)
    posterior = written.point.posterior
    times = np.array([20.0, 50.0, 70.0])
    row = written.data.head(1).assign(z=0.0, x=0.0)
    own_slope = written.design(row)[0] @ written.draw["shape"].T / written.draw["average_slopes"]
    written.multipliers = np.ones(len(EFFECTS))
    curves = [
        written.curves(row, 0, np.minimum(min_slope, own_slope), drift)
        for _, min_slope, drift in map(written.cluster_terms, range(60))
    ]
    level = np.mean([level for level, _ in curves])
    expected = level + written.splines.values(times) @ np.mean([slopes[0, 0] for _, slopes in curves], axis=0)
    close(posterior.baseline(times)["estimate"], expected, abs=0.01)
    close(posterior.predict(row, times=times, random_effect=0.5)["estimate"], expit(expected + 0.5), abs=0.003)


def test_the_reported_sd_is_that_of_an_average_clusters_effect_at_each_time():
    written = WrittenOut(3)
    average = [np.mean(part, axis=0) for part in zip(*map(written.cluster_terms, range(20)))]
    level, slopes = written.curves(written.data.head(1), *average)
    eta = level[0][:, None] + slopes[0] @ written.splines.values(np.array([30.0, 60.0])).T
    expected = np.sqrt(written.weights @ (eta - written.weights @ eta) ** 2)
    assert abs(expected[0] - expected[1]) > 0.01
    close(written.point.reported().query("term == 'sd(Intercept)'")["value"], expected, rel=1e-3)


def test_each_clusters_own_effect():
    written = WrittenOut(3)
    one = written.point.posterior
    repeated = {name: draws.repeat(50, axis=0) for name, draws in one._state.parameters.items()}
    posterior = type(one)(one._encoding, replace(one._state, parameters=repeated))
    # The point's own counterpart has the wider grid that a point far from the data needs.
    posterior._sampled = replace(posterior._sampled, counterpart=written.point.counterpart)
    table = posterior.random_effects(level=0.8)
    assert table.index.tolist() == list(range(20)) and set(table["term"]) == {"Intercept"}
    values = written.draw["root"].item() * EFFECTS
    for cluster, row in table.iterrows():
        mass = written.likelihood_at_nodes(cluster) * written.weights
        mass /= mass.sum()
        mean = mass @ values
        close([row["estimate"], row["se"]], [mean, np.sqrt(mass @ (values - mean) ** 2)], abs=0.02)
        by_effect = mass.reshape(3, -1).sum(axis=0)
        below = np.cumsum(by_effect) - by_effect / 2
        close(np.interp([row["lower"], row["upper"]], np.unique(values), below), [0.1, 0.9], abs=0.02)


@pytest.mark.filterwarnings("ignore:Do not report this posterior yet:bayesclust.SamplingWarning")
@pytest.mark.study
def test_the_posterior_finds_the_truth_on_the_papers_dependent_design():
    simulated = bc.simulate.robust_odds(600, dependent=True, shift=1.0, times=[30, 50], seed=1)
    model = bc.RobustOdds("Surv(time, status) ~ z + s(x, knots=1)", simulated.data, cluster="id", times=simulated.times)

    def errors_in_sds(**switch):
        found = model.sample(draws=100, tune=100, chains=2, seed=1, progress=False, **switch).summary()
        found = found.merge(simulated.truth.query("term == 'z'"))
        return np.abs(found["estimate"] - found["truth"]) / found["se"]

    assert errors_in_sds().max() < 3 < errors_in_sds(varying_effect=False).max()
