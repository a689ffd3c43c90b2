"""Onsets in families, followed as real cohorts are. This design is from no paper."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesclust._options import number, one_of, positive, public_call, whole_number
from bayesclust._problems import DataError
from bayesclust._types import Numbers
from bayesclust.simulate._common import Seed, Simulated, TruthRow, truth_table
from bayesclust.simulate._odds import draw_onsets, log_time, long_frame, truth_times
from frequentist.arrays import Array

# Each coefficient is a level at age 50, plus a slope times log(t / 50).
_LEVELS = {"Intercept": -1.0, "z": 1.0, "x": -0.7}
_SLOPES = {"Intercept": 3.0, "z": 0.5, "x": 0.0}
_LAST_AGE = 80.0
_LATEST_ENTRY = 50.0
# A cluster is certain to be sampled if it was seen to have an onset by this age.
_PROBAND_AGE = 50.0
_MOST_BATCHES = 1000
# The expected size of the largest centre, over that of the smallest.
_LARGEST_CENTRE = 8.0


@dataclass(frozen=True)
class _Grouping:
    """Centres or raters: each one's share of the rows, and by term their `effects` and the `sds` of those."""

    name: str
    shares: Array
    sds: dict[str, float]
    effects: dict[str, Array]
    holds_clusters: bool

    @classmethod
    def drawn(
        cls, name: str, sds: dict[str, float], sizes: Array, rng: np.random.Generator, holds_clusters: bool
    ) -> "_Grouping":
        """Draw the effects of groups with these relative `sizes`."""
        effects = {term: sd * rng.standard_normal(len(sizes)) for term, sd in sds.items()}
        return cls(name, sizes / sizes.sum(), sds, effects, holds_clusters)

    def assign(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        """Draw each row's group."""
        drawn = rng.choice(len(self.shares), (shape[0], 1) if self.holds_clusters else shape, p=self.shares)
        return np.broadcast_to(drawn, shape)

    def effect_on(self, columns: dict[str, Array]) -> Array:
        """Return what the groups add to the rows' logits."""
        return np.sum(
            [effects[columns[self.name]] * columns.get(term, 1.0) for term, effects in self.effects.items()], axis=0
        )


@public_call
def clustered_onsets(
    n_clusters: int = 300,
    *,
    cluster_size: int = 3,
    effect_sd: float = 1.0,
    competing: bool = False,
    late_entry: bool = False,
    visit_gap: float | None = None,
    share_sampled: float | None = None,
    offset: bool = False,
    dropout: float = 0.01,
    dependent_censoring: bool = False,
    n_centres: int | None = None,
    centre_sd: float = 0.5,
    centre_slope_sd: float = 0.0,
    n_raters: int | None = None,
    rater_sd: float = 0.5,
    wave: float = 0.0,
    times: Numbers = (40, 50, 60),
    seed: Seed = None,
) -> Simulated:
    """Simulate ages at onset in clusters, with competing death, late entry, visits or unequal sampling.

    Follow-up ends at age 80. With ``u = log(t / 50)``, a binary z, a standard normal x and a normal cluster effect R,
    the cumulative incidence of onset is given by ``logit F(t) = (-1 + 3 u) + (1 + 0.5 u) z - 0.7 x + R``.

    Parameters
    ----------
    n_clusters, cluster_size
        The number of clusters that are returned, and the members of each.
    effect_sd
        The sd of R.
    competing
        Whether those who would have no onset by 80 can die first, with ``status`` 2. Their ages at death are Weibull
        with a shape of 4 and a scale of 65, and z multiplies that hazard by 1.5.
    late_entry
        Whether each member has an ``entry``, uniform from 0 to 50. A cluster is seen only if all its members reach
        theirs with no event.
    visit_gap
        The years between visits, which start at entry. An event is then known only to lie between ``left`` and
        ``right``, which take the place of ``time``. A censored row has no ``right``.
    share_sampled
        The share of clusters that are kept, of those with no onset seen by 50. All others are kept, and ``weight`` is
        one over a cluster's chance.
    offset
        Whether the logit also has the column ``known``, which is correlated with z.
    dropout
        The yearly hazard of censoring, from entry.
    dependent_censoring
        Whether that hazard is multiplied by ``exp(z - 0.5 - 0.6 x)``.
    n_centres, centre_sd, centre_slope_sd
        The number of centres that the clusters lie in, of which the largest is about eight times the smallest; and
        the sds of a ``centre``'s two independent effects, on the intercept and on z.
    n_raters, rater_sd
        The number of raters, of whom each row has one at random; and the sd of a ``rater``'s effect. It is crossed
        with the others.
    wave
        The logit also has this multiple of ``sin(2 x)``.
    times
        The ages at which the truth is given.
    seed
        Makes the data repeatable.

    Returns
    -------
    Simulated
        With the columns ``id``, ``z``, ``x``, ``time`` and ``status``, and those that the options add. With
        centres or raters, the truth's sds have a ``group``. With a wave, it has ``s(x)`` at 1 against -1, and no
        intercept.

    Examples
    --------
    >>> import bayesclust as bc
    >>> simulated = bc.simulate.clustered_onsets(100, competing=True, late_entry=True, seed=1)
    >>> simulated.data.columns.tolist()
    ['id', 'z', 'x', 'entry', 'time', 'status']
    """
    n_clusters = whole_number("n_clusters", n_clusters)
    shape = (n_clusters, whole_number("cluster_size", cluster_size))
    effect_sd = number("effect_sd", effect_sd, 0.0)
    dropout = number("dropout", dropout, 0.0)
    visit_gap = None if visit_gap is None else positive("visit_gap", visit_gap)
    if share_sampled is not None and positive("share_sampled", share_sampled) > 1:
        raise DataError(f"share_sampled must be at most 1; found {share_sampled!r}.")
    switches = {
        "competing": competing,
        "late_entry": late_entry,
        "offset": offset,
        "dependent_censoring": dependent_censoring,
    }
    for name, value in switches.items():
        one_of(name, value, [False, True])
    wave = number("wave", wave)
    rng = np.random.default_rng(seed)
    groupings = []
    if n_centres is not None:
        sds = {"Intercept": number("centre_sd", centre_sd, 0.0), "z": number("centre_slope_sd", centre_slope_sd, 0.0)}
        sizes = np.geomspace(1, _LARGEST_CENTRE, whole_number("n_centres", n_centres, 2))
        groupings.append(_Grouping.drawn("centre", sds, sizes, rng, holds_clusters=True))
    if n_raters is not None:
        sds = {"Intercept": number("rater_sd", rater_sd, 0.0)}
        groupings.append(
            _Grouping.drawn("rater", sds, np.ones(whole_number("n_raters", n_raters, 2)), rng, holds_clusters=False)
        )
    truth = _truth(truth_times(times), effect_sd, groupings, wave)

    batches: list[dict[str, Array]] = []
    n_seen = 0
    while n_seen < n_clusters:
        if len(batches) == _MOST_BATCHES:
            raise DataError("Hardly any such cluster is seen. Use a smaller cluster_size, or a larger share_sampled.")
        columns = _covariates(shape, offset, rng)
        shift = wave * np.sin(2 * columns["x"])
        for grouping in groupings:
            columns[grouping.name] = grouping.assign(shape, rng)
            shift += grouping.effect_on(columns)
        age, cause = _events(columns, shift, effect_sd, competing, rng)
        entry = rng.uniform(0, _LATEST_ENTRY, shape) if late_entry else np.zeros(shape)
        if late_entry:
            columns["entry"] = entry

        hazard = dropout * (np.exp(columns["z"] - 0.5 - 0.6 * columns["x"]) if dependent_censoring else 1.0)
        with np.errstate(divide="ignore"):
            end = np.minimum(entry + rng.exponential(size=shape) / hazard, _LAST_AGE)
        columns |= _followed(age, cause, end) if visit_gap is None else _visited(age, cause, entry, end, visit_gap)

        is_seen = (age > entry).all(axis=1)
        if share_sampled is not None:
            has_proband = ((columns["status"] == 1) & (age <= _PROBAND_AGE)).any(axis=1)
            chance = np.where(has_proband, 1.0, share_sampled)
            is_seen &= rng.random(n_clusters) < chance
            columns["weight"] = 1 / chance[:, None]
        batches.append({name: values[is_seen] for name, values in columns.items()})
        n_seen += int(is_seen.sum())

    joined = {name: np.concatenate([batch[name] for batch in batches])[:n_clusters] for name in batches[0]}
    return Simulated(long_frame(joined, shape), truth)


def _covariates(shape: tuple[int, int], has_offset: bool, rng: np.random.Generator) -> dict[str, Array]:
    columns: dict[str, Array] = {"z": rng.integers(2, size=shape), "x": rng.standard_normal(shape)}
    if has_offset:
        columns["known"] = 0.8 * (columns["z"] - 0.5) + 0.5 * rng.standard_normal(shape)
    return columns


def _events(
    columns: dict[str, Array], shift: Array, effect_sd: float, competing: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each member's age at its first event, and that event's cause. `shift` is added to its logit."""
    z = columns["z"]
    level = _LEVELS["Intercept"] + _LEVELS["z"] * z + _LEVELS["x"] * columns["x"] + columns.get("known", 0.0)
    effect = effect_sd * rng.standard_normal((len(z), 1))
    onset = draw_onsets(level + shift + effect, _SLOPES["Intercept"] + _SLOPES["z"] * z, rng)
    if not competing:
        return onset, np.ones(z.shape, int)
    death = 65 * (rng.exponential(size=z.shape) / 1.5**z) ** (1 / 4)
    dies = (onset > _LAST_AGE) & (death < onset)
    return np.where(dies, death, onset), np.where(dies, 2, 1)


def _followed(age: Array, cause: Array, end: Array) -> dict[str, Array]:
    return {"time": np.minimum(age, end), "status": np.where(age <= end, cause, 0)}


def _visited(age: Array, cause: Array, entry: Array, end: Array, gap: float) -> dict[str, Array]:
    """Return the last visit with no event, and the next if it comes by the `end`."""
    n_free = np.floor((np.minimum(age, end) - entry) / gap)
    next_visit = entry + gap * (n_free + 1)
    is_found = next_visit <= end
    return {"left": entry + gap * n_free, "right": np.where(is_found, next_visit, np.nan), "status": cause * is_found}


def _truth(times: Array, effect_sd: float, groupings: list[_Grouping], wave: float) -> pd.DataFrame:
    constant = np.ones(len(times))
    rows: list[TruthRow] = [
        {"term": term, "truth": level + _SLOPES[term] * log_time(times)}
        for term, level in _LEVELS.items()
        if term == "z" or not wave
    ]
    if wave:
        rise = 2 * (_LEVELS["x"] + wave * np.sin(2))
        rows.append({"term": "s(x)", "at": 1.0, "reference": -1.0, "truth": rise * constant})
    for grouping in groupings:
        rows += [
            {"term": f"sd({term})", "group": grouping.name, "truth": sd * constant} for term, sd in grouping.sds.items()
        ]
    rows.append({"term": "sd(Intercept)", "group": "id" if groupings else None, "truth": effect_sd * constant})
    return truth_table([{**row, "time": times} for row in rows])
