"""Every model's results answer the same calls, and name their terms alike."""

import inspect

import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy.optimize import minimize
from scipy.special import expit

import bayesclust as bc
from frequentist.outcome import Outcome
from frequentist.survival.kaplan_meier import kaplan_meier

SURVIVAL = "Surv(time, status) ~ age + trt"


def joint_model(marker="log_bili ~ time + trt + (1 | id)", survival=SURVIVAL, **options):
    visits, patients = bc.datasets.pbcseq(), bc.datasets.pbc()
    return bc.JointModel(marker, visits, survival, patients, visit_time="time", family="normal", **options)


@pytest.fixture(scope="module")
def joint():
    return joint_model().fit()


@pytest.fixture(scope="module")
def cox():
    return bc.MixtureTransformation(SURVIVAL, bc.datasets.pbc()).fit()


@pytest.fixture(scope="module")
def odds():
    eyes = bc.datasets.retinopathy()
    return bc.MixedOdds("Surv(time, status) ~ trt + age", eyes, cluster="id", times=[12, 24, 36]).fit()


@pytest.mark.parametrize("name", ["residuals", "random_effects", "plot_risk", "plot_baseline", "test_constancy"])
def test_each_call_has_the_same_keywords_in_every_model(name, joint, cox, odds):
    keywords = {tuple(inspect.signature(getattr(fit, name)).parameters) for fit in (joint, cox, odds)}
    assert len(keywords) == 1


@pytest.mark.parametrize("model", ["joint", "cox", "odds"])
def test_a_plotted_risk_is_the_predicted_one(model, request):
    fit = request.getfixturevalue(model)
    landmark, times = (12, [24, 36]) if model == "odds" else (2, [4, 8])
    new = pd.DataFrame({"age": 50, "trt": [0, 1]})
    (axes,) = fit.plot_risk(new, times=times, landmark=landmark).axes
    predicted = fit.predict(new, times=times, landmark=landmark)["estimate"].to_numpy().reshape(2, 2)
    close([line.get_ydata()[-2:] for line in axes.lines if line.get_label().startswith("trt")], predicted, abs=1e-9)
    assert f"given no event by {landmark}" in axes.get_title().replace("\n", " ")
    assert fit.plot_baseline().axes[0].lines


@pytest.mark.parametrize("model", ["joint", "cox"])
def test_the_check_draws_each_groups_mean_risk_on_its_own_curve(model, request):
    fit = request.getfixturevalue(model)
    patients = bc.datasets.pbc()
    treated = patients.query("trt == 1 and time > 2")
    modelled, observed = fit.plot_risk(by="trt", times=[5], landmark=2).axes[1].lines
    risks = fit.predict(treated[["age", "trt"]], times=[5], landmark=2)["estimate"]
    close(modelled.get_ydata(), [risks.mean()], abs=1e-4)
    curve = kaplan_meier(Outcome.right_censored(treated["time"].to_numpy(), treated["status"].to_numpy() == 1))
    close(observed.get_ydata()[:100], 1 - curve.at(observed.get_xdata()[:100]), abs=1e-12)


def test_a_part_picks_a_term_in_tables_labels_and_tests(joint):
    assert len(joint.table(terms="trt").to_frame()) == 4
    assert joint.table(terms="survival:trt").to_frame()["Part"].tolist() == ["survival", ""]
    labels = {"trt": "Arm", "survival:trt": "Penicillamine"}
    assert [name for name in joint.table(terms="trt", labels=labels).to_frame()["Term"] if name] == [*labels.values()]
    assert joint.test("survival:trt").equals(joint.test("trt", part="survival"))
    assert joint.test(["longitudinal:trt", "survival:trt"]).equals(joint.test("trt"))
    assert joint.plot_forest("survival:trt").axes
    with pytest.raises(bc.DataError, match="no term 'longitudinal:age'"):
        joint.test("longitudinal:age")


def test_a_cause_picks_a_term():
    causes = {1: "progression", 2: "death"}
    fit = bc.MixtureTransformation("Surv(time, status) ~ age", bc.datasets.mgus2(), causes=causes).fit()
    assert fit.table(terms="age [death]").to_frame()["Cause"].tolist() == ["death"]
    both = fit.test("age").set_index("cause")
    assert fit.test("age [death]")["statistic"].tolist() == [both.loc["death", "statistic"]]


def test_a_joint_fit_stands_beside_a_cox_fit(joint, cox, odds):
    table = joint.table(cox, names=["joint", "Cox"], terms="survival:age")
    (row,) = table.to_frame().to_dict("records")
    for name, fit in (("joint", joint), ("Cox", cox)):
        ratio = fit.summary(exponentiate=True).set_index("term").loc["age", "estimate"]
        close(float(row[f"{name}: hazard ratio (95% CI)"].split()[0]), ratio, abs=0.005)
    assert "not all fitted to the same rows" not in table.to_markdown()
    assert bc.compare(cox, joint).table.query("term == 'age'")["part"].tolist() == ["survival"] * 2
    logistic = bc.MixtureTransformation(SURVIVAL, bc.datasets.pbc(), errors="logistic").fit()
    for other in (odds, logistic):
        with pytest.raises(bc.DataError, match="cannot be lined up"):
            joint.table(other)


def test_with_no_association_the_joint_test_of_constancy_is_coxs():
    fit = joint_model(association=[]).fit(ties="breslow")
    cox = bc.MixtureTransformation(SURVIVAL, bc.datasets.pbc()).fit(ties="breslow")
    close(fit.test_constancy("identity")["statistic"], cox.test_constancy("identity")["statistic"], rel=1e-3)


@pytest.mark.study
def test_the_joint_test_of_constancy_agrees_with_fitting_the_drift():
    pieces = bc.datasets.pbc().merge(pd.DataFrame({"start": np.arange(0, 15, 0.5)}), how="cross").query("start < time")
    pieces = pieces.assign(
        stop=np.minimum(pieces["start"] + 0.5, pieces["time"]),
        status=pieces["status"] * (pieces["time"] <= pieces["start"] + 0.5),
        middle=pieces["start"] + 0.25,
    ).drop(columns="time")

    def fit(terms):
        hazard = f"Surv(start, stop, status) ~ age + value(log_bili){terms}"
        visits = bc.datasets.pbcseq()
        return bc.JointModel(
            "log_bili ~ time + (1 | id)", visits, hazard, pieces, visit_time="time", family="normal"
        ).fit()

    constant, drifting = fit(""), fit(" + value(log_bili):middle")
    score = constant.test_constancy("identity").set_index("term").loc["value(log_bili)", "statistic"]
    close(score, 2 * (drifting.log_likelihood - constant.log_likelihood), rel=0.1)


def test_the_odds_trend_is_the_difference_of_two_times():
    eyes = bc.datasets.retinopathy()
    fit = bc.RobustOdds("Surv(time, status) ~ trt", eyes, cluster="id", times=[12, 36]).fit()
    difference = np.array([-1, 1])
    expected = (difference @ fit.summary()["estimate"]) ** 2 / (difference @ fit.cov() @ difference)
    close(fit.test_constancy()["statistic"], [expected] * 2, rel=1e-6)
    with pytest.raises(bc.DataError, match="conditioned away"):
        fit.residuals()


@pytest.fixture(scope="module")
def uncensored():
    rng = np.random.default_rng(3)
    cluster = np.repeat(np.arange(150), rng.integers(1, 9, 150))
    x = rng.normal(size=len(cluster))
    time = np.exp(rng.logistic(size=len(x)) - x - rng.normal(size=150)[cluster])
    rows = pd.DataFrame({"id": cluster, "x": x, "time": time, "status": 1}).sample(frac=1, random_state=0)
    return rows, bc.MixedOdds("Surv(time, status) ~ x", rows, cluster="id", times=[1.0]).fit()


def test_an_odds_residual_is_the_state_less_the_predicted_risk(uncensored):
    rows, fit = uncensored
    risk = fit.predict(rows[["x"]])["estimate"]
    expected = (rows["time"] <= 1) - risk
    close(fit.residuals("response")["residual"].loc[rows.index], expected, abs=1e-9)
    close(fit.residuals()["residual"].loc[rows.index], expected / np.sqrt(risk * (1 - risk)), abs=1e-8)


def test_an_odds_fits_random_effect_is_the_conditional_mode(uncensored):
    rows, fit = uncensored
    intercept, slope, sd = fit.summary()["estimate"]
    effects = fit.random_effects()
    for cluster in (0, 7, 100):
        own = rows[rows["id"] == cluster]
        sign = np.where(own["time"] <= 1, 1, -1)

        def loss(effect, own=own, sign=sign):
            return effect[0] ** 2 / (2 * sd**2) - np.log(expit(sign * (intercept + slope * own["x"] + effect))).sum()

        mode = minimize(loss, [0.0], tol=1e-10).x[0]
        risk = expit(intercept + slope * own["x"] + mode)
        se = ((risk * (1 - risk)).sum() + 1 / sd**2) ** -0.5
        close(effects.loc[cluster, ["estimate", "se"]].astype(float), [mode, se], abs=1e-5)


def test_what_a_model_lacks_is_refused_by_name(cox):
    with pytest.raises(bc.DataError, match="estimates no random effect"):
        cox.random_effects()


def test_models_of_the_same_rows_are_known_as_such_however_they_treat_clusters():
    eyes = bc.datasets.retinopathy()
    formula = "Surv(time, status) ~ trt"
    marginal = bc.MixtureTransformation(formula, eyes, cluster="id").fit()
    conditional = bc.MixtureTransformation(f"{formula} + (1 | id)", eyes).fit()
    assert "same rows" not in marginal.table(conditional, names=["a", "b"]).to_markdown()
    fewer = bc.MixtureTransformation(formula, eyes[2:], cluster="id").fit()
    assert "same rows" in fewer.table(conditional, names=["a", "b"]).to_markdown()
