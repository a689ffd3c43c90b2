"""The shared solver and quadrature rule, against dense algebra and known moments."""

import numpy as np
import pytest
from helpers import close

from frequentist.numerics.conjugate_gradients import conjugate_gradients
from frequentist.numerics.quadrature import sobol_normal


def test_conjugate_gradients_solve_each_column_and_notice_an_indefinite_matrix():
    rng = np.random.default_rng(0)
    diagonal = rng.uniform(1, 100, (40, 1))
    root = rng.normal(size=(40, 5))
    right = np.column_stack([rng.normal(size=40), np.zeros(40), 1e8 * rng.normal(size=40)])

    def solve(rest):
        return conjugate_gradients(lambda columns: columns / diagonal, rest.dot, right, 1e-12)

    close(solve(root @ root.T), np.linalg.solve(np.diagflat(diagonal) + root @ root.T, right), rel=1e-8)
    with pytest.raises(np.linalg.LinAlgError):
        solve(-100 * root @ root.T)


def test_sobols_rule_has_the_normals_moments():
    nodes, weights = sobol_normal(4096, np.array([1.6, 1.15, 1.15]), number=2)
    close(nodes.T @ (weights[:, None] * nodes), np.eye(3), abs=1e-12)
    close(weights @ nodes**3, 0, abs=1e-12)
    close(weights @ np.exp(nodes.sum(axis=1) / 2), np.exp(3 / 8), rel=0.002)
