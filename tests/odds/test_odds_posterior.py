"""The odds models' PyMC counterpart against a likelihood written separately, at fixed parameters, with no sampler."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from points import GRID, Point
from scipy import stats
from scipy.special import logsumexp

import bayesclust as bc
from bayesclust.odds.predict.rows import own_rows

# The derivative in time is taken by a step past the last row's own time.
pytestmark = [pytest.mark.bayes, pytest.mark.filterwarnings("ignore:Follow-up ends at:bayesclust.ExtrapolationWarning")]


def odds_predictor(point, data, times):
    """Rebuild each row's predictor at its own time from the reported coefficients."""
    quantity = point.posterior._coefficients(times)
    coefficients = quantity.values.reshape(-1, len(times))
    assert quantity.keys["term"].unique().tolist()[-2:] == ["z", "x"]
    return point.posterior._baseline(times).values[0] + coefficients[-2] * data["z"] + coefficients[-1] * data["x"]


@pytest.mark.parametrize(
    ("kind", "effects", "size", "options"),
    [
        (bc.RobustOdds, "normal", 3, {}),
        (bc.RobustOdds, "dp", 3, {}),
        (bc.RobustOdds, None, 3, {}),
        (bc.MixedOdds, "normal", 9, {}),
        (bc.MixedOdds, "dp", 3, {"link": "cloglog"}),
        (bc.MixedOdds, "normal", 3, {"random": "~ 1 + x"}),
    ],
)
def test_odds_likelihood(kind, effects, size, options):
    data = bc.simulate.robust_odds(20, cluster_size=size, seed=1).data.drop([0, 7]).sample(frac=1, random_state=0)
    model = kind("Surv(time, status) ~ z + x", data, cluster="id", **options)
    point = Point(model, effects, cluster_means=False, varying_effect=False)
    time, event = data["time"].to_numpy(), data["status"].to_numpy()[:, None] == 1
    eta, later, earlier = (odds_predictor(point, data, time * factor).to_numpy() for factor in (1, 1 + 1e-6, 1 - 1e-6))
    rate, law = (later - earlier) / (2e-6 * time), stats.gumbel_l if "link" in options else stats.logistic
    spread = point.reported().drop_duplicates("term").set_index("term")["value"]
    shift, log_weights = spread.get("sd(Intercept)", 0.0) * GRID, point.log_weights()
    if "random" in options:
        first, second = (grid.ravel() for grid in np.meshgrid(GRID[::3], GRID[::3]))
        rho = spread["cor(Intercept, x)"]
        shift = (
            spread["sd(Intercept)"] * first
            + spread["sd(x)"] * (rho * first + np.sqrt(1 - rho**2) * second) * data[["x"]].to_numpy()
        )
        log_weights = stats.norm.logpdf(first) + stats.norm.logpdf(second)
    rows = np.where(event, law.logpdf(eta[:, None] + shift) + np.log(rate)[:, None], law.logsf(eta[:, None] + shift))
    expected = logsumexp(
        pd.DataFrame(rows).groupby(data["id"].to_numpy()).sum() + log_weights - logsumexp(log_weights), axis=1
    )
    close(point.pointwise, expected, abs=2e-3 if "random" in options else 1e-5)
    if "random" not in options:
        close(point.log_densities["follow_up"], point.pointwise, abs=1e-8)


def test_partial_pooling_and_smooths_reach_the_reported_coefficients():
    data = bc.simulate.mixed_odds((30, 30), seed=2).data
    model = bc.MixedOdds(
        "Surv(time, status) ~ z + s(x, knots=2)", data, cluster="id", study="study", event_type="event", times=[50]
    )
    point = Point(model, None, cluster_means=False, partial_pooling=True)
    time = data["time"].to_numpy()[:, None] * [1, 1 + 1e-6, 1 - 1e-6]
    risk = point.posterior._risk(point.posterior._draws, own_rows(model._encoding), time, None)[0]
    rows = np.where(data["status"] == 1, (risk[:, 1] - risk[:, 2]) / (2e-6 * time[:, 0]), 1 - risk[:, 0])
    close(point.pointwise, np.log(rows).reshape(-1, 2).sum(axis=1), abs=1e-4)
