"""Whole courses of disease: illness and death, or recurrent events and death. The designs are our own."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesclust._options import number, one_of, public_call, whole_number
from bayesclust.simulate._common import Seed, Simulated, TruthRow, truth_table
from frequentist.arrays import Array, ragged_range
from frequentist.numerics.quadrature import gauss_hermite, unit_gauss

# Each move's rate at average, its log hazard ratio for the treatment, and its loading on the frailty.
_Moves: TypeAlias = dict[tuple[str | None, str], tuple[float, float, float]]
ILLNESS_DEATH: _Moves = {
    ("well", "ill"): (0.3, -0.5, 1.0),
    ("well", "dead"): (0.1, -0.3, 0.5),
    ("ill", "dead"): (0.5, 0.3, 1.0),
}
RECURRENT: _Moves = {(None, "relapse"): (0.8, -0.5, 1.0), (None, "death"): (0.15, -0.3, 0.5)}
# The cumulative hazard of death after illness grows as this power of time.
SHAPE = 0.75
FOLLOW_UP = (2.0, 6.0)
TRUE_TIMES = np.array([1.0, 3.0])
VISIT_GAP = 0.5
MARKER_SLOPE = 0.3
RESIDUAL_SD = 0.5


def _rates(moves: _Moves, trt: Array, frailty: Array) -> list[Array]:
    return [rate * np.exp(effect * trt + loading * frailty) for rate, effect, loading in moves.values()]


def _illness_death(rates: list[Array], end: Array, resets: bool, rng: np.random.Generator) -> pd.DataFrame:
    to_ill, to_dead, after_illness = (rng.exponential(1 / own) for own in rates)
    status = np.column_stack([end, to_ill, to_dead]).argmin(axis=1)
    stop = np.minimum(end, np.minimum(to_ill, to_dead))
    death = stop + after_illness ** (1 / SHAPE) if resets else (stop**SHAPE + after_illness) ** (1 / SHAPE)
    # A stay that is lost in rounding would end where it starts.
    death = np.maximum(death, stop * (1 + 1e-6))
    person = np.arange(len(end))
    well = pd.DataFrame({"id": person, "start": 0.0, "stop": stop, "status": status})
    ill = pd.DataFrame({"id": person, "start": stop, "stop": np.minimum(death, end), "status": 2 * (death <= end)})
    return pd.concat([well, ill[status == 1]])


def _recurrent(rates: list[Array], end: Array, rng: np.random.Generator) -> pd.DataFrame:
    death = rng.exponential(1 / rates[1])
    last = np.minimum(death, end)
    person = np.repeat(np.arange(len(end)), rng.poisson(rates[0] * last))
    relapses = pd.DataFrame({"id": person, "stop": rng.uniform(0, last[person]), "status": 1})
    endings = pd.DataFrame({"id": np.arange(len(end)), "stop": last, "status": 2 * (death <= end)})
    rows = pd.concat([relapses, endings]).sort_values(["id", "stop"])
    rows.insert(1, "start", rows.groupby("id")["stop"].shift(fill_value=0.0).to_numpy())
    # Two events that are lost in rounding count as one.
    rows = rows[(rows["stop"] > rows["start"] * (1 + 1e-6)) | (rows["status"] != 1)]
    return rows.assign(start=rows.groupby("id")["stop"].shift(fill_value=0.0).to_numpy())


def _true_curves(rates: list[Array], weights: Array, resets: bool) -> list[TruthRow]:
    """Return the curves of the untreated, averaged over a rule for the frailty that has these `weights`."""
    times = TRUE_TIMES[:, None]
    if len(rates) == 2:
        dead = -np.expm1(-rates[1] * times)
        return [
            {"cause": "relapse", "term": "count", "time": TRUE_TIMES, "truth": (rates[0] / rates[1] * dead) @ weights},
            {"term": "survival", "time": TRUE_TIMES, "truth": 1 - dead @ weights},
        ]
    shares, of_shares = unit_gauss(200)
    onset = shares[:, None, None] * times
    since = (times - onset) ** SHAPE if resets else times**SHAPE - onset**SHAPE
    falling_ill = rates[0] * np.exp(-(rates[0] + rates[1]) * onset - rates[2] * since)
    ill = TRUE_TIMES * (of_shares @ (falling_ill @ weights))
    well = np.exp(-(rates[0] + rates[1]) * times) @ weights
    by_state = {"well": well, "ill": ill, "dead": 1 - well - ill}
    return [{"state": name, "term": "occupancy", "time": TRUE_TIMES, "truth": own} for name, own in by_state.items()]


@public_call
def courses(
    n: int = 1000, *, recurrent: bool = False, clock: str = "study", frailty_sd: float = 0.0, seed: Seed = None
) -> Simulated:
    """Simulate illness and death, or recurrent events and death, with a frailty that a marker measures.

    Half are treated, and each is followed for 2 to 6 years. The well fall ill at the rate 0.3 and die at 0.1, and death
    after illness has the cumulative hazard ``0.5 t^0.75``. Or relapses recur at the rate 0.8, until death at 0.15. The
    frailty's loading is a half on death without illness, and otherwise 1.

    Parameters
    ----------
    n
        The number of people.
    recurrent
        Whether status 1 is a relapse that recurs, and not an illness that stays. Status 2 is death.
    clock : {"study", "state"}
        The time t on which death after illness depends.
    frailty_sd
        The sd of a normal effect that all of a person's hazards share.
    seed
        Anything that ``numpy.random.default_rng`` takes.

    Returns
    -------
    Simulated
        ``data`` has ``id``, ``start``, ``stop``, ``status`` and ``trt``. ``visits`` has ``id``, ``year`` and ``y``,
        which is the frailty, plus ``0.3 year``, plus an error with sd 0.5, every half year. ``truth`` has the effects
        of ``trt``; and for the untreated at 1 and 3 years, each state's ``occupancy``, or the ``count`` and
        ``survival``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> simulated = bc.simulate.courses(100, seed=1)
    >>> simulated.data.columns.tolist()
    ['id', 'start', 'stop', 'status', 'trt']
    """
    count = whole_number("n", n)
    moves = RECURRENT if one_of("recurrent", recurrent, [False, True]) else ILLNESS_DEATH
    resets = one_of("clock", clock, ["study", "state"]) == "state"
    sd = number("frailty_sd", frailty_sd, 0.0)
    rng = np.random.default_rng(seed)
    trt = rng.integers(2, size=count)
    frailty = sd * rng.standard_normal(count)
    end = rng.uniform(*FOLLOW_UP, count)
    rates = _rates(moves, trt, frailty)
    rows = _recurrent(rates, end, rng) if recurrent else _illness_death(rates, end, resets, rng)
    rows = rows.sort_values(["id", "stop"], ignore_index=True)

    n_visits = np.ceil(rows.groupby("id")["stop"].max().to_numpy() / VISIT_GAP).astype(int)
    seen = np.repeat(np.arange(count), n_visits)
    year = VISIT_GAP * ragged_range(np.zeros(count, int), n_visits)
    marker = frailty[seen] + MARKER_SLOPE * year + RESIDUAL_SD * rng.standard_normal(len(seen))
    visits = pd.DataFrame({"id": seen + 1, "year": year, "y": marker})

    nodes, weights = gauss_hermite(60, 1)
    truth: list[TruthRow] = [
        {"state": state, "cause": cause, "term": "trt", "truth": effect}
        for (state, cause), (_, effect, _) in moves.items()
    ]
    truth += _true_curves(_rates(moves, np.zeros(1), sd * nodes[:, 0]), weights, resets)
    return Simulated(rows.assign(id=rows["id"] + 1, trt=trt[rows["id"]]), truth_table(truth), visits)
