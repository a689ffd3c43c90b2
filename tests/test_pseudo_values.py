import numpy as np
import pytest
from helpers import case, cases, close, data_of
from hypothesis import given
from hypothesis import strategies as st

import bayesclust as bc
from frequentist.outcome import Outcome
from frequentist.survival.censoring import chance_seen, share_censored_alone
from frequentist.survival.kernel import Kernel

pytestmark = pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")


def weighted_risk(time, event, weight, t):
    survival = 1.0
    for at in np.unique(time[event & (time <= t)]):
        at_risk = weight[time >= at].sum()
        survival *= 1 - (weight[event & (time == at)].sum() / at_risk if at_risk else 0.0)
    return 1 - survival


def refitted(time, event, t, weights):
    """Leave each row out in turn; row i's curve weights the rows by weights[i]."""
    values = []
    for i, weight in enumerate(weights):
        without = np.where(np.arange(len(time)) == i, 0.0, weight)
        values.append(
            weight.sum() * weighted_risk(time, event, weight, t)
            - without.sum() * weighted_risk(time, event, without, t)
        )
    return values


@pytest.mark.parametrize("name", cases("1-*"))
def test_matches_r(name):
    reference = case(name)
    data = data_of(reference)
    strata = data[reference["strata"]] if reference["strata"] else None
    found = bc.pseudo_values(data["time"], data["status"], [result["t0"] for result in reference["results"]], strata)
    close(found.T, [result["pseudo"] for result in reference["results"]], abs=reference["tolerance"]["pseudo_abs"])


tied_rows = st.lists(st.tuples(st.integers(0, 5), st.booleans()), min_size=1, max_size=12)


@given(tied_rows, st.integers(0, 6))
def test_equals_refitting_with_ties(rows, t):
    time, event = map(np.array, zip(*rows))
    close(bc.pseudo_values(time, event, [t])[:, 0], refitted(time, event, t, np.ones((len(time),) * 2)), abs=1e-9)


@given(tied_rows, st.integers(0, 6))
def test_kernel_weights_equal_refitting(rows, t):
    time, event = map(np.array, zip(*rows))
    covariate = np.cos(np.arange(len(time)))
    weights = np.exp(-(((covariate[:, None] - covariate) / 0.7) ** 2) / 2)
    close(
        bc.pseudo_values(time, event, [t], covariate=covariate, bandwidth=0.7)[:, 0],
        refitted(time, event, t, weights),
        abs=1e-9,
    )


def test_a_narrow_kernel_on_a_binary_covariate_is_stratification():
    eyes = bc.datasets.retinopathy()
    arguments = eyes["time"], eyes["status"], [24, 48]
    close(
        bc.pseudo_values(*arguments, covariate=eyes["trt"], bandwidth=0.01),
        bc.pseudo_values(*arguments, eyes["trt"]),
        abs=1e-9,
    )
    time, event, times, trt = (
        eyes["time"].to_numpy(),
        eyes["status"].to_numpy() == 1,
        np.array([24.0, 48]),
        eyes["trt"].to_numpy(),
    )
    outcome = Outcome.right_censored(time, event)
    close(chance_seen(outcome, times, 0 * trt, None, Kernel(trt, 0.01)), chance_seen(outcome, times, trt), abs=1e-12)


def test_weights_for_censoring_reproduce_kaplan_meier():
    rats = bc.datasets.rats()
    time, event = rats["time"].to_numpy(float), rats["status"].to_numpy() == 1
    chance = chance_seen(Outcome.right_censored(time, event), np.array([90.0]), np.zeros(len(time), int))[:, 0]
    close(np.mean((event & (time <= 90)) / chance), weighted_risk(time, event, np.ones(len(time)), 90), abs=1e-12)


@pytest.mark.parametrize("shared", [True, False])
def test_shared_censoring_is_recognised(shared):
    data = bc.simulate.robust_odds(200, shared_censoring=shared, seed=1).data
    assert (
        share_censored_alone(
            Outcome.right_censored(data["time"].to_numpy(), data["status"].to_numpy() == 1), data["id"].to_numpy()
        )
        == 1 - shared
    )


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
