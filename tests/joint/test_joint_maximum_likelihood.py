"""Joint maximum likelihood: against R's answers, a likelihood written separately, and numerical derivatives."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import case, close, gradient, same_numbers
from scipy import stats
from scipy.special import logsumexp

import bayesclust as bc
from bayesclust._parallel import one_thread
from bayesclust.joint.predict import estimates
from bayesclust.results.quantity import Draws, delta_draws
from frequentist.joint import em, rules
from frequentist.joint.information import bin_edges
from frequentist.joint.louis import Estimate, evaluate
from frequentist.joint.start import starting_estimate
from frequentist.numerics.quadrature import gauss_hermite

CAUSES = {1: "death", 2: "transplant"}
SLOPE = "log_bili ~ time + trt + (1 + time | id)"


@pytest.fixture(autouse=True)
def _as_in_a_fit():
    """Threads slow down products of small matrices, so a fit uses one. Some tests here call its parts directly."""
    with one_thread():
        yield


def pbc_model(formula, survival, **options):
    options = {"visit_time": "time", "family": "normal"} | options
    return bc.JointModel(formula, bc.datasets.pbc_markers(), survival, bc.datasets.pbc_causes(), **options)


def column(table, part, name="estimate"):
    return table.loc[table["part"] == part, name].to_numpy()


def flat(nested):
    return [x for own in nested.values() for x in (flat(own) if isinstance(own, dict) else [own])]


def as_covariances(terms):
    """From the sds, any correlation and the residual sd, to the covariance's triangle and the residual variance."""
    if len(terms) == 2:
        return terms**2
    first, second, correlation, residual = terms
    return np.array([first**2, correlation * first * second, second**2, residual**2])


@pytest.mark.parametrize(
    ("name", "formula", "causes"),
    [
        ("7a-joint-value-pbc", SLOPE, None),
        ("7b-joint-causes-pbc-intercept", "log_bili ~ time + trt + (1 | id)", CAUSES),
        ("7b-joint-causes-pbc-value", SLOPE, CAUSES),
    ],
)
def test_the_current_value_model_is_rs(name, formula, causes):
    reference = case(name)
    tolerance = reference["tolerance"]
    target = reference["direct_maximum"] if "target" in tolerance else reference
    status = "status" if causes else "status == 1"
    fit = pbc_model(formula, f"Surv(time, {status}) ~ trt + age + value(log_bili)", causes=causes).fit(ties="breslow")
    table = fit.summary()
    assert fit.method == "em" and fit.converged and not fit.warnings

    close(column(table, "longitudinal"), target["beta"], abs=tolerance["beta_abs"])
    close(column(table, "survival"), flat(target["current_value_form"]["gamma"]), abs=tolerance["gamma_abs"])
    close(column(table, "association"), target["psi"], abs=tolerance["psi_abs"])
    variances = [*np.atleast_1d(target["random_covariance_lower_triangle"]), target["residual_variance"]]
    close(as_covariances(column(table, "variance")), variances, rel=tolerance["variance_rel"])
    close(fit.log_likelihood, target["loglik"], abs=tolerance["loglik_abs"])

    errors = reference["direct_maximum"]["se"]
    is_variance = (table["part"] == "variance").to_numpy()
    slopes = gradient(as_covariances, column(table, "variance"))
    of_variances = np.sqrt(np.diag(slopes.T @ fit.cov().to_numpy()[np.ix_(is_variance, is_variance)] @ slopes))
    expected = [
        *flat({"beta": errors["beta"], "gamma": errors["current_value_form"], "psi": errors["psi"]}),
        *np.atleast_1d(errors["random_covariance_lower_triangle"]),
        errors["residual_variance"],
    ]
    close([*table["se"][~is_variance], *of_variances], expected, rel=tolerance["se_rel_to_direct_maximum"])


@pytest.mark.parametrize(
    ("name", "formula", "associations"),
    [
        ("7c-joint-spline-pbc", "log_bili ~ ns(time, 2) + trt + (1 + ns(time, 2) | id)", "value(log_bili)"),
        ("7c-joint-value-slope-pbc", SLOPE, "value(log_bili) + slope(log_bili)"),
    ],
)
def test_splines_and_slopes_are_near_jms(name, formula, associations):
    reference = case(name)
    tolerance = reference["tolerance"]
    table = pbc_model(formula, f"Surv(time, status == 1) ~ trt + age + {associations}").fit().summary()
    coefficients = table[table["part"] != "variance"]
    expected = np.array(flat({part: reference[part] for part in ("beta", "gamma", "alpha")}))
    errors = np.array(flat(reference["se"]))
    close((coefficients["estimate"] - expected) / errors, 0, abs=tolerance["in_standard_errors"])
    close(coefficients["se"], errors, rel=tolerance["se_rel"])
    sds = table.loc[table["term"].str.startswith("sd("), "estimate"]
    variances = [*np.diag(reference["random_covariance"]), reference["residual_variance"]]
    close(sds**2, variances, rel=tolerance["variance_rel"])


@pytest.mark.filterwarnings("ignore:Dropped 61")
@pytest.mark.study
def test_three_markers_by_sobols_points_are_near_jmbayes2s_posterior():
    reference = case("8-bayes-pbc-three-markers-long")["posterior"]
    names = list(reference["beta"])
    fit = pbc_model(
        [f"{name} ~ time + trt + (1 + time | id)" for name in names],
        "Surv(time, status == 1) ~ trt + age + " + " + ".join(f"value({name})" for name in names),
        family=["normal", "normal", "bernoulli"],
    ).fit()
    table = fit.summary()
    assert fit.converged and len(fit.warnings) == 1 and "Sobol points" in str(fit)
    posterior = pd.DataFrame([*(own for name in names for own in reference["beta"][name].values())])
    posterior = pd.concat([posterior, pd.DataFrame([*reference["gamma"].values(), *reference["alpha"].values()])])
    coefficients = table[table["part"] != "variance"]
    close((coefficients["estimate"].to_numpy() - posterior["mean"]) / posterior["sd"], 0, abs=0.5)
    close(coefficients["se"], posterior["sd"], rel=0.25)
    assert table["term"].str.startswith("cor(").sum() == 15
    assert table.loc[table["part"] == "longitudinal", "marker"].tolist() == list(np.repeat(names, 3))


def with_a_dose_that_changes(simulated):
    """Cut follow-up at time 2, where some subjects' dose goes up, and put the subjects in two sites."""
    people = simulated.data.assign(site=lambda d: d["id"] % 2, w=lambda d: np.sin(d["id"]))
    first = people.assign(start=people["entry"], stop=people["time"].clip(upper=2), dose=0.0)
    first = first.assign(status=first["status"].where(first["time"] <= 2, 0)).query("start < stop")
    second = people.assign(start=people["entry"].clip(lower=2), stop=people["time"], dose=people["id"] % 3 / 2)
    rows = pd.concat([first, second.query("start < stop")]).drop(columns="time").sort_values(["id", "start"])
    visits = simulated.visits.assign(
        dose=lambda d: (d["time"] > 2) * (d["id"] % 3 / 2), effort=lambda d: 1 + d.index % 3
    )
    return visits, rows


def brute_force_log_likelihood(visits, rows, value, baseline):
    """Sum over every event time, on a fixed grid of effects, for the model of the test below.

    `value` gives an estimate by its keys, and `baseline` has each cause's and site's times and jumps.
    """
    nodes, weights = gauss_hermite(31, 3)
    sds = np.array([value("sd(Intercept)", "y1"), value("sd(time)", "y1"), value("sd(Intercept)", "y2")])
    correlation = np.eye(3)
    correlation[0, 1] = correlation[1, 0] = value("cor(Intercept, time)", "y1")
    covariance = correlation * np.outer(sds, sds)
    total = 0.0
    for subject, own in rows.groupby("id"):
        seen = visits[visits["id"] == subject]
        x, w, site, entry = own.iloc[0][["x", "w", "site", "start"]]
        changes = own["start"].to_numpy()[1:]
        doses = own["dose"].to_numpy()

        def fixed(t, dose, x=x):
            return (
                value("Intercept", "y1")
                + value("time", "y1") * t
                + value("I(time ** 2)", "y1") * t**2
                + value("dose", "y1") * dose
            )

        def log_hazard(cause, t, b, x=x, w=w, changes=changes, doses=doses):
            t = t[:, None]
            dose = doses[np.searchsorted(changes, t)]
            mean_dose = doses[0] + sum((doses[-1] - doses[0]) * np.maximum(t - at, 0) for at in changes) / t
            current = fixed(t, dose) + b[0] + b[1] * t
            slope = value("time", "y1") + 2 * value("I(time ** 2)", "y1") * t + b[1]
            area = fixed(t / 2, mean_dose) + value("I(time ** 2)", "y1") * t**2 / 12 + b[0] + b[1] * t / 2
            second = value("Intercept", "y2") + value("time", "y2") * t + b[2]
            terms = {"value(y1):x": current * x, "slope(y1)": slope, "area(y1)": area, "value(y2)": second, "x": x}
            return w + sum(value(term, cause=cause) * covariate for term, covariate in terms.items())

        def log_survival(until, b, site=site, log_hazard=log_hazard):
            found = 0.0
            for cause in CAUSES.values():
                times, jumps = baseline[cause, site]
                found = found - jumps[times <= until] @ np.exp(log_hazard(cause, times[times <= until], b))
            return found

        # The grid is that of the effects given the normal marker alone, which has a closed form.
        t = seen["time"].to_numpy()
        design = np.column_stack([np.ones(len(t)), t, np.zeros(len(t))])
        residual = seen["y1"].to_numpy() - fixed(t, seen["dose"].to_numpy())
        marginal = design @ covariance @ design.T + value("sd(residual)", "y1") ** 2 * np.eye(len(t))
        gain = covariance @ design.T @ np.linalg.inv(marginal)
        root = np.linalg.cholesky(covariance - gain @ design @ covariance)
        b = (gain @ residual)[:, None] + root @ nodes.T

        rate = seen["effort"].to_numpy()[:, None] * np.exp(
            value("Intercept", "y2") + value("time", "y2") * t[:, None] + b[2]
        )
        end, status = own.iloc[-1][["stop", "status"]]
        given = stats.poisson.logpmf(seen["y2"].to_numpy()[:, None], rate).sum(axis=0) + log_survival(end, b)
        if status:
            times, jumps = baseline[CAUSES[status], site]
            given += np.log(jumps[times == end]) + log_hazard(CAUSES[status], np.array([end]), b)[0]
        total += stats.multivariate_normal.logpdf(residual, cov=marginal) + logsumexp(given, b=weights)
        total -= logsumexp(log_survival(entry, np.linalg.cholesky(covariance) @ nodes.T) + 0 * weights, b=weights)
    return total


@pytest.mark.study
def test_the_likelihood_of_everything_at_once_is_that_of_brute_force():
    visits, rows = with_a_dose_that_changes(bc.simulate.joint_markers(120, seed=1))
    # Rare counts leave the third effect wide enough for a fixed grid.
    visits["y2"] = np.random.default_rng(0).binomial(visits["y2"], 0.03 * visits["effort"])
    model = bc.JointModel(
        ["y1 ~ time + I(time**2) + dose + (1 + time | id)", "y2 ~ time + offset(log(effort)) + (1 || id)"],
        visits,
        "Surv(start, stop, status) ~ x + offset(w) + strata(site) + value(y1):x + slope(y1) + area(y1) + value(y2)",
        rows,
        visit_time="time",
        family=["normal", "poisson"],
        causes=CAUSES,
    )
    fit = model.fit()
    table = fit.summary().fillna({"marker": "", "cause": ""})
    by_marker = table.set_index(["term", "marker"])["estimate"].to_dict()
    by_cause = table.set_index(["term", "cause"])["estimate"].to_dict()
    baseline = {}
    for (status, site), events in rows[rows["status"] > 0].groupby(["status", "site"]):
        times = np.sort(events["stop"].to_numpy())
        with warnings.catch_warnings(action="ignore", category=bc.ExtrapolationWarning):
            cumulative = fit.baseline(times).query("cause == @CAUSES[@status] and stratum == @site")["estimate"]
        baseline[CAUSES[status], site] = times, np.diff(cumulative, prepend=0.0)

    def value(term, marker=None, cause=None):
        return by_cause[term, cause] if cause else by_marker[term, marker]

    close(fit.log_likelihood, brute_force_log_likelihood(visits, rows, value, baseline), abs=0.01)


def small_likelihood(survival, family, nodes, ties="breslow", **options):
    """Return a likelihood, and a point that is not its maximum."""
    simulated = bc.simulate.joint_markers(40, family=family, seed=2)
    people = simulated.data.assign(time=np.ceil(simulated.data["time"] * 2) / 2)
    formulas = [f"y{k + 1} ~ time + x + ({'1' if k else '1 + time'} | id)" for k in range(len(family))]
    trials = "trials" if "binomial" in family else None
    options = {"visit_time": "time", "family": family, "trials": trials, "causes": CAUSES, "entry": "entry"} | options
    cohort = bc.JointModel(
        formulas, simulated.visits, f"Surv(time, status) ~ {survival}", people, **options
    )._encoding.cohort
    likelihood = em.likelihood_of(cohort, ties, nodes)
    start = starting_estimate(likelihood)
    return likelihood, Estimate(
        start.theta + np.random.default_rng(0).uniform(0.05, 0.2, len(start.theta)), start.sizes / 2
    )


@pytest.mark.parametrize(
    ("survival", "family", "nodes", "options"),
    [
        ("x + value(y1)", ["normal"], 11, {}),
        ("x + slope(y1)", ["normal"], 11, {"ties": "efron"}),
        ("x + value(y1)", ["normal"], 13, {"ties": "interval"}),
        ("area(y1) + value(y1):x", ["normal"], 11, {}),
        ("x", ["normal"], 11, {"association": "all"}),
        ("value(y1)", ["bernoulli"], 15, {}),
        ("value(y1)", ["binomial"], 15, {}),
        ("value(y1)", ["poisson"], 15, {}),
        ("value(y1)", ["negative-binomial"], 15, {}),
        ("value(y1)", ["t"], 25, {}),
        ("value(y1)", ["ordinal"], 15, {}),
        ("value(y1) + value(y2)", ["normal", "poisson"], 9, {}),
    ],
)
def test_the_score_and_louiss_information_are_numerical_derivatives(survival, family, nodes, options):
    likelihood, estimate = small_likelihood(survival, family, nodes, **options)
    size = len(estimate.theta)
    at = evaluate(likelihood, estimate)
    information = at.information
    assert (np.diff(information.edges) == 1).all()
    jump_block = np.diag(likelihood.exposure.jumps.events - at.jump_score) - information.missing
    louis = np.block([[information.corner, information.border.T], [information.border, jump_block]])

    # An error in any one entry shows along a direction that is drawn at random.
    directions = np.random.default_rng(1).standard_normal((2, len(louis)))

    def along(steps):
        move = steps @ directions
        moved = Estimate(estimate.theta + move[:size], estimate.sizes * np.exp(move[size:]), at.estimate.modes)
        found = evaluate(likelihood, moved, observed=False)
        return np.concatenate([[found.log_likelihood], found.theta_score, found.jump_score])

    slopes = gradient(along, np.zeros(2))
    close(slopes[:, 0], directions @ np.append(at.theta_score, at.jump_score), abs=2e-3)
    close(-slopes[:, 1:], directions @ louis, rel=1e-4, abs=5e-3)


def test_bins_of_jumps_give_the_errors_of_single_jumps():
    cohort = pbc_model(SLOPE, "Surv(time, status) ~ trt + age + value(log_bili)", causes=CAUSES)._encoding.cohort
    search = em.rough_maximum(cohort)
    jumps = search.likelihood.exposure.jumps
    totals = (
        np.column_stack([(jumps.baseline == 0) & (jumps.times < t) for t in (2, 5, 10)])
        * search.at.estimate.sizes[:, None]
    )

    def errors(n_bins):
        likelihood = replace(search.likelihood, edges=bin_edges(jumps, n_bins))
        return np.sqrt(np.diag(search.on(likelihood).at.information.covariance(search.step.is_free, totals)))

    close(errors(em.JUMP_BINS_IF_LARGE), errors(len(jumps)), rel=1e-3)


@pytest.mark.study
def test_sobols_points_give_the_estimates_and_errors_of_a_product_rule():
    simulated = bc.simulate.joint_markers(150, family=["normal", "bernoulli", "poisson", "normal"], late=0, seed=3)
    formulas = [f"y{k + 1} ~ time + ({'1' if k else '1 + time'} | id)" for k in range(4)]
    family = ["normal", "bernoulli", "poisson", "normal"]
    survival = "Surv(time, status == 1) ~ x + value(y1) + value(y2)"
    model = bc.JointModel(formulas, simulated.visits, survival, simulated.data, visit_time="time", family=family)
    sampled = em.maximum_likelihood(model._encoding.cohort, "breslow", None).search
    assert sampled.converged and sampled.likelihood.rule.is_sobol

    nodes, weights = gauss_hermite(5, 5)
    product = rules.Rule(5, nodes.T, np.log(weights) + (nodes**2).sum(axis=1) / 2, None)
    exact = sampled.on(replace(sampled.likelihood, rule=product))
    close(exact.step.theta / exact.step.errors, 0, abs=0.05)
    close(sampled.at.log_likelihood, exact.at.log_likelihood, abs=0.1)

    def errors_as_reported(search):
        covariance = search.at.information.inverse_profile(search.step.is_free)
        draws = Draws({"theta": delta_draws(search.at.estimate.theta, covariance)}, "fit")
        parts = (estimates.coefficients, estimates.effect_sds, estimates.effect_correlations, estimates.ancillary)
        return np.concatenate([part(model._encoding, draws).se() for part in parts])

    close(errors_as_reported(sampled), errors_as_reported(exact), rel=0.03)


def test_with_no_ties_efrons_form_of_the_papers_model_is_the_papers_fit():
    simulated = bc.simulate.joint(150, spacing=0.2, family="poisson", association=0.7, slope_sd=0.8, seed=1)
    formula = "y ~ x1 + year + (1 + year | id)"
    options = {"visit_time": "year", "family": "poisson"}
    model = bc.JointModel(formula, simulated.visits, "Surv(time, status) ~ x1", simulated.data, **options)
    paper, general = model.fit(method="em"), model.fit(ties="efron")
    pd.testing.assert_frame_equal(general.summary()[["part", "term"]], paper.summary()[["part", "term"]])
    close(general.summary()[["estimate", "se"]], paper.summary()[["estimate", "se"]], abs=1e-3)
    close(bc.compare(paper, general).aic["aic_difference"], 0, abs=2e-3)


def with_a_marker_of_noise(rows, survival, **options):
    rows = rows.assign(id=np.arange(len(rows)))
    rng = np.random.default_rng(0)
    visits = pd.DataFrame({"id": np.repeat(rows["id"], 3), "y": np.repeat(rng.normal(size=len(rows)), 3)})
    visits["y"] += rng.normal(size=len(visits))
    return bc.JointModel("y ~ 1 + (1 | id)", visits, survival, rows, family="normal", association=None, **options)


@pytest.mark.parametrize(
    ("data", "survival", "options", "ties"),
    [
        ("veteran", "Surv(np.ceil(time / 100), status) ~ karno + trt + strata(celltype)", {}, "efron"),
        ("pbc", "Surv(exit_age, status) ~ trt + log_bili0", {"entry": "age"}, "breslow"),
        ("pbc_causes", "Surv(np.ceil(time), status) ~ trt + offset(age / 30)", {"causes": CAUSES}, "efron"),
    ],
)
@pytest.mark.filterwarnings("ignore:As few as", "ignore::bayesclust.BiasWarning")
def test_with_no_association_the_hazard_is_coxs(data, survival, options, ties):
    rows = getattr(bc.datasets, data)()
    joint = with_a_marker_of_noise(rows, survival, **options).fit(ties=ties).summary().query("part == 'survival'")
    same_numbers(joint, bc.MixtureTransformation(survival, rows, **options).fit(ties=ties).summary(), 1e-4)


def test_in_whole_years_breslows_form_warns_and_intervals_keep_the_association():
    simulated = bc.simulate.joint(1500, spacing=0.1, family="normal", association=1.0, effect_sd=1.0, seed=1)
    exact = simulated.data.assign(
        time=lambda d: d["time"].clip(upper=0.4), status=lambda d: d["status"] * (d["time"] < 0.4)
    )
    visits = simulated.visits.query("year < 0.4")

    def fit(people, **options):
        model = bc.JointModel(
            "y ~ x1 + year + (1 | id)",
            visits,
            "Surv(time, status) ~ value(y)",
            people,
            visit_time="year",
            family="normal",
        )
        return model.fit(**options).summary().query("part == 'association'").iloc[0]

    coarse = exact.assign(time=np.ceil(exact["time"] / 0.2) * 0.2)
    best = fit(exact)
    with pytest.warns(bc.BiasWarning, match="Tied times.*ties='interval'"):
        shrunken = fit(coarse, ties="breslow")
    assert shrunken["estimate"] < best["estimate"] - 2 * best["se"]
    close(fit(coarse)["estimate"], best["estimate"], abs=best["se"])


def test_the_interval_form_is_the_likelihood_of_grouped_times_and_predicts_their_risks():
    simulated = bc.simulate.joint_markers(150, family="normal", late=0, seed=5)
    people = simulated.data.assign(time=np.ceil(simulated.data["time"].clip(upper=4)))
    people["status"] *= simulated.data["time"] <= 4
    visits = simulated.visits.query("time <= 4")
    options = {"visit_time": "time", "family": "normal", "causes": CAUSES}
    model = bc.JointModel("y1 ~ time + (1 | id)", visits, "Surv(time, status) ~ value(y1)", people, **options)
    fit = model.fit(ties="interval")
    intercept, slope, *alpha, sd, noise = fit.summary()["estimate"]
    jumps = np.diff(fit.baseline([1, 2, 3, 4])["estimate"].to_numpy().reshape(2, 4), prepend=0.0)

    b = np.linspace(-6, 6, 1201) * sd
    prior = stats.norm.pdf(b, scale=sd) * (b[1] - b[0])
    at_middles = intercept + slope * (np.arange(4)[:, None] + 0.5) + b
    hazards = jumps[:, :, None] * np.exp(np.array(alpha)[:, None, None] * at_middles)
    total = hazards.sum(axis=0)
    survival = np.exp(-np.cumsum(total, axis=0))
    chances = -np.diff(survival, axis=0, prepend=1.0) * hazards / total
    log_likelihood = 0.0
    for person in people.itertuples():
        seen = visits[visits["id"] == person.id]
        residuals = (seen["y1"] - intercept - slope * seen["time"]).to_numpy()[:, None] - b
        of_follow_up = chances[person.status - 1, int(person.time) - 1] if person.status else survival[-1]
        log_likelihood += np.log(stats.norm.pdf(residuals, scale=noise).prod(axis=0) * of_follow_up @ prior)
    close(fit.log_likelihood, log_likelihood, abs=2e-3)
    close(fit.predict({"id": 0}, times=[1, 2, 3, 4])["estimate"], np.cumsum(chances @ prior, axis=1).ravel(), abs=1e-3)
