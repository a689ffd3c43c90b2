"""The likelihood with random effects against brute force, and its derivatives against differences."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from helpers import close
from hierarchy_oracle import GRID, GRID_WEIGHTS, SUBGROUPS, grouped_rows, log_likelihood, model_of, person_chances
from scipy.special import logsumexp, softmax

from frequentist.mixture import npmle
from frequentist.mixture.banded import Factorisation
from frequentist.mixture.covariance import row_scores
from frequentist.mixture.hierarchy import first_parameters
from frequentist.mixture.marginal import MarginalLikelihood
from frequentist.mixture.sample import Parameters

OUTER = np.linspace(-6, 6, 25)
CASES = {
    "plain": ({}, "(1 | family)", True),
    "families that enter late, with two causes": ({"late": True, "causes": 2}, "(1 | family)", True),
    "centres that enter late": ({"late": True}, "(1 | family)", False),
    "whole units, with two causes": ({"rounded": True, "late": True, "causes": 2}, "(1 | centre / family)", True),
    "whole units, with a slope": ({"rounded": True}, "(1 | centre) + (1 + x | family)", True),
}
NESTED = {
    "two levels integrated": ({}, "(1 | centre / family)", True),
    "two levels integrated, with late entry": ({"late": True}, "(1 | centre / family)", True),
}
CASES |= NESTED


def set_up(name, n_nodes):
    options, terms, are_families = CASES[name]
    rows = grouped_rows(40, **options)
    encoding = model_of(rows, terms, **SUBGROUPS)._encoding
    *outer, inner = encoding.stacked.effects
    outer = [replace(own, is_integrated=name in NESTED) for own in outer]
    effects = (*outer, replace(inner, is_family=are_families, is_integrated=True))
    sample = replace(encoding.stacked, effects=effects, tie_form="interval" if "rounded" in options else "breslow")
    likelihood = MarginalLikelihood(sample, n_nodes)
    start = first_parameters(likelihood.layout, npmle.null_start(npmle.likelihood_of(sample)))
    noise = np.random.default_rng(1).normal(0, 0.2, len(start.coefficients))
    return rows, encoding, likelihood, Parameters(start.coefficients + noise, start.levels)


@pytest.mark.parametrize("name", CASES)
def test_the_value_is_that_of_brute_force(name):
    rows, encoding, likelihood, at = set_up(name, 20)
    layout, sample, steps = likelihood.layout, encoding.sample, likelihood.steps
    theta = at.coefficients[: layout.n_fixed].reshape(sample.n_causes, -1)
    root = layout.root(at.coefficients[layout.loadings])[:, *layout.spans[-1]]
    nodes = np.array(np.meshgrid(*[GRID] * root.shape[2])).reshape(root.shape[2], -1)
    weights = np.prod(np.meshgrid(*[GRID_WEIGHTS] * root.shape[2]), axis=0).ravel()

    def level(time, cause):
        own = at.levels[(steps.baseline == cause) & (steps.times <= time)]
        return own[-1] if len(own) else -np.inf

    def chances(row, outer=0.0):
        def residual(time, cause, subgroup):
            of_centre = outer + sum(at.coefficients[own[cause, row.centre, 0]] for own in layout.positions)
            of_family = sample.effects[-1].values[row.Index] @ root[cause] @ nodes
            return (
                level(time, cause)
                + sample.design[row.Index] @ sample.maps[subgroup] @ theta[cause]
                + of_centre
                + of_family
            )

        def jump(time, cause):
            return -np.expm1(level(time - 1e-9, cause) - level(time, cause))

        is_grouped = likelihood.sample.is_grouped
        return *person_chances(row, residual, jump, is_grouped=is_grouped, n_causes=sample.n_causes), weights

    def of_centre(own):
        sd = at.coefficients[layout.loadings.start]
        given = [log_likelihood(own, "family", partial(chances, outer=sd * node), are_families=True) for node in OUTER]
        return logsumexp(given, b=softmax(-(OUTER**2) / 2))

    if name in NESTED:
        expected = sum(of_centre(own) for _, own in rows.groupby("centre"))
    else:
        expected = log_likelihood(rows, "family", chances, are_families=CASES[name][2])
    close(likelihood.evaluate(at).value, expected, abs=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_the_score_and_information_are_its_derivatives(name):
    _, _, likelihood, at = set_up(name, 14)
    found = likelihood.evaluate(at)
    rng = np.random.default_rng(2)
    step = Parameters(rng.normal(size=len(at.coefficients)), 0.1 * rng.normal(size=len(at.levels)))
    above, below = (
        likelihood.evaluate(Parameters(at.coefficients + h * step.coefficients, at.levels + h * step.levels))
        for h in (1e-6, -1e-6)
    )
    slope = found.score.coefficients @ step.coefficients + found.score.levels @ step.levels
    close(slope, (above.value - below.value) / 2e-6, rel=1e-4)

    information = found.information
    in_coefficients = information.corner @ step.coefficients + step.levels @ information.border
    close(in_coefficients, (below.score.coefficients - above.score.coefficients) / 2e-6, abs=2e-3)
    in_levels = (below.score.levels - above.score.levels) / 2e-6 - information.border @ step.coefficients
    close(Factorisation(information).solve_levels(in_levels), step.levels, abs=2e-3)

    by_row, in_levels = row_scores(likelihood, at)
    close(by_row.sum(axis=0), found.score.coefficients, abs=1e-6)
    close(in_levels.sum(axis=0), found.score.levels, abs=1e-6)


def test_conjugate_gradients_solve_as_the_dense_factor_does(monkeypatch):
    _, _, likelihood, at = set_up("families that enter late, with two causes", 8)
    information = likelihood.evaluate(at).information
    dense = Factorisation(information).profile_information
    monkeypatch.setattr("frequentist.mixture.banded.MAX_DENSE_LEVELS", 0)
    close(Factorisation(information).profile_information, dense, abs=1e-7)


@pytest.mark.parametrize("name", ["whole units, with a slope", *NESTED])
def test_the_slopes_of_the_groups_effects_are_their_derivatives(name):
    _, _, likelihood, at = set_up(name, 14)
    rng = np.random.default_rng(3)
    step = Parameters(rng.normal(size=len(at.coefficients)), 0.1 * rng.normal(size=len(at.levels)))
    found, above, below = (
        likelihood.group_effects(Parameters(at.coefficients + h * step.coefficients, at.levels + h * step.levels))
        for h in (0.0, 1e-6, -1e-6)
    )
    assert len(found) == 1 + (name in NESTED)
    for own, higher, lower in zip(found, above, below):
        slopes = own.slopes.along(np.arange(own.mean.size), step.coefficients[None], step.levels[None])
        close(slopes[0], (higher.mean - lower.mean).ravel() / 2e-6, abs=1e-4)
