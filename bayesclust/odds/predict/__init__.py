"""Odds ratios, risks and areas at new covariates, from any result's draws."""
