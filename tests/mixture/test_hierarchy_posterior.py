"""Posteriors with random terms, smooths and tv(): their likelihood against brute force, and their answers."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, same_numbers
from hierarchy_oracle import GRID, GRID_WEIGHTS, SUBGROUPS, grouped_rows, log_likelihood, model_of, person_chances

import bayesclust as bc
from bayesclust.bayes.operations import NUMBERS

pytestmark = pytest.mark.bayes


def counterpart_of(model, law="normal"):
    return model._counterpart(model._assumptions(law, None, {"coarse_times": False}))


def made_up_values(counterpart):
    """Return moderate values of everything that the likelihood reads."""
    rng = np.random.default_rng(0)
    prior = counterpart.data.prior
    each = (prior.n_baselines,) * (prior.n_baselines > 1)
    values = {
        "intercept": rng.normal(-1, 0.2, each),
        "slopes": rng.uniform(0.5, 1.5, (*each, prior.n_splines)),
        "coefficients": rng.normal(0, 0.3, prior.n_coefficients),
    }
    for level in prior.levels:
        values[level.root_name] = np.tril(rng.uniform(0.2, 0.6, (level.shape[0], level.shape[2], level.shape[2])))
        values[level.standard_name] = rng.normal(size=level.shape)
    if prior.on_grid is not None:
        n_terms = len(prior.on_grid.named)
        values["root"] = np.tril(rng.uniform(0.3, 0.7, (1, n_terms, n_terms)))
        values |= {"loadings": np.array([-0.4])} if prior.n_causes > 1 else {}
        values |= {"other_effects": rng.normal(size=(prior.on_grid.n_groups, 1))} if n_terms > 1 else {}
    return values


def brute_force(rows, counterpart, values, effect, groups, are_families):
    """``effect(row, cause)`` is what the random effects add at each node of `GRID`."""
    sample = counterpart.encoding.sample
    splines = counterpart.scale.splines
    slopes = np.atleast_2d(values["slopes"])
    theta = values["coefficients"].reshape(sample.n_causes, -1)

    def chances(row):
        def residual(time, cause, subgroup):
            if not time:
                return np.full(len(GRID), -np.inf)
            level = np.atleast_1d(values["intercept"])[cause] + splines.values(np.array([time]))[0] @ slopes[cause]
            return level + sample.design[row.Index] @ sample.maps[subgroup] @ theta[cause] + effect(row, cause)

        def jump(time, cause):
            return splines.derivatives(np.array([time]))[0] @ slopes[cause] / time

        return *person_chances(row, residual, jump, is_grouped=False, n_causes=sample.n_causes), GRID_WEIGHTS

    return log_likelihood(rows, groups, chances, are_families=are_families)


def test_families_in_centres_with_causes_and_late_entry():
    rows = grouped_rows(40, causes=2, late=True)
    counterpart = counterpart_of(model_of(rows, "(1 | centre / family)", **SUBGROUPS))
    values = made_up_values(counterpart)

    def effect(row, cause):
        of_centre = values["root_1"][cause, 0, 0] * values["standard_1"][cause, row.centre, 0]
        return of_centre + [values["root"].item(), values["loadings"].item()][cause] * GRID

    found = counterpart.log_likelihood(NUMBERS, counterpart.data, values)
    assert len(found) == 3
    close(found.sum(), brute_force(rows, counterpart, values, effect, "family", True), abs=1e-3)


def test_a_familys_slope_is_sampled_beside_the_grid():
    rows = grouped_rows(40)
    counterpart = counterpart_of(model_of(rows, "(1 + x | family)", **SUBGROUPS))
    values = made_up_values(counterpart)

    def effect(row, _):
        standard = [GRID, np.full(len(GRID), values["other_effects"][row.family, 0])]
        return np.array([1, row.x / np.sqrt((rows["x"] ** 2).mean())]) @ values["root"][0] @ standard

    found = counterpart.log_likelihood(NUMBERS, counterpart.data, values).sum()
    close(found, brute_force(rows, counterpart, values, effect, "family", True), abs=1e-3)


@pytest.mark.parametrize("law", ["normal", "dp"])
def test_loo_integrates_out_a_centre_whose_members_enter_one_by_one(law):
    rows = grouped_rows(40, late=True)
    counterpart = counterpart_of(model_of(rows, "(1 | centre)", **SUBGROUPS), law)
    values = made_up_values(counterpart)
    sd = values["root" if law == "dp" else "root_1"].item()
    expected = brute_force(rows, counterpart, values, lambda *_: sd * GRID, "centre", False)
    close(counterpart.pointwise(values).sum(), expected, abs=2e-3)


def test_events_are_drawn_with_each_periods_coefficient():
    """Given its own draws as data, a fit finds the coefficient in time that they were drawn with."""
    rows = bc.simulate.multicentre(3000, centre_sd=0.0, drift="wave", censoring=0.0, seed=1).data
    model = bc.MixtureTransformation("Surv(time, status) ~ tv(z)", rows)
    fit = model.fit()
    counterpart = counterpart_of(model, None)
    values = made_up_values(counterpart) | {"coefficients": fit._state.parameters["coefficients"]}
    times = counterpart.draw_events(values, np.random.default_rng(2)).time
    found = (
        bc.MixtureTransformation("Surv(time, status) ~ tv(z)", rows.assign(time=times))
        .fit()
        .curve("z", at=[0.05, 0.3, 1])
    )
    assert (abs(found["estimate"] - fit.curve("z", at=[0.05, 0.3, 1])["estimate"]) < 3 * found["se"]).all()
    assert np.ptp(found["estimate"]) > 0.5


def test_priors_name_each_groupings_sd_and_the_smooths_size():
    model = bc.MixtureTransformation("Surv(start, stop, status) ~ s(age) + (1 | centre / id)", bc.datasets.cgd())
    priors = bc.Priors(smooth=2.0, terms={"sd(Intercept) [centre]": bc.Prior("Exponential", lam=3)})
    table = model.priors(priors=priors).table.set_index("term")["prior"]
    assert table["sd(Intercept) [centre]"] == "Exponential(lam=3)"
    assert table["sd(Intercept) [id]"].startswith("Gamma") and table["s(age)"] == "size learned, about 2.33"


def test_a_cluster_does_not_take_away_the_subjects_frailty():
    model = bc.MixtureTransformation(
        "Surv(start, stop, status) ~ trt", bc.datasets.cgd(), subject="id", cluster="centre"
    )
    assert model.priors().table["term"].tolist()[-2:] == ["sd(Intercept) [centre]", "sd(Intercept) [id]"]


def test_what_a_posterior_cannot_combine_is_refused_by_name():
    with pytest.raises(bc.DataError, match="late entry together with a random slope"):
        model_of(grouped_rows(late=True), "(1 + x | family)").priors()
    with pytest.raises(bc.DataError, match="has one for each cause"):
        model_of(grouped_rows(causes=2), "(1 | centre)").priors(random_effects="dp")


@pytest.mark.study
def test_three_levels_agree_with_the_fit_and_answer_every_question(tmp_path):
    model = bc.MixtureTransformation("Surv(start, stop, status) ~ trt + age + (1 | centre / id)", bc.datasets.cgd())
    fit, posterior = model.fit(), model.sample(seed=1, progress=False)
    assert posterior.converged
    new = pd.DataFrame({"trt": 1, "age": 10, "centre": [2, 99, None, 2], "id": [None, None, None, 1]})
    for ask in (lambda own: own.summary(), lambda own: own.predict(new, times=200), lambda own: own.random_effects()):
        found, expected = ask(posterior), ask(fit)
        assert (abs(found["estimate"] - expected["estimate"]) < 0.7 * found["se"]).all()
        close((found["upper"] - found["lower"]) / (expected["upper"] - expected["lower"]), 1, abs=0.35)
    assert abs(posterior.residuals()["residual"].sum()) < 3
    posterior.save(tmp_path / "posterior.nc")
    same_numbers(model.load(tmp_path / "posterior.nc").predict(new, times=200), posterior.predict(new, times=200), 1e-9)
    assert posterior.idata["log_likelihood"].sizes["cluster"] == 13


@pytest.mark.study
def test_the_first_effect_may_have_a_dirichlet_process_within_centres():
    rows = bc.simulate.multicentre(200, centres=5, family_size=4, family_sd=1.0, seed=2).data
    model = bc.MixtureTransformation("Surv(time, status) ~ x + (1 | centre / family)", rows)
    posterior = model.sample(random_effects="dp", seed=1, progress=False)
    assert posterior.classes().membership.index.nunique() == 50
    risk = posterior.predict({"x": 0.0}, times=1).iloc[0]
    assert abs(risk["estimate"] - model.fit().predict({"x": 0.0}, times=1)["estimate"].item()) < risk["se"]


@pytest.mark.study
def test_the_roughness_prior_finds_a_wave_unless_it_is_fixed_small():
    simulated = bc.simulate.multicentre(600, centre_sd=0.0, smooth="wave", seed=3)
    model = bc.MixtureTransformation("Surv(time, status) ~ trt + x + s(w)", simulated.data)
    rises = [
        model.sample(priors=priors, seed=1, progress=False).curve("w", at=0.5, reference=0.3).iloc[0]
        for priors in (None, bc.Priors(smooth=0.01, smoothing_spread=0))
    ]
    assert rises[0]["lower"] < 2 < rises[0]["upper"] and rises[1]["upper"] < 0.5
