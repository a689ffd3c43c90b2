"""No setting of the user's changes an answer, and the user's own output goes where they sent it."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from examples import expects_known_biases, table
from helpers import same_numbers

import bayesclust as bc

SHORT_RUN = {"draws": 60, "tune": 100, "chains": 1, "seed": 1, "progress": False}


def cox(terms):
    return bc.MixtureTransformation(f"Surv(time, status) ~ {terms}", bc.datasets.veteran())


@expects_known_biases
def test_numpys_error_state_and_printing_change_nothing(example, plain_fit):
    rows = table(example.name).head(3)
    expected = example.ask(plain_fit, rows)
    with np.errstate(all="raise"), np.printoptions(precision=1, legacy="1.13"):
        with pd.option_context("display.precision", 1):
            fit = example.model().fit()
            same_numbers(fit.summary(), plain_fit.summary())
            same_numbers(example.ask(fit, rows), expected)
            assert str(fit.table()) == str(plain_fit.table())
        assert set(np.geterr().values()) == {"raise"}


def test_a_progress_bar_leaves_the_users_output_alone(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")

    def fit(model):
        print("my result")
        return model.fit()

    bc.cross_validate(cox("karno"), times=90, folds=2, fit=fit)
    written = capsys.readouterr()
    assert written.out == "my result\n" * 2 and "\x1b[" in written.err


@pytest.mark.bayes
@pytest.mark.study
@pytest.mark.filterwarnings("ignore::bayesclust.SamplingWarning")
def test_arvizs_settings_change_no_summary_or_ranking():
    import arviz as az

    def answers():
        posteriors = [cox(term).sample(**SHORT_RUN) for term in ("age", "karno")]
        return posteriors[0].summary(), bc.compare(*posteriors, names=["age", "karno"]).loo

    wanted = {
        "stats.ic_scale": "deviance",
        "stats.ic_pointwise": False,
        "stats.ic_compare_method": "pseudo-BMA",
        "stats.ci_prob": 0.5,
        "stats.round_to": 1,
        "stats.point_estimate": "mode",
        "data.index_origin": 1,
        "data.save_warmup": True,
        "data.sample_dims": ["draw"],
    }
    expected = answers()
    with az.rc_context({key: value for key, value in wanted.items() if key in az.rcParams}):
        found = answers()
    assert found[1]["method"].tolist() == ["karno", "age"]
    for own, other in zip(found, expected):
        pd.testing.assert_frame_equal(own, other)


@pytest.mark.bayes
@pytest.mark.study
def test_single_precision_in_pytensor_and_jax_changes_no_draw():
    program = f"""
import bayesclust as bc, pytensor
model = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran())
before = pytensor.config.floatX
print(model.sample(**{SHORT_RUN}).summary().to_csv())
assert pytensor.config.floatX == before
"""
    settings = {"PYTENSOR_FLAGS": "floatX=float32,cast_policy=numpy+floatX", "JAX_ENABLE_X64": "0"}
    plain, single = (
        subprocess.run([sys.executable, "-c", program], env=os.environ | own, capture_output=True, text=True)
        for own in ({}, settings)
    )
    assert single.returncode == 0, single.stderr
    assert single.stdout == plain.stdout and "karno" in plain.stdout
