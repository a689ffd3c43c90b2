"""Akaike's criterion, for fits whose likelihoods are of the same observations."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from bayesclust._types import Json


@dataclass(frozen=True)
class Maximised:
    """A maximum of the likelihood, as a fit's facts keep it.

    Attributes
    ----------
    parameters
        How many were estimated, apart from a baseline's jumps.
    observed
        The same for two fits only if they are of the same outcomes, and their baselines have the same jumps.
    """

    log_likelihood: float
    parameters: int
    observed: str

    @classmethod
    def from_facts(cls, facts: Mapping[str, Json]) -> "Maximised | None":
        """Return what `as_facts` stored, if it did."""
        return cls(facts["log_likelihood"], **facts["maximised"]) if "maximised" in facts else None

    def as_facts(self) -> dict[str, Json]:
        """Return the facts that a fit keeps."""
        maximised = {"parameters": self.parameters, "observed": self.observed}
        return {"log_likelihood": self.log_likelihood, "maximised": maximised}


def aic_table(fits: Mapping[str, Maximised], converged: Mapping[str, bool]) -> pd.DataFrame:
    """Rank fits by 2 (parameters - log-likelihood), best first."""
    table = pd.DataFrame(
        {
            "method": list(fits),
            "log_likelihood": [fit.log_likelihood for fit in fits.values()],
            "parameters": [fit.parameters for fit in fits.values()],
        }
    )
    aic = 2 * (table["parameters"] - table["log_likelihood"])
    table = table.assign(aic=aic, aic_difference=aic - aic.min(), converged=[converged[name] for name in fits])
    return table.sort_values("aic", kind="stable", ignore_index=True)
