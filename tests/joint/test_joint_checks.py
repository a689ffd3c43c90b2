"""The joint model's checks: each measure against something independent, and where it fires."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from examples import FEW_VISITS
from helpers import close
from scipy import stats
from scipy.special import expit

import bayesclust as bc
from bayesclust.joint.fit.checks import posterior_checks
from frequentist.joint.families import FAMILIES
from validation.awkward.joint_checks import BINOMIAL, NEGATIVE_BINOMIAL, POISSON, RARE, WHOLE_YEARS, counts, successes


def model_of(study, seed=1):
    return study.model(study.simulate(seed))


def check_of(fit, name):
    return fit.checks.set_index("check").loc[name]


def test_many_visits_of_a_rare_outcome_are_warned_of():
    simulated = RARE.simulate(1)
    assert len(simulated.visits) > 15 * len(simulated.data)
    model = RARE.model(simulated)
    with pytest.warns(bc.BiasWarning, match=f"{FEW_VISITS}.*for maximum likelihood"):
        mple = model.fit(method="paper")
    exact = model.fit()
    assert "information in a cluster" not in exact.checks["check"].tolist()

    table = mple.summary()
    target = exact.summary()["estimate"]
    half_width = np.where(target > table["estimate"], table["upper"], table["lower"]) - table["estimate"]
    distance = (1.96 * (target - table["estimate"]) / half_width).max()
    # One Newton step falls somewhat short of the maximum.
    close(check_of(mple, "information in a cluster")["value"], distance, rel=0.3)


def test_few_visits_that_say_much_are_not_warned_of():
    simulated = replace(POISSON, level=1.0).simulate(1)
    assert len(simulated.visits) < 4 * len(simulated.data)
    checks = POISSON.model(simulated).fit(method="paper").checks
    assert {"information in a cluster", "overdispersion"} <= set(checks["check"]) and checks["passed"].all()


def test_whole_years_are_warned_of_and_weeks_are_not():
    with pytest.warns(bc.BiasWarning, match=r"Tied times shrink .* 'Intercept' \(association\).* fall on 7 times"):
        model_of(WHOLE_YEARS).fit(ties="breslow")
    assert check_of(model_of(replace(WHOLE_YEARS, time_unit=1 / 52)).fit(ties="breslow"), "tied times")["passed"]


def test_ties_between_strata_do_not_count():
    simulated = replace(WHOLE_YEARS, time_unit=None, n_subjects=60).simulate(1)
    subjects = simulated.data.assign(site=np.arange(60) % 2)
    subjects["time"] = subjects.groupby(subjects.index // 2)["time"].transform("max")
    survival = "Surv(time, status) ~ x + strata(site)"
    model = bc.JointModel("y ~ year + (1 | id)", simulated.visits, survival, subjects, family="normal")
    assert "tied times" not in model.fit(ties="breslow").checks["check"].tolist()


@pytest.mark.parametrize(
    ("family", "trials", "law"),
    [("poisson", 1, stats.poisson(np.exp(-0.4))), ("binomial", 6, stats.binom(6, expit(-0.4)))],
)
def test_the_excess_variance_has_mean_zero_and_is_uncorrelated_with_the_count(family, trials, law):
    y = np.arange(40.0)
    excess = FAMILIES[family].excess_variance(y, np.array([trials]), np.array([-0.4]))
    close([law.pmf(y) @ excess, law.pmf(y) @ (y * excess)], [0, 0], abs=1e-12)


def test_the_dispersion_ratio_recovers_a_beta_binomials():
    study = replace(BINOMIAL, outcome=partial(successes, correlation=0.1), n_subjects=1500)
    with pytest.warns(bc.BiasWarning, match="overdispersed.*family='binomial'"):
        fit = model_of(study).fit(method="em")
    # Ten trials with a correlation of 0.1 have 1 + 9 * 0.1 times the binomial variance.
    close(check_of(fit, "overdispersion")["value"], 1.9, rel=0.1)


@pytest.mark.parametrize("study", [replace(POISSON, level=-1.5), BINOMIAL], ids=["sparse Poisson", "binomial"])
def test_the_dispersion_ratio_is_one_under_the_model_with_few_visits(study):
    fit = model_of(replace(study, n_subjects=2000)).fit(method="em")
    close(check_of(fit, "overdispersion")["value"], 1, abs=0.08)


def test_single_trials_have_no_dispersion_to_check():
    simulated = replace(RARE, level=0.0, n_subjects=60).simulate(1)
    options = {"family": "binomial", "trials": 1}
    model = bc.JointModel("y ~ x + (1 | id)", simulated.visits, "Surv(time, status) ~ x", simulated.data, **options)
    assert "overdispersion" not in model.fit(method="em").checks["check"].tolist()


@pytest.mark.filterwarnings("ignore:(Tied times|The counts are over|A subject's visits):bayesclust.BiasWarning")
def test_the_checks_do_not_depend_on_order_or_units():
    study = replace(NEGATIVE_BINOMIAL, time_unit=1.0, n_subjects=120)
    simulated = study.simulate(1)
    visits = simulated.visits.sample(frac=1, random_state=0).eval("year = 12 * year").eval("id = 500 - id")
    subjects = simulated.data.eval("time = 12 * time").eval("x = 30 * x").eval("id = 500 - id")
    changed = study.model(replace(simulated, data=subjects, visits=visits)).fit(method="paper")
    original = study.model(simulated).fit(method="paper")
    assert {"information in a cluster", "tied times", "overdispersion"} <= set(original.checks["check"])
    close(changed.checks["value"], original.checks["value"], rel=1e-3)


def test_a_posterior_is_checked_for_overdispersion_alone():
    awkward = replace(POISSON, outcome=partial(counts, size=2), time_unit=1.0)
    checks = posterior_checks(model_of(awkward)._encoding)
    assert [check.check for check in checks if check.warning] == ["overdispersion"]
    assert not any(check.warning for check in posterior_checks(model_of(POISSON)._encoding))


def normal_model(visits, subjects, formula="y ~ year + (1 | id)"):
    return bc.JointModel(formula, visits, "Surv(time, status) ~ x1", subjects, visit_time="year", family="normal")


@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
@pytest.mark.parametrize(
    ("n_visits", "random", "is_identified"),
    [(1, "1", False), (2, "1", True), (2, "1 + year", False), (3, "1 + year", True)],
)
def test_the_visits_must_outnumber_the_random_terms(n_visits, random, is_identified):
    simulated = bc.simulate.joint(60, family="normal", slope_sd=0.8, spacing=0.3, seed=0)
    visits = simulated.visits.groupby("id").head(n_visits)
    fit = normal_model(visits, simulated.data, f"y ~ 1 + ({random} | id)").fit(method="em")
    assert check_of(fit, "identified variances")["passed"] == is_identified


def test_an_outcome_that_is_copied_to_every_visit_is_refused():
    simulated = bc.simulate.joint(40, family="normal", seed=1)
    copied = simulated.visits.assign(y=simulated.visits.groupby("id")["y"].transform("first"))
    with pytest.raises(bc.DataError, match="gives every visit's 'y' exactly"):
        normal_model(copied, simulated.data).fit()


def test_the_mple_is_checked_beside_a_group_with_no_events():
    simulated = RARE.simulate(1)
    subjects = simulated.data.eval("spared = not status and id < 20")
    model = bc.JointModel("y ~ x + year + (1 | id)", simulated.visits, "Surv(time, status) ~ x + spared", subjects)
    with (
        pytest.warns(bc.ConvergenceWarning, match="running to infinity"),
        pytest.warns(bc.BiasWarning, match=FEW_VISITS),
    ):
        separated = model.fit(method="paper")
    with pytest.warns(bc.BiasWarning, match=FEW_VISITS):
        plain = RARE.model(simulated).fit(method="paper")
    close(
        check_of(separated, "information in a cluster")["value"],
        check_of(plain, "information in a cluster")["value"],
        rel=0.1,
    )
