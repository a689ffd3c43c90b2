"""A few real runs of the sampler. Each structure costs a compilation, so there are only three."""

import numpy as np
import pandas as pd
import pytest
from examples import Example, table
from helpers import close, same_numbers
from test_plots import drawn

import bayesclust as bc

pytestmark = pytest.mark.bayes
one_worker = pytest.mark.xdist_group("contrast")
QUIET = {"seed": 1, "progress": False}


def contrast_model(seed, n=400, **design):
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
    return simulated, model, model.sample(**QUIET)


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
def test_fit_and_posterior_recover_the_same_contrasts(contrast):
    simulated, model, posterior = contrast
    agree(model.fit(method="weighted-pairs"), posterior)
    found = posterior.summary().merge(simulated.truth.query("term == 'z'").drop(columns=["at", "reference"]))
    assert len(found) == 2 and (np.abs(found["estimate"] - found["truth"]) < 3 * found["se"]).all()


@one_worker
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
def test_marginal_risk_matches_the_data_and_plots_draw(contrast, tmp_path):
    simulated, model, posterior = contrast
    rows = simulated.data.query("event == 'second'")
    kaplan_meier = bc.pseudo_values(rows["time"], rows["status"], [50]).mean()
    close(posterior.predict(rows, times=[50])["estimate"].mean(), kaplan_meier, abs=0.04)
    assert "Passed" in drawn(posterior.plot_diagnostics())
    assert "Kaplan-Meier" in drawn(posterior.plot_predictive()) and "density" in drawn(posterior.plot_effect_density())
    round_trip(
        model,
        posterior,
        lambda result: result.predict(rows.head(2), landmark=30, horizon=10),
        tmp_path / "posterior.nc",
    )


@one_worker
def test_other_data_and_priors_reuse_the_compiled_model(contrast, monkeypatch):
    monkeypatch.setattr("nutpie.compile_pymc_model", None)
    simulated, model = contrast_model(2, n=90)
    options = {"draws": 50, "tune": 150, "chains": 2, "priors": bc.Priors(coefficient=1e-3, smooth=1e-3), **QUIET}
    with pytest.warns(bc.SamplingWarning, match="bulk ESS falls"):
        first = model.sample(cores=1, **options)
    assert not first.converged and first.idata["log_likelihood"].sizes["cluster"] == 90
    assert abs(first.summary(times=[simulated.data.query("status == 1")["time"].median()])["estimate"][1]) < 0.02
    with pytest.warns(bc.SamplingWarning, match="bulk ESS falls"):
        second = model.sample(cores=2, **options)
    pd.testing.assert_frame_equal(first.draws(), second.draws(), check_exact=True)


@one_worker
@pytest.mark.filterwarnings("ignore:Do not report this posterior yet:bayesclust.SamplingWarning")
def test_a_large_effect_gets_a_finer_grid_and_a_warning(contrast, capsys):
    _, model = contrast_model(3, n=200, effect_sd=8.0)
    # A grid that stayed too coarse would add a warning of its own, and fail the test.
    with pytest.warns(bc.SamplingWarning, match="nearly always agree"):
        model.sample(draws=150, tune=200, chains=2, seed=1)
    assert "on a finer grid" in capsys.readouterr().err


@pytest.mark.parametrize(("name", "method"), [("mixture", "newton"), ("joint", "em")])
def test_posteriors_agree_with_maximum_likelihood(name, method, tmp_path):
    example, rows = Example(name), table(name).head(3)
    model = example.model()
    fit, posterior = model.fit(method=method), model.sample(**QUIET)
    agree(fit, posterior)
    for ask in (lambda result: example.ask(result, rows), lambda result: result.baseline([0.5, 1.0])):
        assert (np.abs(ask(posterior)["estimate"] - ask(fit)["estimate"]) < ask(fit)["se"]).all()
    assert "Kaplan-Meier" in drawn(posterior.plot_predictive(by="g"))
    round_trip(model, posterior, lambda result: example.ask(result, rows), tmp_path / "posterior.nc")
