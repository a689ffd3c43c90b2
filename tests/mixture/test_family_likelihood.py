"""The likelihood of families against brute force, its derivatives against differences, and what it predicts."""

from dataclasses import replace

import family_oracle as oracle
import numpy as np
import pytest
from family_oracle import CASES, FAMILY, KINSHIP, PROBAND, model_of, people
from helpers import close
from scipy.special import expit

import bayesclust as bc
from frequentist.mixture import npmle
from frequentist.mixture.banded import Factorisation
from frequentist.mixture.covariance import row_scores
from frequentist.mixture.hierarchy import first_parameters
from frequentist.mixture.marginal import MarginalLikelihood
from frequentist.mixture.sample import Parameters

pytestmark = pytest.mark.filterwarnings("ignore:Dropped:bayesclust.DataWarning")


def set_up(model, n_nodes, ties="breslow"):
    sample = replace(model._encoding.stacked, tie_form=ties)
    likelihood = MarginalLikelihood(sample, n_nodes)
    start = first_parameters(likelihood.layout, npmle.null_start(npmle.likelihood_of(sample.of_jumps())), -1.0)
    noise = np.random.default_rng(1).normal(0, 0.2, len(start.coefficients))
    return likelihood, Parameters(start.coefficients + noise, start.levels)


def hazards_at(model, likelihood, at):
    layout = likelihood.layout
    theta, loadings, _, _ = layout.split(at.coefficients)
    by_cause = np.einsum("ctt->tc", layout.root(loadings))
    of_effects = dict(zip([own.is_kinship for own in layout.effects], by_cause))
    shift = oracle.shift_of(model, theta, *(of_effects.get(is_kinship, np.zeros(2)) for is_kinship in (False, True)))
    return oracle.step_hazards(likelihood.steps, at.levels, shift)


@pytest.mark.parametrize("name", CASES)
def test_the_value_is_that_of_listing_every_genotype(name):
    design, terms, options = CASES[name]
    rows = people(14, **design)
    model = model_of(rows, terms, **options)
    likelihood, at = set_up(model, 14)
    expected = oracle.expected(name, rows, hazards_at(model, likelihood, at), expit(at.coefficients[-1]))
    found = likelihood.evaluate(at).value - likelihood.value_beyond_the_rows(at) + likelihood.correction(at)
    # Under kinship, both expectation propagation and the oracle's sum over Sobol's points are approximate.
    close(found, expected.sum(), abs=0.015 if "kinship" in terms else 1e-6)


def assert_derivatives(likelihood, at):
    found = likelihood.evaluate(at)
    rng = np.random.default_rng(2)
    step = Parameters(rng.normal(size=len(at.coefficients)), 0.02 * rng.normal(size=len(at.levels)))
    size = 2e-4
    above, below = (
        likelihood.evaluate(Parameters(at.coefficients + h * step.coefficients, at.levels + h * step.levels))
        for h in (size, -size)
    )
    slope = found.score.coefficients @ step.coefficients + found.score.levels @ step.levels
    close(slope, (above.value - below.value) / (2 * size), rel=1e-4, abs=1e-3)
    information = found.information
    in_coefficients = information.corner @ step.coefficients + step.levels @ information.border
    close(in_coefficients, (below.score.coefficients - above.score.coefficients) / (2 * size), rel=1e-3, abs=5e-3)
    in_levels = (below.score.levels - above.score.levels) / (2 * size) - information.border @ step.coefficients
    close(Factorisation(information).solve_levels(in_levels), step.levels, abs=2e-3)


@pytest.mark.parametrize("name", CASES)
def test_the_score_and_information_are_its_derivatives(name):
    design, terms, options = CASES[name]
    assert_derivatives(*set_up(model_of(people(35, **design), terms, **options), 12))


@pytest.mark.parametrize("terms", [FAMILY, KINSHIP])
def test_they_are_with_whole_units_other_laws_and_three_genotypes(terms):
    rows = people(35, rounded=True, causes=2, late=True)
    errors = {"other": "logistic", "heterozygous": "normal", "homozygous": "extreme-value"}
    model = model_of(rows, terms, inheritance="codominant", errors=errors, **PROBAND)
    likelihood, at = set_up(model, 12, "interval")
    assert_derivatives(likelihood, at)
    close(row_scores(likelihood, at)[0].sum(axis=0), likelihood.evaluate(at).score.coefficients, abs=1e-4)


@pytest.mark.parametrize("terms", ["x", FAMILY, KINSHIP])
def test_they_are_with_an_estimated_membership(terms):
    rows = people(35, late=True)
    model = model_of(rows, terms, inheritance=None, membership=bc.Membership("copies ~ x"), **PROBAND)
    assert_derivatives(*set_up(model, 12))


@pytest.mark.parametrize("terms", [FAMILY, f"{FAMILY} + (1 | kinship(id))"])
def test_the_groups_effects_move_as_their_slopes_say(terms):
    likelihood, at = set_up(model_of(people(21), terms, **PROBAND), 10)
    rng = np.random.default_rng(3)
    step = Parameters(rng.normal(size=len(at.coefficients)), 0.02 * rng.normal(size=len(at.levels)))
    above, below = (
        likelihood.group_effects(Parameters(at.coefficients + h * step.coefficients, at.levels + h * step.levels))
        for h in (1e-3, -1e-3)
    )
    for own, high, low in zip(likelihood.group_effects(at), above, below):
        slopes = own.slopes.along(np.arange(own.mean.size), step.coefficients[None], step.levels[None])[0]
        close(slopes, (high.mean - low.mean).ravel() / 2e-3, abs=2e-3)


@pytest.mark.parametrize("name", ["probands and an estimated frequency", "kinship beside a gene"])
def test_who_carries_and_one_relatives_risk_are_those_of_listing_every_genotype(name):
    design, terms, options = CASES[name]
    rows = people(70, **design)
    model = model_of(rows, terms, **options)
    fit = model.fit()
    found = fit._solved.found
    at = found.estimate.parameters
    hazards = hazards_at(model, found.likelihood, at)
    genes = {"typed": True, "inheritance": "dominant", "frequency": expit(at.coefficients[-1])}
    tolerance = 5e-3 if "kinship" in terms else 1e-5
    carries = fit.predict(kind="membership", subgroup="carrier")
    assert carries.index.tolist() == rows.index.tolist()

    def outcome(row, *hidden):
        return hazards.outcome(row, *hidden, is_given=True)

    n_asked = 0
    for label, family in rows[rows["family"] < 7].groupby("family"):
        nodes = oracle.effects(family, "family" in terms, "kinship" in terms)
        whole = oracle.chance_of(family, outcome, nodes, **genes)
        for place, row in enumerate(family.itertuples()):
            chance = oracle.chance_of(family, outcome, nodes, also=lambda sets: sets[:, place] > 0, **genes)  # noqa: B023
            close(carries["estimate"][row.Index], chance / whole, abs=tolerance)
            if row.status == 0 and row.age < 3:
                later = family.assign(age=family["age"].mask(family["id"] == row.id, 3.0))
                risk = fit.predict_relative(row.id, family=label, times=[3.0])
                close(risk["estimate"], 1 - oracle.chance_of(later, outcome, nodes, **genes) / whole, abs=tolerance)
                assert risk["landmark"].item() == row.age
                n_asked += 1
    assert n_asked >= 2
