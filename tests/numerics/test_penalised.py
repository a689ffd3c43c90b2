"""The penalised block, on linear mixed models, where its working model is exact."""

import numpy as np
import pytest
from helpers import close
from scipy import optimize, stats

from bayesclust.results.intervals import Profile
from frequentist.penalised import Block, Quadratic, WorkingModel, confidence_weights, estimate_sizes

GROUPS = 8


def linear_model(seed, sd=0.6, slope_sd=0.4):
    """Return the fixed columns, the random ones by group and then term, and a response of unit error."""
    rng = np.random.default_rng(seed)
    group = rng.choice(GROUPS, 120, p=np.arange(1, GROUPS + 1) / 36)
    fixed = np.column_stack([np.ones(120), rng.normal(size=120)])
    random = (np.eye(GROUPS)[group][:, :, None] * fixed[:, None]).reshape(120, -1)
    effects = rng.normal(size=(GROUPS, 2)) * [sd, slope_sd]
    return fixed, random, fixed.sum(axis=1) + random @ effects.ravel() + rng.normal(size=120)


def sized_fit(fixed, random, y, is_free):
    design = np.hstack([fixed, random])
    information = design.T @ design

    def fit(precision):
        coefficients = np.linalg.solve(information + precision, design.T @ y)
        return Quadratic(coefficients, design.T @ y - information @ coefficients, information)

    return estimate_sizes([Block(2 + np.arange(2 * GROUPS).reshape(-1, 2), is_free)], len(information), fit)


def restricted_likelihood(fixed, random, y, covariance):
    """The textbook form, from the response's own covariance."""
    whole = np.eye(len(y)) + random @ np.kron(np.eye(GROUPS), covariance) @ random.T
    weighted = np.linalg.solve(whole, fixed)
    residual = y - fixed @ np.linalg.solve(fixed.T @ weighted, weighted.T @ y)
    determinants = np.linalg.slogdet(whole)[1] + np.linalg.slogdet(fixed.T @ weighted)[1]
    return -(determinants + residual @ np.linalg.solve(whole, residual)) / 2


def of_root(entries):
    root = np.array([[entries[0], 0], entries[1:]])
    return root @ root.T


@pytest.mark.parametrize("seed", [0, 1])
def test_sizes_maximise_the_restricted_likelihood(seed):
    data = linear_model(seed)
    sized = sized_fit(*data, np.tri(2) > 0)
    best = optimize.minimize(lambda entries: -restricted_likelihood(*data, of_root(entries)), [0.5, 0, 0.5], tol=1e-9)
    assert sized.converged
    close(of_root(sized.sizes), of_root(best.x), abs=1e-4)


def test_the_profile_of_a_second_term_is_that_of_its_sd():
    data = linear_model(0)
    sized = sized_fit(*data, np.tri(2) > 0)
    profile = sized.profiles[0, 1]
    maximum = restricted_likelihood(*data, of_root(sized.sizes))
    for value, root, sizes in list(zip(profile.values, profile.roots, profile.sizes))[1::4]:
        best = optimize.minimize(
            lambda free, sd=value: -restricted_likelihood(*data, of_root([sd, *free])[::-1, ::-1]), [0.1, 0.5]
        )
        close((root + np.sqrt(2 / 7) / 3) ** 2 / 2, maximum + best.fun, abs=1e-4)
        close(of_root(sizes)[1, 1], value**2, abs=1e-8)


def test_a_size_of_zero_is_reached_and_still_adds_variance():
    fixed, random, y = linear_model(0)
    # A response that is orthogonal to the groups shows less spread between them than chance would.
    both = np.hstack([fixed, random])
    y = y - both @ np.linalg.lstsq(both, y, rcond=None)[0]
    sized = sized_fit(fixed, random, y, np.eye(2) > 0)
    assert sized.converged and not sized.sizes.any()
    assert sized.profiles[0, 0].values[0] == 0
    assert (np.diag(sized.added_covariance())[2:] > 1e-3).all()


def test_few_groups_widen_an_interval_about_as_students_t_does():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(400), np.eye(10).repeat(40, axis=0)])
    y = 3 * rng.normal(size=10).repeat(40) + rng.normal(size=400)
    quadratic = Quadratic(np.zeros(11), design.T @ y, design.T @ design)
    sized = estimate_sizes([Block(np.arange(1, 11)[:, None], np.ones((1, 1), bool))], 11, lambda _: quadratic)
    variance = sized.model.posterior(sized.sizes)[1][0, 0]
    close(np.sqrt(1 + sized.added_covariance()[0, 0] / variance), stats.t.ppf(0.975, 9) / 1.96, rel=0.04)


def test_the_test_of_a_size_holds_its_level_and_is_robust_if_asked():
    rng = np.random.default_rng(0)
    information = np.diag([50.0, *(400 / np.arange(1, 9) ** 4)])
    block = Block.of_smooth(np.arange(1, 9))
    p_values = []
    for score in rng.normal(size=(200, 9)) * np.sqrt(2 * np.diag(information)):
        model = WorkingModel([block], Quadratic(np.zeros(9), score, information))
        p_values.append([model.test_of_size(np.zeros(1), 0, meat).p_value for meat in (None, 2 * information)])
    naive, robust = (np.array(p_values) < 0.1).mean(axis=0)
    # The limits are three Monte Carlo errors about 0.1.
    assert 0.036 < robust < 0.164 < naive


def test_confidence_weights_put_half_on_an_estimate_of_zero():
    weights = confidence_weights(np.linspace(0, 3.5, 200))
    close(weights[0], 0.5, abs=0.01)


def test_an_sds_interval_is_nearly_the_exact_one_of_a_balanced_design():
    means = 3 * np.random.default_rng(1).normal(size=6)
    design = np.column_stack([np.ones(6), np.eye(6)])
    quadratic = Quadratic(np.zeros(7), 1e4 * design.T @ means, 1e4 * design.T @ design)
    profile = estimate_sizes([Block(np.arange(1, 7)[:, None], np.ones((1, 1), bool))], 7, lambda _: quadratic).profiles[
        0, 0
    ]
    exact = np.sqrt(5 * means.var(ddof=1) / stats.chi2.ppf([0.975, 0.025], 5))
    close(Profile({}, profile.values, profile.roots).interval(1.96), exact, rel=0.02)
