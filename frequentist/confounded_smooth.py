"""A smooth whose variable also drives another term, as age may drive both a marker and the hazard. From no paper.

If the other term follows a curve g(x), then the smooth and that term's coefficient can each explain the shape g. A
penalty on the smooth hands the shape to the coefficient, which is then biased (Rice, 1986; Hahn and others, 2018). So
the smooth's coefficients get the prior covariance ``size^2 (I + v v')``, where v is a multiple of g's coefficients:
that one shape is nearly free, and a size of zero is still a straight line.
"""

import numpy as np

from frequentist.arrays import Array
from frequentist.penalised import Block, Quadratic, WorkingModel, first_sizes

# The shape's prior variance is that of the smooth's gentlest bend, times the chi-square of the evidence for it, up to
# this. More leaves less bias, but takes power from the test of linearity against other shapes.
MOST_FREEDOM = 20.0


def _shape(x: Array, curved: Array, values: Array) -> Array:
    """Return v (columns,) for one term's `values` (rows,), from their own penalised regression on the smooth."""
    n_rows, n_columns = curved.shape
    no_shape = np.zeros(n_columns)
    if n_rows <= 2 * (n_columns + 2):
        return no_shape
    straight = np.column_stack([np.ones(n_rows), x])
    together = np.column_stack([values, curved])
    left = together - straight @ np.linalg.lstsq(straight, together, rcond=None)[0]
    response, bends = left[:, 0], left[:, 1:]
    residual = response - bends @ np.linalg.lstsq(bends, response, rcond=None)[0]
    variance = residual @ residual / (n_rows - n_columns - 2)
    gentlest = np.linalg.norm(bends, 2)
    if not variance > 1e-12 * np.mean(values**2) or not gentlest > 0:
        return no_shape

    # In these units the gentlest bend has a mean square of 1, and so has the noise.
    design = bends * np.sqrt(n_rows) / gentlest
    blocks = [Block.of_smooth(np.arange(n_columns))]
    model = WorkingModel(blocks, Quadratic(no_shape, design.T @ response / np.sqrt(variance), design.T @ design))
    coefficients = model.posterior(model.best_sizes(first_sizes(blocks), scan=True))[0]
    evidence = ((design @ coefficients) ** 2).sum()
    return coefficients * np.sqrt(n_rows * MOST_FREEDOM / max(evidence, MOST_FREEDOM))


def freeing_shapes(x: Array, curved: Array, others: Array) -> Array:
    """Return the symmetric root (columns, columns) of ``I + sum of v v'``, by which to multiply the `curved` columns.

    Parameters
    ----------
    x, curved : (rows,), (rows, columns)
        The smooth's variable, and its curved columns with unit roughness.
    others : (rows, terms)
        The other terms. A row in which one is NaN is left out for that term.
    """
    covariance = np.eye(curved.shape[1])
    for values in others.T:
        is_known = ~np.isnan(values)
        shape = _shape(x[is_known], curved[is_known], values[is_known])
        covariance += np.outer(shape, shape)
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(variances)) @ axes.T
