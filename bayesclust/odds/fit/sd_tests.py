"""The test that a random effect's sd is zero at every time."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesclust.results import hypotheses
from bayesclust.results.intervals import rows_with
from bayesclust.results.quantity import Quantity, visible
from frequentist.odds.time_fit import symmetric_root

NULL_DRAWS = 20_000


def sd_tests(variances: Quantity) -> pd.DataFrame:
    """Test each term, grouping and study of some `variances`, which have their profiles."""
    tests = []
    for rows in variances.groups(["time"]):
        keys = variances.keys.iloc[rows[0]].drop("time").to_dict()
        tests.append((keys, _largest(variances.select(rows))))
    return visible(hypotheses.test_table(tests, "zero"))


def _largest(variances: Quantity) -> hypotheses.TestResult:
    """Test by the largest statistic over the times, on one side. Each is the one that its interval inverts."""
    z_scores = np.full(len(variances), np.nan)
    for profile in variances.profiles:
        # A profile that ends short of zero gives a bound.
        z_scores[rows_with(variances.keys, profile.keys)] = -profile.roots[0]
    usable = np.isfinite(z_scores) & (variances.se() > 0)
    result: hypotheses.TestResult = {"method": "supremum, one-sided", "statistic": np.nan, "df": np.nan}
    if not usable.any():
        return result | {"p_value": np.nan}
    if not (variances.centre()[usable] > 0).any():
        return result | {"statistic": 0.0, "p_value": 1.0}

    statistic = float(z_scores[usable].max())
    standard = variances.deviations()[:, usable] / variances.se()[usable]
    normals = np.random.default_rng(0).standard_normal((NULL_DRAWS, usable.sum()))
    simulated = ((normals @ symmetric_root(standard.T @ standard)).max(axis=1) >= statistic).mean()
    # Simulation cannot resolve the far tail, so the p-value is kept between one time's and Bonferroni's bound.
    alone = ndtr(-statistic)
    return result | {"statistic": statistic, "p_value": float(np.clip(simulated, alone, alone * usable.sum()))}
