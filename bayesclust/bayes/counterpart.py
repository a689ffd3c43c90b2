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
from bayesclust.bayes.settings import Assumptions, Backend, EffectLaw, Priors
from bayesclust.bayes.tensors import TENSORS, graph_work, pm, pt
from bayesclust.data.encoding import Encoding
from frequentist.arrays import Array
from frequentist.outcome import Outcome

# The model's parameters by name: variables in the graph, or one draw of them.
Values: TypeAlias = dict[str, Tensor]
# Draws of those parameters, with a leading axis on which the chains are concatenated.
KeptDraws: TypeAlias = dict[str, Array]

# The variable that holds each cluster's or subject's own effects, in a model that samples any.
EFFECTS = "effects"
# The observed variable of times and events.
FOLLOW_UP = "follow_up"
# With this many events a posterior is taken to be nearly normal.
MANY_EVENTS = 800


@dataclass(frozen=True, kw_only=True)
class GraphData:
    """The data that every counterpart's log density needs.

    Attributes
    ----------
    observed : (rows, fields)
        The times and events that the observed variable holds, as `censoring.fields_of` names them.
    log_constant : (units,)
        The part of each unit's log-likelihood that does not depend on the parameters.
    """

    observed: Array
    log_constant: Array


Data = TypeVar("Data", bound=GraphData)


@dataclass(frozen=True)
class Start:
    """Starting values for the search for the posterior mode.

    Attributes
    ----------
    values
        Values of some free variables, by name. The others start at the centres of their priors.
    units
        The typical size of each variable that is in the user's units, and so may be far from 1.
    held
        The variables that the search leaves where they start.
    """

    values: Mapping[str, Array] = field(default_factory=dict)
    units: Mapping[str, Array] = field(default_factory=dict)
    held: Sequence[str] = ()


def one_draw(kept: KeptDraws, number: int) -> Values:
    """Return the values of one of the draws."""
    return {name: draws[number] for name, draws in kept.items()}


def n_draws(kept: KeptDraws) -> int:
    """Return the number of draws."""
    return len(next(iter(kept.values())))


def spread_draws(kept: KeptDraws, count: int) -> list[Values]:
    """Return `count` of the draws, evenly spread over the chains."""
    return [one_draw(kept, number) for number in np.linspace(0, n_draws(kept) - 1, count).astype(int)]


class Counterpart(ABC, Generic[Data]):
    """A likelihood with its priors, and the data for it.

    Attributes
    ----------
    data
        A frozen dataclass. `graph_inputs` says which of its fields may change without recompiling.
    extras
        Arrays that a result needs beside the draws, such as a spline's knots.
    unit
        The independent unit of the pointwise log-likelihood: "cluster", "subject" or "row".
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

        In `data` and `priors`, symbolic variables replace the arrays and floats. This is a class method so that the
        graph depends only on what `key`, the key of the compilation cache, covers.
        """

    @classmethod
    @abstractmethod
    def log_likelihood(cls, ops: Operations, data: Data, values: Values) -> Tensor:
        """Return each unit's log density of its outcomes, given the kept values and any sampled `EFFECTS`."""

    @classmethod
    def observed_log_density(cls, ops: Operations, data: Data, values: Values) -> Tensor:
        """Return the observed variable's log density by unit, which is the log-likelihood unless more is known."""
        return cls.log_likelihood(ops, data, values)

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
        """Return the distribution of each unit's effects given its outcomes and one draw, on a shared grid.

        The result is the terms' names, the nodes (covariances, nodes, terms) in the user's units, and the weights
        (units, nodes). A counterpart with separate nodes for each unit does not implement this.
        """
        raise NotImplementedError

    @abstractmethod
    def component_chances(self, draw: Values) -> Array:
        """Return each unit's chance of each of a Dirichlet process's components, given its outcomes and one draw."""

    @property
    def covariance_of_unit(self) -> Array:
        """The index of each unit's random-effect covariance matrix."""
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
        """Draw a censored outcome for each row, as an array like `GraphData.observed`."""
        return as_observed(self.draw_outcome(values, rng), like=self.encoding.outcome)

    def draw_markers(self, values: Values, rng: np.random.Generator) -> list[Array]:
        """Draw any longitudinal markers at their visit times, for new subjects with the observed follow-up."""
        return []

    def qualities(self) -> list[str]:
        """Return the labels that distinguish this posterior from others of the same model, in its ``method``."""
        return [self.effects or "no random effect"]

    @property
    def target_accept(self) -> float:
        """The acceptance rate to try first."""
        return 0.95 if self.effects == "dp" else 0.9

    @property
    def is_nearly_normal(self) -> bool:
        """Whether so many data inform so few parameters that short trajectories are worth trying."""
        return False

    @property
    def least_tree_depth(self) -> int:
        """The number of times that a trajectory is doubled before it may end at a U-turn."""
        return 0

    @property
    def n_grid_nodes(self) -> int:
        """The number of nodes over which a random effect is summed; 0 if none is."""
        return 0

    @property
    def grid_half_width(self) -> float | None:
        """The grid's half-width, in standard deviations of the random effect."""
        return None

    def restore(self, kept: KeptDraws, n_nodes: int, half_width: float | None) -> None:
        """Restore the numerical integration of a saved result, from its draws and the size of its grid."""
        self.refine(kept)

    def refine(self, kept: KeptDraws) -> bool:
        """Refine the numerical integration if it is too coarse for these draws, and return whether it changed."""
        return False

    def sampling_warnings(self, kept: KeptDraws) -> list[FitWarning]:
        """Return the warnings about these draws that R-hat, ESS and divergences would not reveal."""
        return []

    def key(self) -> Hashable:
        """Return the key of the compilation cache: everything that determines the graph of the log density."""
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
            log_likelihood=partial(self.observed_log_density, TENSORS, data),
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
            # PyTensor 2 cannot optimise indexing by a zero-dimensional array.
            value = pt.take(vector, term.rows) if term.rows.ndim else vector[int(term.rows)]
            if (term.rows == ABSENT).any():
                value = pt.where(term.rows == ABSENT, np.nan, value)
            pm.Deterministic(term.name, value, dims=tuple(term.coordinates))
        return [term.name for term in terms]


# Prefix of the likelihood's internal variables, so that their names cannot clash with the user's terms.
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
