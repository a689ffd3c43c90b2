"""Simulation-based calibration of the joint posterior with centres, smooths and ``tv()`` terms.

It is that of `calibration`, with each subject's likelihood given their centre's effects, and with the curves and two
centres' own effects among the quantities.
"""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import bayesclust as bc
from bayesclust.bayes.counterpart import EFFECTS, n_draws, one_draw
from bayesclust.bayes.operations import NUMBERS
from bayesclust.bayes.sampler import sampling
from bayesclust.data.choices import Choices
from bayesclust.joint.posterior.marginal import quick_rules
from bayesclust.joint.predict.group_effects import group_blocks
from bayesclust.results.quantity import stack, visible
from bayesclust.simulate import Simulated
from validation.calibration import FOLLOW_UP_END, PRIOR_DRAWS, PRIORS, SCHEDULE, THINNING, VISIT_TIMES, ranks_row
from validation.common import Runner

N_SUBJECTS = 60
# The values of x, and the times, at which curves are ranked.
CURVE_POINTS = (0.1, 0.35, 0.9)
# Each model's marker and hazard.
CASES = {
    "JointModel, 60 subjects in 6 centres": ("time + (1 | centre / id)", "trt + value(y) + (1 + trt | centre)"),
    "JointModel, 60 subjects, smooths": ("time + s(x, knots=4) + (1 | id)", "s(x, knots=4) + value(y)"),
    "JointModel, 60 subjects, tv()": ("time + (1 | id)", "tv(trt, knots=3) + tv(value(y), knots=3)"),
}


def _template() -> Simulated:
    """Every subject has every visit, of which a run keeps those before its own end of follow-up."""
    rng = np.random.default_rng(0)
    ids = np.arange(N_SUBJECTS)
    subjects = pd.DataFrame(
        {"id": ids, "centre": np.sqrt(0.6 * ids).astype(int), "trt": ids % 2, "x": rng.random(N_SUBJECTS)}
    )
    subjects = subjects.assign(time=rng.uniform(0.02, FOLLOW_UP_END, N_SUBJECTS), status=1)
    visits = subjects[["id"]].merge(pd.DataFrame({"time": VISIT_TIMES}), how="cross")
    return Simulated(subjects, pd.DataFrame(), visits.assign(y=rng.standard_normal(len(visits))))


def _followed(data: pd.DataFrame, visits: pd.DataFrame) -> pd.DataFrame:
    return visits[visits["time"] <= visits["id"].map(data.set_index("id")["time"])]


def _model(name: str, data: pd.DataFrame, visits: pd.DataFrame) -> Any:
    marker, hazard = CASES[name]
    return bc.JointModel(
        f"y ~ {marker}", visits, f"Surv(time, status) ~ {hazard}", data, visit_time="time", family="normal"
    )


@cache
def _pilot(name: str) -> tuple[Any, dict[str, np.ndarray]]:
    """Return a counterpart that has every visit, and draws from its priors."""
    template = _template()
    # The curves in time take their knots from events that are spread over follow-up.
    spread = _model(name, template.data, _followed(template.data, template.visits))
    model = _model(name, template.data.assign(time=FOLLOW_UP_END - template.data["time"] / 10), template.visits)
    first = spread._counterpart(spread._assumptions("normal", PRIORS, {}))
    centres = replace(first.centres, knots=np.linspace(0, FOLLOW_UP_END, 6), log_rates=np.array([-0.5]))
    counterpart = type(first)(model._encode(Choices(first.encoding.choices.stored)), first.assumptions, centres)
    return counterpart, sampling.from_prior(counterpart, None, PRIOR_DRAWS, seed=0)[0]


def _quantities(counterpart: Any, kept: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return, for each draw, the summary's terms, the curves, two centres' effects, and the log-likelihood."""
    posterior = bc.JointModel._posterior_class._from_prior(counterpart.encoding, counterpart, kept)
    names = dict.fromkeys(curve.name for _, curve in posterior._smooths())
    reported = stack([posterior._summary(), *(posterior._curve(name, CURVE_POINTS, None, None) for name in names)])
    keys = visible(reported.keys).drop(columns="reference", errors="ignore")
    found = {
        " ".join(str(key) for key in row if pd.notna(key)): draws
        for row, draws in zip(keys.to_numpy(), reported.natural().T)
    }
    for block in group_blocks(counterpart.encoding):
        for place in block.positions[[0, -2]].ravel():
            found[f"effect {place}"] = posterior._draws["theta"][:, place]
    rule = quick_rules(1)[2]
    totals = [counterpart.data.by_quick_rule(rule, NUMBERS, one_draw(kept, own)).sum() for own in range(n_draws(kept))]
    return pd.DataFrame(found | {"log-likelihood": totals})


def _truth(name: str, number: int) -> dict[str, np.ndarray]:
    return {key: draws[[number]] for key, draws in _pilot(name)[1].items()}


def _simulate(name: str, seed: int) -> Simulated:
    pilot, prior = _pilot(name)
    rng = np.random.default_rng(seed)
    number = int(rng.integers(PRIOR_DRAWS))
    values = one_draw(prior, number)
    values[EFFECTS] = pilot.draw_effects(values, rng)
    onsets = pilot.draw_events(values, rng).time
    ends = rng.uniform(FOLLOW_UP_END / 2, FOLLOW_UP_END, N_SUBJECTS)

    template = _template()
    data = template.data.assign(time=np.minimum(onsets, ends), status=(onsets <= ends).astype(int))
    visits = template.visits.assign(y=pilot.draw_marker(0, values, rng)[np.argsort(pilot.encoding.markers[0].order)])
    terms = _quantities(pilot, _truth(name, number)).columns
    return Simulated(
        data, pd.DataFrame({"term": [*terms, "divergent"], "truth": float(number)}), _followed(data, visits)
    )


def _ranks(name: str, simulated: Simulated) -> pd.DataFrame:
    """Return each true value's rank among the draws, as a share."""
    pilot, _ = _pilot(name)
    model = _model(name, simulated.data, simulated.visits)
    counterpart = type(pilot)(model._encode(Choices(pilot.encoding.choices.stored)), pilot.assumptions, pilot.centres)
    number = int(simulated.truth["truth"].iloc[0])
    judge = partial(model._posterior_class._verdict_on, counterpart.encoding)
    schedule = replace(SCHEDULE, seed=number, target_accept=max(SCHEDULE.target_accept, counterpart.target_accept))
    trace = sampling.sample(counterpart, schedule, judge, pymc_model=None, cores=1, progress=False)

    truth = _quantities(trace.counterpart, _truth(name, number))
    drawn = _quantities(trace.counterpart, {key: draws[::THINNING] for key, draws in trace.kept.items()})
    ranks = ((drawn < truth.iloc[0]).sum() + 0.5) / (len(drawn) + 1)
    ranks["divergent"] = float(trace.statistics["diverging"].any())
    return pd.DataFrame({"term": ranks.index, "estimate": ranks.to_numpy()})


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the table."""
    rows = []
    for name in CASES:
        study = run(f"calibration {name}", partial(_simulate, name), {"posterior": partial(_ranks, name)}, share=0.4)
        rows.append(ranks_row(name, study.estimates))
    return {"calibration": pd.DataFrame(rows)}
