"""Dynamic prediction: subjects' risks and markers given their history, and the errors of those."""
