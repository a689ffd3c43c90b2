"""The joint model with a random intercept and slope, against its likelihood written out."""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from examples import expects_known_biases, expects_tied_times
from helpers import close, gradient
from numpy.polynomial.hermite_e import hermegauss
from scipy import optimize
from scipy.special import expit, gammaln, logsumexp

import bayesclust as bc

SUBJECTS = 100
TRIALS = 5


@dataclass(frozen=True)
class Theta:
    """The parameters, on the scales in which the package takes its derivatives."""

    beta: np.ndarray
    gamma: float
    psi: np.ndarray
    covariance: np.ndarray
    residual_variance: float
    jumps: np.ndarray


class WrittenOut:
    """Simulated data in two strata, their fit, and the joint likelihood in plain sums.

    The outcome's predictor is ``beta_0 + beta_1 t + b_0 + b_1 t``, and the hazard at an event time t is
    ``jump * exp(gamma w + psi_0 b_0 + psi_1 b_1 t)``. Effects `b` are subjects by nodes by 2.
    """

    def __init__(self, family, method, tied):
        simulated = bc.simulate.joint(
            SUBJECTS, spacing=0.2, family=family, association=0.6, effect_sd=1.0, slope_sd=1.2, seed=1
        )
        # Away from the maximum a Hessian depends on coordinates. The package's are the jumps at the mean covariate.
        subjects = simulated.data.eval("w = x1 - x1.mean()").eval("site = id % 2")
        if tied:
            subjects["time"] = np.ceil(subjects["time"] / 0.75) * 0.75
        self.family = family
        self.visits = simulated.visits
        self.subjects = subjects
        self.subject_of_visit = self.visits["id"].to_numpy()
        self.owner = self.subject_of_visit == np.arange(SUBJECTS)[:, None]
        self.y = self.visits[["y"]].to_numpy()
        self.visit_design = self.visits.assign(one=1.0)[["one", "year"]].to_numpy()

        self.events = subjects.query("status == 1")[["site", "time"]].drop_duplicates().sort_values(["site", "time"])
        self.event_design = self.events.assign(one=1.0)[["one", "time"]].to_numpy()
        site, time = self.events.to_numpy().T
        self.in_stratum = subjects[["site"]].to_numpy() == site
        self.at_risk = self.in_stratum & (subjects[["time"]].to_numpy() >= time)
        self.fails = self.at_risk & (subjects[["time"]].to_numpy() == time) & (subjects[["status"]].to_numpy() == 1)
        self.w = subjects["w"].to_numpy()

        model = bc.JointModel(
            "y ~ year + (1 + year | id)",
            self.visits,
            "Surv(time, status) ~ w + strata(site)",
            subjects,
            visit_time="year",
            family=family,
            trials=TRIALS if family == "binomial" else None,
        )
        self.fit = model.fit(method=method, nodes=13, ties="breslow")
        self.estimate = self.vector_of_fit()
        self.theta = self.unpack(self.estimate)
        self.modes = self.find_modes()
        self.nodes, self.log_weights = self.rule_around_modes()

    def vector_of_fit(self):
        """Return beta, gamma, psi, the effects' variances and covariance, any residual variance, and the jumps."""
        coefficients, spreads = np.split(self.fit.summary()["estimate"].to_numpy(), [5])
        variances = spreads**2
        variances[2] = spreads[:3].prod()
        jumps = []
        for site, events in self.events.groupby("site"):
            baseline = self.fit.baseline(events["time"])
            cumulative = baseline.loc[baseline["stratum"] == site, "estimate"]
            jumps.extend(np.diff(cumulative, prepend=0.0))
        return np.concatenate([coefficients, variances, jumps])

    def unpack(self, x):
        residual_variance = x[8] if self.family == "normal" else 1.0
        covariance = np.array([[x[5], x[7]], [x[7], x[6]]])
        return Theta(x[:2], x[2], x[3:5], covariance, residual_variance, x[-len(self.events) :])

    def as_in_summary(self, x):
        """Return the parameters with sds and a correlation in place of variances and a covariance."""
        reported = x[: -len(self.events)].copy()
        reported[5:] = np.sqrt(np.abs(reported[5:]))
        reported[7] = x[7] / np.sqrt(x[5] * x[6])
        return reported

    def predictor(self, theta, b):
        """Return visits by nodes."""
        intercept, slope = np.moveaxis(theta.beta + b, 2, 0)
        return intercept[self.subject_of_visit] + slope[self.subject_of_visit] * self.visit_design[:, 1:]

    def mean_and_variance(self, theta, eta):
        if self.family == "normal":
            return eta, np.full(eta.shape, theta.residual_variance)
        return TRIALS * expit(eta), TRIALS * expit(eta) * expit(-eta)

    def log_visits(self, theta, b):
        """Return visits by nodes of the outcome's log density."""
        eta = self.predictor(theta, b)
        if self.family == "normal":
            return -((self.y - eta) ** 2 / theta.residual_variance + np.log(2 * np.pi * theta.residual_variance)) / 2
        ways = gammaln(TRIALS + 1) - gammaln(self.y + 1) - gammaln(TRIALS - self.y + 1)
        return ways + self.y * eta - TRIALS * np.log1p(np.exp(eta))

    def log_hazard(self, theta, b):
        """Return subjects by nodes by event times."""
        return np.log(theta.jumps) + theta.gamma * self.w[:, None, None] + (b * theta.psi) @ self.event_design.T

    def log_prior(self, theta, b):
        distance = (b @ np.linalg.inv(theta.covariance) * b).sum(axis=2)
        return -(distance + np.log(np.linalg.det(2 * np.pi * theta.covariance))) / 2

    def log_joint(self, theta, b):
        """Return subjects by nodes of the log density of the visits, the survival time and b."""
        log_hazard = self.log_hazard(theta, b)
        survival = log_hazard @ self.fails[:, :, None] - np.exp(log_hazard) @ self.at_risk[:, :, None]
        return self.owner @ self.log_visits(theta, b) + survival[:, :, 0] + self.log_prior(theta, b)

    def curvature(self, theta, modes):
        """Return minus each subject's Hessian in b, with the visits' and the hazard's weights held at the fit."""
        b = modes[:, None]
        _, variance = self.mean_and_variance(self.theta, self.predictor(self.theta, b)[:, 0])
        weight = 1 / np.full(len(variance), theta.residual_variance) if self.family == "normal" else variance
        of_visits = np.einsum("nv,va,vb->nab", self.owner * weight, self.visit_design, self.visit_design)
        expected = self.at_risk * np.exp(self.log_hazard(self.theta, b)[:, 0])
        loading = theta.psi * self.event_design
        of_survival = np.einsum("nk,ka,kb->nab", expected, loading, loading)
        return np.linalg.inv(theta.covariance) + of_visits + of_survival

    def find_modes(self):
        modes = np.zeros((SUBJECTS, 2))
        for _ in range(30):
            slope = gradient(lambda move, at=modes: self.log_joint(self.theta, (at + move)[:, None]), np.zeros(2))
            step = np.linalg.solve(self.curvature(self.theta, modes), slope.swapaxes(0, 1))[:, :, 0]
            modes = modes + step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True))
        assert np.abs(step).max() < 1e-7
        return modes

    def rule_around_modes(self):
        """Return nodes and log weights for integrating over b. They stay put while the parameters are varied."""
        points, weights = hermegauss(11)
        standard = np.array(list(itertools.product(points, repeat=2)))
        log_weights = np.log(np.outer(weights, weights).ravel()) + (standard**2).sum(axis=1) / 2
        root = np.linalg.cholesky(np.linalg.inv(self.curvature(self.theta, self.modes)))
        nodes = self.modes[:, None] + standard @ root.swapaxes(1, 2)
        return nodes, log_weights + np.log(np.linalg.det(root))[:, None]

    def log_likelihood(self, x):
        return logsumexp(self.log_joint(self.unpack(x), self.nodes) + self.log_weights, axis=1).sum()


@cache
def written_out(family, method, tied=True):
    return WrittenOut(family, method, tied)


def second_differences(function, x, step=1e-4):
    """Return the Hessian from curvatures along the axes and their sums, at a quarter of `helpers.hessian`'s cost."""
    centre = function(x)
    axes = np.eye(len(x))

    def curvature(direction):
        return (function(x + step * direction) - 2 * centre + function(x - step * direction)) / step**2

    hessian = np.diag([curvature(axis) for axis in axes])
    for i, j in itertools.combinations(range(len(x)), 2):
        hessian[i, j] = hessian[j, i] = (curvature(axes[i] + axes[j]) - hessian[i, i] - hessian[j, j]) / 2
    return hessian


def normalised(log_density):
    return np.exp(log_density - logsumexp(log_density, axis=1, keepdims=True))


@pytest.mark.parametrize("family", ["normal", "binomial"])
@expects_tied_times
def test_em_stops_where_the_score_is_zero(family):
    model = written_out(family, "em")
    close(model.fit.log_likelihood, model.log_likelihood(model.estimate), abs=1e-3)
    close(gradient(model.log_likelihood, model.estimate), np.zeros(len(model.estimate)), abs=1e-3)


@pytest.mark.parametrize(("family", "method"), [("normal", "em"), ("normal", "mple"), ("binomial", "em")])
@expects_tied_times
def test_louis_equals_numerical_derivatives(family, method, monkeypatch):
    monkeypatch.setattr("frequentist.joint.paper.em.BASELINE_TOLERANCE", 1e-7)
    model = written_out(family, method) if method == "em" else WrittenOut(family, method, tied=True)
    # The MPLE's errors are taken at the baseline that is best for its other estimates, as EM's already is.
    others, jumps = np.split(model.estimate, [-len(model.events)])
    best = optimize.minimize(
        lambda x: -model.log_likelihood(np.append(others, np.exp(x))), np.log(jumps), jac="3-point"
    )
    at_best = np.append(others, np.exp(best.x))
    covariance = np.linalg.inv(-second_differences(model.log_likelihood, at_best))
    jacobian = gradient(model.as_in_summary, model.estimate)
    expected = jacobian.T @ covariance @ jacobian
    se = np.sqrt(np.diag(expected))
    close(model.fit.summary()["se"], se, rel=3e-4)
    close(model.fit.cov() / np.outer(se, se), expected / np.outer(se, se), abs=1e-3)

    first_stratum = len(se) + np.flatnonzero(model.events["site"] == 0)
    last_event = model.events.query("site == 0")["time"].max()
    variance = covariance[np.ix_(first_stratum, first_stratum)].sum()
    growth = model.estimate[first_stratum].sum() / at_best[first_stratum].sum()
    close(model.fit.baseline([last_event])["se"][0], np.sqrt(variance) * growth, rel=3e-4)


@pytest.mark.parametrize("family", ["normal", "binomial"])
@expects_known_biases
@expects_tied_times
def test_the_mple_solves_the_papers_equations(family):
    model = written_out(family, "mple")

    def penalised(x):
        theta = model.unpack(x)
        determinants = np.linalg.det(model.curvature(theta, model.modes))
        return model.log_joint(theta, model.modes[:, None]).sum() - np.log(determinants).sum() / 2

    close(gradient(penalised, model.estimate), np.zeros(len(model.estimate)), abs=1e-3)


@pytest.mark.parametrize("family", ["normal", "binomial"])
@expects_tied_times
def test_effects_and_residuals_equal_brute_force(family):
    model = written_out(family, "em")
    theta = model.theta
    nodes = model.nodes
    weights = normalised(model.log_joint(theta, nodes) + model.log_weights)
    means = np.einsum("nq,nqa->na", weights, nodes)
    variances = np.einsum("nq,nqa->na", weights, (nodes - means[:, None]) ** 2)
    close(model.fit.random_effects()["estimate"], means.ravel(), abs=1e-3)
    close(model.fit.random_effects()["se"], np.sqrt(variances).ravel(), abs=1e-3)

    mean, variance = model.mean_and_variance(theta, model.predictor(theta, means[:, None]))
    close(model.fit.residuals("response"), (model.y - mean)[:, 0], abs=1e-3)
    close(model.fit.residuals("pearson"), ((model.y - mean) / np.sqrt(variance))[:, 0], abs=1e-3)
    expected_events = np.einsum("nq,nqk,nk->n", weights, np.exp(model.log_hazard(theta, nodes)), model.at_risk)
    close(model.fit.residuals("martingale"), model.subjects["status"] - expected_events, abs=1e-3)


# Without ties there are enough event times for the package to interpolate the hazard between them.
@pytest.mark.parametrize(("family", "tied"), [("normal", True), ("normal", False), ("binomial", True)])
@expects_tied_times
@pytest.mark.filterwarnings("ignore:The data have no event:bayesclust.ExtrapolationWarning")
def test_predictions_equal_brute_force(family, tied):
    model = written_out(family, "em", tied)
    theta = model.theta
    landmark = 0.9
    until = 1.6
    axis = np.linspace(-6, 6, 49)
    grid = np.array(list(itertools.product(axis, repeat=2)))
    b = np.broadcast_to(grid, (SUBJECTS, *grid.shape))

    def log_survival(time):
        passed = model.in_stratum & (model.events["time"].to_numpy() <= time)
        at_zero_effects = passed * theta.jumps * np.exp(theta.gamma * model.w[:, None])
        return -at_zero_effects @ np.exp(model.event_design @ (grid * theta.psi).T)

    seen = model.owner & (model.visits["year"].to_numpy() <= landmark)
    belief = normalised(model.log_prior(theta, b) + seen @ model.log_visits(theta, b) + log_survival(landmark))
    survival = (belief * np.exp(log_survival(until) - log_survival(landmark))).sum(axis=1)
    eta = (theta.beta + grid) @ [1, until]
    outcome = belief @ (eta if family == "normal" else expit(eta))

    options = {"visits": model.visits, "landmark": landmark, "times": [until]}
    close(model.fit.predict(model.subjects, kind="survival", **options)["estimate"], survival, abs=1e-3)
    close(model.fit.predict(model.subjects, kind="outcome", **options)["estimate"], outcome, abs=1e-3)
