"""Numerical tools that the estimators share: splines, quadrature, links, covariances, Newton's method, acceleration.

None of them is particular to a paper.
"""
