"""MixtureTransformation: age at onset when each row's subgroup is known only as a probability."""
