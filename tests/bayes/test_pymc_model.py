"""What `to_pymc` returns: its variables, the data sets that it draws, and PyMC's own functions on it."""

import numpy as np
import pandas as pd
import pytest
from examples import NAMES, Example, table, visits
from helpers import close
from points import Point
from richer_models import joint_slopes, late_families, odds_slopes, studies
from scipy import stats

import bayesclust as bc
from bayesclust.bayes.censoring import Censoring, Events, as_observed
from bayesclust.results.groups import labelled_draws
from frequentist.outcome import Outcome

pytestmark = pytest.mark.bayes


MODELS = {name: (Example(name).model, {}) for name in NAMES} | {
    "partial pooling": (studies, {"partial_pooling": True, "varying_effect": True}),
    "separate studies": (lambda: studies(pooling="separate"), {}),
    "odds slopes": (odds_slopes, {"varying_effect": True}),
    "joint slopes": (joint_slopes, {}),
    "late families": (late_families, {}),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_term_of_the_summary_is_a_variable_in_the_users_units(name):
    build, switches = MODELS[name]
    point = Point(build(), "normal", **switches)
    graph = point.built.model
    expected = labelled_draws(point.posterior._summary(), chains=1)
    assert set(point.built.reported) == set(expected.data_vars)
    for term, variable in expected.items():
        assert graph.named_vars_to_dims.get(term, ()) == variable.dims[2:]
        assert all(list(graph.coords[axis]) == variable[axis].values.tolist() for axis in variable.dims[2:])
        # An sd that changes with time is averaged over a sample of the clusters in a result, and over all here.
        np.testing.assert_allclose(point.values[term], variable[0, 0], rtol=1e-3 if "(" in term else 1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_a_results_parameters_give_back_the_likelihood(name):
    build, switches = MODELS[name]
    point = Point(build(), "normal", **switches)
    kept = point.counterpart.kept_values(point.posterior._state.parameters)
    close(point.counterpart.pointwise({key: draws[0] for key, draws in kept.items()}), point.pointwise, abs=1e-8)


def share_by(point, times, count=1500):
    """Return the share of drawn onsets that come by each row's `times`, as (rows, times)."""
    rng = np.random.default_rng(1)
    onsets = np.array([point.counterpart.draw_events(point.kept, rng).time for _ in range(count)])
    return (onsets[:, :, None] <= times).mean(axis=0)


@pytest.mark.parametrize("name", ["robust", "mixed", "mixture", "joint", "odds slopes", "joint slopes"])
def test_drawn_onsets_follow_the_risks_that_the_posterior_gives(name):
    build, switches = MODELS[name]
    point = Point(build(), "normal", **switches)
    posterior = point.posterior
    times = np.quantile(posterior._encoding.outcome.event_times, [0.1, 0.5, 0.9])
    repeated = posterior._draws.__class__(
        {key: draws.repeat(1500, axis=0) for key, draws in posterior._draws.arrays.items()}, "posterior"
    )
    rows = np.arange(30)
    expected = posterior._replicate_risk(repeated, rows, times, np.random.default_rng(2)).mean(axis=0)
    found = share_by(point, times)[rows]
    # A row's share has a Monte Carlo error of up to 0.017.
    close(found, expected, abs=0.07)
    close(found.mean(axis=0), expected.mean(axis=0), abs=0.015)


def test_drawn_onsets_allow_for_the_whole_familys_having_entered():
    point = Point(late_families(), "normal")
    data = table("mixture").eval("entry = time / 2 * (x > 0)")
    beta, intercept, sd = point.reported()["value"]
    effects = sd * np.linspace(-6, 6, 121)

    def survival(times):
        level = np.where(times > 0, point.posterior._baseline(np.maximum(times, 1e-9)).values[0], -np.inf)
        u = (level + beta * data["x"].to_numpy())[:, None] + effects
        return data[["p_first"]].to_numpy() * stats.logistic.sf(u) + data[["p_second"]].to_numpy() * stats.t.sf(
            u + intercept, 5
        )

    entered = survival(data["entry"].to_numpy())
    weights = stats.norm.pdf(effects / sd) * (entered[::2] * entered[1::2]).repeat(2, axis=0)
    later = data["entry"].to_numpy() + 0.4
    expected = 1 - (weights * survival(later) / entered).sum(axis=1) / weights.sum(axis=1)
    found = share_by(point, later[:, None])[:, 0]
    close(found, expected, abs=0.06)
    close(found[data["entry"] > 0].mean(), expected[data["entry"] > 0].mean(), abs=0.005)


def test_replicates_are_censored_as_the_data_were():
    rng = np.random.default_rng(0)
    group = np.arange(6000) % 2
    entry = rng.uniform(40, 70, 6000)

    def onsets():
        return entry + rng.exponential(5, 6000)

    end = entry + rng.uniform(0, np.where(group, 4, 20))
    first = onsets()
    outcome = Outcome.right_censored(np.minimum(first, end), first < end, entry=entry)
    time, event = as_observed(Censoring(outcome, group).observe(Events(onsets()), rng)).T
    assert (time > entry).all() and (time[outcome.censored] <= outcome.time[outcome.censored]).all()
    for own in (group == 0, group == 1):
        close(event[own].mean(), outcome.event[own].mean(), abs=0.04)
        assert stats.ks_2samp((time - entry)[own], (outcome.time - entry)[own]).pvalue > 0.001


@pytest.mark.parametrize(
    ("name", "effects"),
    [("robust", "normal"), ("late families", "normal"), ("joint slopes", "normal"), ("joint", "dp")],
)
def test_pymcs_own_functions_work_unaided(name, effects):
    from bayesclust._quiet import quiet
    from bayesclust.bayes.compat import group, inference_data
    from bayesclust.bayes.tensors import pm

    model = MODELS[name][0]()
    pymc_model = model.to_pymc(random_effects=effects)

    def quickly():
        """Compiling is what takes the time, and is PyMC's own affair."""
        return {"compile_kwargs": {"mode": "FAST_COMPILE"}}

    with pymc_model, quiet():
        prior = pm.sample_prior_predictive(5, random_seed=1, **quickly())
        draws = inference_data({"posterior": group(prior, "prior")})
        replicates = pm.sample_posterior_predictive(draws, random_seed=1, progressbar=False, **quickly())
        log_likelihood = pm.compute_log_likelihood(draws, extend_inferencedata=False, progressbar=False, **quickly())
        picture = pm.model_to_graphviz().source
    follow_up = group(replicates, "posterior_predictive")["follow_up"]
    assert follow_up.shape == (1, 5, len(model._encoding.outcome), 2)
    assert set(np.unique(follow_up.sel(field="event"))) <= {0, 1} and (follow_up.sel(field="time") > 0).all()
    assert len(np.unique(group(prior, "prior_predictive")["follow_up"].sel(field="time"), axis=1)[0]) == 5
    assert log_likelihood["follow_up"].shape == (1, 5, len(model._encoding.unit_labels))
    assert "follow_up" in picture and "sd(Intercept)" in picture


def test_a_joint_models_effects_are_drawn_from_their_prior_and_not_from_the_data():
    from bayesclust.bayes.tensors import pm

    pymc_model = joint_slopes().to_pymc()
    names = ["effects", "sd(Intercept)", "sd(time)", "marker"]
    effects, *sds, marker = pm.draw([pymc_model[name] for name in names], 100, random_seed=1, mode="FAST_COMPILE")
    for term, sd in enumerate(sds):
        assert stats.kstest((effects[:, :, term] / sd[:, None]).ravel(), stats.norm.cdf).pvalue > 0.001
    assert marker.shape == (100, len(pymc_model.coords["visit"])) and marker.std() > 1


def test_the_density_refuses_other_data():
    from bayesclust.bayes.tensors import pm

    pymc_model = Example("mixed").model().to_pymc()
    other = pm.observe(pymc_model, {"follow_up": np.ones((len(table("mixed")), 2))})
    with pytest.raises(bc.DataError, match="built for the model's own data"):
        other.logp()


def test_terms_with_awkward_names_keep_their_own_variables():
    rows = bc.datasets.veteran().rename(columns={"karno": "follow_up", "age": "a/b", "trt": "row"})
    rows["site"] = pd.Series(["x::y", "z"] * 69)
    pymc_model = bc.MixtureTransformation("Surv(time, status) ~ follow_up + `a/b` + row + site", rows).to_pymc()
    assert {"follow_up_", "row_"} <= set(pymc_model.named_vars) and pymc_model["follow_up"] in pymc_model.observed_RVs


def plain_cox():
    return bc.MixtureTransformation("Surv(time, status) ~ x + g", table("mixed"))


def general_joint():
    survival = "Surv(time, status) ~ x + value(y)"
    return bc.JointModel("y ~ year + (1 | id)", visits(), survival, table("joint"), visit_time="year")


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::bayesclust.SamplingWarning")
@pytest.mark.parametrize(
    "build", [plain_cox, general_joint, *(Example(name).model for name in NAMES)], ids=["Cox", "general joint", *NAMES]
)
def test_every_model_is_sampled_with_what_the_user_adds(build):
    from bayesclust.bayes.tensors import pm

    model = build()
    with model.to_pymc() as extended:
        name = "survival_x" if isinstance(model, bc.JointModel) else "x"
        pm.Potential("belief", -(((extended[name] - 0.7) / 0.01) ** 2).sum() / 2)
    posterior = model.sample(pymc_model=extended, draws=30, tune=80, chains=1, seed=1, progress=False)
    close(posterior.summary().query("term == 'x'")["estimate"], 0.7, abs=0.03)
