"""Small models with several studies, random slopes or late entry."""

from examples import table

import bayesclust as bc


def studies(**options):
    data = bc.simulate.mixed_odds((30, 30), seed=2).data
    cells = {"cluster": "id", "study": "study", "event_type": "event"}
    return bc.MixedOdds("Surv(time, status) ~ z + s(x, knots=1)", data, times=[45, 55], **cells, **options)


def odds_slopes():
    data = bc.simulate.robust_odds(30, seed=1).data
    return bc.MixedOdds("Surv(time, status) ~ z + x", data, cluster="id", random="~ 1 + x", times=[45, 55])


def joint_slopes():
    patients = bc.datasets.pbc().head(40)
    visits = bc.datasets.pbcseq().query("id in @patients.id")
    formulas = "log_bili ~ time + (1 + time | id)", visits, "Surv(time, status) ~ age", patients
    return bc.JointModel(*formulas, visit_time="time", family="normal")


def late_families():
    data = table("mixture").eval("entry = time / 2 * (x > 0)")
    membership = {"first": "p_first", "second": "p_second"}
    errors = {"first": "logistic", "second": bc.errors.StudentT(5)}
    return bc.MixtureTransformation(
        "Surv(entry, time, status) ~ x", data, membership=membership, errors=errors, cluster="id"
    )
