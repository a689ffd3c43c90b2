"""The two odds models: their data, fits, PyMC counterpart and results. Import them from `bayesclust`."""
