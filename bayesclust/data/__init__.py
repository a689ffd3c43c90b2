"""Data frames and formulas, checked once, to arrays. Internal."""
