"""MixtureTransformation on awkward data: ties, histories, weak membership, unequal clusters and separation."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

import bayesclust as bc
from bayesclust.results.base import Result
from bayesclust.simulate import Simulated
from frequentist.arrays import Array
from validation.awkward.rule import Awkward, table
from validation.common import Runner

EFFECT = 0.7
SUBGROUP_EFFECT = 1.0
SPARED_EFFECT = -2.0
MEMBERSHIP = {"other": "p_other", "carrier": "p_carrier"}
FORMULA = "Surv(time, status) ~ x"


def _truth(values: Mapping[str, float]) -> pd.DataFrame:
    return pd.DataFrame({"term": list(values), "truth": list(values.values())})


def _observed(onset: Array, censoring: Array) -> dict[str, Array]:
    return {"time": np.minimum(onset, censoring), "status": onset <= censoring}


def kin(*, seed: int, n: int, chances: Sequence[float], unit: float = 0.0) -> Simulated:
    """Simulate carriers known by their `chances`, with times that are exact or in whole `unit`s."""
    rng = np.random.default_rng(seed)
    chance = rng.choice(chances, n)
    x = rng.normal(size=n)
    onset = 10 * rng.exponential(size=n) * np.exp(-EFFECT * x - SUBGROUP_EFFECT * (rng.random(n) < chance))
    censoring = rng.exponential(15, n)
    if unit:
        onset = unit * np.ceil(onset / unit)
        censoring = unit * np.floor(censoring / unit)
    data = pd.DataFrame(_observed(onset, censoring) | {"x": x, "p_carrier": chance, "p_other": 1 - chance})
    return Simulated(data, _truth({"x": EFFECT, "Intercept": SUBGROUP_EFFECT}))


def recurrent(*, seed: int, n: int = 200) -> Simulated:
    """Simulate events that recur at a rate with a gamma frailty, as a row for each gap between them."""
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=n)
    n_events = rng.poisson(rng.gamma(1.0, size=n) * np.exp(EFFECT * x))
    subject = np.repeat(np.arange(n), n_events)
    events = pd.DataFrame({"id": subject, "stop": rng.random(len(subject)), "status": 1})
    ends = pd.DataFrame({"id": np.arange(n), "stop": 1.0, "status": 0})
    data = pd.concat([events, ends]).sort_values(["id", "stop"], ignore_index=True)
    data["start"] = data.groupby("id")["stop"].shift(fill_value=0.0)
    return Simulated(data.assign(x=x[data["id"]]), _truth({"x": EFFECT}))


def families(*, seed: int, sizes: Sequence[int], n_exposed: int | None = None) -> Simulated:
    """Simulate families that share x and half of a normal score, so that the marginal model is Cox's.

    x is normal, or else marks the first `n_exposed` families.
    """
    rng = np.random.default_rng(seed)
    family = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=len(sizes))[family] if n_exposed is None else (family < n_exposed).astype(float)
    score = (rng.normal(size=len(sizes))[family] + rng.normal(size=len(family))) / np.sqrt(2)
    onset = -10 * log_ndtr(score) * np.exp(-EFFECT * x)
    data = pd.DataFrame(_observed(onset, rng.exponential(15, len(family))) | {"x": x, "family": family})
    return Simulated(data, _truth({"x": EFFECT}))


def rare_group(*, seed: int, n: int = 150) -> Simulated:
    """Simulate a group of 15 whose hazard is so low that it often has no events."""
    rng = np.random.default_rng(seed)
    x = (np.arange(n) < 15).astype(int)
    onset = 20 * rng.exponential(size=n) * np.exp(-SPARED_EFFECT * x)
    return Simulated(pd.DataFrame(_observed(onset, rng.uniform(5, 15, n)) | {"x": x}), _truth({"x": SPARED_EFFECT}))


def _fit_kin(simulated: Simulated) -> Result:
    return bc.MixtureTransformation(FORMULA, simulated.data, membership=MEMBERSHIP).fit()


def _fit_histories(subject: str | None, simulated: Simulated) -> Result:
    return bc.MixtureTransformation("Surv(start, stop, status) ~ x", simulated.data, subject=subject).fit()


def _fit_families(simulated: Simulated) -> Result:
    return bc.MixtureTransformation(FORMULA, simulated.data, cluster="family").fit()


def _fit_cox(firth: bool | None, simulated: Simulated) -> Result:
    return bc.MixtureTransformation(FORMULA, simulated.data).fit(firth=firth)


def _paper(*, seed: int) -> Simulated:
    simulated = bc.simulate.mixture(300, design=3, seed=seed)
    return Simulated(simulated.data, simulated.truth.query("term in ['x1', 'Intercept']"))


def _fit_paper(simulated: Simulated) -> Result:
    return bc.MixtureTransformation(
        "Surv(time, status) ~ x1 + x2",
        simulated.data,
        membership={"first": "p_first", "second": "p_second"},
        errors={"first": "normal", "second": bc.errors.Normal(scale=2)},
        varying="~ z",
    ).fit()


_TYPED = partial(kin, n=1000, chances=(0.02, 0.5, 0.98))
_KIN = {"newton": _fit_kin}

DESIGNS = [
    Awkward(
        name="the paper's design 3", simulate=_paper, methods={"newton": _fit_paper}, meets_assumptions=True, share=0.5
    ),
    Awkward(name="kin, exact times", simulate=_TYPED, methods=_KIN, meets_assumptions=True, share=0.5),
    Awkward(name="kin, whole years", simulate=partial(_TYPED, unit=1.0), methods=_KIN, share=0.5),
    Awkward(name="kin, whole months", simulate=partial(_TYPED, unit=1 / 12), methods=_KIN, share=0.5),
    Awkward(
        name="chances of 0.01 or 0.08", simulate=partial(kin, n=1000, chances=(0.01, 0.08)), methods=_KIN, share=0.5
    ),
    Awkward(
        name="recurrent events",
        simulate=recurrent,
        methods={"subject=": partial(_fit_histories, "id")},
        meets_assumptions=True,
    ),
    Awkward(
        name="recurrent events, rows not linked",
        simulate=recurrent,
        methods={"newton": partial(_fit_histories, None)},
        share=0.5,
    ),
    Awkward(
        name="150 families of 3",
        simulate=partial(families, sizes=[3] * 150),
        methods={"newton": _fit_families},
        meets_assumptions=True,
    ),
    Awkward(
        name="150 pairs and a family of 100",
        simulate=partial(families, sizes=[2] * 150 + [100]),
        methods={"newton": _fit_families},
        share=0.5,
    ),
    *(
        Awkward(
            name=f"100 families of 5, {n_exposed} exposed",
            simulate=partial(families, sizes=[5] * 100, n_exposed=n_exposed),
            methods={"newton": _fit_families},
        )
        for n_exposed in (3, 12)
    ),
    Awkward(
        name="a group with about one event",
        simulate=rare_group,
        methods={"newton": partial(_fit_cox, None), "firth": partial(_fit_cox, True)},
        share=0.5,
    ),
]


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the table, under its marker in the page."""
    return {"awkward mixture": table(run, DESIGNS)}
