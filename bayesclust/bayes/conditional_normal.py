"""The map from standard normals to each unit's normal random effects, as one operation with an analytic gradient.

Unit i has the log density r_i'b - b'P_i b / 2, where P_i = C_i + Q: its own curvature, plus the prior's precision. With
G_i the inverse of P_i's Cholesky factor, and z_i standard normal,

    b_i = G_i'(G_i r_i + z_i),    log |db_i / dz_i| = sum_k log G_ikk.

A graph written entry by entry grows with the cube of b's length, and compiles slowly beyond a few effects. Units lie
along the last axis, so that every step is vectorised over them.
"""

from collections.abc import Sequence
from types import ModuleType

import numpy as np
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesclust._types import Tensor
from bayesclust.bayes.operations import NUMBERS, Operations
from bayesclust.bayes.tensors import pt


def inverse_factors(ops: Operations, precisions: Tensor) -> Tensor:
    """Return each unit's inverse Cholesky factor G, from its precision P. Both are (size, size, units).

    The row operations that make P triangular turn the identity into G. Each column of P is needed for one step only,
    and then holds that column of G.
    """
    xp = ops.xp
    size = len(precisions)
    places = xp.arange(size)

    def eliminate(pivot: Tensor, rows: Tensor) -> Tensor:
        is_pivot = (places == pivot)[:, None]
        scale = 1 / xp.sqrt(rows[pivot, pivot])
        pivot_row = xp.where(is_pivot, 1.0, rows[pivot]) * scale
        multipliers = xp.where((places > pivot)[:, None], rows[:, pivot] * scale, 0.0)
        other_rows = xp.where(is_pivot, 0.0, rows) - multipliers[:, None] * pivot_row
        return xp.where(is_pivot[:, None], pivot_row, other_rows)

    return ops.repeat(size, eliminate, precisions) * np.tri(size)[:, :, None]


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each unit's matrix (size, size, units) into its vector (size, units)."""
    return (matrices * vectors[None]).sum(axis=1)


def transposed_times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply the transpose of each unit's matrix (size, size, units) into its vector (size, units)."""
    return (matrices * vectors[:, None]).sum(axis=0)


def log_determinants(xp: ModuleType, factors: Tensor) -> Tensor:
    """Return the log determinant of each unit's triangular matrix, as (units,)."""
    size = len(factors)
    return xp.log(factors.reshape(size**2, -1)[:: size + 1]).sum(axis=0)


def unstandardise(
    ops: Operations, curvature: Tensor, prior_precision: Tensor, linear: Tensor, standard: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """From C, Q, r and z, return b (size, units), the log Jacobians (units,), and G."""
    factors = inverse_factors(ops, curvature + prior_precision[:, :, None])
    vectors = transposed_times(factors, times(factors, linear) + standard)
    return vectors, log_determinants(ops.xp, factors), factors


def input_gradients(
    xp: ModuleType, factors: Tensor, linear: Tensor, standard: Tensor, in_vectors: Tensor, in_log_jacobians: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return a function's gradients in Q, r and z, from those in b and in the log Jacobians.

    With H the lower triangle of ones, halved on the diagonal, dG = -{H o (G dQ G')} G. So with g and l
    the gradients in b and in the log Jacobians, and w = G g, the gradient in Q is the symmetric part of

        -sum over units of  G'{(G r) w' + H o (z w') + l I / 2} G.
    """
    size = factors.shape[0]
    in_standard = times(factors, in_vectors)
    in_linear = transposed_times(factors, in_standard)
    half = xp.tri(size) - xp.eye(size) / 2
    through_mean = times(factors, linear)[:, None] * in_linear[None]
    through_spread = standard[:, None] * xp.tensordot(half, in_standard[:, None] * factors, 1)
    right = through_mean + through_spread + in_log_jacobians[None, None] * factors / 2
    in_precision = -xp.matmul(factors, right.transpose(0, 2, 1)).sum(axis=0)
    return (in_precision + in_precision.T) / 2, in_linear, in_standard


class UnstandardiseOp(Op):
    """`unstandardise` in a PyTensor graph. It has no gradient in C, and none through G."""

    __props__ = ()
    gufunc_signature = "(k,k,n),(k,k),(k,n),(k,n)->(k,n),(n),(k,k,n)"

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors = [pt.as_tensor(each) for each in inputs]
        size, n_units = tensors[-1].type.shape
        shapes = [(size, n_units), (n_units,), (size, size, n_units)]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(self, node: Apply, inputs: Sequence[Tensor], output_storage: list[list[Tensor]]) -> None:
        # An extreme proposal gives NaN, which the sampler treats as a divergence.
        with np.errstate(all="ignore"):
            for storage, value in zip(output_storage, unstandardise(NUMBERS, *inputs)):
                storage[0] = value

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], given: Sequence[Tensor]) -> list[Tensor]:
        """Return the gradients in the inputs, from those `given` in the outputs."""
        curvature, _, linear, standard = inputs
        in_vectors, in_log_jacobians, _ = (
            pt.zeros_like(output) if isinstance(gradient.type, DisconnectedType) else gradient
            for output, gradient in zip(outputs, given)
        )
        found = input_gradients(pt, outputs[2], linear, standard, in_vectors, in_log_jacobians)
        return [grad_not_implemented(self, 0, curvature), *found]

    # PyTensor 2's name for it.
    L_op = pullback
