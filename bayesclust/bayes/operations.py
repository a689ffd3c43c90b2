"""The few operations that NumPy, PyTensor and JAX spell differently. Nothing here imports PyMC.

A posterior's likelihood is written in terms of these. The PyTensor version, in `tensors.py`, is used for sampling. The
NumPy version gives the pointwise log-likelihood afterwards, without compiling again.
"""

from collections.abc import Callable
from types import ModuleType

import numpy as np
from scipy import special

from bayesclust._types import Tensor
from frequentist import arrays


class Operations:
    """Operations on NumPy arrays; `xp` is the module with the names that the libraries share."""

    xp: ModuleType = np

    def softplus(self, x: Tensor) -> Tensor:
        """Return log(1 + exp(x))."""
        return self.xp.maximum(x, 0.0) + self.xp.log1p(self.xp.exp(-self.xp.abs(x)))

    def expit(self, x: Tensor) -> Tensor:
        """Return 1 / (1 + exp(-x))."""
        return special.expit(x)

    def log_gamma(self, x: Tensor) -> Tensor:
        """Return the log of the gamma function."""
        return special.gammaln(x)

    def constant(self, x: Tensor) -> Tensor:
        """Return `x`, with no gradient taken through it."""
        return x

    def group_sum(self, values: Tensor, group: Tensor, n_groups: Tensor) -> Tensor:
        """Add up the entries of a vector, or the rows of a matrix, within groups."""
        return arrays.group_sum(values, group, int(n_groups))

    def add_at(self, values: Tensor, rows: Tensor, added: Tensor) -> Tensor:
        """Return a matrix with the rows of `added` added to these `rows` of it, which may repeat."""
        return values + self.group_sum(added, rows, len(values))

    def repeat(self, count: int, step: Callable[[Tensor, Tensor], Tensor], state: Tensor) -> Tensor:
        """Replace `state` by ``step(number, state)``, for each number below `count`."""
        for number in range(count):
            state = step(number, state)
        return state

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


NUMBERS = Operations()
