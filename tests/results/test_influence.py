"""Each unit's pull on the estimates, against fits without it; and the reasons that a comparison gives for a gap."""

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, close
from scipy import stats

import bayesclust as bc
from bayesclust.results.influence import by_importance_sampling

SURVIVAL = "Surv(time, status) ~ age + trt"


def cox(rows, **options):
    return bc.MixtureTransformation("Surv(time, status) ~ age + sex", rows, cluster="id", **options).fit()


def odds(model, formula, method=None):
    return lambda rows: model(formula, rows, cluster="id", times=[24, 48]).fit(method=method)


def joint(hazard, **options):
    def fit(patients):
        visits = bc.datasets.pbcseq()
        visits = visits[visits["id"].isin(patients["id"])]
        marker = "log_bili ~ time + (1 | id)"
        return bc.JointModel(marker, visits, hazard, patients, visit_time="time", family="normal", **options).fit()

    return fit


def late_entrants():
    patients = bc.datasets.pbc().query("id <= 150")
    return patients.assign(entry=np.where(patients["id"] % 2, 0.0, np.minimum(0.3, patients["time"] / 2)))


def kidney():
    return pd.read_csv(REFERENCE / "kidney.csv")


def logistic(rows):
    return bc.MixtureTransformation(SURVIVAL, rows, cluster="id", errors="logistic").fit()


CASES = {
    "logistic errors": (logistic, bc.datasets.retinopathy),
    "weighted pairs": (odds(bc.RobustOdds, "Surv(time, status) ~ trt"), bc.datasets.retinopathy),
    "two-stage": (odds(bc.MixedOdds, "Surv(time, status) ~ const(trt) + age"), bc.datasets.retinopathy),
    "shared effect": (joint(SURVIVAL), lambda: bc.datasets.pbc().query("id <= 150")),
    "current value, late entry": (joint(f"{SURVIVAL} + value(log_bili)", entry="entry"), late_entrants),
}


@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_pull_is_the_change_on_leaving_the_unit_out(name):
    fit_of, data = CASES[name]
    rows = data()
    fit = fit_of(rows)
    summary = fit.summary()
    pulls = fit.influence()
    largest = pulls["pull_in_se"].abs().groupby(level=0).max()
    by_method = pulls["method"].groupby(level=0).first()
    for method, tolerance in (("one step", 0.25), ("refit", 0.02)):
        for unit in largest[by_method == method].nlargest(2).index:
            exact = (summary["estimate"] - fit_of(rows[rows["id"] != unit]).summary()["estimate"]) / summary["se"]
            close(pulls.loc[[unit], "pull_in_se"], exact, abs=tolerance * exact.abs().max())


@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
def test_one_kidney_patient_doubles_the_effect_of_sex():
    rows = kidney()
    fit = cox(rows)
    pulls = fit.influence("sex")
    assert fit.checks["passed"].all() and pulls["pull"].abs().idxmax() == 21
    close(pulls.loc[21, ["estimate", "without"]].astype(float), [-0.82, -1.66], abs=0.01)
    assert "21" in [text.get_text() for text in fit.plot_influence("sex").axes[0].texts]

    comparison = bc.compare(fit, cox(rows.query("id != 21")), names=["all", "rest"])
    assert "influential cluster" in comparison.gaps.query("term == 'sex'")["reason"].tolist()
    assert "Without cluster 21, all moves from -0.8" in " ".join(str(comparison).split())


def test_pulls_do_not_depend_on_the_order_of_the_rows_or_on_the_labels():
    rows = kidney()
    shuffled = rows.sample(frac=1, random_state=0).assign(id=lambda frame: "p" + (100 - frame["id"]).astype(str))
    pulls, others = (cox(own).influence("sex")["pull"] for own in (rows, shuffled))
    close(others.loc[[f"p{100 - unit}" for unit in pulls.index]], pulls, abs=1e-6)


def test_reweighted_draws_give_the_exact_pull_on_a_normal_mean():
    values = np.random.default_rng(0).normal(size=30)
    draws = values.mean() + stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None] / np.sqrt(len(values))
    pulls = by_importance_sampling(draws, stats.norm.logpdf(values, draws), pd.RangeIndex(30, name="row"))
    close(pulls.values[:, 0], (values - values.mean()) / (len(values) - 1), abs=1e-3)


def test_a_pull_too_large_for_the_draws_is_named():
    draws = np.random.default_rng(0).normal(size=(1000, 1))
    log_likelihood = np.hstack([0.1 * draws, 4 * draws])
    with pytest.warns(bc.SamplingWarning, match="without cluster 'far' is far"):
        by_importance_sampling(draws, log_likelihood, pd.Index(["near", "far"], name="cluster"))


@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
def test_the_papers_gap_is_put_down_to_its_replaced_rows():
    rows = bc.simulate.robust_odds(1500, censoring=0.6, seed=1).data
    model = bc.RobustOdds("Surv(time, status) ~ z + x", rows, cluster="id", times=[59])
    comparison = bc.compare(model.fit(), model.fit(method="paper"))
    assert "replaced rows" in comparison.gaps.query("term == 'z'")["reason"].tolist()
    assert "*" in str(comparison) and "Surv(time, status) ~ z + x" in str(comparison)


def test_results_that_agree_have_no_gap():
    model = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran())
    comparison = bc.compare(model.fit(), model.fit(se="sandwich"))
    assert comparison.gaps.empty and "*" not in str(comparison)


def test_a_joint_models_gap_from_cox_is_put_down_to_its_estimand():
    patients = bc.datasets.pbc()
    comparison = bc.compare(bc.MixtureTransformation(SURVIVAL, patients).fit(), joint(SURVIVAL)(patients))
    assert "estimand" in comparison.gaps.query("term == 'age'")["reason"].tolist()


def test_smooths_are_drawn_over_one_another():
    rows = bc.datasets.veteran()
    fits = [bc.MixtureTransformation(f"Surv(time, status) ~ s(karno){more}", rows).fit() for more in ("", " + age")]
    (axes,) = bc.compare(*fits, names=["alone", "with age"]).plot_curve("karno", reference=60).axes
    for fit, line in zip(fits, axes.lines):
        close(line.get_ydata(), fit.curve("karno", at=line.get_xdata(), reference=60)["estimate"], abs=1e-9)


@pytest.mark.study
@pytest.mark.bayes
@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
def test_sampled_posteriors_are_explained_and_ranked_across_models():
    rows = kidney()
    options = {"draws": 400, "tune": 300, "chains": 2, "seed": 1, "progress": False}
    model = bc.MixtureTransformation("Surv(time, status) ~ age + sex", rows, cluster="id")
    fit = model.fit()
    reasons = set(bc.compare(fit, model.sample(**options)).gaps.query("term == 'sex'")["reason"])
    assert {"estimand", "influential cluster"} <= reasons and "prior" not in reasons

    of_posterior = model.sample(random_effects=None, **options).influence("sex")
    assert np.corrcoef(of_posterior["pull"], fit.influence("sex")["pull"].loc[of_posterior.index])[0, 1] > 0.9

    sceptical = bc.Priors(terms={"sex": bc.Prior("Normal", mu=0, sigma=0.2)})
    shrunk = model.sample(priors=sceptical, random_effects=None, **options)
    assert "prior" in bc.compare(fit, shrunk).gaps.query("term == 'sex'")["reason"].tolist()

    # These two are the same model, but for their priors.
    formula = "Surv(time, status) ~ const(age) + const(sex)"
    as_odds = bc.MixedOdds(formula, rows, cluster="id").sample(**options)
    as_mixture = bc.MixtureTransformation("Surv(time, status) ~ age + sex", rows, cluster="id", errors="logistic")
    ranked = bc.compare(as_odds, as_mixture.sample(**options), names=["odds", "mixture"]).loo
    assert len(ranked) == 2 and ranked["elpd_difference"].abs().max() < 3


@pytest.mark.parametrize("columns", [["trt"], ["trt", "number"]], ids=["repeated labels", "two levels"])
def test_any_index_names_the_rows_apart(columns):
    rows = bc.datasets.veteran().assign(number=range(137)).set_index(columns)
    pulls = bc.MixtureTransformation("Surv(time, status) ~ karno", rows).fit().influence()
    assert pulls.index.is_unique and len(pulls) == len(rows)


@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
def test_a_coefficient_of_one_row_has_no_pulls():
    rows = bc.datasets.veteran().assign(rare=[1] + [0] * 136)
    fit = bc.MixtureTransformation("Surv(time, status) ~ karno + rare", rows).fit()
    with pytest.warns(bc.DataWarning, match="'rare' rests on one row"):
        pulls = fit.influence()
    assert pulls["pull"].isna().tolist() == (pulls["term"] == "rare").tolist()


def test_a_joint_models_smooth_is_drawn_over_coxs():
    patients = bc.datasets.pbc()
    hazard = "Surv(time, status) ~ s(age)"
    comparison = bc.compare(joint(hazard)(patients), bc.MixtureTransformation(hazard, patients).fit())
    for name in ("age", "survival:age"):
        (axes,) = comparison.plot_curve(name).axes
        assert [line.get_label() for line in axes.lines[:2]] == ["em", "newton"]


@pytest.mark.study
@pytest.mark.bayes
@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
def test_a_gap_at_a_time_with_few_events_is_put_down_to_borrowing():
    model = bc.MixedOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy(), cluster="id", times=[1.6, 12, 24, 48])
    gaps = bc.compare(model.fit(), model.sample(seed=1, progress=False)).gaps.query("term == 'trt'")
    assert gaps.query("reason == 'borrowing across times'")["time"].tolist() == [1.6]
