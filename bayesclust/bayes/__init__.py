"""PyMC models and sampling; the only package that imports PyMC or ArviZ. Internal."""
