"""The joint model with steep slopes, a strong association, separation, and an sd near zero."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from examples import expects_known_biases
from helpers import close, same_numbers
from numpy.polynomial.hermite_e import hermegauss
from scipy import integrate, optimize, stats
from scipy.special import logsumexp

import bayesclust as bc
from bayesclust.bayes.operations import NUMBERS
from frequentist.numerics.splines import monotone_basis

METHODS = ["mple", "em"]
ERRORS = ["se", "lower", "upper", "p_value"]
expects_boundary = pytest.mark.filterwarnings(
    "ignore:A random-effect variance is at zero:bayesclust.ConvergenceWarning"
)


def pbc_model(formula, survival="age", patients=None, visits=None, family="normal"):
    patients = bc.datasets.pbc() if patients is None else patients
    visits = bc.datasets.pbcseq() if visits is None else visits
    visits = visits[visits["id"].isin(patients["id"])]
    survival = f"Surv(time, status) ~ {survival}"
    return bc.JointModel(formula, visits, survival, patients, visit_time="time", family=family)


def simulated_model(simulated, random="1", **options):
    formula = f"y ~ x1 + x2 + year + ({random} | id)"
    return bc.JointModel(
        formula, simulated.visits, "Surv(time, status) ~ x1", simulated.data, visit_time="year", **options
    )


def row(fit, part, term):
    return fit.summary().set_index(["part", "term"]).loc[part, term]


def without_interpolation(monkeypatch):
    """Make every panel hold few enough times for each to be a node."""
    monkeypatch.setattr("frequentist.joint.time_basis.PANEL_NODES", 200)


@cache
def slope_alone():
    return pbc_model("log_bili ~ time + (0 + time | id)").fit(ties="breslow")


class SlopeAlone:
    """That fit's likelihood in plain sums, over every event time and an even grid of slopes."""

    grid = np.linspace(-4, 7, 2201)

    def __init__(self):
        fit = slope_alone()
        self.intercept, self.trend, self.gamma, psi, sd, self.residual_sd = fit.summary()["estimate"]
        self.times = np.unique(bc.datasets.pbc().query("status == 1")["time"])
        self.jumps = np.diff(fit.baseline(self.times)["estimate"], prepend=0.0)
        self.hazards = self.jumps[:, None] * np.exp(psi * np.outer(self.times, self.grid))
        self.log_prior = stats.norm.logpdf(self.grid, 0, sd) + np.log(self.grid[1] - self.grid[0])

    def log_visits(self, visits):
        mean = self.intercept + visits[["time"]].to_numpy() * (self.trend + self.grid)
        return stats.norm.logpdf(visits[["log_bili"]].to_numpy(), mean, self.residual_sd)

    def log_survival(self, age, time):
        return -np.exp(self.gamma * age) * self.hazards[self.times <= time].sum(axis=0)


def test_a_slope_without_an_intercept_has_the_exact_likelihood():
    fit = slope_alone()
    exact = SlopeAlone()
    visits = bc.datasets.pbcseq()
    by_subject = pd.DataFrame(exact.log_visits(visits)).groupby(visits["id"].to_numpy()).sum()
    total = 0.0
    for patient in bc.datasets.pbc().itertuples():
        log_joint = exact.log_prior + by_subject.loc[patient.id].to_numpy()
        log_joint += exact.log_survival(patient.age, patient.time)
        if patient.status:
            log_joint += exact.gamma * patient.age + np.log(exact.hazards[exact.times == patient.time][0])
        total += logsumexp(log_joint)
    close(fit.log_likelihood, total, abs=0.005)
    close(row(fit, "association", "time")[["estimate", "se"]], [1.454, 0.132], abs=0.001)
    assert fit.converged and fit.checks.set_index("check").loc["interpolation in time", "passed"]


@pytest.mark.parametrize("slope", [0.5, 2.0, 5.0])
def test_a_steep_new_subject_is_predicted_exactly(slope):
    exact = SlopeAlone()
    visits = pd.DataFrame({"id": 0, "time": np.linspace(0.0, 0.5, 30)}).eval(f"log_bili = 0.3 + {slope} * time")
    times = [0.6, 0.8, 1.0, 1.5, 2.5, 5.0]
    log_belief = exact.log_prior + exact.log_visits(visits).sum(axis=0)
    alive = np.array([logsumexp(log_belief + exact.log_survival(50, time)) for time in [0.5, *times]])
    found = slope_alone().predict({"id": 0, "age": 50}, visits=visits, times=times, kind="survival")
    close(found["estimate"], np.exp(alive[1:] - alive[0]), abs=1e-3)


@pytest.mark.study
@pytest.mark.parametrize(
    ("random", "survival", "method"),
    [
        ("0 + time", "age + strata(trt)", "em"),
        ("0 + time", "age", "mple"),
        ("0 + ns(time, 2)", "age", "mple"),
        ("1 + bs(time, df=1, degree=1)", "age", "mple"),
    ],
)
@expects_known_biases
def test_fits_replicates_and_predictions_equal_those_with_no_interpolation(random, survival, method, monkeypatch):
    patients = bc.datasets.pbc().head(120)

    def answers():
        fit = pbc_model(f"log_bili ~ time + ({random} | id)", survival, patients).fit(method=method)
        risks = fit.predict(patients.head(8), visits=bc.datasets.pbcseq(), landmark=0.6, times=[1, 3, 8])
        return fit, risks, fit.bootstrap(2, seed=1, progress=False).draws()

    fit, risks, replicates = answers()
    without_interpolation(monkeypatch)
    exact_fit, exact_risks, exact_replicates = answers()
    assert "interpolation in time" in set(fit.checks["check"]) - set(exact_fit.checks["check"])
    same_numbers(fit.summary(), exact_fit.summary(), 1e-4)
    same_numbers(risks, exact_risks, 1e-4)
    close(replicates, exact_replicates, abs=1e-3)


@expects_known_biases
def test_a_basis_that_may_not_grow_is_warned_of(monkeypatch):
    monkeypatch.setattr("frequentist.joint.paper.refinement.MOST_TIME_NODES", 0)
    with pytest.warns(bc.FitWarning) as caught:
        pbc_model("log_bili ~ time + (0 + time | id)").fit()
    assert any("too fast to be interpolated" in str(warning.message) for warning in caught)


@expects_known_biases
def test_the_mple_keeps_its_errors_under_a_strong_association():
    for seed in range(4):
        simulated = bc.simulate.joint(spacing=0.3, family="normal", association=2.0, effect_sd=1.5, seed=seed)
        model = simulated_model(simulated, family="normal")
        by_mple = model.fit(method="paper")
        by_em = model.fit(method="em")
        # The MPLE of psi is the larger, and its error grows in proportion.
        close(by_mple.summary()["se"], by_em.summary()["se"], rel=0.15)


@pytest.mark.parametrize("method", METHODS)
def test_a_group_without_events_leaves_the_fit_of_the_others(method):
    patients = bc.datasets.pbc().eval("spared = status == 0 and id % 7 == 0").astype({"spared": int})
    with pytest.warns(bc.ConvergenceWarning, match="of 'spared' is running to infinity in the hazard"):
        fit = pbc_model("log_bili ~ time + (1 | id)", "age + spared", patients).fit(method=method)
    # A stratum with no events has a hazard of zero, which is the same limit.
    with pytest.warns(bc.DataWarning, match="has no events"):
        limit = pbc_model("log_bili ~ time + (1 | id)", "age + strata(spared)", patients).fit(method=method)
    assert not fit.converged and row(fit, "survival", "spared")[ERRORS].isna().all()
    assert fit.test(["age", "spared"])["p_value"].isna().all()
    same_numbers(fit.summary().query("term != 'spared'").reset_index(drop=True), limit.summary(), 1e-5)

    new = pd.DataFrame({"age": 50, "spared": [0, 1]})
    risks = fit.predict(new, times=[5])
    same_numbers(risks.head(1), limit.predict(new.head(1), times=[5]), 1e-5)
    assert risks.loc[1, ERRORS[:3]].isna().all()
    # Later errors are interpolated, between knots that are fewer with two strata.
    close(fit.baseline()["se"].head(20), limit.baseline().query("stratum == 0")["se"].head(20), rel=1e-4)

    bootstrap = fit.bootstrap(3, seed=1, progress=False)
    close(
        row(bootstrap, "survival", "age")["se"],
        row(limit.bootstrap(3, seed=1, progress=False), "survival", "age")["se"],
        rel=1e-3,
    )
    assert bootstrap.predict(new, times=[5])["se"].isna().tolist() == [False, True]


def test_a_reference_group_without_events_takes_every_contrast_and_the_baseline(tmp_path):
    patients = bc.datasets.pbc()
    patients["site"] = np.where(
        patients.eval("status == 0 and id % 7 == 0"), "a", np.where(patients["id"] % 2, "b", "c")
    )
    model = pbc_model("log_bili ~ time + (1 | id)", "age + site", patients)
    with pytest.warns(bc.ConvergenceWarning, match="running to infinity"):
        model.fit().save(tmp_path / "fit.nc")
    fit = model.load(tmp_path / "fit.nc")
    assert fit.summary().query("part == 'survival'")["se"].isna().tolist() == [False, True, True]
    assert fit.baseline([5])["se"].isna().all() and fit.baseline()["se"].isna().all()
    risks = fit.predict(pd.DataFrame({"age": 50, "site": ["a", "b", "c"]}), times=[5])
    assert risks["se"].between(0.01, 0.1).tolist() == [False, True, True]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("family", "constant"), [("bernoulli", 1), ("poisson", 0)])
@expects_known_biases
def test_visits_that_never_vary_in_a_group_count_for_nothing(family, constant, method):
    simulated = bc.simulate.joint(family=family, association=0.5, effect_sd=1.2, seed=2)
    visits = simulated.visits.eval("odd = id < 25").astype({"odd": int})
    visits.loc[visits["odd"] == 1, "y"] = constant
    rest = ("Surv(time, status) ~ x1", simulated.data)
    options = {"visit_time": "year", "family": family}
    with pytest.warns(bc.ConvergenceWarning, match="of 'odd' is running to infinity in the outcome's model"):
        fit = bc.JointModel("y ~ year + odd + (1 | id)", visits, *rest, **options).fit(method=method, nodes=25)
    limit = bc.JointModel("y ~ year + (1 | id)", visits.query("odd == 0"), *rest, **options).fit(
        method=method, nodes=25
    )
    assert row(fit, "longitudinal", "odd")[ERRORS].isna().all() and fit.test("odd")["p_value"].isna().all()
    same_numbers(fit.summary().query("term != 'odd'").reset_index(drop=True), limit.summary(), 1e-4)
    expected = fit.predict(pd.DataFrame({"x1": 0, "odd": [0, 1]}), times=[1], kind="outcome")
    assert expected["lower"].isna().tolist() == [False, True]


def test_a_covariate_that_orders_the_events_leaves_no_error_in_the_hazard():
    patients = bc.datasets.pbc().eval("haste = -time")
    with pytest.warns(bc.FitWarning) as caught:
        fit = pbc_model("log_bili ~ time + (1 | id)", "age + haste", patients).fit()
    assert any("'haste' is running to infinity" in str(warning.message) for warning in caught)
    assert fit.summary().query("part in ['survival', 'association']")[ERRORS].isna().all(axis=None)


def binary_deviance(visits, sd):
    """Return -2 log L of a logistic model with a random intercept of this sd, at its best coefficients."""
    nodes, weights = hermegauss(31)
    owner = visits["id"].to_numpy() == visits["id"].unique()[:, None]
    y = visits[["y"]].to_numpy()
    design = visits.assign(one=1.0)[["one", "x1", "x2", "year"]].to_numpy()

    def deviance(beta):
        eta = (design @ beta)[:, None] + sd * nodes
        return -2 * logsumexp(owner @ (y * eta - np.logaddexp(0, eta)), b=weights, axis=1).sum()

    return optimize.minimize(deviance, np.zeros(4)).fun


@pytest.mark.study
@pytest.mark.parametrize("true_sd", [1e-9, 0.7])
@expects_boundary
def test_an_sd_near_zero_has_its_profile_interval(true_sd):
    simulated = bc.simulate.joint(100, effect_sd=true_sd, seed=3)
    fit = simulated_model(simulated, association=None).fit(method="em")
    visits = simulated.visits.merge(simulated.data)
    least = optimize.minimize_scalar(lambda sd: binary_deviance(visits, sd), bounds=(0, 2), options={"xatol": 0.01}).fun
    for level in (0.8, 0.95):
        critical = stats.norm.ppf((1 + level) / 2)
        for end in fit.summary(level).iloc[-1][["lower", "upper"]]:
            root = np.sqrt(max(binary_deviance(visits, end) - least, 0.0))
            if end == 0:
                assert root < critical
            else:
                close(root, critical, abs=0.05)


@expects_boundary
def test_a_slopes_sd_is_tested_against_the_mixture_of_chi_squares():
    simulated = bc.simulate.joint(100, family="normal", slope_sd=0.18, seed=3)
    fit = simulated_model(simulated, "1 + year", family="normal", association=None).fit(method="em")
    null = simulated_model(simulated, family="normal", association=None).fit(method="em")
    tail = stats.chi2.sf(2 * (fit.log_likelihood - null.log_likelihood), [1, 2]).mean()
    assert 1e-4 < tail < 0.3
    assert fit.summary(1 - 2 * tail * 0.9).set_index("term").loc["sd(year)", "lower"] == 0
    assert fit.summary(1 - 2 * tail * 1.1).set_index("term").loc["sd(year)", "lower"] > 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:The fit did not converge:bayesclust.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:Louis's information is not positive:bayesclust.ConvergenceWarning")
@expects_boundary
def test_an_sd_that_may_be_zero_leaves_the_association_unidentified(method):
    model = simulated_model(bc.simulate.joint(100, family="poisson", effect_sd=1e-9, seed=1), family="poisson")
    with pytest.warns(bc.FitWarning) as caught:
        fit = model.fit(method=method)
    assert any("association of 'Intercept' is not identified" in str(warning.message) for warning in caught)
    sd = row(fit, "variance", "sd(Intercept)")
    assert sd["lower"] == 0 and sd["estimate"] < sd["upper"] < 1
    assert row(fit, "association", "Intercept")[ERRORS].isna().all() and fit.test(method="wald")["p_value"].isna().all()


@pytest.mark.parametrize(("random", "psi", "is_refined"), [("time", 1.0, False), ("ns(time, 2)", 4.0, True)])
def test_a_posterior_adds_time_nodes_until_its_hazard_is_exact(random, psi, is_refined):
    model = pbc_model(f"log_bili ~ time + (0 + {random} | id)", "1", bc.datasets.pbc().head(60))
    cohort = model._encoding.cohort
    counterpart = model._counterpart(model._assumptions("normal", None, {}))
    n_terms = cohort.layout.n_effects
    draw = {
        "beta": np.zeros(2),
        "slopes": np.full((1, counterpart.data.follow_up.rows.n_splines), 0.2),
        "root": np.eye(n_terms),
        "alpha": np.full((1, n_terms), psi),
        "phi": np.array([-0.6]),
    }
    kept = {name: np.array([value, value / 2]) for name, value in draw.items()}
    assert counterpart.refine(kept) == is_refined and not counterpart.sampling_warnings(kept)

    effects = np.full((n_terms, cohort.n_subjects, 1), 0.3)
    found = counterpart.data.follow_up.rows.cumulative_hazard(NUMBERS, draw, effects)[0, :, 0]
    coding = model._encoding.markers[0].coding
    for subject in range(5):
        times = np.linspace(0, cohort.outcome.time[subject], 2001)
        _, splines = monotone_basis(counterpart.extras["knots"], times)
        visits = coding.random.table.take(np.zeros(len(times), int)).with_columns({"time": times})
        terms = coding.designs_at(visits, warn_outside=False)[1]
        hazard = splines @ draw["slopes"][0] * np.exp(0.3 * psi * terms.sum(axis=1))
        close(found[subject], integrate.simpson(hazard, x=times), rel=1e-3)
