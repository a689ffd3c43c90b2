"""Each family against SciPy, and a family that exists only here through every part of the joint model."""

import inspect
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import close, gradient, hessian
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import bayesclust as bc
from frequentist.joint.families import FAMILIES, NUMPY, CanonicalFamily, Family, Moments

GRADES = np.arange(3.0)


class Grade(CanonicalFamily):
    """A grade of 0, 1 or 2, whose chances are proportional to exp(grade * eta)."""

    name = "grade"
    rule = "0, 1 or 2"
    takes_trials = False
    takes_labels = False
    is_standardised = False
    is_logistic = False
    interval_scale = "log"

    def log_kernel(self, ops, y, trials, eta, dispersion):
        # 1 + e^eta + e^(2 eta) is 1 + e^eta (1 + e^eta).
        return y * eta - ops.softplus(eta + ops.softplus(eta))

    def log_constant(self, y, trials, ops=NUMPY):
        return 0.0 * y

    def moments(self, eta):
        chances = softmax(eta[..., None] * GRADES, axis=-1)
        mean = chances @ GRADES
        return Moments(mean, chances @ GRADES**2 - mean**2)

    def link(self, mean):
        return float(np.log(np.roots([2 - mean, 1 - mean, -mean]).max()))

    def is_valid(self, y, trials):
        return np.isin(y, GRADES)

    def cdf(self, y, trials, eta, phi):
        return (softmax(eta[..., None] * GRADES, axis=-1) * (y[..., None] >= GRADES)).sum(axis=-1)

    def draw(self, rng, trials, eta, dispersion):
        return rng.multinomial(1, softmax(eta[:, None] * GRADES, axis=1)) @ GRADES


@dataclass(frozen=True)
class Case:
    """A family's law in SciPy at each eta, values that it can take, and values that it cannot."""

    law: object
    valid: list
    invalid: list
    trials: float = 1.0
    dispersion: float = 1.0


CASES = {
    "bernoulli": Case(lambda eta: stats.bernoulli(expit(eta)), [0, 1], [-1, 0.5, 2]),
    "binomial": Case(lambda eta: stats.binom(7, expit(eta)), [0, 3, 7], [-1, 2.5, 8], trials=7.0),
    "poisson": Case(lambda eta: stats.poisson(np.exp(eta)), [0, 1, 40], [-1, 2.5]),
    "normal": Case(lambda eta: stats.norm(eta, 0.6), [-3.2, 0, 1.5], [np.inf], dispersion=0.36),
    "grade": Case(lambda eta: stats.rv_discrete(values=(GRADES, softmax(eta * GRADES)))(), [0, 1, 2], [-1, 0.5, 3]),
}
EVERY_FAMILY = [*(family for family in FAMILIES.values() if isinstance(family, CanonicalFamily)), Grade()]
ETAS = [-2.5, -0.3, 0.0, 1.7]

each_family = pytest.mark.parametrize("family", EVERY_FAMILY, ids=lambda family: family.name)


def log_density(family, y, eta, dispersion=None):
    case = CASES[family.name]
    y = np.asarray(y, float)
    trials = np.full(y.shape, case.trials)
    kernel = family.log_kernel(NUMPY, y, trials, np.full(y.shape, eta), dispersion or case.dispersion)
    return kernel + family.log_constant(y, trials)


@each_family
def test_a_family_declares_everything(family):
    assert [
        name
        for name in inspect.get_annotations(Family) | inspect.get_annotations(CanonicalFamily)
        if not hasattr(family, name)
    ] == []
    assert family.takes_trials == (CASES[family.name].trials > 1)
    assert family.has_dispersion == (CASES[family.name].dispersion != 1)


@each_family
@pytest.mark.parametrize("eta", ETAS)
def test_the_density_moments_and_link_are_scipys(family, eta):
    case = CASES[family.name]
    law = case.law(eta)
    expected = law.logpdf(case.valid) if isinstance(law.dist, stats.rv_continuous) else law.logpmf(case.valid)
    close(log_density(family, case.valid, eta), expected, abs=1e-12)
    moments = family.moments(np.array([eta]))
    close(case.trials * moments.mean, [law.mean()], abs=1e-12)
    close(case.trials * moments.variance * case.dispersion, [law.var()], abs=1e-12)
    close(family.link(law.mean() / case.trials), eta, abs=1e-10)


@each_family
@pytest.mark.parametrize("eta", ETAS)
def test_the_derivatives_are_those_of_the_density(family, eta):
    case = CASES[family.name]
    y = np.array(case.valid, float)
    step = 1e-4
    below, at, above = (log_density(family, y, eta + move) for move in (-step, 0, step))
    found = family.derivatives(y, np.full(len(y), case.trials), np.full(len(y), eta), case.dispersion)
    close(found.score, (above - below) / (2 * step), abs=1e-6)
    close(found.weight, (2 * at - above - below) / step**2, abs=1e-4)


@pytest.mark.parametrize("name", [family.name for family in EVERY_FAMILY if family.has_dispersion])
def test_the_dispersions_score_and_information(name):
    family = FAMILIES[name]
    case = CASES[name]
    y = np.array(case.valid, float)
    step = 1e-6
    below, above = (log_density(family, y, 0.4, case.dispersion + move) for move in (-step, step))
    close(family.dispersion_score(y, 0.4, case.dispersion), (above - below) / (2 * step), rel=1e-7)
    variance_of_score = case.law(0.4).expect(lambda value: family.dispersion_score(value, 0.4, case.dispersion) ** 2)
    close(family.dispersion_information(case.dispersion), variance_of_score, rel=1e-6)


@each_family
def test_valid_values_are_told_from_invalid(family):
    case = CASES[family.name]
    assert family.is_valid(np.array(case.valid, float), case.trials).all()
    assert not family.is_valid(np.array(case.invalid, float), case.trials).any()


@each_family
def test_draws_follow_the_law(family):
    case = CASES[family.name]
    n = 20_000
    draws = family.draw(np.random.default_rng(0), np.full(n, case.trials), np.full(n, 0.4), case.dispersion)
    at = np.unique(np.quantile(draws, np.linspace(0, 1, 21), method="lower"))
    # By the Dvoretzky-Kiefer-Wolfowitz inequality, a true law is this far off in under 1 sample of 1,000.
    close(stats.ecdf(draws).cdf.evaluate(at), case.law(0.4).cdf(at), abs=1.95 / np.sqrt(n))


def ordinal_law(eta, phi):
    return stats.rv_discrete(values=(np.arange(4), np.diff([0, *expit(phi - eta), 1])))()


# Each family's values, its phi, and SciPy's law for them.
WITH_PHI = {
    "bernoulli": ([0, 1], [], lambda eta, phi: stats.bernoulli(expit(eta))),
    "binomial": ([0, 3, 7], [], lambda eta, phi: stats.binom(7, expit(eta))),
    "poisson": ([0, 1, 40], [], lambda eta, phi: stats.poisson(np.exp(eta))),
    "normal": ([-3.2, 0, 1.5], [-0.4], lambda eta, phi: stats.norm(eta, np.exp(phi[0]))),
    "t": ([-9.0, 0, 1.5], [-0.4, 1.2], lambda eta, phi: stats.t(np.exp(phi[1]), eta, np.exp(phi[0]))),
    "negative-binomial": ([0, 1, 40], [0.7], lambda eta, phi: stats.nbinom(np.exp(phi[0]), expit(phi[0] - eta))),
    "ordinal": ([0, 1, 2, 3], [-1.0, 0.2, 2.5], ordinal_law),
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("eta", [-2.5, 0.4])
def test_a_family_with_its_own_parameters_is_scipys(name, eta):
    family = FAMILIES[name].with_levels(("a", "b", "c", "d"))
    values, phi, law_of = WITH_PHI[name]
    y, phi = np.array(values, float), np.array(phi)
    trials = np.full(len(y), 7.0 if family.takes_trials else 1.0)
    etas = np.full(len(y), eta)
    law = law_of(eta, phi)

    def scipys(x):
        own = law_of(x[0], x[1:])
        return own.logpdf(y) if family.is_standardised else own.logpmf(y)

    at = np.append(eta, phi)
    assert len(family.ancillary) == len(family.first_phi(y)) == len(phi)
    close(family.log_density(NUMPY, y, trials, etas, phi), scipys(at), abs=1e-11)
    close(family.cdf(y, trials, etas, phi), law.cdf(y), abs=1e-12)
    close(trials * family.mean(etas, phi), np.full(len(y), law.mean()), abs=1e-12)
    spread = np.exp(phi[0]) if name == "t" else law.std()
    close(np.sqrt(trials) * family.spread(etas, phi), np.full(len(y), spread), abs=1e-12)

    weights = np.arange(1.0, len(y) + 1)
    in_eta = family.eta_derivatives(y, trials, etas, phi)
    in_phi = family.phi_derivatives(y, etas, phi, weights)
    second = hessian(scipys, at)
    close([in_eta.score, *in_phi.scores], gradient(scipys, at), abs=1e-6)
    close([in_eta.weight, *in_phi.crosses], -second[0], abs=1e-4)
    close(in_phi.information, -second[1:, 1:] @ weights, abs=1e-4)

    n = 20_000
    draws = family.sample(np.random.default_rng(0), np.full(n, trials[0]), np.full(n, eta), phi)
    close(stats.ecdf(draws).cdf.evaluate(y), law.cdf(y), abs=1.95 / np.sqrt(n))


@pytest.fixture
def graded(monkeypatch):
    """Return a function that simulates graded visits, and builds their model."""
    monkeypatch.setitem(FAMILIES, "grade", Grade())

    def simulate_and_build(n_subjects, change=lambda visits: visits):
        simulated = bc.simulate.joint(n_subjects, family="grade", association=0.6, effect_sd=1.0, seed=1)
        model = bc.JointModel(
            "y ~ x1 + x2 + year + (1 | id)",
            change(simulated.visits),
            "Surv(time, status) ~ x1 + x2",
            simulated.data,
            visit_time="year",
            family="grade",
        )
        return simulated, model

    return simulate_and_build


def test_a_new_family_is_simulated_and_recovered(graded):
    simulated, model = graded(800)
    assert set(simulated.visits["y"]) == {0, 1, 2}
    fit = model.fit(method="em")
    table = fit.summary().merge(simulated.truth)
    assert fit.converged and len(table) == len(simulated.truth)
    assert (np.abs(table["estimate"] - table["truth"]) < 3.5 * table["se"]).all()
    assert "grade" in repr(fit)
    with pytest.warns(bc.BiasWarning, match="too little for the MPLE"):
        assert model.fit(method="paper").converged


def test_a_new_family_is_checked_in_its_own_words(graded):
    with pytest.raises(bc.DataError, match="With family='grade', 'y' must be 0, 1 or 2, but is 3 for ids 4"):
        graded(30, lambda visits: visits.assign(y=visits["y"].mask(visits["id"] == 4, 3)))


def test_a_new_family_predicts(graded):
    _, model = graded(200)
    fit = model.fit(method="em")
    estimate = fit.summary().query("part != 'survival' and part != 'association'").set_index("term")["estimate"]
    effects = np.linspace(-8, 8, 401)
    first_visit = estimate["Intercept"] + estimate["x1"] + estimate["sd(Intercept)"] * effects
    belief = stats.norm.pdf(effects) * softmax(first_visit[:, None] * GRADES, axis=1)[:, 2]
    means = softmax((first_visit[:, None] + estimate["year"]) * GRADES, axis=1) @ GRADES

    subject = {"id": 0, "x1": 1, "x2": 0.0}
    found = fit.predict(subject, visits={"id": 0, "year": 0.0, "y": 2}, times=[1.0], kind="outcome")
    close(found["estimate"], [np.average(means, weights=belief)], abs=1e-5)
    # The interval is symmetric on the family's own scale.
    close(found["lower"] * found["upper"], found["estimate"] ** 2, rel=1e-9)


@pytest.mark.bayes
def test_a_new_family_has_a_pymc_model(graded):
    from points import Point

    simulated, model = graded(30)
    assert "marker" in model.to_pymc().named_vars
    visits = simulated.visits.merge(simulated.data)
    # With no random effect, a change in beta moves only the visits' part of the likelihood.
    point = Point(model, None)
    close(point.log_likelihood, point.pointwise.sum(), abs=1e-9)

    def visits_log_likelihood(beta):
        eta = visits.assign(Intercept=1.0)[["Intercept", "x1", "x2", "year"]].to_numpy() @ beta
        return (visits["y"] * eta - logsumexp(eta[:, None] * GRADES, axis=1)).groupby(visits["id"]).sum()

    beta = point.reported().query("part == 'longitudinal'")["value"].to_numpy()
    at_zero = point.counterpart.pointwise(point.kept | {"beta": np.zeros(4)})
    close(point.pointwise - at_zero, visits_log_likelihood(beta) - visits_log_likelihood(np.zeros(4)), abs=1e-9)
