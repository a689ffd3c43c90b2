import numpy as np
import pytest
from censoring_oracles import normal_kernel, refitted, weighted_risk
from helpers import case, cases, close, data_of
from hypothesis import given
from hypothesis import strategies as st

import bayesclust as bc
from frequentist.outcome import Outcome
from frequentist.survival.censoring import chance_seen
from frequentist.survival.kernel import Kernel
from frequentist.survival.pseudo import replace_censored


@pytest.mark.filterwarnings("ignore:Follow-up ends at:bayesclust.ExtrapolationWarning")
@pytest.mark.parametrize("name", cases("1-*"))
def test_matches_r(name):
    reference = case(name)
    data = data_of(reference)
    strata = data[reference["strata"]] if reference["strata"] else None
    found = bc.pseudo_values(data["time"], data["status"], [result["t0"] for result in reference["results"]], strata)
    close(found.T, [result["pseudo"] for result in reference["results"]], abs=reference["tolerance"]["pseudo_abs"])


tied_rows = st.lists(st.tuples(st.integers(0, 5), st.booleans()), min_size=1, max_size=12)


@pytest.mark.filterwarnings("ignore:Follow-up ends at:bayesclust.ExtrapolationWarning")
@given(tied_rows, st.integers(0, 6))
def test_equals_refitting_with_ties(rows, t):
    time, event = map(np.array, zip(*rows))
    close(bc.pseudo_values(time, event, [t])[:, 0], refitted(time, event, t, np.ones((len(time),) * 2)), abs=1e-9)


@pytest.mark.filterwarnings("ignore:Follow-up ends at:bayesclust.ExtrapolationWarning")
@given(tied_rows, st.integers(0, 6))
def test_kernel_weights_equal_refitting(rows, t):
    time, event = map(np.array, zip(*rows))
    covariate = np.cos(np.arange(len(time)))
    weights = normal_kernel(covariate, 0.7)
    close(
        bc.pseudo_values(time, event, [t], covariate=covariate, bandwidth=0.7)[:, 0],
        refitted(time, event, t, weights),
        abs=1e-9,
    )


def test_without_censoring_pseudo_values_are_exactly_the_states():
    time = np.random.default_rng(0).exponential(size=500)
    times = np.array([0.3, 1.0, 2.0])
    close(bc.pseudo_values(time, np.ones(500), times), time[:, None] <= times, abs=0)


def test_only_rows_censored_before_the_time_are_replaced_and_they_are_clipped():
    time = np.array([1.0, 1, 2, 2, 3, 3, 4, 4])
    event = np.array([1, 0, 0, 0, 1, 0, 1, 0], dtype=bool)
    pseudo = np.array([0.9, 0.4, -0.2, 1.3, 0.8, 0.1, 0.2, 0.3])
    response, replaced = replace_censored(Outcome.right_censored(time, event), 3.0, pseudo)
    assert np.flatnonzero(replaced).tolist() == [1, 2, 3]
    assert response.tolist() == [1, 0.4, 0, 1, 1, 0, 0, 0]


def test_a_narrow_kernel_on_a_binary_covariate_is_stratification():
    eyes = bc.datasets.retinopathy()
    arguments = eyes["time"], eyes["status"], [24, 48]
    close(
        bc.pseudo_values(*arguments, covariate=eyes["trt"], bandwidth=0.01),
        bc.pseudo_values(*arguments, eyes["trt"]),
        abs=1e-9,
    )
    outcome = Outcome.right_censored(eyes["time"].to_numpy(), eyes["status"].to_numpy() == 1)
    times = np.array([24.0, 48])
    trt = eyes["trt"].to_numpy()
    close(chance_seen(outcome, times, 0 * trt, None, Kernel(trt, 0.01)), chance_seen(outcome, times, trt), abs=1e-12)


def test_weights_for_censoring_reproduce_kaplan_meier():
    rats = bc.datasets.rats()
    time, event = rats["time"].to_numpy(float), rats["status"].to_numpy() == 1
    chance = chance_seen(Outcome.right_censored(time, event), np.array([90.0]), np.zeros(len(time), int))[:, 0]
    close(np.mean((event & (time <= 90)) / chance), weighted_risk(time, event, np.ones(len(time)), 90), abs=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1], [1]), "one length"),
        (([1, None], [1, 0], [1]), "missing"),
        (([1, 2], [1, 2], [1]), "event == 2"),
        (([1, -2], [1, 0], [1]), "negative"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(bc.DataError, match=message):
        bc.pseudo_values(*arguments)


def test_strata_may_be_a_list_and_times_past_follow_up_warn():
    eyes = bc.datasets.retinopathy()
    outcome = eyes["time"], eyes["status"]
    close(*(bc.pseudo_values(*outcome, [24], by) for by in ([eyes["trt"], eyes["adult"]], eyes[["trt", "adult"]])))
    with pytest.raises(bc.DataError, match="vectors of one length"):
        bc.pseudo_values(*outcome, [24], "trt")
    with pytest.warns(bc.ExtrapolationWarning, match="times 1000"):
        bc.pseudo_values(*outcome, [24, 1000])
