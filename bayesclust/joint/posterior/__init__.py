"""The joint model's PyMC counterpart: its priors, its likelihood, and the result that reads its draws."""
