"""Dynamic prediction from any estimator or posterior: risks and markers given a history, and their errors."""
