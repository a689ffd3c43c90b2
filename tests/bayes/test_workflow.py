"""After sampling: all of ArviZ, more draws, a model that the user has added to, and what a file then holds."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import NAMES, Example, table
from figures import drawn
from helpers import close, same_numbers
from scipy import stats
from short_runs import SHORT, expects_short_chains, family_model, saved_posterior

import bayesclust as bc

pytestmark = [pytest.mark.bayes, expects_short_chains]
GROUPS = {
    "constant_data",
    "posterior",
    "sample_stats",
    "log_likelihood",
    "observed_data",
    "posterior_predictive",
    "prior",
    "prior_predictive",
}


def group_names(idata):
    return {name.strip("/") for name in (idata.groups() if callable(idata.groups) else idata.groups)} - {""}


def run_arvizs_checks(idata, term):
    """Return the LOO-PIT values. ArviZ 0.x has no power-scaling."""
    import arviz as az

    if not isinstance(idata, xr.DataTree):
        az.plot_ppc(idata, num_pp_samples=5)
        az.plot_loo_pit(idata, y="outcome")
        az.plot_dist_comparison(idata, var_names=[term])
        return np.asarray(az.loo_pit(idata, y="outcome"))
    az.plot_ppc_dist(idata, num_samples=5, backend="matplotlib")
    az.plot_loo_pit(idata, backend="matplotlib")
    az.plot_prior_posterior(idata, var_names=[term], backend="matplotlib")
    sensitivity = az.psense_summary(idata, var_names=[term])
    assert len(sensitivity) and sensitivity["prior"].between(0, 0.5, inclusive="neither").all()
    return az.loo_pit(idata)["outcome"].to_numpy()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.study
def test_arvizs_checks_run_and_pass_on_a_true_model(name):
    from bayesclust._quiet import quiet

    model = family_model(name)
    posterior = model.sample(**SHORT)
    idata = posterior.to_arviz()
    assert group_names(idata) == GROUPS | {"log_prior"} and idata.attrs["model"] == type(model).__name__
    with quiet():
        pit = run_arvizs_checks(idata, "survival_x" if name == "joint" else "x")
    assert len(pit) == len(model._encoding.unit_labels) and stats.kstest(pit, "uniform").pvalue > 0.001
    assert {variable.name for variable in model.to_pymc().free_RVs} <= set(idata["posterior"].data_vars)

    effects = posterior.random_effects()
    assert effects.index.tolist() == list(model._encoding.unit_labels)
    assert (effects["lower"] < effects["estimate"]).all() and (effects["estimate"] < effects["upper"]).all()
    assert "by rank" in drawn(posterior.plot_random_effects())


@pytest.fixture(scope="module")
def eyes():
    rows = bc.datasets.retinopathy().eval("id = id + 900000")
    return rows, bc.MixedOdds("Surv(time, status) ~ trt", rows, cluster="id", times=[24])


one_worker = pytest.mark.xdist_group("eyes")


@one_worker
@pytest.mark.study
def test_replicated_rows_have_the_datas_events_and_end_with_its_follow_up(eyes):
    rows, model = eyes
    idata = model.sample(**SHORT).to_arviz(rows=True)
    close(idata["observed_data"]["time"], rows["time"])
    close(idata["observed_data"]["outcome"], rows.groupby("id")["time"].mean(), rel=1e-9)
    replicates = idata["posterior_predictive"]
    assert replicates["time"].max() <= rows["time"].max()
    close(
        replicates["event"].mean(["chain", "draw"]).to_pandas().groupby(rows["trt"].to_numpy()).mean(),
        rows.groupby("trt")["status"].mean(),
        abs=0.04,
    )


@one_worker
def test_the_log_likelihood_is_not_computed_for_a_trace_plot(eyes, monkeypatch):
    import arviz as az

    from bayesclust._quiet import quiet

    posterior = eyes[1].sample(**SHORT)
    with monkeypatch.context() as patched, quiet():
        patched.setattr("bayesclust.bayes.counterpart.Counterpart.every_pointwise", None)
        az.plot_trace(posterior.idata, var_names=["trt"], backend="matplotlib")
        az.summary(posterior.idata)
        assert all("FAILED" in drawn(posterior.plot_diagnostics(kind)) for kind in ("trace", "rank"))
        assert "FAILED" in posterior.plot_diagnostics("energy").get_suptitle()
    assert np.isfinite(pickle.loads(pickle.dumps(posterior.idata))["log_likelihood"]["outcome"]).all()


@one_worker
@pytest.mark.study
def test_extending_keeps_the_draws_and_judges_them_again(eyes, tmp_path):
    _, model = eyes
    posterior = model.sample(**SHORT)
    before = posterior.idata
    posterior.save(tmp_path / "short.nc")
    assert not posterior.converged and posterior.extend(900, progress=False) is posterior
    assert posterior.converged and not posterior.warnings and "2 chains of 1000 draws" in str(posterior)
    for group, name in (("posterior", "trt"), ("log_likelihood", "outcome"), ("sample_stats", "energy")):
        close(posterior.idata[group][name][:, :100], before[group][name])
    assert not np.isin(posterior.idata["posterior"]["trt"][:, 100:], before["posterior"]["trt"]).any()
    assert posterior.to_arviz()["log_prior"].sizes["draw"] == 1000

    restored = model.load(tmp_path / "short.nc").extend(900, progress=False)
    pd.testing.assert_frame_equal(restored.draws(), posterior.draws())


@pytest.mark.study
def test_a_posterior_saved_by_the_release_can_be_extended_and_checked():
    posterior = saved_posterior("mixed")
    before = posterior.summary()
    assert group_names(posterior.to_arviz()) == GROUPS and "size learned" not in str(posterior.priors)
    after = posterior.extend(200, progress=False).summary()
    assert (np.abs(after["estimate"] - before["estimate"]) < before["se"]).all() and "ess_tail" in posterior.diagnostics


@one_worker
@pytest.mark.study
def test_a_file_holds_patients_only_if_asked(eyes, tmp_path):
    rows, model = eyes
    posterior = model.sample(**SHORT)
    posterior.to_arviz(rows=True)
    posterior.save(tmp_path / "plain.nc")
    posterior.save(tmp_path / "whole.nc", data=True)
    with xr.open_datatree(tmp_path / "plain.nc", engine="h5netcdf") as plain:
        assert all(variable.max() < 900000 for node in plain.subtree for variable in node.coords.values())
        assert all("row" not in node.dims for node in plain.subtree) and "observed_data" not in plain
    observed = bc.load(tmp_path / "whole.nc").idata["observed_data"]
    close(observed["time"], rows["time"])
    assert bc.load(tmp_path / "whole.nc").idata["constant_data"]["event_time"].shape == (len(rows),)
    assert observed["id"].values.tolist() == rows["id"].astype(str).unique().tolist()
    model.load(tmp_path / "whole.nc").save(tmp_path / "again.nc")
    assert "observed_data" not in group_names(bc.load(tmp_path / "again.nc").idata)


@one_worker
@pytest.mark.filterwarnings("ignore:LOO is unreliable for 1 :bayesclust.SamplingWarning")
@pytest.mark.study
def test_a_model_that_the_user_has_added_to_is_an_ordinary_result(eyes, tmp_path):
    from bayesclust.bayes.tensors import pm

    _, model = eyes
    options = SHORT | {"draws": 500}
    plain = model.sample(**options)
    with model.to_pymc() as extended:
        bias = pm.Normal("bias", 0, pm.Data("doubt", 0.1))
        pm.Normal("earlier trial", extended["trt"][0] + bias, 0.2, observed=0.0)
        pm.Deterministic("odds ratio", pm.math.exp(extended["trt"]), dims="time")
    posterior = model.sample(pymc_model=extended, **options)

    alone = plain.summary().set_index("term").loc["trt"]
    precision = 1 / alone["se"] ** 2 + 1 / (0.1**2 + 0.2**2)
    found = posterior.summary().set_index("term").loc["trt"]
    close(
        [found["estimate"], found["se"]], [alone["estimate"] / alone["se"] ** 2 / precision, precision**-0.5], abs=0.05
    )
    draws = posterior.idata["posterior"]
    close(draws["odds ratio"].sel(time=24), np.exp(draws["trt"].sel(time=24)), rel=1e-9)
    assert {"bias", "earlier trial"} <= set(posterior.priors.table["term"])
    assert bc.compare(plain, posterior).loo["method"].tolist() == ["posterior (normal)", "posterior (normal, extended)"]
    pm.set_data({"doubt": 50.0}, model=extended)
    with pytest.warns(bc.SamplingWarning, match="leave out what you added"):
        idata = posterior.extend(20, progress=False).to_arviz()
    assert idata["prior"]["bias"].std() < 0.12 and np.abs(idata["posterior"]["bias"]).max() < 1
    earlier = idata["posterior"]["trt"][:, :, 0] + idata["posterior"]["bias"]
    close(idata["log_prior"]["earlier trial"], stats.norm.logpdf(0, earlier, 0.2), abs=1e-6)

    posterior.save(tmp_path / "extended.nc")
    for restored in (model.load(tmp_path / "extended.nc"), pickle.loads(pickle.dumps(posterior))):
        same_numbers(restored.predict({"trt": 1}), posterior.predict({"trt": 1}), 1e-12)
        assert restored.idata["posterior"]["bias"].shape == (2, 520)
        with pytest.raises(bc.DataError, match="does not hold what you added"):
            restored.extend(10)


def test_a_model_that_cannot_be_this_ones_is_refused():
    from bayesclust.bayes.tensors import pm

    example = Example("mixed")
    model = example.model()
    with pytest.raises(bc.DataError, match="must be a model from to_pymc"):
        model.sample(pymc_model=pm.Model())
    with pytest.raises(bc.DataError, match="another formula or other data"):
        model.sample(pymc_model=example.model(table("mixed", seed=2)).to_pymc())
    with pytest.raises(bc.DataError, match="brings its own priors"):
        model.sample(pymc_model=model.to_pymc(), priors=bc.Priors(coefficient=1))
    with pytest.raises(bc.DataError, match="has replaced 'x'"):
        model.sample(pymc_model=pm.do(model.to_pymc(), {"x": np.zeros(3)}), progress=False)
    with model.to_pymc() as extended:
        pm.Bernoulli("switch", 0.5)
    with pytest.raises(bc.DataError, match="'switch' is discrete"):
        model.sample(pymc_model=extended)
