import numpy as np
import pandas as pd
import pytest
from censoring_oracles import brute_force_mean
from helpers import case, cases, close, data_of, gradient, same_numbers
from scipy.special import comb, factorial

import bayesclust as bc
from frequentist.odds.robust.likelihood import ConditionalLikelihood

MODELS = {
    "2-clogit-pbc-spline": ("block", "trt + edema0"),
    "2-clogit-rats-linear": ("litter", "rx"),
    "2-clogit-retinopathy-linear": ("id", "trt + risk + trt:adult"),
    "2-clogit-retinopathy-spline": ("id", "trt"),
    "2-clogit-veteran-large-clusters": ("celltype", "trt + karno + age"),
}


def uncensored_model(name):
    reference, (cluster, terms) = case(name), MODELS[name]
    data = data_of(reference)
    early = (data["status"] == 0) & (data["time"] < reference["t0"])
    if spline := reference.get("spline"):
        terms += (
            f" + s({spline['x']}, knots={np.atleast_1d(spline['interior_knots']).tolist()},"
            f" bounds={spline['boundary_knots']}, penalty=0)"
        )
    kept = data[~early.groupby(data[cluster]).transform("any")]
    return reference, bc.RobustOdds(f"Surv(time, status) ~ {terms}", kept, cluster=cluster, times=[reference["t0"]])


@pytest.mark.filterwarnings("ignore:Fewer than 30 clusters:bayesclust.DataWarning")
@pytest.mark.parametrize("name", cases("2-*"))
@pytest.mark.parametrize(("se", "column"), [("model", "se"), ("sandwich", "se_sandwich")])
def test_matches_clogit(name, se, column):
    reference, model = uncensored_model(name)
    fit, tolerance = model.fit(method="paper", se=se), reference["tolerance"]
    close(fit.summary()["estimate"], reference["coef"], abs=tolerance["coef_abs"])
    close(fit.summary()["se"], reference[column], rel=tolerance["se_rel"])
    close(fit.log_likelihood, [reference["loglik"]], abs=tolerance["loglik_abs"])
    assert fit.by_time["informative_clusters"].item() == reference["n_informative_clusters"]
    if curve := reference.get("curve"):
        found = fit.curve(reference["spline"]["x"], at=curve["x"], reference=curve["reference"])
        close(found["estimate"], curve["difference"], abs=tolerance["curve_abs"])
        close(found["se"], curve[column], rel=tolerance["se_rel"], abs=1e-12)


@pytest.mark.parametrize("name", cases("2-*"))
def test_the_default_is_clogit_where_no_row_is_censored(name):
    reference, model = uncensored_model(name)
    close(model.fit().summary()["estimate"], reference["coef"], abs=reference["tolerance"]["coef_abs"])


def test_few_clusters_get_the_larger_error():
    reference, model = uncensored_model("2-clogit-veteran-large-clusters")
    with pytest.warns(bc.DataWarning, match="Fewer than 30"):
        found = model.fit(method="paper").summary()["se"]
    close(found, np.maximum(list(reference["se"].values()), list(reference["se_sandwich"].values())), rel=1e-6)


@pytest.mark.parametrize(
    ("observed", "replaced"),
    [
        ([1, 0, 0, 1, 1], []),
        ([1, 0, 0], [0.4]),
        ([1, 0], [1.0]),
        ([0, 1], [0.0]),
        ([], [0.3, 0.5]),
        ([1], [0.9, 0.8]),
        ([1, 0], [0.25, 0.75]),
        ([], [0.2, 0.9, 0.6]),
        ([1, 0, 1, 1, 0], [0.2, 0.1, 0.3]),
        ([0], [0.7, 1.0, 0.2, 0.5]),
        ([0, 0], [0.001, 0.002, 0.0]),
    ],
)
@pytest.mark.parametrize("spread", [1.0, 5.0])
def test_conditional_mean_equals_brute_force(observed, replaced, spread):
    rng = np.random.default_rng(0)
    order = rng.permutation(size := len(observed) + len(replaced))
    response, flags = np.array(observed + replaced, dtype=float)[order], (np.arange(size) >= len(observed))[order]
    eta = spread * rng.uniform(-1, 1, size)
    score = ConditionalLikelihood(np.eye(size), response, flags, np.zeros(size, int), 1)(eta).gradient
    close(response - score, brute_force_mean(eta, response, flags), abs=1e-8)


def test_a_large_cluster_has_the_irwin_hall_normaliser():
    rng = np.random.default_rng(0)
    replaced = np.arange(50) < 16
    response = np.where(replaced, rng.uniform(size=50), rng.random(50) < 0.3)
    value = ConditionalLikelihood(rng.normal(size=(50, 1)), response, replaced, np.zeros(50, int), 1)(np.zeros(1)).value

    def density(x):
        x, k = min(x, 16 - x), np.arange(17)
        return ((-1.0) ** k * comb(16, k) * np.maximum(x - k, 0) ** 15).sum() / factorial(15)

    close(-value, np.log(sum(comb(34, k) * density(response.sum() - k) for k in range(35))), abs=1e-9)


def test_derivatives_in_unequal_clusters():
    rng = np.random.default_rng(1)
    cluster = rng.permutation(np.repeat(np.arange(14), [1, 2, 2, 3, 3, 4, 5, 5, 7, 9, 11, 12, 13, 40]))
    replaced = rng.random(len(cluster)) < 0.4
    response = np.where(replaced, rng.uniform(-0.2, 1.2, len(cluster)).clip(0, 1), rng.random(len(cluster)) < 0.6)
    likelihood, at = (
        ConditionalLikelihood(rng.normal(size=(len(cluster), 3)), response, replaced, cluster, 14),
        np.array([0.5, -1, 0.2]),
    )
    close(likelihood(at).gradient, gradient(lambda x: likelihood(x).value, at), abs=1e-6)
    close(likelihood(at).information, -gradient(lambda x: likelihood(x).gradient, at), abs=1e-6)


def test_weighted_pairs_are_the_conditional_score_for_uncensored_pairs():
    _, model = uncensored_model("2-clogit-retinopathy-linear")
    same_numbers(
        model.fit(method="weighted-pairs", se="sandwich", firth=False).summary(), model.fit(se="sandwich").summary()
    )


@pytest.mark.parametrize("shared", [True, False])
def test_weighted_pairs_are_consistent_where_the_paper_is_not(shared):
    simulated = bc.simulate.robust_odds(30_000, shift=1.5, censoring=0.7, shared_censoring=shared, times=[46], seed=2)
    model = bc.RobustOdds("Surv(time, status) ~ z + s(x)", simulated.data, cluster="id", times=[46])
    truth = simulated.truth["truth"][0]
    weighted = model.fit()
    assert abs(weighted.summary()["estimate"][0] - truth) < 3 * weighted.summary()["se"][0]
    with pytest.warns(bc.BiasWarning, match="The default method is consistent"):
        assert model.fit(method="paper").summary()["upper"][0] < truth


def test_contrast_model_recovers_its_truth_and_gives_odds_ratios():
    simulated = bc.simulate.robust_odds(20_000, contrast=True, censoring=0, times=[40], seed=3)
    fit = bc.RobustOdds(
        "Surv(time, status) ~ z + s(x)", simulated.data, cluster="id", event_type="event", times=[40]
    ).fit()
    assert fit.summary()[["term", "event_type", "versus"]].values.tolist() == [
        ["Intercept", "second", "first"],
        ["z", "second", "first"],
    ]
    ratio = fit.odds_ratio({"x": 0.5, "z": 1.5}, level=0.999).iloc[0]
    assert ratio["lower"] < np.exp((3 + 2 * 1.5) * np.log(40 / 50)) < ratio["upper"]
    change = fit.odds_ratio({"x": 0.5, "z": 2.0}, reference={"z": 1.0})
    close(np.log(change["estimate"]), fit.summary()["estimate"][[1]], abs=1e-9)
    assert change["versus"].tolist() == ["first"]


@pytest.mark.filterwarnings("ignore:At time 40:bayesclust.BiasWarning")
def test_without_intercepts_the_smooth_is_zero_at_its_lower_bound():
    data = bc.simulate.robust_odds(500, contrast=True, seed=3).data
    fit = bc.RobustOdds(
        "Surv(time, status) ~ 0 + z + s(x, bounds=(0, 1))", data, cluster="id", event_type="event", times=[40]
    ).fit()
    close(fit.odds_ratio({"x": 0.0, "z": 0.0})["estimate"], [1.0], abs=1e-12)


@pytest.mark.filterwarnings("ignore:At time 45:bayesclust.BiasWarning")
def test_effects_by_event_type_equal_an_interaction():
    data = bc.simulate.robust_odds(300, cluster_size=4, seed=4).data.assign(kind=np.tile(["a", "a", "b", "b"], 300))
    options = {"cluster": "id", "times": [45]}
    typed = (
        bc.RobustOdds("Surv(time, status) ~ x + z", data, event_type="kind", by_event=["z"], **options).fit().summary()
    )
    by_hand = (
        bc.RobustOdds("Surv(time, status) ~ kind + x + z:kind", data, censoring_strata="kind", **options)
        .fit()
        .summary()
    )
    same_numbers(typed, by_hand)


@pytest.fixture(scope="module")
def eyes_fit():
    return bc.RobustOdds(
        "Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[12, 18, 24, 30]
    ).fit()


def test_interpolation_and_odds_ratios(eyes_fit):
    table = eyes_fit.summary()
    close(eyes_fit.summary(times=[15])["estimate"], [table["estimate"][:2].mean()], abs=1e-12)
    close(eyes_fit.summary(times=[15])["se"], [np.sqrt(eyes_fit.cov().to_numpy()[:2, :2].sum() / 4)], rel=1e-6)
    ratio = eyes_fit.odds_ratio({"trt": 1}, reference={"trt": 0})
    close(ratio[["estimate", "lower", "upper"]], np.exp(table[["estimate", "lower", "upper"]]), rel=1e-5)
    with pytest.raises(bc.DataError, match="runs from time 12 to 30"):
        eyes_fit.summary(times=[60])
    with pytest.raises(bc.DataError, match="odds_ratio"):
        eyes_fit.predict({"trt": 1})


def test_the_band_has_its_coverage_and_agrees_with_the_test(eyes_fit):
    band = eyes_fit.summary(simultaneous=True)
    noise = np.random.default_rng(5).multivariate_normal(band["estimate"], eyes_fit.cov(), 100_000)
    close(((noise > band["lower"].to_numpy()) & (noise < band["upper"].to_numpy())).all(axis=1).mean(), 0.95, abs=0.005)
    assert eyes_fit.test("trt")["p_value"].item() < 0.01 < 0.2 < eyes_fit.test("trt", null="constant")["p_value"].item()


@pytest.mark.study
def test_the_bootstrap_agrees_with_the_sandwich_across_times(eyes_fit):
    resampled = eyes_fit.bootstrap(400, seed=6, progress=False)
    close(resampled.summary()["estimate"], eyes_fit.summary()["estimate"], abs=0)
    ordered = np.sort(resampled.draws(), axis=0)
    close(resampled.summary(1 - 20 / 401)[["lower", "upper"]].T, ordered[[9, -10]], abs=1e-12)
    close(np.corrcoef(resampled.draws().T), np.corrcoef(eyes_fit.draws().T), abs=0.15)
    close(resampled.summary()["se"], eyes_fit.summary()["se"], rel=0.2)


def test_a_changing_effect_is_not_constant():
    data = bc.simulate.robust_odds(2000, censoring=0, seed=7).data
    fit = bc.RobustOdds("Surv(time, status) ~ z + s(x)", data, cluster="id", times=[35, 50, 70]).fit()
    assert max(fit.test(term, null="constant")["p_value"].item() for term in ("z", "x")) < 0.001


def test_failed_times_are_flagged_and_spoil_nothing():
    eyes = bc.datasets.retinopathy()
    with pytest.warns(bc.ConvergenceWarning, match=r"no informative cluster at 0.1; separation \(trt\) at 0.5"):
        fit = bc.RobustOdds("Surv(time, status) ~ trt", eyes, cluster="id", times=[0.1, 0.5, 12, 18, 24, 30, 500]).fit(
            firth=False
        )
    assert not fit.converged
    assert fit.summary()["estimate"].isna().tolist() == [True, True, False, False, False, False, True]
    sound = bc.RobustOdds("Surv(time, status) ~ trt", eyes, cluster="id", times=[12, 18, 24, 30]).fit(firth=False)
    same_numbers(fit.summary(simultaneous=True).dropna(), sound.summary(simultaneous=True))
    assert fit.bootstrap(5, seed=1, progress=False).summary()["se"].notna().sum() == 4


def test_a_term_that_cancels_is_named():
    with pytest.raises(bc.DataError, match=r"'age' is constant within every cluster.*event_type=.*MixedOdds"):
        bc.RobustOdds("Surv(time, status) ~ trt + age", bc.datasets.retinopathy(), cluster="id")
    with pytest.raises(bc.DataError, match="one row"):
        bc.RobustOdds("Surv(t, d) ~ x", pd.DataFrame({"t": [1, 2], "d": 1, "x": [0, 1], "id": [1, 2]}), cluster="id")


def test_an_odds_ratio_across_clusters_is_refused():
    fit = bc.RobustOdds(
        "Surv(time, status) ~ trt + trt:adult", bc.datasets.retinopathy(), cluster="id", times=[24]
    ).fit()
    with pytest.raises(bc.DataError, match="'adult' is constant within clusters"):
        fit.odds_ratio({"trt": 0, "adult": 1}, reference={"adult": 0})


@pytest.mark.filterwarnings("ignore:At time 36:bayesclust.BiasWarning")
def test_a_factor_may_be_crossed_with_a_cluster_level_modifier():
    eyes = bc.datasets.retinopathy().assign(arm=lambda d: d["trt"].map({0: "control", 1: "laser"}))
    with pytest.warns(bc.DataWarning, match="'adult' is constant.*only its interactions"):
        crossed = bc.RobustOdds("Surv(time, status) ~ arm * adult", eyes, cluster="id", times=[24, 36]).fit()
    plain = bc.RobustOdds("Surv(time, status) ~ trt + trt:adult", eyes, cluster="id", times=[24, 36]).fit()
    same_numbers(crossed.summary(), plain.summary())
    close(crossed.test("adult:arm")["statistic"], plain.test("trt:adult")["statistic"], rel=1e-6)


@pytest.mark.study
def test_a_bootstraps_bands_and_p_values_agree_with_its_intervals():
    model = bc.RobustOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[6, 12, 48])
    resampled = model.fit(method="weighted-pairs").bootstrap(199, seed=1, progress=False)
    ratio = resampled.odds_ratio({"trt": 1}, reference={"trt": 0}, simultaneous=True)
    close(np.log(ratio[["lower", "upper"]]), resampled.summary(simultaneous=True)[["lower", "upper"]], abs=1e-9)
    for level in (0.7, 0.9, 0.95):
        table = resampled.summary(level)
        assert ((table["p_value"] < 1 - level) == (table["upper"] < 0)).all()
