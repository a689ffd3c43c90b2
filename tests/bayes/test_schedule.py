"""A run that chooses its own length: the rule, and the chains that it stops and continues."""

import re
import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from short_runs import expects_short_chains

import bayesclust as bc
from bayesclust.bayes.sampler.schedule import Schedule
from bayesclust.bayes.verdict import Verdict

OPEN = Schedule(draws=None, tune=None, chains=4, target_accept=None, seed=1, backend="jax")
GOOD = Verdict(r_hat=1.004, ess_bulk=1200, ess_tail=600, divergences=0, chains=4, e_bfmi=0.9, at_max_depth=0.0)
MOST = OPEN.most_draws(20)


def stops(schedule, verdict_at):
    """Return the settings at every stop of a run whose verdict is this function of them."""
    found = [schedule.first(0.9)]
    while (following := schedule.following(found[-1], verdict_at(found[-1]), schedule.most_draws(20))) is not None:
        found.append(following)
    return found


@pytest.mark.parametrize("fault", [{"ess_bulk": 999}, {"ess_tail": 399}, {"r_hat": 1.011}])
def test_too_few_draws_extend_the_same_chains(fault):
    first = OPEN.first(0.9)
    assert OPEN.following(first, GOOD, MOST) is None
    following = OPEN.following(first, replace(GOOD, **fault), MOST)
    assert following.draws > first.draws and following == replace(first, draws=following.draws)


def test_a_slow_run_ends_soon_after_it_has_enough():
    last = stops(OPEN, lambda settings: replace(GOOD, ess_bulk=0.2 * settings.draws))[-1]
    assert 5000 <= last.draws <= 6500


def test_every_run_ends_within_the_stated_limits():
    never_agrees = stops(OPEN, lambda settings: replace(GOOD, r_hat=1.02))
    assert 4 * never_agrees[-1].draws == 40_000
    always_diverges = stops(OPEN, lambda settings: replace(GOOD, divergences=1))
    assert [settings.target_accept for settings in always_diverges] == [0.9, 0.975, 0.994, 0.998]
    in_two_modes = stops(OPEN, lambda settings: replace(GOOD, r_hat=1.7, ess_bulk=6))
    assert 1000 <= in_two_modes[-1].draws < 3000
    assert 4 * OPEN.most_draws(20_000) * 20_000 * 8 <= 1e9


@pytest.mark.parametrize("fault", [{"ess_bulk": 200}, {"divergences": 1}])
def test_short_trajectories_are_given_up_where_they_fail(fault):
    first = OPEN.first(0.9, is_nearly_normal=True)
    assert OPEN.following(first, replace(GOOD, ess_bulk=700), MOST).max_depth == first.max_depth == 3
    assert OPEN.following(first, replace(GOOD, **fault), MOST).max_depth == 10
    assert replace(OPEN, draws=500).first(0.9, is_nearly_normal=True).max_depth == 10


def test_given_settings_are_never_changed():
    def bad(settings):
        return replace(GOOD, divergences=3, ess_bulk=settings.draws)

    (only,) = stops(replace(OPEN, draws=123), bad)
    assert (only.draws, only.tune, only.target_accept) == (123, 500, 0.9)
    assert {settings.target_accept for settings in stops(replace(OPEN, target_accept=0.7), bad)} == {0.7}
    assert {settings.tune for settings in stops(replace(OPEN, tune=77), bad)} == {77}


def test_a_run_that_gave_up_says_so_and_advises_nothing_that_it_has_tried():
    settings = replace(OPEN.first(0.998), draws=900)
    (warning,) = replace(GOOD, divergences=2).warnings(settings, chose_length=True)
    assert "stopped at 900 draws" in str(warning) and "raise target_accept" not in str(warning)


def standard_normal_chains(cores, density=lambda at: (-at @ at / 2, -at)):
    from bayesclust.bayes.sampler.approximation import Approximation
    from bayesclust.bayes.sampler.nuts import Chains

    approximation = Approximation(density, np.zeros(3), np.arange(3), np.eye(3))
    return Chains(approximation, replace(OPEN.first(0.9), tune=30, chains=3), cores).started(100)


@pytest.mark.bayes
def test_draws_do_not_depend_on_the_stops_or_the_cores():
    with standard_normal_chains(cores=1) as chains:
        early = chains.advance(20, None).positions.reshape(3, 20, 3)
        in_two_parts = chains.advance(100, None)
    with standard_normal_chains(cores=3) as chains:
        at_once = chains.advance(100, None)
    assert np.array_equal(in_two_parts.positions, at_once.positions)
    assert in_two_parts.statistics.equals(at_once.statistics)
    assert np.array_equal(early, at_once.positions.reshape(3, 100, 3)[:, :20])


@pytest.mark.bayes
def test_an_interrupted_run_leaves_no_chain_running():
    called = threading.Event()

    def density(at):
        called.set()
        return -at @ at / 2, -at

    with pytest.raises(KeyboardInterrupt), standard_normal_chains(1, density) as chains:
        chains.advance(10, None)
        raise KeyboardInterrupt
    called.clear()
    assert not called.wait(0.2)


@pytest.mark.bayes
def test_a_chain_that_fails_is_reported_and_not_waited_for():
    with (
        pytest.raises(bc.DataError, match="could not start"),
        standard_normal_chains(1, lambda at: (np.nan, at)) as chains,
    ):
        chains.advance(10, None)


def veteran():
    return bc.MixtureTransformation("Surv(time, status) ~ karno", bc.datasets.veteran())


@pytest.mark.bayes
@pytest.mark.study
def test_a_plain_call_passes_and_its_printed_settings_repeat_it(monkeypatch):
    monkeypatch.setattr("bayesclust.bayes.sampler.schedule.FIRST_DRAWS", 200)
    posterior = veteran().sample(seed=3, progress=False)
    settings = posterior._state.sampler
    assert posterior.converged and posterior.diagnostics["ess_bulk"] >= 1000 and settings.draws > 50
    given = {"draws": settings.draws, "tune": settings.tune, "target_accept": settings.target_accept}
    again = veteran().sample(seed=3, cores=1, progress=False, **given)
    pd.testing.assert_frame_equal(again.draws(), posterior.draws(), check_exact=True)


@pytest.mark.bayes
@pytest.mark.study
@expects_short_chains
def test_a_divergence_is_cured_and_counted_unless_the_steps_were_given(monkeypatch, tmp_path):
    # Steps this long diverge on any posterior.
    monkeypatch.setattr("bayesclust.bayes.counterpart.Counterpart.target_accept", 0.2)
    model = veteran()
    posterior = model.sample(seed=1, progress=False)
    assert posterior.converged and "after divergences" in " ".join(str(posterior).split())
    posterior.save(tmp_path / "posterior.nc")
    assert "after divergences" in " ".join(str(bc.load(tmp_path / "posterior.nc")).split())
    given = model.sample(seed=1, target_accept=0.2, progress=False)
    assert given.diagnostics["divergences"] > 0 and "Sampling stopped at" in str(given.warnings[-1])


@pytest.mark.bayes
def test_a_compiled_model_is_read_from_disk_and_holds_no_rows(monkeypatch, tmp_path):
    from bayesclust.bayes.sampler import compiling, executables
    from bayesclust.bayes.sampler.sampling import Target

    def density_at_mode(rows):
        compiling._CACHE.clear()
        model = bc.MixtureTransformation("Surv(time, status) ~ karno", rows)
        approximation = Target(model._counterpart(model._assumptions(None, None, {})), None, "jax").approximation()
        return approximation.density(approximation.mode)[0]

    monkeypatch.setattr(executables, "_folder", lambda: tmp_path)
    rows = bc.datasets.veteran()
    first = density_at_mode(rows)
    assert list(tmp_path.rglob("output.pkl"))
    # One program serves other values, so it cannot hold these.
    monkeypatch.setattr(executables, "with_first_known", None)
    assert density_at_mode(rows.assign(karno=rows["karno"].to_numpy()[::-1])) < first - 10
    assert density_at_mode(rows) == first


@pytest.mark.bayes
@pytest.mark.study
def test_the_only_late_entrants_covariate_is_not_built_into_the_program(monkeypatch):
    from bayesclust.bayes.sampler import jax_backend
    from bayesclust.bayes.sampler.sampling import Target

    simulated = bc.simulate.joint(40, family="normal", seed=1)
    people = simulated.data.assign(entry=0.0)
    people.loc[people["time"].idxmax(), "entry"] = 0.05
    model = bc.JointModel(
        "y ~ year + (1 | id)",
        simulated.visits,
        "Surv(time, status) ~ x2",
        people,
        visit_time="year",
        family="normal",
        entry="entry",
    )
    counterpart = model._counterpart(model._assumptions("normal", None, {}))
    texts = []
    from_disk = jax_backend.from_disk
    monkeypatch.setattr(
        jax_backend, "from_disk", lambda lowered, *rest: texts.append(lowered.as_text()) or from_disk(lowered, *rest)
    )
    Target(counterpart, None, "jax").approximation()
    built_in = np.array(re.findall(r"-?\d+\.\d+(?:[eE][-+]\d+)?", texts[0]), float)
    own = counterpart.data.entries.before.covariates.item()
    assert len(built_in) > 10 and not np.isclose(np.abs(built_in), abs(own), rtol=1e-5).any()
