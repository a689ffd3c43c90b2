"""Fitting a model to each of an imputer's completed frames, and pooling the results."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from operator import methodcaller

from bayesclust._options import public_call
from bayesclust._parallel import run_replicates
from bayesclust._problems import DataError, warn, withholding_warnings
from bayesclust._types import Frame
from bayesclust.model import Model
from bayesclust.results.pooled.result import PooledResult
from bayesclust.results.risk.result import RiskResult


@public_call
def pool(
    model: Model,
    completed_frames: Iterable[Frame | tuple[Frame | Sequence[Frame], Frame]],
    *,
    fit: Callable[[Model], RiskResult] | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> PooledResult:
    """Fit a model to each of several imputations of its missing covariates, and pool the results.

    Every frame gets the same knots, levels and centring. Fits are pooled by Rubin's rules, with Barnard and Rubin's
    degrees of freedom, and posteriors by joining their draws.

    Parameters
    ----------
    model
        The model of the incomplete data. Its ``imputation_predictors()`` are what the imputer must know of the outcome.
    completed_frames
        The data's rows with their gaps filled, once for each imputation, from any imputer. Each needs only the columns
        that have gaps. A missing outcome stays missing. For a joint model each is the subjects' frame, or the tuple
        ``(visits, subjects)``.
    fit
        A function that fits one frame's model, such as ``lambda model: model.sample(seed=1, progress=False)``. By
        default ``fit()``.
    n_jobs, progress
        The number of joblib workers, and whether to show progress.

    Returns
    -------
    PooledResult

    Examples
    --------
    Here a tenth of the ages are hidden at random, and each is drawn from the others. Real gaps need a real imputer.

    >>> import warnings
    >>> import bayesclust as bc
    >>> veterans = bc.datasets.veteran()
    >>> age = veterans["age"].mask(veterans.index % 10 == 0)
    >>> with warnings.catch_warnings(action="ignore"):
    ...     model = bc.MixtureTransformation("Surv(time, status) ~ karno + age", veterans.assign(age=age))
    >>> donors = [age.dropna().sample(len(age), replace=True, random_state=seed) for seed in range(5)]
    >>> frames = [age.fillna(own.set_axis(age.index)).to_frame() for own in donors]
    >>> pooled = bc.pool(model, frames, progress=False)
    >>> pooled.summary().columns.tolist()
    ['term', 'estimate', 'se', 'lower', 'upper', 'p_value', 'fmi']
    """
    if not isinstance(model, Model):
        raise DataError(f"pool fits the model itself, so give it unfitted; found {type(model).__name__}.")
    if not (fit is None or callable(fit)):
        raise DataError(f"fit must be a function, as in fit=lambda model: model.fit(); found {fit!r}.")
    models = model._completed(completed_frames)
    if len({own._encoding.source.fingerprint for own in models}) == 1:
        raise DataError(
            "The completed frames are all the same in the model's columns, so their pooled errors would ignore what is"
            " missing. Have the imputer draw its values, with another seed for each frame. For a model with no gaps,"
            " use fit()."
        )
    work = partial(_fit_one, models, fit or methodcaller("fit"))
    results = [result for _, result in run_replicates(work, range(len(models)), n_jobs, "Pooling", progress, batch=1)]
    pooled = PooledResult(results, model._encoding)
    warn(*pooled.warnings)
    return pooled


def _fit_one(models: Sequence[Model], fit: Callable[[Model], RiskResult], number: int) -> RiskResult:
    try:
        with withholding_warnings():
            result = fit(models[number])
    except DataError as error:
        raise DataError(f"Completed frame {number + 1} cannot be fitted. {error}") from error
    is_own = isinstance(result, RiskResult) and result._encoding.source is models[number]._encoding.source
    if not is_own or result._state.kind == "bootstrap":
        raise DataError("fit must return the fit() or the sample() of the model that it is given, and no bootstrap.")
    if result._encoding is not models[number]._encoding:
        raise DataError("The paper's method chooses each frame's spline for itself. Write s(x, penalty=0), to pool it.")
    return result
