"""Short runs of the sampler, and posteriors that need none."""

import pytest
from examples import Example, table
from format_1.make import HERE as SAVED
from format_1.make import stored_model

import bayesclust as bc

QUIET = {"seed": 1, "progress": False}


SHORT = {"draws": 100, "tune": 100, "chains": 2, **QUIET}


expects_short_chains = pytest.mark.filterwarnings("ignore:Do not report this posterior yet:bayesclust.SamplingWarning")


def family_model(name):
    if name != "mixture":
        return Example(name).model(terms="x")
    return bc.MixtureTransformation("Surv(time, status) ~ x", table(name), errors="logistic", cluster="id")


def saved_posterior(name):
    return stored_model(Example(name)).load(SAVED / f"{name}-posterior.nc")
