"""What the PyMC counterparts share: priors, random effects and sampling. It names no model. Internal."""
