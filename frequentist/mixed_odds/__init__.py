"""Time-varying odds with normal random effects and penalised smooths."""
