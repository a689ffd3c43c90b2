"""A PyMC counterpart at one point, for checks against a likelihood written separately. No sampler is run."""

from dataclasses import asdict, replace

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from bayesclust.bayes.settings import SamplerSettings
from bayesclust.results.facts import Facts
from bayesclust.results.state import State

GRID = np.linspace(-8, 8, 321)


class Point:
    """A model at one random point: its PyMC variables, its pointwise log-likelihood, and a posterior of that one draw.

    `log_densities` has each random variable's, with the Jacobian of its sampled coordinates.
    """

    def __init__(self, model, effects, priors=None, **switches):
        from bayesclust.bayes.tensors import graph_work, pytensor

        assumptions = model._assumptions(effects, priors, switches)
        self.counterpart = model._counterpart(assumptions)
        if self.counterpart.n_grid_nodes:
            # A random point is far from the data, so its clusters reach past the usual grid.
            self.counterpart.data = replace(self.counterpart.data, nodes=np.linspace(-7.7, 7.7, 151))
        self.built = self.counterpart.model()
        graph = self.built.model
        rng = np.random.default_rng(0)
        variables = graph.deterministics + graph.free_RVs
        with graph_work():
            start = graph.initial_point()
            self.free = {name: value + 0.4 * rng.standard_normal(value.shape) for name, value in start.items()}
            outputs = graph.replace_rvs_by_values(variables) + graph.logp(graph.basic_RVs, sum=False)
            mode = pytensor.compile.Mode("py", None)
            values = pytensor.function(graph.value_vars, outputs, mode=mode, on_unused_input="ignore")(**self.free)
        self.values = {variable.name: value for variable, value in zip(variables, values)}
        self.log_densities = {
            variable.name: value for variable, value in zip(graph.basic_RVs, values[len(variables) :])
        }
        self.log_likelihood = sum(self.log_densities[variable.name].sum() for variable in graph.observed_RVs)
        self.kept = {name: self.values[variable.name] for name, variable in self.built.kept_variables().items()}
        draws = self.counterpart.parameters({name: values[None] for name, values in self.kept.items()})
        options = assumptions.as_options() | asdict(
            SamplerSettings(draws=1, tune=0, chains=1, target_accept=0.8, seed=0, backend="jax")
        )
        state = State("posterior", "", options, draws, extras=self.counterpart.extras, facts=Facts(nodes=41))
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
