"""Any number of strata: the errors of risks and contrasts, matched sets, and registries."""

import numpy as np
import pandas as pd
import pytest
from helpers import case, close, same_numbers
from scipy import optimize, special

import bayesclust as bc

CAUSES = {1: "a", 2: "b"}
MEMBERSHIP = {"other": "p_other", "carrier": "p_carrier"}


def registry(n, n_strata, seed=0):
    """Return simulated rows with two causes, in strata of unequal size and in families that cross them."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    trt = rng.integers(0, 2, n)
    stratum = rng.choice(n_strata, n, p=np.linspace(1, 3, n_strata) / (2 * n_strata) if n_strata > 1 else None)
    family = np.arange(n) // 3
    chance = rng.choice([0.0, 0.5, 1.0], n)
    log_risk = 0.5 * x - 0.5 * trt + 0.6 * rng.normal(size=n)[family] + (rng.random(n) < chance)
    times = np.column_stack([rng.uniform(4, 15, n), rng.exponential(12 * np.exp(-log_risk)), rng.exponential(12, n)])
    rows = pd.DataFrame({"x": x, "trt": trt, "h": stratum, "family": family, "p_carrier": chance})
    return rows.assign(p_other=1 - chance, time=times.min(axis=1), status=times.argmin(axis=1))


def test_risks_and_their_errors_in_strata_are_survfits():
    reference = case("survfit-strata-paths")["strata"]
    fit = bc.MixtureTransformation("Surv(time, status) ~ karno + trt + strata(celltype)", bc.datasets.veteran()).fit()
    found = fit.predict(reference["new"], times=reference["times"])
    close(found["estimate"], reference["risk"], abs=1e-7)
    close(found["se"], reference["se"], rel=1e-6)


@pytest.mark.parametrize("n_strata", [1, 60, 400])
def test_a_risks_error_is_tsiatiss_with_any_number_of_strata(n_strata):
    rows = registry(12_000, n_strata)
    fit = bc.MixtureTransformation("Surv(time, status == 1) ~ x + strata(h)", rows).fit()
    slope, slope_se = fit.summary().iloc[0][["estimate", "se"]]
    own = rows[rows["h"] == n_strata - 1]
    for landmark, end in [(0, 3.0), (0, 7.0), (1, 5.0), (2, 2 + 0.01 * n_strata)]:
        events = own.query("status == 1 and @landmark < time <= @end")["time"].to_numpy()
        at_risk = (own["time"].to_numpy() >= events[:, None]) * np.exp(slope * own["x"].to_numpy())
        totals = at_risk.sum(axis=1)
        drift = (at_risk @ own["x"].to_numpy() / totals**2).sum()
        se = np.exp(-(1 / totals).sum()) * np.sqrt((1 / totals**2).sum() + (drift * slope_se) ** 2)
        close(fit.predict({"x": 0, "h": n_strata - 1}, landmark=landmark, times=end)["se"], [se], rel=1e-5)


def questions(fit):
    """Return the estimates and errors of risks, of contrasts within and between strata, and of an area."""
    new = pd.DataFrame({"x": [0.0, 1.5], "trt": 1, "h": [0, 1], "p_carrier": [0.5, 1.0], "p_other": [0.5, 0.0]})
    tables = [
        fit.predict(new, times=[3, 8]),
        fit.predict(new, landmark=2, times=[6]),
        fit.contrast(new, reference={"trt": 0}, times=[5]),
        fit.contrast(new, reference={"h": 1, "x": 0.5}, times=[5]),
        fit.contrast(new, reference={"trt": 0}, times=[5], kind="time-lost"),
    ]
    return pd.concat([table[["estimate", "se"]] for table in tables], ignore_index=True)


@pytest.mark.study
@pytest.mark.parametrize(
    ("options", "ties"),
    [
        ({"causes": CAUSES}, "efron"),
        ({"causes": CAUSES, "membership": MEMBERSHIP}, "breslow"),
        ({"membership": MEMBERSHIP, "errors": "logistic"}, "interval"),
    ],
    ids=["Cox", "subgroups and causes", "grouped times"],
)
@pytest.mark.filterwarnings("ignore::bayesclust.BiasWarning")
def test_sandwich_errors_of_predictions_are_the_infinitesimal_jackknifes(options, ties, monkeypatch):
    """Each family's influence is the derivative of the answer in its weight."""
    monkeypatch.setattr("bayesclust.mixture.fit.few_clusters.FEW_TO_CORRECT", 0)
    monkeypatch.setattr("bayesclust.mixture.predict.risks.CUTS_FOR_DERIVATIVES", 1000)
    monkeypatch.setattr("bayesclust.results.risk.areas.COARSE_TIMES", 1000)
    rows = registry(200, 2, seed=2).eval("family = family % 34")
    rows["time"] = np.ceil(rows["time"] * (1 if ties == "interval" else 1e3)) / (1 if ties == "interval" else 1e3)
    formula = f"Surv(time, status{'' if 'causes' in options else ' == 1'}) ~ x + trt + strata(h)"

    def answers(weights):
        model = bc.MixtureTransformation(formula, rows.assign(w=weights), cluster="family", weights="w", **options)
        return questions(model.fit(ties=ties))

    found = answers(1.0)
    influence = [
        (answers(1 + 1e-3 * (rows["family"] == own))["estimate"] - found["estimate"]) / 1e-3 for own in range(34)
    ]
    close(found["se"], np.linalg.norm(influence, axis=0), rel=0.005)


@pytest.mark.study
def test_a_few_cuts_give_an_incidence_and_its_error(monkeypatch):
    model = bc.MixtureTransformation("Surv(time, status) ~ x + trt + strata(h)", registry(3000, 2), causes=CAUSES)
    monkeypatch.setattr("bayesclust.mixture.predict.risks.CUTS_TIMES_ROWS", 0)
    on_few = questions(model.fit())
    for name in ("MAX_CUTS", "MIN_CUTS", "CUTS_FOR_DERIVATIVES"):
        monkeypatch.setattr(f"bayesclust.mixture.predict.risks.{name}", 3000)
    monkeypatch.setattr("bayesclust.results.risk.areas.COARSE_TIMES", 3000)
    on_all = questions(model.fit())
    # The order of the causes between two cuts is noise, of about a standard error over the number of cuts, 200.
    close((on_few["estimate"] - on_all["estimate"]) / on_all["se"], 0, abs=2 / 200)
    close(on_few["se"], on_all["se"], rel=0.005)


@pytest.mark.study
@pytest.mark.parametrize("options", [{"cluster": "family"}, {"membership": MEMBERSHIP, "causes": CAUSES}], ids=str)
def test_errors_between_knots_are_those_at_every_step(options, monkeypatch):
    formula = f"Surv(time, status{'' if 'causes' in options else ' == 1'}) ~ x + trt + strata(h)"
    model = bc.MixtureTransformation(formula, registry(2400, 2), **options)
    between_knots = questions(model.fit())
    monkeypatch.setattr("frequentist.survival.baseline_noise.KNOTS", 5000)
    close(between_knots["se"], questions(model.fit())["se"], rel=0.01)


def test_a_stratum_that_is_one_cluster_keeps_the_error_of_its_baseline():
    """The cluster's own score in its baseline is zero, so a plain sandwich would show only the coefficients' error."""
    rows = registry(8000, 40)
    formula = "Surv(time, status == 1) ~ x + strata(h)"
    by_model, by_cluster = (
        bc.MixtureTransformation(formula, rows, cluster=cluster).fit().predict({"x": 0, "h": 39}, times=5)
        for cluster in (None, "h")
    )
    close(by_cluster["se"], by_model["se"], rel=0.1)


def test_strata_that_are_noise_leave_a_standardised_risks_error_as_it_is(monkeypatch):
    monkeypatch.setattr("bayesclust.results.risk.contrasts.DEPARTURE_BUDGET", 0)
    rows = registry(4000, 50)
    plain, stratified = (
        bc.MixtureTransformation(f"Surv(time, status) ~ x + trt{terms}", rows, causes=CAUSES)
        .fit()
        .contrast({"trt": 1}, reference={"trt": 0}, times=2, average=True)
        for terms in ("", " + strata(h)")
    )
    close(stratified["se"], plain["se"], rel=0.05)


@pytest.mark.study
def test_the_chance_of_a_subgroup_has_the_jackknifes_error():
    # With fewer than 30 effective clusters, every coefficient's error is corrected upwards.
    rows = registry(150, 2, seed=1).assign(family=np.arange(150) % 38)

    def chances(weights):
        options = {"membership": MEMBERSHIP, "causes": CAUSES, "cluster": "family", "weights": "w"}
        with bc._problems.withholding_warnings(), pytest.MonkeyPatch.context() as patch:
            patch.setattr("bayesclust.mixture.fit.few_clusters.FEW_TO_CORRECT", 0)
            fit = bc.MixtureTransformation(
                "Surv(time, status) ~ x + strata(h)", rows.assign(w=weights), **options
            ).fit()
            return fit.predict(rows.query("p_carrier == 0.5").head(8), kind="membership")

    found = chances(1.0)
    moved = [chances(1 + 1e-3 * (rows["family"] == own))["estimate"].to_numpy() for own in range(38)]
    close(found["se"], np.linalg.norm(moved - found["estimate"].to_numpy(), axis=0) / 1e-3, rel=0.005)


@pytest.fixture(scope="module")
def pairs():
    rng = np.random.default_rng(1)
    x = rng.normal(size=6000)
    pair = np.arange(6000) // 2
    onset = rng.exponential(np.exp(-0.7 * x + rng.normal(size=3000)[pair]))
    return pd.DataFrame({"x": x, "pair": pair, "time": np.minimum(onset, 1.5), "status": onset < 1.5})


def test_matched_pairs_give_the_conditional_logit(pairs):
    first, second = (pairs.iloc[side::2].reset_index(drop=True) for side in (0, 1))
    gap = ((first["x"] - second["x"]) * np.sign(second["time"] - first["time"]))[first["status"] | second["status"]]
    slope = optimize.brentq(lambda at: gap @ special.expit(-at * gap), 0, 3)
    information = gap**2 @ (special.expit(slope * gap) * special.expit(-slope * gap))
    fit = bc.MixtureTransformation("Surv(time, status) ~ x + strata(pair)", pairs).fit()
    close(fit.summary()[["estimate", "se"]].iloc[0], [slope, information**-0.5], rel=1e-6)


@pytest.mark.study
@pytest.mark.parametrize("cluster", [None, "pair"])
def test_a_bootstrap_resamples_whole_matched_sets(pairs, cluster, tmp_path):
    model = bc.MixtureTransformation("Surv(time, status) ~ x + strata(pair)", pairs.head(1200), cluster=cluster)
    fit = model.fit()
    fit.bootstrap(150, seed=1, progress=False).save(tmp_path / "pairs.nc")
    resampled = model.load(tmp_path / "pairs.nc")
    estimate, se = fit.summary()[["estimate", "se"]].iloc[0]
    close(resampled.summary()["se"], [se], rel=0.2)
    close(resampled.summary()[["lower", "upper"]].mean(axis=1), [estimate], abs=se / 2)
    with pytest.raises(bc.DataError, match="resampled whole strata"):
        resampled.predict({"x": 0, "pair": 1}, times=0.001)


def test_matched_sets_are_refused_where_each_needs_its_own_h(pairs):
    formula = "Surv(time, status) ~ x + strata(pair)"
    with pytest.raises(bc.DataError, match=r"Only Cox's model can condition on them.*as cluster="):
        bc.MixtureTransformation(formula, pairs, errors="logistic").fit()
    with pytest.raises(bc.DataError, match=r"A posterior must estimate each set's own H.*or use fit\(\)"):
        bc.MixtureTransformation(formula, pairs).sample()
    with pytest.raises(bc.DataError, match=r"Centres or matched sets go in cluster=, or in .*strata\(\)"):
        bc.MixtureTransformation("Surv(time, status) ~ x + C(pair)", pairs)


def test_strata_that_are_too_small_for_an_h_of_their_own_are_warned_of():
    """The carriers' true log hazard ratio is 1. At this size the two estimates' ratio has an sd of about 0.012."""
    rng = np.random.default_rng(0)
    chance = rng.choice([0.0, 0.5, 1.0], 24_000)
    onset = rng.exponential(np.exp(-1.0 * (rng.random(24_000) < chance)))
    rows = pd.DataFrame({"p_carrier": chance, "p_other": 1 - chance, "time": onset, "status": 1})

    def fit(size):
        model = bc.MixtureTransformation(
            "Surv(time, status) ~ strata(h)", rows.assign(h=np.arange(24_000) // size), membership=MEMBERSHIP
        )
        return model.fit().summary().iloc[0]

    with pytest.warns(bc.BiasWarning, match=r"about 12 subjects each.* by up to 12%"):
        small = fit(12)
    large = fit(500)
    assert 0.88 < small["estimate"] / large["estimate"] < 0.96
    close(large["estimate"], 1, abs=3 * large["se"])


@pytest.mark.study
@pytest.mark.parametrize("association", ["", " + value(y)"], ids=["the paper's", "general"])
@pytest.mark.filterwarnings("ignore::bayesclust.ConvergenceWarning")
def test_a_joint_fits_strata_have_the_errors_of_one_dense_covariance(association, monkeypatch, tmp_path):
    simulated = bc.simulate.joint(200, association=0.6, effect_sd=1.2, seed=2)
    subjects = simulated.data.assign(h=np.arange(200) % 4)
    survival = f"Surv(time, status) ~ x2 + strata(h){association}"
    model = bc.JointModel("y ~ year + (1 | id)", simulated.visits, survival, subjects, visit_time="year")

    def answers(fit):
        new = {"x2": [0.2, 0.8], "h": [0, 2]}
        tables = [
            fit.predict(new, times=[0.4, 0.8]),
            fit.baseline([0.5]),
            fit.contrast(new, reference={"h": 2, "x2": 0.5}, times=0.7),
            fit.contrast({"x2": 1}, reference={"x2": 0}, times=0.7, average=True),
        ]
        return pd.concat(tables)

    model.fit(se="model").save(tmp_path / "strata.nc")
    apart = answers(model.load(tmp_path / "strata.nc"))
    monkeypatch.setattr("bayesclust.joint.predict.stratified.are_independent", lambda cohort: False)
    monkeypatch.setattr("bayesclust.joint.fit.solution.KNOTS", 2000)
    monkeypatch.setattr("bayesclust.results.risk.contrasts.DEPARTURE_BUDGET", 2e9)
    dense = answers(model.fit(se="model"))
    close(apart["estimate"], dense["estimate"], rel=1e-6)
    close(apart["se"], dense["se"], rel=0.01)


def centres(sizes, censored):
    rng = np.random.default_rng(0)
    centre = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=len(centre))
    onset = np.exp(rng.logistic(size=len(x)) - 0.5 * x - 0.5 * rng.normal(size=len(sizes))[centre])
    end = rng.exponential(3, len(x)) if censored else 50
    return pd.DataFrame({"x": x, "centre": centre, "time": np.minimum(onset, end), "status": onset <= end})


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize("kind", [bc.RobustOdds, bc.MixedOdds])
def test_the_odds_models_take_a_centre_of_thousands(kind, censored):
    rows = centres([5200] + [70] * 40, censored)
    fit = kind("Surv(time, status) ~ x", rows, cluster="centre", times=[1]).fit()
    slope = fit.summary().set_index("term").loc["x"]
    assert abs(slope["estimate"] - 0.5) < 3 * slope["se"] < 0.2


def test_pairs_stand_in_for_the_exact_score_in_large_clusters():
    model = bc.RobustOdds("Surv(time, status) ~ x", centres([3200] + [30] * 40, False), cluster="centre", times=[1])
    by_default = model.fit()
    assert by_default.method == "weighted-pairs"
    close(by_default.summary()["estimate"], model.fit(method="conditional-score").summary()["estimate"], abs=0.02)


def test_a_large_contrast_is_its_rows_contrasts():
    rows = registry(2000, 3)
    fit = bc.MixtureTransformation("Surv(time, status == 1) ~ x + strata(h)", rows).fit()
    times = np.linspace(0.5, 8, 100)
    whole = fit.contrast(rows[["x", "h"]], reference={"x": 0}, times=times)
    assert len(whole) == 800_000
    same_numbers(whole.loc[[1999]], fit.contrast(rows[["x", "h"]].tail(1), reference={"x": 0}, times=times))
