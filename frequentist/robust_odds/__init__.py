"""Time-varying odds with a distribution-free cluster effect."""
