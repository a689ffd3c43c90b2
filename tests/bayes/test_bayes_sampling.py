"""Real runs of the sampler, for every model and every law of the random effects."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from examples import NAMES, Example, expects_known_biases, table
from figures import drawn
from helpers import close, same_numbers
from short_runs import QUIET, SHORT, expects_short_chains, family_model

import bayesclust as bc

pytestmark = pytest.mark.bayes
one_worker = pytest.mark.xdist_group("contrast")


def contrast_model(seed, n=250, **design):
    simulated = bc.simulate.robust_odds(n, contrast=True, shift=1.0, censoring=0.2, times=[35, 50], seed=seed, **design)
    return simulated, bc.RobustOdds(
        "Surv(time, status) ~ z + s(x, knots=1)",
        simulated.data,
        cluster="id",
        event_type="event",
        times=simulated.times,
    )


@pytest.fixture(scope="module")
def contrast():
    simulated, model = contrast_model(1)
    return simulated, model, model.sample(tune=200, **QUIET)


def agree(fit, posterior):
    differences = bc.compare(fit, posterior).table["difference_in_se"].dropna()
    assert posterior.converged and len(differences) >= len(fit.summary()) and differences.abs().max() < 2


def round_trip(model, posterior, ask, path):
    import arviz as az

    posterior.save(path)
    restored = model.load(path)
    same_numbers(ask(restored), ask(posterior), 1e-12)
    pd.testing.assert_frame_equal(bc.load(path).summary(), posterior.summary())
    assert len(az.summary(az.from_netcdf(path))) == len(az.summary(restored.idata)) >= len(posterior.summary())


@one_worker
@pytest.mark.study
def test_fit_and_posterior_recover_the_same_contrasts(contrast):
    simulated, model, posterior = contrast
    agree(model.fit(method="weighted-pairs"), posterior)
    found = posterior.summary().merge(simulated.truth.query("term == 'z'").drop(columns=["at", "reference"]))
    assert len(found) == 2 and (np.abs(found["estimate"] - found["truth"]) < 3 * found["se"]).all()


@one_worker
# Whether one cluster's Pareto shape passes 0.7 turns on the draws, which differ between processors.
@pytest.mark.filterwarnings("ignore:LOO is unreliable:bayesclust.SamplingWarning")
@pytest.mark.study
def test_arviz_works_on_it_unaided(contrast):
    import arviz as az

    simulated, _, posterior = contrast
    ours = posterior.summary().query("term == 'z'")
    theirs = az.summary(posterior.idata, var_names=["z_vs_first"], round_to="none")
    close(ours["ess_bulk"], theirs["ess_bulk"], rel=1e-6)
    assert posterior.idata["log_likelihood"]["cluster"].values.tolist() == simulated.data["id"].unique().tolist()
    ranking = bc.compare(posterior).loo
    theirs = az.loo(posterior.idata)
    close(ranking["elpd"], [theirs.elpd_loo if hasattr(theirs, "elpd_loo") else theirs.elpd], abs=1e-6)
    assert 3 < ranking["p_loo"].item() < 30


@one_worker
@pytest.mark.study
def test_marginal_risk_matches_the_data_and_plots_draw(contrast, tmp_path):
    simulated, model, posterior = contrast
    rows = simulated.data.query("event == 'second'")
    kaplan_meier = bc.pseudo_values(rows["time"], rows["status"], [50]).mean()
    with warnings.catch_warnings():
        # The most extreme of these rows are held level in a few draws, and how few depends on the sampler.
        warnings.filterwarnings("ignore", ".* It is held level there", bc.ExtrapolationWarning)
        close(posterior.predict(rows, times=[50])["estimate"].mean(), kaplan_meier, abs=0.04)
    assert "Passed" in drawn(posterior.plot_diagnostics())
    assert "Kaplan-Meier" in drawn(posterior.plot_predictive()) and "density" in drawn(posterior.plot_effect_density())
    round_trip(
        model,
        posterior,
        lambda result: result.predict(rows.head(2), landmark=30, horizon=10),
        tmp_path / "posterior.nc",
    )


@expects_short_chains
@pytest.mark.study
def test_numba_samples_the_same_posterior_and_compiles_once_for_other_data_and_priors(monkeypatch):
    rows = bc.datasets.veteran()
    model = bc.MixtureTransformation("Surv(time, status) ~ karno", rows)
    other = bc.MixtureTransformation("Surv(time, status) ~ karno", rows.head(90))
    options = SHORT | {"draws": 400}
    first = model.sample(backend="numba", **options)
    by_jax = model.sample(backend="jax", **options).summary()
    close(first.summary()["estimate"], by_jax["estimate"], abs=0.25 * by_jax["se"].item())

    monkeypatch.setattr("bayesclust.bayes.sampler.compiling._compiled", None)
    sceptical = other.sample(backend="numba", priors=bc.Priors(coefficient=1e-3), **SHORT)
    assert abs(sceptical.summary()["estimate"].item()) < 1e-3 and sceptical.idata["log_likelihood"].sizes["row"] == 90
    pd.testing.assert_frame_equal(
        model.sample(backend="numba", cores=1, **options).draws(), first.draws(), check_exact=True
    )


SEEDED = """
import sys, warnings
import jax
import bayesclust as bc
warnings.simplefilter("ignore")
model = bc.MixedOdds("Surv(time, status) ~ trt", bc.datasets.retinopathy().head(100), cluster="id")
model.sample(draws=100, tune=100, chains=2, seed=1, progress=False).draws().to_pickle(sys.argv[1])
assert jax.numpy.ones(1).dtype == "float32", "The user's own JAX code has changed its precision."

import pytensor
x = pytensor.tensor.scalar()
assert pytensor.function([x], 2 * x, mode="JAX")(1.0).dtype == "float64", "PyTensor has lost its precision."
"""


@expects_short_chains
@pytest.mark.study
def test_a_seed_gives_the_same_draws_in_a_new_process_after_others_and_from_threads(tmp_path):
    subprocess.run([sys.executable, "-c", SEEDED, tmp_path / "draws"], check=True, cwd=Path(bc.__file__).parents[1])
    eyes = bc.datasets.retinopathy()
    models = [bc.MixedOdds("Surv(time, status) ~ trt", eyes.head(rows), cluster="id") for rows in (80, 100, 100)]
    with ThreadPoolExecutor(3) as threads:
        _, *posteriors = threads.map(lambda model, cores: model.sample(cores=cores, **SHORT), models, [1, 1, 2])
    for posterior in posteriors:
        pd.testing.assert_frame_equal(posterior.draws(), pd.read_pickle(tmp_path / "draws"), check_exact=True)


@expects_short_chains
@pytest.mark.study
def test_a_large_effect_gets_a_finer_grid_and_a_warning(capsys):
    _, model = contrast_model(3, n=100, effect_sd=8.0)
    # A grid that stayed too coarse would add a warning of its own, and fail the test.
    with pytest.warns(bc.SamplingWarning, match="nearly always agree"):
        posterior = model.sample(varying_effect=False, **SHORT | {"progress": True})
    assert posterior._state.facts.nodes > 60
    lines = capsys.readouterr().err.splitlines()
    assert all(line.startswith("Sampling 2 chains") for line in lines)
    assert "400 of 400" in lines[-1] and f"{posterior.diagnostics['divergences']} divergence" in lines[-1]


@pytest.mark.parametrize(("name", "method"), [("mixture", "newton"), ("joint", "em")])
@pytest.mark.study
def test_posteriors_agree_with_maximum_likelihood(name, method, tmp_path):
    example, rows = Example(name), table(name).head(3)
    model = example.model()
    fit, posterior = model.fit(method=method), model.sample(tune=200, **QUIET)
    agree(fit, posterior)
    for ask in (lambda result: example.ask(result, rows), lambda result: result.baseline([0.5, 1.0])):
        assert (np.abs(ask(posterior)["estimate"] - ask(fit)["estimate"]) < ask(fit)["se"]).all()
    assert "Kaplan-Meier" in drawn(posterior.plot_predictive(by="g"))
    round_trip(model, posterior, lambda result: example.ask(result, rows), tmp_path / "posterior.nc")

    # The joint model's many pointwise values take a quicker rule than its single ones.
    counterpart = posterior._sampled.counterpart
    last_draw = {name: draws[-1] for name, draws in counterpart.kept_values(posterior._state.parameters).items()}
    close(posterior.idata["log_likelihood"]["outcome"][-1, -1], counterpart.pointwise(last_draw), abs=0.02)


@pytest.mark.study
@expects_short_chains
@expects_known_biases
@pytest.mark.parametrize("effects", ["dp", None])
@pytest.mark.parametrize("name", NAMES)
def test_every_model_samples_under_every_law(name, effects):
    model = family_model(name)
    posterior = model.sample(random_effects=effects, **SHORT)
    both = posterior.summary().merge(
        model.fit().summary(), on=[key for key in ("part", "term", "time") if key in posterior.summary()]
    )
    slopes = both.query("term == 'x'")
    assert len(slopes) and (np.abs(slopes["estimate_x"] - slopes["estimate_y"]) < 2.5 * slopes["se_y"]).all()
    assert posterior.diagnostics["r_hat"] < 1.2 and np.isfinite(posterior.idata["log_likelihood"]["outcome"]).all()
    assert posterior.summary()["term"].str.startswith("sd(Intercept").any() == (effects is not None)


@expects_short_chains
@pytest.mark.filterwarnings("ignore:The fit assumes that no one has an onset:bayesclust.BiasWarning")
@pytest.mark.study
def test_chains_start_near_the_fit_and_not_in_a_far_mode():
    """Simulated ages at onset with late entry, and a subgroup known through a test that is 85% right."""
    rng = np.random.default_rng(0)
    n = 1200
    carrier = rng.random(n) < 0.3
    entry = rng.uniform(40, 80, n)
    onset = entry + rng.exponential(120 / (1 + 2 * carrier))
    end = entry + rng.exponential(12, n)
    odds = 0.3 / 0.7 * np.where(carrier ^ (rng.random(n) > 0.85), 0.85 / 0.15, 0.15 / 0.85)
    rows = {"entry": entry, "exit": np.minimum(onset, end), "status": onset < end, "male": rng.integers(2, size=n)}
    rows |= {"p": odds / (1 + odds), "q": 1 / (1 + odds)}
    model = bc.MixtureTransformation("Surv(entry, exit, status) ~ male", rows, membership={"no": "q", "yes": "p"})
    fit = model.fit().summary().set_index("term").loc["male"]
    by_chain = model.sample(**SHORT | {"chains": 8}).idata["posterior"]["male"].mean("draw")
    close(by_chain, np.full(8, fit["estimate"]), abs=fit["se"])
