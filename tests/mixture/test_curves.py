"""Penalised smooths and coefficients that change with time, in fits."""

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, case, close, data_of, same_numbers
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import bayesclust as bc

VARYING = "Surv(time, status) ~ trt + tv(karno)"
few = settings(max_examples=2, phases=[Phase.generate])


def fit(formula, rows, ties=None, **options):
    return bc.MixtureTransformation(formula, rows, **options).fit(ties=ties)


@pytest.fixture(scope="module")
def varying():
    return fit(VARYING, bc.datasets.veteran())


@pytest.fixture(scope="module")
def wave():
    return bc.simulate.multicentre(1000, centre_sd=0.0, smooth="wave", seed=1)


def errors_of_curve(result, simulated):
    """Return a curve's distance from the truth, in its standard errors."""
    truth = simulated.truth.dropna(subset="at")
    found = result.curve(
        truth["term"].iloc[0], at=truth["at"], reference=truth.get("reference", pd.Series([None])).iloc[0]
    )
    return (found["estimate"] - truth["truth"].to_numpy()) / found["se"]


def test_a_smooth_is_mgcvs():
    reference = case("10a-smooth-pbc")
    rows = pd.read_csv(REFERENCE / "pbc_incomplete.csv")
    for options, tolerance in [(f", knots={reference['knots'][1:-1]}", 0.1), ("", 0.5)]:
        found = fit(f"Surv(time, status) ~ age + albumin + s(bili{options})", rows, "breslow")
        curve = found.curve("bili", at=reference["grid"], reference=reference["reference"])
        assert (abs(curve["estimate"] - reference["curve"]) < tolerance * np.array(reference["curve_se"])).all()
        assert (
            abs(found.summary()["estimate"] - [*reference["coef"].values()]) < tolerance * found.summary()["se"]
        ).all()
        # Ours allow for the estimated smoothness.
        assert (curve["se"] / reference["curve_se"]).between(0.95, 1.35).all()
        if options:
            close(found.smooths()["edf"], reference["edf"], abs=0.02)


def test_an_unpenalised_coefficient_in_time_is_that_of_coxph():
    reference = case("10b-varying-veteran")
    term = "tv(karno, scale='log', knots=[60], bounds=[10, 300], penalty=0)"
    found = fit(f"Surv(time, status) ~ trt + age + {term}", data_of(reference), "breslow")
    curve = found.curve("karno", times=reference["time"])
    close(found.summary()["estimate"], [*reference["coef"].values()], abs=1e-5)
    close(curve["estimate"], reference["beta"], abs=1e-5)
    close(curve["se"], reference["beta_se"], abs=1e-5)


@pytest.mark.parametrize(
    "form", ["plain", "clusters", "weights", "firth", "intervals", "rounded", "frailty", "subgroups"]
)
def test_a_wave_is_found_whatever_else_the_model_has(wave, form):
    rows = wave.data.assign(pair=np.arange(1000) // 2, weight=1 + wave.data["trt"], p=0.5 + wave.data["trt"] / 4)
    response, terms, options = "Surv(time, status)", "trt + x + s(w)", {}
    if form == "intervals":
        left = np.floor(5 * rows["time"].clip(upper=3)) / 5
        rows = rows.assign(left=left, right=np.where(rows["status"].astype(bool) & (left < 3), left + 0.2, np.inf))
        response = "Interval(left, right)"
    if form == "rounded":
        # Follow-up ends at whole units too, so that no event is seen in a unit that was only partly followed.
        onsets = bc.simulate.multicentre(1000, centre_sd=0.0, smooth="wave", censoring=0.0, seed=1).data["time"]
        rows = rows.assign(time=np.minimum(np.ceil(8 * onsets), 12), status=1 * (8 * onsets <= 12))
    if form == "subgroups":
        rows, options = rows.eval("q = 1 - p"), {"membership": {"a": "p", "b": "q"}, "varying": "~ 0"}
    terms += " + (1 | pair)" * (form == "frailty")
    options = {"clusters": {"cluster": "pair"}, "weights": {"weights": "weight"}}.get(form, options)
    found = bc.MixtureTransformation(f"{response} ~ {terms}", rows, **options).fit(firth=form == "firth" or None)
    assert found.converged and abs(errors_of_curve(found, wave)).max() < 3
    assert found.smooths()["edf"].item() > 7 and found.smooths()["p_value"].item() < 1e-6
    assert np.isfinite(
        found.predict(rows.head(2).drop(columns="pair"), times=2 if form == "rounded" else 1)["se"]
    ).all()


def test_a_heavy_penalty_gives_the_straight_line_and_none_the_old_spline():
    veteran = bc.datasets.veteran()
    straight = fit("Surv(time, status) ~ s(karno, penalty=1e12)", veteran)
    slope = fit("Surv(time, status) ~ karno", veteran).summary()
    close(straight.curve("karno", at=61, reference=60)[["estimate", "se"]], slope[["estimate", "se"]], rel=1e-3)
    close(straight.smooths()["edf"], 1, abs=1e-3)

    knots = np.quantile(veteran["karno"], [1 / 3, 2 / 3]).tolist()
    b_splines = fit(f"Surv(time, status) ~ bs(karno, knots={knots})", veteran, "breslow")
    close(
        fit("Surv(time, status) ~ s(karno, penalty=0)", veteran, "breslow").log_likelihood,
        b_splines.log_likelihood,
        abs=1e-7,
    )
    by_the_paper = bc.MixtureTransformation("Surv(time, status) ~ s(karno)", veteran).fit(method="paper")
    close(by_the_paper.log_likelihood, b_splines.log_likelihood, abs=1e-5)


def test_a_given_penalty_is_half_its_multiple_of_the_integrated_squared_curvature():
    """At the penalised maximum, the likelihood's slope in the penalty p is -p / 2 times that of the roughness."""
    veteran = bc.datasets.veteran()
    at = np.linspace(10, 99, 2000)
    fits = [fit(f"Surv(time, status) ~ s(karno, penalty={penalty})", veteran) for penalty in (990, 1010)]
    roughness = [(np.diff(own.curve("karno", at=at)["estimate"], 2) ** 2).sum() / (at[1] - at[0]) ** 3 for own in fits]
    close(fits[1].log_likelihood - fits[0].log_likelihood, 1000 / 2 * (roughness[1] - roughness[0]), rel=0.01)


def test_each_cause_and_level_has_its_own_smoothness(wave):
    other = np.random.default_rng(0).exponential(2, 1000)
    rows = wave.data.assign(
        time=np.minimum(wave.data["time"], other), status=np.where(other < wave.data["time"], 2, wave.data["status"])
    )
    table = fit("Surv(time, status) ~ x + C(trt) + s(w, by=C(trt))", rows, causes={1: "wavy", 2: "flat"}).smooths()
    assert len(table) == 4
    assert table.query("cause == 'wavy'")["edf"].min() > 5 > table.query("cause == 'flat'")["edf"].max()


@pytest.mark.parametrize("terms", ["", " + (1 | centre)", " + strata(centre)"])
def test_a_wave_in_time_is_found(terms):
    simulated = bc.simulate.multicentre(1500, centre_sd=0.0, drift="wave", seed=2)
    found = fit(f"Surv(time, status) ~ trt + x + tv(z){terms}", simulated.data)
    assert abs(errors_of_curve(found, simulated)).max() < 3 and found.smooths()["p_value"].item() < 1e-3


def test_periods_are_as_good_as_every_event_time(monkeypatch):
    rows = bc.simulate.multicentre(400, centre_sd=0.0, drift="wave", seed=3).data
    formula = "Surv(time, status) ~ x + tv(z, penalty=0.02)"
    in_periods = fit(formula, rows).curve("z")
    monkeypatch.setattr("bayesclust.mixture.data.curves.Columns.periods.__defaults__", (32, 1000))
    exact = fit(formula, rows).curve("z")
    assert 0 < (abs(in_periods["estimate"] - exact["estimate"]) / exact["se"]).max() < 0.1


def test_a_risk_adds_up_the_hazard_at_each_times_coefficient(varying):
    veteran = bc.datasets.veteran()
    baseline = varying.baseline()
    jumps = np.diff(np.exp(baseline["estimate"]), prepend=0.0)
    beta = varying.curve("karno", times=baseline["time"])["estimate"]
    hazard = np.cumsum(jumps * np.exp(varying.summary()["estimate"].item() + beta * (30 - veteran["karno"].mean())))
    close(
        varying.predict({"trt": 1, "karno": 30}, times=baseline["time"][:40])["estimate"],
        -np.expm1(-hazard[:40]),
        abs=1e-9,
    )
    assert len(varying.residuals()) == len(veteran)
    close(varying.residuals()["residual"].sum(), 0, abs=1e-6)


@few
@given(seed=st.integers(0, 1000), share=st.floats(0.1, 0.9))
def test_order_units_and_cut_rows_do_not_matter_in_time(varying, seed, share):
    rows = (
        bc.datasets.veteran()
        .eval("karno = karno / 10 + 3")
        .eval("time = time * 7")
        .assign(id=np.arange(137), start=0.0)
    )
    pieces = pd.concat([rows.assign(time=share * rows["time"], status=0), rows.assign(start=share * rows["time"])])
    found = fit("Surv(start, time, status) ~ trt + tv(karno)", pieces.sample(frac=1, random_state=seed), subject="id")
    same_numbers(found.summary(), varying.summary(), 1e-5)
    close(found.curve("karno", times=[70, 700])["se"], 10 * varying.curve("karno", times=[10, 100])["se"], rel=1e-4)


def test_curves_are_saved_resampled_compared_and_drawn(varying, tmp_path):
    model = bc.MixtureTransformation("Surv(time, status) ~ s(age) + tv(karno)", bc.datasets.veteran())
    found = model.fit()
    found.save(tmp_path / "fit.nc")
    restored = model.load(tmp_path / "fit.nc")
    same_numbers(restored.predict({"age": 50, "karno": 40}), found.predict({"age": 50, "karno": 40}), 1e-9)
    assert restored.smooths().equals(found.smooths())
    assert found.bootstrap(5, seed=1, progress=False).n_failed == 0
    assert "tv(karno)" in str(bc.compare(found, varying))
    axes = found.plot_curve("age").axes[0]
    assert axes.lines[0].get_xdata()[[0, -1]].tolist() == [34, 81]
    assert len(axes.collections[-1].get_segments()) == bc.datasets.veteran()["age"].nunique()


def test_a_failed_test_of_constancy_points_to_tv(varying):
    table = fit("Surv(time, status) ~ trt + karno", bc.datasets.veteran()).test_constancy()
    assert table.set_index("term")["remedy"].dropna().to_dict() == {"karno": "tv(karno)"}
    assert varying.test_constancy()["term"].tolist() == ["trt", "all terms"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time, status) ~ karno + tv(karno)", "in the formula twice"),
        ("Surv(time, status) ~ trt:tv(karno)", r"write tv\(I\(x \* z\)\)"),
        ("Surv(time, status) ~ tv(ns(karno, 2))", "several columns"),
        ("Surv(time, status) ~ tv(karno, knots=[-1])", "must be above 0"),
        ("Surv(1 + (time > 50), status) ~ tv(karno)", "needs events at 3 or more times"),
        ("Interval(time, time + 5) ~ tv(karno)", "does not go with interval"),
    ],
)
def test_bad_terms_in_time_are_refused(formula, message):
    with pytest.raises(bc.DataError, match=message):
        bc.MixtureTransformation(formula, bc.datasets.veteran())
