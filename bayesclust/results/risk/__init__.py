"""What follows from predicted risks: contrasts, areas, accuracy and calibration."""
