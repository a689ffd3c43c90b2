"""Several results side by side, and their ranking."""
