"""The mixture model's counterpart against a likelihood written separately, at fixed parameters and with no sampler."""

import numpy as np
import pytest
from examples import table
from helpers import close
from points import GRID, Point
from scipy import stats

import bayesclust as bc

pytestmark = pytest.mark.bayes


class HalfOddsRate:
    """The odds-rate law at r = 1/2, written out."""

    def sf(self, u):
        return (1 + np.exp(u) / 2) ** -2

    def pdf(self, u):
        return np.exp(u) * (1 + np.exp(u) / 2) ** -3


# Each subgroup's law, and another version of it. Between them they cover the table and both closed forms.
T_AND_LOGISTIC = {
    "first": (bc.errors.StudentT(5, scale=1.5), stats.t(5, scale=1.5)),
    "second": (bc.errors.Logistic(location=0.3), stats.logistic(0.3)),
}
EXTREME_VALUE_AND_ODDS_RATE = {
    "first": (bc.errors.ExtremeValue(scale=2), stats.gumbel_l(scale=2)),
    "second": (bc.errors.OddsRate(0.5), HalfOddsRate()),
}


def pairs(n=40):
    return table("mixture").head(n).eval("entry = time / 3 * (x > 0)")


def model_of(data, laws):
    return bc.MixtureTransformation(
        "Surv(entry, time, status) ~ x",
        data,
        membership={name: f"p_{name}" for name in laws},
        errors={name: law for name, (law, _) in laws.items()},
        cluster="id",
    )


def levels(point, times):
    """Return the reported H, as a column."""
    return point.posterior._baseline(np.asarray(times, float)).values[0][:, None]


@pytest.mark.parametrize(
    ("effects", "laws"),
    [(None, T_AND_LOGISTIC), ("normal", T_AND_LOGISTIC), ("dp", T_AND_LOGISTIC), (None, EXTREME_VALUE_AND_ODDS_RATE)],
)
def test_mixture_likelihood(effects, laws):
    data = pairs()
    point = Point(model_of(data, laws), effects)
    time = data["time"].to_numpy()
    event = data[["status"]].to_numpy() == 1
    beta, intercept, *sd = point.reported()["value"]
    level = levels(point, time)
    slope = (levels(point, time * (1 + 1e-6)) - levels(point, time * (1 - 1e-6))) / (2e-6 * time[:, None])

    # Both are rows by values of the family effect.
    seen = 0.0
    reached = 0.0
    for (name, (_, law)), own_intercept in zip(laws.items(), (0.0, intercept)):
        shift = beta * data[["x"]].to_numpy() + own_intercept + sum(sd) * GRID
        share = data[[f"p_{name}"]].to_numpy()
        seen += share * np.where(event, law.pdf(level + shift) * slope, law.sf(level + shift))
        reached += share * law.sf(levels(point, data["entry"]) + shift)

    weights = np.exp(point.log_weights())
    pair_seen = (seen[::2] * seen[1::2]) @ weights
    pair_reached = (reached[::2] * reached[1::2]) @ weights
    close(point.pointwise, np.log(pair_seen / pair_reached), abs=1e-5)
    close(point.log_densities["follow_up"], point.pointwise, abs=1e-8)


def test_a_prediction_averages_over_the_family_effect():
    point = Point(model_of(pairs(), T_AND_LOGISTIC), "normal")
    beta, intercept, sd = point.reported()["value"]
    weights = np.exp(point.log_weights())
    residual = levels(point, [0.5]).item() + beta + sd * GRID
    expected = [
        law.sf(residual + own_intercept) @ weights / weights.sum()
        for (_, law), own_intercept in zip(T_AND_LOGISTIC.values(), (0.0, intercept))
    ]
    close(point.posterior.predict({"x": 1}, times=[0.5], kind="survival")["estimate"], expected, abs=1e-5)


def test_only_the_form_of_a_model_decides_what_is_compiled():
    def key(data, laws):
        model = model_of(data, laws)
        return model._counterpart(model._assumptions("normal", None, {})).key()

    same_forms = {"first": (bc.errors.Normal(), None), "second": (bc.errors.OddsRate(2, scale=3), None)}
    original = key(pairs(), T_AND_LOGISTIC)
    assert key(pairs(80), same_forms) == original
    assert key(pairs(), EXTREME_VALUE_AND_ODDS_RATE) != original
    assert key(pairs().assign(entry=0.0), T_AND_LOGISTIC) != original
    assert key(pairs().assign(status=1), T_AND_LOGISTIC) != original
