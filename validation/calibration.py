"""Simulation-based calibration of each model's posterior.

Each run draws the parameters from the prior, and a data set from them. If the model's density, its draws and the
sampler all agree, the truth's rank among the posterior draws is uniform. The priors take their knots and centres from
the data, so every run is given those of one pilot data set.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

import bayesclust as bc
from bayesclust.bayes.counterpart import EFFECTS, one_draw
from bayesclust.bayes.effect_law import EffectMixture
from bayesclust.bayes.sampler import sampling
from bayesclust.bayes.sampler.schedule import Schedule
from bayesclust.data.choices import Choices
from bayesclust.mixture.posterior.counterpart import MixtureCounterpart
from bayesclust.results.posterior.classes import Partition
from bayesclust.simulate import Simulated
from validation.common import Runner
from validation.hierarchy_odds import CALIBRATION

# The default priors are so wide that many of their data sets have no events, or nothing else.
PRIORS = bc.Priors(intercept=1.0, coefficient=0.5, hazard_coefficient=0.5, effect_sd_shape=4, effect_sd_rate=4)
SCHEDULE = Schedule(draws=300, tune=150, chains=1, target_accept=0.9, seed=0, backend="numba")
# Ranks are among every third draw, which are nearly independent.
THINNING = 3
# Every run takes its truth from one long sample of the prior.
PRIOR_DRAWS = 3000
VISIT_TIMES = np.arange(0, 2, 0.4)
FOLLOW_UP_END = 2.0


@dataclass(frozen=True)
class Case:
    """How to `build` a model from data, the `pilot` data, the priors, and the law of the `effects`."""

    build: Callable[[Simulated], Any]
    pilot: Callable[[], Simulated]
    priors: bc.Priors = PRIORS
    effects: str = "normal"
    switches: dict[str, bool] = field(default_factory=dict)


def _odds(kind: Any, simulated: Simulated) -> Any:
    return kind("Surv(time, status) ~ z + x", simulated.data, cluster="id", times=[20, 35])


def _odds_pilot() -> Simulated:
    return bc.simulate.robust_odds(50, shift=1.0, seed=0)


def _mixture(simulated: Simulated) -> Any:
    membership = {"first": "p_first", "second": "p_second"}
    errors = {"first": "extreme-value", "second": "logistic"}
    return bc.MixtureTransformation(
        "Surv(entry, time, status) ~ x1", simulated.data, membership=membership, errors=errors, cluster="id"
    )


def _mixture_pilot() -> Simulated:
    """Families of three, a third of whose members enter late."""
    simulated = bc.simulate.mixture(120, seed=0)
    row = np.arange(120)
    entry = np.where(row % 3, 0.0, simulated.data["time"].quantile(0.25))
    time = np.where(simulated.data["time"] > entry, 0.0, entry) + simulated.data["time"]
    return replace(simulated, data=simulated.data.assign(id=row // 3, entry=entry, time=time))


def _in_groups(terms: str, simulated: Simulated) -> Any:
    return bc.MixtureTransformation(f"Surv(time, status) ~ trt + {terms}", simulated.data)


def _centres_pilot() -> Simulated:
    return bc.simulate.multicentre(120, centres=6, family_size=2, surgeons=8, smooth="line", drift="constant", seed=0)


def _joint(simulated: Simulated) -> Any:
    return bc.JointModel(
        "y ~ year + (1 | id)", simulated.visits, "Surv(time, status) ~ x1", simulated.data, visit_time="year"
    )


def _joint_pilot() -> Simulated:
    """Every subject has every visit, of which a run keeps those before its own end of follow-up."""
    simulated = bc.simulate.joint(60, seed=0)
    rng = np.random.default_rng(0)
    visits = simulated.data[["id"]].merge(pd.DataFrame({"year": VISIT_TIMES}), how="cross")
    subjects = simulated.data.assign(time=rng.uniform(VISIT_TIMES[-1], FOLLOW_UP_END, 60))
    return Simulated(subjects, simulated.truth, visits.assign(y=rng.integers(2, size=len(visits))))


def _joint_with_slopes(simulated: Simulated) -> Any:
    return bc.JointModel(
        "y ~ year + (1 + year | id)",
        simulated.visits,
        "Surv(time, status) ~ x1",
        simulated.data,
        visit_time="year",
        family="normal",
    )


def _measured_pilot() -> Simulated:
    simulated = _joint_pilot()
    measured = np.random.default_rng(0).standard_normal(len(simulated.visits))
    return replace(simulated, visits=simulated.visits.assign(y=measured))


CASES = {
    "RobustOdds, 50 clusters of 3, with a varying effect": Case(partial(_odds, bc.RobustOdds), _odds_pilot),
    "MixedOdds, the same, with named priors": Case(
        partial(_odds, bc.MixedOdds),
        _odds_pilot,
        replace(
            PRIORS,
            terms={"z": bc.Prior("Laplace", mu=1, b=0.5, time=35), "sd(Intercept)": bc.Prior("HalfNormal", sigma=1)},
        ),
    ),
    **{name: Case(*parts) for name, parts in CALIBRATION.items()},
    "MixtureTransformation, 40 families with late entry": Case(_mixture, _mixture_pilot),
    "MixtureTransformation, 60 pairs in 6 centres, with a slope": Case(
        partial(_in_groups, "(1 + trt | centre) + (1 | centre:family)"), _centres_pilot
    ),
    "MixtureTransformation, 120 people, with crossed effects, s() and tv()": Case(
        partial(_in_groups, "s(w, knots=4) + tv(z, knots=3) + (1 | centre) + (1 | surgeon)"), _centres_pilot
    ),
    "JointModel, 60 subjects, binary": Case(_joint, _joint_pilot),
    "MixedOdds, 50 clusters of 3, Dirichlet process": Case(partial(_odds, bc.MixedOdds), _odds_pilot, effects="dp"),
    "JointModel, 60 subjects, Dirichlet process on an intercept and a slope": Case(
        _joint_with_slopes, _measured_pilot, effects="dp", switches={"dp_on_all_effects": True}
    ),
}


@cache
def _pilot(name: str) -> tuple[Any, Any, dict[str, np.ndarray]]:
    """Return the pilot's counterpart, what its priors took from its data, and draws from those priors."""
    case = CASES[name]
    model = case.build(case.pilot())
    counterpart = model._counterpart(model._assumptions(case.effects, case.priors, case.switches))
    if isinstance(model, bc.JointModel):
        taken = replace(counterpart.centres, knots=np.linspace(0, FOLLOW_UP_END, 6), log_rates=np.array([-1.0]))
    else:
        # A flat curve would give times so near zero that a model takes them for ties.
        taken = replace(counterpart.scale, typical_log_slope=counterpart.scale.typical_log_slope + 0.7)
    counterpart = type(counterpart)(model._encoding, counterpart.assumptions, taken)
    return counterpart, taken, sampling.from_prior(counterpart, None, PRIOR_DRAWS, seed=0)[0]


def _counterpart(name: str, simulated: Simulated) -> tuple[Any, Any]:
    """Return the model of these data, and its counterpart under the pilot's priors."""
    pilot, taken, _ = _pilot(name)
    model = CASES[name].build(simulated)
    encoding = model._encode(Choices(pilot.encoding.choices.stored))
    return model, type(pilot)(encoding, pilot.assumptions, taken)


def _quantities(model: Any, counterpart: Any, kept: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return, for each draw, the summary's terms; and the log-likelihood, which shows data that go unused."""
    summary = model._posterior_class._from_prior(counterpart.encoding, counterpart, kept)._summary()
    names = [
        " ".join(str(key) for key in keys if pd.notna(key)) for keys in summary.keys.filter(regex="^[^_]").to_numpy()
    ]
    totals = [counterpart.pointwise(one_draw(kept, number)).sum() for number in range(len(summary.values))]
    found = pd.DataFrame(summary.natural(), columns=names).assign(**{"log-likelihood": totals})
    if isinstance(model, bc.MixtureTransformation) and (is_curved := counterpart.encoding.columns.is_penalised).any():
        curved = kept["coefficients"][:, is_curved[[own.column for own in counterpart.encoding.coefficients]]]
        found = found.assign(**{f"curved coefficient {place}": column for place, column in enumerate(curved.T)})
    return found.assign(**_of_process(kept)) if "dp_sd" in kept else found


def _of_process(kept: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the quantities of a Dirichlet process that its components' labels do not affect."""
    mixture = EffectMixture.of(kept)
    below = mixture.cdf(np.array([-1.0, 0.0, 1.0]))
    # A count's ties are broken by a continuous quantity, so that its rank is uniform too.
    classes = Partition.of(mixture, least_weight=0.05).counts + below[:, 1]
    found = {"concentration": kept["dp_concentration"], "classes": classes}
    return found | {f"effect's distribution function {place}": column for place, column in enumerate(below.T)}


def _simulate(name: str, seed: int) -> Simulated:
    pilot, _, prior = _pilot(name)
    rng = np.random.default_rng(seed)
    number = rng.integers(PRIOR_DRAWS)
    values = one_draw(prior, number)
    template = CASES[name].pilot()
    visits = template.visits
    if visits is None:
        ends = template.data.get("entry", 0.0) + rng.exponential(3 * template.data["time"].median(), len(template.data))
    else:
        values[EFFECTS] = pilot.draw_effects(values, rng)
        ends = rng.uniform(FOLLOW_UP_END / 2, FOLLOW_UP_END, len(template.data))
    onsets = pilot.draw_events(values, rng).time
    data = template.data.assign(time=np.minimum(onsets, ends), status=(onsets <= ends).astype(int))
    if visits is not None:
        in_users_order = np.argsort(pilot.encoding.markers[0].order)
        visits = visits.assign(y=pilot.draw_marker(0, values, rng)[in_users_order])
        visits = visits[visits["year"] <= visits["id"].map(data.set_index("id")["time"])]
    terms = _quantities(
        CASES[name].build(template), pilot, {key: draws[[number]] for key, draws in prior.items()}
    ).columns
    # The study tabulates each term's rank. The truth holds only where to find the parameters.
    return Simulated(data, pd.DataFrame({"term": [*terms, "divergent"], "truth": float(number)}), visits)


def _ranks(name: str, simulated: Simulated) -> pd.DataFrame:
    """Return each true value's rank among the draws, as a share."""
    pilot = _pilot(name)[0]
    if not isinstance(pilot, MixtureCounterpart) or pilot.periods is None:
        return _ranks_under_pilot(name, simulated)
    # The steps of tv() follow the event times, and these data were drawn with the pilot's.
    with mock.patch.object(type(pilot.encoding.columns), "periods", return_value=pilot.periods):
        return _ranks_under_pilot(name, simulated)


def _ranks_under_pilot(name: str, simulated: Simulated) -> pd.DataFrame:
    model, counterpart = _counterpart(name, simulated)
    number = int(simulated.truth["truth"].iloc[0])
    judge = partial(model._posterior_class._verdict_on, counterpart.encoding)
    schedule = replace(SCHEDULE, seed=number, target_accept=max(SCHEDULE.target_accept, counterpart.target_accept))
    trace = sampling.sample(counterpart, schedule, judge, pymc_model=None, cores=1, progress=False)
    truth = _quantities(model, trace.counterpart, {key: draws[[number]] for key, draws in _pilot(name)[2].items()})
    drawn = _quantities(model, trace.counterpart, {key: draws[::THINNING] for key, draws in trace.kept.items()})
    ranks = ((drawn < truth.iloc[0]).sum() + 0.5) / (len(drawn) + 1)
    ranks["divergent"] = float(trace.statistics["diverging"].any())
    return pd.DataFrame({"term": ranks.index, "estimate": ranks.to_numpy()})


def ranks_row(name: str, estimates: pd.DataFrame) -> dict[str, Any]:
    by_run = estimates.pivot(index="run", columns="term", values="estimate")
    finished = by_run.dropna()
    ranks = finished.drop(columns="divergent")
    p_values = ranks.apply(lambda own: stats.kstest(own, "uniform").pvalue)
    distance = (ranks - 0.5).abs()
    return {
        "model": name,
        "runs": len(by_run),
        "failed": len(by_run) - len(finished),
        "with a divergence": int(finished["divergent"].sum()),
        "quantities": ranks.shape[1],
        "in the central 50%": f"{(distance < 0.25).to_numpy().mean():.2f}",
        "in the central 95%": f"{(distance < 0.475).to_numpy().mean():.2f}",
        "least p, times the quantities": f"{min(p_values.min() * len(p_values), 1):.2f}",
    }


def row_of(run: Runner, name: str) -> dict[str, Any]:
    """Run one case, and return its row of the table."""
    study = run(f"calibration {name}", partial(_simulate, name), {"posterior": partial(_ranks, name)}, share=0.6)
    return ranks_row(name, study.estimates)


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the table."""
    return {"calibration": pd.DataFrame([row_of(run, name) for name in CASES])}
