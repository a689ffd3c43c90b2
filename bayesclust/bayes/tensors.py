"""PyMC and PyTensor, as the counterparts use them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from bayesclust._quiet import quiet, quiet_import, without_collection
from bayesclust._types import Tensor
from bayesclust.bayes.operations import Operations

with quiet_import():
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad

__all__ = ["IN_PYTHON", "TENSORS", "graph_work", "pm", "pt", "pytensor"]

# The PyTensor mode that evaluates a graph in NumPy without compiling: the fastest for a few evaluations.
IN_PYTHON = "FAST_COMPILE"
# PyTensor flags that override the user's for our graphs: no C compiler, double precision, and no test values.
_OWN_FLAGS = {
    "cxx": "",
    "floatX": "float64",
    "warn_float64": "ignore",
    "cast_policy": "custom",
    "compute_test_value": "off",
}
_GRAPH_LOCK = threading.RLock()


@contextmanager
def graph_work() -> Iterator[None]:
    """Build or compile graphs, one thread at a time, since PyTensor's state is global to the process.

    PyTensor 2 would otherwise spend many seconds in a C compiler, to fold constants.
    """
    flags = {name: value for name, value in _OWN_FLAGS.items() if hasattr(pytensor.config, name)}
    with _GRAPH_LOCK, quiet(), without_collection(), pytensor.config.change_flags(**flags):
        yield


class _TensorOperations(Operations):
    xp = pt

    def softplus(self, x: Tensor) -> Tensor:
        return pt.softplus(x)

    def expit(self, x: Tensor) -> Tensor:
        return pt.sigmoid(x)

    def log_gamma(self, x: Tensor) -> Tensor:
        return pt.gammaln(x)

    def constant(self, x: Tensor) -> Tensor:
        return disconnected_grad(x)

    def group_sum(self, values: Tensor, group: Tensor, n_groups: Tensor) -> Tensor:
        # A static width saves PyTensor from inferring it from the whole graph.
        shape = (n_groups,) if values.ndim == 1 else (n_groups, values.type.shape[1] or values.shape[1])
        return pt.inc_subtensor(pt.zeros(shape)[group], values)

    def add_at(self, values: Tensor, rows: Tensor, added: Tensor) -> Tensor:
        return pt.inc_subtensor(values[rows], added)


TENSORS = _TensorOperations()
