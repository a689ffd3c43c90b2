"""The Hausman test of whether the cluster effect depends on the covariates."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.linalg import eigh
from scipy.special import fdtrc

from bayesclust._options import one_of, public_call
from bayesclust._parallel import one_thread
from bayesclust._problems import BiasWarning, DataError, DataWarning, FitWarning, listing, warn
from bayesclust.data.columns import codes_among
from bayesclust.data.limits import FEW_CLUSTERS
from bayesclust.odds.data.encoding import OddsEncoding
from bayesclust.odds.fit.result import OddsFit
from bayesclust.odds.predict.rows import encode_rows
from bayesclust.results import display
from bayesclust.results.base import labelled
from bayesclust.results.compare.comparison import Comparison
from bayesclust.results.hypotheses import chi_square_tail
from bayesclust.results.quantity import visible
from bayesclust.results.report.side_by_side import key_columns
from frequentist.arrays import Array, within_clusters
from frequentist.few_clusters import degrees_of_freedom
from frequentist.odds.time_fit import FitDetails

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesclust.plots.canvas import GivenAxes

# Eigenvalues of the difference's covariance, relative to the robust fit's, that are below this count as zero.
RANK_TOLERANCE = 1e-6
# A column lies in another design's span if its residual from the projection is smaller than this.
SPAN_TOLERANCE = 1e-5


class HausmanTest(display.Shown):
    """The outcome of `hausman`.

    Attributes
    ----------
    table : pandas.DataFrame
        ``statistic``, ``df`` and ``p_value`` at each ``time``. ``df`` is the rank of the covariance used.
    warnings : tuple
        Warnings about the test's validity.

    Examples
    --------
    >>> import bayesclust as bc
    >>> eyes = {"formula": "Surv(time, status) ~ trt", "data": bc.datasets.retinopathy(), "cluster": "id"}
    >>> robust = bc.RobustOdds(**eyes).fit()
    >>> bc.hausman(robust, bc.MixedOdds(**eyes).fit()).table.columns.tolist()
    ['time', 'statistic', 'df', 'p_value']
    """

    def __init__(
        self, table: pd.DataFrame, fits: tuple[OddsFit, OddsFit], covariance: str, warnings: tuple[FitWarning, ...]
    ) -> None:
        self.table = table
        self.warnings = warnings
        self._fits = fits
        self._covariance = covariance

    def plot(self, *, level: float = 0.95, time_label: str | None = None, ax: "GivenAxes" = None) -> "Figure":
        """Plot both fits over time, as in the paper's graphical form of the test, but with simultaneous bands.

        Parameters
        ----------
        level
            The bands' coverage.
        time_label
            The label of the time axis. By default, the name of the time column.
        ax
            Matplotlib axes to draw on, one for each panel. A single one is divided among the panels.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import bayesclust as bc
        >>> eyes = {"formula": "Surv(time, status) ~ trt", "data": bc.datasets.retinopathy(), "cluster": "id"}
        >>> robust = bc.RobustOdds(**eyes).fit()
        >>> figure = bc.hausman(robust, bc.MixedOdds(**eyes).fit()).plot()
        """
        comparison = Comparison(labelled(self._fits, None), level, simultaneous=True)
        in_both = comparison.table.duplicated(key_columns(comparison.table), keep=False)
        comparison.table = comparison.table[in_both]
        return comparison.plot(list(dict.fromkeys(comparison.table["term"])), time_label=time_label, ax=ax)

    def _page(self) -> display.Page:
        robust_fit, mixed_fit = self._fits
        facts = {
            "Null": "the cluster effect is independent of the covariates",
            "Fits": f"{robust_fit.method} against {mixed_fit.method}; {self._covariance} covariance",
        }
        return display.Page("Hausman test", facts, [self.table], self.warnings)


@public_call
def hausman(robust_fit: OddsFit, mixed_fit: OddsFit, *, covariance: str = "joint") -> HausmanTest:
    """Test, at each time, whether the cluster effect is independent of the covariates.

    `RobustOdds` is valid either way and `MixedOdds` only if it is, so the test compares their estimates of the
    contrasts within clusters. Use the default fits: the bias of the papers' estimators can make it reject a true null.

    Parameters
    ----------
    robust_fit, mixed_fit
        Fits of the same terms to the same rows and times, with the logit link, and with the same cause, weights and
        offset. Bootstrap replicates are not used.
    covariance : {"joint", "classical"}
        The sandwich covariance of the difference; or the paper's difference of the two covariances, on its
        positive eigenspace, which assumes that the mixed fit is efficient.

    Returns
    -------
    HausmanTest

    Examples
    --------
    >>> import bayesclust as bc
    >>> formula, eyes = "Surv(time, status) ~ trt + risk", bc.datasets.retinopathy()
    >>> robust = bc.RobustOdds(formula, eyes, cluster="id", times=[36]).fit()
    >>> mixed = bc.MixedOdds(formula, eyes, cluster="id", times=[36]).fit()
    >>> bc.hausman(robust, mixed).table["df"].tolist()
    [2]
    """
    one_of("covariance", covariance, ["joint", "classical"])
    _check_fits(robust_fit, mixed_fit)
    if covariance == "classical" and robust_fit._encoding.outcome.weight is not None:
        raise DataError(
            "covariance='classical' assumes an efficient fit, which one with sampling weights is not. Use 'joint'."
        )
    # Firth's penalty shifts only the robust estimate. If the two fits nearly coincide, that shift would exceed the
    # standard error of their difference.
    robust = replace(robust_fit._estimator, options=replace(robust_fit._estimator.options, firth=False))
    mixed = mixed_fit._estimator
    projection = _projection(robust.encoding, mixed.encoding)
    coefficients = slice(projection.shape[1])
    # Two penalties pull the curved parts by different amounts, so only the rest is compared.
    compared = ~robust.encoding.layout.has_roughness_penalty
    among_compared = np.ix_(compared, compared)
    same_cluster = _robust_clusters(robust.encoding, mixed.encoding)
    times = robust.encoding.data.times
    usable = (robust_fit.by_time["status"] == "ok") & (mixed_fit.by_time["status"] == "ok")
    rows = []
    # A fit does not keep its clusters' influences, so both models are refitted.
    with one_thread():
        for t, is_usable, (within, _), (overall, _) in zip(times, usable, robust.fit_times(), mixed.fit_times()):
            if not is_usable or within.status != "ok" or overall.status != "ok":
                rows.append([t, np.nan, 0, np.nan])
                continue
            difference = within.parameters - projection @ overall.parameters[coefficients]
            robust_covariance = robust.covariance_at(within)
            if covariance == "joint":
                influence = within.influence[same_cluster] - overall.influence[:, coefficients] @ projection.T
                smoothing = np.broadcast_to(overall.smoothing_covariance, overall.model_covariance.shape)
                spread = influence.T @ influence + projection @ smoothing[coefficients, coefficients] @ projection.T
                spread += within.smoothing_covariance
            else:
                mixed_covariance = mixed.covariance_at(overall)[coefficients, coefficients]
                spread = robust_covariance - projection @ mixed_covariance @ projection.T
            statistic, df = _quadratic_form(
                difference[compared], spread[among_compared], robust_covariance[among_compared]
            )
            error_df = min(_error_df(within.details), _error_df(overall.details))
            rows.append([t, statistic, df, _p_value(statistic, df, error_df)])
    problems = _test_warnings(robust_fit, mixed_fit, covariance)
    warn(*problems)
    table = pd.DataFrame(rows, columns=["time", "statistic", "df", "p_value"])
    table = visible(robust.encoding.with_cause(table))
    return HausmanTest(table, (robust_fit, mixed_fit), covariance, problems)


def _error_df(details: FitDetails) -> float:
    """Return the degrees of freedom of a fit's sandwich: infinite, unless few clusters hold its information."""
    effective = [own.effective_clusters for own in details.by_study if own.effective_clusters is not None]
    fewest = min(effective, default=np.inf)
    return degrees_of_freedom(fewest) if fewest < FEW_CLUSTERS else details.least_error_df


def _p_value(statistic: float, df: int, error_df: float) -> float:
    """Return the chi-square p-value; or Hotelling's T-squared one, for a jackknife covariance on `error_df`."""
    if np.isinf(error_df) or not df:
        return chi_square_tail(statistic, df)
    denominator_df = max(error_df - df + 1, 1.0)
    return float(fdtrc(df, denominator_df, statistic * denominator_df / (error_df * df)))


def _quadratic_form(difference: Array, spread: Array, metric: Array) -> tuple[float, int]:
    """Return ``d' V^- d`` on the positive eigenspace of V, which is `spread`, relative to `metric`; and its rank."""
    values, vectors = eigh(spread, metric)
    kept = values > RANK_TOLERANCE
    if not kept.any():
        return np.nan, 0
    return float(((difference @ vectors[:, kept]) ** 2 / values[kept]).sum()), int(kept.sum())


def _check_fits(robust_fit: OddsFit, mixed_fit: OddsFit) -> None:
    are_fits = isinstance(robust_fit, OddsFit) and isinstance(mixed_fit, OddsFit)
    if not are_fits or not robust_fit._encoding.is_robust or mixed_fit._encoding.is_robust:
        raise DataError("hausman takes a fit of RobustOdds, and then a fit of MixedOdds.")
    robust = robust_fit._encoding
    mixed = mixed_fit._encoding
    if mixed.risk_link != "logit" or mixed.random is None:
        raise DataError(
            "The MixedOdds fit must have link='logit' and a random effect, to estimate what RobustOdds does."
        )
    if len(mixed.levels) > 1:
        raise DataError(
            "hausman compares fits with one cluster effect, and the MixedOdds fit has several levels. Keep one."
        )
    robust_times, mixed_times = (np.sort(encoding.outcome.of_cause(1).event_times) for encoding in (robust, mixed))
    if robust.causes != mixed.causes or (robust.causes and not np.array_equal(robust_times, mixed_times)):
        raise DataError("Both fits must be of the same cause=, with the same causes= and the same rows.")
    same_outcomes = np.array_equal(robust.signed_times, mixed.signed_times)
    if not same_outcomes or not np.array_equal(robust.data.times, mixed.data.times):
        raise DataError("Both fits must use the same rows and the same times=.")
    if mixed.data.cells.n_studies > 1:
        same_clusters = len(robust.unit_labels) == len(mixed.unit_labels)
    else:
        same_clusters = set(robust.unit_labels) == set(mixed.unit_labels)
    if (
        not same_clusters
        or robust.outcome_columns.cluster[-1] != mixed.outcome_columns.cluster[-1]
        or robust.arguments.event_type != mixed.arguments.event_type
    ):
        raise DataError(
            "Both fits must have the same cluster= and event_type=, and with study= no id may repeat across studies."
        )
    lacking = [name for name in robust.data.design.covariates if name not in mixed.table.columns]
    if lacking:
        raise DataError(f"The MixedOdds fit lacks {listing(lacking)}. Give both fits the same covariates.")
    shared = {*robust.data.design.covariates, *robust.outcome_columns.cluster}
    if robust.table.only(shared).fingerprint() != mixed.table.only(shared).fingerprint():
        raise DataError(f"The two fits have different values in {listing(sorted(shared))}. Fit both to one data frame.")

    if not np.allclose(robust.data.design.offset_at(mixed.table), mixed.data.offset):
        raise DataError("The two fits have different offsets. Give both the same offset().")
    if not np.allclose(robust.data.weighted_sizes[_robust_clusters(robust, mixed)], mixed.data.weighted_sizes):
        raise DataError("The two fits have different sampling weights. Give both the same weights=.")


def _robust_clusters(robust: OddsEncoding, mixed: OddsEncoding) -> Array:
    """Return the robust fit's number for each of the mixed fit's clusters, which are ordered by study first."""
    name = robust.outcome_columns.cluster[-1]
    ids = codes_among(name, mixed.table.columns[name], robust.unit_labels)
    first_rows = np.unique(mixed.data.follow_up.cluster, return_index=True)[1]
    return ids[first_rows]


def _projection(robust: OddsEncoding, mixed: OddsEncoding) -> Array:
    """Return the map from the mixed model's coefficients to the contrasts that the robust model estimates."""
    rows = encode_rows(robust, mixed.table, with_random=False)
    cluster = mixed.data.follow_up.cluster
    robust_columns = within_clusters(robust.layout.expand(rows.values, rows.cell), cluster)
    robust_design = robust_columns @ robust.transform
    mixed_design = within_clusters(mixed.whitened, cluster)
    projection = np.linalg.lstsq(robust_design, mixed_design, rcond=None)[0]

    # The two models' bases for a smooth differ slightly, which is allowed. Any other difference between the designs
    # would be mistaken for dependence between the cluster effect and the covariates.
    unexplained = np.abs(mixed_design - robust_design @ projection).max(axis=0)
    only_in_mixed = (unexplained > SPAN_TOLERANCE) & ~mixed.layout.is_penalised
    if only_in_mixed.any():
        raise DataError(
            f"The MixedOdds fit has {mixed.layout.names()[only_in_mixed.argmax()]!r}, which the RobustOdds fit lacks."
            " Give both the same terms and by_event=, and with study= use pooling='shared'."
        )
    unpenalised = robust_columns[:, ~robust.layout.is_penalised]
    residual = unpenalised - mixed_design @ np.linalg.lstsq(mixed_design, unpenalised, rcond=None)[0]
    only_in_robust = np.abs(residual).max(axis=0) > SPAN_TOLERANCE * unpenalised.std(axis=0)
    if only_in_robust.any() or robust.data.design.smooths.keys() - mixed.data.design.smooths.keys():
        raise DataError("The RobustOdds fit has a term that the MixedOdds fit lacks. Give both the same terms.")
    return projection


def _test_warnings(robust_fit: OddsFit, mixed_fit: OddsFit, covariance: str) -> tuple[FitWarning, ...]:
    found: list[FitWarning] = []
    by_time = robust_fit.by_time
    if mixed_fit.method == "dpql" or (robust_fit.method == "conditional-score" and by_time["replaced"].any()):
        found.append(
            BiasWarning(
                "The papers' estimators are biased, which can make this test reject a true null. Use"
                " fit() with no method=."
            )
        )
    elif covariance == "classical":
        found.append(
            BiasWarning(
                "covariance='classical' assumes an efficient fit, which two-stage is not, so this test rejects a true"
                " null too often. Leave it out."
            )
        )
    has_few = by_time.reindex(columns=["informative_clusters"])["informative_clusters"] < FEW_CLUSTERS
    if has_few.any():
        found.append(
            DataWarning(
                f"Fewer than {FEW_CLUSTERS} clusters are informative at times {listing(by_time['time'][has_few])},"
                " where this test has little power, and its p-value is rough."
            )
        )
    return tuple(found)
