"""The simulation studies behind the validation pages of the manual. Run them with ``make validate``."""
