"""Compiling a PyMC model's log density and its gradient, and caching the result for the next run.

JAX compiles in seconds, for arrays of given shapes. Numba takes a minute, and one compilation serves all data of the
same structure, whatever their size.
"""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from typing import TypeAlias

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs

from bayesclust._types import Tensor
from bayesclust.bayes.counterpart import Counterpart, Data
from bayesclust.bayes.sampler.density import Density, Positions
from bayesclust.bayes.settings import Backend
from bayesclust.bayes.tensors import graph_work, pm, pt, pytensor
from frequentist.arrays import Array

# A compiled model: maps named inputs (data and prior scales) to the log density.
Program: TypeAlias = Callable[[Mapping[str, Array]], Density]

_CACHE_SIZE = 12
# An array with an axis of length 1 and at most this size may describe the only person with an event, or a late entry.
_MOST_OF_ONE_PERSON = 64
# The PyMC rewrite that makes an out-of-range parameter give zero density instead of an exception.
_CHECKS_AS_ZERO_DENSITY = "local_check_parameter_to_ninf_switch"
_CACHE: OrderedDict[Hashable, Program] = OrderedDict()


def density_of_counterpart(counterpart: Counterpart[Data], positions: Positions, backend: Backend) -> Density:
    """Return the log density of a counterpart's own model, from the cache if it was already compiled."""
    inputs = counterpart.inputs()
    key = backend, counterpart.key(), _digest(inputs) if backend == "jax" else None
    with graph_work():
        if key not in _CACHE:
            model = counterpart.model(_for_numba if backend == "numba" else _for_jax).model
            _CACHE[key] = _compiled(model, positions, backend, is_own=True)
            if len(_CACHE) > _CACHE_SIZE:
                _CACHE.popitem(last=False)
        _CACHE.move_to_end(key)
        return _CACHE[key](inputs)


def _for_numba(name: str, array: Array) -> Tensor:
    return pytensor.shared(array, name)


def _for_jax(name: str, array: Array) -> Tensor:
    """Return a constant, unless the array may be one person's. It could be folded into a scalar on disk."""
    is_of_priors = name.startswith(("prior", "data_prior"))
    if array.dtype.kind == "f" and 1 in array.shape and 0 < array.size <= _MOST_OF_ONE_PERSON and not is_of_priors:
        return pytensor.shared(array, name, shape=array.shape)
    return pt.as_tensor(array)


def density_of_model(model: "pm.Model", positions: Positions, backend: Backend) -> Density:
    """Return the density of a model that a user may have added to."""
    with graph_work():
        return _compiled(model, positions, backend, is_own=False)({})


def _digest(inputs: Mapping[str, Array]) -> str:
    digest = hashlib.sha256()
    for array in inputs.values():
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()


def _compiled(model: "pm.Model", positions: Positions, backend: Backend, *, is_own: bool) -> Program:
    position = pt.vector("position", shape=(len(positions),))
    log_density = clone_replace(model.logp(), positions.in_place_of_values(model, position))
    shared = [each for each in graph_inputs([log_density]) if isinstance(each, SharedVariable)]
    mode = pytensor.compile.get_mode(backend.upper()).including(_CHECKS_AS_ZERO_DENSITY)
    if backend == "numba":
        return _numba_program(position, shared, log_density, mode)
    from bayesclust.bayes.sampler import jax_backend

    if not is_own:
        log_density = clone_replace(log_density, {each: pt.constant(each.get_value()) for each in shared})
    density = jax_backend.compile_density(position, log_density, mode, is_own=is_own)
    return lambda inputs: density


def _numba_program(
    position: Tensor, shared: list[Tensor], log_density: Tensor, mode: "pytensor.compile.Mode"
) -> Program:
    data = [pt.tensor(dtype=each.dtype, shape=each.type.shape) for each in shared]
    log_density = rewrite_graph(
        clone_replace(log_density, dict(zip(shared, data))), include=("canonicalize", "stabilize")
    )
    outputs = [log_density, pt.grad(log_density, position)]
    # Calling the PyTensor function stores its arguments, which is not thread-safe. The jitted function has no state.
    compiled = pytensor.function([position, *data], outputs, mode=mode, on_unused_input="ignore").vm.jit_fn

    def program(inputs: Mapping[str, Array]) -> Density:
        arrays = [np.array(inputs.get(each.name, each.get_value()), order="C") for each in shared]

        def density(at: Array) -> tuple[float, Array]:
            value, gradient = compiled(at, *arrays)
            return float(value), gradient

        # Numba compiles at the first call.
        density(np.zeros(position.type.shape))
        return density

    return program
