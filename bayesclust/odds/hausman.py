"""The Hausman test of whether the cluster effect depends on the covariates."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from bayesclust._options import one_of, suggests_keywords
from bayesclust._parallel import one_thread
from bayesclust._problems import BiasWarning, DataError, DataWarning, FitWarning, listing, warn
from bayesclust.data.limits import FEW_CLUSTERS
from bayesclust.odds.results import OddsFit
from bayesclust.odds.rows import encode_rows
from bayesclust.results import display
from bayesclust.results.comparison import Comparison, labelled
from bayesclust.results.hypotheses import chi_square_tail
from frequentist.arrays import Array, within_clusters

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class HausmanTest:
    """The outcome of `hausman`.

    Attributes
    ----------
    table : pandas.DataFrame
        ``statistic``, ``df`` and ``p_value`` at each ``time``. ``df`` is the rank of the covariance used.
    warnings : tuple
        Reasons to doubt the test.
    """

    def __init__(
        self, table: pd.DataFrame, fits: tuple[OddsFit, OddsFit], covariance: str, warnings: tuple[FitWarning, ...]
    ) -> None:
        self.table, self.warnings, self._fits, self._covariance = table, warnings, fits, covariance

    def plot(self, *, level: float = 0.95) -> "Figure":
        """Plot both fits over time, as in the paper's graphical form of the test, but with simultaneous bands.

        Returns
        -------
        matplotlib.figure.Figure
        """
        comparison = Comparison(labelled(self._fits, None), level, simultaneous=True)
        shared = comparison.table[comparison.table.duplicated(comparison._keys, keep=False)]
        comparison.table = shared
        return comparison.plot(list(dict.fromkeys(shared["term"])))

    def _shown(self) -> tuple[str, dict[str, str], list[pd.DataFrame], Any]:
        facts = {
            "Null": "the cluster effect is independent of the covariates",
            "Fits": f"{self._fits[0].method} against {self._fits[1].method}; {self._covariance} covariance",
        }
        return "Hausman test", facts, [self.table], self.warnings

    def __repr__(self) -> str:
        return display.Page(*self._shown()).as_text()

    def _repr_html_(self) -> str:
        return display.Page(*self._shown()).as_html()


def _projection(robust: Any, mixed: Any) -> Array:
    """Return the map from the mixed model's coefficients to the contrasts that the robust model estimates."""
    table = mixed._tables["data"]
    same = robust._unit_labels == mixed._unit_labels or (
        len(mixed._data.studies) > 1 and robust._counts["clusters"] == mixed._counts["clusters"]
    )
    if (
        not same
        or robust._options["cluster"] != mixed._options["cluster"]
        or robust._options["event_type"] != mixed._options["event_type"]
    ):
        raise DataError(
            "Both fits must have the same cluster= and event_type=, and with study= no id may repeat across studies."
        )
    if lacking := [name for name in robust._data.design.covariates if name not in table.columns]:
        raise DataError(f"The MixedOdds fit lacks {listing(lacking)}. Give both fits the same covariates.")
    shared = {*robust._data.design.covariates, robust._options["cluster"]}
    if len({own.only(shared).fingerprint() for own in (table, robust._tables["data"])}) > 1:
        raise DataError(f"The two fits have different values in {listing(sorted(shared))}. Fit both to one data frame.")
    rows, cluster = encode_rows(robust, table, with_random=False), mixed._data.follow_up.cluster
    centred = within_clusters(robust._layout.expand(rows.values, rows.cell), cluster)
    own, other = centred @ robust._transform, within_clusters(mixed._whitened, cluster)
    projection = np.linalg.lstsq(own, other, rcond=None)[0]
    # Two bases of one smooth differ a little. Any other difference would be taken for dependence.
    if (beyond := (np.abs(other - own @ projection).max(axis=0) > 1e-5) & ~mixed._layout.curved).any():
        raise DataError(
            f"The MixedOdds fit has {mixed._layout.names()[beyond.argmax()]!r}, which the RobustOdds fit lacks. Give "
            "both the same terms and by_event=, and with study= use pooling='shared'."
        )
    straight = centred[:, ~robust._layout.curved]
    residual = straight - other @ np.linalg.lstsq(other, straight, rcond=None)[0]
    missed = np.abs(residual).max(axis=0) > 1e-5 * straight.std(axis=0)
    if missed.any() or robust._data.design.smooths.keys() - mixed._data.design.smooths.keys():
        raise DataError("The RobustOdds fit has a term that the MixedOdds fit lacks. Give both the same terms.")
    return projection


@suggests_keywords
def hausman(robust_fit: OddsFit, mixed_fit: OddsFit, *, covariance: str = "joint") -> HausmanTest:
    """Test, at each time, whether the cluster effect is independent of the covariates.

    `RobustOdds` is valid either way and `MixedOdds` only if it is, so the test compares their estimates of the
    contrasts within clusters. Use ``method="weighted-pairs"`` and ``method="two-stage"``: the bias of the papers'
    estimators can make it reject a true null.

    Parameters
    ----------
    robust_fit, mixed_fit
        Fits of the same terms to the same rows and times, with the logit link. Bootstrap replicates are not used.
    covariance : {"joint", "classical"}
        The sandwich covariance of the difference; or the paper's difference of the two covariances, on its
        positive eigenspace, which assumes that the mixed fit is efficient.

    Returns
    -------
    HausmanTest
    """
    one_of("covariance", covariance, ["joint", "classical"])
    fits = (robust_fit, mixed_fit)
    if not all(isinstance(fit, OddsFit) for fit in fits) or not robust_fit._is_robust or mixed_fit._is_robust:
        raise DataError("hausman takes a fit of RobustOdds, and then a fit of MixedOdds.")
    robust, mixed = robust_fit._model, mixed_fit._model
    if mixed._link != "logit" or mixed._random is None:
        raise DataError(
            "The MixedOdds fit must have link='logit' and a random effect, to estimate what RobustOdds does."
        )
    outcomes = [
        np.sort(np.where(rows.event, rows.time, -rows.time)) for rows in (robust._data.follow_up, mixed._data.follow_up)
    ]
    if not np.array_equal(robust.times, mixed.times) or not np.array_equal(outcomes[0], outcomes[1]):
        raise DataError("Both fits must use the same rows and the same times=.")
    projection = _projection(robust, mixed)
    ids = mixed._tables["data"].columns[mixed._options["cluster"]]
    partner = pd.factorize(ids, sort=True)[0][np.unique(mixed._data.follow_up.cluster, return_index=True)[1]]
    p, rows = projection.shape[1], []
    refits = (fit._model._fit_times(fit._model._data.follow_up, fit._state.options, None) for fit in fits)
    with one_thread():
        for t, (first, _), (second, _) in zip(robust.times, *refits):
            if first.status != "ok" or second.status != "ok":
                rows.append([t, np.nan, 0, np.nan])
                continue
            own = robust._covariance_at(first, robust_fit._state.options["se"])
            if covariance == "joint":
                influence = first.influence[partner] - second.influence[:, :p] @ projection.T
                spread = (
                    influence.T @ influence
                    + projection
                    @ np.broadcast_to(second.smoothing_covariance, second.model_covariance.shape)[:p, :p]
                    @ projection.T
                )
            else:
                spread = (
                    own
                    - projection @ mixed._covariance_at(second, mixed_fit._state.options["se"])[:p, :p] @ projection.T
                )
            values, vectors = eigh(spread, own)
            kept = values > 1e-6
            statistic = float(
                (((first.parameters - projection @ second.parameters[:p]) @ vectors[:, kept]) ** 2 / values[kept]).sum()
            )
            rows.append(
                [t, statistic if kept.any() else np.nan, int(kept.sum()), chi_square_tail(statistic, int(kept.sum()))]
            )
    problems = _doubts(robust_fit, mixed_fit)
    warn(*problems)
    return HausmanTest(pd.DataFrame(rows, columns=["time", "statistic", "df", "p_value"]), fits, covariance, problems)


def _doubts(robust_fit: OddsFit, mixed_fit: OddsFit) -> tuple[FitWarning, ...]:
    found: list[FitWarning] = []
    by_time = robust_fit.by_time
    if mixed_fit.method == "dpql" or (robust_fit.method == "conditional-score" and by_time["replaced"].any()):
        found.append(
            BiasWarning(
                "The papers' estimators are biased, which can make this test reject a true null. Use"
                " method='weighted-pairs' and method='two-stage'."
            )
        )
    if "informative_clusters" in by_time and (thin := by_time["informative_clusters"] < FEW_CLUSTERS).any():
        found.append(
            DataWarning(
                f"Fewer than {FEW_CLUSTERS} clusters are informative at times {listing(by_time['time'][thin])}, where"
                " this test rejects a true null too often."
            )
        )
    return tuple(found)
