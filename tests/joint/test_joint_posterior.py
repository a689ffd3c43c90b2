"""The joint model's PyMC counterparts against a likelihood written separately, at one point and with no sampler."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from points import GRID, Point
from scipy import integrate, stats
from scipy.special import expit, logsumexp, softmax

import bayesclust as bc
from frequentist.numerics.splines import monotone_basis

pytestmark = pytest.mark.bayes

N_SUBJECTS = 25
TRIALS = 5
# Each family's log density at y, given eta and the residual sd.
LOG_DENSITIES = {
    "bernoulli": lambda y, eta, sd: stats.bernoulli.logpmf(y, expit(eta)),
    "binomial": lambda y, eta, sd: stats.binom.logpmf(y, TRIALS, expit(eta)),
    "poisson": lambda y, eta, sd: stats.poisson.logpmf(y, np.exp(eta)),
    "normal": lambda y, eta, sd: stats.norm.logpdf(y, eta, sd),
}


class WrittenOut:
    """A model with strata and a covariate that changes, and its likelihood from the values that it reports."""

    def __init__(self, family, effects, n_terms):
        simulated = bc.simulate.joint(N_SUBJECTS, spacing=0.25, family=family, effect_sd=1.0, slope_sd=0.7, seed=3)
        subjects = simulated.data
        early = subjects.assign(start=0.0, time=subjects["time"] / 2, status=0)
        late = subjects.assign(start=subjects["time"] / 2, x2=1 - subjects["x2"])
        self.family = family
        self.n_terms = n_terms
        self.visits = simulated.visits
        self.rows = pd.concat([early, late])
        self.model = bc.JointModel(
            f"y ~ year + ({'1' if n_terms == 1 else '1 + year'} | id)",
            self.visits,
            "Surv(start, time, status) ~ x2 + strata(x1)",
            self.rows,
            visit_time="year",
            family=family,
            trials=TRIALS if family == "binomial" else None,
        )
        self.point = Point(self.model, effects)
        self.value = self.point.reported().set_index(["part", "term"])["value"].to_dict()

    @property
    def root(self):
        """The Cholesky factor of the effects' covariance."""
        first = self.value["variance", "sd(Intercept)"]
        if self.n_terms == 1:
            return np.array([[first]])
        second = self.value["variance", "sd(year)"]
        rho = self.value["variance", "cor(Intercept, year)"]
        return np.array([[first, 0], [rho * second, np.sqrt(1 - rho**2) * second]])

    def random_design(self, times):
        return np.array([np.ones(len(times)), times])[: self.n_terms]

    def hazard(self, times, row, effects):
        _, splines = monotone_basis(self.point.counterpart.extras["knots"], times)
        psi = [self.value.get(("association", term), 0.0) for term in ["Intercept", "year"][: self.n_terms]]
        of_covariate = self.value["survival", "x2"] * (row.x2 - self.rows["x2"].mean())
        of_effects = (effects * psi) @ self.random_design(times)
        return splines @ self.point.kept["slopes"][row.x1] * np.exp(of_covariate + of_effects)

    def log_likelihood(self, subject, effects):
        """Return one subject's log-likelihood at each row of `effects`."""
        visits = self.visits[self.visits["id"] == subject]
        year = visits["year"].to_numpy()
        eta = self.value["longitudinal", "Intercept"] + self.value["longitudinal", "year"] * year
        eta = eta + effects @ self.random_design(year)
        residual_sd = self.value.get(("variance", "sd(residual)"))
        total = LOG_DENSITIES[self.family](visits["y"].to_numpy(), eta, residual_sd).sum(axis=1)
        for row in self.rows[self.rows["id"] == subject].itertuples():
            times = np.linspace(row.start, row.time, 81)
            hazard = self.hazard(times, row, effects)
            total += row.status * np.log(hazard[:, -1]) - integrate.simpson(hazard, x=times)
        return total

    def log_prior(self, effects):
        white = np.linalg.solve(self.root, effects.T)
        log_density = self.point.log_weights(white[0]) + stats.norm.logpdf(white[1:]).sum(axis=0)
        return log_density - np.log(np.diag(self.root)).sum()

    def log_marginals(self):
        """Return each subject's log-likelihood, summed over a fine grid of effects."""
        axis = np.linspace(-6, 6, 121 if self.n_terms == 1 else 61)
        grid = np.stack(np.meshgrid(*[axis] * self.n_terms), -1).reshape(-1, self.n_terms) @ self.root.T
        log_cell = np.log((axis[1] - axis[0]) ** self.n_terms * np.diag(self.root).prod())
        log_mass = self.log_prior(grid) + log_cell
        return np.array([logsumexp(self.log_likelihood(subject, grid) + log_mass) for subject in range(N_SUBJECTS)])

    def log_likelihoods_at(self, effects):
        return np.array([self.log_likelihood(subject, effects[[subject]])[0] for subject in range(N_SUBJECTS)])

    def pull_of_mixture(self, reparameterisation, linear):
        """Return the addition to the linear term that gives the first effect its mean under the mixture, by a grid."""
        sd = self.point.kept["root"][0, 0]
        first = sd * GRID[:, None]
        from_data, precision = (reparameterisation.first_weights * linear).sum(0), reparameterisation.first_precision
        log_mass = self.point.log_weights()[:, None] + from_data * first - precision * first**2 / 2
        mean = (softmax(log_mass, axis=0) * first).sum(axis=0)
        return mean * (precision + 1 / sd**2) - from_data

    def from_sampled(self, standard):
        """Return the effects (subjects, terms), in the user's units, for which the sampler moves `standard`."""
        kept = self.point.kept
        reparameterisation = self.point.counterpart.data.reparameterisation
        precision = reparameterisation.curvature.T + np.linalg.inv(kept["root"] @ kept["root"].T)
        linear = reparameterisation.linear_term(np, kept)
        if "dp_sd" in kept:
            linear = linear + np.eye(self.n_terms, 1) * self.pull_of_mixture(reparameterisation, linear)
        mean = np.linalg.solve(precision, linear.T[..., None])
        deviation = np.linalg.solve(np.linalg.cholesky(precision).swapaxes(1, 2), standard.T[..., None])
        return (mean + deviation)[..., 0] * self.model._encoding.effect_unit


@pytest.mark.parametrize(
    ("family", "effects", "n_terms"),
    [("bernoulli", "normal", 1), ("poisson", "dp", 1), ("normal", "normal", 2), ("binomial", "dp", 2)],
)
def test_joint_likelihood(family, effects, n_terms):
    written = WrittenOut(family, effects, n_terms)
    point = written.point
    close(point.pointwise, written.log_marginals(), abs=5e-3)

    standard = point.free["effects_standard__"].T
    sampled = written.from_sampled(standard)
    close(point.values["effects"], sampled, abs=1e-12)
    close(written.point.log_likelihood, written.log_likelihoods_at(sampled).sum(), abs=1e-3)

    # The change of variables is linear, so unit steps give its Jacobian exactly.
    steps = np.array([written.from_sampled(standard + unit[:, None]) - sampled for unit in np.eye(n_terms)])
    log_jacobian = np.linalg.slogdet(steps.swapaxes(0, 1)).logabsdet.sum()
    close(point.log_densities["effects"], written.log_prior(sampled).sum() + log_jacobian, abs=1e-6)


def test_joint_likelihood_summed_over_a_grid():
    written = WrittenOut("bernoulli", "dp", 1)
    expected = written.log_marginals()
    assert "effects" not in written.point.values
    close(written.point.pointwise, expected, abs=5e-3)
    close(written.point.log_likelihood, expected.sum(), abs=1e-3)


def test_joint_likelihood_without_effects():
    written = WrittenOut("normal", None, 2)
    expected = written.log_likelihoods_at(np.zeros((N_SUBJECTS, 2)))
    close(written.point.pointwise, expected, abs=1e-5)
    close(written.point.log_likelihood, expected.sum(), abs=1e-4)


@pytest.mark.parametrize(("effects", "is_shared"), [("dp", True), ("normal", False)])
def test_only_a_grid_shares_its_compiled_model_between_cohorts_of_different_sizes(effects, is_shared):
    def key(n_subjects, seed):
        simulated = bc.simulate.joint(n_subjects, seed=seed)
        formulas = "y ~ year + (1 | id)", simulated.visits, "Surv(time, status) ~ x1", simulated.data
        model = bc.JointModel(*formulas, visit_time="year")
        return model._counterpart(model._assumptions(effects, None, {})).key()

    assert key(40, seed=1) == key(40, seed=2)
    assert (key(40, seed=1) == key(50, seed=1)) == is_shared
