"""Student's t, profiles and missing errors, in the tables and tests that every model shares."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import stats

import bayesclust as bc
from bayesclust.results import hypotheses
from bayesclust.results.facts import Facts
from bayesclust.results.intervals import DegreesOfFreedom, Profile, TermDf
from bayesclust.results.quantity import Draws, delta_draws, normal_draws
from bayesclust.results.state import State


def quantity(estimate, covariance, scale="identity", df=None, **keys):
    values = delta_draws(np.array(estimate, float), np.atleast_2d(covariance))
    keys = pd.DataFrame({"term": [f"x{k}" for k in range(len(estimate))], **keys})
    return Draws({}, "fit", df or DegreesOfFreedom()).quantity(keys, values, scale)


def test_a_mean_with_degrees_of_freedom_gets_student_s_test():
    sample = np.random.default_rng(0).normal(0.7, 1, 6)
    mean = quantity([sample.mean()], sample.var(ddof=1) / 6, df=DegreesOfFreedom([5]))
    expected = stats.ttest_1samp(sample, 0)
    close(mean.table(0.9)[["lower", "upper"]].iloc[0], expected.confidence_interval(0.9), rel=1e-6)
    close(mean.p_values(), [expected.pvalue], rel=1e-6)
    close(hypotheses.wald(mean)["p_value"], expected.pvalue, rel=1e-6)
    close(hypotheses.supremum(mean)["p_value"], expected.pvalue, rel=1e-6)


def test_several_means_of_few_rows_reject_at_their_level():
    rng = np.random.default_rng(0)
    p_values = []
    for sample in rng.normal(size=(300, 6, 3)):
        means = quantity(sample.mean(axis=0), np.cov(sample.T) / 6, df=DegreesOfFreedom([5]))
        p_values.append(hypotheses.wald(means)["p_value"])
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_each_time_has_its_own_degrees_of_freedom():
    df = DegreesOfFreedom.from_json(DegreesOfFreedom([4, np.inf], [1, 2]).as_json())
    upper = quantity([0, 0, 0], np.eye(3), df=df, time=[1, 2, np.nan]).table(0.95)["upper"]
    close(upper, [stats.t.isf(0.025, 4), stats.norm.isf(0.025), stats.t.isf(0.025, 4)], rel=1e-6)


def test_a_term_s_few_degrees_of_freedom_reach_what_is_made_of_it():
    facts = Facts(df=DegreesOfFreedom(terms=[TermDf({"term": "rare"}, 2.0, [1.0], first=1)]))
    state = State("fit", "example", {}, {"theta": np.zeros(2)}, np.diag([1.0, 3.0]), facts=facts)
    draws = state.draws()
    common, rare = draws["theta"].T
    keys = pd.DataFrame({"term": ["common", "rare", "ratio", "sum"]})
    things = draws.quantity(keys, np.column_stack([common, rare, np.exp(rare), common + rare]))
    welch = (1 + 3) ** 2 / (3**2 / 2)
    close(1 / things.degrees_of_freedom(), [0, 1 / 2, 1 / 2, 1 / welch], rel=1e-6)

    without_parameters = state.with_intervals(replace(things, df=DegreesOfFreedom()))
    close(without_parameters.table(0.95)["upper"], things.table(0.95)["upper"], rel=1e-6)


def profiled(values, roots, scale="identity"):
    return replace(quantity([1, 1], np.eye(2), scale), profiles=(Profile({"term": "x0"}, values, roots),))


@pytest.mark.parametrize("level", [0.5, 0.95, 0.99])
def test_a_profile_gives_its_own_row_s_interval_at_any_level(level):
    values = np.linspace(-1.5, 2.5, 17)
    table = profiled(values, np.exp(values) - np.e).table(level)
    z = stats.norm.isf((1 - level) / 2)
    lower = np.log(np.e - z) if np.e - z > np.exp(-1.5) else -np.inf
    close(table[["lower", "upper"]], [[lower, np.log(np.e + z)], [1 - z, 1 + z]], abs=2e-3)


def test_a_profile_s_p_value_agrees_with_its_interval():
    values = np.linspace(-1.5, 2.5, 6)
    rows = profiled(values, np.exp(values) - np.e)
    close(rows.table(1 - rows.p_values()[0])["lower"][0], 0, abs=1e-9)


def test_a_profile_that_dips_again_keeps_every_value_that_it_accepts():
    table = profiled([-3, 0, 1, 2, 3, 4, 5], [-4, -1, 0, 3, 1, 3, 4]).table(0.95)
    assert 3 < table["upper"][0] < 4


def test_an_sd_s_profile_stops_at_zero():
    table = profiled([0, 1, 2, 3], [-1, 0, 1.5, 3], "variance").table(0.95)
    assert table["lower"][0] == 0 and 2 < table["upper"][0] < 3


def test_an_estimate_without_an_error_leaves_its_tests_without_a_p_value():
    rows = quantity([30, 3], np.eye(2)).without_errors(np.array([True, False]))
    assert rows.table(0.95).isna().sum(axis=1).tolist() == [3, 0]
    assert np.isnan([rows.p_values()[0], hypotheses.wald(rows)["p_value"], hypotheses.supremum(rows)["p_value"]]).all()


def test_draws_of_a_correlation_stay_in_range_and_match_its_interval():
    correlation = quantity([-0.9], 0.15**2, "correlation")
    draws = normal_draws(correlation, 20_000)
    assert (np.abs(draws) < 1).all()
    close(np.quantile(draws, [0.025, 0.975]), correlation.table(0.95)[["lower", "upper"]].iloc[0], abs=0.03)


def test_a_saved_fit_keeps_its_profiles_and_degrees_of_freedom(tmp_path):
    model = bc.MixtureTransformation("Surv(time, status) ~ karno + trt", bc.datasets.veteran())
    fit = model.fit()
    profile = Profile({"term": "trt"}, [-1, 0.2, 4], [-3, 0, 3])
    facts = replace(fit._state.facts, profiles=[profile], df=DegreesOfFreedom([3]))
    changed = type(fit)(fit._encoding, replace(fit._state, facts=facts))
    changed.save(tmp_path / "fit.nc")
    assert (changed.summary(0.8)["upper"] > fit.summary(0.8)["upper"]).all()
    for restored in (bc.load(tmp_path / "fit.nc"), model.load(tmp_path / "fit.nc")):
        pd.testing.assert_frame_equal(restored.summary(0.8), changed.summary(0.8))
        # A file keeps other steps of the delta method, whose size of 1e-6 leaves ten digits.
        close(bc.compare(restored, level=0.8).table["upper"], changed.summary(0.8)["upper"], rel=1e-9)
