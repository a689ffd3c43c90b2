"""The odds posteriors with causes, entry, intervals and offsets, against a likelihood written separately."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import close, same_numbers
from matplotlib.legend import Legend
from points import Point
from scipy import stats
from scipy.special import expit, softmax

import bayesclust as bc
from bayesclust.bayes.log_time import LogTimeSplines
from bayesclust.bayes.operations import NUMBERS
from bayesclust.odds.posterior import general_likelihood, likelihood
from bayesclust.odds.posterior.observations import Observations
from frequentist.outcome import Outcome

pytestmark = [pytest.mark.bayes, pytest.mark.filterwarnings("ignore:Follow-up ends at:bayesclust.ExtrapolationWarning")]

CAUSES = {1: "onset", 2: "death"}
EFFECTS = np.linspace(-7.7, 7.7, 151)
PLAIN = {"cluster_means": False, "varying_effect": False}


def cohort(n_clusters=14, *, competing=True, late_entry=True, visits=True):
    """Return simulated rows of every kind: exact, left-censored and in intervals, and from the origin or late."""
    data = bc.simulate.clustered_onsets(
        n_clusters, competing=competing, late_entry=late_entry, offset=True, seed=2
    ).data
    entry = data.get("entry", 0.0) * (data.index % 4 > 0)
    in_interval = (data["status"] > 0) & (data.index % 3 > 0) & visits
    left = np.maximum(data["time"] - 4, entry).mask(data.index % 5 == 0, entry).where(in_interval, data["time"])
    right = (data["time"] + 2 * in_interval).where(data["status"] > 0)
    return data.assign(entry=entry, left=left, right=right).drop([1, 9]).sample(frac=1, random_state=0)


def model_of(kind, data, **options):
    causes = CAUSES if (data["status"] == 2).any() else None
    formula = "Interval(left, right, status) ~ z + x + offset(known)"
    return kind(formula, data, cluster="id", causes=causes, entry="entry", times=[50], **options)


class Curves:
    """Each row's incidences at each value of its cluster's effect, from what a posterior of one draw reports."""

    def __init__(self, point, data, link="logit"):
        self.posterior = point.posterior
        self.data = data
        self.law = stats.logistic if link == "logit" else stats.gumbel_l
        reported = point.reported().set_index("term")["value"]
        self.effects = reported.get("sd(Intercept)", 0.0) * EFFECTS
        self.weights = softmax(point.log_weights(EFFECTS))
        self.end = np.full(len(data), data["right"].fillna(data["left"]).max())

    def own(self, times):
        positive = np.maximum(times, 1e-9)
        z, x = self.posterior._coefficients(positive).values.reshape(-1, len(times))[-2:]
        eta = self.posterior._baseline(positive).values[0] + z * self.data["z"] + x * self.data["x"]
        return self.law.cdf((eta + self.data["known"]).to_numpy()[:, None] + self.effects) * (times > 0)[:, None]

    def other(self, times):
        state = self.posterior._state
        if "competing_level" not in state.parameters:
            return 0.0
        splines = LogTimeSplines(state.extras["competing_knots"], float(state.extras["competing_centre"]))
        design = self.posterior._encoding.posterior_design(
            self.posterior._encoding.data.design.values, 0 * self.data["id"]
        )
        eta = (
            design @ state.parameters["competing_level"][0]
            + splines.values(times) @ state.parameters["competing_slopes"][0]
        )
        return (1 - self.own(self.end)) * (expit(eta) * (times > 0))[:, None]

    def free(self, times):
        return 1 - self.own(times) - self.other(times)

    def by_cluster(self, rows):
        return pd.DataFrame(rows).groupby(self.data["id"].to_numpy()).prod().to_numpy()


@pytest.mark.parametrize(
    ("kind", "effects", "link", "features"),
    [
        (bc.MixedOdds, "normal", "logit", {}),
        (bc.MixedOdds, "dp", "cloglog", {}),
        (bc.RobustOdds, None, "logit", {}),
        (bc.RobustOdds, "normal", "logit", {"competing": False, "visits": False}),
        (bc.MixedOdds, "normal", "cloglog", {"competing": False, "late_entry": False}),
        (bc.MixedOdds, "normal", "logit", {"competing": False, "late_entry": False, "visits": False}),
    ],
)
def test_likelihood(kind, effects, link, features):
    data = cohort(**features)
    point = Point(model_of(kind, data, **({} if link == "logit" else {"link": link})), effects, **PLAIN)
    curves = Curves(point, data, link)
    left, right, status = data["left"].to_numpy(), data["right"].fillna(1).to_numpy(), data[["status"]].to_numpy()
    is_exact = left == right
    lower, upper = np.where(is_exact, left - 1e-4, left), np.where(is_exact, right + 1e-4, right)
    width = np.where(is_exact, 2e-4, 1)[:, None]
    rows = np.select(
        [status == 1, status == 2],
        [(curves.own(upper) - curves.own(lower)) / width, (curves.other(upper) - curves.other(lower)) / width],
        curves.free(left),
    )
    seen = curves.by_cluster(curves.free(data["entry"].to_numpy())) @ curves.weights
    close(point.pointwise, np.log(curves.by_cluster(rows) @ curves.weights / seen), abs=1e-5)
    close(point.log_densities["follow_up"], point.pointwise, abs=1e-8)

    if effects == "normal":
        given_outcomes = curves.by_cluster(rows) * curves.weights
        _, nodes, weights = point.counterpart.effects_given_outcomes(point.kept)
        close(weights @ nodes[0, :, 0], given_outcomes @ curves.effects / given_outcomes.sum(axis=1), abs=1e-5)


@pytest.fixture(scope="module")
def varying():
    return Point(model_of(bc.RobustOdds, cohort()), "normal")


def test_with_a_varying_effect_the_two_likelihoods_agree_on_plain_data():

    model = model_of(
        bc.RobustOdds,
        cohort(competing=False, late_entry=False, visits=False),
    )
    point = Point(model, "dp")
    counterpart = point.counterpart
    data = counterpart.data
    by_row = ("design", "offset", "cluster", "cluster_means", "random", "covariance_of_row", "pattern_of_row")
    general = replace(
        data,
        observations=Observations.of(model._encoding.outcome, counterpart.scale.splines, None),
        **{name: getattr(data, name)[counterpart._own_rows] for name in by_row},
    )
    found = general_likelihood.cluster_log_likelihood(NUMBERS, general, point.kept)
    close(found, likelihood.cluster_log_likelihood(NUMBERS, data, point.kept), abs=1e-9)


def test_with_a_varying_effect_the_chances_of_all_outcomes_add_to_one(varying):
    """A cluster of three, each with an onset, a death or neither by the end, given that all entered."""

    close(varying.log_densities["follow_up"], varying.pointwise, abs=1e-8)
    counterpart = varying.counterpart
    outcome = counterpart.encoding.outcome
    cluster = counterpart.data.cluster
    place = pd.Series(cluster).groupby(cluster).cumcount().to_numpy()
    total = 0.0
    for causes in product(range(3), repeat=3):
        cause = np.array(causes)[place]
        ends = np.where(cause > 0, outcome.start, outcome.last_time), np.where(cause > 0, outcome.last_time, np.inf)
        seen = Observations.of(
            Outcome(*ends, cause, entry=outcome.entry), counterpart.scale.splines, counterpart.scale.competing_splines
        )
        data = replace(counterpart.data, observations=seen)
        total += np.exp(general_likelihood.cluster_log_likelihood(NUMBERS, data, varying.kept))
    # A cluster of two has each of its outcomes three times over.
    close(total, 3.0 ** (3 - np.bincount(cluster)), abs=1e-8)


@pytest.mark.parametrize(("link", "competing"), [("logit", True), ("cloglog", True), ("logit", False)])
def test_events_are_drawn_given_that_the_whole_cluster_enters(link, competing):
    data = cohort(competing=competing)
    point = Point(model_of(bc.MixedOdds, data, link=link), "normal")
    curves = Curves(point, data, link)
    entry = data["entry"].to_numpy()
    by = entry + 20
    given_entry = (curves.by_cluster(curves.free(entry)) * curves.weights)[data["id"]]
    weights = given_entry / given_entry.sum(axis=1, keepdims=True) / np.maximum(curves.free(entry), 1e-300)

    rng = np.random.default_rng(0)
    events = [point.counterpart.draw_events(point.kept, rng) for _ in range(1500)]
    assert all((drawn.time > entry).all() for drawn in events)
    for cause, curve in [(1, curves.own), (2, curves.other)]:
        expected = (weights * (curve(by) - curve(entry))).sum(axis=1)
        found = np.mean([(drawn.cause == cause) & (drawn.time <= by) for drawn in events], axis=0)
        # Four Monte Carlo errors: of one row, and of the mean of 14 clusters.
        close(found, expected, abs=0.052)
        close(found.mean(), expected.mean(), abs=0.014)


def test_predictions_are_the_incidence_and_freedom_from_every_cause():
    data = cohort()
    point = Point(model_of(bc.MixedOdds, data), "normal")
    curves = Curves(point, data)
    at_40, at_60 = np.full(len(data), 40.0), np.full(len(data), 60.0)

    def predicted(**options):
        with np.errstate(all="ignore"):
            return point.posterior.predict(data, times=[60], **options)

    point.posterior._draws.arrays.update(
        {name: np.repeat(v, 2, axis=0) for name, v in point.posterior._draws.arrays.items()}
    )
    free = curves.free(at_40) @ curves.weights
    close(predicted()["estimate"], curves.own(at_60) @ curves.weights, abs=1e-4)
    close(predicted(kind="survival")["estimate"], curves.free(at_60) @ curves.weights, abs=1e-4)
    close(predicted(landmark=40)["estimate"], (curves.own(at_60) - curves.own(at_40)) @ curves.weights / free, abs=1e-3)
    close(predicted(landmark=40, kind="survival")["estimate"], curves.free(at_60) @ curves.weights / free, abs=1e-3)
    assert "cause" in predicted() and "cause" not in predicted(kind="survival")


def test_priors_allow_for_the_offset_and_list_the_competing_events():
    data = cohort()
    priors = [model_of(bc.MixedOdds, data.assign(known=shift)).priors().table for shift in (0.0, 30.0)]
    assert priors[0]["prior"][0].startswith("Normal(mu=0,") and priors[1]["prior"][0].startswith("Normal(mu=-30,")
    assert priors[0]["term"].str.startswith("competing events").sum() == 4
    points = [Point(model_of(bc.MixedOdds, data.assign(known=shift)), None) for shift in (0.0, 30.0)]
    close(points[0].pointwise, points[1].pointwise, abs=1e-8)
    assert points[0].built.model.named_vars_to_dims["z"] == ("cause", "time")


def test_whole_years_are_taken_as_the_years_that_end_at_them():
    rows = bc.simulate.clustered_onsets(40, dropout=0, seed=3).data
    rows = rows.assign(time=10 * np.ceil(rows["time"] / 10))
    point = Point(bc.MixedOdds("Surv(time, status) ~ z + x", rows, cluster="id", times=[50]), "normal")
    curves = Curves(point, rows.assign(known=0.0, left=rows["time"], right=np.nan))
    time = rows["time"].to_numpy()
    # The chance of a decade is divided by its length, to be a density.
    by_row = np.where(rows[["status"]] == 1, (curves.own(time) - curves.own(time - 10)) / 10, 1 - curves.own(time))
    close(point.pointwise, np.log(by_row.reshape(40, 3, -1).prod(axis=1) @ curves.weights), abs=1e-6)

    drawn = point.counterpart.draw_events(point.kept, np.random.default_rng(0)).time
    close(drawn[np.isfinite(drawn)] % 10, 0, abs=1e-9)


def test_what_a_posterior_cannot_take_is_named():
    data = cohort(100)
    with pytest.raises(bc.DataError, match="entry does not go with more than one random term"):
        model_of(bc.MixedOdds, data, random="~ 1 + x").to_pymc()

    def warned(model, **switches):
        checks = model._posterior_checks(model._assumptions("normal", None, switches))
        return " ".join(str(check.warning) for check in checks if check.warning)

    assert not warned(model_of(bc.MixedOdds, data, censoring_model="~ z"))
    assert "lack 'age'" in warned(model_of(bc.MixedOdds, data.assign(age=data["x"] ** 2), censoring_model="~ age"))

    cut = (data["entry"] + data["left"]) / 2
    pieces = pd.concat([data.assign(left=cut, right=np.nan, status=0), data.assign(entry=cut)])
    with pytest.raises(bc.DataError, match=r"Rows chain.*Which rows are one person"):
        model_of(bc.MixedOdds, pieces).sample()
    with pytest.raises(bc.DataError, match=r"'person' have several rows.*Join"):
        model_of(bc.MixedOdds, pieces.assign(person=pieces.index), subject="person")
    assert len(model_of(bc.MixedOdds, pieces.assign(person=range(len(pieces))), subject="person").priors().table)

    yearly = bc.simulate.clustered_onsets(1000, visit_gap=5, seed=1).data.assign(
        time=lambda d: d["right"].fillna(d["left"])
    )
    rounded = bc.MixedOdds("Surv(time, status) ~ z", yearly, cluster="id")
    assert "takes them as exact" in warned(rounded, coarse_times=False)
    assert not warned(rounded)
    assert not warned(bc.MixedOdds("Interval(left, right) ~ z", yearly, cluster="id"))


def test_risk_before_anyone_has_entered_is_warned_of():
    def sampling_warnings(data):
        point = Point(model_of(bc.MixedOdds, data), None)
        return point.counterpart.sampling_warnings({name: values[None] for name, values in point.kept.items()})

    data = cohort(40, visits=False)
    assert not sampling_warnings(data)
    (warning,) = sampling_warnings(data[data["left"] > 50].assign(entry=50.0))
    assert "followed before time 50" in str(warning)


@pytest.mark.filterwarnings("ignore:Do not report this posterior yet:bayesclust.SamplingWarning")
@pytest.mark.study
def test_a_posterior_with_everything_goes_through_the_workflow(tmp_path):
    data = cohort(30)
    model = model_of(bc.MixedOdds, data)
    posterior = model.sample(draws=40, tune=80, chains=1, cores=1, seed=1, progress=False)
    posterior.save(tmp_path / "posterior.nc")
    loaded = model.load(tmp_path / "posterior.nc")
    same_numbers(loaded.predict(data[:2], landmark=30), posterior.predict(data[:2], landmark=30))
    same_numbers(loaded.random_effects(), posterior.random_effects())

    counterpart = loaded._sampled.counterpart
    kept = counterpart.kept_values(loaded._state.parameters)
    stored = posterior.idata["log_likelihood"]["outcome"].to_numpy()[0, 7]
    close(counterpart.pointwise({name: values[7] for name, values in kept.items()}), stored, abs=1e-4)
    assert "Turnbull" in [text.get_text() for legend in loaded.plot_risk().findobj(Legend) for text in legend.texts]
