"""No call leaves the process's warning filters, logging or thread limits changed, even from overlapping threads."""

import logging
import threading
import warnings
from functools import partial

import joblib
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bayesclust as bc
from bayesclust._parallel import one_thread
from bayesclust._quiet import quiet

SIMULATOR = partial(bc.simulate.robust_odds, 60, times=[46])


def biased_fit(simulated):
    return bc.RobustOdds("Surv(time, status) ~ z", simulated.data, cluster="id", times=simulated.times).fit(
        method="paper"
    )


def process_state():
    logger = logging.getLogger("pymc")
    threads = [pool["num_threads"] for pool in threadpool_info()]
    return list(warnings.filters), logging.root.manager.disable, logger.level, list(logger.filters), threads


def test_fits_still_warn_after_a_study_in_threads():
    with threadpool_limits(2), joblib.parallel_config(backend="threading"):
        before = process_state()
        for seed in range(3):
            bc.simulation_study(SIMULATOR, {"paper": biased_fit}, 12, seed=seed, n_jobs=4, progress=False)
            assert process_state() == before
    # Here every unexpected warning is an error.
    with pytest.raises(bc.BiasWarning):
        biased_fit(SIMULATOR(seed=5))


@pytest.mark.parametrize("context", [quiet, one_thread])
def test_contexts_may_end_in_any_order(context):
    with threadpool_limits(2):
        before = process_state()
        first, second = context(), context()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert process_state() != before
        second.__exit__(None, None, None)
        assert process_state() == before


def test_a_study_in_one_thread_does_not_silence_a_fit_in_another():
    inside, done = threading.Event(), threading.Event()

    def waiting(simulated):
        inside.set()
        done.wait(30)
        return biased_fit(simulated)

    study = threading.Thread(
        target=bc.simulation_study, args=(SIMULATOR, {"m": waiting}, 2), kwargs={"progress": False}
    )
    study.start()
    try:
        assert inside.wait(30)
        with pytest.raises(bc.BiasWarning):
            biased_fit(SIMULATOR(seed=5))
    finally:
        done.set()
        study.join()


def test_quiet_silences_the_libraries_and_nothing_else(caplog):
    library, own = logging.getLogger("pymc"), logging.getLogger("analysis")
    with warnings.catch_warnings(record=True, action="always") as heard, quiet():
        warnings.warn_explicit("theirs", FutureWarning, "model.py", 1, module="pymc.model")
        warnings.warn("ours", stacklevel=1)
        library.warning("theirs")
        own.warning("ours")
    assert [str(each.message) for each in heard] == caplog.messages == ["ours"]
