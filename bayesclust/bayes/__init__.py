"""Priors, random effects and sampling, shared by every model's PyMC counterpart. Internal."""
