"""The estimators of the two odds models, and what they share."""
