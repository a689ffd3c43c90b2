"""Random terms in the formula of `MixedOdds`: the two spellings, nested levels, the groups' effects and their risks."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import close, gradient, same_numbers
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logit

import bayesclust as bc
from frequentist.numerics.covariance import from_triangle, to_triangle
from frequentist.numerics.links import LINKS
from frequentist.odds.mixed.cluster_effects import predicted_effects
from frequentist.odds.mixed.problem import Level, Problem
from frequentist.odds.mixed.smoothing import Penalty
from frequentist.odds.mixed.two_stage import two_stage
from frequentist.survival.pairs import SeenPairs
from frequentist.survival.shared_censoring import Sharing

pytestmark = pytest.mark.filterwarnings("ignore:Cluster size is informative:bayesclust.BiasWarning")

NESTED = "z + (1 | centre / id)"
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def rows(n_clusters=240, **options):
    design = {"cluster_size": 2, "n_centres": 12, "centre_sd": 1.0, "centre_slope_sd": 0.8, "seed": 1} | options
    return bc.simulate.clustered_onsets(n_clusters, **design).data


def model(terms, data=None, times=(50,), **options):
    return bc.MixedOdds(f"Surv(time, status) ~ {terms}", rows() if data is None else data, times=times, **options)


@pytest.fixture(scope="module")
def nested():
    return model(NESTED, rows(effect_sd=2.0, centre_sd=2.0), times=[45, 60]).fit()


def estimates(fit, time=45):
    return fit.summary(times=[time])["estimate"].to_numpy()


@pytest.mark.parametrize("method", [None, "paper"])
@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
def test_a_bar_term_is_cluster_with_random(method):
    written = model("z + (1 + z | centre)").fit(method=method).summary()
    given = model("z", cluster="centre", random="~ 1 + z").fit(method=method).summary()
    same_numbers(written.iloc[:4], given.iloc[:4], 1e-9)
    assert written["group"].tolist() == [None, None, "centre", "centre", "centre"]
    assert "group" not in given


def test_a_group_is_an_id_within_a_study():
    data = bc.simulate.mixed_odds((80, 80), setting="constant", seed=1).data.assign(id=lambda own: own["id"] % 80)
    for pooling in ("distinct", "separate"):
        written = model("z + (1 | id)", data, study="study", pooling=pooling).fit()
        given = model("z", data, cluster="id", study="study", pooling=pooling).fit()
        same_numbers(written.summary(), given.summary(), 1e-9)
        assert written.random_effects().index.nunique() == 160
        assert written.predict({"z": 1, "id": 3})["study"].tolist() == [1, 2]


def test_tv_is_the_term_itself():
    for build in (bc.MixedOdds, bc.RobustOdds):
        written, plain = (
            build(f"Surv(time, status) ~ {terms}", rows(), cluster="id", times=[50]).fit().summary()
            for terms in ("x + tv(z) + tv(x)", "x + z")
        )
        pd.testing.assert_frame_equal(written, plain)


@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
def test_dpql_with_two_bars_maximises_over_diagonal_covariances():
    """With a scale of 1, the working likelihood has the maximum that EM finds for a diagonal covariance."""
    data = rows(400, cluster_size=8, n_centres=40, dropout=0.0, effect_sd=0.0)
    fit = model("z + (1 + z || centre)", data).fit(method="paper")
    intercept, slope, sd, slope_sd = fit.summary()["estimate"]
    effects = fit.random_effects()["estimate"].to_numpy().reshape(-1, 2)
    random = np.column_stack([np.ones(len(data)), data["z"]])
    risk = expit(intercept + slope * data["z"] + (random * effects[data["centre"]]).sum(axis=1)).to_numpy()
    spreads = [
        np.diag(np.linalg.inv(random[own].T * (risk * (1 - risk))[own] @ random[own] + np.diag([sd**-2, slope_sd**-2])))
        for own in data.groupby("centre").indices.values()
    ]
    close((effects**2 + spreads).mean(axis=0), [sd**2, slope_sd**2], rel=1e-4)


class TwoLevels:
    """The equations by brute force, for centres with an uncorrelated intercept and slope, and their patients."""

    def __init__(self):
        rng = np.random.default_rng(5)
        self.patient = np.repeat(np.arange(250), rng.integers(2, 4, 250))
        self.centre = np.sort(np.append(np.arange(14).repeat(2), rng.integers(14, size=222)))[self.patient]
        self.design = np.column_stack([np.ones(len(self.patient)), rng.choice([-1.0, 1.0], len(self.patient))])
        effects = (self.design * rng.standard_normal((14, 2))[self.centre]).sum(axis=1)
        self.response = 1.0 * (rng.logistic(size=len(effects)) < effects + 1.5 * rng.standard_normal(250)[self.patient])
        self.chance = rng.uniform(0.5, 1, len(effects))
        members = [np.flatnonzero(self.centre == centre) for centre in range(14)]
        self.first, self.second = np.array([pair for own in members for pair in combinations(own, 2)]).T
        self.is_inner = self.patient[self.first] == self.patient[self.second]

    def fit(self, **options):
        problem = Problem(
            self.design,
            self.design[:, [0, 1, 0]],
            self.centre,
            14,
            LINKS["logit"],
            Penalty(np.zeros((0, 2)), np.zeros(0), "gacv"),
            is_free=np.eye(3, dtype=bool),
            inner=(Level(self.patient, slice(2, 3)),),
        )
        every = np.arange(len(self.centre))
        outer = SeenPairs(every, self.centre, self.chance, np.ones(len(every)), shared=False)
        inner = replace(outer, cluster=self.patient, shared=True)
        fit = two_stage(problem, self.response, self.response, outer, inner_pairs=[inner], **options)
        assert not fit.parameters[[3, 5, 6]].any()
        return fit.parameters[[0, 1, 2, 4, 7]], fit.influence[:, [0, 1, 2, 4, 7]]

    def chances(self, at, shift=0.0):
        """Return each row's risk, and each pair's chances of the outcomes 00, 01, 10 and 11."""
        a, b, c = np.meshgrid(*(np.sqrt(variance) * NODES for variance in at[2:]), indexing="ij")
        risk = np.array([expit(shift + at[0] + a + x * (at[1] + b) + c) for x in (-1, 1)])
        kind = (self.design[:, 1] > 0).astype(int)
        marginal = (risk @ WEIGHTS @ WEIGHTS @ WEIGHTS)[kind]
        together = (risk[:, None] * risk) @ WEIGHTS @ WEIGHTS @ WEIGHTS
        apart = ((risk @ WEIGHTS)[:, None] * (risk @ WEIGHTS)) @ WEIGHTS @ WEIGHTS
        both = np.where(self.is_inner, *(table[kind[self.first], kind[self.second]] for table in (together, apart)))
        first, second = marginal[self.first], marginal[self.second]
        return marginal, np.column_stack([1 - first - second + both, second - both, first - both, both])

    def by_centre(self, at, response, outcomes):
        risk = self.chances(at)[0]
        slope = gradient(lambda shift: self.chances(at, shift[0])[0], np.zeros(1), 1e-4)[0]
        of_centre, of_patient = (1 / (0.8 + 0.2 * np.bincount(group)[group]) for group in (self.centre, self.patient))
        of_rows = self.design * (of_centre * slope * (response - risk) / (risk * (1 - risk)))[:, None]
        scores = gradient(lambda own: (outcomes * np.log(self.chances([*at[:2], *own])[1])).sum(axis=1), at[2:], 1e-4).T
        first, second = self.chance[self.first], self.chance[self.second]
        outer = ~self.is_inner * of_centre[self.first] ** 2 / (first * second)
        inner = self.is_inner * of_patient[self.first] ** 2 / np.minimum(first, second)
        member = np.eye(14)[:, self.centre]
        return np.hstack([member @ of_rows, member[:, self.first] @ (scores * np.column_stack([outer, outer, inner]))])


def test_nested_two_stage_solves_each_levels_equation_and_has_their_sandwich_and_jackknife(monkeypatch):
    monkeypatch.setattr("frequentist.odds.mixed.two_stage._restricted", lambda problem, profile, fit: fit)
    brute = TwoLevels()
    at, influence = brute.fit()
    assert (at[2:] > 0.1).all()
    seen = np.eye(4)[(2 * brute.response[brute.first] + brute.response[brute.second]).astype(int)]
    terms = brute.by_centre(at, brute.response, seen)
    fitted = brute.chances(at)
    slopes = -gradient(lambda moved: brute.by_centre(moved, *fitted), at, 1e-3).transpose(1, 2, 0)
    close(np.linalg.solve(slopes.sum(axis=0), terms.sum(axis=0)), np.zeros(5), abs=1e-3)
    close(influence, np.linalg.solve(slopes.sum(axis=0), terms.T).T, abs=1e-3)
    without_each = np.linalg.solve(slopes.sum(axis=0) - slopes, terms[:, :, None])[:, :, 0]
    close(brute.fit(jackknife_if_few=True)[1], without_each, abs=1e-3)


def test_shared_censoring_of_an_outer_level_leaves_out_the_inner_pairs():
    """Each of a family's two people has one censoring time for both eyes, and the two people's are independent."""
    family, person = np.arange(8000) // 4, np.arange(8000) // 2
    hazard = np.minimum(np.random.default_rng(0).exponential(size=4000)[person], 1.0)
    known = (hazard, np.zeros(8000), hazard < 1, family, np.zeros(8000, int), np.ones(2000))
    assert Sharing.estimate(*known).overall[0] > 0.3
    close(Sharing.estimate(*known, person).overall, [0.0], abs=0.1)


def test_the_effects_slopes_are_the_derivatives_of_their_modes():
    """With the logit link and no inner variance, Fisher's information is the true derivative."""
    rng = np.random.default_rng(1)
    patient = np.arange(120) // 2
    design = np.column_stack([np.ones(120), rng.standard_normal(120)])
    levels = [Level(patient // 10, slice(0, 2)), Level(patient, slice(2, 3))]
    covariance = np.array([[0.6, 0.2, 0], [0.2, 0.4, 0], [0, 0, 0.0]])
    response = rng.integers(2, size=120).astype(float)

    def effects(at):
        own = from_triangle(np.append(at[2:], [0, 0, 0]))
        fixed = {"design": design, "random": design[:, [0, 1, 0]], "response": response, "weight": np.ones(120)}
        return predicted_effects(
            LINKS["logit"], levels, fixed_predictor=design @ at[:2], covariance=own, likely_covariance=own, **fixed
        )[0]

    at = np.append([-0.3, 0.5], to_triangle(covariance)[:3])
    close(effects(at).slopes[:, :, :5], gradient(lambda moved: effects(moved).modes, at).transpose(1, 2, 0), abs=1e-6)


def test_a_large_centres_effect_is_not_bent_by_the_patients_within_it():
    """A joint mode of both levels would pull each centre toward a risk of one half."""
    rng = np.random.default_rng(2)
    patient = np.arange(30_000) // 2
    truth = np.array([-1.0, 0.0, 1.0])
    response = 1.0 * (rng.logistic(size=30_000) < truth[patient % 3] - 1 + 2 * rng.standard_normal(15_000)[patient])
    covariance = np.diag([1.0, 4.0])
    centres, _ = predicted_effects(
        LINKS["logit"],
        [Level(patient % 3, slice(0, 1)), Level(patient, slice(1, 2))],
        design=np.ones((30_000, 1)),
        fixed_predictor=np.full(30_000, -1.0),
        random=np.ones((30_000, 2)),
        covariance=covariance,
        likely_covariance=covariance,
        response=response,
        weight=np.ones(30_000),
    )
    assert (np.abs(centres.modes[:, 0] - truth) < 3 * centres.noise[:, 0, 0]).all()
    assert (centres.noise[:, 0, 0] < 0.05).all()


def test_risks_are_the_populations_a_known_groups_and_a_new_groups():
    fit = model(NESTED, rows(effect_sd=2.0, centre_sd=2.0), times=[45]).fit()
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    intercept, slope, centre_sd, patient_sd = estimates(fit)
    effects = fit.random_effects()
    patient, centre = rows().loc[10, ["id", "centre"]].astype(int)
    of_centre = effects.query("group == 'centre'").loc[centre, "estimate"]
    of_patient = effects.query("group == 'id'").loc[patient, "estimate"]
    cases = {
        (None, None): (0.0, np.hypot(centre_sd, patient_sd)),
        (centre, None): (of_centre, patient_sd),
        (centre, patient): (of_centre + of_patient, 0.0),
        (None, patient): (of_centre + of_patient, 0.0),
        (centre, 9999): (of_centre, 0.0),
        (99, None): (0.0, patient_sd),
        (99, patient): (0.0, 0.0),
    }
    new = pd.DataFrame(list(cases), columns=["centre", "id"], dtype=object).assign(z=1)
    found = fit.predict(new, times=[45])
    close(
        found["estimate"],
        [expit(intercept + slope + at + sd * nodes) @ weights / weights.sum() for at, sd in cases.values()],
        abs=1e-5,
    )
    assert found["given"].iloc[[0, 3, 4]].tolist() == ["the population", "its centre, its id", "its centre, a new id"]
    same_numbers(found.iloc[:1], fit.predict({"z": 1}, times=[45]), 1e-12)
    same_numbers(found.iloc[[5]], fit.predict(new.iloc[[5]], times=[45]), 1e-9)
    assert logit(found["upper"].iloc[6]) - logit(found["lower"].iloc[6]) > 2 * 1.96 * np.hypot(centre_sd, patient_sd)

    survival = fit.predict(new, times=[45], kind="survival")
    close(survival[["estimate", "lower", "upper"]], 1 - found[["estimate", "upper", "lower"]].to_numpy(), abs=1e-9)
    total = fit.random_effects(group="id", total=True).loc[patient]
    at_zero = fit.predict({"z": 0, "id": patient}, times=[0, 45])
    close(
        at_zero[["estimate", "lower", "upper"]],
        [[0, 0, 0], expit(total[["estimate", "lower", "upper"]].astype(float))],
        abs=1e-5,
    )


def test_a_groups_risk_after_a_landmark_has_an_interval(nested):
    new = {"z": 1, "centre": [11, 99]}
    later = nested.predict(new, times=[60], landmark=45)
    assert (later["lower"] < later["estimate"]).all() and (later["estimate"] < later["upper"]).all()


def test_scores_and_contrasts_are_the_populations(nested):
    with pytest.warns(bc.DataWarning, match="this answer is the population's"):
        named = nested.contrast({"z": 1, "centre": 0}, reference={"z": 0}, times=[45])
    same_numbers(named, nested.contrast({"z": 1}, reference={"z": 0}, times=[45]), 1e-12)
    averaged = nested.contrast({"z": 1}, reference={"z": 0}, times=[45], average=True)
    close(averaged["estimate"], named["estimate"], abs=1e-9)


def test_an_sds_test_agrees_with_its_interval(nested):
    tests = nested.test("sd(Intercept)", times=[45])
    assert tests["group"].tolist() == ["centre", "id"]
    for row in tests.itertuples():
        for factor, excludes_zero in [(1.1, True), (0.9, False)]:
            summary = nested.summary(1 - 2 * factor * row.p_value, times=[45])
            assert (summary.loc[summary["group"] == row.group, "lower"].item() > 0) == excludes_zero
    assert nested.test("sd(Intercept) [id]")["group"].tolist() == ["id"]


def test_an_sd_of_zero_has_an_upper_limit_and_leaves_the_groups_uncertain():
    one = rows(40, cluster_size=1, dropout=0.0)
    fit = model("z + (1 | centre)", pd.concat([one.assign(centre=centre) for centre in range(12)]).iloc[3:]).fit()
    sd = fit.summary().iloc[-1]
    assert sd["estimate"] == sd["lower"] == 0 < sd["upper"] < 1
    assert fit.test("sd(Intercept)")["p_value"].item() == 1
    assert (fit.random_effects()["se"] > 0).all()


def test_a_large_error_does_not_make_an_sds_upper_limit_enormous():
    """Where the error of log(v + c) is capped at a half, v's limit is v + 2 se (exp(t / 2) - 1), or chi-square's."""
    fit = model("z + (1 + z | centre)", rows(600, n_centres=10, centre_sd=0.7, centre_slope_sd=0.4), times=[55]).fit()
    variances = fit._own_variances(None)
    half_width = stats.t.ppf(0.975, variances.degrees_of_freedom()) / 2
    upper = fit.summary().query("term.str.startswith('sd')")["upper"] ** 2
    capped = (variances.centre() + 2 * variances.se() * np.expm1(half_width))[0]
    noise, count, factor = (
        fit._state.extras[name].flat[0] for name in ("cluster_noise", "n_clusters", "variance_factor")
    )
    of_anova = count * (variances.centre()[0] / factor + noise) / stats.chi2.ppf(0.025, count - 1) - noise
    assert variances.se()[0] > (variances.centre()[0] + noise) / 2
    close(upper.iloc[0], max(capped, of_anova), rel=1e-3)


def test_ranks_ratios_and_plots(nested):
    effects = nested.random_effects(group="centre").query("time == 45")
    close(effects["rank"], effects["estimate"].rank())
    assert effects.index.name == "centre"
    ratios = nested.median_ratio().query("time == 45")
    assert ratios["measure"].eq("median odds ratio").all()
    close(ratios["estimate"], np.exp(0.9539 * estimates(nested)[2:]), rel=1e-3)
    assert nested.predict_group(group="centre")["group"].tolist() == ["centre"] * 2
    assert len(nested.plot_groups().axes) == 2
    nested.plot_risk({"z": 1, "centre": [0, 1, None]})
    assert "Group" in str(nested.table(times=45))


def test_a_cluster_model_keeps_the_populations_risks_and_gains_totals():
    fit = model("z", cluster="centre").fit()
    with pytest.warns(bc.DataWarning, match="does not use a"):
        assert fit.predict({"z": 1, "centre": [0, 1]})["estimate"].nunique() == 1
    written = model("z + (1 | centre)").fit()
    same_numbers(fit.random_effects(group="centre", total=True), written.random_effects(total=True), 1e-9)


def test_a_bootstrap_draws_whole_centres_and_numbers_their_patients_apart():
    fit = model(NESTED, rows(100, n_centres=20)).fit()
    follow_up = fit._encoding.data.follow_up
    resample = follow_up.resample(np.random.default_rng(0))
    assert resample.n_clusters == follow_up.n_clusters and (np.bincount(resample.inner[0]) == 2).all()
    resampled = fit.bootstrap(8, seed=1, progress=False)
    close(
        resampled.predict({"z": 1, "centre": 19})["estimate"], fit.predict({"z": 1, "centre": 19})["estimate"], abs=1e-9
    )
    assert len(fit.influence()) == follow_up.n_clusters * 4


def test_a_file_restores_the_groups_and_shows_no_id(tmp_path):
    data = rows(100).assign(id=lambda own: "patient-" + own["id"].astype(str))
    fit = model(NESTED, data).fit()
    fit.save(tmp_path / "fit.nc")
    assert b"patient-" not in (tmp_path / "fit.nc").read_bytes()
    same_numbers(bc.load(tmp_path / "fit.nc").median_ratio(), fit.median_ratio())
    restored = model(NESTED, data.iloc[::-1]).load(tmp_path / "fit.nc")
    same_numbers(restored.predict(data.head(3)), fit.predict(data.head(3)))
    assert set(
        bc.compare(fit, model("z + (1 | centre)", data).fit(), names=["two", "one"]).table["group"].dropna()
    ) == {
        "centre",
        "id",
    }


@settings(max_examples=2)
@given(seed=st.integers(0, 1000), unit=st.sampled_from([1e-3, 250.0]))
def test_row_order_labels_and_units_do_not_matter(seed, unit):
    data = rows(120)
    rng = np.random.default_rng(seed)
    names = np.array([f"site {number}" for number in rng.permutation(12)])
    changed = data.assign(centre=names[data["centre"]], id=rng.permutation(120)[data["id"]], z=unit * data["z"])
    terms = "z + (1 + z || centre) + (1 | id)"
    fit, other = model(terms, data).fit(), model(terms, changed.sample(frac=1, random_state=seed)).fit()
    close(
        other.summary()[["estimate", "upper"]] * np.array([1, unit, 1, unit, 1])[:, None],
        fit.summary()[["estimate", "upper"]].to_numpy(),
        abs=1e-4,
    )
    same_numbers(other.predict(changed.head(4)), fit.predict(data.head(4)), 1e-4)


def test_an_id_in_two_centres_is_two_people():
    data = rows(100)
    reused = data.assign(id=data.groupby("centre")["id"].rank(method="dense").astype(int))
    with pytest.warns(bc.DataWarning, match="each is another 'id'"):
        fit = model(NESTED, reused).fit()
    same_numbers(fit.summary(), model(NESTED, data).fit().summary())
    with pytest.raises(bc.DataError, match=r"only together with .*centre"):
        fit.predict({"z": 1, "id": 1})


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("z", {}, "give cluster="),
        ("z + (1 | one)", {}, "Every row has the same"),
        ("z + (1 | centre / row)", {}, "Every 'row' has one row"),
        ("z + (1 + size | centre)", {}, "constant within each 'centre'"),
        ("z + (1 | centre) + (1 + z | centre)", {}, "Two random terms"),
        ("z + (1 | centre) + (1 | size)", {}, "the same groups"),
        ("z + (1 | centre)", {"cluster": "id"}, "Leave out cluster='id'"),
        ("z + (1 | centre)", {"random": "~ 1 + z"}, "does not go with random="),
        ("z + (1 | centre)", {"study": "centre"}, "Keep one of the two"),
        (NESTED, {"study": "half", "pooling": "separate"}, "does not go with several groupings"),
        ("tv(z, knots=2)", {"cluster": "id"}, "Leave out knots="),
        ("tv(z) + const(z)", {"cluster": "id"}, "both tv"),
    ],
)
def test_a_model_refuses(terms, options, message):
    data = rows().assign(
        one=1, row=np.arange(480), size=lambda own: own["centre"] + 5, half=lambda own: own["centre"] % 2
    )
    with pytest.raises(bc.DataError, match=message):
        model(terms, data, **options)


def test_a_fit_refuses(nested):
    crossed = model("z + (1 | id) + (1 | rater)", rows(n_raters=5))
    for call, message in [
        (crossed.fit, "crossed effects.*sample"),
        (lambda: model(NESTED).fit(method="paper"), "DPQL.*has one level"),
        (lambda: model(NESTED).fit(censoring="shared"), "nested levels"),
        (lambda: model(NESTED).fit(variance=[[1, 0.5], [0.5, 1]]), "must be 0 between"),
        (lambda: model(NESTED).fit(variance=np.eye(2)).test("sd(Intercept)"), "variance= fixed"),
        (lambda: bc.RobustOdds("Surv(time, status) ~ z + (1 | id)", rows(), cluster="id"), "use MixedOdds"),
        (lambda: nested.predict({"z": 1, "centre": 0}, random_effect=0), "has its own effect"),
        (lambda: nested.random_effects(group="ward"), "group"),
        (lambda: nested.test("sd(z)"), "no term"),
        (lambda: nested.test("sd(Intercept)", null="constant"), "only against zero"),
    ]:
        with pytest.raises(bc.DataError, match=message):
            call()


@pytest.mark.study
def test_three_levels_are_recovered_under_censoring_that_each_patient_shares():
    rng = np.random.default_rng(0)
    patient = np.arange(12_000) // 2
    data = pd.DataFrame(
        {"id": patient, "family": patient // 2, "centre": patient // 20, "z": rng.integers(2, size=12_000)}
    )
    sds = {"centre": 0.7, "family": 0.8, "id": 1.2}
    effect = sum(sd * rng.standard_normal(12_000)[data[name]] for name, sd in sds.items())
    onset = 50 * np.exp((rng.logistic(size=12_000) + 1 - data["z"] - effect) / 3)
    end = rng.exponential(70, 6000)[patient]
    data = data.assign(time=np.minimum(onset, end), status=onset <= end)
    summary = model("z + (1 | centre / family / id)", data).fit().summary()
    assert (np.abs(summary["estimate"] - [-1, 1, *sds.values()]) < 3 * summary["se"]).all()
    assert (summary["se"] < 0.25).all()
