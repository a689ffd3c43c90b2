"""The pinned models. Between them they use every feature that changes what a saved file holds.

Those of the first release are here, and those of the second are in `second`.
"""

from released import rows, second
from released.case import DPQL, EM, MPLE, NEWTON, PAIRS, SCORE, TIMES, TWO_STAGE, Case

import bayesclust as bc

MEMBERSHIP = {"first": "p_first", "second": "p_second"}


def robust_factors():
    formula = "Surv(time, status) ~ z * site + grade + scale(w) + s(x, knots=1)"
    return bc.RobustOdds(formula, rows.read("triples"), cluster="id", times=[44, 50, 56], censoring_strata="site")


def robust_events():
    return bc.RobustOdds(
        "Surv(time, status) ~ z + C(dose) + x",
        rows.read("studies"),
        cluster="id",
        times=TIMES,
        event_type="event",
        reference_event="second",
        by_event=["z", "x"],
    )


def robust_kernel():
    formula = "Surv(time, status) ~ z + poly(w, 2)"
    return bc.RobustOdds(
        formula, rows.read("studies"), cluster="id", times=TIMES, censoring_covariate="x", bandwidth=0.3
    )


def _mixed(terms, **options):
    return bc.MixedOdds(f"Surv(time, status) ~ {terms}", rows.read("studies"), cluster="id", times=TIMES, **options)


def mixed_distinct():
    return _mixed("z + s(x, knots=2)", study="study", event_type="event")


def mixed_shared():
    return _mixed("z + poly(w, 2)", study="study", pooling="shared")


def mixed_separate():
    return _mixed("z + grade + s(x, knots=1)", study="study", pooling="separate", link="cloglog")


def mixed_by_term():
    return _mixed(
        "z + site + center(w)",
        study="study",
        event_type="event",
        by_event="z",
        pooling={"site": "shared", "Intercept": "additive"},
        pseudo_values="pooled",
        random="~ 1 + scale(w)",
    )


def mixed_slopes():
    formula = "Surv(time, status) ~ z + bs(x, df=3)"
    return bc.MixedOdds(formula, rows.read("triples"), cluster="id", random="~ 1 + z", times=[46, 54])


def mixed_marginal():
    return bc.MixedOdds("Surv(time, status) ~ z + s(x)", rows.read("triples"), cluster="id", random=None)


def mixture_families(in_smooths=""):
    return bc.MixtureTransformation(
        f"Surv(entry, time, status) ~ x1 + grade + s(x2, knots=1{in_smooths})",
        rows.read("relatives"),
        membership=MEMBERSHIP,
        errors={"first": "normal", "second": bc.errors.StudentT(5, scale=2)},
        varying="~ 1 + z",
        cluster="family",
    )


def mixture_varying():
    return bc.MixtureTransformation(
        "Surv(time, status) ~ x1 * site + center(x2)",
        rows.read("relatives"),
        membership=MEMBERSHIP,
        errors={"first": "logistic", "second": bc.errors.OddsRate(2)},
        varying="~ 1 + z",
    )


def mixture_common():
    return bc.MixtureTransformation(
        "Surv(time, status) ~ x1 + x2",
        rows.read("relatives"),
        membership=MEMBERSHIP,
        errors={"first": "extreme-value", "second": "logistic"},
        varying="~ 0",
    )


def mixture_cox():
    return bc.MixtureTransformation("Surv(entry, time, status) ~ x1 + C(dose) + bs(x2, df=3)", rows.read("relatives"))


def joint_normal():
    return bc.JointModel(
        "y ~ year * x1 + scale(w) + (1 + year | id)",
        rows.read("normal-visits"),
        "Surv(start, stop, status) ~ x1 + treated + strata(site)",
        rows.read("intervals"),
        visit_time="year",
        family="normal",
    )


def joint_poisson():
    return bc.JointModel(
        "y ~ x1 + s(year, knots=1) + (1 | id)",
        rows.read("count-visits"),
        "Surv(time, status) ~ x1 + grade + s(x2, knots=1)",
        rows.read("subjects"),
        visit_time="year",
        family="poisson",
    )


def joint_binomial():
    return bc.JointModel(
        "y ~ x1 + poly(year, 2) + (1 | id)",
        rows.read("count-visits"),
        "Surv(time, status) ~ x1 + C(dose)",
        rows.read("subjects"),
        visit_time="year",
        family="binomial",
        trials="trials",
    )


_CASES = [
    Case(robust_factors, "fit", SCORE),
    Case(robust_events, "fit", PAIRS),
    Case(robust_kernel, "fit", PAIRS),
    Case(mixed_distinct, "fit", DPQL),
    Case(mixed_shared, "fit", TWO_STAGE),
    Case(mixed_separate, "fit", DPQL | {"smoothing": "reml"}),
    Case(mixed_by_term, "fit", DPQL | {"variance": [[0.8, 0.1], [0.1, 0.2]], "scale": 1.0}),
    Case(mixed_slopes, "fit", DPQL),
    Case(mixed_marginal, "fit", DPQL | {"smoothing": 0.01}),
    Case(mixture_families, "fit", NEWTON),
    Case(mixture_varying, "fit", EM),
    Case(mixture_common, "fit", {"method": "groupwise", "ties": "breslow"}),
    Case(mixture_cox, "fit", NEWTON),
    Case(joint_normal, "fit", EM),
    Case(joint_poisson, "fit", MPLE),
    Case(joint_binomial, "fit", EM),
    Case(robust_events, "bootstrap", SCORE),
    Case(mixed_distinct, "bootstrap", DPQL),
    Case(mixture_families, "bootstrap", NEWTON),
    Case(joint_poisson, "bootstrap", MPLE),
    Case(mixed_by_term, "posterior", {"partial_pooling": True, "cluster_means": True}),
    Case(mixture_families, "posterior", {"random_effects": "dp"}),
    Case(joint_normal, "posterior", {}),
    Case(robust_events, "posterior", {}),
    Case(mixed_separate, "posterior", {"random_effects": "dp"}),
    # LOO needs more draws than the others have.
    Case(mixture_common, "posterior", {"random_effects": None, "draws": 16}),
]
CASES = {case.name: case for case in [*_CASES, *second.CASES]}
