"""The event times and the markers that ArviZ is given."""

import numpy as np
import pytest
import xarray as xr
from examples import Example
from format_1.make import HERE as SAVED
from format_1.make import stored_model
from helpers import close
from scipy import stats
from short_runs import SHORT, expects_short_chains

import bayesclust as bc
from bayesclust._quiet import quiet
from bayesclust.results.posterior import replicates
from bayesclust.results.posterior.event_times import completed_times

pytestmark = [pytest.mark.bayes, expects_short_chains]


def kaplan_meier(time, event):
    return stats.ecdf(stats.CensoredData.right_censored(time, np.asarray(event) == 0)).sf.evaluate


@pytest.mark.parametrize("decimals", [1, 8])
@pytest.mark.parametrize("mean_censoring", [0.01, 0.5, 1e6])
def test_completed_times_are_distributed_as_kaplan_meier_says(decimals, mean_censoring):
    onset, censoring = np.random.default_rng(1).exponential([1, mean_censoring], (200, 2)).T.round(decimals) + 0.1
    time, event = np.minimum(onset, censoring), onset <= censoring
    completed, has_event = completed_times(time, event, time.max())
    assert (completed >= time).all() and (completed == time)[event].all() and has_event[event].all()
    share_free = [np.mean((completed > t) | ~has_event) for t in time]
    close(share_free, kaplan_meier(time, event)(time), abs=0.5 / 200 + 1e-12)


@pytest.mark.study
def test_arviz_draws_kaplan_meier_among_its_replicates():
    import arviz as az

    rows = bc.datasets.retinopathy()
    posterior = bc.MixedOdds("Surv(time, status) ~ trt", rows, cluster="id", times=[24]).sample(**SHORT, cores=1)
    idata = posterior.to_arviz()
    times = np.array([6.005, 12.005, 24.005, 48.005])
    expected = kaplan_meier(rows["time"], rows["status"])(times)
    observed = kaplan_meier(idata["observed_data"]["event_time"], idata["constant_data"]["event_time"])
    close(observed(times), expected, abs=0.5 / len(rows))
    replicated = idata["posterior_predictive"]["event_time"].to_numpy()
    close([np.mean(replicated > t) for t in times], expected, abs=0.03)
    if not isinstance(idata, xr.DataTree):
        return

    plot = az.plot_ppc_censored(idata, var_names="event_time", num_samples=50, backend="matplotlib")
    (axes,) = plot.viz["figure"].item().axes
    *curves, of_data = (line.get_ydata()[np.searchsorted(line.get_xdata(), times) - 1] for line in axes.lines)
    close(of_data, expected, abs=0.5 / len(rows))
    close(np.mean(curves, axis=0), expected, abs=0.03)
    with quiet():
        assert stats.kstest(az.loo_pit(idata)["event_time"], "uniform").pvalue > 0.001
        with_entries = az.psense_summary(idata, var_names=["trt"])
        idata["log_likelihood"] = posterior.idata["log_likelihood"].to_dataset()
        assert with_entries.equals(az.psense_summary(idata, var_names=["trt"]))


@pytest.mark.study
def test_markers_of_any_family_are_replicated_and_late_entry_has_no_survival_curve(tmp_path):
    import arviz as az

    families = ["normal", "negative-binomial", "ordinal"]
    simulated = bc.simulate.joint_markers(80, family=families, competing=False, seed=1)
    visits = simulated.visits.sample(frac=1, random_state=1)
    formulas = [f"y{number} ~ time + (1 | id)" for number in (1, 2, 3)]
    model = bc.JointModel(
        formulas, visits, "Surv(time, status) ~ x", simulated.data, visit_time="time", family=families, entry="entry"
    )
    with bc._problems.withholding_warnings():
        posterior = model.sample(**SHORT, cores=1)
        idata = posterior.to_arviz()
        posterior.save(tmp_path / "plain.nc")
        posterior.save(tmp_path / "whole.nc", data=True)
    observed = idata["observed_data"]
    assert set(observed.data_vars) == {"outcome", "marker_y1", "marker_y2", "marker_y3"}
    for name in ("y1", "y2", "y3"):
        close(observed[f"marker_{name}"], visits[name])
        close(bc.load(tmp_path / "whole.nc").idata["observed_data"][f"marker_{name}"], visits[name])
        means = idata["posterior_predictive"][f"marker_{name}"].mean(f"visit_{name}")
        assert means.min() < np.mean(visits[name].to_numpy(float)) < means.max()
        assert idata["prior_predictive"][f"marker_{name}"].shape == (1, 1000, len(visits))
    by_subject = idata["log_likelihood"]["outcome"].sel(subject=visits["id"].to_numpy())
    close(idata["log_likelihood"]["marker_y2"], by_subject)
    with xr.open_datatree(tmp_path / "plain.nc", engine="h5netcdf") as plain:
        assert not any(str(name).startswith("visit") for node in plain.subtree for name in node.dims)

    with quiet():
        az.loo(idata)
        if isinstance(idata, xr.DataTree):
            az.plot_ppc_dist(idata, num_samples=5, backend="matplotlib")
            az.plot_loo_pit(idata, backend="matplotlib")
        else:
            az.plot_ppc(idata, num_pp_samples=5)
            az.plot_loo_pit(idata, y="marker_y1")


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
def test_large_data_keep_some_rows_and_visits(monkeypatch):
    posterior = stored_model(Example("joint")).load(SAVED / "joint-posterior.nc")
    whole = posterior.to_arviz()["observed_data"]
    monkeypatch.setattr(replicates, "MOST_DEFAULT_VALUES", 40_000)
    idata = posterior.to_arviz()
    for name, dimension in (("event_time", "row"), ("marker", "visit")):
        kept = idata["observed_data"][name]
        assert kept.size == idata["prior_predictive"][name].shape[2] == 40
        close(kept, whole[name].sel({dimension: kept[dimension]}), rel=1e-9)
        assert stats.ks_2samp(kept, whole[name]).statistic < 1 / 40
