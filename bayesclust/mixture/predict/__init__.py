"""Risks, quantiles, subgroups and hypotheses, from any result's draws."""
