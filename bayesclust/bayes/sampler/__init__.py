"""Compiling a counterpart's log density, and running the sampler on it."""
