"""The few operations that NumPy and PyTensor spell differently.

Each likelihood is written once against these. PyTensor's version is sampled, and NumPy's gives the pointwise
log-likelihood afterwards with no second compilation.
"""

from types import ModuleType

import numpy as np

from bayesclust._quiet import quiet_import
from bayesclust._types import Tensor
from frequentist import arrays

with quiet_import():
    import pymc as pm
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad

__all__ = ["NUMBERS", "TENSORS", "Operations", "pm", "pt"]


class Operations:
    """Operations on NumPy arrays; `xp` is the module with the names that both libraries share."""

    xp: ModuleType = np

    def softplus(self, x: Tensor) -> Tensor:
        """Return log(1 + exp(x))."""
        return np.logaddexp(0.0, x)

    def constant(self, x: Tensor) -> Tensor:
        """Return `x`, with no gradient taken through it."""
        return x

    def group_sum(self, values: Tensor, group: Tensor, n_groups: Tensor) -> Tensor:
        """Add up the rows of a matrix within groups."""
        return arrays.group_sum(values, group, int(n_groups))

    def log_sum_exp(self, values: Tensor) -> Tensor:
        """Return log(sum(exp(values))) along each row of a matrix."""
        peak = self.constant(values.max(axis=1))
        return self.xp.log(self.xp.exp(values - peak[:, None]).sum(axis=1)) + peak

    def log_add(self, terms: list[Tensor]) -> Tensor:
        """Return the log of the sum of the exponentials of several arrays."""
        if len(terms) == 1:
            return terms[0]
        peak = terms[0]
        for term in terms[1:]:
            peak = self.xp.maximum(peak, term)
        peak = self.constant(peak)
        return self.xp.log(sum(self.xp.exp(term - peak) for term in terms)) + peak


class _TensorOperations(Operations):
    xp = pt

    def softplus(self, x: Tensor) -> Tensor:
        return pt.softplus(x)

    def constant(self, x: Tensor) -> Tensor:
        return disconnected_grad(x)

    def group_sum(self, values: Tensor, group: Tensor, n_groups: Tensor) -> Tensor:
        return pt.inc_subtensor(pt.zeros((n_groups, values.shape[1]))[group], values)


NUMBERS, TENSORS = Operations(), _TensorOperations()
