import os
import sys
import warnings

import pytest
from examples import KNOWN_BIASES, NAMES, Example
from hypothesis import HealthCheck, settings

import bayesclust as bc

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "quick", max_examples=12, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(params=NAMES, scope="session")
def example(request):
    return Example(request.param)


@pytest.fixture(scope="session")
def plain_fit(example):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", KNOWN_BIASES, bc.BiasWarning)
        return example.model().fit()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
