"""Competing risks, weights, strata, offsets and Efron's ties in the mixture model's fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, case, cases, close, gradient, same_numbers
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.linalg import block_diag

import bayesclust as bc
from frequentist.mixture import npmle
from frequentist.mixture.covariance import LikelihoodErrors
from frequentist.mixture.efron import cox_of
from frequentist.mixture.sample import Parameters

pytestmark = pytest.mark.filterwarnings("ignore:Event times are heavily tied", "ignore:Dropped 11 of 1384")

CARRIERS = {"other": "p_other", "carrier": "p_carrier"}
CAUSES = {1: "onset", 2: "death"}
MGUS = {1: "progression", 2: "death"}


def kin_model(rows, terms="x", **options):
    options = {"membership": CARRIERS, "causes": CAUSES, "entry": "entry"} | options
    return bc.MixtureTransformation(f"Surv(time, status) ~ {terms}", rows, **options)


def cox_case(name):
    """Return the model of a reference case."""
    reference = case(name)
    terms = " + ".join(reference["coef"])
    if "heart" in name:
        rows = pd.read_csv(REFERENCE / "heart.csv").eval("w = 0.5 + (id % 4) / 2")
        weights = "w" if "everything" in name else None
        terms += " + offset(0.03 * age) + strata(surgery)" if weights else ""
        formula = f"Surv(start, stop, status) ~ {terms}"
        return bc.MixtureTransformation(formula, rows, subject="id", weights=weights)
    if "wilms" in name:
        rows = bc.datasets.wilms().query("status == 1 | subcohort == 1")
        rows = rows.assign(w=np.where(rows["status"] == 1, 1, 3457 / 583))
        return bc.MixtureTransformation(f"Surv(time, status) ~ {terms}", rows, weights="w")
    terms += {"6c-cox-pbc-offset": " + offset(log_bili0)", "6c-cox-veteran-strata": " + strata(celltype)"}.get(name, "")
    return bc.MixtureTransformation(
        f"Surv(time, status) ~ {terms}", bc.datasets.pbc() if "pbc" in name else bc.datasets.veteran()
    )


@pytest.mark.parametrize("name", cases("6c-*"))
def test_cox_fits_match_coxph(name):
    reference = case(name)
    tolerance = reference["tolerance"]
    ties = "efron" if "Efron" in reference["model"] else "breslow"
    model = cox_case(name)
    fit = model.fit(ties=ties, se="sandwich")
    close(fit.summary()["estimate"], reference["coef"], abs=tolerance["coef_abs"])
    close(fit.summary()["se"], reference["se_robust"], rel=tolerance["se_rel"])
    baseline = reference["baseline_cumhaz"]
    # R carries a stratum's last value on past its follow-up, where ours is missing.
    with np.errstate(over="ignore"), bc._problems.withholding_warnings():
        found = np.exp(fit.baseline(baseline["time"])["estimate"])
    is_followed = found.notna().to_numpy()
    assert is_followed.mean() > 0.7
    close(found[is_followed], np.ravel(list(baseline["value"].values()))[is_followed], rel=tolerance["cumhaz_rel"])

    # R reads weights as counts in these two, and ours have a mean of 1.
    encoding = model._encoding
    column = model._specification.outcome_options.weights
    unit = 1.0 if column is None else encoding.table.columns[column].mean()
    value, _, information = cox_of(encoding.stacked, efron=ties == "efron").evaluate(
        fit._state.parameters["coefficients"]
    )
    events = encoding.outcome.weights @ encoding.outcome.event
    close(unit * (value - events * np.log(unit)), reference["partial_loglik"], abs=tolerance["loglik_abs"])
    if column is None:
        close(model.fit(ties=ties).summary()["se"], reference["se"], rel=tolerance["se_rel"])
    covariance = encoding.transform @ np.linalg.inv(unit * information) @ encoding.transform.T
    close(np.sqrt(np.diag(covariance)), reference["se"], rel=tolerance["se_rel"])


@pytest.fixture(scope="module")
def mgus():
    with pytest.warns(bc.FitWarning):
        formula = "Surv(time, status) ~ age + male + mspike"
        return bc.MixtureTransformation(formula, bc.datasets.mgus2(), causes=MGUS).fit(ties="breslow")


def test_cause_specific_fits_and_incidence_match_coxph_and_survfit(mgus):
    reference = case("6b-causes-mgus2")
    tolerance = reference["tolerance"]
    for cause, expected in reference["causes"].items():
        table = mgus.summary().query("cause == @cause")
        close(table["estimate"], expected["coef"], abs=tolerance["coef_abs"])
        close(table["se"], expected["se"], rel=tolerance["se_rel"])
        baseline = mgus.baseline(reference["time"]).query("cause == @cause")
        close(np.exp(baseline["estimate"]), expected["baseline_cumhaz"], rel=tolerance["cumhaz_rel"])
        for profile in reference["incidence"]:
            risk = mgus.predict(profile["covariates"], times=reference["time"], cause=cause)
            close(risk["estimate"], profile["exponential"][cause], abs=tolerance["incidence_abs"])


def test_incidences_and_survival_sum_to_one_from_any_landmark(mgus):
    rows = {"age": [60, 80], "male": [0, 1], "mspike": [1.2, 2]}
    for options in ({"times": [60, 200]}, {"landmark": [24, 100], "horizon": [30, 90]}):
        risks = mgus.predict(rows, **options)["estimate"].to_numpy().reshape(2, 2, 2).sum(axis=1)
        close(risks.ravel() + mgus.predict(rows, kind="survival", **options)["estimate"], np.ones(4), abs=1e-12)


@pytest.mark.study
def test_the_incidences_errors_agree_with_the_bootstraps(mgus):
    row = {"age": 70, "male": 1, "mspike": 1.5}
    replicates = mgus.bootstrap(300, seed=1, progress=False)
    for options in ({"times": [60, 240]}, {"landmark": 60, "horizon": [6, 60]}):
        # The bootstrap's own error is 4%.
        close(mgus.predict(row, **options)["se"], replicates.predict(row, **options)["se"], rel=0.15)


def test_each_cause_has_its_own_test(mgus):
    wald = mgus.test("mspike")
    assert wald["cause"].tolist() == ["progression", "death"]
    close(wald["p_value"], mgus.summary().query("term == 'mspike'")["p_value"], rel=1e-5)
    recoded = bc.datasets.mgus2().dropna(subset="mspike")
    alone = bc.MixtureTransformation("Surv(time, status == 1) ~ age + male + mspike", recoded).fit(ties="breslow")
    close(mgus.test("mspike", method="lr")["statistic"][0], alone.test("mspike", method="lr")["statistic"], rel=1e-6)


class WrittenOut:
    """The likelihood of a small kin cohort, a person at a time, with SciPy's logistic and normal laws."""

    LAWS = (stats.logistic, stats.norm)

    def __init__(self):
        options = {"exposure": True, "offset": True, "strata": True, "weighted": True}
        self.rows = bc.simulate.kin_cohort(16, seed=3, **options).data
        self.model = kin_model(
            self.rows,
            "x + exposed + offset(o) + strata(site)",
            errors={"other": "logistic", "carrier": "normal"},
            subject="id",
            weights="weight",
        )
        self.encoding = self.model._encoding
        self.likelihood = npmle.likelihood_of(self.encoding.stacked)
        start = npmle.null_start(self.likelihood)
        self.point = np.concatenate([np.linspace(-0.3, 0.4, 6), start.levels])

    def by_person(self, point):
        sample = self.encoding.sample
        outcome = sample.outcome
        steps = self.encoding.steps
        terms = np.zeros((3, 2, len(outcome)))
        for cause, row in np.ndindex(2, len(outcome)):
            own = steps.baseline == 2 * cause + sample.stratum[row]
            phi = np.append(0.0, np.exp(point[6:][own]))
            start, stop = np.searchsorted(steps.times[own], [outcome.start[row], outcome.time[row]], side="right")
            is_first = outcome.start[row] == outcome.start[outcome.subject == outcome.subject[row]].min()
            for j, law in enumerate(self.LAWS):
                eta = sample.design[row] @ sample.maps[j] @ point[3 * cause : 3 * cause + 3] + sample.offset[row, j]
                with np.errstate(divide="ignore"):
                    at_start, at_stop = np.log(phi[[start, stop]]) + eta
                if outcome.cause[row] == cause + 1:
                    terms[0, j, row] += law.logpdf(at_stop) + np.log(1 - phi[stop - 1] / phi[stop])
                else:
                    terms[0, j, row] += law.logsf(at_stop)
                terms[1 if is_first else 2, j, row] += law.logsf(at_start)
        found = []
        for person in np.unique(outcome.subject):
            own = outcome.subject == person
            ends, entry, restarts = terms[:, :, own].sum(axis=2)
            prior = sample.membership[own][0]
            found.append(outcome.weight[own][0] * np.log(prior @ np.exp(ends - restarts) / (prior @ np.exp(entry))))
        return np.array(found)

    def evaluate(self, point):
        return self.likelihood.evaluate(Parameters(point[:6], point[6:]))

    def score(self, point):
        score = self.evaluate(point).score
        return np.concatenate([score.coefficients, score.levels])


def dense(information):
    levels = np.diag(information.whole_diagonal) - np.diag(information.gaps, 1) - np.diag(information.gaps, -1)
    levels = levels + information.coupling.toarray()
    return np.block([[information.corner, information.border.T], [information.border, levels]])


def test_the_likelihood_of_people_matches_one_written_out_and_its_derivatives():
    written = WrittenOut()
    point = written.point
    assert written.rows["id"].duplicated().any() and 0.5 in set(written.rows["p_carrier"])
    close(written.evaluate(point).value, written.by_person(point).sum(), abs=1e-10)
    close(written.score(point), gradient(lambda at: written.evaluate(at).value, point), abs=1e-6)
    close(dense(written.evaluate(point).information), -gradient(written.score, point), abs=1e-5)


@pytest.fixture(scope="module")
def cohort():
    return bc.simulate.kin_cohort(150, correlation=0.4, exposure=True, weighted=True, strata=True, seed=1).data


@pytest.mark.parametrize("most_dense", [0, 400])
def test_both_covariances_match_dense_algebra_when_levels_are_coupled(cohort, most_dense, monkeypatch):
    monkeypatch.setattr("frequentist.mixture.banded.MAX_DENSE_LEVELS", most_dense)
    encoding = kin_model(cohort, "x + exposed + strata(site)", subject="id", cluster="family")._encoding
    likelihood = npmle.likelihood_of(encoding.stacked)
    at = npmle.maximum(likelihood, 0).parameters
    errors = LikelihoodErrors(likelihood, at)
    # Some of these functions of H read one stratum, and some both.
    slopes = sparse.random_array((40, len(at.levels)), density=3 / len(at.levels), rng=np.random.default_rng(0)).tocsr()
    gradients = block_diag(np.eye(6), slopes.toarray())

    def check(of_coefficients, of_levels_at, expected):
        root = np.linalg.cholesky(of_coefficients).T
        of_levels = of_levels_at(root)
        steps = np.hstack([root, of_levels.moves @ slopes.T])
        found = steps.T @ steps + np.diag(np.append(np.zeros(6), of_levels.variance_left(slopes)))
        expected = gradients @ expected @ gradients.T
        close(found[:6], expected[:6], abs=1e-6)
        close(np.diag(found), np.diag(expected), abs=1e-6)

    inverse = np.linalg.inv(dense(likelihood.evaluate(at).information))
    check(errors.model_covariance, errors.of_levels_by_model, inverse)

    # A family's score is the derivative of the whole score in that family's weight.
    sample = encoding.stacked
    scores = []
    for family in range(len(encoding.unit_labels)):
        outcome = replace(sample.outcome, weight=1.0 + (encoding.unit_of_stacked == family))
        score = npmle.likelihood_of(replace(sample, outcome=outcome)).evaluate(at).score
        scores.append(np.concatenate([score.coefficients, score.levels]))
    influence = np.array(scores) @ inverse
    family = encoding.unit_of_stacked
    own = errors.influence(family)
    check(own.T @ own, lambda root: errors.of_levels_by_sandwich(root, family, own), influence.T @ influence)


def test_efrons_sandwich_for_h_is_that_of_the_derivatives_in_the_weights():
    rows = pd.read_csv(REFERENCE / "heart.csv").assign(
        stop=lambda d: np.ceil(d["stop"] / 30), start=lambda d: d["start"] // 30
    )
    rows = rows.assign(w=1.0 + rows["id"] % 3, centre=rows["id"] % 32)

    def fitted(weights):
        formula = "Surv(start, stop, status) ~ age + transplant + strata(surgery)"
        return bc.MixtureTransformation(formula, rows.assign(w=weights), weights="w", cluster="centre").fit(
            ties="efron"
        )

    def answers(change):
        fit = fitted(rows["w"] * (1 + change[rows["centre"]]))
        return np.append(fit.summary()["estimate"], fit.baseline([2, 12])["estimate"])

    fit = fitted(rows["w"])
    influence = gradient(answers, np.zeros(32), 1e-4)
    # Efron's mean weight at a tie makes R's score residuals differ a little from these derivatives.
    close(np.append(fit.summary()["se"], fit.baseline([2, 12])["se"]), np.linalg.norm(influence, axis=0), rel=0.02)


@pytest.mark.parametrize("se", ["model", "sandwich"])
def test_without_ties_efrons_fit_is_breslows(se):
    rows = bc.simulate.kin_cohort(100, known=True, strata=True, offset=True, seed=2).data
    model = kin_model(rows, "x + offset(o) + strata(site)")
    efron, breslow = (model.fit(ties=ties, se=se) for ties in ("efron", "breslow"))
    same_numbers(efron.summary(), breslow.summary())
    row = {"x": 0, "o": 1, "site": [0, 1]}
    same_numbers(efron.predict(row, times=[65]), breslow.predict(row, times=[65]), 1e-5)
    close(efron.log_likelihood, breslow.log_likelihood, abs=1e-8)
    if se == "model":
        same_numbers(efron.profile(), breslow.profile(), 1e-5)


def test_em_and_newton_agree_with_causes_strata_weights_and_an_offset():
    rows = bc.simulate.kin_cohort(
        150, entry=None, strata=True, offset=True, weighted=True, errors="logistic", seed=4
    ).data
    model = kin_model(rows, "x + offset(o) + strata(site)", weights="weight", errors="logistic")
    em = model.fit(method="em")
    assert not em.warnings
    same_numbers(em.summary(), model.fit().summary(), 1e-5)


def test_firths_fit_of_two_causes_is_that_of_each_alone():
    rows = bc.simulate.kin_cohort(40, known=True, strata=True, offset=True, seed=5).data
    terms = "x + p_carrier + offset(o) + strata(site)"
    both = kin_model(rows, terms, membership=None).fit(firth=True).summary()
    for status, cause in CAUSES.items():
        alone = bc.MixtureTransformation(f"Surv(entry, time, status == {status}) ~ {terms}", rows).fit(firth=True)
        close(both["estimate"][both["cause"] == cause], alone.summary()["estimate"], abs=1e-4)


def whole_model(rows, **options):
    return kin_model(rows, "x + exposed + strata(site)", subject="id", weights="weight", errors="logistic", **options)


def answers(fit, unit=1.0):
    risk = fit.predict({"x": 0, "exposed": 0, "site": 1}, times=[70 * unit])
    return pd.concat([fit.summary(), risk])


@pytest.fixture(scope="module")
def whole_answers(cohort):
    return answers(whole_model(cohort, cluster="family").fit())


@given(seed=st.integers(0, 99), unit=st.sampled_from([1 / 12, 365.25]), scale=st.sampled_from([1e-3, 1.0, 250.0]))
def test_order_labels_units_and_cuts_change_nothing(cohort, whole_answers, seed, unit, scale):
    rng = np.random.default_rng(seed)
    cut = cohort["entry"] + rng.uniform(0.1, 0.9, len(cohort)) * (cohort["time"] - cohort["entry"])
    rows = pd.concat([cohort.assign(time=cut, status=0), cohort.assign(entry=cut)]).sample(frac=1, random_state=seed)
    rows = rows.assign(
        time=rows["time"] * unit,
        entry=rows["entry"] * unit,
        weight=rows["weight"] * scale,
        status=rows["status"].map({0: "alive", 1: "ill", 2: "dead"}),
    )
    model = whole_model(rows, cluster="family", causes={"ill": "onset", "dead": "death"}, censored="alive")
    same_numbers(answers(model.fit(), unit), whole_answers, 1e-5)


def test_doubling_a_weight_is_doubling_the_person(cohort):
    chosen = cohort["id"] % 3 == 0
    doubled = whole_model(cohort.assign(weight=cohort["weight"] * (1 + chosen)), cluster="family").fit()
    repeated = whole_model(pd.concat([cohort, cohort[chosen].assign(id=-1 - cohort["id"])]), cluster="family")
    # The copies' events are tied, which only Breslow's form takes no notice of.
    repeated = repeated.fit(ties="breslow")
    same_numbers(answers(doubled), answers(repeated), 1e-5)


def test_one_cause_no_entry_and_exact_intervals_give_the_plain_answer():
    rows = bc.datasets.veteran().assign(zero=0, one=1, right=lambda d: d["time"].where(d["status"] == 1))
    plain = bc.MixtureTransformation("Surv(time, status) ~ karno", rows).fit(se="sandwich")
    for formula, options in [
        ("Surv(time, status) ~ karno + offset(zero) + strata(one)", {"causes": {1: "death"}, "entry": "zero"}),
        ("Interval(time, right) ~ karno", {"weights": "one"}),
    ]:
        fit = bc.MixtureTransformation(formula, rows, **options).fit(se="sandwich")
        same_numbers(fit.summary(), plain.summary(), 1e-9)
        same_numbers(fit.predict(rows.head(3), times=[30, 90]), plain.predict(rows.head(3), times=[30, 90]), 1e-9)


def test_membership_uses_death_as_well_as_onset():
    fit = kin_model(bc.simulate.kin_cohort(300, seed=6).data).fit()
    row = {"x": 0.0, "p_other": 0.5, "p_carrier": 0.5, "entry": 20, "time": 60, "status": [0, 1, 2]}
    found = fit.predict(row, kind="membership", subgroup="carrier")["estimate"]
    hazards = np.exp(fit.baseline([60])["estimate"].to_numpy())
    log_ratios = fit.summary().query("term == 'Intercept'")["estimate"].to_numpy()
    log_odds = np.append(0.0, log_ratios) - hazards @ np.expm1(log_ratios)
    close(found, 1 / (1 + np.exp(-log_odds)), abs=1e-9)


def test_a_fit_and_its_bootstrap_are_saved_whole(cohort, tmp_path):
    model = whole_model(cohort, cluster="family")
    for result in (model.fit(), model.fit().bootstrap(5, seed=1, progress=False)):
        result.save(tmp_path / "kin.nc")
        same_numbers(answers(model.load(tmp_path / "kin.nc")), answers(result), 1e-12)
        assert bc.load(tmp_path / "kin.nc").summary()["cause"].tolist() == ["onset"] * 3 + ["death"] * 3
    with pytest.raises(bc.DataError, match="other data or options"):
        whole_model(cohort, cluster="family", causes={2: "onset", 1: "death"}).load(tmp_path / "kin.nc")
    assert [len(axes.lines) for axes in result.plot_risk().axes] == [4, 4]
    assert [len(axes.lines) for axes in result.plot_baseline().axes] == [2, 2]


def test_a_stratum_without_a_cause_is_named_and_has_no_interval():
    rows = bc.simulate.kin_cohort(100, strata=True, seed=7).data.query("~(site == 1 & status == 2)")
    with pytest.warns(bc.DataWarning, match="stratum 1 has no events of 'death'"):
        fit = kin_model(rows, "x + strata(site)").fit()
    with pytest.warns(bc.ExtrapolationWarning, match="No event was seen"):
        risk = fit.predict({"x": 0, "site": 1}, times=[70], subgroup="carrier")
    assert risk["estimate"].iloc[1] == 0 and risk["se"].isna().tolist() == [False, True]


def test_inverse_variance_weights_are_those_of_each_groups_own_fit():
    rows = bc.simulate.mixture(600, design=1, seed=1).data
    options = {"membership": {"first": "p_first", "second": "p_second"}, "varying": "~ 0"}
    options["errors"] = {"first": "extreme-value", "second": "logistic"}
    formula = "Surv(time, status) ~ x1 + x2"
    alone = [bc.MixtureTransformation(formula, own, **options).fit().summary() for _, own in rows.groupby("p_first")]
    precision = np.array([table["se"] ** -2 for table in alone])
    fit = bc.MixtureTransformation(formula, rows, **options).fit(method="groupwise", group_weights="inverse-variance")
    close(fit.summary()["estimate"], np.average([table["estimate"] for table in alone], 0, precision), abs=1e-6)
    close(fit.summary()["se"], precision.sum(axis=0) ** -0.5, rel=1e-5)
    assert (np.diff(fit.baseline(np.linspace(0.1, 3, 50))["estimate"]) >= 0).all()
    assert fit.bootstrap(3, seed=1, progress=False).n_failed == 0


@pytest.mark.parametrize(
    ("terms", "options", "fit_options", "message"),
    [
        ("x", {"weights": "weight"}, {"se": "model"}, "weights as counts"),
        ("x", {"weights": "weight", "membership": None}, {"firth": True}, "firth=True does not allow for sampling"),
        ("x", {}, {"ties": "efron"}, "some subgroups are uncertain"),
        ("x", {"membership": None, "errors": "normal"}, {"ties": "efron"}, "not all standard extreme-value"),
        ("x", {}, {"ties": "interval", "method": "paper"}, "which has Breslow's form"),
        ("x", {"varying": "~ 0"}, {"method": "groupwise"}, "groupwise' does not allow for competing risks"),
        ("x", {}, {"method": "newton", "group_weights": "inverse-variance"}, "only to method='groupwise'"),
        ("x", {}, {"method": "em"}, "EM does not allow for delayed entry"),
        ("site + strata(site)", {}, {}, "'site' does not vary within strata"),
        ("x", {"varying": "~ offset(x)"}, {}, "takes no offset"),
        ("x:offset(site)", {}, {}, "offset.. must stand alone"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(cohort, terms, options, fit_options, message):
    with pytest.raises(bc.DataError, match=message):
        kin_model(cohort.drop_duplicates("id"), terms, **options).fit(**fit_options)


def test_a_weighted_model_has_no_posterior_and_no_likelihood_ratio(cohort):
    model = whole_model(cohort)
    for ask in (model.sample, model.to_pymc, model.priors):
        with pytest.raises(bc.DataError, match="posterior does not allow for sampling weights"):
            ask()
    with pytest.raises(bc.DataError, match="no weights"):
        model.fit().test("x", method="lr")


def test_plots_of_coefficients_tell_the_causes_apart():
    result = bc.MixtureTransformation("Surv(time, status) ~ male + s(age)", bc.datasets.mgus2(), causes=MGUS).fit()
    rows = [label.get_text() for label in result.plot().axes[0].get_yticklabels()]
    assert rows == ["progression: male = 0", "progression: male = 1", "death: male = 0", "death: male = 1"]
    assert [axes.get_title().split(":")[0] for axes in result.plot_curve("s(age)").axes] == ["progression", "death"]


def test_each_stratum_has_its_own_end_of_follow_up():
    result = bc.MixtureTransformation("Surv(time, status) ~ karno + strata(celltype)", bc.datasets.veteran()).fit()
    result.predict({"karno": 90, "celltype": "squamous"}, times=[900])
    with pytest.warns(bc.ExtrapolationWarning, match="in the stratum 'adeno' ends at 186"):
        result.predict({"karno": 90, "celltype": "adeno"}, times=[500])
    for figure in (result.plot_risk(), result.plot_baseline()):
        assert sorted(max(line.get_xdata()) for line in figure.axes[0].lines) == [186, 392, 553, 999]


def test_one_early_entrants_event_is_warned_of_and_does_not_blind_the_test_of_constancy():
    rows = bc.datasets.mgus2().dropna().eval("exit = age + time / 12").query("age >= 31 or id == 1333")
    with pytest.warns(bc.BiasWarning, match="with only 1 at risk"):
        result = bc.MixtureTransformation("Surv(exit, status > 0) ~ hgb", rows, entry="age").fit()
    with pytest.warns(bc.DataWarning, match="falls to 0"):
        test = result.test_constancy()
    pd.testing.assert_frame_equal(test, result.test_constancy("rank"))
    assert test["p_value"].max() < 0.001
