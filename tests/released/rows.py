"""The simulated rows behind the pinned results: how they were made, and how they are read."""

from pathlib import Path

import numpy as np
import pandas as pd

import bayesclust as bc

FOLDER = Path(__file__).parents[1] / "format_1" / "features"
# Not alphabetical, so that a result which sorted the levels would have another reference.
GRADES = ["low", "middle", "high"]


def read(name):
    """Return stored rows, with the same bits under every pandas, which a saved result's fingerprint needs."""
    path = FOLDER / f"{name}-rows.csv"
    rows = pd.read_csv(path)
    text = pd.read_csv(path, dtype=str)
    for column in rows.select_dtypes(float):
        # Python's own parser rounds correctly, and that of some versions of pandas does not.
        rows[column] = text[column].map(float)
    if "grade" in rows:
        rows["grade"] = pd.Categorical(rows["grade"], categories=GRADES)
    return rows


def simulate():
    """Return the first release's tables by name. Only `record` calls this: the tests read the stored rows."""
    rng = np.random.default_rng(1)
    triples = bc.simulate.robust_odds(130, shift=0.5, censoring=0.3, seed=1).data
    triples = _with_covariates(triples, rng)
    triples.loc[[10, 200], "w"] = np.nan

    studies = bc.simulate.mixed_odds((90, 110), setting="constant", censoring=(0.2, 0.3), seed=2).data
    studies = _with_covariates(studies, rng)

    relatives = bc.simulate.mixture(150, design=3, censoring=0.4, seed=3).data.drop(columns="subgroup")
    relatives = _with_covariates(relatives, rng)
    relatives["family"] = np.arange(len(relatives)) // 3
    enters_late = rng.random(len(relatives)) < 0.4
    relatives["entry"] = enters_late * relatives["time"] * rng.uniform(0.1, 0.6, len(relatives))

    slopes = bc.simulate.joint(70, spacing=0.15, family="normal", association=0.5, slope_sd=0.7, seed=4)
    counts = bc.simulate.joint(60, spacing=0.2, family="poisson", association=0.5, seed=5)
    counts.visits["trials"] = np.maximum(counts.visits["y"], rng.integers(3, 7, len(counts.visits)))

    return {
        "triples": triples,
        "studies": studies,
        "relatives": relatives,
        "intervals": _split_follow_up(_with_covariates(slopes.data, rng), rng),
        "normal-visits": slopes.visits,
        "subjects": _with_covariates(counts.data, rng),
        "count-visits": counts.visits,
    }


def simulate_second():
    """Return the tables that the second release added."""
    rng = np.random.default_rng(2)
    onsets = bc.simulate.clustered_onsets(
        110, competing=True, share_sampled=0.6, offset=True, dependent_censoring=True, seed=1
    ).data
    onsets["grade"] = rng.choice(GRADES, len(onsets))

    kin = bc.simulate.kin_cohort(30, offset=True, strata=True, seed=2).data.drop(columns="subgroup")
    kin["years"] = np.ceil(kin["time"] / 5) * 5
    kin["weight"] = rng.choice([1.0, 2.5], len(kin))
    # Nobody with this mark has an onset, so only a penalty keeps its coefficient finite.
    kin["spared"] = ((kin["status"] != 1) & (rng.random(len(kin)) < 0.15)).astype(int)

    families = ["normal", "poisson", "negative-binomial", "ordinal"]
    markers = bc.simulate.joint_markers(60, family=families, late=0.4, spacing=0.75, seed=5)
    patients = markers.data.assign(years=np.ceil(markers.data["time"]), site=rng.choice(["north", "east"], 60))

    def relatives(**options):
        return bc.simulate.kin_cohort(25, death=False, entry=None, **options).data.drop(columns="subgroup")

    return {
        "onsets": onsets,
        "onset-visits": bc.simulate.clustered_onsets(40, late_entry=True, visit_gap=5, seed=2).data,
        "kin": kin,
        "kin-visits": relatives(visit_gap=8, seed=3),
        "histories": relatives(exposure=True, seed=4),
        "patients": patients,
        "marker-visits": markers.visits,
    }


def _with_covariates(rows, rng):
    """Add covariates with no effect: text, an ordered category, a number with three values, and a continuous one."""
    return rows.assign(
        site=rng.choice(["north", "east"], len(rows)),
        grade=rng.choice(GRADES, len(rows)),
        dose=rng.choice([5, 10, 20], len(rows)),
        w=rng.normal(50, 10, len(rows)),
    )


def _split_follow_up(subjects, rng):
    """Return (start, stop] rows, in which some subjects start a treatment."""
    switch = rng.uniform(0.1, 1.0, len(subjects))
    switches = switch < subjects["time"]
    before = subjects.assign(
        start=0.0, stop=np.minimum(switch, subjects["time"]), status=subjects["status"] * ~switches, treated=0
    )
    after = subjects.assign(start=switch, stop=subjects["time"], treated=1)[switches]
    return pd.concat([before, after]).sort_values(["id", "start"]).drop(columns="time")
