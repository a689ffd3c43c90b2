"""Designs like the data that users really have, and whether each fit either covers the truth or warns."""
