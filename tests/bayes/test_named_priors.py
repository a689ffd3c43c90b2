"""Priors on named terms: they are the laws of those terms, in the user's units, whatever else is in the model."""

import pickle

import numpy as np
import pytest
from examples import Example, table
from helpers import close
from richer_models import joint_slopes, late_families, odds_slopes, studies
from scipy import stats

import bayesclust as bc

pytestmark = pytest.mark.bayes
HISTORICAL = bc.Prior("Normal", mu=-0.5, sigma=0.2)


def prior_draws(model, terms, names, count=400, **options):
    from bayesclust.bayes.sampler.evaluation import from_prior

    pymc_model = model.to_pymc(priors=bc.Priors(terms=terms), **options)
    return from_prior({name: pymc_model[name] for name in names}, count, seed=1)


def follows(draws, law):
    return stats.kstest(draws, law.cdf).pvalue > 0.001


def test_a_coefficient_that_varies_has_its_prior_at_the_time_given():
    rows = table("mixed").eval("x = 2000 + 1e4 * x")
    terms = {
        "x": bc.Prior("StudentT", nu=3, mu=1e-4, sigma=1e-6, time=0.6),
        "g": bc.Prior("Uniform", lower=1, upper=2, time=1),
    }
    draws = prior_draws(Example("mixed").model(rows), terms, ["x", "g[T.b]", "g[T.c]"])
    assert follows(draws["x"][:, 0], stats.t(3, 1e-4, 1e-6)) and not follows(draws["x"][:, 2], stats.t(3, 1e-4, 1e-6))
    assert all(follows(draws[level][:, 2], stats.uniform(1, 1)) for level in ("g[T.b]", "g[T.c]"))


def test_a_constant_term_has_its_prior_at_every_time():
    draws = prior_draws(Example("robust").model(terms="const(x) + z"), {"x": HISTORICAL}, ["x", "z"])
    close(draws["x"], draws["x"][:, :1].repeat(3, axis=1), abs=1e-10)
    assert follows(draws["x"][:, 0], stats.norm(-0.5, 0.2)) and np.ptp(draws["z"], axis=1).min() > 1e-6


def test_a_narrower_name_overrides_a_wider_one():
    terms = {
        "z [first] [2]": bc.Prior("Exponential", lam=2, time=45),
        "z": bc.Prior("Normal", mu=3, sigma=0.1, time=45),
    }
    by_cell = prior_draws(studies(), terms, ["z"])["z"][:, 0].reshape(-1, 4).T
    assert [follows(own, stats.norm(3, 0.1)) for own in by_cell] == [True, False, True, True]
    assert follows(by_cell[1], stats.expon(scale=0.5))


def test_partial_pooling_takes_a_prior_on_its_spread_and_not_on_what_it_pools():
    terms = {"sd(between studies)": bc.Prior("Uniform", lower=0.1, upper=0.2)}
    (draws,) = prior_draws(studies(), terms, list(terms), partial_pooling=True).values()
    assert follows(draws[:, 0], stats.uniform(0.1, 0.1))
    with pytest.raises(bc.DataError, match="would replace the one by which partial_pooling joins"):
        studies().priors(priors=bc.Priors(terms={"z": HISTORICAL}), partial_pooling=True)


@pytest.mark.study
def test_a_prior_in_the_wrong_units_is_warned_of_before_sampling_and_a_vague_one_is_not():
    model = Example("mixed").model()
    with pytest.raises(bc.DataWarning, match="far beyond the plausible values of 'x'"):
        model.sample(priors=bc.Priors(terms={"x": bc.Prior("Normal", mu=-50, sigma=0.1)}))
    vague = bc.Priors(
        terms={"x": bc.Prior("Normal", mu=0, sigma=1000), "sd(Intercept)": bc.Prior("Uniform", lower=0, upper=100)}
    )
    with pytest.warns(bc.SamplingWarning):
        posterior = model.sample(priors=vague, draws=20, tune=50, chains=2, seed=1, progress=False)
    # A search that began at the prior's centre, an sd of 50, would have stayed there and needed hundreds of nodes.
    assert posterior._state.facts.nodes < 50


def test_the_sds_of_an_odds_model_with_a_slope():
    terms = {"sd(Intercept)": bc.Prior("HalfNormal", sigma=2), "sd(x)": bc.Prior("Gamma", alpha=9, beta=3)}
    draws = prior_draws(odds_slopes(), terms, [*terms, "cor(Intercept, x)"])
    assert follows(draws["sd(Intercept)"][:, 0], stats.halfnorm(scale=2))
    assert follows(draws["sd(x)"][:, 0], stats.gamma(9, scale=1 / 3))
    assert follows((draws["cor(Intercept, x)"][:, 0] + 1) / 2, stats.beta(2, 2))


def test_a_mixtures_terms():
    terms = {"Intercept": bc.Prior("Laplace", mu=1, b=0.3), "sd(Intercept)": bc.Prior("LogNormal", mu=0, sigma=0.2)}
    draws = prior_draws(late_families(), terms, list(terms))
    assert follows(draws["Intercept"][:, 0], stats.laplace(1, 0.3)) and follows(
        draws["sd(Intercept)"], stats.lognorm(0.2)
    )


def test_a_joint_models_terms():
    laws = {
        "longitudinal:Intercept": (bc.Prior("Normal", mu=5, sigma=2), stats.norm(5, 2)),
        "age": (bc.Prior("TruncatedNormal", mu=0, sigma=0.05, lower=0), stats.halfnorm(scale=0.05)),
        "association:time": (bc.Prior("Cauchy", alpha=1, beta=0.5), stats.cauchy(1, 0.5)),
        "sd(time)": (bc.Prior("Weibull", alpha=2, beta=0.3), stats.weibull_min(2, scale=0.3)),
        "sd(residual)": (bc.Prior("InverseGamma", alpha=5, beta=2), stats.invgamma(5, scale=2)),
    }
    names = ["longitudinal_Intercept", "survival_age", "association_time", "sd(time)", "sd(residual)"]
    draws = prior_draws(joint_slopes(), {term: prior for term, (prior, _) in laws.items()}, names)
    assert all(follows(draws[name], law) for name, (_, law) in zip(names, laws.values()))


@pytest.mark.parametrize(
    ("build", "term", "variable"),
    [
        (late_families, "x", "x"),
        (joint_slopes, "longitudinal:time", "longitudinal_time"),
        (joint_slopes, "sd(time)", "sd(time)"),
    ],
)
def test_the_printed_default_is_the_prior_in_force(build, term, variable):
    model = build()
    printed = model.priors().table.set_index("term").loc[term, "prior"]
    laws = {
        "Normal": lambda mu, sigma: stats.norm(mu, sigma),
        "Gamma": lambda alpha, beta: stats.gamma(alpha, scale=1 / beta),
    }
    assert follows(prior_draws(model, None, [variable])[variable], eval(printed, laws))


def test_the_printed_priors_say_when_a_coefficient_has_its_prior():
    eyes = bc.datasets.retinopathy()
    model = bc.MixedOdds("Surv(time, status) ~ trt + const(age) + s(risk, knots=1)", eyes, cluster="id")
    priors = model.priors(priors=bc.Priors(terms={"trt": HISTORICAL, "age": HISTORICAL}), random_effects="dp")
    by_term = priors.table.set_index("term")["prior"]
    assert by_term["trt"] == f"Normal(mu=-0.5, sigma=0.2) at time {eyes.query('status == 1')['time'].median():.4g}"
    assert by_term["age"] == "Normal(mu=-0.5, sigma=0.2)"
    assert all(words in str(priors) for words in ("s(risk), curved part", "sd(Intercept)", "Dirichlet process"))


@pytest.mark.parametrize(
    ("build", "terms", "message"),
    [
        (
            joint_slopes,
            {"sex": HISTORICAL},
            "not a term of this model.*The terms are 'longitudinal:Intercept'.*'survival:age'",
        ),
        (joint_slopes, {"time": HISTORICAL}, "more than one part.*'longitudinal:time', 'association:time'"),
        (joint_slopes, {"age": HISTORICAL, "survival:age": HISTORICAL}, "name the same term"),
        (joint_slopes, {"sd(time)": HISTORICAL}, "cannot be negative"),
        (joint_slopes, {"age": bc.Prior("Normal", mu=0, sigma=1, time=2)}, "Leave time= out"),
        (late_families, {"x": bc.Prior("Normal", mu=0, sd=1)}, "cannot make the prior.*sd"),
        (late_families, {"x": bc.Prior("Normal", mu=0, sigma=-1)}, "cannot make the prior"),
        (late_families, {"x": bc.Prior("Gamma", alpha=2)}, "cannot make the prior"),
        (studies, {"s(x)": HISTORICAL}, "is a smooth"),
        (studies, {"z": bc.Prior("Normal", mu=0, sigma=1, time=0)}, "above 0"),
    ],
)
def test_a_prior_that_cannot_be_meant_is_refused(build, terms, message):
    with pytest.raises(bc.DataError, match=message):
        build().priors(priors=bc.Priors(terms=terms))


def test_priors_are_checked_as_they_are_made_and_are_plain_values():
    with pytest.raises(bc.DataError, match="Did you mean 'Normal'"):
        bc.Prior("normal", mu=0, sigma=1)
    with pytest.raises(bc.DataError, match="terms must map names to priors"):
        bc.Priors(terms={"trt": "Normal(0, 1)"})
    priors = bc.Priors(terms={"trt": HISTORICAL})
    assert pickle.loads(pickle.dumps(priors)) == priors != bc.Priors() and len({priors, bc.Priors()}) == 2
    assert eval(repr(HISTORICAL), vars(bc)) == HISTORICAL


@pytest.mark.parametrize("unit", [1.0, 1e6])
@pytest.mark.study
def test_a_normal_prior_combines_with_the_fit_by_precision_and_is_saved(unit, tmp_path):
    rows = bc.datasets.veteran().eval(f"karno = karno * {unit}")
    model = bc.MixtureTransformation("Surv(time, status) ~ karno + age", rows)
    fit = model.fit().summary().iloc[0]
    priors = bc.Priors(terms={"karno": bc.Prior("Normal", mu=0, sigma=fit["se"])})
    posterior = model.sample(priors=priors, tune=200, seed=1, progress=False)
    found = posterior.summary().iloc[0]
    close(found["estimate"], fit["estimate"] / 2, abs=0.25 * fit["se"])
    close(found["se"], fit["se"] / np.sqrt(2), rel=0.1)

    posterior.save(tmp_path / "posterior.nc")
    for restored in (model.load(tmp_path / "posterior.nc"), bc.load(tmp_path / "posterior.nc")):
        assert str(restored.priors) == str(posterior.priors) == str(model.priors(priors=priors))
