"""Joint models beyond the paper's: several markers, trajectories in the hazard, causes, late entry, more families."""
