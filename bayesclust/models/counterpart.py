"""What a model's PyMC counterpart provides to the sampler."""

import json
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from bayesclust._problems import DataError, FitWarning, SamplingWarning, listing
from bayesclust.bayes.compat import quiet
from bayesclust.bayes.operations import pm
from bayesclust.results.state import State
from frequentist.arrays import Array
from frequentist.numerics.splines import quantile_knots

GRID_HALF_WIDTH = 4.5
MIN_GRID, MAX_GRID = 41, 401


def grid_size(sd: float, resolution: float) -> int:
    """Return how many nodes keep an effect of this sd within the spacing `resolution`."""
    return int(np.ceil(2 * GRID_HALF_WIDTH * sd / resolution)) + 1


def logistic_resolution(members: int) -> float:
    """Return the widest spacing that resolves the likelihood of so many logistic outcomes."""
    return min(0.9, 2.3 / np.sqrt(members))


class Counterpart(ABC):
    """Data as named arrays, and a graph that depends on them only through `structure`.

    Two data sets of one structure can therefore share a compiled model.
    """

    unit = "cluster"
    data: dict[str, Array]
    structure: dict[str, Any]
    extras: dict[str, Array]

    def __init__(self, options: dict[str, Any]) -> None:
        self.priors, self.effects = options["priors"], options["random_effects"]

    @abstractmethod
    def build(self, data: dict[str, Any], scales: dict[str, Any]) -> dict[str, Any]:
        """Add the priors and likelihood to the model in context, and return the values to keep."""

    @abstractmethod
    def pointwise(self, draw: dict[str, Array]) -> Array:
        """Return each cluster's log-likelihood at one draw of the kept values, with its effects integrated out."""

    @abstractmethod
    def parameters(self, kept: dict[str, Array]) -> dict[str, Array]:
        """Return the draws in the form that the result reads."""

    def sampler_defaults(self) -> dict[str, Any]:
        """Return the ``draws`` and ``target_accept`` that suit this model."""
        return {"draws": 1000, "target_accept": 0.95 if self.effects == "dp" else 0.9}

    def refine(self, kept: dict[str, Array]) -> bool:
        """Make the data more exact if these draws show that it must be, and tell whether to sample again."""
        return False

    def doubts(self, kept: dict[str, Array]) -> list[FitWarning]:
        """Return warnings that the usual diagnostics would miss."""
        return []

    def key(self) -> str:
        """Return what determines the compiled model."""
        return json.dumps([type(self).__name__, self.priors["dp_sticks"], self.effects, self.structure], sort_keys=True)

    def inputs(self) -> dict[str, Array]:
        """Return the data and the prior scales by their names in the model. Changing them needs no compilation."""
        scales = {name: value for name, value in self.priors.items() if name not in ("dp_sticks", "baseline_splines")}
        named = {f"prior_{name}": np.array(float(value)) for name, value in scales.items()}
        return named | {f"data_{name}": values for name, values in self.data.items()}

    def model(self) -> Any:
        """Build the PyMC model. The values kept are its deterministic variables."""
        with quiet(), pm.Model() as model:
            shared = {name: pm.Data(name, values) for name, values in self.inputs().items()}
            scales = {name: shared.get(f"prior_{name}", value) for name, value in self.priors.items()}
            kept = self.build({name: shared[f"data_{name}"] for name in self.data}, scales)
            for name, value in kept.items():
                pm.Deterministic(name, value)
        return model

    def prior_state(self, options: dict[str, Any], seed: int) -> State:
        """Return 200 draws from the prior."""
        variables = self.model().deterministics
        with quiet():
            values = pm.draw(variables, draws=200, random_seed=seed, mode="FAST_COMPILE")
        kept = {variable.name: draws for variable, draws in zip(variables, values)}
        return State("posterior", "prior", options, self.parameters(kept), extras=self.extras)


class GridCounterpart(Counterpart):
    """A counterpart whose cluster effect is summed over an even grid, which is refined as needed."""

    def _lay_grid(self, resolution: float, sd: float = 0.0) -> None:
        """Place enough nodes for this sd. `resolution` is the widest spacing that the effect's nodes may have."""
        self._resolution = resolution
        count = min(max(grid_size(sd, resolution) | 1, MIN_GRID), MAX_GRID)
        self.data["nodes"] = np.linspace(-GRID_HALF_WIDTH, GRID_HALF_WIDTH, count)

    def _grid_sd(self, kept: dict[str, Array]) -> Array:
        """Return draws of the largest amount that the grid's unit moves a predictor."""
        return kept["root"][:, :, 0, 0].max(axis=1)

    def _nodes_needed(self, kept: dict[str, Array]) -> int:
        return grid_size(np.quantile(self._grid_sd(kept), 0.99), self._resolution)

    def refine(self, kept: dict[str, Array]) -> bool:
        """Add nodes if the effect's sd turned out too large for their spacing."""
        if not self.effects or min(self._nodes_needed(kept), MAX_GRID) <= len(self.data["nodes"]):
            return False
        self._lay_grid(self._resolution, 1.2 * np.quantile(self._grid_sd(kept), 0.99))
        return True

    def doubts(self, kept: dict[str, Array]) -> list[FitWarning]:
        """Warn of a grid that is still too coarse."""
        if not self.effects or self._nodes_needed(kept) <= len(self.data["nodes"]):
            return []
        return [
            SamplingWarning(
                f"The cluster effect needs {self._nodes_needed(kept)} nodes and has {len(self.data['nodes'])}, so the"
                " likelihood is inexact."
            )
        ]


class LogTimeCounterpart(GridCounterpart):
    """A counterpart whose baseline is a spline in log time."""

    def _start(self, time: Array, event: Array, resolution: float) -> tuple[Array, float]:
        """Return the spline's knots and centre, and lay the effect's grid."""
        if (event & (time == 0)).any():
            raise DataError(
                f"The posterior works in log time, and {(event & (time == 0)).sum()} events are at time 0. Give them "
                "a small positive time, such as half the recording unit."
            )
        logs = np.log(time[event])
        if np.ptp(logs) == 0:
            raise DataError(
                f"Every event is at time {listing(time[event])}, which says nothing about the curve's shape. Use fit()."
            )
        knots, centre = quantile_knots(logs, self.priors["baseline_splines"]), float(np.median(logs))
        self.extras, self.data = {"knots": knots, "centre": np.array(centre)}, {}
        if self.effects:
            self._lay_grid(resolution)
        return knots, centre
