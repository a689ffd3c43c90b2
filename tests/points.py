"""A PyMC counterpart at one point, for checks against a likelihood written separately. No sampler is run."""

from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from bayesclust.results.state import State

GRID = np.linspace(-8, 8, 321)


class Point:
    """A model at one random point: its potentials, its pointwise log-likelihood, and a posterior of that one draw."""

    def __init__(self, model, effects, **switches):
        import pytensor

        assumptions = model._assumptions(effects, None, switches)
        self.counterpart = model._counterpart(assumptions)
        if self.counterpart.n_grid_nodes:
            # A random point is far from the data, so its clusters reach past the usual grid.
            self.counterpart.data = replace(self.counterpart.data, nodes=np.linspace(-7.7, 7.7, 150))
        graph = self.counterpart.model()
        rng = np.random.default_rng(0)
        self.free = {
            name: value + 0.4 * rng.standard_normal(value.shape) for name, value in graph.initial_point().items()
        }
        outputs = graph.deterministics + graph.potentials
        evaluate = pytensor.function(
            graph.value_vars,
            graph.replace_rvs_by_values(outputs),
            mode=pytensor.Mode("py", None),
            on_unused_input="ignore",
        )
        self.values = dict(zip([output.name for output in outputs], evaluate(**self.free)))
        self.kept = {variable.name: self.values[variable.name] for variable in graph.deterministics}
        draws = self.counterpart.parameters({name: values[None] for name, values in self.kept.items()})
        options = assumptions.as_options() | {"chains": 1}
        state = State("posterior", "", options, draws, extras=self.counterpart.extras, facts={"nodes": 41})
        self.posterior = model._posterior_class(model._encoding, state)
        self.pointwise = self.counterpart.pointwise(self.kept)

    def reported(self):
        """Return the summary's keys, with each one's value at this point."""
        quantity = self.posterior._summary()
        return quantity.keys.assign(value=quantity.natural()[0])

    def log_weights(self, at=GRID):
        """Return the standardised effect's log density."""
        if "dp_sd" not in self.kept:
            return stats.norm.logpdf(at)
        components = stats.norm.logpdf(at[..., None], self.kept["dp_means"], self.kept["dp_sd"])
        return logsumexp(components, b=self.kept["dp_weights"], axis=-1)
