"""Centres above the subject, in a joint fit: against dense mixed models, brute-force integrals and known truths."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import close, same_numbers
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import bayesclust as bc
from bayesclust._parallel import replicate_seed
from bayesclust.simulate._joint_centres import joint_centres

MARKER = "time + (1 | centre / id)"
HAZARD = "trt + value(y) + (1 | centre)"
STUDY = joint_centres(120, n_centres=6, marker_sd=0.7, hazard_sd=0.7, spacing=1.0, seed=1)
PEOPLE, VISITS = STUDY.data, STUDY.visits


def model(marker=MARKER, hazard=HAZARD, people=PEOPLE, visits=VISITS, response="Surv(time, status)", **options):
    options = {"visit_time": "time", "family": "normal"} | options
    formulas = f"y ~ {marker}" if isinstance(marker, str) else marker
    return bc.JointModel(formulas, visits, f"{response} ~ {hazard}", people, **options)


def row(table, **keys):
    return table[np.all([table[name] == value for name, value in keys.items()], axis=0)].squeeze(axis=0)


@pytest.fixture(scope="module")
def fit():
    return model().fit()


@pytest.fixture(scope="module")
def apart():
    """With no association, the two parts are a linear mixed model and a Cox model with a frailty."""
    return model(hazard="trt + (1 | centre)", association=None).fit()


def dense_reml(sds):
    """Return the restricted log-likelihood, the coefficients and the centres' effects, for (centre, id, residual)."""
    rows = VISITS.merge(PEOPLE[["id", "centre"]])
    fixed = np.column_stack([np.ones(len(rows)), rows["time"]])
    centre, subject = (pd.get_dummies(rows[name]).to_numpy(float) for name in ("centre", "id"))
    covariance = sds[0] ** 2 * centre @ centre.T + sds[1] ** 2 * subject @ subject.T + sds[2] ** 2 * np.eye(len(rows))
    solved = np.linalg.solve(covariance, np.column_stack([fixed, rows["y"]]))
    information = fixed.T @ solved[:, :2]
    beta = np.linalg.solve(information, fixed.T @ solved[:, 2])
    residuals = solved[:, 2] - solved[:, :2] @ beta
    value = -(np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1] + rows["y"] @ residuals) / 2
    return value, beta, sds[0] ** 2 * centre.T @ residuals


def test_a_marker_alone_has_the_reml_estimates_of_a_three_level_model(apart):
    table = apart.summary()
    found = table[table["part"] == "variance"]["estimate"].to_numpy()
    best = optimize.minimize(lambda logs: -dense_reml(np.exp(logs))[0], np.log(found) + 0.1, method="BFGS", tol=1e-4)
    close(found, np.exp(best.x), rel=2e-3)
    _, beta, effects = dense_reml(np.exp(best.x))
    close(table[table["part"] == "longitudinal"]["estimate"], beta, abs=1e-3)
    close(apart.random_effects(group="centre").query("part == 'longitudinal'")["estimate"], effects, abs=1e-3)


def cox_with_frailty(sd):
    """Return the coefficient and the centres' effects by penalised partial likelihood, and their covariance."""
    design = np.column_stack([PEOPLE["trt"], pd.get_dummies(PEOPLE["centre"]).to_numpy(float)])
    is_event = PEOPLE["status"].to_numpy() == 1
    at_risk = PEOPLE["time"].to_numpy()[is_event, None] <= PEOPLE["time"].to_numpy()
    penalty = np.diag([0.0, *[sd**-2.0] * 6])
    theta = np.zeros(7)
    for _ in range(12):
        risk = at_risk * np.exp(design @ theta)
        shares = risk / risk.sum(axis=1, keepdims=True)
        means = shares @ design
        information = design.T @ (shares.sum(axis=0)[:, None] * design) - means.T @ means + penalty
        theta = theta + np.linalg.solve(information, (design[is_event] - means).sum(axis=0) - penalty @ theta)
    return theta, np.linalg.inv(information)


def test_a_hazard_alone_is_a_cox_model_with_a_frailty(apart):
    sd = row(apart.summary(), part="frailty")["estimate"]
    theta, covariance = cox_with_frailty(sd)
    close(row(apart.summary(), part="survival")["estimate"], theta[0], abs=1e-4)
    close(apart.random_effects(group="centre").query("part == 'survival'")["estimate"], theta[1:], abs=1e-4)
    # McGilchrist's REML equation.
    close(sd**2, (theta[1:] ** 2 + np.diag(covariance)[1:]).mean(), rel=1e-3)


def test_only_a_model_with_groups_has_their_key(fit):
    table = fit.summary()
    assert table.dropna(subset="group")[["part", "term", "group"]].to_numpy().tolist() == [
        ["variance", "sd(Intercept)", "centre"],
        ["frailty", "sd(Intercept)", "centre"],
        ["variance", "sd(Intercept)", "id"],
    ]
    plain = model("time + (1 | id)", "trt + value(y)").fit()
    assert "group" not in plain.summary() and "group" not in plain.random_effects()
    comparison = bc.compare(fit, plain, names=["centres", "plain"])
    assert comparison.aic["method"].iloc[0] == "centres"


def test_nesting_may_be_written_either_way(fit):
    same_numbers(model("time + (1 | centre) + (1 | id)").fit().summary(), fit.summary())


def test_an_sd_of_zero_has_an_interval_from_zero_and_a_p_value_of_one():
    # Each centre is a copy of the same people.
    people = pd.concat([PEOPLE[:40].assign(id=PEOPLE["id"] + 40 * own, centre=own) for own in range(3)])
    visits = pd.concat([VISITS.query("id < 40").eval(f"id = id + 40 * {own}") for own in range(3)])
    fit = model(people=people, visits=visits).fit()
    sds = fit.summary().query("group == 'centre'")
    assert fit.converged and (sds["estimate"] == 0).all() and (sds["lower"] == 0).all() and (sds["upper"] > 0.1).all()
    assert fit.test("sd(Intercept) [centre]")["p_value"].tolist() == [1.0, 1.0]
    assert (fit.random_effects(group="centre")["rank"] == 2).all()


def test_each_sd_has_a_one_sided_test(fit):
    tests = fit.test("sd(Intercept)")
    assert tests["group"].tolist() == ["centre", "centre", "id"]
    close(tests["p_value"], stats.chi2.sf(tests["statistic"], 1) / 2, rel=1e-6)
    frailty = fit.test("sd(Intercept)", part="survival")
    # The interval reaches zero just at the level of the test.
    level = 1 - 2 * frailty["p_value"].item()
    assert row(fit.summary(level=1 - 1.2 * (1 - level)), part="frailty")["lower"] > 0
    with pytest.raises(bc.DataError, match="sd"):
        fit.test("sd(trt)")


def risk_by_brute_force(fit, centre):
    """Return the first subject's risk from 1 to 3 given two visits; in the population if `centre` is None."""
    value = fit.summary().set_index(["part", "term"])["estimate"].to_dict()
    sds = fit.summary().dropna(subset="group")["estimate"].to_numpy()
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    in_marker, in_hazard, own = np.meshgrid(*(sd * nodes for sd in sds), indexing="ij", sparse=True)
    mass = np.einsum("a,b,c->abc", weights, weights, weights)
    if centre is not None:
        in_marker, in_hazard = fit.random_effects(group="centre").loc[centre, "estimate"]
        mass = weights
    level = value["longitudinal", "Intercept"] + in_marker + own
    slope, alpha = value["longitudinal", "time"], value["association", "value(y)"]
    for time, y in [(0.0, 1.0), (1.0, 2.0)]:
        mass = mass * stats.norm.pdf(y, level + slope * time, value["variance", "sd(residual)"])
    baseline = fit.baseline(np.sort(PEOPLE.query("status == 1 and time <= 3")["time"]))
    jumps = np.diff(baseline["estimate"], prepend=0.0) * np.exp(alpha * slope * baseline["time"])
    ratio = np.exp(value["survival", "trt"] + alpha * level + in_hazard)
    at_landmark, at_end = ((mass * np.exp(-ratio * jumps[baseline["time"] <= end].sum())).sum() for end in (1, 3))
    return 1 - at_end / at_landmark


SEEN = pd.DataFrame({"id": 0, "time": [0.0, 1.0], "y": [1.0, 2.0]})


def risks(result, centres):
    new = pd.DataFrame({"id": 0, "trt": 1, "centre": pd.Series(centres, dtype=object)})
    return result.predict(new, visits=SEEN, landmark=1, times=[3])


@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
def test_risks_in_a_known_centre_and_in_the_population_are_the_integrals(fit):
    expected = [risk_by_brute_force(fit, centre) for centre in (2, 6, None)]
    close(risks(fit, [2, 6])["estimate"], expected[:2], abs=1e-4)
    close(risks(fit, [2, 6, None])["estimate"], expected, abs=2e-3)
    without = fit.predict({"id": 0, "trt": 1}, visits=SEEN, landmark=1, times=[3])
    same_numbers(without, risks(fit, [None]))


def test_the_interval_of_an_unseen_centre_spans_the_centres(fit):
    known, new = risks(fit, range(1, 7)), risks(fit, ["elsewhere"]).iloc[0]
    assert new["lower"] < known["estimate"].min() and known["estimate"].max() < new["upper"]
    assert new["se"] > 1.5 * risks(fit, [None])["se"].item()


def test_a_markers_band_in_the_population_has_both_variances(fit):
    sds = fit.summary().query("part == 'variance'")["estimate"].to_numpy()
    mean = row(fit.summary(), part="longitudinal", term="Intercept")
    band = fit.predict({"trt": 0}, times=[0], kind="trajectory").iloc[0]
    close(band["estimate"], mean["estimate"], abs=2e-3)
    close(band["se"] ** 2, sds[0] ** 2 + sds[1] ** 2 + mean["se"] ** 2, rel=0.03)


def test_contrasts_and_scores_are_of_the_population(fit):
    rows = PEOPLE.head(40)
    with_centre, without = (
        fit.accuracy(own, visits=VISITS, landmark=0.5, times=[2], apparent=True)
        for own in (rows, rows.drop(columns="centre"))
    )
    pd.testing.assert_frame_equal(with_centre, without)
    population = fit.predict(pd.DataFrame({"trt": [1, 0]}), times=[2])["estimate"].to_numpy()
    difference = fit.contrast({"trt": 1, "centre": 1}, reference={"trt": 0}, times=[2])
    close(difference["estimate"][:3], [*population, population[0] - population[1]], abs=1e-6)


def test_totals_add_the_coefficient_and_the_outer_effects(fit):
    intercept = row(fit.summary(), part="longitudinal", term="Intercept")["estimate"]
    own, total = (fit.random_effects(total=each).query("part == 'longitudinal'") for each in (False, True))
    added = (total["estimate"] - own["estimate"]).to_numpy()
    close(added[:6], intercept, abs=1e-9)
    close(added[6:], total["estimate"].to_numpy()[:6][PEOPLE["centre"] - 1], abs=1e-9)
    centres = own[:6]
    assert centres["rank"].tolist() == centres["estimate"].rank().tolist()
    assert (centres["rank_lower"] <= centres["rank"]).all() and (centres["rank"] <= centres["rank_upper"]).all()


def test_a_term_whose_mean_is_a_curve_has_no_total():
    fit = model("time + (1 | id)", "tv(trt, knots=1) + (1 + trt || centre)", association=None).fit()
    assert set(fit.random_effects(group="centre")["term"]) == {"Intercept", "trt"}
    assert set(fit.random_effects(group="centre", total=True)["term"]) == {"Intercept"}


def test_heterogeneity_is_summarised_for_each_part(fit):
    sd = row(fit.summary(), part="frailty")["estimate"]
    close(fit.median_ratio()["estimate"], np.exp(np.sqrt(2) * stats.norm.ppf(0.75) * sd), rel=1e-9)
    assert fit.predict_group("Intercept", group="centre")["part"].tolist() == ["longitudinal", "survival"]
    assert len(fit.plot_groups().axes) >= 2


@pytest.mark.study
def test_the_bootstrap_and_influence_refit_whole_centres(fit):
    bootstrap = fit.bootstrap(3, seed=1, progress=False)
    drawn = np.random.default_rng(replicate_seed(1, 0)).integers(6, size=6) + 1
    copies = [
        PEOPLE[PEOPLE["centre"] == own].assign(centre=place, old=lambda rows: rows["id"])
        for place, own in enumerate(drawn)
    ]
    people = pd.concat(copies, ignore_index=True).assign(id=lambda rows: rows.index)
    visits = people[["id", "old"]].merge(VISITS.rename(columns={"id": "old"}))
    with warnings.catch_warnings(action="ignore", category=bc.BiasWarning):
        refit = model(people=people, visits=visits).fit(ties=fit.ties)
    close(bootstrap._summary().natural()[1], refit.summary()["estimate"], abs=2e-3)
    with pytest.raises(bc.DataError, match="resamples each 'centre' whole"):
        risks(bootstrap, [1])
    assert np.isfinite(risks(bootstrap, [None, "elsewhere"])["se"]).all()

    others = PEOPLE.query("centre != 6")
    without = model(people=others, visits=VISITS[VISITS["id"].isin(others["id"])]).fit()
    pulls = fit.influence().loc[6]
    assert (pulls["method"] == "refit").all()
    close(pulls["without"], without.summary()["estimate"], abs=2e-3)


def test_a_saved_fit_keeps_its_answers_and_shows_no_centre(tmp_path):
    people = PEOPLE.assign(
        centre=PEOPLE["centre"].map(
            dict(enumerate(["Aberdeen", "Bristol", "Cardiff", "Dundee", "Exeter", "Falkirk"], 1))
        )
    )
    fit = model(people=people).fit()
    fit.save(tmp_path / "fit.nc")
    assert b"Aberdeen" not in (tmp_path / "fit.nc").read_bytes()
    same_numbers(bc.load(tmp_path / "fit.nc").summary(), fit.summary())
    loaded = model(people=people[::-1]).load(tmp_path / "fit.nc")
    same_numbers(risks(loaded, ["Bristol", "Leeds"]), risks(fit, ["Bristol", "Leeds"]))
    pd.testing.assert_frame_equal(loaded.test("sd(Intercept) [centre]"), fit.test("sd(Intercept) [centre]"))


@settings(max_examples=3, derandomize=True, deadline=None)
@given(seed=st.integers(0, 1000), unit=st.sampled_from([0.01, 7.0, 1000.0]))
def test_row_order_labels_and_units_do_not_matter(fit, seed, unit):
    names = dict(zip(range(1, 7), np.random.default_rng(seed).permutation(list("abcdef"))))
    people = PEOPLE.assign(centre=PEOPLE["centre"].map(names)).sample(frac=1, random_state=seed)
    other = model(people=people, visits=VISITS.assign(y=unit * VISITS["y"]).sample(frac=1, random_state=seed)).fit()
    table = other.summary()
    power = table["part"].map({"longitudinal": 1, "variance": 1, "association": -1}).fillna(0)
    numbers = ["estimate", "se", "lower", "upper"]
    same_numbers(table[numbers].div(unit**power, axis=0), fit.summary(), 1e-4)
    effects = other.random_effects(group="centre").query("part == 'survival'").loc[list(names.values())]
    same_numbers(effects, fit.random_effects(group="centre").query("part == 'survival'"), 1e-4)


def test_an_id_in_two_centres_is_two_subjects(fit):
    people = PEOPLE.assign(number=PEOPLE.groupby("centre").cumcount())
    visits = VISITS.merge(people[["id", "centre", "number"]]).drop(columns="id")
    people = people.drop(columns="id")
    with pytest.warns(bc.DataWarning, match="each is another subject there"):
        renumbered = model("time + (1 | centre / number)", people=people, visits=visits).fit()
    same_numbers(renumbered.summary(), fit.summary(), 1e-5)
    asked = {"landmark": 0.5, "times": [2]}
    same_numbers(
        renumbered.predict(people.tail(1), visits=visits, **asked),
        fit.predict(PEOPLE.tail(1), visits=VISITS, **asked),
        1e-5,
    )
    with pytest.raises(bc.DataError, match="both the visits and the subjects need"):
        model("time + (1 | centre / number)", people=people, visits=visits.drop(columns="centre"))
    with pytest.raises(bc.DataError, match=r"more than one 'centre'.*centre / id"):
        model("time + (1 | centre) + (1 | number)", people=people, visits=visits)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"people": PEOPLE.assign(centre=1)}, "Every row has the same 'centre'"),
        ({"people": PEOPLE.assign(centre=PEOPLE["id"]), "marker": "time + (1 | id)"}, "Each 'centre' has one subject"),
        ({"people": PEOPLE.assign(trt=PEOPLE["centre"] % 2), "hazard": "trt + (1 + trt | centre)"}, "constant within"),
        ({"hazard": "trt + (1 | centre) + (1 + trt | centre)"}, "Two random terms give each 'centre'"),
        ({"hazard": "trt + (1 | id)"}, "no random term for 'id'.*association="),
        ({"marker": "time + (1 | id) + (0 + time | id)"}, "one random part for 'id'"),
        ({"marker": "time + (1 | id / eye)", "visits": VISITS.assign(eye=VISITS.index % 2)}, "groups within a subject"),
        ({"hazard": "(1 + value(y) | centre)"}, "alone or times covariates"),
        ({"hazard": "trt + (1 | site)"}, "no column 'site'"),
        ({"visits": VISITS.assign(centre=1)}, "more than one 'centre'"),
    ],
)
def test_bad_groupings_are_refused(arguments, message):
    with pytest.raises(bc.DataError, match=message):
        model(**arguments)


def test_what_cannot_combine_is_refused_by_name():
    with pytest.raises(bc.DataError, match=r"random terms for 'centre'.*Leave out method="):
        model(hazard="trt + (1 | centre)").fit(method="paper")
    with pytest.raises(bc.DataError, match="dp_on_all_effects does not combine"):
        model("time + (1 + time | centre / id)").sample(random_effects="dp", dp_on_all_effects=True)


@pytest.mark.study
def test_groups_go_with_markers_causes_strata_and_late_entry():
    study = bc.simulate.joint_markers(150, seed=1)
    people = study.data.assign(centre=study.data["id"] % 6, trial=study.data["id"] % 3, ward=study.data["id"] // 75)
    markers = ["y1 ~ time + (1 | trial / centre / id)", "y2 ~ time + (1 | id) + (0 + time | centre)"]
    options = {"family": ["normal", "poisson"], "causes": {1: "death", 2: "transplant"}, "entry": "entry"}
    hazard = "x + value(y1) + strata(ward) + (1 | centre)"
    fit = model(markers, hazard, people, study.visits, **options).fit()
    assert fit.converged and fit.summary().query("part == 'frailty'")["cause"].tolist() == ["death", "transplant"]
    # The data have no such effects, so a centre's risks are near the population's.
    known, population = (
        fit.predict(rows, visits=study.visits, horizon=1)["estimate"]
        for rows in (people.head(2), people.head(2).drop(columns=["centre", "trial"]))
    )
    close(known, population, abs=0.05)
    assert fit.bootstrap(2, seed=1, progress=False).n_failed == 0
    assert np.isfinite(fit.residuals()).all() and len(fit.test_constancy())
