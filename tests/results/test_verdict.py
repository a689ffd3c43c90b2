"""The verdict, on draws that are made to fail in one way each."""

import re

import numpy as np
import pytest
import xarray as xr
from helpers import close

from bayesclust.bayes.verdict import Verdict
from bayesclust.results.facts import Facts

pytestmark = pytest.mark.bayes
SHAPE = (4, 1000)


def verdict(values=None, **changed):
    rng = np.random.default_rng(0)
    statistics = {name: rng.standard_normal(SHAPE) for name in ("energy", "lp")}
    statistics |= {"diverging": np.zeros(SHAPE, bool), "tree_depth": np.full(SHAPE, 3)} | changed
    values = rng.standard_normal(SHAPE) if values is None else values
    dataset = xr.Dataset({name: (("chain", "draw"), own) for name, own in statistics.items()})
    return Verdict.of(values.reshape(-1, 1), ["trt"], dataset)


def only_fault(judged):
    (fault,) = judged.faults()
    return fault


def test_independent_draws_pass():
    assert str(verdict()).startswith("Passed")
    assert Facts.from_json(Facts(verdict=verdict()).as_json()).verdict == verdict()


def test_a_sticky_tail_fails_though_the_bulk_is_good():
    values = np.random.default_rng(1).standard_normal(SHAPE)
    for chain, start in enumerate([100, 300, 600, 800]):
        values[chain] = np.minimum(values[chain], 1.5)
        values[chain, start : start + 25] = 1.6 + np.arange(25) / 100
        values[chain, (start + 500) % 1000 :][:25] = 1.6 + np.arange(25) / 100
    assert "tail ESS falls" in only_fault(verdict(values))


def test_an_energy_that_moves_slowly_fails():
    energy = np.random.default_rng(1).standard_normal(SHAPE).cumsum(axis=1)
    judged = verdict(energy=energy)
    close(judged.e_bfmi, ((np.diff(energy) ** 2).mean(axis=1) / energy.var(axis=1)).min(), rel=0.01)
    assert "E-BFMI falls" in only_fault(judged)


def test_trajectories_that_are_cut_short_fail():
    depth = np.full(SHAPE, 9)
    depth[:, :50] = 10
    assert "5.0% of trajectories were cut short" in only_fault(verdict(tree_depth=depth))


@pytest.mark.parametrize(
    ("gap", "words"),
    [
        (20.0, "below chain . in mean log density, chain 2 by 20.0.*another mode"),
        (0.0, "chain 2 differs most, in 'trt'"),
    ],
)
def test_chains_that_disagree_are_named(gap, words):
    apart = np.array([[0], [0], [1], [0]])
    noise = np.random.default_rng(1).standard_normal(SHAPE)
    judged = verdict(noise + 10 * apart, lp=noise - noise.mean(axis=1, keepdims=True) - gap * apart)
    assert re.search(words, judged.faults()[0])


def test_a_failing_figure_never_looks_like_its_limit():
    text = str(Verdict(r_hat=1.0102, ess_bulk=399.7, divergences=0, chains=4, e_bfmi=0.2999))
    assert "1.011 (limit 1.01)" in text and "at least 399 (needs 400)" in text and "0.29 (needs 0.3)" in text
    assert str(Verdict(r_hat=1.0097, ess_bulk=350, divergences=0, chains=4)).startswith("FAILED, but not on R-hat")
