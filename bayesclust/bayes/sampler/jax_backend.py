"""Compiling with JAX, on the CPU and in double precision, while the user's own JAX code keeps its settings."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from bayesclust._progress import Update
from bayesclust._quiet import quiet, quiet_import
from bayesclust._types import Tensor
from bayesclust.bayes.conditional_normal import UnstandardiseOp, input_gradients, unstandardise
from bayesclust.bayes.counterpart import KeptDraws, Values, n_draws
from bayesclust.bayes.operations import Operations
from bayesclust.bayes.sampler.density import Density
from bayesclust.bayes.sampler.executables import from_disk, with_first_known
from bayesclust.bayes.tensors import pytensor
from frequentist.arrays import Array

_PYTENSOR_HAD_SET_PRECISION = "pytensor.link.jax.dispatch" in sys.modules

with quiet_import():
    import jax

    _USERS_PRECISION = jax.config.jax_enable_x64
    from jaxlib.xla_client import make_cpu_client
    from pytensor.compile.sharedvalue import SharedVariable
    from pytensor.graph.fg import FunctionGraph
    from pytensor.graph.replace import clone_replace
    from pytensor.graph.traversal import graph_inputs
    from pytensor.link.jax.dispatch import jax_funcify
    from pytensor.tensor.variable import TensorConstant

# Number of draws in each call of a function that is mapped over draws.
DRAWS_AT_ONCE = 100
# The most axes that an array of our graphs has. A vector of integers that is no longer may be a shape.
MOST_AXES = 5
# XLA options for one thread. The chains already use every core, and spreading a gradient's small operations over
# threads slows it by half.
_ONE_THREAD: dict[str, str | bool] = {
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# A graph with many random effects has hundreds of small operations. This preset cuts its gradient's time by a fifth.
_MANY_STEPS = {"xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"}
# A synchronous device. The default one dispatches each call to another thread, which takes as long as a small model's
# gradient.
_DEVICE = make_cpu_client(asynchronous=False).devices()[0]
_own_work = threading.local()


def _postpone_pytensors_precision() -> None:
    """Importing PyTensor's JAX converter sets JAX's global precision. Defer that until the user converts a graph.

    Simply reverting the setting would make the user's own PyMC models run on JAX in single precision.
    """
    pytensors_precision = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", _USERS_PRECISION)
    convert = jax_funcify.dispatch(FunctionGraph)

    @jax_funcify.register(FunctionGraph)
    def convert_after_switching(*args: object, **kwargs: object) -> object:
        if not getattr(_own_work, "is_running", False):
            jax.config.update("jax_enable_x64", pytensors_precision)
            jax_funcify.register(FunctionGraph, convert)
        return convert(*args, **kwargs)


if not _PYTENSOR_HAD_SET_PRECISION:
    _postpone_pytensors_precision()


@contextmanager
def _own_settings() -> Iterator[None]:
    """Use double precision and our own CPU device, in this thread only."""
    with jax.enable_x64(True), jax.default_device(_DEVICE):
        _own_work.is_running = True
        try:
            yield
        finally:
            _own_work.is_running = False


def compile_density(position: Tensor, log_density: Tensor, mode: "pytensor.compile.Mode", *, is_own: bool) -> Density:
    """Compile a log density, and JAX's own gradient of it.

    The arrays of a graph that `is_own` become arguments, and its program is kept on disk. A user's graph may need any
    of its constants to be known while compiling, so they stay built in, and nothing is written.

    XLA works in the background, so that the caller may do other things before it first needs the density.
    """
    shared = {each: each.type() for each in graph_inputs([log_density]) if isinstance(each, SharedVariable)}
    graph = FunctionGraph([position, *shared.values()], [clone_replace(log_density, shared)], clone=True)
    mode.excluding("fusion").optimizer.rewrite(graph)
    constants = [each for each in graph_inputs(graph.outputs) if is_own and _is_data(each)]
    arguments = {constant: constant.type() for constant in constants}
    graph = FunctionGraph([*graph.inputs, *arguments.values()], clone_replace(graph.outputs, arguments), clone=False)
    choices = [_ONE_THREAD]
    if any(isinstance(node.op, UnstandardiseOp) for node in graph.apply_nodes):
        choices.insert(0, _ONE_THREAD | _MANY_STEPS)

    with _own_settings():
        converted = jax_funcify(graph)
        arrays = [*(each.get_value() for each in shared), *(constant.data for constant in constants)]
        data = [jax.device_put(array, _DEVICE) for array in arrays]

        def value_then_gradient(at: Tensor, *given: Tensor) -> Tensor:
            # Return a single array, since each transfer to NumPy costs as much as a small model's arithmetic.
            return jax.numpy.append(*jax.value_and_grad(lambda moved: converted(moved, *given)[0])(at))

        # The program's text is its key on disk, so it must list every argument.
        jitted = jax.jit(value_then_gradient, keep_unused=True)
        lowered = jitted.lower(jax.ShapeDtypeStruct(position.type.shape, float), *data)

    def compile_lowered() -> Tensor:
        with _own_settings(), quiet():
            return from_disk(lowered, choices, _DEVICE) if is_own else with_first_known(lowered, choices)

    worker = ThreadPoolExecutor(max_workers=1)
    compiled = worker.submit(compile_lowered)
    worker.shutdown(wait=False)

    def density(at: Array) -> tuple[float, Array]:
        with jax.enable_x64(True):
            both = np.asarray(compiled.result()(at, *data))
        return both[0], both[1:]

    return density


def _is_data(variable: Tensor) -> bool:
    """Tell whether a graph's input is a constant array, other than a shape. Scalars run faster if they are built in."""
    if not isinstance(variable, TensorConstant):
        return False
    return variable.data.size > (MOST_AXES if variable.data.dtype.kind in "iu" else 1)


class _JaxOperations(Operations):
    xp = jax.numpy

    def softplus(self, x: Tensor) -> Tensor:
        # XLA's log1p is several times as slow as its log, and the digits that it saves are lost in a sum of these.
        return self.xp.maximum(x, 0.0) + self.xp.log(1 + self.xp.exp(-self.xp.abs(x)))

    def expit(self, x: Tensor) -> Tensor:
        return jax.nn.sigmoid(x)

    def log_gamma(self, x: Tensor) -> Tensor:
        return jax.lax.lgamma(x)

    def group_sum(self, values: Tensor, group: Tensor, n_groups: Tensor) -> Tensor:
        return jax.ops.segment_sum(values, group, int(n_groups))

    def repeat(self, count: int, step: Callable[[Tensor, Tensor], Tensor], state: Tensor) -> Tensor:
        # The loop's body is compiled once, instead of being unrolled.
        return jax.lax.fori_loop(0, count, step, state)


@jax_funcify.register(UnstandardiseOp)
def _unstandardise_in_jax(op: UnstandardiseOp, **_: object) -> Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]:
    """Give JAX the operation with its own gradient, which is several times as fast as the one that JAX would derive."""

    def forward(*inputs: Tensor) -> tuple[tuple[Tensor, Tensor, Tensor], tuple[Tensor, ...]]:
        outputs = unstandardise(_JaxOperations(), *inputs)
        return outputs, (outputs[2], *inputs[2:])

    def backward(saved: tuple[Tensor, Tensor, Tensor], in_outputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return None, *input_gradients(jax.numpy, *saved, in_outputs[0], in_outputs[1])

    function = jax.custom_vjp(lambda *inputs: forward(*inputs)[0])
    function.defvjp(forward, backward)
    return function


def at_every_draw(function: Callable[[Operations, Values], Tensor], kept: KeptDraws, update: Update) -> Array:
    """Evaluate a function written in terms of `Operations` at every draw, with draws along the first axis."""
    total = n_draws(kept)
    found = []
    with _own_settings():
        for_block = jax.jit(lambda block: jax.lax.map(lambda draw: function(_JaxOperations(), draw), block))
        for start in range(0, total, DRAWS_AT_ONCE):
            # The last block is padded with repeats, since a different length would trigger another compilation.
            numbers = np.arange(start, start + DRAWS_AT_ONCE) % total
            found.append(np.asarray(for_block({name: draws[numbers] for name, draws in kept.items()})))
            update(start)
    return np.concatenate(found)[:total]
