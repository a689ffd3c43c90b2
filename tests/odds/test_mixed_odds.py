from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from examples import MANY_PSEUDO_VALUES
from helpers import case, close, same_numbers
from scipy import integrate, optimize, stats
from scipy.special import expit

import bayesclust as bc
from frequentist.numerics.links import LINKS
from frequentist.odds.mixed.problem import Problem
from frequentist.odds.mixed.smoothing import Penalty
from frequentist.odds.mixed.two_stage import two_stage
from frequentist.survival.pairs import Pairs

FORMULA = "Surv(time, status) ~ z + s(x, knots=4)"
STUDIES = {"cluster": "id", "study": "study", "event_type": "event", "times": [42, 50, 58]}

replaces_many_rows = pytest.mark.filterwarnings(f"ignore:{MANY_PSEUDO_VALUES}:bayesclust.BiasWarning")
has_small_clusters = pytest.mark.filterwarnings("ignore:Each cluster holds too little:bayesclust.BiasWarning")
compares_biased_fits = pytest.mark.filterwarnings("ignore:The papers' estimators are biased:bayesclust.BiasWarning")


def colon_model(terms, **options):
    """Return the colon model that R fitted, to the same clipped pseudo-values."""
    options = {"cluster": "id", "event_type": "event", "reference_event": "recurrence", "times": [2190]} | options
    return bc.MixedOdds(f"Surv(time, status) ~ lev5fu + male + {terms}", bc.datasets.colon(), **options)


def check_against_mgcv(fit, reference, x, tolerance):
    table = fit.summary().query("term != 'sd(Intercept)'")
    close(table["estimate"], reference["coef"], abs=tolerance["coef_abs"])
    close(table["se"], reference["se"], rel=tolerance["se_rel"])
    curves = fit.curve(x, at=reference["grid"], reference=reference["reference"])
    for kind, expected in reference["curves"].items():
        close(curves.query("event_type == @kind")["estimate"], expected["difference"], abs=tolerance["curve_abs"])
        if "edf_abs" in tolerance:
            close(
                curves.query("event_type == @kind")["se"], expected["difference_se"], rel=tolerance["se_rel"], abs=1e-12
            )
            close(fit.by_time[f"edf s({x}) [{kind}]"], reference["edf"][kind], abs=tolerance["edf_abs"])
        if "log_lambda_abs" in tolerance and reference["edf"][kind] > 1.01:
            close(
                np.log(fit.by_time[f"smoothing s({x}) [{kind}]"]),
                np.log(reference["lambda"][kind]),
                abs=tolerance["log_lambda_abs"],
            )


@replaces_many_rows
def test_matches_mgcv_at_given_smoothing_and_variance():
    reference = case("3a-gam-colon-fixed")
    model = colon_model(f"s(age, knots={reference['knots']})", by_event=["age"])
    smoothing = {f"s(age) [{kind}]": value for kind, value in reference["lambda"].items()}
    fit = model.fit(method="paper", smoothing=smoothing, variance=reference["variance"], scale=1)
    check_against_mgcv(fit, reference, "age", reference["tolerance"])
    close(fit.by_time["deviance"], reference["deviance"], abs=1e-5)


@replaces_many_rows
def test_chooses_smoothing_as_mgcv_does():
    reference = case("3b-gam-colon-age-reml")
    model = colon_model(f"s(age, knots={reference['knots']})", by_event=["age"], random=None)
    chosen = model.fit(se="model", smoothing="reml", scale=1).by_time
    # mgcv's errors take the chosen parameters as known.
    smoothing = {f"s(age) [{kind}]": chosen[f"smoothing s(age) [{kind}]"].item() for kind in reference["lambda"]}
    check_against_mgcv(model.fit(se="model", smoothing=smoothing, scale=1), reference, "age", reference["tolerance"])


@replaces_many_rows
def test_matches_gamm():
    reference = case("3c-gamm-colon")
    fit = colon_model(f"s(age, knots={reference['knots']})", by_event=["age"]).fit(
        method="paper", smoothing="ml", scale=1
    )
    check_against_mgcv(fit, reference, "age", reference["tolerance"])
    close(fit.summary()["estimate"].iloc[-1] ** 2, reference["variance"], rel=reference["tolerance"]["variance_rel"])


@replaces_many_rows
def test_matches_glmmpql():
    reference = case("3c-pql-colon")
    table, tolerance = colon_model("age", by_event=[]).fit(scale=1).summary(), reference["tolerance"]
    close(table["estimate"][:-1], reference["coef"], abs=tolerance["coef_abs"])
    close(table["se"][:-1], reference["se"], rel=tolerance["se_rel"])
    close(table["estimate"].iloc[-1] ** 2, reference["variance"], rel=tolerance["variance_rel"])


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_two_stage_is_near_glmer_without_censoring(link):
    reference = case(f"3d-glmer-retinopathy-{link}-agq25")
    eyes = bc.datasets.retinopathy().query("status == 1 or time >= 36")
    table = (
        bc.MixedOdds("Surv(time, status) ~ trt + adult + risk", eyes, cluster="id", times=[36], link=link)
        .fit(method="two-stage")
        .summary()
    )
    errors = [*reference["se"].values(), table["se"].iloc[-1]]
    assert (np.abs(table["estimate"] - [*reference["coef"].values(), reference["sd"]]) < 0.5 * np.array(errors)).all()
    close(table["se"][:-1], reference["se"], rel=0.15)


@pytest.mark.parametrize("by", ["event", "cluster"])
def test_two_stage_is_consistent_where_dpql_is_not(by):
    simulated = bc.simulate.mixed_odds(20_000, setting="constant", censoring=0.6, censoring_by=by, times=[50], seed=1)
    model = bc.MixedOdds("Surv(time, status) ~ z", simulated.data, cluster="id", times=[50])
    table = model.fit(method="two-stage").summary().merge(simulated.truth)
    assert len(table) == 3 and (np.abs(table["estimate"] - table["truth"]) < 3 * table["se"]).all()
    with pytest.warns(bc.BiasWarning, match="The default method is consistent"):
        assert model.fit(method="paper").summary()["upper"][1] < 0.8


@has_small_clusters
def test_random_slopes_are_recovered():
    rng = np.random.default_rng(2)
    effects = np.repeat(rng.multivariate_normal([0, 0], [[1.0, 0.4], [0.4, 0.64]], 1000), 5, axis=0)
    z = rng.normal(size=5000)
    time = np.exp(rng.logistic(size=5000) - effects[:, 0] - (0.5 + effects[:, 1]) * z)
    data = pd.DataFrame({"id": np.arange(5000) // 5, "z": z, "time": time, "status": 1})
    model = bc.MixedOdds("Surv(time, status) ~ z", data, cluster="id", times=[1.0], random="~ 1 + z")
    table = model.fit(method="two-stage").summary()
    assert table["term"].tolist() == ["Intercept", "z", "sd(Intercept)", "sd(z)", "cor(Intercept, z)"]
    assert (np.abs(table["estimate"] - [0, 0.5, 1, 0.8, 0.5]) < 3 * table["se"]).all()
    shrunk = model.fit(method="paper").summary()["estimate"][1:4] / table["estimate"][1:4]
    assert shrunk.between(0.5, 1).all()


def survival_at(t, time, event):
    """Return the Kaplan-Meier curve at t, for times with no ties."""
    order = np.argsort(time)
    at_risk = np.arange(len(time), 0, -1)
    return np.prod(1 - (np.asarray(event) * (np.asarray(time) <= t))[order] / at_risk)


def jackknife(rows, t):
    """Return the rows' pseudo-values, by leaving each out in turn."""
    time = rows["time"].to_numpy()
    event = rows["status"].to_numpy()
    n = len(rows)
    without = np.array([survival_at(t, np.delete(time, i), np.delete(event, i)) for i in range(n)])
    return pd.Series(1 - n * survival_at(t, time, event) + (n - 1) * without, rows.index)


@replaces_many_rows
@pytest.mark.parametrize(
    ("method", "pooling", "pseudo_values", "curves_by"),
    [
        ("dpql", "distinct", None, ["event", "study"]),
        ("dpql", "distinct", "pooled", ["event"]),
        ("dpql", "shared", None, ["event"]),
        ("dpql", "shared", "by-study", ["event", "study"]),
        ("two-stage", "distinct", "pooled", ["event"]),
        ("two-stage", "shared", None, ["event", "study"]),
        ("two-stage", "shared", "pooled", ["event"]),
        ("two-stage", "shared", "by-study", ["event", "study"]),
    ],
)
def test_pseudo_values_come_from_the_curves_asked_for(method, pooling, pseudo_values, curves_by):
    data = bc.simulate.mixed_odds((80, 100), seed=13).data
    response = pd.concat([jackknife(rows, 50) for _, rows in data.groupby(curves_by)]).sort_index()
    if method == "dpql":
        unknown = (data["status"] == 0) & (data["time"] < 50)
        response = response.clip(0, 1).where(unknown, 1.0 * (data["time"] <= 50))
    # The model is saturated, so each cell's risk is its mean response.
    cells = ["event", "z", "study"] if pooling == "distinct" else ["event", "z"]
    expected = response.groupby([data[name] for name in cells]).transform("mean")
    options = STUDIES | {"times": [50], "pooling": pooling, "pseudo_values": pseudo_values, "random": None}
    censoring = "independent" if method == "two-stage" and pseudo_values is None else None
    fit = bc.MixedOdds("Surv(time, status) ~ z", data, **options).fit(method=method, censoring=censoring)
    close(fit.predict(data)["estimate"], expected, abs=1e-7)


@pytest.mark.parametrize("censoring", ["independent", "shared"])
def test_two_stage_weights_each_pair_by_its_chance_of_being_seen(censoring):
    by = "cluster" if censoring == "shared" else "event"
    data = bc.simulate.mixed_odds(200, setting="constant", effect_sd=1.5, censoring_by=by, seed=14).data
    followed = data.assign(censored=1 - data["status"])
    if censoring == "shared":
        followed = followed.groupby("id")[["time", "censored"]].max()
    just_before = np.minimum(data["time"], 50) - 1e-9
    uncensored = np.array([survival_at(t, followed["time"].to_numpy(), followed["censored"]) for t in just_before])
    known = data[(data["status"] == 1) | (data["time"] >= 50)]
    seen = np.array([pair for _, rows in known.groupby("id") for pair in combinations(rows.index, 2)])
    chance = uncensored[seen].min(axis=1) if censoring == "shared" else uncensored[seen].prod(axis=1)

    design = np.column_stack([np.ones(len(data)), data["z"]])
    no_penalty = Penalty(np.zeros((0, 2)), np.zeros(0), "gacv")
    problem = Problem(design, design[:, :1], pd.factorize(data["id"])[0], 200, LINKS["logit"], no_penalty)
    response = 1.0 * (data["time"] <= 50).to_numpy()
    expected = two_stage(problem, jackknife(data, 50).to_numpy(), response, Pairs(*seen.T, 1 / chance)).parameters
    fit = bc.MixedOdds("Surv(time, status) ~ z", data, cluster="id", times=[50]).fit(censoring=censoring)
    assert expected[2] > 0.5
    close(fit.summary()["estimate"], [*expected[:2], np.sqrt(expected[2])], abs=1e-6)


@replaces_many_rows
def test_a_variance_of_zero_is_an_ordinary_result():
    data = bc.simulate.mixed_odds(600, setting="constant", effect_sd=0.0, censoring=0.5, seed=4).data
    fit = bc.MixedOdds("Surv(time, status) ~ z", data, cluster="id", times=[50]).fit(scale=1)
    assert fit.converged and fit.summary()["estimate"].iloc[-1] == 0 and fit.by_time["iterations"].item() < 12
    without = bc.MixedOdds("Surv(time, status) ~ z", data, cluster="id", times=[50], random=None).fit(scale=1)
    same_numbers(fit.predict({"z": 1}), without.predict({"z": 1}), 0.02)
    assert fit.cov().iloc[-1].isna().all() and fit.cov().iloc[:2, :2].notna().all(axis=None)


@pytest.fixture(scope="module")
def studies():
    return bc.simulate.mixed_odds(seed=5).data


@pytest.fixture(scope="module")
def fit(studies):
    with pytest.warns(bc.BiasWarning, match=MANY_PSEUDO_VALUES):
        return bc.MixedOdds(FORMULA, studies, **STUDIES).fit(method="paper")


@replaces_many_rows
@pytest.mark.parametrize("method", ["dpql", "two-stage"])
def test_separate_pooling_is_a_fit_for_each_study(studies, method):
    formula = "Surv(time, status) ~ z + s(x, knots=[0, 0.2, 0.4, 0.6, 0.8, 1])"
    together = bc.MixedOdds(formula, studies, pooling="separate", **STUDIES).fit(method=method)
    alone = bc.MixedOdds(formula, studies.query("study == 2"), **STUDIES).fit(method=method)
    rows = {"x": [0.3, 0.6], "z": [0, 1], "study": 2}
    same_numbers(together.predict(rows), alone.predict(rows), 1e-4)
    close(together.by_time["random_sd [2]"], alone.by_time["random_sd"], abs=1e-4)
    close(together.by_time["edf s(x) [second] [2]"], alone.by_time["edf s(x) [second]"], abs=1e-2)


@replaces_many_rows
def test_pooling_decides_which_effects_are_by_study(studies):
    def by_study(pooling):
        table = (
            bc.MixedOdds("Surv(time, status) ~ z + x", studies, pooling=pooling, **STUDIES)
            .fit(method="paper")
            .summary()
        )
        return set(table["term"][table["study"].notna()]) if "study" in table else set()

    assert [by_study(pooling) for pooling in ("distinct", "shared", {"z": "shared"})] == [
        {"Intercept", "z", "x"},
        set(),
        {"Intercept", "x"},
    ]


@replaces_many_rows
def test_ids_may_repeat_across_studies(studies, fit):
    renumbered = studies.assign(id=studies["id"] - 400 * (studies["study"] - 1))
    same_numbers(bc.MixedOdds(FORMULA, renumbered, **STUDIES).fit(method="paper").summary(), fit.summary())


def test_marginal_risk_integrates_the_conditional_curve(fit):
    row = {"x": 0.4, "z": 1, "study": 1, "event": "first"}
    sd = fit.summary().query("term == 'sd(Intercept)'")["estimate"]
    conditional = stats.logistic.ppf(fit.predict(row, random_effect=0)["estimate"])
    expected = [
        integrate.quad(lambda r, eta=eta, s=s: expit(eta + s * r) * stats.norm.pdf(r), -9, 9)[0]
        for eta, s in zip(conditional, sd)
    ]
    risk = fit.predict(row)["estimate"].to_numpy()
    close(risk, expected, abs=1e-8)
    close(fit.predict(row, landmark=42, horizon=16)["estimate"], [(risk[2] - risk[0]) / (1 - risk[0])], abs=1e-9)


@replaces_many_rows
def test_risk_never_falls(studies):
    dense = bc.MixedOdds(FORMULA, studies, **(STUDIES | {"times": np.linspace(45, 50, 12)})).fit(method="paper")
    risk = dense.predict(studies.head(30))["estimate"].to_numpy().reshape(30, 12)
    assert (np.diff(risk) >= -1e-12).all() and (np.abs(np.diff(risk)) < 1e-12).any()


def test_the_band_of_a_difference_between_studies_holds_at_all_times_at_once(fit):
    table = fit.summary()
    is_z = (table["term"] == "z") & (table["event_type"] == "first")
    identity = np.eye(len(table))
    contrast = identity[is_z & (table["study"] == 2)] - identity[is_z & (table["study"] == 1)]
    covariance = contrast @ fit.cov().fillna(0).to_numpy() @ contrast.T
    band = fit.difference("z", between="study").query("event_type == 'first'")
    close(band["estimate"], contrast @ table["estimate"], abs=1e-10)
    close(band["se"], np.sqrt(np.diag(covariance)), rel=1e-6)
    law = stats.multivariate_normal(band["estimate"], covariance, seed=1)
    # The band's critical value comes from 20,000 draws, which leaves its level an error of 0.0015.
    close(law.cdf(band["upper"], lower_limit=band["lower"]), 0.95, abs=0.005)
    assert len(fit.test("x", between="study")) == 2


def check_joint_band(band, estimate, replicates):
    """Check section 2.4's band: the 95% quantile of the largest standardised deviation over the times."""
    se = replicates.std(axis=0, ddof=1)
    critical = np.quantile(np.abs((replicates - estimate) / se).max(axis=1), 0.95)
    close(band["estimate"], estimate, abs=1e-7)
    close(band["se"], se, abs=1e-7)
    close(band["lower"], estimate - critical * se, abs=1e-6)
    close(band["upper"], estimate + critical * se, abs=1e-6)


@replaces_many_rows
def test_differences_between_studies_and_types(studies):
    resampled = (
        bc.MixedOdds("Surv(time, status) ~ z", studies, **STUDIES)
        .fit(method="paper")
        .bootstrap(20, seed=1, progress=False)
    )
    table = resampled.summary()
    # The estimate, and then the replicates.
    values = np.vstack([table["estimate"], resampled.draws()])

    def over_times(query):
        return values[:, table.query(query).index]

    z = {study: over_times(f"term == 'z' and event_type == 'first' and study == {study}") for study in (1, 2)}
    between_studies = z[2] - z[1]
    band = resampled.difference("z", between="study").query("event_type == 'first'")
    check_joint_band(band, between_studies[0], between_studies[1:])

    def risk(predictor):
        nodes, weights = np.polynomial.hermite_e.hermegauss(60)
        sd = over_times("term == 'sd(Intercept)'")
        marginal = expit(predictor[:, :, None] + sd[:, :, None] * nodes) @ weights / weights.sum()
        return np.array([optimize.isotonic_regression(curve).x for curve in marginal])

    first_type = over_times("term == 'Intercept' and event_type.isna() and study.isna()")
    second_type = first_type + over_times("term == 'Intercept' and event_type == 'second' and study == 1")
    between_types = risk(second_type) - risk(first_type)
    band = resampled.difference(new_data={"z": 0}, between="event_type")
    assert len(band) == 6
    assert set(band["versus"]) == {"first"}
    check_joint_band(band.query("study == 1"), between_types[0], between_types[1:])


def test_a_real_difference_between_studies_is_found():
    data = bc.simulate.mixed_odds((3000, 3000), censoring=0.1, seed=6).data
    fit = bc.MixedOdds(FORMULA, data, **(STUDIES | {"times": [15, 30, 50]})).fit(method="two-stage")
    assert (fit.test("z", between="study")["p_value"] < 0.01).all()


@replaces_many_rows
@pytest.mark.parametrize("dependent", [False, True])
def test_hausman_rejects_only_dependence(dependent):
    data = bc.simulate.robust_odds(1500, dependent=dependent, seed=7).data
    arguments, options = ("Surv(time, status) ~ z + x", data), {"cluster": "id", "times": [46, 50]}
    robust, mixed = bc.RobustOdds(*arguments, **options), bc.MixedOdds(*arguments, **options)
    test = bc.hausman(robust.fit(), mixed.fit())
    assert test.table["df"].tolist() == [2, 2] and ((test.table["p_value"] < 0.001) == dependent).all()
    with pytest.warns(bc.BiasWarning, match="true null"):
        bc.hausman(robust.fit(method="paper"), mixed.fit(method="paper"))


@compares_biased_fits
@replaces_many_rows
def test_classical_hausman_is_the_textbook_statistic():
    options = {"cluster": "id", "times": [50]}
    data = bc.simulate.robust_odds(500, dependent=True, seed=8).data
    fits = [
        model("Surv(time, status) ~ z", data, **options).fit(method="paper") for model in (bc.RobustOdds, bc.MixedOdds)
    ]
    first, second = (fit.summary().set_index("term").loc["z"] for fit in fits)
    expected = (first["estimate"] - second["estimate"]) ** 2 / (first["se"] ** 2 - second["se"] ** 2)
    close(bc.hausman(*fits, covariance="classical").table["statistic"], [expected], rel=1e-6)


def test_bad_input_names_its_cause(studies, fit):
    with pytest.raises(bc.DataError, match="Study 2 has no rows of event type 'second'"):
        bc.MixedOdds(FORMULA, studies.query("study == 1 or event == 'first'"), **STUDIES)
    with pytest.raises(bc.DataError, match=r"s\(z\) has too few distinct values"):
        bc.MixedOdds("Surv(time, status) ~ s(z)", studies, **STUDIES)
    with pytest.raises(bc.DataError, match=r"study 1 ends at 45, before times 50, 58"):
        bc.MixedOdds(FORMULA, studies.assign(time=studies["time"].clip(upper=45 * studies["study"])), **STUDIES)
    with pytest.raises(bc.DataError, match="'study' has the level 3"):
        fit.predict({"x": 0.5, "z": 1, "study": 3})


def test_outside_its_knots_a_smooth_is_a_line_and_warns(fit):
    with pytest.warns(bc.ExtrapolationWarning, match="straight line"):
        values = fit.curve("x", at=[1.1, 1.2, 1.3], times=[50])["estimate"].to_numpy().reshape(-1, 3)
    close(np.diff(values, 2), np.zeros((4, 1)), abs=1e-10)


@replaces_many_rows
def test_a_time_past_a_censoring_stratum_is_refused_or_flagged():
    data = bc.simulate.mixed_odds(400, setting="constant", seed=9).data
    late = (data["z"] == 1) & (data["time"] > 40)
    arguments = (
        "Surv(time, status) ~ z",
        data.assign(time=data["time"].mask(late, 40), status=data["status"].mask(late, 0)),
    )
    options = {"cluster": "id", "censoring_strata": "z", "times": [35, 60]}
    with pytest.raises(bc.DataError, match="Follow-up in z 1 ends at 40"):
        bc.MixedOdds(*arguments, **options)
    with pytest.warns(bc.ConvergenceWarning, match="Some times have no estimate"):
        robust = bc.RobustOdds(*arguments, **options).fit(method="paper")
    assert robust.by_time["status"].tolist() == ["ok", "past the end of follow-up in z 1"]


@replaces_many_rows
def test_study_differences_of_intercepts_and_of_type_effects(studies, fit):
    separate = bc.MixedOdds("Surv(time, status) ~ z", studies, pooling="separate", **(STUDIES | {"times": [50]})).fit(
        method="paper"
    )
    own = separate.summary().query("term == 'Intercept'")["estimate"].to_numpy()
    found = separate.difference("Intercept", between="study")
    close(found["estimate"], own[2:] - own[:2], abs=1e-10)
    assert found["event_type"].tolist() == [None, "second vs first"]
    forward, backward = (fit.difference("Intercept", between="study", versus=level) for level in (1, 2))
    close(backward["estimate"], -forward["estimate"], abs=1e-12)


@compares_biased_fits
@replaces_many_rows
def test_hausman_refuses_fits_of_different_terms():
    data = bc.simulate.mixed_odds((200, 200), setting="constant", seed=11).data
    arguments, options = ("Surv(time, status) ~ z", data), {"cluster": "id", "times": [50]}
    robust = bc.RobustOdds(*arguments, **options).fit(method="paper")
    with pytest.raises(bc.DataError, match="pooling='shared'"):
        bc.hausman(robust, bc.MixedOdds(*arguments, study="study", **options).fit(method="paper"))
    assert (
        bc.hausman(robust, bc.MixedOdds(*arguments, study="study", pooling="shared", **options).fit(method="paper"))
        .table["df"]
        .item()
        == 1
    )


@pytest.mark.filterwarnings("ignore:Fewer than 30 clusters are informative:bayesclust.DataWarning")
@pytest.mark.filterwarnings("ignore:With 12 clusters the sandwich is too small:bayesclust.DataWarning")
def test_hausman_refuses_other_terms_or_values_and_warns_of_few_clusters():
    data = bc.simulate.robust_odds(12, cluster_size=15, censoring=0, seed=12).data

    def test(robust, mixed, other=data):
        options = {"cluster": "id", "times": [50]}
        return bc.hausman(
            bc.RobustOdds(f"Surv(time, status) ~ {robust}", data, **options).fit(method="paper"),
            bc.MixedOdds(f"Surv(time, status) ~ {mixed}", other, **options).fit(method="two-stage"),
        )

    for robust in ("z + s(x)", "z * x"):
        with pytest.raises(bc.DataError, match="RobustOdds fit has a term"):
            test(robust, "z + x")
    with pytest.raises(bc.DataError, match="different values"):
        test("z", "z", data.eval("z = 10 * z"))
    with pytest.warns(bc.DataWarning, match="this test has little power"):
        test("z + x", "x + z", data.iloc[::-1])


def test_the_origin_matters_only_with_the_papers_additive_intercepts(studies):
    def fitted(term, **options):
        model = bc.MixedOdds(f"Surv(time, status) ~ {term}", studies, **(STUDIES | {"times": [42]}), **options)
        return model.fit(method="two-stage")

    fits = fitted("z"), fitted("I(z + 2000)")
    same_numbers(*(fit.summary().query("term != 'Intercept'") for fit in fits))
    same_numbers(*(fit.predict({"z": [0, 1]}) for fit in fits))
    assert fits[0].difference("Intercept", between="study")["event_type"].tolist() == ["second vs first", None]
    additive = fitted("z", pooling={"Intercept": "additive"}).baseline()["estimate"]
    close(additive[1] - additive[0], additive[3] - additive[2], abs=1e-10)


def test_dpql_with_rare_events_warns_and_reports_the_sandwich():
    model = bc.MixedOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[3])
    with pytest.warns(bc.BiasWarning, match="estimated scale is under"):
        summaries = {se: model.fit(se=se).summary() for se in (None, "sandwich", "model")}
    same_numbers(summaries[None], summaries["sandwich"])
    assert summaries[None]["se"][1] > 2 * summaries["model"]["se"][1]


@has_small_clusters
def test_a_covariance_that_the_clusters_cannot_show_is_refused_or_warned_of():
    def fit(random):
        return bc.MixedOdds(
            "Surv(time, status) ~ trt + adult", bc.datasets.retinopathy(), cluster="id", times=[24], random=random
        ).fit(scale=1)

    with pytest.raises(bc.DataError, match="cannot identify the covariance"):
        fit("~ 1 + adult")
    with pytest.warns(bc.DataWarning, match="too small or too alike"):
        fit("~ 1 + trt")
    assert not any("too alike" in str(warning) for warning in fit("~ 1 + risk").warnings)


def test_a_saturated_models_risks_do_not_depend_on_a_variance_of_zero():
    options = {"formula": "Surv(time, status) ~ trt", "data": bc.datasets.retinopathy(), "cluster": "id", "times": [4]}
    with_effect, without = (bc.MixedOdds(**options, random=random).fit(method="two-stage") for random in ("~ 1", None))
    assert with_effect.summary()["estimate"].iloc[-1] == 0
    same_numbers(with_effect.predict({"trt": [0, 1]}), without.predict({"trt": [0, 1]}), 1e-5)


@replaces_many_rows
def test_a_tiny_risk_does_not_get_an_interval_from_0_to_1(studies):
    fit = bc.MixedOdds(FORMULA, studies, **(STUDIES | {"times": [44, 46]})).fit(method="paper")
    risks = fit.predict(studies.head(200), landmark=44, horizon=2).query("0 < estimate < se / 4")
    assert len(risks) and (risks["upper"] < 3 * risks["se"]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict({"x": 0.5, "z": 1}, random_effect=[-1, 1]), "one number"),
        (lambda fit: fit.curve("x", reference=[0.1, 0.7]), "one number"),
        (lambda fit: fit.summary([50]), "level must lie between"),
        (lambda fit: fit.test("z", versus=2), "needs between="),
    ],
)
def test_options_are_never_cut_short_or_ignored(fit, call, message):
    with pytest.raises(bc.DataError, match=message):
        call(fit)


def test_smoothing_is_never_cut_short(studies):
    with pytest.raises(bc.DataError, match="one number"):
        bc.MixedOdds(FORMULA, studies, **STUDIES).fit(method="paper", smoothing=[0.1, 10])


def test_a_bootstraps_errors_for_a_smooth_are_near_the_fits():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": range(300), "x": rng.uniform(size=300), "time": rng.exponential(size=300), "status": 1})
    fit = bc.MixedOdds("Surv(time, status) ~ s(x)", rows, cluster="id", random=None, times=[0.7]).fit(method="paper")

    def errors(result):
        return result.curve("x", at=[0.3, 0.5, 0.7, 0.9], reference=0.1)["se"]

    close(errors(fit.bootstrap(100, seed=0, progress=False)), errors(fit), rel=0.25)
