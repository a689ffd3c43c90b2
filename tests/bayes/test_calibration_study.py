"""The study of calibration reaches into the models' private parts, which can move under it unseen."""

from contextlib import suppress

import numpy as np
import pytest

import bayesclust as bc
from validation import calibration

pytestmark = [pytest.mark.bayes, pytest.mark.study]


def share_of_the_prior_that_fits_worse(name, simulated):
    model, counterpart = calibration._counterpart(name, simulated)
    truth_first = np.append(int(simulated.truth["truth"].iloc[0]), np.arange(20))
    draws = {key: values[truth_first] for key, values in calibration._pilot(name)[2].items()}
    at_truth, *elsewhere = calibration._quantities(model, counterpart, draws)["log-likelihood"]
    return np.mean(np.array(elsewhere) < at_truth)


@pytest.mark.filterwarnings("ignore::bayesclust.FitWarning")
@pytest.mark.parametrize("name", calibration.CASES)
def test_simulated_data_are_likelier_under_their_own_truth_than_under_the_rest_of_the_prior(name):
    shares = []
    for seed in range(5):
        # The prior sometimes gives times too near zero to tell from it. The study counts those runs as failed.
        with suppress(bc.DataError):
            shares.append(share_of_the_prior_that_fits_worse(name, calibration._simulate(name, seed)))
    assert len(shares) >= 3
    assert np.mean(shares) > 0.9
