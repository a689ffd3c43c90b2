import os
import signal
import subprocess
import sys
import time
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from examples import Example, expects_known_biases
from helpers import close
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import bayesclust as bc


@pytest.mark.study
def test_a_seed_gives_the_same_bootstrap_on_any_number_of_workers(plain_fit):
    alone, shared = (plain_fit.bootstrap(6, seed=1, n_jobs=n_jobs, progress=False).draws() for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(alone, shared, check_exact=True)
    assert not alone.equals(plain_fit.bootstrap(6, seed=2, progress=False).draws())


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_workers_use_one_thread(n_jobs):
    def blas_threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    def count_threads(_):
        return pd.DataFrame({"term": ["mean"], "estimate": max(blas_threads())})

    if not blas_threads():
        pytest.skip("this BLAS has no thread pool that can be limited")
    simulated = sample_of_ten(0)
    # Two threads are offered, so that neither the environment nor joblib is what holds the work to one.
    with threadpool_limits(2), joblib.parallel_config(backend="loky", inner_max_num_threads=2):
        study = bc.simulation_study(lambda seed: simulated, {"count": count_threads}, 2, n_jobs=n_jobs, progress=False)
        assert set(blas_threads()) == {2}
    assert study.estimates["estimate"].tolist() == [1, 1]


@expects_known_biases
@pytest.mark.filterwarnings("ignore:.* folds warned:bayesclust.BiasWarning")
@pytest.mark.study
def test_a_local_dask_cluster_gives_the_same_numbers():
    from distributed import Client, LocalCluster

    fit = Example("robust").model().fit()
    simulator = partial(bc.simulate.mixture, 80)
    methods = {"cox": lambda s: bc.MixtureTransformation("Surv(time, status) ~ x1 + x2", s.data).fit()}

    def work():
        return (
            fit.bootstrap(8, seed=1, progress=False).draws(),
            bc.simulation_study(simulator, methods, 4, progress=False).table,
            bc.cross_validate(Example("mixed").model(), fit=lambda own: own.fit(), folds=3, progress=False).predictions,
        )

    expected = work()
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        found = work()
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    for ours, theirs in zip(found, expected):
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.study
def test_an_interruption_leaves_no_worker(tmp_path):
    script = f"""
import os, pathlib, signal, time
import bayesclust as bc
signal.signal(signal.SIGINT, signal.default_int_handler)
def slow(simulated):
    pathlib.Path({str(tmp_path)!r}, str(os.getpid())).touch()
    time.sleep(600)
try:
    bc.simulation_study(bc.simulate.mixture, {{"slow": slow}}, 10, n_jobs=2, progress=False)
except KeyboardInterrupt:
    print([path.name for path in pathlib.Path({str(tmp_path)!r}).iterdir() if os.path.exists("/proc/" + path.name)])
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as process:
        while len(list(tmp_path.iterdir())) < 2 and process.poll() is None:
            time.sleep(0.1)
        os.kill(process.pid, signal.SIGINT)
        assert process.communicate(timeout=120)[0].strip() == "[]"


def test_failed_replicates_are_counted_and_not_redrawn():
    data = bc.datasets.veteran().assign(rare=lambda d: (d.index == 40) * 1)
    with pytest.warns(bc.ConvergenceWarning, match="of 30 bootstrap replicates failed"):
        resampled = (
            bc.MixtureTransformation("Surv(time, status) ~ karno + rare", data)
            .fit()
            .bootstrap(30, seed=1, progress=False)
        )
    assert (
        resampled.n_failed > 3
        and len(resampled.draws()) == 30 - resampled.n_failed
        and f"{resampled.n_failed} failed" in repr(resampled)
    )


def sample_of_ten(seed):
    return bc.simulate.Simulated(
        pd.DataFrame({"y": np.random.default_rng(seed).normal(2, 1, 10)}),
        pd.DataFrame({"term": ["mean"], "truth": 2.0}),
    )


def shifted_mean(simulated):
    if simulated.data["y"].iloc[0] - simulated.data["y"].iloc[1] > np.sqrt(2) * stats.norm.ppf(0.8):
        raise ValueError("one run in five")
    estimate, se = simulated.data["y"].mean() + 0.3, 0.1**0.5
    return pd.DataFrame(
        {"term": ["mean"], "estimate": estimate, "se": se, "lower": estimate - 1.96 * se, "upper": estimate + 1.96 * se}
    )


def test_a_study_recovers_known_operating_characteristics():
    study = bc.simulation_study(sample_of_ten, {"shifted": shifted_mean}, 1000, progress=False)
    row, shift = study.table.iloc[0], 0.3 / 0.1**0.5
    known = {
        "bias": 0.3,
        "empirical_variance": 0.1,
        "coverage": stats.norm.cdf(1.96 - shift) - stats.norm.cdf(-1.96 - shift),
        "failure_rate": 0.2,
    }
    for name, value in known.items():
        assert abs(row[name] - value) < 3 * row[f"{name}_mcse"]
    close([row["bias_mcse"], row["empirical_variance_mcse"]], [np.sqrt(0.1 / 800), 0.1 * np.sqrt(2 / 800)], rel=0.15)
    assert (
        row["failures"] == len(study.failures)
        and "one run in five" in study.failures["reason"][0]
        and "shifted" in repr(study)
    )


def test_a_study_asks_for_a_smooth_where_the_truth_has_it():
    simulated = bc.simulate.robust_odds(150, times=[40], seed=1)
    fit = bc.RobustOdds("Surv(time, status) ~ z + s(x, knots=1)", simulated.data, cluster="id", times=[40]).fit(
        method="weighted-pairs"
    )
    study = bc.simulation_study(lambda seed: simulated, {"pairs": lambda _: fit}, 2, progress=False)
    true_curve = simulated.truth.query("term == 's(x)'")
    with pytest.warns(bc.ExtrapolationWarning, match="outside its boundary knots.* at 0"):
        curve = fit.curve("x", at=true_curve["at"], reference=0)
    close(study.table.query("term == 's(x)'")["bias"], curve["estimate"] - true_curve["truth"].to_numpy(), abs=1e-12)


def test_a_study_names_a_method_whose_rows_do_not_fit_the_truth():
    def study(terms):
        rows = pd.DataFrame({"term": terms, "estimate": 2.0})
        return bc.simulation_study(sample_of_ten, {"odd": lambda _: rows}, 2, progress=False)

    with pytest.warns(bc.ConvergenceWarning, match="'odd' gave no estimate in any run: no row matches"):
        assert study(["median"]).table["failures"].tolist() == [2]
    with pytest.raises(TypeError, match="'odd' gives several rows"):
        study(["mean", "mean"])


def test_a_study_resumes_after_an_interruption(tmp_path):
    path, calls = tmp_path / "study.jsonl", []

    def interrupted(simulated):
        calls.append(1)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return shifted_mean(simulated)

    with pytest.raises(KeyboardInterrupt):
        bc.simulation_study(sample_of_ten, {"shifted": interrupted}, 12, checkpoint=path, progress=False)
    path.write_bytes(path.read_bytes() + b'{"run": 5, "ro')
    resumed = bc.simulation_study(sample_of_ten, {"shifted": interrupted}, 12, checkpoint=path, progress=False)
    assert len(calls) == 13
    pd.testing.assert_frame_equal(
        resumed.table, bc.simulation_study(sample_of_ten, {"shifted": shifted_mean}, 12, progress=False).table
    )
    with pytest.raises(bc.DataError, match="not this study's checkpoint"):
        bc.simulation_study(sample_of_ten, {"shifted": shifted_mean}, 12, seed=1, checkpoint=path)


def test_a_joint_study_knows_its_visits_and_why_a_fit_failed(tmp_path):
    def mple(simulated):
        return bc.JointModel("y ~ year + (1 | id)", simulated.visits, "Surv(time, status) ~ x1", simulated.data).fit()

    def study(spacing):
        simulator = partial(bc.simulate.joint, 60, spacing=spacing, effect_sd=0.1)
        return bc.simulation_study(simulator, {"mple": mple}, 6, checkpoint=tmp_path / "study.jsonl", progress=False)

    reasons = study(0.3).failures["reason"]
    assert len(reasons) and reasons.str.contains("variance is at zero").all()
    with pytest.raises(bc.DataError, match="not this study's checkpoint"):
        study(0.03)
