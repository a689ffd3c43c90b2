"""Transformation models whose subgroup is known only as a probability."""
