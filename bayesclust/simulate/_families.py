"""Families with a major gene and shared effects, found in the ways that real ones are. The design is our own."""

import numpy as np
import pandas as pd

from bayesclust._options import number, one_of, positive, proportion, public_call, whole_number
from bayesclust._problems import DataError
from bayesclust.simulate._common import Seed, Simulated, TruthRow, truth_table
from frequentist.arrays import Array
from frequentist.numerics.quadrature import normal_grid

MALE = 0.5
# A woman who is no carrier, and whose effects are zero, has the cumulative hazard `HAZARD_BY_70` (age / 70)^`SHAPE`.
HAZARD_BY_70 = 0.05
SHAPE = 3.0
# The range of present ages in each generation, from the youngest.
AGES = ((30.0, 60.0), (55.0, 80.0), (70.0, 90.0))
TRUE_AGES = np.array([50.0, 70.0])
BANDS = np.arange(0.0, 90.0, 5.0)
# A family that is found for its cases has at least this many.
SEVERAL_CASES = 3
# Families are drawn in batches of about this many people, and at most this many batches.
BATCH = 200_000
MOST_BATCHES = 2000


def _structure(generations: int, children: int) -> tuple[Array, Array, Array]:
    """Return one family's parents (people, 2), sexes where those are fixed, and generations from the youngest."""
    people = [(-1, -1, 1, generations - 1), (-1, -1, 0, generations - 1)]
    for child in range(children):
        if generations == 2:
            people.append((0, 1, -1, 0))
            continue
        is_son = child % 2
        own, partner = len(people), len(people) + 1
        people += [(0, 1, is_son, 1), (-1, -1, 1 - is_son, 1)]
        people += [(*((own, partner) if is_son else (partner, own)), -1, 0)] * children
    table = np.array(people)
    return table[:, :2], table[:, 2], table[:, 3]


def _risk(ages: Array, shift: Array | float, sd: float) -> Array:
    """Return the risk by these `ages`, for a log hazard ratio `shift`, averaged over normal effects with this `sd`."""
    nodes, weights = normal_grid(81, 8.0)
    return -np.expm1(-np.outer(HAZARD_BY_70 * (ages / 70) ** SHAPE * np.exp(shift), np.exp(sd * nodes))) @ weights


@public_call
def families(
    n_families: int = 600,
    *,
    generations: int = 2,
    children: int | None = None,
    found_by: str = "proband",
    allele_frequency: float = 0.02,
    carrier_effect: float = 2.0,
    family_sd: float = 1.0,
    kinship_sd: float = 0.0,
    typed: float = 0.3,
    hazard: float = 1.0,
    seed: Seed = None,
) -> Simulated:
    """Simulate pedigrees in which a dominant variant and shared effects raise the hazard of onset.

    The cumulative hazard is ``0.05 (age / 70)^3 exp(0.5 male + carrier_effect carrier + effects)``. Everyone is
    followed from birth to their present age: 30 to 60 in the youngest generation, 55 to 80 in the next, and 70 to 90 in
    a third.

    Parameters
    ----------
    n_families
        The number that are found.
    generations, children
        A couple and their children, by default four; or with 3 generations, each of those has a partner and as many
        children again, by default three. That gives families of 6, or of 17.
    found_by : {"proband", "population", "cases"}
        A proband is an affected carrier, and a family is found in proportion to how many it has. Families of the
        population have no proband. "cases" keeps those found through a proband that have three cases or more.
    allele_frequency, carrier_effect
        The variant's frequency, and its log hazard ratio.
    family_sd, kinship_sd
        The sds of the effect that a family shares, and of the one that follows kinship.
    typed
        The share of people who are typed, beside the probands.
    hazard
        Multiplies everyone's hazard.
    seed
        Anything that ``numpy.random.default_rng`` takes.

    Returns
    -------
    Simulated
        ``data`` has ``family``, ``id``, ``father``, ``mother``, ``male``, ``age``, ``status``, ``carrier`` and
        ``proband``. ``truth`` has the coefficients, the sds, and each subgroup's ``risk`` in women by 50 and 70.
        ``incidence`` is the population's, by sex and in bands of five years.

    Examples
    --------
    >>> import bayesclust as bc
    >>> simulated = bc.simulate.families(100, generations=3, seed=1)
    >>> len(simulated.data), int(simulated.data["proband"].sum())
    (1700, 100)
    """
    count = whole_number("n_families", n_families)
    one_of("found_by", found_by, ["proband", "population", "cases"])
    is_nuclear = one_of("generations", generations, [2, 3]) == 2
    parents, sex, generation = _structure(generations, whole_number("children", children or (4 if is_nuclear else 3)))
    frequency = proportion("allele_frequency", allele_frequency)
    effect = number("carrier_effect", carrier_effect)
    sds = number("family_sd", family_sd, 0.0), number("kinship_sd", kinship_sd, 0.0)
    level = np.log(positive("hazard", hazard))
    youngest, oldest = np.array(AGES)[generation].T
    rng = np.random.default_rng(seed)

    def draw(size: int) -> dict[str, Array]:
        shape = (size, len(parents))
        copies = rng.binomial(2, frequency, shape)
        polygenic = rng.standard_normal(shape)
        for child in np.flatnonzero(parents[:, 0] >= 0):
            copies[:, child] = (rng.random((size, 2)) < copies[:, parents[child]] / 2).sum(axis=1)
            polygenic[:, child] = polygenic[:, parents[child]].mean(axis=1) + np.sqrt(0.5) * polygenic[:, child]
        male = np.where(sex < 0, rng.integers(2, size=shape), sex)
        predictor = (
            level + MALE * male + effect * (copies > 0) + sds[0] * rng.standard_normal((size, 1)) + sds[1] * polygenic
        )
        onset = 70 * (rng.exponential(size=shape) / (HAZARD_BY_70 * np.exp(predictor))) ** (1 / SHAPE)
        present = rng.uniform(youngest, oldest, shape)
        drawn = {
            "male": male,
            "age": np.minimum(onset, present),
            "status": 1 * (onset <= present),
            "carrier": 1 * (copies > 0),
        }
        # One person is looked at in each family, so its chance of being found is in proportion to its affected
        # carriers.
        is_looked_at = np.arange(shape[1]) == rng.integers(shape[1], size=(size, 1))
        drawn["proband"] = is_looked_at * drawn["status"] * drawn["carrier"] * (found_by != "population")
        is_found = drawn["proband"].any(axis=1) | (found_by == "population")
        is_found &= (drawn["status"].sum(axis=1) >= SEVERAL_CASES) | (found_by != "cases")
        return {name: values[is_found] for name, values in drawn.items()}

    batches: list[dict[str, Array]] = []
    while sum(len(batch["age"]) for batch in batches) < count:
        if len(batches) == MOST_BATCHES:
            raise DataError("Such families are too rare to find. Raise allele_frequency or hazard.")
        batches.append(draw(count if found_by == "population" else BATCH // len(parents)))
    found = {name: np.concatenate([batch[name] for batch in batches])[:count].ravel() for name in batches[0]}
    is_typed = (rng.random(len(found["age"])) < number("typed", typed, 0.0)) | (found["proband"] == 1)
    first = len(parents) * np.arange(count)[:, None] + 1
    ids = {
        "family": np.repeat(np.arange(count) + 1, len(parents)),
        "id": (first + np.arange(len(parents))).ravel(),
        **{name: np.where(own < 0, 0, first + own).ravel() for name, own in zip(("father", "mother"), parents.T)},
    }
    data = pd.DataFrame(ids | found | {"carrier": np.where(is_typed, found["carrier"], np.nan)})
    return Simulated(data, truth_table(_truth(level, effect, sds)), incidence=_incidence(level, effect, sds, frequency))


def _truth(level: float, effect: float, sds: tuple[float, float]) -> list[TruthRow]:
    rows: list[TruthRow] = [
        {"term": "male", "truth": MALE},
        {"term": "Intercept", "subgroup": "carrier", "truth": effect},
    ]
    rows += [
        {"term": "sd(Intercept)", "group": group, "truth": sd} for group, sd in zip(("family", "kinship(id)"), sds)
    ]
    for subgroup, shift in {"other": level, "carrier": level + effect}.items():
        risk = _risk(TRUE_AGES, shift, float(np.hypot(*sds)))
        rows.append({"term": "risk", "subgroup": subgroup, "time": TRUE_AGES, "truth": risk})
    return rows


def _incidence(level: float, effect: float, sds: tuple[float, float], frequency: float) -> pd.DataFrame:
    edges = np.append(BANDS, 2 * BANDS[-1] - BANDS[-2])
    others = (1 - frequency) ** 2
    tables = []
    for male in (0, 1):
        risks = [_risk(edges, level + MALE * male + shift, float(np.hypot(*sds))) for shift in (0.0, effect)]
        log_survival = np.log1p(-others * risks[0] - (1 - others) * risks[1])
        tables.append(pd.DataFrame({"male": male, "age": BANDS, "rate": -np.diff(log_survival) / np.diff(edges)}))
    return pd.concat(tables, ignore_index=True)
