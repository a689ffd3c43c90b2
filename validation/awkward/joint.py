"""JointModel on steep slopes, a strong association, separation, and standard deviations at and near zero."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import bayesclust as bc
from bayesclust.results.base import Result
from bayesclust.simulate import Simulated
from validation.awkward.rule import Awkward, table
from validation.common import Runner

ASSOCIATION = ("association", "Intercept")
SD = ("variance", "sd(Intercept)")
SLOPE_ASSOCIATION = ("association", "year")
SLOPE_SD = ("variance", "sd(year)")
# The simulator leaves the slope out at an sd of exactly zero, and this is zero for every purpose.
NO_SD = 1e-12
# The share of subjects in the group that is separated.
GROUP_SHARE = 0.1


def _reporting(simulated: Simulated, rows: list[tuple[str, str]]) -> Simulated:
    """Keep the true values of these parts and terms."""
    truth = simulated.truth.set_index(["part", "term"]).loc[rows].reset_index()
    return replace(simulated, truth=truth.assign(truth=truth["truth"].round(9)))


def _plain(simulate: Callable[..., Simulated], rows: list[tuple[str, str]], seed: int) -> Simulated:
    return _reporting(simulate(seed=seed), rows)


def _design(rows: list[tuple[str, str]], **options: float | str) -> Callable[..., Simulated]:
    """Return the paper's simulator with these options, reporting these rows."""
    return partial(_plain, partial(bc.simulate.joint, **options), rows)  # type: ignore[arg-type]


def _group_without_events(seed: int) -> Simulated:
    """Add a group with a hazard of zero: their follow-up is unlinked to their effects, and is censored."""
    simulated = bc.simulate.joint(family="normal", spacing=0.3, association=1.0, seed=seed)
    subjects = simulated.data.assign(group=0)
    unlinked = bc.simulate.joint(
        int(GROUP_SHARE * len(subjects)),
        family="normal",
        spacing=0.3,
        association=0.0,
        seed=np.random.default_rng(seed).spawn(1)[0],
    )
    assert simulated.visits is not None and unlinked.visits is not None
    spared = unlinked.data.assign(id=unlinked.data["id"] + len(subjects), status=0, group=1)
    their_visits = unlinked.visits.assign(id=unlinked.visits["id"] + len(subjects))
    whole = Simulated(pd.concat([subjects, spared]), simulated.truth, pd.concat([simulated.visits, their_visits]))
    return _reporting(whole, [("survival", "x1"), ASSOCIATION])


def _group_of_zero_counts(seed: int) -> Simulated:
    simulated = bc.simulate.joint(family="poisson", association=0.5, effect_sd=1.0, seed=seed)
    assert simulated.visits is not None
    in_group = simulated.visits["id"] < GROUP_SHARE * len(simulated.data)
    visits = simulated.visits.assign(group=in_group.astype(int), y=simulated.visits["y"].mask(in_group, 0))
    return _reporting(replace(simulated, visits=visits), [("longitudinal", "x1"), ASSOCIATION])


def _fit(method: str, family: str, marker: str, hazard: str, association: str, simulated: Simulated) -> Result:
    model = bc.JointModel(
        f"y ~ x1 + x2 + year + {marker}",
        simulated.visits,
        f"Surv(time, status) ~ {hazard}",
        simulated.data,
        visit_time="year",
        family=family,
        association=association,
    )
    return model.fit(method=method)


def _both(
    family: str, marker: str = "(1 | id)", hazard: str = "x1 + x2", association: str = "all"
) -> dict[str, Callable[[Simulated], Result]]:
    return {method: partial(_fit, method, family, marker, hazard, association) for method in ("mple", "em")}


DESIGNS = [
    Awkward(
        name="the joint paper's design",
        simulate=_design([ASSOCIATION, SD]),
        methods=_both("bernoulli"),
        meets_assumptions=True,
        share=0.5,
    ),
    Awkward(
        name="the same, with visits every 0.3",
        simulate=_design([ASSOCIATION, SD], spacing=0.3),
        methods={"em": _both("bernoulli")["em"]},
        meets_assumptions=True,
    ),
    Awkward(
        name="normal, association of 2",
        simulate=_design([ASSOCIATION, SD], family="normal", spacing=0.3, association=2.0, effect_sd=1.5),
        methods=_both("normal"),
        share=0.5,
    ),
    Awkward(
        name="steep slopes, no intercept",
        simulate=_design(
            [SLOPE_ASSOCIATION, SLOPE_SD],
            n_subjects=120,
            family="normal",
            association=1.5,
            effect_sd=NO_SD,
            slope_sd=3.0,
        ),
        methods=_both("normal", "(0 + year | id)"),
        meets_assumptions=True,
        share=0.25,
    ),
    Awkward(
        name="a group with no events",
        simulate=_group_without_events,
        methods=_both("normal", hazard="x1 + x2 + group"),
        share=0.25,
    ),
    Awkward(
        name="a group whose counts are all 0",
        simulate=_group_of_zero_counts,
        methods=_both("poisson", "group + (1 | id)"),
        share=0.25,
    ),
    Awkward(
        name="binary, sd of 0",
        simulate=_design([SD], n_subjects=100, effect_sd=NO_SD),
        methods=_both("bernoulli"),
        share=0.5,
    ),
    Awkward(
        name="normal, sd near 0",
        simulate=_design([ASSOCIATION, SD], n_subjects=100, family="normal", association=2.0, effect_sd=0.13),
        methods=_both("normal"),
        share=0.5,
    ),
    Awkward(
        name="normal, slope's sd of 0",
        simulate=_design([SLOPE_SD], n_subjects=60, family="normal", spacing=0.2, slope_sd=NO_SD, association=0.0),
        methods=_both("normal", "(1 + year | id)", association="Intercept"),
        share=0.25,
    ),
]


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the table of these designs."""
    return {"awkward joint": table(run, DESIGNS)}
