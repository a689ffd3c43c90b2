"""The columns that an estimator's details add to the ``by_time`` table."""

from collections.abc import Sequence

from bayesclust.data.smooths import Smooth
from frequentist.time_fit import FitDetails


def detail_columns(
    details: FitDetails, smooths: Sequence[tuple[str, Smooth]] = (), suffix: str = ""
) -> dict[str, float]:
    """Return one fit's details by column, in the table's order, without those that do not apply.

    `smooths` holds the name and the smooth of each of ``details.smooths``. `suffix` names the study of a separate
    fit; a smooth's own name already does.
    """
    columns = {f"informative_clusters{suffix}": details.informative_clusters, f"edf{suffix}": details.edf}
    for (name, smooth), fitted in zip(smooths, details.smooths):
        # The estimator's penalty is for a covariate scaled to a width of one.
        columns[f"smoothing {name}"] = fitted.parameter * smooth.width**3
        columns[f"edf {name}"] = fitted.edf
    columns[f"random_sd{suffix}"] = details.random_sd
    columns[f"scale{suffix}"] = details.scale
    columns[f"deviance{suffix}"] = details.deviance
    columns[f"iterations{suffix}"] = details.iterations
    columns[f"log_likelihood{suffix}"] = details.log_likelihood
    return {name: value for name, value in columns.items() if value is not None}
