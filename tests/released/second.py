"""The pinned models of the second release. Between them they use what it added to a saved file."""

from released import rows
from released.case import DPQL, EM, NEWTON, PAIRS, SCORE, SECOND, TIMES, TWO_STAGE, Case

import bayesclust as bc

CAUSES = {1: "onset", 2: "death"}
ENDINGS = {1: "death", 2: "transplant"}
CARRIERS = {"other": "p_other", "carrier": "p_carrier"}
TWO_TIMES = TIMES[1:]


def _onsets(model, terms, **options):
    formula = f"Surv(time, status) ~ {terms}"
    return model(formula, rows.read("onsets"), cluster="id", times=TWO_TIMES, causes=CAUSES, **options)


def robust_firth():
    return _onsets(bc.RobustOdds, "z + x")


def robust_firth_pairs():
    return _onsets(bc.RobustOdds, "z + C(grade, contr.sum)")


def robust_constant():
    return _onsets(bc.RobustOdds, "const(z) + x + offset(known)", weights="weight", censoring_model="~ z + x")


def robust_varying():
    return _onsets(bc.RobustOdds, "z + const(x)")


def mixed_causes():
    return _onsets(bc.MixedOdds, "z + const(x) + offset(known)", weights="weight", censoring_model="~ z")


def mixed_weighted():
    return _onsets(bc.MixedOdds, "z + ns(x, 2)", weights="weight", cause="death")


def mixed_visits():
    formula = "Interval(left, right) ~ z + x"
    return bc.MixedOdds(formula, rows.read("onset-visits"), cluster="id", times=TWO_TIMES, entry="entry")


def _kin(terms, **options):
    formula = f"Surv(time, status) ~ {terms}"
    return bc.MixtureTransformation(formula, rows.read("kin"), causes=CAUSES, entry="entry", **options)


def mixture_causes():
    return _kin("x + strata(site) + offset(o)", membership=CARRIERS, cluster="family")


def mixture_weighted():
    return _kin("x", weights="weight", errors="logistic")


def mixture_intervals():
    return bc.MixtureTransformation("Interval(left, right) ~ x", rows.read("kin-visits"), membership=CARRIERS)


def mixture_histories():
    formula = "Surv(entry, time, status) ~ x + exposed"
    return bc.MixtureTransformation(formula, rows.read("histories"), membership=CARRIERS, subject="id")


def mixture_efron(in_smooths=""):
    formula = f"Surv(years, status == 1) ~ x + site + s(o, by=site, knots=1{in_smooths})"
    return bc.MixtureTransformation(formula, rows.read("kin"))


def mixture_firth():
    return bc.MixtureTransformation("Surv(time, status == 1) ~ x + spared", rows.read("kin"))


def mixture_with_data():
    return bc.MixtureTransformation("Surv(time, status > 0) ~ x", rows.read("kin").head(12), cluster="family")


def _joint(formula, survival, **options):
    return bc.JointModel(
        formula, rows.read("marker-visits"), survival, rows.read("patients"), visit_time="time", **options
    )


def joint_markers():
    return _joint(
        ["y1 ~ time + x + (1 | id)", "y2 ~ time + (1 | id)"],
        "Surv(time, status) ~ x + value(y1) + value(y2)",
        family=["normal", "poisson"],
        causes=ENDINGS,
        entry="entry",
    )


def joint_slopes():
    return _joint("y1 ~ time + (1 + time || id)", "Surv(time, status > 0) ~ slope(y1) + area(y1)", family="t")


def joint_counts():
    survival = "Surv(time, status > 0) ~ x + value(y3):x + strata(site)"
    return _joint("y3 ~ time + offset(x) + (1 | id)", survival, family="negative-binomial")


def joint_ordinal():
    return _joint("y4 ~ time + (1 | id)", "Surv(years, status > 0) ~ x + value(y4)", family="ordinal")


def joint_efron():
    return _joint("y1 ~ time + (1 | id)", "Surv(years, status > 0) ~ x", family="normal")


_NAMED_PRIOR = bc.Priors(terms={"z": bc.Prior("Normal", mu=1.0, sigma=0.5, time=50)}) if hasattr(bc, "Prior") else None
_CASES = [
    (robust_firth, "fit", SCORE | {"firth": True}),
    (robust_firth_pairs, "fit", PAIRS | {"firth": True}),
    (robust_constant, "fit", PAIRS),
    (mixed_causes, "fit", TWO_STAGE),
    (mixed_weighted, "fit", DPQL),
    (mixture_causes, "fit", NEWTON),
    (mixture_weighted, "fit", NEWTON),
    (mixture_intervals, "fit", NEWTON),
    (mixture_histories, "fit", NEWTON),
    (mixture_efron, "fit", NEWTON | {"ties": "efron"}),
    (mixture_firth, "fit", NEWTON | {"firth": True}),
    (joint_markers, "fit", EM),
    (joint_slopes, "fit", EM),
    (joint_counts, "fit", EM),
    (joint_ordinal, "fit", EM | {"ties": "interval"}),
    (joint_efron, "fit", EM | {"ties": "efron"}),
    (robust_constant, "bootstrap", PAIRS),
    (mixture_efron, "bootstrap", NEWTON | {"ties": "efron"}),
    (joint_efron, "bootstrap", EM | {"ties": "efron"}),
    (robust_varying, "posterior", {"varying_effect": True, "priors": _NAMED_PRIOR}),
    (mixed_visits, "posterior", {}),
    (mixture_causes, "posterior", {}),
    (mixture_histories, "posterior", {"random_effects": None}),
    (joint_markers, "posterior", {}),
]
CASES = [
    *(Case(*case, release=SECOND) for case in _CASES),
    Case(mixture_with_data, "posterior", {}, release=SECOND, saving={"data": True}),
]
