"""Cut every sampler, bootstrap and study short, to check that examples run. Their numbers then mean nothing."""

import bayesclust as bc
from bayesclust.models.base import Model
from bayesclust.models.fit import Fit


def shorten() -> None:
    """Patch the package for the rest of this process."""
    sample, bootstrap, study = Model._sample, Fit.bootstrap, bc.simulation_study
    Model._sample = lambda self, options, draws, tune, chains, *rest: sample(self, options, 60, 100, 2, *rest)
    Fit.bootstrap = lambda self, n=0, **options: bootstrap(self, 8, **options)
    bc.simulation_study = lambda simulator, methods, n=0, **options: study(simulator, methods, 3, **options)
