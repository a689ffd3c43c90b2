"""A kin cohort with real follow-up, for `MixtureTransformation`. The design is ours, and from no paper."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from bayesclust._options import number, numbers, one_of, positive, public_call, whole_number
from bayesclust._problems import DataError
from bayesclust._types import Numbers
from bayesclust.simulate._common import Seed, Simulated, TruthRow, truth_table
from frequentist.arrays import Array
from frequentist.numerics.quadrature import gauss_hermite

_CARRIER_PROBABILITIES = [0.0, 0.5, 1.0]
_ENTRY_AGES = (0.0, 55.0)
_EXPOSURE_AGES = (30.0, 90.0)
_LAST_AGES = (55.0, 95.0)
# The share of people without an onset whom a weighted sample keeps.
_SAMPLED_SHARE = 0.4
# In the second stratum, the baseline transformation H has its slope multiplied by the first and is shifted by the
# second.
_STRATUM_STEEPNESS = 1.5
_STRATUM_SHIFT = 0.5
_MOST_ROUNDS = 1000


@dataclass(frozen=True)
class _Cause:
    """``H(t) = shape log(t / age)``, the coefficients, and the family effect's loading as a share of its sd."""

    name: str
    shape: float
    age: float
    x: float
    carrier: float
    exposed: float
    loading: float


_CAUSES = (
    _Cause("onset", shape=4.0, age=90.0, x=0.5, carrier=1.5, exposed=0.7, loading=1.0),
    _Cause("death", shape=5.0, age=88.0, x=-0.5, carrier=0.8, exposed=0.6, loading=0.5),
)


@dataclass(frozen=True)
class _Law:
    """The extreme-value or the logistic law, through its cumulative hazard -log S(u)."""

    is_logistic: bool

    def hazard(self, u: Array) -> Array:
        return np.logaddexp(0, u) if self.is_logistic else np.exp(u)

    def reaching(self, hazard: Array) -> Array:
        return hazard + np.log(-np.expm1(-hazard)) if self.is_logistic else np.log(hazard)


@dataclass(frozen=True, kw_only=True)
class _Design:
    """The simulator's options, checked."""

    family_size: int
    causes: tuple[_Cause, ...]
    law: _Law
    entry: str | None
    effect_sd: float
    correlation: float
    known: bool
    exposure: bool
    offset: bool
    strata: bool

    def people(self, n_families: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw families from birth, with each person's age at their first event and its cause."""
        family = np.repeat(np.arange(n_families), self.family_size)
        n = len(family)
        probability = rng.choice(_CARRIER_PROBABILITIES, n, p=[0.3, 0.4, 0.3])
        carrier = rng.random(n) < probability
        x = rng.standard_normal(n)
        offset = self.offset * (1 + x / 2 + rng.standard_normal(n) / 2)
        site = self.strata * rng.integers(2, size=n)
        exposed_from = rng.uniform(*_EXPOSURE_AGES, n) if self.exposure else np.full(n, np.inf)
        effect = self.effect_sd * rng.standard_normal(n_families)[family]

        ages = []
        for cause in self.causes:
            shared = np.sqrt(self.correlation) * rng.standard_normal(n_families)[family]
            reached = -log_ndtr(shared + np.sqrt(1 - self.correlation) * rng.standard_normal(n))
            shape = cause.shape * np.where(site, _STRATUM_STEEPNESS, 1.0)
            predictor = cause.x * x + cause.carrier * carrier + offset + _STRATUM_SHIFT * site + cause.loading * effect
            residual = self.law.reaching(reached)
            if self.exposure:
                at_change = shape * np.log(exposed_from / cause.age) + predictor
                remaining = np.maximum(reached - self.law.hazard(at_change), 0.0)
                if_exposed = self.law.reaching(remaining + self.law.hazard(at_change + cause.exposed)) - cause.exposed
                residual = np.where(remaining > 0, if_exposed, residual)
            ages.append(cause.age * np.exp((residual - predictor) / shape))

        probability = np.where(self.known, carrier, probability)
        columns = {
            "family": family,
            "entry": rng.uniform(*_ENTRY_AGES, n) * (self.entry is not None),
            "time": np.min(ages, axis=0),
            "status": 1 + np.argmin(ages, axis=0),
            "x": x,
            "p_other": 1 - probability,
            "p_carrier": probability,
            "subgroup": np.where(carrier, "carrier", "other"),
            "o": offset,
            "site": site,
            "exposed_from": exposed_from,
        }
        return pd.DataFrame(columns)

    def entered(self, n_families: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw until `n_families` are observed. A family holds only those members who are event-free at their entry."""
        found = pd.DataFrame()
        for batch in range(_MOST_ROUNDS):
            people = self.people(n_families, rng)
            people["family"] += batch * n_families
            reaches_entry = people["time"] > people["entry"]
            if self.entry == "families":
                reaches_entry = reaches_entry.groupby(people["family"]).transform("all")
            found = pd.concat([found, people[reaches_entry]], ignore_index=True)
            number_of_family = pd.factorize(found["family"])[0]
            if number_of_family.max(initial=0) + 1 >= n_families and len(found):
                return found.assign(family=number_of_family)[number_of_family < n_families]
        raise DataError("Hardly any family of this size reaches all its entries. Use a smaller family_size.")

    def incidences(self, carrier: bool, times: Array) -> Array:
        """Return each cause's cumulative incidence (causes, times) at covariates of 0, marginal over family effects."""
        ages = np.union1d(np.linspace(0, times.max(), 4001)[1:], times)
        nodes, weights = gauss_hermite(61, 1)
        residuals = [
            cause.shape * np.log(ages / cause.age) + cause.carrier * carrier + cause.loading * self.effect_sd * nodes
            for cause in self.causes
        ]
        rises = np.diff(self.law.hazard(np.array(residuals)), prepend=0.0)
        total = rises.sum(axis=0)
        falls = -np.diff(np.exp(-np.cumsum(total, axis=1)), prepend=1.0)
        return (weights @ np.cumsum(falls * rises / total, axis=2))[:, np.searchsorted(ages, times)]

    def truth(self, times: Array | None) -> list[TruthRow]:
        """Return the coefficients, the family effect's loadings, and the risks at any `times`."""
        rows: list[TruthRow] = []
        for place, cause in enumerate(self.causes):
            key = {"cause": cause.name if len(self.causes) > 1 else None}
            rows.append({**key, "term": "x", "truth": cause.x})
            if self.exposure:
                rows.append({**key, "term": "exposed", "truth": cause.exposed})
            rows.append({**key, "term": "Intercept", "subgroup": "carrier", "truth": cause.carrier})
            if self.effect_sd:
                term = "loading(Intercept)" if place else "sd(Intercept)"
                rows.append({**key, "term": term, "truth": cause.loading * self.effect_sd})
            if times is None:
                continue
            for subgroup in ("other", "carrier"):
                risks = self.incidences(subgroup == "carrier", times)[place]
                rows.append({**key, "term": "risk", "time": times, "subgroup": subgroup, "truth": risks})
        return rows


@public_call
def kin_cohort(
    n_families: int = 300,
    *,
    family_size: int = 4,
    death: bool = True,
    entry: str | None = "people",
    visit_gap: float | None = None,
    effect_sd: float = 0.0,
    correlation: float = 0.0,
    errors: str = "extreme-value",
    known: bool = False,
    exposure: bool = False,
    offset: bool = False,
    strata: bool = False,
    weighted: bool = False,
    times: Numbers | None = None,
    seed: Seed = None,
) -> Simulated:
    """Simulate relatives who may be carriers, who enter late, and who can die before their onset.

    A person is a carrier with the probability 0, 0.5 or 1. Carriers have both an earlier onset and an earlier death.
    Follow-up ends at an age between 55 and 95.

    Parameters
    ----------
    n_families, family_size
        The families seen, and the members that each has at birth.
    death
        Whether death competes with onset. Fit it with ``causes={1: "onset", 2: "death"}``.
    entry : {"people", "families", None}
        People enter at ages up to 55, if they are free of events then; or a family is seen only if all its members
        are, as a posterior with a family effect assumes; or everyone is followed from birth.
    visit_gap
        If given, an onset is found only at visits so many years apart, from the entry. It needs ``death=False``.
    effect_sd
        That of a normal family effect on onset, half of which acts on death. The truth is then a posterior's.
    correlation
        That of a normal copula within families. It leaves each person's own law, and so a fit's truth, as it is.
    errors : {"extreme-value", "logistic"}
        The error law.
    known
        Whether every carrier is known.
    exposure
        Whether a covariate ``exposed`` turns from 0 to 1 during life, so that a person may have two rows.
    offset, strata
        Whether there is an offset ``o``, and a ``site`` with its own H.
    weighted
        Whether to keep only 40% of the people without an onset, with a ``weight``.
    times
        Ages at which the truth also gives each subgroup's "risk" of each cause, with all covariates at 0.
    seed
        Anything that ``numpy.random.default_rng`` takes.

    Returns
    -------
    Simulated
        Columns ``id``, ``family``, ``entry``, ``time``, ``status``, ``x``, ``p_other``, ``p_carrier``, the hidden
        ``subgroup``, and those that the options name. With visits, ``left`` and ``right`` take the place of ``time``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> bc.simulate.kin_cohort(50, seed=1).truth
       cause       term subgroup  truth
    0  onset          x     None    0.5
    1  onset  Intercept  carrier    1.5
    2  death          x     None   -0.5
    3  death  Intercept  carrier    0.8
    """
    rng = np.random.default_rng(seed)
    if visit_gap is not None and (death or exposure):
        raise DataError("visit_gap needs death=False and exposure=False, since the model does not allow for both.")
    if not 0 <= number("correlation", correlation) < 1:
        raise DataError(f"correlation must be from 0 up to 1; found {correlation!r}.")
    design = _Design(
        family_size=whole_number("family_size", family_size),
        causes=_CAUSES if death else _CAUSES[:1],
        law=_Law(one_of("errors", errors, ["extreme-value", "logistic"]) == "logistic"),
        entry=one_of("entry", entry, ["people", "families", None]),
        effect_sd=number("effect_sd", effect_sd, 0.0),
        correlation=correlation,
        known=known,
        exposure=exposure,
        offset=offset,
        strata=strata,
    )
    people = design.entered(whole_number("n_families", n_families), rng)
    people.insert(0, "id", np.arange(len(people)))
    last_age = rng.uniform(*_LAST_AGES, len(people))
    if visit_gap is None:
        people = people.assign(
            status=people["status"] * (people["time"] <= last_age), time=people["time"].clip(None, last_age)
        )
    else:
        people = _at_visits(people, last_age, positive("visit_gap", visit_gap))
    if weighted:
        chance = np.where(people["status"] == 1, 1.0, _SAMPLED_SHARE)
        people = people.assign(weight=1 / chance)[rng.random(len(people)) < chance]
    if exposure:
        people = _cut_at_exposure(people)
    unused = [name for name, is_used in {"o": offset, "site": strata, "exposed_from": False}.items() if not is_used]
    truth = design.truth(None if times is None else numbers("times", times, 1e-6))
    return Simulated(people.drop(columns=unused).reset_index(drop=True), truth_table(truth))


def _at_visits(people: pd.DataFrame, last_age: Array, gap: float) -> pd.DataFrame:
    """Replace each onset by the visits around it."""
    entry = people["entry"]
    last_visit = entry + gap * np.floor((last_age - entry) / gap)
    left = np.minimum(entry + gap * np.floor((people["time"] - entry) / gap), last_visit)
    is_found = people["time"] <= last_visit
    seen = people.assign(left=left, right=(left + gap).where(is_found), status=is_found.astype(int))
    return seen.drop(columns="time")


def _cut_at_exposure(people: pd.DataFrame) -> pd.DataFrame:
    """Give each person a row for their follow-up before their exposure, and one for after it."""
    change = people["exposed_from"]
    before = people.assign(
        exposed=0, time=people["time"].clip(None, change), status=people["status"] * (people["time"] <= change)
    )
    after = people.assign(exposed=1, entry=people["entry"].clip(change, None))
    rows = pd.concat([before, after]).sort_values(["id", "exposed"])
    return rows[rows["entry"] < rows["time"]]
