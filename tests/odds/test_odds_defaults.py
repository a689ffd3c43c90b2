"""The odds models' plain fit: its method, its weights for censoring, its errors, and what is asked of it afterwards."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, close, gradient, same_numbers
from hypothesis import given, settings
from hypothesis import strategies as st
from odds_rows import FORMULA, brute_force_penalised, censored, row_of, simulate
from scipy import optimize, stats
from scipy.special import logit

import bayesclust as bc
from frequentist.odds.robust import firth
from frequentist.outcome import Outcome
from frequentist.survival import censoring_hazard, pairs
from frequentist.survival.censoring import seen_pairs
from frequentist.survival.censoring_hazard import CensoringHazard
from frequentist.survival.kaplan_meier import kaplan_meier
from frequentist.survival.shared_censoring import Sharing

MODELS = [bc.RobustOdds, bc.MixedOdds]
separated = pytest.mark.filterwarnings("ignore:.*on one side only:bayesclust.DataWarning")


def model(kind, rows, formula=FORMULA, times=(10,), **options):
    return kind(formula, rows, cluster="id", times=list(times), **options)


def outcome_of(rows):
    return Outcome.right_censored(rows["time"].to_numpy(), rows["status"].to_numpy())


@pytest.mark.filterwarnings("ignore::bayesclust.BiasWarning")
@pytest.mark.parametrize(
    ("kind", "default", "papers", "selecting"),
    [
        (bc.RobustOdds, "weighted-pairs", "conditional-score", [{"se": "model"}]),
        (bc.MixedOdds, "two-stage", "dpql", [{"se": "model"}, {"scale": 1}]),
    ],
)
def test_the_papers_estimator_is_asked_for_by_name_or_by_an_option_of_its_own(kind, default, papers, selecting):
    own = model(kind, simulate([3] * 150, mean_censoring=30))
    assert own.fit().method == default
    assert "a Cox model of the terms" in str(own.fit())
    assert own.fit(method="paper").method == papers
    same_numbers(own.fit(method="paper").summary(), own.fit(method=papers).summary(), 1e-12)
    for options in selecting:
        same_numbers(own.fit(**options).summary(), own.fit(method="paper", **options).summary(), 1e-12)


def test_each_time_takes_the_exact_score_until_a_row_is_censored():
    rows = simulate([4] * 150)
    rows = censored(rows, np.random.default_rng(1).uniform(8, 30, len(rows)))
    early = model(bc.RobustOdds, rows, times=[7])
    assert early.fit().method == "conditional-score"
    same_numbers(early.fit().summary(), early.fit(method="paper").summary(), 1e-9)

    both = model(bc.RobustOdds, rows, times=[7, 14]).fit()
    assert both.method == "weighted-pairs"
    same_numbers(both.summary(times=[7]), early.fit().summary())
    same_numbers(both.summary(times=[14]), model(bc.RobustOdds, rows, times=[14]).fit().summary())


def test_with_no_covariates_the_hazard_of_censoring_is_the_reverse_kaplan_meier_curves():
    rows = simulate([1] * 60, mean_censoring=15).round({"time": 0})
    time = rows["time"].to_numpy()
    lost = time[~rows["status"]]
    stays = {u: (time > u).sum() / ((time > u).sum() + (lost == u).sum()) for u in lost}
    expected = [-sum(np.log(share) for u, share in stays.items() if u < min(own, 10)) for own in time]
    found = CensoringHazard(outcome_of(rows), 10, np.zeros(60, int), np.arange(60), np.zeros((60, 0)))
    close(found.at_exit, expected, abs=1e-12)
    close(found.at_end, np.full(60, max(expected)), abs=1e-12)


def test_a_rows_influence_through_the_hazard_is_the_slope_in_its_weight(monkeypatch):
    monkeypatch.setattr(censoring_hazard, "_PRIOR_SPREAD", 1e6)
    monkeypatch.setattr(censoring_hazard, "_CLUSTERS_PER_COEFFICIENT", 4)
    # That stretch is within one row's share of 1, and the influence leaves it out.
    monkeypatch.setattr(censoring_hazard, "_to_product_limit", lambda cox: 1.0)
    rows = simulate([1] * 70, mean_censoring=12)
    outcome = outcome_of(rows)
    rng = np.random.default_rng(2)
    group = rng.integers(2, size=70)
    weight = rng.uniform(0.5, 2, 70)
    sensitivity = rng.normal(size=(70, 2)) * outcome.known_at(10)[:, None]

    def fitted(log_weight):
        counted = replace(outcome, weight=np.exp(log_weight))
        return CensoringHazard(counted, 10, group, np.arange(70), rows[["z", "x"]].to_numpy(float))

    assert len(fitted(np.log(weight))._periods) > 1
    slopes = gradient(lambda at: fitted(at).at_exit @ sensitivity, np.log(weight), 1e-3)
    close(fitted(np.log(weight)).influence(sensitivity), slopes, abs=1e-4)


def together(rng, n):
    return rng.exponential(10, n // 2).repeat(2)


CENSORING_LAWS = {
    "independent": lambda rng, n: rng.exponential(10, n),
    "shared": together,
    "nearly shared": lambda rng, n: together(rng, n) + rng.uniform(0, 1e-3, n),
    "partly shared": lambda rng, n: 2 * np.minimum(together(rng, n), rng.exponential(10, n)),
    "at a cluster's own rate": lambda rng, n: rng.exponential(5, n) / rng.gamma(1, size=n // 2).repeat(2),
    "whole years": lambda rng, n: np.floor(2 * np.minimum(together(rng, n), rng.exponential(10, n))),
}


@pytest.mark.parametrize("law", CENSORING_LAWS)
def test_the_weighted_pairs_seen_stand_for_all_the_pairs(law):
    n = 40_000
    rows = simulate([2] * (n // 2))
    complete = (rows["onset"] <= 10).to_numpy().reshape(-1, 2).sum(axis=1)
    if law == "whole years":
        rows["onset"] = np.ceil(rows["onset"])
    outcome = outcome_of(censored(rows, CENSORING_LAWS[law](np.random.default_rng(1), n)))
    cluster = rows["id"].to_numpy()
    one_group = np.zeros(n, int)
    hazard = CensoringHazard(outcome, 10, one_group, cluster, np.zeros((n, 0))).at_exit
    sharing = Sharing.estimate(hazard, np.zeros(n), ~outcome.known_at(10), cluster, one_group, np.ones(n // 2))

    shares = np.zeros(3)
    for block in seen_pairs(outcome, cluster, 10, np.exp(-hazard), sharing).blocks(1):
        n_events = outcome.event_by(10)[block.first].astype(int) + outcome.event_by(10)[block.second]
        shares += np.bincount(n_events, block.weight, 3) / (n // 2)
    # Each share has an error of about 0.005, and the wrong kind of weight moves one by over 0.1.
    close(shares, np.bincount(complete) / (n // 2), abs=0.02)


def test_each_study_has_its_own_share():
    rng = np.random.default_rng(3)
    rows = simulate([2] * 4000)
    study = (rows["id"] >= 2000).to_numpy(int)
    outcome = outcome_of(censored(rows, np.append(together(rng, 4000), rng.exponential(10, 4000))))
    cluster = rows["id"].to_numpy()
    hazard = CensoringHazard(outcome, 10, study, cluster, np.zeros((8000, 0))).at_exit
    sharing = Sharing.estimate(hazard, 0 * hazard, ~outcome.known_at(10), cluster, study, np.ones(4000))
    close(sharing.overall, [1, 0], abs=0.12)


@pytest.mark.parametrize("kind", MODELS)
def test_moving_shared_censoring_times_a_little_apart_moves_the_fit_a_little(kind):
    rng = np.random.default_rng(4)
    rows = simulate([2] * 1500)
    ends = together(rng, 3000)
    exact, apart = (model(kind, censored(rows, at)).fit().summary() for at in (ends, ends + rng.uniform(0, 1e-3, 3000)))
    close((apart["estimate"] - exact["estimate"]) / exact["se"], np.zeros(len(exact)), abs=0.1)


@pytest.mark.parametrize("kind", MODELS)
def test_censoring_that_depends_on_a_term_is_allowed_for(kind):
    rows = simulate([3] * 4000, seed=9)
    rows = censored(rows, np.random.default_rng(10).exponential(40, len(rows)) * np.exp(-2 * rows["z"]))
    own = model(kind, rows, FORMULA + " + x")
    found = row_of(own.fit(), "z")
    assert abs(found["estimate"] - 1) < 3 * found["se"]
    with pytest.warns(bc.BiasWarning, match="Censoring depends on 'z'"):
        ignoring = row_of(own.fit(censoring="independent"), "z")
    assert abs(ignoring["estimate"] - 1) > 3 * ignoring["se"]


@pytest.mark.parametrize("kind", MODELS)
def test_the_errors_with_estimated_weights_are_the_jackknifes(kind):
    rows = simulate([3] * 400, seed=5, mean_censoring=14)
    fit = model(kind, rows).fit()
    # Leaving out one cluster in 400 would measure the same thing, at ten times the cost.
    left_out = [row_of(model(kind, rows[rows["id"] % 40 != group]).fit(), "z")["estimate"] for group in range(40)]
    close(row_of(fit, "z")["se"], np.std(left_out) * np.sqrt(39), rel=0.25)


def test_thinned_pairs_give_each_row_as_many_partners_and_the_whole_weight():
    cluster = np.repeat([0, 1, 2], [3, 60, 200])
    outcome = Outcome.right_censored(np.ones(263), np.ones(263, bool))
    values = np.random.default_rng(0).normal(size=(263, 1))
    (kept,) = seen_pairs(outcome, cluster, 2, np.ones(263), shared=False).thinned(values, 16).blocks(1)
    assert (cluster[kept.first] == cluster[kept.second]).all()
    assert len({frozenset(pair) for pair in zip(kept.first, kept.second)}) == len(kept)
    by_row = np.bincount(kept.first, kept.weight, 263) + np.bincount(kept.second, kept.weight, 263)
    close(by_row, np.bincount(cluster)[cluster] - 1, abs=1e-9)


@pytest.mark.parametrize("kind", MODELS)
def test_thinned_pairs_nearly_give_the_fit_of_all_whatever_the_order_of_the_rows(kind, monkeypatch):
    rows = simulate([90] * 8, mean_censoring=40)
    whole = model(kind, rows, FORMULA + " + x").fit().summary()
    monkeypatch.setattr(pairs, "MOST_PAIRS_IN_FULL", 0)
    thinned = model(kind, rows, FORMULA + " + x").fit().summary()
    assert not np.allclose(thinned["estimate"], whole["estimate"], rtol=1e-9)
    is_sd = whole["term"] == "sd(Intercept)"
    close(((thinned["estimate"] - whole["estimate"]) / whole["se"])[~is_sd], 0, abs=0.3)
    # A product of residuals has an sd of 1/4, and its mean rises by about 0.04 with the variance. Some 9,000 are kept.
    close(thinned["estimate"][is_sd] ** 2, whole["estimate"][is_sd] ** 2, abs=3 * 0.25 / np.sqrt(9000) / 0.04)
    shuffled = rows.sample(frac=1, random_state=1).assign(id=lambda rows: -rows["id"])
    same_numbers(model(kind, shuffled, FORMULA + " + x").fit().summary(), thinned)


@pytest.mark.parametrize("kind", MODELS)
@settings(max_examples=4)
@given(seed=st.integers(0, 10_000), unit=st.sampled_from([1 / 12, 365.25]))
def test_tied_and_partly_shared_censoring_does_not_depend_on_order_labels_or_units(kind, seed, unit):
    rng = np.random.default_rng(seed)
    rows = simulate(rng.integers(1, 6, 150), seed=seed)
    rows = censored(rows, np.ceil(np.minimum(rng.exponential(30, 150)[rows["id"]], rng.exponential(40, len(rows)))))
    moved = rows.sample(frac=1, random_state=seed)
    moved = moved.assign(id=rng.permutation(150)[moved["id"]], time=moved["time"] * unit, x=1e3 * moved["x"] + 5)
    with pytest.MonkeyPatch.context() as patch:
        # Whether the sizes happen to look informative is no part of this.
        patch.setattr("bayesclust.odds.fit.data_checks._informative_size", lambda encoding: [])
        first = model(kind, rows, FORMULA + " + x").fit()
        second = model(kind, moved, FORMULA + " + x", times=[10 * unit]).fit()
    same_numbers(*(fit.summary().query("term in ['z', 'sd(Intercept)']").fillna(0) for fit in (first, second)), 1e-5)


def test_a_term_in_three_centres_has_the_error_that_all_the_centres_spread_implies():
    effects = np.append([0.1, 0.0, -0.1], np.random.default_rng(1).normal(size=77))
    rows = simulate([40] * 80, effects=effects).assign(g=lambda rows: 1 * (rows["id"] < 3))
    fit = model(bc.MixedOdds, rows, FORMULA + " + g").fit()
    rare = row_of(fit, "g")
    # The three happen to agree, so their own scores would give almost no error.
    by_centre = logit((rows["time"] <= 10).groupby(rows["id"]).mean().clip(0.02, 0.98))
    common = row_of(fit, "z")
    close((common["upper"] - common["estimate"]) / common["se"], 1.96, rel=0.005)
    close(rare["se"], by_centre.std() * np.sqrt(1 / 3 + 1 / 77), rel=0.15)


def test_a_term_in_three_centres_that_differ_widely_gets_few_degrees_of_freedom():
    effects = np.append([-2.0, 0.0, 2.0], np.random.default_rng(1).normal(0, 0.3, 77))
    rows = simulate([40] * 80, effects=effects).assign(g=lambda rows: 1 * (rows["id"] < 3))
    fit = model(bc.MixedOdds, rows, FORMULA + " + g").fit()
    rare = row_of(fit, "g")
    assert stats.t.ppf(0.975, 4) < (rare["upper"] - rare["estimate"]) / rare["se"] < stats.t.ppf(0.975, 2)

    common = row_of(fit, "z")
    assert (common["upper"] - common["estimate"]) / common["se"] < stats.t.ppf(0.975, 28)
    ratio = fit.odds_ratio({"g": 1}, reference={"g": 0})
    close(np.log(ratio[["lower", "upper"]].iloc[0]), rare[["lower", "upper"]], rel=1e-5)
    close(fit.test("g")["p_value"], [rare["p_value"]], rel=1e-5)


def test_a_terms_degrees_of_freedom_are_kept_by_a_file(tmp_path):
    rows = simulate([20] * 60, effects=np.append([-2, 0, 2], np.zeros(57))).assign(g=lambda rows: 1 * (rows["id"] < 3))
    own = model(bc.MixedOdds, rows, FORMULA + " + g", times=[8, 12])
    fit = own.fit()
    assert fit._draws.df.terms
    fit.save(tmp_path / "fit.nc")
    same_numbers(bc.load(tmp_path / "fit.nc").summary(), fit.summary())
    risks = {"z": 0, "g": [0, 1]}
    same_numbers(own.load(tmp_path / "fit.nc").predict(risks), fit.predict(risks))


@pytest.mark.parametrize("mean_censoring", [np.inf, 60])
def test_an_effect_that_differs_between_its_three_centres_has_few_degrees_of_freedom(mean_censoring):
    rows = simulate([200] * 3 + [10] * 77)
    rows["g"] = (rows["id"] < 3) * (rows.index % 2)
    rows["onset"] *= np.exp(-rows["g"] * (rows["id"] - 1))
    rows = censored(rows, mean_censoring * np.random.default_rng(1).exponential(size=len(rows)))
    found = row_of(model(bc.RobustOdds, rows, FORMULA + " + g").fit(), "g")
    # The three log odds ratios are -2, 0 and 2.
    assert found["se"] > 0.6
    assert (found["upper"] - found["estimate"]) / found["se"] > stats.t.ppf(0.975, 3)


def test_with_few_centres_the_variance_divides_by_one_less_than_their_number():
    effects = np.array([-0.3, -0.2, 0.0, 0.1, 0.4])
    rows = simulate([1000] * 5, effects=effects).assign(onset=lambda rows: rows["onset"] * np.exp(rows["z"] / 2))
    rows = censored(rows, np.inf)
    shares = (rows["time"] <= 10).groupby(rows["id"]).mean()
    noise = np.mean(1 / (1000 * shares * (1 - shares)))
    sd = row_of(model(bc.MixedOdds, rows, "Surv(time, status) ~ 1").fit(), "sd(Intercept)")["estimate"]
    close(sd**2, logit(shares).var(ddof=1) - noise, rel=0.05)


def without_events_where_z_is_0(sizes):
    rows = simulate(sizes, seed=8)
    return censored(rows.assign(onset=rows["onset"].where(rows["z"] == 1, rows["onset"].clip(lower=11))), 50)


def test_a_separated_term_gets_a_finite_estimate_and_a_warning_of_what_is_unknown():
    with pytest.warns(bc.DataWarning, match="At times 10, the data bound the effect of 'z' on one side only"):
        fit = model(bc.RobustOdds, without_events_where_z_is_0([2, 3, 5] * 6), times=[10, 20]).fit()
    assert fit.converged
    assert np.isfinite(fit.summary()[["estimate", "lower", "upper"]]).all(axis=None)
    with pytest.raises(bc.DataError, match=r"separated at times 10.*times=\[20.0\]"):
        fit.test("z", null="constant")
    with pytest.raises(bc.DataError, match="separated at times 10"):
        fit.odds_ratio({"z": 1}, reference={"z": 0}, times=[15])


@separated
def test_odds_ratios_and_tests_under_separation_come_from_the_profile():
    rows = without_events_where_z_is_0([2, 3, 5] * 6)
    fit = model(bc.RobustOdds, rows, FORMULA + " + x").fit()
    own = row_of(fit, "z")
    ratios = fit.odds_ratio({"z": [1, 0, 1, 0], "x": [0, 0, 2, 2]}, reference={"z": 0, "x": 0})
    limits = np.log(ratios[["lower", "upper"]].to_numpy())
    close(limits[0], own[["lower", "upper"]], rel=1e-4)
    close(limits[1], [0, 0], abs=1e-12)
    close(limits[3], 2 * row_of(fit, "x")[["lower", "upper"]], rel=1e-4)
    close(fit.test("z")["p_value"], [own["p_value"]], rel=1e-3)

    # Written with z + 2 x as one coefficient, the same model has that contrast in its summary.
    rewritten = model(bc.RobustOdds, rows.assign(x=rows["x"] - 2 * rows["z"]), FORMULA + " + x").fit()
    close(limits[2], row_of(rewritten, "z")[["lower", "upper"]], rel=0.05)
    penalised = brute_force_penalised("conditional-score", rows, ["z", "x"])
    highest = penalised(fit.summary()["estimate"].to_numpy())
    best = optimize.minimize_scalar(lambda x: -penalised(np.array([limits[2, 0] - 2 * x, x])), bracket=(-0.5, 0.5))
    assert 1.94 < np.sqrt(2 * (highest + best.fun)) < 2.4


@separated
def test_a_profile_with_the_penaltys_gradient_held_is_nearly_the_exact_one(monkeypatch):
    rows = without_events_where_z_is_0([3] * 60).assign(w=lambda rows: np.cos(rows.index))
    own = model(bc.RobustOdds, rows, FORMULA + " + x + w")
    exact = own.fit().summary()
    monkeypatch.setattr(firth, "_MOST_DIFFERENCED", 0)
    same_numbers(own.fit().summary(), exact, 0.02)


@pytest.mark.parametrize("times", [[14], [4, 9, 14]])
def test_a_restricted_mean_is_kaplan_and_meiers_however_few_the_times(times):
    rows = simulate([1] * 600, mean_censoring=40)
    # The arms part early and then meet, which no line from 0 to a fitted time can show.
    rows = censored(rows.assign(onset=rows["onset"].where(rows["z"] == 0, rows["onset"] ** 2 / 8)), 20)
    fit = model(bc.MixedOdds, rows, times=times, random=None).fit()
    found = fit.contrast({"z": 1}, reference={"z": 0}, times=[12], kind="restricted-mean")

    grid = np.arange(0.0005, 12, 0.001)
    expected = [kaplan_meier(outcome_of(rows[rows["z"] == z])).at(grid).mean() * 12 for z in (1, 0)]
    close(found["estimate"][:2], expected, abs=0.03)
    restricted = np.minimum(rows["time"], 12).groupby(rows["z"])
    close(found["se"][:2], restricted.sem()[::-1], rel=0.06)


def test_an_area_that_the_curve_cannot_give_is_refused_with_its_remedy():
    rows = simulate([3] * 60)
    fit = model(bc.MixedOdds, rows).fit()
    asked = {"new_data": {"z": 1}, "reference": {"z": 0}, "times": [10], "kind": "restricted-mean"}
    with pytest.raises(bc.DataError, match="too few events to fit the curve before"):
        fit.contrast(**asked, landmark=rows["time"].min())
    with pytest.raises(bc.DataError, match="Ask the plain fit"):
        fit.bootstrap(2, seed=1, progress=False).contrast(**asked)
    assert np.isfinite(fit.contrast(**asked, landmark=4)[["estimate", "lower"]]).all(axis=None)


def test_centres_whose_follow_up_goes_with_their_risk_give_the_fit_of_complete_follow_up():
    effects = np.random.default_rng(2).normal(size=30)
    rows = simulate([400] * 30, effects=effects)
    lost = censored(rows, np.random.default_rng(3).exponential(14, len(rows)) * np.exp(0.3 * effects[rows["id"]]))
    complete, found = (model(bc.MixedOdds, own).fit().summary() for own in (rows, lost))
    close((found["estimate"] - complete["estimate"]) / found["se"], 0, abs=1.5)


def test_an_unbounded_random_slope_leaves_the_risks_their_estimates():
    rows = simulate([8] * 12)
    rows = censored(rows.assign(onset=rows["onset"].where(rows["z"] == 0, 1 + 98 * (rows["id"] % 2))), 50)
    with pytest.warns(bc.ConvergenceWarning, match="sd is above 4"):
        fit = model(bc.MixedOdds, rows, random="~ 1 + z").fit()
    close(fit.predict({"z": 1})["estimate"], (rows.query("z == 1")["time"] <= 10).mean(), abs=1e-4)


def test_dpql_withholds_an_sds_limit_that_only_its_scale_makes():
    kidney = bc.MixedOdds(
        "Surv(time, status) ~ sex + age", pd.read_csv(REFERENCE / "kidney.csv"), cluster="id", times=[30]
    )
    with pytest.warns(bc.BiasWarning), pytest.warns(bc.DataWarning, match="no upper limit at times 30"):
        assert np.isinf(row_of(kidney.fit(method="paper"), "sd(Intercept)")["upper"])
    assert 1 < row_of(kidney.fit(), "sd(Intercept)")["upper"] < 3


@pytest.mark.study
def test_the_hausman_test_of_default_fits_keeps_its_size():
    rejected = []
    for seed in range(200):
        rows = simulate([2] * 400, seed=seed, mean_censoring=15)
        rejected.append(bc.hausman(*(model(kind, rows).fit() for kind in MODELS)).table["p_value"].item() < 0.05)
    assert stats.binomtest(sum(rejected), 200, 0.05).pvalue > 0.01
