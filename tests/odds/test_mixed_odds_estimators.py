"""DPQL and two-stage, on arrays, against dense algebra, brute-force integrals and numerical derivatives."""

from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, case, close, gradient
from scipy import integrate, stats
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag
from scipy.special import expit

from frequentist.numerics.acceleration import DampedIteration
from frequentist.numerics.covariance import from_triangle, nearest_valid, to_triangle
from frequentist.numerics.links import LINKS
from frequentist.odds.mixed.criteria import CRITERIA, LeastSquares, Solution
from frequentist.odds.mixed.dpql import dpql
from frequentist.odds.mixed.marginal import both_events, both_events_given_one_effect
from frequentist.odds.mixed.problem import Problem
from frequentist.odds.mixed.smoothing import Penalty
from frequentist.odds.mixed.two_stage import two_stage
from frequentist.odds.time_fit import TimeFit, covariance_over_times
from frequentist.survival.pairs import Pairs

INVERSE_LINKS = {"logit": expit, "cloglog": lambda eta: 1 - np.exp(-np.exp(eta))}


def simulate(n_clusters, q, link="logit", smoothing=None, criterion="gacv"):
    """Return a problem with clusters of 3 to 7 rows, and 0/1 responses. With `smoothing` it has a smooth."""
    rng = np.random.default_rng(1)
    cluster = np.repeat(np.arange(n_clusters), rng.integers(3, 8, n_clusters))
    x = rng.uniform(-1, 1, len(cluster))
    z = rng.normal(size=len(cluster))
    design = np.column_stack([np.ones(len(x)), z, x])
    penalty = Penalty(np.zeros((0, 3)), np.zeros(0), criterion)
    if smoothing is not None:
        design = np.column_stack([design, np.sin(3 * x), np.cos(3 * x), np.sin(6 * x)])
        penalty = Penalty(np.array([[0.0, 0, 0, 1, 1, 1]]), np.array([smoothing]), criterion)
    random = design[:, :q]
    effects = rng.multivariate_normal([0, 0], [[1.5, 0.3], [0.3, 1.0]], n_clusters)[:, :q]
    predictor = -0.4 + 0.5 * z + np.sin(3 * x) + (random * effects[cluster]).sum(axis=1)
    response = (rng.random(len(x)) < INVERSE_LINKS[link](predictor)).astype(float)
    return Problem(design, random, cluster, n_clusters, LINKS[link], penalty), response


def with_fractions(response):
    """Replace every eighth response by a fraction, as a clipped pseudo-value would."""
    return np.where(np.arange(len(response)) % 8 == 0, 0.2 + 0.5 * response, response)


def ridge_of(problem, fit):
    return np.array([smooth.parameter for smooth in fit.details.smooths]) @ problem.penalty.blocks


class Dense:
    """Equation 2.5 at a fit's covariance, scale and smoothing, with a column for every cluster's every effect."""

    def __init__(self, problem, response, fit, link="logit"):
        self.problem = problem
        self.response = response
        self.inverse_link = INVERSE_LINKS[link]
        self.p = problem.design.shape[1]
        self.scale = fit.details.scale
        self.triangle = fit.parameters[self.p :]
        self.ridge = ridge_of(problem, fit)
        self.rows = [problem.cluster == c for c in range(problem.n_clusters)]
        self.random = block_diag(*[problem.random[rows] for rows in self.rows])
        self.columns = np.hstack([problem.design, self.random])
        self.maximum = np.zeros(self.columns.shape[1])
        for _ in range(40):
            predictor = self.columns @ self.maximum
            self.mean = self.inverse_link(predictor)
            slope = (self.inverse_link(predictor + 1e-5) - self.inverse_link(predictor - 1e-5)) / 2e-5
            self.weights = slope**2 / (self.mean * (1 - self.mean))
            self.working = predictor + (response - self.mean) / slope
            self.maximum = self.solver(self.ridge) @ self.working

    def penalty(self, ridge):
        precision = self.scale * np.linalg.inv(from_triangle(self.triangle))
        return block_diag(np.diag(ridge), *[precision] * self.problem.n_clusters)

    def objective(self, at):
        mean = self.inverse_link(self.columns @ at)
        log_likelihood = self.response @ np.log(mean) + (1 - self.response) @ np.log(1 - mean)
        return log_likelihood - at @ self.penalty(self.ridge) @ at / 2

    def information(self, ridge):
        return (self.columns.T * self.weights) @ self.columns + self.penalty(ridge)

    def solver(self, ridge):
        return np.linalg.solve(self.information(ridge), self.columns.T * self.weights)

    def variance(self, triangle, scale):
        """Return the working response's covariance, given the coefficients."""
        covariance = np.kron(np.eye(self.problem.n_clusters), from_triangle(triangle))
        return scale * np.diag(1 / self.weights) + self.random @ covariance @ self.random.T

    def log_likelihood(self, triangle, scale, ridge, restricted=False):
        """Return the working model's, with the curved coefficients as random effects and the others at their best."""
        curved = self.problem.design[:, ridge > 0]
        straight = self.problem.design[:, ridge == 0]
        precision = np.linalg.inv(self.variance(triangle, scale) + scale * (curved / ridge[ridge > 0]) @ curved.T)
        information = straight.T @ precision @ straight
        residual = self.working - straight @ np.linalg.solve(information, straight.T @ precision @ self.working)
        value = (np.linalg.slogdet(precision)[1] - residual @ precision @ residual) / 2
        return value - np.linalg.slogdet(information)[1] / 2 if restricted else value

    def expected_information(self, variance_at, at):
        """Return a normal model's information for the parameters of its covariance."""
        slopes = np.linalg.inv(variance_at(at)) @ gradient(variance_at, at)
        return np.einsum("kab,lba->kl", slopes, slopes) / 2


@pytest.mark.parametrize(
    ("link", "q", "scale", "variance"),
    [("logit", 1, None, None), ("cloglog", 1, 1.0, None), ("logit", 2, 0.8, None), ("logit", 1, None, [[0.7]])],
)
def test_dpql_maximises_the_papers_objective_and_the_working_likelihood(link, q, scale, variance):
    problem, response = simulate(40, q, link, smoothing=2.0)
    problem = replace(problem, variance=None if variance is None else np.array(variance))
    response = with_fractions(response)
    fit = dpql(problem, response, scale)
    dense = Dense(problem, response, fit, link)
    assert np.abs(gradient(dense.objective, dense.maximum)).max() < 1e-6
    close(fit.parameters[:6], dense.maximum[:6], abs=1e-6)
    close(fit.details.edf, np.trace(dense.columns @ dense.solver(dense.ridge)), abs=1e-5)

    if variance is None:
        in_triangle = gradient(lambda at: dense.log_likelihood(at, dense.scale, dense.ridge), dense.triangle)
        assert np.abs(in_triangle).max() < 1e-4
    else:
        close(dense.triangle, [0.7], abs=1e-12)
    if scale is None:
        # The scale multiplies the whole covariance, the random effects' part included.
        in_scale = gradient(
            lambda at: dense.log_likelihood(at * dense.triangle, at * dense.scale, dense.ridge), np.ones(1)
        )
        assert abs(in_scale.item()) < 1e-4

    inverse = np.linalg.inv(dense.information(dense.ridge))[:6, :6]
    close(fit.model_covariance[:6, :6], dense.scale * inverse, abs=1e-6)
    bias = inverse * dense.ridge
    prior_variance = dense.scale / 2.0
    close(fit.smoothing_covariance[:6, :6], prior_variance * bias @ bias.T, abs=1e-6)


def test_dpql_errors_are_those_of_the_working_model():
    problem, response = simulate(40, 2)
    fit = dpql(problem, response, 0.8)
    dense = Dense(problem, response, fit)
    design = problem.design
    variance = dense.variance(dense.triangle, 0.8)
    covariance = block_diag(
        np.linalg.inv(design.T @ np.linalg.solve(variance, design)),
        np.linalg.inv(dense.expected_information(lambda at: dense.variance(at, 0.8), dense.triangle)),
    )
    close(fit.model_covariance, covariance, abs=1e-6)

    def by_cluster(at):
        residual = dense.working - design @ at[:3]
        variance = dense.variance(at[3:], 0.8)
        laws = [stats.multivariate_normal(cov=variance[np.ix_(rows, rows)]) for rows in dense.rows]
        return np.array([law.logpdf(residual[rows]) for law, rows in zip(laws, dense.rows)])

    close(fit.influence, gradient(by_cluster, fit.parameters).T @ covariance, abs=1e-6)


def test_an_estimated_scale_takes_information_from_the_relative_covariance():
    problem, response = simulate(40, 1)
    response = with_fractions(response)
    fit = dpql(problem, response, None)

    def score_and_variance(relative):
        """Refit with Psi held, which with no penalty fixes all but the scale, and profile that out."""
        held = dpql(replace(problem, variance=relative[None]), response, 1.0)
        dense = Dense(problem, response, held)
        residual = dense.working - problem.design @ held.parameters[:-1]
        scale = residual @ np.linalg.solve(dense.variance(relative, 1.0), residual) / len(residual)
        score = gradient(lambda at: dense.log_likelihood(at * scale, scale, dense.ridge), relative)
        return np.append(score, relative * scale)

    dense = Dense(problem, response, fit)
    relative = dense.triangle / dense.scale
    score_slope, variance_slope = gradient(score_and_variance, relative, 1e-3).ravel()
    information = dense.expected_information(
        lambda at: dense.variance(at[:1] * at[1], at[1]), np.append(relative, dense.scale)
    )
    through_relative = (variance_slope / score_slope) ** 2 / np.linalg.inv(information)[0, 0]
    close(fit.model_covariance[-1, -1], through_relative + relative.item() ** 2 / information[1, 1], rel=0.01)


@pytest.mark.parametrize("scale", [None, 0.8])
@pytest.mark.parametrize("criterion", ["gacv", "reml", "ml"])
def test_smoothing_minimises_its_criterion_in_the_working_mixed_model(criterion, scale):
    problem, response = simulate(40, 1, smoothing=np.nan, criterion=criterion)
    response = with_fractions(response)
    fit = dpql(problem, response, scale)
    dense = Dense(problem, response, fit)
    pearson = ((response - dense.mean) ** 2 / (dense.mean * (1 - dense.mean))).sum()

    def score(log_factor):
        ridge = dense.ridge * np.exp(log_factor)
        if criterion != "gacv":
            return -2 * dense.log_likelihood(dense.triangle, dense.scale, ridge, restricted=criterion == "reml")
        hat = dense.columns @ dense.solver(ridge)
        rss = dense.weights @ (dense.working - hat @ dense.working) ** 2
        edf = np.trace(hat)
        return rss + 2 * edf * (pearson / (len(response) - edf) if scale is None else scale)

    # The search stops within 1e-7 of the least value, so a shift of 0.05 in log(lambda) must cost more either way.
    assert min(score(-0.05), score(0.05)) > score(0) + 1e-7


@pytest.mark.parametrize(("criterion", "pearson"), [("gacv", 35.0), ("gacv", None), ("reml", None), ("ml", None)])
def test_criteria_have_the_derivatives_of_their_values(criterion, pearson):
    rng = np.random.default_rng(2)
    model = LeastSquares(
        information=10 * np.cov(rng.normal(size=(7, 30))),
        right_side=5 * rng.normal(size=7),
        rss_quadratic=8 * np.cov(rng.normal(size=(7, 30))),
        rss_linear=5 * rng.normal(size=7),
        scale=0.7,
        n_rows=40,
        random_edf=6.0,
        pearson=pearson,
        reweighting_gradient=rng.normal(size=7),
    )
    blocks = np.array([[0.0, 1, 1, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0, 0], [0, 0, 0, 0, 1, 1, 1]])
    penalty = Penalty(blocks, np.array([np.nan, 3.0, np.nan]), criterion)

    def term(at):
        return CRITERIA[criterion](model, Solution.solve(model, penalty.diagonal(at), blocks[penalty.free], at))

    at = np.array([1.0, 2.5])
    close(term(at).gradient, gradient(lambda x: term(x).value, at), abs=1e-7)
    close(term(at).hessian, gradient(lambda x: term(x).gradient, at), abs=1e-7)


def natural_spline_columns(knots, x):
    """Return a function of x: a line, then curves whose integrated squared second derivatives are the identity."""
    cardinal = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    roughness, _ = integrate.quad_vec(
        lambda at: np.outer(cardinal(at, 2), cardinal(at, 2)), *knots[[0, -1]], points=knots
    )
    values, vectors = np.linalg.eigh(roughness)

    def uncentred(at):
        return np.column_stack([at, cardinal(at) @ vectors[:, 2:] / np.sqrt(values[2:])])

    return lambda at: uncentred(at) - uncentred(x).mean(axis=0)


@pytest.mark.parametrize(
    ("name", "criterion", "scale"),
    [
        ("3b-gam-colon-reml", "reml", 1.0),
        ("3b-gam-colon-ubre", "gacv", 1.0),
        ("3b-gam-colon-gacv", "gacv", None),
        ("3b-gam-colon-random-reml", None, 1.0),
    ],
)
def test_matches_mgcv_on_its_stored_response(name, criterion, scale):
    # R took the pseudo-values before it dropped rows, so no model of the rows that are left has these responses.
    reference = case(name)
    tolerance = reference["tolerance"]
    rows = pd.read_csv(REFERENCE / "colon_t2190.csv").dropna(subset=["nodes"])
    given = np.full(2, np.nan)
    variance = None
    if criterion is None:
        rows = rows.query("id <= 250")
        given = np.array(list(reference["lambda"].values()))
        variance = np.array([[reference["variance"]]])
    spline = natural_spline_columns(np.array(reference["knots"], float), rows["nodes"])
    death = rows[["is_death"]].to_numpy()
    smooth = spline(rows["nodes"])
    linear = np.column_stack([np.ones(len(rows)), rows[["is_death", "lev5fu", "male"]]])
    design = np.hstack([linear, smooth * (1 - death), smooth * death])
    own_columns = {"recurrence": slice(4, 9), "death": slice(9, 14)}
    blocks = np.zeros((2, 14))
    blocks[0, 5:9] = 1
    blocks[1, 10:14] = 1
    cluster, ids = pd.factorize(rows["id"])
    random = np.ones((len(rows), 0 if variance is None else 1))
    penalty = Penalty(blocks, given, criterion or "gacv")
    fit = dpql(
        Problem(design, random, cluster, len(ids), LINKS["logit"], penalty, variance), rows["y"].to_numpy(), scale
    )

    close(fit.parameters[:4], reference["coef"], abs=tolerance["coef_abs"])
    close(np.sqrt(np.diag(fit.model_covariance)[:4]), reference["se"], rel=tolerance["se_rel"])
    contrast = spline(reference["grid"]) - spline([reference["reference"]])
    for (kind, own), found in zip(own_columns.items(), fit.details.smooths):
        expected = reference["curves"][kind]
        close(contrast @ fit.parameters[own], expected["difference"], abs=tolerance["curve_abs"])
        se = np.sqrt(np.diag(contrast @ fit.model_covariance[own, own] @ contrast.T))
        close(se, expected["difference_se"], rel=tolerance["se_rel"], abs=1e-12)
        close(found.edf, reference["edf"][kind], abs=tolerance["edf_abs"])
        if criterion is not None and reference["edf"][kind] > 1.01:
            close(np.log(found.parameter), np.log(reference["lambda"][kind]), abs=tolerance["log_lambda_abs"])
    if criterion is None:
        close(fit.details.deviance, reference["deviance"], abs=1e-5)


@dataclass(frozen=True)
class BruteForce:
    """Two-stage's equations, by a product Gauss-Hermite rule and numerical derivatives. `at` is all the parameters."""

    problem: Problem
    pairs: Pairs
    link: str
    n_nodes: int

    def chances(self, at, shift=0.0):
        """Return each row's risk, and each pair's chances of the outcomes 00, 01, 10 and 11."""
        p = self.problem.design.shape[1]
        q = self.problem.random.shape[1]
        nodes, weights = np.polynomial.hermite_e.hermegauss(self.n_nodes)
        effects = np.linalg.cholesky(from_triangle(at[p:])) @ np.array(list(product(nodes, repeat=q))).T
        weights = np.prod(list(product(weights / weights.sum(), repeat=q)), axis=1)
        risk = INVERSE_LINKS[self.link](shift + (self.problem.design @ at[:p])[:, None] + self.problem.random @ effects)
        first = risk[self.pairs.first]
        second = risk[self.pairs.second]
        outcomes = [(a * b) @ weights for a, b in product([1 - first, first], [1 - second, second])]
        return risk @ weights, np.column_stack(outcomes)

    def by_cluster(self, at, pseudo, outcomes):
        """Return each cluster's terms of both equations. `outcomes` weights each pair's four outcomes."""
        p = self.problem.design.shape[1]
        risk = self.chances(at)[0]
        slope = gradient(lambda shift: self.chances(at, shift)[0], np.zeros(1), 1e-4)[0]
        size_weight = 1 / (1 + 0.2 * (np.bincount(self.problem.cluster)[self.problem.cluster] - 1))
        size_weight /= size_weight.mean()
        of_rows = self.problem.design * (size_weight * slope * (pseudo - risk) / (risk * (1 - risk)))[:, None]

        def log_likelihoods(triangle):
            return self.pairs.weight * (outcomes * np.log(self.chances(np.append(at[:p], triangle))[1])).sum(axis=1)

        of_pairs = gradient(log_likelihoods, at[p:], 1e-4).T * size_weight[self.pairs.first, None] ** 2
        member = np.eye(self.problem.n_clusters)[:, self.problem.cluster]
        return np.hstack([member @ of_rows, member[:, self.pairs.first] @ of_pairs])


def pseudo_values_and_pairs(problem, response):
    """Return values that stray outside [0, 1], and most of the pairs, with unequal weights."""
    rng = np.random.default_rng(3)
    pseudo = response + rng.normal(scale=0.2, size=len(response))
    members = [np.flatnonzero(problem.cluster == c) for c in range(problem.n_clusters)]
    first, second = np.array([pair for rows in members for pair in combinations(rows, 2) if rng.random() < 0.8]).T
    return pseudo, Pairs(first, second, rng.uniform(1, 3, len(first)))


@pytest.mark.parametrize(("link", "q", "n_nodes", "smoothing"), [("cloglog", 1, 120, 2.0), ("logit", 2, 24, None)])
def test_two_stage_solves_both_equations_and_its_sandwich_is_theirs(link, q, n_nodes, smoothing):
    problem, response = simulate(40, q, link, smoothing)
    pseudo, pairs = pseudo_values_and_pairs(problem, response)
    fit = two_stage(problem, pseudo, response, pairs)
    brute = BruteForce(problem, pairs, link, n_nodes)
    ridge = np.append(ridge_of(problem, fit), np.zeros(problem.triangle_size))
    seen = np.eye(4)[(2 * response[pairs.first] + response[pairs.second]).astype(int)]
    terms = brute.by_cluster(fit.parameters, pseudo, seen)

    # The expected equations put the fitted chances in place of the data.
    fitted = brute.chances(fit.parameters)
    slopes = gradient(lambda at: brute.by_cluster(at, *fitted).sum(axis=0) - ridge * at, fit.parameters, 1e-3).T
    bread = np.linalg.inv(-slopes)
    distance_to_root = bread @ (terms.sum(axis=0) - ridge * fit.parameters)
    assert np.abs(distance_to_root).max() < 1e-4
    close(fit.influence, terms @ bread.T, abs=1e-4)


def test_the_two_stage_jackknife_is_a_scoring_step_without_each_cluster(monkeypatch):
    monkeypatch.setattr("frequentist.odds.mixed.two_stage._restricted", lambda problem, profile, fit: fit)
    problem, response = simulate(25, 1)
    pseudo, pairs = pseudo_values_and_pairs(problem, response)
    fit = two_stage(problem, pseudo, response, pairs, jackknife_if_few=True)
    brute = BruteForce(problem, pairs, "logit", 60)
    seen = np.eye(4)[(2 * response[pairs.first] + response[pairs.second]).astype(int)]
    terms = brute.by_cluster(fit.parameters, pseudo, seen)
    fitted = brute.chances(fit.parameters)
    slopes = -gradient(lambda at: brute.by_cluster(at, *fitted), fit.parameters, 1e-3).transpose(1, 2, 0)
    close(fit.influence, np.linalg.solve(slopes.sum(axis=0) - slopes, terms[:, :, None])[:, :, 0], abs=1e-3)


def test_two_stage_with_a_given_variance_solves_the_mean_equation_alone():
    problem, response = simulate(40, 1)
    problem = replace(problem, variance=np.array([[0.7]]))
    pseudo, pairs = pseudo_values_and_pairs(problem, response)
    fit = two_stage(problem, pseudo, response, pairs)
    terms = BruteForce(problem, pairs, "logit", 40).by_cluster(fit.parameters, pseudo, np.ones(4))
    close(terms.sum(axis=0)[:3], np.zeros(3), abs=1e-5)
    assert fit.parameters[3] == 0.7
    assert not fit.influence[:, 3].any()


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_pair_probability_and_its_derivatives(link):
    def chance(x):
        return both_events(LINKS[link], x[:2, None], x[2:4, None], x[4:])

    at = np.array([0.3, -0.8, 2.0, 1.2, 0.7])
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    root = np.linalg.cholesky([[2.0, 0.7], [0.7, 1.2]])
    first, second = (LINKS[link].probability(at[k] + root[k, 0] * nodes[:, None] + root[k, 1] * nodes) for k in (0, 1))
    close(chance(at).value[0], weights @ (first * second) @ weights / weights.sum() ** 2, abs=1e-7)
    slopes = np.append(chance(at).predictor_slopes, chance(at).moment_slopes)
    close(slopes, gradient(lambda x: chance(x).value[0], at), abs=1e-6)


def test_projection_onto_covariances_is_the_constrained_minimum():
    rng = np.random.default_rng(3)
    metric = np.cov(rng.normal(size=(3, 8)))
    target = np.array([1.0, 1.5, 0.5])
    found = nearest_valid(target, metric)
    roots = rng.uniform(0, 1.6, (20_000, 2))
    others = to_triangle(roots[:, :, None] * roots[:, None, :]) - target
    assert np.linalg.eigvalsh(from_triangle(found))[0] > -1e-9
    assert (found - target) @ metric @ (found - target) <= np.einsum("na,ab,nb->n", others, metric, others).min() + 1e-9


@pytest.mark.parametrize(
    ("damping_rounds", "mixing_rounds", "settles"),
    [(range(40), range(0), True), (range(0), range(40), True), (range(0), range(0), False)],
)
def test_damping_and_mixing_each_settle_an_iteration_that_swings(damping_rounds, mixing_rounds, settles):
    iteration = DampedIteration(1, damping_rounds, mixing_rounds)
    point = np.array([1.02])
    for round_number in range(40):
        update = 1 - 1.2 * (point - 1)
        point = iteration.next(round_number, point, update - point, fraction=1.0)
    assert (abs(point.item() - 1) < 1e-9) == settles


def fit_with(influence):
    return TimeFit(np.zeros(3), np.eye(3), influence)


def test_covariance_over_times_is_the_sandwich_of_the_stacked_equations():
    rng = np.random.default_rng(4)
    early = rng.normal(size=(50, 3))
    late = early @ rng.normal(size=(3, 3)) + rng.normal(size=(50, 3))
    fits = [fit_with(early), TimeFit.failed(3, 50, "separation"), fit_with(late)]
    sandwiches = [fit.influence.T @ fit.influence for fit in fits]
    stacked = np.hstack([early, np.zeros((50, 3)), late])
    close(covariance_over_times(fits, sandwiches), stacked.T @ stacked, abs=1e-9)

    # Errors that are wider at one time keep their correlation with the others.
    stacked[:, :3] *= 2
    close(covariance_over_times(fits, [4 * sandwiches[0], *sandwiches[1:]]), stacked.T @ stacked, abs=1e-9)


def test_times_with_the_same_data_are_perfectly_correlated_whatever_the_errors():
    rng = np.random.default_rng(5)
    fit = fit_with(rng.normal(size=(50, 3)))
    block = np.cov(rng.normal(size=(3, 6)))
    close(covariance_over_times([fit, fit], [block, block]), np.tile(block, (2, 2)), abs=1e-9)


@pytest.mark.parametrize("variance", [0.0, 0.3, 9.0])
@pytest.mark.parametrize("link", LINKS)
def test_sharing_each_rows_curve_among_its_pairs_changes_nothing(link, variance):
    rng = np.random.default_rng(0)
    predictor = rng.normal(size=30)
    members = rng.integers(30, size=(2, 5000))
    found = both_events_given_one_effect(LINKS[link], predictor, variance, members)
    expected = both_events(LINKS[link], predictor[members], np.full((2, 5000), variance), np.full(5000, variance))
    for name in ("value", "predictor_slopes", "moment_slopes"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-12)
