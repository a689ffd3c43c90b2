"""Penalised smooths and ``tv()`` terms in a joint fit: against a separately written likelihood, and known truths."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, gradient, same_numbers
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import bayesclust as bc
from bayesclust.simulate._joint_centres import joint_centres, wave
from frequentist.confounded_smooth import freeing_shapes
from frequentist.joint import em
from frequentist.numerics import splines
from frequentist.penalised import Block, Quadratic, WorkingModel

NO_CENTRES = {"marker_sd": 0.0, "hazard_sd": 0.0, "spacing": 1.0}
SMALL = joint_centres(80, early_treatment=2.0, seed=1, **NO_CENTRES)
IN_TIME = "tv(trt, knots=2) + tv(value(y), knots=2)"


def model(study, marker, hazard, **options):
    survival = f"Surv(time, status) ~ {hazard}"
    return bc.JointModel(
        f"y ~ {marker}", study.visits, survival, study.data, visit_time="time", family="normal", **options
    )


def smooths_of(study):
    return model(study, "time + trt + s(x) + (1 | id)", "trt + s(x) + value(y)").fit()


def test_a_wave_is_found_in_the_marker_and_in_the_hazard():
    fit = smooths_of(joint_centres(500, marker_wave=2.0, hazard_wave=2.0, seed=1, **NO_CENTRES))
    curves = fit.curve("x", at=[0.1, 0.5, 0.7, 0.9], reference=0.3)
    truth = curves["at"] - 0.3 + 2 * (wave(curves["at"]) + 1)
    assert (np.abs(curves["estimate"] - truth) < 3 * curves["se"]).all()
    # The crests are 4 above the trough, and are told from half of that.
    assert (curves["lower"][curves["at"] != 0.7] > 2).all()
    # The hazard's wave takes few coefficients, since it follows the marker's.
    assert (fit.smooths()["edf"] > [8, 2]).all() and (fit.smooths()["p_value"] < 1e-10).all()


def test_a_smooths_penalty_does_not_hand_a_shared_wave_to_the_other_term():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 300)
    knots = np.linspace(0, 1, 16)
    spline = splines.natural_splines(knots)
    plain = spline(x) @ splines.penalised_basis_coefficients(spline, knots, 3, x)
    blocks = [Block.of_smooth(3 + np.arange(plain.shape[1]))]

    def association(curved, marker, response):
        design = np.column_stack([marker, np.ones(300), x, curved / np.linalg.norm(curved) * np.sqrt(300)])
        at_zero = Quadratic(np.zeros(design.shape[1]), design.T @ response / 2.5, design.T @ design / 2.5)
        working = WorkingModel(blocks, at_zero)
        return working.posterior(working.best_sizes(np.ones(1), scan=True))[0][0]

    found = []
    for _ in range(40):
        marker = 2 * wave(x) + 0.8 * rng.standard_normal(300)
        response = 0.7 * marker + 2 * wave(x) + np.sqrt(2.5) * rng.standard_normal(300)
        freed = plain @ freeing_shapes(x, plain, marker[:, None])
        unpenalised = np.linalg.lstsq(np.column_stack([marker, np.ones(300), x, plain]), response, rcond=None)[0][0]
        found.append([association(curved, marker, response) - unpenalised for curved in (plain, freed)])
    bias_of_plain, bias_of_freed = np.mean(found, axis=0) / 0.7
    assert bias_of_plain > 0.12 and abs(bias_of_freed) < 0.05
    # A term that is straight in x, or seen in too few rows, changes nothing.
    nothing_to_follow = np.column_stack([x, np.where(x < 0.05, wave(x), np.nan)])
    close(freeing_shapes(x, plain, nothing_to_follow), np.eye(plain.shape[1]), abs=1e-12)


@pytest.mark.study
def test_a_straight_line_comes_out_straight():
    study = joint_centres(300, seed=1, **NO_CENTRES)
    fit = smooths_of(study)
    assert (fit.smooths()["edf"] < 3).all() and (fit.smooths()["p_value"] > 0.01).all()
    linear = model(study, "time + trt + x + (1 | id)", "trt + x + value(y)").fit()
    stiff = model(study, "time + trt + s(x, penalty=1e9) + (1 | id)", "trt + s(x, penalty=1e9) + value(y)").fit()
    slopes = linear.summary().query("term == 'x'")
    same_numbers(stiff.curve("x", at=[0.75], reference=0.25)[["estimate", "se", "lower", "upper"]] * 2, slopes, 1e-3)
    close(stiff.log_likelihood, linear.log_likelihood, abs=1e-3)
    close(*(own.test()["statistic"] for own in (stiff, linear)), rel=1e-3)
    close(*(own.test(method="lr")["statistic"] for own in (stiff, linear)), rel=1e-3)
    assert np.ptp(bc.compare(stiff, linear, names=["stiff", "linear"]).aic["aic"]) < 0.01


def test_a_markers_smoothness_is_that_of_reml():
    """With the other variances at their estimates, the size maximises a dense restricted likelihood."""
    study = joint_centres(80, marker_wave=0.7, seed=1, **NO_CENTRES)
    fit = model(study, "time + s(x) + (1 | id)", "1", association=None).fit(se="model")
    cohort = fit._encoding.cohort
    (visits,), (block,) = cohort.markers, cohort.blocks
    parameters = cohort.layout.unpack(fit._state.parameters["theta"])
    curved = visits.fixed[:, cohort.is_penalised[cohort.layout.beta]] * block.scale.T
    fixed = cohort.unpenalised_visits(0).fixed
    within = parameters.root[0, 0] ** 2 * (visits.subject[:, None] == visits.subject) + np.exp(
        2 * parameters.phi
    ) * np.eye(len(visits))

    def restricted(size):
        covariance = within + size**2 * curved @ curved.T
        inverse = np.linalg.inv(covariance)
        information = fixed.T @ inverse @ fixed
        projection = inverse - inverse @ fixed @ np.linalg.solve(information, fixed.T @ inverse)
        return (
            -(
                np.linalg.slogdet(covariance)[1]
                + np.linalg.slogdet(information)[1]
                + visits.values @ projection @ visits.values
            )
            / 2
        )

    sizes = np.geomspace(0.05, 20, 40)
    assert restricted(fit._state.extras["sizes"][0]) > max(map(restricted, sizes)) - 0.05


def test_no_penalty_gives_b_splines_and_so_does_the_papers_estimator():
    study = bc.simulate.joint(80, family="normal", association=0.8, spacing=0.3, seed=1)

    def fitted(smooth, **options):
        survival = f"Surv(time, status) ~ {smooth}"
        return bc.JointModel(
            "y ~ year + (1 | id)", study.visits, survival, study.data, visit_time="year", family="normal"
        ).fit(**options)

    knots = ", ".join(map(str, np.quantile(study.data["x2"], [1 / 3, 2 / 3])))
    close(fitted("s(x2, penalty=0)").log_likelihood, fitted(f"bs(x2, knots=c({knots}))").log_likelihood, abs=1e-6)
    same_numbers(*(fitted(smooth, method="paper").curve("x2") for smooth in ("s(x2)", "s(x2, penalty=0)")))
    with pytest.raises(bc.DataError, match="a penalised smooth"):
        fitted("s(x2, penalty=1)", method="paper")


def log_likelihood(study, fit, shift):
    """Return the likelihood by brute force, with `shift` times the trend in time added to the two curves."""
    people = study.data
    value = fit.summary().set_index("term")["estimate"]
    times = np.sort(people.query("status == 1")["time"].to_numpy())
    trend = fit._encoding.curves[0].curve.basis.columns(times)[:, 1]
    of_trt, alpha = (
        fit.curve(name, at=times)["estimate"].to_numpy() + own * trend for name, own in zip(("trt", "value(y)"), shift)
    )
    jumps = np.diff(fit.baseline(times)["estimate"], prepend=0.0)
    effects = value["sd(Intercept)"] * np.linspace(-6, 6, 121)
    trajectory = value["Intercept"] + value["time"] * times[:, None] + effects - study.visits["y"].mean()
    total = 0.0
    for person, (_, seen) in zip(people.itertuples(), study.visits.groupby("id")):
        log_hazard = (np.log(jumps) + of_trt * (person.trt - people["trt"].mean()))[:, None] + alpha[
            :, None
        ] * trajectory
        log_mass = log_hazard[times == person.time].sum(axis=0) - np.exp(log_hazard[times <= person.time]).sum(axis=0)
        means = value["Intercept"] + value["time"] * seen["time"].to_numpy()[:, None] + effects
        log_mass += stats.norm.logpdf(seen["y"].to_numpy()[:, None], means, value["sd(residual)"]).sum(axis=0)
        total += np.log(
            integrate.trapezoid(np.exp(log_mass) * stats.norm.pdf(effects, 0, value["sd(Intercept)"]), effects)
        )
    return total


@pytest.fixture(scope="module")
def in_time():
    return model(SMALL, "time + (1 | id)", IN_TIME).fit()


def test_coefficients_in_time_maximise_a_separately_written_likelihood(in_time, monkeypatch):
    # Panels of time are then halved until nothing is interpolated.
    monkeypatch.setattr(em, "TIME_TOLERANCE", 0.0)
    exact = model(SMALL, "time + (1 | id)", IN_TIME).fit()
    by_default, curve = (own.curve("trt", at=[0.5, 2]) for own in (in_time, exact))
    assert (np.abs(by_default["estimate"] - curve["estimate"]) < 0.02 * curve["se"]).all()
    close(exact.log_likelihood, log_likelihood(SMALL, exact, np.zeros(2)), abs=2e-3)
    # A trend has no penalty, so its score is zero.
    close(gradient(lambda shift: log_likelihood(SMALL, exact, shift), np.zeros(2)), 0.0, abs=0.01)


def test_a_prediction_follows_the_coefficients_in_time(in_time):
    value = in_time.summary().set_index("term")["estimate"]
    times = np.sort(SMALL.data.query("status == 1 and time <= 2")["time"].to_numpy())
    of_trt, alpha = (in_time.curve(name, at=times)["estimate"].to_numpy() for name in ("trt", "value(y)"))
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    trajectory = (
        value["Intercept"] + value["time"] * times + value["sd(Intercept)"] * nodes[:, None] - SMALL.visits["y"].mean()
    )
    jumps = np.diff(in_time.baseline(times)["estimate"], prepend=0.0)
    cumulative = np.exp(of_trt * (1 - SMALL.data["trt"].mean()) + alpha * trajectory) @ jumps
    close(
        in_time.predict({"trt": 1}, times=[2])["estimate"],
        1 - np.average(np.exp(-cumulative), weights=weights),
        abs=1e-4,
    )


@pytest.mark.study
def test_a_fading_effect_is_found_and_a_constant_one_is_not():
    study = joint_centres(400, early_treatment=3.0, seed=1, **NO_CENTRES)
    fit = model(study, "time + trt + x + (1 | id)", "tv(trt) + x + value(y)").fit()
    curve = fit.curve("trt", at=[0.25, 1, 3])
    assert (np.abs(curve["estimate"] - (3 * np.exp(-curve["at"]) - 0.5)) < 3 * curve["se"]).all()
    assert fit.smooths()["p_value"].item() < 1e-3
    constancy = fit.test_constancy()
    assert "tv(trt)" not in set(constancy["term"]) and (constancy["p_value"] > 0.01).all()


def test_a_shared_effects_association_may_change_with_time():
    """With no fixed terms that differ between subjects, the trajectory and the random intercept are one model."""
    shared = model(SMALL, "time + (1 | id)", "trt", association=["tv(Intercept)"]).fit()
    of_value = model(SMALL, "time + (1 | id)", "trt + tv(value(y))").fit()
    same_numbers(shared.curve("Intercept", at=[0.5, 2]), of_value.curve("value(y)", at=[0.5, 2]), 0.01)


def test_curves_are_saved_and_resampled(in_time, tmp_path):
    in_time.save(tmp_path / "fit.nc")
    loaded = model(SMALL, "time + (1 | id)", IN_TIME).load(tmp_path / "fit.nc")
    same_numbers(loaded.predict({"trt": 1}, times=[2]), in_time.predict({"trt": 1}, times=[2]))
    pd.testing.assert_frame_equal(loaded.smooths(), in_time.smooths())
    assert np.isfinite(loaded.bootstrap(2, seed=1, progress=False).curve("trt", at=[1])["se"]).all()


@settings(max_examples=3, derandomize=True, deadline=None)
@given(seed=st.integers(0, 1000), unit=st.sampled_from([0.01, 12.0, 365.0]), origin=st.sampled_from([-5.0, 100.0]))
def test_row_order_units_and_origins_do_not_matter(in_time, seed, unit, origin):
    people = SMALL.data.assign(time=unit * SMALL.data["time"], trt=origin + 2 * SMALL.data["trt"])
    visits = SMALL.visits.assign(time=unit * SMALL.visits["time"], y=origin + 3 * SMALL.visits["y"])
    study = bc.simulate.Simulated(
        people.sample(frac=1, random_state=seed), SMALL.truth, visits.sample(frac=1, random_state=seed)
    )
    fit = model(study, "time + (1 | id)", IN_TIME).fit()
    for name, factor in (("trt", 2), ("value(y)", 3)):
        curve = fit.curve(name, at=[0.5 * unit, 2 * unit])[["estimate", "se", "lower", "upper"]]
        same_numbers(factor * curve, in_time.curve(name, at=[0.5, 2]), 1e-4)


@pytest.mark.parametrize(
    ("marker", "hazard", "association", "message"),
    [
        ("tv(trt) + (1 | id)", "trt", "auto", "Write the product with time"),
        ("time + (1 | id)", "trt + tv(trt)", "auto", "twice"),
        ("time + (1 | id)", "value(y) + tv(value(y))", "auto", "twice"),
        ("time + (1 | id)", "trt", ["Intercept", "tv(Intercept)"], "both alone and inside tv"),
        ("time + (1 | id)", "tv(log(value(y)))", "auto", "alone or times covariates"),
        ("time + (1 | id)", "tv(slope(y))", "auto", "does not vary"),
        ("time + (1 | id)", "tv(I(0 * x + 1))", "auto", "does not vary"),
    ],
)
def test_bad_terms_are_refused(marker, hazard, association, message):
    with pytest.raises(bc.DataError, match=message):
        model(SMALL, marker, hazard, association=association)
