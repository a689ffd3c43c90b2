"""Competing risks, late entry, intervals, weights and offsets, each against a known truth."""
