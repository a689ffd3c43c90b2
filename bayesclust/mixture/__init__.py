"""The mixture transformation model: its data, fit, PyMC counterpart and results. Import it from `bayesclust`."""
