"""The odds models on unequal clusters, under separation, and where their checks should fail."""

import tracemalloc
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import close, gradient, same_numbers
from odds_rows import FORMULA, brute_force_penalised, censored, discordant_pairs, row_of, simulate
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import bayesclust as bc
from bayesclust.bayes.settings import Assumptions
from frequentist.numerics.links import LINKS
from frequentist.odds.mixed.problem import Problem
from frequentist.odds.mixed.smoothing import Penalty
from frequentist.odds.mixed.two_stage import two_stage
from frequentist.outcome import Outcome
from frequentist.survival.censoring import seen_pairs
from frequentist.survival.diagnostics import censoring_scores
from frequentist.survival.pseudo import weighted_pseudo_values

METHODS = {
    "conditional-score": bc.RobustOdds,
    "weighted-pairs": bc.RobustOdds,
    "dpql": bc.MixedOdds,
    "two-stage": bc.MixedOdds,
}
few_informative = pytest.mark.filterwarnings("ignore:Fewer than 30 clusters:bayesclust.DataWarning")
many_replaced = pytest.mark.filterwarnings("ignore:At time:bayesclust.BiasWarning")


def fit(method, rows, formula=FORMULA, times=(10,), firth=False, censoring=None, **options):
    model = METHODS[method](formula, rows, cluster="id", times=list(times), **options)
    penalty = {"firth": firth} if METHODS[method] is bc.RobustOdds else {}
    return model.fit(method=method, censoring=censoring, **penalty)


def test_weighted_pairs_weight_by_size_and_take_the_models_error_beside_a_dominant_cluster():
    rows = simulate([2] * 100 + [3] * 20 + [150])
    difference, cluster, weight = discordant_pairs(rows, ["z"])
    estimate = optimize.brentq(lambda b: (weight * difference[:, 0]) @ expit(-b * difference[:, 0]), -9, 9)

    result = fit("weighted-pairs", rows)
    found = row_of(result, "z")
    close(found["estimate"], estimate, abs=1e-7)
    chance = expit(estimate * difference[:, 0])
    information = np.bincount(cluster.astype(int), weight * chance * (1 - chance) * difference[:, 0] ** 2)
    close(result.by_time["effective_clusters"], [information.sum() ** 2 / (information**2).sum()], rel=1e-6)
    # Pairs lose little against the exact likelihood, whose error holds with any number of clusters.
    exact = bc.RobustOdds(FORMULA, rows, cluster="id", times=[10]).fit(se="model")
    assert 1 < found["se"] / row_of(exact, "z")["se"] < 1.15


def test_two_stage_is_not_led_by_one_huge_cluster():
    effects = np.append(np.random.default_rng(1).normal(size=1000), 2.5)
    rows = simulate([2] * 1000 + [1000], effects=effects)
    found = fit("two-stage", rows).summary()
    without_it = fit("two-stage", rows[rows["id"] < 1000]).summary()
    assert (np.abs(found["estimate"] - without_it["estimate"]) < without_it["se"]).all()


def test_two_stage_and_the_hausman_test_take_few_clusters_into_their_quantiles():
    rows = simulate([25] * 12, seed=2)
    mixed = fit("two-stage", rows)
    found = row_of(mixed, "z")
    df = mixed.by_time["effective_clusters"].item() - 1
    # The term's own effective number is a little under that of all the terms together.
    assert stats.t.ppf(0.975, df) <= (found["upper"] - found["estimate"]) / found["se"] < stats.t.ppf(0.975, df - 1)
    robust = fit("weighted-pairs", rows)
    with pytest.warns(bc.DataWarning, match="Fewer than 30"):
        test = bc.hausman(robust, mixed).table.iloc[0]
    df = min(df, robust.by_time["effective_clusters"].item() - 1)
    close(test["p_value"], 2 * stats.t.sf(np.sqrt(test["statistic"]), df), rel=1e-6)


def test_the_conditional_score_takes_the_larger_error_beside_a_huge_cluster():
    model = bc.RobustOdds(FORMULA, simulate([2] * 200 + [600]), cluster="id", times=[10])
    errors = [model.fit(se=se).summary()["se"].item() for se in (None, "model", "sandwich")]
    assert errors[1] > errors[2]
    close(errors[0], errors[1], rel=1e-6)


@pytest.mark.parametrize("shared", [True, False])
def test_blocks_and_merging_keep_every_pair_and_weight(shared):
    rng = np.random.default_rng(3)
    cluster = rng.integers(0, 4, 60)
    kind = rng.integers(0, 3, 60)
    chance = rng.choice([0.5, 0.8], 60)
    outcome = Outcome.right_censored(rng.exponential(size=60), rng.random(60) < 0.7)
    expected = np.zeros((4, 3, 3))
    for j, k in combinations(np.flatnonzero(outcome.known_at(1.0)), 2):
        if cluster[j] == cluster[k]:
            expected[cluster[j], kind[j], kind[k]] += 1 / (min(chance[[j, k]]) if shared else chance[j] * chance[k])
    pairs = seen_pairs(outcome, cluster, 1.0, chance, shared)
    for each in (pairs, pairs.merged(kind[:, None])):
        found = np.zeros((4, 3, 3))
        for block in each.blocks(cost=50_000):
            np.add.at(found, (cluster[block.first], kind[block.first], kind[block.second]), block.weight)
        close(found + found.swapaxes(1, 2), expected + expected.swapaxes(1, 2), abs=1e-9)


def test_weighted_pseudo_values_are_the_slopes_of_the_weighted_curve():
    rows = simulate([1] * 30, mean_censoring=15).round({"time": 0})
    time = rows["time"].to_numpy()
    event = rows["status"].to_numpy()
    weight = np.random.default_rng(0).uniform(0.2, 2, 30)

    def risk(w):
        steps = np.unique(time[time <= 10])
        return 1 - np.prod([1 - w[(time == u) & event].sum() / w[time >= u].sum() for u in steps])

    found = weighted_pseudo_values(Outcome.right_censored(time, event), 10, np.zeros(30, int), weight)
    close(found, risk(weight) + weight.sum() * gradient(risk, weight), abs=1e-6)


def peak_megabytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("method", ["weighted-pairs", "two-stage"])
@few_informative
def test_a_fit_with_twenty_million_pairs_needs_little_memory(method):
    rows = simulate([1000] * 40)
    assert peak_megabytes(lambda: fit(method, rows)) < 100


def test_two_stage_holds_one_block_of_distinct_pairs_at_a_time(monkeypatch):
    monkeypatch.setattr("frequentist.odds.mixed.two_stage.MAX_ROUNDS", 2)
    monkeypatch.setattr("frequentist.survival.pairs.MOST_PAIRS_IN_FULL", 10**6)
    rows = simulate([1000])
    design = np.column_stack([np.ones(1000), rows["x"]])
    cluster = np.zeros(1000, int)
    problem = Problem(design, design[:, :1], cluster, 1, LINKS["logit"], Penalty(np.zeros((0, 2)), np.zeros(0), "gacv"))
    outcome = Outcome.right_censored(rows["time"].to_numpy(), rows["status"].to_numpy())
    response = 1.0 * outcome.event_by(10)
    pairs = seen_pairs(outcome, cluster, 10, np.ones(1000), shared=False)
    assert peak_megabytes(lambda: two_stage(problem, response, response, pairs)) < 80


@pytest.mark.parametrize(
    ("limit", "method", "sizes", "options"),
    [
        ("members in a cluster", "conditional-score", [5001, 2], {}),
        ("censored members", "conditional-score", [1000, 2], {}),
        ("times", "dpql", [2] * 500, {"times": np.linspace(1, 9, 201)}),
        ("kernel-weighted group", "two-stage", [2] * 15_001, {"censoring_covariate": "x"}),
        (
            "coefficients over all",
            "dpql",
            [2] * 500,
            {"times": np.linspace(1, 9, 200), "formula": FORMULA + "+ s(x, knots=40)"},
        ),
    ],
)
def test_a_limit_is_refused_before_memory_is_spent(limit, method, sizes, options):
    rows = simulate(sizes, mean_censoring=15)

    def refused():
        with pytest.raises(bc.DataError, match=f"limit on .*{limit}"):
            fit(method, rows, **options)

    assert peak_megabytes(refused) < 30


def separated_rows(kind, mean_censoring):
    rows = simulate([2] * 150, seed=4)
    rng = np.random.default_rng(5)
    rows["g"] = 1 * (rng.random(300) < 0.25)
    if kind == "no events":
        rows.loc[rows["g"] == 1, "onset"] = 99
    elif kind == "all events":
        rows.loc[rows["g"] == 1, "onset"] = rng.uniform(0, 1, rows["g"].sum())
    elif kind == "complete":
        rows["onset"] = np.where(rows["g"] == 1, rng.uniform(0, 9, 300), 99)
    elif kind == "combination":
        rows["onset"] = np.select([rows["g"] > rows["z"], rows["g"] < rows["z"]], [1, 99], rows["onset"])
    else:
        rows["g"] = np.tile([0, 1], 150)
        rows["onset"] = np.sort(rows["onset"].to_numpy().reshape(-1, 2))[:, ::-1].ravel()
    return censored(rows, np.minimum(mean_censoring * rng.exponential(size=300), 50))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("mean_censoring", [np.inf, 25])
@pytest.mark.parametrize("kind", ["no events", "all events", "complete", "combination", "within clusters"])
@pytest.mark.filterwarnings("ignore:The random-effect sd is above:bayesclust.ConvergenceWarning")
@few_informative
@many_replaced
def test_a_separated_term_is_named_and_has_no_p_value(kind, mean_censoring, method):
    with pytest.warns(bc.FitWarning) as caught:
        result = fit(method, separated_rows(kind, mean_censoring), FORMULA + " + g")
    assert any("separation (" in str(each.message) and "gives finite" in str(each.message) for each in caught)
    assert "g" in result.by_time["status"].item().removeprefix("separation").strip(" ()").split(", ")
    assert not result.converged
    assert row_of(result, "g")[["se", "lower", "upper", "p_value"]].isna().all()
    assert result.test("g")["p_value"].isna().all()
    assert result.odds_ratio({"g": 1, "z": 0}, reference={"g": 0})["lower"].isna().all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:The estimated scale is under:bayesclust.BiasWarning")
@few_informative
@many_replaced
def test_separation_at_one_time_withholds_only_the_tests_that_hold_it(method):
    rows = simulate([2] * 400, seed=6).assign(g=lambda d: 1 * (d["x"] > 0.5))
    rows["onset"] += 6 * rows["g"]
    rows = censored(rows, np.random.default_rng(7).exponential(60, 800))
    with pytest.warns(bc.ConvergenceWarning, match=r"separation \(g\) at 5"):
        result = fit(method, rows, FORMULA + " + g", times=[5, 10, 12])
    assert result.test("g")["p_value"].isna().all()
    assert result.test("g", null="constant")["p_value"].isna().all()
    assert result.test("g", times=[10, 12])["p_value"].item() < 0.01
    assert result.test("z")["p_value"].notna().all()


@many_replaced
def test_what_does_not_rest_on_a_separated_term_keeps_its_interval(tmp_path):
    model = bc.MixedOdds(FORMULA + " + g", separated_rows("no events", 25), cluster="id", times=[10])
    with pytest.warns(bc.ConvergenceWarning, match="no finite estimate from the uncensored rows"):
        result = model.fit(method="paper")
    result.save(tmp_path / "fit.nc")
    for each in (result, model.load(tmp_path / "fit.nc"), result.bootstrap(4, seed=1, progress=False)):
        assert each.predict({"z": 0, "g": [0, 1]})["upper"].isna().tolist() == [False, True]
        assert each.odds_ratio({"z": 1, "g": 1}, reference={"z": 0})["upper"].notna().all()
        assert row_of(each, "z")["se"] > 0


@pytest.mark.parametrize("method", ["conditional-score", "weighted-pairs"])
@few_informative
def test_firth_and_its_profile_equal_brute_force(method):
    rows = simulate([2, 3, 5] * 6, seed=8)
    rows = censored(rows.assign(onset=rows["onset"].where(rows["z"] == 1, 99)), 50)
    result = fit(method, rows, FORMULA + " + x", firth=True)
    penalised = brute_force_penalised(method, rows, ["z", "x"])
    estimate = result.summary()["estimate"].to_numpy()
    close(gradient(penalised, estimate), [0, 0], abs=1e-5)

    def root(value):
        best = optimize.minimize_scalar(lambda x: -penalised(np.array([value, x])), bracket=(-0.5, 0.5))
        return np.sqrt(2 * (penalised(estimate) + best.fun))

    found = row_of(result, "z")
    # The profile is widened where the sandwich passes the model's error, as it does a little for the pairs.
    widening = root(found["lower"]) / 1.96 if method == "weighted-pairs" else 1.0
    assert 0.995 < widening < 1.05
    close([root(found["lower"]), root(found["upper"])], [1.96 * widening] * 2, abs=0.02)
    close(stats.norm.isf(found["p_value"] / 2) * widening, root(0.0), abs=0.02)


@pytest.mark.parametrize("method", ["conditional-score", "weighted-pairs"])
def test_firth_adds_a_half_to_matched_pairs_and_is_kept_by_files_and_the_bootstrap(method, tmp_path):
    rows = separated_rows("within clusters", np.inf)
    n_discordant = ((rows["time"] <= 10).groupby(rows["id"]).sum() == 1).sum()
    model = bc.RobustOdds("Surv(time, status) ~ g", rows, cluster="id", times=[10])
    result = model.fit(method=method, firth=True)
    close(result.summary()["estimate"], [np.log((n_discordant + 0.5) / 0.5)], abs=1e-5)
    result.save(tmp_path / "fit.nc")
    same_numbers(bc.load(tmp_path / "fit.nc").summary(), result.summary())
    loaded = model.load(tmp_path / "fit.nc")
    same_numbers(loaded.summary(0.9), result.summary(0.9))
    with pytest.warns(bc.BiasWarning, match="in every resample"):
        resampled = loaded.bootstrap(5, seed=1, progress=False)
    assert resampled.n_failed == 0
    counts = (np.exp(np.ravel(resampled.draws())) - 1) / 2
    close(counts, counts.round(), abs=1e-2)


@pytest.mark.parametrize(("n_against", "is_profiled"), [(2, True), (10, False)])
def test_pairs_that_nearly_all_point_one_way_get_the_profile(n_against, is_profiled):
    n_pairs = 24
    is_against = np.repeat(np.arange(n_pairs) < n_against, 2)
    z = np.tile([0, 1], n_pairs)
    has_event = (z == 1) != is_against
    rows = pd.DataFrame({"id": np.repeat(np.arange(n_pairs), 2), "z": z, "status": has_event})
    rows["time"] = np.where(has_event, 5, 20)
    found = row_of(fit("weighted-pairs", rows, firth=None), "z")
    lopsidedness = (found["upper"] - found["estimate"]) / (found["estimate"] - found["lower"])
    assert (lopsidedness > 1.2) if is_profiled else lopsidedness == pytest.approx(1)


def test_the_censoring_score_is_the_slope_of_coxs_partial_likelihood():
    rows = simulate([1] * 80, mean_censoring=15).round({"time": 0})
    time = rows["time"].to_numpy()
    event = rows["status"].to_numpy()
    x = rows["x"].to_numpy()

    def partial_likelihood(slope):
        return sum(
            slope[0] * x[i] - logsumexp(slope[0] * x[(time > time[i]) | ((time == time[i]) & ~event)])
            for i in np.flatnonzero(~event & (time < 10))
        )

    score = gradient(partial_likelihood, np.zeros(1))
    information = -gradient(lambda at: gradient(partial_likelihood, at, 1e-3), np.zeros(1), 1e-3)
    outcome = Outcome.right_censored(time, event)
    one_group = np.zeros(80, int)
    # In one cluster the robust variance is the score's square.
    found = censoring_scores(outcome, x[:, None], one_group, one_group, 10)
    close(found, np.clip(score / np.sqrt(information[0]), -1, 1), abs=1e-4)


@pytest.mark.parametrize("method", ["weighted-pairs", "two-stage"])
@pytest.mark.parametrize(("term", "remedy"), [("z", "censoring_strata"), ("x", "censoring_covariate")])
def test_censoring_that_depends_on_a_term_is_named_until_it_is_allowed_for(method, term, remedy):
    rows = simulate([3] * 400, seed=9)
    rows = censored(rows, np.random.default_rng(10).exponential(40, 1200) * np.exp(-rows[term]))
    with pytest.warns(bc.BiasWarning, match=f"Censoring depends on '{term}'.*by default"):
        fit(method, rows, FORMULA + " + x", censoring="independent")
    assert not fit(method, rows, FORMULA + " + x").warnings
    assert fit(method, rows, FORMULA + " + x", censoring="independent", **{remedy: term}).checks["passed"].all()


def test_informative_size_is_found_and_its_remedy_passes():
    rng = np.random.default_rng(11)
    effects = rng.normal(size=400)
    sizes = 1 + rng.poisson(np.exp(0.7 + 0.6 * effects))
    rows = simulate(sizes, effects=effects).assign(size=np.repeat(sizes, sizes))
    with pytest.warns(bc.BiasWarning, match="larger clusters have earlier events"):
        fit("two-stage", rows)
    assert not fit("two-stage", rows, FORMULA + " + log(size)").warnings
    assert not fit("weighted-pairs", rows).warnings
    assert not fit("two-stage", simulate(sizes)).warnings
    model = bc.RobustOdds(FORMULA, rows, cluster="id", times=[10])
    checks = model._posterior_checks(Assumptions("normal", bc.Priors(), {}))
    assert [check.check for check in checks if check.warning] == ["informative cluster size"]


def test_whole_years_change_no_fit_at_a_whole_year_and_are_warned_of_elsewhere():
    rows = simulate([2] * 1000, seed=12)
    whole = rows.assign(time=np.ceil(rows["time"]))
    same_numbers(fit("two-stage", whole, times=[5]).summary(), fit("two-stage", rows, times=[5]).summary())
    with pytest.warns(bc.BiasWarning, match="so coarsely that the risk at time 5.5"):
        fit("two-stage", whole, times=[5.5])
    for data, fails in [(rows, False), (whole, True)]:
        model = bc.MixedOdds(FORMULA, data, cluster="id", times=[5])
        checks = model._posterior_checks(Assumptions("normal", bc.Priors(), {}))
        assert any(check.warning for check in checks) == fails


def test_the_papers_sandwich_is_warned_of_where_few_clusters_hold_a_reference_level():
    method = "conditional-score"
    rows = simulate([10] * 80)

    def fit_with_level_in(n_clusters):
        is_rare = (rows["id"] < n_clusters) & (rows.index % 2 == 0)
        return fit(method, rows.assign(g=np.where(is_rare, "a", np.where(rows["x"] > 0, "b", "c"))), f"{FORMULA} + g")

    with pytest.warns(bc.DataWarning, match="A level of 'g' is informed by only 4 of the 80 clusters.*Merge levels"):
        fit_with_level_in(4)
    assert fit_with_level_in(20).checks.set_index("check").loc["rare level", ["value", "passed"]].tolist() == [20, True]


def test_a_level_informs_a_conditional_fit_only_beside_another():
    rows = simulate([10] * 80)
    rows["g"] = np.where(rows["id"] < 5, rows.index % 2, rows["id"] % 2)
    assert not fit("two-stage", rows, f"{FORMULA} + g").warnings
    with pytest.warns(bc.DataWarning, match="only 5 of the 80 clusters"):
        fit("conditional-score", rows, f"{FORMULA} + g")


def test_a_study_of_one_cluster_is_warned_of():
    rows = simulate([40] * 80)
    with pytest.warns(bc.DataWarning, match="study or event type.* only 1 of the 80 clusters"):
        fit("two-stage", rows.assign(site=rows["id"] < 1), study="site")
    assert not fit("two-stage", rows.assign(site=rows["id"] < 4), study="site").warnings
