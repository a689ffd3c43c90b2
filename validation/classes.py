"""Whether `classes()` finds the classes that simulated data have, and only those."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

import bayesclust as bc
from bayesclust.simulate import Simulated
from validation.common import Runner

# The second class's share of the population, and the effect's sd within a class.
SHARE = 0.3
WITHIN_SD = 0.4
SAMPLER = {"random_effects": "dp", "draws": 250, "tune": 200, "chains": 2, "cores": 1, "seed": 1, "progress": False}
VISIT_TIMES = np.arange(0, 3, 0.5)


def _effects(n_units: int, gap: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return who is in the second class, and effects whose classes are `gap` apart. With no gap their sd is 1."""
    is_second = rng.random(n_units) < SHARE
    if not gap:
        return np.zeros(n_units, bool), rng.standard_normal(n_units)
    return is_second, gap * (is_second - SHARE) + WITHIN_SD * rng.standard_normal(n_units)


def _truth(gap: float) -> pd.DataFrame:
    values = {"right number": 1.0, "weight": SHARE, "place": gap * (1 - SHARE), "placed rightly": 1.0}
    return pd.DataFrame({"term": list(values), "truth": list(values.values())})


def clusters(gap: float, seed: Any) -> Simulated:
    """Return 150 clusters of 6 from a proportional odds model, with uniform censoring."""
    rng = np.random.default_rng(seed)
    is_second, effect = _effects(150, gap, rng)
    cluster = np.repeat(np.arange(150), 6)
    x = rng.standard_normal(len(cluster))
    onset = np.exp((logit(rng.random(len(cluster))) - 0.5 * x - effect[cluster]) / 2)
    end = rng.uniform(0, 10, len(cluster))
    rows = {"id": cluster, "x": x, "time": np.minimum(onset, end), "status": onset <= end, "second": is_second[cluster]}
    return Simulated(pd.DataFrame(rows), _truth(gap))


def subjects(term: str, gap: float, seed: Any) -> Simulated:
    """Return 200 subjects with a normal marker. Their classes differ in the random `term`, and the other is normal."""
    rng = np.random.default_rng(seed)
    is_second, in_classes = _effects(200, gap, rng)
    other = 0.5 * rng.standard_normal(200)
    level, slope = (in_classes, other) if term == "Intercept" else (other, in_classes)
    onset = rng.exponential(5 * np.exp(-0.3 * in_classes))
    people = pd.DataFrame({"id": range(200), "time": np.minimum(onset, 3), "status": onset < 3, "second": is_second})
    visits = people[["id"]].merge(pd.DataFrame({"year": VISIT_TIMES}), how="cross")
    who = visits["id"].to_numpy()
    visits["y"] = level[who] + slope[who] * visits["year"] + 0.5 * rng.standard_normal(len(who))
    return Simulated(people, _truth(gap), visits[visits["year"] <= onset[who]])


def odds_posterior(simulated: Simulated) -> Any:
    """Sample the clusters."""
    return bc.MixedOdds("Surv(time, status) ~ x", simulated.data, cluster="id", times=[1]).sample(**SAMPLER)


def joint_posterior(simulated: Simulated, on_all_effects: bool) -> Any:
    """Sample the subjects."""
    model = bc.JointModel(
        "y ~ year + (1 + year | id)",
        simulated.visits,
        "Surv(time, status) ~ 1",
        simulated.data,
        visit_time="year",
        family="normal",
    )
    return model.sample(dp_on_all_effects=on_all_effects, **SAMPLER)


def _found(sample: Callable[[Simulated], Any], term: str, simulated: Simulated) -> pd.DataFrame:
    """Return the probability of the true number of classes; and if there are two, what was found of the upper."""
    posterior = sample(simulated)
    is_second = simulated.data.groupby("id")["second"].first()
    n_true = 1 + int(is_second.any())
    classes = posterior.classes(n_true)
    probability = classes.number.set_index("classes")["probability"]
    rows = {"right number": {"estimate": probability[n_true]}}
    if n_true == 2:
        places = classes.places.query("term == @term").set_index("class")
        upper = places["estimate"].idxmax()
        rows["weight"] = classes.weights.set_index("class").loc[upper]
        rows["place"] = places.loc[upper].drop("term")
        rows["placed rightly"] = {"estimate": ((classes.membership[upper] > 0.5) == is_second).mean()}
    return pd.DataFrame([{"term": name, **dict(row)} for name, row in rows.items()])


# How to simulate, how to sample, and the term in which classes may differ.
DESIGNS = {
    "MixedOdds, two classes": (partial(clusters, 4.0), odds_posterior, "Intercept"),
    "MixedOdds, one class": (partial(clusters, 0.0), odds_posterior, "Intercept"),
    "JointModel, two classes of intercept": (
        partial(subjects, "Intercept", 2.5),
        partial(joint_posterior, on_all_effects=False),
        "Intercept",
    ),
    "JointModel on all effects, two classes of slope": (
        partial(subjects, "year", 2.5),
        partial(joint_posterior, on_all_effects=True),
        "year",
    ),
    "JointModel on all effects, one class": (
        partial(subjects, "year", 0.0),
        partial(joint_posterior, on_all_effects=True),
        "year",
    ),
}


def _row(name: str, study: Any, truth: pd.Series) -> dict[str, Any]:
    by_term = dict(list(study.estimates.dropna(subset="estimate").groupby("term")))
    right = by_term["right number"]["estimate"]
    row = {
        "design": name,
        "true number is likeliest": f"{(right > 0.5).sum()} of {study.estimates['run'].nunique()}",
        "its mean probability": f"{right.mean():.2f}",
    }
    if "weight" in by_term:
        row |= {term: f"{by_term[term]['estimate'].mean():.2f} ({truth[term]:.2f})" for term in ("weight", "place")}
        row["units in their own class"] = f"{by_term['placed rightly']['estimate'].mean():.0%}"
    return row


def tables(run: Runner) -> dict[str, pd.DataFrame]:
    """Return the table."""
    rows = []
    for name, (simulate, sample, term) in DESIGNS.items():
        study = run(f"classes {name}", simulate, {"posterior": partial(_found, sample, term)}, share=0.03)
        rows.append(_row(name, study, simulate(seed=0).truth.set_index("term")["truth"]))
    return {"classes": pd.DataFrame(rows).fillna("")}
