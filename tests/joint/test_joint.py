import numpy as np
import pandas as pd
import pytest
from examples import FEW_VISITS, expects_tied_times, expects_weak_sd
from helpers import auc_and_brier, case, close, gradient, hessian, same_numbers
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import bayesclust as bc
from frequentist.outcome import Outcome

HAZARD = "Surv(time, status) ~ trt + age"

expects_few_visits = pytest.mark.filterwarnings(f"ignore:{FEW_VISITS}:bayesclust.BiasWarning")
expects_gaps_in_pbc = pytest.mark.filterwarnings(r"ignore:Dropped \d+ of 1945 visits:bayesclust.DataWarning")


def pbc_model(formula, survival=HAZARD, **options):
    return bc.JointModel(formula, bc.datasets.pbcseq(), survival, bc.datasets.pbc(), visit_time="time", **options)


def simulated_model(simulated, random="1", survival="Surv(time, status) ~ x1 + x2", **options):
    return bc.JointModel(
        f"y ~ x1 + x2 + year + ({random} | id)",
        simulated.visits,
        survival,
        simulated.data,
        visit_time="year",
        **options,
    )


def part(fit, name, column="estimate"):
    return fit.summary().query("part == @name")[column].to_numpy()


def variances(fit):
    """Return the random effects' covariance matrix, and the residual variance."""
    *random, residual = part(fit, "variance")
    if len(random) == 1:
        return [[random[0] ** 2]], residual**2
    return np.outer(random[:2], random[:2]) * [[1, random[2]], [random[2], 1]], residual**2


@pytest.mark.parametrize(
    ("name", "outcome", "family"),
    [
        ("binary-hepato", "hepato", "bernoulli"),
        ("binary-ascites", "ascites", "bernoulli"),
        ("poisson-signs", "n_signs", "poisson"),
        ("poisson-platelet", "platelet", "poisson"),
    ],
)
@expects_gaps_in_pbc
@pytest.mark.filterwarnings("ignore:The counts are overdispersed.*'platelet':bayesclust.BiasWarning")
def test_without_association_matches_glmer(name, outcome, family):
    reference = case(f"5-separate-{name}")
    fit, tolerance = (
        pbc_model(f"{outcome} ~ time + trt + (1 | id)", family=family, association=None).fit(ties="breslow"),
        reference["tolerance"],
    )
    close(part(fit, "longitudinal"), reference["coef"], abs=tolerance["coef_abs"])
    close(part(fit, "longitudinal", "se"), reference["se"], rel=tolerance["se_rel"])
    close(part(fit, "variance"), [reference["sd"]], abs=tolerance["sd_abs"])
    close(fit.log_likelihood - case("5-separate-cox")["npmle_loglik"], reference["loglik"], abs=tolerance["loglik_abs"])


@pytest.mark.parametrize(("name", "random"), [("intercept", "1"), ("slope", "1 + time")])
@pytest.mark.parametrize("method", ["em", "mple"])
def test_without_association_matches_lmer(name, random, method):
    reference = case(f"5-separate-normal-{name}")
    fit, tolerance = (
        pbc_model(f"log_bili ~ time + trt + ({random} | id)", family="normal", association=None).fit(
            method=method, ties="breslow"
        ),
        reference["tolerance"],
    )
    close(part(fit, "longitudinal"), reference["coef"], abs=tolerance["coef_abs"])
    close(np.ravel(variances(fit)[0]), np.ravel(reference["random_covariance"]), rel=tolerance["variance_rel"])
    close(variances(fit)[1], reference["residual_variance"], rel=tolerance["variance_rel"])
    close(fit.log_likelihood - case("5-separate-cox")["npmle_loglik"], reference["loglik"], abs=tolerance["loglik_abs"])


@pytest.mark.parametrize(
    ("name", "strata"), [("5-separate-cox", ""), ("5-separate-cox-stratified", " + strata(female)")]
)
@pytest.mark.parametrize("method", ["em", "mple"])
@expects_few_visits
@expects_gaps_in_pbc
def test_without_association_matches_coxph(name, strata, method):
    reference = case(name)
    fit, tolerance = (
        pbc_model("hepato ~ time + (1 | id)", HAZARD + strata, association=None).fit(method=method, ties="breslow"),
        reference["tolerance"],
    )
    close(part(fit, "survival"), reference["coef"], abs=tolerance["coef_abs"])
    close(part(fit, "survival", "se"), reference["se"], rel=tolerance["se_rel"])
    baseline = reference["baseline_cumhaz"]
    close(
        fit.baseline(baseline["time"])["estimate"],
        np.ravel(list(baseline["value"].values())),
        rel=tolerance["cumhaz_rel"],
    )


@pytest.mark.parametrize(
    ("name", "terms"),
    [("intercept", "time + trt + (1 | id)"), ("no-time", "trt + (1 | id)"), ("slope", "time + trt + (1 + time | id)")],
)
def test_matches_joiner(name, terms):
    reference = case(f"5-joint-{name}-joiner")
    fit, tolerance = pbc_model(f"log_bili ~ {terms}", family="normal").fit(ties="breslow"), reference["tolerance"]
    for ours, theirs in (("longitudinal", "beta"), ("survival", "gamma"), ("association", "psi")):
        close(part(fit, ours), reference[theirs], abs=tolerance[f"{theirs}_abs"])
        close(
            part(fit, ours, "se"), reference["direct_maximum"]["se"][theirs], rel=tolerance["se_rel_to_direct_maximum"]
        )
    close(np.ravel(variances(fit)[0]), np.ravel(reference["random_covariance"]), rel=tolerance["variance_rel"])
    close(variances(fit)[1], reference["residual_variance"], rel=tolerance["variance_rel"])
    close(fit.log_likelihood, reference["loglik"], abs=tolerance["loglik_abs"])
    close(
        fit.baseline(reference["baseline_cumhaz"]["time"])["estimate"],
        reference["baseline_cumhaz"]["value"],
        rel=tolerance["cumhaz_rel"],
    )


class Direct:
    """The binary joint likelihood written out, with strata, ties and a covariate that switches on at time 0.4.

    Its parameters are beta (2), gamma, psi, the variance, and the baseline's jumps.
    """

    def __init__(self):
        simulated = bc.simulate.joint(70, spacing=0.15, association=0.7, effect_sd=1.3, seed=1)
        subjects = simulated.data.assign(time=np.ceil(simulated.data["time"] / 0.4) * 0.4, site=np.arange(70) % 2)
        subjects["time"] = subjects["time"].round(6)
        self.subjects, self.visits = subjects, simulated.visits.query("id != 3")
        early = subjects.assign(start=0.0, time=0.4, status=subjects["status"] * (subjects["time"] == 0.4), w=0.0)
        self.rows = pd.concat([early, subjects.query("time > 0.4").eval("w = x1").assign(start=0.4)], ignore_index=True)
        self.jumps = subjects.query("status == 1")[["site", "time"]].drop_duplicates().sort_values(["site", "time"])
        site, time = self.jumps.to_numpy().T
        mine = subjects[["site"]].to_numpy() == site
        self.at_risk = mine & (subjects[["time"]].to_numpy() >= time)
        self.fails = mine & (subjects[["time"]].to_numpy() == time) & (subjects[["status"]].to_numpy() == 1)
        self.w = subjects[["x1"]].to_numpy() * (time > 0.4)
        self.owner = self.visits["id"].to_numpy() == np.arange(70)[:, None]
        self.y, self.year = self.visits[["y"]].to_numpy(), self.visits[["year"]].to_numpy()
        self.grid = np.linspace(-9, 9, 91)
        formulas = "y ~ year + (1 | id)", self.visits, "Surv(start, time, status) ~ w + strata(site)", self.rows
        self.model = bc.JointModel(*formulas, visit_time="year")

    def given_effects(self, theta, b):
        """Return subjects by values of b of the log joint density; b may differ by subject."""
        b = np.broadcast_to(b, (70, np.shape(b)[-1]))
        eta = theta[0] + theta[1] * self.year + b[self.visits["id"]]
        rate = theta[5:] * np.exp(theta[2] * self.w)
        survival = (self.fails * np.log(rate)).sum(axis=1)[:, None] + self.fails.sum(axis=1)[:, None] * theta[3] * b
        survival -= (self.at_risk * rate).sum(axis=1)[:, None] * np.exp(theta[3] * b)
        return (
            self.owner @ (self.y * eta - np.logaddexp(0, eta))
            + survival
            - (b**2 / theta[4] + np.log(2 * np.pi * theta[4])) / 2
        )

    def log_likelihood(self, theta):
        return (logsumexp(self.given_effects(theta, self.grid), axis=1) + np.log(0.2)).sum()

    def parameters(self, fit):
        estimate = fit.summary()["estimate"].to_numpy()
        cumulative = self.jumps.merge(
            fit.baseline(self.jumps["time"].unique()), left_on=["site", "time"], right_on=["stratum", "time"]
        )
        jumps = cumulative.groupby("site")["estimate"].diff().fillna(cumulative["estimate"])
        return np.concatenate([estimate[:4], estimate[4:] ** 2, jumps])


@pytest.fixture(scope="module")
def direct():
    return Direct()


@expects_tied_times
def test_em_equals_a_direct_maximisation(direct):
    def natural(x):
        return np.append(x[:4], np.exp(x[4:]))

    best = optimize.minimize(
        lambda x: -direct.log_likelihood(natural(x)),
        np.append(np.zeros(5), np.full(len(direct.jumps), -1.0)),
        jac="3-point",
    )
    fit = direct.model.fit(ties="breslow")
    close(direct.parameters(fit), natural(best.x), abs=1e-4)
    close(fit.log_likelihood, -best.fun, abs=1e-5)


@pytest.mark.study
@pytest.mark.parametrize("method", ["em", "mple"])
@expects_few_visits
@expects_tied_times
def test_louis_equals_numerical_derivatives(direct, method, monkeypatch):
    monkeypatch.setattr("frequentist.joint.paper.em.BASELINE_TOLERANCE", 1e-7)
    # These few subjects leave the sd near zero, where a profile would take the place of what is tested here.
    monkeypatch.setattr("bayesclust.joint.fit.sd_intervals.PROFILE_BELOW_Z", 0.0)
    monkeypatch.setattr("bayesclust.joint.fit.sd_intervals.MIN_IDENTIFIED_Z", 0.0)
    fit = direct.model.fit(method=method, ties="breslow", nodes=41)
    theta = direct.parameters(fit)
    reported = theta.copy()
    if method == "mple":
        # The MPLE's errors are taken at the baseline that is best for its other estimates.
        best = optimize.minimize(
            lambda x: -direct.log_likelihood(np.append(theta[:5], np.exp(x))), np.log(theta[5:]), jac="3-point"
        )
        theta[5:] = np.exp(best.x)

    # Away from the maximum a Hessian depends on coordinates. The package's are the jumps at the mean covariate.
    def moved(x, sign):
        return np.append(x[:5], x[5:] * np.exp(sign * x[2] * direct.rows["w"].mean()))

    back = gradient(lambda x: moved(x, -1), moved(theta, 1))
    covariance = back.T @ np.linalg.inv(-hessian(lambda x: direct.log_likelihood(moved(x, -1)), moved(theta, 1))) @ back
    close(fit.summary()["se"] * [1, 1, 1, 1, 2 * np.sqrt(theta[4])], np.sqrt(np.diag(covariance))[:5], rel=1e-4)
    first = 5 + np.flatnonzero(direct.jumps["site"] == 0)
    relative_error = np.sqrt(covariance[np.ix_(first, first)].sum()) / theta[first].sum()
    close(fit.baseline([2.4])["se"][0], relative_error * reported[first].sum(), rel=1e-4)
    df = 2 * theta[4] ** 2 / covariance[4, 4]
    close(
        fit.summary().iloc[4][["lower", "upper"]], np.sqrt(df * theta[4] / stats.chi2.ppf([0.975, 0.025], df)), rel=1e-3
    )


@expects_few_visits
@expects_tied_times
def test_the_mple_solves_the_papers_equations(direct):
    theta = direct.parameters(direct.model.fit(method="paper"))
    modes = optimize.minimize(
        lambda b: -direct.given_effects(theta, b[:, None]).sum(), np.zeros(70), jac="3-point", options={"gtol": 1e-8}
    ).x
    mean = expit(theta[0] + theta[1] * direct.year[:, 0] + modes[direct.visits["id"]])
    weight = direct.owner @ (mean * (1 - mean))
    expected = (direct.at_risk * theta[5:] * np.exp(theta[2] * direct.w)).sum(axis=1) * np.exp(theta[3] * modes)

    def penalised(x):
        return (
            direct.given_effects(x, modes[:, None]).sum() - np.log(1 / x[4] + weight + expected * x[3] ** 2).sum() / 2
        )

    close(gradient(penalised, theta), np.zeros(len(theta)), abs=1e-4)


@expects_tied_times
@pytest.mark.filterwarnings("ignore:The data have no event:bayesclust.ExtrapolationWarning")
def test_predictions_effects_and_residuals_equal_brute_force(direct):
    fit = direct.model.fit(ties="breslow")
    theta, grid = direct.parameters(fit), direct.grid
    weights = np.exp(direct.given_effects(theta, grid))
    weights /= weights.sum(axis=1, keepdims=True)
    close(fit.random_effects()["estimate"], weights @ grid, abs=1e-5)
    close(
        fit.residuals("response"),
        direct.y[:, 0] - expit(theta[0] + theta[1] * direct.year[:, 0] + (weights @ grid)[direct.visits["id"]]),
        abs=1e-5,
    )
    close(fit.residuals("martingale").sum(), 0, abs=1e-3)

    visits = pd.DataFrame({"id": "new", "year": [0.0, 0.3, 0.9], "y": [1, 0, 1]})
    path = pd.DataFrame({"id": "new", "start": [0.4, 0.0], "w": [1.0, 0.0], "site": 1})
    site, time = direct.jumps.to_numpy().T
    rate = theta[5:] * (site == 1) * np.exp(theta[2] * (time > 0.4))
    alive = [np.exp(-rate[time <= t].sum() * np.exp(theta[3] * grid)) for t in (0.5, 1.3)]
    belief = (
        stats.norm.pdf(grid, 0, np.sqrt(theta[4])) * expit(theta[0] + grid) * expit(-theta[0] - 0.3 * theta[1] - grid)
    )
    options = {"visits": visits, "landmark": 0.5, "times": [1.3]}
    close(
        fit.predict(path, kind="survival", **options)["estimate"], [belief @ alive[1] / (belief @ alive[0])], abs=1e-5
    )
    close(
        fit.predict(path, kind="outcome", **options)["estimate"],
        [np.average(expit(theta[0] + 1.3 * theta[1] + grid), weights=belief * alive[0])],
        abs=1e-5,
    )
    assert fit.predict(path, visits=visits, horizon=0.4)["landmark"].item() == 0.9


@pytest.mark.study
@pytest.mark.parametrize("family", ["bernoulli", "binomial", "poisson", "normal"])
def test_families_with_a_slope_are_recovered(family):
    simulated = bc.simulate.joint(
        700, spacing=0.12, family=family, association=0.6, effect_sd=1.0, slope_sd=0.9, seed=2
    )
    fit = simulated_model(simulated, "1 + year", family=family, trials="trials" if family == "binomial" else None).fit(
        method="em"
    )
    table = fit.summary().merge(simulated.truth)
    assert fit.converged and len(table) == len(simulated.truth)
    assert (np.abs(table["estimate"] - table["truth"]) < 3.5 * table["se"]).all()
    # Binary visits say too little of the slopes for so small a p-value.
    if family != "bernoulli":
        assert fit.test()["df"].item() == 2 and fit.test()["p_value"].item() < 1e-6


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:7 quadrature nodes may be too few:bayesclust.ConvergenceWarning")
def test_interpolating_the_hazard_in_time_changes_nothing(monkeypatch):
    def fit():
        return pbc_model("log_bili ~ time + (1 + time | id)", family="normal", association=["time"]).fit(
            method="em", nodes=7
        )

    interpolated = fit()
    monkeypatch.setattr("frequentist.joint.time_basis.PANEL_NODES", 1000)
    exact = fit()
    assert interpolated.log_likelihood != exact.log_likelihood, "both fits took the same route"
    same_numbers(interpolated.summary(), exact.summary(), 1e-5)


def test_the_likelihood_ratio_equals_two_fits():
    simulated = bc.simulate.joint(association=0.8, seed=3)
    fit, null = (simulated_model(simulated, association=choice).fit(method="em") for choice in ("all", None))
    close(fit.test(method="lr")["statistic"], [2 * (fit.log_likelihood - null.log_likelihood)], abs=1e-4)
    assert fit.test("x1")["part"].tolist() == ["longitudinal", "survival"]


@expects_gaps_in_pbc
def test_too_few_nodes_and_few_visits_are_warned_of():
    model = pbc_model("hepato ~ time + (1 | id)")
    with pytest.warns(bc.ConvergenceWarning, match="5 quadrature nodes may be too few"):
        model.fit(method="em", nodes=5)
    with pytest.warns(bc.BiasWarning, match="for maximum likelihood"):
        model.fit(method="paper")


def test_accuracy_without_censoring_is_the_plain_auc_and_brier():
    rng = np.random.default_rng(4)
    risk = rng.uniform(size=5000).round(2)
    time = rng.exponential(1 / -np.log1p(-0.99 * risk - 0.005))
    case_ = time <= 1
    expected = [
        stats.mannwhitneyu(risk[case_], risk[~case_]).statistic / case_.sum() / (~case_).sum(),
        np.mean((case_ - risk) ** 2),
    ]
    close(auc_and_brier(Outcome.right_censored(time, np.ones(5000, bool)), risk, 1.0), expected, abs=1e-12)
    censoring = rng.exponential(1.5, 5000)
    close(
        auc_and_brier(Outcome.right_censored(np.minimum(time, censoring), time <= censoring), risk, 1.0),
        expected,
        abs=0.015,
    )


def test_accuracy_equals_weighted_sums_over_pairs():
    train, held = (bc.simulate.joint(150, family="normal", association=1.0, seed=seed) for seed in (5, 6))
    fit = simulated_model(train, family="normal").fit()
    at_risk = held.data.query("time > 0.25")
    known = held.visits.query("year <= 0.25")
    risk = fit.predict(at_risk, visits=known, landmark=0.25, times=[1.25])["estimate"].to_numpy()
    time = at_risk["time"].to_numpy()
    event = at_risk["status"].to_numpy() == 1
    cases = event & (time <= 1.25)
    controls = time > 1.25

    censoring = stats.ecdf(stats.CensoredData.right_censored(time, event)).sf
    weight = (cases | controls) / censoring.evaluate(np.minimum(time, 1.25))
    pair_weights = np.outer(weight[cases], weight[controls])
    auc = np.average(risk[cases, None] > risk[controls], weights=pair_weights)
    brier = np.mean(weight * (cases - risk) ** 2)

    found = fit.accuracy(held.data, visits=held.visits, landmark=0.25, horizon=1.0)
    close(found["estimate"], [auc, brier], abs=1e-8)
    assert found["events"].tolist() == [cases.sum()] * 2


@pytest.mark.parametrize("method", ["em", "mple"])
def test_a_bootstrap_replicate_is_a_fit_to_subjects_drawn_with_replacement(method):
    simulated = bc.simulate.joint(80, spacing=0.2, family="normal", association=0.6, slope_sd=1.0, seed=11)
    simulated.data["site"] = simulated.data["id"] % 2
    times = np.sort(simulated.data.query("status == 1")["time"])[20::10]

    def fit(data):
        model = simulated_model(data, "1 + year", "Surv(time, status) ~ x1 + strata(site)", family="normal")
        return model.fit(method=method, ties="breslow", nodes=9)

    def resampled(replicate):
        rng = np.random.default_rng(np.random.SeedSequence(1, spawn_key=(replicate,)))
        new_ids = pd.DataFrame({"id": rng.integers(80, size=80), "new": np.arange(80)})
        subjects = new_ids.merge(simulated.data).eval("id = new")
        visits = new_ids.merge(simulated.visits).eval("id = new")
        return bc.simulate.Simulated(subjects, None, visits)

    bootstrap = fit(simulated).bootstrap(2, seed=1, progress=False)
    refits = [fit(resampled(replicate)) for replicate in range(2)]
    close(bootstrap.draws(), [refit.summary()["estimate"] for refit in refits], abs=1e-4)
    # The percentile interval of two replicates runs from one to the other.
    baselines = np.sort([refit.baseline(times)["estimate"] for refit in refits], axis=0)
    close(bootstrap.baseline(times)[["lower", "upper"]].T, baselines, rel=1e-4)


def test_everyone_is_at_risk_for_an_event_at_time_zero():
    simulated = bc.simulate.joint(40, family="normal", seed=9)
    simulated.data.loc[:2, ["time", "status"]] = [0.0, 1]
    at_entry = bc.simulate.Simulated(simulated.data, None, simulated.visits.query("id > 2 or year == 0"))
    model = simulated_model(at_entry, survival="Surv(time, status) ~ 1", family="normal", association=None)
    close(model.fit(ties="breslow").baseline([0.0])["estimate"], [3 / 40], rel=1e-6)
    close(model.fit().baseline([0.0])["estimate"], [1 / 40 + 1 / 39 + 1 / 38], rel=1e-6)


def test_visits_improve_held_out_accuracy():
    train, held = (bc.simulate.joint(600, family="normal", association=1.5, seed=seed) for seed in (5, 6))
    tables = [
        simulated_model(train, family="normal", association=choice)
        .fit()
        .accuracy(held.data, visits=held.visits, landmark=0.3, horizon=0.5)
        .set_index("term")
        for choice in ("all", None)
    ]
    assert (
        tables[0].loc["auc", "lower"] > tables[1].loc["auc", "upper"]
        and tables[0].loc["brier", "estimate"] < tables[1].loc["brier", "estimate"]
    )
    assert tables[0].loc["auc", "at_risk"] == (held.data["time"] > 0.3).sum()


@expects_few_visits
def test_tables_are_joined_by_id_and_covariates_may_stand_in_either():
    simulated = bc.simulate.joint(seed=7)
    visits = (
        simulated.visits.merge(simulated.data[["id", "x1"]])
        .sample(frac=1, random_state=0)
        .assign(id=lambda d: d["id"].map("{:04d}".format))
    )
    moved = bc.simulate.Simulated(simulated.data.drop(columns="x1").iloc[::-1], simulated.truth, visits)
    first, second = simulated_model(simulated).fit(), simulated_model(moved).fit()
    same_numbers(second.summary(), first.summary())
    close(second.residuals(), first.residuals().loc[visits.index], abs=1e-6)


def test_a_stratum_with_no_events_is_kept_and_reported():
    simulated = bc.simulate.joint(seed=8)
    simulated.data["site"] = np.where((simulated.data["status"] == 0) & (simulated.data["id"] < 40), "quiet", "usual")
    with pytest.warns(bc.DataWarning, match="'quiet' has no events"):
        fit = simulated_model(simulated, survival="Surv(time, status) ~ x1 + strata(site)").fit(method="em")
    assert "200 subjects" in repr(fit)
    for result in (fit, fit.bootstrap(4, seed=1, progress=False)):
        with pytest.warns(bc.ExtrapolationWarning, match="no event"):
            quiet, usual = result.baseline([1.0]).itertuples()
        assert quiet.estimate == 0 and np.isnan(quiet.se) and usual.se > 0


@pytest.mark.parametrize(
    ("visits", "subjects", "message"),
    [
        (lambda v: v.assign(year=v["year"] + 9 * (v["id"] == 4)), None, "Ids 4 have visits after"),
        (None, lambda s: s.query("id != 5"), "ids that subjects lacks: 5"),
        (None, lambda s: pd.concat([s, s.query("id == 6")]), "overlap for ids 6"),
        (lambda v: v.assign(y=v["y"].mask(v["id"] == 8, 2)), None, "0 or 1, but is 2 for ids 8"),
        (lambda v: v.assign(id=v["id"].astype(str).replace("9", "nine")), None, "'nine' cannot be matched"),
        (
            lambda v: v.assign(x1=v["year"]),
            lambda s: s.drop(columns="x1"),
            "'x1' is taken from visits, where it changes",
        ),
    ],
)
def test_bad_input_names_the_ids(visits, subjects, message):
    simulated = bc.simulate.joint(30, seed=9)
    changed = bc.simulate.Simulated(
        simulated.data.assign(start=0.0).pipe(subjects or (lambda s: s)),
        None,
        simulated.visits.pipe(visits or (lambda v: v)),
    )
    with pytest.raises(bc.DataError, match=message):
        simulated_model(changed, survival="Surv(start, time, status) ~ x1")


def test_duplicate_subjects_are_refused():
    simulated = bc.simulate.joint(30, seed=9)
    with pytest.raises(bc.DataError, match="more than one row for ids 0, 1"):
        simulated_model(
            bc.simulate.Simulated(pd.concat([simulated.data, simulated.data.head(2)]), None, simulated.visits)
        )


def test_the_mple_does_not_shrink_a_slopes_association():
    model = pbc_model("log_bili ~ time + (1 + time | id)", family="normal")
    first, second = (model.fit(method=method) for method in ("mple", "em"))
    assert len(part(first, "association")) == 2
    assert (
        np.abs(part(first, "association") - part(second, "association")) < 0.5 * part(second, "association", "se")
    ).all()


@expects_few_visits
@expects_tied_times
def test_accuracy_does_not_see_covariates_from_after_the_landmark(direct):
    fit, options = direct.model.fit(), {"visits": direct.visits, "landmark": 0.3, "horizon": 0.9}
    leaked = direct.rows.assign(w=direct.rows["w"].mask(direct.rows["start"] > 0, 9.0 * direct.rows["status"]))
    same_numbers(*(fit.accuracy(rows, **options, apparent=True) for rows in (leaked, direct.rows)))


@expects_weak_sd
def test_a_subject_with_no_visit_keeps_a_constant_random_term():
    simulated = bc.simulate.joint(300, family="normal", seed=10)
    unseen = bc.simulate.Simulated(simulated.data, None, simulated.visits.query("id >= 20"))
    model = simulated_model(unseen, "1 + x1", family="normal")
    assert "20 subjects with no visit" in repr(model)
    fit = model.fit(method="em")
    # By Stein's identity, E(b | survival) is the covariance times psi * z times the martingale residual.
    design = simulated.data.head(20).assign(one=1)[["one", "x1"]].to_numpy()
    martingale = fit.residuals("martingale").to_numpy()[:20, None]
    expected = (martingale * design * part(fit, "association")) @ variances(fit)[0]
    # The identity holds for exact integrals, and both sides come from nine nodes a term.
    close(fit.random_effects()["estimate"].head(40), expected.ravel(), abs=1e-4)


def test_visits_in_another_unit_are_warned_of():
    simulated = bc.simulate.joint(30, seed=9)
    with pytest.warns(bc.DataWarning, match="same unit"):
        simulated_model(bc.simulate.Simulated(simulated.data.eval("time = time * 365"), None, simulated.visits))


def test_a_strong_association_with_few_visits_converges():
    fits = [
        simulated_model(bc.simulate.joint(200, spacing=0.3, association=1.0, effect_sd=1.5, seed=seed)).fit(method="em")
        for seed in range(12)
    ]
    assert all(fit.converged for fit in fits)


def test_the_survival_time_cannot_be_borrowed_as_a_covariate():
    renamed = bc.datasets.pbcseq().rename(columns={"time": "year"})
    with pytest.raises(bc.DataError, match=r"visits has no column 'time'.*is 'year'"):
        bc.JointModel("hepato ~ time + (1 | id)", renamed, HAZARD, bc.datasets.pbc(), visit_time="year")


@expects_few_visits
def test_without_visit_times_a_prediction_needs_a_landmark():
    visits, one = bc.datasets.pbcseq().dropna(subset="hepato"), bc.datasets.pbc().query("id == 2")
    fit = bc.JointModel("hepato ~ trt + (1 | id)", visits, HAZARD, bc.datasets.pbc()).fit()
    with pytest.raises(bc.DataError, match="Give landmark="):
        fit.predict(one, visits=visits, times=[10])
    with pytest.warns(bc.DataWarning, match="the same at all times"):
        fit.predict(one, times=[1, 2], kind="outcome")
    with (
        pytest.warns(bc.DataWarning, match="every visit given is used"),
        pytest.raises(bc.DataError, match="no column 'id' in new_data"),
    ):
        fit.predict(one.drop(columns="id"), visits=visits, landmark=9)


@expects_few_visits
@expects_tied_times
def test_prediction_from_intervals_names_its_traps(direct):
    fit, rows = (
        direct.model.fit(ties="breslow"),
        pd.DataFrame({"id": 1, "start": [0.0, 0.4], "w": [0.0, 1.0], "site": 0}),
    )
    with pytest.warns(bc.DataWarning, match="Ids 1 have covariate rows that start after the landmark"):
        fit.predict(rows, landmark=0.2, times=[1.0])
    with pytest.raises(bc.DataError, match="different landmarks"):
        fit.predict(rows, landmark=[0.2, 0.5], times=[1.0])
    # A first row that starts late is a late entry, whose covariates are carried back to time 0.
    late, from_zero = (
        fit.predict(own, landmark=0.5, times=[1.0]) for own in (rows.tail(1), rows.tail(1).assign(start=0))
    )
    close(late["estimate"], from_zero["estimate"], abs=1e-12)
    with pytest.warns(bc.DataWarning, match="Ids 1 have covariate rows that start after the landmark"):
        from_last_visit = fit.predict(rows, visits=direct.visits, times=[2.0])
    assert from_last_visit["landmark"].item() == direct.visits.query("id == 1")["year"].max()


@expects_few_visits
@expects_gaps_in_pbc
def test_a_stratum_says_nothing_past_its_own_follow_up():
    patients = bc.datasets.pbc().eval("early = time < 3")
    survival = "Surv(time, status) ~ age + strata(early)"
    fit = bc.JointModel("hepato ~ trt + (1 | id)", bc.datasets.pbcseq(), survival, patients, visit_time="time").fit()
    with pytest.warns(bc.ExtrapolationWarning, match="Follow-up in the stratum 1 ends at 2.9"):
        assert fit.predict({"age": 50, "early": True}, landmark=3.5, times=[10])["estimate"].isna().all()
    last = fit.baseline().groupby("stratum")["time"].max()
    assert last[1] < 3 < 10 < last[0]


@expects_few_visits
@expects_gaps_in_pbc
def test_a_part_without_a_term_is_refused():
    with pytest.raises(bc.DataError, match="With no term, part"):
        pbc_model("hepato ~ time + (1 | id)").fit().test(part="survival")


@pytest.mark.parametrize("law", ["normal-mixture", "normal-beta", "uniform", "bimodal"])
def test_the_simulators_true_sd_is_that_of_its_law(law):
    simulated = bc.simulate.joint(200_000, spacing=9, family="normal", effects=law, effect_sd=2.0, seed=1)
    noise = simulated.visits["y"] - simulated.data.eval("x1 - 0.5 * x2")
    close(simulated.truth.query("term == 'sd(Intercept)'")["truth"], [np.sqrt(noise.var() - 0.25)], rel=0.006)
