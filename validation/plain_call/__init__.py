"""Whether a fit with no options is right: its bias, coverage and width, whatever it warns of."""
