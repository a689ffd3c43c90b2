"""What a model's PyMC counterpart provides to the sampler."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Generic, TypeAlias, TypeVar

from bayesclust._problems import FitWarning
from bayesclust._quiet import quiet
from bayesclust._types import Tensor
from bayesclust.bayes import graph_inputs
from bayesclust.bayes.operations import pm
from bayesclust.bayes.settings import Assumptions, EffectLaw, Priors, SamplerDefaults
from frequentist.arrays import Array

Data = TypeVar("Data")
# The model's parameters by name: variables in the graph, or one draw of them.
Values: TypeAlias = dict[str, Tensor]
# The same with a leading axis of draws, in which the chains run one after another.
KeptDraws: TypeAlias = dict[str, Array]

PRIOR_DRAWS = 200


class Counterpart(ABC, Generic[Data]):
    """A likelihood with its priors, and the data for it.

    Attributes
    ----------
    data
        A frozen dataclass. `graph_inputs` says which of its fields may change with no second compilation.
    extras
        Arrays that a result needs beside the draws, such as a spline's knots.
    unit
        What each pointwise log-likelihood belongs to.
    """

    data: Data
    extras: dict[str, Array]
    unit = "cluster"

    def __init__(self, assumptions: Assumptions) -> None:
        self.assumptions = assumptions
        self.priors = assumptions.priors
        self.effects = assumptions.random_effects

    @classmethod
    @abstractmethod
    def build(cls, data: Data, priors: Priors, effects: EffectLaw | None) -> Values:
        """Add the priors and the likelihood to the PyMC model in context, and return the values to keep.

        In `data` and `priors`, variables stand for the arrays and floats. As a class method it can see nothing that
        `key` does not.
        """

    @abstractmethod
    def pointwise(self, draw: Values) -> Array:
        """Return each unit's log-likelihood at one draw of the kept values, with its effects integrated out."""

    @abstractmethod
    def parameters(self, kept: KeptDraws) -> dict[str, Array]:
        """Return the draws in the form that the result reads."""

    def qualities(self) -> list[str]:
        """Return the words by which a comparison tells this posterior from others of the same model."""
        return [self.effects or "no random effect"]

    def sampler_defaults(self) -> SamplerDefaults:
        """Return the settings that suit this model."""
        return SamplerDefaults(draws=1000, target_accept=0.95 if self.effects == "dp" else 0.9)

    @property
    def n_grid_nodes(self) -> int:
        """The number of nodes over which a random effect is summed; 0 if none is."""
        return 0

    def refine(self, kept: KeptDraws) -> bool:
        """Make the data more exact if these draws show that it must be, and tell whether to sample again."""
        return False

    def doubts(self, kept: KeptDraws) -> list[FitWarning]:
        """Return warnings that the usual diagnostics would miss."""
        return []

    def key(self) -> Hashable:
        """Return what determines the compiled model."""
        return type(self), graph_inputs.structure((self.data, self.priors, self.effects))

    def inputs(self) -> dict[str, Array]:
        """Return the data and the prior scales by their names in the model. Changing them needs no compilation."""
        return graph_inputs.inputs(self.priors, "prior") | graph_inputs.inputs(self.data, "data")

    def model(self) -> pm.Model:
        """Build the PyMC model. The values kept are its deterministic variables."""
        with quiet(), pm.Model() as model:
            priors = graph_inputs.with_variables(self.priors, "prior", pm.Data)
            data = graph_inputs.with_variables(self.data, "data", pm.Data)
            for name, value in self.build(data, priors, self.effects).items():
                pm.Deterministic(name, value)
        return model

    def prior_draws(self, seed: int) -> KeptDraws:
        """Return draws of the kept values from the prior."""
        variables = self.model().deterministics
        with quiet():
            values = pm.draw(variables, draws=PRIOR_DRAWS, random_seed=seed, mode="FAST_COMPILE")
        return {variable.name: draws for variable, draws in zip(variables, values)}
