"""What a model's PyMC counterpart provides to the sampler and to its results."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Generic, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from bayesclust._problems import FitWarning
from bayesclust._progress import Update
from bayesclust._types import Tensor
from bayesclust.bayes import graph_inputs, prior_checks
from bayesclust.bayes.censoring import Censoring, Events, as_observed, fields_of
from bayesclust.bayes.custom_variable import add_observed
from bayesclust.bayes.labelled import ABSENT, labelled_terms
from bayesclust.bayes.named_terms import LinearTerms
from bayesclust.bayes.operations import NUMBERS, Operations
from bayesclust.bayes.prior_table import PriorRow
from bayesclust.bayes.settings import Assumptions, Backend, EffectLaw, Priors, SamplerDefaults
from bayesclust.bayes.tensors import TENSORS, graph_work, pm, pt
from bayesclust.data.encoding import Encoding
from frequentist.arrays import Array
from frequentist.outcome import Outcome

# The model's parameters by name: variables in the graph, or one draw of them.
Values: TypeAlias = dict[str, Tensor]
# The same with a leading axis of draws, in which the chains run one after another.
KeptDraws: TypeAlias = dict[str, Array]

# The variable that holds each cluster's or subject's own effects, in a model that samples any.
EFFECTS = "effects"
# The observed variable of times and events.
FOLLOW_UP = "follow_up"


@dataclass(frozen=True, kw_only=True)
class GraphData:
    """What every counterpart's graph reads.

    Attributes
    ----------
    observed : (rows, fields)
        The times and events that the observed variable holds, as `censoring.fields_of` names them.
    log_constant : (units,)
        The part of each unit's log-likelihood that no parameter enters.
    """

    observed: Array
    log_constant: Array


Data = TypeVar("Data", bound=GraphData)


@dataclass(frozen=True)
class Start:
    """Where the search for the posterior's mode begins.

    Attributes
    ----------
    values
        Of some of the free variables, by name. The others begin at the centres of their priors.
    units
        The typical size of each variable that is in the user's units, and so may be far from 1.
    """

    values: Mapping[str, Array] = field(default_factory=dict)
    units: Mapping[str, Array] = field(default_factory=dict)


def one_draw(kept: KeptDraws, number: int) -> Values:
    """Return the values of one of the draws."""
    return {name: draws[number] for name, draws in kept.items()}


def n_draws(kept: KeptDraws) -> int:
    """Return the number of draws."""
    return len(next(iter(kept.values())))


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
    title
        The name of the observed variable's distribution.
    """

    data: Data
    extras: dict[str, Array]
    unit = "cluster"
    title: str

    def __init__(self, encoding: Encoding, assumptions: Assumptions) -> None:
        self.encoding = encoding
        self.assumptions = assumptions
        for prior in (assumptions.priors.terms or {}).values():
            prior_checks.require_valid(prior)
        # Named priors reach the graph through the data.
        self.priors = replace(assumptions.priors, terms=None)
        self.effects = assumptions.random_effects

    @classmethod
    @abstractmethod
    def build(cls, data: Data, priors: Priors, effects: EffectLaw | None) -> Values:
        """Add the priors to the PyMC model in context, and return the values to keep.

        In `data` and `priors`, variables stand for the arrays and floats. As a class method it can see nothing that
        `key` does not.
        """

    @classmethod
    @abstractmethod
    def log_likelihood(cls, ops: Operations, data: Data, values: Values) -> Tensor:
        """Return each unit's log density of its outcomes, given the kept values and any sampled `EFFECTS`."""

    @abstractmethod
    def reported(self, values: Values) -> tuple[pd.DataFrame, Tensor]:
        """Return the keys of the summary's rows, and the vector of their values in the user's units."""

    @abstractmethod
    def parameters(self, kept: KeptDraws) -> dict[str, Array]:
        """Return the draws in the form that the result reads and saves."""

    @abstractmethod
    def kept_values(self, parameters: Mapping[str, Array]) -> KeptDraws:
        """Return kept values that have the same likelihood as a result's `parameters`."""

    @abstractmethod
    def draw_events(self, values: Values, rng: np.random.Generator) -> Events:
        """Draw an uncensored event for each observed row. Effects that are not in `values` are drawn anew."""

    @abstractmethod
    def prior_rows(self) -> list[PriorRow]:
        """Describe every prior in force."""

    @property
    @abstractmethod
    def linear_terms(self) -> list[LinearTerms]:
        """The coefficients, with their priors."""

    def prior_warnings(self) -> tuple[FitWarning, ...]:
        """Return the warnings that the named priors call for, before any sampling."""
        return tuple(
            warning for terms in self.linear_terms for warning in prior_checks.implausible_prior_warnings(terms)
        )

    @abstractmethod
    def start(self) -> Start:
        """Return where to begin the search for the mode."""

    def pointwise(self, draw: Values) -> Array:
        """Return each unit's log-likelihood at one draw of the kept values, with its effects integrated out."""
        return self.log_likelihood(NUMBERS, self.data, draw)

    def every_pointwise(self, kept: KeptDraws, backend: Backend, update: Update) -> Array:
        """Return `pointwise` at every draw, as (draws, units)."""
        found = np.empty((n_draws(kept), len(self.data.log_constant)))
        with np.errstate(over="ignore", under="ignore"):
            for number in range(len(found)):
                found[number] = self.pointwise(one_draw(kept, number))
                update(number)
        return found

    def effects_given_outcomes(self, draw: Values) -> tuple[list[str], Array, Array]:
        """Return the law of each unit's effects at one draw, on nodes that the units share.

        That is the terms' names, the nodes (covariances, nodes, terms) in the user's units, and the weights (units,
        nodes). A counterpart whose units each have their own nodes does not give this.
        """
        raise NotImplementedError

    @property
    def covariance_of_unit(self) -> Array:
        """Which of the random effects' covariances each unit has."""
        return np.zeros(len(self.data.log_constant), int)

    @property
    def unit_of_observed(self) -> Array:
        """The unit of each observed row."""
        return self.encoding.unit_of_row

    @cached_property
    def censoring(self) -> Censoring:
        """How the observed rows were censored."""
        return Censoring(self.encoding.outcome)

    def draw_outcome(self, values: Values, rng: np.random.Generator) -> Outcome:
        """Draw an outcome for each observed row, censored as the data were."""
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            return self.censoring.observe(self.draw_events(values, rng), rng)

    def draw_follow_up(self, values: Values, rng: np.random.Generator) -> Array:
        """Draw the same in the form of `GraphData.observed`."""
        return as_observed(self.draw_outcome(values, rng), like=self.encoding.outcome)

    def draw_markers(self, values: Values, rng: np.random.Generator) -> list[Array]:
        """Draw any repeated markers at their visits, for new subjects whose follow-up was as these ones' was."""
        return []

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

    @property
    def grid_half_width(self) -> float | None:
        """How many sds that grid reaches each way."""
        return None

    def restore(self, kept: KeptDraws, n_nodes: int, half_width: float | None) -> None:
        """Make the data as exact as they were for a result that has these draws, and was sampled on this grid."""
        self.refine(kept)

    def refine(self, kept: KeptDraws) -> bool:
        """Make the data more exact if these draws show that it must be, and tell whether that changed them."""
        return False

    def sampling_warnings(self, kept: KeptDraws) -> list[FitWarning]:
        """Return warnings that the usual diagnostics would miss."""
        return []

    def key(self) -> Hashable:
        """Return what determines the graph of the log density."""
        return type(self), graph_inputs.structure((self.data, self.priors, self.effects))

    def inputs(self) -> dict[str, Array]:
        """Return the data and the prior scales, by the names that `model` gives them."""
        return graph_inputs.inputs(self.priors, "prior") | graph_inputs.inputs(self.data, "data")

    def coordinates(self) -> dict[str, Sequence[object]]:
        """Return the labels along the axes of the observed variables and of any sampled effects."""
        return {"row": range(len(self.data.observed)), "field": fields_of(self.encoding.outcome)}

    def observe(self, data: Data, values: Values) -> None:
        """Add the observed variables, after any sampled effects, to the PyMC model in context."""
        add_observed(
            FOLLOW_UP,
            self.title,
            values,
            observed=data.observed,
            dims=("row", "field"),
            log_likelihood=partial(self.log_likelihood, TENSORS, data),
            draw=self.draw_follow_up,
            owner=self,
        )

    def model(self, variable: Callable[[str, Array], Tensor] | None = None) -> "Built":
        """Build the PyMC model, in which ``variable(name, array)`` stands for each input: by default, a constant."""
        variable = variable or (lambda name, array: pt.as_tensor(array))
        with graph_work(), pm.Model(coords=self.coordinates()) as model:
            priors = graph_inputs.with_variables(self.priors, "prior", variable)
            data = graph_inputs.with_variables(self.data, "data", variable)
            built = self.build(data, priors, self.effects)
            values = {name: pm.Deterministic(f"{KEPT_PREFIX}{name}", value) for name, value in built.items()}
            self.observe(data, values)
            reported = self._add_reported(model, values)
        return Built(model, tuple(values), tuple(reported))

    def _add_reported(self, model: "pm.Model", values: Values) -> list[str]:
        """Add a variable for each term of the summary, and return their names."""
        keys, vector = self.reported(values)
        if not len(keys):
            return []
        terms = labelled_terms(keys, taken=[*model.named_vars, *model.coords])
        for term in terms:
            model.add_coords({name: labels.tolist() for name, labels in term.coordinates.items()})
            # PyTensor 2 cannot rewrite the taking of one entry by an array with no axes.
            value = pt.take(vector, term.rows) if term.rows.ndim else vector[int(term.rows)]
            if (term.rows == ABSENT).any():
                value = pt.where(term.rows == ABSENT, np.nan, value)
            pm.Deterministic(term.name, value, dims=tuple(term.coordinates))
        return [term.name for term in terms]


# Keeps the values that the likelihood reads apart from the user's terms, whatever those are called.
KEPT_PREFIX = "inner_"


@dataclass(frozen=True)
class Built:
    """A PyMC `model`, the names of the values that are `kept` from it, and those of the summary's variables."""

    model: "pm.Model"
    kept: tuple[str, ...]
    reported: tuple[str, ...]

    def kept_variables(self) -> dict[str, Tensor]:
        """Return the kept values' variables."""
        return {name: self.model[f"{KEPT_PREFIX}{name}"] for name in self.kept}
