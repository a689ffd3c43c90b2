"""The joint model's fit: the calls to its estimators, their checks, and their result."""
