"""Coefficients, baselines, risks and markers, from any result's draws."""
