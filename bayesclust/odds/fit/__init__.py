"""The odds models' fits: the calls to their estimators, their checks, and their result."""
