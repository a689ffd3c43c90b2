"""How curved each of a result's smooths is, and the test that it need not be."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayesclust._types import Json
from bayesclust.results import hypotheses
from bayesclust.results.intervals import rows_with
from bayesclust.results.quantity import Quantity, join_keys, visible
from frequentist.arrays import Array
from frequentist.penalised import Sized


@dataclass(frozen=True)
class Smoothness:
    """What a fit found of one penalised curve.

    Attributes
    ----------
    keys
        The curve's key columns, with its label as the ``term``.
    edf
        Its effective number of coefficients, with the straight ones.
    statistic, p_value
        The restricted likelihood-ratio test that it is straight. Both are None if the penalty was given.
    trend
        For ``tv()``, the z statistic of its trend if it is straight; or None, to take that of the fit itself.
    """

    keys: Mapping[str, Json]
    edf: float
    statistic: float | None = None
    p_value: float | None = None
    trend: float | None = None

    @classmethod
    def of(
        cls,
        sized: Sized,
        block: int,
        keys: Mapping[str, Json],
        n_straight: int,
        score_covariance: Array | None = None,
        trend: int | None = None,
    ) -> "Smoothness":
        """Return that of the curve whose curved columns are this `block`; with a `score_covariance`, robustly.

        `trend` is the place of a ``tv()`` term's coefficient of its trend.
        """
        edf = n_straight + sized.model.degrees_of_freedom(sized.sizes)[block]
        if not sized.model.blocks[block].n_sizes:
            return cls(keys, edf)
        test = sized.model.test_of_size(sized.sizes, block, score_covariance)
        z_score = None if trend is None else sized.model.z_without(sized.sizes, block, trend, score_covariance)
        return cls(keys, edf, test.statistic, test.p_value, z_score) if np.isfinite(test.statistic) else cls(keys, edf)


def _curved_edf(draws: Array) -> float:
    """Return the effective number of a posterior's curved coefficients (draws, columns), which have one prior variance.

    Each counts by 1 less its posterior variance over its prior one, and the draws' mean square estimates that.
    """
    return float(draws.shape[1] * (draws.mean(axis=0) ** 2).sum() / max((draws**2).mean(axis=0).sum(), 1e-300))


def smoothness_row(
    coefficients: Quantity, n_straight: int, is_penalised: bool, found: Sequence[Smoothness]
) -> tuple[dict[str, object], dict[str, object]]:
    """Return the keys and the cells of one curve, from its `coefficients` and from what a fit `found`.

    A ``tv()`` term has two straight columns. It is constant if it has no trend and no curvature, so the smaller of
    those two p-values is corrected as for two independent tests.
    """
    keys = coefficients.keys.iloc[:1].assign(term=coefficients.keys["_term"].iloc[0])
    own = next((each for each in found if rows_with(keys, each.keys).all()), None)
    varying = coefficients.select(np.arange(1, len(coefficients)))
    edf = np.nan if is_penalised else float(len(coefficients))
    if own is None:
        test = hypotheses.wald(varying)
        if is_penalised and coefficients.kind == "posterior":
            edf = n_straight + _curved_edf(coefficients.values[:, n_straight:])
            df = n_straight - 1 + max(edf - n_straight, 1.0)
            test["p_value"] = float(special.chdtrc(df, float(test["statistic"])))
    elif own.statistic is None or own.p_value is None:
        test = {"method": "none", "statistic": np.nan, "p_value": np.nan}
    elif n_straight == 1:
        test = {"method": "restricted lr", "statistic": own.statistic, "p_value": own.p_value}
    else:
        trend = float(varying.z_scores()[0]) if own.trend is None else own.trend
        least = min(hypotheses.chi_square_tail(trend**2, 1), own.p_value)
        statistic = own.statistic + trend**2
        test = {"method": "trend and restricted lr", "statistic": statistic, "p_value": least * (2 - least)}
    cells: dict[str, object] = {
        "edf": edf if own is None else own.edf,
        "null": "linear" if n_straight == 1 else "constant",
        **{name: test[name] for name in ("method", "statistic", "p_value")},
    }
    return keys.iloc[0].to_dict(), cells


def smoothness_table(rows: Sequence[tuple[dict[str, object], dict[str, object]]]) -> pd.DataFrame:
    """Return the table of some `smoothness_row`s."""
    keys = join_keys([pd.DataFrame([keys], dtype=object) for keys, _ in rows])
    return pd.concat([visible(keys), pd.DataFrame([cells for _, cells in rows])], axis=1)
