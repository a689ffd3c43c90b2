"""Compiling with JAX, on the CPU and in double precision, while the user's own JAX code keeps its settings."""

import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from bayesclust._progress import Update
from bayesclust._quiet import quiet_import
from bayesclust._types import Tensor
from bayesclust.bayes.conditional_normal import UnstandardiseOp, input_gradients, unstandardise
from bayesclust.bayes.counterpart import KeptDraws, Values, n_draws
from bayesclust.bayes.operations import Operations
from bayesclust.bayes.sampler.density import Density
from bayesclust.bayes.tensors import pytensor
from frequentist.arrays import Array

_PYTENSOR_HAD_SET_PRECISION = "pytensor.link.jax.dispatch" in sys.modules

with quiet_import():
    import jax

    _USERS_PRECISION = jax.config.jax_enable_x64
    from jaxlib.xla_client import make_cpu_client
    from pytensor.graph.fg import FunctionGraph
    from pytensor.link.jax.dispatch import jax_funcify

# Number of draws in each call of a function that is mapped over draws.
DRAWS_AT_ONCE = 100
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


def compile_density(position: Tensor, log_density: Tensor, mode: "pytensor.compile.Mode") -> Density:
    """Compile a log density, and JAX's own gradient of it."""
    graph = FunctionGraph([position], [log_density], clone=True)
    mode.excluding("fusion").optimizer.rewrite(graph)

    with _own_settings():
        converted = jax_funcify(graph)

        def value_then_gradient(at: Tensor) -> Tensor:
            # Return a single array, since each transfer to NumPy costs as much as a small model's arithmetic.
            return jax.numpy.append(*jax.value_and_grad(lambda moved: converted(moved)[0])(at))

        lowered = jax.jit(value_then_gradient).lower(jax.ShapeDtypeStruct(position.type.shape, float))
        choices = [_ONE_THREAD]
        if any(isinstance(node.op, UnstandardiseOp) for node in graph.apply_nodes):
            choices.insert(0, _ONE_THREAD | _MANY_STEPS)
        compiled = _with_first_known(lowered, choices)

    def density(at: Array) -> tuple[float, Array]:
        with jax.enable_x64(True):
            both = np.asarray(compiled(at))
        return both[0], both[1:]

    return density


def _with_first_known(lowered: "jax.stages.Lowered", choices: Sequence[Mapping[str, str | bool]]) -> Tensor:
    """Compile with the first options that XLA takes. It renames them between releases, and they change only speed."""
    for options in choices:
        with suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(dict(options))
    return lowered.compile()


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
