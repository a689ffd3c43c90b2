"""Repeated outcomes and survival with shared random effects."""
