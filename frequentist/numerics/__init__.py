"""Splines, quadrature, guarded Newton and acceleration."""
