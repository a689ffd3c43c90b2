"""``const(x)`` in a fit: one pooled estimate for all times."""

import numpy as np
import pytest
from helpers import close, same_numbers

import bayesclust as bc

TIMES = [12, 24, 36, 48]


def eyes_model(terms, kind=bc.MixedOdds, rows=None, times=TIMES):
    return kind(
        f"Surv(time, status) ~ {terms}", bc.datasets.retinopathy() if rows is None else rows, cluster="id", times=times
    )


@pytest.mark.parametrize(("kind", "method"), [(bc.RobustOdds, "weighted-pairs"), (bc.MixedOdds, "two-stage")])
def test_the_estimate_is_the_inverse_variance_mean_and_its_error_allows_for_the_correlation(kind, method, tmp_path):
    free = eyes_model("trt + risk", kind).fit(method=method)
    is_trt = (free.summary()["term"] == "trt").to_numpy()
    covariance = free.cov().to_numpy()[np.ix_(is_trt, is_trt)]
    weights = 1 / np.diag(covariance) / (1 / np.diag(covariance)).sum()

    model = eyes_model("const(trt) + risk", kind)
    fit = model.fit(method=method)
    held = fit.summary().query("term == 'trt'")
    close(held["estimate"], np.full(4, weights @ free.summary()["estimate"][is_trt]), rel=1e-6)
    close(held["se"], np.full(4, np.sqrt(weights @ covariance @ weights)), rel=1e-5)
    assert np.ptp(fit.summary().query("term == 'risk'")["estimate"]) > 0.01
    fit.save(tmp_path / "fit.nc")
    same_numbers(model.load(tmp_path / "fit.nc").summary(), fit.summary(), 1e-12)


def test_a_held_covariates_origin_does_not_change_the_risks():
    rows = bc.datasets.retinopathy()
    fits = [
        eyes_model("trt + const(age)", rows=rows.eval(f"age = age + {shift}")).fit(method="two-stage")
        for shift in (0, 2000)
    ]
    same_numbers(fits[0].predict({"trt": 1, "age": 20}), fits[1].predict({"trt": 1, "age": 2020}), 1e-5)


@pytest.mark.study
def test_a_bootstrap_pools_each_replicate():
    fit = eyes_model("const(trt)", bc.RobustOdds).fit(method="weighted-pairs")
    bootstrap = fit.bootstrap(100, seed=1, progress=False)
    assert np.ptp(bootstrap.draws().to_numpy(), axis=1).max() < 1e-10
    close(bootstrap.summary()["se"], fit.summary()["se"], rel=0.25)


@pytest.mark.filterwarnings("ignore:The random-effect sd is above:bayesclust.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:Some times have no estimate:bayesclust.ConvergenceWarning")
@pytest.mark.study
def test_intervals_cover_a_constant_effect():
    covered = []
    statuses = []
    for seed in range(60):
        rows = bc.simulate.mixed_odds(150, setting="constant", seed=seed)
        truth = rows.truth.query("term == 'z'")["truth"].iloc[0]
        model = bc.MixedOdds("Surv(time, status) ~ const(z)", rows.data, cluster="id", times=[35, 50, 65])
        fit = model.fit(method="two-stage")
        held = fit.summary().query("term == 'z'").iloc[0]
        covered.append(held["lower"] < truth < held["upper"])
        statuses.extend(fit.by_time["status"])
    assert np.mean(covered) >= 0.85
    # At the last time only a few pairs are seen with no event, and their weights can leave the variance with no root.
    assert set(statuses) <= {"ok", "variance running to infinity"}
    assert statuses.count("ok") >= 0.97 * len(statuses)


def test_a_time_that_fails_is_left_out():
    with pytest.warns(bc.ConvergenceWarning, match="no estimate"):
        fit = eyes_model("const(trt)", bc.RobustOdds, times=[0.1, *TIMES]).fit(method="weighted-pairs")
    same_numbers(fit.summary().iloc[1:], eyes_model("const(trt)", bc.RobustOdds).fit(method="weighted-pairs").summary())


def test_const_takes_whole_terms_and_keeps_their_names():
    table = eyes_model("const(trt * adult) + risk").fit(method="two-stage").summary()
    assert table["term"].tolist() == eyes_model("trt * adult + risk").fit(method="two-stage").summary()["term"].tolist()
    varies = table.groupby("term")["estimate"].agg(np.ptp) > 1e-9
    assert set(varies.index[varies]) == {"Intercept", "risk", "sd(Intercept)"}


@pytest.mark.parametrize("terms", ["const(trt):age", "I(const(age) / 2)", "const(s(age))", "const(1)", "const()"])
def test_any_other_use_is_refused(terms):
    with pytest.raises(bc.DataError, match="const"):
        eyes_model(terms)


def test_what_cannot_be_asked_of_a_held_term_is_refused():
    model = eyes_model("const(trt)", bc.RobustOdds)
    with pytest.raises(bc.DataError, match="To test that, fit without it"):
        model.fit(method="weighted-pairs").test("trt", null="constant")
    with pytest.raises(bc.DataError, match="cannot pool"):
        model.fit(firth=True)
