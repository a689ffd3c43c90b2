"""The measure of how much tied times shrink effects."""

import numpy as np
import pytest

import bayesclust as bc
from frequentist.outcome import Outcome
from frequentist.survival.ties import breslow_shrinkage, tied_share


def test_the_tied_share_counts_the_other_events_of_each_risk_set():
    time = np.array([1.0, 1, 1, 2, 2, 3, 3])
    event = np.array([1, 1, 1, 1, 1, 1, 0], bool)
    assert tied_share(Outcome.right_censored(time, event)) == pytest.approx((3 * 2 / 7 + 2 * 1 / 4) / 6)
    late = Outcome.right_censored(time, event, entry=np.array([0, 0, 0, 0, 1, 1, 2.0]))
    assert tied_share(late) == pytest.approx((3 * 2 / 4 + 2 * 1 / 3) / 6)


def test_distinct_times_lose_nothing():
    assert breslow_shrinkage(Outcome.right_censored(np.arange(1.0, 9), np.ones(8, bool))) == 0


@pytest.mark.filterwarnings("ignore:Event times are heavily tied:bayesclust.BiasWarning")
@pytest.mark.parametrize("scale", [3, 10])
def test_the_shrinkage_is_that_of_a_fit_to_rounded_times(scale):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    exact = scale * rng.exponential(size=len(x)) * np.exp(-0.5 * x)

    def effect(time):
        data = {"x": x, "time": np.minimum(time, 8), "status": time <= 8}
        return bc.MixtureTransformation("Surv(time, status) ~ x", data).fit().summary()["estimate"].item()

    shrunk = effect(np.ceil(exact))
    rounded = Outcome.right_censored(np.minimum(np.ceil(exact), 8), exact <= 8)
    assert breslow_shrinkage(rounded, np.exp(shrunk * x)) == pytest.approx(1 - shrunk / effect(exact), rel=0.2)
