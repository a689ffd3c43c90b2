"""PyMC and PyTensor, as the counterparts use them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from bayesclust._quiet import quiet, quiet_import
from bayesclust._types import Tensor
from bayesclust.bayes.operations import Operations

with quiet_import():
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad

__all__ = ["IN_PYTHON", "TENSORS", "graph_work", "pm", "pt", "pytensor"]

# Runs a graph on NumPy as it stands, which is soonest for one that is run only a few times.
IN_PYTHON = "FAST_COMPILE"
# Whatever the user has set for graphs of their own, ours are in double precision, and are not run as they are built.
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
    """Build or compile graphs, one thread at a time, since PyTensor's state is the whole process's.

    PyTensor 2 would otherwise spend many seconds in a C compiler, to fold constants.
    """
    flags = {name: value for name, value in _OWN_FLAGS.items() if hasattr(pytensor.config, name)}
    with _GRAPH_LOCK, quiet(), pytensor.config.change_flags(**flags):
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
        # A width that is already known spares PyTensor a search of the whole graph for it.
        shape = (n_groups,) if values.ndim == 1 else (n_groups, values.type.shape[1] or values.shape[1])
        return pt.inc_subtensor(pt.zeros(shape)[group], values)


TENSORS = _TensorOperations()
