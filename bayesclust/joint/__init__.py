"""A repeated outcome and a survival time that share random effects: `JointModel`, and its results."""
