"""Akaike's criterion, for fits whose likelihoods are of the same observations."""

from collections.abc import Mapping

import pandas as pd

from bayesclust.results.facts import Facts


def aic_table(fits: Mapping[str, Facts]) -> pd.DataFrame:
    """Rank the fits that maximise a likelihood by 2 (parameters - log-likelihood), best first."""
    rows = [
        (name, facts.log_likelihood, facts.maximised.parameters, facts.converged)
        for name, facts in fits.items()
        if facts.maximised is not None
    ]
    table = pd.DataFrame(rows, columns=["method", "log_likelihood", "parameters", "converged"])
    aic = 2 * (table["parameters"] - table["log_likelihood"])
    table.insert(3, "aic", aic)
    table.insert(4, "aic_difference", aic - aic.min())
    return table.sort_values("aic", kind="stable", ignore_index=True)
