"""Posteriors of families: their likelihood against brute force, and their answers against the fits'."""

from dataclasses import replace

import family_oracle as oracle
import numpy as np
import pytest
from family_oracle import CASES, FAMILY, KINSHIP, PROBAND, model_of, people
from helpers import close, same_numbers
from scipy.special import expit

import bayesclust as bc
from bayesclust.bayes.operations import NUMBERS

pytestmark = [pytest.mark.bayes, pytest.mark.filterwarnings("ignore:Dropped:bayesclust.DataWarning")]


def counterpart_of(model):
    return model._counterpart(model._assumptions("normal", None, {"coarse_times": False}))


def made_up_values(counterpart):
    rng = np.random.default_rng(0)
    prior = counterpart.data.prior
    each = (prior.n_baselines,) * (prior.n_baselines > 1)
    values = {
        "intercept": rng.normal(-1, 0.2, each),
        "slopes": rng.uniform(0.5, 1.5, (*each, prior.n_splines)),
        "coefficients": rng.normal(0, 0.3, prior.n_coefficients),
    }
    if prior.on_grid is not None:
        values |= {"root": np.full((1, 1, 1), 0.6)} | ({"loadings": np.array([-0.4])} if prior.n_causes > 1 else {})
    if prior.kinship is not None:
        values["kinship_loadings"] = np.array([0.7, 0.3])[: prior.n_causes]
        values["kinship_effects"] = rng.normal(size=prior.kinship.n_people)
    return values | ({} if prior.membership is None else {"membership": np.array([-1.0])})


def ours_and_listed(name, rows, **given):
    """Return each family's log-likelihood by the counterpart and by the oracle, at made-up values or `given` ones."""
    _, terms, options = CASES[name]
    model = model_of(rows, terms, **options)
    counterpart = counterpart_of(model)
    values = made_up_values(counterpart) | given
    splines = counterpart.scale.splines
    slopes = np.atleast_2d(values["slopes"])

    def level(time, cause, at_least_first=False):
        return (
            np.atleast_1d(values["intercept"])[cause] + splines.values(np.array([time]))[0] @ slopes[cause]
            if time
            else -np.inf
        )

    def jump(time, cause):
        return splines.derivatives(np.array([time]))[0] @ slopes[cause] / time

    of_family = [0.6, -0.4] if "root" in values else [0, 0]
    shift = oracle.shift_of(model, values["coefficients"], of_family, values.get("kinship_loadings", [0, 0]))
    expected = oracle.expected(name, rows, oracle.Hazards(level, jump, shift, len(slopes)), expit(-1.0))
    return counterpart.pointwise(values), expected


@pytest.mark.parametrize("name", CASES)
def test_each_familys_likelihood_is_that_of_listing_every_genotype(name):
    design, terms, _ = CASES[name]
    close(*ours_and_listed(name, people(14, **design)), abs=0.02 if "kinship" in terms else 2e-4)


def test_a_gene_and_kinship_compete_to_explain_a_familys_events():
    rows = people(7 * 20).query("family % 7 == 0")
    rows = rows.assign(family=rows["family"] // 7, copies=rows["copies"].where(rows["family"] == 0))
    strong = {"coefficients": np.array([0.3, 2.0]), "kinship_loadings": np.array([1.0])}
    ours, listed = ours_and_listed("kinship and a gene, from the population", rows.reset_index(drop=True), **strong)
    # Terms in three relatives at once are left out. Without those in a gene and an effect, this would be 0.054.
    assert abs((ours - listed).mean()) < 0.02


@pytest.mark.study
def test_the_graph_has_the_same_density_and_the_sampled_effects_follow_kinship():
    from bayesclust.bayes.sampler import sampling
    from bayesclust.bayes.tensors import IN_PYTHON, TENSORS, graph_work, pt

    rows = people(7).assign(age=lambda frame: frame["age"].fillna(1.0))
    counterpart = counterpart_of(model_of(rows, KINSHIP, frequency=None, **PROBAND))
    values = made_up_values(counterpart)
    with graph_work():
        tensors = {name: pt.as_tensor(value) for name, value in values.items()}
        in_graph = counterpart.log_likelihood(TENSORS, counterpart.data, tensors).eval(mode=IN_PYTHON)
    close(in_graph, counterpart.log_likelihood(NUMBERS, counterpart.data, values), abs=1e-9)
    effects = sampling.from_prior(counterpart, None, 3000, seed=0)[0]["kinship_effects"][
        :, counterpart.groups.kinship.group
    ]
    for _, family in rows.groupby("family"):
        close(np.cov(effects[:, family.index].T), oracle.relationship(family), abs=0.12)


def test_a_few_nodes_about_each_mode_stand_for_the_grid_only_where_they_agree():
    from bayesclust.mixture.posterior import likelihood
    from bayesclust.mixture.posterior.families import QUICK_TOLERANCE, quick_rule

    counterpart = counterpart_of(model_of(people(42), FAMILY, **PROBAND))
    values = made_up_values(counterpart)
    near = [values | {"root": np.full((1, 1, 1), sd)} for sd in (0.55, 0.6, 0.65)]
    data = replace(counterpart.data, quick=quick_rule(counterpart.data, near))
    assert data.quick.log_weights.shape[1] < len(data.nodes) / 2
    # Only an error that changes from draw to draw would move the posterior.
    errors = [(likelihood.sampled_log_density(NUMBERS, data, own) - counterpart.pointwise(own)).sum() for own in near]
    assert 0 < np.ptp(errors) < QUICK_TOLERANCE and np.abs(errors).max() < QUICK_TOLERANCE
    assert quick_rule(data, [*near, values | {"root": np.full((1, 1, 1), 6.0)}]) is not data.quick


def test_replicates_keep_the_probands_and_draw_relatives_subgroups_together():
    rows = people(42)
    counterpart = counterpart_of(model_of(rows, FAMILY, **PROBAND))
    values = made_up_values(counterpart)
    sample = counterpart.encoding.sample
    rng = np.random.default_rng(0)
    drawn = counterpart.draw_outcome(values, rng)
    close(drawn.time[sample.is_given], sample.outcome.time[sample.is_given], abs=1e-12)
    assert (drawn.time != sample.outcome.time)[~sample.is_given].mean() > 0.3

    without_effects = values | {"coefficients": np.zeros(2)}
    subgroups = np.array([counterpart._family_sums.draw(counterpart.data, without_effects, rng)[1] for _ in range(300)])
    subgroups = subgroups[:, counterpart._person]
    close(subgroups.mean(axis=0), sample.membership[:, 1], abs=0.11)
    for twins in rows.dropna(subset="age").reset_index().query("twin == 1").groupby("family").groups.values():
        assert (np.ptp(subgroups[:, twins], axis=1) == 0).all()


def from_simulation(terms, *, retrospective=False, membership=None, **design):
    simulated = bc.simulate.families(200, seed=3, **design)
    return bc.MixtureTransformation(
        f"Surv(age, status) ~ {terms}",
        simulated.data,
        pedigree=bc.Pedigree(simulated.data, family="family"),
        membership=membership or bc.Genotype("carrier"),
        proband="proband",
        incidence=simulated.incidence if retrospective else None,
    )


MODELS = {
    "probands": lambda: from_simulation("male + (1 | family)"),
    "kinship": lambda: from_simulation("male + (1 | kinship(id))", family_sd=0.0, kinship_sd=1.0, hazard=2.0),
    "retrospective": lambda: from_simulation("strata(male)", retrospective=True, found_by="cases", family_sd=0.0),
    "membership": lambda: from_simulation("male + (1 | family)", membership=bc.Membership("carrier ~ male")),
}


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::bayesclust.SamplingWarning")
@pytest.mark.parametrize("name", MODELS)
def test_a_posterior_agrees_with_the_fit_and_all_follows(name, tmp_path):
    model = MODELS[name]()
    fit = model.fit()
    posterior = model.sample(seed=1, chains=1, draws=200, tune=150, progress=False)
    unaffected = model._specification.families.frame.query("status == 0 and age < 50")["id"].iloc[0]
    for answer in (
        lambda result: result.summary(),
        lambda result: result.predict({"male": 0}, times=[70]),
        lambda result: result.predict_relative(unaffected, times=[70]),
    ):
        expected, found = answer(fit), answer(posterior)
        assert (np.abs(found["estimate"] - expected["estimate"]) < expected["se"]).all()
        close(found["se"], expected["se"], rel=0.4)
    assert posterior.idata["log_likelihood"].sizes["cluster"] == 200
    assert len(posterior.priors.table) >= len(fit.summary())
    posterior.save(tmp_path / "posterior.nc")
    same_numbers(model.load(tmp_path / "posterior.nc").summary(), posterior.summary())
    close(posterior.residuals()["residual"], fit.residuals()["residual"], abs=0.4)
