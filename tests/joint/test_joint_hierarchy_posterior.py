"""The joint posterior with centres, smooths and ``tv()``: its likelihood, its priors and its results."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import close, same_numbers
from scipy import integrate, special, stats
from short_runs import SHORT, expects_short_chains

import bayesclust as bc
from bayesclust.bayes.operations import NUMBERS
from bayesclust.simulate._joint_centres import joint_centres, wave
from frequentist.numerics.splines import monotone_basis

pytestmark = pytest.mark.bayes

STUDY = joint_centres(48, n_centres=4, spacing=1.0, seed=1)
CENTRES = "time + (1 | centre / id)", "trt + value(y) + (1 | centre)"
NARROW = bc.Priors(
    intercept=0.5, coefficient=0.3, hazard_coefficient=0.3, smooth=0.2, effect_sd_shape=9, effect_sd_rate=18
)


def model(marker, hazard, study=STUDY, **options):
    survival = f"Surv(time, status) ~ {hazard}"
    return bc.JointModel(
        f"y ~ {marker}", study.visits, survival, study.data, visit_time="time", family="normal", **options
    )


def from_prior(model, priors=NARROW, count=2, effects="normal"):
    """Return a counterpart, draws from its prior, and those as a result."""
    from bayesclust.bayes.sampler import sampling

    counterpart = model._counterpart(model._assumptions(effects, priors, {}))
    kept = sampling.from_prior(counterpart, None, count, seed=0)[0]
    return counterpart, kept, model._posterior_class._from_prior(counterpart.encoding, counterpart, kept)


def first(kept):
    return {name: draws[0] for name, draws in kept.items()}


def test_the_likelihood_in_time_is_the_integral_of_the_reported_curves():
    counterpart, kept, result = from_prior(model("time + (1 | id)", "tv(trt, knots=2) + tv(value(y), knots=2)"))
    value = dict(zip(result._summary().keys["term"], result._summary().natural()[0]))
    people = STUDY.data.head(6)
    effects = value["sd(Intercept)"] * np.linspace(-6, 6, 81)
    expected = []
    for person in people.itertuples():
        times = person.time * np.linspace(0, 1, 1500) ** 2
        of_trt, alpha = (result._curve(name, times, None, None).values[0] for name in ("trt", "value(y)"))
        baseline = monotone_basis(counterpart.extras["knots"], times)[1] @ kept["slopes"][0, 0]
        trajectory = value["Intercept"] + value["time"] * times + effects[:, None] - STUDY.visits["y"].mean()
        hazard = baseline * np.exp(of_trt * (person.trt - STUDY.data["trt"].mean()) + alpha * trajectory)
        seen = STUDY.visits[STUDY.visits["id"] == person.id]
        means = value["Intercept"] + value["time"] * seen["time"].to_numpy() + effects[:, None]
        mass = stats.norm.pdf(seen["y"], means, value["sd(residual)"]).prod(axis=1) * hazard[:, -1] ** person.status
        mass *= np.exp(-integrate.trapezoid(hazard, times)) * stats.norm.pdf(effects, 0, value["sd(Intercept)"])
        expected.append(np.log(integrate.trapezoid(mass, effects)))
    # A sampler adds nodes until more would change no draw's weight, which leaves a constant error.
    counterpart.data = replace(counterpart._resolution, n_time_nodes=12).applied_to(counterpart.data)
    close(counterpart.pointwise(first(kept))[:6], expected, abs=2e-4)


def test_a_centres_likelihood_has_its_effects_integrated_out():
    from bayesclust.joint.posterior.marginal import quick_rules

    counterpart, kept, _ = from_prior(model("time + (1 | id)", CENTRES[1]))
    draw = first(kept)
    grid = np.linspace(-6, 6, 61)
    by_node = []
    for node in grid:
        gamma = np.append(draw["gamma"][0, :1], np.full(5, node * draw["group_sizes"][0]))[None]
        of_subjects = counterpart.data.by_quick_rule(quick_rules(1)[-1], NUMBERS, draw | {"gamma": gamma})
        by_node.append(np.bincount(STUDY.data["centre"] - 1, of_subjects) + stats.norm.logpdf(node))
    close(counterpart.pointwise(draw), special.logsumexp(by_node, axis=0) + np.log(grid[1] - grid[0]), abs=2e-3)


def test_the_prior_of_a_curve_has_the_size_that_is_asked_for():
    smooth = model("time + (1 | id)", "s(x)")
    for size in (0.1, 1.0):
        counterpart, kept, _ = from_prior(smooth, bc.Priors(smooth=size, smoothing_spread=0), count=2000)
        curved = kept["gamma"][:, 0, 1:] @ counterpart.encoding.cohort.covariates[:, 1:].T
        close(np.sqrt((curved**2).mean()), size, rel=0.06)
    assert any(row.source == "smooth" and "survival:s(x)" in row.term for row in counterpart.prior_rows())


def test_each_sd_can_be_given_its_own_prior():
    terms = {
        "frailty:sd(Intercept)": bc.Prior("Uniform", lower=1, upper=1.1),
        "variance:sd(Intercept) [centre]": bc.Prior("Uniform", lower=2, upper=2.1),
        "sd(Intercept) [id]": bc.Prior("Uniform", lower=3, upper=3.1),
    }
    summary = from_prior(model(*CENTRES), bc.Priors(terms=terms), count=3)[2]._summary()
    assert (summary.natural()[:, summary.keys["group"].notna()].astype(int) == [2, 1, 3]).all()
    with pytest.raises(bc.DataError, match="is a smooth"):
        from_prior(model("time + (1 | id)", "tv(trt)"), bc.Priors(terms={"tv(trt)": bc.Prior("Normal", mu=0, sigma=1)}))


@pytest.mark.study
@pytest.mark.parametrize("effects", ["dp", None])
def test_every_term_together_has_a_finite_likelihood(effects):
    from bayesclust.joint.posterior.marginal import quick_rules

    study = bc.simulate.joint_markers(60, family=["normal", "ordinal"], seed=1)
    people = study.data.assign(centre=study.data["id"] % 4, z=np.sqrt(study.data["id"]))
    joint = bc.JointModel(
        ["y1 ~ time + s(z, knots=2) + (1 | centre / id)", "y2 ~ time + (1 | centre / id)"],
        study.visits,
        "Surv(time, status) ~ tv(z, knots=1) + tv(value(y1), knots=1) + value(y1):x + (1 + x | centre)",
        people,
        visit_time="time",
        family=["normal", "ordinal"],
        causes={1: "death", 2: "transplant"},
        entry="entry",
    )
    counterpart, kept, result = from_prior(joint, effects=effects)
    assert np.isfinite(counterpart.data.by_quick_rule(quick_rules(2)[0], NUMBERS, first(kept))).all()
    assert np.isfinite(result._monitored().values).all()


@pytest.mark.study
@expects_short_chains
def test_a_posterior_with_centres_agrees_with_the_fit_and_answers_its_questions(tmp_path):
    study = joint_centres(120, n_centres=6, spacing=1.0, seed=1)
    joint = model(*CENTRES, study)
    posterior, fit = joint.sample(**SHORT), joint.fit()
    summary = posterior.summary()
    assert (np.abs(summary["estimate"] - fit.summary()["estimate"]) < summary["se"]).all()
    assert len(bc.compare(fit, posterior).summary()) == 2 * len(summary)
    effects = [own.random_effects(group="centre") for own in (posterior, fit)]
    assert (np.abs(effects[0]["estimate"] - effects[1]["estimate"]) < effects[0]["se"]).all()

    new = pd.DataFrame({"trt": 1, "centre": pd.Series([6, "elsewhere", None], dtype=object)})
    risks = posterior.predict(new, times=[2])
    close(risks["estimate"], fit.predict(new, times=[2])["estimate"], abs=0.05)
    assert risks["se"].idxmax() == 1
    assert posterior.idata["log_likelihood"]["outcome"].shape == (2, 100, 6)
    with pytest.raises(bc.DataError, match="no likelihood-ratio test"):
        posterior.test("sd(Intercept)")

    posterior.save(tmp_path / "posterior.nc")
    same_numbers(bc.load(tmp_path / "posterior.nc").summary(), summary)
    same_numbers(joint.load(tmp_path / "posterior.nc").predict(new, times=[2]), risks)


@pytest.mark.study
@expects_short_chains
def test_a_posterior_finds_a_wave_and_leaves_a_line_straight():
    study = joint_centres(300, marker_sd=0, hazard_sd=0, hazard_wave=2.0, spacing=1.0, seed=1)
    posterior = model("time + trt + s(x) + (1 | id)", "trt + s(x) + value(y)", study).sample(**SHORT)
    curve = posterior.curve("survival:x", at=[0.1, 0.5, 0.9], reference=0.3)
    truth = curve["at"] - 0.3 + 2 * (wave(curve["at"]) + 1)
    assert (np.abs(curve["estimate"] - truth) < 3 * curve["se"]).all() and (curve["lower"] > 1).all()
    of_marker, of_hazard = posterior.smooths()["edf"]
    assert of_marker < 4 and of_hazard > 7
