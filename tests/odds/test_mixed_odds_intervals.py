"""MixedOdds on awkward data: smoothing bias, intervals for an sd, DPQL's bias, and predictions for many rows."""

import numpy as np
import pandas as pd
import pytest
from examples import expects_known_biases
from helpers import close, same_numbers
from scipy import optimize, stats
from scipy.special import expit, logit

import bayesclust as bc
from bayesclust.odds.predict.fitted_risk import monotone_correction
from frequentist.numerics.links import LINKS
from frequentist.odds.mixed.dpql import dpql
from frequentist.odds.mixed.problem import Problem
from frequentist.odds.mixed.smoothing import Penalty

FORMULA = "Surv(time, status) ~ z"
LITTLE_INFORMATION = "Each cluster holds too little information"


def clusters(n_clusters, size, sd, seed=0):
    """Simulate logit P(T <= t) = 2 log(t / 10) + z + R, with no censoring."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(n_clusters), size)
    z = rng.integers(2, size=len(cluster))
    predictor = z + sd * rng.normal(size=n_clusters)[cluster]
    time = 10 * np.exp((rng.logistic(size=len(cluster)) - predictor) / 2)
    return pd.DataFrame({"id": cluster, "z": z, "x": rng.uniform(size=len(cluster)), "time": time, "status": 1})


def sd_row(fit, **options):
    return fit.summary(**options).query("term == 'sd(Intercept)'").iloc[0]


def test_a_chosen_penalty_has_the_errors_of_a_lighter_one_and_the_gap_between_their_estimates():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(400), rng.normal(size=(400, 8)) / np.arange(1, 9)])
    response = rng.integers(2, size=400).astype(float)
    curved = np.append(0.0, np.ones(8))
    penalty = Penalty(curved[None], np.array([np.nan]), "reml")
    fit = dpql(Problem(design, np.zeros((400, 0)), np.arange(400), 400, LINKS["logit"], penalty), response, 1.0)
    assert fit.details.smooths[0].edf < 5

    mean = expit(design @ fit.parameters)
    information = (design.T * mean * (1 - mean)) @ design

    def inverse(smoothing):
        return np.linalg.inv(information + np.diag(smoothing * curved))

    lighter = inverse(optimize.brentq(lambda at: np.trace(inverse(at) @ information) - 8, 1e-6, 1e6))
    undersmoothed = fit.undersmoothed()
    close(undersmoothed.parameters, fit.parameters, abs=0)
    gap = lighter @ (information @ fit.parameters + (response - mean) @ design) - fit.parameters
    close(undersmoothed.model_covariance, lighter + np.outer(gap, gap), abs=1e-6)
    close(undersmoothed.influence, (design * (response - mean)[:, None]) @ lighter, abs=1e-6)


def test_a_faint_wave_is_covered_though_it_is_often_fitted_as_a_line():
    covered = []
    for seed in range(30):
        rows = clusters(400, 1, 0.0, seed)
        rows["time"] *= np.exp(-0.3 * np.cos(4 * np.pi * rows["x"]) / 2)
        fit = bc.MixedOdds(f"{FORMULA} + s(x)", rows, cluster="id", random=None, times=[8]).fit(method="paper")
        curve = fit.curve("x", at=[0.25, 0.75], reference=0.5)
        covered += list((curve["lower"] < -0.6) & (curve["upper"] > -0.6))
    assert np.mean(covered) > 0.85


def test_the_peak_of_a_narrow_bump_is_covered():
    covered = []
    for seed in range(50):
        rows = clusters(800, 1, 0.0, seed)
        rows["time"] *= np.exp(-0.7 * np.exp(-(((rows["x"] - 0.5) / 0.12) ** 2)) / 2)
        fit = bc.MixedOdds(f"{FORMULA} + s(x)", rows, cluster="id", random=None, times=[8]).fit(method="paper")
        peak = fit.curve("x", at=[0.5], reference=0.75).iloc[0]
        covered.append(peak["lower"] < 0.69 < peak["upper"])
    # The rule asks for 90%, and 50 runs have a Monte Carlo error of 4 points. Without the gap it is about 75%.
    assert np.mean(covered) > 0.84


@pytest.fixture(scope="module")
def two_stage():
    return bc.MixedOdds(FORMULA, clusters(200, 2, 1.4), cluster="id", times=[6, 10]).fit(method="two-stage")


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_an_sds_interval_is_normal_in_the_log_of_the_variance_and_a_clusters_noise(level):
    rows = clusters(200, 2, 1.4)
    fit = bc.MixedOdds("Surv(time, status) ~ 1", rows, cluster="id", times=[8]).fit(method="two-stage")
    intercept, sd = fit.summary()["estimate"]
    risk = stats.norm.expect(lambda effect: expit(intercept + sd * effect))
    slope = stats.norm.expect(lambda effect: stats.logistic.pdf(intercept + sd * effect))
    noise = risk * (1 - risk) / (2 * slope**2)
    row = sd_row(fit, level=level)
    total = sd**2 + noise
    limits = total * np.exp(np.array(stats.norm.interval(level)) * 2 * sd * row["se"] / total) - noise
    close([row["lower"], row["upper"]], np.sqrt(limits), abs=2e-3)


def test_an_sds_upper_limit_from_few_large_clusters_is_that_of_their_log_odds():
    rows = clusters(6, 400, 1.0).assign(z=lambda rows: rows["id"] % 2)
    fit = bc.MixedOdds(FORMULA, rows, cluster="id", times=[8]).fit(method="two-stage")
    log_odds = logit((rows["time"] <= 8).groupby(rows["id"]).mean())
    squares = ((log_odds - log_odds.groupby(log_odds.index % 2).transform("mean")) ** 2).sum()
    close(sd_row(fit)["upper"], np.sqrt(squares / stats.chi2.ppf(0.025, 6 - 2)), rel=0.15)


def test_few_clusters_are_warned_of_by_dpql_and_by_a_bootstrap():
    model = bc.MixedOdds(FORMULA, clusters(8, 30, 1.0), cluster="id", times=[8])
    with pytest.warns(bc.DataWarning, match="comes from 8 clusters.*two-stage"):
        model.fit(method="paper")
    assert not model.fit(method="paper", variance=1.0).warnings
    fit = model.fit(method="two-stage")
    assert not fit.warnings
    with pytest.warns(bc.DataWarning, match="too few for a bootstrap"):
        fit.bootstrap(5, seed=0, progress=False)


def test_dpql_with_no_random_effect_warns_of_a_few_replaced_rows_by_about_their_real_bias():
    rows = clusters(100_000, 1, 0.0)
    end = np.random.default_rng(1).uniform(0, 80, len(rows))
    censored = rows.assign(time=np.minimum(rows["time"], end), status=rows["time"] <= end)
    options = {"cluster": "id", "random": None, "times": [8]}
    with pytest.warns(bc.BiasWarning, match="8% of rows are replaced.*standard errors.*two-stage"):
        fit = bc.MixedOdds(FORMULA, censored, **options).fit(method="paper")
    uncensored = bc.MixedOdds(FORMULA, rows, **options).fit(method="paper").summary()
    real_bias = (uncensored["estimate"][1] - fit.summary()["estimate"][1]) / fit.summary()["se"][1]
    close(fit.checks.set_index("check").loc["replaced rows", "value"], real_bias, rel=0.3)
    assert not bc.MixedOdds(FORMULA, censored[:400], **options).fit(method="paper").warnings


def test_an_sds_interval_is_continuous_in_time_and_is_kept_in_a_file(two_stage, tmp_path):
    limits = ["lower", "upper"]
    close(sd_row(two_stage, times=[6.0001])[limits].tolist(), sd_row(two_stage)[limits].tolist(), abs=1e-3)
    two_stage.save(tmp_path / "fit.nc")
    same_numbers(bc.load(tmp_path / "fit.nc").summary(), two_stage.summary())


@pytest.mark.parametrize("method", ["dpql", "two-stage"])
def test_an_sd_of_zero_has_an_upper_limit(method):
    rows = clusters(100, 2, 0.0)
    # Opposite ranks make the members of a pair disagree.
    rows["time"] = np.column_stack([np.arange(1, 101), np.arange(100, 0, -1)]).ravel()
    row = sd_row(bc.MixedOdds(FORMULA, rows, cluster="id", times=[60]).fit(method=method))
    assert row["estimate"] == row["lower"] == 0
    assert 0.1 < row["upper"] < 2


def test_dpql_warns_of_many_pairs_by_about_its_real_bias_and_allows_for_it_in_the_sd():
    model = bc.MixedOdds(FORMULA, clusters(5000, 2, 1.0), cluster="id", times=[10])
    with pytest.warns(bc.BiasWarning, match=f"{LITTLE_INFORMATION}.*two-stage"):
        fit = model.fit(method="paper")
    consistent = model.fit(method="two-stage").summary()
    real_bias = (consistent["estimate"][1] - fit.summary()["estimate"][1]) / fit.summary()["se"][1]
    close(fit.checks.set_index("check").loc["information in a cluster", "value"], real_bias, rel=0.3)
    assert sd_row(fit)["estimate"] < 0.7 < consistent["estimate"][2] < sd_row(fit)["upper"]


@pytest.mark.parametrize(("n_clusters", "size", "sd"), [(40, 40, 0.7), (1000, 2, 0.0)])
def test_dpql_does_not_warn_where_it_has_little_bias(n_clusters, size, sd):
    fit = bc.MixedOdds(FORMULA, clusters(n_clusters, size, sd), cluster="id", times=[10]).fit(method="paper")
    assert fit.checks.set_index("check").loc["information in a cluster", "passed"]


def test_a_span_with_no_event_has_no_interval():
    rows = clusters(200, 2, 1.0)
    rows = rows.assign(status=rows["time"] < 12, time=np.minimum(rows["time"], 20))
    fit = bc.MixedOdds(FORMULA, rows, cluster="id", times=[8, 13, 18]).fit(method="two-stage")
    assert (fit.predict({"z": 1}, landmark=8, times=[13, 18])["se"] > 0.01).all()
    with pytest.warns(bc.DataWarning, match="no event between the landmark and times 18"):
        risk = fit.predict({"z": 1}, landmark=14, times=[18])
    close(risk["estimate"], 0, abs=1e-8)
    assert risk[["se", "lower", "upper"]].isna().all(axis=None)


def test_a_rows_prediction_does_not_depend_on_the_others(two_stage):
    many = two_stage.predict({"z": np.linspace(-3, 1, 30_000)}, landmark=7, times=[8, 10])
    alone = two_stage.predict({"z": [1.0]}, landmark=7, times=[8, 10])
    close(many.tail(2).to_numpy(float), alone.to_numpy(float), abs=1e-7)


def test_one_isotonic_regression_serves_every_row():
    risk = np.random.default_rng(0).uniform(size=(50, 6))
    close(risk + monotone_correction(risk), [optimize.isotonic_regression(row).x for row in risk], abs=1e-12)


@expects_known_biases
def test_dpql_with_a_random_slope_seldom_misses_the_truth_unwarned():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(60), 6)
    misled = []
    for _ in range(30):
        z = rng.normal(size=360)
        predictor = -0.5 + rng.normal(size=60)[cluster] + (1 + rng.normal(0, 0.8, 60)[cluster]) * z
        rows = {"id": cluster, "z": z, "time": np.exp(rng.logistic(size=360) - predictor), "status": 1}
        fit = bc.MixedOdds("Surv(time, status) ~ z", rows, cluster="id", random="~ 1 + z", times=[1]).fit(
            method="paper"
        )
        slope = fit.summary().set_index("term").loc["z"]
        misled.append(not fit.warnings and not slope["lower"] < 1 < slope["upper"])
    # The rule allows 10%, and 30 runs have a Monte Carlo error of 5 points. Unchecked, about a third are misled.
    assert np.mean(misled) <= 0.2
