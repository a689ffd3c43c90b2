"""Figures; the only package that imports Matplotlib. Internal."""
