"""The mixture posterior with competing risks, intervals, strata and offsets."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import close, same_numbers
from points import GRID, Point
from scipy import stats
from scipy.special import softmax

import bayesclust as bc

pytestmark = pytest.mark.bayes

CARRIERS = {"other": "p_other", "carrier": "p_carrier"}
CAUSES = {1: "onset", 2: "death"}
LAWS = {"other": stats.logistic, "carrier": stats.norm}
EVERYTHING = {"offset": True, "strata": True, "entry": "families", "family_size": 2, "effect_sd": 1.0}


def kin(n_families=30, **options):
    return bc.simulate.kin_cohort(n_families, seed=1, **EVERYTHING | options).data


def model_of(rows, **options):
    response = "Interval(left, right)" if "left" in rows else "Surv(time, status)"
    terms = "x + exposed" if "exposed" in rows else "x"
    return bc.MixtureTransformation(
        f"{response} ~ {terms} + offset(o) + strata(site)",
        rows,
        membership=CARRIERS,
        errors={"other": "logistic", "carrier": "normal"},
        causes=None if "left" in rows else CAUSES,
        entry="entry",
        cluster="family",
        **options,
    )


class WrittenOut:
    """The model at a point, from the reported terms alone. Arrays are (rows, values of the family effect)."""

    def __init__(self, rows, effects, **options):
        self.rows = rows
        self.point = Point(model_of(rows, **options), effects)
        self.reported = self.point.reported()
        self.causes = [None] if "left" in rows else list(CAUSES.values())
        self.weights = softmax(self.point.log_weights())

    def residual(self, times, cause, subgroup):
        rows = self.rows
        times = np.asarray(times, float)
        levels = self.point.posterior._baseline(times).values[0].reshape(len(self.causes), 2, len(rows))
        own = self.reported if cause is None else self.reported[self.reported["cause"] == cause]
        value = dict(zip(own["term"], own["value"]))
        predictor = rows["o"] + value["x"] * rows["x"] + value.get("exposed", 0) * rows.get("exposed", 0)
        predictor += value["Intercept"] * (subgroup == "carrier")
        loading = value.get("sd(Intercept)", value.get("loading(Intercept)", 0.0))
        level = levels[self.causes.index(cause), rows["site"], np.arange(len(rows))]
        return (level + predictor.to_numpy())[:, None] + loading * GRID

    def survival(self, times, subgroup):
        return np.prod([LAWS[subgroup].sf(self.residual(times, cause, subgroup)) for cause in self.causes], axis=0)

    def hazard(self, times, cause, subgroup):
        later, earlier = (
            LAWS[subgroup].logsf(self.residual(times * (1 + step), cause, subgroup)) for step in (1e-6, -1e-6)
        )
        return (earlier - later) / (2e-6 * np.asarray(times)[:, None])

    def by_family(self, factors, of_rows=slice(None)):
        """Multiply each subgroup's `factors` within people, mix them, and integrate their product within families."""
        rows = self.rows[of_rows]
        people = rows.drop_duplicates("id")
        mixed = sum(
            people[[f"p_{name}"]].to_numpy()
            * np.array([own[of_rows][rows["id"] == id].prod(axis=0) for id in people["id"]])
            for name, own in factors.items()
        )
        return np.array(
            [mixed[people["family"] == family].prod(axis=0) @ self.weights for family in np.unique(rows["family"])]
        )

    def check(self, seen):
        is_first = ~self.rows["id"].duplicated().to_numpy()
        reached = {name: self.survival(self.rows["entry"], name) for name in LAWS}
        seen = {name: seen[name] / np.where(is_first[:, None], 1.0, reached[name] + 1e-300) for name in LAWS}
        expected = np.log(self.by_family(seen) / self.by_family(reached, is_first))
        close(self.point.pointwise, expected, abs=2e-4)
        close(self.point.log_likelihood, self.point.pointwise.sum(), abs=1e-7)


@pytest.mark.parametrize(("effects", "exposure"), [("normal", True), ("dp", False), (None, True)])
def test_the_likelihood_of_competing_risks(effects, exposure):
    rows = kin(exposure=exposure)
    written = WrittenOut(rows, effects, subject="id")
    seen = {}
    for name in LAWS:
        seen[name] = written.survival(rows["time"], name)
        for status, cause in CAUSES.items():
            seen[name] *= np.where(rows[["status"]] == status, written.hazard(rows["time"], cause, name), 1.0)
    written.check(seen)


def in_decades(rows):
    time = 10 * np.ceil(rows["time"] / 10)
    return rows.assign(time=time, entry=np.where(rows["id"] % 2, time - 5, rows["entry"] // 10 * 10))


def test_the_likelihood_of_competing_risks_at_coarse_times():
    rows = in_decades(kin(60))
    written = WrittenOut(rows, "normal", subject="id")
    left = np.maximum(rows["time"] - 10, rows["entry"])
    seen = {}
    for name, law in LAWS.items():
        rises = [
            law.logsf(written.residual(left, cause, name)) - law.logsf(written.residual(rows["time"], cause, name))
            for cause in CAUSES.values()
        ]
        own_share = np.where(rows[["status"]] == 1, *rises) / sum(rises)
        fall = written.survival(left, name) - written.survival(rows["time"], name)
        density = fall * own_share / (rows["time"] - left).to_numpy()[:, None]
        seen[name] = np.where(rows[["status"]] > 0, density, written.survival(rows["time"], name))
    written.check(seen)
    replicate = written.point.counterpart.draw_outcome(written.point.kept, np.random.default_rng(0))
    assert replicate.event.any() and (replicate.event_times % 10 == 0).all()


def test_a_posterior_saved_before_coarse_times_were_intervals_keeps_its_likelihood():
    model = model_of(in_decades(kin()))
    exact = Point(model, None, coarse_times=False)
    state = exact.posterior._state
    options = {name: value for name, value in state.options.items() if name != "coarse_times"}
    saved = type(exact.posterior)(model._encoding, replace(state, options=options))
    close(saved._sampled.counterpart.pointwise(exact.kept), exact.pointwise)
    by_default = model._counterpart(model._assumptions(None, None, {}))
    assert np.abs(by_default.pointwise(exact.kept) - exact.pointwise).max() > 0.01


@pytest.mark.parametrize("entry", ["families", None])
def test_the_likelihood_of_intervals_among_exact_times(entry):
    rows = kin(death=False, visit_gap=30 if entry else 60, entry=entry)
    is_exact = rows["right"].notna() & (rows["id"] % 3 == 0)
    rows["left"] = rows["left"].mask(is_exact, rows["right"])
    written = WrittenOut(rows, "normal")
    right = rows["right"].fillna(1.0)
    seen = {}
    for name in LAWS:
        at_left = written.survival(rows["left"], name)
        fall = at_left - written.survival(right, name) * rows[["right"]].notna().to_numpy()
        seen[name] = np.where(is_exact.to_numpy()[:, None], at_left * written.hazard(right, None, name), fall)
    written.check(seen)


@pytest.mark.study
def test_predicted_incidence_is_the_integral_and_drawn_events_follow_it():
    rows = kin(entry=None)
    written = WrittenOut(rows, "normal")
    ages = np.linspace(0, 70, 141)
    ends = [np.full(len(rows), age) for age in ages]
    incidence = np.zeros(len(rows))
    for name, law in LAWS.items():
        hazards = np.array(
            [[-law.logsf(written.residual(end, cause, name)) for end in ends] for cause in CAUSES.values()]
        )
        rises = np.diff(hazards, axis=1)
        falls = -np.diff(np.exp(-hazards.sum(axis=0)), axis=0)
        incidence += rows[f"p_{name}"] * (
            (falls * rises[1] / (rises.sum(axis=0) + 1e-300)).sum(axis=0) @ written.weights
        )
    close(written.point.posterior.predict(rows, times=[70], cause="death")["estimate"], incidence, abs=2e-3)

    rng = np.random.default_rng(0)
    events = [written.point.counterpart.draw_events(written.point.kept, rng) for _ in range(1000)]
    shares = np.mean([(own.time <= 70) & (own.cause == 2) for own in events], axis=0)
    # A row's share has a Monte Carlo error of up to 0.016.
    close(shares, incidence, abs=0.06)
    close(shares.mean(), incidence.mean(), abs=0.007)


@pytest.mark.filterwarnings("ignore::bayesclust.SamplingWarning", "ignore::UserWarning:arviz")
@pytest.mark.parametrize(
    ("options", "estimator"), [({}, "Aalen-Johansen"), ({"death": False, "visit_gap": 5}, "Turnbull")]
)
@pytest.mark.study
def test_a_sampled_posterior_agrees_with_the_fit_and_does_all_the_rest(options, estimator, tmp_path):
    rows = bc.simulate.kin_cohort(120, seed=2, **options).data
    response = "Interval(left, right)" if options else "Surv(time, status)"
    model = bc.MixtureTransformation(
        f"{response} ~ x", rows, membership=CARRIERS, causes=None if options else CAUSES, entry="entry"
    )
    priors = bc.Priors(terms={"x" if options else "x [death]": bc.Prior("Normal", mu=0, sigma=3)})
    posterior = model.sample(priors=priors, draws=100, tune=150, chains=2, seed=1, progress=False)
    differences = bc.compare(model.fit(), posterior).table["difference_in_se"].dropna()
    assert len(differences) == len(posterior.summary()) and (differences.abs() < 1).all()

    posterior.save(tmp_path / "kin.nc")
    loaded = model.load(tmp_path / "kin.nc")
    same_numbers(loaded.predict({"x": 0}, times=[60]), posterior.predict({"x": 0}, times=[60]), 1e-12)
    assert len(bc.compare(posterior, loaded).loo) == 2

    groups = loaded.to_arviz(rows=True)
    close(np.mean(groups["posterior_predictive"]["event"] == 1), np.mean(rows["status"] == 1), abs=0.03)
    assert ("last_free" in groups["observed_data"]) == bool(options)
    assert ("cause" in groups["posterior"]["x"].dims) != bool(options)
    panels = loaded.plot_predictive().axes
    assert len(panels) == (1 if options else 2) and panels[0].lines[-1].get_label() == estimator
    modelled, observed = (pd.Series(line.get_ydata(), line.get_xdata()) for line in panels[0].lines)
    assert (modelled - observed[modelled.index]).abs().max() < 0.1


def test_a_posteriors_residual_averages_the_hazard_over_the_familys_effect():
    rows = kin()
    causes = list(CAUSES.values())
    model = bc.MixtureTransformation("Surv(time, status) ~ x", rows, causes=CAUSES, cluster="family")
    posterior = Point(model, "normal", coarse_times=False).posterior
    *slopes, sd, loading = posterior._summary().natural()[0]
    levels = posterior._baseline(rows["time"].to_numpy()).natural()[0].reshape(len(causes), -1)
    effects = np.outer([sd, loading], GRID)[:, None]
    hazards = np.exp(levels + np.outer(slopes, rows["x"]))[:, :, None] * np.exp(effects)
    events = np.array([rows["status"] == status for status in CAUSES])[:, :, None]
    by_row = (events * effects - hazards).sum(axis=0)
    family = rows["family"].to_numpy()
    chances = softmax((family[:, None] == family) @ by_row + stats.norm.logpdf(GRID), axis=1)
    found = posterior.residuals("cox-snell")["residual"].to_numpy().reshape(len(rows), -1)
    close(found.T, (hazards * chances).sum(axis=2), rel=1e-3)


def test_the_grid_widens_when_entry_selects_families_far_from_the_mean():
    point = Point(model_of(kin()), "normal")
    counterpart = point.counterpart
    at_high_risk = {"intercept": point.kept["intercept"] + 7, "root": np.ones((1, 1, 1)), "loadings": np.ones(1)}
    draw = point.kept | at_high_risk
    kept = {name: value[None] for name, value in draw.items()}
    counterpart.data = replace(counterpart.data, nodes=np.linspace(-20, 20, 801))
    exact = counterpart.pointwise(draw)
    counterpart.data = replace(counterpart.data, nodes=counterpart.nodes_for(2.0))
    assert np.abs(counterpart.pointwise(draw) - exact).max() > 0.05
    assert "4.5 sds" in str(counterpart.sampling_warnings(kept)[0])
    assert counterpart.refine(kept)
    assert np.abs(counterpart.pointwise(draw) - exact).max() < 0.001
    assert not counterpart.sampling_warnings(kept)
