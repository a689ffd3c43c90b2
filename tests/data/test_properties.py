"""Row order, labels, units and shifts must not matter, to any model."""

import numpy as np
import pytest
from examples import expects_known_biases, table, visits
from helpers import close, same_numbers
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesclust as bc

few = settings(max_examples=4)
seeds = st.integers(0, 10_000)


@expects_known_biases
@few
@given(seed=seeds)
def test_row_order_and_index(example, plain_fit, seed):
    data = table(example.name).sample(frac=1, random_state=seed)
    data.index = (data.index // 3 + seed).rename("x")
    before = data.copy(deep=True)
    fit = example.model(data, seen=visits().sample(frac=1, random_state=seed)).fit()
    same_numbers(fit.summary(), plain_fit.summary(), 1e-5)
    answers = example.ask(fit, data.head(5))
    assert answers.index.equals(data.index[:5].repeat(2)) and data.equals(before)
    same_numbers(answers, example.ask(plain_fit, data.head(5).reset_index(drop=True)), 1e-5)


@expects_known_biases
def test_row_order_does_not_change_a_seeded_bootstrap(example, plain_fit):
    shuffled = example.model(table(example.name).sample(frac=1, random_state=0)).fit()
    same_numbers(*(fit.bootstrap(4, seed=1, progress=False).summary() for fit in (shuffled, plain_fit)), 1e-5)


@expects_known_biases
@few
@given(seed=seeds, prefix=st.text(min_size=1, max_size=3).filter(str.strip))
def test_labels(example, plain_fit, seed, prefix):
    names = {old: f"{prefix}#{new}" for old, new in enumerate(np.random.default_rng(seed).permutation(200))}
    data = table(example.name)
    relabelled = data.assign(id=data["id"].map(names), g=data["g"].map({"a": "a", "b": "z/$", "c": "m <b>"}))
    fit = example.model(relabelled, seen=visits().assign(id=lambda d: d["id"].map(names))).fit()
    same_numbers(fit.summary().query("term == 'x'"), plain_fit.summary().query("term == 'x'"), 1e-5)
    same_numbers(fit.summary().query("term == 'g[T.z/$]'"), plain_fit.summary().query("term == 'g[T.b]'"), 1e-5)


@expects_known_biases
@few
@given(
    unit=st.sampled_from([365.25, 1e-3, 12.0]),
    scale=st.sampled_from([1e6, 1e-6, -3.0]),
    shift=st.sampled_from([0.0, 2020.0, 1e6]),
)
def test_units_and_shifts(example, plain_fit, unit, scale, shift):
    data = table(example.name)
    moved = data.assign(time=data["time"] * unit, x=(data["x"] + shift) * scale)
    fit = example.model(moved, unit=unit).fit()
    ours, theirs = (result.summary().query("term == 'x'") for result in (fit, plain_fit))
    assert len(ours) > 0
    close(ours["estimate"] * scale, theirs["estimate"], abs=1e-5)
    close(ours["se"] * abs(scale), theirs["se"], rel=1e-4)
    same_numbers(example.ask(fit, moved.head(3), unit), example.ask(plain_fit, data.head(3)), 1e-4)


@expects_known_biases
def test_a_smooth_and_an_interaction_do_not_depend_on_origin_or_unit(example):
    data = table(example.name).assign(w=lambda d: np.cos(np.arange(len(d))))
    moved = data.assign(x=2020 + 1e3 * data["x"], w=data["w"] + 1e6)
    fits = [example.model(rows, "s(x, knots=1) + g * w").fit() for rows in (data, moved)]
    same_numbers(fits[0].curve("x"), fits[1].curve("x"), 1e-4)


@pytest.mark.filterwarnings("ignore:No event was seen:bayesclust.ExtrapolationWarning")
def test_prediction_is_row_by_row(example, plain_fit):
    rows = table(example.name).iloc[[7, 2, 5]]
    options = [{} if example.name == "robust" else {"landmark": value} for value in ([0.6, 0.7, 0.8], 0.6, 0.7, 0.8)]
    batch = example.ask(plain_fit, rows, **options[0])
    for k in range(3):
        same_numbers(example.ask(plain_fit, rows.iloc[[k]], **options[k + 1]), batch.loc[[rows.index[k]]])


@pytest.mark.parametrize("method", ["mple", "em"])
def test_a_normal_outcomes_unit_and_origin(method):
    simulated = bc.simulate.joint(100, family="normal", association=0.5, seed=1)
    first, second = (
        bc.JointModel(
            f"{outcome} ~ year + (1 | id)",
            simulated.visits,
            "Surv(time, status) ~ x1",
            simulated.data,
            visit_time="year",
            family="normal",
        )
        .fit(method=method)
        .summary()
        for outcome in ("y", "1e6 + 1000 * y")
    )
    close((second["estimate"] - [1e6, 0, 0, 0, 0, 0]) / [1e3, 1e3, 1, 1e-3, 1e3, 1e3], first["estimate"], rel=1e-6)
