"""Kaplan-Meier, pseudo-values and censoring weights."""
