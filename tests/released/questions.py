"""What each pinned result is asked, through the public interface alone. Each function returns named calls."""

from functools import partial

import numpy as np
import pandas as pd
from released import rows, second_questions
from released.case import NEWTON, PAIRS, SECOND, TIMES, TWO_STAGE, apparent, by_time, fit_with

import bayesclust as bc


def of_saved(case, result):
    """What a result answers without its model."""
    questions = {
        "summary": result.summary,
        "summary at 80%": partial(result.summary, 0.8),
        "status": lambda: {
            "method": result.method,
            "converged": result.converged,
            "warnings": sorted(type(warning).__name__ for warning in result.warnings),
        },
        "compare": lambda: bc.compare(result).table,
    }
    # A plain fit's draws depend on which square root of its covariance is taken.
    if case.kind != "fit":
        questions["draws"] = lambda: result.draws().head(2).T.rename(columns=lambda k: f"draw {k}")
    if case.release == SECOND:
        questions |= second_questions.of_saved(case, result)
    if case.kind == "posterior":
        questions["pointwise log-likelihood"] = partial(_pointwise_sums, result)
    return questions


def of_result(case, result):
    """What a result answers with its model."""
    questions = of_saved(case, result) | {"missing": lambda: result.missing}
    if case.kind == "posterior":
        questions["diagnostics"] = lambda: result.diagnostics
        questions["timings"] = lambda: result.timings
        if case.options.get("random_effects", "normal") is not None:
            questions["effect_density"] = partial(result.effect_density, [-1.0, 0.0, 0.5])
    else:
        questions["log_likelihood"] = lambda: result.log_likelihood
        questions["n_failed"] = lambda: result.n_failed
        questions["cov"] = lambda: result.cov().iloc[:, 0].rename("with the first")
    if case.release == SECOND:
        return questions | second_questions.of_result(case, result)
    return questions | _OF_MODEL[case.build.__name__](result, case.kind)


def _pointwise_sums(result):
    (pointwise,) = result.idata["log_likelihood"].data_vars.values()
    return pointwise.sum(["chain", "draw"]).to_numpy()[:10]


def _new_rows(name):
    """Return two rows, under an index that a table must keep."""
    return rows.read(name).iloc[[3, 40]].set_axis(["b", "a"])


def _odds(result, kind, times, term="z"):
    between_times = (times[0] + times[1]) / 2
    questions = {
        "summary between times": partial(result.summary, times=[between_times]),
        "band": lambda: result.summary(simultaneous=True).query("term == @term", local_dict={"term": term}),
        "test": partial(result.test, term),
        "test constant": partial(result.test, term, null="constant"),
    }
    if kind != "posterior":
        questions["by_time"] = partial(by_time, result)
    return questions


def _risks(result, new, times):
    first = times[0]
    last = times[-1]
    return {
        "baseline": result.baseline,
        "predict risk": partial(result.predict, new, times=[first, last - 1]),
        "predict survival": partial(result.predict, new, times=[last], kind="survival", level=0.8),
        "predict from a landmark": partial(result.predict, new, landmark=first, horizon=last - first),
    }


def _odds_ratio(result, new, times):
    return {"odds_ratio": partial(result.odds_ratio, new, reference={"z": 0.5}, times=times)}


def _curve(result, term, at):
    return {
        "curve": partial(result.curve, term, at=at),
        "curve from a reference": partial(result.curve, term, at=at[:1], reference=at[1]),
        "test of the smooth": partial(result.test, term),
    }


def _robust_factors(result, kind):
    reference = {"site": "east", "grade": "high", "w": 45.0, "x": 0.5}
    return {
        **_odds(result, kind, [44, 50, 56]),
        **_curve(result, "x", [0.2, 0.7]),
        "odds_ratio": partial(result.odds_ratio, _new_rows("triples"), reference=reference),
        "test of a factor": partial(result.test, "grade"),
        "test of several": partial(result.test, ["site", "z:site"]),
    }


def _robust_events(result, kind):
    new = _new_rows("studies").drop(columns="event")
    questions = {
        **_odds(result, kind, TIMES),
        **_odds_ratio(result, new, [50]),
        "odds_ratio between event types": partial(result.odds_ratio, new, times=[50]),
        "difference": partial(result.difference, "z", between="event_type"),
    }
    if kind == "posterior":
        questions |= _risks(result, new, TIMES)
    return questions


def _robust_kernel(result, kind):
    odds_ratio = partial(result.odds_ratio, _new_rows("studies"), reference={"w": 45.0})
    return _odds(result, kind, TIMES) | {"odds_ratio": odds_ratio}


def _studies(result, kind):
    new = _new_rows("studies")
    any_study = new.drop(columns="study").head(1)
    return {
        **_odds(result, kind, TIMES),
        **_risks(result, new, TIMES),
        "predict for each study": partial(result.predict, any_study, times=[50]),
        "predict given the effect": partial(result.predict, new, times=[50], random_effect=0.5),
    }


def _differences(result):
    any_study = _new_rows("studies").drop(columns="study").head(1)
    return {
        "difference": partial(result.difference, "z", between="study"),
        "difference in risk": partial(result.difference, between="study", new_data=any_study, versus=2),
        "test equal": partial(result.test, "z", between="study"),
    }


def _mixed_distinct(result, kind):
    return {
        **_studies(result, kind),
        **_differences(result),
        **_curve(result, "x", [0.2, 0.7]),
        **_odds_ratio(result, _new_rows("studies"), [50]),
        "difference of smooths": partial(result.difference, "x", between="event_type", at=[0.2], times=[50]),
    }


def _mixed_shared(result, kind):
    return _studies(result, kind) | _odds_ratio(result, _new_rows("studies"), [50])


def _mixed_separate(result, kind):
    return _studies(result, kind) | _differences(result) | _curve(result, "x", [0.2, 0.7])


def _mixed_by_term(result, kind):
    return _studies(result, kind) | _differences(result) | _odds_ratio(result, _new_rows("studies"), [50])


def _mixed_slopes(result, kind):
    new = _new_rows("triples")
    return _odds(result, kind, [46, 54]) | _risks(result, new, [46, 54]) | _odds_ratio(result, new, [50])


def _mixed_marginal(result, kind):
    return (
        _odds(result, kind, [40, 60]) | _risks(result, _new_rows("triples"), [40, 60]) | _curve(result, "x", [0.2, 0.7])
    )


def _mixture(result):
    new = _new_rows("relatives")
    return {
        "baseline": partial(result.baseline, [0.1, 0.4, 1.5]),
        "predict risk": partial(result.predict, new, times=[0.2, 1.0]),
        "predict at the default times": partial(result.predict, new.head(1)),
        "predict survival": partial(result.predict, new, times=[0.5], kind="survival", level=0.8),
        "predict from a landmark": partial(result.predict, new, landmark=0.2, horizon=0.5),
        "quantile": partial(result.quantile, new, [0.25, 0.5]),
        "effect_in_time": partial(result.effect_in_time, "x1", change=0.5),
        "test": partial(result.test, "x1"),
    }


def _subgroups(result):
    new = _new_rows("relatives")
    unlabelled = new.drop(columns=["p_first", "p_second"])
    return {
        "predict for each subgroup": partial(result.predict, unlabelled, times=[0.5]),
        "predict for one subgroup": partial(result.predict, new, times=[0.5], subgroup="second"),
        "predict membership": partial(result.predict, new, kind="membership"),
        "quantile for each subgroup": partial(result.quantile, unlabelled.head(1)),
    }


def _mixture_families(result, kind):
    return {
        **_mixture(result),
        **_subgroups(result),
        **_curve(result, "x2", [-1.0, 0.5]),
        "test equal": partial(result.test, "z", null="equal"),
        "test of a factor": partial(result.test, "grade"),
    }


def _mixture_varying(result, kind):
    return {
        **_mixture(result),
        **_subgroups(result),
        "test by likelihood ratio": partial(result.test, ["Intercept", "z"], null="equal", method="lr"),
    }


def _mixture_common(result, kind):
    return _mixture(result) | _subgroups(result)


def _mixture_cox(result, kind):
    return {
        **_mixture(result),
        "profile": result.profile,
        "test by likelihood ratio": partial(result.test, "dose", method="lr"),
    }


def _joint(result, kind, subjects, visits):
    new = subjects[subjects["id"].isin([3, 8])]
    predict = partial(result.predict, new, visits=visits)
    questions = {
        "baseline": partial(result.baseline, [0.2, 0.6, 1.0]),
        "predict risk": partial(predict, landmark=0.3, times=[0.6, 1.0]),
        "predict survival": partial(predict, landmark=0.5, horizon=0.4, kind="survival", level=0.8),
        "predict outcome": partial(predict, landmark=0.3, times=[0.6], kind="outcome"),
        "predict with no visits": partial(result.predict, new, times=[0.6]),
        "random_effects": lambda: result.random_effects().head(6),
        "residuals": lambda: result.residuals().head(6),
        "response residuals": lambda: result.residuals("response").head(6),
        "martingale residuals": lambda: result.residuals("martingale").head(6),
        "test": result.test,
        "test in each part": partial(result.test, "x1"),
        "accuracy": partial(apparent(result.accuracy), subjects, visits=visits, landmark=0.3, horizon=0.5),
    }
    if kind == "fit" and result.method == "em":
        questions["test by likelihood ratio"] = partial(result.test, method="lr")
    return questions


def _joint_normal(result, kind):
    return _joint(result, kind, rows.read("intervals"), rows.read("normal-visits"))


def _joint_poisson(result, kind):
    return {
        **_joint(result, kind, rows.read("subjects"), rows.read("count-visits")),
        **_curve(result, "x2", [0.2, 0.7]),
        "curve of the outcome": partial(result.curve, "year", at=[0.2, 0.8]),
    }


def _joint_binomial(result, kind):
    return _joint(result, kind, rows.read("subjects"), rows.read("count-visits"))


_OF_MODEL = {
    "robust_factors": _robust_factors,
    "robust_events": _robust_events,
    "robust_kernel": _robust_kernel,
    "mixed_distinct": _mixed_distinct,
    "mixed_shared": _mixed_shared,
    "mixed_separate": _mixed_separate,
    "mixed_by_term": _mixed_by_term,
    "mixed_slopes": _mixed_slopes,
    "mixed_marginal": _mixed_marginal,
    "mixture_families": _mixture_families,
    "mixture_varying": _mixture_varying,
    "mixture_common": _mixture_common,
    "mixture_cox": _mixture_cox,
    "joint_normal": _joint_normal,
    "joint_poisson": _joint_poisson,
    "joint_binomial": _joint_binomial,
}


def hausman_test(covariance="joint"):
    data = rows.read("triples")
    formula = "Surv(time, status) ~ z + x"
    robust = fit_with(bc.RobustOdds(formula, data, cluster="id", times=[46, 54]), PAIRS)
    mixed = bc.MixedOdds(formula, data, cluster="id", times=[46, 54]).fit(**TWO_STAGE)
    return bc.hausman(robust, mixed, covariance=covariance)


def comparison():
    """Compare models that give a term in different forms: as contrasts between event types, and for each type."""
    options = {"cluster": "id", "times": [45, 55], "event_type": "event"}
    formula = "Surv(time, status) ~ z + x"
    robust = fit_with(bc.RobustOdds(formula, rows.read("studies"), **options), PAIRS)
    mixed = bc.MixedOdds(formula, rows.read("studies"), **options).fit(**TWO_STAGE)
    return bc.compare(robust, mixed, level=0.9)


def study():
    """A study of a method that works, and of one that always fails."""

    def fit(simulated, terms):
        errors = {"first": "extreme-value", "second": "logistic"}
        membership = {"first": "p_first", "second": "p_second"}
        formula = f"Surv(time, status) ~ {terms}"
        model = bc.MixtureTransformation(formula, simulated.data, membership=membership, errors=errors, varying="~ 0")
        return fit_with(model, NEWTON)

    methods = {"right": partial(fit, terms="x1 + x2"), "misspelt": partial(fit, terms="x3")}
    return bc.simulation_study(partial(bc.simulate.mixture, 60), methods, 3, seed=1, progress=False)


def of_functions():
    """What the functions that are not models answer."""
    data = rows.read("triples").head(30)
    pseudo_values = partial(bc.pseudo_values, data["time"], data["status"], [45, 55])
    relations = ["parent", "sibling", "half-sibling", "cousin", "spouse", "self"]
    carriers = partial(bc.carrier_probability, [1, 2, 0, 1, 2, 1], relations, 0.05)
    return {
        "pseudo_values": pseudo_values,
        "pseudo_values by strata": partial(pseudo_values, data["site"]),
        "pseudo_values by a kernel": partial(pseudo_values, covariate=data["x"], bandwidth=0.3),
        "carrier_probability": carriers,
        "carrier_probability, recessive": partial(carriers, inheritance="recessive"),
        "hausman": lambda: hausman_test().table,
        "hausman, classical": lambda: hausman_test("classical").table,
        "compare": lambda: comparison().table,
        "study table": lambda: study().table,
        "study estimates": lambda: study().estimates,
        # The wording of an error may improve.
        "study failures": lambda: study().failures.assign(reason=None),
    }


def _digest(table):
    """Reduce each column to two sums. The second is weighted by position, so it sees rows that change places."""
    position = np.arange(1, len(table) + 1)
    digest = {"(rows)": len(table)}
    for name, column in table.items():
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(float, na_value=np.nan)
            labels = []
        else:
            values, labels = pd.factorize(column.astype(object), sort=True)
        digest[name] = [float(np.nansum(values)), float(np.nansum(values * position)), *labels]
    return digest


def _simulated_digest(simulator, part, options):
    return _digest(getattr(simulator(seed=7, **options), part))


def of_data():
    """Digests of the bundled data sets, and of what each simulator gives for one seed in each of its settings."""
    laws = ["normal-mixture", "normal-beta", "uniform", "bimodal"]
    settings = {
        "robust_odds": [
            {},
            *({"n_clusters": 40, "effects": law} for law in laws),
            {"dependent": True, "shift": 0.5, "effect_sd": 2.0},
            {"contrast": True, "times": [45, 55]},
            {"contrast": True, "dependent": True},
            {"cluster_size": 5, "shared_censoring": True, "censoring": 0.2},
            {"censoring": 0.0},
        ],
        "mixed_odds": [
            {},
            {"setting": "B", "effects": "bimodal", "effect_sd": 0.5},
            {"setting": "constant", "censoring_by": "z", "times": [45, 55]},
            {"n_clusters": 50, "censoring": 0.3, "censoring_by": "cluster"},
        ],
        "mixture": [
            {},
            *({"design": design} for design in range(2, 7)),
            {"n": 50, "censoring": 0.5},
        ],
        "joint": [
            {},
            *({"family": family} for family in ["binomial", "poisson", "normal"]),
            {"family": "normal", "slope_sd": 0.5, "association": 0.8},
            {"n_subjects": 50, "spacing": 0.3, "effects": "bimodal", "effect_sd": 1.5},
            {"slope_sd": 0.5, "association": 0.0},
        ],
    }
    questions = {}
    for name in ["colon", "pbc", "pbcseq", "rats", "retinopathy", "veteran", "wilms"]:
        questions[f"datasets.{name}()"] = partial(_digest, getattr(bc.datasets, name)())
    for name, choices in settings.items():
        parts = ["data", "truth", "visits"] if name == "joint" else ["data", "truth"]
        for options in choices:
            arguments = ", ".join(f"{option}={value!r}" for option, value in options.items())
            for part in parts:
                question = partial(_simulated_digest, getattr(bc.simulate, name), part, options)
                questions[f"simulate.{name}({arguments}).{part}"] = question
    return questions


def of_second_data():
    """Digests of the data sets and simulators that the second release added."""
    settings = {
        "clustered_onsets": [
            {},
            {"competing": True, "share_sampled": 0.5, "offset": True, "dependent_censoring": True},
            {"late_entry": True, "visit_gap": 5},
        ],
        "kin_cohort": [
            {},
            {"death": False, "entry": None, "visit_gap": 5, "correlation": 0.5},
            {"entry": "families", "effect_sd": 1.0, "errors": "logistic", "known": True},
            {"exposure": True, "offset": True, "strata": True, "weighted": True},
        ],
        "joint_markers": [{}, {"family": ("t", "ordinal", "binomial"), "competing": False, "late": 0.0}],
    }
    questions = {}
    for name in ["mgus2", "pbc_causes", "pbc_hepato", "pbc_markers"]:
        questions[f"datasets.{name}()"] = partial(_digest, getattr(bc.datasets, name)())
    for name, choices in settings.items():
        simulator = partial(getattr(bc.simulate, name), 40)
        for options in choices:
            arguments = ", ".join(["40", *(f"{option}={value!r}" for option, value in options.items())])
            for part in ["data", "truth", "visits"] if name == "joint_markers" else ["data", "truth"]:
                questions[f"simulate.{name}({arguments}).{part}"] = partial(_simulated_digest, simulator, part, options)
    return questions
