"""The values of a PyMC model's variables at many positions, or under its prior, on NumPy and with no compilation."""

from collections.abc import Mapping
from typing import Generic, TypeVar

import numpy as np
import xarray as xr
from pytensor.graph.replace import clone_replace, vectorize_graph

from bayesclust._types import Tensor
from bayesclust.bayes.sampler.density import Positions
from bayesclust.bayes.tensors import IN_PYTHON, graph_work, pm, pt, pytensor
from frequentist.arrays import Array

Key = TypeVar("Key")

# Number of draws evaluated at once. It bounds memory, since some intermediate arrays are as long as the data.
DRAWS_AT_ONCE = 200


class Evaluator(Generic[Key]):
    """Evaluates `outputs`, which are functions of a model's variables, at many positions."""

    def __init__(self, model: "pm.Model", layout: Positions, outputs: Mapping[Key, Tensor]) -> None:
        with graph_work():
            position = pt.vector("position", shape=(len(layout),))
            graphs = model.replace_rvs_by_values(list(outputs.values()))
            graphs = clone_replace(graphs, layout.in_place_of_values(model, position))
            block = pt.matrix("positions", shape=(None, len(layout)))
            for_block = vectorize_graph(graphs, {position: block})
            # Rewriting the graph would take longer than evaluating it as it is.
            unchanged = pytensor.compile.Mode(linker="py", optimizer=None)
            self._function = pytensor.function([block], for_block, mode=unchanged, on_unused_input="ignore")
        self._own_ndim = {key: output.ndim for key, output in outputs.items()}

    def at(self, positions: Array) -> dict[Key, Array]:
        """Return each output with a leading axis of positions."""
        starts = range(0, len(positions), DRAWS_AT_ONCE)
        with np.errstate(all="ignore"):
            found = [self._function(positions[start : start + DRAWS_AT_ONCE]) for start in starts]
        values = {}
        for (key, ndim), by_block in zip(self._own_ndim.items(), zip(*found)):
            # An output that depends on no free variable has no axis of positions.
            is_constant = by_block[0].ndim == ndim
            values[key] = (
                np.repeat(by_block[0][None], len(positions), axis=0) if is_constant else np.concatenate(by_block)
            )
        return values


def from_prior(outputs: Mapping[str, Tensor], count: int, seed: int) -> dict[str, Array]:
    """Return `count` joint draws of each of a model's `outputs`."""
    with graph_work(), np.errstate(all="ignore"):
        values = pm.draw(list(outputs.values()), draws=count, random_seed=seed, mode=IN_PYTHON)
    return dict(zip(outputs, values))


def as_dataset(model: "pm.Model", draws: Mapping[str, Array], chains: int) -> xr.Dataset:
    """Return draws of the model's variables, with a chain dimension and the model's own dimensions."""
    variables = {}
    coordinates: dict[str, Array] = {}
    for name, values in draws.items():
        by_chain = values.reshape(chains, -1, *values.shape[1:])
        given = model.named_vars_to_dims.get(name) or [None] * (values.ndim - 1)
        dimensions = [own or f"{name}_dim_{axis}" for axis, own in enumerate(given)]
        variables[name] = (("chain", "draw", *dimensions), by_chain)
        for dimension, size in zip(variables[name][0], by_chain.shape):
            labels = model.coords.get(dimension)
            coordinates[dimension] = np.arange(size) if labels is None else np.asarray(labels)
    return xr.Dataset(variables, coordinates)
