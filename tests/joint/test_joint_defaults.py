"""What a joint model does when it is given no option: its method, its form of ties, and terms that rest on few."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from examples import FEW_VISITS
from helpers import close, same_numbers
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import logsumexp, softmax

import bayesclust as bc
from bayesclust.bayes.operations import NUMBERS
from frequentist.joint.families import FAMILIES
from frequentist.joint.few_subjects import restricted
from frequentist.joint.rules import rule_of
from frequentist.joint.ties import default_form
from frequentist.joint.visits import Visits
from frequentist.outcome import Outcome


def model_of(simulated, survival="Surv(time, status) ~ x1", random="1", family="normal", **options):
    formula = f"y ~ x1 + year + ({random} | id)"
    return bc.JointModel(
        formula, simulated.visits, survival, simulated.data, visit_time="year", family=family, **options
    )


def rounded_up(simulated, unit):
    return replace(simulated, data=simulated.data.assign(time=np.ceil(simulated.data["time"] / unit) * unit))


def all_events(times):
    return Outcome.right_censored(np.asarray(times, float), np.ones(len(times), bool))


def row(fit, part, term):
    return fit.summary().set_index(["part", "term"]).loc[part, term]


@pytest.fixture(scope="module")
def simulated():
    return bc.simulate.joint(100, spacing=0.2, family="normal", association=0.8, effect_sd=1.0, slope_sd=0.8, seed=1)


# The method


def test_the_default_is_maximum_likelihood_and_the_papers_is_asked_for_by_name():
    visits = bc.datasets.pbcseq().dropna(subset="hepato")
    survival = "Surv(time, status) ~ trt + age"
    model = bc.JointModel("hepato ~ time + trt + (1 | id)", visits, survival, bc.datasets.pbc(), visit_time="time")
    default = model.fit()
    with pytest.warns(bc.BiasWarning, match=FEW_VISITS):
        paper, mple = model.fit(method="paper"), model.fit(method="mple", ties="breslow")
    assert (default.method, default.ties, paper.method, paper.ties) == ("em", "efron", "mple", "breslow")
    assert "Efron's form" in str(default) and "Breslow's form" in str(paper)
    pd.testing.assert_frame_equal(paper.summary(), mple.summary())
    close([row(fit, "variance", "sd(Intercept)")["estimate"] for fit in (default, paper)], [2.66, 1.97], abs=0.005)


def test_a_coarse_rule_that_runs_out_of_steps_does_not_end_the_search(monkeypatch):
    model = model_of(bc.simulate.joint(100, spacing=0.3, association=1.5, effect_sd=3, seed=1), family="bernoulli")
    unhurried = model.fit()
    monkeypatch.setattr("frequentist.joint.paper.em.MAX_STEPS", 7)
    same_numbers(model.fit().summary(), unhurried.summary(), 0.005)


@pytest.mark.filterwarnings("ignore:.*(may be|is at) zero:bayesclust.ConvergenceWarning")
@pytest.mark.parametrize("hazard", ["x1", "value(y)"])
def test_an_association_with_a_weak_effect_is_tested_by_the_likelihood_ratio(simulated, hazard):
    survival = f"Surv(time, status) ~ {hazard}"
    sparse = bc.simulate.joint(100, spacing=0.3, association=1.0, seed=1)
    weak = model_of(sparse, survival, family="bernoulli").fit()
    pd.testing.assert_frame_equal(weak.test()[["method", "p_value"]], weak.test(method="lr")[["method", "p_value"]])
    assert weak.test("year")["method"].item() == weak.test(method="wald")["method"].item() == "wald"
    assert model_of(simulated, survival).fit().test()["method"].item() == "wald"


# Ties


@pytest.mark.parametrize(
    ("times", "form"),
    [
        (np.arange(50.0), "breslow"),
        ([1, 1, 2, 3, 3, 3, 4, 5, 6], "efron"),
        (np.append(np.ones(80), np.arange(2, 220)), "efron"),
        (np.arange(3650).repeat(10), "efron"),
        (np.arange(1, 121).repeat(3), "efron"),
        (np.arange(1, 11).repeat(30), "interval"),
        (np.arange(1, 121).repeat(300), "interval"),
    ],
    ids=["none", "a few", "one heap", "a registry's days", "months", "years", "a registry's months"],
)
def test_intervals_are_taken_only_where_efrons_form_is_not_enough(times, form):
    assert default_form(all_events(times), np.zeros(len(times), int)) == form


def test_small_strata_keep_efrons_form_and_say_that_no_form_suits():
    whole = rounded_up(bc.simulate.joint(400, family="normal", association=1.0, spacing=0.3, seed=1), 0.25)
    assert model_of(whole).fit().ties == "interval"
    sites = replace(whole, data=whole.data.eval("site = id // 4"))
    with pytest.warns(bc.BiasWarning, match="few are at risk together"):
        assert model_of(sites, "Surv(time, status) ~ x1 + strata(site)").fit().ties == "efron"


def test_with_no_ties_the_default_and_its_bootstrap_are_breslows(simulated):
    default, breslow = (model_of(simulated).fit(ties=ties) for ties in (None, "breslow"))
    assert "Ties:      none" in str(default)
    pd.testing.assert_frame_equal(*(fit.bootstrap(2, seed=1, progress=False).summary() for fit in (default, breslow)))


def test_efrons_form_with_no_association_maximises_his_partial_likelihood(simulated):
    tied = rounded_up(simulated, 0.05)
    time, status, x = tied.data[["time", "status", "x1"]].to_numpy().T

    def minus_partial(gamma):
        total = -gamma * status @ x
        for t in np.unique(time[status == 1]):
            failing = np.exp(gamma * x[(time == t) & (status == 1)])
            shares = np.arange(len(failing)) / len(failing)
            total += np.log(np.exp(gamma * x[time >= t]).sum() - shares * failing.sum()).sum()
        return total

    best = optimize.minimize_scalar(minus_partial).x
    curvature = np.diff([minus_partial(best + step) for step in (-1e-3, 0, 1e-3)], 2)[0] / 1e-6
    fit = model_of(tied, association=None).fit()
    assert fit.ties == "efron" and type(fit).__name__ == "JointFit"
    close(row(fit, "survival", "x1")[["estimate", "se"]], [best, curvature**-0.5], abs=1e-5)


@pytest.mark.filterwarnings("ignore:The association of:bayesclust.ConvergenceWarning")
def test_one_tie_keeps_the_profile_interval_and_the_checks(tmp_path):
    untied = bc.simulate.joint(100, effect_sd=0.3, seed=2)
    events = untied.data.query("status == 1").sort_values("time").index
    people = untied.data.copy()
    people.loc[events[10], "time"] = people.loc[events[11], "time"]
    model = model_of(replace(untied, data=people), family="bernoulli")
    fit, without = model.fit(), model_of(untied, family="bernoulli").fit()
    assert fit.ties == "efron" and fit.checks["check"].tolist() == without.checks["check"].tolist()
    assert fit._state.facts.profiles
    same_numbers(fit.summary().tail(1), without.summary().tail(1), 0.005)
    fit.save(tmp_path / "fit.nc")
    assert model.load(tmp_path / "fit.nc").ties == "efron"


def test_whole_units_are_intervals_and_the_other_forms_say_what_they_lose():
    model = model_of(rounded_up(bc.simulate.joint(600, family="normal", association=2.0, spacing=0.3, seed=1), 1.0))
    default = model.fit()
    assert default.ties == "interval"
    association = row(default, "association", "Intercept")
    assert abs(association["estimate"] - 2) < 2 * association["se"]
    for form in ("efron", "breslow"):
        with pytest.warns(bc.BiasWarning, match="Tied times shrink"):
            assert row(model.fit(ties=form), "association", "Intercept")["estimate"] < association["lower"]


def test_the_interval_form_counts_from_entry_and_is_its_likelihood_in_plain_sums():
    late = bc.simulate.joint_markers(120, family="normal", competing=False, seed=5)
    people = late.data.assign(time=np.ceil(late.data["time"].clip(upper=4)))
    people["status"] *= late.data["time"] <= 4
    visits = late.visits.query("time <= 4")
    formulas = "y1 ~ time + (1 | id)", visits, "Surv(entry, time, status) ~ value(y1)", people
    fit = bc.JointModel(*formulas, visit_time="time", family="normal").fit()
    intercept, slope, alpha, sd, noise = fit.summary()["estimate"]
    jumps = np.diff(fit.baseline([1, 2, 3, 4])["estimate"], prepend=0.0)

    b = np.linspace(-6, 6, 601) * sd
    prior = stats.norm.pdf(b, scale=sd) * (b[1] - b[0])
    hazards = jumps[:, None] * np.exp(alpha * (intercept + slope * (np.arange(4)[:, None] + 0.5) + b))

    def survival(t):
        return np.exp(-np.clip(t - np.arange(4), 0, 1) @ hazards)

    log_likelihood = 0.0
    for person in people.itertuples():
        seen = visits[visits["id"] == person.id]
        residuals = (seen["y1"] - intercept - slope * seen["time"]).to_numpy()[:, None] - b
        of_follow_up = survival(person.time)
        if person.status:
            of_follow_up = survival(max(person.time - 1, person.entry)) - of_follow_up
        joint = stats.norm.pdf(residuals, scale=noise).prod(axis=0) * of_follow_up @ prior
        log_likelihood += np.log(joint / (survival(person.entry) @ prior))
    assert (np.ceil(people["entry"]) == people["time"]).sum() > 5
    close(fit.log_likelihood, log_likelihood, abs=2e-3)


def test_effects_and_residuals_take_coarse_events_as_intervals(simulated):
    fit = model_of(rounded_up(simulated, 0.5)).fit()
    assert fit.ties == "interval"
    # These two sums are the scores of the baseline and of the marker's intercept.
    close(fit.residuals("martingale").sum(), 0, abs=0.1)
    close(fit.random_effects()["estimate"].sum(), 0, abs=0.1)


def test_an_interval_that_nobody_survives_says_next_to_nothing(simulated):
    people = rounded_up(simulated, 0.5).data
    is_last = people["time"] > 1.5
    all_fail = people.assign(time=people["time"].clip(upper=2.0), status=people["status"] | is_last)
    censored = people.assign(time=people["time"].clip(upper=1.9), status=people["status"] & ~is_last)
    visits = simulated.visits.query("year < 1.5")
    fit, limit = (model_of(replace(simulated, data=own, visits=visits)).fit() for own in (all_fail, censored))
    assert fit.converged and fit.ties == "interval" and is_last.sum() > 5
    gaps = (fit.summary()["estimate"] - limit.summary()["estimate"]) / limit.summary()["se"]
    assert gaps.abs().max() < 0.15
    last = fit.predict(people[is_last].head(1), visits=visits, landmark=1.5, times=[2.0])
    assert last["estimate"].item() > 0.9


def test_intervals_that_bound_no_estimate_give_way_to_efrons_form_with_a_warning():
    few = rounded_up(bc.simulate.joint(40, spacing=0.2, association=0.7, effect_sd=1.5, seed=4), 0.5)
    formulas = "y ~ x1 + x2 + year + (1 | id)", few.visits, "Surv(time, status) ~ x1 + x2", few.data
    with pytest.warns(bc.BiasWarning, match="do not bound the estimates"):
        fit = bc.JointModel(*formulas, visit_time="year").fit()
    assert fit.converged and fit.ties == "efron"


def test_coarse_times_that_were_rounded_down_are_warned_of_if_a_trajectory_is_read(simulated):
    people = simulated.data.assign(time=np.floor(simulated.data["time"] * 2.5) / 2.5)
    visits = simulated.visits[simulated.visits["year"] <= simulated.visits["id"].map(people["time"])]
    down = replace(simulated, data=people, visits=visits)
    assert model_of(down).fit().ties == "interval"
    with pytest.warns(bc.BiasWarning, match="were not rounded up"):
        model_of(down, random="1 + year").fit()


@settings(max_examples=4)
@given(unit=st.sampled_from([0.05, 0.5]), scale=st.sampled_from([0.25, 365.25]), seed=st.integers(0, 100))
def test_order_labels_units_and_cut_rows_do_not_matter_under_ties_and_few_subjects(unit, scale, seed):
    small = bc.simulate.joint(36, spacing=0.2, family="normal", association=0.8, effect_sd=1.0, seed=1)
    tied = rounded_up(small, unit)
    people = tied.data.assign(id=500 - tied.data["id"], time=scale * tied.data["time"], x1=7 * tied.data["x1"])
    cut = people["time"] * np.random.default_rng(seed).uniform(0.1, 0.9, len(people))
    rows = pd.concat([people.assign(start=0.0, time=cut, status=0), people.assign(start=cut)])
    visits = tied.visits.assign(id=500 - tied.visits["id"], year=scale * tied.visits["year"])
    changed = replace(tied, data=rows.sample(frac=1, random_state=seed), visits=visits.sample(frac=1, random_state=0))
    first, second = model_of(tied).fit(), model_of(changed, "Surv(start, time, status) ~ x1").fit()
    assert first.ties == second.ties != "breslow" and first._state.df.terms
    units = np.array([1, 7, scale, 7, 1, 1, 1])[:, None]
    columns = ["estimate", "se", "lower", "upper"]
    close(second.summary()[columns] * units, first.summary()[columns], abs=1e-3)


# Few subjects, and few events


@pytest.mark.parametrize("ties", [None, "interval"], ids=["the paper's estimator", "the general one"])
def test_with_balanced_visits_a_subjects_term_has_the_exact_t_interval(ties):
    rng = np.random.default_rng(1)
    n = 16
    people = pd.DataFrame({"id": range(n), "x": np.arange(n) % 2, "rare": np.arange(n) < 3, "status": 1})
    people["time"] = 3 + rng.exponential(size=n)
    visits = pd.DataFrame({"id": np.arange(n).repeat(4), "year": np.tile(np.arange(4.0), n)})
    visits["y"] = rng.normal(size=n).repeat(4) + 0.3 * rng.normal(size=4 * n)
    survival = "Surv(time, status) ~ x"
    model = bc.JointModel("y ~ x + rare + (1 | id)", visits, survival, people, family="normal", association=None)
    fit = model.fit(ties=ties)

    design = np.column_stack([np.ones(n), people[["x", "rare"]]]).astype(float)
    estimate, (squares,), *_ = np.linalg.lstsq(design, visits.groupby("id")["y"].mean(), rcond=None)
    se = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / (n - 3))
    table = fit.summary().query("part == 'longitudinal'")
    close(table["se"], se, rel=1e-3)
    close(table["upper"], estimate + stats.t.ppf(0.975, n - 3) * se, abs=1e-3)
    close(table["p_value"], 2 * stats.t.sf(np.abs(estimate / se), n - 3), abs=1e-3)
    noise = row(fit, "variance", "sd(residual)")["estimate"] ** 2 / 4
    exact_limit = np.sqrt(squares / stats.chi2.ppf(0.025, n - 3) - noise)
    close(row(fit, "variance", "sd(Intercept)")["upper"], exact_limit, rel=2e-3)


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_the_restricted_step_equals_its_formulas_in_full_matrices(family):
    rng = np.random.default_rng(2)
    subject = np.arange(9).repeat([1, 2, 3, 4, 5, 6, 0, 3, 4])
    n = len(subject)
    random = np.column_stack([np.ones(n), rng.normal(size=n)])
    fixed = np.column_stack([random, subject % 2])
    weights = rng.uniform(1, 3, n)
    sigma = np.array([[1.0, 0.3], [0.3, 0.5]])
    visits = Visits(FAMILIES[family], 9, subject, np.zeros(n), np.ones(n), fixed, random)
    found = restricted(visits, weights, sigma)

    same = subject[:, None] == subject
    entries = [[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]]
    slopes = [same * (random @ entry @ random.T) for entry in entries] + [np.diag(1 / weights)] * (family == "normal")
    precision = np.linalg.inv(same * (random @ sigma @ random.T) + np.diag(1 / weights))
    phi = np.linalg.inv(fixed.T @ precision @ fixed)
    hat = precision @ fixed @ phi @ fixed.T @ precision
    of_residuals = [(precision - hat) @ slope for slope in slopes]
    inverse = np.linalg.inv([[np.trace(one @ other) / 2 for one in of_residuals] for other in of_residuals])
    step = inverse @ [np.trace(hat @ slope) / 2 for slope in slopes]
    of_phi = np.array([np.diag(phi @ fixed.T @ precision @ slope @ precision @ fixed @ phi) for slope in slopes])
    close(np.diag(found.added_covariance), step @ of_phi, rel=1e-8)
    close(found.added_variances, step[[0, 2]], rel=1e-8)
    close(found.degrees_of_freedom(np.eye(3)), 2 * np.diag(phi) ** 2 / np.diag(of_phi.T @ inverse @ of_phi), rel=1e-8)


def test_only_the_hazard_ratio_that_rests_on_three_events_has_students_interval(simulated):
    people = simulated.data.assign(rare=simulated.data["status"].cumsum().le(3) * simulated.data["status"])
    model = model_of(replace(simulated, data=people), "Surv(time, status) ~ x1 + rare")

    def multiple(fit, term):
        found = row(fit, "survival", term)
        return (found["upper"] - found["estimate"]) / found["se"]

    close([multiple(model.fit(), term) for term in ("x1", "rare")], [1.96, stats.t.ppf(0.975, 12)], abs=0.04)
    for options in ({"method": "paper"}, {"se": "model"}):
        close(multiple(model.fit(**options), "rare"), 1.96, abs=0.001)


# Rows that chain


def pieces_with_ids_of_their_own(simulated):
    people = simulated.data
    early = people.assign(start=0.0, time=people["time"] / 2, status=0)
    late = people.assign(start=people["time"] / 2, id=people["id"] + 1000)
    is_late = simulated.visits["year"] > simulated.visits["id"].map(early["time"])
    visits = simulated.visits.assign(id=simulated.visits["id"] + 1000 * is_late)
    return replace(simulated, data=pd.concat([early, late], ignore_index=True), visits=visits)


@pytest.mark.parametrize("call", ["fit", "sample", "to_pymc"])
def test_pieces_that_chain_across_ids_are_refused(simulated, call):
    model = model_of(pieces_with_ids_of_their_own(simulated), "Surv(start, time, status) ~ x1")
    with pytest.raises(bc.DataError, match=r"Rows chain across values of 'id'.*Which rows are one person"):
        getattr(model, call)()


def test_entries_in_whole_years_and_those_given_as_entry_are_different_people(simulated):
    assert model_of(pieces_with_ids_of_their_own(simulated), entry="start").fit().converged
    late = bc.simulate.joint_markers(200, family=["normal"], competing=False, seed=1)
    people = late.data.assign(entry=np.floor(late.data["entry"]), time=np.ceil(late.data["time"]))
    formulas = "y1 ~ time + (1 | id)", late.visits, "Surv(entry, time, status) ~ value(y1)", people
    assert bc.JointModel(*formulas, visit_time="time", family="normal").fit().ties == "interval"


# Posteriors


class CoarsePosterior:
    """Times in half years, a covariate that changes, and the chance of each subject's data in plain sums."""

    GRID = np.linspace(-7, 7, 141)

    def __init__(self, family, effects, is_general):
        from points import Point

        data = rounded_up(bc.simulate.joint(30, spacing=0.3, family=family, effect_sd=1.0, seed=3), 0.5)
        people = data.data.assign(entry=0.1 * (data.data["id"] % 3) * is_general)
        if is_general:
            people["status"] *= 1 + people["id"] % 2
        early = people.assign(start=people["entry"], time=0.3, status=0, w=0.0)
        self.rows = pd.concat([early, people.assign(start=0.3, w=people["x2"])])
        self.people, self.visits, self.family = people, data.visits, family
        causes = {1: "a", 2: "b"} if is_general else None
        self.model = model_of(
            replace(data, data=self.rows), "Surv(start, time, status) ~ w", "1", family, causes=causes
        )
        self.effect_means = []
        self.point = Point(self.model, effects)
        self.reported = self.point.reported()

    def value(self, part, term):
        return self.reported.query("part == @part and term == @term")["value"].to_numpy()

    def cumulative_hazards(self, start, stop, w, b):
        """Return (causes, effects)."""
        from frequentist.numerics.splines import monotone_basis

        integrals, _ = monotone_basis(self.point.counterpart.extras["knots"], np.array([start, stop]))
        of_w = self.value("survival", "w") * (w - self.rows["w"].mean())
        baseline = self.point.kept["slopes"] @ (integrals[1] - integrals[0]) * np.exp(of_w)
        return baseline[:, None] * np.exp(np.outer(self.value("association", "Intercept"), b))

    def log_likelihood(self, person):
        b = self.GRID * self.value("variance", "sd(Intercept)")
        log_prior = self.point.log_weights(self.GRID)
        log_prior -= logsumexp(log_prior)
        own = self.visits[self.visits["id"] == person.id]
        beta = [self.value("longitudinal", term)[0] for term in ("Intercept", "x1", "year")]
        eta = beta[0] + beta[1] * person.x1 + beta[2] * own[["year"]].to_numpy() + b
        y = own[["y"]].to_numpy()
        if self.family == "normal":
            total = stats.norm.logpdf(y, eta, self.value("variance", "sd(residual)")).sum(axis=0)
        else:
            total = (y * eta - np.logaddexp(0, eta)).sum(axis=0)

        free_until = person.time
        if person.status:
            event_times = self.people.query("status > 0")["time"]
            free_until = max([person.entry, *event_times[event_times < person.time]])
            last = self.cumulative_hazards(free_until, person.time, person.x2, b)
            total += np.log(last[person.status - 1] / last.sum(axis=0) * -np.expm1(-last.sum(axis=0)))
        total -= self.cumulative_hazards(0, min(free_until, 0.3), 0.0, b).sum(axis=0)
        total -= self.cumulative_hazards(0.3, max(free_until, 0.3), person.x2, b).sum(axis=0)
        to_entry = -self.cumulative_hazards(0, person.entry, 0.0, b).sum(axis=0)
        self.effect_means.append(softmax(total + log_prior) @ b)
        return logsumexp(total + log_prior) - logsumexp(to_entry + log_prior)


@pytest.mark.bayes
@pytest.mark.parametrize(
    ("family", "effects", "is_general"),
    [("normal", "normal", False), ("bernoulli", "dp", False), ("normal", "normal", True)],
    ids=["sampled", "on a grid", "causes and late entry"],
)
def test_a_posteriors_coarse_events_have_the_chance_of_their_intervals(family, effects, is_general):
    written = CoarsePosterior(family, effects, is_general)
    counterpart, kept = written.point.counterpart, written.point.kept
    expected = [written.log_likelihood(person) for person in written.people.itertuples()]
    close(counterpart.pointwise(kept), expected, abs=2e-3)
    if "effects" in written.point.values:
        close(counterpart.data.by_quick_rule(rule_of(41, 1), NUMBERS, kept), expected, abs=2e-3)
    close(written.point.posterior.random_effects()["estimate"], written.effect_means, abs=0.05)
    drawn = counterpart.draw_events(kept, np.random.default_rng(1)).time
    recorded = written.people.query("status > 0")["time"]
    assert set(drawn[drawn <= recorded.max()]) <= set(recorded)


@pytest.mark.study
@pytest.mark.bayes
@pytest.mark.filterwarnings("ignore::bayesclust.SamplingWarning")
@pytest.mark.parametrize("survival", ["x1", "x1 + value(y)"])
def test_a_saved_posterior_keeps_the_likelihood_that_it_was_drawn_from(simulated, survival, tmp_path):
    model = model_of(rounded_up(simulated, 0.5), f"Surv(time, status) ~ {survival}", "1 + year")
    short = {"draws": 200, "tune": 200, "chains": 1, "seed": 1, "progress": False}
    hazards = {}
    for options, form in [({}, "interval"), ({"coarse_times": False}, "exact")]:
        model.sample(**short, **options).save(tmp_path / f"{form}.nc")
        posterior = model.load(tmp_path / f"{form}.nc").extend(50, progress=False)
        assert posterior.ties == form and (posterior._sampled.counterpart._intervals is None) == (form == "exact")
        hazards[form] = posterior.baseline([0.5])["estimate"].item()
    target = model.fit().baseline([0.5])["estimate"].item()
    assert abs(np.log(hazards["interval"] / target)) < 0.25 < np.log(target / hazards["exact"])
