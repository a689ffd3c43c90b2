"""Cut every sampler, bootstrap and study short, to check that examples run. Their numbers then mean nothing."""

from collections.abc import Callable
from dataclasses import replace

import bayesclust as bc
from bayesclust.bayes.sampler import sampling
from bayesclust.results.fit import Fit


def shorten(patch: Callable[[object, str, object], None] = setattr) -> None:
    """Patch the package; by default for the rest of this process."""
    sample = sampling.sample
    bootstrap = Fit.bootstrap
    study = bc.simulation_study

    def short_sample(counterpart, schedule, judge, **options):
        return sample(counterpart, replace(schedule, draws=60, tune=100, chains=2), judge, **options)

    patch(sampling, "sample", short_sample)
    patch(Fit, "bootstrap", lambda self, n=0, **options: bootstrap(self, 8, **options))
    patch(bc, "simulation_study", lambda simulator, methods, n=0, **options: study(simulator, methods, 3, **options))
