"""What the second release's results are asked, beside what every result is. Each function returns named calls."""

from functools import partial

from released import rows, second
from released.case import NEWTON, apparent, by_time, fit_with

import bayesclust as bc


def of_saved(case, result):
    """What a result answers without its model."""
    questions = {
        "ratios": partial(result.summary, exponentiate=True),
        "table": lambda: result.table().to_frame(),
        "checks": lambda: result.checks,
    }
    if case.kind == "posterior":
        questions["priors"] = lambda: result.priors.table
    return questions


def of_result(case, result):
    """What a result answers with its model."""
    model = case.name.split("-")[0]
    return {"robust": _odds, "mixed": _odds, "mixture": _mixture, "joint": _joint}[model](case, result)


def _two(table):
    """Return two rows, under an index that a table must keep."""
    return table.iloc[[3, 10]].set_axis(["b", "a"])


def _contrasts(result, new, reference, time, area="restricted-mean"):
    contrast = partial(result.contrast, new, reference=reference, times=[time])
    return {"contrast": contrast, "contrast of areas": partial(contrast, kind=area)}


def _odds(case, result):
    table = rows.read("onset-visits" if case.build is second.mixed_visits else "onsets")
    new = _two(table)
    questions = {
        "summary between times": partial(result.summary, times=[55]),
        "odds_ratio": partial(result.odds_ratio, new, reference={"z": 0.5}),
        "test": partial(result.test, "z"),
    }
    if case.kind == "posterior":
        questions["random_effects"] = lambda: result.random_effects().head(4)
    else:
        questions["by_time"] = partial(by_time, result)
    if case.kind == "posterior" or case.name.startswith("mixed"):
        questions["baseline"] = result.baseline
        questions["predict risk"] = partial(result.predict, new, times=[50, 59])
        questions |= _contrasts(
            result, new, {"z": 0.5}, 60, "restricted-mean" if case.kind == "posterior" else "time-lost"
        )
    if case.build is second.mixed_causes:
        questions["contrast on average"] = partial(result.contrast, {"z": 1}, reference={"z": 0}, average=True)
        questions["accuracy"] = partial(apparent(result.accuracy), table, times=[60])
        questions["calibration"] = partial(apparent(result.calibration), table, times=[60], groups=2)
    return questions


def _mixture(case, result):
    name = {second.mixture_intervals: "kin-visits", second.mixture_histories: "histories"}.get(case.build, "kin")
    table = rows.read(name)
    new = _two(table)
    questions = {
        "baseline": partial(result.baseline, [48, 64]),
        "predict risk": partial(result.predict, new, times=[48, 64]),
        "predict from a landmark": partial(result.predict, new, landmark=48, horizon=16),
        "quantile": partial(result.quantile, new, [0.1]),
        "test": partial(result.test, "x"),
        **_contrasts(result, new, {"x": 0.5}, 64),
    }
    if case.kind != "fit":
        return questions
    if case.build is second.mixture_intervals:
        del questions["contrast of areas"]
    else:
        questions["residuals"] = lambda: result.residuals().head(6)
        questions["test_constancy"] = result.test_constancy
    if case.build in (second.mixture_efron, second.mixture_firth):
        questions["profile"] = result.profile
        questions["test by likelihood ratio"] = partial(result.test, "x", method="lr")
    if case.build is second.mixture_efron:
        questions["curve"] = partial(result.curve, "o", at=[-0.3, 0.3])
    if case.build is second.mixture_causes:
        questions["contrast on average"] = partial(
            result.contrast, {"x": 1}, reference={"x": 0}, times=[64], average=True
        )
        questions["accuracy"] = partial(apparent(result.accuracy), table, landmark=50, times=[70])
        questions["calibration"] = partial(apparent(result.calibration), table, landmark=50, times=[70], groups=2)
    return questions


def _joint(case, result):
    patients = rows.read("patients")
    visits = rows.read("marker-visits")
    new = _two(patients)
    predict = partial(result.predict, new, visits=visits, landmark=3.0, times=[4.0])
    questions = {
        "baseline": partial(result.baseline, [2.0, 4.0]),
        "predict risk": predict,
        "predict trajectory": partial(predict, kind="trajectory"),
        "random_effects": lambda: result.random_effects().head(6),
        "residuals": lambda: result.residuals().head(6),
        "martingale residuals": lambda: result.residuals("martingale").head(6),
        "test": result.test,
    }
    if case.name == "joint-markers-fit":
        window = {"visits": visits, "landmark": 2.0, "horizon": 2.0}
        questions["accuracy"] = partial(apparent(result.accuracy), patients, **window)
        questions["calibration"] = partial(apparent(result.calibration), patients, groups=2, **window)
    if case.name == "joint-efron-fit":
        questions["test by likelihood ratio"] = partial(result.test, method="lr")
        questions["contrast"] = partial(result.contrast, {"x": 1}, reference={"x": 0}, times=[4.0])
    return questions


def cross_validation():
    model = bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran())
    fit = partial(fit_with, options=NEWTON)
    return bc.cross_validate(model, times=90, fit=fit, folds=3, progress=False)


def of_functions():
    """What the functions that the second release added answer."""
    validated = cross_validation()
    comparison = bc.compare(second.joint_efron().fit(method="em", ties="efron"))
    return {
        "cross_validate predictions": lambda: validated.predictions.head(6),
        "cross_validate accuracy": validated.accuracy,
        "cross_validate calibration": partial(validated.calibration, groups=2),
        "compare aic": lambda: comparison.aic,
        "compare summary": partial(comparison.summary, exponentiate=True),
        "compare formatted": lambda: comparison.formatted().to_frame(),
    }
