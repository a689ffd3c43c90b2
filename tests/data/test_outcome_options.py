"""Causes, intervals, entries and weights as users give them, rightly and wrongly."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close, same_numbers

import bayesclust as bc
from bayesclust.bayes.censoring import Censoring, Events
from frequentist.outcome import Outcome

CAUSES = {1: "onset", 2: "death"}
SURV = "Surv(time, status) ~ x"
BETWEEN = "Interval(left, right) ~ x"


def rows(**changes):
    """Return a cohort whose index starts at 100, with these cells changed in the row 103."""
    data = bc.simulate.kin_cohort(40, entry=None, seed=1).data
    data = data.assign(w=1.0, left=np.floor(data["time"]), right=np.ceil(data["time"]).where(data["status"] > 0))
    data.index += 100
    for name, value in changes.items():
        data.loc[103, name] = value
    return data


MODELS = [
    bc.MixtureTransformation,
    lambda formula, data, **options: bc.RobustOdds(formula, data, cluster="family", **options),
    lambda formula, data, **options: bc.MixedOdds(formula, data, cluster="family", **options),
]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("formula", "changes", "options", "message"),
    [
        (SURV, {}, {}, r"Surv\(time, status == 2\).*competing risks, give causes=\{1: 'cause 1', 2: 'cause 2'\}"),
        (SURV, {"status": 7}, {"causes": CAUSES}, "is 7 in rows 103, which is in no cause"),
        (SURV, {}, {"causes": CAUSES | {3: "transplant"}}, "'transplant' has no events"),
        (SURV, {}, {"causes": {0: "alive", 1: "onset", 2: "death"}}, "0 is in causes=, and also means censoring"),
        (SURV, {}, {"causes": [1, 2]}, "causes must map each status"),
        (SURV, {}, {"censored": 0}, "censored= needs causes="),
        (SURV, {"entry": 200}, {"causes": CAUSES, "entry": "entry"}, "'entry' must come before 'time'.* rows 103"),
        (SURV, {"entry": -1}, {"causes": CAUSES, "entry": "entry"}, "cannot be negative"),
        (SURV, {}, {"causes": CAUSES, "entry": "entri"}, "Did you mean 'entry'"),
        (SURV, {"w": -1}, {"causes": CAUSES, "weights": "w"}, "cannot be negative.* rows 103"),
        (SURV, {"w": np.nan}, {"causes": CAUSES, "weights": "w"}, "'w' is missing in rows 103"),
        (SURV, {"w": np.inf}, {"causes": CAUSES, "weights": "w"}, "must be finite"),
        ("Surv(entry, time, status > 0) ~ x", {}, {"entry": "entry"}, "gives each row's entry already"),
        (BETWEEN, {"left": 9, "right": 8}, {}, "'left' cannot be after 'right'.* rows 103"),
        (BETWEEN, {"left": 5, "right": 8, "entry": 6}, {"entry": "entry"}, "'entry' must come before.* rows 103"),
        (BETWEEN, {}, {"causes": CAUSES}, r"write Interval\(left, right, status\)"),
        ("Interval(left, right, status > 0) ~ x", {"status": 1, "right": np.nan}, {}, "needs a finite 'right'.* 103"),
        (
            "Interval(left, right, status > 0) ~ x",
            {"status": 0, "right": 500},
            {},
            "censored row's 'right' must be blank.* 103",
        ),
        ("Interval(left) ~ x", {}, {}, r"Write Interval\(left, right\)"),
        ("Interval(left, right) ~ left", {}, {}, "'left' is the outcome"),
        ("Surv(left, right, type='interval2') ~ x", {}, {}, r"write Interval\(left, right\)"),
    ],
)
def test_bad_input_is_refused_with_its_rows(model, formula, changes, options, message):
    with pytest.raises(bc.DataError, match=message):
        model(formula, rows(**changes), **options)


def test_the_mixture_model_refuses_intervals_with_causes_or_histories():
    with pytest.raises(bc.DataError, match="competing risks together with interval"):
        bc.MixtureTransformation("Interval(left, right, status) ~ x", rows(), causes=CAUSES)
    with pytest.raises(bc.DataError, match="several rows for one subject"):
        bc.MixtureTransformation(BETWEEN, rows(), subject="family", entry="entry")


def test_the_joint_model_refuses_what_it_cannot_take():
    with pytest.raises(bc.DataError, match="interval"):
        bc.JointModel(
            "ascites ~ 1 + (1 | id)", bc.datasets.pbcseq().dropna(), "Interval(time, time) ~ age", bc.datasets.pbc()
        )


def test_a_weight_of_zero_drops_its_row_and_says_so():
    with pytest.warns(bc.DataWarning, match="Dropped 1 of 160 rows, whose weight is 0"):
        fit = bc.MixtureTransformation(SURV, rows(w=0), causes=CAUSES, weights="w").fit()
    same_numbers(
        fit.summary(), bc.MixtureTransformation(SURV, rows().drop(103), causes=CAUSES).fit(se="sandwich").summary()
    )


def test_statuses_may_be_merged_and_several_may_censor():
    data = rows()
    spread = data.assign(status=data["status"] + 10 * (data["id"] % 2))
    merged = {1: "onset", 11: "onset", 2: "death", 12.0: "death"}
    fit = bc.MixtureTransformation(SURV, spread, causes=merged, censored=[0, 10]).fit()
    same_numbers(fit.summary(), bc.MixtureTransformation(SURV, data, causes=CAUSES).fit().summary(), 1e-12)


def test_open_ends_are_read_from_any_frame_and_a_row_with_neither_is_dropped():
    data = rows()[["left", "right", "x"]]
    expected = bc.MixtureTransformation(BETWEEN, data).fit().summary()
    as_lists = {name: [None if np.isnan(value) else value for value in data[name]] for name in data}
    for frame in (data.astype({"left": "Int64", "right": "Int64"}), pl.DataFrame(as_lists)):
        same_numbers(bc.MixtureTransformation(BETWEEN, frame).fit().summary(), expected, 1e-9)
    with pytest.warns(bc.DataWarning, match="Dropped 1 of 161"):
        model = bc.MixtureTransformation(
            "Interval(left / 12, right / 12) ~ x", pd.concat([data, pd.DataFrame({"x": [1.0]})])
        )
    same_numbers(model.fit().summary(), expected, 1e-9)


def test_replicates_of_regular_visits_fall_on_those_visits():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 5, 4000)
    last_visit = entry + 2 * rng.integers(1, 8, 4000)

    def onsets():
        return entry + rng.exponential(8, 4000)

    first = onsets()
    is_found = first <= last_visit
    left = np.minimum(entry + 2 * np.floor((first - entry) / 2), last_visit)
    outcome = Outcome(left, np.where(is_found, left + 2, np.inf), is_found.astype(int), entry=entry)
    second = onsets()
    replicate = Censoring(outcome).observe(Events(second), rng)
    assert (replicate.lower < second).all() and (second <= replicate.upper).all()
    visit = (replicate.lower - entry) / 2
    close(visit, visit.round(), abs=1e-9)
    close((replicate.upper - replicate.lower)[replicate.event], np.full(replicate.event.sum(), 2), abs=1e-9)
    close(replicate.event.mean(), is_found.mean(), abs=0.025)
