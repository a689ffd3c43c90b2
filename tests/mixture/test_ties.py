"""Tied times: each form against something independent, the choice among them, and the measures behind that."""

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, close, gradient, hessian, same_numbers
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import bayesclust as bc
from frequentist.outcome import Outcome
from frequentist.survival.ties import Units, breslow_shrinkage, tied_share

FORMULA = "Surv(time, status) ~ x"
MEMBERSHIP = {"a": "q", "b": "p"}
CAUSES = {1: "onset", 2: "death"}


def whole_years(n, seed=0, *, chances=(0.1, 0.5, 0.9), scale=4.0, last=4, deaths=False, logistic=False, exact=False):
    """Simulate effects of 0.7 for x and 1 for the second subgroup; on death, -0.7 and 0."""
    rng = np.random.default_rng(seed)
    p = rng.choice(chances, n)
    x = rng.normal(size=n)
    errors = np.exp(rng.logistic(size=n)) if logistic else rng.exponential(size=n)
    onset = scale * errors * np.exp(-0.7 * x - (rng.random(n) < p))
    death = scale * rng.exponential(size=n) * np.exp(0.7 * x) if deaths else np.inf
    year = np.ceil(np.minimum(onset, death))
    end = rng.integers(last // 2, last + 1, n)
    status = (year <= end) * (1 + (death < onset))
    time = np.minimum(np.minimum(onset, death) if exact else year, end)
    return pd.DataFrame({"id": range(n), "time": time, "status": status, "x": x, "p": p, "q": 1 - p})


def cut_at(rows, at):
    rows = rows.assign(start=rows.get("start", 0.0))
    is_cut = (rows["start"] < at) & (at < rows["time"])
    return pd.concat([rows[is_cut].assign(time=at, status=0), rows.assign(start=rows["start"].mask(is_cut, at))])


def test_the_tied_share_counts_the_other_events_of_each_risk_set():
    time = np.array([1.0, 1, 1, 2, 2, 3, 3])
    event = np.array([1, 1, 1, 1, 1, 1, 0], bool)
    assert tied_share(Outcome.right_censored(time, event)) == pytest.approx((3 * 2 / 7 + 2 * 1 / 4) / 6)
    late = Outcome.right_censored(time, event, entry=np.array([0, 0, 0, 0, 1, 1, 2.0]))
    assert tied_share(late) == pytest.approx((3 * 2 / 4 + 2 * 1 / 3) / 6)


def test_distinct_times_lose_nothing():
    assert breslow_shrinkage(Outcome.right_censored(np.arange(1.0, 9), np.ones(8, bool))) == 0


@pytest.mark.filterwarnings("ignore:Event times are heavily tied:bayesclust.BiasWarning")
@pytest.mark.parametrize("scale", [3, 10])
def test_the_shrinkage_is_that_of_a_fit_to_rounded_times(scale):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    exact = scale * rng.exponential(size=len(x)) * np.exp(-0.5 * x)

    def effect(time):
        data = {"x": x, "time": np.minimum(time, 8), "status": time <= 8}
        return bc.MixtureTransformation("Surv(time, status) ~ x", data).fit(ties="breslow").summary()["estimate"].item()

    shrunk = effect(np.ceil(exact))
    rounded = Outcome.right_censored(np.minimum(np.ceil(exact), 8), exact <= 8)
    assert breslow_shrinkage(rounded, np.exp(shrunk * x)) == pytest.approx(1 - shrunk / effect(exact), rel=0.2)


# The estimates and then the errors of coxph, from survival 3.8, with its default ties.
@pytest.mark.parametrize(
    ("name", "formula", "options", "coxph"),
    [
        ("veteran", "Surv(time, status) ~ trt + karno", {}, [0.1773223, -0.03395356, 0.1831485, 0.005083555]),
        ("pbc", "Surv(time, status) ~ log_bili0 + age", {}, [1.091079, 0.04498882, 0.09200248, 0.007485056]),
        (
            "heart",
            "Surv(start, stop, status) ~ transplant + surgery",
            {"cluster": "id"},
            [0.1583336, -0.7491946, 0.2983092, 0.3387108],
        ),
        (
            "retinopathy",
            "Surv(time, status) ~ trt + adult",
            {"cluster": "id"},
            [-0.7789297, 0.05388286, 0.1485074, 0.17864],
        ),
        (
            "mgus2",
            "Surv(time, status) ~ age + male",
            {"causes": CAUSES},
            [0.01303857, -0.02513779, 0.06482366, 0.3932259, 0.008258686, 0.1884558, 0.003620276, 0.0696981],
        ),
    ],
)
def test_an_ordinary_cox_fit_is_coxphs_default(name, formula, options, coxph):
    rows = pd.read_csv(REFERENCE / "heart.csv") if name == "heart" else getattr(bc.datasets, name)()
    fit = bc.MixtureTransformation(formula, rows, **options).fit()
    assert fit.ties == "efron" and "Efron's form" in str(fit)
    close(fit.summary()[["estimate", "se"]].to_numpy().T.ravel(), coxph, rel=1e-5)


@pytest.mark.parametrize(
    ("simulated", "options"),
    [
        ({"chances": (0, 1)}, {}),
        ({}, {}),
        ({"logistic": True}, {"errors": "logistic"}),
        ({"deaths": True}, {"causes": CAUSES}),
        ({"deaths": True, "chances": (0, 1), "scale": 10}, {"causes": CAUSES}),
    ],
)
def test_whole_years_give_the_effects_that_the_exact_times_do(simulated, options):
    coarse, exact = (
        bc.MixtureTransformation(FORMULA, whole_years(5000, **simulated, exact=exact), membership=MEMBERSHIP, **options)
        for exact in (False, True)
    )
    fit = coarse.fit()
    expected = exact.fit().summary()
    assert fit.ties == "interval"
    close(fit.summary()["estimate"] / expected["se"], expected["estimate"] / expected["se"], abs=1)
    with pytest.warns(bc.BiasWarning, match="heavily tied"):
        assert coarse.fit(ties="breslow").summary()["upper"][0] < expected["estimate"][0]


def test_with_no_ties_or_few_the_default_is_the_papers_estimate():
    rows = whole_years(400).assign(time=lambda rows: rows["time"] - np.random.default_rng(0).random(400))
    rows.loc[rows.query("status == 1")["time"].nsmallest(2).index, "time"] = 1e-4
    for own in (rows.query("time > 1e-4"), rows):
        model = bc.MixtureTransformation(FORMULA, own, membership=MEMBERSHIP)
        assert model.fit().ties == "breslow"
        same_numbers(model.fit().summary(), model.fit(method="paper").summary(), 1e-5)


def test_the_defaults_log_likelihoods_compare_error_laws_though_their_forms_differ():
    models = [
        bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran(), errors=law)
        for law in ("extreme-value", "logistic")
    ]
    fits = [model.fit() for model in models]
    assert [fit.ties for fit in fits] == ["efron", "adjusted-interval"]
    close(fits[0].log_likelihood, models[0].fit(ties="adjusted-interval").log_likelihood, abs=0.2)


def test_the_papers_method_keeps_breslows_ties():
    model = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran())
    paper = model.fit(method="paper")
    assert (paper.method, paper.ties) == ("em", "breslow")
    same_numbers(paper.summary(), model.fit(ties="breslow").summary())
    rows = bc.simulate.mixture(300, seed=0).data
    membership = {"first": "p_first", "second": "p_second"}
    common = bc.MixtureTransformation("Surv(time, status) ~ x1", rows, membership=membership, varying="~ 0")
    assert common.fit(group_weights="inverse-variance").method == "groupwise"


@pytest.mark.parametrize("all_fail_at_last", [False, True])
@pytest.mark.parametrize("errors", ["extreme-value", bc.errors.StudentT(4)])
def test_grouped_times_are_intervals(errors, all_fail_at_last):
    rows = whole_years(500).assign(site=lambda rows: rows["id"] % 2, entry=lambda rows: rows["id"] % 3 // 2)
    rows = rows.query("entry < time")
    if all_fail_at_last:
        rows = rows.assign(status=rows["status"] | (rows["time"] == 4))
    terms = "x + strata(site) + offset(x / 5)"
    options = {"membership": MEMBERSHIP, "errors": errors, "entry": "entry", "subject": "id"}
    grouped = bc.MixtureTransformation(f"Surv(time, status) ~ {terms}", rows, **options).fit(ties="interval")
    between = bc.MixtureTransformation(f"Interval(time - status, time, status) ~ {terms}", rows, **options).fit()
    assert between.ties == "interval"
    for ask in (
        lambda fit: fit.summary(),
        lambda fit: fit.baseline([1, 3]),
        lambda fit: fit.predict(kind="membership"),
    ):
        expected = ask(between)
        is_determined = rows.loc[expected.index, "time"].to_numpy() < 4 if len(expected) > 4 else slice(None)
        close(ask(grouped)["estimate"][is_determined], expected["estimate"][is_determined], abs=1e-5)
    close(*(fit.test("x", method="lr")["statistic"] for fit in (grouped, between)), abs=1e-5)
    assert np.isfinite(grouped.baseline(4)[["estimate", "se"]].to_numpy()).all()


def test_with_no_terms_grouped_causes_give_aalen_and_johansens_estimate():
    rows = whole_years(300, deaths=True)
    fit = bc.MixtureTransformation("Surv(time, status) ~ 1", rows, causes=CAUSES).fit(ties="interval")
    years = np.arange(1, 5)
    at_risk = (rows[["time"]].to_numpy() >= years).sum(axis=0)
    hazards = pd.crosstab(rows["status"], rows["time"]).loc[[1, 2]].to_numpy() / at_risk
    survival = np.append(1, np.cumprod(1 - hazards.sum(axis=0))[:-1])
    close(fit.predict(rows.head(1), times=years)["estimate"], np.cumsum(survival * hazards, axis=1).ravel(), abs=1e-6)


def by_person(rows, laws, n_causes, adjusted):
    """Return each person's grouped-time log-likelihood, year by year. Each cause has x, an intercept, and 3 levels."""
    n_tied = rows.query("status > 0").groupby("time").size()
    people = rows.sort_values("start").groupby("id")
    person = people.ngroup().sort_index().to_numpy()
    first = people.head(1).sort_values("id")

    def log_survival(theta, law, shift, rows, times):
        levels = np.column_stack([np.full(n_causes, -np.inf), theta[:, 2:]])
        return law.logsf(levels[:, np.asarray(times, int)] + theta[:, :1] * rows["x"].to_numpy() + shift)

    def value(theta):
        theta = theta.reshape(n_causes, 5)
        seen = entered = 0.0
        for law, shift, chance in zip(laws, [0, theta[:, 1:2]], [first["q"].to_numpy(), first["p"].to_numpy()]):
            at_start, before, after = (
                log_survival(theta, law, shift, rows, times)
                for times in (rows["start"], rows["time"] - 1, rows["time"])
            )
            rise = (before - after).sum(axis=0)
            own = (before - after)[np.maximum(rows["status"] - 1, 0), np.arange(len(rows))]
            of_event = before.sum(axis=0) + np.log((1 - np.exp(-rise)) * own / rise)
            if adjusted:
                of_event -= np.log(np.expm1(rise) / rise) / n_tied[rows["time"]].to_numpy()
            by_row = np.where(rows["status"] > 0, of_event, after.sum(axis=0)) - at_start.sum(axis=0)
            reached = chance * np.exp(log_survival(theta, law, shift, first, first["start"]).sum(axis=0))
            seen += reached * np.exp(np.bincount(person, by_row))
            entered += reached
        return np.log(seen / entered)

    return value, first


@pytest.mark.parametrize(
    ("n_causes", "histories", "chances", "ties"),
    [
        (1, False, (0.1, 0.9), "adjusted-interval"),
        (1, True, (0.1, 0.9), "interval"),
        (2, False, (0, 1), "interval"),
        (2, True, (0.1, 0.9), "adjusted-interval"),
    ],
)
def test_grouped_fits_are_the_maximum_of_the_likelihood_written_out(n_causes, histories, chances, ties):
    rows = (
        whole_years(400, chances=chances, last=3, deaths=n_causes > 1).eval("start = id % 4 // 3").query("start < time")
    )
    if histories:
        again = rows.query("status > 0 and time == 1").assign(
            start=1, time=3, status=lambda rows: rows["id"] % 2 * rows["status"]
        )
        rows = pd.concat([cut_at(rows, 2).eval("x = x + (start == 2)"), again])
    rows = rows.assign(w=1 + rows["id"] % 3, family=rows["id"] // 2).reset_index(drop=True)
    value, people = by_person(rows, [stats.logistic, stats.norm], n_causes, ties != "interval")
    options = {"membership": MEMBERSHIP, "errors": {"a": "logistic", "b": "normal"}, "subject": "id"}
    options["causes"] = CAUSES if n_causes > 1 else None

    for weighted in (False, True):
        design = {"weights": "w", "cluster": "family"} if weighted else {}
        model = bc.MixtureTransformation("Surv(start, time, status) ~ x", rows, **options, **design)
        fit = model.fit(ties=ties, se="sandwich" if weighted else "model")
        tables = [fit.summary(), fit.baseline([1, 2, 3])]
        theta, se = (
            np.hstack([own[name].to_numpy().reshape(n_causes, -1) for own in tables]).ravel()
            for name in ("estimate", "se")
        )
        weight = people["w"].to_numpy() if weighted else np.ones(len(people))
        scores = gradient(value, theta) * weight
        close(scores.sum(axis=1), 0, abs=1e-4)
        covariance = np.linalg.inv(-hessian(lambda theta, weight=weight: value(theta) @ weight, theta))
        if weighted:
            by_family = pd.DataFrame(scores.T).groupby(people["family"].to_numpy()).sum().to_numpy()
            covariance = covariance @ by_family.T @ by_family @ covariance
        else:
            close(fit.log_likelihood, value(theta).sum(), abs=1e-7)
        close(se, np.sqrt(np.diag(covariance)), rel=1e-4)


@pytest.mark.parametrize("ties", ["efron", "interval"])
def test_firths_estimate_under_each_form_is_the_maximum_written_out(ties):
    rows = whole_years(60, last=3).eval("spared = 1.0 * ((status == 0) & (id % 2 == 0))")
    x, time, event = rows[["x", "spared"]].to_numpy(), rows["time"].to_numpy(int), rows["status"].to_numpy() == 1

    def penalised(theta):
        risk = np.exp(x @ theta[:2])
        partial, information = np.log(risk[event]).sum(), np.zeros((2, 2))
        for year in (1, 2, 3):
            fails = event & (time == year)
            for gone in np.arange(fails.sum()) / fails.sum():
                weights = risk * ((time >= year) - gone * fails)
                partial -= np.log(weights.sum())
                information += np.cov(x.T, aweights=weights, ddof=0)
        hazards = np.append(0, np.cumsum(np.exp(theta[2:])))
        grouped = np.log(np.exp(-risk * hazards[time - event]) - event * np.exp(-risk * hazards[time])).sum()
        return (partial if ties == "efron" else grouped) + np.linalg.slogdet(information)[1] / 2

    best = optimize.minimize(lambda theta: -penalised(theta), [0, 0, -1, -1, -1])
    held = optimize.minimize(lambda free: -penalised(np.insert(free, 1, 0)), [0, -1, -1, -1])
    fit = bc.MixtureTransformation(f"{FORMULA} + spared", rows).fit(ties=ties)
    close(fit.summary()["estimate"], best.x[:2], abs=1e-4)
    close(fit.test("spared")["statistic"], 2 * (held.fun - best.fun), abs=1e-5)


@pytest.mark.parametrize("ties", ["interval", "adjusted-interval"])
def test_grouped_residuals_solve_the_score_equations(ties):
    rows = whole_years(300, deaths=True)
    fit = bc.MixtureTransformation(FORMULA, rows, causes=CAUSES).fit(ties=ties)
    martingale = fit.residuals().join(rows["x"]).eval("by_x = residual * x")
    close(martingale.groupby("cause")[["residual", "by_x"]].sum(), 0, abs=1e-5)
    if ties == "interval":
        close(fit.residuals("schoenfeld").groupby("cause")["residual"].sum(), 0, abs=1e-5)


def test_whole_years_are_not_taken_for_a_drift_and_a_wrong_law_is():
    def p_value(**simulated):
        fit = bc.MixtureTransformation(FORMULA, whole_years(6000, chances=(0,), scale=2, **simulated)).fit()
        assert fit.ties == "interval"
        return fit.test_constancy()["p_value"][0]

    assert p_value() > 0.01 and p_value(logistic=True) < 0.001


def test_a_grouped_fit_is_saved_and_resampled_in_its_own_form(tmp_path):
    model = bc.MixtureTransformation(FORMULA, whole_years(1000, scale=2), membership=MEMBERSHIP)
    model.fit().save(tmp_path / "fit.nc")
    fit = model.load(tmp_path / "fit.nc")
    replicates = fit.bootstrap(40, seed=0, progress=False).summary()
    table = fit.summary()
    assert fit.ties == "interval"
    close((replicates["lower"] + replicates["upper"]) / 2, table["estimate"], abs=table["se"].max())
    close((replicates["lower"] + replicates["upper"])[0] / 2, table["estimate"][0], abs=table["se"][0])


@pytest.mark.parametrize(("size", "form"), [(2, "efron"), (10, "adjusted-interval"), (1000, "interval")])
def test_small_risk_sets_take_a_form_that_does_not_inflate_effects(size, form):
    rows = whole_years(min(200 * size, 2000), chances=(0,), scale=2).assign(site=lambda rows: rows["id"] // size)
    with bc._problems.withholding_warnings():
        fit = bc.MixtureTransformation(f"{FORMULA} + strata(site)", rows).fit()
    assert fit.ties == form
    if size == 2:
        assert any("strata too small" in str(warning) for warning in fit.warnings)
    else:
        close(fit.summary()["estimate"], 0.7, abs=2.5 * fit.summary()["se"][0])


@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=st.integers(0, 100), at=st.sampled_from([1.0, 1.5, 2.0]), unit=st.floats(0.01, 400))
def test_order_units_and_cuts_change_no_grouped_fit(seed, at, unit):
    rows = whole_years(300, seed, chances=(0.05, 0.95), deaths=True).assign(start=0.0)
    other = cut_at(rows, at).sample(frac=1, random_state=seed).eval(f"time = time * {unit}\nstart = start * {unit}")
    options = {"membership": MEMBERSHIP, "causes": CAUSES, "subject": "id"}
    fits = [bc.MixtureTransformation("Surv(start, time, status) ~ x", own, **options).fit() for own in (rows, other)]
    assert fits[0].ties == fits[1].ties != "breslow"
    same_numbers(fits[0].summary(), fits[1].summary(), 1e-5)


@pytest.mark.parametrize(
    ("times", "counts", "left"),
    [
        ([31, 37, 38, 39, 41], [1, 2, 3, 9, 1], [30, 36, 37, 38, 40]),
        ([1, 3, 6, 12], [9, 9, 9, 9], [0, 1, 3, 6]),
        ([18, 19, 20], [30, 30, 30], [17, 18, 19]),
    ],
)
def test_a_unit_is_a_year_or_the_gap_between_visits(times, counts, left):
    time = np.repeat(np.array(times, float), counts)
    units = Units.of(Outcome.right_censored(time, np.ones(len(time), bool)))
    close(units.left, left)
    anywhere = np.random.default_rng(0).uniform(0, 50, 200)
    lower, upper = units.around(np.append(anywhere, times))
    assert ((lower[:200] < anywhere) & (anywhere <= upper[:200])).all()
    close([lower[200:], upper[200:]], [left, times])
